"""Answers about a population from its start: means at a time, totals, and the chance of extinction."""

import math

import numpy as np

from mrp.answer import Answer, estimate
from mrp.arrays import Array
from mrp.engines.derived.branching.linear.characteristics import Characteristics
from mrp.engines.derived.branching.linear.extinction import survival
from mrp.engines.derived.branching.linear.moments import Equations, Solved
from mrp.engines.derived.branching.linear.population import Population
from mrp.engines.derived.branching.linear.regime import Observed
from mrp.engines.derived.branching.measures import Term, expanded
from mrp.engines.derived.regime import NotDerived
from mrp.language.affine import Evaluator, NotAffine
from mrp.language.nodes import ZERO, Node, apply
from mrp.queries.times import check_horizon
from mrp.queries.types import OVER_TIME, CumulativeReward, MeanAtTime, Observation, Reachability


class _AtATime(Observed):
    """The population at the time `t`."""

    def __init__(self, population: Population, t: float) -> None:
        super().__init__(population, range(len(population.modes)))
        self._t = t

    def solved(self, equations: Equations) -> Solved:
        solved = equations.at(self._t)
        if not np.isfinite(solved.values).all():
            raise NotDerived(f"{self.program.source}: a moment at time {self._t:g} is too large for a float.")
        return solved

    def generating(self, characteristics: Characteristics, modes: Array, y: Array) -> Array:
        return characteristics.at(self._t, modes, y)


class _InAll(Observed):
    """The population's discounted total until the time `t`."""

    def __init__(self, population: Population, t: float, discount: float) -> None:
        super().__init__(population, range(len(population.modes)))
        self._t, self._discount = t, discount

    def solved(self, equations: Equations) -> Solved:
        solved = equations.total(self._t, self._discount)
        if self._t < math.inf and not np.isfinite(solved.values).all():
            raise NotDerived(
                f"{self.program.source}: a total until time {self._t:g} is too large for a float."
            )
        return solved

    def generating(self, characteristics: Characteristics, modes: Array, y: Array) -> Array:
        raise characteristics.refusal("it is a total over time")


def is_moment_of(population: Population, node: Node) -> bool:
    """Whether an expression reads the counts, and is a polynomial in them in every mode."""
    terms = (term for values in population.modes for term in expanded(node, Evaluator(values)))
    is_polynomial = all(isinstance(term, Term) and not term.zero for term in terms)
    return is_polynomial and not node.reads.isdisjoint(population.counts)


def _answer(observed: Observed, node: Node, label: str, observation: Observation = OVER_TIME) -> Answer:
    value, error = observed.integral(observed.parts(observation), node, label)
    return estimate(error if math.isfinite(value) else 0.0).answer(value)


def _dying_out(population: Population, condition: Node, label: str) -> frozenset[int]:
    """The types whose absence a condition says, if nothing can bring them back."""
    try:
        tests = {Evaluator(values).zero_test(condition) for values in population.modes}
    except NotAffine:
        tests = {None}
    if len(tests) == 1 and (test := tests.pop()) and not test[1]:
        kinds = frozenset(symbol for symbol in test[0] if isinstance(symbol, int))
        has_immigrants = any(kinds & jump.immigrants.kinds for jump in population.jumps)
        if population.ancestors(kinds) == kinds and not has_immigrants:
            return kinds
    raise NotDerived(
        f"{population.program.source}: {label} is not about extinction, so it cannot be derived."
    )


def from_the_start(population: Population, query: MeanAtTime | CumulativeReward | Reachability) -> Answer:
    """The answer to a query. Raises NotDerived if the moments and the generating function do not give it."""
    if isinstance(query, Reachability):
        return _extinction(population, query)
    check_horizon(population.program, query)
    if isinstance(query, MeanAtTime):
        return _answer(_AtATime(population, query.point.value), query.expression, query.label)
    earned = query.expression
    if query.until is not ZERO:
        _dying_out(population, query.until, query.label)
        if query.must_be_reached or query.observation != OVER_TIME:
            raise NotDerived(f"{population.program.source}: {query.label} cannot be derived.")
        earned = apply("if", query.until, ZERO, earned)
    total = _InAll(population, query.point.value, query.discount.value)
    return _answer(total, earned, query.label, query.observation)


def _extinction(population: Population, query: Reachability) -> Answer:
    target, t = query.passage.target, query.point.value
    kinds = _dying_out(population, target, query.label)
    lives = population.common_lives(kinds)
    if lives is None or query.passage.unless is not ZERO or query.after or not t >= 0:
        raise NotDerived(f"{population.program.source}: {query.label} cannot be derived.")
    if t < math.inf:
        steps = math.floor(t) if population.program.discrete else t
        return _answer(_AtATime(population, steps), apply("ne", target, ZERO), query.label)
    chances, error = survival(lives, kinds)
    total = spread = 0.0
    for chance, _, counts in population.origins:
        total += chance * math.prod((1 - chances[kind]) ** counts[kind] for kind in kinds)
        spread += chance * error * sum(counts[kind] for kind in kinds)
    return estimate(spread, relative=1e-15).answer(total)
