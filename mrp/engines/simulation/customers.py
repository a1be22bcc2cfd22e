"""The waits and response times of individual customers, followed along one simulated path.

The path says how many join, start service, finish and abandon at each event. The queue's discipline says who.
"""

import random
from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from mrp.arrays import Array
from mrp.engines.simulation.planning import Windows
from mrp.engines.simulation.runner import BRANCH, Run
from mrp.language.nodes import ELAPSED, ONE, var
from mrp.language.program import Program, Queue
from mrp.regenerative.tagged.doubts import check_order
from mrp.regenerative.tagged.line_changes import LineCounts, LineEdges, tallying

_ROUNDING = 2e-12  # relative, of the time at which a clock fires: one that ties with another is moved to it
_PIECE = 500_000  # events held by the machine at once


@dataclass(slots=True, eq=False)
class _Customer:
    batch: int
    arrived: float
    first: float | None = None  # when its service first started
    latest: float = 0.0


def _events(
    program: Program, line: Queue, start: Array, records: Array, dice: np.random.Generator
) -> tuple[list[Array], Counter[float], LineCounts, list[LineEdges]]:
    """The events of one path that touch the line, by column, and the edges that they took.

    The counter has, for each instant, how many copies that start then go on to fire.
    """
    batches, _, times, taken, lengths, *states = records.T
    table, instants = np.column_stack([start, np.array(states, dtype=np.int64)]), np.append(0, times)
    counts = LineCounts(program, line, table, np.append(np.diff(instants) > 0, False))
    branches = [
        (number, branch) for number, action in enumerate(program.actions) for branch in action.branches
    ]
    changes, began, edges = np.zeros((5, len(times)), dtype=np.int64), np.full(len(times), -1.0), []
    for position in np.unique(taken).astype(int):
        rows, (number, branch) = np.flatnonzero(taken == position), branches[position]
        departed, passed = counts.departed(rows, rows + 1), 0 * rows
        if line.name in branch.turnovers:
            departed = counts.departed(rows, rows + 1, table[-2, rows + 1])
            newcomers, others = (
                counts.newcomers(rows, rows + 1, departed, table[-1, rows + 1]),
                counts.serving[rows],
            )
            passed = dice.hypergeometric(newcomers, others, np.minimum(departed, newcomers + others))
        edges.append(counts.edges(number, rows, rows + 1, departed, passed))
        changes[:, rows] = edges[-1].changes
        if program.actions[number].copies is not ONE:
            began[rows] = instants[np.searchsorted(instants, times[rows] * (1 - _ROUNDING) - lengths[rows])]
    rows = np.flatnonzero(changes.any(axis=0))
    columns = batches.astype(int) - 2, times, began, *changes
    opening = -1, 0.0, -1.0, 0, 0, counts.count[0], counts.serving[0], 0  # those who are there at the start
    events = [np.insert(column[rows], 0, first) for column, first in zip(columns, opening, strict=True)]
    return events, Counter(began[(began >= 0) & (changes[0] > 0)].tolist()), counts, edges


def sojourns(program: Program, line: Queue, seed: int, ends: Array, windows: Windows | None) -> Array:
    """For each customer who came after the warm-up and was served: its batch, its wait and its response."""
    program, dice, tables = tallying(program, line), np.random.default_rng(seed), []
    nodes = [var(BRANCH), var(ELAPSED), *map(var, range(len(program.slots)))]
    run = Run(program, seed, np.append(0, ends), nodes, range(len(program.actions)), 2)
    for number, (start, pieces) in enumerate(run.paths(_PIECE, windows)):
        events, firing, counts, edges = _events(program, line, start, np.vstack(list(pieces)), dice)
        if edges and not number:
            check_order(counts, edges)
        tables.append(_served(line, events, firing, random.Random(seed + number)))
    return np.hstack(tables)


def _served(line: Queue, events: list[Array], firing: Counter[float], dice: random.Random) -> Array:
    """Follow each customer through the events of one path."""
    waiting, serving, served = deque[_Customer](), list[_Customer](), list[tuple[int, float, float]]()

    def taken_out(began: float) -> _Customer:
        """The owner of the copy that fires; or else any one whose copy never does."""
        if not firing or len(serving) == 1:
            return serving.pop(dice.randrange(len(serving)))
        chosen = [c for c in serving if (c.latest == began if began >= 0 else c.latest not in firing)]
        serving.remove(customer := dice.choice(chosen or serving))
        return customer

    columns = (column.tolist() for column in events)
    for batch, now, began, ended, abandoned, arrived, admitted, passed in zip(*columns, strict=True):
        if passed:
            served += [(batch, 0.0, 0.0)] * passed
        for _ in range(ended):
            customer = taken_out(began)
            served.append((customer.batch, customer.first - customer.arrived, now - customer.arrived))  # type: ignore[operator]
        for _ in range(abandoned):
            del waiting[dice.randrange(len(waiting))]
        for _ in range(arrived):
            (waiting.appendleft if line.order == "lifo" else waiting.append)(_Customer(batch, now))
        for _ in range(-admitted):
            waiting.appendleft(customer := taken_out(-1.0))
            customer.first = None if customer.first == now else customer.first
        for _ in range(admitted):
            waiting.rotate(-dice.randrange(len(waiting)) if line.order == "random" else 0)
            serving.append(customer := waiting.popleft())
            customer.first, customer.latest = now if customer.first is None else customer.first, now
    table = np.array(served).reshape(-1, 3).T
    table[1:] = np.round(table[1:], 14 - int(np.log10(now + 1)))  # the clock's own rounding
    return table[:, table[0] >= 0]
