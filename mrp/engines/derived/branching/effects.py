"""What an event does in a whole family of states, found by symbolic evaluation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from mrp.distributions.arguments import SUMS_TO_ONE
from mrp.engines.derived.regime import ConditionFails
from mrp.language.affine import (
    Affine,
    Evaluator,
    Symbol,
    UnknownDraw,
    Value,
    constant_of,
    draw_values,
    terms_of,
)
from mrp.language.nodes import Node, choices, var
from mrp.language.program import Action, Branch, Program
from mrp.language.ranges import Ranges
from mrp.statespace.cuts import bounds

_MOST_EFFECTS = 4096  # of one event, with the values of its draws taken one by one


class Effect(NamedTuple):
    """One outcome of an event, in which some draws have their `drawn` values.

    `updates` has the slots that change. Any other draws are symbols in them, and have these `arguments`.
    """

    chance: float
    branch: Branch
    drawn: Mapping[Node, float]
    updates: Mapping[int, Value]
    arguments: Mapping[Node, tuple[Value, ...]]

    def applied(self, values: Sequence[Value]) -> tuple[Value, ...]:
        """The values of all the slots afterwards."""
        after = list(values)
        for slot, value in self.updates.items():
            after[slot] = value
        return tuple(after)


def count_slots(program: Program) -> list[int]:
    """The slots that are counts. The others have a maximum, or only get values from a finite set."""
    ranges, counts = Ranges(bounds(program)), set[int]()
    for action in program.actions if program.unbounded else ():
        for slot, node in (item for branch in action.branches for item in branch.updates.items()):
            if program.slots[slot].high is None and slot not in counts:
                values = (choice for choice in choices(node) if choice is not var(slot))
                if any(ranges.interval(value).high == float("inf") for value in values):
                    counts.add(slot)
    for slot in counts:
        if program.slots[slot].low:
            raise ConditionFails(f"{program.slots[slot].name} does not count from 0")
    return sorted(counts)


def outcome(
    branch: Branch,
    values: Sequence[Value],
    drawn: Mapping[Node, float],
    is_occupied: Callable[[frozenset[Symbol]], bool] = lambda symbols: False,
) -> Effect:
    """The effect of one branch, given some draws. Raises NotAffine."""
    evaluator = Evaluator(values, is_occupied, drawn)
    chance, updates = evaluator.number(branch.chance), {}
    for slot, node in branch.updates.items() if chance else ():
        if (value := evaluator.value(node)) != values[slot]:
            updates[slot] = value
    return Effect(chance, branch, drawn, updates, evaluator.arguments)


def effects(
    action: Action,
    values: Sequence[Value],
    counts: frozenset[int],
    is_occupied: Callable[[frozenset[Symbol]], bool] = lambda symbols: False,
    must_list: Callable[[float], bool] = lambda coefficient: False,
) -> list[Effect]:
    """The possible effects of an event. Raises NotAffine, or ConditionFails if their chances are wrong.

    A draw's values are listed if it is tested, if it decides a slot that is not among the `counts`, or if its
    coefficient in one of them says that it `must_list`.
    """

    def listed(branch: Branch, drawn: Mapping[Node, float], share: float) -> Iterator[Effect]:
        try:
            effect = outcome(branch, values, drawn, is_occupied)
            for slot, value in effect.updates.items():
                for draw, coefficient in terms_of(value):
                    is_wanted = isinstance(draw, Node) and (slot not in counts or must_list(coefficient))
                    if is_wanted and isinstance(draw, Node) and draw_values(draw, effect.arguments[draw]):
                        raise UnknownDraw(draw)
        except UnknownDraw as unknown:
            evaluator = Evaluator(values, is_occupied, drawn)
            for number, chance in draw_values(unknown.draw, [evaluator.value(a) for a in unknown.draw.args]):
                yield from listed(branch, {**drawn, unknown.draw: number}, share * chance)
        else:
            yield effect._replace(chance=share * effect.chance)

    result: list[Effect] = []
    for effect in (each for branch in action.branches for each in listed(branch, {}, 1.0)):
        if effect.chance < 0 or len(result) == _MOST_EFFECTS:
            raise ConditionFails(f"{action.name} has too many outcomes, or one with a negative probability")
        if effect.chance:
            result.append(effect)
    if not abs(sum(effect.chance for effect in result) - 1) <= SUMS_TO_ONE:
        raise ConditionFails(f"the probabilities of the outcomes of {action.name} do not sum to 1")
    return result


def check_values(program: Program, action: Action, effect: Effect, counts: frozenset[int]) -> None:
    """Verify that an effect leaves each count whole, and every other slot at one value within its bounds."""
    for slot, value in effect.updates.items():
        declared = program.slots[slot]
        if constant_of(value) % 1 or any(coefficient % 1 for _, coefficient in terms_of(value)):
            raise ConditionFails(f"{action.name} can give {declared.name} a fraction")
        if slot in counts:
            continue
        if isinstance(value, Affine):
            raise ConditionFails(f"{action.name} puts a count into {declared.name}, which is bounded")
        if value < declared.low or (declared.high is not None and value > declared.high):
            raise ConditionFails(f"{action.name} can take {declared.name} out of its bounds")
