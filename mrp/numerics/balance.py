"""The balance equations x * out = inflow(x), as an iteration sees them, and their form for a matrix."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.numerics.compiled import run, unsigned
from mrp.numerics.random_walks import Walk

FLUSHED = 1e-295  # smaller values count as 0, because subnormal numbers are very slow
SWEEPS = 4  # in one step: an extrapolation costs about as much as one sweep
_SPREADING_STEPS = 25  # enough for an even start to gather around each mode
_NO_SOURCE = np.zeros(0)


class Balance(ABC):
    """`sketch` is a sparse chain on the same states that moves as this one does, at least roughly."""

    name: str
    out: Array
    sketch: Sparse
    durations: Array | float = 1.0  # the time that a unit of x stands for
    counted: Array | bool = True  # the states in which x can be positive
    depth = 6  # of Anderson's history
    cycle = 16  # steps before its weights are first renewed

    @abstractmethod
    def inflow(self, x: Array) -> Array:
        """x R."""

    @abstractmethod
    def outlook(self, h: Array) -> Array:
        """R h."""

    @abstractmethod
    def step(self, x: Array, componentwise: bool) -> Array:
        """A better x, never negative. If `componentwise`, no entry may be disturbed by errors in larger ones."""

    @abstractmethod
    def step_back(self, h: Array, source: Array) -> Array:
        """A better solution of out * h = outlook(h) + source."""

    @abstractmethod
    def flows(self, x: Array) -> Sparse:
        """How often each edge of the sketch is taken."""

    @abstractmethod
    def start(self) -> Array:
        """A first x."""

    @abstractmethod
    def spread(self) -> Array:
        """An x that has some weight around every mode."""

    @abstractmethod
    def within(self, labels: Array) -> tuple["Balance", Array | float]:
        """The same without the moves between different labels, and the most of them that is left."""

    def rooted(self, labels: Array, roots: Array) -> "Balance":
        """The same, told that the weight of each label is seen to elsewhere."""
        return self


class GaussSeidel(Balance):
    """A sparse matrix, relaxed by Gauss-Seidel in the direction of its flow."""

    name = "Gauss-Seidel"

    def __init__(self, rates: Sparse, upward: bool | None = None) -> None:
        self.sketch, self._upward = sparse.csc_array(rates), upward
        self._outward: bool | None = None
        self.out = self.sketch @ np.ones(rates.shape[0])
        self._holding = np.divide(1, self.out, out=np.zeros(len(self.out)), where=self.out > 0)

    @cached_property
    def _rows(self) -> Sparse:
        return self.sketch.tocsr()

    @cached_property
    def _walk(self) -> Walk:
        return Walk(self._rows, self.out)

    @property
    def upward(self) -> bool:
        return self._walk.upward >= 0.5 if self._upward is None else self._upward

    def inflow(self, x: Array) -> Array:
        return self.sketch.T @ x

    def outlook(self, h: Array) -> Array:
        return self._rows @ h

    def relaxed(self, x: Array, source: Array, left: bool, upward: bool, sweeps: int = SWEEPS) -> Array:
        matrix, x = self.sketch if left else self._rows, x.copy()
        run(
            _sweep,
            sweeps * matrix.nnz,
            *unsigned(matrix),
            self._holding,
            source,
            upward,
            sweeps,
            x,
            is_lean=True,
        )
        return x

    def step(self, x: Array, componentwise: bool) -> Array:
        if not componentwise:
            return self.relaxed(x, _NO_SOURCE, True, self.upward)
        # A rare state is reached against the flow, so half of the sweeps go that way.
        x = self.relaxed(x, _NO_SOURCE, True, not self.upward, SWEEPS // 2)
        return self.relaxed(x, _NO_SOURCE, True, self.upward, SWEEPS // 2)

    def step_back(self, h: Array, source: Array) -> Array:
        if self._outward is None:  # h grows away from the root, and is best found in that order
            self._outward = bool(h[: len(h) // 2].mean() < h[len(h) // 2 :].mean())
        return self.relaxed(h, source, False, self._outward)

    def flows(self, x: Array) -> Sparse:
        rates = self.sketch
        return sparse.csc_array(
            (rates.data * x.take(rates.indices), rates.indices, rates.indptr), rates.shape
        )

    def start(self) -> Array:
        return self._walk.visits / self.out

    def spread(self) -> Array:
        return self.relaxed(self._holding, _NO_SOURCE, True, self.upward, SWEEPS * _SPREADING_STEPS)

    def within(self, labels: Array) -> tuple["GaussSeidel", float]:
        kept = self.sketch.copy()
        kept.data *= labels.take(kept.indices) == np.repeat(labels, np.diff(kept.indptr))
        kept.eliminate_zeros()
        return GaussSeidel(kept, self.upward), 0.0


def _sweep(
    pointers: Array,
    others: Array,
    rates: Array,
    holding: Array,
    source: Array,
    upward: bool,
    sweeps: int,
    x: Array,
) -> None:
    size, has_source = len(x), len(source) > 0
    for sweep in range(sweeps):
        # A plain sweep can cycle for ever. Keeping some of the old value breaks any such period.
        keep = 0.1 if sweep == 0 else 0.0
        for position in range(size):
            state = np.uint64(position if upward else size - 1 - position)
            total = source[state] if has_source else 0.0
            for edge in range(pointers[state], pointers[1:][state]):
                total += rates[edge] * x[others[edge]]
            value = keep * x[state] + (1 - keep) * holding[state] * total
            x[state] = value if abs(value) > FLUSHED else 0.0
