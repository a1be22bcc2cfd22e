"""Clocks that start together: the chance that one fires first, and how long it then takes.

Of clocks that are due at the same instant, the one that was declared first fires.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mrp.arrays import Array
from mrp.distributions.base import Distribution
from mrp.distributions.families import deterministic
from mrp.distributions.integrable import Atoms, Continuous, Integrable
from mrp.errors import InputError
from mrp.numerics.laplace_inversion import SAME_TIME


def _outlasting(others: Sequence[Integrable], t: Array, earlier: int) -> Array:
    """The chance that none of the others fires first. The `earlier` ones win a tie."""
    sides = [1 + SAME_TIME * (1 if k < earlier else -1) * law.is_atomic for k, law in enumerate(others)]
    return np.prod([law.survival(t * side) for law, side in zip(others, sides, strict=True)], axis=0)


class _Winning(Continuous):
    def __init__(self, law: Continuous, others: Sequence[Integrable]) -> None:
        self._name, self._law, self._others = f"{law}, given that it is first", law, others
        self.delays = law.delays.union(*(other.delays for other in others))
        tops = [
            each._edges[-1] if isinstance(each, Continuous) else max(each.delays) for each in (law, *others)
        ]
        marks = np.concatenate([each._edges for each in (law, *others) if isinstance(each, Continuous)])
        edges = np.unique(np.clip([*marks, *self.delays], min(law._edges[0], min(tops)), min(tops)))
        self._edges = self._far_edges = edges
        self._lowest, indices = law._lowest, [each.tail_index for each in (law, *others)]
        self.tail_index = sum(indices)
        self.abscissa = max(each.abscissa or 0.0 for each in (law, *others))
        self.chance = 1.0
        self.chance = float(self._part(-1.0, np.inf))

    def _part(self, low: float, high: float) -> float:
        if high <= self._edges[0]:
            return float(self._law._cdf(np.array([high]))[0]) / self.chance
        rule = self._law.quadrature_rule(self._edges, self._shape, low, min(high, self._edges[-1]))
        return float(rule.masses @ self._shape(rule.points)) / self.chance

    def _shape(self, t: Array) -> Array:
        return _outlasting(self._others, t, len(self._others))

    def _density(self, t: Array) -> Array:
        return self._law._density(t) * self._shape(t) / self.chance

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return np.reshape([self._part(-1.0, x) for x in t.ravel()], t.shape)

    def survival(self, t: Array) -> Array:
        return np.reshape([self._part(x, np.inf) for x in t.ravel()], t.shape)

    def _upper_quantile(self, p: Array) -> Array:
        return self._quantile(1 - p, 0.0)

    def _moment(self, k: int) -> float:
        return np.inf if k >= self.tail_index else float(self.whole_rule.masses @ self.whole_rule.points**k)


@lru_cache(maxsize=1024)
def _race(position: int, laws: tuple[Distribution, ...]) -> tuple[float, Distribution]:
    for law in laws:
        if not isinstance(law, Integrable):
            raise InputError(f"{law} races another clock, but is known only by its transform. Use simulate.")
    own, others = (
        laws[position],
        [law for k, law in enumerate(laws) if k != position and isinstance(law, Integrable)],
    )
    if isinstance(own, Continuous):
        winning = _Winning(own, others)
        return winning.chance, winning if winning.chance else own
    assert isinstance(own, Atoms)
    masses = own.masses * _outlasting(others, own.values, position)
    if not (chance := float(masses.sum())):
        return 0.0, own
    return chance, Atoms(
        f"{own}, given that it is first", own.values[masses > 0], masses[masses > 0] / chance
    )


def winning(position: float, laws: Sequence[Distribution]) -> Distribution:
    """The length of a race, given that the clock at this position wins it."""
    return _race(int(position), tuple(laws))[1]


def chance_to_win(position: float, laws: Sequence[Distribution]) -> Distribution:
    """As a fixed time, since only a law can be made from laws that depend on the state."""
    return deterministic(_race(int(position), tuple(laws))[0])
