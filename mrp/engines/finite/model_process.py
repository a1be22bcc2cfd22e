"""A model with finitely many states, or inside cuts that the user fixed, as a finite process."""

from collections.abc import Sequence

import numpy as np

from mrp.arrays import Array
from mrp.engines.finite.process import FiniteProcess
from mrp.errors import InputError, abridged
from mrp.language.evaluation import distinct
from mrp.language.nodes import Node
from mrp.language.program import Program
from mrp.regenerative.process import RegenerativeProcess
from mrp.statespace.cuts import Cut, uncapped
from mrp.statespace.explore import StateSpace, explore
from mrp.statespace.graph import Graph
from mrp.statespace.search import MAX_STATES
from mrp.truncation.model_structure import ModelStructure


class ModelProcess(FiniteProcess):
    """Its labels are the tangible states. A clock that runs in a starting state starts afresh."""

    def __init__(self, space: StateSpace, max_states: int = MAX_STATES) -> None:
        self.nodes = np.flatnonzero(~space.graph.vanishing)
        if space.program.original:  # each state as it is before any clock has entered a phase
            states = space.table[:, self.nodes]
            states[len(space.program.original.slots) :] = 0
            space = explore(space.program, space.cuts, states[:, distinct(states)[0]], max_states)
            self.nodes = space.starts
        self.nodes = self.nodes[space.order_of(self.nodes)]
        self.space, self.labels = space, space.index(self.nodes)
        self.regenerative = RegenerativeProcess(space.graph)

    @classmethod
    def whole(cls, structure: ModelStructure, given: Sequence[Cut], max_states: int | None) -> "ModelProcess":
        """All the states inside the given cuts. An InputError says so if they are not finitely many."""
        program, limit = structure.program, max_states or MAX_STATES
        if given or not program.unbounded:
            more = structure.first_cuts(uncapped(program, given), lambda level: level.pattern)
            space = explore(program, [*given, *more], max_states=limit)
        else:  # the variables may be bounded by the events alone
            space = structure.sample
            if not space.active_cuts and space.size > limit:
                space = explore(program, space.cuts, max_states=limit)  # which raises
        if space.active_cuts and space.active_cuts[-1] >= len(given):
            raise InputError(
                f"{program.source}: this needs finitely many states. "
                f"Give truncate= a cap on {space.cuts[space.active_cuts[-1]].label}."
            )
        return cls(space, limit)

    @property
    def graph(self) -> Graph:
        return self.space.graph

    def holds(self, condition: Node, label: str) -> Array:
        """A mask of the states of the graph that end a passage to a condition."""
        at_labels = self.on_graph(self.space.values(condition, label, self.nodes) != 0)
        return at_labels | target_states(self.space, condition, label, is_whole=True)

    def check_markov(self) -> None:
        """Refuse a model whose state alone is no Markov chain."""
        check_unphased(self.space.program)
        clocks = self.regenerative.clocks | self.regenerative.dormant
        if clocks and not self.graph.discrete:
            name = next(iter(clocks.values())).timer.name
            raise InputError(
                f"{self.graph.source}: events.{name} has a general clock, so the state alone is no Markov "
                f"chain. Use embed({name!r}), or export it --at {name}, for the chain seen at that event."
            )


def target_states(space: StateSpace, condition: Node, label: str, is_whole: bool) -> Array:
    """A mask of the states in which a condition holds, other than those that an immediate event leaves.

    If the space `is_whole` and the condition holds only in vanishing states, that is an InputError.
    """
    graph = space.graph
    mask = np.zeros(space.size, dtype=bool)
    is_visited = space.numbers(space.program.is_visited) > 0 if space.program.original else ~graph.vanishing
    mask[is_visited] = space.values(condition, label, np.flatnonzero(is_visited)) != 0
    if is_whole and not mask.any() and (passing := np.abs(space.numbers(condition)) > 0).any():
        names = sorted({graph.event(move.action) for move in graph.moves if passing[move.sources].any()})
        raise InputError(
            f"{graph.source}: {label} holds only in states that are left at once, by {abridged(names)}, "
            "so never while time passes. Have that event set a variable, and ask for that instead."
        )
    return mask


def check_unphased(program: Program) -> None:
    """Refuse a program whose clocks were expanded into phases, which are no part of the user's state."""
    if program.original:
        raise InputError(
            f"{program.source}: several general clocks run at once, so its states alone form no Markov "
            "chain, even at events. Use solve(), or ask()."
        )
