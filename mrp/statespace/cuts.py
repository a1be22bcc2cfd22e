"""Truncation by augmentation: a transition that would leave the kept states is redirected into them.

A cut keeps the states in which an expression is at most a cap. The part of an event's change that would
overflow it is dropped, and the rest of the event still happens, so a truncation creates no deadlock. For a
cap on a single queue length this is augmentation of the last column.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from mrp.arrays import Array
from mrp.errors import InputError
from mrp.language import limits
from mrp.language.evaluation import Frame
from mrp.language.nodes import ONE, ZERO, Node, substitute, var
from mrp.language.program import Program
from mrp.language.ranges import Ranges


@dataclass(frozen=True)
class Cut:
    """One constraint of a truncation: it keeps the states in which the expression `node` is at most `cap`."""

    label: str
    node: Node
    cap: int
    signs: tuple[tuple[int, int], ...] = ()  # the slots (level, sign) of each variable whose sign it reads


def caps(program: Program, values: Mapping[int, int]) -> list[Cut]:
    """Return the cuts that cap single variables, from a mapping of slots to caps."""
    return [Cut(program.slots[slot].name, var(slot), cap) for slot, cap in values.items()]


def parse_cuts(program: Program, truncate: Mapping[str, object] | None) -> list[Cut]:
    """Check an argument such as `truncate={"n": 200}`, and return its cuts. A vector caps each element."""
    if not isinstance(truncate or {}, Mapping):
        raise InputError(f'truncate must map expressions to caps, like {{"n": 200}}; found {truncate!r}.')
    cuts = []
    for text, cap in (truncate or {}).items():
        if not isinstance(cap, Real) or not abs(float(cap)) < limits.INTEGER or float(cap) % 1:
            raise InputError(f"{program.source}: the cap on {text} must be a whole number, not {cap!r}.")
        for label, node in program.expressions(text).items():
            if not node.reads:
                raise InputError(
                    f"{program.source}: {label} does not depend on the state, so it caps nothing."
                )
            signs = tuple((each.level, each.sign) for each in program.reflections if each.sign in node.reads)
            cuts.append(Cut(label, node, int(float(cap)), signs))
    return [*cuts, *_implied(program, cuts)]


def _implied(program: Program, cuts: Sequence[Cut]) -> list[Cut]:
    """A cap on the level of each variable that these cuts confine on both sides."""
    highs = {}
    for level, sign in sorted({pair for cut in cuts for pair in cut.signs}):
        sides = (
            [replace(cut, node=substitute(cut.node, {sign: side})) for cut in cuts] for side in (ZERO, ONE)
        )
        above, below = (ceilings(program, side)[level] for side in sides)
        if above is not None and below is not None:
            highs[level] = max(above, below)
    return caps(program, highs)


def bounds(program: Program) -> dict[int, tuple[float, float]]:
    """Return the declared (low, high) of each slot, with infinity where there is no maximum."""
    return {
        i: (slot.low, math.inf if slot.high is None else slot.high) for i, slot in enumerate(program.slots)
    }


def ceilings(program: Program, cuts: Sequence[Cut]) -> list[int | None]:
    """Return the highest value that each slot can take within the cuts; None where nothing limits it.

    Under a cut on an expression, it is found by doubling and bisection with interval arithmetic.
    """
    highs, declared = [slot.high for slot in program.slots], bounds(program)
    for cut in cuts:
        for slot in cut.node.reads:
            low, high = program.slots[slot].low, highs[slot]

            def excluded(value: int, slot: int = slot, cut: Cut = cut) -> bool:
                return Ranges(declared | {slot: (value, declared[slot][1])}).interval(cut.node).low > cut.cap

            if cut.node.op == "var":
                highs[slot] = cut.cap if high is None else min(high, cut.cap)
            elif excluded(top := limits.INTEGER if high is None else high):
                step = 1
                while low + step < top and not excluded(low + step):
                    low, step = low + step, 2 * step
                top = min(top, low + step)
                while top - low > 1:
                    middle = (low + top) // 2
                    if excluded(middle):
                        top = middle
                    else:
                        low = middle
                highs[slot] = low
    return highs


def uncapped(program: Program, cuts: Sequence[Cut]) -> list[int]:
    """Return the slots that these cuts leave unbounded."""
    return [slot for slot, high in enumerate(ceilings(program, cuts)) if high is None]


def apply_cuts(cuts: Sequence[Cut], frame: Frame, changes: dict[int, Any]) -> dict[int, Array]:
    """Shrink the increments `changes` in place until every cut holds. Return the rows that each altered."""
    touched = {}
    for number, cut in enumerate(cuts):
        slots = sorted(cut.node.reads & changes.keys(), reverse=True)
        if cut.node.op == "var" and slots:
            slot = slots[0]
            if np.ndim(changes[slot]) == 0 and changes[slot] <= 0:
                continue
            if len(over := np.flatnonzero(frame.column(slot) > cut.cap - changes[slot])):
                changes[slot] = np.minimum(changes[slot], cut.cap - frame.column(slot).astype(np.int64))
                touched[number] = over
        elif slots:
            state = {slot: frame.column(slot) + np.int64(0) + changes.get(slot, 0) for slot in cut.node.reads}
            if len(over := np.flatnonzero(~(_capped_value(cut, state) <= cut.cap))):
                old = {slot: frame.column(slot)[over].astype(np.int64) for slot in slots}
                new = _pulled_back_signed(cut, old, {slot: column[over] for slot, column in state.items()})
                for slot in slots:
                    changes[slot] = np.broadcast_to(changes[slot], frame.size).astype(np.int64)
                    changes[slot][over] = new[slot] - old[slot]
                touched[number] = over
    return touched


def _capped_value(cut: Cut, state: Mapping[int, Array]) -> Array:
    """Evaluate the expression that a cut caps, from the columns of the slots that it reads."""
    return Frame(np.zeros((0, 0)), extra=state).value(cut.node)


def _pulled_back_signed(cut: Cut, old: dict[int, Array], new: dict[int, Array]) -> dict[int, Array]:
    """As `_pulled_back`, but a level and its sign move as the one variable that they stand for."""
    pairs = [(level, sign) for level, sign in cut.signs if sign in old]

    def signed(state: dict[int, Array]) -> dict[int, Array]:
        levels = {level: np.where(state[sign], -state[level], state[level]) for level, sign in pairs}
        return state | levels | {sign: 0 * state[sign] for _, sign in pairs}

    pulled = _pulled_back(cut, signed(old), signed(new))
    for level, sign in pairs:
        pulled[level], pulled[sign] = np.abs(pulled[level]), 1 * (pulled[level] < 0)
    return pulled


def _pulled_back(cut: Cut, old: dict[int, Array], new: dict[int, Array]) -> dict[int, Array]:
    """Undo, slot by slot and by bisection, the least of each change that makes a cut hold.

    A row that cannot be brought within the cut keeps its `old` values.
    """
    for slot, before in old.items():
        level = _capped_value(cut, new)
        is_responsible = ~(level <= cut.cap) & ~(_capped_value(cut, new | {slot: before}) > level)
        fits, fails = np.where(is_responsible, before, new[slot]), new[slot]
        while (np.abs(fails - fits) > 1).any():
            middle = fits + np.trunc((fails - fits) / 2).astype(np.int64)
            good = _capped_value(cut, new | {slot: middle}) <= cut.cap
            fits, fails = np.where(good, middle, fits), np.where(good, fails, middle)
        new[slot] = fits
    stuck = ~(_capped_value(cut, new) <= cut.cap)
    return {slot: np.where(stuck, before, new[slot]) for slot, before in old.items()}
