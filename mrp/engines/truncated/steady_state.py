"""The steady state on the last truncation, with the error of each result against the untruncated model.

The cuts were grown for some queries. Any other mean, and each moment of a wait, is judged by the same
estimate of the tail, and has the truncation grown again if it needs that.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import pandas as pd

from mrp.answer import Accuracy, Answer, estimate, widened
from mrp.distributions import Distribution
from mrp.distributions.computed import TruncatedDistribution
from mrp.engines.finite.steady_state import FiniteSteadyState
from mrp.engines.steady_state import REGROW_BEYOND, SteadyState
from mrp.engines.truncated.error_bounds import Bounded
from mrp.engines.truncated.stationary import MASS, Solved, StationaryAnalysis
from mrp.errors import mean_of, notify
from mrp.language.nodes import ONE, Node, apply, const
from mrp.queries.types import Interval, Observation, Sojourn, SteadyMean, SteadyQuery
from mrp.statespace.explore import StateSpace
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import RELATIVE_AIM, Iterate, Quantity
from mrp.truncation.step_size import CHEAP_STATES


class TruncatedSteadyState(SteadyState):
    """The `final` iterate of a truncation. `proof` gives the iterate with bounds on its errors, if any."""

    def __init__(
        self,
        truncation: AdaptiveTruncation,
        analysis: StationaryAnalysis,
        final: Iterate[Solved],
        is_automatic: bool,
        proof: Callable[[], Iterate[Bounded] | None],
    ) -> None:
        super().__init__(
            final.space.program, analysis.request.queries, analysis.tol if is_automatic else None
        )
        self._truncation, self._analysis, self._final = truncation, analysis, final
        self._is_automatic, self._proof = is_automatic, proof
        #: The regime inside the cuts.
        self.finite: FiniteSteadyState = final.result.state

    @property
    def space(self) -> StateSpace:
        return self.finite.space

    @property
    def size(self) -> int:
        return self.finite.size

    @property
    def method(self) -> str:
        return self.finite.method

    @property
    def residual(self) -> float:
        return self.finite.residual

    @property
    def caps(self) -> Mapping[str, int] | None:
        return self.finite.caps

    @property
    def is_absorbed(self) -> bool:
        return self.finite.is_absorbed

    def as_it_stands(self) -> SteadyState:
        return self.finite

    def value(self, query: SteadyQuery) -> float:
        return self.finite.value(query)

    def distribution(self, expressions: Mapping[str, Node] | None, observation: Observation) -> pd.Series:
        return self.finite.distribution(expressions, observation)

    @cached_property
    def _accuracies(self) -> dict[str, Accuracy]:
        unknown = {query.label: estimate(math.inf) for query in self.queries}
        if self._analysis.request.context.stability.verdict == "unstable":
            return unknown
        if bounded := self._proof():
            return unknown | bounded.reported()
        self._truncation.weigh_given(self._final, self._analysis)
        return unknown | self._final.reported()

    def accuracies(self) -> Mapping[str, Accuracy]:
        return super().accuracies() if self.caps is None else self._accuracies

    def answer(self, query: SteadyQuery) -> Answer:
        if self.caps is None:
            return self.finite.answer(query)
        value = self.value(query)
        return self._accuracies[query.label].answer(value)

    def means(self, queries: Sequence[SteadyMean]) -> list[float]:
        return [self._checked_mean(query) for query in queries]

    def _checked_mean(self, query: SteadyMean) -> float:
        final, tol = self._final, self._analysis.tol
        if query in final.result.watched:  # the cuts were grown for this very number
            return final.result.watched[query]
        mean, size, _ = self.finite.reported(query)
        if not self._is_automatic or final.tails is None or query in self.queries:
            return mean
        error, size = self._hidden(query.expression, size)
        if error <= REGROW_BEYOND * tol * (size or 1):
            return mean
        outcome = self._truncation.grow(
            self._analysis_for(query), tol, max(CHEAP_STATES, 4 * final.space.size)
        )
        again = outcome if isinstance(outcome, Iterate) else outcome.best
        mean, error = again.quantities[query.label].value, again.error(query.label)
        if not error <= REGROW_BEYOND * tol * max(1, abs(mean)):
            notify(
                f"{mean_of(query.label)} has an estimated error of {error:.1e}. "
                "Declare it as a measure, so that the truncation grows for it."
            )
        return mean

    def _hidden(self, expression: Node, size: float) -> tuple[float, float]:
        """The estimated error of a mean whose modulus is `size` inside the cuts, and that size in all."""
        assert self._final.tails is not None
        by_cut, size = self._final.tails.effect(expression, size)
        return sum(self._final.part(MASS, cut, hidden) for cut, hidden in by_cut.items()), size

    def _analysis_for(self, query: SteadyMean) -> StationaryAnalysis:
        return replace(self._analysis, request=replace(self._analysis.request, queries=(query,), watch=None))

    def interval(self, query: Interval) -> Distribution:
        law = self.finite.law_within_cuts(query)
        # The cuts were grown for the measures, and not for this.
        return law if self.caps is None else TruncatedDistribution(law, 10 * (self.tol or math.inf))

    def sojourn(self, query: Sojourn) -> Distribution:
        """A sojourn grows with the line's count, so the cuts hide as large a share of it as of that count."""
        customers = apply("add", ONE, self.program.customers_in(query.line))
        if self._final.tails is None:
            return self.finite.law_within_cuts(query)
        if not self._is_automatic:
            self._truncation.weigh_given(self._final, self._analysis)
        law, hidden = self.finite.law_within_cuts(query), self._hidden_share(customers)
        if not self._is_automatic:
            return TruncatedDistribution(law, hidden)
        moment = partial(self._sojourn_moment, query, customers)
        return TruncatedDistribution(law, hidden, moment, partial(self._deeper, query, customers))

    def _hidden_share(self, customers: Node) -> float:
        mean = self.finite.average(SteadyMean("count", customers)).mean
        return self._hidden(customers, mean)[0] / mean + self._final.error(MASS)

    def _deeper(self, query: Sojourn, customers: Node, rarest: float) -> TruncatedDistribution:
        """A sojourn on a truncation that hides little of so small a probability, as far as that is cheap."""

        def analysis(space: StateSpace, last: Iterate[object] | None) -> Iterate[Solved]:
            current = self._analysis(space, last)
            if MASS not in current.quantities:
                return current
            return replace(
                current,
                quantities={**current.quantities, MASS: replace(current.quantities[MASS], wish=rarest)},
            )

        outcome = self._truncation.grow(analysis, self._analysis.tol)
        final = outcome if isinstance(outcome, Iterate) else self._final
        state = TruncatedSteadyState(self._truncation, self._analysis, final, True, lambda: None)
        hidden = state._hidden_share(customers) if final.tails else 0.0
        return TruncatedDistribution(
            state.finite.law_within_cuts(query), hidden, None, partial(state._deeper, query, customers)
        )

    def _sojourn_moment(self, query: Sojourn, customers: Node, k: int) -> Answer:
        """A moment of a sojourn, on a truncation that is grown as for that moment of the count."""
        label = f"moment {k}"
        of_count = self._analysis_for(SteadyMean(label, apply("pow", customers, const(k))))

        def analysis(space: StateSpace, last: Iterate[object] | None) -> Iterate[Solved]:
            current = of_count(space, last)
            moment = current.result.state.law_within_cuts(query).moment_answer(k)
            count = current.quantities[label]
            scale = moment / float(count.value) if moment < math.inf else 0.0
            hidden = {cut: scale * part for cut, part in count.hidden.items()}
            own = Quantity(
                moment, hidden, max(1, moment), RELATIVE_AIM * moment or math.inf, scale * count.rounding
            )
            return replace(current, quantities={**current.quantities, label: own})

        request = self._analysis.request
        final = self._truncation.converged(
            analysis, self._analysis.tol, label, lambda solved: request.solution(solved.state)
        )
        within_cuts = final.quantities[label].value
        assert isinstance(within_cuts, Answer)
        return widened(within_cuts, final.accuracy(label))
