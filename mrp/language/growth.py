"""How fast an expression grows with the unbounded variables, judged from its values just short of overflow.

Under a geometric tail, what grows faster than any exponential has an infinite mean. Its terms may begin to
rise only where their probabilities have long since underflowed, so no sum over states can show that.
"""

from collections.abc import Iterator
from enum import IntEnum, auto

import numpy as np

from mrp.arrays import Array
from mrp.language.evaluation import Frame
from mrp.language.nodes import Node
from mrp.language.program import Program

_LEVELS = np.unique(np.geomspace(1, 1e15, 700).astype(np.int64))
# The rise of the logarithm over the last tenth of the way, against that over the tenth before. That is 0.89
# for a power, 1 for an exponential, and 1.12 for the exponential of a square.
_EXPONENTIAL, _FASTER = 0.93, 1.04


class Growth(IntEnum):
    """Classes of growth, from the slowest."""

    POLYNOMIAL = auto()
    EXPONENTIAL = auto()
    SUPEREXPONENTIAL = auto()


def growth(program: Program, node: Node) -> Growth:
    """The fastest growth of an expression along any one unbounded variable, or along all together."""
    exponents = (each.args[-1] for each in (*node.order, node) if each.op in ("exp", "pow"))
    slots = sorted(node.reads.intersection(program.unbounded))
    if not any(exponent.reads.intersection(slots) for exponent in exponents):
        return Growth.POLYNOMIAL
    rays = [slots, *([slot] for slot in slots)]
    return max(_along(node, base, ray)[0] for base in _bases(program) for ray in rays)


def exponent(program: Program, node: Node, slot: int) -> float:
    """The c for which an expression grows as exp(c n) in one variable n; 0 if it grows more slowly."""
    return max(_along(node, base, [slot])[1] for base in _bases(program))


def _bases(program: Program) -> Iterator[Array]:
    """States from which to move outward: with each bounded variable at its least, and at its greatest."""
    yield np.array([[slot.low] for slot in program.slots])
    yield np.array([[slot.low + (slot.high is None)] for slot in program.slots])
    yield np.array([[slot.low + 1 if slot.high is None else slot.high] for slot in program.slots])


def _along(node: Node, base: Array, ray: list[int]) -> tuple[Growth, float]:
    """The growth along a ray, and the slope of the logarithm just short of overflow."""

    def logarithms(levels: Array) -> Array:
        table = np.repeat(base.astype(np.int64), len(levels), axis=1)
        table[ray] += levels
        return np.log(np.abs(Frame(table).numbers(node)))

    with np.errstate(all="ignore"):
        overflows = logarithms(_LEVELS) == np.inf
        if not overflows[-1] or (last := _LEVELS[max(overflows.argmax() - 1, 0)]) < 3:
            return Growth.POLYNOMIAL, 0.0
        tenth = max(last // 10, 1)
        before, after = np.diff(logarithms(last - tenth * np.array([2, 1, 0])))
        if not (before > 1 and after > _EXPONENTIAL * before):
            return Growth.POLYNOMIAL, 0.0
    return Growth.SUPEREXPONENTIAL if after > _FASTER * before else Growth.EXPONENTIAL, float(after / tenth)
