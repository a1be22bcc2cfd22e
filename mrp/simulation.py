"""The views of a solution, estimated from one long run.

The run is cut into batches, and each interval is a jackknife over them with Student's t. Nothing
of the path is stored: the seed determines it, so each new view runs it again.
"""

import secrets
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mrp.answer import series
from mrp.arrays import Array
from mrp.display import Printable
from mrp.distributions import Law
from mrp.distributions.integrable import Atoms
from mrp.errors import InputError, MrpWarning, NeverFires, check_confidence
from mrp.language.evaluation import distinct
from mrp.language.nodes import Node
from mrp.language.program import Events, Program
from mrp.stability.report import Stability
from mrp.statespace.explore import labels

BATCHES = 30
_CORRELATED = 0.65  # of neighbouring batches; independent ones pass it about once in 20,000 times
_PIECE = 500_000  # observations held at once


@dataclass(frozen=True)
class Estimate:
    """A simulated value, with the half-width of its confidence interval."""

    value: float
    half_width: float

    @property
    def low(self) -> float:
        return self.value - self.half_width

    @property
    def high(self) -> float:
        return self.value + self.half_width

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"{self.value:.6g} +/- {self.half_width:.2g}"


def check_run(confidence: float, **counts: tuple[Any, int]) -> None:
    """Each count comes with its least value."""
    for name, (value, least) in counts.items():
        if (
            not isinstance(value, Real)
            or not float(value) >= least
            or (not isinstance(value, Integral) and float(value) % 1)
        ):
            raise InputError(f"{name} must be a whole number of at least {least}; found {value!r}.")
    check_confidence(confidence)


def half_width(without: Array, confidence: float) -> Any:
    """From the values that leaving out each batch in turn gives."""
    return special.stdtrit(BATCHES - 1, (1 + confidence) / 2) * np.sqrt((BATCHES - 1) * without.var(axis=0))


def _intervals(value: pd.Series, half: Array) -> pd.DataFrame:
    return pd.DataFrame({"value": value, "half_width": half, "low": value - half, "high": value + half})


class _View:
    """Stands in for a solution, on the batches that are kept."""

    def __init__(self, simulation: "Simulation", kept: Array) -> None:
        self._simulation, self._kept = simulation, kept

    def mean(self, expression: str, at: Events | None = None, before: bool = False) -> Any:
        nodes = self._simulation._program.expressions(expression)
        sums, weights = self._simulation._sums(nodes, at, before)
        means = self._kept @ sums / (self._kept @ weights)
        return float(means[0]) if list(nodes) == [expression] else pd.Series(means, list(nodes))

    def throughput(self, event: Events) -> float:
        run = self._simulation
        return float(
            self._kept @ run._firings[:, run._program.events(event)].sum(axis=1) / (self._kept @ run._times)
        )

    def distribution(
        self, expression: Any = None, at: Events | None = None, before: bool = False
    ) -> pd.Series:
        index, tallies = self._simulation._tallies(expression, at, before)
        return pd.Series(tallies @ self._kept / (tallies @ self._kept).sum(), index)

    def _law(self, lengths: Array, batches: Array, what: str) -> Law:
        masses = self._kept[batches] / self._kept[batches].sum()
        return Atoms(f"<law of {np.count_nonzero(masses):,} simulated {what}>", lengths, masses)

    def interval(self, event: Events) -> Law:
        return self._law(*self._simulation._gaps(event), "intervals")

    def wait(self, line: str) -> Law:
        return self._law(*self._simulation._sojourns(line, False), "waits")

    def response(self, line: str) -> Law:
        return self._law(*self._simulation._sojourns(line, True), "responses")


