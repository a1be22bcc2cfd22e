"""Rewards along a path: at a time, up to a time, discounted, or until no more can be earned.

A Markov chain is uniformised. Under general clocks, the Markov renewal equations are solved in the Laplace
domain, and inverted. Whatever crosses a cut earns no more, and its chance is reported.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.errors import InputError
from mrp.language.program import Kind
from mrp.numerics import uniformisation
from mrp.numerics.elimination import without_loops
from mrp.numerics.laplace_inversion import ALIASING, Inversion
from mrp.numerics.linear import AbsorbingChain, signed
from mrp.numerics.uniformisation import Uniformisation
from mrp.regenerative import kernels
from mrp.regenerative.passage import Passage
from mrp.regenerative.passage_transform import PassageTransform
from mrp.regenerative.process import RegenerativeProcess
from mrp.regenerative.subordinated import Weights
from mrp.statespace.classes import ClassStructure
from mrp.statespace.graph import Graph, Move, matrix, reachable

_ROUNDING = 1e-13  # the relative error of a result that needs no inversion
_FINEST = 2e-10  # the tolerance of an inversion, relative to the size of its result
_INVERSION_WORK = 3e9  # states times terms times values of s
_INVERSION_ENTRIES = 2e8  # states times values of s, for a whole distribution
_STEEPNESS = (1, 6, 24)  # values of s times t, for the bound P(T <= t) <= exp(st) lst(s)
_ITERATED = 1e-13  # a transform found by iteration is not to be believed below this


class RewardStructure:
    """`time` is earned in each unit of time in a state, and `edges(move)` on taking each of its edges.

    What the immediate events earn is credited to the timed event that sets them off.
    """

    def __init__(
        self, graph: Graph, time: Array, edges: Callable[[Move], Array | float] = lambda move: 0.0
    ) -> None:
        self.time, self.passing = time, np.zeros(graph.size)

        def by_source(move: Move) -> Array:
            gains = edges(move) + self.passing[move.targets]
            return np.bincount(move.sources, move.weights * gains, graph.size)

        immediate = graph.of_kind(Kind.IMMEDIATE)
        if (own := sum(map(by_source, immediate), np.zeros(graph.size))).any():
            rows = matrix([move.edges for move in immediate], (graph.size,) * 2).tocsr()[graph.vanishing]
            stopped = AbsorbingChain(rows[:, graph.vanishing], rows @ (1.0 * ~graph.vanishing))
            self.passing[graph.vanishing] = signed(stopped.solve, own[graph.vanishing])
        self.beneath = sum(map(by_source, graph.of_kind(Kind.RATE)), time)
        self.firing: dict[tuple[int, int], Array] = {}
        for move in graph.of_kind(Kind.CLOCK):
            key = move.clock, move.branch if graph.timers[move.clock].chances else 0
            self.firing[key] = self.firing.get(key, 0) + by_source(move)

    def less(self, factor: float, other: "RewardStructure") -> "RewardStructure":
        net = copy.copy(self)
        net.time, net.passing = self.time - factor * other.time, self.passing - factor * other.passing
        net.beneath = self.beneath - factor * other.beneath
        net.firing = {key: gains - factor * other.firing[key] for key, gains in self.firing.items()}
        return net

    @property
    def sizes(self) -> Array:
        """By state, the most that is earned there at once or in a unit of time."""
        return np.max(np.abs([self.beneath, self.passing, *self.firing.values()]), axis=0)

    def each(self, process: RegenerativeProcess) -> Array:
        """What a unit of x earns in each tangible state."""
        gains = _among(self.beneath, process.tangible) * process.free
        for key, clock in zip(process.clocks, process.running, strict=True):
            after = {branch: self.firing[key, branch][clock.states] for branch in clock.fires}
            gains[clock.rows] = clock.earned(after, self.beneath[clock.states])
        return gains

    def discounted(self, process: RegenerativeProcess, x: Array, weights: list[Weights]) -> Array:
        """What each column of x earns, under the weights for its own value of s."""
        total = _among(self.beneath, process.tangible) @ _time_in(process, x, weights)
        for key, clock, table in zip(process.clocks, process.running, weights, strict=True):
            if any(self.firing[key, branch].any() for branch in clock.fires):
                for branch, fired in clock.fired(x[clock.rows], table).items():
                    total = total + self.firing[key, branch][clock.states] @ fired
        return total


def _among(values: Array, states: Array) -> Array:
    """With 0 for the sinks."""
    return np.append(values, 0)[np.minimum(states, len(values))]


def _time_in(process: RegenerativeProcess, x: Array, weights: list[Weights]) -> Array:
    time = x * process.free[:, None]
    for clock, table in zip(process.running, weights, strict=True):
        time[clock.rows] = clock.series(x[clock.rows], table.wait)
    return time


class Found(NamedTuple):
    value: Array | float
    error: float


class TransientRewards:
    """A graph from a starting distribution, with one sink for each of the `cuts`."""

    def __init__(
        self, graph: Graph, start: Array, cuts: Sequence[int], earnings: RewardStructure, tol: float
    ) -> None:
        self._graph, self._start, self._cuts, self._earnings = graph, start, cuts, earnings
        self._tol, self._at_once = max(tol / 4, _FINEST), float(start @ earnings.passing)
        self._passage = Passage(
            graph, graph.marks(cuts), len(cuts), sparse.csr_array(start[None]), is_endless=True
        )
        self._process, self._entry = self._passage.process, self._passage.entry.toarray()[0]
        #: Whether there is no general clock, so that results are exact but for rounding.
        self.is_markov = graph.discrete or not self._process.clocks

    @cached_property
    def _path(self) -> Uniformisation:
        """Its rewards are the gain, its modulus, the same two for time alone, and each sink."""
        process, earnings = self._process, self._earnings
        sinks = np.eye(process.size, len(self._cuts), len(self._cuts) - process.size)
        gains, time = earnings.each(process), _among(earnings.time, process.tangible)
        F = np.column_stack([gains, np.abs(gains), time, np.abs(time), sinks])
        return Uniformisation(self._chain, self._graph.discrete, self._entry, F, [1, 3])

    @cached_property
    def _chain(self) -> Sparse:
        """The chances or the rates of a Markov chain."""
        if not self._graph.discrete:
            return without_loops(self._process.rates)
        return self._process.formed() + sparse.diags_array(1.0 * self._process.free)

    @cached_property
    def _discounting(self) -> PassageTransform:
        return PassageTransform(self._passage)

    def _transform(self, gain: Callable[[Array, list[Weights]], Array], s: Array) -> Array:
        """`gain` of the discounted x, for each s along the first axis."""
        parts = []
        for first in range(0, len(s), step := self._discounting.batch):
            weights = self._process.weights(points := s[first : first + step] + 0j, waits=True)
            x = self._discounting.occupied(np.outer(self._entry, np.ones_like(points)), points, weights)
            parts.append(gain(x, weights).T)
        return np.concatenate(parts)

    def _inverted(
        self, transform: Callable[[Array], Array], times: Array, most: float = math.inf
    ) -> list[Found]:
        work = self._process.size + sum(len(clock.rows) * clock.terms for clock in self._process.running)
        inversion = Inversion(
            transform, kernels.delays(self._passage), int(min(2**19, _INVERSION_WORK / work, most))
        )
        found = []
        for t in times:
            # The transform at s is an average of the function up to about 1 / s. So these give its size.
            sizes = np.abs(transform(np.array([0.1, 1, 10]) / (t or 1)).reshape(3, -1)).max(axis=1)
            allowed = self._tol * float(sizes[1:].max()) + 1e-300
            found.append(Found(inversion(t, allowed), 2 * allowed + 4 * ALIASING * float(sizes[0])))
        return found

    def _earned(self, s: Array) -> Array:
        return self._transform(lambda x, weights: self._earnings.discounted(self._process, x, weights), s)

    def at(self, times: Array) -> list[Found]:
        """The mean of what time earns, at each time."""
        if self.is_markov:
            return [
                Found(means[2], self._error(means[3], t, 1.0)) for t in times for means in [self._path.at(t)]
            ]
        return self._inverted(lambda s: s * self._earned(s), times)

    def until(self, times: Array, discount: float) -> list[Found]:
        """The total up to each time, which may be infinite if there is a discount."""
        if math.isinf(times[0]):
            return [self._for_ever(discount)] * len(times)
        if self.is_markov:
            totals = [(self._path.until(t, discount), t) for t in times]
            found = [Found(total[0], self._error(total[1], t, t)) for total, t in totals]
        else:
            found = self._inverted(lambda s: self._earned(s + discount), times)
        return [Found(value + self._at_once, error) for value, error in found]

    def _error(self, size: float, t: float, length: float) -> float:
        """Of a result of the path, which adds up earnings over this length of time."""
        squarings = 1 + math.log1p(t * (1 if self._graph.discrete else self._process.out.max()))
        return (_ROUNDING * squarings + self._path.share) * size + self._path.stray * length * float(
            self._earnings.sizes.max()
        )

    @property
    def used_chebyshev_steps(self) -> bool:
        return "_path" in vars(self) and self._path.used_chebyshev_steps

    def _for_ever(self, discount: float) -> Found:
        if not self.is_markov:
            value = float(self._earned(np.array([discount]))[0].real)
            return Found(
                value + self._at_once, 100 * _ROUNDING * float(self._earnings.sizes.max()) / discount
            )
        x = self._occupied(discount) * (1 + discount * self._graph.discrete)
        gains = self._earnings.each(self._process)[self._passage.live]
        return Found(x @ gains + self._at_once, _ROUNDING * float(x @ np.abs(gains)))

    def _occupied(self, s: float) -> Array:
        """The discounted x in the live states, each entry to its own size."""
        passage, live = self._passage, self._passage.live
        if self.is_markov:
            rows = passage.formed
            exits = rows @ (1.0 * ~passage.is_live) + s
        else:
            rows, exits = passage.discounted(s)
        return AbsorbingChain(rows[:, live].real, exits.real).solve(self._entry[live], left=True)

    def _crossings(self, s: float) -> Array:
        """E[exp(-sT)] for the time T at which each cut is crossed."""
        passage, process = self._passage, self._process
        if not self.is_markov and not process.is_quick_to_form:
            found = self._transform(
                lambda x, weights: process.onward(x, weights)[passage.sinks], np.array([s])
            )
            return np.maximum(found[0].real, _ITERATED)
        rows = passage.formed if self.is_markov else passage.discounted(s)[0].real
        return self._occupied(s) @ rows[:, passage.sinks] * (1 + s * self._graph.discrete)

    def lost(self, t: float, discount: float) -> Array:
        """For each cut, a bound on the chance of crossing it by time t, or else on its discount then."""
        at_once = self._entry[self._passage.sinks]
        if not self._cuts or not t:
            return at_once
        if t == math.inf:
            return at_once + self._crossings(discount)
        if self.is_markov:
            return self._path.at(t)[4:] + self._path.stray
        return at_once + np.min([math.exp(st) * self._crossings(st / t) for st in _STEEPNESS], axis=0)

    def distributions(self, times: Array) -> Array:
        """Over the tangible states, as [time, state]."""
        process, count = self._process, self._process.size - len(self._cuts)
        if self.is_markov:
            return uniformisation.along(self._chain, self._graph.discrete, self._entry, times)[:, :count]

        def transform(s: Array) -> Array:
            return s[:, None] * self._transform(lambda x, weights: _time_in(process, x, weights)[:count], s)

        chances = np.array(
            [each.value for each in self._inverted(transform, times, _INVERSION_ENTRIES / count)]
        )
        return np.maximum(chances, 0)  # by no more than the inversion's own error


def lifetime(
    graph: Graph, start: Array, cuts: Sequence[int], earnings: RewardStructure
) -> tuple[Found, Array, float]:
    """The total for as long as anything can be earned; the chance of crossing each cut; and the mean time."""
    marks = graph.marks(cuts)
    edge = [move.sources[mark >= 0] for move, mark in zip(graph.moves, marks, strict=True)]
    is_fertile = reachable(graph.adjacency().T, np.concatenate([np.flatnonzero(earnings.sizes), *edge]))
    marks = [
        np.where((m < 0) & ~is_fertile[move.targets], len(cuts), m)
        for move, m in zip(graph.moves, marks, strict=True)
    ]
    if not (start := start * is_fertile).any():
        return Found(0.0, 0.0), np.zeros(len(cuts)), 0.0
    passage = Passage(graph, marks, len(cuts) + 1, sparse.csr_array(start[None]))
    if not passage.is_certain:
        return Found(_endless(graph, start, earnings), 0.0), np.zeros(len(cuts)), math.inf
    entry = passage.entry.toarray()[0]
    x = passage.occupied(entry, earnings.each)
    process = passage.process
    gains, lost = earnings.each(process), (entry + process.onward(x))[passage.sinks][:-1]
    total = float(x @ gains + start @ earnings.passing)
    return Found(total, passage.error * float(x @ np.abs(gains))), lost, float(x @ process.durations())


def _endless(graph: Graph, start: Array, earnings: RewardStructure) -> float:
    structure = ClassStructure(graph.size, [move.edges for move in graph.moves])
    lasting = structure.is_closed[structure.labels] & reachable(graph.adjacency(), np.flatnonzero(start))
    gains = np.array([earnings.beneath, *earnings.firing.values()])[:, lasting]
    if gains.min() < 0 < gains.max():
        raise InputError(
            f"{graph.source}: this total gains and loses for ever. Give it t=, until= or discount=."
        )
    return math.copysign(math.inf, gains.sum())
