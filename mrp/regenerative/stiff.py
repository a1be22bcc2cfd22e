"""A clock so long, beside the events beneath it, that their series would have millions of terms.

If it has few states, exp(Qt) is found instead at the nodes of a quadrature rule, by squaring. The state
at firing integrates that against the law, and the time on the way against its survival function.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from mrp.arrays import Array, Sparse
from mrp.distributions.integrable import Integrable
from mrp.distributions.quadrature import Rule, density_rule
from mrp.numerics.uniformisation import squared
from mrp.regenerative.subordinated import Length, SubordinatedChain, Weights

_MOST_ENTRIES = 20_000  # of one matrix for each law; each has some thousands of nodes
_LONG_SERIES = 2048  # terms: a shorter series is always quicker
_SQUARING_COST, _TERM_OVERHEAD = 2000, 1e5  # of squaring, in units of states^3; of one term, in entries
_TAYLOR = 170  # terms for exp(Qt) where at most one event is expected: the next underflows
_UNCOVERED = 1e-12  # a share of a moment that lies beyond the rule, and is no mere rounding


def fastest_form(clock: SubordinatedChain) -> SubordinatedChain:
    """The clock as it is, or as a StiffClock if that is quicker."""
    size = len(clock.states)
    is_possible = len(clock.laws) * size**2 <= _MOST_ENTRIES and all(
        isinstance(x, Integrable) for x in clock.laws
    )
    if not is_possible or clock.short:
        return clock
    even = max(_LONG_SERIES, _SQUARING_COST * size**3 / (clock.jumps.nnz * size + _TERM_OVERHEAD))
    if found := clock.length_within(even, clock.negligible, clock.basis):
        clock.length = found
        return clock
    return StiffSubordinatedChain(clock)


class Exponentials:
    """Stands in for `Powers`. `stack[k]` is exp(Qt) at node k."""

    def __init__(self, stack: Array) -> None:
        self._stack = stack

    def _mixed(self, table: Array, law_of: Array) -> Array:
        """Each state's row of the weighted sum of the matrices: [state, state] or [state, state, s]."""
        rows = [self._stack[:, state].T @ table[:, law] for state, law in enumerate(law_of)]
        return np.array(rows)

    def sum(self, x: Any, table: Array, law_of: Array) -> Any:
        mixed = self._mixed(table, law_of)
        if mixed.ndim == 3:
            return np.einsum("ijs,is->js", mixed, x)
        return sparse.csr_array(mixed.T) @ x if sparse.issparse(x) else mixed.T @ x

    def gather(self, y: Array, table: Array, law_of: Array) -> Array:
        values = self._stack @ y
        return np.array([values[:, state] @ table[:, law] for state, law in enumerate(law_of)])

    def each(self, x: Any, count: int, left: bool = True) -> Iterator[Any]:
        for matrix in self._stack.transpose(0, 2, 1) if left else self._stack:
            yield (sparse.csr_array(matrix) if sparse.issparse(x) else matrix) @ x

    def fold(self, term: Callable[[int], Array], count: int) -> Array:
        return np.einsum("kij,kj->i", self._stack, [term(k) for k in range(count)])


class StiffSubordinatedChain(SubordinatedChain):
    """Its terms are the nodes of two rules for each law in turn: one for firing, and one for waiting."""

    is_series = False

    def __init__(self, clock: SubordinatedChain) -> None:
        vars(self).update(vars(clock))
        self._rules = [rule for law in self.laws for rule in self._rules_of(law)]  # type: ignore[arg-type]
        self._ends = np.cumsum([0, *(len(rule.points) for rule in self._rules)])
        self.length = Length(int(self._ends[-1]), 0.0, False)
        self.basis = Exponentials(self._at(np.concatenate([rule.points for rule in self._rules])))
        self.reach, self.lost = len(self.states), 0.0

    @cached_property
    def _taylor(self) -> Array:
        """U^k, with one more state for having been cancelled."""
        size = len(self.states)
        jumps = np.eye(size + 1)
        jumps[:size] = np.column_stack([self.jumps.T.toarray(), self.exits.sum(axis=1) / self.rate])
        powers = [np.eye(size + 1)]
        for _ in range(min(_TAYLOR, size + 25)):  # until each entry has had its leading terms
            powers.append(powers[-1] @ jumps)
        return np.array(powers)

    def _at(self, times: Array) -> Array:
        doublings = np.ceil(np.log2(np.maximum(self.rate * times, 1))).astype(int)
        means, k = np.ldexp(self.rate * times, -doublings)[:, None], np.arange(len(self._taylor))
        stack = np.tensordot(
            np.exp(special.xlogy(k, means) - means - special.gammaln(k + 1)), self._taylor, 1
        )
        for done in range(doublings.max(initial=0)):
            stack[doublings > done] = squared(stack[doublings > done])
        return np.ascontiguousarray(stack[:, :-1, :-1])

    def _rules_of(self, law: Integrable) -> tuple[Rule, Rule]:
        size = len(self.states)
        blend = np.random.default_rng(0).random((size, size)) / size

        def shape(t: Array) -> Array:
            """Every feature of exp(Qt) shows in this, so that the panels are made fine enough for it."""
            return np.tensordot(self._at(t), blend, 2) + (self._kinks(t) if self.timer.chances else 0)

        whole = law.whole_rule
        top = max(whole.highs.max(initial=0), whole.points.max())
        octaves = 2.0 ** np.arange(math.ceil(math.log2(max(self.rate * top, 1)))) / self.rate
        edges = np.unique(np.concatenate([[0, top], octaves, whole.lows, whole.highs, list(law.delays)]))
        unit = law.mean or 1.0
        waiting = density_rule(edges[edges <= top], lambda t: law.survival(t) / unit, None, shape)
        return law.quadrature_rule(octaves, shape), Rule(
            waiting.points, waiting.masses * unit, waiting.lows, waiting.highs
        )

    def weights(self, s: Array | None = None, order: int = 0, waits: bool = False) -> Weights:
        shape = (2, self.terms, len(self.laws))
        tables = np.zeros(shape) if s is None else np.zeros((*shape, len(s)), dtype=complex)
        for number, rule in enumerate(self._rules):
            law, side = divmod(number, 2)
            if s is None:
                with np.errstate(over="ignore"):
                    column = rule.masses * np.minimum(rule.points**order, 1e300)
                total = self.laws[law].moment(order + side) / (order + 1) ** side
                if _UNCOVERED * total < (beyond := total - column.sum()) < math.inf:
                    column[rule.points.argmax()] += beyond
            else:
                column = rule.transform(s, sparse.eye_array(len(rule.points), format="csr")).T
            tables[side, self._ends[number] : self._ends[number + 1], law] = column
        return Weights(tables[0], tables[1], self.timed(lambda t: t**order, s))

    def _expansion(self, number: int, edges: Sequence[float] | Array, until: float) -> tuple[Rule, Sparse]:
        rule = self._rules[2 * number]
        return rule, sparse.eye_array(
            len(rule.points), self.terms, k=int(self._ends[2 * number]), format="csr"
        )
