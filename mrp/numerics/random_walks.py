"""A short random walk and a breadth-first search on a chain's graph.

They choose roots, sweep directions and starting vectors for the solvers. No result's accuracy rests on them.
"""

import numpy as np

from mrp.arrays import Array, Sparse
from mrp.numerics.compiled import run, unsigned

_MOST_STEPS = 100_000  # a few milliseconds


class Walk:
    """Statistics of the second half of a random walk from state 0, seeded so that results repeat.

    `rows` are the rates as CSR, and `out` their row sums. The walk gives the `visits` to each state, the
    share of jumps that go `upward` in the states' order, and the `likeliest` state by time spent.
    """

    def __init__(self, rows: Sparse, out: Array) -> None:
        steps = min(_MOST_STEPS, 200 + len(out))
        self.visits = np.zeros(len(out), dtype=np.int32)
        rises = run(_walk, 4 * steps, rows.indptr, rows.indices, rows.data, out, self.visits, steps)
        self.upward = rises / (steps / 2)
        self.likeliest = int((self.visits / out).argmax())


def _walk(pointers: Array, targets: Array, rates: Array, out: Array, visits: Array, steps: int) -> int:
    """Simulate the jump chain, counting the second half's `visits`. Returns how many of those jumps go up."""
    state, seed, upward = 0, 12_345, 0
    for step in range(steps):
        seed = seed * 48_271 % 2_147_483_647  # Park and Miller's generator
        left, edge = seed / 2_147_483_647 * out[state], pointers[state]
        while edge < pointers[state + 1] - 1 and left > rates[edge]:
            left -= rates[edge]
            edge += 1
        if 2 * step >= steps:
            visits[state] += 1
            upward += int(targets[edge] > state)
        state = int(targets[edge])
    return upward


def nearest(columns: Sparse, ends: Array) -> tuple[Array, Array]:
    """Return each state's fewest jumps to one of `ends`, and which one that is; -1 if there is no path.

    `columns` are the rates as CSC.
    """
    jumps, end, queue = np.full((3, columns.shape[0]), -1, dtype=np.int32)
    jumps[ends], end[ends], queue[: len(ends)] = 0, ends, ends
    run(_search, columns.nnz, *unsigned(columns)[:2], jumps, end, queue, len(ends))
    return jumps, end


def _search(pointers: Array, sources: Array, jumps: Array, end: Array, queue: Array, tail: int) -> None:
    """Search breadth first, backward from the `tail` states in `queue`, filling in `jumps` and `end`."""
    head = 0
    while head < tail:
        state = queue[head]
        head += 1
        for edge in range(pointers[state], pointers[state + 1]):
            source = sources[edge]
            if jumps[source] < 0:
                jumps[source], end[source], queue[tail] = jumps[state] + 1, end[state], source
                tail += 1
