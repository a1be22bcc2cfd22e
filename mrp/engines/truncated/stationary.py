"""From a program to its solution: refuse what is unstable, truncate what is infinite, solve."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Real

import numpy as np

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.display import Lazy
from mrp.distributions import Distribution
from mrp.engines.derived.engine import derived
from mrp.engines.solution import Context, Estimate, Solution, View, Watch, view_of
from mrp.engines.truncated.error_bounds import BoundedMeans, check_prove, proved
from mrp.engines.truncated.state_distributions import settled
from mrp.errors import (
    ConvergenceError,
    InputError,
    MrpWarning,
    NeverFires,
    NotUniqueError,
    UnstableError,
    abridged,
)
from mrp.language.nodes import ONE, ZERO, Node, apply, const
from mrp.language.program import Kind
from mrp.numerics.linear import check_method
from mrp.regenerative.equilibrium import ClosedClasses, Equilibrium
from mrp.statespace.cuts import Cut
from mrp.statespace.explore import StateSpace
from mrp.statespace.search import MAX_STATES
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Iterate, Quantity, ToleranceNotMet
from mrp.truncation.model_structure import ModelStructure
from mrp.truncation.step_size import CHEAP_STATES
from mrp.truncation.tail_estimate import TailEstimates

TOLERANCE = 1e-9
_MASS = " probability"  # names a quantity that no measure can be confused with
_WISH = 10  # a small mean is wished to within this many tolerances of its own size
_RARE = 1e-4  # of all the firings: the cuts should reach well past where such an event is enabled
_GUESSED_STATES = 2_000  # smaller spaces are solved directly, with no use for the last solution
_QUICK_STATES, _QUICK_LONG_STATES = 200_000, 8_000  # about a second's work: as a rule, and under long runs
_DOUBTED = 1000  # tolerances: a mean that the cuts were not grown for is solved again beyond this


def check_tolerance(tol: float) -> None:
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise InputError(f"tol must lie between 0 and 1, such as 1e-9; found {tol!r}.")


def state_limit(max_states: int | None) -> int:
    if max_states is not None and (not isinstance(max_states, Real) or not 1 <= max_states < 2**31):
        raise InputError(f"max_states must be from 1 to {2**31 - 1:,}; found {max_states!r}.")
    return MAX_STATES if max_states is None else int(max_states)


def solve_space(
    space: StateSpace, context: Context, method: str = "auto", last: Solution | None = None
) -> Solution:
    """The one stationary regime of a space, starting from the solution on a smaller one."""
    classes = ClosedClasses(space.graph, space.starts)
    if (count := len(classes.closed)) > 1:
        solutions = Lazy(count, lambda k: Solution(space, classes.solve(k, method), context))
        examples = [space.graph.describe(int(classes.members(k).argmax())) for k in range(min(count, 3))]
        raise NotUniqueError(
            f"{space.program.source}: there are {count:,} closed classes, "
            f"among them those of {abridged(examples)}, so the long "
            "run depends on chance. Each class has a solution of its own; limit() gives their mixture.",
            Lazy(count, lambda k: solutions[k].distribution()),
            solutions,
        )
    guess = None
    if last is not None and space.size > _GUESSED_STATES:
        guess, position = np.zeros(space.size), space.find(last._space.table)
        guess[position[position >= 0]] = last._steady.x[position >= 0]
    return Solution(space, classes.solve(0, method, guess), context)


@dataclass(frozen=True)
class _Stationary:
    """The analysis whose quantities are the means of some views, and what `watch` gives."""

    structure: ModelStructure
    context: Context
    method: str
    tol: float
    views: Sequence[View]
    watch: Watch | None = None

    def __call__(self, space: StateSpace, last: Iterate[Solution] | None) -> Iterate[Solution]:
        solution = solve_space(space, self.context, self.method, last.result if last else None)
        if not space.active_cuts:
            return Iterate(space, solution, {})
        means, watched = {}, {}
        with solution._provisionally():
            try:
                means = {view: solution._average(view) for view in self.views}
                watched = solution._watched(self.watch)
            except NeverFires:  # perhaps it does further out
                means = dict.fromkeys(self.views, (0.0, 0.0))
            except InputError as error:
                if last is None or " is inf in state" not in str(error):
                    raise
                raise ConvergenceError(f"{error} Its mean appears to be infinite.") from None
        equilibrium = solution._steady
        edge = TailEstimates(space, equilibrium, self.structure.levels)
        if self._rounding(equilibrium, edge) > self.tol / 4:
            solution._sharpen(0.5)
            edge = TailEstimates(space, equilibrium := solution._steady, self.structure.levels)
        rounding = self._rounding(equilibrium, edge)
        quantities = {_MASS: Quantity(1.0, edge.mass, 1.0)}
        for view, (mean, size) in means.items():
            hidden, size = edge.effect(None if view.is_rate else view.node, size)
            quantities[view.label] = Quantity(
                mean, hidden, max(1, abs(mean)), _WISH * size or math.inf, rounding * size
            )
        for name, value in watched.items():
            if math.isfinite(value):
                size = max(1, abs(value))
                quantities[name] = Quantity(value, edge.effect(None, size)[0], size, rounding=rounding * size)
        return Iterate(space, solution, self._rare_events(solution, edge) | quantities, edge=edge)

    @staticmethod
    def _rounding(equilibrium: Equilibrium, edge: TailEstimates) -> float:
        """The solver's own relative error. Rounding acts over the whole length of the chain."""
        length = max([1.0, *(beyond.span for beyond in edge.cuts.values())])
        lost = max((clock.lost for clock in equilibrium.process.running), default=0.0)
        return equilibrium.error() + 5 * np.finfo(float).eps * length + lost

    def _rare_events(self, solution: Solution, edge: TailEstimates) -> dict[str, Quantity]:
        """Wishes that the chance of being where each rare event can fire be right to its own size."""
        space, rates, found = solution._space, solution._rates, {}
        for action, rate in zip(space.program.actions, rates, strict=False):
            node = apply("if", action.guard, action.intensity if action.kind is Kind.RATE else ONE, ZERO)
            if rate < _RARE * rates.sum() and not node.reads.isdisjoint(self.structure.levels):
                mean = float(solution._steady.presence @ np.abs(np.nan_to_num(space.numbers(node))))
                hidden, size = edge.effect(node, mean)
                found[f" {action.name}"] = Quantity(mean, hidden, math.inf, _WISH * size or math.inf)
        return found


