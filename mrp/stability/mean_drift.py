"""Mean drift conditions, for one or two unbounded variables whose dynamics repeat or converge.

With a variable (the level) at infinity, the others (the phase) form a chain of their own. The level's mean
drift is taken over that chain's stationary law, and the model is positive recurrent if it is negative: the
mean drift condition for QBD and M/G/1-type chains (Neuts, 1981).

Two variables make a random walk in the quarter plane, where the drifts in the interior and along each axis
decide (Fayolle, Malyshev and Menshikov, 1995, chapters 3 and 4). The induced chain on an axis is infinite,
so the sign of its drift is taken from a Lyapunov function, never from a truncation.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrp.arrays import Array
from mrp.errors import MrpError, StateLimitError
from mrp.language.evaluation import Frame
from mrp.language.nodes import Node
from mrp.language.program import Kind, Program
from mrp.regenerative.equilibrium import ClosedClasses, Equilibrium
from mrp.stability.foster import axis_signs
from mrp.stability.lyapunov.pieces import Axis
from mrp.stability.reachable_regions import can_reach_far, cells
from mrp.stability.report import Stability
from mrp.statespace.cuts import caps
from mrp.statespace.explore import StateSpace, explore
from mrp.statespace.levels import SETTLED, Level, far_out, with_slots
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Iterate, Quantity
from mrp.truncation.model_structure import QUICK_STATES, SAMPLE_STATES, ModelStructure
from mrp.truncation.tail_estimate import TailEstimates

_MARGIN = 1e-11  # a drift this small, beside the total movement, counts as zero
_AXIS_LEVELS = (0, 8, 40, 200)  # past its last threshold, up to which a proof may tabulate the near variable
_AXIS_CELLS = 1_000  # each takes a few milliseconds
_AXIS_ROOM = 32  # levels to spare, in telling finite classes from infinite ones
_AXIS_TOLERANCE = 1e-4  # of a drift that is only reported

# The sign of a drift (None: unknown), the words for it, and whether the model can really get that far.
_Finding = tuple[int | None, str, Callable[[], bool]]


@dataclass(frozen=True)
class _Drift:
    """The mean rates at which one variable rises and falls in one closed class, and their error margin."""

    up: float
    down: float
    margin: float

    @property
    def sign(self) -> int:
        """The sign of the net drift, or 0 if that is within the margin."""
        net = self.up - self.down
        return int(np.sign(net)) if abs(net) > self.margin else 0

    def __str__(self) -> str:
        return f"{self.up - self.down:+.6g}" if self.sign else "0"


@dataclass(frozen=True)
class _InducedClass:
    """A closed class of the induced chain, which remains when the `far` variables are at infinity.

    `members` marks its states in `space`. It `is_cut` if it reaches the truncation, and so is taken as
    infinite.
    """

    far: list[int]
    space: StateSpace
    members: Array
    drifts: dict[int, _Drift]
    is_cut: bool

    def contains(self, table: Array) -> Array:
        """Mark the states (columns of `table`) that lie in this class, ignoring the far variables."""
        table = table.astype(np.int64)
        table[self.far] = 0
        inside = (table <= self.space.table.max(axis=1)[:, None]).all(axis=0)
        position = self.space.find(table[:, inside])
        inside[inside] = (position >= 0) & self.members[position]
        return inside


class Drifts:
    """The mean drift conditions for a model with one or two unbounded variables.

    `cells` is a superset of the reachable states, in which a variable at its entry of `floors` stands for
    that value or more.
    """

    def __init__(
        self, program: Program, levels: Mapping[int, Level], floors: Mapping[int, int], cells: Array
    ) -> None:
        self._program, self._levels, self._floors, self._cells = program, levels, floors, cells
        self._names = {slot: program.slots[slot].name for slot in levels}
        self._exact = all(level.repeats is not None for level in levels.values())
        self._margin = _MARGIN if self._exact else 100 * SETTLED
        self._unit = "per step" if program.discrete else "per unit time"

    def verdict(self) -> Stability:
        """Decide stability from the mean drifts, with those drifts as the evidence."""
        return self._half_line() if len(self._levels) == 1 else self._quarter_plane()

    def _induced_classes(self, far: list[int], cut: Mapping[int, int]) -> list[_InducedClass]:
        """Return the closed classes with the `far` variables at infinity and the others capped by `cut`."""
        program, steps = far_out(self._program, far)
        starts = self._cells[:, np.all([self._cells[slot] == self._floors[slot] for slot in far], axis=0)]
        if not starts.shape[1]:
            return []
        starts[far] = 0
        space = explore(program, caps(program, cut), starts, SAMPLE_STATES, lenient=True)
        regimes = []
        for equilibrium in ClosedClasses(space.graph, space.starts):
            is_cut = any(len(edges) for move in equilibrium.graph.moves for edges in move.cut.values())
            drifts = {slot: self._drift(space, equilibrium, steps, slot) for slot in far}
            regimes.append(_InducedClass(far, space, equilibrium.members, drifts, is_cut))
        return regimes

    def _drift(
        self,
        space: StateSpace,
        equilibrium: Equilibrium,
        steps: Mapping[tuple[int, int, int], Node],
        slot: int,
    ) -> _Drift:
        """Return one variable's mean drift in equilibrium. `steps` has its increment by outcome."""
        up = down = most = 0.0
        for move in equilibrium.graph.moves:
            if len(move.sources) and (step := steps.get((move.action, move.branch, slot))) is not None:
                flow = equilibrium.flow(move)
                sizes = Frame(space.table, move.sources).numbers(step)
                up, down = up + flow @ np.maximum(sizes, 0), down + flow @ np.maximum(-sizes, 0)
                most += np.abs(sizes * move.weights).max() if move.kind is Kind.RATE else flow @ np.abs(sizes)
        return _Drift(up, down, self._margin * (up + down) + equilibrium.error() * most)

    def _escapes(self, regime: _InducedClass) -> bool:
        """Whether the model can really get far out in this regime, whose drifts point nowhere inward."""
        rising = [slot for slot, drift in regime.drifts.items() if drift.sign > 0]
        if len(rising) < len(regime.far) and not self._exact:
            return False  # how a rate approaches its limit decides a tie
        return can_reach_far(self._program, self._levels, regime.far, rising or regime.far, regime.contains)

    def _preamble(self) -> str:
        """Say, as the first sentence of the evidence, where the dynamics repeat or converge."""
        parts = [
            f"settle as {self._names[slot]} grows"
            if level.repeats is None
            else f"repeat from {self._names[slot]} = {level.repeats}"
            for slot, level in self._levels.items()
        ]
        return f"The dynamics {' and '.join(parts)}."

    def _half_line(self) -> Stability:
        """Apply Neuts's mean drift condition to the one unbounded variable, in its worst closed class."""
        (slot,) = self._levels
        regimes = sorted(
            self._induced_classes([slot], {}), key=lambda r: r.drifts[slot].down - r.drifts[slot].up
        )
        escape = next((r for r in regimes if r.drifts[slot].sign >= 0 and self._escapes(r)), None)
        regime = escape or max(regimes, key=lambda r: r.drifts[slot].sign)
        drift = regime.drifts[slot]
        phases = int((regime.members & ~regime.space.graph.vanishing).sum())
        averaging = f"averaged over {phases:,} phases, " if phases > 1 else ""
        text = (
            f"{self._preamble()} Far out, "
            f"{averaging}{self._names[slot]} rises by "
            f"{drift.up:.10g} and falls by {drift.down:.10g} {self._unit}: "
            f"a mean drift of {drift} (margin {drift.margin:.0e})."
        )
        if len(regimes) > 1:
            text += f" That is the worst of {len(regimes):,} closed classes of phases."
        if drift.sign < 0:
            return Stability("stable", f"{text} It always comes back.")
        if escape:
            fate = (
                "It can grow for ever."
                if drift.sign
                else "With no drift, the mean time to come back is infinite."
            )
            return Stability("unstable", f"{text} {fate}")
        reason = (
            "the model was not shown to get that far"
            if drift.sign or self._exact
            else "finer terms decide a tie"
        )
        return Stability("undecided", f"{text} That suggests instability, but {reason}.")

    def _quarter_plane(self) -> Stability:
        """Classify a random walk in the quarter plane by its drifts in the interior and along both axes."""
        x, y = self._levels
        interior = self._induced_classes([x, y], {})
        text = self._preamble()
        if len(interior) > 1:
            return Stability("undecided", f"{text} With both large, the phases form several closed classes.")
        signs = {slot: interior[0].drifts[slot].sign if interior else -1 for slot in (x, y)}
        if interior:
            shown = " and ".join(
                f"{self._names[slot]} by {drift}" for slot, drift in interior[0].drifts.items()
            )
            text += f" With both large, the mean drift {self._unit} moves {shown}."
            if min(signs.values()) >= 0:
                if max(signs.values()) > 0 and self._escapes(interior[0]):
                    return Stability("unstable", f"{text} Neither falls, so the process drifts away.")
                return Stability("undecided", f"{text} Neither falls, which suggests instability.")
        stable = self._exact or 0 not in signs.values()
        for far, near in ((x, y), (y, x)):
            phases = interior[0].space.size if interior else 1
            for sign, sentence, escapes in self._axis_drifts(far, near, signs[near] < 0, phases):
                sentence = (
                    f" With {self._names[far]} large and {self._names[near]} in equilibrium, {sentence}"
                )
                if sign is not None and sign >= 0 and escapes():
                    return Stability(
                        "unstable", f"{text}{sentence} So it does not come back in finite mean time."
                    )
                stable &= sign is not None and sign < 0
                if sentence not in text:
                    text += sentence
        if stable:
            return Stability("stable", f"{text} Every way out leads back (Fayolle, Malyshev and Menshikov).")
        return Stability("undecided", f"{text} These drifts prove neither answer.")

    def _axis_drifts(self, far: int, near: int, returns: bool, phases: int) -> Iterator[_Finding]:
        """Yield the drift of `far` in each positive recurrent class of the chain with only `far` at infinity.

        `returns` says whether `near` drifts down in the interior, and `phases` is the number of phases there.
        """
        # A class that gets this high has a cycle that gains height, so it is infinite.
        room = self._levels[near].jump * (phases + 1) + _AXIS_ROOM
        regimes = self._induced_classes([far], {near: self._floors[near] + room})
        finite = sorted((r for r in regimes if not r.is_cut), key=lambda r: -r.drifts[far].sign)
        for regime in finite:
            drift = regime.drifts[far]
            if regime is finite[0] or drift.sign >= 0:
                sentence = f"{self._names[far]} drifts by {drift} (margin {drift.margin:.0e})."
                yield drift.sign, sentence, partial(self._escapes, regime)
        if returns and len(finite) < len(regimes):
            yield self._proved_axis_drift(far, near)

    def _proved_axis_drift(self, far: int, near: int) -> _Finding:
        """Find the sign of the drift along an axis with an infinite induced chain, by a linear function.

        The near variable comes back, so in the long run a multiple of it adds nothing to the drift.
        """
        program, names = self._program, self._names
        jumps = {slot: level.jump for slot, level in self._levels.items()}

        def escapes() -> bool:
            return can_reach_far(
                program, self._levels, [far], [far], lambda table: np.ones(table.shape[1], dtype=bool)
            )

        for level in (self._floors[near] + more for more in _AXIS_LEVELS):
            floors = {far: self._floors[far], near: level + jumps[near]}
            try:
                table = cells(program, floors, jumps, QUICK_STATES)[0]
            except StateLimitError:
                break
            if (table := table[:, table[far] == floors[far]]).shape[1] > _AXIS_CELLS:
                break
            for sign, function in axis_signs(program, self._levels, table, Axis(far, near, level)):
                if sign or self._exact:
                    verb = ("has no drift", "rises", "falls")[sign]
                    return sign, f"{names[far]} {verb}, like {function} plus a bounded term.", escapes
        return None, f"{names[far]} was not shown to rise or fall.{self._estimated_axis_drift(far)}", escapes

    def _estimated_axis_drift(self, far: int) -> str:
        """Return a sentence that estimates the drift along an axis from a truncation, or "" if that fails."""
        program, steps = far_out(self._program, [far])
        start = self._cells[:, self._cells[far] == self._floors[far]][:, 0].tolist()
        slots = {k: replace(slot, start=start[k]) for k, slot in enumerate(program.slots) if k != far}
        structure = ModelStructure(replace(with_slots(program, slots), mixture=None))

        def analysis(space: StateSpace, last: Iterate[object] | None) -> Iterate[_Drift]:
            equilibrium = ClosedClasses(space.graph, space.starts).solve(0)
            drift = self._drift(space, equilibrium, steps, far)
            edge = TailEstimates(space, equilibrium, structure.levels)
            size = drift.up + drift.down
            quantity = Quantity(drift.up - drift.down, edge.effect(None, size)[0], size)
            return Iterate(space, drift, {"drift": quantity}, tails=edge)

        try:
            truncation = AdaptiveTruncation(structure, [], lambda: "stable", QUICK_STATES)
            drift = truncation.converged(analysis, _AXIS_TOLERANCE, "the drift").result
        except MrpError:
            return ""
        return f" Its drift is estimated, not proved, to be {drift.up - drift.down:+.3g}."
