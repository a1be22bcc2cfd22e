"""Reading a CSV, TSV or xlsx file as rows of trimmed cells, and a cell as a number or a label."""

import csv
import gc
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import NamedTuple, Protocol

from mrp.errors import InputError
from mrp.io.text import PathLike, first_bytes, from_cell, read_bytes, read_text

FILE_BYTES = 1_000_000_000
_WORKBOOK_BYTES = 300_000_000  # once unzipped
PADDING = " \t\xa0\u200b\u202f"
_ZIP, _OLD_WORKBOOK = b"PK\3\4", b"\xd0\xcf\x11\xe0"
_SPACED = re.compile(r"\s*([-+.\d][-+.,\deE]*(?<!,)[ \t]+)+[-+.\d][-+.,\deE]*\s*")
_UNCALCULATED = "#\0"  # stands for a formula that was saved without its value
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand, or a little over one?
_FAILED = re.compile(r"#(N/[AD]|NV|[¡¿]?[A-Z/0]{3,}[!?])")  # how a spreadsheet shows a failed formula

Row = tuple[int, list[str]]  # the line's number, and its cells


class Sheet(NamedTuple):
    """The rows with any cell, even an empty one, and what separated the cells."""

    rows: list[Row]
    delimiter: str


class _WorkbookCell(Protocol):
    """The attributes of an openpyxl cell that are used here."""

    value: object
    data_type: str
    number_format: str


def read_sheets(path: PathLike, encoding: str | None = None) -> dict[str, Sheet]:
    """Read the sheets of a file, by name. A text file has one, with an empty name."""
    if (opening := first_bytes(path, 8)).startswith(_OLD_WORKBOOK):
        raise InputError(f"{path} is an old or encrypted workbook. Save it as .xlsx or as CSV.")
    if opening.startswith(_ZIP):
        return {name: _trimmed(rows, "\t") for name, rows in _workbook_sheets(path).items()}
    return {"": text_sheet(path, read_text(path, FILE_BYTES, encoding))}


def text_sheet(path: PathLike, text: str) -> Sheet:
    """Split delimited text into a sheet. `path` serves only for messages."""
    return _trimmed(*_delimited(path, text))


def _trimmed(rows: list[Row], delimiter: str) -> Sheet:
    """Make a sheet of the rows that have cells, with the padding stripped from each cell."""
    return Sheet(
        [(line, [cell.strip(PADDING) for cell in cells]) for line, cells in rows if cells], delimiter
    )


@contextmanager
def no_collection() -> Iterator[None]:
    """Suspend the garbage collector, which would rescan millions of small lists again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _delimited(path: PathLike, text: str) -> tuple[list[Row], str]:
    """Return the rows of the text and its delimiter, which is guessed unless a line "sep=" declares it."""
    declared = re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    lines = [
        line
        for line in re.sub(r'"[^"]*"', "x", text[:200_000]).split("\n")[:300]
        if line.strip() and line[0] != "#"
    ]

    def regularity(mark: str) -> int:
        """Return the size of the largest set of lines that hold this mark equally often."""
        counts = Counter(line.count(mark) for line in lines if mark in line)
        return max(counts.values(), default=0)

    # Decimal commas make "," look regular too, so another mark wins if it is nearly as regular.
    best = max(map(regularity, "\t;|,"))
    regular_marks = (mark for mark in "\t;|," if regularity(mark) >= max(1, 0.6 * best))
    delimiter = declared[1] if declared else next(regular_marks, " ")
    spaced = [
        line for line in lines if _SPACED.fullmatch(line) and " " in line.strip() and "\t\t" not in line
    ]
    if len(spaced) > len(lines) / 2:
        text, delimiter = text.replace("\t", " "), " "  # numbers in columns, however they are aligned
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        return [(reader.line_num, cells) for cells in reader], delimiter
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Is a quotation mark left open?") from None


def _workbook_sheets(path: PathLike) -> dict[str, list[Row]]:
    """Read the visible sheets of an xlsx workbook that may hold a table, by name."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"reading {path} needs openpyxl. Install this package with its extra [excel]."
        ) from None
    data = io.BytesIO(read_bytes(path, FILE_BYTES))
    try:
        archive = zipfile.ZipFile(data)
        if sum(item.file_size for item in archive.infolist()) > _WORKBOOK_BYTES:
            raise InputError(
                f"{path} unzips to more than {_WORKBOOK_BYTES // 10**6} MB, the limit. Save it as CSV."
            )
        values, formulas = (
            openpyxl.load_workbook(data, read_only=True, data_only=flag) for flag in (True, False)
        )
        sheets, is_stale = {}, _asks_for_calculation(archive)
        for sheet in values.worksheets:
            sheet.reset_dimensions()
            formulas[sheet.title].reset_dimensions()
            pairs = zip(
                sheet.iter_rows(),
                formulas[sheet.title].iter_rows(values_only=True),
                strict=False,
            )
            rows = [
                (line, [_cell_text(*pair, is_stale) for pair in zip(*both, strict=False)])
                for line, both in enumerate(pairs, 1)
            ]
            if sheet.sheet_state == "visible" and any(
                sum(map(bool, cells)) > 1 or "1" in cells for _, cells in rows
            ):
                sheets[sheet.title] = rows
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path} is not a readable xlsx workbook ({error}).") from None
    return sheets


