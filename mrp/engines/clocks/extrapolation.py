"""Each kind of result of a model with approximated clocks, as the limit of that result over the orders."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
import pandas as pd

from mrp.answer import Answer, Computed, estimate
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.base import Curve, Functional
from mrp.distributions.computed import ComputedDistribution, TruncatedDistribution
from mrp.engines.clocks.approximations import Approximations, Refinement
from mrp.engines.clocks.richardson import values_and_errors
from mrp.engines.clocks.schemes import Order, Scheme
from mrp.engines.clocks.tick_choice import Purpose
from mrp.engines.derived.regime import CountDistributions
from mrp.engines.interface import Engine, Table
from mrp.engines.steady_state import SteadyState
from mrp.errors import mean_of, notify
from mrp.language.nodes import Node, const
from mrp.queries.types import (
    Autocorrelation,
    DistributionValue,
    Interval,
    IntervalCorrelation,
    LawQuery,
    Observation,
    PointQuery,
    Query,
    Sojourn,
    SteadyMean,
    SteadyQuery,
)
from mrp.statespace.draw_expansion import ragged

_WITH_BESIDE = [1, 2, 2]  # the weights of an answer's own error, and of those at two times beside it
_CONTRADICTS = 2.5  # half-widths of the simulator's interval: chance goes beyond them once in 50,000 times


@dataclass(frozen=True)
class Extrapolation:
    """The approximations of a model, with the tolerance to `aim` at and the largest error to `accept`.

    `at` gives the engine for one order. `witness` gives the simulator's answer to a query, if it has one.
    """

    approximations: Approximations
    aim: float
    accept: float
    max_states: int | None
    at: Callable[[Order], Engine]
    witness: Callable[[Query], Answer | None]

    def limits(self, queries: Sequence[Query]) -> list[Answer]:
        """The limit of each query's answers over the orders, or else a ConvergenceError."""
        answers: dict[Query, Answer] = {}
        for purpose in Purpose:
            if some := [query for query in queries if _purpose(query) is purpose]:
                answers |= zip(some, self._limits(some, purpose), strict=True)
        worst = max(answers.values(), key=scaled_error)
        self.check(scaled_error(worst), worst, worst.error)
        return [answers[query] for query in queries]

    def _limits(self, queries: Sequence[Query], purpose: Purpose) -> list[Answer]:
        """Each answer is at least as doubtful as the two beside it, where it may jump."""
        refinement = self.approximations.refine(
            lambda order: self._at_and_beside(order, queries),
            values_and_errors,
            self.aim / (sum(_WITH_BESIDE) if purpose is Purpose.LAG else 1),
            self.max_states,
            purpose,
        )
        values, errors = refinement.limit(*zip(*map(values_and_errors, refinement.results), strict=True))
        errors = errors.reshape(-1, 3) @ _WITH_BESIDE
        return [
            self.witnessed(query, estimate(error).answer(value), refinement.scheme)
            for query, value, error in zip(queries, values[::3], errors, strict=True)
        ]

    def _at_and_beside(self, order: Order, queries: Sequence[Query]) -> list[Answer]:
        """For each query, its answer at one order, and those at two times beside its own, or else NaN."""
        engine, sums = self.at(order), list[dict[Query, float]]()
        for query in queries:
            if (
                isinstance(query, DistributionValue)
                and query.functional == "quantile"
                and isinstance(query.law, LawQuery)
            ):
                sums += [
                    {replace(query, law=_Interpolated(engine.distribution(query.law), order)): 1.0},
                    {},
                    {},
                ]
            elif _is_density(query) and (slope := order.scheme.slope(order.number, query.point.value)):
                sums += [
                    {replace(query, functional="cdf", point=const(t)): w for t, w in slope.items()},
                    {},
                    {},
                ]
            elif isinstance(query, PointQuery) and query.is_at_a_time:
                stencil = order.scheme.stencil(order.number, query.point.value)
                sums.append({replace(query, point=const(t)): weight for t, weight in stencil.items()})
                beside = order.scheme.beside(query.point.value) if query.may_jump else []
                sums += [{replace(query, point=const(t)): 1.0} for t in beside] or [{}, {}]
            elif isinstance(query, Autocorrelation):  # which has a kink where fixed times end
                beside = order.scheme.beside(query.point.value)
                sums.append({query: 1.0})
                sums += [{replace(query, point=const(t)): 1.0} for t in beside] or [{}, {}]
            else:
                sums += [{query: 1.0}, {}, {}]
        asked = list(dict.fromkeys(query for each in sums for query in each))
        answers = dict(zip(asked, engine.answer(asked), strict=True))
        return [_weighted([answers[query] for query in each], list(each.values())) for each in sums]

    def witnessed(self, query: Query, answer: Answer, scheme: Scheme) -> Answer:
        """An answer, with its error widened if the simulator contradicts it.

        The simulator is asked only where the orders could all agree on a wrong value.
        """
        is_blurred = scheme.blurs_time and scheme.has_fixed_times and _is_of_a_time(query)
        if (scheme.is_faithful and not is_blurred) or scaled_error(answer) > self.accept:
            return answer
        seen = self.witness(query)
        if seen is None or not abs(answer - seen) > answer.error + _CONTRADICTS * seen.error:
            return answer
        return estimate(abs(answer - seen) + _CONTRADICTS * seen.error).answer(answer)

    def check(self, reached: float, best: object, error: object) -> None:
        """Raise ConvergenceError, with the `best` result, if the error that was reached is too large."""
        if reached > self.accept:
            raise self.approximations.tolerance_not_met(self.accept, reached, best, error)


