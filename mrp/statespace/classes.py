"""Communicating classes and period, from which edges exist and never from their probabilities.

networkx decides for graphs of everyday size. Above NETWORKX_EDGES the same questions go to
scipy.sparse.csgraph.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import networkx as nx
import numpy as np
from scipy.sparse import csgraph

from mrp.arrays import Array, Sparse
from mrp.statespace.graph import Edges, matrix

NETWORKX_EDGES = 10_000  # networkx takes about 25 ms here, and csgraph under 1 ms


class ClassStructure:
    """The structure of a chain observed at some `nodes` of a graph (default: all).

    An edge's third entry is its length: 1 if it completes a step of the chain, 0 if it does not,
    and NaN if it exists only through a truncation, so that it must not shorten the period.
    """

    def __init__(
        self, size: int, edges: Sequence[Edges], nodes: Array | None = None, small: bool | None = None
    ) -> None:
        self._size, self._edges = size, edges
        self._nodes = np.arange(size) if nodes is None else nodes
        self._small = (
            size + sum(len(sources) for sources, _, _ in edges) <= NETWORKX_EDGES if small is None else small
        )

    def _graph(self, edges: Sequence[Edges]) -> nx.DiGraph | Sparse:
        if not self._small:
            return matrix([(sources, targets, 1.0) for sources, targets, _ in edges], (self._size,) * 2)
        graph = nx.empty_graph(self._size, create_using=nx.DiGraph)
        for sources, targets, _ in edges:
            graph.add_edges_from(zip(sources.tolist(), targets.tolist(), strict=True))
        return graph

    def _components(self, edges: Sequence[Edges]) -> Array:
        """Each state's class, numbered in the order of the classes' first states."""
        if self._small:
            labels = np.empty(self._size, dtype=int)
            for number, members in enumerate(nx.strongly_connected_components(self._graph(edges))):
                labels[list(members)] = number
        else:
            labels = csgraph.connected_components(self._graph(edges).T, connection="strong")[1]
        return np.argsort(np.argsort(np.unique(labels, return_index=True)[1]))[labels]

    @cached_property
    def labels(self) -> Array:
        return self._components(self._edges)

    @cached_property
    def is_closed(self) -> Array:
        """For each class, whether no edge leaves it."""
        closed = np.ones(self.labels.max() + 1, dtype=bool)
        for sources, targets, _ in self._edges if len(closed) > 1 else ():
            closed[self.labels[sources[self.labels[sources] != self.labels[targets]]]] = False
        return closed

    def among_nodes(self) -> "ClassStructure":
        """The same answers, for a chain whose states are just the nodes."""
        seen = ClassStructure(len(self._nodes), [])
        seen.labels, seen.is_closed, seen.period = self.labels[self._nodes], self.is_closed, self.period
        return seen

    def classes(self, closed: bool | None = None) -> list[Array]:
        """Positions in `nodes`, class by class: the closed classes, the others, or (None) all."""
        labels = self.labels[self._nodes]
        order = np.argsort(labels, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
        return [group for group in groups if closed in (None, bool(self.is_closed[labels[group[0]]]))]

    @property
    def is_irreducible(self) -> bool:
        labels = self.labels[self._nodes]
        return bool(len(labels) and (labels == labels[0]).all() and self.is_closed[labels[0]])

    @cached_property
    def period(self) -> int:
        """The least common multiple of the closed classes' periods."""
        real = [_where(edges, ~np.isnan(np.broadcast_to(edges[2], len(edges[0])))) for edges in self._edges]
        parts = (
            self.labels
            if all(a is b for a, b in zip(real, self._edges, strict=True))
            else self._components(real)
        )
        recurrent = self.is_closed[self.labels]
        inside = [_where(edges, recurrent[edges[0]] & (parts[edges[0]] == parts[edges[1]])) for edges in real]
        # Against the depths of any spanning forest, each edge is off by a multiple of the period.
        depth = self._depths(inside, np.unique(parts, return_index=True)[1])
        periods = np.zeros(len(self.is_closed), dtype=np.int64)
        for sources, targets, lengths in inside:
            gaps = np.abs(depth[sources] + lengths - depth[targets]).astype(np.int64)
            np.gcd.at(periods, self.labels[sources[gaps > 0]], gaps[gaps > 0])
        return math.lcm(*np.unique(periods[periods > 0]).tolist())

    def _depths(self, edges: list[Edges], roots: Array) -> Array:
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


def _where(edges: Edges, keep: Array) -> Edges:
    if keep.all():
        return edges
    return edges[0][keep], edges[1][keep], edges[2][keep] if np.ndim(edges[2]) else edges[2]
