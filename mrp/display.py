"""One layout for every result, as text in a terminal and as HTML in a notebook."""

import html
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar, overload

import pandas as pd
from tqdm import tqdm

Item = TypeVar("Item")


class ProgressBar(tqdm):
    """tqdm's bar, with a lock for threads only. Its own is a semaphore, which a stopped worker would leak."""

    _lock = threading.RLock()


def number(value: object) -> str:
    """Format a table's entry: a float to ten significant digits, and a missing value as a dash."""
    if value is pd.NA:
        return "-"
    if isinstance(value, float):
        return "-" if value != value else f"{value:.10g}"
    return str(value)


def rough(value: float) -> str:
    """Format an error or a difference to two significant digits, and NaN as a dash."""
    if value != value:
        return "-"
    return f"{value:.1e}" if value else "0"


_MOST_ROWS = 200  # that are shown of one table
# The headings of the columns that are shown to two significant digits.
_ROUGH = ("difference", "error", "error bound", "estimated error", "half_width", "largest", "total")


def error_heading(is_proved: bool) -> str:
    """Return the heading of a column of errors, which tells proved bounds from estimates."""
    return "error bound" if is_proved else "estimated error"


def answer_table(answers: pd.Series) -> pd.DataFrame:
    """Tabulate answers beside the errors in their `attrs`. Bounds and estimates get a column each."""
    table, attrs = pd.DataFrame({answers.name: answers.to_numpy()}, answers.index), answers.attrs
    for label, error in attrs["error"].items():
        heading = "half_width" if "confidence" in attrs else error_heading(attrs["is_proved"][label])
        table.loc[table.index == label, heading] = error
    return table


def parameter_table(parameters: Mapping[str, object]) -> pd.DataFrame:
    """Tabulate a model's parameters, with their values as text."""
    return pd.DataFrame({"value": pd.Series(parameters, dtype=object).map(str)}).rename_axis("parameter")


class Printable(ABC):
    """A result that prints as paragraphs and tables, which a subclass supplies through `_blocks`."""

    @abstractmethod
    def _blocks(self) -> list[str | pd.DataFrame]:
        """Return the paragraphs and tables that show this result, in order."""

    def _formatted(self) -> Iterator[str | pd.DataFrame]:
        """Yield the blocks with their numbers as text, long tables cut short and empty ones left out."""
        for block in self._blocks():
            if isinstance(block, str):
                yield block
            elif len(block):
                shown = block.head(_MOST_ROWS).apply(
                    lambda column: column.map(rough if column.name in _ROUGH else number)
                )
                if shown.index.nlevels == 1:  # the index's name goes in the header's line
                    shown = shown.rename_axis(index=None, columns=shown.index.name)
                yield shown
                if len(block) > len(shown):
                    yield f"... and {len(block) - len(shown):,} more rows"

    def __repr__(self) -> str:
        return "\n\n".join(
            block if isinstance(block, str) else block.to_string() for block in self._formatted()
        )

    def _repr_html_(self) -> str:
        def paragraph(text: str) -> str:
            return f'<p style="white-space: pre-wrap">{html.escape(text)}</p>'

        with pd.option_context("display.max_colwidth", None):
            return "\n".join(
                paragraph(b) if isinstance(b, str) else b.to_html(escape=True) for b in self._formatted()
            )


class Blocks(Printable):
    """Paragraphs and tables that belong to no result."""

    def __init__(self, *blocks: str | pd.DataFrame) -> None:
        self._contents = blocks

    def _blocks(self) -> list[str | pd.DataFrame]:
        return list(self._contents)


class Lazy(Sequence[Item]):
    """A read-only list whose k-th item is computed as `item(k)` on demand. It pickles as a plain list."""

    def __init__(self, length: int, item: Callable[[int], Item]) -> None:
        self._length, self._item = length, item

    def __len__(self) -> int:
        return self._length

    @overload
    def __getitem__(self, index: int) -> Item: ...

    @overload
    def __getitem__(self, index: slice) -> list[Item]: ...

    def __getitem__(self, index: int | slice) -> Item | list[Item]:
        chosen = range(self._length)[index]
        return [self._item(k) for k in chosen] if isinstance(chosen, range) else self._item(chosen)

    def __reduce__(self) -> tuple[type, tuple[list[Item]]]:
        return list, (list(self),)