class _Truncated(Distribution):
    """A law on one truncation, which `hides` so much of a chance. A moment may grow the cuts for itself."""

    _is_proved = False
    delays = property(lambda self: self._law.delays)
    _is_inverted = property(lambda self: self._law._is_inverted)
    _error = property(lambda self: self._law._error)

    def __init__(self, law: Distribution, hides: float, moment: Callable[[int], Answer] | None) -> None:
        self._law, self._hidden, self._grown = law, hides, cache(moment or law.moment)

    def _moment(self, k: int) -> float:
        return self._grown(k)

    def _lst(self, s: Array) -> Array:
        return self._law._lst(s)

    def _cdf(self, t: Array, tol: float) -> Array:
        return self._law._cdf(t, tol)

    def _quantile(self, p: Array, tol: float) -> Array:
        return self._law._quantile(p, tol)


@dataclass(frozen=True)
class _Estimate(Estimate):
    growth: AdaptiveTruncation
    analysis: _Stationary
    final: Iterate[Solution]
    is_automatic: bool
    proof: Callable[[], Iterate[Solution] | None]

    def errors(self) -> tuple[dict[str, float], bool]:
        if (final := self.proof()) is None:
            self.growth.weigh_given(final := self.final, self.analysis)
        return {
            name: final.error(name) for name in final.quantities if not name.startswith(" ")
        }, final.is_bound

    def law(self, make: Callable[[Solution], Distribution], count: Node) -> Distribution:
        final, tol = self.final, self.analysis.tol
        if final.edge is None:
            return make(final.result)
        if not self.is_automatic:
            self.growth.weigh_given(final, self.analysis)
        size = apply("add", ONE, count)
        mean = final.result._average(View(size, "count"))[0]
        hidden = sum(final.part(_MASS, cut, part) for cut, part in final.edge.effect(size, mean)[0].items())

        def moment(k: int) -> Answer:
            view = View(apply("pow", size, const(k)), f"moment {k}")
            counted = replace(self.analysis, views=[view], watch=None)

            def analysis(space: StateSpace, last: Iterate[Solution] | None) -> Iterate[Solution]:
                now = counted(space, last)
                value, like = make(now.result).moment(k), now.quantities[view.label]
                scale = value / float(like.value) if value < math.inf else 0.0
                parts = {cut: scale * part for cut, part in like.hidden.items()}
                own = Quantity(value, parts, max(1, value), _WISH * value or math.inf, scale * like.rounding)
                return replace(now, quantities={**now.quantities, view.label: own})

            last = settled(self.growth, analysis, tol, view.label)
            return Answer(float(last.quantities[view.label].value), last.error(view.label), False)

        return _Truncated(
            make(final.result), hidden / mean + final.error(_MASS), moment if self.is_automatic else None
        )

    def checked(self, view: View, mean: float, size: float) -> float:
        final, tol = self.final, self.analysis.tol
        if not self.is_automatic or final.edge is None or view in self.analysis.views:
            return mean
        hidden, size = final.edge.effect(view.node, size)
        error = sum(final.part(_MASS, cut, part) for cut, part in hidden.items())
        if error <= _DOUBTED * tol * (size or 1):
            return mean
        try:
            analysis = replace(self.analysis, views=[view], watch=None)
            again = self.growth.until(analysis, tol, max(CHEAP_STATES, 4 * final.space.size))
        except ToleranceNotMet as shortfall:
            again = shortfall.best
        mean, error = again.quantities[view.label].value, again.error(view.label)
        if not error <= _DOUBTED * tol * max(1, abs(mean)):
            advice = "Declare it as a measure, so that the truncation grows for it."
            message = f"the mean of {view.label} has an estimated error of {error:.1e}. {advice}"
            warnings.warn(message, MrpWarning, stacklevel=4)
        return mean


