"""Richardson extrapolation over the order of an approximation, with an estimated error.

Ticks or stages of length 1 / k give answers A(k) = A + c1 / k + c2 / k^2 + ... The limit A is a weighted sum
of the answers at a few orders, with weights that cancel the first terms. Several such series are fitted, and
their disagreement is the error. A fitted phase-type law errs in proportion to its misfit instead, by a factor
that the coarser fits measure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrp.answer import Answer, estimate
from mrp.arrays import Array

ROUGH = 1e-4  # what is aimed at where no tolerance can be given
ACCEPTABLE = 1e-3  # the largest error of a passage time for which none was given
LEAST_ORDERS = 4  # fewer give no estimate of the error
_SPARE, _FINEST = (
    1000,
    1e-11,
)  # each order is solved so much better than the limit, which magnifies its errors
_SAFETY = 3.0


def order_tolerance(tol: float) -> float:
    """The tolerance for each order, if their limit is to be within `tol`."""
    return max(tol / _SPARE, _FINEST)


def values_and_errors(answers: Sequence[Answer]) -> tuple[Array, Array]:
    """Some answers as two arrays."""
    return np.array(answers, dtype=float), np.array([answer.error for answer in answers])


class Richardson(NamedTuple):
    """How to combine the results at some `orders`, whose fitted laws have these `misfits`.

    Each of the `series` lists the powers of 1 / order that it assumes.
    """

    orders: Sequence[int]
    misfits: Sequence[float]
    series: Sequence[Sequence[float]]

    def _weights(self, powers: Sequence[float], end: int) -> Array:
        """The weight of each order in a fit of these powers to the last orders before position `end`."""
        used = range(max(end - len(powers), 0), end)
        steps = np.array([self.orders[end - 1] / self.orders[k] for k in used])
        weights = np.zeros(len(self.orders))
        weights[used] = np.linalg.inv(steps[:, None] ** np.array(powers[: len(used)], float))[0]
        return weights

    @property
    def weights(self) -> Array:
        """The weight of each order in the limit."""
        return self._weights(self.series[0], len(self.orders))

    def __call__(self, values: ArrayLike, errors: ArrayLike = 0.0) -> tuple[Array, Array]:
        """The limit and its estimated error, given the values and their own errors as [order, ...]."""
        given, count = np.asarray(values), len(self.orders)
        is_finite = np.isfinite(given).all(axis=0)
        finite = np.where(is_finite, given, 0)
        limit = np.tensordot(self.weights, finite, 1)
        rivals = [self._weights(self.series[0], max(count - 1, 1))]
        rivals += [self._weights(powers, count) for powers in self.series[1:]]
        error = np.abs(np.tensordot(rivals, finite, 1) - limit).max(axis=0)
        if self.misfits[-1]:
            responses = [
                np.abs(each - finite[-1]) / misfit for each, misfit in zip(finite, self.misfits, strict=True)
            ]
            error = error / 2 + self.misfits[-1] * np.max(responses, axis=0)
        inherited = np.tensordot(np.abs(self.weights), np.broadcast_to(errors, finite.shape), 1)
        error = _SAFETY * error + inherited if count >= LEAST_ORDERS else np.inf
        return np.where(is_finite, limit, given[-1]), np.where(is_finite, error, 0)

    def answer(self, answers: Sequence[Answer]) -> Answer:
        """The limit of one answer at each order."""
        value, error = self(*values_and_errors(answers))
        return estimate(float(error)).answer(float(value))

    def probabilities(self, values: ArrayLike) -> Array:
        """The limit of probabilities.

        Far in a tail they differ by factors, so there it is that of their logs.
        """
        given, used = np.asarray(values), self.weights != 0
        limit = self(given)[0]
        with np.errstate(all="ignore"):
            by_logs = np.nan_to_num(
                np.exp(np.tensordot(self.weights[used], np.log(given[used]), 1)), posinf=0
            )
        return np.where(limit < given[-1] / 2, np.minimum(by_logs, given[-1]), limit)
