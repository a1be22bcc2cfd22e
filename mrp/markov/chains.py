"""Markov chains in discrete and in continuous time."""

import math
import os
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar, Self

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

from mrp.answer import Answer, series
from mrp.arrays import Array, Sparse
from mrp.display import Lazy
from mrp.errors import InputError, NotUniqueError, abridged
from mrp.io import objects
from mrp.io.chain_files import write_chain
from mrp.language.program import Kind
from mrp.markov.labelled import Labelled
from mrp.markov.paths import walk
from mrp.markov.validation import off_diagonal, stochastic
from mrp.numerics import uniformisation
from mrp.numerics.absorption import absorb
from mrp.numerics.iteration import StationaryVector
from mrp.numerics.linear import check_method, stationary
from mrp.regenerative.rewards import RewardStructure, TransientRewards, lifetime
from mrp.statespace.classes import ClassStructure
from mrp.statespace.explore import ONE_STEP
from mrp.statespace.graph import Graph, Move, Timer, reachable

RULE_STATES = 2_000_000
_MOST_TRANSIENT = 10_000  # the fundamental matrix is dense


def check_time(t: Any, whole: bool) -> None:
    if not isinstance(t, Real) or not 0 <= float(t) < math.inf or (whole and float(t) % 1):
        raise InputError(
            f"expected {'a whole number of steps' if whole else 'a finite time'}, at least 0; found {t!r}."
        )


def times_of(t: Any, whole: bool) -> Array:
    """One time, or a list of them, as an array."""
    times = list(t) if np.ndim(t) == 1 and len(t) else [t]
    for time in times:
        check_time(time, whole)
    return np.array(times, dtype=float)


def by_time(chances: Array, labels: pd.Index, t: Any) -> pd.Series | pd.DataFrame:
    """A distribution, or for a list of times a column for each."""
    if np.ndim(t):
        return pd.DataFrame(chances.T, labels, pd.Index(t, name="t"))
    return pd.Series(chances[0], labels, name="probability")


def check_discount(discount: Any) -> None:
    if not isinstance(discount, Real) or not 0 <= float(discount) < math.inf:
        raise InputError(f"discount must be a finite rate of at least 0, such as 0.03; found {discount!r}.")


class Stationary(Labelled):
    """A process with a stationary distribution for each closed class."""

    @abstractmethod
    def _stationary(self, number: int, method: str) -> StationaryVector: ...

    def _of_class(self, number: int) -> Array:
        return self._stationary(number, "auto").vector

    @property
    def _class_count(self) -> int:
        return int(self._structure.is_closed.sum())

    def _result(self, number: int, method: str) -> pd.Series:
        solved = self._stationary(number, method)
        series = self._series(solved.vector)
        series.attrs = {"method": solved.method, "residual": solved.residual}
        return series

    def stationary(self, method: str = "auto") -> pd.Series:
        """The stationary distribution, with its method and residual in `attrs`.

        Raises NotUniqueError if there are several.
        """
        check_method(method)
        if (count := self._class_count) > 1:
            shown = [f"{{{abridged(states, 3)}}}" for states in self.recurrent_classes]
            raise NotUniqueError(
                f"there are {count:,} closed classes, {abridged(shown, 3)}, "
                "each with a stationary distribution of its own. "
                "stationary_distributions() gives them all, and limit(start) their mixture.",
                Lazy(count, lambda number: self._result(number, method)),
            )
        return self._result(0, method)

    def stationary_distributions(self) -> list[pd.Series]:
        """One stationary distribution for each closed class."""
        return [self._result(number, "auto") for number in range(self._class_count)]


