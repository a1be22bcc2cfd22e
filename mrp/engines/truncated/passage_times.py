"""The first-passage time to a condition in an infinite model, with the cuts grown for each question.

For a probability or a transform the cuts absorb, so that the probability of crossing one bounds the error.
For a moment they reflect: the passage is repeated for ever, and is cut as that stationary regime would be.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from mrp.answer import EXACT, Answer, Computed, accuracy_of, estimate
from mrp.arrays import Array, Floats
from mrp.distributions import Distribution
from mrp.distributions.base import ROUNDING, Curve
from mrp.distributions.computed import ComputedDistribution, on_curve
from mrp.engines.finite.model_process import target_states
from mrp.engines.truncated.error_bounds import NoBound, grow_for_bound, typical_size
from mrp.errors import ConvergenceError
from mrp.language.nodes import ONE, ZERO, apply, const
from mrp.language.program import Action, Kind
from mrp.queries.types import PassageTime
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.passage import entering
from mrp.regenerative.passage_time import first_passage
from mrp.regenerative.process import RegenerativeProcess
from mrp.stability.lyapunov.error_bounds import CostBound
from mrp.stability.lyapunov.expressions import Unprovable
from mrp.statespace.explore import StateSpace
from mrp.statespace.graph import Graph, Move, reachable
from mrp.statespace.levels import level
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Analysis, Iterate, Quantity, Result, past
from mrp.truncation.tail_estimate import TailEstimates

_PROVED = 10  # tolerances, which a bound may be: it has to cover the worst that rounding can do
_ESCAPE_STATES = 50_000  # on which to look for the chance of an escape, before taking one time at a time
_TRANSFORM_FLOOR = 1e-13  # a transform found by iteration is not to be believed below this

Values = TypeVar("Values", bound=Floats)


def passage_time(
    truncation: AdaptiveTruncation, query: PassageTime, prove: bool | None, tol: float
) -> Distribution:
    """The distribution of the time until the target holds. `tol` is relative for a moment, else absolute."""
    space = truncation.space()
    if truncation.automatic(space.active_cuts):
        return _GrowingPassageTime(truncation, query, prove, tol)
    target = target_states(space, query.target, query.label, is_whole=True)
    return first_passage(space.graph.within(~target), space.start, target)


class _TruncatedPassage:
    """The passage on one truncation. `thresholds` is a state past every level at which anything changes."""

    def __init__(
        self, truncation: AdaptiveTruncation, space: StateSpace, query: PassageTime, thresholds: Array | None
    ) -> None:
        self.space, self._levels = space, truncation.structure.levels
        cuts = truncation.automatic(space.active_cuts)
        #: Whether the cuts are past every threshold, so that what cannot be reached inside them never can.
        self.is_whole = not cuts or (
            thresholds is not None and past(space.cuts, thresholds).keys().isdisjoint(cuts)
        )
        self._target = target_states(space, query.target, query.label, self.is_whole)
        self._graph = space.graph.within(~self._target)
        adjacency = self._graph.adjacency()
        self._reached = reachable(adjacency, space.starts)
        hopeless = self._reached & ~reachable(adjacency.T, np.flatnonzero(self._target))
        #: Whether every state that is reached leads on to the target.
        self.is_certain = not hopeless.any()
        self._spared = ~self._reached | (
            hopeless & self.is_whole
        )  # crossing a cut from these changes nothing
        self._cuts = [cut for cut in cuts if len(self._edge_of(cut))]

    def _edge_of(self, cut: int) -> Array:
        """The states that matter from which a cut can be crossed."""
        sources = [move.sources[move.cut[cut]] for move in self._graph.moves if cut in move.cut]
        edge = np.concatenate([np.zeros(0, dtype=int), *sources])
        return edge[~self._spared[edge]]

    def _time_to(self, graph: Graph, target: Array) -> Distribution:
        return first_passage(graph, np.pad(self.space.start, (0, graph.size - self.space.size)), target)

    @cached_property
    def _reflecting(self) -> Distribution:
        return self._time_to(self._graph, self._target)

    @cached_property
    def _absorbing_graph(self) -> Graph:
        return self._graph.crossing(self._cuts, self._spared)

    @cached_property
    def absorbing(self) -> Distribution:
        """The passage time, which is infinite if a cut is crossed first."""
        return self._time_to(self._absorbing_graph, np.pad(self._target, (0, len(self._cuts))))

    @cached_property
    def _crossing_times(self) -> dict[int, Distribution]:
        """The time until each cut is crossed, which is infinite if the passage ends first."""
        states = np.arange(self._absorbing_graph.size)
        return {
            cut: self._time_to(self._absorbing_graph, states == self.space.size + k)
            for k, cut in enumerate(self._cuts)
        }

    def crossed(self, s: float = 0.0, factor: float = 1.0) -> dict[int, float]:
        """For each cut, the lesser of the probability of crossing, and `factor` times its transform at s."""
        chances = {cut: float(time.mass) for cut, time in self._crossing_times.items()}
        if s and sum(chances.values()) > _TRANSFORM_FLOOR:
            for cut, time in self._crossing_times.items():
                chances[cut] = min(chances[cut], factor * max(float(time.lst(s)), _TRANSFORM_FLOOR))
        return chances

    def coming_back(self, cut: int) -> float:
        """The best probability of ending the passage from the edge of a cut, without crossing it again."""
        start = np.zeros(self._absorbing_graph.size)
        start[self._edge_of(cut)] = 1
        return min(
            first_passage(self._absorbing_graph, start, np.pad(self._target, (0, len(self._cuts)))).mass, 1.0
        )

    def moment(self, k: int) -> Iterate[float]:
        """A moment under reflecting cuts, with an estimate of what they hide."""
        if not self.is_certain and self._cuts:
            unknown = Quantity(1.0, dict.fromkeys(self._cuts, math.inf), 1.0)
            return Iterate(self.space, math.inf, {} if self.is_whole else {"moment": unknown})
        value = float(self._reflecting.moment(k))
        if not self._cuts or not value:
            return Iterate(self.space, value, {})
        tails, shares = self._tails, self.crossed()
        for cut, tail in tails.cuts.items():
            if cut in shares and value < math.inf:  # time beyond a cut counts the more, the farther out it is
                distance = apply("add", ONE, apply("abs", apply("div", tail.cut.node, const(tail.typical))))
                shares[cut] += tail.hidden(apply("pow", distance, const(k - 1)))
        size = value if value < math.inf else 1.0
        quantity = Quantity(value, {cut: size * share for cut, share in shares.items()}, size)
        return Iterate(self.space, value, {f"moment {k}": quantity}, tails=tails)

    def bounded_mean(self, bound: CostBound) -> Iterate[float]:
        """The mean under reflecting cuts, with a bound on what they hide."""
        mean, cycle = float(self._reflecting.mean), 1 / self.repeated.visits[-1]
        leak = bound.leak(self.space, self.repeated)
        hidden = {cut: part * cycle / bound.tempo for cut, part in leak.bent.items() if cut in self._cuts}
        rounding = leak.residual * cycle / bound.tempo + abs(mean - cycle)
        quantity = Quantity(mean, hidden, mean, rounding=rounding)
        return Iterate(self.space, mean, {"mean": quantity}, is_bound=True, tails=self._tails)

    @cached_property
    def _tails(self) -> TailEstimates:
        return TailEstimates(self.space, self.repeated, self._levels)

    @cached_property
    def repeated(self) -> Equilibrium:
        """The regenerative process in which each passage, once it is over, begins again."""
        graph = self._graph.stopped(entering(self._graph, np.where(self._target, 0, -1)), 1)
        end, starts = self.space.size, self.space.starts
        targets = np.where(self._target[starts], end, starts)
        restart = Move(Kind.IMMEDIATE, np.full(len(starts), end), targets, self.space.start[starts])
        graph = replace(
            graph, moves=[*graph.moves, restart], vanishing=np.append(self._graph.vanishing, True)
        )
        members = np.append(self._reached & ~self._target, True)
        return Equilibrium(RegenerativeProcess(graph.within(members)), members, "auto", None)


class _GrowingPassageTime(ComputedDistribution):
    """A passage time for which each question grows the truncation as far as that question needs."""

    def __init__(
        self, truncation: AdaptiveTruncation, query: PassageTime, prove: bool | None, tol: float
    ) -> None:
        self._truncation, self._query, self._prove, self._tol = truncation, query, prove, tol
        self._latest = _TruncatedPassage(truncation, truncation.space(), query, self._thresholds)

    @cached_property
    def _thresholds(self) -> Array | None:
        """A state past every level at which a move appears or the condition changes, if there is one."""
        program = self._truncation.structure.program
        watcher = Action("", Kind.RATE, self._query.target, ZERO, ())
        state = program.start({})
        for slot in program.unbounded:
            behaviour = level(replace(program, actions=(*program.actions, watcher)), slot)
            if behaviour.pattern is None:
                return None
            state[slot] = max(state[slot, 0], behaviour.pattern + 2 * behaviour.jump)
        return state

    def _analysis(self, of_passage: Callable[[_TruncatedPassage], Iterate[Result]]) -> Analysis[Result]:
        def analysis(space: StateSpace, last: Iterate[object] | None) -> Iterate[Result]:
            if space is not self._latest.space:
                self._latest = _TruncatedPassage(self._truncation, space, self._query, self._thresholds)
            return of_passage(self._latest)

        return analysis

    def _subject(self, what: str) -> str:
        return f"{what} of the time until {self._query.label}"

    @cached_property
    def delays(self) -> frozenset[float]:
        return self._latest.absorbing.delays

    @cached_property
    def _escaping(self) -> Distribution | None:
        """If the model may drift away, the passage on a truncation beyond which it hardly ever ends."""

        def analysis(passage: _TruncatedPassage) -> Iterate[Distribution]:
            hidden, mass = passage.crossed(), passage.absorbing.mass
            if mass:  # otherwise the condition may lie further out
                hidden = {cut: chance * passage.coming_back(cut) for cut, chance in hidden.items()}
            return Iterate(passage.space, passage.absorbing, {"chance": Quantity(mass, hidden, 1.0)})

        verdict, program = self._truncation.verdict(), self._truncation.structure.program
        if not (verdict == "unstable" or (verdict == "undecided" and program.has_draws)):
            return None
        try:
            outcome = self._truncation.grow(self._analysis(analysis), self._tol, _ESCAPE_STATES)
        except ConvergenceError:  # a probability within a given time may still be found
            return None
        return outcome.result if isinstance(outcome, Iterate) else None

    def _with_absorbing_cuts(
        self, question: Callable[[Distribution], Computed[Values]], s: float, factor: float, what: str
    ) -> Computed[Values]:
        """The answer on a truncation that is hardly ever crossed, as `crossed(s, factor)` judges that."""
        if self._escaping is not None:
            values, accuracy = question(self._escaping)
            return Computed(values, accuracy + estimate(self._tol))

        def analysis(passage: _TruncatedPassage) -> Iterate[Computed[Values] | None]:
            hidden = passage.crossed(s, factor)
            # The answer itself may be costly, so it is not asked for while the bound is too wide anyway.
            answer = question(passage.absorbing) if sum(hidden.values()) <= self._tol else None
            sizes = np.abs(answer.value if answer else 1.0)
            smallest = float(np.min(sizes, initial=1.0, where=sizes > 0))
            return Iterate(
                passage.space, answer, {what: Quantity(1.0, hidden, 1.0, 100 * smallest)}, is_bound=True
            )

        final = self._truncation.converged(
            self._analysis(analysis),
            self._tol,
            self._subject(what),
            lambda answer: answer.value if answer else math.nan,
        )
        assert final.result is not None
        return Computed(final.result.value, final.result.accuracy + final.accuracy(what))

    @cached_property
    def _ending(self) -> Answer:
        def mass(law: Distribution) -> Computed[float]:
            return Computed(float(law.mass), accuracy_of(law.mass_answer()))

        if self._truncation.verdict() == "stable" and self._latest.is_certain and self._latest.is_whole:
            return ROUNDING.answer(1.0)
        probability, accuracy = self._with_absorbing_cuts(mass, 0.0, 1.0, "the chance")
        return accuracy.answer(probability)

    def mass_answer(self) -> Answer:
        return self._ending

    def computed_lst(self, s: Array) -> Computed[Array]:
        return self._with_absorbing_cuts(
            lambda law: law.computed_lst(s), float(s.real.min()), 1.0, "the transform"
        )

    def computed_at(self, curve: Curve, t: Array, tol: float) -> Computed[Array]:
        s = 1 / (t.max() or 1e-100)  # by Markov's inequality, P(T <= t) <= e lst(1 / t)
        values, accuracy = self._with_absorbing_cuts(
            lambda law: law.computed_at(curve, t, tol), s, math.e, "the distribution"
        )
        if curve == "pdf":  # what the cuts hide was a probability, and is now a density too
            accuracy += on_curve(curve, estimate(min(accuracy.absolute, self._tol)), t, values)
        return Computed(values, accuracy)

    def _moment(self, k: int) -> Answer:
        if self._escaping is not None and self._escaping.mass < 1 - 100 * self._tol:
            return EXACT.answer(math.inf)
        analysis = self._analysis(lambda passage: passage.moment(k))
        final = self._truncation.converged(analysis, self._tol, self._subject(f"moment {k}"))
        if k == 1 and final.result < math.inf:
            bounded = grow_for_bound(
                self._truncation, final, self._bounded_mean, _PROVED * self._tol, self._prove
            )
            if isinstance(bounded, Iterate):
                final = bounded
            elif isinstance(bounded, NoBound) and self._prove:
                raise bounded.error(final, final.result)
        return sum(map(final.accuracy, final.quantities), ROUNDING).answer(final.result)

    def _bounded_mean(self, limit: int) -> Analysis[float]:
        structure, space = self._truncation.structure, self._latest.space
        if len(self._truncation.automatic(space.active_cuts)) < len(space.active_cuts):
            raise Unprovable("a cap that is given makes another model")
        scale = typical_size(space, self._latest.repeated)
        bound = CostBound(structure, space, self._query.target, 0, scale, False, limit)
        return self._analysis(lambda passage: passage.bounded_mean(bound))
