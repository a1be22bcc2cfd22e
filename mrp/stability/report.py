"""The results of a structural check: communicating classes, period, and the stability verdict."""

import textwrap
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

from mrp.display import Printable
from mrp.errors import UnstableError, abridged
from mrp.statespace.classes import ClassStructure

Verdict = Literal["stable", "unstable", "undecided"]


@dataclass(frozen=True)
class Stability:
    """Whether the untruncated model is positive recurrent, with the evidence.

    Attributes
    ----------
    verdict : {"stable", "unstable", "undecided"}
        "stable" means positive recurrent, and "unstable" transient or null recurrent. Both are proved, never
        guessed from a truncation. "undecided" means that no proof was found either way.
    evidence : str
        The argument in words, such as a mean drift condition or a Foster-Lyapunov criterion.
    function : mapping of str to str
        Where the proof is a Lyapunov function, its formula in each mode (the values of the bounded variables
        and the running clocks), by a description of that mode. Otherwise it is empty.

    See Also
    --------
    Check : The verdict together with the communicating classes and the period.

    References
    ----------
    Foster (1953), "On the stochastic matrices associated with certain queuing processes", Annals of
    Mathematical Statistics 24.

    Fayolle, Malyshev and Menshikov (1995), Topics in the Constructive Theory of Countable Markov Chains.
    """

    verdict: Verdict
    evidence: str
    function: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)


def no_stationary_distribution(source: str, stability: Stability) -> UnstableError:
    """The error for asking about the long run of an unstable model."""
    return UnstableError(
        f"{source} has no stationary distribution. {stability.evidence} "
        "Lower the load, or give a truncation to solve a finite version."
    )


@dataclass(frozen=True, repr=False)
class Check(Printable):
    """The communicating classes, period and stability of a chain or model, as `check` returns them.

    Printing it gives a short report.

    Attributes
    ----------
    irreducible : bool
        Whether every state can be reached from every other.
    period : int
        The period, in steps of the embedded chain; 1 if that is aperiodic.
    lattice : bool
        Whether the process is lattice (arithmetic): in the long run, time passes in multiples of one span.
    stability : {"stable", "unstable", "undecided"}
        Whether the untruncated model is positive recurrent. "stable" and "unstable" are proved.
    evidence : str
        The argument for that verdict, in words.
    recurrent_classes : list of list
        The closed communicating classes, each as a list of state labels.
    transient_classes : list of list
        The other communicating classes, each as a list of state labels.
    subject : str
        What was checked, which is the heading of the report.
    notes : tuple of str
        Further remarks, which are printed after the evidence.
    facts : mapping
        What a catalogue model adds, by name.

    Examples
    --------
    >>> import mrp
    >>> check = mrp.MarkovChain([[0, 1], [1, 0]]).check()
    >>> check.irreducible, check.period, check.stability, check.ok
    (True, 2, 'stable', True)
    """

    irreducible: bool
    period: int
    lattice: bool
    stability: Verdict
    evidence: str
    recurrent_classes: list[list[Hashable]] = field(compare=False)
    transient_classes: list[list[Hashable]] = field(compare=False)
    subject: str = ""
    notes: tuple[str, ...] = ()
    facts: Mapping[str, object] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        """Whether exactly one stationary distribution is proved to exist: stable, with one closed class."""
        return self.stability == "stable" and len(self.recurrent_classes) == 1

    def _blocks(self) -> list[str | pd.DataFrame]:
        lines = {
            "stability": "undecided" if self.stability == "undecided" else f"{self.stability} (proved)",
            "irreducible": "yes" if self.irreducible else "no",
            "period": f"{self.period} (in steps of the embedded chain)",
            "lattice in time": "yes" if self.lattice else "no",
        }
        if not self.irreducible:
            for number, states in enumerate(self.recurrent_classes[:5], 1):
                lines[f"closed class {number}"] = abridged(states)
            if len(self.recurrent_classes) > 5:
                lines["closed classes"] = f"{len(self.recurrent_classes):,} in all"
            transient = [state for states in self.transient_classes for state in states]
            lines["transient"] = abridged(transient) or "none"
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
    """Build a Check from a chain's communicating classes, naming its states by their `labels`."""
    names = labels.tolist()
    recurrent = [[names[k] for k in group] for group in structure.classes(True)]
    transient = [[names[k] for k in group] for group in structure.classes(False)]
    verdict, evidence = stability.verdict, stability.evidence
    return Check(
        structure.is_irreducible, structure.period, lattice, verdict, evidence, recurrent, transient, subject
    )
