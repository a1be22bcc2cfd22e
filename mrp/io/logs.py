"""Reading observations, from a file, a DataFrame or sequences, as the visits of units to states."""

import os
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrp.arrays import Array
from mrp.errors import InputError, notify, unknown
from mrp.io.cells import is_remark, label, no_collection, read_sheets, refuse_failures
from mrp.io.labels import near_duplicates
from mrp.io.tables import chosen
from mrp.io.text import PathLike
from mrp.io.times import Place, as_numbers

_USUAL = {
    "unit": r"(unit|subject)([ _]?id)?|id",
    "time": "time|date|timestamp|datetime",
    "state": "state|status",
}


class Records(NamedTuple):
    """A table of observations, a function that names a row's `place`, and the cells' delimiter."""

    frame: pd.DataFrame
    place: Place
    delimiter: str = ","

    def column(self, name: Hashable) -> pd.Series:
        """Return the column with this heading, in any letter case. No cell of it may be empty."""
        headings = list(self.frame.columns)
        matching = [h for h in headings if h == name] or [
            h for h in headings if str(h).casefold() == str(name).casefold()
        ]
        if not matching:
            raise unknown("column", name, map(str, headings))
        if len(matching) > 1:
            raise InputError(f"two columns are headed {name!r}. Rename one.")
        column = self.frame[matching[0]]
        if (is_empty := (column.isna() | column.isin([""])).to_numpy()).any():
            raise InputError(
                f"{self.place(int(is_empty.argmax()))}: {name} is empty. Fill it in, or delete the row."
            )
        return column

    def numbers(self, name: Hashable, dayfirst: bool | None = None) -> Array:
        """Return the column with this heading as floats, in which dates count in days."""
        return as_numbers(self.column(name), self.place, dayfirst, self.delimiter)


class Log(NamedTuple):
    """Observations in the order of units and then of time. `states` are positions among the `labels`."""

    states: Array
    times: Array | None
    is_last: Array  # of its unit
    labels: pd.Index


def read_records(
    path: PathLike, wanted: Iterable[Hashable], encoding: str | None, table: str | int | None
) -> Records:
    """Read a table of text from a file, skipping remarks and repeated headings.

    The heading is the first row with the most of the `wanted` names, or else the first of the widest.
    """
    with no_collection():
        rows, delimiter = chosen(path, read_sheets(path, encoding), table)
        if not (rows := [row for row in rows if any(row[1])]):
            raise InputError(f"{path} holds no table.")
        names = {str(name).casefold() for name in wanted}
        first = max(
            range(len(rows[:50])),
            key=lambda k: (
                len(names.intersection(map(str.casefold, rows[k][1]))),
                sum(map(bool, rows[k][1])),
            ),
        )
        heading, lines, body = rows[first][1], [], []
        for line, cells in rows[first + 1 :]:
            if len(cells) != len(heading) or not cells[-1] or cells[0][:1] == "#":
                if (
                    len(list(filter(None, heading))) > 1
                    and is_remark(cells)
                    and re.search(r"^#\s|\w \w", "".join(cells))
                ):
                    continue
                if any(cells[len(heading) :]):
                    raise InputError(
                        f"{path}, line {line} has more cells than the heading. Quote any text with a comma."
                    )
                cells = (cells + [""] * len(heading))[: len(heading)]
            if cells != heading:
                lines.append(line)
                body.append(cells)
        if not body:
            raise InputError(f"{path} has a heading but no rows.")
        frame = pd.DataFrame(body, columns=heading, dtype=object)
    return Records(frame, lambda k: f"{path}, line {lines[k]}", delimiter)


def _from_sequences(data: object, is_timed: bool) -> Records:
    """Make a table of units, times and states from one sequence, or from one for each unit.

    A Series has its times in its index. Any other timed sequence holds pairs of a time and a state.
    """
    if not isinstance(data, Iterable):
        raise InputError(f"the data must be a path, a DataFrame or a list of sequences; found {data!r}.")
    sequences = [data] if isinstance(data, pd.Series) else list(data)
    if sequences and not all(
        isinstance(sequence, list | tuple | np.ndarray | pd.Series) for sequence in sequences
    ):
        sequences = [sequences]
    units, times, states = list[int](), list[object](), list[object]()
    for unit, sequence in enumerate(sequences):
        items = sequence.tolist() if hasattr(sequence, "tolist") else sequence
        units += [unit] * len(items)
        if isinstance(sequence, pd.Series) or not is_timed:
            times += sequence.index.tolist() if is_timed else range(len(items))
            states += items
        elif all(isinstance(item, list | tuple) and len(item) == 2 for item in items):
            times += [item[0] for item in items]
            states += [item[1] for item in items]
        else:
            raise InputError(
                f"sequence {unit + 1} needs times: give pairs of a time and a state, or a Series."
            )
    return Records(
        pd.DataFrame({"unit": units, "time": times, "state": states}), lambda k: f"sequence {units[k] + 1}"
    )


