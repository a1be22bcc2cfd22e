"""The closed linear equations of a population's binomial moments.

The unknowns are E[product of comb(count, order); the mode], which are the Taylor coefficients of the
generating function at z = 1. Each depends only on those of no higher degree, and on others only through
coefficients that are not negative. So every solution here is a sum of positive terms, and a moment is
infinite exactly where its block of the equations is not stable (it is no M-matrix).
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mrp.arrays import Array
from mrp.engines.derived.branching.linear.population import Jump, Population, Split
from mrp.engines.derived.branching.measures import Orders, raised
from mrp.engines.derived.branching.offspring import Offspring
from mrp.engines.derived.regime import NotDerived
from mrp.numerics.power_series import Multivariate, one_minus

_ROUNDING = 2e-15  # of a coefficient
_MOST_UNKNOWNS, _MOST_DENSE = 50_000, 1_200
_MOST_TERMS = 400  # of the exponential's series

Unknown = tuple[int, Orders]  # a mode, and a moment in it
Row = dict[Orders, float]


class Solved(NamedTuple):
    """The value of each unknown, and its estimated error."""

    values: Array
    errors: Array


@lru_cache(maxsize=256)
def _algebra(degrees: tuple[int, ...]) -> Multivariate:
    return Multivariate(degrees)


@lru_cache(maxsize=4096)
def _series(offspring: Offspring, orders: Orders) -> Array:
    """The binomial moments of some offspring, up to these orders."""
    algebra = _algebra(tuple(order for _, order in orders))
    zero = np.zeros((len(algebra.exponents), 1))
    y = defaultdict[int, Array](lambda: zero)
    for place, (kind, _) in enumerate(orders):
        y[kind] = -1.0 * np.array([[each[place] == sum(each) == 1] for each in algebra.exponents])
    return one_minus(offspring.complement(y, zero, algebra))


def after_jump(jump: Jump, orders: Orders) -> Row:
    """A moment just after a jump, in terms of those before it."""
    kinds, each = {kind for kind, _ in orders}, dict(jump.each)
    parents = kinds | {kind for kind, offspring in jump.each if offspring.kinds & kinds}
    if kinds.isdisjoint(jump.immigrants.kinds) and parents.isdisjoint(each):
        return {orders: 1.0}
    algebra = _algebra(tuple(order for _, order in orders))
    products: dict[Orders, Array] = {(): _series(jump.immigrants, orders)}
    for parent in sorted(parents):
        factor = -one_minus(_series(each.get(parent, Offspring.of({parent: 1})), orders))
        for earlier, series in list(products.items()):
            power = 0
            while (series := algebra.times(series, factor)).any():
                products[(*earlier, (parent, power := power + 1))] = series
    return {earlier: float(series[-1, 0]) for earlier, series in products.items() if series[-1, 0]}


def at_split(kind: int, series: Array, orders: Orders) -> Row:
    """A moment summed over a type's individuals, each replaced by offspring with the moments `series`."""
    row = {}
    for exponents, (coefficient,) in zip(
        _algebra(tuple(k for _, k in orders)).exponents, series, strict=True
    ):
        if coefficient:
            left = ((count, order - less) for (count, order), less in zip(orders, exponents, strict=True))
            earlier = raised(tuple(each for each in left if each[1]), kind)
            row[earlier] = coefficient * dict(earlier)[kind]
    return row


def seen_at(event: Jump | Split | None, is_after: bool, orders: Orders) -> Row:
    """A moment as an event sees it, for each unit of its rate, in terms of those over time."""
    if isinstance(event, Split):
        offspring = event.offspring if is_after else Offspring.of({event.kind: 1})
        return at_split(event.kind, _series(offspring, orders), orders)
    return after_jump(event, orders) if event and is_after else {orders: 1.0}


