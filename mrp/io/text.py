"""The one place where bytes become text, and where files are written."""

import codecs
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mrp.errors import InputError, notify

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, limit: int) -> bytes:
    """Read a whole file, or raise InputError if it is unreadable or longer than `limit` bytes."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = file.read((size or limit) + 1) if size <= limit else b""
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path} is larger than the limit for such a file, {limit / 1e6:,.0f} MB.")
    return data


def first_bytes(path: PathLike, count: int) -> bytes:
    """Return up to `count` bytes from the start of a file, to tell its format.

    The result is empty for a pipe, which can be read only once, and for a file that cannot be read.
    """
    try:
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(count)
    except (OSError, TypeError):
        pass
    return b""


def read_text(path: PathLike, limit: int, encoding: str | None = None) -> str:
    """The text of a file, with plain line ends.

    An unmarked file that is not UTF-8 is read as Windows-1252, with a notice.
    """
    data = read_bytes(path, limit)
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 10:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            text = data.decode("cp1252", errors="replace")
            word = re.search(r"\w*[^\0-\x7f]+\w*", text)
            notice = (
                f"{path} is not UTF-8, and was read as Windows-1252, which gives {word and word[0][:30]!r}."
            )
            notify(f"{notice} If that is wrong, give --encoding, or save it as UTF-8.")
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{path} is not text in {encoding}: {getattr(error, 'reason', error)}. Save it as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} holds a NUL character, so it is not plain text. Save it as UTF-8.")
    return (
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, whose file takes the place of `path` only once it is written whole."""
    target = Path(path).resolve()
    temporary = target.with_name(f".{target.stem}.{secrets.token_hex(4)}{target.suffix}")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is not an ordinary file.")
        yield temporary
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or 'its folder does not exist'}.") from None
    finally:
        if temporary.exists():
            temporary.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write text to a file in UTF-8, whole or not at all."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def as_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    is_number = re.fullmatch(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?", text)
    return "'" + text if re.match(r"'*[=+\-@\t\r]", text) and not is_number else text


def from_cell(text: str) -> str:
    """Remove the apostrophe with which `as_cell` escapes a formula."""
    return text[1:] if text.startswith("'") and as_cell(text[1:]) == text else text
