"""Interval arithmetic (Moore, 1966) on expressions whose variables lie in ranges that may be infinite.

Each interval carries an order of growth. An `Enclosure` says that a value lies in x^order * [low, high],
where x is one chosen variable that is at least some floor. Carrying the order keeps n / (n + 1) tight where
plain intervals would not. The end points are computed in ordinary floating point, without outward rounding.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mrp.language.draws import TABULATED, UNIFORM
from mrp.language.nodes import ARITHMETIC, COMPARISONS, ZERO, Node, apply, const, distribute, rewrite, var

INF = math.inf


class Enclosure(NamedTuple):
    """The set x^order * [low, high], where x is the growing variable. With order 0 it is a plain interval."""

    low: float
    high: float
    order: float = 0.0


_ANYTHING = Enclosure(-INF, INF)


def _hull(values: Iterable[float], order: float = 0.0) -> Enclosure:
    """Return the least enclosure of this order with these coefficients, or the whole line if one is NaN."""
    listed = list(values)
    return _ANYTHING if any(map(math.isnan, listed)) else Enclosure(min(listed), max(listed), order)


def _product(a: Enclosure, b: Enclosure) -> Enclosure:
    """Multiply two enclosures, with 0 times infinity taken as 0."""
    return _hull((x * y if x and y else 0.0 for x in a[:2] for y in b[:2]), a.order + b.order)


def _call(op: str, *values: float) -> float:
    """Apply an arithmetic operation to numbers, without floating-point warnings."""
    with np.errstate(all="ignore"):
        return float(ARITHMETIC[op](*map(np.float64, values)))


def _wave(op: str, a: Enclosure) -> Enclosure:
    """Enclose the sine or the cosine of a plain interval, by its end points and any crest or trough in it."""
    if not a.high - a.low < 2 * math.pi:
        return Enclosure(-1.0, 1.0)
    crest = math.pi / 2 if op == "sin" else 0.0
    first, last = ((end - crest) / math.pi for end in a[:2])
    extremes = [(-1.0) ** k for k in range(math.ceil(first), math.floor(last) + 1)]
    return _hull([_call(op, a.low), _call(op, a.high), *extremes])


class Ranges:
    """Interval evaluation of expressions, given (low, high) for each slot.

    Orders of growth refer to the slot `growing`, and are used only if that is at least 1.
    """

    def __init__(self, bounds: Mapping[int, tuple[float, float]], growing: int | None = None) -> None:
        self._bounds = bounds
        self._growing = growing if growing is not None and bounds[growing][0] >= 1 else None
        self._floor = 1.0 if self._growing is None else float(bounds[self._growing][0])
        self._known: dict[Node, Enclosure] = {}

    def enclose(self, root: Node) -> Enclosure:
        """Return an enclosure of an expression's values, with its order of growth."""
        if root not in self._known:
            for node in (*root.order, root):
                if node not in self._known:
                    self._known[node] = self._enclose(node, [self._known[arg] for arg in node.args])
        return self._known[root]

    def interval(self, node: Node) -> Enclosure:
        """Return a plain interval, of order 0, that contains an expression's values."""
        return self.at_order(self.enclose(node), 0.0)

    def at_order(self, a: Enclosure, order: float) -> Enclosure:
        """Rewrite an enclosure as one of the given order that contains it."""
        if a.order == order:
            return a
        edge = _call("pow", self._floor, a.order - order)
        scaled = _product(a, Enclosure(edge, INF) if a.order > order else Enclosure(0.0, edge))
        return Enclosure(scaled.low, scaled.high, order)

    def simplify(self, root: Node, slack: float = 0.0) -> Node:
        """Fold every subexpression that is constant on these ranges, to within a relative `slack`."""

        def fold(node: Node) -> Node:
            if node.is_law or not node.reads:
                return node
            low, high, _ = self.interval(node)
            if abs(low) < 1e300 and high - low <= slack * min(abs(low), abs(high)):
                return const((low + high) / 2)
            if node.op == "if":
                return apply("if", self._decided(node.args[0]), *node.args[1:])
            if node.op in (*COMPARISONS, "min", "max") and any(arg.op == "select" for arg in node.args):
                a, b = node.args  # n[at] > 0 is settled for one element at a time
                if a.op == "select":
                    return apply("select", a.args[0], *(fold(apply(node.op, item, b)) for item in a.args[1:]))
                return apply("select", b.args[0], *(fold(apply(node.op, a, item)) for item in b.args[1:]))
            if node.op in ("min", "max"):
                gap = self.interval(apply("sub", *node.args))
                if gap.high <= 0 or gap.low >= 0:
                    smaller, larger = node.args if gap.high <= 0 else node.args[::-1]
                    return smaller if node.op == "min" else larger
            if node.op == "abs" and (inner := self.interval(node.args[0])).low * inner.high >= 0:
                return node.args[0] if inner.high > 0 else apply("sub", ZERO, node.args[0])
            return node

        return rewrite(root, fold)

    def sign(self, node: Node) -> int | None:
        """Return 0 if an expression is always 0 on these ranges, 1 if it never is, and None if unknown."""
        low, high, _ = self.enclose(node)
        if low > 0 or high < 0 or node.op == "exp":
            return 1
        if node.op in ("mul", "div", "pow") and all(self.sign(arg) == 1 for arg in node.args):
            return 1  # though it may tend to 0
        return 0 if low == high == 0 else None

    def support(self, root: Node) -> Node:
        """Return a simpler expression that is 0 exactly where `root` is, on these ranges."""

        def support_of(node: Node) -> Node:
            if self.sign(node) is None and node.op in ("mul", "div", "add"):
                a, b = map(self.support, node.args)
                if node.op != "add":
                    return apply("if", a, b, ZERO)
                if all(self.interval(arg).low >= 0 for arg in node.args):
                    return apply("if", a, a, b)
            return self._decided(node)

        return distribute(self.simplify(root), support_of)

    def _decided(self, node: Node) -> Node:
        """Replace a condition by 0 or 1 if it is known to be always false or always true."""
        return node if (known := self.sign(node)) is None else const(known)

    def _at_common_order(self, parts: Sequence[Enclosure], choose: str = "max") -> list[Enclosure]:
        """Bring enclosures to a common order: the "max" or "min" of the orders of those that are not 0."""
        orders = [part.order for part in parts if part.low or part.high] or [0.0]
        return [self.at_order(part, max(orders) if choose == "max" else min(orders)) for part in parts]

    def _sum(self, a: Enclosure, b: Enclosure, sign: int) -> Enclosure:
        """Enclose a + sign * b, where `sign` is 1 or -1."""
        a, b = self._at_common_order([a, b if sign > 0 else Enclosure(-b.high, -b.low, b.order)])
        return _hull([a.low + b.low, a.high + b.high], a.order)

    def _enclose(self, node: Node, parts: list[Enclosure]) -> Enclosure:
        """Enclose one operation, given the enclosures `parts` of its arguments."""
        op = node.op
        if op == "const":
            return _hull([node.value])
        if op == "var":
            if node.value == self._growing:
                return Enclosure(1.0, 1.0, 1.0)
            return Enclosure(*self._bounds.get(node.value, (0.0, INF)))
        if node.is_law or op in ("moment", "lst"):
            return Enclosure(0.0, 1.0 if op == "lst" else INF)
        a, b = parts[0], parts[-1]
        plain = [self.at_order(part, 0.0) for part in parts]
        if op == "draw" and node.value[0] == TABULATED:
            return _hull(node.value[1].values[[0, -1]].tolist())
        if op == "draw":
            most = {"binomial": plain[0].high, UNIFORM: plain[0].high - 1, "choice": len(parts) - 1.0}
            return Enclosure(float(node.value[0] == "geometric"), max(most.get(node.value[0], INF), 0.0))
        if op == "schedule":
            first, last = node.value.position(plain[0][:2])
            values = node.value.values[first : last + 1]
            return _hull([float(values.min()), float(values.max())])
        if op in ARITHMETIC and all(part.low == part.high for part in plain):
            return _hull([_call(op, *(part.low for part in plain))])
        if op in ("add", "sub"):
            return self._sum(a, b, 1 if op == "add" else -1)
        if op == "mul":
            return _product(a, b)
        if op in ("div", "floordiv"):
            ratio = (
                _ANYTHING if b.low <= 0 <= b.high else _product(a, _hull([1 / b.low, 1 / b.high], -b.order))
            )
            return ratio if op == "div" else self._floored(ratio)
        if op in COMPARISONS:
            return self._compare(op, self._sum(a, b, -1), self._sum(plain[0], plain[1], -1))
        if op in ("if", "select"):
            if op == "if":
                taken = {None: parts[1:], 1: parts[1:2], 0: parts[2:]}[self.sign(node.args[0])]
            else:
                index, options = plain[0], parts[1:]
                taken = [part for i, part in enumerate(options) if index.low <= i <= index.high] or options
            taken = self._at_common_order(taken, "min")
            return _hull((end for part in taken for end in part[:2]), taken[0].order)
        if op in ("min", "max"):
            a, b = self._at_common_order(parts, op if min(a.low, b.low) > 0 else "min")
            return _hull([_call(op, a.low, b.low), _call(op, a.high, b.high)], a.order)
        if op == "abs":
            return Enclosure(max(a.low, -a.high, 0.0), max(-a.low, a.high), a.order)
        if op == "floor":
            return self._floored(a)
        if op == "sqrt":
            return self._power(a, plain[0], Enclosure(0.5, 0.5))
        if op == "pow":
            return self._power(a, *plain)
        if op in ("sin", "cos"):
            return _wave(op, plain[0])
        if op == "mod":
            return Enclosure(min(plain[1].low, 0.0), max(plain[1].high, 0.0))
        if op in ("factorial", "comb"):
            return Enclosure(float(op == "factorial"), INF)
        if op == "index":
            return plain[0] if plain[0].low >= 0 and plain[0].high < b.low else Enclosure(0.0, b.low - 1)
        return self._increasing(op, plain[0])

    @staticmethod
    def _increasing(op: str, a: Enclosure) -> Enclosure:
        """Enclose the increasing function `exp` or `log` of a plain interval, by its end points."""
        low, high = (_call(op, max(end, 0.0) if op == "log" else end) for end in a[:2])
        # What overflowed or underflowed is still finite and positive.
        return _hull([min(low, 1e300), max(high, 1e-300) if op == "exp" else high])

    def _floored(self, a: Enclosure) -> Enclosure:
        """Enclose the floor of a value. If it grows, the floor is the value less something in [0, 1]."""
        if a.order > 0:
            return self._sum(a, Enclosure(0.0, 1.0), -1)
        return _hull(np.floor(self.at_order(a, 0.0)[:2]).tolist())

    @staticmethod
    def _compare(op: str, *gaps: Enclosure) -> Enclosure:
        """Enclose the truth value of a comparison, given enclosures of its left side less its right side."""
        for low, high, _ in gaps:  # only the sign of the gap matters
            if op in ("lt", "le") and COMPARISONS[op](low, 0) == COMPARISONS[op](high, 0):
                return _hull([float(COMPARISONS[op](low, 0))])
            if low > 0 or high < 0 or low == high:
                return _hull([float(COMPARISONS[op](low, 0))])
        return Enclosure(0.0, 1.0)

    def _power(self, base: Enclosure, plain: Enclosure, exponent: Enclosure) -> Enclosure:
        """Enclose a power. `plain` is the base as an interval of order 0."""
        if exponent.low == exponent.high:
            power = exponent.low
            ends = [_call("pow", end, power) for end in base[:2]]
            if base.low >= 0 or (power > 0 and power % 1 == 0):
                if base.low < 0 < base.high:
                    ends.append(0.0)
                return _hull(ends, base.order * power)
        elif plain.low > 0:
            return self._increasing("exp", _product(exponent, self._increasing("log", plain)))
        return _ANYTHING


def increment(update: Node, slot: int) -> Node:
    """Build update - x for the variable x in this slot, with x cancelled wherever it stands as a term."""
    x = var(slot)

    def without(node: Node) -> Node:
        if node is x:
            return ZERO
        if node.op in ("add", "sub") and slot in node.args[0].reads:
            return apply(node.op, increment(node.args[0], slot), node.args[1])
        if node.op == "add" and slot in node.args[1].reads:
            return apply("add", node.args[0], increment(node.args[1], slot))
        if node.op in ("min", "max"):
            return apply(node.op, *(increment(arg, slot) for arg in node.args))
        return apply("sub", node, x)

    return distribute(update, without)
