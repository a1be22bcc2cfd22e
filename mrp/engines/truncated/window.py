"""The probability of a condition within a window of time, on a truncation that is hardly ever crossed."""

import numpy as np

from mrp.answer import Answer, widened
from mrp.engines.finite.model_process import target_states
from mrp.engines.truncated.rewards import reward_structure
from mrp.language.nodes import ZERO
from mrp.queries.types import OVER_TIME, Reachability
from mrp.regenerative import lattice_walk
from mrp.regenerative.process import RegenerativeProcess
from mrp.regenerative.rewards import TransientRewards
from mrp.regenerative.window import OutOfReach, Window
from mrp.statespace.explore import StateSpace
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Iterate, Quantity


def window_probability(truncation: AdaptiveTruncation, query: Reachability, tol: float) -> Answer:
    """The answer to a query with a finite window. Raises OutOfReach where a timer must serve instead."""
    closing, label = query.point.value, query.label

    def analysis(space: StateSpace, last: Iterate[object] | None) -> Iterate[None]:
        hidden = {}
        if cuts := truncation.automatic(space.active_cuts):
            nothing = reward_structure(space, space.graph, ZERO, label, OVER_TIME)
            crossing = TransientRewards(space.graph, space.start, cuts, nothing, tol).crossing(closing, 0.0)
            hidden = dict(zip(cuts, crossing.value.tolist(), strict=True))
        return Iterate(space, None, {label: Quantity(0.0, hidden, 1.0)}, is_bound=True)

    final = truncation.converged(analysis, tol / 2, label)
    space, passage = final.space, query.passage
    target = target_states(space, passage.target, label, is_whole=not space.active_cuts)
    unless = target_states(space, passage.unless, label, is_whole=False)
    process = RegenerativeProcess(space.graph, space.start > 0)
    # A timer is exact among fixed clocks, and sees the states between those that are due together.
    if lattice_walk.applies(process) or np.any((target | unless) & space.graph.vanishing):
        raise OutOfReach
    window = Window(process, target[process.tangible], unless[process.tangible], query.after, closing)
    answer = widened(window.probability(space.start @ process.landing, tol), final.accuracy(label))
    if not answer.error <= tol:
        raise OutOfReach
    return answer
