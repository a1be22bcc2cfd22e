"""The two kinds of law that can be integrated against: finitely many atoms, or a density.

Each gives a quadrature rule, with points t_i and masses m_i such that E[f(S)] is the sum of m_i f(t_i).
The transform takes f(t) = exp(-st), and the mixed Poisson weights of uniformisation take
f(t) = exp(-rate t) (rate t)^k / k!. Every term of a weight is positive, so even tiny ones keep their digits.
For a density, the panels of the rule start from quantiles that reach far into both tails.
"""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from mrp.answer import Computed, bound
from mrp.arrays import Array
from mrp.distributions.base import Curve, Distribution, tails
from mrp.distributions.quadrature import (
    Function,
    Rule,
    density_rule,
    poisson_edges,
    poisson_matrix,
    poisson_mixture,
)
from mrp.numerics.lattices import SAME_TIME

_FAR_TAIL = 10.0 ** -np.arange(75, 301, 15)  # covered only where the law is no more than ...
_FAR_STRETCH = 1e3  # ... this many times as far out as at the last mark of the nearer tail
_LOWER_TAIL = np.array([1e-18, 1e-12, 1e-7, 1e-4, 1e-2, 0.15, 0.5])
_UPPER_TAIL = np.array([0.15, 1e-2, 1e-4, 1e-7, 1e-11, 1e-16, 1e-23, 1e-32, 1e-45, 1e-60])
_UNRESOLVED = 1e-6  # of the first edge that a rule is given: over so short a time, nothing varies
_CANCELLING = 1e-2  # 1 - lst is integrated for itself where it is smaller than this
_FEW_ATOMS = 8  # whose transform is summed in one go
_SPECIAL = 1e-12  # the relative error of a special function, far out in a tail
_DEEP_COUNT = 2048  # in a longer series of weights, none is tiny for the want of a wider Poisson window


