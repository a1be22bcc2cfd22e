"""Iterative aggregation-disaggregation, for nearly completely decomposable chains.

The states are partitioned into blocks that mix quickly. Sweeps settle the distribution within each block,
and the aggregated chain of flows between blocks settles the blocks' weights (Koury, McAllister and Stewart,
1984). A large aggregated chain is aggregated in turn: the multilevel method of Horton and Leutenegger (1994).

To find the partition, each state follows its likelier jumps uphill to a mode: a state that is visited more
often than any within one such jump. States with the same mode form a block. So both a weak link and a deep
valley of probability separate two blocks.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.numerics.balance import Balance, GaussSeidel
from mrp.numerics.elimination import SMALL
from mrp.numerics.gth import DenseGTH, Unsuitable
from mrp.numerics.random_walks import nearest

_WEAK = 0.02  # a jump this much rarer than its state's likeliest does not hold a block together
_BRIEF = 0.005  # a block that sends this share of its jumps to a busier one is part of it
_LEAST_GAIN = 0.8  # blocks for each state, above which aggregating is no use


class Blocks:
    """A partition of the states, and the aggregation-disaggregation step that it defines.

    `labels` gives each state's block; without it, the whole chain is one block. `are_few` says whether the
    aggregated chain is small enough for dense GTH.
    """

    def __init__(self, labels: Array | None = None) -> None:
        self.labels: Array = np.zeros(1, dtype=int) if labels is None else labels
        self.count = int(self.labels.max()) + 1
        self.are_few = self.count <= SMALL
        self._coarser: Blocks | None = None
        self._rates: tuple[Balance, Sparse] | None = None

    @classmethod
    def around_modes(cls, balance: Balance, x: Array) -> "Blocks":
        """Partition the states by the mode of x to which each one's likelier jumps lead.

        Raises Unsuitable if that leaves nearly as many blocks as states.
        """
        heights, rows = balance.flows(x).sum(axis=1), balance.approximate_chain.tocsr()
        likeliest = np.maximum.reduceat(rows.data, rows.indptr[:-1])
        summit = _local_maxima(rows, heights, _WEAK * likeliest)
        # A state too rare to have a height joins the first block that it can get to.
        summit = summit[nearest(balance.approximate_chain, np.flatnonzero(heights[summit] > 0))[1]]
        blocks = cls(np.unique(summit, return_inverse=True)[1])
        while blocks.count > 1:  # a ripple on a slope is soon left, and needs no block of its own
            totals = blocks.totals(heights)
            summit = _local_maxima(blocks._flows_between(balance, x).tocsr(), totals, _BRIEF * totals)
            if len(np.unique(summit)) == blocks.count:
                break
            blocks = cls(np.unique(summit, return_inverse=True)[1][blocks.labels])
        if blocks.count > _LEAST_GAIN * len(x) > SMALL:
            raise Unsuitable("its states do not gather into blocks")
        return blocks if blocks.count > 1 else cls()

    def totals(self, values: Array) -> Array:
        """Sum a value per state over each block."""
        return np.bincount(self.labels, values, self.count) if self.count > 1 else np.array([values.sum()])

    def each(self, by_block: Array) -> Array:
        """Expand a value per block to a value per state. With one block, the result is left to broadcast."""
        return by_block[self.labels]

    def peaks(self, values: Array) -> Array:
        """Return the state with the largest value in each block."""
        if self.count == 1:
            return np.array([values.argmax()])
        order = np.lexsort((values, self.labels))
        return order[np.cumsum(np.bincount(self.labels)) - 1]

    @cached_property
    def _membership(self) -> Sparse:
        """The 0-1 matrix of states by blocks."""
        states = np.arange(len(self.labels))
        return sparse.csc_array((np.ones(len(states)), (states, self.labels)))

    def crossing(self, matrix: Sparse) -> Sparse:
        """Sum the entries from each state into each block other than its own, as [state, block]."""
        summed = sparse.csc_array(matrix @ self._membership)
        target_blocks = np.repeat(range(self.count), np.diff(summed.indptr))
        summed.data *= self.labels.take(summed.indices) != target_blocks
        summed.eliminate_zeros()
        return summed

    def _flows_between(self, balance: Balance, x: Array) -> Sparse:
        """Return the probability flow under x from each block to each other block."""
        if not isinstance(balance, GaussSeidel):
            return self._membership.T @ self.crossing(balance.flows(x))
        if self._rates is None or self._rates[0] is not balance:  # its few crossing rates never change
            self._rates = balance, self.crossing(balance.approximate_chain).tocoo()
        rates = self._rates[1]
        return sparse.coo_array(
            (rates.data * x[rates.row], (self.labels[rates.row], rates.col)), (self.count,) * 2
        )

    def chain(self, balance: Balance, x: Array) -> Sparse:
        """Return the aggregated chain, whose rates are the flows between blocks under x.

        If x is stationary, the stationary vector of this chain is constant.
        """
        flows = sparse.csc_array(self._flows_between(balance, x))
        if not flows.sum(axis=1).all():
            raise Unsuitable("the flow out of some states is too small for a float")
        return flows

    def reweighted(self, balance: Balance, x: Array) -> Array:
        """Rescale each block of x so that the blocks' flows balance: one aggregation-disaggregation step."""
        if self.count == 1:
            return x
        flows = self.chain(balance, x)
        if self.are_few:
            with np.errstate(all="ignore"):
                factors = DenseGTH(flows, int(self.totals(x * balance.out).argmax())).stationary()
        else:
            coarse = GaussSeidel(flows, upward=True)
            factors = coarse.step(np.ones(self.count), componentwise=True)
            self._coarser = self._coarser or Blocks.around_modes(coarse, factors)
            factors = self._coarser.reweighted(coarse, factors)
        if not np.isfinite(factors).all():
            raise Unsuitable("the weights of its blocks overflowed")
        return x * self.each(factors)


def _local_maxima(rows: Sparse, heights: Array, least: Array) -> Array:
    """Return the local maximum of `heights` that each state reaches by steepest ascent.

    Only jumps whose rate is at least the source state's entry of `least` are followed.
    """
    by_height = np.argsort(heights, kind="stable")
    rank = np.empty(len(heights), dtype=np.int32)
    rank[by_height] = np.arange(len(heights))
    sources = np.repeat(np.arange(len(heights)), np.diff(rows.indptr))
    is_strong, highest = rows.data >= least[sources], rank.copy()
    np.maximum.at(highest, sources[is_strong], rank[rows.indices[is_strong]])
    summit = by_height[highest]
    while not np.array_equal(summit, higher := summit[summit]):
        summit = higher
    return summit
