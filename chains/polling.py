"""What the two polling models share.

Both declare a whole visit as one general clock, `repeat(visits[i], batch)`, where `batch` is the
number of customers found. A law is read when its clock starts, so the first arrival may clear
`batch`. That keeps the chain at one dimension for each queue.
"""

import math
import re
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import mrp
from chains.branching import Branching
from chains.common import Formulas, affordable, by_load, listed, queue_index


def is_gated(discipline: Any, queues: int, of: str) -> list[bool]:
    """From one word, or from a list of words or its text."""
    words = re.findall(r"[^\s,\[\]'\"]+", discipline) if isinstance(discipline, str) else discipline
    if (
        not isinstance(words, list | tuple)
        or not words
        or any(str(word).lower() not in ("gated", "exhaustive") for word in words)
    ):
        raise mrp.InputError(
            f"discipline must be gated or exhaustive, or a list of these words; found {discipline!r}."
        )
    single = isinstance(discipline, str) and "[" not in discipline and len(words) == 1
    return [
        word.lower() == "gated"
        for word in listed("discipline", list(words) * (queues if single else 1), queues, of)
    ]


class Polling(mrp.CatalogueModel):
    @abstractmethod
    def _read(self) -> Branching:
        """The checked parameters."""

    @cached_property
    def _system(self) -> Branching:
        return self._read()

    @property
    def _branching(self) -> Branching:
        """The same, for formulas: they hold only below load 1."""
        self.require_stable()
        return self._system

    @property
    def load(self) -> float:
        """The share of time that the server would have to spend serving."""
        return self._system.load

    @property
    def stability(self) -> mrp.Stability:
        return by_load(self.load)

    def _queue(self, queue: int) -> int:
        return queue_index(queue, self._system.size)

    def _shared_parameters(self) -> dict[str, Any]:
        system = self._system
        if self._never_ends:
            self.require_stable()
        return {"N": system.size, "rates": system.rates, "gated": list(system.gated), "visits": system.visits}

    @property
    def _never_ends(self) -> bool:
        """Whether some exhaustive visit has no finite mean, so that it cannot be a clock."""
        return bool((self._system.loads[~np.array(self._system.gated)] >= 1).any())

    def check(self, at: Any = None, **options: Any) -> mrp.Check:
        if self._system.size > 6 and not options.get("truncate"):  # the usual small cut would be huge
            options["truncate"] = {"sum(n) + batch": 2 if self._system.size <= 20 else 1}
        if not self._never_ends:
            return super().check(at, **options)
        report = self.with_parameters(discipline="gated").check(at, **options)
        return replace(
            report,
            notes=(*report.notes, "An exhaustive visit may never end, so they are those of gated service."),
        )

    def mean_waits(self) -> pd.Series:
        """Each queue's mean wait until service starts, from the moment equations."""
        waits = [self._branching.mean_wait(queue) for queue in range(self._system.size)]
        return pd.Series(waits, name="mean wait").rename_axis("queue")

    def waiting_time(self, queue: int = 0) -> mrp.Law:
        """The law of the wait until service starts, under first come, first served."""
        return self._branching.waiting_time(self._queue(queue))

    def _waits_from(self, solution: Any, start: str) -> dict[int, float]:
        """Mean waits from the chain, by Little's law.

        `start` is the event at which a visit takes its batch.
        """
        system, waits = self._system, {}
        for i in np.flatnonzero(system.rates).tolist():
            # Each of a batch waits for those before it.
            # Under exhaustive service more arrive and wait in its busy period.
            inside = (
                0.0
                if system.gated[i]
                else system.rates[i] * system.services[i].moment(2) / (2 * (1 - system.loads[i]) ** 2)
            )
            pairs, found = (
                solution.mean(f"(at == {i}) * {count}", at=start)
                for count in ("batch * (batch - 1) / 2", "batch")
            )
            area = solution.throughput(start) * (pairs * system.visits[i].mean + found * inside)
            waits[i] = (solution.mean(f"n[{i}]") + area) / system.rates[i]
        return waits

    def _compare(
        self,
        compare: Callable[[], mrp.Comparison],
        formulas: Formulas,
        tol: float,
        truncate: Any,
        limit: int | None,
    ) -> mrp.Comparison:
        system = self._branching
        waiting = system.total_rate * system.work / (2 * (1 - system.load))
        walking = system.total_rate * sum(walk.mean for walk in system.walks) / (1 - system.load) / 4
        # That of a geometric law with this mean.
        decay = 1 - 1 / (1 + (waiting + walking) / (system.load + walking**0.5 or 1))
        # Without gates or walks, one count is always 0: that of the queue in service, or just left.
        dimension = int(np.count_nonzero(system.rates)) - (not any(system.gated) and not system.walks)

        def states(customers: int) -> int:
            return system.size * math.comb(customers + dimension, dimension) * 9 // 4

        return compare() if truncate else affordable(compare, formulas, states, decay, tol, limit)
