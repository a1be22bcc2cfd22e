"""A piecewise affine description of a model, on which a Lyapunov function's drift is a polynomial.

The state space is cut into polyhedra, in each of which the same events are enabled and their effects are
affine. A piece is one kind of transition from one polyhedron in one mode: time passes, a clock starts, or a
jump is made, by a clock that fires or by an immediate event. Together they cover every reachable state.
"""

import enum
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, lru_cache, partial
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.language.evaluation import Frame, distinct
from mrp.language.functions import mean
from mrp.language.nodes import ELAPSED, ONE, Node, apply, const, substitute, var
from mrp.language.program import Action, Branch, Kind, Program
from mrp.language.ranges import Enclosure, Ranges
from mrp.stability.lyapunov.drift_terms import Mode, Part, Term
from mrp.stability.lyapunov.expressions import (
    TIME_LEFT,
    RegionEvaluator,
    Split,
    Unprovable,
    affine,
    at_least,
    widened,
)
from mrp.stability.lyapunov.polyhedra import Form, Polyhedron, opposite, tightened
from mrp.stability.lyapunov.polynomials import (
    WEIGHT,
    Generator,
    Number,
    Polynomial,
    constant,
    exact,
    variable,
)
from mrp.statespace.cuts import bounds
from mrp.statespace.levels import FAR, Level
from mrp.truncation.attractors import firing_rates

_HUGE = 1e6  # a larger factor counts as one without bound, and is credited with no more than this
_ENDLESS = 1e290  # a mean this large stands for one without bound
_QUADRATURE = 1e-11  # the relative error of an integral against a law
_SAMPLED = 2_000  # states from which the unit of time is taken

Phase = tuple[int, ...]
Case = tuple[Form, ...]  # the states in which all of these are at least 0
_Outcome = tuple[Node, Node, tuple[Part, ...]]  # a guard as declared, an intensity, and the change


class TransitionKind(enum.Enum):
    """How the process moves on in a piece: time passes, a clock starts, or an instantaneous jump is made."""

    TIME = enum.auto()
    START = enum.auto()
    JUMP = enum.auto()


@dataclass(frozen=True, eq=False)
class Piece:
    """One kind of transition from a polyhedron of states in one mode, with the drift that it causes."""

    way: TransitionKind
    mode: Mode
    vertices: list[Generator]
    rays: list[Generator]
    terms: Callable[[int], list[Term]]  # the mean change in a function of this degree
    is_finite: bool  # its states are finitely many, and no clock in them has a mean without bound
    is_paced: bool  # it is taken only finitely often in a unit of time, on average


class Axis(NamedTuple):
    """The states in which `far` is very large. Up to `level`, the value of `near` counts as a phase."""

    far: int
    near: int
    level: int


