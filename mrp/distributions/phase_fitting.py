"""Any law as exponential phases: exactly where it is of phase type, and otherwise ever more closely.

A law that varies little, or soon ends, becomes a random number of equal stages, whose error falls as a
known power. Any other is fitted by a row of phases (Cumani's canonical form), to its first two moments and
its transform.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.distributions.base import Distribution
from mrp.distributions.families import Gamma
from mrp.distributions.phases import _PhaseType
from mrp.errors import InputError

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # phases in a fit, or stages in a mean
_NARROW = 0.15  # a squared coefficient of variation below which a fit would need too many phases
_SHORT = 4  # means: a law that ends by then has corners or atoms, which a fit follows badly
_MOST_FITTED = 24
_LEFT_OFF = 1e-7  # the tail of a narrow law that is moved to its last stage
_POINTS = np.outer(np.geomspace(3e-3, 40, 24), [1, np.exp(1.2j)]).ravel()  # values of s, times the mean
_FIRM = 100.0  # the weight of the moments, beside the transform
_UNUSED = 1e-14


class Phases(NamedTuple):
    """`rates` lead between phases. A fit has a `misfit`, and equal stages that are not exact are `staged`."""

    initial: Array
    rates: Array
    exits: Array
    misfit: float = 0.0
    is_staged: bool = False


def _row(initial: Array, speeds: Array) -> Phases:
    """Phases that are passed in turn, from wherever they are entered."""
    first = int(np.argmax(initial > 0))
    initial, speeds = initial[first:], speeds[first:]
    return Phases(initial, np.diag(speeds[:-1], 1), np.append(0 * speeds[1:], speeds[-1]))


def exactly(law: Distribution) -> Phases | None:
    if isinstance(law, _PhaseType):
        return Phases(law._initial, law._generator - np.diag(law._generator.diagonal()), law._exits)
    if isinstance(law, Gamma) and law._shape % 1 == 0 and law._shape <= ORDERS[-1]:
        return _row(np.eye(int(law._shape))[0], np.full(int(law._shape), 1 / law._scale))
    return None


@lru_cache(maxsize=256)
def as_phases(law: Distribution, order: int) -> Phases:
    """With the law's own mean."""
    if (found := exactly(law)) is not None:
        return found
    if not 0 < law.mean < math.inf or law.cdf(0):
        raise InputError(f"{law} runs beside another clock, so it needs a finite mean, and must never be 0.")
    is_short = bool(law.delays) and law.abscissa == math.inf and max(law.delays) <= _SHORT * law.mean
    if is_short or law.moment(2) / law.mean**2 - 1 < _NARROW:
        return _staged(law, order)
    initial, speeds, misfit = _fitted(tuple(_targets(law).round(11)), min(order, _MOST_FITTED))
    scale = initial @ np.cumsum(1 / speeds[::-1])[::-1] / law.mean
    return _row(initial, speeds * scale)._replace(misfit=misfit)


def _staged(law: Distribution, order: int) -> Phases:
    """Each duration is shared between the two numbers of stages beside it."""
    rate = order / law.mean
    count = max(math.ceil(rate * float(law.quantile(1 - _LEFT_OFF)) * (1 - 1e-12)), 1)
    if (rule := law.quadrature_rule(np.arange(count + 1) / rate)) is None:
        raise InputError(
            f"{law} runs beside another clock, but is known only by its transform. Use simulate."
        )
    stages = np.clip(np.round(rate * rule.points, 11), 1, count)
    low = stages.astype(int)
    shares = np.bincount(low, rule.masses * (1 + low - stages), count + 2)
    shares += np.bincount(low + 1, rule.masses * (stages - low), count + 2)
    initial = shares[count:0:-1] / shares.sum()
    speed = initial @ np.arange(count, 0, -1) / law.mean
    return _row(initial, np.full(count, speed))._replace(is_staged=True)


def _features(second: Array, complement: Array) -> Array:
    """For a mean of 1: the second moment, then the transform of the time that is left at a random instant."""
    left = complement / _POINTS[:, None]
    return np.vstack([second, left.real, left.imag])


def _targets(law: Distribution) -> Array:
    second = np.array([law.moment(2) / law.mean**2])
    return _features(second, law.one_minus_lst(_POINTS / law.mean)[:, None])[:, 0]


@lru_cache(maxsize=256)
def _fitted(targets: tuple[float, ...], count: int) -> tuple[Array, Array, float]:
    """The entries and speeds of a row, and its misfit. Given the speeds, the entries are a linear problem."""
    from scipy import optimize  # slow to import

    second = targets[0]
    wanted = np.array([1, 1, *np.nan_to_num(targets, posinf=0)])
    weights = np.array([_FIRM, _FIRM, _FIRM / second, *np.ones(len(targets) - 1)])

    def entered(logs: Array) -> tuple[Array, Array]:
        means = np.exp(-np.sort(logs))[::-1]
        first, squares = np.cumsum(means), np.cumsum(means**2)
        complement = -np.expm1(-np.cumsum(np.log1p(np.outer(_POINTS, means)), axis=1))
        columns = (
            np.vstack([np.ones(count), first, _features(squares + first**2, complement)]) * weights[:, None]
        )
        initial = optimize.nnls(columns, wanted * weights, maxiter=100 * count)[0]
        return initial[::-1], columns @ initial - wanted * weights

    spread = math.log(max(min(second, 1e3) - 1, 1))
    starts = [math.log(count) + np.linspace(-width - spread, width, count) for width in (0.05, 0.5, 1.5, 3.0)]
    if count > 1:  # the last fit with more phases beside its own, so that the misfit does not rise
        logs = np.log(_fitted(targets, ORDERS[ORDERS.index(count) - 1])[1])
        starts.append(
            np.interp(np.linspace(0, len(logs) - 1, count), range(len(logs)), logs)
            + math.log(count / len(logs))
        )
    limits = -12, math.log(100 * count)
    fits = [
        optimize.least_squares(
            lambda logs: entered(logs)[1], np.clip(start, -11.9, limits[1] - 0.1), bounds=limits, max_nfev=60
        )
        for start in starts
    ]
    best = min(fits, key=lambda fit: fit.cost).x
    initial, residual = entered(best)
    initial[initial < _UNUSED] = 0
    return (
        initial / initial.sum(),
        np.exp(np.sort(best)),
        float(np.abs(np.append(residual[:3] / _FIRM, residual[3:])).max()),
    )