class Simulation(Printable):
    """`seed` repeats the run.

    Every interval has the stated `confidence`, if the batches are long enough to be independent.
    """

    def __init__(
        self,
        program: Program,
        title: str,
        stability: Callable[[], Stability],
        events: int,
        seed: int | None,
        warmup: int | None,
        confidence: float,
    ) -> None:
        check_run(confidence, events=(events, 10 * BATCHES), warmup=(warmup or 0, 0), seed=(seed or 0, 0))
        self._results: Callable[[], pd.Series] | None = None
        self._program, self._title = program, title
        self._known: dict[Any, Any] = {}  # what earlier passes over the path found
        self.events, self.warmup = int(events), int(events // 10 if warmup is None else warmup)
        self.seed, self.confidence = secrets.randbits(32) if seed is None else int(seed), confidence
        self._ends = self.warmup + np.linspace(0, self.events, BATCHES + 1).astype(np.int64)
        self._reported = program.reported
        sums, times = self._sums(self._reported, None, False)
        self._caveat = ""
        means = sums / times[:, None] - sums.sum(axis=0) / times.sum()
        if ((means[1:] * means[:-1]).sum(axis=0) > _CORRELATED * (means**2).sum(axis=0) + 1e-20).any():
            self._caveat = (
                "Neighbouring batches are correlated, so the intervals are too narrow: run more events."
            )
            if (found := stability()).verdict == "unstable":
                self._caveat = f"The model is unstable, so these averages have no limit. {found.evidence}"
            warnings.warn(f"{program.source}: {self._caveat}", MrpWarning, stacklevel=3)

    def _run(self, nodes: Sequence[Node], at: Events | None, before: bool) -> Any:
        from mrp.engines.simulation.runner import Run  # loads numba

        if at is None and before:
            raise InputError("before=True needs an event: give at= too.")
        if at is not None and not self._firings[:, self._program.events(at)].any():
            raise NeverFires(
                f"{self._program.source}: {at} never fired after the warm-up, so nothing was seen at it."
            )
        return Run(
            self._program,
            self.seed,
            self._ends,
            nodes,
            self._program.events(at or []),
            0 if at is None else 2 - before,
        )

    def _sums(self, nodes: Mapping[str, Node], at: Events | None, before: bool) -> tuple[Array, Array]:
        """By batch: each expression's weighted sum, and the weight."""
        if missing := {
            name: node for name, node in nodes.items() if (node, str(at), before) not in self._known
        }:
            run = self._run(list(missing.values()), at, before)
            list(run.records(0))
            self._times, self._firings = run.times[1:], run.firings[1:]
            for (name, node), sums in zip(missing.items(), run.sums[1:].T, strict=True):
                if not np.isfinite(sums).all():
                    raise InputError(
                        f"{self._program.source}: {name} is undefined in some state. Guard it: "
                        "x if condition else 0."
                    )
                self._known[node, str(at), before] = sums
        weights = self._times if at is None else self._firings[:, self._program.events(at)].sum(axis=1)
        return np.column_stack([self._known[node, str(at), before] for node in nodes.values()]), weights

    def _tallies(self, expression: Any, at: Events | None, before: bool) -> tuple[pd.Index, Array]:
        """The values seen, and the weight of each in each batch."""
        nodes = self._program.expressions(expression or list(self._program.lowering.variables))
        if (key := (tuple(nodes.items()), str(at), before)) not in self._known:
            table = np.zeros((len(nodes) + 2, 0))  # values, batch, weight
            for piece in self._run(list(nodes.values()), at, before).records(_PIECE):
                table = np.hstack([table, piece[:, [*range(3, 3 + len(nodes)), 0, 1]].T])
                firsts, group = distinct(table[:-1])
                table = np.vstack([table[:-1, firsts], np.bincount(group, table[-1])])
            firsts, group = distinct(table[:-2])
            tallies = np.zeros((len(firsts), BATCHES))
            tallies[group, table[-2].astype(int) - 1] = table[-1]
            self._known[key] = labels(dict(zip(nodes, table, strict=False)), firsts), tallies
        return self._known[key]

    def _gaps(self, event: Events) -> tuple[Array, Array]:
        """The intervals between firings in order of length, and the batch of each."""
        if str(event) not in self._known:
            seen = np.vstack(list(self._run([], event, False).records(_PIECE)))
            if len(seen) < 2:
                raise NeverFires(f"{self._program.source}: {event} fired only once, so there is no interval.")
            # The clock's own rounding.
            lengths = np.round(np.diff(seen[:, 2]), 14 - int(np.log10(seen[-1, 2] + 1)))
            order = np.argsort(lengths)
            self._known[str(event)] = lengths[order], seen[1:, 0].astype(int)[order] - 1
        return self._known[str(event)]

    def _sojourns(self, name: str, is_whole: bool) -> tuple[Array, Array]:
        """The same for the waits, or the whole stays, of a line's customers."""
        from mrp.engines.simulation.customers import sojourns  # loads numba

        if (line := self._program.line(name)) not in self._known:
            batches, *lengths = sojourns(self._program, line, self.seed, self._ends)
            if not len(batches):
                raise NeverFires(
                    f"{self._program.source}, lines.{name}: nobody was served after the warm-up."
                )
            orders = [np.argsort(each) for each in lengths]
            self._known[line] = [
                (each[k], batches[k].astype(int)) for each, k in zip(lengths, orders, strict=True)
            ]
        return self._known[line][is_whole]

    def estimate(self, quantities: Callable[[Any], Mapping[Any, float]]) -> pd.DataFrame:
        """The value, half_width, low and high of any named numbers computed from the views of a solution."""
        with np.errstate(all="ignore"):
            whole = pd.Series(quantities(_View(self, np.ones(BATCHES))), dtype=float)
            without = np.array(
                [pd.Series(quantities(_View(self, kept)), dtype=float) for kept in 1 - np.eye(BATCHES)]
            )
        return _intervals(whole, half_width(without, self.confidence))

    def _one(self, quantity: Callable[[_View], float]) -> Estimate:
        return Estimate(*self.estimate(lambda view: {"": quantity(view)}).iloc[0, :2].tolist())

    def mean(self, expression: str, at: Events | None = None, before: bool = False) -> Any:
        """As Solution.mean: an Estimate, or a table of them for a vector."""
        if list(self._program.expressions(expression)) == [expression]:
            return self._one(lambda view: view.mean(expression, at, before))
        return self.estimate(lambda view: view.mean(expression, at, before))

    def throughput(self, event: Events) -> Estimate:
        """As Solution.throughput."""
        return self._one(lambda view: view.throughput(event))

    def distribution(
        self, expression: str | Sequence[str] | None = None, at: Events | None = None, before: bool = False
    ) -> pd.DataFrame:
        """As Solution.distribution, for the values that were seen."""
        return self.estimate(lambda view: view.distribution(expression, at, before))

    def interval(self, event: Events) -> Law:
        """The empirical law of the intervals. `estimate` gives any of its figures a confidence interval."""
        return _View(self, np.ones(BATCHES)).interval(event)

    def wait(self, line: str) -> Law:
        """As Solution.wait, from customers who are followed one by one."""
        return _View(self, np.ones(BATCHES)).wait(line)

    def response(self, line: str) -> Law:
        """As Solution.response."""
        return _View(self, np.ones(BATCHES)).response(line)

    def _measures(self, at: Events | None = None) -> pd.DataFrame:
        sums, weights = self._sums(self._reported, at, False)
        found = self.estimate(
            lambda view: dict(zip(self._reported, view._kept @ sums / (view._kept @ weights), strict=True))
        )
        return found.rename_axis("measure")

    @property
    def measures(self) -> pd.DataFrame:
        """The time average of each measure."""
        return self._measures()

    @cached_property
    def results(self) -> pd.DataFrame:
        """The answer to each question that the model saves under [results]."""
        found = self._results() if self._results else series([], pd.Index([], name="result"), "value")
        return _intervals(found, np.array(list(found.attrs["error"].values())))

    @property
    def throughputs(self) -> pd.DataFrame:
        """How often each event fires."""
        return self.estimate(
            lambda view: {name: view.throughput(name) for name in self._program.families}
        ).rename_axis("event")

    def _blocks(self, at: Events | None = None) -> list[str | pd.DataFrame]:
        head = (
            f"{self._title}{'' if at is None else f', seen at {at}'}\n{self.events:,} events after a warm-up "
            f"of {self.warmup:,}; "
            f"seed {self.seed}; {self.confidence:.4g} confidence"
        )
        tables = [
            table[["value", "half_width"]].map(lambda x: float(f"{x:.6g}"))
            for table in (self._measures(at), self.throughputs, self.results)
        ]
        return [head, *tables, *([textwrap.fill(self._caveat, 100)] if self._caveat else [])]
