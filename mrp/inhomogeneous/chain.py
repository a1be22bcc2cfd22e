"""`Chain`: the graph of a sampled model as an inhomogeneous Markov chain on its tangible states.

The edges of the event that passes time, or in discrete time those of the steps, make up the switch from piece
to piece. The other timed edges make up the rates. Immediate events are resolved after both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.inhomogeneous.flow import SHARED, Flow, Layout
from mrp.inhomogeneous.sampling import Sampled
from mrp.language.program import Kind
from mrp.numerics.absorption import absorb
from mrp.regenerative.process import RegenerativeProcess
from mrp.statespace.graph import Graph, Move, matrix


class Yields(NamedTuple):
    """What is put into some columns from each state: at a `rate`, and at the `switch` that ends its piece."""

    rate: Sparse
    switch: Sparse


@dataclass(frozen=True, eq=False)
class Chain:
    """The `rates` and the `switch` among the states of a layout, each of which has a row in both."""

    layout: Layout
    rates: Sparse
    switch: Sparse

    @property
    def size(self) -> int:
        """The number of states, under all the samples together."""
        return len(self.layout.sample_of)

    def with_sinks(self, count: int) -> "Chain":
        """The chain with so many more shared states, which are absorbing."""
        layout = Layout(self.layout.timeline, np.append(self.layout.sample_of, [SHARED] * count).astype(int))
        rates = sparse.block_diag([self.rates, sparse.csr_array((count, count))], "csr")
        return Chain(layout, rates, sparse.block_diag([self.switch, sparse.eye_array(count)], "csr"))

    def diverted(self, targets: Array) -> "Chain":
        """The chain in which an edge into a state leads to the one in `targets` instead."""
        onward = sparse.csr_array((np.ones(self.size), (np.arange(self.size), targets)), (self.size,) * 2)
        stays = sparse.diags_array(1.0 * (targets == np.arange(self.size)))
        return Chain(self.layout, stays @ self.rates @ onward, self.switch @ onward)

    def leaking(self, live: Array, sink: int, rate: float = 0.0, chance: float = 0.0) -> "Chain":
        """The chain in which the `live` states also go to a sink: at a rate, and by chance at each switch."""
        sources = np.flatnonzero(live)
        to_sink = matrix([(sources, np.full(len(sources), sink), 1.0)], (self.size,) * 2)
        switch = sparse.diags_array(1 - chance * live) @ self.switch + chance * to_sink
        return Chain(self.layout, self.rates + rate * to_sink, switch)

    @cached_property
    def generator(self) -> Sparse:
        """The rates, with the diagonal that conserves probability."""
        moving = self.rates - sparse.diags_array(self.rates.diagonal())
        return sparse.csr_array(moving - sparse.diags_array(moving.sum(axis=1)))

    @cached_property
    def flow(self) -> Flow:
        """Kolmogorov's equations for the chain."""
        return Flow(self.layout, self.generator, self.switch, np.zeros(self.size, int))

    def totalling(self, yields: Yields) -> Flow:
        """The equations with a shared state more for each column of some yields, which holds their total."""
        count = yields.rate.shape[1]
        generator = sparse.block_array(
            [[self.generator, yields.rate], [None, sparse.csr_array((count, count))]]
        )
        switch = sparse.block_array([[self.switch, yields.switch], [None, sparse.eye_array(count)]])
        blocks = np.append(np.zeros(self.size, int), 1 + np.arange(count))
        return Flow(self.with_sinks(count).layout, generator, switch, blocks)


def in_series(chains: Sequence[Chain], live: Array, factors: Sequence[float]) -> Flow:
    """The equations of chains on one layout, in which the `live` states of each feed those of the one before.

    The k-th of the `factors` is the rate at which chain k + 1 feeds chain k.
    """
    count, timeline = len(chains), chains[0].layout.timeline
    feeds = sparse.kron(
        sparse.diags_array([factors], offsets=[-1], shape=(count, count), dtype=float),
        sparse.diags_array(1.0 * live),
    )
    layout = Layout(timeline, np.tile(chains[0].layout.sample_of, count))
    generator = sparse.block_diag([chain.generator for chain in chains]) + feeds
    switch = sparse.block_diag([chain.switch for chain in chains])
    return Flow(layout, generator, switch, np.repeat(np.arange(count), chains[0].size))


class Elimination:
    """The `chain` of a graph whose states each have a sample, with its vanishing states eliminated.

    `tangible` has the graph's state for each of the chain's, and `landing` leads from one to the other.
    """

    def __init__(self, graph: Graph, sample_of: Array, model: Sampled) -> None:
        self._graph, self._sample_of, self._model = graph, sample_of, model
        process = RegenerativeProcess(replace(graph, moves=graph.of_kind(Kind.IMMEDIATE), timers={}))
        self.tangible, self.landing, self._immediate = process.tangible, process.landing, process.immediate
        rates, switch = (each @ self.landing for each in self._timed(graph.moves, graph.size))
        layout = Layout(model.timeline, sample_of[self.tangible])
        self.chain = Chain(layout, rates, switch + sparse.diags_array(1.0 * (layout.sample_of == SHARED)))

    def number_of(self, state: int) -> int:
        """The chain's number for a tangible state of the graph."""
        return int(np.searchsorted(self.tangible, state))

    def _timed(self, moves: Sequence[Move], width: int) -> Yields:
        """The weights of the timed edges from each tangible state, into so many columns."""
        model, last_samples = self._model, self._model.timeline.firsts[1:] - 1
        rates, switches = [], []
        for move in moves:
            if move.kind is Kind.CLOCK:
                switches.append(move.edges)
            elif move.kind is Kind.RATE and move.action not in model.added:
                rates.append(move.edges)
            elif move.kind is Kind.RATE and move.action == model.added[0]:
                switches.append(move.only(np.isin(self._sample_of[move.sources], last_samples)).edges)
        shape = self._graph.size, width
        return Yields(*(matrix(edges, shape).tocsr()[self.tangible] for edges in (rates, switches)))

    def at_once(self, entries: Sequence[Move], width: int) -> Sparse:
        """From each state of the graph, what some entries yield before time passes."""
        shape, vanishing = (self._graph.size, width), np.flatnonzero(self._graph.vanishing)
        direct = matrix([move.edges for move in entries if move.kind is Kind.IMMEDIATE], shape).tocsr()
        if not direct.nnz:
            return direct
        rows = self._immediate[vanishing]
        totals = absorb(rows[:, vanishing], direct[vanishing], rows[:, self.tangible].sum(axis=1)).tocoo()
        return sparse.csr_array((totals.data, (vanishing[totals.row], totals.col)), shape)

    def yields(self, entries: Sequence[Move], width: int) -> Yields:
        """What some `entries` put into so many columns, which are their targets.

        Each is like a move of the graph, with its weights multiplied by what an edge yields.
        """
        direct = self._timed(entries, width)
        if not (later := self.at_once(entries, width)).nnz:
            return direct
        leading = self._timed(self._graph.moves, self._graph.size)
        return Yields(direct.rate + leading.rate @ later, direct.switch + leading.switch @ later)
