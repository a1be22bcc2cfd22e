"""What a stationary regime that was derived, and not truncated, can be asked."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.errors import InputError
from mrp.language.nodes import Node
from mrp.language.program import Program
from mrp.queries.types import Observation, Sojourn
from mrp.regenerative.equilibrium import Equilibrium
from mrp.statespace.explore import StateSpace

MANY_STATES = 200_000  # of a chain: about a second's work
CRITICAL = 1e-12  # a load, or a mean number of descendants, this close to 1 is 1 but for rounding
MISSING = 1e-13  # the probability that a listed distribution may leave out
_UNLISTED = 1e-10  # the most that may be missing from one whose generating function is taken


class ConditionFails(Exception):
    """Ends the verification of a structure, at the first condition that fails. The message names that."""


class NotDerived(InputError):
    """The model has the structure, but this one thing does not follow from it. A truncation may give it."""


class CountDistributions(ABC):
    """The stationary distributions of counts. A `label` names its expression in messages."""

    #: The name of the structure and its method, for the user.
    method: str
    #: Whether long runs of a clock make the cost of listing probabilities grow with their square.
    has_long_series = False

    @abstractmethod
    def mean(self, node: Node, label: str, observation: Observation) -> Answer:
        """The mean of an expression. Its error is an estimate, since it is all rounding."""

    @abstractmethod
    def pgf(self, node: Node, label: str, observation: Observation, z: Array) -> Array:
        """The probability generating function of a count, at these complex points."""

    @abstractmethod
    def joint_pgf(self, nodes: Mapping[str, Node], observation: Observation, z: Array) -> Array:
        """The joint generating function of some labelled counts, at the points z[count, point]."""

    @abstractmethod
    def probabilities(self, node: Node, label: str, observation: Observation, count: int) -> Array:
        """The probabilities that a count is 0, 1, ..., count - 1."""

    def check_count(self, node: Node, label: str, observation: Observation) -> None:
        """Refuse an expression that is no count."""
        self.probabilities(node, label, observation, 1)

    @abstractmethod
    def decay(self, node: Node, label: str, observation: Observation) -> float:
        """The limit of P(k + 1) / P(k) for a count."""


class DerivedRegime(CountDistributions):
    """The whole stationary regime of a program, from one structure."""

    program: Program
    #: The number of states that were built.
    size: int

    @abstractmethod
    def throughput(self, actions: tuple[int, ...]) -> float:
        """How often these actions fire."""

    @abstractmethod
    def listing(self, nodes: Mapping[str, Node], observation: Observation) -> tuple[Array, Array]:
        """The joint values of some expressions, as [expression, case], and the probability of each case."""

    def listed_counts(self, nodes: Mapping[str, Node], observation: Observation) -> tuple[Array, Array]:
        """The `listing` of some expressions, as integers. One that is no count is refused."""
        values, probabilities = self.listing(nodes, observation)
        for label, row in zip(nodes, values, strict=True):
            if ((row < 0) | (row % 1 != 0)).any():
                raise not_a_count(self.program, label)
        return values.astype(int), probabilities

    def joint_pgf(self, nodes: Mapping[str, Node], observation: Observation, z: Array) -> Array:
        powers, probabilities = self.listed_counts(nodes, observation)
        if (missing := 1 - probabilities.sum()) > _UNLISTED:
            raise NotDerived(
                f"{self.program.source}: the tails of {', '.join(nodes)} are too long for this generating "
                f"function. The values that cannot be listed have a probability of {missing:.1e}."
            )
        return np.array([probabilities @ (point[:, None] ** powers).prod(axis=0) for point in z.T])

    def sojourn(self, query: Sojourn) -> Distribution:
        """A customer's waiting or response time. Raises NotDerived unless the structure gives it directly."""
        raise NotDerived(f"{self.program.source}: the times in {query.line} cannot be derived.")

    def mean_sojourn(self, query: Sojourn) -> Answer:
        """The mean of that time, which Little's law may give where its distribution is not derived."""
        return self.sojourn(query).moment_answer(1)

    def finite_versions(self) -> Sequence[Callable[[], tuple[StateSpace, Equilibrium]]]:
        """Ever larger finite chains that stand for the regime, on which intervals and waits can be found.

        If there are none, those are found on an ordinary truncation.
        """
        return ()


def not_a_count(program: Program, label: str) -> InputError:
    """The error for an expression that has no generating function."""
    return InputError(
        f"{program.source}: to have a generating function, {label} must take whole values from 0 up, "
        "and be linear in the unbounded variables once they are large."
    )
