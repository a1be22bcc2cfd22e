"""Drift criteria that need only means: for random draws of any size, and for concurrent general clocks.

The mean of a linear function after a move is its value after the mean move. So Foster's criterion with a
linear function can be checked with each draw replaced by its mean, and Kaplan's criterion (1979) shows
instability. Clocks that are never cancelled are renewal processes, so only their mean rates count.
"""

import math

from mrp.arrays import Array
from mrp.language import draws, functions
from mrp.language.nodes import DRAWN, ZERO, Node, apply, const, reduce, var
from mrp.language.program import Action, Kind, Program
from mrp.language.ranges import Ranges, increment
from mrp.stability.foster import linear_return
from mrp.stability.report import Stability
from mrp.statespace.draw_expansion import averaged, is_linear
from mrp.statespace.levels import FAR, first_level
from mrp.truncation.model_structure import ModelStructure

_MARGIN = 1e-11  # a drift this small, beside the total movement, counts as zero


def has_linear_draws(program: Program, piecewise: bool) -> bool:
    """Whether draws move only unbounded variables, and linearly.

    If `piecewise`, finite draws may do anything.
    """
    for branch in (branch for action in program.actions for branch in action.branches):
        for slot, node in (*branch.updates.items(), (None, branch.chance)):
            families = {each.value[0] for each in draws.among([node])}
            matters = families - ({"binomial", "choice", draws.UNIFORM} if piecewise else set())
            if matters and (slot not in program.unbounded or not is_linear(node, piecewise)):
                return False
    return True


def by_mean_draws(program: Program, reached: Array) -> Stability | None:
    """Decide stability with each draw replaced by its mean, or return None if that proves nothing.

    This needs linear draws and no general clock. The columns of `reached` are states known to be reachable.
    """
    if not has_linear_draws(program, False) or any(action.kind is Kind.CLOCK for action in program.actions):
        return None
    mean = ModelStructure(averaged(program))
    return linear_return(mean.program, mean.levels, reached) or _by_kaplan(program, reached)


def _firing_rate(action: Action) -> Node:
    """Return an expression for an event's long-run firing rate, which is 0 where it is disabled."""
    pace = action.intensity
    if action.kind is Kind.CLOCK:
        pace = apply("div", action.copies, functions.mean(action.intensity))
    return apply("if", action.guard, pace, ZERO)


def _moves(program: Program) -> list[tuple[Node, Node]]:
    """How fast each move is made, and its mean step in the one variable."""
    return [
        (apply("mul", _firing_rate(action), branch.chance), increment(branch.updates[0], 0))
        for action in averaged(program).actions
        for branch in action.branches
        if branch.updates
    ]


def _is_one_timed_variable(program: Program) -> bool:
    """Whether the model has a single variable and no immediate events."""
    return len(program.slots) == 1 and all(action.kind is not Kind.IMMEDIATE for action in program.actions)


def _by_kaplan(program: Program, reached: Array) -> Stability | None:
    """Prove instability by Kaplan's criterion (1979), or return None.

    A chain is not positive recurrent if it drifts up, and the mean size of its falls is bounded. A move's
    mean fall is bounded if its draws are, or if it rises in proportion to a variable that bounds their
    variance.
    """
    name = program.slots[0].name
    if not _is_one_timed_variable(program):
        return None
    moves = _moves(program)
    far = Ranges({0: (FAR, math.inf)}, 0)
    branches = [branch for action in program.actions for branch in action.branches if branch.updates]
    for branch, (_, step) in zip(branches, moves, strict=True):
        sizes = [far.enclose(draws.mean(each)) for each in branch.draws]
        is_bounded = all(
            far.at_order(size, 0).high < 1e30 for size in (*sizes, far.enclose(apply("abs", step)))
        )
        is_narrow = all(
            size.order <= (0 if each.value[0] in ("geometric", draws.UNIFORM) else 1)
            for size, each in zip(sizes, branch.draws, strict=True)
        )
        is_unscaled = all(
            n.op != "mul" or DRAWN not in n.reads or not all(a.reads for a in n.args)
            for n in branch.updates[0].order
        )
        if not is_bounded and not (is_narrow and is_unscaled and far.at_order(far.enclose(step), 1).low > 0):
            return None
    drift = reduce("add", [apply("mul", speed, step) for speed, step in moves])
    each_move = apply("div", drift, reduce("add", [speed for speed, _ in moves]))

    def rises(floor: int) -> bool:
        return Ranges({0: (floor, math.inf)}, 0).interval(each_move).low > _MARGIN

    level = first_level(rises, program.slots[0].low)
    if level is None or level > reached.max():
        return None
    return Stability(
        "unstable",
        f"From {name} = {level} on, {name} rises on average, "
        "and the mean size of a fall is bounded. "
        "So it can grow for ever (Kaplan's criterion).",
    )


def by_mean_clocks(structure: ModelStructure) -> Stability | None:
    """Decide stability of a one-variable model from its clocks' means, or return None if they prove nothing.

    Where the variable is large and no clock is cancelled, each copy of each clock is a renewal process of its
    own. The mean rates up and down are then compared, as in the load condition of the GI/G/c queue.
    """
    program, name = structure.program, structure.program.slots[0].name
    if not _is_one_timed_variable(program) or not has_linear_draws(program, False):
        return None
    far = Ranges({0: (FAR, math.inf)}, 0)
    flows = [far.interval(far.simplify(apply("mul", speed, step))) for speed, step in _moves(program)]
    clocks = [action for action in program.actions if action.kind is Kind.CLOCK]
    if any(
        far.simplify(node).reads
        for action in clocks
        for node in (far.support(action.guard), action.intensity)
    ):
        return None
    for action in (action for action in clocks if far.simplify(action.copies).reads):
        # As at infinitely many servers: the copies follow the variable, which only their own firing lowers.
        steps = [far.simplify(increment(b.updates.get(0, var(0)), 0)) for b in action.branches]
        if (
            increment(far.simplify(action.copies), 0).reads
            or steps != [const(-1)]
            or sum(f.low < 0 for f in flows) > 1
        ):
            return None
    if any(far.interval(step).low < -1e30 for _, step in _moves(program)):
        return None
    up = sum(max(flow.high, 0) for flow in flows)
    down = sum(max(-flow.high, 0) for flow in flows)
    is_fixed = all(flow.low == flow.high for flow in flows)
    falls = f"by {down:.10g}" if down < 1e30 else "ever faster"
    text = (
        f"Where {name} is large, no clock is ever cancelled, so only their means count: "
        f"it rises by {up:.10g} per unit time, and falls {falls}."
    )
    if up < min(down * (1 - _MARGIN), 1e30):
        return Stability("stable", f"{text} It always comes back.")
    if not is_fixed:
        return None
    repeats = structure.levels[0].repeats
    if repeats is None or structure.sample.table.max() < repeats:
        return None
    if up > down * (1 + _MARGIN):
        return Stability("unstable", f"{text} It can grow for ever.")
    return None
