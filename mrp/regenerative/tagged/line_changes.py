"""What moves do to a line. First some leave, then some arrive, and then service takes in or turns out."""

from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.errors import InputError
from mrp.language import draws
from mrp.language.evaluation import Frame
from mrp.language.nodes import ZERO, Node, rewrite, substitute
from mrp.language.program import Program, Queue


class Changes(NamedTuple):
    """For each edge. `admitted` is below 0 where services are interrupted."""

    ended: Array
    abandoned: Array
    arrived: Array
    admitted: Array

    def only(self, keep: Array) -> "Changes":
        return Changes(*(each[keep] for each in self))


class LineCounts:
    """The line in the states of `table`. It must be one in those where time passes, the `lasting` ones."""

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
        if wrong.any():
            state = self.table[:, wrong.argmax() if states is None else states[wrong.argmax()]]
            text = text.replace("@", f"in state {self.program.describe(state)}")
            raise InputError(f"{self.program.source}, lines.{self.line.name}: {text}")

    def of(self, action: int, branch: int, sources: Array, targets: Array) -> Changes:
        net = self.count[targets] - self.count[sources]
        left, none = np.maximum(-net, 0), np.zeros(len(net), dtype=np.int64)
        if action >= 0 and self.program.actions[action].branches[branch].draws:
            left = self._apart_from_draws(action, branch, sources, net)
        name = self.program.actions[action].name
        if action in self.line.abandon:
            ended, abandoned = none, left
            self._refuse(
                left > self.waiting[sources], f"by {name}, more give up than are waiting @.", sources
            )
        else:
            ended, abandoned = left, none
            advice = "Correct `serving`, or list it under `abandon`."
            text = f"{name} ends more services than are under way @. {advice}"
            self._refuse(left > self.serving[sources], text, sources)
        return Changes(ended, abandoned, net + left, self.serving[targets] - self.serving[sources] + ended)

    def _apart_from_draws(self, number: int, branch: int, sources: Array, net: Array) -> Array:
        """How many leave, where one assignment may both take some away and bring others."""
        action, slots = self.program.actions[number], self.line.count.reads
        after = substitute(self.line.count, action.branches[branch].updates)
        own = [not draw.reads.isdisjoint(slots) for draw in draws.among([after])]

        def nothing(node: Node) -> Node:
            return ZERO if node.op == "select" and node.args[0].op == "draw" else node

        without = rewrite(rewrite(after, nothing), lambda node: ZERO if node.op == "draw" else node)
        gain = net - (base := Frame(self.table, sources).numbers(without) - self.count[sources])
        if not any(own) and (gain >= 0).all():
            return np.maximum(-base, 0).astype(np.int64)
        if not any(own) and (gain <= 0).all():
            return (np.maximum(base, 0) - net).astype(np.int64)
        text = (
            f"{action.name} draws both arrivals and departures, as @, and they cannot be told apart. "
            "Let it set a variable, and have an immediate event bring the arrivals."
        )
        self._refuse((net > 0) & (len(own) > 1) & (net < 0).any(), text, sources)
        return np.maximum(-net, 0)
