"""The adjoint method: a long-run mean in models close to a solved one, with no further solve.

The mean m is the ratio of what two rewards earn. One solve of Poisson's equation gives the relative values h
of the first less m times the second. With the stationary x and h held fixed, the Lagrangian

    L = earnings + (inflow - outflow) . h

then changes with the parameters as m does, to first order. It is linear in the weight of each edge, to that
order too.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mrp.arrays import Array
from mrp.engines.truncated.rewards import reward_structure
from mrp.engines.truncated.steady_state import TruncatedSteadyState
from mrp.language.evaluation import Frame
from mrp.language.nodes import ONE, ZERO, Node, apply
from mrp.language.program import Action, Kind, Program
from mrp.queries.types import OVER_TIME, SteadyMean, SteadyQuery
from mrp.regenerative.process import RegenerativeProcess
from mrp.regenerative.reward_structure import RewardStructure
from mrp.statespace.explore import StateSpace, explore
from mrp.statespace.graph import Graph, Move

_ROUNDING = 2e-16
_CUT = 300  # a truncation harms a derivative about this many times as much as its mean
_MOST_STORED = 5e7  # terms times states times laws, of a clock whose series is kept term by term


def _weights(program: Program) -> list[Node]:
    branches = [branch for action in program.actions for branch in action.branches]
    arguments = (arg for branch in branches for draw in branch.draws for arg in draw.args)
    return [*(action.intensity for action in program.actions), *(b.chance for b in branches), *arguments]


def support(program: Program) -> list[bool]:
    """Which rates, probabilities and parameters of draws are 0.

    A change that alters this brings in other moves.
    """
    return [node is ZERO for node in _weights(program)]


def _laws(program: Program) -> list[Node]:
    return [action.intensity for action in program.actions if action.kind is Kind.CLOCK]


def _weight(action: Action, branch: int) -> Node:
    chance = action.branches[branch].chance
    return chance if action.kind is Kind.CLOCK else apply("mul", action.intensity, chance)


class Adjoint:
    """The Lagrangian L of one long-run query, as a function of the program."""

    def __init__(self, state: TruncatedSteadyState, query: SteadyQuery) -> None:
        self.mean, self._query = state.answer(query), query
        self._space, self._equilibrium = state.space, state.finite.equilibrium
        equilibrium, process = self._equilibrium, self._equilibrium.process
        # A Palm average is divided by the firings, and anything else by the time.
        self._divisor = query.observation if isinstance(query, SteadyMean) else OVER_TIME
        actions = self._divisor.actions
        self._count = 1.0 if actions is None else float(state.finite.firing_rates[list(actions)].sum())
        self._rewards = self._net(self._space, process.graph, query)
        self._x, source = equilibrium.x[process.tangible], self._rewards.each(process)
        self._h, error = equilibrium.relative_values(source)
        flow, scale = float(self._x @ process.out), float(self._x @ np.abs(source))
        #: What a difference of L may be wrong by: in all, and for each unit of relative change in the rates.
        self.noise = _ROUNDING * (scale + float(self._x * process.out @ np.abs(self._h))) / self._count
        self.error = error * flow / self._count + _CUT * self.mean.error
        self._base = self._lagrangian(process, source)
        clocks = [] if process.graph.discrete else process.running
        self._is_linear_in_edges = not (process.has_immediate or self._space.program.has_draws) and all(
            clock.is_series
            and not clock.timer.chances
            and clock.terms * len(clock.rows) * len(clock.laws) <= _MOST_STORED
            for clock in clocks
        )

    def mean_in(self, program: Program, query: SteadyQuery) -> float | None:
        """The query's answer in a slightly different program, to first order; None if its states differ."""
        old = self._space.program
        if _weights(program) == _weights(old) and query.expression is self._query.expression:
            return self.mean
        if self._is_linear_in_edges and _laws(program) == _laws(old):
            return self.mean + self._change_by_edges(program, query) / self._count
        lagrangian = self._lagrangian_of(program, query)
        return None if lagrangian is None else self.mean + (lagrangian - self._base) / self._count

    def _net(self, space: StateSpace, graph: Graph, query: SteadyQuery) -> RewardStructure:
        """The query's own rewards, less the mean times those by which they are divided."""
        numerator = reward_structure(space, graph, query.expression, query.label, query.observation)
        return numerator.less(self.mean, reward_structure(space, graph, ONE, query.label, self._divisor))

    def _lagrangian(self, process: RegenerativeProcess, gains: Array) -> float:
        return float(self._x @ gains + (process.onward(self._x) - self._x * process.out) @ self._h)

    def _lagrangian_of(self, program: Program, query: SteadyQuery) -> float | None:
        """L for another program, which is explored anew; None if it has other states."""
        space, members = explore(program, self._space.cuts), self._equilibrium.members
        if not np.array_equal(space.table, self._space.table):
            return None
        graph = space.graph if members.all() else space.graph.within(members)
        process = RegenerativeProcess(graph, negligible=self._equilibrium.process.negligible)
        return self._lagrangian(process, self._net(space, graph, query).each(process))

    def _exposure(self, move: Move) -> Array:
        """The flow along each edge for a unit of its weight."""
        return self._equilibrium.flow(replace(move, weights=1.0))

    @cached_property
    def _runs(self) -> list[tuple[Array, Array, Array]]:
        """For each clock and law: each state's place in the clock, or -1, and then two tables [place, k].

        They hold the flow of runs that are there at Poisson point k, and the value of the rest of such a run.
        """
        process, h, found = self._equilibrium.process, self._h, []
        for key, clock in () if process.graph.discrete else zip(process.clocks, process.running, strict=True):
            place = np.full(process.size, -1)
            place[clock.rows] = range(len(clock.rows))
            on_firing = clock.fires[0] @ h + self._rewards.firing[key, 0][clock.states]
            on_waiting = clock.exits @ h + self._rewards.rate_rewards[clock.states]
            for law in range(len(clock.laws)):
                there, rest = np.zeros((2, clock.terms, len(clock.rows)))
                there[0] = self._x[clock.rows] * (clock.law_of == law) / clock.rate
                for k in range(1, clock.terms):
                    there[k], last = clock.jumps @ there[k - 1], clock.terms - k
                    fire, wait = clock.plain.fire[last, law], clock.plain.wait[last, law]
                    rest[last - 1] = fire * on_firing + wait * on_waiting + rest[last] @ clock.jumps
                found.append((place, np.ascontiguousarray(there.T), np.ascontiguousarray(rest.T)))
        return found

    def _slopes(self, move: Move) -> Array:
        """The derivative of L by the weight of each edge, apart from what the edge itself earns."""
        h, exposure, free = self._h, self._exposure(move), self._equilibrium.process.free[move.sources]
        is_beneath = ~free & (move.kind is Kind.RATE)
        slopes = exposure * (h[move.targets] - h[move.sources] * ~is_beneath)
        for place, _, _ in self._runs if is_beneath.any() else ():
            slopes[(place[move.sources] >= 0) & (place[move.targets] >= 0)] = 0
        for place, there, rest in self._runs if is_beneath.any() else ():
            edges = np.flatnonzero(place[move.sources] >= 0)
            sources, targets = place[move.sources[edges]], place[move.targets[edges]]
            gaps = rest[targets] * (targets >= 0)[:, None] - rest[sources]
            slopes[edges] += np.einsum("ek,ek->e", there[sources], gaps)
        return slopes

    def _change_by_edges(self, program: Program, query: SteadyQuery) -> float:
        """The change in L, from those moves alone that have changed."""
        space, equilibrium, observation = self._space, self._equilibrium, query.observation
        expressions = query.expression, self._query.expression
        is_same, change = expressions[0] is expressions[1], 0.0
        if not is_same and observation.actions is None:
            new, old = (space.values(expression, query.label) for expression in expressions)
            change = equilibrium.time @ (new - old)
        for move in (move for move in equilibrium.graph.moves if move.action >= 0):
            before, after = (
                _weight(each.actions[move.action], move.branch) for each in (space.program, program)
            )
            is_observed = move.action in (observation.actions or ())
            if before is after and (is_same or not is_observed):
                continue
            weights = Frame(space.table, move.sources).numbers(after)
            change += (weights - move.weights) @ self._slopes(move)
            if is_observed:
                seen = move.sources if observation.before else move.targets
                per_firing = self.mean if isinstance(query, SteadyMean) else 0.0
                new, old = (
                    space.values(expression, query.label, seen) - per_firing for expression in expressions
                )
                change += self._exposure(move) @ (weights * new - move.weights * old)
        return float(change)
