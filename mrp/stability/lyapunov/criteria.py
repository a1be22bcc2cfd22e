"""The Foster-Lyapunov criteria, as the inequalities that a function V must satisfy piece by piece.

- `recurrence_inequalities`: positive recurrence, by Foster's criterion (1953).
- `instability_inequalities`: no positive recurrence, by a positive drift with bounded falls.
- `drifts`: the sign of the mean drift along an axis of the quarter plane.
- `cost_inequalities`: a bound on accumulated cost, by the drift condition QV <= -e f outside a finite set
  (Meyn and Tweedie, 1993).

The margin e is any positive number. The pieces are those of one Markov process: the model's state, with the
residual time of each clock.
"""

import enum
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache

from mrp.stability.lyapunov.drift_terms import Part, Term, plain
from mrp.stability.lyapunov.expressions import TIME_LEFT
from mrp.stability.lyapunov.pieces import Piece, Pieces, TransitionKind
from mrp.stability.lyapunov.polynomials import Generator, Polynomial, constant, variable


class Scope(enum.Enum):
    """Where, or in what sense, an inequality must hold on its polyhedron."""

    EVERYWHERE = enum.auto()
    FAR_OUT = enum.auto()  # outside a finite set
    ABOVE = enum.auto()  # the sum need only have an upper bound


@dataclass(frozen=True, eq=False)
class Inequality:
    """The sum of the terms is at most 0 on a polyhedron, whatever their factors, which are all bounded."""

    terms: list[Term]
    vertices: list[Generator]
    rays: list[Generator]
    scope: Scope


def size(pieces: Pieces) -> Polynomial:
    """By how much the unbounded variables exceed their least values, in all."""
    least = sum(pieces.program.slots[slot].low for slot in pieces.levels)
    return Polynomial([((), -least), *(((slot,), 1) for slot in pieces.levels)])


class _DriftCondition:
    """Builds the drift inequalities for a function of one degree, with `cost` times e as their margin.

    A negative `sign` reverses the drift. Equal terms are kept as one object, so that each is worked out once.
    """

    def __init__(self, degree: int, cost: Polynomial, sign: int = 1) -> None:
        self._degree, self.cost = degree, Part(None, cost)
        self.margin = plain(self.cost)
        self.signed = cache(lambda term: term if sign > 0 else _negated(term))
        self.pinned = cache(lambda term, end: replace(term, low=end, high=end))
        self.costly = cache(
            lambda term: replace(term, outcomes=tuple((w, (*parts, self.cost)) for w, parts in term.outcomes))
        )

    def margin_if(self, condition: bool) -> list[Term]:
        """Return the margin as a list of terms, which is empty unless `condition` holds."""
        return [self.margin] if condition else []

    def drift(
        self, piece: Piece, scope: Scope, more: list[Term], is_costly: bool = False, strictly: bool = False
    ) -> Iterator[Inequality]:
        """Yield the inequalities that make the drift on a piece, plus the terms `more`, at most 0.

        A term whose factor has no bound must be at most 0 by itself (by the margin, if `strictly`). It then
        counts with its least factor. If `is_costly`, each outcome is charged the cost.
        """
        terms = [self.signed(term) for term in piece.terms(self._degree)]
        terms = [self.costly(term) for term in terms] if is_costly else terms
        for term in (term for term in terms if term.high is None):
            yield on(piece, [self.pinned(term, 1), *self.margin_if(strictly)], Scope.EVERYWHERE)
        bounded = [self.pinned(term, term.low) if term.high is None else term for term in terms]
        yield on(piece, [*bounded, *more], scope)

    def outcomes(self, piece: Piece) -> Iterator[Term]:
        """Yield the change in V at each outcome of a piece. A clock's start counts only by its mean."""
        terms = piece.terms(self._degree)
        if piece.way is TransitionKind.START:
            return
        for term in terms:
            yield from (self._single(parts) for _, parts in term.outcomes)

    @staticmethod
    @lru_cache(maxsize=2**14)
    def _single(parts: tuple[Part, ...]) -> Term:
        return plain(*parts)


def on(piece: Piece, terms: list[Term], scope: Scope) -> Inequality:
    """Return the inequality that these terms sum to at most 0 on a piece's polyhedron."""
    return Inequality(terms, piece.vertices, piece.rays, scope)


def _negated(term: Term) -> Term:
    return replace(term, outcomes=tuple((-weight, parts) for weight, parts in term.outcomes))


