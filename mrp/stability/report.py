"""What `check` returns."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from mrp.display import Printable
from mrp.errors import abridged
from mrp.statespace.classes import ClassStructure

Verdict = Literal["stable", "unstable", "undecided"]


@dataclass(frozen=True)
class Stability:
    """Whether the untruncated model is positive recurrent. `stable` and `unstable` are proved.

    Where the proof is a Lyapunov function, `function` says what that is in each mode.
    """

    verdict: Verdict
    evidence: str
    function: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)


@dataclass(frozen=True, repr=False)
class Check(Printable):
    """Classes, period and stability. The classes are lists of state labels."""

    irreducible: bool
    period: int
    lattice: bool
    stability: Verdict
    evidence: str
    recurrent_classes: list[list[Any]] = field(compare=False)
    transient_classes: list[list[Any]] = field(compare=False)
    subject: str = ""
    notes: tuple[str, ...] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)  # what a catalogue model adds, by name

    @property
    def ok(self) -> bool:
        """Whether there is exactly one stationary distribution."""
        return self.stability == "stable" and len(self.recurrent_classes) == 1

    def _blocks(self) -> list[str | pd.DataFrame]:
        lines = {
            "stability": self.stability + " (proved)" * (self.stability != "undecided"),
            "irreducible": "yes" if self.irreducible else "no",
            "period": f"{self.period} (in steps of the embedded chain)",
            "lattice in time": "yes" if self.lattice else "no",
        }
        if not self.irreducible:
            for number, states in enumerate(self.recurrent_classes[:5], 1):
                lines[f"closed class {number}"] = abridged(states)
            if len(self.recurrent_classes) > 5:
                lines["closed classes"] = f"{len(self.recurrent_classes):,} in all"
            lines["transient"] = (
                abridged([state for states in self.transient_classes for state in states]) or "none"
            )
        notes = [self.evidence, *self.notes]
        if len(self.recurrent_classes) > 1:
            notes.append(
                "With several closed classes the stationary distribution is not unique: each has its own."
            )
        table = "\n".join(f"{key:<17}{value}" for key, value in lines.items())
        return [self.subject, table, *(textwrap.fill(note, 100) for note in notes)]


def report(
    structure: ClassStructure, labels: pd.Index, lattice: bool, stability: Stability, subject: str
) -> Check:
    names = labels.tolist()
    recurrent, transient = (
        [[names[k] for k in group] for group in structure.classes(c)] for c in (True, False)
    )
    verdict, evidence = stability.verdict, stability.evidence
    return Check(
        structure.is_irreducible, structure.period, lattice, verdict, evidence, recurrent, transient, subject
    )
