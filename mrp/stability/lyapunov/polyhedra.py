"""Convex polyhedra of states, by the double description method (Motzkin, Raiffa, Thompson and Thrall, 1953).

A polyhedron is kept as its vertices and extreme rays, in homogeneous integer coordinates. To cut it by a
half-space, the generators inside are kept, and one is added on each edge that crosses the boundary.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property

from mrp.stability.lyapunov.polynomials import WEIGHT, Generator, Polynomial

Form = tuple[tuple[int, int], ...]  # (variable, coefficient) pairs; that of WEIGHT is the constant


def tightened(affine: Polynomial) -> Form:
    """A form in small whole numbers that is at least 0 in just the states in which `affine` is."""
    slopes = {monomial[0]: Fraction(a) for monomial, a in affine.items() if monomial}
    denominator = math.lcm(*(a.denominator for a in slopes.values()))
    scale = Fraction(denominator, math.gcd(*(int(a * denominator) for a in slopes.values())) or 1)
    offset = math.floor(affine.get((), 0) * scale)
    return ((WEIGHT, offset), *sorted((number, int(a * scale)) for number, a in slopes.items()))


def opposite(form: Form) -> Form:
    """Return the form that is at least 0 in just the integer states in which `form` is negative."""
    return tuple((number, -a - 1 if number == WEIGHT else -a) for number, a in form)


class Polyhedron:
    """A convex polyhedron, as the convex hull of its vertices plus the cone of its rays.

    `generators` maps each vertex or ray to the faces on which it lies, as bits. `faces` is the number of
    faces.
    """

    def __init__(self, generators: Mapping[Generator, int], faces: int) -> None:
        self.generators, self._faces = generators, faces
        self._points = [dict(generator) for generator in generators]
        self._signs: dict[Form, bool | None] = {}

    @classmethod
    def orthant(cls, lows: Mapping[int, int]) -> "Polyhedron":
        """Return the set in which each variable is at least its entry of `lows`."""
        corner = ((WEIGHT, 1), *((number, low) for number, low in lows.items() if low))
        generators = [corner, *(((number, 1),) for number in lows)]
        every = 2 ** len(generators) - 1
        return cls({g: every - 2**k for k, g in enumerate(generators)}, len(generators))

    @cached_property
    def vertices(self) -> list[Generator]:
        """The extreme points, in homogeneous coordinates."""
        return [g for g in self.generators if g[0][0] == WEIGHT]

    @cached_property
    def rays(self) -> list[Generator]:
        """The extreme directions in which the polyhedron is unbounded."""
        return [g for g in self.generators if g[0][0] != WEIGHT]

    def _values(self, form: Form) -> list[int]:
        """Evaluate a form at each generator."""
        return [sum(a * point.get(number, 0) for number, a in form) for point in self._points]

    def extent(self, form: Form) -> tuple[float, float]:
        """The least and the greatest whole number that the form can be."""
        pairs = [(value, p.get(WEIGHT)) for value, p in zip(self._values(form), self._points, strict=True)]
        low = min(-(-value // weight) for value, weight in pairs if weight)
        high = max(value // weight for value, weight in pairs if weight)
        slopes = [value for value, weight in pairs if not weight] or [0]
        return -math.inf if min(slopes) < 0 else low, math.inf if max(slopes) > 0 else high

    def holds(self, form: Form) -> bool | None:
        """Whether the form is at least 0; None if that varies."""
        if form not in self._signs:
            low, high = self.extent(form)
            if low >= 0:
                self._signs[form] = True
            elif high < 0:
                self._signs[form] = False
            else:
                self._signs[form] = None
        return self._signs[form]

    def where(self, form: Form) -> "Polyhedron | None":
        """The part in which the form is at least 0, if there is one."""
        values, face = self._values(form), 2**self._faces
        listed = list(zip(self.generators, self.generators.values(), values, self._points, strict=True))
        kept = {g: (faces | face) if value == 0 else faces for g, faces, value, _ in listed if value >= 0}
        for _, faces, gain, inside in (item for item in listed if item[2] > 0):
            for _, others, loss, outside in (item for item in listed if item[2] < 0):
                shared = faces & others  # two are joined by an edge if no third lies on all that they share
                if sum(shared & third == shared for third in self.generators.values()) == 2:
                    kept[_between(inside, -loss, outside, gain)] = shared | face
        part = Polyhedron(kept, self._faces + 1)
        part._signs = {form: sign for form, sign in self._signs.items() if sign is not None}
        return part if part.vertices else None


def _between(one: Mapping[int, int], share: int, other: Mapping[int, int], other_share: int) -> Generator:
    """Return the combination of two generators with these positive weights, in lowest terms."""
    sums = {n: share * one.get(n, 0) + other_share * other.get(n, 0) for n in sorted({*one, *other})}
    divisor = math.gcd(*sums.values())
    return tuple((number, value // divisor) for number, value in sums.items() if value)
