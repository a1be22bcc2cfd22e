"""Quasi-stationary distributions: the Perron vector of an absorbing chain, with every entry accurate.

With A = diag(total rate out) - (rates among the transient states), the distribution u and the decay rate
solve u A = decay u (Darroch and Seneta, 1967). Noda's iteration (1971) is inverse iteration, shifted each
time by the least of the Collatz-Wielandt ratios. Scaled by the last iterate, the shifted matrix is that of
another absorbing chain. So GTH elimination applies, and the decay rate keeps its digits however small it is
(Alfa, Xue and Ye, 2002).

Among several communicating classes the slowest decay wins, and its distribution spreads to the states that
follow it (van Doorn and Pollett, 2009).
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError
from mrp.numerics.elimination import without_loops
from mrp.numerics.linear import AbsorbingChain

_MOST_ITERATIONS = 2_000
_SETTLED = 1e-14  # the relative width of the bounds on a decay rate, beyond the solver's own error
_SPARED = 1e-12  # the share of the decay rate that is never shifted away, lest the times overflow
_LEAST_GUESS = 1e-100  # of the largest entry, so that none is 0
_TIED = 1e-11  # the relative difference of two classes' decay rates that is put down to rounding


class QuasiStationaryVector(NamedTuple):
    """The limit `distribution` given survival, and its `decay` rate.

    `survivors` gives the share of its time that a path which survives for very long has spent in each state.
    """

    distribution: Array
    decay: float
    survivors: Callable[[], Array]


class _Perron(NamedTuple):
    """The decay rate of one class, and the logarithms of its eigenvector, of which the largest is 0."""

    decay: float
    logs: Array


def quasi_stationary(
    inner: Sparse, exits: Array, start: Array, guess: Array | None = None
) -> QuasiStationaryVector:
    """The limit from a `start`, which must lead to every state. From each, absorption must be possible.

    A `guess` of the distribution saves iterations.
    """
    inner = sparse.csr_array(without_loops(inner))
    classes = _SlowestClasses(inner, exits, np.ones(len(exits)) if guess is None else guess)
    labels, between, is_slowest = classes.labels, classes.between, classes.is_slowest
    spread = _Shifted(inner, exits, ~is_slowest, classes.decay)
    is_tied = len(np.unique(labels[is_slowest])) > 1
    inflow = start + spread(start) @ between if is_tied else 1.0 * is_slowest
    # Paths that pass more of the slowest classes outlast the others, by a power of the time.
    while inflow[is_slowest].any():
        weights = np.bincount(labels, inflow * is_slowest * (classes.right[0] if is_tied else 1))
        slowest = weights[labels] * np.exp(classes.log_left) / (weights.max() or 1)
        following = spread(onward := slowest @ between)
        inflow = onward + following @ between
    total = slowest + following
    if not 0 < total.sum() < np.inf:
        raise ConvergenceError("the quasi-stationary probabilities span more than a float can hold.")

    def survivors() -> Array:
        shares = np.where(weights[labels] > 0, classes.right[1], 0)
        return shares / shares.sum()

    return QuasiStationaryVector(total / total.sum(), classes.decay, survivors)


class _SlowestClasses:
    """The communicating classes with the least `decay` rate, and their Perron vectors, by state.

    `between` has the rates from one class to another.
    """

    def __init__(self, inner: Sparse, exits: Array, guess: Array) -> None:
        self.labels = labels = csgraph.connected_components(inner, connection="strong")[1]
        entries, sizes = inner.tocoo(), np.bincount(labels)
        is_between = labels[entries.row] != labels[entries.col]
        self.between = sparse.csr_array((entries.data * is_between, entries.coords), inner.shape)
        self._inner, self._leaving = inner, exits + self.between.sum(axis=1)
        decays, self.log_left = np.where(sizes[labels] == 1, self._leaving, np.inf), np.zeros(len(labels))
        by_class = np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1])
        self._large = [members for members in by_class if len(members) > 1]
        for members in self._large:
            if self._leaving[members].min() <= decays.min() * (1 + _TIED):  # or it cannot be the slowest
                decays[members], self.log_left[members] = self._perron(members, guess[members], is_left=True)
        self.decay = float(decays.min())
        self.is_slowest = decays <= self.decay * (1 + _TIED)

    def _perron(self, members: Array, guess: Array, is_left: bool) -> _Perron:
        return _noda(self._inner[members][:, members], self._leaving[members], guess, is_left)

    @cached_property
    def right(self) -> tuple[Array, Array]:
        """The right vectors v, scaled so that u . v is the same in each class, and the products u v."""
        logs = np.where(self.is_slowest, 0.0, -np.inf)
        for members in (members for members in self._large if self.is_slowest[members[0]]):
            own = self._perron(members, np.ones(len(members)), is_left=False).logs
            logs[members] = own - special.logsumexp(own + self.log_left[members])
        return np.exp(logs - logs.max()), np.exp(logs + self.log_left)


def _noda(rates: Sparse, exits: Array, guess: Array, is_left: bool) -> _Perron:
    """The decay rate and an eigenvector of one communicating class."""
    size, shift, logs = len(exits), 0.0, np.zeros(len(exits))
    last = np.maximum(guess / (guess.max() or 1), _LEAST_GUESS)
    for _ in range(_MOST_ITERATIONS):
        chain = AbsorbingChain(rates, exits)
        times = chain.solve(last, left=is_left)
        ratios, logs = last / times, logs + np.log(times / times.max())
        least, most = shift + ratios.min(), shift + ratios.max()
        if np.ptp(ratios) <= (_SETTLED + chain.error) * least:
            return _Perron((least + most) / 2, logs - logs.max())
        step = max(ratios.min() - _SPARED * least, 0)
        shift, exits = shift + step, ratios - step
        scaled = sparse.coo_array(rates.T if is_left else rates)  # after that, the left vector is a right one
        rates = sparse.csr_array(
            (scaled.data * (times[scaled.col] / times[scaled.row]), scaled.coords), scaled.shape
        )
        is_left, last = False, np.ones(size)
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
