"""A declared model, and everything that can be asked of it."""

import copy
import keyword
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.display import Printable, parameter_table
from mrp.distributions import Law
from mrp.ending import Ending, ending, time_to_rest
from mrp.engines import comparing
from mrp.engines.comparison import Comparison
from mrp.engines.derived import engine
from mrp.engines.derived.engine import DerivedSolution
from mrp.engines.derived.regime import DerivedRegime
from mrp.engines.finite.model_process import Finite, check_unphased, condition
from mrp.engines.phases import extrapolation
from mrp.engines.phases.richardson import PhaseApproximations
from mrp.engines.phases.translation import PhaseExpansion
from mrp.engines.sensitivities import sensitivities
from mrp.engines.simulation.engine import REPLICATIONS, Simulator
from mrp.engines.solution import Context, Solution, Watch, view_of
from mrp.engines.truncated import class_report, passage_times, state_distributions, stationary
from mrp.engines.truncated.stationary import TOLERANCE
from mrp.errors import ConvergenceError, InputError, located, unknown
from mrp.generating_function import GeneratingFunction
from mrp.io.model_file import TABLES
from mrp.io.prism.export import prism_text
from mrp.language.at_values import evaluate
from mrp.language.compiling import compile_model
from mrp.language.declaration import Event, Line, Reference, Variable
from mrp.language.program import Events
from mrp.markov.chains import ContinuousChain, MarkovChain
from mrp.markov.renewal import EmbeddedProcess, MarkovRenewalProcess
from mrp.queries import prism_properties
from mrp.queries.evaluation import Setting, Solver
from mrp.queries.parser import Reader
from mrp.simulation import Simulation
from mrp.stability.boundary import boundary
from mrp.stability.report import Check, Stability
from mrp.statespace.cuts import parse_cuts, uncapped
from mrp.statespace.explore import StateSpace, explore
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.model_structure import ModelStructure

Caps = Mapping[str, int] | None
Start: TypeAlias = Mapping[str, Any] | pd.Series | None


