"""The semi-Markov kernel Q_ij(t) = P(the passage from i ends in sink j by time t), and P(T <= t).

Each is found by the most exact method that the shape of the passage allows.

- The passage of a Markov chain has a phase-type distribution, which is found by uniformisation.
- Exponential stages followed by at most one general clock are uniformised at a rate q. If m_n is the
  probability that a clock with law F starts after n stages, and E_n is the Erlang(n, q) distribution,

      P(T <= t) = sum_n m_n int_0^t E_n(t - u) dF(u),

  which is found by quadrature.
- Under deterministic clocks alone, T is discrete, and its atoms are listed in order.
- Anything else is inverted numerically from its Laplace-Stieltjes transform.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mrp.answer import EXACT, Computed
from mrp.arrays import Array, Floats, Matrix, Sparse
from mrp.distributions import Distribution
from mrp.distributions.base import inversion_error, scales_of
from mrp.distributions.quadrature import poisson_edges, poisson_matrix, poisson_span
from mrp.errors import StateLimitError
from mrp.numerics import uniformisation
from mrp.numerics.elimination import with_root, without_loops
from mrp.numerics.gmres import discounted_visits
from mrp.numerics.laplace_inversion import Inversion
from mrp.numerics.lattices import SAME_TIME
from mrp.numerics.time_scales import TimeScales
from mrp.regenerative.passage import Passage
from mrp.regenerative.passage_transform import PassageTransform
from mrp.regenerative.powers import DEEPEST, NEGLIGIBLE, scaled
from mrp.regenerative.resonance import time_scales
from mrp.regenerative.subordinated import SubordinatedChain, Weights

_MOST_STAGES = 300_000  # beyond these, inverting the transform is quicker
_MOST_ATOMS = 200_000  # that are followed one by one

#: P(T <= t), given t and a tolerance. None if this method cannot reach so far.
DirectCdf = Callable[[float, float], Computed[float] | None]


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


def direct_cdf(passage: Passage, entry: Array) -> DirectCdf:
    """Choose the most exact method, short of inverting the transform, for the passage's P(T <= t)."""
    if (step := _markov_step(passage)) is not None:
        return _uniformised_cdf(passage, entry, step)
    if passage.ends_with_one_clock:
        return _StagedCdf(passage, entry)
    return _atomic_cdf(passage, entry) if is_atomic(passage) else lambda t, tol: None


def _markov_step(passage: Passage) -> float | None:
    """Return the length of a step if the passage is a Markov chain's (0 in continuous time), or else None."""
    process = passage.process
    lengths = {law.mean for clock in process.running for law in clock.laws}
    if not len(passage.live):
        return None
    if not lengths:
        return 0.0
    is_regular = len(lengths) == 1 and min(lengths) and is_atomic(passage)
    return min(lengths) if is_regular and (process.is_cheap_to_form or process.is_quick_to_form) else None


