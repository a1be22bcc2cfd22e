"""The stationary regime on one state space: time averages, Palm averages, intervals and waits.

The Palm distribution at an event weighs each edge of the event by its stationary flow. An iteration, or a
clock's series that is cut short, is accurate only in absolute terms. So a result that is small beside its
range has the equilibrium solved again, with componentwise accuracy.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrp.answer import Answer, bound, estimate
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.computed import TruncatedDistribution
from mrp.engines.steady_state import SteadyState, never_fires, throughput_of
from mrp.errors import MrpError, mean_of, notify
from mrp.language.evaluation import distinct
from mrp.language.nodes import Node
from mrp.language.program import Kind
from mrp.queries.types import Interval, Observation, Sojourn, SteadyMean, SteadyQuery, Throughput
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.passage_time import interval
from mrp.regenerative.tagged.route import flows_through
from mrp.statespace.explore import StateSpace, labels

_REFINED = 1e-6  # a result whose bound on the solver's error is a larger share of it than this is refined
_DOUBTFUL = 1e-3  # the same share, if it then remains, at which the user is warned
_ROUNDING = 1e-13  # the relative error of a mean that comes from elimination


class Average(NamedTuple):
    """A mean, that of the modulus, and a warning if it is too small to be trusted."""

    mean: float
    size: float
    caveat: str | None = None


class _Weights(NamedTuple):
    """The states that an observation sees (None: all), and their probabilities."""

    states: Array | None
    probabilities: Array


class FiniteSteadyState(SteadyState):
    """The equilibrium of one closed class of a state space. What its cuts hide is not known here."""

    def __init__(
        self,
        space: StateSpace,
        equilibrium: Equilibrium,
        queries: Sequence[SteadyQuery],
        tol: float | None = None,
    ) -> None:
        super().__init__(space.program, queries, tol)
        self._space = space
        self._can_refine = True
        self._adopt(equilibrium)

    def _adopt(self, equilibrium: Equilibrium) -> None:
        self.equilibrium = equilibrium
        self._palm: dict[Observation, _Weights] = {}
        self._firing_rates: Array | None = None

    @property
    def space(self) -> StateSpace:
        return self._space

    @property
    def size(self) -> int:
        return self._space.size

    @property
    def method(self) -> str:
        return self.equilibrium.method

    @property
    def residual(self) -> float:
        return self.equilibrium.residual

    @property
    def caps(self) -> Mapping[str, int] | None:
        cuts = [self._space.cuts[number] for number in self._space.active_cuts]
        return {cut.label: cut.cap for cut in cuts} or None

    @property
    def is_absorbed(self) -> bool:
        return bool(self.equilibrium.members.sum() == 1)

    @property
    def firing_rates(self) -> Array:
        """The throughput of each action, and last that of staying put for a step."""
        if self._firing_rates is None:
            self._firing_rates = np.zeros(len(self.program.actions) + 1)
            for move in self.equilibrium.graph.moves:
                self._firing_rates[move.action] += self.equilibrium.flow(move).sum()
        return self._firing_rates

    def value(self, query: SteadyQuery) -> float:
        return self.reported(query).mean

    def answer(self, query: SteadyQuery) -> Answer:
        mean, size, _ = self.reported(query)
        if self._space.active_cuts:
            return estimate(math.inf).answer(mean)
        share = self._share_seen(query.observation)
        if isinstance(query, SteadyMean):
            values = np.nan_to_num(self._space.numbers(query.expression), posinf=0, neginf=0)
            share *= size / (float(np.abs(values).max()) or 1)
        relative = _ROUNDING + (self.equilibrium.error(share) / share if share else 0)
        return bound(size * relative).answer(mean)

    def reported(self, query: SteadyQuery) -> Average:
        """An average that the user will see, and so is warned about if need be."""
        average = self.average(query)
        if average.caveat:
            notify(average.caveat)
        return average

    def average(self, query: SteadyQuery) -> Average:
        """A throughput or a mean, refined if it is small."""
        if isinstance(query, Throughput):
            caveat = self._refine_for(lambda: self._share_seen(query.observation), query.label)
            rate = float(self.firing_rates[list(query.actions)].sum())
            return Average(rate, rate, caveat)
        observation, members = query.observation, self.equilibrium.members
        states = self._weights(observation).states
        recurrent: Array | slice = slice(None)
        if not members.all():  # the expression need not be defined in states that are left for good
            recurrent = members if states is None else members[states]
            states = np.flatnonzero(members) if states is None else states[recurrent]
        values = self._space.values(query.expression, query.label, states)
        sizes = np.abs(values)

        def mean(of: Array) -> float:
            return float(self._weights(observation).probabilities[recurrent] @ of)

        caveat = None
        if peak := float(sizes.max()):
            what = mean_of(query.label)
            caveat = self._refine_for(lambda: self._share_seen(observation) * mean(sizes) / peak, what)
        return Average(mean(values), mean(sizes), caveat)

    def distribution(self, expressions: Mapping[str, Node] | None, observation: Observation) -> pd.Series:
        states = self._weights(observation).states
        if expressions is None and not self.program.has_hidden_state:
            index = self._space.index(states)
            group = np.arange(len(index))
        else:
            nodes = self.program.visible if expressions is None else expressions
            columns = np.array([self._space.values(node, label, states) for label, node in nodes.items()])
            firsts, group = distinct(columns)
            index = labels(dict(zip(nodes, columns, strict=True)), firsts)

        def probabilities() -> Array:
            return np.bincount(group, self._weights(observation).probabilities)

        def rarest() -> float:
            if (
                self._space.active_cuts
            ):  # near a cut, small probabilities are the truncation's own in any case
                return self._share_seen(observation)
            possible = np.unique(group[self.equilibrium.members[slice(None) if states is None else states]])
            return self._share_seen(observation) * float(probabilities()[possible].min())

        if caveat := self._refine_for(rarest, "some probability"):
            notify(caveat)
        return pd.Series(probabilities(), index, name="probability")

    def law_within_cuts(self, query: Interval | Sojourn) -> Distribution:
        """An interval or a sojourn time, as if these states were the whole model."""
        if isinstance(query, Sojourn):
            return flows_through(self._space, self.equilibrium, query.line).sojourn(query.includes_service)
        rate = self.value(throughput_of(query))
        self._weights(Observation(query.actions, events=query.label))  # raises if they never fire
        return interval(self.equilibrium, list(query.actions), rate)

    def interval(self, query: Interval) -> Distribution:
        return self._with_unknown_cuts(self.law_within_cuts(query))

    def sojourn(self, query: Sojourn) -> Distribution:
        return self._with_unknown_cuts(self.law_within_cuts(query))

    def _with_unknown_cuts(self, law: Distribution) -> Distribution:
        return TruncatedDistribution(law, math.inf) if self._space.active_cuts else law

    def refine(self, share: float) -> bool:
        """Solve again for a result that is this share of its range. Returns whether anything has changed."""
        if not self._can_refine:
            return False
        try:
            refined = self.equilibrium.refined(share)
        except MrpError:  # the present solution stands, and its caveats say how far
            self._can_refine = False
            return False
        if refined is self.equilibrium:
            return False
        self._adopt(refined)
        return True

    def _refine_for(self, share: Callable[[], float], what: str) -> str | None:
        """Refine until a result, which is this share of its range, has its digits; or else say it has not."""
        if not self.equilibrium.error():
            return None
        current = share()
        while self.equilibrium.error(current) > _REFINED * current and self.refine(current):
            current = share()
        if (error := self.equilibrium.error(current)) > _DOUBTFUL * current:
            return f"{what} is so small that it may be wrong by {error:.0e} of its largest possible value."
        return None

    def _share_seen(self, observation: Observation) -> float:
        """How much of the whole regime an observation sees: its throughput, beside the most it could be."""
        if (actions := observation.actions) is None:
            return 1.0
        moves = [
            move for move in self.equilibrium.graph.moves if move.action in actions and len(move.sources)
        ]
        if not moves:
            return 1.0
        total, rate = self.firing_rates.sum(), self.firing_rates[list(actions)].sum()
        most = sum(np.max(move.weights) * (1 if move.kind is Kind.RATE else total) for move in moves)
        return float(rate / min(most, total or most))

    def _weights(self, observation: Observation) -> _Weights:
        if observation.actions is None:
            process, time = self.equilibrium.process, self.equilibrium.time
            return (
                _Weights(process.tangible, time[process.tangible])
                if process.has_immediate
                else _Weights(None, time)
            )
        if observation not in self._palm:
            if not self._share_seen(observation):
                self.refine(0.0)
            self._palm[observation] = self._palm_distribution(observation, observation.actions)
        return self._palm[observation]

    def _palm_distribution(self, observation: Observation, actions: Sequence[int]) -> _Weights:
        flows, is_seen = np.zeros(self.size), np.zeros(self.size, dtype=bool)
        for move in self.equilibrium.graph.moves:
            if move.action in actions:
                states = move.sources if observation.before else move.targets
                flows += np.bincount(states, self.equilibrium.flow(move), self.size)
                is_seen[states] = True
        if not flows.any():
            raise never_fires(self.program, observation)
        return _Weights(np.flatnonzero(is_seen), flows[is_seen] / flows.sum())


class WatchedSteadyState(FiniteSteadyState):
    """What a user's `watch` is shown of one iterate.

    It is not refined, and it notes the means asked of it.
    """

    def __init__(self, state: FiniteSteadyState) -> None:
        super().__init__(state.space, state.equilibrium, state.queries)
        self.asked: dict[SteadyMean, float] = {}

    def _refine_for(self, share: Callable[[], float], what: str) -> str | None:
        return None

    def means(self, queries: Sequence[SteadyMean]) -> list[float]:
        self.asked |= {query: self.value(query) for query in queries if query not in self.asked}
        return [self.asked[query] for query in queries]
