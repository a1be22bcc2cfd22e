"""The product-form regime of an open Jackson network, in which the stations are independent.

Means and distributions of expressions come from those of each station, by the rules for sums and products of
independent variables. The Palm distribution at an event is the stationary one weighted by the event's rate.
Each rate reads one station, so that is a mixture of product forms, and for a move between stations it is the
arrival theorem.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce

import numpy as np
from scipy import special

from mrp.answer import Answer
from mrp.arrays import Array, Floats
from mrp.engines.derived import jackson
from mrp.engines.derived.level_distribution import LevelDistribution, eventually
from mrp.engines.derived.regime import DerivedRegime, not_a_count
from mrp.engines.derived.series import DEEPEST, SETTLED, summed, unsettled
from mrp.errors import InputError, StateLimitError
from mrp.language.affine import (
    as_counts,
    constant_of,
    count_of,
    terms_of,
)
from mrp.language.evaluation import Frame, distinct
from mrp.language.nodes import Node, apply, const, rebuild, substitute, var
from mrp.language.program import Program
from mrp.queries.types import Observation
from mrp.truncation.model_structure import ModelStructure

_DEPTHS = (1e-24, 1e-32, 1e-48, 1e-72, 1e-120, 1e-200, DEEPEST)  # the chance beyond a station's listed counts
_UNLISTED = 1e-16  # the chance beyond those that are listed for a distribution
_MOST_CASES = 2e7  # that are listed together
_MOST_CONVOLVED = 1e10  # products

_Cases = tuple[Array, Array]  # values, as [expression, case], and their probabilities


class _Independent:
    """A distribution under which the stations are independent, each with its own factor."""

    def __init__(self, program: Program, factors: Sequence[LevelDistribution]) -> None:
        self._program, self.factors = program, factors

    def _of_one_station(self, node: Node, label: str) -> Array:
        """The mean of an expression in one station's count, and the size of its terms."""
        (slot,) = node.reads
        if (form := eventually(self._program, node, slot)) is not None:
            return self.factors[slot].listed_to(form[0]).mean(node, label, form[1])
        ratio = float(self.factors[slot].R[1, 0, 0])
        factor = self._listed(slot, max(DEEPEST, ratio ** (_MOST_CASES / 4)))
        return summed(factor, node, label)

    def _of_several_stations(self, node: Node, label: str, powers: Array) -> Array:
        """Moments from the joint distribution, which is listed ever further until they no longer change."""
        last = np.full((len(powers), 2), np.nan)
        for negligible in _DEPTHS:
            (values,), chances = self.cases({label: node}, negligible)
            moments = np.array([[chances @ values**k, chances @ np.abs(values) ** k] for k in powers])
            has_settled = (np.abs(moments - last) <= SETTLED * moments[:, 1:]).all()
            if has_settled and (moments[:, 1].all() or negligible == _DEPTHS[-1]):
                return moments
            last = moments
        raise unsettled(self._program.source, label, last[-1, 0])

    def _listed(self, slot: int, negligible: float) -> LevelDistribution:
        """A station's factor, listed until the probability beyond is negligible."""
        factor = self.factors[slot]
        ratio = float(factor.R[1, 0, 0])
        more = math.log(negligible) / math.log(ratio) if ratio and factor.rest.any() else 0
        if more > _MOST_CASES:
            raise StateLimitError(f"{self._program.slots[slot].name} takes too many values to list.")
        return factor.listed_to(factor.block[slot, 0] + more)

    def moments(self, node: Node, label: str, order: int) -> Array:
        """An expression's moments from 0 to `order`, each with the size of the terms that gave it."""
        powers = np.arange(order + 1)
        if not node.reads:
            return np.column_stack([node.value**powers, abs(node.value) ** powers])
        if len(node.reads) == 1:
            higher = (self._of_one_station(apply("pow", node, const(k)), label) for k in powers[1:])
            return np.array([np.ones(2), *higher])
        node = _factorised(node)
        a, b = node.args[0], node.args[-1]
        are_apart = a.reads.isdisjoint(b.reads)
        if node.op == "pow" and b.op == "const" and b.value in range(1, 100):
            return self.moments(a, label, order * int(b.value))[:: int(b.value)]
        if node.op == "div" and b.op == "const":
            return self.moments(apply("mul", a, apply("div", const(1), b)), label, order)
        if node.op == "mul" and are_apart:
            return self.moments(a, label, order) * self.moments(b, label, order)
        if node.op in ("add", "sub") and (are_apart or order == 1):
            left, right = self.moments(a, label, order), self.moments(b, label, order)
            right[:, 0] *= (-1 if node.op == "sub" else 1) ** powers
            return np.array(
                [special.comb(k, powers[: k + 1]) @ (left[: k + 1] * right[k::-1]) for k in powers]
            )
        return self._of_several_stations(node, label, powers)

    def cases(self, nodes: Mapping[str, Node], negligible: float) -> _Cases:
        """The joint distribution of some expressions, but for a negligible probability at each station."""
        (label, node), *others = nodes.items()
        reads = [arg.reads for arg in node.args if arg.reads]
        if others or len(node.reads) < 2 or sum(map(len, reads)) > len(node.reads):
            slots = sorted(frozenset().union(*(each.reads for each in nodes.values())))
            listed = [self._listed(slot, negligible) for slot in slots]
            parts = [
                (np.append(p.states[p.slot], p.block[p.slot]), np.append(p.weights, p.rest) / p.mass)
                for p in listed
            ]
            return self._joined(nodes, dict(zip(slots, parts, strict=True)))
        # Its arguments read different stations, so they are independent too.
        by_argument = {
            k: self.cases({label: arg}, negligible) for k, arg in enumerate(node.args) if arg.reads
        }
        sides = [(values[0], chances) for values, chances in by_argument.values()]
        if node.op == "add" and len(sides) == 2 and not any((values % 1).any() for values, _ in sides):
            return _convolved(*sides)
        outer = rebuild(node, [var(k) if arg.reads else arg for k, arg in enumerate(node.args)])
        return self._joined({label: outer}, dict(zip(by_argument, sides, strict=True)))

    def _joined(self, nodes: Mapping[str, Node], parts: Mapping[int, tuple[Array, Array]]) -> _Cases:
        """The joint distribution of expressions of independent parts, which are values and probabilities."""
        kept = {key: (values[chances > 0], chances[chances > 0]) for key, (values, chances) in parts.items()}
        if (count := math.prod(len(chances) for _, chances in kept.values())) > _MOST_CASES:
            raise StateLimitError(
                f"{self._program.source}: {', '.join(nodes)} would be listed for {count:.1e} "
                "combinations of counts. "
                "Ask for fewer stations at a time, or for their sum."
            )
        grids = np.meshgrid(*(values for values, _ in kept.values()), indexing="ij")
        table = np.zeros((0, count))
        frame = Frame(table, extra={key: grid.ravel() for key, grid in zip(kept, grids, strict=True)})
        columns = np.array([frame.numbers(node) for node in nodes.values()])
        if not np.isfinite(columns).all():
            raise InputError(f"{self._program.source}: {', '.join(nodes)} is not defined in every state.")
        chances = reduce(np.multiply.outer, (chances for _, chances in kept.values()), np.ones(1)).ravel()
        firsts, group = distinct(columns)
        return columns[:, firsts], np.bincount(group, chances)

    def terms(self, node: Node, label: str) -> tuple[int, list[tuple[LevelDistribution, Node]]]:
        """Split a count into a constant, and a count for each of some stations, with its factor."""
        by_slot: dict[frozenset[int], Node] = {}
        stack = [node]
        while stack:
            if len((top := stack.pop()).reads) < 2:
                by_slot[top.reads] = apply("add", by_slot[top.reads], top) if top.reads in by_slot else top
            elif top.op == "add":
                stack += top.args
            else:
                raise not_a_count(self._program, label)
        constant = by_slot.pop(frozenset(), const(0)).value
        if constant < 0 or constant % 1:
            raise not_a_count(self._program, label)
        factors = []
        for (slot,), term in by_slot.items():
            if (form := eventually(self._program, term, slot)) is None or form[1] > 1:
                raise not_a_count(self._program, label)
            factors.append((self.factors[slot].listed_to(form[0]), term))
        return int(constant), factors


