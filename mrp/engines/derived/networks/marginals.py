"""The joint distribution of the totals of some groups of a network's variables."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.engines.derived.networks.convolution import MOST_ENTRIES, Convolution, log_powers, looked_up
from mrp.engines.derived.regime import NotDerived
from mrp.language.affine import Symbol
from mrp.language.evaluation import distinct

_NEGLIGIBLE = 1e-40  # a weight that is left off, where the cases of several stations are combined


class Cases(NamedTuple):
    """Cases and their `weights`. `counts` has a row for each group, and then for each closed chain."""

    counts: Array
    weights: Array


def joint(
    convolution: Convolution, groups: Sequence[frozenset[Symbol]], population: Sequence[int]
) -> tuple[Cases, Array]:
    """The cases of the groups' totals with their probabilities, and the scale of each one's error."""
    network = convolution.network
    group_of = {slot: k for k, group in enumerate(groups) for slot in group if isinstance(slot, int)}
    touched = frozenset(network.station_of[slot] for slot in group_of)
    if not touched:
        return Cases(np.zeros((0, 1), int), np.ones(1)), np.ones(1)
    covered, parts = defaultdict[int, list[int]](list), []
    for number in sorted(touched):
        station = network.stations[number]
        own = {group_of.get(slot, -1) for slot in station.members}
        if len(own) == 1 and station.most < math.inf:
            covered[own.pop()].append(number)
        else:
            parts.append(_of_a_station(convolution, number, group_of, len(groups)))
    for group, stations in covered.items():
        table = convolution.product(stations)
        by_chain = np.array(np.nonzero(table))
        totals = np.outer(np.arange(len(groups)) == group, by_chain.sum(axis=0))
        parts.append(Cases(np.vstack([totals, by_chain]), table[table != 0]))
    counts, weights = reduce(lambda a, b: _combined(convolution, a, b, len(groups)), parts)
    rest = looked_up(convolution.rest(touched), np.array(population, int)[:, None] - counts[len(groups) :])
    probabilities = weights * rest / convolution.constant({}, population).real
    is_kept = probabilities > 0
    return Cases(counts[: len(groups), is_kept], probabilities[is_kept]), (probabilities + weights)[is_kept]


def _too_many(convolution: Convolution) -> NotDerived:
    return NotDerived(
        f"{convolution.network.program.source}: these counts have too many combinations to list. "
        "Ask for fewer stations at a time, or for their sum."
    )


def _of_a_station(convolution: Convolution, station: int, group_of: dict[int, int], groups: int) -> Cases:
    """One station's cases. Variables are lumped by group and chain, and other open ones summed out."""
    network, loads = convolution.network, defaultdict[tuple[int | None, int | None], float](float)
    for slot in network.stations[station].members:
        loads[group_of.get(slot), network.chain_of.get(slot)] += convolution.loads[slot]
    unseen, closed = loads.pop((None, None), 0.0), convolution.closed_most(station)
    reach = convolution.reach(station, abs(convolution.open_load(station, convolution.loads)), closed)
    sizes = [reach if chain is None else convolution.populations[chain] + 1 for _, chain in loads]
    if math.prod(sizes) > MOST_ENTRIES:
        raise _too_many(convolution)
    cells = np.indices(sizes).reshape(len(sizes), -1)
    most = closed + (reach - 1) * any(chain is None for _, chain in loads)
    cells = cells[:, cells.sum(axis=0) <= most]
    logs, factors = (each[cells.sum(axis=0)] for each in convolution.weights(station, unseen, most))
    counts = np.zeros((groups + len(convolution.populations), cells.shape[1]), int)
    for ((group, chain), load), size, row in zip(loads.items(), sizes, cells, strict=True):
        logs = logs + log_powers(load, size)[row]
        counts[[k for k in (group, None if chain is None else groups + chain) if k is not None]] += row
    return Cases(counts, convolution.scaled(station, logs) * factors)


def _combined(convolution: Convolution, first: Cases, second: Cases, groups: int) -> Cases:
    """The cases of two independent parts together."""
    a, b = (
        Cases(each.counts[:, each.weights > _NEGLIGIBLE], each.weights[each.weights > _NEGLIGIBLE])
        for each in (first, second)
    )
    if len(a.weights) * len(b.weights) > MOST_ENTRIES:
        raise _too_many(convolution)
    counts = (a.counts[:, :, None] + b.counts[:, None, :]).reshape(len(a.counts), -1)
    fits = (counts[groups:] <= np.array(convolution.populations, int)[:, None]).all(axis=0)
    firsts, same = distinct(counts := counts[:, fits])
    return Cases(counts[:, firsts], np.bincount(same, np.outer(a.weights, b.weights).ravel()[fits]))
