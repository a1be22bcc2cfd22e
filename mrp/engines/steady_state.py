"""`SteadyState`: the stationary regime of a model as some engine found it.

It is the back end of a Solution.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType

import pandas as pd

from mrp.answer import Accuracy, Answer, accuracy_of
from mrp.distributions import Distribution
from mrp.distributions.families import exponential
from mrp.errors import NeverFires
from mrp.language.nodes import ONE, Node
from mrp.language.program import Kind, Program
from mrp.queries.types import Interval, Observation, Sojourn, SteadyMean, SteadyQuery, Throughput
from mrp.statespace.explore import StateSpace

REGROW_BEYOND = 1000  # tolerances: a mean that the cuts were not grown for is solved again beyond this


@dataclass(frozen=True)
class Truncation:
    """How an infinite model was cut, and what that costs in accuracy.

    Attributes
    ----------
    bounds : mapping of str to int
        The cap on each variable or expression that was cut.
    error : mapping of str to float
        The absolute error of each measure, against the untruncated model.
    is_proved : bool
        True if those errors are bounds, and False if they are estimates.
    """

    bounds: Mapping[str, int]
    error: Mapping[str, float]
    is_proved: bool


class SteadyState(ABC):
    """A stationary regime, which was solved for its `queries` to the tolerance `tol`.

    `tol` is None if the user fixed the truncation, so that no tolerance was aimed at.
    """

    #: Gives a sojourn time that the model's structure settles by itself, or else None.
    known_sojourn: Callable[[Sojourn], Distribution | None] | None = None

    def __init__(self, program: Program, queries: Sequence[SteadyQuery], tol: float | None) -> None:
        self.program, self.queries, self.tol = program, tuple(queries), tol

    @property
    @abstractmethod
    def size(self) -> int:
        """How many states were built."""

    @property
    @abstractmethod
    def method(self) -> str:
        """What solved it, in words."""

    @property
    @abstractmethod
    def residual(self) -> float:
        """The imbalance of the balance equations, relative to the total flow; NaN if none were solved."""

    @property
    @abstractmethod
    def caps(self) -> Mapping[str, int] | None:
        """The caps that cut something off; None if the whole model was enumerated."""

    @property
    def space(self) -> StateSpace | None:
        """The states on which it was solved, if there is one such set."""
        return None

    @property
    def is_absorbed(self) -> bool:
        """Whether all the time is spent in one state."""
        return False

    def as_it_stands(self) -> "SteadyState":
        """The same regime, which never grows its truncation for a later question."""
        return self

    @abstractmethod
    def value(self, query: SteadyQuery) -> float:
        """A mean or a throughput, as this solution has it."""

    @abstractmethod
    def answer(self, query: SteadyQuery) -> Answer:
        """The value of a query that it was solved for, with its error."""

    def means(self, queries: Sequence[SteadyMean]) -> list[float]:
        """Means that it may not have been solved for. One that is doubtful is improved, or warned of."""
        return [self.value(query) for query in queries]

    @abstractmethod
    def distribution(self, expressions: Mapping[str, Node] | None, observation: Observation) -> pd.Series:
        """The joint distribution of some labelled expressions, or with None that of the whole state."""

    @abstractmethod
    def interval(self, query: Interval) -> Distribution:
        """The distribution of the time between firings."""

    @abstractmethod
    def sojourn(self, query: Sojourn) -> Distribution:
        """The distribution of a customer's waiting time or response time."""

    def law(self, query: Interval | Sojourn) -> Distribution:
        """Either of those two. The intervals of a Poisson stream are known without any solving."""
        if isinstance(query, Sojourn):
            return (self.known_sojourn and self.known_sojourn(query)) or self.sojourn(query)
        if (rate := poisson_rate(self.program, query.actions)) and self.value(throughput_of(query)):
            return exponential(rate=rate)
        return self.interval(query)

    def accuracies(self) -> Mapping[str, Accuracy]:
        """By label, the accuracy of each thing that it was solved for."""
        return {query.label: accuracy_of(self.answer(query)) for query in self.queries}

    @cached_property
    def truncation(self) -> Truncation | None:
        """The caps and the errors, as the user sees them; None if the whole model was enumerated."""
        if self.caps is None:
            return None
        accuracies = self.accuracies()
        errors = {label: accuracy.absolute for label, accuracy in accuracies.items()}
        is_proved = all(accuracy.is_proved for accuracy in accuracies.values())
        return Truncation(MappingProxyType(dict(self.caps)), MappingProxyType(errors), is_proved)


def poisson_rate(program: Program, numbers: Sequence[int]) -> float:
    """The rate of these actions if they fire as a Poisson stream, whatever the state; otherwise 0."""
    actions = [program.actions[number] for number in numbers]
    is_poisson = all(a.kind is Kind.RATE and a.guard is ONE and not a.intensity.reads for a in actions)
    return sum(action.intensity.value for action in actions) if is_poisson else 0.0


def throughput_of(interval: Interval) -> Throughput:
    """The query for how often the interval's events fire."""
    return Throughput(f"the throughput of {interval.label}", interval.actions)


def never_fires(program: Program, observation: Observation) -> NeverFires:
    """The error for a Palm average at events whose throughput is 0."""
    return NeverFires(
        f"{program.source}: {observation.events} never fires in the long run, so nothing is seen at it."
    )
