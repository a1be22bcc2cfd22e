"""The waits and response times of individual customers, followed along one simulated path.

The path says how many join, start service, finish and abandon at each event. The queue's discipline says who.
"""

import random
from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from mrp.arrays import Array
from mrp.engines.simulation.runner import BRANCH, Run
from mrp.language.nodes import ELAPSED, ONE, var
from mrp.language.program import Program, Queue
from mrp.regenerative.tagged.line_changes import LineCounts

_PIECE = 500_000  # events held by the machine at once


@dataclass(slots=True, eq=False)
class _Customer:
    batch: int
    arrived: float
    first: float | None = None  # when its service first started
    latest: float = 0.0


def _path(program: Program, line: Queue, seed: int, ends: Array) -> tuple[list[Array], Counter[float]]:
    """The events that touch the line, and for each instant, how many copies that start then go on to fire."""
    nodes = [var(BRANCH), var(ELAPSED), *map(var, range(len(program.slots)))]
    run = Run(program, seed, np.append(0, ends), nodes, range(len(program.actions)), 2)
    batches, _, times, taken, lengths, *states = np.vstack(list(run.records(_PIECE))).T
    table, instants = np.hstack([program.start({}), np.array(states, dtype=np.int64)]), np.append(0, times)
    counts = LineCounts(program, line, table, np.append(np.diff(instants) > 0, False))
    branches = [
        (number, k) for number, action in enumerate(program.actions) for k in range(len(action.branches))
    ]
    changes, began = np.zeros((4, len(times)), dtype=np.int64), np.full(len(times), -1.0)
    for position in np.unique(taken).astype(int):
        rows, (number, branch) = np.flatnonzero(taken == position), branches[position]
        changes[:, rows] = counts.of(number, branch, rows, rows + 1)
        if program.actions[number].copies is not ONE:
            began[rows] = instants[np.searchsorted(instants, times[rows] * (1 - 1e-14) - lengths[rows])]
    rows = np.flatnonzero(changes.any(axis=0))
    columns = batches.astype(int) - 2, times, began, *changes
    opening = -1, 0.0, -1.0, 0, 0, counts.count[0], counts.serving[0]  # those who are there at the start
    events = [np.insert(column[rows], 0, first) for column, first in zip(columns, opening, strict=True)]
    return events, Counter(began[(began >= 0) & (changes[0] > 0)].tolist())


def sojourns(program: Program, line: Queue, seed: int, ends: Array) -> Array:
    """For each customer who came after the warm-up and was served: its batch, its wait and its response."""
    (events, firing), dice = _path(program, line, seed, ends), random.Random(seed)
    waiting, serving, served = deque[_Customer](), list[_Customer](), []

    def taken_out(began: float) -> _Customer:
        """The owner of the copy that fires; or else any one whose copy never does."""
        if not firing or len(serving) == 1:
            return serving.pop(dice.randrange(len(serving)))
        chosen = [c for c in serving if (c.latest == began if began >= 0 else c.latest not in firing)]
        serving.remove(customer := dice.choice(chosen or serving))
        return customer

    columns = (column.tolist() for column in events)
    for batch, now, began, ended, abandoned, arrived, admitted in zip(*columns, strict=True):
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
