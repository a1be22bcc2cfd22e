"""The stationary autocovariance of a function f of the state: the mean of f(0) f(u), where f has mean 0.

In a Markov chain that is a transient mean, from the signed start pi f. Under a general clock the first look
falls in mid-run. If it falls at age a of a run that started as x says, and the second comes a time r later in
the same run, the two have the joint weight

    x exp(Qa) diag(f) exp(Qr).

Integrated over the age, this gives the part of the answer within one run directly, and the density with
which the first regeneration point comes at time r. What follows that is a delayed Markov renewal process,
whose transform is inverted.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mrp.answer import Answer, accuracy_of, estimate, widened
from mrp.arrays import Array, Sparse
from mrp.distributions.integrable import Atoms, Continuous, Integrable
from mrp.distributions.quadrature import ORDER, Rule, panel_rule, poisson_edges, poisson_matrix, poisson_span
from mrp.errors import MrpError, StateLimitError
from mrp.numerics.lattices import SAME_TIME, lattice_span
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.residual_life import residual_rule
from mrp.regenerative.reward_structure import RewardStructure
from mrp.regenerative.rewards import TransientRewards
from mrp.regenerative.subordinated import SubordinatedChain

_HORIZON = 8  # lags: an inversion gives what happens later a weight below 1e-10
_MOST_WORK, _MOST_ENTRIES = 3e10, 1e8  # multiplications, which take a minute; and numbers held at once
_LEAST_WORK = 1_000  # states that take as long as one step of a recursion does in any case
_NEGLIGIBLE = 1e-18  # the probability of a run that is too long to follow
_EVENTS_IN_A_PANEL = 48  # at most, but for a negligible chance, since a panel has five on average
_ROUNDING = 1e-11  # of the variance, from the quadrature


def autocovariances(equilibrium: Equilibrium, values: Array, lags: Array, tol: float) -> list[Answer]:
    """The mean of `values` now times `values` each lag later. They must have the long-run mean 0."""
    graph, process = equilibrium.graph, equilibrium.process
    rewards, signed = RewardStructure(graph, values), equilibrium.time * values
    if graph.discrete or not process.clocks:
        share = float(np.abs(signed).sum()) / 2
        above, below = (
            TransientRewards(graph, np.maximum(side * signed, 0) / share, [], rewards, tol).at(lags)
            for side in (1, -1)
        )
        return [
            (accuracy_of(high) + accuracy_of(low)).scaled(share).answer(share * (high - low))
            for high, low in zip(above, below, strict=True)
        ]
    if (exact := _on_a_lattice(equilibrium, values, lags)) is not None:
        return [estimate(_ROUNDING * float(signed @ values)).answer(value) for value in exact]
    runs = [
        _InterruptedRuns(clock, number, equilibrium.x[clock.states], values[clock.states])
        for clock in process.clocks.values()
        for number in range(len(clock.laws))
    ]
    endings = [each.endings(_HORIZON * float(lags.max())) for each in runs]

    def inflow(s: Array) -> Array:
        at_once = (signed[process.tangible] * process.free)[:, None]
        return at_once + sum(rule.transform(s, densities).T for rule, densities in endings)

    variance = float(signed @ values)
    transient = TransientRewards(graph, equilibrium.x / equilibrium.x.sum(), [], rewards, tol)
    later = transient.after_a_delay(inflow, tuple(each.law for each in runs), lags, variance)
    within = sum((each.within(lags) for each in runs), np.zeros(len(lags)))
    return [
        widened(accuracy_of(part).answer(part + own), estimate(_ROUNDING * variance))
        for part, own in zip(later, within, strict=True)
    ]


def _on_a_lattice(equilibrium: Equilibrium, values: Array, lags: Array) -> Array | None:
    """The autocovariances if time passes only in fixed stays on a lattice; None if not, or if it is too fine.

    They are then linear between the multiples of its span, and a backward recursion gives them there.
    """
    process = equilibrium.process
    lengths, fires = np.zeros(process.size), sparse.csr_array((process.size,) * 2)
    for clock in process.clocks.values():
        is_fixed = all(isinstance(law, Atoms) and len(law.values) == 1 and law.mean for law in clock.laws)
        if not is_fixed or clock.out.any() or clock.timer.chances:
            return None
        lengths[clock.rows] = clock.means[clock.law_of]
        fires += sparse.eye_array(process.size, format="csc")[:, clock.rows] @ clock.fires[0]
    span = lattice_span(frozenset(np.unique(lengths).tolist()))
    if equilibrium.time[process.tangible] @ process.free or span is None:
        return None
    if (count := int(lags.max() / span) + 2) * max(process.size, _LEAST_WORK) > _MOST_ENTRIES:
        return None
    f, spans, states = values[process.tangible], np.rint(lengths / span).astype(int), np.arange(process.size)
    starts = equilibrium.x[process.tangible] * f * span
    totals = np.zeros((count + 1, process.size))  # of the mean of f, over the first n spans after a stay ends
    at_multiples = np.empty(count)
    for n in range(count):
        since = np.maximum(n - spans, 0)
        at_multiples[n] = starts @ (f * np.maximum(spans - n, 0) + totals[n] - totals[since, states])
        totals[n + 1] = totals[n] + fires @ np.where(
            n < spans, f, totals[since + 1, states] - totals[since, states]
        )
    return np.interp(lags / span, np.arange(count), at_multiples)


class _InterruptedRuns:
    """The runs of a clock under one of its laws, each weighted by the `values` at one instant in it."""

    def __init__(self, clock: SubordinatedChain, number: int, starts: Array, values: Array) -> None:
        if not isinstance(law := clock.laws[number], Integrable):
            raise MrpError(
                f"the law of {clock.timer.name}, {law}, is known only by its transform, so a correlation in "
                "time cannot be integrated over it. Use the simulator."
            )
        self.law, self._clock, self._values = law, clock, values
        self._rate = clock.rate if clock.out.any() else 0.0
        ends = law.values if isinstance(law, Atoms) else law.whole_rule.highs
        self._longest = float(ends[law.survival(ends) <= _NEGLIGIBLE].min(initial=ends.max()))
        self._check_size(clock.terms, clock.terms * len(values))
        there = starts * (clock.law_of == number)
        self._seen = np.empty((len(values), clock.terms))  # column i is x U^i diag(f)
        for i in range(clock.terms):
            self._seen[:, i], there = there * values, clock.jumps @ there

    def _check_size(self, work: float, entries: float) -> None:
        if work > _MOST_WORK or entries > _MOST_ENTRIES:
            raise StateLimitError(
                f"too many events can happen during one run of {self._clock.timer.name} to follow a "
                "correlation through it. Ask for a shorter lag, or use the simulator."
            )

    def within(self, lags: Array) -> Array:
        """The part of the autocovariance in which both instants fall in one run."""
        lags = np.minimum(lags, self._longest)
        waiting = [self._weights(self._rule(np.array([lag])), np.array([lag]), lag)[1][0] for lag in lags]
        return self._values @ self._evolved(np.array(waiting), lags)

    def endings(self, horizon: float) -> tuple[Rule, Sparse]:
        """A rule over the time until the run ends, and the density of ending in each state: [time, state]."""
        clock, longest = self._clock, min(horizon, self._longest)
        self._check_size(0, 5 * self._rate * longest * max(len(self._values), clock.terms))
        rule = residual_rule(self.law, self._rule(np.zeros(1)), self._rate, longest)
        lengths = self._rule(rule.highs)
        panels = zip(rule.points.reshape(-1, ORDER), rule.highs, strict=True)
        firing, waiting = map(
            np.concatenate, zip(*(self._weights(lengths, *each) for each in panels), strict=True)
        )
        total = clock.exits.T @ self._evolved(waiting, rule.points) if clock.exits.nnz else 0.0
        for outcome, (fires, states) in enumerate(self._outcomes()):
            total = total + fires.T @ (self._evolved(firing[:, outcome], rule.points) * states[:, None])
        return rule, sparse.csr_array(np.transpose(total))

    def _outcomes(self) -> Iterator[tuple[Sparse, Array]]:
        """Where each outcome leads, and a mask of the states whose chances of it are alike at every age."""
        clock = self._clock
        if clock.timer.chances is None:
            yield clock.fires[0], np.ones(len(self._values))
            return
        group_of = clock.outcome_chances[0]
        for fires in clock.fires.values():
            yield from ((fires, group_of == group) for group in range(group_of.max() + 1))

    def _rule(self, edges: Array) -> Rule:
        """A rule for the law whose panels end at these edges, and resolve the events that follow the last."""
        clock = self._clock
        if self._rate:
            edges = np.append(edges, edges[-1] + poisson_edges(self._rate, clock.terms))
        return self.law.quadrature_rule(edges, clock.kinks if clock.timer.chances else None)

    def _by_outcome(self, lengths: Array, masses: Array) -> Array:
        """The masses of runs of these lengths, as [row, run]: first in all, and then for each outcome."""
        clock = self._clock
        if clock.timer.chances is None or not len(lengths):
            return np.tile(masses, (1 + len(list(self._outcomes())), 1))
        chances = clock.outcome_chances[1](lengths)[list(clock.fires)]
        return np.vstack([np.ones(len(lengths)), *chances.transpose(0, 2, 1)]) * masses

    def _weights(self, rule: Rule, times: Array, edge: float) -> tuple[Array, Array]:
        """The weights of the terms U^i, for a run that fires just so much later, and for one that goes on.

        They are [time, outcome, term] and [time, term], and the last term stands for all later ones. The
        times lie in a panel that ends at an `edge` of the rule. So the runs that outlast that edge are summed
        once, and each time adds the Poisson events in its own way to it.
        """
        columns, gaps = self._clock.terms + 1, edge - times
        is_longer = rule.points >= edge * (1 - SAME_TIME)
        lengths, masses = rule.points[is_longer], rule.masses[is_longer]
        ages = np.maximum(lengths - edge, 0)
        at_edge = self._by_outcome(lengths, masses) @ poisson_matrix(self._rate * ages, columns)
        more = poisson_matrix(self._rate * gaps, min(columns, _EVENTS_IN_A_PANEL)).toarray()
        weights = np.zeros((len(times), len(at_edge), columns + more.shape[1]))
        for count, chances in enumerate(more.T):
            weights[:, :, count : count + columns] += chances[:, None, None] * at_edge
        mean_ages = masses @ ages + masses.sum() * gaps
        if isinstance(self.law, Continuous) and gaps.all():  # the runs that end within the panel
            shorter = panel_rule(times, times + gaps)
            masses = shorter.masses * self.law.computed_at("pdf", shorter.points, 0.0).value
            ages = (shorter.points.reshape(-1, ORDER) - times[:, None]).ravel()
            counts = poisson_matrix(self._rate * ages, more.shape[1]).toarray().reshape(len(times), ORDER, -1)
            by_time = self._by_outcome(shorter.points, masses).reshape(-1, len(times), ORDER)
            weights[:, :, : more.shape[1]] += by_time.transpose(1, 0, 2) @ counts
            mean_ages += (masses * ages).reshape(-1, ORDER).sum(axis=1)
        beyond = np.cumsum(weights[:, :, ::-1], axis=2)[:, :, ::-1]  # so many events, or more
        waiting = beyond[:, 0, 1:columns] / (self._rate or 1)
        waiting[:, -1] += np.maximum(mean_ages - waiting.sum(axis=1), 0)
        return np.dstack([weights[:, 1:, : columns - 2], beyond[:, 1:, columns - 2]]), waiting

    def _evolved(self, weights: Array, times: Array) -> Array:
        """The state after each time, as [state, time], from the terms with that time's weights."""
        clock, there = self._clock, self._seen @ weights.T
        if not clock.out.any():
            return there
        most = clock.rate * float(times.max())
        count = min(math.ceil(most + poisson_span(most)), clock.terms)
        self._check_size(count * clock.jumps.nnz * len(times), count * len(times))
        total = np.zeros(there.shape)
        for chances in poisson_matrix(clock.rate * times, count).toarray().T:
            total += there * chances
            there = clock.jumps @ there
        return total
