"""What can happen next in each of many states: the meaning of a declaration.

A mistake in the model is recorded, not raised, because the states given may be unreachable.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.distributions.arguments import SUMS_TO_ONE
from mrp.errors import InputError
from mrp.language import draws, limits
from mrp.language.evaluation import Frame, distinct
from mrp.language.nodes import ELAPSED, ONE, Node, var
from mrp.language.program import Action, Branch, Kind, Program
from mrp.statespace.cuts import Cut, apply_cuts
from mrp.statespace.draw_expansion import expanded

STAY = -1  # stands for the action in the move that takes what discrete time leaves of 1
ROUNDING = 1e-14  # what 1 - p - q may miss 0 by
_UNDEFINED = "Look for a division by zero, an index out of range, or the root or log of a negative number."
_PROBES = np.append(0, np.geomspace(1e-9, 1e9, 400))


class SeveralClocks(InputError):
    """Two general clocks run at once, in a program whose clocks have not been expanded into phases."""


class BelowMinimum(InputError):
    """An event takes the variable in this `slot` below its minimum."""

    def __init__(self, message: str, slot: int = -1) -> None:
        super().__init__(message)
        self.slot = slot


class Fault(NamedTuple):
    """A mistake of the model in some `rows`.

    For a position among those, `error` gives the exception, with @ in its message where the state belongs.
    """

    rows: Array
    error: Callable[[int], InputError]


@dataclass
class Firing:
    """One branch of one action, in the given `rows`. `weight` includes the branch's chance."""

    action: int
    branch: int
    rows: Array
    weight: Array | float
    changes: dict[int, Any]  # by slot: one integer, or one for each row
    cut: dict[int, Array]  # by cut: the positions in `rows` where it dropped something


