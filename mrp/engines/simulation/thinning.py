"""Rates that vary with time, simulated by thinning (Lewis and Shedler, 1979).

Time is cut into windows, within which no condition changes. In each, an event whose rate varies smoothly is
drawn at a constant rate that bounds it, and is then accepted with the ratio of the two. The bound comes from
interval arithmetic, so it holds for the shortest surge.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mrp.arrays import Array
from mrp.inhomogeneous.breakpoints import at_times, during, smooth_nodes, without_remainders
from mrp.inhomogeneous.sampling import possibly, restless
from mrp.inhomogeneous.timeline import last_scheduled, of_time_alone, timeline_of
from mrp.language.functions import combine
from mrp.language.nodes import ONE, TIME, ZERO, Node, apply, const, intern, substitute, var
from mrp.language.program import Action, Kind, Program

WINDOW, SINCE = -8, -9  # stand for the slots of the window's number, and of the time of the last event
BOUND = "bound"  # the operation of a node whose `value` works out a bound from its arguments

_SPARE, _NOTHING = 1 + 1e-9, 1e-290  # for rounding in a bound; and a bound that counts as 0
_LOOSE, _FEW, _MOST_HALVINGS = 2.0, 0.01, 14  # a window is halved while its rates differ so, and are not few


class Calendar:
    """The `edges` of the windows of one period, or else of as much time as has been needed so far.

    The last window is not to be entered unless they are `complete`.
    """

    def __init__(self, program: Program, horizon: float) -> None:
        self._program, self.edges, self.complete = program, np.array([0.0, program.period or math.inf]), True
        rates = [
            without_remainders(action.intensity) for action in program.actions if action.kind is Kind.RATE
        ]
        self._smooth, self._rates = smooth_nodes(rates), rates
        if program.is_time_varying and not program.discrete:
            self._cover(0.0, horizon if horizon < math.inf else last_scheduled(program.dynamics) or 1.0)

    def extend(self) -> None:
        """Go on to twice the time."""
        self._cover(float(self.edges[-2]), 2 * float(self.edges[-2]))

    def _cover(self, start: float, horizon: float) -> None:
        timeline = timeline_of(self._program, [self._program.stop], horizon)
        edges = np.append(start, timeline.edges[timeline.edges > start * (1 + 1e-11)])
        functions = [node for node in of_time_alone(self._rates) if node in self._smooth]
        later = (edge for window in pairwise(edges.tolist()) for edge in _halved(functions, *window))
        self.edges, self.complete = (
            np.append(self.edges[self.edges <= start], list(later)),
            timeline.is_complete,
        )

    def rate(self, action: Action) -> tuple[Node, Node]:
        """The rate at which an action is drawn, and the probability that it is then accepted."""
        if action.kind is not Kind.RATE or (rate := without_remainders(action.intensity)) not in self._smooth:
            return action.intensity, ONE
        most = apply("mul", self._bound(rate), const(_SPARE))
        return most, apply("div", action.intensity, most)

    def _bound(self, node: Node) -> Node:
        """An expression in the state and the window that is at least the modulus of this one."""
        if node not in self._smooth:
            return apply("abs", node)
        if node.reads != {TIME}:
            if node.op in ("add", "sub", "mul"):
                return apply("mul" if node.op == "mul" else "add", *map(self._bound, node.args))
            if node.op == "div" and node.args[1] not in self._smooth:
                return apply("div", *map(self._bound, node.args))
            if node.op in ("if", "select"):
                return apply(node.op, node.args[0], *map(self._bound, node.args[1:]))
        slots = sorted(node.reads - {TIME})
        return intern(BOUND, [var(WINDOW), *map(var, slots)], _Enclosure(self, node, tuple(slots)))


@dataclass(frozen=True)
class _Enclosure:
    """A bound on an expression's modulus, given a window and the values of the `slots` that it reads."""

    windows: Calendar
    node: Node
    slots: tuple[int, ...]

    def __call__(self, inputs: Array) -> float:
        low, high = self.windows.edges[int(inputs[0]) :][:2].tolist()
        node = substitute(self.node, {slot: const(x) for slot, x in zip(self.slots, inputs[1:], strict=True)})
        most = max(map(abs, during(low, high).interval(node)[:2]))
        if most == math.inf:  # at a pole, whose window is too short to matter; or where it is undefined
            most = abs(float(at_times(node, np.array([min((low + high) / 2, 2 * low + 1)]))[0]))
        return 0.0 if most < _NOTHING else most


def _halved(functions: Sequence[Node], low: float, high: float, depth: int = 0) -> Iterator[float]:
    """The ends of the windows of a piece of time, in each of which few draws are turned down."""
    ranges = during(low, high)
    spans = [ranges.interval(function) for function in functions] if high < math.inf else []
    is_loose = any(
        _FEW < (high - low) * (most - least) < math.inf and most > _LOOSE * least for least, most, _ in spans
    )
    if not is_loose or depth == _MOST_HALVINGS or any(least < 0 for least, _, _ in spans if depth > 3):
        yield high
        return
    yield from _halved(functions, low, (low + high) / 2, depth + 1)
    yield from _halved(functions, (low + high) / 2, high, depth + 1)


def is_awake(program: Program) -> Node:
    """The condition that, as time passes, an event may yet fire or the program may yet come to its stop."""
    may_go_on = combine("any", [restless(program, 0.0), possibly(program.stop, 0.0)])
    return apply("if", program.stop, ZERO, may_go_on)


def while_running(program: Program, node: Node) -> Node:
    """A watched expression that is 0 once the program has stopped, whatever the time does to its stop."""
    if TIME not in program.stop.reads:
        return node
    return apply("if", substitute(program.stop, {TIME: var(SINCE)}), ZERO, node)
