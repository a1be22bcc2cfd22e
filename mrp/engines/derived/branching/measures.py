"""An expression as a sum of terms whose means a generating function gives.

A `Term` is a product of linear forms in the counts, where some counts are 0. Its mean is a derivative of the
generating function. Whatever is of no such kind is left over, and needs a list of probabilities.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from mrp.language.affine import Evaluator, NotAffine, Symbol, Terms, Undecided, constant_of, terms_of
from mrp.language.nodes import COMPARISONS, Node

_MOST_TERMS = 20_000
_HIGHEST_POWER = 40


class Term(NamedTuple):
    """The product of some powers of linear forms, and of the indicator that the counts `zero` are 0."""

    powers: frozenset[tuple[Terms, int]] = frozenset()
    zero: frozenset[Symbol] = frozenset()

    @property
    def degree(self) -> int:
        """The degree of the product."""
        return sum(power for _, power in self.powers)

    def times(self, other: "Term") -> "Term":
        """The product of two terms."""
        powers = Counter(dict(self.powers)) + Counter(dict(other.powers))
        return Term(frozenset(powers.items()), self.zero | other.zero)


#: The coefficient of each term, and of each expression that is left over.
Expansion = dict[Term | Node, float]
UNIT = Term()


class _LeftOver(Exception):
    """The expression is no sum of terms."""


def expanded(node: Node, evaluator: Evaluator) -> Expansion:
    """An expression in a family of states, as a sum."""
    try:
        value = evaluator.value(node)
    except NotAffine:
        try:
            return _by_operation(node, evaluator)
        except (_LeftOver, NotAffine):
            return {node: 1.0}
    result: Expansion = {UNIT: constant_of(value)} if constant_of(value) else {}
    if form := terms_of(value):
        result[Term(frozenset({(form, 1)}))] = 1.0
    return result


def _by_operation(node: Node, evaluator: Evaluator) -> Expansion:
    op, args = node.op, node.args
    if op in COMPARISONS:
        return _indicator(node, evaluator)
    if op in ("if", "select"):
        try:
            return expanded(evaluator.branch(node), evaluator)
        except Undecided:
            if op == "select":
                raise
        condition = _indicator(args[0], evaluator)
        yes, no = (expanded(arg, evaluator) for arg in args[1:])
        return _sum(_product(condition, yes), _product(_sum({UNIT: 1.0}, condition, -1.0), no))
    if op in ("add", "sub"):
        return _sum(expanded(args[0], evaluator), expanded(args[1], evaluator), 1.0 if op == "add" else -1.0)
    if op == "mul":
        return _product(expanded(args[0], evaluator), expanded(args[1], evaluator))
    if op == "div" and (divisor := evaluator.number(args[1])):
        return _sum({}, expanded(args[0], evaluator), 1 / divisor)
    if op == "pow" and (power := evaluator.number(args[1])) in range(_HIGHEST_POWER + 1):
        base = expanded(args[0], evaluator)
        result: Expansion = {UNIT: 1.0}
        for _ in range(int(power)):
            result = _product(result, base)
        return result
    raise _LeftOver


def _indicator(condition: Node, evaluator: Evaluator) -> Expansion:
    """The indicator of a condition that only asks which counts are 0."""
    try:
        test = evaluator.zero_test(condition)
    except Undecided:
        if condition.op != "if":
            raise
        first, yes, no = (_indicator(arg, evaluator) for arg in condition.args)
        return _sum(_product(first, yes), _product(_sum({UNIT: 1.0}, first, -1.0), no))
    if test is None:
        return {UNIT: 1.0} if evaluator.holds(condition) else {}
    symbols, if_some = test
    return {UNIT: 1.0, Term(zero=symbols): -1.0} if if_some else {Term(zero=symbols): 1.0}


def _sum(a: Mapping[Term | Node, float], b: Mapping[Term | Node, float], factor: float = 1.0) -> Expansion:
    total = dict(a)
    for term, coefficient in b.items():
        total[term] = total.get(term, 0.0) + factor * coefficient
    return {term: coefficient for term, coefficient in total.items() if coefficient}


def _product(a: Expansion, b: Expansion) -> Expansion:
    for constant, other in ((a, b), (b, a)):
        if constant.keys() <= {UNIT}:
            return _sum({}, other, constant.get(UNIT, 0.0))
    if len(a) * len(b) > _MOST_TERMS:
        raise _LeftOver
    total: Expansion = {}
    for left, x in a.items():
        for right, y in b.items():
            if not isinstance(left, Term) or not isinstance(right, Term):
                raise _LeftOver
            term = left.times(right)
            total[term] = total.get(term, 0.0) + x * y
    return _sum({}, total)


#: The order of a binomial moment in each of some counts.
Orders = tuple[tuple[int, int], ...]


def binomial_expansion(term: Term, most: int) -> dict[Orders, float] | None:
    """A term's product as a sum of products of comb(count, order); None if there are more than the `most`."""
    total: dict[Orders, float] = {(): 1.0}
    for form in (form for form, power in term.powers for _ in range(power)):
        multiplied = defaultdict[Orders, float](float)
        for orders, coefficient in total.items():
            for symbol, slope in form:  # x comb(x, k) = k comb(x, k) + (k + 1) comb(x, k + 1)
                assert isinstance(symbol, int)
                k = dict(orders).get(symbol, 0)
                if k:
                    multiplied[orders] += coefficient * slope * k
                multiplied[raised(orders, symbol)] += coefficient * slope * (k + 1)
            if len(multiplied) > most:
                return None
        total = multiplied
    return total


def raised(orders: Orders, count: int) -> Orders:
    """The orders, with that in one count raised by 1."""
    return tuple(sorted((Counter(dict(orders)) + Counter([count])).items()))
