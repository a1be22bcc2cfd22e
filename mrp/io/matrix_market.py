"""Matrix Market files. Ours keep their kind and labels in a comment."""

import io
import json
import re

import pandas as pd
from scipy import sparse

from mrp.arrays import Sparse
from mrp.errors import InputError
from mrp.io.cells import FILE_BYTES
from mrp.io.matrix_data import MatrixData
from mrp.io.objects import as_matrix
from mrp.io.text import PathLike, read_text, replacing
from mrp.statespace.search import MAX_STATES

_LABEL_COMMENT = "mrp-chain "  # opens each comment; together, the rest of these lines are JSON
_WIDTH = 1000  # of that rest: the format allows a line 1,024 characters


def read_matrix_market(path: PathLike, encoding: str | None) -> MatrixData:
    """Read a square real matrix, with the kind and labels that `write_matrix_market` stores, if present."""
    from scipy.io import mminfo, mmread

    lines = [line.strip() for line in read_text(path, FILE_BYTES, encoding).split("\n") if line.strip()]
    data = re.sub(r"(?<=\s)\+(?=[\d.])", "", "\n".join([*lines, ""])).encode()  # scipy refuses plus signs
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
        indices = r"\d+\s+\d+\s+" if layout == "coordinate" else ""
        entry = re.compile(indices + value)
        if wrong := next((line for line in listed if not entry.fullmatch(line)), None):
            raise ValueError(f"the entry {wrong[:60]!r} is not in plain {field} numbers with a decimal point")
        matrix = sparse.csr_array(mmread(io.BytesIO(data), spmatrix=False), dtype=float)
        mark = "%" + _LABEL_COMMENT
        if not (parts := [line.removeprefix(mark) for line in lines if line.startswith(mark)]):
            return MatrixData(matrix, pd.RangeIndex(rows))
        note = json.loads("".join(parts))
        if note["kind"] not in ("probability", "rate"):
            raise ValueError(f"its kind is {note['kind']!r}, and must be 'probability' or 'rate'")
        return MatrixData(
            *as_matrix(matrix, pd.Index(note["states"]), note["kind"]), note["kind"], is_edge_list=True
        )
    except (ValueError, OverflowError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a Matrix Market file of a chain: {error}.") from None


def write_matrix_market(path: PathLike, matrix: Sparse, names: list[str], kind: str) -> None:
    """Write a matrix, with its kind ("probability" or "rate") and its states' names as JSON in comments."""
    from scipy.io import mmwrite

    text = json.dumps({"format": 1, "kind": kind, "states": names})
    if len(text) > _WIDTH:  # with no bare space, since the ends of lines are trimmed
        text = json.dumps({"format": 2, "kind": kind, "states": names}, separators=(",", ":")).replace(
            " ", "\\u0020"
        )
    note = "\n".join(_LABEL_COMMENT + text[k : k + _WIDTH] for k in range(0, len(text), _WIDTH))
    with replacing(path) as temporary, temporary.open("wb") as file:
        mmwrite(file, matrix, note, symmetry="general")
