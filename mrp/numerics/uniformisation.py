"""The distribution after n steps, or at time t. Only non-negative numbers are ever added."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.errors import StateLimitError
from mrp.numerics.chebyshev import EPSILON, MOST_WORK, SHARE, ChebyshevSteps, Point, poisson, tail_sums
from mrp.numerics.compiled import compiled, is_worth_compiling, unsigned

_SQUARING = 3_000  # states: the most for which a dense matrix is squared
_OVERHEAD = 2_000  # entries that take as long as calling for one product
_DENSE_GAIN = 20  # how much faster dense arithmetic is than sparse
_TAYLOR = 200  # terms of the series for one short step, until they underflow
_VECTORISED_GAIN = 300  # entries on which compiled code saves the time of one interpreted step
_FAR, _WORTH_STRIDING = 1_500, 3e7  # jumps, and entries touched, from which strides are tried
_STRIDING_GAIN = 20
_FLUSHED = 1e-305  # subnormal numbers are very slow


def squaring_pays(matrix: Sparse, steps: float) -> bool:
    size, stepping = matrix.shape[0], steps * (matrix.nnz + _OVERHEAD)
    squaring = (size**3 / _DENSE_GAIN + 50 * _OVERHEAD) * math.log2(steps + 1) + _TAYLOR * size * matrix.nnz
    return size <= _SQUARING and stepping > squaring


def _should_square(matrix: Sparse, steps: float) -> bool:
    if not (pays := squaring_pays(matrix, steps)) and steps * (matrix.nnz + _OVERHEAD) > MOST_WORK:
        raise StateLimitError(
            f"this takes {steps:.3g} steps on {matrix.shape[0]:,} states. So late, limit() may serve as well."
        )
    return pays


def squared(dense: Array) -> Array:
    """The square of a stochastic matrix, or of each in a stack."""
    dense = dense @ dense
    dense /= dense.sum(axis=-1, keepdims=True)  # or a rounding error would double with each squaring
    dense[dense < _FLUSHED] = 0
    return dense


def _power(x: Array, dense: Array, steps: int) -> Array:
    while steps:
        if steps % 2:
            x = x @ dense
        steps //= 2
        dense = squared(dense)
    return x


def after_steps(matrix: Sparse, x: Array, steps: float) -> Array:
    """x P^steps."""
    steps = int(steps)
    if _should_square(matrix, steps):
        return _power(x, matrix.toarray(), steps)
    backward = matrix.T.tocsr()
    for _ in range(steps):
        x = backward @ x
    return x


def _uniformised(rates: Sparse) -> tuple[Sparse, float]:
    out = rates.sum(axis=1)
    rate = float(out.max()) or 1.0
    return sparse.csr_array((rates + sparse.diags_array(rate - out)) / rate), rate


def at_time(rates: Sparse, x: Array, t: float) -> Array:
    """x exp(Qt) by uniformisation (Jensen, 1953)."""
    jumps, rate = _uniformised(rates)
    if not t or not _should_square(jumps, rate * t):
        return _mixture(jumps.T.tocsr(), x, poisson(rate * t))
    pieces = 2 ** math.ceil(math.log2(max(rate * t, 1)))
    return _power(x, _mixture(jumps, np.eye(len(x)), poisson(rate * t / pieces)), pieces)


def along(matrix: Sparse, discrete: bool, x: Array, times: Array) -> Array:
    """The distribution at each time, as [time, state]. Each is reached from the one before."""
    order, found = np.argsort(times), np.zeros((len(times), len(x)))
    for k, step in zip(order, np.diff(times[order], prepend=0), strict=True):
        found[k] = x = (after_steps if discrete else at_time)(matrix, x, step)
    return found


def expected(matrix: Sparse, discrete: bool, values: Array, t: float) -> Array:
    """From each state, the mean of the values at time t."""
    jumps, rate = (matrix, 1.0) if discrete else _uniformised(matrix)
    _should_square(jumps, rate * t)  # raises if that is too far
    return _mixture(jumps, values, np.arange(int(t) + 1) == t if discrete else poisson(rate * t))


def earned(matrix: Sparse, discrete: bool, values: Array, t: float) -> Array:
    """The same for their total until then."""
    jumps, rate = (matrix, 1.0) if discrete else _uniformised(matrix)
    _should_square(jumps, rate * t)
    return _mixture(jumps, values, np.ones(int(t)) if discrete else tail_sums(poisson(rate * t))[1:] / rate)


def _mixture(jumps: Sparse, x: Array, weights: Array) -> Array:
    total = np.zeros(x.shape)
    for weight in weights:
        total += weight * x
        x = jumps @ x
    return total


class Uniformisation:
    """The means of some rewards, the columns of F, along a chain that starts as x says.

    `matrix` holds chances if `discrete`, and otherwise rates. One pass serves every time that is asked for.
    The `watched` columns keep their digits, however small their means.
    """

    def __init__(
        self, matrix: Sparse, discrete: bool, x: Array, F: Array, watched: Any = slice(None)
    ) -> None:
        #: The error so far, as a share of each result; and the chance that strides misplaced besides.
        self.share, self.stray, self._watched = 0.0, 0.0, watched
        self._jumps, self._rate = (sparse.csr_array(matrix), 1.0) if discrete else _uniformised(matrix)
        self._discrete, self._start, self._F = discrete, x, np.ascontiguousarray(F, dtype=float)
        self._x, self._means = x.copy(), np.zeros((0, F.shape[1]))

    @cached_property
    def _backward(self) -> Sparse:
        return self._jumps.T.tocsr()

    def _first(self, count: int) -> Array:
        """The means after 0, 1, 2, ... jumps."""
        self.share = max(self.share, EPSILON * count)
        if (more := count - len(self._means)) > 0:
            means = np.zeros((more, self._F.shape[1]))
            if is_worth_compiling(more * (self._jumps.nnz + _OVERHEAD) / _VECTORISED_GAIN):
                sources, columns = self._F.nonzero()
                rewards = sources, columns, self._F[sources, columns]
                self._x = compiled(_walk)(*unsigned(self._backward), *rewards, self._x, means)
            else:
                for k in range(more):
                    means[k], self._x = self._x @ self._F, self._backward @ self._x
            self._means = np.vstack([self._means, means])
        return self._means[:count]

    @cached_property
    def _strides(self) -> ChebyshevSteps:
        return ChebyshevSteps(self._backward, self._start, np.abs(self._F[:, self._watched]))

    @property
    def used_chebyshev_steps(self) -> bool:
        """Then its errors are checked, but are no strict bounds."""
        return "_strides" in vars(self)

    def _far(self, t: float) -> Point | None:
        """If the time is long enough for strides, and they are quicker than squaring."""
        jumps = self._rate * t
        if self._discrete or jumps < _FAR or jumps * (self._jumps.nnz + _OVERHEAD) < _WORTH_STRIDING:
            return None
        if squaring_pays(self._jumps, jumps / _STRIDING_GAIN):
            return None
        point = self._strides.at(jumps)
        self.share, self.stray = max(self.share, SHARE * jumps), max(self.stray, point.stray)
        return point

    def at(self, t: float) -> Array:
        if point := self._far(t):
            return point.x @ self._F
        if t and _should_square(self._jumps, self._rate * t):
            pieces, step, _ = self._piece(t, 0.0)
            return _power(self._start, step, pieces) @ self._F
        if self._discrete:
            return self._first(int(t) + 1)[-1]
        return (weights := poisson(self._rate * t)) @ self._first(len(weights))

    def until(self, t: float, discount: float) -> Array:
        """Their totals. Time u weighs exp(-discount u), and step k weighs (1 + discount)^-k."""
        if not discount and (point := self._far(t)):
            return point.total @ self._F / self._rate
        if not t or not _should_square(self._jumps, self._rate * t):
            return (weights := self._waits(t, discount)) @ self._first(len(weights))
        pieces, step, factor = self._piece(t, discount)
        gains = _mixture(self._jumps, self._F, self._waits(t / pieces, discount))
        x, total = self._start, np.zeros(self._F.shape[1])
        while pieces:
            if pieces % 2:
                total, x = total + x @ gains, math.exp(factor) * x @ step
            gains, step, factor, pieces = (
                gains + math.exp(factor) * step @ gains,
                squared(step),
                2 * factor,
                pieces // 2,
            )
        return total

    def _waits(self, t: float, discount: float) -> Array:
        """The discounted time, before t, that is spent after exactly k jumps."""
        if self._discrete:
            return np.exp(-math.log1p(discount) * np.arange(int(t)))
        later = tail_sums(poisson((self._rate + discount) * t))[1:]
        return (
            later
            * np.exp(-math.log1p(discount / self._rate) * np.arange(len(later)))
            / (self._rate + discount)
        )

    def _piece(self, t: float, discount: float) -> tuple[int, Array, float]:
        """Into how many short pieces t is cut, the matrix of one, and the log of its discount."""
        if self._discrete:
            return int(t), self._jumps.toarray(), -math.log1p(discount)
        pieces = 2 ** math.ceil(math.log2(max((self._rate + discount) * t, 1)))
        return (
            pieces,
            _mixture(self._jumps, np.eye(len(self._x)), poisson(self._rate * t / pieces)),
            -discount * t / pieces,
        )


def _walk(
    pointers: Array,
    sources: Array,
    chances: Array,
    states: Array,
    columns: Array,
    rewards: Array,
    x: Array,
    means: Array,
) -> Array:
    spare = np.empty(len(x))
    for k in range(len(means)):
        for entry in range(len(states)):
            means[k, columns[entry]] += rewards[entry] * x[states[entry]]
        for state in range(len(x)):
            value = 0.0
            for edge in range(pointers[state], pointers[state + 1]):
                value += chances[edge] * x[sources[edge]]
            spare[state] = value if value > _FLUSHED else 0.0
        x, spare = spare, x
    return x
