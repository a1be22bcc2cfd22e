"""Reading a declaration as a network of symmetric queues with Markovian routing.

Each variable counts the customers of one class at one station, and each event moves one of them. The
variables that customers pass between form a chain, which is open or closed. A source whose rate depends on
how many are inside, as that of a finite population does, is one more station of a closed chain. A general law
is allowed where every customer has a clock of its own, since such a station depends only on its mean.

If every station is symmetric, local balance holds with the loads that solve the traffic equations.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse

from mrp.arrays import Array
from mrp.distributions.arguments import SUMS_TO_ONE
from mrp.distributions.families import Gamma
from mrp.engines.derived.jackson import OUTSIDE, Route, moves
from mrp.engines.derived.networks.stations import Rate, Station
from mrp.engines.derived.regime import CRITICAL, ConditionFails
from mrp.errors import abridged
from mrp.language.affine import Affine, Evaluator, NotAffine, Value, affine, count_of
from mrp.language.evaluation import Frame
from mrp.language.nodes import ZERO, Node, apply, const, reduce, substitute, var
from mrp.language.program import Action, Kind, Program
from mrp.language.ranges import Ranges
from mrp.language.totals import InTotals, in_totals
from mrp.numerics.linear import AbsorbingChain, stationary
from mrp.stability.report import Stability
from mrp.statespace.draw_expansion import listed

_LARGEST_POPULATION = 2**20


class Chain(NamedTuple):
    """A closed chain: its variables, and the number of its customers."""

    members: frozenset[int]
    population: int


class Network:
    """A program as a network. Raises ConditionFails if it is none.

    Slots beyond the program's own count the customers at finite sources. `loads` has the mean time that the
    customers of an open chain spend in each variable, alone, in a unit of time, and for a closed chain
    numbers in proportion to those. `rates` has the constant of each move, or from OUTSIDE its rate.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.size = program, len(program.slots)
        self.has_general_laws = any(
            each.kind is Kind.CLOCK and not _is_memoryless(each) for each in program.actions
        )
        plain = replace(program, actions=tuple(map(_as_a_rate, program.actions)))
        if program.discrete or program.mixture is not None or any(slot.low for slot in program.slots):
            raise ConditionFails("it needs continuous time, one starting state, and counts from 0")
        for action in plain.actions:
            if any(
                draw.value[0] in ("poisson", "geometric") for each in action.branches for draw in each.draws
            ):
                raise ConditionFails(f"{action.name} does not move exactly one customer")
        self.routes = moves(listed(plain) if plain.has_draws else plain)
        self.chains: list[Chain] = []
        self.open: list[int] = []
        self._find_chains()
        self.chain_of = {slot: c for c, chain in enumerate(self.chains) for slot in chain.members}
        self.values: list[Value] = [count_of(slot) for slot in range(self.size)]
        totals = summed((route for route in self.routes if route.source != route.target), program)
        leaving = {pair: self.rate(*each, pair[0]) for pair, each in totals.items() if pair[0] != OUTSIDE}
        self.stations = self._stations(list(leaving.values()))
        self.station_of = {slot: k for k, station in enumerate(self.stations) for slot in station.members}
        self.rates = {pair: node.value for pair, (_, node) in totals.items() if pair[0] == OUTSIDE}
        self.rates |= {
            pair: self.stations[self.station_of[pair[0]]].constant(each) for pair, each in leaving.items()
        }
        self._check_chances(plain)
        self.loads = self._loads()

    def _names(self, slots: Iterable[int]) -> str:
        return abridged(
            [self.program.slots[slot].name for slot in sorted(slots) if slot < len(self.program.slots)]
        )

    def _find_chains(self) -> None:
        graph, slots = nx.Graph(), self.program.slots
        graph.add_nodes_from(range(len(slots)))
        graph.add_edges_from(
            (each.source, each.target) for each in self.routes if OUTSIDE not in (each.source, each.target)
        )
        for members in map(frozenset, nx.connected_components(graph)):
            arrivals = [each for each in self.routes if each.source == OUTSIDE and each.target in members]
            population = sum(slots[slot].start for slot in members)
            if not arrivals and any(
                each.source in members and each.target == OUTSIDE for each in self.routes
            ):
                raise ConditionFails(f"customers leave {self._names(members)}, and none come")
            if arrivals and not any(each.rate.reads for each in arrivals):
                self.open += sorted(members)
                limit = math.inf
            else:
                limit = self._with_source(members, arrivals, population) if arrivals else population
                self.chains.append(Chain(members | {self.size - 1} if arrivals else members, int(limit)))
            if full := [slot for slot in members if (high := slots[slot].high) is not None and high < limit]:
                raise ConditionFails(
                    f"{self._names(full)} cannot hold every customer, which is a finite buffer"
                )
            if not limit:
                raise ConditionFails(f"there are no customers in {self._names(members)}")

    def _with_source(self, members: frozenset[int], arrivals: Sequence[Route], inside: int) -> int:
        """Give a chain a variable for those outside it, and return the number at which arrivals stop."""
        total = reduce("add", [each.rate for each in arrivals])
        alone = substitute(total, dict.fromkeys(members - {min(members)}, ZERO))
        counts = np.arange(inside, _LARGEST_POPULATION if alone.reads == {min(members)} else inside)
        for some in (counts[:20_000], counts):
            stops = (
                some[Frame(np.zeros((0, len(some))), extra={min(members): some}).numbers(alone) == 0]
                if len(some)
                else some
            )
            if len(stops):
                source, self.size = self.size, self.size + 1
                for k, route in enumerate(self.routes):
                    if {route.source, route.target} - members == {OUTSIDE} and route.source != route.target:
                        end = "source" if route.source == OUTSIDE else "target"
                        self.routes[k] = route._replace(**{end: source})  # type: ignore[arg-type]
                return int(stops[0])
        name = self.program.actions[next(each.action for each in arrivals if each.rate.reads)].name
        raise ConditionFails(f"{name} depends on the counts, and not as a finite source does")

    def is_delay(self, slot: int) -> bool:
        """Whether each customer in a variable has a general clock of its own."""
        return any(action.copies is var(slot) for action in self.program.actions)

    def capacity(self, slots: frozenset[int]) -> float:
        """The most customers that some variables can hold together."""
        chains = {self.chain_of.get(slot) for slot in slots}
        return sum(math.inf if chain is None else self.chains[chain].population for chain in chains)

    def in_totals(
        self, nodes: Sequence[Node], populations: Sequence[int], kept: int | None = None
    ) -> InTotals:
        """Some expressions in as few variables as the chains' populations allow, preferring `kept`."""

        def simplest(form: Affine) -> Value:
            constant, terms = form.constant, dict(form.terms)
            for chain in {self.chain_of[s] for s in terms if s in self.chain_of}:
                members, population = self.chains[chain].members, populations[chain]
                tally = Counter(terms.get(slot, 0.0) for slot in members)
                own = terms.get(kept, 0.0) if kept in members else None
                common = max(tally, key=lambda each: (tally[each], each != own, each == 0))
                if common:
                    terms |= {slot: terms.get(slot, 0.0) - common for slot in members}
                    constant += common * population
            return affine(constant, terms)

        return in_totals(nodes, Evaluator(self.values), simplest)

    def rate(self, name: str, node: Node, source: int) -> Rate:
        """A rate out of a variable, without the tests that the populations settle."""
        try:
            (own, node), groups = self.in_totals(
                [var(source), node], [each.population for each in self.chains], source
            )
        except NotAffine:
            raise ConditionFails(f"the rate of {name} is not a function of the counts") from None
        slots = [frozenset(each for each in group if isinstance(each, int)) for group in groups]
        chain = self.chain_of.get(source)
        if len(slots) > 1:
            shared = [
                chain is not None and not self.chains[chain].members.isdisjoint(group) for group in slots
            ]
            ranges = {k: (0.0, self.capacity(group) - shared[k]) for k, group in enumerate(slots)}
            present = Ranges(ranges | {own.value: (1.0, self.capacity(slots[own.value]))}).simplify(node)
            absent = Ranges(
                {k: (0.0, self.capacity(g)) for k, g in enumerate(slots)} | {own.value: (0.0, 0.0)}
            )
            if absent.interval(node)[:2] == (0, 0):
                node = apply("if", apply("lt", ZERO, own), present, ZERO)
        return Rate(name, source, node, slots)

    def _stations(self, rates: Sequence[Rate]) -> list[Station]:
        graph = nx.Graph()
        graph.add_edges_from((rate.own, slot) for rate in rates for slot in rate.reads)
        if stuck := set(range(self.size)) - {rate.own for rate in rates}:
            raise ConditionFails(f"no event takes a customer from {self._names(stuck)}")
        stations = []
        for members in sorted(map(frozenset, nx.connected_components(graph)), key=min):
            own = (rate for rate in rates if rate.own in members)
            reference = max(own, key=lambda rate: self.capacity(frozenset({rate.own})))
            stations.append(Station(members, reference, self.capacity))
        return stations

    def _check_chances(self, program: Program) -> None:
        """Verify that the outcomes of each event sum to 1, with a few customers in each variable in turn."""
        size = len(program.slots)
        table = np.array(
            [np.eye(size)[slot] * min(self.capacity(frozenset({slot})), 3) for slot in range(size)]
        ).T
        for action in (each for each in program.actions if each.branches):
            total = reduce("add", [branch.chance for branch in action.branches])
            if total.op == "const" and abs(total.value - 1) <= SUMS_TO_ONE:
                continue
            gaps = Frame(table).numbers(apply("if", action.can_fire, apply("sub", total, const(1)), ZERO))
            if not (np.abs(gaps) <= SUMS_TO_ONE).all() and not any(
                branch.draws for branch in action.branches
            ):
                raise ConditionFails(f"the probabilities of the outcomes of {action.name} do not sum to 1")

    def _loads(self) -> Array:
        rates, loads = np.zeros((self.size + 1,) * 2), np.zeros(self.size)  # OUTSIDE comes last
        for pair, rate in self.rates.items():
            rates[pair] = rate
        if not ((rates >= 0) & (rates < math.inf)).all():
            raise ConditionFails("a rate of arrival is negative or undefined")
        for members in (*(sorted(chain.members) for chain in self.chains), [*self.open, OUTSIDE]):
            if not nx.is_strongly_connected(nx.DiGraph(rates[np.ix_(members, members)])):
                raise ConditionFails(
                    f"customers cannot keep coming back to all of {self._names(set(members) - {OUTSIDE})}"
                )
        for members in (sorted(chain.members) for chain in self.chains):
            loads[members] = stationary(sparse.csr_array(rates[np.ix_(members, members)])).vector
        if self.open:
            inside = AbsorbingChain(
                sparse.csr_array(rates[np.ix_(self.open, self.open)]), rates[self.open, OUTSIDE]
            )
            loads[self.open] = inside.solve(rates[OUTSIDE, self.open], left=True)
        return loads

    def stability(self) -> Stability | None:
        """The verdict: stable exactly if the open chains alone load each station below its greatest speed."""
        opening, highest = "The network is in product form.", 0.0
        for station in (each for each in self.stations if each.most == math.inf):
            load, (slowest, fastest) = (
                self.loads[sorted(station.members.intersection(self.open))].sum(),
                station.limit,
            )
            # A speed that only tends to the load may still be enough.
            if load >= fastest * (1 - CRITICAL if slowest == fastest else 1 + CRITICAL):
                where = self._names(station.members)
                return Stability(
                    "unstable",
                    f"{opening} The load at {where} is {load / fastest:.10g}, and must be below 1.",
                )
            if not load < slowest * (1 - CRITICAL):
                return None
            highest = max(highest, load / slowest)
        return Stability(
            "stable", f"{opening} The load of its open classes is at most {highest:.10g} at any station."
        )

    @property
    def states(self) -> float:
        """About how many states a chain for it would take."""
        closed = math.prod(
            math.comb(each.population + len(each.members) - 1, each.population) for each in self.chains
        )
        return float(min(closed * 40 ** len(self.open), 10**300))


