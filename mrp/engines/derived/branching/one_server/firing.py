"""The events of a program, fired symbolically in families of states."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mrp.engines.derived.branching.effects import Effect, check_values, effects
from mrp.engines.derived.branching.one_server.stages import Values
from mrp.engines.derived.regime import ConditionFails
from mrp.language.affine import Evaluator, NotAffine, Symbol, Undecided, constant_of, symbols_of
from mrp.language.nodes import ONE
from mrp.language.program import Action, Kind, Program

IsOccupied = Callable[[frozenset[Symbol]], bool]


def never(symbols: frozenset[Symbol]) -> bool:
    """Assume nothing of which counts are above 0."""
    return False


class Enabled(NamedTuple):
    """An action that can fire, with its rate or its weight. A clock has 1."""

    action: int
    intensity: float


class Events:
    """The actions of a program whose `counts` are these slots."""

    def __init__(self, program: Program, counts: Sequence[int]) -> None:
        self.program, self.counts = program, frozenset(counts)
        live = [(number, action) for number, action in enumerate(program.actions) if action.branches]
        self._immediate = [(number, action) for number, action in live if action.kind is Kind.IMMEDIATE]
        self._timed = [(number, action) for number, action in live if action.kind is not Kind.IMMEDIATE]
        self._reads: dict[int, list[int]] = {}
        self._effects: dict[tuple[object, ...], list[Effect]] = {}

    def name(self, number: int) -> str:
        """The name of an action."""
        return self.program.actions[number].name

    def immediate(self, values: Values, is_occupied: IsOccupied = never) -> list[Enabled]:
        """The immediate events that can fire. Raises Undecided."""
        return self._enabled(self._immediate, Evaluator(values, is_occupied))

    def timed(self, values: Values, is_occupied: IsOccupied = never) -> list[Enabled]:
        """The rates and clocks that run. Raises Undecided."""
        return self._enabled(self._timed, Evaluator(values, is_occupied))

    @staticmethod
    def _enabled(actions: Sequence[tuple[int, Action]], evaluator: Evaluator) -> list[Enabled]:
        enabled = []
        for number, action in actions:
            what = "whether it is enabled"
            try:
                if action.guard is not ONE and not evaluator.holds(action.guard):
                    continue
                what = "how fast it runs"
                node = action.copies if action.kind is Kind.CLOCK else action.intensity
                intensity = node.value if node.op == "const" else evaluator.number(node)
            except Undecided:
                raise
            except NotAffine:
                raise ConditionFails(
                    f"for {action.name}, {what} depends on more of the counts than which are 0"
                ) from None
            if not 0 <= intensity < float("inf") or (action.kind is Kind.CLOCK and intensity != 1):
                raise ConditionFails(f"{action.name} has several copies, or an invalid {action.kind.value}")
            if intensity:
                enabled.append(Enabled(number, intensity))
        return enabled

    def effects(self, number: int, values: Values, is_occupied: IsOccupied = never) -> list[Effect]:
        """What an action may do. Raises Undecided if that, or a count's staying above 0, needs a test."""
        if is_occupied is not never:
            return self._new_effects(number, values, is_occupied)
        if number not in self._reads:
            branches = self.program.actions[number].branches
            reads = (node.reads for branch in branches for node in (branch.chance, *branch.updates.values()))
            slots = frozenset[int]().union(*reads, *(branch.updates for branch in branches))
            self._reads[number] = [slot for slot in slots if slot >= 0]
        key = (number, *[values[slot] for slot in self._reads[number]])
        if key not in self._effects:
            self._effects[key] = self._new_effects(number, values, never)
        return self._effects[key]

    def unchecked(
        self, number: int, values: Values, is_occupied: IsOccupied, lists_all: bool
    ) -> list[Effect]:
        """What an action may do, even if that takes a count below 0. Draws that take customers are listed."""
        action = self.program.actions[number]
        try:
            return effects(action, values, self.counts, is_occupied, lambda amount: lists_all or amount < 0)
        except Undecided:
            raise
        except NotAffine:
            raise ConditionFails(f"what {action.name} does is not linear in the counts") from None

    def _new_effects(self, number: int, values: Values, is_occupied: IsOccupied) -> list[Effect]:
        outcomes = self.unchecked(number, values, is_occupied, lists_all=False)
        for effect in outcomes:
            self.check(number, effect)
        return outcomes

    def check(self, number: int, effect: Effect) -> None:
        """Verify that an effect keeps every slot within its bounds."""
        check_values(self.program, self.program.actions[number], effect, self.counts)
        for slot, value in effect.updates.items():
            if slot in self.counts and constant_of(value) < 0:
                if kinds := frozenset(kind for kind in symbols_of(value) if isinstance(kind, int)):
                    raise Undecided(kinds)
                raise ConditionFails(f"{self.name(number)} can take {self.program.slots[slot].name} below 0")
