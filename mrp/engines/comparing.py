"""A model's truncated solution beside the one that is derived from its structure, and beside its formulas."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mrp.arrays import Array
from mrp.engines.comparison import Comparison, beside, compare
from mrp.engines.derived.engine import DerivedSolution, generating_function, regime_of
from mrp.engines.derived.matrix_analytic import MatrixAnalytic
from mrp.engines.derived.regime import DerivedRegime
from mrp.engines.solution import Context, Solution, Watch, view_of
from mrp.errors import ConvergenceError, InputError, MrpError, StateLimitError
from mrp.generating_function import GeneratingFunction
from mrp.language.evaluation import Frame
from mrp.language.nodes import Node, Z
from mrp.language.program import Events
from mrp.stability.report import Stability
from mrp.truncation.model_structure import ModelStructure

_MOST_LONG = 256  # probabilities that are compared one by one under a long tail, whose cost is their square
_MOST_COUNTS = 4  # unbounded variables whose distributions are compared, if no formula names others


def compare_model(
    structure: ModelStructure,
    stability: Stability,
    solve: Callable[[Watch | None], Solution],
    tol: float,
    pgf: Callable[[Array], Array] | None,
    of: str | None,
    at: Events | None,
) -> Comparison:
    program = structure.program
    if pgf is not None and of is None:
        raise InputError(f"{program.source}: give of=, the expression whose generating function pgf= is.")
    references = {} if of is not None else program.references
    means = {name: known for name, known in references.items() if known.mean is not None}
    formulas: list[tuple[Any, str, Events | None, str]] = [
        (_function(known.pgf) if isinstance(known.pgf, Node) else known.pgf, known.of, known.at, name)
        for name, known in references.items()
        if known.pgf is not None
    ]
    formulas += [(pgf, of, at, "generating function")] if pgf is not None and of is not None else []
    regime = _regime(structure, stability, is_needed=not (means or formulas))

    def quantities(view: Any) -> dict[str, float]:
        names = () if of is not None else program.measures if means or formulas else program.reported
        found = {name: view.mean(name) for name in names if name not in means}
        return found | {name: view.mean(known.of, known.at) for name, known in means.items()}

    solution, notes = _solved(
        partial(solve, quantities if means else None), may_fall_short=regime is not None
    )
    tol = solution._context.tol or tol
    own = None
    if means or formulas:
        known = {
            name: (each.mean, f"references.{name}") for name, each in means.items() if each.mean is not None
        }
        own = Comparison.of(quantities(solution), known, tol, notes, quantities=quantities)
        own = sum((compare(solution, *formula[:3], source=formula[3]) for formula in formulas), own)
        if regime is None:
            return own
    assert regime is not None
    exact, source = (
        DerivedSolution(regime, Context("", stability), partial(solve, None)),
        f"derived: {regime.method}",
    )
    names = [of] if of else [program.slots[slot].name for slot in structure.levels][:_MOST_COUNTS]
    try:
        values = {name: (value, source) for name, value in quantities(exact).items()}
        result = Comparison.of(quantities(solution), values, tol, notes, quantities=quantities)
        for count, event in dict.fromkeys(
            [formula[1:3] for formula in formulas] if own else [(n, at) for n in names]
        ):
            function = generating_function(
                structure, stability, view_of(program, program.expression(count), count, event)
            )
            result += beside(solution, partial(_listed, function), count, event, source)
    except MrpError:
        if own is None:
            raise
        return own
    return result if own is None else _with_column(own, result)


def _listed(function: GeneratingFunction, count: int) -> Array:
    is_long = isinstance(regime := function._regime, MatrixAnalytic) and not regime.is_short
    return function.probabilities(min(count, _MOST_LONG) if is_long else count)


def _regime(structure: ModelStructure, stability: Stability, is_needed: bool) -> DerivedRegime | None:
    try:
        return regime_of(structure, stability)
    except (InputError, StateLimitError) as error:
        if is_needed:
            raise InputError(
                f"{error} So there is nothing to compare with: declare [references.NAME]."
            ) from None
    except MrpError:
        if is_needed:
            raise
    return None


def _solved(solve: Callable[[], Solution], may_fall_short: bool) -> tuple[Solution, list[str]]:
    """A truncation that misses its tolerance is still worth seeing beside the derived solution."""
    try:
        return solve(), []
    except ConvergenceError as shortfall:
        if not may_fall_short or not isinstance(best := shortfall.best, Solution):
            raise
        reached = max(shortfall.error[name] / max(1, abs(mean)) for name, mean in best.measures.items())
        if not reached < 1:
            raise
    best._context = replace(best._context, tol=reached, estimate=None)
    return best, [f"The truncation reached only an estimated error of {reached:.0e}, and is held to that."]


def _with_column(own: Comparison, derived: Comparison) -> Comparison:
    rows = own.rows.copy()
    column = derived.rows["reference"]
    rows.insert(2, "derived", column[~column.index.duplicated()].reindex(rows.index))
    tables = {
        name: table.assign(derived=derived.distributions[name]["reference"])
        for name, table in own.distributions.items()
    }
    notes = own.notes
    if own.agree != derived.agree:
        notes += (f"The chain agrees only with the {'formulas' if own.agree else 'derived solution'}.",)
    return replace(own, rows=rows, agree=own.agree and derived.agree, distributions=tables, notes=notes)


def _function(node: Node) -> Callable[[Array], Array]:
    return lambda z: Frame(np.zeros((0, 1)), extra={Z: z}).value(node)
