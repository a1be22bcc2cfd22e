"""The transition graph: the one form that declared models and explicit chains both take.

Its edges are exponential transitions, immediate transitions out of vanishing states, and the firings of
general (non-exponential) clocks.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mrp.arrays import Array, Sparse
from mrp.distributions import Distribution
from mrp.language.program import Kind

Edges = tuple[Array, Array, Any]  # sources, targets, and one weight or a weight each


@dataclass(frozen=True, eq=False)
class Move:
    """The edges of one outcome of one event. A weight is a rate under RATE, and otherwise a probability."""

    kind: Kind  # RATE, IMMEDIATE or CLOCK: a step of discrete time is a clock of length 1
    sources: Array
    targets: Array
    weights: Any
    action: int = 0
    branch: int = 0
    clock: int = 0  # under CLOCK, whose firing this is
    cut: Mapping[int, Array] = field(default_factory=dict)  # by cut, the edges on which it dropped something

    @property
    def edges(self) -> Edges:
        """The sources, targets and weights of the edges."""
        return self.sources, self.targets, self.weights

    def only(self, keep: Array) -> "Move":
        """Return the move with only the edges that a mask keeps."""
        if keep.all():
            return self
        position = np.cumsum(keep) - 1 if self.cut else keep
        cut = {number: position[edges[keep[edges]]] for number, edges in self.cut.items()}
        weights = self.weights[keep] if np.ndim(self.weights) else self.weights
        return replace(self, sources=self.sources[keep], targets=self.targets[keep], weights=weights, cut=cut)


@dataclass(frozen=True, eq=False)
class GeneralClock:
    """A general (non-exponential) clock, which runs in the states of the mask `enabled`.

    `laws(states)` gives the distinct laws with which it starts there, and each state's index among them.
    If outcomes depend on the time that it ran, `chances(states)` groups the states and gives a
    function from times to chances[branch, time, group].
    """

    name: str
    enabled: Array
    laws: Callable[[Array], tuple[list[Distribution], Array]]
    chances: Callable[[Array], tuple[Array, Callable[[Array], Array]]] | None = None


@dataclass(frozen=True, eq=False)
class Graph:
    """A reachability graph: the moves between numbered states, and the general clocks that run in them.

    `source` names the model in messages, and `describe` formats a state for them.
    """

    source: str
    moves: Sequence[Move]
    vanishing: Array  # the states that are left at once, by an immediate event
    timers: Mapping[int, GeneralClock]
    describe: Callable[[int], str]
    event: Callable[[int], str] = str  # an action's name
    discrete: bool = False
    dropped: float = 0.0  # the most chance that a move lacks, since the tails of its draws were left off

    @property
    def size(self) -> int:
        """The number of states, tangible and vanishing."""
        return len(self.vanishing)

    def of_kind(self, kind: Kind) -> list[Move]:
        """Return the moves of one kind: exponential, immediate, or by a general clock."""
        return [move for move in self.moves if move.kind is kind]

    def adjacency(self) -> Sparse:
        """Return the sparse matrix that counts the edges from each state to each other."""
        return matrix([(move.sources, move.targets, 1.0) for move in self.moves], (self.size, self.size))

    def stopped(self, sinks: Sequence[Array | None], count: int) -> "Graph":
        """Return a copy with `count` more states, which are absorbing, and some edges diverted to them.

        `sinks` has an array or None for each move. An edge whose entry is k >= 0 goes to the k-th new state.
        """
        moves = [
            move
            if sink is None
            else replace(move, targets=np.where(sink < 0, move.targets, self.size + sink))
            for move, sink in zip(self.moves, sinks, strict=True)
        ]
        extra = np.zeros(count, dtype=bool)
        timers = {
            key: replace(timer, enabled=np.append(timer.enabled, extra)) for key, timer in self.timers.items()
        }
        return replace(self, moves=moves, vanishing=np.append(self.vanishing, extra), timers=timers)

    def marks(self, cuts: Sequence[int], spared: Array | None = None) -> list[Array]:
        """Mark each move's edges by which of these cuts they overflow; -1 for none, or a `spared` source."""
        marks = []
        for move in self.moves:
            mark = np.full(len(move.sources), -1)
            for position, cut in enumerate(cuts):
                mark[move.cut.get(cut, mark[:0])] = position
            marks.append(mark if spared is None else np.where(spared[move.sources], -1, mark))
        return marks

    def crossing(self, cuts: Sequence[int], spared: Array | None = None) -> "Graph":
        """Return a copy with an absorbing state for each of these cuts, entered by what would overflow it."""
        return self.stopped(self.marks(cuts, spared), len(cuts))

    def within(self, keep: Array) -> "Graph":
        """Return a copy in which the states outside a mask are absorbing: they have no moves and no clock."""
        timers = {key: replace(timer, enabled=timer.enabled & keep) for key, timer in self.timers.items()}
        moves = [move.only(keep[move.sources]) for move in self.moves]
        return replace(self, moves=moves, vanishing=self.vanishing & keep, timers=timers)


def matrix(edges: Iterable[Edges], shape: tuple[int, int]) -> Sparse:
    """Sum weighted edges into a CSC array. Entries that are 0 stay, since they are still edges."""
    parts = list(edges)
    sources, targets = (np.concatenate([np.zeros(0, np.int32), *(part[k] for part in parts)]) for k in (0, 1))
    weights = np.concatenate([np.zeros(0), *(np.broadcast_to(part[2], len(part[0])) for part in parts)])
    return sparse.csc_array((weights, (sources, targets)), shape=shape)


def reachable(adjacency: Sparse, starts: Array) -> Array:
    """Return a mask of the states that can be reached from any of `starts`, those included."""
    graph, size = sparse.csr_array(adjacency), adjacency.shape[0]
    root = starts[0] if len(starts) == 1 else size
    if len(starts) != 1:  # one more state, with an edge to each start
        indices, pointers = np.append(graph.indices, starts), np.append(graph.indptr, graph.nnz + len(starts))
        graph = sparse.csr_array(
            (np.ones(len(indices)), indices.astype(np.int32), pointers.astype(np.int32)), (size + 1,) * 2
        )
    mask = np.zeros(size + 1, dtype=bool)
    mask[csgraph.breadth_first_order(graph, root, return_predecessors=False)] = True
    return mask[:size]
