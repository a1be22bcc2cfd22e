"""The moves of a graph, each with what it does to one line."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.families import exponential
from mrp.errors import MrpError
from mrp.language.nodes import ONE, ZERO, apply
from mrp.language.program import Action, Kind, Queue
from mrp.regenerative.tagged.customer import hypergeometric
from mrp.regenerative.tagged.doubts import check_order
from mrp.regenerative.tagged.line_changes import Changes, LineCounts, LineEdges, tallying
from mrp.statespace.draw_expansion import ragged
from mrp.statespace.explore import StateSpace
from mrp.statespace.firing import Firing, Step
from mrp.statespace.graph import Graph, Move

_UNLIKELY, _UNLIKELY_EDGE = 1e-20, 1e-8  # the probability of a state, and the further factor for an edge


class LineMoves:
    """The `moves` of a graph on a state space, with their edges split until each does one thing to a line.

    `members` masks the states that count, and `presence` says about how likely each is.
    """

    def __init__(self, space: StateSpace, graph: Graph, members: Array, presence: Array, line: Queue) -> None:
        self._space, self._members, self._presence = space, members, presence
        self.counts = LineCounts(space.program, line, space.table, members & ~graph.vanishing)
        self.moves = [each for move in graph.moves for each in self._with_changes(move)]
        edges = [LineEdges(move.action, move.sources, move.targets, changes) for move, changes in self.moves]
        check_order(self.counts, edges)
        #: Whether a service can be preempted.
        self.is_interrupted = any((changes.admitted < 0).any() for _, changes in self.moves)

    @cached_property
    def _tallied(self) -> dict[tuple[int, int], Firing]:
        """By action and branch, the transitions again, but kept apart by how many leave the line on each.

        There are many more of them, so those that hardly ever happen are left out.
        """
        space, presence = self._space, self._presence
        likely = np.flatnonzero(presence > _UNLIKELY)
        table = np.pad(space.table[:, likely], ((0, 2), (0, 0)))
        step = Step(tallying(space.program, self.counts.line), table, space.cuts)
        for fault in step.faults:
            step.check(int(fault.rows[0]))
        return {(each.action, each.branch): replace(each, rows=likely[each.rows]) for each in step.firings}

    def _with_changes(self, move: Move) -> Iterator[tuple[Move, Changes]]:
        """A move, with its edges split until each does one thing to the line; and what that is.

        From a state that is too unlikely to matter, the net effect stands for that.
        """
        counts, action = self.counts, self._space.program.actions[move.action]
        if move.action >= 0 and counts.line.name in action.branches[move.branch].turnovers:
            if (move.action, move.branch) in self._tallied:
                yield self._split(move, self._tallied[move.action, move.branch])
            move = move.only(self._presence[move.sources] <= _UNLIKELY)
        if len(move.sources):
            departed = counts.departed(move.sources, move.targets)
            yield move, counts.edges(move.action, move.sources, move.targets, departed, 0 * departed).changes

    def _split(self, move: Move, firing: Firing) -> tuple[Move, Changes]:
        """Those who leave are drawn alike from the newcomers in service and from the others."""
        counts, space, presence = self.counts, self._space, self._presence
        weights = np.broadcast_to(firing.weight, len(firing.rows))
        kept = weights * presence[firing.rows] > _UNLIKELY * _UNLIKELY_EDGE * weights.max()
        sources, weights = firing.rows[kept], weights[kept]
        *after, departures, early = np.pad(space.table[:, sources].astype(np.int64), ((0, 2), (0, 0)))
        for slot, values in enumerate([*after, departures, early]):
            values += np.broadcast_to(firing.changes.get(slot, 0), len(kept))[kept]
        targets = space.find(np.array(after))
        departed, serving = counts.departed(sources, targets, departures), counts.serving[sources]
        newcomers = counts.newcomers(sources, targets, departed, early)
        most = np.minimum(departed, newcomers)
        fewest = np.clip(departed - serving, 0, most)
        edge, more = ragged(most - fewest + 1)
        passed, sources, targets = fewest[edge] + more, sources[edge], targets[edge]
        changes = counts.edges(move.action, sources, targets, departed[edge], passed).changes
        shares = hypergeometric(passed, newcomers[edge], serving[edge], departed[edge])
        return replace(
            move, sources=sources, targets=targets, weights=weights[edge] * shares, cut={}
        ), changes

    def independent_service(self) -> Distribution | None:
        """Return the law of each service time, or None unless that is independent of everything else."""
        program = self._space.program.original or self._space.program
        completions = [(move, changes) for move, changes in self.moves if changes.ended.any()]
        are_together = any(changes.ended.max() > 1 or changes.passed.any() for _, changes in self.moves)
        if self.is_interrupted or are_together:
            return None
        actions = {program.actions[move.action] for move, _ in completions}
        if all(action.kind is Kind.RATE for action in actions):
            return self._exponential_service(completions)
        if len(actions) > 1:
            return None
        return self._general_service(actions.pop(), completions[0][0].action)

    def _exponential_service(self, completions: list[tuple[Move, Changes]]) -> Distribution | None:
        """Return an exponential law, if these moves end each service at the same rate in every state."""
        serving = self.counts.serving
        busy = self.counts.lasting & (serving > 0)
        total_rates = sum(
            np.bincount(move.sources, move.weights * changes.ended, len(serving))
            for move, changes in completions
        )
        rates = np.asarray(total_rates)[busy] / serving[busy]
        return exponential(rate=rates[0]) if np.allclose(rates, rates[0], 1e-14, 0) else None

    def _general_service(self, action: Action, number: int) -> Distribution | None:
        """Return an action's fixed law, if it has one clock for each service, and always ends one."""
        if action.kind is not Kind.CLOCK or action.intensity.op != "law" or action.uses_elapsed:
            return None
        serving = self.counts.serving
        clocks = self._space.numbers(apply("if", action.guard, action.copies, ZERO))
        is_never_cancelled = (clocks >= serving) | ~self._members  # for the vanishing states
        has_clock_each = np.where(self.counts.lasting, clocks == serving, is_never_cancelled).all()
        always_ends = all(changes.ended.all() for move, changes in self.moves if move.action == number)
        return action.intensity.value if has_clock_each and always_ends else None


def check_servers_are_shared(counts: LineCounts, moves: Sequence[tuple[Move, Changes]]) -> None:
    """Raise MrpError if customers have clocks of their own, so are not equally likely to finish next."""
    if counts.serving.max() <= 1:
        return
    program = counts.program.original or counts.program
    for move, changes in moves:
        if changes.ended.any() and (action := program.actions[move.action]).copies is not ONE:
            raise MrpError(
                f"{program.source}, lines.{counts.line.name}: each copy of {action.name} serves a customer "
                "of its own, who would have to be followed through that service. "
                "The simulator can follow that."
            )
