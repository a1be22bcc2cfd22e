"""Linear differential equations x' = A(t) x on one piece of time, where A is like a transposed generator.

A constant A is uniformised, which only adds, so small probabilities keep their digits. A smooth A is given by
its Chebyshev coefficients. It is integrated by LSODA (Petzold, 1983), which turns to implicit steps where the
rates are fast, or by the explicit method DOP853 if A has no narrow band. No step magnifies the relative error
of an earlier one, so the error in all is taken as the sum of the steps' tolerances.
"""

import math
import warnings
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mrp.answer import Accuracy, bound, estimate
from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError, StateLimitError
from mrp.numerics.chebyshev import EPSILON, MOST_WORK, poisson
from mrp.numerics.compiled import compiled, is_worth_compiling, unsigned

MOST_DENSE = 2_500  # states, for a dense matrix
OVERHEAD = 2_000  # entries that take as long as calling for one product
_DENSE_GAIN = 20  # how much faster dense arithmetic is than sparse
_VECTORISED_GAIN = 300  # entries on which compiled code saves the time of one interpreted step
_UNSEEN = 1e-45  # a Poisson weight from which the series is left off
_FLUSHED = 1e-250  # subnormal numbers are very slow
_RELATIVE, _ABSOLUTE, _SIGNED = 1e-13, 1e-20, 1e-15  # tolerances of a step; the last where signs differ
_MOST_BAND, _MOST_STEPS = 3e7, 500_000  # entries of a banded Jacobian; steps on one piece


def squaring_cost(size: int, repeats: float) -> float:
    """The work to raise a dense matrix to a power, in entries of a sparse product."""
    return (
        (size**3 / _DENSE_GAIN + 20 * OVERHEAD) * math.log2(repeats + 2) if size <= MOST_DENSE else math.inf
    )


def conserving(dense: Array, blocks: Array) -> Array:
    """A matrix with each column's sum within its own block made 1, as it is but for rounding.

    Otherwise an error would double with each squaring.
    """
    own = blocks[:, None] == blocks
    return np.where(np.abs(dense) < _FLUSHED, 0, np.where(own, dense / (dense * own).sum(axis=0), dense))


def power(dense: Array, count: int, blocks: Array) -> Array:
    """A power of a matrix that conserves the total in each block, by repeated squaring."""
    result = np.eye(len(dense))
    while count:
        result = dense @ result if count % 2 else result
        count //= 2
        dense = conserving(dense @ dense, blocks) if count else dense
    return result


def check_work(work: float, size: int) -> None:
    """Refuse what would take more than some minutes."""
    if work > MOST_WORK:
        raise StateLimitError(
            f"following {size:,} states for so long takes too many steps. Ask for an earlier time."
        )


class Stepper(ABC):
    """The equations on one piece. A conserves the total of x over the states of each of the `blocks`."""

    def __init__(self, blocks: Array) -> None:
        self.blocks, self.size = blocks, len(blocks)

    @abstractmethod
    def along(self, x: Array, start: float, times: Array) -> list[Array]:
        """The solution from x at `start`, at some rising times. x may have several columns."""

    @abstractmethod
    def back(self, h: Array, start: float, times: Array) -> list[Array]:
        """The solution of the backward equations h' = -A(t)^T h, at some falling times."""

    @abstractmethod
    def accuracy(self, length: float) -> Accuracy:
        """That of the solutions so far over such a time. The absolute part is a misplaced probability."""

    @abstractmethod
    def work(self, length: float) -> float:
        """About how many entries of a sparse matrix are touched for one column."""


@lru_cache(maxsize=512)
def _weights(mean: float) -> Array:
    weights = poisson(mean)
    return weights[: np.flatnonzero(weights > _UNSEEN)[-1] + 1]