class Equations:
    """The equations of some unknowns, and of all that those depend on, within some `modes`.

    The `matrix` gives their rates of change, or in discrete time their change in a step.
    """

    def __init__(self, population: Population, wanted: Iterable[Unknown], modes: Iterable[int]) -> None:
        self._population, kept = population, set(modes)
        self._entering, self._splits = defaultdict[int, list[Jump]](list), defaultdict[int, list[Split]](list)
        self._leaving = defaultdict[int, float](float)
        for jump in (each for each in population.jumps if each.mode in kept):
            self._entering[jump.target].append(jump)
            self._leaving[jump.mode] += jump.rate * (jump.target != jump.mode)
        for split in population.splits:
            self._splits[split.mode].append(split)
        self.unknowns = list(dict.fromkeys(wanted))
        self.index = {unknown: k for k, unknown in enumerate(self.unknowns)}
        entries = [(0, 0, 0.0)]
        for row, unknown in enumerate(self.unknowns):  # which grow meanwhile
            for other, coefficient in self._terms(*unknown):
                if other not in self.index:
                    self.index[other] = len(self.unknowns)
                    self.unknowns.append(other)
                entries.append((row, self.index[other], coefficient))
            self._check_size(_MOST_UNKNOWNS)
        rows, columns, values = map(np.array, zip(*entries, strict=True))
        shape = (len(self.unknowns),) * 2
        self.matrix = sparse.csr_array((values, (rows, columns)), shape)
        self._sizes = sparse.csr_array((np.abs(values), (rows, columns)), shape)

    def _check_size(self, most: int) -> None:
        if len(self.unknowns) > most:
            raise NotDerived(
                f"{self._population.program.source}: this takes more than {most:,} moment equations."
            )

    def _terms(self, mode: int, orders: Orders) -> Iterable[tuple[Unknown, float]]:
        yield (mode, orders), -self._leaving[mode]
        for jump in self._entering[mode]:
            row = after_jump(jump, orders)
            if jump.mode == mode:
                row = row | {orders: row.get(orders, 0.0) - 1}
            yield from (((jump.mode, earlier), jump.rate * c) for earlier, c in row.items() if c)
        kinds = {kind for kind, _ in orders}
        for split in self._splits[mode]:
            if split.kind in kinds or not kinds.isdisjoint(split.offspring.kinds):
                change = _series(split.offspring, orders) - _series(Offspring.of({split.kind: 1}), orders)
                row = at_split(split.kind, change, orders)
                yield from (((mode, earlier), split.rate * c) for earlier, c in row.items())

    def start(self) -> Array:
        """The unknowns at the start."""
        return np.array(
            [
                sum(
                    origin.chance * math.prod(math.comb(origin.counts[kind], order) for kind, order in orders)
                    for origin in self._population.origins
                    if origin.mode == mode
                )
                for mode, orders in self.unknowns
            ],
            dtype=float,
        )

    def resolvent(self, shift: float, source: Array, known: Mapping[int, float] | None = None) -> Solved:
        """The least x >= 0 with (shift - matrix) x = source, block by block. Some entries are `known`."""
        values, errors, known = np.zeros(len(source)), np.zeros(len(source)), known or {}
        values[list(known)] = list(known.values())
        self.matrix.eliminate_zeros()
        blocks = nx.condensation(nx.from_scipy_sparse_array(self.matrix, create_using=nx.DiGraph))
        for block in reversed(list(nx.topological_sort(blocks))):
            members = sorted(blocks.nodes[block]["members"])
            rows, sizes = self.matrix[members], self._sizes[members]
            if members[0] in known or not (right := source[members] + rows @ values).any():
                continue
            own = sparse.csc_array(shift * sparse.eye_array(len(members)) - rows[:, members])
            with np.errstate(all="ignore"):
                try:
                    solve = splu(own).solve
                except RuntimeError:  # it is singular
                    values[members] = math.inf
                    continue
                carried, values[members] = rows @ errors, solve(right)
                rounding = _ROUNDING * (sizes @ np.abs(values) + shift * np.abs(values[members]) + right)
                errors[members] = solve(rounding + carried)
                is_finite = (solve(np.ones(len(members))) > 0) & (errors[members] < values[members] / 10)
            if not is_finite.all():
                values[members], errors[members] = math.inf, 0.0
        return Solved(values, errors)

    def at(self, t: float) -> Solved:
        """The unknowns at a time."""
        self._check_size(_MOST_DENSE)
        flow, rounding = self._flow(self.matrix.toarray(), t)
        values = flow @ self.start()
        return Solved(values, rounding * values)

    def total(self, t: float, discount: float) -> Solved:
        """Their discounted totals until a time, which may be infinite."""
        scale = 1 + discount if self._population.program.discrete else 1.0
        if t == math.inf:
            return self.resolvent(discount, scale * self.start())
        self._check_size(_MOST_DENSE)
        bordered = np.zeros((len(self.unknowns) + 1,) * 2)  # the start is a source that never ends
        bordered[:-1, :-1] = (self.matrix.toarray() - discount * np.eye(len(self.unknowns))) / scale
        bordered[:-1, -1] = self.start()
        flow, rounding = self._flow(bordered, t)
        return Solved(flow[:-1, -1], rounding * flow[:-1, -1])

    def _flow(self, change: Array, t: float) -> tuple[Array, float]:
        """What takes the unknowns through a time, and the relative error of its entries."""
        identity, rate = (
            np.eye(len(change)),
            float(self._sizes.diagonal().max() + np.abs(change.diagonal()).max()),
        )
        with np.errstate(all="ignore"):
            if self._population.program.discrete:
                return np.linalg.matrix_power(identity + change, int(t)), _ROUNDING * (8 + t * (1 + rate))
            squarings = math.ceil(math.log2(max(rate * t, 1)))
            step = t / 2**squarings
            flow = term = identity * math.exp(-rate * step)
            for k in range(1, _MOST_TERMS):  # of a series with no negative terms
                term = term @ (change + rate * identity) * (step / k)
                flow = flow + term
                if not (term > 1e-17 * flow).any():
                    return np.linalg.matrix_power(flow, 2**squarings), _ROUNDING * (8 + 2**squarings)
        raise NotDerived(f"{self._population.program.source}: the moments grow too fast to be followed.")
