"""The two kinds of law that can be integrated against: finitely many atoms, or a density."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from mrp.arrays import Array
from mrp.distributions.base import Distribution, tails
from mrp.distributions.quadrature import (
    Function,
    Rule,
    density_rule,
    poisson_edges,
    poisson_matrix,
    poisson_mixture,
)
from mrp.numerics.laplace_inversion import SAME_TIME

_FAR_TAIL = 10.0 ** -np.arange(75, 301, 15)  # covered only where the law is no more than ...
_FAR_STRETCH = 1e3  # ... this many times as far out as at the last mark of the nearer tail
_LOWER_TAIL = np.array([1e-18, 1e-12, 1e-7, 1e-4, 1e-2, 0.15, 0.5])
_UPPER_TAIL = np.array([0.15, 1e-2, 1e-4, 1e-7, 1e-11, 1e-16, 1e-23, 1e-32, 1e-45, 1e-60])
_UNRESOLVED = 1e-6  # of the first edge that a rule is given: over so short a time, nothing varies
_CANCELLING = 1e-2  # 1 - lst is integrated for itself where it is smaller than this
_DEEP_COUNT = 2048  # in a longer series of weights, none is tiny for the want of a wider Poisson window


class Integrable(Distribution):
    """A law whose Poisson weights come by quadrature."""

    _name: str
    weight_error = 0.0
    is_inverted = False

    def __repr__(self) -> str:
        return self._name

    @abstractmethod
    def quadrature_rule(
        self, edges: Array, shape: Function | None = None, low: float = -1.0, high: float = math.inf
    ) -> Rule: ...

    def _far_rule(self, edges: Array) -> Rule:
        """A rule that follows the tails until they underflow."""
        return self.quadrature_rule(edges)

    @cached_property
    def whole_rule(self) -> Rule:
        return self.quadrature_rule(np.zeros(0))

    def _lst(self, s: Array) -> Array:
        return self.whole_rule.transform(s)

    def _complement(self, s: Array) -> Array:
        values = 1 - self._lst(s)
        near = np.flatnonzero(np.abs(values) < _CANCELLING)
        for part in np.array_split(near, 1 + len(near) // 1000) if len(near) else ():
            values[part] = self.whole_rule.complement(s[part])
        return values

    @abstractmethod
    def survival(self, t: Array) -> Array:
        """P(S > t), accurate where it is small."""

    def discounted_poisson_weights(self, rate: float, count: int, s: Array) -> Array:
        rule = self.quadrature_rule(poisson_edges(rate, count))
        return rule.transform(s, poisson_matrix(rate * rule.points, count + 1))[:, :count]

    def poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        deep = count <= _DEEP_COUNT
        rule = (self._far_rule if deep else self.quadrature_rule)(poisson_edges(rate, count, deep))
        weights = poisson_mixture(rate * rule.points, rule.masses, count + 1, deep)
        return weights[:count], tails(weights[:count], weights[count])


class Atoms(Integrable):
    """Finitely many values, each with its chance."""

    is_atomic = True
    abscissa: float | None = math.inf

    def __init__(self, name: str, values: Array, masses: Array) -> None:
        self._name, self.values, self.masses = name, values, masses
        self.delays = frozenset(values.tolist())

    def _moment(self, k: int) -> float:
        return float(self.masses @ self.values**k)

    def _cdf(self, t: Array, tol: float) -> Array:
        below = np.searchsorted(self.values, t * (1 + SAME_TIME), side="right")
        return np.concatenate([[0], np.cumsum(self.masses)[:-1], [1]])[below]

    def survival(self, t: Array) -> Array:
        return np.append(np.cumsum(self.masses[::-1])[::-1], 0)[np.searchsorted(self.values, t, "right")]

    def _quantile(self, p: Array, tol: float) -> Array:
        return self.values[np.searchsorted(np.cumsum(self.masses)[:-1], p * (1 - SAME_TIME))]

    def quadrature_rule(
        self, edges: Array, shape: Function | None = None, low: float = -1.0, high: float = math.inf
    ) -> Rule:
        inside = (self.values > low) & (self.values <= high * (1 + SAME_TIME))
        return Rule(self.values[inside], self.masses[inside])


class Continuous(Integrable):
    """A law with a density."""

    @abstractmethod
    def _density(self, t: Array) -> Array: ...

    @abstractmethod
    def _cdf(self, t: Array, tol: float = 0.0) -> Array: ...

    @abstractmethod
    def _upper_quantile(self, p: Array) -> Array:
        """The t with P(S > t) = p, which must be accurate for tiny p."""

    @cached_property
    def _edges(self) -> Array:
        return self._covering(np.zeros(0))

    @cached_property
    def _lowest(self) -> float:
        return float(self._quantile(np.zeros(1), 0.0)[0])

    @cached_property
    def _far_edges(self) -> Array:
        with np.errstate(all="ignore"):
            far = np.append(self._quantile(_FAR_TAIL, 0.0), self._upper_quantile(_FAR_TAIL))
        return self._covering(
            far[(far > self._edges[0] / _FAR_STRETCH) & (far < self._edges[-1] * _FAR_STRETCH)]
        )

    def _covering(self, more: Array) -> Array:
        """Panel edges that cover all the mass, no two more than a factor 4 apart."""
        with np.errstate(all="ignore"):
            marks = np.concatenate(
                [self._quantile(_LOWER_TAIL, 0.0), self._upper_quantile(_UPPER_TAIL), more]
            )
        least = 1e-20 * marks[len(_LOWER_TAIL)]
        marks = np.unique(np.maximum([*marks[np.isfinite(marks)], *self.delays], least))
        steps = np.ceil(np.diff(np.log2(marks)) / 2).astype(int)
        fill = [np.geomspace(a, b, n + 1) for a, b, n in zip(marks[:-1], marks[1:], steps, strict=True)]
        return np.unique(np.concatenate([marks, *fill]))

    def quadrature_rule(
        self, edges: Array, shape: Function | None = None, low: float = -1.0, high: float = math.inf
    ) -> Rule:
        return self._rule_on(self._edges, edges, shape, low, high)

    def _far_rule(self, edges: Array) -> Rule:
        return self._rule_on(self._far_edges, edges, None, -1.0, math.inf)

    def _rule_on(self, own: Array, edges: Array, shape: Function | None, low: float, high: float) -> Rule:
        # What lies below the first edge is lumped there, so the given edges must not resolve anything finer.
        finest = max(_UNRESOLVED * edges.min(initial=np.inf, where=edges > 0), self._lowest)
        if low < finest < own[0] / 4:
            own = np.append(np.geomspace(finest, own[0], math.ceil(math.log(own[0] / finest, 4)) + 1), own)
        first, last = max(low, own[0]), min(high, own[-1])
        if last <= first:
            return Rule(np.zeros(0), np.zeros(0))
        edges = np.unique(np.clip(np.concatenate([own, edges]), first, last))
        rule = density_rule(edges, self._density, self._cdf, shape)
        below = self._cdf(edges[:1]) * (low < first)  # may be large, where the density has a pole at 0
        return Rule(np.append(rule.points, first), np.append(rule.masses, below), rule.lows, rule.highs)
