"""A finite process with labelled states, as the analyses see it. Chains and models both take this form."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import pandas as pd

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.numerics.iteration import StationaryVector
from mrp.regenerative.long_run import ErgodicDecomposition
from mrp.regenerative.reward_structure import RewardStructure
from mrp.regenerative.rewards import total_rewards
from mrp.statespace.classes import ClassStructure
from mrp.statespace.graph import Graph


class FiniteProcess(ABC):
    """The `labels` name some states of a graph, its `nodes`. The graph may have other states between them."""

    labels: pd.Index

    @property
    @abstractmethod
    def graph(self) -> Graph:
        """All the states and moves."""

    @cached_property
    def nodes(self) -> Array:
        """The state of the graph that each label stands for."""
        return np.arange(len(self.labels))

    @cached_property
    def structure(self) -> ClassStructure:
        """The communicating classes and the period."""
        return ClassStructure(
            self.graph.size, [(move.sources, move.targets, 1.0) for move in self.graph.moves]
        )

    @property
    def class_count(self) -> int:
        """The number of closed classes."""
        return int(self.structure.is_closed.sum())

    @cached_property
    def class_of(self) -> Array:
        """The number of the closed class of each state of the graph; -1 if it is transient."""
        is_closed = self.structure.is_closed
        return np.where(is_closed, np.cumsum(is_closed) - 1, -1)[self.structure.labels]

    @property
    def decomposition(self) -> ErgodicDecomposition:
        """The closed classes, and the ways into them."""
        return ErgodicDecomposition(self.graph, self.class_of)

    def on_graph(self, values: Array, elsewhere: float = 0) -> Array:
        """A value for each label, as a value for each state of the graph."""
        spread = np.full(self.graph.size, elsewhere, dtype=values.dtype)
        spread[self.nodes] = values
        return spread


class GivenProcess(FiniteProcess):
    """A chain or a Markov renewal process, which has its own quickest way to some of the analyses."""

    @abstractmethod
    def stationary(self, number: int, method: str) -> StationaryVector:
        """The long-run share of time at each label, within the closed class of this number."""

    @abstractmethod
    def transient(self, start: Array, times: Array) -> Array:
        """The distribution over the labels at each time, as [time, label]."""

    @abstractmethod
    def transition_matrix(self, t: float) -> Array:
        """The same at one time from each label, as a dense matrix."""

    @cached_property
    def label_of(self) -> Array:
        """For each state of the graph, the position of the label that was entered last."""
        return np.arange(self.graph.size)

    def totals(
        self, start: Array, rewards: Array, is_going: Array, times: Array, discount: float
    ) -> list[Answer]:
        """The discounted total of a reward rate until each time, or until a label that is not going."""
        graph = self.graph.within(is_going[self.label_of])
        earned = RewardStructure(graph, (rewards * is_going)[self.label_of] * ~graph.vanishing)
        return total_rewards(graph, self.on_graph(start), [], earned, times, discount, 0.0).answers()

    @property
    def counts_steps(self) -> bool:
        """Whether time is a whole number of steps."""
        return False