def recurrence_inequalities(pieces: Pieces, degree: int) -> Iterator[Inequality]:
    """Yield the inequalities of Foster's criterion, which prove positive recurrence.

    Outside a finite set, V falls at rate e while time passes, does not rise at any jump, and is at least e
    times the size. Inside it, a clock that starts adds only a bounded amount.
    """
    condition, floor = _DriftCondition(degree, constant(1)), plain(Part(None, size(pieces)))
    below = cache(lambda mode: plain(Part(mode, constant(-1))))
    for piece in pieces:
        if not piece.is_finite:
            yield from condition.drift(
                piece, Scope.FAR_OUT, condition.margin_if(piece.way is TransitionKind.TIME)
            )
            if not piece.mode.clocks or pieces.has_endless_clock(piece.mode):
                yield on(piece, [floor, below(piece.mode)], Scope.FAR_OUT)
        elif piece.way is TransitionKind.START:
            yield from condition.drift(piece, Scope.ABOVE, [])


def instability_inequalities(pieces: Pieces, from_anywhere: bool) -> Iterator[Inequality]:
    """Yield the inequalities by which a linear V disproves positive recurrence.

    V rises at rate e, and on average does not fall at a jump. No outcome lowers it without bound, nor at all
    if it may be repeated without limit in no time. Over a cycle of finite mean length, V would then gain on
    average, though it ends where it began. Unless `from_anywhere`, a finite set is left out: V must then
    grow with the size, and the model must be shown to get far out.
    """
    condition, floor = _DriftCondition(1, constant(1), -1), plain(Part(None, size(pieces)))
    for piece in (piece for piece in pieces if from_anywhere or not piece.is_finite):
        yield from condition.drift(
            piece, Scope.EVERYWHERE, condition.margin_if(piece.way is TransitionKind.TIME), strictly=True
        )
        for outcome in condition.outcomes(piece):
            yield on(piece, [condition.signed(outcome)], Scope.ABOVE if piece.is_paced else Scope.EVERYWHERE)
            # Nor may the time that a cancelled clock had left count, either way.
            if times := [ray for ray in piece.rays if ray[0][0] >= TIME_LEFT]:
                yield Inequality([outcome], piece.vertices, times, Scope.ABOVE)
        if not from_anywhere and not piece.mode.clocks:
            yield on(piece, [floor, plain(Part(piece.mode, constant(-1)))], Scope.FAR_OUT)


def drifts(pieces: Pieces, sign: int, strictly: bool) -> Iterator[Inequality]:
    """Yield the inequalities that give the mean drift along an axis this `sign`, weakly unless `strictly`.

    V is linear, has bounded jumps, and grows with the far variable.
    """
    assert pieces.axis is not None
    far, condition = pieces.axis.far, _DriftCondition(1, constant(1), -sign)
    floor = plain(Part(None, variable(far)))
    for piece in pieces:
        yield from condition.drift(
            piece, Scope.EVERYWHERE, condition.margin_if(piece.way is TransitionKind.TIME and strictly)
        )
        for outcome in condition.outcomes(piece):
            yield from (on(piece, [term], Scope.ABOVE) for term in (outcome, _negated(outcome)))
        yield Inequality(
            [floor, plain(Part(piece.mode, constant(-1)))], piece.vertices, [((far, 1),)], Scope.ABOVE
        )


def cost_inequalities(pieces: Pieces, degree: int, cost: Polynomial, for_jumps: bool) -> Iterator[Inequality]:
    """Yield the inequalities by which V / e bounds the accumulated `cost`.

    V is never negative, and falls by e times the cost in each unit of time and, if `for_jumps`, at each jump.
    The only exceptions are finitely many states in which time passes and no clock has started.
    """
    condition = _DriftCondition(degree, cost)
    below = cache(lambda mode: plain(Part(mode, constant(-1))))
    for piece in pieces:
        is_fresh = not piece.mode.clocks
        scope = Scope.FAR_OUT if is_fresh and piece.way is not TransitionKind.JUMP else Scope.EVERYWHERE
        is_costly = for_jumps and piece.way is TransitionKind.JUMP
        yield from condition.drift(
            piece, scope, condition.margin_if(piece.way is TransitionKind.TIME), is_costly
        )
        if is_fresh:
            yield on(piece, [below(piece.mode)], Scope.EVERYWHERE)
