"""Finding a square matrix among the rows of a table, as people lay them out."""

import numpy as np
import pandas as pd
from scipy import sparse

from mrp.arrays import Array
from mrp.errors import InputError, abridged, notify
from mrp.io import objects
from mrp.io.cells import Numbers, Row, Sheet, is_number, is_remark, label, refuse_failures
from mrp.io.labels import TOTAL, aligned
from mrp.io.matrix_data import MatrixData
from mrp.io.text import PathLike


def read_square(path: PathLike, sheet: Sheet) -> MatrixData:
    """Read a sheet as a square matrix, passing over titles, remarks and margins.

    It may have labels on both sides, a heading only, row labels only, or no labels.
    """
    rows = sheet.rows
    filled = [(line, cells) for line, cells in rows if any(cells)]
    for line, cells in filled:
        refuse_failures(path, line, (cell for cell in cells if cell[:1] == "#"))
    while len(filled) > 2 and _is_title(filled[0][1], filled[1:]):
        filled.pop(0)
    named = {cell for cell in filled[0][1] if cell}  # a state with an empty row is no remark
    table = [
        (line, cells)
        for line, cells in filled
        if not is_remark(cells)
        or (len(filled) == 2 and len(cells) == 2 and not cells[0])
        or (cells is not filled[0][1] and not named.isdisjoint(cells))
    ]
    if not table:
        raise InputError(f"{path} holds no table.")
    left = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in table)
    width = max(k + 1 for _, cells in table for k, cell in enumerate(cells) if cell) - left
    if len(table) != width and _is_full_square(rows):  # its empty rows and columns are zeros, not margin
        table, left, width = rows, 0, len(rows)
    if len(table) * width > 2e8:
        raise InputError(f"{path}: a table of {len(table):,} by {width:,} is too large. Use an edge list.")
    grid = [(cells[left:] + [""] * width)[:width] for _, cells in table]
    grid = _names_first(grid)
    has_heading, has_names = _find_labels(grid, width)
    body = [(line, row[has_names:]) for (line, _), row in zip(table, grid, strict=True)][has_heading:]
    columns = [label(cell) for cell in grid[0][has_names:]] if has_heading else None
    names = [label(row[0]) for row in grid[has_heading:]] if has_names else columns
    if has_heading and len(body) > width + 1 and len({row[0] for row in grid}.intersection(grid[0][1:])) < 2:
        raise InputError(
            f"{path} has {len(body):,} rows under the heading {', '.join(grid[0])[:80]}, so it is no matrix. "
            "If it is a log, make a chain of it with mrp fit (fit_chain). If it is an edge list, head it "
            "with from, to, and rate or probability."
        )
    number = Numbers(path, (cell for _, row in body for cell in row), sheet.delimiter)
    if not body or (len(body) != width - has_names and not (has_heading and has_names)):
        if not has_heading:  # a cell that is no number is the better thing to report
            for line, row in body:
                for cell in row:
                    number(cell, line)
        raise InputError(
            f"{path}: found {len(body)} rows of {width - has_names} numbers, from line {table[0][0]}, "
            "but a matrix must be square. Remove any totals, separate cells by semicolons if decimals take a "
            "comma, and head an edge list with from, to, and rate or probability. For a log, use mrp fit."
        )
    values = np.array([[number(cell, line) for cell in row] for line, row in body])
    return labelled(path, values, names, columns)


def _find_labels(grid: list[list[str]], width: int) -> tuple[bool, bool]:
    """Decide whether the first row holds column labels, and whether the first column holds row labels.

    A heading that lacks its corner cell is shifted to the right, in place.
    """
    has_heading = any(map(_is_word, grid[0][1:] or grid[0]))
    has_names = any(_is_word(row[0]) for row in grid[1:])
    lacks_corner = grid[0][0] and not grid[0][-1]  # as R writes a heading
    if has_heading and lacks_corner and (len(grid) == width or has_names):
        grid[0] = ["", *grid[0][:-1]]
    has_names = has_names or (has_heading and not grid[0][0] and width > 1)  # under an empty corner
    has_heading = has_heading or (has_names and not grid[0][0])
    if (
        len(grid) == width > 1
        and set(grid[0][1:]) == {row[0] for row in grid[1:]}
        and len(set(grid[0][1:])) == width - 1
    ):
        # Numbers may be labels too, if they are whole, and the corner is no number.
        is_labelled = (
            not is_number(grid[0][0])
            and all(cell.lstrip("-").isdigit() for cell in grid[0][1:])
            and (width > 2 or grid[1][1] != "")
        )
        has_heading, has_names = has_heading or is_labelled, has_names or is_labelled
    if len(grid) == width + 1 and not has_names:
        has_heading = has_heading or (all(map(str.isdigit, grid[0])) and len(set(grid[0])) == width)
    if width == len(grid) + 1 and not has_heading:
        has_names = has_names or (
            all(row[0].isdigit() for row in grid) and len({row[0] for row in grid}) == len(grid) > 1
        )
    return has_heading, has_names


