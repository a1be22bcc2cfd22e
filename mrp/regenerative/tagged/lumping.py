"""What a tagged customer moves through: the model's states, or classes of them that it cannot tell apart."""

from dataclasses import dataclass, replace

import numpy as np

from mrp.arrays import Array
from mrp.language.evaluation import distinct
from mrp.language.program import Kind
from mrp.regenerative.tagged.line_changes import Changes, LineCounts
from mrp.statespace.graph import Graph, Move

_ALIKE = 1e-12  # relative, between the moves of two states


@dataclass(frozen=True, eq=False)
class Lumping:
    """Each class behaves as its `member` does. The moves are between classes."""

    class_of: Array
    member: Array
    moves: list[tuple[Move, Changes]]


def whole(graph: Graph, moves: list[tuple[Move, Changes]]) -> Lumping:
    return Lumping(np.arange(graph.size), np.arange(graph.size), moves)


def merged(
    graph: Graph, moves: list[tuple[Move, Changes]], ledger: LineCounts, members: Array
) -> Lumping | None:
    """For first come, first served: with states merged that differ only in how many wait.

    That is right if those behind a customer have no effect on it, which is checked on every state and move.
    """
    counted, waiting = ledger.line.count.reads, ledger.waiting * members
    others = [column for slot, column in enumerate(ledger.table) if slot not in counted]
    firsts, class_of = distinct(np.array([*others, ledger.serving, graph.vanishing]))
    member, by_length = firsts, np.argsort(ledger.waiting * members + members, kind="stable")
    member[class_of[by_length]] = by_length  # the last stays: the one with the longest line
    representative, has_line = member[class_of], waiting > 0
    for key, timer in graph.timers.items():
        action = ledger.program.actions[key]
        nodes = [action.intensity, *(b.chance for b in action.branches if timer.chances)] if key >= 0 else []
        if (timer.enabled != timer.enabled[representative])[has_line].any() or any(
            node.reads & counted for node in nodes
        ):
            return None
    marks, kept = 1 + np.random.default_rng(0).random(len(member)), []  # tell target classes apart

    def are_alike(values: Array, states: Array) -> bool:
        return bool(np.allclose(values[states], values[representative[states]], _ALIKE, 0))

    for move, changes in moves:
        stays = (class_of[move.sources] == class_of[move.targets]) & (changes.admitted == 0)
        matters = has_line[move.sources] & ~(stays & (changes.abandoned == 0) & (move.kind is Kind.RATE))
        move, changes, stays = move.only(matters), changes.only(matters), stays[matters]
        weights = np.broadcast_to(move.weights, len(move.sources))
        if changes.abandoned.any():  # each customer must give up at one rate
            each = np.bincount(move.sources, weights / waiting[move.sources], graph.size)
            if not (
                move.kind is Kind.RATE
                and (stays & (changes.abandoned == 1)).all()
                and are_alike(each, has_line)
            ):
                return None
        elif len(weights):
            marked = weights * marks[class_of[move.targets]]
            for count in np.unique(changes.admitted):  # where all are admitted, nothing else matters
                totals = np.bincount(move.sources, marked * (changes.admitted == count), graph.size)
                if not are_alike(totals, waiting > count):
                    return None
            if not are_alike(np.bincount(move.sources, weights, graph.size), has_line):
                return None
        own = move.only(is_own := representative[move.sources] == move.sources)
        kept.append(
            (
                replace(own, sources=class_of[own.sources], targets=class_of[own.targets], cut={}),
                changes.only(is_own),
            )
        )
    return Lumping(class_of, member, kept)
