"""The generating functions of a polling cycle: a multitype branching process with immigration (Resing, 1993).

Let W_p(y) be the mass of the measure just before step p, less its generating function at z = 1 - y. A visit
substitutes into y, and a walk that brings 1 - c(y) multiplies:

    W_(p+1)(y) = W_p(y with the served type's busy period),    W_(p+1)(y) = m_p c(y) + (1 - c(y)) W_p(y),

where m_p is the walk's mass. Going back through the cycles, y falls to 0 geometrically. This gives the
infinite product, or with no walks the infinite sum. Its tail is replaced by W's quadratic, whose coefficients
solve a linear equation and a Lyapunov equation, and the rest is removed by Richardson extrapolation. The
measure at the starts of services follows from those at a visit's two ends (Eisenberg, 1972).
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np

from mrp.arrays import Array
from mrp.engines.derived.branching.one_server import second_order
from mrp.engines.derived.branching.one_server.cycle import Cycle, Inflow, Step
from mrp.engines.derived.branching.one_server.extraction import StageGraph
from mrp.engines.derived.branching.one_server.second_order import Moments, moved
from mrp.engines.derived.branching.one_server.stages import (
    HEAD,
    Ahead,
    Discipline,
    Ending,
    Laws,
    Renaming,
    Stage,
    Start,
    Turn,
    at_zero,
    emptied,
    pulled,
)
from mrp.engines.derived.regime import CRITICAL
from mrp.errors import ConvergenceError
from mrp.numerics.power_series import one_minus, quotient, times

_SETTLED = 1e-14  # the relative change of an extrapolated value at which the cycles stop
_COLUMNS = 6  # of Richardson's table
_MOST_STEPS = 3_000_000
_KEPT = 10_000_000  # numbers, in the moments of stages
_AT_A_TIME = 8192  # points, which then stay in the cache


class Polling(Discipline):
    """A server that goes round a cycle."""

    method = "branching process, polling"

    def __init__(self, graph: StageGraph, laws: Laws, cycle: Cycle | None = None) -> None:
        self._graph, self._cycle, self.laws = graph, cycle or Cycle(graph), laws
        self.stages, self.served, self.size = graph.stages, graph.served, len(graph.types.vectors)
        self._steps = self._cycle.steps
        brought = partial(second_order.brought, laws=laws, size=self.size)
        self._brought = lru_cache(_KEPT // self.size**2)(brought)
        self._chances = {n: second_order.chances(self.stages[n], laws) for n in self._cycle.aside}
        self._inflows = self._cycle.inflows(self._chances)
        self._inflows_at = defaultdict[int, list[tuple[int, Inflow]]](list)
        for column, inflow in enumerate(self._inflows, len(self._steps)):
            self._inflows_at[inflow.position].append((column, inflow))
        self.growth, self.evidence = self._growth()

    def with_laws(self, laws: Laws) -> "Polling":
        return Polling(self._graph, laws, self._cycle)

    # The first two moments.

    def _replacing(self, step: Step) -> tuple[int, Moments] | None:
        """The type whose customers a step replaces, and the moments of what replaces each."""
        if step.served is not None:
            service = self._brought(step.stage)
            return step.served, second_order.of_a_busy_period(service, step.served)
        if step.stage.batch is not None:
            return step.stage.batch, second_order.of_one_in_a_batch(step.stage, self.laws, self.size)
        return None

    def _growth(self) -> tuple[float, str]:
        """The Perron root of the mean matrix of a cycle, unless a visit may never end."""
        self._matrix = np.eye(self.size)  # [descendant, ancestor]
        for step in self._steps:
            if step.served is not None:
                own = self._brought(step.stage).means[step.served]
                if own >= 1 - CRITICAL:
                    queue = self._graph.types.named([step.served])
                    return own, f"each service at {queue} brings {own:.10g} more customers to it on average"
            if replacing := self._replacing(step):
                ancestors = self._matrix[replacing[0]].copy()
                self._matrix[replacing[0]] = 0
                self._matrix += np.outer(replacing[1].means, ancestors)
            self._matrix = moved(moved(self._matrix, step.stage.renaming), step.onward)
        absent = [kind for kind in range(self.size) if kind not in self._steps[0].stage.kinds]
        self._matrix[:, absent] = 0
        root = float(np.abs(np.linalg.eigvals(self._matrix)).max())
        return root, f"the mean matrix of a cycle has the largest eigenvalue {root:.10g}"

    def _swept(self, moments: Moments) -> Iterator[Moments]:
        """The moments before each step, from those before the first, and then before the first again."""
        weights = self._rates[0]
        for position, step in enumerate(self._steps):
            yield moments
            if replacing := self._replacing(step):
                moments = moments.replaced(*replacing)
            if step.served is None:
                more = self._brought(step.stage)
                moments = moments.renamed(step.stage.renaming).joined(weights[position], more)
            moments = moments.renamed(step.onward)
            for column, (_, customers, renaming) in self._inflows_at[(position + 1) % len(self._steps)]:
                if isinstance(customers, Stage):
                    more = self._brought(customers).renamed(dict(renaming))
                else:
                    (more := Moments.none(self.size)).add(customers, 1.0)
                moments = Moments(*(a + weights[column] * b for a, b in zip(moments, more, strict=True)))
        yield moments

    @cached_property
    def _quadratic(self) -> Moments:
        """The stationary moments before the first step. Their series are summed by repeated squaring."""

        def after_a_cycle(moments: Moments) -> Moments:
            return deque(self._swept(moments), maxlen=1)[0]

        powers = [self._matrix]
        while np.abs(powers[-1]).sum(axis=0).max() > 1e-18:
            powers.append(powers[-1] @ powers[-1])
        means = after_a_cycle(Moments.none(self.size)).means
        for power in powers:
            means = means + power @ means
        pairs = after_a_cycle(Moments(means, np.zeros((self.size, self.size)))).pairs
        for power in powers:
            pairs = pairs + power @ pairs @ power.T
        return Moments(means, pairs)

    # How often each stage happens.

    @cached_property
    def _rates(self) -> tuple[Array, dict[int, float]]:
        """The mass of each step and then of each inflow, and that of each stage aside."""
        cycle, count = self._cycle, len(self._steps)
        if not cycle.is_left:
            return np.ones(count + len(self._inflows)), {}
        index = {**cycle.positions, **{number: count + k for k, number in enumerate(cycle.aside)}}
        weights = np.eye(count + len(self._inflows), len(index))  # of the steps and inflows, by unknown
        weights[count:] = 0
        for row, shares in zip(weights[count:], self._inflows.values(), strict=True):
            row[[index[number] for number in shares]] = list(shares.values())
        everyone = at_zero(self.size)
        occupied = np.hstack(self._by_cycles([(p, everyone) for p in range(count)], weights.T, None))
        occupied = occupied.reshape(len(index), count).T  # the mass with customers, by position and unknown
        balance = np.vstack([occupied, np.zeros((len(cycle.aside), len(index)))])
        for position, target in cycle.empty.items():
            following = (position + 1) % count
            balance[index[target]] += weights[position] - occupied[following]
            for column, inflow in self._inflows_at[following]:
                balance[index[target]] += weights[column] * self._inflow(inflow, everyone).item()
        for number in cycle.aside:
            for target, chance in self.stages[number].staying_empty(self.laws, self.size):
                balance[index[target], index[number]] += chance
        equations = np.vstack([balance - np.eye(len(index)), np.ones(len(index))])
        rates = np.linalg.lstsq(equations, 1.0 * (np.arange(len(equations)) == len(index)), rcond=None)[0]
        return weights @ rates, {number: float(rates[index[number]]) for number in cycle.aside}

    # The generating functions.

    def _inflow(self, inflow: Inflow, y: Array) -> Array:
        if not isinstance(inflow.customers, Stage):
            return inflow.customers.complement(y, 0 * y[0])
        y = pulled(y, dict(inflow.renaming))
        return inflow.customers.deficit(self.laws, y, pulled(y, inflow.customers.renaming))

    def _back(self, step: Step, y: Array) -> Array | None:
        """Take y back through a step, in place. Unless it is a visit, return c for what it brings."""
        stage = step.stage
        pulled(y, step.onward, in_place=True)
        if step.served is not None:
            emptied(self.laws, y, {step.served: stage})
            return None
        before = pulled(y, stage.renaming)
        deficit = stage.deficit(self.laws, y, before)
        if stage.batch is not None:
            before = stage.with_batch(self.laws, before, stage.exponent(before))
        if before is not y:
            y[...] = before
        return deficit

    def _unroll(self, position: int, y: Array, total: Array, factor: Array, weights: Array) -> None:
        """Where W = total + factor * W_position(y), change all three in place to go one step back."""
        for column, inflow in self._inflows_at.get(position, ()):
            total += weights[:, column, None, None] * times(factor, self._inflow(inflow, y))
        if (deficit := self._back(self._steps[position - 1], y)) is not None:
            term = times(factor, deficit)
            total += weights[:, (position - 1) % len(self._steps), None, None] * term
            factor -= term

    def _by_cycles(
        self, requests: Sequence[tuple[int, Array]], weights: Array, tail: Moments | None
    ) -> list[Array]:
        """W at some positions and y, as [row of weights, coefficient, point]."""
        positions = np.concatenate([np.full(y.shape[-1], position) for position, y in requests])
        points = np.concatenate([y for _, y in requests], axis=-1)
        order = np.argsort(-positions, kind="stable")
        order = order[np.asarray(points.any(axis=(0, 1)))[order]]  # W(0) is 0
        values = np.zeros((len(weights), *points.shape[1:]), points.dtype)
        chunks = math.ceil(len(order) * points.shape[1] / _AT_A_TIME)
        with np.errstate(all="ignore"):
            for chunk in np.array_split(order, chunks) if chunks else ():
                y = points.take(chunk, axis=-1)
                total, factor = np.zeros((len(weights), *y.shape[1:]), y.dtype), one_minus(0 * y[0])
                for position in range(positions[chunk[0]], 0, -1):
                    begun = (..., slice(np.count_nonzero(positions[chunk] >= position)))
                    self._unroll(position, y[begun], total[begun], factor[begun], weights)
                values[..., chunk] = self._limit(y, total, factor, weights, tail)
        return np.split(values, np.cumsum([y.shape[-1] for _, y in requests])[:-1], axis=-1)

    def _limit(self, y: Array, total: Array, factor: Array, weights: Array, tail: Moments | None) -> Array:
        """The limit of total + factor * W_0(y), as it is unrolled through ever more cycles."""
        stride = max(1, round(math.log(0.5) / math.log(self.growth))) if self.growth else 1
        fall, first_power = self.growth**stride, 1 if tail is None else 3
        result, pending, table = np.empty_like(total), np.arange(y.shape[-1]), list[Array]()
        for _ in range(_MOST_STEPS // (stride * len(self._steps))):
            for turn in range(stride * len(self._steps)):
                self._unroll(-turn % len(self._steps), y, total, factor, weights)
            row = [total.copy() if tail is None else total + times(factor, tail.complement(y))]
            for power, earlier in enumerate(table[: _COLUMNS - 1], first_power):
                row.append(row[-1] + (row[-1] - earlier) * fall**power / (1 - fall**power))
            is_open = np.ones(len(pending), bool)
            if len(table) > 1:  # The best column is the one that has changed least.
                changes = np.array([np.abs(new - old) for new, old in zip(row, table, strict=False)])
                best = np.take_along_axis(np.array(row), np.nan_to_num(changes).argmin(axis=0)[None], 0)[0]
                is_open = (changes.min(axis=0) > _SETTLED * np.abs(best).max(axis=0)).any(axis=(0, 1))
                result[..., pending] = best
            if not is_open.any():
                return result
            pending, y, total, factor, *table = (
                each.compress(is_open, -1) for each in (pending, y, total, factor, *row)
            )
        raise ConvergenceError(
            "the load is so close to 1 that the product over the polling cycles does not settle."
        )

    def _deficits(self, requests: Sequence[tuple[int, Array]]) -> list[Array]:
        """W at some positions and y."""
        if not requests:
            return []
        if requests[0][1].shape[1] > 3 or any(y[:, 0].any() for _, y in requests):
            return [each[0] for each in self._by_cycles(requests, self._rates[0][None], self._quadratic)]
        at = defaultdict[int, list[int]](list)
        for number, (position, _) in enumerate(requests):
            at[position].append(number)
        values = {
            number: moments.complement(requests[number][1])
            for position, moments in zip(range(max(at) + 1), self._swept(self._quadratic), strict=False)
            for number in at[position]
        }
        return [values[number] for number in range(len(requests))]

    def starts(self, requests: Sequence[tuple[int, Array]], least: Sequence[Array]) -> list[Start]:
        positions, asked = self._cycle.positions, []
        for number, y in requests:
            if number in positions:
                asked.append((positions[number], y))
            if number in self.served:
                emptied(self.laws, at_the_end := y.copy(), {self.served[number]: self.stages[number]})
                asked.append((positions[number], at_the_end))
        deficits, (masses, aside), starts = iter(self._deficits(asked)), self._rates, []
        for (number, y), share in zip(requests, least, strict=True):
            if number in self.served:
                begins, ends = next(deficits), next(deficits)
                deficit, own = self.stages[number].deficit(self.laws, y), y[self.served[number]]
                starts.append(
                    Start(0.0, quotient(ends - begins, deficit - own, abs(deficit) + abs(own), share))
                )
            elif number in positions:
                starts.append(Start(masses[positions[number]], -next(deficits)))
            else:
                starts.append(Start(aside[number], 0 * y[0]))
        return starts

    # A tagged customer.

    def ahead(self, blank: Array, turn: Turn) -> Callable[[int, Ending, int], Ahead]:
        # By position and the customer's type: what lies ahead, and the types that stay ahead of it.
        known: dict[tuple[int, int], tuple[Array, Array, frozenset[int]]] = {}

        def before_step(position: int, kind: int) -> tuple[Array, Array, frozenset[int]]:
            path = [(position % len(self._steps), kind)]
            while path[-1] not in known and (step := self._steps[path[-1][0]]).served != path[-1][1]:
                name = step.stage.renaming.get(path[-1][1], path[-1][1])
                path.append(((path[-1][0] + 1) % len(self._steps), step.onward.get(name, name)))  # type: ignore[arg-type]
            if path[-1] not in known:
                known[path[-1]] = (y := blank.copy()), turn(step.number, y, {}), frozenset({path[-1][1]})
            for earlier, later in zip(path[-2::-1], path[:0:-1], strict=True):
                step, (y, factor, waiting) = self._steps[earlier[0]], known[later]
                if (deficit := self._back(step, y := y.copy())) is not None:
                    factor = times(factor, one_minus(deficit))
                waiting = _sources(_sources(waiting, step.onward), step.stage.renaming) - {step.served}
                known[earlier] = y, factor, waiting
            return known[path[0]]

        def after(number: int, ending: Ending, kind: int) -> Ahead:
            if (position := self._cycle.positions.get(number)) is None:
                position, renaming = self._cycle.joining(ending)
            elif number in self.served:
                renaming = {}
            else:
                position, renaming = position + 1, self._steps[position].onward
            y, factor, waiting = before_step(position, renaming.get(kind, kind))  # type: ignore[arg-type]
            old = (new := pulled(y, renaming)).copy()
            old[list(_sources(waiting, renaming))] = new[HEAD]
            return Ahead(old, new, factor)

        return after


def _sources(kinds: frozenset[int], renaming: Renaming) -> frozenset[int]:
    """The types that have one of these names after a renaming."""
    return (kinds - renaming.keys()) | {old for old, new in renaming.items() if new in kinds}