class Pieces:
    """All the pieces of a model, found by a search over its modes. `by_mode` lists them, as does iterating.

    `sample` has some reachable states. Rates that vary are enclosed in intervals below the level `far`, and
    again above it. With an `axis`, only the states along it are covered. Time is counted in a unit of
    1 / `tempo`.

    If `rules_out`, what the sample never shows in a phase is a conjectured invariant: it is `ruled_out` until
    a move is found that may lead to it. Raises Unprovable if the model has no such form within `limit`
    pieces.
    """

    def __init__(
        self,
        program: Program,
        levels: Mapping[int, Level],
        sample: Array,
        far: int,
        limit: int,
        axis: Axis | None = None,
        rules_out: bool = True,
    ) -> None:
        self.program, self.levels, self._far, self.axis = program, levels, far, axis
        if any(slot.is_countless for slot in program.slots):
            raise Unprovable("a clock can have any number of copies")
        self.bounded = [slot for slot in range(len(program.slots)) if slot not in levels]
        self._phase = [var(slot) for slot in self.bounded]
        self._phase += [apply("min", var(axis.near), const(axis.level))] if axis else []
        self.tempo = _tempo(program, sample[:, :_SAMPLED])
        self.ruled_out = defaultdict[Phase, set[Case]](set)
        if rules_out and not axis:
            self.ruled_out.update(self._unseen_cases(sample))
        self._numbers: dict[Node, int] = {}
        self._clocks = [k for k, action in enumerate(program.actions) if action.kind is Kind.CLOCK]
        self._means = {k: Ranges(bounds(program)).interval(mean(self._law(k))) for k in self._clocks}
        self._after = cache(lambda node, branch: substitute(node, branch.updates))
        self._change, self._term = cache(self._change), cache(self._term)  # type: ignore[method-assign]
        self._countdown = cache(self._countdown)  # type: ignore[method-assign]

        self.by_mode: dict[Mode, list[Piece]] = {}
        self._waiting = {Mode(phase): None for phase in self.phases(sample if axis else program.start())}
        count = 0
        while self._waiting:
            mode = self._waiting.popitem()[0]
            self.by_mode[mode] = []
            for piece in self._pieces_of_mode(mode):
                self.by_mode[mode].append(piece)
                if (count := count + 1) > limit:
                    raise Unprovable(f"the state space falls into more than {limit:,} pieces")

    def __iter__(self) -> Iterator[Piece]:
        return (piece for pieces in self.by_mode.values() for piece in pieces)

    def has_endless_clock(self, mode: Mode) -> bool:
        """Whether some clock that runs in this mode has a mean with no bound over the states."""
        return any(self._means[clock].high > _ENDLESS for clock, _ in mode.clocks)

    def _law(self, clock: int) -> Node:
        return self.program.actions[clock].intensity

    def phases(self, table: Array) -> list[Phase]:
        """Return the phase of each state, which is a column of `table`."""
        columns = np.array([Frame(table).numbers(node) for node in self._phase], dtype=np.int64)
        return list(map(tuple, columns.reshape(len(self._phase), table.shape[1]).T.tolist()))

    def _unseen_cases(self, sample: Array) -> dict[Phase, set[Case]]:
        """Return, by phase, the simple cases that no state of the sample is in.

        The cases tried are that a variable is at its least, or is not, or is above another, or that two are
        both above their least.
        """
        firsts, group = distinct(sample[self.bounded])
        unseen = {}
        for number, phase in enumerate(self.phases(sample[:, firsts])):
            states = sample[:, group == number].astype(np.int64)
            raised = {slot: at_least(slot, self.program.slots[slot].low + 1) for slot in self.levels}
            cases: list[Case] = [(side,) for form in raised.values() for side in (form, opposite(form))]
            varying = [slot for slot in self.levels if np.ptp(states[slot])]
            cases += [(opposite(tightened(variable(a) - variable(b))),) for a, b in permutations(varying, 2)]
            cases += [(raised[a], raised[b]) for a, b in combinations(varying, 2)]
            unseen[phase] = {case for case in cases if not within(case, states).any()}
        return unseen

    def _pieces_of_mode(self, mode: Mode) -> Iterator[Piece]:
        """Yield the pieces of one mode, splitting its polyhedron until every expression can be read."""
        forms = sorted(opposite(case[0]) for case in self.ruled_out[mode.phase] if len(case) == 1)
        if axis := self.axis:
            forms += [at_least(axis.far, int(FAR)), at_least(axis.near, mode.phase[-1])]
            if mode.phase[-1] < axis.level:
                forms.append(opposite(at_least(axis.near, mode.phase[-1] + 1)))
        region: Polyhedron | None = Polyhedron.orthant({s: self.program.slots[s].low for s in self.levels})
        for form in forms:
            region = region and region.where(form)
        stack = [(region, {var(s): const(x) for s, x in zip(self.bounded, mode.phase, strict=False)})]
        while stack:
            region, known = stack.pop()
            try:
                if region is not None:
                    yield from self._pieces_on(
                        mode, RegionEvaluator(region, known, self.levels, self._far, self._numbers)
                    )
            except Split as split:
                assert region is not None
                stack += [(region.where(side), dict(known)) for side in split.sides]

    def _pieces_on(self, mode: Mode, reading: RegionEvaluator) -> list[Piece]:
        """Return the pieces on one polyhedron: immediate events come first, then clocks' starts, then time.

        Raises Split if the polyhedron must be cut first.
        """
        actions, running = self.program.actions, dict(mode.clocks)
        if any(reading.is_true(actions[clock].guard, wholly=True) is False for clock in running):
            return []
        if any(all(map(reading.holds, case)) for case in sorted(self.ruled_out[mode.phase])):
            return []

        def piece(way: TransitionKind, terms: Callable[[int], list[Term]], fired: int | None = None) -> Piece:
            vertices, rays = reading.generators([clock for clock in running if clock != fired])
            is_finite = not reading.region.rays and (
                way is not TransitionKind.TIME or not self.has_endless_clock(mode)
            )
            is_paced = way is not TransitionKind.JUMP or (fired is not None and self._means[fired].low > 0)
            return Piece(way, mode, vertices, rays, terms, is_finite, is_paced)

        def jumps(outcomes: list[_Outcome], fired: int | None = None) -> Piece:
            terms = self._drift_terms(reading, outcomes, 1)[0]
            return piece(TransitionKind.JUMP, lambda degree: terms, fired)

        pieces = []
        immediate = self._outcomes(mode, reading, (Kind.IMMEDIATE,))
        if immediate:
            pieces.append(jumps(immediate))
            if any(reading.is_true(guard) and reading.is_true(weight) for guard, weight, _ in immediate):
                return pieces
        for clock in self._clocks:
            if clock not in running and self._is_enabled(reading, actions[clock].guard):
                return [*pieces, piece(TransitionKind.START, self._start(mode, reading, clock))]
        terms, pace = self._drift_terms(
            reading, self._outcomes(mode, reading, (Kind.RATE, Kind.STEP)), self.tempo
        )
        for clock, drawn in running.items():
            branches = actions[clock].branches
            chances = {branches[drawn]: ONE} if drawn >= 0 else {branch: branch.chance for branch in branches}
            pieces.append(jumps(list(self._event_outcomes(mode, reading, ONE, chances, clock)), clock))
        return [
            *pieces,
            piece(TransitionKind.TIME, lambda degree: [*terms, *self._countdown(mode, pace, degree)]),
        ]

    @staticmethod
    def _is_enabled(reading: RegionEvaluator, guard: Node) -> bool:
        """Whether a guard holds on the whole polyhedron. Raises Split or Unprovable if that varies."""
        if (holds := reading.is_true(guard, wholly=True)) is None:
            return bool(reading.value(apply("ne", guard, const(0))))
        return holds

    def _outcomes(self, mode: Mode, reading: RegionEvaluator, kinds: Sequence[Kind]) -> list[_Outcome]:
        """Return the outcomes of all the events of these kinds that may be enabled on the polyhedron."""
        chosen = [
            a for a in self.program.actions if a.kind in kinds and reading.is_true(a.guard) is not False
        ]
        return [
            outcome
            for a in chosen
            for outcome in self._event_outcomes(mode, reading, a.guard, _intensities(a), None)
        ]

    def _event_outcomes(
        self,
        mode: Mode,
        reading: RegionEvaluator,
        guard: Node,
        intensities: Mapping[Branch, Node],
        fired: int | None,
    ) -> Iterator[_Outcome]:
        """Yield the possible outcomes of one event, and queue the modes that they lead to.

        `fired` is the clock whose expiry the event is, if any.
        """
        for branch, declared in intensities.items():
            if (intensity := reading.settled(declared)).op == "const" and not 0 < intensity.value < math.inf:
                continue
            phase = [reading.value(self._after(node, branch)) for node in self._phase]
            slots = (self.program.slots[slot] for slot in self.bounded)
            if not all(s.low <= x <= (s.high or 0) for s, x in zip(slots, phase, strict=False)):
                continue  # that would be a mistake in the model
            carried = (
                (clock, drawn)
                for clock, drawn in mode.clocks
                if clock != fired
                and self._is_enabled(reading, self._after(self.program.actions[clock].guard, branch))
            )
            target = Mode(tuple(map(int, phase)), tuple(carried))
            updates = [(s, reading.resolved(node)) for s, node in branch.updates.items() if s in self.levels]
            image = {slot: reading.polynomial(node) for slot, node in updates}
            self._arrive(reading, target, image)
            yield guard, intensity, self._change(mode, target, _Keyed(tuple(updates), image), fired)

    def _change(self, mode: Mode, target: Mode, image: "_Keyed", fired: int | None) -> tuple[Part, ...]:
        """Return V after a transition minus V before it. A clock that has `fired` had no time left."""
        if fired is None:
            return Part(target, image=image.value), Part(mode, constant(-1))
        return Part(target, image=image.value), Part(mode, constant(-1), power=(TIME_LEFT + fired, 0))

    def _arrive(self, reading: RegionEvaluator, target: Mode, image: Mapping[int, Polynomial]) -> None:
        """Queue the target, and no longer rule out there what this move may lead to."""
        if target not in self.by_mode:
            self._waiting[target] = None
        for case in list(self.ruled_out[target.phase]):
            leading: Polyhedron | None = reading.region
            for form in case:
                after = Polynomial((() if n == WEIGHT else (n,), a) for n, a in form).at(image)
                if all(n < TIME_LEFT for monomial in after for n in monomial):
                    leading = leading and leading.where(tightened(after))
            if leading:
                self.ruled_out[target.phase].remove(case)
                self._waiting |= dict.fromkeys(mode for mode in self.by_mode if mode.phase == target.phase)

    def _drift_terms(
        self, reading: RegionEvaluator, outcomes: list[_Outcome], unit: Number
    ) -> tuple[list[Term], Enclosure]:
        """Return the drift terms of these outcomes, and an enclosure of the pace of time beside them.

        Outcomes whose intensities are multiples of one expression rise together, and so share a term. Where
        several grow without bound, all are divided by one power of a variable. So is the pace of time.
        """
        groups = defaultdict[tuple[Node, Node], list[tuple[float, tuple[Part, ...]]]](list)
        for guard, intensity, change in outcomes:
            for weight, base in _multiples(intensity, reading):
                is_sure = base is not ONE and reading.is_true(guard)  # constant rates are kept apart by guard
                groups[ONE if is_sure else guard, base].append((weight, change))
        read = sorted({slot for _, base in groups for slot in base.reads})
        ranges = reading.ranges(next((s for s in read if s >= 0 and reading.box[s][0] >= self._far), None))
        growing = [
            enclosure.order
            for base in {b for _, b in groups}
            if (enclosure := ranges.enclose(base)).order > 0
        ]
        order = max(growing) if len(growing) > 1 else 0.0
        terms = []
        for (guard, base), members in groups.items():
            factor = ranges.at_order(ranges.enclose(base), order)
            factor = widened(factor) if base.reads else factor
            low = factor.low if reading.is_true(guard) else 0.0
            terms.append(self._term(tuple(members), unit, low, factor.high))
        return terms, ranges.at_order(Enclosure(1.0, 1.0), order)

    def _term(
        self, members: tuple[tuple[float, tuple[Part, ...]], ...], unit: Number, low: float, high: float
    ) -> Term:
        """Return the exact term of weighted outcomes whose common factor lies between `low` and `high`."""
        most = _HUGE * unit / sum(weight for weight, _ in members)
        outcomes = tuple((exact(weight) * _inverse(unit), change) for weight, change in members)
        return Term(outcomes, exact(min(low, most)) if low > 0 else 0, exact(high) if high <= most else None)

    def _countdown(self, mode: Mode, pace: Enclosure, degree: int) -> list[Term]:
        """Return the drift from the clocks running down: minus the derivative of V by each residual time."""
        parts = tuple(
            Part(mode, variable(TIME_LEFT + clock) ** (k - 1) * -k, power=(TIME_LEFT + clock, k))
            for clock, _ in mode.clocks
            for k in range(1, degree + 1)
        )
        return [Term(((1, parts),), exact(pace.low), exact(pace.high))] if parts else []

    def _start(self, mode: Mode, reading: RegionEvaluator, clock: int) -> Callable[[int], list[Term]]:
        """Return the mean change in V when a clock starts, as a function of V's degree.

        Outcomes that depend on the clock's length alone are drawn with it.
        """
        action = self.program.actions[clock]
        points = {slot: const(low) for slot, (low, high) in reading.box.items() if low == high}
        law = substitute(reading.resolved(action.intensity), points)
        chances: dict[int, Node | None] = {-1: None}
        if law.reads:
            length = reading.resolved(mean(law))
            mean_range = (
                None if affine(length) is not None else reading.ranges().interval(reading.settled(length))
            )
            moments = partial(_varying_law_moment, affine(length), mean_range, self.tempo)
        else:
            fixed = None if law.op == "const" else Frame(np.zeros((0, 1))).laws(law)[0][0]
            if not isinstance(fixed, Distribution):
                return lambda degree: []  # that would be a mistake in the model
            moments = partial(_fixed_law_moment, fixed, self.tempo)
            if action.uses_elapsed and all(branch.chance.reads <= {ELAPSED} for branch in action.branches):
                chances = {number: branch.chance for number, branch in enumerate(action.branches)}
        targets = {Mode(mode.phase, tuple(sorted([*mode.clocks, (clock, k)]))): c for k, c in chances.items()}
        for target in targets:
            self._arrive(reading, target, {})

        def terms(degree: int) -> list[Term]:
            listed = []
            for target, chance in targets.items():
                for k in range(degree + 1):
                    weight, low, high = moments(k, chance)
                    parts = [Part(target, weight, power=(TIME_LEFT + clock, k))]
                    parts += [] if k else [Part(mode, constant(-1))]
                    listed.append(Term(((1, tuple(parts)),), low, high))
            return listed

        return terms


