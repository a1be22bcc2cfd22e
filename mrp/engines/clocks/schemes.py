"""Families of programs that approximate overlapping clocks ever more finely: by ticks, or by phases."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from mrp.distributions import Distribution
from mrp.distributions.phase_fitting import ORDERS, as_phases
from mrp.engines.clocks.expansion import expand_clocks
from mrp.engines.clocks.overlaps import ExpansionPlan, most_copies
from mrp.engines.clocks.richardson import Richardson
from mrp.engines.clocks.ticks import Pace, Ticks
from mrp.errors import InputError
from mrp.language.program import Program
from mrp.numerics.lattices import SAME_TIME, Lattice, breakpoints
from mrp.truncation.model_structure import ModelStructure

# Powers of 1 / order. The first series gives the limit. Half powers enter at a kink, or a pole of a density.
_REGULAR = (0, 1, 2, 3, 4), (0, 1, 2, 3), (0, 0.5, 1, 2, 3, 4)
_LONG_REGULAR = (0, 1, 2, 3, 4, 5, 6), (0, 1, 2, 3, 4, 5), (0, 0.5, 1, 2, 3, 4, 5, 6)
_SECOND_ORDER = (
    (0, 2, 3, 4, 5),
    (0, 2, 3, 4),
    (0, 2, 3),
)  # for copies of one clock, which never tie with another
_LONG_SECOND_ORDER = (0, 2, 3, 4, 5, 6, 7), (0, 2, 3, 4, 5, 6), (0, 1, 2, 3, 4, 5, 6)
_LONG_FROM = 9  # orders
_ROUNDED = (0, 1, 2), (0, 1, 2, 3), (0, 0.5, 1, 2)  # where durations are rounded to stages
_CROWDED = (0, 0.5, 1, 2), (0, 1, 2)  # where many copies pass their stages apart
_IRREGULAR = (0,), (0, 1), (0, 1, 2)  # where no series holds, so that the finest result stands
_FEW_COPIES = 3
_MOST_COPIES = 30  # that count towards a forecast of the states
_STAGES = 16  # an order at which an atom's blur is judged
_STENCIL = 8  # points between which a value at a time is interpolated


class Scheme(ABC):
    """The programs that stand for one. `structure(order)` gives each."""

    #: What approximates the clocks, in one word.
    means: str
    #: Whether it keeps the order of the clocks, and resolves every time in the model. If not, its orders may
    #: all agree on a wrong value.
    is_faithful: bool
    #: Whether a fixed time becomes a random one, so that a function of time is smoothed.
    blurs_time: bool

    def __init__(self, program: Program, laws: list[Distribution]) -> None:
        self._program, self._laws = program, laws
        self._atoms = frozenset().union(*(law.delays for law in laws if law.is_atomic))
        #: Whether some law is fixed or has corners, so that a function of time may change abruptly.
        self.has_fixed_times = any(law.delays for law in laws)
        self.structure = cache(lambda order: ModelStructure(self._expanded(order)))

    @abstractmethod
    def _expanded(self, order: int) -> Program: ...

    @abstractmethod
    def richardson(self, count: int) -> Richardson:
        """The extrapolation from the first `count` orders."""

    @abstractmethod
    def forecast(self, count: int) -> float:
        """About how many states the next order will take, once `count` have been solved."""

    def stencil(self, order: int, t: float) -> dict[float, float]:
        """The times, with their weights, from whose values at one order that at time t is found."""
        return {t: 1.0}

    def slope(self, order: int, t: float) -> dict[float, float]:
        """As `stencil`, for the derivative at time t. It is empty if each order has its own."""
        return {}

    def beside(self, t: float) -> list[float]:
        """If an answer may jump at t, the times on either side at which that would show as an error.

        At t itself, the blurred orders would agree on the middle of the jump.
        """
        if not self.blurs_time or not self._atoms or not 0 < t < math.inf:
            return []
        blur = math.sqrt(t * min(t, max(self._atoms)) / _STAGES)
        return [t - blur, t + blur] if np.abs(breakpoints(self._atoms, 2 * t) - t).min() < blur / 2 else []


class Order(NamedTuple):
    """One member of a scheme."""

    scheme: Scheme
    number: int

    @property
    def structure(self) -> ModelStructure:
        """Its program, in which at most one general clock runs at a time."""
        return self.scheme.structure(self.number)


class PhaseScheme(Scheme):
    """Each law that has no exact phases is fitted by some or, if it is narrow or short, cut into stages."""

    means, blurs_time = "phases", True

    def __init__(self, program: Program, plan: ExpansionPlan) -> None:
        super().__init__(program, [law for laws in plan.inexact.values() for law in laws])
        self._plan = plan
        self.structure(1)  # which refuses a law that phases cannot stand for
        self.is_faithful = not any(as_phases(law, 1).is_staged for law in self._laws)
        self.has_fixed_times = True  # the clock that stays general may be fixed

    def _expanded(self, order: int) -> Program:
        return expand_clocks(self._program, self._plan, order)

    def richardson(self, count: int) -> Richardson:
        misfits = [max(as_phases(law, order).misfit for law in self._laws) for order in ORDERS[:count]]
        copies = max(most_copies(self._program, self._program.actions[k]) for k in self._plan.inexact)
        series = _CROWDED if copies > _FEW_COPIES else _ROUNDED
        return Richardson(ORDERS[:count], misfits, [(0,)] if self.is_faithful else series)

    def forecast(self, count: int) -> float:
        last, following = ORDERS[count - 1 : count + 1]
        return self.structure(last).largest * self._arrangements(following) / self._arrangements(last)

    def _arrangements(self, order: int) -> float:
        """In how many ways the running clocks can be spread over their phases."""
        count = 1.0
        for number, laws in self._plan.phased.items():
            copies = int(min(most_copies(self._program, self._program.actions[number]), _MOST_COPIES))
            phases = sum(len(as_phases(law, order).exits) for _, law in laws)
            count *= math.comb(copies - 1 + phases, copies)
        return count


class TickScheme(Scheme):
    """The clocks are counted in ticks, of which order k has k in each `tick` of the first.

    A function of time may jump at the multiples of `span`, which is a whole number of ticks, or infinite.
    """

    means = "ticks"

    def __init__(
        self,
        program: Program,
        plan: ExpansionPlan,
        pace: Pace,
        tick: float,
        span: float,
        is_faithful: bool,
        is_timed: bool,
    ) -> None:
        super().__init__(program, [law for laws in plan.counted.values() for _, law in laws])
        self._is_timed = is_timed
        self._plan, self._pace, self._tick, self._span = plan, pace, tick, span
        self.is_faithful, self.blurs_time = is_faithful, pace is Pace.RANDOM

    def _expanded(self, order: int) -> Program:
        return expand_clocks(
            self._program, self._plan, ticks=Ticks(Lattice(self._tick / order), self._pace, order)
        )

    def richardson(self, count: int) -> Richardson:
        regular: Sequence[Sequence[float]] = _LONG_REGULAR if count >= _LONG_FROM else _REGULAR
        if self._pace is Pace.STEADY and len(self._plan.counted) == 1 and not self._is_timed:
            regular = _LONG_SECOND_ORDER if count >= _LONG_FROM else _SECOND_ORDER
        return Richardson(ORDERS[:count], [0.0] * count, regular if self.is_faithful else _IRREGULAR)

    def forecast(self, count: int) -> float:
        before, last = (
            self.structure(order).largest for order in (ORDERS[max(count - 2, 0)], ORDERS[count - 1])
        )
        if count == 1:
            return 2.0 * last
        power = math.log(max(last / (before or 1), 1)) / math.log(ORDERS[count - 1] / ORDERS[count - 2])
        return last * (ORDERS[count] / ORDERS[count - 1]) ** power

    def stencil(self, order: int, t: float) -> dict[float, float]:
        """Between two ticks, a rounded model has the mean of the true values there: that at the middle.

        So the middles nearest to t are interpolated, but none beyond a time at which the value may jump.
        """
        if self.blurs_time or t == math.inf:
            return {t: 1.0}
        tick, first, end = self._tick / order, 0, math.inf
        if self._span < math.inf:
            cells = round(self._span / tick)
            first = int(t / self._span * (1 + SAME_TIME)) * cells
            end = first + cells
        count = int(min(_STENCIL, end - first))
        start = int(min(max(round(t / tick - count / 2), first), end - count))
        middles = [(start + k + 0.5) * tick for k in range(count)]
        return {x: math.prod((t - y) / (x - y) for y in middles if y != x) for x in middles}

    def slope(self, order: int, t: float) -> dict[float, float]:
        if self.blurs_time:
            return {}
        if not t or (self._span < math.inf and abs(t / self._span - round(t / self._span)) < 1e3 * SAME_TIME):
            raise InputError(
                f"{self._program.source}: the clocks are counted in ticks, and the law may have an atom at "
                f"t = {t:g}. Ask for the density beside it."
            )
        middles = list(self.stencil(order, t))
        if len(middles) == 1:  # so coarse an order has no slope, and the extrapolation soon drops it
            return {middles[0]: 0.0}
        others = ([y - t for y in middles if y != x] for x in middles)
        bases = map(Polynomial.fromroots, others)
        return {x: float(basis.coef[1] / basis(x - t)) for x, basis in zip(middles, bases, strict=True)}
