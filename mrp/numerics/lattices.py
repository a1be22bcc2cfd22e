"""Fixed times and their sums: the lattice on which they lie, if there is one."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array

SAME_TIME = 1e-12  # relative: 0.1 + 0.2 and 0.3 are one instant
_MOST_BREAKS = 20_000  # more than these are too dense to step between
_FINEST_SPAN = 100_000  # the most spans of a lattice in the shortest delay
_DIGITS = 2**46  # spans in the longest of some times that have no lattice


class Lattice(NamedTuple):
    """The multiples of a `span`. `multiples` says which of them some times are taken to be."""

    span: float
    multiples: Mapping[float, int] = {}


@lru_cache(maxsize=64)
def lattice_span(delays: frozenset[float], exact: bool = True) -> float | None:
    """The longest time of which all the delays are multiples; unless `exact`, nearly multiples."""
    lengths, parts = sorted(delay for delay in delays if delay > 0), 1
    for length in lengths:
        ratio = length / lengths[0]
        fraction = Fraction(ratio).limit_denominator(_FINEST_SPAN if exact else 1000)
        parts = math.lcm(parts, fraction.denominator)
        if parts > _FINEST_SPAN or (exact and abs(fraction - ratio) > 1e-14 * ratio):
            return None
    return lengths[0] / parts if lengths else None


@lru_cache(maxsize=64)
def breakpoints(delays: frozenset[float], limit: float) -> Array:
    """The sums of the delays up to `limit`, 0 included; only the earliest if they are very many."""
    steps = np.array(sorted(delay for delay in delays if delay > 0))
    if len(steps) == 1:
        return steps[0] * np.arange(int(min(limit / steps[0], _MOST_BREAKS)) + 1)
    points = newest = np.zeros(1)
    while len(newest) and len(points) < _MOST_BREAKS and len(newest) * len(steps) < 100 * _MOST_BREAKS:
        sums = np.sort((newest[:, None] + steps).ravel())
        sums = sums[(sums <= limit) & (np.diff(sums, prepend=0) > SAME_TIME * sums)]
        nearest = np.searchsorted(points, sums * (1 - SAME_TIME))
        newest = sums[np.append(points, np.inf)[nearest] > sums * (1 + SAME_TIME)]
        points = np.sort(np.concatenate([points, newest]))
    return points


def fitted_lattice(times: Iterable[float]) -> Lattice:
    """A lattice that holds all these times: their own, or else one so fine that it holds them to rounding.

    Times in a simple ratio keep it exactly, so that their sums still tie.
    """
    groups: list[frozenset[float]] = []
    for time in sorted({time for time in times if time > 0}, reverse=True):
        joined = next((k for k, group in enumerate(groups) if lattice_span(group | {time})), len(groups))
        groups[joined : joined + 1] = [frozenset({time}).union(*groups[joined : joined + 1])]
    spans = [lattice_span(group) or 1.0 for group in groups] or [1.0]
    parts = max(_DIGITS // round(max(groups[0]) / spans[0]), 1) if len(groups) > 1 else 1
    span = spans[0] / parts
    multiples = {
        time: round(time / own) * round(own / span)
        for group, own in zip(groups, spans, strict=False)
        for time in group
    }
    return Lattice(span, {0.0: 0} | multiples)
