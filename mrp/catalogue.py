"""Models with formulas of their own. Any package can offer them, as entry points in `mrp.models`."""

import dataclasses
import textwrap
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from importlib import metadata
from typing import Any, ClassVar, Self

import pandas as pd

from mrp.answer import Answer
from mrp.display import Printable, parameter_table
from mrp.engines.compiled_model import CompiledModel
from mrp.engines.interface import TOLERANCE, Caps, SolverOptions
from mrp.engines.simulation.results import Simulation
from mrp.engines.solution import Solution
from mrp.engines.studies.comparison import Comparison
from mrp.errors import InputError, UnstableError, located, unknown
from mrp.language.functions import Value
from mrp.language.lowering import Lowering
from mrp.language.program import Events
from mrp.markov.renewal import MarkovRenewalProcess
from mrp.model import Model, compiled_of, sensitivities_of
from mrp.stability.boundary import boundary
from mrp.stability.report import Check, Stability


class CatalogueModel(Printable):
    """The base of a frozen dataclass whose fields are parameters. It defines `declare` and `compare`."""

    #: The event at which the paper's chain is embedded.
    event: ClassVar[Events]
    #: A sentence on the system and its source, with which the command line opens.
    about: ClassVar[str] = ""

    @abstractmethod
    def declare(self) -> Model:
        """The declaration, with its closed-form stability condition if it has one."""

    @abstractmethod
    def compare(
        self, *, tol: float = TOLERANCE, truncate: Caps = None, max_states: int | None = None
    ) -> Comparison:
        """The chain's results beside the formulas'."""

    @cached_property
    def model(self) -> Model:
        """The declaration, on which every method of Model works."""
        return self.declare()

    @property
    def parameters(self) -> Mapping[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def with_parameters(self, /, **values: Any) -> Self:
        """The same model with other values for some parameters."""
        for key in values.keys() - self.parameters.keys():
            raise unknown("parameter", key, self.parameters)
        return type(self)(**{**self.parameters, **values})

    def read(self, parameter: str) -> Any:
        """A parameter as a number, a law or a list of these, whether it was given so or as text."""

        def plain(value: Value) -> Any:
            if isinstance(value, tuple):
                return [plain(item) for item in value]
            if value.op not in ("const", "law"):
                raise InputError("this must not depend on the state.")
            return value.value

        with located(parameter):
            others = {
                name: given
                for name, given in self.parameters.items()
                if name in str(self.parameters[parameter]) and name != parameter
            }
            return plain(Lowering(others).value(self.parameters[parameter], {}))

    @property
    def stability(self) -> Stability:
        """The verdict of the closed-form condition, or else of the general check."""
        return self.model.stability

    def require_stable(self) -> None:
        """Raise UnstableError if the model is unstable. Every stationary formula starts with this."""
        if self.stability.verdict == "unstable":
            raise UnstableError(f"there is no stationary distribution. {self.stability.evidence}")

    def stability_boundary(
        self, parameter: str, low: float | None = None, high: float | None = None
    ) -> Answer:
        """As Model.stability_boundary."""
        self.with_parameters(**{parameter: self.parameters.get(parameter)})
        if not isinstance(value := self.read(parameter), float):
            raise InputError(f"{parameter} must be a plain number to have a boundary.")
        return boundary(
            lambda x: self.with_parameters(**{parameter: x}).stability, parameter, value, low, high
        )

    def check(self, at: Events | None = None, **options: Any) -> Check:
        """As Model.check, by default at the paper's event."""
        return self.model.check(at or self.event, **options)

    def solve(self, tol: float = TOLERANCE, **options: Any) -> Solution:
        """As Model.solve."""
        return self.model.solve(tol, **options)

    def embed(self, at: Events | None = None, **options: Any) -> MarkovRenewalProcess:
        """As Model.embed, by default at the paper's event."""
        return self.model.embed(at or self.event, **options)

    def simulate(self, events: int = 1_000_000, **options: Any) -> Simulation:
        """As Model.simulate."""
        return self.model.simulate(events, **options)

    def ask(self, questions: Any, tol: float = TOLERANCE, **options: Any) -> Any:
        """As Model.ask."""
        return self.model.ask(questions, tol, **options)

    def sensitivities(self, question: str, tol: float = TOLERANCE, **options: Any) -> pd.Series:
        """As Model.sensitivities, by this model's own parameters."""

        def vary(values: Mapping[str, object]) -> CompiledModel:
            return compiled_of(self.with_parameters(**values).model)

        elasticities, start = options.pop("elasticities", False), options.pop("start", None)
        how = SolverOptions(tol, prove=False, **options)
        return sensitivities_of(
            compiled_of(self.model), self.parameters, vary, question, elasticities, start, how
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self.parameters.values())

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [textwrap.fill(self.about, 100) or summary(type(self)), parameter_table(self.parameters)]


def declaration(subject: Model | CatalogueModel) -> Model:
    return subject.model if isinstance(subject, CatalogueModel) else subject


def compiled(subject: Model | CatalogueModel) -> CompiledModel:
    """The back end of a model, or of a catalogue model's declaration."""
    return compiled_of(declaration(subject))


def summary(kind: type) -> str:
    """The first line of its documentation."""
    return (kind.__doc__ or kind.__name__).strip().splitlines()[0]


def entries() -> dict[str, metadata.EntryPoint]:
    """The installed catalogue models by name, not yet imported."""
    return {
        entry.name: entry for entry in sorted(metadata.entry_points(group="mrp.models"), key=lambda e: e.name)
    }
