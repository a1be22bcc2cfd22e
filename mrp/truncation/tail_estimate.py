"""An estimate of the stationary tail beyond one cut, extrapolated from the steady state inside it.

Call the value of the cut's expression the level, and the other variables the phase. The probability near the
edge is continued outward, in three parts:

- Most phases decay geometrically towards the edge. With r for the ratio of the probabilities of successive
  windows of levels, and p for the probability of the last, p r / (1 - r) lies beyond. The decay goes on at
  that rate, or more slowly if the ratio of upward to downward flow grows further out.
- A persistent phase, which does not decay (a long breakdown, say), reaches as far as the number of customers
  that the cut drops before that phase ends.
- A single long run of a clock reaches as far as its law says. If the level climbs at a speed v during a run,
  runs longer than span / v pass the cut. This is the one big jump by which heavy-tailed queues grow long.

A quantity is then evaluated on edge states moved out to those levels, so that a rare costly state counts.
The result is a measure of size and not a bound: `iterates` measures how the error responds to it.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array, Sparse
from mrp.language.evaluation import Frame
from mrp.language.nodes import ONE, Node
from mrp.numerics.linear import AbsorbingChain
from mrp.regenerative.equilibrium import Equilibrium
from mrp.statespace.explore import StateSpace
from mrp.statespace.graph import matrix, reachable
from mrp.statespace.levels import Level
from mrp.truncation.attractors import FARTHEST, conditions, firing_rates, thresholds
from mrp.truncation.divergence import divergence

_WINDOWS = 16  # the decay is read from three windows, each this fraction of the range
_SAMPLES = 16  # edge states that stand for all
# Each level at first, then steps of 0.75%.
_OFFSETS = np.unique(np.geomspace(1, FARTHEST, 2800).astype(np.int64))
_UNDERFLOW = -690.0  # the log of a probability that a float cannot hold
_NEARLY_LOST = 1e-280
_NOISE = 1e-4  # of the solver's bound on its error: less probability than this has no reliable shape
_PILED = 0.9  # the last window also holds what the cut turned back, so its ratio counts only up to this
_PILE = 0.05  # with this much probability heading far beyond the cut, the solution says nothing
_LONGEST = FARTHEST / 1000  # a longer tail does not fit the offsets, and is made heavier instead
_LOW_PHASES = 2  # values of another unbounded variable that count as phases of their own
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Fibonacci hashing
_MOST_LAWS = 8  # of one clock, whose long runs are integrated one by one
_CONCENTRATED = 100  # times a mean: values this large may depend on the tail of another variable
_POLYNOMIAL = 20  # a quantity that grows faster than this power is left to the first part


class _GeometricTail(NamedTuple):
    """A part of the probability beyond the cut that decays geometrically with the level."""

    mass: float
    slope: float  # the fall in the log of the probability, for each level
    samples: Array  # edge states that stand for its phases
    shares: Array  # their weights, which sum to 1


class _LongRuns(NamedTuple):
    """The runs of a clock, with one law, that are long enough for the level to climb past the cut."""

    tail_index: float  # of the law; infinite if the runs can be cancelled, or never start
    climb_time: float  # that it takes to pass the cut
    times: Array  # the nodes of a quadrature rule for longer runs
    rates: Array  # its masses, as starts per unit of time


def _geometric_tail(mass: float, slope: float, states: Array, presence: Array) -> _GeometricTail:
    """Build a tail on these edge states, sampled by taking the likeliest, and some from all over."""
    order = np.argsort(-presence, kind="stable")
    likeliest = order[: _SAMPLES // 2]
    spread_out = order[:: 1 + 2 * len(order) // _SAMPLES]
    rows = np.union1d(likeliest, spread_out)
    shares = presence[rows] + 1e-300
    return _GeometricTail(mass, slope, states[rows], shares / (shares.sum() or 1))


def _extrapolated(last: float, second: float, third: float, noise: float) -> tuple[float, float]:
    """Return the decay ratio of the last three windows' probabilities, and the sum of all further windows."""
    ratio = 0.5
    if last > noise:
        ratio = max(second / third, min(last / (second or last), _PILED))
    return ratio, (last or second * ratio) * ratio / (1 - ratio)


