"""The stationary regime of one closed class: the time in each state, and the flow along each edge."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mrp.answer import Computed, bound
from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError, InputError
from mrp.language.program import Kind
from mrp.numerics.elimination import without_loops
from mrp.numerics.gth import Unsuitable
from mrp.numerics.iteration import StationaryVector
from mrp.numerics.linear import AbsorbingChain, matrix_free_stationary, stationary
from mrp.regenerative.process import RegenerativeProcess
from mrp.statespace.classes import ClassStructure
from mrp.statespace.graph import Graph, Move, reachable

_SERIES_ERROR = 1e-11  # the share of a result that cutting a clock's series short may cost
_DRAWS_REMEMBERED = 1e9  # the moves that it may take to forget one that was left off
_WORTH_FORMING = 2e7  # entries of a matrix that is formed to get its small entries right: a few seconds


class Equilibrium:
    """`process` must have one closed class, the masked states, and no moves outside it.

    With a `share` below 1, shares of time down to that one are made relatively accurate.
    """

    def __init__(
        self,
        process: RegenerativeProcess,
        members: Array,
        method: str,
        guess: Array | None,
        share: float = 1.0,
    ) -> None:
        self.graph, self.members, self._method, self._share = process.graph, members, method, share
        rows = members[process.tangible]
        guess = None if guess is None else guess[process.tangible] * rows
        while True:
            try:
                solved = _solved(process, rows, method, guess, componentwise=share < 1)
                memory, guess = solved.memory or 1.0, solved.vector
            except _Severed as error:
                if not process.dropped:
                    raise ConvergenceError(f"{self.graph.source}: {error}") from None
                memory = np.inf
            if not process.dropped or 2 * process.dropped * memory <= _SERIES_ERROR * share:
                break
            process = process.deepened(_SERIES_ERROR * share / memory / 1000)
        self._keep(process, solved, memory)

    @classmethod
    def given(cls, process: RegenerativeProcess, x: Array) -> "Equilibrium":
        """The regime whose x, by tangible state, was found by other means."""
        equilibrium = cls.__new__(cls)
        equilibrium.graph, equilibrium.members, equilibrium._share = (
            process.graph,
            np.ones(process.graph.size, dtype=bool),
            0.0,
        )
        equilibrium._keep(process, StationaryVector(x, "", 0.0), 1.0)
        return equilibrium

    def _keep(self, process: RegenerativeProcess, solved: StationaryVector, memory: float) -> None:
        self.process, self._solved = process, solved
        self.method, self.residual = solved.method, solved.residual
        self._misplaced = 2 * process.dropped * memory + max((c.noise for c in process.running), default=0.0)
        self._misplaced += self.graph.dropped * _DRAWS_REMEMBERED
        time = process.time_in(solved.vector)
        if not (total := time.sum()) > 0:
            raise InputError(
                f"{self.graph.source}: every clock has length 0, so time never passes. Give one a length."
            )
        #: By state of the graph: the share of time, and the unknown x per unit of time.
        self.time = self._spread(time / total, process.tangible)
        self.x = self._spread(solved.vector / total, process.tangible) if process.clocks else self.time

    def error(self, share: float = 1.0) -> float:
        """A bound on the error of the mean of a function from 0 to 1, if that mean is `share`."""
        return min(self._solved.error, self._solved.relative_error * share) + self._misplaced

    @property
    def shares(self) -> Computed[Array]:
        """The share of time in each state, with the relative accuracy of each."""
        return Computed(self.time, bound(relative=self._solved.relative_error))

    def refined(self, share: float) -> "Equilibrium":
        """The same, solved again if need be so that a mean as small as `share` keeps its digits."""
        needs_more = self.process.dropped or (self._solved.error and self._share == 1)
        if share >= self._share or not needs_more:
            return self
        process = self.process.deepened(_SERIES_ERROR * share / (self._solved.memory or 1) / 1000)
        return Equilibrium(process, self.members, self._method, self.x, share)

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
            for key, clock in zip(self.process.clocks, self.process.running, strict=True)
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
            visits = AbsorbingChain(inner, rows @ (1.0 * ~vanishing)).solve(visits, left=True)
        return self._spread(visits, np.flatnonzero(vanishing))

    @cached_property
    def presence(self) -> Array:
        """The share of time in each state or, where no time passes, the share of the jumps."""
        if not self.process.has_immediate:
            return self.time
        return self.time + self.visits / (
            self.visits.sum() + self.x[self.process.tangible] @ self.process.out
        )

    def flow(self, move: Move) -> Array:
        """How often, per unit of time, each edge of a move of `graph` is taken."""
        if not len(move.sources):
            return np.zeros(0)
        if move.kind is Kind.CLOCK:
            source = self._fired[move.clock, move.branch if self.graph.timers[move.clock].chances else 0]
        else:
            source = self.time if move.kind is Kind.RATE else self.visits
        return source.take(move.sources) * move.weights


class ClosedClasses:
    """The closed classes of a graph that is reachable from `starts`, each ready to be solved."""

    def __init__(self, graph: Graph, starts: Array) -> None:
        self._graph, self._whole = graph, RegenerativeProcess(graph)
        # The usual case needs one search: everything leads back to the start.
        plain = not self._whole.clocks and not self._whole.dormant and not self._whole.has_immediate
        self._labels = np.zeros(graph.size, dtype=np.int8)
        self.closed = [0]
        if (
            len(starts) > 1
            or not reachable((self._whole.rates if plain else graph.adjacency()).T, starts).all()
        ):
            structure = ClassStructure(graph.size, [move.edges for move in graph.moves])
            self._labels, self.closed = structure.labels, np.flatnonzero(structure.is_closed).tolist()

    @property
    def numbers(self) -> Array:
        """Each state's closed class; -1 if it is transient."""
        return np.where(np.isin(self._labels, self.closed), np.searchsorted(self.closed, self._labels), -1)

    def members(self, number: int) -> Array:
        return self._labels == self.closed[number]

    def solve(
        self, number: int, method: str = "auto", guess: Array | None = None, share: float = 1.0
    ) -> Equilibrium:
        members = self.members(number)
        process = self._whole if members.all() else RegenerativeProcess(self._graph.within(members))
        return Equilibrium(process, members, method, guess, share)

    def __iter__(self) -> Iterator[Equilibrium]:
        return map(self.solve, range(len(self.closed)))


