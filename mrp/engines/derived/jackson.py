"""Finding a product form in a declaration, and verifying it (Jackson, 1963).

Each event moves one customer: in from outside, from one station to another, or out. The traffic equations
give each station's throughput g, and its factor is then f(n) = f(n - 1) g / service(n). The balance equations
hold in every state if, and only if, each station balances at every count: that is what is verified.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrp.arrays import Array
from mrp.engines.derived.level_distribution import LevelDistribution
from mrp.engines.derived.regime import ConditionFails
from mrp.language.evaluation import Frame
from mrp.language.nodes import ZERO, Node, apply, reduce, var
from mrp.language.program import Branch, Kind, Program
from mrp.language.ranges import increment
from mrp.numerics.linear import AbsorbingChain
from mrp.statespace.graph import reachable
from mrp.statespace.levels import FAR, Level
from mrp.truncation.attractors import FARTHEST, thresholds

OUTSIDE = -1
_BALANCED = 1e-13  # the relative imbalance that rounding leaves
_UNDERFLOW = -720.0  # the log of a weight, beside the largest, that counts as 0
_MOST_LISTED = 2**22  # counts of one station
_FAR = np.unique(np.geomspace(1, FARTHEST, 3000).astype(np.int64))


class Route(NamedTuple):
    """One way in which a customer moves, from the station `source` to `target`. Either may be OUTSIDE."""

    action: int
    branch: Branch
    source: int
    target: int
    rate: Node


def moves(program: Program) -> list[Route]:
    """Every branch of every event, as a route. Raises ConditionFails if one is not."""
    found = []
    for number, action in enumerate(program.actions):
        if action.branches and action.kind not in (Kind.RATE, Kind.STEP):
            raise ConditionFails(f"{action.name} does not fire at a rate")
        for branch in action.branches:
            rate = apply("if", action.guard, apply("mul", action.intensity, branch.chance), ZERO)
            steps = {
                slot: increment(node, slot) for slot, node in branch.updates.items() if node is not var(slot)
            }
            ends = {step.value if step.op == "const" else None: slot for slot, step in steps.items()}
            if len(ends) < len(steps) or not ends.keys() <= {-1, 1}:
                raise ConditionFails(f"{action.name} does not move exactly one customer")
            found.append(Route(number, branch, ends.get(-1, OUTSIDE), ends.get(1, OUTSIDE), rate))
    return found


def routes(program: Program) -> list[Route]:
    """The moves, if each one's rate reads only its source or, for an arrival, its target."""
    for action, _, source, target, rate in (found := moves(program)):
        own = {target if source == OUTSIDE else source}
        if len(rate.reads) > 1 or (source != target and not rate.reads <= own):
            raise ConditionFails(
                f"{program.actions[action].name} depends on more than the count at its own station"
            )
    return found


def factors(program: Program, levels: Mapping[int, Level], found: list[Route]) -> list[LevelDistribution]:
    """The stationary weights of each station, up to a constant."""
    listed = defaultdict[tuple[int, int], list[Node]](list)
    for route in (route for route in found if route.source != route.target):
        listed[route.source, route.target].append(route.rate)
    rates = {pair: reduce("add", nodes) for pair, nodes in listed.items()}
    size = len(program.slots)
    stations = [_Station(program, slot, levels.get(slot), rates) for slot in range(size)]
    shares = np.array([station.shares for station in stations])
    arrivals = np.array([station.arrivals[0] for station in stations])
    inner = sparse.csc_array(shares[:, :-1])
    if not reachable(inner.T, np.flatnonzero(shares[:, OUTSIDE])).all():
        raise ConditionFails("customers cannot leave from every station")
    flows = AbsorbingChain(inner, shares[:, OUTSIDE]).solve(arrivals, left=True)
    routed = flows @ shares[:, :-1]
    return [station.factor(float(inflow)) for station, inflow in zip(stations, routed, strict=True)]


