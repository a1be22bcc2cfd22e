"""Variances, covariances and quantiles of expressions, which any engine gives through its means.

A covariance is a mean of a product less a product of means. Where those nearly cancel, it is found again
about the means. A quantile is read from a rough distribution, and then confirmed by the probabilities on
both sides of it.
"""

import bisect
import math
from collections.abc import Callable, Sequence

import numpy as np

from mrp.answer import Accuracy, Answer
from mrp.distributions.law import checked_levels
from mrp.engines.interface import TOLERANCE, ModelEngine
from mrp.errors import ConvergenceError, StateLimitError, located
from mrp.language.nodes import ONE, ZERO, Node, apply, const, var
from mrp.queries.types import (
    Covariance,
    DistributionValue,
    LawVariance,
    Quantile,
    Query,
    ValueDistribution,
)

_CANCELLING = 30  # a product of means that is this many times the covariance has cost it too many digits
_USABLE = 1e-6  # the relative error at which it may still stand, if it cannot be found again
_FARTHEST = 2**20  # values from the rough quantile, beyond which the search ends
_SAME_VALUE = 1e-12  # relative: two ways of computing a value may round it differently
_FIRST, _SECOND, _PRODUCT = map(var, range(3))
_COVARIANCE = apply("sub", _PRODUCT, apply("mul", _FIRST, _SECOND))
_VARIANCE = apply("max", _COVARIANCE, ZERO)


def answer_all(engine: ModelEngine, queries: Sequence[Query]) -> list[Answer]:
    """The answers to queries of any kind. What they first need of the engine is asked of it together."""
    asked = list(dict.fromkeys(part for query in queries for part in _parts(query)))
    known = dict(zip(asked, engine.answer(asked) if asked else [], strict=True))

    def answer(query: Query) -> Answer:
        parts = [known[part] for part in _parts(query)]
        match query:
            case Covariance():
                return _covariance(engine, query, parts)
            case LawVariance():
                return (
                    parts[-1] if parts[-1] == math.inf else engine.combine(_VARIANCE, dict(enumerate(parts)))
                )
            case Quantile():
                return _QuantileSearch(engine, query).answer()
        return parts[0]

    return list(map(answer, queries))


def _parts(query: Query) -> list[Query]:
    match query:
        case Covariance():
            return _moments(query, query.expression, query.other)
        case LawVariance(label, law):
            return [DistributionValue(label, order, "moment", law) for order in (ONE, ONE, const(2))]
        case Quantile():
            return []
    return [query]


def _moments(query: Covariance, x: Node, y: Node) -> list[Query]:
    return [query.mean_of(node) for node in (x, y, apply("mul", x, y))]


def _covariance(engine: ModelEngine, query: Covariance, moments: list[Answer]) -> Answer:
    formula = _VARIANCE if query.expression is query.other else _COVARIANCE
    covariance = engine.combine(formula, dict(enumerate(moments)))
    if not abs(moments[0] * moments[1]) > _CANCELLING * abs(covariance):
        return covariance
    # Any constants may be subtracted. A whole number keeps a count exact.
    centres = [
        round(mean) if abs(mean - round(mean)) < 1e-6 or abs(mean) > 1e3 else mean for mean in moments[:2]
    ]
    x, y = (
        apply("sub", node, const(c)) for node, c in zip((query.expression, query.other), centres, strict=True)
    )
    parts = _moments(query, x, y)
    try:
        centred = dict(zip(distinct := list(dict.fromkeys(parts)), engine.answer(distinct), strict=True))
    except (ConvergenceError, StateLimitError):
        if covariance.error > _USABLE * abs(covariance):
            raise
        return covariance  # with its larger error
    again = engine.combine(formula, {slot: centred[part] for slot, part in enumerate(parts)})
    return min(again, covariance, key=lambda answer: answer.error)


class _QuantileSearch:
    """The least value that reaches a level. Its error reaches to any other value that might be the one."""

    def __init__(self, engine: ModelEngine, query: Quantile) -> None:
        self._engine, self._query = engine, query
        with located(f"{engine.program.source}, {query.label}"):
            self._level = float(checked_levels(query.level.value))
        rough = engine.table(ValueDistribution(query.mean_of(query.expression)))
        rough = rough[rough > 0].sort_index()
        self._values = rough.index.to_numpy(dtype=float)
        self._guess = min(
            int(np.searchsorted(rough.cumsum(), self._level * (1 - _SAME_VALUE))), len(rough) - 1
        )
        self._known: dict[Query, Answer] = {}

    def _value(self, position: int) -> float:
        """The values that were seen, continued in equal steps at both ends."""
        values = self._values
        if 0 <= position < len(values):
            return float(values[position])
        steps = np.diff(values) if len(values) > 1 else np.ones(1)
        return float(
            values[0] + position * steps[0]
            if position < 0
            else values[-1] + (position - len(values) + 1) * steps[-1]
        )

    def _side(self, position: int, is_strict: bool) -> Query:
        """The probability of being below a value, or at most that. For a high level, of the opposite."""
        x, value = self._query.expression, self._value(position)
        bound = const(value + (-1 if is_strict else 1) * _SAME_VALUE * abs(value) * bool(value % 1))
        if self._level > 0.5:
            return self._query.mean_of(apply("le" if is_strict else "lt", bound, x))
        return self._query.mean_of(apply("lt" if is_strict else "le", x, bound))

    def _excess(self, position: int, is_strict: bool = False) -> Answer:
        """By how much that probability of being below exceeds the level."""
        if self._side(position, is_strict) not in self._known:
            both = [self._side(position, strict) for strict in (False, True)]
            self._known |= zip(both, self._engine.answer(both), strict=True)
        side = self._known[self._side(position, is_strict)]
        excess = (1 - self._level) - side if self._level > 0.5 else side - self._level
        return Answer(excess, side.error + np.spacing(self._level), side.is_proved)

    def _first_where(self, holds: Callable[[int], bool], start: int, step: int) -> int | None:
        """The nearest position from the start in one direction at which a monotone condition holds."""
        failed, reach = -1, 0
        while not holds(start + step * reach):
            failed, reach = reach, 2 * reach or 1
            if reach > _FARTHEST:
                return None
        distances = range(failed + 1, reach)
        return start + step * (
            failed + 1 + bisect.bisect_left(distances, True, key=lambda d: holds(start + step * d))
        )

    def answer(self) -> Answer:
        def is_reached(position: int, is_strict: bool = False) -> bool:
            excess = self._excess(position, is_strict)
            return excess >= -min(excess.error, TOLERANCE * min(self._level, 1 - self._level) + 1e-16)

        position = self._first_where(is_reached, self._guess, 1)
        if position is not None:
            position = self._first_where(lambda k: not is_reached(k, is_strict=True), position, -1)
        if position is None:
            raise ConvergenceError(
                f"{self._engine.program.source}: {self._query.label} lies too far out to be found."
            )
        lowest = self._first_where(lambda k: (below := self._excess(k, True)) < -below.error, position, -1)
        highest = self._first_where(lambda k: (up_to := self._excess(k)) >= up_to.error, position, 1)
        value = self._value(position)
        spread = math.inf
        if lowest is not None and highest is not None:
            spread = max(value - self._value(lowest), self._value(highest) - value)
        return Accuracy(spread, 0.0, all(each.is_proved for each in self._known.values())).answer(value)
