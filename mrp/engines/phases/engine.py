"""`ExtrapolationEngine`: puts each query to another engine at ever higher orders, and takes the limit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.engines.compiled_model import CompiledModel
from mrp.engines.derived.regime import CountDistributions
from mrp.engines.interface import Engine, ModelEngine, SolverOptions, Table
from mrp.engines.phases.extrapolation import (
    ExtrapolatedCounts,
    ExtrapolatedDistribution,
    ExtrapolatedSteadyState,
    Extrapolation,
    aligned,
    filled,
)
from mrp.engines.phases.richardson import ROUGH, order_tolerance, values_and_errors
from mrp.engines.solution import SteadyRequest
from mrp.engines.steady_state import SteadyState
from mrp.errors import ConvergenceError, notify
from mrp.language.nodes import const
from mrp.queries.types import LawQuery, MeanPassageTimes, PointQuery, Query, Sojourn, SteadyMean, TableQuery


class ExtrapolationEngine(ModelEngine):
    """For a model whose clocks are approximated by phases. `inner` makes the engine for one order."""

    def __init__(
        self, model: CompiledModel, options: SolverOptions, inner: Callable[[int, SolverOptions], Engine]
    ) -> None:
        assert model.approximations is not None
        self._approximations, self.program = model.approximations, model.structure().program
        if options.prove:
            raise ConvergenceError(
                f"{self.program.source}: phases approximate {self._approximations.names}, "
                "so no bound can be proved. Leave out prove."
            )
        aim, accept = options.phase_aim or options.tol, options.phase_limit or options.tol
        self._extrapolation = Extrapolation(self._approximations, aim, accept, options.max_states)
        each = replace(options, tol=order_tolerance(aim), prove=False)
        self._at = cache(lambda order: inner(order, each))
        self._at(1)  # which checks the options against the model

    def answer(self, queries: Sequence[Query]) -> list[Answer]:
        def beside(query: Query) -> list[Query]:
            if not isinstance(query, PointQuery) or not query.may_jump:
                return []
            return [replace(query, point=const(t)) for t in self._approximations.beside(query.point.value)]

        def solve(order: int, asked: Sequence[Query]) -> list[Answer]:
            return self._at(order).answer(asked)

        return self._extrapolation.limits(solve, queries, [beside(query) for query in queries])

    def distribution(self, query: LawQuery) -> Distribution:
        may_jump = not isinstance(query, Sojourn)
        return ExtrapolatedDistribution(
            self._extrapolation, lambda k: self._at(k).distribution(query), may_jump
        )

    def table(self, query: TableQuery) -> Table:
        """A table has no place for its error, so a warning gives that."""
        solve = cache(lambda order: self._at(order).table(query))

        def numbers(table: Table) -> tuple[Array, Array]:
            values = table.reindex(solve(1).index, fill_value=0.0).to_numpy()
            return values, np.zeros(values.shape)

        tables, limit, reached, method = self._approximations.refine(solve, numbers, ROUGH)
        notify(f"this is {method}. Its estimated error is {reached:.0e}.")
        whole, values = aligned(tables)
        return filled(
            whole, limit(values)[0] if isinstance(query, MeanPassageTimes) else limit.probabilities(values)
        )

    def steady_state(self, request: SteadyRequest) -> SteadyState:
        extrapolation = self._extrapolation
        solve = cache(lambda order: self._at(order).steady_state(request))

        def numbers(state: SteadyState) -> tuple[Array, Array]:
            means, errors = values_and_errors([state.answer(query) for query in state.queries])
            return means, errors * (state.tol is not None)  # a cap that the user fixed stays as it is

        refinement = self._approximations.refine(solve, numbers, extrapolation.aim, extrapolation.max_states)
        state = ExtrapolatedSteadyState(extrapolation, solve, refinement)
        if refinement.reached > extrapolation.accept:
            errors = {label: accuracy.absolute for label, accuracy in state.accuracies().items()}
            extrapolation.check(refinement.reached, request.solution(state), errors)
        return state

    def count_distributions(self, query: SteadyMean) -> CountDistributions:
        """The orders are refined until the mean of the count has settled."""

        def numbers(regime: CountDistributions) -> tuple[Array, Array]:
            return values_and_errors([regime.mean(query.expression, query.label, query.observation)])

        def solve(order: int) -> CountDistributions:
            return self._at(order).count_distributions(query)

        return ExtrapolatedCounts(self._approximations.refine(solve, numbers, ROUGH / 100))