class _Severed(Exception):
    """The formed matrix lacks edges that join the states."""


def _solved(
    process: RegenerativeProcess, rows: Array, method: str, guess: Array | None, componentwise: bool
) -> StationaryVector:
    is_formed = process.is_cheap_to_form or (componentwise and process.entries <= _WORTH_FORMING)
    if method == "gmres" or (method == "auto" and not is_formed):
        try:
            operator, is_alone = (
                process.operator.among(rows),
                method == "gmres" or not process.is_quick_to_form,
            )
            solved = matrix_free_stationary(
                operator, None if guess is None else guess[rows], componentwise, is_alone
            )
            return _among(solved, rows)
        except Unsuitable as reason:
            if method == "gmres" or process.entries > 5 * _WORTH_FORMING:
                raise ConvergenceError(
                    f"no stationary vector was found for {rows.sum():,} states without forming their matrix: "
                    f'{reason}. Try method="gth".'
                ) from None
    return _formed(process, rows & process.regenerates, method, guess, componentwise)


def _among(solved: StationaryVector, mask: Array) -> StationaryVector:
    """With 0 for the states outside the mask."""
    if mask.all():
        return solved
    x = np.zeros(len(mask))
    x[mask] = solved.vector
    return solved._replace(vector=x)


def _formed(
    process: RegenerativeProcess, kept: Array, method: str, guess: Array | None, componentwise: bool
) -> StationaryVector:
    whole = without_loops(process.formed() if kept.all() else process.formed()[:, kept][kept])
    rates, recurrent = whole, kept.copy()
    if process.clocks or not process.rates.data.all():
        # A clock of length 0, a series cut short, or underflow can remove edges that the graph has.
        sources, targets = whole.nonzero()
        closed = ClassStructure(whole.shape[0], [(sources, targets, 1)], small=False).classes(closed=True)
        if len(closed) > 1:
            raise _Severed("the chances that join the states are too small for a float.")
        if len(closed[0]) < whole.shape[0]:
            rates, recurrent[kept] = whole[:, closed[0]][closed[0]], np.isin(range(whole.shape[0]), closed[0])
    solved = _among(
        stationary(rates, method, None if guess is None else guess[recurrent], componentwise), recurrent
    )
    if process.dropped:
        solved = solved._replace(
            memory=_memory(whole, (solved.vector * process.out)[kept], process.free[kept])
        )
    return solved


def _memory(rates: Sparse, flow: Array, free: Array) -> float:
    """The most starts of a clock that it takes, on average, to get to the likeliest state."""
    others = np.arange(len(flow)) != flow.argmax()
    rows = rates.tocsr()[others]
    try:
        return 1 + AbsorbingChain(rows[:, others], rows @ (1.0 * ~others)).solve(1.0 * ~free[others]).max(
            initial=0
        )
    except ConvergenceError:
        return np.inf
