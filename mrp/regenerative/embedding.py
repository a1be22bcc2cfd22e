"""Watching a graph only at some instants: its regenerations, or the firings of chosen events."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrp.arrays import Array
from mrp.language.program import Kind
from mrp.numerics.laplace_inversion import lattice_span
from mrp.regenerative.process import RegenerativeProcess
from mrp.statespace.classes import ClassStructure
from mrp.statespace.graph import Graph, Move

MARK = -2  # stands for the action in the move that leaves a mark


def marked(graph: Graph, actions: Sequence[int]) -> tuple[Graph, Array]:
    """Route these actions through marks: new vanishing states, one for each state that can follow them.

    Returns the graph, whose last states are the marks, and the states that they stand for.
    """
    seen = np.unique(
        np.concatenate([np.zeros(0, int), *(m.targets for m in graph.moves if m.action in actions)])
    )
    sinks = [np.searchsorted(seen, m.targets) if m.action in actions else None for m in graph.moves]
    routed = graph.stopped(sinks, len(seen))
    onward = Move(Kind.IMMEDIATE, graph.size + np.arange(len(seen)), seen, 1.0, MARK)
    timers = {
        key: replace(t, enabled=np.append(t.enabled, t.enabled[seen])) for key, t in graph.timers.items()
    }
    vanishing = np.append(graph.vanishing, np.ones(len(seen), dtype=bool))
    return replace(routed, moves=[*routed.moves, onward], vanishing=vanishing, timers=timers), seen


def _lengths(move: Move, length: Array | float) -> Array | float:
    if not any(len(edges) for edges in move.cut.values()):
        return length
    lengths = np.broadcast_to(length, len(move.sources)).astype(float)
    lengths[np.concatenate(list(move.cut.values()))] = np.nan
    return lengths


def structure_at(graph: Graph, nodes: Array) -> ClassStructure:
    """The structure of the chain whose steps end on entering these states."""
    is_node = np.zeros(graph.size)
    is_node[nodes] = 1
    return ClassStructure(
        graph.size, [(m.sources, m.targets, _lengths(m, is_node[m.targets])) for m in graph.moves], nodes
    )


def structure_at_regenerations(graph: Graph) -> ClassStructure:
    """The structure of the tangible states.

    A step ends with each timed event that no general clock outlasts.
    """
    # The step ends on an immediate event if that is what cancels the clock, so passing states are
    # doubled: copy k is reached with clock k still running.
    beneath = {
        key: timer.enabled
        for key, timer in graph.timers.items()
        if any(
            (timer.enabled[m.sources] & (timer.enabled & graph.vanishing)[m.targets]).any()
            for m in graph.of_kind(Kind.RATE)
        )
    }
    edges, size, nodes = [], graph.size, np.flatnonzero(~graph.vanishing)
    copies = {
        key: np.where(on & graph.vanishing, (k + 1) * size, 0) + np.arange(size)
        for k, (key, on) in enumerate(beneath.items())
    }
    for move in graph.moves:
        targets, length = move.targets, np.full(len(move.sources), float(move.kind is not Kind.IMMEDIATE))
        for key, timer in graph.timers.items():
            on = timer.enabled[move.sources]
            if move.kind is Kind.RATE:
                length[on & timer.enabled[move.targets]] = 0
                targets = np.where(on, copies[key][move.targets], targets) if key in copies else targets
            elif move.kind is Kind.IMMEDIATE and key in copies:
                part = move.only(on)
                edges.append(
                    (
                        copies[key][part.sources],
                        copies[key][part.targets],
                        _lengths(part, 1.0 * ~timer.enabled[part.targets]),
                    )
                )
        edges.append((move.sources, targets, _lengths(move, length)))
    if not copies:
        return ClassStructure(size, edges, nodes)
    used = np.unique(np.concatenate([np.arange(size), *(part[k] for part in edges for k in (0, 1))]))
    return ClassStructure(
        len(used), [(np.searchsorted(used, a), np.searchsorted(used, b), n) for a, b, n in edges], nodes
    )


def is_lattice(graph: Graph, recurrent: Array) -> bool:
    """Whether all time in the masked states passes under uncancelled clocks, in multiples of a span."""
    if graph.discrete or not graph.timers:
        return graph.discrete
    process = RegenerativeProcess(graph.within(recurrent[: graph.size]))
    clocks = process.clocks.values()
    if (process.free & recurrent[process.tangible]).any() or any(clock.exits.nnz for clock in clocks):
        return False
    if not all(law.is_atomic for clock in clocks for law in clock.laws):
        return False
    times = frozenset(time for clock in clocks for law in clock.laws for time in law.delays if time)
    return not times or lattice_span(times) is not None
