"""Partial evaluation of a model's expressions in one phase, on one polyhedron of the unbounded variables.

Comparisons of affine expressions are settled exactly, and the rest is enclosed by interval arithmetic.
Whatever cannot be read without cutting the polyhedron raises Split, and is read again on both sides.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache

from mrp.language import limits
from mrp.language.nodes import COMPARISONS, ZERO, Node, apply, const, rebuild
from mrp.language.ranges import Enclosure, Ranges
from mrp.stability.lyapunov.polyhedra import Form, Polyhedron, opposite, tightened
from mrp.stability.lyapunov.polynomials import WEIGHT, Generator, Polynomial, constant, exact, variable
from mrp.statespace.levels import Level

# Variables are numbered as the slots, then the time left on each event's clock, then what is only enclosed.
TIME_LEFT = limits.VARIABLES
_LOOSE = TIME_LEFT + limits.EVENTS
_ROUNDING = 1e-15  # of one operation on floats, with room to spare
_FEW = 3  # unbounded variables: with more, a bounded range is enclosed as a whole, and not cut up


class Unprovable(Exception):
    """No proof was found. The message, if there is one, says why."""

    def __str__(self) -> str:
        return super().__str__() or "the model has moves or laws that no polynomial can be checked against"


class Split(Exception):
    """The polyhedron must be cut in two before an expression can be read. `sides` are the two half-spaces."""

    def __init__(self, form: Form) -> None:
        self.sides = form, opposite(form)


class _Outward(Ranges):
    """Interval arithmetic that rounds each enclosure outward."""

    def _enclose(self, node: Node, parts: list[Enclosure]) -> Enclosure:
        enclosure = super()._enclose(node, parts)
        return enclosure if node.op == "var" or enclosure.low == enclosure.high else widened(enclosure)


def widened(enclosure: Enclosure, share: float = _ROUNDING) -> Enclosure:
    """Move both ends of an enclosure outward by this share of their size."""
    low = enclosure.low * (1 + math.copysign(share, -enclosure.low))
    high = enclosure.high * (1 + math.copysign(share, enclosure.high))
    return Enclosure(low, high, enclosure.order)


@lru_cache(maxsize=2**16)
def affine(node: Node) -> Polynomial | None:
    """The expression as a polynomial of degree 1, if it is one."""
    if node.op == "const":
        return constant(exact(node.value)) if math.isfinite(node.value) else None
    if node.op == "var":
        return variable(node.value) if node.value >= 0 else None
    if node.op not in ("add", "sub", "mul", "div"):
        return None
    a, b = map(affine, node.args)
    if a is None or b is None:
        return None
    if node.op == "div":
        return a * (1 / Fraction(b[()])) if b and not b.degree else None
    if node.op == "add":
        return a + b
    if node.op == "sub":
        return a - b
    product = a * b
    return product if product.degree <= 1 else None


@lru_cache(maxsize=2**16)
def _not_below(a: Node, b: Node) -> Form | None:
    """The form of a >= b."""
    left, right = affine(a), affine(b)
    return None if left is None or right is None else tightened(left - right)


def at_least(slot: int, level: int) -> Form:
    """Return the form that is at least 0 where the variable in `slot` is at least `level`."""
    return (WEIGHT, -level), (slot, 1)


@dataclass
class RegionEvaluator:
    """Evaluates expressions as far as it can on the polyhedron `region`, raising Split where it must be cut.

    `known` has the expressions that are constant there, such as the bounded variables. What varies in any
    other way than by comparisons is read below the level `far`, and again above it.
    """

    region: Polyhedron
    known: dict[Node, Node]
    levels: Mapping[int, Level]
    far: int
    numbers: dict[Node, int]  # of the expressions that are not affine

    def __post_init__(self) -> None:
        self._read: dict[tuple[Node, bool], Node] = {}
        self.loose: dict[int, Enclosure] = {}  # the ranges of the variables that stand for what is not affine

    @cached_property
    def box(self) -> dict[int, tuple[float, float]]:
        """The least and the greatest value of each unbounded variable in the region."""
        return {slot: self.region.extent(((slot, 1),)) for slot in self.levels}

    def ranges(self, growing: int | None = None) -> Ranges:
        """Return interval arithmetic over the box, with orders of growth in the variable `growing`."""
        return _Outward(self.box, growing)

    def holds(self, form: Form) -> bool:
        """Whether the form is at least 0 throughout the region. Raises Split if that varies."""
        if (known := self.region.holds(form)) is None:
            raise Split(form)
        return known

    def _holds(self, a: Node, b: Node, wholly: bool) -> bool | None:
        """Whether a >= b throughout the region; None if that is left open. May raise Split."""
        if (form := _not_below(a, b)) is None:
            return None
        if (known := self.region.holds(form)) is not None:
            return known
        if not wholly and len(self.levels) > _FEW and len(form) == 2:
            low, high = self.box[slot := form[1][0]]
            if high < math.inf:
                return None
            if (repeats := self.levels[slot].repeats or low) > low:
                raise Split(at_least(slot, int(repeats)))
        raise Split(form)

    def resolved(self, node: Node, wholly: bool = True) -> Node:
        """Simplify an expression by settling its comparisons of affine expressions.

        Unless `wholly`, a model with many variables leaves open those on one variable whose range is bounded.
        """
        if not node.reads or node in self.known:
            return self.known.get(node, node)
        if (node, wholly) not in self._read:
            self._read[node, wholly] = simplified = self._resolved(node, wholly)
            if not simplified.reads:
                self.known[node] = simplified
        return self._read[node, wholly]

    def _resolved(self, node: Node, wholly: bool) -> Node:
        if node.op in ("if", "select"):
            key = self.truth(node.args[0], wholly) if node.op == "if" else self.resolved(node.args[0], wholly)
            if key.op == "const":
                if math.isnan(key.value):
                    return key
                return self.resolved(apply(node.op, key, *node.args[1:]), wholly)
        args = [self.resolved(arg, wholly) for arg in node.args]
        if any(arg.reads for arg in args) and node.op in (*COMPARISONS, "min", "max", "abs"):
            return self._compared(node.op, args, wholly) or rebuild(node, args)
        return rebuild(node, args)

    def _compared(self, op: str, args: list[Node], wholly: bool) -> Node | None:
        """Settle a comparison, min, max or abs of affine expressions, or return None if it is left open."""
        a, b = (args[0], apply("sub", ZERO, args[0])) if op == "abs" else args
        if op in ("min", "max", "abs"):
            is_tied = (form := _not_below(b, a)) is not None and self.region.holds(form)
            is_above = False if is_tied else self._holds(a, b, wholly)
            if is_above is None:
                return None
            larger, smaller = (a, b) if is_above else (b, a)
            return smaller if op == "min" else larger
        if op in ("lt", "le"):
            holds = self._holds(a, b, wholly) if op == "lt" else self._holds(b, a, wholly)
            return None if holds is None else const(holds == (op == "le"))
        equal = self._holds(a, b, wholly) and self._holds(b, a, wholly)
        return None if equal is None else const(equal == (op == "eq"))

    def truth(self, node: Node, wholly: bool = True) -> Node:
        """Return an expression that is 0 just where `node` is: a constant, if that can be settled."""
        simplified = self.resolved(node, wholly)
        if simplified.reads and affine(simplified) is not None:
            return self.resolved(apply("ne", simplified, ZERO), wholly)
        return simplified

    def settled(self, node: Node, wholly: bool = False) -> Node:
        """Resolve an expression, and simplify what is left by interval arithmetic.

        Raises Split if it still reads a variable whose range is unbounded and begins below where the dynamics
        repeat.
        """
        simplified = self.resolved(node, wholly)
        simplified = self.ranges().simplify(simplified) if simplified.reads else simplified
        for slot in sorted(simplified.reads & self.box.keys()):
            low, high = self.box[slot]
            for level in (self.levels[slot].pattern, self.levels[slot].repeats or self.far):
                if level is not None and low < level and high == math.inf:
                    raise Split(at_least(slot, level))
        return simplified

    def is_true(self, condition: Node, wholly: bool = False) -> bool | None:
        """Whether a condition holds or fails throughout the region; None if neither is shown."""
        simplified = self.truth(condition, wholly)
        simplified = self.settled(simplified, wholly) if simplified.reads else simplified
        if not simplified.reads:
            return bool(abs(simplified.value) > 0)
        return None if (sign := self.ranges().sign(simplified)) is None else bool(sign)

    def value(self, node: Node) -> float:
        """Return the value of an expression that must be constant, or raise Split or Unprovable."""
        simplified = self.resolved(node)
        if (simplified := self.settled(simplified, True) if simplified.reads else simplified).op == "const":
            return float(simplified.value)
        for slot in sorted(simplified.reads):
            low, high = self.box[slot]
            if low < high < min(self.far - 1, low + limits.VECTOR_LENGTH):
                raise Split(at_least(slot, int(low + high + 1) // 2))
        raise Unprovable

    def polynomial(self, node: Node) -> Polynomial:
        """Convert a resolved expression to an affine polynomial.

        Each part that is not affine becomes a new variable, known only by its range in `loose`.
        """
        if (polynomial := affine(node)) is not None:
            return polynomial
        if node.op in ("add", "sub"):
            a, b = map(self.polynomial, node.args)
            return a + b if node.op == "add" else a - b
        # The floor of an affine expression is that expression plus something between -1 and 0.
        unrounded = None
        if node.op == "floordiv":
            unrounded = affine(apply("div", *node.args))
        elif node.op == "floor":
            unrounded = affine(node.args[0])
        number = _LOOSE + self.numbers.setdefault(node, len(self.numbers))
        self.loose[number] = Enclosure(-1, 0) if unrounded else self.ranges().interval(node)
        if self.loose[number].low == -math.inf:
            raise Unprovable
        return variable(number) + (unrounded or Polynomial())

    def generators(self, clocks: list[int]) -> tuple[list[Generator], list[Generator]]:
        """The vertices and rays, with the loose variables and the time left on these clocks."""
        loose = sorted(self.loose.items())
        ends = [{math.floor(low), math.ceil(high if high < math.inf else low)} for _, (low, high, _) in loose]
        vertices = [
            (*vertex, *((number, end * vertex[0][1]) for (number, _), end in zip(loose, corner, strict=True)))
            for vertex in self.region.vertices
            for corner in itertools.product(*ends)
        ]
        endless = [number for number, enclosure in loose if enclosure.high == math.inf]
        endless += [TIME_LEFT + clock for clock in clocks]
        return vertices, [*self.region.rays, *(((number, 1),) for number in endless)]
