"""`Timeline`: the pieces of time on which a model is constant or smooth, and the times that stand for each.

A constant piece has one sample, and a smooth one has Chebyshev's points. In discrete time each step is a
piece. The timeline of a periodic model is one period, which repeats. Any other ends with a piece that begins
at the horizon, and that goes on for ever if nothing changes from there.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.errors import InputError, StateLimitError
from mrp.inhomogeneous import smoothness
from mrp.inhomogeneous.breakpoints import (
    MOST_PIECES,
    breakpoints,
    changes_of,
    during,
    merged,
    smooth_nodes,
    without_remainders,
)
from mrp.language.nodes import TIME, ZERO, Node, apply, const, rewrite, substitute, walk
from mrp.language.program import Kind, Program
from mrp.language.ranges import Ranges
from mrp.numerics.lattices import SAME_TIME
from mrp.statespace.cuts import bounds

_PROBES = (0, 1, 2, 5, 20, 100)  # above their floors: where the variables are set, to see a rate's form
_STILL = 1e-15, 1e-290  # the relative and the absolute width of a range that counts as one value


class Point(NamedTuple):
    """A `time` within a `piece` of a timeline, after so many whole `laps` of the part that repeats.

    At the end of a piece, its own values still hold. At the start of the next, the change has been made.
    """

    laps: int
    piece: int
    time: float


START = Point(0, 0, 0.0)


class BeyondHorizon(Exception):
    """A timeline was asked about a `time` that it does not reach."""

    def __init__(self, time: float) -> None:
        super().__init__(time)
        self.time = time


@dataclass(frozen=True, eq=False)
class Timeline:
    """Pieces of time between some `edges`, each with a count of samples.

    After the last piece, those from `loop` on repeat. If `loop` is None, the last piece is infinite, or is
    not to be entered unless the timeline `is_complete`. Its sample is taken at the time `last_sample`.
    """

    edges: Array
    counts: Array
    is_discrete: bool
    loop: int | None
    is_complete: bool = True
    last_sample: float = 0.0

    @cached_property
    def firsts(self) -> Array:
        """The number of each piece's first sample, and then how many there are in all."""
        return np.append(0, np.cumsum(self.counts))

    @cached_property
    def piece_of(self) -> Array:
        """The piece of each sample."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def samples(self) -> Array:
        """The time of each sample."""
        if self.is_discrete:
            return self.edges[:-1]
        shares = np.concatenate([(smoothness.nodes(count) + 1) / 2 for count in self.counts.tolist()])
        times = self.edges[self.piece_of] + shares * np.diff(self.edges)[self.piece_of]
        return np.where(np.isfinite(times), times, self.last_sample)

    @property
    def lap(self) -> float:
        """The length of the part that repeats."""
        return float(self.edges[-1] - self.edges[self.loop or 0])

    def average(self, values: Array) -> float:
        """The mean over a period of a function with these values at the samples."""
        weights = np.concatenate([smoothness.averaging(count) for count in self.counts.tolist()])
        return float((weights * np.diff(self.edges)[self.piece_of]) @ values / self.lap)

    def describe(self, sample: int) -> str:
        """When a sample stands, for a message."""
        low, high = self.edges[self.piece_of[sample] :][:2]
        if self.is_discrete or not (high < math.inf or self.is_complete):
            return f"at time {low:g}"
        return f"between times {low:g} and {high:g}" if high < math.inf else f"from time {low:g} on"

    def point(self, time: float) -> Point:
        """Where a time lies. One that is an edge but for rounding is that edge."""
        slack, laps = SAME_TIME * time, 0
        if not self.is_complete and time - slack > self.edges[-2]:
            raise BeyondHorizon(time)
        if self.loop is not None and time + slack >= self.edges[-1]:
            laps = math.floor((time + slack - self.edges[self.loop]) / self.lap)
            time -= laps * self.lap
        piece = int(np.searchsorted(self.edges, time + slack, side="right")) - 1
        piece = min(max(piece, (self.loop or 0) * bool(laps)), len(self.counts) - 1)
        return Point(laps, piece, float(self.edges[piece]) if time < self.edges[piece] + slack else time)

    def time(self, point: Point) -> float:
        """The time since the start."""
        return point.time + point.laps * self.lap if point.laps else point.time

    def start_of_next(self, point: Point) -> Point:
        """The start of the piece after that of a point."""
        is_last = point.piece == len(self.counts) - 1
        piece = self.loop or 0 if is_last else point.piece + 1
        return Point(point.laps + is_last, piece, float(self.edges[piece]))

    def end_of_previous(self, point: Point) -> Point:
        """The end of the piece before that of a point."""
        wraps = point.laps > 0 and point.piece == self.loop
        piece = len(self.counts) - 1 if wraps else point.piece - 1
        return Point(point.laps - wraps, piece, float(self.edges[piece + 1]))

    def refined(self) -> "Timeline":
        """The timeline with each smooth piece halved, and sampled more closely."""
        pieces: list[smoothness.Piece] = []
        for (low, high), count in zip(pairwise(self.edges.tolist()), self.counts.tolist(), strict=True):
            more = min(2 * count, smoothness.MOST_SAMPLES)
            halves = [(low, (low + high) / 2, more), ((low + high) / 2, high, more)]
            pieces += halves if count > 1 else [(low, high, 1)]
        edges, counts = _from_pieces(pieces)
        return replace(self, edges=edges, counts=counts)


def _from_pieces(pieces: Sequence[smoothness.Piece]) -> tuple[Array, Array]:
    lows, highs, counts = zip(*pieces, strict=True)
    return np.array([*lows, highs[-1]]), np.array(counts)


def at_the_time(root: Node, time: float, period: float | None) -> Node:
    """An expression at one time since the start. A schedule's time has come, whatever rounding says."""
    slack = SAME_TIME * time
    if period is not None:
        time = max(time - period * math.floor((time + slack) / period), 0.0)

    def scheduled(node: Node) -> Node:
        is_of_time = node.op == "schedule" and TIME in node.reads
        return const(float(node.value(time + slack))) if is_of_time else node

    return substitute(rewrite(root, scheduled), {TIME: const(time)}) if TIME in root.reads else root


