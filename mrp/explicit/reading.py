"""Reading a chain from a square matrix or an edge list."""

import gc
import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import sparse

from mrp._types import Sparse
from mrp.errors import InputError, located, unknown
from mrp.explicit.layouts import edge_list, square
from mrp.explicit.markov import Chain, ContinuousChain, MarkovChain
from mrp.files.cells import FILE_BYTES, read_rows
from mrp.files.text import PathLike, read_text
from mrp.files.writing import LABEL_COMMENT
from mrp.space.explore import MAX_STATES

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".mtx", ".mm")
_KINDS = {"probability": MarkovChain, "rate": ContinuousChain}


def read_chain(path: PathLike, *, kind: str | None = None, encoding: str | None = None) -> Chain:
    """Read a CSV, TSV, xlsx or Matrix Market file.

    An edge list says by its heading whether it holds probabilities or rates, and a matrix holds rates
    if its diagonal has a negative entry. `kind`, "probability" or "rate", overrides that.
    """
    if kind not in (None, *_KINDS):
        raise unknown("kind", kind, _KINDS)
    if (suffix := Path(path).suffix.lower()) not in SUFFIXES:
        raise InputError(
            f"{path}: cannot read a chain from a {suffix or 'nameless'} file. Use {', '.join(SUFFIXES)}."
        )
    if suffix in (".mtx", ".mm"):
        matrix, labels, found = _matrix_market(path, encoding)
    else:
        with _no_collection():
            rows, delimiter = read_rows(path, encoding)
            if not any(any(cells) for _, cells in rows):
                raise InputError(f"{path} holds no table.")
            matrix, labels, found = edge_list(path, rows, delimiter) or (
                *square(path, rows, delimiter),
                None,
            )
            del rows
    with located(str(path)):
        chosen = _KINDS[kind or found or ("rate" if matrix.diagonal().min(initial=0) < 0 else "probability")]
        return chosen._of(matrix, labels) if found else chosen(matrix, labels)


@contextmanager
def _no_collection() -> Iterator[None]:
    """Millions of small lists would make the garbage collector rescan them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _matrix_market(path: PathLike, encoding: str | None) -> tuple[Sparse, pd.Index, Any]:
    from scipy.io import mminfo, mmread

    lines = [line.strip() for line in read_text(path, FILE_BYTES, encoding).split("\n") if line.strip()]
    data = "\n".join([*lines, ""]).encode()
    try:
        rows, columns, entries, layout, field, _ = mminfo(io.BytesIO(data))
        listed = [line for line in lines if line[0] != "%"][1:]
        if max(rows, columns) > MAX_STATES or entries > 4 * len(listed) + 1:
            raise ValueError(
                f"its header promises {entries:,} entries in {rows:,} rows, "
                "more than the file or the limit holds"
            )
        if rows != columns or field not in ("real", "integer") or not rows:
            raise ValueError(
                f"it holds a {rows} by {columns} matrix of {field} entries, not a square one of real numbers"
            )
        # The library's reader stops at a decimal comma or a slash without a word.
        value = r"[+-]?\d+" if field == "integer" else r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
        entry = re.compile(r"\d+\s+\d+\s+" * (layout == "coordinate") + value)
        if wrong := next((line for line in listed if not entry.fullmatch(line)), None):
            raise ValueError(f"the entry {wrong[:60]!r} is not in plain {field} numbers with a decimal point")
        matrix = sparse.csr_array(mmread(io.BytesIO(data), spmatrix=False), dtype=float)
        notes = [
            json.loads(line[len(LABEL_COMMENT) + 1 :])
            for line in lines
            if line.startswith("%" + LABEL_COMMENT)
        ]
        return (
            matrix,
            pd.Index(notes[0]["states"]) if notes else pd.RangeIndex(rows),
            notes[0]["kind"] if notes else None,
        )
    except (ValueError, OverflowError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a Matrix Market file of a chain: {error}.") from None
