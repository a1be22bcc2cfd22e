"""Results as CSV, in which labels stay text."""

from pathlib import Path

import pandas as pd

from mrp.io.text import PathLike, as_cell, replacing


def write_csv(table: pd.Series | pd.DataFrame, path: PathLike) -> None:
    """Save a distribution, or any other Series or DataFrame, as a CSV or TSV file in UTF-8.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_chain` removes.

    Parameters
    ----------
    table : pandas.Series or pandas.DataFrame
        The result. Its index becomes the first columns, unless it is a DataFrame's and has no name.
    path : str or os.PathLike
        The file, which is TSV if the name ends in .tsv. An existing file is replaced only once the new one
        is whole.

    Raises
    ------
    InputError
        If the file cannot be written.

    Examples
    --------
    >>> import mrp
    >>> import pathlib, tempfile
    >>> chain = mrp.MarkovChain([[0.5, 0.5], [0.5, 0.5]], ["up", "down"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "stationary.csv")
    ...     mrp.write_csv(chain.stationary().round(3), path)
    ...     path.read_text().splitlines()[1:]
    ['up,0.5', 'down,0.5']
    """
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    if any(frame.index.names) or isinstance(table, pd.Series):
        frame = frame.reset_index(allow_duplicates=True)
    with replacing(path) as temporary:
        guarded(frame).to_csv(
            temporary, index=False, sep="\t" if Path(path).suffix.lower() == ".tsv" else ","
        )


def guarded(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its text cells and headings escaped, so that no spreadsheet runs them."""

    def safe(value: object) -> object:
        return as_cell(value) if isinstance(value, str) else value

    return frame.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(safe)).rename(
        columns=safe
    )
