"""Growing the cuts until each quantity's estimated error is within the tolerance.

A `Tail` gives the size of what one cut hides. How strongly a quantity responds to that is measured:
it is the change between the last two solutions, over the fall in that size. The stated error is the
product, times a safety factor, plus an allowance for rounding.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from mrp._types import Array
from mrp.checks.regions import aligned
from mrp.checks.stability import Survey
from mrp.errors import ConvergenceError, StateLimitError, abridged
from mrp.language.nodes import Node
from mrp.processes.steady import Steady
from mrp.space.cuts import Cut
from mrp.space.explore import Space
from mrp.truncation.tail import ASYMPTOTIC, Tail

GROWN_STATES = 4_000_000  # the default limit on automatic growth
_SAFETY = 4.0
_UNMEASURED = 1e4  # the response assumed of an automatic cut until it has been measured
_GIVEN = 5.0  # the response assumed of a cut that the user fixed: there is only one solution
_MOST_ROUNDS = 40
_SUSPECT_STATES = 20_000

# Each value, and the expression whose mean it is, if any.
Quantities = Mapping[str, tuple[float, Node | None]]


@dataclass
class Round:
    """One solved truncation. `effects[cut]` and `responses[cut]` have an entry for each quantity."""

    space: Space
    steady: Steady
    names: list[str]
    values: Array
    tails: dict[int, Tail]
    effects: dict[int, Array]
    responses: dict[int, Array]

    def rounding(self, value: Array | float) -> Array:
        """Rounding, and an iterative solver's residual, act over the whole length of the chain."""
        length = max([1.0, *(tail.span for tail in self.tails.values())])
        lost = max([0.0, *(clock.lost for clock in self.steady.process.clocks.values())])
        return ((self.steady.residual + 1e-15) * length + lost) * np.maximum(1, np.abs(value))

    def is_early(self, cuts: range) -> bool:
        """Whether one of these cuts hides so much that the solution says little about its error."""
        return any(tail.mass >= ASYMPTOTIC for cut, tail in self.tails.items() if cut in cuts)

    def parts(self) -> dict[int, Array]:
        return {cut: _SAFETY * self.responses[cut] * effect for cut, effect in self.effects.items()}

    def errors(self) -> dict[str, float]:
        return dict(
            zip(self.names, (sum(self.parts().values()) + self.rounding(self.values)).tolist(), strict=True)
        )

    def error(self, node: Node, value: float) -> float:
        """The same estimate for the mean of any other expression."""
        parts = [np.min(self.responses[cut]) * tail.effect(node, value) for cut, tail in self.tails.items()]
        return float(_SAFETY * sum(parts) + self.rounding(value))


class Shortfall(Exception):
    """The tolerance was not met. `best` is the last round."""

    def __init__(self, reason: str, best: Round) -> None:
        super().__init__(reason)
        self.best = best


def grow(
    survey: Survey,
    given: Sequence[Cut],
    free: list[int],
    solve: Callable[[list[Cut], Round | None], tuple[Space, Steady]],
    measure: Callable[[Space, Steady], Quantities],
    tol: float,
    limit: int,
    patient: bool,
) -> Round:
    """Solve under the `given` cuts, with cuts on the `free` slots that grow as far as they need.

    Unless `patient`, give up well before the limit if the model behaves as an unstable one would.
    """
    cuts, last = [*given, *survey.first_cuts(free, lambda level: level.private)], None
    automatic = range(len(given), len(cuts))
    with tqdm(desc="truncation", unit=" rounds", delay=2, leave=False, disable=None) as progress:
        for _ in range(_MOST_ROUNDS):
            try:
                space, steady = solve(cuts, last)
                now = _assess(survey, space, steady, measure(space, steady), automatic, last)
            except (StateLimitError, ConvergenceError) as error:
                if last is None:
                    raise
                raise Shortfall(f"a larger truncation failed: {error}", last) from None
            allowed = tol * np.maximum(1, np.abs(now.values))
            parts = {cut: part / allowed for cut, part in now.parts().items() if cut in automatic}
            wanted = {cut: level for cut in parts if (level := now.tails[cut].second_mode(tol))}
            room = float((1 - now.rounding(now.values) / allowed).min())
            worst = float(np.max(sum(parts.values())))
            if not parts or (worst <= room and not wanted):
                return now
            _check_hope(now, last, worst, room, limit)
            if (
                not patient
                and space.size > _SUSPECT_STATES
                and any(now.tails[cut].is_piling_up for cut in parts)
            ):
                raise Shortfall(
                    "the probability piles up at the cut as it moves, as in an unstable model.", now
                )
            steps = _steps(
                now, last, automatic, allowed * max(room, 0.1), {1: 7.0, 2: 3.0}.get(len(free), 1.5)
            )
            cuts, last = (
                _fitted(space, _next_cuts(survey, now, steps, wanted, len(free)), limit, len(free)),
                now,
            )
            progress.update()
            progress.set_postfix_str(f"{space.size:,} states, error {worst * tol:.0e}")
    assert last is not None
    raise Shortfall(f"it did not settle in {_MOST_ROUNDS} rounds.", last)


