"""Which states an infinite model can reach: a superset for proofs of stability, a subset for instability."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mrp.arrays import Array
from mrp.errors import StateLimitError
from mrp.language.evaluation import distinct
from mrp.language.program import Program
from mrp.statespace.cuts import caps
from mrp.statespace.explore import StateSpace, explore
from mrp.statespace.graph import Move, matrix, reachable
from mrp.statespace.levels import Level
from mrp.truncation.model_structure import SAMPLE_STATES


def cells(
    program: Program, floors: Mapping[int, int], jumps: Mapping[int, int], limit: int
) -> tuple[Array, set[int]]:
    """Return a finite abstraction of the reachable states, and the slots that ever reach their floor.

    The table is a superset, in which a variable at its floor stands for that value or more. The graph must
    repeat from the `floors` on, and `jumps` bounds each variable's step. Raises StateLimitError past `limit`.
    """
    cuts = caps(program, {slot: floor + jumps[slot] for slot, floor in floors.items()})
    starts = program.start()
    while True:
        for slot, floor in floors.items():
            starts[slot] = np.minimum(starts[slot], floor)
        clamped = starts = starts[:, distinct(starts)[0]]
        for slot, floor in floors.items():  # every value from which one step can land below the floor
            at_floor = starts[:, starts[slot] == floor]
            if starts.shape[1] + at_floor.shape[1] * jumps[slot] > limit:
                raise StateLimitError(f"it needs more than {limit:,} states")
            higher = np.repeat(at_floor, jumps[slot], axis=1)
            higher[slot] += np.tile(np.arange(1, jumps[slot] + 1), at_floor.shape[1])
            starts = np.hstack([starts, higher])
        table = explore(program, cuts, starts, limit, lenient=True).table
        if table.shape[1] == starts.shape[1]:
            return clamped, {slot for slot, floor in floors.items() if (clamped[slot] == floor).any()}
        starts = table.astype(np.int64)


def uncut(space: StateSpace) -> list[Move]:
    """Return the moves of a truncation without the edges that the truncation redirected."""
    moves = []
    for move in space.graph.moves:
        keep = np.ones(len(move.sources), dtype=bool)
        for edges in move.cut.values():
            keep[edges] = False
        moves.append(move.only(keep))
    return moves


def can_reach_far(
    program: Program,
    levels: Mapping[int, Level],
    high: Sequence[int],
    rising: Sequence[int],
    member: Callable[[Array], Array],
) -> bool:
    """Whether the model can really go arbitrarily far in the `rising` variables, among the `member` states.

    It can if it reaches a state from which, with the `high` variables staying where the graph
    repeats, a path leads to the same state higher up: that path can be followed again and again.
    """
    for room in (4, 32, 256):
        floors = {slot: max(level.pattern or 0, program.slots[slot].start) for slot, level in levels.items()}
        cuts = caps(program, {slot: floors[slot] + room * level.jump for slot, level in levels.items()})
        space = explore(program, cuts, max_states=SAMPLE_STATES, lenient=True)
        moves = uncut(space)
        table, shape = space.table, (space.size, space.size)
        beyond = np.all([table[slot] >= (levels[slot].pattern or 0) for slot in high], axis=0)
        real = reachable(matrix([move.edges for move in moves], shape), space.starts)
        candidates = np.flatnonzero(real & beyond & member(table))
        if not len(candidates):
            continue
        paths = matrix(
            [move.only(beyond[move.sources] & beyond[move.targets]).edges for move in moves], shape
        )
        middle = sum(np.abs(table[slot, candidates] - table[slot, candidates].mean()) for slot in high)
        for state in {candidates[0], candidates[np.argmin(middle)]}:
            gains = table[:, reachable(paths, np.array([state]))].astype(np.int64) - table[:, [state]]
            same = ~np.delete(gains, high, axis=0).any(axis=0)
            if (same & (gains[high] >= 0).all(axis=0) & (gains[rising] > 0).all(axis=0)).any():
                return True
    return False
