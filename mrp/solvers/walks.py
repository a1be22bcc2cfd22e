"""Short random walks, to learn where a chain spends its time before solving it.

They only steer the solvers, and their seed is fixed, so results repeat exactly.
"""

import numpy as np

from mrp._compiled import run
from mrp._types import Array, Sparse

_WEAK = 1e-9  # a jump this unlikely may lead somewhere that no residual would reveal
_PROBES = 48
_PATIENCE = 300_000  # steps allowed to each probe


class Walk:
    """The second half of a walk from state 0: `visits` to each state, and the `upward` share of jumps."""

    def __init__(self, rates: Sparse, out: Array) -> None:
        self._rows, self._out = rates.tocsr(), out
        steps = min(100_000, 200 + len(out))
        self.visits = np.zeros(len(out), dtype=np.int32)
        self.upward = self._walk(0, steps, counting=True) / (steps / 2)
        self.likeliest = int((self.visits / out).argmax())

    def _walk(self, start: int, steps: int, counting: bool) -> int:
        rows = self._rows
        return run(
            _walk,
            4 * steps,
            rows.indptr,
            rows.indices,
            rows.data,
            self._out,
            self.visits,
            start,
            steps,
            counting,
        )

    def attracts_all(self) -> bool:
        """Whether walks from all over the chain, and from behind its weakest links, soon join this one."""
        rows, random = self._rows, np.random.default_rng(0)
        weak = np.flatnonzero(rows.data < _WEAK * self._out.max())
        behind = rows.indices[random.choice(weak, _PROBES)] if len(weak) else []
        starts = [len(self._out) - 1, *random.integers(len(self._out), size=_PROBES), *behind]
        return all(self._walk(int(start), _PATIENCE, counting=False) >= 0 for start in starts)


def _walk(
    pointers: Array,
    targets: Array,
    rates: Array,
    out: Array,
    visits: Array,
    state: int,
    steps: int,
    counting: bool,
) -> int:
    """If `counting`, fill `visits` and count upward jumps.

    Otherwise stop at a visited state, or return -1.
    """
    seed, upward = state % 1_000_003 + 12_345, 0
    for step in range(steps):
        if not counting and visits[state] > 0:
            return step
        seed = seed * 48_271 % 2_147_483_647  # Park and Miller's generator
        left, edge = seed / 2_147_483_647 * out[state], pointers[state]
        while edge < pointers[state + 1] - 1 and left > rates[edge]:
            left -= rates[edge]
            edge += 1
        if counting and 2 * step >= steps:
            visits[state] += 1
            upward += int(targets[edge] > state)
        state = int(targets[edge])
    return upward if counting else -1
