"""Normalising constants of a product form, by convolution (Buzen, 1973; Reiser and Kobayashi, 1975).

A station with x_v customers in each of its variables, n in all, has the weight

    n! / (speed(1) ... speed(n)) * product of load_v^x_v / x_v!.

Its open classes are summed out, which leaves a factor over the numbers of each closed chain. A marginal is
one factor times the convolution of all the others, so nothing is subtracted, however many servers there are.
The loads of each closed chain are scaled until independent stations would hold its population on average.
Each factor is then a probability distribution, and the constant that is wanted lies at the peak of their
convolution.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, cached_property, reduce
from itertools import accumulate

import numpy as np
from scipy import fft

from mrp.arrays import Array
from mrp.engines.derived.networks.network import Network
from mrp.engines.derived.regime import ConditionFails, NotDerived

_DEPTH = 75.0  # the log of the weight, beside the largest, at which the counts of open classes are left off
_UNDERFLOW = 1e-150  # a factor's smaller entries count as 0, so that products stay normal floats
_MOST_DIRECT = 3e6  # products, beyond which a convolution takes the FFT
MOST_ENTRIES = 10_000_000  # in one table
_MOST_NEWTON = 60


def log_factorials(most: int) -> Array:
    """log k! from 0 up, in extended precision, since large ones are subtracted."""
    return np.append(0, np.cumsum(np.log(np.arange(1, most + 1, dtype=np.longdouble))))


def log_powers(load: float, count: int) -> Array:
    """log(load^k / k!) for the first values of k."""
    logs = np.arange(count) * np.log(np.longdouble(load or 1)) - log_factorials(count - 1)
    return logs if load else np.where(np.arange(count), -np.inf, logs)


class Convolution:
    """The factors of a network's stations, and their convolutions. `loads` are the scaled ones."""

    def __init__(self, network: Network) -> None:
        self.network, self.populations = network, tuple(chain.population for chain in network.chains)
        if math.prod(n + 1 for n in self.populations) * len(network.stations) > 4 * MOST_ENTRIES:
            raise ConditionFails("the populations of its closed classes have too many combinations")
        self._noise = 0.0  # the largest absolute error of an entry that the FFT gave
        self.weights = cache(self.weights)  # type: ignore[method-assign]
        self.rest = cache(self.rest)  # type: ignore[method-assign]
        self.loads = network.loads.copy()
        self._scale()
        self._logs = [0.0] * len(network.stations)  # of each factor's sum
        for k in range(len(network.stations)):
            logs = self._log_factor(k, self.loads, 0)
            self._logs[k] = logs.max() + np.log(np.exp((logs - logs.max()).astype(float)).sum())
        self._factors = [self.factor(k, self.loads) for k in range(len(network.stations))]

    def closed_most(self, station: int) -> int:
        """The most customers of closed chains that a station can hold."""
        return int(
            self.network.capacity(self.network.stations[station].members.intersection(self.network.chain_of))
        )

    def open_load(self, station: int, loads: Array) -> complex:
        """The total load of a station's open classes."""
        return loads[
            [slot for slot in self.network.stations[station].members if slot not in self.network.chain_of]
        ].sum()

    def _log_shapes(self, station: int, most: int) -> Array:
        """log(n! / (speed(1) ... speed(n))) from 0 up. It is -inf where the station cannot hold so many."""
        own = self.network.stations[station]
        speeds = own.speeds(int(min(most, own.most))).astype(np.longdouble)
        logs = np.append(0, np.cumsum(np.log(np.arange(1, len(speeds) + 1) / speeds)))
        return np.append(logs, np.full(most - len(speeds), -np.inf))

    def reach(self, station: int, load: float, others: int) -> int:
        """How many counts of open customers matter at a station with this load, beside so many others."""
        count = 64
        while load:
            logs = self._log_shapes(station, others + count)[others:-1] + log_powers(load, count)
            if logs[count * 3 // 4 :].max() < logs.max() - _DEPTH:
                return int(np.flatnonzero(logs > logs.max() - _DEPTH)[-1]) + 1
            if (count := 2 * count) > MOST_ENTRIES:
                raise NotDerived(f"{self.network.program.source}: a station's load is too close to 1.")
        return 1

    def weights(self, station: int, load: complex, most: int) -> tuple[Array, Array]:
        """The weight of 0 to `most` customers, with open ones of this load summed out: logs and factors."""
        count = self.reach(station, abs(load), most)
        shapes, powers = self._log_shapes(station, most + count - 1), log_powers(abs(load), count)
        if count == 1:
            return shapes, np.ones(most + 1)
        if (most + 1) * count > 10 * MOST_ENTRIES:
            raise NotDerived(
                f"{self.network.program.source}: a station's counts take too many values to sum."
            )
        phases, logs, factors = (load / abs(load)) ** np.arange(count), [], []
        for n in range(most + 1):
            terms = shapes[n : n + count] + powers
            logs.append(terms.max())
            factors.append(np.exp((terms - logs[-1]).astype(float)) @ phases)
        return np.array(logs), np.array(factors)

    def _by_chain(self, station: int, loads: Array) -> Array:
        """The total load of each closed chain at a station."""
        totals = np.zeros(len(self.populations), loads.dtype)
        for slot in self.network.stations[station].members.intersection(self.network.chain_of):
            totals[self.network.chain_of[slot]] += loads[slot]
        return totals

    def _scale(self) -> None:
        """Scale the closed chains' loads, by Newton's method on the convex log of the weights' sum."""
        stations = [k for k in range(len(self.network.stations)) if self.closed_most(k)]
        loads = np.array([self._by_chain(k, self.loads) for k in stations])
        shapes = []
        for k in stations:
            logs, factors = self.weights(k, self.open_load(k, self.loads), self.closed_most(k))
            shapes.append((logs - log_factorials(len(logs) - 1)).astype(float) + np.log(factors))

        def at(tilt: Array) -> tuple[float, Array, Array]:
            value, excess, spread = (
                -tilt @ self.populations,
                -np.array(self.populations, float),
                np.eye(len(tilt)) / 100,
            )
            for own, shape in zip(loads * np.exp(tilt), shapes, strict=True):
                counts, shares = np.arange(len(shape)), own / own.sum()
                logs = shape + counts * math.log(own.sum())
                chances = np.exp(np.maximum(logs - logs.max(), -300))
                mean, square = np.array([chances @ counts, chances @ counts**2.0]) / chances.sum()
                value, excess = value + logs.max() + math.log(chances.sum()), excess + mean * shares
                spread += mean * np.diag(shares) + (square - mean**2 - mean) * np.outer(shares, shares)
            return float(value), excess, spread

        if not stations:
            return
        tilt = -np.log(loads.max(axis=0))
        value, excess, spread = at(tilt)
        for _ in range(_MOST_NEWTON):
            step = np.linalg.solve(spread, excess)
            if step @ excess < 0.05:  # the population is well within a standard deviation of the mean
                break
            step /= max(1, np.abs(step).max() / 4)
            while (trial := at(tilt - step))[0] > value and np.abs(step).max() > 1e-12:
                step /= 4
            tilt, (value, excess, spread) = tilt - step, trial
        for slot, chain in self.network.chain_of.items():
            self.loads[slot] *= math.exp(tilt[chain])

    def _grid(self, station: int, loads: Array) -> tuple[list[Array], Array]:
        """The numbers of each closed chain that a station can hold, each on its own axis, and their loads."""
        totals = self._by_chain(station, loads)
        ranges = (np.arange(n + 1 if load else 1) for n, load in zip(self.populations, totals, strict=True))
        return list(np.meshgrid(*ranges, indexing="ij", sparse=True)), totals

    def _log_factor(self, station: int, loads: Array, marked: int) -> Array:
        counts, totals = self._grid(station, loads)
        logs, _ = self.weights(station, self.open_load(station, loads), self.closed_most(station) + marked)
        powers = (log_powers(abs(load), each.size)[each] for load, each in zip(totals, counts, strict=True))
        return np.asarray(logs[sum(counts) + marked] + sum(powers))

    def factor(self, station: int, loads: Array, marked: int = 0, log_scale: float = 0.0) -> Array:
        """A station's factor under some loads, which may be complex, with so many `marked` customers more."""
        counts, totals = self._grid(station, loads)
        _, factors = self.weights(station, self.open_load(station, loads), self.closed_most(station) + marked)
        logs = (self._log_factor(station, loads, marked) - self._logs[station] + log_scale).astype(float)
        table = (
            np.where(logs > math.log(_UNDERFLOW), np.exp(np.maximum(logs, -700)), 0)
            * factors[sum(counts) + marked]
        )
        for load, each in zip(totals, counts, strict=True):
            table = table * (load / abs(load)) ** each if load and load != abs(load) else table
        return _trimmed(np.asarray(table))

    def scaled(self, station: int, logs: Array) -> Array:
        """Weights of a station's states on the scale of its factor, from their logs."""
        with np.errstate(under="ignore"):
            return np.exp((logs - self._logs[station]).astype(float))

    def convolved(self, a: Array, b: Array) -> Array:
        """The convolution of two tables, up to the populations."""
        if a.size == 1 or b.size == 1:
            return a * b
        full = [m + n - 1 for m, n in zip(a.shape, b.shape, strict=True)]
        kept = tuple(slice(n + 1) for n in self.populations)
        if len(a) * len(b) * math.prod(full[1:]) ** 2 <= _MOST_DIRECT:
            left, right = (
                np.pad(x, [(0, 0), *((0, f - n) for f, n in zip(full[1:], x.shape[1:], strict=True))])
                for x in (a, b)
            )
            table = np.convolve(left.ravel(), right.ravel())[: math.prod(full)].reshape(full)[kept]
            return _trimmed(np.where(np.abs(table) > _UNDERFLOW, table, 0))
        noise = 2e-16 * float(np.linalg.norm(a) * np.linalg.norm(b))
        self._noise, shape = max(self._noise, noise), [fft.next_fast_len(n, real=True) for n in full]
        if np.iscomplexobj(a) or np.iscomplexobj(b) or min(a.min(), b.min()) < 0:
            table = fft.ifftn(fft.fftn(a, shape) * fft.fftn(b, shape))
        else:
            table = fft.irfftn(fft.rfftn(a, shape) * fft.rfftn(b, shape), shape)
        table = table[tuple(slice(n) for n in full)][kept]
        return _trimmed(np.where(np.abs(table) > noise, table, 0))

    @cached_property
    def _partial(self) -> tuple[list[Array], list[Array]]:
        """The convolution of the factors before each station, and of those from each station on."""
        unit = np.ones([1] * len(self.populations))
        before = list(accumulate(self._factors[:-1], self.convolved, initial=unit))
        return before, list(accumulate(self._factors[:0:-1], self.convolved, initial=unit))[::-1]

    def rest(self, stations: frozenset[int]) -> Array:
        """The convolution of all the factors but those of these stations."""
        (before, after), first, last = self._partial, min(stations), max(stations)
        between = (self._factors[k] for k in range(first, last) if k not in stations)
        return reduce(self.convolved, [before[first], *between, after[last]])

    def constant(self, changed: Mapping[int, Array], population: Sequence[int]) -> complex:
        """The normalising constant for a population, with other factors at some stations."""
        if min(population, default=0) < 0:
            return 0.0
        *others, last = (changed := changed or {0: self._factors[0]}).values()
        table = reduce(self.convolved, others, self.rest(frozenset(changed)))
        own = np.indices(last.shape).reshape(last.ndim, last.size)
        return (last.ravel() @ looked_up(table, np.array(population)[:, None] - own)).item()

    def product(self, stations: Iterable[int]) -> Array:
        """The convolution of the factors of some stations."""
        return reduce(self.convolved, (self._factors[k] for k in stations))

    @property
    def rounding(self) -> float:
        """About the relative error of a ratio of constants."""
        whole = abs(self.constant({}, self.populations))
        if not whole > _UNDERFLOW**0.5:
            raise NotDerived(
                f"{self.network.program.source}: the normalising constant is too small for a float."
            )
        largest = max((n * math.log(n + 1) for n in self.populations), default=0.0)  # of the logs
        per_station = 1e-14 + 4 * float(np.finfo(np.longdouble).eps) * largest + self._noise / whole
        return 2 * len(self._factors) * per_station


def looked_up(table: Array, places: Array) -> Array:
    """The entries of a table at places[axis, case], and 0 outside it."""
    is_inside = ((places >= 0) & (places < np.array(table.shape, int)[:, None])).all(axis=0)
    return np.where(is_inside, table[tuple(np.where(is_inside, places, 0).astype(int))], 0)


def _trimmed(table: Array) -> Array:
    """A table without the zeros at the far end of each axis."""
    if not table.ndim:
        return table
    used = (
        np.flatnonzero(np.moveaxis(table, axis, 0).reshape(size, -1).any(axis=1))
        for axis, size in enumerate(table.shape)
    )
    return table[tuple(slice(each.max(initial=0) + 1) for each in used)]
