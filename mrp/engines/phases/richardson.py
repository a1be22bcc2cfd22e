"""Ever finer phases for laws that have no exact ones, and the answers' limit, with an estimated error.

Equal stages err by a series in powers of 1 / order, which is extrapolated in several ways that must agree. A
fit errs in proportion to its misfit, by a factor that the coarser fits measure.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from mrp.arrays import Array
from mrp.distributions.phase_fitting import ORDERS, as_phases
from mrp.engines.phases.expansion import MOST_TICKING, expand_clocks
from mrp.engines.phases.overlaps import ExpansionPlan, most_copies
from mrp.errors import ConvergenceError, StateLimitError, abridged
from mrp.language.program import Program
from mrp.numerics.laplace_inversion import breakpoints
from mrp.truncation.model_structure import ModelStructure

# Powers of 1 / order. The first series gives the limit. Half powers enter where two clocks are due together.
_FIXED_SERIES = (0, 1, 2, 3, 4), (0, 1, 2, 3), (0, 0.5, 1, 2, 3, 4)
# If a duration must be rounded to stages, which is not smooth:
_SERIES = (0, 1, 2), (0, 1, 2, 3), (0, 0.5, 1, 2)
_CROWDED_SERIES = (0, 0.5, 1, 2), (0, 1, 2)  # if many copies pass their stages apart
_SAFETY = 3.0
_LEAST_RUNGS = 4
_MOST_STATES, _FEW_STATES = 1_200_000, 100_000  # on the next rung: if the tolerance is near, and if it is not
_NEAR = 100  # tolerances
_MOST_COPIES = 30  # that count towards a forecast of the states
_STAGES = 16  # an order at which an atom's blur is judged

Result = TypeVar("Result")


class Richardson(NamedTuple):
    """How to combine what was found at each of these orders."""

    orders: Sequence[int]
    misfits: Sequence[float]
    series: Sequence[Sequence[float]]

    def _extrapolated(self, powers: Sequence[float], end: int) -> Array:
        """The weight of each rung, from those just before `end`."""
        used = range(max(end - len(powers), 0), end)
        steps = np.array([self.orders[end - 1] / self.orders[k] for k in used])
        weights = np.zeros(len(self.orders))
        weights[used] = np.linalg.inv(steps[:, None] ** np.array(powers[: len(used)], float))[0]
        return weights

    @property
    def weights(self) -> Array:
        return self._extrapolated(self.series[0], len(self.orders))

    def __call__(self, values: Any, errors: Any = 0.0) -> tuple[Array, Array]:
        """The limit and its error, given the values and their own errors as [rung, ...]."""
        values, count = np.asarray(values), len(self.orders)
        is_finite = np.isfinite(values).all(axis=0)
        last, values = values[-1], np.where(is_finite, values, 0)
        limit = np.tensordot(self.weights, values, 1)
        rivals = [self._extrapolated(self.series[0], max(count - 1, 1))]
        rivals += [self._extrapolated(powers, count) for powers in self.series[1:]]
        error = np.abs(np.tensordot(rivals, values, 1) - limit).max(axis=0)
        if self.misfits[-1]:
            responses = [
                np.abs(value - values[-1]) / misfit
                for value, misfit in zip(values, self.misfits, strict=True)
            ]
            error = error / 2 + self.misfits[-1] * np.max(responses, axis=0)
        error = _SAFETY * error + np.tensordot(np.abs(self.weights), np.broadcast_to(errors, values.shape), 1)
        return np.where(is_finite, limit, last), np.where(
            is_finite, error if count >= _LEAST_RUNGS else np.inf, 0
        )


class Refinement(NamedTuple, Generic[Result]):
    results: list[Result]
    limit: Richardson
    reached: float  # the tolerance that is met


class PhaseApproximations:
    def __init__(self, program: Program, plan: ExpansionPlan) -> None:
        self.program, self._plan = program, plan
        self._laws = [law for laws in plan.inexact.values() for law in laws]
        self.names = abridged([program.actions[number].name for number in plan.inexact])
        self.structure = cache(lambda order: ModelStructure(expand_clocks(program, plan, order)))

    def _limit(self, count: int) -> Richardson:
        forms = [[as_phases(law, order) for law in self._laws] for order in ORDERS[:count]]
        misfits = [max(form.misfit for form in each) for each in forms]
        if not any(form.is_staged for form in forms[0]):
            return Richardson(ORDERS[:count], misfits, [(0,)])
        if any(most_copies(self.program, self.program.actions[k]) > MOST_TICKING for k in self._plan.inexact):
            return Richardson(ORDERS[:count], misfits, _CROWDED_SERIES)
        is_fixed = all(law.is_atomic and len(law.delays) == 1 for law in self._laws)
        return Richardson(ORDERS[:count], misfits, _FIXED_SERIES if is_fixed else _SERIES)

    def _arrangements(self, order: int) -> float:
        """Of the running clocks among their phases."""
        count = 1.0
        for number, laws in self._plan.phased.items():
            copies = int(min(most_copies(self.program, self.program.actions[number]), _MOST_COPIES))
            count *= math.comb(copies - 1 + sum(len(as_phases(law, order).exits) for _, law in laws), copies)
        return count

    def climb(
        self,
        find: Callable[[int], Result],
        numbers: Callable[[Result], tuple[Any, Any]],
        tol: float,
        max_states: int | None = None,
    ) -> Refinement[Result]:
        """Until the numbers, with their errors, are within `tol`, or the next rung is too large."""
        results: list[Result] = []
        for order, onward in zip(ORDERS, (*ORDERS[1:], 0), strict=True):
            try:
                results.append(find(order))
            except (StateLimitError, ConvergenceError):
                if len(results) < _LEAST_RUNGS:
                    raise
                break
            limit = self._limit(len(results))
            values, errors = limit(*zip(*map(numbers, results), strict=True))
            found = Refinement(
                results, limit, float(np.max(errors / np.maximum(1, np.abs(values)), initial=0))
            )
            if len(results) < _LEAST_RUNGS:
                continue
            if found.reached <= tol or not onward:
                break
            forecast = self.structure(order).largest * self._arrangements(onward) / self._arrangements(order)
            if forecast > (max_states or (_MOST_STATES if found.reached < _NEAR * tol else _FEW_STATES)):
                break
        return found

    def method(self, limit: Richardson) -> str:
        how = "extrapolated from" if len(limit.series) > 1 else "by"
        return f"approximate: {self.names} {how} phases of order {limit.orders[-1]}"

    def shortfall(self, tol: float, reached: float, best: Any, error: Any) -> ConvergenceError:
        advice = "Use simulate." if not reached < 0.1 else f"tol = {2 * reached:.0e} is within reach."
        return ConvergenceError(
            f"{self.program.source}: tol = {tol:g} was not reached. "
            f"The clocks of {self.names} run beside others, "
            f"so phases approximate them, to an estimated error of {reached:.1e}. {advice}",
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
