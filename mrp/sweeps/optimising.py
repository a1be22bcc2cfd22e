"""The parameters that make a question least or greatest, under constraints.

Listed values are all tried if they are few, and otherwise searched by differential evolution (Storn and
Price, 1997). Continuous ranges are sampled on a Halton sequence, and then refined by COBYQA, a trust-region
method that needs no derivatives.
"""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.catalogue import CatalogueModel, compiled
from mrp.display import Printable, error_heading, parameter_table, rough
from mrp.engines.asking import Questions
from mrp.engines.compiled_model import Start
from mrp.engines.interface import Caps, SolverOptions
from mrp.engines.selection import choose_engine
from mrp.errors import ConvergenceError, InputError, MrpError, MrpWarning, located, unknown
from mrp.io.sweep_file import Row
from mrp.language.functions import scalar
from mrp.language.nodes import ZERO, Node, apply, conjuncts, const
from mrp.model import Model
from mrp.queries.parser import QuestionParser
from mrp.sweeps.grid import STATUSES, axes_of
from mrp.sweeps.running import failure, locally, on_executor

_TOLERANCE = 1e-10  # near a minimum, the parameters are found only to about the root of this
_MOST_EXHAUSTIVE = 5_000  # whole-number points that are all tried
_MOST_COMBINED = 24  # the same, if each needs a search of the continuous parameters
_SAMPLES = 16  # points from which that search begins, for each continuous parameter
_FINAL_RADIUS = 1e-7  # of its steps, as a share of each range
_INSIDE = 1e-8  # the relative slack that it aims to leave in a constraint
_GENERATIONS = 60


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


def _slack(test: Node) -> tuple[Node, Node]:
    """For one comparison of a constraint, what must be at least 0, and its size."""
    if test.op in ("lt", "le"):
        return apply("sub", *test.args[::-1]), apply("add", *(apply("abs", arg) for arg in test.args))
    return apply("sub", apply("ne", test, ZERO), const(0.5)), const(1)


def _evaluate_point(
    model: Model | CatalogueModel,
    goal: str,
    constraints: Sequence[str],
    options: Mapping[str, Any],
    point: Row,
) -> Row:
    """The row of one point: the goal, whether it is feasible, and the slack in each constraint."""
    try:
        with warnings.catch_warnings(action="ignore", category=MrpWarning):
            varied = compiled(model.with_parameters(**point)).starting_at(options["start"])
            how = SolverOptions(options["tol"], options["truncate"], options["max_states"], prove=False)
            questions = Questions(choose_engine(varied, how))
            roots = [scalar(questions.parser.read(text)) for text in (goal, *constraints)]
            parts = [part for root in roots[1:] for test in conjuncts(root) for part in _slack(test)]
            questions.answers({goal: roots[0]})
            value, *found = (questions.combine(node) for node in (*roots, *parts))
        holds, sides = found[: len(constraints)], np.array(found[len(constraints) :], dtype=float)
        status = "ok" if all(abs(each) > 0 for each in holds) else "infeasible"
        return {"value": value, "status": status, "reason": "", "slacks": sides[::2] - _INSIDE * sides[1::2]}
    except Exception as error:  # one point must not end the search
        return failure(STATUSES.get(type(error), "failed"), error)


