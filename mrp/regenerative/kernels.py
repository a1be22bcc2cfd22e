"""The semi-Markov kernel Q_ij(t) = P(the passage from i ends in sink j by time t).

It is found by the most exact method that the shape of the passage allows.

- Exponential stages followed by at most one general clock are uniformised, and the clock's weights on the
  event that all is over by time t are found by quadrature.
- Under deterministic clocks alone, the time is discrete, and its atoms are listed in order.
- Anything else is inverted numerically from its Laplace-Stieltjes transform.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mrp.arrays import Array, Floats, Matrix, Sparse
from mrp.distributions import Distribution
from mrp.distributions.base import scales_of
from mrp.distributions.quadrature import poisson_edges, poisson_matrix, poisson_span
from mrp.errors import StateLimitError
from mrp.numerics.laplace_inversion import Inversion
from mrp.numerics.lattices import SAME_TIME
from mrp.regenerative.passage import Passage
from mrp.regenerative.passage_transform import PassageTransform
from mrp.regenerative.powers import DEEPEST, NEGLIGIBLE, scaled
from mrp.regenerative.resonance import time_scales
from mrp.regenerative.subordinated import SubordinatedChain, Weights

MOST_STAGES = 300_000  # beyond these, inverting the transform is quicker


def delays(passage: Passage) -> frozenset[float]:
    """Return the fixed times in the laws of a passage's clocks, whose sums are its non-smooth points."""
    return frozenset().union(*(law.delays for clock in passage.process.running for law in clock.laws))


def is_atomic(passage: Passage) -> bool:
    """Whether time passes only under deterministic clocks that are never cancelled."""
    for clock in passage.process.running:
        if clock.exits.nnz or not all(law.is_atomic and law.moment(2) == law.mean**2 for law in clock.laws):
            return False
    return not passage.process.free[passage.live].any()


def atoms(passage: Passage, entry: Matrix) -> Iterator[tuple[float, Matrix]]:
    """Yield the possible times of an atomic passage in order, each with what reaches the sinks then.

    `entry` has a column for each starting distribution.
    """
    pending, times = {0.0: entry}, [0.0]
    while times:
        time = heapq.heappop(times)
        inflow = pending.pop(time)
        yield time, inflow[passage.sinks]
        for clock in passage.process.running:
            for length in np.unique(clock.means):
                has_length = clock.means[clock.law_of] == length
                starts = scaled(inflow[clock.rows], 1.0 * has_length, by_row=True)
                if starts.sum() > DEEPEST:
                    onward = clock.onward(starts, clock.plain)
                    later = float(f"{time + length:.13g}")  # so that sums in another order coincide
                    if later in pending:
                        pending[later] = pending[later] + onward
                    else:
                        pending[later] = onward
                        heapq.heappush(times, later)


class Stages:
    """The states without a clock, uniformised: each stage lasts an exponential time of one `rate`."""

    def __init__(self, passage: Passage) -> None:
        process = passage.process
        self.waiting = process.free & passage.is_live
        self.rate = float(process.out[self.waiting].max(initial=0)) or 1.0
        jumps = (process.rates + sparse.diags_array(self.rate - process.out)) / self.rate
        self._jumps = sparse.csr_array((sparse.diags_array(1.0 * self.waiting) @ jumps).T)

    def count(self, t: float) -> int:
        """Return how many stages can fit in time t, with all but negligible probability."""
        return int(self.rate * t + poisson_span(self.rate * t, deep=True)) + 1

    def __call__(self, entry: Matrix, negligible: float = NEGLIGIBLE) -> Iterator[Matrix]:
        """Yield the mass in each state after 0, 1, 2, ... stages. Under a clock, it has just arrived."""
        yield entry
        while entry[self.waiting].sum() > negligible:
            entry = self._jumps @ entry
            yield entry

    def edges(self, t: float, most: int = MOST_STAGES) -> Array:
        """Return the edges of quadrature panels in u that resolve the Erlang distributions at t - u."""
        return t - poisson_edges(self.rate, min(self.count(t), most))

    def erlang_cdf(self, stages: int, time: Floats) -> Floats:
        """Return the probability that this many stages take no longer than `time`."""
        return special.gammainc(stages, self.rate * np.maximum(time, 0)) if stages else np.ones_like(time)


class KernelTransform(NamedTuple):
    """The Laplace-Stieltjes transforms of those entries of a kernel that are not 0."""

    rows: Array
    columns: Array
    at: Callable[[Array], Array]  # from values of s to the transforms, as [s, entry]
    most_points: int  # the most values of s that an inversion may ask for


