"""Absorption probabilities by state reduction (stochastic complementation).

Let R hold the rates among the transient states, B those to the absorbing states, and
A = diag(total rate out) - R. The absorption probabilities are A^-1 B. States are eliminated with each pivot
taken as the sum of the rates that remain in its row, as in GTH (Grassmann, Taksar and Heyman, 1985).
Weights may be complex, for a transform.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError
from mrp.numerics.elimination import with_root
from mrp.numerics.gth import SMALLEST_PIVOT, DenseGTH, Unsuitable

_DENSE_SHARE = 0.05  # past this density, hardly any states can be eliminated together
# Where each diagonal entry outweighs its row by this share, subtracting costs three digits at most.
_DOMINANT = 1e-3
_TOO_SMALL = "the chance to leave some states is too small for a float."


def absorb(inner: Sparse, outer: Sparse, exits: Array | None = None) -> Sparse:
    """Return A^-1 `outer`, where A = diag(total rate out) - `inner`: the absorption probabilities.

    Independent sets of states (with no edge among them) are eliminated in turn, until no edge is left or the
    rest is dense. The exit rates `exits` are by default the row sums of `outer`. Every state must be able to
    reach an exit. Raises ConvergenceError if a pivot underflows.
    """
    inner, outer = sparse.csr_array(inner), sparse.csr_array(outer)
    eliminated = []
    exits = outer.sum(axis=1) if exits is None else exits
    while True:
        size = inner.shape[0]
        inner = inner - sparse.diags_array(inner.diagonal(), shape=inner.shape) if size else inner
        pivots = inner.sum(axis=1) + exits
        if not (np.abs(pivots) > SMALLEST_PIVOT).all():
            raise ConvergenceError(_TOO_SMALL)
        if not inner.nnz:
            result = _scale_rows(outer, 1 / pivots)
            break
        if inner.nnz > _DENSE_SHARE * size**2:
            result = _absorb_dense(inner, outer, exits)
            break
        # States that lead straight out go first, and a fixed shuffle breaks the other ties.
        rank = np.arange(size) * 0.6180339887498949 % 1 + (np.diff(inner.indptr) == 0)
        sources, targets = inner.nonzero()
        chosen = np.ones(size, dtype=bool)
        chosen[np.where(rank[sources] < rank[targets], sources, targets)] = False
        onward = _scale_rows(inner[chosen][:, ~chosen], 1 / pivots[chosen])
        leaving = _scale_rows(outer[chosen], 1 / pivots[chosen])
        eliminated.append((chosen, onward, leaving))
        rest = inner[~chosen]
        exits = exits[~chosen] + rest[:, chosen] @ (exits / pivots)[chosen]
        inner = rest[:, ~chosen] + rest[:, chosen] @ onward
        outer = outer[~chosen] + rest[:, chosen] @ leaving
    for chosen, onward, leaving in reversed(eliminated):
        order = np.argsort(np.argsort(chosen, kind="stable"))
        result = sparse.vstack([result, leaving + onward @ result], format="csr")[order]
    return result


def first_returns(inner: Sparse, outer: Sparse) -> Sparse:
    """As `absorb`, even if absorption takes too long for a float, as it does against a drift.

    Connected states with only one way out need no elimination. The others are eliminated from the farthest.
    """
    inner, outer = sparse.csr_array(inner), sparse.csr_array(outer)
    count, parts = csgraph.connected_components(inner, connection="weak")
    membership = sparse.csr_array((np.ones(len(parts)), (np.arange(len(parts)), parts)), (len(parts), count))
    ends = sparse.csr_array(membership.T @ outer > 0, dtype=float)
    has_one_end = (ends.sum(axis=1) == 1)[parts]
    probabilities = sparse.diags_array(1.0 * has_one_end) @ membership @ ends
    if has_one_end.all():
        return sparse.csr_array(probabilities)
    steps = csgraph.dijkstra(
        inner.T, indices=np.flatnonzero(outer.sum(axis=1)), unweighted=True, min_only=True
    )
    others = np.flatnonzero(~has_one_end)
    others = others[np.argsort(-steps[others], kind="stable")]
    spread = sparse.eye_array(len(parts), format="csc")[:, others]
    return sparse.csr_array(probabilities + spread @ absorb(inner[others][:, others], outer[others]))


def _scale_rows(matrix: Sparse, factors: Array) -> Sparse:
    """Multiply each row of a CSR matrix by its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _absorb_dense(inner: Sparse, outer: Sparse, exits: Array) -> Sparse:
    """Return A^-1 `outer` by dense GTH, solving only for the columns of `outer` that have entries."""
    size, used = inner.shape[0], np.unique(outer.indices)
    right = outer[:, used].toarray()
    try:
        factor = DenseGTH(with_root(inner, exits), size)
    except Unsuitable:
        raise ConvergenceError(_TOO_SMALL) from None
    compact = sparse.csr_array(factor.solve(np.vstack([right, np.zeros(len(used))]), left=False)[:size])
    return sparse.csr_array((compact.data, used[compact.indices], compact.indptr), shape=outer.shape)


def absorb_each(rows: Array, carried: int = 0) -> Array:
    """Return the absorption probabilities of a stack of small dense chains, as [chain, state, exit].

    A row of `rows` holds a state's weights to the transient states, then those to all the exits, then
    `carried` rewards, which are accumulated until absorption but are no part of the pivots. `rows` is
    overwritten.
    """
    size, end = rows.shape[1], rows.shape[2] - carried
    rows[:, range(size), range(size)] = 0
    # Rates beside chances would mislead the choice of pivots.
    rows /= rows[:, :, :end].sum(axis=2, keepdims=True)
    if (np.abs(inner := rows[:, :, :size]).sum(axis=2) <= 1 - _DOMINANT).all():
        return np.linalg.solve(np.eye(size) - inner, rows[:, :, size:])
    for k in range(size):
        rows[:, k, k + 1 :] /= rows[:, k, k + 1 : end].sum(axis=1, keepdims=True)
        rows[:, k + 1 :, k + 1 :] += rows[:, k + 1 :, k, None] * rows[:, k, None, k + 1 :]
    for k in range(size - 2, -1, -1):
        rows[:, k, size:] += np.einsum("sj,sje->se", rows[:, k, k + 1 : size], rows[:, k + 1 :, size:])
    return rows[:, :, size:]
