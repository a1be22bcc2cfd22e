"""A declaration as the solver takes it."""

from dataclasses import replace
from functools import cached_property

from mrp.engines.phases.expansion import hidden
from mrp.engines.phases.overlaps import has_several, plan
from mrp.engines.phases.richardson import Ladder
from mrp.language.program import Program
from mrp.stability.decision import decide, of_several_clocks
from mrp.stability.report import Stability
from mrp.truncation.model_structure import Survey


class Translation:
    """If there is a `ladder`, `survey` is only its first rung. `declared` has no hidden variables."""

    def __init__(self, program: Program) -> None:
        self.survey = self.declared = Survey(program)
        self.ladder: Ladder | None = None
        if has_several(self.survey):
            self.declared = Survey(concurrent := replace(program, is_concurrent=True))
            found = plan(self.declared)
            self.ladder = Ladder(concurrent, found) if found.inexact else None
            self.survey = self.ladder.survey(1) if self.ladder else Survey(hidden(concurrent, found, 1))

    @cached_property
    def stability(self) -> Stability:
        if self.survey is self.declared:
            return decide(self.survey)
        return of_several_clocks(self.declared, self.survey, self.ladder is None)