class Kernel:
    """The semi-Markov kernel Q(t) of a passage, with a row for each start and a column for each sink."""

    def __init__(self, passage: Passage) -> None:
        self._passage, self._entry = passage, sparse.csr_array(passage.entry.T)

    def __call__(self, t: float, tol: float) -> Sparse:
        """Return Q(t) as a sparse matrix. `tol` is the tolerance of any Laplace inversion."""
        passage = self._passage
        if passage.ends_with_one_clock and (stages := Stages(passage)).count(t) < MOST_STAGES:
            return self._by_stages(stages, t, tol)
        if is_atomic(passage):
            return self._by_atoms(t)
        rows, columns = self.transform.rows, self.transform.columns
        values = np.maximum(self._inversion(t, tol), 0)  # by no more than the inversion's own error
        return sparse.csr_array((values, (rows, columns)), shape=self._entry[passage.sinks].shape[::-1])

    def _by_stages(self, stages: Stages, t: float, tol: float) -> Sparse:
        """Return Q(t) as a sum over the number of exponential stages that precede the last clock."""
        sinks = self._passage.sinks
        total = sparse.csr_array(self._entry[sinks].shape)
        for number, inflow in zip(range(stages.count(t)), stages(self._entry), strict=False):
            total += inflow[sinks] * float(stages.erlang_cdf(number, t))
            for clock in self._passage.process.running:
                starts: Sparse = inflow[clock.rows]
                if starts.nnz:
                    weights = self._weights(clock, starts, stages, number, t, tol)
                    total += clock.onward(starts, weights)[sinks]
        return sparse.csr_array(total.T)

    def _by_atoms(self, t: float) -> Sparse:
        """Return Q(t) as the sum of its atoms up to t."""
        total = sparse.csr_array(self._entry[self._passage.sinks].shape)
        for time, arrived in atoms(self._passage, self._entry):
            if time > t * (1 + SAME_TIME):
                break
            total += arrived
        return sparse.csr_array(total.T)

    @staticmethod
    def _weights(
        clock: SubordinatedChain, starts: Sparse, stages: Stages, number: int, t: float, tol: float
    ) -> Weights:
        """Return the clock's alpha factors on the event that it and `number` stages are over by time t."""

        def alpha_factors(law: Distribution) -> Array:
            if clock.terms == 1 and not number:
                return np.array([law.cdf(t, tol)])
            edges = np.append(poisson_edges(clock.rate, clock.terms), stages.edges(t))
            if (rule := law.quadrature_rule(edges, high=t)) is not None:
                masses_in_time = rule.masses * stages.erlang_cdf(number, t - rule.points)
                return masses_in_time @ poisson_matrix(clock.rate * rule.points, clock.terms)

            def transform(s: Array) -> Array:
                return (clock.discounted(law, s)[0] * (stages.rate / (stages.rate + s)) ** number).T

            return np.maximum(Inversion(transform, scales_of([law]), 2**15)(t, tol), 0)

        def in_time(duration: Array) -> Array:
            return np.asarray(stages.erlang_cdf(number, t - duration))

        timed = clock.timed(in_time, None, stages.edges(t), t)
        fire = np.zeros((clock.terms, len(clock.laws)))
        if timed is None:
            is_start = np.diff(starts.indptr) > 0
            for used in np.unique(clock.law_of[is_start]):
                fire[:, used] = alpha_factors(clock.laws[used])
        return Weights(fire, fire, timed)

    @cached_property
    def transform(self) -> KernelTransform:
        """The transform of the kernel. Raises StateLimitError if it has too many entries to invert."""
        passage = self._passage
        rows, columns = passage.matrix().nonzero()
        if len(rows) > 1e6:
            raise StateLimitError(f"this kernel has {len(rows):,} entries to invert. Truncate more tightly.")
        discounting = PassageTransform(passage)
        direct, first = passage.entry[:, passage.sinks], passage.entry[:, passage.live]

        def batch(s: Array) -> Array:
            if discounting.is_small and max(direct.shape) <= 2000:
                return (direct.toarray() + first.toarray() @ discounting.dense(s))[:, rows, columns]
            return np.array([passage.matrix(point)[rows, columns] for point in s])

        def transform(s: Array) -> Array:
            return np.concatenate([batch(part) for part in np.array_split(s, math.ceil(len(s) / 64))])

        most = min(2**16 if discounting.is_small else 2**12, int(1e8 / max(len(rows), 1)))
        return KernelTransform(rows, columns, transform, most)

    @cached_property
    def _inversion(self) -> Inversion:
        return Inversion(self.transform.at, time_scales(self._passage.process), self.transform.most_points)
