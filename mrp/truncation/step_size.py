"""Step-size control for adaptive truncation: how far an iterate is from the tolerance, and the next caps.

What a cut hides is taken to decay geometrically with its cap, as exp(-slope * cap). If it must fall by a
factor f for the error to meet the tolerance, the cap should rise by

    step = log(f) / slope.

The slope comes from the tail estimate, or else from the secant through the last two iterates. The step is
then limited to a multiple of the present range, extended past any attractor of the drift, and shortened to
fit the limit on states. A poor plan costs only time, since each iterate's error is estimated afresh.

The needs are the tolerances that must be met. The wishes are stricter ones, which are met while that is
cheap.
"""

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
_MOST_GROWTH = {1: 7.0, 2: 3.0}  # in one iteration, as a multiple of the range, by the number of variables
_MOST_GROWTH_OF_MANY = 16.0  # with more variables, as a multiple of the states
_WISHFUL_GROWTH = 40  # times its range: a cut is not grown further for a wish
_MEASURED = 1e3  # a larger response is seldom real, and is measured again before it is planned for
_LEAST_FALL = 10.0  # in what a cut hides: a smaller one measures no response
_OVERSHOOT = 1.08  # of a step, since one more iterate costs more than a slightly larger one
_SLOWING, _LONG_TAIL = 1.3, 100  # a slope that falls by this factor, over so many levels, shows a long tail
_PAST_AN_ATTRACTOR = 0.2  # of the way there, so that the attractor's own tail shows
_CLOSE_CAPS = 0.75  # a cap this close to the total's saves few states, and would distort its tail
_WORTHWHILE = 1.3  # the least growth in states for which another iterate is solved
_FORECASTING = 10_000  # states: the decay on fewer is no ground for giving up
_UNFIT = 2.0  # how far a forecast of the states may be out
_HOPELESS = 8  # times the limit on states, at which a second mode is not even tried


