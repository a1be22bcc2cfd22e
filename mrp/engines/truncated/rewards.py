"""The mean of an expression at a time, and its total over time or events, under growing cuts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.engines.solution import View
from mrp.engines.truncated.state_distributions import settled
from mrp.language.nodes import Node
from mrp.language.program import Kind
from mrp.language.ranges import Ranges
from mrp.regenerative.rewards import Found, RewardStructure, TransientRewards, lifetime
from mrp.statespace.cuts import bounds
from mrp.statespace.explore import StateSpace
from mrp.statespace.graph import Graph, Move, reachable
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.attractors import thresholds
from mrp.truncation.iterates import Iterate, Quantity

_WISH = 10  # a small result is wished to within this many tolerances of its own size
_UNSEEN = 1e-280  # the wish while all that is earned lies beyond the cuts: look as far as a float can tell
_BOUNDLESS = 1e290


@dataclass(frozen=True)
class Total:
    """Of a view, up to a time, which may be infinite. If `is_instant`, its mean at that time instead."""

    view: View
    discount: float = 0.0
    is_instant: bool = False
    goal: Node | None = None  # if this condition may never come to hold, the total is infinite


def earnings_of(space: StateSpace, view: View, graph: Graph) -> RewardStructure:
    """On a graph whose states are those of the space. The expression is needed only where time passes."""

    def edges(move: Move) -> Array | float:
        if move.action not in (view.actions or ()):
            return 0.0
        return space.values(view.node, view.label, move.sources if view.before else move.targets)

    time = np.zeros(space.size)
    if view.actions is None:
        rows = np.flatnonzero(~space.graph.vanishing)
        time[rows] = space.values(view.node, view.label, rows)
    return RewardStructure(graph, time, edges)


def _largest(space: StateSpace, view: View) -> tuple[float, bool]:
    """The most that the expression can be, and whether that is so everywhere.

    If not, it is so some way out.
    """
    program, box = space.program, bounds(space.program)
    if (most := max(map(abs, Ranges(box).interval(view.node)[:2]))) < _BOUNDLESS:
        return most, True
    for slot in program.unbounded:
        top = int(space.table[slot].max())
        box[slot] = box[slot][0], max([2 * top - box[slot][0] + 1, *thresholds([view.node], top)])
    inside = float(np.abs(np.nan_to_num(space.numbers(view.node), posinf=0, neginf=0)).max())
    most = max(map(abs, Ranges(box).interval(view.node)[:2]))
    return (most if most < _BOUNDLESS else 1e6 * inside), False


def _pace(space: StateSpace, view: View, total: float, length: float) -> float:
    """About how often, at most, the view counts something in a unit of time."""
    if view.actions is None or space.graph.discrete:
        return 1.0
    moves = [move for move in space.graph.moves if move.action in view.actions]
    if moves and all(move.kind is Kind.RATE for move in moves):
        return 2 * sum(float(np.max(move.weights)) for move in moves)
    return 10 * (1 + abs(total)) / (length or 1)


def _may_miss(space: StateSpace, goal: Node, cuts: list[int]) -> bool:
    edge = [move.sources[move.cut[cut]] for move in space.graph.moves for cut in cuts if cut in move.cut]
    ends = np.concatenate([np.flatnonzero(np.abs(space.numbers(goal)) > 0), *edge])
    return not reachable(space.graph.adjacency().T, ends).all()


def totals(growth: AdaptiveTruncation, asked: Total, times: Array, tol: float) -> list[Answer]:
    """The times are all finite, or all infinite."""
    view, last = asked.view, float(times.max())
    is_open = last == math.inf and not asked.discount
    has_bound = []

    def analysis(space: StateSpace, before: Any) -> Iterate[list[Found]]:
        cuts, earnings = growth.automatic(space.active_cuts), earnings_of(space, view, space.graph)
        most, is_bounded = _largest(space, view) if cuts else (0.0, True)
        if asked.goal is not None and _may_miss(space, asked.goal, cuts):
            has_bound.append(True)
            return Iterate(
                space, [Found(math.inf, 0.0)] * len(times), {view.label: Quantity(math.inf, {}, 1.0)}
            )
        if is_open:
            found, lost, length = lifetime(space.graph, space.start, cuts, earnings)
            values: Callable[[], list[Found]] = lambda: [found] * len(times)  # noqa: E731
            most = max(
                most * length * _pace(space, view, float(found.value), length), abs(float(found.value)), most
            )
        else:
            course = TransientRewards(space.graph, space.start, cuts, earnings, tol)
            lost = course.lost(last, asked.discount)
            length = min(last, (1 + asked.discount) / asked.discount if asked.discount else math.inf)
            most *= 1.0 if asked.is_instant else length * _pace(space, view, 0.0, length)
            values = (
                partial(course.at, times)
                if asked.is_instant
                else partial(course.until, times, asked.discount)
            )
            if not course.is_markov and lost.sum() * most > tol / 2:  # an inversion is too costly to waste
                values = lambda: [Found(0.0, 0.0)]  # noqa: E731
        has_bound.append(not cuts or (is_bounded and view.actions is None and not is_open))
        has_bound[-1] &= is_open or course.is_markov or last == math.inf
        results = values()
        has_bound[-1] &= is_open or not course.used_chebyshev_steps
        sizes = [abs(float(each.value)) for each in results]
        hidden = {
            cut: float(chance) * most for cut, chance in zip(cuts, lost, strict=True) if max(sizes) < math.inf
        }
        wish = _WISH * min(sizes) or math.inf
        if len(cuts) == 1 and (is_open or course.is_markov) and not earnings.sizes.any():
            wish = _UNSEEN  # an inversion, or more cuts, would make so deep a look too slow
        quantity = Quantity(float(results[-1].value), hidden, max(1, min(sizes)), wish)
        return Iterate(space, results, {view.label: quantity}, is_bound=not is_open)

    final = settled(
        growth, analysis, tol / 2, f"the {'mean' if asked.is_instant else 'total'} of {view.label}"
    )
    cut_off = final.error(view.label)
    return [Answer(float(value), error + cut_off, has_bound[-1]) for value, error in final.result]
