"""A variable with no floor, kept in the state as its distance from a centre and the side that it is on.

Truncation, the drift conditions and the matrix-analytic method all look for a level that counts up from 0.
So x <= c is kept as the level c - x. A variable on all the integers is kept as the level |x - c|, and its
sign joins the phase. Expressions are rewritten for each side, so that a step of x is plainly one of the
level.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mrp.arrays import Array
from mrp.language.nodes import ONE, ZERO, Node, apply, const, distribute, rewrite, substitute, var

_MOST_SIGNS = 4  # of one expression, whose sides are written out: each doubles its size


@dataclass(frozen=True)
class Reflection:
    """The variable `name`, whose distance from the `centre` is in the slot `level`.

    The slot `sign` is 1 below the centre. It is None if the variable never exceeds that. All the variable's
    steps are multiples of `stride`.
    """

    name: str
    centre: int
    level: int
    sign: int | None
    stride: int = 1

    @property
    def label(self) -> str:
        """The level, as an expression in the variable."""
        if self.sign is None:
            return f"{self.centre} - {self.name}" if self.centre else f"-{self.name}"
        return f"abs({self.name} - {self.centre})" if self.centre else f"abs({self.name})"

    @property
    def value(self) -> Node:
        """The variable, as an expression in the slots."""
        below, above = (_linear(var(self.level), side, self.centre) for side in (-1, 1))
        return below if self.sign is None else apply("if", var(self.sign), below, above)

    def encoded(self, values: Array) -> dict[int, Array]:
        """By slot, what stands for these values of the variable."""
        if self.sign is None:
            return {self.level: self.centre - values}
        return {self.level: np.abs(values - self.centre), self.sign: 1 * (values < self.centre)}

    def updates(self, new: Node, others: Sequence["Reflection"]) -> dict[int, Node]:
        """The new values of the slots, given that of the variable as an expression in the slots."""
        if self.sign is None:
            return {self.level: _scaled(by_side(new, others), -1, self.centre)}

        def on_side(is_below: bool) -> tuple[Node, Node]:
            assert self.sign is not None
            target = by_side(substitute(new, {self.sign: const(is_below)}), others)
            above, below = _scaled(target, 1, -self.centre), _scaled(target, -1, self.centre)
            if is_below:
                stays = apply("lt", ZERO, below)
                return apply("if", stays, below, above), stays
            crosses = apply("lt", above, ZERO)
            return apply("if", crosses, below, above), crosses

        parts = zip((self.level, self.sign), on_side(True), on_side(False), strict=True)
        return {slot: apply("if", var(self.sign), below, above) for slot, below, above in parts}


def by_side(node: Node, reflections: Sequence[Reflection]) -> Node:
    """The same expression, which first asks on which side each variable is, and then reads only levels."""
    levels = {each.level for each in reflections}
    if node.reads.isdisjoint(levels):
        return node
    signs = [each.sign for each in reflections if each.sign is not None and each.sign in node.reads]
    if not 0 < len(signs) <= _MOST_SIGNS:
        return rewrite(node, lambda part: _simplified(part, levels))
    sides = (by_side(substitute(node, {signs[0]: side}), reflections) for side in (ONE, ZERO))
    return apply("if", var(signs[0]), *sides)


def _simplified(node: Node, levels: set[int]) -> Node:
    """One operation with the signs of any levels collected, so that c - (c - level) is the level."""
    if node.op in ("add", "sub") and not node.reads.isdisjoint(levels):
        return _linear(node, 1, 0)
    if node.op == "abs" and len(slots := node.reads) == 1 and slots <= levels:
        level = var(min(slots))
        return level if node.args[0] in (level, apply("sub", ZERO, level)) else node
    return node


def _scaled(root: Node, side: int, shift: int) -> Node:
    """side * root + shift for a side of 1 or -1, taken inside any choices, minima and maxima."""

    def scaled(node: Node) -> Node:
        if node.op not in ("min", "max"):
            return _linear(node, side, shift)
        op = node.op if side > 0 else {"min": "max", "max": "min"}[node.op]
        return apply(op, *(_scaled(arg, side, shift) for arg in node.args))

    return distribute(root, scaled)


def _linear(root: Node, side: int, shift: float) -> Node:
    """side * root + shift, with like terms collected, and a variable that is added in the first place."""
    terms: dict[Node, int] = {}
    stack = [(root, side)]
    while stack:
        node, sign = stack.pop()
        if node.op in ("add", "sub"):
            stack += [(node.args[1], sign if node.op == "add" else -sign), (node.args[0], sign)]
        elif node.op == "const":
            shift += sign * node.value
        else:
            terms[node] = terms.get(node, 0) + sign
    return apply("add", _sum_of(terms), const(shift))


def _sum_of(terms: Mapping[Node, int]) -> Node:
    total = ZERO
    for node, count in sorted(terms.items(), key=lambda term: (term[1] < 0, term[0].op != "var")):
        if count:
            total = apply("add" if count > 0 else "sub", total, apply("mul", node, const(abs(count))))
    return total
