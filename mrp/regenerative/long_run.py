"""The long run of a process that may have several closed classes: its ergodic decomposition.

The process is absorbed in class k with probability a_k, and then has that class's stationary distribution
pi_k. So the long-run share of time in each state is the mixture sum a_k pi_k, which is a Cesaro limit if a
class is periodic.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mrp.answer import EXACT, Computed
from mrp.arrays import Array, Sparse
from mrp.regenerative.first_step import starting_in
from mrp.regenerative.passage import Passage, passage_into
from mrp.statespace.graph import Graph


def absorption_from(graph: Graph, start: Array, sink_of: Array, sinks: int) -> Array:
    """From a distribution, the probability that each sink is the first to be entered.

    `sink_of` gives each state's sink, or -1.
    """
    passage = passage_into(graph, sink_of, sinks, sparse.csr_array(start[None]))
    return passage.ending(passage.entry.toarray()[0]).value


class ErgodicDecomposition:
    """`class_of` numbers the closed class of each state, with -1 in the transient ones.

    Where a method takes `stationary`, that gives the shares of time within class k, over the whole graph.
    """

    def __init__(self, graph: Graph, class_of: Array) -> None:
        self._graph, self._class_of = graph, class_of
        self._sizes = np.bincount(class_of + 1)[1:]

    def _absorbed(self, starts: Sparse) -> Passage:
        return passage_into(self._graph, self._class_of, len(self._sizes), starts)

    def absorption_probabilities(self, sources: Array) -> Array:
        """The probability of ending in each class, as [source, class]."""
        if len(self._sizes) == 1:
            return np.ones((len(sources), 1))
        passage = self._absorbed(starting_in(self._graph, sources))
        return np.column_stack([passage.chances(number) for number in range(len(self._sizes))])

    def weights(self, start: Array) -> Array:
        """The probability of ending in each class, from a starting distribution."""
        if len(self._sizes) == 1:
            return np.ones(1)
        return absorption_from(self._graph, start, self._class_of, len(self._sizes))

    def mixture(self, weights: Array, stationary: Callable[[int], Array]) -> Array:
        """The long-run share of time in each state, given the probability of ending in each class."""
        is_absorbing = (self._class_of >= 0) & (self._sizes[self._class_of] == 1)  # these need no solving
        shares = np.where(is_absorbing, weights[self._class_of], 0.0)
        for number in np.flatnonzero(weights * (self._sizes > 1)).tolist():
            shares += weights[number] * stationary(number)
        return shares

    def means(
        self, values: Array, sources: Array, stationary: Callable[[int], Computed[Array]]
    ) -> Computed[Array]:
        """From each source, the long-run time average of a value for each state."""
        is_recurrent, accuracy = self._class_of >= 0, EXACT
        by_class = np.bincount(self._class_of[is_recurrent], values[is_recurrent])  # right for single states
        for number in np.flatnonzero(self._sizes > 1).tolist():
            shares, of_class = stationary(number)
            by_class[number] = shares @ values
            accuracy |= of_class
        if len(by_class) == 1:
            return Computed(np.full(len(sources), by_class[0]), accuracy)
        means, of_absorption = self._absorbed(starting_in(self._graph, sources)).mean_at_sink(by_class)
        return Computed(means, accuracy | of_absorption)
