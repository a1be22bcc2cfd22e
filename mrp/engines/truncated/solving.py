"""From a model to its truncated steady state: refuse what is unstable, grow the cuts, and try for a bound."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import cast

from mrp.answer import EXACT, Accuracy, estimate
from mrp.engines.finite.steady_state import FiniteSteadyState
from mrp.engines.interface import SolverOptions
from mrp.engines.solution import SteadyRequest
from mrp.engines.steady_state import SteadyState
from mrp.engines.truncated.error_bounds import Bounded, BoundedMeans, NoBound, grow_for_bound
from mrp.engines.truncated.stationary import SeveralClasses, Solved, StationaryAnalysis
from mrp.engines.truncated.steady_state import TruncatedSteadyState
from mrp.errors import ConvergenceError, InputError, notify
from mrp.stability.report import no_stationary_distribution
from mrp.statespace.explore import StateSpace
from mrp.truncation.adaptive import AdaptiveTruncation, Veto
from mrp.truncation.iterates import Auxiliary, Iterate, Quantity, Result, ToleranceNotMet
from mrp.truncation.tail_estimate import TailEstimates


class StationarySolver:
    """One solution of the steady state. It `is_automatic` if the user fixed no cut."""

    def __init__(
        self,
        new_truncation: Callable[[], AdaptiveTruncation],
        request: SteadyRequest,
        options: SolverOptions,
        prove: bool | None,
        is_automatic: bool,
    ) -> None:
        if prove and request.watch:
            raise InputError(
                "what watch= gives cannot be bounded. Leave out prove, or declare it as a measure."
            )
        self.truncation, self.tol = new_truncation(), options.tol
        self._request, self._is_automatic = request, is_automatic
        self._prove = False if request.watch else prove
        self._analysis = StationaryAnalysis(self.truncation.structure, request, options.method, options.tol)
        self.program = self.truncation.structure.program
        self._source = self.program.source
        self._check_stable()

    def _check_stable(self) -> None:
        stability = self._request.context.stability
        if stability.verdict != "unstable":
            return
        if self._is_automatic:
            raise no_stationary_distribution(self._source, stability)
        notify(
            f"{self._source} is unstable, so these results describe only the truncated chain. "
            f"{stability.evidence}"
        )

    def solve(self) -> SteadyState | SeveralClasses:
        """The steady state within the tolerance, or the closed classes. Raises ConvergenceError."""
        outcome = self.grow()
        if isinstance(outcome, ToleranceNotMet):
            raise self.failure(outcome)
        return self.finish(outcome)

    def settled(
        self, label: str, of: Callable[[FiniteSteadyState, TailEstimates | None], tuple[Result, Quantity]]
    ) -> tuple[Result, Accuracy]:
        """A result `of` the steady state, once its quantity has settled, and what the cuts hide of it."""
        results: dict[StateSpace, Result] = {}
        name = Auxiliary(label)

        def analysis(space: StateSpace, last: Iterate[object] | None) -> Iterate[Solved]:
            current = self._analysis(space, last)
            results[space], quantity = of(current.result.state, current.tails)
            return replace(current, quantities={**current.quantities, name: quantity})

        final = self.truncation.converged(
            analysis, self.tol, label, lambda solved: results[solved.state.space]
        )
        self.truncation.weigh_given(final, analysis)
        if final.space.active_cuts and self._request.context.stability.verdict == "unstable":
            return results[final.space], estimate(math.inf)
        return results[final.space], final.accuracy(name) if final.space.active_cuts else EXACT

    def grow(self, veto: Veto | None = None) -> Iterate[Solved | SeveralClasses] | ToleranceNotMet[Solved]:
        """Grow the truncation until the estimated errors are within the tolerance."""
        outcome = self.truncation.grow(self._analysis.or_classes, self.tol, veto=veto)
        # An iterate with several classes has no quantities, so it cannot miss the tolerance.
        return outcome if isinstance(outcome, Iterate) else cast(ToleranceNotMet[Solved], outcome)

    def finish(self, final: Iterate[Solved | SeveralClasses]) -> SteadyState | SeveralClasses:
        """The result of the last iterate, with bounds on its errors where those are asked for or cheap."""
        if isinstance(final.result, SeveralClasses):
            return final.result
        estimated = cast(Iterate[Solved], final)
        proof = cache(lambda: self._bounded(estimated))
        may_grow = self._prove or self.truncation.automatic(estimated.active_cuts)
        bounded = proof() if may_grow else None  # otherwise it can wait until the errors are read
        return self._state(bounded.result.estimated if bounded else estimated, proof)

    def failure(
        self, missed: ToleranceNotMet[Solved], derived: SteadyState | None = None
    ) -> ConvergenceError:
        """The error for a missed tolerance.

        Its `best` is the `derived` solution, or else the last iterate.
        """
        best = derived or self._state(missed.best, lambda: None)
        errors = dict(best.truncation.error) if best.truncation else {}
        means = {str(name): quantity.value for name, quantity in missed.best.quantities.items()}
        for query in best.queries:
            means[query.label] = (
                derived.value(query) if derived else missed.best.result.state.average(query).mean
            )
        worst = max(errors, key=lambda name: errors[name] / max(1, abs(means[name])))
        share = errors[worst] / max(1, abs(means[worst]))
        if share == math.inf:
            advice = "Do not rely on it."
        elif 0 < share < 0.1 and not missed.obstacle.suggests_tolerance:
            advice = f"tol = {10.0 ** math.ceil(math.log10(2 * share)):g} would be met."
        else:
            advice = "Pass a larger tol or max_states, or fix the truncation."
        if (stability := self._request.context.stability).verdict == "undecided":
            advice += f" Stability is undecided. {stability.evidence}"
        return ConvergenceError(
            f"{self._source}: tol = {self.tol:g} was not reached: {missed.obstacle.reason} On {best.size:,} "
            f"states, {worst} is {means[worst]:.10g} with an estimated error of {errors[worst]:.1e}. "
            f"{advice}",
            self._request.solution(best),
            errors,
        )

    def _bounded(self, estimated: Iterate[Solved]) -> Iterate[Bounded] | None:
        def analysis(limit: int) -> BoundedMeans:
            return BoundedMeans(self._analysis, estimated, limit)

        outcome = grow_for_bound(self.truncation, estimated, analysis, self.tol, self._prove)
        if not isinstance(outcome, NoBound):
            return outcome
        if self._prove:
            raise outcome.error(estimated, self._request.solution(self._state(estimated, lambda: None)))
        return None

    def _state(self, final: Iterate[Solved], proof: Callable[[], Iterate[Bounded] | None]) -> SteadyState:
        return TruncatedSteadyState(self.truncation, self._analysis, final, self._is_automatic, proof)
