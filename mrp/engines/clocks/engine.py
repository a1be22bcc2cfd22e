"""`ExtrapolationEngine`: puts each query to another engine at ever higher orders, and takes the limit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.engines.clocks.extrapolation import (
    ExtrapolatedCounts,
    ExtrapolatedDistribution,
    ExtrapolatedSteadyState,
    Extrapolation,
    aligned,
    filled,
    scaled_error,
)
from mrp.engines.clocks.richardson import ROUGH, order_tolerance, values_and_errors
from mrp.engines.clocks.schemes import Order
from mrp.engines.clocks.tick_choice import Purpose
from mrp.engines.compiled_model import CompiledModel
from mrp.engines.derived.regime import CountDistributions
from mrp.engines.interface import Engine, ModelEngine, SolverOptions, Table
from mrp.engines.solution import SteadyRequest
from mrp.engines.steady_state import SteadyState
from mrp.errors import ConvergenceError, notify
from mrp.language.nodes import Node
from mrp.queries.times import by_time, times_of
from mrp.queries.types import (
    LawQuery,
    MeanPassageTimes,
    Observation,
    QuasiStationary,
    Query,
    Reachability,
    TableQuery,
    TransientDistribution,
    ValueDistribution,
)

_FEW_STATES = 1_500  # of one order, for a quasi-stationary law: each takes a hundred eliminations


class ExtrapolationEngine(ModelEngine):
    """For a model whose clocks are approximated.

    `inner` makes the engine for one order. `witness` gives the simulator's answer to a query, if it has one,
    and `in_window` answers a query for a probability within a window of time.
    """

    def __init__(
        self,
        model: CompiledModel,
        options: SolverOptions,
        inner: Callable[[Order, SolverOptions], Engine],
        witness: Callable[[Query], Answer | None],
        in_window: Callable[[Reachability], Answer],
    ) -> None:
        assert model.approximations is not None
        self._approximations, self.program = model.approximations, model.structure().program
        if options.prove:
            raise ConvergenceError(
                f"{self.program.source}: the clocks of {self._approximations.names} are approximated, "
                "so no bound can be proved. Leave out prove."
            )
        aim, accept = options.phase_aim or options.tol, options.phase_limit or options.tol
        each = replace(options, tol=order_tolerance(aim), prove=False)
        self._at, self._in_window = cache(lambda order: inner(order, each)), in_window
        self._extrapolation = Extrapolation(
            self._approximations, aim, accept, options.max_states, self._at, cache(witness)
        )
        self._at(self._approximations.first)  # which checks the options against the model

    def answer(self, queries: Sequence[Query]) -> list[Answer]:
        answers: dict[Query, Answer] = {
            query: self._in_window(query)
            for query in queries
            if isinstance(query, Reachability) and query.after
        }
        if others := [query for query in queries if query not in answers]:
            answers |= zip(others, self._extrapolation.limits(others), strict=True)
        return [answers[query] for query in queries]

    def distribution(self, query: LawQuery) -> Distribution:
        return ExtrapolatedDistribution(self._extrapolation, query)

    def table(self, query: TableQuery) -> Table:
        """A table has no place for its error, so a warning gives that."""
        if isinstance(query, ValueDistribution):  # which may be rough
            return self._at(self._approximations.first).table(query)
        solve = cache(lambda order: self._table_at(order, query))
        rows: list[pd.Index] = []  # of the first table

        def numbers(table: Table) -> tuple[Array, Array]:
            rows.append(table.index)
            values = table.reindex(rows[0], fill_value=0.0).to_numpy()
            if isinstance(query, QuasiStationary):
                values = np.append(values, np.log(table.attrs["decay_rate"]))
            return values, np.zeros(values.shape)

        purpose = Purpose.TIME_FROM_START if isinstance(query, TransientDistribution) else Purpose.MEAN
        most = _FEW_STATES if isinstance(query, QuasiStationary) else None
        tables, limit, reached, method, _ = self._approximations.refine(solve, numbers, ROUGH, most, purpose)
        notify(f"this is {method}. Its estimated error is {reached:.0e}.")
        whole, values = aligned(tables)
        table = filled(
            whole, limit(values)[0] if isinstance(query, MeanPassageTimes) else limit.probabilities(values)
        )
        table.attrs = {
            name: float(limit([each.attrs[name] for each in tables])[0]) for name in tables[0].attrs
        }
        return table

    def _table_at(self, order: Order, query: TableQuery) -> Table:
        if not isinstance(query, TransientDistribution):
            return self._at(order).table(query)
        stencils = [order.scheme.stencil(order.number, t) for t in times_of(query.t, whole=False)]
        times = sorted({t for stencil in stencils for t in stencil})
        table = self._at(order).table(TransientDistribution(times))
        weights = np.array([[stencil.get(t, 0.0) for t in times] for stencil in stencils])
        return by_time(weights @ table.to_numpy().T, table.index, query.t)

    def steady_state(self, request: SteadyRequest) -> SteadyState:
        extrapolation = self._extrapolation

        def numbers(state: SteadyState) -> tuple[Array, Array]:
            means, errors = values_and_errors([state.answer(query) for query in state.queries])
            return means, errors * (state.tol is not None)  # a cap that the user fixed stays as it is

        refinement = self._approximations.refine(
            lambda order: self._at(order).steady_state(request),
            numbers,
            extrapolation.aim,
            extrapolation.max_states,
        )
        state, reached = ExtrapolatedSteadyState(extrapolation, refinement), refinement.reached
        if refinement.results[-1].tol is not None:  # the simulator may have widened some error
            reached = max(scaled_error(state.answer(query)) for query in state.queries)
        if reached > extrapolation.accept:
            errors = {label: accuracy.absolute for label, accuracy in state.accuracies().items()}
            extrapolation.check(reached, request.solution(state), errors)
        return state

    def count_distributions(self, nodes: Mapping[str, Node], observation: Observation) -> CountDistributions:
        """The orders are refined until the means of the counts have settled."""

        def numbers(regime: CountDistributions) -> tuple[Array, Array]:
            return values_and_errors([regime.mean(node, label, observation) for label, node in nodes.items()])

        def solve(order: Order) -> CountDistributions:
            return self._at(order).count_distributions(nodes, observation)

        return ExtrapolatedCounts(self._approximations.refine(solve, numbers, ROUGH / 100))
