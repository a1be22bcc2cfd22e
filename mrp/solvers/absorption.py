"""Where transient states lead, as a sparse matrix: X = (diag(out) - inner)^-1 outer."""

import numpy as np
from scipy import sparse

from mrp._types import Array, Sparse
from mrp.errors import ConvergenceError
from mrp.solvers.factors import DenseGTH, Unsuitable

_CROWDED = 0.05  # past this density, hardly any states can be eliminated together


def absorb(inner: Sparse, outer: Sparse, out: Array | None = None) -> Sparse:
    """Eliminate sets of states that have no edge among them, until none is left.

    Without `out`, rows conserve mass and each pivot is the sum of the rest of its row, as in GTH.
    Every state must be able to leave.
    """
    inner, outer, eliminated = sparse.csr_array(inner), sparse.csr_array(outer), []
    while True:
        size, loops = inner.shape[0], inner.diagonal()
        inner = inner - sparse.diags_array(loops, shape=inner.shape) if size else inner
        out = None if out is None else out - loops
        pivots = inner.sum(axis=1) + outer.sum(axis=1) if out is None else out
        if not pivots.all():
            raise ConvergenceError("the chance to leave some states is too small for a float.")
        if not inner.nnz:
            result = _scaled(outer, 1 / pivots)
            break
        if inner.nnz > _CROWDED * size**2:
            result = _dense(inner, outer, out)
            break
        # States that lead straight out go first, and a fixed shuffle breaks the other ties.
        rank = np.arange(size) * 0.6180339887498949 % 1 + (np.diff(inner.indptr) == 0)
        sources, targets = inner.nonzero()
        chosen = np.ones(size, dtype=bool)
        chosen[np.where(rank[sources] < rank[targets], sources, targets)] = False
        onward, leaving = (
            _scaled(inner[chosen][:, ~chosen], 1 / pivots[chosen]),
            _scaled(outer[chosen], 1 / pivots[chosen]),
        )
        eliminated.append((chosen, onward, leaving))
        rest = inner[~chosen]
        inner, outer = rest[:, ~chosen] + rest[:, chosen] @ onward, outer[~chosen] + rest[:, chosen] @ leaving
        out = None if out is None else out[~chosen]
    for chosen, onward, leaving in reversed(eliminated):
        order = np.argsort(np.argsort(chosen, kind="stable"))
        result = sparse.vstack([result, leaving + onward @ result], format="csr")[order]
    return result


def _scaled(matrix: Sparse, factors: Array) -> Sparse:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _dense(inner: Sparse, outer: Sparse, out: Array | None) -> Sparse:
    size, used = inner.shape[0], np.unique(outer.indices)
    right = outer[:, used].toarray()
    if out is None:
        try:
            factor = DenseGTH(with_root(inner, right.sum(axis=1)), size)
        except Unsuitable:
            raise ConvergenceError("the chance to leave some states is too small for a float.") from None
        result = factor.solve(np.vstack([right, np.zeros(len(used))]), left=False)[:size]
    else:
        result = np.linalg.solve(np.diag(out) - inner.toarray(), right)
    compact = sparse.csr_array(result)
    return sparse.csr_array((compact.data, used[compact.indices], compact.indptr), shape=outer.shape)


def with_root(inner: Sparse, exits: Array) -> Sparse:
    """The rates of transient states, with one more state, the last, that takes their exits."""
    rates = sparse.hstack([sparse.csc_array(inner), sparse.csc_array(exits[:, None])], format="csc")
    rates.resize((len(exits) + 1,) * 2)
    return rates
