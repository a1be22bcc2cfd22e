"""A law's Laplace-Stieltjes transform applied to power series, quickly enough for long iterations.

Taylor coefficients at 0 are moments, and elsewhere they come from Cauchy's integral. A transform that takes a
quadrature is kept as local Taylor polynomials, on tiles of the right half-plane that are small beside their
distance from the imaginary axis, where it may be singular. Beside that axis it is kept as Chebyshev series,
wherever it does not oscillate too fast for them.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from mrp.arrays import Array
from mrp.distributions.base import Distribution
from mrp.distributions.compound import BusyPeriod, busy_period
from mrp.errors import InputError, MrpError
from mrp.numerics.power_series import compose, least_fixed_point, quotient

_CIRCLE = np.exp(2j * np.pi * np.arange(64) / 64)
_RADIUS = 0.55  # of Cauchy's circle, beside the distance to a singularity. Its 64th power is below rounding.
_GROWTH, _HEIGHT = 1.3, 0.26  # of the real part across a tile, and its height beside that real part
_TILE_TERMS = 23  # a tile's corner is at 0.19 of the distance to the axis, and 0.19^23 is below rounding
_STEEPEST = 64  # tiles above the real axis. Few arguments lie beyond them.
_PANEL, _PANEL_TERMS = 1.5, 32  # the ratio of a panel's ends beside the imaginary axis, and its degree
_PANEL_ERROR = 5e-13  # relative
_NEAR_TERMS = 20  # of the series of moments, which serves where the next term is below rounding
_ROUNDING = 2e-16
_ON_THE_AXIS = 1e-12  # the relative rounding of a real part


class Transform:
    """The transform B of a law. An infinite moment is taken to be `stand_in` times the mean's power.

    A result that changes with the stand-in is infinite. One that does not has no need of that moment.
    """

    def __init__(self, law: Distribution, stand_in: float) -> None:
        self.law, self._stand_in = law, stand_in
        self._service = Transform(law.service, stand_in) if isinstance(law, BusyPeriod) else None
        self._is_quick = (self._service or self).law.has_quick_transform
        self._moments = [1.0]
        self._busy_periods: dict[float, Transform] = {}
        self._tiles: dict[int, Array] = {}
        self._panels: dict[int, Array | None] = {}

    def complement(self, s: Array) -> Array:
        """The series 1 - B(s). It is NaN where the transform diverges."""
        return self._values(s[0])[None] if len(s) == 1 else compose(self._taylor(s[0], len(s)), s)

    def survival(self, s: Array) -> Array:
        """The series (1 - B(s)) / s, which is the Laplace transform of P(S > t)."""
        is_zero, variable = s[0] == 0, np.zeros_like(s)
        variable[0], variable[1:2] = np.where(is_zero, 1, s[0]), 1
        taylor = quotient(self._taylor(s[0], len(s)), variable)
        if is_zero.any():
            taylor[:, is_zero] = self._at_zero(len(s) + 1)[1:, None]
        return compose(taylor, s)

    def of_busy_period(self, rate: float) -> "Transform":
        """The transform of the busy period with this service, under arrivals at a rate above 0."""
        if rate not in self._busy_periods:
            self._busy_periods[rate] = Transform(busy_period(rate, self.law), self._stand_in)
            self._busy_periods[rate]._service = self  # whose tiles are shared
        return self._busy_periods[rate]

    def _direct(self, s: Array) -> Array:
        if (service := self._service) is None or not isinstance(law := self.law, BusyPeriod):
            return self.law.one_minus_lst(s)
        start = np.zeros((1, 1, len(s)), s.dtype)
        return least_fixed_point(
            lambda y: service.complement(s + law.rate * y[0])[None], start, service.noise(s)
        )[0, 0]

    def noise(self, s: Array) -> Array:
        """What rounding an argument does to the transform. For a lattice law, it can be all there is."""
        return np.minimum(2 * _ROUNDING * self.law.mean * np.abs(s), 1e-10) * bool(self.law.delays)

    def _at_zero(self, count: int) -> Array:
        """The first Taylor coefficients of 1 - B at 0."""
        for k in range(len(self._moments), count):
            is_finite = k < self.law.tail_index
            self._moments.append(
                float(self.law.moment(k)) if is_finite else self._stand_in * self.law.mean**k
            )
        return np.array([(k > 0) * -((-1) ** k) * self._moments[k] / math.factorial(k) for k in range(count)])

    def _taylor(self, s: Array, count: int) -> Array:
        """The first Taylor coefficients of 1 - B at each point."""
        taylor = np.outer(self._at_zero(count), np.ones_like(s))
        if len(away := np.flatnonzero(s)):
            centres = s[away]
            taylor[0, away] = self._values(centres)
            if count > 1:
                radii = _RADIUS * np.minimum(np.abs(centres), centres.real + (self.law.abscissa or 0.0))
                around = self._values((centres[:, None] + np.outer(radii, _CIRCLE)).ravel())
                scaled = np.fft.fft(around.reshape(len(away), -1))[:, 1:count].T / len(_CIRCLE)
                with np.errstate(all="ignore"):
                    higher = scaled / radii ** np.arange(1, count)[:, None]
                taylor[1:, away] = higher if np.iscomplexobj(s) else higher.real
        return taylor

    def _values(self, s: Array) -> Array:
        """1 - B at plain points."""
        if s.real.min(initial=0.0) >= 0:
            return self._in_the_half_plane(s)
        is_left = s.real < -_ON_THE_AXIS * np.abs(s)
        is_right, values = np.isfinite(s) & ~is_left, np.full_like(s, np.nan)
        values[is_right] = self._in_the_half_plane(s[is_right] - np.minimum(s.real[is_right], 0))
        if is_left.any():
            if self._service is None:
                if self.law.abscissa is None:
                    raise MrpError(f"how fast the tail of {self.law} falls is not known.")
                is_left &= s.real > -self.law.abscissa
            values[is_left] = self._direct(s[is_left])
        return values

    def _in_the_half_plane(self, s: Array) -> Array:
        if len(s) and (largest := np.abs(s).max()) <= self._radii[-1]:
            return self._from_moments(s, largest)
        if self._is_quick or not len(s):
            return self._direct(s)
        values = np.empty(len(s), complex)
        is_near = np.abs(s) <= self._radii[-1]
        is_tiled = ~is_near & (np.abs(s.imag) < _STEEPEST * _HEIGHT / _GROWTH * s.real)
        if is_near.any():
            values[is_near] = self._from_moments(s[is_near], self._radii[-1])
        if is_tiled.any():
            values[is_tiled] = self._from_tiles(s[is_tiled])
        if (is_steep := ~is_near & ~is_tiled).any():
            values[is_steep] = self._beside_the_axis(s[is_steep] + 0j)
        return values if np.iscomplexobj(s) else values.real

    @cached_property
    def _series(self) -> Array:
        """The Taylor coefficients at 0, as far as the moments are finite and known."""
        count = 2
        while count <= _NEAR_TERMS and count < self.law.tail_index and self.law.knows_moment(count):
            try:
                self._at_zero(count + 1)
            except InputError:  # the moment overflows
                break
            count += 1
        return self._at_zero(count)

    @cached_property
    def _radii(self) -> Array:
        """The modulus up to which 1, 2, ... terms of that series are right, by Taylor's remainder."""
        remainders = np.abs(self._series[2:])
        with np.errstate(all="ignore"):
            radii = (_ROUNDING * self.law.mean / remainders) ** (1 / np.arange(1, len(remainders) + 1))
        return np.maximum.accumulate(np.nan_to_num(radii)) if len(radii) else np.zeros(1)

    def _from_moments(self, s: Array, largest: float) -> Array:
        degree = 1 + int(np.searchsorted(self._radii, largest))
        values = self._series[degree] * s
        for coefficient in self._series[degree - 1 : 0 : -1]:
            values += coefficient
            values *= s
        return values

    def _from_tiles(self, s: Array) -> Array:
        column = np.rint(np.log(s.real) / math.log(_GROWTH))
        real = _GROWTH**column
        row = np.rint(s.imag / (_HEIGHT * real))
        centres, radii = real * (1 + 1j * _HEIGHT * row), _RADIUS * real
        keys, firsts, tile = np.unique((column * 4 * _STEEPEST + row).astype(int), True, True)
        if len(new := [k for k, key in enumerate(keys.tolist()) if key not in self._tiles]):
            circles = centres[firsts[new], None] + np.outer(radii[firsts[new]], _CIRCLE)
            around = self._direct(circles.ravel()).reshape(circles.shape)
            taylor = np.fft.fft(around)[:, :_TILE_TERMS] / len(_CIRCLE)
            self._tiles |= zip(keys[new].tolist(), taylor, strict=True)
        table, offsets = np.array([self._tiles[key] for key in keys.tolist()]).T, (s - centres) / radii
        values = table[-1, tile]
        for coefficients in table[-2::-1]:
            values = values * offsets + coefficients[tile]
        return values

    def _beside_the_axis(self, s: Array) -> Array:
        if self.law.is_inverted:  # a compound law may resonate sharply on the axis
            return self._direct(s)
        upper, values = s.real + 1j * np.abs(s.imag), np.empty_like(s)
        numbers = np.floor(np.log(upper.imag) / math.log(_PANEL)).astype(int)
        for number in np.unique(numbers).tolist():
            low, chosen = _PANEL**number, numbers == number
            centre, half = low * (_PANEL / 26 + 0.5j * (_PANEL + 1)), 0.5j * low * (_PANEL - 1)
            if number not in self._panels:
                nodes = chebyshev.chebpts1(_PANEL_TERMS + 1)
                line = centre + half * nodes
                series = chebyshev.chebfit(nodes, self.law.one_minus_lst(line), _PANEL_TERMS)
                series = chebyshev.chebtrim(series, 1e-15 * abs(series[0]))
                # On the axis itself nothing is damped, so the series is at its worst there.
                misses = chebyshev.chebval(nodes - centre.real / half, series) - self.law.one_minus_lst(
                    line - centre.real
                )
                self._panels[number] = (
                    series if np.abs(misses).max() < _PANEL_ERROR * abs(series[0]) else None
                )
            if (panel := self._panels[number]) is None:
                values[chosen] = self.law.one_minus_lst(upper[chosen])
            else:
                values[chosen] = chebyshev.chebval((upper[chosen] - centre) / half, panel)
        return np.where(s.imag < 0, values.conj(), values)
