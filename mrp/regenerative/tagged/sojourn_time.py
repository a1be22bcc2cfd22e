"""The distribution of a customer's waiting time or response time, given that it is served in the end.

A tagged customer starts in the Palm distribution of arrivals: the stationary flow of customers along each
edge, divided by their total rate. So arrivals need not be Poisson, and may come in batches. Its time T is the
first passage of the tagged process to the state `served`. Where customers abandon, the result is

    P(T <= t | served) = P(T <= t, served) / P(served).

A response time is the wait plus an independent service time, if every service has one law that depends on
nothing else. Otherwise, the customer is followed through its service too.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mrp.answer import Accuracy, Answer, Computed, accuracy_of, bound
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.base import Curve
from mrp.distributions.computed import ComputedDistribution
from mrp.distributions.families import exponential
from mrp.errors import MrpError, NeverFires
from mrp.language.nodes import ONE, ZERO, apply
from mrp.language.program import Action, Kind, Queue
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.passage import Passage, entering
from mrp.regenerative.passage_time import PassageTimeDistribution, palm_passage_time
from mrp.regenerative.tagged import lumping
from mrp.regenerative.tagged.customer import TaggedCustomer, hypergeometric
from mrp.regenerative.tagged.doubts import check_order
from mrp.regenerative.tagged.line_changes import Changes, LineCounts, LineEdges, tallying
from mrp.statespace.draw_expansion import ragged
from mrp.statespace.explore import StateSpace
from mrp.statespace.firing import Firing, Step
from mrp.statespace.graph import Graph, Move

_CHEAP_STATES = 5_000  # of a tagged process whose mean is found only to check it
_UNLIKELY, _UNLIKELY_EDGE = 1e-20, 1e-8  # the probability of a state, and the further factor for an edge
_LITTLE = 1e-6  # the relative difference from Little's law that is put down to rounding


class LineFlows:
    """The flows of customers through one line in steady state, and the times that they spend there.

    Raises NeverFires if nobody is served in the long run.
    """

    def __init__(self, space: StateSpace, equilibrium: Equilibrium, line: Queue) -> None:
        self._space, self._equilibrium, self._graph = space, equilibrium, equilibrium.graph
        self._lasting = equilibrium.members & ~equilibrium.graph.vanishing  # recurrent and tangible
        self._counts = LineCounts(space.program, line, space.table, self._lasting)
        self._where = f"{space.program.source}, lines.{line.name}"
        self._moves = [each for move in equilibrium.graph.moves for each in self._with_changes(move)]
        edges = [LineEdges(move.action, move.sources, move.targets, changes) for move, changes in self._moves]
        check_order(self._counts, edges)
        #: Whether a service can be preempted.
        self.is_interrupted = any((changes.admitted < 0).any() for _, changes in self._moves)
        #: How many are served, and how many give up, in a unit of time.
        self.served = sum(
            float(equilibrium.flow(move) @ (each.ended + each.passed)) for move, each in self._moves
        )
        self.abandoned = sum(
            float(equilibrium.flow(move) @ changes.abandoned) for move, changes in self._moves
        )
        if not self.served:
            raise NeverFires(f"{self._where}: in the long run, nobody is served.")

    @cached_property
    def _tallied(self) -> dict[tuple[int, int], Firing]:
        """By action and branch, the transitions again, but kept apart by how many leave the line on each.

        There are many more of them, so those that hardly ever happen are left out.
        """
        space, presence = self._space, self._equilibrium.presence
        likely = np.flatnonzero(presence > _UNLIKELY)
        table = np.pad(space.table[:, likely], ((0, 2), (0, 0)))
        step = Step(tallying(space.program, self._counts.line), table, space.cuts)
        for fault in step.faults:
            step.check(int(fault.rows[0]))
        return {(each.action, each.branch): replace(each, rows=likely[each.rows]) for each in step.firings}

    def _with_changes(self, move: Move) -> Iterator[tuple[Move, Changes]]:
        """A move, with its edges split until each does one thing to the line; and what that is.

        From a state that is too unlikely to matter, the net effect stands for that.
        """
        counts, action = self._counts, self._space.program.actions[move.action]
        if move.action >= 0 and counts.line.name in action.branches[move.branch].turnovers:
            if (move.action, move.branch) in self._tallied:
                yield self._split(move, self._tallied[move.action, move.branch])
            move = move.only(self._equilibrium.presence[move.sources] <= _UNLIKELY)
        if len(move.sources):
            departed = counts.departed(move.sources, move.targets)
            yield move, counts.edges(move.action, move.sources, move.targets, departed, 0 * departed).changes

    def _split(self, move: Move, firing: Firing) -> tuple[Move, Changes]:
        """Those who leave are drawn alike from the newcomers in service and from the others."""
        counts, space, presence = self._counts, self._space, self._equilibrium.presence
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

    def _independent_service(self) -> Distribution | None:
        """Return the law of each service time, or None unless that is independent of everything else."""
        program = self._space.program.original or self._space.program
        completions = [(move, changes) for move, changes in self._moves if changes.ended.any()]
        are_together = any(changes.ended.max() > 1 or changes.passed.any() for _, changes in self._moves)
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
        serving = self._counts.serving
        busy = self._lasting & (serving > 0)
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
        serving = self._counts.serving
        clocks = self._space.numbers(apply("if", action.guard, action.copies, ZERO))
        is_never_cancelled = (clocks >= serving) | ~self._equilibrium.members  # for the vanishing states
        has_clock_each = np.where(self._lasting, clocks == serving, is_never_cancelled).all()
        always_ends = all(changes.ended.all() for move, changes in self._moves if move.action == number)
        return action.intensity.value if has_clock_each and always_ends else None

    def sojourn(self, includes_service: bool, is_whole: bool = True) -> Distribution:
        """Return the distribution of a served customer's time from arrival until service starts, or ends.

        Its mean is checked where that is cheap, if the equilibrium `is_whole` and has no levels lumped.
        """
        graph, counts = self._graph, self._counts
        service = self._independent_service() if includes_service else None
        may_abandon_after_start = self.is_interrupted and self.abandoned > 0
        follows_service = (includes_service and not service) or may_abandon_after_start
        if follows_service:
            self._check_servers_are_shared()

        classes = None
        if counts.line.order == "fifo" and not (follows_service or self.is_interrupted):
            classes = lumping.merged(graph, self._moves, counts, self._equilibrium.members)
        classes = classes or lumping.whole(graph, self._moves)

        # One who is interrupted again before any time has passed has not started.
        followed = (graph.vanishing[classes.member] & self.is_interrupted) | follows_service
        tagged = TaggedCustomer(graph, classes, counts, followed)
        tagged_graph = tagged.graph(service)
        if follows_service and not includes_service:
            tagged_graph = self._ended_at_service(tagged, tagged_graph)

        arrivals = [entry for move, changes in self._moves for entry in tagged.entries(move, changes)]
        arrival_rate = self.served + self.abandoned
        sink_of = np.where(np.arange(tagged_graph.size) == tagged.served, 0, -1)
        marks = entering(tagged_graph, sink_of)
        time = palm_passage_time(self._equilibrium, arrivals, arrival_rate, tagged_graph, marks)
        if self.abandoned:
            return _ConditionalOnService(time)
        if is_whole and tagged_graph.size <= _CHEAP_STATES and (includes_service or not self.is_interrupted):
            self._check_littles_law(time, counts.count if includes_service else counts.waiting)
        return time

    def _check_littles_law(self, time: Distribution, present: Array) -> None:
        """Raise MrpError unless a customer's mean time is the mean number `present` over the throughput."""
        followed, expected = time.moment_answer(1), float(self._equilibrium.time @ present) / self.served
        slack = followed.error + _LITTLE * expected + self._equilibrium.error() * present.max() / self.served
        if slack < abs(followed - expected) < np.inf:  # a heavy tail may be infinite beyond the cuts only
            raise MrpError(
                f"{self._where}: following one customer gives a mean time of {followed:.10g}, but Little's "
                f"law gives {expected:.10g}. So `count` and `serving` do not describe what the events do."
            )

    def _check_servers_are_shared(self) -> None:
        """Raise MrpError if customers have clocks of their own, so are not equally likely to finish next."""
        if self._counts.serving.max() <= 1:
            return
        program = self._space.program.original or self._space.program
        for move, changes in self._moves:
            if changes.ended.any() and program.actions[move.action].copies is not ONE:
                raise MrpError(
                    f"{self._where}: each copy of {program.actions[move.action].name} serves a customer "
                    "of its own, but services are cut short, or have several laws. "
                    "The simulator can follow that."
                )

    def _check_services_start_at_regenerations(self) -> None:
        """Raise MrpError if a service can start while a general clock is in mid-run."""
        serving = self._counts.serving
        for key, clock in self._equilibrium.process.clocks.items():
            before, after = (serving[clock.states[rows]] for rows in clock.inner.nonzero())
            enabled = self._graph.timers[key].enabled
            ends_in_mid_run = any(
                changes.ended[enabled[move.sources] & enabled[move.targets]].any()
                for move, changes in self._moves
                if move.kind is Kind.RATE
            )
            if ends_in_mid_run or (after > before).any():
                raise MrpError(
                    f"{self._where}: a service can start while {clock.timer.name} is running, "
                    "and may be interrupted and given up. Ask for the response, or use the simulator."
                )

    def _ended_at_service(self, tagged: TaggedCustomer, graph: Graph) -> Graph:
        """Stop the tagged process where service first starts, though the customer may yet abandon.

        From there it goes at once to `served` or `left`, with its probability of ending in each.
        """
        self._check_services_start_at_regenerations()
        starts = np.unique(tagged.in_service[tagged.in_service < tagged.started])
        starts = starts[~graph.vanishing[starts]]
        sink_of = np.full(graph.size, -1)
        sink_of[[tagged.served, tagged.left]] = 0, 1
        entry = sparse.eye_array(graph.size, format="csr")[starts]
        passage = Passage(graph, entering(graph, sink_of), 2, entry)
        shortcuts = [
            Move(Kind.IMMEDIATE, starts, np.full(len(starts), state), passage.chances(sink))
            for sink, state in enumerate((tagged.served, tagged.left))
        ]
        is_start = np.isin(np.arange(graph.size), starts)
        stopped = graph.within(~is_start)
        return replace(stopped, moves=[*stopped.moves, *shortcuts], vanishing=stopped.vanishing | is_start)


