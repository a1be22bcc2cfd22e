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
from mrp.io.labels import twins
from mrp.io.matrix_data import Found
from mrp.io.results import write_csv
from mrp.io.text import PathLike

SOJOURN = "sojourn law"

# For each column, the headings that are sure, and those that count only where none of these stands.
_SOURCES = "from|source", "src|origin|start|current|initial|previous|old|row|i|"
_TARGETS = "to|target", "dest|dst|destination|end|next|final|new|col|column|j"
_WEIGHTS = "probability|probabilities|prob|rates?", "weights?|value|p|q|x|counts?|n|freq|frequency|intensity"
_KINDS = {"probability": "prob.*", "rate": "rates?|intensity", "counts": "counts?|n"}


class Layout(NamedTuple):
    """Where the edges begin among the rows, the positions of from, to and weight, and the heading."""

    first: int
    columns: list[int]
    heading: list[str]
    kind: str | None = None


def _word(cell: str) -> str:
    word = re.sub(r"\s*(\(.*\)|%)$", "", cell.lower().lstrip("# "))
    return re.sub(r"^(transition|state)[\s_.-]*|[\s_.-]*(state|node|status)$", "", word)


def _positions(cells: list[str], pattern: str) -> list[int]:
    return [k for k, cell in enumerate(cells) if cell and re.fullmatch(pattern, _word(cell))]


def find_layout(path: PathLike, rows: list[Row]) -> Layout | None:
    """None unless the rows are an edge list."""
    for position, (line, cells) in enumerate(rows[:100]):
        if len(cells) > 200:
            return None
        sure, likely = (
            [_positions(cells, role[k]) for role in (_SOURCES, _TARGETS, _WEIGHTS)] for k in (0, 1)
        )
        found = [first or second for first, second in zip(sure, likely, strict=True)]
        is_sure = sum(map(bool, sure)) > 1
        if not is_sure and (
            not all(found) or any(row[0] in cells[1:] for _, row in rows[position + 1 : 100])
        ):
            continue
        if (
            not found[2]
            and len(others := [k for k, cell in enumerate(cells) if cell and [k] not in found]) == 1
        ):
            found[2] = others
        if any(len(positions) != 1 for positions in found):
            raise InputError(
                f"{path}, line {line}: an edge list needs the columns from, to, and one of rate and "
                "probability, once each."
            )
        weight = _word(cells[found[2][0]])
        kind = next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, weight)), None)
        return Layout(position + 1, [positions[0] for positions in found], cells, kind)
    return _unheaded(rows)


def _unheaded(rows: list[Row]) -> Layout | None:
    """Three columns, of which the first two hold labels. A few rows of numbers are a matrix."""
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


def read_edge_list(path: PathLike, sheet: Sheet, layout: Layout) -> Found:
    heading, pick, edges, sojourns = layout.heading, itemgetter(*layout.columns), [], {}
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
        weight += "%" * (percent and is_number(weight) and "%" not in weight)
        edges.append((line, label(source), label(target), weight))
        if SOJOURN in heading[: len(cells)]:
            sojourns[edges[-1][1:3]] = cells[heading.index(SOJOURN)]
    if not edges:
        raise InputError(f"{path} has a heading but no edges.")
    lines, sources, targets, cells = map(list, zip(*edges, strict=True))
    if blank := [line for line, cell in zip(lines, cells, strict=True) if not cell]:
        notify(
            f"{path}: the {layout.kind or 'weight'} is blank on line{'s' * (len(blank) > 1)} "
            f"{abridged(blank)}, "
            "and was read as 0. Write 0 if that is meant."
        )
    weights = np.array(list(map(Numbers(path, cells, sheet.delimiter), cells, lines)))
    codes, names = pd.factorize(np.array([sources, targets], dtype=object).T.ravel())
    return from_columns(path, codes, names, weights, layout.kind, lines)._replace(sojourns=sojourns)


def from_columns(
    path: PathLike, codes: Array, names: Array, weights: Array, kind: str | None, lines: Sequence[int]
) -> Found:
    """`codes` has, for one edge after another, the positions of its two ends among the `names`."""
    sources, targets = codes.astype(np.int32).reshape(-1, 2).T
    are_text = names.dtype == object
    labels = pd.Index(names if are_text else np.array(list(map(str, names.tolist())), object))
    if len(
        wrong := np.flatnonzero((weights < -objects.COMPLEMENT * (kind != "rate")) & (sources != targets))
    ):
        with located(f"{path}, line {lines[wrong[0]]}"):
            objects.refuse(labels, sources[wrong[0]], targets[wrong[0]], weights[wrong[0]])
    matrix = sparse.csr_array((weights, (sources, targets)), (len(labels),) * 2)
    if matrix.nnz < len(weights):
        again = pd.Index(sources.astype(np.int64) * len(labels) + targets).duplicated().argmax()
        first = ((sources == sources[again]) & (targets == targets[again])).argmax()
        raise InputError(
            f"{path}, lines {lines[first]} and {lines[again]}: the edge from {labels[sources[first]]!r} to "
            f"{labels[targets[first]]!r} is repeated. Keep one, with the total. For a log, use mrp fit."
        )
    alike = twins(names.tolist()) if are_text else []
    if alike and not (matrix[alike].sum(axis=1).all() and matrix[:, alike].sum(axis=0).all()):
        raise InputError(
            f"{path}: the states {' and '.join(map(repr, labels[alike]))} differ only in letter case, "
            "width or a full stop. Spell them alike."
        )
    return Found(matrix, labels, kind, is_edge_list=True, rowless=np.diff(matrix.indptr) == 0)


def write_edge_list(path: PathLike, edges: pd.DataFrame, states: pd.Index) -> None:
    """A state that no edge names gets a loop of weight 0, so that it is not lost."""
    lone = states.to_flat_index().difference(pd.concat([edges["from"], edges["to"]]), sort=False)
    if len(lone):
        edges = pd.concat([edges, pd.DataFrame(dict(zip(edges, (lone, lone, 0.0), strict=True)))])
    write_csv(edges, path)
