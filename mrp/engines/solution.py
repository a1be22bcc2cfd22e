"""The stationary regime of a model, and every view of it."""

import math
import textwrap
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from mrp.answer import Answer, series
from mrp.arrays import Array
from mrp.display import Printable, answer_table, error_heading, rough
from mrp.distributions import Law
from mrp.distributions.families import exponential
from mrp.errors import InputError, MrpError, MrpWarning, NeverFires
from mrp.language.evaluation import distinct
from mrp.language.nodes import ONE, Node
from mrp.language.program import Events, Kind, Program
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.passage_time import interval
from mrp.regenerative.tagged.sojourn_time import LineFlows
from mrp.stability.report import Stability
from mrp.statespace.explore import StateSpace, labels

_SHARP = 1e-6  # a view whose bound on the solver's error is a larger share of it than this is solved again
_ROUNDING = 1e-13  # the relative error of a mean that comes from elimination
_BLUNT = 1e-3  # the same share, if it then remains, at which the user is warned


@dataclass(frozen=True)
class View:
    """An expression as seen over time, or just after or `before` some actions.

    If `is_rate`, its total at those is divided by the time, and not by their number.
    """

    node: Node
    label: str = field(compare=False)
    at: Events | None = field(default=None, compare=False)
    actions: tuple[int, ...] | None = None
    before: bool = False
    is_rate: bool = False


def view_of(program: Program, node: Node, label: str, at: Events | None, before: bool = False) -> View:
    if at is None and before:
        raise InputError("before=True needs an event: give at= too.")
    return View(node, label, at, None if at is None else tuple(program.events(at)), before)


def never_fires(program: Program, view: View) -> NeverFires:
    return NeverFires(f"{program.source}: {view.at} never fires in the long run, so nothing is seen at it.")


class Estimate(ABC):
    """What is known of the error that the truncation causes."""

    @abstractmethod
    def errors(self) -> tuple[dict[str, float], bool]:
        """By measure, and whether they are bounds."""

    @abstractmethod
    def checked(self, view: View, mean: float, size: float) -> float:
        """This mean, or a better one if the cuts hide too much of it. `size` is the mean of its modulus."""

    @abstractmethod
    def law(self, make: "Callable[[Solution], Law]", count: Node) -> Law:
        """A duration that grows with a count. Its errors include the truncation's."""


@dataclass(frozen=True)
class Truncation:
    """The caps, and each measure's absolute error against the untruncated model.

    That is a bound if `is_proved`, and otherwise an estimate.
    """

    bounds: Mapping[str, int]
    error: Mapping[str, float]
    is_proved: bool = False


@dataclass(frozen=True)
class Context:
    """How a solution came about."""

    title: str
    stability: Stability
    at: Events | None = None
    views: tuple[View, ...] = ()  # those that it was solved for
    results: Callable[[], pd.Series] | None = None
    tol: float | None = None  # None if the user fixed the truncation
    estimate: Estimate | None = None


