"""Priority classes with one server, with or without preemption and feedback.

The server always takes the first class that is not empty. Let y_k be y with the classes before k replaced by
their joint busy period, and let 1 - c_j be the generating function of what a stage j brings. Seen only when
those classes are empty, the system serves class k exhaustively. So the measure at the starts of its services
is

    S_k = sum over j of S_j (c_j(y_(k+1)) - c_j(y_k)) / (c_k(y_k) - y[k]),

where j runs over the later classes and the stages of an empty system. That is solved from the last class
back.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import networkx as nx
import numpy as np
from scipy import sparse

from mrp.arrays import Array
from mrp.engines.derived.branching.one_server import second_order
from mrp.engines.derived.branching.one_server.extraction import StageGraph
from mrp.engines.derived.branching.one_server.stages import (
    HEAD,
    Ahead,
    Discipline,
    Ending,
    Laws,
    Start,
    Turn,
    at_zero,
    emptied,
    pulled,
)
from mrp.engines.derived.regime import ConditionFails
from mrp.numerics.linear import stationary
from mrp.numerics.power_series import one_minus, quotient, times


class Priorities(Discipline):
    """A server that takes the first class that has customers. Raises ConditionFails if it does not."""

    method = "branching process, priorities"

    def __init__(self, graph: StageGraph, laws: Laws) -> None:
        self._graph, self.laws = graph, laws
        self.stages, self.served, self.size = graph.stages, graph.served, len(graph.types.vectors)
        self._aside = [number for number in self.stages if number not in self.served]
        self._order = self._verified_order()  # the services, from the most urgent
        self._kinds = [self.served[number] for number in self._order]
        means = {n: second_order.brought(stage, laws, self.size).means for n, stage in self.stages.items()}
        self._means = {number: each[self._kinds] for number, each in means.items()}
        self._matrix = np.array([self._means[number] for number in self._order])
        self.growth = float(np.abs(np.linalg.eigvals(self._matrix)).max())
        self.evidence = (
            f"the mean matrix of what a service brings has the largest eigenvalue {self.growth:.10g}"
        )

    def with_laws(self, laws: Laws) -> "Priorities":
        return Priorities(self._graph, laws)

    def _verified_order(self) -> list[int]:
        precedence, resting = nx.DiGraph(), set[int]()
        precedence.add_nodes_from(self.served)
        for number, stage in self.stages.items():
            if stage.batch is not None or stage.cleared or (stage.renaming and number in self.served):
                raise ConditionFails(f"{stage.name} moves or serves several customers at once")
            for dispatch in stage.dispatches:
                if dispatch.otherwise or dispatch.empty in self.served:
                    raise ConditionFails(
                        f"after {stage.name}, the server does not go straight to a waiting class"
                    )
                if any(choice.renaming for choice in dispatch.services):
                    raise ConditionFails(f"after {stage.name}, customers are moved to another count")
                unlisted = dispatch.kinds - {choice.kind for choice in dispatch.services}
                nx.add_path(precedence, [choice.stage for choice in dispatch.services])
                later = (other for other, kind in self.served.items() if kind in unlisted)
                precedence.add_edges_from((dispatch.services[-1].stage, other) for other in later)
                resting |= {dispatch.empty} if number in self.served and dispatch.empty is not None else set()
        kinds = frozenset[int]().union(*(stage.kinds for stage in self.stages.values()))
        if not self.served or sorted(self.served.values()) != sorted(kinds):
            raise ConditionFails("the classes do not each have one kind of service")
        if not nx.is_directed_acyclic_graph(precedence):
            raise ConditionFails("which class goes first depends on which was served last")
        if len(resting) != 1:
            raise ConditionFails(
                "what the server does in an empty system depends on which class was served last"
            )
        (self._resting,) = resting
        return list(nx.topological_sort(precedence))

    @cached_property
    def _rates(self) -> dict[int, float]:
        """How often each stage happens, on some scale."""
        index = {number: k for k, number in enumerate(self._aside)}
        moves = np.zeros((len(index), len(index)))
        for number, k in index.items():
            stage = self.stages[number]
            moves[k, index[self._resting]] += stage.deficit(self.laws, at_zero(self.size)).item()
            for target, chance in stage.staying_empty(self.laws, self.size):
                moves[k, index[target]] += chance
        aside = stationary(sparse.csr_array(moves)).vector
        arrivals = aside @ np.array([self._means[number] for number in self._aside])
        services = np.linalg.solve(np.eye(len(self._order)) - self._matrix.T, arrivals)
        return dict(zip([*self._aside, *self._order], [*aside.tolist(), *services.tolist()], strict=True))

    def _deficits(self, numbers: Sequence[int], y: Array) -> Array:
        """What each of some stages brings, as [coefficient, stage, point]."""
        stages = [self.stages[number] for number in numbers]
        return np.stack([each.deficit(self.laws, y, pulled(y, each.renaming)) for each in stages], axis=1)

    def _services(self, y: Array, least: Array, first: int) -> dict[int, Array]:
        """The measure at the starts of each stage aside, and of the services from the `first` on."""
        unit = one_minus(0 * y[0])
        starts = {number: self._rates[number] * unit for number in self._aside}
        later = np.zeros((len(unit), len(starts), y.shape[-1]))  # with every class served, nothing is left
        for place in range(len(self._order) - 1, first - 1, -1):
            number, own, cleared = self._order[place], y[self._kinds[place]], y.copy()
            if place:
                urgent = zip(self._kinds[:place], self._order[:place], strict=True)
                emptied(self.laws, cleared, {kind: self.stages[each] for kind, each in urgent})
            deficits = self._deficits([*starts, number], cleared)
            gap, size = (deficits[:, -1] - own)[:, None], (abs(deficits[:, -1]) + abs(own))[:, None]
            shares = quotient(later - deficits[:, :-1], gap, size, least)
            total = times(np.stack(list(starts.values()), axis=1), shares).sum(axis=1)
            is_marked = y[self._kinds[place:]].any(axis=(0, 1))
            starts[number], later = np.where(is_marked, total, self._rates[number] * unit), deficits
        return starts

    def starts(self, requests: Sequence[tuple[int, Array]], least: Sequence[Array]) -> list[Start]:
        # Different stages are mostly asked at the same points, and one pass serves them all.
        places = {number: place for place, number in enumerate(self._order)}
        columns, shares = list[Array](), list[Array]()
        known: dict[bytes, int] = {}
        chosen = []
        for (_, y), share in zip(requests, least, strict=True):
            by_point = np.ascontiguousarray(np.moveaxis(y, -1, 0))
            keys = [point.tobytes() for point in by_point]
            new = {key: k for k, key in enumerate(keys) if key not in known}
            known |= {key: len(known) + k for k, key in enumerate(new)}
            columns.append(y[..., list(new.values())])
            shares.append(share[list(new.values())])
            chosen.append([known[key] for key in keys])
        first = min(places.get(number, len(places)) for number, _ in requests)
        with np.errstate(all="ignore"):
            starts = self._services(np.concatenate(columns, axis=-1), np.concatenate(shares), first)
        return [
            Start(0.0, starts[number][:, each]) for (number, _), each in zip(requests, chosen, strict=True)
        ]

    def ahead(self, blank: Array, turn: Turn) -> Callable[[int, Ending, int], Ahead]:
        @cache
        def of_class(kind: int) -> Ahead:
            place, new = self._kinds.index(kind), blank.copy()
            urgent = zip(self._kinds[:place], self._order[:place], strict=True)
            factor = turn(self._order[place], new, {each: self.stages[number] for each, number in urgent})
            old = new.copy()
            old[kind] = new[HEAD]
            return Ahead(old, new, factor)

        return lambda number, ending, kind: of_class(kind)
