"""The entry point for linear systems: stationary vectors, absorbing chains and Poisson's equation.

With R the off-diagonal rates and D the diagonal of their row sums, these are x (D - R) = 0; x A = b or
A x = b with A = D + diag(exits) - R; and (D - R) h = source. GTH elimination is used where it is cheap, and
otherwise Gauss-Seidel with aggregation-disaggregation. Each is the other's fallback.

Only stationary vectors are ever iterated for with an error bound. An absorbing chain is restarted from b to
make an irreducible one, and A x = b is x A = b for the time-reversed chain.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError, unknown
from mrp.numerics.balance import SWEEPS, Balance, GaussSeidel
from mrp.numerics.components import Components, Solver
from mrp.numerics.elimination import SMALL, Elimination, with_root, without_loops
from mrp.numerics.gth import Unsuitable
from mrp.numerics.iteration import Iteration, StationaryVector, relax
from mrp.numerics.matrix_free import BalanceOperator, MatrixFreeBalance

METHODS = ("auto", "gth", "lu", "gauss-seidel", "gmres")
_DIRECT_STATES = 100_000  # up to here a two-dimensional chain is eliminated without trying sweeps first
_QUICK_WIDTH = 700  # with separators this small, eliminating is as quick as making every entry accurate
_FEW_SUCCESSORS = 3  # of a state, on average: with more, hardly any have only one
_MOST_STEPS = 5_000  # of an iteration: minutes, on a million states
_MOST_MATRIX_FREE_STEPS = 2_500  # these cost ten times as much
_ELIMINATED = 1e-15  # the relative error of an elimination

_Attempt = tuple[str, Callable[[], Array | StationaryVector]]


def check_method(method: str) -> None:
    """Raise an error that lists the METHODS, unless `method` is one of them."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)


def stationary(
    rates: Sparse, method: str = "auto", guess: Array | None = None, componentwise: bool = True
) -> StationaryVector:
    """Return the stationary vector of the irreducible chain with these rates, whose diagonal is ignored.

    `method` is one of METHODS, and `guess` starts an iteration. Unless `componentwise`, small entries need be
    accurate only in absolute terms. Raises ConvergenceError, with each method's reason, if all of them fail.
    """
    elimination = Elimination(without_loops(rates))
    if elimination.size == 1:
        return StationaryVector(np.ones(1), "one state", 0.0)
    reasons = []
    for name, attempt in _plan(elimination, method, guess, componentwise):
        try:
            solution = attempt()
            if isinstance(solution, StationaryVector):
                return solution
            return _normalised(elimination.rates, solution, name)
        except Unsuitable as reason:
            reasons.append(f"{name}: {reason}")
    advice = (
        "Try another method." if method != "auto" else "Rates may differ too much in scale, or try simulate."
    )
    raise ConvergenceError(
        f"no stationary vector was found for {elimination.size:,} states ({'; '.join(reasons)}). {advice}"
    )


