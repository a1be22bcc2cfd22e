"""A piecewise polynomial that is built panel by panel, from the right, out of its values at Gauss's nodes."""

import numpy as np
from numpy.polynomial import legendre

from mrp.arrays import Array

NODES = 16  # in a panel
_POINTS, _WEIGHTS = legendre.leggauss(NODES)
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_POINTS, NODES - 1))


def gauss_rule(edges: Array) -> tuple[Array, Array]:
    """The points and weights of Gauss and Legendre's rule on each panel between increasing edges."""
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + _POINTS)).ravel(), (halves * _WEIGHTS).ravel()


def lagrange(shares: Array) -> Array:
    """The weight of each node in the value at these shares of the way through a panel: [share, node]."""
    return legendre.legvander(2 * shares - 1, NODES - 1) @ _TO_COEFFICIENTS


def unresolved(values: Array) -> float:
    """The size of the last Legendre coefficients of values given as [node, function]."""
    return float(np.abs(_TO_COEFFICIENTS[-3:] @ values).max(initial=0))


class Piecewise:
    """A function of time up to an `end`, whose values have this `shape`. It is continuous from the left."""

    def __init__(self, end: float, shape: tuple[int, ...]) -> None:
        self.edges = np.array([end])
        self._values = np.zeros((0, NODES, *shape))

    def prepend(self, low: float, values: Array) -> None:
        """Add a panel on the left, with its values at the nodes."""
        self.edges = np.append(low, self.edges)
        self._values = np.concatenate([values[None], self._values])

    def __call__(self, times: Array) -> Array:
        """The values at times that the panels cover."""
        panel = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self._values) - 1)
        weights = lagrange((times - self.edges[panel]) / np.diff(self.edges)[panel])
        return np.einsum("tn,tn...->t...", weights, self._values[panel])

    def narrowest(self, low: float, high: float) -> float:
        """The width of the narrowest panel that overlaps an interval; infinite if none does."""
        overlaps = (self.edges[:-1] < high) & (self.edges[1:] > low)
        return float(np.diff(self.edges)[overlaps].min(initial=np.inf))
