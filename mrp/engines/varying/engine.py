"""`TimeVaryingEngine`: answers whatever depends on `time`, and passes all else to a homogeneous engine."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache

from mrp.answer import Answer
from mrp.distributions import Distribution
from mrp.engines.compiled_model import CompiledModel
from mrp.engines.derived.regime import CountDistributions
from mrp.engines.interface import DERIVED, Handlers, ModelEngine, SolverOptions, Table, values_of
from mrp.engines.solution import SteadyRequest
from mrp.engines.steady_state import SteadyState
from mrp.engines.truncated.state_distributions import of_expression
from mrp.engines.varying import rewards
from mrp.engines.varying.customers import LawAtAPhase, LawAtATime, LawOverAPeriod
from mrp.engines.varying.growing import Growing
from mrp.engines.varying.passage_times import GrowingPassageTime
from mrp.engines.varying.regime import PeriodicQuery, SettledRegime
from mrp.engines.varying.steady_state import PeriodicSteadyState
from mrp.errors import ConvergenceError, InputError, NotUniqueError, notify
from mrp.inhomogeneous.customers import Durations, Intervals, LineTimes, RouteTimes
from mrp.inhomogeneous.setting import Setting
from mrp.inhomogeneous.timeline import at_the_time
from mrp.language.nodes import TIME, Node, var
from mrp.queries.times import check_horizon, check_instant, check_period
from mrp.queries.types import (
    OVER_TIME,
    CumulativeReward,
    DistributionValue,
    Interval,
    LawQuery,
    LimitDistribution,
    MeanAtPhase,
    MeanAtTime,
    Observation,
    PassageTime,
    Query,
    Reachability,
    Sojourn,
    SteadyMean,
    TableQuery,
    Throughput,
    TimedSojourn,
    TransientDistribution,
    ValueDistribution,
    is_of_the_long_run,
    is_timed,
)
from mrp.regenerative.equilibrium import ClosedClasses
from mrp.stability.report import no_stationary_distribution

_FAR_OFF = 100  # times tol: the sum of an integration's tolerances overstates its error by about as much
_ROUGH = 1e-7  # the probability that is left out of a distribution which only shows where to look


class TimeVaryingEngine(ModelEngine):
    """`homogeneous` makes the engine for a model whose events do not read time."""

    def __init__(
        self,
        model: CompiledModel,
        options: SolverOptions,
        homogeneous: Callable[[CompiledModel], ModelEngine],
    ) -> None:
        self._model, self._options, self._homogeneous = model, options, homogeneous
        self._plain = None if model.program.is_time_varying else homogeneous(model)
        self.program, self.must_prove = (self._plain or model).program, bool(options.prove)
        self._source, self._has_varied = self.program.source, False
        self._laws, self._durations = cache(self._new_law), lru_cache(4)(_durations)
        self._regimes: dict[tuple[PeriodicQuery, ...], SettledRegime] = {}

    @property
    def handlers(self) -> Handlers:
        return {
            SteadyMean: self._periodic_means,
            Throughput: self._periodic_means,
            MeanAtPhase: self._periodic_means,
            MeanAtTime: lambda batch: rewards.means_at_times(self._from_the_start, batch),
            CumulativeReward: lambda batch: rewards.totals(self._from_the_start, batch),
            Reachability: self._reachability,
            DistributionValue: self._distribution_values,
        }

    def refusal(self, what: str) -> InputError:
        return InputError(
            f"{self._source}: the solver cannot give {what} where a model or a question reads time. "
            "Ask for means, totals, chances, passage times or waits, or try the simulator."
        )

    # Which engine answers.

    @cached_property
    def _stepwise(self) -> ModelEngine:
        """The engine for a discrete-time model with the step within its period as one more variable."""
        return self._homogeneous(self._model.with_time_as_a_variable)

    def _passed_on(self, query: Query | LawQuery) -> tuple[ModelEngine, Query | LawQuery] | None:
        """The homogeneous engine that can answer a query, if there is one, and the query as it takes it."""
        program = self._model.program
        if self._plain and isinstance(query, MeanAtTime):
            query = replace(
                query, expression=at_the_time(query.expression, query.point.value, program.period)
            )
        if self._plain and not is_timed(query):
            return self._plain, query
        if is_of_the_long_run(query):
            check_period(program, query.label)
            is_at_a_phase = isinstance(getattr(query, "law", query), MeanAtPhase | TimedSojourn)
            if program.discrete and not is_at_a_phase:
                return self._stepwise, query.given({TIME: var(len(program.slots))})
        return None

    def answer(self, queries: Sequence[Query]) -> list[Answer]:
        for query in queries:
            if isinstance(query, MeanAtTime | CumulativeReward):
                check_horizon(self.program, query)
        passed = {query: found for query in queries if (found := self._passed_on(query))}
        answers: dict[Query, Answer] = {}
        for engine in dict.fromkeys(engine for engine, _ in passed.values()):
            batch = {
                query: own
                for query, (other, own) in passed.items()
                if other is engine and isinstance(own, Query)
            }
            answers |= zip(batch, engine.answer(list(batch.values())), strict=True)
        own = sorted((query for query in queries if query not in passed), key=_latest_first)
        for kinds in (MeanAtTime, PeriodicQuery):  # those of one kind share one pass, whatever they are of
            if together := [query for query in own if isinstance(query, kinds)]:
                answers |= zip(together, self.handlers[type(together[0])](together), strict=True)
        others = [query for query in own if query not in answers]
        answers |= zip(others, super().answer(others), strict=True)
        for query in own:
            if (answer := answers[query]).error > _FAR_OFF * self._options.tol * max(1, abs(answer)):
                notify(f"{self._source}: the error of {query.label} is {answer.error:.1e}, which misses tol.")
        self._has_varied |= bool(own) or self._plain is None
        return [answers[query] for query in queries]

    def finer(self, formulas: Sequence[Answer]) -> ModelEngine | None:
        finer = self._plain.finer(formulas) if self._plain and not self._has_varied else None
        return finer and TimeVaryingEngine(self._model, self._options, lambda model: finer)

    # From the start.

    @cached_property
    def _from_the_start(self) -> Growing:
        if self._options.method == DERIVED:
            raise self.refusal("a derived solution")
        return Growing(self._model.program, [], self._options, lambda: "undecided")

    def _reachability(self, batch: Sequence[Reachability]) -> list[Answer]:
        query = batch[0]
        check_instant(self.program, query.label, query.after)
        law = (
            GrowingPassageTime(self._from_the_start, query.passage, query.after)
            if query.after
            else self._laws(query.passage)
        )
        return values_of(self.program, law, "cdf", batch, self._options.tol)

    # The periodic regime.

    def _settled(self, queries: Sequence[PeriodicQuery]) -> SettledRegime:
        """The regime for these queries, which is kept for any later question."""
        if tuple(queries) not in self._regimes:
            stability = self._model.stability
            if stability.verdict == "unstable" and not self._options.truncate:
                raise no_stationary_distribution(self._source, stability)
            if stability.verdict == "unstable":
                notify(
                    f"{self._source} is unstable, so these results describe only the truncated chain. "
                    f"{stability.evidence}"
                )
            if self._options.method == DERIVED:
                raise self.refusal("a derived solution")
            for query in queries:
                if isinstance(query, MeanAtPhase):
                    check_instant(self.program, query.label, query.point.value)
            watched = [query.expression for query in queries if not isinstance(query, MeanAtPhase)]
            growing = Growing(
                self._model.program, watched, self._options, lambda: stability.verdict, reflect=True
            )
            self._regimes[tuple(queries)] = SettledRegime(growing, queries, lambda: stability.verdict)
        return self._regimes[tuple(queries)]

    def _unique(self, queries: Sequence[PeriodicQuery]) -> SettledRegime:
        """The same, for what a mixture of several closed classes does not give."""
        settled = self._settled(queries)
        space = settled.final.space
        if (count := len(ClosedClasses(space.graph, space.starts).closed)) > 1:
            raise NotUniqueError(
                f"{self._source}: there are {count:,} closed classes, so the long run depends on chance. "
                "Start inside one, or ask for mean(x), which mixes them."
            )
        return settled

    def _periodic_means(self, batch: Sequence[PeriodicQuery]) -> list[Answer]:
        has_palm_mean = any(
            isinstance(query, SteadyMean) and query.observation != OVER_TIME for query in batch
        )
        return (self._unique if has_palm_mean else self._settled)(batch).answers(batch)

    def steady_state(self, request: SteadyRequest) -> SteadyState:
        program = self._model.program
        if self._plain and not any(map(is_timed, request.queries)):
            return self._plain.steady_state(request)
        check_period(program, "solve")
        if program.discrete:
            queries = tuple(query.given({TIME: var(len(program.slots))}) for query in request.queries)
            return self._stepwise.steady_state(replace(request, queries=queries))
        if request.watch:
            raise self.refusal("what watch= asks for")
        if self._options.prove:
            raise ConvergenceError(
                f"{self._source}: the errors of a periodic regime are only estimated. Leave out prove."
            )
        tol = None if self._options.truncate else self._options.tol
        return PeriodicSteadyState(program, request.queries, tol, self._unique, self.distribution)

    def truncated_state(self, request: SteadyRequest) -> SteadyState:
        return self._plain.truncated_state(request) if self._plain else self.steady_state(request)

    def count_distributions(self, nodes: Mapping[str, Node], observation: Observation) -> CountDistributions:
        if self._plain and not any(TIME in node.reads for node in nodes.values()):
            return self._plain.count_distributions(nodes, observation)
        raise self.refusal("a generating function")

    # Distributions.

    def distribution(self, query: LawQuery) -> Distribution:
        if (passed := self._passed_on(query)) and isinstance(passed[1], LawQuery):
            return passed[0].distribution(passed[1])
        return self._laws(query)

    def _new_law(self, query: LawQuery) -> Distribution:
        if isinstance(query, PassageTime):
            return GrowingPassageTime(self._from_the_start, query)
        if isinstance(query, Interval):
            settled = self._unique([Throughput(query.label, query.actions)])
            return LawOverAPeriod(settled, Intervals(settled.regime.setting, query.actions), query.label)
        assert isinstance(query, Sojourn | TimedSojourn)

        def durations(setting: Setting) -> Durations:
            return self._durations(setting, query.line, query.includes_service)

        if isinstance(query, TimedSojourn):
            check_instant(self.program, query.label, query.time.value)
            if not query.is_phase:
                return LawAtATime(self._from_the_start, durations, query.time.value, query.label)
        settled = self._unique([SteadyMean(query.line, self._model.program.customers_in(query.line))])
        if isinstance(query, TimedSojourn):
            return LawAtAPhase(settled, durations(settled.regime.setting), query.time.value, query.label)
        return LawOverAPeriod(settled, durations(settled.regime.setting), query.label)

    def _distribution_values(self, batch: Sequence[DistributionValue]) -> list[Answer]:
        law = self.distribution(batch[0].law) if isinstance(batch[0].law, LawQuery) else batch[0].law
        return values_of(self.program, law, batch[0].functional, batch, self._options.tol)

    def table(self, query: TableQuery) -> Table:
        if isinstance(query, ValueDistribution):
            return self._values(query.mean)
        conditions = [each for each in vars(query).values() if isinstance(each, Node)]
        if self._plain and not any(TIME in each.reads for each in conditions):
            return self._plain.table(query)
        if isinstance(query, TransientDistribution):
            return rewards.distribution_at(self._from_the_start, query.t)
        if not isinstance(query, LimitDistribution):
            raise self.refusal("a value for each state")
        check_period(self.program, "limit")
        return self._settled([]).regime.distribution(self.program.visible, OVER_TIME)

    def _values(self, mean: SteadyMean | MeanAtTime | MeanAtPhase) -> Table:
        """The rough distribution of the expression whose mean a query is for."""
        if (passed := self._passed_on(mean)) and isinstance(passed[1], SteadyMean | MeanAtTime):
            return passed[0].table(ValueDistribution(passed[1]))
        if isinstance(mean, MeanAtPhase):
            return self._settled([mean]).regime.values_at(mean)
        if isinstance(mean, SteadyMean):
            return self._settled([mean]).regime.distribution({mean.label: mean.expression}, mean.observation)
        states = rewards.distribution_at(self._from_the_start, mean.point.value, _ROUGH)
        node = at_the_time(mean.expression, mean.point.value, self.program.period)
        return of_expression(self.program, states, node, mean.label)


def _durations(setting: Setting, name: str, includes_service: bool) -> Durations:
    if name in setting.space.program.routes:
        return RouteTimes(setting, name)
    return LineTimes(setting, name, includes_service)


def _latest_first(query: Query) -> float:
    """The latest customer needs the longest timeline and largest truncation, which serve the others too."""
    law = getattr(query, "law", None)
    return -law.time.value if isinstance(law, TimedSojourn) else 0.0
