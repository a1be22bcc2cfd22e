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

Quantities = Mapping[
    str, tuple[float, Node | None]
]  # each value, and the expression whose mean it is, if any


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
        return (self.steady.residual + 1e-15) * length * np.maximum(1, np.abs(value))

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
) -> Round:
    """Solve under the `given` cuts, with cuts on the `free` slots that grow as far as they need."""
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
            cuts, last = _next_cuts(survey, now, last, parts, wanted, room, len(free)), now
            cuts = _fitted(space, cuts, limit, len(free))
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
    if (
        last is not None
        and last.names == now.names
        and all(tail.mass < ASYMPTOTIC for cut, tail in last.tails.items() if cut in automatic)
    ):
        change = np.maximum(np.abs(values - last.values) - now.rounding(values), 0)
        with np.errstate(all="ignore"):
            falls = {
                cut: last.effects[cut] - effects[cut]
                for cut in tails.keys() & last.tails.keys()
                if cut in automatic
            }
            together = np.nan_to_num(
                change / sum(np.maximum(fall, 0) for fall in falls.values()), posinf=_UNMEASURED
            )
            for cut, fall in falls.items():
                alone = np.where(
                    fall > 0.1 * last.effects[cut], np.minimum(change / fall, _UNMEASURED), _UNMEASURED
                )
                responses[cut] = np.maximum(np.maximum(alone, together), 1)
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


def _next_cuts(
    survey: Survey,
    now: Round,
    last: Round | None,
    parts: dict[int, Array],
    wanted: dict[int, float],
    room: float,
    dimension: int,
) -> list[Cut]:
    cuts, most = list(now.space.cuts), {1: 8.0, 2: 4.0}.get(dimension, 2.5)
    share = max(room, 0.1) / len(parts) / 2
    early = any(now.tails[cut].mass >= ASYMPTOTIC for cut in parts)
    steps = {}
    for cut, part in parts.items():
        tail, response = now.tails[cut], now.responses[cut]
        if early:  # first get to where the error can be measured
            excess = tail.mass / 1e-4
        else:  # aim at the tolerance, hoping for a modest response where none was measured
            excess = (
                float((part * np.minimum(1, 3 / response) if (response >= _UNMEASURED).any() else part).max())
                / share
            )
            excess = max(excess, 20) if part.max() > share else excess
        step = math.log(max(excess, 1)) / -tail.decay * 1.08 if tail.decay and excess < math.inf else math.inf
        if excess > 1 and last and cut in last.tails and last.tails[cut].decay < 1.3 * tail.decay:
            step *= 3  # the decay is slowing: a long tail
        steps[cut] = step
    # All cuts go the same share of their way, so that the next change says something about each.
    pace = min(
        [
            1.0,
            *((most - 1) * now.tails[cut].span / step for cut, step in steps.items() if 0 < step < math.inf),
        ]
    )
    for cut, step in steps.items():
        tail = now.tails[cut]
        step = (
            (most - 1) * tail.span / (1 + (dimension > 1))
            if step == math.inf
            else step * (pace if not early else 1)
        )
        cap = max(
            tail.cut.cap + math.ceil(min(step, (most - 1) * tail.span)),
            math.ceil(wanted.get(cut, -math.inf) if cut in wanted else tail.cut.cap),
        )
        node = tail.cut.node
        cuts[cut] = replace(
            tail.cut,
            cap=aligned(survey.program, node.value, survey.levels[node.value], cap)
            if node.op == "var"
            else cap,
        )
    if dimension > 2:  # a cap that the total made idle stays idle
        gain = cuts[-1].cap - now.space.cuts[-1].cap
        first = len(cuts) - 1 - dimension
        cuts[first:-1] = [
            cut if k in parts else replace(cut, cap=cut.cap + gain)
            for k, cut in enumerate(cuts[first:-1], first)
        ]
    return cuts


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
