"""`Setting`: one state space of a sampled model, with its chain and its distribution over time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mrp.arrays import Array
from mrp.inhomogeneous.chain import Elimination, Yields
from mrp.inhomogeneous.flow import SHARED, Layout, Sweep
from mrp.inhomogeneous.sampling import Sampled
from mrp.inhomogeneous.timeline import START, Point
from mrp.language.nodes import Node
from mrp.statespace.explore import StateSpace
from mrp.statespace.graph import Move


class Setting:
    """The chain on a space. Each of the `absorbing` cuts has a shared state for what would cross it."""

    def __init__(self, model: Sampled, space: StateSpace, absorbing: Sequence[int]) -> None:
        self.model, self.space, self.absorbing = model, space, absorbing
        self.sample_of = space.table[model.slot].astype(int)
        sample_of = np.append(self.sample_of, [SHARED] * len(absorbing)).astype(int)
        self.elimination = Elimination(space.graph.crossing(absorbing), sample_of, model)
        self.chain = self.elimination.chain
        #: The space's number for each state of the chain but the cuts' own, which come last.
        self.tangible = self.elimination.tangible[: self.chain.size - len(absorbing)]
        #: The initial distribution, on all the states of the chain.
        self.start = np.pad(space.start, (0, len(absorbing))) @ self.elimination.landing

    def started(self, layout: Layout) -> Array:
        """The initial distribution, as a vector of a layout that may have more shared states."""
        return np.pad(self.start, (0, len(layout.sample_of) - self.chain.size))[layout.states(0)]

    @cached_property
    def sweep(self) -> Sweep:
        """The distribution over time, from the start."""
        return Sweep(self.chain.flow, self.started(self.chain.layout), START)

    def states_at(self, point: Point) -> Array:
        """The space's number for each of the first entries of a vector at a point."""
        layout = self.chain.layout
        return self.tangible[layout.states(point.piece)[: layout.own[point.piece]]]

    def crossed(self, x: Array, point: Point) -> dict[int, float]:
        """By cut, the probability of having crossed it, from a distribution at a point."""
        first = self.chain.layout.own[point.piece]
        return {cut: max(float(x[first + k]), 0.0) for k, cut in enumerate(self.absorbing)}

    def on_chain(self, values: Array, size: int | None = None) -> Array:
        """Values for the states of the space, as those for the chain's. Any shared state has 0."""
        return np.pad(values[self.tangible], (0, (size or self.chain.size) - len(self.tangible)))

    def edge(self, cut: int) -> Array:
        """Mask the states from which a cut can be crossed before any more time has passed."""
        graph, mask = self.space.graph, np.zeros(self.space.size, bool)
        for move in graph.moves:
            mask[move.sources[move.cut.get(cut, [])]] = True
        adjacency = graph.adjacency() if graph.vanishing.any() else None
        while adjacency is not None and (more := (adjacency @ (mask & graph.vanishing) > 0) & ~mask).any():
            mask |= more
        return mask

    def over_time(self, values: Array) -> Yields:
        """The yields of rewards for each unit of time, which are given as [state of the space, column]."""
        rates = sparse.csr_array(np.pad(values[self.tangible], ((0, len(self.absorbing)), (0, 0))))
        return Yields(rates, sparse.csr_array(rates.shape))

    def firings(self, expression: Node, label: str, actions: Sequence[int], before: bool) -> list[Move]:
        """Entries at firings, with an expression's positive part in column 0, and its negative part in 1."""
        entries = []
        for move in (move for move in self.space.graph.moves if move.action in actions):
            values = self.space.values(expression, label, move.sources if before else move.targets)
            entries.append(replace(move, targets=1 * (values < 0), weights=move.weights * np.abs(values)))
        return entries

    def rewards(self, expression: Node, label: str, actions: Sequence[int] | None, before: bool) -> Yields:
        """The yields of an expression's positive and negative parts: over time, or at some firings."""
        if actions is not None:
            return self.elimination.yields(self.firings(expression, label, actions, before), 2)
        values = np.zeros(self.space.size)
        values[self.tangible] = self.space.values(expression, label, self.tangible)
        return self.over_time(np.column_stack([values.clip(0), (-values).clip(0)]))


def side_by_side(parts: Sequence[Yields]) -> Yields:
    """The yields with the columns of each part in turn."""
    return Yields(*(sparse.hstack(each, "csr") for each in zip(*parts, strict=True)))
