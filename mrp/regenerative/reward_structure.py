"""A reward structure: rate rewards for the time in each state, and impulse rewards for taking each edge."""

import copy
from collections.abc import Callable

import numpy as np

from mrp.arrays import Array
from mrp.language.program import Kind
from mrp.numerics.linear import AbsorbingChain, signed
from mrp.regenerative.process import RegenerativeProcess
from mrp.regenerative.subordinated import Weights
from mrp.statespace.graph import Graph, Move, matrix


class RewardStructure:
    """`time` is earned in each unit of time in a state, and `edges(move)` on taking each of a move's edges.

    What immediate events earn is credited to the timed event that sets them off. So, by state, `passing` is
    what is earned before time passes again, `beneath` the rate of earning by time and exponential events, and
    `firing[clock, branch]` what a general clock earns when it fires.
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
        """The rewards of this structure, less `factor` times those of another on the same graph."""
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
        """What one unit of the unknown x earns in each tangible state, until the next regeneration."""
        gains = in_states(self.beneath, process.tangible) * process.free
        for key, clock in zip(process.clocks, process.running, strict=True):
            after = {branch: self.firing[key, branch][clock.states] for branch in clock.fires}
            gains[clock.rows] = clock.earned(after, self.beneath[clock.states])
        return gains

    def discounted(self, process: RegenerativeProcess, x: Array, weights: list[Weights]) -> Array:
        """What each column of x earns, under the weights for its own value of s."""
        total = in_states(self.beneath, process.tangible) @ discounted_time(process, x, weights)
        for key, clock, table in zip(process.clocks, process.running, weights, strict=True):
            if any(self.firing[key, branch].any() for branch in clock.fires):
                for branch, fired in clock.fired(x[clock.rows], table).items():
                    total = total + self.firing[key, branch][clock.states] @ fired
        return total


def in_states(values: Array, states: Array) -> Array:
    """The values of these states, with 0 for the sinks that were added after the graph's own states."""
    return np.append(values, 0)[np.minimum(states, len(values))]


def discounted_time(process: RegenerativeProcess, x: Array, weights: list[Weights]) -> Array:
    """The discounted time in each tangible state, in mid-run too, for each column of x and its value of s."""
    time = x * process.free[:, None]
    for clock, table in zip(process.running, weights, strict=True):
        time[clock.rows] = clock.series(x[clock.rows], table.wait)
    return time
