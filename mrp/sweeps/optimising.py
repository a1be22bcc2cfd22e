"""The parameters that make a question least or greatest, under constraints.

`judging` solves one point, and `search` chooses the points. Listed values are all tried if they are few.
"""

import contextlib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrp.answer import Answer
from mrp.catalogue import CatalogueModel, compiled
from mrp.display import Printable, ProgressBar, error_heading, parameter_table, rough
from mrp.engines.compiled_model import Start
from mrp.engines.ignored import check_start_matters
from mrp.engines.interface import Caps, SolverOptions
from mrp.engines.selection import choose_engine
from mrp.errors import ConvergenceError, InputError, MrpError, located, notify, unknown
from mrp.io.sweep_file import Row
from mrp.language.functions import scalar
from mrp.model import Model
from mrp.queries.parser import QuestionParser
from mrp.sweeps.grid import axes_of
from mrp.sweeps.judging import NOTABLE, judge_point
from mrp.sweeps.running import runner
from mrp.sweeps.search import Search

_TOLERANCE = 1e-10  # near a minimum, the parameters are found only to about the root of this
_MOST_EXHAUSTIVE = 5_000  # whole-number points that are all tried
_MOST_COMBINED = 24  # the same, if each needs a search of the continuous parameters
_DECIDED = ("ok", "infeasible", "unstable", "invalid")


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(Printable):
    """The best point that `mrp.optimise` found.

    Attributes
    ----------
    parameters : dict
        The value of each parameter that was varied.
    value : Answer
        The goal at that point, with its error.
    tried : pandas.DataFrame
        A row for each point that was tried, with its value, status and reason.
    is_exhaustive : bool
        Whether every candidate was decided. If not, the search was local, and may have missed a better point.
    """

    parameters: dict[str, Any]
    value: Answer
    tried: pd.DataFrame
    is_exhaustive: bool
    _goal: str = ""

    def _blocks(self) -> list[str | pd.DataFrame]:
        error = f"{error_heading(self.value.is_proved)} {rough(self.value.error)}"
        search = "exhaustive" if self.is_exhaustive else "local, so a better point may exist"
        lines = [
            f"{self._goal} is {self.value:.10g} ({error}).",
            f"The search tried {len(self.tried):,} points, and was {search}.",
        ]
        return [parameter_table(self.parameters), "\n".join(lines)]


def _lists_and_ranges(
    model: Model | CatalogueModel, over: object
) -> tuple[dict[str, list[object]], dict[str, tuple[float, float]]]:
    """The parameters that have lists of values, and those that have continuous ranges."""
    if not isinstance(over, Mapping) or not over:
        raise InputError(
            'over must map parameters to a pair (low, high) or to values, like {"agents": range(1, 9)}.'
        )
    ranges = {name: given for name, given in over.items() if isinstance(given, tuple)}
    for name, pair in ranges.items():
        with located(f"over, {name}"):
            if name not in model.parameters:
                raise unknown("parameter", name, model.parameters)
            if (
                len(pair) != 2
                or not all(isinstance(x, Real) for x in pair)
                or not -math.inf < pair[0] < pair[1] < math.inf
            ):
                raise InputError(
                    f"a range is a pair of finite numbers (low, high), not {pair!r}. Put values in a list."
                )
    listed = {name: given for name, given in over.items() if name not in ranges}
    return axes_of(model, listed, math.inf) if listed else {}, ranges


def _constant_goal(model: Model | CatalogueModel, goal: str, point: Row) -> float:
    """The goal at a point if it reads only parameters, and otherwise NaN."""
    with contextlib.suppress(MrpError):
        if (
            root := scalar(QuestionParser(compiled(model.with_parameters(**point)).program).read(goal))
        ).op == "const":
            return float(root.value)
    return math.nan


