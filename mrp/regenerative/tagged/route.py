"""The response time along a route, by following a tagged customer from line to line.

The tagged process is the union of those of the route's lines. Where one of those ends, on an edge that brings
customers to a line of the route, it goes on from an arrival's place in that line. The model's whole state is
kept throughout, so overtaking, rework and blocking need nothing more. The mean follows from Little's law,
without that process.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from mrp.answer import bound
from mrp.arrays import Array, Sparse
from mrp.distributions import Distribution
from mrp.errors import NeverFires
from mrp.language.program import Kind
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.passage import entering
from mrp.regenerative.passage_time import Entry, PassageTimeDistribution, palm_entry
from mrp.regenerative.tagged import lumping
from mrp.regenerative.tagged.customer import TaggedCustomer, lifted_timer
from mrp.regenerative.tagged.doubts import check_handover, check_order
from mrp.regenerative.tagged.line_changes import Changes, LineEdges
from mrp.regenerative.tagged.line_moves import check_servers_are_shared
from mrp.regenerative.tagged.route_changes import RouteCounts, movements
from mrp.regenerative.tagged.sojourn_time import ConditionalOnService, LineFlows
from mrp.statespace.explore import StateSpace
from mrp.statespace.graph import Graph, Move


class RouteMoves:
    """The `moves` of a graph on a state space, each with what it does to each line of a route.

    `members` masks the states that count. Raises InputError if the effect of a move is ambiguous.
    """

    def __init__(self, space: StateSpace, graph: Graph, members: Array, route: str) -> None:
        self.graph = graph
        self.counts = RouteCounts(space.program, route, space.table, members & ~graph.vanishing)
        self.moves: list[tuple[Move, list[Changes]]] = []
        for move in graph.moves:
            cut = np.concatenate([np.zeros(0, int), *move.cut.values()])
            self.moves.append(
                (move, self.counts.changes(move.action, move.branch, move.sources, move.targets, cut))
            )
        for number, counts in enumerate(self.counts.lines):
            edges = [LineEdges(m.action, m.sources, m.targets, each[number]) for m, each in self.moves]
            check_order(counts, edges, is_on_a_route=True)
        check_handover(space.program, route, [(move, *movements(changes)) for move, changes in self.moves])

    def of_line(self, number: int) -> list[tuple[Move, Changes]]:
        """The moves, with what each does to one of the lines."""
        return [(move, changes[number]) for move, changes in self.moves]


class RouteCustomer:
    """The state space of a customer on a route: its states in each line in turn, then `left` and `served`.

    `state_of` gives the model's state for each but the last two.
    """

    def __init__(self, route: RouteMoves) -> None:
        self._route, base, self._lines = route, route.graph, list[TaggedCustomer]()
        for number, counts in enumerate(route.counts.lines):
            moves = route.of_line(number)
            check_servers_are_shared(counts, moves)
            self._lines.append(
                TaggedCustomer(base, lumping.whole(base, moves), counts, np.ones(base.size, bool))
            )
        *self._first, self.left = np.cumsum([0, *(line.started for line in self._lines)]).tolist()
        self.served = self.left + 1
        self.state_of = np.concatenate([line.state_of for line in self._lines])

    def _places(self, move: Move, changes: Sequence[Changes]) -> Sparse:
        """For each edge of a move, the mean number of customers that it puts in each state."""
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for line, first, each in zip(self._lines, self._first, changes, strict=True):
            parts += [(edges, first + states, numbers) for edges, states, numbers in line.places(move, each)]
        edges, states, numbers = map(np.concatenate, zip(*parts, strict=True))
        is_there = numbers > 0
        shape = len(move.sources), self.served + 1
        return sparse.csr_array((numbers[is_there], (edges[is_there], states[is_there])), shape)

    def _edges(self, move: Move, changes: Sequence[Changes]) -> Iterator[tuple[Array, Array, Array]]:
        """The sources, targets and weights of the tagged process's edges under one move."""
        weights, places = np.broadcast_to(move.weights, len(move.sources)), self._places(move, changes)
        leaving, joining = movements(changes)
        for line, first, each in zip(self._lines, self._first, changes, strict=True):
            for sources, (edges, targets, chances) in line.outcomes(move, each):
                flows = weights[edges] * chances
                if np.ndim(targets):
                    yield first + sources, first + targets, flows
                    continue
                some = flows > 0  # on these edges it leaves the line, and goes on if somebody joins one
                sources, edges, flows = first + sources[some], edges[some], flows[some]
                end = np.full(len(edges), self.served if targets == line.served else self.left)
                yield sources, end, flows * (leaving - joining)[edges] / leaving[edges]
                onward = places[edges].tocoo()
                yield sources[onward.row], onward.col, (flows / leaving[edges])[onward.row] * onward.data

    def graph(self) -> Graph:
        """Build the tagged process."""
        base, moves = self._route.graph, []
        for move, changes in self._route.moves:
            for sources, targets, weights in self._edges(move, changes):
                kept = (weights > 0) & ((sources != targets) | (move.kind is not Kind.RATE))
                if kept.any():
                    starts, ends = sources[kept].astype(np.int32), targets[kept].astype(np.int32)
                    moves.append(replace(move, sources=starts, targets=ends, weights=weights[kept], cut={}))
        return replace(
            base,
            moves=moves,
            vanishing=np.pad(base.vanishing[self.state_of], (0, 2)),
            timers={key: lifted_timer(timer, self.state_of, 2) for key, timer in base.timers.items()},
            describe=lambda state: base.describe(self.state_of[min(state, self.left - 1)]),
        )

    def entries(self) -> Iterator[Move]:
        """Yield an edge for the customers who enter the route, from the model's state to their first one."""
        for move, changes in self._route.moves:
            places = self._places(move, changes).tocoo()
            weights = np.broadcast_to(move.weights, len(move.sources))[places.row] * places.data
            entry = replace(
                move, sources=move.sources[places.row], targets=places.col, weights=weights, cut={}
            )
            if (is_new := movements(changes)[0][places.row] == 0).any():
                yield entry.only(is_new)


