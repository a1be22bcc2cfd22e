"""A model that reads `time`, as an ordinary one in which the time is a hidden variable.

That variable numbers the samples of a timeline. Under each of its values, the events have the rates of that
time. In discrete time every step raises it, so the translation is exact. In continuous time one more event
leads from each sample to the next. That event's rate means nothing: its edges say what becomes of each state
when a piece ends, such as which services a change of shift interrupts. A second one leads back to the start
of a smooth piece, so that all its samples have the same states.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrp.arrays import Array
from mrp.inhomogeneous.breakpoints import at_times
from mrp.inhomogeneous.timeline import Timeline, of_time_alone
from mrp.language.functions import combine
from mrp.language.nodes import ONE, TIME, ZERO, Node, StepFunction, apply, const, rebuild, stepped, var
from mrp.language.program import Action, Branch, Kind, Program, Slot
from mrp.language.ranges import Ranges
from mrp.statespace.firing import ROUNDING

PASSING = "the passing of time"  # the name of the events that are added


@dataclass(frozen=True, eq=False)
class Sampled:
    """The `program` in which the variable in `slot` numbers the samples of a `timeline`.

    `added` has the numbers of the events that only move that variable, of which the first moves it on.
    """

    program: Program
    timeline: Timeline
    slot: int
    added: tuple[int, ...]

    def translated(self, root: Node) -> Node:
        """An expression that may read `time`, as one in the program's variables."""
        return _translated(root, self.timeline, self.slot)


def by_sample(values: Array, slot: int) -> Node:
    """The expression that has one of these values under each sample."""
    return stepped(StepFunction(np.arange(len(values)), values), var(slot))


def _at_samples(node: Node, timeline: Timeline) -> Array:
    """A function of time at the samples. A table may end at the horizon, beyond which no time is spent."""
    values = np.array(at_times(node, timeline.samples))
    if not (timeline.is_complete or timeline.is_discrete or np.isfinite(values[-1])):
        values[-1] = values[-2]
    return values


def _translated(root: Node, timeline: Timeline, slot: int) -> Node:
    if TIME not in root.reads:
        return root
    new = {node: by_sample(_at_samples(node, timeline), slot) for node in of_time_alone([root])}
    for node in (*root.order, root):
        if node not in new and (node.reads != {TIME} or node.is_law):
            new[node] = rebuild(node, [new[arg] for arg in node.args])
    return new[root]


def sampled(program: Program, timeline: Timeline) -> Sampled:
    """Translate a program on a timeline."""
    slot, count = len(program.slots), int(timeline.firsts[-1])
    sample, is_last = var(slot), apply("eq", var(slot), const(count - 1))
    translated = partial(_translated, timeline=timeline, slot=slot)
    program = replace(program.mapped(translated), without_time=translated)
    program = program.with_slot(Slot("time", 0, count - 1, 0, is_hidden=True, moment=timeline.describe))
    after_last = count - 1 if timeline.loop is None else timeline.firsts[timeline.loop]
    onward = {slot: apply("if", is_last, const(after_last), apply("add", sample, ONE))}
    if timeline.is_discrete:
        actions = at_every_step(
            program, onward, PASSING, ONE if timeline.is_complete else apply("eq", is_last, ZERO)
        )
        return Sampled(replace(program, actions=actions), timeline, slot, ())
    if not timeline.is_complete:
        program = replace(program, actions=tuple(_excused(action, is_last) for action in program.actions))
    goes_on = ONE if timeline.loop is not None else apply("eq", is_last, ZERO)
    is_end = np.isin(np.arange(count), timeline.firsts[1:][timeline.counts > 1] - 1)
    back = {slot: by_sample(timeline.firsts[timeline.piece_of], slot)}
    added = (
        Action(PASSING, Kind.RATE, guard, ONE, (Branch(ONE, updates, "then"),))
        for guard, updates in ((goes_on, onward), (by_sample(is_end, slot), back))
    )
    first = len(program.actions)
    return Sampled(replace(program, actions=(*program.actions, *added)), timeline, slot, (first, first + 1))


def _excused(action: Action, is_beyond: Node) -> Action:
    """An action whose rate may be negative beyond the horizon, where no time is spent."""
    if action.kind is not Kind.RATE:
        return action
    is_valid = apply("lt", ZERO, action.intensity)
    return replace(action, guard=apply("if", action.guard, apply("if", is_beyond, is_valid, ONE), ZERO))


def at_every_step(
    program: Program, updates: dict[int, Node], name: str, when: Node = ONE
) -> tuple[Action, ...]:
    """The actions, with more updates at every step, those in which nothing else happens included.

    An action of this `name` is added for those. Steps are taken only `when` a condition holds.
    """
    actions = [
        replace(
            action,
            guard=apply("if", when, action.guard, ZERO),
            branches=tuple(b.also(updates) for b in action.branches),
        )
        if action.kind is Kind.STEP
        else action
        for action in program.actions
    ]
    steps = [action for action in actions if action.kind is Kind.STEP]
    staying = apply(
        "sub", ONE, combine("sum", [apply("if", each.guard, each.intensity, ZERO) for each in steps])
    )
    is_possible = apply("if", when, apply("lt", const(ROUNDING), staying), ZERO)
    return *actions, Action(name, Kind.STEP, is_possible, staying, (Branch(ONE, updates, "then"),))


def possibly(root: Node, since: float) -> Node:
    """A condition on the state that holds wherever an expression may be other than 0, from some time on."""
    ranges = Ranges({TIME: (since, np.inf), **dict.fromkeys(root.reads - {TIME}, (-np.inf, np.inf))})

    def relaxed(node: Node) -> Node:
        if TIME not in node.reads:
            return apply("ne", node, ZERO)
        if node.op == "if":
            test, yes, no = node.args
            if TIME not in test.reads:
                return apply("if", test, relaxed(yes), relaxed(no))
            return combine("any", [combine("all", [relaxed(test), relaxed(yes)]), relaxed(no)])
        if node.op == "mul":
            return combine("all", [relaxed(arg) for arg in node.args])
        if node.op == "div" or (node.op == "lt" and node.args[0] is ZERO):
            return relaxed(node.args[node.op == "lt"])
        if node.op == "min" and (own := [arg for arg in node.args if TIME not in arg.reads]):
            return relaxed(own[0])  # the other is a number of servers or the like, which is not below 0
        return combine("any", [relaxed(arg) for arg in node.args]) if node.op in ("add", "sub") else ONE

    return relaxed(ranges.simplify(root))


def restless(program: Program, since: float) -> Node:
    """A condition that holds in each state in which some event may fire, from some time on."""
    return combine("any", [possibly(action.can_fire, since) for action in program.actions])
