"""The search for a Lyapunov function by linear programming (after Kumar and Meyn, 1995).

Each polar form that the checker will look at is linear in the function's coefficients. A first programme
finds which of them can be made negative, from the highest degree down. A second makes the function small.
It is then rounded to as few digits as the checker accepts. No proof rests on this module.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from fractions import Fraction
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.stability.lyapunov.checker import Certificate, Checker, arguments, ray_counts
from mrp.stability.lyapunov.criteria import Inequality, Scope
from mrp.stability.lyapunov.drift_terms import Mode, Part, Term
from mrp.stability.lyapunov.expressions import TIME_LEFT
from mrp.stability.lyapunov.pieces import Pieces
from mrp.stability.lyapunov.polynomials import Generator, Monomial, Number, Polynomial, polar

_LARGEST = 1e8  # coefficient, beside a margin of 1: this is how close to the boundary a proof can get
_STRICT = 1e-3  # a row with less slack than this is taken to be an equation
_CANCELLED = 1e-13  # an entry this small, beside those that were added to give it, is 0
_MOST_ROWS = 60_000
_MOST_SECONDS = 20  # for one programme
_DECIMALS = (0, 1, 2, 3, 5, 7)
_SPARE = 3.0  # times the cost: a steeper fall makes the finite set smaller, and the function larger
_TIDINESS = 1e-3  # the weight of the coefficients' sizes, beside that of the finite set

Row = dict[int, float]


class Template(NamedTuple):
    """The family of polynomials in which a Lyapunov function is sought."""

    degree: int
    is_shared: bool  # the highest terms in the variables are the same in every mode


class _Failed(Exception):
    """The linear programme is infeasible or too large."""

    pass


def search(
    pieces: Pieces, inequalities: Sequence[Inequality], shape: Template, scale: float | None = None
) -> Certificate | None:
    """Return a function of this shape that the checker accepts for the inequalities, or None.

    Given the typical `scale` of the states, the finite set on which the drift condition fails is kept small.
    """
    try:
        proposals = _Programme(pieces, shape).proposals(inequalities, scale)
        return next((candidate for candidate in proposals if Checker(candidate).accepts(inequalities)), None)
    except _Failed:
        return None


class _Programme:
    """The linear programmes whose unknowns are the coefficients of a Lyapunov function.

    Column 0 is the margin. The others are coefficients, and bounds on terms whose factors vary. A row is a
    linear form in these that must be at most 0.
    """

    def __init__(self, pieces: Pieces, shape: Template) -> None:
        self._columns: dict[Hashable, int] = {None: 0}
        self._basis: dict[Mode | None, dict[Monomial, int]] = {None: {(): 0}}
        for mode in pieces.by_mode:
            variables = [*pieces.levels, *(TIME_LEFT + clock for clock, _ in mode.clocks)]
            self._basis[mode] = {}
            for degree in range(shape.degree + 1):
                for monomial in combinations_with_replacement(sorted(variables), degree):
                    is_shared = shape.is_shared and degree == shape.degree and monomial[-1] < TIME_LEFT
                    self._basis[mode][monomial] = self._column((None if is_shared else mode, monomial))
        self._coefficients = len(self._columns)
        self._ends: list[Row] = []  # that each such bound holds at both ends of its factor
        self._effect, self._table, self._row = cache(self._effect), cache(self._table), cache(self._row)  # type: ignore[method-assign]

    def _column(self, key: Hashable) -> int:
        """Return the column of an unknown, adding one if it is new."""
        return self._columns.setdefault(key, len(self._columns))

    def _effect(self, parts: tuple[Part, ...]) -> list[tuple[Monomial, int, float]]:
        """What a coefficient of 1 in each column adds to each monomial."""
        sums = defaultdict[tuple[Monomial, int], float](float)
        for part in parts:
            for monomial, column in self._basis[part.mode].items():
                for result, a in part.of(Polynomial([(monomial, 1)])).items():
                    sums[result, column] += float(a)
        return [(*key, value) for key, value in sums.items() if value]

    def _table(self, term: Term) -> dict[Monomial, Row]:
        """Return each monomial's coefficient in a term, as a linear form in the unknowns."""
        table = defaultdict[Monomial, Row](lambda: defaultdict(float))
        for weight, parts in term.outcomes:
            for monomial, column, value in self._effect(parts):
                table[monomial][column] += float(weight) * value
        return table

    def _row(self, term: Term, generators: tuple[Generator, ...]) -> Row:
        """Return a linear form that bounds a term's polar form at these generators, whatever its factor."""
        forms = ((polar(monomial, generators), row) for monomial, row in self._table(term).items())
        row = _summed([(float(a), row) for a, row in forms if a])
        low, high = term.low, term.high or 0
        if not row or high - low <= 1e-9 * high:
            return _summed([(float(high), row)])
        worst = self._column((term, generators))
        self._ends += [_summed([(float(end), row)]) | {worst: -1.0} for end in (low, high)]
        return {worst: 1.0}

    def _rows_by_degree(self, inequality: Inequality) -> Iterator[tuple[int, list[Row]]]:
        """The rows for each number of rays, from the highest down."""
        degree = max((len(m) for term in inequality.terms for m in self._table(term)), default=0)
        for k in ray_counts(inequality, degree):
            chosen = arguments(inequality, degree, k)
            yield k, [_summed([(1.0, self._row(t, each)) for t in inequality.terms]) for each in chosen]

    def _matrix(self, rows: Sequence[Row]) -> Sparse:
        pointers = np.cumsum([0, *map(len, rows)])
        entries = [value for row in rows for value in row.values()], [key for row in rows for key in row]
        return sparse.csr_array((*entries, pointers), (len(rows), len(self._columns)), dtype=float)

    def proposals(self, inequalities: Sequence[Inequality], scale: float | None) -> Iterator[Certificate]:
        """Yield candidate functions for the checker, the smallest and most coarsely rounded first.

        Raises _Failed if the inequalities cannot hold with a positive margin.
        """
        numbers: dict[frozenset[tuple[int, float]], int] = {frozenset({(0, -1.0)}): 0, frozenset(): 1}

        def numbered(rows: list[Row]) -> list[int]:
            if len(numbers) > _MOST_ROWS:
                raise _Failed
            return [numbers.setdefault(frozenset(row.items()), len(numbers)) for row in rows]

        far_out = []
        for inequality in inequalities:
            if inequality.scope is not Scope.FAR_OUT:
                numbered([row for _, rows in self._rows_by_degree(inequality) for row in rows])
            elif inequality.rays:
                far_out.append(_LeadingTerms(self._rows_by_degree(inequality)))
        waiting = far_out
        while True:
            for leading in waiting:
                leading.step(numbered)
            matrix = self._matrix([dict(row) for row in numbers])
            slackest, is_strict = self._most_slack(matrix)
            if not (waiting := [each for each in far_out if each.level and not is_strict[each.rows].all()]):
                break
        slack = _STRICT * is_strict if scale else is_strict * _sizes(matrix)
        lower: list[Row] = []
        if scale:
            for leading in far_out:
                slack[leading.rows] = _SPARE * is_strict[leading.rows]
                for k, rows in leading.rest:
                    lower += [_summed([(scale ** (k + 1 - leading.level), row)]) for row in rows]
        extra_decimals = 4 if scale else 0
        for x in (self._smallest([dict(row) for row in numbers], slack, lower), slackest):
            if x is not None:
                yield from (self._rounded(x, decimals + extra_decimals) for decimals in _DECIMALS)

    def _solve(self, costs: Array, matrix: Sparse, limits: Array, bounds: Array) -> Array | None:
        """Minimise costs . x with matrix x <= limits and the bounds on varying terms; None on failure."""
        from scipy.optimize import linprog  # slow to import, and seldom needed

        ends = self._matrix(self._ends)
        ends.resize((len(self._ends), matrix.shape[1]))
        system, limits = sparse.vstack([matrix, ends]), np.append(limits, np.zeros(len(self._ends)))
        return linprog(costs, system, limits, bounds=bounds, options={"time_limit": _MOST_SECONDS}).x

    def _most_slack(self, matrix: Sparse) -> tuple[Array, Array]:
        """A solution with slack in every row that can have any, and which those are."""
        count, width = matrix.shape
        slacks = sparse.hstack([sparse.diags_array(1 / _sizes(matrix)) @ matrix, sparse.eye_array(count)])
        bounds = np.repeat([(-_LARGEST, _LARGEST), (0, 1)], [width, count], axis=0)
        costs = np.append(np.zeros(width), -np.ones(count))
        costs[width] = -count  # the margin matters most
        if (x := self._solve(costs, slacks, np.zeros(count), bounds)) is None or x[width] < _STRICT:
            raise _Failed
        return x, (x[width:] > _STRICT) & (np.diff(matrix.indptr) > 0)

    def _smallest(self, rows: list[Row], slack: Array, lower: list[Row]) -> Array | None:
        """With that slack, the solution whose `lower` rows are least, and then whose coefficients are."""
        matrix, width, count = self._matrix(rows), len(self._columns), self._coefficients
        selection, sizes = sparse.eye_array(count, width), sparse.eye_array(count)
        blocks = [[matrix, None, None], [selection, -sizes, None], [-selection, -sizes, None]]
        system = sparse.block_array([*blocks, [self._matrix(lower), None, -np.ones((len(lower), 1))]])
        bounds = np.repeat([(1, np.inf), (-np.inf, np.inf), (0, np.inf)], [1, width - 1, count + 1], axis=0)
        costs = np.concatenate([np.zeros(width), np.full(count, _TIDINESS / math.sqrt(count)), [1]])
        return self._solve(costs, system, np.append(-slack, np.zeros(2 * count + len(lower))), bounds)

    def _rounded(self, x: Array, decimals: int) -> Certificate:
        """Round a solution to exact decimals, as a polynomial for each mode and a margin."""
        rounded = [Fraction(round(value * 10**decimals), 10**decimals) for value in x[: self._coefficients]]
        values: list[Number] = [int(value) if value.denominator == 1 else value for value in rounded]
        functions = {
            mode: Polynomial((monomial, values[column]) for monomial, column in basis.items())
            for mode, basis in self._basis.items()
            if mode is not None
        }
        return Certificate(functions, values[0])


class _LeadingTerms:
    """An inequality that must hold outside a finite set, examined from its highest degree down.

    `rows` are those of the degree `level` that must now be negative, and `rest` yields the lower degrees.
    """

    def __init__(self, levels: Iterator[tuple[int, list[Row]]]) -> None:
        self.rest = levels

    def step(self, numbered: Callable[[list[Row]], list[int]]) -> None:
        """Move down to the next degree at which no row vanishes, adding each row to the programme."""
        for self.level, rows in self.rest:  # noqa: B020
            self.rows = numbered(rows)
            if all(rows):
                break


def _sizes(matrix: Sparse) -> Array:
    """Return the largest modulus in each row, or 1 for an empty row."""
    largest = abs(matrix).max(axis=1).toarray().ravel()
    return np.where(largest > 0, largest, 1)


def _summed(rows: Sequence[tuple[float, Row]]) -> Row:
    """Return a weighted sum of rows, without the entries that cancel to rounding level."""
    total, sizes = defaultdict[int, float](float), defaultdict[int, float](float)
    for weight, row in rows:
        for column, value in row.items():
            total[column] += weight * value
            sizes[column] += abs(weight * value)
    return {column: value for column, value in total.items() if abs(value) > _CANCELLED * sizes[column]}
