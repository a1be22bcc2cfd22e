"""The stationary regime of one server and several queues, from the measures at the starts of its stages.

Within a stage, Poisson arrivals multiply that measure by a transform of the stage's length. This gives the
measure over time and at each ending. An immediate event sees the latter, restricted to some queues being
empty.

These formulas are ratios whose singularities are removable. Where a denominator vanishes with its terms,
l'Hopital's rule is applied along complex directions. Where it only nearly vanishes, the value is the mean
over a small circle.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.taylor import Transform
from mrp.engines.derived.branching.offspring import Count
from mrp.engines.derived.branching.one_server.stages import (
    SPARE_ROWS,
    TIME,
    Discipline,
    Firing,
    Laws,
    Start,
    pulled,
)
from mrp.engines.derived.branching.transform_regime import Part, Request, TransformRegime
from mrp.engines.derived.regime import ConditionFails
from mrp.language.affine import Symbol, without
from mrp.language.nodes import Node
from mrp.language.program import Program
from mrp.numerics.power_series import one_minus, padded, quotient, times
from mrp.queries.types import OVER_TIME, Observation

_CANCELLED, _LOST = 1e-3, 1e-13  # the shares of its terms at which a denominator is doubtful, and useless
_ON_A_CIRCLE, _RADIUS = (
    24,
    0.25,
)  # points, and the share of the distance to the unit circle. 0.25^24 is 4e-15.
_GOLDEN = (math.sqrt(5) - 1) / 2  # whose multiples make a direction in which no denominator stays 0
_ENTRIES = 4_000_000  # of y, for the requests that are taken together
_READ_MOMENT = 1e-6  # the relative error of a moment that is read from a transform
_STAND_INS = 10.0, 1e4  # for an infinite moment


class Source(NamedTuple):
    """The measure over time in a `stage`, or at one of its endings: just before, or once that `is_done`.

    With `taken`, it is of the states that have a customer of that type, less that one. The `draws` are
    further counts, which are independent of all else.
    """

    stage: int
    ending: int | None = None
    is_done: bool = False
    taken: int | None = None
    draws: tuple[tuple[Node, Count], ...] = ()


class _Plan(NamedTuple):
    """The y at which the measure at the start of a stage is needed, and what makes the result of those."""

    points: list[Array]
    combine: Callable[[Iterator[Start], Array], Array]


def transforms_of(stand_in: float = _STAND_INS[0]) -> Laws:
    """The transform of each law, which is made once."""
    return cache(partial(Transform, stand_in=stand_in))


class ServerRegime(TransformRegime):
    """The regime of a stable discipline."""

    spread = 15

    def __init__(self, program: Program, discipline: Discipline) -> None:
        super().__init__()
        self.program, self.discipline, self.method = program, discipline, discipline.method
        self.size = len(discipline.stages)
        self.rounding = 2e-15 * (100 + self.size) / (1 - discipline.growth)
        if not all(law.knows_moment(2) for law in self.laws):
            self.rounding += _READ_MOMENT
        if not any(stage.law is None or stage.law.mean for stage in discipline.stages.values()):
            raise ConditionFails("no time passes")

    @cached_property
    def laws(self) -> list[Distribution]:
        """The laws of all the clocks."""
        return list(
            dict.fromkeys(each.law for each in self.discipline.stages.values() if each.law is not None)
        )

    @cached_property
    def frequencies(self) -> dict[int, float]:
        """How often each service begins, on the scale of the stages' measures."""
        served, requests = self.discipline.served, []
        for number, kind in served.items():
            requests.append((number, y := np.zeros((self.discipline.size + SPARE_ROWS, 2, 1))))
            y[kind, 1] = 1
        return {
            number: float(each[0, 0]) for number, each in zip(served, self.at_starts(requests), strict=True)
        }

    # Infinite moments.

    @cached_property
    def _twin(self) -> "ServerRegime | None":
        """If some law lacks a moment, the same regime with another number in its place."""
        if all(law.tail_index == math.inf for law in self.laws):
            return None
        return ServerRegime(self.program, self.discipline.with_laws(transforms_of(_STAND_INS[1])))

    def checked(self, compute: "Callable[[ServerRegime], Answer]") -> Answer:
        """An answer, or infinity if it depends on a moment that is infinite."""
        answer = compute(self)
        other = answer if self._twin is None else compute(self._twin)
        if abs(other - answer) <= answer.error + other.error:
            return answer
        return Answer(math.copysign(math.inf, other - answer), is_proved=False)

    def mean(self, node: Node, label: str, observation: Observation) -> Answer:
        return self.checked(lambda regime: TransformRegime.mean(regime, node, label, observation))

    # What is observed.

    def parts(self, observation: Observation) -> list[Part]:
        if observation == OVER_TIME:
            return [Part(Source(number), stage.values) for number, stage in self.discipline.stages.items()]
        actions, parts = set(observation.actions or ()), []

        def add(
            firing: Firing, source: Source, weight: float = 1.0, zero: frozenset[int] = frozenset()
        ) -> None:
            if firing.action in actions:
                values = firing.before if observation.before else firing.effect.applied(firing.before)
                parts.append(Part(source, values, weight, zero))

        for number, stage in self.discipline.stages.items():
            for arrival in stage.arrivals:
                draws = () if observation.before else _draws([arrival.firing])
                add(arrival.firing, Source(number, draws=draws), arrival.rate)
            for position, ending in enumerate(stage.endings):
                for firing in ending.firings:
                    add(firing, Source(number, position, draws=_draws(ending.firings)))
                done = Source(number, position, is_done=True)
                for firing, zero, some, is_taken in ending.dispatch.firings:
                    add(firing, done._replace(taken=min(some)) if is_taken else done, zero=zero)
                    if some and not is_taken and some.isdisjoint(ending.brought.certain):
                        add(firing, done, -1.0, zero | some)
        return _without_pairs(parts)

    def symbols(self, source: Hashable) -> Sequence[Symbol]:
        number, position, is_done, _, draws = cast(Source, source)
        stage, served = self.discipline.stages[number], self.discipline.served.get(number)
        kinds = stage.endings[position].dispatch.kinds if is_done and position is not None else stage.kinds
        # The mass is read from the first, and a service's own type gives it most accurately.
        return [*sorted(kinds, key=lambda kind: (kind != served, kind)), *(draw for draw, _ in draws)]

    # Generating functions.

    def transforms(self, requests: Sequence[Request], shape: tuple[int, int]) -> list[Array]:
        rows = self.discipline.size + SPARE_ROWS
        dtype = complex if any(np.iscomplexobj(each) for _, y in requests for each in y.values()) else float
        results, step = [], max(1, _ENTRIES // (rows * math.prod(shape)))
        for first in range(0, len(requests), step):
            batch, dense = requests[first : first + step], []
            for source, y in batch:
                dense.append((cast(Source, source), table := np.zeros((rows, *shape), dtype)))
                for kind in (symbol for symbol in y if isinstance(symbol, int)):
                    table[kind] = y[kind]
            for (source, y), series in zip(batch, self.evaluated(dense, self._plan), strict=True):
                for draw, count in cast(Source, source).draws:
                    series = times(series, one_minus(count.complement(y[draw]))) if draw in y else series
                results.append(series)
        return results

    def at_starts(self, requests: Sequence[tuple[int, Array]]) -> list[Array]:
        """The measure at the start of each of some stages, at its own y."""
        sources = [(Source(number), y) for number, y in requests]
        return self.evaluated(sources, lambda source, y: _Plan([y], lambda starts, least: next(starts).whole))

    def evaluated(
        self, requests: Sequence[tuple[Source, Array]], plan: Callable[[Source, Array], _Plan]
    ) -> list[Array]:
        """Each request's series, with its removable singularities removed."""
        length = requests[0][1].shape[1]
        spare = [(source, padded(y, length + (length > 1), axis=1)) for source, y in requests]
        results = [series[:length] for series in self._attempt(spare, plan, _CANCELLED)]
        for radius, least in ((0.0, _CANCELLED), (_RADIUS, _LOST)):
            doubtful = {}
            for k, ((_, y), series) in enumerate(zip(requests, results, strict=True)):
                is_doubtful = np.isnan(series).any(axis=0) & (_is_inside(y) if radius else True)
                if is_doubtful.any():
                    doubtful[k] = np.flatnonzero(is_doubtful)
            count = (
                _ON_A_CIRCLE * (1 + length // _ON_A_CIRCLE) if radius else length + length % 2 * (length > 1)
            )
            moved = [
                (requests[k][0], _around(requests[k][1][..., at], count, radius))
                for k, at in doubtful.items()
            ]
            for (k, at), series in zip(doubtful.items(), self._attempt(moved, plan, least), strict=True):
                mean = series[:length].reshape(length, len(at), count).mean(axis=-1)
                results[k][:, at] = mean if np.iscomplexobj(results[k]) else mean.real
        return results

    def _attempt(
        self, requests: Sequence[tuple[Source, Array]], plan: Callable[[Source, Array], _Plan], least: float
    ) -> list[Array]:
        if not requests:
            return []
        with np.errstate(all="ignore"):
            plans = [plan(source, y) for source, y in requests]
            shares = [np.where(_is_inside(y), least, _LOST) for _, y in requests]
            asked, asked_shares = [], []
            for (source, _), each, share in zip(requests, plans, shares, strict=True):
                asked += [(source.stage, _timeless(y)) for y in each.points]
                asked_shares += [share] * len(each.points)
            starts = iter(self.discipline.starts(asked, asked_shares))
            return [each.combine(starts, share) for each, share in zip(plans, shares, strict=True)]

    def _plan(self, source: Source, y: Array) -> _Plan:
        stage = self.discipline.stages[source.stage]
        if source.taken is not None:
            (none := y.copy())[source.taken] = one_minus(0 * y[0])
            both = _summed([self._plan(source._replace(taken=None), each) for each in (y, none)], [1, -1])
            z, one = one_minus(y[source.taken]), np.ones(y[0].shape)
            return _Plan(
                both.points, lambda starts, least: quotient(both.combine(starts, least), z, one, least)
            )
        if source.is_done and source.ending is not None:
            before = self._plan(source._replace(is_done=False), pulled(y, stage.renaming))
            factor = one_minus(stage.endings[source.ending].brought.complement(y, 0 * y[0]))
            return _Plan(before.points, lambda starts, least: times(before.combine(starts, least), factor))
        if not y[list(stage.cleared)].any():
            return self._within(source, y, stage.exponent(y))
        # The types that an arrival clears count only until the first one comes.
        others, none_yet = pulled(y, dict.fromkeys(stage.cleared)), y[TIME].copy()
        none_yet[0] += sum(arrival.rate for arrival in stage.arrivals)
        cases = (others, stage.exponent(y)), (y, none_yet), (others, none_yet)
        return _summed([self._within(source, *case) for case in cases], [1, 1, -1])

    def _within(self, source: Source, y: Array, a: Array) -> _Plan:
        """The measure at the start, times the transform at `a` of the time until the observation."""
        stage, laws = self.discipline.stages[source.stage], self.discipline.laws
        ending = None if source.ending is None else stage.endings[source.ending]
        if stage.batch is None:
            timing = stage.timing(laws, a)
            factor = timing.running if ending is None else timing.of(ending)
            return _Plan([y], lambda starts, least: times(next(starts).whole, factor))
        at_the_end = stage.with_batch(laws, y, a)
        if ending is not None:
            return _Plan([at_the_end], lambda starts, least: ending.weight * next(starts).whole)
        return _Plan(
            [y, at_the_end], lambda starts, least: quotient(next(starts).rest - next(starts).rest, a)
        )


def _summed(plans: Sequence[_Plan], signs: Sequence[int]) -> _Plan:
    def combine(starts: Iterator[Start], least: Array) -> Array:
        return np.sum(
            [sign * each.combine(starts, least) for each, sign in zip(plans, signs, strict=True)], axis=0
        )

    return _Plan([y for each in plans for y in each.points], combine)


def _draws(firings: Sequence[Firing]) -> tuple[tuple[Node, Count], ...]:
    return tuple(
        (draw, Count.of(draw, args)) for each in firings for draw, args in each.effect.arguments.items()
    )


def _without_pairs(parts: Sequence[Part]) -> list[Part]:
    """The parts, but for those in an empty system that one adds and another takes back."""
    weights: dict[tuple[object, ...], Part] = {}
    for number, part in enumerate(parts):
        key = (
            (part.source, part.zero, *(without(v, part.zero) for v in part.values))
            if part.zero
            else (number,)
        )
        weights[key] = part._replace(weight=part.weight + weights[key].weight) if key in weights else part
    return [part for part in weights.values() if part.weight]


def _timeless(y: Array) -> Array:
    return pulled(y, {TIME: None}) if y[TIME].any() else y


def _is_inside(y: Array) -> Array:
    """Whether each point lies in the unit polydisc."""
    return np.asarray((np.abs(1 - y[:, 0]) <= 1 + _LOST).all(axis=0))


def _around(y: Array, count: int, radius: float) -> Array:
    """Each point as several on a circle, with one more coefficient. A series' mean on them is its value.

    The direction of the series always moves. The point itself moves by this share of its room in the disc.
    """
    turns = np.exp(1j * np.pi * (2 * np.arange(count) + 1) / count)
    spread = (1 + np.arange(len(y)) * _GOLDEN % 1)[:, None, None] / 2
    moved = np.repeat(padded(y, y.shape[1] + 1, axis=1)[..., None], count, axis=-1) + 0j
    scale = np.abs(moved[:, 1]).max(axis=0)
    moved[:, 1] += np.where(scale > 0, scale, 1) * spread / math.sqrt(len(y)) * turns
    moved[:, 0] += radius * np.maximum(1 - np.abs(1 - moved[:, 0]), 0) * spread * turns
    return moved.reshape(*moved.shape[:2], -1)
