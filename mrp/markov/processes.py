"""The back ends of the public chain classes: each kind of process, as a graph for the engine."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from mrp.answer import Answer
from mrp.arrays import Array, Sparse
from mrp.distributions import Distribution
from mrp.engines.finite.process import GivenProcess
from mrp.errors import InputError, MrpError
from mrp.language.program import Events, Kind
from mrp.numerics.iteration import StationaryVector
from mrp.numerics.laplace_inversion import TOLERANCE
from mrp.numerics.linear import stationary
from mrp.numerics.uniformisation import distributions_at, transition_matrix
from mrp.regenerative import embedding
from mrp.regenerative.equilibrium import ClosedClasses
from mrp.regenerative.first_step import starting_in
from mrp.regenerative.kernels import Kernel
from mrp.regenerative.passage import Passage, entering
from mrp.regenerative.process import RegenerativeProcess
from mrp.regenerative.renewal_kernel import KernelEquations
from mrp.regenerative.residual_life import mid_run_rates
from mrp.regenerative.resonance import time_scales
from mrp.regenerative.reward_structure import RewardStructure
from mrp.regenerative.rewards import TransientRewards
from mrp.statespace.classes import ClassStructure
from mrp.statespace.explore import ONE_STEP, StateSpace
from mrp.statespace.graph import GeneralClock, Graph, Move, reachable

_SEARCHED = 500  # states: on more, two searches are quicker than finding all the classes


class ChainProcess(GivenProcess):
    """A Markov chain.

    Its `matrix` holds probabilities if it `counts_steps`, and otherwise rates with no diagonal.
    """

    matrix: Sparse

    def __init__(self, matrix: Sparse, labels: pd.Index, is_discrete: bool) -> None:
        self.matrix, self.labels, self._is_discrete = matrix, labels, is_discrete

    @property
    def counts_steps(self) -> bool:
        return self._is_discrete

    @cached_property
    def graph(self) -> Graph:
        """A step of discrete time is a clock of length 1."""
        entries, size = self.matrix.tocoo(), len(self.labels)
        move = Move(Kind.CLOCK if self._is_discrete else Kind.RATE, entries.row, entries.col, entries.data)
        step = GeneralClock("step", np.ones(size, dtype=bool), lambda states: ([ONE_STEP], 0 * states))
        timers = {0: step} if self._is_discrete else {}
        vanishing = np.zeros(size, dtype=bool)
        return Graph(
            "chain", [move], vanishing, timers, lambda k: repr(self.labels[k]), discrete=self._is_discrete
        )

    @cached_property
    def _transposed(self) -> Sparse:
        return self.matrix.T.tocsr()

    @cached_property
    def _is_plainly_irreducible(self) -> bool:
        """A shortcut for large chains, which need no more than this to be solved."""
        first, size = np.zeros(1, dtype=int), len(self.labels)
        if self.matrix.nnz == size**2:
            return True
        return size > _SEARCHED and all(
            reachable(each, first).all() for each in (self.matrix, self._transposed)
        )

    @property
    def class_count(self) -> int:
        return 1 if self._is_plainly_irreducible else super().class_count

    def stationary(self, number: int, method: str) -> StationaryVector:
        if method == "gmres":
            raise InputError("gmres is for models with a general clock. Choose gth, lu or gauss-seidel.")
        if self._is_plainly_irreducible:
            return stationary(self._transposed.T, method)
        members = np.flatnonzero(self.class_of == number)
        solved, vector = stationary(self.matrix[members][:, members], method), np.zeros(len(self.labels))
        vector[members] = solved.vector
        return solved._replace(vector=vector)

    def transient(self, start: Array, times: Array) -> Array:
        return distributions_at(self.matrix, self._is_discrete, start, times)

    def transition_matrix(self, t: float) -> Array:
        return transition_matrix(self.matrix, self._is_discrete, t)


class RenewalProcess(GivenProcess):
    """A Markov renewal process: a graph that is observed whenever it enters one of its nodes."""

    #: The embedded chain.
    chain: ChainProcess

    @cached_property
    def structure(self) -> ClassStructure:
        return embedding.structure_at(self.graph, self.nodes)

    @cached_property
    def step(self) -> Passage:
        """The passage from each node to the next, which is its sink."""
        size = len(self.nodes)
        marks = entering(self.graph, self.on_graph(np.arange(size), -1))
        return Passage(self.graph, marks, size, starting_in(self.graph, self.nodes))

    @cached_property
    def kernel(self) -> Kernel:
        """The semi-Markov kernel Q(t)."""
        return Kernel(self.step)

    @cached_property
    def mean_sojourns(self) -> Array:
        """The mean time from each node to the next."""
        return self.step.totals(RegenerativeProcess.durations).value

    def stationary(self, number: int, method: str) -> StationaryVector:
        """The embedded chain's shares of steps, weighted by the mean sojourns."""
        solved = self.chain.stationary(number, method)
        times = solved.vector * self.mean_sojourns
        if not times.any():
            raise InputError("every sojourn has length 0, so time never passes.")
        return solved._replace(vector=times / times.sum())

    @cached_property
    def _equations(self) -> KernelEquations:
        process = RegenerativeProcess(self.graph, self.on_graph(np.ones(len(self.nodes), dtype=bool)))
        return KernelEquations(self.kernel, len(self.nodes), time_scales(process))

    def transient(self, start: Array, times: Array) -> Array:
        return self._equations.distributions(start, times)

    def transition_matrix(self, t: float) -> Array:
        return self._equations.transition_matrix(t)

    def renewal_matrix(self, t: float) -> Array:
        """From each node, the mean number of entries to each in (0, t]."""
        return self._equations.renewal_matrix(t)


