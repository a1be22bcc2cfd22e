"""Writing distributions and chains. Labels stay text in every format."""

import json
import re
from pathlib import Path
from typing import Any

import networkx as nx
import pandas as pd

from mrp.errors import InputError
from mrp.files.text import PathLike, as_cell, replacing

LABEL_COMMENT = "mrp-chain "  # opens the Matrix Market comment that holds labels, as JSON


def write_csv(table: pd.Series | pd.DataFrame, path: PathLike) -> None:
    """Save a distribution or any other result as CSV, or as TSV if the name ends so.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_chain` removes.
    """
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    frame = (
        frame.reset_index(allow_duplicates=True)
        if any(frame.index.names) or isinstance(table, pd.Series)
        else frame
    )
    with replacing(path) as temporary:
        guarded(frame).to_csv(
            temporary, index=False, sep="\t" if Path(path).suffix.lower() == ".tsv" else ","
        )


def guarded(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its text cells and headings made safe for a spreadsheet."""

    def safe(value: Any) -> Any:
        return as_cell(value) if isinstance(value, str) else value

    return frame.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(safe)).rename(
        columns=safe
    )


def write_chain(chain: Any, path: PathLike) -> None:
    """`chain` is a MarkovChain or a ContinuousChain."""
    suffix, names = Path(path).suffix.lower(), [str(label) for label in chain.states.tolist()]
    if len(set(names)) < len(names):
        raise InputError(
            f"cannot write {path}: two states would have the same text. Give them distinct labels."
        )
    if suffix in (".csv", ".tsv"):
        edges = chain.to_edges()
        lone = chain.states.to_flat_index().difference(pd.concat([edges["from"], edges["to"]]), sort=False)
        write_csv(
            pd.concat([edges, pd.DataFrame(dict(zip(edges, (lone, lone, 0.0), strict=True)))])
            if len(lone)
            else edges,
            path,
        )
    elif suffix == ".mtx":
        from scipy.io import mmwrite

        note = LABEL_COMMENT + json.dumps({"format": 1, "kind": chain._WEIGHT, "states": names})
        with replacing(path) as temporary, temporary.open("wb") as file:
            mmwrite(file, chain.Q if chain._WEIGHT == "rate" else chain.P, note, symmetry="general")
    elif suffix == ".graphml":
        if wrong := next((name for name in names if re.search(r"[\0-\x08\x0b\x0c\x0e-\x1f]", name)), None):
            raise InputError(f"cannot write {path}: XML cannot hold the control character in {wrong!r}.")
        with replacing(path) as temporary:
            nx.write_graphml(nx.relabel_nodes(chain.to_networkx(), str), temporary)
    else:
        raise InputError(f"cannot tell the format of {path}. End it in .csv, .tsv, .mtx or .graphml.")