class Integrable(Distribution):
    """A law with a quadrature rule, from which its transform and its mixed Poisson weights come."""

    _name: str
    weight_error = 0.0
    is_inverted = False

    def __repr__(self) -> str:
        return self._name

    @abstractmethod
    def quadrature_rule(
        self, edges: Array, shape: Function | None = None, low: float = -1.0, high: float = math.inf
    ) -> Rule: ...

    def far_rule(self, edges: Array, high: float = math.inf) -> Rule:
        """A quadrature rule up to `high`, which follows the tails until they underflow."""
        return self.quadrature_rule(edges, high=high)

    @cached_property
    def whole_rule(self) -> Rule:
        """The quadrature rule over the whole support, with no panel edges but the law's own."""
        return self.quadrature_rule(np.zeros(0))

    def _lst(self, s: Array) -> Array:
        return self.whole_rule.transform(s)

    def _complement(self, s: Array) -> Array:
        values = 1 - self._lst(s)
        near = np.flatnonzero(np.abs(values) < _CANCELLING)
        if len(near):
            for part in np.array_split(near, 1 + len(near) // 1000):
                values[part] = self.whole_rule.complement(s[part])
        return values

    @abstractmethod
    def survival(self, t: Array) -> Array:
        """The survival function P(S > t), with a small relative error even where it is tiny."""

    def computed_at(self, curve: Curve, t: Array, tol: float) -> Computed[Array]:
        if curve != "sf":
            return super().computed_at(curve, t, tol)
        tail = self.survival(t * (1 + SAME_TIME) if self.is_atomic else t)
        return Computed(tail, bound(self.weight_error, relative=_SPECIAL))

    def discounted_poisson_weights(self, rate: float, count: int, s: Array) -> Array:
        rule = self.quadrature_rule(poisson_edges(rate, count))
        return rule.transform(s, poisson_matrix(rate * rule.points, count + 1))[:, :count]

    def poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        deep = count <= _DEEP_COUNT
        edges = poisson_edges(rate, count, deep)
        rule = self.far_rule(edges) if deep else self.quadrature_rule(edges)
        weights = poisson_mixture(rate * rule.points, rule.masses, count + 1, deep)
        return weights[:count], tails(weights[:count], weights[count])


class Atoms(Integrable):
    """A discrete law on finitely many increasing `values`, whose probabilities are `masses`."""

    is_atomic = True
    abscissa: float | None = math.inf

    def __init__(self, name: str, values: Array, masses: Array) -> None:
        self._name, self.values, self.masses = name, values, masses
        self.delays, self.has_quick_transform = frozenset(values.tolist()), len(values) <= _FEW_ATOMS

    def _moment(self, k: int) -> float:
        return float(self.masses @ self.values**k)

    def _variance(self) -> float:
        is_listed = not self.weight_error and self.mean < math.inf
        return float(self.masses @ (self.values - self.mean) ** 2) if is_listed else super()._variance()

    def _complement(self, s: Array) -> Array:
        if len(self.values) > _FEW_ATOMS:
            return super()._complement(s)
        return -special.expm1(-np.outer(s, self.values)) @ self.masses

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
    """A law with a density, which is integrated by adaptive Gauss-Legendre quadrature."""

    #: The times outside which `density` must not be used.
    support = 0.0, math.inf

    @abstractmethod
    def density(self, t: Array) -> Array:
        """The probability density at times inside the support."""

    @abstractmethod
    def _cdf(self, t: Array, tol: float = 0.0) -> Array: ...

    @abstractmethod
    def upper_quantile(self, p: Array) -> Array:
        """The inverse survival function: the t with P(S > t) = p. It must be accurate for tiny p."""

    def computed_at(self, curve: Curve, t: Array, tol: float) -> Computed[Array]:
        if curve != "pdf":
            return super().computed_at(curve, t, tol)
        values, is_inside = np.zeros(len(t)), (t >= self.support[0]) & (t <= self.support[1])
        with np.errstate(divide="ignore", over="ignore"):  # a density may be infinite at an end
            values[is_inside] = self.density(t[is_inside])
        return Computed(values, bound(relative=_SPECIAL))

    def _check_no_atom(self, t: Array, tol: float) -> None:
        """There is none."""

    @cached_property
    def panel_edges(self) -> Array:
        """The edges of the first quadrature panels, between the quantiles of 1e-18 and 1 - 1e-60."""
        return self._covering(np.zeros(0))

    @cached_property
    def support_start(self) -> float:
        """The lower end of the support."""
        return float(self._quantile(np.zeros(1), 0.0)[0])

    @cached_property
    def far_panel_edges(self) -> Array:
        """Panel edges that follow each tail down to a probability of 1e-300, if it falls fast enough."""
        with np.errstate(all="ignore"):
            far = np.append(self._quantile(_FAR_TAIL, 0.0), self.upper_quantile(_FAR_TAIL))
        return self._covering(
            far[(far > self.panel_edges[0] / _FAR_STRETCH) & (far < self.panel_edges[-1] * _FAR_STRETCH)]
        )

    def _covering(self, extra_marks: Array) -> Array:
        """Panel edges that cover all the mass, no two more than a factor 4 apart."""
        with np.errstate(all="ignore"):
            marks = np.concatenate(
                [self._quantile(_LOWER_TAIL, 0.0), self.upper_quantile(_UPPER_TAIL), extra_marks]
            )
        least = 1e-20 * marks[len(_LOWER_TAIL)]
        marks = np.unique(np.maximum([*marks[np.isfinite(marks)], *self.delays], least))
        steps = np.ceil(np.diff(np.log2(marks)) / 2).astype(int)
        fill = [np.geomspace(a, b, n + 1) for a, b, n in zip(marks[:-1], marks[1:], steps, strict=True)]
        return np.unique(np.concatenate([marks, *fill]))

    def quadrature_rule(
        self, edges: Array, shape: Function | None = None, low: float = -1.0, high: float = math.inf
    ) -> Rule:
        return self._rule_on(self.panel_edges, edges, shape, low, high)

    def far_rule(self, edges: Array, high: float = math.inf) -> Rule:
        return self._rule_on(self.far_panel_edges, edges, None, -1.0, high)

    def _rule_on(
        self, law_edges: Array, edges: Array, shape: Function | None, low: float, high: float
    ) -> Rule:
        """The rule over (low, high] whose panels end at the law's edges and at the caller's `edges`."""
        # What lies below the first edge is lumped there, so the given edges must not resolve anything finer.
        finest = max(_UNRESOLVED * edges.min(initial=np.inf, where=edges > 0), self.support_start)
        if low < finest < law_edges[0] / 4:
            law_edges = np.append(
                np.geomspace(finest, law_edges[0], math.ceil(math.log(law_edges[0] / finest, 4)) + 1),
                law_edges,
            )
        first, last = max(low, law_edges[0]), min(high, law_edges[-1])
        if last <= first:
            return Rule(np.zeros(0), np.zeros(0))
        edges = np.unique(np.clip(np.concatenate([law_edges, edges]), first, last))
        rule = density_rule(edges, self.density, self._cdf, shape)
        # The lumped mass may be large, where the density has a pole at 0.
        below = self._cdf(edges[:1]) if low < first else np.zeros(1)
        return Rule(np.append(rule.points, first), np.append(rule.masses, below), rule.lows, rule.highs)
