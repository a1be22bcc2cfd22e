"""Markov renewal processes: a chain of states, with a random time between its steps."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Number
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.distributions import Distribution
from mrp.distributions.scipy_laws import as_distribution
from mrp.errors import InputError, MrpError, located
from mrp.io.chain_files import write_chain
from mrp.io.text import PathLike
from mrp.language import functions
from mrp.language.lowering import Lowering
from mrp.language.program import Kind
from mrp.markov.chains import (
    RULE_STATES,
    EmbeddedChain,
    MarkovChain,
    Stationary,
    by_time,
    check_time,
    times_of,
)
from mrp.numerics.iteration import StationaryVector
from mrp.numerics.laplace_inversion import TOLERANCE
from mrp.regenerative import embedding
from mrp.regenerative.equilibrium import ClosedClasses
from mrp.regenerative.kernels import Kernel
from mrp.regenerative.passage import Passage, entering
from mrp.regenerative.process import RegenerativeProcess
from mrp.regenerative.residual_life import beneath
from mrp.statespace.classes import ClassStructure
from mrp.statespace.explore import StateSpace
from mrp.statespace.graph import Graph, Move, Timer


def law(given: Any) -> Distribution:
    """A law from text, such as "erlang(k=2, mean=1)", or from a distribution of scipy.stats.

    >>> law("erlang(k=2, mean=1)").moment(2)
    1.5
    """
    if (found := as_distribution(given)) is not None:
        return found
    node = functions.law(Lowering({}).value(given, {}))
    if node.op != "law":
        raise InputError(f"{given!r} is not a fixed law.")
    return node.value


class MarkovRenewalProcess(Stationary):
    """`P` is anything that MarkovChain takes.

    `sojourns` gives the law of the time in a state. It is one law; a list or dict by state; a nested list,
    DataFrame or dict by (from, to); or a function of from and to.

    `stationary()` gives shares of time. Shares of steps are `chain.stationary()`.
    """

    _given: Any = None

    def __init__(self, P: Any, sojourns: Any, states: Sequence[Hashable] | None = None) -> None:
        self._chain = P if isinstance(P, MarkovChain) and states is None else MarkovChain(P, states)
        self._labels, self._built = self._chain._labels, _expanded(self._chain, sojourns)
        self._given = sojourns

    @classmethod
    def from_edges(cls, edges: Iterable[tuple[Hashable, Hashable, float]], sojourns: Any) -> Self:
        """From (from, to, probability) triples."""
        return cls(MarkovChain.from_edges(edges), sojourns)

    @classmethod
    def from_rule(
        cls,
        start: Hashable,
        successors: Callable[[Any], Any],
        sojourns: Any,
        within: Callable[[Any], bool] | None = None,
        max_states: int = RULE_STATES,
    ) -> Self:
        """Explore as MarkovChain.from_rule does."""
        return cls(MarkovChain.from_rule(start, successors, within, max_states), sojourns)

    @property
    def _graph(self) -> Graph:
        return self._built

    @cached_property
    def _structure(self) -> ClassStructure:
        return embedding.structure_at(self._graph, self._nodes)

    @property
    def chain(self) -> MarkovChain:
        """The embedded chain."""
        return self._chain

    @property
    def P(self) -> Sparse:
        """The embedded chain's transition probabilities, as a sparse array."""
        return self.chain.P

    def sojourn(self, source: Hashable, target: Hashable) -> Distribution:
        """The law that was given for the time from one state to the next."""
        row, column = self._position(source), self._position(target)
        if self._given is None or not self.chain._matrix[row, column]:
            raise InputError(f"no law was given from {source!r} to {target!r}.")
        return law(_lookup(self._given, self._labels.tolist())(row, column))

    def write(self, path: PathLike) -> None:
        """Save as an edge list (.csv or .tsv), with the text of each transition's law."""
        if self._given is None or Path(path).suffix.lower() not in (".csv", ".tsv"):
            raise InputError(
                f"cannot write {path}: only a process with given laws is saved, as .csv or .tsv."
            )
        find, pairs = _lookup(self._given, self._labels.tolist()), self.chain._matrix.tocoo().coords
        texts = [repr(law(find(row, column))) for row, column in zip(*pairs, strict=True)]
        with located(f"cannot write {path}, since a law has no text"):
            [law(text) for text in set(texts)]
        write_chain(self.chain, path, texts)

    @cached_property
    def _step(self) -> Passage:
        size = len(self._nodes)
        entry = sparse.csr_array((np.ones(size), (np.arange(size), self._nodes)), (size, self._graph.size))
        return Passage(self._graph, entering(self._graph, self._on_graph(np.arange(size), -1)), size, entry)

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self._step)

    def kernel(self, t: float, tol: float = TOLERANCE) -> Sparse:
        """Q(t): the chance that the next state is j and comes within time t.

        `tol` bounds any inversion's error.
        """
        if t == math.inf:
            return self.P
        check_time(abs(t) if isinstance(t, int | float) else t, whole=False)
        return self._kernel(float(t), tol) if t >= 0 else sparse.csr_array((len(self._labels),) * 2)

    def distribution_at(self, t: Any, start: Any = None) -> pd.Series | pd.DataFrame:
        """That of the state last entered by time t; for a list, a column for each.

        The start has just been entered.
        """
        chances = self._kernel.distributions(self._start(start), times_of(t, whole=False), TOLERANCE)
        return by_time(chances, self._labels, t)

    def transform(self, s: complex) -> Sparse:
        """The Laplace-Stieltjes transform of Q, for real or complex s with Re s >= 0."""
        if not isinstance(s, Number) or not 0 <= s.real < math.inf:
            raise InputError(f"s must be one number with real part at least 0; found {s!r}.")
        matrix = self._step.matrix(s) if s else self.P
        return matrix if np.iscomplexobj(s) else matrix.real

    @property
    def mean_sojourns(self) -> pd.Series:
        """The mean time from each state to the next."""
        return self._series(self._sojourns.copy(), "mean sojourn")

    @cached_property
    def _sojourns(self) -> Array:
        return self._step.mean_times()

    def _stationary(self, number: int, method: str) -> StationaryVector:
        solved = self.chain._stationary(number, method)
        if not (times := solved.vector * self._sojourns).any():
            raise InputError("every sojourn has length 0, so time never passes.")
        return solved._replace(vector=times / times.sum())


