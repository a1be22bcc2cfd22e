"""A duration as a whole number of ticks: exactly if it lies on the lattice, and otherwise rounded at random.

A duration between two ticks ends just after the first or just before the second, with the probabilities that
keep its mean. So it still ends in the right order with every clock that is on the lattice.
"""

import math
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.integrable import Atoms, Continuous
from mrp.errors import StateLimitError
from mrp.language import draws
from mrp.language.nodes import ONE, Node, apply, const
from mrp.numerics.lattices import SAME_TIME, Lattice

_LEFT_OFF = 1e-11  # the tail of a law that is spread evenly, with its mean kept
_FARTHEST = 128  # means, times the order: a heavier tail is spread from here on
_MOST_CELLS = 40_000  # between ticks, that one law may cover


class Side(IntEnum):
    """Where an instant lies beside a tick. The last is just before the next one."""

    BEFORE = 1
    ON = 2
    AFTER = 3
    BEFORE_NEXT = 4


class Duration(NamedTuple):
    """One outcome of a clock's start. It ends on the `side` of a tick, or with None where it started."""

    chance: float
    ticks: Node
    side: Node | None
    most: int  # ticks


def durations(law: Distribution, lattice: Lattice, order: int) -> list[Duration]:
    """The ways in which a law of atoms, or one with a density, ends on a lattice."""
    if isinstance(law, Continuous):
        return [_drawn(law, lattice.span, order)]
    assert isinstance(law, Atoms)
    chances: dict[tuple[int, Side | None], float] = {}
    for value, mass in zip(law.values.tolist(), law.masses.tolist(), strict=True):
        ticks = lattice.multiples.get(value, value / lattice.span)
        whole, part = round(ticks), ticks % 1
        shares: dict[tuple[int, Side | None], float] = {(whole, None): 1.0}
        if abs(ticks - whole) > SAME_TIME * ticks:
            shares = {(int(ticks), Side.AFTER): 1 - part, (int(ticks) + 1, Side.BEFORE): part}
        for end, share in shares.items():
            chances[end] = chances.get(end, 0.0) + mass * share
    return [
        Duration(chance, const(ticks), None if side is None else const(side), ticks)
        for (ticks, side), chance in chances.items()
    ]


def _drawn(law: Continuous, tick: float, order: int) -> Duration:
    """A draw whose even values end just after a tick, and whose odd ones just before the next."""
    first = int(law.panel_edges[0] / tick)
    end = min(float(law.upper_quantile(np.array([_LEFT_OFF]))[0]), _FARTHEST * order * law.mean)
    count = _checked_cells(law, max(math.ceil(end / tick) - first, 1))
    edges = (first + np.arange(count + 1)) * tick
    rule = law.quadrature_rule(edges, high=edges[-1])
    positions = np.clip(rule.points / tick - first, 0, count * (1 - 1e-15))
    cells, parts = positions.astype(int), positions % 1
    masses = np.column_stack([np.bincount(cells, rule.masses * share, count) for share in (1 - parts, parts)])
    if (tail := float(law.survival(edges[-1:])[0])) > 0:
        excess = (law.mean - rule.masses @ rule.points) / tail - edges[-1] if tail > _LEFT_OFF / 100 else 0.0
        masses = np.append(masses, tail * _spread(law, max(excess / tick, 0.5)))
    value = apply("add", draws.tabulated(masses.ravel() / masses.sum()), const(2 * first))
    ticks = apply("floordiv", apply("add", value, ONE), const(2))
    side = apply("if", apply("mod", value, const(2)), const(Side.BEFORE), const(Side.AFTER))
    return Duration(1.0, ticks, side, first + masses.size // 2)


def _spread(law: Distribution, mean: float) -> Array:
    """The chances of both ends of some cells, which are as even as they can be with this mean, in ticks."""
    count = _checked_cells(law, int(2 * mean), 5 * _MOST_CELLS)
    longer = 2 * mean - count  # the weight of the even spread over one cell more
    return np.repeat((1 - longer) / count * (np.arange(count + 1) < count) + longer / (count + 1), 2) / 2


def _checked_cells(law: Distribution, count: int, most: int = _MOST_CELLS) -> int:
    if count > most:
        raise StateLimitError(f"{law} would be counted in more than {most:,} ticks.")
    return count


def resolution(laws: Iterable[Distribution]) -> float:
    """The longest tick that tells the early values of each law with a density from its late ones."""
    widths = [
        min(float(np.ptp(law.quantile([0.16, 0.84]))), law.mean)
        for law in laws
        if isinstance(law, Continuous)
    ]
    return min(widths, default=math.inf)