class CapPlanner:
    """Chooses the cuts that follow the `current` iterate, given the `previous` one and the tolerance.

    The first `fixed_count` cuts stay as they are, and the others limit `dimension` variables. No step exceeds
    `most_growth` times a cut's range.

    Attributes
    ----------
    cuts
        The numbers of the cuts that may be raised, and that hide something or stop short of an attractor.
    excess
        The largest ratio of an error to its tolerance. The iterate is good enough if this is at most 1.
    is_rounding
        Whether the tolerance is missed mostly through rounding, which no larger truncation removes.
    """

    def __init__(
        self,
        structure: ModelStructure,
        fixed_count: int,
        dimension: int,
        current: Iterate[object],
        previous: Iterate[object] | None,
        tol: float,
        most_growth: float = math.inf,
    ) -> None:
        self._most_growth = most_growth
        self._structure, self._fixed_count, self._dimension = structure, fixed_count, dimension
        self._current, self._previous, self.tol = current, previous, tol
        self.cuts = [cut for cut in sorted({*current.active_cuts, *current.short}) if cut >= fixed_count]
        self._needs = {name: tol * q.size for name, q in current.quantities.items() if q.size < math.inf}
        self._wishes = {name: tol * min(q.size, q.wish) for name, q in current.quantities.items()}
        self.excess = self._excess(self._needs, with_rounding=True) if self.cuts else 0.0
        truncation_excess = self._excess(self._needs, with_rounding=False)
        self.is_rounding = truncation_excess < self.excess / 2 and self.excess > 2

    def _excess(self, allowed: Mapping[Name, float], with_rounding: bool) -> float:
        """Return the largest ratio of a quantity's error to the error that is `allowed` for it."""
        current = self._current
        if any(cut in current.short for cut in self.cuts):
            return math.inf
        worst = 0.0
        for name, tolerance in allowed.items():
            error = sum(current.part(name, cut) for cut in self.cuts)
            if with_rounding:
                error += current.quantities[name].rounding
            if tolerance:
                worst = max(worst, error / tolerance)
            elif error:
                return math.inf
        return worst

    def _planned_error(self, name: Name, cut: int) -> float:
        """Predict the error that a cut causes in a quantity, as the next iterate will measure it."""
        current = self._current
        hidden = current.quantities[name].hidden
        if current.is_bound:
            return hidden[cut]
        # The next change will be about the whole of the present error, and will be put down to this cut.
        least_response = min(current.responses.get((name, other), 1.0) for other in self.cuts)
        next_change = 2 * least_response * sum(hidden.get(other, 0.0) for other in self.cuts)
        measured = min(current.responses.get((name, cut), 0), _MEASURED) * hidden[cut]
        return SAFETY * min(max(next_change, measured), UNMEASURED * hidden[cut])

    def _required_fall(self, cut: int, allowed: Mapping[Name, float]) -> float:
        """Return the factor f by which what a cut hides must fall, for every error to be as `allowed`."""
        current = self._current
        if not current.is_bound and current.is_early(self.cuts):  # aim only to measure the responses
            shares = [q.hidden.get(cut, 0.0) / q.size for q in current.quantities.values() if q.size]
            return max(max(shares) / _MEASURABLE, 1.0)
        factor = 1.0
        for name, tolerance in allowed.items():
            if tolerance and current.quantities[name].hidden.get(cut):
                # The cuts share half of the tolerance equally.
                factor = max(factor, 2 * len(self.cuts) * self._planned_error(name, cut) / tolerance)
        return factor if current.is_bound else max(factor, _LEAST_FALL)

    def _observed_fall(self, cut: int, allowed: Mapping[Name, float], previous: Iterate[object]) -> float:
        """Return the least factor by which the last step cut down what is hidden from an unsettled quantity.

        It is 0 if no quantity shows that.
        """
        current, ratios = self._current, []
        for name, quantity in current.quantities.items():
            if name not in allowed or name not in previous.quantities:
                continue
            hidden = quantity.hidden.get(cut, 0.0)
            if 0 < hidden < math.inf and current.part(name, cut) > allowed[name] / len(self.cuts):
                ratios.append(previous.quantities[name].hidden.get(cut, 0.0) / hidden)
        return min(ratios, default=0.0)

    def _step(self, cut: int, allowed: Mapping[Name, float]) -> float:
        """Return how many levels a cut should gain: log(f) / slope. Infinity means as many as it may."""
        current, previous = self._current, self._previous
        length = span(current.space, cut)
        fall = self._required_fall(cut, allowed)
        if fall <= 1:
            return 0.0
        slope = _slope(current, cut)
        if previous is not None and (gained := length - span(previous.space, cut)) > 0:
            observed = self._observed_fall(cut, allowed, previous)
            if 0 < observed < 2:  # that step did not help, so at least double the range
                return max(length, math.log(fall) / slope) if slope else math.inf
            if not current.tails and 0 < observed < math.inf:  # the secant
                slope = math.log(observed) / gained
            elif length > _LONG_TAIL and _slope(previous, cut) > _SLOWING * slope:  # it will slow further
                slope /= 3
        if slope:
            return _OVERSHOOT * math.log(fall) / slope
        return math.inf if current.tails else length

    def _raised_cuts(
        self, steps: Mapping[int, float], attractors: Mapping[int, float], most_growth: float | None = None
    ) -> list[Cut]:
        """Return all the cuts, after raising some by `steps`, and some past the levels of `attractors`.

        No step exceeds `most_growth` times the cut's range. By default that depends on the number of
        variables.
        """
        space, dimension = self._current.space, self._dimension
        if most_growth is None:
            usual = _MOST_GROWTH.get(dimension, _MOST_GROWTH_OF_MANY ** (1 / dimension) - 1)
            most_growth = min(usual, self._most_growth)
        cuts = list(space.cuts)
        caps = {cut: cuts[cut].cap + min(step, most_growth * span(space, cut)) for cut, step in steps.items()}
        for cut, level in attractors.items():
            past_attractor = level + _PAST_AN_ATTRACTOR * (level - cuts[cut].cap) + 4
            caps[cut] = max(caps.get(cut, level), past_attractor)
        if dimension > 2:
            caps = self._in_step_with_total(caps)
        for cut, cap in caps.items():
            cuts[cut] = replace(cuts[cut], cap=self._whole_cap(cuts[cut], cap))
        return cuts

    def _in_step_with_total(self, caps: Mapping[int, float]) -> dict[int, float]:
        """Raise the caps of many variables together with the last cut, which is on their total.

        That cut hides the others or is hidden by them, so one that seems inactive must still be raised.
        """
        cuts = self._current.space.cuts
        total = len(cuts) - 1
        gain = max(cap - cuts[cut].cap for cut, cap in caps.items())
        raised = {
            cut: caps.get(cut, cuts[cut].cap + gain) for cut in range(total - self._dimension, total + 1)
        }
        total_cap = max(raised[total], min(max(raised.values()), cuts[total].cap + gain))
        raised[total] = total_cap
        return {
            cut: max(cap, total_cap) if cap > _CLOSE_CAPS * total_cap else cap for cut, cap in raised.items()
        }

    def _whole_cap(self, cut: Cut, cap: float) -> int:
        """Round a cap up to a whole number and, for a single variable, to a level that it can reach."""
        if cut.node.op != "var":
            return math.ceil(cap)
        slot = cut.node.value
        return aligned(self._structure.program, slot, self._structure.levels[slot], cap)

    def _predicted_states(self, cuts: Sequence[Cut]) -> float:
        """Predict how many states these cuts would leave, in proportion to each variable's range."""
        space = self._current.space
        ratios = [1 + (cut.cap - space.cuts[k].cap) / (span(space, k) + 1) for k, cut in enumerate(cuts)]
        ratios = ratios[:-1] if self._dimension > 2 else ratios
        return space.size * math.prod(ratios)

    def _decay_is_geometric(self) -> bool:
        """Whether the slopes may be extrapolated: the rates repeat, or no slope is still growing."""
        if all(level.repeats is not None for level in self._structure.levels.values()):
            return True
        current, previous = self._current, self._previous
        if previous is None:
            return False
        return all(_slope(current, cut) < _SLOWING * _slope(previous, cut) for cut in self.cuts)

    def _final_cuts(self, tol: float) -> list[Cut] | None:
        """Predict the cuts at which a tolerance will be met. None if the final decay does not show yet."""
        slopes = {cut: _slope(self._current, cut) for cut in self.cuts}
        if not self._decay_is_geometric() or self._current.is_early(self.cuts) or not all(slopes.values()):
            return None
        needs = {name: need * tol / self.tol for name, need in self._needs.items()}
        steps = {cut: math.log(self._required_fall(cut, needs)) / slope for cut, slope in slopes.items()}
        return self._raised_cuts(steps, {}, most_growth=math.inf)

    @property
    def forecast(self) -> float:
        """About how many states the next iterate will have or, if that can be told, the final one."""
        steps = {cut: self._step(cut, self._needs) for cut in self.cuts}
        final_states = self._predicted_states(self._final_cuts(self.tol) or self._current.space.cuts)
        next_states = self._predicted_states(self._raised_cuts(steps, {}))
        return max(final_states, next_states)

    def _does_not_fit(self, limit: int) -> Obstacle | None:
        """Return an obstacle, with a tolerance that would fit, if the forecast is well above `limit`."""
        tols = [self.tol, *(10.0**k for k in range(math.floor(math.log10(self.tol)) + 1, 0))]
        sizes = [self._predicted_states(cuts) for tol in tols if (cuts := self._final_cuts(tol))]
        is_reliable = self._current.space.size > min(_FORECASTING, limit / 20)
        if not (sizes and sizes[0] > _UNFIT * limit and is_reliable):
            return None
        fitting = next((tol for tol, size in zip(tols, sizes, strict=True) if size < limit / _UNFIT), None)
        advice = f"tol = {fitting:g} should fit." if fitting else "No useful tolerance would fit."
        reason = f"it would take about {sizes[0]:.1e} states, and the limit is {limit:,}. {advice}"
        return Obstacle(reason, suggests_tolerance=fitting is not None)

    def needed_cuts(self, limit: int) -> list[Cut] | Obstacle:
        """Return the next cuts towards the tolerance, within a limit on states, or why there are none."""
        if obstacle := self._does_not_fit(limit):
            return obstacle
        attractors = {cut: level for cut, level in self._current.short.items() if cut in self.cuts}
        cuts = self.wished_cuts(attractors)
        if not cuts:
            steps = {cut: self._step(cut, self._needs) for cut in self.cuts}
            cuts = self._raised_cuts(steps, attractors)

        states = self._predicted_states(cuts)
        if attractors and states > _HOPELESS * limit:
            return Obstacle("the drift leads to a second mode, too far beyond the cut to be reached.")
        is_near_limit = self._current.space.size * _WORTHWHILE > limit
        if states <= limit or (is_near_limit and states < _WORTHWHILE * limit):
            return cuts
        if is_near_limit:
            return Obstacle(f"it would take more than {limit:,} states.")
        return self._shortened(cuts, states, limit)

    def _shortened(self, cuts: Sequence[Cut], states: float, limit: int) -> list[Cut]:
        """Shorten a step to cuts that would leave this many `states`, so that it stays just within the limit.

        The factor by which each range grows is raised to one common power below 1.
        """
        space = self._current.space
        power = math.log(0.95 * limit / space.size) / math.log(states / space.size)
        shortened = []
        for number, (old, new) in enumerate(zip(space.cuts, cuts, strict=True)):
            length = span(space, number) + 1
            growth = (1 + (new.cap - old.cap) / length) ** power
            shortened.append(replace(new, cap=old.cap + int(length * (growth - 1))))
        return shortened

    def wished_cuts(self, required: Mapping[int, float] | None = None) -> list[Cut] | None:
        """Return cuts that would meet the wishes too. None if those are met, or would cost too much.

        The wishes are relative accuracy for small quantities, and to pass the attractors of single phases.
        `required` has, by cut, levels that must be passed in any case.
        """
        current = self._current
        if not self.cuts or current.space.size > CHEAP_STATES:
            return None
        phase_attractors = self._unreached_phase_attractors()
        steps = {cut: self._step(cut, self._wishes) for cut in self.cuts}
        if not all(step <= _WISHFUL_GROWTH * span(current.space, cut) for cut, step in steps.items()):
            return None

        # The plans to try, the more ambitious first: each has the levels that it passes.
        plans = [phase_attractors] if phase_attractors else []
        is_accurate = self._excess(self._wishes, with_rounding=False) <= 1
        if not is_accurate and not current.has_long_tail:
            plans.append({})
        for levels in plans:
            cuts = self._raised_cuts(steps, {**levels, **(required or {})})
            if self._predicted_states(cuts) <= CHEAP_STATES:
                return cuts
        return None

    def _unreached_phase_attractors(self) -> dict[int, float]:
        """Return, for each cut that may be raised, the level of the farthest phase attractor beyond it."""
        current, structure = self._current, self._structure
        if current.is_bound or not may_change_beyond(current, structure):
            return {}
        levels = unreached_attractors(
            current, structure, self._fixed_count, structure.drift_field.phase_attractors
        )
        return {cut: level for cut, level in levels.items() if cut >= self._fixed_count}


