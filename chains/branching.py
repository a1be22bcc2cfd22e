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

import numpy as np
from scipy import linalg, special

import mrp
from chains.common import Array, Points

# The coefficients m and H of Phi = m.y - y.H.y / 2 + ... H may be only its diagonal, or None if infinite.
Taylor = tuple[Array, Array | None]

# The orbit is followed until its linear term is this small. The rest of the sum is then taken from
# Phi's own Taylor series, however slowly the orbit converges.
_QUADRATIC, _LINEAR = 1e-5, 1e-9
_MOST_CYCLES = 2_000_000


def _sum_without(k: int, y: Array, total: Array) -> Array:
    """The sum of all y but y_k. Where y_k is nearly all of the `total`, a difference would lose them."""
    rest = total - y[k]
    if (lost := np.abs(rest) < 1e-3 * np.abs(total)).any():
        rest[lost] = np.delete(y[:, lost], k, axis=0).sum(axis=0)
    return rest


def _laplace_exponent(law: mrp.Law, s: Array) -> Array:
    """The Laplace exponent -log lst(s), computed so that it keeps its digits where s is small."""
    gap = law.one_minus_lst(s)
    with np.errstate(divide="ignore", invalid="ignore"):
        exponent = -special.log1p(-gap)
        if (far := np.abs(gap) > 0.5).any():
            exponent[far] = -np.log(law.lst(s[far]))
    return exponent


