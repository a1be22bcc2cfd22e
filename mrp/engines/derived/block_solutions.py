"""The two matrix-analytic solutions (Neuts, 1981 and 1989), for so many terms of each clock's series.

The chain at regenerations is cut into blocks of levels. If it falls by at most one block at a time, it is of
M/G/1 type, and Ramaswami's recursion gives its weights from G. If it rises by at most one, it is of GI/M/1
type, and its weights are geometric in R. `is_short` says that the series have ended by then.
"""

import math

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.engines.derived import moment_matching
from mrp.engines.derived.block_extraction import BlockExtraction, RepeatingPattern, Runs, dense_blocks
from mrp.engines.derived.level_distribution import LevelDistribution
from mrp.errors import ConvergenceError
from mrp.numerics import logarithmic_reduction
from mrp.numerics.elimination import with_root, without_loops
from mrp.numerics.gth import DenseGTH
from mrp.numerics.linear import stationary
from mrp.queries.types import Observation
from mrp.statespace.classes import ClassStructure


def _boundary(chain: Sparse) -> Array:
    """The stationary vector of the chain that is watched only on the boundary."""
    chain = without_loops(chain)
    sources, targets = chain.nonzero()
    closed = ClassStructure(chain.shape[0], [(sources, targets, 1)], small=False).classes(closed=True)
    if len(closed) > 1:
        raise ConvergenceError("the chances that join the states are too small for a float.")
    x = np.zeros(chain.shape[0])
    x[closed[0]] = stationary(chain[:, closed[0]][closed[0]]).vector
    return x


class MG1Type:
    """The M/G/1 type, with this many terms of each series. The first block belongs to the boundary."""

    method = "matrix-analytic, M/G/1 type"

    def __init__(
        self, found: RepeatingPattern, terms: int, order: int, is_short: bool, guess: Array | None
    ) -> None:
        steps = terms + 1 if is_short else moment_matching.length(terms, order)
        periods = math.ceil(max(found.down + found.fall * steps, 1) / found.period)
        count = 3 + math.ceil((2 * found.up + found.rise * steps) / (periods * found.period))
        self.window = window = BlockExtraction(found, periods, count, steps, is_short)
        size, edge, clocks = window.phases, window.boundary + window.phases, window.process.clocks

        def runs(order: int) -> Runs:
            weights = {key: moment_matching.weights(clock, terms, order) for key, clock in clocks.items()}
            return Runs(window, window.units(0, edge + size), weights)

        plain = runs(0)
        A = dense_blocks(plain.onward[edge:], window.boundary, size)
        A = np.pad(A, ((0, max(3 - len(A), 0)), (0, 0), (0, 0)))
        self.matrix = G = logarithmic_reduction.g_matrix(
            A, guess if guess is not None and len(guess) == size else None
        )
        powers, rising = [G], plain.onward[:edge, edge:]
        while len(powers) * size < rising.shape[1]:
            powers.append(powers[-1] @ G)
        leaving = np.unique(rising.nonzero()[0])
        returns = sparse.lil_array((edge, edge))
        returns[leaving, window.boundary :] = rising[leaving] @ np.vstack(powers)
        self._x = _boundary(plain.onward[:edge, :edge] + returns.tocsr())
        local = logarithmic_reduction.closed(A[1:], G)[0]
        factors = DenseGTH(with_root(sparse.csc_array(local), A[0].sum(axis=1)), size)
        stays = factors.solve(np.eye(size + 1, size), left=False)[:size]
        starts = dense_blocks(sparse.csr_array(self._x[None]) @ plain.onward[:edge], window.boundary, size)
        self.signature = np.concatenate(
            [local.ravel(), A.sum(axis=0).ravel(), starts.sum(axis=0)[0], self._x]
        )

        self._runs = runs(order) if order and not is_short else plain
        A = dense_blocks(self._runs.onward[edge:], edge, size)
        self._R = logarithmic_reduction.closed(A, G) @ stays
        self._R[0] = 0
        B = dense_blocks(sparse.csr_array(self._x[None]) @ self._runs.onward[:edge], edge, size)
        self._c = logarithmic_reduction.closed(B, G)[:, 0] @ stays

    def profile(self, observation: Observation) -> LevelDistribution:
        window, seen = self.window, self._runs.seen(observation)
        below, width, found = window.below, window.width, window.pattern
        first = sparse.csr_array(self._x[None]) @ seen[: len(self._x)]
        W, d = dense_blocks(seen[len(self._x) :], below, width), dense_blocks(first, below, width)[:, 0]
        listed = (
            window.table[:, :below],
            first[:, :below].toarray()[0],
            window.table[:, below : below + width],
        )
        return LevelDistribution(found.program, found.slot, window.stride, *listed, self._c, self._R, W, d)


class GIM1Type:
    """The GI/M/1 type. The second block and all above it are one row of the boundary's chain."""

    method = "matrix-analytic, GI/M/1 type"

    def __init__(
        self, found: RepeatingPattern, terms: int, order: int, is_short: bool, guess: Array | None
    ) -> None:
        periods = math.ceil(max(found.up, 1) / found.period)
        count = 6 + math.ceil((found.down + found.fall * (terms + 1)) / (periods * found.period))
        self.window = window = BlockExtraction(found, periods, count, terms, is_short)
        size, clocks, self._edge = window.phases, window.process.clocks, window.boundary + window.phases
        weights = {key: moment_matching.weights(clock, terms, 0) for key, clock in clocks.items()}
        high = window.boundary + (count - 3) * size
        rows = Runs(window, window.units(high, high + size), weights).onward[:, : high + 2 * size]
        A = np.zeros((count - 1, size, size))
        blocks = dense_blocks(rows, window.boundary, size)
        A[: len(blocks)] = blocks
        self.matrix = R = logarithmic_reduction.r_matrix(A[::-1], guess)
        if not np.abs(np.linalg.eigvals(R)).max() < 1:
            raise ConvergenceError("the level does not come back down.")
        powers = [np.eye(size)]
        while len(powers) < count - 3:
            powers.append(powers[-1] @ R)
        above = window.units(self._edge, high + size) @ sparse.csr_array(np.hstack(powers).T)
        whole = weights if is_short else {key: clock.plain for key, clock in clocks.items()}
        self._runs = Runs(window, sparse.hstack([window.units(0, self._edge), above]), whole)
        self._x = _boundary(self._runs.onward[:, : self._edge + size])
        self.signature = np.concatenate([R.ravel(), self._x])

    def profile(self, observation: Observation) -> LevelDistribution:
        window, seen, x = self.window, self._runs.seen(observation), self._x[self._edge :]
        below, found = window.below + 2 * window.width, window.pattern
        block = slice(below, below + window.width)
        listed = window.table[:, :below], self._x @ seen[:, :below], window.table[:, block]
        R, W = np.array([0 * self.matrix, self.matrix]), seen[self._edge :, block].toarray()
        return LevelDistribution(
            found.program, found.slot, window.stride, *listed, x[None], R, W[None], 0 * W[:1]
        )