def _asks_for_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the workbook is flagged for recalculation.

    Programs that write formulas without computing them store 0, and set this flag.
    """
    parts = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb"fullCalcOnLoad=.(1|true)", part) for part in parts)


def _cell_text(cell: _WorkbookCell, formula: object, is_stale: bool) -> str:
    """Return a workbook cell as text. A number shown as a percentage gets its % sign, as it would in CSV."""
    value = cell.value
    is_missing = value is None and cell.data_type != "str"  # empty text is a result
    if formula != value and (is_missing or (is_stale and value == 0)):
        return _UNCALCULATED
    if type(value) in (int, float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return f"{Decimal(repr(value)).scaleb(2):f}%"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


def refuse_failures(path: PathLike, line: int | str, cells: Iterable[str]) -> None:
    """Raise InputError if a cell is an uncalculated formula or a spreadsheet's error, such as #DIV/0!.

    Such a cell starts like a comment, but stands where data should.
    """
    for cell in cells:
        if cell == _UNCALCULATED:
            raise InputError(
                f"{path}, row {line}: a formula was never calculated. Open it in a spreadsheet and save it."
            )
        if _FAILED.fullmatch(cell):
            raise InputError(
                f"{path}, line {line}: {cell} is a spreadsheet's error, so a value is missing. "
                "Mend the formula, or delete the row."
            )


def label(cell: str) -> str:
    """Return a cell as a label: in normalised Unicode, and without the apostrophe that `as_cell` adds."""
    return from_cell(cell if cell.isascii() else unicodedata.normalize("NFC", cell.replace("\xa0", " ")))


def _numerals(cell: str) -> list[str]:
    """The one or two numerals in a number, a percentage or a fraction."""
    text = (
        unicodedata.normalize("NFKC", cell)
        .replace("\u2212", "-")
        .replace("\u2013", "-")
        .replace("\u2044", "/")
    )
    return [part.strip() for part in text.removeprefix("'").removesuffix("%").split("/")]


def is_number(cell: str) -> bool:
    """Whether the cell is a decimal number, with a point or a comma, a percentage or a fraction."""
    parts = _numerals(cell)
    return len(parts) <= 2 and all(_NUMBER.fullmatch(part) for part in parts)


class Numbers:
    """A parser for the numbers of one file, whose decimal mark is settled once, from all of them.

    `mark` is the decimal mark. `doubt` says why it is ambiguous, and is empty if it is not.
    """

    def __init__(self, path: PathLike, cells: Iterable[str], delimiter: str) -> None:
        self._path, self.doubt = path, ""
        distinct = set(cells)
        commas, points = ([cell for cell in distinct if mark in cell and is_number(cell)] for mark in ",.")
        marked = commas or (points if delimiter == ";" else [])
        if commas and points:
            self.doubt = f"the file has both {min(commas)} and {min(points)}"
        elif marked and all(_GROUPED.fullmatch(cell) for cell in marked):
            self.doubt = "the mark could separate decimals or thousands"
        self.mark = "," if commas else "."
        self._cache = {"": 0.0, "-": 0.0}

    def __call__(self, cell: str, line: int) -> float:
        """Return the value of a cell on this line. An empty cell or a dash is 0."""
        if (value := self._cache.get(cell)) is None:
            value = self._cache[cell] = self._parse(cell, line)
        return value

    def _parse(self, cell: str, line: int) -> float:
        """Convert a decimal, a percentage or a fraction, or raise InputError naming the line."""
        where = f"{self._path}, line {line}"
        if self.doubt and self.mark in cell:
            raise InputError(
                f"{where}: {cell} is ambiguous: {self.doubt}. Use one decimal mark, "
                "and no thousands separators."
            )
        if _NUMBER.fullmatch(cell):
            return float(cell.replace(",", "."))
        if not is_number(cell):
            is_date = re.match(r"\d{4}-\d\d-|\d+[-. ]+\w{3}$", cell)
            hint = " A spreadsheet may have turned a fraction into a date." if is_date else ""
            raise InputError(
                f"{where}: {cell[:60]!r} is not a number. Write it like 0.25, 25% or 1/4, "
                f"or leave it empty for 0.{hint}"
            )
        numerator, denominator = [*(float(part.replace(",", ".")) for part in _numerals(cell)), 1.0][:2]
        if not denominator:
            raise InputError(f"{where}: {cell} divides by zero.")
        return numerator / denominator / (100 if cell.endswith(("%", "\uff05")) else 1)


def is_remark(cells: list[str]) -> bool:
    """Whether the row is blank, a comment, or a line of prose."""
    filled = [cell for cell in cells if cell]
    return (
        not filled
        or (filled[0].startswith("#") and not any(map(is_number, filled[1:])))
        or (len(filled) == 1 and not is_number(filled[0]))
    )