def _slope(iterate: Iterate[object], cut: int) -> float:
    """Return the estimated decay rate of the tail beyond a cut, for each level, or 0 if there is none."""
    return iterate.tails.cuts[cut].slope if iterate.tails and cut in iterate.tails.cuts else 0.0


def _cut_variables(current: Iterate[object], structure: ModelStructure) -> set[int]:
    """The unbounded variables that an active cut limits."""
    read = {slot for cut in current.active_cuts for slot in current.space.cuts[cut].node.reads}
    return read & structure.levels.keys()


def may_change_beyond(current: Iterate[object], structure: ModelStructure) -> bool:
    """Whether the rates do not yet repeat at some active cut, so that an attractor may lie beyond it."""
    tops = current.space.table.max(axis=1)
    repeats = {slot: structure.levels[slot].repeats for slot in _cut_variables(current, structure)}
    return any(level is None or level >= tops[slot] for slot, level in repeats.items())


def unreached_attractors(
    current: Iterate[object], structure: ModelStructure, fixed_count: int, attractors: Sequence[Attractor]
) -> dict[int, float]:
    """Return, for each cut that stops before one of the attractors, the level of the farthest.

    An attractor is ignored if it needs a larger value of a variable that no active cut limits. If one of the
    first `fixed_count` cuts excludes it, only those are named, since raising the others would not reach it.
    """
    limited = _cut_variables(current, structure)
    tops = current.space.table.max(axis=1)
    farthest: dict[int, float] = {}
    for attractor in attractors:
        if all(slot in limited or attractor.corner[slot, 0] <= tops[slot] for slot in structure.levels):
            excluding = past(current.space.cuts, attractor.corner)
            fixed = {cut: level for cut, level in excluding.items() if cut < fixed_count}
            for cut, level in (fixed or excluding).items():
                farthest[cut] = max(farthest.get(cut, level), level)
    return farthest
