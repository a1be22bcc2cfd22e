"""What each move does to the lines of a route.

A move may take customers from at most one line, and bring customers to at most one. If it does both, they are
the same customers: those whose service it ends, or who give up by it. Otherwise they enter the route, or
leave it. Any other effect, such as a fork or a join, does not say who goes where, and is refused.
"""

from collections.abc import Sequence

import numpy as np

from mrp.arrays import Array
from mrp.errors import InputError
from mrp.language.evaluation import Frame
from mrp.language.nodes import DRAWN, ZERO, rewrite
from mrp.language.program import Branch, Program
from mrp.regenerative.tagged.line_changes import Changes, LineCounts

_ADVICE = (
    "Let each event take customers from at most one line of the route, and put the same ones in another."
)


def ambiguous(program: Program, route: str, action: int, effect: str) -> InputError:
    """The error for an event with this `effect`, which does not say which customer goes where."""
    return InputError(
        f"{program.source}, routes.{route}: {program.actions[action].name} {effect}, so it is not clear "
        f"which customer goes where. {_ADVICE}"
    )


def unclear_effect(names: Sequence[str], departed: Array, arrived: Array) -> str:
    """What is ambiguous in so many leaving and joining each of these lines at once; "" if nothing is."""
    losing, gaining = (
        [name for name, count in zip(names, each, strict=True) if count] for each in (departed, arrived)
    )
    if len(losing) > 1:
        return f"takes customers from {' and '.join(losing)} at once"
    if len(gaining) > 1:
        return f"brings customers to {' and '.join(gaining)} at once"
    if losing and gaining and departed.sum() != arrived.sum():
        return f"takes {departed.sum():g} from {losing[0]} but brings {arrived.sum():g} to {gaining[0]}"
    return ""


class RouteCounts:
    """The counts of each of a route's `lines`, in the states of a table. `lasting` masks tangible ones."""

    def __init__(self, program: Program, route: str, table: Array, lasting: Array) -> None:
        self.program, self.route, self._table = program, route, table
        self.lines = [LineCounts(program, line, table, lasting) for line in program.lines_of(route)]

    def changes(self, action: int, branch: int, sources: Array, targets: Array, cut: Array) -> list[Changes]:
        """What one outcome of an action does to each line on some edges. A cut altered those in `cut`.

        Raises InputError if that is ambiguous.
        """
        outcome = self.program.actions[action].branches[branch] if action >= 0 else None
        departed = np.array([self._departed(each, action, outcome, sources, targets) for each in self.lines])
        arrived = departed + np.array([each.count[targets] - each.count[sources] for each in self.lines])
        leaving, joining = departed.sum(axis=0), arrived.sum(axis=0)
        is_uneven = (leaving != joining) & (leaving > 0) & (joining > 0)
        is_uneven[cut] &= joining[cut] > leaving[cut]  # a cut drops some of them
        is_unclear = is_uneven | ((departed > 0).sum(axis=0) > 1) | ((arrived > 0).sum(axis=0) > 1)
        if is_unclear.any():
            edge, names = int(is_unclear.argmax()), [each.line.name for each in self.lines]
            effect = unclear_effect(names, departed[:, edge], arrived[:, edge])
            state = self.program.describe(self._table[:, sources[edge]])
            raise ambiguous(self.program, self.route, action, f"{effect} in state {state}")
        for each, gone, come in zip(self.lines, departed, arrived, strict=True):
            if outcome and each.line.name in outcome.turnovers and (gone * come).any():
                raise self._both_ways(each, action)
        return [
            each.edges(action, sources, targets, gone, 0 * gone).changes
            for each, gone in zip(self.lines, departed, strict=True)
        ]

    def _both_ways(self, counts: LineCounts, action: int) -> InputError:
        effect = f"both takes customers from {counts.line.name} and brings others to it"
        return ambiguous(self.program, self.route, action, effect)

    def _departed(
        self, counts: LineCounts, action: int, outcome: Branch | None, sources: Array, targets: Array
    ) -> Array:
        """How many leave a line on each edge, among them any who are put back at its end."""
        name = counts.line.name
        turnover = outcome and (outcome.turnovers.get(name) or outcome.fed_back.get(name))
        if not outcome or not turnover:
            return counts.departed(sources, targets)
        if name in outcome.turnovers and DRAWN in turnover.departures.reads:
            raise self._both_ways(counts, action)
        # Where a customer is put back, a draw only chooses the line.
        departures = rewrite(turnover.departures, lambda node: ZERO if node.op == "draw" else node)
        tallied = np.nan_to_num(Frame(self._table, sources).numbers(departures)).astype(np.int64)
        return counts.departed(sources, targets, tallied)


def movements(changes: Sequence[Changes]) -> tuple[Array, Array]:
    """On each edge, how many customers leave some line of a route, and how many join one."""
    leaving = np.sum([each.ended + each.abandoned for each in changes], axis=0)
    return leaving, np.sum([each.arrived for each in changes], axis=0)