def _is_density(query: Query) -> TypeGuard[DistributionValue]:
    return isinstance(query, DistributionValue) and query.functional == "pdf" and query.is_at_a_time


def _is_of_a_time(query: Query) -> bool:
    """Whether a query is for a value at a time or a lag, or for a quantile of a time."""
    is_quantile = isinstance(query, DistributionValue) and query.functional == "quantile"
    return (
        is_quantile
        or isinstance(query, Autocorrelation)
        or (isinstance(query, PointQuery) and query.is_at_a_time)
    )


def _purpose(query: Query) -> Purpose:
    if isinstance(query, DistributionValue) and isinstance(query.law, Interval | Sojourn):
        return Purpose.STATIONARY_TIME
    if isinstance(query, Autocorrelation | IntervalCorrelation):
        return Purpose.LAG if isinstance(query, Autocorrelation) else Purpose.STATIONARY_TIME
    return Purpose.TIME_FROM_START if _is_of_a_time(query) else Purpose.MEAN


def _weighted(answers: Sequence[Answer], weights: Sequence[float]) -> Answer:
    values, errors = values_and_errors(answers)
    return estimate(float(errors @ np.abs(weights))).answer(float(values @ weights) if answers else np.nan)


class _Interpolated(TruncatedDistribution):
    """A law at one order, whose distribution function is interpolated as its scheme asks."""

    def __init__(self, law: Distribution, order: Order) -> None:
        super().__init__(law, 0.0)
        self._order = order

    def computed_at(self, curve: Curve, t: Array, tol: float) -> Computed[Array]:
        stencils = [self._order.scheme.stencil(self._order.number, time) for time in t]
        values, accuracy = self._law.computed_at(curve, np.array([x for each in stencils for x in each]), tol)
        terms = values * [weight for each in stencils for weight in each.values()]
        return Computed(np.bincount(ragged(np.array([len(each) for each in stencils]))[0], terms), accuracy)

    def _quantile(self, p: Array, tol: float) -> Array:
        return np.array([self._bisect(level, tol) for level in p])


def scaled_error(answer: Answer) -> float:
    """An answer's error, relative to the larger of 1 and its size."""
    return answer.error / max(1, abs(answer))


def aligned(tables: Sequence[Table]) -> tuple[Table, Array]:
    """A table with the rows of all these, and their values on those rows, as [table, row, ...]."""
    whole = pd.concat(tables).groupby(level=list(range(tables[0].index.nlevels))).first()
    return whole, np.array([table.reindex(whole.index, fill_value=0.0) for table in tables])


def filled(table: Table, values: Array) -> Table:
    """A table of the same shape and labels, with other values."""
    result = table.astype(float)
    result[:] = values
    return result


