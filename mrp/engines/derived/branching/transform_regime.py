"""Means, probabilities and generating functions of any expressions, from those of some underlying counts.

What is observed, over time or at an event, is a sum of `Part`s. In each, the variables are affine functions
of counts whose joint generating function the structure gives. Moments are its Taylor coefficients along a
line, mixed moments follow by polarisation, and probabilities by Cauchy's integral (Abate and Whitt, 1992).
"""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache, cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from mrp.answer import Answer, estimate
from mrp.arrays import Array
from mrp.engines.derived.branching.measures import Term, expanded
from mrp.engines.derived.level_distribution import polynomial_tail
from mrp.engines.derived.regime import MISSING, DerivedRegime, NotDerived
from mrp.errors import InputError
from mrp.language.affine import (
    Affine,
    Evaluator,
    NotAffine,
    Symbol,
    Value,
    as_counts,
    constant_of,
    terms_of,
)
from mrp.language.evaluation import Frame
from mrp.language.growth import Growth, growth
from mrp.language.nodes import Node, apply, var
from mrp.language.totals import in_totals
from mrp.numerics import pgf_inversion
from mrp.numerics.power_series import SERIES, exponential_complement
from mrp.queries.types import OVER_TIME, Observation

_MOST_POINTS = 300_000  # at which a table of probabilities takes the generating functions of all its parts
_LONGEST = 2**13  # values of one count that are listed
_INVERTED = 1e-13  # the absolute error of a probability that comes from Cauchy's integral
_DRAWN_VALUES = 50  # transitions for each state, where events draw
_FARTHEST = 1e6  # a radius of convergence that counts as infinite

#: Asks for the generating function of a source. Each symbol has a series y = 1 - z, which by default is 0.
Request = tuple[Hashable, Mapping[Symbol, Array]]


class Part(NamedTuple):
    """A multiple of the measure of a `source`, on which the slots have these `values`.

    It is restricted to where the counts `zero` are 0. A negative `weight` takes some of another part back.
    """

    source: Hashable
    values: Sequence[Value]
    weight: float = 1.0
    zero: frozenset[Symbol] = frozenset()


class _Table(NamedTuple):
    """Some expressions in the totals of `groups` of the counts of one part."""

    part: Part
    nodes: list[Node]
    groups: list[frozenset[Symbol]]


