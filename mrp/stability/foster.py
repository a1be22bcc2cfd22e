"""Foster-Lyapunov criteria: verdicts from a polynomial function, written in the model's own variables.

A model is positive recurrent if some V that grows without bound has drift at most -e < 0 outside a finite set
(Foster, 1953). It is not if a linear V, whose falls are bounded, has drift at least e. Linear and then
quadratic functions are sought by `lyapunov.search`, and checked in exact arithmetic.
"""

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
from mrp.stability.lyapunov.search import Template, search
from mrp.stability.report import Stability, Verdict
from mrp.statespace.levels import Level

_FAR = 10**12  # a variable on which rates depend is taken from here on: the rest is a finite set
_MOST_PIECES = 12_000  # each takes about a millisecond
_FOSTER = "grows without bound, and falls on average outside a finite set (Foster's criterion)"
_MOST_SHOWN = 12  # modes, in the evidence


def _certificate(
    pieces: Pieces, criterion: Callable[[], Iterable[Inequality]], shape: Template
) -> Certificate | None:
    """Search for a function of this shape that meets the criterion's inequalities; None if none is found."""
    if not shape.is_shared and len(pieces.by_mode) <= 1:
        return None  # with one mode, this is the shared shape again
    try:
        return search(pieces, list(criterion()), shape)
    except Unprovable:
        return None


def verdict(
    program: Program, levels: Mapping[int, Level], sample: Array, gets_far: Callable[[], bool]
) -> Stability | None:
    """Prove stability or instability by a linear or quadratic Lyapunov function, or return None.

    `sample` has some reachable states. `gets_far` says whether the model can be shown to reach states of any
    size, which a proof of instability needs if it leaves out a finite set.
    """
    try:
        pieces = Pieces(program, levels, sample, _FAR, _MOST_PIECES)
    except Unprovable:
        return None
    for shape in (Template(1, True), Template(2, True), Template(1, False), Template(2, False)):
        if certificate := _certificate(
            pieces, partial(criteria.recurrence_inequalities, pieces, shape.degree), shape
        ):
            return _explained(pieces, certificate, "stable", _FOSTER)
        if shape.degree != 1:
            continue
        for from_anywhere in (True, False):
            certificate = _certificate(
                pieces, partial(criteria.instability_inequalities, pieces, from_anywhere), shape
            )
            if certificate and (from_anywhere or gets_far()):
                fact = "rises on average however large it is, so the process drifts away"
                return _explained(pieces, certificate, "unstable", fact)
    return None


def linear_return(program: Program, levels: Mapping[int, Level], sample: Array) -> Stability | None:
    """Stability by a linear function, assuming nothing about which states the moves lead to."""
    try:
        pieces = Pieces(program, levels, sample, _FAR, _MOST_PIECES, rules_out=False)
    except Unprovable:
        return None
    for shape in (Template(1, True), Template(1, False)):
        if certificate := _certificate(pieces, partial(criteria.recurrence_inequalities, pieces, 1), shape):
            return _explained(pieces, certificate, "stable", _FOSTER)
    return None


def axis_signs(
    program: Program, levels: Mapping[int, Level], phases: Array, axis: Axis
) -> Iterator[tuple[int, str]]:
    """The sign of the far variable's drift, if a function shows it, and that function's linear part."""
    try:
        pieces = Pieces(program, levels, phases, _FAR, _MOST_PIECES, axis)
    except Unprovable:
        return

    def prove(sign: int, strictly: bool) -> Certificate | None:
        return _certificate(pieces, partial(criteria.drifts, pieces, sign, strictly), Template(1, True))

    for sign in (-1, 1):
        if proof := prove(sign, True):
            yield sign, _formula(pieces, _common_terms(proof))
    if prove(-1, False) and (proof := prove(1, False)):
        yield 0, _formula(pieces, _common_terms(proof))


def _explained(pieces: Pieces, certificate: Certificate, verdict: Verdict, fact: str) -> Stability:
    """Return the verdict with evidence that writes out the function, and says what `fact` holds of it."""
    common = _common_terms(certificate)
    text = f"V = {_formula(pieces, common)}"
    extras = {mode: function - common for mode, function in sorted(certificate.functions.items())}
    listed = [
        f"{_formula(pieces, extra)} {_describe_mode(pieces, mode)}" for mode, extra in extras.items() if extra
    ]
    if listed:
        more = len(listed) - _MOST_SHOWN
        rest = f"; and {more:,} more terms, listed in `stability.function`" if more > 0 else ""
        text += f" (plus {'; '.join(listed[:_MOST_SHOWN])}{rest})"
    count = sum(1 for _ in pieces)
    timed = " left(e) is the time left on the clock of e." if "left(" in text else ""
    plural = "s" if count > 1 else ""
    evidence = (
        f"The function {text} {fact}.{timed} "
        f"That was checked in exact fractions on {count:,} piece{plural} of the state space."
    )
    function = {
        _describe_mode(pieces, mode): _formula(pieces, common + extra) for mode, extra in extras.items()
    }
    return Stability(verdict, evidence, function)


def _common_terms(certificate: Certificate) -> Polynomial:
    """The terms that every mode has."""
    first, *others = certificate.functions.values()
    return Polynomial((m, a) for m, a in first.items() if all(other.get(m) == a for other in others))


def _describe_mode(pieces: Pieces, mode: Mode) -> str:
    """Describe a mode in words, by its bounded variables and its running clocks."""
    program = pieces.program
    facts = [f"{program.slots[slot].name} = {x}" for slot, x in zip(pieces.bounded, mode.phase, strict=False)]
    for clock, drawn in mode.clocks:
        outcome = f" to outcome {drawn}" if drawn >= 0 else ""
        facts.append(f"{program.actions[clock].name} runs{outcome}")
    return f"where {', '.join(facts) or 'no clock has started'}" if len(pieces.by_mode) > 1 else "everywhere"


def _formula(pieces: Pieces, function: Polynomial) -> str:
    """Write a polynomial in the model's variable names and unit of time, highest degree first."""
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
        coefficient = [] if size == "1" and monomial else [size]
        term = " * ".join([*coefficient, *factors(monomial)])
        text += f" {'-' if value < 0 else '+'} {term}"
    return text.removeprefix(" +").strip() or "0"
