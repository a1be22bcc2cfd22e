"""The textbook families of durations, parameterised by their means.

Each class gives its moments, density, distribution function and quantiles in closed form. A transform or
Poisson weights that have no closed form come by quadrature, from the base class.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mrp.arrays import Array
from mrp.distributions.arguments import chances, number, numbers, whole
from mrp.distributions.base import Distribution
from mrp.distributions.integrable import Atoms, Continuous
from mrp.errors import InputError

_UNDERFLOWING = 1e-250  # a tail so small that a hazard rate is no longer found by dividing
_NARROW_WEIBULL = 100  # a shape
_MOST_TERMS = 100_000


class Gamma(Continuous):
    """The gamma distribution, which includes Erlang's. Its mixed Poisson weights are negative binomial."""

    has_quick_transform = True

    def __init__(self, name: str, shape: float, mean: float) -> None:
        self._name, self.shape_parameter, self.scale = name, shape, mean / shape
        self.abscissa = 1 / self.scale

    def _moment(self, k: int) -> float:
        return math.prod((self.shape_parameter + j) * self.scale for j in range(k))

    def _variance(self) -> float:
        return self.shape_parameter * self.scale**2

    def _hazard_at(self, time: float, tol: float) -> float:
        x, shape = time / self.scale, self.shape_parameter
        if special.gammaincc(shape, x) > _UNDERFLOWING:
            return super()._hazard_at(time, tol)
        # The asymptotic series of the incomplete gamma function, whose terms fall quickly so far out.
        terms = np.cumprod((shape - np.arange(1, min(x, _MOST_TERMS))) / x)
        return 1 / (self.scale * (1 + float(terms.sum())))

    def _lst(self, s: Array) -> Array:
        return np.exp(-self.shape_parameter * special.log1p(self.scale * s))

    def _complement(self, s: Array) -> Array:
        return -special.expm1(-self.shape_parameter * special.log1p(self.scale * s))

    def density(self, t: Array) -> Array:
        x = t / self.scale
        return (
            np.exp(special.xlogy(self.shape_parameter - 1, x) - x - special.gammaln(self.shape_parameter))
            / self.scale
        )

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return special.gammainc(self.shape_parameter, t / self.scale)

    def survival(self, t: Array) -> Array:
        return special.gammaincc(self.shape_parameter, t / self.scale)

    def _quantile(self, p: Array, tol: float) -> Array:
        return special.gammaincinv(self.shape_parameter, p) * self.scale

    def upper_quantile(self, p: Array) -> Array:
        return special.gammainccinv(self.shape_parameter, p) * self.scale

    def _sample(self, size: int, random: np.random.Generator) -> Array:
        return random.gamma(self.shape_parameter, self.scale, size)

    def discounted_poisson_weights(self, rate: float, count: int, s: Array) -> Array:
        k = np.arange(count)
        log_base = special.log1p(self.scale * (rate + s))[:, None]
        log_first = -self.shape_parameter * log_base
        log_ratios = np.log(rate * self.scale * (self.shape_parameter + k[:-1]) / k[1:]) - log_base
        return np.exp(np.cumsum(np.hstack([log_first, log_ratios]), axis=1))

    def poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        chance = rate * self.scale / (1 + rate * self.scale)
        tails = special.betainc(np.arange(count) + 1.0, self.shape_parameter, chance)
        return self.discounted_poisson_weights(rate, count, np.zeros(1))[0], tails


class Exponential(Gamma):
    """The exponential distribution. It is a class of its own because a model treats it as a rate."""


class _Uniform(Continuous):
    """The continuous uniform distribution on an interval of positive width."""

    def __init__(self, name: str, low: float, high: float) -> None:
        self._name, self._low, self._high, self._width = name, low, high, high - low
        self.delays, self.abscissa = frozenset({low, high}), math.inf
        self.support = low, high

    def _variance(self) -> float:
        return self._width**2 / 12

    def _moment(self, k: int) -> float:
        return sum(self._low**j * self._high ** (k - j) for j in range(k + 1)) / (k + 1)

    def _lst(self, s: Array) -> Array:
        z = np.where(s == 0, 1e-100, s * self._width)
        return np.exp(-s * self._low) * -special.expm1(-z) / z

    def density(self, t: Array) -> Array:
        return np.full(t.shape, 1 / self._width)

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return np.clip((t - self._low) / self._width, 0, 1)

    def survival(self, t: Array) -> Array:
        return np.clip((self._high - t) / self._width, 0, 1)

    def _quantile(self, p: Array, tol: float) -> Array:
        return self._low + p * self._width

    def upper_quantile(self, p: Array) -> Array:
        return self._high - p * self._width


