"""The graph of one customer: each state of its surroundings, with how many are ahead of it, or in service.

In random order there is no place, and one tag stands for waiting. Each of those in service is as likely as
any other to finish, or to be interrupted.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.errors import StateLimitError
from mrp.language.evaluation import distinct
from mrp.language.program import Kind
from mrp.regenerative.tagged.line_changes import Changes, LineCounts
from mrp.regenerative.tagged.lumping import Lumping
from mrp.statespace.draw_expansion import ragged
from mrp.statespace.graph import Graph, Move, Timer

_MOST_EDGES = 6e7
_OWN_CLOCK = -3  # the key of the customer's own service


class _Fate(NamedTuple):
    """From some of the cases, to states of the tagged graph, with chances."""

    cases: Array
    targets: Any
    chances: Any


def _log_comb(n: Array, k: Array) -> Array:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


class TaggedCustomer:
    """`followed` masks the classes in which a customer in service is followed further.

    In any other it goes to the state `started`. The last states are that one, `left` and `served`.
    """

    def __init__(self, base: Graph, around: Lumping, ledger: LineCounts, followed: Array) -> None:
        self._base, self._around, self._ledger, self._order = base, around, ledger, ledger.line.order
        self._waiting, self._serving = ledger.waiting[around.member], ledger.serving[around.member]
        self._places = np.minimum(self._waiting, 1) if self._order == "random" else self._waiting
        self._followed = followed & (self._serving > 0)
        sizes = self._places + self._followed
        self._first = np.cumsum(sizes) - sizes
        self.started, self.left, self.served = sizes.sum() + np.arange(3)
        self._guard(sum(float(sizes[move.sources].sum()) for move, _ in around.moves))
        self.state_of = np.repeat(around.member, sizes)
        self.in_service = np.where(self._followed, self._first + self._places, self.started)

    def _guard(self, edges: float) -> None:
        if edges > _MOST_EDGES:
            raise StateLimitError(
                f"{self._base.source}, lines.{self._ledger.line.name}: following one customer would take "
                f"{edges:.1e} transitions. Pass a larger tol, or use the simulator."
            )

    def _admission(self, targets: Array, ahead: Array, waiting: Array, admitted: Array) -> Iterator[_Fate]:
        """Of a customer with so many ahead of it, among so many that wait."""
        cases = np.arange(len(targets))
        if self._order == "random":
            chance = np.maximum(admitted, 0) / waiting
            yield _Fate(cases, self.in_service[targets], chance)
            yield _Fate(cases, self._first[targets], 1 - chance)
        else:
            behind = self._first[targets] + ahead - admitted
            yield _Fate(cases, np.where(ahead < admitted, self.in_service[targets], behind), 1.0)

    def _of_waiting(self, move: Move, changes: Changes) -> Iterator[tuple[Array, _Fate]]:
        edge, ahead = ragged(self._places[move.sources])
        sources, waiting = self._first[move.sources[edge]] + ahead, self._waiting[move.sources[edge]]
        gone = changes.abandoned[edge]
        share: Array = np.ones(len(edge))
        if gone.any():
            yield sources, _Fate(edge, self.left, gone / waiting)
            share -= gone / waiting
            # How many of those who give up were ahead is hypergeometric.
            least = np.maximum(gone - (waiting - 1 - ahead), 0)
            ways = np.minimum(gone, ahead) - least + 1 if self._order != "random" else gone < waiting
            case, passed = ragged(ways * (gone < waiting))
            edge, ahead, sources, waiting, share, gone = (
                x[case] for x in (edge, ahead, sources, waiting, share, gone)
            )
            if self._order != "random":
                passed += least[case]
                logs = _log_comb(ahead, passed) + _log_comb(waiting - 1 - ahead, gone - passed)
                single = np.where(passed, ahead, waiting - 1 - ahead) / np.maximum(waiting - 1, 1)
                share, ahead = (
                    share * np.where(gone == 1, single, np.exp(logs - _log_comb(waiting - 1, gone))),
                    ahead - passed,
                )
        arrived = changes.arrived[edge]
        ahead, waiting = ahead + arrived * (self._order == "lifo"), waiting - gone + arrived
        for fate in self._admission(move.targets[edge], ahead, waiting, changes.admitted[edge]):
            yield sources, _Fate(edge, fate.targets, share * fate.chances)

    def _of_served(self, move: Move, changes: Changes) -> Iterator[tuple[Array, _Fate]]:
        edge = np.flatnonzero(self._followed[move.sources])
        sources, targets, serving = (
            self.in_service[move.sources[edge]],
            move.targets[edge],
            self._serving[move.sources[edge]],
        )
        ended, stopped = changes.ended[edge], np.maximum(-changes.admitted[edge], 0)
        yield sources, _Fate(edge, self.served, ended / serving)
        yield sources, _Fate(edge, self.in_service[targets], (serving - ended - stopped) / serving)
        case, place = ragged(stopped)
        yield (
            sources[case],
            _Fate(
                edge[case], self._first[targets[case]] + place * (self._order != "random"), 1 / serving[case]
            ),
        )

    def graph(self, service: Distribution | None) -> Graph:
        """From `started`, the customer is served after this time, or else at once."""
        moves = []
        for move, changes in self._around.moves:
            weights = np.broadcast_to(move.weights, len(move.sources))
            for sources, fate in (*self._of_waiting(move, changes), *self._of_served(move, changes)):
                targets, chances = (np.broadcast_to(each, len(sources)) for each in fate[1:])
                kept = (chances > 0) & ((sources != targets) | (move.kind is not Kind.RATE))
                if kept.any():
                    edges = (
                        sources[kept].astype(np.int32),
                        targets[kept].astype(np.int32),
                        (weights[fate.cases] * chances)[kept],
                    )
                    moves.append(Move(move.kind, *edges, move.action, move.branch, move.clock))
        timers = {key: self._timer(timer) for key, timer in self._base.timers.items()}
        is_started = np.arange(self.served + 1) == self.started
        last = np.array([self.started]), np.array([self.served]), 1.0
        moves.append(Move(Kind.CLOCK if service else Kind.IMMEDIATE, *last, clock=_OWN_CLOCK))
        if service:
            timers[_OWN_CLOCK] = Timer(
                "service", is_started, lambda states: ([service], np.zeros(len(states), dtype=int))
            )
        vanishing = np.pad(self._base.vanishing[self.state_of], (0, 3)) | (is_started & (service is None))

        def describe(state: int) -> str:
            return self._base.describe(self.state_of[min(state, self.started - 1)])

        return replace(self._base, moves=moves, vanishing=vanishing, timers=timers, describe=describe)

    def _timer(self, timer: Timer) -> Timer:
        chances, state_of = timer.chances, self.state_of
        return Timer(
            timer.name,
            np.pad(timer.enabled[state_of], (0, 3)),
            lambda states: timer.laws(state_of[states]),
            chances and (lambda states: chances(state_of[states])),
        )

    def entries(self, move: Move, changes: Changes) -> Iterator[Move]:
        """From the model's own states, an edge for each customer who arrives by this move."""
        move, changes = move.only(changes.arrived > 0), changes.only(changes.arrived > 0)
        if not len(move.sources):
            return
        sources, targets = move.sources, self._around.class_of[move.targets]
        before, admitted = self._ledger.waiting[sources] - changes.abandoned, changes.admitted
        if self._order == "random":
            weights, ahead = move.weights * changes.arrived, 0 * before
        else:  # batches from one state share an edge for each place: that of the batches which reach it
            firsts, group = distinct(np.array([sources, targets, before, admitted]))
            self._guard(len(firsts) * (most := int(changes.arrived.max())))
            table = np.bincount(
                group * most + changes.arrived - 1,
                np.broadcast_to(move.weights, len(group)),
                len(firsts) * most,
            )
            table = np.cumsum(table.reshape(-1, most)[:, ::-1], axis=1)[:, ::-1]
            case, place = table.nonzero()
            sources, targets, before, admitted = (
                x[firsts[case]] for x in (sources, targets, before, admitted)
            )
            weights, ahead = table[case, place], place + before * (self._order == "fifo")
        waiting = before + changes.arrived if self._order == "random" else before
        for fate in self._admission(targets, ahead, waiting, admitted):
            entry = replace(
                move, sources=sources, targets=fate.targets, weights=weights * fate.chances, cut={}
            )
            yield entry.only(entry.weights > 0)
