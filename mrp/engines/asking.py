"""Evaluating the text of questions on any engine: parse, answer the queries, then do the arithmetic."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

import pandas as pd

from mrp.answer import Answer, series
from mrp.distributions import Distribution
from mrp.engines.composite import answer_all
from mrp.engines.interface import ModelEngine
from mrp.errors import ConvergenceError, InputError
from mrp.language.functions import labelled
from mrp.language.nodes import Node, const
from mrp.queries.parser import QuestionParser
from mrp.queries.types import Covariance, LawQuery, LawVariance, Query


class Questions:
    """The questions that are put to one engine. A query that several of them hold is answered once."""

    def __init__(self, engine: ModelEngine, parser: QuestionParser | None = None) -> None:
        self._engine, self._source = engine, engine.program.source
        self.parser = parser or QuestionParser(engine.program)
        self._answers: dict[int, Answer] = {}  # by the slot that stands for each query
        self._laws: list[LawQuery] = []

    @property
    def asked(self) -> list[Query | LawQuery]:
        """All that the questions so far have put to the engine."""
        return [*self.parser.queries, *self._laws]

    def ask(self, questions: object) -> Answer | Distribution | pd.Series:
        """An Answer or a law for one question; a Series for a list of them, or for one that holds a list."""
        if isinstance(questions, list | tuple):
            return self.table(questions)
        value = self.parser.read(questions)
        text = str(questions)
        if isinstance(value, Node):
            return self._law(value.value) if value.is_law else self.answers({text: value})[text]
        answers = self.answers(labelled(text, value))
        axis, points = self.parser.listed or ("", [])
        if len(points) == len(answers):
            return self._series(answers, pd.Index(points, name=axis), text)
        return self._series(answers, pd.Index(list(answers), name="question"), "value")

    def table(self, questions: Sequence[str], axis: str = "question") -> pd.Series:
        """The answers to questions that are no laws, by their texts."""
        formulas: dict[str, Node] = {}
        for text in questions:
            value = self.parser.read(text)
            if isinstance(value, Node) and value.is_law:
                raise InputError(f"{self._source}: {text} is a law. Ask for its mean(), or for it alone.")
            formulas |= labelled(text, value)
        answers = self.answers(formulas)
        return self._series(answers, pd.Index(list(answers), name=axis), "value")

    def answers(self, formulas: Mapping[str, Node]) -> dict[str, Answer]:
        """The value of each formula that the parser gave, by its label."""
        answers = self._evaluated(formulas)
        magnifying = (Covariance, LawVariance)
        plain = {node for query, node in self.parser.queries.items() if not isinstance(query, magnifying)}
        computed = [a for label, a in answers.items() if formulas[label] not in plain and math.isfinite(a)]
        if finer := self._engine.finer(computed):
            with suppress(ConvergenceError):  # the first answers stand, with their larger errors
                answers = Questions(finer, self.parser)._evaluated(formulas)
        for label, answer in answers.items():
            if self._engine.must_prove and not answer.is_proved:
                raise ConvergenceError(
                    f"{self._source}: the error of {label} is only estimated.", answer, answer.error
                )
        return answers

    def combine(self, formula: Node) -> Answer:
        """The value of a formula whose queries have been answered."""
        return self._engine.combine(formula, self._answers)

    def _evaluated(self, formulas: Mapping[str, Node]) -> dict[str, Answer]:
        self._answer_queries()
        answers = {label: self.combine(formula) for label, formula in formulas.items()}
        for label, answer in answers.items():
            if math.isnan(answer):
                raise InputError(f"{self._source}: {label} is undefined. Look for a division by zero.")
        return answers

    def _known(self) -> dict[int, Node]:
        return {slot: const(answer) for slot, answer in self._answers.items()}

    def _answer_queries(self) -> None:
        """Answer all that the parser has gathered, each query after those whose answers it reads."""
        slots = {query: variable.value for query, variable in self.parser.queries.items()}
        while waiting := [query for query, slot in slots.items() if slot not in self._answers]:
            ready, known = [query for query in waiting if query.inputs <= self._answers.keys()], self._known()
            answers = answer_all(self._engine, [query.given(known) for query in ready])
            for query, answer in zip(ready, answers, strict=True):
                inputs = [self._answers[slot] for slot in query.inputs]
                if inputs:
                    spread = sum(self._spread(query, answer, slot) for slot in query.inputs)
                    answer = self._engine.with_inputs(query, answer, inputs, spread)
                self._answers[slots[query]] = answer

    def _spread(self, query: Query, answer: Answer, slot: int) -> float:
        """How far the answer to a query moves as one that it reads moves within its own error.

        That is tried at both ends, and at any whole number between them, which a count can equal.
        """
        given, known = self._answers[slot], self._known()
        if not math.isfinite(given.error):
            return math.inf
        low, high = given - given.error, given + given.error
        values = {max(low, 0.0) if given >= 0 else low, high, min(max(round(given, 0), low), high)}
        spread = 0.0
        for moved in {query.given(known | {slot: const(value)}) for value in values} - {query.given(known)}:
            with suppress(InputError):  # it takes only whole numbers, as a count of steps does
                (other,) = answer_all(self._engine, [moved])
                spread = max(spread, abs(other - answer) if other != answer else 0.0)
        return spread

    def _law(self, law: LawQuery | Distribution) -> Distribution:
        self._answer_queries()
        if not isinstance(law, LawQuery):
            return law
        self._laws.append(law)
        return self._engine.distribution(law.given(self._known()))

    def _series(self, answers: Mapping[str, Answer], index: pd.Index, name: str) -> pd.Series:
        values = series(list(answers.values()), index, name)
        values.attrs |= self._engine.attrs
        return values


def saved_results(engine: ModelEngine) -> pd.Series:
    """The answers to the questions that the engine's model saves under [results]."""
    return Questions(engine).table(list(engine.program.results), "result")
