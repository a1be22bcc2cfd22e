"""Weights on infinitely many states: some listed, then blocks of levels whose weights obey a recursion.

This one form holds Ramaswami's recursion, the matrix-geometric solution and the geometric tail of a station.
Its generating function is rational, so the mean of a polynomial in the level is a finite sum: the
polynomial's forward differences, times the binomial moments of the block number.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mrp.arrays import Array
from mrp.engines.derived.regime import not_a_count
from mrp.language.evaluation import Frame
from mrp.language.nodes import Node
from mrp.language.program import Program
from mrp.language.ranges import Ranges
from mrp.statespace.cuts import bounds
from mrp.statespace.explore import defined
from mrp.statespace.levels import first_level

ROUNDING = 3 * float(np.finfo(float).eps)  # of the blocks
_SUMS = 100  # such errors that the boundary and the sums add, at any load
_BATCH = 2_000_000  # numbers, for the values of z that are taken at once


def eventually(program: Program, node: Node, slot: int) -> tuple[int, int] | None:
    """The level from which an expression is a polynomial in one variable, and its degree; None if never."""
    tail = polynomial_tail(node, slot, bounds(program))
    return tail and (tail[0], _degree(tail[1], slot) or 0)


def polynomial_tail(
    node: Node, slot: int, ranges: Mapping[int, tuple[float, float]]
) -> tuple[int, Node] | None:
    """The level from which an expression is a polynomial in one variable, and that polynomial."""

    def beyond(floor: int) -> Node:
        return Ranges({**ranges, slot: (floor, math.inf)}, slot).simplify(node)

    level = first_level(lambda floor: _degree(beyond(floor), slot) is not None, int(ranges[slot][0]))
    return None if level is None else (level, beyond(level))


def _degree(node: Node, slot: int) -> int | None:
    """The degree of an expression as a polynomial in one variable, or None if it is not plainly one."""
    if slot not in node.reads or node.op == "var":
        return int(slot in node.reads)
    degrees = [degree for arg in node.args if (degree := _degree(arg, slot)) is not None]
    last = node.args[-1]
    if len(degrees) < len(node.args):
        return None
    if node.op == "mul":
        return sum(degrees)
    if node.op == "pow" and last.op == "const" and last.value in range(100):
        return degrees[0] * int(last.value)
    is_linear = {
        "add": True,
        "sub": True,
        "div": not degrees[-1],
        "if": not degrees[0],
        "select": not degrees[0],
    }
    return max(degrees) if is_linear.get(node.op) else None


@dataclass(frozen=True, eq=False)
class LevelDistribution:
    """A measure on the states, which sums to `mass`.

    The listed `states` have these `weights`. Block n is `block`, with the level in `slot` raised by n times
    `stride`. The blocks' weights have the generating function d(z) + c(z) (I - R(z))^-1 W(z), where each of
    these is the polynomial whose coefficients lie along the first axis. There c (I - R)^-1 is the embedded
    chain's vector, W turns it into time or events, and d is what the boundary contributes.
    """

    program: Program
    slot: int
    stride: int
    states: Array
    weights: Array
    block: Array
    c: Array
    R: Array
    W: Array
    d: Array

    def _raised(self, blocks: Array) -> Array:
        """The states of the blocks with these numbers, as [variable, state]."""
        table = np.tile(self.block, len(blocks))
        table[self.slot] += np.repeat(blocks * self.stride, self.block.shape[1])
        return table

    def listed_to(self, level: float) -> "LevelDistribution":
        """List every state below a level, in a copy.

        The recursion adds only non-negative numbers.
        """
        count = math.ceil((level - self.block[self.slot].min()) / self.stride)
        if count <= 0:
            return self
        c, d = (
            np.pad(each, ((0, count + len(more)), (0, 0)))
            for each, more in ((self.c, self.R), (self.d, self.W))
        )
        if c.shape[1] == 1 and len(self.R) == 2 and not self.c[1:].any():  # a geometric law
            c[: count + 1, 0] = c[0, 0] * self.R[1, 0, 0] ** np.arange(count + 1)
        else:
            for n in range(count):
                c[n + 1 : n + len(self.R)] += c[n] @ self.R[1:]
        for k, matrix in enumerate(self.W):
            d[k : k + count] += c[:count] @ matrix
        return replace(
            self,
            states=np.hstack([self.states, self._raised(np.arange(count))]),
            weights=np.append(self.weights, d[:count]),
            block=self._raised(np.array([count])),
            c=c[count:],
            d=d[count:],
        )

    def moments(self, order: int) -> Array:
        """The sums of comb(n, j) times the weights of block n, as [j, state]: the Taylor series at z = 1."""

        def taylor(polynomial: Array) -> Array:
            return np.tensordot(
                special.comb(np.arange(len(polynomial)), np.arange(order + 1)[:, None]), polynomial, 1
            )

        c, R, W, totals = map(taylor, (self.c, self.R, self.W, self.d))
        for j in range(order + 1):
            c[j] = np.linalg.solve(
                (np.eye(len(R[0])) - R[0]).T, c[j] + sum(c[i] @ R[j - i] for i in range(j))
            )
            totals[j] += sum(c[i] @ W[j - i] for i in range(j + 1))
        return totals

    @cached_property
    def rest(self) -> Array:
        """The weight of each state of the block, summed over all the blocks."""
        return self.moments(0)[0]

    @cached_property
    def mass(self) -> float:
        """The total weight."""
        return float(self.weights.sum() + self.rest.sum())

    @cached_property
    def rounding(self) -> float:
        """About the relative error of a sum over the blocks.

        Subtracting R from I loses the more, the closer they are.
        """
        return ROUNDING * (_SUMS + 1 / (1 - float(np.abs(np.linalg.eigvals(self.R.sum(axis=0))).max())))

    def _values(self, node: Node, label: str, table: Array, weights: Array) -> Array:
        """An expression in these states. It need be defined only where there is weight."""
        values, rows = np.zeros(len(weights)), np.flatnonzero(weights)
        values[rows] = defined(self.program, node, label, Frame(table, rows))
        return values

    def _differences(self, node: Node, label: str, degree: int) -> Array:
        """The forward differences of an expression from block to block, as [order, state]."""
        table, is_seen = self._raised(np.arange(degree + 1)), self.W.any(axis=(0, 1)) | self.d.any(axis=0)
        values = self._values(node, label, table, np.tile(is_seen, degree + 1)).reshape(degree + 1, -1)
        return np.array([np.diff(values, j, axis=0)[0] for j in range(degree + 1)])

    def mean(self, node: Node, label: str, degree: int) -> Array:
        """The mean of an expression that is a polynomial on the blocks, and the size of its terms."""
        listed = self.weights * self._values(node, label, self.states, self.weights)
        terms = np.append(listed, self._differences(node, label, degree) * self.moments(degree))
        return np.array([terms.sum(), np.abs(terms).sum()]) / self.mass

    def counts(self, node: Node, label: str) -> tuple[Array, Array, Array]:
        """The values of a linear count in the listed states and in the first block, and its slopes."""
        values = self._values(node, label, self.states, self.weights), *self._differences(node, label, 1)
        if any(((each < 0) | (each % 1 != 0)).any() for each in values):
            raise not_a_count(self.program, label)
        return values[0].astype(int), values[1].astype(int), values[2].astype(int)

    def pgf(self, node: Node, label: str, z: Array) -> Array:
        """The probability generating function of a count, at these complex points."""
        listed, firsts, slopes = self.counts(node, label)
        total = np.polynomial.polynomial.polyval(z, np.bincount(listed, self.weights, 1))
        for slope in np.unique(slopes):
            sums = np.concatenate(list(self._at(z**slope)))
            total += (sums * z[:, None] ** firsts * (slopes == slope)).sum(axis=1)
        return total / self.mass

    def _at(self, z: Array) -> Iterator[Array]:
        """The generating function of the blocks' weights, as [point, state], in batches of points."""
        polynomials = self.c, self.R, self.W, self.d
        step = 1 + _BATCH // (self.W[0].size + max(map(len, polynomials)))
        for some in (z[first : first + step, None] for first in range(0, len(z), step)):
            c, R, W, d = (np.tensordot(some ** np.arange(len(each)), each, 1) for each in polynomials)
            x = np.linalg.solve((np.eye(c.shape[1]) - R).transpose(0, 2, 1), c[:, :, None])
            yield d + (x * W).sum(axis=1)

    def probabilities(self, node: Node, label: str, count: int) -> Array:
        """The probabilities that a count is 0, 1, ..., count - 1."""
        _, firsts, slopes = self.counts(node, label)
        blocks = np.max((count - firsts[slopes > 0]) / slopes[slopes > 0], initial=0)
        longer = self.listed_to(self.block[self.slot].min() + blocks * self.stride)
        listed, firsts, _ = longer.counts(node, label)
        values, weights = np.append(listed, firsts), np.append(longer.weights, longer.rest)
        return np.bincount(values[values < count], weights[values < count], count) / self.mass