def _excess(solution: Solution) -> float:
    """The tolerance that it meets."""
    errors = solution.truncation.error if solution.truncation else {}
    return max(
        (errors.get(name, 0.0) / max(1, abs(mean)) for name, mean in solution.measures.items()), default=0.0
    )


class _Shortcut:
    """The derived solution, which is tried once: when truncating turns out to be slow, or to fail."""

    def __init__(
        self, derive: Callable[[Iterate[Solution]], Solution | None] | None, tol: float, limit: int
    ) -> None:
        self._derive, self._tol, self._limit = derive, tol, limit
        self._found: Solution | None = None

    def take(self, best: Iterate[Solution]) -> Solution | None:
        if self._derive is not None:
            self._found, self._derive = self._derive(best), None
        return self._found

    def if_slow(self, now: Iterate[Solution], size: float) -> None:
        is_long = now.edge is not None and any(beyond.is_long for beyond in now.edge.cuts.values())
        quick = (
            _QUICK_LONG_STATES
            if is_long
            else _QUICK_STATES / 8 ** max(len(now.space.program.unbounded) - 3, 0)
        )
        if (
            size > quick
            and (found := self.take(now))
            and (_excess(found) <= self._tol or size > self._limit / 8)
        ):
            raise ToleranceNotMet(
                "no truncation is small enough, and rounding limits the derived solution.", now
            )


