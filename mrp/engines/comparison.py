"""A chain's results beside known ones. The two columns are computed independently."""

import math
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mrp.arrays import Array
from mrp.display import Printable
from mrp.engines.derived.engine import DerivedSolution
from mrp.engines.solution import Solution
from mrp.engines.truncated.stationary import TOLERANCE, solve_space
from mrp.errors import InputError, MrpError, located
from mrp.language.program import Events
from mrp.numerics.pgf_inversion import coefficients
from mrp.simulation import Simulation
from mrp.statespace.explore import explore

_SLACK = 10  # columns agree within this many tolerances ...
_FORMULA_ERROR = 1e-9  # ... plus what a formula's own inversion or iteration may miss by
_SHOWN = 5  # probabilities of a distribution that get a row
_SHARES = (1 / 8, 1 / 4, 1 / 2)  # of the final caps, for the convergence table


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Printable):
    """`rows` has the columns chain, reference, difference and source, with NaN where a side is missing.

    Beside a model's own formulas, a column derived has what its structure gives. `distributions` holds each
    generating function's coefficients beside the chain's probabilities, and `convergence` their largest and
    total difference as the truncation grows. Comparisons add.
    """

    rows: pd.DataFrame
    agree: bool
    notes: tuple[str, ...] = ()
    distributions: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    convergence: pd.DataFrame = field(default_factory=pd.DataFrame)
    _quantities: tuple[Callable[[Any], Mapping[str, float]], ...] = ()

    @classmethod
    def of(
        cls,
        chain: Mapping[str, float],
        reference: Mapping[str, tuple[float, str]],
        tol: float = TOLERANCE,
        notes: Collection[str] = (),
        approximate: Collection[str] = (),
        quantities: Callable[[Any], Mapping[str, float]] | None = None,
    ) -> "Comparison":
        """Line up values with (value, source) pairs by name. Those named `approximate` need not agree.

        `quantities` is the function of a solution that gave `chain`, so that a simulation can give it too.
        """
        names = list(dict.fromkeys([*chain, *reference]))
        known = [reference.get(name, (math.nan, "")) for name in names]
        rows = pd.DataFrame(
            {
                "chain": [chain.get(name, math.nan) for name in names],
                "reference": [value for value, _ in known],
            },
            pd.Index(names, name="quantity"),
            dtype=float,
        )
        rows["difference"] = (rows["chain"] - rows["reference"]).mask(rows["chain"] == rows["reference"], 0.0)
        rows["source"] = [source for _, source in known]
        allowed = (_SLACK * tol + _FORMULA_ERROR) * np.maximum(
            1, np.minimum(rows["reference"].abs(), rows["chain"].abs())
        )
        agree = not (rows["difference"].abs() > allowed).drop(list(approximate), errors="ignore").any()
        return cls(rows, agree, tuple(notes), _quantities=(quantities,) if quantities else ())

    def __add__(self, other: "Comparison") -> "Comparison":
        def stacked(*tables: pd.DataFrame) -> pd.DataFrame:
            return pd.concat([table for table in tables if len(table)] or tables[:1])

        return Comparison(
            stacked(self.rows, other.rows),
            self.agree and other.agree,
            self.notes + other.notes,
            {**self.distributions, **other.distributions},
            stacked(self.convergence, other.convergence),
            self._quantities + other._quantities,
        )

    def with_simulation(self, simulation: Simulation) -> "Comparison":
        """The same, with a third opinion and its confidence interval. It does not affect `agree`."""
        rows = self.rows.copy()
        estimates = simulation.estimate(
            lambda view: {k: v for f in self._quantities for k, v in f(view).items()}
        )
        rows.insert(len(rows.columns) - 1, "simulation", estimates["value"])
        rows.insert(len(rows.columns) - 1, "half_width", estimates["half_width"])
        return replace(self, rows=rows)

    def _blocks(self) -> list[str | pd.DataFrame]:
        blocks: list[str | pd.DataFrame] = [self.rows]
        for name, table in self.convergence.groupby(level=0, sort=False) if len(self.convergence) else ():
            blocks += [
                f"Distribution of {name} against its generating function, as the truncation grows:",
                table.set_index("truncation"),
            ]
        compared = self.rows["difference"].notna().any() or self.distributions
        verdict = (
            "Nothing was compared."
            if not compared
            else "The results agree."
            if self.agree
            else "The results DISAGREE."
        )
        return [*blocks, *(textwrap.fill(note, 100) for note in self.notes), verdict]


