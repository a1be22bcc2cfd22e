"""The chance that a passage is over by time t, by the most exact method that its shape allows.

A Markov chain is followed along its path. Exponential stages followed by at most one clock are integrated in
time. Deterministic clocks alone are followed from atom to atom. Anything else is inverted from its transform.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from mrp.answer import EXACT, Computed
from mrp.arrays import Array, Sparse
from mrp.distributions import Distribution
from mrp.distributions.base import inversion_error
from mrp.distributions.quadrature import poisson_edges, poisson_matrix, poisson_span
from mrp.errors import StateLimitError
from mrp.numerics import uniformisation
from mrp.numerics.elimination import with_root, without_loops
from mrp.numerics.gmres import discounted_visits
from mrp.numerics.laplace_inversion import SAME_TIME, Inversion
from mrp.regenerative.passage import Passage
from mrp.regenerative.passage_transform import PassageTransform
from mrp.regenerative.powers import DEEPEST, NEGLIGIBLE, scaled
from mrp.regenerative.subordinated import SubordinatedChain, Weights

_MOST_STAGES = 300_000  # beyond these, inverting the transform is quicker
_MOST_ATOMS = 200_000  # that are followed one by one

#: P(T <= t), given t and a tolerance. None if this method cannot reach so far.
DirectCdf = Callable[[float, float], Computed[float] | None]


def delays(passage: Passage) -> frozenset[float]:
    return frozenset().union(*(law.delays for clock in passage.process.running for law in clock.laws))


def is_atomic(passage: Passage) -> bool:
    """Whether time passes only under deterministic clocks that are never cancelled."""
    clocks = passage.process.running
    fixed = all(
        not c.exits.nnz and all(law.is_atomic and law.moment(2) == law.mean**2 for law in c.laws)
        for c in clocks
    )
    return fixed and not passage.process.free[passage.live].any()


def atoms(passage: Passage, entry: Any) -> Iterator[tuple[float, Any]]:
    """The times of an atomic passage in order, each with what reaches the sinks then.

    `entry` is in columns.
    """
    pending, times = {0.0: entry}, [0.0]
    while times:
        now = heapq.heappop(times)
        inflow = pending.pop(now)
        yield now, inflow[passage.sinks]
        for clock in passage.process.running:
            for length in np.unique(clock.means):
                x = scaled(inflow[clock.rows], 1.0 * (clock.means[clock.law_of] == length), True)
                if x.sum() > DEEPEST:
                    onward, later = clock.onward(x, clock.plain), float(f"{now + length:.13g}")
                    if later not in pending:
                        heapq.heappush(times, later)
                    pending[later] = pending[later] + onward if later in pending else onward


def direct_cdf(passage: Passage, entry: Array) -> DirectCdf:
    """The most exact method, short of inverting the transform, that gives the passage's distribution."""
    if (step := _markov_step(passage)) is not None:
        return _uniformised_cdf(passage, entry, step)
    if passage.ends_with_one_clock:
        return _StagedCdf(passage, entry)
    return _atomic_cdf(passage, entry) if is_atomic(passage) else lambda t, tol: None


def _markov_step(passage: Passage) -> float | None:
    """If the passage is that of a Markov chain, the length of a step, which is 0 in continuous time."""
    process = passage.process
    lengths = {law.mean for clock in process.running for law in clock.laws}
    if not len(passage.live):
        return None
    if not lengths:
        return 0.0
    is_regular = len(lengths) == 1 and min(lengths) and is_atomic(passage)
    return min(lengths) if is_regular and (process.is_cheap_to_form or process.is_quick_to_form) else None


