"""The structures from which a solution can be derived, and the search for one in a declaration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mrp.engines.derived.matrix_analytic import MatrixAnalytic
from mrp.engines.derived.product_form import ProductForm
from mrp.engines.derived.regime import ConditionFails, DerivedRegime
from mrp.errors import InputError, MrpError, StateLimitError, abridged
from mrp.statespace.draw_expansion import listed
from mrp.statespace.levels import with_residues
from mrp.truncation.model_structure import ModelStructure


@dataclass(frozen=True)
class NotApplicable:
    """Why no solution can be derived, and the kind of error with which to say so."""

    reason: str
    kind: type[MrpError] = InputError


class Structure(NamedTuple):
    """A family of models. `build` verifies its conditions on a model, and derives the regime."""

    name: str  # completes "It has no ..."
    build: Callable[[ModelStructure], DerivedRegime]

    def recognise(self, model: ModelStructure) -> DerivedRegime | str:
        """The regime, or else the condition that fails."""
        try:
            return self.build(model)
        except ConditionFails as condition:
            return str(condition)


def _matrix_analytic(model: ModelStructure) -> DerivedRegime:
    if len(model.levels) != 1:
        names = abridged([model.program.slots[slot].name for slot in model.levels])
        raise ConditionFails(f"{names} are all unbounded" if names else "no variable is unbounded")
    periodic = ModelStructure(with_residues(model.program))
    ((slot, level),) = periodic.levels.items()
    return MatrixAnalytic(periodic.program, slot, level)


#: In the order in which they are tried.
STRUCTURES = (
    Structure("one repeating level", _matrix_analytic),
    Structure("product form", lambda model: ProductForm(model.program, model.levels)),
)


def derive(model: ModelStructure) -> DerivedRegime | NotApplicable:
    """The regime from the first structure that the model has, or else the condition that fails for each."""
    opening, failures = f"{model.program.source}: no generating function can be derived", []
    try:
        if model.program.has_draws:
            model = ModelStructure(listed(model.program))
        for structure in STRUCTURES:
            outcome = structure.recognise(model)
            if isinstance(outcome, DerivedRegime):
                return outcome
            failures.append(f"It has no {structure.name}: {outcome}.")
    except StateLimitError as error:
        return NotApplicable(f"{opening}: {error}", StateLimitError)
    return NotApplicable(f"{opening}. {' '.join(failures)}")
