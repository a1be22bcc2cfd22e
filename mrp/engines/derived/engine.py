"""A solution that was derived from the model's structure, where truncating it fails or would be slow."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from types import MappingProxyType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from mrp.answer import Answer
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.engines.derived.matrix_analytic import MatrixAnalytic
from mrp.engines.derived.regime import DerivedRegime, Observation, Unfit
from mrp.engines.solution import Context, Solution, Truncation, View, never_fires, view_of
from mrp.errors import ConvergenceError, MrpError, MrpWarning, UnstableError
from mrp.generating_function import GeneratingFunction, derive
from mrp.language.evaluation import distinct
from mrp.language.nodes import ONE, apply, const
from mrp.language.program import Events
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.process import RegenerativeProcess
from mrp.regenerative.tagged.sojourn_time import LineFlows
from mrp.stability.report import Stability
from mrp.statespace.cuts import caps
from mrp.statespace.explore import StateSpace, explore, labels
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Iterate, Quantity, ToleranceNotMet
from mrp.truncation.model_structure import ModelStructure

_NOTICED = 1e-9  # a distribution that leaves out more than this says so
_SPARE = 100  # for how strongly the measures may respond to a cut
_LUMPED = (32, 128, 512, 2048)  # levels above the boundary, from which all higher ones count as one
_DENSE_COST = 100  # states of a truncation that take as long as one of a dense block
_AGREED = 1e-8  # between two of those

_REGIMES: WeakKeyDictionary[ModelStructure, DerivedRegime] = WeakKeyDictionary()


def regime_of(structure: ModelStructure, stability: Stability) -> DerivedRegime:
    if stability.verdict == "unstable":
        raise UnstableError(
            f"{structure.program.source} has no stationary distribution. {stability.evidence}"
        )
    if structure not in _REGIMES:
        _REGIMES[structure] = derive(structure)
        structure.largest = max(structure.largest, _DENSE_COST * _REGIMES[structure].size)
    return _REGIMES[structure]


def _sight(regime: DerivedRegime, view: View) -> Observation:
    if view.actions is not None and not regime.throughput(view.actions):
        raise never_fires(regime.program, view)
    return Observation(view.actions, view.before)


def generating_function(structure: ModelStructure, stability: Stability, view: View) -> GeneratingFunction:
    regime = regime_of(structure, stability)
    found = GeneratingFunction(regime, view.node, view.label, _sight(regime, view))
    found.probabilities(1)  # what is no count is refused now
    return found


class DerivedSolution(Solution):
    """`truncated` solves the same model the other way."""

    def __init__(self, regime: DerivedRegime, context: Context, truncated: Callable[[], Solution]) -> None:
        self._regime, self._context, self._program, self._truncated = (
            regime,
            context,
            regime.program,
            truncated,
        )
        self._answers: dict[View, Answer] = {}
        #: The cap on a variable that counts as phases, and the relative error that it causes.
        self.cut: tuple[Mapping[str, int], float] = {}, 0.0

    @property
    def size(self) -> int:
        return self._regime.size

    @property
    def method(self) -> str:
        return self._regime.method

    @property
    def residual(self) -> float:
        return math.nan

    @cached_property
    def truncation(self) -> Truncation:
        errors = {view.label: self._answer(view).error for view in self._context.views}
        return Truncation(MappingProxyType(dict(self.cut[0])), MappingProxyType(errors))

    def _throughput(self, actions: tuple[int, ...], what: str) -> float:
        return self._regime.throughput(actions)

    def _answer(self, view: View) -> Answer:
        if view.is_rate:
            rate = self._throughput(view.actions or (), view.label)
            seen = self._answer(replace(view, is_rate=False)) if rate else Answer(0.0)
            return Answer(rate * seen, 2 * rate * seen.error, False)
        if view not in self._answers:
            self._answers[view] = self._regime.mean(view.node, view.label, _sight(self._regime, view))
        found = self._answers[view]
        return Answer(found, found.error + (self.cut[1] and self.cut[1] * max(1, abs(found))), False)

    def _average(self, view: View) -> tuple[float, float]:
        return float(self._answer(view)), abs(self._answer(view))

    def _mean(self, view: View) -> float:
        return float(self._answer(view))

    def distribution(
        self, expression: str | Sequence[str] | None = None, at: Events | None = None, before: bool = False
    ) -> pd.Series:
        program = self._program
        whole = program.visible
        nodes = whole if expression is None else program.expressions(expression)
        columns, chances = self._regime.listing(
            nodes, _sight(self._regime, view_of(program, ONE, "", at, before))
        )
        if (missing := 1 - chances.sum()) > _NOTICED:
            message = f"the values that are too large to list have a probability of {missing:.1e} in all."
            warnings.warn(message, MrpWarning, stacklevel=2)
        firsts, group = distinct(columns)
        index = labels(dict(zip(nodes, columns, strict=True)), firsts)
        return pd.Series(np.bincount(group, chances), index, name="probability")

    def _interval(self, event: Events) -> Distribution:
        _sight(self._regime, view_of(self._program, ONE, "", event))
        if isinstance(regime := self._regime, MatrixAnalytic):
            laws = [
                cache(lambda depth=depth: _lumped(regime, depth, self._context).interval(event))
                for depth in _LUMPED
            ]
            return _Interval(1 / self.throughput(event), laws)
        return _Interval(1 / self.throughput(event), [cache(lambda: self._truncated().interval(event))])

    def _sojourn(self, name: str, is_whole: bool) -> Distribution:
        line, regime = self._program.line(name), self._regime
        if not isinstance(regime, MatrixAnalytic):
            return self._truncated()._sojourn(name, is_whole)

        @cache
        def flows(depth: int) -> LineFlows:
            lumped = _lumped(regime, depth, self._context)
            return LineFlows(lumped._space, lumped._steady, line)

        first, mean = flows(_LUMPED[0]), None
        if not first.abandoned and (is_whole or not first.is_interrupted):  # Little's law
            present = self._answer(
                View(line.count if is_whole else apply("sub", line.count, line.serving), name)
            )
            mean = Answer(
                present / first.served, (present.error + _AGREED / 100 * present) / first.served, False
            )
        return _Interval(
            mean, [cache(lambda depth=depth: flows(depth).sojourn(is_whole)) for depth in _LUMPED]
        )


def _lumped(regime: MatrixAnalytic, depth: int, context: Context) -> Solution:
    """The regime on finitely many states. It is right for whatever cannot tell the high levels apart."""
    found = regime.pattern
    table, x = regime.lumped(int(found.block[found.slot, 0]) + depth)
    top = caps(found.program, {found.slot: int(table[found.slot].max()) + depth * found.period})
    space = explore(found.program, [*top, *found.cuts], table[:, x > 0])
    process, spread = (
        RegenerativeProcess(space.graph, np.isin(range(space.size), space.starts)),
        np.zeros(space.size),
    )
    spread[space.starts] = x[x > 0]
    return Solution(space, Equilibrium.given(process, spread[process.tangible]), context)


class _Interval(Distribution):
    """Its mean may be known. All else is asked of ever better laws, until two agree."""

    def __init__(self, mean: float | None, laws: Sequence[Callable[[], Distribution]]) -> None:
        self._mean, self._laws, self._hidden, self._is_proved = mean, laws, _AGREED, False

    def _agreed(self, ask: Callable[[Distribution], Any]) -> Any:
        last = ask(self._laws[0]())
        for law in self._laws[1:]:
            if np.allclose(now := ask(law()), last, _AGREED, _AGREED * (np.ndim(now) > 0)):
                return now
            last = now
        if len(self._laws) > 1:
            raise ConvergenceError(
                "this time depends on levels that are too high to follow. Use simulate.", last
            )
        return last

    @property
    def delays(self) -> frozenset[float]:  # type: ignore[override]
        return self._laws[0]().delays

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 and self._mean is not None else self._agreed(lambda law: law.moment(k))

    def _lst(self, s: Array) -> Array:
        return self._agreed(lambda law: law._lst(s))

    def _cdf(self, t: Array, tol: float) -> Array:
        return self._agreed(lambda law: law._cdf(t, tol))


def derived(
    structure: ModelStructure,
    context: Context,
    tol: float,
    best: Iterate[Any],
    truncated: Callable[[], Solution],
) -> Solution | None:
    """The derived solution, if there is one with finite means. `best` is how far truncating has got."""
    try:
        try:
            solution = DerivedSolution(regime_of(structure, context.stability), context, truncated)
        except MrpError:
            solution = _with_phases(structure, context, tol, best, truncated)
        return solution if np.isfinite(solution.measures).all() else None
    except (MrpError, Unfit, ToleranceNotMet):
        return None


def _with_phases(
    structure: ModelStructure,
    context: Context,
    tol: float,
    best: Iterate[Any],
    truncated: Callable[[], Solution],
) -> DerivedSolution:
    """Of two unbounded variables, the one with a long tail is the level. The other is cut, as its phases."""
    beyonds = list(best.edge.cuts.values()) if best.edge else []
    beyonds.sort(key=lambda beyond: beyond.is_long)
    if (
        structure.program.has_draws
        or len(structure.levels) != 2
        or [beyond.is_long for beyond in beyonds] != [False, True]
    ):
        raise Unfit
    light, slot, program = beyonds[0], beyonds[1].cut.node.value, structure.program
    if not light.slope or not 0 < light.hidden(ONE) < math.inf:
        raise Unfit

    def analysis(space: StateSpace, last: Any) -> Iterate[DerivedSolution]:
        cut = space.cuts[1]
        solution = DerivedSolution(
            MatrixAnalytic(program, slot, structure.levels[slot], [cut], tol / 10), context, truncated
        )
        edge = 1 - solution._mean(View(apply("lt", cut.node, const(cut.cap)), cut.label))  # in absolute terms
        quantities = {
            name: Quantity(mean, {1: abs(edge) * max(1, abs(mean))}, max(1, abs(mean)))
            for name, mean in solution.measures.items()
        }
        return Iterate(space, solution, quantities)

    # The loop doubles a cap whose decay it cannot see, so begin at half of what that decay asks for.
    needed = light.cut.cap + max(math.log(_SPARE * light.hidden(ONE) / tol) / light.slope, 0)
    growth = AdaptiveTruncation(
        structure, structure.first_cuts([slot], lambda found: found.private), lambda: "stable"
    )
    growth.cuts[1] = replace(
        light.cut, cap=max(math.ceil(needed / 2), program.slots[light.cut.node.value].start + 1)
    )
    final = growth.until(analysis, tol / 2)
    error = max(final.error(name) / quantity.size for name, quantity in final.quantities.items())
    final.result.cut = {final.space.cuts[1].label: final.space.cuts[1].cap}, error
    return final.result
