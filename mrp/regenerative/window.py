"""The probability of being in a target at some time within a window, under general clocks.

The window opens in the middle of a clock's run, so no transform in one variable gives it. Let W_i(u) be that
probability, given a regeneration in state i at time u. It solves the backward Markov renewal equation

    W(u) = integral of dK(u, v) W(v) over v up to the window's close,

whose kernel follows the subordinated chain, and stops it at the target once the window is open. This Volterra
equation is solved by collocation (Brunner, 2004), panel by panel from the close back to time 0. W can jump or
kink only where fixed delays lead to an end of the window, and panels end there. The local error of each panel
is carried along as a second column of W, so that it counts as far as it affects the answer.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mrp.answer import Answer, estimate
from mrp.arrays import Array
from mrp.distributions.families import exponential
from mrp.distributions.integrable import Atoms, Continuous
from mrp.numerics.lattices import SAME_TIME
from mrp.numerics.piecewise import NODES, Piecewise, gauss_rule, lagrange, unresolved
from mrp.regenerative.process import RegenerativeProcess

_MOST_STATES, _MOST_ENTRIES, _MOST_BREAKS = 150, 2e7, 2_000
_MOST_WORK = 4e11  # multiplications, with the overhead below: about a minute
_OVERHEAD = 1e8  # of a panel, in multiplications
_NEGLIGIBLE = 1e-17  # a probability
_LOCAL, _FINEST = 1e-2, 1e-12  # the error of a panel: as a share of the tolerance, and at least
_SAFETY = 10  # on the last coefficients of a panel, as its error
_NARROWEST = 1e-11  # panel, as a share of the whole time
_WIDER = 4  # times as wide as a feature, a panel is still sure to show it


class OutOfReach(Exception):
    """The process is too large for this method, or has a clock that it cannot integrate over."""


class _Stage(NamedTuple):
    """A subordinated chain before or within the window: U^m as [m, state, state], and its exits' rates."""

    powers: Array
    exits: Array


class _Runs:
    """The runs of a clock with one `law`, which begin in the `starts` among its `rows`.

    `inner`, `exits` and `fires` are as in `SubordinatedChain`. `stops` masks the tangible states in which the
    question is settled: before the window opens, and within it.
    """

    def __init__(
        self,
        law: Atoms | Continuous,
        rows: Array,
        starts: Array,
        matrices: tuple[Array, Array, Array],
        stops: Array,
        horizon: float,
    ) -> None:
        self.law, self.rows, self.starts, self._stops = law, rows, starts, stops
        self._inner, self._exits, self.fires = matrices
        self._out = self._inner.sum(axis=1) + self._exits.sum(axis=1)
        self.rate = float(self._out.max())
        last = law.values[-1] if isinstance(law, Atoms) else law.upper_quantile(np.array([_NEGLIGIBLE]))[0]
        self.longest = min(float(last), horizon)
        events = self.rate * self.longest
        self._terms = int(events + 9 * math.sqrt(events) + 16) if events else 1
        if self._terms * max(len(rows) ** 2, 10_000) > _MOST_ENTRIES:
            raise OutOfReach
        #: The multiplications for one node.
        self.work = NODES * self._terms * len(rows) ** 2

    @cached_property
    def stages(self) -> list[_Stage]:
        """Before the window, and within it. An event that settles the question counts as an exit."""
        stages = []
        for is_stopped in self._stops[:, self.rows]:
            exits = self._exits.copy()
            exits[:, self.rows] += self._inner * is_stopped
            generator = self._inner * ~is_stopped - np.diag(self._out)
            powers = [np.diag(1.0 * ~is_stopped)]
            step = np.eye(len(self.rows)) + generator / (self.rate or 1)
            while len(powers) < self._terms:
                powers.append(powers[-1] @ step)
            stages.append(_Stage(np.array(powers), exits))
        return stages

    @cached_property
    def shifts(self) -> list[tuple[float, float]]:
        """The times by which a run moves a feature of W, each with the width by which it blurs that."""
        if isinstance(self.law, Atoms):
            return [(value, 0.0) for value in self.law.values.tolist()]
        low, middle, high = self.law.quantile(np.array([0.25, 0.5, 0.75]))
        return [(middle, high - low)]

    @cached_property
    def may_end_at_once(self) -> bool:
        """Whether a run can be as short as one likes."""
        shortest = self.law.values[0] if isinstance(self.law, Atoms) else self.law.support_start
        return bool(shortest == 0 or self._exits.any())

    def leading_to(self, states: Array) -> Array:
        """Mask the tangible states in which a run starts that may end in one of these, or in a stop."""
        ends = (self.fires + self._exits) @ states > 0
        leading = np.zeros(len(states), dtype=bool)
        # An event beneath the clock may lead anywhere among its states.
        leading[self.rows[self.starts]] = (
            (ends.any() or states[self.rows].any()) if self.rate else ends[self.starts]
        )
        return leading

    def poisson(self, times: Array) -> Array:
        """The probability of m uniformised events in each time, as [m, time]."""
        counts, means = np.arange(self._terms)[:, None], self.rate * np.maximum(times, 0)
        return np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))

    def rule(self, edges: Array) -> tuple[Array, Array]:
        """Ages up to the last of these edges, with their masses for a firing and for time: [2, age]."""
        last = min(edges[-1], self.longest)
        roots = np.arange(0, math.sqrt(self.rate * last), 1.5)  # a Poisson weight is smooth in the root
        edges = np.concatenate([edges[edges < last], roots**2 / (self.rate or 1), [last]])
        firing = self.law.quadrature_rule(np.unique(edges), high=last)
        times = spent = np.zeros(0)
        if self.rate:
            own = self.law.values if isinstance(self.law, Atoms) else self.law.whole_rule.lows
            times, weights = gauss_rule(np.unique([0, *edges, *own[own < last]]))
            spent = weights * self.law.survival(times)
        masses = np.append(firing.masses, 0 * spent), np.append(0 * firing.masses, spent)
        return np.append(firing.points, times), np.array(masses)


