"""Reading a declaration as a multitype branching process with immigration, in a finite environment.

The bounded variables are the environment, and each of their combinations is a mode. An event's rate must be
affine in the counts. Its constant part is a `Jump`, which may change the mode, bring immigrants, and replace
each individual independently. The part in a count is a `Split`, which replaces one individual.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mrp.distributions.arguments import SUMS_TO_ONE
from mrp.engines.derived.branching.effects import Effect, check_values, count_slots, effects
from mrp.engines.derived.branching.offspring import Count, Litter, Offspring
from mrp.engines.derived.regime import ConditionFails
from mrp.language.affine import (
    Evaluator,
    NotAffine,
    Symbol,
    Undecided,
    Value,
    constant_of,
    count_of,
    draw_values,
    shifted,
    terms_of,
    without,
)
from mrp.language.program import Action, Kind, Program

_MOST_MODES = 1000
_MOST_CASES = 64  # into which the tests of one event may split the states

Values = tuple[Value, ...]
_Column = dict[
    Symbol, float
]  # what one individual adds to each count, and to the first argument of each draw


class Jump(NamedTuple):
    """An event at a constant `rate` in a mode. `each` has the offspring of the types that it changes."""

    action: int
    mode: int
    target: int
    rate: float
    immigrants: Offspring
    each: tuple[tuple[int, Offspring], ...]


class Split(NamedTuple):
    """An event that befalls each individual of a type at this `rate`, and replaces it by its `offspring`."""

    action: int
    mode: int
    kind: int
    rate: float
    offspring: Offspring


class Origin(NamedTuple):
    """One starting state."""

    chance: float
    mode: int
    counts: Mapping[int, int]


@dataclass(frozen=True, eq=False)
class Population:
    """The events of a program. In each of the `modes`, the symbol of each of the `counts` is its slot.

    The `silent` actions are also listed where they are disabled, but would change nothing.
    """

    program: Program
    counts: tuple[int, ...]
    modes: tuple[Values, ...]
    jumps: tuple[Jump, ...]
    splits: tuple[Split, ...]
    origins: tuple[Origin, ...]
    silent: frozenset[int]

    @cached_property
    def steps(self) -> tuple[Jump, ...]:
        """The jumps, and in discrete time also the chance of none."""
        left = [1.0] * len(self.modes)
        for jump in self.jumps:
            left[jump.mode] -= jump.rate
        stays = (
            Jump(-1, k, k, chance, Offspring(), ()) for k, chance in enumerate(left) if chance > SUMS_TO_ONE
        )
        return (*self.jumps, *(stays if self.program.discrete else ()))

    def ancestors(self, kinds: frozenset[int]) -> frozenset[int]:
        """These types, and those that may have descendants among them."""
        families = [(each.kind, each.offspring) for each in self.splits]
        families += [pair for jump in self.jumps for pair in jump.each]
        while parents := {kind for kind, offspring in families if offspring.kinds & kinds} - kinds:
            kinds |= parents
        return kinds

    def lives(self, kinds: frozenset[int], mode: int) -> dict[tuple[int, Offspring], float]:
        """In continuous time: the rate at which an individual of each of some types leaves some offspring."""
        rates: dict[tuple[int, Offspring], float] = {}
        for split in (each for each in self.splits if each.mode == mode and each.kind in kinds):
            offspring = split.offspring.only(kinds)
            if offspring.single != split.kind:
                rates[split.kind, offspring] = rates.get((split.kind, offspring), 0.0) + split.rate
        return rates

    def common_lives(self, kinds: frozenset[int]) -> dict[tuple[int, Offspring], float] | None:
        """The `lives`, or in discrete time a step's offspring, unless modes or jumps make a difference."""
        by_jump = {
            frozenset(
                (kind, own)
                for kind, each in jump.each
                if kind in kinds and (own := each.only(kinds)).single != kind
            )
            for jump in self.steps
        }
        if self.program.discrete:
            return dict.fromkeys(by_jump.pop(), 1.0) if len(by_jump) == 1 else None
        first = self.lives(kinds, 0)
        is_same = all(self.lives(kinds, mode) == first for mode in range(1, len(self.modes)))
        return first if is_same and not any(by_jump) else None


def population_of(program: Program) -> Population:
    """The program as a population. Raises ConditionFails if it is none."""
    for action in program.actions:
        if action.branches and action.kind not in (Kind.RATE, Kind.STEP):
            raise ConditionFails(f"{action.name} does not fire at a rate")
    counts = count_slots(program)
    if not counts:
        raise ConditionFails("no variable is unbounded")
    return _Reader(program, counts).population()


