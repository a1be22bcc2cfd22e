"""The stationary analysis of one truncation: solve it, and estimate what its cuts hide of each mean."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrp.display import Lazy
from mrp.engines.finite.steady_state import Average, FiniteSteadyState, WatchedSteadyState
from mrp.engines.solution import SteadyRequest
from mrp.errors import ConvergenceError, InputError, NeverFires, NotUniqueError, abridged
from mrp.language.nodes import ONE, ZERO, Node, apply
from mrp.language.program import Kind
from mrp.queries.types import SteadyMean, SteadyQuery, Throughput
from mrp.regenerative.equilibrium import ClosedClasses, Equilibrium
from mrp.statespace.explore import InfiniteValue, StateSpace
from mrp.truncation.iterates import RELATIVE_AIM, Auxiliary, Iterate, Name, Quantity
from mrp.truncation.model_structure import ModelStructure
from mrp.truncation.tail_estimate import TailEstimates

#: The total probability, of which each cut hides a part.
MASS = Auxiliary("probability")
_RARE = 1e-4  # of all the firings: the cuts should reach well past where such an event is enabled
_GUESSED_STATES = 2_000  # smaller spaces are solved directly, with no use for the last solution


class Solved(NamedTuple):
    """The steady state of one truncation, and the means that the user's `watch` asked of it."""

    state: FiniteSteadyState
    watched: Mapping[SteadyMean, float]


@dataclass(frozen=True)
class SeveralClasses:
    """A state space with several closed classes, so that its long run depends on chance."""

    space: StateSpace
    classes: ClosedClasses
    request: SteadyRequest
    method: str

    def error(self) -> NotUniqueError:
        """The error for one who asked for the steady state. It holds a solution for each class."""
        count, graph = len(self.classes.closed), self.space.graph

        def state(number: int) -> FiniteSteadyState:
            return FiniteSteadyState(
                self.space, self.classes.solve(number, self.method), self.request.queries
            )

        solutions = Lazy(count, lambda number: self.request.solution(state(number)))
        examples = [graph.describe(int(self.classes.members(k).argmax())) for k in range(min(count, 3))]
        return NotUniqueError(
            f"{graph.source}: there are {count:,} closed classes, among them those of {abridged(examples)}, "
            "so the long run depends on chance. Each class has a solution of its own; limit() gives their "
            "mixture.",
            Lazy(count, lambda number: solutions[number].distribution()),
            solutions,
        )


def solve_space(
    space: StateSpace, request: SteadyRequest, method: str = "auto", last: FiniteSteadyState | None = None
) -> FiniteSteadyState | SeveralClasses:
    """The steady state of a space. An iteration starts from the `last` one, which was on a smaller space."""
    classes = ClosedClasses(space.graph, space.starts)
    if len(classes.closed) > 1:
        return SeveralClasses(space, classes, request, method)
    guess = None
    if last is not None and space.size > _GUESSED_STATES:
        guess, position = np.zeros(space.size), space.find(last.space.table)
        guess[position[position >= 0]] = last.equilibrium.x[position >= 0]
    return FiniteSteadyState(space, classes.solve(0, method, guess), request.queries)


