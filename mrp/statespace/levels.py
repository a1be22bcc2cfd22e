"""Reading from the expressions how a model behaves when one unbounded variable is large."""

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
    """One unbounded variable. Each level is None if there is none."""

    repeats: int | None  # from here on, nothing depends on it
    pattern: int | None  # from here on, rates may, but not which moves exist nor their sizes
    private: int | None  # from here on, no event that changes another variable depends on it
    settles: bool  # far out, nothing depends on it by more than SETTLED
    jump: int  # its largest step, as far as that is bounded
    stride: int  # every step is a multiple of this


def _expressions(action: Action, program: Program) -> Iterator[tuple[Node, bool]]:
    """All that the action evaluates besides its guard, and whether only its being 0 shapes the graph."""
    yield action.intensity, True
    yield action.copies, False
    for branch in action.branches:
        yield branch.chance, True
        for slot, update in branch.updates.items():
            yield (increment(update, slot) if program.slots[slot].high is None else update), False


def _steps(program: Program, slot: int) -> list[Node]:
    updates = (b.updates[slot] for action in program.actions for b in action.branches if slot in b.updates)
    return [leaf for update in updates for leaf in choices(increment(update, slot))]


def level(program: Program, slot: int) -> Level:
    declared, low = bounds(program), program.slots[slot].low
    listed = [
        (action, [(n, soft) for n, soft in _expressions(action, program) if slot in n.reads])
        for action in program.actions
    ]
    listed = [(action, nodes) for action, nodes in listed if nodes or slot in action.guard.reads]

    def independent(floor: float, only: str = "", slack: float = 0.0) -> bool:
        ranges = Ranges(declared | {slot: (floor, math.inf)}, slot)
        for action, nodes in listed:
            if only == "private" and all(branch.updates.keys() <= {slot} for branch in action.branches):
                continue
            if slot in (guard := ranges.support(action.guard)).reads:
                return False
            for node, soft in nodes if guard is not ZERO else ():
                if only and soft:
                    node = ZERO if node.is_law else ranges.support(node)
                if slot in ranges.simplify(node, slack).reads:
                    return False
        return True

    leaves, anywhere = _steps(program, slot), Ranges(declared)
    typical = _steps(rounded(program), slot) if program.has_draws else []
    sizes = [abs(end) for leaf in (*leaves, *typical) for end in anywhere.interval(leaf)[:2]]
    fixed = all(leaf.op == "const" and leaf.value % 1 == 0 for leaf in leaves)
    repeats = first_level(independent, low)
    pattern = first_level(lambda floor: independent(floor, "pattern"), low)
    return Level(
        repeats,
        pattern,
        first_level(lambda floor: independent(floor, "private"), low),
        repeats is not None or (pattern is not None and independent(FAR, slack=SETTLED)),
        math.ceil(max([1.0, *filter(math.isfinite, sizes)])),
        math.gcd(*(int(leaf.value) for leaf in leaves)) or 1 if fixed else 1,
    )


def first_level(holds: Callable[[int], bool], low: int) -> int | None:
    """The first level from `low` at which a condition holds, given that it then holds for good."""
    fails, works = low - 1, low + 1
    if not holds(works):
        if not holds(low + _HIGHEST):
            return None
        while not holds(works):
            fails, works = works, low + 2 * (works - low)
    while works - fails > 1:
        fails, works = (fails, middle) if holds(middle := (fails + works) // 2) else (middle, works)
    return works


def aligned(program: Program, slot: int, level: Level, cap: float) -> int:
    """The first value from `cap` that the variable's steps can hit, so that clipping invents no states."""
    start = program.slots[slot].start
    return start + level.stride * math.ceil(max(cap - start, 1) / level.stride)


def transformed(program: Program, change: Callable[[Node], Node]) -> Program:
    """The program with `change` applied to every expression of its events."""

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
    return replace(program, slots=tuple(changes.get(i, slot) for i, slot in enumerate(program.slots)))


def with_residues(program: Program) -> Program:
    """The same model with n % m kept in a bounded variable, so that its dynamics repeat in n."""
    roots = [
        node for action in program.actions for node, _ in ((action.guard, 0), *_expressions(action, program))
    ]
    for node in walk(roots):
        if node.op == "mod" and node.args[1].op == "const" and node.args[1].value in range(2, 1000):
            for slot in node.args[0].reads.intersection(program.unbounded):
                if slot not in increment(node.args[0], slot).reads:
                    return with_residues(_with_residue(program, slot, int(node.args[1].value)))
    return program


def _with_residue(program: Program, slot: int, modulus: int) -> Program:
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
    """The program with these variables at infinity, and their steps by (action, branch, slot)."""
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
