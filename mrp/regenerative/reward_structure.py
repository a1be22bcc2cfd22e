"""A reward structure: rate rewards for the time in each state, and impulse rewards for taking each edge.

An impulse on an exponential event counts as a rate reward: the impulse times the event's rate. With r for
the total rate reward and g for the impulse when a clock fires, one run of that clock earns Psi r + Omega g,
in the notation of `subordinated`. By the renewal-reward theorem, the long-run rate of reward is the mean
reward between regeneration points, divided by the mean time between them.
"""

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
    """Rewards on a graph: `time` for each unit of time in a state, and `edges(move)` for each edge of a move.

    What immediate events earn is credited to the timed event that sets them off.

    Attributes
    ----------
    passing
        By state, what is earned before time passes again.
    rate_rewards
        By state, the rate of earning by time and by exponential events.
    firing
        For each clock and branch, by state, what a general clock earns when it fires.
    """

    def __init__(
        self, graph: Graph, time: Array, edges: Callable[[Move], Array | float] = lambda move: 0.0
    ) -> None:
        self.time, self.passing = time, np.zeros(graph.size)

        def by_source(move: Move) -> Array:
            """The expected impulse of this move from each state, and of the immediate events after it."""
            gains = edges(move) + self.passing[move.targets]
            return np.bincount(move.sources, move.weights * gains, graph.size)

        immediate = graph.of_kind(Kind.IMMEDIATE)
        first_impulses = sum(map(by_source, immediate), np.zeros(graph.size))
        if first_impulses.any():
            rows = matrix([move.edges for move in immediate], (graph.size,) * 2).tocsr()[graph.vanishing]
            stopped = AbsorbingChain(rows[:, graph.vanishing], rows @ (1.0 * ~graph.vanishing))
            self.passing[graph.vanishing] = signed(stopped.solve, first_impulses[graph.vanishing])
        self.rate_rewards = sum(map(by_source, graph.of_kind(Kind.RATE)), time)
        self.firing: dict[tuple[int, int], Array] = {}
        for move in graph.of_kind(Kind.CLOCK):
            key = move.clock, move.branch if graph.timers[move.clock].chances else 0
            self.firing[key] = self.firing.get(key, 0) + by_source(move)

    def less(self, factor: float, other: "RewardStructure") -> "RewardStructure":
        """The rewards of this structure, less `factor` times those of another on the same graph."""
        net = copy.copy(self)
        net.time, net.passing = self.time - factor * other.time, self.passing - factor * other.passing
        net.rate_rewards = self.rate_rewards - factor * other.rate_rewards
        net.firing = {key: gains - factor * other.firing[key] for key, gains in self.firing.items()}
        return net

    def __abs__(self) -> "RewardStructure":
        moduli = copy.copy(self)
        moduli.time, moduli.passing = np.abs(self.time), np.abs(self.passing)
        moduli.rate_rewards = np.abs(self.rate_rewards)
        moduli.firing = {key: np.abs(gains) for key, gains in self.firing.items()}
        return moduli

    @property
    def sizes(self) -> Array:
        """By state, the most that is earned there at once or in a unit of time."""
        return np.max(np.abs([self.rate_rewards, self.passing, *self.firing.values()]), axis=0)

    def each(self, process: RegenerativeProcess) -> Array:
        """Return what one unit of the unknown x earns in each tangible state, until the next regeneration."""
        gains = in_states(self.rate_rewards, process.tangible) * process.free
        for key, clock in zip(process.clocks, process.running, strict=True):
            after = {branch: self.firing[key, branch][clock.states] for branch in clock.fires}
            gains[clock.rows] = clock.earned(after, self.rate_rewards[clock.states])
        return gains

    def discounted(self, process: RegenerativeProcess, x: Array, weights: list[Weights]) -> Array:
        """Return the discounted reward that each column of x earns, under the weights for its own s."""
        total = in_states(self.rate_rewards, process.tangible) @ discounted_time(process, x, weights)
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
