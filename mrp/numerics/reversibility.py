"""Kolmogorov's criterion: a chain is reversible if every cycle has the same weight in both directions."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mrp.arrays import Sparse

_BALANCED = 1e-9  # the relative difference of two opposite flows that is put down to rounding


def is_reversible(rates: Sparse) -> bool:
    """Whether some positive weights satisfy detailed balance with these rates, which have no diagonal.

    The weights are found along a spanning forest, as logarithms, so that they cannot underflow.
    """
    forward, backward = sparse.csr_array(rates).sorted_indices(), sparse.csr_array(rates.T).sorted_indices()
    if not np.array_equal(forward.indptr, backward.indptr) or not np.array_equal(
        forward.indices, backward.indices
    ):
        return False
    size, (sources, targets) = rates.shape[0], forward.tocoo().coords
    log_ratios = np.log(forward.data.astype(np.longdouble) / backward.data)
    roots = np.unique(csgraph.connected_components(forward)[1], return_index=True)[1]
    parents = csgraph.dijkstra(
        forward, indices=roots, unweighted=True, return_predecessors=True, min_only=True
    )[1]
    logs, is_in_tree = np.zeros(size, np.longdouble), parents[targets] == sources
    logs[targets[is_in_tree]] = log_ratios[is_in_tree]
    ancestors = np.where(parents < 0, np.arange(size), parents)
    while (ancestors != ancestors[ancestors]).any():  # sum along the paths, by pointer jumping
        logs, ancestors = logs + logs[ancestors], ancestors[ancestors]
    rounding = 8 * np.finfo(np.longdouble).eps * np.abs(logs[sources])
    return bool((np.abs(logs[sources] + log_ratios - logs[targets]) <= _BALANCED + rounding).all())
