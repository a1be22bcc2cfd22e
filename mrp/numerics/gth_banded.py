"""Banded GTH elimination (Grassmann, Taksar and Heyman, 1985), for chains that are long and thin.

Elimination fills nothing outside the band, so the work for each state is the product of the two
half-bandwidths. The states are put in reverse Cuthill-McKee order if their own gives no thin band.

Back substitution keeps a separate binary exponent for each probability, so a valley of 1e-5000 between
two modes, or a start far from all the mass, costs no accuracy.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csgraph

from mrp.arrays import Array, Sparse
from mrp.numerics.compiled import run
from mrp.numerics.gth import SMALLEST_PIVOT, Unsuitable

_WIDEST = 600  # the product of the two half-widths: the work for each state
_MOST_ENTRIES = 300_000_000


def _banded(rates: Sparse, reorder: bool) -> tuple[Array, int, Array | None]:
    """The band, its width below the diagonal, and each state's place if they had to be reordered.

    Entry (i, j) is band[i, j - i + below].
    """
    size, place = rates.shape[0], None
    rows, columns = rates.indices, np.repeat(np.arange(size, dtype=np.int32), np.diff(rates.indptr))
    while True:
        offsets = columns - rows
        below, above = -int(offsets.min(initial=0)), int(offsets.max(initial=0))
        if below * above <= _WIDEST and size * (below + above) <= _MOST_ENTRIES:
            break
        if place is not None or not reorder:
            raise Unsuitable("the chain is not banded")
        place = np.argsort(csgraph.reverse_cuthill_mckee(rates)).astype(np.int32)
        rows, columns = place[rows], place[columns]
    band = np.zeros((size, below + above + 1))
    band[rows, offsets + below] = rates.data
    return band, below, place


def _factorised(rates: Sparse, exits: Array, reorder: bool, first: int) -> tuple[Array, int, Array | None]:
    """Eliminate the states from the last down to `first`, leaving their pivots on the diagonal.

    Returns the band, its width below the diagonal, and each state's place if they were reordered.
    """
    band, below, place = _banded(rates, reorder)
    leaving = exits.copy() if place is None else exits[np.argsort(place)]
    if not run(_eliminate, len(band) * (below + 1) * (band.shape[1] - below), band, below, leaving, first):
        raise Unsuitable("a pivot underflowed")
    return band, below, place


def band_solver(rates: Sparse, exits: Array, reorder: bool) -> Callable[[Array, bool], Array]:
    """Factorise the banded matrix A = D + diag(exits) - R of an absorbing chain, reordering it if allowed.

    Returns a function of b and `left` that solves x A = b if `left`, or else A x = b. Raises Unsuitable.
    """
    band, below, place = _factorised(rates, exits, reorder, 0)

    def solve(b: Array, left: bool) -> Array:
        x = b.copy() if place is None else b[np.argsort(place)]
        run(_substitute, band.size, band, below, left, x)
        return x if place is None else x[place]

    return solve


def band_gth(rates: Sparse, reorder: bool) -> Array:
    """An unnormalised stationary vector, if the states as given, or else reordered, form a band."""
    size = rates.shape[0]
    band, below, place = _factorised(rates, np.zeros(size), reorder, 1)
    values, exponents = np.ones(size), np.zeros(size, dtype=np.int64)
    run(_rebuild, 2 * size * (band.shape[1] - below), band, below, values, exponents)
    vector = np.ldexp(values, np.maximum(exponents - exponents.max(), -2000))
    return vector if place is None else vector[place]


def _eliminate(band: Array, below: int, exits: Array, first: int) -> bool:
    """Run GTH in place from the last state down to `first`. Returns False if a pivot underflows."""
    size, above = len(band), band.shape[1] - below - 1
    for k in range(size - 1, first - 1, -1):
        pivot = exits[k]
        for j in range(max(0, k - below), k):
            pivot += band[k, j - k + below]
        if not pivot > SMALLEST_PIVOT:
            return False
        band[k, below] = pivot
        for i in range(max(0, k - above), k):
            share = band[i, k - i + below] / pivot
            exits[i] += share * exits[k]
            for j in range(max(0, k - below), k):
                band[i, j - i + below] += share * band[k, j - k + below]
    return True


def _substitute(band: Array, below: int, left: bool, x: Array) -> None:
    """Overwrite the right side x with the solution, by two triangular solves with the factorised band."""
    size, above = len(band), band.shape[1] - below - 1
    down, up = (below, above) if left else (above, below)
    for k in range(size - 1, -1, -1):
        for i in range(max(0, k - down), k):
            x[i] += (band[k, i - k + below] if left else band[i, k - i + below]) / band[k, below] * x[k]
    for k in range(size):
        for i in range(max(0, k - up), k):
            x[k] += (band[i, k - i + below] if left else band[k, i - k + below]) * x[i]
        x[k] /= band[k, below]


def _rebuild(band: Array, below: int, values: Array, exponents: Array) -> None:
    """Back-substitute for the stationary vector, whose entry k is values[k] * 2^exponents[k]."""
    size, above = len(band), band.shape[1] - below - 1
    for k in range(1, size):
        inflow, scale = 0.0, exponents[k - 1]
        for i in range(max(0, k - above), k):
            term = values[i] * band[i, k - i + below]
            if term > 0:
                if inflow == 0 or exponents[i] > scale:
                    inflow, scale = math.ldexp(inflow, int(scale - exponents[i])), exponents[i]
                inflow += term if exponents[i] == scale else math.ldexp(term, int(exponents[i] - scale))
        inflow, shift = math.frexp(inflow)
        values[k], more = math.frexp(inflow / band[k, below])
        exponents[k] = scale + shift + more
