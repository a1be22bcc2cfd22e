"""Phase-type laws: the time until a finite continuous-time chain with generator T is left."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from mrp.arrays import Array
from mrp.distributions.arguments import chances, numbers
from mrp.distributions.base import Distribution
from mrp.distributions.integrable import Continuous
from mrp.errors import InputError


class _PhaseType(Continuous):
    def __init__(self, name: str, initial: Array, generator: Array, exits: Array) -> None:
        self._name, self._initial, self._generator, self._exits = name, initial, generator, exits
        used = _entered(initial, generator)
        self.abscissa = -float(np.linalg.eigvals(generator[used][:, used]).real.max())

    def _moment(self, k: int) -> float:
        powers = np.linalg.matrix_power(np.linalg.inv(-self._generator), k)
        return math.factorial(k) * float((self._initial @ powers).sum())

    def _resolvents(self, s: Array) -> Array:
        return np.linalg.inv(s[:, None, None] * np.eye(len(self._exits)) - self._generator)

    def _lst(self, s: Array) -> Array:
        return self._initial @ self._resolvents(s) @ self._exits

    def _complement(self, s: Array) -> Array:
        return s * (self._initial @ self._resolvents(s)).sum(axis=1)

    def _phases_at(self, t: Array) -> Array:
        return self._initial @ linalg.expm(t[:, None, None] * self._generator)

    def _density(self, t: Array) -> Array:
        return self._phases_at(t) @ self._exits

    def _cdf(self, t: Array, tol: float = 0.0) -> Array:
        return 1 - self.survival(t)

    def survival(self, t: Array) -> Array:
        return self._phases_at(t).sum(axis=1)

    def _upper_quantile(self, p: Array) -> Array:
        low, high = np.full(len(p), 1e-30 * self.mean), np.full(len(p), 2000 * self._slowest)
        for _ in range(55):
            middle = np.sqrt(low * high)
            short = self.survival(middle) > p
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high

    def _quantile(self, p: Array, tol: float) -> Array:
        return self._upper_quantile(1 - p)

    @cached_property
    def _slowest(self) -> float:
        """The longest mean time from any phase."""
        return float(np.linalg.solve(-self._generator, np.ones(len(self._exits))).max())

    def _sample(self, size: int, random: np.random.Generator) -> Array:
        speeds = -self._generator.diagonal()
        jumps = np.cumsum(self._generator + np.diag(speeds), axis=1) / speeds[:, None]
        total, running = np.zeros(size), np.arange(size)
        phase = np.searchsorted(np.cumsum(self._initial)[:-1], random.random(size), side="right")
        while len(running):
            total[running] += random.exponential(1 / speeds[phase])
            phase = (random.random(len(phase))[:, None] >= jumps[phase]).sum(axis=1)
            running, phase = running[phase < len(speeds)], phase[phase < len(speeds)]
        return total

    def _occupancies(self, rate: float, count: int, s: Array) -> Array:
        """The discounted time in each phase between Poisson points k and k + 1: [s, k, phase]."""
        step = self._resolvents(rate + s)
        rows, power = (self._initial @ step)[:, None], rate * step
        while rows.shape[1] < count:
            rows, power = np.concatenate([rows, rows @ power], axis=1), power @ power
        return rows[:, :count]

    def discounted_poisson_weights(self, rate: float, count: int, s: Array) -> Array:
        return self._occupancies(rate, count, s) @ self._exits

    def poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        times = self._occupancies(rate, count, np.zeros(1))[0]
        return times @ self._exits, rate * times.sum(axis=1)


def _entered(initial: Array, generator: Array) -> Array:
    entered = initial > 0
    while not np.array_equal(entered, more := entered | (entered @ (generator > 0))):
        entered = more
    return entered


def hyperexponential(probabilities: Sequence[float], means: Sequence[float]) -> Distribution:
    """A mixture of exponential laws."""
    initial = chances("hyperexponential", "probabilities", probabilities)
    scales = numbers("hyperexponential", "means", means)
    if len(scales) != len(initial) or not scales.all():
        raise InputError("hyperexponential: give one positive mean for each probability.")
    name = f"hyperexponential({initial.tolist()}, {scales.tolist()})"
    return _PhaseType(name, initial, np.diag(-1 / scales), 1 / scales)


def phase_type(initial: Sequence[float], generator: Sequence[Sequence[float]]) -> Distribution:
    """The time to leave the phases. What a row of `generator` lacks of summing to 0 is its exit rate."""
    start = chances("phase_type", "initial", initial)
    rates = numbers("phase_type", "generator", generator, dimensions=2, signed=True)
    if rates.shape != (len(start), len(start)):
        raise InputError(f"phase_type: generator must be {len(start)} by {len(start)}, to match initial.")
    exits = -rates.sum(axis=1)
    exits[np.abs(exits) < 1e-14 * np.abs(rates.diagonal())] = 0  # the rounding of a row that sums to 0
    if exits.min() < 0 or (rates - np.diag(rates.diagonal())).min() < 0:
        raise InputError("phase_type: generator needs rates of at least 0 and rows that sum to at most 0.")
    leaves = exits > 0
    for _ in start:
        leaves = leaves | ((rates > 0) @ leaves)
    if not leaves.all():
        raise InputError(f"phase_type: phase {leaves.argmin()} never ends. Give it a path to an exit.")
    return _PhaseType(f"phase_type({start.tolist()}, {rates.tolist()})", start, rates, exits)