class Branching:
    """A cyclic polling system as a multitype branching process with immigration.

    Attributes
    ----------
    rates, services, gated, walks
        For each queue: its arrival rate, its service time, whether it is gated (or else exhaustive), and the
        switchover time to the next. There may be no walks at all.
    size : int
        The number of queues.
    total_rate, loads, load
        The sum of the rates, the load of each queue, and the sum of the loads.
    work : float
        The sum of rate times E[service^2], which is twice the mean residual service.
    """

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
        """The time that one customer found at each queue adds to the visit: a service, or a busy period."""
        return [
            service if gated else mrp.busy_period(rate, service)
            for rate, service, gated in zip(self.rates, self.services, self.gated, strict=True)
        ]

    def _forward(self, k: int, m: Array, h: Array | None, immigration: bool) -> tuple[Array, Array | None]:
        """From the Taylor coefficients of Phi_(k-1) = m.y - y.H.y / 2 to those of Phi_k.

        `m` may have several rows.
        """
        others = np.ones(self.size)
        others[k] = self.gated[k]
        slope = self.rates[k] * self.visits[k].mean * others  # the gradient of the new y_k
        restart = 1 / self.total_rate if immigration and not self.walks else 0.0
        weight = m[..., k] + restart  # the coefficient of the new y_k
        m = m + np.multiply.outer(weight, slope)
        m[..., k] = weight * slope[k]
        if h is not None:
            for _ in range(2):  # substitute the new y_k, in the rows and then in the columns
                column = h[:, k].copy()
                h = h + np.outer(column, slope)
                h[:, k] = column * slope[k]
                h = h.T
            curvature = weight * self.rates[k] * self.visits[k].moment(2) if self.rates[k] else 0
            h = h + curvature * np.outer(others, others)
        if immigration and self.walks:
            m = m + self.walks[k].mean
            h = None if h is None else h + self.walks[k].moment(2) - self.walks[k].mean ** 2
        return m, h

    def _cycle(self, m: Array, h: Array | None, immigration: bool = True) -> list[Taylor]:
        """Carry Taylor coefficients once round the queues. All but the last keep only the diagonal of H."""
        coefficients: list[Taylor] = []
        for k in range(self.size):
            m, h = self._forward(k, m, h, immigration)
            if h is None or k == self.size - 1:
                coefficients.append((m, h))
            else:
                coefficients.append((m, h.diagonal().copy()))
        return coefficients

    @cached_property
    def taylor(self) -> list[Taylor]:
        """The Taylor coefficients of each Phi_k at 0: m and the diagonal of H, and for the last all of H.

        H is None if a second moment is infinite.

        These are the moment equations: over one cycle, a linear system for m and a Lyapunov equation for H.
        """
        zero = np.zeros(self.size)
        growth, _ = self._cycle(np.eye(self.size), None, immigration=False)[-1]
        m_per_cycle, _ = self._cycle(zero, None)[-1]
        m = np.linalg.solve(np.eye(self.size) - growth.T, m_per_cycle)
        if self.work + sum(walk.moment(2) for walk in self.walks) == math.inf:
            return self._cycle(m, None)
        _, h_per_cycle = self._cycle(m, np.outer(zero, zero))[-1]
        return self._cycle(m, linalg.solve_discrete_lyapunov(growth.T, h_per_cycle))

    def step(self, k: int, y: Array, total: Array, s: Points = 0.0) -> tuple[Array, Array]:
        """Go back over the walk from queue k and the visit to it, discounting time by s.

        `total` is the sum of y. Returns the new y_k and the immigration.
        """
        offspring = total if self.gated[k] else _sum_without(k, y, total)
        new = self.rates[k] * self.visits[k].one_minus_lst(s + offspring)
        if self.walks:
            return new, _laplace_exponent(self.walks[k], s + total)
        return new, new / self.total_rate

    def phi(self, queue: int | Array, y: Array) -> Array:
        """Sum Phi_k along the orbit of each column of y. `queue` is one k, or one for each column."""
        y = y * 1.0  # a copy, in floating point
        result = np.zeros_like(y[0])
        m, h = self.taylor[-1]
        pending = np.arange(y.shape[1])
        first = np.broadcast_to(np.asarray(queue) % self.size, y.shape[1])
        # Short walks make m small, but not the terms of higher order beside it.
        scales = m if h is None else np.maximum(m, h.diagonal() / np.where(m > 0, m, np.inf))
        for cycle in range(_MOST_CYCLES):
            total, gained = y.sum(axis=0), np.zeros_like(y[0])
            for k in reversed(range(self.size)):
                new, term = self.step(k, y, total)
                if not cycle:
                    new, term = np.where(k <= first, new, y[k]), np.where(k <= first, term, 0)
                total, gained = _sum_without(k, y, total) + new, gained + term
                y[k] = new
            result[pending] += gained
            if (done := scales @ np.abs(y) < (_LINEAR if h is None else _QUADRATIC)).any():
                rest = y[:, done]
                result[pending[done]] += m @ rest - (0 if h is None else (rest * (h @ rest)).sum(axis=0) / 2)
                y, pending = y[:, ~done], pending[~done]
            if not len(pending):
                return result
        raise mrp.ConvergenceError(f"the branching iteration did not converge at load {self.load:.12g}.")

    def along(self, queue: int, s: Points) -> Array:
        """Evaluate Phi as the server reaches `queue`, with that queue's y = s and the others 0."""
        points = np.asarray(s) * 1.0
        y = np.zeros((self.size, points.size), dtype=points.dtype)
        y[queue] = points.ravel()
        return self.phi(queue - 1, y).reshape(points.shape)[()]

    def absence(self, queue: int) -> tuple[float, float]:
        """The first two moments of the time in which the customers that a visit finds have gathered.

        That is the cycle time of a gated queue, and the intervisit time of an exhaustive one. Without walks
        they hold up to a common factor. They are the unsigned derivatives of `_deficit` at 0.
        """
        m, h = self.taylor[queue - 1]
        second = math.inf
        if h is not None:
            second = h[queue] if h.ndim == 1 else h[queue, queue]
        if self.walks:
            return m[queue], second + m[queue] ** 2
        return m[queue] + 1 / self.total_rate, second

    def _deficit(self, queue: int, s: Array) -> Array:
        """F(1) - F(1 - s / rate), up to a factor, where F generates the count at the start of a visit."""
        return -np.expm1(-self.along(queue, s)) if self.walks else self.along(queue, s) + s / self.total_rate

    def mean_wait(self, queue: int) -> float:
        """The mean time from a customer's arrival at this queue until its service starts."""
        first, second = self.absence(queue)
        load, rate = self.loads[queue], self.rates[queue]
        if self.gated[queue]:
            return float((1 + load) * second / (2 * first))
        work = rate * self.services[queue].moment(2) if rate else 0.0
        return float(second / (2 * first) + work / (2 * (1 - load)))

    def waiting_time(self, queue: int) -> mrp.Law:
        """The law of the wait at this queue under first come, first served (Cooper, 1970; Takagi, 1986)."""

        def lst(s: Array) -> Array:
            arrivals = self.rates[queue] * self.services[queue].one_minus_lst(s)
            deficit = self._deficit(queue, s)
            numerator = (
                deficit - self._deficit(queue, arrivals)
                if self.gated[queue]
                else (1 - self.loads[queue]) * deficit
            )
            return numerator / (self.absence(queue)[0] * (s - arrivals))

        return mrp.from_transform(
            lst, lambda k: self.mean_wait(queue) if k == 1 else None, [*self.services, *self.walks]
        )
