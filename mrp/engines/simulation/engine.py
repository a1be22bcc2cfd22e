"""`SimulationEngine`: the long run from one long path, and everything else from independent replications.

Each query is estimated from all the batches, and then without each in turn. So a jackknife gives any
arithmetic on the answers its confidence interval.
"""

import math
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Self

import numpy as np

from mrp.answer import Answer, estimate
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.integrable import Atoms
from mrp.engines.interface import Handlers, ModelEngine
from mrp.engines.simulation.long_run import (
    BATCHES,
    JACKKNIFE,
    Durations,
    LongRun,
    half_width,
    in_order,
    when_observed,
)
from mrp.errors import InputError, check_confidence, notify
from mrp.language.evaluation import Frame
from mrp.language.nodes import ONE, Node, apply
from mrp.language.program import Program
from mrp.queries.times import check_horizon
from mrp.queries.types import (
    OVER_TIME,
    CumulativeReward,
    DistributionValue,
    Interval,
    LawQuery,
    MeanAtTime,
    Observation,
    PassageTime,
    Reachability,
    Sojourn,
    SteadyMean,
    SteadyQuery,
    Throughput,
)
from mrp.stability.report import Stability
from mrp.statespace.explore import defined

if TYPE_CHECKING:
    from mrp.engines.simulation.runner import Replications

EVENTS, REPLICATIONS = 1_000_000, 10_000
_FADED = 25.0  # the discount times the time, after which nothing counts


def check_count(name: str, value: object, least: int) -> None:
    """Refuse what is no whole number of at least `least`. It may be written as 1e6."""
    is_whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value) % 1 == 0)
    if not (isinstance(value, Real) and is_whole and float(value) >= least):
        raise InputError(f"{name} must be a whole number of at least {least}; found {value!r}.")


@dataclass(frozen=True)
class SimulationOptions:
    """How a model is to be simulated: the arguments of `Model.simulate` and `Model.ask_simulator`."""

    events: int = EVENTS
    seed: int | None = None
    confidence: float = 0.95
    warmup: int | None = None
    replications: int = REPLICATIONS
    horizon: float | None = None

    def __post_init__(self) -> None:
        check_count("replications", self.replications, 2 * BATCHES)
        check_count("events", self.events, 1)
        check_count("warmup", self.warmup or 0, 0)
        check_count("seed", self.seed or 0, 0)
        check_confidence(self.confidence)
        if self.horizon is not None and not 0 <= self.horizon < math.inf:
            raise InputError(f"horizon must be a finite time of at least 0; found {self.horizon!r}.")


class _Resampled(Answer):
    """An estimate that keeps its `samples`: the value from all batches, then from each jackknife sample."""

    samples: Array

    @classmethod
    def of(cls, samples: Array, confidence: float) -> Self:
        error = float(half_width(samples[1:], confidence)) if np.isfinite(samples).all() else 0.0
        answer = cls(samples[0], error, is_proved=False)
        answer.samples = samples
        return answer


