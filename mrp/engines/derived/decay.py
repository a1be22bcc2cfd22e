"""The asymptotic decay rate of the level, from the dominant singularity of its generating function.

That is the pole at which I - R(z) is first singular, unless the transform of a clock's law diverges before
it. The weights of block n then fall as z^-n.
"""

import math
from collections.abc import Callable

import numpy as np

from mrp.arrays import Array
from mrp.engines.derived.block_extraction import BlockExtraction, dense_blocks
from mrp.errors import MrpError

_ROUNDING = 1e-14  # of an eigenvalue, beside the fastest rate


def _root(excess: Callable[[float], float], most: float) -> float:
    """The z from 1 to `most` at which a rising function passes 0."""
    from scipy.optimize import brentq  # slow to import, and seldom needed

    low, high = 1.0, min(2.0, most)
    while excess(high) < 0:
        if high >= min(most, 1e100):
            return most
        low, high = high, min(high * high, most)
    return 1.0 if excess(low) >= 0 else float(brentq(excess, low, high, xtol=1e-16, rtol=1e-15))


def _largest(polynomial: Array, z: float) -> float:
    """The largest real part of an eigenvalue of a matrix polynomial, at z."""
    with np.errstate(all="ignore"):
        logs = np.log(np.abs(polynomial)) + math.log(z) * np.arange(len(polynomial))[:, None, None]
        value = (np.sign(polynomial) * np.exp(logs)).sum(axis=0)
    return float(np.linalg.eigvals(value).real.max()) if np.abs(value).max() < 1e100 else 1e100


def pole(R: Array, radius: float) -> float:
    """The least z above 1 at which I - R(z) is singular, or else the radius of convergence."""
    return _root(lambda z: _largest(R, z) - 1, radius)


def _reaching(rates: Array, limit: float) -> float:
    """The z at which the dominant eigenvalue of a polynomial of rates reaches the limit."""
    z = _root(lambda z: _largest(rates, z) - limit, math.inf)
    return 1.0 if z < 1 + 1e3 * _ROUNDING else z


def radius(blocks: BlockExtraction) -> float:
    """The radius of convergence of the generating function of the blocks gained in one run of any clock."""
    if not blocks.pattern.rise or blocks.pattern.fall:
        return math.inf
    radii = [math.inf]
    repeating = blocks.states[blocks.below :]
    for clock in blocks.process.clocks.values():
        place = np.searchsorted(clock.states, repeating)
        place = place[clock.states[np.minimum(place, len(clock.states) - 1)] == repeating]
        if size := len(place) // blocks.count:
            rates = dense_blocks(clock.inner.tocsr()[place[:size]][:, place], 0, size)
            rates[0] -= np.diag(clock.out[place[:size]])
            limits = [law.abscissa for law in clock.laws if law.abscissa is not None]
            if len(limits) < len(clock.laws):
                raise MrpError(f"how fast the tail of the law of {clock.timer.name} falls is not known.")
            if len(rates) > 1 and min(limits) < math.inf:
                radii.append(_reaching(rates, min(limits) + _ROUNDING * clock.rate))
    return min(radii)
