"""The likelihood of stays that end in one of several ways, each with its chance and its law.

A stay of length t that ended in way j counts p_j f_j(t). One that is unfinished counts the sum of p_j S_j(t).
A single law is the case of one way. Parameters are logarithms, so they are free and nearly normal.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mrp.arrays import Array
from mrp.distributions import FAMILIES as LAWS
from mrp.distributions import Distribution
from mrp.errors import ConvergenceError

_GROUPS = 1000  # of equal count, and as many of equal width
_STEP = 1e-5  # for derivatives by the parameters
_SETTLED = 1e-2  # standard errors from the maximum


class Sample(NamedTuple):
    """Distinct lengths, and how many stays have each."""

    lengths: Array
    weights: Array

    @classmethod
    def of(cls, lengths: Array) -> "Sample":
        """Thousands of lengths are put in narrow groups, which moves an estimate far less than its error."""
        values, counts = np.unique(lengths, return_counts=True)
        if len(values) <= 2 * _GROUPS:
            return cls(values, 1.0 * counts)
        logs = np.log(np.maximum(values, values[1] / 2))
        groups = np.floor(_GROUPS * np.cumsum(counts) / len(lengths)) + np.floor(
            _GROUPS * (logs - logs[0]) / np.ptp(logs)
        )
        firsts = np.flatnonzero(np.diff(groups, prepend=-1))
        weights = np.add.reduceat(1.0 * counts, firsts)
        return cls(np.add.reduceat(counts * values, firsts) / weights, weights)

    @property
    def mean(self) -> float:
        return float(self.lengths @ self.weights / self.weights.sum())

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.lengths) <= 1e-7 * self.lengths[-1])


class Family(NamedTuple):
    """Its first two functions take a length in units of the scale, and the shape.

    `arguments` gives those of the law from the scale and the shape, and `shape` guesses that from the
    spread of the lengths' logarithms.
    """

    log_density: Callable[..., Any]
    log_survival: Callable[..., Any]
    arguments: Callable[..., dict[str, float]]
    shape: Callable[[float], float] | None = None


def _log_gamma_tail(x: Array, a: Array) -> Array:
    tail = special.gammaincc(a, x)  # where that underflows, its leading term
    return np.where(tail > 1e-300, np.log(tail), a * np.log(x) - x - special.gammaln(a) - np.log(x + 1 - a))


FAMILIES = {
    "exponential": Family(lambda x: -x, lambda x: -x, lambda scale: {"mean": scale}),
    "gamma": Family(  # its scale is its mean
        lambda x, a: a * (np.log(a * x) - x) - np.log(x) - special.gammaln(a),
        lambda x, a: _log_gamma_tail(a * x, a),
        lambda scale, a: {"shape": a, "mean": scale},
        lambda spread: 1 / spread**2 + 0.5,
    ),
    "weibull": Family(
        lambda x, a: np.log(a) + (a - 1) * np.log(x) - x**a,
        lambda x, a: -(x**a),
        lambda scale, a: {"shape": a, "mean": scale * special.gamma(1 + 1 / a)},
        lambda spread: 1.28 / spread,
    ),
    "lognormal": Family(
        lambda x, a: -((np.log(x) / a) ** 2) / 2 - np.log(a * x * math.sqrt(2 * math.pi)),
        lambda x, a: special.log_ndtr(-np.log(x) / a),
        lambda scale, a: {"mean": scale * np.exp(a * a / 2), "cv": np.sqrt(np.expm1(a * a))},
        lambda spread: spread,
    ),
}


class Way:
    """The finished stays of one way out, with a family. A deterministic one has no parameters."""

    def __init__(self, family: str, finished: Sample) -> None:
        self.family, self.finished = family, finished
        self.start = np.log([] if family == "deterministic" else [finished.mean])
        if family in FAMILIES and (shape := FAMILIES[family].shape):
            logs = np.log(finished.lengths)
            spread = math.sqrt(np.cov(logs, aweights=finished.weights, ddof=0)) if len(logs) > 1 else 1.0
            self.start = np.append(self.start, math.log(shape(spread)))

    def arguments(self, point: Array) -> dict[str, float]:
        found = (
            FAMILIES[self.family].arguments(*np.exp(point)) if len(point) else {"value": self.finished.mean}
        )
        return {name: float(f"{value:.10g}") for name, value in found.items()}

    def law(self, point: Array) -> Distribution:
        return LAWS[self.family](**self.arguments(point))

    def terms(self, point: Sequence[float], unfinished: Array) -> tuple[float, Array, Array, Array]:
        """The finished stays' log-likelihood and each unfinished one's log-survival, with gradients."""
        if not (size := len(point)):
            is_possible = unfinished <= self.finished.lengths[-1]
            return 0.0, np.zeros(0), np.where(is_possible, 0, -np.inf), np.zeros((0, len(unfinished)))
        nearby = np.add(point, _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]))
        (scale, *shape), family = np.exp(nearby).T[:, :, None], FAMILIES[self.family]
        ended = (
            family.log_density(self.finished.lengths / scale, *shape) - np.log(scale)
        ) @ self.finished.weights
        going = np.maximum(family.log_survival(unfinished / scale, *shape), -1e200)
        slopes = [(each[1 : size + 1] - each[size + 1 :]) / (2 * _STEP) for each in (ended, going)]
        return ended[0], slopes[0], going[0], slopes[1]


class Stays:
    """The fit: the best `point`, its `log_likelihood`, and its `covariance` from the curvature there.

    A point has each way's parameters, and then the log-odds of each later way against the first.
    """

    def __init__(self, ways: list[Way], unfinished: Sample) -> None:
        from scipy import optimize

        self.ways, self._unfinished = ways, unfinished
        self._counts = np.array([way.finished.weights.sum() for way in ways])
        self._ends = np.cumsum([len(way.start) for way in ways])
        self._terms = lru_cache(4 * len(ways))(lambda k, part: ways[k].terms(part, unfinished.lengths))
        self.point = np.concatenate(
            [*(way.start for way in ways), np.log(self._counts[1:] / self._counts[0])]
        )
        with np.errstate(all="ignore"):
            try:
                if len(self.point):
                    how = {
                        "method": "trust-exact",
                        "options": {"maxiter": 200, "gtol": 1e-7 * self._counts.sum()},
                    }
                    self.point = optimize.minimize(
                        self._loss, self.point, jac=True, hess=self._curvature, **how
                    ).x
                root = np.linalg.inv(np.linalg.cholesky(self._curvature(self.point)))
                self.covariance, slope = root.T @ root, self._loss(self.point)[1]
                is_best = bool(np.linalg.norm(root @ slope) < _SETTLED)
                self.point = self.point - self.covariance @ slope
                self.log_likelihood = -self._loss(self.point)[0]
            except (np.linalg.LinAlgError, ValueError):
                is_best = False
        del self._terms
        if not is_best or not np.isfinite(self.log_likelihood) or self.covariance.max(initial=0) > 1e3:
            families = " and ".join(dict.fromkeys(way.family for way in ways))
            raise ConvergenceError(
                f"the likelihood under {families} laws has no maximum. Try another family."
            )

    def _loss(self, point: Array) -> tuple[float, Array]:
        *parts, odds = np.split(point, self._ends)
        ended, ended_slopes, going, going_slopes = zip(
            *(self._terms(k, tuple(part)) for k, part in enumerate(parts)), strict=True
        )
        chances = special.log_softmax(np.append(0, odds))
        joint = np.array(going) + chances[:, None]
        either = np.logaddexp.reduce(joint)
        #: For each way, how many of the unfinished stays of each length will take it.
        self.shares = shares = np.exp(joint - either) * self._unfinished.weights
        value = sum(ended) + self._counts @ chances + either @ self._unfinished.weights
        slopes = [a + b @ share for a, b, share in zip(ended_slopes, going_slopes, shares, strict=True)]
        counts = self._counts + shares.sum(axis=1)
        slope = np.concatenate([*slopes, (counts - counts.sum() * np.exp(chances))[1:]])
        return (-value, -slope) if np.isfinite([value, *slope]).all() else (np.inf, np.zeros(len(point)))

    def _curvature(self, point: Array) -> Array:
        steps = 10 * _STEP * np.eye(len(point))
        rows = np.reshape(
            [self._loss(point + step)[1] - self._loss(point - step)[1] for step in steps], steps.shape
        )
        return (rows + rows.T) / (40 * _STEP)

    def draw(self, random: np.random.Generator) -> Array:
        return self.point + np.linalg.cholesky(self.covariance) @ random.standard_normal(len(self.point))

    def chances(self, point: Array) -> Array:
        return special.softmax(np.append(0, point[self._ends[-1] :]))

    def laws(self, point: Array) -> list[Distribution]:
        return [way.law(part) for way, part in zip(self.ways, np.split(point, self._ends), strict=False)]

    @property
    def aic(self) -> float:
        return 2 * len(self.point) - 2 * self.log_likelihood
