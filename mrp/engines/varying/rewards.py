"""Means at a time, totals and distributions from the start of a model that reads `time`.

As for a homogeneous model, whatever crosses a cut is dropped. The error is then at most the probability of
crossing, times the most that can be earned afterwards.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from mrp.answer import EXACT, Accuracy, Answer, bound, estimate, widened
from mrp.arrays import Array
from mrp.engines.finite.model_process import target_states
from mrp.engines.truncated.rewards import largest
from mrp.engines.truncated.state_distributions import labelled
from mrp.engines.varying.growing import Growing
from mrp.errors import ConvergenceError
from mrp.inhomogeneous.chain import Chain, Yields
from mrp.inhomogeneous.flow import Flow, Sweep
from mrp.inhomogeneous.passage import Entry, Ultimate
from mrp.inhomogeneous.sampling import possibly, restless
from mrp.inhomogeneous.setting import Setting
from mrp.inhomogeneous.timeline import START, Point, at_the_time
from mrp.language.functions import combine
from mrp.language.nodes import ZERO, Node
from mrp.language.program import Program
from mrp.queries.times import Times, times_of
from mrp.queries.types import CumulativeReward, MeanAtTime
from mrp.statespace.graph import reachable
from mrp.truncation.iterates import RELATIVE_AIM, Iterate, Name, Quantity

_MISSING = 1e-12  # the probability that a distribution may misplace
_PROBED = 50  # pieces, at whose starts the edge of a cut is looked at
_SPARE = 100  # for a path from the edge of a cut, which is likely to be dropped at once

Proved = tuple[list[Answer], Accuracy]  # answers, and whether what the cuts hide from them is proved


def mean_under(x: Array, values: Array, accuracy: Accuracy) -> Answer:
    """The mean of some values under the first entries of a distribution, which has this accuracy."""
    chances = np.maximum(x[: len(values)], 0)  # an integration may leave one below 0, within its error
    sizes = np.abs(values)
    error = accuracy.relative * float(chances @ sizes) + accuracy.absolute * sizes.max(initial=0)
    return Answer(float(chances @ values), error, accuracy.is_proved)


def _quantity(answer: Answer, crossed: dict[int, float], stake: float) -> Quantity:
    hidden = {cut: chance * stake if chance else 0.0 for cut, chance in crossed.items()}
    return Quantity(answer, hidden, max(1, abs(answer)), RELATIVE_AIM * abs(answer) or math.inf)


def _with_what_is_hidden(final: Iterate[Proved]) -> list[Answer]:
    answers, proof = final.result
    return [widened(answer, proof + bound(final.error(str(k)))) for k, answer in enumerate(answers)]


def means_at_times(growing: Growing, queries: Sequence[MeanAtTime]) -> list[Answer]:
    """The answers to queries for means, at any times. One pass serves them all."""
    nodes = [at_the_time(each.expression, each.point.value, growing.program.period) for each in queries]

    def analysis(setting: Setting) -> Iterate[Proved]:
        points = [growing.timeline.point(query.point.value) for query in queries]
        stakes = {
            node: largest(setting.space, node, {}) if setting.absorbing else (0.0, True) for node in nodes
        }
        answers, quantities = [], dict[Name, Quantity]()
        for k, (point, x) in enumerate(zip(points, setting.sweep.at(points), strict=True)):
            values = setting.space.values(nodes[k], queries[k].label, setting.states_at(point))
            answers.append(mean_under(x, values, setting.chain.flow.accuracy(START, point)))
            quantities[str(k)] = _quantity(answers[k], setting.crossed(x, point), stakes[nodes[k]][0])
        proof = EXACT if all(is_everywhere for _, is_everywhere in stakes.values()) else estimate()
        return Iterate(setting.space, (answers, proof), quantities, is_bound=True)

    horizon = max(query.point.value for query in queries)
    return _with_what_is_hidden(growing.converged(analysis, horizon, queries[0].label))


def distribution_at(growing: Growing, t: Times, missing: float = _MISSING) -> pd.Series | pd.DataFrame:
    """The distribution of the declared variables at one time, or with a column for each of several."""
    times = times_of(t, whole=growing.program.discrete)

    def analysis(setting: Setting) -> Iterate[list[tuple[Array, Array]]]:
        points = [growing.timeline.point(time) for time in times.tolist()]
        vectors = setting.sweep.at(points)
        lost = Quantity(1.0, setting.crossed(vectors[times.argmax()], max(points)), 1.0)
        result = [(setting.states_at(point), x) for point, x in zip(points, vectors, strict=True)]
        return Iterate(setting.space, result, {"probability": lost}, is_bound=True)

    final = growing.converged(analysis, float(times.max()), f"the distribution at {t}", missing)
    columns = [
        labelled(final.space, np.bincount(states, x[: len(states)].clip(0), final.space.size), states)
        for states, x in final.result
    ]
    if not np.ndim(t):
        return columns[0]
    return pd.concat(columns, axis=1).sort_index().fillna(0.0).set_axis(pd.Index(t, name="t"), axis=1)


def still_matters(setting: Setting, program: Program, seeds: Array, condition: Node, stopped: Array) -> Array:
    """Mask the states from which the `seeds` or a cut can be reached, before any that are `stopped`.

    Beyond the horizon, so can any state in which an event may fire, or in which a condition may come to hold.
    """
    space, timeline = setting.space, setting.model.timeline
    seeds = np.any([seeds, *(setting.edge(cut) for cut in setting.absorbing)], axis=0)
    if not timeline.is_complete:
        since = float(timeline.edges[-2])
        may_matter = combine("any", [restless(program, since), possibly(condition, since)])
        seeds |= (setting.sample_of == timeline.firsts[-2]) & (space.numbers(may_matter) != 0)
    adjacency = space.graph.within(~stopped).adjacency()
    return reachable(adjacency.T, np.flatnonzero(seeds & ~stopped)) & ~stopped


def from_the_edges(setting: Setting, flow: Flow, cut: int) -> list[Entry]:
    """Entries with a unit in each state at the edge of a cut, at the starts of some pieces."""
    timeline, layout = flow.timeline, flow.layout
    edge = setting.on_chain(1.0 * setting.edge(cut), len(layout.sample_of))
    pieces = np.unique(np.linspace(0, len(timeline.counts) - 1, _PROBED).astype(int)).tolist()
    return [Entry(Point(0, k, float(timeline.edges[k])), edge[layout.states(k)]) for k in pieces]


def coming_back(from_edge: float, otherwise: float, setting: Setting) -> float:
    """What a path may add once it has crossed a cut, if the most that one adds from the edge is known.

    That says nothing if it is 0, or if the rates may yet change beyond the horizon.
    """
    is_known = setting.model.timeline.is_complete and from_edge > 0
    return min(_SPARE * from_edge, otherwise) if is_known else otherwise


class _Total:
    """The total of one query's expression on one setting. It has states for the end, and for the discount."""

    def __init__(self, setting: Setting, query: CumulativeReward, program: Program) -> None:
        self._setting, self._query, self._program = setting, query, program
        space, size, seen = setting.space, setting.chain.size, query.observation
        self._node = setting.model.translated(query.stopping(program)[1])
        self._stopped = np.zeros(space.size, bool)
        if query.until is not ZERO:
            self._stopped = target_states(space, setting.model.translated(query.until), query.label, False)
        self._ends = np.where(setting.on_chain(self._stopped, size + 1), size, np.arange(size + 1))
        yields = setting.rewards(self._node, query.label, seen.actions, seen.before)
        self._earned = (yields.rate + yields.switch).tocsr()[: len(setting.tangible)]
        self._at_the_start = np.zeros(2)
        if seen.actions is not None:
            entries = setting.firings(self._node, query.label, seen.actions, seen.before)
            self._at_the_start = space.start @ setting.elimination.at_once(entries, 2)[: space.size]
        padded = Yields(*(sparse.vstack([each, sparse.csr_array((1, 2))]) for each in yields))
        self._flow = self._discounted(setting.chain.with_sinks(1).diverted(self._ends)).totalling(padded)
        layout = self._flow.layout
        start = np.bincount(self._ends[:-1], setting.start, len(layout.sample_of))
        self._sweep = Sweep(self._flow, start[layout.states(0)], START)

    def _discounted(self, chain: Chain) -> Chain:
        """A discount is a risk of ending."""
        rate, live = self._query.discount.value, np.arange(chain.size) < len(self._setting.tangible)
        if self._program.discrete:
            return chain.leaking(live, chain.size - 1, chance=rate / (1 + rate))
        return chain.leaking(live, chain.size - 1, rate=rate)

    def _answer(self, parts: Array, accuracy: Accuracy, duration: float) -> Answer:
        gains, losses = np.maximum(parts, 0) + self._at_the_start
        error = accuracy.relative * (gains + losses) + accuracy.absolute * self._most_earned(duration)
        return Answer(gains - losses, error, accuracy.is_proved)

    def _most_earned(self, duration: float) -> float:
        """About the most that can be earned inside the cuts, in such a time."""
        timeline, samples = self._flow.timeline, self._setting.sample_of[self._setting.tangible]
        paces = np.zeros(len(timeline.counts))
        np.maximum.at(paces, timeline.piece_of[samples], self._earned.sum(axis=1))
        laps = 1 if timeline.loop is None else 1 + duration / timeline.lap
        return min(
            float(paces @ np.diff(timeline.edges).clip(0, duration)) * laps, float(paces.max()) * duration
        )

    def _stake(self, duration: float) -> tuple[float, bool]:
        """The most that a path can add in such a time, and whether that is proved."""
        if not self._setting.absorbing:
            return 0.0, True
        most, is_everywhere = largest(self._setting.space, self._node, {})
        if self._query.observation.actions is not None:
            return max(4 * self._most_earned(duration), most), False
        return most * duration, is_everywhere and self._setting.model.timeline.counts.max() == 1

    def until(self, times: Sequence[float]) -> Iterate[Proved]:
        """The iterate for the totals up to some times."""
        setting, discount = self._setting, self._query.discount.value
        points, answers, quantities = (
            [self._flow.timeline.point(time) for time in times],
            [],
            dict[Name, Quantity](),
        )
        for k, (point, x) in enumerate(zip(points, self._sweep.at(points), strict=True)):
            duration = min(times[k], 1 + 1 / discount) if discount else times[k]
            answers.append(self._answer(x[-2:], self._flow.accuracy(START, point), duration))
            stake, is_proved = self._stake(duration)
            quantities[str(k)] = _quantity(answers[k], setting.crossed(x, point), stake)
        return Iterate(
            setting.space, (answers, EXACT if is_proved else estimate()), quantities, is_bound=True
        )

    def _endless(self, matters: Array, earns: Array) -> float | None:
        """Infinity, with its sign, if the total is sure not to be finite."""
        setting, query = self._setting, self._query
        space, graph = setting.space, setting.space.graph.within(~self._stopped)
        adjacency = graph.adjacency()
        reached = reachable(adjacency, space.starts)
        if query.must_be_reached:
            may_end = still_matters(
                setting, self._program, adjacency @ self._stopped > 0, query.until, self._stopped
            )
            if (reached & ~may_end & ~self._stopped).any():
                return math.inf
        if query.discount.value or not setting.model.timeline.is_complete:
            return None
        exits = np.any([~matters, *(setting.edge(cut) for cut in setting.absorbing)], axis=0)
        trapped = reached & earns & ~reachable(adjacency.T, np.flatnonzero(exits))
        gains, losses = self._earned[trapped[setting.tangible]].sum(axis=0) > 0
        if gains and losses:
            raise ConvergenceError(
                f"{space.program.source}: {query.label} gains and loses for ever. Give t= or discount=."
            )
        return math.inf if gains else -math.inf if losses else None

    def for_ever(self) -> Iterate[Proved]:
        """The iterate for the total with no horizon."""
        setting, query, flow = self._setting, self._query, self._flow
        earns, size = np.zeros(setting.space.size, bool), len(flow.layout.sample_of)
        earns[setting.tangible] = self._earned.sum(axis=1) > 0
        over_time = ZERO if query.observation.actions is not None else query.expression
        matters = still_matters(setting, self._program, earns, over_time, self._stopped)
        if (infinite := self._endless(matters, earns)) is not None:
            return Iterate(
                setting.space, ([EXACT.answer(infinite)], EXACT), {"0": Quantity(infinite, {}, 1.0)}
            )
        crossings = range(len(setting.tangible), setting.chain.size)
        ultimate = Ultimate(flow, [size - 2, size - 1, *crossings], setting.on_chain(matters, size))
        (start,) = self._sweep.at([START])
        (values,), accuracy = ultimate.values([Entry(START, start)])
        ends, discount = start @ values, query.discount.value
        answer = self._answer(
            ends[:2], accuracy, min(ultimate.end, 1 + 1 / discount) if discount else ultimate.end / 10
        )
        stake, hidden = self._stake(1 + 1 / discount if discount else ultimate.end)[0], {}
        for cut, chance in zip(setting.absorbing, ends[2:].tolist(), strict=True):
            if not discount and setting.model.timeline.is_complete:
                entries = from_the_edges(setting, flow, cut)
                sums = (
                    each.vector @ h[:, :2].sum(axis=1)
                    for each, h in zip(entries, ultimate.values(entries).value, strict=True)
                )
                hidden[cut] = max(chance, 0.0) * coming_back(float(max(sums)), stake, setting)
            else:
                hidden[cut] = max(chance, 0.0) * stake
        return Iterate(
            setting.space, ([answer], estimate()), {"0": _quantity(answer, hidden, 1.0)}, is_bound=True
        )


def totals(growing: Growing, batch: Sequence[CumulativeReward]) -> list[Answer]:
    """The answers to queries that differ only in their times, which are all finite or all infinite."""
    query, times = batch[0], [each.point.value for each in batch]
    own = growing.like(query.stopping(growing.program)[0], [query.expression, query.until])

    def analysis(setting: Setting) -> Iterate[Proved]:
        total = _Total(setting, query, growing.program)
        return total.until(times) if query.is_at_a_time else total.for_ever()

    return _with_what_is_hidden(
        own.converged(analysis, max(times) if query.is_at_a_time else None, query.label)
    )