def last_scheduled(roots: Sequence[Node]) -> float:
    """The latest time in any schedule of some expressions, or 0."""
    return max((float(node.value.times[-1]) for node in walk(roots) if node.op == "schedule"), default=0.0)


def timeline_of(program: Program, watched: Sequence[Node], horizon: float) -> Timeline:
    """The timeline for a program and some more expressions: its period, or else from 0 to the horizon."""
    roots = [root for root in dict.fromkeys([*program.dynamics, *watched]) if TIME in root.reads]
    try:
        if program.discrete:
            return _by_steps(roots, program.period, horizon)
        return _in_continuous_time(program, roots, horizon)
    except (InputError, StateLimitError) as error:
        raise type(error)(f"{program.source}: {error}") from None


def _by_steps(roots: Sequence[Node], period: float | None, horizon: float) -> Timeline:
    count = int(period or math.ceil(horizon) + 1)
    if not period and _is_still_from(roots, last := math.ceil(last_scheduled(roots))):
        count = min(count, last + 1)
    if count > MOST_PIECES:
        raise StateLimitError(f"it changes from step to step for more than {MOST_PIECES:,} steps.")
    is_complete = bool(period) or _is_still_from(roots, count - 1)
    return Timeline(
        np.arange(count + 1.0), np.ones(count, int), True, 0 if period else count - 1, is_complete
    )


def _in_continuous_time(program: Program, roots: Sequence[Node], horizon: float) -> Timeline:
    end = program.period or (horizon or 1e-100) * (1 + 2 * SAME_TIME)
    switches = breakpoints(roots, bounds(program), end)
    times = merged([switches, *_changes_of_sign(program, switches)], end)
    if len(times) == 2 and program.period:  # each piece must lead to another
        times = np.array([0, end / 2, end])
    varying = [without_remainders(root) for root in _smooth_parts(roots)]
    pieces = smoothness.resolved(
        [(low, high, _functions(program, varying, low, high)) for low, high in pairwise(times.tolist())]
    )
    if program.period:
        return Timeline(*_from_pieces(_with_instants(program, pieces, switches)), is_discrete=False, loop=0)
    # The horizon may be a breakpoint, whose change must then be made.
    changes_there = len(breakpoints(roots, bounds(program), end * (1 + 1e-9))) > len(switches)
    if len(pieces) > 1 and pieces[-1][0] >= horizon * (1 - SAME_TIME):
        horizon = pieces.pop()[0]
        changes_there |= horizon in switches
    last = horizon or end
    pieces[-1] = pieces[-1][0], last, pieces[-1][2]
    sample = end if changes_there else last
    whole = _from_pieces([*_with_instants(program, pieces, switches), (last, math.inf, 1)])
    return Timeline(
        *whole, is_discrete=False, loop=None, is_complete=_is_still_from(roots, sample), last_sample=sample
    )


