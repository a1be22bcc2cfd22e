"""Carrying out a plan: general clocks become hidden variables, until at most one runs at a time.

A clock with a phase-type law is replaced by a count of its copies in each phase, and by exponential events
that move them on (the method of stages). Clocks that always start together are competing risks: the winner is
drawn at the start, and runs alone with its conditional law. The rest are counted in `ticks`.
"""

from dataclasses import replace

from mrp.distributions.phase_fitting import as_phases
from mrp.engines.clocks.hidden import HiddenVariables, is_positive, is_zero
from mrp.engines.clocks.overlaps import ExpansionPlan, Laws, most_copies
from mrp.engines.clocks.ticks import TickCounters, Ticks
from mrp.errors import located
from mrp.language.functions import combine, mean, of_race
from mrp.language.nodes import ONE, ZERO, Node, apply, const
from mrp.language.program import COUNTLESS, Action, Branch, Kind, Program

_MANY = 2**20  # more copies than these are bounded only by the truncation


def expand_clocks(
    program: Program, plan: ExpansionPlan, order: int = 1, ticks: Ticks | None = None
) -> Program:
    """The program with the plan's clocks expanded.

    `order` says how many phases approximate an inexact law.
    """
    hidden = HiddenVariables(program)
    for number, laws in plan.phased.items():
        _phase(hidden, number, laws, order)
    for fields in plan.races:
        _race(hidden, fields)
    if ticks is not None:
        TickCounters(hidden, plan.counted, ticks)
    return hidden.finished()


def _incremented(cell: Node, step: int) -> dict[int, Node]:
    """The assignment that adds a step to a hidden variable."""
    return {cell.value: apply("add", cell, const(step))}


def _keep_in_step(
    hidden: HiddenVariables, name: str, starts: tuple[Node, list[Branch]], cancels: tuple[Node, list[Branch]]
) -> None:
    """Add the immediate events that start and cancel a hidden clock, from their guards and branches."""
    for actions, (guard, branches) in ((hidden.starts, starts), (hidden.cancels, cancels)):
        actions.append(Action(name, Kind.IMMEDIATE, guard, ONE, tuple(branches)))


def _phase(hidden: HiddenVariables, number: int, laws: Laws, order: int) -> None:
    """Replace the clock of an action by phases, through which each copy goes by itself."""
    action = hidden.actions[number]
    with located(f"{hidden.program.source}, events.{action.name}.after"):
        forms = [as_phases(law, order) for _, law in laws]
    copies = most_copies(hidden.program, action)
    counts: list[Node] = []
    entries: list[Branch] = []
    exits: list[tuple[Node, Node]] = []  # a phase, and the total rate at which copies end from it
    for (condition, _), form in zip(laws, forms, strict=True):
        phases = [
            hidden.variable(f"{action.name} phase", int(copies) if copies < _MANY else COUNTLESS)
            for _ in form.exits
        ]
        counts += phases
        for phase, chance, rate in zip(phases, form.initial, form.exits, strict=True):
            if chance:
                entries.append(
                    Branch(apply("mul", condition, const(chance)), _incremented(phase, 1), "after")
                )
            if rate:
                exits.append((phase, apply("mul", phase, const(rate))))
        for i, j in zip(*form.rates.nonzero(), strict=True):
            moved = Branch(ONE, _incremented(phases[i], -1) | _incremented(phases[j], 1), "after")
            speed = apply("mul", phases[i], const(form.rates[i, j]))
            hidden.steps.append(Action(action.name, Kind.RATE, is_positive(phases[i]), speed, (moved,)))
    running, wanted = combine("sum", counts), apply("if", action.guard, action.copies, ZERO)
    drops = [Branch(apply("div", count, running), _incremented(count, -1), "copies") for count in counts]
    _keep_in_step(
        hidden, action.name, (apply("lt", running, wanted), entries), (apply("lt", wanted, running), drops)
    )
    hidden.actions[number] = _on_exit(action, exits)


def _on_exit(action: Action, exits: list[tuple[Node, Node]]) -> Action:
    """An action as an exponential event, which fires at the rates at which its copies leave these phases."""
    speed = combine("sum", [part for _, part in exits])
    shares = [(cell, ONE if len(exits) == 1 else apply("div", part, speed)) for cell, part in exits]
    branches = tuple(
        replace(old.also(_incremented(cell, -1)), chance=apply("mul", old.chance, share))
        for old in action.branches
        for cell, share in shares
    )
    return Action(
        action.name, Kind.RATE, apply("if", is_positive(speed), action.guard, ZERO), speed, branches
    )


def _race(hidden: HiddenVariables, fields: list[tuple[int, ...]]) -> None:
    """Replace competing clocks by a draw of the winner. A field is the actions that start together.

    A hidden variable numbers the field and its winner, and is 0 while there is no race.
    """
    group, declared = sorted({number for field in fields for number in field}), hidden.program.actions
    winner = hidden.variable(f"{declared[group[0]].name} winner", sum(map(len, fields)))
    is_idle, clear = is_zero(winner), {winner.value: ZERO}
    may_run = {number: [is_idle] for number in group}
    code = 0
    for field in fields:
        is_this_field = combine(
            "all", [declared[k].guard if k in field else is_zero(declared[k].guard) for k in group]
        )
        laws = [declared[number].intensity for number in field]
        entries, wins = [], []
        for position, number in enumerate(field):
            code += 1
            has_won = apply("eq", winner, const(code))
            with located(f"{hidden.program.source}, events.{declared[number].name}.after"):
                chance = mean(of_race("chance_to_win", position, laws))
                duration = of_race("winning", position, laws)
            wins.append(has_won)
            entries.append(Branch(chance, {winner.value: const(code)}, "after"))
            may_run[number].append(has_won)
            action = hidden.actions[number]
            hidden.actions[number] = replace(
                action, intensity=apply("if", has_won, duration, action.intensity)
            )
        starts = apply("if", is_idle, is_this_field, ZERO)
        is_called_off = apply("if", combine("any", wins), is_zero(is_this_field), ZERO)
        _keep_in_step(
            hidden, declared[field[0]].name, (starts, entries), (is_called_off, [Branch(ONE, clear, "when")])
        )
    for number in group:
        action = hidden.actions[number]
        hidden.actions[number] = replace(
            action,
            guard=apply("if", combine("any", may_run[number]), action.guard, ZERO),
            branches=tuple(old.also(clear) for old in action.branches),
        )