@dataclass(frozen=True)
class StationaryAnalysis:
    """The analysis whose quantities are the queries of a request, and what its `watch` gives."""

    structure: ModelStructure
    request: SteadyRequest
    method: str
    tol: float

    def __call__(self, space: StateSpace, last: Iterate[object] | None) -> Iterate[Solved]:
        """One iterate. Raises NotUniqueError if there are several closed classes."""
        outcome = self._solve(space, last)
        if isinstance(outcome, SeveralClasses):
            raise outcome.error()
        return self.estimates(outcome, is_first=last is None)

    def or_classes(self, space: StateSpace, last: Iterate[object] | None) -> Iterate[Solved | SeveralClasses]:
        """One iterate. With several closed classes it has no quantities, and so ends the truncation."""
        outcome = self._solve(space, last)
        if isinstance(outcome, SeveralClasses):
            return Iterate(space, outcome, {})
        return self.estimates(outcome, is_first=last is None)

    def _solve(self, space: StateSpace, last: Iterate[object] | None) -> FiniteSteadyState | SeveralClasses:
        earlier = last.result.state if last is not None and isinstance(last.result, Solved) else None
        return solve_space(space, self.request, self.method, earlier)

    def estimates(self, state: FiniteSteadyState, is_first: bool) -> Iterate[Solved]:
        """The iterate for one closed class, which has been solved."""
        space = state.space
        if not space.active_cuts:
            return Iterate(space, Solved(state, {}), {})
        averages, watched, asked = self._values(state, is_first)
        tails = TailEstimates(space, state.equilibrium, self.structure.levels)
        if _rounding(state.equilibrium, tails) > self.tol / 4:
            state.refine(0.5)
            tails = TailEstimates(space, state.equilibrium, self.structure.levels)
        rounding = _rounding(state.equilibrium, tails)
        quantities = self._rare_events(state, tails)
        quantities[MASS] = Quantity(1.0, tails.mass, 1.0)
        for query, (mean, size, _) in averages.items():
            hidden, size = tails.effect(None if isinstance(query, Throughput) else query.expression, size)
            wish = RELATIVE_AIM * size or math.inf
            may_lag = len(hidden) > 1 and isinstance(query, SteadyMean) and not _is_linear(query.expression)
            for label in (each.label for each in self.request.queries if each == query):
                quantities[label] = Quantity(mean, hidden, max(1, abs(mean)), wish, rounding * size, may_lag)
        for name, value in watched.items():
            if math.isfinite(value):
                size = max(1, abs(value))
                quantities[name] = Quantity(
                    value, tails.effect(None, size)[0], size, rounding=rounding * size
                )
        return Iterate(space, Solved(state, asked), quantities, tails=tails)

    def _values(
        self, state: FiniteSteadyState, is_first: bool
    ) -> tuple[dict[SteadyQuery, Average], dict[str, float], Mapping[SteadyMean, float]]:
        """The average of each query, the numbers that `watch` gives, and the means that it asked for."""
        request = self.request
        try:
            averages = {query: state.average(query) for query in request.queries}
            shown = WatchedSteadyState(state)
            watched = request.watch(request.solution(shown)) if request.watch else {}
        except NeverFires:  # perhaps it does further out
            return dict.fromkeys(request.queries, Average(0.0, 0.0)), {}, {}
        except InfiniteValue as error:
            if is_first:
                raise
            raise ConvergenceError(f"{error} Its mean appears to be infinite.") from None
        if not hasattr(watched, "items"):
            raise InputError(f"watch must return numbers by name, such as a dict; it gave {watched!r}.")
        return averages, {name: float(value) for name, value in watched.items()}, shown.asked

    def _rare_events(self, state: FiniteSteadyState, tails: TailEstimates) -> dict[Name, Quantity]:
        """Wishes that the probability of being where each rare event can fire be right to its own size."""
        rates, wishes = state.firing_rates, dict[Name, Quantity]()
        for action, rate in zip(state.program.actions, rates, strict=False):
            intensity = apply("if", action.guard, action.intensity if action.kind is Kind.RATE else ONE, ZERO)
            if rate < _RARE * rates.sum() and not intensity.reads.isdisjoint(self.structure.levels):
                mean = float(
                    state.equilibrium.presence @ np.abs(np.nan_to_num(state.space.numbers(intensity)))
                )
                hidden, size = tails.effect(intensity, mean)
                wishes[Auxiliary(f"events.{action.name}")] = Quantity(
                    mean, hidden, math.inf, RELATIVE_AIM * size or math.inf
                )
        return wishes


def _rounding(equilibrium: Equilibrium, tails: TailEstimates) -> float:
    """The solver's own relative error. Rounding acts over the whole length of the chain."""
    length = max([1.0, *(tail.span for tail in tails.cuts.values())])
    unresolved = max((clock.lost for clock in equilibrium.process.running), default=0.0)
    return equilibrium.error() + 5 * np.finfo(float).eps * length + unresolved


def _is_linear(node: Node) -> bool:
    """Whether an expression only adds variables, and multiples of them."""
    return all(
        each.op in ("var", "const", "add", "sub") or (each.op in ("mul", "div") and not each.args[1].reads)
        for each in (*node.order, node)
    )
