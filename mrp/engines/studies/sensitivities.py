"""The derivative of a question by each parameter.

A long-run mean has an `Adjoint`, whose differences need no solve. Any other query is solved again on either
side of each parameter, and its central differences are extrapolated by Richardson's method. A parameter that
changes the shape of the model, or at which the answer has a kink, has no derivative and is left out.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrp.answer import Answer, estimate, series
from mrp.arrays import Array
from mrp.engines.asking import Questions
from mrp.engines.clocks.approximations import Refinement
from mrp.engines.clocks.schemes import Order
from mrp.engines.compiled_model import CompiledModel
from mrp.engines.derived.first import DerivedFirstEngine
from mrp.engines.interface import SolverOptions, by_intervals
from mrp.engines.selection import AutomaticEngine, Study, choose_engine
from mrp.engines.studies.adjoint import Adjoint, support
from mrp.engines.truncated.steady_state import TruncatedSteadyState
from mrp.errors import ConvergenceError, InputError, UnstableError
from mrp.language import draws
from mrp.language.functions import Value, scalar
from mrp.language.lowering import Lowering
from mrp.language.nodes import Node, intern, rewrite
from mrp.language.program import Program
from mrp.queries.parser import QuestionParser
from mrp.queries.types import SteadyQuery, is_timed

_STEP = 1e-5  # relative, for differences of the adjoint's Lagrangian
_WIDE_STEP = 2e-3  # the same for differences of whole answers, which have errors of their own
_FINE = 1e-11  # the tolerance of those answers
_KINK = 1e-3  # slopes on the two sides that differ by this share, however close one looks, make a kink
_HALVINGS, _ENOUGH = 10, 1e-8  # of the wide step; and the relative change at which to stop


@dataclass(frozen=True)
class Sensitivities(Study[pd.Series]):
    """The derivatives of a question by some `parameters`.

    `vary` gives the model with other values for some.
    """

    question: str
    parameters: Mapping[str, object]
    vary: Callable[[Mapping[str, object]], CompiledModel]
    elasticities: bool

    margin = 10.0

    def run(self, engine: AutomaticEngine) -> pd.Series:
        return self._slopes(_Differences(engine.model, engine.options, engine, self.vary, self.question))

    def depends_on_time(self, model: CompiledModel) -> bool:
        """Whether the model or the question reads time, so that no one chain has the answer."""
        parser = QuestionParser(model.program)
        parser.read(self.question)
        return model.program.is_time_varying or any(map(is_timed, parser.queries))

    def by_solving(self, model: CompiledModel, options: SolverOptions) -> pd.Series:
        """The derivatives, from solutions on both sides of each parameter."""
        return self._slopes(_Differences(model, options, None, self.vary, self.question))

    def _slopes(self, differences: "_Differences") -> pd.Series:
        value, slopes = differences.value, {}
        if not math.isfinite(value) or (self.elasticities and not value):
            raise InputError(f"{differences.source}: {self.question} is {value:g}, so it has no such slope.")
        for parameter in _numbers(self.parameters):
            if (slope := differences.derivative(parameter)) is not None:
                factor = parameter.value / value if self.elasticities else 1.0
                slopes[parameter.label] = estimate(slope.error * abs(factor)).answer(slope * factor)
        name = "elasticity" if self.elasticities else "derivative"
        return series(list(slopes.values()), pd.Index(list(slopes), name="parameter"), name)

    def numbers(self, result: pd.Series, first: pd.Series) -> tuple[Array, Array]:
        """A derivative that one order lacks is quite unknown there."""
        errors = [result.attrs["error"].get(name, np.inf) for name in first.index]
        return result.reindex(first.index, fill_value=0.0).to_numpy(), np.array(errors)

    def limit(self, refinement: Refinement[pd.Series]) -> pd.Series:
        first = refinement.results[0]
        slopes, errors = refinement.limit(
            *zip(*(self.numbers(each, first) for each in refinement.results), strict=True)
        )
        answers = [estimate(error).answer(slope) for slope, error in zip(slopes, errors, strict=True)]
        return series(answers, first.index, str(first.name))


class _Parameter(NamedTuple):
    """One number among the parameters. `changed` gives the override that sets it to another value."""

    label: str
    value: float
    changed: Callable[[float], Mapping[str, object]]


def _plain(value: Value) -> object:
    """A lowered value as nested lists of numbers and laws."""
    return [_plain(item) for item in value] if isinstance(value, tuple) else value.value


def _replaced(whole: object, path: Sequence[int], x: float) -> object:
    """A copy of nested lists, with another number at the end of a path of indices."""
    if not path:
        return x
    assert isinstance(whole, list)
    return [_replaced(item, path[1:], x) if k == path[0] else item for k, item in enumerate(whole)]


def _numbers(parameters: Mapping[str, object]) -> Iterator[_Parameter]:
    """Each parameter that is a number, and each element of those that are lists of numbers."""

    def within(name: str, whole: object, value: Value, path: tuple[int, ...]) -> Iterator[_Parameter]:
        if isinstance(value, tuple):
            for index, item in enumerate(value):
                yield from within(name, whole, item, (*path, index))
        elif value.op == "const" and math.isfinite(value.value):
            label = name + "".join(f"[{index}]" for index in path)
            yield _Parameter(label, value.value, lambda x: {name: _replaced(whole, path, x)})

    for name in parameters:
        try:
            value = Lowering(parameters).value(name, {})
        except InputError:  # it reads the state, or is a word
            continue
        yield from within(name, _plain(value), value, ())


def _shape(program: Program) -> object:
    """What must not change with a parameter that is smooth: the variables, the guards and the assignments."""

    def without_draw_parameters(node: Node) -> Node:
        if node.op != "draw":
            return node
        trials = node.args[:1] if node.value[0] in ("binomial", draws.UNIFORM) else ()
        return intern("draw", trials, node.value)

    updates = [
        {slot: rewrite(node, without_draw_parameters) for slot, node in branch.updates.items()}
        for action in program.actions
        for branch in action.branches
    ]
    return program.slots, [(action.guard, action.kind) for action in program.actions], updates


def _steady_queries(parser: QuestionParser) -> list[SteadyQuery] | None:
    """The parser's queries, if they are all long-run means or throughputs that read no other answer."""
    steady = [query for query in parser.queries if isinstance(query, SteadyQuery) and not query.inputs]
    return steady if len(steady) == len(parser.queries) else None