def _assess(
    survey: Survey, space: Space, steady: Steady, found: Quantities, automatic: range, last: Round | None
) -> Round:
    found = {name: pair for name, pair in found.items() if math.isfinite(pair[0])}
    values = np.array([value for value, _ in found.values()])
    tails = {cut: Tail(space, steady, cut, survey.levels) for cut in space.biting}
    effects = {
        cut: np.array([tail.effect(node, value) for value, node in found.values()])
        for cut, tail in tails.items()
    }
    responses = {cut: np.full(len(values), _UNMEASURED if cut in automatic else _GIVEN) for cut in tails}
    now = Round(space, steady, list(found), values, tails, effects, responses)
    if last is None or last.names != now.names or last.is_early(automatic):
        return now
    change = np.maximum(np.abs(values - last.values) - now.rounding(values), 0)
    with np.errstate(all="ignore"):
        falls = {cut: last.effects[cut] - effects.get(cut, 0) for cut in last.tails if cut in automatic}
        together = np.nan_to_num(change / sum(np.maximum(f, 0) for f in falls.values()), posinf=_UNMEASURED)
        for cut in falls.keys() & tails.keys():
            # The whole change may be due to this cut alone, unless an earlier round showed otherwise.
            alone = np.where(falls[cut] > 0.1 * last.effects[cut], change / falls[cut], np.inf)
            bound = np.minimum(np.minimum(alone, 2 * last.responses[cut]), _UNMEASURED)
            responses[cut] = np.maximum(np.maximum(bound, together), 1)
    return now


def _check_hope(now: Round, last: Round | None, worst: float, room: float, limit: int) -> None:
    """Stop early where no truncation within the limits can succeed."""
    for cut, tail in now.tails.items():
        if tail.is_heavy and (
            endless := [n for n, e in zip(now.names, now.effects[cut], strict=True) if e == math.inf]
        ):
            raise Shortfall(
                f"a law has so heavy a tail that the mean of {abridged(endless)} appears to be infinite.", now
            )
        if (
            tail.is_heavy
            and last
            and cut in last.tails
            and tail.span > max(4000, last.tails[cut].span)
            and tail.mass < 1e-3
        ):
            power = math.log(last.effects[cut].max() / now.effects[cut].max()) / math.log(
                tail.span / last.tails[cut].span
            )
            if power * math.log(min(limit / now.space.size, 1e5 / tail.span)) < math.log(worst / 10):
                raise Shortfall(
                    f"a heavy tail makes the error fall only as {tail.cut.label}^-{power:.2g}.", now
                )
    if room <= 0 and worst <= 1 - room:
        raise Shortfall("rounding alone is larger than that.", now)


def _steps(now: Round, last: Round | None, automatic: range, allowed: Array, most: float) -> dict[int, float]:
    """How many levels each cut should gain, which is at most `most` times its range."""
    tails = {cut: tail for cut, tail in now.tails.items() if cut in automatic}
    total, steps = sum(now.effects[cut] for cut in tails), {}
    for cut, tail in tails.items():
        if now.is_early(automatic):  # first get to where the error can be measured
            excess = tail.mass / 1e-4
        else:  # aim at the tolerance, with the response that the coming change is likely to show
            with np.errstate(all="ignore"):
                likely = np.clip(np.nan_to_num(total / now.effects[cut]), 2, None)
            response = np.where(
                now.responses[cut] < _UNMEASURED, 2 * now.responses[cut], np.minimum(likely, _UNMEASURED)
            )
            excess = float((_SAFETY * response * now.effects[cut] / allowed).max()) * 2 * len(tails)
            excess = max(excess, 20) if excess > 1 or (now.responses[cut] >= _UNMEASURED).any() else excess
        step = math.log(max(excess, 1)) / -tail.decay * 1.08 if tail.decay else math.inf
        before = last.tails.get(cut) if last else None
        if before and before.decay < 1.3 * tail.decay and tail.span > max(100, 1.3 * before.span):
            step *= 3  # the decay is slowing: a long tail
        steps[cut] = min(step, most * tail.span)
    return steps


def _next_cuts(
    survey: Survey, now: Round, steps: dict[int, float], wanted: dict[int, float], dimension: int
) -> list[Cut]:
    old = list(now.space.cuts)
    caps = {cut: max(old[cut].cap + step, wanted.get(cut, -math.inf)) for cut, step in steps.items()}
    if dimension > 2:  # the last cut is on the total, and hides the others or is hidden by them
        total = len(old) - 1
        gain = max(cap - old[cut].cap for cut, cap in caps.items())
        caps = {cut: caps.get(cut, old[cut].cap + gain) for cut in range(total - dimension, total + 1)}
        caps[total] = max(caps[total], min(max(caps.values()), old[total].cap + gain))
        # A cap close to the total's saves few states, and each would distort the other's tail.
        caps = {cut: max(cap, caps[total]) if cap > 0.75 * caps[total] else cap for cut, cap in caps.items()}
    for cut, cap in caps.items():
        node = old[cut].node
        whole = (
            aligned(survey.program, node.value, survey.levels[node.value], cap)
            if node.op == "var"
            else math.ceil(cap)
        )
        old[cut] = replace(old[cut], cap=whole)
    return old


def _fitted(space: Space, cuts: list[Cut], limit: int, dimension: int) -> list[Cut]:
    """Shorten a step that would pass the limit on states, so long as a worthwhile one is left."""
    ratios = [
        (new.cap + 1) / (old.cap + 1)
        for old, new in zip(space.cuts, cuts, strict=True)
        if new.cap > old.cap > 0
    ]
    growth = math.prod(sorted(ratios)[-dimension:])
    if space.size * growth <= limit or space.size * 1.3 > limit:
        return cuts
    share = math.log(0.95 * limit / space.size) / math.log(growth)
    return [
        replace(new, cap=int((old.cap + 1) * ((new.cap + 1) / (old.cap + 1)) ** share))
        if new.cap > old.cap > 0
        else new
        for old, new in zip(space.cuts, cuts, strict=True)
    ]
