"""Restarted GMRES, for the transform of a large passage at one complex point.

The transform from any state is at most 1 in size. So what the residual holds, summed over the states,
bounds the error of the value that comes out.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mrp.arrays import Array
from mrp.numerics.gth import Unsuitable

Linear = Callable[[Array], Array]

_AIM, _ENOUGH = 1e-13, 1e-10  # for that bound: where to stop, and what will do if rounding stops us
_BASIS_ENTRIES, _LONGEST_BASIS = 1e8, 80
_MOST_CYCLES = 60


def discounted(out: Array, inflow: Linear, b: Array, precondition: Linear) -> Array:
    """x with x * out = inflow(x) + b, where the entries of b add up to at most 1 in size."""
    size, previous = len(b), np.inf
    x, length = np.zeros_like(b), int(np.clip(_BASIS_ENTRIES / size, 20, _LONGEST_BASIS))

    def apply(vector: Array) -> Array:
        change = precondition(vector)
        return out * change - inflow(change)

    for _ in range(_MOST_CYCLES):
        residual = b + inflow(x) - out * x
        error = float(np.abs(residual).sum() + np.finfo(float).eps * np.abs(out * x).sum())
        if error <= _AIM or _ENOUGH >= error > previous / 4:
            return x
        if not error < 0.98 * previous and error < 1:
            break
        system = LinearOperator((size, size), apply, dtype=b.dtype)
        step, _ = gmres(system, residual, rtol=max(_AIM / error / 4, 1e-14), restart=length, maxiter=1)
        x, previous = x + precondition(step), error
    raise Unsuitable(f"its error could be bounded only by {error:.0e}")
