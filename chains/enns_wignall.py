"""One server, N queues, and customers routed from queue to queue.

E. G. Enns and T. K. Wignall, "The Busy Period and the Probability that a Particular Queue is in
Service in a Single Server Queueing System with N Queues, Arbitrary Priorities, and a General
Probabilistic Inter-Queue Transition Matrix". Numbers in brackets are the paper's equations. Its
results hold for any order of service; the chain, under one order, adds those that do not.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import mrp
from chains.common import (
    MARGIN,
    Formulas,
    affordable,
    arrival_rates,
    by_load,
    law,
    listed,
    number,
    queue_index,
)

__all__ = ["EnnsWignall"]

Array = NDArray[Any]


@dataclass(frozen=True, repr=False)
class EnnsWignall(mrp.CatalogueModel):
    """One server for routed queues under priorities (Enns and Wignall).

    routing[i][j] is the chance to join queue j after service in queue i; the rest leave.
    `priority` lists the queues, the most urgent first (default: 0, 1, 2, ...). It is non-preemptive.
    """

    arrival_rates: Any = (0.1, 0.05, 0.08)
    services: Any = "[exponential(mean=1), deterministic(0.8), erlang(k=3, mean=1.5)]"
    routing: Any = ((0, 0.5, 0.2), (0.1, 0, 0.4), (0.2, 0, 0.1))
    priority: Any = None

    about: ClassVar[str] = (
        "One server attends several queues by priority, and routes customers from queue to queue. Numbers "
        "in brackets are equations of the paper by E. G. Enns and T. K. Wignall on its busy period."
    )
    event: ClassVar[str] = "finish"

    def declare(self) -> mrp.Model:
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
        rest = 1 - self._routing.sum(axis=1)
        return np.where(rest > MARGIN, rest, 0)

    @cached_property
    def _order(self) -> list[int]:
        queues = list(range(len(self._rates)))
        order = queues if self.priority is None else listed("priority", self.read("priority"), len(queues))
        if any(queue not in order for queue in queues):
            raise mrp.InputError(
                f"priority must list each of the queues {queues} once; found {self.priority}."
            )
        return [int(queue) for queue in order]

    # The formulas.

    @cached_property
    def _visits(self) -> Array:
        """V = (I - P)^-1: the mean number of visits to each queue, from each."""
        return np.linalg.inv(np.eye(len(self._rates)) - self._routing)

    @cached_property
    def _loads(self) -> Array:
        return self._rates @ self._visits * [service.mean for service in self._services]

    @property
    def load(self) -> float:
        """The chance that the server is busy. Stability needs it below 1."""
        return float(self._loads.sum())

    @property
    def stability(self) -> mrp.Stability:
        return by_load(self.load)

    @property
    def serving(self) -> pd.Series:
        """The chance that each queue is in service (3.6)."""
        self.require_stable()
        return pd.Series(self._loads, name="serving").rename_axis("queue")

    def _total_service(self, entry: Array) -> mrp.Law:
        """All the service of one customer who enters with these chances (4.7)."""

        def lst(s: Array) -> Array:
            z = np.array([service.lst(s) for service in self._services]).T[:, :, None]
            return (
                np.linalg.solve(np.eye(len(entry)) - z * self._routing, z * self._exits[:, None])[:, :, 0]
                @ entry
            )

        def moment(order: int) -> float:
            own = np.array([[service.moment(k) for service in self._services] for k in range(order + 1)])
            if not np.isfinite(own[:, entry @ self._visits > 0]).all():
                return math.inf
            # later[k]: E[(service after this one)^k].
            own, later = (np.nan_to_num(own, posinf=0), [np.ones(len(entry))])
            for k in range(1, order + 1):
                whole = self._visits @ sum(math.comb(k, j) * own[k - j] * later[j] for j in range(k))
                later.append(self._routing @ whole)
            return float(entry @ whole)

        return mrp.from_transform(lst, moment, self._services)

    def busy_period(self, queue: int | None = None) -> mrp.Law:
        """The busy period that a customer starts in this queue, or (None) in any. Its transform is (4.8).

        The order of service does not matter, so let each customer be served right through: that is an M/G/1
        queue.
        """
        self.require_stable()
        total, size = self._rates.sum(), len(self._rates)
        first = None if queue is None else self._total_service(np.eye(size)[queue_index(queue, size)])
        return mrp.busy_period(total, self._total_service(self._rates / total), first)

    # The comparison.

    def quantities(self, solution: Any) -> dict[str, float]:
        """The time averages of `compare`, from a solution or a simulation.

        A sojourn is one stay in a queue.
        """
        queues, lengths = range(len(self._rates)), solution.mean("n").to_numpy()
        rates = [solution.throughput(f"finish[{i}]") for i in queues]
        return {
            **{f"serving[{i}]": solution.mean(f"serving == {i}") for i in queues},
            **{f"mean_length[{i}]": lengths[i] for i in queues},
            **{f"mean_sojourn[{i}]": lengths[i] / rates[i] for i in queues if rates[i]},
            "mean_time_in_system": lengths.sum() / self._rates.sum(),
        }

    def _busy_from(self, solution: mrp.Solution) -> dict[str, float]:
        """The busy period as the chain's first passage to the empty state."""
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
        self, *, tol: float = 1e-9, truncate: Any = None, max_states: int | None = None
    ) -> mrp.Comparison:
        """The truncated chain under the priority order beside the formulas, which know no order."""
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

        def both() -> mrp.Comparison:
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

        return both() if truncate else affordable(both, formulas, states, decay, tol, max_states)
