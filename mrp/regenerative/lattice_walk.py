"""Values at a time, exactly, for a process in which time passes only under clocks with atoms.

Its regeneration points lie at sums of those atoms, and are visited in order. Between two of them only the
subordinated chain moves. Once the probabilities that are on their way repeat, so does all that follows, and
any number of cycles is crossed in one leap.
"""

import bisect
import heapq
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mrp.answer import Computed, estimate
from mrp.arrays import Array, Sparse
from mrp.distributions.families import deterministic
from mrp.distributions.integrable import Atoms
from mrp.distributions.quadrature import poisson_span
from mrp.numerics.lattices import SAME_TIME, fitted_lattice
from mrp.regenerative.outputs import Outputs
from mrp.regenerative.process import RegenerativeProcess

_DENSE_STATES = 150
_MOST_RUNS, _MOST_ENTRIES, _MOST_TERMS = 200_000, 3e7, 20_000  # that are kept; and of one series
_REPEATS = 2e-15  # the difference in probability within which one instant repeats another
_ROUNDING = 1e-15  # of one run
_NEGLIGIBLE = 1e-250


def applies(process: RegenerativeProcess) -> bool:
    """Whether every law is of atoms, and the states without a clock are never left."""
    laws = [law for clock in process.running for law in clock.laws]
    if process.out[process.free].any() or not all(isinstance(law, Atoms) and law.values[0] for law in laws):
        return False
    is_still = process.free
    return all(
        not clock.timer.chances
        and not clock.exits[:, ~is_still].nnz
        and (process.size <= _DENSE_STATES or clock.out.max() * max(clock.means) < _MOST_TERMS)
        for clock in process.running
    )


class _Run(NamedTuple):
    """The probability that starts a run of one `length`, at some `states`. Times are in spans."""

    start: int
    length: int
    states: Array
    chances: Array


