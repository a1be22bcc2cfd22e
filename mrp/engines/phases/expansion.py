"""Clocks in hidden variables: how many copies are in each phase, or which clock will win a race.

Immediate events keep those in step with the declaration. A clock is cancelled before any other immediate
event, and starts after them all. Each event keeps its number, so every view of it still holds.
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


def _plus(cell: Node, step: int) -> dict[int, Node]:
    return {cell.value: apply("add", cell, const(step))}


def _not(node: Node) -> Node:
    return apply("eq", node, ZERO)


def _ending(action: Action, exits: list[tuple[Node, Node]]) -> Action:
    """The action at the rates at which its copies leave these cells."""
    speed = combine("sum", [part for _, part in exits])
    shares = [(cell, ONE if len(exits) == 1 else apply("div", part, speed)) for cell, part in exits]
    branches = tuple(
        Branch(apply("mul", old.chance, share), {**old.updates, **_plus(cell, -1)}, old.key)
        for old in action.branches
        for cell, share in shares
    )
    return Action(
        action.name, Kind.RATE, apply("if", apply("lt", ZERO, speed), action.guard, ZERO), speed, branches
    )


class _Expansion:
    def __init__(self, program: Program) -> None:
        self.program, self.slots, self.actions = program, list(program.slots), list(program.actions)
        self.starts: list[Action] = []
        self.cancels: list[Action] = []
        self.steps: list[Action] = []
        self.due: list[int] = []  # the actions that fire at once when a stage has ended, if nothing else can

    def _cell(self, name: str, high: float) -> Node:
        self.slots.append(Slot(name, 0, int(high) if high < _MANY else COUNTLESS, 0, is_hidden=True))
        return var(len(self.slots) - 1)

    def _keep_in_step(
        self, name: str, starts: tuple[Node, list[Branch]], cancels: tuple[Node, list[Branch]]
    ) -> None:
        for actions, (guard, branches) in ((self.starts, starts), (self.cancels, cancels)):
            actions.append(Action(name, Kind.IMMEDIATE, guard, ONE, tuple(branches)))

    def phase(self, number: int, laws: list[tuple[Node, Distribution]], order: int) -> None:
        action = self.actions[number]
        with located(f"{self.program.source}, events.{action.name}.after"):
            forms = [as_phases(law, order) for _, law in laws]
        copies = most_copies(self.program, action)
        cell = partial(self._cell, f"{action.name} phase", copies)
        ticks = [form.is_staged and copies <= MOST_TICKING for form in forms]
        due = [cell()] if any(ticks) else []
        cells, entries, exits = list(due), [], []
        for (condition, _), form, is_ticking in zip(laws, forms, ticks, strict=True):
            cells += (own := [cell() for _ in form.exits])
            for each, chance in zip(own, form.initial, strict=True):
                entries += [Branch(apply("mul", condition, const(chance)), _plus(each, 1), "after")] * bool(
                    chance
                )
            if is_ticking:
                self._tick(action.name, own, due[0], form.exits[-1])
            else:
                self._wander(action.name, own, form.rates)
                exits += [
                    (each, apply("mul", each, const(x))) for each, x in zip(own, form.exits, strict=True) if x
                ]
        running, wanted = combine("sum", cells), apply("if", action.guard, action.copies, ZERO)
        drops = [Branch(apply("div", each, running), _plus(each, -1), "copies") for each in cells]
        self._keep_in_step(
            action.name, (apply("lt", running, wanted), entries), (apply("lt", wanted, running), drops)
        )
        if not due:
            self.actions[number] = _ending(action, exits)
            return
        for each, speed in exits:
            self._step(action.name, each, speed, _plus(each, -1) | _plus(due[0], 1))
        self.actions[number] = replace(_ending(action, [(due[0], due[0])]), kind=Kind.IMMEDIATE)
        self.due.append(number)

    def _step(self, name: str, count: Node, speed: Node, updates: dict[int, Node]) -> None:
        self.steps.append(
            Action(name, Kind.RATE, apply("lt", ZERO, count), speed, (Branch(ONE, updates, "after"),))
        )

    def _wander(self, name: str, cells: list[Node], rates: Array) -> None:
        """Each copy goes through its phases by itself."""
        for i, j in zip(*rates.nonzero(), strict=True):
            speed = apply("mul", cells[i], const(rates[i, j]))
            self._step(name, cells[i], speed, _plus(cells[i], -1) | _plus(cells[j], 1))

    def _tick(self, name: str, cells: list[Node], due: Node, rate: float) -> None:
        """All the copies pass a stage together, so that they keep their distances, as fixed times do."""
        shifted = {cell.value: before for cell, before in zip(cells, [ZERO, *cells], strict=False)}
        self._step(
            name, combine("sum", cells), const(rate), shifted | {due.value: apply("add", due, cells[-1])}
        )

    def race(self, fields: list[tuple[int, ...]]) -> None:
        """The winner is drawn at the start, and then runs alone. Where the cell is 0, there is no race."""
        group, declared = sorted({number for field in fields for number in field}), self.program.actions
        cell = self._cell(f"{declared[group[0]].name} winner", sum(map(len, fields)))
        is_idle, clear, value = _not(cell), {cell.value: ZERO}, 0
        chosen = {number: [is_idle] for number in group}
        for field in fields:
            holds = combine(
                "all", [declared[k].guard if k in field else _not(declared[k].guard) for k in group]
            )
            laws, entries, ours = [declared[number].intensity for number in field], [], []
            for position, number in enumerate(field):
                ours.append(has_won := apply("eq", cell, const(value := value + 1)))
                with located(f"{self.program.source}, events.{declared[number].name}.after"):
                    chance, length = (
                        mean(of_race("chance_to_win", position, laws)),
                        of_race("winning", position, laws),
                    )
                entries.append(Branch(chance, {cell.value: const(value)}, "after"))
                chosen[number].append(has_won)
                action = self.actions[number]
                self.actions[number] = replace(
                    action, intensity=apply("if", has_won, length, action.intensity)
                )
            is_over = apply("if", combine("any", ours), _not(holds), ZERO)
            starts = apply("if", is_idle, holds, ZERO), entries
            self._keep_in_step(declared[field[0]].name, starts, (is_over, [Branch(ONE, clear, "when")]))
        for number in group:
            action = self.actions[number]
            self.actions[number] = replace(
                action,
                guard=apply("if", combine("any", chosen[number]), action.guard, ZERO),
                branches=tuple(replace(old, updates={**old.updates, **clear}) for old in action.branches),
            )

    def finished(self) -> Program:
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
    """`order` says how finely to approximate the laws that have no exact phases."""
    expansion = _Expansion(program)
    for number, laws in plan.phased.items():
        expansion.phase(number, laws, order)
    for fields in plan.races:
        expansion.race(fields)
    return expansion.finished()
