"""What is observed of a population, and its stationary regime."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cache, cached_property
from typing import NamedTuple, cast

import networkx as nx
import numpy as np
from scipy import sparse

from mrp.arrays import Array
from mrp.engines.derived.branching.linear.characteristics import INTEGRATED, Characteristics
from mrp.engines.derived.branching.linear.moments import Equations, Solved, Unknown, seen_at
from mrp.engines.derived.branching.linear.population import Jump, Population, Split
from mrp.engines.derived.branching.measures import Term, binomial_expansion
from mrp.engines.derived.branching.offspring import Offspring
from mrp.engines.derived.branching.transform_regime import Part, Request, TransformRegime
from mrp.engines.derived.regime import ConditionFails, NotDerived
from mrp.language.affine import Symbol
from mrp.language.nodes import Node
from mrp.numerics.linear import stationary
from mrp.numerics.power_series import one_minus, padded, times
from mrp.queries.types import OVER_TIME, Observation
from mrp.stability.report import Stability

_MOST_MONOMIALS = 20_000
_SERIES_TERMS = 7  # that start the equation of one count


class Source(NamedTuple):
    """The measure in a `mode`: over time, or for each unit of an `event`'s rate, before it or after it."""

    mode: int
    event: Jump | Split | None = None
    is_after: bool = False


