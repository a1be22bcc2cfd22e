"""The global balance equations as an iterative solver sees them, and Gauss-Seidel for a sparse matrix.

With R the off-diagonal rates and `out` their row sums, the equations are x * out = x R. A Gauss-Seidel sweep
sets x[j] = (x R)[j] / out[j] for each state in turn, using the newest values (Stewart, 1994, chapter 3).
The adjoint equations, out * h = R h + source, give mean first passage times and solve Poisson's equation.
"""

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
    """The balance equations x * out = x R of a chain, with a relaxation method for them and their adjoint.

    `name` names the method, and `out` is the total rate out of each state. `approximate_chain` is a sparse
    chain on the same states that moves as this one does, at least roughly.
    """

    name: str
    out: Array
    approximate_chain: Sparse
    durations: Array | float = 1.0  # the time that a unit of x stands for
    counted: Array | bool = True  # the states in which x can be positive
    depth = 6  # of Anderson's history
    cycle = 16  # steps before its weights are first renewed

    @abstractmethod
    def inflow(self, x: Array) -> Array:
        """Return x R, the flow into each state."""

    @abstractmethod
    def backward(self, h: Array) -> Array:
        """Return R h, the rate-weighted sum of h over each state's successors."""

    @abstractmethod
    def step(self, x: Array, componentwise: bool) -> Array:
        """Take one relaxation step towards the stationary vector. The result is never negative.

        If `componentwise`, no entry may be disturbed by errors in larger ones.
        """

    @abstractmethod
    def step_back(self, h: Array, source: Array) -> Array:
        """Take one relaxation step on the adjoint equations, out * h = R h + source."""

    @abstractmethod
    def flows(self, x: Array) -> Sparse:
        """Return the probability flow under x along each edge of the approximate chain."""

    @abstractmethod
    def start(self) -> Array:
        """Return an initial guess at the stationary vector."""

    @abstractmethod
    def spread(self) -> Array:
        """Return a vector with some weight around every mode, from which a partition can be found."""

    @abstractmethod
    def within(self, labels: Array) -> tuple["Balance", Array | float]:
        """Return the equations without the transitions between blocks, which `labels` gives by state.

        The second result bounds, for each state, the rate of such transitions that could not be removed.
        """

    def rooted(self, labels: Array, roots: Array) -> "Balance":
        """Return the equations for use when aggregation sets each block's weight, given a root per block."""
        return self


class GaussSeidel(Balance):
    """The balance equations of a sparse rate matrix, relaxed by Gauss-Seidel in the direction of the flow.

    `upward` fixes the direction of the sweeps. By default a short random walk chooses it.
    """

    name = "Gauss-Seidel"

    def __init__(self, rates: Sparse, upward: bool | None = None) -> None:
        self.approximate_chain, self._upward = sparse.csc_array(rates), upward
        self._outward: bool | None = None
        self.out = self.approximate_chain @ np.ones(rates.shape[0])
        self._holding = np.divide(1, self.out, out=np.zeros(len(self.out)), where=self.out > 0)

    @cached_property
    def _rows(self) -> Sparse:
        return self.approximate_chain.tocsr()

    @cached_property
    def _walk(self) -> Walk:
        return Walk(self._rows, self.out)

    @property
    def upward(self) -> bool:
        """Whether sweeps visit the states in increasing order, as they do if most jumps go that way."""
        return self._walk.upward >= 0.5 if self._upward is None else self._upward

    def inflow(self, x: Array) -> Array:
        return self.approximate_chain.T @ x

    def backward(self, h: Array) -> Array:
        return self._rows @ h

    def relaxed(self, x: Array, source: Array, left: bool, upward: bool, sweeps: int = SWEEPS) -> Array:
        """Return x after some sweeps on x (D - R) = source if `left`, or else on (D - R) x = source.

        An empty `source` stands for zero.
        """
        matrix = self.approximate_chain if left else self._rows
        x = x.copy()
        work = sweeps * matrix.nnz
        run(_sweep, work, *unsigned(matrix), self._holding, source, upward, sweeps, x, is_lean=True)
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
        rates = self.approximate_chain
        return sparse.csc_array(
            (rates.data * x.take(rates.indices), rates.indices, rates.indptr), rates.shape
        )

    def start(self) -> Array:
        return self._walk.visits / self.out

    def spread(self) -> Array:
        return self.relaxed(self._holding, _NO_SOURCE, True, self.upward, SWEEPS * _SPREADING_STEPS)

    def within(self, labels: Array) -> tuple["GaussSeidel", float]:
        kept = self.approximate_chain.copy()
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
    """Run Gauss-Seidel sweeps on x in place. Each compressed row holds the terms of one equation."""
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
