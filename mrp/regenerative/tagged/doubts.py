"""Notices for a line whose declaration may not mean what it seems to.

A line knows how many are there, and not who they are. Its discipline says who is served next and who
finishes. Where the events suggest another order than that, the mean response time still follows from Little's
law, but its distribution may be that of another system.
"""

from collections.abc import Sequence

import numpy as np

from mrp.arrays import Array
from mrp.errors import notify
from mrp.language.program import Kind, Program, Queue
from mrp.language.ranges import Ranges
from mrp.regenerative.tagged.line_changes import LineCounts, LineEdges
from mrp.statespace.cuts import bounds
from mrp.statespace.graph import Move


def check_patience(program: Program) -> None:
    """Warn of a line in order of arrival whose customers each have a general clock for their patience."""
    for line in program.lines.values():
        for action in (program.actions[number] for number in line.abandon if line.order != "random"):
            if action.kind is Kind.CLOCK and Ranges(bounds(program)).interval(action.copies).high > 1:
                notify(
                    f"{program.source}, lines.{line.name}: the copies of {action.name} belong to nobody in "
                    "particular. When a service starts, one chosen at random is cancelled, and not that of "
                    f"the customer whom the {line.order} order serves. So this is not the textbook's queue "
                    "with general patience (M/M/1+G). With exponential patience, it is."
                )


def check_order(counts: LineCounts, edges: Sequence[LineEdges], is_on_a_route: bool = False) -> None:
    """Warn if what happens on these edges suggests that customers are not served as the line's order says.

    On a route, one who is fed back goes to the end of the line, so that leaves no doubt.
    """
    program, line = counts.program.original or counts.program, counts.line
    doubt = (
        _of_patience(program, counts, edges)
        or _of_stations(program, counts, edges)
        or _of_retrials(program, counts, edges)
        or ("" if is_on_a_route else _of_feedback(program, line))
    )
    if doubt:
        notify(f"{program.source}, lines.{line.name}: {doubt}")


def check_feedback(program: Program, line: Queue) -> None:
    """Warn if an event takes a customer out of the line and puts one in."""
    if doubt := _of_feedback(program, line):
        notify(f"{program.source}, lines.{line.name}: {doubt}")


def check_handover(program: Program, route: str, moves: Sequence[tuple[Move, Array, Array]]) -> None:
    """Warn if one event seems to hand a customer to an immediate one, outside the lines of a route.

    Each move comes with the numbers who leave a line of the route, and who join one, on each edge.
    """
    counted = program.customers_in(route).reads
    for second, leaving, joining in moves:
        if second.kind is not Kind.IMMEDIATE or not (is_entry := joining > leaving).any():
            continue
        cleared = program.actions[second.action].branches[second.branch].updates.keys() - counted
        for first, lost, gained in moves:
            if np.isin(first.targets[lost > gained], second.sources[is_entry]).any():
                out, back = program.actions[first.action], program.actions[second.action]
                if not cleared.isdisjoint(out.branches[first.branch].updates):
                    notify(
                        f"{program.source}, routes.{route}: {out.name} takes a customer off the route, and "
                        f"{back.name} at once brings one. They are read as two customers. If they are the "
                        "same, move it in one event, or count it in a line of the route meanwhile."
                    )
                    return


def _of_patience(program: Program, counts: LineCounts, edges: Sequence[LineEdges]) -> str:
    for each in edges:
        is_choice = (each.changes.abandoned > 0) & (counts.waiting[each.sources] > each.changes.abandoned)
        if is_choice.any() and (action := program.actions[each.action]).kind is Kind.CLOCK:
            return (
                f"{action.name} is a general clock, but any waiting customer is taken to be as likely to "
                "give up by it, however long it has waited. So the times are not those of the textbook's "
                "queue with patience."
            )
    return ""


def _of_feedback(program: Program, line: Queue) -> str:
    for action in program.actions:
        if any(line.name in branch.fed_back for branch in action.branches):
            return (
                f"{action.name} takes a customer out and puts one in. That is read as the same customer, who "
                "stays in service, so a response spans all its passes. For a new customer, add it by a draw, "
                "as in n += binomial(1, 1)."
            )
    return ""


def _of_stations(program: Program, counts: LineCounts, edges: Sequence[LineEdges]) -> str:
    line, table = counts.line, counts.table
    slots = sorted(line.count.reads)
    if len(slots) < 2:
        return ""
    names = ", ".join(program.slots[slot].name for slot in slots)
    advice = (
        f"Only the mean response time is sure to be right. Declare a line for each of {names}, and a route."
    )
    for each in edges:
        is_inside = (counts.count[each.sources] == counts.count[each.targets]) & (
            counts.serving[each.sources] > 1
        )
        steps = table[slots][:, each.targets] - table[slots][:, each.sources]
        moves_on = (steps[np.isin(slots, list(line.serving.reads))] < 0).any(axis=0) & (steps > 0).any(axis=0)
        if (is_inside & moves_on).any() and (
            action := program.actions[each.action]
        ).kind is not Kind.IMMEDIATE:
            return (
                f"{action.name} moves customers on within the line, as between stations in a row, but any "
                f"customer in service is taken to be as likely to finish next. {advice}"
            )
    seen = np.concatenate([each.sources[counts.lasting[each.sources]] for each in edges])
    holds_waiting = (table[slots][:, seen] > counts.serving[seen]) & (
        table[slots][:, seen] <= counts.count[seen]
    )
    if holds_waiting.any(axis=1).sum() > 1:
        return f"its customers wait in several variables, but are taken to have one order. {advice}"
    return ""


def _of_retrials(program: Program, counts: LineCounts, edges: Sequence[LineEdges]) -> str:
    """Whether an arrival takes an idle server however many wait, while those are let in by another event."""
    overtaken: set[int] = set()
    retrial, arrivals = "", {each.action for each in edges if each.changes.arrived.any()}
    for each in edges:
        ended, _, arrived, admitted, _ = each.changes
        waiting, starts = counts.waiting[each.sources], (admitted > 0) & (ended == 0)
        overtaken.update(waiting[starts & (arrived == admitted) & counts.lasting[each.sources]].tolist())
        if each.action not in arrivals and (starts & counts.lasting[each.sources]).any():
            retrial = program.actions[each.action].name
    if not retrial or not {0, 1} <= overtaken:
        return ""
    return (
        f"an arrival takes an idle server while others wait for {retrial}, as in a retrial orbit, but the "
        f"next to be served is taken from the whole line in {counts.line.order} order. Only the mean times "
        "are sure to be right."
    )
