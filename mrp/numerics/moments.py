"""Moments from transforms: exactly by power series, or numerically from values near s = 0.

A series holds the coefficients m_k / k! of a moment generating function, cut at its length.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev

from mrp.arrays import Array
from mrp.errors import ConvergenceError

_AGREEMENT = 1e-6  # the worst relative error at which a numerical derivative is still reported


def series(moment: Callable[[int], float], order: int) -> Array:
    """Return the coefficients m_k / k!, for k up to `order`, of the moment generating function."""
    return np.array([moment(k) / math.factorial(k) for k in range(order + 1)])


def compose(outer: Array, inner: Array) -> Array:
    """The series of outer(inner(x)), where inner has no constant term."""
    result = np.zeros(len(inner))
    for coefficient in outer[::-1]:
        result = np.convolve(result, inner)[: len(inner)]
        result[0] += coefficient
    return result


def numerical_moment(lst: Callable[[Array], Array], order: int) -> float:
    """Return moment k = `order` of a law, as (-1)^k times the k-th derivative at 0 of its transform `lst`.

    The derivative is that of Chebyshev interpolants on shrinking intervals [0, h]. Only s > 0 is sampled, so
    the transform need not exist to the left of 0. Raises ConvergenceError if no two successive estimates
    agree.
    """
    trials = np.logspace(-12, 12, 49)
    values = lst(trials).real
    width = trials[np.argmax(values[0] - values >= (values[0] - values[-1]) / 2)]
    estimates, changes = [math.inf], []
    for _ in range(12):
        fit = Chebyshev.interpolate(lambda s: lst(s).real, 9 + order, domain=[0, width])
        estimates.append(float(fit.deriv(order)(0)) * (-1) ** order)
        changes.append(abs(estimates[-1] - estimates[-2]))
        width /= 2
    best = int(np.argmin(changes))
    if changes[best] > _AGREEMENT * abs(estimates[best]):
        raise ConvergenceError(
            f"moment {order} cannot be read from the transform: it is infinite, or too high an order.",
            estimates[best + 1],
            changes[best],
        )
    return estimates[best + 1]