def _with_instants(
    program: Program, pieces: Sequence[smoothness.Piece], switches: Array
) -> list[smoothness.Piece]:
    """The pieces, with an instant split off each smooth one that starts at a switch.

    The immediate events that a switch sets off read the time at the next sample, which must not be later.
    """
    if not any(action.kind is Kind.IMMEDIATE for action in program.actions):
        return list(pieces)
    split: list[smoothness.Piece] = []
    for low, high, count in pieces:
        later = low + 4 * SAME_TIME * (low or high / 100)
        is_split = count > 1 and low in switches and later < (low + high) / 2
        split += [(low, later, 1), (later, high, count)] if is_split else [(low, high, count)]
    return split


def of_time_alone(roots: Sequence[Node]) -> list[Node]:
    """The largest numerical subexpressions that read nothing but time."""

    def is_one(node: Node) -> bool:
        return node.reads == {TIME} and not node.is_law

    parts = (arg for node in walk(roots) if not is_one(node) for arg in node.args)
    return [node for node in dict.fromkeys([*roots, *parts]) if is_one(node)]


def _is_still_from(roots: Sequence[Node], time: float) -> bool:
    """Whether no expression changes from a time on."""
    ranges = Ranges({TIME: (time, math.inf)})
    spans = (ranges.interval(node) for node in of_time_alone(roots))
    return all(
        high - low <= _STILL[0] * min(abs(low), abs(high)) + _STILL[1] < math.inf for low, high, _ in spans
    )


def _smooth_parts(roots: Sequence[Node]) -> list[Node]:
    """The smooth expressions on which rates and rewards depend: the roots, and the arguments of draws."""
    smooth = smooth_nodes(roots)
    inner = (arg for node in walk(roots) if node.op == "draw" for arg in node.args)
    return [node for node in dict.fromkeys([*roots, *inner]) if node in smooth and not node.is_law]


def _probed(program: Program, root: Node) -> Iterator[Node]:
    """An expression as a function of time alone, in a few states."""
    limits = bounds(program)
    for level in _PROBES if root.reads <= {TIME, *limits} else ():
        state = {
            slot: const(min(low + level, high)) for slot, (low, high) in limits.items() if slot in root.reads
        }
        try:
            yield substitute(root, state)
        except InputError:  # it overflows there
            return


def _is_linear_in_time(root: Node, smooth: dict[Node, None]) -> bool:
    """Whether an expression is a sum of products, each of one function of time and one of the state."""

    def is_linear(node: Node) -> bool:
        if node.op in ("mul", "div"):
            return node.args[1] not in smooth or (node.op == "mul" and node.args[0] not in smooth)
        return node.op in ("add", "sub", "if", "select", "min", "max")

    return all(is_linear(node) for node in walk([root]) if node in smooth and node.reads != {TIME})


def _cancelled(node: Node) -> Node:
    """0 for a term less itself, as in time - min(time, 2) early on. Interval arithmetic cannot see that."""
    return ZERO if node.op == "sub" and node.args[0] is node.args[1] else node


def _functions(program: Program, roots: Sequence[Node], low: float, high: float) -> list[Node]:
    """The functions of time alone that must be resolved on a stretch between breakpoints."""
    ranges = during(low, high, bounds(program))
    roots = [rewrite(ranges.simplify(root), _cancelled) for root in roots]
    smooth = smooth_nodes(roots)
    probed = (
        each for root in roots if not _is_linear_in_time(root, smooth) for each in _probed(program, root)
    )
    functions = dict.fromkeys(ranges.simplify(each) for each in (*of_time_alone(roots), *probed))
    return [each for each in functions if each in smooth_nodes([each])]


def _changes_of_sign(program: Program, switches: Array) -> Iterator[Array]:
    """The times at which a smooth rate or probability passes through 0, so that a sample will show it."""
    weights = [action.intensity for action in program.actions if action.kind is not Kind.CLOCK]
    weights += [branch.chance for action in program.actions for branch in action.branches]
    smooth = smooth_nodes(weights)
    forms = (
        each for root in weights if root in smooth for each in _probed(program, without_remainders(root))
    )
    for form in dict.fromkeys(forms):
        if TIME in form.reads:
            yield changes_of(apply("lt", form, ZERO), switches)
