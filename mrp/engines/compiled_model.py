"""`CompiledModel`: a declaration with what every engine needs to know of it.

It is the back end of a Model.
"""

import keyword
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import pandas as pd

from mrp.engines.clocks.approximations import Approximations
from mrp.engines.clocks.schemes import Order
from mrp.engines.clocks.translation import ClockTranslation
from mrp.engines.derived.branching.one_server.stages import Discipline
from mrp.engines.derived.recognition import Families, families_of
from mrp.engines.varying.stability import periodic_stability
from mrp.errors import InputError, located, unknown
from mrp.inhomogeneous.sampling import sampled
from mrp.inhomogeneous.timeline import timeline_of
from mrp.io.model_file import TABLES
from mrp.language.compiling import compile_model
from mrp.language.program import Program
from mrp.queries import prism_properties
from mrp.queries.parser import QuestionParser
from mrp.queries.times import check_period
from mrp.stability.report import Stability
from mrp.truncation.model_structure import ModelStructure

_FEW_COUNTS = 4  # unbounded variables, among which a Lyapunov function is soon found

#: A declaration as the user wrote it: tables of named entries, which may be anything until they are checked.
Tables = Mapping[str, Any]
Start: TypeAlias = Mapping[str, object] | pd.Series | None


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """The `tables` of a declaration, and their program. `known_stability` replaces the general check."""

    tables: Tables
    title: str
    program: Program
    known_stability: Stability | None

    @classmethod
    def of(cls, tables: Tables, title: str, source: str, stability: Stability | None) -> "CompiledModel":
        """Check and compile a declaration. `source` names it in messages."""
        for key, table in tables.items():
            is_table = isinstance(table, Mapping) and all(isinstance(name, str) for name in table)
            if table is not None and not is_table and key != "period":
                raise InputError(f"{source}, {key}: expected a table of names, but found {table!r}.")
        copied: dict[str, Any] = {key: _copied(tables.get(key) or {}) for key in (*TABLES, "prism")}
        copied["period"] = tables.get("period")
        program = compile_model(source, copied)
        _check_references(program)
        _check_results(program)
        return cls(copied, title, program, stability)

    @property
    def name(self) -> str:
        """The title, or else the file."""
        return self.title or self.program.source

    @cached_property
    def stability(self) -> Stability:
        """Whether the untruncated model has a stationary distribution."""
        if self.known_stability:
            return self.known_stability
        if self.program.is_time_varying:
            return periodic_stability(self.program)
        # A structure's exact condition comes first where a search for a Lyapunov function would be slow.
        counts = len(self.program.unbounded)
        is_slow = counts > _FEW_COUNTS or (counts > 2 and self._has_one_server)
        if (is_slow or self.families.is_a_large_network) and self.families.stability:
            return self.families.stability
        general = self._translation.stability
        return (self.families.stability or general) if general.verdict == "undecided" else general

    @cached_property
    def _declared(self) -> ModelStructure:
        if self.program.is_time_varying:
            raise InputError(
                f"{self.program.source}: its events read time, so it has no one chain to derive, compare or "
                "export. Use ask(), solve() or the simulator, or give its rates constant values."
            )
        return ModelStructure(self.program)

    @cached_property
    def with_time_as_a_variable(self) -> "CompiledModel":
        """The model with the time within its period as a hidden variable. In discrete time, that is exact."""
        check_period(self.program, "the check")
        program = sampled(self.program, timeline_of(self.program, [], 0.0)).program
        return replace(self, program=program, known_stability=self.stability)

    @property
    def families(self) -> Families:
        """The structures that it is seen to have from its expressions alone."""
        return families_of(self._declared)

    @property
    def _has_one_server(self) -> bool:
        return isinstance(self.families.one_server, Discipline)

    @cached_property
    def _translation(self) -> ClockTranslation:
        has_one_clock = len(self.program.unbounded) > 2 and self._has_one_server
        return ClockTranslation(self._declared, has_one_clock)

    @property
    def approximations(self) -> Approximations | None:
        """If some clocks run beside others and have no exact translation, their ever finer approximations."""
        return self._translation.approximations

    def structure(self, order: Order | None = None) -> ModelStructure:
        """The model with at most one general clock at a time: approximated to this order, or the first."""
        return self._translation.structure if order is None else order.structure

    def with_parameters(self, values: Mapping[str, object]) -> "CompiledModel":
        """The same declaration with other values for some parameters."""
        tables = overridden(self.tables, self.program.source, values)
        return self.of(tables, self.title, self.program.source, None if values else self.known_stability)

    def starting_at(self, start: Start) -> "CompiledModel":
        """The same model with other starting values, or with a starting distribution."""
        if start is None:
            return self
        return replace(self, program=self.program.starting_at(start), known_stability=None)

    def with_properties(self, path: str | os.PathLike[str]) -> "CompiledModel":
        """The same model, with the properties of a PRISM file as its saved results."""
        parameters, results = prism_properties.from_file(self.program, path)
        changes = {
            "parameters": self.tables["parameters"] | parameters,
            "measures": {name: each for name, each in self.tables["measures"].items() if name not in results},
            "results": results,
        }
        return self.of({**self.tables, **changes}, self.title, self.program.source, self.known_stability)


def _copied(table: Mapping[str, object]) -> dict[str, object]:
    """A copy that the user's later changes to the table, or to a list in it, do not reach."""
    return {
        name: entry.copy() if isinstance(entry, list | pd.Series) else entry for name, entry in table.items()
    }


def _check_references(program: Program) -> None:
    for label, reference in program.references.items():
        with located(f"references.{label}"):
            program.expression(reference.of)
            program.events([] if reference.at is None else reference.at)


def _check_results(program: Program) -> None:
    parser = QuestionParser(program)
    for label in program.results:
        if label in program.measures:
            raise InputError(f"{program.source}: {label} is both a measure and a result. Rename one.")
        if parser.is_law(label):
            raise InputError(
                f"{program.source}, results.{label}: this is a law. Save its mean(), or a quantile()."
            )


def overridden(tables: Tables, source: str, values: Mapping[str, object]) -> Tables:
    """The tables with other values for some parameters. `lambda` may stand for a parameter `lambda_`."""
    known = tables.get("parameters", {})
    renamed = {}
    for name, value in values.items():
        key = f"{name}_" if keyword.iskeyword(name) and f"{name}_" in known else name
        if key not in known:
            with located(source):
                raise unknown("parameter", key, known)
        renamed[key] = value
    return {**tables, "parameters": {**known, **renamed}}
