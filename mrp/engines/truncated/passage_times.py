"""The time until a condition holds in a model that may be infinite, with the cuts grown for each question.

For a chance or a transform, whatever crosses a cut is lost, so that the chance of crossing bounds the
error. For a moment, the passage is repeated for ever, and cut as that stationary regime would be.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.engines.finite.model_process import Condition, target
from mrp.engines.truncated.error_bounds import check_prove, proved, typical_size
from mrp.engines.truncated.state_distributions import settled
from mrp.errors import ConvergenceError
from mrp.language.nodes import ONE, ZERO, apply, const
from mrp.language.program import Action, Kind
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.passage import entering
from mrp.regenerative.passage_time import first_passage
from mrp.regenerative.process import RegenerativeProcess
from mrp.stability.lyapunov.error_bounds import Bound
from mrp.stability.lyapunov.expressions import Unprovable
from mrp.statespace.explore import StateSpace
from mrp.statespace.graph import Move, reachable
from mrp.statespace.levels import level
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Analysis, Iterate, Quantity, past
from mrp.truncation.tail_estimate import TailEstimates

_TOLERANCE = 1e-10  # relative for a moment, absolute for a chance
_PROVED = 10  # tolerances, which a bound may be: it has to cover the worst that rounding can do
_ESCAPE_STATES = 50_000  # on which to look for the chance of an escape, before taking one time at a time
_TRANSFORM_FLOOR = 1e-13  # a transform found by iteration is not to be believed below this


class _Cut:
    """The passage on one truncation. `reflecting` keeps to the cuts, and `absorbing` is lost at them."""

    def __init__(
        self, growth: AdaptiveTruncation, space: StateSpace, to: Condition, thresholds: Array | None
    ) -> None:
        self.space, self._levels, cuts = space, growth.structure.levels, growth.automatic(space.active_cuts)
        #: Whether the cuts are past every threshold, so that what cannot be reached inside them never can.
        is_whole = not cuts or (
            thresholds is not None and past(space.cuts, thresholds).keys().isdisjoint(cuts)
        )
        self._target = target(space, to, is_whole)
        self._graph = graph = space.graph.within(~self._target)
        self._is_whole = is_whole
        adjacency = graph.adjacency()
        self._reached = reachable(adjacency, space.starts)
        self._hopeless = self._reached & ~reachable(adjacency.T, np.flatnonzero(self._target))
        self._spared = ~self._reached | (self._hopeless & is_whole)
        self.cuts = [
            cut
            for cut in cuts
            if any(not self._spared[m.sources[m.cut[cut]]].all() for m in graph.moves if cut in m.cut)
        ]
        self.is_hopeful = not self._hopeless.any()

    def _law(self, graph: Any, mask: Array) -> Distribution:
        return first_passage(graph, np.pad(self.space.start, (0, graph.size - self.space.size)), mask)

    @cached_property
    def reflecting(self) -> Distribution:
        return self._law(self._graph, self._target)

    @cached_property
    def _crossing(self) -> Any:
        return self._graph.crossing(self.cuts, self._spared)

    @cached_property
    def absorbing(self) -> Distribution:
        return self._law(self._crossing, np.append(self._target, np.zeros(len(self.cuts), dtype=bool)))

    @cached_property
    def crossings(self) -> dict[int, Distribution]:
        """The time until each cut is crossed, which is infinite if the passage ends first."""
        states = np.arange(self._crossing.size)
        return {
            cut: self._law(self._crossing, states == self.space.size + k) for k, cut in enumerate(self.cuts)
        }

    def crossed(self, s: float, factor: float = 1.0) -> dict[int, float]:
        """Bounds from the chances of crossing at all, and from their transforms at s times `factor`."""
        chances = {cut: law.mass for cut, law in self.crossings.items()}
        if s and sum(chances.values()) > _TRANSFORM_FLOOR:
            for cut, law in self.crossings.items():
                chances[cut] = min(chances[cut], factor * max(float(law.lst(s)), _TRANSFORM_FLOOR))
        return chances

    def coming_back(self, cut: int) -> float:
        """The best chance of ending the passage from the edge of a cut, without crossing it again."""
        sources = np.concatenate([m.sources[m.cut[cut]] for m in self._graph.moves if cut in m.cut])
        start = np.zeros(self._crossing.size)
        start[sources[~self._spared[sources]]] = 1
        ends = np.append(self._target, np.zeros(len(self.cuts), dtype=bool))
        return min(first_passage(self._crossing, start, ends).mass, 1.0)

    def moment(self, k: int) -> Iterate[float]:
        if not self.is_hopeful and self.cuts:
            hidden = dict.fromkeys(self.cuts, math.inf)
            return Iterate(
                self.space, math.inf, {} if self._is_whole else {"moment": Quantity(1.0, hidden, 1.0)}
            )
        value = self.reflecting.moment(k)
        if not self.cuts or not value:
            return Iterate(self.space, value, {})
        edge, size = self._edge, value if value < math.inf else 1.0
        hidden = self.crossed(0)
        for cut, beyond in edge.cuts.items() if value < math.inf else ():
            if cut in hidden:  # time spent beyond a cut counts the more, the farther out it is
                stretch = apply(
                    "add", ONE, apply("abs", apply("div", beyond.cut.node, const(beyond.typical)))
                )
                hidden[cut] += beyond.hidden(apply("pow", stretch, const(k - 1)))
        quantity = Quantity(value, {cut: size * part for cut, part in hidden.items()}, size)
        return Iterate(self.space, value, {f"moment {k}": quantity}, edge=edge)

    def bounded_mean(self, bound: Bound) -> Iterate[float]:
        equilibrium, value = self.repeated, self.reflecting.mean
        leak, length = bound.leak(self.space, equilibrium), 1 / equilibrium.visits[-1]
        hidden = {cut: part * length / bound.tempo for cut, part in leak.bent.items() if cut in self.cuts}
        rounding = leak.residual * length / bound.tempo + abs(value - length)
        return Iterate(
            self.space, value, {"mean": Quantity(value, hidden, value, rounding=rounding)}, True, self._edge
        )

    @cached_property
    def _edge(self) -> TailEstimates:
        return TailEstimates(self.space, self.repeated, self._levels)

    @cached_property
    def repeated(self) -> Equilibrium:
        """The regime in which each passage, once it is over, begins again."""
        graph = self._graph.stopped(entering(self._graph, np.where(self._target, 0, -1)), 1)
        starts = self.space.starts
        again = Move(Kind.IMMEDIATE, np.full(len(starts), self.space.size), starts, self.space.start[starts])
        again = replace(again, targets=np.where(self._target[starts], self.space.size, starts))
        graph = replace(graph, moves=[*graph.moves, again], vanishing=np.append(self._graph.vanishing, True))
        members = np.append(self._reached & ~self._target, True)
        return Equilibrium(RegenerativeProcess(graph.within(members)), members, "auto", None)


class _Growing(Distribution):
    def __init__(self, growth: AdaptiveTruncation, to: Condition, prove: bool | None, tol: float) -> None:
        self._growth, self._to, self._prove, self._tol = growth, to, prove, tol
        self._last = _Cut(growth, growth.space(), to, self._thresholds)

    @cached_property
    def _thresholds(self) -> Array | None:
        """A state past every level at which a move appears or the condition changes, if there is one."""
        program = self._growth.structure.program
        watcher = Action("", Kind.RATE, self._to.node, ZERO, ())
        state = program.start({})
        for slot in program.unbounded:
            found = level(replace(program, actions=(*program.actions, watcher)), slot)
            if found.pattern is None:
                return None
            state[slot] = max(state[slot, 0], found.pattern + 2 * found.jump)
        return state

    def _on(self, analysis: Callable[[_Cut], Iterate[Any]]) -> Analysis[Any]:
        def on(space: StateSpace, last: Any) -> Iterate[Any]:
            if space is not self._last.space:
                self._last = _Cut(self._growth, space, self._to, self._thresholds)
            return analysis(self._last)

        return on

    def _settled(
        self, analysis: Callable[[_Cut], Iterate[Any]], what: str, limit: int | None = None
    ) -> Iterate[Any]:
        what = f"{what} of the time until {self._to.text}"
        return settled(self._growth, self._on(analysis), self._tol, what, limit)

    def _bounded_mean(self, limit: int) -> Analysis[float]:
        structure, cut = self._growth.structure, self._last
        if len(self._growth.automatic(cut.space.active_cuts)) < len(cut.space.active_cuts):
            raise Unprovable("a cap that is given makes another model")
        scale = typical_size(cut.space, cut.repeated)
        bound = Bound(structure, cut.space, self._to.node, 0, scale, False, limit)
        return self._on(lambda cut: cut.bounded_mean(bound))

    @property
    def delays(self) -> frozenset[float]:  # type: ignore[override]
        return self._last.absorbing.delays

    @cached_property
    def _escaping(self) -> Distribution | None:
        """If the model is unstable, a truncation beyond which the passage hardly ever ends."""

        def analysis(cut: _Cut) -> Iterate[Distribution]:
            hidden = {k: chance * cut.coming_back(k) for k, chance in cut.crossed(0).items()}
            if not cut.absorbing.mass:  # the condition may lie further out
                hidden = cut.crossed(0)
            return Iterate(cut.space, cut.absorbing, {"chance": Quantity(cut.absorbing.mass, hidden, 1.0)})

        verdict = self._growth.verdict()
        try:
            return (
                self._settled(analysis, "the chance", _ESCAPE_STATES).result
                if verdict == "unstable"
                or (verdict == "undecided" and self._growth.structure.program.has_draws)
                else None
            )
        except ConvergenceError:
            return None

    def _bounded(self, question: Callable[[Distribution], Any], s: float, factor: float, what: str) -> Any:
        """The answer on a truncation that is hardly ever crossed, as seen at discount s."""
        if self._escaping is not None:
            found, self._hidden, self._is_proved = question(self._escaping), self._tol, False
            return Answer(found, self._tol, False) if isinstance(found, float) else found

        def analysis(cut: _Cut) -> Iterate[Any]:
            hidden = cut.crossed(s, factor)
            # The answer itself may be costly, so it is not asked for while the bound is too wide anyway.
            answer = question(cut.absorbing) if sum(hidden.values()) <= self._tol else math.nan
            smallest = float(np.min(np.abs(answer), initial=1.0, where=np.abs(answer) > 0))
            return Iterate(
                cut.space, answer, {what: Quantity(1.0, hidden, 1.0, 100 * smallest)}, is_bound=True
            )

        final = self._settled(analysis, what)
        law = self._last.absorbing
        self._error, self._hidden = law._error, final.error(what) + law._hidden
        self._is_inverted, self._is_proved = law._is_inverted, self._is_proved and law._is_proved
        return Answer(final.result, final.error(what)) if isinstance(final.result, float) else final.result

    @cached_property
    def mass(self) -> float:  # type: ignore[override]
        if self._growth.verdict() == "stable" and self._last.is_hopeful and self._last._is_whole:
            return 1.0
        return self._bounded(lambda law: law.mass, 0.0, 1.0, "the chance")

    def _moment(self, k: int) -> float:
        if self._escaping is not None and self._escaping.mass < 1 - 100 * self._tol:
            return math.inf
        final = self._settled(lambda cut: cut.moment(k), f"moment {k}")
        if k == 1 and final.result < math.inf:
            final = proved(self._growth, final, self._bounded_mean, _PROVED * self._tol, self._prove) or final
        return Answer(
            final.result, sum(map(final.error, final.quantities)), final.is_bound or not final.active_cuts
        )

    def _lst(self, s: Array) -> Array:
        return self._bounded(lambda law: law._lst(s), float(s.real.min()), 1.0, "the transform")

    def _cdf(self, t: Array, tol: float) -> Array:
        # By Markov's inequality, P(T <= t) <= e lst(1 / t).
        return self._bounded(
            lambda law: law._cdf(t, tol), 1 / (t.max() or 1e-100), math.e, "the distribution"
        )


def passage_time(
    growth: AdaptiveTruncation, to: Condition, prove: bool | None = None, tol: float = _TOLERANCE
) -> Distribution:
    check_prove(prove)
    space = growth.space()
    if not growth.automatic(space.active_cuts):
        mask = target(space, to, is_whole=True)
        return first_passage(space.graph.within(~mask), space.start, mask)
    return _Growing(growth, to, prove, tol)
