"""A declaration as the solvers take it: with at most one general clock running at a time."""

from dataclasses import replace
from functools import cached_property

from mrp.engines.clocks.approximations import Approximations
from mrp.engines.clocks.expansion import expand_clocks
from mrp.engines.clocks.overlaps import Overlaps, has_several
from mrp.engines.clocks.tick_choice import TickChoice
from mrp.stability.decision import decide, of_several_clocks
from mrp.stability.report import Stability
from mrp.truncation.model_structure import ModelStructure


class ClockTranslation:
    """The `structure` that is solved in place of the declared one: the first of any `approximations`.

    No states are explored for a model that is already known to run only one clock at a time.
    """

    def __init__(self, declared: ModelStructure, has_one_clock: bool) -> None:
        self.structure = self._declared = declared
        self.approximations: Approximations | None = None
        if has_one_clock or not has_several(declared):
            return
        concurrent = replace(declared.program, is_concurrent=True)
        self._declared = ModelStructure(concurrent)
        overlaps = Overlaps(self._declared)
        by_phases = overlaps.by_phases()
        if not by_phases.inexact:
            self.structure = ModelStructure(expand_clocks(concurrent, by_phases))
            return
        ticks = TickChoice(self._declared, overlaps.by_ticks(by_phases))
        if exact := ticks.exact():
            self.structure = exact
        else:
            self.approximations = Approximations(concurrent, by_phases, ticks)
            self.structure = self.approximations.first.structure

    @cached_property
    def stability(self) -> Stability:
        """The verdict on the model as it was declared."""
        if self.structure is self._declared:
            return decide(self.structure)
        return of_several_clocks(self._declared, self.structure, is_exact=self.approximations is None)
