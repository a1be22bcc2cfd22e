"""The periodic regime: the distribution that comes round again after each period.

With M the matrix of one period, it solves x = M x, and is the long-run mean of M^k x0. A small M
is formed and squared, which only adds. Otherwise GMRES solves (I - M) y = M x0 - x0, for x = x0 + y, with one
period's integration for each step. The least singular value of its Hessenberg matrix shows how slowly the
chain forgets, and so what error the residual may hide.
"""

import numpy as np

from mrp.answer import Accuracy, Computed, estimate
from mrp.arrays import Array
from mrp.errors import ConvergenceError
from mrp.inhomogeneous.flow import Flow
from mrp.inhomogeneous.timeline import START, Point
from mrp.numerics.chebyshev import MOST_WORK
from mrp.numerics.time_stepping import power, squaring_cost

ONE_LAP = Point(1, 0, 0.0)
_FOR_EVER = 2**70  # periods
_CHEAP = 3e8  # entries touched: a fraction of a second
_AIM, _ROUNDING = 1e-13, 1e-15  # for the error in total variation; and the least residual that is believed
_MOST_STEPS, _USELESS = 600, 1e-7  # and the error from which GMRES has failed


def periodic_distribution(flow: Flow, start: Array) -> Computed[Array]:
    """The distribution at the start of a period, in the long run from this one."""
    dense_work = flow.dense_lap_work + squaring_cost(len(start), _FOR_EVER)
    steps = int(min(_MOST_STEPS, min(dense_work, MOST_WORK) / flow.lap_work))
    if dense_work > _CHEAP and (solved := _by_gmres(flow, start, steps)) is not None:
        return solved
    if dense_work > MOST_WORK:
        raise ConvergenceError(
            f"the periodic regime of {len(start):,} states was not found in {steps:,} periods' work. "
            "The model may be close to instability."
        )
    lazy = (flow.lap_matrix + np.eye(len(start))) / 2  # whose powers converge, though those of M may cycle
    x = power(lazy, _FOR_EVER, flow.lap_blocks) @ start
    accuracy = flow.accuracy(START, ONE_LAP)
    return Computed(x, Accuracy(accuracy.absolute, accuracy.relative, is_proved=False))


def _by_gmres(flow: Flow, start: Array, steps: int) -> Computed[Array] | None:
    """The fixed point, if at most so many steps find it."""
    x = flow.after(start, START, ONE_LAP)  # which is much smoother than the start
    residual = flow.after(x, START, ONE_LAP) - x
    residual -= residual.sum() * x  # no combination of the steps could remove a total that rounding leaves
    first, stretch = float(np.linalg.norm(residual)), float(np.sqrt(len(x)))
    basis, hessenberg = [residual / (first or 1)], np.zeros((steps + 1, steps))
    weights, slowest = np.zeros(0), 1.0
    for k in range(steps if first * stretch > _ROUNDING else 0):
        vector = basis[k] - flow.after(basis[k], START, ONE_LAP)
        vector -= vector.sum() * x  # rounding must not bring in a direction that the period leaves alone
        for _ in range(2):
            overlaps = np.array(basis) @ vector
            hessenberg[: k + 1, k] += overlaps
            vector -= overlaps @ np.array(basis)
        hessenberg[k + 1, k] = np.linalg.norm(vector)
        system, right = hessenberg[: k + 2, : k + 1], first * np.eye(k + 2)[0]
        weights, _, _, singular = np.linalg.lstsq(system, right, rcond=None)
        left, slowest = (
            float(np.linalg.norm(system @ weights - right)) * stretch,
            min(float(singular[-1]), 1.0),
        )
        if left <= max(_AIM * slowest, _ROUNDING / 10) or hessenberg[k + 1, k] < _ROUNDING:
            break
        basis.append(vector / hessenberg[k + 1, k])
    else:
        if first * stretch > _ROUNDING:
            return None
    solved = x + weights @ np.array(basis[: len(weights)]).reshape(len(weights), len(x))
    again = flow.after(np.maximum(solved, 0), START, ONE_LAP)  # what is below 0 counts in the residual
    error = (float(np.abs(again - solved).sum()) + _ROUNDING) / slowest
    return Computed(again, flow.accuracy(START, ONE_LAP) + estimate(error)) if error < _USELESS else None
