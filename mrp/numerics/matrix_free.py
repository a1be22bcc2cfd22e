"""A chain that is only ever applied to vectors, as one with a general clock is.

Its sketch is a sparse twin that moves at the same mean speed. Solving the twin, by its factors if they
are cheap and otherwise by sweeps, corrects the slow part of the error (Brandt's defect correction).
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.numerics.balance import SWEEPS, Balance, GaussSeidel
from mrp.numerics.elimination import Elimination, with_root, without_loops
from mrp.numerics.gth import Unsuitable

_WEAK_LINK = 0.2  # a likelier move between blocks would fail the check on them
_TWIN_SWEEPS = 24  # for each correction: about as costly as applying a typical clock once


@dataclass(frozen=True)
class BalanceOperator:
    """The parts of a Balance. `lift` maps time in the `exponential_chain` to x; it is None if the twin would mislead."""

    out: Array
    durations: Array
    counted: Array
    inflow: Callable[[Array], Array]
    outlook: Callable[[Array], Array]
    flows: Callable[[Array], Sparse]
    exponential_chain: Sparse
    lift: Sparse | None

    def among(self, kept: Array, entries: Array | None = None) -> "BalanceOperator":
        """On the masked states. With `entries`, a last state takes all that leaves and sends it there."""
        rows, is_open = np.flatnonzero(kept), entries is not None
        if kept.all() and not is_open:
            return self

        def whole(values: Array, elsewhere: float) -> Array:
            full = np.full(len(kept), elsewhere)
            full[rows] = values[: len(rows)]
            return full

        def part(values: Array, last: Any) -> Array:
            return np.append(values[rows], last) if is_open else values[rows]

        def block(matrix: Sparse, weight: float) -> Sparse:
            matrix = matrix.tocsr()[rows]
            if entries is None:
                return matrix[:, rows]
            return with_root(matrix[:, rows], matrix @ (1.0 * ~kept), weight * entries[rows])

        def inflow(x: Array) -> Array:
            total = self.inflow(whole(x, 0.0))
            return total[rows] if entries is None else part(total + x[-1] * entries, total[~kept].sum())

        def outlook(h: Array) -> Array:
            return part(self.outlook(whole(h, h[-1])), 0.0 if entries is None else entries[rows] @ h[:-1])

        lift = None if self.lift is None else self.lift[rows][:, rows]
        return BalanceOperator(
            part(self.out, 0.0 if entries is None else entries[rows].sum()),
            part(self.durations, 0.0),
            part(self.counted, True),
            inflow,
            outlook,
            lambda x: block(self.flows(whole(x, 0.0)), x[-1]),
            block(self.exponential_chain, 1.0),
            sparse.block_diag([lift, [[1.0]]], format="csr") if is_open and lift is not None else lift,
        )


class MatrixFreeBalance(Balance):
    """`solve_twin` gives the stationary vector of a sparse chain."""

    depth, cycle = 20, 30

    def __init__(self, operator: BalanceOperator, solve_twin: Callable[[Sparse], Array]) -> None:
        self._operator, self._solve_twin = operator, solve_twin
        self.out, self.durations, self.counted = operator.out, operator.durations, operator.counted
        self.sketch = without_loops(operator.exponential_chain)
        self._labels = np.zeros(1, dtype=int)
        self.name = "matrix-free iteration" + " with the exponential twin" * (operator.lift is not None)

    def inflow(self, x: Array) -> Array:
        return self._operator.inflow(x)

    def outlook(self, h: Array) -> Array:
        return self._operator.outlook(h)

    def flows(self, x: Array) -> Sparse:
        return self._operator.flows(x)

    @cached_property
    def _factored(self) -> tuple[Callable[[Array, bool], Array], Array] | None:
        """The twin's solver, with 0 at its roots, and its stationary vector; None if they would be costly."""
        shape = Elimination(self.sketch)
        for _, make in shape.makers(self.sketch, dtype=np.float32) if shape.is_cheap else ():
            try:
                factor, times = shape.rooted(make)
                return factor.solve, times
            except Unsuitable:
                continue
        return None

    @cached_property
    def _sweeps(self) -> GaussSeidel:
        return GaussSeidel(self.sketch)

    def _twin_solve(self, b: Array, left: bool) -> Array:
        if self._factored is not None:
            return self._factored[0](b, left)
        return self._sweeps.relaxed(np.zeros(len(b)), b, left, self._sweeps.upward == left, _TWIN_SWEEPS)

    @cached_property
    def _base(self) -> Array:
        """The twin's stationary vector, as an x."""
        lift = self._operator.lift
        if lift is None:
            return self.counted / self.out
        times = self._solve_twin(self.sketch) if self._factored is None else self._factored[1]
        return np.abs(lift @ times) * self.counted

    def start(self) -> Array:
        return self._base

    def spread(self) -> Array:
        return self._base

    def _plain(self, x: Array, residual: Array) -> Array:
        return x + 0.9 * residual / self.out  # a little short, so that a periodic chain settles too

    def step(self, x: Array, componentwise: bool) -> Array:
        residual, lift = self.inflow(x) - x * self.out, self._operator.lift
        if lift is None:
            return self._plain(x, residual)
        if (
            componentwise
        ):  # the twin's small entries are not ours, but those of the chain of our own flows are
            flows = GaussSeidel(without_loops(self.flows(x := self._plain(x, residual))), self._sweeps.upward)
            factors = np.ones(len(x))
            for _ in range(_TWIN_SWEEPS // SWEEPS):
                factors = flows.step(factors, componentwise)
            return x * np.where(factors > 0, factors, 1)
        change = lift @ self._twin_solve(residual, left=True) * self.counted
        # The twin's root is held still, which shifts all the rest. Keeping each block's flow undoes that.
        labels = np.broadcast_to(self._labels, len(x))
        shifts = np.bincount(labels, change * self.out) / np.bincount(labels, self._base * self.out)
        return np.maximum(x + change - self._base * shifts[self._labels], 0)

    def step_back(self, h: Array, source: Array) -> Array:
        residual, lift = source + self.outlook(h) - self.out * h, self._operator.lift
        if lift is None:
            return h + 0.9 * residual / np.where(self.out > 0, self.out, np.inf)
        return h + self._twin_solve(lift.T @ (residual * self.counted), left=False)

    def within(self, labels: Array) -> tuple["MatrixFreeBalance", Array]:
        """No move can be taken out. But a move between labels changes one of their bits."""
        bits = (labels >> k & 1 for k in range(int(labels.max()).bit_length()))
        leaving = np.sum(
            [np.where(bit, self.outlook(1.0 - bit), self.outlook(1.0 * bit)) for bit in bits], axis=0
        )
        if (leaving > _WEAK_LINK * self.out)[self.counted].any():
            raise Unsuitable("its blocks are joined by likely moves")
        return self, leaving

    def rooted(self, labels: Array, roots: Array) -> "MatrixFreeBalance":
        if len(roots) == 1:
            return self
        exponential_chain = copy.copy(self)
        exponential_chain._labels, exponential_chain._base = labels, self._base
        if self._operator.lift is not None and self._factored is not None:
            is_free = np.ones(len(labels))
            is_free[roots] = 0
            free, exits = sparse.diags_array(is_free), self.sketch @ (1 - is_free) + 1 - is_free
            solve = Elimination(without_loops(free @ self.sketch @ free)).stopped(exits, dtype=np.float32)
            exponential_chain._factored = lambda b, left: solve(b * is_free, left), self._factored[1]
        return exponential_chain
