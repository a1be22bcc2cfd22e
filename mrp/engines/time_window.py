"""The probability of a condition within a window of time, as a plain passage in a model with a timer."""

from dataclasses import replace

from mrp.distributions.families import deterministic
from mrp.inhomogeneous.sampling import at_every_step
from mrp.language.nodes import ONE, ZERO, Node, apply, const, intern, var
from mrp.language.program import Action, Branch, Kind, Program, Slot
from mrp.queries.times import check_instant
from mrp.queries.types import FOR_EVER, PassageTime, Reachability

_TIMER = "the window of time"


def with_timer(program: Program, query: Reachability) -> tuple[Program, Reachability]:
    """A program that knows when the query's window is open, and the same query of it, with no times."""
    opening, closing, timer = query.after, query.point.value, var(len(program.slots))
    check_instant(program, query.label, opening)
    if program.discrete:
        most = int(opening if query.point is FOR_EVER else closing + 1)
        counted = {timer.value: apply("min", apply("add", timer, ONE), const(most))}
        actions = at_every_step(program, counted, _TIMER)
        has_opened, has_closed = apply("le", const(opening), timer), apply("lt", query.point, timer)
    else:
        lengths = [opening] if query.point is FOR_EVER else [opening, max(closing - opening, 0.0)]
        most, actions = (
            len(lengths),
            (*program.actions, *(_stage(timer, *each) for each in enumerate(lengths))),
        )
        has_opened, has_closed = apply("le", ONE, timer), apply("lt", ONE, timer)
    is_open = apply("if", has_closed, ZERO, has_opened) if opening <= closing else ZERO
    target, unless = (
        apply("if", is_open, query.passage.target, ZERO),
        apply("if", has_closed, ONE, query.passage.unless),
    )
    timed = replace(program.with_slot(Slot(_TIMER, 0, most, 0, is_hidden=True)), actions=actions)
    return timed, Reachability(query.label, FOR_EVER, PassageTime(query.passage.label, target, unless))


def _stage(timer: Node, number: int, length: float) -> Action:
    """A clock that moves the timer on. It is declared last, so whatever else is due then happens first."""
    branch = Branch(ONE, {timer.value: const(number + 1)}, "then")
    return Action(
        _TIMER,
        Kind.CLOCK,
        apply("eq", timer, const(number)),
        intern("law", value=deterministic(length)),
        (branch,),
    )