class _Station:
    """One station of a network, whose `shares` are its routing probabilities, with the way out last.

    Its rates are examined at every count up to where they repeat or its weights underflow, and on a grid
    beyond.
    """

    def __init__(
        self, program: Program, slot: int, level: Level | None, rates: Mapping[tuple[int, int], Node]
    ) -> None:
        self._program, self._slot, self._declared = program, slot, program.slots[slot]
        self._leaving = {target: rate for (source, target), rate in rates.items() if source == slot}
        self._arriving = rates.get((OUTSIDE, slot), ZERO)
        self._repeats = (
            None if level is None or level.repeats is None else max(level.repeats, self._declared.low + 1)
        )
        first = np.array([self._declared.low + 1])
        self.arrivals = self._at(self._arriving, first - 1)
        self.shares = np.zeros(len(program.slots) + 1)
        self.shares[list(self._leaving)] = [self._at(rate, first)[0] for rate in self._leaving.values()]
        if not self.shares.sum() > 0:
            raise ConditionFails(f"nothing serves the first customer at {self._declared.name}")
        self.shares /= self.shares.sum()

    def _at(self, rate: Node, counts: Array) -> Array:
        """A rate, when the station holds each of these counts."""
        return Frame(np.zeros((0, len(counts))), extra={self._slot: counts}).numbers(rate)

    def _ratios(self, counts: Array, routed: float) -> Array:
        """f(n) / f(n - 1) at these counts, once the station has been seen to balance there."""
        name, low = self._declared.name, np.array([self._declared.low])
        leaving = np.array([self._at(rate, counts) for rate in self._leaving.values()])
        service, arrivals = leaving.sum(axis=0), self._at(self._arriving, counts - 1)
        if not ((leaving >= 0) & (arrivals >= 0) & (service > 0) & (service + arrivals < math.inf)).all():
            raise ConditionFails(f"at some count, {name} is not served or has a rate that is undefined")
        if any(self._at(rate, low)[0] != 0 for rate in self._leaving.values()):
            raise ConditionFails(f"{name} is served when it is empty")
        if (
            np.abs(leaving - np.outer(self.shares[list(self._leaving)], service)) > _BALANCED * leaving
        ).any():
            raise ConditionFails(
                f"the balance equations fail, since where customers go from {name} depends on its count"
            )
        is_alone = not routed and self.shares[OUTSIDE] == 1
        is_steady = self._declared.high is None and (arrivals == self.arrivals[0]).all()
        if not is_alone and not is_steady:
            raise ConditionFails(
                f"the balance equations fail, since {name} turns customers away or draws more in"
            )
        return (arrivals + routed) / service

    def factor(self, routed: float) -> LevelDistribution:
        """The station's factor of the product form, when the other stations send it this flow."""
        low = self._declared.low
        last = self._declared.high if self._repeats is None else self._repeats + 1
        if last is None:
            named = thresholds([self._arriving, *self._leaving.values()], low + 2)
            grid = np.union1d(low + _FAR, named).astype(np.int64)
            last = 2 * int(grid[self._ratios(grid, routed) >= 1].max(initial=low + 16) - low) + low
        while True:
            if last - low > _MOST_LISTED:
                raise ConditionFails(
                    f"the weights of {self._declared.name} do not fall within {_MOST_LISTED:,} counts"
                )
            ratios = self._ratios(np.arange(low + 1, last + 1), routed)
            with np.errstate(divide="ignore"):
                logs = np.append(0, np.cumsum(np.log(ratios.astype(np.longdouble))))
            if (
                self._repeats is not None
                or self._declared.high is not None
                or logs[-1] - logs.max() < _UNDERFLOW
            ):
                break
            last += last - low
        if self._declared.high is not None and self._at(self._arriving, np.array([last]))[0] != 0:
            raise ConditionFails(f"{self._declared.name} would pass its maximum")
        weights = np.exp(logs - logs.max()).astype(float)
        states = np.zeros((len(self._program.slots), len(logs)), int)
        states[self._slot] = np.arange(low, last + 1)
        ratio = 0.0 if self._declared.high is not None else float(ratios[-1])
        if self._repeats is None and ratio:  # the weights have underflowed, so this only gives their decay
            ratio, weights[-1] = round(float(self._ratios(np.array([FAR]), routed)[0]), 14), 0.0
        if not ratio < 1:
            raise ConditionFails(f"{self._declared.name} is overloaded")
        return LevelDistribution(
            self._program,
            self._slot,
            stride=1,
            states=states[:, :-1],
            weights=weights[:-1],
            block=states[:, -1:],
            c=weights[None, -1:],
            R=np.array([[[0.0]], [[ratio]]]),  # a geometric tail
            W=np.ones((1, 1, 1)),
            d=np.zeros((1, 1)),
        )
