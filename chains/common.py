"""What the catalogue's models share: checks on parameters, the load condition, and sizing a chain."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import mrp

MARGIN = 1e-12  # a load this close to 1 is 1, but for rounding
_AFFORDABLE = 2_000_000  # states that `compare` builds unless it is allowed more
_MOST_DERIVED = 8  # queues, up to which the derived column takes no more than seconds
_TERMS = 100  # of a clock's series, for each of those states

Array = NDArray[Any]  # real or complex, as the argument of a transform is
Points = complex | Array  # where to evaluate a transform or a generating function
Formulas = dict[str, tuple[float, str]]  # each value with its source
Caps = Mapping[str, int] | None  # a truncation: the largest value of some variables or expressions
Events = str | Sequence[str]

# Any parameter may be given as text, which is an expression.
NumberParameter = float | str
LawParameter = mrp.Law | str
NumbersParameter = Sequence[NumberParameter] | NDArray[np.float64] | str
LawsParameter = Sequence[LawParameter] | str


def number(
    name: str, value: object, least: float = 0.0, strictly: bool = False, whole: bool = False
) -> float:
    """Check that a parameter is a finite number of at least `least` (`strictly` above it), and return it."""
    if (
        not isinstance(value, int | float)
        or not least <= value < math.inf
        or (strictly and value == least)
        or (whole and value % 1)
    ):
        bound = f"greater than {least:g}" if strictly else f"of at least {least:g}"
        kind = "whole number" if whole else "number"
        raise mrp.InputError(f"{name} must be a {kind} {bound}, not {value}.")
    return value


def law(name: str, value: object) -> mrp.Law:
    """Check that a parameter is a law, and return it."""
    if not isinstance(value, mrp.Law):
        raise mrp.InputError(f"{name} must be a law, such as exponential(mean=1), not {value}.")
    return value


def listed(name: str, value: object, length: int | None = None, of: str = "arrival_rates") -> list[object]:
    """Check that a parameter is a list with an item for each queue. The parameter `of` gave their number."""
    if not isinstance(value, list) or not value:
        raise mrp.InputError(f"{name} must be a list with an item for each queue, not {value}.")
    if length is not None and len(value) != length:
        raise mrp.InputError(
            f"{name} has length {len(value)}, but {of} gives {length} queues. Give one item for each queue."
        )
    return value


def arrival_rates(name: str, values: Sequence[object]) -> list[float]:
    """Check that the values are rates of at least 0, of which one is positive, and return them."""
    rates = [number(name, value) for value in values]
    if not any(rates):
        raise mrp.InputError(f"{name}: at least one queue needs a positive rate.")
    return rates


def queue_index(queue: int, count: int) -> int:
    """Check that `queue` is the index of one of `count` queues, and return it as an int."""
    if queue not in range(count):
        raise mrp.InputError(f"there is no queue {queue!r}: they count from 0 to {count - 1}.")
    return int(queue)


def by_load(load: float) -> mrp.Stability:
    """The stability verdict for a single work-conserving server: stable exactly when the load is below 1."""
    if load < 1 - MARGIN:
        return mrp.Stability(
            "stable", f"The load is {load:.10g}, and a load below 1 is this model's exact condition."
        )
    return mrp.Stability("unstable", f"The load is {load:.10g}, and it must be below 1.")


def with_derived(
    comparison: mrp.Comparison,
    model: mrp.Model,
    quantities: Callable[[mrp.Solution], Mapping[str, float]],
    queues: int,
    tol: float,
) -> mrp.Comparison:
    """Add a third column, from the solution that is derived from the declaration as from any user's."""
    if queues > _MOST_DERIVED:
        return comparison
    try:
        return comparison.with_derived(quantities(model.solve(method="derived")), tol)
    except (mrp.InputError, mrp.ConvergenceError) as error:
        return replace(comparison, notes=(*comparison.notes, f"There is no derived column: {error}"))


def affordable(
    compare: Callable[[], mrp.Comparison],
    formulas: Formulas,
    states: Callable[[int], int],
    decay: float,
    tol: float,
    limit: int | None,
) -> mrp.Comparison:
    """Run `compare` if its chain is expected to fit, and otherwise give the formulas alone, with the reason.

    The chain has `states(K)` states when cut at K customers, and each further customer is `decay` times as
    likely.
    """

    def cap(accuracy: float) -> int:
        """The number of customers at which to truncate for this accuracy."""
        return math.ceil(math.log(accuracy / 1000) / math.log(min(max(decay, 0.05), 1 - 1e-9)))

    def fits(accuracy: float) -> bool:
        """Whether the work is allowed. Under a clock, a state costs a term for each possible arrival."""
        size, terms = states(cap(accuracy)), cap(accuracy)
        return size <= allowed and size * terms + terms**3 // 100 <= _TERMS * allowed

    allowed = limit or _AFFORDABLE
    if fits(tol):
        try:
            return compare()
        except (mrp.ConvergenceError, mrp.StateLimitError) as error:
            return mrp.Comparison.of({}, formulas, notes=[f"Only the formulas are given: {error}"])
    fitting = next((10.0**-k for k in range(12, 0, -1) if fits(10.0**-k)), None)
    advice = f"--tol {fitting:.0e} would fit" if fitting else "No --tol would fit"
    digits = math.log10(states(cap(tol)))
    note = (
        f"Only the formulas are given. For tol = {tol:g} the truncated chain would need about "
        f"{10 ** (digits % 1):.1f}e{int(digits)} states, with up to {cap(tol):,} customers: more work than "
        f"--max-states {allowed} allows. {advice}; --simulate adds an independent check."
    )
    return mrp.Comparison.of({}, formulas, notes=[note])
