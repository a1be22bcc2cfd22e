"""The quasi-stationary distribution of a model, on a truncation that grows until it settles.

What a cut does to the decay rate is not told by the probability near it, but by the time that the longest
survivors spend there (the law of the Q-process).
"""

import math

import numpy as np
import pandas as pd

from mrp.engines.finite.model_process import target_states
from mrp.engines.truncated.state_distributions import labelled
from mrp.errors import ConvergenceError, InputError
from mrp.queries.types import QuasiStationary
from mrp.regenerative.quasi_stationary import yaglom_limit
from mrp.statespace.explore import StateSpace
from mrp.statespace.graph import reachable
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Iterate, Quantity, span

_OUTER = 0.2  # the share of a cut's levels that counts as near it
_LONG, _SPREAD_OUT = 300, (0.005, 0.5)  # levels, and the shares near a cut of survivors that fill any room


def quasi_stationary(truncation: AdaptiveTruncation, query: QuasiStationary, tol: float) -> pd.Series:
    """The limit given that the target has not yet held. The truncation's program stops there."""

    def analysis(space: StateSpace, last: Iterate[object] | None) -> Iterate[pd.Series]:
        cuts = truncation.automatic(space.active_cuts)
        target = target_states(space, query.target, query.label, is_whole=not cuts)
        if cuts and not reachable(space.graph.adjacency().T, np.flatnonzero(target)).all():
            return _not_yet_reached(space, cuts, query.label)
        limit = yaglom_limit(space.graph, space.start, target, query.label)
        rows = np.flatnonzero(~space.graph.vanishing & ~target)
        distribution = labelled(space, limit.distribution, rows)
        distribution.attrs = {"decay_rate": limit.decay}
        hidden = {}
        for cut in cuts:
            is_near = space.numbers(space.cuts[cut].node) > space.cuts[cut].cap - _OUTER * span(space, cut)
            hidden[cut] = float((limit.distribution + limit.survivors()) @ is_near)
            before = last.quantities["probability"].hidden.get(cut, 0.0) if last else 0.0
            if span(space, cut) > _LONG and _SPREAD_OUT[0] < 0.7 * before < hidden[cut] < _SPREAD_OUT[1]:
                raise ConvergenceError("the longest survivors spread over all the levels that are allowed.")
        quantities = {
            "probability": Quantity(distribution, hidden, 1.0),
            "decay rate": Quantity(math.log(limit.decay), hidden, 1.0),
        }
        return Iterate(space, distribution, dict(quantities.items()), expects_escape=True)

    return truncation.converged(analysis, tol, f"the distribution until {query.label}").result


def _not_yet_reached(space: StateSpace, cuts: list[int], label: str) -> Iterate[pd.Series]:
    """An iterate that only asks for larger cuts, since the target may lie beyond these."""
    if space.size > 100_000:
        raise InputError(f"{space.program.source}: {label} may never be reached. Ask for limit().")
    unknown = Quantity(1.0, dict.fromkeys(cuts, math.inf), 1.0)
    return Iterate(space, pd.Series(dtype=float), {"probability": unknown})