class TransformRegime(DerivedRegime):
    """A regime whose structure gives generating functions. `rounding` is their relative error."""

    rounding: float
    #: About how many times its mean a truncation must let a count be.
    spread: float
    #: In the search for a radius of convergence: the points that are tried at a time, and its relative error.
    decay_grid, decay_precision = 24, 1e-11

    def __init__(self) -> None:
        self._first_moments: dict[Hashable, tuple[float, Mapping[Symbol, float]]] = {}
        self._parts = cache(self.parts)
        self.mass = cache(self.mass)  # type: ignore[method-assign]

    @abstractmethod
    def parts(self, observation: Observation) -> list[Part]:
        """What is observed. The parts of all observations share one scale."""

    @abstractmethod
    def transforms(self, requests: Sequence[Request], shape: tuple[int, int]) -> list[Array]:
        """The series that each request asks for. All have this number of coefficients and of points."""

    @abstractmethod
    def symbols(self, source: Hashable) -> Sequence[Symbol]:
        """The counts of a source."""

    @cached_property
    def states(self) -> float:
        """About how many states a truncation would take, or be as slow as."""
        program = self.program
        means = [float(self.mean(var(slot), "a count", OVER_TIME)) for slot in program.unbounded]
        states = self.size * math.prod(self.spread * min(mean, 1e9) + 12 for mean in means)
        return states * (_DRAWN_VALUES if program.has_draws else 1)

    # Moments.

    def mass(self, observation: Observation) -> float:
        """The total measure of an observation. What only rounding leaves is 0."""
        terms = defaultdict[tuple[Hashable, Term], float](float)
        for part in self._parts(observation):
            terms[part.source, Term(zero=part.zero)] += part.weight
        total, size = self.sum_of(terms)
        return float(total) if total > self.rounding * size else 0.0

    def throughput(self, actions: tuple[int, ...]) -> float:
        return self.mass(Observation(actions, before=True)) / self.mass(OVER_TIME)

    def mean(self, node: Node, label: str, observation: Observation) -> Answer:
        total, error = self.integral(self._parts(observation), node, label)
        mass = self.mass(observation)
        return estimate(error / mass, relative=self.rounding).answer(total / mass)

    def integral(self, parts: Sequence[Part], node: Node, label: str) -> tuple[float, float]:
        """The integral of an expression over some parts, and its error."""
        terms = defaultdict[tuple[Hashable, Term], float](float)
        left_over: list[_Table] = []
        for part in parts:
            evaluator = Evaluator(part.values)
            for term, coefficient in expanded(node, evaluator).items():
                if isinstance(term, Term):
                    restricted = Term(term.powers, term.zero | part.zero) if part.zero else term
                    terms[part.source, restricted] += coefficient * part.weight
                else:
                    left_over.append(
                        self._table(part._replace(weight=coefficient * part.weight), [term], label)
                    )
        if left_over and growth(self.program, node) > Growth.POLYNOMIAL:  # the far tail would matter
            raise NotDerived(f"{self.program.source}: {label} grows too fast for its mean to be derived.")
        listed, error = self._listed_integral(left_over, terms, label) if left_over else (0.0, 0.0)
        total, size = self.sum_of(terms)
        if math.isnan(total + listed):
            raise NotDerived(
                f"{self.program.source}: {label} cannot be derived, or is not defined everywhere."
            )
        total, error = total + listed, error + self.rounding * size
        return (
            (total, error) if abs(total) > error else (0.0, error + abs(total))
        )  # it has no digit, nor a sign

    def sum_of(self, terms: Mapping[tuple[Hashable, Term], float]) -> tuple[float, float]:
        """The sum of some multiples of the integrals of terms, and the size of what was added."""
        kept = {key: coefficient for key, coefficient in terms.items() if coefficient}
        values, sizes = self.integrals(list(kept))
        coefficients = np.array(list(kept.values()))
        with np.errstate(invalid="ignore"):
            return float(coefficients @ values), float(np.abs(coefficients) @ sizes)

    def integrals(self, terms: Sequence[tuple[Hashable, Term]]) -> tuple[Array, Array]:
        """The integral of each term over its source, and the size of the numbers that gave it."""
        values, sizes = np.zeros((2, len(terms)))
        by_shape = defaultdict[tuple[int, int], list[tuple[int, Request, Array]]](list)
        self._find_first_moments({source for source, term in terms if term.degree < 2 and not term.zero})
        for number, (source, term) in enumerate(terms):
            if term.degree < 2 and not term.zero:
                mass, means = self._first_moments[source]
                addends = [c * means[symbol] for form, _ in term.powers for symbol, c in form] or [mass]
                values[number], sizes[number] = sum(addends), sum(map(abs, addends))
            else:
                y, weights = _polarised(term)
                by_shape[term.degree + 1, len(weights)].append((number, (source, y), weights))
        for shape, batch in by_shape.items():
            results = self.transforms([request for _, request, _ in batch], shape)
            for (number, _, weights), series in zip(batch, results, strict=True):
                values[number], sizes[number] = weights @ series[-1], np.abs(weights) @ np.abs(series[-1])
        return values, sizes

    def _find_first_moments(self, sources: set[Hashable]) -> None:
        """The mass of each source and the means of all its counts, which serve every linear expression."""
        symbols = {source: self.symbols(source) for source in sources - self._first_moments.keys()}
        if not symbols:
            return
        width = max(1, *map(len, symbols.values()))
        units = exponential_complement(np.eye(width), 1).swapaxes(0, 1)
        requests = [(source, dict(zip(each, units, strict=False))) for source, each in symbols.items()]
        for (source, each), series in zip(
            symbols.items(), self.transforms(requests, (2, width)), strict=True
        ):
            self._first_moments[source] = series[0, 0], dict(zip(each, series[1].tolist(), strict=False))

    # Tables of probabilities.

    def _table(self, part: Part, nodes: Sequence[Node], label: str) -> _Table:
        try:
            return _Table(part, *in_totals(nodes, Evaluator(part.values)))
        except NotAffine:
            raise NotDerived(f"{self.program.source}: {label} cannot be derived.") from None

    def _listed_integral(
        self, tables: Sequence[_Table], terms: defaultdict[tuple[Hashable, Term], float], label: str
    ) -> tuple[float, float]:
        """The integral of what is no sum of terms, and its error.

        If it ends as a polynomial in one total, that is added to the `terms`, and only the rest is listed.
        """
        heads, others, longest = [], [], 1
        for table in tables:
            part, (node,), groups = table
            tail = polynomial_tail(node, 0, {0: (0, math.inf)}) if len(groups) == 1 else None
            if tail is None or tail[0] > _LONGEST:
                others.append(table)
                continue
            total = Affine(0.0, frozenset((symbol, 1.0) for symbol in groups[0]))
            for term, coefficient in expanded(tail[1], Evaluator([total])).items():
                if not isinstance(term, Term):
                    raise NotDerived(f"{self.program.source}: {label} is of too high a degree.")
                terms[part.source, Term(term.powers, part.zero)] += coefficient * part.weight
            heads.append(table._replace(nodes=[apply("sub", node, tail[1])]))
            longest = max(longest, tail[0])
        integral = error = 0.0
        listed = [*zip(heads, self._probabilities(heads, [longest]), strict=True)]
        listed += zip(others, self._whole_tables(others, label), strict=True)
        for (table, probabilities), mass in zip(listed, self._masses([t for t, _ in listed]), strict=True):
            values = _on_grid(table, probabilities.shape)[0]
            integral += table.part.weight * float(values @ probabilities.ravel())
            error += (
                abs(table.part.weight) * mass * (_INVERTED + self.rounding) * float(np.linalg.norm(values))
            )
        return integral, error

    def _masses(self, tables: Sequence[_Table]) -> Array:
        """The mass of each table's whole source, to which the errors of its probabilities are relative."""
        return self.integrals([(table.part.source, Term()) for table in tables])[0]

    def _probabilities(
        self, tables: Sequence[_Table], sizes: Sequence[int], is_whole: bool = False
    ) -> list[Array]:
        """For each table, the measure of each combination of its totals, below these sizes.

        If the sizes take in all that matters, the unit circles serve, with no more points than probabilities.
        """
        if not tables:
            return []
        circles = [pgf_inversion.circle(n, 1, 1.0) if is_whole else pgf_inversion.circle(n) for n in sizes]
        shape = tuple(map(len, circles))
        half = math.prod(shape) // 2  # the other points are the complex conjugates of these
        grid = [1 - axis.ravel()[None, :half] for axis in np.meshgrid(*circles, indexing="ij")]
        requests = []
        for part, _, groups in tables:
            y = {symbol: axis for group, axis in zip(groups, grid, strict=True) for symbol in group}
            requests.append((part.source, y | dict.fromkeys(part.zero, np.ones((1, half)))))
        results = []
        for (values,) in self.transforms(requests, (1, half)):
            values = np.concatenate([values, values[::-1].conj()]).reshape(shape)
            for points, size in zip(circles, sizes, strict=True):
                values = pgf_inversion.from_circle(np.moveaxis(values, 0, -1), points, size)
            results.append(values.real)
        return results

    def _whole_tables(self, tables: Sequence[_Table], label: str) -> list[Array]:
        """For each table, the measure of all combinations of its totals but a negligible share.

        What lies beyond a table wraps round into it and lowers its mean, which is known. That sets its size.
        """
        results: dict[int, Array] = {}
        for axes in {len(table.groups) for table in tables}:
            chosen = {k: table for k, table in enumerate(tables) if len(table.groups) == axes}
            batch = list(chosen.values())
            terms = [
                (part.source, Term(frozenset({(frozenset((s, 1.0) for s in group), 1)}), part.zero))
                for part, _, groups in batch
                for group in groups
            ]
            masses = self._masses(batch)
            means = self.integrals(terms)[0].reshape(len(batch), axes).sum(axis=0) / masses.sum()
            if not np.isfinite(means).all():
                raise self._too_long(label)
            sizes = 2 ** np.ceil(np.log2(4 * means + 8)).astype(int)
            while axes:
                if sizes.max() > _LONGEST * 8 or math.prod(sizes.tolist()) * len(batch) > 2 * _MOST_POINTS:
                    raise self._too_long(label)
                listed = self._probabilities(batch, sizes.tolist(), is_whole=True)
                # Half a step off the real axis, each wrap changes the sign, so the total shows them too.
                total = np.sum(listed, axis=0) / masses.sum()
                seen = np.array([np.sum(total * values) for values in np.indices(total.shape)])
                is_short = np.abs(seen - means) > (MISSING + self.rounding) * sizes
                if not is_short.any():
                    break
                sizes = np.where(is_short, 2 * sizes, sizes)
            else:
                terms = [(table.part.source, Term(zero=table.part.zero)) for table in batch]
                listed = [np.array(mass) for mass in self.integrals(terms)[0]]
            results |= zip(chosen, listed, strict=True)
        return [results[k] for k in range(len(tables))]

    def _too_long(self, label: str) -> NotDerived:
        return NotDerived(f"{self.program.source}: {label} takes too many values for them to be derived.")

    def listing(self, nodes: Mapping[str, Node], observation: Observation) -> tuple[Array, Array]:
        label = ", ".join(nodes)
        counts = self._as_counts(nodes, observation) if len(nodes) == 1 else None
        if counts is not None:
            probabilities = self._all_probabilities(nodes[label], label, observation)
            return np.flatnonzero(probabilities)[None] * 1.0, probabilities[probabilities != 0]
        tables = [self._table(part, list(nodes.values()), label) for part in self._parts(observation)]
        columns, chances = [], []
        for table, listed, mass in zip(
            tables, self._whole_tables(tables, label), self._masses(tables), strict=True
        ):
            is_seen = listed.ravel() > _INVERTED / 100 * mass  # the rest is rounding
            columns.append(_on_grid(table, listed.shape)[:, is_seen])
            chances.append(table.part.weight * listed.ravel()[is_seen])
        if not np.isfinite(values := np.hstack(columns)).all():
            raise NotDerived(f"{self.program.source}: {label} is not defined in every state.")
        return values, np.concatenate(chances) / self.mass(observation)

    def _all_probabilities(self, node: Node, label: str, observation: Observation) -> Array:
        """The probabilities of a count, until little is left or they are very many."""
        mean = self.mean(node, label, observation)
        if math.inf > mean > _LONGEST / 4:
            raise self._too_long(label)
        count = 2 ** math.ceil(math.log2(8 * mean + 16)) if mean < math.inf else _LONGEST // 8
        while True:
            probabilities = self.probabilities(node, label, observation, min(count, _LONGEST))
            is_costly = count >= _LONGEST or 8 * count * len(self._parts(observation)) > _MOST_POINTS
            if is_costly or 1 - probabilities.sum() < 10 * (MISSING + self.rounding):
                return probabilities
            count *= 2

    # Generating functions.

    def _as_counts(self, nodes: Mapping[str, Node], observation: Observation) -> list[list[Value]] | None:
        """The expressions in each part, if they are all affine counts."""
        by_part = []
        for part in self._parts(observation):
            if (counts := as_counts(nodes.values(), part.values)) is None:
                return None
            by_part.append(counts)
        return by_part

    def _addends(self, counts: list[list[Value]], observation: Observation, z: Array) -> Iterator[Array]:
        """What each part adds to the generating function of some affine counts, but for its weight."""
        parts, requests = self._parts(observation), []
        for part, values in zip(parts, counts, strict=True):
            factors = defaultdict[Symbol, list[Array]](list)
            for value, point in zip(values, z, strict=True):
                for symbol, power in terms_of(value):
                    factors[symbol].append(SERIES.repeated(1 - point[None], int(power)))
            y = {symbol: reduce(SERIES.either, each) for symbol, each in factors.items()}
            requests.append((part.source, y | dict.fromkeys(part.zero, np.ones((1, z.shape[1])))))
        for values, (series,) in zip(counts, self.transforms(requests, (1, z.shape[1])), strict=True):
            yield series * math.prod(x ** int(constant_of(v)) for v, x in zip(values, z, strict=True))

    def joint_pgf(self, nodes: Mapping[str, Node], observation: Observation, z: Array) -> Array:
        counts = self._as_counts(nodes, observation)
        if counts is None:
            return super().joint_pgf(nodes, observation, z)
        weights = np.array([part.weight for part in self._parts(observation)])
        values = weights @ np.array(list(self._addends(counts, observation, z))) / self.mass(observation)
        if not np.isfinite(values).all():
            raise NotDerived(
                f"{self.program.source}: the generating function of {', '.join(nodes)} cannot be evaluated "
                "at some of these points. Move them a little way into the unit disc."
            )
        return values

    def pgf(self, node: Node, label: str, observation: Observation, z: Array) -> Array:
        return self.joint_pgf({label: node}, observation, z[None])

    def check_count(self, node: Node, label: str, observation: Observation) -> None:
        if self._as_counts({label: node}, observation) is None:
            super().check_count(node, label, observation)

    def probabilities(self, node: Node, label: str, observation: Observation, count: int) -> Array:
        if self._as_counts({label: node}, observation) is None:
            (values,), chances = self.listed_counts({label: node}, observation)
            return np.bincount(values[values < count], chances[values < count], count)
        points = pgf_inversion.circle(count)
        half = self.pgf(node, label, observation, points[: len(points) // 2])
        coefficients = pgf_inversion.from_circle(np.append(half, half[::-1].conj()), points, count).real
        # The aliased terms and the rounding leave no digit of a smaller coefficient.
        return np.where(coefficients > _INVERTED / 20, coefficients, 0.0)

    def decay(self, node: Node, label: str, observation: Observation) -> float:
        """The reciprocal of the first real z at which some part's function is infinite or negative."""
        counts = self._as_counts({label: node}, observation)
        if counts is None:
            raise InputError(
                f"{self.program.source}: the decay rate of {label} is known only for a linear count."
            )
        low, high = 1 + self.decay_precision, _FARTHEST
        while high - low > self.decay_precision * low:
            points = 1 + np.geomspace(low - 1, high - 1, self.decay_grid + 2)[1:-1]
            with np.errstate(all="ignore"):
                addends = np.array(list(self._addends(counts, observation, points[None])))
            converges = np.logical_and.accumulate((np.isfinite(addends) & (addends >= -MISSING)).all(axis=0))
            low, high = points[converges].max(initial=low), points[~converges].min(initial=high)
        if high == _FARTHEST:
            return 0.0
        return 1.0 if low == 1 + self.decay_precision else float(1 / low)


def _polarised(term: Term) -> tuple[dict[Symbol, Array], Array]:
    """Lines along which to expand a generating function, and the weights of their last coefficients.

    A product of forms is a signed sum of powers of their combinations (the polarisation identity).
    """
    forms, powers = [form for form, _ in term.powers], [power for _, power in term.powers]
    if len(forms) < 2:
        multiples, weights = np.ones((len(forms), 1)), np.array([float(math.factorial(term.degree))])
    else:
        cases = list(product(*(range(power + 1) for power in powers)))[1:]
        multiples = np.array(cases, dtype=float).T
        signs = (-1.0) ** (term.degree - multiples.sum(axis=0))
        weights = signs * [math.prod(map(math.comb, powers, case)) for case in cases]
    slopes = defaultdict[Symbol, Array](lambda: np.zeros(len(weights)))
    for form, multiple in zip(forms, multiples, strict=True):
        for symbol, coefficient in form:
            slopes[symbol] += coefficient * multiple
    y = {symbol: exponential_complement(slope, term.degree) for symbol, slope in slopes.items()}
    at_zero = np.zeros((term.degree + 1, len(weights)))
    at_zero[0] = 1
    return y | dict.fromkeys(term.zero, at_zero), weights


def _on_grid(table: _Table, shape: tuple[int, ...]) -> Array:
    """The table's expressions at each combination of its totals, as [expression, case]."""
    frame = Frame(np.indices(shape).reshape(len(shape), math.prod(shape)))
    return np.array([frame.numbers(node) for node in table.nodes])
