"""Restarted GMRES for an operator that is only ever applied to vectors."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mrp._types import Array
from mrp.errors import ConvergenceError

Operator = Callable[[Array], Array]

_AIM = 2e-14  # the preconditioned residual, relative to the solution, in the 1-norm
_ENOUGH = 2e-11  # the same, once rounding has stopped all progress
_BASIS_ENTRIES = 1e8
_MOST_CYCLES = 60


def refine(operator: Operator, b: Array, x: Array, precondition: Operator) -> tuple[Array, float, int]:
    """Solve operator(x) = b from this start. Returns x, its estimated relative error, and the iterations.

    Convergence is judged on the preconditioned residual, which is close to the error itself, and so
    does not overlook slow modes as the plain residual would.
    """
    size, iterations, previous = len(x), 0, np.inf
    length = int(np.clip(_BASIS_ENTRIES / size, 20, 80))

    def apply(vector: Array) -> Array:
        nonlocal iterations
        iterations += 1
        return weights * precondition(operator(vector / weights)) if vector.any() else vector

    for _ in range(_MOST_CYCLES):
        residual = precondition(b - operator(x))
        total = max(np.abs(x).sum(), np.abs(residual).sum(), 1e-300)
        error = float(np.abs(residual).sum() / total)
        if error <= _AIM or _ENOUGH >= error > previous / 4:
            return x, error, iterations
        if not error < 0.98 * previous and error < 1:
            break
        # Weighted so that the 2-norm that GMRES minimises bounds the 1-norm, long tails included.
        weights = 1 / np.sqrt((np.abs(x) + np.abs(residual)) / total + 1e-3 / size)
        system = LinearOperator((size, size), apply, dtype=residual.dtype)
        step, _ = gmres(
            system, weights * residual, rtol=max(_AIM / error / 4, 1e-13), restart=length, maxiter=1
        )
        x, previous = x + step / weights, error
    raise ConvergenceError(
        f"GMRES stalled at a relative error of {error:.1e} after {iterations:,} iterations. "
        'The chain may be nearly decomposable: try method="gth".',
        error=error,
    )
