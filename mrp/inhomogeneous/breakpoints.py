"""The times at which an expression in `time` jumps or has a kink.

Each comparison, floor, remainder, minimum and absolute value switches where one whole-number function of time
changes. If that compares or rounds a linear function, its changes are solved for. Otherwise they are found by
bisection, which drops a stretch only when interval arithmetic shows that nothing changes in it.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from mrp.arrays import Array
from mrp.errors import InputError, StateLimitError
from mrp.language.evaluation import Frame, distinct
from mrp.language.nodes import COMPARISONS, TIME, ZERO, Node, apply, const, rewrite, substitute, walk
from mrp.language.ranges import Ranges
from mrp.numerics.lattices import SAME_TIME
from mrp.statespace.levels import first_level

Bounds = Mapping[int, tuple[float, float]]

MOST_PIECES = 200_000
_STEPS = (*COMPARISONS, "floor", "floordiv", "schedule", "draw")  # whose values do not vary continuously
_MOST_STATES, _MOST_CASES = 100_000, 2_000  # of the variables that one switch reads; and its distinct forms
_MOST_UNDECIDED = 2_048  # stretches of one length. Beyond these, each is judged by its two ends.
_INSIDE = 1e-13  # relative: how far inside its ends a stretch is examined


def at_times(node: Node, times: Array) -> Array:
    """The values of an expression that reads nothing but time."""
    return Frame(np.zeros((0, len(times))), extra={TIME: times}).numbers(node)


def during(low: float, high: float, bounds: Bounds | None = None) -> Ranges:
    """Interval arithmetic for the inside of a stretch of time."""
    margin = min(_INSIDE * high, (high - low) / 4) if high < math.inf else 0.0
    return Ranges({**(bounds or {}), TIME: (low + margin * bool(low), high - margin)})


def smooth_nodes(roots: Iterable[Node]) -> dict[Node, None]:
    """The subexpressions that vary continuously with time, each after its arguments."""
    smooth: dict[Node, None] = {}
    for node in walk(root for root in roots if TIME in root.reads):
        values = node.args[1:] if node.op in ("if", "select") else node.args
        is_time = node.op == "var" and node.value == TIME
        if is_time or (node.op not in _STEPS and any(arg in smooth for arg in values)):
            smooth[node] = None
    return smooth


def without_remainders(root: Node) -> Node:
    """The expression with each remainder of time written by a floor, so that it is smooth between jumps."""

    def expanded(node: Node) -> Node:
        if node.op != "mod" or TIME not in node.reads:
            return node
        return apply("sub", node.args[0], apply("mul", node.args[1], apply("floordiv", *node.args)))

    return rewrite(root, expanded)


def _switch(node: Node) -> Node | None:
    """The comparison or the floor that changes where this operation jumps or has a kink."""
    if node.op in ("min", "max", *COMPARISONS):
        return apply("lt", apply("sub", *node.args), ZERO)
    if node.op == "abs":
        return apply("lt", node.args[0], ZERO)
    if node.op == "floordiv":
        return apply("floor", apply("div", *node.args))
    return node if node.op == "floor" else None


def breakpoints(roots: Sequence[Node], bounds: Bounds, end: float) -> Array:
    """The times from 0 to `end`, both included, between which some expressions are smooth in every state."""
    roots = [without_remainders(root) for root in roots if TIME in root.reads]
    smooth, nodes = smooth_nodes(roots), walk(roots)
    times = merged([node.value.times for node in nodes if node.op == "schedule" and TIME in node.reads], end)
    for node in nodes:
        if any(arg in smooth for arg in node.args) and (switch := _switch(node)) is not None:
            changes = [changes_of(case, times) for case in _cases(switch, bounds, end)]
            if node.op in ("eq", "ne") and any(map(len, changes)):
                raise InputError(
                    f"a test of time by == or != changes only for an instant, "
                    f"at {np.hstack(changes).min():g}. "
                    "Write time >= T, and for an event that fires once, have it set a variable."
                )
            times = merged([times, *changes], end)
    return times


def merged(lists: Sequence[Array], end: float) -> Array:
    """0, `end` and the listed times between them. Of two equal to rounding, the later stays."""
    times = np.unique(np.concatenate([[0.0, end], *lists]).clip(0, end))
    if len(times) > MOST_PIECES:
        raise _too_many(end)
    return times[np.append(np.diff(times) > SAME_TIME * times[1:], True)]


def _too_many(end: float) -> StateLimitError:
    return StateLimitError(
        f"the model switches more than {MOST_PIECES:,} times before time {end:g}. "
        "If it repeats, declare a period."
    )


def _cases(switch: Node, bounds: Bounds, end: float) -> list[Node]:
    """The forms that a switch takes, as a function of time alone, in the states where it can change."""
    slots = sorted(switch.reads - {TIME})
    if not slots:
        return [switch]
    spans = [_values_that_matter(switch, slot, bounds, end) for slot in slots]
    if math.prod(map(len, spans)) <= _MOST_STATES:
        grid = dict(zip(slots, (each.ravel() for each in np.meshgrid(*spans)), strict=True))
        frame = Frame(np.zeros((0, len(grid[slots[0]]))), extra=grid)
        parts = {arg for node in walk([switch]) if TIME in node.reads for arg in node.args}
        columns = [frame.numbers(part) for part in parts if part.reads and TIME not in part.reads]
        if len(firsts := distinct(np.nan_to_num(np.array(columns)))[0]) <= _MOST_CASES:
            states = ({slot: const(values[k]) for slot, values in grid.items()} for k in firsts)
            return [substitute(switch, state) for state in states]
    raise _too_mixed()


def _values_that_matter(switch: Node, slot: int, bounds: Bounds, end: float) -> range:
    """The values of a variable, up to that from which a switch no longer changes."""
    if slot not in bounds:  # a draw, or `elapsed`
        raise _too_mixed()
    low, high = bounds[slot]

    def is_settled(floor: int) -> bool:
        least, most, _ = during(0.0, end, {**bounds, slot: (floor, high)}).interval(switch)
        return least == most

    if high == math.inf and (high := first_level(is_settled, int(low))) is None:  # type: ignore[assignment]
        raise _too_mixed()
    return range(int(low), int(high) + 1)


def _too_mixed() -> InputError:
    return InputError(
        "a comparison or a rounding sets the state against a smooth function of time, and switches at too "
        "many different times to be followed. Round the function first, as in n < floor(f), "
        "or use a schedule."
    )


def changes_of(switch: Node, times: Array) -> Array:
    """The times at which a switch changes. Its argument must be smooth between those that are given."""
    found = [np.zeros(0)]
    for low, high in pairwise(times.tolist()):
        simple = during(low, high).simplify(switch)
        if TIME not in simple.reads:
            continue
        if (line := _as_a_line(simple.args[0])) is None:
            found.append(np.array(list(_bisected(simple, low, high))))
        elif (slope := line[0]) and simple.op == "floor":
            least, most = sorted(slope * time + line[1] for time in (low, high))
            if most - least > MOST_PIECES:
                raise _too_many(high)
            found.append((np.arange(math.ceil(least), most) - line[1]) / slope)
        elif slope and low < -line[1] / slope < high:
            found.append(np.array([-line[1] / slope]))
    return np.concatenate(found)


def _as_a_line(root: Node) -> tuple[float, float] | None:
    """The slope and the intercept of an expression, if it is linear in time."""
    lines: dict[Node, Array] = {}
    for node in walk([root]):
        if node.op in ("const", "var"):
            lines[node] = np.array([0.0, node.value] if node.op == "const" else [1.0, 0.0])
            continue
        a, b = lines[node.args[0]], lines[node.args[-1]]
        if node.op in ("add", "sub"):
            lines[node] = a + b if node.op == "add" else a - b
        elif node.op in ("mul", "div") and not b[0] and b[1]:
            lines[node] = a * b[1] if node.op == "mul" else a / b[1]
        else:
            return None
    return tuple(lines[root].tolist()) if np.isfinite(lines[root]).all() else None


def _bisected(switch: Node, low: float, high: float) -> Iterator[float]:
    """The changes of a switch within a stretch."""
    stretches, finest = [(low, high)], _INSIDE * high
    while stretches and stretches[0][1] - stretches[0][0] > finest and len(stretches) <= _MOST_UNDECIDED:
        halves = (half for a, b in stretches for half in ((a, (a + b) / 2), ((a + b) / 2, b)))
        stretches = [half for half in halves if not _is_constant(switch, *half)]
    lefts, rights = np.array(stretches).reshape(-1, 2).T
    lefts, rights = lefts.clip(low + finest, None), rights.clip(None, high - finest)
    before = np.nan_to_num(at_times(switch, lefts), nan=-0.5)
    has_changed = (np.nan_to_num(at_times(switch, rights), nan=-0.5) != before) & (lefts < rights)
    lefts, rights, before = lefts[has_changed], rights[has_changed], before[has_changed]
    for _ in range(53 * bool(len(lefts))):
        middles = (lefts + rights) / 2
        is_later = np.nan_to_num(at_times(switch, middles), nan=-0.5) == before
        lefts, rights = np.where(is_later, middles, lefts), np.where(is_later, rights, middles)
    yield from rights.tolist()


def _is_constant(switch: Node, low: float, high: float) -> bool:
    """Whether a switch is sure not to change. An exponential keeps its sign, even where it underflows."""
    ranges, argument = Ranges({TIME: (low, high)}), switch.args[0]
    least, most, _ = ranges.interval(switch)
    if argument.op == "sub" and argument.args[0] is ZERO:
        argument = argument.args[1]
    return least == most or (switch.op == "lt" and ranges.sign(argument) == 1)
