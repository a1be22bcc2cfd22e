"""Results as CSV, in which labels stay text."""

from pathlib import Path
from typing import Any

import pandas as pd

from mrp.io.text import PathLike, as_cell, replacing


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
