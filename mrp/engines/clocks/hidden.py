"""A program under construction, to which hidden variables and the events that move them are added.

Immediate events keep those variables in step with the declaration. They go in this order: clocks are
cancelled, the user's own immediate events fire, clocks start, a clock that is due fires, and then time is let
pass. Each declared event keeps its number, so every query about it still holds.
"""

from dataclasses import replace

import numpy as np

from mrp.language.functions import combine
from mrp.language.nodes import ZERO, Node, apply, var
from mrp.language.program import Action, Kind, Program, Slot


def is_zero(node: Node) -> Node:
    """The condition that an expression is 0."""
    return apply("eq", node, ZERO)


def is_positive(node: Node) -> Node:
    """The condition that an expression is above 0."""
    return apply("lt", ZERO, node)


def _unless(condition: Node, action: Action) -> Action:
    return replace(action, guard=apply("if", condition, ZERO, action.guard))


def _any_enabled(actions: list[Action]) -> Node:
    return combine("any", [action.guard for action in actions])


def in_turn(actions: list[Action]) -> list[Action]:
    """The actions, each of which waits until no earlier one is enabled."""
    return [_unless(_any_enabled(actions[:k]), action) for k, action in enumerate(actions)]


class HiddenVariables:
    """The `slots` and the declared `actions` so far, and the added actions by their part in the order.

    `steps` take time. `due` has the numbers of the declared actions that have become immediate.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.slots, self.actions = program, list(program.slots), list(program.actions)
        self.cancels: list[Action] = []
        self.starts: list[Action] = []
        self.due: list[int] = []
        self.last: list[Action] = []
        self.steps: list[Action] = []

    def variable(self, name: str, high: int) -> Node:
        """A new hidden variable, which starts at 0."""
        self.slots.append(Slot(name, 0, int(high), 0, is_hidden=True))
        return var(len(self.slots) - 1)

    def finished(self) -> Program:
        """The program, with its immediate events in their order."""
        program = self.program
        is_cancelling = _any_enabled(self.cancels)
        is_changing = combine("any", [is_cancelling, program.is_passing])
        is_starting = combine("any", [is_changing, _any_enabled(self.starts)])
        is_firing = combine("any", [is_starting, _any_enabled([self.actions[number] for number in self.due])])
        actions = [
            _unless(is_cancelling, action) if declared.kind is Kind.IMMEDIATE else action
            for action, declared in zip(self.actions, program.actions, strict=True)
        ]
        for number in self.due:
            actions[number] = _unless(is_starting, actions[number])
        actions += [*self.steps, *self.cancels]
        actions += [_unless(is_changing, action) for action in self.starts]
        actions += [_unless(is_firing, action) for action in self.last]
        extra = (0, len(self.slots) - len(program.slots)), (0, 0)
        mixture = program.mixture and (np.pad(program.mixture[0], extra), program.mixture[1])
        return replace(
            program,
            slots=tuple(self.slots),
            actions=tuple(actions),
            mixture=mixture,
            is_concurrent=False,
            original=program,
        )
