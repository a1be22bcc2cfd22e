"""A customer's waiting time and response time in a line of a polling system or a priority queue.

The mean follows from Little's law, in any order. In first-come order the transform follows a tagged customer:
what is left of the stage in which it arrives, and then all that the server does before it, where each
customer who is present stands for the time that it and its descendants take. If customers come one at a time
in a Poisson stream, those behind the tagged one give the transform more cheaply (Keilson and Servi, 1988).
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from mrp.answer import Answer, estimate
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.computed import SeriesDistribution
from mrp.engines.derived.branching.measures import Term
from mrp.engines.derived.branching.offspring import Offspring
from mrp.engines.derived.branching.one_server.polling import Polling
from mrp.engines.derived.branching.one_server.regime import ServerRegime, Source
from mrp.engines.derived.branching.one_server.second_order import chances
from mrp.engines.derived.branching.one_server.stages import (
    HEAD,
    SPARE_ROWS,
    TIME,
    Ending,
    Stage,
    emptied,
    pulled,
)
from mrp.engines.derived.regime import NotDerived
from mrp.language.affine import Evaluator, NotAffine, constant_of, plus, terms_of
from mrp.language.program import Queue
from mrp.numerics.lattices import lattice_span
from mrp.numerics.power_series import one_minus, padded, quotient, times
from mrp.queries.types import Sojourn
from mrp.regenerative.tagged.doubts import check_feedback

_ENTRIES = 8_000_000  # in the y of all the stages, for the points that are taken together


class WaitingRegime(ServerRegime):
    """The regime, together with the times of its customers."""

    def mean_sojourn(self, query: Sojourn) -> Answer:
        if query.line in self.program.routes:
            return super().mean_sojourn(query)
        return _Line(self, self.program.line(query.line)).mean(query.includes_service)

    def sojourn(self, query: Sojourn) -> Distribution:
        if query.line in self.program.routes:
            return super().sojourn(query)
        line = self.program.line(query.line)
        transform = _Line(self, line).verified_order().transform

        def moment(order: int) -> Answer:
            def of(regime: ServerRegime) -> Answer:
                variable = np.eye(order + 1, 1, -1)
                last = _Line(regime, line).transform(variable, query.includes_service)[-1, 0]
                return estimate(relative=order * regime.rounding).answer(
                    (-1) ** order * math.factorial(order) * last
                )

            return self.checked(of)

        def lst(s: Array) -> Array:
            return transform(s[None], query.includes_service)[0]

        return SeriesDistribution(lst, moment, self.laws, self.rounding)


class _Line:
    """A line, as the stages see it. Raises NotDerived unless it is made of whole types of customer.

    `kinds` has its types in each stage, and `services` the stages that serve it.
    """

    def __init__(self, regime: ServerRegime, line: Queue) -> None:
        self._regime, self._line, self._discipline = regime, line, regime.discipline
        self._stages = regime.discipline.stages
        self.kinds: dict[int, frozenset[int]] = {}
        self.services: list[int] = []
        self._numerators: dict[complex, Array] = {}
        for number, stage in self._stages.items():
            try:
                evaluator = Evaluator(stage.values)
                count, serving = evaluator.value(line.count), evaluator.number(line.serving)
            except NotAffine:
                raise self._refusal() from None
            self.kinds[number] = frozenset(kind for kind, _ in terms_of(count) if isinstance(kind, int))
            is_served = self._discipline.served.get(number) in self.kinds[number]
            if not constant_of(count) == serving == is_served or any(c != 1 for _, c in terms_of(count)):
                raise self._refusal()
            self.services += [number] * is_served
        if line.abandon or not self.services:
            raise self._refusal()
        self._check_kept()
        check_feedback(regime.program, line)

    def _refusal(self) -> NotDerived:
        return NotDerived(
            f"{self._regime.program.source}: the times in lines.{self._line.name} cannot be derived."
        )

    def _is_in_line(self, ending: Ending, kind: int) -> bool:
        """Whether a type, by its name after an ending, is part of the line."""
        first = ending.dispatch.choices[0]
        return first.renaming.get(kind, kind) in self.kinds[first.stage]

    def _check_kept(self) -> None:
        """Verify that no renaming takes customers into the line, or out of it."""
        for number, stage in self._stages.items():
            if stage.cleared & self.kinds[number] or stage.batch in self.kinds[number]:
                raise self._refusal()
            for dispatch in stage.dispatches:
                if dispatch.choices:
                    _, following, renaming = dispatch.choices[0]
                    after_ending = {stage.renaming.get(kind, kind) for kind in self.kinds[number]}
                    names = {renaming.get(kind, kind) for kind in after_ending}  # type: ignore[arg-type]
                    entering = {old for old, new in renaming.items() if new in self.kinds[following]}
                    entering |= self.kinds[following] - renaming.keys()
                    earlier = {old for old, new in stage.renaming.items() if new in entering}
                    earlier |= entering - stage.renaming.keys()
                    if not names <= self.kinds[following] or not earlier & stage.kinds <= self.kinds[number]:
                        raise self._refusal()

    def _returning(self, number: int, ending: Ending) -> int | None:
        """The type as which the customer in service stays in the line, if the line's count does not fall."""
        if number not in self.services:
            return None
        for firing in ending.firings:
            try:
                states = (firing.before, firing.effect.applied(firing.before))
                before, after = (Evaluator(values).value(self._line.count) for values in states)
            except NotAffine:
                raise self._refusal() from None
            if (
                self._line.name in firing.effect.branch.turnovers
                or constant_of(plus(after, before, -1.0)) < 0
            ):
                return None
        return next(
            (kind for kind in sorted(ending.offspring.certain) if self._is_in_line(ending, kind)), None
        )

    @cached_property
    def _rate(self) -> float:
        """How often customers leave the line, on the scale of the stages' measures."""
        total = 0.0
        for number in self.services:
            stage = self._stages[number]
            endings = zip(stage.endings, chances(stage, self._discipline.laws), strict=True)
            leaves = sum(chance for ending, chance in endings if self._returning(number, ending) is None)
            total += self._regime.frequencies[number] * leaves
        return total

    @cached_property
    def _has_returns(self) -> bool:
        endings = ((number, each) for number in self.services for each in self._stages[number].endings)
        return any(self._returning(number, ending) is not None for number, ending in endings)

    def mean(self, includes_service: bool) -> Answer:
        """The mean time, by Little's law."""
        if self._has_returns and not includes_service:  # those who wait again are in the count
            raise self._refusal()
        integrands: dict[tuple[Hashable, Term], float] = {
            (Source(number), Term(frozenset({(frozenset((kind, 1.0) for kind in kinds), 1)}))): 1.0
            for number, kinds in self.kinds.items()
            if kinds
        }
        integrands |= {(Source(number), Term()): 1.0 for number in self.services if includes_service}

        def mean(regime: ServerRegime) -> Answer:
            total, size = regime.sum_of(integrands)
            return estimate(regime.rounding * size / self._rate, relative=regime.rounding).answer(
                total / self._rate
            )

        return self._regime.checked(mean)

    # The transform.

    def _newcomers(self) -> Iterator[tuple[int, Ending | None, Offspring, int]]:
        """Each way in which customers join: the stage, any ending, all that it brings, and their type."""
        for number, stage in self._with_heads.items():
            for arrival in stage.arrivals:
                for kind in arrival.offspring.kinds & self.kinds[number]:
                    yield number, None, arrival.offspring, kind
            for ending in stage.endings:
                for kind in ending.offspring.kinds - {HEAD}:
                    if self._is_in_line(ending, kind):
                        yield number, ending, ending.offspring, kind

    @cached_property
    def _with_heads(self) -> dict[int, Stage]:
        """The stages, in which a customer who stays in the line after a service has the type HEAD."""
        stages = dict(self._stages)
        for number in self.services:
            endings = []
            for ending in stages[number].endings:
                if (kind := self._returning(number, ending)) is not None:
                    if kind != self._discipline.served[number]:
                        raise self._refusal()
                    ending = ending._replace(offspring=ending.offspring.with_one(HEAD).with_one(kind, -1))
                endings.append(ending)
            stages[number] = replace(stages[number], endings=tuple(endings))
        return stages

    def verified_order(self) -> "_Line":
        """The line itself, once the server has been seen to take its customers in their order of arrival."""
        joining = {kind for number, _, _, kind in self._newcomers() if self._stages[number].kinds}
        is_one_queue = len(joining) <= 1 and all(len(kinds - joining) <= 1 for kinds in self.kinds.values())
        overtakes = (self._discipline.served[n] in joining and len(self.kinds[n]) > 1 for n in self.services)
        has_batches = any(stage.batch is not None for stage in self._stages.values())
        if self._line.order != "fifo" or not is_one_queue or any(overtakes) or has_batches:
            raise self._refusal()
        return self

    @cached_property
    def _poisson_rate(self) -> float | None:
        """The rate at which customers join, if they come alone and at that rate whatever the server does."""
        rates = dict.fromkeys(self._stages, 0.0)
        for number, ending, offspring, _ in self._newcomers():
            if offspring.single is None or (ending and (ending.by_clock or self._stages[number].kinds)):
                return None
            rates[number] += ending.weight if ending else 0.0
        for number, stage in self._stages.items():
            rates[number] += sum(
                each.rate for each in stage.arrivals if each.offspring.single in self.kinds[number]
            )
        rate = max(rates.values())
        is_steady = min(rates.values()) > rate * (1 - 1e-14)
        return rate if is_steady and not self._has_returns and isinstance(self._discipline, Polling) else None

    def transform(self, s: Array, includes_service: bool) -> Array:
        """E[exp(-s time)], for a series s."""
        rows = self._discipline.size + SPARE_ROWS
        by_counts = self._poisson_rate is not None
        step = max(1, _ENTRIES // (rows * len(s) * (1 if by_counts else len(self._stages))))
        total = self._by_those_behind if by_counts else self._by_those_ahead
        with np.errstate(all="ignore"):
            parts = [
                total(s[:, first : first + step], includes_service) for first in range(0, s.shape[1], step)
            ]
        return np.hstack(parts) / self._rate

    def _by_those_behind(self, s: Array, includes_service: bool) -> Array:
        laws, total = self._discipline.laws, 0 * s
        is_periodic = self._span is not None and len(s) == 1 and np.iscomplexobj(s)
        each_start = self._periodic_starts(s) if is_periodic else self._starts(s)
        for number, starts in zip(self.services, each_start, strict=True):
            own = one_minus(self._stages[number].timing(laws, s).lost) if includes_service else None
            total += starts if own is None else times(starts, own)
        return total

    def _behind(self, number: int, s: Array) -> Array:
        """The y at which the customers of the line stand for the time since the one in service came."""
        y = np.zeros((self._discipline.size + SPARE_ROWS, *s.shape), s.dtype)
        y[list(self.kinds[number])] = s / self._poisson_rate
        return y

    def _starts(self, s: Array) -> list[Array]:
        return self._regime.at_starts([(number, self._behind(number, s)) for number in self.services])

    @cached_property
    def _span(self) -> float | None:
        """The span of the lattice on which every stage ends, if there is one."""
        is_timed = all(
            each.law and each.law.is_atomic and not each.interruption for each in self._stages.values()
        )
        return (
            lattice_span(frozenset[float]().union(*(law.delays for law in self._regime.laws)))
            if is_timed
            else None
        )

    def _periodic_starts(self, s: Array) -> Iterator[Array]:
        """`_starts` on a lattice, whose kinks take many frequencies. The numerators repeat, and are kept."""
        assert self._span is not None and self._poisson_rate is not None
        turns = s.imag * self._span / (2 * math.pi)
        reduced = s - 2j * math.pi / self._span * np.rint(turns)
        keys, firsts, same = np.unique(s.real + 1j * np.round(turns - np.rint(turns), 11), True, True)
        if new := [k for k, key in enumerate(keys.tolist()) if key not in self._numerators]:
            points = reduced[:, firsts[new]]
            numerators = [
                starts[0] * (self._deficit(number, points) - points[0] / self._poisson_rate)
                for number, starts in zip(self.services, self._starts(points), strict=True)
            ]
            self._numerators |= zip(keys[new].tolist(), np.transpose(numerators), strict=True)
        known = np.array([self._numerators[key] for key in keys.tolist()])[same.ravel()]
        for number, numerator in zip(self.services, known.T, strict=True):
            yield numerator / (self._deficit(number, s) - s / self._poisson_rate)

    def _deficit(self, number: int, s: Array) -> Array:
        return self._stages[number].deficit(self._discipline.laws, self._behind(number, s))[0]

    def _by_those_ahead(self, s: Array, includes_service: bool) -> Array:
        laws, length = self._discipline.laws, len(s)
        blank = np.zeros((self._discipline.size + SPARE_ROWS, length + (length > 1), s.shape[1]), s.dtype)
        blank[TIME] = padded(s, blank.shape[1])

        def turn(number: int, y: Array, urgent: Mapping[int, Stage]) -> Array:
            emptied(laws, y, {**urgent, HEAD: self._with_heads[number]})
            return self._own_service(number, y) if includes_service else one_minus(0 * y[0])

        ahead, factors = self._discipline.ahead(blank, turn), dict[tuple[int, bytes], tuple[Array, Array]]()
        for number, ending, offspring, kind in self._newcomers():
            stage = self._with_heads[number]
            name = kind if ending else stage.renaming.get(kind, kind)
            old, new, factor = ahead(number, ending or stage.endings[0], name)  # type: ignore[arg-type]
            delay = old[name] - new[name]  # of each customer who is ahead in the same batch
            if number in self.services:
                old, new = old.copy(), new.copy()
                old[HEAD] = new[HEAD] = old[self._discipline.served[number]]
            earlier, later = pulled(pulled(old, stage.renaming), {TIME: None}), pulled(new, stage.renaming)
            if ending:
                weight = stage.timing(laws, stage.exponent(earlier)).of(ending)
            else:
                rate = sum(each.rate for each in stage.arrivals if each.offspring is offspring)
                shared = sum(each.offspring is offspring for each in stage.arrivals)
                weight = rate / shared * self._across(stage, earlier, later, new)
                old, new = earlier, later
            place = quotient(
                offspring.complement(old, 0 * delay) - offspring.complement(new, 0 * delay), delay
            )
            term = times(times(weight, place), factor)[:length]
            key = (number, earlier.tobytes())
            factors[key] = earlier[:, :length], term + factors.get(key, (0, 0))[1]
        starts = self._regime.at_starts([(number, y) for (number, _), (y, _) in factors.items()])
        return np.sum(
            [times(each, term) for each, (_, term) in zip(starts, factors.values(), strict=True)], axis=0
        )

    def _across(self, stage: Stage, earlier: Array, later: Array, after: Array) -> Array:
        """The integral, over the moment of an arrival in a stage, of what comes before it and after it."""
        laws, a, b = self._discipline.laws, stage.exponent(earlier), stage.exponent(later)
        first, second, total = stage.timing(laws, a), stage.timing(laws, b), 0 * a
        for ending in stage.endings:
            is_plain = ending.by_clock and not stage.interruption
            gap = (
                ending.weight * (second.lost - first.lost)
                if is_plain
                else first.of(ending) - second.of(ending)
            )
            total += times(gap, one_minus(ending.offspring.complement(after, 0 * a)))
        return quotient(total, b - a)

    def _own_service(self, number: int, y: Array) -> Array:
        """The transform of the time from the first start of a customer's service until it leaves."""
        stage, laws, y = self._with_heads[number], self._discipline.laws, pulled(y, {HEAD: None})
        alone, with_arrivals = stage.timing(laws, y[TIME]), stage.timing(laws, stage.exponent(y))
        leaves, returns = 0 * y[0], 0 * y[0]
        for ending in stage.endings:
            if HEAD in ending.offspring.kinds:
                returns += times(
                    with_arrivals.of(ending), one_minus(ending.offspring.complement(y, 0 * y[0]))
                )
            else:
                leaves += alone.of(ending)
        return quotient(leaves, one_minus(returns))
