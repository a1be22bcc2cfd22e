"""First-step analysis: hitting probabilities and expected totals, from many starting states at once.

Each is the minimal non-negative solution of the backward equations of a `Passage`. Where it is exactly 0, 1
or infinite is decided from the graph, and never from a rounded number. `sources` are the starting states,
and sets of states are masks over the whole graph.
"""

import numpy as np
from scipy import sparse

from mrp.answer import EXACT, Computed
from mrp.arrays import Array, Sparse
from mrp.regenerative.passage import Gains, Passage, passage_into
from mrp.regenerative.process import RegenerativeProcess
from mrp.statespace.graph import Graph


def starting_in(graph: Graph, sources: Array) -> Sparse:
    """A matrix with a row for each source, which starts there for sure."""
    count = len(sources)
    return sparse.csr_array((np.ones(count), (np.arange(count), sources)), (count, graph.size))


def _until(graph: Graph, sources: Array, target: Array) -> tuple[Passage, Array]:
    """The passage from each source to the target, and a mask of the sources from which it may be missed."""
    passage = passage_into(graph, np.where(target, 0, -1), 1, starting_in(graph, sources))
    return passage, passage.uncertain[sources] & ~target[sources]


def hitting_probabilities(graph: Graph, sources: Array, target: Array) -> Computed[Array]:
    """From each source, the probability of ever being in the target."""
    passage, may_miss = _until(graph, sources, target)
    if not may_miss.any():
        return Computed(np.ones(len(sources)), EXACT)
    probabilities, accuracy = passage.mean_at_sink(np.ones(1))
    return Computed(np.where(may_miss, probabilities, 1.0), accuracy)


def totals_until(graph: Graph, sources: Array, target: Array, gains: Gains) -> Computed[Array]:
    """From each source, the expected gains until the target: 0 inside it, infinite if it may be missed."""
    passage, may_miss = _until(graph, sources, target)
    totals, accuracy = passage.totals(gains)
    return Computed(np.where(may_miss, np.inf, totals), accuracy)


def mean_passage_times(graph: Graph, sources: Array, target: Array) -> Computed[Array]:
    """From each source, the mean time to reach the target: 0 inside it, infinite if it may be missed."""
    return totals_until(graph, sources, target, RegenerativeProcess.durations)
