"""The mean response time along a route by Little's law, for a regime that has means but no states."""

from collections.abc import Callable

import numpy as np

from mrp.answer import Answer, accuracy_of, estimate
from mrp.engines.derived.regime import NotDerived
from mrp.language.nodes import ZERO, Node, apply, const
from mrp.language.program import Branch, Kind, Program, Queue
from mrp.language.ranges import increment
from mrp.queries.types import Sojourn, SteadyMean, SteadyQuery, Throughput
from mrp.regenerative.tagged.route import nobody_passes
from mrp.regenerative.tagged.route_changes import ambiguous, unclear_effect
from mrp.statespace.draw_expansion import listed


def _step(line: Queue, branch: Branch) -> float | None:
    """By how much an outcome changes a line's count, if that is a sum of variables and always the same."""
    parts = (*line.count.order, line.count)
    if any(part.op not in ("var", "add") for part in parts) or line.name in branch.turnovers:
        return None
    steps = [increment(node, slot) for slot, node in branch.updates.items() if slot in line.count.reads]
    return sum(step.value for step in steps) if all(step.op == "const" for step in steps) else None


def mean_response(program: Program, query: Sojourn, answer: Callable[[SteadyQuery], Answer]) -> Answer:
    """The mean number on a route over the rate of entries. Raises NotDerived unless each step is constant."""
    lines = program.lines_of(query.line)
    failure = NotDerived(f"{program.source}: the mean time on routes.{query.line} cannot be derived.")
    if any(line.abandon for line in lines):
        raise failure
    flows: list[tuple[float, SteadyQuery]] = []
    for number, action in enumerate((listed(program) if program.has_draws else program).actions):
        entering: Node = ZERO  # the mean number who enter at a firing
        for branch in action.branches:
            if None in (listed_steps := [_step(line, branch) for line in lines]):
                raise failure
            steps = np.array(listed_steps, float)
            if effect := unclear_effect([line.name for line in lines], (-steps).clip(0), steps.clip(0)):
                raise ambiguous(program, query.line, number, effect)
            if steps.sum() > 0:
                entering = apply("add", entering, apply("mul", branch.chance, const(steps.sum())))
        if entering.op == "const" and entering.value:
            flows.append((entering.value, Throughput(action.name, (number,))))
        elif entering is not ZERO and action.kind in (Kind.RATE, Kind.STEP):
            rate = apply("if", action.guard, apply("mul", action.intensity, entering), ZERO)
            flows.append((1.0, SteadyMean(action.name, rate)))
        elif entering is not ZERO:
            raise failure
    rates = [(size, answer(each)) for size, each in flows]
    if not (total := sum(size * rate for size, rate in rates)):
        raise nobody_passes(program.source, query.line)
    present = answer(SteadyMean(query.line, program.customers_in(query.line)))
    doubt = estimate(relative=sum(size * rate.error for size, rate in rates) / total)
    return (accuracy_of(present).scaled(1 / total) + doubt).answer(present / total)
