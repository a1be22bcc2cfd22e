"""Verifies a Lyapunov function's drift inequalities in exact fractions, however the function was found.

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
    """A candidate Lyapunov function, as a polynomial for each mode, and the margin e of its drift."""

    functions: Mapping[Mode, Polynomial]
    margin: Number


def arguments(inequality: Inequality, degree: int, rays: int) -> Iterator[tuple[Generator, ...]]:
    """Yield the arguments of a polar form: each choice of this many rays, and of vertices for the rest."""
    vertices = list(choices(inequality.vertices, degree - rays))
    return (chosen + rest for chosen in choices(inequality.rays, rays) for rest in vertices)


def ray_counts(inequality: Inequality, degree: int) -> range:
    """Return the powers k of T whose coefficients a[k] matter to an inequality, from the highest down."""
    highest = degree if inequality.rays else 0
    lowest = 1 if inequality.scope is Scope.ABOVE else 0  # a constant cannot spoil an upper bound
    return range(highest, lowest - 1, -1)


class Checker:
    """Tests inequalities against one certificate, in exact arithmetic."""

    def __init__(self, certificate: Certificate) -> None:
        self._certificate = certificate
        self._part, self._sum, self._most = cache(self._part), cache(self._sum), cache(self._most)  # type: ignore[method-assign]

    def _part(self, part: Part) -> Polynomial:
        """Evaluate a part at the certificate's function, as a polynomial in the state."""
        certificate = self._certificate
        return part.of(
            constant(certificate.margin) if part.mode is None else certificate.functions[part.mode]
        )

    def _sum(self, term: Term) -> Polynomial:
        """Return the weighted sum of a term's outcomes, as a polynomial in the state."""
        changes = ((weight, sum(map(self._part, parts), Polynomial())) for weight, parts in term.outcomes)
        return sum((change * weight for weight, change in changes), Polynomial())

    def _most(self, term: Term, generators: tuple[Generator, ...]) -> Number:
        """Return the most that a term's polar form is at these generators, over its factor's range."""
        assert term.high is not None
        value = sum(a * form for m, a in self._sum(term).items() if (form := polar(m, generators)))
        return value * (term.high if value > 0 else term.low)

    def _coefficients(self, inequality: Inequality) -> Iterator[tuple[int, Number]]:
        """Each k with comb(d, k) a[k], from the highest down."""
        degree = max((self._sum(term).degree for term in inequality.terms), default=0)
        for k in ray_counts(inequality, degree):
            chosen = arguments(inequality, degree, k)
            most = max(
                sum(self._most(term, generators) for term in inequality.terms) for generators in chosen
            )
            yield k, math.comb(degree, k) * most

    def holds(self, inequality: Inequality) -> bool:
        """Whether the inequality is proved in its scope. Outside a finite set, the leading term decides."""
        if inequality.scope is not Scope.FAR_OUT:
            return all(a <= 0 for _, a in self._coefficients(inequality))
        if not inequality.rays:
            return True
        leading = next((a for _, a in self._coefficients(inequality) if a), 0)
        return leading <= 0

    def accepts(self, inequalities: Iterable[Inequality]) -> bool:
        """Whether the margin is positive and every inequality holds."""
        return self._certificate.margin > 0 and all(map(self.holds, inequalities))

    def exception(self, inequality: Inequality) -> tuple[Number, Number] | None:
        """Bound the finite set on which an inequality that holds far out may fail; None if it never fails.

        Returns the most that the variables sum to in that set, and the most by which the inequality fails
        there.
        """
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
