"""The length of a passage as a law: first-passage times, and the interval between events."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.errors import StateLimitError
from mrp.numerics.laplace_inversion import SAME_TIME, Inversion
from mrp.numerics.uniformisation import Uniformisation
from mrp.regenerative import kernels
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.passage import Passage, entering
from mrp.regenerative.passage_transform import PassageTransform
from mrp.regenerative.residual_life import ResidualLife, beneath, residual
from mrp.statespace.graph import Graph, Move, reachable

_TRANSFORM_WORK = 3e9  # states times terms times values of s, for one inversion
_MOST_VALUES = 2**19  # of s, however small the passage
_ROUNDING = 1e-12
_MOST_ATOMS = 200_000  # that are followed one by one


class PassageTimeDistribution(Distribution):
    """The time until a passage ends.

    `prepare` builds it, the first time that more than a known mean is needed.
    """

    def __init__(
        self, prepare: Callable[[], tuple[Passage, Array, Sequence[ResidualLife]]], mean: float | None = None
    ) -> None:
        self._prepare, self._mean = prepare, mean
        self._solved: list[Array] = []
        self._is_inverted = False  # so far

    @cached_property
    def _parts(self) -> tuple[Passage, Array, Sequence[ResidualLife]]:
        """The passage, the inflow to it at regenerations, and the runs that it joins midway."""
        return self._prepare()

    @cached_property
    def mass(self) -> float:  # type: ignore[override]
        return 1.0 if self._parts[0].is_certain else float(self._parts[0].ending(self._inflow(0))[0])

    @cached_property
    def delays(self) -> frozenset[float]:  # type: ignore[override]
        return kernels.delays(self._parts[0]).union(*(each.delays for each in self._parts[2]))

    @cached_property
    def is_atomic(self) -> bool:  # type: ignore[override]
        passage, _, residuals = self._parts
        is_timed = not residuals and not passage.process.free[passage.live].any()
        clocks = passage.process.running
        return is_timed and all(not c.exits.nnz and all(law.is_atomic for law in c.laws) for c in clocks)

    @cached_property
    def tail_index(self) -> float:  # type: ignore[override]
        """A heavy tail shows only if its clock can reach a state in which nothing cancels it."""
        index = min((each.tail_index for each in self._parts[2]), default=math.inf)
        for clock in self._parts[0].process.clocks.values():
            if not reachable(clock.inner.T, np.flatnonzero(clock.exits.sum(axis=1))).all():
                index = min([index, *(law.tail_index for law in clock.laws)])
        return index

    @property
    def _error(self) -> float:  # type: ignore[override]
        return (
            _ROUNDING + (len(self._solved) + 1) * self._parts[0].error
            if "_parts" in vars(self)
            else _ROUNDING
        )

    def _inflow(self, order: int) -> Array:
        _, entry, residuals = self._parts
        return entry * (order == 0) + sum(each.moment(order) for each in residuals)

    def _moment(self, k: int) -> float:
        if k == 1 and self._mean is not None:
            return self._mean
        return self.partial_moment(k) if self._parts[0].is_certain else math.inf

    def partial_moment(self, k: int) -> float:
        """E[T^k; it ends]."""
        return math.inf if k >= self.tail_index else self._parts[0].moment(self._inflow, k, self._solved)

    @cached_property
    def _discounting(self) -> PassageTransform:
        if self._parts[0].process.dropped:  # finding the mass makes the series as long as the passage needs
            self._parts[0].occupied(self._inflow(0))
        return PassageTransform(self._parts[0])

    def _lst(self, s: Array) -> Array:
        _, entry, residuals = self._parts
        values, wanted = np.full(len(s), self.mass, dtype=complex), np.flatnonzero(s)
        for first in range(0, len(wanted), step := self._discounting.batch):
            points = s[wanted[first : first + step]].astype(complex)
            inflow = np.outer(entry, np.ones_like(points)) + sum(each.transform(points) for each in residuals)
            values[wanted[first : first + step]] = self._discounting.transform(inflow, points)
        return values

    @cached_property
    def _inversion(self) -> Inversion:
        process = self._parts[0].process
        work = process.size + sum(len(clock.rows) * clock.terms for clock in process.running)
        return Inversion(self._lst, self.delays, int(min(_MOST_VALUES, _TRANSFORM_WORK / work)))

    @cached_property
    def _exact(self) -> Callable[[float, float], float | None]:
        passage, entry, residuals = self._parts
        if not residuals and passage.ends_with_one_clock:
            return kernels.StagedCdf(passage, entry)
        if residuals or not kernels.is_atomic(passage):
            return lambda t, tol: None
        more = kernels.atoms(passage, entry)
        times, totals = [-1.0], [0.0]

        def staircase(t: float, tol: float) -> float | None:
            while times[-1] <= t * (1 + SAME_TIME) and (atom := next(more, None)):
                times.append(atom[0])
                totals.append(totals[-1] + float(atom[1].sum()))
                if len(times) > _MOST_ATOMS:
                    return None
            return totals[int(np.searchsorted(times, t * (1 + SAME_TIME), side="right")) - 1]

        return staircase

    @cached_property
    def _path(self) -> tuple[Uniformisation, float] | None:
        passage, entry, residuals = self._parts
        return None if residuals else kernels.as_path(passage, entry)

    def _cdf(self, t: Array, tol: float) -> Array:
        def exactly(time: float) -> float | None:
            if self._path is None:
                return self._exact(time, tol)
            path, step = self._path
            try:
                found = float(path.at(time / step * (1 + SAME_TIME) // 1 if step else time)[0])
            except StateLimitError:  # too many jumps; an inversion does not count them
                return None
            self._is_proved &= not path.used_chebyshev_steps
            self._hidden = max(self._hidden, path.stray + path.share * found)
            return found

        values = np.array([exactly(time) for time in t], dtype=float)
        if (missing := np.isnan(values)).any():
            self._is_inverted = True
            values[missing] = super()._cdf(t[missing], tol)
        return values


def first_passage(graph: Graph, start: Array, target: Array) -> Distribution:
    """The time from a distribution over the states until the masked ones are entered; 0 from within them."""

    def prepare() -> tuple[Passage, Array, Sequence[ResidualLife]]:
        entry = sparse.csr_array(np.append(start * ~target, start[target].sum())[None])
        passage = Passage(graph, entering(graph, np.where(target, 0, -1)), 1, entry)
        return passage, passage.entry.toarray()[0], ()

    return PassageTimeDistribution(prepare)


def following(
    equilibrium: Equilibrium,
    entries: Sequence[Move],
    rate: float,
    graph: Graph,
    marks: Sequence[Array | None],
    mean: float | None = None,
) -> PassageTimeDistribution:
    """The time from a stationary instant until a marked edge of `graph`, whose clocks are the regime's own.

    The instants are the edges of `entries`, which lead from the regime's states into `graph` at this `rate`.
    """
    process = equilibrium.process

    def prepare() -> tuple[Passage, Array, Sequence[ResidualLife]]:
        arrivals = sum(
            (np.bincount(m.targets, equilibrium.flow(m), graph.size) for m in entries), np.zeros(graph.size)
        )
        running = {key: beneath(process, key, entries, graph.timers[key].enabled) for key in process.clocks}
        running = {key: edges for key, edges in running.items() if edges.nnz}
        midway: Any = sum(
            (edges.T @ equilibrium.time[process.clocks[key].states] for key, edges in running.items()),
            0 * arrivals,
        )
        fresh = np.where(arrivals - midway > 1e-13 * arrivals, arrivals - midway, 0)  # the rest is rounding
        rates = {key: clock.rate for key, clock in process.clocks.items()}
        passage = Passage(graph, marks, 1, sparse.csr_array(fresh[None] / rate), running, rates)
        entry, residuals = passage.entry.toarray()[0], []
        for key, edges in running.items():
            before, after = process.clocks[key], (passage.process.clocks | passage.process.dormant).get(key)
            edges.resize((edges.shape[0], passage.process.graph.size))
            kept, lost = passage.process.split_landing(key)
            entry = entry + lost.T @ (edges.T @ equilibrium.time[before.states]) / rate
            if after is not None and (link := (edges @ kept)[:, after.rows]).nnz:
                for number, law in enumerate(before.laws):
                    starts = equilibrium.x[before.states] * (before.law_of == number) / rate
                    residuals.append(residual(law, starts, before, link, after))
        return passage, entry, residuals

    return PassageTimeDistribution(prepare, mean)


def interval(equilibrium: Equilibrium, actions: list[int], rate: float) -> Distribution:
    """The stationary time from one of these actions to the next. They fire at this rate."""
    moves = equilibrium.graph.moves
    marks = [np.zeros(len(move.sources), dtype=int) if move.action in actions else None for move in moves]
    return following(
        equilibrium,
        [move for move in moves if move.action in actions],
        rate,
        equilibrium.graph,
        marks,
        1 / rate,
    )
