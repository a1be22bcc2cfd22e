"""The base of the laws in a model that reads `time`, each value of which takes an integration."""

import math
from abc import abstractmethod
from functools import cache

import numpy as np

from mrp.answer import EXACT, Answer, Computed, accuracy_of, estimate
from mrp.arrays import Array
from mrp.distributions.base import Curve
from mrp.distributions.computed import ComputedDistribution
from mrp.errors import InputError
from mrp.numerics.lattices import SAME_TIME

_NARROW = 1e-11  # the relative width at which the search for a quantile stops
_STALLED = 1e-3  # of the way to a level: a doubling that gains less may mean that it is never reached


class IntegratedDistribution(ComputedDistribution):
    """A subclass gives one value at a time. If time `is_discrete`, the duration is a number of steps."""

    def __init__(self, is_discrete: bool) -> None:
        self.is_atomic, self.delays = is_discrete, frozenset([1.0] * is_discrete)
        self._value = cache(self._value_at)

    @abstractmethod
    def _value_at(self, curve: Curve, t: float) -> Answer:
        """A curve at one time."""

    @abstractmethod
    def _transform_at(self, s: float) -> Answer:
        """The Laplace-Stieltjes transform at a point above 0."""

    def computed_at(self, curve: Curve, t: Array, tol: float) -> Computed[Array]:
        if curve == "pdf" and self.is_atomic:
            return Computed(np.zeros(len(t)), EXACT)
        times = np.floor(t * (1 + SAME_TIME)) if self.is_atomic else t
        found = {
            time: self._value(curve, time) for time in np.unique(times)[::-1].tolist()
        }  # the latest first
        return _together([found[time] for time in times.tolist()])

    def computed_lst(self, s: Array) -> Computed[Array]:
        if np.iscomplex(s).any() or (s.real < 0).any():
            raise InputError("where a model reads time, a transform is found only at real points from 0 up.")
        return _together([self._transform_at(x) if x else self.mass_answer() for x in s.real.tolist()])

    def _may_have_atom(self, time: float, breaks: Array) -> bool:
        """A change of shift can end a duration at any time."""
        return not self.is_atomic or super()._may_have_atom(time, breaks)

    def _quantile(self, p: Array, tol: float) -> Array:
        return np.array([self._root(level) for level in p.tolist()])

    def _root(self, level: float) -> float:
        """One quantile, by doubling and then Brent's method. In discrete time, by bisection."""
        from scipy.optimize import brentq  # slow to import

        def excess(time: float) -> float:
            return self._value("cdf", time) - level * (1 - 1e-14)

        if excess(0.0) >= 0:
            return 0.0
        low, high = 0.0, 1.0
        while excess(high) < 0:
            if excess(high) - excess(low) < -_STALLED * excess(high) and high > 2**10 and level >= self.mass:
                return math.inf
            low, high = high, 2 * high
        while self.is_atomic and high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if excess(middle) < 0 else (low, middle)
        while not self.is_atomic and not low and excess(high / 8) >= 0:
            high /= 8
        return high if self.is_atomic else float(brentq(excess, low, high, xtol=1e-300, rtol=_NARROW))

    def _quantile_answers(self, levels: Array, tol: float) -> list[Answer]:
        return [self._with_error(self._root(level), level) for level in levels.tolist()]

    def _with_error(self, time: float, level: float) -> Answer:
        """A quantile, whose error reaches to times on both sides at which the level is surely passed."""
        if time == math.inf:
            return estimate().answer(time)
        for step in (
            2.0 ** np.arange(60) - 1 if self.is_atomic else (time or 1e-9) * 10.0 ** np.arange(-10, 3)
        ):
            earlier = time - step - self.is_atomic
            before = self._value("cdf", earlier) if earlier >= 0 else EXACT.answer(0.0)
            after = self._value("cdf", time + step * bool(time or self._value("cdf", 0.0) < level + 1e-6))
            if before + before.error < level <= after - after.error:
                return estimate(float(step) * bool(time)).answer(time)
        return estimate(math.inf).answer(time)


def _together(answers: list[Answer]) -> Computed[Array]:
    """Some answers as an array, with an accuracy that holds for each."""
    accuracy = EXACT
    for answer in answers:
        accuracy |= accuracy_of(answer)
    return Computed(np.array(answers, float), accuracy)
