"""Matching the labels of a table's rows to those of its columns, and telling a slip from a new state."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

from mrp.errors import InputError, abridged, notify

_FROM = re.compile(r"(?:(?i:from)[\s_.:-]+|[Ff]rom(?=[A-Z\d]))(?=.)")
_TO = re.compile(r"(?:(?i:to)[\s_.:-]+|[Tt]o(?=[A-Z\d]))(?=.)")
_ENTRY = re.compile(r"\W*(start|begin|entry|new|source)\W*", re.IGNORECASE)
TOTAL = re.compile(r"\W*((row|col|column|grand)\W*)?(totals?|sums?|all)\W*", re.IGNORECASE)
_ALIKE = 0.75  # the share of letters that a misspelt label keeps
_ADVICE = "Spell the labels alike, and remove totals and notes."


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


def _as_in_r(text: str) -> str:
    """R makes a column's name of a label by putting X before a digit, and full stops for other marks."""
    return re.sub(r"^x(?=[\d.])", "", re.sub(r"\W", ".", _folded(text)))


def _stripped(names: list[str], prefix: re.Pattern[str]) -> list[str]:
    found = [prefix.match(name) for name in names]
    return (
        [name[match.end() :] for name, match in zip(names, found, strict=True) if match]
        if all(found)
        else names
    )


def _is_numbered(names: list[str]) -> bool:
    return any(
        names == [f"{letter}{k + first}" for k in range(len(names))]
        for letter in ("", "V", "X")
        for first in (0, 1)
    )


def _abbreviates(short: str, long: str) -> bool:
    """Its letters occur in order, from the first on. A number at its end may be its own."""
    letters, rest = re.sub(r"\W|(?<=\D)\d+$", "", _folded(short)), iter(_folded(long))
    is_cut = len(short) < len(long) and letters[:1].isalpha() and _folded(long).startswith(letters[0])
    return f"({short})" in long or (is_cut and all(letter in rest for letter in letters))


def _expansions(shorts: list[str], longs: list[str]) -> dict[str, str]:
    """Each short label's long one, if that is plain. One label that only lacks a letter or two is a slip."""
    if not 0 < len(shorts) <= 200:
        return {}
    options = [[long for long in longs if _abbreviates(short, long)] for short in shorts]
    if all(len(fitting) == 1 for fitting in options):
        chosen = [fitting[0] for fitting in options]
    elif len(shorts) <= len(longs) and all(map(_abbreviates, shorts, longs)):
        chosen = longs[: len(shorts)]
    else:
        return {}
    is_slip = all(len(long) - len(short.rstrip(".")) < 3 for short, long in zip(shorts, chosen, strict=True))
    return (
        {}
        if len(set(chosen)) < len(chosen) or (is_slip and len(shorts) < 3)
        else dict(zip(shorts, chosen, strict=True))
    )


def _lone(names: list[str], others: list[str]) -> list[str]:
    known = set(others)
    return [name for name in names if name not in known]


def _respelt(rows: list[str], columns: list[str], key: Callable[[str], str]) -> list[str]:
    """The columns, in the spelling of the one row that has the same key."""
    lone_rows, lone_columns = _lone(rows, columns), _lone(columns, rows)
    counts, spelling = Counter(map(key, lone_rows + lone_columns)), {key(row): row for row in lone_rows}
    renamed = {name: spelling.get(key(name), name) for name in lone_columns if counts[key(name)] == 2}
    return [renamed.get(name, name) for name in columns]


def aligned(where: str, rows: list[str], columns: list[str]) -> tuple[list[str], list[str]]:
    """Both lists, with one spelling for each state. A label that stays on one side is a state of its own."""
    for what, names in (("row", rows), ("column", columns)):
        if len(set(names)) < len(names):
            twice = Counter(names).most_common(1)[0][0]
            raise InputError(f"{where}: the {what} label {twice!r} appears twice. Give each state one label.")
        if "" in names:
            raise InputError(f"{where}: {what} {names.index('') + 1} has no label. {_ADVICE}")
    if set(rows).isdisjoint(columns):
        rows, columns = _stripped(rows, _FROM), _stripped(columns, _TO)
    columns = _respelt(rows, _respelt(rows, columns, _folded), _as_in_r)
    if set(rows).isdisjoint(columns):
        columns = _respelt(rows, columns, lambda name: name.removeprefix("V"))
    if (
        set(rows).isdisjoint(columns)
        and len(rows) == len(columns)
        and _is_numbered(rows) != _is_numbered(columns)
    ):
        notify(f"{where}: one side is only numbered, so rows and columns were taken to be in the same order.")
        return (columns, columns) if _is_numbered(rows) else (rows, rows)
    lone = _lone(rows, columns), _lone(columns, rows)
    if longer := _expansions(*lone) or _expansions(*lone[::-1]):
        notify(f"{where}: took {abridged([f'{short!r} for {long!r}' for short, long in longer.items()])}.")
        rows, columns = ([longer.get(name, name) for name in names] for names in (rows, columns))
    _refuse_strays(where, rows, columns)
    return rows, columns


def _refuse_strays(where: str, rows: list[str], columns: list[str]) -> None:
    lone_rows, lone_columns = _lone(rows, columns), _lone(columns, rows)
    for what, other, names in (("row", "column", lone_rows), ("column", "row", lone_columns)):
        if total := next(filter(TOTAL.fullmatch, names), None):
            raise InputError(f"{where}: the {what} {total!r} has no {other} with its label. {_ADVICE}")
    if not (lone_rows and lone_columns):
        return
    pair = look_alike(lone_rows, lone_columns)
    # A way in stands before the other rows, and a way out after the other columns.
    is_funnel = rows[: len(lone_rows)] == lone_rows and columns[-len(lone_columns) :] == lone_columns
    if pair or len(lone_rows) == len(rows) or not (is_funnel or all(map(_ENTRY.fullmatch, lone_rows))):
        row, column = pair or (lone_rows[0], lone_columns[0])
        raise InputError(
            f"{where}: the row {row!r} has no column with its label, and the column {column!r} has no row. "
            f"{_ADVICE} If they are two states, give each a row and a column."
        )


def look_alike(names: Sequence[str], others: Sequence[str]) -> tuple[str, str] | None:
    """One of the names, and another label of which it may be a misspelling. Numbers tell states apart."""
    stems, known = ({re.sub(r"\d+", "#", _folded(name)): name for name in side} for side in (names, others))
    for stem, name in list(stems.items())[: 1 + 100_000 // (1 + len(known))]:
        if stem in known and _folded(known[stem]) == _folded(name):
            return name, known[stem]
        for close in difflib.get_close_matches(stem, known.keys() - {stem}, 1, _ALIKE):
            return name, known[close]
    return None


def twins(labels: list[str]) -> list[int]:
    """The positions of some labels that differ only in letter case, width or a full stop."""
    joined = "\0".join([*labels, ""])
    if (plain := re.sub(r"\.+\x00", "\0", _folded(joined))) == joined:
        return []
    folded = plain.split("\0")[:-1]
    if len(set(folded)) == len(folded):
        return []
    shared = Counter(folded).most_common(1)[0][0]
    return [k for k, name in enumerate(folded) if name == shared]
