"""How a function of the state changes, written so that it applies to any polynomial.

The function has a polynomial for each mode. While a clock runs, the time left on it is one more variable.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mrp.stability.lyapunov.polynomials import Number, Polynomial, constant


class Mode(NamedTuple):
    """A clock that is enabled but not in `clocks` is about to start."""

    phase: tuple[int, ...]  # the values of the bounded variables
    clocks: tuple[
        tuple[int, int], ...
    ] = ()  # each running action, with its outcome if that was drawn, else -1


@dataclass(frozen=True, eq=False)
class Part:
    """`weight` times a mode's polynomial at the `image` of the variables, or one `power`'s coefficient in it.

    The mode None stands for the margin by which inequalities hold, which is a positive constant.
    """

    mode: Mode | None
    weight: Polynomial = field(default_factory=lambda: constant(1))
    image: Mapping[int, Polynomial] = field(default_factory=dict)
    power: tuple[int, int] | None = None  # a variable and its exponent

    def of(self, function: Polynomial) -> Polynomial:
        chosen = function.coefficient(*self.power) if self.power else function
        return (chosen.at(self.image) if self.image else chosen) * self.weight


@dataclass(frozen=True, eq=False)
class Term:
    """A factor from `low` to `high` times a weighted sum of outcomes, each of which is a sum of parts."""

    outcomes: tuple[tuple[Number, tuple[Part, ...]], ...]
    low: Number = 1
    high: Number | None = 1  # None: the factor has no bound


def plain(*parts: Part) -> Term:
    return Term(((1, parts),))
