"""A ring of queues with walking times between them.

M. A. Leibowitz, "A Note on Some Fundamental Parameters of Multiqueue Systems", IBM Journal (1962).
The note has identical gated queues. Here each may have its own rate, service, walk and discipline.
Numbers in brackets are the note's equations.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

import mrp
from chains.branching import Array, Branching
from chains.common import Formulas, arrival_rates, law, listed, number
from chains.polling import Polling, is_gated

__all__ = ["Leibowitz"]

_SHOWN = 5  # values of p_n and r_n in the comparison


@dataclass(frozen=True, repr=False)
class Leibowitz(Polling):
    """Cyclic polling with walking times, gated or exhaustive (Leibowitz).

    Each parameter is one value for all queues, or a list. walk[i] leads from queue i to the next.
    `queues` defaults to the length of the lists, or else 3.
    """

    queues: Any = None
    arrival_rate: Any = 0.2
    service: Any = "exponential(mean=1)"
    walk: Any = "deterministic(0.25)"
    discipline: Any = "gated"

    about: ClassVar[str] = (
        "One server walks round a ring of queues. Numbers in brackets are equations of M. A. Leibowitz, "
        '"A Note on Some Fundamental Parameters of Multiqueue Systems" (1962).'
    )
    event: ClassVar[str] = "reach"

    def declare(self) -> mrp.Model:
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
        given = {name: self.read(name) for name in ("arrival_rate", "service", "walk")}
        lengths = {name: len(value) for name, value in given.items() if isinstance(value, list)}
        if not isinstance(self.discipline, str) or "," in self.discipline:
            lengths["discipline"] = str(self.discipline).rstrip(",)] ").count(",") + 1
        if self.queues is not None:
            lengths = {"queues": int(number("queues", self.read("queues"), 1, whole=True))}
        of, size = next(iter(lengths.items()), ("queues", 3))
        if size > 1000:
            raise mrp.InputError(f"{size:,} queues are more than the limit, 1,000.")
        rates, services, walks = (
            listed(k, v if isinstance(v, list) else [v] * size, size, of) for k, v in given.items()
        )
        walks = [law("walk", item) for item in walks]
        if not any(walk.mean for walk in walks):
            raise mrp.InputError(
                "walk: with no walking time the server would circle the empty ring infinitely fast. "
                "Use cooper-murray."
            )
        return Branching(
            arrival_rates("arrival_rate", rates),
            [law("service", s) for s in services],
            is_gated(self.discipline, size, of),
            walks,
        )

    # Formulas.

    @property
    def efficiency(self) -> float:
        """The share of time spent serving (4). It does not depend on the walks."""
        return self._branching.load

    @property
    def mean_scan(self) -> float:
        """The mean time to go once round (3)."""
        return sum(walk.mean for walk in self._system.walks) / (1 - self.efficiency)

    def generating_function(self, z: Any, queue: int = 0) -> Any:
        """G(z) (2), of the number that the server finds: an infinite product of walk transforms."""
        return np.exp(
            -self._branching.along(self._queue(queue), self._system.rates[queue] * (1 - np.asarray(z)))
        )

    def _over_time(self, z: Array, queue: int) -> Array:
        """H(z) (8). A queue is empty, in this sense, throughout its own exhaustive visit."""
        system = self._branching
        if not (mean := system.rates[queue] * system.absence(queue)[0]):
            return np.ones_like(z)
        inside = 0 if system.gated[queue] else system.loads[queue]
        some = -np.expm1(-self._branching.along(queue, system.rates[queue] * (1 - z)))  # 1 - G(z)
        return inside + (1 - inside) * some / (mean * (1 - z))

    def p(self, count: int, queue: int = 0) -> pd.Series:
        """p_n for n below `count`: the chance that the server finds n units on reaching a queue."""
        return pd.Series(
            mrp.coefficients(lambda z: self.generating_function(z, queue), count), name="p"
        ).rename_axis("n")

    def r(self, count: int, queue: int = 0) -> pd.Series:
        """r_n for n below `count`: the share of time in which n units await the server's next arrival."""
        return pd.Series(
            mrp.coefficients(lambda z: self._over_time(z, self._queue(queue)), count), name="r"
        ).rename_axis("n")

    def scan_time(self, queue: int = 0) -> mrp.Law:
        """P(T): the law of the time between the server's arrivals at a queue."""
        system, size = self._branching, self._system.size

        def lst(s: Array) -> Array:
            y, exponent = np.zeros((size, len(s)), dtype=complex), np.zeros(len(s))
            # One scan, with its time discounted.
            for k in range(self._queue(queue) - 1, queue - 1 - size, -1):
                y[k % size], term = system.step(k % size, y, y.sum(axis=0), s)
                exponent = exponent + term
            return np.exp(-exponent - system.phi(queue - 1, y))

        known = {1: self.mean_scan} | (
            {2: system.absence(queue)[1]} if system.gated[self._queue(queue)] else {}
        )
        return mrp.from_transform(lst, known.get, [*system.services, *system.walks])

    def observed_scan_time(self, queue: int = 0) -> mrp.Law:
        """R(T) = T P(T) / mean (5): the law of the scan in progress at a random instant. Its mean is (6)."""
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
        """The note's W (7): the mean wait until the server reaches the queue.

        `mean_waits` runs until service.
        """
        system = self._branching
        first, second = system.absence(self._queue(queue))
        return float(second / (2 * first) * (1 if system.gated[queue] else 1 - system.loads[queue]))

    @property
    def light_traffic_wait(self) -> float:
        """The note's approximation to W, for light traffic and constant walks."""
        return (self._system.work + self.mean_scan) / 2

    # The comparison.

    def quantities(self, solution: Any) -> dict[str, float]:
        """The rows of `compare`, from a solution or a simulation. Those without an index describe queue 0."""
        found = {f"p[{n}]": solution.mean(f"batch == {n}", at="reach[0]") for n in range(_SHOWN)}
        found |= {f"r[{n}]": solution.mean(f"n[0] == {n}") for n in range(_SHOWN)}
        found |= {"efficiency": solution.mean("busy"), "scan_mean": 1 / solution.throughput("reach[0]")}
        if 0 in (waits := self._waits_from(solution, "reach")):
            found |= {
                "wait_for_gate": solution.mean("n[0]") / self._system.rates[0],
                "wait_for_service": waits[0],
            }
        return found | {f"mean_wait[{i}]": wait for i, wait in waits.items()}

    def _formulas(self) -> Formulas:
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
        self, *, tol: float = 1e-9, truncate: Any = None, max_states: int | None = None
    ) -> mrp.Comparison:
        """The chain beside the generating function, then two approximations beside the exact wait."""
        formulas = self._formulas()

        def both() -> mrp.Comparison:
            solution = self.solve(tol, truncate=truncate, max_states=max_states, watch=self.quantities)
            result = mrp.Comparison.of(self.quantities(solution), formulas, tol, quantities=self.quantities)
            return result + mrp.compare(solution, self.generating_function, "batch", "reach[0]", shown=0)

        guesses = {
            "light_traffic_wait": (self.light_traffic_wait, "the note's approximation"),
            "half_scan": (self.mean_scan / 2, "tempting, and wrong"),
        }
        note = (
            "The last two rows are approximations to wait_for_gate, "
            f"whose exact value is {self.wait_for_gate():.10g}."
        )
        return self._compare(both, formulas, tol, truncate, max_states) + mrp.Comparison.of(
            {}, guesses, notes=[note]
        )
