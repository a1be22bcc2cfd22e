"""The time until a condition holds, from the start of a model that reads `time`."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from mrp.answer import EXACT, Answer, Computed, bound, estimate, widened
from mrp.arrays import Array
from mrp.distributions.base import Curve
from mrp.engines.finite.model_process import target_states
from mrp.engines.varying.growing import Growing
from mrp.engines.varying.laws import IntegratedDistribution
from mrp.engines.varying.rewards import coming_back, from_the_edges, still_matters
from mrp.inhomogeneous.flow import Sweep
from mrp.inhomogeneous.passage import Entry, Passage
from mrp.inhomogeneous.setting import Setting
from mrp.inhomogeneous.timeline import START
from mrp.language.nodes import ONE, ZERO, apply
from mrp.language.program import Program
from mrp.queries.types import PassageTime
from mrp.statespace.graph import reachable
from mrp.truncation.iterates import RELATIVE_AIM, Iterate, Quantity


class _OnOneSetting:
    """The passage on one setting, in which the target counts only from the time `after` on."""

    def __init__(self, setting: Setting, program: Program, query: PassageTime, after: float) -> None:
        self.setting, self._program, self._query, self._after = setting, program, query, after
        space, size = setting.space, setting.chain.size
        is_whole = not setting.absorbing and setting.model.timeline.is_complete
        self._target = target_states(space, setting.model.translated(query.target), query.label, is_whole)
        self._failing = target_states(space, setting.model.translated(query.unless), query.label, False)
        self._goal, open_chain = size, setting.chain.with_sinks(2)
        failing = np.where(setting.on_chain(self._failing, size + 2), size + 1, np.arange(size + 2))
        ending = np.where(setting.on_chain(self._target, size + 2), self._goal, failing)
        self._chain, self._layout = open_chain.diverted(ending), open_chain.layout

        def moved(x: Array, piece: int, targets: Array) -> Array:
            return np.bincount(self._layout.places(targets[self._layout.states(piece)], piece), x, len(x))

        x, point, self._earlier = setting.started(self._layout), START, EXACT
        if after:
            waiting, point = open_chain.diverted(failing).flow, setting.model.timeline.point(after)
            x = waiting.after(moved(x, 0, failing), START, point)
            self._earlier = waiting.accuracy(START, point)
        self.entry = Entry(point, moved(x, point.piece, ending))
        self._sweep = Sweep(self._chain.flow, self.entry.vector, point)

    @cached_property
    def _matters(self) -> Array:
        space, stopped = self.setting.space, self._target | self._failing
        next_to_target = space.graph.adjacency() @ self._target > 0
        return still_matters(self.setting, self._program, next_to_target, self._query.target, stopped)

    @cached_property
    def passage(self) -> Passage:
        """Its running states are those from which the target may yet be reached."""
        live = self.setting.on_chain(self._matters, self._chain.size)
        return Passage(self._chain, live, live, self._goal, is_conditional=False)

    @property
    def may_never_end(self) -> bool:
        """Whether a state can be reached from which the target cannot."""
        space = self.setting.space
        reached = reachable(space.graph.within(~self._target).adjacency(), space.starts)
        return bool((reached & ~self._matters & ~self._target & ~space.graph.vanishing).any())

    def crossed(self, time: float) -> dict[int, float]:
        """By cut, the probability of crossing it before this time, and before the passage ends."""
        point = self.setting.model.timeline.point(max(time, self._after))
        return self.setting.crossed(self._sweep.at([point])[0], point)

    def probability(self, curve: Curve, t: float) -> Answer:
        """That of having ended by time t, or of not having done so."""
        point = self.setting.model.timeline.point(t)
        (x,) = self._sweep.at([point])
        is_counted = (self._layout.states(point.piece) == self._goal) == (curve == "cdf")
        accuracy = self._earlier + self._chain.flow.accuracy(self.entry.point, point)
        return accuracy.answer(float(np.maximum(x, 0) @ is_counted))

    def answer(self, computed: Computed[Array]) -> Answer:
        """A result of the passage for its one entry."""
        return (self._earlier + computed.accuracy).answer(max(float(computed.value[0]), 0.0))

    def hidden_for_ever(self) -> dict[int, float]:
        """By cut, the probability of crossing it and of ending after that."""
        crossed = self.crossed(self.passage.reach)
        if not self.setting.model.timeline.is_complete:
            return crossed
        for cut in crossed:
            returns = self.passage.reaching_goal(from_the_edges(self.setting, self._chain.flow, cut)).value
            crossed[cut] *= coming_back(float(returns.max()), 1.0, self.setting)
        return crossed


class GrowingPassageTime(IntegratedDistribution):
    """A first-passage time, for which each question grows the truncation as far as that question needs."""

    def __init__(self, growing: Growing, query: PassageTime, after: float = 0.0) -> None:
        program = growing.program
        super().__init__(program.discrete)
        stop = query.unless if after else apply("if", query.target, ONE, query.unless)
        frozen = program if stop is ZERO else program.frozen(stop)
        self._growing, self._label = growing.like(frozen, [query.target, query.unless]), query.label
        self._on, self._after = (
            lru_cache(1)(lambda setting: _OnOneSetting(setting, program, query, after)),
            after,
        )

    def _converged(
        self,
        of_passage: Callable[[_OnOneSetting], tuple[Answer, dict[int, float]]],
        horizon: float | None,
        what: str,
    ) -> Answer:
        """The answer on a truncation that hides little, given with what each cut hides of it."""

        def analysis(setting: Setting) -> Iterate[Answer]:
            answer, hidden = of_passage(self._on(setting))
            size = abs(answer) if answer < math.inf else 1.0
            quantity = Quantity(answer, hidden, max(size, 1), RELATIVE_AIM * size or math.inf)
            return Iterate(setting.space, answer, {what: quantity}, is_bound=True)

        final = self._growing.converged(analysis, horizon, f"{what} of the time until {self._label}")
        return widened(final.result, (estimate if horizon is None else bound)(final.error(what)))

    def _value_at(self, curve: Curve, t: float) -> Answer:
        if t < self._after:
            return EXACT.answer(0.0)

        def value(on: _OnOneSetting) -> tuple[Answer, dict[int, float]]:
            if curve != "pdf":
                return on.probability(curve, t), on.crossed(t)
            density = widened(on.answer(on.passage.curve([on.entry], curve, t)), estimate())
            return density, {
                cut: chance * max(density, 10 / (t or 1)) for cut, chance in on.crossed(t).items()
            }

        return self._converged(value, t * (1 + 1e-6 * (curve == "pdf")), "the distribution")

    @cached_property
    def _ending(self) -> Answer:
        def mass(on: _OnOneSetting) -> tuple[Answer, dict[int, float]]:
            return on.answer(on.passage.reaching_goal([on.entry])), on.hidden_for_ever()

        return self._converged(mass, None, "the chance")

    def mass_answer(self) -> Answer:
        return self._ending

    def _transform_at(self, s: float) -> Answer:
        def transform(on: _OnOneSetting) -> tuple[Answer, dict[int, float]]:
            value, crossed = on.passage.discounted(
                on.entry, s, list(range(len(on.setting.tangible), on.setting.chain.size))
            )
            return on.answer(value), dict(zip(on.setting.absorbing, crossed.tolist(), strict=True))

        return self._converged(transform, None, "the transform")

    def _moment(self, k: int) -> Answer:
        def moment(on: _OnOneSetting) -> tuple[Answer, dict[int, float]]:
            if on.may_never_end:
                return EXACT.answer(math.inf), {}
            if not on.setting.absorbing:
                return on.answer(on.passage.moment([on.entry], k)), {}
            ending = on.answer(on.passage.reaching_goal([on.entry]))
            if 1 - ending - sum(on.hidden_for_ever().values()) > 1e-6:  # it escapes, and does not come back
                return estimate().answer(math.inf), {}
            value, longest = on.answer(on.passage.moment([on.entry], k)), on.passage.reach
            return value, {cut: chance * longest**k for cut, chance in on.crossed(longest).items()}

        return self._converged(moment, None, f"moment {k}")
