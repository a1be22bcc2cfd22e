"""The results of a model whose clocks are approximated by phases: each is the limit over a ladder of them."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from operator import itemgetter
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from mrp.answer import Answer, series
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.engines.comparison import Comparison
from mrp.engines.derived.regime import CountDistributions, DerivedRegime, Observation
from mrp.engines.phases.richardson import PhaseApproximations, Refinement, Richardson
from mrp.engines.solution import Context, Solution, Truncation, View
from mrp.errors import MrpWarning
from mrp.language.nodes import Node
from mrp.language.program import Events

ROUGH = 1e-4  # what is aimed at where no tolerance can be given
_SPARE, _FINEST = 1000, 1e-9  # each rung is solved so much better than the limit, which magnifies its errors


def rung_tolerance(tol: float) -> float:
    return max(tol / _SPARE, _FINEST)


def _split(answers: Sequence[Answer]) -> tuple[Array, Array]:
    return np.array(answers, dtype=float), np.array([answer.error for answer in answers])


def _answer(limit: Richardson, found: Sequence[Answer]) -> Answer:
    value, error = limit(*_split(found))
    return Answer(float(value), float(error), False)


def answers(
    ladder: PhaseApproximations,
    find: Callable[[int], Sequence[Answer]],
    tol: float,
    max_states: int | None = None,
) -> list[Answer]:
    climb = ladder.climb(find, _split, tol, max_states)
    values, errors = climb.limit(*zip(*map(_split, climb.results), strict=True))
    return [Answer(*pair, False) for pair in zip(values, errors, strict=True)]


def chances(limit: Richardson, values: Any) -> Array:
    """The limit of probabilities. Far in a tail they differ by factors, so there it is that of their logs."""
    values = np.asarray(values)
    found, used = limit(values)[0], limit.weights != 0
    with np.errstate(all="ignore"):
        by_logs = np.nan_to_num(np.exp(np.tensordot(limit.weights[used], np.log(values[used]), 1)), posinf=0)
    return np.where(found < values[-1] / 2, np.minimum(by_logs, values[-1]), found)


def _aligned(tables: Sequence[Any]) -> tuple[Any, Array]:
    """A table with all their rows, and their values on those."""
    whole = pd.concat(tables).groupby(level=list(range(tables[0].index.nlevels))).first()
    return whole, np.array([table.reindex(whole.index, fill_value=0.0) for table in tables])


def _filled(table: Any, values: Array) -> Any:
    filled = table.astype(float)
    filled[:] = values
    return filled


def table(ladder: PhaseApproximations, find: Callable[[int], Any], is_chance: bool = True) -> Any:
    """The limit of a Series or a DataFrame, with a warning that gives its error."""
    first = cache(lambda: find(1))

    def numbers(found: Any) -> tuple[Array, Array]:
        values = found.reindex(first().index, fill_value=0.0).to_numpy()
        return values, np.zeros(values.shape)

    climb = ladder.climb(lambda order: first() if order == 1 else find(order), numbers, ROUGH)
    message = f"this is {ladder.method(climb.limit)}. Its estimated error is {climb.reached:.0e}."
    warnings.warn(message, MrpWarning, stacklevel=4)
    whole, values = _aligned(climb.results)
    return _filled(whole, chances(climb.limit, values) if is_chance else climb.limit(values)[0])


class LimitLaw(Distribution):
    """Each question climbs the ladder anew. A law that `may_jump` can have atoms where its clocks do."""

    _is_proved = False

    def __init__(
        self,
        ladder: PhaseApproximations,
        find: Callable[[int], Distribution],
        tol: float,
        may_jump: bool = True,
    ) -> None:
        self._ladder, self._find, self._tol, self._may_jump = ladder, cache(find), tol, may_jump

    def _answers(self, kind: str, points: Array, tol: float) -> list[Answer]:
        beside = [self._ladder.beside(t) if kind == "cdf" and self._may_jump else [] for t in points]

        def find(order: int, asked: list[Any]) -> list[Answer]:
            return self._find(order)._answers(kind, np.array(asked), rung_tolerance(self._tol))

        return within(self._ladder, find, list(points), beside, self._tol)

    @cached_property
    def mass(self) -> float:  # type: ignore[override]
        return self._answers("cdf", np.array([np.inf]), 0)[0]

    def _moment(self, k: int) -> float:
        return self._answers("moment", np.array([k]), 0)[0]

    def _lst(self, s: Array) -> Array:
        climb = self._ladder.climb(
            lambda order: self._find(order)._lst(s), lambda x: (x, 0 * x.real), self._tol
        )
        if climb.reached > self._tol:
            raise self._ladder.shortfall(self._tol, climb.reached, *climb.limit(climb.results))
        return climb.limit(climb.results)[0]

    def _cdf(self, t: Array, tol: float) -> Array:
        return np.clip(self._answers("cdf", t, tol), 0, 1)  # by no more than their own errors

    def _quantile(self, p: Array, tol: float) -> Array:
        return np.array(self._answers("quantile", p, tol))


def within(
    ladder: PhaseApproximations,
    find: Callable[[int, Any], Sequence[Answer]],
    asked: list[Any],
    beside: Sequence[Sequence[Any]],
    tol: float,
    max_states: int | None = None,
) -> list[Answer]:
    """The limits of what is asked, or a ConvergenceError.

    Each is at least as doubtful as those `beside` it.
    """
    everything = [*asked, *(other for others in beside for other in others)]
    found = answers(ladder, lambda order: find(order, everything), tol, max_states)
    rest = iter(found[len(asked) :])
    found = [
        Answer(own, own.error + 2 * sum(next(rest).error for _ in others), False)
        for own, others in zip(found, beside, strict=False)
    ]
    reached, worst = max(((each.error / max(1, abs(each)), each) for each in found), key=itemgetter(0))
    if reached > tol:
        raise ladder.shortfall(tol, reached, worst, worst.error)
    return found


class ApproximateSolution(Solution):
    """`rung` solves one order."""

    def __init__(
        self,
        ladder: PhaseApproximations,
        rung: Callable[[int], Solution],
        climb: Refinement[Solution],
        context: Context,
    ) -> None:
        self._ladder, self._rung, self._rungs, self._limit = ladder, rung, climb.results, climb.limit
        self._program, self._reached = ladder.program, climb.reached
        self._context = replace(context, views=self._rungs[-1]._context.views)

    @property
    def size(self) -> int:
        return self._rungs[-1].size

    @property
    def method(self) -> str:
        return self._ladder.method(self._limit)

    @property
    def residual(self) -> float:
        return self._rungs[-1].residual

    @cached_property
    def truncation(self) -> Truncation:
        own, errors = (
            self._rungs[-1].truncation,
            {v.label: self._answer(v).error for v in self._context.views},
        )
        return Truncation(own.bounds if own else MappingProxyType({}), MappingProxyType(errors))

    def _answer(self, view: View) -> Answer:
        return _answer(self._limit, [rung._answer(view) for rung in self._rungs])

    def _average(self, view: View) -> tuple[float, float]:
        mean, size = self._limit([rung._average(view) for rung in self._rungs])[0]
        return float(mean), float(size)

    def _mean(self, view: View) -> float:
        mean, error = map(float, self._limit([rung._mean(view) for rung in self._rungs]))
        if error > 10 * max(self._reached, self._context.tol or 0) * max(1, abs(mean)):
            advice = "Declare it as a measure, so that the phases are refined for it."
            message = f"the mean of {view.label} has an estimated error of {error:.1e}. {advice}"
            warnings.warn(message, MrpWarning, stacklevel=4)
        return mean

    def _throughput(self, actions: tuple[int, ...], what: str) -> float:
        return float(self._limit([rung._throughput(actions, what) for rung in self._rungs])[0])

    def distribution(
        self, expression: str | Sequence[str] | None = None, at: Events | None = None, before: bool = False
    ) -> pd.Series:
        whole, values = _aligned([rung.distribution(expression, at, before) for rung in self._rungs])
        return _filled(whole, chances(self._limit, values))

    def _interval(self, event: Events) -> Distribution:
        return LimitLaw(
            self._ladder, lambda order: self._rung(order).interval(event), self._context.tol or ROUGH
        )

    def _sojourn(self, line: str, is_whole: bool) -> Distribution:
        def find(order: int) -> Distribution:
            return self._rung(order)._sojourn(line, is_whole)

        return LimitLaw(self._ladder, find, self._context.tol or ROUGH, may_jump=False)


def solve(
    ladder: PhaseApproximations,
    rung: Callable[[int], Solution],
    context: Context,
    tol: float,
    max_states: int | None,
) -> Solution:
    def numbers(solution: Solution) -> tuple[Array, Array]:
        means, errors = _split([solution._answer(view) for view in solution._context.views])
        return means, errors * (solution._context.tol is not None)  # a cap that the user fixed stays as it is

    rung = cache(rung)
    climb = ladder.climb(rung, numbers, tol, max_states)
    solution = ApproximateSolution(ladder, rung, climb, replace(context, tol=tol))
    if climb.reached > tol:
        raise ladder.shortfall(tol, climb.reached, solution, dict(solution.truncation.error))
    return solution


def slopes(
    ladder: PhaseApproximations, find: Callable[[int], pd.Series], tol: float, max_states: int | None
) -> pd.Series:
    """Derivatives, as nearly within the tolerance as can be had. Each comes with its error."""
    first = find(1)

    def rung(order: int) -> list[Answer]:
        found = first if order == 1 else find(order)
        return [Answer(found.get(name, 0.0), found.attrs["error"].get(name, np.inf)) for name in first.index]

    return series(answers(ladder, rung, max(tol, ROUGH), max_states), first.index, str(first.name))


class LimitRegime(CountDistributions):
    """Of the rungs that were needed for the mean of one view."""

    def __init__(
        self,
        ladder: PhaseApproximations,
        find: Callable[[int], DerivedRegime],
        node: Node,
        label: str,
        observation: Observation,
    ) -> None:
        climb = ladder.climb(
            find, lambda regime: _split([regime.mean(node, label, observation)]), ROUGH / 100
        )
        self._rungs, self._limit = climb.results, climb.limit
        self.method = f"{self._rungs[-1].method}; {ladder.method(climb.limit)}, to about {climb.reached:.0e}"

    def mean(self, node: Node, label: str, observation: Observation) -> Answer:
        return _answer(self._limit, [rung.mean(node, label, observation) for rung in self._rungs])

    def pgf(self, node: Node, label: str, observation: Observation, z: Array) -> Array:
        return self._limit([rung.pgf(node, label, observation, z) for rung in self._rungs])[0]

    def probabilities(self, node: Node, label: str, observation: Observation, count: int) -> Array:
        return chances(
            self._limit, [rung.probabilities(node, label, observation, count) for rung in self._rungs]
        )

    def decay(self, node: Node, label: str, observation: Observation) -> float:
        return float(self._limit([rung.decay(node, label, observation) for rung in self._rungs])[0])


def comparison(
    ladder: PhaseApproximations, find: Callable[[int], Comparison], tol: float, max_states: int | None
) -> Comparison:
    """Each column has a limit of its own. A formula is for the true laws, so it is the same on every rung."""

    def numbers(found: Comparison) -> tuple[Array, Array]:
        return np.nan_to_num(values := found.rows["chain"].to_numpy()), np.zeros(len(values))

    climb = ladder.climb(find, numbers, max(tol, ROUGH), max_states)
    last, reached = climb.results[-1], max(tol, climb.reached)
    rows = last.rows.copy()
    for column in rows.columns.intersection(["chain", "reference", "derived"]):
        rows[column] = climb.limit([each.rows[column] for each in climb.results])[0]
    rows["difference"] = rows["chain"] - rows["reference"]
    gaps = rows.columns.intersection(["reference", "derived"])
    agree = (
        not rows[gaps]
        .sub(rows["chain"], axis=0)
        .abs()
        .gt(2 * reached * rows["chain"].abs().clip(1), axis=0)
        .any(axis=None)
    )
    tables = {}
    for name in last.distributions:
        whole, values = _aligned([each.distributions[name] for each in climb.results])
        tables[name] = _filled(whole, climb.limit(values)[0])
    note = f"The columns are {ladder.method(climb.limit)}, to an estimated error of {reached:.0e}."
    return replace(last, rows=rows, agree=bool(agree), distributions=tables, notes=(note,))
