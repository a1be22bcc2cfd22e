"""Each kind of result of a model with approximated clocks, as the limit of that result over the orders."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import numpy as np
import pandas as pd

from mrp.answer import Answer, Computed, estimate, widened
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.base import Functional
from mrp.distributions.computed import ComputedDistribution
from mrp.engines.derived.regime import CountDistributions
from mrp.engines.interface import Table
from mrp.engines.phases.richardson import PhaseApproximations, Refinement, order_tolerance, values_and_errors
from mrp.engines.steady_state import SteadyState
from mrp.errors import notify
from mrp.language.nodes import Node
from mrp.queries.types import Interval, Observation, Sojourn, SteadyMean, SteadyQuery

Asked = TypeVar("Asked")


@dataclass(frozen=True)
class Extrapolation:
    """The approximations of a model, with the tolerance to `aim` at and the largest error to `accept`."""

    approximations: PhaseApproximations
    aim: float
    accept: float
    max_states: int | None

    def limits(
        self,
        solve: Callable[[int, Sequence[Asked]], Sequence[Answer]],
        asked: Sequence[Asked],
        beside: Sequence[Sequence[Asked]],
    ) -> list[Answer]:
        """The limit of what `solve` answers at each order, or else a ConvergenceError.

        Each thing that is asked is at least as doubtful as those `beside` it.
        """
        everything = [*asked, *(other for others in beside for other in others)]
        refinement = self.approximations.refine(
            lambda order: solve(order, everything), values_and_errors, self.aim, self.max_states
        )
        values, errors = refinement.limit(*zip(*map(values_and_errors, refinement.results), strict=True))
        neighbours, answers = iter(errors[len(asked) :]), []
        for value, error, others in zip(values, errors, beside, strict=False):
            jump = estimate(2 * sum(next(neighbours) for _ in others))
            answers.append(widened(estimate(error).answer(value), jump))
        worst = max(answers, key=_scaled_error)
        self.check(_scaled_error(worst), worst, worst.error)
        return answers

    def check(self, reached: float, best: object, error: object) -> None:
        """Raise ConvergenceError, with the `best` result, if the error that was reached is too large."""
        if reached > self.accept:
            raise self.approximations.tolerance_not_met(self.accept, reached, best, error)


def _scaled_error(answer: Answer) -> float:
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
    """The limit of a law at each order. Each question refines the orders anew.

    One that `may_jump` can have atoms where the approximated clocks do.
    """

    def __init__(
        self, extrapolation: Extrapolation, law: Callable[[int], Distribution], may_jump: bool
    ) -> None:
        self._extrapolation, self._law, self._may_jump = extrapolation, cache(law), may_jump

    def answers(self, functional: Functional, points: Array, tol: float = 0.0) -> list[Answer]:
        extrapolation = self._extrapolation
        can_jump = functional == "cdf" and self._may_jump
        beside = [extrapolation.approximations.beside(t) if can_jump else [] for t in points]

        def solve(order: int, asked: Sequence[float]) -> list[Answer]:
            return self._law(order).answers(functional, np.array(asked), order_tolerance(extrapolation.aim))

        return extrapolation.limits(solve, list(points), beside)

    def mass_answer(self) -> Answer:
        return self.answers("cdf", np.array([np.inf]))[0]

    def _moment(self, k: int) -> Answer:
        return self.answers("moment", np.array([k]))[0]

    def computed_lst(self, s: Array) -> Computed[Array]:
        extrapolation = self._extrapolation
        results, limit, reached, _ = extrapolation.approximations.refine(
            lambda order: self._law(order).lst(s),
            lambda values: (values, np.zeros(values.shape)),
            extrapolation.aim,
            extrapolation.max_states,
        )
        values, errors = limit(results)
        extrapolation.check(reached, values, errors)
        self._warn_if_short(reached)
        return Computed(values, estimate(float(errors.max())))

    def computed_cdf(self, t: Array, tol: float) -> Computed[Array]:
        probabilities, errors = values_and_errors(self.answers("cdf", t))
        self._warn_if_short(errors.max())
        return Computed(np.clip(probabilities, 0, 1), estimate(errors.max()))  # clipped within their errors

    def _quantile(self, p: Array, tol: float) -> Array:
        answers = self.answers("quantile", p)
        self._warn_if_short(max(map(_scaled_error, answers)))
        return np.array(answers)

    def _warn_if_short(self, reached: float) -> None:
        """A plain array cannot carry its error, so one that is accepted but misses the aim is said aloud."""
        if reached > self._extrapolation.aim:
            notify(
                f"phases approximate {self._extrapolation.approximations.names}, to an estimated error of "
                f"{reached:.0e}. Give tol= to say what error will do."
            )


class ExtrapolatedSteadyState(SteadyState):
    """The limit of the steady states of a `refinement`. `solve` gives that of any order."""

    def __init__(
        self,
        extrapolation: Extrapolation,
        solve: Callable[[int], SteadyState],
        refinement: Refinement[SteadyState],
    ) -> None:
        self._states, self._limit, self._reached, self._method = refinement
        super().__init__(extrapolation.approximations.program, self._states[-1].queries, extrapolation.aim)
        self._extrapolation, self._solve = extrapolation, solve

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
        return self._limit.answer([state.answer(query) for state in self._states])

    def means(self, queries: Sequence[SteadyMean]) -> list[float]:
        means, errors = self._limit([state.means(queries) for state in self._states])
        for query, mean, error in zip(queries, means, errors, strict=True):
            if error > 10 * max(self._reached, self._extrapolation.aim) * max(1, abs(mean)):
                notify(
                    f"the mean of {query.label} has an estimated error of {error:.1e}. "
                    "Declare it as a measure, so that the phases are refined for it."
                )
        return means.tolist()

    def distribution(self, expressions: Mapping[str, Node] | None, observation: Observation) -> pd.Series:
        whole, values = aligned([state.distribution(expressions, observation) for state in self._states])
        return filled(whole, self._limit.probabilities(values))

    def interval(self, query: Interval) -> Distribution:
        return ExtrapolatedDistribution(
            self._extrapolation, lambda k: self._solve(k).law(query), may_jump=True
        )

    def sojourn(self, query: Sojourn) -> Distribution:
        return ExtrapolatedDistribution(
            self._extrapolation, lambda k: self._solve(k).law(query), may_jump=False
        )


class ExtrapolatedCounts(CountDistributions):
    """The limit of the derived regimes of a `refinement`."""

    def __init__(self, refinement: Refinement[CountDistributions]) -> None:
        self._regimes, self._limit, reached, method = refinement
        self.method = f"{self._regimes[-1].method}; {method}, to about {reached:.0e}"

    def mean(self, node: Node, label: str, observation: Observation) -> Answer:
        return self._limit.answer([regime.mean(node, label, observation) for regime in self._regimes])

    def pgf(self, node: Node, label: str, observation: Observation, z: Array) -> Array:
        return self._limit([regime.pgf(node, label, observation, z) for regime in self._regimes])[0]

    def probabilities(self, node: Node, label: str, observation: Observation, count: int) -> Array:
        each = [regime.probabilities(node, label, observation, count) for regime in self._regimes]
        return self._limit.probabilities(each)

    def decay(self, node: Node, label: str, observation: Observation) -> float:
        return float(self._limit([regime.decay(node, label, observation) for regime in self._regimes])[0])
