"""The matrices G and R of a chain whose levels repeat (Neuts). Each A[k] is a dense block of chances.

Logarithmic reduction (Latouche and Ramaswami, 1993) solves a chain that moves one level at a time. Longer
jumps are folded into one level by the last iterate, and that is repeated (Bini, Latouche and Meini, 2022).
"""

from collections.abc import Callable

import numpy as np

from mrp.arrays import Array
from mrp.errors import ConvergenceError
from mrp.numerics.absorption import absorb_each
from mrp.numerics.anderson import Anderson

_DOUBLINGS = 100  # of the levels that a reduction has covered
_ROUNDS = 300
_LEFT_OVER = 1e-30  # the chance that a passage is still on its way
_SETTLED, _NOISE = 4e-16, 1e-13  # relative changes: at the second, one that stops falling is only rounding
_TINY = 1e-200


def closed(blocks: Array, G: Array) -> Array:
    """For each k, the sum over j >= k of blocks[j] G^(j - k)."""
    sums = blocks.copy()
    for k in range(len(sums) - 2, -1, -1):
        sums[k] += sums[k + 1] @ G
    return sums


def g_matrix(A: Array, guess: Array | None) -> Array:
    """G = sum A[k] G^k, where A[k] moves by k - 1 levels: the phase on first going down a level."""
    size = A.shape[1]
    if size == 1:
        return np.ones((1, 1))

    def step(G: Array) -> Array:
        up = closed(A[2:], G)[0] if len(A) > 2 else 0 * G
        down, up = np.hsplit(absorb_each(np.hstack([A[1], A[0], up])[None])[0], 2)
        G, path = down, up
        for _ in range(_DOUBLINGS):
            if path.sum(axis=1).max() < _LEFT_OVER:
                return G
            down, up = np.hsplit(
                absorb_each(np.hstack([down @ up + up @ down, down @ down, up @ up])[None])[0], 2
            )
            G, path = G + path @ down, path @ up
        raise ConvergenceError("the level does not come back down.")

    return _fixed_point(step, np.eye(size) if guess is None else guess, is_exact=len(A) <= 3)


def r_matrix(A: Array, guess: Array | None) -> Array:
    """R = sum R^k A[k], where A[k] moves by 1 - k levels: visits to a level for each to that below."""
    identity = np.eye(A.shape[1])

    def step(R: Array) -> Array:
        up, local = A[0], A[1] - identity
        down, first = closed(A[2:].transpose(0, 2, 1), R.T)[0].T, local
        for _ in range(_DOUBLINGS):  # cyclic reduction
            rise, fall = np.hsplit(np.linalg.solve(-local, np.hstack([up, down])), 2)
            first, local = first + (gain := up @ fall), local + gain + down @ rise
            up, down = up @ rise, down @ fall
            if gain.max() < _LEFT_OVER:
                return np.linalg.solve(-first.T, A[0].T).T
            scale = max(np.abs(down).max(), _TINY)  # only their product matters
            up, down = up * scale, down / scale
        raise ConvergenceError("the level does not come back down.")

    return _fixed_point(step, 0 * identity if guess is None else guess, is_exact=len(A) <= 3)


def _fixed_point(step: Callable[[Array], Array], X: Array, is_exact: bool) -> Array:
    X = step(X)
    if is_exact:
        return X
    shape, last = X.shape, np.inf
    advance = Anderson(lambda x: step(x.reshape(shape)).ravel(), np.ones(X.size), 10, positive=True)
    for _ in range(_ROUNDS):
        X = advance(X.ravel()).reshape(shape)
        change = advance.change / np.linalg.norm(X)
        if change <= _SETTLED or last <= change <= _NOISE:
            return X
        last = change
    raise ConvergenceError("the matrix equation of the repeating levels did not settle.")
