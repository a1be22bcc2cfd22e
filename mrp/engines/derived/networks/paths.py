"""The time that a customer spends along a route through a product-form network, where nobody overtakes.

A path is overtake-free if all the ways from one of its stations to a later one lead through the next, and if
the stations between its ends have one server and serve in order of arrival. Stations at which nobody waits
may come before and after. In an open network, the times at its stations are then independent (Walrand and
Varaiya, 1980), and each is that of an M/M/c queue. In a closed network (Schassberger and Daduna, 1987), the
transform is a mean over the counts that a moving customer sees:

    E[exp(-s T)] = E[product over the stations of lst(s; n)],

where lst(s; n) belongs to a customer who finds n others at the station. That mean is one more convolution.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial, reduce
from itertools import islice, pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np

from mrp.answer import Answer, estimate
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.computed import SeriesDistribution, TruncatedDistribution
from mrp.distributions.families import exponential
from mrp.engines.derived.jackson import OUTSIDE
from mrp.engines.derived.networks.convolution import Convolution
from mrp.language.program import Kind
from mrp.numerics.moments import series
from mrp.regenerative.passage_time import first_passage
from mrp.statespace.graph import Graph, Move

_MOST_PATHS = 2_000  # that are summed one by one
_CIRCLE = np.exp(2j * np.pi * np.arange(64) / 64)  # on which a transform is sampled for its moments
_PLAIN_ROUNDING = 1e-12  # relative, which a passage time allows for by itself


class Visit(NamedTuple):
    """A station that serves in order of arrival, with so many `servers` of rate `mu`.

    An arrival waits with the probability `must_wait`. In an open network it then waits for an exponential
    time, whose rate is the `spare` capacity. Where nobody waits, the service may have a `general` law.
    """

    servers: float
    mu: float
    must_wait: float
    spare: float
    general: Distribution | None = None

    def lst(self, found: Array, s: complex) -> Array:
        """The transform of the response time of one who finds so many there."""
        departures = np.maximum(found - self.servers + 1, 0)
        return (1 + s / (self.servers * self.mu)) ** -departures / (1 + s / self.mu)


class Paths:
    """The ways through some `visits`, by variable, which customers enter at the rates in `entries`.

    `others` gives the populations that one who enters at each variable sees.
    """

    def __init__(
        self,
        convolution: Convolution,
        visits: Mapping[int, Visit],
        entries: Mapping[int, float],
        others: Mapping[int, tuple[int, ...]],
    ) -> None:
        self._convolution, self._network = convolution, convolution.network
        self._visits, self._others = visits, others
        self._graph = nx.DiGraph()  # with the probability of each step, and OUTSIDE as the last stop
        self._first = {slot: rate / sum(entries.values()) for slot, rate in entries.items()}
        for (source, target), rate in self._network.rates.items():
            if source in visits:
                step = source, target if target in visits else OUTSIDE
                earlier = self._graph.edges[step]["chance"] if self._graph.has_edge(*step) else 0.0
                self._graph.add_edge(*step, chance=earlier + rate / visits[source].mu)

    @property
    def are_overtake_free(self) -> bool:
        """Whether no customer can pass another between two stations at which it may wait."""
        if not nx.is_directed_acyclic_graph(self._graph):
            return False
        station = self._network.station_of
        stations = nx.DiGraph(
            (station[a], station[b]) for a, b in self._network.rates if OUTSIDE not in (a, b)
        )
        queues = {slot for slot, visit in self._visits.items() if visit.must_wait}
        for earlier, middle in self._graph.edges:
            if earlier in queues and (later := queues & nx.descendants(self._graph, middle)):
                around = nx.descendants(nx.restricted_view(stations, [station[middle]], []), station[earlier])
                is_single = middle in queues and self._visits[middle].servers == 1
                if not is_single or not around.isdisjoint(station[slot] for slot in later):
                    return False
        return True

    def response(self, rounding: float) -> Distribution | None:
        """The law of the time through them, if its inputs have this relative error. None for too many."""
        visits = self._visits
        if all(slot in self._network.open and not visit.general for slot, visit in visits.items()):
            return TruncatedDistribution(self._phase_type(), rounding * (rounding > _PLAIN_ROUNDING))
        paths = list(islice(self._listed(), _MOST_PATHS + 1))
        if len(paths) > _MOST_PATHS:
            return None

        def lst(s: Array) -> Array:
            total = sum(
                chance * self._in_queues(path, s) * math.prod(law.lst(s) for law in self._delays(path))
                for chance, path in paths
            )
            return np.asarray(total if s.dtype.kind == "c" else np.real(total))

        def moment(order: int) -> Answer:
            total = sum(chance * self._moment(path, order) for chance, path in paths)
            return estimate(relative=4**order * (rounding + _PLAIN_ROUNDING)).answer(total)

        parts = [visit.general or exponential(rate=visit.mu) for visit in visits.values()]
        return SeriesDistribution(lst, moment, parts, rounding)

    def _phase_type(self) -> Distribution:
        """The time in an open network, as a passage through a phase of waiting and one of service at each."""
        phase = {slot: 2 * number for number, slot in enumerate([*self._visits, OUTSIDE])}

        def arriving(slot: int) -> Array:
            chances, waits = np.zeros(phase[OUTSIDE] + 2), slot != OUTSIDE and self._visits[slot].must_wait
            chances[phase[slot] : phase[slot] + 2] = waits, 1 - waits
            return chances

        rates = np.zeros((phase[OUTSIDE] + 2,) * 2)
        for source, target, chance in self._graph.edges.data("chance"):
            rates[phase[source], phase[source] + 1] = self._visits[source].spare
            rates[phase[source] + 1] += self._visits[source].mu * chance * arriving(target)
        start = np.sum([chance * arriving(slot) for slot, chance in self._first.items()], axis=0)
        sources, targets = rates.nonzero()
        moves = [Move(Kind.RATE, sources, targets, rates[sources, targets])]
        graph = Graph(self._network.program.source, moves, np.zeros(len(rates), bool), {}, str)
        return first_passage(graph, start, arriving(OUTSIDE) > 0)

    def _listed(self) -> Iterator[tuple[float, Sequence[int]]]:
        """Each path, with its probability."""
        for first, chance in self._first.items():
            for path in nx.all_simple_paths(self._graph, first, OUTSIDE):
                steps = (self._graph.edges[step]["chance"] for step in pairwise(path))
                yield chance * math.prod(steps), path[:-1]

    def _delays(self, path: Sequence[int]) -> list[Distribution]:
        """The laws of the services at which nobody waits."""
        visits = (self._visits[slot] for slot in path)
        return [each.general or exponential(rate=each.mu) for each in visits if not each.must_wait]

    def _in_queues(self, path: Sequence[int], points: Array) -> Array:
        """The transform of the time at the other stations."""
        queues = {slot: self._visits[slot] for slot in path if self._visits[slot].must_wait}
        if path[0] in self._network.open or not queues:
            waits = (1 - each.must_wait * points / (each.spare + points) for each in queues.values())
            services = (1 / (1 + points / each.mu) for each in queues.values())
            return math.prod([*waits, *services], start=np.ones(len(points)))
        convolution, others, station = self._convolution, self._others[path[0]], self._network.station_of
        factor = cache(partial(convolution.factor, loads=convolution.loads))

        def at(s: complex) -> complex:
            factors = {}
            for slot, visit in queues.items():
                own = factor(station[slot])
                factors[station[slot]] = own * visit.lst(np.arange(own.size).reshape(own.shape), s)
            return convolution.constant(factors, others)

        return np.array([at(s) for s in points]) / convolution.constant({}, others)

    def _moment(self, path: Sequence[int], order: int) -> float:
        """A moment on one path. Those of its time in queues come from Cauchy's integral of the transform."""
        queues = [self._visits[slot] for slot in path if self._visits[slot].must_wait]
        terms = [series(law.moment, order) for law in self._delays(path)]
        if not np.isfinite(terms).all():
            return math.inf
        if queues:
            is_open = path[0] in self._network.open
            radius = min(min(each.mu, each.spare) if is_open else each.mu for each in queues) / 2
            while self._in_queues(path, np.array([radius]))[0].real < math.exp(-order):
                radius /= 2
            coefficients = np.fft.fft(self._in_queues(path, -radius * _CIRCLE)).real / len(_CIRCLE)
            terms.append(coefficients[: order + 1] / radius ** np.arange(order + 1))
        return float(reduce(np.convolve, terms)[order] * math.factorial(order))


def open_wait(visit: Visit, source: str, rounding: float) -> Distribution:
    """The wait at one station of an open network: none, or else an exponential time."""
    move = Move(Kind.RATE, np.array([0]), np.array([1]), visit.spare)
    graph = Graph(source, [move], np.zeros(2, bool), {}, str)
    law = first_passage(graph, np.array([visit.must_wait, 1 - visit.must_wait]), np.array([False, True]))
    return TruncatedDistribution(law, rounding * (rounding > _PLAIN_ROUNDING))
