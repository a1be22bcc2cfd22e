"""Verifying that a station's rates are those of a symmetric queue.

With x of its n customers in one class, that class must be served at the rate mu (x / n) speed(n), for a
constant mu of its own and one `speed` for the station. This takes in one server, several servers, processor
sharing and delay. A rate is checked by its values, so its spelling does not matter: in every state up to the
last threshold that it names and some way beyond, from where it is one analytic formula.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from mrp.arrays import Array
from mrp.engines.derived.regime import ConditionFails
from mrp.language.affine import Evaluator, Value, count_of, plus
from mrp.language.evaluation import Frame
from mrp.language.nodes import ZERO, Node, substitute, var, walk
from mrp.language.ranges import Ranges
from mrp.language.totals import in_totals
from mrp.statespace.levels import first_level

_SAME = 1e-12  # the relative difference that rounding leaves
_BEYOND = 16  # counts past the last threshold
_MOST_STATES = 5_000_000  # of one station, in which a rate is checked
_ANALYTIC = ("const", "var", "add", "sub", "mul", "div", "pow", "exp", "log", "sqrt")
_FAR = 1e12  # a count from which a speed is near its limit, and a float still shows whether it has reached it

#: The most customers that some variables can hold together.
Capacity = Callable[[frozenset[int]], float]


class Rate:
    """A rate at which customers leave the variable `own`, as an expression in the totals of some `groups`."""

    def __init__(self, name: str, own: int, node: Node, groups: Sequence[frozenset[int]]) -> None:
        self.name, self.own, self._node = name, own, node
        self._groups = {k: groups[k] for k in sorted(node.reads)}
        self.reads = frozenset({own}).union(*self._groups.values())

    def at_station(self, members: frozenset[int]) -> tuple[Node, list[frozenset[int]]]:
        """The rate, and the groups of a station: first its own variable, and last one that is left implicit.

        Slot k of the rate is the count of group k, except that the last is the station's whole count.
        """
        others = [
            group
            for group in (*self._groups.values(), members - self.reads)
            if group and self.own not in group
        ]
        groups = [frozenset({self.own}), *others]
        symbols: list[Value] = [count_of(k) for k in range(len(groups))]
        counts = list(symbols)
        for symbol in symbols[:-1]:
            counts[-1] = plus(counts[-1], symbol, -1.0)
        values = [
            *symbols,
            *(
                counts[groups.index(self._groups[k])] if k in self._groups else 0.0
                for k in range(max(self._groups, default=-1) + 1)
            ),
        ]
        moved = substitute(self._node, {k: var(len(groups) + k) for k in self._groups})
        (*plain, node), _ = in_totals([*map(var, range(len(groups))), moved], Evaluator(values))
        return substitute(node, {each.value: var(k) for k, each in enumerate(plain)}), groups


class Station:
    """The variables `members`, whose speed is read from one of their rates."""

    def __init__(self, members: frozenset[int], reference: Rate, capacity: Capacity) -> None:
        self.members, self._capacity, self._name = members, capacity, reference.name
        self.most = capacity(members)
        self._node, self._groups = reference.at_station(members)

    def _values(self, node: Node, counts: Array) -> Array:
        """A rate at the counts of each group."""
        return Frame(np.vstack([counts[:-1], counts.sum(axis=0)])).numbers(node)

    def speeds(self, most: int) -> Array:
        """The speed with 1, 2, ... customers, beside that with one."""
        totals = np.arange(1.0, max(most, 1) + 1)
        counts, left = np.zeros((len(self._groups), len(totals))), totals.copy()
        for row, group in zip(counts, self._groups, strict=True):
            row[:] = np.minimum(left, self._capacity(group))
            left -= row
        speeds = self._values(self._node, counts) * totals / counts[0]
        if not ((speeds > 0) & (speeds < math.inf)).all():
            raise ConditionFails(f"at some count, {self._name} stops or has a rate that is undefined")
        return speeds[:most] / speeds[0]

    @cached_property
    def limit(self) -> tuple[float, float]:
        """An interval that holds the speed's limit, for a station with no greatest count."""
        last = len(self._groups) - 1
        one = self._values(self._node, np.eye(last + 1, 1))[0]
        alone = substitute(self._node, {0: var(last), **dict.fromkeys(range(1, last), ZERO)})
        low, high, _ = Ranges({last: (_FAR, math.inf)}, last).interval(alone)
        return low / one, high / one

    def constant(self, rate: Rate) -> float:
        """The constant mu of a rate. Raises ConditionFails unless the rate has the station's form."""
        node, groups = rate.at_station(self.members)
        top = int(
            min(
                self.most,
                max(self._analytic_from(each) for each in ((node, groups), (self._node, self._groups)))
                + _BEYOND,
            )
        )
        sizes = [int(min(top, self._capacity(group))) + 1 for group in groups]
        if math.prod(sizes) > _MOST_STATES:
            raise ConditionFails(f"the rate of {rate.name} would have to be checked in too many states")
        counts = np.indices(sizes, float).reshape(len(sizes), -1)
        counts = counts[:, counts.sum(axis=0) <= top]
        totals, mu = counts.sum(axis=0).astype(int), float(self._values(node, np.eye(len(groups), 1))[0])
        expected = mu * counts[0] * np.append(0, self.speeds(top) / np.arange(1, top + 1))[totals]
        if not (mu > 0 and (np.abs(self._values(node, counts) - expected) <= _SAME * expected).all()):
            if len(groups) == 1:
                raise ConditionFails(
                    f"where customers go by {rate.name} depends on the count that they leave"
                )
            raise ConditionFails(
                f"{rate.name} depends on other counts, and not as a share of one station's service: "
                "blocking, priorities and unequal shares break local balance"
            )
        return mu

    def _analytic_from(self, rate: tuple[Node, list[frozenset[int]]]) -> float:
        """The station's count from which a rate tests nothing but whether its own class is there."""
        node, last = rate[0], len(rate[1]) - 1

        def is_analytic(floor: int) -> bool:
            for own in [(1.0, math.inf), (0.0, 0.0)] if last else [None]:
                ranges: Mapping[int, tuple[float, float]] = {0: own or (0, 0), last: (floor, math.inf)}
                if any(part.op not in _ANALYTIC for part in walk([Ranges(ranges, last).simplify(node)])):
                    return False
            return True

        if self.most <= 4 * _BEYOND or (not last and self.most < math.inf):
            return self.most  # it is quicker to check them all
        floor = first_level(is_analytic, 0)
        if floor is None and self.most == math.inf:
            raise ConditionFails(f"the rate of {self._name} does not settle into one formula")
        return self.most if floor is None else floor
