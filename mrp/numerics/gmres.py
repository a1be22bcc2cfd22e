"""Restarted GMRES (Saad and Schultz, 1986), for the transform of a large passage at one complex point.

The transform from any state is at most 1 in size. So what the residual holds, summed over the states,
bounds the error of the value that comes out.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError
from mrp.numerics.gth import Unsuitable

Linear = Callable[[Array], Array]

_AIM, _ENOUGH = 1e-13, 1e-10  # for that bound: where to stop, and what will do if rounding stops us
_BASIS_ENTRIES, _LONGEST_BASIS = 1e8, 80
_MOST_CYCLES = 60


def discounted(
    out: Array, inflow: Linear, b: Array, precondition: Linear, guess: Array | None = None
) -> Array:
    """x with x * out = inflow(x) + b, where the entries of b add up to at most 1 in size."""
    size, previous = len(b), np.inf
    x = np.zeros_like(b) if guess is None else guess
    length = int(np.clip(_BASIS_ENTRIES / size, 20, _LONGEST_BASIS))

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


def discounted_visits(kernel: Sparse, start: Array) -> Array:
    """x with x (I - kernel) = start, for the transform of a semi-Markov kernel at one complex point.

    The solution by sparse LU factors is checked by its residual, and refined if that is too large.
    """
    transposed, b = sparse.csc_array(kernel.T, dtype=complex), start + 0j
    try:
        factors = splu(sparse.eye_array(len(start), format="csc") - transposed)
        return discounted(np.ones(len(start)), lambda x: transposed @ x, b, factors.solve, factors.solve(b))
    except (Unsuitable, RuntimeError) as reason:  # the second is SuperLU's word for a singular matrix
        raise ConvergenceError(
            f"the Markov renewal equations of {len(start):,} states were not solved: {reason}. "
            "The time is too long beside the sojourns. So late, limit() may serve as well."
        ) from None
