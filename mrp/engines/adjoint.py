"""A long-run mean in programs that differ slightly from one that has been solved, with no further solve.

The mean m is the ratio of what two rewards earn. One adjoint solve gives the relative values h of the first
less m times the second. With x and h held fixed, L = earnings + (inflow - outflow) . h then changes with the
parameters as m does, to first order. It is linear in the weight of each edge, to that order too.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mrp.arrays import Array
from mrp.engines.solution import Solution, View
from mrp.engines.truncated.rewards import earnings_of
from mrp.language.evaluation import Frame
from mrp.language.nodes import ONE, ZERO, Node, apply
from mrp.language.program import Action, Kind, Program
from mrp.numerics.linear import poisson
from mrp.regenerative.process import RegenerativeProcess
from mrp.regenerative.rewards import RewardStructure
from mrp.statespace.explore import StateSpace, explore
from mrp.statespace.graph import Graph, Move

_ROUNDING = 2e-16
_CUT = 300  # a truncation harms a derivative about this many times as much as its mean
_MOST_STORED = 5e7  # terms times states times laws, of a clock whose series is kept term by term


class Reshaped(Exception):
    """The change brings in other moves."""


def _weights(program: Program) -> list[Node]:
    branches = [branch for action in program.actions for branch in action.branches]
    arguments = (arg for branch in branches for draw in branch.draws for arg in draw.args)
    return [*(action.intensity for action in program.actions), *(b.chance for b in branches), *arguments]


def support(program: Program) -> list[bool]:
    return [node is ZERO for node in _weights(program)]


def _laws(program: Program) -> list[Node]:
    return [action.intensity for action in program.actions if action.kind is Kind.CLOCK]


def _weight(action: Action, branch: int) -> Node:
    chance = action.branches[branch].chance
    return chance if action.kind is Kind.CLOCK else apply("mul", action.intensity, chance)


class Adjoint:
    """L for one view, as a function of the program."""

    def __init__(self, solution: Solution, view: View) -> None:
        self.mean, self._space, self._steady = solution._answer(view), solution._space, solution._steady
        equilibrium, process = self._steady, self._steady.process
        is_ratio = view.actions is not None and not view.is_rate
        self._count = float(solution._rates[list(view.actions or ())].sum()) if is_ratio else 1.0
        self._view, self._unit = view, replace(view, node=ONE) if is_ratio else View(ONE, "")
        self._x, self._h = equilibrium.x[process.tangible], np.zeros(process.size)
        self._earnings = self._net(self._space, process.graph, view)
        rows, source = equilibrium.members[process.tangible], self._earnings.each(process)
        if process.is_cheap_to_form:
            rows = rows & process.regenerates
            chain = process.formed() if rows.all() else process.formed()[:, rows][rows]
        else:
            chain = process.operator.among(rows)
        self._h[rows], error = poisson(chain, self._x[rows], (source * process.regenerates)[rows])
        flow, scale = float(self._x @ process.out), float(self._x @ np.abs(source))
        #: What a difference of L may be wrong by: in all, and for each unit of relative change in the rates.
        self.noise = _ROUNDING * (scale + float(self._x * process.out @ np.abs(self._h))) / self._count
        self.error = error * flow / self._count + _CUT * self.mean.error
        self._base = self._lagrangian(process, source)
        self._has_edges = not (process.has_immediate or self._space.program.has_draws) and all(
            c.is_series and not c.timer.chances and c.terms * len(c.rows) * len(c.laws) <= _MOST_STORED
            for c in ([] if process.graph.discrete else process.running)
        )

    def __call__(self, program: Program, view: View) -> float:
        old = self._space.program
        if _weights(program) == _weights(old) and view.node is self._view.node:
            return self.mean
        is_linear = self._has_edges and _laws(program) == _laws(old)
        change = self._by_edges(program, view) if is_linear else self._whole(program, view) - self._base
        return self.mean + change / self._count

    def _net(self, space: StateSpace, graph: Graph, view: View) -> RewardStructure:
        return earnings_of(space, view, graph).less(self.mean, earnings_of(space, self._unit, graph))

    def _lagrangian(self, process: RegenerativeProcess, gains: Array) -> float:
        return float(self._x @ gains + (process.onward(self._x) - self._x * process.out) @ self._h)

    def _whole(self, program: Program, view: View) -> float:
        space, members = explore(program, self._space.cuts), self._steady.members
        if not np.array_equal(space.table, self._space.table):
            raise Reshaped
        graph = space.graph if members.all() else space.graph.within(members)
        process = RegenerativeProcess(graph, negligible=self._steady.process.negligible)
        return self._lagrangian(process, self._net(space, graph, view).each(process))

    def _exposure(self, move: Move) -> Array:
        """The flow along each edge for a unit of its weight."""
        return self._steady.flow(replace(move, weights=1.0))

    @cached_property
    def _runs(self) -> list[tuple[Array, Array, Array]]:
        """For each clock and law: each state's place in the clock, or -1, and then two tables [place, k].

        They hold the flow of runs that are there at Poisson point k, and the value of the rest of such a run.
        """
        process, h, found = self._steady.process, self._h, []
        for key, clock in () if process.graph.discrete else zip(process.clocks, process.running, strict=True):
            place = np.full(process.size, -1)
            place[clock.rows] = range(len(clock.rows))
            on_firing = clock.fires[0] @ h + self._earnings.firing[key, 0][clock.states]
            on_waiting = clock.exits @ h + self._earnings.beneath[clock.states]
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
        h, exposure, free = self._h, self._exposure(move), self._steady.process.free[move.sources]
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

    def _by_edges(self, program: Program, view: View) -> float:
        """The change in L, from those moves alone that have changed."""
        space, equilibrium, old = self._space, self._steady, self._space.program
        is_same, change = view.node is self._view.node, 0.0
        if not is_same and view.actions is None:
            values = [space.values(node, view.label) for node in (view.node, self._view.node)]
            change = equilibrium.time @ (values[0] - values[1])
        for move in (move for move in equilibrium.graph.moves if move.action >= 0):
            before, after = (_weight(each.actions[move.action], move.branch) for each in (old, program))
            is_seen = move.action in (view.actions or ())
            if before is after and (is_same or not is_seen):
                continue
            weights = Frame(space.table, move.sources).numbers(after)
            change += (weights - move.weights) @ self._slopes(move)
            if is_seen:
                ends, less = move.sources if view.before else move.targets, self.mean * (not view.is_rate)
                gains = [space.values(node, view.label, ends) - less for node in (view.node, self._view.node)]
                change += self._exposure(move) @ (weights * gains[0] - move.weights * gains[1])
        return float(change)
