"""The one place where an engine is chosen.

A given chain goes to the finite engine, and a request to simulate goes to the simulator. A model is solved by
adaptive truncation, but its steady state comes from a derived solution where truncating proves slow or
impossible. If phases approximate some of its clocks, each order is solved so, and the answers are
extrapolated.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Generic, TypeVar, overload

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.engines.compiled_model import CompiledModel
from mrp.engines.derived.engine import DerivedEngine
from mrp.engines.derived.regime import CountDistributions
from mrp.engines.finite.engine import ChainEngine, GivenChain
from mrp.engines.interface import Engine, ModelEngine, SolverOptions
from mrp.engines.phases.engine import ExtrapolationEngine
from mrp.engines.phases.richardson import ROUGH, Refinement, order_tolerance
from mrp.engines.simulation.engine import SimulationEngine, SimulationOptions
from mrp.engines.solution import SteadyRequest
from mrp.engines.steady_state import SteadyState
from mrp.engines.truncated.engine import TruncationEngine
from mrp.engines.truncated.solving import StationarySolver
from mrp.engines.truncated.stationary import SeveralClasses
from mrp.queries.types import SteadyMean
from mrp.truncation.iterates import Iterate, Obstacle, ToleranceNotMet

_QUICK_STATES, _QUICK_LONG_STATES = 200_000, 8_000  # about a second's work: as a rule, and under long runs
_FINEST = 1e-12  # the tolerance for queries whose errors the arithmetic of a question magnifies

Result = TypeVar("Result")


@overload
def choose_engine(subject: GivenChain, options: SolverOptions) -> Engine: ...
@overload
def choose_engine(
    subject: CompiledModel, options: SolverOptions | SimulationOptions, order: int | None = None
) -> ModelEngine: ...
def choose_engine(
    subject: GivenChain | CompiledModel, options: SolverOptions | SimulationOptions, order: int | None = None
) -> Engine:
    """The engine for a chain or a model. With an `order`, approximated clocks stay at that one order."""
    if isinstance(options, SimulationOptions):
        assert isinstance(subject, CompiledModel)
        return SimulationEngine(subject.program, lambda: subject.stability, options)
    if isinstance(subject, GivenChain):
        return ChainEngine(subject, options)
    if subject.approximations is None or order is not None:
        return AutomaticEngine(subject, options, order)
    return ExtrapolationEngine(subject, options, lambda order, own: AutomaticEngine(subject, own, order))


def enumerating_engine(model: CompiledModel, options: SolverOptions) -> TruncationEngine:
    """The engine for those who want a model's states themselves.

    Approximated clocks are at their first order.
    """
    return TruncationEngine(model, options)


class AutomaticEngine(TruncationEngine):
    """Adaptive truncation, which hands the steady state to a derived solution where that is better."""

    @cached_property
    def derived(self) -> DerivedEngine:
        """The engine for the same model with no truncation."""
        return DerivedEngine(self.model, self.structure, self.options, self.truncated_state)

    def count_distributions(self, query: SteadyMean) -> CountDistributions:
        return self.derived.count_distributions(query)

    def long_run(self, request: SteadyRequest, prove: bool | None) -> SteadyState | SeveralClasses:
        options, solver = self.options, self.stationary_solver(request, prove)
        asks_for_truncation = self.cuts or options.max_states or request.watch or prove
        if asks_for_truncation or options.method != "auto" or self.model.stability.verdict != "stable":
            return solver.solve()
        return _Race(solver, self.derived, request).winner()

    def finer(self, formulas: Sequence[Answer]) -> ModelEngine | None:
        tol = self.options.tol
        excess = max((answer.error / (tol * max(1, abs(answer))) for answer in formulas), default=0.0)
        if not 1 < excess < math.inf or tol <= _FINEST or self.cuts:
            return None
        return AutomaticEngine(
            self.model, replace(self.options, tol=max(tol / (4 * excess), _FINEST)), self.order
        )


class _Race:
    """Truncates first. The derived solution is tried once: when truncating turns out to be slow, or fails."""

    def __init__(self, solver: StationarySolver, engine: DerivedEngine, request: SteadyRequest) -> None:
        self._solver, self._engine, self._request = solver, engine, request
        self._has_tried = False
        self._derived: SteadyState | None = None

    def winner(self) -> SteadyState | SeveralClasses:
        outcome = self._solver.grow(self._veto)
        if not isinstance(outcome, ToleranceNotMet):
            return self._solver.finish(outcome)
        derived = self._try_deriving(outcome.best)
        if derived is None or not self._is_accurate(derived):
            raise self._solver.failure(outcome, derived)
        return derived

    def _try_deriving(self, best: Iterate[object]) -> SteadyState | None:
        if not self._has_tried:
            self._has_tried, self._derived = True, self._engine.attempt(self._request, best)
        return self._derived

    def _is_accurate(self, derived: SteadyState) -> bool:
        answers = map(derived.answer, derived.queries)
        return all(answer.error <= self._solver.tol * max(1, abs(answer)) for answer in answers)

    def _veto(self, current: Iterate[object], states: float) -> Obstacle | None:
        """Stop a truncation that would take this many states, if the derived solution does as well."""
        dimension = len(current.space.program.unbounded)
        quick = _QUICK_LONG_STATES if current.has_long_tail else _QUICK_STATES / 8 ** max(dimension - 3, 0)
        if not states > quick or (derived := self._try_deriving(current)) is None:
            return None
        if self._is_accurate(derived) or states > self._solver.truncation.limit / 8:
            return Obstacle("no truncation is small enough, and rounding limits the derived solution.")
        return None


class Study(ABC, Generic[Result]):
    """A result that takes several solutions of one model, such as a comparison or a gradient."""

    #: Where orders of phases are extrapolated, each is solved this many times more finely than usual.
    margin = 1.0

    @abstractmethod
    def run(self, engine: AutomaticEngine) -> Result:
        """The result on one engine."""

    @abstractmethod
    def numbers(self, result: Result, first: Result) -> tuple[Array, Array]:
        """The values in a result that must converge, and their own errors, in the order of the `first`."""

    @abstractmethod
    def limit(self, refinement: Refinement[Result]) -> Result:
        """The result that is extrapolated from those of several orders."""


def run_study(model: CompiledModel, options: SolverOptions, study: Study[Result]) -> Result:
    """Run a study once, or if phases approximate some clocks, at ever finer orders."""
    if model.approximations is None:
        return study.run(AutomaticEngine(model, options))
    each = replace(options, tol=order_tolerance(options.tol) / study.margin)
    results: list[Result] = []

    def run(order: int) -> Result:
        results.append(study.run(AutomaticEngine(model, each, order)))
        return results[-1]

    refinement = model.approximations.refine(
        run, lambda result: study.numbers(result, results[0]), max(options.tol, ROUGH), options.max_states
    )
    return study.limit(refinement)
