"""Queues served in cyclic order, with no time to switch, watched at the switch points.

R. B. Cooper and G. Murray, "Queues Served in Cyclic Order", Bell System Technical Journal 48 (1969).
A switch point of queue i is an instant at which the server leaves it. An empty queue is passed in
zero time and still gets one, unless the whole system is empty: then the server waits, and restarts
at the next arrival's queue. Numbers in brackets are the paper's equations.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

import mrp
from chains.branching import Branching
from chains.common import (
    Array,
    Caps,
    Formulas,
    LawsParameter,
    NumbersParameter,
    Points,
    arrival_rates,
    law,
    listed,
)
from chains.polling import Polling, is_gated

__all__ = ["CooperMurray"]


@dataclass(frozen=True, repr=False)
class CooperMurray(Polling):
    """Cyclic polling without switching times, exhaustive or gated (Cooper and Murray).

    One server visits queues with Poisson arrivals in turn. A switch point of a queue is an instant at which
    the server leaves it. The system is stable exactly when the load is below 1. Numbers in brackets are the
    paper's equations. The parameters are kept as attributes, and each may be given as text.

    Parameters
    ----------
    arrival_rates : sequence of float, default (0.3, 0.5)
        The arrival rate at each queue. Some may be 0.
    services : sequence of mrp.Law, default "[exponential(mean=1), deterministic(0.8)]"
        The service time at each queue.
    discipline : str or sequence of str, default "exhaustive"
        "exhaustive" serves a queue until it is empty, and "gated" serves only those who were there when the
        server came. Give one word for all queues, or one for each.

    References
    ----------
    R. B. Cooper and G. Murray, "Queues Served in Cyclic Order", Bell System Technical Journal 48 (1969).

    Examples
    --------
    >>> from chains import CooperMurray
    >>> system = CooperMurray([0.3, 0.5], "[exponential(mean=1), deterministic(0.8)]")
    >>> round(system.empty, 6), round(float(system.mean_waits()[0]), 6)
    (0.613792, 1.54321)
    """

    arrival_rates: NumbersParameter = (0.3, 0.5)
    services: LawsParameter = "[exponential(mean=1), deterministic(0.8)]"
    discipline: str | Sequence[str] = "exhaustive"

    about: ClassVar[str] = (
        "One server visits queues in turn, and takes no time to switch. Numbers in brackets are equations "
        'of R. B. Cooper and G. Murray, "Queues Served in Cyclic Order" (1969).'
    )
    event: ClassVar[str] = "switch"

    def declare(self) -> mrp.Model:
        """Build the declaration, in which a whole visit is one clock.

        Returns
        -------
        mrp.Model
            `at` is the queue being served or just left, `n[i]` counts those who await a visit to queue i,
            `batch` is the number that a visit found, and `busy` is 1 during a visit.
        """
        return mrp.Model(
            name="Cooper and Murray's cyclic queues",
            parameters=self._shared_parameters(),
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
                    then="n[i] += 1; batch = 0; at = at if busy else (i - 1) % N",
                ),
                "advance": mrp.Event(
                    when="not busy and sum(n) > 0",
                    weight=1,
                    then="at = (at + 1) % N; batch = n[at]; n[at] = 0; busy = 1",
                ),
                "switch": mrp.Event(
                    each="i in range(N)",
                    when="busy and at == i",
                    after="repeat(visits[i], batch)",
                    then="batch = 0; busy = 0",
                ),
            },
            measures={"awaiting_a_visit": "n", "busy": "busy"},
            stability=self.stability,
        )

    def _read(self) -> Branching:
        rates = arrival_rates("arrival_rates", listed("arrival_rates", self.read("arrival_rates")))
        services = [law("services", item) for item in listed("services", self.read("services"), len(rates))]
        return Branching(rates, services, is_gated(self.discipline, len(rates), "arrival_rates"))

    # The generating functions.

    @cached_property
    def _at_zero(self) -> Array:
        """The paper's sum A_i (19) at x = 0, for every queue i."""
        system = self._branching
        return system.phi(np.arange(system.size), np.tile(system.rates[:, None], system.size))

    @property
    def empty(self) -> float:
        """P(0), the chance that the system is empty at a switch point (18). It is not 1 - load."""
        return float(1 / (1 + self._at_zero.sum()))

    @property
    def shares(self) -> pd.Series:
        """g_i(1), the chance that a switch point is that of queue i (21)."""
        system = self._branching
        return pd.Series(
            self.empty * (system.rates / system.total_rate + np.roll(self._at_zero, 1)), name="share"
        ).rename_axis("queue")

    def _ahead(self, queue: int) -> list[int]:
        """The queues that n_1, n_2, ... count at a switch point of `queue`.

        That queue itself comes last if it is gated. Otherwise its count is 0, and it is left out.
        """
        size = self._system.size
        return [(queue + k) % size for k in range(1, size + self._system.gated[queue])]

    def generating_function(self, queue: int, x: Sequence[Points]) -> Array:
        """Evaluate g_i(x_1, x_2, ...) (22), the joint generating function of the counts at switch points.

        Parameters
        ----------
        queue : int
            The queue i that the server leaves, counted from 0.
        x : sequence of complex or numpy.ndarray
            Points in the unit disc, where x_k belongs to queue i + k. There is one for each other queue, and
            a last for queue i itself if it is gated.

        Returns
        -------
        number or numpy.ndarray
            The values, in the shape to which the points broadcast. At 1 it is the queue's entry in `shares`.

        Raises
        ------
        InputError
            If there is no such queue, or the points are too few, too many or outside the disc.
        UnstableError
            If the load is not below 1.
        """
        system, ahead = self._branching, self._ahead(self._queue(queue))
        if len(x) != len(ahead) or not all(np.all(np.abs(point) <= 1 + 1e-12) for point in x):
            raise mrp.InputError(f"g_{queue} takes {len(ahead)} arguments, each with modulus at most 1.")
        points = np.array(np.broadcast_arrays(*x, 1.0))
        y = np.zeros((system.size, points[0].size), dtype=points.dtype)
        y[ahead] = system.rates[ahead, None] * (1 - points[:-1].reshape(len(ahead), y.shape[1]))
        return (self.shares[queue] - self.empty * system.phi(queue, y)).reshape(points[0].shape)[()]

    def probabilities(self, queue: int, counts: Sequence[int | None]) -> Array:
        """Find the state probabilities P_i(n_1, n_2, ...) at switch points, by inverting (22).

        Parameters
        ----------
        queue : int
            The queue i that the server leaves, counted from 0.
        counts : sequence of int or None
            For each argument x_k of `generating_function`, how many values of n_k to give, from 0 on. None
            sums over that queue.

        Returns
        -------
        numpy.ndarray
            The probability that a switch point is that of queue i and has these counts, with an axis for each
            count that is not None.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """

        def function(*kept: Array) -> Array:
            points = iter(kept)
            return self.generating_function(
                queue, [1.0 if count is None else next(points) for count in counts]
            )

        return mrp.coefficients(function, [count for count in counts if count is not None])

    def mean_counts(self) -> pd.DataFrame:
        """Compute the mean length of each queue at the switch points of each, from (30) and (34).

        Returns
        -------
        pandas.DataFrame
            A row for the queue that the server leaves, and a column for the queue that is counted.

        Raises
        ------
        UnstableError
            If the load is not below 1.
        """
        system = self._branching
        means = pd.DataFrame([self.empty * m * system.rates for m, _ in system.taylor]).div(
            self.shares, axis=0
        )
        return means.rename_axis(index="switch point of", columns="queue")

    # Cycle times.

    def partial_cycle_transform(self, queue: int, s: Points) -> Array:
        """Evaluate the paper's transform (37) of the time from leaving a queue until returning to it.

        With two queues that time leaves out idle periods. With three or more, (37) is not the transform of
        any distribution, and can turn negative.

        Parameters
        ----------
        queue : int
            The queue, counted from 0.
        s : complex or numpy.ndarray
            Points whose real parts are at least 0.

        Returns
        -------
        number or numpy.ndarray
            The values in the shape of `s`.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        before = (self._queue(queue) - 1) % self._system.size
        return 1 - self.empty * self._branching.along(queue, s) / self.shares[before]

    def cycle_transform(self, queue: int, s: Points) -> Array:
        """Evaluate the paper's transform (40) of a queue's cycle time: the server's absence and its visit.

        With three or more queues it is not the transform of any distribution; `switch_interval` gives the
        true law. For a gated queue it equals (37), which already spans the cycle.

        Parameters
        ----------
        queue : int
            The queue, counted from 0.
        s : complex or numpy.ndarray
            Points whose real parts are at least 0.

        Returns
        -------
        number or numpy.ndarray
            The values in the shape of `s`.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        system = self._branching
        visit = (
            0
            if system.gated[self._queue(queue)]
            else system.rates[queue] * system.visits[queue].one_minus_lst(s)
        )
        return self.partial_cycle_transform(queue, s + visit)

    def mean_cycle(self, queue: int) -> float:
        """Compute the paper's mean cycle time (41) of a queue.

        Parameters
        ----------
        queue : int
            The queue, counted from 0.

        Returns
        -------
        float
            The mean. It leaves out idle periods, so it is not the mean of `switch_interval`.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        system = self._branching
        stretch = 1 if system.gated[self._queue(queue)] else 1 / (1 - system.loads[queue])
        return float(stretch * self.empty * system.taylor[queue - 1][0][queue] / self.shares.iloc[queue - 1])

    def switch_interval(self, queue: int, **options: Any) -> mrp.Law:
        """Find the true law of the time between a queue's switch points, from the truncated chain's kernel.

        Parameters
        ----------
        queue : int
            The queue, counted from 0.
        **options
            Arguments of `solve`, such as `tol` and `truncate`.

        Returns
        -------
        mrp.Law
            The stationary law of the interval, idle periods included.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        return self.solve(**options).interval(f"switch[{self._queue(queue)}]")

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
            `empty`, `share[i]` and `mean_wait[i]`; and `mean_found[i]` and `found_none[i]`, which describe
            queue i at a switch point of the one before.
        """
        size, total = self._system.size, solution.throughput("switch")
        shares = [solution.throughput(f"switch[{i}]") / total for i in range(size)]
        rows = {"empty": solution.mean("sum(n) == 0", at="switch")} | {
            f"share[{i}]": share for i, share in enumerate(shares)
        }
        for name, test in (("mean_found", ""), ("found_none", " == 0")):
            rows |= {
                f"{name}[{i}]": solution.mean(f"n[{i}]{test}", at=f"switch[{(i - 1) % size}]")
                for i in range(size)
                if shares[i - 1]
            }
        return rows | {f"mean_wait[{i}]": wait for i, wait in self._waits_from(solution, "advance").items()}

    def _formulas(self) -> Formulas:
        """The closed-form value of each row of `compare`, with its equation."""
        system, shares, size = self._branching, self.shares.to_numpy(), self._system.size
        # NaN: that switch never happens.
        before = np.where(np.roll(shares, 1) > 1e-15, np.roll(shares, 1), math.nan)
        ahead = system.load - system.loads * ~np.array(system.gated)
        columns = {
            "share": (shares, "(21)"),
            "mean_found": (
                system.rates / system.total_rate * self.empty * ahead / (1 - system.load) / before,
                "(34)",
            ),
            "found_none": (
                1 - self.empty * system.phi(np.arange(size) - 1, np.diag(system.rates)) / before,
                "(22)",
            ),
            "mean_wait": (self.mean_waits(), "moment equations"),
        }
        rows = {
            f"{name}[{i}]": (float(values[i]), source)
            for name, (values, source) in columns.items()
            for i in range(size)
        }
        return {"empty": (self.empty, "(18)")} | rows

    def compare(
        self, *, tol: float = 1e-9, truncate: Caps = None, max_states: int | None = None
    ) -> mrp.Comparison:
        """Set the results of the truncated switch-point chain beside those of the generating functions.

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
            The rows of `quantities`. If the chain would be too large, the formulas alone, with a note on its
            size.

        Raises
        ------
        UnstableError
            If the load is not below 1.
        """
        formulas, rates, size = self._formulas(), self._system.rates, self._system.size

        def with_chain() -> mrp.Comparison:
            solution = self.solve(tol, truncate=truncate, max_states=max_states, watch=self.quantities)
            result = mrp.Comparison.of(self.quantities(solution), formulas, tol, quantities=self.quantities)
            i = max(range(size), key=lambda k: rates[k] * (self.shares.iloc[k - 1] > 1e-15))
            if not self.shares.iloc[i - 1] > 1e-15:
                return result
            return result + mrp.compare(
                solution,
                lambda z: self.partial_cycle_transform(i, rates[i] * (1 - z)),
                f"n[{i}]",
                f"switch[{(i - 1) % size}]",
                shown=0,
            )

        return self._compare(with_chain, formulas, tol, truncate, max_states)
