"""Asymptotic variances and correlations of a model, on a truncation that grows until they settle.

Each is found from the steady state inside the cuts. The tail beyond them is weighed by an expression that
grows as that tail's part in the result does.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mrp.answer import EXACT, Answer, accuracy_of, estimate, widened
from mrp.arrays import Array
from mrp.distributions.base import ROUNDING
from mrp.engines.finite.steady_state import FiniteSteadyState
from mrp.engines.steady_state import never_fires, poisson_rate, throughput_of
from mrp.engines.truncated.rewards import rates_and_impulses
from mrp.engines.truncated.solving import StationarySolver
from mrp.errors import InputError, located
from mrp.language.nodes import ONE, Node, apply, const, reduce, var
from mrp.queries.types import (
    AsymptoticVariance,
    Autocorrelation,
    IntervalCorrelation,
    SteadyMean,
    SteadyQuery,
)
from mrp.regenerative.asymptotic_variance import asymptotic_variance
from mrp.regenerative.autocovariance import autocovariances
from mrp.regenerative.interval_correlation import interval_correlations
from mrp.truncation.iterates import RELATIVE_AIM, Quantity
from mrp.truncation.tail_estimate import TailEstimates

_LAGGED = 20  # a cut is taken to harm a correlation in time this many times as much as it does the variance

#: Makes the solver of a steady state for one query.
Solvers = Callable[[SteadyQuery], StationarySolver]


def asymptotic_variance_of(solvers: Solvers, query: AsymptoticVariance) -> Answer:
    """The limit of the variance of a total until T, over T."""
    solver, actions = solvers(query.rate), query.observation.actions
    if actions and query.expression.op == "const" and (rate := poisson_rate(solver.program, actions)):
        return ROUNDING.answer(rate * query.expression.value**2)

    def on_truncation(state: FiniteSteadyState, tails: TailEstimates | None) -> tuple[Answer, Quantity]:
        rewards = rates_and_impulses(state.space, query.expression, query.label, query.observation)
        variance = asymptotic_variance(state.equilibrium, *rewards)
        if tails is None or variance == math.inf:
            return variance, Quantity(variance, {}, 1.0)
        # From level n, the relative value is about n times the reward there.
        usual = rewards[0][state.equilibrium.time.argmax()]
        levels = reduce("add", [ONE, *(apply("abs", var(slot)) for slot in state.program.unbounded)])
        weight = apply(
            "mul", apply("add", ONE, _squared(apply("sub", query.expression, const(usual)))), levels
        )
        shares = _hidden_shares(state, tails, weight)
        least = variance.error / solver.tol * 4  # no truncation makes up for rounding
        hidden = {cut: share * (variance + least or 1) for cut, share in shares.items()}
        wish = max(RELATIVE_AIM * variance, least) or math.inf
        return variance, Quantity(variance, hidden, max(1, variance, least), wish)

    variance, error = solver.settled(query.label, on_truncation)
    return widened(variance, error)


def autocorrelations_of(solvers: Solvers, batch: Sequence[Autocorrelation]) -> list[Answer]:
    """The correlation of one expression with itself at each lag."""
    query, lags = batch[0], np.array([each.point.value for each in batch])
    mean = SteadyMean(query.label, query.expression)
    solver = solvers(mean)

    def on_truncation(
        state: FiniteSteadyState, tails: TailEstimates | None
    ) -> tuple[FiniteSteadyState, Quantity]:
        deviation = _squared(apply("sub", query.expression, const(state.average(mean).mean)))
        variance = state.average(SteadyMean(query.label, deviation)).mean
        hidden, size = tails.effect(deviation, variance) if tails else ({}, variance)
        shares = {cut: _LAGGED * part / (size or 1) for cut, part in hidden.items()}
        return state, Quantity(_LAGGED * math.log(variance or 1), shares, 1.0)

    state, error = solver.settled(query.label, on_truncation)
    equilibrium = state.equilibrium
    values = _deviations(state, query.expression, query.label)
    variance = float(equilibrium.time @ values**2)
    with located(f"{state.program.source}, {query.label}"):
        if not variance:
            raise InputError("this is constant in the long run, so it has no correlation.")
        error += estimate(4 * equilibrium.error() * min(float(np.max(values**2)) / variance, 1e3))
        later = iter(autocovariances(equilibrium, values, lags[lags > 0], solver.tol) if lags.any() else [])
    return [widened(_over(next(later), variance), error) if lag else EXACT.answer(1.0) for lag in lags]


def interval_correlations_of(solvers: Solvers, batch: Sequence[IntervalCorrelation]) -> list[Answer]:
    """The correlation of the intervals between some events' firings at each lag."""
    interval, label, lags = batch[0].interval, batch[0].label, [int(each.point.value) for each in batch]
    throughput = throughput_of(interval)
    solver = solvers(throughput)
    program = solver.program
    if poisson_rate(program, interval.actions):
        return [EXACT.answer(float(not lag)) for lag in lags]

    def on_truncation(state: FiniteSteadyState, tails: TailEstimates | None) -> tuple[list[Answer], Quantity]:
        hidden = tails.mass if tails else {}
        if not (rate := state.value(throughput)):
            return [], Quantity(0.0, hidden, 1.0)
        with located(f"{program.source}, {label}"):
            answers = interval_correlations(state.equilibrium, interval.actions, rate, lags)
        return answers, Quantity(pd.Series(answers, dtype=float), hidden, 1.0)

    answers, error = solver.settled(label, on_truncation)
    if not answers:
        raise never_fires(program, replace(throughput.observation, events=interval.label))
    return [widened(answer, error) for answer in answers]


def _squared(node: Node) -> Node:
    return apply("mul", node, node)


def _hidden_shares(state: FiniteSteadyState, tails: TailEstimates, weight: Node) -> dict[int, float]:
    """The share of the mean of a positive expression that each cut hides."""
    inside = float(state.equilibrium.presence @ np.nan_to_num(state.space.numbers(weight), posinf=0))
    hidden, size = tails.effect(weight, inside)
    return {cut: part / size for cut, part in hidden.items()}


def _deviations(state: FiniteSteadyState, expression: Node, label: str) -> Array:
    """An expression less its mean, in the states where time passes in the long run, and otherwise 0."""
    equilibrium, values = state.equilibrium, np.zeros(state.size)
    rows = np.flatnonzero(equilibrium.members & ~equilibrium.graph.vanishing)
    values[rows] = state.space.values(expression, label, rows)
    values[rows] -= values[equilibrium.time.argmax()]  # exactly, so that a rare value keeps its digits
    values[rows] -= equilibrium.time @ values
    return values


def _over(covariance: Answer, variance: float) -> Answer:
    return accuracy_of(covariance).scaled(1 / variance).answer(covariance / variance)
