"""The first levels of a model with one unbounded variable, from which its repeating blocks are read.

Nothing is solved on a window. It is only tall enough that no move from the rows that are read meets its top.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mrp.arrays import Array, Sparse
from mrp.engines.derived.regime import ConditionFails
from mrp.errors import StateLimitError
from mrp.language.program import Kind, Program
from mrp.numerics.absorption import absorb
from mrp.queries.types import Observation
from mrp.regenerative.process import RegenerativeProcess
from mrp.regenerative.subordinated import Weights
from mrp.statespace.classes import ClassStructure
from mrp.statespace.cuts import Cut, caps
from mrp.statespace.explore import StateSpace, explore
from mrp.statespace.graph import matrix
from mrp.statespace.levels import Level, aligned

STARTS = Observation(
    ()
)  # stands for the unknowns themselves: the time in a free state, or the starts of a clock
_MOST_STATES = 3_000_000
_FIRST_HEIGHT, _MOST_HEIGHT = 24, 2_000  # in largest steps: the levels in which a pattern is looked for
_MOST_WIDTH = 2_500  # states in a block
_MOST_WORK = 2e10  # terms, times the entries of the rows that they are summed for
_MOST_ENTRIES = 1e8  # in the blocks of one row
_DENSE_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class RepeatingPattern:
    """The recurrent states: those `below` some level, then `block` for ever, each time `period` higher."""

    program: Program
    slot: int
    cuts: Sequence[Cut]  # on the other unbounded variables, which then count as phases
    below: Array
    block: Array
    period: int
    up: int  # the most that the level moves in one event, with the immediate ones that follow
    down: int
    rise: int  # the same for the events beneath a clock
    fall: int

    def table(self, periods: int) -> Array:
        blocks = np.tile(self.block, periods)
        blocks[self.slot] += np.repeat(np.arange(periods) * self.period, self.block.shape[1])
        return np.hstack([self.below, blocks])


def pattern(program: Program, slot: int, level: Level, cuts: Sequence[Cut]) -> RepeatingPattern:
    name, height = program.slots[slot].name, _FIRST_HEIGHT * level.jump
    if level.repeats is None:
        raise ConditionFails(f"the dynamics never stop depending on {name}")
    floor = max(level.repeats, program.slots[slot].start)
    while height <= _MOST_HEIGHT * level.jump:
        top = caps(program, {slot: aligned(program, slot, level, floor + height)})
        space = explore(program, [*top, *cuts], max_states=_MOST_STATES)
        closed = ClassStructure(space.size, [move.edges for move in space.graph.moves]).classes(closed=True)
        if len(closed) > 1:
            raise ConditionFails("its states form several closed classes")
        if not space.active_cuts or space.active_cuts[0]:
            raise ConditionFails(f"{name} does not grow without bound")
        if found := _repeated(space, closed[0], slot, floor, height):
            return found
        height *= 3
    raise ConditionFails(
        f"its phases, or the moves that immediate events make, do not repeat as {name} grows"
    )


def _repeated(
    space: StateSpace, members: Array, slot: int, floor: int, height: int
) -> RepeatingPattern | None:
    process, levels = RegenerativeProcess(space.graph), space.table[slot].astype(np.int64)
    is_member = np.isin(np.arange(space.size), members)

    def steps(edges: Sparse, sources: Array, targets: Array) -> Array:
        rows, columns = edges.nonzero()
        return (levels[targets[columns]] - levels[sources[rows]])[is_member[sources[rows]]]

    clocks, tangible = process.clocks.values(), process.tangible
    beneath = np.concatenate([[0], *(steps(c.inner, c.states, c.states) for c in clocks)])
    ends = [steps(edges, c.states, tangible) for c in clocks for edges in (c.exits, *c.fires.values())]
    single = [levels[move.targets] - levels[move.sources] for move in space.graph.moves]
    every = np.concatenate([beneath, steps(process.rates, tangible, tangible), *ends, *single])
    if np.abs(every).max() > height / 12:
        return None
    table = space.table[:, members].astype(np.int64)
    table = table[:, np.argsort(table[slot], kind="stable")]

    def between(low: int, high: int) -> Array:
        return table[:, (table[slot] >= low) & (table[slot] < high)]

    span = height // 4
    bases = floor + 2 * max(-every.min(), 1), floor + span
    for base, period in itertools.product(bases, range(1, span // 2 + 1)):
        lower, upper = between(base, floor + 2 * span), between(base + period, floor + 2 * span + period)
        upper[slot] -= period
        if lower.size and np.array_equal(lower, upper):
            jumps = (max(int(x), 0) for x in (every.max(), -every.min(), beneath.max(), -beneath.min()))
            below, block = between(table[slot, 0], base), between(base, base + period)
            return RepeatingPattern(space.program, slot, space.cuts[1:], below, block, period, *jumps)
    return None


class BlockExtraction:
    """The states below the pattern, then `count` blocks of `periods` periods each.

    `states` numbers them in the graph. `fresh` is the positions among the tangible states of those in which
    the process regenerates. Runs will be followed for this many `steps`.
    """

    def __init__(self, found: RepeatingPattern, periods: int, count: int, steps: int, is_short: bool) -> None:
        self.pattern, self.stride, self.count = found, periods * found.period, count
        self.below, self.width = found.below.shape[1], found.block.shape[1] * periods
        if self.width > _MOST_WIDTH:
            raise ConditionFails(f"a block of its repeating levels would have {self.width:,} states")
        work = steps * count * self.width * (2 * self.width + self.below) * bool(found.rise or found.fall)
        if work > _MOST_WORK or self.below + self.width * count > _MOST_STATES:
            raise StateLimitError(f"a run of a clock would have to be followed for {steps:,} events.")
        self.table = found.table(periods * count)
        top = caps(found.program, {found.slot: int(self.table[found.slot].max())})
        space = explore(found.program, [*top, *found.cuts], self.table, 2 * _MOST_STATES, lenient=True)
        self.states = space.find(self.table)
        is_ours = np.isin(np.arange(space.size + 1), self.states)
        self.graph = space.graph.crossing([0]).within(is_ours)
        if not all((is_ours[move.targets] | (move.targets == space.size)).all() for move in self.graph.moves):
            raise ConditionFails("its phases do not repeat from level to level")
        self.process = process = RegenerativeProcess(self.graph)
        for clock in process.clocks.values() if not is_short and self.stride > 1 else ():
            clock.rate *= 2  # or the place within a block would go round, and mix only slowly
        position = np.cumsum(~self.graph.vanishing) - 1
        is_fresh = ~self.graph.vanishing[self.states] & process.regenerates[position[self.states]]
        phases = is_fresh[self.below :][: self.width]
        is_fresh[self.below :] = np.tile(phases, count)
        self.fresh = position[self.states[is_fresh]]
        self.boundary, self.phases = int(is_fresh[: self.below].sum()), int(phases.sum())

    def units(self, first: int, last: int) -> Sparse:
        """A column for each of these fresh states, which holds one regeneration there."""
        rows = self.fresh[first:last]
        return matrix(
            [(rows, np.arange(len(rows)), 1 / self.process.out[rows])], (self.process.size, len(rows))
        )

    @cached_property
    def visits(self) -> Sparse:
        """From each vanishing state, the mean number of visits to each before time passes."""
        vanishing = self.graph.vanishing
        rows = self.process.immediate[vanishing]
        inner = absorb(rows[:, vanishing], sparse.eye_array(rows.shape[0]), rows @ (1.0 * ~vanishing))
        spread = sparse.eye_array(self.graph.size, format="csr")[vanishing]
        return spread.T @ inner @ spread


class Runs:
    """What follows the regenerations in each column of x, until the next.

    Results have a row for each column.
    """

    def __init__(self, window: BlockExtraction, x: Sparse, weights: Mapping[int, Weights]) -> None:
        self._window, process, x = window, window.process, sparse.csr_array(x)
        identity = sparse.eye_array(process.size, format="csc")
        self._x, self._time = x, sparse.diags_array(1.0 * process.free) @ x
        self._fired: dict[tuple[int, int], Sparse] = {}
        onward = process.rates.T @ x
        for key, clock in process.clocks.items():
            starts, spread = x[clock.rows], identity[:, clock.rows]
            used = np.unique(starts.indices)
            chosen = sparse.eye_array(x.shape[1], format="csr")[used]
            starts = starts[:, used].toarray() if len(used) <= _DENSE_COLUMNS else starts[:, used]
            time = sparse.csr_array(clock.series(starts, weights[key].wait)) @ chosen
            self._time, onward = self._time + spread @ time, onward + clock.exits.T @ time
            for branch, fired in clock.fired(starts, weights[key]).items():
                fired = sparse.csr_array(fired) @ chosen
                self._fired[key, branch], onward = spread @ fired, onward + clock.fires[branch].T @ fired
        #: The chance of the next regeneration in each fresh state.
        self.onward = sparse.csr_array(onward)[window.fresh].T.tocsr()

    def seen(self, observation: Observation) -> Sparse:
        """The time in each of the window's states, or how often the actions are seen there."""
        window, graph = self._window, self._window.graph
        lift = sparse.eye_array(graph.size, format="csc")[:, window.process.tangible]
        if not observation.actions:
            return sparse.csr_array(lift @ (self._x if observation == STARTS else self._time))[
                window.states
            ].T.tocsr()
        total = inflow = sparse.csr_array((graph.size, self._x.shape[1]))
        for move in sorted(graph.moves, key=lambda move: move.kind is Kind.IMMEDIATE):
            is_seen = move.action in observation.actions
            if not len(move.sources) or not (
                is_seen or (window.process.has_immediate and move.kind is not Kind.IMMEDIATE)
            ):
                continue
            if move.kind is Kind.IMMEDIATE:
                source = window.visits.T @ inflow
            elif move.kind is Kind.RATE:
                source = lift @ self._time
            else:
                source = (
                    lift @ self._fired[move.clock, move.branch if graph.timers[move.clock].chances else 0]
                )
            arrivals = matrix([move.edges], (graph.size,) * 2).T @ source
            inflow = inflow if move.kind is Kind.IMMEDIATE else inflow + arrivals
            if is_seen:
                leaving = matrix([(move.sources, move.sources, move.weights)], (graph.size,) * 2)
                total = total + (leaving @ source if observation.before else arrivals)
        return sparse.csr_array(total)[window.states].T.tocsr()


def dense_blocks(rows: Sparse, first: int, width: int) -> Array:
    """The columns from `first` on, as [block, row, column], up to the last block that is not 0."""
    rows = sparse.coo_array(rows[:, first:])
    count = 1 + int(rows.col.max(initial=0)) // width
    if count * rows.shape[0] * width > _MOST_ENTRIES:
        raise StateLimitError(f"the repeating levels would take {count:,} blocks of {width:,} states.")
    blocks = np.zeros((count, rows.shape[0], width))
    blocks[rows.col // width, rows.row, rows.col % width] = rows.data
    return blocks
