"""What the expressions and a small exploration say about a model's unbounded variables."""

from collections.abc import Callable
from functools import cached_property

from mrp.errors import StateLimitError
from mrp.language.nodes import reduce, var
from mrp.language.program import Program
from mrp.statespace.cuts import Cut, caps
from mrp.statespace.explore import StateSpace, explore
from mrp.statespace.levels import Level, aligned, level
from mrp.truncation.attractors import DriftField

SAMPLE_STATES = 1_500_000  # in any chain that is built only to learn about a model
QUICK_STATES = 60_000  # for explorations that are only worth a moment
_FIRST_ROOM = {1: 16, 2: 12, 3: 6}  # levels past the last threshold, by the number of variables
_LEAST_ROOM = 4  # levels, or largest jumps


class ModelStructure:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.largest = 0  # the most states that a truncation of it has had

    @cached_property
    def levels(self) -> dict[int, Level]:
        return {slot: level(self.program, slot) for slot in self.program.unbounded}

    @cached_property
    def drift_field(self) -> DriftField:
        return DriftField(self.program.original or self.program, self.levels)

    def first_cuts(self, slots: list[int], floor: Callable[[Level], int | None], extra: int = 0) -> list[Cut]:
        """Small caps on these variables, past their starts and `floor`, and on their sum if they are many."""
        program, room = self.program, _FIRST_ROOM.get(len(slots), _LEAST_ROOM)
        tops = {}
        for slot in slots:
            found, declared = self.levels[slot], program.slots[slot]
            base = max(declared.start, floor(found) or declared.low) + extra
            tops[slot] = aligned(program, slot, found, base + max(room, _LEAST_ROOM * found.jump))
        cuts = caps(program, tops)
        if len(slots) > 2:
            starts = sum(program.slots[slot].start for slot in slots)
            spare = max(tops[slot] - program.slots[slot].start for slot in slots) + 2 * (len(slots) < 8)
            cuts.append(
                Cut(_sum_of(program, slots), reduce("add", [var(slot) for slot in slots]), starts + spare)
            )
        return cuts

    @cached_property
    def sample(self) -> StateSpace:
        """A small truncation that shows every kind of state, and the whole model if that is finite."""
        program, slots = self.program, self.program.unbounded
        try:
            space = explore(
                program, self.first_cuts(slots, lambda found: found.pattern), max_states=SAMPLE_STATES
            )
        except StateLimitError:
            space = explore(program, self.first_cuts(slots, lambda found: None), max_states=SAMPLE_STATES)
        # A closed population may be all in one place at first.
        own = program.slots[: len(program.visible)]
        population = sum((slot.start if slot.high is None else slot.high) - slot.low for slot in own)
        if space.active_cuts and population > 4:
            try:
                wider = explore(
                    program,
                    self.first_cuts(slots, lambda found: found.pattern, population),
                    None,
                    QUICK_STATES + 2 * population,
                )
            except StateLimitError:
                return space
            return wider if len(wider.active_cuts) < len(space.active_cuts) else space
        return space


def _sum_of(program: Program, slots: list[int]) -> str:
    """The text of the sum of these variables."""
    names = [program.slots[slot].name for slot in slots]
    for name, cells in program.lowering.variables.items():
        members = [f"{name}[{k}]" for k in range(len(cells))] if isinstance(cells, tuple) else []
        if members and set(members) <= set(names):
            names = [f"sum({name})", *(other for other in names if other not in members)]
    return " + ".join(names)