def _convolved(first: tuple[Array, Array], second: tuple[Array, Array]) -> _Cases:
    """The distribution of the sum of two independent whole numbers."""
    if (np.ptp(first[0]) + 1) * (np.ptp(second[0]) + 1) > _MOST_CONVOLVED:
        raise StateLimitError("a sum of counts takes too many values to list.")
    dense = [np.bincount((values - values.min()).astype(int), chances) for values, chances in (first, second)]
    chances = np.convolve(dense[0], dense[1])
    return (first[0].min() + second[0].min() + np.arange(len(chances)))[None], chances


def _factorised(node: Node) -> Node:
    """An exponential of a sum over several stations, as the product of the exponentials of its two parts."""
    if node.op != "exp" and not (node.op == "pow" and node.args[0].op == "const" and node.args[0].value > 0):
        return node
    parts = _parts_of_sum(node.args[-1])
    return (
        node if parts is None else apply("mul", *(rebuild(node, [*node.args[:-1], part]) for part in parts))
    )


def _parts_of_sum(node: Node) -> tuple[Node, Node] | None:
    """Two expressions that read different stations and add up to this one, if it is plainly such a sum."""
    if node.op in ("mul", "div") and node.args[1].op == "const" and (parts := _parts_of_sum(node.args[0])):
        return apply(node.op, parts[0], node.args[1]), apply(node.op, parts[1], node.args[1])
    if node.op not in ("add", "sub") or not node.args[0].reads.isdisjoint(node.args[1].reads):
        return None
    return node.args[0], node.args[1] if node.op == "add" else apply("sub", const(0), node.args[1])


