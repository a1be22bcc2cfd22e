"""The laws of waits, response times and intervals in a model that reads `time`.

One who comes at a time since the start is followed on a truncation whose cuts absorb. The model and its
truncation agree until a cut is crossed, so the probability of that bounds the error. In the periodic regime,
the error is the one that was estimated for the number of customers.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial

from mrp.answer import Accuracy, Answer, Computed, accuracy_of, bound, estimate, widened
from mrp.arrays import Array
from mrp.distributions.base import Curve
from mrp.engines.varying.growing import Growing
from mrp.engines.varying.laws import IntegratedDistribution
from mrp.engines.varying.regime import SettledRegime
from mrp.errors import NeverFires
from mrp.inhomogeneous.customers import Durations, Followed
from mrp.inhomogeneous.flow import Sweep
from mrp.inhomogeneous.over_a_period import over_a_period
from mrp.inhomogeneous.passage import Entry, Passage
from mrp.inhomogeneous.setting import Setting, side_by_side
from mrp.inhomogeneous.timeline import START, Point
from mrp.truncation.iterates import RELATIVE_AIM, Iterate, Quantity

#: What becomes of each of some entries to a passage.
Outcome = Callable[[Passage, Sequence[Entry]], Computed[Array]]

_NO_RATE = 1e-10  # of its mean over the piece: a smooth rate below this is lost in rounding
_SPARE = 10  # for how much more than their share those who meet a cut may weigh


class _CustomerLaw(IntegratedDistribution):
    """The law among the durations that count. A subclass says which begin, and on what truncation."""

    @abstractmethod
    def _mean_of(self, outcome: Outcome, ahead: float, weight: Callable[[Answer], float]) -> Answer:
        """The mean of an outcome that looks so far `ahead`. A misplaced duration has this `weight`."""

    def _value_at(self, curve: Curve, t: float) -> Answer:
        def weight(value: Answer) -> float:
            return _SPARE * max(value, 1 / (t or math.inf)) if curve == "pdf" else 1.0

        return self._mean_of(lambda passage, entries: passage.curve(entries, curve, t), t, weight)

    def _transform_at(self, s: float) -> Answer:
        complement = self._mean_of(
            lambda passage, entries: passage.complement(entries, s), 0.0, lambda _: 1.0
        )
        return accuracy_of(complement).answer(1 - complement)

    def _moment(self, k: int) -> Answer:
        return self._mean_of(
            lambda passage, entries: passage.moment(entries, k), 0.0, lambda value: _SPARE**k * value
        )


def _ratio(
    part: Computed[float], whole: Computed[float], begun: float, weight: Callable[[Answer], float]
) -> Answer:
    """A total over the durations that count, for each of them. Absolute errors are for each `begun`."""
    value = max(part.value, 0.0) / whole.value
    misplaced = (part.accuracy.absolute + whole.accuracy.absolute) * begun / whole.value
    both = part.accuracy + whole.accuracy
    return Accuracy(misplaced * weight(Answer(value)), both.relative, both.is_proved).answer(value)


def _entry_at(sweep: Sweep, followed: Followed, point: Point) -> Entry:
    """Those who come at a point: in its step, or with a change that is made then, or else at a rate."""
    timeline = sweep.flow.timeline
    if timeline.is_discrete:
        timeline.point(timeline.time(point) + 1)  # which must be within the horizon
        return followed.at_switch(sweep.at([point])[0], point)
    if followed.has_switches and point != START and point.time == timeline.edges[point.piece]:
        before = timeline.end_of_previous(point)
        if (entry := followed.at_switch(sweep.at([before])[0], before)).vector.any():
            return entry
    (x,) = sweep.at([point])
    entry = followed.during(x, point)
    return (
        entry
        if entry.vector.sum() > _NO_RATE * followed.typical_rate(x, point)
        else Entry(point, 0 * entry.vector)
    )


def _of_one_entry(
    passage: Passage, entry: Entry, outcome: Outcome, weight: Callable[[Answer], float]
) -> Answer | None:
    """The mean of an outcome over one entry. None if nothing of that counts."""
    if not (begun := float(entry.vector.sum())):
        return None
    counted = passage.counted([entry])
    if not counted.value[0] > 0:
        return None
    part = outcome(passage, [entry])
    return _ratio(
        Computed(part.value[0], part.accuracy), Computed(counted.value[0], counted.accuracy), begun, weight
    )


def _nobody(source: str, label: str, time: float) -> NeverFires:
    return NeverFires(
        f"{source}, {label}: no customer can come at time {time:g} and be served. Ask for another time."
    )


class LawAtATime(_CustomerLaw):
    """The law for one who comes at a `time` since the start. `durations` gives those of a setting."""

    def __init__(
        self, growing: Growing, durations: Callable[[Setting], Durations], time: float, label: str
    ) -> None:
        super().__init__(growing.program.discrete)
        self._growing, self._durations, self._time, self._label = growing, durations, time, label

    def _mean_of(self, outcome: Outcome, ahead: float, weight: Callable[[Answer], float]) -> Answer:
        def analysis(setting: Setting) -> Iterate[Answer | None]:
            timeline, sweep = setting.model.timeline, setting.sweep
            point = timeline.point(self._time)
            crossed = setting.crossed(sweep.at([point])[0], point)
            # No customer is followed on a space that is plainly too small.
            if sum(crossed.values()) > self._growing.options.tol:
                return Iterate(setting.space, None, {"law": Quantity(0.0, crossed, 1.0)}, is_bound=True)

            def of_customer(followed: Followed) -> tuple[Answer | None, float]:
                entry, followed.passage.reach = _entry_at(sweep, followed, point), self._time
                return _of_one_entry(followed.passage, entry, outcome, weight), followed.passage.reach

            answer, reach = self._durations(setting).following(of_customer)
            if answer is None:
                return Iterate(setting.space, None, {"law": Quantity(0.0, crossed, 1.0)}, is_bound=True)
            if setting.absorbing:
                end = timeline.point(reach)
                crossed = setting.crossed(sweep.at([end])[0], end)
            hidden = {cut: _SPARE * weight(answer) * chance for cut, chance in crossed.items()}
            earlier = sweep.flow.accuracy(START, point)
            answer = widened(
                answer, Accuracy(earlier.absolute * weight(answer), 2 * earlier.relative, earlier.is_proved)
            )
            quantity = Quantity(answer, hidden, max(1, answer), RELATIVE_AIM * answer or math.inf)
            return Iterate(setting.space, answer, {"law": quantity}, is_bound=True)

        # The rates must be known a little beyond the last time that is read.
        margin = 1.0 if self.is_atomic else 1e-6 * (self._time + ahead or 1)
        final = self._growing.converged(analysis, self._time + ahead + margin, self._label)
        if final.result is None:
            raise _nobody(self._growing.program.source, self._label, self._time)
        return widened(final.result, (estimate if final.active_cuts else bound)(final.error("law")))


class LawAtAPhase(_CustomerLaw):
    """The law for one who comes at a `time` of the period, in the periodic regime."""

    def __init__(self, settled: SettledRegime, durations: Durations, time: float, label: str) -> None:
        super().__init__(settled.regime.setting.space.program.discrete)
        self._settled, self._durations, self._time, self._label = settled, durations, time, label

    def _mean_of(self, outcome: Outcome, ahead: float, weight: Callable[[Answer], float]) -> Answer:
        regime = self._settled.regime
        point = regime.phase(self._time)

        def of_customer(followed: Followed) -> Answer | None:
            laps = int(point == START and followed.has_switches)
            entry = _entry_at(regime.sweep, followed, point._replace(laps=laps))
            return _of_one_entry(followed.passage, entry, outcome, weight)

        if (answer := self._durations.following(of_customer)) is None:
            raise _nobody(regime.setting.space.program.source, self._label, self._time)
        return widened(answer, (regime.accuracy + self._settled.hidden.scaled(_SPARE)).scaled(weight(answer)))


class LawOverAPeriod(_CustomerLaw):
    """The law over all the durations that begin in a period, in the periodic regime."""

    def __init__(self, settled: SettledRegime, durations: Durations, label: str) -> None:
        super().__init__(is_discrete=False)
        self._settled, self._regime, self._durations, self._label = settled, settled.regime, durations, label

    def _never(self) -> NeverFires:
        source = self._regime.setting.space.program.source
        return NeverFires(f"{source}, {self._label}: in the long run, none begins and comes to its end.")

    @cached_property
    def _averages(self) -> Computed[Array]:
        """How many begin in a unit of time and, if Little's law applies, how many are running."""
        setting, present = self._regime.setting, self._durations.present
        parts = [setting.elimination.yields(self._durations.beginnings, 1)]
        averages = self._regime.averages(
            side_by_side(parts + ([] if present is None else [setting.over_time(1.0 * present[:, None])]))
        )
        if not averages.value[0]:
            raise self._never()
        return averages

    def _total(self, outcome: Outcome, ahead: float) -> Computed[float]:
        return self._durations.following(
            lambda followed: over_a_period(
                self._regime.sweep, followed, partial(outcome, followed.passage), ahead
            )
        )

    @cached_property
    def _counted(self) -> Computed[float]:
        counted = self._total(Passage.counted, 0.0)
        if not counted.value > 0:
            raise self._never()
        return counted

    def _with_cuts(self, answer: Answer, weight: float) -> Answer:
        return widened(answer, (self._regime.accuracy + self._settled.hidden).scaled(weight))

    def _mean_of(self, outcome: Outcome, ahead: float, weight: Callable[[Answer], float]) -> Answer:
        begun = float(self._averages.value[0]) * self._regime.sweep.flow.timeline.lap
        answer = _ratio(self._total(outcome, ahead), self._counted, begun, weight)
        return self._with_cuts(answer, weight(answer))

    def _moment(self, k: int) -> Answer:
        if k > 1 or self._durations.present is None:
            return super()._moment(k)
        (rate, present), accuracy = self._averages
        return self._with_cuts(
            estimate(relative=2 * accuracy.relative).answer(present / rate), _SPARE * present / rate
        )
