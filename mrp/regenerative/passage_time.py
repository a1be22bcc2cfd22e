"""The distribution of the length of a passage: a first-passage time, a wait, or an interval between events.

Moments come from linear solves, and the Laplace-Stieltjes transform from `passage_transform`. The
distribution function comes from the most exact method that applies: uniformisation for a Markov chain,
integration in time for exponential stages and one last clock, a list of atoms for fixed times alone, and
otherwise numerical inversion of the transform. A quantile is then found by bisection, in `Distribution`.

A time that starts at an event begins in the Palm distribution of that event. If a general clock runs on
through the event, the passage begins with that clock's residual life.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrp.answer import EXACT, Answer, Computed, bound, widened
from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.base import Curve, inversion_error
from mrp.distributions.computed import ComputedDistribution
from mrp.numerics.laplace_inversion import Inversion
from mrp.regenerative import direct_curves, kernels
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.outputs import Outputs
from mrp.regenerative.passage import Occupation, Passage, passage_into
from mrp.regenerative.passage_transform import PassageTransform
from mrp.regenerative.renewal_equation import RenewalEquation, most_values
from mrp.regenerative.residual_life import ResidualLife, mid_run_rates, residual_life_of
from mrp.regenerative.resonance import time_scales
from mrp.statespace.graph import Graph, Move, reachable

_ROUNDING = bound(relative=1e-12)


class Entry(NamedTuple):
    """A passage, the inflow to it at regenerations, and the runs of clocks that it joins midway."""

    passage: Passage
    inflow: Array
    residuals: Sequence[ResidualLife] = ()


class PassageTimeDistribution(ComputedDistribution):
    """The time until a passage ends. `prepare` builds it, once more than the known `mean` is needed."""

    def __init__(self, prepare: Callable[[], Entry], mean: float | None = None) -> None:
        self._prepare, self._mean = prepare, mean
        self._derivatives: list[Occupation] = []

    @cached_property
    def _entry(self) -> Entry:
        return self._prepare()

    def _inflow(self, order: int) -> Array:
        """The inflow at the first regeneration, weighted by the time until then to this power."""
        _, inflow, residuals = self._entry
        return inflow * (order == 0) + sum(residual.moment(order) for residual in residuals)

    @cached_property
    def _ending(self) -> Answer:
        passage = self._entry.passage
        if passage.is_certain:
            return _ROUNDING.answer(1.0)
        (probability,), accuracy = passage.ending(self._inflow(0))
        return (_ROUNDING + accuracy).answer(probability)

    def mass_answer(self) -> Answer:
        return self._ending

    @cached_property
    def delays(self) -> frozenset[float]:
        passage, _, residuals = self._entry
        return kernels.delays(passage).union(*(residual.delays for residual in residuals))

    @cached_property
    def is_atomic(self) -> bool:
        passage, _, residuals = self._entry
        if residuals or passage.process.free[passage.live].any():
            return False
        clocks = passage.process.running
        return all(not clock.exits.nnz and all(law.is_atomic for law in clock.laws) for clock in clocks)

    @cached_property
    def tail_index(self) -> float:
        """A heavy tail shows only if its clock can reach a state in which nothing cancels it."""
        passage, _, residuals = self._entry
        index = min((residual.tail_index for residual in residuals), default=math.inf)
        for clock in passage.process.clocks.values():
            if not reachable(clock.inner.T, np.flatnonzero(clock.exits.sum(axis=1))).all():
                index = min([index, *(law.tail_index for law in clock.laws)])
        return index

    def _moment(self, k: int) -> Answer:
        if k == 1 and self._mean is not None:
            return widened(self._mean if isinstance(self._mean, Answer) else Answer(self._mean), _ROUNDING)
        return self.partial_moment(k) if self._entry.passage.is_certain else EXACT.answer(math.inf)

    def partial_moment(self, k: int) -> Answer:
        """E[T^k; the passage ends]."""
        if k >= self.tail_index:
            return EXACT.answer(math.inf)
        moment, accuracy = self._entry.passage.moment(self._inflow, k, self._derivatives)
        return (_ROUNDING + accuracy).answer(moment)

    @cached_property
    def _transform(self) -> Computed[PassageTransform]:
        passage = self._entry.passage
        accuracy = _ROUNDING | bound(relative=self._ending.error / (self._ending or 1))
        if passage.process.dropped:  # finding the occupation makes the series as long as the passage needs
            accuracy |= _ROUNDING + passage.occupied(self._inflow(0)).accuracy
        return Computed(PassageTransform(passage), accuracy)

    def computed_lst(self, s: Array) -> Computed[Array]:
        _, inflow, residuals = self._entry
        values, wanted = np.full(len(s), self.mass, dtype=complex), np.flatnonzero(s)
        transform, accuracy = self._transform
        for first in range(0, len(wanted), transform.batch):
            batch = wanted[first : first + transform.batch]
            points = s[batch].astype(complex)
            joining = sum(residual.transform(points) for residual in residuals)
            values[batch] = transform.transform(np.outer(inflow, np.ones_like(points)) + joining, points)
        return Computed(values, accuracy)

    def computed_at(self, curve: Curve, t: Array, tol: float) -> Computed[Array]:
        values, accuracy = np.full(len(t), np.nan), EXACT
        for position, time in enumerate(t):
            if (direct := self._without_inversion(curve, time, tol)) is not None:
                values[position] = direct.value
                accuracy |= direct.accuracy
        accuracy += _ROUNDING
        if not (is_missing := np.isnan(values)).any():
            return Computed(values, accuracy)
        if curve == "cdf":
            values[is_missing] = self.inverted_cdf(t[is_missing], tol)
            return Computed(values, accuracy | (self._transform.accuracy + inversion_error(tol)))
        values[is_missing], of_the_others = super().computed_at(curve, t[is_missing], tol)
        return Computed(values, accuracy | of_the_others)

    @cached_property
    def _equation(self) -> RenewalEquation:
        """The probability of being in a sink, for a passage that starts at a regeneration point."""
        passage, inflow, _ = self._entry
        has_ended = np.zeros((passage.process.size, 1))
        has_ended[passage.sinks] = 1
        outputs = Outputs(sparse.csr_array(has_ended), sparse.csr_array(has_ended.shape))
        return RenewalEquation(passage.process, inflow, outputs, lambda s: self._lst(s)[:, None])

    @cached_property
    def _inversion(self) -> Callable[[float, float], Array]:
        if self._entry.residuals:
            return self._inverse_of(self._lst)
        return lambda t, tol: self._equation.inverted(t, tol)[0]

    def _inverse_of(self, transform: Callable[[Array], Array]) -> Callable[[float, float], Array]:
        passage, _, residuals = self._entry
        scales = time_scales(passage.process, tuple(residual.law for residual in residuals))
        return Inversion(transform, scales, most_values(passage.process))

    @cached_property
    def _direct(self) -> direct_curves.DirectCurves:
        return direct_curves.direct_curves(self._entry.passage, self._entry.inflow)

    def _without_inversion(self, curve: Curve, t: float, tol: float) -> Computed[float] | None:
        if self._entry.residuals or (curve == "pdf" and self.is_atomic):
            return None
        if (direct := self._direct(curve, t, tol)) is not None or curve != "cdf":
            return direct
        walked = self._equation.walked(t)
        return walked and Computed(float(walked.value[0]), walked.accuracy)


def first_passage(graph: Graph, start: Array, target: Array) -> Distribution:
    """The time from a distribution over the states until the masked ones are entered; 0 from within them."""

    def prepare() -> Entry:
        passage = passage_into(graph, np.where(target, 0, -1), 1, sparse.csr_array(start[None]))
        return Entry(passage, passage.entry.toarray()[0])

    return PassageTimeDistribution(prepare)


def palm_passage_time(
    equilibrium: Equilibrium,
    entries: Sequence[Move],
    rate: float,
    graph: Graph,
    marks: Sequence[Array | None],
    mean: float | None = None,
) -> PassageTimeDistribution:
    """The time from a typical event until a marked edge of `graph`, which shares the equilibrium's clocks.

    The events are the edges of `entries`, which lead from the equilibrium's states into `graph` at this total
    `rate`. So the passage starts in their Palm distribution.
    """
    return PassageTimeDistribution(partial(palm_entry, equilibrium, entries, rate, graph, marks), mean)


def palm_entry(
    equilibrium: Equilibrium,
    entries: Sequence[Move],
    rate: float,
    graph: Graph,
    marks: Sequence[Array | None],
) -> Entry:
    """The passage of `palm_passage_time`, and how it is entered."""
    process = equilibrium.process
    arrivals, midway = np.zeros(graph.size), np.zeros(graph.size)
    for move in entries:
        arrivals += np.bincount(move.targets, equilibrium.flow(move), graph.size)
    running = {}  # by clock, the entries that it runs on through
    for key, clock in process.clocks.items():
        edges = mid_run_rates(process, key, entries, graph.timers[key].enabled)
        if edges.nnz:
            running[key] = edges
            midway += edges.T @ equilibrium.time[clock.states]
    fresh = np.where(arrivals - midway > 1e-13 * arrivals, arrivals - midway, 0)  # the rest is rounding
    rates = {key: clock.rate for key, clock in process.clocks.items()}
    passage = Passage(graph, marks, 1, sparse.csr_array(fresh[None] / rate), running, rates)
    inflow, residuals = passage.entry.toarray()[0], []
    for key, edges in running.items():
        before, after = process.clocks[key], (passage.process.clocks | passage.process.dormant).get(key)
        edges.resize((edges.shape[0], passage.process.graph.size))
        kept, cancelled = passage.process.split_landing(key)
        inflow = inflow + cancelled.T @ (edges.T @ equilibrium.time[before.states]) / rate
        if after is not None and (link := (edges @ kept)[:, after.rows]).nnz:
            for number, law in enumerate(before.laws):
                starts = equilibrium.x[before.states] * (before.law_of == number) / rate
                residuals.append(residual_life_of(law, starts, before, link, after))
    return Entry(passage, inflow, residuals)


def interval(equilibrium: Equilibrium, actions: list[int], rate: float) -> Distribution:
    """The stationary time from one of these actions to the next. They fire at this rate."""
    moves = equilibrium.graph.moves
    marks = [np.zeros(len(move.sources), dtype=int) if move.action in actions else None for move in moves]
    return palm_passage_time(
        equilibrium,
        [move for move in moves if move.action in actions],
        rate,
        equilibrium.graph,
        marks,
        1 / rate,
    )