class Observed(TransformRegime):
    """A population, over some stretch of time in which it has these `modes`."""

    method = "branching process, linear rates"
    rounding, spread = 1e-14, 4
    step_tolerance = 1e-13  # of the integrator

    def __init__(self, population: Population, modes: Sequence[int]) -> None:
        super().__init__()
        self.program, self.population, self.modes, self.size = (
            population.program,
            population,
            modes,
            len(modes),
        )
        self._characteristics = cache(lambda kinds: Characteristics(population, kinds, self.step_tolerance))

    @abstractmethod
    def solved(self, equations: Equations) -> Solved:
        """The binomial moments."""

    @abstractmethod
    def generating(self, characteristics: Characteristics, modes: Array, y: Array) -> Array:
        """E[z^counts; the mode] over time, for the mode and the y of each point."""

    def parts(self, observation: Observation) -> list[Part]:
        population, is_after = self.population, not observation.before
        if observation == OVER_TIME:
            return [Part(Source(mode), population.modes[mode]) for mode in self.modes]
        if not population.silent.isdisjoint(observation.actions or ()):
            raise NotDerived(f"{self.program.source}: what {observation.events} sees cannot be derived.")
        events: list[Jump | Split] = [*population.jumps, *population.splits]
        return [
            Part(
                Source(event.mode, event, is_after),
                population.modes[event.target if is_after and isinstance(event, Jump) else event.mode],
                event.rate,
            )
            for event in events
            if event.action in (observation.actions or ()) and event.mode in self.modes
        ]

    def symbols(self, source: Hashable) -> Sequence[Symbol]:
        return self.population.counts

    def integrals(self, terms: Sequence[tuple[Hashable, Term]]) -> tuple[Array, Array]:
        """Polynomials come from the moment equations, and all else from the generating function."""
        values, sizes = np.zeros((2, len(terms)))
        if restricted := [k for k, (_, term) in enumerate(terms) if term.zero]:
            values[restricted], sizes[restricted] = super().integrals([terms[k] for k in restricted])
            sizes[restricted] = (1 + sizes[restricted]) * INTEGRATED / self.rounding
        rows = {
            k: self._row(cast(Source, source), term)
            for k, (source, term) in enumerate(terms)
            if not term.zero
        }
        if wanted := [unknown for row in rows.values() for unknown in row]:
            equations = Equations(self.population, wanted, self.modes)
            moments, errors = self.solved(equations)
            for k, row in rows.items():
                at, coefficients = [equations.index[unknown] for unknown in row], np.array(list(row.values()))
                with np.errstate(invalid="ignore"):
                    values[k] = coefficients @ moments[at]
                sizes[k] = np.abs(coefficients) @ np.nan_to_num(
                    moments[at] + errors[at] / self.rounding, posinf=0
                )
        return values, sizes

    def _row(self, source: Source, term: Term) -> dict[Unknown, float]:
        """A polynomial's integral over a source, in terms of the binomial moments over time."""
        if (expansion := binomial_expansion(term, _MOST_MONOMIALS)) is None:
            raise NotDerived(
                f"{self.program.source}: a polynomial has too many terms for its mean to be derived."
            )
        row = defaultdict[Unknown, float](float)
        for orders, coefficient in expansion.items():
            for earlier, share in seen_at(source.event, source.is_after, orders).items():
                row[source.mode, earlier] += coefficient * share
        return {unknown: coefficient for unknown, coefficient in row.items() if coefficient}

    def transforms(self, requests: Sequence[Request], shape: tuple[int, int]) -> list[Array]:
        sources = [cast(Source, source) for source, _ in requests]
        dtype = complex if any(np.iscomplexobj(each) for _, y in requests for each in y.values()) else float
        zero = np.zeros(shape, dtype)
        marked = {kind for _, y in requests for kind in y if isinstance(kind, int)}
        splitting = {each.event.kind for each in sources if isinstance(each.event, Split)}
        characteristics = self._characteristics(self.population.ancestors(frozenset(marked | splitting)))
        if splitting and shape[0] > 1:
            raise characteristics.refusal("the event's rate depends on a count")
        points, factors, length = [], [], shape[0] + bool(splitting)
        for (_, event, is_after), (_, asked) in zip(sources, requests, strict=True):
            y = {kind: zero + asked.get(kind, 0) for kind in self.population.counts}
            offspring = Offspring()
            if isinstance(event, Split):
                offspring = event.offspring if is_after else Offspring.of({event.kind: 1})
            elif event and is_after:
                offspring = event.immigrants
            factors.append(one_minus(offspring.complement(y, zero)))
            if isinstance(event, Jump) and is_after:
                y |= {kind: each.complement(y, zero) for kind, each in event.each}
            y = {kind: padded(y[kind], length) for kind in characteristics.kinds}
            if isinstance(event, Split):  # its rate weighs the states, which takes the derivative by that z
                y[event.kind][1] = -1
            points.append(np.array(list(y.values())).reshape(len(y), length, shape[1]))
        modes = np.repeat([source.mode for source in sources], shape[1])
        values = np.split(
            self.generating(characteristics, modes, np.concatenate(points, axis=-1)), len(sources), -1
        )
        return [
            times(factor, series[1:] if isinstance(source.event, Split) else series[: shape[0]])
            for source, factor, series in zip(sources, factors, values, strict=True)
        ]