class LatticeWalk:
    """The `outputs` of a process, given the inflow to its tangible states at time 0."""

    def __init__(
        self, process: RegenerativeProcess, entry: Array, outputs: Outputs, discount: float = 0.0
    ) -> None:
        self._outputs, self._discount, self._size = outputs, discount, process.size
        atoms = {value for clock in process.running for law in clock.laws for value in law.delays}
        self._span, multiples = fitted_lattice(atoms)
        self._longest = max(multiples.values())
        # By length, the probability that a run from each state has it. A state that is never left runs idly.
        self._shares = {self._longest: 1.0 * process.free}
        rates = fires = sparse.csr_array((process.size, process.size))
        for clock in process.running:
            spread = sparse.eye_array(process.size, format="csc")[:, clock.rows]
            rates = rates + spread @ (clock.inner @ spread.T + clock.exits)
            fires = fires + spread @ clock.fires[0]
            for number, law in enumerate(clock.laws):
                assert isinstance(law, Atoms)
                for value, mass in zip(law.values.tolist(), law.masses, strict=True):
                    shares = self._shares.setdefault(multiples[value], np.zeros(process.size))
                    shares[clock.rows[clock.law_of == number]] += mass
        self._fires = sparse.csr_array((fires + sparse.diags_array(1.0 * process.free)).T)
        self._subordinated = _Subordinated(sparse.csr_array(rates), discount, outputs.is_steep)
        self._pending, self._instants = {0: entry}, [0]
        self._runs: list[_Run] = []
        self._earned: list[Array] = []  # by each run, in all, if totals are wanted
        self._entries = 0
        self._snapshot: tuple[int, dict[int, Array]] = 0, {}
        self._visited, self._period, self._drift = 0, 0, 0.0

    def at(self, t: float) -> Computed[Array] | None:
        """The mean of each rate reward at time t; None if too many runs come before."""
        if (found := self._equivalent(t)) is None:
            return None
        spans, cycles = found
        distribution = np.zeros(self._size)
        for run in self._runs[self._first_under_way(spans) : self._started_by(spans)]:
            if run.start + run.length > spans[0]:
                distribution += self._subordinated(self._dense(run), self._age(run, spans))[0]
        outputs = self._outputs
        size = float((distribution @ abs(outputs.rates)).max()) if outputs.is_steep else outputs.largest_rate
        return self._with_error(distribution @ outputs.rates, cycles, size)

    def until(self, t: float) -> Computed[Array] | None:
        """The discounted total of each reward up to time t; None if too many runs come before."""
        if (found := self._equivalent(t, spare=1)) is None:
            return None
        spans, cycles = found
        total = self._total(spans)
        if cycles:
            decay = self._discount * self._period * self._span
            repeats = math.expm1(-decay * cycles) / math.expm1(-decay) if decay else cycles
            total = total + repeats * (self._total((spans[0] + self._period, spans[1])) - total)
        return self._with_error(
            total, cycles, float(np.abs(total).max()) * (1 + len(self._runs) * bool(cycles)) ** 0.5
        )

    def _with_error(self, values: Array, cycles: int, size: float) -> Computed[Array]:
        return Computed(values, estimate(size * (_ROUNDING * (100 + self._visited) + cycles * self._drift)))

    def _total(self, spans: tuple[int, float]) -> Array:
        first, last = self._first_under_way(spans), self._started_by(spans)
        self._earned += [self._earned_by(run, None) for run in self._runs[len(self._earned) : last]]
        total = np.sum([np.zeros(self._outputs.rates.shape[1]), *self._earned[:first]], axis=0)
        for run, whole in zip(self._runs[first:last], self._earned[first:last], strict=True):
            total += (
                whole if run.start + run.length <= spans[0] else self._earned_by(run, self._age(run, spans))
            )
        return total

    def _earned_by(self, run: _Run, age: float | None) -> Array:
        """What a run earns by some age, or with None in all."""
        length = run.length * self._span
        at_the_end, times = self._subordinated(self._dense(run), length if age is None else age)
        earned = times @ self._outputs.rates
        if age is None:
            earned = earned + math.exp(-self._discount * length) * (at_the_end @ self._outputs.firing)
        return math.exp(-self._discount * run.start * self._span) * earned

    def _dense(self, run: _Run) -> Array:
        return np.bincount(run.states, run.chances, self._size)

    def _age(self, run: _Run, spans: tuple[int, float]) -> float:
        return (spans[0] - run.start + spans[1]) * self._span

    def _started_by(self, spans: tuple[int, float]) -> int:
        return bisect.bisect_right(self._runs, spans[0], key=lambda run: run.start)

    def _first_under_way(self, spans: tuple[int, float]) -> int:
        return self._started_by((spans[0] - self._longest, 0.0))

    def _equivalent(self, t: float, spare: int = 0) -> tuple[tuple[int, float], int] | None:
        """A time, as whole spans and a fraction, that is some whole cycles before t; and their number.

        All the runs up to then, and for `spare` cycles more, are listed. None if they are too many.
        """
        whole = int(t / self._span * (1 + SAME_TIME))
        fraction, cycles = max(t / self._span - whole, 0.0), 0
        while True:
            if self._period:
                cycles = max((whole - self._snapshot[0] - self._longest) // self._period, 0)
            needed = whole - (cycles - spare * bool(cycles)) * self._period
            if not self._instants or self._instants[0] > needed:
                return (whole - cycles * self._period, fraction), cycles
            if len(self._runs) > _MOST_RUNS or self._entries > _MOST_ENTRIES:
                return None
            self._advance()

    def _advance(self) -> None:
        """Start the runs of the next instant."""
        now = self._instants[0]
        if not self._period:
            self._look_for_a_cycle(now)
        inflow = self._pending.pop(heapq.heappop(self._instants))
        for length, shares in self._shares.items():
            starts = inflow * shares
            if len(states := np.flatnonzero(starts > _NEGLIGIBLE)):
                self._runs.append(_Run(now, length, states, starts[states]))
                self._entries += len(states)
                if now + length not in self._pending:
                    heapq.heappush(self._instants, now + length)
                onward = self._fires @ self._subordinated(starts, length * self._span)[0]
                self._pending[now + length] = self._pending.get(now + length, 0.0) + onward

    def _look_for_a_cycle(self, now: int) -> None:
        """Compare what is on its way with a snapshot, which is renewed at ever longer gaps (Brent, 1980)."""
        then, earlier = self._snapshot
        if len(earlier) == len(self._pending) and all(time - now in earlier for time in self._pending):
            change = sum(self._change(earlier[time - now], inflow) for time, inflow in self._pending.items())
            if change <= _REPEATS:
                self._period, self._drift = now - then, change
                return
        self._visited += 1
        if self._visited.bit_count() == 1:
            self._snapshot = now, {time - now: inflow for time, inflow in self._pending.items()}

    def _change(self, earlier: Array, inflow: Array) -> float:
        """The difference of two inflows: in all, or under steep rewards the largest relative one."""
        differences = np.abs(inflow - earlier)
        if self._outputs.is_steep:
            return float((differences / (inflow + earlier + _NEGLIGIBLE)).max())
        return float(differences.sum())


class _Subordinated:
    """The exponential events beneath the clocks, with these `rates` among all the tangible states.

    If `is_deep`, each probability is accurate to its own size, which a matrix exponential's are not.
    """

    def __init__(self, rates: Sparse, discount: float, is_deep: bool) -> None:
        out, self._discount, self._is_deep = rates.sum(axis=1), discount, is_deep
        self._rate = float(out.max())
        self._jumps = sparse.csr_array((rates + sparse.diags_array(self._rate - out)).T / (self._rate or 1))
        self._matrices, self._weights = cache(self._matrices), cache(self._weights)  # type: ignore[method-assign]

    def __call__(self, x: Array, time: float) -> tuple[Array, Array]:
        """From a distribution, that after some time, and the discounted time in each state until then."""
        if not self._rate or not time:
            return x, x * (-math.expm1(-self._discount * time) / self._discount if self._discount else time)
        if len(x) <= _DENSE_STATES and not (self._is_deep and self._rate * time < _MOST_TERMS):
            at_the_end, times = self._matrices(time)
            return at_the_end @ x, times @ x
        at_the_end, times = np.zeros(len(x)), np.zeros(len(x))
        for chance, duration in self._weights(time):
            at_the_end += chance * x
            times += duration * x
            x = self._jumps @ x
        return at_the_end, times

    def _matrices(self, time: float) -> tuple[Array, Array]:
        identity = np.eye(self._jumps.shape[0])
        generator = (self._jumps.toarray() - identity) * self._rate * time
        both = linalg.expm(
            np.block([[generator - self._discount * time * identity, identity], [0 * identity] * 2])
        )
        at_the_end = np.maximum(
            linalg.expm(generator), 0
        )  # by no more than rounding, as is the scaling below
        return at_the_end / at_the_end.sum(axis=0), both[: len(identity), len(identity) :] * time

    def _weights(self, time: float) -> Array:
        """For each number of uniformised jumps: its probability, and the discounted time spent so."""
        rate, fixed = self._rate + self._discount, deterministic(time)
        count = int(rate * time + poisson_span(rate * time, self._is_deep))
        durations = fixed.poisson_weights(rate, count)[1] * (self._rate / rate) ** np.arange(count) / rate
        weights = np.column_stack([fixed.poisson_weights(self._rate, count)[0], durations])
        least = _NEGLIGIBLE if self._is_deep else 1e-20
        return weights[: np.flatnonzero((weights > least * weights.sum(axis=0)).any(axis=1))[-1] + 1]
