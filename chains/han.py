"""Han's two-stage cyclic queue, watched at the outputs of its first stage.

H.-S. Han, "On the Output of Two-Stage Cyclic Queue". Poisson arrivals join a first queue with any
service law. After service a customer departs with chance h_0(q1, q2, elapsed), or else passes
through a second, exponential queue and comes back. At an output the state is (q1, q2, y): neither
count includes the customer just served, and y = 1 if it is fed back.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

import mrp
from chains.common import MARGIN, Formulas, law, number

__all__ = ["Han"]

_CERTAIN = 1e-13  # a chance this close to 0 or 1 is so, but for the rounding of its integral


@dataclass(frozen=True, repr=False)
class Han(mrp.CatalogueModel):
    """Two stages with feedback, seen at the outputs of the first (Han)."""

    arrival_rate: Any = 0.3
    service: Any = "exponential(mean=1)"
    second_rate: Any = 0.8
    depart: Any = 0.6

    about: ClassVar[str] = (
        "Customers pass through a queue with any service law, and some come back to it through a second, "
        'exponential one. Propositions are those of H.-S. Han, "On the Output of Two-Stage Cyclic Queue".'
    )
    event: ClassVar[str] = "output"

    def _declare(self, stability: mrp.Stability | None) -> mrp.Model:
        return mrp.Model(
            name="Han's two-stage cyclic queue",
            parameters=self.parameters,
            variables={"q1": mrp.Variable(), "q2": mrp.Variable(), "y": mrp.Variable(max=1)},
            events={
                "arrival": mrp.Event(rate="arrival_rate", then="q1 += 1"),
                "output": mrp.Event(
                    when="q1 > 0",
                    after="service",
                    then="q1 -= 1",
                    outcomes=[mrp.Outcome("depart"), mrp.Outcome("1 - depart", then="y = 1")],
                ),
                "join": mrp.Event(when="y == 1", weight=1, then="q2 += 1; y = 0"),
                "rejoin": mrp.Event(when="q2 > 0", rate="second_rate", then="q2 -= 1; q1 += 1"),
            },
            measures={"q1": "q1", "q2": "q2"},
            stability=stability,
        )

    def declare(self) -> mrp.Model:
        lam, mu, service = self._values
        if (p := self._overall_departure) is None or not 0 <= p <= 1 + _CERTAIN:
            return self._declare(None)
        first, fed = (lam * service.mean / p, lam * max(1 - p, 0) / p) if p else (math.inf, math.inf)
        stable = first < 1 - MARGIN and (fed < mu * (1 - MARGIN) or p > 1 - _CERTAIN)
        evidence = (
            f"A customer departs after each service with chance {p:.6g}. "
            f"So the first stage has load {first:.10g}, which must be "
            f"below 1, and the second gets {fed:.10g} customers per unit time, "
            f"which must be below its rate, {mu:g}."
        )
        return self._declare(mrp.Stability("stable" if stable else "unstable", evidence))

    @cached_property
    def _values(self) -> tuple[float, float, mrp.Law]:
        lam = number("arrival_rate", self.read("arrival_rate"), strictly=True)
        return lam, number("second_rate", self.read("second_rate")), law("service", self.read("service"))

    @cached_property
    def _plain(self) -> mrp.Model:
        return self._declare(None)

    def _departure(self, **counts: Any) -> Any:
        """The integral of h_0 dG, for arrays of counts."""
        if "elapsed" not in str(self.depart):
            return self._plain.evaluate("depart", **counts)
        shape = (-1, 1, 1) if counts else (-1,)
        return self._values[2].expect(
            lambda t: self._plain.evaluate("depart", elapsed=t.reshape(shape), **counts)
        )

    @cached_property
    def _overall_departure(self) -> float | None:
        """p = E[h_0(S)], where h_0 ignores the counts."""
        self._plain  # noqa: B018  (its own mistakes are to be raised)
        try:
            return float(self._departure())
        except mrp.InputError:
            return None

    def unreachable(self, largest: int = 30) -> list[tuple[int, int, int]]:
        """The states that Proposition 3.4 rules out, among those with counts up to `largest`.

        The process is irreducible on all of N x N x {0, 1} exactly when there are none.
        """
        counts = np.arange(largest + 1)
        chance = self._departure(q1=counts[:, None], q2=counts[None, :])
        never = np.stack(
            [chance <= _CERTAIN * ("elapsed" in str(self.depart)), chance >= 1 - _CERTAIN], axis=-1
        )
        return [(q1, q2, y) for q1, q2, y in np.argwhere(never).tolist()]

    def check(self, at: Any = None, **options: Any) -> mrp.Check:
        """The graph's verdicts, with Proposition 3.4 and Theorem 3.5 beside them."""
        report = super().check(at, **options)
        if at not in (None, self.event):
            return report
        seen = set(itertools.chain(*report.recurrent_classes, *report.transient_classes))
        largest = min(max(30, *(max(state) for state in seen)), 300)
        missing = self.unreachable(largest)
        extent = "all counts" if self._overall_departure is not None else f"counts up to {largest}"
        if missing:
            graph = "form one class" if report.irreducible else "do not form one class"
            criterion = (
                "Proposition 3.4 fails: the chance to depart is 0 or 1 at some counts, "
                f"so the process is reducible on N x N x {{0, 1}}. "
                f"Unreachable: {', '.join(map(str, missing[:6]))}{', ...' * (len(missing) > 6)}. "
                f"The states that it can reach {graph}."
            )
        else:
            criterion = (
                f"Proposition 3.4 holds for {extent}: the chance to depart lies strictly between 0 and 1, "
                "so the process is "
                f"irreducible. The graph {'agrees' if report.irreducible else 'does not: is second_rate 0?'}."
            )
        theorem = (
            "Theorem 3.5: a return includes an exponential idle time, so return times lie on no lattice. "
            "The graph "
            f"{'disagrees' if report.lattice else 'agrees'}. The embedded chain's period, {report.period}, "
            "is a separate fact."
        )
        facts = {"criterion": not missing, "unreachable": missing[:100]}
        return replace(report, notes=(*report.notes, criterion, theorem), facts=facts)

    def output_interval(self, **options: Any) -> mrp.Law:
        """The stationary law of the time between outputs."""
        return self.solve(**options).interval("output")

    @staticmethod
    def quantities(solution: Any) -> dict[str, float]:
        """What is seen at outputs, from a solution or a simulation."""
        seen = {
            "depart": "y == 0",
            "empty_after_departure": "q1 + q2 + y == 0",
            "mean_q1": "q1",
            "mean_q2": "q2",
        }
        interval = solution.interval("output")
        found = {name: solution.mean(expression, at="output") for name, expression in seen.items()}
        return found | {"interval_mean": interval.mean, "interval_second_moment": interval.moment(2)}

    def _formulas(self) -> tuple[Formulas, Any]:
        """The known results for these parameters, and the generating function of q1 at outputs, if known."""
        (lam, mu, service), p = self._values, self._overall_departure
        if p is None:
            return {}, None
        known: Formulas = {"depart": (p, "flow balance"), "interval_mean": (p / lam, "flow balance")}
        first, s1, s2 = lam * service.mean / p, service.mean, service.moment(2)
        points = np.array([0.5, 1, 4]) / (s1 or 1)
        if p > 1 - _CERTAIN:
            source, second, mean = "Pollaczek-Khinchine", 0.0, first + lam**2 * s2 / (2 * (1 - first))
        elif "elapsed" not in str(self.depart) and np.allclose(
            service.lst(points), 1 / (1 + s1 * points), rtol=1e-13, atol=0
        ):
            source, second, mean = "product form", lam * (1 - p) / (p * mu), first / (1 - first)
        else:
            return known, None
        empty = p * (1 - first) * (1 - second)
        # An idle time comes first: at rate lam from the empty system, and lam + mu if only the
        # first queue is empty.
        idle = sum(
            chance * 2 * (1 / rate + s1) / rate
            for chance, rate in ((empty, lam), (1 - first - empty, lam + mu))
        )
        values = {
            "empty_after_departure": empty,
            "mean_q1": mean,
            "mean_q2": second / (1 - second),
            "interval_second_moment": s2 + idle,
        }

        def pgf(z: Any) -> Any:
            arrivals = service.lst(lam / p * (1 - z))
            return (1 - first) * (1 - z) * arrivals / (arrivals - z)

        return known | {name: (value, source) for name, value in values.items()}, pgf

    def compare(
        self, *, tol: float = 1e-9, truncate: Any = None, max_states: int | None = None
    ) -> mrp.Comparison:
        """The verdicts, the results at outputs, and every formula that applies."""
        self.require_stable()
        solution = self.solve(
            tol, at="output", truncate=truncate, max_states=max_states, watch=self.quantities
        )
        (known, pgf), report = self._formulas(), self.check()
        verdicts = (
            f"Stability: {report.stability}. {report.evidence} The output chain is "
            f"{'ir' * report.irreducible}reducible, "
            f"with period {report.period}."
        )
        result = mrp.Comparison.of(
            self.quantities(solution), known, tol, [verdicts, *report.notes[-2:]], quantities=self.quantities
        )
        return result + mrp.compare(solution, pgf, "q1", "output", shown=0) if pgf else result
