"""One server, N queues, and customers routed from queue to queue.

E. G. Enns and T. K. Wignall, "The Busy Period and the Probability that a Particular Queue is in
Service in a Single Server Queueing System with N Queues, Arbitrary Priorities, and a General
Probabilistic Inter-Queue Transition Matrix". Numbers in brackets are the paper's equations. Its
results hold for any order of service; the chain, under one order, adds those that do not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

import mrp
from chains.common import (
    MARGIN,
    Array,
    Caps,
    Formulas,
    LawsParameter,
    NumbersParameter,
    affordable,
    arrival_rates,
    by_load,
    law,
    listed,
    number,
    queue_index,
    with_derived,
)

__all__ = ["EnnsWignall"]


@dataclass(frozen=True, repr=False)
class EnnsWignall(mrp.CatalogueModel):
    """One server for routed queues under priorities (Enns and Wignall).

    Customers arrive at each queue in a Poisson stream. After service they join another queue or leave
    (Bernoulli feedback). The system is stable exactly when the load, counting every visit, is below 1.
    Numbers in brackets are the paper's equations. The parameters are kept as attributes, and each may be
    given as text.

    Parameters
    ----------
    arrival_rates : sequence of float, default (0.1, 0.05, 0.08)
        The rate of arrivals from outside at each queue.
    services : sequence of mrp.Law, optional
        The service time at each queue. By default they are exponential, deterministic and Erlang-3, with
        means 1, 0.8 and 1.5.
    routing : matrix of float, default ((0, 0.5, 0.2), (0.1, 0, 0.4), (0.2, 0, 0.1))
        routing[i][j] is the probability of joining queue j after service in queue i. The rest leave, and
        every customer must be able to.
    priority : sequence of int, optional
        The queues in non-preemptive order, the most urgent first. By default 0, 1, 2, ...

    References
    ----------
    E. G. Enns and T. K. Wignall, "The Busy Period and the Probability that a Particular Queue is in Service
    in a Single Server Queueing System with N Queues, Arbitrary Priorities, and a General Probabilistic
    Inter-Queue Transition Matrix".

    Examples
    --------
    >>> from chains import EnnsWignall
    >>> tandem = EnnsWignall([0.25, 0], "[deterministic(1)] * 2", [[0, 1], [0, 0]])
    >>> tandem.load, round(tandem.busy_period().mean, 6)
    (0.5, 4.0)
    """

    arrival_rates: NumbersParameter = (0.1, 0.05, 0.08)
    services: LawsParameter = "[exponential(mean=1), deterministic(0.8), erlang(k=3, mean=1.5)]"
    routing: Sequence[NumbersParameter] | Array | str = ((0, 0.5, 0.2), (0.1, 0, 0.4), (0.2, 0, 0.1))
    priority: Sequence[int] | str | None = None

    about: ClassVar[str] = (
        "One server attends several queues by priority, and routes customers from queue to queue. Numbers "
        "in brackets are equations of the paper by E. G. Enns and T. K. Wignall on its busy period."
    )
    event: ClassVar[str] = "finish"

    def declare(self) -> mrp.Model:
        """Build the declaration under the given order of priority.

        Returns
        -------
        mrp.Model
            `n[i]` counts the customers at queue i, with any in service. `serving` is the queue in service, or
            N while the server is idle.
        """
        size = len(self._rates)
        onward = [mrp.Outcome(f"routing[i][{j}]", then=f"n[{j}] += 1") for j in range(size)]
        return mrp.Model(
            name="Enns and Wignall's routed queues",
            parameters={
                "N": size,
                "rates": self._rates,
                "services": self._services,
                "routing": self._routing,
                "leave": self._exits,
                "order": self._order,
            },
            variables={"n": mrp.Variable(size="N"), "serving": mrp.Variable(max="N", start="N")},  # N: none
            events={
                "arrival": mrp.Event(each="i in range(N)", rate="rates[i]", then="n[i] += 1"),
                "begin": mrp.Event(
                    each="k in range(N)",
                    when="serving == N and n[order[k]] > 0 and all(n[order[j]] == 0 for j in range(k))",
                    weight=1,
                    then="serving = order[k]",
                ),
                "finish": mrp.Event(
                    each="i in range(N)",
                    when="serving == i",
                    after="services[i]",
                    then="n[i] -= 1; serving = N",
                    outcomes=[*onward, mrp.Outcome("leave[i]")],
                ),
            },
            measures={"queue_length": "n", "busy": "serving < N"},
            stability=self.stability,
        )

    # The parameters.

    @cached_property
    def _rates(self) -> Array:
        return np.array(arrival_rates("arrival_rates", listed("arrival_rates", self.read("arrival_rates"))))

    @cached_property
    def _services(self) -> list[mrp.Law]:
        return [law("services", item) for item in listed("services", self.read("services"), len(self._rates))]

    @cached_property
    def _routing(self) -> Array:
        """The routing matrix P, checked to be substochastic and to let every customer leave."""
        size = len(self._rates)
        rows = [
            listed(f"routing[{i}]", row, size)
            for i, row in enumerate(listed("routing", self.read("routing"), size))
        ]
        routing = np.array(
            [[number(f"routing[{i}][{j}]", item) for j, item in enumerate(row)] for i, row in enumerate(rows)]
        )
        sums = routing.sum(axis=1)
        if over := [f"queue {i} sums to {total:.10g}" for i, total in enumerate(sums) if total > 1 + MARGIN]:
            raise mrp.InputError(
                f"routing: the row of {', and that of '.join(over)}. A row must sum to at most 1."
            )
        leaves = sums < 1 - MARGIN
        for _ in range(size):
            leaves = leaves | (routing @ leaves > 0)
        if trapped := [f"queue {i}" for i in np.flatnonzero(~leaves)]:
            raise mrp.InputError(
                f"routing: a customer can never leave from {', '.join(trapped)}. "
                "Let a row that they reach sum to less than 1."
            )
        return routing

    @property
    def _exits(self) -> Array:
        """The probability of leaving the system after service in each queue."""
        rest = 1 - self._routing.sum(axis=1)
        return np.where(rest > MARGIN, rest, 0)

    @cached_property
    def _order(self) -> list[int]:
        """The queues from the most urgent to the least, checked to be a permutation."""
        queues = list(range(len(self._rates)))
        order = queues if self.priority is None else listed("priority", self.read("priority"), len(queues))
        if any(queue not in order for queue in queues):
            raise mrp.InputError(
                f"priority must list each of the queues {queues} once; found {self.priority}."
            )
        return [int(number("priority", queue)) for queue in order]

    # The formulas.

    @cached_property
    def _visits(self) -> Array:
        """V = (I - P)^-1: the mean number of visits to each queue, from each."""
        return np.linalg.inv(np.eye(len(self._rates)) - self._routing)

    @cached_property
    def _loads(self) -> Array:
        """The load of each queue: its arrival rate, by the traffic equations, times its mean service."""
        return self._rates @ self._visits * [service.mean for service in self._services]

    @property
    def load(self) -> float:
        """The chance that the server is busy. Stability needs it below 1."""
        return float(self._loads.sum())

    @property
    def stability(self) -> mrp.Stability:
        """Whether the system is stable, which it is exactly when the load is below 1."""
        return by_load(self.load)

    @property
    def serving(self) -> pd.Series:
        """The chance that each queue is in service (3.6)."""
        self.require_stable()
        return pd.Series(self._loads, name="serving").rename_axis("queue")

    def _total_service(self, entry: Array) -> mrp.Law:
        """The law (4.7) of a customer's total service, if its first queue is drawn from `entry`."""

        def lst(s: Array) -> Array:
            z = np.array([service.lst(s) for service in self._services]).T[:, :, None]
            return (
                np.linalg.solve(np.eye(len(entry)) - z * self._routing, z * self._exits[:, None])[:, :, 0]
                @ entry
            )

        def moment(order: int) -> float:
            moments = np.array([[service.moment(k) for service in self._services] for k in range(order + 1)])
            if not np.isfinite(moments[:, entry @ self._visits > 0]).all():
                return math.inf
            moments = np.nan_to_num(
                moments, posinf=0
            )  # what is still infinite belongs to a queue that is never visited
            later = [np.ones(len(entry))]  # later[k]: E[(service after this one)^k]
            for k in range(1, order + 1):
                whole = self._visits @ sum(math.comb(k, j) * moments[k - j] * later[j] for j in range(k))
                later.append(self._routing @ whole)
            return float(entry @ whole)

        return mrp.from_transform(lst, moment, self._services)

    def busy_period(self, queue: int | None = None) -> mrp.Law:
        """Find the law of the server's busy period, whose transform is (4.8).

        The order of service does not matter, so let each customer be served right through: that is an M/G/1
        queue.

        Parameters
        ----------
        queue : int, optional
            The queue, counted from 0, at which the first customer arrives. By default it is any, in
            proportion to the arrival rates.

        Returns
        -------
        mrp.Law
            The time from an arrival at the empty system until it is next empty.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        self.require_stable()
        total, size = self._rates.sum(), len(self._rates)
        first = None if queue is None else self._total_service(np.eye(size)[queue_index(queue, size)])
        return mrp.busy_period(total, self._total_service(self._rates / total), first)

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
            The time averages `serving[i]` and `mean_length[i]`; `mean_sojourn[i]`, which is one stay in a
            queue; and `mean_time_in_system`.
        """
        queues = range(len(self._rates))
        lengths = np.asarray(solution.mean("n"))
        rates = [solution.throughput(f"finish[{i}]") for i in queues]
        return {
            **{f"serving[{i}]": solution.mean(f"serving == {i}") for i in queues},
            **{f"mean_length[{i}]": lengths[i] for i in queues},
            **{f"mean_sojourn[{i}]": lengths[i] / rates[i] for i in queues if rates[i]},
            "mean_time_in_system": lengths.sum() / self._rates.sum(),
        }

    def _busy_from(self, solution: mrp.Solution) -> dict[str, float]:
        """The moments of the busy period, as the chain's first-passage time to the empty state."""
        size, caps = len(self._rates), solution.truncation.bounds if solution.truncation else None
        laws = [
            self.model.first_passage("sum(n) == 0", {"n": start}, truncate=caps) for start in np.eye(size)
        ]
        shares = self._rates / self._rates.sum()
        return {
            **{f"busy_mean_by_queue[{i}]": each.mean for i, each in enumerate(laws)},
            "busy_mean": sum(share * each.mean for share, each in zip(shares, laws, strict=True)),
            "busy_second_moment": sum(
                share * each.moment(2) for share, each in zip(shares, laws, strict=True) if share
            ),
        }

    def compare(
        self, *, tol: float = 1e-9, truncate: Caps = None, max_states: int | None = None
    ) -> mrp.Comparison:
        """Set the truncated chain, under the priority order, beside the formulas, which hold for any order.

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
            The rows of `quantities`, and moments of the busy period. If the chain would be too large, the
            formulas alone, with a note on its size.

        Raises
        ------
        UnstableError
            If the load is not below 1.
        """
        size, overall = len(self._rates), self.busy_period()
        formulas: Formulas = {
            **{f"serving[{i}]": (share, "(3.6)") for i, share in self.serving.items()},
            **{f"busy_mean_by_queue[{i}]": (self.busy_period(i).mean, "(5.4)") for i in range(size)},
            "busy_mean": (overall.mean, "(5.5)"),
            "busy_second_moment": (overall.moment(2), "(4.8)"),
        }

        def watch(solution: mrp.Solution) -> dict[str, float]:
            # A cut shortens the longest busy periods, so their second moment settles about as
            # late as this does.
            return self.quantities(solution) | {"long queues": solution.mean("sum(n) ** 3")}

        def with_chain() -> mrp.Comparison:
            solution = self.solve(tol, truncate=truncate, max_states=max_states, watch=watch)
            note = (
                f"Lengths and sojourns are those of the priority order {self._order}. "
                "The other rows do not depend on it."
            )
            return mrp.Comparison.of(
                self.quantities(solution) | self._busy_from(solution),
                formulas,
                tol,
                [note],
                quantities=self.quantities,
            )

        rate = self._rates.sum()
        waiting = rate**2 * self._total_service(self._rates / rate).moment(2) / (2 * (1 - self.load))
        decay = 1 - 1 / (1 + waiting / (self.load or 1))  # that of a geometric law with this mean

        def states(customers: int) -> int:  # the urgent queues stay short
            return (size + 1) * math.comb(customers + size, size) // size

        result = (
            with_chain() if truncate else affordable(with_chain, formulas, states, decay, tol, max_states)
        )
        return with_derived(result, self.model, self.quantities, size, tol)
