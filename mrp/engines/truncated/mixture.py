"""Long-run means where there are several closed classes: those of each, weighted by its probability.

Each class has its own tail beyond the cuts, which is weighed by the measure that was asked for. Whatever
crosses a cut before it has reached a class counts as hidden too.
"""

import math
from collections import defaultdict

import numpy as np

from mrp.answer import Answer, estimate
from mrp.arrays import Array
from mrp.engines.finite.steady_state import FiniteSteadyState
from mrp.engines.truncated.state_distributions import lost_on_the_way
from mrp.engines.truncated.stationary import StationaryAnalysis
from mrp.queries.types import SteadyMean, SteadyQuery
from mrp.regenerative.equilibrium import ClosedClasses
from mrp.regenerative.long_run import ErgodicDecomposition
from mrp.statespace.explore import StateSpace
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import RELATIVE_AIM, Iterate, Name, Quantity
from mrp.truncation.tail_estimate import TailEstimates

_ROUNDING = 1e-12  # relative, of the probabilities of the classes


def mixed_means(truncation: AdaptiveTruncation, stationary: StationaryAnalysis) -> list[Answer]:
    """The time averages and the throughputs that the analysis asks for, from the model's start."""
    queries = stationary.request.queries

    def analysis(space: StateSpace, last: Iterate[object] | None) -> Iterate[list[float]]:
        return _mixed(space, stationary, is_first=last is None)

    final = truncation.converged(analysis, stationary.tol, f"the long run of {queries[0].label}")
    truncation.weigh_given(final, analysis)
    return [
        estimate(final.error(query.label)).answer(mean)
        for query, mean in zip(queries, final.result, strict=True)
    ]


def _mixed(space: StateSpace, stationary: StationaryAnalysis, is_first: bool) -> Iterate[list[float]]:
    queries, classes = stationary.request.queries, ClosedClasses(space.graph, space.starts)
    class_of = classes.numbers
    weights = ErgodicDecomposition(space.graph, class_of).weights(space.start)
    is_still = class_of >= 0  # the absorbing states, which need no solving
    for move in space.graph.moves:
        is_still[move.sources] = False

    sums = {query: _Sum(space, query, is_still, weights[class_of[is_still]]) for query in queries}
    tails: list[TailEstimates] = []
    for number in np.unique(class_of[(class_of >= 0) & ~is_still]).tolist():
        state = FiniteSteadyState(space, classes.solve(number, stationary.method), queries)
        estimates = stationary.estimates(state, is_first)
        tails += [estimates.tails] if estimates.tails and estimates.tails.cuts else []
        for query, total in sums.items():
            if space.active_cuts:
                own = estimates.quantities[query.label]
            else:
                answer = state.answer(query)
                own = Quantity(float(answer), {}, 1.0, rounding=answer.error)
            total.add(weights[number], own, state.average(query).size)

    lost = lost_on_the_way(space, class_of, space.active_cuts)
    quantities: dict[Name, Quantity] = {query.label: sums[query].quantity(lost) for query in queries}
    heaviest = max(tails, key=lambda each: sum(each.mass.values()), default=None)  # it sets the next caps
    return Iterate(space, [float(each.value) for each in quantities.values()], quantities, tails=heaviest)


class _Sum:
    """One query's weighted sum over the classes. It begins with the masked states and their `weights`."""

    def __init__(self, space: StateSpace, query: SteadyQuery, is_still: Array, weights: Array) -> None:
        values, self._largest = np.zeros(len(weights)), 1.0
        if isinstance(query, SteadyMean):
            values = space.values(query.expression, query.label, np.flatnonzero(is_still))
            everywhere = np.nan_to_num(space.numbers(query.expression), posinf=0, neginf=0)
            self._largest = max(float(np.abs(everywhere).max()), 1.0)
        self._mean, self._size = float(weights @ values), float(weights @ np.abs(values))
        self._hidden, self._rounding = defaultdict[int, float](float), 0.0

    def add(self, weight: float, own: Quantity, size: float) -> None:
        self._mean += weight * float(own.value)
        self._size += weight * (size or sum(part for part in own.hidden.values() if part < math.inf))
        self._rounding += weight * own.rounding
        for cut, part in own.hidden.items():
            self._hidden[cut] += weight and weight * part

    def quantity(self, lost: dict[int, float]) -> Quantity:
        """The sum, given the probability of crossing each cut on the way to a class."""
        hidden = {cut: self._hidden[cut] + chance * self._largest for cut, chance in lost.items()}
        wish = RELATIVE_AIM * self._size or math.inf
        return Quantity(
            self._mean, hidden, max(1, abs(self._mean)), wish, self._rounding + _ROUNDING * self._size
        )
