"""The serial correlation of the intervals between the firings of some events, in the long run.

The sum S_m of m successive intervals is a passage through m copies of the graph, in which each firing leads
on to the next copy. Its variances give the covariances (Cox and Lewis, 1966):

    Cov(T_0, T_k) = (Var S_(k+1) - 2 Var S_k + Var S_(k-1)) / 2.

This holds even if a general clock runs on through the firings, so that they form no Markov renewal process.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from mrp.answer import EXACT, Answer, accuracy_of, estimate
from mrp.errors import InputError, StateLimitError
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.passage_time import palm_passage_time
from mrp.statespace.graph import GeneralClock, Graph, Move

_MOST_STATES = 5_000_000  # in all the copies


def interval_correlations(
    equilibrium: Equilibrium, actions: Sequence[int], rate: float, lags: Sequence[int]
) -> list[Answer]:
    """The correlation of two intervals that are each lag apart. The actions fire at this rate."""
    graph = equilibrium.graph
    entries = [move for move in graph.moves if move.action in actions]
    if (states := graph.size * (max(lags) + 1)) > _MOST_STATES:
        raise StateLimitError(f"a lag of {max(lags):,} takes {states:,} states. Ask for a shorter one.")

    @cache
    def variance(count: int) -> Answer:
        if not count:
            return EXACT.answer(0.0)
        copies = _in_series(graph, actions, count)
        marks = [np.where(move.targets < copies.size, -1, 0) for move in copies.moves]
        total = palm_passage_time(equilibrium, entries, rate, copies, marks, count / rate).variance
        assert isinstance(total, Answer)
        return total

    single = variance(1)
    if not single.error < single < math.inf:
        size = "infinite" if single == math.inf else "0, or lost in rounding"
        raise InputError(f"the variance of the intervals is {size}, so they have no correlation.")

    # An error in the stationary start is shared by all the sums, so their differences do not magnify it.
    of_start = estimate(10 * equilibrium.error() * (single + rate**-2))

    def correlation(lag: int) -> Answer:
        if not lag:
            return EXACT.answer(1.0)
        longer, middle, shorter = (variance(lag + step) for step in (1, 0, -1))
        value = (longer - 2 * middle + shorter) / (2 * single)
        accuracy = accuracy_of(longer) + accuracy_of(middle).scaled(2) + accuracy_of(shorter) + of_start
        return (
            (accuracy.scaled(0.5) + accuracy_of(single).scaled(abs(value))).scaled(1 / single).answer(value)
        )

    return list(map(correlation, lags))


def _in_series(graph: Graph, actions: Sequence[int], count: int) -> Graph:
    """So many copies of a graph, of which each action leads to the next. From the last it leads outside."""
    size, offsets = graph.size, graph.size * np.arange(count)[:, None]

    def repeated(move: Move) -> Move:
        sources, targets = offsets + move.sources, offsets + move.targets + size * (move.action in actions)
        weights = np.tile(move.weights, count) if np.ndim(move.weights) else move.weights
        return replace(move, sources=sources.ravel(), targets=targets.ravel(), weights=weights, cut={})

    def everywhere(timer: GeneralClock) -> GeneralClock:
        laws, chances = timer.laws, timer.chances
        return GeneralClock(
            timer.name,
            np.tile(timer.enabled, count),
            lambda states: laws(states % size),
            chances and (lambda states: chances(states % size)),
        )

    return replace(
        graph,
        moves=list(map(repeated, graph.moves)),
        vanishing=np.tile(graph.vanishing, count),
        timers={key: everywhere(timer) for key, timer in graph.timers.items()},
        describe=lambda state: graph.describe(state % size),
    )