class ProductForm(DerivedRegime):
    """The stationary regime of an open Jackson network. Raises ConditionFails if the program is none."""

    method = "product form"

    def __init__(self, model: ModelStructure) -> None:
        self.program, self._routes = model.program, jackson.routes(model.program)
        self._whole = _Independent(self.program, jackson.factors(self.program, model.levels, self._routes))
        self.size = sum(len(factor.weights) + 1 for factor in self._whole.factors)
        self._tilted = cache(self._tilted)  # type: ignore[method-assign]

    def _tilted(self, rate: Node) -> tuple[float, _Independent]:
        """The mean of a rate, and the Palm distribution just before an event with that rate."""
        if not rate.reads:
            return rate.value, self._whole
        (slot,) = rate.reads
        factors = list(self._whole.factors)
        factor = factors[slot]
        speeds = Frame(np.hstack([factor.states, factor.block])).numbers(rate)
        factors[slot] = replace(factor, weights=factor.weights * speeds[:-1], W=factor.W * speeds[-1])
        return factors[slot].mass / factor.mass, _Independent(self.program, factors)

    def _mixture(self, observation: Observation) -> Iterator[tuple[float, _Independent, Mapping[int, Node]]]:
        """The parts of the observed distribution: each a share, a product form, and updates to its states."""
        if observation.actions is None:
            yield 1.0, self._whole, {}
            return
        for route in self._routes:
            if route.action in observation.actions:
                rate, law = self._tilted(route.rate)
                if rate:
                    updates = {} if observation.before else route.branch.updates
                    yield rate / self.throughput(observation.actions), law, updates

    def throughput(self, actions: tuple[int, ...]) -> float:
        return float(sum(self._tilted(route.rate)[0] for route in self._routes if route.action in actions))

    def mean(self, node: Node, label: str, observation: Observation) -> Answer:
        parts = (
            share * law.moments(substitute(node, updates), label, 1)[1]
            for share, law, updates in self._mixture(observation)
        )
        mean, size = np.sum(list(parts), axis=0)
        return Answer(
            mean, 4 * size * sum(factor.rounding for factor in self._whole.factors), is_proved=False
        )

    def pgf(self, node: Node, label: str, observation: Observation, z: Array) -> Array:
        total = 0 * z
        for share, law, updates in self._mixture(observation):
            constant, terms = law.terms(substitute(node, updates), label)
            total = total + share * z**constant * math.prod(
                factor.pgf(term, label, z) for factor, term in terms
            )
        return total

    def joint_pgf(self, nodes: Mapping[str, Node], observation: Observation, z: Array) -> Array:
        total = 0 * z[0]
        for share, law, updates in self._mixture(observation):
            seen = (substitute(node, updates) for node in nodes.values())
            if (counts := as_counts(seen, list(map(count_of, range(len(law.factors)))))) is None:
                return super().joint_pgf(nodes, observation, z)
            term: Floats = share * math.prod(
                x ** int(constant_of(count)) for count, x in zip(counts, z, strict=True)
            )
            for slot, factor in enumerate(law.factors):
                if any(powers := [int(dict(terms_of(count)).get(slot, 0)) for count in counts]):
                    term = term * factor.pgf(var(slot), ", ".join(nodes), (z.T**powers).prod(axis=1))
            total = total + term
        return total

    def probabilities(self, node: Node, label: str, observation: Observation, count: int) -> Array:
        total = np.zeros(count)
        for share, law, updates in self._mixture(observation):
            constant, terms = law.terms(substitute(node, updates), label)
            chances = share * (np.arange(count) == constant)
            for factor, term in terms:
                used = chances[: 1 + np.flatnonzero(chances).max(initial=0)]
                chances = np.convolve(used, factor.probabilities(term, label, count))[:count]
            total += chances
        return total

    def decay(self, node: Node, label: str, observation: Observation) -> float:
        counted = [
            (p.R[1, 0, 0], p.counts(term, label)[2][0]) for p, term in self._whole.terms(node, label)[1]
        ]
        return max((float(ratio ** (1 / slope)) for ratio, slope in counted if slope), default=0.0)

    def listing(self, nodes: Mapping[str, Node], observation: Observation) -> _Cases:
        columns, chances = [], []
        for share, law, updates in self._mixture(observation):
            updated = {label: substitute(node, updates) for label, node in nodes.items()}
            values, probabilities = law.cases(updated, _UNLISTED)
            columns.append(values)
            chances.append(share * probabilities)
        return np.hstack(columns), np.concatenate(chances)
