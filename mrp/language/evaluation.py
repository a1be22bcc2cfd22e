"""Vectorised evaluation of expressions in many states at once. Nothing raises: an undefined value is NaN."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mrp.arrays import Array, Floats
from mrp.distributions import Distribution
from mrp.errors import InputError
from mrp.language.functions import build
from mrp.language.nodes import ARITHMETIC, COMPARISONS, ONE, TIME, ZERO, Node


class Frame:
    """A batch of states in which expressions are evaluated together.

    `table` has a line for each slot and a column for each state. As in a data frame, the states of the batch
    are called its rows: `rows` picks them from the table (default: all), and `column` gives one variable in
    all of them. `extra` supplies values by slot, such as those of `elapsed` or `z`. `drawn` has the value of
    each draw that has been made, by row.
    """

    def __init__(
        self, table: Array, rows: Array | None = None, extra: Mapping[int, Array] | None = None
    ) -> None:
        self.table, self.rows = table, rows
        self.size = table.shape[1] if rows is None else len(rows)
        self._columns = dict(extra or {})
        self.drawn: dict[Node, Array] = {}

    def only(self, chosen: Array) -> "Frame":
        """Return the frame of some of these states, chosen by mask or by position."""
        assert self.rows is not None
        frame = Frame(self.table, self.rows[chosen])
        frame.drawn = {node: values[chosen] for node, values in self.drawn.items()}
        return frame

    def column(self, slot: int) -> Array:
        """Return the value of one variable in each state."""
        if slot not in self._columns:
            if slot == TIME:
                raise InputError(
                    "time has no one value here. Use ask(), with t= for a time or phase= for a time in the "
                    "period."
                )
            self._columns[slot] = self.table[slot] if self.rows is None else self.table[slot].take(self.rows)
        return self._columns[slot]

    def value(self, root: Node, known: dict[Node, Any] | None = None) -> Any:
        """Evaluate an expression, as an array of any numeric type, or as one number if it is constant.

        `known` caches the values of subexpressions between calls.
        """
        values = {} if known is None else known
        with np.errstate(all="ignore"):
            for node in (*root.order, root):
                if node not in values:
                    values[node] = None if node.is_law else self._compute(node, values)
        return values[root]

    def numbers(self, root: Node) -> Array:
        """Evaluate an expression as a float for each state."""
        return np.broadcast_to(_as_floats(self.value(root)), self.size)

    def laws(self, root: Node) -> tuple[list[Distribution | InputError], Array]:
        """Evaluate a law: return its distinct values (or errors in their place), and each state's index."""
        values: dict[Node, Any] = {}
        self.value(root, values)
        return _distinct_laws(root, values, np.arange(self.size), self.size)

    def _compute(self, node: Node, values: dict[Node, Any]) -> Any:
        """Evaluate one node from the `values` of its arguments."""
        if node.op == "const":
            return node.value
        if node.op == "var":
            return self.column(node.value)
        if node.op == "draw":
            return self.drawn.get(node, np.nan)
        args = [values[arg] for arg in node.args]
        if node.op in COMPARISONS:
            # A small constant is compared as an integer, so that integer columns need no conversion.
            a, b = (int(x) if isinstance(x, float) and x.is_integer() and abs(x) < 128 else x for x in args)
            return _propagate_nan(COMPARISONS[node.op](a, b), a, b)
        if node.op == "if":
            test, yes, no = args
            if _is_bool(test) and node.args[2] is ZERO and _is_bool(yes):
                return test & yes
            if _is_bool(test) and node.args[1] in (node.args[0], ONE) and _is_bool(no):
                return test | no
            return _propagate_nan(np.where(test if _is_bool(test) else test != 0, yes, no), test)
        if node.op == "select":
            result = args[1]
            for position, item in enumerate(args[2:], 1):
                result = np.where(args[0] == position, item, result)
            return _propagate_nan(result, args[0])
        if node.op == "schedule":
            return node.value(_as_floats(args[0]))
        if node.op in ARITHMETIC:
            return ARITHMETIC[node.op](*map(_as_floats, args))
        return self._moment_or_transform(node, values)

    def _moment_or_transform(self, node: Node, values: dict[Node, Any]) -> Array:
        """Evaluate a moment or the Laplace-Stieltjes transform of a law that may depend on the state."""
        argument = _as_floats(values[node.args[1]])
        laws, index = _distinct_laws(node.args[0], values, np.arange(self.size), self.size)
        argument, index = np.broadcast_arrays(argument, index)
        result = np.full(argument.shape, np.nan, dtype=argument.dtype)
        for position, law in enumerate(laws):
            chosen = (index == position) & np.isfinite(argument)
            if isinstance(law, Distribution) and node.op == "lst":
                result[chosen] = law.lst(argument[chosen])
            elif isinstance(law, Distribution):
                for order in np.unique(argument[chosen & (argument >= 0) & (argument.real % 1 == 0)]):
                    result[chosen & (argument == order)] = law.moment(order.real)
        return result


