"""One general clock, and the exponential events that run beneath it.

With Q their generator, U = I + Q/q and a_k the chance of k Poisson(q) points in one duration, the
state at firing is sum a_k U^k, and the time spent on the way is sum (1 - a_0 - ... - a_k)/q U^k.
The series ends when the weights do, or when U^k has settled; its last term takes all that is left.
What that misplaces is `dropped`. Whoever finds it large beside a result asks again with less `negligible`.

Vectors are columns: an array with a row for each of the clock's states, or a sparse matrix.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from mrp.arrays import Array, Sparse
from mrp.distributions import Distribution
from mrp.distributions.quadrature import Function, Rule, poisson_edges, poisson_matrix
from mrp.errors import InputError, StateLimitError
from mrp.regenerative.powers import DEEPEST, NEGLIGIBLE, Powers, added, scaled
from mrp.statespace.graph import Timer

_MOST_TERMS = 1_000_000
_FIRST_COUNT = 32  # of the weights, which then doubles
_MOST_WORK = 1e9  # terms times entries of U: about a second for each series
_FEW_STATES, _FEW_LAWS, _FEW_TERMS = 200, 8, 1024  # within these, a series is cheap enough to sum to the end
_SOME_STATES, _AMPLE = 50_000, 1e-24  # within these, a few more terms are cheaper than a second try
_MOST_FOLLOWED = 3e7  # states times terms: a second to follow a few runs, and count where they lead
_SAMPLED_STARTS = 16  # enough for the order of magnitude of a mean
_QUADRATIC_FROM = 30  # terms: a queue's mean feels the second moment of those beyond
_OUTLASTED = 1e-43  # times `negligible`: a long clock's moments magnify what has not yet cancelled it


@lru_cache(maxsize=256)
def _poisson_weights(law: Distribution, rate: float, count: int) -> tuple[Array, Array]:
    """Each round of a truncation asks for the same ones again."""
    return law.poisson_weights(rate, count)


class Length(NamedTuple):
    terms: int
    dropped: float
    is_settled: bool  # then the last term stands for all the later ones, whose weight may be large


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


class SubordinatedChain:
    """`inner` holds the rates that leave it running, `exits` those that cancel it, `fires` where it leads.

    `states` are numbers in the graph and `rows` their positions among the tangible states, which
    the columns of `exits` and `fires` count. `fires` has a matrix for each branch if outcomes use
    elapsed, and otherwise just one.
    """

    is_series = True

    def __init__(
        self, timer: Timer, states: Array, rows: Array, inner: Sparse, exits: Sparse, fires: dict[int, Sparse]
    ) -> None:
        self.timer, self.states, self.rows = timer, states, rows
        self.inner, self.exits, self.fires = inner, exits, fires
        self.out = inner.sum(axis=1) + exits.sum(axis=1)
        self.rate = float(self.out.max()) or 1.0
        count, self._classes = csgraph.connected_components(inner.T, connection="strong")
        if count < len(states):
            self.rate *= 1.05  # U could be periodic, and would never settle

    def start_in(self, starts: Array, negligible: float) -> None:
        """Evaluate the laws, only in the masked states: elsewhere they need not be defined."""
        self.laws, index = self.timer.laws(self.states[starts])
        self.law_of = index[np.maximum(np.cumsum(starts) - 1, 0)]
        self.means = np.array([law.mean for law in self.laws])
        self.noise = max(law.weight_error for law in self.laws) * bool(self.out.any())
        self.negligible = negligible
        is_cheap = len(self.states) <= _FEW_STATES and len(self.laws) <= _FEW_LAWS and not self.noise
        self._wished = DEEPEST if is_cheap else negligible
        if len(self.states) <= _SOME_STATES and not self.noise:
            self._wished = min(self._wished, _AMPLE)

    @cached_property
    def jumps(self) -> Sparse:
        """U, transposed."""
        jumps = sparse.csr_array(((self.inner + sparse.diags_array(self.rate - self.out)) / self.rate).T)
        jumps.eliminate_zeros()
        return jumps

    def _powers(self, negligible: float) -> Powers:
        sources, targets = self.inner.nonzero()
        leaving = np.append(sources[self._classes[sources] != self._classes[targets]], self.exits.indices)
        lasting = np.where(np.isin(self._classes, self._classes[leaving]), -1, self._classes)
        return Powers(self.jumps, lasting, max(negligible * (_OUTLASTED if self.exits.nnz else 1), DEEPEST))

    @cached_property
    def basis(self) -> Any:
        """The matrices that the weights multiply."""
        return self._powers(self.negligible)

    def length_within(self, most: float, negligible: float, powers: Powers) -> Length | None:
        """The shortest series that drops no more than `negligible`, if it has at most about `most` terms."""
        count = _FIRST_COUNT
        while True:
            left = np.max([_poisson_weights(law, self.rate, count)[1] for law in self.laws], axis=0)
            left *= np.maximum(1, np.arange(count) / _QUADRATIC_FROM) ** 2
            if ended := left[-1] < negligible:
                count = int(np.argmax(left < negligible)) + 1
            may_settle = powers.blur <= negligible or negligible >= NEGLIGIBLE
            if may_settle and (not ended or count > 24) and (settled := powers.settles(count)):
                dropped = powers.blur * min(left[min(settled, count) - 1], 1)
                return Length(settled, dropped * (dropped > DEEPEST), True)
            if ended:
                return Length(count, left[count - 1] * (negligible > DEEPEST), False)
            work = powers.work(count) if len(self.laws) == 1 else count * self.jumps.nnz
            if count >= most or work > _MOST_WORK:
                return None
            count *= 2

    @cached_property
    def short(self) -> Length | None:
        """The series, if it is short."""
        if not self.out.any():
            return Length(1, 0.0, True)
        return (
            self.length_within(_FEW_TERMS, self._wished, self._powers(self._wished))
            if self._wished < self.negligible
            else None
        )

    @cached_property
    def length(self) -> Length:
        if (found := self.short or self.length_within(_MOST_TERMS, self.negligible, self.basis)) is None:
            raise StateLimitError(
                f"too many events can happen during one run of {self.timer.name}, on {len(self.states):,} "
                "states, to sum over them. Truncate more tightly, or use simulate."
            )
        return found

    @property
    def terms(self) -> int:
        return self.length.terms

    @cached_property
    def plain(self) -> Weights:
        return self.weights()

    @cached_property
    def lost(self) -> float:
        """The share of the counts' second moment that lay in weights too small for an FFT to resolve."""
        fire, k = self.plain.fire, np.arange(self.terms, dtype=float)
        last = self.terms - 1 - (fire[::-1] > 0).argmax(axis=0)
        smallest = fire[last, range(len(last))]
        tail = smallest * ((last < self.terms - 1) | (smallest < 10 * self.noise)) * k[last] ** 3 / 10
        return float((tail / (1 + k**2 @ fire)).max())

    def weights(self, s: Array | None = None, order: int = 0, waits: bool = False) -> Weights:
        """The coefficients, with each path weighted by exp(-st), or else by t^order, for its duration t.

        Under exp(-st), those for waiting are left at 0 unless the clock can be cancelled, or `waits` asks.
        """
        tables = [
            self.discounted(law, s, waits) if s is not None else self._raised(law, order) for law in self.laws
        ]
        fire, wait = (np.stack([table[k] for table in tables], axis=1) for k in (0, 1))
        return Weights(fire, wait, self.timed(lambda t: t**order, s))

    def _raised(self, law: Distribution, order: int) -> tuple[Array, Array]:
        total = law.moment(order)
        if not self.out.any():
            return np.array([total]), np.array([law.mean * (not order)])
        # t^m times the chance of k points is a multiple of the chance of k + m points.
        enough = max(_FIRST_COUNT, 1 << (self.terms + order - 1).bit_length())
        exactly, more = (
            weights[: self.terms + order] for weights in _poisson_weights(law, self.rate, enough)
        )
        factor = special.poch(np.arange(self.terms) + 1.0, order) / self.rate**order
        fire, wait = exactly[order:] * factor, more[order:] * factor / self.rate
        if not order:
            fire[-1] += more[-1]
        if self.length.is_settled and more[-1] >= NEGLIGIBLE:  # so the difference is more than rounding
            if not order:
                wait[-1] += max(law.mean - wait.sum(), 0)
            elif total < math.inf:
                fire[-1] += max(total - fire.sum(), 0)
        return fire, wait

    def discounted(self, law: Distribution, s: Array, waits: bool = False) -> tuple[Array, Array]:
        if not self.out.any():
            return law.lst(s)[None] + 0j, law.one_minus_lst(s)[None] / s if waits else np.zeros((1, len(s)))
        fire = law.discounted_poisson_weights(self.rate, self.terms, s).T + 0j
        wait = np.zeros(fire.shape, dtype=complex)
        if self.exits.nnz or waits:
            wait = waiting_weights(fire, law.one_minus_lst(self.rate + s), self.rate, s)
            if self.length.is_settled:
                wait[-1] += law.one_minus_lst(s) / s - wait.sum(axis=0)
            else:  # where s is small the same recursion runs from the far end, and then never subtracts
                slow = np.abs(s) * self.terms < self.rate
                wait[-1, slow] = 0
                for k in range(self.terms - 1, 0, -1) if slow.any() else ():
                    wait[k - 1, slow] = (fire[k, slow] + (self.rate + s[slow]) * wait[k, slow]) / self.rate
        if self.length.is_settled:
            fire[-1] += law.lst(s) - fire.sum(axis=0)
        return fire, wait

    def shortfall(self, s: Array, weights: Weights) -> Array:
        """From each state, 1 less the transform of the time until it fires or is cancelled: [state, s]."""
        if self.exits.nnz:
            return s * self.basis.gather(np.ones(len(self.states)), weights.wait, self.law_of)
        return np.array([law.one_minus_lst(s) for law in self.laws])[self.law_of]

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
        tables = []
        for number in range(len(self.laws)):
            rule, expansion = self._expansion(number, edges, until)
            values = chances(rule.points)
            if (np.einsum("btg,t->bg", values, rule.masses)[:, group][~possible] > 1e-12).any():
                raise InputError(
                    f"events.{self.timer.name}.outcomes: an outcome is possible only for a very narrow range "
                    "of elapsed. Widen the range, or give it a tiny probability elsewhere."
                )
            counts = expansion.T * factor(rule.points)
            if s is None:
                tables.append(np.array([(counts * rule.masses) @ part for part in values]))
            else:
                masses = rule.transform(s, sparse.eye_array(len(rule.points), format="csr"))
                tables.append(
                    np.stack([[(counts * mass) @ part for part in values] for mass in masses], axis=-1)
                )
        return tables

    def _kinks(self, t: Array) -> Array:
        """One function of the duration that has every kink of the outcomes' chances."""
        values = self._chances[1](t)
        blend = np.random.default_rng(0).random((len(values), values.shape[2]))
        return np.einsum("btg,bg->t", values, blend / blend.sum())

    def _expansion(self, number: int, edges: Sequence[float] | Array, until: float) -> tuple[Rule, Sparse]:
        """A rule for one law, and the weight of each term at each of its points."""
        law = self.laws[number]
        rule = law.quadrature_rule(
            np.append(poisson_edges(self.rate, self.terms), edges), self._kinks, high=until
        )
        if rule is None:
            raise InputError(
                f"events.{self.timer.name}: outcomes cannot use elapsed under {law}, which is known only by "
                "its transform. Declare its parts as events of their own, or use simulate."
            )
        return rule, poisson_matrix(self.rate * rule.points, self.terms, self.terms <= _FEW_TERMS)

    def series(self, x: Any, table: Array) -> Any:
        """sum table[k, law] x U^k, where law is that of the starting state."""
        return self.basis.sum(x, table, self.law_of)

    def fired(self, x: Any, weights: Weights) -> dict[int, Any]:
        """Where the clock fires, given that it starts as x says; keyed like `fires`."""
        if weights.timed is None:
            return dict.fromkeys(self.fires, self.series(x, weights.fire))
        totals: dict[int, Any] = {}
        for number, table in enumerate(weights.timed):
            starts = scaled(x, 1.0 * (self.law_of == number), True)
            for k, power in enumerate(self.basis.each(starts, self.terms)):
                for branch in self.fires:
                    term = scaled(power, table[branch, k][self._chances[0]], True)
                    totals[branch] = added(totals[branch], term) if branch in totals else term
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
        return self.basis.gather(np.ones(len(self.states)), self.plain.wait, self.law_of)

    def outlook(self, h: Array) -> Array:
        """From each state, the mean of h at the next regeneration: the transpose of `onward`."""
        after = {branch: fire @ h for branch, fire in self.fires.items()}
        return self.earned(after, self.exits @ h if self.exits.nnz else None)

    def earned(self, after: dict[int, Array], beneath: Array | None) -> Array:
        """From each state, the mean of what one run earns: on firing, by branch, and in each unit of time."""
        weights = self.plain
        if weights.timed is None:
            total = self.basis.gather(after[0], weights.fire, self.law_of)
        else:
            total, group = np.zeros(len(self.states)), self._chances[0]
            for number, table in enumerate(weights.timed):

                def term(k: int, table: Array = table) -> Any:
                    return sum(table[branch, k][group] * values for branch, values in after.items())

                total += (self.law_of == number) * self.basis.fold(term, self.terms)
        if beneath is not None:
            total = total + self.basis.gather(beneath, weights.wait, self.law_of)
        return total

    def exponential_fires(self) -> Sparse:
        """Where it leads, with outcomes that use elapsed averaged under the first law."""
        if self.plain.timed is None:
            return self.fires[0]
        chances = self.plain.timed[0].sum(axis=1)[:, self._chances[0]] + 1e-9  # the twin keeps every edge
        parts = [scaled(fire, chances[branch], True) for branch, fire in self.fires.items()]
        return sum(parts[1:], parts[0])

    def _reaches(self, starts: Array) -> Array:
        """How many states one run can lead to, from each of these."""
        size = len(self.states)
        if size * self.terms > _MOST_FOLLOWED:
            return np.full(len(starts), min(size, self.terms**2))
        seen = np.arange(size)[:, None] == starts
        for _ in range(self.terms - 1):
            seen |= self.jumps @ seen > 0
        return seen.sum(axis=0)

    @cached_property
    def reach(self) -> int:
        """The most, from a few typical starts."""
        size = len(self.states)
        return int(self._reaches(np.array([0, size // 7, size // 2])).max())

    @property
    def mean_reach(self) -> float:
        """Slower to find, but far smaller where only a few starts lead everywhere."""
        starts = np.random.default_rng(0).integers(len(self.states), size=_SAMPLED_STARTS)
        return float(self._reaches(starts).mean())


def waiting_weights(fire: Array, first: Array, rate: float, s: Array) -> Array:
    """The discounted time spent after exactly k points, from the discounted firing weights.

    `first` is what starts, less fire[0].
    """
    wait = np.empty_like(fire)
    wait[0] = first / (rate + s)
    for k in range(1, len(fire)):
        wait[k] = (rate * wait[k - 1] - fire[k]) / (rate + s)
    return wait
