"""What the catalogue's models share: checks on parameters, the load condition, and sizing a chain."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import mrp

MARGIN = 1e-12  # a load this close to 1 is 1, but for rounding
_AFFORDABLE = 2_000_000  # states that `compare` builds unless it is allowed more
_TERMS = 100  # of a clock's series, for each of those states

Formulas = dict[str, tuple[float, str]]  # each value with its source


def number(name: str, value: Any, least: float = 0.0, strictly: bool = False, whole: bool = False) -> float:
    """`value`, if it is a finite number of at least `least`."""
    if (
        not isinstance(value, int | float)
        or not least <= value < math.inf
        or (strictly and value == least)
        or (whole and value % 1)
    ):
        bound = f"greater than {least:g}" if strictly else f"of at least {least:g}"
        raise mrp.InputError(f"{name} must be a {'whole ' * whole}number {bound}, not {value}.")
    return value


def law(name: str, value: Any) -> mrp.Law:
    if not isinstance(value, mrp.Law):
        raise mrp.InputError(f"{name} must be a law, such as exponential(mean=1), not {value}.")
    return value


def listed(name: str, value: Any, length: int | None = None, of: str = "arrival_rates") -> list[Any]:
    """`value`, if it is a list with an item for each queue."""
    if not isinstance(value, list) or not value:
        raise mrp.InputError(f"{name} must be a list with an item for each queue, not {value}.")
    if length is not None and len(value) != length:
        raise mrp.InputError(
            f"{name} has length {len(value)}, but {of} gives {length} queues. Give one item for each queue."
        )
    return value


def arrival_rates(name: str, values: Sequence[Any]) -> list[float]:
    rates = [number(name, value) for value in values]
    if not any(rates):
        raise mrp.InputError(f"{name}: at least one queue needs a positive rate.")
    return rates


def queue_index(queue: Any, count: int) -> int:
    if queue not in range(count):
        raise mrp.InputError(f"there is no queue {queue!r}: they count from 0 to {count - 1}.")
    return int(queue)


def by_load(load: float) -> mrp.Stability:
    """The condition of a single server that works whenever it can."""
    if load < 1 - MARGIN:
        return mrp.Stability(
            "stable", f"The load is {load:.10g}, and a load below 1 is this model's exact condition."
        )
    return mrp.Stability("unstable", f"The load is {load:.10g}, and it must be below 1.")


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
        return math.ceil(math.log(accuracy / 1000) / math.log(min(max(decay, 0.05), 1 - 1e-9)))

    def fits(accuracy: float) -> bool:
        """Under a clock, each state costs a term for each customer who may arrive."""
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
