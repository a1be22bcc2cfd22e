"""The distribution after n steps, or at time t. Only non-negative numbers are ever added."""

import math

import numpy as np
from scipy import sparse, special

from mrp._types import Array, Sparse
from mrp.errors import StateLimitError

_SQUARING = 3_000  # states: the most for which a dense matrix is squared
_MOST_WORK = 2e11  # matrix entries touched, counting 2,000 for each product's overhead


def _squaring_pays(matrix: Sparse, steps: float) -> bool:
    size, stepping = matrix.shape[0], steps * (matrix.nnz + 2000)
    if size <= _SQUARING and stepping > (size**3 / 20 + 1e5) * math.log2(steps + 1) + 200 * size * matrix.nnz:
        return True
    if stepping > _MOST_WORK:
        raise StateLimitError(
            f"this takes {steps:.3g} steps on {size:,} states. So late, limit() may serve as well."
        )
    return False


def _power(x: Array, dense: Array, steps: int) -> Array:
    while steps:
        if steps % 2:
            x = x @ dense
        steps //= 2
        dense = dense @ dense
        dense /= dense.sum(axis=1, keepdims=True)  # or a rounding error would double with each squaring
    return x


def after_steps(matrix: Sparse, x: Array, steps: int) -> Array:
    """x P^steps."""
    if _squaring_pays(matrix, steps):
        return _power(x, matrix.toarray(), steps)
    backward = matrix.T.tocsr()
    for _ in range(steps):
        x = backward @ x
    return x


def at_time(rates: Sparse, x: Array, t: float) -> Array:
    """x exp(Qt) by uniformisation (Jensen, 1953)."""
    out = rates.sum(axis=1)
    if not (mean := out.max() * t):
        return x
    jumps = (rates + sparse.diags_array(out.max() - out)) / out.max()
    if not _squaring_pays(jumps, mean):
        return _mixture(jumps.T.tocsr(), x, mean)
    pieces = 2 ** math.ceil(math.log2(max(mean, 1)))
    return _power(x, _mixture(jumps.tocsr(), np.eye(len(x)), mean / pieces), pieces)


def _mixture(jumps: Sparse, x: Array, mean: float) -> Array:
    k = np.arange(int(mean + 38 * math.sqrt(mean)) + 170)  # until the weights underflow
    weights = np.exp(special.xlogy(k, mean) - mean - special.gammaln(k + 1))
    total = np.zeros(x.shape)
    for weight in np.trim_zeros(weights / weights.sum(), "b"):
        total += weight * x
        x = jumps @ x
    return total
