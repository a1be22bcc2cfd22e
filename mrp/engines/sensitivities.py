"""The derivative of a question by each parameter.

A long-run mean has an `Adjoint`, whose differences need no solve. Any other leaf is solved again on either
side, and its differences are extrapolated.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrp.answer import Answer, series
from mrp.engines.adjoint import Adjoint, Reshaped, support
from mrp.engines.derived.engine import DerivedSolution
from mrp.errors import ConvergenceError, InputError, NotUniqueError, UnstableError
from mrp.language.functions import Value, scalar
from mrp.language.lowering import Lowering
from mrp.language.nodes import Node, intern, rewrite
from mrp.language.program import Program
from mrp.queries.evaluation import Setting, Solver, combined, inputs, unique_views
from mrp.queries.parser import Reader

_STEP = 1e-5  # relative, for differences of L
_WIDE_STEP = 2e-3  # the same for differences of whole answers, which have errors of their own
_FINE = 1e-11  # the tolerance of those answers
_KINK = 1e-3  # slopes on the two sides that differ by this share, however close one looks, make a kink
_HALVINGS, _ENOUGH = 10, 1e-8  # of the wide step; and the relative change at which to stop

Vary = Callable[[Mapping[str, Any]], Setting]


class _Parameter(NamedTuple):
    label: str
    value: float
    changed: Callable[[float], Mapping[str, Any]]


def _numbers(parameters: Mapping[str, Any]) -> Iterator[_Parameter]:
    """Each parameter that is a number, and each element of those that are lists of numbers."""

    def plain(value: Value) -> Any:
        return [plain(item) for item in value] if isinstance(value, tuple) else value.value

    def within(name: str, whole: Any, value: Value, path: tuple[int, ...]) -> Iterator[_Parameter]:
        def changed(x: float) -> Mapping[str, Any]:
            holder = outer = [copy.deepcopy(whole)]
            for index in (0, *path)[:-1]:
                holder = holder[index]
            holder[(0, *path)[-1]] = x
            return {name: outer[0]}

        if isinstance(value, tuple):
            for index, item in enumerate(value):
                yield from within(name, whole, item, (*path, index))
        elif value.op == "const" and math.isfinite(value.value):
            yield _Parameter(name + "".join(f"[{index}]" for index in path), value.value, changed)

    for name in parameters:
        try:
            value = Lowering(parameters).value(name, {})
        except InputError:  # it reads the state, or is a word
            continue
        yield from within(name, plain(value), value, ())


def _shape(program: Program) -> Any:
    """What must not change with a parameter that is smooth."""

    def form(root: Node) -> Node:
        """The means and chances of draws may vary."""
        return rewrite(
            root,
            lambda n: intern("draw", n.args[: n.value[0] == "binomial"], n.value) if n.op == "draw" else n,
        )

    updates = [
        {slot: form(node) for slot, node in b.updates.items()} for a in program.actions for b in a.branches
    ]
    return program.slots, [(action.guard, action.kind) for action in program.actions], updates


class _Differences:
    def __init__(self, setting: Setting, vary: Vary, question: str) -> None:
        self._question, self._solver = question, Solver(setting)
        self._varied = lru_cache(2)(lambda parameter, x: vary(parameter.changed(x)))
        root = self._solver.reader.read(question)
        if isinstance(root, tuple) or root.is_law:
            raise InputError(
                f"{setting.structure.program.source}: {question} must be one number, to have derivatives."
            )
        self.value, self._program = (
            self._solver.answers({question: root})[question],
            setting.structure.program,
        )
        leaves = list(self._solver.reader.leaves)
        self._adjoints: list[Adjoint] | None = None
        if all(leaf.kind in ("mean", "throughput") and not inputs(leaf) for leaf in leaves):
            with suppress(NotUniqueError):
                views = unique_views(leaves)
                if not views or not isinstance(solution := self._solver.solution(views), DerivedSolution):
                    self._adjoints = [Adjoint(solution, view) for view in views]

    def _near(self, parameter: _Parameter, x: float) -> Answer:
        """To first order. Its error is that which differences do not cancel."""
        assert self._adjoints is not None
        program = self._varied(parameter, x).structure.program
        reader = Reader(program)
        root = scalar(reader.read(self._question))
        if len(reader.leaves) != len(self._adjoints) or support(program) != support(self._program):
            raise Reshaped
        pairs = zip(self._adjoints, unique_views(reader.leaves), reader.leaves.values(), strict=True)
        step, known = abs(x / parameter.value - 1), {}
        for adjoint, view, node in pairs:
            known[node.value] = Answer(adjoint(program, view), adjoint.noise + step * adjoint.error)
        return combined(root, known)

    def _anew(self, parameter: _Parameter, x: float) -> Answer:
        setting = self._varied(parameter, x)
        with suppress(ConvergenceError):
            return Solver(replace(setting, tol=min(_FINE, setting.tol), prove=False)).ask(self._question)
        return Solver(replace(setting, prove=False)).ask(self._question)

    def _sides(self, parameter: _Parameter) -> list[int]:
        """Those to which it can move without the model's being refused, or changing its shape."""
        sides = []
        for side in (1, -1):
            with suppress(InputError):
                moved = parameter.value + side * (_STEP * (abs(parameter.value) or 1))
                is_same = _shape(self._varied(parameter, moved).structure.program) == _shape(self._program)
                sides += [side] * (is_same and (side > 0 or parameter.value != 0))
        return sides

    def derivative(self, parameter: _Parameter) -> Answer | None:
        """None if the question does not vary smoothly with it."""
        x, sides = parameter.value, self._sides(parameter)
        if len(sides) == 2 and self._adjoints is not None:
            with suppress(Reshaped, InputError):
                step = _STEP * abs(x)
                low, high = (self._near(parameter, x + side * step) for side in (-1, 1))
                slope, noise = (high - low) / (2 * step), (low.error + high.error) / (2 * step)
                bend = abs(high + low - 2 * self.value) / step
                if bend <= _KINK * abs(slope) + 4 * noise:
                    return Answer(slope, noise + bend * _STEP + bend**2 / (abs(slope) + bend or 1), False)
        for sides_tried in [sides, [1], [-1]][: 1 + 2 * (len(sides) == 2)] if sides else ():
            with suppress(InputError):  # at the edge of what the model allows, only one side is left
                return self._extrapolated(parameter, sides_tried)
        return None

    def _extrapolated(self, parameter: _Parameter, sides: list[int]) -> Answer | None:
        """Richardson's table on halving steps, until its error stops falling."""
        x, step = parameter.value, _WIDE_STEP * (abs(parameter.value) or 1)
        centre, rows, best, bends = self._anew(parameter, x), [], Answer(math.nan, math.inf), []
        for step in step / 2.0 ** np.arange(_HALVINGS):  # noqa: B020
            try:
                ends = [self._anew(parameter, x + side * step) for side in sides]
            except UnstableError:
                continue
            high, low = ends if len(ends) == 2 else (ends[0], centre)
            width = step * sides[0] * len(ends)
            rows.append([(high - low) / width])
            noise = 3 * (high.error + low.error) / abs(width)
            bends.append(abs(high + low - 2 * centre) / step * (len(ends) == 2))
            for order, earlier in enumerate(rows[-2] if len(rows) > 1 else (), 1):
                rows[-1].append(rows[-1][-1] + (rows[-1][-1] - earlier) / (2 ** (order * len(ends)) - 1))
            if len(rows) > 1:
                if bends[-1] > max(0.9 * bends[-2], _KINK * abs(rows[-1][0]) + 4 * noise) and len(rows) > 2:
                    return None
                change = abs(rows[-1][-1] - rows[-2][-1])
                best = min(best, Answer(rows[-1][-1], change + noise, False), key=lambda found: found.error)
                if change <= max(noise, _ENOUGH * abs(best)) and bends[-1] <= 0.9 * bends[-2] + 4 * noise:
                    break
        if best != best:
            raise ConvergenceError(
                f"{self._program.source}: {parameter.label} is too close to where stability is lost."
            )
        return best


def sensitivities(
    setting: Setting, parameters: Mapping[str, Any], vary: Vary, question: str, elasticities: bool
) -> pd.Series:
    differences, found = _Differences(setting, vary, question), {}
    if not math.isfinite(differences.value) or (elasticities and not differences.value):
        raise InputError(
            f"{setting.structure.program.source}: {question} is {differences.value:g}, so it has no such slope."
        )
    for parameter in _numbers(parameters):
        if (slope := differences.derivative(parameter)) is not None:
            factor = parameter.value / differences.value if elasticities else 1.0
            found[parameter.label] = Answer(slope * factor, slope.error * abs(factor), False)
    return series(
        list(found.values()),
        pd.Index(list(found), name="parameter"),
        "elasticity" if elasticities else "derivative",
    )
