"""The quasi-stationary distribution of a Markov regenerative process: its Yaglom limit, given survival.

If survival decays as exp(-a t), the kernel weighted by exp(a t) has the spectral radius 1 (Cheong, 1970).
Divide each of its rows by the weighted time until the next regeneration point. That gives an absorbing
Markov chain whose own decay rate is a again, so a is a fixed point. The conversion factors, under the same
weight, turn that chain's Perron vector into the distribution in mid-run too.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import optimize, sparse

from mrp.arrays import Array, Sparse
from mrp.errors import ConvergenceError, InputError, MrpError
from mrp.numerics.perron import QuasiStationaryVector, quasi_stationary
from mrp.regenerative.passage import Passage, passage_into
from mrp.regenerative.powers import DEEPEST
from mrp.regenerative.reward_structure import discounted_time
from mrp.statespace.graph import Graph, reachable

_CONSERVED = 1e-10  # relative: how nearly the weighted series must sum to what the laws' transforms say
_MOST_TRIES = 60  # to pass the fixed point


def yaglom_limit(graph: Graph, start: Array, target: Array, label: str) -> QuasiStationaryVector:
    """The limit from a start, given that the masked states have not been entered, by state of the graph."""
    stopped = graph.within(~target)
    passage = passage_into(stopped, np.where(target, 0, -1), 1, sparse.csr_array(start[None] * ~target))
    if not passage.is_certain:
        raise InputError(
            f"{graph.source}: {label} may never be reached, so the limit given that is an ordinary one. Ask "
            "for limit(), or include every closed class."
        )
    if not len(passage.live):
        raise InputError(
            f"{graph.source}: {label} holds from the start, so nothing survives. Start elsewhere."
        )
    process = passage.process
    if process.clocks and not graph.discrete:
        passage.use(process.with_series_to(DEEPEST))
        limit = _fixed_point(passage, label)
    else:
        limit = _on_tangible(passage, passage.formed)
    if graph.discrete and limit.decay >= 1 - 1e-15:
        raise _no_survivors(graph.source, label)

    def by_state(values: Array) -> Array:
        return np.bincount(process.tangible, values, graph.size + 1)[: graph.size]

    return QuasiStationaryVector(
        by_state(limit.distribution), limit.decay, lambda: by_state(limit.survivors())
    )


def _no_survivors(source: str, label: str) -> InputError:
    return InputError(
        f"{source}: {label} is sure to be reached by some time, so there is no limit given that it is not."
    )


def _on_tangible(passage: Passage, rows: Sparse, guess: Array | None = None) -> QuasiStationaryVector:
    """The limit of the Markov chain with these rows for the live states, by tangible state."""
    live, entry = passage.live, passage.entry.toarray()[0]
    exits = rows @ (1.0 * ~passage.is_live)
    inner = sparse.csr_array(rows[:, live])
    inner.eliminate_zeros()
    kept = reachable(inner, np.flatnonzero(entry[live]))  # a series may lack an edge that the graph has
    limit = quasi_stationary(
        inner[kept][:, kept], exits[kept], entry[live][kept], None if guess is None else guess[live][kept]
    )

    def by_state(values: Array) -> Array:
        return np.bincount(live[kept], values, passage.process.size)

    return QuasiStationaryVector(
        by_state(limit.distribution), limit.decay, lambda: by_state(limit.survivors())
    )


def _fixed_point(passage: Passage, label: str) -> QuasiStationaryVector:
    process, live = passage.process, passage.live
    latest = _on_tangible(
        passage, sparse.diags_array(1 / process.durations()[live].clip(1e-300)) @ passage.formed
    )

    @cache
    def weighted(rate: float) -> QuasiStationaryVector:
        nonlocal latest
        s = np.array([-rate + 0j])
        weights = process.weights(s, waits=True)
        rows = sparse.csr_array(process.formed(-rate).real)[live]
        times = np.ones(process.size)
        for clock, table in zip(process.running, weights, strict=True):
            times[clock.rows] = clock.basis.gather(
                np.ones(len(clock.rows)), table.wait[..., 0].real, clock.law_of
            )
        expected = 1 + rate * times[live]
        if not (np.abs(rows.sum(axis=1) - expected) <= _CONSERVED * expected)[~process.free[live]].all():
            raise ConvergenceError("the weighted series of a clock do not converge")
        rows.data = np.abs(rows.data)  # the least weights are lost in rounding, on either side of 0
        latest = limit = _on_tangible(
            passage, sparse.diags_array(1 / times[live]) @ rows, latest.distribution
        )
        time = np.abs(
            discounted_time(process, (limit.distribution / times)[:, None] + 0j, weights)[:, 0].real
        )
        return limit._replace(distribution=time / time.sum())

    ends = _bracket(
        lambda rate: weighted(rate).decay / rate - 1, latest.decay, _convergence_limit(passage, label)
    )
    if ends is None:
        raise MrpError(
            f"{process.graph.source}: no rate was found at which survival until {label} decays "
            "exponentially. One long run of a clock may outlast every cycle, or the time may be bounded. Use "
            "distribution_at() at a late time."
        )
    rate = optimize.brentq(lambda rate: weighted(rate).decay / rate - 1, *ends, xtol=1e-300, rtol=1e-14)
    return weighted(rate)._replace(decay=rate)


def _convergence_limit(passage: Passage, label: str) -> float:
    """A rate a below which every run of a clock has a finite mean of exp(a t)."""
    limit = math.inf
    for clock in passage.process.running:
        for law in clock.laws:
            limit = min(limit, (law.abscissa or 0.0) + float(clock.exits.sum(axis=1).min()))
            if not limit:
                raise MrpError(
                    f"{passage.process.graph.source}: {law} is not known to have an exponential tail, so "
                    f"survival until {label} may have none. Use distribution_at() at a late time."
                )
    return limit


def _bracket(excess: Callable[[float], float], guess: float, limit: float) -> tuple[float, float] | None:
    """Two rates below a limit, between which a falling function changes its sign."""
    low, rate = 0.0, min(guess, limit / 2)
    high = None
    for _ in range(_MOST_TRIES):
        try:
            with np.errstate(all="ignore"):
                is_below = excess(rate) > 0
        except ConvergenceError:
            limit = rate
        else:
            low, high = (rate, high) if is_below else (low, rate)
        if low and high:
            return low, high
        if limit - low < 1e-6 * low:
            break
        rate = high / 2 if high else min(2 * low or math.inf, (low + limit) / 2)
    return None