class RouteFlows:
    """The flows of customers along a route in steady state, and the time that they spend on it.

    Raises NeverFires if nobody enters it and is served.
    """

    def __init__(self, space: StateSpace, equilibrium: Equilibrium, route: str) -> None:
        self._equilibrium = equilibrium
        self._route = RouteMoves(space, equilibrium.graph, equilibrium.members, route)
        #: How many leave the route after a service, and how many by giving up, in a unit of time.
        self.served = self.abandoned = 0.0
        for move, changes in self._route.moves:
            leaving, joining = movements(changes)
            lost = equilibrium.flow(move) * np.maximum(leaving - joining, 0)
            gives_up = np.any([each.abandoned for each in changes], axis=0)
            self.served += float(lost[~gives_up].sum())
            self.abandoned += float(lost[gives_up].sum())
        if not self.served:
            raise nobody_passes(space.program.source, route)

    def _entry(self) -> Entry:
        tagged = RouteCustomer(self._route)
        graph = tagged.graph()
        marks = entering(graph, np.where(np.arange(graph.size) == tagged.served, 0, -1))
        return palm_entry(
            self._equilibrium, list(tagged.entries()), self.served + self.abandoned, graph, marks
        )

    def sojourn(self, includes_service: bool, is_whole: bool = True) -> Distribution:
        """The distribution of a served customer's time on the route, which always includes its services.

        Its mean comes from Little's law, if the equilibrium `is_whole` and has no levels lumped.
        """
        if self.abandoned:
            return ConditionalOnService(PassageTimeDistribution(self._entry))
        equilibrium, present = (
            self._equilibrium,
            np.sum([each.count for each in self._route.counts.lines], axis=0),
        )
        number, most = float(equilibrium.time @ present), float(present.max())
        accuracy = bound(relative=2 * equilibrium.error(number / most) * most / (number or 1))
        return PassageTimeDistribution(
            self._entry, accuracy.answer(number / self.served) if is_whole else None
        )


def nobody_passes(source: str, route: str) -> NeverFires:
    """The error for a route that no customer completes."""
    return NeverFires(
        f"{source}, routes.{route}: in the long run, nobody enters it from outside and leaves it served. "
        "In a closed loop, leave out one station, such as the users' thinking."
    )


def flows_through(space: StateSpace, equilibrium: Equilibrium, name: str) -> LineFlows | RouteFlows:
    """The flows of customers through the line or the route of this name."""
    if name in space.program.routes:
        return RouteFlows(space, equilibrium, name)
    return LineFlows(space, equilibrium, space.program.line(name))
