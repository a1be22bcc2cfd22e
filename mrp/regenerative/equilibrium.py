"""The steady state of one closed class of a Markov regenerative process, by its embedded Markov chain.

The balance equations x * out = onward(x) of `process` are solved, by elimination on the formed matrix or by
a matrix-free iteration. The conversion factors C then give the time-stationary distribution

    pi = x C / (x C 1).

The stationary flow along an edge is pi times its rate for an exponential event, and x Omega times its
probability for the firing of a clock. Normalised, the flows of an event are its Palm distribution.

Each start of a clock sends the process astray with the probability `dropped`, since its series is cut off.
If the chain forgets its state within m starts, its `memory`, that moves pi by at most 2 m `dropped`. The
series are lengthened until this is negligible.
"""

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
from mrp.numerics.linear import AbsorbingChain, matrix_free_stationary, poisson, stationary
from mrp.regenerative.process import RegenerativeProcess
from mrp.statespace.classes import ClassStructure
from mrp.statespace.graph import Graph, Move, reachable

_SERIES_ERROR = 1e-11  # the share of a result that cutting a clock's series short may cost
_DRAWS_REMEMBERED = 1e9  # the moves that it may take to forget one that was left off
_WORTH_FORMING = 2e7  # entries of a matrix that is formed to get its small entries right: a few seconds


class Equilibrium:
    """The steady state of a process: the share of time in each state, and the flow along each edge.

    `process` must have one closed class, which `members` masks, and no moves outside it. `method` names the
    linear solver, and `guess` is an estimate of x to start from. With a `share` below 1, shares of time down
    to that one are made componentwise accurate.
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
                solved = _solve_balance(process, rows, method, guess, componentwise=share < 1)
                memory, guess = solved.memory or 1.0, solved.vector
            except _Disconnected as error:
                if not process.dropped:
                    raise ConvergenceError(f"{self.graph.source}: {error}") from None
                memory = np.inf
            if not process.dropped or 2 * process.dropped * memory <= _SERIES_ERROR * share:
                break
            process = process.deepened(_SERIES_ERROR * share / memory / 1000)
        self._normalise(process, solved, memory)

    @classmethod
    def given(cls, process: RegenerativeProcess, x: Array) -> "Equilibrium":
        """Build the steady state from a solution x, by tangible state, that was found by other means."""
        equilibrium = cls.__new__(cls)
        equilibrium.graph = process.graph
        equilibrium.members = np.ones(process.graph.size, dtype=bool)
        equilibrium._share = 0.0  # it is never solved again
        equilibrium._normalise(process, StationaryVector(x, "", 0.0), memory=1.0)
        return equilibrium

    def _normalise(self, process: RegenerativeProcess, solved: StationaryVector, memory: float) -> None:
        """Convert the embedded chain's stationary vector into shares of time, and record its error."""
        self.process, self._stationary = process, solved
        self.method, self.residual = solved.method, solved.residual
        weight_error = max((clock.noise for clock in process.running), default=0.0)
        self._series_error = 2 * process.dropped * memory + weight_error
        self._series_error += self.graph.dropped * _DRAWS_REMEMBERED
        time = process.time_in(solved.vector)
        if not (total := time.sum()) > 0:
            raise InputError(
                f"{self.graph.source}: every clock has length 0, so time never passes. Give one a length."
            )
        #: By state of the graph: the share of time, and the unknown x per unit of time.
        self.time = self._spread(time / total, process.tangible)
        self.x = self._spread(solved.vector / total, process.tangible) if process.clocks else self.time

    def error(self, share: float = 1.0) -> float:
        """Bound the error of the stationary mean of a function from 0 to 1, if that mean is `share`."""
        return min(self._stationary.error, self._stationary.relative_error * share) + self._series_error

    @property
    def shares(self) -> Computed[Array]:
        """The share of time in each state, with the relative accuracy of each."""
        return Computed(self.time, bound(relative=self._stationary.relative_error))

    def refined(self, share: float) -> "Equilibrium":
        """Return this steady state, solved again if a mean as small as `share` would lose its digits."""
        needs_more = self.process.dropped or (self._stationary.error and self._share == 1)
        if share >= self._share or not needs_more:
            return self
        process = self.process.deepened(_SERIES_ERROR * share / (self._stationary.memory or 1) / 1000)
        return Equilibrium(process, self.members, self._method, self.x, share)

    def relative_values(self, gains: Array) -> tuple[Array, float]:
        """Solve Poisson's equation for what each unit of x earns, by tangible state, which must average 0.

        Returns the relative value of each regeneration state, and an estimate of its error.
        """
        process, h = self.process, np.zeros(self.process.size)
        rows = self.members[process.tangible]
        if process.is_cheap_to_form:
            rows = rows & process.regenerates
            chain = process.formed() if rows.all() else process.formed()[:, rows][rows]
        else:
            chain = process.operator.among(rows)
        h[rows], error = poisson(chain, self.x[process.tangible][rows], (gains * process.regenerates)[rows])
        return h, error

    def _spread(self, values: Array, states: Array) -> Array:
        """Extend the values of these states to all the states of the graph, with 0 in the others."""
        if len(states) == self.graph.size:
            return values
        full = np.zeros(self.graph.size)
        full[states] = values
        return full

    @cached_property
    def _firing_rates(self) -> dict[tuple[int, int], Array]:
        """How often, per unit of time, each clock fires in each state, keyed by clock and branch."""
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
        jump_rate = self.visits.sum() + self.x[self.process.tangible] @ self.process.out
        return self.time + self.visits / jump_rate

    def flow(self, move: Move) -> Array:
        """Return how often, per unit of time, each edge of a move of `graph` is taken."""
        if not len(move.sources):
            return np.zeros(0)
        if move.kind is Kind.CLOCK:
            source = self._firing_rates[
                move.clock, move.branch if self.graph.timers[move.clock].chances else 0
            ]
        else:
            source = self.time if move.kind is Kind.RATE else self.visits
        return source.take(move.sources) * move.weights


