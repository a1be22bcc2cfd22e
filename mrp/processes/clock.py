"""One general clock, and the exponential events that run beneath it.

With Q their generator, U = I + Q/q and a_k the chance of k Poisson(q) points in one duration, the
state at firing is sum a_k U^k, and the time spent on the way is sum (1 - a_0 - ... - a_k)/q U^k.
The series ends when the weights do, or when U^k has settled; its last term takes all that is left.

Vectors are columns: an array with a row for each of the clock's states, or a sparse matrix.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from mrp._types import Array, Sparse
from mrp.errors import InputError, StateLimitError
from mrp.laws import Law
from mrp.laws.quadrature import Function, Rule, poisson_edges, poisson_matrix
from mrp.processes.powers import Powers, added, scaled
from mrp.space.graph import Timer

NEGLIGIBLE = 1e-17  # the weight that a series may leave to its last term
_MOST_TERMS = 1_000_000
_MOST_WORK = 1e9  # terms times entries of U: about a second for each series


class Weights(NamedTuple):
    """The coefficients of the series, as [term, law] or [term, law, s]."""

    fire: Array
    wait: Array
    timed: list[Array] | None = None  # where outcomes use elapsed, for each law: [branch, term, group(, s)]

    def at(self, k: int) -> "Weights":
        """Those of the k-th value of s."""
        return Weights(
            self.fire[..., k], self.wait[..., k], self.timed and [table[..., k] for table in self.timed]
        )


class Clock:
    """`inner` holds the rates that leave it running, `exits` those that cancel it, `fires` where it leads.

    `states` are numbers in the graph and `rows` their positions among the tangible states, which
    the columns of `exits` and `fires` count. `fires` has a matrix for each branch if outcomes use
    elapsed, and otherwise just one.
    """

    def __init__(
        self, timer: Timer, states: Array, rows: Array, inner: Sparse, exits: Sparse, fires: dict[int, Sparse]
    ) -> None:
        self.timer, self.states, self.rows = timer, states, rows
        self.inner, self.exits, self.fires = inner, exits, fires
        self.out = inner.sum(axis=1) + exits.sum(axis=1)
        self.rate = float(self.out.max()) or 1.0
        if csgraph.connected_components(inner.T, connection="strong")[0] < len(states):
            self.rate *= 1.05  # U could be periodic, and would never settle

    def start_in(self, starts: Array) -> None:
        """Evaluate the laws, only in the masked states: elsewhere they need not be defined."""
        self.laws, index = self.timer.laws(self.states[starts])
        self.law_of = index[np.maximum(np.cumsum(starts) - 1, 0)]
        self.means = np.array([law.mean for law in self.laws])

    @cached_property
    def jumps(self) -> Sparse:
        """U, transposed."""
        jumps = sparse.csr_array(((self.inner + sparse.diags_array(self.rate - self.out)) / self.rate).T)
        jumps.eliminate_zeros()
        return jumps

    @cached_property
    def _powers(self) -> Powers:
        return Powers(self.jumps)

    @cached_property
    def terms(self) -> int:
        if not self.out.any():
            return 1
        count = 32
        while True:
            left = np.max([law._counts(self.rate, count)[1] for law in self.laws], axis=0)
            left *= np.maximum(1, np.arange(count) / 30) ** 2  # a queue's mean feels the tail's second moment
            if ended := left[-1] < NEGLIGIBLE:
                count = int(np.argmax(left < NEGLIGIBLE)) + 1
            if (not ended or count > 24) and (settled := self._powers.settles(count)):
                return settled
            if ended:
                return count
            work = self._powers.work(count) if len(self.laws) == 1 else count * self.jumps.nnz
            if count > _MOST_TERMS or work > _MOST_WORK:
                raise StateLimitError(
                    f"more than {count:,} events can happen during one run of {self.timer.name}, on "
                    f"{len(self.states):,} states: too many to sum. Truncate more tightly, or use simulate."
                )
            count *= 2

    @cached_property
    def plain(self) -> Weights:
        return self.weights()

    @cached_property
    def lost(self) -> float:
        """The share of the counts' second moment that lay in weights too small for an FFT to resolve."""
        fire, k = self.plain.fire, np.arange(self.terms, dtype=float)
        last = self.terms - 1 - (fire[::-1] > 0).argmax(axis=0)
        tail = fire[last, range(len(last))] * (last < self.terms - 1) * k[last] ** 3 / 10
        return float((tail / (1 + k**2 @ fire)).max())

    def weights(self, s: Array | None = None, order: int = 0) -> Weights:
        """The coefficients, with each path weighted by exp(-st), or else by t^order, for its duration t."""
        tables = [self.discounted(law, s) if s is not None else self._raised(law, order) for law in self.laws]
        fire, wait = (np.stack([table[k] for table in tables], axis=1) for k in (0, 1))
        return Weights(fire, wait, self.timed(lambda t: t**order, s))

    def _raised(self, law: Law, order: int) -> tuple[Array, Array]:
        total = law.moment(order)
        if not self.out.any():
            return np.array([total]), np.array([law.mean * (not order)])
        # t^m times the chance of k points is a multiple of the chance of k + m points.
        exactly, more = law._counts(self.rate, self.terms + order)
        factor = special.poch(np.arange(self.terms) + 1.0, order) / self.rate**order
        fire, wait = exactly[order:] * factor, more[order:] * factor / self.rate
        if not order:
            fire[-1] += more[-1]
            if more[-1] >= NEGLIGIBLE:
                wait[-1] += max(law.mean - wait.sum(), 0)
        elif total < math.inf:
            fire[-1] += max(total - fire.sum(), 0)
        return fire, wait

    def discounted(self, law: Law, s: Array) -> tuple[Array, Array]:
        if self.terms == 1:
            return law.lst(s)[None] + 0j, np.zeros((1, len(s)))
        fire = law._discounted(self.rate, self.terms, s).T + 0j
        wait = waiting_weights(fire, 1.0, self.rate, s) if self.exits.nnz else np.zeros(fire.shape)
        fire[-1] += law.lst(s) - fire.sum(axis=0)
        return fire, wait

    @cached_property
    def _chances(self) -> tuple[Array, Callable[[Array], Array]]:
        assert self.timer.chances is not None
        return self.timer.chances(self.states)

    def timed(
        self,
        factor: Function,
        s: Array | None = None,
        edges: Sequence[float] | Array = (),
        until: float = math.inf,
    ) -> list[Array] | None:
        """The firing weights of outcomes that use elapsed, for durations t <= until, each times factor(t)."""
        if self.timer.chances is None:
            return None
        group, chances = self._chances
        possible = np.zeros((len(chances(np.zeros(0))), len(group)), dtype=bool)
        for branch, fire in self.fires.items():
            possible[branch] = fire.sum(axis=1) > 0
        # One function with every kink.
        blend = np.random.default_rng(0).random((len(possible), group.max() + 1))
        blend /= blend.sum()
        tables = []
        for law in self.laws:
            rule = self.rule(law, edges, lambda t: np.einsum("btg,bg->t", chances(t), blend), until)
            values = chances(rule.points)
            if (np.einsum("btg,t->bg", values, rule.masses)[:, group][~possible] > 1e-12).any():
                raise InputError(
                    f"events.{self.timer.name}.outcomes: an outcome is possible only for a very narrow range "
                    "of elapsed. Widen the range, or give it a tiny probability elsewhere."
                )
            counts = poisson_matrix(self.rate * rule.points, self.terms).T * factor(rule.points)
            if s is None:
                tables.append(np.array([(counts * rule.masses) @ part for part in values]))
            else:
                masses = rule.transform(s, sparse.eye_array(len(rule.points), format="csr"))
                tables.append(
                    np.stack([[(counts * mass) @ part for part in values] for mass in masses], axis=-1)
                )
        return tables

    def rule(self, law: Law, edges: Sequence[float] | Array, shape: Function | None, until: float) -> Rule:
        rule = law._rule(np.append(poisson_edges(self.rate, self.terms), edges), shape, high=until)
        if rule is None:
            raise InputError(
                f"events.{self.timer.name}: outcomes cannot use elapsed under {law}, which is known only by "
                "its transform. Declare its parts as events of their own, or use simulate."
            )
        return rule

    def series(self, x: Any, table: Array) -> Any:
        """sum table[k, law] x U^k, where law is that of the starting state."""
        return self._powers.sum(x, table, self.law_of)

    def fired(self, x: Any, weights: Weights) -> dict[int, Any]:
        """Where the clock fires, given that it starts as x says; keyed like `fires`."""
        if weights.timed is None:
            return dict.fromkeys(self.fires, self.series(x, weights.fire))
        totals: dict[int, Any] = {}
        for number, table in enumerate(weights.timed):
            power = scaled(x, 1.0 * (self.law_of == number), True)
            for k in range(self.terms):
                for branch in self.fires:
                    term = scaled(power, table[branch, k][self._chances[0]], True)
                    totals[branch] = added(totals[branch], term) if branch in totals else term
                power = self.jumps @ power
        return totals

    def onward(self, x: Any, weights: Weights) -> Any:
        """Where the next regeneration is, among all the tangible states."""
        parts = [self.fires[branch].T @ part for branch, part in self.fired(x, weights).items()]
        if self.exits.nnz:
            parts.append(self.exits.T @ self.series(x, weights.wait))
        return sum(parts[1:], parts[0])

    def durations(self) -> Array:
        """From each state, the mean time until the clock fires or is cancelled."""
        if not self.exits.nnz:
            return self.means[self.law_of]
        total, alive = np.zeros(len(self.states)), np.ones(len(self.states))
        for row in self.plain.wait:
            total += row[self.law_of] * alive
            alive = self.jumps.T @ alive
        return total

    def twin_fires(self) -> Sparse:
        """Where it leads, with outcomes that use elapsed averaged under the first law."""
        if self.plain.timed is None:
            return self.fires[0]
        chances = self.plain.timed[0].sum(axis=1)[:, self._chances[0]] + 1e-9  # the twin keeps every edge
        parts = [scaled(fire, chances[branch], True) for branch, fire in self.fires.items()]
        return sum(parts[1:], parts[0])

    @cached_property
    def reach(self) -> int:
        """How many states one run can lead to, from a few typical starts."""
        size = len(self.states)
        seen = np.zeros((size, 3), dtype=bool)
        seen[[0, size // 7, size // 2], [0, 1, 2]] = True
        if size * self.terms > 3e7:
            return min(size, self.terms**2)
        for _ in range(self.terms - 1):
            seen |= self.jumps @ seen > 0
        return int(seen.sum(axis=0).max())


def waiting_weights(fire: Array, mass: Any, rate: float, s: Array) -> Array:
    """The discounted time spent after exactly k points, from the discounted firing weights."""
    wait = np.empty_like(fire)
    for k, row in enumerate(fire):
        wait[k] = (mass - row) / (rate + s)
        mass = rate * wait[k]
    return wait
