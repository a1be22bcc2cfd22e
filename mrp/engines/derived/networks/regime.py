"""The stationary regime of a product-form network.

A factorial moment is a ratio of normalising constants, in which some customers are marked. A customer who
moves sees the others as in the network without it (the arrival theorem of Sevcik and Mitrani, 1981), which
gives the distributions at events and the waiting times. Anything else is read from a marginal distribution.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from mrp.answer import Answer, accuracy_of, estimate
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.computed import SeriesDistribution
from mrp.distributions.families import exponential
from mrp.engines.derived.branching.measures import Orders, Term, binomial_expansion, expanded
from mrp.engines.derived.jackson import OUTSIDE
from mrp.engines.derived.networks import marginals
from mrp.engines.derived.networks.convolution import Convolution, log_powers
from mrp.engines.derived.networks.network import Network, summed
from mrp.engines.derived.networks.paths import Paths, Visit, open_wait
from mrp.engines.derived.regime import ConditionFails, DerivedRegime, NotDerived
from mrp.language.affine import (
    Evaluator,
    Symbol,
    Value,
    as_counts,
    constant_of,
    terms_of,
)
from mrp.language.evaluation import Frame
from mrp.language.growth import Growth, growth
from mrp.language.nodes import ZERO, Node, apply, const, reduce, substitute, var
from mrp.language.program import Queue
from mrp.queries.types import OVER_TIME, Observation, Sojourn
from mrp.regenerative.tagged.doubts import check_feedback
from mrp.regenerative.tagged.route import nobody_passes

_FEW_MONOMIALS = 100  # of a polynomial, beyond which a marginal distribution is tried first


class _View(NamedTuple):
    """The network with some `population`, seen at this `rate`, with one more in the variable `own`."""

    rate: float
    population: tuple[int, ...]
    own: int = OUTSIDE

    def seen(self, node: Node) -> Node:
        """An expression, in the counts of the other customers."""
        return (
            node
            if self.own == OUTSIDE
            else substitute(node, {self.own: apply("add", var(self.own), const(1))})
        )


class NetworkRegime(DerivedRegime):
    """The regime of a stable network."""

    method = "product form"

    def __init__(self, network: Network) -> None:
        self.program, self._network, self.size = network.program, network, len(network.stations)
        self._convolution = Convolution(network)
        self._constant = cache(lambda population: self._convolution.constant({}, population).real)
        self._binomial_moment = cache(self._binomial_moment)  # type: ignore[method-assign]
        self._views = cache(self._views)  # type: ignore[method-assign]
        self.sojourn = cache(self.sojourn)  # type: ignore[method-assign]

    # What is observed.

    def _without_one(self, slot: int) -> tuple[int, ...]:
        chain = self._network.chain_of.get(slot)
        return tuple(n - (c == chain) for c, n in enumerate(self._convolution.populations))

    def _flow(self, slot: int) -> float:
        """How often customers leave a variable, for each unit of the constant of their rate."""
        if slot == OUTSIDE:
            return 1.0
        whole = self._constant(self._convolution.populations)
        return float(self._convolution.loads[slot] * self._constant(self._without_one(slot)) / whole)

    def _views(self, observation: Observation) -> list[_View]:
        network = self._network
        if observation == OVER_TIME:
            return [_View(1.0, self._convolution.populations)]
        chosen = [route for route in network.routes if route.action in (observation.actions or ())]
        views = []
        for (source, target), (name, rate) in summed(chosen, self.program).items():
            if source == target:  # a customer comes back to where it was, if it is anyone's rate
                source = target = next((slot for slot in rate.reads if self._mu(name, rate, slot)), OUTSIDE)
            mu = self._mu(name, rate, source)
            if mu is None:
                raise NotDerived(f"{self.program.source}: what {name} sees cannot be derived.")
            own = source if observation.before else target
            views.append(_View(mu * self._flow(source), self._without_one(source), own))
        return views

    def _mu(self, name: str, rate: Node, source: int) -> float | None:
        """The constant of a rate, if it has the form of its station's."""
        network = self._network
        if source == OUTSIDE:
            return None if rate.reads else rate.value
        station = network.stations[network.station_of[source]]
        try:
            own = network.rate(name, rate, source)
            return station.constant(own) if own.reads <= station.members else None
        except ConditionFails:
            return None

    def _mixture(self, observation: Observation) -> Iterator[_View]:
        """The views, with their shares as their rates."""
        total = sum(view.rate for view in self._views(observation))
        return (view._replace(rate=view.rate / total) for view in self._views(observation) if view.rate)

    def throughput(self, actions: tuple[int, ...]) -> float:
        try:
            return sum(view.rate for view in self._views(Observation(actions, before=True)))
        except NotDerived:
            rate = reduce("add", [route.rate for route in self._network.routes if route.action in actions])
            return float(self.mean(rate, "a rate", OVER_TIME))

    # Means.

    def mean(self, node: Node, label: str, observation: Observation) -> Answer:
        total = np.zeros(2)  # the mean, and the size of its terms
        for view in self._mixture(observation):
            seen = view.seen(node)
            expansion = expanded(seen, Evaluator(self._network.values))
            try:
                parts = [
                    np.array([c, abs(c)])
                    * (
                        self._of_term(term, view, _FEW_MONOMIALS)
                        if isinstance(term, Term)
                        else self._listed_mean(term, label, view)
                    )
                    for term, c in expansion.items()
                ]
            except NotDerived:
                parts = [self._listed_mean(seen, label, view)]
            total += view.rate * np.sum(parts, axis=0)
        return estimate(self._rounding * total[1]).answer(total[0])

    @cached_property
    def _rounding(self) -> float:
        """The relative error. That of a load is magnified as the load nears 1."""
        stations = [(k, each) for k, each in enumerate(self._network.stations) if each.most == math.inf]
        loads = [
            abs(self._convolution.open_load(k, self._convolution.loads)) / each.limit[0]
            for k, each in stations
        ]
        return self._convolution.rounding + 1e-14 / (1 - max(loads, default=0.0))

    def _of_term(self, term: Term, view: _View, most: int) -> Array:
        expansion = binomial_expansion(term, most * (1 + len(self._network.stations) * (term.degree < 2)))
        if expansion is None:
            raise NotDerived(
                f"{self.program.source}: a polynomial has too many terms for its mean to be derived."
            )
        moments = np.array(
            [self._binomial_moment(orders, term.zero, view.population) for orders in expansion]
        )
        coefficients = np.array(list(expansion.values()))
        return np.array([coefficients @ moments, np.abs(coefficients) @ moments])

    def _binomial_moment(self, orders: Orders, zero: frozenset[Symbol], population: tuple[int, ...]) -> float:
        """E[product of comb(count, order); the counts `zero` are 0]."""
        network, loads, left = self._network, self._convolution.loads.copy(), list(population)
        empty = [slot for slot in zero if isinstance(slot, int)]
        loads[empty] = 0
        marked = {network.station_of[slot]: (0, 0.0) for slot in (*empty, *dict(orders))}
        for slot, order in orders:
            count, log = marked[network.station_of[slot]]
            marked[network.station_of[slot]] = count + order, log + log_powers(loads[slot], order + 1)[-1]
            if slot in network.chain_of:
                left[network.chain_of[slot]] -= order
        if min(left, default=0) < 0 or not zero.isdisjoint(dict(orders)):
            return 0.0
        factors = {
            station: self._convolution.factor(station, loads, *each) for station, each in marked.items()
        }
        return self._convolution.constant(factors, left).real / self._constant(population)

    def _cases(self, nodes: Mapping[str, Node], view: _View) -> tuple[Array, Array, Array]:
        """The values of some expressions in each case, its probability, and the size of its error."""
        rewritten, groups = self._network.in_totals(list(nodes.values()), view.population)
        (counts, probabilities), sizes = marginals.joint(self._convolution, groups, view.population)
        values = np.array([Frame(counts).numbers(node) for node in rewritten])
        if not np.isfinite(values).all():
            raise NotDerived(f"{self.program.source}: {', '.join(nodes)} is not defined in every state.")
        return values, probabilities, sizes

    def _listed_mean(self, node: Node, label: str, view: _View) -> Array:
        if not node.reads.isdisjoint(self._network.open) and growth(self.program, node) > Growth.POLYNOMIAL:
            raise NotDerived(f"{self.program.source}: {label} grows too fast for its mean to be derived.")
        (values,), probabilities, sizes = self._cases({label: node}, view)
        return np.array([values @ probabilities, np.abs(values) @ sizes])

    # Distributions.

    def listing(self, nodes: Mapping[str, Node], observation: Observation) -> tuple[Array, Array]:
        columns, chances = [], []
        for view in self._mixture(observation):
            values, probabilities, _ = self._cases(
                {label: view.seen(node) for label, node in nodes.items()}, view
            )
            columns.append(values)
            chances.append(view.rate * probabilities)
        return np.hstack(columns), np.concatenate(chances)

    def _as_counts(self, nodes: Mapping[str, Node], view: _View) -> list[Value] | None:
        return as_counts(map(view.seen, nodes.values()), self._network.values)

    def joint_pgf(self, nodes: Mapping[str, Node], observation: Observation, z: Array) -> Array:
        total = np.zeros(z.shape[1], complex)
        for view in self._mixture(observation):
            if (counts := self._as_counts(nodes, view)) is None:
                return super().joint_pgf(nodes, observation, z)
            powers = np.zeros((len(counts), self._network.size), int)
            for row, count in zip(powers, counts, strict=True):
                slopes = dict(terms_of(count))
                row[:] = [slopes.get(slot, 0) for slot in range(len(row))]
            touched = {self._network.station_of[slot] for slot in np.flatnonzero(powers.any(axis=0)).tolist()}
            for k, point in enumerate(z.T):
                loads = self._convolution.loads * (point[:, None] ** powers).prod(axis=0)
                factors = {station: self._convolution.factor(station, loads) for station in touched}
                value = self._convolution.constant(factors, view.population) / self._constant(view.population)
                total[k] += (
                    view.rate * value * math.prod(point ** [int(constant_of(each)) for each in counts])
                )
        return total

    def pgf(self, node: Node, label: str, observation: Observation, z: Array) -> Array:
        is_far = np.abs(z).max(initial=0) > 1 + 1e-12 and not node.reads.isdisjoint(self._network.open)
        if is_far or len(z) < 4:
            return self.joint_pgf({label: node}, observation, z[None])
        return np.polynomial.polynomial.polyval(z, self.probabilities(node, label, observation, 0))

    def check_count(self, node: Node, label: str, observation: Observation) -> None:
        if any(self._as_counts({label: node}, view) is None for view in self._mixture(observation)):
            super().check_count(node, label, observation)

    def probabilities(self, node: Node, label: str, observation: Observation, count: int) -> Array:
        """With a `count` of 0, all of them."""
        (values,), chances = self.listed_counts({label: node}, observation)
        return np.bincount(values, chances, count)[: count or None]

    def decay(self, node: Node, label: str, observation: Observation) -> float:
        """At a station, the generating function diverges where its open load reaches the greatest speed."""
        from scipy.optimize import brentq  # slow to import

        network, loads = self._network, self._convolution.loads
        if node.reads.isdisjoint(network.open):
            return 0.0
        counts = self._as_counts({label: node}, _View(1.0, ()))
        if counts is None:
            raise NotDerived(
                f"{self.program.source}: the decay rate of {label} is known only for a linear count."
            )
        rates, powers = [0.0], defaultdict[Symbol, float](float, terms_of(counts[0]))
        for station in network.stations:
            slots = station.members.intersection(network.open)
            if any(powers[slot] for slot in slots) and (speed := station.limit[1]) < math.inf:

                def excess(z: float, slots: frozenset[int] = slots, speed: float = speed) -> float:
                    return float(sum(loads[slot] * z ** powers[slot] for slot in slots) - speed)

                rates.append(
                    1 / brentq(excess, 1, 1 + speed / min(loads[slot] for slot in slots), xtol=1e-15)
                )
        return max(rates)

    # Lines.

    def _slots_of(self, line: Queue, name: str) -> list[int]:
        """The whole variables of which a line is made. `name` is the line's own, or that of its route."""
        counts = self._as_counts({name: line.count}, _View(1.0, ()))
        terms = dict(terms_of(counts[0])) if counts and not constant_of(counts[0]) else {}
        if line.abandon or set(terms.values()) != {1}:
            raise self._no_times(name)
        return [slot for slot in terms if isinstance(slot, int)]

    def _entries(self, name: str) -> dict[int, float]:
        """How often customers enter a line or a route from outside it, by the variable that they join."""
        slots = [slot for line in self.program.lines_of(name) for slot in self._slots_of(line, name)]
        entries = defaultdict[int, float](float)
        for (source, target), mu in self._network.rates.items():
            if target in slots and source not in slots:
                entries[target] += mu * self._flow(source)
        if not entries and name in self.program.routes:
            raise nobody_passes(self.program.source, name)
        if not entries or len(set(slots)) < len(slots):
            raise self._no_times(name)
        if name in self.program.lines:
            check_feedback(self.program, self.program.line(name))
        return entries

    def _no_times(self, name: str) -> NotDerived:
        table = "routes" if name in self.program.routes else "lines"
        return NotDerived(f"{self.program.source}: the times in {table}.{name} cannot be derived.")

    def mean_sojourn(self, query: Sojourn) -> Answer:
        rate = sum(self._entries(query.line).values())
        if not query.includes_service:
            return super().mean_sojourn(query)
        present = self.mean(self.program.customers_in(query.line), query.line, OVER_TIME)
        return (accuracy_of(present).scaled(1 / rate) + estimate(relative=self._rounding)).answer(
            present / rate
        )

    def _visit(self, line: Queue, name: str) -> tuple[int, Visit, Array]:
        """A line as a first-come station with equal servers: its variable, and what an arrival finds there.

        The array has the probability that the arrival waits for 0, 1, 2 and so on departures.
        """
        network, (slot, *others) = self._network, self._slots_of(line, name)
        station = network.stations[network.station_of[slot]]
        if others or len(station.members) > 1 or not line.serving.reads <= {slot}:
            raise self._no_times(name)
        (found,), chances, _ = self._cases({name: line.count}, _View(1.0, self._without_one(slot)))
        counts = np.arange(1, int(min(station.most, found.max() + 1)) + 1)
        serving = Frame(np.zeros((0, len(counts))), extra={slot: counts}).numbers(line.serving)
        servers, mu = serving[-1], sum(rate for (source, _), rate in network.rates.items() if source == slot)
        is_plain = (serving == np.minimum(counts, servers)).all() and np.allclose(
            station.speeds(len(counts)), serving, 1e-12, 0
        )
        if not is_plain or (line.order != "fifo" and servers < counts[-1]):
            raise self._no_times(name)
        departures = np.bincount(np.maximum(found - servers + 1, 0).astype(int), chances)
        spare = mu * (servers - self._flow(slot)) if len(departures) > 1 else mu
        general = self._general_service(slot, name) if network.is_delay(slot) else None
        return slot, Visit(servers, mu, float(departures[1:].sum()), spare, general), departures

    def _general_service(self, slot: int, name: str) -> Distribution:
        """The law of the one clock that each customer in a variable has, if nothing else takes it away."""
        numbers = {route.action for route in self._network.routes if route.source == slot}
        action = self.program.actions[min(numbers)]
        if len(numbers) > 1 or not all(slot in branch.updates for branch in action.branches):
            raise self._no_times(name)
        return action.intensity.value

    def sojourn(self, query: Sojourn) -> Distribution:
        """At a first-come station with c equal servers, one who finds n waits for n - c + 1 departures."""
        name, entries = query.line, self._entries(query.line)
        visits = [self._visit(line, name) for line in self.program.lines_of(name)]
        slot, visit, departures = visits[0]
        if name in self.program.lines and slot in self._network.chain_of and not visit.general:
            last_rate = visit.mu if query.includes_service else math.inf
            return _erlang_mixture(departures, visit.servers * visit.mu, last_rate, self._rounding)
        if not query.includes_service:
            return open_wait(visit, self.program.source, self._rounding)
        others = {slot: self._without_one(slot) for slot in entries}
        paths = Paths(self._convolution, {slot: visit for slot, visit, _ in visits}, entries, others)
        if (
            self._feeds_back(name)
            or not paths.are_overtake_free
            or not (law := paths.response(self._rounding))
        ):
            raise self._no_times(name)
        return law

    def _feeds_back(self, name: str) -> bool:
        """Whether a customer on a route can go to the end of the very line that has served it."""
        stays = (each.branch for each in self._network.routes if each.source == each.target)
        lines = set(self.program.routes.get(name, ()))
        return any(branch.chance is not ZERO and not lines.isdisjoint(branch.fed_back) for branch in stays)


def _erlang_mixture(chances: Array, rate: float, last_rate: float, rounding: float) -> Distribution:
    """The time of k exponential stages, with these chances for k, and then of one more at the last rate."""
    stages = np.arange(len(chances))

    def lst(s: Array) -> Array:
        return np.polynomial.polynomial.polyval(rate / (rate + s), chances) / (1 + s / last_rate)

    def moment(order: int) -> Answer:
        rising = (
            np.cumprod([np.ones(len(stages)), *((stages + k) / rate for k in range(order))], axis=0) @ chances
        )
        terms = (math.perm(order, order - k) * rising[k] / last_rate ** (order - k) for k in range(order + 1))
        return estimate(relative=rounding).answer(sum(terms))

    return SeriesDistribution(lst, moment, [exponential(rate=rate)], rounding)
