"""Chebyshev steps: a long time in a continuous-time chain, in about the square root of the usual work.

With P the uniformised chain and z its mean number of jumps, exp(z (P - I)) is a series in Chebyshev's
polynomials of P, whose weights are modified Bessel functions and end near 10 sqrt(z). Its terms subtract, and
may grow. So each step is checked: its defect in the forward equations, through its last terms and through
rounding, must in each state be a tiny share of that state's probability, or else too small to matter. A step
that fails is shortened, or is uniformised. Once the distribution decays geometrically, it is extrapolated.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from mrp.arrays import Array, Sparse
from mrp.numerics.compiled import compiled

EPSILON = 1.2e-16
SHARE = 8 * EPSILON  # of a probability, that each jump may be wrong by
_LEAST, _GROWTH = 400.0, 4  # jumps in the shortest step that pays; and the factor by which steps grow
_REACH = 9.7  # terms, in units of sqrt(z)
_UNSEEN = 1e-13  # of the smallest mean that is watched: what all the other errors may add up to
_HOPED, _SPARE = 1e-3, 5e3  # the least mean that is assumed at first; and by how much it may then fall short
_RECOVERY = 1.03  # of the longest step that is tried, with each that succeeds
_KEPT, _MOST_LEAPT = 8, 1_000_000  # points; and steps in one leap
MOST_WORK = 2e11  # matrix entries touched: some minutes
_LANES = 4  # rows that are summed side by side
_WATCHED = 8  # one term in so many is measured
_CHECKED = 64  # and after so many, a series that blows up is given up
_FLUSHED = 1e-290
_RAREST = 1e-17  # of the probabilities in a whole distribution, that keep all their digits


class Point(NamedTuple):
    """The distribution `x` after a mean number of `jumps`, and its integral `total` over those jumps.

    Beyond an error of `SHARE` in each probability for each jump, a probability of `stray` may be misplaced.
    """

    jumps: float
    x: Array
    total: Array
    stray: float


class ChebyshevSteps:
    """The evolution of a uniformised chain from the distribution x. `backward` is P transposed.

    The mean of each column of `sizes` keeps its digits. With None, every probability down to 1e-17 does.
    """

    def __init__(self, backward: Sparse, x: Array, sizes: Array | None) -> None:
        if sizes is None:
            self._sizes, self._floor = np.full((len(x), 1), _RAREST), _RAREST
        else:
            sizes = sizes[:, sizes.any(axis=0)]
            self._sizes, self._floor = sizes / sizes.max(axis=0), _HOPED
        self._matrix = _sliced(backward)
        self._is_live = np.bincount(backward.indices, backward.data != 0, len(x)) > (backward.diagonal() != 0)
        self._points = [Point(0.0, x, np.zeros(len(x)), 0.0)]
        self._work = 0.0

    def at(self, jumps: float) -> Point | None:
        """The point after this mean number of jumps; None if it takes more than `MOST_WORK` to get there.

        The watched means are assumed to be large. If they prove to be small, the steps are taken again.
        """
        while True:
            position = bisect.bisect_right(self._points, jumps, key=lambda point: point.jumps)
            point = self._reach(self._points[position - 1], jumps)
            if point is None:
                return None
            least = self._least(point.x, point.total / jumps)
            if point.stray <= _SPARE * _UNSEEN * least or not self._floor:
                break
            self._points = self._points[:1]
            self._floor = least if point.stray < least < self._floor else 0.0
        if len(self._points) < _KEPT and point is not self._points[position - 1]:
            self._points.insert(position, point)
        return point

    def _least(self, x: Array, average: Array) -> float:
        """The smallest of the watched means, under a distribution or its average so far."""
        return float((np.maximum(np.abs(x), np.abs(average)) @ self._sizes).min(initial=1.0))

    def _reach(self, point: Point, jumps: float) -> Point | None:
        """Step from a point until `jumps`. A step grows while it passes its check, and shrinks when not."""
        length, ceiling, pause = _LEAST, math.inf, _LEAST / 4
        while (left := jumps - point.jumps) > 0:
            if self._work > MOST_WORK:
                return None
            z = left if left < 1.3 * length else length
            allowed = _UNSEEN * max(self._least(point.x, point.x), self._floor) / jumps  # for each jump
            found = self._chebyshev(point, z, allowed) if point.jumps and z >= _LEAST else None
            if found is not None:
                length, ceiling = max(min(_GROWTH * z, ceiling), _LEAST), ceiling * _RECOVERY
            elif point.jumps and z > 1.3 * _LEAST:
                length = ceiling = max(z / 2, _LEAST)
                continue
            else:
                z, pause = min(left, pause) if left > _LEAST else left, 2 * pause
                found = self._uniformised(point, z, allowed)
            point = found._replace(jumps=jumps) if z == left else self._leap(point, found, jumps, allowed)
        return point

    def _series(self, point: Point, weights: Array, totals: Array, is_chebyshev: bool) -> Array:
        """The five vectors of `_sum_terms`, for a series in Chebyshev's polynomials or in powers of P."""
        self._work += len(weights) * len(self._matrix[1])
        vectors = np.zeros((5, _LANES * (len(self._matrix[0]) - 1)))
        vectors[0, : len(point.x)] = point.x
        for k in range(0, len(weights), _CHECKED):
            compiled(_sum_terms)(
                *self._matrix, weights, totals, is_chebyshev, vectors, k, min(k + _CHECKED, len(weights))
            )
            if not vectors[4].max() < 1e3 * totals[0] * len(weights):
                vectors[4] = np.inf  # it has blown up
                break
        return vectors[:, : len(point.x)]

    def _uniformised(self, point: Point, z: float, allowed: float) -> Point:
        """One step of z jumps by the Poisson mixture, cut where it leaves `allowed` for each jump."""
        later = np.append(tail_sums(weights := poisson(z)), 0)
        count = int(np.argmax(later <= allowed * z))
        _, _, x, total, _ = self._series(point, weights[:count], later[1 : count + 1], False)
        return Point(point.jumps + z, x, point.total + total, point.stray + later[count])

    def _chebyshev(self, point: Point, z: float, allowed: float) -> Point | None:
        """One step of z jumps by the Chebyshev series; None if its defect exceeds `allowed` a jump."""
        bessels = special.ive(np.arange(int((_REACH + 1) * math.sqrt(z)) + 30), z)
        bessels /= 2 * bessels.sum() - bessels[0]
        count = int(_REACH * math.sqrt(z)) + 10
        twice = np.append(1, np.full(count - 1, 2))
        weights, totals = twice * bessels[:count], twice * 2 * tail_sums(tail_sums(bessels))[1 : count + 1]
        last, before, x, total, measured = self._series(point, weights, totals, True)
        with np.errstate(all="ignore"):
            defect = totals[-1] * (np.abs(last) + np.abs(before)) + EPSILON * measured
            stray = float(np.maximum(defect - SHARE * np.maximum(z * x, total), 0).sum() - 2 * x[x < 0].sum())
        if not stray <= allowed * z:
            return None
        return Point(point.jumps + z, np.maximum(x, 0), point.total + total, point.stray + stray)

    def _leap(self, old: Point, new: Point, jumps: float, allowed: float) -> Point:
        """Extrapolate: if a step scaled all the states that can be left by one factor, so will the next."""
        live, z = self._is_live, new.jumps - old.jumps
        count, ratio = min(int((jumps - new.jumps) / z), _MOST_LEAPT), new.x @ live / (old.x @ live or 1)
        stray = float(np.maximum(np.abs(new.x - ratio * old.x) - SHARE * z * new.x, 0) @ live)
        if not count or stray > allowed * z:
            return new
        powers = np.cumprod(np.full(count, min(ratio, 1.0)))
        sums, gained, during = np.cumsum(powers), new.x - old.x, new.total - old.total
        x = np.where(live, new.x * powers[-1], new.x + gained * sums[-1])
        resting = z * (count * new.x + gained * sums[:-1].sum() - old.x * sums[-1])
        total = new.total + during * sums[-1] + resting * ~live
        return Point(new.jumps + count * z, x, total, new.stray + count * (stray + new.stray - old.stray))


