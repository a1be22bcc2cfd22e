"""The matrix-analytic method, for one unbounded level whose dynamics repeat, with finitely many phases.

A series that has not ended is doubled until the result no longer changes.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.engines.derived import decay, moment_matching
from mrp.engines.derived.block_extraction import STARTS, BlockExtraction, RepeatingPattern, pattern
from mrp.engines.derived.block_solutions import GIM1Type, MG1Type
from mrp.engines.derived.level_distribution import ROUNDING, LevelDistribution, eventually, not_a_count
from mrp.engines.derived.regime import MISSING, ConditionFails, DerivedRegime
from mrp.errors import ConvergenceError
from mrp.language.evaluation import Frame
from mrp.language.nodes import Node
from mrp.language.program import Program
from mrp.queries.types import Observation
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.process import RegenerativeProcess
from mrp.statespace.cuts import Cut, caps
from mrp.statespace.explore import StateSpace, defined, explore
from mrp.statespace.levels import Level

_SHORT_SERIES = (16, 24, 32, 48, 64, 96, 128)  # terms, among which one that has ended is looked for
_FIRST_TERMS = 64  # of a series that has not
_AGREED = 1e-11  # the relative change, on doubling the terms, at which a result is kept
_ROUNDING = 2e-14  # a change in where long runs lead that says nothing
_ORDER = 2  # the moments of a law that are kept in any case: enough for a mean
_NOISE = 100  # times that of weights which come from a transform: no result is more accurate
_DIVERGING = 1e-7  # a larger change, where a moment of a law is infinite, shows that the result is too
_LUMPED = (32, 128, 512, 2048)  # levels above the boundary, from which all higher ones count as one
_MOST_LISTED = 2**21  # states
_MOST_HEAVY_LISTED = 1_024  # levels, under a series that has not ended


def _remaining(change: Any, before: Any) -> Any:
    """The error after a doubling. Once that gains much each time, it goes on gaining at least as much."""
    return change * np.minimum(1, 4 * change / (before + 1e-300))


class MatrixAnalytic(DerivedRegime):
    """Raises ConditionFails. `cuts` make phases of any other unbounded variables."""

    def __init__(
        self, program: Program, slot: int, level: Level, cuts: Sequence[Cut] = (), accuracy: float = _AGREED
    ) -> None:
        self.program, self._slot, self._accuracy = program, slot, accuracy
        self.pattern: RepeatingPattern = pattern(program, slot, level, cuts)
        found = self.pattern
        self._clocks = list(
            BlockExtraction(found, 1, 1 + 4 * (found.up + found.down), 0, True).process.clocks.values()
        )
        short = [
            n for n in _SHORT_SERIES if all(moment_matching.has_ended(clock, n) for clock in self._clocks)
        ]
        self.is_short, self._terms = bool(short), short[0] if short else _FIRST_TERMS
        self.has_long_series = not short
        self._is_timed = any(clock.out.any() for clock in self._clocks)
        if found.rise and found.fall and not short:
            raise ConditionFails("the level moves both ways beneath a clock whose runs can be long")
        self._kind = GIM1Type if found.fall and not found.rise else MG1Type
        self._guess: Array | None = None
        self._solved, self._profile = cache(self._solved), cache(self._profile)  # type: ignore[method-assign]
        self.method, self.size = self._kind.method, self._solved(self._mixed, _ORDER).window.table.shape[1]

    def _solved(self, terms: int, order: int) -> MG1Type | GIM1Type:
        solved = self._kind(self.pattern, terms, order, self.is_short, self._guess)
        self._guess = solved.matrix
        return solved

    def _profile(self, observation: Observation, terms: int, degree: int) -> LevelDistribution:
        """Good for the moments up to this degree."""
        order = _ORDER if self.is_short or self._kind is GIM1Type else max(degree + 1, _ORDER)
        return self._solved(terms, order).profile(observation)

    @cached_property
    def _mixed(self) -> int:
        """The terms after which it no longer matters, to where a run leads, how much longer it goes on."""
        terms, before = self._terms, 0.0
        while not self.is_short:
            first, second = (self._solved(n, _ORDER).signature for n in (terms, 2 * terms))
            longest = max(clock.rate * float(clock.means.max()) for clock in self._clocks) / terms
            change = float(np.abs(first - second).max())
            if change <= _ROUNDING or _remaining(change, before) * max(longest, 1) <= self._accuracy:
                break
            terms, before = 2 * terms, change
        return terms

    def _agreed(
        self,
        result: Callable[[LevelDistribution], Array],
        observation: Observation,
        degree: int,
        level: float,
    ) -> tuple[Array, Array]:
        """A result of the profile listed up to `level`, and its change when the terms last doubled."""
        terms, depth = self._mixed, level - self.pattern.block[self._slot, 0]
        is_deep = depth > 0 and self._kind is MG1Type and not self.pattern.fall
        while is_deep and not self.is_short and terms < depth / max(self.pattern.rise, 1):
            terms *= 2

        def found(terms: int) -> Array:
            return result(self._profile(observation, terms, degree).listed_to(level))

        last = found(terms)
        if not self._is_timed or (self.is_short and not is_deep):
            return last, 0 * np.abs(last)
        floor = max(_NOISE * max(clock.noise for clock in self._clocks), 1e-300)
        is_unmatched = any(degree + 1 >= law.tail_index for clock in self._clocks for law in clock.laws)
        before = np.abs(last - found(terms // 2)) if terms > self._terms and not is_deep else 0 * np.abs(last)
        while True:
            now = found(terms := 2 * terms)
            change = _remaining(np.abs(now - last), before)
            if (
                change
                <= (self._accuracy + 10 * self._profile(observation, terms, degree).rounding) * np.abs(now)
                + floor
            ).all():
                return now, change
            if is_unmatched and self._kind is MG1Type and (change > _DIVERGING * np.abs(now)).all():
                return np.copysign(math.inf, now - last), 0 * change
            last, before = now, np.abs(now - last)

    def _mass(self, observation: Observation) -> float:
        return self._profile(observation, self._mixed * (1 if self.is_short else 2), 0).mass

    def throughput(self, actions: tuple[int, ...]) -> float:
        return self._mass(Observation(actions)) / self._mass(Observation()) if actions else 0.0

    def mean(self, node: Node, label: str, observation: Observation) -> Answer:
        if (form := eventually(self.program, node, self._slot)) is None:
            return self._summed(node, label, observation)
        level, degree = form

        # The size of the terms stands beside the mean, so that one which cancels to 0 can agree too.
        def result(profile: LevelDistribution) -> Array:
            mean, size = profile.mean(node, label, degree)
            return np.array([mean + 2 * size, size])

        (shifted, size), change = self._agreed(result, observation, degree, level)
        profile = self._profile(observation, self._mixed, degree)
        if math.isinf(size):
            return Answer(
                math.copysign(math.inf, profile.listed_to(level).mean(node, label, degree)[0]), 0.0, False
            )
        rounding = profile.rounding * (profile.rounding / ROUNDING if self._kind is GIM1Type else 1)
        return Answer(shifted - 2 * size, 4 * change.sum() + (1 + degree) * rounding * size, False)

    def _depths(self) -> list[int]:
        """Ever higher levels to list to."""
        found = self.pattern
        is_heavy = self._kind is MG1Type and not self.is_short
        most = _MOST_HEAVY_LISTED if is_heavy else _MOST_LISTED * found.period // found.block.shape[1]
        return [int(found.block[self._slot, 0]) + 2**k for k in range(5, most.bit_length())]

    def _summed(self, node: Node, label: str, observation: Observation) -> Answer:
        """The mean of what is no polynomial, level by level, until the rest is negligible."""
        last = math.nan
        for level in self._depths():
            (mean, size), _ = self._agreed(
                lambda profile: profile.mean(node, label, 0), observation, 0, level
            )
            profile = self._profile(observation, self._mixed, 0).listed_to(level)
            rest = abs(float(profile.rest.sum())) / profile.mass
            if abs(mean - last) <= self._accuracy * size and rest <= MISSING and size:
                return Answer(mean, 4 * abs(mean - last) + profile.rounding * size, False)
            last = mean
        raise ConvergenceError(
            f"{self.program.source}: {label} is no polynomial far out, "
            "and its sum over the levels did not settle.",
            last,
        )

    def _linear_from(self, node: Node, label: str) -> int:
        if (form := eventually(self.program, node, self._slot)) is None or form[1] > 1:
            raise not_a_count(self.program, label)
        return form[0]

    def pgf(self, node: Node, label: str, observation: Observation, z: Array) -> Array:
        level = self._linear_from(node, label)
        return self._agreed(lambda profile: 2 + profile.pgf(node, label, z), observation, 0, level)[0] - 2

    def probabilities(self, node: Node, label: str, observation: Observation, count: int) -> Array:
        level = self._linear_from(node, label)
        _, firsts, slopes = (profile := self._profile(observation, self._mixed, 0).listed_to(level)).counts(
            node, label
        )
        blocks = np.max((count - firsts[slopes > 0]) / slopes[slopes > 0], initial=0)
        level = profile.block[self._slot].min() + blocks * profile.stride
        return self._agreed(lambda profile: profile.probabilities(node, label, count), observation, 0, level)[
            0
        ]

    def listing(self, nodes: Mapping[str, Node], observation: Observation) -> tuple[Array, Array]:
        forms = [eventually(self.program, node, self._slot) or (0, 1) for node in nodes.values()]
        is_finite = not any(degree for _, degree in forms)
        for level in [max(level for level, _ in forms)] if is_finite else self._depths():
            weights = self._agreed(
                lambda p: np.append(p.weights, p.rest)[: None if is_finite else len(p.weights)] / p.mass,
                observation,
                0,
                level,
            )[0]
            if 1 - weights.sum() <= MISSING + self._profile(observation, self._mixed, 0).rounding:
                break
        profile = self._profile(observation, self._mixed, 0).listed_to(level)
        frame = Frame(np.hstack([profile.states, profile.block]), rows := np.flatnonzero(weights))
        return np.array(
            [defined(self.program, node, label, frame) for label, node in nodes.items()]
        ), weights[rows]

    def finite_versions(self) -> Sequence[Callable[[], tuple[StateSpace, Equilibrium]]]:
        return [partial(self._lumped, depth) for depth in _LUMPED]

    def _lumped(self, depth: int) -> tuple[StateSpace, Equilibrium]:
        """The regime on finitely many states, with all levels above `depth` lumped into the last block.

        It is right for whatever cannot tell the high levels apart.
        """
        pattern, program = self.pattern, self.pattern.program
        level = int(pattern.block[pattern.slot, 0]) + depth
        x = self._agreed(lambda p: np.append(p.weights, p.rest) / p.mass, STARTS, 0, level)[0]
        profile = self._profile(STARTS, self._mixed, 0).listed_to(level)
        states = np.hstack([profile.states, profile.block])
        top = caps(program, {pattern.slot: int(states[pattern.slot].max()) + depth * pattern.period})
        space = explore(program, [*top, *pattern.cuts], states[:, x > 0])
        process = RegenerativeProcess(space.graph, np.isin(range(space.size), space.starts))
        by_state = np.zeros(space.size)
        by_state[space.starts] = x[x > 0]
        return space, Equilibrium.given(process, by_state[process.tangible])

    def decay(self, node: Node, label: str, observation: Observation) -> float:
        profile = self._profile(observation, self._mixed, 0).listed_to(self._linear_from(node, label))
        if not (slope := profile.counts(node, label)[2].max()):
            return 0.0
        terms, radius, last = self._mixed, decay.radius(self._solved(self._mixed, _ORDER).window), math.nan
        while True:
            now = 1 / decay.pole(self._solved(terms, 0).profile(observation).R, radius)
            if (
                not self._is_timed
                or self._kind is GIM1Type
                or self.pattern.fall
                or abs(now - last) <= _AGREED
            ):
                return float(now ** (1 / slope))
            terms, last = 2 * terms, now
