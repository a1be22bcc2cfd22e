"""The times of a customer who comes at a given time, from independent replications.

Where customers come at that very instant, as in discrete time or by a timetable, those are followed.
Otherwise, each run is stopped at that time, and one of the events that may bring a customer is made to fire,
in proportion to its rate. Those whom it brings are weighted by the total rate, which gives the Palm
distribution at that instant.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.engines.simulation.customers import PIECE, Follower
from mrp.engines.simulation.planning import BATCHES
from mrp.errors import InputError, NeverFires
from mrp.inhomogeneous.timeline import at_the_time
from mrp.language.evaluation import Frame
from mrp.language.functions import combine
from mrp.language.nodes import ONE, ZERO, Node, apply, var
from mrp.language.program import Action, Kind, Program, Slot
from mrp.language.ranges import Ranges, increment
from mrp.numerics.lattices import SAME_TIME
from mrp.queries.types import TimedSojourn
from mrp.statespace.cuts import bounds

_TRIALS = 10 * BATCHES  # runs, in which customers who come at the very instant would show
_JUST_BEFORE = 1 - 1e-9


class Weighted(NamedTuple):
    """Simulated durations in order, with the batch and the weight of each."""

    lengths: Array
    batches: Array
    weights: Array


def _may_bring(program: Program, action: Action, count: Node) -> bool:
    """Whether an action may bring a customer. It does not if it plainly only lowers a sum of variables."""
    is_a_sum = all(part.op in ("var", "add") for part in (*count.order, count))
    for branch in action.branches:
        steps = [increment(node, slot) for slot, node in branch.updates.items() if slot in count.reads]
        if branch.turnovers or (
            steps and (not is_a_sum or Ranges(bounds(program)).interval(combine("sum", steps)).high > 0)
        ):
            return True
    return False


def _with_probe(program: Program, candidates: list[Action]) -> Program:
    """The program with a last variable that, once set, makes one of some events fire at once."""
    probe = var(len(program.slots))
    forced = (
        Action(
            each.name,
            Kind.IMMEDIATE,
            apply("if", probe, each.guard, ZERO),
            each.intensity,
            tuple(branch.also({probe.value: ZERO}) for branch in each.branches),
        )
        for each in candidates
    )
    program = program.with_slot(Slot("the arrival", 0, 1, 0, is_hidden=True))
    return replace(program, actions=(*program.actions, *forced))


def arriving(program: Program, query: TimedSojourn, seed: int, replications: int, events: int) -> Weighted:
    """The waits or the response times of those who come at a query's time, and are served."""
    time, count = query.time.value, program.customers_in(query.line)
    bringing = [action for action in program.actions if _may_bring(program, action, count)]
    kinds = {action.kind for action in bringing}
    if program.discrete:
        found = _followed(program, query, (time, time + 1), None, seed, replications, events)
    elif kinds - {Kind.RATE} and len(_at_the_instant(program, query, seed, _TRIALS, events).lengths):
        found = _at_the_instant(program, query, seed, replications, events)
    else:
        triggers = {slot for each in bringing if each.kind is Kind.IMMEDIATE for slot in each.can_fire.reads}
        may_lead_there = [
            each
            for each in program.actions
            if each in bringing or any(triggers & branch.updates.keys() for branch in each.branches)
        ]
        if clocks := [action.name for action in may_lead_there if action.kind is Kind.CLOCK]:
            raise InputError(
                f"{program.source}, {query.label}: customers may come by {clocks[0]}, a general clock, "
                "which has no rate at one instant. The solver can do this if its law is of phase type."
            )
        candidates = [action for action in may_lead_there if action.kind is Kind.RATE]
        rates = combine("sum", [apply("if", each.guard, each.intensity, ZERO) for each in candidates])
        weight = at_the_time(rates, time, program.period)
        found = _followed(
            _with_probe(program, candidates), query, (time, time), weight, seed, replications, events
        )
    if not len(found.lengths):
        raise NeverFires(
            f"{program.source}, {query.label}: no customer came at time {time:g} and was served."
        )
    return found


def _at_the_instant(program: Program, query: TimedSojourn, seed: int, runs: int, events: int) -> Weighted:
    time = query.time.value
    return _followed(program, query, (time * _JUST_BEFORE, time), None, seed, runs, events)


def _followed(
    program: Program,
    query: TimedSojourn,
    times: tuple[float, float],
    weight: Node | None,
    seed: int,
    runs: int,
    events: int,
) -> Weighted:
    """From runs that are recorded from the first of two times, those who come at the second.

    With a `weight` for the state at the first time, the program's probe is set then.
    """
    (opening, instant), follower = times, Follower(program, query.line, seed)
    run, kept = follower.run(np.array([events] * 3)), np.empty((PIECE // 10, 3 + len(follower.nodes)))
    span, found = 0.0, []
    has_copies = program.is_time_varying and any(action.copies is not ONE for action in program.actions)
    for number in range(runs):
        start = run.started_until(opening, kept)
        if not (share := float(Frame(start[:, None]).numbers(weight or ONE)[0])) > 0:
            continue
        if weight:
            run.set(len(program.slots) - 1, 1)
        span = span or max(run.typical_time, float(program.discrete))
        records, length = [np.empty((0, kept.shape[1]))], span
        while True:
            records += run.recorded_until(instant + length, kept)
            served, remaining = follower.follow(number, start, opening, np.vstack(records))
            own = served[:, _is_at(served[3], instant) & (served[0] >= 0)]
            # Whose copy of a clock was cancelled shows only once the others who were there have left.
            until = instant + own[2].max(initial=0) if has_copies else instant
            is_open = _is_at(np.array(remaining), instant).any() or (
                has_copies and min(remaining, default=np.inf) < until
            )
            if not is_open or run.is_at_rest:
                break
            length *= 4
        span *= 1.5 if length > span else 0.98  # so that few runs have to be followed twice
        lengths = own[1 + query.includes_service]
        found += [(each, number % BATCHES, share) for each in lengths.tolist()]
    lengths, batches, weights = np.array(sorted(found)).reshape(-1, 3).T
    return Weighted(lengths, batches.astype(int), weights)


def _is_at(times: Array, instant: float) -> Array:
    return np.abs(times - instant) <= 2 * SAME_TIME * instant
