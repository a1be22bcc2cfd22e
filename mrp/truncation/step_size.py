"""How far one round is from the tolerance, and the cuts for the next. A poor plan costs only time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mrp.statespace.cuts import Cut
from mrp.statespace.levels import aligned
from mrp.truncation.attractors import Attractor
from mrp.truncation.iterates import SAFETY, UNMEASURED, Iterate, Name, Obstacle, past, span
from mrp.truncation.model_structure import ModelStructure

CHEAP_STATES = 250_000  # the limit on growth that is only wished for
_MEASURABLE = 1e-4  # the share of a quantity that may stay hidden, for a response to be measured well
_MOST_GROWTH = {1: 7.0, 2: 3.0}  # in one round, as a multiple of the range, by the number of variables
_MOST_GROWTH_OF_MANY = 16.0  # with more variables, as a multiple of the states
_WISHFUL_GROWTH = 40  # times its range: a cut is not grown further for a wish
_MEASURED = 1e3  # a larger response is seldom real, and is measured again before it is planned for
_LEAST_FALL = 10.0  # in what a cut hides: a smaller one measures no response
_OVERSHOOT = 1.08  # of a step, since one more round costs more than a slightly larger one
_SLOWING, _LONG_TAIL = 1.3, 100  # a slope that falls by this factor, over so many levels, shows a long tail
_PAST_AN_ATTRACTOR = 0.2  # of the way there, so that the trap's own tail shows
_CLOSE_CAPS = 0.75  # a cap this close to the total's saves few states, and would distort its tail
_WORTHWHILE = 1.3  # the least growth in states for which another round is solved
_FORECASTING = 10_000  # states: the decay on fewer is no ground for giving up
_UNFIT = 2.0  # how far a forecast of the states may be out
_HOPELESS = 8  # times the limit on states, at which a second mode is not even tried


class CapPlanner:
    """The first `given` cuts stay as they are, and the others limit `dimension` variables."""

    def __init__(
        self,
        structure: ModelStructure,
        given: int,
        dimension: int,
        now: Iterate[object],
        last: Iterate[object] | None,
        tol: float,
    ) -> None:
        self._structure, self._given, self._dimension = structure, given, dimension
        self._now, self._last, self.tol = now, last, tol
        self.cuts = [cut for cut in sorted({*now.active_cuts, *now.short}) if cut >= given]
        self._needs = {name: tol * q.size for name, q in now.quantities.items() if q.size < math.inf}
        self._wishes = {name: tol * min(q.size, q.wish) for name, q in now.quantities.items()}
        self.excess = self._excess(self._needs, with_rounding=True) if self.cuts else 0.0
        self.is_rounding = (
            self._excess(self._needs, with_rounding=False) < self.excess / 2 and self.excess > 2
        )

    def _excess(self, allowed: Mapping[Name, float], with_rounding: bool) -> float:
        now, worst = self._now, 0.0
        for name, most in allowed.items():
            error = (
                sum(now.part(name, cut) for cut in self.cuts) + with_rounding * now.quantities[name].rounding
            )
            worst = max(worst, error / most if most else math.inf if error else 0.0)
        return math.inf if any(cut in now.short for cut in self.cuts) else worst

    def _fall(self, cut: int, allowed: Mapping[Name, float]) -> float:
        """By what factor the hidden parts of a cut must fall."""
        now, factor = self._now, 1.0
        if not now.is_bound and now.is_early(self.cuts):
            shares = [q.hidden.get(cut, 0.0) / q.size for q in now.quantities.values() if q.size]
            return max(max(shares) / _MEASURABLE, 1.0)
        for name, most in allowed.items():
            hidden = now.quantities[name].hidden
            if not hidden.get(cut) or not most:
                continue
            if now.is_bound:
                error = hidden[cut]
            else:  # the next change will be about the whole of the present error, and be put down to this cut
                responses = [now.responses.get((name, other), 1.0) for other in self.cuts]
                change = 2 * min(responses) * sum(hidden.get(other, 0.0) for other in self.cuts)
                measured = min(now.responses.get((name, cut), 0), _MEASURED) * hidden[cut]
                error = SAFETY * min(max(change, measured), UNMEASURED * hidden[cut])
            factor = max(factor, 2 * len(self.cuts) * error / most)
        return factor if now.is_bound else max(factor, _LEAST_FALL)

    def _step(self, cut: int, allowed: Mapping[Name, float]) -> float:
        """How many levels a cut should gain."""
        now, last, length = self._now, self._last, span(self._now.space, cut)
        if (fall := self._fall(cut, allowed)) <= 1:
            return 0.0
        slope = _slope(now, cut)
        if last is not None and (gained := length - span(last.space, cut)) > 0:
            ratios = [
                last.quantities[name].hidden.get(cut, 0.0) / hidden
                for name, q in now.quantities.items()
                if name in allowed
                and name in last.quantities
                and 0 < (hidden := q.hidden.get(cut, 0.0)) < math.inf
                and now.part(name, cut) > allowed[name] / len(self.cuts)
            ]
            ratio = min(ratios, default=0.0)
            if 0 < ratio < 2:  # that step did not help, so neither will the slope
                return max(length, math.log(fall) / slope if slope else math.inf)
            if not now.tails and 0 < ratio < math.inf:
                slope = math.log(ratio) / gained
            elif length > _LONG_TAIL and _slope(last, cut) > _SLOWING * slope:
                slope /= 3
        if slope:
            return _OVERSHOOT * math.log(fall) / slope
        return math.inf if now.tails else length

    def _moved(
        self, steps: Mapping[int, float], targets: Mapping[int, float], most: float = 0.0
    ) -> list[Cut]:
        space, structure, dimension = self._now.space, self._structure, self._dimension
        most, cuts = (
            most or _MOST_GROWTH.get(dimension, _MOST_GROWTH_OF_MANY ** (1 / dimension) - 1),
            list(space.cuts),
        )
        caps = {cut: cuts[cut].cap + min(step, most * span(space, cut)) for cut, step in steps.items()}
        for cut, level in targets.items():
            caps[cut] = max(caps.get(cut, level), level + _PAST_AN_ATTRACTOR * (level - cuts[cut].cap) + 4)
        if dimension > 2:  # the last cut is on the total, and hides the others or is hidden by them
            total, gain = len(cuts) - 1, max(cap - cuts[cut].cap for cut, cap in caps.items())
            caps = {cut: caps.get(cut, cuts[cut].cap + gain) for cut in range(total - dimension, total + 1)}
            caps[total] = max(caps[total], min(max(caps.values()), cuts[total].cap + gain))
            caps = {
                cut: max(cap, caps[total]) if cap > _CLOSE_CAPS * caps[total] else cap
                for cut, cap in caps.items()
            }
        for cut, cap in caps.items():
            slot = cuts[cut].node.value if cuts[cut].node.op == "var" else None
            whole = (
                math.ceil(cap)
                if slot is None
                else aligned(structure.program, slot, structure.levels[slot], cap)
            )
            cuts[cut] = replace(cuts[cut], cap=whole)
        return cuts

    def _size(self, cuts: Sequence[Cut]) -> float:
        """About how many states these cuts would leave."""
        space = self._now.space
        ratios = [1 + (cut.cap - space.cuts[k].cap) / (span(space, k) + 1) for k, cut in enumerate(cuts)]
        ratios = ratios[:-1] if self._dimension > 2 else ratios
        return space.size * math.prod(ratios)

    def _final_cuts(self, tol: float) -> list[Cut] | None:
        """Those that a tolerance will take, if the decay that shows now is the final one."""
        now, needs = self._now, {name: most * tol / self.tol for name, most in self._needs.items()}
        is_geometric = all(level.repeats is not None for level in self._structure.levels.values()) or (
            self._last is not None
            and all(_slope(now, c) < _SLOWING * _slope(self._last, c) for c in self.cuts)
        )
        if not is_geometric or now.is_early(self.cuts) or not all(_slope(now, cut) for cut in self.cuts):
            return None
        steps = {cut: math.log(self._fall(cut, needs)) / _slope(now, cut) for cut in self.cuts}
        return self._moved(steps, {}, math.inf)

    @property
    def forecast(self) -> float:
        """About how many states the next round, or if that can be told the last, will have."""
        steps = {cut: self._step(cut, self._needs) for cut in self.cuts}
        return max(
            self._size(self._final_cuts(self.tol) or self._now.space.cuts), self._size(self._moved(steps, {}))
        )

    def _does_not_fit(self, limit: int) -> Obstacle | None:
        """If the forecast is well above the limit on states, that fact and a tolerance that would fit."""
        tols = [self.tol, *(10.0**k for k in range(math.floor(math.log10(self.tol)) + 1, 0))]
        sizes = [self._size(cuts) for tol in tols if (cuts := self._final_cuts(tol))]
        is_reliable = self._now.space.size > min(_FORECASTING, limit / 20)
        if not (sizes and sizes[0] > _UNFIT * limit and is_reliable):
            return None
        fitting = next((tol for tol, size in zip(tols, sizes, strict=True) if size < limit / _UNFIT), None)
        advice = f"tol = {fitting:g} should fit." if fitting else "No useful tolerance would fit."
        reason = f"it would take about {sizes[0]:.1e} states, and the limit is {limit:,}. {advice}"
        return Obstacle(reason, suggests_tolerance=fitting is not None)

    def needed_cuts(self, limit: int) -> list[Cut] | Obstacle:
        """The next cuts towards the tolerance, within a limit on states, or else why there are none."""
        if obstacle := self._does_not_fit(limit):
            return obstacle
        short = {cut: level for cut, level in self._now.short.items() if cut in self.cuts}
        cuts = self.wished_cuts(short) or self._moved(
            {cut: self._step(cut, self._needs) for cut in self.cuts}, short
        )
        space, size = self._now.space, self._size(cuts)
        if size > _HOPELESS * limit and short:
            return Obstacle("the drift leads to a second mode, too far beyond the cut to be reached.")
        if size <= limit or (space.size * _WORTHWHILE > limit and size < _WORTHWHILE * limit):
            return cuts
        if space.size * _WORTHWHILE > limit:
            return Obstacle(f"it would take more than {limit:,} states.")
        # Shorten a step that would pass the limit, since a worthwhile one is left.
        share = math.log(0.95 * limit / space.size) / math.log(size / space.size)
        shortened = []
        for number, (old, new) in enumerate(zip(space.cuts, cuts, strict=True)):
            length = span(space, number) + 1
            shortened.append(
                replace(new, cap=old.cap + int(length * ((1 + (new.cap - old.cap) / length) ** share - 1)))
            )
        return shortened

    def wished_cuts(self, short: Mapping[int, float] | None = None) -> list[Cut] | None:
        """Cuts that would meet the wishes too; None if they are met, or would cost too much.

        The wishes are relative accuracy for small quantities, and to pass the attractors of single phases.
        `short` has levels that must be passed in any case.
        """
        now, structure = self._now, self._structure
        if not self.cuts or now.space.size > CHEAP_STATES:
            return None
        targets = {}
        if not now.is_bound and may_change_beyond(now, structure):
            targets = short_of(now, structure, self._given, structure.drift_field.phase_attractors)
            targets = {cut: level for cut, level in targets.items() if cut >= self._given}
        steps = {cut: self._step(cut, self._wishes) for cut in self.cuts}
        if not all(step <= _WISHFUL_GROWTH * span(now.space, cut) for cut, step in steps.items()):
            return None
        options = [targets] if targets else []
        if not self._excess(self._wishes, with_rounding=False) <= 1 and not now.has_long_tail:
            options.append({})
        for levels in options:
            cuts = self._moved(steps, {**levels, **(short or {})})
            if self._size(cuts) <= CHEAP_STATES:
                return cuts
        return None


def _slope(found: Iterate[object], cut: int) -> float:
    return found.tails.cuts[cut].slope if found.tails and cut in found.tails.cuts else 0.0


def _cut_variables(now: Iterate[object], structure: ModelStructure) -> set[int]:
    """The unbounded variables that an active cut limits."""
    read = {slot for cut in now.active_cuts for slot in now.space.cuts[cut].node.reads}
    return read & structure.levels.keys()


def may_change_beyond(now: Iterate[object], structure: ModelStructure) -> bool:
    """Whether the rates do not yet repeat at some active cut, so that an attractor may lie beyond it."""
    tops = now.space.table.max(axis=1)
    repeats = {slot: structure.levels[slot].repeats for slot in _cut_variables(now, structure)}
    return any(level is None or level >= tops[slot] for slot, level in repeats.items())


def short_of(
    now: Iterate[object], structure: ModelStructure, given: int, attractors: Sequence[Attractor]
) -> dict[int, float]:
    """For each cut that stops before one of the attractors, the level of the farthest."""
    moving, tops = _cut_variables(now, structure), now.space.table.max(axis=1)
    short: dict[int, float] = {}
    for attractor in attractors:
        if all(slot in moving or attractor.corner[slot, 0] <= tops[slot] for slot in structure.levels):
            beyond = past(now.space.cuts, attractor.corner)
            fixed = {cut: level for cut, level in beyond.items() if cut < given}
            for cut, level in (fixed or beyond).items():
                short[cut] = max(short.get(cut, level), level)
    return short
