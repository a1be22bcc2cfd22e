"""Where a model is at a time, and where it ends up, with the cuts grown for that."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mrp.arrays import Array
from mrp.errors import ConvergenceError
from mrp.markov.chains import by_time, times_of
from mrp.numerics.laplace_inversion import TOLERANCE
from mrp.regenerative.equilibrium import ClosedClasses
from mrp.regenerative.passage import Passage, entering
from mrp.regenerative.rewards import RewardStructure, TransientRewards
from mrp.statespace.explore import StateSpace
from mrp.statespace.graph import Graph, matrix
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Analysis, Iterate, Quantity, ToleranceNotMet
from mrp.truncation.tail_estimate import TailEstimates

_MISSING = 1e-12  # the probability that a distribution may misplace

Result = TypeVar("Result")


def settled(
    growth: AdaptiveTruncation, analysis: Analysis[Result], tol: float, what: str, limit: int | None = None
) -> Iterate[Result]:
    try:
        return growth.until(analysis, tol, limit)
    except ToleranceNotMet as shortfall:
        raise ConvergenceError(
            f"{growth.structure.program.source}: {what} does not settle as the truncation grows: {shortfall} "
            "Give truncate= to analyse a finite version.",
            None if isinstance(best := shortfall.best.result, TransientRewards) else best,
            max(shortfall.best.error(name) for name in shortfall.best.quantities),
        ) from None


def from_start(space: StateSpace, graph: Graph, sink_of: Array, sinks: int) -> Array:
    """The chance that each sink is the first to be entered. `sink_of` is -1 in the other states."""
    columns = np.where(sink_of[space.starts] < 0, space.starts, graph.size + sink_of[space.starts])
    entry = matrix([(0 * columns, columns, space.program.start_chances)], (1, graph.size + sinks))
    passage = Passage(graph, entering(graph, sink_of), sinks, entry)
    return passage.ending(passage.entry.toarray()[0])


def distribution_at(growth: AdaptiveTruncation, t: Any) -> pd.Series | pd.DataFrame:
    """What crosses a cut is left out, so its chance bounds the error (Munsky and Khammash, 2006)."""
    times = times_of(t, whole=growth.structure.program.discrete)

    def analysis(space: StateSpace, last: Any) -> Iterate[TransientRewards]:
        cuts = growth.automatic(space.active_cuts)
        course = TransientRewards(
            space.graph, space.start, cuts, RewardStructure(space.graph, np.zeros(space.size)), TOLERANCE
        )
        lost = dict(zip(cuts, course.lost(times.max(), 0.0).tolist(), strict=True))
        size = 1.0 if course.is_markov else TOLERANCE / _MISSING / 10
        return Iterate(space, course, {"probability": Quantity(1.0, lost, size)}, is_bound=True)

    final = settled(growth, analysis, _MISSING, f"the distribution at {t}")
    labels = final.space.index(np.flatnonzero(~final.space.graph.vanishing))
    return _projected(final.space, by_time(final.result.distributions(times), labels, t))


def _projected(space: StateSpace, chances: Any) -> Any:
    """Summed over any hidden phases."""
    return (
        chances.groupby(level=list(range(chances.index.nlevels))).sum() if space.program.original else chances
    )


def _distribution(space: StateSpace, chances: Array) -> pd.Series:
    labels = space.index(np.flatnonzero(~space.graph.vanishing))
    return _projected(space, pd.Series(chances, labels, name="probability"))


def limit(growth: AdaptiveTruncation) -> pd.Series:
    """Each closed class is cut as `solve` would, and the way to them so that it hardly ever meets a cut."""

    def analysis(space: StateSpace, last: Any) -> Iterate[pd.Series]:
        classes, cuts = ClosedClasses(space.graph, space.starts), growth.automatic(space.active_cuts)
        count, sink_of = len(classes.closed), classes.numbers
        chances = from_start(space, space.graph, sink_of, count) if count > 1 else np.ones(1)
        hidden = dict.fromkeys(cuts, 0.0)
        if cuts and (sink_of < 0).any():
            ends = np.append(np.minimum(sink_of, 0), 1 + np.arange(len(cuts)))
            lost = from_start(space, space.graph.crossing(cuts), ends, 1 + len(cuts))[1:]
            hidden = dict(zip(cuts, lost.tolist(), strict=True))
        time, edges = np.zeros(space.size), []
        is_point = (sink_of >= 0) & (np.bincount(sink_of + 1)[sink_of + 1] == 1) & (count > 1) & (not cuts)
        time[is_point], chances[sink_of[is_point]] = chances[sink_of[is_point]], 0  # these need no solving
        for number in np.flatnonzero(chances).tolist():
            equilibrium = classes.solve(number, share=1.0 if cuts else 0.0)
            time += chances[number] * equilibrium.time
            edges.append(edge := TailEstimates(space, equilibrium, growth.structure.levels))
            hidden = _added(hidden, edge.mass, chances[number])
        result = _distribution(space, time[~space.graph.vanishing])
        quantity = Quantity(result, hidden, 1.0)
        return Iterate(
            space, result, {"probability": quantity}, edge=edges[0] if (sink_of == 0).all() else None
        )

    if (
        growth.automatic(growth.space().active_cuts) == growth.space().active_cuts != []
        and growth.verdict() == "unstable"
    ):
        raise ConvergenceError(
            f"{growth.structure.program.source}: the model is unstable, so its limit does not settle as the "
            "truncation grows. Give truncate= to analyse a finite version."
        )
    return settled(growth, analysis, _MISSING, "the limit").result


def _added(totals: Mapping[int, float], parts: Mapping[int, float], weight: float) -> dict[int, float]:
    return {cut: total + weight * parts.get(cut, 0.0) for cut, total in totals.items()}
