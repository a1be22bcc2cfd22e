"""Choosing the ticks for a model: a lattice on which it is exact, or else the first of a scheme."""

import math
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mrp.distributions.integrable import Atoms, Continuous
from mrp.engines.clocks.expansion import expand_clocks
from mrp.engines.clocks.overlaps import ExpansionPlan, most_copies
from mrp.engines.clocks.rounding import resolution
from mrp.engines.clocks.schemes import TickScheme
from mrp.engines.clocks.ticks import SIDE, Pace, Ticks
from mrp.errors import StateLimitError
from mrp.language.program import Kind
from mrp.numerics.lattices import fitted_lattice, lattice_span
from mrp.statespace.explore import explore
from mrp.statespace.firing import BelowMinimum
from mrp.truncation.model_structure import ModelStructure

_MOST_COPIES = 12  # of one clock, each of which takes a variable
_EXACT_STATES, _FIRST_STATES = 1_000_000, 30_000  # near the start: of an exact translation; of a first order
_DEEPEST = 5_000  # rounds of a search that is not compiled
_MOST_TICKS = 2_000  # in the longest mean, at a first order that passes them one by one
_EVENTS_IN_A_TICK = 2.0  # the most exponential events that a first order resolves
_FINER_FOR_CORNERS = 4  # times as many ticks, to have the ends of a density on the lattice too
_LAST_ORDER = 5  # about the highest that many copies reach
_NO_RATE = 1e-300  # the fastest rate of a model with no exponential times
_COARSE = 2  # ticks in the shortest mean, where the model's own lattice is too fine


class Purpose(Enum):
    """What is asked, as far as it matters for the pace of the ticks."""

    MEAN = auto()  # or anything else that is about no given time
    TIME_FROM_START = auto()
    STATIONARY_TIME = auto()  # a wait or an interval, which may start between ticks
    LAG = auto()  # a correlation in time


class _Candidate(NamedTuple):
    """Ticks no longer than the `longest`, with the times in `marks` on their lattice."""

    pace: Pace
    marks: frozenset[float]
    longest: float
    is_faithful: bool


class TickChoice:
    """The translations by ticks of a model with concurrent clocks, whose `plan` says which to count."""

    def __init__(self, declared: ModelStructure, plan: ExpansionPlan) -> None:
        self._declared, self._program, self._plan = declared, declared.program, plan
        self._laws = [law for laws in plan.counted.values() for _, law in laws]
        self._atoms = frozenset(t for law in self._laws if law.is_atomic for t in law.delays if t > 0)
        copies = [most_copies(self._program, self._program.actions[number]) for number in plan.counted]
        are_integrable = all(isinstance(law, Atoms | Continuous) for law in self._laws)
        self._applies = are_integrable and 0 < max(copies, default=0) <= _MOST_COPIES
        self._may_leap = True

    def exact(self) -> ModelStructure | None:
        """The exact translation, if every law is of atoms, and every clock starts on their lattice."""
        if not self._applies or not all(law.is_atomic for law in self._laws):
            return None
        ticks = Ticks(fitted_lattice(self._atoms), Pace.LEAPING)
        structure = ModelStructure(expand_clocks(self._program, self._plan, ticks=ticks))
        is_exact = self._fits(structure, _EXACT_STATES)
        self._may_leap = False
        return structure if is_exact else None

    def scheme(self, purpose: Purpose) -> TickScheme | None:
        """The best scheme for some kind of query that is small enough; None if none is."""
        for candidate in self._candidates(purpose) if self._applies else ():
            pace, marks, longest_tick, is_faithful = candidate
            span = lattice_span(marks) or math.inf
            tick = span / math.ceil(span / longest_tick * (1 - 1e-12)) if marks else longest_tick
            is_countable = max(law.mean for law in self._laws) <= _MOST_TICKS * tick
            if self._may_leap if pace is Pace.LEAPING else is_countable:
                scheme = TickScheme(
                    self._program,
                    self._plan,
                    pace,
                    tick,
                    span,
                    is_faithful,
                    purpose is Purpose.TIME_FROM_START,
                )
                with suppress(StateLimitError):
                    if self._fits(scheme.structure(1), _FIRST_STATES):
                        return scheme
        return None

    def _candidates(self, purpose: Purpose) -> Iterator[_Candidate]:
        """The ticks to try, the most accurate first.

        Ticks of a fixed length must be short beside the exponential times too. Random ones need not be.
        """
        means = [law.mean for law in self._laws if law.mean] or [1.0]
        fine, rate = min(resolution(self._laws), *means), self._fastest_rate()
        finer = min(fine, _EVENTS_IN_A_TICK / rate)
        corners = self._atoms.union(t for law in self._laws for t in law.delays if t > 0)
        if not (lattice_span(corners) or 0.0) >= fine / _FINER_FOR_CORNERS:  # they matter less than atoms
            corners = self._atoms
        pace = Pace.STEADY if purpose is Purpose.TIME_FROM_START else Pace.RANDOM
        for marks in dict.fromkeys([corners, self._atoms]):
            if not marks or lattice_span(marks):
                if purpose is not Purpose.LAG or rate <= _NO_RATE:  # it would be inverted at every order
                    yield _Candidate(Pace.LEAPING, marks, finer, True)
                if purpose is Purpose.MEAN and len(self._plan.counted) == 1 and fine <= _LAST_ORDER * finer:
                    yield _Candidate(Pace.STEADY, marks, fine, True)
                yield _Candidate(pace, marks, finer if pace is Pace.STEADY else fine, True)
        for tick in (min(means) / _COARSE, max(means) / _COARSE):
            yield _Candidate(pace, _on_a_lattice_of(self._atoms, tick / _COARSE), tick, False)

    def _fastest_rate(self) -> float:
        """The highest total rate of the exponential events and of the phases, near the start."""
        graph = self._declared.sample.graph
        rates = np.zeros(graph.size)
        for move in graph.of_kind(Kind.RATE):
            rates += np.bincount(move.sources, np.broadcast_to(move.weights, len(move.sources)), graph.size)
        phased = (
            law.mean / (law.moment(2) - law.mean**2) for laws in self._plan.phased.values() for _, law in laws
        )
        return max([float(rates.max()), *phased, _NO_RATE])

    def _fits(self, structure: ModelStructure, most: int) -> bool:
        """Whether a translation has at most so many states near the start, and no start within a leap."""
        program = structure.program
        try:
            cuts = structure.first_cuts(program.unbounded, lambda level: level.pattern)
            explore(program, cuts, max_states=most, max_rounds=_DEEPEST)
        except BelowMinimum as fault:
            if program.slots[fault.slot].name != SIDE:
                raise
            self._may_leap = False
            return False
        except StateLimitError:
            return False
        return True


def _on_a_lattice_of(times: frozenset[float], least_span: float) -> frozenset[float]:
    """As many of the times as lie on a lattice that is no finer than this, from the longest down."""
    chosen = frozenset[float]()
    for time in sorted(times, reverse=True):
        if (lattice_span(chosen | {time}) or 0.0) >= least_span:
            chosen |= {time}
    return chosen