class ConstantStepper(Stepper):
    """A constant matrix."""

    def __init__(self, matrix: Sparse, blocks: Array) -> None:
        super().__init__(blocks)
        self._matrix, self._rate = matrix, float(-matrix.diagonal().min(initial=0))

    @cached_property
    def _jumps(self) -> Sparse:
        return sparse.csr_array(sparse.eye_array(self.size) + self._matrix / self._rate)

    @cached_property
    def _jumps_back(self) -> Sparse:
        return self._jumps.T.tocsr()

    def along(self, x: Array, start: float, times: Array) -> list[Array]:
        return [x := self._after(x, length, False) for length in np.diff(times, prepend=start).tolist()]

    def back(self, h: Array, start: float, times: Array) -> list[Array]:
        return [h := self._after(h, -length, True) for length in np.diff(times, prepend=start).tolist()]

    def _is_squared(self, length: float, columns: int) -> bool:
        jumps = self._rate * length
        dense = squaring_cost(self.size, jumps) + 50 * (self.size * self._matrix.nnz + OVERHEAD)
        return dense < jumps * (columns * self._matrix.nnz + OVERHEAD / 10)

    def work(self, length: float) -> float:
        jumps = self._rate * length
        return min(
            (jumps + 40) * (self._matrix.nnz + OVERHEAD / 10), 2 * squaring_cost(self.size, jumps) + 1e6
        )

    def accuracy(self, length: float) -> Accuracy:
        jumps = self._rate * length
        steps = (
            self.size * math.log2(jumps + 2) if self._is_squared(length, 1) else jumps + 14 * math.sqrt(jumps)
        )
        return bound(2 * _UNSEEN * math.sqrt(jumps + 1), relative=4 * EPSILON * (steps + 50))

    def _after(self, x: Array, length: float, is_backward: bool) -> Array:
        if length <= 0 or not self._matrix.nnz:
            return x
        if not self._rate:  # nothing moves, and some totals grow as polynomials
            matrix, term, order = self._matrix.T if is_backward else self._matrix, x, 0
            while term.any():
                term = matrix @ term * (length / (order := order + 1))
                x = x + term
            return x
        if self._is_squared(length, x.size // self.size):
            pieces = 2 ** math.ceil(math.log2(max(self._rate * length, 1)))
            step = _mixture(self._jumps, np.eye(self.size), _weights(self._rate * length / pieces))
            dense = power(conserving(step, self.blocks), pieces, self.blocks)
            return (dense.T if is_backward else dense) @ x
        check_work(self._rate * length * (self._matrix.nnz + OVERHEAD / 10), self.size)
        return _mixture(self._jumps_back if is_backward else self._jumps, x, _weights(self._rate * length))


def _mixture(jumps: Sparse, x: Array, weights: Array) -> Array:
    """The sum over k of weights[k] jumps^k x."""
    width = x.size // len(x)
    if width <= 4 and is_worth_compiling(len(weights) * (jumps.nnz + OVERHEAD) / _VECTORISED_GAIN):
        if width == 1:
            return compiled(_sum_of_powers)(*unsigned(jumps), x.flatten(), weights).reshape(x.shape)
        padded = np.ascontiguousarray(np.pad(x, ((0, 0), (0, 4 - width))))
        return compiled(_sums_of_powers)(*unsigned(jumps), padded.ravel(), weights).reshape(-1, 4)[:, :width]
    total = weights[0] * x
    for weight in weights[1:].tolist():
        x = jumps @ x
        if weight > _UNSEEN:
            total += weight * x
    return total


def _sum_of_powers(pointers: Array, sources: Array, chances: Array, x: Array, weights: Array) -> Array:
    """Compiled: `_mixture` for one column."""
    total, spare = weights[0] * x, np.empty(len(x))
    for k in range(1, len(weights)):
        weight = weights[k] if weights[k] > _UNSEEN else 0.0
        for state in range(len(x)):
            value = 0.0
            for edge in range(pointers[state], pointers[state + 1]):
                value += chances[edge] * x[sources[edge]]
            spare[state] = value = value if abs(value) > _FLUSHED else 0.0
            total[state] += weight * value
        x, spare = spare, x
    return total


def _sums_of_powers(pointers: Array, sources: Array, chances: Array, x: Array, weights: Array) -> Array:
    """Compiled: `_mixture` for four interleaved columns, which take little longer together than one does."""
    total, spare = weights[0] * x, np.empty(len(x))
    for k in range(1, len(weights)):
        rows, sums = x.reshape(-1, 4), spare.reshape(-1, 4)
        for state in range(len(rows)):
            a = b = c = d = 0.0
            for edge in range(pointers[state], pointers[state + 1]):
                chance, source = chances[edge], sources[edge]
                a += chance * rows[source, 0]
                b += chance * rows[source, 1]
                c += chance * rows[source, 2]
                d += chance * rows[source, 3]
            sums[state, 0], sums[state, 1], sums[state, 2], sums[state, 3] = a, b, c, d
        for entry in range(len(x)):
            value = spare[entry]
            spare[entry] = value if abs(value) > _FLUSHED else 0.0
        weight = weights[k]
        if weight > _UNSEEN:
            for entry in range(len(x)):
                total[entry] += weight * spare[entry]
        x, spare = spare, x
    return total


def chebyshev_at(count: int, share: float) -> Array:
    """The first Chebyshev polynomials, at this share of the way from -1 to 1."""
    return np.cos(np.arange(count) * math.acos(min(max(2 * share - 1, -1.0), 1.0)))


class SmoothStepper(Stepper):
    """A matrix whose entries at (`rows`, `columns`) have these Chebyshev `coefficients` between two times.

    The states from `own` on are few, and may be joined to any others, so they are left out of the band.
    """

    def __init__(
        self,
        rows: Array,
        columns: Array,
        coefficients: Array,
        span: tuple[float, float],
        blocks: Array,
        own: int,
    ) -> None:
        super().__init__(blocks)
        self._low, self._length, self._steps = span[0], span[1] - span[0], 0
        is_own = (rows < own) & (columns < own)
        pattern = sparse.csr_array((np.ones(is_own.sum()), (rows[is_own], columns[is_own])), (own, own))
        self._order = np.append(
            csgraph.reverse_cuthill_mckee(pattern) if own else [], np.arange(own, self.size)
        ).astype(int)
        self._rank = np.argsort(self._order)
        self._rows, self._columns = self._rank[rows], self._rank[columns]
        self._band = int(np.abs(self._rows - self._columns)[is_own].max(initial=0))
        self._coefficients = coefficients * self._length
        self._fastest = float(np.abs(self._coefficients).sum(axis=0)[rows == columns].max(initial=0))

    def along(self, x: Array, start: float, times: Array) -> list[Array]:
        return self._solved(x, start, times, self._rows, self._columns, 1.0)

    def back(self, h: Array, start: float, times: Array) -> list[Array]:
        return self._solved(h, start, times, self._columns, self._rows, -1.0)

    def accuracy(self, length: float) -> Accuracy:
        steps = self._steps + 100 * bool(length)
        return estimate(steps * self.size * _ABSOLUTE, relative=steps * _RELATIVE)

    def work(self, length: float) -> float:
        steps = min(100 + self._fastest * length / self._length, 3_000)
        return 2 * steps * (self._coefficients.size / 4 + self.size * self._band + 5 * OVERHEAD)

    def _solved(
        self, x: Array, start: float, times: Array, rows: Array, columns: Array, sign: float
    ) -> list[Array]:
        """Integrate in the share of the piece that has been covered since `start`."""
        origin, shares = (start - self._low) / self._length, sign * (times - start) / self._length
        scale = np.abs(x).max(axis=0)
        if not shares[-1] > 0 or not np.any(scale) or not len(rows):
            return [x] * len(times)
        equations = _Equations(
            rows, columns, self._coefficients, self.size, x.size // self.size, origin, sign
        )
        scale = np.where(scale > 0, scale, 1.0)
        first, absolute = (
            (x / scale)[self._order].T.ravel(),
            _SIGNED if (x < -_SIGNED * scale).any() else _ABSOLUTE,
        )
        distinct, position = np.unique(np.append(0, shares.clip(0)), return_inverse=True)
        if first.size * (3 * self._band + 1) <= _MOST_BAND:
            solutions, steps = equations.by_lsoda(first, distinct, absolute, self._band)
        else:
            check_work(3 * self._fastest * shares[-1] * self._coefficients.size, self.size)
            solutions, steps = equations.by_dop853(first, distinct, absolute)
        self._steps = max(self._steps, steps)
        return [solutions[k].reshape(x.T.shape).T[self._rank] * scale for k in position[1:]]


class _Equations:
    """So many `copies` of the equations, one after another, whose time runs from `origin` by its `sign`."""

    def __init__(
        self,
        rows: Array,
        columns: Array,
        coefficients: Array,
        size: int,
        copies: int,
        origin: float,
        sign: float,
    ) -> None:
        order = np.lexsort((columns, rows))
        self._rows, self._columns, self._coefficients = rows[order], columns[order], coefficients[:, order]
        pointers = np.searchsorted(self._rows, np.arange(size + 1))
        self._matrix = sparse.csr_array((np.zeros(len(order)), self._columns, pointers), (size, size))
        self._size, self._copies, self._origin, self._sign, self._share = size, copies, origin, sign, math.nan

    def _at(self, share: float) -> Sparse:
        if share != self._share:
            terms = chebyshev_at(len(self._coefficients), self._origin + self._sign * share)
            np.matmul(terms, self._coefficients, out=self._matrix.data)
            self._share = share
        return self._matrix

    def _slope(self, share: float, x: Array) -> Array:
        if self._copies == 1:
            return self._at(share) @ x
        return (self._at(share) @ x.reshape(self._copies, -1).T).T.ravel()

    def by_lsoda(self, first: Array, shares: Array, absolute: float, band: int) -> tuple[Array, int]:
        """The solutions at these shares of the piece, and the number of steps."""
        from scipy.integrate import ODEintWarning, odeint  # slow to import

        is_near = np.abs(self._rows - self._columns) <= band
        places = (self._rows - self._columns)[is_near] + band, self._columns[is_near]

        def jacobian(share: float, x: Array) -> Array:
            banded = np.zeros((2 * band + 1, self._size))
            banded[places] = self._at(share).data[is_near]
            return np.tile(banded, self._copies)

        with warnings.catch_warnings(action="ignore", category=ODEintWarning):
            solutions, report = odeint(
                self._slope, first, shares, Dfun=jacobian, ml=band, mu=band, rtol=_RELATIVE, atol=absolute,
                tcrit=shares[-1:], hmax=1 / len(self._coefficients), mxstep=_MOST_STEPS,
                full_output=True, tfirst=True,
            )  # fmt: skip
        if report["message"] != "Integration successful.":
            raise ConvergenceError(f"Kolmogorov's equations could not be integrated: {report['message']}")
        return solutions, int(report["nst"][-1])

    def by_dop853(self, first: Array, shares: Array, absolute: float) -> tuple[Array, int]:
        """The same by explicit steps."""
        from scipy.integrate import solve_ivp  # slow to import

        result = solve_ivp(
            self._slope, (0, shares[-1]), first, "DOP853", shares, rtol=_RELATIVE, atol=max(absolute, 1e-18),
            max_step=2 / len(self._coefficients),
        )  # fmt: skip
        if not result.success:
            raise ConvergenceError(f"Kolmogorov's equations could not be integrated: {result.message}")
        return result.y.T, result.nfev // 12