class ExtrapolatedDistribution(ComputedDistribution):
    """The limit of a law at each order. Each question refines the orders anew."""

    def __init__(self, extrapolation: Extrapolation, query: LawQuery) -> None:
        self._extrapolation, self._query = extrapolation, query

    def answers(self, functional: Functional, points: Array, tol: float = 0.0) -> list[Answer]:
        law = self._query
        return self._extrapolation.limits(
            [DistributionValue(law.label, const(x), functional, law) for x in points]
        )

    def mass_answer(self) -> Answer:
        return self.answers("cdf", np.array([np.inf]))[0]

    def _moment(self, k: int) -> Answer:
        return self.answers("moment", np.array([k]))[0]

    def computed_lst(self, s: Array) -> Computed[Array]:
        extrapolation = self._extrapolation
        results, limit, reached, _, _ = extrapolation.approximations.refine(
            lambda order: extrapolation.at(order).distribution(self._query).lst(s),
            lambda values: (values, np.zeros(values.shape)),
            extrapolation.aim,
            extrapolation.max_states,
            Purpose.STATIONARY_TIME,
        )
        values, errors = limit(results)
        extrapolation.check(reached, values, errors)
        self._warn_if_short(reached)
        return Computed(values, estimate(float(errors.max())))

    def computed_at(self, curve: Curve, t: Array, tol: float) -> Computed[Array]:
        values, errors = values_and_errors(self.answers(curve, t))
        self._warn_if_short(errors.max())
        most = np.inf if curve == "pdf" else 1
        return Computed(np.clip(values, 0, most), estimate(errors.max()))  # clipped within their errors

    def _check_no_atom(self, t: Array, tol: float) -> None:
        """Each order looks for its own."""

    def _quantile(self, p: Array, tol: float) -> Array:
        answers = self.answers("quantile", p)
        self._warn_if_short(max(map(scaled_error, answers)))
        return np.array(answers)

    def _warn_if_short(self, reached: float) -> None:
        """A plain array cannot carry its error, so one that is accepted but misses the aim is said aloud."""
        if reached > self._extrapolation.aim:
            notify(
                f"the clocks of {self._extrapolation.approximations.names} are approximated, to an "
                f"estimated error of {reached:.0e}. Give tol= to say what error will do."
            )


class ExtrapolatedSteadyState(SteadyState):
    """The limit of the steady states of a `refinement`."""

    def __init__(self, extrapolation: Extrapolation, refinement: Refinement[SteadyState]) -> None:
        self._states, self._limit, self._reached, self._method, self._scheme = refinement
        super().__init__(extrapolation.approximations.program, self._states[-1].queries, extrapolation.aim)
        self._extrapolation = extrapolation

    @property
    def size(self) -> int:
        return self._states[-1].size

    @property
    def method(self) -> str:
        return self._method

    @property
    def residual(self) -> float:
        return self._states[-1].residual

    @property
    def caps(self) -> Mapping[str, int]:
        return self._states[-1].caps or {}

    @property
    def is_absorbed(self) -> bool:
        return self._states[0].is_absorbed

    def value(self, query: SteadyQuery) -> float:
        return float(self._limit([state.value(query) for state in self._states])[0])

    def answer(self, query: SteadyQuery) -> Answer:
        limit = self._limit.answer([state.answer(query) for state in self._states])
        return self._extrapolation.witnessed(query, limit, self._scheme)

    def means(self, queries: Sequence[SteadyMean]) -> list[float]:
        means, errors = self._limit([state.means(queries) for state in self._states])
        for query, mean, error in zip(queries, means, errors, strict=True):
            if error > 10 * max(self._reached, self._extrapolation.aim) * max(1, abs(mean)):
                notify(
                    f"{mean_of(query.label)} has an estimated error of {error:.1e}. "
                    "Declare it as a measure, so that the approximation is refined for it."
                )
        return means.tolist()

    def distribution(self, expressions: Mapping[str, Node] | None, observation: Observation) -> pd.Series:
        whole, values = aligned([state.distribution(expressions, observation) for state in self._states])
        return filled(whole, self._limit.probabilities(values))

    def interval(self, query: Interval) -> Distribution:
        return ExtrapolatedDistribution(self._extrapolation, query)

    def sojourn(self, query: Sojourn) -> Distribution:
        return ExtrapolatedDistribution(self._extrapolation, query)


class ExtrapolatedCounts(CountDistributions):
    """The limit of the derived regimes of a `refinement`."""

    def __init__(self, refinement: Refinement[CountDistributions]) -> None:
        self._regimes, self._limit, reached, method, _ = refinement
        self.method = f"{self._regimes[-1].method}; {method}, to about {reached:.0e}"

    def mean(self, node: Node, label: str, observation: Observation) -> Answer:
        return self._limit.answer([regime.mean(node, label, observation) for regime in self._regimes])

    def pgf(self, node: Node, label: str, observation: Observation, z: Array) -> Array:
        return self._limit([regime.pgf(node, label, observation, z) for regime in self._regimes])[0]

    def joint_pgf(self, nodes: Mapping[str, Node], observation: Observation, z: Array) -> Array:
        return self._limit([regime.joint_pgf(nodes, observation, z) for regime in self._regimes])[0]

    def probabilities(self, node: Node, label: str, observation: Observation, count: int) -> Array:
        each = [regime.probabilities(node, label, observation, count) for regime in self._regimes]
        return self._limit.probabilities(each)

    def decay(self, node: Node, label: str, observation: Observation) -> float:
        return float(self._limit([regime.decay(node, label, observation) for regime in self._regimes])[0])