class Step:
    """All the firings from the states in `table`."""

    def __init__(
        self, program: Program, table: Array, cuts: Sequence[Cut] = (), several_clocks: bool = False
    ) -> None:
        self._program, self._table, self._cuts = program, table, cuts
        self._frame = Frame(table)
        self._guards: dict[Node, Any] = {}
        self.firings: list[Firing] = []
        self.dropped = 0.0  # the most chance that was left off the draws of one firing
        self.faults: list[Fault] = []
        self.vanishing = np.zeros(table.shape[1], dtype=bool)  # where an immediate event fires
        if immediate := self._enabled(Kind.IMMEDIATE):
            total = self._total(immediate)
            self.vanishing = total > 0
            for number, rows, weight in immediate:
                self._fire(number, rows, weight / total[rows])
        steps, clocks = self._enabled(Kind.STEP), self._enabled(Kind.CLOCK)
        if steps and program.shares_steps:
            total = self._total(steps)
            steps = [(number, rows, weight / total[rows]) for number, rows, weight in steps]
        for enabled in (*self._enabled(Kind.RATE), *steps, *clocks):
            self._fire(*enabled)
        if program.discrete:
            self._stay(steps)
        if len(clocks) > 1 and not (several_clocks or program.is_concurrent):
            self._one_clock(clocks)

    def check(self, row: int) -> None:
        """Raise the error for the first thing that is wrong in this row, if anything is."""
        for fault in self.faults:
            if len(positions := np.flatnonzero(fault.rows == row)):
                error = fault.error(int(positions[0]))
                place = f"in state {self._program.describe(self._table[:, row])}"
                error.args = (f"{self._program.source}, {str(error).replace('@', place)}",)
                raise error

    def _fault(
        self,
        rows: Array,
        wrong: Any,
        values: Any,
        explain: Callable[[Any], str],
        error: Callable[[str, float], InputError] = lambda message, value: InputError(message),
    ) -> Array | None:
        """Record the rows that are wrong, if any, and then return a mask of the others.

        For the value in such a row, `explain` gives the message, and `error` the exception that carries it.
        """
        if not np.any(wrong):
            return None
        wrong = np.broadcast_to(wrong, len(rows))
        shown = np.broadcast_to(values, len(rows))[wrong]
        self.faults.append(Fault(rows[wrong], lambda k: error(explain(shown[k]), shown[k])))
        return ~wrong

    def _total(self, enabled: list[tuple[int, Array, Any]]) -> Array:
        total = np.zeros(self._frame.size)
        for _, rows, weight in enabled:
            total[rows] += weight
        return total

    def _enabled(self, kind: Kind) -> list[tuple[int, Array, Any]]:
        found = []
        for number, action in enumerate(self._program.actions):
            if action.kind is kind and action.branches:
                rows, weight = self._intensity(action)
                if len(rows):
                    found.append((number, rows, weight))
        return found

    def _intensity(self, action: Action) -> tuple[Array, Any]:
        where, key = f"events.{action.name}", action.kind.value
        guard = np.asarray(self._frame.value(action.guard, self._guards))
        if guard.dtype != bool:
            undefined = np.isnan(guard) & ~self.vanishing
            everywhere = np.arange(self._frame.size)
            hint = " Or is `copies` no whole number?" * any(n.op == "floor" for n in action.guard.order)
            self._fault(everywhere, undefined, 0, lambda _: f"{where}.when: undefined @. {_UNDEFINED}{hint}")
            guard = np.abs(guard * 1.0) > 0
        rows = np.flatnonzero(guard > self.vanishing)
        if action.kind is Kind.CLOCK or not len(rows):
            return rows, 1.0
        weight = np.asarray(Frame(self._table, rows).value(self._program.pace(action)), dtype=float)
        floor = -ROUNDING * (action.kind is Kind.STEP)

        def explain(value: float) -> str:
            advice = _UNDEFINED if np.isnan(value) else "Correct it, or narrow the event's `when`."
            return f"{where}.{key}: the {key} is {value:g} @, but must be finite and at least 0. {advice}"

        self._fault(rows, ~((weight >= floor) & (weight < np.inf)), weight, explain)
        return _kept((weight > 0) & (weight < np.inf), rows, weight)

    def _fire(self, number: int, rows: Array, weight: Any) -> None:
        action = self._program.actions[number]
        frame = Frame(self._table, rows)
        if len(action.branches) == 1 and action.branches[0].chance is ONE:
            self._move(number, 0, frame, weight)
            return
        if self._program.has_draws:
            frame, weight = self._drawn(frame, weight, draws.among(b.chance for b in action.branches))
            rows = np.asarray(frame.rows)
        if action.uses_elapsed:
            times, group, chances = self._probe(action, frame)
        else:
            times, group = np.zeros(1), np.arange(frame.size)
            chances = np.array([frame.numbers(branch.chance)[None] for branch in action.branches])
        if not action.uses_elapsed or action.intensity.op == "law":  # else the times may be impossible
            for wrong, explain in check_outcomes(action, chances, times):
                self._fault(rows, wrong[group], group, explain)
        for position, chance in enumerate(chances):
            possible = (chance > 0).any(axis=0)[group]
            some, share = _kept(possible, rows, weight if action.uses_elapsed else weight * chance[0])
            if len(some):
                self._move(number, position, frame if some is rows else frame.only(possible), share)

    def _drawn(self, frame: Frame, weight: Any, nodes: list[Node]) -> tuple[Frame, Any]:
        frame, weight, dropped = expanded(frame, weight, nodes)
        self.dropped = max(self.dropped, dropped)
        return frame, weight

    def _probe(self, action: Action, frame: Frame) -> tuple[Array, Array, Array]:
        """The outcomes' chances at a spread of times, to learn which outcomes can happen at all."""
        rule = action.intensity.value.quadrature_rule(np.zeros(0)) if action.intensity.op == "law" else None
        times = _PROBES
        if rule is not None:
            ordered = np.sort(rule.points[rule.masses > 0])
            times = np.append(ordered[:: 1 + len(ordered) // 200], ordered[-1])
        group, chances = timed_chances(action, frame)
        return times, group, chances(times)

    def _move(self, number: int, position: int, frame: Frame, weight: Any) -> None:
        action = self._program.actions[number]
        branch = action.branches[position]
        if branch.draws:
            frame, weight = self._drawn(frame, weight, branch.draws)
        rows, known = frame.rows, dict[Node, Any]()
        assert rows is not None
        changes, sound = {}, None
        for slot in branch.updates:
            changes[slot], good = self._change(action, branch, slot, frame, known)
            sound = sound if good is None else good if sound is None else good & sound
        if sound is not None:
            rows, weight = _kept(sound, rows, weight)
            frame = Frame(self._table, rows)
            changes = {slot: change[sound] if np.ndim(change) else change for slot, change in changes.items()}
        firing = Firing(number, position, rows, weight, changes, apply_cuts(self._cuts, frame, changes))
        self.firings.append(
            _merged(firing) if len(branch.draws) > 1 or (branch.draws and firing.cut) else firing
        )

    def _change(
        self, action: Action, branch: Branch, slot: int, frame: Frame, known: dict[Node, Any]
    ) -> tuple[Any, Array | None]:
        node, declared, old = branch.updates[slot], self._program.slots[slot], frame.column(slot)
        low, high = declared.low, limits.INTEGER if declared.high is None else declared.high
        if node.op == "add" and node.args[0] is var(slot) and node.args[1].op == "const":
            step = node.args[1].value  # the common case, settled by one pass over the column
            if step % 1 == 0 and low <= int(old.max() if step > 0 else old.min()) + step <= high:
                return int(step), None
        new = np.asarray(frame.value(node, known))
        wrong = ~((new >= low) & (new <= high))
        if new.dtype.kind == "f":
            wrong = wrong | (new != np.floor(new))

        def explain(value: float) -> str:
            head, name = f"events.{action.name}.{branch.key}: {declared.name} would become", declared.name
            if np.isnan(value):
                rules = dict.fromkeys(draws.RULES[each.value[0]] for each in draws.among([node]))
                return " ".join([f"{head} undefined @. {_UNDEFINED}", *rules])
            if low <= value <= high:
                return f"{head} {float(value)!r} @, but variables are whole numbers. Use // or floor()."
            side, test = (
                (f"below its minimum {low}", f"> {low}")
                if value < low
                else (f"above its maximum {high}", f"< {high}")
            )
            return f'{head} {float(value):.15g} @, {side}. Does the event need when = "{name} {test}"?'

        def error(message: str, value: float) -> InputError:
            return BelowMinimum(message, slot) if value < low and not value % 1 else InputError(message)

        assert frame.rows is not None
        good = self._fault(frame.rows, wrong, new, explain, error)
        return (new if good is None else np.where(good, new, low)).astype(np.int64) - old, good

    def _stay(self, steps: list[tuple[int, Array, Any]]) -> None:
        total = self._total(steps)

        def explain(row: int) -> str:
            names = ", ".join(self._program.actions[n].name for n, rows, _ in steps if row in rows)
            return (
                f"events {names}: the probabilities sum to {total[row]:.12g} @. They must sum to at most 1."
            )

        everywhere = np.arange(len(total))
        self._fault(everywhere, total > 1 + SUMS_TO_ONE, everywhere, explain)
        if len(rows := np.flatnonzero((total < 1 - ROUNDING) & ~self.vanishing)):
            self.firings.append(Firing(STAY, 0, rows, 1 - total[rows], {}, {}))

    def _one_clock(self, clocks: list[tuple[int, Array, Any]]) -> None:
        def explain(row: int) -> str:
            names = " and ".join(
                f"events.{self._program.actions[n].name}" for n, rows, _ in clocks if row in rows
            )
            return (
                f"{names}: more than one general clock runs @. That is too far from the start to have been "
                "foreseen, and given phases. Start nearer, or use simulate."
            )

        everywhere = np.arange(self._frame.size)
        is_crowded = self._total(clocks) > 1
        self._fault(everywhere, is_crowded, everywhere, explain, lambda message, row: SeveralClocks(message))


def _merged(firing: Firing) -> Firing:
    """With one edge for all the values of the draws that have the same effect."""
    size = len(firing.rows)
    is_cut = [np.bincount(rows, minlength=size) for rows in firing.cut.values()]
    changes = {slot: np.broadcast_to(change, size) for slot, change in firing.changes.items()}
    firsts, group = distinct(np.array([firing.rows, *changes.values(), *is_cut]))
    return replace(
        firing,
        rows=firing.rows[firsts],
        weight=np.bincount(group, firing.weight),
        changes={slot: change[firsts] for slot, change in changes.items()},
        cut={number: np.unique(group[rows]) for number, rows in firing.cut.items()},
    )


def _kept(keep: Any, rows: Array, weight: Any) -> tuple[Array, Any]:
    if np.all(keep):
        return rows, weight
    keep = np.broadcast_to(keep, len(rows))
    return rows[keep], weight[keep] if np.ndim(weight) else weight


def timed_chances(action: Action, frame: Frame) -> tuple[Array, Callable[[Array], Array]]:
    """Group the states that the outcomes cannot tell apart, and give chances[outcome, time, group]."""
    slots = sorted(frozenset().union(*(branch.chance.reads for branch in action.branches)) - {ELAPSED})
    firsts, group = distinct(np.array([frame.column(slot) for slot in slots]).reshape(len(slots), frame.size))
    columns = {slot: frame.column(slot)[firsts] for slot in slots}

    def chances(times: Array) -> Array:
        grid, shape = (
            Frame(frame.table, firsts, columns | {ELAPSED: times[:, None]}),
            (len(times), len(firsts)),
        )
        return np.array(
            [np.broadcast_to(grid.value(branch.chance), shape) for branch in action.branches], float
        )

    return group, chances


def check_outcomes(action: Action, chances: Array, times: Array) -> list[tuple[Any, Callable[[int], str]]]:
    """For each rule that chances[outcome, time, group] must obey: the groups that break it, and how."""
    where, sums = f"events.{action.name}.outcomes", chances.sum(axis=0)
    negative, unequal = ~(chances >= -ROUNDING), ~(np.abs(sums - 1) <= SUMS_TO_ONE)

    def when(time: int) -> str:
        return f"@ with elapsed = {times[time]:g}" if action.uses_elapsed else "@"

    def explain_negative(group: int) -> str:
        outcome, time = np.argwhere(negative[:, :, group])[0]
        value = chances[outcome, time, group]
        return f"{where}[{outcome}]: the probability is {value:g} {when(time)}. It must be from 0 to 1."

    def explain_sum(group: int) -> str:
        time = int(unequal[:, group].argmax())
        return f"{where}: the probabilities sum to {sums[time, group]:.12g} {when(time)}. They must sum to 1."

    return [(negative.any(axis=(0, 1)), explain_negative), (unequal.any(axis=0), explain_sum)]
