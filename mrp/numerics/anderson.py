"""Anderson's acceleration of a fixed-point iteration. On a linear one it does what GMRES does."""

from collections.abc import Callable

import numpy as np

from mrp.arrays import Array

_SHALLOW = 8  # a history no longer than this is kept in single precision: it only makes proposals
_LEAST_KEPT = 0.01  # of a positive entry, by a proposal


class Anderson:
    """Mixes the last `depth` iterates so that their changes, times `weights`, cancel as far as they can."""

    def __init__(self, step: Callable[[Array], Array], weights: Array, depth: int, positive: bool) -> None:
        self._step, self._weights, self._positive = step, weights, positive
        self._type = np.float32 if depth <= _SHALLOW else np.float64
        self._gaps, self._moves = np.empty((2, depth, len(weights)), self._type)
        self._gram, self._kept = np.zeros((depth, depth)), 0
        self._last: tuple[Array, Array] | None = None
        self._proposal: Array | None = None
        self.change = np.inf  # the weighted 2-norm of the last step

    def __call__(self, x: Array) -> Array:
        """One round from `x`, which after the first must be what the last round returned."""
        x = x if self._proposal is None else self._proposal
        stepped = self._step(x)
        gap = stepped - x
        gap *= self._weights
        with np.errstate(over="ignore"):
            change = float(np.sqrt(gap @ gap))
        is_stale = self._positive and change > 1 and np.abs(gap).max() > 1  # x has outgrown its weights
        if is_stale or not 0 < change < np.inf:
            self._last, self._kept, self._proposal = None, 0, None
        else:
            self._proposal = None if self._last is None else self._mixed(stepped, gap, change, *self._last)
            self._last = stepped, gap
        self.change = change
        return stepped

    def _mixed(self, stepped: Array, gap: Array, change: float, last: Array, last_gap: Array) -> Array:
        depth, scale = len(self._gram), 1 / (change + self.change)
        slot, used = self._kept % depth, min(self._kept + 1, depth)
        self._kept += 1
        spare = np.subtract(gap, last_gap, out=last_gap)
        np.multiply(spare, scale, out=self._gaps[slot], casting="same_kind")
        np.subtract(stepped, last, out=spare)
        spare *= self._weights
        np.multiply(spare, scale, out=self._moves[slot], casting="same_kind")
        gaps = self._gaps[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = gaps @ gaps[slot]
        overlaps = gaps @ gap.astype(self._type, copy=False)
        shares = np.linalg.lstsq(self._gram[:used, :used], overlaps, 10 * float(np.finfo(self._type).eps))[0]
        np.divide(shares.astype(self._type) @ self._moves[:used], self._weights, out=spare)
        proposal = np.subtract(stepped, spare, out=spare)
        # Only a proposal is kept from going negative. What is returned is always a true step.
        return np.maximum(proposal, _LEAST_KEPT * stepped, out=proposal) if self._positive else proposal
