"""Reading one stage from a family of states: its clock, its arrivals, and the ways in which it ends.

An event is an arrival if it only adds customers, and nothing reacts to them. Any other event ends the stage.
It is followed through the immediate events after it, for as long as those do not ask which queues are empty.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mrp.distributions import Distribution
from mrp.engines.derived.branching.effects import Effect
from mrp.engines.derived.branching.offspring import Offspring
from mrp.engines.derived.branching.one_server.firing import Enabled, Events
from mrp.engines.derived.branching.one_server.stages import Arrival, Firing, Renaming, Values
from mrp.engines.derived.branching.one_server.types import Draws, Types
from mrp.engines.derived.regime import ConditionFails
from mrp.language.affine import (
    Evaluator,
    NotAffine,
    Repeated,
    Symbol,
    Undecided,
    constant_of,
    plus,
    symbols_of,
    terms_of,
)
from mrp.language.program import Kind

_MOST_FIRINGS = 500  # in a row, before anything is tested


class Pending(NamedTuple):
    """An outcome of an action that has yet to be applied, since it tests the counts itself."""

    action: int
    effect: Effect


class Exit(NamedTuple):
    """An ending, before its dispatch is known. That starts from these `values`, with these `kinds`."""

    weight: float
    by_clock: bool
    firings: tuple[Firing, ...]
    offspring: Offspring
    renaming: Renaming
    values: Values
    kinds: frozenset[int]
    pending: Pending | None = None


class Outline(NamedTuple):
    """A stage, before the dispatches after it are known. `clock` is the action whose law it has."""

    name: str
    values: Values
    kinds: frozenset[int]
    clock: int | None
    law: Distribution | None
    batch: int | None
    arrivals: tuple[Arrival, ...]
    cleared: frozenset[int]
    exits: tuple[Exit, ...]


class _Addition(NamedTuple):
    """An effect that only adds customers, and perhaps sets some types to 0."""

    offspring: Offspring
    cleared: frozenset[int]


class StageReader:
    """Reads the stages of one program."""

    def __init__(self, events: Events, types: Types) -> None:
        self._events, self._types = events, types
        self._additions: dict[int, tuple[Effect, _Addition | None]] = {}

    def outline(self, constants: tuple[float, ...], kinds: frozenset[int]) -> Outline:
        """The stage that begins with these types. Raises Undecided unless it is the same for all counts."""
        events, first = self._events, self._types.values(constants, kinds)
        timed = events.timed(first)
        clocks = [each.action for each in timed if events.program.actions[each.action].kind is Kind.CLOCK]
        if len(clocks) > 1:
            raise ConditionFails(
                f"{events.name(clocks[0])} and {events.name(clocks[1])} run at the same time"
            )
        clock = clocks[0] if clocks else None
        law, batch = (None, None) if clock is None else self._law(clock, first)
        values, kinds, background = self._with_arrivals(
            constants, kinds, [t for t in timed if t.action != clock]
        )
        arrivals, clearing, exits = [], set[frozenset[int]](), list[Exit]()
        for number, intensity in timed:
            try:
                outcomes = events.effects(number, values)
            except Undecided:
                exits += self._testing_exits(Enabled(number, intensity), values, kinds, number == clock)
                continue
            for position, effect in enumerate(outcomes):
                firing, weight = Firing(number, values, effect), intensity * effect.chance
                if (number, position) in background and (addition := self._addition(effect, values)):
                    arrivals.append(Arrival(weight, addition.offspring, firing))
                    clearing.add(addition.cleared)
                else:
                    exits += self._exits(weight, number == clock, (firing,), kinds)
        if not exits:
            raise ConditionFails(f"no event serves the customers in {self._types.named(kinds) or 'it'}")
        first_exit = exits[0].pending.action if exits[0].pending else exits[0].firings[0].action
        name = events.name(first_exit if clock is None else clock)
        if len(clearing) > 1 or (batch is not None and not all(each.by_clock for each in exits)):
            raise ConditionFails(f"the events during {name} do not leave it to run its course")
        cleared = next(iter(clearing), frozenset())
        return Outline(name, values, kinds, clock, law, batch, tuple(arrivals), cleared, tuple(exits))

    def _law(self, clock: int, values: Values) -> tuple[Distribution, int | None]:
        """The law of a clock, and the type for each of whose customers it runs, if it is a sum."""
        action = self._events.program.actions[clock]
        try:
            law, batch = Evaluator(values).law(action.intensity), None
            if isinstance(law, Repeated):
                (batch, amount), *others = law.number.terms
                if others or amount != 1 or law.number.constant:
                    raise NotAffine
                law = law.law
        except Undecided:
            raise
        except NotAffine:
            raise ConditionFails(f"the time that {action.name} takes depends on a count") from None
        if action.uses_elapsed or law.mean == math.inf:
            raise ConditionFails(f"{action.name} has an infinite mean, or outcomes that read elapsed")
        assert batch is None or isinstance(batch, int)
        return law, batch

    def _with_arrivals(
        self, constants: tuple[float, ...], kinds: frozenset[int], rates: Sequence[Enabled]
    ) -> tuple[Values, frozenset[int], set[tuple[int, int]]]:
        """The values and types once arrivals have come, and those arrivals, as actions and outcomes."""
        events, first = self._events, self._types.values(constants, kinds)
        candidates: dict[tuple[int, int], frozenset[int]] = {}
        for number, _ in rates:
            try:
                outcomes = events.effects(number, first)
            except Undecided:
                continue
            for position, effect in enumerate(outcomes):
                if addition := self._addition(effect, first):
                    candidates[number, position] = addition.offspring.kinds
        while True:
            grown = kinds.union(*candidates.values())
            values = self._types.values(constants, grown)
            try:
                events.immediate(values)
                if grown != kinds:
                    events.timed(values)
                    for number in {number for number, _ in candidates}:
                        events.effects(number, values)
                return values, grown, set(candidates)
            except Undecided as test:
                if not (noticed := test.symbols - kinds):
                    raise
                candidates = {key: added for key, added in candidates.items() if added.isdisjoint(noticed)}

    def _addition(self, effect: Effect, values: Values) -> _Addition | None:
        """What an effect adds, if that is all that it does. States that it fits share an effect."""
        if id(effect) not in self._additions:
            self._additions[id(effect)] = effect, self._new_addition(effect, values)
        return self._additions[id(effect)][1]

    def _new_addition(self, effect: Effect, values: Values) -> _Addition | None:
        step, cleared = [], set[int]()
        columns: dict[Symbol, tuple[tuple[int, float], ...]] = {}
        for slot, value in sorted(effect.updates.items()):
            change = plus(value, values[slot], -1.0)
            if slot not in self._events.counts or constant_of(change) < 0:
                return None
            step += [(slot, constant_of(change))] if constant_of(change) else []
            for symbol, amount in terms_of(change):
                if not isinstance(symbol, int):
                    columns[symbol] = (*columns.get(symbol, ()), (slot, amount))
                elif self._types.vectors[symbol] == ((slot, -amount),):
                    cleared.add(symbol)
                else:
                    return None
        offspring = self._types.offspring(tuple(step), columns, effect.arguments)
        return None if offspring.kinds & cleared else _Addition(offspring, frozenset(cleared))

    def _exits(
        self, weight: float, by_clock: bool, firings: tuple[Firing, ...], kinds: frozenset[int]
    ) -> Iterator[Exit]:
        """The exits that begin with some firings, and go on by the immediate events that test nothing."""
        events, types = self._events, self._types
        after = firings[-1].effect.applied(firings[-1].before)
        draws: Draws = {draw: args for each in firings for draw, args in each.effect.arguments.items()}
        reading = types.read(after)
        renaming, present = types.renaming(reading, kinds)
        step = types.in_counts(reading.constants)
        offspring = types.offspring(step, reading.columns, draws, present)
        present |= offspring.kinds
        values = types.values(types.less(reading.constants, step), present)
        try:
            enabled = events.immediate(values)
            following = [(each, events.effects(each.action, after)) for each in enabled]
        except Undecided:
            following = []
        if not following:
            yield Exit(weight, by_clock, firings, offspring, renaming, values, present)
        for (number, share), outcomes in following:
            if len(firings) > _MOST_FIRINGS or (draws and any(each.action == number for each in firings)):
                raise ConditionFails(f"{events.name(number)} fires again and again with no time between")
            for effect in outcomes:
                chance = effect.chance * share / sum(each.intensity for each in enabled)
                yield from self._exits(
                    weight * chance, by_clock, (*firings, Firing(number, after, effect)), kinds
                )

    def _testing_exits(
        self, event: Enabled, values: Values, kinds: frozenset[int], by_clock: bool
    ) -> Iterator[Exit]:
        """The exits by an event whose own assignments ask which queues are empty.

        Its offspring are what it adds when no queue is. They are counted among the customers before it fires,
        so that its tests see them.
        """
        events, types, number = self._events, self._types, event.action
        constants = tuple(map(constant_of, values))
        for effect in events.unchecked(number, values, lambda symbols: True, lists_all=True):
            if effect.arguments:
                raise ConditionFails(f"{events.name(number)} both draws a batch and tests the counts")
            self._check_customer_is_there(number, effect, values)
            after = tuple(map(constant_of, effect.applied(values)))
            step = tuple((slot, amount) for slot, amount in types.in_counts(after) if amount > 0)
            offspring = types.offspring(step, {}, {}, kinds)
            present = kinds | offspring.kinds
            start = types.values(types.less(constants, step), present)
            weight = event.intensity * effect.chance
            yield Exit(weight, by_clock, (), offspring, {}, start, present, Pending(number, effect))

    def _check_customer_is_there(self, number: int, effect: Effect, values: Values) -> None:
        """Raise Undecided if an outcome takes a customer without asking whether there is one."""
        evaluator = Evaluator(values, drawn=effect.drawn)
        for slot in self._events.counts.intersection(effect.branch.updates):
            try:
                value = evaluator.value(effect.branch.updates[slot])
            except NotAffine:
                continue
            if constant_of(value) < 0 and symbols_of(value):
                raise Undecided(symbols_of(value))
