"""A stationary vector by relaxation with Anderson acceleration, and an a posteriori bound on its error.

A small residual r says nothing until one knows how long the chain takes to forget. So take the
likeliest state as a root, and find any h with (D - R) h >= w away from it, where w is the rate of
jumps. That makes h a bound on the mean number of jumps to the root, from every state. Then:

- the errors of all the flows add up to at most 2 |r| . h;
- if |r| <= e * flow in every state, each flow has a relative error of at most 2 e H (1 + log(H / flow)),
  where H is the largest h, because the chain that is stopped at the root fades at rate 1 / H.

The first bound is normwise and the second componentwise.

Where no such h is found, the chain is nearly completely decomposable, and aggregation-disaggregation is
used. The chain is cut into blocks with a root each, both bounds are taken within blocks, and the flows
between blocks must balance as closely. The result is then that close to the solution of a chain whose rates
between blocks are that close to those given.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array, Sparse
from mrp.numerics.aggregation import Blocks
from mrp.numerics.anderson import Anderson
from mrp.numerics.balance import FLUSHED, Balance
from mrp.numerics.gth import Unsuitable
from mrp.numerics.random_walks import nearest

_AIM, _ENOUGH = 5e-11, 1e-8  # for the total error: where to stop, and what will do if rounding stops us
# Likewise for the componentwise error, whose bound is a hundred times looser.
_COMPONENTWISE_AIM, _COMPONENTWISE_ENOUGH = 1e-9, 1e-6
_ROUNDING = 2 * np.finfo(float).eps  # what computing a residual may hide, relative to the flow
_TINY = 1e25 * FLUSHED  # a smaller share of the flow is not held to relative accuracy
_SETTLED = 1e-6  # the imbalance at which the root is known well enough to look for h
_SLOWEST = _ENOUGH / _ROUNDING  # a mean h beyond this would let rounding alone spoil the bound
_JUMPS_PER_HOP = 30  # the first guess at h: enough wherever the chain drifts towards the root
_LEAST_GAIN = 0.3  # an h that meets this share of w is scaled up to meet it all
_PARTITIONS = 4  # attempts to find the blocks
_LONGEST_CYCLE = 100  # steps
_HASTY_STEPS = 250  # if plain sweeps would need more, look for blocks first
_STALLED = 0.3  # the fall in the log of the residual, over two cycles, below which there is no hope
_ABRUPT = 100  # times the aim: a larger change over the last steps shows that they were not yet converging
_SPREADING = 100  # a fall in the mean of such logs counts this many times, since most entries are done
_UNSEEN = 1e-3  # the weight, all together, of the states that are still too rare to weigh for themselves


class StationaryVector(NamedTuple):
    """A stationary vector, and two bounds on its error. Elimination leaves both at 0."""

    vector: Array
    method: str
    residual: float
    error: float = 0.0  # of all the shares of time together, and likewise of the flows
    relative_error: float = 0.0  # of each entry
    memory: float | None = None  # about how many jumps the chain takes to forget, if that was found


class Iteration:
    """An iterative solution of balance equations that ends only when its error is bounded.

    If `componentwise`, every entry must be relatively accurate. `most_steps` limits the relaxation steps.
    `exact` solves an aggregated chain to componentwise accuracy; without it, aggregation is not tried.
    """

    def __init__(
        self,
        balance: Balance,
        componentwise: bool,
        most_steps: int,
        exact: Callable[[Sparse], StationaryVector] | None,
    ) -> None:
        self._balance = balance
        self._componentwise = componentwise
        self._steps_left = most_steps
        self._solve_aggregated = exact
        self._blocks = Blocks()
        self._measured: tuple[Array, Array, Array] | None = None

    def solve(self, guess: Array | None) -> StationaryVector:
        """Return the stationary vector, starting from `guess` if there is one.

        When the iteration is slow or its error cannot be bounded, the states are partitioned anew and it goes
        on. Raises Unsuitable if no partition helps.
        """
        balance = self._balance
        self._x = balance.start() if guess is None or not guess.any() else guess
        for attempt in range(_PARTITIONS + 1):
            self._patience = _HASTY_STEPS if self._solve_aggregated and not attempt else math.inf
            try:
                with np.errstate(all="ignore"):  # whatever overflows fails the check
                    return self._converge(balance.rooted(self._blocks.labels, self._roots()))
            except Unsuitable as reason:
                failure = reason
                if self._solve_aggregated is None or self._steps_left <= 0:
                    raise
            probe = self._x if self._blocks.count > 1 else balance.spread()
            blocks = Blocks.around_modes(balance, probe)
            if attempt and np.array_equal(blocks.labels, self._blocks.labels):
                break
            self._measured = None
            self._blocks = blocks
            if blocks.count > 1:
                self._x = probe
        raise failure

    def _roots(self) -> Array:
        """Return the state with the largest flow in each block."""
        return self._blocks.peaks(self._x * self._balance.out)

    def _shares(self, x: Array) -> tuple[Array, Array]:
        """Each state's share of the flow in its block, and the flow of that block."""
        flow = x * self._balance.out
        if not (totals := self._blocks.totals(flow)).all():
            raise Unsuitable("the weight of some states is too small for a float")
        return flow / self._blocks.each(totals), self._blocks.each(totals)

    def _converge(self, balance: Balance) -> StationaryVector:
        """Iterate to normwise accuracy, then componentwise if that is asked or the blocks need it."""
        self._iterate_until(balance, False, lambda shares, residual: self._imbalance(residual) / _SETTLED)
        if (imbalance := self._imbalance(self._residual(balance)[1])) > _SETTLED:
            raise Unsuitable(f"it stalled at an imbalance of {imbalance:.0e}")
        bounded = partial(self._with_error_bounds, balance, *self._hitting_time_bounds(balance))
        self._iterate_until(balance, False, lambda shares, residual: bounded(shares, residual).error / _AIM)
        solved = bounded(*self._residual(balance))
        if self._componentwise or (solved.error > _ENOUGH and self._blocks.count > 1):
            self._iterate_until(
                balance,
                True,
                lambda shares, residual: bounded(shares, residual).relative_error / _COMPONENTWISE_AIM,
            )
            solved = bounded(*self._residual(balance))
        if not solved.error <= _ENOUGH or (
            self._componentwise and not solved.relative_error <= _COMPONENTWISE_ENOUGH
        ):
            bound = solved.relative_error if self._componentwise else solved.error
            raise Unsuitable(f"its error could be bounded only by {bound:.0e}")
        return solved

    def _residual(self, balance: Balance) -> tuple[Array, Array]:
        """Each state's flow and the most that its residual can be, as shares of the flow in its block."""
        if self._measured is None or self._measured[0] is not self._x:
            shares, totals = self._shares(self._x)
            residual = np.abs(balance.inflow(self._x) / totals - shares) + _ROUNDING * shares
            self._measured = self._x, shares, residual
        return self._measured[1:]

    def _imbalance(self, residual: Array) -> float:
        """Return the largest 1-norm of the residual in any block."""
        return float(self._blocks.totals(residual).max())

    def _iterate_until(
        self, balance: Balance, componentwise: bool, excess: Callable[[Array, Array], float]
    ) -> None:
        """Iterate until `excess`, given the shares and the residual, is at most 1 or gains no more."""
        progress: list[Array] = []
        steps = balance.cycle
        while (factor := excess(*self._residual(balance))) > 1:
            shares, residual = self._residual(balance)
            if componentwise:  # accuracy spreads from the bulk, so the worst entry may be as bad as ever
                relative = np.where(shares > _TINY, np.minimum(residual / (shares + _TINY), 0.5), 1)
                worst = float((residual / (shares + _TINY)).max())
                progress.append(np.array([np.log(relative).mean() * _SPREADING, math.log(worst)]))
            else:
                worst = self._imbalance(residual)
                progress.append(np.array([math.log(worst)]))
            gain = math.inf
            if len(progress) > 3:
                gain = float((np.min(progress[:-2], axis=0) - np.min(progress[-2:], axis=0)).max())
            if worst < 3 * _ROUNDING or gain < _STALLED:
                return
            if not componentwise and gain * min(self._steps_left, self._patience) < steps * math.log(factor):
                raise Unsuitable("it converges too slowly")
            is_done = self._cycle(balance, componentwise, min(2 * factor, worst / _ROUNDING), steps)
            steps = steps if is_done else min(steps + steps // 2, _LONGEST_CYCLE)

    def _spend(self, steps: int = 1) -> None:
        """Count steps against the limit, and raise Unsuitable once it is passed."""
        self._steps_left -= steps
        if self._steps_left < 0:
            raise Unsuitable("it converges too slowly")

    def _cycle(self, balance: Balance, componentwise: bool, factor: float, steps: int) -> bool:
        """Run one cycle of Anderson acceleration under fixed weights, for at most `steps` steps.

        Returns whether the change per step shrank by this `factor`.
        """
        blocks, out = self._blocks, balance.out

        def normalised(x: Array) -> Array:
            """Weights that are solved for anew in each step are left out: they would swamp the shapes."""
            return x / blocks.each(blocks.totals(x * out)) if blocks.are_few else x / (x @ out)

        def step(x: Array) -> Array:
            return normalised(balance.step(blocks.reweighted(balance, x), componentwise))

        x, is_done = normalised(self._x if blocks.are_few else step(self._x)), False
        shares, totals = self._shares(x)
        scale = shares + _TINY if componentwise else np.sqrt(shares + _UNSEEN / len(out))
        anderson = Anderson(step, out / np.maximum(scale * totals, _TINY), balance.depth, positive=True)
        for number in range(steps):
            self._spend()
            x = anderson(x)
            if not number:
                goal = min(anderson.change, 1) / factor
            if is_done := anderson.change <= goal:
                break
        x = blocks.reweighted(balance, x)
        self._x = x / (x @ out)
        return is_done

    def _hitting_time_bounds(self, balance: Balance) -> tuple[Array, float]:
        """Return h, a bound on the mean number of jumps to each block's root, and its maximum H.

        Time counts in w beside the jumps, so that h bounds the error in shares of time too. Raises Unsuitable
        if the chain is nearly decomposable within a block.
        """
        blocks, x, roots = self._blocks, self._x, self._roots()
        inner, leaving = balance.within(blocks.labels) if blocks.count > 1 else (balance, 0.0)
        time = blocks.totals(x * balance.durations)
        pace = blocks.totals(x * balance.out) / np.where(time > 0, time, np.inf)
        w = (balance.out + balance.durations * blocks.each(pace)) * balance.counted
        # The root takes back what the others put in. Then h settles as fast as the chain mixes.
        source = w.copy()
        source[roots] -= blocks.totals(x * w) / x[roots]
        checked = w > 0
        checked[roots] = False
        scale = np.divide(1, w, out=np.zeros(len(w)), where=checked)

        unsure = _ROUNDING * inner.out + leaving  # to leave a block is no way to its root

        def step(h: Array) -> Array:
            h = inner.step_back(h, source)
            return h - blocks.each(h[roots]) if blocks.count > 1 else h

        # Plain steps first, while they gain quickly: extrapolating would spoil what the guess has right.
        advance: Callable[[Array], Array] = step
        h = _JUMPS_PER_HOP * 1.0 * nearest(inner.approximate_chain, roots)[0]
        least = -math.inf
        shortfalls = []
        steps = balance.cycle
        while True:
            for _ in range(steps // 2):
                self._spend(2)
                h = advance(advance(h))
                times = h - blocks.each(h[roots])
                gains = (inner.out * times - unsure * np.abs(times) - inner.backward(times)) * scale
                before, least = least, float(gains.min(initial=1.0, where=checked))
                if least > _LEAST_GAIN:
                    times = np.abs(times) / least
                    return times, float((times * balance.out * scale).max(initial=1.0))
                if advance is step and not 1 - least < 0.8 * (1 - before):
                    break
            shortfalls.append(float(np.abs(1 - gains).mean(where=checked)))
            is_stalled = len(shortfalls) > 3 and shortfalls[-1] > 0.8 * shortfalls[-3]
            if is_stalled or not np.abs(times).max() < _SLOWEST:
                raise Unsuitable("the chain is nearly decomposable, so a small residual would prove nothing")
            steps = steps if advance is step else min(2 * steps, _LONGEST_CYCLE)
            advance = Anderson(step, np.ones(len(h)), inner.depth, positive=False)

    def _with_error_bounds(
        self, balance: Balance, h: Array, longest: float, shares: Array, residual: Array
    ) -> StationaryVector:
        """Return the current iterate with its normwise and componentwise error bounds. `longest` is H."""
        blocks, x = self._blocks, self._x
        error = 2 * float(blocks.totals(residual * h).max())
        rarest = max(float(shares.min(initial=1, where=shares > 0)), _TINY)
        worst = float((residual / (shares + _TINY)).max())
        relative = 2 * worst * longest * (1 + math.log(longest / rarest))
        solved = StationaryVector(
            x / x.sum(), balance.name, self._imbalance(residual), error, relative, longest
        )
        return solved if blocks.count == 1 else self._across_blocks(balance, solved)

    def _across_blocks(self, balance: Balance, within: StationaryVector) -> StationaryVector:
        """Add the error in the weights of the blocks to that within them."""
        assert self._solve_aggregated is not None and within.memory is not None
        blocks, x = self._blocks, within.vector
        flows = blocks.chain(balance, x)
        weights = self._solve_aggregated(flows)
        mismatch = float(weights.vector.max() / weights.vector.min() - 1) + weights.relative_error
        # An error in a block's shares of time does most to its outflow if it all lies where that is fastest.
        rates = blocks.crossing(balance.approximate_chain).tocoo()
        origin = blocks.labels[rates.row]
        time = blocks.totals(x * balance.durations)[origin]
        with np.errstate(all="ignore"):
            leverage = float((rates.data * time / flows.tocsr()[origin, rates.col]).max(initial=1))
        return within._replace(
            method=f"{within.method} on {blocks.count:,} blocks",
            error=float(np.fmin(within.error * leverage, within.relative_error)) + mismatch,
            relative_error=within.relative_error + mismatch,
            memory=within.memory + float(x @ balance.out / flows.sum(axis=1).min()),
        )


def relax(balance: Balance, x: Array, source: Array, root: int, most_steps: int) -> tuple[Array, float]:
    """Solve Poisson's equation (D - R) h = source, with h[root] = 0, by accelerated relaxation.

    x is the stationary vector. Returns h and an estimate of its error, taken from the last change. Raises
    Unsuitable if `most_steps` are not enough.
    """
    shares = x * balance.out / (x @ balance.out)

    def step(h: Array) -> Array:
        h = balance.step_back(h, source)
        return h - h[root]

    h, weights = np.zeros(len(x)), np.sqrt(shares + _UNSEEN * _SETTLED / len(x))
    is_confirming = False  # it settled so abruptly that its last change says nothing, and goes on for a while
    for _ in range(most_steps // _LONGEST_CYCLE):
        advance, last = Anderson(step, weights, balance.depth, positive=False), h
        for count in range(_LONGEST_CYCLE):
            h = advance(h)
            last = last if count % balance.depth else h
            is_due = count % balance.depth > (balance.depth - 2 if is_confirming else 1)
            if is_due and advance.change <= _AIM * np.linalg.norm(weights * h):
                change = float(shares @ np.abs(h - last))
                if is_confirming or change <= _ABRUPT * _AIM * float(shares @ np.abs(h)):
                    return h, _SPREADING * change
                is_confirming = True
                break
    raise Unsuitable("it converges too slowly")
