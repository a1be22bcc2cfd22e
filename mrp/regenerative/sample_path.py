"""A sample path of a graph with at most one general clock at a time, observed on entering some states."""

import bisect
import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array, Sparse
from mrp.distributions import Distribution
from mrp.errors import StateLimitError
from mrp.language.program import Kind
from mrp.numerics.lattices import SAME_TIME
from mrp.statespace.graph import Graph, matrix

_MOST_MOVES = 20_000_000  # about a minute's
_LARGEST_BATCH = 4096  # of random numbers that are drawn at once


class _Choice(NamedTuple):
    """Where some edges lead, and the cumulative sums of their weights."""

    targets: list[int]
    sums: list[float]


def sample_path(
    graph: Graph, state: int, is_observed: Array, end: float, random: np.random.Generator
) -> tuple[list[float], list[int]]:
    """The times until the `end` at which masked states are entered, and those states, the first included."""
    sampler = _Sampler(graph, random)
    now, times, states = 0.0, [0.0], [state]
    clock, began, due = None, 0.0, math.inf
    for _ in range(_MOST_MOVES):
        if clock is not None and not graph.timers[clock].enabled[state]:
            clock, due = None, math.inf
        if graph.vanishing[state]:
            state = sampler.chosen(sampler.edges(Kind.IMMEDIATE, state))
        else:
            if clock is None and (started := sampler.clock_in(state)):
                clock, began, due = started[0], now, now + next(sampler.durations(started[1]))
            racing = sampler.edges(Kind.RATE, state)
            sooner = now - math.log1p(-next(sampler.uniforms)) / racing.sums[-1] if racing.sums else math.inf
            if (now := min(sooner, due)) > end * (1 + SAME_TIME):
                return times, states
            if sooner < due:
                state = sampler.chosen(racing)
            else:
                state, clock, due = sampler.fired(clock, state, now - began), None, math.inf
        if is_observed[state]:
            times.append(now)
            states.append(state)
    raise StateLimitError(f"the path has more than {_MOST_MOVES:,} moves. Ask for a shorter one.")


class _Sampler:
    """The random choices of a path. What each state offers is looked up when that is first entered."""

    def __init__(self, graph: Graph, random: np.random.Generator) -> None:
        self._graph, self._random = graph, random
        self.uniforms = self._batches(None)
        self.edges, self.clock_in = cache(self._edges), cache(self._clock_in)
        self.durations, self._matrix = cache(self._batches), cache(self._new_matrix)

    def _batches(self, law: Distribution | None) -> Iterator[float]:
        size = 8
        while True:
            yield from (law.sample(size, self._random) if law else self._random.random(size)).tolist()
            size = min(2 * size, _LARGEST_BATCH)

    def _new_matrix(self, kind: Kind, branch: int | None) -> Sparse:
        moves = [move for move in self._graph.of_kind(kind) if branch in (None, move.branch)]
        return matrix([move.edges for move in moves], (self._graph.size,) * 2).tocsr()

    def _edges(self, kind: Kind, state: int, branch: int | None = None) -> _Choice:
        edges = self._matrix(kind, branch)
        row = slice(edges.indptr[state], edges.indptr[state + 1])
        return _Choice(edges.indices[row].tolist(), np.cumsum(edges.data[row]).tolist())

    def _clock_in(self, state: int) -> tuple[int, Distribution] | None:
        for key, timer in self._graph.timers.items():
            if timer.enabled[state]:
                return key, timer.laws(np.array([state]))[0][0]
        return None

    def chosen(self, choice: _Choice) -> int:
        """One of the targets, in proportion to its weight."""
        return choice.targets[bisect.bisect_right(choice.sums, next(self.uniforms) * choice.sums[-1])]

    def fired(self, clock: int | None, state: int, elapsed: float) -> int:
        """Where a clock leads that fires in this state, after running so long."""
        assert clock is not None
        branch = None
        if chances_in := self._graph.timers[clock].chances:
            chances = chances_in(np.array([state]))[1](np.array([elapsed])).ravel()
            branch = self.chosen(_Choice(list(range(len(chances))), np.cumsum(chances).tolist()))
        return self.chosen(self.edges(Kind.CLOCK, state, branch))
