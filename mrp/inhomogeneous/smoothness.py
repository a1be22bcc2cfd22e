"""Cutting a stretch of time into pieces on which some smooth functions are polynomials, to rounding.

A function is interpolated at Chebyshev's points, and is resolved once its last coefficients are negligible.
Samples cannot see a surge that lies between them. So each subexpression is also enclosed by interval
arithmetic, and a piece is halved if an enclosure is much larger than any sample.
"""

import heapq
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from mrp.arrays import Array
from mrp.errors import StateLimitError
from mrp.language.evaluation import Frame
from mrp.language.nodes import TIME, Node
from mrp.language.ranges import Ranges

Piece = tuple[float, float, int]  # its start, its end, and how many samples it needs

MOST_SAMPLES = 28  # in one piece
_SPARE = 2  # samples beyond the degree, whose coefficients show that the generator is resolved too
_RESOLVED = 1e-13  # a coefficient, relative to the function's size on the piece
_NEGLIGIBLE = 1e-15  # the integral of an error over a piece, relative to the lesser of 1 and the function's
_UNDERFLOW = 1e-280  # a range that is no wider counts as one value
_UNSEEN = 2.0  # the most by which an enclosure may exceed the samples
_SHORTEST = 4e-12  # relative to its end: a piece that is not halved again
_MOST_PIECES = 5_000


@cache
def nodes(count: int) -> Array:
    """So many Chebyshev points, rising within (-1, 1)."""
    return chebyshev.chebpts1(count) if count > 1 else np.zeros(1)


@cache
def to_coefficients(count: int) -> Array:
    """The matrix that takes values at the `nodes` to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(nodes(count), count - 1))


@cache
def averaging(count: int) -> Array:
    """The weights of the `nodes` in the mean of a function over the interval (Fejer's rule)."""
    means = np.array([0.0 if k % 2 else 1 / (1 - k**2) for k in range(count)])
    return means @ to_coefficients(count)


class _Trial:
    """Functions of time on one candidate piece, with their samples and their enclosures."""

    def __init__(self, low: float, high: float) -> None:
        self.length, self._ranges = high - low, Ranges({TIME: (low, high)})
        times = np.append(low + self.length * (nodes(MOST_SAMPLES) + 1) / 2, [low, high])
        self._frame, self._known = Frame(np.zeros((0, len(times))), extra={TIME: times}), dict[Node, Any]()
        self._jitter = 8 * np.finfo(float).eps * high / self.length  # of the times, beside the length

    def samples(self, node: Node) -> Array:
        """The values at the nodes, and then at both ends."""
        return np.broadcast_to(np.asarray(self._frame.value(node, self._known), float), self._frame.size)

    def size(self, node: Node) -> float:
        """The most that a function can be in modulus."""
        return max(map(abs, self._ranges.interval(node)[:2]))

    def integral(self, node: Node) -> float:
        """That of a function's modulus, as the samples show it."""
        values = np.abs(self.samples(node)[:MOST_SAMPLES])
        return self.length * float(averaging(MOST_SAMPLES) @ values) if np.isfinite(values).all() else 0.0

    def count(self, node: Node, allowed: float) -> int | None:
        """How many samples give a function to within an `allowed` error. None if the piece is too long."""
        low, high, _ = self._ranges.interval(node)
        values = self.samples(node)[:MOST_SAMPLES]
        is_flat = high - low <= max(allowed, _NEGLIGIBLE * min(abs(low), abs(high)), _UNDERFLOW) < math.inf
        if is_flat or not np.isfinite(values).any():
            return 1
        if not np.isfinite(values).all():
            return None
        size, spread = float(np.abs(values).max()), float(np.ptp(values))
        if not high - low < math.inf and 100 * spread <= allowed:  # at a pole, only the samples can tell
            return 1
        seen = float(np.nanmax(np.abs(self.samples(node))))
        if not high - low < math.inf or self.size(node) > _UNSEEN * seen:
            return None
        noise = max(allowed, _RESOLVED * size, self._jitter * spread)
        degree = int(np.flatnonzero(np.abs(to_coefficients(MOST_SAMPLES) @ values) > noise).max(initial=0))
        parts = (
            self.count(arg, self._allowed_in(node, arg, noise)) for arg in node.args if TIME in arg.reads
        )
        return degree + 1 + _SPARE if degree + _SPARE < MOST_SAMPLES and all(parts) else None

    def _allowed_in(self, node: Node, arg: Node, allowed: float) -> float:
        """The error of one argument that leads to no more than the one allowed."""
        if node.op == "mul":
            return allowed / (self.size(node.args[arg is node.args[0]]) or 1)
        return allowed if node.op in ("add", "sub") else 0.0


def resolved(stretches: Sequence[tuple[float, float, Sequence[Node]]]) -> list[Piece]:
    """The pieces, in order, of some stretches. Each is given by its ends, and the functions on it.

    Pieces are taken in the order of what they may hold, so that it is soon known what is negligible.
    """
    pieces: list[Piece] = []
    for start, end, functions in stretches:
        integrals, waiting = dict.fromkeys(functions, 0.0), [(0.0, start, end)]
        while waiting:
            _, low, high = heapq.heappop(waiting)
            trial = _Trial(low, high)
            counts = [
                trial.count(each, _NEGLIGIBLE * min(total, 1) / trial.length)
                for each, total in integrals.items()
            ]
            if all(counts) or trial.length <= max(_SHORTEST * high, 1e-290):
                pieces.append((low, high, max([1, *filter(None, counts)]) if all(counts) else 1))
                integrals = {each: total + trial.integral(each) for each, total in integrals.items()}
                continue
            if len(waiting) + len(pieces) > _MOST_PIECES + len(stretches):
                raise StateLimitError(
                    f"the functions of time take more than {_MOST_PIECES:,} pieces to follow, as near time "
                    f"{low:g}. If they repeat, declare a period."
                )
            for half in ((low, (low + high) / 2), ((low + high) / 2, high)):
                heapq.heappush(waiting, (-_stake(functions, *half), *half))
    return sorted(pieces)


def _stake(functions: Sequence[Node], low: float, high: float) -> float:
    """The largest integral that one of the functions may have. It is 0 at a pole, which so comes last."""
    ranges = Ranges({TIME: (low, high)})
    largest = max(abs(end) for each in functions for end in ranges.interval(each)[:2])
    return largest * (high - low) if largest < math.inf else 0.0
