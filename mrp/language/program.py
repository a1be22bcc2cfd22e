"""A declaration with its families unrolled and its state flattened: what every engine runs."""

import enum
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrp.arrays import Array
from mrp.distributions.arguments import SUMS_TO_ONE
from mrp.errors import InputError, located, unknown
from mrp.language import draws, functions, syntax
from mrp.language.functions import Value, integer, scalar
from mrp.language.lowering import Lowering
from mrp.language.nodes import (
    DRAWN,
    ELAPSED,
    ONE,
    ZERO,
    Node,
    Z,
    apply,
    var,
)

Events = str | Sequence[str]  # a family, one member, or a list of these
COUNTLESS = 2**40


class Kind(enum.Enum):
    """How an event fires, by the key that declares it."""

    RATE = "rate"
    CLOCK = "after"
    IMMEDIATE = "weight"
    STEP = "probability"


@dataclass(frozen=True)
class Slot:
    """One integer of the state."""

    name: str
    low: int
    high: int | None
    start: int
    is_hidden: bool = False  # it is a phase of a clock, and not the user's. Such slots come last.

    @property
    def is_countless(self) -> bool:
        """Whether it counts copies that only a truncation bounds."""
        return self.is_hidden and self.high == COUNTLESS


@dataclass(frozen=True, eq=False)
class Branch:
    """One outcome. Its chance and its new values are in terms of the state before the event."""

    chance: Node
    updates: Mapping[int, Node]
    key: str  # where its assignments stand in the event, for messages

    @cached_property
    def draws(self) -> list[Node]:
        return draws.among([self.chance, *self.updates.values()])


@dataclass(frozen=True, eq=False)
class Action:
    """One event, or one member of a family. `intensity` is its rate, law, weight or probability."""

    name: str
    kind: Kind
    guard: Node
    intensity: Node
    branches: tuple[Branch, ...]
    copies: Node = ONE  # of a clock, where the guard holds

    @property
    def can_fire(self) -> Node:
        is_moving = ONE if self.kind is Kind.CLOCK else apply("lt", ZERO, self.intensity)
        return apply("if", self.guard, is_moving, ZERO)

    @property
    def uses_elapsed(self) -> bool:
        return any(ELAPSED in branch.chance.reads for branch in self.branches)


@dataclass(frozen=True)
class Known:
    """A reference, with its expressions lowered."""

    of: Any
    at: str | None
    pgf: Node | Callable[..., Any] | None
    mean: float | None


