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
from chains.branching import Array, Branching
from chains.common import Formulas, arrival_rates, law, listed
from chains.polling import Polling, is_gated

__all__ = ["CooperMurray"]


@dataclass(frozen=True, repr=False)
class CooperMurray(Polling):
    """Cyclic polling without switching times, exhaustive or gated (Cooper and Murray)."""

    arrival_rates: Any = (0.3, 0.5)
    services: Any = "[exponential(mean=1), deterministic(0.8)]"
    discipline: Any = "exhaustive"

    about: ClassVar[str] = (
        "One server visits queues in turn, and takes no time to switch. Numbers in brackets are equations "
        'of R. B. Cooper and G. Murray, "Queues Served in Cyclic Order" (1969).'
    )
    event: ClassVar[str] = "switch"

    def declare(self) -> mrp.Model:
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
        """A_i(0) for every i (19)."""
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
        """The queues that n_1, n_2, ... count at a switch point of this one.

        Its own count is 0 unless it is gated.
        """
        size = self._system.size
        return [(queue + k) % size for k in range(1, size + self._system.gated[queue])]

    def generating_function(self, queue: int, x: Sequence[Any]) -> Any:
        """g_i(x_1, x_2, ...) (22). x_k, a number or an array in the unit disc, belongs to queue i + k."""
        system, ahead = self._branching, self._ahead(self._queue(queue))
        if len(x) != len(ahead) or not all(np.all(np.abs(point) <= 1 + 1e-12) for point in x):
            raise mrp.InputError(f"g_{queue} takes {len(ahead)} arguments, each with modulus at most 1.")
        points = np.array(np.broadcast_arrays(*x, 1.0))
        y = np.zeros((system.size, points[0].size), dtype=points.dtype)
        y[ahead] = system.rates[ahead, None] * (1 - points[:-1].reshape(len(ahead), y.shape[1]))
        return (self.shares[queue] - self.empty * system.phi(queue, y)).reshape(points[0].shape)[()]

    def probabilities(self, queue: int, counts: Sequence[int | None]) -> Array:
        """P_i(n_1, n_2, ...) for n_k below counts[k - 1], by inversion.

        A count of None sums over that queue.
        """

        def function(*kept: Array) -> Array:
            points = iter(kept)
            return self.generating_function(
                queue, [1.0 if count is None else next(points) for count in counts]
            )

        return mrp.coefficients(function, [count for count in counts if count is not None])

    def mean_counts(self) -> pd.DataFrame:
        """The mean of each queue (a column) at the switch points of each (a row); from (30) and (34)."""
        system = self._branching
        means = pd.DataFrame([self.empty * m * system.rates for m, _ in system.taylor]).div(
            self.shares, axis=0
        )
        return means.rename_axis(index="switch point of", columns="queue")

    # Cycle times.

    def partial_cycle_transform(self, queue: int, s: Any) -> Any:
        """The paper's (37). With three or more queues it is not the transform of any distribution."""
        before = (self._queue(queue) - 1) % self._system.size
        return 1 - self.empty * self._branching.along(queue, s) / self.shares[before]

    def cycle_transform(self, queue: int, s: Any) -> Any:
        """The paper's (40), with the same caveat. For a gated queue, (37) already spans the cycle."""
        system = self._branching
        visit = (
            0
            if system.gated[self._queue(queue)]
            else system.rates[queue] * system.visits[queue].one_minus_lst(s)
        )
        return self.partial_cycle_transform(queue, s + visit)

    def mean_cycle(self, queue: int) -> float:
        """The paper's (41). It leaves out idle periods, so it is not the mean of `switch_interval`."""
        system = self._branching
        stretch = 1 if system.gated[self._queue(queue)] else 1 / (1 - system.loads[queue])
        return float(stretch * self.empty * system.taylor[queue - 1][0][queue] / self.shares.iloc[queue - 1])

    def switch_interval(self, queue: int, **options: Any) -> mrp.Law:
        """The true law of the time between a queue's switch points, from the truncated chain's kernel."""
        return self.solve(**options).interval(f"switch[{self._queue(queue)}]")

    # The comparison.

    def quantities(self, solution: Any) -> dict[str, float]:
        """The rows of `compare`, from a solution or a simulation."""
        size, total = self._system.size, solution.throughput("switch")
        shares = [solution.throughput(f"switch[{i}]") / total for i in range(size)]
        found = {"empty": solution.mean("sum(n) == 0", at="switch")} | {
            f"share[{i}]": share for i, share in enumerate(shares)
        }
        for name, test in (("mean_found", ""), ("found_none", " == 0")):
            found |= {
                f"{name}[{i}]": solution.mean(f"n[{i}]{test}", at=f"switch[{(i - 1) % size}]")
                for i in range(size)
                if shares[i - 1]
            }
        return found | {f"mean_wait[{i}]": wait for i, wait in self._waits_from(solution, "advance").items()}

    def _formulas(self) -> Formulas:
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
        self, *, tol: float = 1e-9, truncate: Any = None, max_states: int | None = None
    ) -> mrp.Comparison:
        """The truncated switch-point chain beside the generating functions."""
        formulas, rates, size = self._formulas(), self._system.rates, self._system.size

        def both() -> mrp.Comparison:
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

        return self._compare(both, formulas, tol, truncate, max_states)
