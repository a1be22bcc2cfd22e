"""Schedules: values that each hold from a given time on, written as two lists or as a pandas Series."""

import datetime
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pandas as pd

from mrp.errors import InputError, notify
from mrp.language.nodes import TIME, Node, StepFunction, stepped, var

_HOUR = pd.Timedelta(hours=1)


def positions(times: Sequence[float], count: int, period: float | None) -> tuple[list[float], list[int]]:
    """Check the times of a schedule of `count` values. Return times from 0, and which value holds from each.

    With a period, the last value holds on until the first time comes round again.
    """
    if len(times) != count:
        odd = f"Time {times[count]:g} has no value" if len(times) > count else "The last values have no time"
        after = f" after {times[-1]:g}" if 0 < len(times) < count else ""
        raise InputError(f"the schedule has {len(times)} times and {count} values. {odd}{after}.")
    if not count:
        raise InputError("a schedule needs at least one time and its value.")
    for time in times:
        if not math.isfinite(time):
            raise InputError(f"the times of a schedule must be finite, and one is {time}.")
    for earlier, later in pairwise(times):
        if not earlier < later:
            raise InputError(f"the times of a schedule must rise, but time {later:g} follows {earlier:g}.")
    if period is not None and times[-1] >= period:
        late = next(time for time in times if time >= period)
        raise InputError(
            f"time {late:g} of the schedule never comes, since the period is {period:g}. "
            "Leave it out, or lengthen the period."
        )
    if times[0] <= 0:
        return list(times), list(range(count))
    if period is None:
        raise InputError(
            f"the schedule begins at time {times[0]:g}, but the model at 0. Give it a value for time 0."
        )
    return [0.0, *times], [count - 1, *range(count)]


def of_time(times: Sequence[float], values: Sequence[float]) -> Node:
    """The expression that has each value from its time on."""
    return stepped(StepFunction(times, values), var(TIME))


def _are_all(pattern: str, index: pd.Index) -> bool:
    return bool(len(index)) and all(
        isinstance(label, str) and re.fullmatch(pattern, label) for label in index
    )


def times_in(index: pd.Index) -> list[float]:
    """The labels of a Series as times. Times of day and durations count in hours, and dates in days."""
    if index.dtype.kind in "iuf":
        return index.to_numpy(float).tolist()
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if len(index) and all(isinstance(label, datetime.time) for label in index):
        index = pd.to_timedelta([label.isoformat() for label in index])
    elif _are_all(r"\d\d?:[0-5]\d(:[0-5]\d)?", index):
        index = pd.to_timedelta([label + ":00" * (label.count(":") == 1) for label in index])
    elif _are_all(r"\d{4}-\d\d-\d\d([ T][\d:]+)?", index):
        with suppress(ValueError):
            index = pd.to_datetime(index, format="ISO8601")
    if index.dtype.kind == "m":
        notify("the times of a schedule were read in hours. For another unit, index the Series by numbers.")
        return np.asarray(index / _HOUR, float).tolist()
    if index.dtype.kind == "M":
        notify(
            f"the dates of a schedule were read in days since {index[0]}. For another unit, index the Series "
            "by numbers."
        )
        return np.asarray((index - index[0]) / (24 * _HOUR), float).tolist()
    raise InputError(
        f"a Series that stands for a number is a schedule, so its index must hold times; found {index[0]!r}."
        if len(index)
        else "a schedule needs at least one time and its value."
    )


class ListOrSchedule(tuple):
    """The values of a Series: a list wherever it is used as one, and a `schedule` where a number is needed.

    It `has_times` unless its index is the one that pandas gives by default.
    """

    schedule: Callable[[], Node]
    has_times: bool

    @classmethod
    def of(cls, items: Sequence[object], schedule: Callable[[], Node], has_times: bool) -> "ListOrSchedule":
        """Join the two readings."""
        both = cls(items)
        both.schedule, both.has_times = schedule, has_times
        return both
