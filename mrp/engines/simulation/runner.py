"""Translating a program into the register machine's instructions, and serving the machine while it runs.

The machine comes back to Python for more durations of a law, for the value of an expression that needs a law,
and for more room.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.engines.simulation import machine
from mrp.engines.simulation.planning import BATCHES, Windows
from mrp.errors import InputError, MrpError, StateLimitError
from mrp.language import limits
from mrp.language.evaluation import Frame
from mrp.language.nodes import DRAWN, ELAPSED, Node
from mrp.language.program import Kind, Program
from mrp.statespace.explore import starting_laws
from mrp.statespace.firing import Step

_KINDS = {
    Kind.RATE: machine.RATE,
    Kind.CLOCK: machine.CLOCK,
    Kind.IMMEDIATE: machine.IMMEDIATE,
    Kind.STEP: machine.STEP,
}
BRANCH = -4  # stands for the slot of the branch that was just taken, counted through all the actions
_MOST_COPIES = 2**20
_DRAWS = 4096  # durations drawn from a law at once, at most
_MOST_LAWS = 20_000


class PathEnds(MrpError):
    """A path that should go on for ever has come to a state that is never left."""


class Replications(NamedTuple):
    """For each run: its last state, when that was entered, its sum, and whether nothing more could happen."""

    states: Array
    times: Array
    sums: Array
    has_ended: Array


class Run:
    """One pass over the sample path that `seed` determines, watching the expressions in `nodes`.

    `ends` holds the count of timed events at which each batch ends. Batch 0 is the warm-up. The expressions
    are summed over time if `when` is 0, and otherwise just before (1) or after (2) the actions listed in
    `at`.
    """

    def __init__(
        self, program: Program, seed: int, ends: Array, nodes: Sequence[Node], at: Sequence[int], when: int
    ) -> None:
        self._program, self._ends, self._when = program, ends, when
        self._registers: list[float] = [*(slot.start for slot in program.slots), 0.0, 0.0]
        self._node_registers: dict[Node, int] = {}
        self._code: list[tuple[int, ...]] = []
        self._lists: list[int] = []
        self._asked: dict[int, Node] = {}
        self._laws: dict[Distribution, int] = {}
        actions: list[tuple[int, ...]] = []
        branches: list[tuple[int, ...]] = []
        updates: list[tuple[int, int]] = []
        for number, action in enumerate(program.actions):
            span = len(branches), len(branches) + len(action.branches)
            actions.append(
                (
                    _KINDS[action.kind],
                    *self._emit([action.guard]),
                    *self._emit([action.intensity]),
                    *span,
                    number in at,
                    *self._emit([action.copies]),
                )
            )
            for branch in action.branches:
                first, last, *results = self._emit(list(branch.updates.values()))
                branches.append(
                    (*self._emit([branch.chance]), first, last, len(updates), len(updates) + len(results))
                )
                updates += zip(branch.updates, results, strict=True)
        watched = [self._emit([node]) for node in nodes]
        bounds = np.array(
            [(slot.low, limits.INTEGER if slot.high is None else slot.high) for slot in program.slots], float
        )
        listed = (self._code, 5), (actions, 13), (branches, 7), (updates, 2), (watched, 3)
        code, *tables, seen = (np.array(rows, dtype=np.int64).reshape(-1, width) for rows, width in listed)
        self._instructions = code.astype(np.uint32), np.array(self._lists, dtype=np.int64)
        self._tables = *tables, bounds, seen
        self._random, self._durations = (
            np.random.default_rng(s) for s in np.random.SeedSequence(seed).spawn(2)
        )
        #: By batch: the time that passed, each action's firings, and each expression's sum.
        self.times = np.zeros(len(ends))
        self.firings = np.zeros((len(ends), len(actions)))
        self.sums = np.zeros((len(ends), len(nodes)))
        #: The state at the end of each batch, as [variable, batch].
        self.last_states = np.zeros((len(program.slots), len(ends)))
        self._state, self._question = np.array(self._registers, dtype=float), np.zeros(len(program.slots) + 1)
        self._pool, self._running = np.zeros((len(actions), 1, 2)), np.zeros(len(actions), dtype=np.int64)
        self._stamps, self._clock = np.zeros(len(self._state), dtype=np.int64), np.zeros(4)
        self._counters, self._left = np.zeros(7, dtype=np.int64), np.zeros(_MOST_LAWS + 1, dtype=np.int64)
        self._keys, self._answers = np.full(64, machine.EMPTY), np.zeros(64)
        self._draws = np.empty((0, _DRAWS))
        self._kinds = np.isin(range(len(_KINDS)), [_KINDS[action.kind] for action in program.actions])
        self._scratch = np.zeros((4, max(len(actions), len(updates), len(watched))))
        self._known: dict[int, float] = {}
        self._sizes: dict[int, tuple[Distribution, int]] = {}

    def _emit(self, roots: list[Node]) -> tuple[int, ...]:
        """Write the code for these expressions. Returns where it begins and ends, then their registers."""
        first, done, stack = len(self._code), set(), [(root, False) for root in roots]
        while stack:
            node, ready = stack.pop()
            asks = node.op in ("make", "moment", "lst")
            if asks and DRAWN in node.reads:
                raise InputError(f"{self._program.source}: the simulator cannot make a law from a draw.")
            if node in done or not (node.args or asks):
                continue
            if not ready and not asks:
                stack += [(node, True), *((arg, False) for arg in node.args)]
                continue
            done.add(node)
            places = [0, 0] if asks else [self._register(arg) for arg in node.args]
            third = places[-1]
            if asks or node.op == "select":
                third = len(self._lists)
                self._lists += (
                    [len(node.reads), *map(self._variable_register, sorted(node.reads))]
                    if asks
                    else places[1:]
                )
            if node.op == "draw":
                third = len(self._lists)
                self._lists += [len(places), *places]
            if asks:
                self._asked[len(self._code)] = node
            operation = machine.OPERATIONS.index(
                "ask" if asks else node.value[0] if node.op == "draw" else node.op
            )
            self._code.append(
                (operation, self._register(node), places[0], places[min(1, len(places) - 1)], third)
            )
        return first, len(self._code), *map(self._register, roots)

    def _variable_register(self, slot: int) -> int:
        """The register that holds a variable, `elapsed` or the last branch."""
        return len(self._program.slots) + (slot == BRANCH) if slot in (ELAPSED, BRANCH) else slot

    def _register(self, node: Node) -> int:
        """The register that holds an expression's value. It is allotted when first asked for."""
        if node.op == "var":
            return self._variable_register(node.value)
        if node not in self._node_registers:
            self._node_registers[node] = len(self._registers)
            if node.op == "law":
                self._registers.append(self._law_number(node.value))
            else:
                self._registers.append(node.value if node.op == "const" else 0.0)
        return self._node_registers[node]

    def _law_number(self, law: Distribution) -> int:
        """The number by which the machine knows a law."""
        if len(self._laws) >= _MOST_LAWS:
            raise StateLimitError(
                f"{self._program.source}: the run has met more than {_MOST_LAWS:,} different laws. "
                "Is it stable?"
            )
        return self._laws.setdefault(law, len(self._laws))

    def _evaluate(self, node: Node, inputs: Array) -> float:
        """An expression that needs a law, for these values of the variables that it reads."""
        frame = Frame(
            np.zeros((0, 1)), extra={slot: inputs[[k]] for k, slot in enumerate(sorted(node.reads))}
        )
        if not node.is_law:
            return float(frame.numbers(node)[0])
        law = frame.laws(node)[0][0]
        return self._law_number(law) if isinstance(law, Distribution) else np.nan

    def paths(self, rows: int, windows: Windows | None = None) -> Iterator[tuple[Array, Iterator[Array]]]:
        """Yield the start of each path, and its observations, this many rows at a time; with 0, only sums.

        There is one path, or else one for each of the `windows`, which are dealt to the batches in turn. The
        observations of each path must be taken before the next.
        """
        kept = np.empty((rows, 3 + self.sums.shape[1]))
        if windows is None:
            start = self._program.start()[:, 0]
            yield start, self._long_path(start, kept)
            return
        warmup = len(self._ends) - BATCHES - 1  # its batch
        for number, start in enumerate(self._random_starts(windows.runs)):
            stages = (
                (warmup, windows.warmup),
                (warmup + 1 + number % BATCHES, windows.warmup + windows.length),
            )
            yield start, self._window(start, kept, stages)

    def records(self, rows: int, windows: Windows | None = None) -> Iterator[Array]:
        """Run to the end, and yield the observations of all the `paths`."""
        for _, pieces in self.paths(rows, windows):
            yield from pieces

    def _long_path(self, start: Array, kept: Array) -> Iterator[Array]:
        self._begin(start)
        for batch in range(len(self._ends)):
            while self._counters[machine.BATCH] <= batch:
                self._advance(kept, self._ends[: batch + 1], -1.0, 0.0)
                yield self._taken(kept)
            self.last_states[:, batch] = self._state[: len(start)]

    def _window(self, start: Array, kept: Array, stages: Sequence[tuple[int, float]]) -> Iterator[Array]:
        """One run, whose `stages` are each a batch and the time at which it ends."""
        self._begin(start)
        ends = np.full(len(self._ends), self._ends[-1])
        for batch, end in stages:
            self._counters[machine.BATCH], status = batch, machine.DONE
            while status != machine.OVER:
                status = self._advance(kept, ends, end, 0.0)
                if self._counters[machine.BATCH] == len(ends):
                    raise self._too_long()
                yield self._taken(kept)
            self.times[batch] += end - self._clock[0]
            self._clock[:2] = end, -1  # what is exponential may be drawn afresh
            self.last_states[:, batch] = self._state[: len(start)]

    def _taken(self, kept: Array) -> Array:
        """The observations that the machine has recorded, which makes room for more."""
        count, self._counters[machine.RECORDED] = self._counters[machine.RECORDED], 0
        return kept[:count].copy()

    def _random_starts(self, count: int) -> Array:
        starts = self._program.start()
        return starts.T[self._random.choice(starts.shape[1], count, p=self._program.start_chances)]

    def _too_long(self) -> StateLimitError:
        return StateLimitError(
            f"{self._program.source}: a replication took more than {self._ends[-1]:,} events. "
            "Give a horizon, or more events."
        )

    def replications(self, count: int, horizon: float, discount: float) -> Replications:
        """Independent runs from the start, each of at most `ends[0]` timed events."""
        runs = self._no_replications(count)
        for k, start in enumerate(self._random_starts(count)):
            if not self._replicate(start, horizon, discount):
                raise self._too_long()
            runs.states[:, k], runs.times[k] = self._state[: len(start)], self._clock[0]
            runs.sums[k], runs.has_ended[k] = self.sums[0].sum(), self._clock[1]
        return runs

    def trials(self, count: int) -> Replications:
        """Independent runs, which stop after `ends[0]` timed events. Their sums count those events."""
        runs = self._no_replications(count)
        for k, start in enumerate(self._random_starts(count)):
            runs.has_ended[k] = self._replicate(start, np.inf, 0.0)
            runs.times[k], runs.sums[k] = self._clock[0], self._counters[machine.EVENTS]
        return runs

    def _no_replications(self, count: int) -> Replications:
        states = np.zeros((len(self._program.slots), count), np.int64)
        return Replications(states, np.empty(count), np.empty(count), np.empty(count, bool))

    def _replicate(self, start: Array, horizon: float, discount: float) -> bool:
        """One run. Returns whether it reached the horizon or its end within the limit on events."""
        self._begin(start)
        self.sums[:] = 0
        return (
            self._advance(np.empty((0, 3 + self.sums.shape[1])), self._ends, horizon, discount)
            == machine.OVER
        )

    def _begin(self, start: Array) -> None:
        """Put the machine in a starting state, at time 0, with no clock running."""
        self._state[: len(start)], self._clock[:2], self._stamps[:] = start, (0, -1), -1
        self._running[:] = self._counters[:] = 0
        self._counters[machine.BATCH] = self._ends[0] == 0

    def _advance(self, kept: Array, ends: Array, horizon: float, discount: float) -> int:
        """Run the machine, and serve it, until it is DONE or the run is OVER."""
        while True:
            memory = (
                *self._instructions,
                self._state,
                self._stamps,
                self._counters,
                self._keys,
                self._answers,
                self._question,
            )
            status = machine.advance(
                memory, *self._tables, self._pool, self._running, self._clock, ends,
                self._draws, self._left, self._kinds, self._scratch,
                self._random, self._random if self._program.has_draws else None,
                self.times, self.firings, self.sums, kept, self._when, horizon, discount,
            )  # fmt: skip
            need = int(self._counters[machine.NEED])
            if status in (machine.DONE, machine.OVER):
                return status
            if status == machine.ASK:
                self._remember(
                    need, self._evaluate(self._asked[int(self._counters[machine.WHICH])], self._question)
                )
            elif status == machine.CROWDED:
                if self._pool.shape[1] >= _MOST_COPIES:
                    raise StateLimitError(
                        f"{self._program.source}: over {_MOST_COPIES:,} copies of a clock run. Is it stable?"
                    )
                self._pool = np.concatenate([self._pool, self._pool], axis=1)
            elif status == machine.DRAW:
                self._draw(need)
            else:
                state = self._state[: len(self._program.slots)].astype(np.int64)
                raise self._explain(status, state, self._counters, need)

    def _remember(self, key: int, answer: float) -> None:
        """Enter a value in the machine's hash table of answers, which is enlarged when half full."""
        self._known[key] = answer
        if is_full := 2 * len(self._known) > len(self._keys):
            self._keys, self._answers = (
                np.full(4 * len(self._keys), machine.EMPTY),
                np.zeros(4 * len(self._keys)),
            )
        for each in self._known if is_full else [key]:
            cell = machine.cell_of(self._keys, each)
            self._keys[cell], self._answers[cell] = each, self._known[each]

    def _draw(self, number: int) -> None:
        """Refill the durations of one law, with twice as many as last time, up to a limit."""
        if number >= len(self._draws):
            self._draws = np.vstack([self._draws, np.empty((number + 1, _DRAWS))])
        law, size = self._sizes.get(number) or (list(self._laws)[number], 8)
        self._sizes[number] = law, (size := min(2 * size, _DRAWS))
        self._draws[number, :size], self._left[number] = law.sample(size, self._durations), size

    def _explain(self, status: int, state: Array, counters: Array, last: int) -> MrpError:
        """The error that says why the machine stopped in this state."""
        program, table = self._program, state[:, None]
        where = f"in state {program.describe(state)}"
        if status == machine.ENDLESS:
            if counters[machine.IN_A_ROW] < 1e6:
                return PathEnds(f"{program.source}: no event can ever fire {where}, so the run ends there.")
            step = Step(program, table, several_clocks=True)
            names = ", ".join(sorted({program.actions[firing.action].name for firing in step.firings}))
            return InputError(
                f"{program.source}, events {names}: immediate events never end, as {where}. "
                "Give them a `when` that becomes false."
            )
        step = Step(program, table, several_clocks=True)
        step.check(0)
        for number in {firing.action for firing in step.firings}:
            if program.actions[number].kind is Kind.CLOCK:
                starting_laws(program, program.actions[number], table, np.zeros(1, dtype=int))
        return InputError(
            f"{program.source}, events.{program.actions[last].name}.outcomes: "
            f"{where} with elapsed = {self._state[len(state)]:g}, "
            "the probabilities are not all at least 0 with sum 1."
        )
