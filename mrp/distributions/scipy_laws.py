"""Adapters that make laws of scipy.stats' frozen distributions and its newer random variables.

They are recognised by their methods, so that scipy.stats need not be imported. scipy has no common type
for them, which is why they are `Any` here.
"""

import math
from typing import Any

import numpy as np

from mrp.arrays import Array
from mrp.distributions.base import Distribution
from mrp.distributions.integrable import Atoms, Continuous
from mrp.distributions.law import Law
from mrp.errors import InputError

_ROUNDING = 1e-12  # of the mean: a support that starts so little below 0 starts at 0
_UNLISTED = 1e-15  # the probability in each tail of a discrete law that may be left off
_MOST_VALUES = 1_000_000


class _Frozen(Continuous):
    """A frozen continuous distribution of scipy.stats."""

    def __init__(self, name: str, frozen: Any) -> None:
        self._name, self._frozen = name, frozen
        support = frozen.support()
        self._is_bounded = support[1] < math.inf
        loses_far_tail = support[1] == math.inf and not frozen.isf(1e-60) < math.inf
        self.weight_error = 1e-16 if loses_far_tail else 0.0
        self.delays = frozenset(float(end) for end in support if 0 < end < math.inf)
        with np.errstate(all="ignore"):
            far = np.log(frozen.isf([1e-9, 1e-12, 1e-15]))
        if self._is_bounded:
            self.abscissa = math.inf
            return
        # A power tail is a straight line on log axes.
        if np.isfinite(far).all() and far[2] - far[1] > 0.999 * (far[1] - far[0]) > 0.05:
            self.tail_index = round(math.log(1e3) / (far[2] - far[1]), 3)
        with np.errstate(all="ignore"):  # an exponential tail has equal gaps between these quantiles
            before, after = np.diff(frozen.isf([1e-100, 1e-200, 1e-300]))
        is_heavy = self.tail_index < math.inf or 1.01 * before < after < math.inf
        self.abscissa = 0.0 if is_heavy else None

    def _moment(self, k: int) -> float:
        if self._is_bounded:  # scipy's own quadrature can miss the mass of a wide support
            return float(self.whole_rule.masses @ self.whole_rule.points**k)
        return math.inf if k >= self.tail_index else float(self._frozen.moment(k))

    def density(self, t: Array) -> Array:
        return self._frozen.pdf(t)

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return self._frozen.cdf(t)

    def survival(self, t: Array) -> Array:
        return self._frozen.sf(t)

    def _quantile(self, p: Array, tol: float) -> Array:
        return np.maximum(self._frozen.ppf(p), 0)

    def upper_quantile(self, p: Array) -> Array:
        return self._frozen.isf(p)

    def _sample(self, size: int, random: np.random.Generator) -> Array:
        return np.maximum(self._frozen.rvs(size=size, random_state=random), 0)


class _FrozenAtoms(Atoms):
    """A discrete distribution of scipy.stats, whose `points` may leave off a far tail."""

    def __init__(self, name: str, frozen: Any, points: Array, masses: Array) -> None:
        super().__init__(name, points[masses > 0], masses[masses > 0])
        self._frozen, self._is_whole = frozen, points[-1] >= frozen.support()[1]
        self.weight_error, self.abscissa = (0.0, math.inf) if self._is_whole else (_UNLISTED, None)

    def _moment(self, k: int) -> float:
        listed = super()._moment(k)
        unlisted = self.masses[-1] * self.values[-1] ** k * len(self.values)  # roughly
        return listed if self._is_whole or unlisted < 1e-11 * listed else float(self._frozen.moment(k))


def _listed(name: str, frozen: Any) -> tuple[Array, Array]:
    """The whole numbers that hold all but a negligible part of a discrete distribution, and their masses."""
    (low, high), centre, reach = frozen.support(), math.floor(frozen.mean()), 1
    while True:
        first, last = max(centre - reach, low), min(centre + reach, high)
        if last - first > _MOST_VALUES:
            raise InputError(f"{name} has more than a million values. Use a continuous law.")
        if (first == low or frozen.cdf(first) < _UNLISTED) and (last == high or frozen.sf(last) < _UNLISTED):
            points = np.arange(first, last + 1.0)
            return points, frozen.pmf(points)
        reach += 1 + reach // 8


def _listed_unshifted(name: str, frozen: Any) -> tuple[Array, Array]:
    """The same for a frozen distribution, which finds no mass at k + loc unless less loc is exactly k."""
    family, shapes = frozen.dist, frozen.args[: frozen.dist.numargs]
    unshifted = family(*shapes, **{key: value for key, value in frozen.kwds.items() if key != "loc"})
    shift = frozen.kwds.get("loc", sum(frozen.args[family.numargs :]))
    points, masses = (family.xk, family.pk) if hasattr(family, "xk") else _listed(name, unshifted)
    return points + float(shift), masses


class _Renamed:
    """One of scipy's newer random variables, under the names of a frozen distribution."""

    def __init__(self, variable: Any) -> None:
        self._variable, self.support, self.mean = variable, variable.support, variable.mean
        self.pdf, self.cdf, self.sf = variable.pdf, variable.cdf, variable.ccdf
        self.ppf, self.isf, self.moment = variable.icdf, variable.iccdf, variable.moment

    def pmf(self, points: Array) -> Array:
        return self._variable.pmf(points)

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        return self._variable.sample(size, rng=random_state)


class _UsersLaw(Distribution):
    """An instance of a user's own subclass of `Law`, as the solvers see it."""

    def __init__(self, law: Law) -> None:
        self._law = law

    def __repr__(self) -> str:
        return repr(self._law)

    def _moment(self, k: int) -> float:
        return self._law.moment(k)

    def _lst(self, s: Array) -> Array:
        return self._law.lst(s)

    def _cdf(self, t: Array, tol: float) -> Array:
        return self._law.cdf(t, tol)

    def _pdf(self, t: Array, tol: float) -> Array:
        return self._law.pdf(t, tol)

    def _sample(self, size: int, random: np.random.Generator) -> Array:
        return self._law.sample(size, random)


def as_distribution(value: Any) -> Distribution | None:
    """Convert a `Law` or a distribution of scipy.stats to a `Distribution`. Anything else gives None.

    A scipy distribution that cannot be a duration, or lacks its parameters, raises an InputError.
    """
    if isinstance(value, Distribution):
        return value
    if isinstance(value, Law):  # a subclass of the user's own
        return _UsersLaw(value)
    if hasattr(value, "freeze") and hasattr(value, "numargs"):
        if value.numargs:
            raise InputError(f"scipy.stats.{value.name} needs its parameters: {value.shapes}.")
        value = value.freeze()
    if is_newer := hasattr(value, "iccdf") and not isinstance(value, type):
        name, frozen = f"scipy.stats.{value}", _Renamed(value)
        is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(value).__mro__)
    elif all(hasattr(value, name) for name in ("dist", "support", "ppf")):
        name, frozen = f"scipy.stats.{value.dist.name}(*{value.args}, **{value.kwds})", value
        is_discrete = not hasattr(value.dist, "pdf")
    else:
        return None
    low, mean = frozen.support()[0], frozen.mean()
    slack = 0.0 if is_discrete else _ROUNDING
    if np.ndim(mean) or not 0 <= mean < math.inf or not low >= -slack * mean:
        raise InputError(f"{name} is no duration: it needs values of at least 0 and a finite mean.")
    if not is_discrete:
        return _Frozen(name, frozen)
    return _FrozenAtoms(
        name, frozen, *(_listed(name, frozen) if is_newer else _listed_unshifted(name, frozen))
    )