def poisson(mean: float) -> Array:
    """The chances of 0, 1, 2, ..., until they underflow.

    Ratios keep the digits that k log(mean) would lose.
    """
    mode, k = int(mean), np.arange(1.0, int(mean + 38 * math.sqrt(mean)) + 170)
    chances = np.concatenate(
        [np.cumprod(k[:mode][::-1] / (mean or 1))[::-1], [1], np.cumprod(mean / k[mode:])]
    )
    return np.trim_zeros(chances / chances.sum(), "b")


def tail_sums(values: Array) -> Array:
    """The sum from each place on, taken from the far end so that small values keep their digits."""
    return np.cumsum(values[::-1])[::-1]


def _sliced(rows: Sparse) -> tuple[Array, Array, Array]:
    """The rows in slices, each padded to its longest and interleaved, so that no branch is mispredicted."""
    counts = np.diff(rows.indptr)
    widths = np.pad(counts, (0, -len(counts) % _LANES)).reshape(-1, _LANES).max(axis=1)
    pointers, row = np.append(0, np.cumsum(widths)) * _LANES, np.arange(len(counts))
    places = np.repeat(pointers[row // _LANES] + row % _LANES - _LANES * rows.indptr[:-1], counts)
    places += _LANES * np.arange(rows.nnz)
    columns, entries = np.zeros(pointers[-1], dtype=np.uint32), np.zeros(pointers[-1])
    columns[places], entries[places] = rows.indices, rows.data
    return pointers.astype(np.uint64), columns, entries


def _sum_terms(
    pointers: Array, columns: Array, entries: Array, weights: Array, totals: Array, is_chebyshev: bool,
    vectors: Array, first: int, last: int,
) -> None:  # fmt: skip
    """The terms from `first` up to `last`.

    `vectors` has two terms, the sums under each set of weights, and that of the terms' sizes under `totals`.
    """
    x, total, measured = vectors[2], vectors[3], vectors[4]
    one, two, three, lanes = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(_LANES)
    for k in range(first, last):
        term, other, weight, share = vectors[k % 2], vectors[1 - k % 2], weights[k], totals[k]
        for state in range(len(x)):
            x[state] += weight * term[state]
            total[state] += share * term[state]
        if is_chebyshev and k % _WATCHED == 0:
            for state in range(len(x)):
                measured[state] += _WATCHED * share * (abs(term[state]) + abs(other[state]))
        factor, kept = (2.0, 1.0) if is_chebyshev and k else (1.0, 0.0)
        edge = place = np.uint64(0)
        for end in pointers[1:]:
            a = b = c = d = 0.0
            while edge < end:
                a += entries[edge] * term[columns[edge]]
                b += entries[edge + one] * term[columns[edge + one]]
                c += entries[edge + two] * term[columns[edge + two]]
                d += entries[edge + three] * term[columns[edge + three]]
                edge += lanes
            for value in (a, b, c, d):
                value = factor * value - kept * other[place]
                other[place] = value if abs(value) > _FLUSHED else 0.0
                place += one
