"""Supplementary variables (Cox, 1955): a tick is the only clock, and the others count their ticks left.

So clocks that are due together stay so, and fire in the order of their declaration. A clock's variable is 0
while it is idle. Otherwise it is 3 k + s, if the clock ends k ticks after the last one, on the side s of that
tick. Several copies are kept in decreasing order. Another variable has the side of the present instant, for
as long as no time passes, so that a fixed time which starts on one side of a tick ends on the same side.
"""

from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise

from mrp.distributions import Distribution
from mrp.engines.clocks.hidden import HiddenVariables, in_turn, is_positive, is_zero
from mrp.engines.clocks.overlaps import Laws, most_copies
from mrp.engines.clocks.rounding import Duration, Side, durations
from mrp.language.functions import call, combine
from mrp.language.nodes import ONE, ZERO, Node, apply, const
from mrp.language.program import Action, Branch, Kind
from mrp.numerics.lattices import Lattice

SIDE = "the side of a tick"
_SIDES = const(3)
_NEVER = const(2.0**53)


class Pace(Enum):
    """How the ticks pass."""

    #: The clock leaps to the next tick at which another is due. None may start between those instants.
    LEAPING = auto()
    #: Each tick has a fixed length, and they never stop. A start between two is rounded to either.
    STEADY = auto()
    #: Each tick is exponential. That keeps the order of the clocks, but blurs the time.
    RANDOM = auto()


@dataclass(frozen=True)
class Ticks:
    """The `lattice` on which clocks are counted, the `pace` of its ticks, and the `order` of its rounding."""

    lattice: Lattice
    pace: Pace
    order: int = 1


