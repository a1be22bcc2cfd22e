"""A law as atoms and Gauss-Legendre panels, to integrate against.

Panels are halved until a polynomial through the nodes predicts the integrand at both ends, which
finds jumps and kinks without being told of them. The factor exp(-st) is then integrated against
those polynomials exactly (Filon's idea), so a transform is right at any frequency.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from mrp._types import Array, Sparse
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
    """Points and masses. The first ORDER points for each panel are its nodes; the rest are atoms."""

    points: Array
    masses: Array
    lows: Array = field(default_factory=lambda: np.zeros(0))
    highs: Array = field(default_factory=lambda: np.zeros(0))

    def transform(self, s: Array, values: Array | Sparse | None = None) -> Array:
        """The integral of exp(-st), times each column of `values` if given, for each s."""
        step = max(1, 2_000_000 // max(1, len(self.points)))
        parts = (self._discounted(s[i : i + step]) for i in range(0, len(s), step))
        return np.concatenate([part.sum(axis=1) if values is None else part @ values for part in parts])

    def _discounted(self, s: Array) -> Array:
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
    """The rule for plain length on these panels."""
    half = (highs - lows)[:, None] / 2
    return Rule((lows[:, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel(), lows, highs)


def density_rule(edges: Array, density: Function, cdf: Function, shape: Function | None) -> Rule:
    """A rule for `density` between `edges`, fine enough for its product with `shape`."""
    lows, highs, done, specks = edges[:-1], edges[1:], [np.zeros((2, 0))], [np.zeros((2, 0))]
    while len(lows):
        if len(lows) > _MOST_PANELS:
            raise ConvergenceError("a function of the duration is too rough to integrate. Smooth it.")
        half = (highs - lows) / 2
        times = lows[:, None] + half[:, None] * (1 + np.append(_NODES, [-_INSET, _INSET]))
        with np.errstate(all="ignore"):
            values = density(times.ravel()) * (1 if shape is None else 1 + shape(times.ravel()))
            values = values.reshape(times.shape)
            miss = np.abs(values[:, :ORDER] @ _TO_ENDS.T - values[:, ORDER:]).max(axis=1)
            blur = 1e-11 + 2e-15 * highs / half  # the nodes of a narrow panel are themselves rounded
            good = miss <= blur * np.abs(values[:, :ORDER]).max(axis=1) + 1e-18 / half
        speck = ~good & (half <= 1e-14 * highs)  # a singularity, pinned down to rounding
        done.append(np.array([lows[good], highs[good]]))
        specks.append(np.array([lows[speck], highs[speck]]))
        split = ~good & ~speck
        middles = (lows + half)[split]
        lows, highs = np.concatenate([lows[split], middles]), np.concatenate([middles, highs[split]])
    rule, (starts, ends) = panel_rule(*np.hstack(done)), np.hstack(specks)
    masses = (rule.masses * density(rule.points)).reshape(-1, ORDER)
    narrow = (rule.highs - rule.lows < 1e-5 * rule.highs) & masses.any(axis=1)  # there, trust the cdf
    masses[narrow] *= ((cdf(rule.highs[narrow]) - cdf(rule.lows[narrow])) / masses[narrow].sum(axis=1))[
        :, None
    ]
    points = np.concatenate([rule.points, (starts + ends) / 2])
    return Rule(points, np.concatenate([masses.ravel(), cdf(ends) - cdf(starts)]), rule.lows, rule.highs)


def poisson_span(mean: Array | float) -> Array:
    """How far from its mean a Poisson count can lie, but for a chance of 1e-30."""
    return 12 * np.sqrt(mean) + 30


def poisson_edges(rate: float, count: int) -> Array:
    """Edges between which the first `count` Poisson(rate t) probabilities are smooth in t."""
    return (1.5 * np.arange(np.sqrt(count + poisson_span(count)) / 1.5 + 2)) ** 2 / rate


def poisson_matrix(means: Array, count: int) -> Sparse:
    """A row of Poisson probabilities for each mean. The last of `count` columns takes the whole tail."""
    beyond = means - poisson_span(means) >= count
    rows, columns, values = (
        [np.flatnonzero(beyond)],
        [np.full(beyond.sum(), count - 1)],
        [beyond[beyond] * 1.0],
    )
    near = np.flatnonzero(~beyond)
    widths = np.ceil(np.log2(2 * poisson_span(means[near])) * 2)
    for width in np.unique(widths):  # windows of like width go together
        chosen = near[widths == width]
        mean = np.maximum(means[chosen, None], 1e-300)
        k = np.maximum(mean - poisson_span(mean), 0).astype(int) + np.arange(int(2 ** (width / 2)) + 1)
        # Ratios of neighbours, scaled by their own sum, keep the digits that k log(mean) would lose.
        chances = np.cumprod(np.hstack([np.ones_like(mean), mean / k[:, 1:]]), axis=1)
        rows.append(np.repeat(chosen, k.shape[1]))
        columns.append(np.minimum(k, count - 1).ravel())
        values.append((chances / chances.sum(axis=1, keepdims=True)).ravel())
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(len(means), count))
