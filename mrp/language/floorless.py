"""The translation of a program in which some variables have no floor, into one in which all count upward."""

import math
from dataclasses import replace

import numpy as np

from mrp.language.functions import Value
from mrp.language.limits import NO_FLOOR
from mrp.language.nodes import Node, choices, substitute, var
from mrp.language.program import Branch, Program, Slot
from mrp.language.ranges import increment
from mrp.language.reflection import Reflection, by_side


def with_floors(program: Program) -> Program:
    """The program with a `Reflection` for each variable that has no floor. Its lowering is changed too."""
    reflections = _reflections(program)
    if not reflections:
        return program
    values = {each.level: each.value for each in reflections}

    def translated(node: Node) -> Node:
        return by_side(substitute(node, values), reflections)

    def with_signs(branch: Branch) -> Branch:
        for each in reflections:
            if each.level in branch.updates:
                branch = branch.also(each.updates(branch.updates[each.level], reflections))
        return branch

    def named(cells: Value) -> Value:
        return tuple(map(named, cells)) if isinstance(cells, tuple) else values.get(cells.value, cells)

    program.lowering.redefine({name: named(cells) for name, cells in program.lowering.variables.items()})
    program = program.mapped(translated)
    actions = (replace(each, branches=tuple(map(with_signs, each.branches))) for each in program.actions)
    return replace(program, slots=_slots(program, reflections), actions=tuple(actions))


def _reflections(program: Program) -> list[Reflection]:
    reflections, next_slot = [], len(program.slots)
    for position, slot in enumerate(program.slots):
        if slot.low != NO_FLOOR:
            continue
        if slot.high is not None:
            reflections.append(Reflection(slot.name, slot.high, position, None))
            continue
        # One cap serves both sides, so the levels that can be reached must be the same on both.
        stride = _stride(program, position)
        centre = slot.start % stride if 2 * slot.start % stride else 0
        reflections.append(Reflection(slot.name, centre, position, next_slot, stride))
        next_slot += 1
    return reflections


def _stride(program: Program, slot: int) -> int:
    """The greatest common divisor of a variable's steps, if they are all constant."""
    updates = (each.updates.get(slot, var(slot)) for action in program.actions for each in action.branches)
    steps = [step for update in updates for step in choices(increment(update, slot))]
    if not all(step.op == "const" and step.value % 1 == 0 for step in steps):
        return 1
    return math.gcd(*(int(step.value) for step in steps)) or 1


def _slots(program: Program, reflections: list[Reflection]) -> tuple[Slot, ...]:
    slots = list(program.slots)
    for each in reflections:
        start = each.encoded(np.array(slots[each.level].start))
        slots[each.level] = Slot(each.label, 0, None, int(start[each.level]), reflection=each)
        if each.sign is not None:
            slots.append(Slot(f"({each.name} < {each.centre})", 0, 1, int(start[each.sign]), is_hidden=True))
    return tuple(slots)