def summed(routes: Iterable[Route], program: Program) -> dict[tuple[int, int], tuple[str, Node]]:
    """For each source and target: the name of an event that makes that move, and the total rate of all."""
    by_pair = defaultdict[tuple[int, int], list[Route]](list)
    for route in routes:
        by_pair[route.source, route.target].append(route)
    return {
        pair: (program.actions[each[0].action].name, reduce("add", [route.rate for route in each]))
        for pair, each in by_pair.items()
    }


def _is_memoryless(clock: Action) -> bool:
    law = clock.intensity.value
    return isinstance(law, Gamma) and law.shape_parameter == 1 and not clock.uses_elapsed


def _as_a_rate(action: Action) -> Action:
    """An event, with a clock for each customer replaced by the rate that has the same mean."""
    if action.kind is not Kind.CLOCK:
        return action
    if not _is_memoryless(action):
        changed = (branch.updates.keys() for branch in action.branches)
        is_delay = action.copies.op == "var" and all(action.copies.value in each for each in changed)
        has_a_mean = action.intensity.op == "law" and 0 < action.intensity.value.mean < math.inf
        if not is_delay or not has_a_mean or action.uses_elapsed:
            raise ConditionFails(
                f"{action.name} has a general law, and not a clock for every customer at its station"
            )
        if Ranges({action.copies.value: (1.0, math.inf)}).sign(action.guard) != 1:
            raise ConditionFails(f"the clocks of {action.name} can be cancelled")
    rate = apply("div", action.copies, const(action.intensity.value.mean))
    return replace(action, kind=Kind.RATE, intensity=rate)
