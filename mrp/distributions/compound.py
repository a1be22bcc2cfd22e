"""Laws made from other laws: sums of independent copies, and M/G/1 busy periods.

With B the Laplace-Stieltjes transform of one duration, the sum of n copies has the transform B(s)^n. The
busy period under Poisson arrivals has the transform g(s) that solves the Kendall-Takacs equation

    g = B(s + rate (1 - g)),    |g| <= 1,

which is found by a safeguarded secant iteration. Moments come from composing Taylor series.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from mrp.arrays import Array
from mrp.distributions.arguments import number, whole
from mrp.distributions.base import Distribution
from mrp.distributions.convolution import summed_atoms, summed_weights
from mrp.distributions.families import Gamma, deterministic
from mrp.distributions.integrable import Atoms
from mrp.distributions.law import Law
from mrp.distributions.scipy_laws import as_distribution
from mrp.errors import ConvergenceError, InputError
from mrp.numerics.moments import compose, series

_MOST_ITERATIONS = 10_000
_MOST_ATOMS = 100_000  # a sum of atoms with more values than this is left to its transform


@lru_cache(maxsize=128)
def _poisson_weights_of_sum(law: Distribution, copies: int, rate: float, count: int) -> tuple[Array, Array]:
    """The mixed Poisson weights of a sum of copies, and their tails, by convolution, which never subtracts.

    A model asks for 1, 2, 3, ... copies. The sum is split so that these share their parts in the cache.
    """
    if copies == 1:
        return law.poisson_weights(rate, count)
    part = copies % 16 if copies > 16 and copies % 16 else copies // 2
    return summed_weights(
        *(_poisson_weights_of_sum(law, some, rate, count) for some in (part, copies - part))
    )


@lru_cache(maxsize=16)
def _cached_discounted_weights(law: Distribution, rate: float, count: int, s: tuple[complex, ...]) -> Array:
    """The discounted Poisson weights of one copy, which sums of different numbers of copies share."""
    return law.discounted_poisson_weights(rate, count, np.array(s))


class _Sum(Distribution):
    """The sum of a fixed number of independent copies of a law: its convolution power."""

    def __init__(self, law: Distribution, copies: int) -> None:
        self._law, self._copies, self.parts = law, copies, (law,)
        self.delays, self.is_atomic, self.tail_index = law.delays, law.is_atomic, law.tail_index
        self.weight_error, self.abscissa = law.weight_error, law.abscissa

    def __repr__(self) -> str:
        return f"repeat({self._law}, {self._copies})"

    def _moment(self, k: int) -> float:
        if k >= self.tail_index:
            return math.inf
        binomials = np.array([float(math.comb(self._copies, j)) for j in range(k + 1)])
        return compose(binomials, series(self._law.moment, k) * (np.arange(k + 1) > 0))[k] * math.factorial(k)

    def _lst(self, s: Array) -> Array:
        return self._law.lst(s) ** self._copies

    def _complement(self, s: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            single = self._law.one_minus_lst(s)
            near_zero = -special.expm1(self._copies * special.log1p(-single))
        return np.where(np.abs(single) < 0.5, near_zero, 1 - (1 - single) ** self._copies)

    def _sample(self, size: int, random: np.random.Generator) -> Array:
        return _sample_sums(self._law, np.full(size, self._copies), random)

    def discounted_poisson_weights(self, rate: float, count: int, s: Array) -> Array:
        def convolved(a: Array, b: Array) -> Array:
            return np.fft.ifft(np.fft.fft(a, 2 * count) * np.fft.fft(b, 2 * count))[:, :count]

        single = total = _cached_discounted_weights(self._law, rate, count, tuple(s))
        for bit in bin(self._copies)[3:]:  # binary exponentiation, from the second highest bit down
            total = convolved(total, total)
            if bit == "1":
                total = convolved(total, single)
        return total

    def poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        return _poisson_weights_of_sum(self._law, self._copies, rate, count)


class BusyPeriod(Distribution):
    """The M/G/1 busy period, whose transform is the root in the unit disc of g = lst(s + rate (1 - g))."""

    def __init__(self, rate: float, service: Distribution) -> None:
        self.rate, self.service, self._load = rate, service, rate * service.mean
        self.parts, self._series = (service,), [0.0]  # the moments over k!, as far as they are known
        self.delays, self.is_atomic, self.tail_index = service.delays, service.is_atomic, service.tail_index

    def __repr__(self) -> str:
        return f"busy_period({self.rate!r}, {self.service})"

    def _moment(self, k: int) -> float:
        service = series(self.service.moment, k)
        if not np.isfinite(service).all():
            return math.inf
        # Each coefficient appears on the right only through the mean.
        for order in range(len(self._series), k + 1):
            inner = self.rate * np.append(self._series, 0) + (np.arange(order + 1) == 1)
            self._series.append(compose(service[: order + 1], inner)[order] / (1 - self._load))
        return self._series[k] * math.factorial(k)

    def _lst(self, s: Array) -> Array:
        values = 1 - (complement := self._complement(s))
        small = np.abs(values) < 0.01  # one more step gives these their own digits
        values[small] = self.service.lst(s[small] + self.rate * complement[small])
        return values

    def _complement(self, s: Array) -> Array:
        if (s.real < -1e-12 * self.rate).any():
            raise InputError("the transform of a busy period needs an argument with real part at least 0.")
        # The map is a contraction of the disc, so a secant step that stays inside finds the same root.
        result, pending = np.empty(len(s), dtype=complex), np.arange(len(s))
        previous = s * self.mean / (1 + s * self.mean)
        previous_gap = self.service.one_minus_lst(s + self.rate * previous) - previous
        guess = previous + previous_gap
        for _ in range(_MOST_ITERATIONS):
            image = self.service.one_minus_lst(s + self.rate * guess)
            gap = image - guess
            result[pending] = image
            # The second test is for rounding in the service's own transform, which no step removes.
            rounding = 1e-13 * np.maximum(np.abs(image), bool(self.service.weight_error))
            unsettled = np.abs(gap) > np.where(
                np.abs(gap) < np.abs(previous_gap), 3e-16 * np.abs(image), rounding
            )
            if not unsettled.any():
                return result
            with np.errstate(all="ignore"):
                secant = guess - gap * (guess - previous) / (gap - previous_gap)
            step = np.where(np.abs(secant) ** 2 <= 2 * secant.real, secant, image)
            s, pending, previous, previous_gap, guess = (
                s[unsettled],
                pending[unsettled],
                guess[unsettled],
                gap[unsettled],
                step[unsettled],
            )
        raise ConvergenceError(f"the transform of {self} did not converge.")

    def _sample(self, size: int, random: np.random.Generator) -> Array:
        total, running, customers = np.zeros(size), np.arange(size), np.ones(size, dtype=int)
        while len(running):  # one generation of customers at a time
            work = _sample_sums(self.service, customers, random)
            total[running] += work
            customers = random.poisson(self.rate * work)
            running, customers = running[customers > 0], customers[customers > 0]
        return total


class _DelayCycle(Distribution):
    """A delay cycle: a first duration, then one busy period for each arrival during it."""

    def __init__(self, rate: float, busy: Distribution, first: Distribution) -> None:
        self._rate, self._busy, self._first, self.parts = rate, busy, first, (busy, first)
        self.delays, self.is_atomic = busy.delays | first.delays, busy.is_atomic and first.is_atomic
        self.tail_index = min(busy.tail_index, first.tail_index)

    def __repr__(self) -> str:
        return f"<{self._first}, then {self._busy} for each arrival>"

    def _moment(self, k: int) -> float:
        inner, outer = series(self._busy.moment, k), series(self._first.moment, k)
        if not np.isfinite([inner, outer]).all():
            return math.inf
        inner[0] = 0
        return compose(outer, self._rate * inner + (np.arange(k + 1) == 1))[k] * math.factorial(k)

    def _lst(self, s: Array) -> Array:
        return self._first.lst(s + self._rate * self._busy.one_minus_lst(s))

    def _complement(self, s: Array) -> Array:
        return self._first.one_minus_lst(s + self._rate * self._busy.one_minus_lst(s))

    def _sample(self, size: int, random: np.random.Generator) -> Array:
        total = self._first.sample(size, random)
        if (arrivals := random.poisson(self._rate * total)).any():
            total[arrivals > 0] += _sample_sums(self._busy, arrivals[arrivals > 0], random)
        return total


def _sample_sums(law: Distribution, copies: Array, random: np.random.Generator) -> Array:
    """Draw a sum of `copies[i]` independent durations for each i, about a million durations at a time."""
    pieces = np.array_split(copies, min(len(copies), 1 + int(copies.sum()) // 1_000_000) or 1)
    return np.concatenate(
        [np.add.reduceat(law.sample(int(n.sum()), random), np.cumsum(n) - n) for n in pieces]
    )


def _law(family: str, name: str, value: object) -> Distribution:
    """Convert an argument of the function `family` to a distribution, or raise an InputError."""
    if (law := as_distribution(value)) is None:
        raise InputError(f"{family}: {name} must be a law, such as deterministic(1), not {value}.")
    return law


def repeat(law: Law, count: int) -> Distribution:
    """Make the law of the sum of independent copies of a duration, such as the service of a batch.

    Parameters
    ----------
    law : Law
        The law of one duration. A distribution of scipy.stats will also do.
    count : int
        The number of copies, at least 0. The sum of none is 0.

    Returns
    -------
    Law
        The `count`-fold convolution of `law`.

    Raises
    ------
    InputError
        If `law` is not a law, or `count` is not a whole number of at least 0.

    Examples
    --------
    >>> import mrp
    >>> mrp.repeat(mrp.uniform(0, 2), 3).mean
    3.0
    """
    law, count = _law("repeat", "law", law), whole("repeat", "count", count, 0)
    if count <= 1:
        return law if count else deterministic(0)
    name = f"repeat({law}, {count})"
    if isinstance(law, Gamma):
        return Gamma(name, law.shape_parameter * count, law.mean * count)
    if isinstance(law, Atoms) and len(law.values) == 1:
        return deterministic(law.mean * count)
    if isinstance(law, Atoms) and math.comb(count + len(law.values) - 1, count) * count <= _MOST_ATOMS:
        values, masses = law.values, law.masses
        for _ in range(count - 1):
            values, masses = summed_atoms(values, masses, law)
        return Atoms(name, values, masses)
    return _Sum(law, count)


def busy_period(rate: float, service: Law, first: Law | None = None) -> Distribution:
    """Make the law of the busy period of an M/G/1 queue.

    Its transform g(s) solves the Kendall-Takacs equation g = service.lst(s + rate (1 - g)).

    Parameters
    ----------
    rate : float
        The rate of the Poisson arrivals, at least 0.
    service : Law
        The service time.
    first : Law, optional
        The law of the service that opens the busy period, if it is exceptional. The result is then a
        delay cycle.

    Returns
    -------
    Law
        The time from an arrival at the empty queue until it is next empty.

    Raises
    ------
    InputError
        If an argument is not of its kind, or the load `rate * service.mean` is not below 1.

    Examples
    --------
    >>> import mrp
    >>> busy = mrp.busy_period(0.5, mrp.deterministic(1))
    >>> round(busy.mean, 6), round(busy.moment(2), 6)
    (2.0, 8.0)
    """
    rate = number("busy_period", "rate", rate, or_equal=True)
    service = _law("busy_period", "service", service)
    if rate * service.mean >= 1:
        raise InputError(f"busy_period: the load is {rate * service.mean:.6g}. It must be below 1.")
    ordinary = BusyPeriod(rate, service) if rate else service
    return ordinary if first is None else _DelayCycle(rate, ordinary, _law("busy_period", "first", first))
