"""Block triangular solution of an absorbing chain's linear systems.

With its strongly connected components in topological order, A = diag(total rate out) - R is block
triangular. So A x = b and x A = b are solved by block substitution, one component at a time: a small one
by dense GTH, and a large one by a solver of its own.
"""

from collections.abc import Callable

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mrp.arrays import Array, Sparse
from mrp.numerics.compiled import run
from mrp.numerics.gth import SMALLEST_PIVOT, Unsuitable

_LARGEST = 150  # states: a larger component is worth the choice of a method of its own

Solver = Callable[[Array, bool], Array]  # from b and `left`, to x with x A = b or else A x = b


class Components:
    """A Solver that works through the strongly connected components of an absorbing chain.

    `inner` has the rates among the transient states, in CSC form, and `exits` their exit rates. `whole` makes
    the Solver of one large component, from its rates and its exits.
    """

    def __init__(self, inner: Sparse, exits: Array, whole: Callable[[Sparse, Array], Solver]) -> None:
        self._columns, self._rows = inner, inner.tocsr()
        count, labels = csgraph.connected_components(self._rows, connection="strong")
        sources, targets = np.repeat(labels, np.diff(self._rows.indptr)), labels.take(self._rows.indices)
        if (sources < targets).any():  # scipy numbers them downstream first, but does not promise to
            graph = nx.empty_graph(count, create_using=nx.DiGraph)
            graph.add_edges_from(zip(targets[sources != targets], sources[sources != targets], strict=True))
            labels = np.argsort(list(nx.topological_sort(graph)))[labels]
        members = sparse.csr_array(
            (np.ones(len(labels), bool), (labels, np.arange(len(labels), dtype=np.int32)))
        )
        self._order = members.indices  # by a counting sort
        sizes = np.bincount(labels)
        self._place = np.empty(len(labels), dtype=np.int64)
        self._place[self._order] = np.arange(len(labels))
        self._ends = np.append(0, np.cumsum(sizes))
        leaving = sparse.csr_array(
            (self._rows.data * (sources != targets), self._rows.indices, self._rows.indptr), inner.shape
        )
        self._exits = exits + leaving @ np.ones(len(labels))
        self._work = inner.nnz + float((sizes[sizes <= _LARGEST] ** 3.0).sum()) / 3 + 8 * len(labels)
        self._large = {}
        for number in np.flatnonzero(sizes > _LARGEST).tolist():
            states = self._states(number)
            rates = inner if count == 1 else self._rows[states][:, states]
            self._large[number] = whole(rates, self._exits[states])

    def _states(self, number: int) -> Array:
        """Return the states of one component."""
        return self._order[self._ends[number] : self._ends[number + 1]]

    def __call__(self, b: Array, left: bool) -> Array:
        """Solve x A = b if `left`, or else A x = b. Raises Unsuitable if a pivot underflows."""
        matrix = self._columns.T if left else self._rows
        x = np.zeros(len(b))
        count = len(self._ends) - 1
        numbers = np.arange(count)[:: -1 if left else 1].copy()  # downstream first for values, last for flows
        breaks = sorted(count - 1 - number if left else number for number in self._large)
        arrays = matrix.indptr, matrix.indices, matrix.data, self._order, self._place, self._ends, self._exits
        for first, last in zip([-1, *breaks], [*breaks, count], strict=True):
            small = numbers[first + 1 : last]
            work = self._work * len(small) / count
            if len(small) and not run(_substitute, work, *arrays, small, left, b, x):
                raise Unsuitable("a pivot underflowed")
            if last < count:
                states = self._states(numbers[last])
                if (known := b[states] + (matrix[states] @ x if last else 0)).any():
                    x[states] = self._large[numbers[last]](known, left)
        return x


def _substitute(
    pointers: Array, others: Array, rates: Array, order: Array, place: Array, ends: Array, exits: Array,
    numbers: Array, left: bool, b: Array, x: Array,
) -> bool:  # fmt: skip
    """Solve the components `numbers` in turn by dense GTH, into x. Returns False if a pivot underflows.

    A row of the compressed matrix holds the terms of one equation.
    """
    block, known, leaving = np.empty((_LARGEST, _LARGEST)), np.empty(_LARGEST), np.empty(_LARGEST)
    for number in numbers:
        first, size = ends[number], ends[number + 1] - ends[number]
        for i in range(size):
            state = order[first + i]
            known[i], leaving[i] = b[state], exits[state]
            for j in range(size):
                block[i, j] = 0.0
            for edge in range(pointers[state], pointers[state + 1]):
                j = place[others[edge]] - first
                if 0 <= j < size:
                    block[i, j] = rates[edge]
                else:
                    known[i] += rates[edge] * x[others[edge]]
        for k in range(size):
            pivot = leaving[k]
            for j in range(k + 1, size):
                pivot += block[j, k] if left else block[k, j]
            if not pivot > SMALLEST_PIVOT:
                return False
            block[k, k] = pivot
            for i in range(k + 1, size):
                leaving[i] += (block[k, i] if left else block[i, k]) / pivot * leaving[k]
                share = block[i, k] / pivot
                if share > 0:
                    known[i] += share * known[k]
                    for j in range(k + 1, size):
                        block[i, j] += share * block[k, j]
        for k in range(size - 1, -1, -1):
            for j in range(k + 1, size):
                known[k] += block[k, j] * known[j]
            known[k] /= block[k, k]
            x[order[first + k]] = known[k]
    return True