class _Search:
    """The points that have been tried, each with its row. `sign` is 1 to minimise, and -1 to maximise."""

    def __init__(
        self,
        attempt: Callable[[Row], Row],
        sign: int,
        executor: Executor | None,
        workers: int | None,
        progress: tqdm,
    ) -> None:
        self._attempt, self._sign, self._progress = attempt, sign, progress
        self._run = partial(on_executor, executor) if executor else partial(locally, workers=workers)
        self.rows: dict[tuple[str, ...], tuple[Row, Row]] = {}

    def evaluate(
        self, points: Iterable[Row], is_enough: Callable[[Sequence[Row]], bool] = lambda rows: False
    ) -> list[Row]:
        """The rows of these points, in order.

        It stops once those that are finished, from the first on, are enough.
        """
        listed = list(points)
        keys = [tuple(map(repr, point.values())) for point in listed]
        left = {k: point for k, point in enumerate(listed) if keys[k] not in self.rows}
        rows: list[Row] = []
        with contextlib.closing(self._run(self._attempt, left)) as finished:
            while True:
                while len(rows) < len(keys) and keys[len(rows)] in self.rows and not is_enough(rows):
                    rows.append(self.rows[keys[len(rows)]][1])
                if len(rows) == len(keys) or is_enough(rows):
                    return rows
                number, row = next(finished)
                self.rows[keys[number]] = listed[number], row
                self._progress.update()

    def loss(self, row: Row) -> float:
        """What is minimised: the signed goal, or infinity at a point that is not feasible."""
        return self._sign * row["value"] if row["status"] == "ok" else math.inf

    def refine(
        self, fixed: Row, ranges: Mapping[str, tuple[float, float]], start: Array | None = None
    ) -> None:
        """Search the continuous ranges by COBYQA, from `start` or else the best of a spread of points."""
        from scipy import optimize, stats  # slow to import

        lows, highs = np.array(list(ranges.values()), dtype=float).T

        def point(shares: Array) -> Row:
            return fixed | dict(
                zip(ranges, np.clip(lows + shares * (highs - lows), lows, highs).tolist(), strict=True)
            )

        spread = stats.qmc.Halton(len(ranges), scramble=False).random(_SAMPLES * len(ranges))
        spread = (
            np.vstack([spread, np.ones(len(ranges))])
            if start is None
            else ((start - lows) / (highs - lows))[None]
        )
        rows = self.evaluate(map(point, spread))
        if not (solved := [k for k, row in enumerate(rows) if "value" in row]):
            return
        first = min(solved, key=lambda k: (self.loss(rows[k]), -rows[k]["slacks"].min(initial=0)))
        count = len(rows[first]["slacks"])

        def at(shares: Array) -> Row:
            return self.evaluate([point(shares)])[0]

        def slacks(shares: Array) -> Array:
            found = at(shares).get("slacks", ())
            return found if len(found) == count else np.full(count, -1.0)

        radius = 0.5 / len(spread) ** (1 / len(ranges)) if start is None else 0.01
        while True:  # a point that cannot be solved misleads the local model, so come closer and go on
            before = len(self.rows)
            found = optimize.minimize(
                lambda shares: self._sign * at(shares).get("value", self._sign * math.inf),
                spread[first],
                method="COBYQA",
                bounds=[(0, 1)] * len(ranges),
                constraints=[optimize.NonlinearConstraint(slacks, 0, np.inf)] * bool(count),
                options={
                    "initial_tr_radius": radius,
                    "final_tr_radius": _FINAL_RADIUS,
                    "feasibility_tol": 0.0,
                },
            )
            spread[first], radius = found.x, radius / 10
            if (
                all("value" in row for _, row in list(self.rows.values())[before:])
                or radius < 100 * _FINAL_RADIUS
            ):
                return

    def evolve(self, axes: Mapping[str, list[object]], ranges: Mapping[str, tuple[float, float]]) -> None:
        """Search all the parameters by differential evolution, with each generation solved together."""
        from scipy import optimize

        def losses(population: Array) -> list[float]:
            chosen = [
                {name: axis[int(x)] for (name, axis), x in zip(axes.items(), each, strict=False)}
                | dict(zip(ranges, each[len(axes) :].tolist(), strict=True))
                for each in population.T
            ]
            return [
                min(self.loss(row), 1e100)
                * (1 - row.get("slacks", np.full(1, -1e9)).min(initial=0) * (row["status"] != "ok"))
                for row in self.evaluate(chosen)
            ]

        bounds = [*((0, len(axis) - 1) for axis in axes.values()), *ranges.values()]
        whole = [True] * len(axes) + [False] * len(ranges)
        optimize.differential_evolution(
            losses,
            bounds,
            maxiter=_GENERATIONS,
            tol=1e-6,
            rng=0,
            polish=False,
            integrality=whole,
            vectorized=True,
            updating="deferred",
        )
        point, _ = min(self.rows.values(), key=lambda pair: self.loss(pair[1]))
        if ranges:
            self.refine(
                {name: point[name] for name in axes}, ranges, np.array([point[name] for name in ranges])
            )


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

    Up to 5,000 listed points are all tried. Any other search is local. An unstable point is infeasible.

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
        Runs the points. By default, local processes are started once the work proves long enough.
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
    options = {"tol": tol, "start": start, "truncate": truncate and dict(truncate), "max_states": max_states}
    count = math.prod(map(len, axes.values()))
    is_listed = count <= (_MOST_COMBINED if ranges else _MOST_EXHAUSTIVE)
    with tqdm(desc="optimising", unit=" points", disable=None, delay=0.5) as progress:
        search = _Search(
            partial(_evaluate_point, model, goal, constraints, options), sign, executor, workers, progress
        )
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


def _optimum(search: _Search, names: list[str], goal: str, sign: int, is_exhaustive: bool) -> Optimum:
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
    is_known = found["status"].isin(["ok", "infeasible", "unstable", "invalid"]).all()
    heading = f"The {'least' if sign > 0 else 'greatest'} {goal}"
    return Optimum(
        {name: point[name] for name in names}, best["value"], tried, bool(is_exhaustive and is_known), heading
    )
