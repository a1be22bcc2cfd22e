"""The stages of a server's work, and the generating function of the customers that each one brings.

A stage is a stretch of time with Poisson arrivals: a service, a walk, a vacation or an idle period. The state
is then a constant plus a vector for each customer, which depends on its type. When the stage ends, a
`Dispatch` looks for the first type that is not empty.

Generating functions are taken at y = 1 - z, as an array [type, coefficient, point] of power series.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.taylor import Transform
from mrp.engines.derived.branching.effects import Effect
from mrp.engines.derived.branching.offspring import Offspring
from mrp.engines.derived.regime import CRITICAL
from mrp.language.affine import Value
from mrp.numerics.power_series import either, least_fixed_point, one_minus, quotient, times
from mrp.stability.report import Stability

#: The rows of y after those of the types: the customer at the head of a line, and a discount rate for time.
HEAD, TIME, SPARE_ROWS = -2, -1, 2

Values: TypeAlias = tuple[Value, ...]
#: The types that change their name, with None for those whose customers are no longer counted.
Renaming: TypeAlias = Mapping[int, int | None]
Laws: TypeAlias = Callable[[Distribution], Transform]


class Firing(NamedTuple):
    """One firing of an action, in the states with these values."""

    action: int
    before: Values
    effect: Effect


class Arrival(NamedTuple):
    """A Poisson stream that leaves a stage running."""

    rate: float
    offspring: Offspring
    firing: Firing


class Choice(NamedTuple):
    """The next `stage`. If it serves a customer, `kind` is that customer's type before the `renaming`."""

    kind: int | None
    stage: int
    renaming: Renaming


class ConditionalFiring(NamedTuple):
    """A firing that happens if the types `zero` are empty, and if `some` are given, not all of those are.

    Where it `is_taken`, one customer of the only type in `some` is part of the firing's constants.
    """

    firing: Firing
    zero: frozenset[int]
    some: frozenset[int] = frozenset()
    is_taken: bool = False


class Dispatch(NamedTuple):
    """What comes after a stage, when these `kinds` of customer may be present.

    It is the first of the `services` whose type is not empty; or else `otherwise`, if any customer is left;
    or else the stage `empty`. The last two are None where they cannot happen.
    """

    kinds: frozenset[int]
    services: tuple[Choice, ...]
    otherwise: Choice | None
    empty: int | None
    firings: tuple[ConditionalFiring, ...] = ()

    @property
    def choices(self) -> tuple[Choice, ...]:
        """All that may follow while there are customers, in order."""
        return (*self.services, *([self.otherwise] if self.otherwise else []))


class Ending(NamedTuple):
    """One way in which a stage ends: by its clock with the chance `weight`, or else at that rate.

    Its `firings` leave the customers `brought`. The `offspring` may have one more, whose service has begun.
    """

    weight: float
    by_clock: bool
    firings: tuple[Firing, ...]
    brought: Offspring
    offspring: Offspring
    dispatch: Dispatch


class Timing(NamedTuple):
    """For a stage of length T, and a series a: the transforms that weigh its endings.

    `lost` is 1 - E[exp(-aT)], `running` is the integral of exp(-at) P(T > t), and `timed_out` is
    E[exp(-aT); the clock ends it].
    """

    lost: Array
    running: Array
    timed_out: Array

    def of(self, ending: Ending) -> Array:
        """E[exp(-aT); it ends in this way]."""
        return ending.weight * (self.timed_out if ending.by_clock else self.running)


