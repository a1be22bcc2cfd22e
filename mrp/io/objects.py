"""Chains as Python objects: arrays, frames, dicts, graphs, edges and rules, as a matrix with labels."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.errors import InputError, MrpWarning, StateLimitError, abridged

WEIGHTS = ("probability", "rate", "weight")
COMPLEMENT = 1e-14  # how far below 0 rounding can leave 1 less the other probabilities of a row


def index_of(labels: Iterable[Hashable]) -> pd.Index:
    """The labels as they are: tuples stay tuples, and 1 stays apart from "1"."""
    if isinstance(labels, np.ndarray) and labels.ndim == 2:
        labels = map(tuple, labels.tolist())
    return labels if isinstance(labels, pd.Index) else pd.Index(list(labels), tupleize_cols=False)


def as_matrix(given: Any, states: Sequence[Hashable] | None, kind: str) -> tuple[Sparse, pd.Index]:
    """A CSR matrix and its labels. `kind` is "probability" or "rate"."""
    labels = None
    if isinstance(given, nx.Graph):
        given, labels = from_edges(_graph_edges(given, kind), list(given))
    elif isinstance(given, pd.DataFrame):
        given, labels = _from_frame(given, kind)
    elif isinstance(given, Mapping) and not sparse.issparse(given):
        given, labels = from_edges(
            ((a, b, w) for a, row in given.items() for b, w in _pairs(row)), list(given)
        )
    elif not sparse.issparse(given):
        if (
            isinstance(given, list | tuple)
            and given
            and all(isinstance(row, tuple | list) and len(row) == 3 for row in given)
        ):
            has_names = any(
                not isinstance(end, int | np.integer) and not _is_number(end)
                for row in given
                for end in row[:2]
            )
            if has_names or (len(given) != 3 and all(isinstance(row, tuple) for row in given)):
                given, labels = from_edges(given)
        given = given if labels is not None else _numbers(given)
    if len(given.shape) != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise InputError(
            f"the matrix must be square and not empty, but its shape is {given.shape}. "
            "For edges use from_edges."
        )
    if given.dtype.kind == "c":
        raise InputError("the matrix must hold real numbers.")
    matrix = (
        compressed(given)
        if isinstance(given, np.ndarray)
        else sparse.csr_array(given, dtype=float, copy=True)
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    own, labels = labels, pd.RangeIndex(matrix.shape[0]) if labels is None else labels
    labels = labels if states is None else index_of(states)
    if len(labels) != matrix.shape[0]:
        raise InputError(f"there are {len(labels):,} labels for {matrix.shape[0]:,} states.")
    _no_repeats(labels, "state")
    if states is not None and own is not None and not isinstance(own, pd.RangeIndex):
        matrix = _in_order(matrix, own, labels)
    return matrix, named(labels)


def named(labels: pd.Index) -> pd.Index:
    return labels if isinstance(labels, pd.MultiIndex) or labels.name else labels.rename("state")


def _in_order(matrix: Sparse, own: pd.Index, wanted: pd.Index) -> Sparse:
    """The matrix with its states in the order wanted. Labels that are new rename them by position."""
    position = {label: k for k, label in enumerate(own)}
    order = np.array([position.get(label, -1) for label in wanted])
    if (order >= 0).all():
        return matrix[order][:, order].sorted_indices()
    if len(moved := np.flatnonzero((order >= 0) & (order != np.arange(len(order))))):
        warnings.warn(
            f"states= renames the state {shown(own, moved[0])} to {shown(wanted, moved[0])}, which was "
            "another's name. To reorder the states instead, list exactly their own labels.",
            MrpWarning,
            stacklevel=4,
        )
    return matrix


def compressed(array: Array) -> Sparse:
    present = array != 0
    columns = np.broadcast_to(np.arange(array.shape[1], dtype=np.int32), array.shape)[present]
    pointers = np.append(0, np.cumsum(present.sum(axis=1))).astype(np.int32)
    matrix = sparse.csr_array((array[present], columns, pointers), shape=array.shape)
    matrix.has_canonical_format = True
    return matrix


def _is_number(value: Any) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, str)


def _numbers(given: Any) -> Array:
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected real numbers in rows of equal length: {error}.") from None


def _no_repeats(labels: pd.Index, what: str) -> None:
    if not labels.is_unique:
        raise InputError(
            f"the {what} {labels[labels.duplicated()].tolist()[0]!r} appears twice. "
            "Give each state one label."
        )


def _pairs(successors: Any) -> Iterable[tuple[Any, Any]]:
    try:
        return [
            (state, weight)
            for state, weight in (successors.items() if isinstance(successors, Mapping) else successors)
        ]
    except (TypeError, ValueError):
        raise InputError(
            f"expected a dict from next states to numbers, or such pairs; found {successors!r}."
        ) from None


def _graph_edges(graph: nx.Graph, kind: str) -> Iterable[tuple[Any, Any, Any]]:
    for source, target, data in (graph if graph.is_directed() else graph.to_directed()).edges(data=True):
        if (key := next((key for key in (kind, *WEIGHTS) if key in data), None)) is None:
            raise InputError(f"the edge from {source!r} to {target!r} has no attribute {kind!r} or 'weight'.")
        yield source, target, data[key]


def _edge_columns(frame: pd.DataFrame, kind: str) -> list[Any]:
    """The columns from, to and weight, if the headings say which they are."""
    columns = {str(column).strip().lower(): column for column in frame.columns}
    roles = ("from", "source"), ("to", "target"), (kind, *WEIGHTS)
    found = [[columns[word] for word in words if word in columns] for words in roles]
    return [names[0] for names in found] if all(found) else []


def frame_edges(frame: pd.DataFrame, kind: str) -> Iterable[Any]:
    """By the headings, or else in the order of three columns."""
    if not (names := _edge_columns(frame, kind)) and frame.shape[1] != 3:
        raise InputError(f"edges need the columns from, to and {kind}; found {abridged(list(frame))}.")
    return (frame[names] if names else frame).itertuples(index=False, name=None)


def _from_frame(frame: pd.DataFrame, kind: str) -> tuple[Any, pd.Index]:
    if _edge_columns(frame, kind) and set(frame.index) != set(frame.columns):
        return from_edges(frame_edges(frame, kind))
    rows = (
        frame.columns
        if frame.index.equals(pd.RangeIndex(frame.shape[1])) and not set(frame.columns) & set(frame.index)
        else frame.index
    )
    if len(frame.columns) and all(
        isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in frame.dtypes
    ):
        values = frame.sparse.to_coo().tocsc()
    else:
        values = _numbers(frame)
    return values[:, _matched(rows, frame.columns)], rows


def _matched(rows: pd.Index, columns: pd.Index) -> Array:
    """For each row, the position of the column with its label."""
    _no_repeats(rows, "row label")
    _no_repeats(columns, "column label")
    if set(rows) != set(columns):
        rows, columns = rows.map(str), columns.map(str)  # read_csv leaves one side numbers and the other text
    advice = "Spell the labels alike, and remove totals and notes."
    if lone := [label for label in rows if label not in columns]:
        raise InputError(
            f"the row {lone[0]!r} has no column with its label. The columns are {abridged(list(columns))}. "
            f"{advice}"
        )
    if lone := [label for label in columns if label not in rows]:
        raise InputError(
            f"the column {lone[0]!r} has no row with its label. The rows are {abridged(list(rows))}. {advice}"
        )
    return columns.get_indexer(rows)


def from_edges(edges: Iterable[Any], states: Sequence[Hashable] = ()) -> tuple[Sparse, pd.Index]:
    """Weights on the same pair add up. States are numbered as they first appear."""
    numbers, rows, columns, weights = {state: k for k, state in enumerate(states)}, [], [], []
    try:
        for source, target, weight in edges:
            rows.append(numbers.setdefault(source, len(numbers)))
            columns.append(numbers.setdefault(target, len(numbers)))
            weights.append(weight)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"edge {len(weights) + 1} is not (from, to, number) with hashable states: {error}."
        ) from None
    values, labels = _numbers(weights), index_of(numbers)
    if len(wrong := np.flatnonzero((values < 0) & (np.array(rows) != columns))):
        refuse(labels, rows[wrong[0]], columns[wrong[0]], values[wrong[0]])
    return sparse.csr_array(
        (values, (np.array(rows, np.int32), np.array(columns, np.int32))), (len(numbers),) * 2
    ), labels


def from_rule(
    start: Hashable, successors: Callable[[Any], Any], within: Callable[[Any], bool] | None, limit: int
) -> tuple[Sparse, pd.Index]:
    """Explore from `start`. A move to a state outside `within` stays where it is."""
    try:
        seen, queue, edges = {start}, [start], []
    except TypeError:
        raise InputError(
            f"states must be hashable, such as numbers, strings or tuples; found {start!r}."
        ) from None
    if within is not None and not within(start):
        raise InputError(f"the start, {start!r}, is not within the truncation.")
    for state in queue:
        for target, weight in _pairs(successors(state)):
            if not isinstance(target, Hashable) or not _is_number(weight) or not 0 <= weight < math.inf:
                raise InputError(
                    f"from {state!r}: expected a hashable state and a number of at least 0, "
                    f"found {target!r} and {weight!r}."
                )
            if weight and target not in seen:
                if within is None or within(target):
                    seen.add(target)
                    queue.append(target)
                else:
                    target = state
            if weight:
                edges.append((state, target, weight))
        if len(queue) > limit:
            raise StateLimitError(
                f"the rule reaches more than {limit:,} states. Truncate it with within=, or raise max_states."
            )
    return from_edges(edges, queue)


def shown(labels: pd.Index, position: int) -> str:
    return repr(labels[[position]].tolist()[0])


def refuse(labels: pd.Index, row: int, column: int, value: float) -> None:
    raise InputError(
        f"the entry from {shown(labels, row)} to {shown(labels, column)} is {value:g}. "
        "It must be finite and at least 0."
    )