def read_log(
    data: object,
    requested: Mapping[str, Hashable],
    is_timed: bool,
    dayfirst: bool | None,
    encoding: str | None,
    table: str | int | None,
) -> Log:
    """Read observations from a file, a DataFrame or sequences, and sort them by unit and time.

    `requested` has the headings of "unit", "time" and "state". Where one is None, a usual heading is looked
    for. `is_timed` says that times are required.
    """
    is_file = isinstance(data, str | os.PathLike)
    if isinstance(data, str | os.PathLike):
        records = read_records(data, [name or role for role, name in requested.items()], encoding, table)
    elif isinstance(data, pd.DataFrame):
        frame: pd.DataFrame = data
        records = Records(frame, lambda k: f"row {frame.index[k]}")
    else:
        records, requested = _from_sequences(data, is_timed), dict.fromkeys(requested)
    if not len(records.frame):
        raise InputError("the log has no rows.")
    unit, time, state = _choose_headings(list(records.frame.columns), requested, is_timed)
    states, labels = _factorized(records, state, is_file, is_state=True)
    units = np.zeros(len(states), dtype=int) if unit is None else _factorized(records, unit, is_file)[0]
    times = None if time is None else records.numbers(time, dayfirst)
    order = np.argsort(units, kind="stable")
    if times is not None:
        order = _time_order(order, units, times, states, records.place)
    is_last = np.append(units[order][1:] != units[order][:-1], True)
    return Log(states[order], None if times is None else times[order], is_last, labels)


def _choose_headings(
    headings: list[Hashable], requested: Mapping[str, Hashable], is_timed: bool
) -> list[Hashable]:
    """Return the headings of the unit, the time and the state. Either of the first two may be None."""
    by_role, free = dict(requested), [heading for heading in headings if heading not in requested.values()]
    for role, pattern in _USUAL.items():
        usual = [heading for heading in free if re.fullmatch(pattern, str(heading).lower())]
        if role == "state" and len(headings) == 1:
            usual = headings
        if by_role[role] is None and len(usual) == 1:
            by_role[role] = usual[0]
        elif by_role[role] is None and (usual or role == "state" or (role == "time" and is_timed)):
            raise InputError(
                f"say which column holds the {role}, with --{role} ({role}=): "
                f"{', '.join(map(str, headings))}."
            )
    if len(headings) > sum(name is not None for name in by_role.values()):
        for role, assumed in (("unit", "all rows belong to one unit"), ("time", "the rows are in order")):
            if by_role[role] is None:
                notify(f"no column was given for the {role}, so it was assumed that {assumed}.")
    return [by_role[role] for role in _USUAL]


def _factorized(
    records: Records, name: Hashable, is_text: bool, is_state: bool = False
) -> tuple[Array, pd.Index]:
    """Return a column as integer codes and their labels, checking for labels that are nearly the same."""
    codes, labels = pd.factorize(records.column(name).to_numpy(object))
    names = labels.tolist()
    if is_text:
        for k in (k for k, text in enumerate(names) if text[0] == "#" and not text[1:2].isdigit()):
            path, _, line = records.place(int((codes == k).argmax())).rpartition(", line ")
            refuse_failures(path, line, [names[k]])
        merged, labels = pd.factorize(np.array(list(map(label, names)), dtype=object))
        codes, names = merged[codes], labels.tolist()
    if (alike := near_duplicates(list(map(str, names)))) and len(str(names[alike[0]])) > 1:
        rarer, other = sorted(alike, key=np.bincount(codes).__getitem__)[:2]
        where = records.place(int((codes == rarer).argmax()))
        doubt = f"{where}: {names[rarer]!r} and {names[other]!r} differ only in case, width or a full stop"
        if is_text and is_state:
            raise InputError(f"{doubt}. Spell them alike.")
        notify(f"{doubt}, and were kept apart.")
    return codes, pd.Index(names, tupleize_cols=False)


def _time_order(by_unit: Array, units: Array, times: Array, states: Array, place: Place) -> Array:
    """Return the order of the rows by unit and then by time, leaving out exact copies.

    Rows with one unit and one time keep their order if the log is otherwise sorted, and are an error if not.
    """
    order = by_unit[np.lexsort((times[by_unit], units[by_unit]))]
    is_sorted = np.array_equal(order, by_unit)

    def repeats(*columns: Array) -> Array:
        """Mark the rows that equal the one before in all these columns."""
        return np.append(False, np.all([np.diff(column[order]) == 0 for column in columns], axis=0))

    if (is_copy := repeats(units, times, states)).any():
        notify(
            f"{place(order[is_copy][0])} repeats a row. Such copies, {is_copy.sum():,} in all, were left out."
        )
        order = order[~is_copy]
    if (is_tied := repeats(units, times)).any():
        tie = f"{place(order[is_tied][0])} gives a unit a second state at the same time"
        if not is_sorted:
            raise InputError(
                f"{tie}, and their order is unknown. Sort the log, give finer times, "
                "or name the units' column."
            )
        notify(f"{tie}. Such rows, {is_tied.sum():,} in all, were taken in the order in which they stand.")
    return order
