"""The subordinated CTMC of a stiff clock: one so long that uniformisation would take millions of terms.

If the chain has few states, the two integrals of `subordinated` are found by quadrature instead:

    Omega = int exp(Qt) dF(t)         = sum u_k exp(Q t_k),
    Psi   = int exp(Qt) (1 - F(t)) dt = sum v_k exp(Q r_k).

The first rule integrates against the law, and the second against its survival function. At each node the
matrix exponential is found by scaling and squaring, from a short uniformisation series.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse, special

from mrp.arrays import Array, Matrix, Sparse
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
    """Return the chain as it is, or as a `StiffSubordinatedChain` if quadrature beats uniformisation."""
    size = len(clock.states)
    is_small = len(clock.laws) * size**2 <= _MOST_ENTRIES
    is_integrable = is_small and all(isinstance(law, Integrable) for law in clock.laws)
    if not is_integrable or clock.short_length:
        return clock
    term_cost = clock.jumps.nnz * size + _TERM_OVERHEAD
    break_even_terms = max(_LONG_SERIES, _SQUARING_COST * size**3 / term_cost)
    if length := clock.length_within(break_even_terms):
        clock.cut_at(length)
        return clock
    return StiffSubordinatedChain(clock)


class Exponentials:
    """Matrix exponentials as a `Basis`, in place of the powers of U. `stack[k]` is exp(Qt) at node k."""

    def __init__(self, stack: Array) -> None:
        self._stack = stack

    def _mixed(self, table: Array, law_of: Array) -> Array:
        """Return each state's row of the weighted sum of the matrices, as [state, state(, s)]."""
        rows = [self._stack[:, state].T @ table[:, law] for state, law in enumerate(law_of)]
        return np.array(rows)

    def sum(self, x: Matrix, table: Array, law_of: Array) -> Matrix:
        """Return sum table[k, law] x exp(Q t_k), where law is that of the starting state."""
        mixed = self._mixed(table, law_of)
        if mixed.ndim == 3:
            return np.einsum("ijs,is->js", mixed, x)
        return sparse.csr_array(mixed.T) @ x if sparse.issparse(x) else mixed.T @ x

    def gather(self, y: Array, table: Array, law_of: Array) -> Array:
        """Return sum table[k, law] exp(Q t_k) y: the transpose of `sum`."""
        values = self._stack @ y
        return np.array([values[:, state] @ table[:, law] for state, law in enumerate(law_of)])

    def each(self, x: Matrix, count: int, left: bool = True) -> Iterator[Matrix]:
        """Yield x exp(Q t_k), or exp(Q t_k) x if not `left`, for every node."""
        for matrix in self._stack.transpose(0, 2, 1) if left else self._stack:
            yield (sparse.csr_array(matrix) if sparse.issparse(x) else matrix) @ x

    def fold(self, term: Callable[[int], Array], count: int) -> Array:
        """Return sum exp(Q t_k) term(k), over the `count` nodes."""
        return np.einsum("kij,kj->i", self._stack, [term(k) for k in range(count)])


