"""Numerical inversion of a Laplace-Stieltjes transform by the Fourier-series method, with a spectral filter.

F(t) exp(-at) is expanded in a Fourier series whose coefficients are transform values on the
line Re s = a (see Abate and Whitt, 1992). A smooth filter suppresses Gibbs oscillations: it confines the
effect of each atom or kink to a `reach` that halves when the number of terms doubles. Atoms and kinks can
lie only at sums of the known deterministic delays. Within reach of one, F is extrapolated from points
further inside the same smooth piece. The terms double until two results agree, and serve every t of one
octave.

Two results can also agree because neither sees atoms that lie close together. So unless the terms
reach the frequencies at which the delays resonate, the ripple at those frequencies is measured too.
"""

import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy.special import erfc

from mrp.arrays import Array
from mrp.errors import ConvergenceError

TOLERANCE = 1e-8
SAME_TIME = 1e-12  # relative: 0.1 + 0.2 and 0.3 are one instant
_DAMPING = 25.0  # a * period: aliasing is exp(-25), and rounding grows by at most exp(25 / 4)
ALIASING = math.exp(-_DAMPING)  # the share of F, a few times later, that is added to F(t)
_REACH = 17.0  # in units of period / terms: beyond it the filter's kernel is below 1e-10
_STENCIL = 1 + np.arange(6) / 2  # where a piece is sampled for extrapolation, in reaches
_MOST_BREAKS = 20_000  # more than these are too dense to step between
_FINEST_SPAN = 100_000  # the most spans of a lattice in the shortest delay
_COVERED = 8  # terms for each cycle of a resonance, so that even the coarser series has its harmonics
_LEAST_BAND = 128  # terms, to tell a ripple near t from one elsewhere; fewer are quicker to resolve
_HARMONICS = 4  # a ripple is at most this many times the size of its first harmonic


@lru_cache(maxsize=64)
def lattice_span(delays: frozenset[float], exact: bool = True) -> float | None:
    """The longest time of which all the delays are multiples; unless `exact`, nearly multiples."""
    lengths, parts = sorted(delay for delay in delays if delay > 0), 1
    for length in lengths:
        ratio = length / lengths[0]
        fraction = Fraction(ratio).limit_denominator(_FINEST_SPAN if exact else 1000)
        parts = math.lcm(parts, fraction.denominator)
        if parts > _FINEST_SPAN or (exact and abs(fraction - ratio) > 1e-14 * ratio):
            return None
    return lengths[0] / parts if lengths else None


@lru_cache(maxsize=64)
def breakpoints(delays: frozenset[float], limit: float) -> Array:
    """The sums of the delays up to `limit`, 0 included; only the earliest if they are very many."""
    steps = np.array(sorted(delay for delay in delays if delay > 0))
    if len(steps) == 1:
        return steps[0] * np.arange(int(min(limit / steps[0], _MOST_BREAKS)) + 1)
    points = newest = np.zeros(1)
    while len(newest) and len(points) < _MOST_BREAKS and len(newest) * len(steps) < 100 * _MOST_BREAKS:
        sums = np.sort((newest[:, None] + steps).ravel())
        sums = sums[(sums <= limit) & (np.diff(sums, prepend=0) > SAME_TIME * sums)]
        nearest = np.searchsorted(points, sums * (1 - SAME_TIME))
        newest = sums[np.append(points, np.inf)[nearest] > sums * (1 + SAME_TIME)]
        points = np.sort(np.concatenate([points, newest]))
    return points


def _filter(share: Array) -> Array:
    """Return the erfc filter's weights, which fall smoothly from 2 to 0 as `share` of the terms goes to 1."""
    return erfc(10.5 * (share - 0.5))


