"""The mean of an expression that is no polynomial in the level, summed as far as a float can tell.

Under a geometric tail, the terms of an exponential measure may still matter where the probabilities underflow
or the measure overflows. What is left there must be negligible, or else a geometric series.
"""

import numpy as np

from mrp.arrays import Array
from mrp.engines.derived.level_distribution import LevelDistribution
from mrp.errors import ConvergenceError, InfiniteMeanError, mean_of
from mrp.language.evaluation import Frame
from mrp.language.nodes import Node
from mrp.statespace.explore import defined

DEEPEST = 1e-280  # the least probability that is listed
SETTLED, _AGREED = 1e-13, 1e-9  # shares of a mean: what may be left off, and what its last terms may suggest
_STRIDE = 6  # terms that are taken together, so that a short period among them does not matter


def summed(listed: LevelDistribution, node: Node, label: str) -> Array:
    """The mean of an expression, and the size of its terms, from weights that are listed very far out.

    Raises InfiniteMeanError if the terms do not fall, and ConvergenceError if their sum does not settle.
    """
    source = listed.program.source
    terms, sizes, is_whole = _terms(listed, node, label)
    total, size = terms.sum(), sizes.sum()
    if is_whole or sizes[-2 * _STRIDE :].sum() * len(terms) <= SETTLED * size:
        return np.array([total, size])
    if len(terms) < 3 * _STRIDE:
        raise unsettled(source, label, total)
    earlier, before, last = terms[-3 * _STRIDE :].reshape(3, -1).sum(axis=1)
    if abs(last) >= abs(before) * (1 - SETTLED) > 0:
        if abs(last / before) < abs(before / earlier) * (1 - _AGREED):  # they may yet turn
            raise unsettled(source, label, total)
        raise InfiniteMeanError(f"{source}: {mean_of(label)} is infinite: its terms do not fall.")
    rests = [last * fall / (1 - fall) for fall in (last / before, before / earlier)]
    if not abs(rests[0] - rests[1]) * len(terms) <= _AGREED * size:
        raise unsettled(source, label, total)
    # The error is a share of the size, so the size takes in the doubt about the rest.
    rest_size = abs(rests[0]) + abs(rests[0] - rests[1]) / listed.rounding
    return np.array([total + rests[0], size + rest_size / (1 - last / before)])


def _terms(listed: LevelDistribution, node: Node, label: str) -> tuple[Array, Array, bool]:
    """The term of each level that floats can hold, its size, and whether there are no others."""
    levels = listed.states[listed.slot] - listed.states[listed.slot].min()
    chances = listed.weights / listed.mass
    overflows = np.isinf(Frame(listed.states).numbers(node)) & (levels > 2 * _STRIDE)
    is_held = levels < levels[overflows].min(initial=levels.max() + 1)
    is_held &= levels <= levels[chances >= DEEPEST].max()
    rows = np.flatnonzero(is_held & (chances != 0))
    parts = chances[rows] * defined(listed.program, node, label, Frame(listed.states, rows))
    _, position = np.unique(levels[rows], return_inverse=True)
    terms = np.bincount(position, parts)
    is_whole = len(terms) < 3 * _STRIDE and not chances[~is_held].any() and not listed.rest.any()
    return terms, np.bincount(position, np.abs(parts)), is_whole


def unsettled(source: str, label: str, best: float) -> ConvergenceError:
    """The error for a sum whose terms neither end nor become geometric."""
    return ConvergenceError(
        f"{source}: the sum for {mean_of(label)} does not settle among the terms that a float can hold. "
        "It may be infinite.",
        best,
    )