@dataclass(frozen=True)
class _Keyed:
    """A value that is told from others by its key."""

    key: tuple[tuple[int, Node], ...]
    value: Mapping[int, Polynomial] = field(compare=False)


_Moment = tuple[Polynomial, Number, Number | None]  # a polynomial, times a factor between two ends


@lru_cache(maxsize=1024)
def _fixed_law_moment(law: Distribution, tempo: Number, k: int, chance: Node | None) -> _Moment:
    """Enclose E[S^k chance(S)], in the pieces' unit of time, for a clock length S with a fixed law."""
    if k >= law.tail_index:
        raise Unprovable(f"{law} has too few moments")
    if chance is None:
        value = exact(law.moment(k)) * tempo**k
        return constant(1), value, value

    def weighted(t: Array) -> Array:
        return Frame(np.zeros((0, len(t))), extra={ELAPSED: t}).numbers(chance)

    if (rule := law.quadrature_rule(np.zeros(0), weighted)) is None:
        raise Unprovable
    value = float(rule.masses @ (weighted(rule.points) * rule.points**k))
    low, high, _ = widened(Enclosure(value, value), _QUADRATURE)
    return constant(1), exact(low) * tempo**k, exact(high) * tempo**k


def _varying_law_moment(
    length: Polynomial | None, mean_range: Enclosure | None, tempo: Number, k: int, chance: Node | None
) -> _Moment:
    """Enclose E[S^k], for k up to 1, for a clock length S whose law depends on the state.

    The mean is the polynomial `length` if it is affine, and otherwise lies in `mean_range`.
    """
    if k > 1:
        raise Unprovable
    if k == 0:
        return constant(1), 1, 1
    if length is not None:
        return length * tempo, 1, 1
    assert mean_range is not None
    low = min(max(mean_range.low, 0), _HUGE / tempo)
    high = mean_range.high
    return constant(1), exact(low) * tempo, exact(high) * tempo if high * tempo <= _HUGE else None


