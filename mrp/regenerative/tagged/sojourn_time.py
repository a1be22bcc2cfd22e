"""The law of a customer's wait, or of its whole stay, among those who are served in the end."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mrp.answer import Accuracy, Answer, Computed, accuracy_of, bound
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.computed import ComputedDistribution
from mrp.distributions.families import exponential
from mrp.errors import MrpError, NeverFires
from mrp.language.nodes import ONE, ZERO, apply
from mrp.language.program import Kind, Queue
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.passage import Passage, entering
from mrp.regenerative.passage_time import PassageTimeDistribution, following
from mrp.regenerative.tagged import lumping
from mrp.regenerative.tagged.customer import TaggedCustomer
from mrp.regenerative.tagged.line_changes import LineCounts
from mrp.statespace.explore import StateSpace
from mrp.statespace.graph import Graph, Move


class LineFlows:
    """A line in a stationary regime."""

    def __init__(self, space: StateSpace, equilibrium: Equilibrium, line: Queue) -> None:
        self._space, self._steady, self._graph = space, equilibrium, equilibrium.graph
        self._lasting = equilibrium.members & ~equilibrium.graph.vanishing
        self._ledger = ledger = LineCounts(space.program, line, space.table, self._lasting)
        self._where = f"{space.program.source}, lines.{line.name}"
        self._moves = [
            (m, ledger.of(m.action, m.branch, m.sources, m.targets))
            for m in equilibrium.graph.moves
            if len(m.sources)
        ]
        self.is_interrupted = any((changes.admitted < 0).any() for _, changes in self._moves)
        #: How many are served, and how many give up, in a unit of time.
        self.served, self.abandoned = (
            sum(float(equilibrium.flow(m) @ c[k]) for m, c in self._moves) for k in (0, 1)
        )
        if not self.served:
            raise NeverFires(f"{self._where}: in the long run, nobody is served.")

    def _own_service(self) -> Distribution | None:
        """The law of each service, if that depends on nothing else."""
        program, serving = self._space.program.original or self._space.program, self._ledger.serving
        ending = [(move, changes) for move, changes in self._moves if changes.ended.any()]
        actions = {program.actions[move.action] for move, _ in ending}
        if self.is_interrupted or any(changes.ended.max() > 1 for _, changes in ending):
            return None
        if all(action.kind is Kind.RATE for action in actions):
            busy = self._lasting & (serving > 0)
            rates = sum(np.bincount(m.sources, m.weights * c.ended, len(serving)) for m, c in ending)
            each = np.asarray(rates)[busy] / serving[busy]
            return exponential(rate=each[0]) if np.allclose(each, each[0], 1e-14, 0) else None
        action = actions.pop()
        if actions or action.kind is not Kind.CLOCK or action.intensity.op != "law" or action.uses_elapsed:
            return None
        clocks = self._space.numbers(apply("if", action.guard, action.copies, ZERO))
        is_exact = np.where(
            self._lasting, clocks == serving, (clocks >= serving) | ~self._steady.members
        ).all()
        always = all(
            changes.ended.all() for move, changes in self._moves if move.action == ending[0][0].action
        )
        return action.intensity.value if is_exact and always else None

    def sojourn(self, includes_service: bool) -> Distribution:
        graph, ledger = self._graph, self._ledger
        service = self._own_service() if includes_service else None
        is_followed = (includes_service and not service) or (self.is_interrupted and self.abandoned > 0)
        if is_followed:
            self._check_shared()
        around = None
        if ledger.line.order == "fifo" and not (is_followed or self.is_interrupted):
            around = lumping.merged(graph, self._moves, ledger, self._steady.members)
        around = around or lumping.whole(graph, self._moves)
        # One who is turned out again before any time has passed has not started.
        followed = (graph.vanishing[around.member] & self.is_interrupted) | is_followed
        tagged = TaggedCustomer(graph, around, ledger, followed)
        path = tagged.graph(service)
        if is_followed and not includes_service:
            path = self._ended_at_service(tagged, path)
        entries = [entry for move, changes in self._moves for entry in tagged.entries(move, changes)]
        marks = entering(path, np.where(np.arange(path.size) == tagged.served, 0, -1))
        law = following(self._steady, entries, self.served + self.abandoned, path, marks)
        return _Conditional(law) if self.abandoned else law

    def _check_shared(self) -> None:
        program = self._space.program.original or self._space.program
        for move, changes in self._moves:
            if (
                changes.ended.any()
                and self._ledger.serving.max() > 1
                and program.actions[move.action].copies is not ONE
            ):
                raise MrpError(
                    f"{self._where}: each copy of {program.actions[move.action].name} serves a "
                    "customer of its own, but "
                    "services are cut short, or have several laws. The simulator can follow that."
                )

    def _ended_at_service(self, tagged: TaggedCustomer, path: Graph) -> Graph:
        """Where service starts, the customer counts at once, with its chance of being served in the end."""
        serving = self._ledger.serving
        for key, clock in self._steady.process.clocks.items():
            before, after = (serving[clock.states[each]] for each in clock.inner.nonzero())
            enabled = self._graph.timers[key].enabled
            is_ending = any(
                m.kind is Kind.RATE and (c.ended * enabled[m.sources] * enabled[m.targets]).any()
                for m, c in self._moves
            )
            if is_ending or (after > before).any():
                raise MrpError(
                    f"{self._where}: a service can start while {clock.timer.name} is running, "
                    "and may be interrupted "
                    "and given up. Ask for the response, or use the simulator."
                )
        starts = np.unique(tagged.in_service[tagged.in_service < tagged.started])
        starts = starts[~path.vanishing[starts]]
        sink_of = np.full(path.size, -1)
        sink_of[[tagged.served, tagged.left]] = 0, 1
        entry = sparse.eye_array(path.size, format="csr")[starts]
        passage = Passage(path, entering(path, sink_of), 2, entry)
        is_start = np.isin(np.arange(path.size), starts)
        ends = [
            Move(Kind.IMMEDIATE, starts, np.full(len(starts), state), passage.chances(sink))
            for sink, state in enumerate((tagged.served, tagged.left))
        ]
        path = path.within(~is_start)
        return replace(path, moves=[*path.moves, *ends], vanishing=path.vanishing | is_start)


class _Conditional(ComputedDistribution):
    """The length of a passage, given that it ends: the time of a customer who does not give up."""

    def __init__(self, law: PassageTimeDistribution) -> None:
        self._law = law

    @cached_property
    def delays(self) -> frozenset[float]:
        return self._law.delays

    def _divided(self, accuracy: Accuracy) -> Accuracy:
        """The accuracy of a value of the passage, once it is divided by the probability of ending."""
        ending = self._law.mass_answer()
        return accuracy.scaled(1 / ending) + bound(relative=ending.error / ending)

    def _moment(self, k: int) -> Answer:
        partial = self._law.partial_moment(k)
        return self._divided(accuracy_of(partial)).answer(partial / self._law.mass)

    def computed_lst(self, s: Array) -> Computed[Array]:
        values, accuracy = self._law.computed_lst(s)
        return Computed(values / self._law.mass, self._divided(accuracy))

    def computed_cdf(self, t: Array, tol: float) -> Computed[Array]:
        probabilities, accuracy = self._law.computed_cdf(t, tol * self._law.mass)
        return Computed(probabilities / self._law.mass, self._divided(accuracy))
