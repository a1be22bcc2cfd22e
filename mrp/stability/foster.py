"""Verdicts from a Lyapunov function, with the function written in the model's own variables."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import partial

from mrp.arrays import Array
from mrp.language.program import Program
from mrp.stability.lyapunov import criteria
from mrp.stability.lyapunov.checker import Certificate
from mrp.stability.lyapunov.criteria import Inequality
from mrp.stability.lyapunov.drift_terms import Mode
from mrp.stability.lyapunov.expressions import TIME_LEFT, Unprovable
from mrp.stability.lyapunov.pieces import Axis, Pieces
from mrp.stability.lyapunov.polynomials import Monomial, Polynomial
from mrp.stability.lyapunov.search import Shape, search
from mrp.stability.report import Stability, Verdict
from mrp.statespace.levels import Level

_FAR = 10**12  # a variable on which rates depend is taken from here on: the rest is a finite set
_MOST_PIECES = 12_000  # each takes about a millisecond
_FOSTER = "grows without bound, and falls on average outside a finite set (Foster's criterion)"
_MOST_SHOWN = 12  # modes, in the evidence


def _found(pieces: Pieces, claim: Callable[[], Iterable[Inequality]], shape: Shape) -> Certificate | None:
    try:
        return search(pieces, list(claim()), shape) if shape.is_shared or len(pieces.by_mode) > 1 else None
    except Unprovable:
        return None


def verdict(
    program: Program, levels: Mapping[int, Level], sample: Array, gets_far: Callable[[], bool]
) -> Stability | None:
    """`gets_far` says whether the model can be shown to reach states of any size."""
    try:
        pieces = Pieces(program, levels, sample, _FAR, _MOST_PIECES)
    except Unprovable:
        return None
    for shape in (Shape(1, True), Shape(2, True), Shape(1, False), Shape(2, False)):
        if found := _found(pieces, partial(criteria.returns, pieces, shape.degree), shape):
            return _explained(pieces, found, "stable", _FOSTER)
        for from_anywhere in (True, False) if shape.degree == 1 else ():
            found = _found(pieces, partial(criteria.escapes, pieces, from_anywhere), shape)
            if found and (from_anywhere or gets_far()):
                fact = "rises on average however large it is, so the process drifts away"
                return _explained(pieces, found, "unstable", fact)
    return None


def linear_return(program: Program, levels: Mapping[int, Level], sample: Array) -> Stability | None:
    """Stability by a linear function, assuming nothing about which states the moves lead to."""
    try:
        pieces = Pieces(program, levels, sample, _FAR, _MOST_PIECES, rules_out=False)
    except Unprovable:
        return None
    for shape in (Shape(1, True), Shape(1, False)):
        if found := _found(pieces, partial(criteria.returns, pieces, 1), shape):
            return _explained(pieces, found, "stable", _FOSTER)
    return None


def axis_signs(
    program: Program, levels: Mapping[int, Level], phases: Array, axis: Axis
) -> Iterator[tuple[int, str]]:
    """The sign of the far variable's drift, if a function shows it, and that function's linear part."""
    try:
        pieces = Pieces(program, levels, phases, _FAR, _MOST_PIECES, axis)
    except Unprovable:
        return

    def found(sign: int, strictly: bool) -> Certificate | None:
        return _found(pieces, partial(criteria.drifts, pieces, sign, strictly), Shape(1, True))

    for sign in (-1, 1):
        if proof := found(sign, True):
            yield sign, _text(pieces, _common(proof))
    if found(-1, False) and (proof := found(1, False)):
        yield 0, _text(pieces, _common(proof))


def _explained(pieces: Pieces, found: Certificate, verdict: Verdict, fact: str) -> Stability:
    common = _common(found)
    text = f"V = {_text(pieces, common)}"
    extras = {mode: function - common for mode, function in sorted(found.functions.items())}
    listed = [f"{_text(pieces, extra)} {_where(pieces, mode)}" for mode, extra in extras.items() if extra]
    if listed:
        more = len(listed) - _MOST_SHOWN
        rest = f"; and {more:,} more terms, listed in `stability.function`" if more > 0 else ""
        text += f" (plus {'; '.join(listed[:_MOST_SHOWN])}{rest})"
    count = sum(1 for _ in pieces)
    timed = " left(e) is the time left on the clock of e." * ("left(" in text)
    evidence = (
        f"The function {text} {fact}.{timed} "
        f"That was checked in exact fractions on {count:,} piece{'s' * (count > 1)} of the state space."
    )
    function = {_where(pieces, mode): _text(pieces, common + extra) for mode, extra in extras.items()}
    return Stability(verdict, evidence, function)


def _common(found: Certificate) -> Polynomial:
    """The terms that every mode has."""
    first, *others = found.functions.values()
    return Polynomial((m, a) for m, a in first.items() if all(other.get(m) == a for other in others))


def _where(pieces: Pieces, mode: Mode) -> str:
    program = pieces.program
    facts = [f"{program.slots[slot].name} = {x}" for slot, x in zip(pieces.bounded, mode.phase, strict=False)]
    for clock, drawn in mode.clocks:
        facts.append(f"{program.actions[clock].name} runs" + f" to outcome {drawn}" * (drawn >= 0))
    return f"where {', '.join(facts) or 'no clock has started'}" if len(pieces.by_mode) > 1 else "everywhere"


def _text(pieces: Pieces, function: Polynomial) -> str:
    program = pieces.program

    def factors(monomial: Monomial) -> Iterator[str]:
        for n in dict.fromkeys(monomial):
            name = program.slots[n].name if n < TIME_LEFT else f"left({program.actions[n - TIME_LEFT].name})"
            yield name if monomial.count(n) == 1 else f"{name}**{monomial.count(n)}"

    text = ""
    for monomial in sorted(function, key=lambda m: (-len(m), m)):
        value = Fraction(function[monomial]) * pieces.tempo ** sum(n >= TIME_LEFT for n in monomial)
        with localcontext(prec=40):
            size = f"{(abs(value.numerator) / Decimal(value.denominator)).normalize():f}"
        term = " * ".join([*[size] * (size != "1" or not monomial), *factors(monomial)])
        text += f" {'-' if value < 0 else '+'} {term}"
    return text.removeprefix(" +").strip() or "0"
