"""One layout for every result, as text in a terminal and as HTML in a notebook."""

import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

Item = TypeVar("Item")


def number(value: Any) -> str:
    if value is pd.NA:
        return "-"
    if isinstance(value, float):
        return "-" if value != value else f"{value:.10g}"
    return str(value)


def rough(value: float) -> str:
    return "-" if value != value else f"{value:.1e}" if value else "0"


_ROUGH = ("difference", "error", "error bound", "estimated error", "half_width", "largest", "total")


def error_heading(is_proved: bool) -> str:
    return "error bound" if is_proved else "estimated error"


def answer_table(answers: pd.Series) -> pd.DataFrame:
    """Of a Series whose `attrs` hold errors. Bounds and estimates get a column each."""
    table, attrs = pd.DataFrame({answers.name: answers.to_numpy()}, answers.index), answers.attrs
    for label, error in attrs["error"].items():
        heading = "half_width" if "confidence" in attrs else error_heading(attrs["is_proved"][label])
        table.loc[table.index == label, heading] = error
    return table


def parameter_table(parameters: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({"value": pd.Series(parameters, dtype=object).map(str)}).rename_axis("parameter")


class Printable(ABC):
    @abstractmethod
    def _blocks(self) -> list[str | pd.DataFrame]:
        """Paragraphs and tables, in order."""

    def _formatted(self) -> Iterator[str | pd.DataFrame]:
        for block in self._blocks():
            if isinstance(block, str):
                yield block
            elif len(block):
                shown = block.head(200).apply(
                    lambda column: column.map(rough if column.name in _ROUGH else number)
                )
                yield (
                    shown.rename_axis(index=None, columns=shown.index.name)
                    if shown.index.nlevels == 1
                    else shown
                )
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
        self._given = blocks

    def _blocks(self) -> list[str | pd.DataFrame]:
        return list(self._given)


class Lazy(Sequence[Item]):
    """A list whose items are computed when they are asked for."""

    def __init__(self, length: int, item: Callable[[int], Item]) -> None:
        self._length, self._item = length, item

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._length)[index]
        return [self._item(k) for k in chosen] if isinstance(chosen, range) else self._item(chosen)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)
