"""What each move does to a line, inferred from the numbers present and in service before and after it.

First some customers leave, then some arrive, and then service admits or interrupts some. On each edge,

    change in count   = arrived - ended - abandoned,
    change in serving = admitted - ended.

A move is taken to bring customers or to remove them, but not both, unless its random draws tell them apart.
"""

from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.errors import InputError
from mrp.language import draws
from mrp.language.evaluation import Frame
from mrp.language.nodes import ZERO, Node, rewrite, substitute
from mrp.language.program import Program, Queue


class Changes(NamedTuple):
    """For each edge of a move, how many customers end their service, abandon, arrive and enter service.

    `admitted` is below 0 where services are interrupted.
    """

    ended: Array
    abandoned: Array
    arrived: Array
    admitted: Array

    def only(self, keep: Array) -> "Changes":
        """Select the changes on the masked edges."""
        return Changes(*(each[keep] for each in self))


class LineCounts:
    """How many customers a line has in each state of `table`: in all (`count`), `serving` and `waiting`.

    Raises InputError unless these are whole numbers, with 0 <= serving <= count, in the states where time
    passes, which `lasting` masks.
    """

    def __init__(self, program: Program, line: Queue, table: Array, lasting: Array) -> None:
        self.program, self.line, self.table = program, line, table
        count, serving = (Frame(table).numbers(node) for node in (line.count, line.serving))
        for name, values in (("count", count), ("serving", serving)):
            wrong = lasting & ~((values >= 0) & (values == np.floor(values)))
            self._refuse(
                wrong, f"{name} is {values[wrong.argmax()]:g} @, but must be a whole number of at least 0."
            )
        wrong = lasting & (serving > count)
        self._refuse(
            wrong,
            f"serving is {serving[wrong.argmax()]:g} @, above count, {count[wrong.argmax()]:g}. "
            "Try min(count, servers).",
        )
        self.count = np.nan_to_num(count, posinf=0).clip(0).astype(np.int64)
        self.serving = np.nan_to_num(serving, posinf=0).clip(0, self.count).astype(np.int64)
        self.waiting = self.count - self.serving

    def _refuse(self, wrong: Array, text: str, states: Array | None = None) -> None:
        """Raise InputError if anything is `wrong`, with the first such state in place of the "@" in `text`.

        `wrong` is a mask of all states or, if `states` is given, of those.
        """
        if wrong.any():
            state = self.table[:, wrong.argmax() if states is None else states[wrong.argmax()]]
            text = text.replace("@", f"in state {self.program.describe(state)}")
            raise InputError(f"{self.program.source}, lines.{self.line.name}: {text}")

    def of(self, action: int, branch: int, sources: Array, targets: Array) -> Changes:
        """Return what one branch of an action does to the line on each of these edges.

        Raises InputError if more customers abandon than are waiting, or more finish than are in service.
        """
        net = self.count[targets] - self.count[sources]
        if action >= 0 and self.program.actions[action].branches[branch].draws:
            departed = self._departures_with_draws(action, branch, sources, net)
        else:
            departed = np.maximum(-net, 0)
        name, nobody = self.program.actions[action].name, np.zeros(len(net), dtype=np.int64)
        if action in self.line.abandon:
            ended, abandoned = nobody, departed
            text = f"by {name}, more give up than are waiting @."
            self._refuse(departed > self.waiting[sources], text, sources)
        else:
            ended, abandoned = departed, nobody
            advice = "Correct `serving`, or list it under `abandon`."
            text = f"{name} ends more services than are under way @. {advice}"
            self._refuse(departed > self.serving[sources], text, sources)
        admitted = self.serving[targets] - self.serving[sources] + ended
        return Changes(ended, abandoned, arrived=net + departed, admitted=admitted)

    def _departures_with_draws(self, number: int, branch: int, sources: Array, net: Array) -> Array:
        """Count those who leave by an action whose one assignment may both remove customers and bring others.

        The `net` change is split into a fixed part, which is left when every draw is 0, and a drawn part. So
        `n += poisson(2) - 1` is one departure and a batch of arrivals.
        """
        action, counted_slots = self.program.actions[number], self.line.count.reads
        count_after = substitute(self.line.count, action.branches[branch].updates)
        count_draws = draws.among([count_after])
        draws_read_count = any(not draw.reads.isdisjoint(counted_slots) for draw in count_draws)

        def without_selection(node: Node) -> Node:
            return ZERO if node.op == "select" and node.args[0].op == "draw" else node

        def without_draw(node: Node) -> Node:
            return ZERO if node.op == "draw" else node

        count_without_draws = rewrite(rewrite(count_after, without_selection), without_draw)
        fixed_change = Frame(self.table, sources).numbers(count_without_draws) - self.count[sources]
        drawn_change = net - fixed_change
        if not draws_read_count and (drawn_change >= 0).all():  # the draws bring customers
            return np.maximum(-fixed_change, 0).astype(np.int64)
        if not draws_read_count and (drawn_change <= 0).all():  # the draws remove customers
            return (np.maximum(fixed_change, 0) - net).astype(np.int64)
        if len(count_draws) > 1 and (net < 0).any():
            text = (
                f"{action.name} draws both arrivals and departures, as @, and they cannot be told apart. "
                "Let it set a variable, and have an immediate event bring the arrivals."
            )
            self._refuse(net > 0, text, sources)
        return np.maximum(-net, 0)
