"""Matching a table's row labels to its column labels, and telling a misspelling from a new state."""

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
    """Return the text without distinctions of letter case or character width."""
    return unicodedata.normalize("NFKC", text).casefold()


def _as_in_r(text: str) -> str:
    """Return a key that a label shares with the column name that R makes of it.

    R puts X before a digit, and full stops for other marks.
    """
    return re.sub(r"^x(?=[\d.])", "", re.sub(r"\W", ".", _folded(text)))


def _stripped(names: list[str], prefix: re.Pattern[str]) -> list[str]:
    """Remove a prefix, such as "from ", if every name has it."""
    matches = [prefix.match(name) for name in names]
    if not all(matches):
        return names
    return [name[match.end() :] for name, match in zip(names, matches, strict=True) if match]


def _is_numbered(names: list[str]) -> bool:
    """Whether the names only count from 0 or 1, perhaps after the V or X that R adds."""
    return any(
        names == [f"{letter}{k + first}" for k in range(len(names))]
        for letter in ("", "V", "X")
        for first in (0, 1)
    )


def _abbreviates(short: str, long: str) -> bool:
    """Whether `short` stands in brackets in `long`, or its letters occur there in order, from the first on.

    A number at the end of `short` need not occur.
    """
    letters, rest = re.sub(r"\W|(?<=\D)\d+$", "", _folded(short)), iter(_folded(long))
    is_cut = len(short) < len(long) and letters[:1].isalpha() and _folded(long).startswith(letters[0])
    return f"({short})" in long or (is_cut and all(letter in rest for letter in letters))


def _expansions(shorts: list[str], longs: list[str]) -> dict[str, str]:
    """Map each abbreviated label to its long form, or return nothing if the match is in doubt.

    One or two labels that only lack a letter or two are misspellings, not abbreviations.
    """
    if not 0 < len(shorts) <= 200:
        return {}
    options = [[long for long in longs if _abbreviates(short, long)] for short in shorts]
    if all(len(fitting) == 1 for fitting in options):
        chosen = [fitting[0] for fitting in options]
    elif len(shorts) <= len(longs) and all(map(_abbreviates, shorts, longs)):
        chosen = longs[: len(shorts)]
    else:
        return {}
    is_misspelling = all(
        len(long) - len(short.rstrip(".")) < 3 for short, long in zip(shorts, chosen, strict=True)
    )
    if len(set(chosen)) < len(chosen) or (is_misspelling and len(shorts) < 3):
        return {}
    return dict(zip(shorts, chosen, strict=True))


def _unmatched(names: list[str], others: list[str]) -> list[str]:
    """Return the names that are not among the others."""
    known = set(others)
    return [name for name in names if name not in known]


def _respelt(rows: list[str], columns: list[str], key: Callable[[str], str]) -> list[str]:
    """Return the column labels, each unmatched one spelt like the only unmatched row with the same key."""
    unmatched_rows, unmatched_columns = _unmatched(rows, columns), _unmatched(columns, rows)
    counts, spelling = (
        Counter(map(key, unmatched_rows + unmatched_columns)),
        {key(row): row for row in unmatched_rows},
    )
    renamed = {name: spelling.get(key(name), name) for name in unmatched_columns if counts[key(name)] == 2}
    return [renamed.get(name, name) for name in columns]


def aligned(where: str, rows: list[str], columns: list[str]) -> tuple[list[str], list[str]]:
    """Return the row and column labels with one spelling for each state.

    A label that stays on one side is a state of its own. `where` names the file in messages.
    """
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
    unmatched = _unmatched(rows, columns), _unmatched(columns, rows)
    if longer := _expansions(*unmatched) or _expansions(*unmatched[::-1]):
        notify(f"{where}: took {abridged([f'{short!r} for {long!r}' for short, long in longer.items()])}.")
        rows, columns = ([longer.get(name, name) for name in names] for names in (rows, columns))
    _refuse_strays(where, rows, columns)
    return rows, columns


def _refuse_strays(where: str, rows: list[str], columns: list[str]) -> None:
    """Raise InputError if a label on one side only looks like a total or a misspelling, not a state."""
    unmatched_rows, unmatched_columns = _unmatched(rows, columns), _unmatched(columns, rows)
    for what, other, names in (("row", "column", unmatched_rows), ("column", "row", unmatched_columns)):
        if total := next(filter(TOTAL.fullmatch, names), None):
            raise InputError(f"{where}: the {what} {total!r} has no {other} with its label. {_ADVICE}")
    if not (unmatched_rows and unmatched_columns):
        return
    pair = look_alike(unmatched_rows, unmatched_columns)
    # A way in stands before the other rows, and a way out after the other columns.
    is_funnel = (
        rows[: len(unmatched_rows)] == unmatched_rows
        and columns[-len(unmatched_columns) :] == unmatched_columns
    )
    if (
        pair
        or len(unmatched_rows) == len(rows)
        or not (is_funnel or all(map(_ENTRY.fullmatch, unmatched_rows)))
    ):
        row, column = pair or (unmatched_rows[0], unmatched_columns[0])
        raise InputError(
            f"{where}: the row {row!r} has no column with its label, and the column {column!r} has no row. "
            f"{_ADVICE} If they are two states, give each a row and a column."
        )


def look_alike(names: Sequence[str], others: Sequence[str]) -> tuple[str, str] | None:
    """Find one of the `names` and one of the `others` of which it may be a misspelling, or return None.

    Labels that differ only in their numbers are different states.
    """
    stems, known = ({re.sub(r"\d+", "#", _folded(name)): name for name in side} for side in (names, others))
    for stem, name in list(stems.items())[: 1 + 100_000 // (1 + len(known))]:
        if stem in known and _folded(known[stem]) == _folded(name):
            return name, known[stem]
        for close in difflib.get_close_matches(stem, known.keys() - {stem}, 1, _ALIKE):
            return name, known[close]
    return None


def near_duplicates(labels: list[str]) -> list[int]:
    """Return the positions of one group of labels that differ only in letter case, width or a full stop."""
    joined = "\0".join([*labels, ""])
    if (plain := re.sub(r"\.+\x00", "\0", _folded(joined))) == joined:
        return []
    folded = plain.split("\0")[:-1]
    if len(set(folded)) == len(folded):
        return []
    shared = Counter(folded).most_common(1)[0][0]
    return [k for k, name in enumerate(folded) if name == shared]
