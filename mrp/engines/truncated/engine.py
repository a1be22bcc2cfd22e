"""`TruncationEngine`: which analysis answers which query about a declared model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mrp.answer import Answer
from mrp.distributions import Distribution
from mrp.distributions.base import Functional
from mrp.engines.clocks.schemes import Order
from mrp.engines.compiled_model import CompiledModel
from mrp.engines.finite.all_states import AllStates
from mrp.engines.finite.engine import FiniteEngine
from mrp.engines.finite.model_process import ModelProcess
from mrp.engines.interface import Handlers, ModelEngine, SolverOptions, Table, values_of
from mrp.engines.solution import Context, SteadyRequest
from mrp.engines.steady_state import SteadyState
from mrp.engines.truncated import state_distributions
from mrp.engines.truncated.mixture import mixed_means
from mrp.engines.truncated.passage_times import passage_time
from mrp.engines.truncated.quasi_stationary import quasi_stationary
from mrp.engines.truncated.rewards import expected_rewards
from mrp.engines.truncated.second_order import (
    asymptotic_variance_of,
    autocorrelations_of,
    interval_correlations_of,
)
from mrp.engines.truncated.solving import StationarySolver
from mrp.engines.truncated.stationary import SeveralClasses, StationaryAnalysis
from mrp.language.growth import Growth, growth
from mrp.language.nodes import ONE, ZERO, apply
from mrp.language.program import Program
from mrp.queries.times import check_horizon, check_instant, check_lag
from mrp.queries.types import (
    OVER_TIME,
    AsymptoticVariance,
    Autocorrelation,
    CumulativeReward,
    DistributionValue,
    Interval,
    IntervalCorrelation,
    LawQuery,
    LimitDistribution,
    MeanAfterJump,
    MeanAtTime,
    PassageTime,
    PointQuery,
    QuasiStationary,
    Query,
    Reachability,
    Sojourn,
    StateFilter,
    SteadyMean,
    SteadyQuery,
    TableQuery,
    Throughput,
    TransientDistribution,
    ValueDistribution,
    with_distinct_labels,
)
from mrp.statespace.cuts import caps, parse_cuts, uncapped
from mrp.statespace.explore import StateSpace, explore
from mrp.statespace.search import MAX_STATES
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.model_structure import ModelStructure

_FEW_QUEUES, _MANY_QUEUES = 10, 40  # unbounded variables, from which a check keeps two customers, and one
_ROUGH = 1e-3  # the tolerance of an inversion that only shows where to look for a quantile
_PASSAGE = 0.1  # of the tolerance, for the cuts of a passage


class TruncationEngine(ModelEngine):
    """Solves a model, with any approximated clocks at this one `order`, by adaptive truncation."""

    def __init__(self, model: CompiledModel, options: SolverOptions, order: Order | None = None) -> None:
        self.model, self.options, self.order = model, options, order
        self.cuts = parse_cuts(model.program, options.truncate)
        self.structure = model.structure(order)
        self.program, self.must_prove = self.structure.program, bool(options.prove)
        self._laws: dict[LawQuery, Distribution] = {}
        self._long_runs: dict[tuple[tuple[SteadyQuery, ...], bool | None], SteadyState | SeveralClasses] = {}

    @property
    def handlers(self) -> Handlers:
        return {
            SteadyMean: self._steady_values,
            Throughput: self._steady_values,
            MeanAtTime: self._rewards,
            CumulativeReward: self._rewards,
            Reachability: self._reachability,
            DistributionValue: self._distribution_values,
            AsymptoticVariance: lambda batch: [asymptotic_variance_of(self._solver_for, batch[0])],
            Autocorrelation: self._autocorrelations,
            IntervalCorrelation: self._interval_correlations,
            MeanAfterJump: self._from_all_states,
            StateFilter: self._from_all_states,
        }

    def _truncation(self, program: Program | None = None) -> AdaptiveTruncation:
        """A new truncation of the model, or of a program that was made from it."""
        structure = self.structure if program is None or program is self.program else ModelStructure(program)
        return AdaptiveTruncation(
            structure, self.cuts, lambda: self.model.stability.verdict, self.options.max_states
        )

    # The long run.

    def stationary_solver(self, request: SteadyRequest, prove: bool | None) -> StationarySolver:
        """What solves the steady state on a growing truncation."""
        return StationarySolver(self._truncation, request, self.options, prove, is_automatic=not self.cuts)

    def long_run(self, request: SteadyRequest, prove: bool | None) -> SteadyState | SeveralClasses:
        """The one steady state, or else the closed classes that each have one."""
        return self.stationary_solver(request, prove).solve()

    def steady_state(self, request: SteadyRequest) -> SteadyState:
        return _unique(self.long_run(request, self.options.prove))

    def truncated_state(self, request: SteadyRequest) -> SteadyState:
        """The steady state on a truncation, however slow that is, with estimated errors."""
        return _unique(self.stationary_solver(request, prove=False).solve())

    def solved_for(
        self, queries: Sequence[SteadyQuery], may_prove: bool = True
    ) -> SteadyState | SeveralClasses:
        """The long run that answers these queries, which is kept for any later question."""
        distinct, prove = with_distinct_labels(queries), self.options.prove if may_prove else False
        if (distinct, prove) not in self._long_runs:
            request = SteadyRequest(distinct, Context(self.program.source, self.model.stability))
            self._long_runs[distinct, prove] = self.long_run(request, prove)
        return self._long_runs[distinct, prove]

    def _steady_values(self, batch: Sequence[SteadyQuery]) -> list[Answer]:
        outcome, options = self.solved_for(batch), self.options
        are_palm_means = (isinstance(query, SteadyMean) and query.observation != OVER_TIME for query in batch)
        if isinstance(outcome, SeveralClasses) and not any(are_palm_means):
            analysis = StationaryAnalysis(self.structure, outcome.request, options.method, options.tol)
            return mixed_means(self._truncation(), analysis)
        state = _unique(outcome)
        return [state.answer(query) for query in state.queries]

    def _solver_for(self, query: SteadyQuery) -> StationarySolver:
        request = SteadyRequest((query,), Context(self.program.source, self.model.stability))
        return self.stationary_solver(request, prove=False)

    def _autocorrelations(self, batch: Sequence[Autocorrelation]) -> list[Answer]:
        for query in batch:
            check_lag(self.program, query)
        return autocorrelations_of(self._solver_for, batch)

    def _interval_correlations(self, batch: Sequence[IntervalCorrelation]) -> list[Answer]:
        for query in batch:
            check_lag(self.program, query)
        return interval_correlations_of(self._solver_for, batch)

    def _value_distribution(self, query: SteadyMean | MeanAtTime) -> Table:
        if isinstance(query, SteadyMean):
            outcome = self.solved_for([replace(query, expression=ONE)], may_prove=False)
            if not isinstance(outcome, SeveralClasses) or query.observation != OVER_TIME:
                return _unique(outcome).distribution({query.label: query.expression}, query.observation)
            states = self.table(LimitDistribution())
        else:
            check_horizon(self.program, query)
            states = state_distributions.distribution_at(self._truncation(), query.point.value, _ROUGH)
        return state_distributions.of_expression(self.program, states, query.expression, query.label)

    # From the start.

    def _rewards(self, batch: Sequence[MeanAtTime | CumulativeReward]) -> list[Answer]:
        for query in batch:
            check_horizon(self.program, query)
        program, expression = self.program, query.expression
        if isinstance(query, CumulativeReward):
            program, expression = query.stopping(self.program)
        if program.has_draws and growth(program, expression) > Growth.POLYNOMIAL:
            program = replace(program, has_far_draws=True)
        times = np.array([each.point.value for each in batch])
        return expected_rewards(self._truncation(program), query, expression, times, self.options.tol)

    def _reachability(self, batch: Sequence[Reachability]) -> list[Answer]:
        query = batch[0]
        if not query.after:
            return self._values_of(self.distribution(query.passage), "cdf", batch)
        check_instant(self.program, query.label, query.after)
        return self._from_all_states(batch)

    # Distributions.

    def distribution(self, query: LawQuery) -> Distribution:
        if query not in self._laws:
            self._laws[query] = self._new_distribution(query)
        return self._laws[query]

    def _new_distribution(self, query: LawQuery) -> Distribution:
        match query:
            case PassageTime(_, target, unless):
                # A finite model need not be explored past the target. In an infinite one, a proof needs that.
                stop = unless if self.program.unbounded else apply("if", target, ONE, unless)
                truncation = self._truncation(None if stop is ZERO else self.program.frozen(stop))
                return passage_time(truncation, query, self.options.prove, _PASSAGE * self.options.tol)
            case Sojourn(_, line, _):
                count = SteadyMean(line, self.program.customers_in(line))
                return _unique(self.solved_for([count], may_prove=False)).law(query)
            case Interval(label, actions):
                return _unique(self.solved_for([Throughput(label, actions)])).law(query)
        return super().distribution(query)

    def _distribution_values(self, batch: Sequence[DistributionValue]) -> list[Answer]:
        law = batch[0].law
        return self._values_of(
            self.distribution(law) if isinstance(law, LawQuery) else law, batch[0].functional, batch
        )

    def _values_of(
        self, law: Distribution, functional: Functional, batch: Sequence[PointQuery]
    ) -> list[Answer]:
        return values_of(self.program, law, functional, batch, self.options.tol)

    # A value for each state.

    @cached_property
    def whole(self) -> ModelProcess:
        """All the states of a finite model, or all those inside the user's cuts."""
        return ModelProcess.whole(self.structure, self.cuts, self.options.max_states)

    @cached_property
    def _all_states(self) -> AllStates:
        return AllStates(self.whole)

    def _from_all_states(self, batch: Sequence[Query]) -> list[Answer]:
        return [self._all_states.answer(query) for query in batch]

    def table(self, query: TableQuery) -> Table:
        match query:
            case TransientDistribution(t):
                return state_distributions.distribution_at(self._truncation(), t)
            case ValueDistribution(SteadyMean() | MeanAtTime() as mean):
                return self._value_distribution(mean)
            case QuasiStationary(_, target):
                truncation = self._truncation(self.program.frozen(target))
                limit = quasi_stationary(truncation, query, self.options.tol)
                # The size of an approximation's next order is forecast from this.
                self.structure.largest = max(self.structure.largest, truncation.structure.largest)
                return limit
            case LimitDistribution():
                return state_distributions.limit(self._truncation())
        return FiniteEngine(self.whole, self.whole.holds).table(query)

    def sample_space(self) -> StateSpace:
        """The states inside the user's cuts, with other variables cut just past their thresholds."""
        free, limit = uncapped(self.program, self.cuts), self.options.max_states
        if free and not self.cuts and limit is None:
            return self.structure.sample
        more = self.structure.first_cuts(free, lambda level: level.pattern)
        return explore(self.program, [*self.cuts, *more], max_states=limit or MAX_STATES)

    def checked_space(self) -> StateSpace:
        """The states whose classes are reported. Among many queues, those with only a customer or two."""
        program, free = self.program, self.program.unbounded
        if len(free) <= _FEW_QUEUES or self.cuts or self.options.max_states:
            return self.sample_space()
        total = self.structure.sum_cut(free, 2 if len(free) <= _MANY_QUEUES else 1)
        others = caps(program, dict.fromkeys(set(free) - total.node.reads, total.cap))
        return explore(program, [*others, total], max_states=MAX_STATES)

    def settled_space(self) -> StateSpace:
        """The states inside the user's cuts, with any other unbounded variable cut as for its measures."""
        if not uncapped(self.program, self.cuts):
            return self.sample_space()
        request = SteadyRequest.for_measures(self.program, Context(self.model.name, self.model.stability))
        space = self.truncated_state(request).space
        assert space is not None
        return space


def _unique(outcome: SteadyState | SeveralClasses) -> SteadyState:
    if isinstance(outcome, SeveralClasses):
        raise outcome.error()
    return outcome