class _Lognormal(Continuous):
    """The distribution of median * exp(sigma Z), where Z is standard normal."""

    abscissa = 0.0
    support = 1e-300, math.inf

    def __init__(self, name: str, mean: float, cv: float) -> None:
        self._name, self._sigma, self._median = name, math.sqrt(math.log1p(cv * cv)), mean / math.hypot(1, cv)

    def _moment(self, k: int) -> float:
        return self._median**k * math.exp((k * self._sigma) ** 2 / 2)

    def _variance(self) -> float:
        return self.mean**2 * math.expm1(self._sigma**2)

    def _hazard_at(self, time: float, tol: float) -> float:
        if time <= self._median:
            return super()._hazard_at(time, tol)
        scaled_tail = special.erfcx(self._score(np.array(time)) / math.sqrt(2))
        return math.sqrt(2 / math.pi) / (time * self._sigma * float(scaled_tail))

    def _score(self, t: Array) -> Array:
        """The standard normal score of each time, log(t / median) / sigma."""
        return special.xlogy(1 / self._sigma, t / self._median)

    def density(self, t: Array) -> Array:
        return np.exp(-(self._score(t) ** 2) / 2) / (t * self._sigma * math.sqrt(2 * math.pi))

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return special.ndtr(self._score(t))

    def survival(self, t: Array) -> Array:
        return special.ndtr(-self._score(t))

    def _quantile(self, p: Array, tol: float) -> Array:
        return self._median * np.exp(self._sigma * special.ndtri(p))

    def upper_quantile(self, p: Array) -> Array:
        return self._median * np.exp(-self._sigma * special.ndtri(p))


class _Weibull(Continuous):
    """The Weibull distribution, with P(S > t) = exp(-(t / scale)^shape)."""

    def __init__(self, name: str, shape: float, mean: float) -> None:
        self._name, self._shape, self._scale = name, shape, mean / math.gamma(1 + 1 / shape)
        if shape < 1:
            self.abscissa = 0.0
        elif shape == 1:
            self.abscissa = 1 / mean
        else:
            self.abscissa = math.inf

    def _moment(self, k: int) -> float:
        return self._scale**k * math.gamma(1 + k / self._shape)

    def density(self, t: Array) -> Array:
        return self._hazard(t, 0.0) * np.exp(-((t / self._scale) ** self._shape))

    def _variance(self) -> float:
        if self._shape < _NARROW_WEIBULL:
            return super()._variance()
        k = np.arange(2, 12)  # the Taylor series of log(E[S^2] / mean^2), which does not cancel
        return self.mean**2 * math.expm1(np.sum(special.zeta(k) * (2.0**k - 2) / k * (-1 / self._shape) ** k))

    def _hazard(self, t: Array, tol: float) -> Array:
        with np.errstate(divide="ignore"):
            return self._shape / self._scale * (t / self._scale) ** (self._shape - 1)

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return -np.expm1(-((t / self._scale) ** self._shape))

    def survival(self, t: Array) -> Array:
        return np.exp(-((t / self._scale) ** self._shape))

    def _quantile(self, p: Array, tol: float) -> Array:
        return self._scale * (-np.log1p(-p)) ** (1 / self._shape)

    def upper_quantile(self, p: Array) -> Array:
        return self._scale * (-np.log(p)) ** (1 / self._shape)