def optimise(
    model: Model | CatalogueModel,
    *,
    minimise: str | None = None,
    maximise: str | None = None,
    over: Mapping[str, Iterable[object]],
    subject_to: str | Sequence[str] = (),
    tol: float = _TOLERANCE,
    start: Start = None,
    truncate: Caps = None,
    max_states: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Optimum:
    """Find the parameter values that make a question least or greatest, under constraints.

    Up to 5,000 listed points are all tried. Any other search is local. An unstable point is infeasible. A
    point that misses `tol` is judged by what was reached, and a warning names any that could not be judged.
    Two sides of a constraint that differ by less than their error count as equal.

    Parameters
    ----------
    model : Model or CatalogueModel
        The model, whose other parameters stay as they are.
    minimise, maximise : str
        The goal, as a question for `Model.ask`. Give exactly one of the two.
    over : mapping
        For each parameter that may vary, a pair (low, high) for a continuous range, or a list or range of
        values.
    subject_to : str or list of str, optional
        Conditions that must hold, such as "cdf(wait(calls), 20) >= 0.8".
    tol : float, default 1e-10
        The tolerance of each answer. A continuous optimum is located to about its square root.
    start : mapping or pandas.Series, optional
        Other starting values, such as {"n": 5}, or a distribution whose index is named after variables.
    truncate : mapping of str to int, optional
        Fixed caps on variables or expressions, such as {"n": 200}.
    max_states : int, optional
        The most states to build at one point.
    executor : concurrent.futures.Executor, optional
        Runs the points. A Dask `Client` will also do. By default, local processes are started once the work
        proves long enough.
    workers : int, optional
        The most local processes. By default, one for each core.

    Returns
    -------
    Optimum
        The best point, its value, and a table of all that were tried.

    Raises
    ------
    InputError
        If a question cannot be read, or `over` names no parameter of the model.
    ConvergenceError
        If no point that was tried is feasible. Its `best` is the table of those points.

    Examples
    --------
    The fewest servers that keep the mean number in an M/M/c queue below 4:

    >>> import mrp
    >>> events = {
    ...     "arrival": {"rate": 3, "then": "n += 1"},
    ...     "departure": {"when": "n > 0", "rate": "min(n, servers)", "then": "n -= 1"},
    ... }
    >>> queue = mrp.Model(parameters={"servers": 4}, variables={"n": {}}, events=events)
    >>> over = {"servers": range(1, 9)}
    >>> mrp.optimise(queue, minimise="servers", over=over, subject_to="mean(n) < 4").parameters
    {'servers': 5}
    """
    if (minimise is None) == (maximise is None):
        raise InputError("give exactly one of minimise= and maximise=.")
    goal, sign = (minimise, 1) if maximise is None else (maximise, -1)
    assert goal is not None
    constraints = [subject_to] if isinstance(subject_to, str) else list(subject_to)
    axes, ranges = _lists_and_ranges(model, over)
    parser = QuestionParser(choose_engine(compiled(model), SolverOptions(tol, truncate, max_states)).program)
    for text in (goal, *constraints):
        found = parser.read(text)
        with located(text):
            scalar(found)
    if start is not None:
        check_start_matters(compiled(model), compiled(model).starting_at(start), parser.queries)
    options = SolverOptions(tol, truncate and dict(truncate), max_states, prove=False)
    attempt = partial(judge_point, model, goal, constraints, start, options)
    count = math.prod(map(len, axes.values()))
    is_listed = count <= (_MOST_COMBINED if ranges else _MOST_EXHAUSTIVE)
    with ProgressBar(desc="optimising", unit=" points", disable=None, delay=0.5) as progress:
        search = Search(partial(runner(executor, workers), attempt), sign, progress)
        points = (
            [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
            if is_listed
            else []
        )
        if not is_listed:
            search.evolve(axes, ranges)
        elif ranges:
            for point in points:
                search.refine(point, ranges)
        elif not math.isnan(_constant_goal(model, goal, {})):  # then the first that is feasible is the best
            points.sort(
                key=lambda point: np.nan_to_num(sign * _constant_goal(model, goal, point), nan=-math.inf)
            )
            search.evaluate(points, lambda rows: bool(rows) and rows[-1]["status"] == "ok")
        else:
            search.evaluate(points)
    return _optimum(search, list(over), goal, sign, is_listed and not ranges)


def _optimum(search: Search, names: list[str], goal: str, sign: int, is_exhaustive: bool) -> Optimum:
    """The best feasible point of a search, or a ConvergenceError if there is none."""
    pairs = list(search.rows.values())
    points = pd.DataFrame([point for point, _ in pairs], columns=names)
    found = pd.DataFrame([row for _, row in pairs], columns=["value", "status", "reason"]).astype(
        {"value": float}
    )
    tried = points.rename(columns={name: f"{name}_" for name in found}).join(found)
    point, best = min(pairs, key=lambda pair: (pair[1]["status"] != "ok", search.loss(pair[1])))
    if best["status"] != "ok":
        counts = ", ".join(f"{count:,} {status}" for status, count in found["status"].value_counts().items())
        reason = next((f" The first: {row['reason']}" for _, row in pairs if row["reason"]), "")
        raise ConvergenceError(
            f"no point that was tried is feasible ({counts}). Widen the ranges.{reason}", tried
        )
    _report_doubts(search, point, best, is_exhaustive)
    is_known = found["status"].isin(_DECIDED).all()
    heading = f"The {'least' if sign > 0 else 'greatest'} {goal}"
    return Optimum(
        {name: point[name] for name in names}, best["value"], tried, bool(is_exhaustive and is_known), heading
    )


def _report_doubts(search: Search, point: Row, best: Row, is_listed: bool) -> None:
    """Warn of whatever could make another point better than the `best`."""
    pairs = list(search.rows.values())
    if undecided := [pair for pair in pairs if pair[1]["status"] not in _DECIDED]:
        first, row = undecided[0]
        notify(
            f"{len(undecided):,} of the {len(pairs):,} points could not be judged, and may be better. "
            f"The first is {first}: {row['reason']}"
        )
    if search.is_unfinished:
        notify("the search was still improving when it stopped. Narrow the ranges around its result.")
    for other, row in pairs:
        if row.get("is_borderline") and search.sign * (row["value"] - best["value"]) <= 0:
            notify(f"at {other}, the error of the answers is too large to tell whether the constraints hold.")
            return
        if is_listed and row is not best and row["status"] == "ok":
            doubt = row["value"].error + best["value"].error
            if NOTABLE * abs(best["value"]) < doubt > abs(row["value"] - best["value"]):
                notify(f"the goal at {other} is within its error of that at {point}, and may be better.")
                return
