"""Arithmetic on truncated power series, many at a time (Taylor-mode automatic differentiation).

A series is an array whose first axis runs over the coefficients, and whose last runs over independent points.
With one coefficient it is a plain value. So one routine evaluates a generating function, finds its
derivatives, and applies l'Hopital's rule. Generating functions are kept as complements, 1 - E[z^X] at
y = 1 - z, which keep their digits near z = 1. NaN marks a coefficient that could not be found.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np

from mrp.arrays import Array, Floats
from mrp.errors import ConvergenceError

_SETTLED, _STAGNANT = 2e-16, 1e-12  # relative: a gap that is closed, and one that rounding may keep open
_MOST_ITERATIONS, _MOST_OUTSIDE = 5_000, 60


class Algebra:
    """The series in one variable."""

    def times(self, a: Array, b: Array) -> Array:
        """The product of two series."""
        result = a[0] * b
        for k in range(1, len(a)):
            result[k:] += a[k] * b[:-k]
        return result

    def order(self, a: Array) -> int:
        """The highest degree that a series holds."""
        return len(a) - 1

    def either(self, a: Array, b: Array) -> Array:
        """1 - (1 - a)(1 - b): the complement of a product, from those of its factors."""
        return a + b - self.times(a, b)

    def repeated(self, a: Array, count: int) -> Array:
        """1 - (1 - a)^count, for a count from 1 up."""
        result = a
        for bit in bin(count)[3:]:
            result = self.either(result, result)
            if bit == "1":
                result = self.either(result, a)
        return result

    def compose(self, taylor: Array, x: Array) -> Array:
        """f(x), from the Taylor coefficients of f at the constant term of x."""
        if len(x) == 1:
            return taylor[:1]
        step = x.astype(np.result_type(x, taylor))
        step[0] = 0
        result = np.zeros_like(step)
        for coefficient in taylor[::-1]:
            result = self.times(result, step)
            result[0] += coefficient
        return result


class Multivariate(Algebra):
    """The series in several variables, up to these `degrees` in each. `exponents` lists the coefficients."""

    def __init__(self, degrees: tuple[int, ...]) -> None:
        self.exponents = list(product(*(range(degree + 1) for degree in degrees)))
        self._degrees = degrees

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """The positions of each two monomials whose product is kept. Its position is the sum of theirs."""
        exponents = np.array(self.exponents).reshape(len(self.exponents), -1)
        left, right = np.nonzero((exponents[:, None] + exponents <= self._degrees).all(axis=2))
        return left, right

    def times(self, a: Array, b: Array) -> Array:
        left, right = self._pairs
        result = np.zeros_like(a)
        np.add.at(result, left + right, a[left] * b[right])
        return result

    def order(self, a: Array) -> int:
        return sum(self._degrees)


SERIES = Algebra()
times, either, compose = SERIES.times, SERIES.either, SERIES.compose


def one_minus(a: Array) -> Array:
    """The series 1 - a."""
    result = -a
    result[0] += 1
    return result


def padded(a: Array, length: int, axis: int = 0) -> Array:
    """A series with zeros added, up to this many coefficients along the axis."""
    widths = [(0, length - size if k == axis else 0) for k, size in enumerate(a.shape)]
    return np.pad(a, widths)


def exponential_complement(slope: Array, order: int) -> Array:
    """The series 1 - exp(slope x), at which a generating function's coefficients are moments over k!."""
    return np.array([-(slope**k) / math.factorial(k) * (k > 0) for k in range(order + 1)])


def quotient(top: Array, bottom: Array, size: Array | None = None, least: Floats = 0.0) -> Array:
    """top / bottom, where `bottom` is a difference of terms whose moduli add up to `size`.

    Where those terms vanish, both series lose their constant, and the last coefficient is NaN. The whole
    result is NaN where the difference is no more than the share `least` of its terms.
    """
    size = np.abs(bottom) if size is None else size
    if (vanishes := size[0] == 0).any():
        top, bottom, size = (
            np.where(vanishes, np.concatenate([each[1:], np.full_like(each[:1], np.nan)]), each)
            for each in (top, bottom, size)
        )
    result = np.empty(np.broadcast_shapes(top.shape, bottom.shape), np.result_type(top, bottom))
    with np.errstate(all="ignore"):
        lead = np.where(np.abs(bottom[0]) > least * size[0], bottom[0], np.nan)
        for k in range(len(top)):
            result[k] = (top[k] - sum(result[j] * bottom[k - j] for j in range(k))) / lead
    return result


def least_fixed_point(image: Callable[[Array], Array], start: Array, noise: Array) -> Array:
    """The limit of iterating the complements of some generating functions, given as [function, series].

    Each coefficient is accelerated by the secant method (Anderson's, of depth 1) once the lower ones have
    settled. A step is taken only where it cannot lead to another root. At each point, `noise` is the absolute
    rounding of a value. A divergent point comes out as NaN.
    """
    with np.errstate(all="ignore"):
        guess = last = image(start)
        last_gap = last - start
        last_size = _largest(last_gap)
        is_ready = np.arange(len(last_size))[:, None] == np.zeros(len(noise))  # for a secant step
        is_settled = np.zeros_like(is_ready)
        for iteration in range(_MOST_ITERATIONS):
            if iteration == _MOST_OUTSIDE:  # beyond the disc there may be no root
                guess[..., ~is_settled[0] & (_squared(last[:, 0]) > 2 * last[:, 0].real).any(axis=0)] = np.nan
            current = image(guess)
            gap = current - guess
            size, scale, change = _largest(gap), _largest(current), gap - last_gap
            weight = (
                gap[0] / change[0]
                if len(gap) == 1
                else (change.conj() * gap).sum(0) / _squared(change).sum(0)
            )
            step = current - weight * (current - last)
            is_safe = is_ready & np.isfinite(weight)
            is_safe[0] &= _keeps_to_the_root(step[:, 0], current[:, 0], size[0] < last_size[0])
            # The next gap is smaller than this one by at least as much as this is smaller than the last.
            shrinks = size < last_size
            is_open = np.where(is_safe & shrinks, size * (size / last_size), size) > _SETTLED**2 * scale
            is_open &= shrinks | (size > _STAGNANT**2 * scale)
            is_open[0] &= size[0] > noise**2
            is_settled |= is_ready & ~is_open
            guess, last, last_gap, last_size = np.where(is_safe, step, current), current, gap, size
            if is_settled.all():
                return guess
            is_ready[1:] = is_settled[:-1]
    raise ConvergenceError("the transform of a busy period did not converge.")


def _squared(x: Array) -> Array:
    return x.real**2 + x.imag**2 if np.iscomplexobj(x) else x * x


def _largest(x: Array) -> Array:
    """The largest squared modulus along the first axis."""
    return _squared(x[0]) if len(x) == 1 else _squared(x).max(axis=0)


def _keeps_to_the_root(step: Array, plain: Array, contracts: Array) -> Array:
    """Whether a secant step stays in the unit disc, or starts outside it where the iteration contracts."""
    is_safe = (_squared(step) <= 2 * step.real).all(axis=0)
    return (
        is_safe if is_safe.all() else is_safe | (contracts & (_squared(plain) > 2 * plain.real).any(axis=0))
    )