def _plan(
    elimination: Elimination, method: str, guess: Array | None, componentwise: bool
) -> Iterator[_Attempt]:
    """Yield the methods to try, by name, with the one that is likely to be quickest first."""

    def sweeps(most_steps: int, aggregating: bool) -> StationaryVector:
        return Iteration(
            GaussSeidel(elimination.rates), componentwise, most_steps, stationary if aggregating else None
        ).solve(guess)

    iterative: _Attempt = GaussSeidel.name, partial(sweeps, _MOST_STEPS, True)
    direct: list[_Attempt] = [
        (name, partial(lambda make: elimination.rooted(make)[1], make))
        for name, make in elimination.makers(elimination.rates, method, once=True)
    ]
    if method in ("auto", "gth"):
        yield "banded GTH", elimination.band
        if elimination.size > SMALL and np.bincount(elimination.rates.indices).mean() < _FEW_SUCCESSORS:
            yield "contraction", partial(_by_contraction, elimination.rates)
    if method != "auto":
        yield from [iterative] if method == "gauss-seidel" else direct
    elif elimination.is_cheap or (componentwise and elimination.width <= _QUICK_WIDTH):
        if elimination.size > _DIRECT_STATES and not componentwise:
            yield GaussSeidel.name, partial(sweeps, elimination.sweeps // SWEEPS, False)
        yield from [*direct, iterative]
    else:
        yield from [iterative, *direct]


def _by_contraction(rates: Sparse) -> StationaryVector:
    """Eliminate the states that have one successor, as those of a countdown do, and then the few others.

    That makes no fill, however many such paths fan out from one state.
    """
    rows, size = rates.tocsr(), rates.shape[0]
    is_passed = np.diff(rows.indptr) == 1
    is_passed[0] = False  # so that every path ends
    if is_passed.mean() < 0.9:
        raise Unsuitable("too few states have one successor")
    end = np.where(is_passed, rows.indices[rows.indptr[:-1]], np.arange(size))
    while is_passed[end].any():
        end = end[end]
    ends = sparse.csr_array((np.ones(size), (np.arange(size), end)), (size, size))[:, ~is_passed]
    if (solved := stationary(rows[~is_passed] @ ends)).error:
        raise Unsuitable("the others are too many to eliminate")
    x, paths = np.zeros(size), rows[is_passed]
    x[~is_passed] = solved.vector
    x[is_passed] = AbsorbingChain(paths[:, is_passed], paths @ (1.0 * ~is_passed)).solve(
        (x @ rows)[is_passed], left=True
    )
    return _normalised(rates, x, solved.method)


def _normalised(rates: Sparse, x: Array, method: str) -> StationaryVector:
    """Normalise the vector that an elimination gave, and measure its residual relative to the total flow."""
    x = x / x.sum()
    flow = x * (rates @ np.ones(len(x)))
    return StationaryVector(x, method, float(np.abs(rates.T @ x - flow).sum() / flow.sum()))


def _preconditioned(operator: BalanceOperator) -> Balance:
    """Return the balance equations of a matrix-free chain, preconditioned by its exponential chain."""
    return MatrixFreeBalance(
        operator, lambda exponential_chain: stationary(exponential_chain, componentwise=False).vector
    )


def matrix_free_stationary(
    operator: BalanceOperator,
    guess: Array | None = None,
    componentwise: bool = False,
    aggregating: bool = True,
) -> StationaryVector:
    """Return the stationary vector of a chain that is too costly to form, by preconditioned iteration.

    `guess` and `componentwise` are as in `stationary`, and `aggregating` allows aggregation-disaggregation.
    Raises Unsuitable, not ConvergenceError, since forming the matrix may still succeed.
    """
    if len(operator.out) == 1:
        return StationaryVector(np.ones(1), "one state", 0.0)
    balance = _preconditioned(operator)
    return Iteration(
        balance, componentwise, _MOST_MATRIX_FREE_STEPS, stationary if aggregating else None
    ).solve(guess)


class AbsorbingChain:
    """Solves linear systems in A = diag(total rate out) - `inner`, the inverse of a fundamental matrix.

    `inner` has the rates among the transient states, and `exits` their rates of absorption. Every state must
    be able to reach an exit. The factors are computed at the first solve, and kept.
    """

    def __init__(self, inner: Sparse, exits: Array) -> None:
        self._inner, self._exits = without_loops(inner), exits
        self._large: list[_Component] = []

    @property
    def error(self) -> float:
        """The largest relative error of an entry, in the solves so far."""
        return _ELIMINATED * (10 + math.sqrt(len(self._exits))) + sum(each.error for each in self._large)

    def _component(self, inner: Sparse, exits: Array) -> Solver:
        """Make the solver of one large strongly connected component, and keep it for its error."""
        self._large.append(_Component(inner, exits))
        return self._large[-1]

    @cached_property
    def _solver(self) -> Solver:
        if len(self._exits) <= SMALL:
            return Elimination(self._inner).stopped(self._exits)
        return Components(self._inner, self._exits, self._component)

    def solve(self, b: Array, left: bool = False) -> Array:
        """x with A x = b, or if `left` with x A = b. For b >= 0, each entry is relatively accurate."""
        if not b.any():
            return np.zeros(len(b))
        try:
            with np.errstate(all="ignore"):
                x = self._solver(np.asarray(b, dtype=float), left)
            if not np.isfinite(x).all():
                raise Unsuitable("the result is too large for a float")
        except Unsuitable as reason:
            raise ConvergenceError(
                f"a linear system of {len(b):,} states could not be solved: {reason}. "
                "The chance to leave some of them may be too small for a float."
            ) from None
        return x


class _Component:
    """The Solver of a strongly connected absorbing chain: elimination if it is cheap or iteration fails."""

    def __init__(self, inner: Sparse, exits: Array) -> None:
        self._elimination, self._exits, self.error = Elimination(inner), exits, 0.0
        self._is_direct = self._elimination.is_cheap or self._elimination.width <= _QUICK_WIDTH

    @cached_property
    def _factors(self) -> Solver:
        return self._elimination.stopped(self._exits)

    def __call__(self, b: Array, left: bool) -> Array:
        if not self._is_direct:
            try:
                if left:
                    return self._restarted(self._elimination.rates, self._exits, b)
                times, rates, exits = self._reversed
                return self._restarted(rates, exits, times * b) / times
            except Unsuitable:
                self._is_direct = True
        return self._factors(b, left)

    @cached_property
    def _reversed(self) -> tuple[Array, Sparse, Array]:
        """The time in each state if all are entered at rate 1, and the reversed chain's rates and exits."""
        rates = self._elimination.rates
        times = self._restarted(rates, self._exits, np.ones(len(self._exits)))
        return times, sparse.diags_array(1 / times) @ rates.T @ sparse.diags_array(times), 1 / times

    def _restarted(self, inner: Sparse, exits: Array, b: Array) -> Array:
        """Solve x A = b by the stationary vector of the chain that restarts from b on absorption.

        x is the time in each state for each unit of time in an added state that feeds them at rates b.
        """
        chain = GaussSeidel(with_root(inner, exits, b / b.sum()))
        solved = Iteration(chain, True, _MOST_STEPS, stationary).solve(None)
        self.error = max(self.error, 2 * solved.relative_error)
        return solved.vector[:-1] / solved.vector[-1] * b.sum()


def signed(solve: Callable[[Array], Array], b: Array) -> Array:
    """Apply `solve` to a b of either sign, as the difference of two solves with non-negative right sides."""
    return solve(np.maximum(b, 0)) - solve(np.maximum(-b, 0))


def poisson(chain: Sparse | BalanceOperator, x: Array, source: Array) -> tuple[Array, float]:
    """Solve Poisson's equation (D - R) h = source, and return h with an estimate of its error.

    x is the stationary vector, and x . source must be 0. h is 0 in the state with the largest flow.
    """
    balance = (
        _preconditioned(chain) if isinstance(chain, BalanceOperator) else GaussSeidel(without_loops(chain))
    )
    root = int((x * balance.out).argmax())
    if isinstance(balance, MatrixFreeBalance) or not Elimination(balance.approximate_chain).is_cheap:
        with suppress(Unsuitable):
            return relax(balance, x, source, root, _MOST_MATRIX_FREE_STEPS)
        if isinstance(balance, MatrixFreeBalance):
            raise ConvergenceError(f"Poisson's equation was not solved on {len(x):,} states.")
    others = np.arange(len(x)) != root
    rows = balance.approximate_chain.tocsr()[others]
    h, sizes = np.zeros(len(x)), np.zeros(1)
    if others.any():
        stopped = AbsorbingChain(rows[:, others], rows @ (1.0 * ~others))
        gains, losses = (stopped.solve(np.maximum(side * source[others], 0)) for side in (1, -1))
        h[others] = gains - losses
        sizes = (gains + losses) * (x * balance.out)[others] / (x @ balance.out)
    return h, _ELIMINATED * float(sizes.sum())
