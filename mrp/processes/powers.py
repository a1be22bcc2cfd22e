"""Sums of x U^k for a substochastic matrix U, with two shortcuts for the long series of long-tailed laws.

Under a lone Poisson stream U is a shift, so a high power of it is as sparse as U itself. And where
the events beneath a clock soon drain most states, the later terms involve only the few that remain.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mrp._compiled import compiled, is_worth_compiling, unsigned
from mrp._types import Array, Sparse
from mrp.space.graph import reachable

_SETTLED = 1e-15  # a change in U^k that is only rounding
_DRAINED = 1e-24  # the chance of being in a state, summed over all starts, below which it is left out
_LONG = 512  # terms, from which the shortcuts are looked for
_GIANT_STEP = 64
_VECTORISED_GAIN = 1000  # entries of U on which compiled code saves the time of one interpreted step


class Powers:
    """`jumps` is U, transposed.

    Vectors are columns: an array with a row for each state, or a sparse matrix.
    """

    def __init__(self, jumps: Sparse) -> None:
        self.jumps = jumps
        self._probe, self._probed = np.random.default_rng(0).random(jumps.shape[0]), 0

    @cached_property
    def _giant(self) -> Sparse:
        """U^_GIANT_STEP, transposed, if it is as sparse as U."""
        power = self.jumps
        for _ in range(_GIANT_STEP.bit_length() - 1):
            if (power := power @ power).nnz > 1.2 * self.jumps.nnz:
                return None
        return power

    @cached_property
    def _late(self) -> "tuple[int, Array, Powers] | None":
        """The steps after which few states can be occupied, those states, and the powers among them."""
        mass = np.ones(size := self.jumps.shape[0])
        for steps in range(1, _LONG + 1 if size > 2000 else 0):
            mass = self.jumps @ mass
            if not steps % 16 and np.count_nonzero(mass > _DRAINED) < size / 8:
                rows = np.flatnonzero(reachable(self.jumps.T, np.flatnonzero(mass > _DRAINED)))
                if 0 < len(rows) < size / 8:
                    return steps, rows, Powers(self.jumps[rows][:, rows])
        return None

    def work(self, count: int) -> float:
        """What a series of this many terms costs, in entries of U."""
        if count > _LONG and self._giant is not None:
            return count * self.jumps.nnz / 10
        if count > _LONG and self._late:
            steps, _, late = self._late
            return 2 * steps * self.jumps.nnz + late.work(count - steps)
        return count * self.jumps.nnz

    def settles(self, count: int) -> int | None:
        """The number of terms after which U^k no longer changes, if that is at most about `count`."""
        stride = _GIANT_STEP if count > _LONG and self._giant is not None else 1
        if count > _LONG and stride == 1 and self._late:
            steps, _, late = self._late
            return (more := late.settles(count - steps)) and steps + more
        forward = self.jumps.T.tocsr()
        while self._probed < count:
            moved = forward @ self._probe
            if np.abs(moved - self._probe).max() <= _SETTLED:
                return self._probed + 1
            self._probe = moved if stride == 1 else self._giant.T @ self._probe
            self._probed += stride
        return None

    def sum(self, x: Any, table: Array, law_of: Array) -> Any:
        """sum table[k, law] x U^k, by Horner's rule, where law is that of the starting state."""
        if table.ndim == 2 == x.ndim + 1:
            if table.shape[1] == 1 and len(table) > _LONG / 2 and self._giant is not None:
                return self._by_giant_steps(x, table[:, 0])
            if table.shape[1] == 1 and len(table) > _LONG and self._late:
                steps, rows, late = self._late
                total = self.sum(x, table[:steps], law_of)
                for _ in range(steps):
                    x = self.jumps @ x
                total[rows] += late.sum(x[rows], table[steps:], law_of[rows])
                return total
            if x.dtype == table.dtype == float and is_worth_compiling(
                len(table) * self.jumps.nnz / _VECTORISED_GAIN
            ):
                arrays = np.ascontiguousarray(table), law_of, np.ascontiguousarray(x)
                return compiled(_horner)(*unsigned(self.jumps), *arrays)
        total = None
        for row in table[::-1]:
            term = scaled(x, row[0] if len(row) == 1 else row[law_of], len(row) > 1)
            total = term if total is None else added(self.jumps @ total, term)
        return total

    def _by_giant_steps(self, x: Array, coefficients: Array) -> Array:
        """Paterson and Stockmeyer's scheme: nearly all the work is one dense product."""
        powers = [x]
        for _ in range(_GIANT_STEP - 1):
            powers.append(self.jumps @ powers[-1])
        blocks = np.pad(coefficients, (0, -len(coefficients) % _GIANT_STEP)).reshape(-1, _GIANT_STEP)[::-1]
        stacked, total = np.array(powers), np.zeros_like(x)
        for first in range(0, len(blocks), 32):
            for term in blocks[first : first + 32] @ stacked:
                total = self._giant @ total + term
        return total


def _horner(pointers: Array, sources: Array, chances: Array, table: Array, law_of: Array, x: Array) -> Array:
    total, spare = np.zeros(len(x)), np.empty(len(x))
    for k in range(len(table) - 1, -1, -1):
        row = table[k]
        for state in range(len(x)):
            value = row[np.uint64(law_of[state])] * x[state]
            for edge in range(pointers[state], pointers[state + 1]):
                value += chances[edge] * total[sources[edge]]
            spare[state] = value
        total, spare = spare, total
    return total


def scaled(x: Any, factors: Any, by_row: bool) -> Any:
    """x times one factor (for each s), or times one for each of its rows."""
    if by_row and np.ndim(factors) < x.ndim:
        factors = factors[:, None]
    return sparse.csr_array(x * factors) if sparse.issparse(x) else x * factors


def added(total: Any, term: Any) -> Any:
    if isinstance(total, np.ndarray) and total.dtype == term.dtype and total.shape == term.shape:
        total += term
        return total
    return total + term
