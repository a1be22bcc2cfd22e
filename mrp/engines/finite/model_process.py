"""The analyses of given chains, on the tangible states of one truncation of a model."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mrp.arrays import Array
from mrp.errors import InputError, abridged
from mrp.language.evaluation import distinct
from mrp.language.nodes import Node
from mrp.language.program import Program
from mrp.markov.chains import ContinuousChain, MarkovChain
from mrp.markov.labelled import Labelled
from mrp.regenerative.process import RegenerativeProcess
from mrp.statespace.cuts import Cut, uncapped
from mrp.statespace.explore import StateSpace, explore
from mrp.statespace.graph import Graph
from mrp.truncation.model_structure import ModelStructure


class Finite(Labelled):
    """A set of states is a condition. A clock that runs in the starting state starts afresh."""

    def __init__(self, space: StateSpace) -> None:
        self._nodes = np.flatnonzero(~space.graph.vanishing)
        if space.program.original:  # each state as it is before any clock has started
            states = space.table[:, self._nodes]
            states[len(space.program.visible) :] = 0
            space = explore(space.program, space.cuts, states[:, distinct(states)[0]])
            self._nodes = space.starts
        self.space = space
        self._labels = space.index(self._nodes)
        self._process = RegenerativeProcess(space.graph)

    @classmethod
    def whole(cls, structure: ModelStructure, given: list[Cut]) -> "Finite":
        """All the states under the given cuts, which must be finitely many."""
        program = structure.program
        if not given and program.unbounded:
            space = structure.sample
        else:
            more = structure.first_cuts(uncapped(program, given), lambda level: level.pattern)
            space = explore(program, given + more)
        if space.active_cuts and space.active_cuts[-1] >= len(given):
            raise InputError(
                f"{program.source}: this needs finitely many states. "
                f"Give truncate= a cap on {space.cuts[space.active_cuts[-1]].label}."
            )
        return cls(space)

    @property
    def _graph(self) -> Graph:
        return self.space.graph

    def _target(self, to: Any) -> Array:
        reached = condition(self.space.program, to)
        return self.space.values(reached.node, to, self._nodes) != 0

    def _sinks(self, to: Any) -> Array:
        own = self._on_graph(self._target(to), False)
        return (own | target(self.space, condition(self.space.program, to), is_whole=True)) - 1

    def chain(self) -> MarkovChain | ContinuousChain:
        check_markov(self._process)
        if self._graph.discrete:
            return MarkovChain(sparse.csr_array(self._process.formed()), self._labels)
        return ContinuousChain._of(sparse.csr_array(self._process.rates), self._labels)


class Condition(NamedTuple):
    node: Node
    text: str


def condition(program: Program, to: Any) -> Condition:
    if not isinstance(to, str):
        raise InputError(f'give the states to be reached as a condition, like "n == 0"; found {to!r}.')
    return Condition(program.expression(to), to)


def target(space: StateSpace, reached: Condition, is_whole: bool) -> Array:
    """The mask of the states in which the condition holds while time passes."""
    (node, to), graph = reached, space.graph
    mask = np.zeros(space.size, dtype=bool)
    mask[~graph.vanishing] = space.values(node, to, np.flatnonzero(~graph.vanishing)) != 0
    if is_whole and not mask.any() and (passing := np.abs(space.numbers(node)) > 0).any():
        names = sorted({graph.event(move.action) for move in graph.moves if passing[move.sources].any()})
        raise InputError(
            f"{graph.source}: {to} holds only in states that are left at once, by {abridged(names)}, "
            "so never while time passes. Have that event set a variable, and ask for that instead."
        )
    return mask


def check_unphased(program: Program) -> None:
    if program.original:
        raise InputError(
            f"{program.source}: several general clocks run at once, "
            "so its states alone form no Markov chain, "
            "even at events. Use solve(), or ask()."
        )


def check_markov(process: RegenerativeProcess) -> None:
    if not process.graph.discrete and (clocks := process.clocks | process.dormant):
        name = next(iter(clocks.values())).timer.name
        raise InputError(
            f"{process.graph.source}: events.{name} has a general clock, so the state alone is no Markov "
            f"chain. Use embed({name!r}), or export it --at {name}, for the chain seen at that event."
        )
