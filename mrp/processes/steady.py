"""The stationary regime of one closed class: the time in each state, and the flow along each edge."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mrp._types import Array
from mrp.errors import ConvergenceError, InputError
from mrp.language.program import Kind
from mrp.processes.regenerative import Regenerative
from mrp.solvers.krylov import refine
from mrp.solvers.stationary import RESIDUAL, Solved, System
from mrp.space.graph import Graph, Move, reachable
from mrp.space.structure import Structure


class Steady:
    """`process` must have one closed class, the masked states, and no moves outside it."""

    def __init__(self, process: Regenerative, members: Array, method: str, guess: Array | None) -> None:
        self.process, self.graph, self.members = process, process.graph, members
        rows = members[process.tangible]
        guess = None if guess is None else guess[process.tangible] * rows
        matrix_free = method == "gmres" or (method == "auto" and not process.is_cheap_to_form)
        solve = _matrix_free if matrix_free else _formed
        x, self.method, self.residual = solve(process, rows, method, guess)
        self.is_iterative = matrix_free or self.method == "Gauss-Seidel"
        time = x * process.free if process.clocks else x
        for clock in process.clocks.values():
            time[clock.rows] = clock.series(x[clock.rows], clock.plain.wait)
        if not (total := time.sum()) > 0:
            raise InputError(
                f"{self.graph.source}: every clock has length 0, so time never passes. Give one a length."
            )
        #: By state of the graph: the share of time, and the unknown x per unit of time.
        self.time = self._spread(time / total, process.tangible)
        self.x = self._spread(x / total, process.tangible) if process.clocks else self.time

    def _spread(self, values: Array, states: Array) -> Array:
        if len(states) == self.graph.size:
            return values
        full = np.zeros(self.graph.size)
        full[states] = values
        return full

    @cached_property
    def _fired(self) -> dict[tuple[int, int], Array]:
        return {
            (key, branch): self._spread(rates, clock.states)
            for key, clock in self.process.clocks.items()
            for branch, rates in clock.fired(self.x[clock.states], clock.plain).items()
        }

    @cached_property
    def visits(self) -> Array:
        """How often, per unit of time, each vanishing state is passed."""
        vanishing, inflow = self.graph.vanishing, np.zeros(self.graph.size)
        if not self.process.has_immediate:
            return inflow
        for move in self.graph.moves:
            if move.kind is not Kind.IMMEDIATE:
                inflow += np.bincount(move.targets, self.flow(move), len(inflow))
        rows, visits = self.process.immediate[vanishing], inflow[vanishing]
        if (inner := rows[:, vanishing]).nnz:
            inner = inner - sparse.diags_array(inner.diagonal())
            leaving = sparse.diags_array(inner.sum(axis=1) + rows[:, ~vanishing].sum(axis=1))
            visits = splu(
                (leaving - inner).T.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
            ).solve(visits)
        return self._spread(visits, np.flatnonzero(vanishing))

    def flow(self, move: Move) -> Array:
        """How often, per unit of time, each edge of a move of `graph` is taken."""
        if not len(move.sources):
            return np.zeros(0)
        if move.kind is Kind.CLOCK:
            source = self._fired[move.clock, move.branch if self.graph.timers[move.clock].chances else 0]
        else:
            source = self.time if move.kind is Kind.RATE else self.visits
        return source.take(move.sources) * move.weights


class Classes:
    """The closed classes of a graph that is reachable from `starts`, each ready to be solved."""

    def __init__(self, graph: Graph, starts: Array) -> None:
        self._graph, self._whole = graph, Regenerative(graph)
        # The usual case needs one search: everything leads back to the start.
        plain = not self._whole.clocks and not self._whole.dormant and not self._whole.has_immediate
        self._labels = np.zeros(graph.size, dtype=np.int8)
        self.closed = [0]
        if (
            len(starts) > 1
            or not reachable((self._whole.rates if plain else graph.adjacency()).T, starts).all()
        ):
            structure = Structure(graph.size, [move.edges for move in graph.moves])
            self._labels, self.closed = structure.labels, np.flatnonzero(structure.is_closed).tolist()

    def members(self, number: int) -> Array:
        return self._labels == self.closed[number]

    def solve(self, number: int, method: str = "auto", guess: Array | None = None) -> Steady:
        members = self.members(number)
        process = self._whole if members.all() else Regenerative(self._graph.within(members))
        return Steady(process, members, method, guess)

    def __iter__(self) -> Iterator[Steady]:
        return map(self.solve, range(len(self.closed)))


def _formed(process: Regenerative, rows: Array, method: str, guess: Array | None) -> Solved:
    rates, kept = process.formed(), np.flatnonzero(rows & process.regenerates)
    if len(kept) < process.size:
        rates = rates[:, kept][kept]
    elif not process.clocks and rates.diagonal().any():
        rates = rates.copy()  # the solver drops the diagonal
    if process.clocks or not rates.data.all():
        # A clock of length 0, or underflow, can remove edges that the graph has.
        rates.eliminate_zeros()
        structure = Structure(len(kept), [(*rates.nonzero(), 1)], small=False)
        if len(closed := structure.classes(closed=True)) > 1:
            raise ConvergenceError(
                f"{process.graph.source}: the chances that join the states are too small for a float."
            )
        if len(closed[0]) < len(kept):
            rates, kept = rates[:, closed[0]][closed[0]], kept[closed[0]]
    solved = System(rates).stationary(method, None if guess is None else guess[kept])
    if len(kept) == process.size:
        return solved
    x = np.zeros(process.size)
    x[kept] = solved.vector
    return solved._replace(vector=x)


def _matrix_free(process: Regenerative, rows: Array, method: str, guess: Array | None) -> Solved:
    """GMRES on the balance equations, preconditioned by the exponential twin where that can be factored."""
    rates, to_starts = process.twin
    kept, out = np.flatnonzero(rows), np.where(process.out > 0, process.out, 1.0)
    twin = System(rates[:, kept][kept] if len(kept) < process.size else rates.copy())
    rough = twin.rough_factor() if process.resembles_twin else None
    starts = rows & process.regenerates

    def from_twin(times: Array) -> Array:
        full = np.zeros(process.size)
        full[kept] = times
        return to_starts @ full * starts

    base = starts / out if rough is None else np.abs(from_twin(rough[1]))
    base /= base.sum()

    def precondition(residual: Array) -> Array:
        if rough is None:
            return residual / out
        change = from_twin(rough[0].solve(residual[kept]))
        return change - base * change.sum()  # keep the total, so the solution cannot drift to 0

    def imbalance(x: Array) -> Array:
        return x * process.out - process.onward(x)

    start = base if guess is None or not (guess * starts).any() else guess * starts / (guess * starts).sum()
    x, error, iterations = refine(imbalance, np.zeros(process.size), start, precondition)
    # One true step from the non-negative part; the residual below is that of what is returned.
    x = np.where(process.out > 0, process.onward(np.maximum(x, 0)) / out, x)
    residual = float(np.abs(imbalance(x)).sum() / ((x * process.out).sum() or 1))
    if not residual <= RESIDUAL:
        raise ConvergenceError(f'GMRES left a residual of {residual:.1e}. Try method="gth".', error=residual)
    name = (
        f"matrix-free GMRES{'' if rough is None else ' with the exponential twin'}, {iterations} iterations"
    )
    return Solved(x, name, max(residual, error))