class TailEstimate:
    """The stationary tail beyond the cut with this `number`.

    Attributes
    ----------
    span
        The number of levels inside the cut.
    slope
        The decay rate of the log of the probability, for each level. It is 0 if that does not fall at all.
    is_piling_up
        Whether so much probability is heading far beyond the cut that the solution says nothing of the tail.
    """

    def __init__(
        self, space: StateSpace, equilibrium: Equilibrium, number: int, levels: Mapping[int, Level]
    ) -> None:
        self._space, self._equilibrium, self._number, self._levels = space, equilibrium, number, levels
        self.cut = cut = space.cuts[number]
        level_of = space.table[cut.node.value] if cut.node.op == "var" else space.values(cut.node, cut.label)
        self._level_of = level_of
        self._slots = sorted(cut.node.reads & levels.keys() or cut.node.reads)
        self.span = max(cut.cap - float(level_of.min()), 1.0)
        #: The size that the cut's expression mostly has.
        self.typical = max(float(equilibrium.time[: space.size] @ np.abs(level_of.astype(float))), 1.0)

        # The probability of each phase in the last three windows of levels. Window 0 is at the edge.
        width = self._window_width()
        near = np.flatnonzero(level_of > cut.cap - 3 * width)
        window = ((cut.cap - level_of[near].astype(float)) // width).astype(int)
        presence = equilibrium.presence[near]
        keys, phase = np.unique(self._phase_keys(near), return_inverse=True)
        by_window = np.bincount(window * len(keys) + phase, presence, 3 * len(keys)).reshape(3, -1)
        last, second, third = by_window
        is_persistent = (second >= third * math.exp(-width / self.span)) & (last > 0)
        is_edge = window == window.min(initial=2)

        noise = _NOISE * equilibrium.error() + math.exp(_UNDERFLOW)
        last_mass, second_mass, third_mass = (float(masses[~is_persistent].sum()) for masses in by_window)
        ratio, mass = _extrapolated(last_mass, second_mass, third_mass, noise)
        self.slope = -math.log(max(ratio, 1e-30)) / width
        self._decaying = _geometric_tail(mass, self.slope, near[is_edge], presence[is_edge])
        self._persistent: list[_GeometricTail] = []
        self.is_piling_up = False
        if is_persistent.any():
            chosen = is_edge & is_persistent[phase]
            self._add_persistent(near[chosen], presence[chosen], noise)

    @property
    def _cut_levels(self) -> list[Level]:
        """How the transitions depend on each unbounded variable that the cut limits."""
        return [self._levels[slot] for slot in self._slots if slot in self._levels]

    def _window_width(self) -> int:
        """Return the number of levels in a window: a multiple of the stride in which the level moves."""
        stride = max([1, *(level.stride for level in self._cut_levels)])
        narrowest = 2 if self.span >= 12 else 1
        return stride * max(1, round(max(self.span / _WINDOWS, narrowest) / stride))

    def _phase_keys(self, states: Array) -> Array:
        """Hash the phase of each state: the values of the variables that the cut does not limit."""
        keys = np.zeros(len(states), dtype=np.uint64)
        for slot, declared in enumerate(self._space.program.slots):
            if slot not in self._slots and not declared.is_countless:
                values = self._space.table[slot, states].astype(np.int64) - declared.low
                if declared.high is None:
                    values = np.minimum(values, _LOW_PHASES)
                keys += values.astype(np.uint64)
                keys *= _HASH_MULTIPLIER
        return keys

    def _phase_flows(self, states: Array, keys: Array, phase: Array) -> tuple[Sparse, Array, Array]:
        """Aggregate the stationary flows out of these edge states by their `phase`, an index into `keys`.

        Returns the flows between those phases, the flow from each to any other, and the flow that the cut
        drops.
        """
        count, size = len(keys), self._space.size
        phase_of = np.full(self._equilibrium.graph.size, -1)
        phase_of[states] = phase
        edges = []
        exits, drops = np.zeros(count), np.zeros(count)
        for move in self._equilibrium.graph.moves:
            taken = np.flatnonzero(phase_of[move.sources] >= 0)
            if not len(taken):
                continue
            flow = self._equilibrium.flow(move)
            dropped = np.intersect1d(taken, move.cut.get(self._number, taken[:0]), assume_unique=True)
            drops += np.bincount(phase_of[move.sources[dropped]], flow[dropped], count)

            flow, targets = flow[taken], move.targets[taken]
            target_keys = self._phase_keys(np.minimum(targets, size - 1))
            before = phase_of[move.sources[taken]]
            after = np.minimum(np.searchsorted(keys, target_keys), count - 1)
            stays = (keys[after] == target_keys) & (targets < size) & (flow > 0)
            edges.append((before[stays], after[stays], flow[stays]))
            exits += np.bincount(before[~stays], flow[~stays], count)
        return matrix(edges, (count, count)), exits, drops

    def _persistent_reach(self, states: Array) -> tuple[Array, Array]:
        """Return how many levels past the cut each edge state leads, and whether its phases ever end.

        The first is the mean number of moves that the cut drops until they do, times the largest jump.
        """
        keys, phase = np.unique(self._phase_keys(states), return_inverse=True)
        flows, exits, drops = self._phase_flows(states, keys, phase)
        ends = reachable(flows.T, np.flatnonzero(exits))
        rows = flows.tocsr()[ends]
        until_ended = AbsorbingChain(rows[:, ends], exits[ends] + rows @ (1.0 * ~ends))
        reach = np.zeros(len(keys))
        reach[ends] = until_ended.solve(drops[ends])
        reach *= max([1, *(level.jump for level in self._cut_levels)])
        return reach[phase], ends[phase]

    def _add_persistent(self, states: Array, presence: Array, noise: float) -> None:
        """Add tails for the edge states of the persistent phases, one for each decade of their reach."""
        reach, ends = self._persistent_reach(states)
        decades = np.log10(1 + reach).astype(int)
        for decade in np.unique(decades):
            chosen = decades == decade
            length = float(reach[chosen].max())
            # What has piled up must be worked off too, which may take up to `span` times as long.
            mass = presence[chosen].sum() * min(1 + length, self.span)
            mass *= min(max(length / _LONGEST, 1), 1e100) ** 2
            slope = 1 / (1 + min(length, _LONGEST))
            self._persistent.append(_geometric_tail(mass, slope, states[chosen], presence[chosen]))

        never_ends = presence[~ends].sum() > noise
        reaches_far = presence[reach > self.span].sum() > _PILE
        self.is_piling_up = never_ends or reaches_far
        if self.is_piling_up:
            self.slope = 0.0
        elif sum(tail.mass for tail in self._persistent) > 10 * self._decaying.mass:
            self.slope = min(self.slope, *(tail.slope for tail in self._persistent))

    def _moved_outward(self, samples: Array, offsets: Array) -> Array:
        """Move the sample states to each offset past the cut, by raising their largest capped variable.

        The result is a table of states, as [slot, offset * sample].
        """
        states = self._space.table[:, samples].astype(np.int64)
        table = np.repeat(states[:, None, :], len(offsets), axis=1)
        largest = np.array(self._slots)[states[self._slots].argmax(axis=0)]
        to_edge = (self.cut.cap - self._level_of[samples]).astype(np.int64)
        table[largest, :, range(len(samples))] += to_edge[:, None] + offsets
        for slot in self._slots:
            if (high := self._space.program.slots[slot].high) is not None:
                table[slot] = np.minimum(table[slot], high)
        return table.reshape(len(states), -1)

    def _offsets(self, roots: list[Node]) -> Array:
        """Return the distances past the cut to evaluate: a geometric grid, and the thresholds in `roots`."""
        named = np.array(thresholds(roots, self.cut.cap), dtype=np.int64) - self.cut.cap
        offsets = np.union1d(_OFFSETS, named[named > 0])
        highs = [self._space.program.slots[slot].high for slot in self._slots]
        return offsets if None in highs else offsets[offsets <= max(high or 1 for high in highs)]

    def _level_rates(self, table: Array) -> Array:
        """Return the mean rates at which the level rises and falls in these states: [up or down, state]."""
        level = self.cut.node
        rates = np.zeros((2, table.shape[1]))
        for firing, speed in firing_rates(self._space.program, table):
            if not level.reads.isdisjoint(firing.changes):
                before = Frame(table, firing.rows)
                updates = {slot: before.column(slot) + change for slot, change in firing.changes.items()}
                rise = Frame(table, firing.rows, updates).numbers(level) - before.numbers(level)
                rates[:, firing.rows] += np.nan_to_num(speed * np.maximum([rise, -rise], 0), posinf=1e300)
        return rates

    @cached_property
    def _drift_change(self) -> tuple[Array, Array]:
        """Offsets, and by how much log(upward rate / downward rate) there exceeds its value at the edge.

        In a birth-death process, that is exactly how much more slowly the probability decays.
        """
        tail = self._decaying
        repeats = [self._levels[slot].repeats if slot in self._levels else None for slot in self._slots]
        is_homogeneous = all(level is not None and level <= self.cut.cap for level in repeats)
        if is_homogeneous or not len(tail.samples):
            return np.ones(1), np.zeros(1)
        offsets = np.append(0, self._offsets(conditions(self._space.program)))
        table = self._moved_outward(tail.samples, offsets)
        with np.errstate(all="ignore"):
            up, down = self._level_rates(table).reshape(2, len(offsets), -1) @ tail.shares
            log_ratio = np.log(up / down)
            excess = np.nan_to_num(np.maximum(log_ratio - log_ratio[0], 0), posinf=0.0)
        return offsets, excess if np.isfinite(log_ratio[0]) else np.zeros(len(offsets))

    def _profile(self, tail: _GeometricTail, offsets: Array) -> Array:
        """Return a tail's probability in each bin of levels, from one offset back to the one before."""
        steps = np.diff(offsets, prepend=0)
        slopes = np.full(len(offsets), tail.slope)
        if tail is self._decaying:
            # Some decay is always kept: where the drift turns outward, the search for attractors takes over.
            least_slopes = np.minimum(1 / (self.span + offsets), tail.slope)
            slopes = np.maximum(slopes - np.interp(offsets, *self._drift_change), least_slopes)
        log_first = math.log(tail.mass * -math.expm1(-tail.slope) + 1e-300)
        log_heights = log_first - np.cumsum(np.append(0, slopes * steps))[:-1]  # at each bin's first level
        geometric_sums = np.expm1(-slopes * steps) / np.expm1(-slopes)
        masses = np.exp(np.maximum(log_heights, _UNDERFLOW)) * geometric_sums
        return np.where(log_heights > _UNDERFLOW, masses, 0)

    def hidden(self, node: Node) -> float:
        """Estimate E[|node|; beyond the cut], the part of the stationary mean that the truncation hides."""
        if self.is_piling_up:
            return math.inf
        offsets = self._offsets([node, *conditions(self._space.program)])
        total = 0.0
        for tail in (self._decaying, *self._persistent):
            if not len(tail.samples):
                continue
            profile = self._profile(tail, offsets)
            if len(used := np.flatnonzero(profile)):
                total += float(profile[used] @ self._mean_magnitudes(node, tail, offsets[used]))
        return total + self._hidden_by_long_runs(node)

    def _mean_magnitudes(self, node: Node, tail: _GeometricTail, offsets: Array) -> Array:
        """Return the mean of |node| over a tail's sample states, when they are moved out to each offset."""
        values = np.abs(Frame(self._moved_outward(tail.samples, offsets)).numbers(node))
        with np.errstate(all="ignore"):
            return np.nan_to_num(values, posinf=np.inf).reshape(len(offsets), -1) @ tail.shares

    @cached_property
    def _long_runs(self) -> list[_LongRuns]:
        """The long runs of each law of each clock during which the level climbs."""
        equilibrium, long_runs = self._equilibrium, []
        for clock in equilibrium.process.running:
            time = equilibrium.time[clock.states]
            if not clock.out.any() or not time.any():
                continue
            level = self._level_of[clock.states].astype(float)
            drift = clock.inner @ level - clock.inner.sum(axis=1) * level
            speed = time @ drift / time.sum()
            if speed <= 1e-9 * (time @ clock.out) / time.sum():
                continue
            climb_time = self.span / speed
            cancel_rate = float(time @ clock.exits.sum(axis=1) / time.sum())
            start_rates = np.bincount(clock.law_of, equilibrium.x[clock.states], len(clock.laws))
            for law, start_rate in zip(clock.laws, start_rates, strict=True):
                times = masses = np.zeros(0)
                if len(clock.laws) <= _MOST_LAWS:
                    rule = law.quadrature_rule(np.zeros(0), low=climb_time)
                    if rule is not None:
                        times, masses = rule.points, rule.masses
                tail_index = law.tail_index if start_rate and not cancel_rate else math.inf
                rates = start_rate * masses * np.exp(-cancel_rate * times)
                long_runs.append(_LongRuns(tail_index, climb_time, times, rates))
        return long_runs

    def _hidden_by_long_runs(self, node: Node) -> float:
        """Estimate the part of the mean of |node| that single long runs of a clock carry past the cut.

        If |node| grows as level^p, a run of length t adds about t^(p + 1). So the mean is infinite unless p +
        1 is below the tail index of the law.
        """
        if not self._long_runs or not len(self._decaying.samples):
            return 0.0
        offsets = (np.array([1, 1e3, 1e6]) * self.span).astype(np.int64)
        near, far, farther = self._mean_magnitudes(node, self._decaying, offsets)
        with np.errstate(all="ignore"):
            log_log_slope = np.log(farther / far) / math.log(1e3)
        power = float(np.nan_to_num(log_log_slope, nan=0.0 if far < math.inf else math.inf))
        total = 0.0
        for tail_index, climb_time, times, rates in self._long_runs:
            has_moment = tail_index == math.inf or power + 1 < tail_index - 1e-3
            if farther and not has_moment:
                return math.inf
            if power < _POLYNOMIAL:
                growth = (times / climb_time) ** max(power, 0)
                total += near * float(rates @ (times * growth)) / 2
        return total

    @cached_property
    def is_long(self) -> bool:
        """Whether long runs of a clock hide most, so that each further digit costs dearly."""
        return self._hidden_by_long_runs(ONE) > 0.01 * self.hidden(ONE)

    @property
    def is_heavy(self) -> bool:
        """Whether what is hidden falls only as a power of the cap."""
        return any(runs.tail_index < math.inf for runs in self._long_runs)


class TailEstimates:
    """The tails beyond all the cuts that drop something from a steady state.

    `cuts` has the `TailEstimate` of each, and `mass` the probability beyond each, by the cut's number.
    """

    def __init__(self, space: StateSpace, equilibrium: Equilibrium, levels: Mapping[int, Level]) -> None:
        active = {
            number for move in equilibrium.graph.moves for number, edges in move.cut.items() if len(edges)
        }
        self.cuts = {number: TailEstimate(space, equilibrium, number, levels) for number in sorted(active)}
        self._space, self._equilibrium = space, equilibrium
        self.mass = self.hidden(ONE)

    def hidden(self, node: Node) -> dict[int, float]:
        """Estimate the part of the stationary mean of |node| that lies beyond each cut."""
        is_infinite = divergence(self._space.program, node)
        beyond = math.inf if is_infinite else self._underflowed(node)
        return {
            number: beyond + tail.hidden(node) if node.reads & tail.cut.node.reads else tail.hidden(node)
            for number, tail in self.cuts.items()
        }

    def _underflowed(self, node: Node) -> float:
        """Estimate the part of the mean of |node| that is lost to underflow, from the terms just before."""
        presence = self._equilibrium.presence[: self._space.size]
        last = np.flatnonzero((presence > 0) & (presence < _NEARLY_LOST))
        if not len(last):
            return 0.0
        values = np.abs(np.nan_to_num(Frame(self._space.table, last).numbers(node)))
        return 100 * float(presence[last] @ values)

    def _size_biased(self, node: Node) -> float:
        """The typical value of |node| in the states that make up its mean."""
        values = np.abs(np.nan_to_num(self._space.numbers(node), posinf=0, neginf=0))
        terms = self._equilibrium.time[: self._space.size] * values
        return float(terms / (terms.sum() or 1) @ values)

    def effect(self, node: Node | None, size: float) -> tuple[dict[int, float], float]:
        """Return how much each cut hides from the mean of `node`, and what the mean of |node| seems to be.

        `size` is that mean inside the cuts. A cut hides what lies beyond it, and also inflates the rest by
        the probability that it leaves out. None stands for any quantity that may grow as the levels do.
        """
        if node is None:
            shares = {
                number: self.mass[number] + tail.hidden(tail.cut.node) / tail.typical
                for number, tail in self.cuts.items()
            }
            return {number: size * share for number, share in shares.items()}, size
        outside = self.hidden(node)
        if not size:  # all of it lies beyond the cuts
            size += sum(part for part in outside.values() if part < math.inf)
        at_stake = size or 1
        if len(self.cuts) > 1:  # the rare states that make up a mean may be reached through any of the tails
            at_stake = max(at_stake, self._size_biased(node) / _CONCENTRATED)
        return {number: outside[number] + self.mass[number] * at_stake for number in self.cuts}, size
