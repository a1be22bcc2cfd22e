"""The textbook families of durations, parameterised by their means."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mrp.arrays import Array
from mrp.distributions.arguments import chances, number, numbers, whole
from mrp.distributions.base import Distribution
from mrp.distributions.integrable import Atoms, Continuous
from mrp.errors import InputError


class Gamma(Continuous):
    """Its Poisson weights are negative binomial."""

    def __init__(self, name: str, shape: float, mean: float) -> None:
        self._name, self._shape, self._scale = name, shape, mean / shape
        self.abscissa = 1 / self._scale

    def _moment(self, k: int) -> float:
        return math.prod((self._shape + j) * self._scale for j in range(k))

    def _lst(self, s: Array) -> Array:
        return np.exp(-self._shape * special.log1p(self._scale * s))

    def _complement(self, s: Array) -> Array:
        return -special.expm1(-self._shape * special.log1p(self._scale * s))

    def _density(self, t: Array) -> Array:
        x = t / self._scale
        return np.exp(special.xlogy(self._shape - 1, x) - x - special.gammaln(self._shape)) / self._scale

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return special.gammainc(self._shape, t / self._scale)

    def survival(self, t: Array) -> Array:
        return special.gammaincc(self._shape, t / self._scale)

    def _quantile(self, p: Array, tol: float) -> Array:
        return special.gammaincinv(self._shape, p) * self._scale

    def _upper_quantile(self, p: Array) -> Array:
        return special.gammainccinv(self._shape, p) * self._scale

    def _sample(self, size: int, random: np.random.Generator) -> Array:
        return random.gamma(self._shape, self._scale, size)

    def discounted_poisson_weights(self, rate: float, count: int, s: Array) -> Array:
        k, stretch = np.arange(count), special.log1p(self._scale * (rate + s))[:, None]
        steps = np.log(rate * self._scale * (self._shape + k[:-1]) / k[1:]) - stretch
        return np.exp(np.cumsum(np.hstack([-self._shape * stretch, steps]), axis=1))

    def poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        chance = rate * self._scale / (1 + rate * self._scale)
        more = special.betainc(np.arange(count) + 1.0, self._shape, chance)
        return self.discounted_poisson_weights(rate, count, np.zeros(1))[0], more


class Exponential(Gamma):
    """A law of its own, because a model treats it as a rate."""


class _Uniform(Continuous):
    def __init__(self, name: str, low: float, high: float) -> None:
        self._name, self._low, self._high, self._width = name, low, high, high - low
        self.delays, self.abscissa = frozenset({low, high}), math.inf

    def _moment(self, k: int) -> float:
        return sum(self._low**j * self._high ** (k - j) for j in range(k + 1)) / (k + 1)

    def _lst(self, s: Array) -> Array:
        z = np.where(s == 0, 1e-100, s * self._width)
        return np.exp(-s * self._low) * -special.expm1(-z) / z

    def _density(self, t: Array) -> Array:
        return np.full(t.shape, 1 / self._width)

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return np.clip((t - self._low) / self._width, 0, 1)

    def survival(self, t: Array) -> Array:
        return np.clip((self._high - t) / self._width, 0, 1)

    def _quantile(self, p: Array, tol: float) -> Array:
        return self._low + p * self._width

    def _upper_quantile(self, p: Array) -> Array:
        return self._high - p * self._width


class _Lognormal(Continuous):
    abscissa = 0.0

    def __init__(self, name: str, mean: float, cv: float) -> None:
        self._name, self._sigma, self._median = name, math.sqrt(math.log1p(cv * cv)), mean / math.hypot(1, cv)

    def _moment(self, k: int) -> float:
        return self._median**k * math.exp((k * self._sigma) ** 2 / 2)

    def _score(self, t: Array) -> Array:
        return special.xlogy(1 / self._sigma, t / self._median)

    def _density(self, t: Array) -> Array:
        return np.exp(-(self._score(t) ** 2) / 2) / (t * self._sigma * math.sqrt(2 * math.pi))

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return special.ndtr(self._score(t))

    def survival(self, t: Array) -> Array:
        return special.ndtr(-self._score(t))

    def _quantile(self, p: Array, tol: float) -> Array:
        return self._median * np.exp(self._sigma * special.ndtri(p))

    def _upper_quantile(self, p: Array) -> Array:
        return self._median * np.exp(-self._sigma * special.ndtri(p))


class _Weibull(Continuous):
    def __init__(self, name: str, shape: float, mean: float) -> None:
        self._name, self._shape, self._scale = name, shape, mean / math.gamma(1 + 1 / shape)
        self.abscissa = 0.0 if shape < 1 else 1 / mean if shape == 1 else math.inf

    def _moment(self, k: int) -> float:
        return self._scale**k * math.gamma(1 + k / self._shape)

    def _density(self, t: Array) -> Array:
        hazard = (t / self._scale) ** self._shape
        return self._shape * hazard / t * np.exp(-hazard)

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return -np.expm1(-((t / self._scale) ** self._shape))

    def survival(self, t: Array) -> Array:
        return np.exp(-((t / self._scale) ** self._shape))

    def _quantile(self, p: Array, tol: float) -> Array:
        return self._scale * (-np.log1p(-p)) ** (1 / self._shape)

    def _upper_quantile(self, p: Array) -> Array:
        return self._scale * (-np.log(p)) ** (1 / self._shape)


class _Pareto(Continuous):
    abscissa = 0.0

    def __init__(self, name: str, shape: float, mean: float) -> None:
        self._name, self.tail_index, self._least = name, shape, mean * (shape - 1) / shape
        self.delays = frozenset({self._least})

    def _moment(self, k: int) -> float:
        return self.tail_index * self._least**k / (self.tail_index - k) if k < self.tail_index else math.inf

    def _density(self, t: Array) -> Array:
        return self.tail_index / t * (self._least / t) ** self.tail_index

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return 1 - self.survival(t)

    def survival(self, t: Array) -> Array:
        return (self._least / np.maximum(t, self._least)) ** self.tail_index

    def _quantile(self, p: Array, tol: float) -> Array:
        return self._upper_quantile(1 - p)

    def _upper_quantile(self, p: Array) -> Array:
        return self._least * p ** (-1 / self.tail_index)


def exponential(*, mean: float | None = None, rate: float | None = None) -> Distribution:
    """The exponential law. Give its mean or its rate, by name."""
    if (mean is None) == (rate is None):
        raise InputError("exponential: give exactly one of mean= and rate=.")
    mean = number("exponential", "mean", mean) if rate is None else 1 / number("exponential", "rate", rate)
    return Exponential(f"exponential(mean={mean!r})", 1.0, mean)


def deterministic(value: float) -> Distribution:
    """Always `value`."""
    value = number("deterministic", "value", value, or_equal=True)
    return Atoms(f"deterministic({value!r})", np.array([value]), np.ones(1))


def empirical(values: ArrayLike, probabilities: ArrayLike | None = None) -> Distribution:
    """One of `values`, with these probabilities or else with equal ones."""
    given = numbers("empirical", "values", values)
    weights = (
        np.ones(len(given)) if probabilities is None else chances("empirical", "probabilities", probabilities)
    )
    if len(weights) != len(given):
        raise InputError("empirical: give one probability for each value.")
    points, index = np.unique(given[weights > 0], return_inverse=True)
    masses = np.bincount(index, weights[weights > 0]) / weights.sum()
    return Atoms(f"empirical({points.tolist()}, {masses.tolist()})", points, masses)


def erlang(k: int, mean: float) -> Distribution:
    """The sum of k exponential stages; `mean` is that of the sum."""
    k, mean = whole("erlang", "k", k, 1), number("erlang", "mean", mean)
    return Gamma(f"erlang(k={k}, mean={mean!r})", k, mean)


def gamma(shape: float, mean: float) -> Distribution:
    """The gamma law, whose squared coefficient of variation is 1 / shape."""
    shape, mean = number("gamma", "shape", shape), number("gamma", "mean", mean)
    return Gamma(f"gamma(shape={shape!r}, mean={mean!r})", shape, mean)


def uniform(low: float, high: float) -> Distribution:
    """Uniform between `low` and `high`."""
    low = number("uniform", "low", low, or_equal=True)
    high = number("uniform", "high", high, low, or_equal=True)
    return _Uniform(f"uniform(low={low!r}, high={high!r})", low, high) if high > low else deterministic(low)


def lognormal(mean: float, cv: float) -> Distribution:
    """The lognormal law with this mean and coefficient of variation."""
    mean, cv = number("lognormal", "mean", mean), number("lognormal", "cv", cv, or_equal=True)
    return _Lognormal(f"lognormal(mean={mean!r}, cv={cv!r})", mean, cv) if cv else deterministic(mean)


def weibull(shape: float, mean: float) -> Distribution:
    """The Weibull law with this shape and mean."""
    shape, mean = number("weibull", "shape", shape, 0.01), number("weibull", "mean", mean)
    return _Weibull(f"weibull(shape={shape!r}, mean={mean!r})", shape, mean)


def pareto(shape: float, mean: float) -> Distribution:
    """P(S > t) = (least / t)^shape for t >= least = mean (shape - 1) / shape."""
    shape, mean = number("pareto", "shape", shape, 1.0), number("pareto", "mean", mean)
    return _Pareto(f"pareto(shape={shape!r}, mean={mean!r})", shape, mean)
