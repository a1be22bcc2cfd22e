"""From some entry points until a marked edge is taken: which one, and after how long.

Marked edges are redirected to sinks. Embedded chains, kernels, intervals between events, hitting
probabilities and first-passage times are all views of this one stopped process.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mrp._types import Array, Sparse
from mrp.processes.clock import Weights
from mrp.processes.regenerative import Regenerative
from mrp.solvers.absorption import absorb, with_root
from mrp.solvers.krylov import refine
from mrp.solvers.stationary import System
from mrp.space.graph import Graph, reachable

_DENSE_STATES = 160  # up to here, transforms at many s are dense solves in one batch
_PLAIN_ITERATIONS = 150  # beyond these, a value of s gets GMRES to itself


class Passage:
    """`marks` gives, for each move, None or each edge's sink (-1: not marked).

    `entry` has a row for each start.

    The columns of `midway[clock]` are states that may be entered with that clock already running,
    and `rates` fixes the clocks' uniformisation rates.
    """

    def __init__(
        self,
        graph: Graph,
        marks: Sequence[Array | None],
        sinks: int,
        entry: Sparse,
        midway: Mapping[int, Sparse] | None = None,
        rates: Mapping[int, float] | None = None,
    ) -> None:
        stopped = graph.stopped(marks, sinks)
        entry = sparse.csr_array(entry, copy=True)
        entry.resize((entry.shape[0], stopped.size))
        starts = np.zeros(stopped.size, dtype=bool)
        starts[entry.indices] = True
        adjacency = stopped.adjacency()
        joined = {key: np.unique(edges.indices) for key, edges in (midway or {}).items()}
        reached = reachable(adjacency, np.concatenate([np.flatnonzero(starts), *joined.values()]))
        ends = reachable(adjacency.T, np.arange(graph.size, stopped.size))
        #: Masks the states from which no marked edge might ever be taken.
        self.uncertain = reachable(adjacency.T, np.flatnonzero(~ends))
        self.is_certain = not (reached & ~ends).any()
        self.process = process = Regenerative(stopped.within(reached & ends), starts, joined, rates)
        self.sinks = slice(process.size - sinks, process.size)
        self.is_live = (reached & ends)[process.tangible] & process.regenerates
        self.is_live[self.sinks] = False
        self.live = np.flatnonzero(self.is_live)
        #: A row for each start, a column for each tangible state.
        self.entry = entry @ process.landing

    # Matrices, with a row for each start and a column for each sink.

    @cached_property
    def _formed(self) -> Sparse:
        return self.process.formed().tocsr()[self.live]

    def matrix(self, s: complex | None = None) -> Sparse:
        """E[exp(-sT); sink], or the chance of each sink."""
        rows = self._formed if s is None else self.process.formed(s).tocsr()[self.live]
        out = (
            None
            if s is None and self.is_certain
            else (self.process.out + (s or 0) * self.process.free)[self.live]
        )
        onward = absorb(rows[:, self.live], rows[:, self.sinks], out)
        return sparse.csr_array(self.entry[:, self.sinks] + self.entry[:, self.live] @ onward)

    @property
    def is_small(self) -> bool:
        clocks = self.process.clocks.values()
        return max([len(self.live), *(len(c.rows) for c in clocks)]) <= _DENSE_STATES and not any(
            c.timer.chances for c in clocks
        )

    @cached_property
    def _powers(self) -> list[tuple[Array, Array]]:
        """For each clock, U^k times where it fires and where it is cancelled, as [state, k, column]."""
        columns, powers = np.append(self.live, np.arange(self.process.size)[self.sinks]), []
        for clock in self.process.clocks.values():
            steps = [np.hstack([clock.fires[0][:, columns].toarray(), clock.exits[:, columns].toarray()])]
            for _ in range(clock.terms - 1):
                steps.append(clock.jumps.T @ steps[-1])
            fire, cancel = np.split(np.stack(steps, axis=1)[self.is_live[clock.rows]], 2, axis=2)
            powers.append((fire, cancel))
        return powers

    def dense_transform(self, s: Array) -> Array:
        """For a small process, E[exp(-sT); sink] from each live state, as [s, state, sink]."""
        process, size = self.process, len(self.live)
        rates = process.rates.tocsr()[self.live]
        rows = np.tile(
            np.hstack([rates[:, self.live].toarray(), rates[:, self.sinks].toarray()]) + 0j, (len(s), 1, 1)
        )
        for clock, weights, powers in zip(
            process.clocks.values(), process.weights(s), self._powers, strict=True
        ):
            laws = clock.law_of[self.is_live[clock.rows]]
            for table, power in list(zip(weights[:2], powers, strict=True))[: 1 + bool(clock.exits.nnz)]:
                by_state = table[:, laws].transpose(1, 2, 0)
                product = np.ascontiguousarray(by_state.real) @ power + 1j * (
                    np.ascontiguousarray(by_state.imag) @ power
                )
                rows[:, np.isin(self.live, clock.rows)] += product.transpose(1, 0, 2)
        system = -rows[:, :, :size]
        system[:, range(size), range(size)] += process.out[self.live] + s[:, None] * process.free[self.live]
        return np.linalg.solve(system, rows[:, :, size:])

    # Backward: a value for each start.

    @cached_property
    def _system(self) -> System:
        exits = self._formed @ (1.0 * ~self.is_live)
        return System(with_root(self._formed[:, self.live], exits))

    @cached_property
    def _direct(self) -> Callable[[Array, bool], Array] | None:
        if not self._system.is_planar:
            return None
        factor = self._system.factor(len(self.live))
        return lambda b, left: factor.solve(np.append(b, 0), left)[:-1]

    def collect(self, rewards: Array) -> Array:
        """The expected total of `rewards`, which each unit of x earns in a live state."""
        if not len(self.live):
            return np.zeros(self.entry.shape[0])
        if self._direct is not None:
            return self.entry[:, self.live] @ self._direct(rewards, False)
        inner, out = self._formed[:, self.live], self.process.out[self.live]
        totals = refine(lambda v: out * v - inner @ v, rewards, rewards / out, lambda r: r / out)[0]
        return self.entry[:, self.live] @ np.maximum(totals, 0)  # they are at worst rounding below 0

    def chances(self, sink: int) -> Array:
        column = self.sinks.start + sink
        return (
            self.collect(self._formed[:, [column]].toarray()[:, 0]) + self.entry[:, [column]].toarray()[:, 0]
        )

    def mean_times(self) -> Array:
        """The mean time until a sink or a dead end."""
        return self.collect(self.process.durations()[self.live])

    # Forward: one distribution of starts, with the inflows to all tangible states in a column.

    def _solve(self, inflow: Array, s: complex = 0, weights: list[Weights] | None = None) -> Array:
        """x, zero outside the live states."""
        process, live = self.process, self.live
        x = np.zeros_like(inflow)
        if not inflow[live].any():
            return x
        if not s and process.is_cheap_to_form and self._direct is not None:
            x[live] = self._direct(inflow[live], True)
            return x
        out = (process.out + s * process.free)[live]

        def imbalance(values: Array) -> Array:
            x[live] = values
            return out * values - process.onward(x, weights)[live]

        precondition = self._twin_solver(s) or (lambda residual: residual / out)
        x[live] = refine(imbalance, inflow[live], np.zeros_like(inflow[live]), precondition)[0]
        return x

    @cached_property
    def _twin(self) -> tuple[Array, Sparse, Sparse] | None:
        rates, to_starts = self.process.twin
        inside = np.flatnonzero(self.is_live | ~self.process.free)
        rows = rates.tocsr()[inside]
        if len(inside) > 300_000 or not self.process.resembles_twin or not System(rows[:, inside]).is_planar:
            return None
        return (
            inside,
            (sparse.diags_array(rows.sum(axis=1)) - rows[:, inside]).T.tocsc(),
            to_starts[self.live][:, inside],
        )

    def _twin_solver(self, s: complex) -> Callable[[Array], Array] | None:
        if self._twin is None or self._is_short:
            return None
        inside, system, to_starts = self._twin
        factor = splu(
            system + s * sparse.eye_array(len(inside), format="csc") if s else system, "MMD_AT_PLUS_A"
        )
        spread, timed = self.is_live[inside], s * ~self.process.free[self.live]

        def solve(residual: Array) -> Array:
            full = np.zeros(len(inside), dtype=residual.dtype)
            full[spread] = residual
            times = factor.solve(full)
            return to_starts @ times + timed * times[spread]

        return solve

    @property
    def _is_short(self) -> bool:
        """Whether every clock ends the passage, and few states have none: GMRES then needs no help."""
        return self.ends_with_one_clock and self.process.free[self.live].sum() < 0.05 * len(self.live)

    @cached_property
    def ends_with_one_clock(self) -> bool:
        """Whether any clock that starts runs to its end, and then a marked edge is taken at once."""
        clocks = self.process.clocks.values()
        return all(
            not c.exits.nnz and not any(f[:, : self.sinks.start].nnz for f in c.fires.values())
            for c in clocks
        )

    def moment(self, inflows: Callable[[int], Array], order: int, xs: list[Array]) -> float:
        """E[T^order; T finite]. inflows(m) is the entry, weighted by its own delay^m.

        `xs` holds the derivatives of x in s that earlier calls found, and gains those found now.
        """
        process = self.process
        weights = [process.weights(order=m) for m in range(order + 1)]

        def inflow(m: int) -> Array:
            total = inflows(m) + (m * xs[m - 1] * process.free if m else 0)
            for k in range(m):
                total = total + math.comb(m, k) * process.onward(xs[k], weights[m - k], with_rates=False)
            return total

        # All that enters a certain passage comes out, so the last solve can be spared.
        while len(xs) < order + (not self.is_certain):
            xs.append(self._solve(inflow(len(xs))))
        return float(
            inflow(order).sum()
            if self.is_certain
            else (inflow(order) + process.onward(xs[order]))[self.sinks].sum()
        )

    def transform(self, inflow: Array, s: Array) -> Array:
        """E[exp(-sT)], given the entry as [tangible state, s]."""
        process, live = self.process, self.live
        if self.is_small:
            return inflow[self.sinks].sum(axis=0) + np.einsum(
                "is,sik->s", inflow[live], self.dense_transform(s)
            )
        weights = process.weights(s)
        holding = np.zeros(inflow.shape, dtype=complex)
        holding[live] = 1 / (process.out[live, None] + s * process.free[live, None])
        total, moving = inflow[self.sinks].sum(axis=0), inflow
        for _ in range(_PLAIN_ITERATIONS):
            moving = process.onward(moving * holding, weights)
            total = total + moving[self.sinks].sum(axis=0)
            if not (slow := np.abs(moving[live]).sum(axis=0) > 1e-14).any():
                break
        for k in np.flatnonzero(slow).tolist():
            one = [table.at(k) for table in weights]
            total[k] += process.onward(self._solve(moving[:, k], s[k], one), one)[self.sinks].sum()
        return total


def entering(graph: Graph, sink_of: Array) -> list[Array | None]:
    """Marks for the edges into the states whose entry in `sink_of` is not -1."""
    return [sink_of[move.targets] for move in graph.moves]
