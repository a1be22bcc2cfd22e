"""The drift of a Lyapunov function, as a linear operator that applies to any polynomial.

The function has a polynomial for each mode. While a clock runs, its residual time is one more variable (the
method of supplementary variables). A drift is a sum of Terms, each of which is built from Parts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mrp.stability.lyapunov.polynomials import Number, Polynomial, constant


class Mode(NamedTuple):
    """The discrete part of a state: the values of the bounded variables, and the clocks that are running.

    `clocks` has each running action with its outcome, if that was drawn at the start, or else -1. A clock
    that is enabled but not in `clocks` is about to start.
    """

    phase: tuple[int, ...]
    clocks: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True, eq=False)
class Part:
    """One linear operation on the polynomial of a `mode`.

    It takes the coefficient of one `power` if that is given, substitutes the `image` of the variables, and
    multiplies by `weight`. The mode None stands for the margin by which inequalities hold, a positive
    constant.
    """

    mode: Mode | None
    weight: Polynomial = field(default_factory=lambda: constant(1))
    image: Mapping[int, Polynomial] = field(default_factory=dict)
    power: tuple[int, int] | None = None  # a variable and its exponent

    def of(self, function: Polynomial) -> Polynomial:
        """Apply this part to `function`, the polynomial of its mode."""
        chosen = function.coefficient(*self.power) if self.power else function
        return (chosen.at(self.image) if self.image else chosen) * self.weight


@dataclass(frozen=True, eq=False)
class Term:
    """A factor from `low` to `high` times a weighted sum of outcomes, each of which is a sum of parts."""

    outcomes: tuple[tuple[Number, tuple[Part, ...]], ...]
    low: Number = 1
    high: Number | None = 1  # None: the factor has no bound


def plain(*parts: Part) -> Term:
    """Return the term that is just the sum of these parts, with factor 1."""
    return Term(((1, parts),))
