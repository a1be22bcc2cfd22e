"""What each move does to a line, inferred from the numbers present and in service before and after it.

First some customers leave, then some arrive, and then service admits or interrupts some. On each edge,

    change in count   = arrived - ended - abandoned,
    change in serving = admitted - ended.

A move is taken to bring customers or to remove them, but not both, unless its outcome has a `Turnover`. Then
some may also pass straight through: they arrive, and are served before any time has gone by.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.errors import InputError
from mrp.language.evaluation import Frame
from mrp.language.nodes import ZERO
from mrp.language.program import Branch, Program, Queue, Slot


class Changes(NamedTuple):
    """For each edge of a move, how many customers end their service, abandon, arrive and enter service.

    `admitted` is below 0 where services are interrupted. Those who `passed` straight through are counted in
    none of the others.
    """

    ended: Array
    abandoned: Array
    arrived: Array
    admitted: Array
    passed: Array

    def only(self, keep: Array) -> "Changes":
        """Select the changes on the masked edges."""
        return Changes(*(each[keep] for each in self))


class LineEdges(NamedTuple):
    """Some edges of one action, and what each does to a line."""

    action: int
    sources: Array
    targets: Array
    changes: Changes


class LineCounts:
    """How many customers a line has in each state of `table`: in all (`count`), `serving` and `waiting`.

    Raises InputError unless these are whole numbers, with 0 <= serving <= count, in the states where time
    passes, which `lasting` masks.
    """

    def __init__(self, program: Program, line: Queue, table: Array, lasting: Array) -> None:
        self.program, self.line, self.table, self.lasting = program, line, table, lasting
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

    def newcomers(self, sources: Array, targets: Array, departed: Array, tallied: Array) -> Array:
        """How many of those who arrive on each edge are in service in time to be among the `departed`.

        They are as many as were `tallied`, or as it takes to make up the departures, unless others wait.
        """
        arrived = self.count[targets] - self.count[sources] + departed
        needed = np.maximum(tallied, departed - self.serving[sources])
        return np.where(self.waiting[sources] > 0, 0, needed.clip(0, arrived))

    def departed(self, sources: Array, targets: Array, tallied: Array | int = 0) -> Array:
        """How many leave on each edge: those that were `tallied`, and at least the fall in the count."""
        return np.maximum(self.count[sources] - self.count[targets], tallied)

    def edges(self, action: int, sources: Array, targets: Array, departed: Array, passed: Array) -> LineEdges:
        """Return what an action does to the line on each edge, on which `passed` of the `departed` are new.

        Raises InputError if more customers abandon than are waiting, or more finish than are in service.
        """
        name, nobody, departed = self.program.actions[action].name, 0 * departed, departed - passed
        if action in self.line.abandon:
            ended, abandoned = nobody, departed
            text = f"by {name}, more give up than are waiting @."
            self._refuse(departed > self.waiting[sources], text, sources)
        else:
            ended, abandoned = departed, nobody
            advice = "Correct `serving`, or list it under `abandon`."
            text = f"{name} ends more services than are under way @. {advice}"
            self._refuse(departed > self.serving[sources], text, sources)
        arrived = self.count[targets] - self.count[sources] + departed
        admitted = self.serving[targets] - self.serving[sources] + ended
        return LineEdges(action, sources, targets, Changes(ended, abandoned, arrived, admitted, passed))


def tallying(program: Program, line: Queue) -> Program:
    """The program with two more variables, which each outcome that has a turnover sets to its two numbers."""
    first = len(program.slots)

    def tallied(branch: Branch, may_pass: bool) -> Branch:
        if (turnover := branch.turnovers.get(line.name)) is None:
            return branch
        return branch.also({first: turnover.departures, first + 1: turnover.newcomers if may_pass else ZERO})

    actions = tuple(
        replace(
            action, branches=tuple(tallied(branch, number not in line.abandon) for branch in action.branches)
        )
        for number, action in enumerate(program.actions)
    )
    tallies = (
        Slot(f"the {what} of {line.name}", 0, None, 0, is_hidden=True) for what in ("departures", "newcomers")
    )
    mixture = program.mixture and (np.pad(program.mixture[0], ((0, 2), (0, 0))), program.mixture[1])
    return replace(program, slots=(*program.slots, *tallies), actions=actions, mixture=mixture)
