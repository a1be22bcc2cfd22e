"""The one loop that grows the cuts, until what an analysis asks for is within its tolerance.

An error that is only estimated is believed once the cuts have passed the horizon, and not before.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from mrp.errors import ConvergenceError, MrpError, StateLimitError
from mrp.language.evaluation import Frame
from mrp.statespace.cuts import Cut, uncapped
from mrp.statespace.explore import StateSpace, explore
from mrp.statespace.search import MAX_STATES
from mrp.truncation.iterates import EARLY, Analysis, Iterate, Result, ToleranceNotMet, span
from mrp.truncation.model_structure import ModelStructure
from mrp.truncation.step_size import CapPlanner, short_of

GROWN_STATES = 4_000_000  # the default limit on automatic growth
_MOST_ROUNDS = 40
_SUSPECT_STATES = 20_000  # from here on, piling up at a cut is no accident ...
_SUSPECT_WORK = 5e6  # ... if the states times the levels are as many as this
_LONGEST_HEAVY = 1e5  # levels: a long-tailed clock's series cannot be summed on more


class AdaptiveTruncation:
    """The `given` cuts, and cuts on the other unbounded variables that only ever grow.

    `verdict` gives the model's stability, when that is needed. Unless it is stable, or `max_states` is
    given, a probability that keeps piling up at a cut ends the growth early.
    """

    def __init__(
        self,
        structure: ModelStructure,
        given: Sequence[Cut],
        verdict: Callable[[], str],
        max_states: int | None = None,
    ) -> None:
        self.structure, self._given, self.verdict = structure, len(given), verdict
        self._free = uncapped(structure.program, given)
        self.limit = max_states or (GROWN_STATES if self._free else MAX_STATES)
        self._is_patient = max_states is not None
        self.cuts = [*given, *structure.first_cuts(self._free, lambda level: level.private)]
        self._space: StateSpace | None = None

    def automatic(self, cuts: Sequence[int]) -> list[int]:
        return [cut for cut in cuts if cut >= self._given]

    def space(self, cuts: Sequence[Cut] | None = None) -> StateSpace:
        cuts = self.cuts if cuts is None else list(cuts)
        if self._space is None or self._space.cuts != cuts:
            self._space = explore(self.structure.program, cuts, max_states=self.limit)
            self.structure.largest = max(self.structure.largest, self._space.size)
        return self._space

    def until(
        self,
        analyse: Analysis[Result],
        tol: float,
        limit: int | None = None,
        before_growing: Callable[[Iterate[Result], float], None] = lambda now, size: None,
    ) -> Iterate[Result]:
        """Raises Shortfall. `before_growing` hears how many states the tolerance will take, and may raise."""
        limit, cuts = min(limit or self.limit, self.limit), self.cuts
        last: Iterate[Result] | None = None
        enough: Iterate[Result] | None = None  # the last round that met the tolerance, if not the wishes
        with tqdm(desc="truncation", unit=" rounds", delay=2, leave=False, disable=None) as progress:
            for _ in range(_MOST_ROUNDS):
                try:
                    now = self._round(analyse, cuts, last, limit)
                except (StateLimitError, ConvergenceError) as error:
                    if last is None:
                        raise
                    if enough is not None:
                        return enough
                    raise ToleranceNotMet(f"a larger truncation failed: {error}", last) from None
                self.cuts, planner = (
                    cuts,
                    CapPlanner(self.structure, self._given, len(self._free), now, last, tol),
                )
                if planner.excess <= 1:
                    self._check_endless(now)
                    enough = now
                    if (wished := planner.wished_cuts()) is None:
                        return now
                    cuts = wished
                else:
                    enough = None
                    self._check_hope(now, last, planner, limit)
                    before_growing(now, planner.forecast)
                    cuts = planner.needed_cuts(limit)
                last = now
                progress.update()
                progress.set_postfix_str(f"{now.space.size:,} states, error {planner.excess * tol:.0e}")
        assert last is not None
        if enough is not None:
            return enough
        raise ToleranceNotMet(f"it did not settle in {_MOST_ROUNDS} rounds.", last)

    def _round(
        self, analyse: Analysis[Result], cuts: list[Cut], last: Iterate[Result] | None, limit: int
    ) -> Iterate[Result]:
        space = self.space(cuts)
        if last is not None and space.size > limit:
            raise StateLimitError(f"it would take more than {limit:,} states.")
        now = analyse(space, last)
        if not now.is_bound:
            now.short = short_of(
                now, self.structure, self._given, lambda: self.structure.drift_field.attractors
            )
            if last is not None and not last.is_early(self.automatic(last.active_cuts)):
                now.measure(last, self.automatic(now.active_cuts))
        return now

    def _check_endless(self, now: Iterate[Any]) -> None:
        has_looked = (
            "drift_field" in vars(self.structure) and not now.is_bound and self.automatic(now.active_cuts)
        )
        if (
            has_looked
            and any(attractor.is_endless for attractor in self.structure.drift_field.attractors)
            and self.verdict() != "stable"
        ):
            now.short = dict.fromkeys(self.automatic(now.active_cuts), math.inf)
            raise ToleranceNotMet("far beyond the cut, the drift leads outward for good.", now)

    def _check_hope(
        self, now: Iterate[Any], last: Iterate[Any] | None, planner: CapPlanner, limit: int
    ) -> None:
        """Stop early where no truncation within the limits can succeed."""
        if not planner.cuts or planner.is_rounding:
            raise ToleranceNotMet("rounding alone is larger than that.", now)
        if not self._is_patient and self._is_out_of_reach(now, planner, limit):
            raise ToleranceNotMet(f"it would take far more than {limit:,} states.", now)
        for cut, beyond in now.edge.cuts.items() if now.edge else ():
            if cut not in planner.cuts:
                continue
            is_far = now.space.size > _SUSPECT_STATES and beyond.span * now.space.size > _SUSPECT_WORK
            if beyond.is_piling_up and is_far and not self._is_patient and self.verdict() != "stable":
                raise ToleranceNotMet(
                    "the probability piles up at the cut as it moves, as in an unstable model.", now
                )
            for name, quantity in now.quantities.items():
                hidden = quantity.hidden.get(cut, 0.0)
                before = (
                    last.quantities[name].hidden.get(cut, 0.0) if last and name in last.quantities else 0.0
                )
                if not beyond.is_heavy or beyond.is_piling_up or quantity.size == math.inf:
                    continue
                if hidden == math.inf:
                    raise ToleranceNotMet(
                        f"a law has so heavy a tail that the mean of {name} appears to be infinite.", now
                    )
                if last and beyond.span > _LONGEST_HEAVY / 25 and 0 < hidden < before < math.inf:
                    growth = beyond.span / span(last.space, cut)
                    power = math.log(before / hidden) / math.log(max(growth, 1.01))
                    room = min(limit / now.space.size, _LONGEST_HEAVY / beyond.span)
                    if power * math.log(room) < math.log(
                        now.part(name, cut) / (10 * planner.tol * quantity.size)
                    ):
                        raise ToleranceNotMet(
                            f"a heavy tail makes the error fall only as {beyond.cut.label}^-{power:.2g}.", now
                        )

    def _is_out_of_reach(self, now: Iterate[Any], planner: CapPlanner, limit: int) -> bool:
        """Whether one round is left, and a geometric tail still hides too much for it to succeed."""
        tops = now.space.table.max(axis=1)
        is_geometric = all(
            level.repeats is not None and level.repeats <= tops[slot]
            for slot, level in self.structure.levels.items()
        )
        if (
            now.is_bound
            or now.short
            or not (is_geometric and now.is_early(planner.cuts) and planner.forecast > limit)
        ):
            return False
        stretch = (limit / now.space.size) ** (1 / len(self._free))  # of each cut
        return EARLY ** min(stretch**2, 1000) > planner.tol  # such a tail falls only by the power `stretch`

    def weigh_given(self, now: Iterate[Result], analyse: Analysis[Result]) -> None:
        """Measure the responses to the cuts that the user fixed, by one more round under tighter ones."""
        fixed = [
            cut
            for cut in now.active_cuts
            if cut < self._given and (next(iter(now.quantities)), cut) not in now.responses
        ]
        if not fixed:
            return
        cuts, starts = list(now.space.cuts), self.structure.program.start()
        for cut in fixed:
            lowest = int(Frame(starts).numbers(cuts[cut].node).max())
            cuts[cut] = replace(
                cuts[cut], cap=max(cuts[cut].cap - math.ceil(span(now.space, cut) / 4), lowest)
            )
        with suppress(MrpError):  # so tight a cut can break a model; the responses then stay unmeasured
            now.measure(analyse(explore(self.structure.program, cuts, max_states=self.limit), None), fixed)
