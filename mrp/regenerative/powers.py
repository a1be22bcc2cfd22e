"""The uniformisation series sum c_k x U^k for a substochastic matrix U, by Horner's rule.

A long-tailed law gives a long series, for which there are two shortcuts.

- Under a lone Poisson stream U is a shift, so U^m is as sparse as U itself. The scheme of Paterson and
  Stockmeyer (1973) then takes baby steps x U^j for j < m, and giant steps by U^m:

      sum_k c_k x U^k = sum_i (sum_j c_(im+j) x U^j) (U^m)^i.

- Where the subordinated chain soon drains most of its states, the later terms involve only the few that
  remain, and are summed on those alone.

A series may also stop early, once U^k has converged (steady-state detection).
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Floats, Matrix, Sparse
from mrp.numerics.compiled import compiled, is_worth_compiling, unsigned
from mrp.statespace.graph import reachable

NEGLIGIBLE = 1e-17  # the weight that a series may misplace, unless the quantity asked for is small too
DEEPEST = 1e-300  # a weight that is as good as 0 in a float
_MIXED = 1e-14  # a difference between the rows of U^k that is only rounding
_DRAINED = 1e-24  # the chance of being in a state, summed over all starts, below which it is left out
_LONG = 512  # terms, from which the shortcuts are looked for
_GIANT_STEP = 64  # m, in the Paterson-Stockmeyer scheme
_BLOCKS_AT_ONCE = 32  # of that scheme, in one dense product
_WORTH_DRAINING = 2000  # states: on fewer, no drained ones are looked for
_VECTORISED_GAIN = 1000  # entries of U on which compiled code saves the time of one interpreted step


class Basis(Protocol):
    """Matrices B_k whose weighted sums give the integrals of exp(Qt) against a law.

    A `table` has the weights as [k, law] or [k, law, s], and `law_of` gives the law of each starting state.
    """

    def sum(self, x: Matrix, table: Array, law_of: Array) -> Matrix:
        """Return sum table[k, law] x B_k."""

    def gather(self, y: Array, table: Array, law_of: Array) -> Array:
        """Return sum table[k, law] B_k y: the transpose of `sum`."""

    def each(self, x: Matrix, count: int, left: bool = True) -> Iterator[Matrix]:
        """Yield x B_k, or B_k x if not `left`, for each k below `count`."""

    def fold(self, term: Callable[[int], Array], count: int) -> Array:
        """Return sum B_k term(k), over each k below `count`."""


class _Remainder(NamedTuple):
    """After `steps` steps only the states `rows` can be occupied, and `powers` are those of U among them."""

    steps: int
    rows: Array
    powers: "Powers"


class Powers:
    """The powers of a substochastic matrix U, as a `Basis`.

    `jumps` is U, transposed. `closed_class_of` numbers its closed classes, with -1 in the transient states,
    which count as empty once they hold no more than `negligible`. Vectors are columns: an array with a row
    for each state, or a sparse matrix.
    """

    def __init__(self, jumps: Sparse, closed_class_of: Array, negligible: float) -> None:
        self.jumps, self._closed_class_of, self._negligible = jumps, closed_class_of, negligible
        # U^k is watched through two vectors: the indicator of the transient states, and a random one.
        random_values = np.random.default_rng(0).random(len(closed_class_of))
        self._probes = np.column_stack([closed_class_of < 0, random_values])
        self._probed = 0  # the power of U that has been applied to them

    @cached_property
    def _forward(self) -> Sparse:
        """U itself, in rows."""
        return self.jumps.T.tocsr()

    @cached_property
    def _giant_step(self) -> Sparse:
        """U^_GIANT_STEP, transposed, by repeated squaring. None unless it is about as sparse as U."""
        power = self.jumps
        for _ in range(_GIANT_STEP.bit_length() - 1):
            if (power := power @ power).nnz > 1.2 * self.jumps.nnz:
                return None
        return power

    @cached_property
    def _remainder(self) -> _Remainder | None:
        """The few states that stay occupied once the others have drained, if that happens soon."""
        size = self.jumps.shape[0]
        if size <= _WORTH_DRAINING or self._negligible < _DRAINED:
            return None
        mass, few = np.ones(size), size / 8
        for steps in range(1, _LONG + 1):
            mass = self.jumps @ mass
            if steps % 16 == 0 and np.count_nonzero(mass > _DRAINED) < few:
                rows = np.flatnonzero(reachable(self.jumps.T, np.flatnonzero(mass > _DRAINED)))
                if 0 < len(rows) < few:
                    powers = Powers(self.jumps[rows][:, rows], self._closed_class_of[rows], self._negligible)
                    return _Remainder(steps, rows, powers)
        return None

    def work(self, count: int) -> float:
        """Estimate what a series of this many terms costs, in entries of U that are multiplied."""
        if count > _LONG and self._giant_step is not None:
            return count * self.jumps.nnz / 10
        if count > _LONG and self._remainder:
            steps, _, remaining = self._remainder
            return 2 * steps * self.jumps.nnz + remaining.work(count - steps)
        return count * self.jumps.nnz

    @cached_property
    def limit_error(self) -> float:
        """How far U^k may be from its limit once `settles` says that it has converged."""
        class_sizes = np.bincount(self._closed_class_of[self._closed_class_of >= 0])
        return _MIXED if class_sizes.max(initial=1) > 1 else self._negligible

    def settles(self, count: int) -> int | None:
        """Return the number of terms after which U^k has converged, or None if that is above about `count`.

        It has converged when the transient states are empty, and the rows within each closed class agree.
        That U^k changes little from one term to the next would not do: a slow leak changes it little too.
        """
        stride = _GIANT_STEP if count > _LONG and self._giant_step is not None else 1
        if count > _LONG and stride == 1 and self._remainder:
            steps, _, remaining = self._remainder
            more = remaining.settles(count - steps)
            return None if more is None else steps + more
        recurrent = np.flatnonzero(self._closed_class_of >= 0)
        _, firsts, classes = np.unique(
            self._closed_class_of[recurrent], return_index=True, return_inverse=True
        )
        step = self._forward if stride == 1 else self._giant_step.T
        while self._probed < count:
            if self._probes[:, 0].max() <= self._negligible:
                values = self._probes[recurrent, 1]
                spread_in_class = np.abs(values - values[firsts][classes]).max(initial=0)
                if spread_in_class <= _MIXED:
                    return self._probed + 1
            self._probes = step @ self._probes
            self._probed += stride
        return None

    def each(self, x: Matrix, count: int, left: bool = True) -> Iterator[Matrix]:
        """Yield x U^k, or U^k x if not `left`, for each k below `count`."""
        for _ in range(count):
            yield x
            x = (self.jumps if left else self._forward) @ x

    def fold(self, term: Callable[[int], Array], count: int) -> Array:
        """Return sum U^k term(k), over each k below `count`, by Horner's rule."""
        total = term(count - 1)
        for k in range(count - 2, -1, -1):
            total = self._forward @ total + term(k)
        return total

    def gather(self, y: Array, table: Array, law_of: Array) -> Array:
        """Return sum table[k, law] U^k y, where law is that of the starting state: the transpose of `sum`."""
        if table.shape[1] == 1 and table.ndim == 2:
            if len(table) > _LONG and self._giant_step is None and self._remainder:
                steps, rows, remaining = self._remainder
                rest = np.zeros(len(y), np.result_type(y, table))
                rest[rows] = remaining.gather(y[rows], table[steps:], law_of[rows])
                return self.fold(lambda k: rest if k == steps else table[k, 0] * y, steps + 1)
            return self._transposed.sum(y.astype(table.dtype), table, law_of)
        if table.ndim == 2 and table.dtype == float and self._is_worth_compiling(table):
            return compiled(_gather)(*unsigned(self._forward), np.ascontiguousarray(table), law_of, y.copy())
        powers = self.each(y if table.ndim == 2 else y[:, None], len(table), left=False)
        return np.asarray(sum(row[law_of] * power for row, power in zip(table, powers, strict=True)))

    @cached_property
    def _transposed(self) -> "Powers":
        """The powers of the transpose of U."""
        return Powers(
            self._forward, self._closed_class_of, 0.0
        )  # what drains forward does not drain backward

    def sum(self, x: Matrix, table: Array, law_of: Array) -> Matrix:
        """Return sum table[k, law] x U^k by Horner's rule, where law is that of the starting state."""
        if x.ndim == 1 and table.ndim == 2:
            has_one_law = table.shape[1] == 1
            if has_one_law and len(table) > _LONG / 2 and self._giant_step is not None:
                return self._paterson_stockmeyer(x, table[:, 0])
            if has_one_law and len(table) > _LONG and self._remainder:
                steps, rows, remaining = self._remainder
                total = self.sum(x, table[:steps], law_of)
                for _ in range(steps):
                    x = self.jumps @ x
                total[rows] += remaining.sum(x[rows], table[steps:], law_of[rows])
                return total
            if x.dtype == table.dtype == float and self._is_worth_compiling(table):
                arrays = np.ascontiguousarray(table), law_of, np.ascontiguousarray(x)
                return compiled(_horner)(*unsigned(self.jumps), *arrays)
        total = None
        for row in table[::-1]:
            has_several_laws = len(row) > 1
            term = scaled(x, row[law_of] if has_several_laws else row[0], by_row=has_several_laws)
            total = term if total is None else added(self.jumps @ total, term)
        return total

    def _is_worth_compiling(self, table: Array) -> bool:
        return is_worth_compiling(len(table) * self.jumps.nnz / _VECTORISED_GAIN)

    def _paterson_stockmeyer(self, x: Array, coefficients: Array) -> Array:
        """Return sum c_k x U^k by baby steps and giant steps, so that most work is in dense products."""
        baby_steps = [x]
        for _ in range(_GIANT_STEP - 1):
            baby_steps.append(self.jumps @ baby_steps[-1])
        stacked = np.array(baby_steps)
        padded = np.pad(coefficients, (0, -len(coefficients) % _GIANT_STEP))
        blocks = padded.reshape(-1, _GIANT_STEP)[
            ::-1
        ]  # the highest first, for Horner's rule in the giant step
        total = np.zeros_like(x)
        for first in range(0, len(blocks), _BLOCKS_AT_ONCE):
            for term in blocks[first : first + _BLOCKS_AT_ONCE] @ stacked:
                total = self._giant_step @ total + term
        return total


def _horner(pointers: Array, sources: Array, chances: Array, table: Array, law_of: Array, x: Array) -> Array:
    """The compiled loop of `Powers.sum`, on the CSR arrays of U transposed."""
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
    """The compiled loop of `Powers.gather`, on the CSR arrays of U."""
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


def scaled(x: Matrix, factors: Floats, by_row: bool) -> Matrix:
    """Multiply x by one factor (for each s) or, if `by_row`, by one for each of its rows."""
    if by_row and isinstance(factors, np.ndarray) and factors.ndim < x.ndim:
        factors = factors[:, None]
    return sparse.csr_array(x * factors) if sparse.issparse(x) else x * factors


def added(total: Matrix, term: Matrix) -> Matrix:
    """Return total + term, overwriting `total` where it is a dense array that can hold the sum."""
    if isinstance(total, np.ndarray) and total.dtype == term.dtype and total.shape == term.shape:
        total += term
        return total
    return total + term