class Inversion:
    """The distribution function with a given Laplace-Stieltjes transform, to be called at a time t.

    `transform` maps an array of s to values, or to an array of values for each s. Atoms and kinks may lie
    only at sums of the `delays`. A call raises ConvergenceError if it needs more than `most_terms` terms.
    """

    def __init__(
        self, transform: Callable[[Array], Array], delays: Iterable[float] = (), most_terms: int = 2**18
    ) -> None:
        self._transform = transform
        self.delays = frozenset(delays)
        self._most_terms = max(most_terms, 256)
        self._samples: dict[float, Array] = {}
        self._bands: dict[tuple[float, int, int], Array] = {}
        lengths = sorted(delay for delay in self.delays if delay > 0)
        spans = {lattice_span(self.delays, exact=False), *lengths[:3], *lengths[-1:]}
        self._resonances = sorted(1 / span for span in spans if span)

    def __call__(self, t: float, tol: float = TOLERANCE) -> Array:
        """F(t), continuous from the right, to an estimated absolute error of `tol`."""
        if t == 0:
            return self._transform(np.array([1e100 + 0j]))[0].real
        period = 4 * 2.0 ** math.ceil(math.log2(t))
        breaks = breakpoints(self.delays, period / 2)
        after = int(np.searchsorted(breaks, t * (1 + SAME_TIME), side="right"))
        left = breaks[after - 1]
        right = breaks[after] if after < len(breaks) else period / 2
        terms = 256
        for cycles in (period * frequency for frequency in self._resonances):
            while cycles * 3 // 4 < _LEAST_BAND and terms < min(_COVERED * cycles, self._most_terms):
                terms *= 2
        while True:
            reach = _REACH * period / terms
            # An atom exactly at t leaves the series steady at mid-jump, so look beside t as well.
            probes = t + reach / 40 * np.array([0.0, -1.0, 1.0])
            fine, coarse = (self._series(probes, period, n) for n in (terms, terms // 2))
            value, error = fine[0], float(np.abs(fine - coarse).max())
            if error > tol and right - left > 2 * reach * (_STENCIL[-1] + 1):
                edge, side = (left, 1) if t - left < right - t else (right, -1)
                fine, coarse = (self._one_sided(t, edge, side, period, n) for n in (terms, terms // 2))
                if (change := float(np.abs(fine - coarse).max())) < error:
                    value, error = fine, change
            more = 2 * terms
            for cycles in (period * frequency for frequency in self._resonances):
                if error <= tol and _COVERED * cycles > terms:
                    error = max(error, self._ripple(t, period, round(cycles), terms))
                    more = max(more, 2 ** math.ceil(math.log2(_COVERED * cycles)))
            if error <= tol:
                return value
            if more > self._most_terms:
                raise ConvergenceError(
                    f"the distribution function at t = {t:g} reached an error of {error:.1e}, not {tol:g}, "
                    f"with {terms:,} values of its transform. Pass a larger tol.",
                    value,
                    error,
                )
            terms = more

    def _ripple(self, t: float, period: float, cycles: int, terms: int) -> float:
        """The size, near t, of the part of F that oscillates about this many times in a period."""
        half = min(terms, cycles * 3 // 4)  # the band must keep clear of the smooth part of F
        if half < _LEAST_BAND:
            return math.inf
        k = np.arange(-half, half + 1)
        s = (_DAMPING + 2j * np.pi * (cycles + k)) / period
        if (key := (period, cycles, half)) not in self._bands:
            self._bands[key] = self._transform(s)
        weights = _filter(np.abs(k) / half) * np.exp(t * s) / (period * s)
        return _HARMONICS * float(np.abs(np.tensordot(weights, self._bands[key], 1)).max())

    def _one_sided(self, t: float, edge: float, side: int, period: float, terms: int) -> Array:
        """Extrapolate F(t) from points on one side of the breakpoint `edge`, beyond its reach."""
        step = side * _REACH * period / terms
        at = (t - edge) / step
        if at >= 1:
            return self._series(np.array([t]), period, terms)[0]
        lagrange = [np.prod([(at - y) / (x - y) for y in _STENCIL if y != x]) for x in _STENCIL]
        return np.tensordot(lagrange, self._series(edge + step * _STENCIL, period, terms), 1)

    def _series(self, times: Array, period: float, terms: int) -> Array:
        """Sum the filtered Fourier series for F at these times. Transform values are kept for each period."""
        k = np.arange(terms)
        s = (_DAMPING + 2j * np.pi * k) / period
        known = self._samples.get(period)
        if known is None or len(known) < terms:
            more = self._transform(s if known is None else s[len(known) :])
            known = self._samples[period] = more if known is None else np.concatenate([known, more])
        weights = _filter(k / terms) / (period * s)
        weights[0] /= 2
        return np.tensordot(np.exp(np.outer(times, s)) * weights, known[:terms], 1).real
