"""The distribution of a model's state at a time and in the long run, on a growing truncation."""

from functools import cache

import numpy as np
import pandas as pd

from mrp.arrays import Array
from mrp.engines.interface import Table
from mrp.errors import ConvergenceError
from mrp.language.evaluation import Frame
from mrp.language.nodes import Node
from mrp.language.program import Program
from mrp.numerics.laplace_inversion import TOLERANCE
from mrp.queries.times import Times, by_time, times_of
from mrp.regenerative.equilibrium import ClosedClasses
from mrp.regenerative.long_run import ErgodicDecomposition, absorption_from
from mrp.regenerative.reward_structure import RewardStructure
from mrp.regenerative.rewards import TransientRewards
from mrp.statespace.explore import StateSpace, defined
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Iterate, Quantity
from mrp.truncation.tail_estimate import TailEstimates

_MISSING = 1e-12  # the probability that a distribution may misplace


def distribution_at(truncation: AdaptiveTruncation, t: Times, tol: float = TOLERANCE) -> Table:
    """The distribution at one time or several, by finite state projection (Munsky and Khammash, 2006).

    What crosses a cut is left out, so the probability of crossing bounds the error. `tol` is that of any
    inversion.
    """
    times = times_of(t, whole=truncation.structure.program.discrete)

    def analysis(space: StateSpace, last: Iterate[object] | None) -> Iterate[TransientRewards]:
        cuts, nothing = (
            truncation.automatic(space.active_cuts),
            RewardStructure(space.graph, np.zeros(space.size)),
        )
        transient = TransientRewards(space.graph, space.start, cuts, nothing, tol)
        lost = dict(zip(cuts, transient.crossing(times.max(), 0.0).value.tolist(), strict=True))
        size = 1.0 if transient.is_markov else tol / _MISSING / 10  # an inversion is less accurate anyway
        return Iterate(space, transient, {"probability": Quantity(1.0, lost, size)}, is_bound=True)

    final = truncation.converged(analysis, _MISSING, f"the distribution at {t}", lambda transient: None)
    distributions = by_time(final.result.distributions(times), _tangible_labels(final.space), t)
    return _without_phases(final.space, distributions)


def limit(truncation: AdaptiveTruncation) -> pd.Series:
    """The long-run share of time in each state, from the start.

    Each closed class is cut as `solve` would cut it, and the way to them so that it hardly ever meets a cut.
    """
    active = truncation.space().active_cuts
    if active and truncation.automatic(active) == active and truncation.verdict() == "unstable":
        raise ConvergenceError(
            f"{truncation.structure.program.source}: the model is unstable, so its limit does not settle as "
            "the truncation grows. Give truncate= to analyse a finite version."
        )
    return truncation.converged(
        lambda space, last: _limit_on(truncation, space), _MISSING, "the limit"
    ).result


def _limit_on(truncation: AdaptiveTruncation, space: StateSpace) -> Iterate[pd.Series]:
    classes, cuts = ClosedClasses(space.graph, space.starts), truncation.automatic(space.active_cuts)
    class_of = classes.numbers
    decomposition = ErgodicDecomposition(space.graph, class_of)
    weights = decomposition.weights(space.start)
    equilibrium = cache(lambda number: classes.solve(number, share=1.0 if cuts else 0.0))

    hidden, tails = lost_on_the_way(space, class_of, cuts), None
    if cuts:
        for number in np.flatnonzero(weights).tolist():
            tails = TailEstimates(space, equilibrium(number), truncation.structure.levels)
            hidden = {cut: lost + weights[number] * tails.mass.get(cut, 0.0) for cut, lost in hidden.items()}
    shares = decomposition.mixture(weights, lambda number: equilibrium(number).time)
    distribution = labelled(space, shares, np.flatnonzero(~space.graph.vanishing))
    is_irreducible = (class_of == 0).all()  # only then does the one tail tell how far the cuts must go
    quantity = Quantity(distribution, hidden, 1.0)
    return Iterate(space, distribution, {"probability": quantity}, tails=tails if is_irreducible else None)


def of_expression(program: Program, states: pd.Series, expression: Node, label: str) -> pd.Series:
    """The distribution of an expression, from that of the declared variables."""
    states = states[states > 0]
    table = np.zeros((len(program.slots), len(states)), dtype=np.int64)
    for name, variable in program.visible.items():
        for slot, column in program.encoded(variable, states.index.get_level_values(name).to_numpy()).items():
            table[slot] = column
    return states.groupby(defined(program, expression, label, Frame(table))).sum()


def lost_on_the_way(space: StateSpace, class_of: Array, cuts: list[int]) -> dict[int, float]:
    """For each cut, the probability of crossing it before any closed class is entered."""
    if not cuts or (class_of >= 0).all():
        return dict.fromkeys(cuts, 0.0)
    sink_of = np.append(np.minimum(class_of, 0), 1 + np.arange(len(cuts)))
    start = np.pad(space.start, (0, len(cuts)))
    lost = absorption_from(space.graph.crossing(cuts), start, sink_of, 1 + len(cuts))[1:]
    return dict(zip(cuts, lost.tolist(), strict=True))


def labelled(space: StateSpace, probabilities: Array, rows: Array) -> pd.Series:
    """The probabilities of some states, by the values of the declared variables."""
    return _without_phases(space, pd.Series(probabilities[rows], space.index(rows), name="probability"))


def _tangible_labels(space: StateSpace) -> pd.Index:
    return space.index(np.flatnonzero(~space.graph.vanishing))


def _without_phases(space: StateSpace, probabilities: Table) -> Table:
    """The probabilities summed over any hidden phases of clocks, in the order of their labels."""
    if not space.program.has_hidden_state:
        return probabilities
    return probabilities.groupby(level=list(range(probabilities.index.nlevels))).sum()