class _Pareto(Continuous):
    """The Pareto distribution of type I, with P(S > t) = (least / t)^tail_index from t = least on."""

    abscissa = 0.0

    def __init__(self, name: str, shape: float, mean: float) -> None:
        self._name, self.tail_index, self._least = name, shape, mean * (shape - 1) / shape
        self.delays, self.support = frozenset({self._least}), (self._least, math.inf)

    def _moment(self, k: int) -> float:
        return self.tail_index * self._least**k / (self.tail_index - k) if k < self.tail_index else math.inf

    def density(self, t: Array) -> Array:
        return self.tail_index / t * (self._least / t) ** self.tail_index

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return 1 - self.survival(t)

    def survival(self, t: Array) -> Array:
        return (self._least / np.maximum(t, self._least)) ** self.tail_index

    def _quantile(self, p: Array, tol: float) -> Array:
        return self.upper_quantile(1 - p)

    def upper_quantile(self, p: Array) -> Array:
        return self._least * p ** (-1 / self.tail_index)


def exponential(*, mean: float | None = None, rate: float | None = None) -> Distribution:
    """Make an exponential law from its mean or its rate. Give exactly one of them, by name.

    Parameters
    ----------
    mean : float, optional
        The mean, greater than 0.
    rate : float, optional
        The rate 1 / mean, greater than 0.

    Returns
    -------
    Law
        The memoryless law with P(S > t) = exp(-t / mean).

    Raises
    ------
    InputError
        If both or neither are given, or the value is not a finite positive number.

    Examples
    --------
    >>> import mrp
    >>> mrp.exponential(rate=4).mean
    0.25
    """
    if (mean is None) == (rate is None):
        raise InputError("exponential: give exactly one of mean= and rate=.")
    mean = number("exponential", "mean", mean) if rate is None else 1 / number("exponential", "rate", rate)
    return Exponential(f"exponential(mean={mean!r})", 1.0, mean)


def deterministic(value: float) -> Distribution:
    """Make the law of a constant duration: the D of Kendall's notation.

    Parameters
    ----------
    value : float
        The duration, at least 0.

    Returns
    -------
    Law
        The law with all its mass at `value`.

    Raises
    ------
    InputError
        If `value` is negative or not a finite number.

    Examples
    --------
    >>> import mrp
    >>> mrp.deterministic(2).cdf([1.9, 2]).tolist()
    [0.0, 1.0]
    """
    value = number("deterministic", "value", value, or_equal=True)
    return Atoms(f"deterministic({value!r})", np.array([value]), np.ones(1))


def empirical(values: ArrayLike, probabilities: ArrayLike | None = None) -> Distribution:
    """Make a discrete law on finitely many durations, such as a sample of observations.

    Parameters
    ----------
    values : array_like
        The durations, each at least 0. They may repeat, and be in any order.
    probabilities : array_like, optional
        The probability of each value. By default they are equal.

    Returns
    -------
    Law
        The law with an atom at each value.

    Raises
    ------
    InputError
        If a number is negative or not finite, or the probabilities do not sum to 1 or match the values.

    Examples
    --------
    >>> import mrp
    >>> mrp.empirical([1, 3], [0.75, 0.25]).mean
    1.5
    """
    durations = numbers("empirical", "values", values)
    weights = (
        np.ones(len(durations))
        if probabilities is None
        else chances("empirical", "probabilities", probabilities)
    )
    if len(weights) != len(durations):
        raise InputError("empirical: give one probability for each value.")
    points, index = np.unique(durations[weights > 0], return_inverse=True)
    masses = np.bincount(index, weights[weights > 0]) / weights.sum()
    return Atoms(f"empirical({points.tolist()}, {masses.tolist()})", points, masses)


def erlang(k: int, mean: float) -> Distribution:
    """Make an Erlang law: the sum of k independent exponential stages with equal means.

    Parameters
    ----------
    k : int
        The number of stages, at least 1. The squared coefficient of variation is 1 / k.
    mean : float
        The mean of the whole sum, greater than 0.

    Returns
    -------
    Law
        The gamma law of shape `k`.

    Raises
    ------
    InputError
        If `k` is not a positive whole number, or `mean` is not a finite positive number.

    Examples
    --------
    >>> import mrp
    >>> mrp.erlang(k=4, mean=2).moment(2)
    5.0
    """
    k, mean = whole("erlang", "k", k, 1), number("erlang", "mean", mean)
    return Gamma(f"erlang(k={k}, mean={mean!r})", k, mean)


