"""What every law of a duration S offers, derived from as little as a transform and moments.

The solver sees a law through its Poisson weights: a_k, the chance that k points of a Poisson
process fall in one duration. Their generating function is lst(rate (1 - z)).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.distributions.quadrature import Function, Rule
from mrp.errors import InputError
from mrp.numerics import laplace_inversion, pgf_inversion
from mrp.numerics.chebyshev import tail_sums
from mrp.numerics.moments import numerical_moment

_FFT_NOISE = 1e-12  # the most that rounding takes from the sum of coefficients found on a circle
_FFT_SPURS = 4e-17  # the same for single coefficients, at which the rounding of a transform adds up
_MOST_ATOMS = 2**16  # on a lattice, up to the time asked for, that are listed one by one
_ROUGH = 1e-4  # a tolerance that does for the first steps of a search
_HIGHEST_MOMENT = 100  # its factorial still fits a float


class Law(ABC):
    """The distribution of a non-negative duration. Methods take a number or an array."""

    @cached_property
    def mean(self) -> float:
        """E[S]."""
        return self.moment(1)

    def moment(self, k: int) -> float:
        """E[S^k], which may be infinite."""
        if not 0 <= k <= _HIGHEST_MOMENT or k != int(k):
            raise InputError(f"a moment's order must be a whole number from 0 to {_HIGHEST_MOMENT}, not {k}.")
        try:
            found = self._moment(int(k)) if k else 1.0
            return found if isinstance(found, Answer) else float(found)
        except OverflowError:
            raise InputError(f"moment {k} of {self} is too large for a float.") from None

    def lst(self, s: ArrayLike) -> Any:
        """The Laplace-Stieltjes transform E[exp(-sS)], for real or complex s with Re s >= 0."""
        return _at(self._lst, s)

    def one_minus_lst(self, s: ArrayLike) -> Any:
        """1 - lst(s), with its relative accuracy where s is small."""
        return _at(self._complement, s)

    def cdf(self, t: ArrayLike, tol: float = laplace_inversion.TOLERANCE) -> Any:
        """P(S <= t). Where this needs a numerical inversion, `tol` bounds its estimated error."""
        times = np.asarray(t, dtype=float)
        if np.isnan(times).any():
            raise InputError("a time must be a number, not NaN.")
        values = np.where(times == np.inf, self.mass if np.isinf(times).any() else 1.0, 0.0)
        inside = (times >= 0) & (times < np.inf)
        if inside.any():
            values[inside] = self._cdf(times[inside], tol)
        return values[()]

    def quantile(self, p: ArrayLike, tol: float = laplace_inversion.TOLERANCE) -> Any:
        """The smallest t with P(S <= t) >= p, for p strictly between 0 and 1."""
        levels = np.asarray(p, dtype=float)
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"a quantile's level must lie strictly between 0 and 1, not {levels}.")
        return self._quantile(levels.ravel(), tol).reshape(levels.shape)[()]

    def expect(self, function: Function) -> Any:
        """E[function(S)]. The function is bounded, and maps an array of times along its first axis."""
        rule = self.quadrature_rule(
            np.zeros(0), lambda t: np.abs(function(t)).reshape(len(t), -1).mean(axis=1)
        )
        if rule is None:
            raise InputError(
                f"{self} is known only by its transform, so nothing can be integrated against it."
            )
        return np.tensordot(rule.masses, function(rule.points), 1)[()]

    def sample(self, size: int, seed: int | np.random.Generator | None = None) -> Array:
        """Independent draws."""
        return self._sample(size, np.random.default_rng(seed))

    def _answers(self, kind: str, points: Array, tol: float) -> list[Answer]:
        """A method's values at these points, each with its error. Those of an inversion are estimates."""
        if kind == "quantile":
            values = self.quantile(points, tol)
            doubt = 2 * tol * self._is_inverted + self._hidden
            near = np.clip(points + doubt * np.array([[-1], [1]]), points / 2, (1 + points) / 2)
            low, high = self.quantile(near, tol) if doubt else (values, values)
            with np.errstate(invalid="ignore"):
                errors = np.nan_to_num(np.maximum(values - low, high - values) + 1e-11 * values, posinf=0)
            return [Answer(value, error, False) for value, error in zip(values, errors, strict=True)]
        if kind == "cdf" and np.isfinite(points).all():
            values = self.cdf(points, tol)
            exact = self._is_proved and not self._is_inverted
            return [
                Answer(x, self._error * x + 2 * tol * self._is_inverted + self._hidden, exact) for x in values
            ]
        answers = []
        for x in (self.mass if kind == "cdf" else getattr(self, kind)(point) for point in points):
            known = (
                x
                if isinstance(x, Answer)
                else Answer(x, self._hidden * (max(x, 1) if x < math.inf else 0), self._is_proved)
            )
            answers.append(Answer(x, known.error + (self._error * x if x < math.inf else 0), known.is_proved))
        return answers

    def __repr__(self) -> str:
        return f"<law with mean {self.mean:.10g}>"

    # What a new law must define, and what it may do better.

    mass = 1.0  # P(S < infinity)
    delays: frozenset[float] = frozenset()  # atoms and kinks lie at sums of these
    is_atomic = False  # all the mass lies at those sums
    tail_index = math.inf  # moments of this order and above are infinite
    abscissa: float | None = None  # E[exp(sS)] is finite for s below this; None if that is not known
    weight_error = (
        1e-16  # the absolute error of its Poisson weights; 0 if even the smallest keep their digits
    )
    _error = 1e-14  # the relative error of what has been asked of it so far
    _hidden = 0.0  # and the absolute error that a truncation adds to a chance
    _is_proved = True  # those two are bounds
    _is_inverted = True  # its distribution function may come from its transform
    _steps = np.zeros(0)  # as much of `_staircase` as has been found

    @abstractmethod
    def _moment(self, k: int) -> float: ...

    @abstractmethod
    def _lst(self, s: Array) -> Array: ...

    def _complement(self, s: Array) -> Array:
        return 1 - self._lst(s)

    @cached_property
    def _inversion(self) -> laplace_inversion.Inversion:
        return laplace_inversion.Inversion(self._lst, self.delays)

    def _cdf(self, t: Array, tol: float) -> Array:
        span = laplace_inversion.lattice_span(self.delays) if self.is_atomic else None
        if span and t.max() < _MOST_ATOMS * span:
            values = self._staircase(span, (t / span * (1 + laplace_inversion.SAME_TIME)).astype(int))
        else:
            values = np.array([self._inversion(time, tol) for time in t])
        if (values < -10 * tol).any() or (values > 1 + 10 * tol).any():
            raise InputError("the transform is not that of a distribution: its inverse leaves [0, 1].")
        return np.clip(values, 0, 1)  # by no more than the inversion's own error

    def _staircase(self, span: float, steps: Array) -> Array:
        """The distribution function of a law on the multiples of `span`, from their generating function."""
        if len(self._steps) <= steps.max():
            count = 2 ** int(steps.max()).bit_length()
            masses = pgf_inversion.coefficients(lambda z: self.lst(-np.log(z) / span), count)
            self._steps = np.cumsum(masses)
        return self._steps[steps]

    def _quantile(self, p: Array, tol: float) -> Array:
        return np.array([self._bisect(level, tol) for level in p])

    def _bisect(self, level: float, tol: float) -> float:
        def reached(t: float) -> bool:
            if tol < _ROUGH and abs((rough := self.cdf(t, _ROUGH)) - level) > 10 * _ROUGH:
                return bool(rough > level)
            return bool(self.cdf(t, tol) >= level * (1 - 1e-14))

        if level >= self.mass:
            return math.inf
        if reached(0.0):
            return 0.0
        low, high = 0.0, self.mean if 0 < self.mean < math.inf else 1.0
        while not reached(high):
            low, high = high, 2 * high
        while high - low > 1e-11 * high:
            middle = (low + high) / 2
            low, high = (low, middle) if reached(middle) else (middle, high)
        breaks = laplace_inversion.breakpoints(self.delays, 2 * high)
        nearest = float(breaks[np.abs(breaks - high).argmin()])
        return nearest if abs(nearest - high) <= 1e-10 * high else high

    def _sample(self, size: int, random: np.random.Generator) -> Array:
        return self._quantile(random.random(size), laplace_inversion.TOLERANCE)

    def quadrature_rule(
        self, edges: Array, shape: Function | None = None, low: float = -1.0, high: float = math.inf
    ) -> Rule | None:
        """A quadrature rule on (low, high] that respects `edges`; None if only the transform is known."""
        return None

    def discounted_poisson_weights(self, rate: float, count: int, s: Array) -> Array:
        """E[exp(-sS); k Poisson points in S], a row for each s and a column for each k < count."""
        z = pgf_inversion.circle(count)
        step = max(1, 500_000 // len(z))
        blocks = (self.lst(s[i : i + step, None] + rate * (1 - z)) for i in range(0, len(s), step))
        return np.concatenate([pgf_inversion.from_circle(block, z, count) for block in blocks])

    def poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        """The chances of exactly k, and of more than k, Poisson points, for k < count."""
        # Twice as many as are needed, since rounding grows towards the last. It shows in the imaginary parts.
        z = pgf_inversion.circle(2 * count)
        found = -pgf_inversion.from_circle(self._complement(rate * (1 - z)), z, count)
        some = -found[0].real  # the chance of any point at all, to which rounding is relative
        found[0] += 1
        floor = 8 * found.imag[count // 2 :].std() + _FFT_SPURS * some
        weights = np.where(found.real > floor, found.real, 0)
        beyond = some - weights[1:].sum()
        ended = beyond < _FFT_NOISE * some and not weights[-count // 4 :].any()
        # Where `beyond` is lost in rounding, a token amount says that the weights go on.
        return weights, tails(weights, 0.0 if ended else max(beyond, min(weights[-1], 1e-15)))


Distribution = Law


def _at(function: Function, s: ArrayLike) -> Any:
    points = np.asarray(s) * 1.0
    if not points.size:
        return points
    values = function(points.ravel()).reshape(points.shape)
    return (values if np.iscomplexobj(points) else values.real)[()]


def tails(weights: Array, beyond: float) -> Array:
    """P(N > k)."""
    return tail_sums(np.append(weights[1:], beyond))


class _TransformLaw(Law):
    def __init__(self, lst: Function, moment: Callable[[int], float | None], parts: Iterable[Law]) -> None:
        self._transform, self._known = lst, moment
        self.delays = frozenset().union(*(part.delays for part in parts))

    def _lst(self, s: Array) -> Array:
        values = np.ones(len(s), dtype=complex)
        if s.any():
            values[s != 0] = self._transform(s[s != 0].astype(complex))
        return values

    def _moment(self, k: int) -> float:
        known = self._known(k)
        return numerical_moment(self._lst, k) if known is None else known


def from_transform(
    lst: Function, moment: Callable[[int], float | None] = lambda k: None, parts: Iterable[Law] = ()
) -> Law:
    """The law with this Laplace-Stieltjes transform, a function of an array of complex s other than 0.

    `moment(k)` gives the moments known in closed form, and None for those to be read from the
    transform. `parts` are the laws that the duration is made of, which place its atoms and kinks.

    >>> round(float(from_transform(lambda s: 1 / (1 + s)).cdf(1)), 7)
    0.6321206
    """
    return _TransformLaw(lst, moment, parts)