def _uniformised_cdf(passage: Passage, entry: Array, step: float) -> DirectCdf:
    """The phase-type distribution of a Markov chain's passage.

    Two last states stand for ending and failing.
    """
    rows, live = passage.formed, passage.live
    is_dead = ~passage.is_live
    is_dead[passage.sinks] = False
    with_end = with_root(rows[:, live], rows[:, passage.sinks].sum(axis=1))
    chain = with_root(with_end, np.append(rows @ is_dead, 0))
    chain = (
        chain + sparse.diags_array(np.append(np.zeros(len(live)), [1, 1])) if step else without_loops(chain)
    )
    start = np.append(entry[live], [entry[passage.sinks].sum(), 0])
    has_ended = np.eye(len(start), 1, -len(live))
    course = uniformisation.Uniformisation(chain, bool(step), start, has_ended)

    def cdf(t: float, tol: float) -> Computed[float] | None:
        means = course.try_at(t / step * (1 + SAME_TIME) // 1 if step else t)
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
        """How many stages can fit in time t."""
        return int(self.rate * t + poisson_span(self.rate * t, deep=True)) + 1

    def __call__(self, entry: Any) -> Iterator[Any]:
        """What stands in each state after 0, 1, 2, ... stages, having just arrived if it is not waiting."""
        yield entry
        while entry[self._waiting].sum() > NEGLIGIBLE:
            entry = self._jumps @ entry
            yield entry

    def edges(self, t: float, most: int = _MOST_STAGES) -> Array:
        return t - poisson_edges(self.rate, min(self.count(t), most))

    def done(self, stages: int, time: Any) -> Any:
        """The chance that this many stages take no longer than `time`."""
        return special.gammainc(stages, self.rate * np.maximum(time, 0)) if stages else np.ones_like(time)


class _StagedCdf:
    """P(T <= t) for one column of entries to a passage that `ends_with_one_clock`."""

    def __init__(self, passage: Passage, entry: Array) -> None:
        self._passage, self._stages = passage, Stages(passage)
        self._more = self._stages(entry)
        self._masses: list[Array] = []
        self._laws = [law for clock in passage.process.running for law in clock.laws]

    def __call__(self, t: float, tol: float) -> Computed[float] | None:
        """None if that takes too many stages."""
        stages, clocks = self._stages, self._passage.process.running
        while len(self._masses) < stages.count(t) and (inflow := next(self._more, None)) is not None:
            by_law = [np.bincount(clock.law_of, inflow[clock.rows], len(clock.laws)) for clock in clocks]
            self._masses.append(np.concatenate([[inflow[self._passage.sinks].sum()], *by_law]))
            if len(self._masses) > _MOST_STAGES:
                return None
        masses = np.array(self._masses[: stages.count(t)]).T  # [no clock, then each law; stage]

        def within(time: Array, column: Array) -> Array:
            return poisson_matrix(stages.rate * np.maximum(time, 0), len(column), len(time) == 1) @ np.cumsum(
                column
            )

        total, rest = float(within(np.array([t]), masses[0])[0]), []
        for law, column in zip(self._laws, masses[1:], strict=True):
            if (rule := law.quadrature_rule(stages.edges(t, len(column)), high=t)) is None:
                rest.append((law, column))
            else:
                total += float(rule.masses @ within(t - rule.points, column))

        def transform(s: Array) -> Array:
            stage = stages.rate / (stages.rate + s)
            return np.sum([law.lst(s) * np.polyval(column[::-1], stage) for law, column in rest], axis=0)

        if not rest:
            return Computed(total, EXACT)
        return Computed(
            total + float(Inversion(transform, delays(self._passage))(t, tol)), inversion_error(tol)
        )


class Kernel:
    """Q(t): a sparse matrix with a row for each start and a column for each sink."""

    def __init__(self, passage: Passage) -> None:
        self._passage, self._entry = passage, sparse.csr_array(passage.entry.T)

    def __call__(self, t: float, tol: float) -> Sparse:
        passage = self._passage
        total = sparse.csr_array(self._entry[passage.sinks].shape)
        if passage.ends_with_one_clock and (stages := Stages(passage)).count(t) < _MOST_STAGES:
            for number, inflow in zip(range(stages.count(t)), stages(self._entry), strict=False):
                total += inflow[passage.sinks] * float(stages.done(number, t))
                for clock in passage.process.running:
                    if (x := inflow[clock.rows]).nnz:
                        total += clock.onward(x, self._weights(clock, x, stages, number, t, tol))[
                            passage.sinks
                        ]
        elif is_atomic(passage):
            for time, arrived in atoms(passage, self._entry):
                if time > t * (1 + SAME_TIME):
                    break
                total += arrived
        else:
            rows, columns = self._entries[0]
            values = np.maximum(self._inversion(t, tol), 0)  # by no more than the inversion's own error
            return sparse.csr_array((values, (rows, columns)), shape=total.shape[::-1])
        return sparse.csr_array(total.T)

    @staticmethod
    def _weights(
        clock: SubordinatedChain, x: Sparse, stages: Stages, number: int, t: float, tol: float
    ) -> Weights:
        """The clock's weights on the event that it and `number` stages are over by time t."""

        def column(law: Distribution) -> Array:
            if clock.terms == 1 and not number:
                return np.array([law.cdf(t, tol)])
            if (
                rule := law.quadrature_rule(
                    np.append(poisson_edges(clock.rate, clock.terms), stages.edges(t)), high=t
                )
            ) is not None:
                return (
                    rule.masses
                    * stages.done(number, t - rule.points)
                    @ poisson_matrix(clock.rate * rule.points, clock.terms)
                )

            def transform(s: Array) -> Array:
                return (clock.discounted(law, s)[0] * (stages.rate / (stages.rate + s)) ** number).T

            return np.maximum(Inversion(transform, law.delays, 2**15)(t, tol), 0)

        timed = clock.timed(lambda time: stages.done(number, t - time), None, stages.edges(t), t)
        fire = np.zeros((clock.terms, len(clock.laws)))
        for used in np.unique(clock.law_of[np.diff(x.indptr) > 0]) if timed is None else ():
            fire[:, used] = column(clock.laws[used])
        return Weights(fire, fire, timed)

    @cached_property
    def _entries(self) -> tuple[tuple[Array, Array], Callable[[Array], Array], int]:
        """The rows and columns that are not 0, their transforms as [s, entry], and the most values of s."""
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
        return (rows, columns), transform, most

    @cached_property
    def _inversion(self) -> Inversion:
        _, transform, most = self._entries
        return Inversion(transform, delays(self._passage), most)

    def distributions(self, start: Array, times: Array, tol: float) -> Array:
        """The distribution of the state last entered by each time, as [time, state].

        It solves the Markov renewal equation, so its Laplace-Stieltjes transform is start (I - Q)^-1 (1 - Q
        1).
        """
        (rows, columns), entries, most = self._entries
        size = len(start)

        def transform(s: Array) -> Array:
            transforms = np.empty((len(s), size), dtype=complex)
            for k, values in enumerate(entries(s)):
                Q = sparse.csr_array((values, (rows, columns)), (size, size))
                transforms[k] = discounted_visits(Q, start) * (1 - Q.sum(axis=1))
            return transforms

        inversion = Inversion(transform, delays(self._passage), most)
        return np.maximum([inversion(t, tol) for t in times], 0)  # by no more than the inversion's own error
