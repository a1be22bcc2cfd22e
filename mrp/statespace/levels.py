"""The level structure of a model: how it behaves when one unbounded variable is large.

As in matrix-analytic methods (Neuts, 1981), that variable is the level and the rest of the state is the
phase. The level from which the transitions are homogeneous is read from the expressions by interval
arithmetic, without generating any states.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrp.language.nodes import ZERO, Node, apply, choices, const, rewrite, substitute, var, walk
from mrp.language.program import Action, Branch, Kind, Program, Slot
from mrp.language.ranges import Ranges, increment
from mrp.statespace.cuts import bounds
from mrp.statespace.draw_expansion import rounded

FAR = 1e60  # where a rate that settles is replaced by its limit ...
SETTLED = 1e-10  # ... if it varies by no more than this from there on
_HIGHEST = 2**24  # the search for a level stops here


@dataclass(frozen=True)
class Level:
    """How the transitions depend on one unbounded variable. Each threshold is None if none was found."""

    repeats: int | None  # from here on, nothing depends on it
    pattern: int | None  # from here on, rates may, but not which moves exist nor their sizes
    private: int | None  # from here on, no event that changes another variable depends on it
    settles: bool  # far out, nothing depends on it by more than SETTLED
    jump: int  # its largest step, as far as that is bounded
    stride: int  # every step is a multiple of this


def _expressions(action: Action, program: Program) -> Iterator[tuple[Node, bool]]:
    """Yield each expression of an action but its guard, and whether only its being 0 shapes the graph.

    The update of an unbounded variable is given as its increment.
    """
    yield action.intensity, True
    yield action.copies, False
    for branch in action.branches:
        yield branch.chance, True
        for slot, update in branch.updates.items():
            yield (increment(update, slot) if program.slots[slot].high is None else update), False


def _increments(program: Program, slot: int) -> list[Node]:
    """List the expressions for the increments that the events can give to one slot."""
    updates = (b.updates[slot] for action in program.actions for b in action.branches if slot in b.updates)
    return [leaf for update in updates for leaf in choices(increment(update, slot))]


def level(program: Program, slot: int) -> Level:
    """Find the levels from which a model is homogeneous in one unbounded variable, and its step sizes."""
    declared, low = bounds(program), program.slots[slot].low
    dependent = []  # the actions that read the slot, each with its expressions that do
    for action in program.actions:
        nodes = [(node, is_weight) for node, is_weight in _expressions(action, program) if slot in node.reads]
        if nodes or slot in action.guard.reads:
            dependent.append((action, nodes))

    def independent(floor: float, only: str = "", slack: float = 0.0) -> bool:
        """Tell whether nothing depends on the slot from `floor` on. `only` names a weaker sense in Level."""
        ranges = Ranges(declared | {slot: (floor, math.inf)}, slot)
        for action, nodes in dependent:
            if only == "private" and all(branch.updates.keys() <= {slot} for branch in action.branches):
                continue
            if slot in (guard := ranges.support(action.guard)).reads:
                return False
            if guard is ZERO:
                continue
            for node, is_weight in nodes:
                if only and is_weight:
                    node = ZERO if node.is_law else ranges.support(node)
                if slot in ranges.simplify(node, slack).reads:
                    return False
        return True

    steps, anywhere = _increments(program, slot), Ranges(declared)
    typical = _increments(rounded(program), slot) if program.has_draws else []
    sizes = [abs(end) for step in (*steps, *typical) for end in anywhere.interval(step)[:2]]
    stride = reflection.stride if (reflection := program.slots[slot].reflection) else 1
    if all(step.op == "const" and step.value % 1 == 0 for step in steps):
        stride = math.gcd(*(int(step.value) for step in steps)) or 1
    repeats = first_level(independent, low)
    pattern = first_level(lambda floor: independent(floor, "pattern"), low)
    return Level(
        repeats=repeats,
        pattern=pattern,
        private=first_level(lambda floor: independent(floor, "private"), low),
        settles=repeats is not None or (pattern is not None and independent(FAR, slack=SETTLED)),
        jump=math.ceil(max([1.0, *filter(math.isfinite, sizes)])),
        stride=stride,
    )


def first_level(holds: Callable[[int], bool], low: int) -> int | None:
    """Find the first level from `low` at which a monotone condition holds, by doubling and bisection.

    Returns None if it still fails at the highest level that is tried.
    """
    fails, works = low - 1, low + 1
    if not holds(works):
        if not holds(low + _HIGHEST):
            return None
        while not holds(works):
            fails, works = works, low + 2 * (works - low)
    while works - fails > 1:
        middle = (fails + works) // 2
        if holds(middle):
            works = middle
        else:
            fails = middle
    return works


def aligned(program: Program, slot: int, level: Level, cap: float) -> int:
    """Round a cap up to a value that the variable's steps can hit, so that clipping invents no states."""
    start = program.slots[slot].start
    return start + level.stride * math.ceil(max(cap - start, 1) / level.stride)


