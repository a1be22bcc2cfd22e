"""A ring of queues with walking times between them.

M. A. Leibowitz, "A Note on Some Fundamental Parameters of Multiqueue Systems", IBM Journal (1962).
The note has identical gated queues. Here each may have its own rate, service, walk and discipline.
Numbers in brackets are the note's equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

import mrp
from chains.branching import Branching
from chains.common import (
    Array,
    Caps,
    Formulas,
    LawParameter,
    LawsParameter,
    NumberParameter,
    NumbersParameter,
    Points,
    arrival_rates,
    law,
    listed,
    number,
)
from chains.polling import Polling, is_gated

__all__ = ["Leibowitz"]

_SHOWN = 5  # values of p_n and r_n in the comparison


@dataclass(frozen=True, repr=False)
class Leibowitz(Polling):
    """Cyclic polling with walking times, gated or exhaustive (Leibowitz).

    One server walks round a ring of queues with Poisson arrivals. A walk is a switchover time, and a scan is
    a cycle. The system is stable exactly when the load is below 1. Numbers in brackets are the note's
    equations. The parameters are kept as attributes, and each may be given as text. All but `queues` are one
    value for all queues, or a list with one for each.

    Parameters
    ----------
    queues : int, optional
        The number of queues, at most 1,000. By default the length of the lists, or else 3.
    arrival_rate : float or sequence of float, default 0.2
        The arrival rate. Some may be 0.
    service : mrp.Law or sequence of mrp.Law, default "exponential(mean=1)"
        The service time.
    walk : mrp.Law or sequence of mrp.Law, default "deterministic(0.25)"
        The time from queue i to the next. If all are 0, use `CooperMurray`.
    discipline : str or sequence of str, default "gated"
        "gated" serves only those who were there when the server came, and "exhaustive" serves a queue until
        it is empty.

    References
    ----------
    M. A. Leibowitz, "A Note on Some Fundamental Parameters of Multiqueue Systems", IBM Journal (1962).

    Examples
    --------
    >>> from chains import Leibowitz
    >>> ring = Leibowitz(queues=3, arrival_rate=0.2)
    >>> round(ring.mean_scan, 6), round(ring.wait_for_gate(), 6)
    (1.875, 2.1875)
    """

    queues: int | str | None = None
    arrival_rate: NumberParameter | NumbersParameter = 0.2
    service: LawParameter | LawsParameter = "exponential(mean=1)"
    walk: LawParameter | LawsParameter = "deterministic(0.25)"
    discipline: str | Sequence[str] = "gated"

    about: ClassVar[str] = (
        "One server walks round a ring of queues. Numbers in brackets are equations of M. A. Leibowitz, "
        '"A Note on Some Fundamental Parameters of Multiqueue Systems" (1962).'
    )
    event: ClassVar[str] = "reach"

    def declare(self) -> mrp.Model:
        """Build the declaration, in which a whole visit is one clock.

        Returns
        -------
        mrp.Model
            `at` is the queue being served or walked to, `n[i]` counts those who await a visit to queue i,
            `batch` is the number that a visit found, and `busy` is 1 during a visit.
        """
        return mrp.Model(
            name="Leibowitz's ring",
            parameters=self._shared_parameters() | {"walks": list(self._system.walks)},
            variables={
                "at": mrp.Variable(max="N - 1"),
                "n": mrp.Variable(size="N"),
                "batch": mrp.Variable(),
                "busy": mrp.Variable(max=1),
            },
            events={
                "arrival": mrp.Event(
                    each="i in range(N)",
                    when="gated[i] or not (busy and at == i)",  # else it is part of the busy period
                    rate="rates[i]",
                    then="n[i] += 1; batch = 0",
                ),
                "reach": mrp.Event(
                    each="i in range(N)",
                    when="not busy and at == i",
                    after="walks[i - 1]",
                    then="batch = n[i]; n[i] = 0; busy = 1",
                ),
                "leave": mrp.Event(
                    each="i in range(N)",
                    when="busy and at == i",
                    after="repeat(visits[i], batch)",
                    then="batch = 0; busy = 0; at = (i + 1) % N",
                ),
            },
            measures={"awaiting_a_visit": "n", "efficiency": "busy"},
            stability=self.stability,
        )

    def _read(self) -> Branching:
        values = {name: self.read(name) for name in ("arrival_rate", "service", "walk")}
        lengths = {name: len(value) for name, value in values.items() if isinstance(value, list)}
        if not isinstance(self.discipline, str) or "," in self.discipline:
            lengths["discipline"] = str(self.discipline).rstrip(",)] ").count(",") + 1
        if self.queues is not None:
            lengths = {"queues": int(number("queues", self.read("queues"), 1, whole=True))}
        of, size = next(iter(lengths.items()), ("queues", 3))
        if size > 1000:
            raise mrp.InputError(f"{size:,} queues are more than the limit, 1,000.")
        rates, services, walks = (
            listed(k, v if isinstance(v, list) else [v] * size, size, of) for k, v in values.items()
        )
        walk_laws = [law("walk", item) for item in walks]
        if not any(walk.mean for walk in walk_laws):
            raise mrp.InputError(
                "walk: with no walking time the server would circle the empty ring infinitely fast. "
                "Use cooper-murray."
            )
        return Branching(
            arrival_rates("arrival_rate", rates),
            [law("service", s) for s in services],
            is_gated(self.discipline, size, of),
            walk_laws,
        )

    # Formulas.

    @property
    def efficiency(self) -> float:
        """The share of time spent serving (4). It does not depend on the walks."""
        return self._branching.load

    @property
    def mean_scan(self) -> float:
        """The mean cycle time (3): the time that the server takes to go once round the ring."""
        return sum(walk.mean for walk in self._system.walks) / (1 - self.efficiency)

    def generating_function(self, z: Points, queue: int = 0) -> Array:
        """Evaluate G(z) (2), the generating function of the number that the server finds at a queue.

        It is an infinite product of the walks' transforms.

        Parameters
        ----------
        z : complex or numpy.ndarray
            Points in the unit disc.
        queue : int, default 0
            The queue, counted from 0.

        Returns
        -------
        number or numpy.ndarray
            The values in the shape of `z`.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        return np.exp(
            -self._branching.along(self._queue(queue), self._system.rates[queue] * (1 - np.asarray(z)))
        )

    def _over_time(self, z: Array, queue: int) -> Array:
        """H(z) (8), the generating function over time of the number who await the server's next arrival.

        A queue is empty, in this sense, throughout its own exhaustive visit.
        """
        system = self._branching
        if not (mean := system.rates[queue] * system.absence(queue)[0]):
            return np.ones_like(z)
        inside = 0 if system.gated[queue] else system.loads[queue]
        some = -np.expm1(-self._branching.along(queue, system.rates[queue] * (1 - z)))  # 1 - G(z)
        return inside + (1 - inside) * some / (mean * (1 - z))

    def p(self, count: int, queue: int = 0) -> pd.Series:
        """Find the probabilities p_n that the server finds n customers on reaching a queue, by inverting (2).

        Parameters
        ----------
        count : int
            How many probabilities to give, from n = 0 on.
        queue : int, default 0
            The queue, counted from 0.

        Returns
        -------
        pandas.Series
            The probabilities, indexed by n.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        return pd.Series(
            mrp.coefficients(lambda z: self.generating_function(z, queue), count), name="p"
        ).rename_axis("n")

    def r(self, count: int, queue: int = 0) -> pd.Series:
        """Find the shares of time r_n in which n customers await the server's next arrival, by inverting (8).

        Those whom the present visit will serve are not counted.

        Parameters
        ----------
        count : int
            How many shares to give, from n = 0 on.
        queue : int, default 0
            The queue, counted from 0.

        Returns
        -------
        pandas.Series
            The shares, indexed by n.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        return pd.Series(
            mrp.coefficients(lambda z: self._over_time(z, self._queue(queue)), count), name="r"
        ).rename_axis("n")

    def scan_time(self, queue: int = 0) -> mrp.Law:
        """Find the law P(T) of the cycle time, between the server's successive arrivals at a queue.

        Parameters
        ----------
        queue : int, default 0
            The queue, counted from 0.

        Returns
        -------
        mrp.Law
            The cycle time, which is known by its transform. Its mean is `mean_scan`.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        system, size = self._branching, self._system.size

        def lst(s: Array) -> Array:
            y, exponent = np.zeros((size, len(s)), dtype=complex), np.zeros(len(s))
            # One scan, with its time discounted.
            for k in range(self._queue(queue) - 1, queue - 1 - size, -1):
                y[k % size], term = system.step(k % size, y, y.sum(axis=0), s)
                exponent = exponent + term
            return np.exp(-exponent - system.phi(queue - 1, y))

        moments = {1: self.mean_scan}
        if system.gated[self._queue(queue)]:
            moments[2] = system.absence(queue)[1]
        return mrp.from_transform(lst, moments.get, [*system.services, *system.walks])

    def observed_scan_time(self, queue: int = 0) -> mrp.Law:
        """Find the law R(T) = T P(T) / mean (5) of the cycle that is in progress at a random instant.

        Parameters
        ----------
        queue : int, default 0
            The queue, counted from 0.

        Returns
        -------
        mrp.Law
            The length-biased cycle time, whose mean is (6). Its transform needs a clearly positive real part.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        scan, roots = self.scan_time(queue), np.exp(2j * np.pi * np.arange(8) / 8)

        def lst(s: Array) -> Array:  # minus the derivative, by Cauchy's formula on a small circle
            radius = 0.03 * np.maximum(s.real, 1e-4 / scan.mean)
            centre = np.where(s.real < radius, s + radius, s)
            if (centre != s).any():
                raise mrp.InputError(
                    "this transform is computed only for s with a clearly positive real part."
                )
            return -(scan.lst(s[:, None] + radius[:, None] * roots) / roots).mean(axis=1) / radius / scan.mean

        return mrp.from_transform(
            lst, lambda k: scan.moment(k + 1) / scan.mean, [*self._system.services, *self._system.walks]
        )

    def wait_for_gate(self, queue: int = 0) -> float:
        """Compute the note's W (7): the mean time from an arrival until the server reaches its queue.

        Parameters
        ----------
        queue : int, default 0
            The queue, counted from 0.

        Returns
        -------
        float
            The exact mean. `mean_waits` gives the longer wait until service starts.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        system = self._branching
        first, second = system.absence(self._queue(queue))
        return float(second / (2 * first) * (1 if system.gated[queue] else 1 - system.loads[queue]))

    @property
    def light_traffic_wait(self) -> float:
        """The note's approximation to `wait_for_gate`, for light traffic and constant walks."""
        return (self._system.work + self.mean_scan) / 2

    # The comparison.

    def quantities(self, solution: mrp.Solution) -> dict[str, float]:
        """Read the quantities that `compare` reports from a solution of the declaration.

        Parameters
        ----------
        solution : mrp.Solution
            The result of `solve`. To estimate them from a run, pass this method to `mrp.Simulation.estimate`.

        Returns
        -------
        dict of str to float
            `efficiency`, `scan_mean` and `mean_wait[i]`; and for queue 0, `p[n]`, `r[n]`, `wait_for_gate` and
            `wait_for_service`.
        """
        rows = {f"p[{n}]": solution.mean(f"batch == {n}", at="reach[0]") for n in range(_SHOWN)}
        rows |= {f"r[{n}]": solution.mean(f"n[0] == {n}") for n in range(_SHOWN)}
        rows |= {"efficiency": solution.mean("busy"), "scan_mean": 1 / solution.throughput("reach[0]")}
        if 0 in (waits := self._waits_from(solution, "reach")):
            rows |= {
                "wait_for_gate": solution.mean("n[0]") / self._system.rates[0],
                "wait_for_service": waits[0],
            }
        return rows | {f"mean_wait[{i}]": wait for i, wait in waits.items()}

    def _formulas(self) -> Formulas:
        """The closed-form value of each row of `compare`, with its equation."""
        waits = self.mean_waits()
        return {
            **{f"p[{n}]": (value, "(2)") for n, value in self.p(_SHOWN).items()},
            **{f"r[{n}]": (value, "(8)") for n, value in self.r(_SHOWN).items()},
            "efficiency": (self.efficiency, "(4)"),
            "scan_mean": (self.mean_scan, "(3)"),
            "wait_for_gate": (self.wait_for_gate(), "(7)"),
            "wait_for_service": (waits[0], "moment equations"),
            **{f"mean_wait[{i}]": (wait, "moment equations") for i, wait in waits.items()},
        }

    def compare(
        self, *, tol: float = 1e-9, truncate: Caps = None, max_states: int | None = None
    ) -> mrp.Comparison:
        """Set the chain beside the generating function, and two approximations beside the exact wait.

        Parameters
        ----------
        tol : float, default 1e-9
            The tolerance to which the chain is solved.
        truncate : mapping of str to int, optional
            Fixed caps on variables or expressions. By default the caps grow until `tol` is met.
        max_states : int, optional
            The most states to build.

        Returns
        -------
        mrp.Comparison
            The rows of `quantities`, then `light_traffic_wait` and `half_scan`. If the chain would be too
            large, the formulas alone, with a note on its size.

        Raises
        ------
        UnstableError
            If the load is not below 1.
        """
        formulas = self._formulas()

        def with_chain() -> mrp.Comparison:
            solution = self.solve(tol, truncate=truncate, max_states=max_states, watch=self.quantities)
            result = mrp.Comparison.of(self.quantities(solution), formulas, tol, quantities=self.quantities)
            return result + mrp.compare(solution, self.generating_function, "batch", "reach[0]", shown=0)

        approximations = {
            "light_traffic_wait": (self.light_traffic_wait, "the note's approximation"),
            "half_scan": (self.mean_scan / 2, "tempting, and wrong"),
        }
        note = (
            "The last two rows are approximations to wait_for_gate, "
            f"whose exact value is {self.wait_for_gate():.10g}."
        )
        return self._compare(with_chain, formulas, tol, truncate, max_states) + mrp.Comparison.of(
            {}, approximations, notes=[note]
        )
