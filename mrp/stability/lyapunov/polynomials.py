"""Multivariate polynomials with exact rational coefficients, and their polar forms (blossoms).

The polar form of a polynomial of degree d is the symmetric multilinear function of d points that equals it
where they all coincide. Its values at the generators of a polyhedron bound the polynomial there, as Bernstein
coefficients do on a simplex.
"""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import lru_cache

Number = int | Fraction
Monomial = tuple[int, ...]  # its variables in order, each as often as its power
Generator = tuple[tuple[int, int], ...]  # (variable, value) pairs: a vertex has a WEIGHT, and a ray has none

WEIGHT = -1  # the variable that makes a polynomial homogeneous


def exact(value: float) -> Number:
    """A float as the decimal that a user would have written for it."""
    return int(value) if value % 1 == 0 else Fraction(repr(float(value)))


class Polynomial(dict[Monomial, Number]):
    """A polynomial, as a mapping from monomials to non-zero coefficients that is never changed."""

    def __init__(self, terms: Iterable[tuple[Monomial, Number]] = ()) -> None:
        sums: dict[Monomial, Number] = {}
        for monomial, coefficient in terms:
            sums[monomial] = sums[monomial] + coefficient if monomial in sums else coefficient
        super().__init__(item for item in sums.items() if item[1])

    @property
    def degree(self) -> int:
        """The total degree, which is 0 for the zero polynomial."""
        return max(map(len, self), default=0)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial([*self.items(), *other.items()])

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + other * -1

    def __mul__(self, other: "Polynomial | Number") -> "Polynomial":
        if not isinstance(other, Polynomial):
            return self if other == 1 else Polynomial((monomial, a * other) for monomial, a in self.items())
        return Polynomial((tuple(sorted(m + n)), a * b) for m, a in self.items() for n, b in other.items())

    def __pow__(self, power: int) -> "Polynomial":
        return self * self ** (power - 1) if power else constant(1)

    def at(self, image: Mapping[int, "Polynomial"]) -> "Polynomial":
        """Substitute the polynomials in `image` for their variables."""
        terms: list[tuple[Monomial, Number]] = []
        for monomial, coefficient in self.items():
            product = {tuple(v for v in monomial if v not in image): coefficient}
            for moved in (v for v in monomial if v in image):
                product = image[moved] * Polynomial(product.items())
            terms += product.items()
        return Polynomial(terms)

    def coefficient(self, of: int, power: int) -> "Polynomial":
        """Return the polynomial that multiplies this `power` of the variable `of`."""
        kept = (item for item in self.items() if item[0].count(of) == power)
        return Polynomial((tuple(v for v in monomial if v != of), a) for monomial, a in kept)


def constant(value: Number) -> Polynomial:
    """Return the constant polynomial with this value."""
    return Polynomial([((), value)])


def variable(number: int) -> Polynomial:
    """Return the polynomial that is just the variable with this number."""
    return Polynomial([((number,), 1)])


@lru_cache(maxsize=2**18)
def polar(monomial: Monomial, generators: tuple[Generator, ...]) -> Number:
    """The symmetric multilinear form that is the monomial wherever all its arguments are one point.

    Each vertex counts with weight 1, and each ray is scaled so that its entries sum to 1.
    """
    padded = (WEIGHT,) * (len(generators) - len(monomial)) + monomial
    if not (total := _permanent(padded, generators)):
        return 0
    scales = (dict(g).get(WEIGHT) or sum(abs(value) for _, value in g) for g in generators)
    scale = math.factorial(len(generators)) * math.prod(scales)
    return total if scale == 1 else Fraction(total, scale)


def _permanent(monomial: Monomial, generators: tuple[Generator, ...]) -> int:
    """Return the permanent of the matrix of each generator's value for each factor of the monomial."""
    if not generators:
        return 1
    total = 0
    for number, value in generators[0]:
        if number in monomial:
            first = monomial.index(number)
            rest = monomial[:first] + monomial[first + 1 :]
            total += value * monomial.count(number) * _permanent(rest, generators[1:])
    return total
