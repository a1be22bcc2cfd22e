"""Translating a program for the machine, and serving it while it runs."""

from collections.abc import Iterator, Sequence

import numpy as np

from mrp._types import Array
from mrp.errors import InputError, MrpError, StateLimitError
from mrp.language import limits
from mrp.language.evaluation import Frame
from mrp.language.nodes import ELAPSED, Node
from mrp.language.program import Kind, Program
from mrp.laws import Law
from mrp.simulation import machine
from mrp.space.explore import starting_laws
from mrp.space.firing import Step

_KINDS = {
    Kind.RATE: machine.RATE,
    Kind.CLOCK: machine.CLOCK,
    Kind.IMMEDIATE: machine.IMMEDIATE,
    Kind.STEP: machine.STEP,
}
_DRAWS = 4096  # durations drawn from a law at once, at most
_MOST_LAWS = 20_000


class Run:
    """One pass over the path that `seed` determines, watching some expressions.

    `ends` holds the count of timed events at which each batch ends. Batch 0 is the warm-up.
    """

    def __init__(
        self, program: Program, seed: int, ends: Array, nodes: Sequence[Node], at: Sequence[int], when: int
    ) -> None:
        self._program, self._ends, self._when = program, ends, when
        self._registers: list[float] = [*(slot.start for slot in program.slots), 0.0]
        self._places: dict[Node, int] = {}
        self._code: list[tuple[int, ...]] = []
        self._lists: list[int] = []
        self._asked: dict[int, Node] = {}
        self._laws: dict[Law, int] = {}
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
        listed = (self._code, 5), (actions, 10), (branches, 7), (updates, 2), (watched, 3)
        code, *tables, seen = (np.array(rows, dtype=np.int64).reshape(-1, width) for rows, width in listed)
        self._tables = code.astype(np.uint32), np.array(self._lists, dtype=np.int64), *tables, bounds, seen
        self._random, self._durations = (
            np.random.default_rng(s) for s in np.random.SeedSequence(seed).spawn(2)
        )
        #: By batch: the time that passed, each action's firings, and each expression's sum.
        self.times, self.firings, self.sums = (
            np.zeros(len(ends)),
            np.zeros((len(ends), len(actions))),
            np.zeros((len(ends), len(nodes))),
        )

    def _emit(self, roots: list[Node]) -> tuple[int, ...]:
        """Write the code for these expressions. Returns where it begins and ends, then their registers."""
        first, done, stack = len(self._code), set(), [(root, False) for root in roots]
        while stack:
            node, ready = stack.pop()
            asks = node.op in ("make", "moment", "lst")
            if node in done or not (node.args or asks):
                continue
            if not ready and not asks:
                stack += [(node, True), *((arg, False) for arg in node.args)]
                continue
            done.add(node)
            places = [0, 0] if asks else [self._place(arg) for arg in node.args]
            third = places[-1]
            if asks or node.op == "select":
                third = len(self._lists)
                self._lists += [len(node.reads), *map(self._slot, sorted(node.reads))] if asks else places[1:]
            if asks:
                self._asked[len(self._code)] = node
            operation = machine.OPERATIONS.index("ask" if asks else node.op)
            self._code.append(
                (operation, self._place(node), places[0], places[min(1, len(places) - 1)], third)
            )
        return first, len(self._code), *map(self._place, roots)

    def _slot(self, slot: int) -> int:
        return len(self._program.slots) if slot == ELAPSED else slot

    def _place(self, node: Node) -> int:
        if node.op == "var":
            return self._slot(node.value)
        if node not in self._places:
            self._places[node] = len(self._registers)
            self._registers.append(
                self._number(node.value) if node.op == "law" else node.value if node.op == "const" else 0.0
            )
        return self._places[node]

    def _number(self, law: Law) -> int:
        if len(self._laws) >= _MOST_LAWS:
            raise StateLimitError(
                f"{self._program.source}: the run has met more than {_MOST_LAWS:,} different laws. "
                "Is it stable?"
            )
        return self._laws.setdefault(law, len(self._laws))

    def _answer(self, node: Node, inputs: Array) -> float:
        frame = Frame(
            np.zeros((0, 1)), extra={slot: inputs[[k]] for k, slot in enumerate(sorted(node.reads))}
        )
        if not node.is_law:
            return float(frame.numbers(node)[0])
        law = frame.laws(node)[0][0]
        return self._number(law) if isinstance(law, Law) else np.nan

    def records(self, rows: int) -> Iterator[Array]:
        """Run to the end, yielding observations this many rows at a time; with 0, keep only sums."""
        state, count = np.array(self._registers, dtype=float), len(self._program.actions)
        due, lengths, clock = np.full(count, np.inf), np.zeros(count), np.array([0.0, -1, 0, 0])
        counters, question = np.zeros(6, dtype=np.int64), np.zeros(len(self._program.slots) + 1)
        counters[machine.BATCH] = self._ends[0] == 0
        keys, answers, known = np.full(64, machine.EMPTY), np.zeros(64), {}
        draws, left = np.empty((0, _DRAWS)), np.zeros(_MOST_LAWS + 1, dtype=np.int64)
        sizes: dict[int, tuple[Law, int]] = {}
        kept = np.empty((rows, 3 + self.sums.shape[1]))
        while True:
            status = machine.advance(
                *self._tables, state, due, lengths, clock, counters, self._ends, keys, answers, question,
                draws, left, self._random, self.times, self.firings, self.sums, kept, self._when,
            )  # fmt: skip
            need = int(counters[machine.NEED])
            if status == machine.DONE:
                yield kept[: counters[machine.RECORDED]].copy()
                counters[machine.RECORDED] = 0
                if counters[machine.BATCH] == len(self._ends):
                    return
            elif status == machine.ASK:
                known[need] = self._answer(self._asked[int(counters[machine.WHICH])], question)
                grown = 2 * len(known) > len(keys)
                if grown:
                    keys, answers = np.full(4 * len(keys), machine.EMPTY), np.zeros(4 * len(keys))
                for key in known if grown else [need]:
                    cell = machine.cell_of(keys, key)
                    keys[cell], answers[cell] = key, known[key]
            elif status == machine.DRAW:
                if need >= len(draws):
                    draws = np.vstack([draws, np.empty((need + 1, _DRAWS))])
                law, size = sizes.get(need) or (list(self._laws)[need], 8)
                sizes[need] = law, (size := min(2 * size, _DRAWS))
                draws[need, :size], left[need] = law._sample(size, self._durations), size
            else:
                raise self._explain(
                    status, state[: len(self._program.slots)].astype(np.int64), counters, need, lengths
                )

    def _explain(self, status: int, state: Array, counters: Array, last: int, lengths: Array) -> MrpError:
        program, table = self._program, state[:, None]
        where = f"in state {program.describe(state)}"
        if status == machine.ENDLESS:
            if counters[machine.IN_A_ROW] < 1e6:
                return MrpError(
                    f"{program.source}: no event can ever fire {where}, so the run ends there. "
                    "See absorption_probabilities()."
                )
            step = Step(program, table)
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
            f"{where} with elapsed = {lengths[last]:g}, "
            "the probabilities are not all at least 0 with sum 1."
        )
