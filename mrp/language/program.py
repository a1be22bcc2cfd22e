"""A compiled model, with its families of events unrolled and its state flattened to a vector of integers.

Every solver and the simulator work from this form. A table of states has a line for each slot of that
vector, and a column for each state.
"""

import enum
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrp.arrays import Array
from mrp.distributions.arguments import SUMS_TO_ONE
from mrp.errors import InputError, located, unknown
from mrp.language import draws, functions, limits, syntax
from mrp.language.evaluation import Frame
from mrp.language.functions import Value, integer, scalar
from mrp.language.lowering import Lowering
from mrp.language.nodes import (
    DRAWN,
    ELAPSED,
    ONE,
    TIME,
    ZERO,
    Node,
    Z,
    apply,
    var,
)
from mrp.language.reflection import Reflection, by_side

Events = str | Sequence[str]  # a family, one member, or a list of these
COUNTLESS = 2**40  # the nominal maximum of a hidden count of clocks that has no bound of its own


class Kind(enum.Enum):
    """How an event fires: at an exponential rate, by a general clock, immediately, or in a discrete step.

    Each value is the key that declares it.
    """

    RATE = "rate"
    CLOCK = "after"
    IMMEDIATE = "weight"
    STEP = "probability"


@dataclass(frozen=True)
class Slot:
    """One integer component of the state, with its bounds (`high` is None if unbounded) and initial value."""

    name: str
    low: int
    high: int | None
    start: int
    is_hidden: bool = False  # it is a clock's phase or a sign, and not the user's. Such slots come last.
    reflection: Reflection | None = None  # if it is the level that stands for a variable with no floor
    moment: Callable[[int], str] | None = None  # if it stands for the time: says when, for a message

    @property
    def is_countless(self) -> bool:
        """Whether this is a hidden count of a clock's copies that only a truncation bounds."""
        return self.is_hidden and self.high == COUNTLESS


class Turnover(NamedTuple):
    """For an outcome that may both bring customers to a line and remove some: the number of `departures`.

    `newcomers` is the number of arrivals that are in service early enough to be among those.
    """

    departures: Node
    newcomers: Node


@dataclass(frozen=True, eq=False)
class Branch:
    """One outcome of an event: its probability, and the new value of each slot that it changes.

    Both are expressions in the state before the event.
    """

    chance: Node
    updates: Mapping[int, Node]
    key: str  # where its assignments stand in the event, for messages
    turnovers: Mapping[str, Turnover] = field(default_factory=dict)  # by line
    #: The same for the lines from which it takes a customer, and puts one back.
    fed_back: Mapping[str, Turnover] = field(default_factory=dict)

    @cached_property
    def draws(self) -> list[Node]:
        """The random draws in this outcome, each after those that its arguments read."""
        return draws.among([self.chance, *self.updates.values()])

    def also(self, updates: Mapping[int, Node]) -> "Branch":
        """The same outcome, with more variables assigned."""
        return replace(self, updates={**self.updates, **updates})

    def mapped(self, change: Callable[[Node], Node]) -> "Branch":
        """The outcome with a change made to each of its expressions."""
        turnovers, fed_back = (
            {line: Turnover(*map(change, each)) for line, each in by_line.items()}
            for by_line in (self.turnovers, self.fed_back)
        )
        updates = {slot: change(node) for slot, node in self.updates.items()}
        return Branch(change(self.chance), updates, self.key, turnovers, fed_back)


@dataclass(frozen=True, eq=False)
class Action:
    """One compiled event, or one member of a family: a guarded command.

    It is enabled where `guard` is not 0. `intensity` is its rate, law, weight or probability, as `kind` says.
    """

    name: str
    kind: Kind
    guard: Node
    intensity: Node
    branches: tuple[Branch, ...]
    copies: Node = ONE  # of a clock, where the guard holds

    @property
    def can_fire(self) -> Node:
        """The condition that the event is enabled and, unless it is a clock, has positive intensity."""
        is_moving = ONE if self.kind is Kind.CLOCK else apply("lt", ZERO, self.intensity)
        return apply("if", self.guard, is_moving, ZERO)

    @property
    def expressions(self) -> Iterator[Node]:
        """All its expressions, with those of its outcomes."""
        yield from (self.guard, self.intensity, self.copies)
        for branch in self.branches:
            yield from (branch.chance, *branch.updates.values())

    def mapped(self, change: Callable[[Node], Node]) -> "Action":
        """The action with a change made to each of its expressions."""
        branches = tuple(branch.mapped(change) for branch in self.branches)
        return Action(
            self.name, self.kind, change(self.guard), change(self.intensity), branches, change(self.copies)
        )

    @property
    def uses_elapsed(self) -> bool:
        """Whether the probabilities of the outcomes depend on the time that the clock ran."""
        return any(ELAPSED in branch.chance.reads for branch in self.branches)


