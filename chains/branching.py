"""The branching process behind gated and exhaustive polling (Cooper and Murray, 1969; Resing, 1993).

A visit replaces each customer of its queue by those who arrive during one service (gated) or one
busy period (exhaustive). In the variables y_j = rate_j (1 - x_j), which stay meaningful at rate 0,
a visit to queue k maps y_k to rate_k (1 - lst_k(sum of y)), leaving y_k out of the sum if exhaustive.

Both models need a sum along the orbit of these maps, taken backward from some queue k:

    Phi_k(y) = immigration_k(y) + Phi_(k-1)(visit_k(y))

With walks the immigration is -log lst(sum of y), and exp(-Phi_k) generates the counts as the server
reaches queue k + 1. Without, it is the new y_k over the total rate, and Phi_k is A_k of (19).
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

import mrp

Array = NDArray[Any]

# The orbit is followed until its linear term is this small. The rest of the sum is then taken from
# Phi's own Taylor series, however slowly the orbit converges.
_QUADRATIC, _LINEAR = 1e-5, 1e-9
_MOST_CYCLES = 2_000_000


def _without(k: int, y: Array, total: Array) -> Array:
    """The sum of the other y. Where y_k is nearly all of the `total`, a difference would lose them."""
    rest = total - y[k]
    if (lost := np.abs(rest) < 1e-3 * np.abs(total)).any():
        rest[lost] = np.delete(y[:, lost], k, axis=0).sum(axis=0)
    return rest


def _exponent(law: mrp.Law, s: Array) -> Array:
    """-log lst(s), which keeps its digits where s is small."""
    gap = law.one_minus_lst(s)
    with np.errstate(divide="ignore", invalid="ignore"):
        exponent = -special.log1p(-gap)
        if (far := np.abs(gap) > 0.5).any():
            exponent[far] = -np.log(law.lst(s[far]))
    return exponent


class Branching:
    def __init__(
        self,
        rates: Sequence[float],
        services: Sequence[mrp.Law],
        gated: Sequence[bool],
        walks: Sequence[mrp.Law] = (),
    ) -> None:
        self.rates, self.services, self.gated, self.walks = np.array(rates), services, gated, walks
        self.size, self.total_rate = len(rates), float(sum(rates))
        self.loads = self.rates * [service.mean for service in services]
        self.load = float(self.loads.sum())
        self.work = float(
            sum(rate * service.moment(2) for rate, service in zip(rates, services, strict=True) if rate)
        )

    @cached_property
    def visits(self) -> list[mrp.Law]:
        """The time that one customer found at each queue adds to the visit."""
        return [
            s if gated else mrp.busy_period(rate, s)
            for rate, s, gated in zip(self.rates, self.services, self.gated, strict=True)
        ]

    def _forward(self, k: int, m: Array, h: Array | None, immigration: bool) -> tuple[Array, Array | None]:
        """From the Taylor coefficients of Phi_(k-1) = m.y - y.H.y / 2 to those of Phi_k.

        `m` may have several rows.
        """
        others = np.ones(self.size)
        others[k] = self.gated[k]
        slope, own = (
            self.rates[k] * self.visits[k].mean * others,
            m[..., k] + (immigration and not self.walks) / self.total_rate,
        )
        m = m + np.multiply.outer(own, slope)
        m[..., k] = own * slope[k]
        if h is not None:
            for _ in range(2):  # substitute the new y_k, in the rows and then in the columns
                column = h[:, k].copy()
                h = h + np.outer(column, slope)
                h[:, k] = column * slope[k]
                h = h.T
            h = h + (own * self.rates[k] * self.visits[k].moment(2) if self.rates[k] else 0) * np.outer(
                others, others
            )
        if immigration and self.walks:
            m = m + self.walks[k].mean
            h = None if h is None else h + self.walks[k].moment(2) - self.walks[k].mean ** 2
        return m, h

    def _cycle(self, m: Array, h: Array | None, immigration: bool = True) -> list[tuple[Array, Any]]:
        found = []
        for k in range(self.size):
            m, h = self._forward(k, m, h, immigration)
            found.append((m, None if h is None else h if k == self.size - 1 else h.diagonal().copy()))
        return found

    @cached_property
    def taylor(self) -> list[tuple[Array, Any]]:
        """For each k, m and the diagonal of H; for the last, all of H.

        H is None if a second moment is infinite.

        These are the moment equations: over one cycle, a linear system for m and a Lyapunov equation for H.
        """
        zero = np.zeros(self.size)
        growth = self._cycle(np.eye(self.size), None, immigration=False)[-1][0]
        m = np.linalg.solve(np.eye(self.size) - growth.T, self._cycle(zero, None)[-1][0])
        if self.work + sum(walk.moment(2) for walk in self.walks) == math.inf:
            return self._cycle(m, None)
        return self._cycle(
            m, linalg.solve_discrete_lyapunov(growth.T, self._cycle(m, np.outer(zero, zero))[-1][1])
        )

    def step(self, k: int, y: Array, total: Array, s: Any = 0.0) -> tuple[Array, Array]:
        """Undo the walk from queue k and the visit to it, discounting time by s.

        Returns the new y_k and the immigration.
        """
        new = self.rates[k] * self.visits[k].one_minus_lst(
            s + (total if self.gated[k] else _without(k, y, total))
        )
        return new, _exponent(self.walks[k], s + total) if self.walks else new / self.total_rate

    def phi(self, queue: Any, y: Array) -> Array:
        """Phi at each column of y. `queue` is one k, or one for each column."""
        y, result, (m, h) = y * 1.0, np.zeros_like(y[0] * 1.0), self.taylor[-1]
        left, first = np.arange(y.shape[1]), np.broadcast_to(np.asarray(queue) % self.size, y.shape[1])
        # Short walks make m small, but not the terms of higher order beside it.
        scales = m if h is None else np.maximum(m, h.diagonal() / np.where(m > 0, m, np.inf))
        for cycle in range(_MOST_CYCLES):
            total, gained = y.sum(axis=0), np.zeros_like(y[0])
            for k in reversed(range(self.size)):
                new, term = self.step(k, y, total)
                if not cycle:
                    new, term = np.where(k <= first, new, y[k]), np.where(k <= first, term, 0)
                total, gained = _without(k, y, total) + new, gained + term
                y[k] = new
            result[left] += gained
            if (done := scales @ np.abs(y) < (_LINEAR if h is None else _QUADRATIC)).any():
                rest = y[:, done]
                result[left[done]] += m @ rest - (0 if h is None else (rest * (h @ rest)).sum(axis=0) / 2)
                y, left = y[:, ~done], left[~done]
            if not len(left):
                return result
        raise mrp.ConvergenceError(f"the branching iteration did not converge at load {self.load:.12g}.")

    def along(self, queue: int, s: Any) -> Any:
        """Phi, as the server reaches `queue`, with that queue's y = s and the others 0."""
        s = np.asarray(s) * 1.0
        y = np.zeros((self.size, s.size), dtype=s.dtype)
        y[queue] = s.ravel()
        return self.phi(queue - 1, y).reshape(s.shape)[()]

    def absence(self, queue: int) -> tuple[float, float]:
        """The first two derivatives, unsigned, of `_deficit` at 0."""
        m, h = self.taylor[queue - 1]
        second = math.inf if h is None else (h if h.ndim == 1 else h.diagonal())[queue]
        return (m[queue], second + m[queue] ** 2) if self.walks else (m[queue] + 1 / self.total_rate, second)

    def _deficit(self, queue: int, s: Array) -> Array:
        """F(1) - F(1 - s / rate), up to a factor, where F generates the count at the start of a visit."""
        return -np.expm1(-self.along(queue, s)) if self.walks else self.along(queue, s) + s / self.total_rate

    def mean_wait(self, queue: int) -> float:
        first, second = self.absence(queue)
        load, rate = self.loads[queue], self.rates[queue]
        if self.gated[queue]:
            return float((1 + load) * second / (2 * first))
        return float(
            second / (2 * first) + (rate and rate * self.services[queue].moment(2)) / (2 * (1 - load))
        )

    def waiting_time(self, queue: int) -> mrp.Law:
        """First come, first served (Cooper, 1970; Takagi, 1986)."""

        def lst(s: Array) -> Array:
            arrivals = self.rates[queue] * self.services[queue].one_minus_lst(s)
            deficit = self._deficit(queue, s)
            top = (
                deficit - self._deficit(queue, arrivals)
                if self.gated[queue]
                else (1 - self.loads[queue]) * deficit
            )
            return top / (self.absence(queue)[0] * (s - arrivals))

        return mrp.from_transform(
            lst, lambda k: self.mean_wait(queue) if k == 1 else None, [*self.services, *self.walks]
        )
