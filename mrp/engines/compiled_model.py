"""`CompiledModel`: a declaration with what every engine needs to know of it.

It is the back end of a Model.
"""

import copy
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
from mrp.errors import InputError, located, unknown
from mrp.io.model_file import TABLES
from mrp.language.compiling import compile_model
from mrp.language.program import Program
from mrp.queries import prism_properties
from mrp.queries.parser import QuestionParser
from mrp.stability.report import Stability
from mrp.truncation.model_structure import ModelStructure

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
            if table is not None and not is_table:
                raise InputError(f"{source}, {key}: expected a table of names, but found {table!r}.")
        copied = {key: _copied(tables.get(key) or {}) for key in (*TABLES, "prism")}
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
        return self.known_stability or self._translation.stability

    @cached_property
    def _translation(self) -> ClockTranslation:
        return ClockTranslation(self.program)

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
    return {name: copy.copy(entry) if isinstance(entry, list) else entry for name, entry in table.items()}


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
