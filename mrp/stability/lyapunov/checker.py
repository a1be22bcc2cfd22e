"""Verifies a function against inequalities, in exact fractions. It knows nothing of how it was found.

A point of a polyhedron is a mixture of its vertices, plus T times a mixture of its rays. A polynomial of
degree d there is at most the sum of comb(d, k) a[k] T^k, where a[k] is the most that its polar form takes
on any k rays and d - k vertices.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from itertools import combinations_with_replacement as choices

from mrp.stability.lyapunov.criteria import Inequality, Scope
from mrp.stability.lyapunov.drift_terms import Mode, Part, Term
from mrp.stability.lyapunov.polynomials import WEIGHT, Generator, Number, Polynomial, constant, polar


@dataclass(frozen=True)
class Certificate:
    functions: Mapping[Mode, Polynomial]
    margin: Number


def arguments(inequality: Inequality, degree: int, rays: int) -> Iterator[tuple[Generator, ...]]:
    """Each choice of this many rays, and of vertices for the rest."""
    vertices = list(choices(inequality.vertices, degree - rays))
    return (chosen + rest for chosen in choices(inequality.rays, rays) for rest in vertices)


class Checker:
    def __init__(self, certificate: Certificate) -> None:
        self._certificate = certificate
        self._part, self._sum, self._most = cache(self._part), cache(self._sum), cache(self._most)  # type: ignore[method-assign]

    def _part(self, part: Part) -> Polynomial:
        found = self._certificate
        return part.of(constant(found.margin) if part.mode is None else found.functions[part.mode])

    def _sum(self, term: Term) -> Polynomial:
        changes = ((weight, sum(map(self._part, parts), Polynomial())) for weight, parts in term.outcomes)
        return sum((change * weight for weight, change in changes), Polynomial())

    def _most(self, term: Term, generators: tuple[Generator, ...]) -> Number:
        assert term.high is not None
        value = sum(a * form for m, a in self._sum(term).items() if (form := polar(m, generators)))
        return value * (term.high if value > 0 else term.low)

    def _coefficients(self, inequality: Inequality) -> Iterator[tuple[int, Number]]:
        """Each k with comb(d, k) a[k], from the highest down."""
        degree = max((self._sum(term).degree for term in inequality.terms), default=0)
        for k in range(degree if inequality.rays else 0, -(inequality.scope is not Scope.ABOVE), -1):
            chosen = arguments(inequality, degree, k)
            most = max(
                sum(self._most(term, generators) for term in inequality.terms) for generators in chosen
            )
            yield k, math.comb(degree, k) * most

    def holds(self, inequality: Inequality) -> bool:
        if inequality.scope is not Scope.FAR_OUT:
            return all(a <= 0 for _, a in self._coefficients(inequality))
        return not inequality.rays or next((a < 0 for _, a in self._coefficients(inequality) if a), True)

    def accepts(self, inequalities: Iterable[Inequality]) -> bool:
        return self._certificate.margin > 0 and all(map(self.holds, inequalities))

    def exception(self, inequality: Inequality) -> tuple[Number, Number] | None:
        """Where one that holds far out may fail: the most that the variables sum to, and by how much."""
        coefficients = dict(self._coefficients(inequality))
        if not (gains := {k: a for k, a in coefficients.items() if a > 0}):
            return None
        top, loss = next(((k, -a) for k, a in coefficients.items() if a), (0, 0))

        def gain(length: Number) -> Number:
            return sum(a * length**k for k, a in gains.items())

        length = 0
        if inequality.rays:  # gain(T) / T^top only falls, so it stays below the loss once it is there
            length = 1
            while gain(length) > loss * length**top:
                length += 1 + length // 16
        sums = (
            Fraction(sum(x for n, x in vertex if n != WEIGHT), vertex[0][1]) for vertex in inequality.vertices
        )
        return max(sums) + length, gain(length)
