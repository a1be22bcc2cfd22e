"""Edge lists: a table with the columns from, to, and rate or probability."""

import re
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mrp.arrays import Array
from mrp.errors import InputError, abridged, located, notify
from mrp.io import objects
from mrp.io.cells import Numbers, Row, Sheet, is_number, is_remark, label, refuse_failures
from mrp.io.labels import near_duplicates
from mrp.io.matrix_data import MatrixData
from mrp.io.results import write_csv
from mrp.io.text import PathLike

SOJOURN = "sojourn law"

# For each column, the headings that are sure, and those that count only where none of these stands.
_SOURCES = "from|source", "src|origin|start|current|initial|previous|old|row|i|"
_TARGETS = "to|target", "dest|dst|destination|end|next|final|new|col|column|j"
_WEIGHTS = "probability|probabilities|prob|rates?", "weights?|value|p|q|x|counts?|n|freq|frequency|intensity"
_KINDS = {"probability": "prob.*", "rate": "rates?|intensity", "counts": "counts?|n"}


class Layout(NamedTuple):
    """The layout of an edge list.

    `first` is the position of the first edge among the rows, and `columns` those of from, to and weight
    among the cells. `kind` is "probability", "rate" or "counts", if the `heading` says.
    """

    first: int
    columns: list[int]
    heading: list[str]
    kind: str | None = None


def _word(cell: str) -> str:
    """Reduce a heading to its key word, as "From state" to "from" and "Rate (1/h)" to "rate"."""
    word = re.sub(r"\s*(\(.*\)|%)$", "", cell.lower().lstrip("# "))
    return re.sub(r"^(transition|state)[\s_.-]*|[\s_.-]*(state|node|status)$", "", word)


def _positions(cells: list[str], pattern: str) -> list[int]:
    """Return the positions of the headings whose key word matches the pattern."""
    return [k for k, cell in enumerate(cells) if cell and re.fullmatch(pattern, _word(cell))]


def find_layout(path: PathLike, rows: list[Row]) -> Layout | None:
    """Recognise an edge list from its first rows, and return its layout, or None if it is not one."""
    for position, (line, cells) in enumerate(rows[:100]):
        if len(cells) > 200:
            return None
        sure, likely = (
            [_positions(cells, role[k]) for role in (_SOURCES, _TARGETS, _WEIGHTS)] for k in (0, 1)
        )
        candidates = [first or second for first, second in zip(sure, likely, strict=True)]
        is_sure = sum(map(bool, sure)) > 1
        if not is_sure and (
            not all(candidates) or any(row[0] in cells[1:] for _, row in rows[position + 1 : 100])
        ):
            continue
        if (
            not candidates[2]
            and len(others := [k for k, cell in enumerate(cells) if cell and [k] not in candidates]) == 1
        ):
            candidates[2] = others
        if any(len(positions) != 1 for positions in candidates):
            raise InputError(
                f"{path}, line {line}: an edge list needs the columns from, to, and one of rate and "
                "probability, once each."
            )
        weight = _word(cells[candidates[2][0]])
        kind = next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, weight)), None)
        return Layout(position + 1, [positions[0] for positions in candidates], cells, kind)
    return _unheaded(rows)


def _unheaded(rows: list[Row]) -> Layout | None:
    """Recognise an edge list with no known headings: three columns, of which the first two hold labels.

    A few rows of numbers are taken for a matrix instead.
    """
    table = [(k, cells) for k, (_, cells) in enumerate(rows[:100]) if not is_remark(cells)]
    if not table or not all(len(cells) > 2 and all(cells[:3]) and not any(cells[3:]) for _, cells in table):
        return None
    heading = [] if is_number(table[0][1][2]) else table.pop(0)[1]
    sources, targets, weights = ([cells[k] for _, cells in table] for k in range(3))
    if not all(map(is_number, weights)):
        return None
    if all(map(str.isdigit, sources + targets)):
        is_headed_matrix = len(table) == 4 and table[0][1][:3] in (["0", "1", "2"], ["1", "2", "3"])
        is_edges = len(table) > 3 and not heading and not is_headed_matrix
    else:
        are_names = not all(is_number(cell) or cell == "-" for cell in targets)
        is_edges = are_names and not set(sources).isdisjoint(targets) and set(sources).isdisjoint(heading)
    return Layout(table[0][0], [0, 1, 2], heading or ["from", "to", "weight"]) if is_edges else None


