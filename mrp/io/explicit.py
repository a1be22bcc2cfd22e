"""PRISM's explicit files: transitions in .tra, with the states' values in .sta and their labels in .lab."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from mrp.arrays import Array
from mrp.errors import InputError
from mrp.io.cells import FILE_BYTES
from mrp.io.matrix_data import MatrixData
from mrp.io.text import PathLike, read_text
from mrp.statespace.search import MAX_STATES

#: Comments, then the numbers of states and of transitions, then a transition.
OPENING = re.compile(r"\s*((?:#.*\n\s*)*)(\d+)[ \t]+(\d+)\s*\n(?=[ \t]*\d+[ \t]+\d+[ \t]+[.\d]|\s*\Z)")


def read_explicit(path: PathLike, encoding: str | None) -> MatrixData:
    """Read a DTMC or a CTMC from a .tra file, with the .sta and .lab files beside it if they exist."""
    text = read_text(path, FILE_BYTES, encoding) + "\n"
    if not (opening := OPENING.match(text)):
        raise InputError(
            f"{path} must open with the numbers of states and of transitions, as for a DTMC or a CTMC. "
            "A model with choices (an MDP) cannot be read."
        )
    size, count = int(opening[2]), int(opening[3])
    types = [("from", np.int32), ("to", np.int32), ("weight", float)]
    try:
        edges = (
            np.loadtxt(io.StringIO(text[opening.end() :]), types, usecols=(0, 1, 2), ndmin=1)
            if count
            else np.empty(0, types)
        )
        if len(edges) != count or not 0 < size <= MAX_STATES:
            raise ValueError(f"it promises {count:,} among {size:,} states, and holds {len(edges):,}")
        matrix = sparse.csr_array((edges["weight"], (edges["from"], edges["to"])), (size, size))
    except ValueError as error:
        raise InputError(f"{path} is not a whole list of transitions: {error}. Export it again.") from None
    kind = None
    if "CTMC" in opening[1]:
        kind = "rate"
    elif "DTMC" in opening[1]:
        kind = "probability"
    elif not np.allclose(matrix.sum(axis=1), 1, 0, 1e-3):
        kind = "rate"  # PRISM writes nothing else
    states_file, labels_file = (Path(path).with_suffix(suffix) for suffix in (".sta", ".lab"))
    labels = _states(states_file, size, encoding) if states_file.is_file() else pd.RangeIndex(size)
    sets = _sets(labels_file, size, encoding) if labels_file.is_file() else {}
    return MatrixData(matrix, labels, kind, is_edge_list=True, sets=sets)


def _lines(path: Path, encoding: str | None) -> list[str]:
    """Return the lines that are neither blank nor comments, or one empty line if there are none."""
    lines = map(str.strip, read_text(path, FILE_BYTES, encoding).split("\n"))
    return [line for line in lines if line and line[0] != "#"] or [""]


def _states(path: Path, size: int, encoding: str | None) -> pd.Index:
    """Read a .sta file as an index with a level for each variable."""
    heading, *lines = _lines(path, encoding)
    body = "\n".join([f"#,{heading}", *lines]).translate({ord(":"): ",", ord("("): None, ord(")"): None})
    try:
        table = pd.read_csv(io.StringIO(body), index_col=0).sort_index()
        if (
            not table.index.equals(pd.RangeIndex(size))
            or table.isna().any(axis=None)
            or table.duplicated().any()
        ):
            raise ValueError(f"it must have one line such as 0:(1,2) for each of the {size:,} states")
        return table.set_index(list(table.columns)).index
    except ValueError as error:
        raise InputError(
            f"{path} does not list the states: {error}. Export it again, or remove it."
        ) from None


def _sets(path: Path, size: int, encoding: str | None) -> dict[str, Array]:
    """Read a .lab file as a mask of states for each label."""
    heading, *lines = _lines(path, encoding)
    names = dict(re.findall(r'(\d+)="([^"]*)"', heading))
    sets = {name: np.zeros(size, dtype=bool) for name in names.values()}
    for line in lines:
        state, _, numbers = line.partition(":")
        if not (state.isdecimal() and int(state) < size and names.keys() >= set(numbers.split())):
            raise InputError(
                f"{path}: {line[:60]!r} names no state or no label. Export it again, or remove it."
            )
        for number in numbers.split():
            sets[names[number]][int(state)] = True
    return sets
