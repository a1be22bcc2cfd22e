"""The first two factorial moments of the customers that a stage brings, as a vector and a matrix.

They give a generating function's complement to second order: 1 - E[z^X] = means . y - y . pairs . y / 2.
"""

from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.engines.derived.branching.offspring import Offspring
from mrp.engines.derived.branching.one_server.stages import Laws, Renaming, Stage
from mrp.numerics.power_series import one_minus

_VARIABLE = np.array([[0.0], [1.0], [0.0]])  # the series x, to second order


class Moments(NamedTuple):
    """E[X_i], and E[X_i X_j] less E[X_i] where i = j. They may be those of a measure with any mass."""

    means: Array
    pairs: Array

    @classmethod
    def none(cls, size: int) -> "Moments":
        """Those of no customers."""
        return cls(np.zeros(size), np.zeros((size, size)))

    def add(self, offspring: Offspring, weight: float) -> Array:
        """Add a multiple of some offspring's moments in place, and return their means."""
        kinds, own = sorted(offspring.kinds), np.zeros_like(self.means)
        own[kinds], pairs = offspring.moments({kind: k for k, kind in enumerate(kinds)})
        self.means[kinds] += weight * own[kinds]
        self.pairs[np.ix_(kinds, kinds)] += weight * pairs
        return own

    def renamed(self, renaming: Renaming) -> "Moments":
        """The moments after a renaming."""
        return Moments(moved(self.means, renaming), moved(moved(self.pairs, renaming).T, renaming))

    def replaced(self, kind: int, each: "Moments") -> "Moments":
        """The moments once every customer of a type is replaced, independently, by others."""
        mean, column, corner = self.means[kind], self.pairs[kind].copy(), self.pairs[kind, kind]
        change = each.means - (np.arange(len(column)) == kind)
        cross = np.outer(change, column + corner / 2 * change)
        pairs = self.pairs + cross + cross.T + mean * each.pairs
        if not each.means[kind]:  # exactly, and not only to rounding
            pairs[kind] = pairs[:, kind] = 0
        return Moments(self.means + mean * change, pairs)

    def joined(self, mass: float, more: "Moments") -> "Moments":
        """The moments of a measure of this mass, once independent customers are added."""
        cross = np.outer(self.means, more.means)
        return Moments(self.means + mass * more.means, self.pairs + cross + cross.T + mass * more.pairs)

    def complement(self, y: Array) -> Array:
        """The quadratic at y[type, coefficient, point]. It is exact for series of second order about 0."""
        y = y[: len(self.means)]
        value = np.tensordot(self.means, y, 1)
        if y.shape[1] == 1:
            return value - (np.tensordot(self.pairs, y, 1) * y).sum(axis=0) / 2
        for k in range(y.shape[1]):
            if y[:, k].any() and y[:, : y.shape[1] - k].any():
                value[k:] -= np.einsum("tp,tkp->kp", self.pairs @ y[:, k], y[:, : y.shape[1] - k]) / 2
        return value


def moved(rows: Array, renaming: Renaming) -> Array:
    """An array whose rows are by type, after a renaming."""
    if not renaming:
        return rows
    result = rows.copy()
    result[list(renaming)] = 0
    for old, new in renaming.items():
        if new is not None:
            result[new] += rows[old]
    return result


def _arrival_rates(stage: Stage, size: int) -> Moments:
    """The moments of the batches that arrive in a unit of time."""
    singles, batches = stage.streams
    rates = Moments.none(size)
    rates.means[: len(singles)] = singles
    for arrival in batches:
        rates.add(arrival.offspring, arrival.rate)
    return rates


def chances(stage: Stage, laws: Laws) -> list[float]:
    """The probability of each ending."""
    timing = stage.timing(laws, np.zeros((1, 1)))
    return [float(timing.of(ending)[0, 0]) for ending in stage.endings]


def brought(stage: Stage, laws: Laws, size: int) -> Moments:
    """The moments of all that a stage brings, by their names after it. A batch's arrivals are left out."""
    total, timing = Moments.none(size), stage.timing(laws, _VARIABLE * (stage.batch is None))
    with_time = np.zeros(size)  # E[T * offspring]
    for ending in stage.fertile:
        chance, slope, _ = timing.of(ending)[:, 0]
        with_time -= slope * total.add(ending.offspring, chance)
    return _with_arrivals(
        total, with_time, timing.lost[:, 0], _arrival_rates(stage, size).renamed(stage.renaming)
    )


def _with_arrivals(others: Moments, with_time: Array, lost: Array, rates: Moments) -> Moments:
    """The moments with the arrivals during a time T added, where 1 - E[exp(-xT)] has the series `lost`."""
    mean, square = lost[1], -2 * lost[2]
    cross = np.outer(rates.means, with_time + square / 2 * rates.means)
    return Moments(others.means + mean * rates.means, others.pairs + mean * rates.pairs + cross + cross.T)


def of_one_in_a_batch(stage: Stage, laws: Laws, size: int) -> Moments:
    """The moments of a customer of a stage's batch, with what arrives while the clock runs for it."""
    assert stage.law is not None
    lost, itself = laws(stage.law).complement(_VARIABLE), 1.0 * (np.arange(size) == stage.batch)
    alone = Moments(itself, np.zeros((size, size)))
    return _with_arrivals(alone, -one_minus(lost)[1, 0] * itself, lost[:, 0], _arrival_rates(stage, size))


def of_a_busy_period(service: Moments, kind: int) -> Moments:
    """The moments of what is left when a customer, and all its descendants of the same type, are served."""
    services = 1 / (1 - service.means[kind])  # the mean number of them
    means = services * service.means * (np.arange(len(service.means)) != kind)
    pairs = service.replaced(kind, Moments(means, 0 * service.pairs)).pairs
    return Moments(means, services * pairs)
