"""The results file of a sweep, from which an interrupted one resumes."""

import contextlib
import csv
import io
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mrp.errors import InputError
from mrp.io.text import PathLike, as_cell, from_cell

Row = dict[str, Any]

_ADDED = ("is_proved",)  # the columns that version 1 lacks


class Journal(contextlib.AbstractContextManager["Journal"]):
    """The CSV file of a sweep's results, to which one whole line is appended for each finished point.

    Each line ends in a fingerprint of the sweep. `fingerprints` are the sweep's own and a weaker one; rows
    with the weaker are accepted only if `is_ours` says so. `rows` holds the lines that the file already had,
    by the number of their point. A file with other contents raises InputError.
    """

    def __init__(
        self,
        path: PathLike,
        header: list[str],
        fingerprints: tuple[str, str],
        is_ours: Callable[[dict[int, Row]], bool],
    ) -> None:
        try:
            data = Path(path).read_bytes() if Path(path).exists() else b""
            whole = data[: data.rfind(b"\n") + 1]  # a line cut short by an interruption is done again
            lines = list(csv.reader(io.StringIO(whole.decode("utf-8-sig", errors="replace"))))
            body = [[from_cell(cell) for cell in line] for line in lines[1:] if line]
            older = [name for name in header if name not in _ADDED]  # such a file goes on as it began
            self._header = header = older if lines and list(map(from_cell, lines[0])) == older else header
            self._fingerprint = body[0][-1] if body else fingerprints[0]
            fits = list(map(from_cell, lines[0])) == header if lines else self._line(header).startswith(data)
            fits &= self._fingerprint in fingerprints and all(
                len(line) == len(header) and line[-1] == self._fingerprint and line[0].isdigit()
                for line in body
            )
            self.rows: dict[int, Row] = {
                int(line[0]): dict(zip(header, line, strict=True)) for line in body if fits
            }
            if not fits or (self._fingerprint != fingerprints[0] and not is_ours(self.rows)):
                raise InputError(
                    f"{path} holds something else: the results of a different model, grid or tolerance, "
                    "perhaps. Choose another file."
                )
            self._file = open(path, "ab", buffering=0)  # noqa: SIM115
            self._file.truncate(len(whole))
        except (OSError, csv.Error) as error:
            raise InputError(f"cannot use {path} for results: {getattr(error, 'strerror', error)}.") from None
        if not lines:
            self._file.write(self._line(header))

    @staticmethod
    def _line(cells: Iterable[object]) -> bytes:
        """Encode cells as one line of CSV, with text escaped for spreadsheets and its line ends removed."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(
            as_cell(" ".join(c.splitlines())) if isinstance(c, str) else c for c in cells
        )
        return text.getvalue().encode()

    def append(self, row: Row) -> None:
        """Write one point's results, followed by the fingerprint, without buffering."""
        cells = [row.get(name, "") for name in self._header[:-1]]
        self._file.write(self._line([*cells, self._fingerprint]))

    def __exit__(self, *details: object) -> None:
        self._file.close()
