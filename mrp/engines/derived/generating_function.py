"""`GeneratingFunction`: the probability generating function of a count, as users see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.display import Printable
from mrp.distributions.arguments import whole
from mrp.engines.derived.regime import CountDistributions
from mrp.errors import InputError
from mrp.language.nodes import Node, apply, const
from mrp.queries.types import Observation

_SHOWN = 5  # probabilities


@dataclass(frozen=True, repr=False, eq=False)
class GeneratingFunction(Printable):
    """The probability generating function E[z^count] in the stationary regime of the untruncated model.

    `Model.generating_function` makes one. Call it on a number or an array.

    Examples
    --------
    The M/M/1 queue at load 1/2 has the function 1 / (2 - z).

    >>> import mrp
    >>> events = {
    ...     "arrival": {"rate": 1, "then": "n += 1"},
    ...     "departure": {"when": "n > 0", "rate": 2, "then": "n -= 1"},
    ... }
    >>> pgf = mrp.Model(variables={"n": {}}, events=events).generating_function("n")
    >>> round(float(pgf(0.75)), 6), round(pgf.mean, 6), round(pgf.decay, 6)
    (0.8, 1.0, 0.5)
    >>> pgf.probabilities(3).round(6).tolist()
    [0.5, 0.25, 0.125]
    """

    _regime: CountDistributions
    _node: Node
    _label: str
    _sight: Observation  # the constructor's arguments keep their released names

    def __call__(self, z: ArrayLike) -> float | Array:
        """Evaluate the function.

        Parameters
        ----------
        z : number or array_like
            Real or complex points, with modulus at most 1 or below 1 / `decay`.

        Returns
        -------
        number or numpy.ndarray
            The values in the shape of `z`. They are real if `z` is.

        Raises
        ------
        InputError
            If a point lies outside the disc of convergence.
        """
        points = np.asarray(z) * 1.0
        largest = np.abs(points).max(initial=0)
        if largest > 1 + 1e-12 and not largest * self.decay < 1:
            raise InputError(f"the generating function converges only for |z| < {1 / self.decay:.10g}.")
        values = self._regime.pgf(self._node, self._label, self._sight, points.ravel() + 0j).reshape(
            points.shape
        )
        return (values if np.iscomplexobj(points) else values.real)[()]

    @property
    def method(self) -> str:
        """The name of the structure from which it was derived."""
        return self._regime.method

    @property
    def mean(self) -> Answer:
        """The mean of the count, with its estimated error."""
        return self.moment(1)

    def moment(self, k: int) -> Answer:
        """Compute the raw moment E[count^k].

        Parameters
        ----------
        k : int
            The order, at least 0.

        Returns
        -------
        Answer
            The moment, which may be infinite, with its estimated error.

        Raises
        ------
        InputError
            If `k` is not a whole number of at least 0.
        """
        power = apply("pow", self._node, const(whole("moment", "k", k, 0)))
        return self._regime.mean(power, self._label, self._sight)

    def probabilities(self, count: int) -> Array:
        """List the first coefficients of the function, each accurate relative to its own size.

        Parameters
        ----------
        count : int
            How many to list, at least 1.

        Returns
        -------
        numpy.ndarray
            The probabilities of the values 0, 1, ..., count - 1.

        Raises
        ------
        InputError
            If `count` is not a whole number of at least 1.
        """
        count = whole("probabilities", "count", count, 1)
        return self._regime.probabilities(self._node, self._label, self._sight, count)

    @cached_property
    def decay(self) -> float:
        """The limit of P(k + 1) / P(k): 1 for a heavy tail, and 0 for one lighter than any geometric."""
        return self._regime.decay(self._node, self._label, self._sight)

    def _blocks(self) -> list[str | pd.DataFrame]:
        table = pd.DataFrame({"probability": self.probabilities(_SHOWN)}).rename_axis(self._label)
        return [f"Generating function of {self._label}; {self.method}\nmean {self.mean:.10g}", table]