class StiffSubordinatedChain(SubordinatedChain):
    """A subordinated chain whose terms are the nodes of quadrature rules, and not Poisson counts.

    Each law in turn has two rules: one for the state at firing, and one for the time spent on the way.
    """

    is_series = False

    def __init__(self, clock: SubordinatedChain) -> None:
        vars(self).update(vars(clock))  # take over the chain's matrices and laws
        self._rules: list[Rule] = []
        for law in self.laws:
            assert isinstance(law, Integrable)
            self._rules.extend(self._rules_of(law))
        self._ends = np.cumsum([0, *(len(rule.points) for rule in self._rules)])
        self.length = Length(int(self._ends[-1]), 0.0, is_settled=False)
        self._nodes = np.concatenate([rule.points for rule in self._rules])
        self.basis = Exponentials(self._exponentials_at(self._nodes))
        self.reach = len(self.states)
        self.lost = 0.0

    @cached_property
    def _uniformised_powers(self) -> Array:
        """The first powers U^k as dense matrices, with one more state for having been cancelled."""
        size = len(self.states)
        jumps = np.eye(size + 1)
        jumps[:size] = np.column_stack([self.jumps.T.toarray(), self.exits.sum(axis=1) / self.rate])
        powers = [np.eye(size + 1)]
        for _ in range(min(_TAYLOR, size + 25)):  # until each entry has had its leading terms
            powers.append(powers[-1] @ jumps)
        return np.array(powers)

    def _short_steps(self, times: Array) -> tuple[Array, Array]:
        """Return how often a short step is doubled to reach each time, and that step's Poisson weights."""
        doublings = np.ceil(np.log2(np.maximum(self.rate * times, 1))).astype(int)
        means = np.ldexp(self.rate * times, -doublings)[:, None]  # qt / 2^doublings, which is at most 1
        k = np.arange(len(self._uniformised_powers))
        return doublings, np.exp(special.xlogy(k, means) - means - special.gammaln(k + 1))

    def _exponentials_at(self, times: Array) -> Array:
        """Return exp(Qt) for each time, as [time, state, state], by scaling and squaring."""
        doublings, poisson = self._short_steps(times)
        stack = np.tensordot(poisson, self._uniformised_powers, 1)
        for done in range(doublings.max(initial=0)):
            stack[doublings > done] = squared(stack[doublings > done])
        return np.ascontiguousarray(stack[:, :-1, :-1])

    def differentiated(self, direction: Sparse) -> SubordinatedChain:
        """Return this chain with each exp(Qt) replaced by its derivative as Q moves in a direction."""
        powers, change = self._uniformised_powers, np.pad(direction.toarray() / self.rate, (0, 1))
        derivatives = [np.zeros(change.shape)]
        for power in powers[:-1]:
            derivatives.append(derivatives[-1] @ powers[1] + power @ change)
        doublings, poisson = self._short_steps(self._nodes)
        stack, slopes = np.tensordot(poisson, powers, 1), np.tensordot(poisson, derivatives, 1)
        for done in range(doublings.max(initial=0)):
            going = doublings > done
            slopes[going] = stack[going] @ slopes[going] + slopes[going] @ stack[going]
            stack[going] = squared(stack[going])
        chain = copy.copy(self)
        chain.basis = Exponentials(slopes[:, :-1, :-1])
        return chain

    def _rules_of(self, law: Integrable) -> tuple[Rule, Rule]:
        """Return quadrature rules against dF(t) and against (1 - F(t)) dt, both fine enough for exp(Qt)."""
        size = len(self.states)
        blend = np.random.default_rng(0).random((size, size)) / size

        def shape(t: Array) -> Array:
            """Every feature of exp(Qt) shows in this, so that the panels are made fine enough for it."""
            return np.tensordot(self._exponentials_at(t), blend, 2) + (
                self.kinks(t) if self.timer.chances else 0
            )

        whole = law.whole_rule
        top = max(whole.highs.max(initial=0), whole.points.max())
        octaves = 2.0 ** np.arange(math.ceil(math.log2(max(self.rate * top, 1)))) / self.rate
        edges = np.unique(np.concatenate([[0, top], octaves, whole.lows, whole.highs, list(law.delays)]))
        unit = law.mean or 1.0
        waiting = density_rule(edges[edges <= top], lambda t: law.survival(t) / unit, None, shape)
        firing = law.quadrature_rule(octaves, shape)
        return firing, Rule(waiting.points, waiting.masses * unit, waiting.lows, waiting.highs)

    def weights(self, s: Array | None = None, order: int = 0, waits: bool = False) -> Weights:
        shape = (2, self.terms, len(self.laws))
        tables = np.zeros(shape) if s is None else np.zeros((*shape, len(s)), dtype=complex)
        for number, rule in enumerate(self._rules):
            law, side = divmod(number, 2)  # side 0 is for firing, and side 1 for waiting
            if s is None:
                with np.errstate(over="ignore"):
                    column = rule.masses * np.minimum(rule.points**order, 1e300)
                # The exact integral is E[T^m] for firing, and E[T^(m+1)] / (m + 1) for waiting.
                exact = self.laws[law].moment(order + side) / (order + 1) ** side
                beyond = exact - column.sum()
                if _UNCOVERED * exact < beyond < math.inf:
                    column[rule.points.argmax()] += beyond
            else:
                column = rule.transform(s, sparse.eye_array(len(rule.points), format="csr")).T
            tables[side, self._ends[number] : self._ends[number + 1], law] = column
        return Weights(tables[0], tables[1], self.timed(lambda t: t**order, s))

    def _expansion(self, number: int, edges: Sequence[float] | Array, until: float) -> tuple[Rule, Sparse]:
        """Return one law's rule for firing, and the matrix that gives each of its nodes a term of its own."""
        rule, first_term = self._rules[2 * number], int(self._ends[2 * number])
        return rule, sparse.eye_array(len(rule.points), self.terms, k=first_term, format="csr")