def _is_bool(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == bool


def _as_floats(value: Floats) -> Array:
    """Convert booleans and integers to a float array. Real and complex values keep their type."""
    array = np.asarray(value)
    return array if array.dtype.kind in "fc" else array.astype(float)


def _propagate_nan(result: Floats, *sources: Floats) -> Floats:
    """Return `result` with NaN wherever one of the `sources` is NaN."""
    for source in sources:
        if np.asarray(source).dtype.kind in "fc" and (undefined := np.isnan(source)).any():
            result = np.where(undefined, np.nan, result)
    return result


def distinct(columns: Array) -> tuple[Array, Array]:
    """Group equal columns: return the first of each group, in sorted order, and each column's group."""
    if not len(columns):
        return np.zeros(min(1, columns.shape[1]), dtype=int), np.zeros(columns.shape[1], dtype=int)
    order = np.lexsort(columns[::-1])
    ordered = columns[:, order]
    starts = np.ones(len(order), dtype=bool)
    starts[1:] = (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)
    index = np.empty(len(order), dtype=int)
    index[order] = np.cumsum(starts) - 1
    return order[starts], index


def _distinct_laws(
    node: Node, values: dict[Node, Any], rows: Array, size: int
) -> tuple[list[Distribution | InputError], Array]:
    """Build the distinct laws that a node takes in these rows, and return them with each row's index.

    `values` has the numeric subexpressions in all `size` states. An invalid law is replaced by its error.
    """

    def at(arg: Node) -> Array:
        return np.broadcast_to(_as_floats(values[arg]), size)[rows]

    laws: list[Distribution | InputError] = []
    index = np.zeros(len(rows), dtype=int)
    if node.op == "law":
        return [node.value], index
    if node.op == "make":
        parts = [
            _distinct_laws(arg, values, rows, size) if arg.is_law else (None, at(arg)) for arg in node.args
        ]
        firsts, index = distinct(np.array([column for _, column in parts]))
        for row in firsts:
            flat = tuple(
                float(column[row]) if inner is None else inner[column[row]] for inner, column in parts
            )
            try:
                laws.append(
                    next((x for x in flat if isinstance(x, InputError)), None) or build(node.value, flat)
                )
            except InputError as error:
                laws.append(error)
        return laws, index
    key = at(node.args[0])
    branch = np.where(np.isnan(key), 0, 1 + (key if node.op == "select" else key == 0)).astype(int)
    for taken in np.unique(branch):
        chosen = branch == taken
        if taken:
            more, positions = _distinct_laws(node.args[taken], values, rows[chosen], size)
        else:
            more = [InputError("the choice of law is undefined. Is an index out of range?")]
            positions = index[chosen]
        index[chosen] = positions + len(laws)
        laws += more
    return laws, index
