"""Reading a column of times as numbers. Dates count in days."""

import re
import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from mrp.arrays import Array
from mrp.errors import InputError, notify
from mrp.io.cells import Numbers, is_number

_DAY = pd.Timedelta(days=1)
_NUMERIC_DATE = re.compile(r"(?<![\d:./-])(\d\d?)[./-] ?(\d\d?)[./-] ?(\d{4}|\d\d)(?!\d)")
_HAS_YEAR = re.compile(r"\d{4}|\d[- ]?[^\W\d]{3,}[-. ,]+\d\d|[^\W\d]{3,}\.? \d+, \d\d")
_MOST_FORMATS = 8  # in one column, that are read in bulk

Place = Callable[[int], str]  # says where a row stands


def as_numbers(column: pd.Series, place: Place, dayfirst: bool | None = None, delimiter: str = ",") -> Array:
    """Convert a column of numbers, dates or durations to floats. Dates count in days from one of them.

    `place` names a row in messages. `dayfirst` says how to read a date such as 01/02/2025, if no other date
    in the column shows it. The file's `delimiter` helps to settle the decimal mark.
    """
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind in "mM":
        return ((column - column.min() if column.dtype.kind == "M" else column) / _DAY).to_numpy(float)
    if column.dtype.kind in "iuf" and not _are_compact_dates(column):
        values = column.to_numpy(float)
    else:
        codes, distinct = pd.factorize(column)
        texts = list(map(str, distinct.tolist()))
        values = _parsed(texts, lambda k: place(int((codes == k).argmax())), dayfirst, delimiter)[codes]
    if not np.isfinite(values).all():
        raise InputError(f"{place(int(np.isfinite(values).argmin()))}: a time must be finite.")
    return values


def _are_compact_dates(values: pd.Series) -> bool:
    """Whether all the values are integers that spell dates, such as 20250131."""
    if values.dtype.kind not in "iu" or not 19000101 <= values.min() <= values.max() <= 21001231:
        return False
    return bool(pd.to_datetime(values.unique().astype(str), format="%Y%m%d", errors="coerce").notna().all())


def _parsed(texts: list[str], place: Place, dayfirst: bool | None, delimiter: str) -> Array:
    """Parse distinct texts as numbers or as dates, according to the first of them."""
    if not is_number(texts[0]) or "/" in texts[0]:
        return _dates(texts, place, dayfirst)
    if all(len(text) == 8 and text.isdecimal() for text in texts) and _are_compact_dates(
        pd.Series(list(map(int, texts)))
    ):
        notify(f"{place(0)}: {texts[0]} and the other times were read as dates.")
        return _dates(texts, place, dayfirst)
    try:
        if delimiter != ";":
            return np.array(texts, dtype=float)
    except ValueError:
        pass
    number = Numbers("", texts, delimiter)
    for k, text in enumerate(texts):
        if not is_number(text) or (number.doubt and number.mark in text):
            reason = (
                f"is ambiguous: {number.doubt}" if is_number(text) else "is not a number, as the first is"
            )
            raise InputError(f"{place(k)}: {text[:60]!r} {reason}. Write all the times in one way.")
    return np.array([number(text, 0) for text in texts])


def _in_iso(texts: list[str], place: Place, dayfirst: bool | None) -> list[str]:
    """Rewrite dates of three numbers that end in the year, such as 31/01/25, in ISO 8601 order."""
    joined = "\0".join(texts)
    if not (dates := set(_NUMERIC_DATE.findall(joined))):
        return texts
    if dayfirst is None:
        by_day, by_month = (any(int(date[k]) > 12 for date in dates) for k in (0, 1))
        dayfirst = by_day
        if by_day == by_month and any(int(a) != int(b) for a, b, _ in dates):
            k = next(
                k
                for k, text in enumerate(texts)
                if (m := _NUMERIC_DATE.search(text)) and int(m[1]) != int(m[2])
            )
            if by_day:
                raise InputError(
                    f"{place(k)}: some dates put the day first, and others the month. "
                    "Write them all in one way."
                )
            raise InputError(
                f"{place(k)}: the date {texts[k]} is ambiguous, "
                "since either the day or the month may come first. "
                "Give --dayfirst or --no-dayfirst (in Python, dayfirst=)."
            )

    @cache
    def iso(first: str, second: str, year: str) -> str:
        day, month = (first, second) if dayfirst else (second, first)
        century = "" if len(year) == 4 else "20" if int(year) < 69 else "19"
        return f"{century}{year}-{month:0>2}-{day:0>2}"

    return _NUMERIC_DATE.sub(lambda match: iso(*match.groups()), joined).split("\0")


def _dates(texts: list[str], place: Place, dayfirst: bool | None) -> Array:
    """Parse dates as days from the first one parsed.

    ISO 8601 is tried first, then a few formats guessed from what remains, and last each date by itself.
    """
    remaining, days = pd.Series(_in_iso(texts, place, dayfirst), dtype=object), np.full(len(texts), np.nan)
    layout, origin = "ISO8601", None
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for attempt in range(_MOST_FORMATS + 1):
            if attempt:
                remaining = remaining[
                    [
                        bool(_HAS_YEAR.search(text)) and not re.match(r"\d{4}-(1[3-9]|[2-9]\d)-", text)
                        for text in remaining
                    ]
                ]
                layout = "mixed"
                if len(remaining) and attempt < _MOST_FORMATS:
                    layout = guess_datetime_format(remaining.iloc[0]) or "mixed"
            parsed = pd.to_datetime(remaining, format=layout, utc=True, errors="coerce").dropna()
            if len(parsed):
                origin = parsed.iloc[0] if origin is None else origin
                days[parsed.index] = (parsed - origin) / _DAY
            if not len(remaining := remaining.drop(parsed.index)) or layout == "mixed":
                break
    if np.isnan(days).any():
        k = int(np.isnan(days).argmax())
        raise InputError(
            f"{place(k)}: {texts[k][:60]!r} is neither a number nor a date. "
            "Write a date like 2025-01-31 14:30."
        )
    return days