class Chain(Stationary):
    _WEIGHT: ClassVar[str]
    _matrix: Sparse  # probabilities, or rates without the diagonal

    @classmethod
    def _of(cls, matrix: Sparse, labels: pd.Index) -> Self:
        """From a matrix that nobody else holds, and labels that are known to be distinct."""
        if not len(labels):
            raise InputError("there are no edges.")
        matrix.eliminate_zeros()
        chain = cls.__new__(cls)
        chain._labels = objects.named(labels)
        is_discrete = cls._WEIGHT == "probability"
        chain._matrix = (
            stochastic(matrix, labels) if is_discrete else off_diagonal(matrix, labels, loops=True)
        )
        return chain

    @classmethod
    def from_edges(cls, edges: Iterable[tuple[Hashable, Hashable, float]]) -> Self:
        """From (from, to, probability or rate) triples, or a DataFrame of them. Repeated pairs add up."""
        if isinstance(edges, pd.DataFrame):
            edges = objects.frame_edges(edges, cls._WEIGHT)
        return cls._of(*objects.from_edges(edges))

    @classmethod
    def from_rule(
        cls,
        start: Hashable,
        successors: Callable[[Any], Any],
        within: Callable[[Any], bool] | None = None,
        max_states: int = RULE_STATES,
    ) -> Self:
        """Explore from `start`. `successors(state)` gives {next state: probability or rate}, or pairs.

        `within` truncates an infinite space: a move to a state for which it is false stays put.
        """
        return cls._of(*objects.from_rule(start, successors, within, max_states))

    @cached_property
    def _graph(self) -> Graph:
        entries, size, discrete = self._matrix.tocoo(), len(self._labels), self._WEIGHT == "probability"
        move = Move(Kind.CLOCK if discrete else Kind.RATE, entries.row, entries.col, entries.data)
        timers = (
            {0: Timer("step", np.ones(size, dtype=bool), lambda states: ([ONE_STEP], 0 * states))}
            if discrete
            else {}
        )
        return Graph(
            "chain",
            [move],
            np.zeros(size, dtype=bool),
            timers,
            lambda k: repr(self._labels[k]),
            discrete=discrete,
        )

    @cached_property
    def _transposed(self) -> Sparse:
        return self._matrix.T.tocsr()

    @cached_property
    def _is_plainly_irreducible(self) -> bool:
        """A shortcut for large chains, which need no more to be solved."""
        first, size = np.zeros(1, dtype=int), len(self._labels)
        if self._matrix.nnz == size**2:
            return True
        return size > 500 and all(reachable(m, first).all() for m in (self._matrix, self._transposed))

    @property
    def _class_count(self) -> int:
        return 1 if self._is_plainly_irreducible else super()._class_count

    def _stationary(self, number: int, method: str) -> StationaryVector:
        if method == "gmres":
            raise InputError("gmres is for models with a general clock. Choose gth, lu or gauss-seidel.")
        if self._is_plainly_irreducible:
            return stationary(self._transposed.T, method)
        members = np.flatnonzero(
            self._structure.labels[self._nodes] == np.flatnonzero(self._structure.is_closed)[number]
        )
        solved, vector = (
            stationary(self._matrix[members][:, members], method),
            np.zeros(len(self._labels)),
        )
        vector[members] = solved.vector
        return solved._replace(vector=vector)

    def _distributions(self, t: Any, start: Any) -> pd.Series | pd.DataFrame:
        times, x = times_of(t, whole=self._WEIGHT == "probability"), self._start(start)
        return by_time(
            uniformisation.along(self._matrix, self._WEIGHT == "probability", x, times), self._labels, t
        )

    def total(
        self, rewards: Any, t: Any = None, until: Any = None, discount: float = 0.0, start: Any = None
    ) -> Any:
        """The expected total of a reward for each state, until time t or the set `until`, whichever is first.

        `rewards` is a list, a dict or Series (0 where it is silent), a function of a label, or one number.
        Time u weighs exp(-discount u), and step k (1 + discount)^-k. A list of times gives a Series.
        """
        check_discount(discount)
        going = np.ones(len(self._labels), dtype=bool) if until is None else ~self._target(until)
        graph, x = self._graph.within(going), self._start(start)
        earnings = RewardStructure(graph, self._rewards(rewards) * going)
        if t is None and not discount:
            whole = lifetime(graph, x, [], earnings)[0]
            return Answer(float(whole.value), whole.error)
        times = np.array([math.inf]) if t is None else times_of(t, whole=graph.discrete)
        found = [
            Answer(float(v), e)
            for v, e in TransientRewards(graph, x, [], earnings, 0.0).until(times, discount)
        ]
        return series(found, pd.Index(t, name="t"), "total") if np.ndim(t) else found[0]

    def _rewards(self, rewards: Any) -> Array:
        values = np.zeros(len(self._labels))
        try:
            if isinstance(rewards, Mapping | pd.Series):
                values[[self._position(label) for label in rewards.keys()]] = [x for _, x in rewards.items()]  # noqa: SIM118
            else:
                values[:] = [rewards(label) for label in self._labels] if callable(rewards) else rewards
        except InputError:
            raise
        except (TypeError, ValueError):
            values[:] = math.nan
        if not np.isfinite(values).all():
            raise InputError(f"rewards must be a finite number for each of the {len(values):,} states.")
        return values

    def jump_chain(self) -> "MarkovChain":
        """The chain of the changes of state. A state that is never left stays put."""
        moves = sparse.csr_array(self._matrix - sparse.diags_array(self._matrix.diagonal()))
        leaving = moves.sum(axis=1)
        moves.data /= np.repeat(leaving, np.diff(moves.indptr))
        return MarkovChain(moves + sparse.diags_array(1.0 * (leaving == 0)), self._labels)

    def expected_visits(self) -> pd.DataFrame:
        """The fundamental matrix: mean steps in each transient state from each, the first included.

        With rates it is the mean time in each, and `jump_chain().expected_visits()` counts the visits.
        """
        is_closed = self._structure.is_closed[self._structure.labels]
        if not 0 < len(passing := np.flatnonzero(~is_closed)) <= _MOST_TRANSIENT:
            raise InputError(
                f"the fundamental matrix needs from 1 to {_MOST_TRANSIENT:,} transient states, "
                "and this chain "
                f"has {len(passing):,}. total(rewards, until=, start=) gives the time spent in any states."
            )
        rows, labels = self._matrix[passing], self._labels[passing]
        visits = absorb(rows[:, passing], sparse.eye_array(len(passing)), rows @ (1.0 * is_closed))
        return pd.DataFrame(visits.toarray(), labels, labels)

    def _path(self, length: Any, start: Any, seed: Any) -> pd.Series:
        is_discrete = self._WEIGHT == "probability"
        check_time(length, is_discrete)
        random = np.random.default_rng(seed)
        first = random.choice(len(self._labels), p=self._start(start))
        times, states = walk(self._matrix, first, length, is_discrete, random)
        index = pd.RangeIndex(len(states), name="step") if is_discrete else pd.Index(times, name="time")
        return pd.Series(self._labels.to_flat_index()[states], index, name="state")

    def to_edges(self) -> pd.DataFrame:
        """A table with the columns from, to, and probability or rate."""
        entries, labels = self._matrix.tocoo(), objects.index_of(self._labels.tolist())
        return pd.DataFrame(
            {"from": labels[entries.row], "to": labels[entries.col], self._WEIGHT: entries.data}
        )

    def to_networkx(self) -> nx.DiGraph:
        """The state diagram. Each edge has its probability or rate under that name, and as `weight`."""
        graph = nx.DiGraph()
        graph.add_nodes_from(self._labels.tolist())
        graph.add_edges_from(
            (a, b, {self._WEIGHT: w, "weight": w}) for a, b, w in self.to_edges().itertuples(index=False)
        )
        return graph

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save as an edge list (.csv, .tsv), Matrix Market (.mtx) or GraphML (.graphml)."""
        write_chain(self, path)


class MarkovChain(Chain):
    """A discrete-time chain: an array, sparse matrix, DataFrame, dict of dicts, edges or networkx graph.

    >>> MarkovChain([[0.5, 0.5], [0.25, 0.75]], states=["rain", "sun"]).stationary().round(3).to_dict()
    {'rain': 0.333, 'sun': 0.667}
    """

    _WEIGHT = "probability"

    def __init__(self, P: Any, states: Sequence[Hashable] | None = None) -> None:
        matrix, self._labels = objects.as_matrix(P, states, self._WEIGHT)
        self._matrix = stochastic(matrix, self._labels)

    @property
    def P(self) -> Sparse:
        """The transition probabilities, as a sparse array."""
        return self._matrix.copy()

    def distribution_at(self, steps: Any, start: Any = None) -> pd.Series | pd.DataFrame:
        """The distribution after this many steps; for a list, a column for each."""
        return self._distributions(steps, start)

    def simulate(self, steps: int, start: Any = None, seed: Any = None) -> pd.Series:
        """A random path: the state at the start, and after each step."""
        return self._path(steps, start, seed)


class ContinuousChain(Chain):
    """A continuous-time chain, from its generator in any of the forms of MarkovChain.

    The diagonal may be left 0.
    """

    _WEIGHT = "rate"

    def __init__(self, Q: Any, states: Sequence[Hashable] | None = None) -> None:
        matrix, self._labels = objects.as_matrix(Q, states, self._WEIGHT)
        self._matrix = off_diagonal(matrix, self._labels, loops=False)

    @property
    def Q(self) -> Sparse:
        """The generator, as a sparse array."""
        return sparse.csr_array(self._matrix - sparse.diags_array(self._matrix.sum(axis=1)))

    def distribution_at(self, t: Any, start: Any = None) -> pd.Series | pd.DataFrame:
        """The distribution at time t; for a list, a column for each."""
        return self._distributions(t, start)

    def simulate(self, time: float, start: Any = None, seed: Any = None) -> pd.Series:
        """A random path: each state by the time at which it is entered, and last the state at the end."""
        return self._path(time, start, seed)


class EmbeddedChain(MarkovChain):
    """The chain of a renewal process.

    Its structure comes from the events, and its matrix is formed only on demand.
    """

    def __init__(
        self,
        labels: pd.Index,
        form: Callable[[], Sparse],
        structure: ClassStructure,
        solve: Callable[[int, str], StationaryVector],
    ) -> None:
        self._labels, self._form, self._solve = labels, form, solve
        self._structure, self._is_plainly_irreducible = structure.among_nodes(), False

    @cached_property
    def _matrix(self) -> Sparse:
        return self._form()

    def _stationary(self, number: int, method: str) -> StationaryVector:
        return self._solve(number, method)

    @property
    def _title(self) -> str:
        return f"MarkovChain on {len(self._labels):,} states"