class EmbeddedProcess(MarkovRenewalProcess):
    """A model seen just after some of its events."""

    def __init__(self, space: StateSpace, actions: list[int], at: Any) -> None:
        source, process = space.program.source, RegenerativeProcess(space.graph)
        moves = [move for move in space.graph.moves if move.action in actions]
        for key, clock in process.clocks.items():
            if (edges := beneath(process, key, moves, clock.timer.enabled)).nnz:
                raise InputError(
                    f"{source}: the clock of {clock.timer.name} keeps running through {at}, as in state "
                    f"{space.graph.describe(clock.states[edges.nonzero()[0][0]])}, "
                    "so those instants are no renewals and have "
                    f"no kernel. Embed at {clock.timer.name}, or use solve().distribution(at=...), "
                    "which works at any event."
                )
        self._built, seen = embedding.marked(space.graph, actions)
        self._labels, self._nodes = space.index(seen), space.size + np.arange(len(seen))
        if len(self._structure.classes(closed=True)) < self._class_count:
            raise MrpError(
                f"{source}: {at} can stop firing for good, so its instants form no renewal process. "
                "See check()."
            )
        self._chain = EmbeddedChain(self._labels, lambda: self._step.matrix(), self._structure, self._seen)

    @property
    def states(self) -> pd.DataFrame:
        """A column for each variable, in the order of the matrices."""
        return self._labels.to_frame(index=False)

    @property
    def _title(self) -> str:
        return f"MarkovRenewalProcess on {len(self._labels):,} states"

    def _seen(self, number: int, method: str) -> StationaryVector:
        equilibrium = ClosedClasses(
            self._graph,
            self._nodes[:1] if self._structure.is_closed.all() and self._class_count == 1 else self._nodes,
        ).solve(number, method)
        visits = equilibrium.visits[self._nodes]
        return StationaryVector(visits / visits.sum(), equilibrium.method, equilibrium.residual)


def _expanded(chain: MarkovChain, sojourns: Any) -> Graph:
    """Each state leads at once to a copy for each of its laws, which leads on when that law's time is up."""
    entries, names, size = chain._matrix.tocoo(), chain._labels.tolist(), len(chain._labels)
    find = _lookup(sojourns, names)
    laws: dict[Distribution, int] = {}
    read: dict[Any, tuple[Any, int]] = {}
    numbers = []
    for row, column in zip(entries.row.tolist(), entries.col.tolist(), strict=True):
        with located(f"sojourns, from {names[row]!r} to {names[column]!r}"):
            try:
                given = find(row, column)
            except (KeyError, IndexError):
                raise InputError("no law is given.") from None
            if (key := given if isinstance(given, str) else id(given)) not in read:
                read[key] = given, laws.setdefault(law(given), len(laws))
        numbers.append(read[key][1])
    pairs, copy = np.unique(entries.row.astype(np.int64) * len(laws) + numbers, return_inverse=True)
    shares, listed = np.bincount(copy, entries.data), list(laws)
    moves = [
        Move(Kind.IMMEDIATE, pairs // len(laws), size + np.arange(len(pairs)), shares),
        Move(Kind.CLOCK, size + copy, entries.col, entries.data / shares[copy]),
    ]

    def starting(states: Array) -> tuple[list[Distribution], Array]:
        used, index = np.unique(pairs[states - size] % len(laws), return_inverse=True)
        return [listed[number] for number in used], index

    vanishing = np.arange(size + len(pairs)) < size
    return Graph("process", moves, vanishing, {0: Timer("sojourn", ~vanishing, starting)}, str)


def _lookup(sojourns: Any, names: list[Any]) -> Callable[[int, int], Any]:
    if isinstance(sojourns, str) or as_distribution(sojourns) is not None:
        return lambda row, column: sojourns
    if isinstance(sojourns, pd.DataFrame):
        return lambda row, column: sojourns.at[names[row], names[column]]
    if callable(sojourns):
        return lambda row, column: sojourns(names[row], names[column])
    if isinstance(sojourns, Mapping | pd.Series):
        table = dict(sojourns.items())

        def by_label(row: int, column: int) -> Any:
            pair = names[row], names[column]
            found = (
                table[pair]
                if pair in table and (pair[0] not in table or not isinstance(pair[0], tuple))
                else table[pair[0]]
            )
            return found[pair[1]] if isinstance(found, Mapping) else found

        return by_label
    if not isinstance(sojourns, list | tuple | np.ndarray) or len(sojourns) != len(names):
        raise InputError(
            f"sojourns must be a law, or give one for each of the {len(names):,} states or for each "
            "transition."
        )
    return lambda row, column: (
        sojourns[row][column] if isinstance(sojourns[row], list | tuple | np.ndarray) else sojourns[row]
    )
