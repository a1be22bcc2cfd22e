"""Durations in an inhomogeneous chain: from a point of the timeline until some states are entered.

Let z(w) be the distribution over the states in which a duration W is still running after w, and h(t) the
probability from each state at time t that it counts in the end, as that of a customer who is served does.

    P(W > w, it counts) = z(w) h(start + w),        E[W^k; it counts] = k int w^(k-1) z(w) h(start + w) dw.

z solves the forward equations, and h the backward ones. For a moment, copies of the running chain feed one
another in series. What has no horizon is followed until all but a negligible part of it has ended.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrp.answer import EXACT, Computed, estimate
from mrp.arrays import Array
from mrp.distributions.base import Curve
from mrp.errors import ConvergenceError
from mrp.inhomogeneous.chain import Chain, in_series
from mrp.inhomogeneous.flow import Flow, Sweep, Varying
from mrp.inhomogeneous.timeline import Point

_ENDED = 1e-14  # what may still be running, beside the larger of the result and what was started
_MOST_DOUBLINGS = 90
_MAY_BE_LOST = 1e-13  # of what was started


class Outgrown(Exception):
    """Too much has reached the state that stands for those which a chain leaves out."""


class Entry(NamedTuple):
    """What enters a chain at a `point`: a number, or a rate, for each state of that piece."""

    point: Point
    vector: Array


class Ultimate:
    """How much ends up in some shared `sinks` of a flow, once nothing is left in the `live` states.

    `end` is the time up to which that has had to be followed.
    """

    def __init__(self, flow: Flow, sinks: Sequence[int], live: Array) -> None:
        self._flow, self.end = flow, 0.0
        self._terminal = np.column_stack([*(np.arange(len(live)) == sink for sink in sinks), live]) * 1.0
        self._sweep: Sweep | None = None

    def _first_span(self) -> float:
        """A time in which a duration may well have ended: some tens of the typical time in a state."""
        rates = -self._flow.generator.diagonal()
        typical = (
            float(np.median(rates[rates > 0]))
            if (rates > 0).any() and not self._flow.timeline.is_discrete
            else 8.0
        )
        return min(64 / typical, self._flow.timeline.lap if self._flow.timeline.loop == 0 else math.inf)

    def values(self, entries: Sequence[Entry]) -> Computed[list[Array]]:
        """At the point of each entry, what one unit in each state puts into each sink, as [state, sink].

        They are as accurate as those entries need. The absolute error is for each unit that enters.
        """
        timeline, points = self._flow.timeline, [entry.point for entry in entries]
        latest = timeline.time(max(points))
        span = max(self.end - latest, 0.0) or self._first_span()
        for _ in range(_MOST_DOUBLINGS):
            if self._sweep is None or self._sweep.origin < max(points):
                if (
                    not timeline.is_complete
                ):  # the timeline at hand is tried first, and then one twice as long
                    horizon = float(timeline.edges[-2])
                    is_untried = horizon - latest > max(horizon / 1e4, 1.01 * (self.end - latest))
                    span = min(span, horizon - latest if is_untried else 2 * horizon - latest or span)
                end = timeline.point(latest + (math.ceil(span) if timeline.is_discrete else span))
                self.end, terminal = timeline.time(end), self._terminal[self._flow.layout.states(end.piece)]
                self._sweep = Sweep(self._flow, terminal, end, is_backward=True)
            values = self._sweep.at(points)
            *ended, running = np.sum(
                [entry.vector @ h for entry, h in zip(entries, values, strict=True)], axis=0
            )
            started = sum(float(entry.vector.sum()) for entry in entries)
            if running <= _ENDED * max(started, *ended):
                accuracy = self._flow.accuracy(min(points), self._sweep.origin) + estimate(
                    relative=100 * _ENDED
                )
                return Computed(
                    [h[:, :-1] for h in values], accuracy + estimate(abs(running) / (started or 1))
                )
            # An exponential decay would take this many times as long. Beyond a horizon, more time costs more.
            share = running / max(started, *ended)
            stretch = 1.2 * math.log(_ENDED) / math.log(share) if share < 0.5 else math.inf
            span, self._sweep = (
                (self.end - latest) * min(max(stretch, 1.5), 8 if timeline.is_complete else 2),
                None,
            )
        raise ConvergenceError(
            f"by time {self.end:.3g}, it has not ended. It may go on for ever, so give a time."
        )


class Passage:
    """The time until a chain leaves its `running` states. It counts if the chain then ends in `goal`.

    The chain may go on through other `live` states, and may end elsewhere. If the passage `is_conditional`,
    what does so is left out of its distribution, and otherwise takes for ever. A conditional passage may
    leave some states out, and have a `lost` one in their place. What reaches that counts in the error.
    """

    def __init__(
        self,
        chain: Chain,
        running: Array,
        live: Array,
        goal: int,
        is_conditional: bool,
        lost: int | None = None,
    ) -> None:
        self._lost = [] if lost is None else [lost]
        self._chain, self._running, self._live, self._goal = chain, running, live, goal
        self._is_conditional, self._layout = is_conditional, chain.layout
        self._is_over = live & ~running
        self._ultimates = cache(self._ultimate)
        #: The latest time that any result has depended on.
        self.reach = 0.0

    @cached_property
    def _stopped(self) -> Chain:
        """The chain that goes to the goal as soon as the duration is over."""
        if not self._is_over.any():
            return self._chain
        return self._chain.diverted(np.where(self._is_over, self._goal, np.arange(self._chain.size)))

    @cached_property
    def _ending(self) -> Varying:
        """The rates of the edges by which the duration ends."""
        ends = self._is_over | (np.arange(self._chain.size) == self._goal)
        rates = sparse.diags_array(1.0 * self._running) @ self._chain.rates @ sparse.diags_array(1.0 * ends)
        return Varying(rates, self._layout, self._layout)

    def _ultimate(self, factors: tuple[float, ...], leak: float) -> tuple[Ultimate, Flow]:
        """What reaches the goal through a series of running copies, each of which may leak at a rate."""
        stopped = self._stopped.leaking(self._running, self._goal, leak) if leak else self._stopped
        flow = (
            in_series([self._chain, *[stopped] * len(factors)], self._running, factors)
            if factors
            else self._chain.flow
        )
        sinks = [self._goal] if factors else [self._goal, *self._lost]
        return Ultimate(flow, sinks, np.concatenate([self._live, *[self._running] * len(factors)])), flow

    def _reaching(
        self, entries: Sequence[Entry], factors: tuple[float, ...], leak: float = 0.0
    ) -> Computed[list[Array]]:
        """At each entry's point, the values of the states of the last copy in a series."""
        ultimate, flow = self._ultimates(factors, leak)
        places, masks, inside = [], [], []
        for point, vector in entries:
            states = self._layout.states(point.piece)
            places.append(flow.layout.places(states + len(factors) * self._chain.size, point.piece))
            whole = np.zeros(flow.layout.size(point.piece))
            masks.append(self._running[states] if factors else 1)  # one that is over at once adds nothing
            whole[places[-1]] = vector * masks[-1]
            inside.append(Entry(point, whole))
        values, accuracy = ultimate.values(inside)
        self.reach = max(self.reach, ultimate.end)
        if lost := sum(float((each.vector @ h[:, 1:]).sum()) for each, h in zip(inside, values, strict=True)):
            if (share := lost / sum(float(each.vector.sum()) for each in inside)) > _MAY_BE_LOST:
                raise Outgrown
            accuracy += estimate(abs(share))
        return Computed(
            [h[own, 0] * mask for h, own, mask in zip(values, places, masks, strict=True)], accuracy
        )

    def _summed(
        self, entries: Sequence[Entry], factors: tuple[float, ...], leak: float = 0.0
    ) -> Computed[Array]:
        values, accuracy = self._reaching(entries, factors, leak)
        return Computed(
            np.array([each.vector @ h for each, h in zip(entries, values, strict=True)]), accuracy
        )

    def reaching_goal(self, entries: Sequence[Entry]) -> Computed[Array]:
        """How much of each entry ends in the goal."""
        return self._summed(entries, ())

    def counted(self, entries: Sequence[Entry]) -> Computed[Array]:
        """How much of each entry counts."""
        if self._is_conditional:
            return self.reaching_goal(entries)
        return Computed(np.array([entry.vector.sum() for entry in entries]), EXACT)

    def moment(self, entries: Sequence[Entry], order: int) -> Computed[Array]:
        """For each entry, the total of a power of the duration over what reaches the goal."""
        return self._summed(entries, tuple(map(float, range(1, order + 1))))

    def complement(self, entries: Sequence[Entry], s: float) -> Computed[Array]:
        """The same for 1 - exp(-s W)."""
        return self._summed(entries, (s,), s)

    def discounted(self, entry: Entry, s: float, sinks: Sequence[int]) -> tuple[Computed[Array], Array]:
        """The total of exp(-s W) over what one entry brings to the goal, and to other sinks."""
        running = np.append(self._running, False)
        chain = self._stopped.with_sinks(1).leaking(running, self._chain.size, s)
        ultimate, start = Ultimate(chain.flow, [self._goal, *sinks], running), np.append(entry.vector, 0)
        (values,), accuracy = ultimate.values([Entry(entry.point, start)])
        return Computed((start @ values)[:1], accuracy), np.maximum(start @ values, 0)[1:]

    def curve(self, entries: Sequence[Entry], curve: Curve, w: float) -> Computed[Array]:
        """For each entry: how much of what counts is over within w, or is not, or how fast it ends then."""
        flow, timeline, layout = self._stopped.flow, self._layout.timeline, self._layout
        ends, accuracy, values = [], EXACT, []
        for point, vector in entries:
            end = max(timeline.point(timeline.time(point) + w), point) if w else point
            is_over = self._is_over[layout.states(point.piece)]
            start = vector * ~is_over
            start[layout.places(np.array([self._goal]), point.piece)] += vector @ is_over
            ends.append(Entry(end, flow.after(start, point, end)))
            accuracy |= flow.accuracy(point, end)
            self.reach = max(self.reach, timeline.time(end))
        for point, z in ends:
            states = layout.states(point.piece)
            if curve == "pdf":
                values.append(Entry(point, self._ending.times(z, point)))
            elif self._is_conditional:
                values.append(Entry(point, z * self._running[states]))
            else:
                values.append(Entry(point, z * ((states == self._goal) == (curve == "cdf"))))
        counted, of_counting = self.counted(values)
        if curve != "cdf" or not self._is_conditional:
            return Computed(counted, accuracy + of_counting)
        whole, of_whole = self.counted(entries)
        return Computed(whole - counted, (accuracy + of_counting + of_whole).for_size(1.0))
