"""The Markov renewal equations of a semi-Markov kernel, solved by inverting their transforms.

With Q for the transform of the kernel, the Markov renewal matrix has the transform (I - Q)^-1 (Cinlar, 1975).
The probabilities of the state that was last entered have (I - Q)^-1 diag(1 - Q 1).
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mrp.answer import Answer, estimate
from mrp.arrays import Array, Sparse
from mrp.numerics.gmres import discounted_visits
from mrp.numerics.laplace_inversion import ALIASING, TOLERANCE, Inversion
from mrp.numerics.time_scales import TimeScales
from mrp.regenerative.kernels import Kernel

_MOST_ENTRIES = 1.2e8  # of all the transforms that one inversion holds: two gigabytes
_FINE = 1e-9  # the tolerance of a total, relative to its size


class KernelEquations:
    """Functions of time of the process with this kernel among `size` states, and these time `scales`."""

    def __init__(self, kernel: Kernel, size: int, scales: TimeScales) -> None:
        self._kernel, self._size, self._scales = kernel, size, scales

    def _inversion(
        self, of: Callable[[Sparse, complex], Array], entries: int, discount: float = 0.0
    ) -> Inversion:
        """The inversion of a function `of` the kernel's transform and its argument, with so many entries."""
        most = min(self._kernel.transform.most_points, int(_MOST_ENTRIES / entries))
        return Inversion(lambda s: self._at(of, s + discount), self._scales, most)

    def _at(self, of: Callable[[Sparse, complex], Array], s: Array) -> Array:
        rows, columns, transform, _ = self._kernel.transform
        kernels = (sparse.csr_array((values, (rows, columns)), (self._size,) * 2) for values in transform(s))
        return np.array([of(Q, point) for Q, point in zip(kernels, s, strict=True)])

    def distributions(self, start: Array, times: Array) -> Array:
        """The distribution of the state that was last entered, as [time, state]."""
        inversion = self._inversion(
            lambda Q, _: discounted_visits(Q, start) * (1 - Q.sum(axis=1)), self._size
        )
        return np.maximum([inversion(t) for t in times], 0)  # by no more than the inversion's own error

    def transition_matrix(self, t: float) -> Array:
        """The same at one time, from each state."""
        inversion = self._inversion(lambda Q, _: _visits(Q) * (1 - Q.sum(axis=1)), self._size**2)
        return np.maximum(inversion(t), 0)

    def renewal_matrix(self, t: float) -> Array:
        """From each state, the mean number of entries to each in (0, t]."""
        size = float(self._at(lambda Q, _: np.abs(_visits(Q)).max(), np.array([1 / t + 0j]))[0])
        inversion = self._inversion(lambda Q, _: _visits(Q), self._size**2)
        return np.maximum(inversion(t, min(TOLERANCE, _FINE) * size) - inversion(0.0), 0)

    def totals(
        self, start: Array, rewards: Array, is_going: Array, times: Array, discount: float
    ) -> list[Answer]:
        """The discounted total of a reward rate until each time, or until a state that is not going."""

        def earned(Q: Sparse, s: complex, rates: Array = rewards) -> Array:
            visits = discounted_visits(sparse.diags_array(1.0 * is_going) @ Q, start)
            return visits @ (rates * is_going * (1 - Q.sum(axis=1))) / s

        def total(t: float) -> Answer:
            s = np.array([discount + 1 / t + 0j])
            size = float(self._at(lambda Q, s: earned(Q, s, np.abs(rewards)), s)[0].real)
            value = self._at(earned, s)[0].real if t == np.inf else inversion(t, _FINE * size)
            return estimate((2 * _FINE + 20 * ALIASING) * size).answer(float(value))

        inversion = self._inversion(earned, 1, discount)
        return [total(t) if t else Answer(0.0) for t in times.tolist()]


def _visits(Q: Sparse) -> Array:
    return np.linalg.inv(np.eye(Q.shape[0]) - Q.toarray())
