"""The periodic regime as the back end of a `Solution`, whose means are averages over a period."""

import math
from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from mrp.answer import Answer
from mrp.distributions import Distribution
from mrp.engines.steady_state import REGROW_BEYOND, SteadyState
from mrp.engines.varying.regime import PeriodicQuery, SettledRegime
from mrp.language.nodes import ONE, TIME, Node
from mrp.language.program import Program
from mrp.queries.types import Interval, Observation, Sojourn, SteadyMean, SteadyQuery


class PeriodicSteadyState(SteadyState):
    """The regime that was `settled` for its queries. `solve` settles it for others, and `law` gives a law."""

    def __init__(
        self,
        program: Program,
        queries: Sequence[SteadyQuery],
        tol: float | None,
        solve: Callable[[Sequence[PeriodicQuery]], SettledRegime],
        law: Callable[[Interval | Sojourn], Distribution],
    ) -> None:
        super().__init__(program, queries, tol)
        self._solve, self._law, self._settled = solve, law, solve(queries)
        self._space, self._answers = self._settled.final.space, dict[SteadyQuery, Answer]()

    @property
    def size(self) -> int:
        return int(self._settled.regime.setting.chain.layout.own.max())

    @property
    def method(self) -> str:
        return "the periodic regime, averaged over a period"

    @property
    def residual(self) -> float:
        return math.nan

    @property
    def caps(self) -> Mapping[str, int] | None:
        return {self._space.cuts[k].label: self._space.cuts[k].cap for k in self._space.active_cuts} or None

    def value(self, query: SteadyQuery) -> float:
        return float(self.answer(query))

    def answer(self, query: SteadyQuery) -> Answer:
        if query not in self._answers:
            is_new = query not in self.queries
            settled = self._solve([query]) if is_new and TIME in query.reads else self._settled
            (answer,) = settled.answers([query])
            if is_new and answer.error > REGROW_BEYOND * (self.tol or math.inf) * max(1, abs(answer)):
                (answer,) = self._solve([query]).answers([query])
            self._answers[query] = answer
        return self._answers[query]

    def distribution(self, expressions: Mapping[str, Node] | None, observation: Observation) -> pd.Series:
        expressions = self.program.visible if expressions is None else expressions
        timed = [SteadyMean(label, node) for label, node in expressions.items() if TIME in node.reads]
        settled = self._solve([SteadyMean("1", ONE), *timed]) if timed else self._settled
        return settled.regime.distribution(expressions, observation)

    def interval(self, query: Interval) -> Distribution:
        return self._law(query)

    def sojourn(self, query: Sojourn) -> Distribution:
        return self._law(query)
