"""What lies past one cut: an estimate, made from the stationary regime inside it.

The probability near the edge is continued outward, in three parts:

- Most phases fall off towards the edge, and go on falling as fast, or more slowly if the rates further
  out tilt that way.
- A phase that does not fall off reaches as far as the cut drops customers before that phase ends.
- A single long run of a clock reaches as far as its law says.

A quantity is then evaluated on edge states moved out to those levels, so that a rare costly state counts.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.language.evaluation import Frame
from mrp.language.nodes import ONE, Node
from mrp.numerics.linear import AbsorbingChain
from mrp.regenerative.equilibrium import Equilibrium
from mrp.statespace.explore import StateSpace
from mrp.statespace.graph import matrix, reachable
from mrp.statespace.levels import Level
from mrp.truncation.attractors import FARTHEST, conditions, speeds, thresholds

_WINDOWS = 16  # the decay is read from three windows, each this fraction of the range
_SAMPLES = 16  # edge states that stand for all
# Each level at first, then steps of 0.75%.
_OFFSETS = np.unique(np.geomspace(1, FARTHEST, 2800).astype(np.int64))
_UNDERFLOW = -690.0  # the log of a probability that a float cannot hold
_NOISE = 1e-4  # of the solver's bound on its error: less probability than this has no reliable shape
_PILED = 0.9  # the last window also holds what the cut turned back, so its ratio counts only up to this
_PILE = 0.05  # with this much probability heading far beyond the cut, the solution says nothing
_LONGEST = FARTHEST / 1000  # a longer tail does not fit the offsets, and is made heavier instead
_LOW_PHASES = 2  # values of another unbounded variable that count as phases of their own
_MOST_LAWS = 8  # of one clock, whose long runs are integrated one by one
_POLYNOMIAL = 20  # a quantity that grows faster than this power is left to the first part


class _Part(NamedTuple):
    mass: float
    slope: float  # the fall in the log of the probability, for each level
    samples: Array
    shares: Array


class TailEstimate:
    """`slope` is that of the first part: 0 if the probability does not fall at all."""

    def __init__(
        self, space: StateSpace, equilibrium: Equilibrium, number: int, levels: Mapping[int, Level]
    ) -> None:
        self._space, self._steady, self._number, self._levels = space, equilibrium, number, levels
        self.cut = cut = space.cuts[number]
        self._y = space.table[cut.node.value] if cut.node.op == "var" else space.values(cut.node, cut.label)
        self._slots = sorted(cut.node.reads & levels.keys() or cut.node.reads)
        self.span = max(cut.cap - float(self._y.min()), 1.0)
        #: The size that the cut's expression mostly has.
        self.typical = max(float(equilibrium.time[: space.size] @ np.abs(self._y.astype(float))), 1.0)
        stride = max([1, *(levels[slot].stride for slot in self._slots if slot in levels)])
        width = stride * max(1, round(max(self.span / _WINDOWS, 2 if self.span >= 12 else 1) / stride))

        near = np.flatnonzero(self._y > cut.cap - 3 * width)
        window = ((cut.cap - self._y[near].astype(float)) // width).astype(int)
        presence = equilibrium.presence[near]
        names, phase = np.unique(self._phase_names(near), return_inverse=True)
        top, second, third = np.bincount(window * len(names) + phase, presence, 3 * len(names)).reshape(3, -1)
        noise = _NOISE * equilibrium.error() + math.exp(_UNDERFLOW)
        lingers = (second >= third * math.exp(-width / self.span)) & (top > 0)
        is_edge = window == window.min(initial=2)

        top_mass, second_mass, third_mass = (float(masses[~lingers].sum()) for masses in (top, second, third))
        ratio = 0.5
        if top_mass > noise:
            ratio = max(second_mass / third_mass, min(top_mass / (second_mass or top_mass), _PILED))
        self.slope = -math.log(max(ratio, 1e-30)) / width
        mass = (top_mass or second_mass * ratio) * ratio / (1 - ratio)
        self._parts = [self._part(mass, self.slope, near[is_edge], presence[is_edge])]
        self.is_piling_up = False
        if lingers.any():
            chosen = is_edge & lingers[phase]
            self._add_lingering(near[chosen], presence[chosen], noise)

    def _phase_names(self, states: Array) -> Array:
        """A number for each combination of the variables that the cut does not limit."""
        names = np.zeros(len(states), dtype=np.uint64)
        for slot, declared in enumerate(self._space.program.slots):
            if slot not in self._slots and not declared.is_countless:
                column = self._space.table[slot, states].astype(np.int64) - declared.low
                names += (np.minimum(column, _LOW_PHASES) if declared.high is None else column).astype(
                    np.uint64
                )
                names *= np.uint64(0x9E3779B97F4A7C15)
        return names

    @staticmethod
    def _part(mass: float, slope: float, states: Array, presence: Array) -> _Part:
        """With the likeliest of the states, and some from all over, to stand for them."""
        order = np.argsort(-presence, kind="stable")
        rows = np.union1d(order[: _SAMPLES // 2], order[:: 1 + 2 * len(order) // _SAMPLES])
        shares = presence[rows] + 1e-300
        return _Part(mass, slope, states[rows], shares / (shares.sum() or 1))

    def _add_lingering(self, states: Array, presence: Array, noise: float) -> None:
        """Parts for the edge states of the phases that do not fall off, by how far they reach."""
        names, phase = np.unique(self._phase_names(states), return_inverse=True)
        own, count = np.full(self._steady.graph.size, -1), len(names)
        own[states] = phase
        edges, drops, exits = [], np.zeros(count), np.zeros(count)
        for move in self._steady.graph.moves:
            if len(taken := np.flatnonzero(own[move.sources] >= 0)):
                flow, targets = self._steady.flow(move), move.targets[taken]
                dropped = np.intersect1d(taken, move.cut.get(self._number, taken[:0]), assume_unique=True)
                drops += np.bincount(own[move.sources[dropped]], flow[dropped], count)
                found = self._phase_names(np.minimum(targets, self._space.size - 1))
                after = np.minimum(np.searchsorted(names, found), count - 1)
                stays = (names[after] == found) & (targets < self._space.size) & (flow[taken] > 0)
                before = own[move.sources[taken]]
                edges.append((before[stays], after[stays], flow[taken][stays]))
                exits += np.bincount(before[~stays], flow[taken][~stays], count)
        flows = matrix(edges, (count, count))
        ends = reachable(flows.T, np.flatnonzero(exits))
        self.is_piling_up = presence[~ends[phase]].sum() > noise
        reach, rows = np.zeros(count), flows.tocsr()[ends]
        reach[ends] = AbsorbingChain(rows[:, ends], exits[ends] + rows @ (1.0 * ~ends)).solve(drops[ends])
        reach *= max([1, *(self._levels[slot].jump for slot in self._slots if slot in self._levels)])
        classes = np.log10(1 + reach[phase]).astype(int)
        for chosen in (classes == each for each in np.unique(classes)):
            length = float(reach[phase[chosen]].max())
            # What has piled up must be worked off too, which may take up to `span` times as long.
            mass = presence[chosen].sum() * min(1 + length, self.span)
            mass *= min(max(length / _LONGEST, 1), 1e100) ** 2
            self._parts.append(
                self._part(mass, 1 / (1 + min(length, _LONGEST)), states[chosen], presence[chosen])
            )
        self.is_piling_up |= presence[reach[phase] > self.span].sum() > _PILE
        if self.is_piling_up or sum(part.mass for part in self._parts[1:]) > 10 * self._parts[0].mass:
            self.slope = (
                0.0 if self.is_piling_up else min(self.slope, min(part.slope for part in self._parts))
            )

    def _moved(self, samples: Array, offsets: Array) -> Array:
        """The samples with their largest capped variable raised by each offset: [slot, offset * sample]."""
        states = self._space.table[:, samples].astype(np.int64)
        table = np.repeat(states[:, None, :], len(offsets), axis=1)
        largest = np.array(self._slots)[states[self._slots].argmax(axis=0)]
        table[largest, :, range(len(samples))] += (self.cut.cap - self._y[samples]).astype(np.int64)[
            :, None
        ] + offsets
        for slot in self._slots:
            if (high := self._space.program.slots[slot].high) is not None:
                table[slot] = np.minimum(table[slot], high)
        return table.reshape(len(states), -1)

    def _offsets(self, roots: list[Node]) -> Array:
        named = np.array(thresholds(roots, self.cut.cap), dtype=np.int64) - self.cut.cap
        offsets = np.union1d(_OFFSETS, named[named > 0])
        highs = [self._space.program.slots[slot].high for slot in self._slots]
        return offsets if None in highs else offsets[offsets <= max(high or 1 for high in highs)]

    @cached_property
    def _easing(self) -> tuple[Array, Array]:
        """Offsets, and by how much log(upward flow / downward flow) there exceeds that at the edge."""
        program, part = self._space.program, self._parts[0]
        repeats = [self._levels[slot].repeats if slot in self._levels else None for slot in self._slots]
        if all(level is not None and level <= self.cut.cap for level in repeats) or not len(part.samples):
            return np.ones(1), np.zeros(1)
        offsets = np.append(0, self._offsets(conditions(program)))
        table = self._moved(part.samples, offsets)
        flows = np.zeros((2, table.shape[1]))
        with np.errstate(all="ignore"):
            for firing, speed in speeds(program, table):
                if not self.cut.node.reads.isdisjoint(firing.changes):
                    frame = Frame(table, firing.rows)
                    after = {slot: frame.column(slot) + change for slot, change in firing.changes.items()}
                    rise = Frame(table, firing.rows, after).numbers(self.cut.node) - frame.numbers(
                        self.cut.node
                    )
                    flows[:, firing.rows] += np.nan_to_num(speed * np.maximum([rise, -rise], 0), posinf=1e300)
            up, down = flows.reshape(2, len(offsets), -1) @ part.shares
            tilt = np.log(up / down)
            excess = np.nan_to_num(np.maximum(tilt - tilt[0], 0), posinf=0.0)
        return offsets, excess * np.isfinite(tilt[0])

    def _profile(self, part: _Part, offsets: Array) -> Array:
        """The probability of the levels from each offset back to the one before."""
        steps, slopes = np.diff(offsets, prepend=0), np.full(len(offsets), part.slope)
        if part is self._parts[0]:  # where the drift turns outward, the horizon takes over
            slopes = np.maximum(
                slopes - np.interp(offsets, *self._easing), np.minimum(1 / (self.span + offsets), part.slope)
            )
        heights = (
            math.log(part.mass * -math.expm1(-part.slope) + 1e-300)
            - np.cumsum(np.append(0, slopes * steps))[:-1]
        )
        widths = np.expm1(-slopes * steps) / np.expm1(-slopes)
        return np.where(heights > _UNDERFLOW, np.exp(np.maximum(heights, _UNDERFLOW)) * widths, 0)

    def hidden(self, node: Node) -> float:
        """The part of the mean of |node| that lies beyond the cut."""
        if self.is_piling_up:
            return math.inf
        offsets, total = self._offsets([node, *conditions(self._space.program)]), 0.0
        for part in self._parts:
            if len(part.samples) and len(used := np.flatnonzero(profile := self._profile(part, offsets))):
                total += float(profile[used] @ self._sizes(node, part, offsets[used]))
        return total + self._long_runs(node)

    def _sizes(self, node: Node, part: _Part, offsets: Array) -> Array:
        values = np.abs(Frame(self._moved(part.samples, offsets)).numbers(node))
        with np.errstate(all="ignore"):
            return np.nan_to_num(values, posinf=np.inf).reshape(len(offsets), -1) @ part.shares

    @cached_property
    def _risers(self) -> list[tuple[float, float, Array, Array]]:
        """For each law of a clock under which the level climbs: its tail index, the time to climb past the
        cut, and a quadrature rule for longer runs, whose masses are starts per unit of time.
        """
        equilibrium, found = self._steady, []
        for clock in equilibrium.process.running:
            time = equilibrium.time[clock.states]
            if not clock.out.any() or not time.any():
                continue
            y = self._y[clock.states].astype(float)
            speed = time @ (clock.inner @ y - clock.inner.sum(axis=1) * y) / time.sum()
            cancelling = float(time @ clock.exits.sum(axis=1) / time.sum())
            if speed <= 1e-9 * (time @ clock.out) / time.sum():
                continue
            starts = np.bincount(clock.law_of, equilibrium.x[clock.states], len(clock.laws))
            for law, rate in zip(clock.laws, starts, strict=True):
                rule = (
                    law.quadrature_rule(np.zeros(0), low=self.span / speed)
                    if len(clock.laws) <= _MOST_LAWS
                    else None
                )
                times, masses = (np.zeros(0),) * 2 if rule is None else (rule.points, rule.masses)
                index = law.tail_index if rate and not cancelling else math.inf
                found.append((index, self.span / speed, times, rate * masses * np.exp(-cancelling * times)))
        return found

    def _long_runs(self, node: Node) -> float:
        if not self._risers or not len(self._parts[0].samples):
            return 0.0
        near, far, farther = self._sizes(
            node, self._parts[0], (np.array([1, 1e3, 1e6]) * self.span).astype(np.int64)
        )
        with np.errstate(all="ignore"):
            power = float(
                np.nan_to_num(np.log(farther / far) / math.log(1e3), nan=0.0 if far < math.inf else math.inf)
            )
        total = 0.0
        for index, length, times, masses in self._risers:
            if farther and not power + 1 < index - 1e-3 and index < math.inf:
                return math.inf
            if power < _POLYNOMIAL:
                total += near * float(masses @ (times * (times / length) ** max(power, 0))) / 2
        return total

    @cached_property
    def is_long(self) -> bool:
        """Whether long runs of a clock hide most, so that each further digit costs dearly."""
        return self._long_runs(ONE) > 0.01 * self.hidden(ONE)

    @property
    def is_heavy(self) -> bool:
        """Whether what is hidden falls only as a power of the cap."""
        return any(index < math.inf for index, *_ in self._risers)


class TailEstimates:
    """What lies beyond each of the cuts that drop something from a stationary regime."""

    def __init__(self, space: StateSpace, equilibrium: Equilibrium, levels: Mapping[int, Level]) -> None:
        numbers = {
            number for move in equilibrium.graph.moves for number, edges in move.cut.items() if len(edges)
        }
        self.cuts = {number: TailEstimate(space, equilibrium, number, levels) for number in sorted(numbers)}
        self.mass = self.hidden(ONE)

    def hidden(self, node: Node) -> dict[int, float]:
        return {number: beyond.hidden(node) for number, beyond in self.cuts.items()}

    def effect(self, node: Node | None, size: float) -> tuple[dict[int, float], float]:
        """By cut, what is hidden from the mean of `node`, and what the mean of |node| seems to be in all.

        `size` is that mean inside the cuts. None stands for any quantity that may grow as the levels do.
        """
        if node is None:
            return {
                k: size * (self.mass[k] + b.hidden(b.cut.node) / b.typical) for k, b in self.cuts.items()
            }, size
        outside = self.hidden(node)
        size += sum(part for part in outside.values() if part < math.inf) if not size else 0
        return {k: outside[k] + self.mass[k] * (size or 1) for k in self.cuts}, size
