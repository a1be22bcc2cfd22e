"""Symbolic evaluation of expressions in a whole family of states at once.

Each variable is a number, or an affine function of some symbols, which stand for unknown counts from 0 up. An
expression is then affine too, or it depends on which of those counts are 0 (`Undecided`), or it is of some
other kind (`NotAffine`). What comes out holds in every state of the family, however the expression was spelt.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from mrp.distributions import Distribution
from mrp.errors import InputError
from mrp.language import draws
from mrp.language.functions import build
from mrp.language.nodes import ARITHMETIC, COMPARISONS, ZERO, Node
from mrp.language.ranges import Ranges

#: An unknown count: a number that the caller chose for it, or the node of a random draw.
Symbol: TypeAlias = int | Node
Terms: TypeAlias = frozenset[tuple[Symbol, float]]


class Affine(NamedTuple):
    """A constant plus multiples of at least one symbol."""

    constant: float
    terms: Terms


Value: TypeAlias = float | Affine


class Repeated(NamedTuple):
    """The law of a sum of as many independent durations as an unknown `number`."""

    law: Distribution
    number: Affine


class _Test(NamedTuple):
    """The condition that some of these symbols are above 0, or unless `if_some` that none is."""

    symbols: frozenset[Symbol]
    if_some: bool


class NotAffine(Exception):
    """The expression is no affine function of the symbols."""


class Undecided(NotAffine):
    """The value depends on whether some of these `symbols` are above 0."""

    def __init__(self, symbols: frozenset[Symbol]) -> None:
        self.symbols = symbols


class UnknownDraw(NotAffine):
    """The expression can be evaluated only once this `draw` has a value. It has finitely many."""

    def __init__(self, draw: Node) -> None:
        self.draw = draw


_QUICK: Mapping[str, Callable[[float, float], float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
}
_MOST_VALUES = 64  # of a draw whose values are taken one by one


def affine(constant: float, terms: Mapping[Symbol, float]) -> Value:
    """The value with this constant and these coefficients."""
    kept = frozenset(term for term in terms.items() if term[1])
    return Affine(constant, kept) if kept else constant


def count_of(symbol: Symbol) -> Value:
    """The value that is just one symbol."""
    return Affine(0.0, frozenset({(symbol, 1.0)}))


def constant_of(value: Value) -> float:
    """The value where all the symbols are 0."""
    return value.constant if isinstance(value, Affine) else value


def terms_of(value: Value) -> Terms:
    """Each symbol that the value reads, with its coefficient."""
    return value.terms if isinstance(value, Affine) else frozenset()


def symbols_of(value: Value) -> frozenset[Symbol]:
    """The symbols that the value reads."""
    return frozenset(symbol for symbol, _ in terms_of(value))


def plus(a: Value, b: Value, factor: float = 1.0) -> Value:
    """a + factor * b."""
    constant = constant_of(a) + factor * constant_of(b)
    if not isinstance(b, Affine):
        return Affine(constant, a.terms) if isinstance(a, Affine) else constant
    terms = dict(terms_of(a))
    for symbol, coefficient in b.terms:
        terms[symbol] = terms.get(symbol, 0.0) + factor * coefficient
    return affine(constant, terms)


def total(values: Iterable[Value]) -> Value:
    """The sum of some values."""
    constant, terms = 0.0, dict[Symbol, float]()
    for value in values:
        if isinstance(value, Affine):
            constant += value.constant
            for symbol, coefficient in value.terms:
                terms[symbol] = terms.get(symbol, 0.0) + coefficient
        else:
            constant += value
    return affine(constant, terms)


@lru_cache(maxsize=4096)
def _summed_slots(node: Node) -> tuple[int, ...]:
    """The slots that an expression adds up, if it is a plain sum of variables. Long ones are common."""
    if node.op == "var" and node.value >= 0:
        return (node.value,)
    parts = [_summed_slots(arg) for arg in node.args] if node.op == "add" else [()]
    return parts[0] + parts[1] if all(parts) else ()


def shifted(value: Value, symbol: Symbol, step: float) -> Value:
    """The value with `symbol + step` in place of a symbol."""
    if not isinstance(value, Affine):
        return value
    return Affine(value.constant + step * dict(value.terms).get(symbol, 0.0), value.terms)


def without(value: Value, symbols: frozenset[Symbol]) -> Value:
    """The value where these symbols are 0."""
    if not isinstance(value, Affine) or all(symbol not in symbols for symbol, _ in value.terms):
        return value
    return affine(value.constant, {symbol: c for symbol, c in value.terms if symbol not in symbols})


def is_count(value: Value) -> bool:
    """Whether the value is a whole number from 0 up, whatever the symbols are."""
    return all(x >= 0 and x % 1 == 0 for x in (constant_of(value), *(c for _, c in terms_of(value))))


class Evaluator:
    """Evaluates expressions where each slot has one of these `values`.

    `is_occupied` says of some symbols whether they may be taken not to be all 0. `drawn` has the draws whose
    values are known. Any other draw becomes a symbol, and `arguments` then has its arguments. The symbol of a
    geometric draw is its excess over 1.
    """

    def __init__(
        self,
        values: Sequence[Value],
        is_occupied: Callable[[frozenset[Symbol]], bool] = lambda symbols: False,
        drawn: Mapping[Node, float] | None = None,
    ) -> None:
        self.values, self._is_occupied, self._drawn = values, is_occupied, drawn or {}
        self.arguments: dict[Node, tuple[Value, ...]] = {}
        self._known: dict[Node, Value | _Test | NotAffine] = {}

    def value(self, node: Node) -> Value:
        """The expression as a number or an affine function. Raises NotAffine, or one of its kinds."""
        result = self._lazily(node)
        return float(self._decided(result)) if isinstance(result, _Test) else result

    def number(self, node: Node) -> float:
        """The expression, which must not depend on the symbols."""
        if isinstance(value := self.value(node), Affine):
            raise self._refusal(symbols_of(value))
        return value

    def holds(self, node: Node) -> bool:
        """Whether a condition holds."""
        truth = self._truth(node)
        return self._decided(truth) if isinstance(truth, _Test) else truth

    def zero_test(self, node: Node) -> tuple[frozenset[Symbol], bool] | None:
        """If a condition only asks whether some symbols are all 0: those, and whether it holds otherwise."""
        truth = self._truth(node)
        return truth if isinstance(truth, _Test) else None

    def law(self, node: Node) -> Distribution | Repeated:
        """The law that an expression gives."""
        while node.op in ("if", "select"):
            node = self.branch(node)
        if node.op == "law":
            return node.value
        args = tuple(self.law(arg) if arg.is_law else self.value(arg) for arg in node.args)
        match node.value.family, args:
            case "repeat", (Distribution() as law, Affine() as count) | (
                Affine() as count,
                Distribution() as law,
            ):
                return Repeated(law, count)
        if any(isinstance(arg, Affine | Repeated) for arg in args):
            raise NotAffine
        try:
            return build(node.value, args)
        except InputError:
            raise NotAffine from None

    def branch(self, node: Node) -> Node:
        """The alternative that an `if` or a `select` takes."""
        if node.op == "if":
            return node.args[1 if self.holds(node.args[0]) else 2]
        return node.args[1 + int(self.number(node.args[0]))]

    def _refusal(self, symbols: Iterable[Symbol]) -> NotAffine:
        """The error for what is not affine in these symbols. Fixing a draw among them may mend it."""
        listable = [s for s in symbols if isinstance(s, Node) and draw_values(s, self.arguments.get(s))]
        return UnknownDraw(min(listable, key=lambda draw: draw.value[1])) if listable else NotAffine()

    def _decided(self, test: _Test) -> bool:
        if self._is_occupied(test.symbols):
            return test.if_some
        refusal = self._refusal(test.symbols)
        raise refusal if isinstance(refusal, UnknownDraw) else Undecided(test.symbols)

    def _lazily(self, node: Node) -> Value | _Test:
        """The value, or a test that has not yet had to be decided."""
        if node.op == "const":
            return self._defined(node.value)
        if node.op == "var":
            if node.value < 0:  # the time that a clock has run
                raise NotAffine
            return self.values[node.value]
        if (result := self._known.get(node)) is None:
            try:
                result = self._computed(node)
            except NotAffine as refusal:
                result = refusal
            except RecursionError:
                result = NotAffine()
            self._known[node] = result
        if isinstance(result, NotAffine):
            raise result.with_traceback(None)
        return result

    @staticmethod
    def _defined(number: float) -> float:
        if math.isnan(number):
            raise NotAffine
        return number

    def _computed(self, node: Node) -> Value | _Test:
        op, args = node.op, node.args
        if op == "if":
            return self._conditional(node)
        if op == "select":
            return self._lazily(self.branch(node))
        if op == "draw":
            return self._draw(node)
        if op == "mul":
            return self._product(*args)
        if op == "add" and len(node.reads) > 2 and (slots := _summed_slots(node)):
            return total(self.values[slot] for slot in slots)
        if op in ("moment", "lst"):
            if isinstance(law := self.law(args[0]), Repeated):
                raise NotAffine
            return float(getattr(law, op)(self.number(args[1])))
        if op in ("min", "max") and (extreme := self._extreme(op, *args)) is not None:
            return extreme
        if op in COMPARISONS and ZERO in args and any(arg.op == "max" for arg in args):
            operands = [self._support(arg) for arg in args]
        else:
            operands = [self.value(arg) for arg in args]
        a, b = operands[0], operands[-1]
        if not isinstance(a, Affine) and not isinstance(b, Affine):
            if op == "schedule":
                return self._defined(float(node.value(a)))
            if op in _QUICK:
                return self._defined(float(_QUICK[op](a, b)))
            with np.errstate(all="ignore"):
                return self._defined(float(ARITHMETIC[op](*np.array(operands))))
        return self._on_affine(op, a, b)

    def _extreme(self, op: str, left: Node, right: Node) -> float | None:
        """A minimum or a maximum that one argument settles, whatever the tests in the other come to."""
        for known, other in ((left, right), (right, left)):
            with suppress(Undecided):
                if not isinstance(value := self.value(known), Affine) and other.op in ("if", op):
                    low, high, _ = Ranges(dict.fromkeys(other.reads, (-math.inf, math.inf))).interval(other)
                    if value <= low if op == "min" else value >= high:
                        return value
        return None

    def _on_affine(self, op: str, a: Value, b: Value) -> Value | _Test:
        if op in ("add", "sub"):
            return plus(a, b, 1.0 if op == "add" else -1.0)
        if op in COMPARISONS:
            truth = self._compared(op, plus(a, b, -1.0))
            return truth if isinstance(truth, _Test) else float(truth)
        if op in ("min", "max"):
            return a if self._is_at_most(a, b) == (op == "min") else b
        if op == "abs":
            return a if self._is_at_most(0.0, a) else plus(0.0, a, -1.0)
        if op == "div" and not isinstance(b, Affine) and b:
            return plus(0.0, a, 1 / b)
        if (op == "pow" and b == 1) or (op == "floor" and is_count(a)):
            return a
        raise self._refusal(symbols_of(a) | symbols_of(b))

    def _is_at_most(self, a: Value, b: Value) -> bool:
        """Which of two values is the smaller. Where they are equal, either answer will do."""
        gap, undecided = plus(a, b, -1.0), None
        for op in ("le", "lt"):
            try:
                truth = self._compared(op, gap)
            except NotAffine:
                continue
            if not isinstance(truth, _Test):
                return truth
            undecided = truth
        if undecided is None:
            raise self._refusal(symbols_of(gap))
        return self._decided(undecided)

    def _compared(self, op: str, gap: Value) -> bool | _Test:
        """Whether `gap op 0`. It may differ only between all the symbols being 0 and any other case."""
        if not isinstance(gap, Affine):
            return bool(_QUICK[op](gap, 0.0))
        coefficients = [coefficient for _, coefficient in gap.terms]
        least, most = min(coefficients), max(coefficients)
        if least < 0 < most:
            raise self._refusal(symbols_of(gap))
        sign, nearest = (1.0, gap.constant + least) if least > 0 else (-1.0, gap.constant + most)
        at_zero, far_out = bool(_QUICK[op](gap.constant, 0.0)), bool(_QUICK[op](sign, 0.0))
        if nearest * sign < 0 or bool(_QUICK[op](nearest, 0.0)) != far_out:
            raise self._refusal(symbols_of(gap))
        return far_out if at_zero == far_out else _Test(symbols_of(gap), far_out)

    def _support(self, node: Node) -> Value:
        """A value with the sign of an expression. For a maximum of counts, that is their sum."""
        if node.op != "max":
            return self.value(node)
        a, b = map(self._support, node.args)
        return plus(a, b) if is_count(a) and is_count(b) else self.value(node)

    def _truth(self, node: Node) -> bool | _Test:
        value = self._support(node) if node.op == "max" else self._lazily(node)
        return value if isinstance(value, _Test) else self._compared("ne", value)

    def _conditional(self, node: Node) -> Value | _Test:
        """An `if`. Where its condition is open, its alternatives may still settle it, or merge with it."""
        if node.args[2] is ZERO and self._is_plainly_false(node.args[1]):
            return 0.0
        while node.op == "if" and not isinstance(test := self._truth(node.args[0]), _Test):
            node = node.args[1 if test else 2]
        if node.op != "if":
            return self._lazily(node)
        assert isinstance(test, _Test)
        condition = node.args[0]
        try:
            is_plain = isinstance(self._lazily(condition), _Test)
            yes, no = (1.0 if arg is condition and is_plain else self._lazily(arg) for arg in node.args[1:])
        except NotAffine:
            return self._lazily(node.args[1 if self._decided(test) else 2])
        if yes == no:
            return yes
        if_some, if_none = (yes, no) if test.if_some else (no, yes)
        if if_some in (0.0, 1.0) and if_none in (0.0, 1.0):
            return _Test(test.symbols, bool(if_some))
        if isinstance(if_none, _Test) and if_some == float(if_none.if_some):
            return _Test(test.symbols | if_none.symbols, if_none.if_some)
        return yes if self._decided(test) else no

    def _is_plainly_false(self, node: Node) -> bool:
        """Whether a short condition reads no symbol, and fails. It then spares the tests before it."""
        reads = node.reads
        is_plain = len(reads) < 4 and all(
            slot >= 0 and not isinstance(self.values[slot], Affine) for slot in reads
        )
        try:
            return is_plain and self._lazily(node) == 0.0
        except NotAffine:  # the tests before it may be its guard
            return False

    def _product(self, left: Node, right: Node) -> Value:
        try:
            a, b = self.value(left), self.value(right)
        except Undecided:
            if self._is_zero(left) or self._is_zero(right):
                return 0.0
            raise
        if not isinstance(a, Affine):
            return plus(0.0, b, a) if isinstance(b, Affine) else self._defined(a * b)
        if isinstance(b, Affine):
            raise self._refusal(symbols_of(a) | symbols_of(b))
        return plus(0.0, a, b)

    def _is_zero(self, node: Node) -> bool:
        try:
            return self.value(node) == 0
        except Undecided:
            return False

    def _draw(self, node: Node) -> Value:
        if node in self._drawn:
            return self._drawn[node]
        family, args = node.value[0], tuple(map(self.value, node.args))
        if family not in draws.ARGUMENTS:
            raise NotAffine
        # Only the first argument of a Poisson or a binomial draw may vary, and then it is valid everywhere.
        varying = args[:1] if family in ("poisson", "binomial") else ()
        for arg in args[len(varying) :]:
            if isinstance(arg, Affine):
                raise self._refusal(symbols_of(arg))
        firsts = [constant_of(args[0]), *(c for arg in varying for _, c in terms_of(arg))]
        cases = np.array([[first, *args[1:]] for first in firsts]).T
        if not draws.is_valid(family, cases).all():
            raise self._refusal(symbols_of(args[0]))
        if varying and 0 in args:
            return 0.0
        self.arguments[node] = args
        if family == "choice":
            raise UnknownDraw(node)
        return Affine(float(family == "geometric"), frozenset({(node, 1.0)}))


def draw_values(draw: Node, args: Sequence[Value] | None) -> list[tuple[float, float]]:
    """The values of a draw with these arguments, each with its probability, or none if they are many."""
    numbers = [arg for arg in args or () if not isinstance(arg, Affine)]
    if not args or len(numbers) < len(args):
        return []
    if draw.value[0] == "choice":
        return [(float(k), chance) for k, chance in enumerate(numbers) if chance]
    if draw.value[0] != "binomial" or numbers[0] > _MOST_VALUES:
        return []
    trials, p = int(numbers[0]), numbers[1]
    chances = (math.comb(trials, k) * p**k * (1 - p) ** (trials - k) for k in range(trials + 1))
    return [(float(k), chance) for k, chance in enumerate(chances) if chance]


def as_counts(nodes: Iterable[Node], values: Sequence[Value]) -> list[Value] | None:
    """Some expressions where the slots have these values, if they are all affine counts."""
    try:
        counts = list(map(Evaluator(values).value, nodes))
    except NotAffine:
        return None
    return counts if all(map(is_count, counts)) else None