def _shortfall(best: Solution, reason: ToleranceNotMet, tol: float) -> ConvergenceError:
    errors = dict(best.truncation.error) if best.truncation else {}
    with best._provisionally():
        means = {name: q.value for name, q in reason.best.quantities.items()} | best.measures.to_dict()
    worst = max(errors, key=lambda name: errors[name] / max(1, abs(means[name])))
    reached = f"{worst} is {means[worst]:.10g} with an estimated error of {errors[worst]:.1e}"
    share, stability = errors[worst] / max(1, abs(means[worst])), best._context.stability
    advice = (
        "Do not rely on it."
        if share == math.inf
        else "Pass a larger tol or max_states, or fix the truncation."
    )
    if 0 < share < 0.1 and "tol =" not in str(reason):
        advice = f"tol = {10.0 ** math.ceil(math.log10(2 * share)):g} would be met."
    doubt = f" Stability is undecided. {stability.evidence}" if stability.verdict == "undecided" else ""
    return ConvergenceError(
        f"{best._program.source}: tol = {tol:g} was not reached: {reason} On {best.size:,} states, "
        f"{reached}. {advice}{doubt}",
        best,
        errors,
    )


def solve(
    structure: ModelStructure,
    context: Context,
    given: list[Cut],
    tol: float,
    method: str,
    max_states: int | None,
    watch: Watch | None,
    prove: bool | None,
    may_derive: bool = True,
) -> Solution:
    check_tolerance(tol)
    check_prove(prove)
    if prove and watch:
        raise InputError("what watch= gives cannot be bounded. Leave out prove, or declare it as a measure.")
    check_method(method)
    program, stability = structure.program, context.stability
    if stability.verdict == "unstable":
        if not given:
            raise UnstableError(
                f"{program.source} has no stationary distribution. {stability.evidence} "
                "Lower the load, or give a truncation to solve a finite version."
            )
        message = f"{program.source} is unstable, so these results describe only the truncated chain."
        warnings.warn(f"{message} {stability.evidence}", MrpWarning, stacklevel=3)
    limit = None if max_states is None else state_limit(max_states)
    growth = AdaptiveTruncation(structure, given, lambda: stability.verdict, limit)
    views = context.views or tuple(
        view_of(program, node, name, context.at) for name, node in program.reported.items()
    )
    context = replace(context, views=views)
    analysis = _Stationary(structure, context, method, tol, views, watch)

    def finished(
        final: Iterate[Solution], proof: Callable[[], Iterate[Solution] | None] = lambda: None
    ) -> Solution:
        estimate = _Estimate(growth, analysis, final, not given, proof)
        final.result._context = replace(context, tol=None if given else tol, estimate=estimate)
        return final.result

    def truncated() -> Solution:
        return solve(structure, context, given, tol, method, max_states, None, False, may_derive=False)

    is_free = may_derive and method == "auto" and not (given or max_states or watch or prove)
    derive = partial(derived, structure, replace(context, tol=tol), tol, truncated=truncated)
    shortcut = _Shortcut(derive if is_free and stability.verdict == "stable" else None, tol, growth.limit)
    try:
        estimated = growth.until(analysis, tol, before_growing=shortcut.if_slow)
    except ToleranceNotMet as shortfall:
        if (found := shortcut.take(shortfall.best)) and _excess(found) <= tol:
            return found
        raise _shortfall(found or finished(shortfall.best), shortfall, tol) from None
    means = partial(BoundedMeans, growth, analysis, estimated, views, tol)
    proof = cache(partial(proved, growth, estimated, means, tol, False if watch else prove))
    finished(estimated)
    if not prove and not growth.automatic(estimated.active_cuts):  # no cut can move, so there is no hurry
        return finished(estimated, proof)
    final = proof()
    return finished(final.estimated if final and final.estimated else estimated, proof)
