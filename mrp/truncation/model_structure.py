"""The structural analysis of a model's unbounded variables, which is done once and shared by every question.

The expressions say from which level the transitions repeat (`levels`), and where the mean drift leads
(`drift_field`). A small exploration shows which kinds of state occur (`sample`). Adaptive truncation starts
from `first_cuts`.
"""

from collections.abc import Callable
from functools import cached_property, partial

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
    """What is known of a program before it is solved. Each part is computed when it is first needed."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.largest = 0  # the most states that a truncation of it has had

    @cached_property
    def levels(self) -> dict[int, Level]:
        """How the transitions depend on each unbounded variable, by slot."""
        return {slot: level(self.program, slot) for slot in self.program.unbounded}

    @cached_property
    def drift_field(self) -> DriftField:
        """The mean drift of the model as it was declared, before any phase-type expansion."""
        return DriftField(self.program.original or self.program, self.levels)

    def first_cuts(self, slots: list[int], floor: Callable[[Level], int | None], extra: int = 0) -> list[Cut]:
        """Return small caps on these variables and, if there are more than two, a cap on their sum.

        Each cap lies a few levels, and `extra` more, past the variable's start and the threshold `floor`
        picks.
        """
        program, room = self.program, _FIRST_ROOM.get(len(slots), _LEAST_ROOM)
        tops = {}
        for slot in slots:
            dependence, declared = self.levels[slot], program.slots[slot]
            base = max(declared.start, floor(dependence) or declared.low) + extra
            tops[slot] = aligned(program, slot, dependence, base + max(room, _LEAST_ROOM * dependence.jump))
        cuts = caps(program, tops)
        if len(slots) > 2:
            spare = max(tops[slot] - program.slots[slot].start for slot in slots)
            # With many variables, even two more levels cost too many states.
            cuts.append(self.sum_cut(slots, spare + 2 if len(slots) < 8 else spare))
        return cuts

    def sum_cut(self, slots: list[int], room: int) -> Cut:
        """A cap on the sum of some variables, with this much room above their start.

        A copy of other counts is left out. If a gate were cut for want of room, nobody would be served again.
        """
        program, counts = self.program, set(slots)
        branches = (branch for action in program.actions for branch in action.branches)
        copies = {
            slot
            for branch in branches
            for slot, node in branch.updates.items()
            if slot not in node.reads
            and node.reads & counts
            and node.reads.isdisjoint(counts & branch.updates.keys())
        }
        summed = [slot for slot in slots if slot not in copies] or slots
        starts = sum(program.slots[slot].start for slot in summed)
        return Cut(_sum_of(program, summed), reduce("add", [var(slot) for slot in summed]), starts + room)

    @cached_property
    def sample(self) -> StateSpace:
        """A small truncation that shows every kind of state, and the whole model if that is finite."""
        program, slots = self.program, self.program.unbounded
        # Concurrent clocks fire here in any order, so a mistake may lie in a state that their timing avoids.
        inside = partial(explore, program, lenient=program.is_concurrent)
        try:
            space = inside(self.first_cuts(slots, lambda each: each.pattern), max_states=SAMPLE_STATES)
        except StateLimitError:
            space = inside(self.first_cuts(slots, lambda each: None), max_states=SAMPLE_STATES)

        # A closed population may be all in one place at first, so try caps that leave room for all of it.
        declared = program.slots[: len(program.visible)]
        population = sum((slot.start if slot.high is None else slot.high) - slot.low for slot in declared)
        if not space.active_cuts or population <= 4:
            return space
        try:
            wider_cuts = self.first_cuts(slots, lambda each: each.pattern, population)
            wider = inside(wider_cuts, max_states=QUICK_STATES + 2 * population)
        except StateLimitError:
            return space
        return wider if len(wider.active_cuts) < len(space.active_cuts) else space


def _sum_of(program: Program, slots: list[int]) -> str:
    """Write the sum of these variables as text, with `sum(name)` for a whole array of them."""
    names = [program.slots[slot].name for slot in slots]
    for name, cells in program.lowering.variables.items():
        members = [f"{name}[{k}]" for k in range(len(cells))] if isinstance(cells, tuple) else []
        if members and set(members) <= set(names):
            names = [f"sum({name})", *(other for other in names if other not in members)]
    return " + ".join(names)
