"""Scalar expressions over a flat state: what is left once parameters, lists and loops are resolved.

Expressions form a directed acyclic graph built by hash-consing: equal expressions are one object, so `is`
compares them and a common subexpression is evaluated once. The constructors fold constants.

Every value is a float, a condition is 0 or 1, and NaN means "undefined here". NaN spreads through
every operation except the branch of an `if` or `select` that is not taken.
"""

import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from mrp.arrays import Array, Floats
from mrp.errors import InputError

ELAPSED, Z = -1, -2  # the slots of the two names that are not part of the state
DRAWN = -3  # read by whatever depends on a draw
TIME = -7  # the slot of `time`


def _dividing(operation: np.ufunc) -> Callable[[Floats, Floats], Floats]:
    """Wrap a division so that it is NaN where the divisor is 0."""
    return lambda a, b: operation(a, b if np.all(b) else np.where(b == 0, np.nan, b))


def _power(a: Floats, b: Floats) -> Array:
    """Raise a to the power b, with NaN if either is NaN, even in 1 ** b and a ** 0."""
    return np.where(np.isnan(a) | np.isnan(b), np.nan, np.power(a, b))


def _index(position: Floats, length: Floats) -> Array:
    """Convert a Python-style index to a position from 0, or to NaN if it is out of range."""
    valid = (position == np.floor(position)) & (position >= -length) & (position < length)
    return np.where(valid, position + length * (position < 0), np.nan)


def _counting(function: Callable[..., Floats]) -> Callable[..., Array]:
    """Wrap a combinatorial function so that it is NaN unless given whole numbers, the first at least 0."""

    def counted(*args: Floats) -> Array:
        is_whole = np.all([arg == np.floor(arg) for arg in np.broadcast_arrays(*args)], axis=0)
        return np.where(is_whole & (args[0] >= 0), np.round(function(*args)), np.nan)

    return counted


ARITHMETIC: dict[str, Callable[..., Floats]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _dividing(np.divide),
    "floordiv": _dividing(np.floor_divide),
    "mod": np.mod,
    "pow": _power,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
    "factorial": _counting(lambda n: special.gamma(n + 1)),
    "comb": _counting(special.comb),
    "index": _index,
}
COMPARISONS: dict[str, np.ufunc] = {
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}


class StepFunction:
    """A function that takes each of its `values` from the matching one of its rising `times` on."""

    def __init__(self, times: Sequence[float] | Array, values: Sequence[float] | Array) -> None:
        self.times, self.values = np.array(times, float), np.array(values, float)
        self._key = self.times.tobytes() + self.values.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StepFunction) and self._key == other._key

    def position(self, x: Floats) -> Array:
        """Which value holds at x. The first holds before its time too."""
        return np.maximum(np.searchsorted(self.times, x, side="right") - 1, 0)

    def __call__(self, x: Floats) -> Array:
        return np.where(np.isnan(x), np.nan, self.values[self.position(x)])


