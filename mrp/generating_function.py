"""The generating function of a count, and the search for a structure that gives one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.display import Printable
from mrp.distributions.arguments import whole
from mrp.engines.derived.matrix_analytic import MatrixAnalytic
from mrp.engines.derived.product_form import ProductForm
from mrp.engines.derived.regime import CountDistributions, DerivedRegime, Observation, Unfit
from mrp.errors import InputError, StateLimitError, abridged
from mrp.language.nodes import Node, apply, const
from mrp.statespace.draw_expansion import listed
from mrp.statespace.levels import with_residues
from mrp.truncation.model_structure import ModelStructure

_SHOWN = 5  # probabilities


def derive(structure: ModelStructure) -> DerivedRegime:
    """Raises an InputError that says, of each structure, which condition fails."""
    program = structure.program
    try:
        if program.has_draws:
            structure = ModelStructure(program := listed(program))
        if len(structure.levels) != 1:
            names = abridged([program.slots[slot].name for slot in structure.levels])
            raise Unfit(f"{names} are all unbounded" if names else "no variable is unbounded")
        periodic = ModelStructure(with_residues(program))
        return MatrixAnalytic(periodic.program, *next(iter(periodic.levels.items())))
    except Unfit as reason:
        first = reason
    except StateLimitError as error:
        raise StateLimitError(f"{program.source}: no generating function can be derived: {error}") from None
    try:
        return ProductForm(program, structure.levels)
    except Unfit as second:
        raise InputError(
            f"{program.source}: no generating function can be derived. It has no one repeating level: "
            f"{first}. "
            f"It has no product form: {second}."
        ) from None


@dataclass(frozen=True, repr=False, eq=False)
class GeneratingFunction(Printable):
    """E[z^count] in the stationary regime of the untruncated model. Call it on a number or an array."""

    _regime: CountDistributions
    _node: Node
    _label: str
    _sight: Observation

    def __call__(self, z: ArrayLike) -> Any:
        points = np.asarray(z) * 1.0
        if (largest := np.abs(points).max(initial=0)) > 1 + 1e-12 and not largest * self.decay < 1:
            raise InputError(f"the generating function converges only for |z| < {1 / self.decay:.10g}.")
        values = self._regime.pgf(self._node, self._label, self._sight, points.ravel() + 0j).reshape(
            points.shape
        )
        return (values if np.iscomplexobj(points) else values.real)[()]

    @property
    def method(self) -> str:
        """The structure that was found."""
        return self._regime.method

    @property
    def mean(self) -> Answer:
        return self.moment(1)

    def moment(self, k: int) -> Answer:
        """E[count^k], which may be infinite."""
        power = apply("pow", self._node, const(whole("moment", "k", k, 0)))
        return self._regime.mean(power, self._label, self._sight)

    def probabilities(self, count: int) -> Array:
        """Those of 0, 1, ..., count - 1, each accurate to its own size."""
        return self._regime.probabilities(
            self._node, self._label, self._sight, whole("probabilities", "count", count, 1)
        )

    @cached_property
    def decay(self) -> float:
        """The limit of P(k + 1) / P(k): 1 for a heavy tail, and 0 for one lighter than any geometric."""
        return self._regime.decay(self._node, self._label, self._sight)

    def _blocks(self) -> list[str | pd.DataFrame]:
        table = pd.DataFrame({"probability": self.probabilities(_SHOWN)}).rename_axis(self._label)
        return [f"Generating function of {self._label}; {self.method}\nmean {self.mean:.10g}", table]
