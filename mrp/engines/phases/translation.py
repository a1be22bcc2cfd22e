"""A declaration as the solver takes it."""

from dataclasses import replace
from functools import cached_property

from mrp.engines.phases.expansion import expand_clocks
from mrp.engines.phases.overlaps import has_several, plan
from mrp.engines.phases.richardson import PhaseApproximations
from mrp.language.program import Program
from mrp.stability.decision import decide, of_several_clocks
from mrp.stability.report import Stability
from mrp.truncation.model_structure import ModelStructure


class PhaseExpansion:
    """If there is a `ladder`, `structure` is only its first rung. `declared` has no hidden variables."""

    def __init__(self, program: Program) -> None:
        self.structure = self.declared = ModelStructure(program)
        self.ladder: PhaseApproximations | None = None
        if has_several(self.structure):
            self.declared = ModelStructure(concurrent := replace(program, is_concurrent=True))
            found = plan(self.declared)
            self.ladder = PhaseApproximations(concurrent, found) if found.inexact else None
            self.structure = (
                self.ladder.structure(1)
                if self.ladder
                else ModelStructure(expand_clocks(concurrent, found, 1))
            )

    @cached_property
    def stability(self) -> Stability:
        if self.structure is self.declared:
            return decide(self.structure)
        return of_several_clocks(self.declared, self.structure, self.ladder is None)
