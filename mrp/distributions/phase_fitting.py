"""Phase-type approximation of any law: exact where it is of phase type, and otherwise of a chosen order.

A law that varies little, or soon ends, becomes a mixture of Erlang laws with one common rate, order / mean.
Its error falls as a known power of the order, which allows Richardson extrapolation.

Any other law is fitted by an acyclic phase-type law in the canonical form of Cumani (1982): phases in
series, with increasing rates, that may be entered anywhere. The fit is by least squares, to the first two
moments and to the transform. Given the rates, the entry probabilities are a non-negative linear problem,
so only the rates are searched for (variable projection).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.distributions.base import Distribution
from mrp.distributions.families import Gamma
from mrp.distributions.phases import PhaseType
from mrp.errors import InputError

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # phases in a fit, or stages in a mean
_NARROW = 0.15  # a squared coefficient of variation below which a fit would need too many phases
_SHORT = 4  # means: a law that ends by then has corners or atoms, which a fit follows badly
_MOST_FITTED = 24  # phases in a least-squares fit, whatever the order
_LEFT_OFF = 1e-7  # the tail of a narrow law that is moved to its last stage
_POINTS = np.outer(np.geomspace(3e-3, 40, 24), [1, np.exp(1.2j)]).ravel()  # values of s, times the mean
_MOMENT_WEIGHT = 100.0  # the weight of the moments, beside the transform
_UNUSED = 1e-14  # an entry probability below this is rounding


class Phases(NamedTuple):
    """A phase-type representation of a law, exact or approximate.

    Attributes
    ----------
    initial : array
        The probability of starting in each phase.
    rates : array
        The rates from phase to phase, with a zero diagonal.
    exits : array
        The rate at which the duration ends from each phase.
    misfit : float
        The largest residual of a least-squares fit, and otherwise 0.
    is_staged : bool
        Whether it is a mixture of Erlang laws that only approximates the law.
    """

    initial: Array
    rates: Array
    exits: Array
    misfit: float = 0.0
    is_staged: bool = False


def _in_series(initial: Array, speeds: Array) -> Phases:
    """Phases with the rates `speeds` that are passed in turn, from wherever they are entered."""
    first = int(np.argmax(initial > 0))
    initial, speeds = initial[first:], speeds[first:]
    return Phases(initial, np.diag(speeds[:-1], 1), np.append(0 * speeds[1:], speeds[-1]))


def exact_phases(law: Distribution) -> Phases | None:
    """The exact representation of a phase-type law, or of an Erlang law of few stages; otherwise None."""
    if isinstance(law, PhaseType):
        return Phases(law.initial, law.generator - np.diag(law.generator.diagonal()), law.exits)
    if isinstance(law, Gamma) and law.shape_parameter % 1 == 0 and law.shape_parameter <= ORDERS[-1]:
        stages = int(law.shape_parameter)
        return _in_series(np.eye(stages)[0], np.full(stages, 1 / law.scale))
    return None


@lru_cache(maxsize=256)
def as_phases(law: Distribution, order: int) -> Phases:
    """Represent a law by phases: exactly if possible, or else at one of the `ORDERS`, with its exact mean."""
    if (exact := exact_phases(law)) is not None:
        return exact
    if not 0 < law.mean < math.inf or law.cdf(0):
        raise InputError(f"{law} runs beside another clock, so it needs a finite mean, and must never be 0.")
    is_short = bool(law.delays) and law.abscissa == math.inf and max(law.delays) <= _SHORT * law.mean
    if is_short or law.moment(2) / law.mean**2 - 1 < _NARROW:
        return _erlang_mixture(law, order)
    initial, speeds, misfit = _canonical_fit(tuple(_targets(law).round(11)), min(order, _MOST_FITTED))
    scale = initial @ np.cumsum(1 / speeds[::-1])[::-1] / law.mean
    return _in_series(initial, speeds * scale)._replace(misfit=misfit)


def _erlang_mixture(law: Distribution, order: int) -> Phases:
    """Approximate a law by a random number of equal exponential stages, about `order` of them to a mean.

    The mass at each duration is shared between the two whole numbers of stages beside it.
    """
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
    return _in_series(initial, np.full(count, speed))._replace(is_staged=True)


def _features(second: Array, complement: Array) -> Array:
    """What a fit matches, for laws of mean 1: the second moment, then the transform of the residual life.

    `complement` holds 1 - lst at the `_POINTS`, with a column for each law.
    """
    residual_life = complement / _POINTS[:, None]
    return np.vstack([second, residual_life.real, residual_life.imag])


def _targets(law: Distribution) -> Array:
    """The features that a fit should match: those of the law when it is scaled to mean 1."""
    second = np.array([law.moment(2) / law.mean**2])
    return _features(second, law.one_minus_lst(_POINTS / law.mean)[:, None])[:, 0]


@lru_cache(maxsize=256)
def _canonical_fit(targets: tuple[float, ...], count: int) -> tuple[Array, Array, float]:
    """Fit `count` phases in series to the targets. Returns their entry probabilities, rates and misfit."""
    from scipy import optimize  # slow to import

    second = targets[0]
    wanted = np.array([1, 1, *np.nan_to_num(targets, posinf=0)])
    weights = np.array([_MOMENT_WEIGHT, _MOMENT_WEIGHT, _MOMENT_WEIGHT / second, *np.ones(len(targets) - 1)])

    def best_entry(logs: Array) -> tuple[Array, Array]:
        """The best entry probabilities for these logarithms of the rates, and the weighted residuals."""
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
        logs = np.log(_canonical_fit(targets, ORDERS[ORDERS.index(count) - 1])[1])
        starts.append(
            np.interp(np.linspace(0, len(logs) - 1, count), range(len(logs)), logs)
            + math.log(count / len(logs))
        )
    limits = -12, math.log(100 * count)
    fits = [
        optimize.least_squares(
            lambda logs: best_entry(logs)[1],
            np.clip(start, -11.9, limits[1] - 0.1),
            bounds=limits,
            max_nfev=60,
        )
        for start in starts
    ]
    best = min(fits, key=lambda fit: fit.cost).x
    initial, residual = best_entry(best)
    initial[initial < _UNUSED] = 0
    unweighted = np.append(residual[:3] / _MOMENT_WEIGHT, residual[3:])
    return initial / initial.sum(), np.exp(np.sort(best)), float(np.abs(unweighted).max())