class Model(Printable):
    """Integer variables, and events that change them.

    `stability` is a verdict already proved by other means, which then replaces the general check.
    Wherever a method takes `truncate`, it maps variables or expressions to their caps.

    >>> model = Model(
    ...     variables={"n": Variable()},
    ...     events={"in": Event(rate=1, then="n += 1"), "out": Event(when="n > 0", rate=2, then="n -= 1")},
    ... )
    >>> round(model.solve().mean("n"), 8)
    1.0
    """

    def __init__(
        self,
        *,
        variables: Mapping[str, Variable | Mapping[str, Any]],
        events: Mapping[str, Event | Mapping[str, Any]],
        parameters: Mapping[str, Any] | None = None,
        measures: Mapping[str, Any] | None = None,
        references: Mapping[str, Reference | Mapping[str, Any]] | None = None,
        results: Mapping[str, str] | None = None,
        lines: Mapping[str, Line | Mapping[str, Any]] | None = None,
        name: str = "",
        stability: Stability | None = None,
    ) -> None:
        tables = dict(
            zip(TABLES, (parameters, variables, events, measures, references, results, lines), strict=True)
        )
        self._declare(tables, name, name or "model", stability)

    def _declare(
        self, tables: Mapping[str, Any], name: str, source: str, stability: Stability | None
    ) -> "Model":
        for key, table in tables.items():
            if table is not None and not (
                isinstance(table, Mapping) and all(isinstance(k, str) for k in table)
            ):
                raise InputError(f"{source}, {key}: expected a table of names, but found {table!r}.")
        self._tables = {
            key: {k: copy.copy(v) if isinstance(v, list) else v for k, v in (tables.get(key) or {}).items()}
            for key in (*TABLES, "prism")
        }
        self._name, self._known = name, stability
        self._program = compile_model(source, self._tables)
        self._rung: ModelStructure | None = None
        for label, known in self._program.references.items():
            with located(f"references.{label}"):
                self._program.expression(known.of)
                self._program.events([] if known.at is None else known.at)
        reader = Reader(self._program) if self._program.results else None
        for label in self._program.results:
            if label in self._program.measures:
                raise InputError(f"{source}: {label} is both a measure and a result. Rename one.")
            assert reader is not None
            if getattr(reader.read(label), "is_law", False):
                raise InputError(
                    f"{source}, results.{label}: this is a law. Save its mean(), or a quantile()."
                )
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return declared, (self._tables, self._name, self._program.source, self._known)

    @property
    def name(self) -> str:
        """The title, or else the file."""
        return self._name or self._program.source

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The parameters as declared."""
        helpers = self._tables["prism"].get("helpers", ())
        return MappingProxyType({k: v for k, v in self._tables["parameters"].items() if k not in helpers})

    def with_parameters(self, /, **values: Any) -> "Model":
        """The same model with other values for some parameters."""
        tables = overridden(self._tables, self._program.source, values)
        return declared(tables, self._name, self._program.source, None if values else self._known)

    def _blocks(self) -> list[str | pd.DataFrame]:
        lines = [f"{key}: {', '.join(self._tables[key])}" for key in TABLES[1:] if self._tables[key]]
        return ["\n".join([self.name, *lines]), parameter_table(self.parameters)]

    def evaluate(self, expression: str, **values: ArrayLike) -> Any:
        """An expression at given values, or arrays, of the variables that it reads and of `elapsed`."""
        return evaluate(self._program, expression, values)

    # Check, solve, compare.

    @cached_property
    def stability(self) -> Stability:
        """Whether the untruncated model has a stationary distribution, with the evidence."""
        return self._known or self._translation.stability

    @cached_property
    def _translation(self) -> PhaseExpansion:
        return PhaseExpansion(self._program)

    @property
    def _survey(self) -> ModelStructure:
        return self._rung or self._translation.structure

    @property
    def _ladder(self) -> PhaseApproximations | None:
        return None if self._rung else self._translation.ladder

    def _at(self, order: int) -> "Model":
        """The same model, with phases of this order in place of the laws that need approximating."""
        assert self._ladder is not None
        rung = copy.copy(self)
        rung._rung = self._ladder.structure(order)
        return rung

    def _table(self, find: Callable[["Model"], Any], is_chance: bool = True) -> Any:
        if self._ladder is None:
            return find(self)
        return extrapolation.table(self._ladder, lambda order: find(self._at(order)), is_chance)

    def _space(self, truncate: Caps, max_states: int | None = None, tol: float | None = None) -> StateSpace:
        """The space under these caps.

        Other unbounded variables are cut for `tol`, or else just past their last threshold.
        """
        cuts = parse_cuts(self._program, truncate)
        if free := uncapped(self._survey.program, cuts):
            if tol is not None:
                return self._truncated(tol, truncate, max_states)._space
            if not cuts and max_states is None:
                return self._survey.sample
            cuts += self._survey.first_cuts(free, lambda level: level.pattern)
        return explore(self._survey.program, cuts, max_states=stationary.state_limit(max_states))

    def check(
        self, at: Events | None = None, *, truncate: Caps = None, max_states: int | None = None
    ) -> Check:
        """Stability, with the classes and period of the chain seen `at` an event, or at regenerations."""
        self._program.events(at or [])
        return class_report.check(self._space(truncate, max_states), self.name, self.stability, at)

    def stability_boundary(
        self, parameter: str, low: float | None = None, high: float | None = None
    ) -> Answer:
        """Where stability is lost as a parameter varies: between `low` and `high`, or near its value."""
        self.with_parameters(**{parameter: self.parameters.get(parameter)})
        if (value := self._program.expression(parameter)).op != "const":
            raise InputError(
                f"{self._program.source}: {parameter} must be a plain number to have a boundary."
            )
        return boundary(
            lambda x: self.with_parameters(**{parameter: x}).stability, parameter, value.value, low, high
        )

    def solve(
        self,
        tol: float = TOLERANCE,
        *,
        truncate: Caps = None,
        at: Events | None = None,
        method: str = "auto",
        max_states: int | None = None,
        watch: Watch | None = None,
        prove: bool | None = None,
    ) -> Solution:
        """The stationary regime, with each measure within `tol * max(1, |value|)`.

        The error is a proved bound wherever that is cheap. `prove=True` insists, and False does not try.

        With `at`, the measures are those seen at that event. `watch` maps a solution to further
        named numbers that must settle too. `method` is auto, gth, lu, gauss-seidel or gmres.

        Raises UnstableError, NotUniqueError, ConvergenceError or StateLimitError.
        """
        self._program.events(at or [])
        cuts = parse_cuts(self._program, truncate)
        saved = (
            partial(self._results, self._setting(tol, truncate, max_states))
            if self._program.results
            else None
        )
        context = Context(self.name, self.stability, at, results=saved)
        if (ladder := self._ladder) is None:
            return stationary.solve(self._survey, context, cuts, tol, method, max_states, watch, prove)
        self._setting(tol, truncate, max_states, prove)
        how = cuts, extrapolation.rung_tolerance(tol), method, max_states, watch, False

        def rung(order: int) -> Solution:
            return stationary.solve(ladder.structure(order), context, *how)

        return extrapolation.solve(ladder, rung, context, tol, max_states)

    def _truncated(
        self, tol: float, truncate: Caps, max_states: int | None, watch: Watch | None = None
    ) -> Solution:
        """The solution on a truncation, however slow that is."""
        context, cuts = Context(self.name, self.stability), parse_cuts(self._program, truncate)
        return stationary.solve(
            self._survey, context, cuts, tol, "auto", max_states, watch, False, may_derive=False
        )

    def generating_function(
        self, of: str, at: Events | None = None, before: bool = False
    ) -> GeneratingFunction:
        """That of a count, over time or at an event, derived from the declaration with no truncation.

        The model must have one repeating level, or a product form. Otherwise InputError says what fails.
        """
        view = view_of(self._program, self._program.expression(of), of, at, before)
        found = engine.generating_function(self._survey, self.stability, view)
        if (ladder := self._ladder) is None:
            return found

        def rung(order: int) -> DerivedRegime:
            return engine.regime_of(ladder.structure(order), self.stability)

        return replace(found, _regime=extrapolation.LimitRegime(ladder, rung, view.node, of, found._sight))

    def embed(
        self, at: Events, *, truncate: Caps = None, tol: float = TOLERANCE, max_states: int | None = None
    ) -> MarkovRenewalProcess:
        """The Markov renewal process of the states just after an event.

        No general clock may run through it.
        """
        actions = self._program.events(at)
        check_unphased(self._survey.program)
        return EmbeddedProcess(self._space(truncate, max_states, tol), actions, at)

    def compare(
        self,
        pgf: Callable[[Array], Array] | None = None,
        of: str | None = None,
        at: Events | None = None,
        *,
        tol: float = TOLERANCE,
        truncate: Caps = None,
        max_states: int | None = None,
    ) -> Comparison:
        """The truncated solution beside the derived one, and beside any formulas.

        Those are the generating function `pgf` `of` an expression, or else the declared references.
        """
        if self._ladder:
            how: Any = {
                "tol": extrapolation.rung_tolerance(tol),
                "truncate": truncate,
                "max_states": max_states,
            }
            return extrapolation.comparison(
                self._ladder, lambda k: self._at(k).compare(pgf, of, at, **how), tol, max_states
            )
        solve = partial(self._truncated, tol, truncate, max_states)
        return comparing.compare_model(self._survey, self.stability, solve, tol, pgf, of, at)

    def simulate(
        self,
        events: int = 1_000_000,
        *,
        seed: int | None = None,
        warmup: int | None = None,
        confidence: float = 0.95,
    ) -> Simulation:
        """Run the declaration for this many timed events, after `warmup` more (default: a tenth as many)."""
        run = Simulation(self._program, self.name, lambda: self.stability, events, seed, warmup, confidence)
        if names := list(self._program.results):
            source = Simulator(
                self._program, lambda seed: run, events, REPLICATIONS, None, run.seed, confidence
            )
            run._results = partial(source.ask, names, "result")
        return run

    # Questions.

    def _setting(
        self, tol: float, truncate: Caps, max_states: int | None, prove: bool | None = None
    ) -> Setting:
        stationary.check_tolerance(tol)
        stationary.state_limit(max_states)
        if prove and (ladder := self._ladder):
            raise ConvergenceError(
                f"{self._program.source}: phases approximate {ladder.names}, "
                "so no bound can be proved. Leave out prove."
            )
        cuts = parse_cuts(self._program, truncate)
        return Setting(self._survey, lambda: self.stability, cuts, tol, max_states, prove, self._ladder)

    def _results(self, setting: Setting) -> pd.Series:
        return Solver(setting).ask(list(self._program.results), "result")

    def ask(
        self,
        questions: str | Sequence[str],
        tol: float = TOLERANCE,
        *,
        start: Start = None,
        truncate: Caps = None,
        max_states: int | None = None,
        prove: bool | None = None,
    ) -> Any:
        """An Answer, which is a float with its `error`; a Law; or a Series for a list, whose work is shared.

        A question may be a PRISM property, and the name of a property file stands for its list.
        `start` changes starting values, or is a distribution whose index is named after variables.
        """
        model, questions = self._with_file(questions)
        return Solver(model._from(start)._setting(tol, truncate, max_states, prove)).ask(questions)

    def _with_file(self, questions: Any) -> tuple["Model", Any]:
        """For a property file: the model with those as its results, and their names."""
        if not prism_properties.is_file(questions):
            return self, questions
        parameters, results = prism_properties.from_file(self._program, questions)
        measures = {name: each for name, each in self._tables["measures"].items() if name not in results}
        changes = {
            "parameters": self._tables["parameters"] | parameters,
            "measures": measures,
            "results": results,
        }
        return declared(self._tables | changes, self._name, self._program.source, self._known), list(results)

    def ask_simulator(
        self,
        questions: str | Sequence[str],
        *,
        start: Start = None,
        replications: int = REPLICATIONS,
        events: int = 1_000_000,
        horizon: float | None = None,
        seed: int | None = None,
        confidence: float = 0.95,
    ) -> Any:
        """The same by simulation. Each `error` is the half-width of a confidence interval.

        The long run takes one path of this many `events`. The rest takes replications, each of at most as
        many. One that has no end of its own stops at the `horizon`.
        """
        model, questions = self._with_file(questions)
        model = model._from(start)
        long_run = partial(model.simulate, events, confidence=confidence)
        source = Simulator(
            model._program, lambda seed: long_run(seed=seed), events, replications, horizon, seed, confidence
        )
        return source.ask(questions)

    def sensitivities(
        self,
        question: str,
        tol: float = TOLERANCE,
        *,
        elasticities: bool = False,
        start: Start = None,
        truncate: Caps = None,
        max_states: int | None = None,
    ) -> pd.Series:
        """The derivative of a question by each parameter that may vary smoothly. `attrs` has their errors.

        An elasticity is the derivative of its logarithm by that of the parameter.
        """
        return sensitivities_of(
            self, lambda model: model, question, tol, elasticities, start, truncate, max_states
        )

    # The analyses that given chains have too. `to` is a condition, and `start` is as for `ask`.

    def _whole(self, truncate: Caps) -> Finite:
        return Finite.whole(self._survey, parse_cuts(self._program, truncate))

    def _from(self, start: Start) -> "Model":
        """The same model with other starting values."""
        if start is None:
            return self
        moved = copy.copy(self)
        for stale in ("stability", "_translation"):
            vars(moved).pop(stale, None)
        moved._program, moved._known = self._program.starting_at(start), None
        return moved

    def _growth(self, truncate: Caps) -> AdaptiveTruncation:
        return AdaptiveTruncation(
            self._survey, parse_cuts(self._program, truncate), lambda: self.stability.verdict
        )

    def to_chain(self, *, truncate: Caps = None) -> MarkovChain | ContinuousChain:
        """The MarkovChain or ContinuousChain of a model without general clocks, immediate events resolved."""
        check_unphased(self._survey.program)
        return self._whole(truncate).chain()

    def hitting_probabilities(self, to: str, *, truncate: Caps = None) -> pd.Series:
        """From each state, the chance that the condition ever holds while time passes."""
        return self._table(lambda model: model._whole(truncate).hitting_probabilities(to))

    def mean_first_passage(self, to: str, *, truncate: Caps = None) -> pd.Series:
        """From each state, the mean time until the condition holds."""
        return self._table(lambda model: model._whole(truncate).mean_first_passage(to), False)

    def absorption_probabilities(self, *, truncate: Caps = None) -> pd.DataFrame:
        """From each state, the chance of ending in each closed class, named after its first state."""
        return self._table(lambda model: model._whole(truncate).absorption_probabilities())

    def first_passage(
        self, to: str, start: Start = None, *, truncate: Caps = None, prove: bool | None = None
    ) -> Law:
        """The law of the time until the condition holds. An infinite model is cut for each question to it.

        Its mean is then an Answer, whose error is bounded as `prove` says for `solve`.
        """
        model, reached = self._from(start), condition(self._program, to)
        if ladder := model._setting(TOLERANCE, truncate, None, prove).ladder:
            find = lambda k: passage_times.passage_time(model._at(k)._growth(truncate), reached, False)  # noqa: E731
            return extrapolation.LimitLaw(ladder, find, 10 * extrapolation.ROUGH)
        return passage_times.passage_time(model._growth(truncate), reached, prove)

    def distribution_at(
        self, t: Any, start: Start = None, *, truncate: Caps = None
    ) -> pd.Series | pd.DataFrame:
        """The distribution at time t, or after t steps. A list of times gives a column for each."""
        return self._from(start)._table(
            lambda model: state_distributions.distribution_at(model._growth(truncate), t)
        )

    def limit(self, start: Start = None, *, truncate: Caps = None) -> pd.Series:
        """The long-run share of time in each state, averaged over the classes that can be reached."""
        return self._from(start)._table(lambda model: state_distributions.limit(model._growth(truncate)))

    def _ending(self, solutions: Sequence[Solution], truncate: Caps) -> Ending | None:
        """Given the solution of each closed class, of which the first is enough to rule an ending out."""
        first = getattr(solutions[0], "_rungs", solutions)[0]
        if isinstance(first, DerivedSolution) or first._steady.members.sum() > 1:
            return None
        if self._ladder is None or (found := self._at(1)._ending([first], truncate)) is None:
            return None if self._ladder else ending(self._growth(truncate), self.name)
        times = extrapolation.LimitLaw(
            self._ladder, lambda k: time_to_rest(self._at(k)._growth(truncate)), 10 * extrapolation.ROUGH
        )
        return replace(found, chances=(limit := self.limit(truncate=truncate))[limit > 0], time=times)

    def to_prism(self, *, truncate: Caps = None) -> str:
        """A model with only rates, as text in the PRISM language. Measures become reward structures."""
        return prism_text(self._program, self.name, parse_cuts(self._program, truncate))


def sensitivities_of(
    subject: Any,
    declaration: Callable[[Any], Model],
    question: str,
    tol: float = TOLERANCE,
    elasticities: bool = False,
    start: Start = None,
    truncate: Caps = None,
    max_states: int | None = None,
) -> pd.Series:
    """Of anything that has `parameters`, `with_parameters` and a declaration."""

    def setting(order: int, values: Mapping[str, Any]) -> Setting:
        varied = subject.with_parameters(**values) if values else subject
        model = declaration(varied)._from(start)
        return (model._at(order) if order and model._ladder else model)._setting(
            inner, truncate, max_states, False
        )

    def slopes(order: int) -> pd.Series:
        return sensitivities(
            setting(order, {}), subject.parameters, partial(setting, order), question, elasticities
        )

    ladder = declaration(subject)._from(start)._ladder
    inner = extrapolation.rung_tolerance(tol) / 10 if ladder else tol
    return extrapolation.slopes(ladder, slopes, tol, max_states) if ladder else slopes(0)


def declared(tables: Mapping[str, Any], name: str, source: str, stability: Stability | None) -> Model:
    return Model.__new__(Model)._declare(tables, name, source, stability)


def overridden(tables: Mapping[str, Any], source: str, values: Mapping[str, Any]) -> dict[str, Any]:
    known = tables.get("parameters", {})
    values = {
        key + "_" * (keyword.iskeyword(key) and f"{key}_" in known): value for key, value in values.items()
    }
    for key in values:
        if key not in known:
            with located(source):
                raise unknown("parameter", key, known)
    return {**tables, "parameters": {**known, **values}}
