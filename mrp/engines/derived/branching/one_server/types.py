"""The types of customer in a declaration. A type is the vector that one customer adds to the variables.

So a customer behind a gate that is counted inside its queue has the type (n: 1, gate: 1), and one behind a
gate that is kept apart has (gate: 1). An assignment that is linear in the counts only renames the types.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from mrp.engines.derived.branching.offspring import Count, Offspring
from mrp.engines.derived.branching.one_server.stages import Renaming, Values
from mrp.engines.derived.regime import ConditionFails
from mrp.errors import abridged
from mrp.language.affine import Affine, Symbol, Value, constant_of, terms_of
from mrp.language.nodes import Node
from mrp.language.program import Program

Vector: TypeAlias = tuple[tuple[int, float], ...]  # the amount in each of some slots
Draws: TypeAlias = Mapping[Node, tuple[Value, ...]]


class Reading(NamedTuple):
    """Some values of the slots: their `constants`, and the vector of each symbol in them."""

    constants: tuple[float, ...]
    columns: Mapping[Symbol, Vector]


class Types:
    """The types so far. With `splits`, what an event adds to several counts is a customer for each."""

    def __init__(self, program: Program, counts: Sequence[int], splits: bool) -> None:
        self._program, self._counts, self._splits = program, counts, splits
        self.values = lru_cache(8)(self.values)  # type: ignore[method-assign]
        self.vectors: list[Vector] = []
        self._numbers: dict[Vector, int] = {}
        #: Whether an event has been seen that adds to several counts, so that `splits` mattered.
        self.has_joint_steps = False

    def number(self, vector: Vector) -> int:
        """The type with this vector."""
        if vector not in self._numbers:
            if any(amount < 0 for _, amount in vector):
                raise ConditionFails(f"a count is taken from {self._names(vector)}")
            if len(self.vectors) > 8 * len(self._counts):
                raise ConditionFails(f"the counts of {self._names(vector)} are multiplied")
            self._numbers[vector] = len(self.vectors)
            self.vectors.append(vector)
        return self._numbers[vector]

    def _names(self, vector: Vector) -> str:
        return " and ".join(self._program.slots[slot].name for slot, _ in vector)

    def named(self, kinds: Iterable[Symbol]) -> str:
        """Some types, for a message."""
        return abridged(sorted(self._names(self.vectors[k]) for k in kinds if isinstance(k, int)), 3)

    def values(self, constants: tuple[float, ...], kinds: frozenset[int]) -> Values:
        """The slots, with any number of customers of these types beside some constants."""
        terms = defaultdict[int, list[tuple[Symbol, float]]](list)
        for kind in kinds:
            for slot, amount in self.vectors[kind]:
                terms[slot].append((kind, amount))
        values: list[Value] = list(constants)
        for slot, each in terms.items():
            values[slot] = Affine(constants[slot], frozenset(each))
        return tuple(values)

    def read(self, values: Sequence[Value]) -> Reading:
        """Take some values apart."""
        columns: dict[Symbol, Vector] = {}
        for slot in self._counts:
            for symbol, amount in terms_of(values[slot]):
                columns[symbol] = (*columns.get(symbol, ()), (slot, amount))
        return Reading(tuple(map(constant_of, values)), columns)

    def renaming(self, reading: Reading, kinds: Iterable[int]) -> tuple[Renaming, frozenset[int]]:
        """What has become of some types in a reading, and the types that it has of them."""
        names = {
            kind: self.number(reading.columns[kind]) if kind in reading.columns else None for kind in kinds
        }
        present = frozenset(name for name in names.values() if name is not None)
        return {old: new for old, new in names.items() if old != new}, present

    def in_counts(self, constants: Sequence[float]) -> Vector:
        """The part of some constants that lies in the counts."""
        return tuple((slot, constants[slot]) for slot in self._counts if constants[slot])

    def less(self, constants: Sequence[float], vector: Vector) -> tuple[float, ...]:
        """Some constants, less a vector."""
        result = list(constants)
        for slot, amount in vector:
            result[slot] -= amount
        return tuple(result)

    def offspring(
        self, step: Vector, columns: Mapping[Symbol, Vector], draws: Draws, present: Iterable[int] = ()
    ) -> Offspring:
        """The customers that a constant step and some draws add, of the `present` types where those fit."""
        random = []
        for draw, column in columns.items():
            if isinstance(draw, Node):
                if any(isinstance(argument, Affine) for argument in draws[draw]):
                    raise ConditionFails(f"what is drawn for {self._names(column)} depends on a count")
                random.append((Count.of(draw, draws[draw]), Offspring.of(self._customers(column, ()))))
        return Offspring.of(self._customers(step, present), tuple(random))

    def _customers(self, vector: Vector, present: Iterable[int]) -> Mapping[int, int]:
        customers, left = Counter[int](), dict(vector)
        for kind in (kind for kind in present if len(self.vectors[kind]) > 1):
            if (copies := int(min(left.get(slot, 0) // amount for slot, amount in self.vectors[kind]))) > 0:
                customers[kind] += copies
                left |= {slot: left[slot] - copies * amount for slot, amount in self.vectors[kind]}
        rest = [(slot, amount) for slot, amount in left.items() if amount]
        self.has_joint_steps |= len(rest) > 1
        for part in [[each] for each in rest] if self._splits else [rest] if rest else []:
            copies = math.gcd(*(int(amount) for _, amount in part))
            customers[self.number(tuple((slot, amount / copies) for slot, amount in part))] += copies
        return customers
