"""What every process with labelled states can be asked, given only its graph."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mrp.arrays import Array
from mrp.display import Printable
from mrp.distributions import Law
from mrp.distributions.arguments import SUMS_TO_ONE
from mrp.errors import InputError, unknown
from mrp.io.objects import index_of
from mrp.regenerative.embedding import is_lattice
from mrp.regenerative.equilibrium import ClosedClasses
from mrp.regenerative.passage import Passage, entering
from mrp.regenerative.passage_time import first_passage
from mrp.stability.report import Check, Stability, report
from mrp.statespace.classes import ClassStructure
from mrp.statespace.graph import Graph


class Labelled(Printable):
    """A set of states `to` is a label, a list of labels, or a function of a label.

    A `start` is a label, or a dict or Series of probabilities; by default, the first state.
    """

    _labels: pd.Index
    _sets: Mapping[str, Array] = {}  # masks that the file named; "init" is where it starts

    @property
    @abstractmethod
    def _graph(self) -> Graph: ...

    @cached_property
    def _nodes(self) -> Array:
        """The states of the graph that the labels stand for."""
        return np.arange(len(self._labels))

    @cached_property
    def _structure(self) -> ClassStructure:
        return ClassStructure(
            self._graph.size, [(move.sources, move.targets, 1.0) for move in self._graph.moves]
        )

    @property
    def states(self) -> Any:
        """The labels, in the order of the matrix."""
        return self._labels

    @property
    def is_irreducible(self) -> bool:
        """Whether every state can reach every other."""
        return self._structure.is_irreducible

    @property
    def period(self) -> int:
        """The period in jumps or steps; with several closed classes, the least common multiple."""
        return self._structure.period

    @property
    def is_lattice(self) -> bool:
        """Whether, in the long run, every step takes a multiple of one fixed time."""
        return is_lattice(self._graph, self._structure.is_closed[self._structure.labels])

    def _named(self, closed: bool | None) -> list[list[Any]]:
        names = self._labels.tolist()
        return [[names[k] for k in group] for group in self._structure.classes(closed)]

    @property
    def communicating_classes(self) -> list[list[Any]]:
        """The largest sets of states that can all reach one another."""
        return self._named(None)

    @property
    def recurrent_classes(self) -> list[list[Any]]:
        """The classes that are never left."""
        return self._named(True)

    @property
    def transient_classes(self) -> list[list[Any]]:
        """The classes that are left for good."""
        return self._named(False)

    def check(self) -> Check:
        """Classes and period, in one report."""
        finite = Stability(
            "stable", "The chain is finite, so each closed class has a stationary distribution."
        )
        return report(self._structure, self._labels, self.is_lattice, finite, self._title)

    @property
    def _title(self) -> str:
        return f"{type(self).__name__} on {len(self._labels):,} state{'s' * (len(self._labels) > 1)}"

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self._title]

    def _is_label(self, given: Any) -> bool:
        whole = not isinstance(self._labels, pd.MultiIndex) or (
            isinstance(given, tuple) and len(given) == self._labels.nlevels
        )
        return isinstance(given, Hashable) and whole and given in self._labels

    def _position(self, label: Any) -> int:
        if not self._is_label(label):
            raise unknown("state", label, map(str, self._labels[:10_000]))
        return int(self._labels.get_loc(label))

    def _target(self, to: Any) -> Array:
        mask = np.zeros(len(self._labels), dtype=bool)
        if isinstance(to, str) and to in self._sets:
            mask |= self._sets[to]
        elif callable(to):
            mask[:] = [bool(to(label)) for label in self._labels]
        else:
            several = not self._is_label(to) and isinstance(
                to, list | set | frozenset | range | tuple | np.ndarray | pd.Index
            )
            mask[[self._position(label) for label in (to if several else [to])]] = True
        if not mask.any():
            raise InputError("no state is in the set to be reached.")
        return mask

    def _start(self, start: Any) -> Array:
        vector = np.zeros(len(self._labels))
        if isinstance(start, list | np.ndarray) and len(start) == len(vector):
            vector[:] = start
        elif isinstance(start, pd.Series) and start.index.equals(self._labels):
            vector[:] = start.to_numpy()
        elif isinstance(start, Mapping | pd.Series):
            for label, chance in start.items():
                vector[self._position(label)] += chance
        elif start is None and np.any(self._sets.get("init", False)):
            vector[:] = self._sets["init"] / self._sets["init"].sum()
        else:
            vector[0 if start is None else self._position(start)] = 1
        if not (vector.min() >= 0 and abs(vector.sum() - 1) <= SUMS_TO_ONE):
            raise InputError(
                "the starting probabilities must be at least 0 and sum to 1; "
                f"they sum to {vector.sum():.10g}."
            )
        return vector

    def _on_graph(self, values: Array, elsewhere: Any = 0) -> Array:
        full = np.full(self._graph.size, elsewhere, dtype=values.dtype)
        full[self._nodes] = values
        return full

    def _sinks(self, to: Any) -> Array:
        """0 for the states of the graph that end a passage, and -1 for the others."""
        return self._on_graph(self._target(to) - 1, -1)

    def _series(self, values: Array, name: str = "probability") -> pd.Series:
        return pd.Series(values, self._labels, name=name)

    def _until(self, sink_of: Array, sinks: int) -> Passage:
        """The passage from each labelled state to those that have a sink; at once from these."""
        own = sink_of[self._nodes]
        columns = np.where(own < 0, self._nodes, self._graph.size + own)
        entry = sparse.csr_array(
            (np.ones(len(own)), (np.arange(len(own)), columns)), (len(own), self._graph.size + sinks)
        )
        return Passage(self._graph, entering(self._graph, sink_of), sinks, entry)

    def hitting_probabilities(self, to: Any) -> pd.Series:
        """From each state, the chance of ever being in the set `to`."""
        passage = self._until(self._sinks(to), 1)
        uncertain = passage.uncertain[self._nodes] & ~self._target(to)
        return self._series(np.where(uncertain, passage.chances(0) if uncertain.any() else 0.0, 1.0))

    def mean_first_passage(self, to: Any) -> pd.Series:
        """From each state, the mean time to reach `to`: 0 inside it, infinite if it may be missed."""
        target = self._target(to)
        passage = self._until(self._sinks(to), 1)
        return self._series(
            np.where(passage.uncertain[self._nodes] & ~target, np.inf, passage.mean_times()), "mean time"
        )

    def first_passage(self, to: Any, start: Any = None) -> Law:
        """The law of the time to reach the set `to`.

        If it may be missed, `cdf` stays below 1 and moments are infinite.
        """
        return first_passage(
            self._graph, self._on_graph(self._start(start)), self._on_graph(self._target(to), False)
        )

    @cached_property
    def _absorption(self) -> Array:
        closed = self._structure.is_closed
        if closed.sum() == 1:
            return np.ones((len(self._labels), 1))
        passage = self._until(
            np.where(closed, np.cumsum(closed) - 1, -1)[self._structure.labels], int(closed.sum())
        )
        return np.column_stack([passage.chances(sink) for sink in range(closed.sum())])

    def absorption_probabilities(self) -> pd.DataFrame:
        """From each state, the chance of ending in each closed class, named after its first state."""
        labels = self._structure.labels[self._nodes]
        firsts = [int((labels == label).argmax()) for label in np.flatnonzero(self._structure.is_closed)]
        return pd.DataFrame(self._absorption.copy(), self._labels, index_of(self._labels[firsts].tolist()))

    def _of_class(self, number: int) -> Array:
        """The stationary distribution of one closed class."""
        return ClosedClasses(self._graph, self._nodes).solve(number).time[self._nodes]

    def limit(self, start: Any = None) -> pd.Series:
        """The long-run share of time in each state from this start. A periodic chain has it as an average."""
        chances = self._start(start) @ self._absorption
        parts = (chance * self._of_class(k) for k, chance in enumerate(chances) if chance)
        return self._series(np.asarray(sum(parts)))