class _Differences:
    """Finite differences of one question, around its `value`. An `engine` for one chain gives adjoints."""

    def __init__(
        self,
        model: CompiledModel,
        options: SolverOptions,
        engine: AutomaticEngine | None,
        vary: Callable[[Mapping[str, object]], CompiledModel],
        question: str,
    ) -> None:
        self._model, self._options, self._question = model, options, question
        self._program, self._order = (engine.program, engine.order) if engine else (model.program, None)
        self.source = self._program.source
        self._varied = lru_cache(2)(lambda parameter, x: vary(parameter.changed(x)))
        first = None
        if engine and engine.order is None and not options.asks_for_a_chain:
            first = DerivedFirstEngine(model, options, lambda options: engine)
        questions = Questions(first or engine or choose_engine(model, options))
        formula = questions.parser.read(question)
        if isinstance(formula, tuple) or formula.is_law:
            raise InputError(f"{self._program.source}: {question} must be one number, to have derivatives.")
        self.value = questions.answers({question: formula})[question]
        is_derived = first and first.is_all_derived and questions.parser.queries
        self._adjoints = (
            None if is_derived or not engine else self._adjoints_of(engine, _steady_queries(questions.parser))
        )

    @staticmethod
    def _adjoints_of(engine: AutomaticEngine, queries: list[SteadyQuery] | None) -> list[Adjoint] | None:
        """One for each query, if they were all solved on a truncation with one closed class."""
        if not queries:
            return None if queries is None else []
        state = engine.solved_for(queries)
        return (
            [Adjoint(state, query) for query in state.queries]
            if isinstance(state, TruncatedSteadyState)
            else None
        )

    def _program_at(self, parameter: _Parameter, x: float) -> Program:
        model = self._varied(parameter, x)
        return model.structure(self._order_for(model)).program

    def _order_for(self, model: CompiledModel) -> Order | None:
        """The engine's order of phases, in a model with other parameters."""
        if self._order is None or model.approximations is None:
            return None
        return Order(model.approximations.phases, self._order.number)

    def derivative(self, parameter: _Parameter) -> Answer | None:
        """The slope by one parameter; None if the question does not vary smoothly with it."""
        sides = self._sides(parameter)
        if len(sides) == 2:
            with suppress(InputError):  # a solve on one side may still be possible
                if (slope := self._by_adjoints(parameter)) is not None:
                    return slope
        attempts = [sides, [1], [-1]] if len(sides) == 2 else [sides] if sides else []
        for attempt in attempts:
            with suppress(InputError):  # at the edge of what the model allows, only one side is left
                return self._by_solving(parameter, attempt)
        return None

    def _sides(self, parameter: _Parameter) -> list[int]:
        """The directions in which it can move without the model's being refused, or changing its shape."""
        sides, step = [], _STEP * (abs(parameter.value) or 1)
        for side in (1, -1) if parameter.value else (1,):
            with suppress(InputError):
                varied = self._varied(parameter, parameter.value + side * step)
                if _shape(varied.program) == _shape(self._model.program):
                    sides.append(side)
        return sides

    def _by_adjoints(self, parameter: _Parameter) -> Answer | None:
        """A central difference that takes no solve; None if there are no adjoints, or it shows a kink."""
        step = _STEP * abs(parameter.value)
        low, high = (self._to_first_order(parameter, parameter.value + side * step) for side in (-1, 1))
        if low is None or high is None:
            return None
        slope, noise = (high - low) / (2 * step), (low.error + high.error) / (2 * step)
        bend = abs(high + low - 2 * self.value) / step
        if not bend <= _KINK * abs(slope) + 4 * noise:
            return None
        return estimate(noise + bend * _STEP + bend**2 / (abs(slope) + bend or 1)).answer(slope)

    def _to_first_order(self, parameter: _Parameter, x: float) -> Answer | None:
        """The question at a nearby value, with the error that differences do not cancel.

        None if the change brings in other queries or other moves.
        """
        if self._adjoints is None:
            return None
        program = self._program_at(parameter, x)
        if _shape(program) != _shape(self._program):  # a fixed time has left its lattice
            return None
        parser = QuestionParser(program)
        formula, queries = scalar(parser.read(self._question)), _steady_queries(parser)
        if (
            queries is None
            or len(queries) != len(self._adjoints)
            or support(program) != support(self._program)
        ):
            return None
        step, answers = abs(x / parameter.value - 1), {}
        for adjoint, query in zip(self._adjoints, queries, strict=True):
            if (mean := adjoint.mean_in(program, query)) is None:
                return None
            answers[parser.queries[query].value] = estimate(adjoint.noise + step * adjoint.error).answer(mean)
        return by_intervals(formula, answers)

    def _solved_at(self, parameter: _Parameter, x: float) -> Answer:
        """The question at another value, solved as finely as can be."""
        model, options = self._varied(parameter, x), self._options

        def ask(tol: float) -> Answer:
            questions = Questions(choose_engine(model, replace(options, tol=tol), self._order_for(model)))
            return questions.answers({self._question: scalar(questions.parser.read(self._question))})[
                self._question
            ]

        with suppress(ConvergenceError):
            return ask(min(_FINE, options.tol))
        return ask(options.tol)

    def _by_solving(self, parameter: _Parameter, sides: list[int]) -> Answer | None:
        """Richardson's table of differences on halving steps, until its error stops falling.

        None at a kink.
        """
        x, is_central = parameter.value, len(sides) == 2
        centre, best = self._solved_at(parameter, x), None
        table: list[list[float]] = []
        bends: list[float] = []  # the difference between the slopes on the two sides
        for step in _WIDE_STEP * (abs(x) or 1) / 2.0 ** np.arange(_HALVINGS):
            try:
                ends = [self._solved_at(parameter, x + side * step) for side in sides]
            except UnstableError:
                continue
            high, low = ends if is_central else (ends[0], centre)
            width = step * sides[0] * len(sides)
            noise = 3 * (high.error + low.error) / abs(width)
            bends.append(abs(high + low - 2 * centre) / step if is_central else 0.0)
            row = [(high - low) / width]
            for order, earlier in enumerate(table[-1] if table else [], 1):
                row.append(row[-1] + (row[-1] - earlier) / (2 ** (order * len(sides)) - 1))
            table.append(row)
            if len(table) == 1:
                continue
            if len(table) > 2 and bends[-1] > max(0.9 * bends[-2], _KINK * abs(row[0]) + 4 * noise):
                return None
            change = abs(row[-1] - table[-2][-1])
            if change + noise < (math.inf if best is None else best.error):
                best = estimate(change + noise).answer(row[-1])
            is_settled = change <= max(noise, _ENOUGH * abs(best or 0.0))
            if is_settled and bends[-1] <= 0.9 * bends[-2] + 4 * noise:
                break
        if best is None:
            raise ConvergenceError(
                f"{self._program.source}: {parameter.label} is too close to where stability is lost."
            )
        return best
