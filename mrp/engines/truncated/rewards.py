"""The mean of an expression at a time, and its total over time or events, on a growing truncation.

Whatever crosses a cut is dropped. The error is then at most the probability of crossing, times the most that
can be earned afterwards. That is a bound where the reward is bounded and the time is limited or discounted.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from mrp.answer import EXACT, Accuracy, Answer, bound, estimate, widened
from mrp.arrays import Array, Floats
from mrp.errors import ConvergenceError
from mrp.language.functions import combine
from mrp.language.growth import Growth, growth
from mrp.language.nodes import ZERO, Node, apply
from mrp.language.program import Kind
from mrp.language.ranges import Ranges
from mrp.queries.types import OVER_TIME, CumulativeReward, MeanAtTime, Observation
from mrp.regenerative.reward_structure import RewardStructure
from mrp.regenerative.rewards import mean_rewards, total_rewards
from mrp.statespace.cuts import bounds
from mrp.statespace.explore import InfiniteValue, StateSpace
from mrp.statespace.graph import Graph, Move, reachable
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.attractors import thresholds
from mrp.truncation.divergence import check_finite
from mrp.truncation.iterates import RELATIVE_AIM, Iterate, Quantity

_UNSEEN = 1e-280  # the wish while all that is earned lies beyond the cuts: look as far as a float can tell
_BOUNDLESS = 1e290
_ROUGH = 1e-4  # the relative error beyond which an exponential measure is refused


def reward_structure(
    space: StateSpace, graph: Graph, expression: Node, label: str, observation: Observation
) -> RewardStructure:
    """An expression as the rewards of a graph on this space: rates over time, or impulses at events."""
    return RewardStructure(graph, *rates_and_impulses(space, expression, label, observation))


def rates_and_impulses(
    space: StateSpace, expression: Node, label: str, observation: Observation
) -> tuple[Array, Callable[[Move], Floats]]:
    """What an expression earns for each unit of time in each state, and on each edge of a move."""

    def impulses(move: Move) -> Floats:
        if move.action not in (observation.actions or ()):
            return 0.0
        return space.values(expression, label, move.sources if observation.before else move.targets)

    rates = np.zeros(space.size)
    if observation.actions is None:  # the expression is needed only where time passes
        tangible = np.flatnonzero(~space.graph.vanishing)
        rates[tangible] = space.values(expression, label, tangible)
    return rates, impulses


def expected_rewards(
    truncation: AdaptiveTruncation,
    query: MeanAtTime | CumulativeReward,
    expression: Node,
    times: Array,
    tol: float,
) -> list[Answer]:
    """The answers to a query at these times, which are all finite or all infinite.

    `expression` is the query's own, but 0 once the total has ended.
    """
    analysis = _RewardAnalysis(truncation, query, expression, times, tol)
    what = query.label
    program = truncation.structure.program
    is_exponential = growth(program, expression) > Growth.POLYNOMIAL
    if is_exponential and truncation.automatic(truncation.space().active_cuts):
        discount = query.discount.value if isinstance(query, CumulativeReward) else None
        check_finite(program, expression, what, discount if times.max() == math.inf else None)
    try:
        final = truncation.converged(analysis, tol / 2, what, lambda result: result[0])
    except InfiniteValue as error:
        if not is_exponential:
            raise
        raise ConvergenceError(
            f"{error} If that is an overflow, {what} is infinite, or grows too fast to be computed."
        ) from None
    answers, proof = final.result
    answers = [widened(answer, proof + bound(final.error(query.label))) for answer in answers]
    for answer in answers if is_exponential else ():
        if not answer.error <= max(tol, _ROUGH) * max(abs(answer), 1):
            raise ConvergenceError(
                f"{program.source}: {what} grows too fast to be computed: it comes to {answer:.6g}, with an "
                f"estimated error of {answer.error:.1e}. Give truncate= to analyse a finite version.",
                answer,
                answer.error,
            )
    return answers


class _RewardAnalysis:
    """The result of an iterate is its answers, and whether what the cuts hide from them is proved."""

    def __init__(
        self,
        truncation: AdaptiveTruncation,
        query: MeanAtTime | CumulativeReward,
        expression: Node,
        times: Array,
        tol: float,
    ) -> None:
        self._truncation, self._query, self._expression = truncation, query, expression
        self._times, self._tol = times, tol
        self._total = query if isinstance(query, CumulativeReward) else None
        self._observation = self._total.observation if self._total else OVER_TIME
        #: Whether neither a time nor a discount limits it.
        self._is_open = self._total is not None and times.max() == math.inf and not self._total.discount.value

    def __call__(
        self, space: StateSpace, last: Iterate[object] | None
    ) -> Iterate[tuple[list[Answer], Accuracy]]:
        graph, label, total, times = space.graph, self._query.label, self._total, self._times
        cuts = self._truncation.automatic(space.active_cuts)
        rewards = reward_structure(space, graph, self._expression, label, self._observation)
        if total and total.must_be_reached and _may_miss(space, total.until, cuts):
            infinite = [EXACT.answer(math.inf)] * len(times)
            return Iterate(space, (infinite, EXACT), {label: Quantity(math.inf, {}, 1.0)})
        if total:
            inside = total_rewards(graph, space.start, cuts, rewards, times, total.discount.value, self._tol)
        else:
            inside = mean_rewards(graph, space.start, cuts, rewards, times, self._tol)
        most, is_everywhere = largest(space, self._expression, {}) if cuts else (0.0, True)

        # The most that a path can add once it has crossed a cut.
        if self._is_open:
            value = inside.answers()[0]
            pace = _pace(space, self._observation, value, inside.duration)
            at_stake = np.array([self._left_beyond(space, cuts, cut, inside.duration * pace) for cut in cuts])
        else:
            pace = _pace(space, self._observation, 0.0, inside.duration)
            at_stake = np.full(len(cuts), most * (inside.duration * pace))
        if inside.is_costly and inside.crossing.value @ at_stake > self._tol / 2:
            answers = [estimate(math.inf).answer(0.0)]  # an inversion is not wasted on cuts that must grow
        else:
            answers = inside.answers()

        sizes = [abs(answer) for answer in answers]
        hidden = {}
        if max(sizes) < math.inf:
            hidden = dict(zip(cuts, (inside.crossing.value * at_stake).tolist(), strict=True))
        wish = RELATIVE_AIM * min(sizes) or math.inf
        if len(cuts) == 1 and not inside.is_costly and not rewards.sizes.any():
            wish = _UNSEEN  # an inversion, or more cuts, would make so deep a look too slow
        quantity = Quantity(float(answers[-1]), hidden, max(1, min(sizes)), wish)
        is_stake_proved = is_everywhere and self._observation.actions is None and not self._is_open
        proof = inside.crossing.accuracy.without_size() if is_stake_proved or not cuts else estimate()
        return Iterate(
            space,
            (answers, proof),
            {label: quantity},
            is_bound=not self._is_open,
            expects_escape=self._is_open,
        )

    def _left_beyond(self, space: StateSpace, cuts: list[int], cut: int, count: float) -> float:
        """About how much a path that crosses a cut has yet to earn, if a whole one earns `count` times.

        It may earn out there, or come back as one from the edge does. Both fade if the model drifts away from
        where anything is earned, and then the total is finite.
        """
        graph, program, observation = space.graph, space.program, self._observation
        edge = np.zeros(space.size)
        for move in graph.moves:
            edge[move.sources[move.cut.get(cut, [])]] = 1
        sizes = reward_structure(space, graph, apply("abs", self._expression), self._query.label, observation)
        for_ever = np.array([math.inf])
        (coming_back,) = total_rewards(
            graph, edge / edge.sum(), cuts, sizes, for_ever, 0.0, self._tol
        ).answers()

        earned, beyond = self._expression, space.cuts[cut]
        if observation.actions is not None:
            can_fire = combine("any", [program.actions[number].can_fire for number in observation.actions])
            earned = apply("if", can_fire, earned, ZERO)
        floors = {beyond.node.value: beyond.cap} if beyond.node.op == "var" else {}
        return min(max(coming_back, largest(space, earned, floors)[0] * max(count, 1)), _BOUNDLESS)


def largest(space: StateSpace, expression: Node, floors: Mapping[int, int]) -> tuple[float, bool]:
    """The most that an expression can be in modulus, above some `floors`, and whether that holds everywhere.

    If it does not, it holds out to twice the cuts, and past the thresholds that the expression names.
    """
    box = {slot: (floors.get(slot, low), high) for slot, (low, high) in bounds(space.program).items()}

    def most() -> float:
        low, high, _ = Ranges(box).interval(expression)
        return max(abs(low), abs(high))

    if most() < _BOUNDLESS:
        return most(), True
    for slot in space.program.unbounded:
        low, top = space.program.slots[slot].low, int(space.table[slot].max())
        box[slot] = box[slot][0], max([2 * top - low + 1, *thresholds([expression], top)])
    if most() < _BOUNDLESS:
        return most(), False
    return 1e6 * float(np.abs(np.nan_to_num(space.numbers(expression), posinf=0, neginf=0)).max()), False


def _pace(space: StateSpace, observation: Observation, total: float, duration: float) -> float:
    """About how often, at most, an observation counts something in a unit of time."""
    if observation.actions is None or space.graph.discrete:
        return 1.0
    moves = [move for move in space.graph.moves if move.action in observation.actions]
    if moves and all(move.kind is Kind.RATE for move in moves):
        return 2 * sum(float(np.max(move.weights)) for move in moves)
    return 10 * (1 + abs(total)) / (duration or 1)


def _may_miss(space: StateSpace, goal: Node, cuts: list[int]) -> bool:
    """Whether some state leads neither to the goal nor to a cut, beyond which the goal might lie."""
    at_a_cut = [move.sources[move.cut[cut]] for move in space.graph.moves for cut in cuts if cut in move.cut]
    ends = np.concatenate([np.flatnonzero(np.abs(space.numbers(goal)) > 0), *at_a_cut])
    return not reachable(space.graph.adjacency().T, ends).all()
