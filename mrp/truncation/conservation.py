"""Caps that leave room for a conserved population.

A cut drops what would overflow it. If the events conserve a total, as those of a closed network do, nothing
brings that back: the chain settles with fewer customers, far from the cut, and no error estimate sees it.
"""

import math
from dataclasses import replace

import numpy as np

from mrp.arrays import Array
from mrp.language.evaluation import distinct
from mrp.statespace.cuts import Cut
from mrp.statespace.explore import StateSpace

_SAMPLED = 200  # edges of each outcome of an event


def _steps(space: StateSpace) -> Array:
    """The distinct changes of state on a sample of the edges that no cut has touched, as [slot, change]."""
    steps = []
    for move in space.graph.moves:
        is_whole = np.ones(len(move.sources), bool)
        for edges in move.cut.values():
            is_whole[edges] = False
        edges = np.flatnonzero(is_whole)
        edges = edges[:: 1 + len(edges) // _SAMPLED]
        steps.append(space.table[:, move.targets[edges]].astype(float) - space.table[:, move.sources[edges]])
    changes = np.hstack(steps)
    return changes[:, distinct(changes)[0]]


def with_room(space: StateSpace, first: int) -> list[Cut]:
    """The cuts of a space, with those from the `first` on raised to any limit that conservation sets."""
    cuts, slots = list(space.cuts), space.program.slots
    if len(space.program.visible) < 2 or max(space.active_cuts, default=-1) < first:
        return cuts
    steps = _steps(space)
    moving = np.count_nonzero(steps, axis=1) > 0
    if not moving.any() or np.linalg.matrix_rank(steps @ steps.T) == moving.sum():
        return cuts
    from scipy.optimize import linprog  # slow to import, and seldom needed

    # Steps may be taken backwards too, so that only what is conserved can bound a sum of them.
    start = space.table[:, space.starts].max(axis=1).astype(float)
    room_below = start - [slot.low for slot in slots]
    for number in range(first, len(cuts)):
        counted = sorted(cuts[number].node.reads)
        best = linprog(-steps[counted].sum(axis=0), -steps, room_below, bounds=(None, None))
        if best.status == 0 and moving[counted].all():
            most = math.floor(start[counted].sum() - best.fun + 1e-6)
            cuts[number] = replace(cuts[number], cap=max(cuts[number].cap, most))
    return cuts
