"""How soon a Markov chain forgets its start: the mixing time, and Kemeny's constant. Both are dense."""

import numpy as np
from scipy import optimize, sparse

from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError
from mrp.numerics.absorption import absorb
from mrp.numerics.uniformisation import squared, transition_matrix

_TIE = 1e-12  # relative: a distance that is reached exactly, but for rounding
_MOST_DOUBLINGS = 200


def mixing_time(matrix: Sparse, discrete: bool, stationary: Array, distance: float) -> float:
    """The first time at which the total variation from the stationary vector is at most this, from any start.

    That distance never rises. So the time is doubled until it is passed, and then its binary digits are
    found.
    """

    def excess(dense: Array) -> float:
        return float(np.abs(dense - stationary).sum(axis=1).max()) / 2 - distance * (1 + _TIE)

    reached, time = np.eye(len(stationary)), 0.0
    if excess(reached) <= 0:
        return 0.0
    step = 1.0 if discrete else 1 / float(matrix.sum(axis=1).max())
    powers = [transition_matrix(matrix, discrete, step)]
    while excess(powers[-1]) > 0:
        if len(powers) > _MOST_DOUBLINGS:
            raise ConvergenceError(f"the distance does not fall to {distance:g}, which rounding may hide.")
        powers.append(squared(powers[-1]))
    for digit in reversed(range(len(powers) - 1)):
        if excess(later := reached @ powers[digit]) > 0:
            reached, time = later, time + step * 2**digit
    if discrete:
        return time + 1

    def excess_after(more: float) -> float:
        return excess(reached @ transition_matrix(matrix, False, more))

    if step < _TIE * time or excess_after(step) > 0:  # so late, one step is lost in rounding
        return time + step
    return time + optimize.brentq(excess_after, 0, step, xtol=_TIE * time or 1e-300, rtol=_TIE)


def kemeny_constant(matrix: Sparse, stationary: Array) -> float:
    """The mean time to reach a state that is drawn from the stationary vector, which no start changes.

    With N for the fundamental matrix of the chain that is stopped in any one state, it is tr N - pi N 1.
    """
    others = np.arange(len(stationary)) != stationary.argmax()
    if not others.any():
        return 0.0
    rows = matrix[others]
    times = absorb(rows[:, others], sparse.eye_array(int(others.sum())), rows @ (1.0 * ~others))
    return float(times.trace() - stationary[others] @ times.sum(axis=1))
