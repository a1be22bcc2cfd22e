"""The joint law of the individuals, of several types, that an event brings or that replace one individual."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy import special

from mrp.arrays import Array
from mrp.language.affine import Value, constant_of
from mrp.language.nodes import Node
from mrp.numerics.power_series import SERIES, Algebra


class ByType(Protocol):
    """A series y = 1 - z for each type."""

    def __getitem__(self, kind: int, /) -> Array: ...


class Count(NamedTuple):
    """The law of a random number from 0 up. Only a binomial one has `trials`."""

    family: Literal["poisson", "geometric", "binomial"]
    mean: float
    trials: int = 0

    @classmethod
    def of(cls, draw: Node, arguments: tuple[Value, ...]) -> "Count":
        """The law of a draw's symbol, where the symbols in its arguments are 0."""
        family, first = draw.value[0], constant_of(arguments[0])
        if family == "binomial":
            return cls(family, first * constant_of(arguments[1]), int(first))
        return cls(family, first - (family == "geometric"))

    def complement(self, y: Array, algebra: Algebra = SERIES) -> Array:
        """The series 1 - E[(1 - y)^count]. It is NaN where that diverges."""
        if self.family == "binomial":
            return algebra.repeated(self.mean / self.trials * y, self.trials)
        x, orders = self.mean * y[0], range(1, algebra.order(y) + 1)
        if self.family == "poisson":
            taylor = [
                -special.expm1(-x),
                *(-np.exp(-x) * (-self.mean) ** k / math.factorial(k) for k in orders),
            ]
        else:
            rest = np.where(x.real > -1, 1 + x, np.nan)
            taylor = [x / rest, *(-((-self.mean / rest) ** k) / rest for k in orders)]
        return algebra.compose(np.array(taylor), y)

    @property
    def pairs(self) -> float:
        """The second factorial moment, E[count (count - 1)]."""
        excess = {"poisson": 0.0, "geometric": 1.0, "binomial": -1 / max(self.trials, 1)}[self.family]
        return self.mean**2 * (1 + excess)


class Litter(NamedTuple):
    """One outcome: `fixed` numbers of some types, and independent `random` numbers of further offspring."""

    chance: float
    fixed: tuple[tuple[int, int], ...] = ()
    random: "tuple[tuple[Count, Offspring], ...]" = ()


@dataclass(frozen=True)
class Offspring:
    """A mixture of `litters`. By default there are no offspring."""

    litters: tuple[Litter, ...] = (Litter(1.0),)

    @classmethod
    def of(cls, counts: Mapping[int, int], random: "tuple[tuple[Count, Offspring], ...]" = ()) -> "Offspring":
        """Just these numbers of each type, and these random numbers of more."""
        return cls((Litter(1.0, tuple(sorted(counts.items())), random),))

    @cached_property
    def kinds(self) -> frozenset[int]:
        """The types that may occur."""
        fixed = (kind for litter in self.litters for kind, _ in litter.fixed)
        return frozenset(fixed).union(*(each.kinds for litter in self.litters for _, each in litter.random))

    @cached_property
    def certain(self) -> frozenset[int]:
        """The types that are sure to occur."""
        return frozenset.intersection(*(frozenset(dict(litter.fixed)) for litter in self.litters))

    @cached_property
    def single(self) -> int | None:
        """The type, if the offspring are always exactly one individual of one type."""
        match self.litters:
            case (Litter(_, ((kind, 1),), ()),):
                return kind
        return None

    def renamed(self, name: Callable[[int], int | None]) -> "Offspring":
        """The same offspring with each type renamed, or left out if its name is None."""
        litters = []
        for chance, fixed, random in self.litters:
            counts: dict[int, int] = {}
            for kind, number in fixed:
                if (new := name(kind)) is not None:
                    counts[new] = counts.get(new, 0) + number
            more = ((count, each.renamed(name)) for count, each in random)
            kept = tuple((count, each) for count, each in more if each.kinds)
            litters.append(Litter(chance, tuple(sorted(counts.items())), kept))
        merged: dict[Litter, float] = {}
        for litter in litters:
            merged[litter._replace(chance=1.0)] = merged.get(litter._replace(chance=1.0), 0.0) + litter.chance
        if len(merged) == 1:
            return Offspring(tuple(merged))
        return Offspring(tuple(litter._replace(chance=chance) for litter, chance in merged.items()))

    def only(self, kinds: frozenset[int]) -> "Offspring":
        """The offspring of these types."""
        return self if self.kinds <= kinds else self.renamed(lambda kind: kind if kind in kinds else None)

    @property
    def has_geometric(self) -> bool:
        """Whether some number is geometric, so that the generating function has a pole."""
        random = (pair for litter in self.litters for pair in litter.random)
        return any(count.family == "geometric" or each.has_geometric for count, each in random)

    def with_one(self, kind: int, sign: int = 1) -> "Offspring":
        """The same offspring with one more of a type, or with the sign -1, one fewer."""
        litters = []
        for litter in self.litters:
            counts = Counter(dict(litter.fixed))
            counts[kind] += sign
            litters.append(litter._replace(fixed=tuple(sorted((+counts).items()))))
        return Offspring(tuple(litters))

    def complement(self, y: ByType, zero: Array, algebra: Algebra = SERIES) -> Array:
        """The series 1 - E[product of z^number]. `zero` is a series of the same shape."""
        if self.single is not None:
            return y[self.single]
        total = zero
        for chance, fixed, random in self.litters:
            factors = [algebra.repeated(y[kind], number) for kind, number in fixed]
            factors += [
                count.complement(each.complement(y, zero, algebra), algebra) for count, each in random
            ]
            if factors:
                total = total + chance * reduce(algebra.either, factors)
        return total

    def moments(self, kinds: Mapping[int, int]) -> tuple[Array, Array]:
        """The means and the second factorial moments, with each type at its position in `kinds`."""
        means, pairs = np.zeros(len(kinds)), np.zeros((len(kinds), len(kinds)))
        for chance, fixed, random in self.litters:
            mean, excess = np.zeros_like(means), np.zeros_like(pairs)  # the excess of the pairs over mean^2
            for kind, number in fixed:
                mean[kinds[kind]] += number
                excess[kinds[kind], kinds[kind]] -= number
            for count, each in random:
                one, two = each.moments(kinds)
                mean += count.mean * one
                excess += count.mean * two + (count.pairs - count.mean**2) * np.outer(one, one)
            means += chance * mean
            pairs += chance * (excess + np.outer(mean, mean))
        return means, pairs

    @cached_property
    def means(self) -> dict[int, float]:
        """The mean number of each type that may occur."""
        return dict(zip(self.kinds, self.moments({k: i for i, k in enumerate(self.kinds)})[0], strict=True))
