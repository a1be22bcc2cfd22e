"""Choosing one table from a file that may hold several, on sheets or one beneath another."""

import warnings
from itertools import pairwise

from mrp.errors import InputError, MrpWarning, located, unknown
from mrp.io.cells import Row, Sheet, is_number
from mrp.io.edge_list import find_layout, read_edge_list
from mrp.io.matrix_data import MatrixData
from mrp.io.square import read_square
from mrp.io.text import PathLike

_MOST_TABLES = 200


def read_table(path: PathLike, sheets: dict[str, Sheet], table: str | int | None) -> MatrixData:
    """Read a chain's matrix from the sheets of a file. `table` chooses among several, by name or number."""
    if table is None and len(sheets) == 1:
        try:
            return _read(path, *sheets.values())
        except InputError:
            if len(tables := _tables(path, sheets)) < 2:
                raise
    else:
        tables = _tables(path, sheets)
    return _read(path, chosen(path, tables, table))


def chosen(path: PathLike, tables: dict[str, Sheet], table: str | int | None) -> Sheet:
    """Return the table with this name, in any letter case, or this number from 1. None means the only one."""
    if not tables:
        raise InputError(f"{path} holds no table.")
    if table is None and len(tables) > 1:
        raise InputError(
            f"{path} holds several tables: {', '.join(map(repr, tables))}. "
            "Choose one with --table (table=), by its name or its number."
        )
    numbered = {str(number): name for number, name in enumerate(tables, 1)}
    names = numbered | {name.casefold(): name for name in tables}
    choices = names if isinstance(table, str) else numbered | {"none": numbered["1"]}
    if (name := choices.get(str(table).casefold())) is None:
        with located(str(path)):
            raise unknown("table", table, filter(None, tables))
    return tables[name]


def _read(path: PathLike, sheet: Sheet) -> MatrixData:
    """Read one table, as an edge list if it is laid out as one, and otherwise as a square matrix."""
    if not any(any(cells) for _, cells in sheet.rows):
        raise InputError(f"{path} holds no table.")
    layout = find_layout(path, sheet.rows)
    return read_edge_list(path, sheet, layout) if layout else read_square(path, sheet)


def _tables(path: PathLike, sheets: dict[str, Sheet]) -> dict[str, Sheet]:
    """Find the tables of a file, by title. A sheet is split only if several of its blocks are tables."""
    tables: dict[str, Sheet] = {}
    for name, sheet in sheets.items():
        blocks = [Sheet(rows, sheet.delimiter) for rows in _blocks(sheet.rows)]
        readable = (
            [block for block in blocks if _is_table(path, block)] if 1 < len(blocks) <= _MOST_TABLES else []
        )
        for block in readable if len(readable) > 1 else [sheet]:
            title = ": ".join(filter(None, (name, _title(block.rows) if len(readable) > 1 else "")))
            is_new = title and title not in tables
            tables[title if is_new else f"{title} table {len(tables) + 1}".strip()] = block
    return tables


def _blocks(rows: list[Row]) -> list[list[Row]]:
    """Split rows into blocks, each ending where numbers give way to a blank line, a title or a heading."""
    has_numbers = [sum(map(bool, cells)) > 1 and any(map(is_number, cells[::-1])) for _, cells in rows]
    ends = [
        k
        for k in range(1, len(rows))
        if has_numbers[k - 1] and (not has_numbers[k] or rows[k][0] > rows[k - 1][0] + 1)
    ]
    return [rows[begin:end] for begin, end in pairwise([0, *ends, len(rows)])]


def _is_table(path: PathLike, sheet: Sheet) -> bool:
    """Whether the block can be read by itself as a matrix with more than one nonzero entry."""
    try:
        with warnings.catch_warnings(action="ignore", category=MrpWarning):
            contents = _read(path, sheet)
    except InputError:
        return False
    return contents.matrix.nnz > 1


def _title(rows: list[Row]) -> str:
    """Return a block's title: its first line if that is one cell or a phrase, or else its corner cell."""
    first, *others = [words for _, cells in rows if (words := list(filter(None, cells)))]
    if len(first) == 1 or not others or not any(map(is_number, others[0][1:])) or first[0][0] == "#":
        return " ".join(first).strip("#: ")
    return first[0] if len(first) == len(others[0]) and not is_number(first[0]) else ""
