"""Richardson extrapolation over the order of a phase-type approximation, with an estimated error.

A fixed time that is replaced by k equal stages gives answers A(k) = A + c1 / k + c2 / k^2 + ... The limit A
is a weighted sum of the answers at a few orders, with weights that cancel the first terms. Several such
series are fitted, and their disagreement is the error. A fitted phase-type law errs in proportion to its
misfit instead, by a factor that the coarser fits measure.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mrp.answer import Answer, estimate
from mrp.arrays import Array
from mrp.distributions.phase_fitting import ORDERS, as_phases
from mrp.engines.phases.expansion import MOST_TICKING, expand_clocks
from mrp.engines.phases.overlaps import ExpansionPlan, most_copies
from mrp.errors import ConvergenceError, StateLimitError, abridged
from mrp.language.program import Program
from mrp.numerics.laplace_inversion import breakpoints
from mrp.truncation.model_structure import ModelStructure

ROUGH = 1e-4  # what is aimed at where no tolerance can be given
ACCEPTABLE = 1e-3  # the largest error of a passage time for which none was given
_SPARE, _FINEST = 1000, 1e-9  # each order is solved so much better than the limit, which magnifies its errors
# Powers of 1 / order. The first series gives the limit. Half powers enter where two clocks are due together.
_FIXED_SERIES = (0, 1, 2, 3, 4), (0, 1, 2, 3), (0, 0.5, 1, 2, 3, 4)
# If a duration must be rounded to stages, which is not smooth:
_SERIES = (0, 1, 2), (0, 1, 2, 3), (0, 0.5, 1, 2)
_CROWDED_SERIES = (0, 0.5, 1, 2), (0, 1, 2)  # if many copies pass their stages apart
_SAFETY = 3.0
_LEAST_ORDERS = 4  # fewer give no estimate of the error
_MOST_STATES, _FEW_STATES = (
    1_200_000,
    100_000,
)  # at the next order: if the tolerance is near, and if it is not
_NEAR = 100  # tolerances
_MOST_COPIES = 30  # that count towards a forecast of the states
_STAGES = 16  # an order at which an atom's blur is judged

Result = TypeVar("Result")


def order_tolerance(tol: float) -> float:
    """The tolerance for each order, if their limit is to be within `tol`."""
    return max(tol / _SPARE, _FINEST)


def values_and_errors(answers: Sequence[Answer]) -> tuple[Array, Array]:
    """Some answers as two arrays."""
    return np.array(answers, dtype=float), np.array([answer.error for answer in answers])


class Richardson(NamedTuple):
    """How to combine the results at some `orders`, whose fitted laws have these `misfits`.

    Each of the `series` lists the powers of 1 / order that it assumes.
    """

    orders: Sequence[int]
    misfits: Sequence[float]
    series: Sequence[Sequence[float]]

    def _weights(self, powers: Sequence[float], end: int) -> Array:
        """The weight of each order in a fit of these powers to the last orders before position `end`."""
        used = range(max(end - len(powers), 0), end)
        steps = np.array([self.orders[end - 1] / self.orders[k] for k in used])
        weights = np.zeros(len(self.orders))
        weights[used] = np.linalg.inv(steps[:, None] ** np.array(powers[: len(used)], float))[0]
        return weights

    @property
    def weights(self) -> Array:
        """The weight of each order in the limit."""
        return self._weights(self.series[0], len(self.orders))

    def __call__(self, values: ArrayLike, errors: ArrayLike = 0.0) -> tuple[Array, Array]:
        """The limit and its estimated error, given the values and their own errors as [order, ...]."""
        given, count = np.asarray(values), len(self.orders)
        is_finite = np.isfinite(given).all(axis=0)
        finite = np.where(is_finite, given, 0)
        limit = np.tensordot(self.weights, finite, 1)
        rivals = [self._weights(self.series[0], max(count - 1, 1))]
        rivals += [self._weights(powers, count) for powers in self.series[1:]]
        error = np.abs(np.tensordot(rivals, finite, 1) - limit).max(axis=0)
        if self.misfits[-1]:
            responses = [
                np.abs(each - finite[-1]) / misfit for each, misfit in zip(finite, self.misfits, strict=True)
            ]
            error = error / 2 + self.misfits[-1] * np.max(responses, axis=0)
        inherited = np.tensordot(np.abs(self.weights), np.broadcast_to(errors, finite.shape), 1)
        error = _SAFETY * error + inherited if count >= _LEAST_ORDERS else np.inf
        return np.where(is_finite, limit, given[-1]), np.where(is_finite, error, 0)

    def answer(self, answers: Sequence[Answer]) -> Answer:
        """The limit of one answer at each order."""
        value, error = self(*values_and_errors(answers))
        return estimate(float(error)).answer(float(value))

    def probabilities(self, values: ArrayLike) -> Array:
        """The limit of probabilities.

        Far in a tail they differ by factors, so there it is that of their logs.
        """
        given, used = np.asarray(values), self.weights != 0
        limit = self(given)[0]
        with np.errstate(all="ignore"):
            by_logs = np.nan_to_num(
                np.exp(np.tensordot(self.weights[used], np.log(given[used]), 1)), posinf=0
            )
        return np.where(limit < given[-1] / 2, np.minimum(by_logs, given[-1]), limit)


class Refinement(NamedTuple, Generic[Result]):
    """The `results` at ever higher orders, their `limit`, the tolerance that it meets, and its `method`."""

    results: list[Result]
    limit: Richardson
    reached: float
    method: str


class PhaseApproximations:
    """The programs that stand for one whose clocks have no exact phases. `structure(order)` gives each."""

    def __init__(self, program: Program, plan: ExpansionPlan) -> None:
        self.program, self._plan = program, plan
        self._laws = [law for laws in plan.inexact.values() for law in laws]
        #: The events whose clocks are approximated, for messages.
        self.names = abridged([program.actions[number].name for number in plan.inexact])
        self.structure = cache(lambda order: ModelStructure(expand_clocks(program, plan, order)))

    def _richardson(self, count: int) -> Richardson:
        """The extrapolation from the first `count` orders, by the series that suit these laws."""
        forms = [[as_phases(law, order) for law in self._laws] for order in ORDERS[:count]]
        misfits = [max(form.misfit for form in each) for each in forms]
        if not any(form.is_staged for form in forms[0]):
            return Richardson(ORDERS[:count], misfits, [(0,)])
        if any(most_copies(self.program, self.program.actions[k]) > MOST_TICKING for k in self._plan.inexact):
            return Richardson(ORDERS[:count], misfits, _CROWDED_SERIES)
        is_fixed = all(law.is_atomic and len(law.delays) == 1 for law in self._laws)
        return Richardson(ORDERS[:count], misfits, _FIXED_SERIES if is_fixed else _SERIES)

    def _arrangements(self, order: int) -> float:
        """In how many ways the running clocks can be spread over their phases."""
        count = 1.0
        for number, laws in self._plan.phased.items():
            copies = int(min(most_copies(self.program, self.program.actions[number]), _MOST_COPIES))
            phases = sum(len(as_phases(law, order).exits) for _, law in laws)
            count *= math.comb(copies - 1 + phases, copies)
        return count

    def refine(
        self,
        solve: Callable[[int], Result],
        numbers: Callable[[Result], tuple[Array, Array]],
        tol: float,
        max_states: int | None = None,
    ) -> Refinement[Result]:
        """Solve at ever higher orders, until the limit is within `tol` or the next order is too large.

        `numbers` gives the values in a result that must converge, and their own errors.
        """
        results: list[Result] = []
        for order, next_order in zip(ORDERS, (*ORDERS[1:], None), strict=True):
            try:
                results.append(solve(order))
            except (StateLimitError, ConvergenceError):
                if len(results) < _LEAST_ORDERS:
                    raise
                break
            limit = self._richardson(len(results))
            values, errors = limit(*zip(*map(numbers, results), strict=True))
            reached = float(np.max(errors / np.maximum(1, np.abs(values)), initial=0))
            if len(results) < _LEAST_ORDERS:
                continue
            if reached <= tol or next_order is None:
                break
            forecast = (
                self.structure(order).largest * self._arrangements(next_order) / self._arrangements(order)
            )
            if forecast > (max_states or (_MOST_STATES if reached < _NEAR * tol else _FEW_STATES)):
                break
        how = "extrapolated from" if len(limit.series) > 1 else "by"
        return Refinement(
            results, limit, reached, f"approximate: {self.names} {how} phases of order {limit.orders[-1]}"
        )

    def tolerance_not_met(self, tol: float, reached: float, best: object, error: object) -> ConvergenceError:
        """The error for a limit that `reached` only a larger tolerance. It holds the `best` result."""
        advice = f"tol = {2 * reached:.0e} is within reach." if reached < 0.1 else "Use simulate."
        return ConvergenceError(
            f"{self.program.source}: tol = {tol:g} was not reached. The clocks of {self.names} run beside "
            f"others, so phases approximate them, to an estimated error of {reached:.1e}. {advice}",
            best,
            error,
        )

    @cached_property
    def _atoms(self) -> frozenset[float]:
        return frozenset().union(*(law.delays for law in self._laws if law.is_atomic))

    def beside(self, t: float) -> list[float]:
        """If an answer may jump at t, the times on either side at which that would show as an error.

        At t itself, the phases would agree on the middle of the jump.
        """
        if not self._atoms or not 0 < t < math.inf:
            return []
        blur = math.sqrt(t * min(t, max(self._atoms)) / _STAGES)
        return [t - blur, t + blur] if np.abs(breakpoints(self._atoms, 2 * t) - t).min() < blur / 2 else []
