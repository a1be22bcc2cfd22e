"""Whether one path can show the long run, and if not, how to replicate it.

One path shows only the closed class that it happens to enter. Where the states near the start are few, their
classes are counted. Otherwise, several are suspected if something happens early in the path and never again.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.errors import MrpError
from mrp.language.nodes import ONE
from mrp.language.program import Kind, Program
from mrp.statespace.classes import ClassStructure
from mrp.statespace.explore import explore
from mrp.truncation.model_structure import ModelStructure

if TYPE_CHECKING:
    from mrp.engines.simulation.runner import Run

BATCHES = 30
_MOST_STATES = 5_000  # that are built to count the classes
_RUNS, _MOST_RUNS = 10, 300  # in each batch: as a rule, and at most, where runs end soon
_AMPLE = 20  # times the longest trial run that ended, by when all that will end should have


class Windows(NamedTuple):
    """So many independent `runs`, each observed for this `length` of time after a `warmup`."""

    runs: int
    warmup: float
    length: float


class Classes:
    """The closed classes among the states near the start. Their `count` is None if those are too many."""

    def __init__(self, program: Program) -> None:
        self.count: int | None = None
        #: Whether those are known to be all the states.
        self.are_all = not program.unbounded
        self._transient = np.zeros((len(program.slots), 0))
        with suppress(MrpError):  # the run itself reports any mistake that it meets
            cuts = ModelStructure(program).first_cuts(program.unbounded, lambda level: level.pattern)
            space = explore(replace(program, is_concurrent=True), cuts, max_states=_MOST_STATES, lenient=True)
            structure = ClassStructure.of(space.graph, small=False)
            self.count, self.are_all = int(structure.is_closed.sum()), not space.active_cuts
            if not space.active_cuts and not _has_several_clocks(program):  # whose timing may rule out a move
                self._transient = space.table[:, ~structure.is_closed[structure.labels]]

    def are_transient(self, states: Array) -> Array:
        """Mask those of some states, as [variable, state], that are known to be left for good in the end."""
        known = set(map(tuple, self._transient.T.tolist()))
        return np.array([state in known for state in map(tuple, states.T.astype(int).tolist())])


def _has_several_clocks(program: Program) -> bool:
    clocks = [action for action in program.actions if action.kind is Kind.CLOCK]
    return len(clocks) > 1 or any(action.copies is not ONE for action in clocks)


def may_depend_on_chance(program: Program, classes: Classes, run: "Run") -> bool:
    """Whether another path than this finished one might have had another long run."""
    may_lock = _has_several_clocks(program)  # at a random distance from each other
    if classes.count is not None and (classes.count > 1 or not may_lock):
        return classes.count > 1
    has_stopped = run.firings[:2].any(axis=0) & ~run.firings[2:].any(axis=0)
    has_moved = run.last_states[:, -1] != program.start()[:, 0]
    has_frozen = has_moved & (np.ptp(run.last_states[:, 1:], axis=1) == 0)
    return bool(has_stopped.any() or (classes.count is None and (has_frozen.any() or program.mixture)))


def windows(program: Program, events: int, seed: int) -> Windows:
    """Runs that have about so many `events` in all after their warm-ups, judged by a few trial runs."""
    from mrp.engines.simulation.runner import Run  # loads numba

    trials = Run(program, seed, np.array([max(events // (_RUNS * BATCHES), 1)]), [], (), 0).trials(BATCHES)
    ended, going = trials.times[trials.has_ended], trials.times[~trials.has_ended]
    count, length = _RUNS, going.min() if len(going) else _AMPLE * ended.max()
    if not len(going):
        count = int(np.clip(events / (trials.sums.mean() + 1) / BATCHES, _RUNS, _MOST_RUNS))
    length = float(max(length, 2 * ended.max(initial=0))) or 1.0
    length = 2.0 * math.ceil(length / 2) if program.discrete else length
    length = program.period * math.ceil(length / program.period) if program.period else length
    return Windows(count * BATCHES, length, length)