def _uniformised_cdf(passage: Passage, entry: Array, step: float) -> DirectCdf:
    """Return the phase-type distribution function of a Markov chain's passage, whose steps last `step`.

    Two absorbing states are added: one for ending, and one for the states from which the passage never ends.
    """
    rows, live = passage.formed, passage.live
    is_dead = ~passage.is_live
    is_dead[passage.sinks] = False
    with_end = with_root(rows[:, live], rows[:, passage.sinks].sum(axis=1))
    chain = with_root(with_end, np.append(rows @ is_dead, 0))
    if step:  # in discrete time, an absorbing state has a self-loop
        is_absorbing = np.append(np.zeros(len(live)), [1, 1])
        chain = chain + sparse.diags_array(is_absorbing)
    else:
        chain = without_loops(chain)
    start = np.append(entry[live], [entry[passage.sinks].sum(), 0])
    has_ended = np.eye(len(start), 1, -len(live))
    transient = uniformisation.Uniformisation(chain, bool(step), start, has_ended)

    def cdf(t: float, tol: float) -> Computed[float] | None:
        means = transient.try_at(t / step * (1 + SAME_TIME) // 1 if step else t)
        if means is None:
            return None
        probability = float(means.value[0])
        return Computed(probability, means.accuracy.for_size(probability))

    return cdf


def _atomic_cdf(passage: Passage, entry: Array) -> DirectCdf:
    """The step function of a passage under fixed times alone, whose atoms are listed as far as needed."""
    later = atoms(passage, entry)
    times, totals = [-1.0], [0.0]

    def cdf(t: float, tol: float) -> Computed[float] | None:
        end = t * (1 + SAME_TIME)
        while times[-1] <= end and (atom := next(later, None)):
            times.append(atom[0])
            totals.append(totals[-1] + float(atom[1].sum()))
            if len(times) > _MOST_ATOMS:
                return None
        return Computed(totals[int(np.searchsorted(times, end, side="right")) - 1], EXACT)

    return cdf


class Stages:
    """The states without a clock, uniformised: each stage lasts an exponential time of one `rate`."""

    def __init__(self, passage: Passage) -> None:
        process = passage.process
        self._waiting = process.free & passage.is_live
        self.rate = float(process.out[self._waiting].max(initial=0)) or 1.0
        jumps = (process.rates + sparse.diags_array(self.rate - process.out)) / self.rate
        self._jumps = sparse.csr_array((sparse.diags_array(1.0 * self._waiting) @ jumps).T)

    def count(self, t: float) -> int:
        """Return how many stages can fit in time t, with all but negligible probability."""
        return int(self.rate * t + poisson_span(self.rate * t, deep=True)) + 1

    def __call__(self, entry: Matrix) -> Iterator[Matrix]:
        """Yield the mass in each state after 0, 1, 2, ... stages. Under a clock, it has just arrived."""
        yield entry
        while entry[self._waiting].sum() > NEGLIGIBLE:
            entry = self._jumps @ entry
            yield entry

    def edges(self, t: float, most: int = _MOST_STAGES) -> Array:
        """Return the edges of quadrature panels in u that resolve the Erlang distributions at t - u."""
        return t - poisson_edges(self.rate, min(self.count(t), most))

    def erlang_cdf(self, stages: int, time: Floats) -> Floats:
        """Return the probability that this many stages take no longer than `time`."""
        return special.gammainc(stages, self.rate * np.maximum(time, 0)) if stages else np.ones_like(time)


class _StagedCdf:
    """P(T <= t) for a passage of exponential stages and then at most one clock, from one distribution."""

    def __init__(self, passage: Passage, entry: Array) -> None:
        self._passage, self._stages = passage, Stages(passage)
        self._inflows = self._stages(entry)
        self._masses: list[Array] = []  # for each stage: what ends with no clock, then what starts each law
        self._laws = [law for clock in passage.process.running for law in clock.laws]

    def __call__(self, t: float, tol: float) -> Computed[float] | None:
        """Return P(T <= t), or None if that takes too many stages."""
        stages = self._stages
        count = stages.count(t)
        if not self._extend_to(count):
            return None
        without_clock, *by_law = np.array(self._masses[:count]).T
        total = float(self._erlang_mixture(np.array([t]), without_clock)[0])
        to_invert = []  # the laws that are known only by their transforms
        for law, masses in zip(self._laws, by_law, strict=True):
            if (rule := law.quadrature_rule(stages.edges(t, len(masses)), high=t)) is None:
                to_invert.append((law, masses))
            else:
                total += float(rule.masses @ self._erlang_mixture(t - rule.points, masses))
        if not to_invert:
            return Computed(total, EXACT)

        def transform(s: Array) -> Array:
            stage = stages.rate / (stages.rate + s)
            return np.sum([law.lst(s) * np.polyval(masses[::-1], stage) for law, masses in to_invert], axis=0)

        inverted = float(Inversion(transform, scales_of(self._laws))(t, tol))
        return Computed(total + inverted, inversion_error(tol))

    def _extend_to(self, count: int) -> bool:
        """Compute the masses m_n of this many stages, or of all there are. False if they are too many."""
        clocks = self._passage.process.running
        while len(self._masses) < count and (inflow := next(self._inflows, None)) is not None:
            by_law = [np.bincount(clock.law_of, inflow[clock.rows], len(clock.laws)) for clock in clocks]
            self._masses.append(np.concatenate([[inflow[self._passage.sinks].sum()], *by_law]))
            if len(self._masses) > _MOST_STAGES:
                return False
        return True

    def _erlang_mixture(self, times: Array, masses: Array) -> Array:
        """Return sum masses[n] E_n(t) for each time, as a Poisson mixture of the cumulative masses."""
        poisson = poisson_matrix(self._stages.rate * np.maximum(times, 0), len(masses), len(times) == 1)
        return poisson @ np.cumsum(masses)


class _KernelTransform(NamedTuple):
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
        if passage.ends_with_one_clock and (stages := Stages(passage)).count(t) < _MOST_STAGES:
            return self._by_stages(stages, t, tol)
        if is_atomic(passage):
            return self._by_atoms(t)
        rows, columns = self._transform.rows, self._transform.columns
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
    def _transform(self) -> _KernelTransform:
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
        return _KernelTransform(rows, columns, transform, most)

    @cached_property
    def _inversion(self) -> Inversion:
        return Inversion(self._transform.at, time_scales(self._passage.process), self._transform.most_points)

    def distributions(self, start: Array, times: Array, tol: float, scales: TimeScales) -> Array:
        """Return the distribution of the semi-Markov process with these `scales`, as [time, state].

        It solves the Markov renewal equation. So, with Q for the transform of the kernel, its
        Laplace-Stieltjes transform is start (I - Q)^-1 diag(1 - Q 1).
        """
        rows, columns, entries, most = self._transform
        size = len(start)

        def transform(s: Array) -> Array:
            transforms = np.empty((len(s), size), dtype=complex)
            for k, values in enumerate(entries(s)):
                Q = sparse.csr_array((values, (rows, columns)), (size, size))
                transforms[k] = discounted_visits(Q, start) * (1 - Q.sum(axis=1))
            return transforms

        inversion = Inversion(transform, scales, most)
        return np.maximum([inversion(t, tol) for t in times], 0)  # by no more than the inversion's own error