class _ConditionalOnService(ComputedDistribution):
    """A defective passage time, given that it is finite: the time of a customer who does not abandon."""

    def __init__(self, law: PassageTimeDistribution) -> None:
        self._law = law

    @cached_property
    def delays(self) -> frozenset[float]:
        return self._law.delays

    def _conditional_accuracy(self, accuracy: Accuracy) -> Accuracy:
        """Return the accuracy of a value of the passage, once it is divided by the probability of ending."""
        ending = self._law.mass_answer()
        return accuracy.scaled(1 / ending) + bound(relative=ending.error / ending)

    def _moment(self, k: int) -> Answer:
        partial = self._law.partial_moment(k)
        return self._conditional_accuracy(accuracy_of(partial)).answer(partial / self._law.mass)

    def computed_lst(self, s: Array) -> Computed[Array]:
        values, accuracy = self._law.computed_lst(s)
        return Computed(values / self._law.mass, self._conditional_accuracy(accuracy))

    def computed_at(self, curve: Curve, t: Array, tol: float) -> Computed[Array]:
        if curve == "sf":  # that of the passage holds those who abandon
            return super().computed_at(curve, t, tol)
        values, accuracy = self._law.computed_at(curve, t, tol * self._law.mass)
        return Computed(values / self._law.mass, self._conditional_accuracy(accuracy))
