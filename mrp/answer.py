"""A number that knows its own error."""

from collections.abc import Sequence
from typing import Any, Self

import pandas as pd


class Answer(float):
    """A float with its absolute `error`, which is a bound if `is_proved`, and otherwise an estimate."""

    error: float
    is_proved: bool

    def __new__(cls, value: float, error: float = 0.0, is_proved: bool = True) -> Self:
        answer = super().__new__(cls, value)
        answer.error, answer.is_proved = float(error), bool(is_proved)
        return answer

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (float(self), self.error, self.is_proved)


def series(answers: Sequence[Answer], index: pd.Index, name: str) -> pd.Series:
    """Their values. `attrs` has each one's `error`, and whether that `is_proved`."""
    found = pd.Series(list(map(float, answers)), index, float, name)
    found.attrs = {
        key: {label: getattr(a, key) for label, a in zip(index, answers, strict=True)}
        for key in ("error", "is_proved")
    }
    return found
