"""Sums of x U^k for a substochastic matrix U, with two shortcuts for the long series of long-tailed laws.

Under a lone Poisson stream U is a shift, so a high power of it is as sparse as U itself. And where
the events beneath a clock soon drain most states, the later terms involve only the few that remain.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.numerics.compiled import compiled, is_worth_compiling, unsigned
from mrp.statespace.graph import reachable

NEGLIGIBLE = 1e-17  # the weight that a series may misplace, unless the quantity asked for is small too
DEEPEST = 1e-300  # a weight that is as good as 0 in a float
_MIXED = 1e-14  # a difference between the rows of U^k that is only rounding
_DRAINED = 1e-24  # the chance of being in a state, summed over all starts, below which it is left out
_LONG = 512  # terms, from which the shortcuts are looked for
_GIANT_STEP = 64
_VECTORISED_GAIN = 1000  # entries of U on which compiled code saves the time of one interpreted step


class Powers:
    """`jumps` is U, transposed. `lasting` numbers its closed classes, with -1 in the other states.

    Vectors are columns: an array with a row for each state, or a sparse matrix.
    """

    def __init__(self, jumps: Sparse, lasting: Array, negligible: float) -> None:
        self.jumps, self._lasting, self._negligible = jumps, lasting, negligible
        self._probes = np.column_stack([lasting < 0, np.random.default_rng(0).random(len(lasting))])
        self._probed = 0

    @cached_property
    def _forward(self) -> Sparse:
        return self.jumps.T.tocsr()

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
        for steps in range(1, _LONG + 1 if size > 2000 and self._negligible >= _DRAINED else 0):
            mass = self.jumps @ mass
            if not steps % 16 and np.count_nonzero(mass > _DRAINED) < size / 8:
                rows = np.flatnonzero(reachable(self.jumps.T, np.flatnonzero(mass > _DRAINED)))
                if 0 < len(rows) < size / 8:
                    return (
                        steps,
                        rows,
                        Powers(self.jumps[rows][:, rows], self._lasting[rows], self._negligible),
                    )
        return None

    def work(self, count: int) -> float:
        """What a series of this many terms costs, in entries of U."""
        if count > _LONG and self._giant is not None:
            return count * self.jumps.nnz / 10
        if count > _LONG and self._late:
            steps, _, late = self._late
            return 2 * steps * self.jumps.nnz + late.work(count - steps)
        return count * self.jumps.nnz

    @cached_property
    def blur(self) -> float:
        """How far a settled U^k may be from its limit."""
        mixes = np.bincount(self._lasting[self._lasting >= 0]).max(initial=1) > 1
        return _MIXED if mixes else self._negligible

    def settles(self, count: int) -> int | None:
        """After how many terms, if at most about `count`, the transient states are empty and the rest mixed.

        That U^k changes little from one term to the next would not do: a slow leak changes it little too.
        """
        stride = _GIANT_STEP if count > _LONG and self._giant is not None else 1
        if count > _LONG and stride == 1 and self._late:
            steps, _, late = self._late
            return (more := late.settles(count - steps)) and steps + more
        inside = np.flatnonzero(self._lasting >= 0)
        _, firsts, classes = np.unique(self._lasting[inside], return_index=True, return_inverse=True)
        step = self._forward if stride == 1 else self._giant.T
        while self._probed < count:
            transient, values = self._probes[:, 0], self._probes[inside, 1]
            if (
                transient.max() <= self._negligible
                and np.abs(values - values[firsts][classes]).max(initial=0) <= _MIXED
            ):
                return self._probed + 1
            self._probes, self._probed = step @ self._probes, self._probed + stride
        return None

    def each(self, x: Any, count: int, left: bool = True) -> Iterator[Any]:
        """x U^k, or else U^k x, for each k."""
        for _ in range(count):
            yield x
            x = (self.jumps if left else self._forward) @ x

    def fold(self, term: Callable[[int], Array], count: int) -> Array:
        """sum U^k term(k)."""
        total = term(count - 1)
        for k in range(count - 2, -1, -1):
            total = self._forward @ total + term(k)
        return total

    def gather(self, y: Array, table: Array, law_of: Array) -> Array:
        """sum table[k, law] U^k y: the transpose of `sum`."""
        if table.shape[1] == 1 and table.ndim == 2:
            if len(table) > _LONG and self._giant is None and self._late:
                steps, rows, late = self._late
                rest = np.zeros(len(y), np.result_type(y, table))
                rest[rows] = late.gather(y[rows], table[steps:], law_of[rows])
                return self.fold(lambda k: rest if k == steps else table[k, 0] * y, steps + 1)
            return self._reversed.sum(y.astype(table.dtype), table, law_of)
        if table.ndim == 2 and table.dtype == float and self._is_worth_compiling(table):
            return compiled(_gather)(*unsigned(self._forward), np.ascontiguousarray(table), law_of, y.copy())
        powers = self.each(y if table.ndim == 2 else y[:, None], len(table), left=False)
        return np.asarray(sum(row[law_of] * power for row, power in zip(table, powers, strict=True)))

    @cached_property
    def _reversed(self) -> "Powers":
        return Powers(self._forward, self._lasting, 0.0)  # what drains forward does not drain backward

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
            if x.dtype == table.dtype == float and self._is_worth_compiling(table):
                arrays = np.ascontiguousarray(table), law_of, np.ascontiguousarray(x)
                return compiled(_horner)(*unsigned(self.jumps), *arrays)
        total = None
        for row in table[::-1]:
            term = scaled(x, row[0] if len(row) == 1 else row[law_of], len(row) > 1)
            total = term if total is None else added(self.jumps @ total, term)
        return total

    def _is_worth_compiling(self, table: Array) -> bool:
        return is_worth_compiling(len(table) * self.jumps.nnz / _VECTORISED_GAIN)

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


def _gather(pointers: Array, targets: Array, chances: Array, table: Array, law_of: Array, y: Array) -> Array:
    total, spare = np.zeros(len(y)), np.empty(len(y))
    for row in table:
        for state in range(len(y)):
            total[state] += row[np.uint64(law_of[state])] * y[state]
            value = 0.0
            for edge in range(pointers[state], pointers[state + 1]):
                value += chances[edge] * y[targets[edge]]
            spare[state] = value
        y, spare = spare, y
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
