"""The same questions, answered by the simulator: the long run from one long path, the rest from replications.

Each leaf is estimated from all the batches, and then without each in turn, so that a jackknife gives any
arithmetic on them its confidence interval.
"""

import math
import secrets
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.integrable import Atoms
from mrp.errors import InputError, MrpWarning
from mrp.language.evaluation import Frame
from mrp.language.nodes import ONE, Node, apply
from mrp.language.program import Program
from mrp.queries.evaluation import Source, check_numbers, stopped
from mrp.queries.parser import Leaf
from mrp.simulation import BATCHES, Simulation, check_run, half_width
from mrp.statespace.explore import defined

REPLICATIONS = 10_000
_FADED = 25.0  # the discount times the time, after which nothing counts
_KEPT = np.vstack([np.ones(BATCHES), 1 - np.eye(BATCHES)])


class Simulator(Source):
    """`long_run` makes the one long path from a seed.

    A replication that has no end stops at the `horizon`.
    """

    def __init__(
        self,
        program: Program,
        long_run: Callable[[int], Simulation],
        events: int,
        replications: int,
        horizon: float | None,
        seed: int | None,
        confidence: float,
    ) -> None:
        super().__init__(program)
        check_run(
            confidence, replications=(replications, 2 * BATCHES), events=(events, 1), seed=(seed or 0, 0)
        )
        if horizon is not None and not 0 <= horizon < math.inf:
            raise InputError(f"horizon must be a finite time of at least 0; found {horizon!r}.")
        self._seed, self._confidence = secrets.randbits(32) if seed is None else int(seed), confidence
        self._long_run = cache(lambda: long_run(self._seed))
        self._events, self._count = int(events), int(replications)
        self._horizon = math.inf if horizon is None else float(horizon)
        self._batches = np.arange(self._count) % BATCHES
        self._durations = cache(self._durations)  # type: ignore[method-assign]

    def ask(self, questions: Any, name: str = "question") -> Any:
        if isinstance(found := super().ask(questions, name), pd.Series):
            found.attrs |= {"confidence": self._confidence, "seed": self._seed}
        return found

    def _combined(self, root: Node) -> Answer:
        values = Frame(np.zeros((0, len(_KEPT))), extra=self.known).numbers(root)
        return Answer(
            values[0], half_width(values[1:], self._confidence) if np.isfinite(values).all() else 0, False
        )

    def _found(self, leaves: Sequence[Leaf]) -> list[Array]:
        for leaf in (leaf for leaf in leaves if leaf.is_statewise):
            raise InputError(f"{self.program.source}: only the solver can answer {leaf.text}.")
        kinds = {
            "mean": self._mean,
            "throughput": self._throughput,
            "instant": self._in_time,
            "total": self._in_time,
        }
        return [kinds.get(leaf.kind, self._of_law)(leaf) for leaf in leaves]

    def _names(self, leaf: Leaf) -> list[str] | None:
        return (
            None if leaf.actions is None else [self.program.actions[number].name for number in leaf.actions]
        )

    def _mean(self, leaf: Leaf) -> Array:
        sums, weights = self._long_run()._sums({leaf.text: leaf.node}, self._names(leaf), leaf.before)
        return _KEPT @ sums[:, 0] / (_KEPT @ weights)

    def _throughput(self, leaf: Leaf) -> Array:
        run = self._long_run()
        return _KEPT @ run._firings[:, list(leaf.actions or ())].sum(axis=1) / (_KEPT @ run._times)

    def _replicated(
        self, program: Program, leaf: Leaf, nodes: list[Node], t: float, discount: float = 0.0
    ) -> Any:
        from mrp.engines.simulation.runner import Run  # loads numba

        when = 0 if leaf.actions is None else 2 - leaf.before
        faded = _FADED / (math.log1p(discount) if program.discrete else discount) if discount else math.inf
        end = t if t < math.inf else min(math.ceil(faded) if discount else faded, self._horizon)
        run = Run(program, self._seed, np.array([self._events]), nodes, leaf.actions or (), when)
        found = run.replications(self._count, float(end), discount)
        if t == math.inf and end < faded and (cut := int((~found.has_ended).sum())):
            message = f"{leaf.text}: {cut:,} of {self._count:,} replications were stopped at the horizon."
            warnings.warn(message, MrpWarning, stacklevel=2)
        return found

    def _in_time(self, leaf: Leaf) -> Array:
        check_numbers(self.program, leaf)
        program, node = stopped(self.program, leaf)
        found = self._replicated(
            program, leaf, [node] * (leaf.kind == "total"), leaf.number.value, leaf.discount.value
        )
        values = (
            found.sums if leaf.kind == "total" else defined(program, node, leaf.text, Frame(found.states))
        )
        if leaf.must_end:
            values = np.where(
                found.has_ended & (Frame(found.states).numbers(leaf.stop) == 0), math.inf, values
            )
        with np.errstate(invalid="ignore"):
            sums = np.bincount(self._batches, values)
            return (
                np.full(len(_KEPT), sums.sum())
                if np.isinf(sums).any()
                else _KEPT @ sums / (_KEPT @ np.bincount(self._batches))
            )

    def _durations(self, leaf: Leaf, t: float) -> tuple[Array, Array]:
        """Some durations in order, and the batch of each. One that has not ended by t is infinite."""
        if leaf.line:
            return self._long_run()._sojourns(leaf.line, leaf.kind == "response")
        if leaf.kind == "interval":
            return self._long_run()._gaps(self._names(leaf) or [])
        program = self.program.frozen(apply("if", leaf.node, ONE, leaf.stop))
        found = self._replicated(program, leaf, [], t)
        times = np.where(
            defined(program, leaf.node, leaf.text, Frame(found.states)) != 0, found.times, math.inf
        )
        return times[order := np.argsort(times)], self._batches[order]

    def _laws(self, leaf: Leaf, t: float = math.inf) -> list[Distribution]:
        lengths, batches = self._durations(leaf, t)
        kept = [weights[batches] > 0 for weights in _KEPT]
        return [_Sample(lengths[chosen]) for chosen in kept]

    def law(self, leaf: Leaf) -> Distribution:
        return self._laws(leaf)[0]

    def _of_law(self, leaf: Leaf) -> Array:
        given, number = leaf.node.value, leaf.number.value
        laws = (
            self._laws(given, number if leaf.kind == "cdf" and given.kind == "time_to" else math.inf)
            if isinstance(given, Leaf)
            else [given] * len(_KEPT)
        )
        return np.array([getattr(law, leaf.kind)(number) for law in laws], dtype=float)


class _Sample(Atoms):
    """Simulated durations in order, of which the last may be infinite."""

    def __init__(self, lengths: Array) -> None:
        self._name = f"<law of {len(lengths):,} simulated durations>"
        self.values, self.masses = lengths, np.full(len(lengths), 1 / len(lengths))
        self.mass = float(np.isfinite(lengths).mean())

    def _lst(self, s: Array) -> Array:
        finite = self.values[np.isfinite(self.values)]
        return np.array([np.exp(-point * finite).sum() for point in s]) / len(self.values)
