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

import numpy as np
import pandas as pd

import mrp
from chains.branching import Branching
from chains.common import Caps, Events, Formulas, affordable, by_load, listed, queue_index, with_derived


def is_gated(discipline: object, queues: int, of: str) -> list[bool]:
    """Read whether each queue is gated, from one word for all, or from a list of words or its text.

    The parameter `of` gave the number of queues, and is named if the lengths differ.
    """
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
    each_queue = list(words) * queues if single else list(words)
    return [str(word).lower() == "gated" for word in listed("discipline", each_queue, queues, of)]


class Polling(mrp.CatalogueModel):
    """The base of the cyclic polling models, in which each queue has gated or exhaustive service."""

    @abstractmethod
    def _read(self) -> Branching:
        """Check the parameters, and build the branching process from them."""

    @abstractmethod
    def quantities(self, solution: mrp.Solution) -> dict[str, float]:
        """Read the quantities that `compare` reports from a solution of the declaration.

        Parameters
        ----------
        solution : mrp.Solution
            The result of `solve`.

        Returns
        -------
        dict of str to float
            Each quantity, by name.
        """

    @cached_property
    def _system(self) -> Branching:
        """The branching process of the checked parameters, whether or not it is stable."""
        return self._read()

    @property
    def _branching(self) -> Branching:
        """The branching process for use in stationary formulas. It raises UnstableError from load 1 on."""
        self.require_stable()
        return self._system

    @property
    def load(self) -> float:
        """The offered load: the sum over the queues of arrival rate times mean service time."""
        return self._system.load

    @property
    def stability(self) -> mrp.Stability:
        """Whether the system is stable, which it is exactly when the load is below 1."""
        return by_load(self.load)

    def _queue(self, queue: int) -> int:
        """Check the index of a queue, and return it as an int."""
        return queue_index(queue, self._system.size)

    def _shared_parameters(self) -> dict[str, object]:
        """The parameters that both polling declarations have. A visit without a finite mean is refused."""
        system = self._system
        if self._never_ends:
            self.require_stable()
        return {"N": system.size, "rates": system.rates, "gated": list(system.gated), "visits": system.visits}

    @property
    def _never_ends(self) -> bool:
        """Whether some exhaustive visit has no finite mean, so that it cannot be a clock."""
        return bool((self._system.loads[~np.array(self._system.gated)] >= 1).any())

    def check(self, at: Events | None = None, **options: object) -> mrp.Check:
        """Check whether there is a stationary distribution: stability, irreducibility and the period.

        If an exhaustive visit may never end, the classes are those of gated service, and a note says so.

        Parameters
        ----------
        at : str or list of str, optional
            The events at which the chain is embedded. By default, the paper's `event`.
        **options
            `truncate` and `max_states`. See `mrp.Model.check`. With more than six queues, the default
            truncation keeps only one or two customers.

        Returns
        -------
        mrp.Check
            Its `ok` is true if there is exactly one stationary distribution.
        """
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
        """Compute each queue's exact mean wait until service starts, from the moment equations.

        Returns
        -------
        pandas.Series
            The mean wait, indexed by queue.

        Raises
        ------
        UnstableError
            If the load is not below 1.

        Examples
        --------
        >>> from chains import Leibowitz
        >>> Leibowitz().mean_waits().round(6).tolist()
        [2.625, 2.625, 2.625]
        """
        waits = [self._branching.mean_wait(queue) for queue in range(self._system.size)]
        return pd.Series(waits, name="mean wait").rename_axis("queue")

    def waiting_time(self, queue: int = 0) -> mrp.Law:
        """Find the law of the wait until service starts, under first come, first served within the queue.

        Parameters
        ----------
        queue : int, default 0
            The queue, counted from 0.

        Returns
        -------
        mrp.Law
            The waiting time, which is known by its transform.

        Raises
        ------
        InputError
            If there is no such queue.
        UnstableError
            If the load is not below 1.
        """
        return self._branching.waiting_time(self._queue(queue))

    def _waits_from(self, solution: mrp.Solution, start: str) -> dict[int, float]:
        """The mean wait at each queue that has arrivals, from the solved chain by Little's law.

        `start` is the event at which a visit takes its batch.
        """
        system = self._system
        waits = {}
        for i in np.flatnonzero(system.rates).tolist():
            # Each of a batch waits for those before it.
            pairs = solution.mean(f"(at == {i}) * batch * (batch - 1) / 2", at=start)
            batch = solution.mean(f"(at == {i}) * batch", at=start)
            # Under exhaustive service more arrive and wait in its busy period.
            inside = 0.0
            if not system.gated[i]:
                inside = system.rates[i] * system.services[i].moment(2) / (2 * (1 - system.loads[i]) ** 2)
            waiting_in_visit = solution.throughput(start) * (pairs * system.visits[i].mean + batch * inside)
            waits[i] = (solution.mean(f"n[{i}]") + waiting_in_visit) / system.rates[i]
        return waits

    def _compare(
        self,
        compare: Callable[[], mrp.Comparison],
        formulas: Formulas,
        tol: float,
        truncate: Caps,
        limit: int | None,
    ) -> mrp.Comparison:
        """Run `compare` if a truncation is given or the chain should fit, or else give the formulas alone."""
        system = self._branching
        waiting = system.total_rate * system.work / (2 * (1 - system.load))
        walking = system.total_rate * sum(walk.mean for walk in system.walks) / (1 - system.load) / 4
        # The ratio of a geometric law with about the mean number of waiting customers.
        decay = 1 - 1 / (1 + (waiting + walking) / (system.load + walking**0.5 or 1))
        # Without gates or walks, one count is always 0: that of the queue in service, or just left.
        dimension = int(np.count_nonzero(system.rates))
        if not any(system.gated) and not system.walks:
            dimension -= 1

        def states(customers: int) -> int:
            return system.size * math.comb(customers + dimension, dimension) * 9 // 4

        result = compare() if truncate else affordable(compare, formulas, states, decay, tol, limit)
        return with_derived(result, self.model, self.quantities, system.size, tol)
