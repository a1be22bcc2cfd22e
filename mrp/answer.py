"""Numbers together with their errors.

Each source of error is declared where it arises, as a `bound` or as an `estimate`. Errors are then only
added and scaled, and a sum is proved if all its parts are. No other code decides what is proved.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Self, TypeVar

import pandas as pd

Value = TypeVar("Value", covariant=True)


class Answer(float):
    """A float that knows its own error.

    Arithmetic on an answer gives a plain float. To carry errors through a formula, write the formula in the
    question that `Model.ask` is given.

    Parameters
    ----------
    value : float
        The number itself.
    error : float, default 0
        The most by which it may be wrong, in absolute terms.
    is_proved : bool, default True
        Whether `error` is a bound, and not only an estimate.

    Attributes
    ----------
    error : float
        The absolute error. After a simulation, the half-width of a confidence interval.
    is_proved : bool
        True if `error` is a bound, and False if it is an estimate.

    Examples
    --------
    >>> import mrp
    >>> answer = mrp.Answer(1.5, error=1e-9, is_proved=False)
    >>> answer + 1, answer.error, answer.is_proved
    (2.5, 1e-09, False)
    """

    error: float
    is_proved: bool

    def __new__(cls, value: float, error: float = 0.0, is_proved: bool = True) -> Self:
        answer = super().__new__(cls, value)
        answer.error, answer.is_proved = float(error), bool(is_proved)
        return answer

    def __reduce__(self) -> tuple[type[Self], tuple[float, float, bool]]:
        return type(self), (float(self), self.error, self.is_proved)


@dataclass(frozen=True)
class Accuracy:
    """An error of `absolute + relative * |value|`, and whether that is a bound or only an estimate."""

    absolute: float
    relative: float
    is_proved: bool

    def __add__(self, other: "Accuracy") -> "Accuracy":
        """The accuracy of a result that suffers from both errors."""
        return Accuracy(
            self.absolute + other.absolute, self.relative + other.relative, self.is_proved and other.is_proved
        )

    def __or__(self, other: "Accuracy") -> "Accuracy":
        """An accuracy that holds for a result that suffers from either error."""
        return Accuracy(
            max(self.absolute, other.absolute),
            max(self.relative, other.relative),
            self.is_proved and other.is_proved,
        )

    def scaled(self, factor: float) -> "Accuracy":
        """The accuracy of the result multiplied by an exact positive factor."""
        return Accuracy(self.absolute * factor, self.relative, self.is_proved)

    def without_size(self) -> "Accuracy":
        """No error, but proved only if this is: for an error whose size is counted by other means."""
        return Accuracy(0.0, 0.0, self.is_proved)

    def for_size(self, size: float) -> "Accuracy":
        """The absolute accuracy of a sum whose terms add up to `size` in modulus."""
        rounding = self.relative * size if math.isfinite(size) else 0.0
        return Accuracy(self.absolute + rounding, 0.0, self.is_proved)

    def answer(self, value: float) -> Answer:
        """A value that has this accuracy, as the user sees it."""
        return Answer(value, self.for_size(abs(value)).absolute, self.is_proved)


def bound(absolute: float = 0.0, *, relative: float = 0.0) -> Accuracy:
    """An error that is proved not to be exceeded."""
    return Accuracy(absolute, relative, is_proved=True)


def estimate(absolute: float = 0.0, *, relative: float = 0.0) -> Accuracy:
    """An error that is only estimated."""
    return Accuracy(absolute, relative, is_proved=False)


EXACT = bound(0.0)


def accuracy_of(answer: Answer) -> Accuracy:
    """The error of an answer, in the form in which errors are added."""
    return Accuracy(answer.error, 0.0, answer.is_proved)


def widened(answer: Answer, more: Accuracy) -> Answer:
    """The same number with one more source of error."""
    return (accuracy_of(answer) + more).answer(answer)


class Computed(NamedTuple, Generic[Value]):
    """A result, usually an array, and an accuracy that holds for each of its entries."""

    value: Value
    accuracy: Accuracy


def series(answers: Sequence[Answer], index: pd.Index, name: str) -> pd.Series:
    """A Series of answers, whose `attrs` give each one's `error` and `is_proved` by its label."""
    values = pd.Series(list(map(float, answers)), index, float, name)
    labelled = list(zip(index, answers, strict=True))
    values.attrs = {
        "error": {label: answer.error for label, answer in labelled},
        "is_proved": {label: answer.is_proved for label, answer in labelled},
    }
    return values
