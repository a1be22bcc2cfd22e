"""The engines for a finite process: tables by first-step analysis, and all that a given chain is asked."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.engines.finite.process import FiniteProcess, GivenProcess
from mrp.engines.interface import Engine, Handlers, SolverOptions, Table
from mrp.io.objects import index_of
from mrp.language.nodes import Node
from mrp.queries.times import by_time, times_of
from mrp.queries.types import (
    AbsorptionProbabilities,
    ClassDistribution,
    CumulativeReward,
    HittingProbabilities,
    LawQuery,
    LimitDistribution,
    MeanPassageTimes,
    PassageTime,
    QuasiStationary,
    TableQuery,
    TransientDistribution,
)
from mrp.regenerative.first_step import hitting_probabilities, mean_passage_times
from mrp.regenerative.passage_time import first_passage
from mrp.regenerative.quasi_stationary import yaglom_limit


class FiniteEngine(Engine):
    """The tables that need no start. `holds(condition, label)` masks the states of the graph in a set."""

    def __init__(self, process: FiniteProcess, holds: Callable[[Node, str], Array]) -> None:
        self._process, self._holds = process, holds

    def table(self, query: TableQuery) -> Table:
        process = self._process
        match query:
            case HittingProbabilities(label, target):
                probabilities = hitting_probabilities(
                    process.graph, process.nodes, self._holds(target, label)
                )
                return pd.Series(probabilities.value, process.labels, name="probability")
            case MeanPassageTimes(label, target):
                times = mean_passage_times(process.graph, process.nodes, self._holds(target, label))
                return pd.Series(times.value, process.labels, name="mean time")
            case AbsorptionProbabilities():
                return self._absorption()
        return super().table(query)

    def _absorption(self) -> pd.DataFrame:
        """Each column is named after the first state of its class."""
        process = self._process
        class_of = process.class_of[process.nodes]
        firsts = [int((class_of == number).argmax()) for number in range(process.class_count)]
        if len(firsts) == 1:  # the graph of an embedded chain need not be formed
            probabilities = np.ones((len(class_of), 1))
        else:
            probabilities = process.decomposition.absorption_probabilities(process.nodes)
        return pd.DataFrame(probabilities, process.labels, index_of(process.labels[firsts].tolist()))


class GivenChain(NamedTuple):
    """A given process with a starting distribution, as the subject of queries.

    Its states are labels, and have no variables of their own. So the sets and rewards that the user gives
    serve as `variables`: in a query, variable k has the k-th of these values at each label.
    """

    process: GivenProcess
    start: Array
    variables: Sequence[Array]


class ChainEngine(FiniteEngine):
    """Answers for a chain or a renewal process that was given as a matrix."""

    def __init__(self, chain: GivenChain, options: SolverOptions) -> None:
        super().__init__(chain.process, lambda condition, label: self._values(condition) != 0)
        self._chain, self._method = chain, options.method

    def _values(self, variable: Node) -> Array:
        """One of the variables, in each state of the graph."""
        return self._process.on_graph(self._chain.variables[variable.value])

    @property
    def _start(self) -> Array:
        return self._process.on_graph(self._chain.start)

    @property
    def handlers(self) -> Handlers:
        return {CumulativeReward: self._totals}

    def _totals(self, batch: Sequence[CumulativeReward]) -> list[Answer]:
        query, times = batch[0], np.array([each.point.value for each in batch])
        process, start, variables = self._chain
        rewards, has_ended = variables[query.expression.value], variables[query.until.value]
        return process.totals(start, rewards, ~has_ended, times, query.discount.value)

    def distribution(self, query: LawQuery) -> Distribution:
        if not isinstance(query, PassageTime):
            return super().distribution(query)
        return first_passage(self._process.graph, self._start, self._holds(query.target, query.label))

    def table(self, query: TableQuery) -> Table:
        process = self._chain.process
        match query:
            case TransientDistribution(t):
                times = times_of(t, whole=process.counts_steps)
                return by_time(process.transient(self._chain.start, times), process.labels, t)
            case QuasiStationary(label, target):
                return self._quasi_stationary(self._chain.variables[target.value], label)
            case LimitDistribution():
                return pd.Series(self._limit(), process.labels, name="probability")
            case ClassDistribution(number):
                solved = process.stationary(number, self._method)
                shares = pd.Series(solved.vector, process.labels, name="probability")
                shares.attrs = {"method": solved.method, "residual": solved.residual}
                return shares
        return super().table(query)

    def _quasi_stationary(self, is_absorbing: Array, label: str) -> pd.Series:
        process = self._chain.process
        limit = yaglom_limit(process.graph, self._start, is_absorbing[process.label_of], label)
        shares = pd.Series(
            np.bincount(process.label_of, limit.distribution), process.labels, name="probability"
        )
        shares = shares[~is_absorbing]
        shares.attrs = {"decay_rate": limit.decay}
        return shares

    def _limit(self) -> Array:
        process = self._chain.process
        if process.class_count == 1:
            return process.stationary(0, self._method).vector

        def stationary(number: int) -> Array:
            return process.on_graph(process.stationary(number, self._method).vector)

        decomposition = process.decomposition
        return decomposition.mixture(decomposition.weights(self._start), stationary)[process.nodes]
