"""A graph seen at its regeneration points: whenever no general clock is in mid-run.

Immediate events are resolved, so only tangible states remain. The unknown x is, in a state without
a clock, the time spent there, and in a state with one, the number of times that the clock starts
there. Balance reads x * out = onward(x), where `out` is the total rate, or 1 under a clock.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError, InputError, StateLimitError, abridged
from mrp.language.program import Kind
from mrp.numerics.absorption import absorb
from mrp.numerics.elimination import Elimination
from mrp.numerics.matrix_free import BalanceOperator
from mrp.regenerative.powers import DEEPEST, NEGLIGIBLE
from mrp.regenerative.stiff import fastest_form
from mrp.regenerative.subordinated import SubordinatedChain, Weights
from mrp.statespace.graph import Graph, Move, matrix, reachable

_CHEAP = 2e7  # multiplications to form the embedded matrix: a few hundredths of a second
_QUICK = 3e8  # the same: a few seconds
_SMALL = 600  # states: few enough to form the matrix whatever its shape
_DENSE = 200  # states: few enough to form it from a dense identity
_THIN_WIDTH, _THIN_REACH, _THIN_WORK = 8, 256, 1e9  # a long, thin chain is worth more, for GTH's accuracy
_MOST_ENTRIES = 3e8  # some gigabytes


class RegenerativeProcess:
    """`starts` masks the states, beyond those that moves lead to, in which the process may begin.

    In the states `joined[clock]` it may begin with that clock running. `rates` overrides the rates
    at which the clocks are uniformised, and `negligible` is the weight that their series may drop.
    """

    def __init__(
        self,
        graph: Graph,
        starts: Array | None = None,
        joined: Mapping[int, Array] | None = None,
        rates: Mapping[int, float] | None = None,
        negligible: float = NEGLIGIBLE,
    ) -> None:
        self.graph, self.negligible = graph, negligible
        self._arguments = starts, joined, rates
        self.has_immediate = bool(graph.vanishing.any())
        self.tangible = np.flatnonzero(~graph.vanishing).astype(np.int32)
        self.size = len(self.tangible)
        self.free = np.ones(self.size, dtype=bool)  # no clock runs here
        self.clocks: dict[int, SubordinatedChain] = {}
        self.dormant: dict[int, SubordinatedChain] = {}  # those that never start, and are met only in mid-run
        self._moves = self._matrix(graph.of_kind(Kind.RATE))
        for key, timer in graph.timers.items():
            if len(rows := np.flatnonzero(timer.enabled[self.tangible])):
                self.free[rows] = False
                self.clocks[key] = self._clock(key, rows)
                self.clocks[key].rate = (rates or {}).get(key, self.clocks[key].rate)
        self.rates = self._resolved(self._moves[self.tangible] if self.has_immediate else self._moves)
        del self._moves
        if self.clocks:
            self.rates = sparse.csc_array(sparse.diags_array(self.free * 1.0) @ self.rates)
        self.out = self.rates @ np.ones(self.size) + ~self.free
        self.regenerates = self.free.copy()
        if self.clocks:
            self._start_clocks(starts, joined or {})

    def _matrix(self, moves: list[Move]) -> Sparse:
        return matrix([move.edges for move in moves], (self.graph.size,) * 2)

    def _resolved(self, edges: Sparse) -> Sparse:
        return sparse.csc_array(edges @ self.landing if self.has_immediate else edges)

    @cached_property
    def immediate(self) -> Sparse:
        return self._matrix(self.graph.of_kind(Kind.IMMEDIATE)).tocsr()

    @cached_property
    def landing(self) -> Sparse:
        """From each state, the chances of the tangible state in which the immediate events end."""
        graph = self.graph
        if not self.has_immediate:
            return sparse.eye_array(self.size, format="csr")
        if not (ends := reachable(self.immediate.T, self.tangible)).all():
            state = int(ends.argmin())
            trapped = reachable(self.immediate, np.array([state]))
            names = sorted({graph.event(m.action) for m in graph.moves if trapped[m.sources].any()})
            cut = any(trapped[m.sources[edges]].any() for m in graph.moves for edges in m.cut.values())
            raise InputError(
                f"{graph.source}, events {abridged(names)}: "
                f"immediate events never end from state {graph.describe(state)}, "
                f"so time stops. {'Raise the truncation, or give' if cut else 'Give'} them a `when` that "
                "becomes false."
            )
        rows = self.immediate[graph.vanishing]
        return self._with_tangible(absorb(rows[:, graph.vanishing], rows[:, self.tangible]), graph.vanishing)

    def _with_tangible(self, rows: Sparse, mask: Array, kept: Array | None = None) -> Sparse:
        """`rows` for the masked states, and rows of the identity for the tangible ones that are `kept`."""
        found, own = rows.tocoo(), np.arange(self.size) if kept is None else np.flatnonzero(kept)
        edges = [(np.flatnonzero(mask)[found.row], found.col, found.data), (self.tangible[own], own, 1.0)]
        return matrix(edges, (self.graph.size, self.size)).tocsr()

    def split_landing(self, key: int) -> tuple[Sparse, Sparse]:
        """`landing` in two parts: the paths on which this clock stays enabled, and those that cancel it."""
        enabled = self.graph.timers[key].enabled
        passing, running = enabled & self.graph.vanishing, enabled[self.tangible]
        cancelled = sparse.diags_array(1.0 * ~enabled) @ self.landing
        rows = self.immediate[passing]
        outer = sparse.hstack([rows[:, self.tangible] @ sparse.diags_array(1.0 * running), rows @ cancelled])
        both = absorb(rows[:, passing], outer)
        lost = self._with_tangible(both[:, self.size :], passing, np.zeros(self.size, dtype=bool))
        return self._with_tangible(both[:, : self.size], passing, running), cancelled + lost

    def _clock(self, key: int, rows: Array) -> SubordinatedChain:
        timer, states = self.graph.timers[key], self.tangible[rows]
        beneath = self._moves.tocsr()[states]
        if self.graph.vanishing[beneath.indices].any():
            kept, lost = self.split_landing(key)
            inner, exits = (beneath @ kept)[:, rows], beneath @ lost
        else:
            stopped = sparse.diags_array(1.0 * ~timer.enabled[self.tangible])
            inner, exits = beneath[:, states], beneath[:, self.tangible] @ stopped
        branches: dict[int, list[Move]] = {}
        for move in self.graph.of_kind(Kind.CLOCK):
            if move.clock == key and len(move.sources):
                branches.setdefault(move.branch if timer.chances else 0, []).append(move)
        place, shape = (
            (np.cumsum(timer.enabled & ~self.graph.vanishing, dtype=np.int32) - 1),
            (len(rows), self.graph.size),
        )
        fires = {
            branch: self._resolved(matrix([(place[m.sources], m.targets, m.weights) for m in moves], shape))
            for branch, moves in branches.items()
        }
        return SubordinatedChain(timer, states, rows, sparse.csc_array(inner), sparse.csc_array(exits), fires)

    def _start_clocks(self, starts: Array | None, joined: Mapping[int, Array]) -> None:
        for edges in (
            self.rates,
            *(m for clock in self.clocks.values() for m in (clock.exits, *clock.fires.values())),
        ):
            self.regenerates |= np.diff(edges.indptr) > 0
        if starts is not None:
            self.regenerates |= self.landing.T @ (starts * 1.0) > 0
        for key, states in joined.items():
            self.regenerates[self.split_landing(key)[1][states].indices] = True
        for key, clock in list(self.clocks.items()):
            if self.regenerates[clock.rows].any():
                clock.start_in(self.regenerates[clock.rows], self.negligible)
            else:
                self.dormant[key] = self.clocks.pop(key)

    @cached_property
    def running(self) -> list[SubordinatedChain]:
        """The clocks, each in the form that is quickest to apply."""
        return [fastest_form(clock) for clock in self.clocks.values()]

    @property
    def dropped(self) -> float:
        """The chance, at each start of a clock, that its series sends the process to the wrong state."""
        return max((clock.length.dropped for clock in self.running), default=0.0)

    def deepened(self, negligible: float) -> "RegenerativeProcess":
        """The same, with series that drop no more than this. Raises if they cannot."""
        if self.dropped <= negligible:
            return self
        if self.negligible <= DEEPEST:
            raise ConvergenceError(f"{self.graph.source}: a chance under a clock is too small for a float.")
        return RegenerativeProcess(self.graph, *self._arguments, max(negligible, DEEPEST))

    def weights(self, s: Array | None = None, order: int = 0, waits: bool = False) -> list[Weights]:
        return [
            clock.plain if s is None and not order else clock.weights(s, order, waits)
            for clock in self.running
        ]

    def onward(self, x: Any, weights: list[Weights] | None = None, with_rates: bool = True) -> Any:
        """The inflow to each state at the next regeneration. x is a column, or several."""
        total = self.rates.T @ x * float(with_rates)
        for clock, table in zip(self.running, weights or self.weights(), strict=True):
            total = total + clock.onward(x[clock.rows], table)
        return total

    @cached_property
    def is_cheap_to_form(self) -> bool:
        """Whether forming and eliminating the matrix is as quick as applying it, or pays in accuracy."""
        if not (clocks := [clock for clock in self.running if clock.is_series and clock.terms > 1]):
            return True
        if self.size > _SMALL and Elimination(self.exponential_chain[0]).width > _THIN_WIDTH:
            return False
        work = sum(len(clock.rows) * clock.reach * clock.terms for clock in clocks)
        return work <= _CHEAP or (work <= _THIN_WORK and all(clock.reach <= _THIN_REACH for clock in clocks))

    @property
    def entries(self) -> int:
        """About how many the formed matrix has under the clocks."""
        return sum(len(clock.rows) * clock.reach for clock in self.running)

    @property
    def is_quick_to_form(self) -> bool:
        """Whether forming it takes seconds at most, which beats iterating for slow modes or tiny entries."""
        return sum(len(clock.rows) * clock.reach * clock.terms for clock in self.running) <= _QUICK

    def formed(self, s: complex | None = None) -> Sparse:
        """The matrix of `onward`, with a row for each tangible state."""
        if not self.clocks:
            return self.rates
        if self.graph.discrete and s is None:  # each step is one firing, and nothing happens beneath it
            (step,) = self.clocks.values()
            edges = step.fires[0]
            return sparse.csc_array(
                (edges.data.copy(), step.rows.astype(np.int32)[edges.indices], edges.indptr.copy()),
                (self.size,) * 2,
            )
        entries: float = self.entries
        if entries > _MOST_ENTRIES:  # look closer before refusing
            entries = sum(len(clock.rows) * clock.mean_reach for clock in self.running)
        if entries > _MOST_ENTRIES:
            raise StateLimitError(
                f"the embedded matrix would have about {entries:.1e} entries. Truncate more tightly."
            )
        weights = None if s is None else [table.at(0) for table in self.weights(np.array([s], dtype=complex))]
        identity = sparse.diags_array(self.regenerates * 1.0, format="csr")
        identity.eliminate_zeros()
        return sparse.csc_array(
            self.onward(identity.toarray() if self.size <= _DENSE else identity, weights).T
        )

    def durations(self) -> Array:
        """The mean time that one unit of x stands for."""
        times = np.ones(self.size)
        for clock in self.running:
            times[clock.rows] = clock.durations()
        return times

    def shortfall(self, s: Array, weights: list[Weights]) -> Array:
        """What discounting by each s takes from a state's row of `onward`: [state, s]."""
        lost = np.outer(self.free, s)
        for clock, table in zip(self.running, weights, strict=True):
            lost[clock.rows] = clock.shortfall(s, table)
        return lost

    def time_in(self, x: Array) -> Array:
        """The time spent in each state, in mid-run too."""
        time = x * self.free if self.clocks else x
        for clock in self.running:
            time[clock.rows] = clock.series(x[clock.rows], clock.plain.wait)
        return time

    def _outlook(self, h: Array) -> Array:
        total = self.rates @ h
        for clock in self.running:
            total[clock.rows] += clock.outlook(h)
        return total

    def _flows(self, x: Array) -> Sparse:
        time = self.time_in(x)
        flows = sparse.diags_array(time) @ self.rates
        for clock in self.running:
            spread = sparse.eye_array(self.size, format="csc")[:, clock.rows]
            leaving = sparse.diags_array(time[clock.rows]) @ (clock.inner @ spread.T + clock.exits)
            for branch, fired in clock.fired(x[clock.rows], clock.plain).items():
                leaving = leaving + sparse.diags_array(fired) @ clock.fires[branch]
            flows = flows + spread @ leaving
        return sparse.csc_array(flows)

    @cached_property
    def operator(self) -> BalanceOperator:
        """The balance equations, for a solver that never forms their matrix."""
        exponential_chain, lift = self.exponential_chain
        return BalanceOperator(
            self.out,
            self.durations(),
            self.regenerates,
            self.onward,
            self._outlook,
            self._flows,
            exponential_chain,
            lift if self.resembles_exponential_chain else None,
        )

    @property
    def resembles_exponential_chain(self) -> bool:
        """False if the events beneath a clock lead between states whose laws are far apart."""
        for clock in self.clocks.values():
            before, after = (clock.means[clock.law_of[states]] for states in clock.inner.nonzero())
            if len(clock.laws) > 1 and np.sum((before > 4 * after) | (after > 4 * before)) > 0.1 * len(
                before
            ):
                return False
        return True

    @cached_property
    def exponential_chain(self) -> tuple[Sparse, Sparse]:
        """The rates when each clock is exponential with the same mean, and the map from its times to x."""
        rates, to_starts = self.rates, sparse.diags_array(self.free * 1.0)
        for clock in self.running:
            spread = sparse.eye_array(self.size, format="csc")[:, clock.rows]
            speeds = 1 / np.maximum(clock.means, 1e-6 * (clock.means.max() or 1 / clock.rate))[clock.law_of]
            inner = spread @ clock.inner @ spread.T
            rates = (
                rates
                + inner
                + spread @ (clock.exits + sparse.diags_array(speeds) @ clock.exponential_fires())
            )
            to_starts = to_starts + sparse.diags_array(spread @ (speeds + clock.out)) - inner
        return sparse.csc_array(rates), sparse.csr_array(to_starts.T)
