"""The parameters that make a question least or greatest, under constraints."""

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
from mrp.engines.interface import Caps, SolverOptions
from mrp.engines.selection import choose_engine
from mrp.errors import ConvergenceError, InputError, MrpError, MrpWarning, located, unknown
from mrp.io.sweep_file import Row
from mrp.language.functions import scalar
from mrp.language.nodes import ZERO, Node, apply, conjuncts, const
from mrp.model import Model
from mrp.queries.parser import QuestionParser
from mrp.sweeps.grid import STATUSES, axes_of
from mrp.sweeps.running import failure, locally, on

_TOLERANCE = 1e-10  # near a minimum, the parameters are found only to about the root of this
_MOST_EXHAUSTIVE = 5_000  # whole-number points that are all tried
_MOST_COMBINED = 24  # the same, if each needs a search of the continuous parameters
_SAMPLES = 16  # points from which that search begins, for each continuous parameter
_FINAL_RADIUS = 1e-7  # of its steps, as a share of each range
_INSIDE = 1e-8  # the relative slack that it aims to leave in a constraint
_GENERATIONS = 60


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(Printable):
    """`tried` has a row for each point.

    If not `is_exhaustive`, the search was local, and may have missed better.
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


def _tried(
    model: Model | CatalogueModel,
    goal: str,
    constraints: Sequence[str],
    options: Mapping[str, Any],
    point: Row,
) -> Row:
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
    def __init__(
        self,
        attempt: Callable[[Row], Row],
        sign: int,
        executor: Executor | None,
        workers: int | None,
        progress: Any,
    ) -> None:
        self._attempt, self._sign, self._progress = attempt, sign, progress
        self._run = partial(on, executor) if executor else partial(locally, workers=workers)
        self.rows: dict[tuple[Any, ...], tuple[Row, Row]] = {}

    def many(
        self, points: Iterable[Row], is_enough: Callable[[Sequence[Row]], bool] = lambda rows: False
    ) -> list[Row]:
        """In order. It stops once the rows that are finished, from the first on, are enough."""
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
        return self._sign * row["value"] if row["status"] == "ok" else math.inf

    def continuous(
        self, fixed: Row, ranges: Mapping[str, tuple[float, float]], start: Array | None = None
    ) -> None:
        """From the best of a spread of points, by scipy's COBYQA, which needs no derivatives."""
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
        rows = self.many(map(point, spread))
        if not (solved := [k for k, row in enumerate(rows) if "value" in row]):
            return
        first = min(solved, key=lambda k: (self.loss(rows[k]), -rows[k]["slacks"].min(initial=0)))
        count = len(rows[first]["slacks"])

        def at(shares: Array) -> Row:
            return self.many([point(shares)])[0]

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

    def evolving(self, axes: Mapping[str, list[Any]], ranges: Mapping[str, tuple[float, float]]) -> None:
        """scipy's differential evolution, with each generation solved together."""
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
                for row in self.many(chosen)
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
            self.continuous(
                {name: point[name] for name in axes}, ranges, np.array([point[name] for name in ranges])
            )


def _split(
    model: Model | CatalogueModel, over: Any
) -> tuple[dict[str, list[Any]], dict[str, tuple[float, float]]]:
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


def _cost(model: Model | CatalogueModel, goal: str, point: Row) -> float:
    """The goal, if it reads only parameters."""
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
    over: Mapping[str, Any],
    subject_to: str | Sequence[str] = (),
    tol: float = _TOLERANCE,
    start: Any = None,
    truncate: Caps = None,
    max_states: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Optimum:
    """In `over`, a pair (low, high) is a continuous range, and a list or a range holds the values to try.

    The goal and the constraints are questions. A point that is unstable is infeasible.
    """
    if (minimise is None) == (maximise is None):
        raise InputError("give exactly one of minimise= and maximise=.")
    goal, sign = (minimise, 1) if maximise is None else (maximise, -1)
    assert goal is not None
    constraints = [subject_to] if isinstance(subject_to, str) else list(subject_to)
    axes, ranges = _split(model, over)
    reader = QuestionParser(choose_engine(compiled(model), SolverOptions(tol, truncate, max_states)).program)
    for text in (goal, *constraints):
        found = reader.read(text)
        with located(text):
            scalar(found)
    options = {"tol": tol, "start": start, "truncate": truncate and dict(truncate), "max_states": max_states}
    count = math.prod(map(len, axes.values()))
    is_listed = count <= (_MOST_COMBINED if ranges else _MOST_EXHAUSTIVE)
    with tqdm(desc="optimising", unit=" points", disable=None, delay=0.5) as progress:
        search = _Search(
            partial(_tried, model, goal, constraints, options), sign, executor, workers, progress
        )
        points = (
            [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
            if is_listed
            else []
        )
        if not is_listed:
            search.evolving(axes, ranges)
        elif ranges:
            for point in points:
                search.continuous(point, ranges)
        elif not math.isnan(_cost(model, goal, {})):  # then the first that is feasible is the best
            points.sort(key=lambda point: np.nan_to_num(sign * _cost(model, goal, point), nan=-math.inf))
            search.many(points, lambda rows: bool(rows) and rows[-1]["status"] == "ok")
        else:
            search.many(points)
    return _optimum(search, list(over), goal, sign, is_listed and not ranges)


def _optimum(search: _Search, names: list[str], goal: str, sign: int, is_exhaustive: bool) -> Optimum:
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
