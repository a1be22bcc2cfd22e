"""A model's truncated solution beside the one that is derived from its structure, and beside its formulas."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.engines.clocks.approximations import Refinement
from mrp.engines.clocks.extrapolation import aligned, filled
from mrp.engines.compiled_model import CompiledModel
from mrp.engines.derived.engine import DerivedEngine
from mrp.engines.derived.regime import NotDerived
from mrp.engines.interface import TOLERANCE, SolverOptions
from mrp.engines.selection import AutomaticEngine, Study
from mrp.engines.solution import Context, Solution, SteadyRequest, steady_state_of
from mrp.engines.studies.comparison import Comparison, beside_coefficients, beside_probabilities
from mrp.errors import ConvergenceError, InputError, MrpError, UnstableError
from mrp.language.evaluation import Frame
from mrp.language.nodes import Node, Z
from mrp.language.program import Events, Program
from mrp.queries.types import SteadyMean, observation_at

_MOST_LONG = 256  # probabilities that are compared one by one under a long tail, whose cost is their square
_MOST_COUNTS = 4  # variables whose distributions are compared, if no formula names others

Pgf = Callable[[Array], Array]


class _Formula(NamedTuple):
    """A known generating function `of` an expression, over time or `at` an event."""

    pgf: Pgf
    of: str
    at: Events | None
    source: str


class _Chain(NamedTuple):
    """The truncated solution, the tolerances of its means and of its probabilities, and any notes."""

    solution: Solution
    mean_tol: float
    probability_tol: float
    notes: Sequence[str]


@dataclass(frozen=True)
class CrossCheck(Study[Comparison]):
    """The arguments of `Model.compare`. Without `of`, the model's own references are the formulas."""

    pgf: Pgf | None
    of: str | None
    at: Events | None
    tol: float

    def run(self, engine: AutomaticEngine) -> Comparison:
        program = engine.program
        formulas = self._formulas(program)
        references = {} if self.of is not None else program.references
        means = {name: known for name, known in references.items() if known.mean is not None}
        has_formulas = bool(means or formulas)
        can_derive = _can_derive(engine.derived, is_needed=not has_formulas)
        measures = () if self.of is not None else program.measures if has_formulas else program.reported

        measured: dict[str, tuple[str, Events | None]] = {
            name: (name, None) for name in measures if name not in means
        }
        measured |= {name: (known.of, known.at) for name, known in means.items()}

        def quantities(solution: Solution) -> dict[str, float]:
            return {name: solution.mean(of, at) for name, (of, at) in measured.items()}

        context = Context(engine.model.name, engine.model.stability)
        request = SteadyRequest.for_measures(program, context, quantities if means else None)
        chain = _truncated(engine, request, may_fall_short=can_derive)

        def rows(known: dict[str, tuple[float, str]]) -> Comparison:
            return Comparison.of(
                quantities(chain.solution), known, chain.mean_tol, chain.notes, quantities=quantities
            )

        def with_derived(counts: Sequence[tuple[str, Events | None]]) -> Comparison:
            derived, source = engine.derived, f"derived: {engine.derived.regime.method}"
            exact = request.solution(derived.steady_state(replace(request, watch=None)))
            derivable = {}
            for name, (of, at) in measured.items():
                with suppress(NotDerived):
                    derivable[name] = exact.mean(of, at), source
            result = rows(derivable)
            for count, event in dict.fromkeys(counts):
                with suppress(*([] if self.of else [NotDerived])):
                    listed = _derived_probabilities(derived, program, count, event)
                    result += beside_probabilities(
                        chain.solution, chain.probability_tol, listed, count, event, source
                    )
            return result

        if not has_formulas:
            declared = [slot for slot in program.slots if not slot.is_hidden]
            counts = [slot for slot in declared if slot.high is None] or [
                slot for slot in declared if not slot.low
            ]
            names = [self.of] if self.of else [slot.name for slot in counts[:_MOST_COUNTS]]
            return with_derived([(name, self.at) for name in names])
        result = rows(
            {name: (each.mean, f"references.{name}") for name, each in means.items() if each.mean is not None}
        )
        for formula in formulas:
            result += beside_coefficients(chain.solution, chain.probability_tol, *formula)
        if can_derive:
            with suppress(MrpError):  # the formulas are enough to compare with
                return _with_column(result, with_derived([(formula.of, formula.at) for formula in formulas]))
        return result

    def _formulas(self, program: Program) -> list[_Formula]:
        if self.pgf is not None and not callable(self.pgf):
            raise InputError(f"{program.source}: pgf must be a function of z; found {self.pgf!r}.")
        if self.of is not None:
            return [] if self.pgf is None else [_Formula(self.pgf, self.of, self.at, "generating function")]
        if self.pgf is not None:
            raise InputError(f"{program.source}: give of=, the expression whose generating function pgf= is.")
        return [
            _Formula(
                partial(_evaluate, known.pgf) if isinstance(known.pgf, Node) else known.pgf,
                known.of,
                known.at,
                name,
            )
            for name, known in program.references.items()
            if known.pgf is not None
        ]

    def numbers(self, result: Comparison, first: Comparison) -> tuple[Array, Array]:
        values = result.rows["chain"].to_numpy()
        return np.nan_to_num(values), np.zeros(len(values))

    def limit(self, refinement: Refinement[Comparison]) -> Comparison:
        """Each column has a limit of its own.

        A formula is for the true laws, so it is the same at every order.
        """
        results, limit, reached, method, _ = refinement
        rows, reached = results[-1].rows.copy(), max(self.tol, reached)
        for column in rows.columns.intersection(["chain", "reference", "derived"]):
            rows[column] = limit([each.rows[column] for each in results])[0]
        rows["difference"] = rows["chain"] - rows["reference"]
        gaps = rows[rows.columns.intersection(["reference", "derived"])].sub(rows["chain"], axis=0).abs()
        agree = not gaps.gt(2 * reached * rows["chain"].abs().clip(1), axis=0).any(axis=None)
        tables = {}
        for name in results[-1].distributions:
            whole, values = aligned([each.distributions[name] for each in results])
            tables[name] = filled(whole, limit(values)[0])
        note = f"The columns are {method}, to an estimated error of {reached:.0e}."
        return replace(results[-1], rows=rows, agree=agree, distributions=tables, notes=(note,))