def _inverse(unit: Number) -> Number:
    return 1 if unit == 1 else 1 / Fraction(unit)


@lru_cache(maxsize=4096)
def _intensities(action: Action) -> dict[Branch, Node]:
    """Return, for each outcome of an event, the event's intensity times that outcome's probability."""
    return {branch: apply("mul", action.intensity, branch.chance) for branch in action.branches}


def _multiples(node: Node, reading: RegionEvaluator) -> list[tuple[float, Node]]:
    """Write an expression as a sum of positive multiples of expressions that are never negative."""
    if node.op == "const" and node.value > 0:
        return [(node.value, ONE)]
    if node.op == "add" and all(reading.ranges().interval(arg).low >= 0 for arg in node.args):
        return [term for arg in node.args for term in _multiples(arg, reading)]
    if node.op == "div" and node.args[1].op == "const" and node.args[1].value > 0:
        return [(weight / node.args[1].value, base) for weight, base in _multiples(node.args[0], reading)]
    if node.op == "mul":
        for factor, rest in (node.args, node.args[::-1]):
            if factor.op == "const" and factor.value > 0:
                return [(factor.value * weight, base) for weight, base in _multiples(rest, reading)]
    return [(1.0, node)]


def _tempo(program: Program, states: Array) -> Number:
    """The power of ten next to the fastest event's rate, so that no proof depends on the unit of time."""
    timed = (
        speed[speed < 1e100]
        for firing, speed in firing_rates(program, states)
        if program.actions[firing.action].kind in (Kind.RATE, Kind.CLOCK) and not program.discrete
    )
    fastest = max((float(speed.max(initial=0)) for speed in timed), default=0) or 1.0
    power = math.floor(math.log10(fastest) + 0.1)
    return 10**power if power >= 0 else Fraction(1, 10**-power)


def within(case: Case, table: Array) -> Array:
    """Mark the states (columns of `table`) in which every form of the case is at least 0."""
    inside = np.ones(table.shape[1], dtype=bool)
    for form in case:
        inside &= sum(a if n == WEIGHT else a * table[n] for n, a in form) >= 0
    return inside