def gamma(shape: float, mean: float) -> Distribution:
    """Make a gamma law from its shape and its mean.

    Parameters
    ----------
    shape : float
        The shape, greater than 0. The squared coefficient of variation is 1 / shape.
    mean : float
        The mean, greater than 0.

    Returns
    -------
    Law
        The gamma law with scale mean / shape.

    Raises
    ------
    InputError
        If an argument is not a finite positive number.

    Examples
    --------
    >>> import mrp
    >>> mrp.gamma(shape=0.5, mean=1).moment(2)
    3.0
    """
    shape, mean = number("gamma", "shape", shape), number("gamma", "mean", mean)
    return Gamma(f"gamma(shape={shape!r}, mean={mean!r})", shape, mean)


def uniform(low: float, high: float) -> Distribution:
    """Make the continuous uniform law on an interval.

    Parameters
    ----------
    low, high : float
        The ends of the interval, with 0 <= low <= high.

    Returns
    -------
    Law
        The uniform law, or a deterministic one if the ends are equal.

    Raises
    ------
    InputError
        If an end is negative or not finite, or `high` is below `low`.

    Examples
    --------
    >>> import mrp
    >>> float(mrp.uniform(1, 5).cdf(2))
    0.25
    """
    low = number("uniform", "low", low, or_equal=True)
    high = number("uniform", "high", high, low, or_equal=True)
    return _Uniform(f"uniform(low={low!r}, high={high!r})", low, high) if high > low else deterministic(low)


def lognormal(mean: float, cv: float) -> Distribution:
    """Make a lognormal law from its mean and its coefficient of variation.

    Parameters
    ----------
    mean : float
        The mean of the duration itself, not of its logarithm. It is greater than 0.
    cv : float
        The standard deviation over the mean, at least 0.

    Returns
    -------
    Law
        The lognormal law, or a deterministic one if `cv` is 0.

    Raises
    ------
    InputError
        If an argument is out of its range, or not a finite number.

    Examples
    --------
    >>> import mrp
    >>> round(mrp.lognormal(mean=1, cv=2).moment(2), 6)
    5.0
    """
    mean, cv = number("lognormal", "mean", mean), number("lognormal", "cv", cv, or_equal=True)
    return _Lognormal(f"lognormal(mean={mean!r}, cv={cv!r})", mean, cv) if cv else deterministic(mean)


def weibull(shape: float, mean: float) -> Distribution:
    """Make a Weibull law from its shape and its mean.

    Parameters
    ----------
    shape : float
        The shape, greater than 0.01. The hazard rate falls if it is below 1, and rises if it is above.
    mean : float
        The mean, greater than 0.

    Returns
    -------
    Law
        The law with P(S > t) = exp(-(t / scale)^shape), where scale = mean / Gamma(1 + 1 / shape).

    Raises
    ------
    InputError
        If an argument is out of its range, or not a finite number.

    Examples
    --------
    >>> import mrp
    >>> round(mrp.weibull(shape=0.5, mean=1).moment(2), 6)
    6.0
    """
    shape, mean = number("weibull", "shape", shape, 0.01), number("weibull", "mean", mean)
    return _Weibull(f"weibull(shape={shape!r}, mean={mean!r})", shape, mean)


def pareto(shape: float, mean: float) -> Distribution:
    """Make a Pareto law, which has a power tail, from its shape and its mean.

    Parameters
    ----------
    shape : float
        The tail index, greater than 1. Moments of this order and above are infinite.
    mean : float
        The mean, greater than 0.

    Returns
    -------
    Law
        The law with P(S > t) = (least / t)^shape for t >= least = mean (shape - 1) / shape.

    Raises
    ------
    InputError
        If an argument is out of its range, or not a finite number.

    Examples
    --------
    >>> import mrp
    >>> heavy = mrp.pareto(shape=2, mean=2)
    >>> float(heavy.cdf(2)), heavy.moment(2)
    (0.75, inf)
    """
    shape, mean = number("pareto", "shape", shape, 1.0), number("pareto", "mean", mean)
    return _Pareto(f"pareto(shape={shape!r}, mean={mean!r})", shape, mean)