class Solution(Printable):
    """Views take `at`, an event or a list of events, for the state just after it (or just `before`).

    Without `at` they are time averages. An expression may also be the name of a measure.
    """

    def __init__(self, space: StateSpace, equilibrium: Equilibrium, context: Context) -> None:
        self._space, self._steady, self._context = space, equilibrium, context
        self._program = space.program
        self._seen: dict[tuple[Any, ...], tuple[Array | None, Array]] = {}
        self._accepted: dict[View, float] = {}  # the means that the cuts were grown for, in absolute terms
        self._is_provisional = self._is_watched = self._is_stuck = False

    @property
    def size(self) -> int:
        """How many states were built."""
        return self._space.size

    @property
    def method(self) -> str:
        """What solved the balance equations."""
        return self._steady.method

    @property
    def residual(self) -> float:
        """Their imbalance, relative to the total flow."""
        return self._steady.residual

    @property
    def stability(self) -> str:
        """The verdict on the untruncated model: stable, unstable or undecided."""
        return self._context.stability.verdict

    @cached_property
    def truncation(self) -> Truncation | None:
        """None if nothing was cut off."""
        if not self._space.active_cuts:
            return None
        estimate, cuts = self._context.estimate, [self._space.cuts[k] for k in self._space.active_cuts]
        known, is_proved = estimate.errors() if estimate and self.stability != "unstable" else ({}, False)
        errors = {
            name: known.get(name, math.inf) for name in (*(v.label for v in self._context.views), *known)
        }
        bounds = MappingProxyType({cut.label: cut.cap for cut in cuts})
        return Truncation(bounds, MappingProxyType(errors), is_proved)

    @property
    def measures(self) -> pd.Series:
        """The mean of each measure: over time, or at the event that `solve` was given."""
        means = {view.label: self._average(view)[0] for view in self._context.views}
        return pd.Series(means, dtype=float, name="mean").rename_axis("measure")

    @cached_property
    def results(self) -> pd.Series:
        """The answer to each question that the model saves under [results]. `attrs` has their errors."""
        return (
            self._context.results()
            if self._context.results
            else series([], pd.Index([], name="result"), "value")
        )

    def _answer(self, view: View) -> Answer:
        """The mean of a view that it was solved for."""
        mean, size = self._average(view)
        if self.truncation:
            return Answer(mean, self.truncation.error[view.label], self.truncation.is_proved)
        share = self._scale(view) * (1.0 if view.is_rate else size / (self._peak(view) or 1))
        return Answer(mean, size * (_ROUNDING + (self._steady.error(share) / share if share else 0)))

    def _peak(self, view: View) -> float:
        return float(np.abs(np.nan_to_num(self._space.numbers(view.node), posinf=0, neginf=0)).max())

    @property
    def throughputs(self) -> pd.Series:
        """How often each event fires: per unit of time, or per step."""
        rates = {name: self.throughput(name) for name in self._program.families}
        return pd.Series(rates, dtype=float, name="throughput").rename_axis("event")

    @cached_property
    def _rates(self) -> Array:
        rates = np.zeros(len(self._program.actions) + 1)  # the last is for staying put
        for move in self._steady.graph.moves:
            rates[move.action] += self._steady.flow(move).sum()
        return rates

    def _rarity(self, actions: Sequence[int]) -> float:
        """How small the throughput of these actions is, beside the most that an error could add to it."""
        moves = [move for move in self._steady.graph.moves if move.action in actions and len(move.sources)]
        total, rate = self._rates.sum(), self._rates[list(actions)].sum()
        most = sum(np.max(m.weights) * (1 if m.kind is Kind.RATE else total) for m in moves)
        return float(rate / min(most, total or most)) if moves else 1.0

    def throughput(self, event: Events) -> float:
        """How often an event, a member of a family such as `arrival[2]`, or any of a list fires."""
        return self._throughput(tuple(self._program.events(event)), f"the throughput of {event}")

    def _throughput(self, actions: tuple[int, ...], what: str) -> float:
        self._resolve(lambda: self._rarity(actions), what)
        return float(self._rates[list(actions)].sum())

    # An iteration, or a series cut short, is accurate only in absolute terms. A small result asks for more.

    def _sharpen(self, share: float) -> bool:
        """Whether solving again, for a result that is this share of its range, has changed anything."""
        try:
            equilibrium = self._steady if self._is_stuck else self._steady.refined(share)
        except MrpError:
            equilibrium, self._is_stuck = self._steady, True
        if equilibrium is self._steady:
            return False
        self._steady, self._seen = equilibrium, {}
        vars(self).pop("_rates", None)
        return True

    def _resolve(self, share: Callable[[], float], what: str) -> None:
        if self._is_watched or not self._steady.error():
            return
        while self._steady.error(found := share()) > _SHARP * found and self._sharpen(found):
            pass
        if (error := self._steady.error(found)) > _BLUNT * found and not self._is_provisional:
            message = f"{what} is so small that it may be wrong by {error:.0e} of its largest possible value."
            warnings.warn(message, MrpWarning, stacklevel=4)

    @contextmanager
    def _provisionally(self) -> Iterator[None]:
        """For a solution that the user may never see, and so needs no warning about."""
        self._is_provisional = True
        try:
            yield
        finally:
            self._is_provisional = False

    def _watched(self, watch: "Watch | None") -> dict[str, float]:
        self._is_watched = True
        try:
            return {name: float(value) for name, value in (watch(self) if watch else {}).items()}
        finally:
            self._is_watched = False

    def _weights(self, view: View) -> tuple[Array | None, Array]:
        """The states that are seen (None: all), and their probabilities."""
        if view.actions is None:
            equilibrium = self._steady
            rows = equilibrium.process.tangible if equilibrium.process.has_immediate else None
            return rows, equilibrium.time if rows is None else equilibrium.time[rows]
        if (key := (*view.actions, view.before)) not in self._seen:
            if not self._rarity(view.actions):
                self._sharpen(0.0)
            flows, seen = np.zeros(self.size), np.zeros(self.size, dtype=bool)
            for move in self._steady.graph.moves:
                if move.action in view.actions:
                    states = move.sources if view.before else move.targets
                    flows += np.bincount(states, self._steady.flow(move), self.size)
                    seen[states] = True
            if not flows.any():
                raise never_fires(self._program, view)
            self._seen[key] = np.flatnonzero(seen), flows[seen] / flows.sum()
        return self._seen[key]

    def _scale(self, view: View) -> float:
        """The share of the whole regime that the view sees."""
        return 1.0 if view.actions is None else self._rarity(view.actions)

    def _average(self, view: View) -> tuple[float, float]:
        """The mean of a view, and that of its modulus."""
        if view.is_rate:
            rate = self._throughput(view.actions or (), view.label)
            seen = self._average(replace(view, is_rate=False)) if rate and view.node is not ONE else (1, 1)
            return rate * seen[0], rate * seen[1]
        rows, members = self._weights(view)[0], self._steady.members
        kept: Any = slice(None)
        if not members.all():  # it need not be defined in states that are left for good
            kept = members if rows is None else members[rows]
            rows = np.flatnonzero(members) if rows is None else rows[kept]
        values = self._space.values(view.node, view.label, rows)
        sizes = np.abs(values)

        def mean(of: Array) -> float:
            return float(self._weights(view)[1][kept] @ of)

        if peak := float(sizes.max()):
            self._resolve(lambda: self._scale(view) * mean(sizes) / peak, f"the mean of {view.label}")
        return mean(values), mean(sizes)

    def _mean(self, view: View) -> float:
        if view in self._accepted:
            return self._accepted[view]
        mean, size = self._average(view)
        if self._is_watched:
            self._accepted[view] = mean
        return self._context.estimate.checked(view, mean, size) if self._context.estimate else mean

    def mean(self, expression: str, at: Events | None = None, before: bool = False) -> Any:
        """The stationary mean: a number, or a Series for a vector. A condition's mean is its probability."""
        nodes = self._program.expressions(expression)
        means = {
            label: self._mean(view_of(self._program, node, label, at, before))
            for label, node in nodes.items()
        }
        return means[expression] if list(means) == [expression] else pd.Series(means, name="mean")

    def distribution(
        self, expression: str | Sequence[str] | None = None, at: Events | None = None, before: bool = False
    ) -> pd.Series:
        """The probability of each value of an expression, of several jointly, or of each whole state."""
        view = view_of(self._program, ONE, "", at, before)
        rows = self._weights(view)[0]
        if expression is None and not self._program.original:
            index = self._space.index(rows)
            group = np.arange(len(index))
        else:
            nodes = self._program.visible if expression is None else self._program.expressions(expression)
            columns = np.array([self._space.values(node, label, rows) for label, node in nodes.items()])
            firsts, group = distinct(columns)
            index = labels(dict(zip(nodes, columns, strict=True)), firsts)

        def chances() -> Array:
            return np.bincount(group, self._weights(view)[1])

        def rarest() -> float:
            # Near a cut, small chances are the truncation's and not the model's, whatever the solver does.
            possible = np.unique(group[self._steady.members[slice(None) if rows is None else rows]])
            return self._scale(view) * (1.0 if self._space.active_cuts else float(chances()[possible].min()))

        self._resolve(rarest, "some probability")
        return pd.Series(chances(), index, name="probability")

    def interval(self, event: Events) -> Law:
        """The law of the time from one firing to the next."""
        chosen = [self._program.actions[number] for number in self._program.events(event)]
        is_steady = all(a.kind is Kind.RATE and a.guard is ONE and not a.intensity.reads for a in chosen)
        if is_steady and self.throughput(event):
            return exponential(rate=sum(action.intensity.value for action in chosen))  # a Poisson stream
        return self._interval(event)

    def _interval(self, event: Events) -> Law:
        actions, rate = self._program.events(event), self.throughput(event)
        self._weights(view_of(self._program, ONE, "", event))  # raises if it never fires
        law = interval(self._steady, actions, rate)
        if self.truncation:  # which was grown for the measures, and not for this
            law._is_proved, law._hidden = False, 10 * (self._context.tol or math.inf)
        return law

    def wait(self, line: str) -> Law:
        """The law of the time until service first starts, among the customers who are served in the end."""
        return self._sojourn(line, False)

    def response(self, line: str) -> Law:
        """The same until service ends."""
        return self._sojourn(line, True)

    def _sojourn(self, name: str, is_whole: bool) -> Law:
        line = self._program.line(name)

        def law(solution: Solution) -> Law:
            return LineFlows(solution._space, solution._steady, line).sojourn(is_whole)

        estimate = self._context.estimate
        return estimate.law(law, line.count) if estimate and self._space.active_cuts else law(self)

    def _blocks(self) -> list[str | pd.DataFrame]:
        context, table = self._context, self.measures.to_frame()
        lines = [context.title + ("" if context.at is None else f", seen at {context.at}")]
        lines.append(
            f"{self.size:,} state{'s' * (self.size > 1)}; {self.method}; residual {rough(self.residual)}"
        )
        if self.truncation:
            caps = ", ".join(f"{name} <= {cap}" for name, cap in self.truncation.bounds.items())
            lines.append(f"truncated at {caps}" if caps else "not truncated")
            table[error_heading(self.truncation.is_proved)] = pd.Series(dict(self.truncation.error))
        blocks: list[str | pd.DataFrame] = ["\n".join(lines), table, self.throughputs.to_frame()]
        blocks += [answer_table(self.results)] if self._context.results else []
        if self.stability != "stable":
            blocks.append(
                textwrap.fill(f"The untruncated model is {self.stability}. {context.stability.evidence}", 100)
            )
        return blocks


Watch = Callable[[Solution], Mapping[str, float]]