class _Outcome(NamedTuple):
    """An effect, and the rate at which it happens."""

    rate: Value
    effect: Effect


class _Reader:
    """Follows the modes from the start, and reads each event in each."""

    def __init__(self, program: Program, counts: list[int]) -> None:
        self._program, self._counts = program, frozenset(counts)
        self._numbers: dict[Values, int] = {}
        self._modes: list[Values] = []
        self._jumps: list[Jump] = []
        self._splits: list[Split] = []
        self._silent: set[int] = set()

    def population(self) -> Population:
        program, counts = self._program, tuple(sorted(self._counts))
        origins = tuple(
            Origin(chance, self._mode(tuple(map(float, state))), {slot: state[slot] for slot in counts})
            for state, chance in zip(program.start().T.tolist(), program.start_chances.tolist(), strict=True)
        )
        for mode, values in enumerate(self._modes):  # which grow meanwhile
            first = len(self._jumps)
            for number, action in enumerate(program.actions):
                if action.branches:
                    self._read(number, action, mode, values)
            if program.discrete and sum(jump.rate for jump in self._jumps[first:]) > 1 + SUMS_TO_ONE:
                raise ConditionFails("the probabilities of a step sum to more than 1")
        jumps, splits = tuple(self._jumps), tuple(self._splits)
        return Population(
            program, counts, tuple(self._modes), jumps, splits, origins, frozenset(self._silent)
        )

    def _mode(self, values: Values) -> int:
        values = tuple(count_of(k) if k in self._counts else x for k, x in enumerate(values))
        if values not in self._numbers:
            if len(self._modes) == _MOST_MODES:
                raise ConditionFails(f"the bounded variables have more than {_MOST_MODES:,} combinations")
            self._numbers[values] = len(self._modes)
            self._modes.append(values)
        return self._numbers[values]

    def _outcomes(self, action: Action, values: Values, is_far: bool) -> list[_Outcome]:
        """What an action does. If the state `is_far`, no count is taken to be 0. Raises Undecided."""
        evaluator = Evaluator(values, lambda symbols: is_far)
        try:
            rate = evaluator.value(action.intensity) if evaluator.holds(action.guard) else 0.0
            listed = effects(action, values, self._counts, lambda symbols: is_far) if rate else []
        except Undecided:
            raise
        except NotAffine:
            raise ConditionFails(f"{action.name} is not linear in the counts") from None
        if not all(0 <= x < float("inf") for x in (constant_of(rate), *dict(terms_of(rate)).values())):
            raise ConditionFails(
                f"the {action.kind.value} of {action.name} is not in proportion to the counts"
            )
        return [_Outcome(rate, effect) for effect in listed]

    def _read(self, number: int, action: Action, mode: int, values: Values) -> None:
        outcomes = self._outcomes(action, values, is_far=True)
        for rate, effect in outcomes:
            check_values(self._program, action, effect, self._counts)
            try:
                self._add(number, mode, rate, effect)
            except NotAffine:
                raise ConditionFails(
                    f"{action.name} takes from a count other than in proportion to it"
                ) from None
        self._verify_near_zero(number, action, values, outcomes)

    def _add(self, number: int, mode: int, rate: Value, effect: Effect) -> None:
        """Add the jump and the splits of one outcome. Raises NotAffine if a count could fall below 0."""
        target, columns = self._mode(effect.applied(self._modes[mode])), self._columns(effect)
        fates = (
            (kind, _offspring(columns[kind], columns, effect))
            for kind in sorted(self._counts)
            if kind in columns
        )
        each = tuple((kind, offspring) for kind, offspring in fates if offspring.single != kind)
        if constant := effect.chance * constant_of(rate):
            immigrants = _offspring(columns[None], columns, effect)
            self._jumps.append(Jump(number, mode, target, constant, immigrants, each))
        for kind, slope in terms_of(rate):
            if each or target != mode or self._program.discrete or not isinstance(kind, int):
                name = self._program.actions[number].name
                raise ConditionFails(f"{name} depends on a count, and does more than replace one individual")
            offspring = _offspring(columns[None] | {kind: columns[None].get(kind, 0.0) + 1}, columns, effect)
            self._splits.append(Split(number, mode, kind, effect.chance * slope, offspring))

    def _columns(self, effect: Effect) -> dict[Symbol | None, _Column]:
        """The column of each symbol that an effect reads or changes, and under None that of its constants."""
        targets: dict[Symbol, Value] = {
            slot: value for slot, value in effect.updates.items() if slot in self._counts
        }
        for draw, arguments in effect.arguments.items():
            targets[draw] = 1.0 if draw.value[0] == "geometric" else arguments[0]
        columns: dict[Symbol | None, _Column] = {symbol: {} for symbol in targets}
        columns[None] = {
            target: constant_of(value) for target, value in targets.items() if constant_of(value)
        }
        for target, value in targets.items():
            for symbol, amount in terms_of(value):
                columns.setdefault(symbol, {symbol: 1.0})[target] = amount
        return columns

    def _verify_near_zero(self, number: int, action: Action, values: Values, far: list[_Outcome]) -> None:
        """Verify that an event follows its own formula where some counts are 0, whatever it tests."""
        cases = [(values, far)]
        for _ in range(_MOST_CASES):
            if not cases:
                return
            values, expected = cases.pop()
            try:
                actual = self._outcomes(action, values, is_far=False)
            except Undecided as test:
                kind = min((symbol for symbol in test.symbols if isinstance(symbol, int)), default=None)
                if kind is None:
                    break
                cases += [_restricted(values, expected, kind, is_zero) for is_zero in (True, False)]
                continue
            seen, wanted = _by_result(actual, values), _by_result(expected, values)
            if seen.pop((values, frozenset()), None) != wanted.pop((values, frozenset()), None):
                self._silent.add(number)
            if seen != wanted:
                break
        raise ConditionFails(f"{action.name} behaves differently where a count is 0")


