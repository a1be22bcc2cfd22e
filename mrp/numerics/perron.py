"""Quasi-stationary distributions: the Perron vector of an absorbing chain, with every entry accurate.

With A = diag(total rate out) - (rates among the transient states), the distribution u and the decay rate
solve u A = decay u (Darroch and Seneta, 1967). Noda's iteration (1971) is inverse iteration, shifted each
time by the least of the Collatz-Wielandt ratios. Scaled by the last iterate, the shifted matrix is that of
another absorbing chain. So GTH elimination applies, and the decay rate keeps its digits however small it is
(Alfa, Xue and Ye, 2002).

Among several communicating classes the slowest decay wins, and its distribution spreads to the states that
follow it (van Doorn and Pollett, 2009).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError
from mrp.numerics.elimination import without_loops
from mrp.numerics.linear import AbsorbingChain

_MOST_ITERATIONS = 2_000
_SETTLED = 1e-14  # the relative width of the bounds on a decay rate, beyond the solver's own error
_TIED = 1e-11  # the relative difference of two classes' decay rates that is put down to rounding


class QuasiStationaryVector(NamedTuple):
    """The limit `distribution` given survival, and its `decay` rate.

    `survivors` is the share of its time that a path which survives for very long has spent in each state.
    """

    distribution: Array
    decay: float
    survivors: Array


class _Perron(NamedTuple):
    """The decay rate of one class, and the logarithms of its eigenvector, of which the largest is 0."""

    decay: float
    logs: Array


def quasi_stationary(inner: Sparse, exits: Array, start: Array) -> QuasiStationaryVector:
    """The limit from a `start`, which must lead to every state. From each, absorption must be possible."""
    inner = sparse.csr_array(without_loops(inner))
    _, labels = csgraph.connected_components(inner, connection="strong")
    entries = inner.tocoo()
    is_between = labels[entries.row] != labels[entries.col]
    between = sparse.csr_array((entries.data * is_between, entries.coords), inner.shape)
    decays, left, products, log_right = _by_class(inner, exits + between.sum(axis=1), labels)
    decay = float(decays.min())
    is_slowest = decays <= decay * (1 + _TIED)
    # Paths that pass more of the slowest classes outlast the others, by a power of the time.
    spread = _Shifted(inner, exits, ~is_slowest, decay)
    is_tied = len(np.unique(labels[is_slowest])) > 1
    inflow = start + spread(start) @ between if is_tied else 1.0 * is_slowest
    right = np.exp(np.minimum(log_right - log_right[is_slowest].max(), 0))
    while True:
        weights = np.bincount(labels, inflow * is_slowest * right)
        slowest = weights[labels] * left / (weights.max() or 1)
        following = spread(onward := slowest @ between)
        inflow = onward + following @ between
        if not inflow[is_slowest].any():
            total, survivors = slowest + following, np.where(slowest > 0, products, 0)
            if not 0 < total.sum() < np.inf:
                raise ConvergenceError("the quasi-stationary probabilities span more than a float can hold.")
            return QuasiStationaryVector(total / total.sum(), decay, survivors / survivors.sum())


def _by_class(inner: Sparse, leaving: Array, labels: Array) -> tuple[Array, Array, Array, Array]:
    """By state: its class's decay rate, its left Perron vector u, and u v with log v, where u . v = 1.

    A class that cannot be the slowest is given an infinite rate.
    """
    sizes = np.bincount(labels)
    decays = np.where(sizes[labels] == 1, leaving, np.inf)
    left, products, log_right = np.ones(len(labels)), np.ones(len(labels)), np.zeros(len(labels))
    for members in np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1]):
        if len(members) > 1 and leaving[members].min() <= decays.min() * (1 + _TIED):
            rates = inner[members][:, members]
            (decays[members], u), (_, v) = (_noda(rates, leaving[members], side) for side in (True, False))
            pairs = np.exp(u + v - (top := (u + v).max()))
            left[members], products[members] = np.exp(u), pairs / pairs.sum()
            log_right[members] = v - top - np.log(pairs.sum())
    return decays, left, products, log_right


def _noda(rates: Sparse, exits: Array, is_left: bool) -> _Perron:
    """The decay rate and an eigenvector of one communicating class."""
    size, shift, logs = len(exits), 0.0, np.zeros(len(exits))
    for _ in range(_MOST_ITERATIONS):
        chain = AbsorbingChain(rates, exits)
        times = chain.solve(np.ones(size), left=is_left)
        ratios, logs = 1 / times, logs + np.log(times / times.max())
        shift, exits = shift + ratios.min(), ratios - ratios.min()
        if exits.max() <= (_SETTLED + chain.error) * shift:
            return _Perron(shift + exits.max() / 2, logs - logs.max())
        scaled = sparse.coo_array(rates.T if is_left else rates)  # after that, the left vector is a right one
        rates = sparse.csr_array(
            (scaled.data * (times[scaled.col] / times[scaled.row]), scaled.coords), scaled.shape
        )
        is_left = False
    raise ConvergenceError(f"the quasi-stationary distribution of {size:,} states did not settle.")


class _Shifted:
    """Solves x (A - decay I) = b on the `kept` states, all of whose classes decay faster than that."""

    def __init__(self, inner: Sparse, exits: Array, kept: Array, decay: float) -> None:
        self._kept, rows = kept, inner[kept]
        if not kept.any():
            return
        rates, leaving = rows[:, kept], exits[kept] + rows @ (1.0 * ~kept)
        times = AbsorbingChain(rates, leaving).solve(np.ones(len(leaving)))
        if decay * times.max() < 0.5:  # scaled by these times, it is again an absorbing chain
            scaled = AbsorbingChain(rates @ sparse.diags_array(times), 1 - decay * times)
            self._solve = lambda b: scaled.solve(b * times, left=True)
        else:
            shifted = sparse.diags_array(rates.sum(axis=1) + leaving - decay) - rates
            self._solve = splu(sparse.csc_array(shifted.T), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve

    def __call__(self, inflow: Array) -> Array:
        x = np.zeros(len(inflow))
        if inflow[self._kept].any():
            x[self._kept] = self._solve(inflow[self._kept])
        return x