def compare(
    solution: Solution,
    pgf: Callable[[Array], Array],
    of: str,
    at: Events | None = None,
    *,
    source: str = "",
    shown: int = _SHOWN,
) -> Comparison:
    """The distribution `of` an expression beside the coefficients of its generating function.

    The first `shown` probabilities get a row each, and all of them count towards `agree`.
    """

    def known(count: int) -> Array:
        with located(f"{solution._program.source}, generating function of {of}"):
            return coefficients(pgf, count)

    return beside(solution, known, of, at, source, shown)


def beside(
    solution: Solution,
    probabilities: Callable[[int], Array],
    of: str,
    at: Events | None,
    source: str,
    shown: int = _SHOWN,
) -> Comparison:
    """The same, given a function that lists so many of the probabilities."""
    name, tol = of + ("" if at is None else f" at {at}"), solution._context.tol or TOLERANCE
    found = solution.distribution(of, at)
    if (
        found.index.nlevels > 1
        or found.index.dtype.kind != "i"
        or found.index.min() < 0
        or found.index.max() > 2e6
    ):
        raise InputError(
            f"{solution._program.source}: {of} must take whole values from 0 up, "
            "to have a generating function."
        )
    known = pd.Series(probabilities(int(found.index.max()) + 9)).rename_axis(of)

    def gaps(view: Solution) -> dict[str, Any]:
        chances = view.distribution(of, at).reindex(known.index, fill_value=0)
        difference = (chances - known).abs()
        caps = (
            ", ".join(f"{label} <= {cap}" for label, cap in view.truncation.bounds.items())
            if view.truncation
            else "none"
        )
        # What the formula puts beyond the last coefficient is a difference too.
        total = difference.sum() + abs(chances.sum() - known.sum())
        return {"truncation": caps, "states": view.size, "largest": difference.max(), "total": total}

    steps = []
    for share in _SHARES if solution.truncation and not isinstance(solution, DerivedSolution) else ():
        space = solution._space
        firsts = [space.values(cut.node, cut.label, space.starts)[0] for cut in space.cuts]
        cuts = [
            replace(cut, cap=math.ceil(first + share * (cut.cap - first)))
            for cut, first in zip(space.cuts, firsts, strict=True)
        ]
        try:
            smaller = explore(space.program, cuts, max_states=space.size)
            context = replace(solution._context, estimate=None)
            steps.append(gaps(solve_space(smaller, context)))
        except MrpError:
            continue  # so tight a cut can break a model; the table just starts later
    steps.append(gaps(solution))
    table = pd.DataFrame({"chain": found.reindex(known.index, fill_value=0.0), "reference": known})
    table["difference"] = table["chain"] - table["reference"]
    labels = [f"P({of} = {k})" + ("" if at is None else f" at {at}") for k in range(min(shown, len(table)))]
    head = Comparison.of(
        dict(zip(labels, table["chain"], strict=False)),
        {label: (value, source) for label, value in zip(labels, known, strict=False)},
        tol,
        quantities=lambda view: {label: view.mean(f"({of}) == {k}", at) for k, label in enumerate(labels)},
    )
    agree = max(steps[-1]["largest"], steps[-1]["total"] / 10) <= _SLACK * tol + _FORMULA_ERROR
    return replace(
        head,
        agree=bool(agree),
        distributions={name: table},
        convergence=pd.DataFrame(steps, [name] * len(steps)),
    )