@dataclass(frozen=True)
class Queue:
    """A line, with its expressions lowered."""

    name: str
    count: Node
    serving: Node
    order: str
    abandon: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Program:
    source: str  # the file, or what stands for it in messages
    slots: tuple[Slot, ...]
    actions: tuple[Action, ...]
    lowering: Lowering
    families: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # the events as declared
    measures: Mapping[str, Node] = field(default_factory=dict)
    references: Mapping[str, Known] = field(default_factory=dict)
    results: Mapping[str, Any] = field(default_factory=dict)  # questions, as they were written
    mixture: tuple[Array, Array] | None = None  # several starting states, and the chance of each
    lines: Mapping[str, Queue] = field(default_factory=dict)
    prism: Mapping[str, Any] = field(default_factory=dict)  # the labels and rewards of a PRISM file
    is_concurrent: bool = False  # several clocks may run at once, so it is only explored and never solved
    original: "Program | None" = None  # if its clocks have been translated into phases

    @property
    def visible(self) -> dict[str, Node]:
        return {slot.name: var(position) for position, slot in enumerate(self.slots) if not slot.is_hidden}

    @cached_property
    def has_draws(self) -> bool:
        return any(branch.draws for action in self.actions for branch in action.branches)

    def line(self, name: Any) -> Queue:
        if not isinstance(name, str) or name not in self.lines:
            with located(self.source):
                raise unknown("line", name, self.lines)
        return self.lines[name]

    @property
    def discrete(self) -> bool:
        return any(action.kind is Kind.STEP for action in self.actions)

    @property
    def unbounded(self) -> list[int]:
        return [position for position, slot in enumerate(self.slots) if slot.high is None]

    @property
    def reported(self) -> Mapping[str, Node]:
        """The declared measures, or else the variables."""
        return self.measures or self.visible

    def start(self, changes: Mapping[str, Any] | None = None) -> Array:
        """The starting states as a table, or the one that `changes` to variables or vectors make."""
        if changes is None and self.mixture is not None:
            return self.mixture[0].copy()
        state = [slot.start for slot in self.slots]
        if not isinstance(changes or {}, Mapping):
            raise InputError(f"start must map variables to values, like {{{self.slots[0].name!r}: 1}}.")
        for name, given in (changes or {}).items():
            cells = self.expressions(name).values()
            with located(f"start of {name}"):
                for cell, value in zip(
                    cells, integers(self.lowering.value(given, {}), len(cells)), strict=True
                ):
                    if cell.op != "var":
                        raise InputError("this is not a variable.")
                    state[cell.value] = checked_start(
                        value, self.slots[cell.value].low, self.slots[cell.value].high
                    )
        return np.array(state, dtype=np.int64)[:, None]

    @property
    def start_chances(self) -> Array:
        return np.ones(1) if self.mixture is None else self.mixture[1]

    def starting_at(self, start: Mapping[str, Any] | pd.Series) -> "Program":
        """From other values, or from a distribution whose index is named after variables."""
        if isinstance(start, pd.Series):
            return self.starting_in(*self._mixture(start))
        return self.starting_in(self.start(start))

    def starting_in(self, table: Array, chances: Array | None = None) -> "Program":
        """From one state, or from several with these chances."""
        slots = tuple(
            replace(s, start=x) for s, x in zip(self.slots, table.max(axis=1).tolist(), strict=True)
        )
        return replace(self, slots=slots, mixture=None if chances is None else (table, chances))

    def _mixture(self, start: pd.Series) -> tuple[Array, Array]:
        chances, names = start.to_numpy(dtype=float), [slot.name for slot in self.slots]
        if not ((chances >= 0).all() and abs(chances.sum() - 1) <= SUMS_TO_ONE):
            raise InputError(
                f"start: the probabilities must be at least 0 and sum to 1, not {chances.sum():.10g}."
            )
        start = start.groupby(level=list(range(start.index.nlevels))).sum()[lambda chance: chance > 0]
        table = np.repeat(self.start({}), len(start), axis=1)
        for name, values in start.index.to_frame().items():
            if name not in names:
                with located("start, whose index must be named after variables"):
                    raise unknown("variable", name, names)
            for value in (
                values.unique().tolist() if values.dtype.kind != "i" else (values.min(), values.max())
            ):
                self.start({name: value})  # for its check of the bounds
            table[names.index(name)] = values
        return table, start.to_numpy(dtype=float)

    @cached_property
    def is_passing(self) -> Node:
        """The condition that an immediate event fires."""
        return functions.combine("any", [a.can_fire for a in self.actions if a.kind is Kind.IMMEDIATE])

    def pace(self, action: Action) -> Node:
        """Its intensity, but 1 for a clock. If steps are shared, it is still to be divided by the total."""
        if action.kind is Kind.CLOCK:
            return ONE
        return action.intensity.args[0] if self.shares_steps else action.intensity

    @cached_property
    def shares_steps(self) -> bool:
        """Whether each step's chance is a ratio whose divisor is the sum of them all, as in PRISM."""
        shared = self.prism.get("choices") and self.lowering.value(self.prism["choices"], {})
        return all(
            a.intensity.op == "div" and a.intensity.args[1] is shared for a in self.actions if a.branches
        )

    def frozen(self, condition: Node) -> "Program":
        """The same, but no more time passes for any event once the condition holds."""
        moving = apply("if", self.is_passing, ONE, apply("eq", condition, ZERO))
        actions = (
            each
            if each.kind is Kind.IMMEDIATE
            else replace(each, guard=apply("if", moving, each.guard, ZERO))
            for each in self.actions
        )
        return replace(self, actions=tuple(actions))

    @property
    def at_rest(self) -> Node:
        """The condition that no event can change anything."""
        actions = (self.original or self).actions
        able = [action.can_fire for action in actions if any(branch.updates for branch in action.branches)]
        return apply("eq", functions.combine("any", able), ZERO)

    def describe(self, state: Array) -> str:
        return "(" + ", ".join(f"{name}={int(x)}" for name, x in zip(self.visible, state, strict=False)) + ")"

    def expressions(self, text: str | Sequence[str]) -> dict[str, Node]:
        """A measure's name, an expression, a vector or a list of these, as labelled scalars."""
        if isinstance(text, list | tuple):
            return {label: node for item in text for label, node in self.expressions(item).items()}
        if isinstance(text, str) and text in self.measures:
            return {text: self.measures[text]}
        self.lowering.steps = 0
        with located(f"{self.source}, expression {syntax.quoted(str(text))}"):
            return measured(str(text), self.lowering.value(text, {}))

    def expression(self, text: str) -> Node:
        nodes = self.expressions(text)
        if len(nodes) != 1:
            raise InputError(f"{self.source}: {text!r} is a list. Index it, or take its sum().")
        return next(iter(nodes.values()))

    def events(self, at: Events) -> list[int]:
        """The actions that a family of events, one member, or a list of these stands for."""
        with located(self.source):
            return self.actions_named(at)

    def actions_named(self, at: Events) -> list[int]:
        """As `events`, for a caller that says itself where an unknown name stands."""
        if self.original:
            return self.original.actions_named(at)
        if isinstance(at, list | tuple):
            return sorted({position for name in at for position in self.actions_named(name)})
        members = {action.name: (position,) for position, action in enumerate(self.actions)}
        names = members | dict(self.families)
        positions = names.get(str(at), names.get(str(at).replace(" ", "")))
        if positions is None:
            raise unknown("event", at, [*self.families, *names])
        return list(positions)


def plain(node: Node, allowed: int | None = None) -> Node:
    if ELAPSED in node.reads and allowed != ELAPSED:
        raise InputError(
            "elapsed is known only to the probabilities of the outcomes of an event with `after`."
        )
    if DRAWN in node.reads and allowed != DRAWN:
        raise InputError(f"a draw, such as {draws.among([node])[0].value[0]}(), can stand only in `then`.")
    if Z in node.reads and allowed != Z:
        raise InputError("unknown name 'z'. It is known only to the pgf of a reference.")
    return node


def integers(value: Value, size: int) -> list[int]:
    if isinstance(value, tuple) and len(value) != size:
        raise InputError(f"expected one number or a list of {size}, but found a list of {len(value)}.")
    return [integer(item) for item in value] if isinstance(value, tuple) else [integer(value)] * size


def checked_start(start: int, low: int, high: int | None) -> int:
    if high is not None and high < low:
        raise InputError(f"max is {high}, below min, {low}.")
    if start < low or (high is not None and start > high):
        raise InputError(
            f"start is {start}, outside the bounds {low} to {'infinity' if high is None else high}."
        )
    return start


def measured(name: str, value: Value) -> dict[str, Node]:
    return {label: plain(scalar(node)) for label, node in functions.labelled(name, value).items()}