def _is_word(cell: str) -> bool:
    """Whether the cell can only be a label: it is not empty, a number, or a dash for 0."""
    return bool(cell) and not is_number(cell) and cell != "-"


def labelled(path: PathLike, values: Array, rows: list[str] | None, columns: list[str] | None) -> MatrixData:
    """Build the square matrix from a block of values, matching columns to rows by label and dropping totals.

    A state may lack a row or a column.
    """
    if not (rows and columns):
        return MatrixData(objects.compressed(values), pd.Index(rows) if rows else pd.RangeIndex(len(values)))
    values, rows, columns = _without_total(path, values, rows, columns)
    values, columns, rows = _without_total(path, values.T, columns, rows)
    rows, columns = aligned(str(path), rows, columns)
    states, block = pd.Index(list(dict.fromkeys(rows + columns))), objects.compressed(values.T)
    pointers = np.pad(block.indptr, (0, len(states) - len(rows)), "edge")
    targets = states.get_indexer(columns).astype(np.int32)[block.indices]
    matrix = sparse.csr_array((block.data, targets, pointers), shape=(len(states),) * 2)
    if len(entries := states.difference(columns)):
        notify(
            f"{path}: {abridged(list(map(repr, entries)))}: a row with no column was read as never entered."
        )
    return MatrixData(matrix, states, rowless=np.arange(len(states)) >= len(rows))


def _without_total(
    path: PathLike, values: Array, rows: list[str], columns: list[str]
) -> tuple[Array, list[str], list[str]]:
    """Drop the last row if it is labelled as a total, and is the sum of the others."""
    is_named = len(rows) > 1 and TOTAL.fullmatch(rows[-1])
    if is_named and np.allclose(values[:-1].sum(axis=0), values[-1], 2e-3, 0):
        notify(f"{path}: {rows[-1]!r} holds totals, and was left out.")
        return values[:-1], rows[:-1], columns
    return values, rows, columns


def _names_first(grid: list[list[str]]) -> list[list[str]]:
    """Return the grid with its column of row labels moved to the left, wherever that stood."""
    heading = set(grid[0])
    for k in range(1, len(grid[0]) if len(grid) > 2 else 0):
        if all(row[k] in heading and _is_word(row[k]) for row in grid[1:]):
            return [[row[k], *row[:k], *row[k + 1 :]] for row in grid]
    return grid


def _is_full_square(rows: list[Row]) -> bool:
    """Whether this is a square of numbers and blanks, with a whole row or column blank."""
    if not all(len(cells) == len(rows) and all(map(is_number, filter(None, cells))) for _, cells in rows):
        return False
    grid = [cells for _, cells in rows]
    return not all(map(any, [*grid, *zip(*grid, strict=True)]))


def _is_title(cells: list[str], below: list[Row]) -> bool:
    """Whether this row has words, and is too short for a heading or has one beneath it."""
    words, width = [cell for cell in cells if cell], max(sum(map(bool, row)) for _, row in below[:50])
    if all(is_number(cell) for cell in words) or (
        any(map(is_number, words[1:])) and len(cells) == len(below[0][1]) and len(words) > 2
    ):
        return False
    if len(words) > 1 and sum(not set(row).isdisjoint(words) for _, row in below[:50]) >= max(
        2, min(len(words), 50) / 2
    ):
        return False  # it names the rows beneath it
    next_is_heading = sum(bool(cell) and not is_number(cell) for cell in below[0][1]) > 1
    return next_is_heading or (len(words) < width - 1 and not any(map(is_number, words)))
