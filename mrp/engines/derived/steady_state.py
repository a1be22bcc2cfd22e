"""The steady state of a derived regime: its means and distributions, and waits on finite versions of it."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import TypeVar

import numpy as np
import pandas as pd

from mrp.answer import Answer, Computed, accuracy_of, estimate, widened
from mrp.arrays import Array, Floats
from mrp.distributions import Distribution
from mrp.distributions.base import Curve
from mrp.distributions.computed import ComputedDistribution, on_curve
from mrp.engines.derived.little import mean_response
from mrp.engines.derived.regime import DerivedRegime, NotDerived
from mrp.engines.finite.steady_state import FiniteSteadyState
from mrp.engines.steady_state import SteadyState, never_fires
from mrp.errors import ConvergenceError, abridged, mean_of, notify
from mrp.language.evaluation import distinct
from mrp.language.nodes import ONE, Node, apply
from mrp.queries.types import Interval, Observation, Sojourn, SteadyMean, SteadyQuery, Throughput
from mrp.regenerative.tagged.route import RouteFlows, flows_through
from mrp.regenerative.tagged.sojourn_time import LineFlows
from mrp.statespace.cuts import Cut
from mrp.statespace.explore import labels
from mrp.truncation.divergence import check_finite

_NOTICED = 1e-9  # a distribution that leaves out more than this says so
_DOUBTFUL = 1e-6  # the relative error of a mean beyond which a truncation is asked instead
_AGREED = 1e-8  # between the results on two finite versions

Values = TypeVar("Values", bound=Floats)


def check_fires(regime: DerivedRegime, observation: Observation) -> None:
    """Refuse a Palm average at events whose throughput is 0."""
    if observation.actions is not None and not regime.throughput(observation.actions):
        raise never_fires(regime.program, observation)


def check_counts(regime: DerivedRegime, nodes: Mapping[str, Node], observation: Observation) -> None:
    """Refuse some labelled expressions unless they have a generating function."""
    check_fires(regime, observation)
    for label, node in nodes.items():
        regime.check_count(node, label, observation)


class DerivedSteadyState(SteadyState):
    """`truncated` solves the same model on a truncation, for whatever the regime does not give.

    Without it, that is refused, so that nothing is borrowed from a chain.
    """

    def __init__(
        self,
        regime: DerivedRegime,
        queries: Sequence[SteadyQuery],
        tol: float,
        truncated: Callable[[], SteadyState] | None,
    ) -> None:
        super().__init__(regime.program, queries, tol)
        self.regime, self._on_a_chain = regime, truncated and cache(truncated)
        self._means: dict[SteadyMean, Answer] = {}
        self._caps: dict[str, int] = {}
        self._cut_error = 0.0  # relative to the larger of 1 and a mean

    def _truncated(self, label: str) -> SteadyState:
        if self._on_a_chain is None:
            raise NotDerived(f"{self.program.source}: {label} cannot be derived. A truncation may give it.")
        return self._on_a_chain()

    def with_cut(self, cut: Cut, error: float) -> "DerivedSteadyState":
        """The state, as that of a model of which one variable was cut to make phases, with this error."""
        state = copy.copy(self)
        state._caps, state._cut_error = {cut.label: cut.cap}, error
        return state

    @property
    def size(self) -> int:
        return self.regime.size

    @property
    def method(self) -> str:
        return self.regime.method

    @property
    def residual(self) -> float:
        return math.nan

    @property
    def caps(self) -> Mapping[str, int]:
        return self._caps

    def value(self, query: SteadyQuery) -> float:
        if isinstance(query, Throughput):
            try:
                return self.regime.throughput(query.actions)
            except NotDerived:
                return self._truncated(query.label).value(query)
        return float(self.answer(query))

    def means(self, queries: Sequence[SteadyMean]) -> list[float]:
        def mean(query: SteadyMean) -> float:
            with suppress(NotDerived):
                answer = self.answer(query)
                if not answer.error > _DOUBTFUL * max(1, abs(answer)):
                    return float(answer)
            return self._truncated(query.label).means([query])[0]

        return [mean(query) for query in queries]

    def answer(self, query: SteadyQuery) -> Answer:
        if isinstance(query, Throughput):
            # It is a ratio of two masses, each as accurate as the mean of 1 at its firings.
            rate = self.regime.throughput(query.actions)
            error = self.answer(SteadyMean(query.label, ONE, query.observation)).error if rate else 0.0
            return estimate(2 * rate * error).answer(rate)
        if query not in self._means:
            check_fires(self.regime, query.observation)
            check_finite(self.program, query.expression, mean_of(query.label))
            self._means[query] = self.regime.mean(query.expression, query.label, query.observation)
        mean = self._means[query]
        return widened(mean, estimate(self._cut_error * max(1, abs(mean)) if self._cut_error else 0.0))

    def distribution(self, expressions: Mapping[str, Node] | None, observation: Observation) -> pd.Series:
        nodes = self.program.visible if expressions is None else expressions
        try:
            check_fires(self.regime, observation)
            columns, probabilities = self.regime.listing(nodes, observation)
        except NotDerived:
            return self._truncated(f"the distribution of {abridged(list(nodes))}").distribution(
                expressions, observation
            )
        if (missing := 1 - probabilities.sum()) > _NOTICED:
            notify(f"the values that are too large to list have a probability of {missing:.1e} in all.")
        firsts, group = distinct(columns)
        index = labels(dict(zip(nodes, columns, strict=True)), firsts)
        return pd.Series(np.bincount(group, probabilities), index, name="probability")

    def interval(self, query: Interval) -> Distribution:
        check_fires(self.regime, Observation(query.actions, events=query.label))
        mean, versions = 1 / self.regime.throughput(query.actions), self.regime.finite_versions()

        def law(number: int) -> Distribution:
            space, equilibrium = versions[number]()
            return FiniteSteadyState(space, equilibrium, ()).law_within_cuts(query)

        laws: list[Callable[[], Distribution]] = [partial(law, number) for number in range(len(versions))]
        known = estimate(_AGREED * max(mean, 1)).answer(mean)
        return _Converging(known, laws or [lambda: self._truncated(query.label).law(query)])

    def sojourn(self, query: Sojourn) -> Distribution:
        if not (versions := self.regime.finite_versions()):
            return self._from_transform(query)

        @cache
        def flows(number: int) -> LineFlows | RouteFlows:
            return flows_through(*versions[number](), query.line)

        first, mean, customers = flows(0), None, self.program.customers_in(query.line)
        waits_again = not query.includes_service and isinstance(first, LineFlows) and first.is_interrupted
        if not first.abandoned and not waits_again:  # Little's law
            if not query.includes_service:
                customers = apply("sub", customers, self.program.line(query.line).serving)
            present = self.answer(SteadyMean(query.line, customers))
            accuracy = accuracy_of(present).scaled(1 / first.served) + estimate(relative=_AGREED / 100)
            mean = accuracy.answer(present / first.served)

        def law(number: int) -> Distribution:
            return flows(number).sojourn(query.includes_service, is_whole=False)

        return _Converging(mean, [partial(law, number) for number in range(len(versions))])

    def _from_transform(self, query: Sojourn) -> Distribution:
        """A time in a line, as far as the structure gives it. A truncation is solved only if it is needed."""

        def law() -> Distribution:
            with suppress(NotDerived):
                return self.regime.sojourn(query)
            return self._truncated(query.label).law(query)

        with suppress(NotDerived):
            return _Converging(self.regime.mean_sojourn(query), [law])
        if query.line in self.program.routes:
            with suppress(NotDerived):
                return _Converging(mean_response(self.program, query, self.answer), [law])
        return law()


class _Converging(ComputedDistribution):
    """A duration whose `mean` may be known. All else is asked of ever better `laws`, until two agree."""

    def __init__(self, mean: Answer | None, laws: Sequence[Callable[[], Distribution]]) -> None:
        self._mean, self._laws = mean, [cache(law) for law in laws]
        self._gap = _AGREED if len(laws) > 1 else 0.0

    def _agreed(self, ask: Callable[[Distribution], Computed[Values]], absolute: float) -> Computed[Values]:
        """The first result that is within a relative, plus this `absolute`, difference of the one before."""
        last = ask(self._laws[0]())
        for law in self._laws[1:]:
            current = ask(law())
            if np.allclose(current.value, last.value, _AGREED, absolute):
                return current
            last = current
        if len(self._laws) > 1:
            raise ConvergenceError(
                "this time depends on levels that are too high to follow. Use simulate.", last.value
            )
        return last

    @cached_property
    def delays(self) -> frozenset[float]:
        return self._laws[0]().delays

    def _quantile(self, p: Array, tol: float) -> Array:
        return super()._quantile(p, tol) if len(self._laws) > 1 else self._laws[0]().quantile(p, tol)

    def _moment(self, k: int) -> Answer:
        if k == 1 and self._mean is not None:
            return self._mean

        def moment(law: Distribution) -> Computed[float]:
            answer = law.moment_answer(k)
            return Computed(float(answer), accuracy_of(answer))

        value, accuracy = self._agreed(moment, 0.0)
        return (accuracy + estimate(self._gap * max(value, 1) if value < math.inf else 0.0)).answer(value)

    def computed_lst(self, s: Array) -> Computed[Array]:
        values, accuracy = self._agreed(lambda law: law.computed_lst(s), _AGREED)
        return Computed(values, accuracy + estimate(self._gap))

    def computed_at(self, curve: Curve, t: Array, tol: float) -> Computed[Array]:
        values, accuracy = self._agreed(lambda law: law.computed_at(curve, t, tol), _AGREED)
        return Computed(values, accuracy + on_curve(curve, estimate(self._gap), t, values))
