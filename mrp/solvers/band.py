"""GTH elimination inside a band, for chains that are long and thin.

The probabilities are rebuilt with an exponent of their own each, so a valley of 1e-5000 between
two modes, or a start far from all the mass, costs no accuracy.
"""

import math

import numpy as np
from scipy.sparse import csgraph

from mrp._compiled import run
from mrp._types import Array, Sparse
from mrp.solvers.factors import SMALLEST_PIVOT, Unsuitable

_WIDEST = 600  # the product of the two half-widths: the work for each state
_MOST_ENTRIES = 300_000_000


def band_gth(rates: Sparse, reorder: bool) -> Array:
    """An unnormalised stationary vector, if the states as given, or else reordered, form a band."""
    size, place = rates.shape[0], None
    rows, columns = rates.indices, np.repeat(np.arange(size, dtype=np.int32), np.diff(rates.indptr))
    while True:
        offsets = columns - rows
        below, above = -int(offsets.min()), int(offsets.max())
        if below * above <= _WIDEST and size * (below + above) <= _MOST_ENTRIES:
            break
        if place is not None or not reorder:
            raise Unsuitable("the chain is not banded")
        place = np.argsort(csgraph.reverse_cuthill_mckee(rates)).astype(np.int32)
        rows, columns = place[rows], place[columns]
    band = np.zeros((size, below + above + 1))
    band[rows, offsets + below] = rates.data
    values, exponents = np.ones(size), np.zeros(size, dtype=np.int64)
    if not run(_eliminate, size * (below * above + below + 2 * above + 3), band, below, values, exponents):
        raise Unsuitable("a pivot underflowed")
    vector = np.ldexp(values, np.maximum(exponents - exponents.max(), -2000))
    return vector if place is None else vector[place]


def _eliminate(band: Array, below: int, values: Array, exponents: Array) -> bool:
    """Entry (i, j) is band[i, j - i + below]. Probability k is values[k] * 2^exponents[k]."""
    size, above = len(band), band.shape[1] - below - 1
    for k in range(size - 1, 0, -1):
        pivot = 0.0
        for j in range(max(0, k - below), k):
            pivot += band[k, j - k + below]
        if not pivot > SMALLEST_PIVOT:
            return False
        band[k, below] = pivot
        for j in range(max(0, k - below), k):
            chance = band[k, j - k + below] / pivot
            for i in range(max(0, k - above), k):
                band[i, j - i + below] += band[i, k - i + below] * chance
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
    return True