def _runs_of(process: RegenerativeProcess, stops: Array, horizon: float) -> list[_Runs]:
    """Those of each clock and law. The states with no clock are uniformised, as by an exponential one."""
    found, free = [], np.flatnonzero(process.free)
    if len(free):
        rate = float(process.out[free].max()) or 1 / horizon
        fires = process.rates.toarray()[free] / rate
        fires[range(len(free)), free] += 1 - process.out[free] / rate
        law = exponential(rate=rate)
        assert isinstance(law, Continuous)
        matrices = np.zeros((len(free), len(free))), 0 * fires, fires
        found.append(_Runs(law, free, np.arange(len(free)), matrices, stops, horizon))
    for clock in process.running:
        matrices = clock.inner.toarray(), clock.exits.toarray(), clock.fires[0].toarray()
        for number, own in enumerate(clock.laws):
            if clock.timer.chances or not isinstance(own, Atoms | Continuous):
                raise OutOfReach
            starts = np.flatnonzero((clock.law_of == number) & process.regenerates[clock.rows])
            found.append(_Runs(own, clock.rows, starts, matrices, stops, horizon))
    return found


class Window:
    """That the tangible states `target` are visited between two times, and no later than those `unless`.

    Raises OutOfReach.
    """

    def __init__(
        self, process: RegenerativeProcess, target: Array, unless: Array, opening: float, closing: float
    ) -> None:
        if process.size > _MOST_STATES:
            raise OutOfReach
        self._opening, self._closing, self._size = opening, closing, process.size
        self._stops = np.array([unless, unless | target])
        self._settled = np.zeros((2, process.size, 2))  # by stage: W and its error, where they are known
        self._settled[1, :, 0] = target
        self._runs = _runs_of(process, self._stops, 2 * closing)
        self._known = Piecewise(closing, (process.size, 2))
        blurs = [blur for runs in self._runs for _, blur in runs.shifts if blur]
        self._finest = min([closing, *blurs, *(1 / runs.rate for runs in self._runs if runs.rate)])
        self._work = 0.0

    def _breaks(self) -> tuple[list[float], bool]:
        """The times after 0 at which W may jump or kink, from the last; and whether 0 is such a time too.

        A kink in some states passes, a fixed delay earlier, to those whose runs can lead to them.
        """
        same, every = SAME_TIME * self._closing, np.ones(self._size, dtype=bool)
        pending, breaks = {self._closing: every, self._opening: every}, list[float]()
        while pending and (time := max(pending)) > same:
            breaks.append(time)
            if len(breaks) > _MOST_BREAKS:
                raise OutOfReach
            kinked = np.any([pending.pop(each) for each in list(pending) if each >= time - same], axis=0)
            at_once = [runs for runs in self._runs if runs.may_end_at_once]
            while (more := np.any([kinked, *(runs.leading_to(kinked) for runs in at_once)], axis=0)).sum() > (
                kinked.sum()
            ):
                kinked = more
            for runs in self._runs:
                earlier = runs.leading_to(kinked)
                for delay in runs.law.delays - {0} if earlier.any() else ():
                    pending[time - delay] = pending.get(time - delay, False) | earlier
        return breaks, any(abs(time) <= same for time in pending)

    def probability(self, entry: Array, tol: float) -> Answer:
        """The probability, for a process that regenerates with this distribution at time 0."""
        breaks, is_strict = self._breaks()
        aim = max(_LOCAL * tol, _FINEST)
        for low in [*breaks[1:], 0.0]:
            width = _WIDER * self._finest
            while self._known.edges[0] > low:
                width = 2 * self._add_panel(low, width, aim, is_strict)
        # What happens just at an end of the window has happened. That is the limit of W from the left.
        self._add_panel(-self._closing, 1e3 * _NARROWEST * self._closing, aim, is_strict)
        value, error = entry @ self._known(np.zeros(1))[0]
        return estimate(abs(error) + _FINEST).answer(value)

    def _add_panel(self, limit: float, width: float, aim: float, is_strict: bool) -> float:
        """Extend W towards the limit, by at most this width. Returns the width that it took.

        A panel that is far narrower than any duration matters less, unless fixed delays may lead just to it.
        """
        high = self._known.edges[0]
        for shift, blur in (each for runs in self._runs for each in runs.shifts if each[0]):
            near = _NARROWEST * self._closing / 2
            while width > _WIDER * (
                blur + self._known.narrowest(max(high - width, limit) + shift + near, high + shift - near)
            ):
                width /= 2
        while True:
            low = limit if high - 1.2 * width <= limit else high - width
            values = self._solved(low, high)
            error, width = unresolved(values[:, :, 0]), high - low
            weight = 1.0 if is_strict else min(math.sqrt(width / self._finest), 1.0)
            if weight * error <= aim or width < 8 * _NARROWEST * self._closing:
                break
            width /= 2 if weight * error < 1e4 * aim else 8
        values[:, ~self._stops[self._stage(high)], 1] += _SAFETY * error
        self._known.prepend(low, values)
        return width

    def _stage(self, high: float) -> int:
        """0 for a panel before the window, and 1 for one within it."""
        return int(high > self._opening + SAME_TIME * self._closing)

    def _solved(self, low: float, high: float) -> Array:
        """W and its error at the nodes of a panel, as [node, state, 2]."""
        stage = self._stage(high)
        system = np.zeros((NODES, self._size, NODES, self._size))
        given = np.zeros((NODES, self._size, 2))
        is_unknown = np.zeros(self._size, dtype=bool)
        for runs in self._runs:
            states = runs.rows[runs.starts]
            is_unknown[states] = True
            for node, time in enumerate(gauss_rule(np.array([low, high]))[0]):
                system[node, states], given[node, states] = self._equation(runs, time, low, high)
            self._work += NODES * runs.work + _OVERHEAD
        self._work += (NODES * self._size) ** 3
        if self._work > _MOST_WORK:
            raise OutOfReach
        is_unknown &= ~self._stops[stage]
        values = np.tile(self._settled[stage], (NODES, 1, 1))
        given += np.tensordot(system, values, 2)
        count = NODES * int(is_unknown.sum())
        matrix = np.eye(count) - system[:, is_unknown][..., is_unknown].reshape(count, count)
        solution = np.linalg.solve(matrix, given[:, is_unknown].reshape(count, 2))
        values[:, is_unknown] = solution.reshape(NODES, -1, 2)
        return values

    def _equation(self, runs: _Runs, time: float, low: float, high: float) -> tuple[Array, Array]:
        """The equation for the runs that start at a time in a panel.

        Returns the weights of the panel's own values of W, as [start, node, state], and what the later panels
        add, as [start, 2].
        """
        stage, to_opening = self._stage(high), self._opening - time
        ages, masses = runs.rule(self._known.edges - time)
        powers, exits = runs.stages[stage]
        is_own = ages <= high - time
        is_next = (ages > max(to_opening, high - time)) & (stage == 0)
        is_later = ~is_own & ~is_next

        def onward(stage: int, chosen: Array, since: float) -> Array:
            """From each state at an age, what the runs that end at the chosen ages add."""
            powers, exits = runs.stages[stage]
            if not chosen.any():
                return np.zeros((len(runs.rows), 2))
            weights = masses[:, None, chosen] * runs.poisson(ages[chosen] - since)
            fired, left = np.tensordot(weights, self._known(time + ages[chosen]), 1)
            return (powers @ (runs.fires @ fired + exits @ left)).sum(axis=0)

        later = onward(stage, is_later, 0.0)
        if stage == 0 and to_opening < runs.longest:
            at_once = runs.law.survival(np.array([to_opening])) * self._settled[1, runs.rows]
            at_the_opening = at_once + onward(1, is_next, to_opening)
            later += runs.poisson(np.array([to_opening]))[:, 0] @ (powers @ at_the_opening).swapaxes(0, 1)

        shares = (ages[is_own] + (time - low)) / (high - low)
        weights = (masses[:, None, is_own] * runs.poisson(ages[is_own])) @ lagrange(shares)
        fired, left = np.tensordot(weights, powers[:, runs.starts], (1, 0))
        return (fired @ runs.fires + left @ exits).swapaxes(0, 1), later[runs.starts]
