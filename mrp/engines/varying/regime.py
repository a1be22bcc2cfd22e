"""The periodic regime on a growing truncation: its means, over a period or at one phase of it.

The cuts reflect, as for a stationary distribution. What one hides is taken to be in proportion to the time
spent at its edge, and the truncation loop measures the factor.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from scipy import sparse

from mrp.answer import Accuracy, Answer, Computed, accuracy_of, estimate, widened
from mrp.arrays import Array
from mrp.engines.steady_state import never_fires
from mrp.engines.varying.growing import Growing
from mrp.engines.varying.rewards import mean_under
from mrp.errors import ConvergenceError, InputError
from mrp.inhomogeneous.breakpoints import smooth_nodes
from mrp.inhomogeneous.chain import Yields
from mrp.inhomogeneous.flow import Sweep
from mrp.inhomogeneous.periodic import ONE_LAP, periodic_distribution
from mrp.inhomogeneous.setting import Setting, side_by_side
from mrp.inhomogeneous.timeline import START, Point, at_the_time
from mrp.language.evaluation import distinct
from mrp.language.nodes import ONE, Node
from mrp.queries.types import MeanAtPhase, Observation, SteadyMean, SteadyQuery, Throughput
from mrp.statespace.explore import labels
from mrp.truncation.iterates import (
    RELATIVE_AIM,
    SAFETY,
    UNMEASURED,
    Auxiliary,
    Iterate,
    Name,
    Obstacle,
    Quantity,
    span,
)

PeriodicQuery = SteadyQuery | MeanAtPhase

_SUSPECT_LEVELS = 1_500  # from here on, a probability that stays at a cut is no accident


class Regime:
    """The periodic regime on one setting, in the long run from a `start` (by default, the model's own)."""

    def __init__(self, setting: Setting, start: Array | None = None) -> None:
        self.setting, flow = setting, setting.chain.flow
        self._x, self.accuracy = periodic_distribution(
            flow, setting.started(flow.layout) if start is None else start
        )
        #: The distribution over one period.
        self.sweep, self._period = Sweep(flow, self._x, START), flow.timeline.lap

    def averages(self, yields: Yields) -> Computed[Array]:
        """The mean of each column of some yields, for each unit of time."""
        flow, count = self.setting.chain.totalling(yields), yields.rate.shape[1]
        totals = flow.after(np.pad(self._x, (0, count)), START, ONE_LAP)[len(self._x) :]
        return Computed(np.maximum(totals, 0) / self._period, self.accuracy + flow.accuracy(START, ONE_LAP))

    def phase(self, time: float) -> Point:
        """The point of the first period that has the same phase as a time."""
        return self.sweep.flow.timeline.point(time)._replace(laps=0)

    def _yields(self, query: SteadyQuery) -> Yields:
        """Columns for the positive and the negative part, and then for how often the query looks."""
        setting, seen = self.setting, query.observation
        nodes = setting.model.translated(query.expression), ONE
        return side_by_side([setting.rewards(node, query.label, seen.actions, seen.before) for node in nodes])

    def answers(self, queries: Sequence[PeriodicQuery]) -> list[Answer]:
        """The answers inside the cuts. A mean at events that never fire is NaN."""
        steady = [query for query in dict.fromkeys(queries) if not isinstance(query, MeanAtPhase)]
        found: dict[PeriodicQuery, Answer] = {}
        if steady:
            yields = side_by_side([self._yields(query) for query in steady])
            averages, accuracy = self.averages(yields)
            peaks = (yields.rate + yields.switch).max(axis=0).toarray().reshape(-1, 4)
            for query, (gains, losses, looks, _), peak in zip(
                steady, averages.reshape(-1, 4), peaks, strict=True
            ):
                error = accuracy.relative * (gains + losses) + accuracy.absolute * peak[:2].max()
                if isinstance(query, Throughput) or query.observation.actions is None:
                    found[query] = estimate(error).answer(gains - losses)
                else:
                    doubt = accuracy.relative + accuracy.absolute * peak[2] / (looks or 1)
                    mean = (gains - losses) / looks if looks else math.nan
                    found[query] = estimate(error / (looks or 1), relative=doubt).answer(mean)
        return [
            self._at_phase(query) if isinstance(query, MeanAtPhase) else found[query] for query in queries
        ]

    def _at_phase(self, query: MeanAtPhase) -> Answer:
        point, node = (
            self.phase(query.point.value),
            at_the_time(query.expression, query.point.value, self._period),
        )
        values = self.setting.space.values(node, query.label, self.setting.states_at(point))
        return mean_under(
            self.sweep.at([point])[0], values, self.accuracy + self.sweep.flow.accuracy(START, point)
        )

    @cached_property
    def _edges(self) -> dict[int, Array]:
        return {cut: self.setting.edge(cut) for cut in self.setting.space.active_cuts}

    @cached_property
    def at_the_edge(self) -> dict[int, float]:
        """By cut, the share of time that is spent at its edge."""
        if not self._edges:
            return {}
        shares = self.averages(
            self.setting.over_time(1.0 * np.column_stack(list(self._edges.values())))
        ).value
        return dict(zip(self._edges, shares.tolist(), strict=True))

    def quantity(self, query: PeriodicQuery, answer: Answer) -> Quantity:
        """An answer, with how much each cut hides: its share of the time, times the expression there."""
        node, size = self.setting.model.translated(query.expression), abs(answer) if answer == answer else 1.0
        values = np.abs(np.nan_to_num(self.setting.space.numbers(node), posinf=0, neginf=0))
        hidden = {
            cut: share * max(size, values[self._edges[cut]].max()) for cut, share in self.at_the_edge.items()
        }
        return Quantity(np.nan_to_num(answer), hidden, max(1, size), RELATIVE_AIM * size or math.inf)

    def distribution(self, expressions: Mapping[str, Node], observation: Observation) -> pd.Series:
        """The joint distribution of some expressions over a period, or at some firings in it."""
        setting, space = self.setting, self.setting.space
        for label, node in expressions.items():
            if not space.program.discrete and node in smooth_nodes([node]):
                raise InputError(
                    f"{space.program.source}: {label} varies smoothly with time, so it has no table "
                    "of values."
                )
        moves = [move for move in space.graph.moves if move.action in (observation.actions or ())]
        seen = [move.sources if observation.before else move.targets for move in moves]
        states = (
            setting.tangible
            if observation.actions is None
            else np.unique(np.concatenate([np.zeros(0, int), *seen]))
        )
        columns = np.array(
            [
                space.values(setting.model.translated(node), label, states)
                for label, node in expressions.items()
            ]
        )
        firsts, group = distinct(columns)
        if observation.actions is None:
            rates = sparse.csr_array((np.ones(len(states)), (np.arange(len(states)), group)))
            yields = Yields(rates, sparse.csr_array(rates.shape))
        else:
            entries = [
                replace(move, targets=group[np.searchsorted(states, each)])
                for move, each in zip(moves, seen, strict=True)
            ]
            yields = setting.elimination.yields(entries, len(firsts))
        if not len(firsts) or not (weights := self.averages(yields).value).any():
            raise never_fires(space.program, observation)
        index = labels(dict(zip(expressions, columns, strict=True)), firsts)
        return pd.Series(
            weights / (1 if observation.actions is None else weights.sum()), index, name="probability"
        )

    def values_at(self, query: MeanAtPhase) -> pd.Series:
        """The distribution of a query's expression at its phase."""
        point, node = (
            self.phase(query.point.value),
            at_the_time(query.expression, query.point.value, self._period),
        )
        values = self.setting.space.values(node, query.label, self.setting.states_at(point))
        return pd.Series(self.sweep.at([point])[0][: len(values)]).groupby(values).sum()


class SettledRegime:
    """The regime on a truncation that was grown for some queries. `verdict` gives the model's stability."""

    def __init__(
        self, growing: Growing, queries: Sequence[PeriodicQuery], verdict: Callable[[], str]
    ) -> None:
        self._growing, self._verdict, self.queries = growing, verdict, list(dict.fromkeys(queries))
        self._regime, self._shares = lru_cache(1)(Regime), list[float]()
        self.final = growing.retried(self._grown, 0.0)
        self.regime, self._inside = self.final.result

    def _of_setting(self, setting: Setting) -> Iterate[tuple[Regime, list[Answer]]]:
        regime = self._regime(setting)
        answers = regime.answers(self.queries)
        quantities: dict[Name, Quantity] = {
            str(k): regime.quantity(*pair) for k, pair in enumerate(zip(self.queries, answers, strict=True))
        }
        quantities[Auxiliary("probability")] = Quantity(1.0, regime.at_the_edge, 1.0)
        return Iterate(setting.space, (regime, answers), quantities)

    def _veto(self, current: Iterate[object], states: float) -> Obstacle | None:
        self._shares.append(sum(current.quantities[Auxiliary("probability")].hidden.values()))
        is_far = max(span(current.space, cut) for cut in current.active_cuts) > _SUSPECT_LEVELS
        is_piling_up = len(self._shares) > 1 and self._shares[-1] > self._shares[-2] / 10
        if is_far and is_piling_up and self._verdict() != "stable" and not self._growing.options.max_states:
            return Obstacle("the probability piles up at the cut as it moves, as in an unstable model.")
        return None

    def _grown(self) -> Iterate[tuple[Regime, list[Answer]]]:
        truncation, analysis = self._growing.truncation, self._growing.analysis(self._of_setting)
        outcome = truncation.grow(analysis, self._growing.options.tol / 2, veto=self._veto)
        if not isinstance(outcome, Iterate):
            raise ConvergenceError(
                f"{self._growing.program.source}: the periodic regime does not settle as the truncation "
                f"grows: {outcome.obstacle.reason} Give truncate= to analyse a finite version."
            )
        truncation.weigh_given(outcome, analysis)
        return outcome

    def _hidden_by(self, hidden: Mapping[int, float]) -> Accuracy:
        """The error in a quantity of which the cuts hide so much, by their largest responses."""
        if hidden and self._verdict() == "unstable":
            return estimate(math.inf)
        responses = self.final.responses.items()
        factors = {
            cut: max((r for (_, own), r in responses if own == cut), default=UNMEASURED) for cut in hidden
        }
        return estimate(sum(SAFETY * factors[cut] * part for cut, part in hidden.items()))

    @property
    def hidden(self) -> Accuracy:
        """The probability that the cuts misplace."""
        return self._hidden_by(self.regime.at_the_edge)

    def answers(self, queries: Sequence[PeriodicQuery]) -> list[Answer]:
        """The answers to any queries that the timeline suits, with their errors against the whole model."""
        others = [query for query in queries if query not in self.queries]
        inside = dict(
            zip([*self.queries, *others], [*self._inside, *self.regime.answers(others)], strict=True)
        )
        answers = []
        for query in queries:
            if math.isnan(answer := inside[query]):
                assert isinstance(query, SteadyMean)
                raise never_fires(self._growing.program, query.observation)
            hidden = self._hidden_by(self.regime.quantity(query, answer).hidden)
            if query in self.queries and math.isfinite(hidden.absolute):
                hidden = self.final.accuracy(str(self.queries.index(query)))
            answers.append(widened(answer, hidden + accuracy_of(answer).without_size()))
        return answers
