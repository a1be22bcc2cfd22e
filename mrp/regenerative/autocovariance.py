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
from mrp.distributions.base import tails
from mrp.distributions.integrable import Integrable
from mrp.distributions.quadrature import Rule, poisson_edges, poisson_matrix, poisson_span
from mrp.errors import MrpError, StateLimitError
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.residual_life import residual_rule
from mrp.regenerative.reward_structure import RewardStructure
from mrp.regenerative.rewards import TransientRewards
from mrp.regenerative.subordinated import SubordinatedChain

_HORIZON = 8  # lags: an inversion gives what happens later a weight below 1e-10
_MOST_WORK, _MOST_ENTRIES = 3e10, 1e8  # multiplications, which take a minute; and numbers held at once
_NEGLIGIBLE = 1e-18  # the probability of a run that is too long to follow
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


class _InterruptedRuns:
    """The runs of a clock under one of its laws, each weighted by the `values` of the state at one instant."""

    def __init__(self, clock: SubordinatedChain, number: int, starts: Array, values: Array) -> None:
        if not isinstance(law := clock.laws[number], Integrable):
            raise MrpError(
                f"the law of {clock.timer.name}, {law}, is known only by its transform, so a correlation in "
                "time cannot be integrated over it. Use the simulator."
            )
        self.law, self._clock, self._values = law, clock, values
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
        longest = self._longest()
        waiting = np.array([self._weights(lag)[1] for lag in np.minimum(lags, longest)])
        return self._values @ self._evolved(waiting, np.minimum(lags, longest))

    def endings(self, horizon: float) -> tuple[Rule, Sparse]:
        """A rule over the time until the run ends, and the density of ending in each state: [time, state]."""
        clock = self._clock
        rate = clock.rate if clock.out.any() else 0.0
        self._check_size(0, 5 * rate * min(horizon, self._longest()) * max(len(self._values), clock.terms))
        rule = residual_rule(self.law, self._rule(0.0), rate, min(horizon, self._longest()))
        firing, waiting = map(np.array, zip(*map(self._weights, rule.points), strict=True))
        total = clock.exits.T @ self._evolved(waiting, rule.points) if clock.exits.nnz else 0.0
        for outcome, (fires, states) in enumerate(self._outcomes()):
            total = total + fires.T @ (self._evolved(firing[:, outcome], rule.points) * states[:, None])
        return rule, sparse.csr_array(np.transpose(total))

    def _longest(self) -> float:
        rule = self.law.whole_rule
        ends = np.append(
            rule.highs, rule.points[len(rule.points) - len(self.law.delays) * self.law.is_atomic :]
        )
        return float(ends[self.law.survival(ends) <= _NEGLIGIBLE].min(initial=ends.max()))

    def _outcomes(self) -> Iterator[tuple[Sparse, Array]]:
        """Where each outcome leads, and a mask of the states whose chances of it are alike at every age."""
        clock = self._clock
        if clock.timer.chances is None:
            yield clock.fires[0], np.ones(len(self._values))
            return
        group_of = clock.outcome_chances[0]
        for fires in clock.fires.values():
            yield from ((fires, group_of == group) for group in range(group_of.max() + 1))

    def _rule(self, least: float) -> Rule:
        """A rule for the runs that are longer than some time, which resolves their ages until that is left."""
        clock = self._clock
        edges = least + poisson_edges(clock.rate, clock.terms) if clock.out.any() else np.zeros(0)
        return self.law.quadrature_rule(edges, clock.kinks if clock.timer.chances else None, low=least)

    def _weights(self, later: float) -> tuple[Array, Array]:
        """The weights of the terms U^i, for a run that fires just this much `later`, and one that goes on.

        The first are by outcome. The last term stands for all later ones.
        """
        clock, rule = self._clock, self._rule(later)
        ages, masses = rule.points - later, rule.masses[None]
        counts = poisson_matrix(clock.rate * ages, clock.terms + 1)
        weights = rule.masses @ counts
        waiting = tails(weights[:-1], weights[-1]) / clock.rate
        waiting[-1] += max(rule.masses @ ages - waiting.sum(), 0)
        if clock.timer.chances:
            chances = clock.outcome_chances[1](rule.points)[list(clock.fires)]
            masses = np.vstack(list(chances.transpose(0, 2, 1))) * rule.masses
        firing = masses @ counts
        firing[:, -2] += firing[:, -1]
        return firing[:, :-1], waiting

    def _evolved(self, weights: Array, times: Array) -> Array:
        """The state after each time, as [state, time], from a mixture of the terms with that time's weights."""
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
