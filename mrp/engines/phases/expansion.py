"""Phase-type expansion (the method of stages): general clocks as hidden variables of an exponential model.

A clock with a phase-type law is replaced by a count of its copies in each phase, and by exponential events
that move them on. Clocks that always start together are competing risks: the winner is drawn at the start,
and runs alone with its conditional law.

Immediate events keep the hidden variables in step with the declaration. A clock is cancelled before any other
immediate event, and starts after them all. Each event keeps its number, so every query about it still holds.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.phase_fitting import as_phases
from mrp.engines.phases.overlaps import ExpansionPlan, most_copies
from mrp.errors import located
from mrp.language.functions import combine, mean, of_race
from mrp.language.nodes import ONE, ZERO, Node, apply, const, var
from mrp.language.program import COUNTLESS, Action, Branch, Kind, Program, Slot

MOST_TICKING = 3  # copies that pass their stages together. More would crowd into their few stages.
_MANY = 2**20  # more copies than these are bounded only by the truncation


def _incremented(cell: Node, step: int) -> dict[int, Node]:
    """The assignment that adds a step to a hidden variable."""
    return {cell.value: apply("add", cell, const(step))}


def _not(node: Node) -> Node:
    return apply("eq", node, ZERO)


def _on_exit(action: Action, exits: list[tuple[Node, Node]]) -> Action:
    """An action as an exponential event, which fires at the rates at which its copies leave these phases."""
    speed = combine("sum", [part for _, part in exits])
    shares = [(cell, ONE if len(exits) == 1 else apply("div", part, speed)) for cell, part in exits]
    branches = tuple(
        Branch(apply("mul", old.chance, share), {**old.updates, **_incremented(cell, -1)}, old.key)
        for old in action.branches
        for cell, share in shares
    )
    return Action(
        action.name, Kind.RATE, apply("if", apply("lt", ZERO, speed), action.guard, ZERO), speed, branches
    )


class _Expansion:
    """A program under construction, to which hidden variables and the events that move them are added."""

    def __init__(self, program: Program) -> None:
        self.program, self.slots, self.actions = program, list(program.slots), list(program.actions)
        self.starts: list[Action] = []
        self.cancels: list[Action] = []
        self.steps: list[Action] = []
        self.due: list[int] = []  # the actions that fire at once when a stage has ended, if nothing else can

    def _hidden_variable(self, name: str, high: float) -> Node:
        self.slots.append(Slot(name, 0, int(high) if high < _MANY else COUNTLESS, 0, is_hidden=True))
        return var(len(self.slots) - 1)

    def _keep_in_step(
        self, name: str, starts: tuple[Node, list[Branch]], cancels: tuple[Node, list[Branch]]
    ) -> None:
        """Add the immediate events that start and cancel a hidden clock.

        Each is given as a guard and its branches.
        """
        for actions, (guard, branches) in ((self.starts, starts), (self.cancels, cancels)):
            actions.append(Action(name, Kind.IMMEDIATE, guard, ONE, tuple(branches)))

    def phase(self, number: int, laws: list[tuple[Node, Distribution]], order: int) -> None:
        """Replace the clock of an action by phases.

        Each of its laws comes with the condition for starting with it.
        """
        action = self.actions[number]
        with located(f"{self.program.source}, events.{action.name}.after"):
            forms = [as_phases(law, order) for _, law in laws]
        copies = most_copies(self.program, action)
        new_count = partial(self._hidden_variable, f"{action.name} phase", copies)
        are_synchronous = [form.is_staged and copies <= MOST_TICKING for form in forms]
        due = (
            new_count() if any(are_synchronous) else None
        )  # counts the copies that have passed their last stage
        counts = [] if due is None else [due]
        entries: list[Branch] = []
        exits: list[tuple[Node, Node]] = []  # a phase, and the total rate at which copies end from it
        for (condition, _), form, is_synchronous in zip(laws, forms, are_synchronous, strict=True):
            phases = [new_count() for _ in form.exits]
            counts += phases
            for phase, chance in zip(phases, form.initial, strict=True):
                if chance:
                    entries.append(
                        Branch(apply("mul", condition, const(chance)), _incremented(phase, 1), "after")
                    )
            if due is not None and is_synchronous:
                self._synchronous_stages(action.name, phases, due, form.exits[-1])
                continue
            self._independent_phases(action.name, phases, form.rates)
            for phase, rate in zip(phases, form.exits, strict=True):
                if rate:
                    exits.append((phase, apply("mul", phase, const(rate))))
        running, wanted = combine("sum", counts), apply("if", action.guard, action.copies, ZERO)
        drops = [Branch(apply("div", count, running), _incremented(count, -1), "copies") for count in counts]
        self._keep_in_step(
            action.name, (apply("lt", running, wanted), entries), (apply("lt", wanted, running), drops)
        )
        if due is None:
            self.actions[number] = _on_exit(action, exits)
            return
        for phase, speed in exits:
            self._add_phase_change(action.name, phase, speed, _incremented(phase, -1) | _incremented(due, 1))
        self.actions[number] = replace(_on_exit(action, [(due, due)]), kind=Kind.IMMEDIATE)
        self.due.append(number)

    def _add_phase_change(self, name: str, count: Node, speed: Node, updates: dict[int, Node]) -> None:
        self.steps.append(
            Action(name, Kind.RATE, apply("lt", ZERO, count), speed, (Branch(ONE, updates, "after"),))
        )

    def _independent_phases(self, name: str, cells: list[Node], rates: Array) -> None:
        """Each copy goes through its phases by itself."""
        for i, j in zip(*rates.nonzero(), strict=True):
            speed = apply("mul", cells[i], const(rates[i, j]))
            self._add_phase_change(
                name, cells[i], speed, _incremented(cells[i], -1) | _incremented(cells[j], 1)
            )

    def _synchronous_stages(self, name: str, cells: list[Node], due: Node, rate: float) -> None:
        """All the copies pass a stage together, so that they keep their distances, as fixed times do."""
        shifted = {cell.value: before for cell, before in zip(cells, [ZERO, *cells], strict=False)}
        self._add_phase_change(
            name, combine("sum", cells), const(rate), shifted | {due.value: apply("add", due, cells[-1])}
        )

    def race(self, fields: list[tuple[int, ...]]) -> None:
        """Replace competing clocks by a draw of the winner. A field is the actions that start together.

        A hidden variable numbers the field and its winner, and is 0 while there is no race.
        """
        group, declared = sorted({number for field in fields for number in field}), self.program.actions
        winner = self._hidden_variable(f"{declared[group[0]].name} winner", sum(map(len, fields)))
        is_idle, clear = _not(winner), {winner.value: ZERO}
        may_run = {number: [is_idle] for number in group}
        code = 0
        for field in fields:
            is_this_field = combine(
                "all", [declared[k].guard if k in field else _not(declared[k].guard) for k in group]
            )
            laws = [declared[number].intensity for number in field]
            entries, wins = [], []
            for position, number in enumerate(field):
                code += 1
                has_won = apply("eq", winner, const(code))
                with located(f"{self.program.source}, events.{declared[number].name}.after"):
                    chance = mean(of_race("chance_to_win", position, laws))
                    duration = of_race("winning", position, laws)
                wins.append(has_won)
                entries.append(Branch(chance, {winner.value: const(code)}, "after"))
                may_run[number].append(has_won)
                action = self.actions[number]
                self.actions[number] = replace(
                    action, intensity=apply("if", has_won, duration, action.intensity)
                )
            starts = apply("if", is_idle, is_this_field, ZERO)
            is_called_off = apply("if", combine("any", wins), _not(is_this_field), ZERO)
            self._keep_in_step(
                declared[field[0]].name, (starts, entries), (is_called_off, [Branch(ONE, clear, "when")])
            )
        for number in group:
            action = self.actions[number]
            self.actions[number] = replace(
                action,
                guard=apply("if", combine("any", may_run[number]), action.guard, ZERO),
                branches=tuple(replace(old, updates={**old.updates, **clear}) for old in action.branches),
            )

    def finished(self) -> Program:
        """The program, whose immediate events go in order: cancellations, the user's, starts, clocks due."""
        own = [action for action in self.program.actions if action.kind is Kind.IMMEDIATE]
        is_passing = self.program.is_passing
        is_cancelling = combine("any", [action.guard for action in self.cancels])

        def unless(condition: Node, action: Action) -> Action:
            return replace(action, guard=apply("if", condition, ZERO, action.guard))

        actions = [unless(is_cancelling, each) if each in own else each for each in self.actions]
        is_busy = combine("any", [is_passing, is_cancelling, *(action.guard for action in self.starts)])
        for number in self.due:
            actions[number] = unless(is_busy, actions[number])
        actions += [*self.steps, *self.cancels, *(unless(is_passing, each) for each in self.starts)]
        program, extra = self.program, ((0, len(self.slots) - len(self.program.slots)), (0, 0))
        mixture = program.mixture and (np.pad(program.mixture[0], extra), program.mixture[1])
        return replace(
            program,
            slots=tuple(self.slots),
            actions=tuple(actions),
            mixture=mixture,
            is_concurrent=False,
            original=program,
        )


def expand_clocks(program: Program, plan: ExpansionPlan, order: int) -> Program:
    """The program with the plan's clocks expanded. `order` says how finely to approximate inexact laws."""
    expansion = _Expansion(program)
    for number, laws in plan.phased.items():
        expansion.phase(number, laws, order)
    for fields in plan.races:
        expansion.race(fields)
    return expansion.finished()
