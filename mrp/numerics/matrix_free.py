"""Preconditioned iteration for a chain that is only ever applied to vectors, as one with a general clock is.

The preconditioner is the exponential chain: a sparse Markov chain on the same states that moves at the same
mean speed. Each step solves that chain for the residual x R - x * out, by its factors if they are cheap and
otherwise by Gauss-Seidel sweeps. This corrects the slow part of the error (Brandt's defect correction).
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Floats, Sparse
from mrp.numerics.balance import SWEEPS, Balance, GaussSeidel
from mrp.numerics.elimination import Elimination, with_root, without_loops
from mrp.numerics.gth import Unsuitable

_WEAK_LINK = 0.2  # a likelier move between blocks would fail the check on them
_PRECONDITIONER_SWEEPS = 24  # for each correction: about as costly as applying a typical clock once


@dataclass(frozen=True)
class BalanceOperator:
    """The balance equations of a chain, as functions on vectors.

    `out`, `durations`, `counted`, `inflow`, `backward` and `flows` are as in Balance. `exponential_chain` has
    the rates of the preconditioner. `lift` maps time in that chain to x, and is None if the preconditioner
    would mislead.
    """

    out: Array
    durations: Array
    counted: Array
    inflow: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    flows: Callable[[Array], Sparse]
    exponential_chain: Sparse
    lift: Sparse | None

    def among(self, kept: Array, entries: Array | None = None) -> "BalanceOperator":
        """Restrict the chain to the states in the mask `kept`.

        With `entries`, an added last state takes all the flow that leaves, and sends it back at those rates.
        """
        rows, is_open = np.flatnonzero(kept), entries is not None
        if kept.all() and not is_open:
            return self

        def whole(values: Array, elsewhere: float) -> Array:
            full = np.full(len(kept), elsewhere)
            full[rows] = values[: len(rows)]
            return full

        def part(values: Array, last: Floats) -> Array:
            return np.append(values[rows], last) if is_open else values[rows]

        def block(matrix: Sparse, weight: float) -> Sparse:
            matrix = matrix.tocsr()[rows]
            if entries is None:
                return matrix[:, rows]
            return with_root(matrix[:, rows], matrix @ (1.0 * ~kept), weight * entries[rows])

        def inflow(x: Array) -> Array:
            total = self.inflow(whole(x, 0.0))
            return total[rows] if entries is None else part(total + x[-1] * entries, total[~kept].sum())

        def backward(h: Array) -> Array:
            return part(self.backward(whole(h, h[-1])), 0.0 if entries is None else entries[rows] @ h[:-1])

        lift = None if self.lift is None else self.lift[rows][:, rows]
        return BalanceOperator(
            part(self.out, 0.0 if entries is None else entries[rows].sum()),
            part(self.durations, 0.0),
            part(self.counted, True),
            inflow,
            backward,
            lambda x: block(self.flows(whole(x, 0.0)), x[-1]),
            block(self.exponential_chain, 1.0),
            sparse.block_diag([lift, [[1.0]]], format="csr") if is_open and lift is not None else lift,
        )


class MatrixFreeBalance(Balance):
    """The balance equations of a BalanceOperator, relaxed by defect correction with its exponential chain.

    `solve_sparse` returns the stationary vector of a sparse chain.
    """

    depth, cycle = 20, 30

    def __init__(self, operator: BalanceOperator, solve_sparse: Callable[[Sparse], Array]) -> None:
        self._operator, self._solve_sparse = operator, solve_sparse
        self.out, self.durations, self.counted = operator.out, operator.durations, operator.counted
        self.approximate_chain = without_loops(operator.exponential_chain)
        self._labels = np.zeros(1, dtype=int)
        self.name = "matrix-free iteration"
        if operator.lift is not None:
            self.name += " with the exponential twin"

    def inflow(self, x: Array) -> Array:
        return self._operator.inflow(x)

    def backward(self, h: Array) -> Array:
        return self._operator.backward(h)

    def flows(self, x: Array) -> Sparse:
        return self._operator.flows(x)

    @cached_property
    def _factored(self) -> tuple[Callable[[Array, bool], Array], Array] | None:
        """The preconditioner's solver (0 at its roots) and stationary vector; None if too costly."""
        elimination = Elimination(self.approximate_chain)
        if not elimination.is_cheap:
            return None
        for _, make in elimination.makers(self.approximate_chain, dtype=np.float32):
            try:
                factor, times = elimination.rooted(make)
                return factor.solve, times
            except Unsuitable:
                continue
        return None

    @cached_property
    def _sweeps(self) -> GaussSeidel:
        return GaussSeidel(self.approximate_chain)

    def _precondition(self, b: Array, left: bool) -> Array:
        """Solve the exponential chain's equations for b, by its factors or else roughly by sweeps."""
        if self._factored is not None:
            return self._factored[0](b, left)
        return self._sweeps.relaxed(
            np.zeros(len(b)), b, left, self._sweeps.upward == left, _PRECONDITIONER_SWEEPS
        )

    @cached_property
    def _base(self) -> Array:
        """The exponential chain's stationary vector, lifted to an approximation of x."""
        lift = self._operator.lift
        if lift is None:
            return self.counted / self.out
        times = self._solve_sparse(self.approximate_chain) if self._factored is None else self._factored[1]
        return np.abs(lift @ times) * self.counted

    def start(self) -> Array:
        return self._base

    def spread(self) -> Array:
        return self._base

    def _jacobi_step(self, x: Array, residual: Array) -> Array:
        """Take a damped Jacobi step, with no preconditioner."""
        return x + 0.9 * residual / self.out  # a little short, so that a periodic chain settles too

    def step(self, x: Array, componentwise: bool) -> Array:
        residual, lift = self.inflow(x) - x * self.out, self._operator.lift
        if lift is None:
            return self._jacobi_step(x, residual)
        if componentwise:
            # The exponential chain has the wrong small entries. The chain of the current flows does not.
            x = self._jacobi_step(x, residual)
            flows = GaussSeidel(without_loops(self.flows(x)), self._sweeps.upward)
            factors = np.ones(len(x))
            for _ in range(_PRECONDITIONER_SWEEPS // SWEEPS):
                factors = flows.step(factors, componentwise)
            return x * np.where(factors > 0, factors, 1)
        change = lift @ self._precondition(residual, left=True) * self.counted
        # The preconditioner holds its root still, which shifts the rest. Keeping each block's flow undoes it.
        labels = np.broadcast_to(self._labels, len(x))
        shifts = np.bincount(labels, change * self.out) / np.bincount(labels, self._base * self.out)
        return np.maximum(x + change - self._base * shifts[self._labels], 0)

    def step_back(self, h: Array, source: Array) -> Array:
        residual, lift = source + self.backward(h) - self.out * h, self._operator.lift
        if lift is None:
            return h + 0.9 * residual / np.where(self.out > 0, self.out, np.inf)
        return h + self._precondition(lift.T @ (residual * self.counted), left=False)

    def within(self, labels: Array) -> tuple["MatrixFreeBalance", Array]:
        """Return the equations unchanged, with a bound on each state's rate of leaving its block.

        No transition can be removed from an operator. But one between blocks changes some bit of the label,
        so one pair of products for each bit bounds their rate. Raises Unsuitable if the blocks are strongly
        coupled.
        """
        bits = (labels >> k & 1 for k in range(int(labels.max()).bit_length()))
        leaving = np.sum(
            [np.where(bit, self.backward(1.0 - bit), self.backward(1.0 * bit)) for bit in bits], axis=0
        )
        if (leaving > _WEAK_LINK * self.out)[self.counted].any():
            raise Unsuitable("its blocks are joined by likely moves")
        return self, leaving

    def rooted(self, labels: Array, roots: Array) -> "MatrixFreeBalance":
        if len(roots) == 1:
            return self
        pinned = copy.copy(self)
        pinned._labels, pinned._base = labels, self._base
        if self._operator.lift is not None and self._factored is not None:
            is_free = np.ones(len(labels))
            is_free[roots] = 0
            free, exits = sparse.diags_array(is_free), self.approximate_chain @ (1 - is_free) + 1 - is_free
            solve = Elimination(without_loops(free @ self.approximate_chain @ free)).stopped(
                exits, dtype=np.float32
            )
            pinned._factored = lambda b, left: solve(b * is_free, left), self._factored[1]
        return pinned
