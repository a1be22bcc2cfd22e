"""Adaptive Gauss-Legendre quadrature against a law, and the Poisson probabilities that are integrated by it.

A rule consists of panels and atoms. Panels are halved until a polynomial through the nodes predicts the
integrand at both ends, which finds jumps and kinks without being told of them. The factor exp(-st) is then
integrated against those polynomials exactly (a Filon-type rule), so a transform is right at any frequency.

Poisson probabilities are found in a window around the mode, by ratios of neighbours that are then
normalised, in the manner of Fox and Glynn (1988).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse, special

from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError

Function = Callable[[Array], Array]

ORDER = 24
_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_DEGREES = np.arange(ORDER)
_TO_SERIES = (legendre.legvander(_NODES, ORDER - 1) * (_DEGREES + 0.5)).T  # times weights * values
_INSET = 1 - 1e-13  # ends are tested just inside, so a jump exactly on an edge costs nothing
_TO_ENDS = legendre.legvander([-_INSET, _INSET], ORDER - 1) @ (_TO_SERIES * _WEIGHTS)
_SLOW = 10.0  # below this |s| * half-width, the Gauss rule integrates exp(-st) by itself
_MOST_PANELS = 50_000


@dataclass(frozen=True)
class Rule:
    """A quadrature rule: the integral of f is the sum of `masses` times f at the `points`.

    The panels run from `lows` to `highs`. The points begin with ORDER nodes for each panel; the rest are
    atoms.
    """

    points: Array
    masses: Array
    lows: Array = field(default_factory=lambda: np.zeros(0))
    highs: Array = field(default_factory=lambda: np.zeros(0))

    def transform(self, s: Array, values: Array | Sparse | None = None) -> Array:
        """The integral of exp(-st), times each column of `values` if given, for each s."""
        step = max(1, 2_000_000 // max(1, len(self.points)))
        parts = (self.discounted_masses(s[i : i + step]) for i in range(0, len(s), step))
        return np.concatenate([part.sum(axis=1) if values is None else part @ values for part in parts])

    def complement(self, s: Array) -> Array:
        """The integral of 1 - exp(-st), which keeps its digits where st is small."""
        exponents = np.outer(s, self.points)
        far = self.masses - self.discounted_masses(s)
        return np.where(np.abs(exponents) < 1, -special.expm1(-exponents) * self.masses, far).sum(axis=1)

    def discounted_masses(self, s: Array) -> Array:
        """The weight of each point (a column) in the integral of exp(-st) f(t), for each s (a row).

        It is the mass times exp(-st), except on panels where that varies too fast: they get Filon's weights.
        """
        factors = np.exp(-np.outer(s, self.points))
        z = np.outer(s, self.highs - self.lows) / 2
        rows, panels = np.nonzero((np.abs(z) > _SLOW) & (np.outer(s.real, self.lows) < 700))
        if len(rows):
            z = z[rows, panels]
            # moments[n] integrates P_n(x) exp(-z (x + 1)) over [-1, 1]: a spherical Bessel function.
            far = np.exp(-2 * z)
            moments = [(1 - far) / z, (1 - far) / z / z - (1 + far) / z]
            for n in range(1, ORDER - 1):
                moments.append(moments[n - 1] + (2 * n + 1) / z * moments[n])
            exact = np.exp(-s[rows] * self.lows[panels])[:, None] * (np.array(moments).T @ _TO_SERIES)
            factors[rows[:, None], ORDER * panels[:, None] + _DEGREES] = exact
        return factors * self.masses


def panel_rule(lows: Array, highs: Array) -> Rule:
    """The Gauss-Legendre rule for integrating with respect to length over these panels."""
    half = (highs - lows)[:, None] / 2
    return Rule((lows[:, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel(), lows, highs)


def density_rule(edges: Array, density: Function, cdf: Function | None, shape: Function | None) -> Rule:
    """Build a rule for `density` between the `edges`, fine enough for its product with the function `shape`.

    The density's integral `cdf` gives the mass around a singularity. It may be None if the density is
    bounded.
    """
    lows, highs = edges[:-1], edges[1:]
    accepted = [np.zeros((2, 0))]  # the ends of the panels that are fine enough
    singular_panels = [np.zeros((2, 0))]  # and of those that become atoms
    while len(lows):
        if len(lows) > _MOST_PANELS:
            raise ConvergenceError("a function of the duration is too rough to integrate. Smooth it.")
        half = (highs - lows) / 2
        times = lows[:, None] + half[:, None] * (1 + np.append(_NODES, [-_INSET, _INSET]))
        with np.errstate(all="ignore"):
            values = density(times.ravel()) * (1 if shape is None else 1 + shape(times.ravel()))
            values = values.reshape(times.shape)
            end_error = np.abs(values[:, :ORDER] @ _TO_ENDS.T - values[:, ORDER:]).max(axis=1)
            tolerance = 1e-11 + 2e-15 * highs / half  # the nodes of a narrow panel are themselves rounded
            is_resolved = end_error <= tolerance * np.abs(values[:, :ORDER]).max(axis=1) + 1e-18 / half
        is_singular = ~is_resolved & (half <= 1e-14 * highs)  # a singularity, pinned down to rounding
        accepted.append(np.array([lows[is_resolved], highs[is_resolved]]))
        singular_panels.append(np.array([lows[is_singular], highs[is_singular]]))
        split = ~is_resolved & ~is_singular
        middles = (lows + half)[split]
        lows, highs = np.concatenate([lows[split], middles]), np.concatenate([middles, highs[split]])
    rule = panel_rule(*np.hstack(accepted))
    starts, ends = np.hstack(singular_panels)
    masses = (rule.masses * density(rule.points)).reshape(-1, ORDER)
    if cdf is None:
        return Rule(rule.points, masses.ravel(), rule.lows, rule.highs)
    narrow = (rule.highs - rule.lows < 1e-5 * rule.highs) & masses.any(axis=1)  # there, trust the cdf
    exact, summed = cdf(rule.highs[narrow]) - cdf(rule.lows[narrow]), masses[narrow].sum(axis=1)
    is_beyond_rounding = np.abs(exact - summed) > 1e-15
    masses[narrow] *= np.where(is_beyond_rounding, exact / summed, 1)[:, None]
    points = np.concatenate([rule.points, (starts + ends) / 2])
    return Rule(points, np.concatenate([masses.ravel(), cdf(ends) - cdf(starts)]), rule.lows, rule.highs)


def poisson_span(mean: Array | float, deep: bool = False) -> Array:
    """How far from its mean a Poisson count can lie, but for a chance of 1e-30, or if `deep` of 1e-300."""
    return 38 * np.sqrt(mean) + 170 if deep else 12 * np.sqrt(mean) + 30


def poisson_edges(rate: float, count: int, deep: bool = False) -> Array:
    """Panel edges between which the first `count` Poisson(rate t) probabilities are smooth in t."""
    return (1.5 * np.arange(np.sqrt(count + poisson_span(count, deep)) / 1.5 + 2)) ** 2 / rate


def _windows(means: Array, count: int, deep: bool) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the Poisson probabilities that are not negligible, for a group of the means at a time.

    Each item has the group's positions in `means`, a row of counts for each, and their probabilities. Counts
    are clipped to `count - 1`.
    """
    beyond = means - poisson_span(means, deep) >= count
    yield np.flatnonzero(beyond), np.full((beyond.sum(), 1), count - 1), np.ones((beyond.sum(), 1))
    near = np.flatnonzero(~beyond)
    widths = np.ceil(np.log2(poisson_span(means[near], deep)) * 4)
    for width in np.unique(widths):  # windows of like width go together
        chosen, up = near[widths == width], np.arange(1, int(2 ** (width / 4)) + 2)
        mean = np.maximum(means[chosen, None], 1e-300)
        mode = mean.astype(int)
        down = up[: mode.max()]
        # Ratios of neighbours, scaled by their own sum, keep the digits that k log(mean) would lose.
        below = np.cumprod(np.maximum(mode + 1 - down, 0) / mean, axis=1)
        chances = np.hstack([below[:, ::-1], np.ones_like(mean), np.cumprod(mean / (mode + up), axis=1)])
        counts = np.clip(mode + np.arange(-len(down), len(up) + 1), 0, count - 1)
        yield chosen, counts, chances / chances.sum(axis=1, keepdims=True)


def poisson_matrix(means: Array, count: int, deep: bool = False) -> Sparse:
    """A row of Poisson probabilities for each mean. The last of `count` columns takes the whole tail."""
    parts = [
        (np.repeat(rows, k.shape[1]), k.ravel(), p.ravel()) for rows, k, p in _windows(means, count, deep)
    ]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(len(means), count))


def poisson_mixture(means: Array, masses: Array, count: int, deep: bool) -> Array:
    """The mixture of Poisson distributions with these means and masses. The last entry takes the tail."""
    total = np.zeros(count)
    for rows, k, chances in _windows(means, count, deep):
        total += np.bincount(k.ravel(), (masses[rows, None] * chances).ravel(), count)
    return total