class TickCounters:
    """Adds to a program the variables and the events that count some of its clocks in ticks."""

    def __init__(self, hidden: HiddenVariables, counted: dict[int, Laws], ticks: Ticks) -> None:
        self._hidden, self._ticks = hidden, ticks
        #: Copies of one clock are alike, so it does not matter which of those at one tick ends first.
        self._keeps_order = len(counted) > 1
        self._has_sides = self._keeps_order or ticks.pace is not Pace.RANDOM
        self._side = hidden.variable(SIDE, Side.BEFORE_NEXT) if self._has_sides else const(Side.ON)
        self._left: dict[int, list[Node]] = {}
        self._longest, self._starts = 1, list[Action]()
        for number, laws in counted.items():
            self._add_clock(number, laws)
        self._cells = [cell for cells in self._left.values() for cell in cells]
        self._is_running = combine("any", [cells[0] for cells in self._left.values()])
        self._leap = ONE if ticks.pace is Pace.RANDOM else hidden.variable("ticks to pass", self._longest)
        self._add_starts()
        self._add_firings()
        self._add_ticking()

    def _add_clock(self, number: int, laws: Laws) -> None:
        """Give an action a variable for each copy, and the events that start and cancel one."""
        hidden, action = self._hidden, self._hidden.actions[number]
        outcomes = [(condition, each) for condition, law in laws for each in self._durations(law)]
        most = max(each.most for _, each in outcomes) + 1
        self._longest = max(self._longest, most if self._ticks.pace is Pace.LEAPING else 1)
        copies = int(most_copies(hidden.program, action))
        cells = self._left[number] = [
            hidden.variable(f"{action.name} left", 3 * most + 3) for _ in range(copies)
        ]
        running = combine("sum", [is_positive(cell) for cell in cells])
        wanted = apply("if", action.guard, action.copies, ZERO)

        entries = (
            Branch(apply("mul", condition, const(each.chance)), _inserted(cells, self._end_of(each)), "after")
            for condition, each in outcomes
        )
        self._starts.append(
            Action(action.name, Kind.IMMEDIATE, apply("lt", running, wanted), ONE, tuple(entries))
        )
        drops = (
            Branch(apply("div", is_positive(cell), running), _removed(cells[k:]), "copies")
            for k, cell in enumerate(cells)
        )
        hidden.cancels.append(
            Action(action.name, Kind.IMMEDIATE, apply("lt", wanted, running), ONE, tuple(drops))
        )

    def _durations(self, law: Distribution) -> list[Duration]:
        found = durations(law, self._ticks.lattice, self._ticks.order)
        return found if self._keeps_order else [each._replace(side=None) for each in found]

    def _end_of(self, duration: Duration) -> Node:
        """The value of a clock's variable if it starts now."""
        if duration.side is None and duration.ticks is ZERO:
            return apply("min", self._side, const(Side.AFTER))
        is_late = apply("eq", self._side, const(Side.BEFORE_NEXT))
        inherited = (
            apply("if", is_late, const(Side.BEFORE), self._side) if self._keeps_order else const(Side.ON)
        )
        side = duration.side or inherited
        return apply("add", apply("mul", apply("add", duration.ticks, is_late), _SIDES), side)

    def _add_starts(self) -> None:
        """A start that no tick has led to must first learn on which side of a tick it lies."""
        starts, pace = self._starts, self._ticks.pace
        if self._has_sides:
            is_between = is_positive(self._is_running if pace is Pace.RANDOM else self._leap)
            # A leap cannot be interrupted, so there the side becomes illegal, and exploring raises
            # BelowMinimum.
            sides_by_pace: dict[Pace, list[int]] = {
                Pace.LEAPING: [-1],
                Pace.STEADY: [Side.AFTER, Side.BEFORE_NEXT],
                Pace.RANDOM: [Side.AFTER],
            }
            sides = sides_by_pace[pace]
            branches = tuple(
                Branch(
                    const(1 / len(sides)),
                    {self._side.value: apply("if", is_between, const(side), const(Side.ON))},
                    "after",
                )
                for side in sides
            )
            is_needed = apply(
                "if", is_zero(self._side), combine("any", [each.guard for each in starts]), ZERO
            )
            starts = [
                Action("a clock that starts between ticks", Kind.IMMEDIATE, is_needed, ONE, branches),
                *starts,
            ]
        self._hidden.starts += in_turn(starts)

    def _add_firings(self) -> None:
        """Each counted action becomes an immediate one, for when its clock is the first that is due."""
        firsts = {number: _earliest(cells) for number, cells in self._left.items()}
        soonest = apply("min", combine("min", list(firsts.values())), _SIDES)
        firings = []
        for number, cells in self._left.items():
            updates = {cell.value: apply("if", later, cell, ZERO) for cell, later in pairwise([*cells, ZERO])}
            if self._has_sides:
                updates[self._side.value] = apply("max", self._side, soonest)
            action, is_due = self._hidden.actions[number], apply("le", firsts[number], soonest)
            branches = tuple(branch.also(updates) for branch in action.branches)
            firings.append(
                Action(action.name, Kind.IMMEDIATE, apply("if", is_due, action.guard, ZERO), ONE, branches)
            )
        for number, action in zip(self._left, in_turn(firings), strict=True):
            self._hidden.actions[number] = action
            self._hidden.due.append(number)

    def _add_ticking(self) -> None:
        """Add the tick, and the immediate events that set it going and stop it."""
        hidden, pace, leap, span = self._hidden, self._ticks.pace, self._leap, self._ticks.lattice.span
        passed = {
            cell.value: apply("max", apply("sub", cell, apply("mul", leap, _SIDES)), ZERO)
            for cell in self._cells
        }
        forgotten = {self._side.value: ZERO} if self._has_sides else {}
        is_instant = self._side if self._has_sides else ZERO
        if pace is Pace.RANDOM:
            hidden.steps.append(_event("tick", Kind.RATE, self._is_running, passed, const(1 / span)))
            hidden.last += [_event("tick", Kind.IMMEDIATE, is_instant, forgotten)] * self._has_sides
            return
        length, is_wanted = ONE, ONE
        if pace is Pace.LEAPING:
            length = apply("floordiv", apply("sub", _earliest(self._cells), ONE), _SIDES)
            is_wanted, stopped = self._is_running, {leap.value: ZERO, **forgotten}
            is_idle = apply("if", self._is_running, ZERO, leap)
            hidden.cancels.append(_event("tick", Kind.IMMEDIATE, is_idle, stopped))
        law = call(
            "deterministic", [apply("mul", leap, const(span)) if pace is Pace.LEAPING else const(span)], {}
        )
        assert isinstance(law, Node)
        hidden.steps.append(_event("tick", Kind.CLOCK, is_positive(leap), passed | {leap.value: ZERO}, law))
        is_unset = apply("if", leap, ZERO, is_wanted)
        planned = {leap.value: apply("if", is_unset, length, leap), **forgotten}
        hidden.last.append(_event("tick", Kind.IMMEDIATE, combine("any", [is_unset, is_instant]), planned))


def _event(name: str, kind: Kind, guard: Node, updates: dict[int, Node], intensity: Node = ONE) -> Action:
    return Action(name, kind, guard, intensity, (Branch(ONE, updates, "after"),))


def _earliest(cells: list[Node]) -> Node:
    """The least of these variables that is not 0."""
    return combine("min", [apply("if", cell, cell, _NEVER) for cell in cells])


def _inserted(cells: list[Node], value: Node) -> dict[int, Node]:
    """The assignments that put a value into a decreasing list, whose last place is free."""
    if len(cells) == 1:
        return {cells[0].value: value}
    limits = [value, *(apply("min", cell, value) for cell in cells)]
    return {cell.value: apply("max", cell, limit) for cell, limit in zip(cells, limits, strict=False)}


def _removed(cells: list[Node]) -> dict[int, Node]:
    """The assignments that take the first value out of a list."""
    return {cell.value: later for cell, later in pairwise([*cells, ZERO])}
