"""A declaration as the solvers take it: with at most one general clock running at a time."""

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
    """The `structure` that is solved in place of a program. If it has `approximations`, it is their first."""

    def __init__(self, program: Program) -> None:
        self.structure = self._declared = ModelStructure(program)
        self.approximations: PhaseApproximations | None = None
        if not has_several(self._declared):
            return
        concurrent = replace(program, is_concurrent=True)
        self._declared = ModelStructure(concurrent)
        changes = plan(self._declared)
        if changes.inexact:
            self.approximations = PhaseApproximations(concurrent, changes)
            self.structure = self.approximations.structure(1)
        else:
            self.structure = ModelStructure(expand_clocks(concurrent, changes, 1))

    @cached_property
    def stability(self) -> Stability:
        """The verdict on the model as it was declared."""
        if self.structure is self._declared:
            return decide(self.structure)
        return of_several_clocks(self._declared, self.structure, is_exact=self.approximations is None)