def transformed(program: Program, change: Callable[[Node], Node]) -> Program:
    """Return the program with `change` applied to every expression of its events."""

    def branch(old: Branch) -> Branch:
        return replace(old, chance=change(old.chance), updates={s: change(n) for s, n in old.updates.items()})

    def action(old: Action) -> Action:
        if (guard := change(old.guard)) is ZERO:
            return Action(old.name, Kind.RATE if old.kind is Kind.CLOCK else old.kind, ZERO, ZERO, ())
        return replace(
            old,
            guard=guard,
            intensity=change(old.intensity),
            copies=change(old.copies),
            branches=tuple(map(branch, old.branches)),
        )

    return replace(program, actions=tuple(map(action, program.actions)))


def with_slots(program: Program, changes: Mapping[int, Slot]) -> Program:
    """Return the program with the slots at some positions replaced."""
    return replace(program, slots=tuple(changes.get(i, slot) for i, slot in enumerate(program.slots)))


def with_residues(program: Program) -> Program:
    """Return an equivalent program that keeps each n % m in the phase, so that it is homogeneous in n."""
    roots = []
    for action in program.actions:
        roots.append(action.guard)
        roots.extend(node for node, _ in _expressions(action, program))
    for node in walk(roots):
        if node.op == "mod" and node.args[1].op == "const" and node.args[1].value in range(2, 1000):
            for slot in node.args[0].reads.intersection(program.unbounded):
                if slot not in increment(node.args[0], slot).reads:
                    return with_residues(_with_residue(program, slot, int(node.args[1].value)))
    return program


def _with_residue(program: Program, slot: int, modulus: int) -> Program:
    """Add a hidden slot that tracks one variable modulo `modulus`, and read the residue from there."""
    old, new = program.slots[slot], len(program.slots)

    def swap(node: Node) -> Node:
        if (
            node.op == "mod"
            and node.args[1] is const(modulus)
            and slot not in increment(node.args[0], slot).reads
        ):
            return substitute(node, {slot: var(new)})
        return node

    def tracked(branch: Branch) -> Branch:
        if slot not in branch.updates:
            return branch
        residue = apply("mod", apply("add", var(new), increment(branch.updates[slot], slot)), const(modulus))
        return replace(branch, updates={**branch.updates, new: residue})

    program = transformed(program, lambda root: rewrite(root, swap))
    actions = tuple(
        replace(action, branches=tuple(map(tracked, action.branches))) for action in program.actions
    )
    slots = (
        *program.slots,
        Slot(f"{old.name} % {modulus}", 0, modulus - 1, old.start % modulus, is_hidden=True),
    )
    starts, chances = program.start(), program.start_chances
    return replace(
        program, slots=slots, actions=actions, mixture=(np.vstack([starts, starts[slot] % modulus]), chances)
    )


def far_out(program: Program, slots: list[int]) -> tuple[Program, dict[tuple[int, int, int], Node]]:
    """Return the limiting phase process as these variables tend to infinity, and their increments.

    In the program returned they are pinned at 0. The increments are keyed by (action, branch, slot).
    """
    steps: dict[tuple[int, int, int], Node] = {}
    offset = len(program.slots)

    def split(branch: Branch) -> Branch:  # a step rides along as the update of a slot that does not exist
        updates = {
            (offset + s if s in slots else s): increment(n, s) if s in slots else n
            for s, n in branch.updates.items()
        }
        return replace(branch, updates=updates)

    far = replace(
        program, actions=tuple(replace(a, branches=tuple(map(split, a.branches))) for a in program.actions)
    )
    for slot in slots:
        ranges = Ranges(bounds(program) | {slot: (FAR, math.inf)}, slot)
        far = replace(far, actions=tuple(replace(a, guard=ranges.support(a.guard)) for a in far.actions))
        far = transformed(far, partial(ranges.simplify, slack=SETTLED))
    actions = []
    for number, action in enumerate(far.actions):
        for position, branch in enumerate(action.branches):
            steps |= {
                (number, position, s - offset): node for s, node in branch.updates.items() if s >= offset
            }
        kept = [
            replace(b, updates={s: n for s, n in b.updates.items() if s < offset}) for b in action.branches
        ]
        actions.append(replace(action, branches=tuple(kept)))
    pinned = {slot: Slot(program.slots[slot].name, 0, 0, 0) for slot in slots}
    return with_slots(replace(far, actions=tuple(actions)), pinned), steps