def read_edge_list(path: PathLike, sheet: Sheet, layout: Layout) -> MatrixData:
    """Read the edges of a sheet with this layout, and any sojourn laws, skipping remarks."""
    heading = layout.heading
    pick = itemgetter(*layout.columns)
    edges, sojourns = [], {}
    width = max(k for k, cell in enumerate(heading) if cell) + 1
    percent = "%" in heading[layout.columns[2]]
    for line, cells in sheet.rows[layout.first :]:
        source, target, weight = pick(cells + [""] * width)
        if "#" in source or "#" in target or "#" in weight:
            refuse_failures(path, line, (source, target, weight))
        if not (source and target and weight) or source[0] == "#" or len(cells) > width or cells == heading:
            if cells == heading or (
                is_remark(cells) and (not (source or target) or " " in source or source[:1] == "#")
            ):
                continue
            if any(cells[width:]):
                raise InputError(
                    f"{path}, line {line} has more cells than the heading. With decimal commas, "
                    "separate cells by semicolons."
                )
            if not (source and target):
                raise InputError(f"{path}, line {line}: an edge needs both from and to.")
        if percent and is_number(weight) and "%" not in weight:
            weight += "%"
        edges.append((line, label(source), label(target), weight))
        if SOJOURN in heading[: len(cells)]:
            sojourns[edges[-1][1:3]] = cells[heading.index(SOJOURN)]
    if not edges:
        raise InputError(f"{path} has a heading but no edges.")
    lines, sources, targets, cells = map(list, zip(*edges, strict=True))
    if blank := [line for line, cell in zip(lines, cells, strict=True) if not cell]:
        notify(
            f"{path}: the {layout.kind or 'weight'} is blank on {'lines' if len(blank) > 1 else 'line'} "
            f"{abridged(blank)}, "
            "and was read as 0. Write 0 if that is meant."
        )
    weights = np.array(list(map(Numbers(path, cells, sheet.delimiter), cells, lines)))
    codes, names = pd.factorize(np.array([sources, targets], dtype=object).T.ravel())
    return from_columns(path, codes, names, weights, layout.kind, lines)._replace(sojourns=sojourns)


def from_columns(
    path: PathLike, codes: Array, names: Array, weights: Array, kind: str | None, lines: Sequence[int]
) -> MatrixData:
    """Assemble the matrix of an edge list, refusing negative weights, repeated edges and misspelt states.

    `codes` has, for one edge after another, the positions of its two ends among the `names`. `lines` has
    each edge's line in the file.
    """
    sources, targets = codes.astype(np.int32).reshape(-1, 2).T
    are_text = names.dtype == object
    labels = pd.Index(names if are_text else np.array(list(map(str, names.tolist())), object))
    least = 0.0 if kind == "rate" else -objects.COMPLEMENT
    if len(wrong := np.flatnonzero((weights < least) & (sources != targets))):
        with located(f"{path}, line {lines[wrong[0]]}"):
            objects.refuse(labels, sources[wrong[0]], targets[wrong[0]], weights[wrong[0]])
    matrix = sparse.csr_array((weights, (sources, targets)), (len(labels),) * 2)
    if matrix.nnz < len(weights):
        repeat = pd.Index(sources.astype(np.int64) * len(labels) + targets).duplicated().argmax()
        first = ((sources == sources[repeat]) & (targets == targets[repeat])).argmax()
        raise InputError(
            f"{path}, lines {lines[first]} and {lines[repeat]}: the edge from {labels[sources[first]]!r} to "
            f"{labels[targets[first]]!r} is repeated. Keep one, with the total. For a log, use mrp fit."
        )
    alike = near_duplicates(names.tolist()) if are_text else []
    if alike and not (matrix[alike].sum(axis=1).all() and matrix[:, alike].sum(axis=0).all()):
        raise InputError(
            f"{path}: the states {' and '.join(map(repr, labels[alike]))} differ only in letter case, "
            "width or a full stop. Spell them alike."
        )
    return MatrixData(matrix, labels, kind, is_edge_list=True, rowless=np.diff(matrix.indptr) == 0)


def write_edge_list(path: PathLike, edges: pd.DataFrame, states: pd.Index) -> None:
    """Write edges as CSV or TSV. A state that no edge names is kept by a loop of weight 0."""
    lone = states.to_flat_index().difference(pd.concat([edges["from"], edges["to"]]), sort=False)
    if len(lone):
        edges = pd.concat([edges, pd.DataFrame(dict(zip(edges, (lone, lone, 0.0), strict=True)))])
    write_csv(edges, path)
