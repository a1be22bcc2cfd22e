"""The boundary of the stability region in one parameter, by bisection on the proved verdicts."""

from collections.abc import Callable
from functools import cache

from mrp.answer import Answer
from mrp.errors import ConvergenceError, InputError
from mrp.stability.report import Stability

NARROW = 1e-6  # a bracket this narrow, beside its value, is as good as a point
_FINEST = 1e-9  # the same, where the verdicts get that close
_FARTHEST = 1e4  # times the present value, or that many times less
_STEPS = 24  # outward, in each direction


def boundary(
    stability: Callable[[float], Stability], name: str, value: float, low: float | None, high: float | None
) -> Answer:
    """Return the value of the parameter `name` at which `stability` changes between stable and unstable.

    The search is between `low` and `high`, or outward from `value` if either is None. The answer is the
    middle of a bracket whose ends have opposite verdicts, and its error is half the width. If a wide band is
    undecided, that answer is the `best` of a ConvergenceError. Raises InputError unless the ends have
    opposite verdicts.
    """

    @cache
    def verdict(at: float) -> str:
        try:
            return stability(at).verdict
        except InputError:
            if at in (low, high):
                raise
            return "invalid"

    first, last = _bracket(verdict, name, value) if low is None or high is None else (low, high)
    if {verdict(first), verdict(last)} != {"stable", "unstable"}:
        raise InputError(
            f"the model is {verdict(first)} at {name} = {first:g} and {verdict(last)} at {last:g}. "
            "Give one stable and one unstable end."
        )
    # Each verdict is followed to its own end. With no band between, the second search repeats the first.
    ends = [_end_of_verdict(verdict, first, last), _end_of_verdict(verdict, last, first)]
    midpoint = Answer(sum(ends) / 2, abs(ends[1] - ends[0]) / 2)
    if midpoint.error > NARROW * max(abs(midpoint), _FINEST * abs(last - first)):
        band = f"{min(ends):.8g} and {max(ends):.8g}"
        raise ConvergenceError(f"stability is undecided between {name} = {band}.", midpoint, midpoint.error)
    return midpoint


def _end_of_verdict(verdict: Callable[[float], str], inside: float, outside: float) -> float:
    """Bisect for the last value, from `inside` towards `outside`, that has the verdict at `inside`.

    Beside an undecided band, it need not be found as finely.
    """
    least = _FINEST * abs(outside - inside)
    while True:
        share = _FINEST if verdict(outside) in ("stable", "unstable") else NARROW / 10
        if abs(outside - inside) <= share * max(abs(inside), abs(outside), least):
            return inside
        middle = (inside + outside) / 2
        if verdict(middle) == verdict(inside):
            inside = middle
        else:
            outside = middle


def _bracket(verdict: Callable[[float], str], name: str, value: float) -> tuple[float, float]:
    """Step outward until both verdicts have been seen, backing off from values that the model refuses."""
    seen = {verdict(value): value}
    for sign in (1, -1):
        inner, factor = value, 2.0**sign
        for _ in range(_STEPS):
            outer = inner * factor if inner else float(sign)
            if verdict(outer) == "invalid":
                factor **= 0.5
                continue
            inner = outer
            seen[verdict(outer)] = outer
            if {"stable", "unstable"} <= seen.keys():
                return seen["stable"], seen["unstable"]
            if not 1 / _FARTHEST < abs(inner / (value or 1)) < _FARTHEST:
                break
        seen[verdict(value)] = value
    raise ConvergenceError(
        f"no change from {verdict(value)} was found around {name} = {value:g}. Give low and high."
    )
