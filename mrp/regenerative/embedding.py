"""The communicating classes and period of an embedded chain: at regeneration points, or at chosen events.

An embedded chain is not formed for this. Each edge of the graph gets a length, 1 if it ends a step of that
chain and 0 if it does not, and the period is the greatest common divisor of the lengths of the cycles. An
edge that a truncation has redirected gets the length NaN, since it says nothing about the model's period.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrp.arrays import Array, Floats
from mrp.language.program import Kind
from mrp.numerics.lattices import lattice_span
from mrp.regenerative.process import RegenerativeProcess
from mrp.statespace.classes import ClassStructure
from mrp.statespace.graph import Edges, Graph, Move

MARK = -2  # stands for the action in the move that leaves a mark


def marked(graph: Graph, actions: Sequence[int]) -> tuple[Graph, Array]:
    """Route these actions through marks: new vanishing states, one for each state that can follow them.

    The chain embedded just after the actions is then the chain of visits to the marks. Returns the graph,
    whose last states are the marks, and the states that they stand for.
    """
    targets = [move.targets for move in graph.moves if move.action in actions]
    seen = np.unique(np.concatenate([np.zeros(0, int), *targets]))
    marks = [np.searchsorted(seen, move.targets) if move.action in actions else None for move in graph.moves]
    routed = graph.stopped(marks, len(seen))
    onward = Move(Kind.IMMEDIATE, graph.size + np.arange(len(seen)), seen, 1.0, MARK)
    timers = {
        key: replace(timer, enabled=np.append(timer.enabled, timer.enabled[seen]))
        for key, timer in graph.timers.items()
    }
    vanishing = np.append(graph.vanishing, np.ones(len(seen), dtype=bool))
    return replace(routed, moves=[*routed.moves, onward], vanishing=vanishing, timers=timers), seen


def _lengths(move: Move, length: Floats) -> Floats:
    """Return the lengths of a move's edges, with NaN for those that a cut has redirected."""
    if not any(len(edges) for edges in move.cut.values()):
        return length
    lengths = np.broadcast_to(length, len(move.sources)).astype(float)
    lengths[np.concatenate(list(move.cut.values()))] = np.nan
    return lengths


def structure_at(graph: Graph, nodes: Array) -> ClassStructure:
    """Return the class structure of the chain whose steps end on entering these states."""
    is_node = np.zeros(graph.size)
    is_node[nodes] = 1
    edges = [(move.sources, move.targets, _lengths(move, is_node[move.targets])) for move in graph.moves]
    return ClassStructure(graph.size, edges, nodes)


def _mid_run_copies(graph: Graph) -> dict[int, Array]:
    """Number a copy of each vanishing state for each clock that can be in mid-run there.

    A step ends on an immediate event if that is what cancels the clock, so a vanishing state must remember
    whether it was reached with a clock running. For each such clock, the array maps every state to its copy,
    or to itself if it needs none.
    """
    copies: dict[int, Array] = {}
    for key, timer in graph.timers.items():
        passing = timer.enabled & graph.vanishing
        if any((timer.enabled[m.sources] & passing[m.targets]).any() for m in graph.of_kind(Kind.RATE)):
            offset = (len(copies) + 1) * graph.size
            copies[key] = np.where(passing, offset, 0) + np.arange(graph.size)
    return copies


def _regeneration_edges(graph: Graph, move: Move, copies: dict[int, Array]) -> list[Edges]:
    """Return a move's edges among the states and their copies, of length 1 where they end a step."""
    edges: list[Edges] = []
    targets = move.targets
    length = np.full(len(move.sources), 0.0 if move.kind is Kind.IMMEDIATE else 1.0)
    for key, timer in graph.timers.items():
        is_running = timer.enabled[move.sources]
        if move.kind is Kind.RATE:
            length[is_running & timer.enabled[move.targets]] = 0
            if key in copies:
                targets = np.where(is_running, copies[key][move.targets], targets)
        elif move.kind is Kind.IMMEDIATE and key in copies:
            mid_run = move.only(is_running)
            cancels = np.where(timer.enabled[mid_run.targets], 0.0, 1.0)
            copy_of = copies[key]
            edges.append((copy_of[mid_run.sources], copy_of[mid_run.targets], _lengths(mid_run, cancels)))
    return [*edges, (move.sources, targets, _lengths(move, length))]


def structure_at_regenerations(graph: Graph) -> ClassStructure:
    """Return the class structure, on the tangible states, of the chain embedded at regeneration points.

    A step ends with each timed event that no general clock outlasts.
    """
    copies = _mid_run_copies(graph)
    edges = [part for move in graph.moves for part in _regeneration_edges(graph, move, copies)]
    nodes = np.flatnonzero(~graph.vanishing)
    if not copies:
        return ClassStructure(graph.size, edges, nodes)
    ends = [states for sources, targets, _ in edges for states in (sources, targets)]
    used = np.unique(np.concatenate([np.arange(graph.size), *ends]))
    renumbered = [
        (np.searchsorted(used, sources), np.searchsorted(used, targets), lengths)
        for sources, targets, lengths in edges
    ]
    return ClassStructure(len(used), renumbered, nodes)


def is_lattice(graph: Graph, recurrent: Array) -> bool:
    """Whether the process is lattice (arithmetic) on the masked states, so that it has no limit in time.

    That is so if all time there passes under clocks that are never cancelled, in multiples of one span.
    """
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
