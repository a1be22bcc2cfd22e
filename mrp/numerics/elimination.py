"""The choice of a direct method from the sparsity structure of a chain.

The candidates are banded GTH for a long thin chain, dense GTH for a small or full one, sparse LU (checked
against GTH's pivots) for a moderate one, and multifrontal GTH otherwise. None loses digits to cancellation,
so each is componentwise accurate. The cost is judged by the mean size of a breadth-first level, which
estimates the size of a separator in nested dissection.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse import csgraph

from mrp.arrays import Array, Sparse
from mrp.numerics.gth import DenseGTH, Factor, SparseLU, Unsuitable
from mrp.numerics.gth_banded import band_gth, band_solver
from mrp.numerics.random_walks import Walk

SMALL = 400  # states: dense GTH is quickest
_DENSE_STATES, _DENSE_SHARE = 12_000, 0.03  # a matrix this small and this full is treated as dense
_LU_STATES, _LU_WORK = 30_000, 1e6  # up to here SuperLU is done before numba has loaded
_NARROW = 350  # states in a separator: a chain this narrow is eliminated whatever its dimension
_BAND_WIDTH, _BAND_ENTRIES = 25, 300  # beyond this width, or these entries a row, there is no thin band
_DEEPEST = 20_000  # levels: deeper than this, a chain is narrow anyway
_MOST_ROOTS = 12
_OVERFLOW = 1e200  # a probability this many times the root's is about to overflow

Maker = Callable[[int], Factor]  # from a root


class Elimination:
    """The direct methods, and their estimated cost, for a chain whose `rates` have no diagonal."""

    def __init__(self, rates: Sparse) -> None:
        self.rates, self.size = sparse.csc_array(rates), rates.shape[0]

    @cached_property
    def width(self) -> float:
        """The mean number of states in a breadth-first level: roughly the size of a separator."""
        degrees = np.diff(self.rates.indptr)
        graphs = [self.rates.T]
        if degrees.max() > 10 * np.sqrt(self.size):  # searching backward from a hub finds everything at once
            graphs.append(self.rates)
        return min(_width(graph, int(degrees.argmax())) for graph in graphs)

    @property
    def is_cheap(self) -> bool:
        """Whether elimination costs about n^1.5 or less, as in two dimensions."""
        return self._is_dense or self.width <= max(_NARROW, 2 * np.sqrt(self.size))

    @property
    def sweeps(self) -> int:
        """The cost of elimination, as a rough number of Gauss-Seidel sweeps."""
        return int(max(self.width + 64, 2 * self.width**3 / self.size))

    @property
    def _is_dense(self) -> bool:
        is_full = self.size <= _DENSE_STATES and self.rates.nnz > _DENSE_SHARE * self.size**2
        return self.size <= SMALL or is_full

    @property
    def _may_reorder(self) -> bool:
        """Whether to look for a band in another order. Raises if there can be none in any."""
        if self.rates.nnz > _BAND_ENTRIES * self.size:
            raise Unsuitable("the chain is not banded")
        return self.size > SMALL and self.width <= _BAND_WIDTH

    def band(self) -> Array:
        """Return an unnormalised stationary vector by banded GTH, or raise Unsuitable if there is no band."""
        return band_gth(self.rates, self._may_reorder)

    def makers(
        self, rates: Sparse, method: str = "auto", *, once: bool = False, dtype: DTypeLike = np.float64
    ) -> Iterator[tuple[str, Maker]]:
        """Yield the factorisations to try, each as its name and a function from a root state to factors.

        `rates` are those of this chain, perhaps with a root added. `once` and `dtype` are as in SparseGTH.
        """
        if method == "lu":
            yield "sparse LU", partial(SparseLU, rates)
        elif self._is_dense:
            yield "dense GTH", partial(DenseGTH, rates)
        else:
            if method == "auto" and self.size <= _LU_STATES and self.size * self.width <= _LU_WORK:
                yield "sparse LU", partial(SparseLU, rates)
            yield "sparse GTH", partial(_sparse_gth, rates, once=once, dtype=dtype)

    def stopped(self, exits: Array, *, dtype: DTypeLike = np.float64) -> Callable[[Array, bool], Array]:
        """Factorise A = D + diag(exits) - R, the matrix of the absorbing chain with these exit rates.

        Returns a function of b and `left` that solves x A = b if `left`, or else A x = b. Raises Unsuitable.
        """
        with suppress(Unsuitable):
            return band_solver(self.rates, exits, self._may_reorder)
        for _, make in self.makers(with_root(self.rates, exits), dtype=dtype):
            try:
                return partial(_solve_without_root, make(self.size))
            except Unsuitable as reason:
                failure = reason
        raise failure

    def rooted(self, make: Maker) -> tuple[Factor, Array]:
        """Factorise about a likely root state, and return the factors and an unnormalised stationary vector.

        The root must be likely: beside one of probability 1e-900, all the others overflow. Several are tried
        before Unsuitable is raised.
        """
        out = self.rates @ np.ones(self.size)
        if self._is_dense and self.size > SMALL:  # each step of a walk would scan a whole row
            root = int((self.rates.T @ np.ones(self.size) / out).argmax())
        else:
            root = Walk(self.rates.tocsr(), out).likeliest
        tried: set[int] = set()
        while root not in tried and len(tried) < _MOST_ROOTS:
            tried.add(root)
            try:
                with np.errstate(all="ignore"):
                    factor = make(root)
                    x = factor.stationary()
                if x.max() < _OVERFLOW:
                    return factor, x
                raise Unsuitable("probabilities overflowed", int(np.nan_to_num(x).argmax()))
            except Unsuitable as reason:
                failure = reason
                if reason.likelier is not None:
                    root = reason.likelier
        raise failure


def _width(graph: Sparse, start: int) -> float:
    """Return the mean number of states in a level of the breadth-first search from `start`."""
    order, parents = csgraph.breadth_first_order(graph, start)
    state, depth = order[-1], 1
    while depth < _DEEPEST and (state := parents[state]) >= 0:
        depth += 1
    return len(order) / depth


def _solve_without_root(factor: Factor, b: Array, left: bool) -> Array:
    """Solve with factors whose root is an added last state, which b and the result leave out."""
    return factor.solve(np.append(b, 0), left)[:-1]


def _sparse_gth(rates: Sparse, root: int, once: bool, dtype: DTypeLike) -> Factor:
    from mrp.numerics.multifrontal import SparseGTH  # loads numba

    return SparseGTH(rates, root, once, dtype)


def with_root(inner: Sparse, exits: Array, entries: Array | None = None) -> Sparse:
    """The rates with one more state, the last, which takes the `exits` and leads to the `entries`."""
    rates = sparse.hstack([sparse.csc_array(inner), sparse.csc_array(exits[:, None])], format="csc")
    if entries is not None:
        return sparse.vstack([rates, sparse.csc_array(np.append(entries, 0)[None])], format="csc")
    rates.resize((len(exits) + 1,) * 2)
    return rates


def without_loops(rates: Sparse) -> Sparse:
    """The rates between different states, in CSC form, with no stored zeros."""
    rates = sparse.csc_array(rates)
    if (loops := rates.diagonal()).any() or not rates.data.all():
        rates = sparse.csc_array(rates - sparse.diags_array(loops))
        rates.eliminate_zeros()
    return rates
