"""Competing risks: of independent clocks that start together, which fires first, and when.

Clock i, with distribution F_i, wins with probability

    p_i = integral of prod_(j != i) (1 - F_j(t)) dF_i(t),

and the integrand over p_i is the distribution of the race's length given that it wins. The integral is a
sum for atoms, and a quadrature for a density. Of clocks that are due at the same instant, the one that was
declared first fires.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mrp.arrays import Array
from mrp.distributions.base import Distribution
from mrp.distributions.families import deterministic
from mrp.distributions.integrable import Atoms, Continuous, Integrable
from mrp.errors import InputError
from mrp.numerics.lattices import SAME_TIME


def _joint_survival(others: Sequence[Integrable], t: Array, earlier: int | None = None) -> Array:
    """The probability that no other clock fires before one that is due at t.

    If t is an atom, it may tie with theirs. The first `earlier` of the others were declared before it, and
    win.
    """
    survivals = []
    for position, law in enumerate(others):
        stretch = 1.0
        if law.is_atomic and earlier is not None:  # just after t, an atom there has fired; just before, not
            stretch = 1 + SAME_TIME if position < earlier else 1 - SAME_TIME
        survivals.append(law.survival(t * stretch))
    return np.prod(survivals, axis=0)


class _Winning(Continuous):
    """The duration of a clock with a density, given that it fires first. That has probability `chance`."""

    def __init__(self, law: Continuous, others: Sequence[Integrable]) -> None:
        self._name = f"{law}, given that it is first"
        self._law, self._others = law, others
        clocks = (law, *others)
        self.delays = law.delays.union(*(other.delays for other in others))
        latest_end = min(
            clock.panel_edges[-1] if isinstance(clock, Continuous) else max(clock.delays) for clock in clocks
        )
        marks = np.concatenate([clock.panel_edges for clock in clocks if isinstance(clock, Continuous)])
        edges = np.unique(np.clip([*marks, *self.delays], min(law.panel_edges[0], latest_end), latest_end))
        self.panel_edges = self.far_panel_edges = edges
        self.support_start = law.support_start
        self.tail_index = sum(clock.tail_index for clock in clocks)
        self.abscissa = max(clock.abscissa or 0.0 for clock in clocks)
        self.chance = 1.0  # so that the next line's integral is not normalised
        self.chance = float(self._mass_between(-1.0, np.inf))

    def _mass_between(self, low: float, high: float) -> float:
        """The probability that the race ends in (low, high], given that this clock wins it."""
        if high <= self.panel_edges[0]:
            return float(self._law.cdf(high)) / self.chance
        rule = self._law.quadrature_rule(
            self.panel_edges, self._others_survive, low, min(high, self.panel_edges[-1])
        )
        return float(rule.masses @ self._others_survive(rule.points)) / self.chance

    def _others_survive(self, t: Array) -> Array:
        """The probability that every other clock is still running at t."""
        return _joint_survival(self._others, t)

    def density(self, t: Array) -> Array:
        return self._law.density(t) * self._others_survive(t) / self.chance

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return np.reshape([self._mass_between(-1.0, x) for x in t.ravel()], t.shape)

    def survival(self, t: Array) -> Array:
        return np.reshape([self._mass_between(x, np.inf) for x in t.ravel()], t.shape)

    def upper_quantile(self, p: Array) -> Array:
        return self._quantile(1 - p, 0.0)

    def _moment(self, k: int) -> float:
        return np.inf if k >= self.tail_index else float(self.whole_rule.masses @ self.whole_rule.points**k)


@lru_cache(maxsize=1024)
def _race(position: int, laws: tuple[Distribution, ...]) -> tuple[float, Distribution]:
    """The probability that the clock at `position` fires first, and its duration given that it does.

    A clock that never wins keeps its unconditional law.
    """
    for law in laws:
        if not isinstance(law, Integrable):
            raise InputError(f"{law} races another clock, but is known only by its transform. Use simulate.")
    clock = laws[position]
    others = [law for k, law in enumerate(laws) if k != position and isinstance(law, Integrable)]
    if isinstance(clock, Continuous):
        conditional = _Winning(clock, others)
        return conditional.chance, conditional if conditional.chance else clock
    assert isinstance(clock, Atoms)
    masses = clock.masses * _joint_survival(others, clock.values, position)
    chance = float(masses.sum())
    if not chance:
        return 0.0, clock
    can_win = masses > 0
    return chance, Atoms(f"{clock}, given that it is first", clock.values[can_win], masses[can_win] / chance)


def winning(position: float, laws: Sequence[Distribution]) -> Distribution:
    """The length of a race, given that the clock at this position wins it."""
    return _race(int(position), tuple(laws))[1]


def chance_to_win(position: float, laws: Sequence[Distribution]) -> Distribution:
    """The probability that the clock at this position fires first, wrapped as a deterministic law.

    It is wrapped because an expression can make only a law, not a number, from laws that depend on the state.
    """
    return deterministic(_race(int(position), tuple(laws))[0])