class ClosedClasses:
    """The closed classes of a graph that is reachable from `starts`, each ready to be solved."""

    def __init__(self, graph: Graph, starts: Array) -> None:
        self._graph = graph
        self._whole = process = RegenerativeProcess(graph)
        self._labels = np.zeros(graph.size, dtype=np.int8)
        self.closed = [0]
        if len(starts) <= 1:  # the usual case needs one search: everything leads back to the start
            is_ctmc = not process.clocks and not process.dormant and not process.has_immediate
            adjacency = process.rates if is_ctmc else graph.adjacency()
            if reachable(adjacency.T, starts).all():
                return
        structure = ClassStructure.of(graph)
        self._labels = structure.labels
        self.closed = np.flatnonzero(structure.is_closed).tolist()

    @property
    def numbers(self) -> Array:
        """Each state's closed class; -1 if it is transient."""
        return np.where(np.isin(self._labels, self.closed), np.searchsorted(self.closed, self._labels), -1)

    def members(self, number: int) -> Array:
        """Mask the states of one closed class."""
        return self._labels == self.closed[number]

    def solve(
        self, number: int, method: str = "auto", guess: Array | None = None, share: float = 1.0
    ) -> Equilibrium:
        """Solve one closed class for its steady state. The other arguments are those of `Equilibrium`."""
        members = self.members(number)
        process = self._whole if members.all() else RegenerativeProcess(self._graph.within(members))
        return Equilibrium(process, members, method, guess, share)

    def __iter__(self) -> Iterator[Equilibrium]:
        return map(self.solve, range(len(self.closed)))


class _Disconnected(Exception):
    """The formed matrix has several closed classes, since it lacks edges too small to compute."""


def _solve_balance(
    process: RegenerativeProcess, rows: Array, method: str, guess: Array | None, componentwise: bool
) -> StationaryVector:
    """Solve the balance equations on the masked tangible states, with or without forming their matrix."""
    is_worth_forming = process.is_cheap_to_form or (componentwise and process.entries <= _WORTH_FORMING)
    if method == "gmres" or (method == "auto" and not is_worth_forming):
        try:
            operator = process.operator.among(rows)
            may_aggregate = method == "gmres" or not process.is_quick_to_form
            start = None if guess is None else guess[rows]
            return _padded(matrix_free_stationary(operator, start, componentwise, may_aggregate), rows)
        except Unsuitable as reason:
            if method == "gmres" or process.entries > 5 * _WORTH_FORMING:
                raise ConvergenceError(
                    f"no stationary vector was found for {rows.sum():,} states without forming their matrix: "
                    f'{reason}. Try method="gth".'
                ) from None
    return _solve_formed(process, rows & process.regenerates, method, guess, componentwise)


def _padded(solved: StationaryVector, mask: Array) -> StationaryVector:
    """Extend a stationary vector on the masked states with 0 for all the others."""
    if mask.all():
        return solved
    x = np.zeros(len(mask))
    x[mask] = solved.vector
    return solved._replace(vector=x)


def _solve_formed(
    process: RegenerativeProcess, kept: Array, method: str, guess: Array | None, componentwise: bool
) -> StationaryVector:
    """Form the embedded chain on the tangible states that `kept` masks, and find its stationary vector."""
    embedded = without_loops(process.formed() if kept.all() else process.formed()[:, kept][kept])
    size = embedded.shape[0]
    rates, recurrent = embedded, kept.copy()
    if process.clocks or not process.rates.data.all():
        # A clock of length 0, a series cut short, or underflow can remove edges that the graph has.
        sources, targets = embedded.nonzero()
        closed = ClassStructure(size, [(sources, targets, 1)], small=False).classes(closed=True)
        if len(closed) > 1:
            raise _Disconnected("the chances that join the states are too small for a float.")
        members = closed[0]
        if len(members) < size:
            rates = embedded[:, members][members]
            recurrent[kept] = np.isin(range(size), members)
    start = None if guess is None else guess[recurrent]
    solved = _padded(stationary(rates, method, start, componentwise), recurrent)
    if process.dropped:
        outflow = (solved.vector * process.out)[kept]
        solved = solved._replace(memory=_memory(embedded, outflow, process.free[kept]))
    return solved


def _memory(rates: Sparse, flow: Array, free: Array) -> float:
    """Return the largest mean number of clock starts that it takes to reach the state with the most flow."""
    others = np.arange(len(flow)) != flow.argmax()
    rows = rates.tocsr()[others]
    try:
        stopped = AbsorbingChain(rows[:, others], rows @ (1.0 * ~others))
        mean_starts = stopped.solve(1.0 * ~free[others])
    except ConvergenceError:
        return np.inf
    return 1 + mean_starts.max(initial=0)
