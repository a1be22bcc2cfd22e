"""Evaluating nodes in many states at once. Nothing raises: an undefined value is NaN."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.errors import InputError
from mrp.language.functions import build
from mrp.language.nodes import ARITHMETIC, COMPARISONS, ONE, ZERO, Node


class Frame:
    """Some states: the chosen rows of a table with one line for each slot, plus `elapsed` or `z`.

    `drawn` has the value of each draw that has been made, by row.
    """

    def __init__(
        self, table: Array, rows: Array | None = None, extra: Mapping[int, Array] | None = None
    ) -> None:
        self.table, self.rows = table, rows
        self.size = table.shape[1] if rows is None else len(rows)
        self._columns = dict(extra or {})
        self.drawn: dict[Node, Array] = {}

    def only(self, chosen: Array) -> "Frame":
        """Some of its rows, by mask or by position."""
        assert self.rows is not None
        frame = Frame(self.table, self.rows[chosen])
        frame.drawn = {node: values[chosen] for node, values in self.drawn.items()}
        return frame

    def column(self, slot: int) -> Array:
        if slot not in self._columns:
            self._columns[slot] = self.table[slot] if self.rows is None else self.table[slot].take(self.rows)
        return self._columns[slot]

    def value(self, root: Node, known: dict[Node, Any] | None = None) -> Any:
        """An array of any numeric type, or one number if `root` is constant. `known` shares work."""
        values = {} if known is None else known
        with np.errstate(all="ignore"):
            for node in (*root.order, root):
                if node not in values:
                    values[node] = None if node.is_law else self._compute(node, values)
        return values[root]

    def numbers(self, root: Node) -> Array:
        """A float for each state."""
        return np.broadcast_to(_real(self.value(root)), self.size)

    def laws(self, root: Node) -> tuple[list[Distribution | InputError], Array]:
        """The distinct laws, or the errors in their place, and each state's position among them."""
        values: dict[Node, Any] = {}
        self.value(root, values)
        return _laws(root, values, np.arange(self.size), self.size)

    def _compute(self, node: Node, values: dict[Node, Any]) -> Any:
        if node.op == "const":
            return node.value
        if node.op == "var":
            return self.column(node.value)
        if node.op == "draw":
            return self.drawn.get(node, np.nan)
        args = [values[arg] for arg in node.args]
        if node.op in COMPARISONS:
            a, b = (int(x) if isinstance(x, float) and x.is_integer() and abs(x) < 128 else x for x in args)
            return _spread(COMPARISONS[node.op](a, b), a, b)
        if node.op == "if":
            test, yes, no = args
            if _is_bool(test) and node.args[2] is ZERO and _is_bool(yes):
                return test & yes
            if _is_bool(test) and node.args[1] in (node.args[0], ONE) and _is_bool(no):
                return test | no
            return _spread(np.where(test if _is_bool(test) else test != 0, yes, no), test)
        if node.op == "select":
            result = args[1]
            for position, item in enumerate(args[2:], 1):
                result = np.where(args[0] == position, item, result)
            return _spread(result, args[0])
        if node.op in ARITHMETIC:
            return ARITHMETIC[node.op](*map(_real, args))
        return self._statistic(node, values)

    def _statistic(self, node: Node, values: dict[Node, Any]) -> Array:
        argument = _real(values[node.args[1]])
        laws, index = _laws(node.args[0], values, np.arange(self.size), self.size)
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


def _is_bool(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == bool


def _real(value: Any) -> Array:
    array = np.asarray(value)
    return array if array.dtype.kind in "fc" else array.astype(float)


def _spread(result: Any, *sources: Any) -> Any:
    """`result`, undefined wherever a source is."""
    for source in sources:
        if np.asarray(source).dtype.kind in "fc" and (undefined := np.isnan(source)).any():
            result = np.where(undefined, np.nan, result)
    return result


def distinct(columns: Array) -> tuple[Array, Array]:
    """The position of the first of each distinct column, in sorted order, and each column's number."""
    if not len(columns):
        return np.zeros(min(1, columns.shape[1]), dtype=int), np.zeros(columns.shape[1], dtype=int)
    order = np.lexsort(columns[::-1])
    ordered = columns[:, order]
    starts = np.ones(len(order), dtype=bool)
    starts[1:] = (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)
    index = np.empty(len(order), dtype=int)
    index[order] = np.cumsum(starts) - 1
    return order[starts], index


def _laws(
    node: Node, values: dict[Node, Any], rows: Array, size: int
) -> tuple[list[Distribution | InputError], Array]:
    def at(arg: Node) -> Array:
        return np.broadcast_to(_real(values[arg]), size)[rows]

    laws: list[Distribution | InputError] = []
    index = np.zeros(len(rows), dtype=int)
    if node.op == "law":
        return [node.value], index
    if node.op == "make":
        parts = [_laws(arg, values, rows, size) if arg.is_law else (None, at(arg)) for arg in node.args]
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
            more, positions = _laws(node.args[taken], values, rows[chosen], size)
        else:
            more, positions = (
                [InputError("the choice of law is undefined. Is an index out of range?")],
                index[chosen],
            )
        index[chosen] = positions + len(laws)
        laws += more
    return laws, index