class SimulationEngine(ModelEngine):
    """Each answer's error is the half-width of a confidence interval.

    `stability` explains a run that drifts.
    """

    def __init__(
        self, program: Program, stability: Callable[[], Stability], options: SimulationOptions
    ) -> None:
        self.program, self._stability, self.confidence = program, stability, options.confidence
        self.seed = secrets.randbits(32) if options.seed is None else int(options.seed)
        self.events, self._replications = int(options.events), int(options.replications)
        self.warmup = self.events // 10 if options.warmup is None else int(options.warmup)
        self._horizon = math.inf if options.horizon is None else float(options.horizon)
        self._batches = np.arange(self._replications) % BATCHES
        self._passages: dict[tuple[PassageTime, float], Durations] = {}

    @cached_property
    def long_run(self) -> LongRun:
        """The one long path."""
        check_count("events", self.events, 10 * BATCHES)
        return LongRun(self.program, self._stability, self.events, self.warmup, self.seed)

    @property
    def attrs(self) -> dict[str, float]:
        return {"confidence": self.confidence, "seed": self.seed}

    @property
    def handlers(self) -> Handlers:
        def each(samples_of: Callable[..., Array]) -> Callable[[Sequence[object]], list[Answer]]:
            return lambda batch: [_Resampled.of(samples_of(query), self.confidence) for query in batch]

        return {
            SteadyMean: each(self._steady_value),
            Throughput: each(self._steady_value),
            MeanAtTime: each(self._mean_at_time),
            CumulativeReward: each(self._total),
            Reachability: each(self._reachability),
            DistributionValue: each(self._distribution_value),
        }

    def refusal(self, what: str) -> InputError:
        return InputError(f"{self.program.source}: only the solver can answer {what}.")

    def combine(self, expression: Node, answers: Mapping[int, Answer]) -> Answer:
        """The expression is evaluated on each sample of the jackknife."""
        samples = {slot: answer.samples for slot, answer in answers.items() if isinstance(answer, _Resampled)}
        result = _Resampled.of(
            Frame(np.zeros((0, len(JACKKNIFE))), extra=samples).numbers(expression), self.confidence
        )
        return estimate(result.error).answer(result)

    def with_inputs(self, answer: Answer, inputs: Sequence[Answer]) -> Answer:
        """The inputs count as fixed at their estimates."""
        return answer

    def distribution(self, query: LawQuery) -> Distribution:
        return self._samples_of(query)[0]

    def _steady_value(self, query: SteadyQuery) -> Array:
        numerator, denominator = self.long_run.ratio(query)
        return JACKKNIFE @ numerator / (JACKKNIFE @ denominator)

    def _mean_at_time(self, query: MeanAtTime) -> Array:
        check_horizon(self.program, query)
        runs = self._replicate(self.program, query.label, query.point.value)
        return self._means(defined(self.program, query.expression, query.label, Frame(runs.states)))

    def _total(self, query: CumulativeReward) -> Array:
        check_horizon(self.program, query)
        program, expression = query.stopping(self.program)
        runs = self._replicate(
            program, query.label, query.point.value, [expression], query.observation, query.discount.value
        )
        if not query.must_be_reached:
            return self._means(runs.sums)
        has_missed = runs.has_ended & (Frame(runs.states).numbers(query.until) == 0)
        return self._means(np.where(has_missed, math.inf, runs.sums))

    def _reachability(self, query: Reachability) -> Array:
        if query.after:
            raise self.refusal(query.label)
        t = query.point.value
        return np.array([law.cdf(t) for law in self._samples_of(query.passage, t)], dtype=float)

    def _distribution_value(self, query: DistributionValue) -> Array:
        laws = (
            self._samples_of(query.law) if isinstance(query.law, LawQuery) else [query.law] * len(JACKKNIFE)
        )
        return np.array([getattr(law, query.functional)(query.point.value) for law in laws], dtype=float)

    def _means(self, values: Array) -> Array:
        """The mean of a value for each replication, in each sample of the jackknife."""
        with np.errstate(invalid="ignore"):
            sums = np.bincount(self._batches, values)
            if np.isinf(sums).any():
                return np.full(len(JACKKNIFE), sums.sum())
            return JACKKNIFE @ sums / (JACKKNIFE @ np.bincount(self._batches))

    def _replicate(
        self,
        program: Program,
        label: str,
        t: float,
        rewards: Sequence[Node] = (),
        observation: Observation = OVER_TIME,
        discount: float = 0.0,
    ) -> "Replications":
        """Run until time t. If that is infinite, until the discount has faded, or else until the horizon."""
        from mrp.engines.simulation.runner import Run  # loads numba

        faded, end = math.inf, t
        if discount:
            faded = _FADED / (math.log1p(discount) if program.discrete else discount)
        if t == math.inf:
            end = min(math.ceil(faded) if discount else faded, self._horizon)
        run = Run(
            program,
            self.seed,
            np.array([self.events]),
            rewards,
            observation.actions or (),
            when_observed(observation),
        )
        runs = run.replications(self._replications, float(end), discount)
        if t == math.inf and end < faded and (stopped := int((~runs.has_ended).sum())):
            notify(
                f"{label}: {stopped:,} of {self._replications:,} replications were stopped at the horizon."
            )
        return runs

    def _samples_of(self, query: LawQuery, t: float = math.inf) -> list[Distribution]:
        """The empirical distribution in each sample of the jackknife. A passage is followed until time t."""
        if isinstance(query, PassageTime):
            lengths, batches = self._passage_times(query, t)
        elif isinstance(query, Interval | Sojourn):
            lengths, batches = self.long_run.durations(query)
        else:
            raise self.refusal(query.label)
        return [_Sample(lengths[kept[batches] > 0]) for kept in JACKKNIFE]

    def _passage_times(self, query: PassageTime, t: float) -> Durations:
        """One that has not ended by time t is infinite."""
        if (query, t) not in self._passages:
            program = self.program.frozen(apply("if", query.target, ONE, query.unless))
            runs = self._replicate(program, query.label, t)
            has_arrived = defined(program, query.target, query.label, Frame(runs.states)) != 0
            self._passages[query, t] = in_order(np.where(has_arrived, runs.times, math.inf), self._batches)
        return self._passages[query, t]


class _Sample(Atoms):
    """The empirical distribution of simulated durations in order, of which the last may be infinite."""

    def __init__(self, lengths: Array) -> None:
        self._name = f"<law of {len(lengths):,} simulated durations>"
        self.values, self.masses = lengths, np.full(len(lengths), 1 / len(lengths))
        self.mass = float(np.isfinite(lengths).mean())

    def _lst(self, s: Array) -> Array:
        finite = self.values[np.isfinite(self.values)]
        return np.array([np.exp(-point * finite).sum() for point in s]) / len(self.values)
