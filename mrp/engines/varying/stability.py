"""Whether a model with a period has a periodic regime: whether its state at each period's start is recurrent.

The proofs are tried in this order.

1. The variables are bounded.
2. Time enters only through Poisson streams. A Lyapunov function of the model with their mean rates then
   serves, with a periodic term of lower order that takes up the difference.
3. With one unbounded variable, whose rates settle far out, the mean drift over a period decides. It is taken
   in the periodic regime of the other variables, as in Neuts's condition.
4. The sum of the unbounded variables falls on average at all times, wherever one of them is large.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mrp.arrays import Array
from mrp.engines.clocks.translation import ClockTranslation
from mrp.engines.varying.translation import markovian
from mrp.errors import InputError, MrpError
from mrp.inhomogeneous.breakpoints import at_times
from mrp.inhomogeneous.flow import Unresolved
from mrp.inhomogeneous.periodic import ONE_LAP, periodic_distribution
from mrp.inhomogeneous.sampling import Sampled, sampled
from mrp.inhomogeneous.setting import Setting
from mrp.inhomogeneous.timeline import START, Timeline, timeline_of
from mrp.language.evaluation import distinct
from mrp.language.functions import combine
from mrp.language.nodes import ONE, TIME, ZERO, Node, apply, const
from mrp.language.program import Action, Kind, Program
from mrp.language.ranges import Ranges, increment
from mrp.regenerative.equilibrium import ClosedClasses
from mrp.stability import foster, reachable_regions
from mrp.stability.decision import decide
from mrp.stability.report import Stability
from mrp.statespace.cuts import bounds
from mrp.statespace.draw_expansion import listed
from mrp.statespace.explore import explore
from mrp.statespace.levels import FAR, far_out
from mrp.truncation.model_structure import SAMPLE_STATES, ModelStructure

_CRITICAL = 1e-9  # of the flow in both directions: a drift that may be 0 but for the integration's error
_MOST_CLASSES = 50

NO_PERIOD = Stability("undecided", "It reads time and has no period, so it has no long run to be stable in.")


def periodic_stability(program: Program) -> Stability:
    """The verdict on a program whose events read `time`."""
    if program.period is None:
        return NO_PERIOD
    if not program.unbounded:
        return Stability(
            "stable", "Every variable is bounded, and a finite chain always has a periodic regime."
        )
    timeline = timeline_of(program, [], 0.0)
    if program.discrete:  # the step within the period is one more variable
        return decide(ModelStructure(sampled(program, timeline).program))
    proofs: tuple[Callable[[Program, Timeline], Stability | None], ...] = (
        _by_mean_rates,
        _by_mean_drift,
        _by_the_sum,
    )
    for proof in proofs:
        try:
            if verdict := proof(program, timeline):
                return verdict
        except InputError:  # a mistake in the model
            raise
        except (MrpError, Unresolved):
            continue
    return Stability("undecided", "No proof applies to the way in which its rates vary over the period.")


def _is_poisson_stream(program: Program, action: Action) -> bool:
    """Whether an event adds to unbounded variables, at a rate and by amounts that ignore the state."""
    parts = [action.guard, action.intensity]
    for branch in action.branches:
        steps = [increment(node, slot) for slot, node in branch.updates.items()]
        if not branch.updates.keys() <= set(program.unbounded) or any(
            TIME in each.reads for each in (branch.chance, *steps)
        ):
            return False
        parts += [branch.chance, *steps]
    return action.kind is Kind.RATE and all(max(part.reads, default=-1) < 0 for part in parts)


def _by_mean_rates(program: Program, timeline: Timeline) -> Stability | None:
    actions = []
    for action in program.actions:
        if any(TIME in node.reads for node in action.expressions):
            if not _is_poisson_stream(program, action):
                return None
            rates = at_times(apply("if", action.guard, action.intensity, ZERO), timeline.samples)
            if not (rates >= 0).all():  # exploring the model will say where
                return None
            action = replace(action, guard=ONE, intensity=const(float(f"{timeline.average(rates):.12g}")))
        actions.append(action)
    averaged = ModelStructure(replace(program, actions=tuple(actions), lines={}))
    verdict: Stability | None = None
    if len(program.unbounded) == 1:
        verdict = ClockTranslation(averaged, has_one_clock=False).stability
    elif all(action.kind is not Kind.CLOCK for action in actions) and not program.has_draws:
        verdict = foster.verdict(averaged.program, averaged.levels, averaged.sample.table, lambda: True)
    if verdict is None or verdict.verdict == "undecided":
        return None
    opening = "Time enters only through Poisson streams, so their mean rates over a period decide."
    return Stability(verdict.verdict, f"{opening} {verdict.evidence}")


def _by_mean_drift(program: Program, timeline: Timeline) -> Stability | None:
    if len(program.unbounded) > 1:
        return None
    model = markovian(program, timeline)
    structure = ModelStructure(listed(model.program) if program.has_draws else model.program)
    ((slot, level),) = structure.levels.items()
    if not structure.sample.active_cuts:
        return Stability("stable", "Only finitely many states can be reached, so there is a periodic regime.")
    if not level.settles or level.pattern is None:
        return None
    cells, reached = reachable_regions.cells(
        structure.program, {slot: level.pattern}, {slot: level.jump}, SAMPLE_STATES
    )
    if slot not in reached:
        return Stability("stable", "No variable can grow without limit, so there is a periodic regime.")
    starts = cells[:, cells[slot] >= level.pattern]
    starts[slot] = 0
    flows = _flows_far_out(replace(model, program=structure.program), slot, starts[:, distinct(starts)[0]])
    if not flows:
        return None
    name, (up, down) = program.slots[slot].name, max(flows, key=lambda each: each[0] - each[1])
    drifts = (
        f"Over a period, while {name} is large, it rises at the mean rate {up:.6g} and falls at {down:.6g}"
    )
    if up - down < -_CRITICAL * (up + down):
        return Stability("stable", f"{drifts} (the mean drift condition).")
    if all(rise - fall > _CRITICAL * (rise + fall) for rise, fall in flows):
        return Stability("unstable", f"{drifts}, so it grows from period to period.")
    return None


def _flows_far_out(model: Sampled, slot: int, starts: Array) -> list[tuple[float, float]]:
    """For each closed class of the other variables: the mean rates at which a large one rises and falls."""
    far, steps = far_out(model.program, [slot])
    reads = [*(node for action in far.actions for node in action.expressions), *steps.values()]
    if any(slot in node.reads for node in reads):
        return []
    space = explore(
        far.starting_in(starts, np.full(starts.shape[1], 1 / starts.shape[1])), max_states=SAMPLE_STATES
    )
    setting, classes = (
        Setting(replace(model, program=far), space, []),
        ClosedClasses(space.graph, space.starts),
    )
    entries = []
    for move in space.graph.moves:
        rises = space.values(steps.get((move.action, move.branch, slot), ZERO), "a step", move.sources)
        entries.append(replace(move, targets=1 * (rises < 0), weights=move.weights * np.abs(rises)))
    flow, flows = setting.chain.totalling(setting.elimination.yields(entries, 2)), []
    for number in range(len(classes.closed) if len(classes.closed) <= _MOST_CLASSES else 0):
        members = classes.members(number)[setting.states_at(START)]
        x = periodic_distribution(setting.chain.flow, members / members.sum()).value
        flows.append(tuple(flow.after(np.pad(x, (0, 2)), START, ONE_LAP)[-2:] / model.timeline.lap))
    return flows


def _by_the_sum(program: Program, timeline: Timeline) -> Stability | None:
    with suppress(MrpError):
        program = listed(program) if program.has_draws else program
    terms: list[Node] = []
    for action in program.actions:
        for branch in action.branches:
            step = combine(
                "sum",
                [increment(node, slot) for slot, node in branch.updates.items() if slot in program.unbounded],
            )
            if step is not ZERO and (action.kind is not Kind.RATE or step.op != "const"):
                return None
            if step is not ZERO:
                terms.append(
                    apply(
                        "if",
                        action.guard,
                        apply("mul", apply("mul", action.intensity, branch.chance), step),
                        ZERO,
                    )
                )
    drift, limits = combine("sum", terms), bounds(program) | {TIME: (0.0, timeline.lap)}
    if all(
        Ranges(limits | {slot: (FAR, math.inf)}, slot).interval(drift).high < 0 for slot in program.unbounded
    ):
        total = " + ".join(program.slots[slot].name for slot in program.unbounded)
        return Stability(
            "stable", f"At all times, {total} falls on average outside a finite set (Foster's criterion)."
        )
    return None