class Node:
    """One operation on its arguments.

    Besides the two tables above, `op` is `const` or `var` (with the number or slot in `value`),
    `if` (condition, yes, no), `select` (index, items...), `law` (a fixed law in `value`), `make` (a
    law whose arguments vary; `value` builds it from them), `moment` or `lst` (law, argument), `draw`
    (a random whole number; `value` has its family, and a number that tells it from others), or `schedule`
    (the `StepFunction` in `value`, of one argument).

    `reads` is the set of slots on which the expression depends, and `is_law` tells a law from a number.
    """

    def __init__(self, op: str, args: tuple["Node", ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        read_directly = []
        if op == "var":
            read_directly = [value]
        elif op == "draw":
            read_directly = [DRAWN]
        self.reads: frozenset[int] = frozenset(read_directly).union(*(a.reads for a in args))
        self.is_law: bool = op in ("law", "make") or (op in ("if", "select") and args[1].is_law)

    @cached_property
    def order(self) -> list["Node"]:
        """All the proper subexpressions, in topological order: each comes after its arguments."""
        return walk(self.args)


_INTERNED: "weakref.WeakValueDictionary[tuple[object, ...], Node]" = weakref.WeakValueDictionary()


def intern(op: str, args: Sequence[Node] = (), value: object = None) -> Node:
    """Return the unique node with this operation, arguments and value (hash-consing). Nothing is folded."""
    key = (op, value, *map(id, args))
    if (node := _INTERNED.get(key)) is None:
        node = _INTERNED[key] = Node(op, tuple(args), value)
    return node


def const(value: float) -> Node:
    """Return the node of a constant. Negative zero becomes 0."""
    return intern("const", value=float(value) + 0.0)


def var(slot: int) -> Node:
    """Return the node that reads one slot of the state."""
    return intern("var", value=slot)


ZERO, ONE = const(0), const(1)


def apply(op: str, *args: Node) -> Node:
    """Return the node for an operation of ARITHMETIC or COMPARISONS, or for an `if` or `select`.

    Constants are folded and moved to the right, so that a step always has the form x + constant.
    """
    first = args[0]
    if op in ("if", "select"):
        if first.op == "const" and not math.isnan(first.value):
            return args[1 + int(first.value)] if op == "select" else args[1 if first.value else 2]
        if op == "if" and args[1] is args[2]:
            return args[1]
    elif all(arg.op == "const" for arg in args):
        return _fold(op, [np.float64(arg.value) for arg in args])
    elif op == "sub" and args[1].op == "const":
        return apply("add", first, const(-args[1].value))
    elif op in ("add", "mul") and first.op == "const":
        return apply(op, args[1], first)
    elif (op, args[-1]) in (("add", ZERO), ("mul", ONE)):
        return first
    elif op == first.op == "add" and all(
        n.op == "const" and n.value % 1 == 0 for n in (args[1], first.args[1])
    ):
        return apply("add", first.args[0], const(first.args[1].value + args[1].value))
    return intern(op, args)


def _fold(op: str, values: list[np.float64]) -> Node:
    """Evaluate an operation on constants. Overflow is an InputError."""
    if any(map(math.isnan, values)):
        return const(math.nan)
    with np.errstate(all="ignore"):
        result = float((ARITHMETIC.get(op) or COMPARISONS[op])(*values))
    if math.isinf(result) and all(values) and all(map(math.isfinite, values)):
        raise InputError("a constant is too large for a float, whose limit is about 1.8e308.")
    return const(result)


def stepped(function: StepFunction, argument: Node) -> Node:
    """Return the node for a step function of an expression."""
    if argument.op == "const":
        return const(float(function(argument.value)))
    if (function.values == function.values[0]).all():
        return const(function.values[0])
    return intern("schedule", [argument], function)


def reduce(op: str, items: Sequence[Node]) -> Node:
    """Combine one or more items by an associative operation, as a balanced tree."""
    if len(items) == 1:
        return items[0]
    return apply(op, reduce(op, items[: len(items) // 2]), reduce(op, items[len(items) // 2 :]))


def walk(roots: Iterable[Node]) -> list[Node]:
    """List the roots and all their subexpressions once, in topological order: each after its arguments."""
    done: dict[Node, None] = {}
    stack = [(root, False) for root in roots]
    while stack:
        node, ready = stack.pop()
        if ready:
            done[node] = None
        elif node not in done:
            stack.append((node, True))
            stack.extend((arg, False) for arg in node.args)
    return list(done)


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    """Return the node with the same operation on other arguments, folded where possible."""
    if tuple(args) == node.args:
        return node
    if node.op == "schedule":
        return stepped(node.value, args[0])
    is_opaque = node.op in ("make", "moment", "lst", "draw")
    return intern(node.op, args, node.value) if is_opaque else apply(node.op, *args)


def rewrite(root: Node, change: Callable[[Node], Node]) -> Node:
    """Rewrite an expression by passing every node through `change`, from the leaves up."""
    new: dict[Node, Node] = {}
    for node in (*root.order, root):
        new[node] = change(rebuild(node, [new[arg] for arg in node.args]))
    return new[root]


def folded(root: Node) -> Node:
    """Return the expression with any constant terms that were kept apart added up."""
    return rewrite(root, lambda node: apply("add", *node.args) if node.op == "add" else node)


def substitute(root: Node, values: Mapping[int, Node]) -> Node:
    """Replace the variables in some slots by the expressions in `values`, all at once."""
    if root.reads.isdisjoint(values):
        return root
    new: dict[Node, Node] = {}
    for node in (*root.order, root):
        replaced = node.op == "var" and node.value in values
        new[node] = values[node.value] if replaced else rebuild(node, [new[arg] for arg in node.args])
    return new[root]


def choices(node: Node) -> list[Node]:
    """List the alternatives among which the outermost `if` and `select` operations of a node choose."""
    is_leaf: dict[Node, bool] = {}
    stack = [node]
    while stack:
        if (top := stack.pop()) not in is_leaf:
            is_leaf[top] = top.op not in ("if", "select")
            if not is_leaf[top]:
                stack.extend(top.args[1:])
    return [choice for choice in is_leaf if is_leaf[choice]]


def distribute(root: Node, change: Callable[[Node], Node]) -> Node:
    """Apply `change` to each alternative of an expression (see `choices`), and keep the conditions."""
    new = {choice: change(choice) for choice in choices(root)}
    for node in (*root.order, root):
        if node.op in ("if", "select") and all(arg in new for arg in node.args[1:]):
            new[node] = apply(node.op, node.args[0], *(new[arg] for arg in node.args[1:]))
    return new[root]


def conjuncts(node: Node) -> list[Node]:
    """Split a condition a and b and ... into its parts, in the order in which they are tested."""
    parts, stack = [], [node]
    while stack:
        if (top := stack.pop()).op == "if" and top.args[2] is ZERO:
            stack += [top.args[1], top.args[0]]
        else:
            parts.append(top)
    return parts
