"""What an analysis reports of one truncation.

For each of its quantities, an analysis says how much each cut hides. That may be a bound, such as the
chance of ever crossing. Otherwise it is a measure of size, and how strongly the quantity responds to it
is measured: the whole change since the last round is put down to each cut in turn.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from mrp.arrays import Array
from mrp.language.evaluation import Frame
from mrp.statespace.cuts import Cut
from mrp.statespace.explore import StateSpace
from mrp.truncation.tail_estimate import TailEstimates

SAFETY = 4.0  # for what a measured response may still gain further out
UNMEASURED = 1e8  # the response assumed until one is measured: that of a queue at load 0.9999
EARLY = 0.05  # with this share of a quantity hidden, a round says little about the next

Result = TypeVar("Result")


@dataclass(frozen=True)
class Quantity:
    """The tolerance is relative to `size`, and to the smaller `wish` for as long as that is cheap."""

    value: float | pd.Series
    hidden: Mapping[int, float]  # by cut
    size: float
    wish: float = math.inf
    rounding: float = 0.0


@dataclass
class Iterate(Generic[Result]):
    """One analysis of one truncation. With an `edge`, its quantities' hidden parts are estimates."""

    space: StateSpace
    result: Result
    quantities: Mapping[str, Quantity]
    is_bound: bool = False
    edge: TailEstimates | None = None
    estimated: "Iterate[Result] | None" = None  # beside a bound, the estimates for the same truncation
    responses: dict[tuple[str, int], float] = field(default_factory=dict)  # by quantity and cut
    #: The cuts that stop before the horizon, and where that is.
    short: dict[int, float] = field(default_factory=dict)

    @cached_property
    def active_cuts(self) -> list[int]:
        return sorted({cut for quantity in self.quantities.values() for cut in quantity.hidden})

    def part(self, name: str, cut: int, hidden: float | None = None) -> float:
        """The error that one cut causes in a quantity, or in one like it with this much `hidden`."""
        hidden = self.quantities[name].hidden.get(cut, 0.0) if hidden is None else hidden
        if cut in self.short:
            return math.inf
        return hidden if self.is_bound else SAFETY * self.responses.get((name, cut), UNMEASURED) * hidden

    def error(self, name: str) -> float:
        return float(sum(self.part(name, cut) for cut in self.active_cuts) + self.quantities[name].rounding)

    def is_early(self, cuts: Sequence[int]) -> bool:
        return any(
            cut in self.short or not q.hidden.get(cut, 0) < EARLY * q.size
            for q in self.quantities.values()
            for cut in cuts
        )

    def measure(self, tighter: "Iterate[Any]", cuts: Sequence[int]) -> None:
        """Find the responses to these cuts, from a round in which they were tighter."""
        for name in self.quantities.keys() & tighter.quantities.keys():
            now, before = self.quantities[name], tighter.quantities[name]
            if isinstance(now.value, pd.Series):
                change = float(now.value.sub(before.value, fill_value=0).abs().sum())
            else:
                change = abs(now.value - before.value) if now.value != before.value else 0.0
            change = max(change - now.rounding - before.rounding, 0.0)
            for cut in cuts:
                fall = before.hidden.get(cut, 0.0) - now.hidden.get(cut, 0.0)
                if 0 < fall < math.inf:
                    self.responses[name, cut] = min(max(change / fall, 1.0), UNMEASURED)


Analysis = Callable[
    [StateSpace, Iterate[Result] | None], Iterate[Result]
]  # of a space, given the round before


class ToleranceNotMet(Exception):
    """The tolerance was not met. `best` is the last round."""

    def __init__(self, reason: str, best: Iterate[Any]) -> None:
        super().__init__(reason)
        self.best = best


def past(cuts: Sequence[Cut], state: Array) -> dict[int, float]:
    """The cuts that leave this state out, and its level under each."""
    levels = {number: float(Frame(state).numbers(cut.node)[0]) for number, cut in enumerate(cuts)}
    return {number: level for number, level in levels.items() if level > cuts[number].cap}


def span(space: StateSpace, number: int) -> float:
    """The range of a cut's expression."""
    cut, lows = space.cuts[number], np.array([[slot.low] for slot in space.program.slots])
    return max(cut.cap - float(np.nan_to_num(Frame(lows).numbers(cut.node)[0], posinf=0, neginf=0)), 1.0)
