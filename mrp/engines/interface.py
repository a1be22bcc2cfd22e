"""What every engine offers, and the options that the solving engines share."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mrp.answer import Answer, accuracy_of, bound, estimate, widened
from mrp.distributions import Distribution
from mrp.distributions.base import Functional
from mrp.engines.derived.regime import CountDistributions
from mrp.engines.solution import SteadyRequest
from mrp.engines.steady_state import SteadyState
from mrp.errors import ConvergenceError, InputError, located
from mrp.language.evaluation import Frame
from mrp.language.nodes import Node
from mrp.language.program import Program
from mrp.language.ranges import Ranges
from mrp.numerics import laplace_inversion
from mrp.numerics.linear import check_method
from mrp.queries.types import LawQuery, Observation, PointQuery, Query, TableQuery

TOLERANCE = 1e-9
DERIVED = "derived"  # the method that asks for a derived solution, and no chain
_STEEPEST = 1e4  # the most that a smooth answer is taken to magnify the relative error of one that it reads
_ROUNDING = 4e-16  # relative, of arithmetic on answers

Caps = Mapping[str, int] | None
Table: TypeAlias = pd.Series | pd.DataFrame
#: By type of query, the method that answers a batch of that type.
Handlers = Mapping[type[Query], Callable[[Sequence[Any]], Sequence[Answer]]]


@dataclass(frozen=True)
class SolverOptions:
    """How a model is to be solved. The first five are the arguments of `Model.solve`."""

    tol: float = TOLERANCE
    truncate: Caps = None
    max_states: int | None = None
    prove: bool | None = None
    method: str = "auto"
    #: Where phases approximate clocks: the tolerance to aim at, and the error to accept. Both default to
    #: `tol`.
    phase_aim: float | None = None
    phase_limit: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.tol, Real) or not 0 < self.tol < 1:
            raise InputError(f"tol must lie between 0 and 1, such as 1e-9; found {self.tol!r}.")
        if self.max_states is not None:
            if not isinstance(self.max_states, Real) or not 1 <= self.max_states < 2**31:
                raise InputError(f"max_states must be from 1 to {2**31 - 1:,}; found {self.max_states!r}.")
            object.__setattr__(self, "max_states", int(self.max_states))  # it may be written as 1e6
        if self.prove not in (True, False, None):
            raise InputError(f"prove must be True, False or None; found {self.prove!r}.")
        if self.method != DERIVED:
            check_method(self.method)
        elif self.asks_for_a_chain:
            raise InputError(f"method={DERIVED!r} builds no chain. Leave out truncate, max_states and prove.")

    @property
    def asks_for_a_chain(self) -> bool:
        """Whether some option means nothing to a derived solution."""
        return bool(self.truncate or self.max_states or self.prove) or self.method not in ("auto", DERIVED)


class Engine:
    """Answers typed queries about one process. What an engine does not define, it refuses by name."""

    @property
    def handlers(self) -> Handlers:
        """The numerical queries that this engine answers."""
        return {}

    def refusal(self, what: str) -> InputError:
        """The error that says why this engine does not apply to something that was asked."""
        return InputError(f"{type(self).__name__} cannot answer {what}.")

    def answer(self, queries: Sequence[Query]) -> list[Answer]:
        """The answer to each query. Those of one batch go to their handler together."""
        batches = defaultdict[Hashable, list[Query]](list)
        for query in queries:
            if type(query) not in self.handlers:
                raise self.refusal(query.label)
            batches[query.batch].append(query)
        answers: dict[Query, Answer] = {}
        for batch in batches.values():
            answers |= zip(batch, self.handlers[type(batch[0])](batch), strict=True)
        return [answers[query] for query in queries]

    def distribution(self, query: LawQuery) -> Distribution:
        """The distribution of a passage time, an interval or a sojourn."""
        raise self.refusal(query.label)

    def table(self, query: TableQuery) -> Table:
        """A value, or a row of values, for each state."""
        raise self.refusal(type(query).__name__)

    def steady_state(self, request: SteadyRequest) -> SteadyState:
        """The stationary regime, solved for the queries of the request."""
        raise self.refusal("a steady state")

    def truncated_state(self, request: SteadyRequest) -> SteadyState:
        """The same, from a chain even where a solution could be derived."""
        return self.steady_state(request)

    def count_distributions(self, nodes: Mapping[str, Node], observation: Observation) -> CountDistributions:
        """What gives the generating function of some labelled counts, with no truncation."""
        raise self.refusal(f"the generating function of {', '.join(nodes)}")


class ModelEngine(Engine):
    """An engine for a declared model, which can also do the arithmetic of a question on its answers."""

    program: Program
    #: Whether an answer whose error is only estimated must be refused.
    must_prove = False

    @property
    def attrs(self) -> dict[str, float]:
        """What a Series of answers should record, beyond their errors."""
        return {}

    def combine(self, expression: Node, answers: Mapping[int, Answer]) -> Answer:
        """Evaluate an expression in which these answers, by slot, are the variables."""
        return by_intervals(expression, answers)

    def with_inputs(self, query: Query, answer: Answer, inputs: Sequence[Answer], spread: float) -> Answer:
        """An answer whose query read other answers, within whose errors it moves by this `spread`.

        Raises ConvergenceError if that is out of all proportion to those errors, as it is at a step.
        """
        share = sum(each.error / (abs(each) or 1) for each in inputs)
        doubtful = widened(answer, estimate(spread))
        if spread > max(_STEEPEST * share, TOLERANCE) * max(1, abs(answer)) + 2 * len(inputs) * answer.error:
            raise ConvergenceError(
                f"{self.program.source}: {query.label} changes by {spread:.2g} within the error of an "
                "answer that it reads, which lies at a step. Put a number in that answer's place, or move "
                "it off the step.",
                doubtful,
                doubtful.error,
            )
        return doubtful

    def finer(self, formulas: Sequence[Answer]) -> "ModelEngine | None":
        """If arithmetic has magnified the errors of these beyond the tolerance, a more accurate engine."""
        return None


def values_of(
    program: Program, law: Distribution, functional: Functional, batch: Sequence[PointQuery], tol: float
) -> list[Answer]:
    """The cdf, a quantile, a moment or the transform of a distribution, at the point of each query."""
    points = np.array([query.point.value for query in batch])
    with located(f"{program.source}, {batch[0].label}"):
        return law.answers(functional, points, max(tol, laplace_inversion.TOLERANCE / 10))


def by_intervals(expression: Node, answers: Mapping[int, Answer]) -> Answer:
    """Evaluate an expression in some answers, and carry their errors through it by interval arithmetic."""
    if expression.op == "var":
        return answers[expression.value]
    used = {slot: answers[slot] for slot in expression.reads}
    frame = Frame(np.zeros((0, 1)), extra={slot: np.array([answer]) for slot, answer in used.items()})
    value = float(frame.numbers(expression)[0])
    intervals = {slot: (answer - answer.error, answer + answer.error) for slot, answer in used.items()}
    low, high, _ = Ranges(intervals).interval(expression)
    spread = max(value - low, high - value) if math.isfinite(value) else 0.0
    # The enclosure holds the inputs' errors already. It is proved only if they are.
    accuracy = bound(spread, relative=_ROUNDING)
    for answer in used.values():
        accuracy += accuracy_of(answer).without_size()
    return accuracy.answer(value)
