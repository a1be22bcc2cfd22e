"""Communicating classes and period, from which edges exist and never from their probabilities.

The communicating classes are the strongly connected components of the transition graph. A class is closed
if no edge leaves it, and in a finite chain the closed classes are the recurrent ones. The period of a class
is the greatest common divisor of the lengths of its cycles. With d the depth in a spanning tree, it is the
gcd of d(i) + length(i, j) - d(j) over the class's edges (Denardo, 1977).

networkx decides for graphs of everyday size. Above NETWORKX_EDGES the same questions go to
scipy.sparse.csgraph.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import networkx as nx
import numpy as np
from scipy.sparse import csgraph

from mrp.arrays import Array, Sparse
from mrp.statespace.graph import Edges, Graph, matrix

NETWORKX_EDGES = 10_000  # networkx takes about 25 ms here, and csgraph under 1 ms


class ClassStructure:
    """The communicating classes and period of a chain observed at some `nodes` of a graph (default: all).

    An edge's third entry is its length: 1 if it completes a step of the chain, 0 if it does not,
    and NaN if it exists only through a truncation, so that it must not shorten the period.
    `small` forces the use of networkx (True) or of scipy (False).
    """

    def __init__(
        self, size: int, edges: Sequence[Edges], nodes: Array | None = None, small: bool | None = None
    ) -> None:
        self._size, self._edges = size, edges
        self._nodes = np.arange(size) if nodes is None else nodes
        if small is None:
            small = size + sum(len(sources) for sources, _, _ in edges) <= NETWORKX_EDGES
        self._small = small

    @classmethod
    def of(cls, graph: Graph, small: bool | None = None) -> Self:
        """Return the classes of all the states of a graph, under all its moves."""
        return cls(graph.size, [move.edges for move in graph.moves], small=small)

    def _graph(self, edges: Sequence[Edges]) -> nx.DiGraph | Sparse:
        """Build the directed graph of these edges, in the form that the chosen library takes."""
        if not self._small:
            return matrix([(sources, targets, 1.0) for sources, targets, _ in edges], (self._size,) * 2)
        graph = nx.empty_graph(self._size, create_using=nx.DiGraph)
        for sources, targets, _ in edges:
            graph.add_edges_from(zip(sources.tolist(), targets.tolist(), strict=True))
        return graph

    def _components(self, edges: Sequence[Edges]) -> Array:
        """Label each state by its strongly connected component, numbered in the order of first states."""
        if self._small:
            labels = np.empty(self._size, dtype=int)
            for number, members in enumerate(nx.strongly_connected_components(self._graph(edges))):
                labels[list(members)] = number
        else:
            labels = csgraph.connected_components(self._graph(edges).T, connection="strong")[1]
        return np.argsort(np.argsort(np.unique(labels, return_index=True)[1]))[labels]

    @cached_property
    def labels(self) -> Array:
        """The number of each state's communicating class."""
        return self._components(self._edges)

    @cached_property
    def is_closed(self) -> Array:
        """For each class, whether no edge leaves it."""
        closed = np.ones(self.labels.max() + 1, dtype=bool)
        if len(closed) > 1:
            for sources, targets, _ in self._edges:
                is_leaving = self.labels[sources] != self.labels[targets]
                closed[self.labels[sources[is_leaving]]] = False
        return closed

    def among_nodes(self) -> "ClassStructure":
        """Return these classes and this period for the chain whose states are just the observed nodes."""
        seen = ClassStructure(len(self._nodes), [])
        seen.labels = self.labels[self._nodes]
        seen.is_closed = self.is_closed
        seen.period = self.period
        return seen

    def classes(self, closed: bool | None = None) -> list[Array]:
        """List the closed (True), the transient (False) or all (None) classes, as positions in `nodes`."""
        labels = self.labels[self._nodes]
        order = np.argsort(labels, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
        return [group for group in groups if closed in (None, bool(self.is_closed[labels[group[0]]]))]

    @property
    def is_irreducible(self) -> bool:
        """Whether the observed nodes all lie in one closed communicating class."""
        labels = self.labels[self._nodes]
        return bool(len(labels) and (labels == labels[0]).all() and self.is_closed[labels[0]])

    @cached_property
    def period(self) -> int:
        """The least common multiple of the closed classes' periods."""
        real = [
            _kept_edges(edges, ~np.isnan(np.broadcast_to(edges[2], len(edges[0])))) for edges in self._edges
        ]
        are_all_real = all(a is b for a, b in zip(real, self._edges, strict=True))
        parts = self.labels if are_all_real else self._components(real)
        recurrent = self.is_closed[self.labels]
        inside = [
            _kept_edges(edges, recurrent[edges[0]] & (parts[edges[0]] == parts[edges[1]])) for edges in real
        ]
        # Against the depths of any spanning forest, each edge is off by a multiple of the period.
        depth = self._depths(inside, np.unique(parts, return_index=True)[1])
        periods = np.zeros(len(self.is_closed), dtype=np.int64)
        for sources, targets, lengths in inside:
            gaps = np.abs(depth[sources] + lengths - depth[targets]).astype(np.int64)
            np.gcd.at(periods, self.labels[sources[gaps > 0]], gaps[gaps > 0])
        return math.lcm(*np.unique(periods[periods > 0]).tolist())

    def _depths(self, edges: list[Edges], roots: Array) -> Array:
        """Return each state's distance from its root, along a breadth-first spanning forest."""
        top = int(roots[0])
        graph = self._graph([*edges, (np.full(len(roots), top), roots, 0.0)])
        if self._small:
            parents = np.arange(self._size)
            for child, parent in nx.bfs_predecessors(graph, top):
                parents[child] = parent
        else:
            parents = csgraph.breadth_first_order(graph, top)[1]
        parents = np.where(parents < 0, np.arange(self._size), parents)
        parents[roots] = roots
        depth = np.zeros(self._size)
        for sources, targets, lengths in edges:
            tree = (parents[targets] == sources) & (sources != targets)
            depth[targets[tree]] = np.broadcast_to(lengths, len(tree))[tree]
        while (parents != parents[parents]).any():  # pointer doubling
            depth, parents = depth + depth[parents], parents[parents]
        return depth


def _kept_edges(edges: Edges, keep: Array) -> Edges:
    """Return the edges that a mask keeps: the very same object, if it keeps them all."""
    if keep.all():
        return edges
    return edges[0][keep], edges[1][keep], edges[2][keep] if np.ndim(edges[2]) else edges[2]
