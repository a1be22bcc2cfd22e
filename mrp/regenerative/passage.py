"""From some entry points until a marked edge is taken: which one, and after how long.

Marked edges are redirected to sinks. Embedded chains, kernels, intervals between events, hitting
probabilities and first-passage times are all views of this one stopped process.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError
from mrp.numerics.absorption import absorb
from mrp.numerics.gth import Unsuitable
from mrp.numerics.linear import AbsorbingChain, matrix_free_stationary
from mrp.regenerative.process import RegenerativeProcess
from mrp.statespace.graph import Graph, reachable

_SERIES_ERROR = 1e-11  # the share of a result that cutting a clock's series short may cost
_SOLVER_ERROR = 1e-8  # the same for the bound on an iteration's error, which is loose
_USUAL_SPREAD = 1e4  # between states' totals: mere distance does this much, and a series is cut beyond it


class Passage:
    """`marks` gives, for each move, None or each edge's sink (-1: not marked).

    `entry` has a row for each start.

    The columns of `midway[clock]` are states that may be entered with that clock already running,
    and `rates` fixes the clocks' uniformisation rates. States that lead to no sink are dead ends, unless
    the passage `is_endless`: then only a discount need end it.
    """

    def __init__(
        self,
        graph: Graph,
        marks: Sequence[Array | None],
        sinks: int,
        entry: Sparse,
        midway: Mapping[int, Sparse] | None = None,
        rates: Mapping[int, float] | None = None,
        is_endless: bool = False,
    ) -> None:
        stopped = graph.stopped(marks, sinks)
        entry = sparse.csr_array(entry, copy=True)
        entry.resize((entry.shape[0], stopped.size))
        starts = np.zeros(stopped.size, dtype=bool)
        starts[entry.indices] = True
        adjacency = stopped.adjacency()
        joined = {key: np.unique(edges.indices) for key, edges in (midway or {}).items()}
        reached = reachable(adjacency, np.concatenate([np.flatnonzero(starts), *joined.values()]))
        ends = reachable(adjacency.T, np.arange(graph.size, stopped.size)) | is_endless
        #: Masks the states from which no marked edge might ever be taken.
        self.uncertain = reachable(adjacency.T, np.flatnonzero(~ends))
        self.is_certain = not (reached & ~ends).any()
        self.process = process = RegenerativeProcess(stopped.within(reached & ends), starts, joined, rates)
        self.sinks = slice(process.size - sinks, process.size)
        self.is_live = (reached & ends)[process.tangible] & process.regenerates
        self.is_live[self.sinks] = False
        self.live = np.flatnonzero(self.is_live)
        #: A row for each start, a column for each tangible state.
        self.entry = entry @ process.landing
        #: The largest relative error of any x that has been found.
        self.error = 0.0
        self._memory = 0.0  # the most jumps that it takes from any state, if an iteration has found that

    @cached_property
    def ends_with_one_clock(self) -> bool:
        """Whether any clock that starts runs to its end, and then a marked edge is taken at once."""
        return all(
            c.is_series
            and not c.exits.nnz
            and not any(f[:, : self.sinks.start].nnz for f in c.fires.values())
            for c in self.process.running
        )

    @cached_property
    def formed(self) -> Sparse:
        """From each live state to all the tangible ones."""
        return self.process.formed().tocsr()[self.live]

    @cached_property
    def _stopped(self) -> AbsorbingChain:
        return AbsorbingChain(self.formed[:, self.live], self.formed @ (1.0 * ~self.is_live))

    def _deep_enough(self, solve: Callable[[], tuple[Array, float]]) -> Array:
        """Repeat `solve` with longer series until they drop no more than the weight that it allows."""
        while True:
            try:
                result, allowed = solve()
                if self.process.dropped <= allowed:
                    return result
            except ConvergenceError:  # the way out may lie in the terms that were left off
                if not self.process.dropped:
                    raise
                allowed = 0.0
            self.process = self.process.deepened(allowed / 1000)
            for stale in ("formed", "_stopped"):
                vars(self).pop(stale, None)

    def discounted(self, s: complex) -> tuple[Sparse, Array]:
        """`formed` with time discounted by s, and the exits: to the other states, and to the discount."""
        process, points = self.process, np.array([s], dtype=complex)
        rows = process.formed(s).tocsr()[self.live]
        return rows, rows @ (1.0 * ~self.is_live) + process.shortfall(points, process.weights(points))[
            self.live, 0
        ]

    def matrix(self, s: complex | None = None) -> Sparse:
        """E[exp(-sT); sink], or the chance of each sink, with a row for each start."""
        rows, exits = (self.formed, self.formed @ (1.0 * ~self.is_live)) if s is None else self.discounted(s)
        onward = absorb(rows[:, self.live], rows[:, self.sinks], exits)
        return sparse.csr_array(self.entry[:, self.sinks] + self.entry[:, self.live] @ onward)

    # Backward: a value for each start.

    def _collect(self, rewards: Callable[[], Array]) -> Array:
        """The expected total of the rewards, which each unit of x earns in a live state."""

        def solve() -> tuple[Array, float]:
            totals = self._stopped.solve(rewards())
            if not self.process.dropped or not totals.any():
                return totals, 0.0
            starts = self._stopped.solve(1.0 * ~self.process.free[self.live])
            with np.errstate(all="ignore"):
                least = np.min(totals / starts, initial=np.inf, where=starts > 0)
            return totals, _SERIES_ERROR * least / totals.max()

        totals = self._deep_enough(solve) if len(self.live) else np.zeros(0)
        return self.entry[:, self.live] @ totals

    def chances(self, sink: int) -> Array:
        column = [self.sinks.start + sink]
        return (
            self._collect(lambda: self.formed[:, column].toarray()[:, 0])
            + self.entry[:, column].toarray()[:, 0]
        )

    def mean_times(self) -> Array:
        """The mean time until a sink or a dead end."""
        return self._collect(lambda: self.process.durations()[self.live])

    # Forward: one distribution of starts, with the inflows to all tangible states in a column.

    def _occupied(self, inflow: Array, componentwise: bool = False) -> Array:
        """x, which is 0 outside the live states."""
        process, x = self.process, np.zeros(len(inflow))
        if not (total := inflow[self.live].sum()):
            return x
        if not (process.is_cheap_to_form or (componentwise and process.is_quick_to_form)):
            kept = self.is_live.copy()
            for clock in process.running:  # those met only in mid-run are part of the twin
                kept[clock.rows] = True
            try:
                operator = process.operator.among(kept, inflow * self.is_live / total)
                solved = matrix_free_stationary(operator, None, componentwise, not process.is_quick_to_form)
                restarts = solved.vector[-1] / (solved.vector @ operator.out)
                if not componentwise and solved.error > _SOLVER_ERROR * restarts:
                    solved = matrix_free_stationary(operator, solved.vector, componentwise=True)
                self.error = max(self.error, min(solved.error / restarts, solved.relative_error))
                self._memory = solved.memory or 0.0
                x[kept] = solved.vector[:-1] / solved.vector[-1] * total
                return x
            except Unsuitable:
                pass  # forming the matrix takes longer, and raises if it cannot be done
        x[self.live] = self._stopped.solve(inflow[self.live], left=True)
        self.error = max(self.error, self._stopped.error + _SERIES_ERROR * bool(process.dropped))
        return x

    def occupied(
        self, inflow: Array, gains: Callable[[RegenerativeProcess], Array] | None = None, order: int = 1
    ) -> Array:
        """The same, accurate enough for the chance of even the rarest sink, and for this moment of the
        total of the `gains` that each unit of x earns.
        """

        def solve() -> tuple[Array, float]:
            is_sure = self.is_certain and self.sinks.stop - self.sinks.start == 1
            x = self._occupied(inflow, componentwise=not is_sure)
            ends = inflow.sum() if is_sure else (inflow + self.process.onward(x))[self.sinks].min()
            self.error = max(self.error, self.process.graph.dropped * (x @ self.process.out) / (ends or 1))
            if gains is not None and self.process.dropped:
                share = self._share(x, inflow.sum(), np.abs(gains(self.process)))
                ends = min(ends, inflow.sum() * min(share * _USUAL_SPREAD, 1) ** order)
            return x, _SERIES_ERROR * ends / (x[~self.process.free].sum() or 1)

        return self._deep_enough(solve)

    def _share(self, x: Array, entered: float, gains: Array) -> float:
        """The mean total from the start, over the most from any state.

        A path that a series misplaces might have led to that state, however hard it is to get to.
        """
        if not (gains := gains[self.live]).any():
            return 1.0
        if "_stopped" in vars(self):
            most = self._stopped.solve(gains).max()
        else:
            most = self._memory * (gains / self.process.out[self.live]).max()
        return float(x[self.live] @ gains / entered / most) if most else 1.0

    def ending(self, inflow: Array) -> Array:
        """The chance of each sink."""
        x = self.occupied(inflow)
        return (inflow + self.process.onward(x))[self.sinks]

    def moment(self, inflows: Callable[[int], Array], order: int, xs: list[Array]) -> float:
        """E[T^order; a sink is reached]. inflows(m) is the entry, weighted by its own delay^m.

        `xs` holds the derivatives of x in s that earlier calls found, and gains those found now.
        """
        if not xs or (len(xs) < order and self.process.dropped):  # a higher moment may need longer series
            xs[:] = [self.occupied(inflows(0), RegenerativeProcess.durations, order)]
        process = self.process
        weights = [process.weights(order=m) for m in range(order + 1)]

        def inflow(m: int) -> Array:
            total = inflows(m) + m * xs[m - 1] * process.free
            for k in range(m):
                total = total + math.comb(m, k) * process.onward(xs[k], weights[m - k], with_rates=False)
            return total

        while len(xs) < order:
            xs.append(self._occupied(inflow(len(xs))))
        if not self.is_certain:
            last = inflow(order)
            return float((last + process.onward(self._occupied(last, componentwise=True)))[self.sinks].sum())
        return float(inflow(order).sum())  # all that enters comes out, so the last solve can be spared


def entering(graph: Graph, sink_of: Array) -> list[Array | None]:
    """Marks for the edges into the states whose entry in `sink_of` is not -1."""
    return [sink_of[move.targets] for move in graph.moves]