@dataclass(frozen=True)
class CompiledReference:
    """A compiled `Reference`: the known generating function or mean of an expression."""

    of: str
    at: str | None
    pgf: Node | Callable[..., Any] | None
    mean: float | None


@dataclass(frozen=True)
class Queue:
    """A compiled `Line`. `abandon` has the positions of the actions by which a waiting customer gives up."""

    name: str
    count: Node
    serving: Node
    order: str
    abandon: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Program:
    """A compiled model: the slots of its state, the actions that change them, and what is asked of it."""

    source: str  # the file, or what stands for it in messages
    slots: tuple[Slot, ...]
    actions: tuple[Action, ...]
    lowering: Lowering
    families: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # the events as declared
    measures: Mapping[str, Node] = field(default_factory=dict)
    references: Mapping[str, CompiledReference] = field(default_factory=dict)
    results: Mapping[str, Any] = field(default_factory=dict)  # questions, as they were written
    mixture: tuple[Array, Array] | None = None  # several starting states, and the chance of each
    lines: Mapping[str, Queue] = field(default_factory=dict)
    routes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the names of each one's lines
    period: float | None = None  # after which `time` starts again from 0
    without_time: Callable[[Node], Node] | None = None  # rewrites `time`, if a variable has taken its place
    stop: Node = ZERO  # the condition under which it has been `frozen`
    prism: Mapping[str, Any] = field(default_factory=dict)  # the labels and rewards of a PRISM file
    is_concurrent: bool = False  # several clocks may run at once, so it is only explored and never solved
    has_far_draws: bool = False  # even the least likely values of a draw matter, to a fast-growing measure
    original: "Program | None" = None  # if its clocks have been translated into hidden variables

    @property
    def visible(self) -> dict[str, Node]:
        """The variables that the user declared, by name, as expressions in the slots."""
        return dict(
            (slot.reflection.name, slot.reflection.value) if slot.reflection else (slot.name, var(position))
            for position, slot in enumerate(self.slots)
            if not slot.is_hidden
        )

    @property
    def has_hidden_state(self) -> bool:
        """Whether several states may have the same values of the declared variables, or be out of order."""
        return bool(self.original) or any(slot.is_hidden or slot.reflection for slot in self.slots)

    @property
    def reflections(self) -> list[Reflection]:
        """How each variable with no floor is kept."""
        return [slot.reflection for slot in self.slots if slot.reflection]

    def decoded(self, table: Array) -> dict[str, Array]:
        """The values of the declared variables in a table of states, by name."""
        return {
            name: table[node.value] if node.op == "var" else Frame(table).numbers(node).astype(np.int64)
            for name, node in self.visible.items()
        }

    def encoded(self, variable: Node, values: Array) -> dict[int, Array]:
        """By slot, what stands for these values of a variable. Raises InputError if it is none."""
        for each in self.reflections:
            if variable is each.value:
                return each.encoded(values)
        if variable.op != "var":
            raise InputError("this is not a variable.")
        return {variable.value: values}

    @cached_property
    def has_draws(self) -> bool:
        """Whether any assignment draws a random value."""
        return any(branch.draws for action in self.actions for branch in action.branches)

    def line(self, name: object) -> Queue:
        """Return the line of this name, or raise an InputError that suggests one."""
        if not isinstance(name, str) or name not in self.lines:
            with located(self.source):
                raise unknown("line", name, self.lines)
        return self.lines[name]

    def check_followed(self, name: object, includes_service: bool) -> None:
        """Refuse a name unless it is that of a line or, for a time that includes service, of a route."""
        if not isinstance(name, str) or name not in {*self.lines, *self.routes}:
            raise unknown("line or route" if self.routes else "line", name, [*self.lines, *self.routes])
        if name in self.routes and not includes_service:
            raise InputError(
                f"{name} is a route, which has a response time but no one wait. Ask for response({name}), "
                f"or for the wait in one of its lines, such as {self.routes[name][0]}."
            )

    def lines_of(self, name: str) -> list[Queue]:
        """Return the lines of the route of this name, or else the one line of this name."""
        return [self.lines[line] for line in self.routes.get(name, [name])]

    def customers_in(self, name: str) -> Node:
        """Return the expression for the number of customers in a line, or on a route."""
        return functions.combine("sum", [line.count for line in self.lines_of(name)])

    @property
    def dynamics(self) -> list[Node]:
        """The expressions of the events and of the lines."""
        of_lines = (node for line in self.lines.values() for node in (line.count, line.serving))
        return [*(node for action in self.actions for node in action.expressions), *of_lines]

    @cached_property
    def is_time_varying(self) -> bool:
        """Whether an event or a line reads `time`."""
        return any(TIME in node.reads for node in self.dynamics)

    @property
    def has_long_run(self) -> bool:
        """Whether its rates stay as they are, or repeat."""
        return self.period is not None or not self.is_time_varying

    def mapped(self, change: Callable[[Node], Node]) -> "Program":
        """Return a copy with a change made to each expression of the events, the measures and the lines."""
        return replace(
            self,
            actions=tuple(action.mapped(change) for action in self.actions),
            measures={name: change(node) for name, node in self.measures.items()},
            lines={
                name: replace(line, count=change(line.count), serving=change(line.serving))
                for name, line in self.lines.items()
            },
        )

    def with_slot(self, slot: Slot) -> "Program":
        """Return a copy with one more variable, which starts at 0."""
        mixture = self.mixture and (np.pad(self.mixture[0], ((0, 1), (0, 0))), self.mixture[1])
        return replace(self, slots=(*self.slots, slot), mixture=mixture)

    @property
    def discrete(self) -> bool:
        """Whether the model runs in discrete time."""
        return any(action.kind is Kind.STEP for action in self.actions)

    @property
    def unbounded(self) -> list[int]:
        """The positions of the slots that have no maximum."""
        return [position for position, slot in enumerate(self.slots) if slot.high is None]

    @property
    def reported(self) -> Mapping[str, Node]:
        """The expressions whose means are reported: the declared measures, or else the variables."""
        return self.measures or self.visible

    def start(self, changes: Mapping[str, object] | None = None) -> Array:
        """Return the table of initial states, or the one state that has these `changes` to its variables."""
        if changes is None and self.mixture is not None:
            return self.mixture[0].copy()
        state = [slot.start for slot in self.slots]
        if not isinstance(changes or {}, Mapping):
            raise InputError(f"start must map variables to values, like {{{self.slots[0].name!r}: 1}}.")
        for name, requested in (changes or {}).items():
            cells = self.expressions(name).values()
            with located(f"start of {name}"):
                values = map(integer, repeated(self.lowering.value(requested, {}), len(cells)))
                for cell, value in zip(cells, values, strict=True):
                    encoded = self.encoded(cell, np.array(value))
                    self._check_start(self.slots[min(encoded)], value)
                    for position, number in encoded.items():
                        state[position] = int(number)
        return np.array(state, dtype=np.int64)[:, None]

    @staticmethod
    def _check_start(slot: Slot, value: int) -> None:
        """Refuse a value at which the variable in this slot cannot start."""
        if (reflection := slot.reflection) is None:
            checked_start(value, slot.low, slot.high)
        elif reflection.sign is None:
            checked_start(value, limits.NO_FLOOR, reflection.centre)
        elif 2 * (value - reflection.centre) % reflection.stride:
            raise InputError(
                f"steps of {reflection.stride} do not lead to {value} from the declared start. Declare it "
                "as the variable's own start."
            )

    @property
    def start_chances(self) -> Array:
        """The probability of each initial state."""
        return np.ones(1) if self.mixture is None else self.mixture[1]

    def starting_at(self, start: Mapping[str, object] | pd.Series) -> "Program":
        """Return a copy that starts from other values, or from a distribution indexed by variables."""
        if isinstance(start, pd.Series):
            return self.starting_in(*self._initial_distribution(start))
        return self.starting_in(self.start(start))

    def starting_in(self, table: Array, chances: Array | None = None) -> "Program":
        """Return a copy that starts in the one state of `table`, or in several with these probabilities."""
        slots = tuple(
            replace(s, start=x) for s, x in zip(self.slots, table.max(axis=1).tolist(), strict=True)
        )
        return replace(self, slots=slots, mixture=None if chances is None else (table, chances))

    def _initial_distribution(self, start: pd.Series) -> tuple[Array, Array]:
        """Check an initial distribution, and return its table of states with their probabilities."""
        chances, names = start.to_numpy(dtype=float), self.visible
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
            is_integer = values.dtype.kind == "i"
            to_check = (values.min(), values.max()) if is_integer else values.unique().tolist()
            for value in to_check:
                self.start({name: value})  # for its check of the bounds
            for position, numbers in self.encoded(names[name], values.to_numpy()).items():
                table[position] = numbers
        return table, start.to_numpy(dtype=float)

    @cached_property
    def is_passing(self) -> Node:
        """The condition that a state is vanishing: an immediate event fires, so no time is spent in it."""
        return functions.combine("any", [a.can_fire for a in self.actions if a.kind is Kind.IMMEDIATE])

    def pace(self, action: Action) -> Node:
        """Return the expression that weights an action's edges: its intensity, or 1 for a general clock.

        If the program `shares_steps`, it is only the numerator, still to be divided by the total.
        """
        if action.kind is Kind.CLOCK:
            return ONE
        return action.intensity.args[0] if self.shares_steps else action.intensity

    @cached_property
    def shares_steps(self) -> bool:
        """Whether each step's probability is a weight divided by the sum of all the weights, as in PRISM."""
        shared = self.prism.get("choices") and self.lowering.value(self.prism["choices"], {})
        return all(
            a.intensity.op == "div" and a.intensity.args[1] is shared for a in self.actions if a.branches
        )

    @property
    def is_visited(self) -> Node:
        """The condition that a state counts as reached: no declared immediate event fires in it.

        Time passes in such a state, unless it lies between two clocks that are due together.
        """
        return apply("eq", (self.original or self).is_passing, ZERO)

    def frozen(self, condition: Node) -> "Program":
        """Return a copy in which the states that are visited, and satisfy a condition, are absorbing."""
        moving = apply("if", (self.original or self).is_passing, ONE, apply("eq", condition, ZERO))
        actions = (
            each
            if each.kind is Kind.IMMEDIATE and not self.original
            else replace(each, guard=apply("if", moving, each.guard, ZERO))
            for each in self.actions
        )
        stop = condition if self.stop is ZERO else functions.combine("any", [self.stop, condition])
        return replace(self, actions=tuple(actions), stop=stop)

    @property
    def at_rest(self) -> Node:
        """The condition that a state is absorbing: no event that can fire changes a variable."""
        actions = (self.original or self).actions
        able = [action.can_fire for action in actions if any(branch.updates for branch in action.branches)]
        return apply("eq", functions.combine("any", able), ZERO)

    def describe(self, state: Array) -> str:
        """Format a state for a message, such as `(n=3, busy=1)`."""
        values = self.decoded(np.asarray(state)[:, None])
        when = (slot.moment(int(x)) for slot, x in zip(self.slots, state, strict=False) if slot.moment)
        return " ".join(["(" + ", ".join(f"{name}={int(x[0])}" for name, x in values.items()) + ")", *when])

    def expressions(self, text: str | Sequence[str]) -> dict[str, Node]:
        """Lower a measure's name, an expression, a vector or a list of these, to scalar nodes by label."""
        if isinstance(text, list | tuple):
            return {label: node for item in text for label, node in self.expressions(item).items()}
        if isinstance(text, str) and text in self.measures:
            return {text: self.measures[text]}
        self.lowering.steps = 0
        with located(f"{self.source}, expression {syntax.quoted(str(text))}"):
            nodes = measured(str(text), self.lowering.value(text, {}))
        if self.without_time:
            nodes = {label: self.without_time(node) for label, node in nodes.items()}
        return {label: by_side(node, self.reflections) for label, node in nodes.items()}

    def expression(self, text: str) -> Node:
        """Lower a measure's name or an expression that must be a single number."""
        nodes = self.expressions(text)
        if len(nodes) != 1:
            raise InputError(f"{self.source}: {text!r} is a list. Index it, or take its sum().")
        return next(iter(nodes.values()))

    def events(self, at: Events) -> list[int]:
        """Return the positions of the actions that a family of events, a member, or a list of these names."""
        with located(self.source):
            return self.actions_named(at)

    def actions_named(self, at: Events) -> list[int]:
        """Return the positions of the named actions. Unlike `events`, an error does not name the source."""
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
    """Return a node after checking that it reads no `elapsed`, draw or `z`, other than the one `allowed`."""
    if ELAPSED in node.reads and allowed != ELAPSED:
        raise InputError(
            "elapsed is known only to the probabilities of the outcomes of an event with `after`."
        )
    if DRAWN in node.reads and allowed != DRAWN:
        raise InputError(f"a draw, such as {draws.among([node])[0].value[0]}(), can stand only in `then`.")
    if Z in node.reads and allowed != Z:
        raise InputError("unknown name 'z'. It is known only to the pgf of a reference.")
    return node


def repeated(value: Value, size: int) -> Sequence[Value]:
    """Return `size` values, from a list of that length or by repeating one."""
    if isinstance(value, tuple) and len(value) != size:
        raise InputError(f"expected one number or a list of {size}, but found a list of {len(value)}.")
    return value if isinstance(value, tuple) else [value] * size


def checked_start(start: int, low: int, high: int | None) -> int:
    """Return a variable's initial value, after checking that its bounds are in order and contain it."""
    if high is not None and high < low:
        raise InputError(f"max is {high}, below min, {low}.")
    if start < low or (high is not None and start > high):
        least, most = "-infinity" if low == limits.NO_FLOOR else low, "infinity" if high is None else high
        raise InputError(f"start is {start}, outside the bounds {least} to {most}.")
    return start


def measured(name: str, value: Value) -> dict[str, Node]:
    """Return the labelled scalars of a measure, after checking that they depend on the state alone."""
    nodes = functions.labelled(name, functions.as_intended(value))
    return {label: plain(scalar(node)) for label, node in nodes.items()}