class LongRun(Observed):
    """The stationary regime. Raises ConditionFails unless the environment has one closed class."""

    def __init__(self, population: Population) -> None:
        graph = nx.DiGraph([(jump.mode, jump.target) for jump in population.jumps])
        graph.add_nodes_from(range(len(population.modes)))
        closed, *others = nx.attracting_components(graph)
        if others:
            raise ConditionFails("the bounded variables have several closed classes")
        super().__init__(population, sorted(closed))

    @cached_property
    def _shares(self) -> Array:
        """The share of the time in each mode."""
        size, jumps = len(self.population.modes), self.population.jumps
        ends = [each.mode for each in jumps], [each.target for each in jumps]
        rates, shares = (
            sparse.csr_array(([each.rate for each in jumps], ends), (size, size), float),
            np.zeros(size),
        )
        shares[self.modes] = stationary(rates[self.modes][:, self.modes]).vector
        return shares

    def solved(self, equations: Equations) -> Solved:
        known = {k: self._shares[mode] for k, (mode, orders) in enumerate(equations.unknowns) if not orders}
        return equations.resolvent(0.0, np.zeros(len(equations.unknowns)), known)

    def _moments(self, kind: int, order: int) -> Array:
        """A binomial moment of one count, in each mode."""
        wanted = [(mode, ((kind, order),) if order else ()) for mode in self.modes]
        moments = np.zeros(len(self.population.modes))
        moments[self.modes] = self.solved(Equations(self.population, wanted, self.modes)).values[
            : len(wanted)
        ]
        return moments

    def stability(self) -> Stability | None:
        """The verdict, unless the means grow only because of the environment, which leaves it open."""
        population, every_mode = self.population, range(len(self.population.modes))
        firsts = Equations(
            population, [(m, ((kind, 1),)) for m in every_mode for kind in population.counts], every_mode
        )
        is_count = np.array([bool(orders) for _, orders in firsts.unknowns])
        lives = firsts.resolvent(0.0, 1.0 * is_count, dict.fromkeys(np.flatnonzero(~is_count).tolist(), 0.0))
        opening = "The rates are linear in the counts, so this is a branching process with immigration."
        if np.isfinite(lives.values).all():
            return Stability("stable", f"{opening} It is subcritical: every family's mean size falls to 0.")
        for kind in population.counts:
            is_plain = population.common_lives(population.ancestors(frozenset({kind}))) is not None
            if is_plain and not np.isfinite(self._moments(kind, 1)).all():
                name = self.program.slots[kind].name
                return Stability(
                    "unstable", f"{opening} It is not subcritical, and {name} grows without limit."
                )
        return None

    def generating(self, characteristics: Characteristics, modes: Array, y: Array) -> Array:
        kinds = characteristics.kinds
        if (
            characteristics.lives is None
            and len(kinds) == 1
            and y.shape[1] == 1
            and np.abs(1 - y).max() <= 1 + 1e-12
        ):
            points, position = np.unique(y[0, 0], return_inverse=True)
            moments = {order: self._moments(kinds[0], order) for order in range(_SERIES_TERMS)}
            values = characteristics.of_one_count(moments, points)[modes, position][None]
            return values if np.iscomplexobj(y) else values.real
        scale = 1 + sum(self._moments(kind, 1).sum() for kind in kinds)
        if np.abs(1 - y[:, 0]).max(initial=0) <= 1 + 1e-12:
            return characteristics.in_the_long_run(self._shares, scale, modes, y)
        # One point that blows up must not stop the others.
        each = (
            characteristics.in_the_long_run(self._shares, scale, modes[[k]], y[..., [k]])
            for k in range(len(modes))
        )
        return np.hstack(list(each))

    def decay(self, node: Node, label: str, observation: Observation) -> float:
        """It is 0 if no individual has two descendants like itself, and no batch is geometric."""
        kinds = self.population.ancestors(node.reads.intersection(self.population.counts))
        families = [(each.kind, each.offspring) for each in self.population.splits]
        families += [pair for jump in self.population.jumps for pair in jump.each]
        arrivals = [jump.immigrants for jump in self.population.jumps]
        if any(
            each.only(kinds).has_geometric for each in (*arrivals, *(offspring for _, offspring in families))
        ):
            return _Searching(self.population).decay(node, label, observation)
        for kind, offspring in (family for family in families if family[0] in kinds):
            alike = sorted(self.population.ancestors(frozenset({kind})))
            if (
                offspring.only(frozenset(alike)).moments({each: k for k, each in enumerate(alike)})[1].max()
                > 1e-14
            ):
                return _Searching(self.population).decay(node, label, observation)
        return 0.0


class _Searching(LongRun):
    """The same regime, integrated roughly, to find a radius of convergence."""

    step_tolerance, decay_grid, decay_precision = 1e-9, 1, 1e-7

    def decay(self, node: Node, label: str, observation: Observation) -> float:
        return TransformRegime.decay(self, node, label, observation)
