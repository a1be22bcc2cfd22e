"""The paper's approximate chain, on the number of non-empty queues at the ends of service quanta.

S is that number, and Q is 1 if the queue just served is still non-empty. Given Q = r, S moves by the matrix
P^r of the appendices. So S alone moves by

    P = Z P^0 + (I - Z) P^1,                                                                        (1)

where the diagonal matrix Z holds Prob[Q = 0 | S = i]. Z comes from the stationary chain on (S, Q).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, cast

import numpy as np
import pandas as pd

import mrp
from chains.common import Array, Caps, Events, NumberParameter, number
from chains.wu_chen import appendices, exact_loop

_MOST_QUEUES = 400
_EXACT_STATES = 2**15  # the exact loop has 2^(N+1) states and about 3^N transitions
_SOLVED_STATES = 2**18  # its stationary vector alone needs no matrix
_MOST_ATOMS = 1_000_000


@dataclass(frozen=True, repr=False)
class WuChen(mrp.CatalogueModel):
    """A loop of terminals served a character at a time, approximately and exactly (Wu and Chen).

    Each terminal, or queue, holds at most one message, of geometric length. The server takes one character, a
    quantum, from each full terminal as it passes. The paper approximates this by a chain on the number S of
    non-empty queues at the end of a quantum; Q is 1 if the queue just served is one of them.

    The attributes named as in the paper are its approximation. `model`, and so `solve`, is the exact loop.
    Both are finite, and so always stable. The parameters are kept as attributes, and each may be given as
    text.

    Parameters
    ----------
    queues : int, default 5
        The number N of terminals, from 1 to 400.
    arrival_rate : float, default 0.0505
        The rate at which a message arrives at each empty terminal.
    mean_length : float, default 10
        The mean number R of characters in a message, at least 1.
    service_time : float, default 1
        The constant time to serve one character.
    walk_time : float, default 0.05
        The constant time from one terminal to the next, greater than 0.

    References
    ----------
    R. M. Wu and Y.-B. Chen, "Analysis of a Loop Transmission System with Round-Robin Scheduling of Services",
    IBM Journal of Research and Development (1975).

    Examples
    --------
    >>> from chains import WuChen
    >>> round(WuChen(queues=7, arrival_rate=0.0316).mean_response, 4)
    46.1016
    """

    queues: int | str = 5
    arrival_rate: NumberParameter = 0.0505
    mean_length: NumberParameter = 10
    service_time: NumberParameter = 1
    walk_time: NumberParameter = 0.05

    about: ClassVar[str] = (
        "A loop of terminals is served one character at a time. The approximation is that of Wu and "
        "Chen's paper on this loop, and the exact loop is solved beside it."
    )
    event: ClassVar[str] = "quantum"

    @cached_property
    def _values(self) -> tuple[int, float, float, float, float]:
        """The checked parameters, in the order of the fields: N, lambda, R, t_s and t_w."""
        if self.read("walk_time") == 0:
            raise mrp.InputError(
                "walk_time must be positive: at 0 the server would circle the empty loop infinitely fast. "
                "Try 1e-6."
            )
        if (size := int(number("queues", self.read("queues"), 1, whole=True))) > _MOST_QUEUES:
            raise mrp.InputError(f"{size:,} queues are more than the limit, {_MOST_QUEUES}.")
        rate, service, walk = (
            number(name, self.read(name), strictly=True)
            for name in ("arrival_rate", "service_time", "walk_time")
        )
        return size, rate, number("mean_length", self.read("mean_length"), 1), service, walk

    def declare(self) -> mrp.Model:
        """Build the declaration of the exact loop, on all 2^N patterns of full terminals.

        Returns
        -------
        mrp.Model
            `full[i]` is 1 if the terminal i steps ahead of the server has a message, and `serving` is 1
            during a quantum.
        """
        return exact_loop.declare(dict(zip(self.parameters, self._values, strict=True)))

    def _too_large(self, max_states: int | None, default: int) -> str:
        """Why the exact loop cannot be built, or "" if it can."""
        if 2 ** (bits := self._values[0] + 1) <= (limit := max_states or default):
            return ""
        return f"the exact loop would need 2^{bits} states, more than the limit of {limit:,} (--max-states)."

    def check(self, at: Events | None = None, **options: object) -> mrp.Check:
        """Check irreducibility and the period of the exact loop, or of the paper's chain in its place.

        Parameters
        ----------
        at : str or list of str, optional
            The events at which the exact loop's chain is embedded. By default "quantum".
        **options
            `truncate` and `max_states`. See `mrp.Model.check`. The default limit allows 14 queues.

        Returns
        -------
        mrp.Check
            The verdicts. A note says so if they are those of the paper's chain.
        """
        if reason := self._too_large(cast(int | None, options.get("max_states")), _EXACT_STATES):
            return replace(self.process.check(), notes=(f"This is the paper's approximate chain: {reason}",))
        return super().check(at, **options)

    def solve(self, tol: float = 1e-9, **options: object) -> mrp.Solution:
        """Find the stationary regime of the exact loop.

        Parameters
        ----------
        tol : float, default 1e-9
            Each measure is found to within `tol * max(1, |value|)`.
        **options
            Further arguments of `mrp.Model.solve`, such as `at` and `max_states`.

        Returns
        -------
        mrp.Solution
            Its measures are `messages` and `utilization`.

        Raises
        ------
        StateLimitError
            If the loop's 2^(N+1) states are more than `max_states`, which by default allows 17 queues.
        """
        if reason := self._too_large(cast(int | None, options.get("max_states")), _SOLVED_STATES):
            raise mrp.StateLimitError(
                f"{reason} compare gives the paper's approximation, and simulate an estimate."
            )
        return super().solve(tol, **options)

    # The matrices.

    @cached_property
    def _quanta(self) -> list[tuple[Array, Array]]:
        """For Q = 0 and Q = 1, the laws of the count during the next quantum and of the walk to it."""
        size, rate, _, service, walk = self._values
        return [appendices.next_quantum(size, rate * walk, rate * service, r) for r in (0, 1)]

    def _table(self, matrix: Array, columns: str = "j", first: int = 0) -> pd.DataFrame:
        """Label a matrix as the paper does, with rows i and with columns that count from `first`."""
        return pd.DataFrame(matrix, columns=range(first, first + matrix.shape[1])).rename_axis(
            index="i", columns=columns
        )

    def _transitions(self, r: int) -> pd.DataFrame:
        """The matrix P^r: the count during the next quantum, less one if that ends a message."""
        during, ends = self._quanta[r][0], 1 / self._values[2]
        return self._table((1 - ends) * during + ends * np.roll(during, -1, axis=1))

    @property
    def P0(self) -> pd.DataFrame:
        """P^0: how S moves when the server leaves an empty queue. Row N cannot occur, and is 0."""
        return self._transitions(0)

    @property
    def P1(self) -> pd.DataFrame:
        """P^1: how S moves when the server leaves a non-empty queue. Row 0 cannot occur, and is 0."""
        return self._transitions(1)

    @cached_property
    def _joint(self) -> Array:
        """The stationary distribution Prob[S = i, Q = r], as [r, i].

        The chain on (S, Q) is stochastic, where the paper's X (5) cancels ruinously.
        """
        size, ends = self._values[0], 1 / self._values[2]
        during = np.vstack([self._quanta[0][0][:-1], self._quanta[1][0][1:]])[:, 1:]
        stationary = mrp.MarkovChain(np.hstack([ends * during, (1 - ends) * during])).stationary().to_numpy()
        return np.array([np.append(stationary[:size], 0), np.append(0, stationary[size:])])

    @cached_property
    def _split(self) -> Array:
        """Prob[Q = r | S = i], as [r, i]. Where p_i underflows, it is its limit on that side of the mode."""
        total = self._joint.sum(axis=0)
        _, _, mean_length, _, _ = self._values
        boundary = int(np.argmax(total)) if mean_length > 1 else len(total) - 1
        low = np.arange(len(total)) < boundary
        return np.where(total > 0, self._joint / np.where(total > 0, total, 1), [low, ~low])

    @property
    def Z(self) -> pd.DataFrame:
        """The diagonal matrix of Prob[Q = 0 | S = i], the chance that the queue just served is left empty."""
        return self._table(np.diag(self._split[0]))

    @property
    def P(self) -> pd.DataFrame:
        """The transition matrix Z P^0 + (I - Z) P^1 (1) of the number of non-empty queues."""
        return self.P0.mul(self._split[0], axis=0) + self.P1.mul(self._split[1], axis=0)

    @cached_property
    def _steps(self) -> Array:
        """W, but with row 0 counted from the first step in which a message arrives."""
        return np.add(*(self._split[r][:, None] * self._quanta[r][1] for r in (0, 1)))

    @property
    def _idle(self) -> float:
        """Minus the log of the chance that no message reaches the empty loop in one step."""
        size, rate, _, _, walk = self._values
        return size * rate * walk

    def _from_empty(self, count: int) -> Array:
        """The chances of walks of 1 to `count` steps from the empty loop."""
        return np.convolve(self._steps[0], -math.expm1(-self._idle) * np.exp(-self._idle * np.arange(count)))[
            :count
        ]

    @property
    def W(self) -> pd.DataFrame:
        """The chance of a walk of j = 1 to N steps from each S = i. The rest of row 0 is a geometric tail."""
        return self._table(np.vstack([self._from_empty(self._values[0]), self._steps[1:]]), first=1)

    @cached_property
    def C1(self) -> pd.DataFrame:
        """C^1: the chance of j services in a cycle that begins at a non-empty queue."""
        size, rate, _, service, walk = self._values
        return self._table(appendices.cycle_services(size, rate * walk, rate * service))

    @cached_property
    def process(self) -> mrp.MarkovRenewalProcess:
        """The paper's semi-Markov process on 0 to N: it moves by P, after a service and a walk from W."""
        size, _, _, service, walk = self._values
        laws = [mrp.empirical(service + walk * np.arange(1, size + 1), row) for row in self._steps]
        if (count := size + 40 / self._idle) <= _MOST_ATOMS:
            laws[0] = mrp.empirical(
                service + walk * np.arange(1, int(count) + 1), self._from_empty(int(count))
            )
        else:
            rest, idle = laws[0], self._idle
            mean = rest.mean + walk / math.expm1(idle)
            laws[0] = mrp.from_transform(
                lambda s: rest.lst(s) * np.expm1(-idle) / np.expm1(-idle - s * walk), {1: mean}.get
            )
        return mrp.MarkovRenewalProcess(self.P, laws)

    # The vectors and the means.

    @cached_property
    def p(self) -> pd.Series:
        """The stationary chance of i non-empty queues at the end of a quantum."""
        return self.process.chain.stationary().rename("p")

    @property
    def w(self) -> pd.Series:
        """The stationary chance p W of a walk of j = 1 to N steps. Longer walks have the rest."""
        return (self.p @ self.W).rename("w")

    @property
    def c1(self) -> pd.Series:
        """The stationary chance p^1 C^1 of j services in a cycle that begins at a non-empty queue.

        By the balance relation, p^1 is Prob[S = i - 1 | Q = 0], which also serves when R = 1.
        """
        return (pd.Series(np.roll(self._joint[0], 1) / self._joint[0].sum()) @ self.C1).rename("c1")

    @cached_property
    def mean_walk(self) -> float:
        """The mean time E[T_w] from the end of one quantum to the start of the next."""
        return float(self.p @ self.process.mean_sojourns) - self._values[3]

    @property
    def mean_response(self) -> float:
        """The mean response time E[T_m] (6), from a message's arrival until its last character is served."""
        size, rate, length, service, _ = self._values
        return size * length * (self.mean_walk + service) - 1 / rate

    @property
    def mean_cycle(self) -> float:
        """The mean time E[T_c] that the server takes to go once round the loop."""
        size, _, _, service, walk = self._values
        return size * walk * (1 + service / self.mean_walk)

    @property
    def mean_busy_cycle(self) -> float:
        """The mean time E[T_c1] to go once round the loop from a queue that is left non-empty."""
        size, _, _, service, walk = self._values
        return size * walk + service * float(self.c1 @ np.arange(size + 1))

    @property
    def utilization(self) -> float:
        """The share of time spent serving."""
        _, _, _, service, _ = self._values
        return service / (service + self.mean_walk)

    def response_given_length(self, length: int) -> float:
        """Compute the mean response time E[T_m | L] of a message of a given length, in the approximation.

        Parameters
        ----------
        length : int
            The number L of characters, at least 1.

        Returns
        -------
        float
            The mean time from the message's arrival until its last character is served.

        Raises
        ------
        InputError
            If the length is below 1.
        """
        return self.mean_response + (number("length", length, 1) - self._values[2]) * self.mean_busy_cycle

    def arrival_rate_for(self, utilization: float) -> float:
        """Find the arrival rate at which the approximation has a given utilisation, by Brent's method.

        Parameters
        ----------
        utilization : float
            The share of time spent serving, between 0 and service_time / (service_time + walk_time).

        Returns
        -------
        float
            The arrival rate at each empty terminal.

        Raises
        ------
        InputError
            If the utilisation is outside that range.
        ConvergenceError
            If no rate is found that reaches it.
        """
        from scipy.optimize import brentq  # slow to import

        size, _, length, service, walk = self._values
        if not 0 < utilization < (most := service / (service + walk)):
            raise mrp.InputError(
                f"utilization must lie between 0 and {most:.6g}, which a full loop gives; "
                f"found {utilization}."
            )

        def excess(log_rate: float) -> float:
            return self.with_parameters(arrival_rate=math.exp(log_rate)).utilization - utilization

        low = high = math.log(utilization / (size * length * service))  # as if no queue were ever full
        while excess(high := high + 1) < 0:
            if high > low + 50:
                raise mrp.ConvergenceError(f"no arrival rate gives a utilization of {utilization}.")
        return math.exp(brentq(excess, low - 1e-6, high, xtol=1e-13))

    def compare(
        self, *, tol: float = 1e-9, truncate: Caps = None, max_states: int | None = None
    ) -> mrp.Comparison:
        """Set the paper's approximation (the column `chain`) beside the exact loop (`reference`).

        Their difference is the approximation's true error: information, and never a failure.

        Parameters
        ----------
        tol : float, default 1e-9
            The tolerance to which the exact loop is solved.
        truncate : None
            The loop is finite, so no truncation may be given.
        max_states : int, optional
            The most states to build for the exact loop. The default allows 14 queues.

        Returns
        -------
        mrp.Comparison
            The vectors `p`, `w` and `c1`, the means and the utilisation. If the exact loop is too large,
            there is no reference.

        Raises
        ------
        InputError
            If a truncation is given.
        """
        if truncate:
            raise mrp.InputError("the loop is finite, so there is nothing to truncate.")
        size, rate, _, service, _ = self._values
        approximation = {
            f"{vector.name}[{k}]": value
            for vector in (self.p, self.w, self.c1)
            for k, value in vector.items()
        }
        approximation |= {
            name: getattr(self, name)
            for name in ("mean_response", "mean_walk", "mean_cycle", "mean_busy_cycle", "utilization")
        }
        averages = partial(exact_loop.averages, queues=size, arrival_rate=rate, service_time=service)
        if reason := self._too_large(max_states, _EXACT_STATES):
            return mrp.Comparison.of(
                approximation, {}, notes=[f"There is no reference: {reason}"], quantities=averages
            )
        solution = self.solve(tol, max_states=max_states)
        exact = {
            name: (value, "exact loop")
            for name, value in (averages(solution) | exact_loop.paths(self.model, solution)).items()
        }
        note = (
            "The chain is the paper's approximation and the reference is the exact loop, "
            "so each difference is the approximation's true error."
        )
        return mrp.Comparison.of(
            approximation, exact, tol, [note], approximate=approximation, quantities=averages
        )
