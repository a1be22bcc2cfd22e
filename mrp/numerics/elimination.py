"""Choosing an elimination from the shape of a chain. None subtracts, so each is right in every entry."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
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
    """The chain with these rates, which have no diagonal."""

    def __init__(self, rates: Sparse) -> None:
        self.rates, self.size = sparse.csc_array(rates), rates.shape[0]

    @cached_property
    def width(self) -> float:
        """States per breadth-first level: roughly the size of a separator."""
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
        """About how many sweeps of Gauss-Seidel take as long."""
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
        """An unnormalised stationary vector, if the chain is long and thin."""
        return band_gth(self.rates, self._may_reorder)

    def makers(self, rates: Sparse, method: str = "auto", **options: Any) -> Iterator[tuple[str, Maker]]:
        """The factorisations to try on `rates`, which have this shape but for a root."""
        if method == "lu":
            yield "sparse LU", partial(SparseLU, rates)
        elif self._is_dense:
            yield "dense GTH", partial(DenseGTH, rates)
        else:
            if method == "auto" and self.size <= _LU_STATES and self.size * self.width <= _LU_WORK:
                yield "sparse LU", partial(SparseLU, rates)
            yield "sparse GTH", partial(_sparse_gth, rates, **options)

    def stopped(self, exits: Array, **options: Any) -> Callable[[Array, bool], Array]:
        """A function of b and `left` that solves x A = b or A x = b, for the chain with these exits."""
        with suppress(Unsuitable):
            return band_solver(self.rates, exits, self._may_reorder)
        for _, make in self.makers(with_root(self.rates, exits), **options):
            try:
                factor = make(self.size)
                return lambda b, left, factor=factor: factor.solve(np.append(b, 0), left)[:-1]  # type: ignore[misc]
            except Unsuitable as reason:
                failure = reason
        raise failure

    def rooted(self, make: Maker) -> tuple[Factor, Array]:
        """Factors, and an unnormalised stationary vector.

        The root must be a likely state: beside one of probability 1e-900, all the others overflow.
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
                failure, root = reason, root if reason.likelier is None else reason.likelier
        raise failure


def _width(graph: Sparse, start: int) -> float:
    order, parents = csgraph.breadth_first_order(graph, start)
    state, depth = order[-1], 1
    while depth < _DEEPEST and (state := parents[state]) >= 0:
        depth += 1
    return len(order) / depth


def _sparse_gth(rates: Sparse, root: int, **options: Any) -> Factor:
    from mrp.numerics.multifrontal import SparseGTH  # loads numba

    return SparseGTH(rates, root, **options)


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