@dataclass(frozen=True, eq=False)
class Stage:
    """A stage, in which the slots have these `values`, with a symbol for each of the `kinds` of customer.

    Its clock has this `law`, if it has one. With a `batch`, the clock runs once for each customer of that
    type. The first arrival sets the types `cleared` to 0. The `renaming` happens as it ends.
    """

    name: str
    values: Values
    kinds: frozenset[int]
    law: Distribution | None
    batch: int | None
    arrivals: tuple[Arrival, ...]
    cleared: frozenset[int]
    renaming: Renaming
    endings: tuple[Ending, ...]

    @cached_property
    def interruption(self) -> float:
        """The rate at which it ends other than by its clock."""
        return sum(ending.weight for ending in self.endings if not ending.by_clock)

    @cached_property
    def streams(self) -> tuple[Array, list[Arrival]]:
        """The rate of single arrivals of each type, and the other arrivals."""
        singles = [each for each in self.arrivals if each.offspring.single is not None]
        kinds = np.array([each.offspring.single for each in singles], int)
        batches = [each for each in self.arrivals if each.offspring.single is None and each.offspring.kinds]
        return np.bincount(kinds, [each.rate for each in singles]).astype(float), batches

    @cached_property
    def dispatches(self) -> list[Dispatch]:
        """Those of its endings, each once."""
        return list({id(ending.dispatch): ending.dispatch for ending in self.endings}.values())

    @cached_property
    def fertile(self) -> tuple[Ending, ...]:
        """The endings that may leave customers."""
        return tuple(ending for ending in self.endings if ending.offspring.kinds)

    @cached_property
    def produced(self) -> frozenset[int]:
        """The types of which it may bring customers."""
        return frozenset().union(*(each.offspring.kinds for each in (*self.arrivals, *self.endings)))  # type: ignore[attr-defined]

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is a clock with single arrivals, and nothing else."""
        return self.law is not None and not (self.interruption or self.fertile or self.streams[1])

    def exponent(self, y: Array) -> Array:
        """The series a for which E[exp(-s t) z^arrivals] is exp(-at) over a time t. y[TIME] is s."""
        rates, batches = self.streams
        total = y[TIME] + _weighted(rates, y[: len(rates)])
        for arrival in batches:
            total += arrival.rate * arrival.offspring.complement(y, 0 * total)
        return total

    def timing(self, laws: Laws, a: Array) -> Timing:
        """The transforms of its length."""
        total = a.copy()
        total[0] += self.interruption
        if self.law is None:
            total[0] = np.where(total[0].real > 0, total[0], np.nan)
            running = quotient(one_minus(0 * a), total)
            return Timing(times(a, running), running, 0 * a)
        transform = laws(self.law)
        complement, running = transform.complement(total), transform.survival(total)
        return Timing(times(a, running) if self.interruption else complement, running, one_minus(complement))

    def deficit(self, laws: Laws, y: Array, before: Array | None = None) -> Array:
        """1 - E[z^customers] for all that the stage brings. `before` is y until the renaming."""
        if self.batch is not None:  # its arrivals belong to the customers of the batch
            return sum((e.weight * e.offspring.complement(y, 0 * y[0]) for e in self.fertile), 0 * y[0])
        a = self.exponent(y if before is None else before)
        if self.law is not None and not self.interruption:
            total = laws(self.law).complement(a)
            timing = Timing(total, total, one_minus(total)) if self.fertile else None
        else:
            total = (timing := self.timing(laws, a)).lost
        for ending in self.fertile:
            assert timing is not None
            total = total + times(timing.of(ending), ending.offspring.complement(y, 0 * a))
        return total

    def staying_empty(self, laws: Laws, size: int) -> Iterator[tuple[int, float]]:
        """Each stage that may follow it in a system that stays empty, with the chance of that."""
        y = at_zero(size)
        no_arrival = self.timing(laws, self.exponent(y))
        for ending in self.endings:
            if ending.dispatch.empty is not None:
                barren = one_minus(ending.offspring.complement(y, 0 * y[0]))
                yield ending.dispatch.empty, (no_arrival.of(ending) * barren).item()

    def with_batch(self, laws: Laws, y: Array, a: Array) -> Array:
        """y, where each customer of the batch also stands for what arrives while the clock runs for it."""
        assert self.law is not None and self.batch is not None
        y = y.copy()
        y[self.batch] = either(y[self.batch], laws(self.law).complement(a))
        return y


def at_zero(size: int) -> Array:
    """The y at which z is 0 for each of so many types."""
    return np.concatenate([np.ones((size, 1, 1)), np.zeros((SPARE_ROWS, 1, 1))])


def _weighted(weights: Array, rows: Array) -> Array:
    """A sum of rows with real weights. Complex rows are taken as pairs of reals, which is quicker."""
    flat = np.ascontiguousarray(rows).reshape(len(rows), math.prod(rows.shape[1:]))
    return (weights @ flat.view(float)).view(rows.dtype).reshape(rows.shape[1:])


def pulled(y: Array, renaming: Renaming, in_place: bool = False) -> Array:
    """y for the types as they are named before a renaming."""
    if not renaming:
        return y
    rows = [0 * y[0] if new is None else y[new].copy() for new in renaming.values()]
    y = y if in_place else y.copy()
    for old, row in zip(renaming, rows, strict=True):
        y[old] = row
    return y


def emptied(laws: Laws, y: Array, services: Mapping[int, Stage]) -> None:
    """Change y to stand for the state before all customers of some types, and their offspring, are served.

    Each of those types then has the generating function of what its busy period leaves of the other types.
    """
    kinds = list(services)
    if not any(stage.produced.intersection(kinds) for stage in services.values()):
        y[kinds] = [stage.deficit(laws, y) for stage in services.values()]
        return

    y[kinds], (first, *others) = 0, services.values()
    if not others and first.is_plain and first.law is not None:
        rest = first.exponent(y)  # with no other offspring, this is the busy period of an M/G/1 queue
        has_moments = first.law.tail_index == math.inf and not rest[0].any()
        if has_moments or (len(rest) == 1 and rest.real.min() >= 0):
            y[kinds[0]] = laws(first.law).of_busy_period(first.streams[0][kinds[0]]).complement(rest)
            return

    def image(guess: Array) -> Array:
        y[kinds] = guess
        return np.array([stage.deficit(laws, y) for stage in services.values()])

    noises = (laws(each.law).noise(each.exponent(y)[0]) for each in services.values() if each.law is not None)
    y[kinds] = least_fixed_point(image, y[kinds], sum(noises, np.zeros(y.shape[-1])))


class Start(NamedTuple):
    """The measure of the states in which a stage begins, less any customer whom it serves: `mass + rest`."""

    mass: float
    rest: Array

    @property
    def whole(self) -> Array:
        """The series itself."""
        total = self.rest.copy()
        total[0] += self.mass
        return total


class Ahead(NamedTuple):
    """What delays a tagged customer from the end of a stage on, as a transform in that time.

    Each customer who came before it counts as in `old`, and each who comes later as in `new`. The `factor` is
    for the walks, and for the customer's own service if that is included.
    """

    old: Array
    new: Array
    factor: Array


#: Given a stage of a line and y, sets y[HEAD] for its customers, and gives the tagged one's own factor.
Turn: TypeAlias = Callable[[int, Array, Mapping[int, Stage]], Array]


class Discipline(ABC):
    """The order in which a server takes its `stages`. `served` has the type that each service takes.

    `growth` is a mean number of descendants that is below 1 exactly if the system is stable.
    """

    method: str
    stages: Mapping[int, Stage]
    served: Mapping[int, int]
    size: int  # the number of types
    growth: float
    evidence: str
    laws: Laws

    def stability(self) -> Stability:
        """The verdict, by the exact condition."""
        opening = f"This is a {self.method.replace(', ', ' with immigration, from ')}: {self.evidence}"
        if self.growth < 1 - CRITICAL:
            return Stability("stable", f"{opening}. Its being below 1 is the exact condition.")
        return Stability("unstable", f"{opening}, and that must be below 1.")

    @abstractmethod
    def starts(self, requests: Sequence[tuple[int, Array]], least: Sequence[Array]) -> list[Start]:
        """For each stage and y, the measure at its start. All share one scale.

        Where a denominator is no more than the share `least` of its terms, the result is NaN. So is the last
        coefficient, if l'Hopital's rule was needed.
        """

    @abstractmethod
    def ahead(self, blank: Array, turn: Turn) -> Callable[[int, Ending, int], Ahead]:
        """What delays a customer of some type after some ending of a stage. `blank` is 0 but for y[TIME]."""

    @abstractmethod
    def with_laws(self, laws: Laws) -> "Discipline":
        """The same order, to be solved with these transforms."""
