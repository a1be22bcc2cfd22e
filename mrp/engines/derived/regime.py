"""What a stationary regime that was derived, and not truncated, can be asked."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.language.nodes import Node
from mrp.language.program import Program

MISSING = 1e-13  # the probability that a listed distribution may leave out


class Observation(NamedTuple):
    """Over time, or just after or `before` these actions."""

    actions: tuple[int, ...] | None = None
    before: bool = False


class Unfit(Exception):
    """The model lacks this structure. The message says which condition fails."""


class CountDistributions(ABC):
    """Each `label` names its expression in messages. An error is an estimate, since it is all rounding."""

    method: str

    @abstractmethod
    def mean(self, node: Node, label: str, observation: Observation) -> Answer: ...

    @abstractmethod
    def pgf(self, node: Node, label: str, observation: Observation, z: Array) -> Array: ...

    @abstractmethod
    def probabilities(self, node: Node, label: str, observation: Observation, count: int) -> Array: ...

    @abstractmethod
    def decay(self, node: Node, label: str, observation: Observation) -> float: ...


class DerivedRegime(CountDistributions):
    program: Program
    size: int  # of the states that were built

    @abstractmethod
    def throughput(self, actions: tuple[int, ...]) -> float: ...

    @abstractmethod
    def listing(self, nodes: Mapping[str, Node], observation: Observation) -> tuple[Array, Array]:
        """Values of the expressions, as [expression, case], and the probability of each case."""
