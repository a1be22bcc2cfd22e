"""Anderson acceleration of a fixed-point iteration x = g(x) (Anderson, 1965).

With residuals f = g(x) - x, and dF and dG the differences of the last few f and g(x), the next point is
g(x) - dG c, where c minimises the weighted 2-norm of f - dF c. On a linear iteration this is essentially
GMRES (Walker and Ni, 2011).
"""

from collections.abc import Callable

import numpy as np

from mrp.arrays import Array

_SHALLOW = 8  # a history no longer than this is kept in single precision: it only makes proposals
_LEAST_KEPT = 0.01  # of a positive entry, by a proposal


class Anderson:
    """The fixed-point map `step`, accelerated over a history of `depth` iterates.

    Residuals are multiplied by `weights` before their norm is taken. If `positive`, extrapolated points are
    kept positive. `change` is the weighted 2-norm of the latest residual.
    """

    def __init__(self, step: Callable[[Array], Array], weights: Array, depth: int, positive: bool) -> None:
        self._step, self._weights, self._positive = step, weights, positive
        self._dtype = np.float32 if depth <= _SHALLOW else np.float64
        self._residual_differences, self._step_differences = np.empty((2, depth, len(weights)), self._dtype)
        self._gram, self._kept = np.zeros((depth, depth)), 0
        self._last: tuple[Array, Array] | None = None
        self._proposal: Array | None = None
        self.change = np.inf  # the weighted 2-norm of the last step

    def __call__(self, x: Array) -> Array:
        """Return the next iterate. After the first call, `x` must be what the previous call returned."""
        x = x if self._proposal is None else self._proposal
        stepped = self._step(x)
        residual = stepped - x
        residual *= self._weights
        with np.errstate(over="ignore"):
            change = float(np.sqrt(residual @ residual))
        is_stale = self._positive and change > 1 and np.abs(residual).max() > 1  # x has outgrown its weights
        if is_stale or not 0 < change < np.inf:
            self._last, self._kept, self._proposal = None, 0, None
        else:
            self._proposal = (
                None if self._last is None else self._extrapolate(stepped, residual, change, *self._last)
            )
            self._last = stepped, residual
        self.change = change
        return stepped

    def _extrapolate(
        self, stepped: Array, residual: Array, change: float, last: Array, last_residual: Array
    ) -> Array:
        """Add the latest differences to the history, and return the extrapolated point.

        The least-squares problem is solved by its normal equations. `last_residual` is overwritten.
        """
        depth, scale = len(self._gram), 1 / (change + self.change)
        slot, used = self._kept % depth, min(self._kept + 1, depth)
        self._kept += 1
        spare = np.subtract(residual, last_residual, out=last_residual)
        np.multiply(spare, scale, out=self._residual_differences[slot], casting="same_kind")
        np.subtract(stepped, last, out=spare)
        spare *= self._weights
        np.multiply(spare, scale, out=self._step_differences[slot], casting="same_kind")
        differences = self._residual_differences[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = differences @ differences[slot]
        overlaps = differences @ residual.astype(self._dtype, copy=False)
        coefficients = np.linalg.lstsq(
            self._gram[:used, :used], overlaps, 10 * float(np.finfo(self._dtype).eps)
        )[0]
        np.divide(coefficients.astype(self._dtype) @ self._step_differences[:used], self._weights, out=spare)
        proposal = np.subtract(stepped, spare, out=spare)
        # Only a proposal is kept from going negative. What is returned is always a true step.
        return np.maximum(proposal, _LEAST_KEPT * stepped, out=proposal) if self._positive else proposal
