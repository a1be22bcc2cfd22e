"""The time scales of a Markov regenerative process, and a test of whether its ripples have faded.

Each random duration blurs the phase of a ripple, by the modulus of its transform at that frequency. So the
ripple at time t is at most the probability that the process survives until then, if it is killed at the
matching rates. That is estimated on the chain in which every clock is exponential.
"""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mrp.arrays import Array, Sparse
from mrp.distributions import Distribution
from mrp.distributions.base import scales_of
from mrp.numerics.elimination import without_loops
from mrp.numerics.linear import AbsorbingChain
from mrp.numerics.time_scales import TimeScales
from mrp.regenerative.process import RegenerativeProcess

_IN_A_ROW = 8  # stages: fewer make no ripple that could be missed
_STEPS, _NEGLIGIBLE = (
    32,
    1e-10,
)  # of Euler's implicit method, which overrates a survival; and one that is none
_HIGHER = np.array(
    [1, 1.3, 1.7, 2.3, 3.1, 4.3, 7.7]
)  # multiples of a frequency, among which a transform peaks


def time_scales(process: RegenerativeProcess, joined: tuple[Distribution, ...] = ()) -> TimeScales:
    """Those of a process, which may begin in the middle of clocks with the `joined` laws."""
    laws = [law for clock in process.running for law in clock.laws]
    scales, rates = scales_of([*laws, *joined]), process.exponential_chain[0]
    fastest = float(_exponential_rates(process).max(initial=0))
    is_moving = rates @ np.ones(process.size) > 0
    stages = sorted(scales.stages)
    while stages and not _can_repeat(process, rates, is_moving, stages[0].mean):
        stages.pop(0)
    is_tree = _is_tree(rates[is_moving][:, is_moving])
    return scales._replace(
        stages=tuple(stages),
        rate=fastest,
        finest=min(scales.finest, 1 / fastest if fastest else np.inf),
        most_stages=2 if is_tree else process.size,
        has_faded=partial(_has_faded, process, is_moving, is_tree),
    )


def _exponential_rates(process: RegenerativeProcess) -> Array:
    """The total rate of the exponential events in each tangible state."""
    rates = process.out * process.free
    for clock in (*process.running, *process.dormant.values()):
        rates[clock.rows] = clock.out
    return rates


def _stays(process: RegenerativeProcess) -> Array:
    """The mean time from each tangible state to the next regeneration point, if no clock is cancelled."""
    stays = 1 / np.maximum(process.out, 1e-300)
    for clock in process.running:
        stays[clock.rows] = clock.means[clock.law_of]
    return stays


def _can_repeat(process: RegenerativeProcess, rates: Sparse, is_moving: Array, length: float) -> bool:
    """Whether many stages in a row can each be no longer than about this."""
    stays = _stays(process)
    for clock in process.running:
        stays[clock.rows] *= np.array([not law.parts for law in clock.laws])[
            clock.law_of
        ]  # parts may be short
    goes_on = is_short = is_moving & (stays <= 2 * length)
    for _ in range(_IN_A_ROW):
        goes_on = is_short & (rates @ (1.0 * goes_on) > 0)
    longest = max(float(clock.means.max()) for clock in process.running) if process.running else 0.0
    return bool(goes_on.any()) or (length >= longest and is_moving.sum() > _IN_A_ROW)


def _is_tree(rates: Sparse) -> bool:
    """Whether a chain has no cycle but to and fro, as a birth-death process has none."""
    links = without_loops(rates + rates.T)
    return bool(links.nnz == 2 * (links.shape[0] - csgraph.connected_components(links, directed=False)[0]))


def _has_faded(
    process: RegenerativeProcess, is_moving: Array, is_tree: bool, t: float, frequency: float
) -> bool:
    """Whether, from every state, no ripple of this angular frequency or more lasts until time t."""
    stays = _stays(process)[is_moving]
    longest_cycle = 2 * stays.max(initial=0) if is_tree else stays.sum()
    frequency = max(frequency, np.pi / (longest_cycle or np.inf))  # there is no slower ripple
    out = _exponential_rates(process)
    by_events = out * np.log1p((frequency / np.maximum(out, 1e-100)) ** 2) / 2
    killing = by_events * process.free
    for clock in process.running:
        moduli = [
            1.0 if law.is_atomic else np.abs(law.lst(1j * frequency * _HIGHER)).max() for law in clock.laws
        ]
        own = (-np.log(np.clip(moduli, 1e-300, 1)) / np.maximum(clock.means, 1e-300))[clock.law_of]
        if not is_tree:  # the events beneath the clock may carry a ripple of their own
            own = np.where(clock.inner.sum(axis=1) > 0, np.minimum(own, by_events[clock.rows]), own)
        variance = np.minimum(clock.means[clock.law_of] ** 2 / 12, np.maximum(clock.out, 1e-100) ** -2)
        killing[clock.rows] = own + clock.exits.sum(axis=1) * np.log1p(frequency**2 * variance) / 2
    rows, pace = sparse.csr_array(process.exponential_chain[0])[is_moving], _STEPS / t
    chain = AbsorbingChain(rows[:, is_moving], rows @ (1.0 * ~is_moving) + killing[is_moving] + pace)
    survival = np.ones(rows.shape[0])
    for step in range(1, _STEPS + 1):
        survival, before = chain.solve(pace * survival), survival.max(initial=0)
        if survival.max(initial=0) < _NEGLIGIBLE:
            return True
        if step > _STEPS // 2 and survival.max() > 0.9 * before:
            break
    return False