def _evaluate(pgf: Node, z: Array) -> Array:
    return Frame(np.zeros((0, 1)), extra={Z: z}).value(pgf)


def has_reference(model: CompiledModel) -> bool:
    """Whether a model has formulas, or a structure from which a second solution is derived."""
    if model.program.references:
        return True
    return _can_derive(AutomaticEngine(model, SolverOptions()).derived, is_needed=False)


def _can_derive(engine: DerivedEngine, is_needed: bool) -> bool:
    """Whether there is a derived solution. If it `is_needed`, that there is none is an error."""
    try:
        obstacle = engine.why_not()
    except MrpError:  # deriving it failed
        if is_needed:
            raise
        return False
    if obstacle is None or not is_needed:
        return obstacle is None
    if obstacle.kind is UnstableError:
        raise UnstableError(obstacle.reason)
    raise InputError(f"{obstacle.reason} So there is nothing to compare with: declare [references.NAME].")


def _derived_probabilities(
    engine: DerivedEngine, program: Program, of: str, at: Events | None
) -> Callable[[int], Array]:
    """A function that lists so many of the probabilities of a count, with no truncation."""
    query = SteadyMean(of, program.expression(of), observation_at(program, at))
    regime = engine.count_distributions({of: query.expression}, query.observation)

    def probabilities(count: int) -> Array:
        count = min(count, _MOST_LONG) if regime.has_long_series else count
        return regime.probabilities(query.expression, of, query.observation, count)

    return probabilities


def _truncated(engine: AutomaticEngine, request: SteadyRequest, may_fall_short: bool) -> _Chain:
    """The chain's side.

    A truncation that misses its tolerance is still worth seeing beside the derived solution.
    """
    try:
        state = engine.truncated_state(request)
    except ConvergenceError as missed:
        if not may_fall_short or not isinstance(missed.best, Solution):
            raise
        reached = max(missed.error[name] / max(1, abs(mean)) for name, mean in missed.best.measures.items())
        if not reached < 1:
            raise
        note = f"The truncation reached only an estimated error of {reached:.0e}, and is held to that."
        return _Chain(request.solution(steady_state_of(missed.best).as_it_stands()), reached, reached, [note])
    return _Chain(request.solution(state), engine.options.tol, state.tol or TOLERANCE, [])


def _with_column(own: Comparison, derived: Comparison) -> Comparison:
    """The comparison with the formulas, with one more column for the derived solution."""
    rows, column = own.rows.copy(), derived.rows["reference"]
    rows.insert(2, "derived", column[~column.index.duplicated()].reindex(rows.index))
    tables = {
        name: table.assign(derived=derived.distributions[name]["reference"])
        for name, table in own.distributions.items()
    }
    notes = own.notes
    if own.agree != derived.agree:
        notes += (f"The chain agrees only with the {'formulas' if own.agree else 'derived solution'}.",)
    return replace(own, rows=rows, agree=own.agree and derived.agree, distributions=tables, notes=notes)
