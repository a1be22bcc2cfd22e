"""What an analysis reports of one truncation, and the error estimate that follows from it.

For each of its quantities, an analysis says how much each cut hides. That may be a bound, such as the
probability of ever crossing. Otherwise it is only a measure of size, and the quantity's response to it is
measured a posteriori: the whole change since the last iterate is put down to each cut in turn, so that

    error = SAFETY * sum over cuts of (change in the quantity / fall in what is hidden) * what is hidden.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from mrp.answer import Accuracy, bound, estimate
from mrp.arrays import Array
from mrp.language.evaluation import Frame
from mrp.statespace.cuts import Cut
from mrp.statespace.explore import StateSpace
from mrp.truncation.tail_estimate import TailEstimates

SAFETY = 4.0  # for what a measured response may still gain further out
UNMEASURED = 1e8  # the response assumed until one is measured: that of a queue at load 0.9999
EARLY = 0.05  # with this share of a quantity hidden, an iterate says little about the next

_MOST_LAG = 20  # a power of a response that no float can overflow
RELATIVE_AIM = 10  # a small result is wished to within this many tolerances of its own size

Result = TypeVar("Result", covariant=True)


@dataclass(frozen=True)
class Auxiliary:
    """The name of a quantity that only steers the truncation, and is not reported to the user."""

    label: str

    def __str__(self) -> str:
        return self.label


Name = str | Auxiliary


@dataclass(frozen=True)
class Quantity:
    """A number, or a distribution, that must settle as the truncation grows.

    The tolerance is relative to `size`, and to the smaller `wish` for as long as that is cheap. `rounding`
    is the part of its error that no larger truncation removes. If it `may_lag`, its error may fall only as a
    power of what is hidden, as where it is made up of states that are reached through several tails at once.
    """

    value: float | pd.Series
    hidden: Mapping[int, float]  # by cut
    size: float
    wish: float = math.inf
    rounding: float = 0.0
    may_lag: bool = False


@dataclass
class Iterate(Generic[Result]):
    """One analysis of one truncation. If `is_bound`, what its quantities call hidden bounds their errors."""

    space: StateSpace
    result: Result
    quantities: Mapping[Name, Quantity]
    is_bound: bool = False
    tails: TailEstimates | None = None
    responses: dict[tuple[Name, int], float] = field(default_factory=dict)  # by quantity and cut
    #: The cuts that stop short of an attractor of the drift, each with the level of that attractor.
    short: dict[int, float] = field(default_factory=dict)
    #: Whether its estimates allow for paths that leave the cuts for good, as those of an unstable model do.
    expects_escape: bool = False

    @cached_property
    def active_cuts(self) -> list[int]:
        """The cuts that hide something from some quantity."""
        return sorted({cut for quantity in self.quantities.values() for cut in quantity.hidden})

    @property
    def has_long_tail(self) -> bool:
        """Whether long runs of a clock hide most of what some cut hides, so that digits cost dearly."""
        return self.tails is not None and any(tail.is_long for tail in self.tails.cuts.values())

    def part(self, name: Name, cut: int, hidden: float | None = None) -> float:
        """The error that one cut causes in a quantity, or in one like it with this much `hidden`."""
        hidden = self.quantities[name].hidden.get(cut, 0.0) if hidden is None else hidden
        if cut in self.short:
            return math.inf
        return hidden if self.is_bound else SAFETY * self.responses.get((name, cut), UNMEASURED) * hidden

    def error(self, name: Name) -> float:
        """The error of a quantity against the untruncated model."""
        return float(sum(self.part(name, cut) for cut in self.active_cuts) + self.quantities[name].rounding)

    def accuracy(self, name: Name) -> Accuracy:
        """That error, as a bound or as an estimate."""
        return (bound if self.is_bound else estimate)(self.error(name))

    def reported(self) -> dict[str, Accuracy]:
        """The accuracy of each quantity that the user knows by name."""
        return {name: self.accuracy(name) for name in self.quantities if isinstance(name, str)}

    def is_early(self, cuts: Sequence[int]) -> bool:
        """Whether these cuts are still too tight for the asymptotic decay to show."""
        return any(
            cut in self.short or not quantity.hidden.get(cut, 0) < EARLY * quantity.size
            for quantity in self.quantities.values()
            for cut in cuts
        )

    def measure(self, tighter: "Iterate[object]", cuts: Sequence[int]) -> None:
        """Measure the responses to these cuts, from an iterate in which they were tighter."""
        for name in self.quantities.keys() & tighter.quantities.keys():
            now, before = self.quantities[name], tighter.quantities[name]
            if isinstance(now.value, pd.Series):
                change = float(now.value.sub(before.value, fill_value=0).abs().sum())
            else:
                change = abs(now.value - before.value) if now.value != before.value else 0.0
            change = max(change - now.rounding - before.rounding, 0.0)
            for cut in cuts:
                fall = before.hidden.get(cut, 0.0) - now.hidden.get(cut, 0.0)
                if not 0 < fall < math.inf:
                    continue
                response = min(max(change / fall, 1.0), UNMEASURED)
                left, earlier = (each.hidden.get(cut, 0.0) / now.size for each in (now, before))
                if now.may_lag and 0 < left < earlier < 1:  # as on a line through 1, on logarithmic scales
                    response **= min(math.log(left) / math.log(earlier), _MOST_LAG)
                self.responses[name, cut] = min(response, UNMEASURED)


#: Analyses a state space, given the iterate before it.
Analysis = Callable[[StateSpace, Iterate[object] | None], Iterate[Result]]


@dataclass(frozen=True)
class Obstacle:
    """Why a truncation is not grown further."""

    reason: str
    suggests_tolerance: bool = False  # the reason itself names one that can be met


@dataclass(frozen=True)
class ToleranceNotMet(Generic[Result]):
    """The outcome of a truncation that was given up. `best` is its last iterate."""

    obstacle: Obstacle
    best: Iterate[Result]


def past(cuts: Sequence[Cut], state: Array) -> dict[int, float]:
    """The cuts that leave this state out, and its level under each."""
    levels = {number: float(Frame(state).numbers(cut.node)[0]) for number, cut in enumerate(cuts)}
    return {number: level for number, level in levels.items() if level > cuts[number].cap}


def span(space: StateSpace, number: int) -> float:
    """The number of levels that a cut's expression ranges over."""
    cut, lows = space.cuts[number], np.array([[slot.low] for slot in space.program.slots])
    lowest = float(np.nan_to_num(Frame(lows).numbers(cut.node)[0], posinf=0, neginf=0))
    return max(cut.cap - lowest, 1.0)
