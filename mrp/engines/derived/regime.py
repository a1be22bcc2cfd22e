"""What a stationary regime that was derived, and not truncated, can be asked."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.language.nodes import Node
from mrp.language.program import Program
from mrp.queries.types import Observation
from mrp.regenerative.equilibrium import Equilibrium
from mrp.statespace.explore import StateSpace

MISSING = 1e-13  # the probability that a listed distribution may leave out


class ConditionFails(Exception):
    """Ends the verification of a structure, at the first condition that fails. The message names that."""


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
    def probabilities(self, node: Node, label: str, observation: Observation, count: int) -> Array:
        """The probabilities that a count is 0, 1, ..., count - 1."""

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

    def finite_versions(self) -> Sequence[Callable[[], tuple[StateSpace, Equilibrium]]]:
        """Ever larger finite chains that stand for the regime, on which intervals and waits can be found.

        If there are none, those are found on an ordinary truncation.
        """
        return ()
