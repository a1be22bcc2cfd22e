"""A fast path that reads a large, tidy CSV file of a chain with pandas' parser.

The first lines settle the layout. At anything untidy this gives up, and the general reader in `tables`, which
can explain a mistake, takes over.
"""

import os
import re
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mrp.io.cells import FILE_BYTES, PADDING, Numbers, Sheet, is_number, is_remark, label, text_sheet
from mrp.io.edge_list import SOJOURN, Layout, find_layout, from_columns
from mrp.io.matrix_data import MatrixData
from mrp.io.square import labelled
from mrp.io.text import PathLike, first_bytes

_OPENING = 500_000  # bytes; a shorter file is left to the general reader
_ROUNDS_RIGHTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)  # older ones must be told to
_UNTIDY_LABEL = re.compile(rf"\x00[\x00#'{PADDING}]|[{PADDING}]\x00")


def read_bulk(path: PathLike, encoding: str | None) -> MatrixData | None:
    """Read a large edge list or square matrix, or return None to leave the file to the general reader."""
    opening = first_bytes(path, _OPENING)
    if len(opening) < _OPENING or os.path.getsize(path) > FILE_BYTES:
        return None
    if any(b"\0" in block for block in _blocks(path)):
        return None
    try:
        lines = opening.split(b"\n", 100)[:-1]
        sheet = text_sheet(path, b"\n".join(lines).decode(encoding or "utf-8-sig").replace("\r", ""))
        layout = find_layout(path, sheet.rows)
        with warnings.catch_warnings(action="error", category=pd.errors.DtypeWarning):
            return (
                _read_edges(path, sheet, layout, encoding) if layout else _read_square(path, sheet, encoding)
            )
    except (ValueError, LookupError, pd.errors.DtypeWarning):
        return None


def _blocks(path: PathLike) -> Iterator[bytes]:
    """Yield the file in blocks of whole lines, each with a line end put in front."""
    with open(path, "rb") as file:
        while block := file.read(1 << 18):
            yield b"\n" + block + file.readline()


def _pads_numbers(block: bytes, delimiter: str) -> bool:
    """Whether a cell opens like 07 or +7, which as a label is not 7."""
    codes = np.frombuffer(block, np.uint8)
    before, first, second = codes[:-2], codes[1:-1], codes[2:]
    is_padding = (first == ord("+")) | ((first == ord("0")) & (second - ord("0") < 10))
    return bool((is_padding & ((before <= ord('"')) | (before == ord(delimiter)))).any())


def _read_frame(
    path: PathLike, sheet: Sheet, first: int, types: Mapping[int, type], encoding: str | None
) -> pd.DataFrame:
    """Parse the file from row `first` of its opening `sheet` on, or raise ValueError if it is untidy.

    A column that is not in `types` holds numbers, and NaN where it is empty.
    """
    rows, width = sheet.rows[first:], len(sheet.rows[first][1])
    numeric = [k for k in range(width) if k not in types]
    cells = [row[k] for _, row in rows[: 1 + 5000 // width] for k in numeric]
    if (numbers := Numbers(path, cells, sheet.delimiter)).doubt or (
        sheet.delimiter == ";" and not any(numbers.mark in cell for cell in cells)
    ):
        raise ValueError("the decimal mark is not settled")
    with open(path, "rb") as file:
        frame = pd.read_csv(
            file,
            sep=sheet.delimiter,
            header=None,
            skiprows=rows[0][0] - 1,
            skipinitialspace=True,
            decimal=numbers.mark,
            dtype=types,
            keep_default_na=False,
            na_values={k: [""] for k in numeric},
            encoding=encoding or "utf-8-sig",
            **({} if _ROUNDS_RIGHTLY else {"float_precision": "round_trip"}),
        )
    if any(dtype.kind not in "fi" for k, dtype in frame.dtypes.items() if k not in types):
        raise ValueError("a cell is no plain number")
    return frame


def _read_edges(path: PathLike, sheet: Sheet, layout: Layout, encoding: str | None) -> MatrixData | None:
    """Read the file as an edge list with this layout, or return None if it is untidy."""
    *ends, weight = layout.columns
    line, cells = sheet.rows[layout.first]
    if SOJOURN in layout.heading or "%" in layout.heading[weight] or len(cells) != len(layout.heading):
        return None
    is_numbered = all(row[k].isdecimal() for _, row in sheet.rows[layout.first :] for k in ends)
    is_numbered = is_numbered and not any(_pads_numbers(block, sheet.delimiter) for block in _blocks(path))
    types = {k: object for k in range(len(cells)) if k != weight and not (is_numbered and k in ends)}
    frame = _read_frame(path, sheet, layout.first, types, encoding)
    weights = frame[weight].to_numpy(float)
    codes, names = pd.factorize(np.column_stack([frame.pop(k).to_numpy() for k in ends]).ravel())
    if np.isnan(weights).any() or names.dtype == float:
        return None
    if not is_numbered and (
        _UNTIDY_LABEL.search(joined := "\0".join(["", *names, ""])) or label(joined) != joined
    ):
        return None
    return from_columns(path, codes, names, weights, layout.kind, range(line, line + len(weights)))


def _read_square(path: PathLike, sheet: Sheet, encoding: str | None) -> MatrixData | None:
    """Read the file as a matrix, with or without labels, or return None if it is untidy."""
    table = [(k, cells) for k, (_, cells) in enumerate(sheet.rows) if not is_remark(cells)]
    top, below = table[0][1], table[1][1]
    has_corner = not top[0] or (
        not is_number(top[0]) and below[0] in top[1:] and all(map(is_number, top[1:]))
    )
    has_heading = not all(is_number(cell) for cell in top[1:] if cell) or (has_corner and all(top[1:]))
    has_names = (has_heading and has_corner) or not is_number(below[0] or "0")
    first_row = table[1 if has_heading else 0][0]
    frame = _read_frame(path, sheet, first_row, {0: object} if has_names else {}, encoding)
    width = len(below) - 1 if has_names else len(below)
    columns = [label(cell) for cell in top[-width:]] if has_heading else None
    rows = [label(cell.strip(PADDING)) for cell in frame.pop(0)] if has_names else columns
    if len(top) > len(below) or (frame.shape[0] != frame.shape[1] and not (has_heading and has_names)):
        return None
    values = frame.to_numpy(float)
    del frame
    if (is_blank := np.isnan(values)).all(axis=1).any():  # a remark, perhaps
        return None
    return labelled(path, np.where(is_blank, 0.0, values) if is_blank.any() else values, rows, columns)
