"""The Laplace transform of a passage, at the many complex points that an inversion asks for."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError
from mrp.numerics.absorption import absorb_each
from mrp.numerics.elimination import Elimination, with_root, without_loops
from mrp.numerics.gmres import discounted
from mrp.numerics.gth import DenseGTH, Unsuitable
from mrp.numerics.linear import AbsorbingChain
from mrp.regenerative.passage import Passage
from mrp.regenerative.subordinated import Weights

_DENSE_STATES = 160  # up to here, transforms at many s are dense solves in one batch
_ELIMINATED_STATES = 3_000  # up to here, a value of s that iteration cannot vouch for is eliminated for
_TWIN_STATES = 300_000  # beyond these, factors for each s cost more than they save
_PLAIN_ITERATIONS = 150  # beyond these, a value of s gets GMRES to itself
_LEFT_OVER = 1e-14  # of the chance, still on its way, at which plain iteration stops
_BATCH_ENTRIES = 2_000_000  # numbers in one batch of values of s


class PassageTransform:
    def __init__(self, passage: Passage) -> None:
        self._passage, self._process, self._live = passage, passage.process, passage.live
        clocks = self._process.running
        largest = max([len(self._live), *(len(clock.rows) for clock in clocks)])
        self.is_small = largest <= _DENSE_STATES and not any(clock.timer.chances for clock in clocks)
        each = self._process.size * 5 + sum(clock.terms * len(clock.laws) for clock in clocks)
        #: How many values of s to take at once.
        self.batch = max(1, _BATCH_ENTRIES // (each + self.is_small * len(self._live) ** 2))

    @cached_property
    def _columns(self) -> Sparse:
        """Sums the tangible states into the live ones, then the sinks, then one for all the dead ends."""
        passage, size = self._passage, self._process.size
        kept = np.append(self._live, np.arange(size)[passage.sinks])
        column = np.full(size, len(kept))
        column[kept] = np.arange(len(kept))
        return sparse.csr_array((np.ones(size), (np.arange(size), column)), (size, len(kept) + 1))

    @cached_property
    def _terms(self) -> list[list[Array]]:
        """For each clock, its terms times where it fires and where it is cancelled, as [state, k, column]."""
        found = []
        for clock in self._process.running:
            ends = [(edges @ self._columns).toarray() for edges in (clock.fires[0], clock.exits) if edges.nnz]
            stacks = (np.stack(list(clock.basis.each(end, clock.terms, left=False)), axis=1) for end in ends)
            found.append([stack[self._passage.is_live[clock.rows]] for stack in stacks])
        return found

    def dense(self, s: Array, visits: bool = False) -> Array:
        """For a small process, E[exp(-sT); sink] from each live state, as [s, state, sink].

        If `visits`, the discounted x in each live state stands in place of the sinks.
        """
        process, weights = self._process, self._process.weights(s)
        rates = (process.rates.tocsr()[self._live] @ self._columns).toarray()
        rows = np.tile(rates + 0j, (len(s), 1, 1))
        rows[:, :, -1] += process.shortfall(s, weights)[self._live].T
        for clock, tables, terms in zip(process.running, weights, self._terms, strict=True):
            laws = clock.law_of[self._passage.is_live[clock.rows]]
            for table, term in zip(tables[:2], terms, strict=False):
                by_state = table[:, laws].transpose(1, 2, 0)
                real, imaginary = (
                    np.ascontiguousarray(part) @ term for part in (by_state.real, by_state.imag)
                )
                rows[:, np.isin(self._live, clock.rows)] += (real + 1j * imaginary).transpose(1, 0, 2)
        if not visits:
            return absorb_each(rows)[:, :, :-1]
        size = len(self._live)
        return absorb_each(np.dstack([rows, np.broadcast_to(np.eye(size), (len(s), size, size))]), size)[
            :, :, -size:
        ]

    def transform(self, inflow: Array, s: Array) -> Array:
        """E[exp(-sT)], given the entry as [tangible state, s]."""
        process, sinks = self._process, self._passage.sinks
        if self.is_small:
            return inflow[sinks].sum(axis=0) + np.einsum("is,sik->s", inflow[self._live], self.dense(s))
        weights = process.weights(s)
        return (inflow + process.onward(self.occupied(inflow, s, weights), weights))[sinks].sum(axis=0)

    def occupied(self, inflow: Array, s: Array, weights: list[Weights]) -> Array:
        """The discounted x, as [tangible state, s]."""
        process, live, x = self._process, self._live, np.zeros(inflow.shape, dtype=complex)
        if self.is_small:
            x[live] = np.einsum("is,sik->ks", inflow[live], self.dense(s, visits=True)) if len(live) else 0
            return x
        holding, moving = np.zeros(inflow.shape, dtype=complex), inflow
        holding[live] = 1 / (process.out[live, None] + s * process.free[live, None])
        for _ in range(_PLAIN_ITERATIONS):
            x += (moving := moving * holding)
            moving = process.onward(moving, weights)
            if not (slow := np.abs(moving[live]).sum(axis=0) > _LEFT_OVER).any():
                break
        for k in np.flatnonzero(slow).tolist():
            x[live, k] += self._rest(moving[live, k], s[k], [table.at(k) for table in weights])
        return x

    def _rest(self, inflow: Array, s: complex, weights: list[Weights]) -> Array:
        process, live, passage = self._process, self._live, self._passage
        out, x = (process.out + s * process.free)[live], np.zeros(process.size, dtype=complex)

        def onward(values: Array) -> Array:
            x[live] = values
            return process.onward(x, weights)[live]

        try:
            return discounted(out, onward, inflow, self._twin_solver(s) or (lambda residual: residual / out))
        except Unsuitable as reason:
            if s.imag and len(live) > _ELIMINATED_STATES:
                raise ConvergenceError(
                    f"the transform of a passage through {len(live):,} states was not found at s = {s:.3g}: "
                    f"{reason}. The time is too long beside the fastest events. Its moments can still be had."
                ) from None
        rows, exits = passage.discounted(s)
        if s.imag:
            factors = DenseGTH(with_root(without_loops(rows[:, live]), exits), len(live))
            return factors.solve(np.append(inflow, 0))[:-1]
        return AbsorbingChain(rows[:, live].real, exits.real).solve(inflow.real, left=True)

    @cached_property
    def _twin(self) -> tuple[Array, Sparse, Sparse] | None:
        process = self._process
        rates, to_starts = process.exponential_chain
        inside = np.flatnonzero(self._passage.is_live | ~process.free)
        rows = rates.tocsr()[inside]
        if (
            len(inside) > _TWIN_STATES
            or not process.resembles_exponential_chain
            or not Elimination(rows[:, inside]).is_cheap
        ):
            return None
        system = sparse.diags_array(rows.sum(axis=1)) - rows[:, inside]
        return inside, system.T.tocsc(), to_starts[self._live][:, inside]

    def _twin_solver(self, s: complex) -> Callable[[Array], Array] | None:
        if self._twin is None:
            return None
        inside, system, to_starts = self._twin
        try:
            factor = splu(system + s * sparse.eye_array(len(inside), format="csc"), "MMD_AT_PLUS_A")
        except RuntimeError:  # s is lost in rounding
            return None
        spread, timed = self._passage.is_live[inside], s * ~self._process.free[self._live]

        def solve(residual: Array) -> Array:
            full = np.zeros(len(inside), dtype=complex)
            full[spread] = residual
            times = factor.solve(full)
            return to_starts @ times + timed * times[spread]

        return solve