class SemiMarkovProcess(RenewalProcess):
    """A chain with a sojourn law for each transition.

    `law_of` numbers those of the matrix's entries, in order.
    """

    def __init__(self, chain: ChainProcess, laws: Sequence[Distribution], law_of: Sequence[int]) -> None:
        self.chain, self.labels, self._laws, self._law_of = chain, chain.labels, laws, law_of

    @cached_property
    def graph(self) -> Graph:
        """Each state leads at once to a copy for each of its laws, which leads on when that time is up."""
        entries, size, laws = self.chain.matrix.tocoo(), len(self.labels), self._laws
        pairs, copy_of = np.unique(
            entries.row.astype(np.int64) * len(laws) + self._law_of, return_inverse=True
        )
        shares = np.bincount(copy_of, entries.data)
        moves = [
            Move(Kind.IMMEDIATE, pairs // len(laws), size + np.arange(len(pairs)), shares),
            Move(Kind.CLOCK, size + copy_of, entries.col, entries.data / shares[copy_of]),
        ]

        def starting(states: Array) -> tuple[list[Distribution], Array]:
            used, index = np.unique(pairs[states - size] % len(laws), return_inverse=True)
            return [laws[number] for number in used], index

        vanishing = np.arange(size + len(pairs)) < size
        return Graph("process", moves, vanishing, {0: GeneralClock("sojourn", ~vanishing, starting)}, str)

    @cached_property
    def label_of(self) -> Array:
        return np.append(self.nodes, self.graph.moves[0].sources)

    @cached_property
    def laws(self) -> list[Distribution]:
        """The law of each entry of the chain's matrix, in order."""
        return [self._laws[number] for number in self._law_of]

    # With atoms, the graph itself is followed, since there are methods in the time domain for that.

    @cached_property
    def _has_atoms(self) -> bool:
        return any(law.is_atomic for law in self._laws)

    def _followed(self, start: Array) -> TransientRewards:
        nothing = RewardStructure(self.graph, np.zeros(self.graph.size))
        return TransientRewards(self.graph, self.on_graph(start), [], nothing, TOLERANCE)

    def transient(self, start: Array, times: Array) -> Array:
        if not self._has_atoms:
            return super().transient(start, times)
        by_copy = self._followed(start).distributions(times)
        return by_copy @ (self.graph.adjacency()[: len(start), len(start) :] > 0).T

    def transition_matrix(self, t: float) -> Array:
        if not self._has_atoms:
            return super().transition_matrix(t)
        return np.vstack([self.transient(start, np.array([t])) for start in np.eye(len(self.nodes))])

    def renewal_matrix(self, t: float) -> Array:
        if not self._has_atoms:
            return super().renewal_matrix(t)
        return np.array([self._followed(start).entries(t)[self.nodes] for start in np.eye(len(self.nodes))])


class EmbeddedProcess(RenewalProcess):
    """A model that is observed just after the events `at`, which must be regeneration points."""

    def __init__(self, space: StateSpace, actions: list[int], at: Events) -> None:
        _check_regenerates(space, actions, at)
        self._graph, seen = embedding.marked(space.graph, actions)
        order = space.order_of(seen)
        self.labels, self.nodes = space.index(seen[order]), space.size + order
        if len(self.structure.classes(closed=True)) < self.class_count:
            raise MrpError(
                f"{space.program.source}: {at} can stop firing for good, so its instants form no renewal "
                "process. See check()."
            )
        self.chain = _EmbeddedChain(self)

    @property
    def graph(self) -> Graph:
        return self._graph

    @cached_property
    def label_of(self) -> Array:
        raise InputError(
            "between its events, the state of a model does not tell which state was entered last. Ask the "
            "model itself, or this process's chain."
        )

    def totals(
        self, start: Array, rewards: Array, is_going: Array, times: Array, discount: float
    ) -> list[Answer]:
        if discount or times.max() < math.inf:
            return self._equations.totals(start, rewards, is_going, times, discount)
        return self.chain.totals(start, rewards * self.mean_sojourns, is_going, times, discount)


class _EmbeddedChain(ChainProcess):
    """The chain of an embedded process. Its matrix is nearly dense, so it is formed only on demand."""

    def __init__(self, process: EmbeddedProcess) -> None:
        self._process, self.labels, self._is_discrete = process, process.labels, True
        self.structure = process.structure.among_nodes()

    @cached_property
    def matrix(self) -> Sparse:
        return self._process.step.matrix()

    @property
    def class_count(self) -> int:
        return self._process.class_count

    def stationary(self, number: int, method: str) -> StationaryVector:
        """The Palm distribution of the events, from the model's own equilibrium."""
        process = self._process
        is_irreducible = process.structure.is_closed.all() and process.class_count == 1
        classes = ClosedClasses(process.graph, process.nodes[:1] if is_irreducible else process.nodes)
        equilibrium = classes.solve(number, method)
        visits = equilibrium.visits[process.nodes]
        return StationaryVector(visits / visits.sum(), equilibrium.method, equilibrium.residual)


def _check_regenerates(space: StateSpace, actions: list[int], at: Events) -> None:
    """Refuse events through which a general clock keeps running."""
    process = RegenerativeProcess(space.graph)
    moves = [move for move in space.graph.moves if move.action in actions]
    for key, clock in process.clocks.items():
        if (edges := mid_run_rates(process, key, moves, clock.timer.enabled)).nnz:
            name, state = clock.timer.name, space.graph.describe(clock.states[edges.nonzero()[0][0]])
            raise InputError(
                f"{space.program.source}: the clock of {name} keeps running through {at}, as in state "
                f"{state}, so those instants are no renewals and have no kernel. Embed at {name}, or use "
                "solve().distribution(at=...), which works at any event."
            )
