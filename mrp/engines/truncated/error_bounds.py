"""Turning the estimated error of a truncation into a proved bound, by growing it a little further.

A Lyapunov function bounds the solution of Poisson's equation, and so what each edge that a cut redirects can
do to a mean (see `mrp.stability.lyapunov.error_bounds`). Here each mean is written as a ratio of two totals,
whose rewards that function must dominate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.engines.finite.steady_state import FiniteSteadyState
from mrp.engines.truncated.stationary import Solved, StationaryAnalysis
from mrp.errors import ConvergenceError, MrpError
from mrp.language.nodes import ONE, Node, apply, substitute
from mrp.language.program import Kind, Program
from mrp.queries.types import Observation, SteadyQuery, Throughput
from mrp.regenerative.equilibrium import Equilibrium
from mrp.stability.lyapunov.envelopes import envelope, highest
from mrp.stability.lyapunov.error_bounds import CostBound, TruncationBounds
from mrp.stability.lyapunov.expressions import Unprovable
from mrp.statespace.explore import StateSpace
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Analysis, Iterate, Name, Obstacle, Quantity, Result, ToleranceNotMet

_CHEAP_STATES = 40_000  # a proof that is not insisted on may build this many ...
_CHEAP_GROWTH = 2.0  # ... or this many times as many as the estimate did
_SUMMING = 1e-14  # the relative error of a mean, given the probabilities


@dataclass(frozen=True)
class NoBound:
    """Why no bound within `tol` was proved for the model in `source`, and what the user might do."""

    source: str
    tol: float
    reason: str
    advice: str = "Leave out prove"

    def error(self, estimated: Iterate[object], best: object) -> ConvergenceError:
        """The error for one who insisted on a bound.

        It holds the `best` result, with its estimated errors.
        """
        return ConvergenceError(
            f"{self.source}: no bound within tol = {self.tol:g} was proved: {self.reason.rstrip('.')}. "
            f"{self.advice}, or take the estimate.",
            best,
            {name: accuracy.absolute for name, accuracy in estimated.reported().items()},
        )


def grow_for_bound(
    truncation: AdaptiveTruncation,
    estimated: Iterate[object],
    bounded: Callable[[int], Analysis[Result]],
    tol: float,
    prove: bool | None,
) -> Iterate[Result] | NoBound | None:
    """The iterate whose errors are bounds within `tol`; None if no bound is wanted or needed.

    `bounded` makes the analysis, within a limit on states. Unless `prove` is True, that limit is low.
    """
    if prove is False or not estimated.active_cuts:
        return None
    source, cuts = truncation.structure.program.source, truncation.cuts
    if not truncation.structure.levels:
        return NoBound(source, tol, "the model is finite, so it can be solved whole")
    if truncation.verdict() != "stable":
        return NoBound(source, tol, "the model is not proved to be stable")
    limit = truncation.limit if prove else max(_CHEAP_STATES, int(_CHEAP_GROWTH * estimated.space.size))

    def veto(current: Iterate[object], states: float) -> Obstacle | None:
        return Obstacle("it is not cheap") if states > limit and not prove else None

    try:
        outcome = truncation.grow(bounded(limit), tol, limit, veto)
    except (Unprovable, MrpError) as failure:
        refusal = NoBound(source, tol, str(failure))
    else:
        if isinstance(outcome, ToleranceNotMet):
            refusal = NoBound(source, tol, outcome.obstacle.reason, "Pass a larger tol or max_states")
        elif all(outcome.error(name) < quantity.size for name, quantity in outcome.quantities.items()):
            return outcome
        else:
            refusal = NoBound(source, tol, "the truncation is too tight for a bound that says anything")
    truncation.cuts = cuts  # the estimate's own are enough for whatever is asked next
    return refusal


def typical_size(space: StateSpace, equilibrium: Equilibrium) -> float:
    """The mean of the sum of the unbounded variables above their minima, and at least 1."""
    slots = space.program.unbounded
    least = sum(space.program.slots[slot].low for slot in slots)
    totals = space.table[slots].sum(axis=0, dtype=float)
    return max(float(equilibrium.time[: space.size] @ totals) - least, 1.0)


class _Envelopes(NamedTuple):
    """Polynomials in the size of the state that dominate a reward: in a unit of time, and at a jump."""

    rate: Array
    jump: Array


def _envelopes(program: Program, observation: Observation, expression: Node) -> _Envelopes:
    if observation.actions is None:
        return _Envelopes(envelope(program, expression), np.zeros(1))
    rate: Array = np.zeros(1)
    jumps = [np.zeros(1)]
    for action in (program.actions[number] for number in observation.actions):
        seen = [
            expression if observation.before else substitute(expression, b.updates) for b in action.branches
        ]
        if action.kind in (Kind.RATE, Kind.STEP):
            each = [envelope(program, apply("mul", action.intensity, value)) for value in seen]
            rate = np.polynomial.polynomial.polyadd(rate, highest([np.zeros(1), *each]))
        else:
            jumps += [envelope(program, value) for value in seen]
    return _Envelopes(rate, highest(jumps))


class Bounded(NamedTuple):
    """The result of an iterate whose errors are bounds: the estimates for the same truncation."""

    estimated: Iterate[Solved]


class BoundedMeans:
    """The analysis whose quantities are those of a stationary analysis, with bounds on their errors."""

    def __init__(self, analysis: StationaryAnalysis, first: Iterate[Solved], limit: int) -> None:
        self._analysis, self._queries, self._estimated = analysis, analysis.request.queries, first
        space, equilibrium, program = first.space, first.result.state.equilibrium, first.space.program
        self._rewards = {
            (query, reward): _envelopes(program, query.observation, reward)
            for query in self._queries
            for reward in (query.expression, ONE)
        }
        polynomials = [each for pair in self._rewards.values() for each in pair]
        polynomials += [envelope(program, query.expression) for query in self._queries]
        degree = max(map(len, polynomials)) - 1
        for_jumps = any(pair.jump.any() for pair in self._rewards.values())
        tangible = equilibrium.process.tangible
        busiest = tangible[(equilibrium.x[tangible] * equilibrium.process.out).argmax()]
        home = space.table[:, [busiest]].astype(np.int64)
        scale = typical_size(space, equilibrium)
        self._bound = CostBound(analysis.structure, space, home, degree, scale, for_jumps, limit)

    def __call__(self, space: StateSpace, last: Iterate[object] | None) -> Iterate[Bounded]:
        """One iterate. The first is on the space of the estimate, which is not solved again."""
        before = self._estimated
        if space is not before.space:
            self._estimated = replace(self._analysis(space, before), responses=before.responses)
        state = self._estimated.result.state
        quantities = self._quantities(state)
        is_rough = any(each.rounding > self._analysis.tol * each.size / 2 for each in quantities.values())
        if is_rough and not state.equilibrium.process.clocks:  # under a clock, refining would take far longer
            state.refine(0.5)
            quantities = self._quantities(state)
        return Iterate(
            space, Bounded(self._estimated), quantities, is_bound=True, tails=self._estimated.tails
        )

    def _quantities(self, state: FiniteSteadyState) -> dict[Name, Quantity]:
        averages = {query: state.average(query) for query in self._queries}
        leak = self._bound.leak(state.space, state.equilibrium)
        return {
            query.label: self._quantity(state, query, leak, averages[query].mean, averages[query].size)
            for query in self._queries
        }

    def _quantity(
        self, state: FiniteSteadyState, query: SteadyQuery, leak: TruncationBounds, mean: float, size: float
    ) -> Quantity:
        """The mean m is a ratio of two totals. The first less m times the second has no drift."""
        bound, actions = self._bound, query.observation.actions
        is_throughput = isinstance(query, Throughput)
        count = 1.0 if actions is None or is_throughput else float(state.firing_rates[list(actions)].sum())

        def share_of_cost(reward: _Envelopes) -> float:
            return (bound.share(reward.rate) / bound.tempo + bound.share(reward.jump)) / count

        numerator = share_of_cost(self._rewards[query, query.expression])
        denominator = share_of_cost(self._rewards[query, ONE])
        if is_throughput:  # its firings are divided by the time
            denominator = bound.share(np.ones(1)) / bound.tempo
        seen = 0.0 if actions is None else bound.share(envelope(state.program, query.expression)) / count
        room = 1 - denominator * (sum(leak.bent.values()) + leak.residual)  # m itself is known only so well
        factor = numerator + abs(mean) * denominator
        hidden = {cut: factor * leak.bent[cut] + seen * leak.misread[cut] for cut in leak.bent}
        rounding = factor * leak.residual + _SUMMING * size
        if room > 0:
            hidden, rounding = {cut: part / room for cut, part in hidden.items()}, rounding / room
        else:  # the parts exceed the mean itself, and only say how far there is to go
            hidden = {cut: max(part, 1.0, abs(mean)) for cut, part in hidden.items()}
        return Quantity(mean, hidden, max(1, abs(mean)), rounding=rounding)