def _restricted(
    values: Values, outcomes: list[_Outcome], kind: int, is_zero: bool
) -> tuple[Values, list[_Outcome]]:
    """Some values and outcomes where a count is 0, or else where it is one more than its symbol."""

    def restricted(value: Value, zero: frozenset[Symbol]) -> Value:
        return without(value, zero) if is_zero else shifted(value, kind, 1.0)

    result = []
    for rate, effect in outcomes:
        zero, arguments = frozenset[Symbol]({kind}), {}
        for draw, (first, *others) in effect.arguments.items():
            if first := restricted(first, zero):
                arguments[draw] = (first, *others)
            else:
                zero |= {draw}
        updates = {slot: restricted(value, zero) for slot, value in effect.updates.items()}
        result.append(_Outcome(restricted(rate, zero), effect._replace(updates=updates, arguments=arguments)))
    return tuple(restricted(value, frozenset({kind})) for value in values), result


def _by_result(
    outcomes: list[_Outcome], values: Values
) -> dict[tuple[object, ...], list[tuple[Value, float]]]:
    """The rates and chances of some outcomes, by the values and the draws that they lead to."""
    results: dict[tuple[object, ...], list[tuple[Value, float]]] = {}
    for rate, effect in outcomes:
        if rate:
            key = (effect.applied(values), frozenset(effect.arguments.items()))
            results.setdefault(key, []).append((rate, effect.chance))
    return results


def _offspring(column: _Column, columns: Mapping[Symbol | None, _Column], effect: Effect) -> Offspring:
    """What becomes of one individual, with each draw that it feeds resolved in turn. Raises NotAffine.

    A binomial draw that takes from a count is listed, so that it takes only what this individual gave.
    """
    draw = next((each for each in effect.arguments if column.get(each)), None)
    if draw is None:
        if any(amount < 0 for amount in column.values()):
            raise NotAffine
        return Offspring.of({kind: int(amount) for kind, amount in column.items() if amount})  # type: ignore[misc]
    share, rest = column[draw], {symbol: amount for symbol, amount in column.items() if symbol is not draw}
    if share < 0:
        raise NotAffine
    arguments = (
        effect.arguments[draw] if draw.value[0] == "geometric" else (share, *effect.arguments[draw][1:])
    )
    try:
        random = (Count.of(draw, arguments), _offspring(columns[draw], columns, effect))
        litters = _offspring(rest, columns, effect).litters
        return Offspring(tuple(each._replace(random=(*each.random, random)) for each in litters))
    except NotAffine:
        if not draw_values(draw, arguments):
            raise
    mixture = list[Litter]()
    for number, chance in draw_values(draw, arguments):
        added = {symbol: rest.get(symbol, 0.0) + number * amount for symbol, amount in columns[draw].items()}
        litters = _offspring(rest | added, columns, effect).litters
        mixture += [each._replace(chance=chance * each.chance) for each in litters]
    return Offspring(tuple(mixture))
