"""Instants through which a general clock keeps running, and the rest of that run.

Say the instant is Poisson point i + 1 of the run, and k more points follow before the clock fires.
That has chance a_(i+1+k), and the time left is then a beta-distributed share of the duration.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse, special

from mrp.arrays import Array, Sparse
from mrp.distributions import Distribution
from mrp.distributions.base import tails
from mrp.distributions.quadrature import panel_rule, poisson_edges, poisson_matrix
from mrp.errors import MrpError, StateLimitError
from mrp.language.program import Kind
from mrp.numerics.absorption import absorb
from mrp.regenerative.powers import NEGLIGIBLE
from mrp.regenerative.process import RegenerativeProcess
from mrp.regenerative.subordinated import SubordinatedChain, waiting_weights
from mrp.statespace.graph import Move, matrix

_MOST_TERMS = 4096  # the work grows with their square
_MOST_ENTRIES = 1.5e8  # terms times states
_GROWTH = 60.0  # that rounding may undergo in a recursion
_HEAD_START = 9  # lengths of the series: shrinking errors by _GROWTH in each, a recursion forgets its start


def beneath(process: RegenerativeProcess, key: int, entries: Sequence[Move], goes_on: Array) -> Sparse:
    """The rates of the entries that are made with the clock running, from its states to their targets.

    `goes_on` masks the targets in which it is enabled.
    """
    graph, clock = process.graph, process.clocks[key]
    enabled = graph.timers[key].enabled

    def edges(moves: Sequence[Move], kind: Kind, after: Array) -> Sparse:
        kept = [m.only(enabled[m.sources] & after[m.targets]).edges for m in moves if m.kind is kind]
        return matrix(kept, (graph.size, len(after))).tocsr()

    direct, passing = edges(entries, Kind.RATE, goes_on)[clock.states], enabled & graph.vanishing
    if not (later := edges(entries, Kind.IMMEDIATE, goes_on)[passing]).nnz:
        return direct
    rows = process.immediate[passing]
    later = absorb(rows[:, passing], later, rows @ (1.0 * ~passing))
    return direct + edges(graph.moves, Kind.RATE, enabled)[clock.states][:, passing] @ later


class ResidualLife(ABC):
    """The rest of the runs of one `law`. `before` is the clock as it is; `after`, in the stopped process."""

    def __init__(
        self,
        law: Distribution,
        starts: Array,
        before: SubordinatedChain,
        link: Sparse,
        after: SubordinatedChain,
        terms: int,
    ) -> None:
        self._law, self._after, self._rate, self._terms = law, after, before.rate, terms
        self.delays, self.tail_index = law.delays, math.inf if after.exits.nnz else law.tail_index - 1
        if terms * len(after.rows) > _MOST_ENTRIES:
            raise StateLimitError(
                f"the rest of a run of {before.timer.name} has too long a tail. Pass a larger tol."
            )
        self._arrivals, link = (
            np.empty((len(after.rows), terms), order="F"),
            sparse.csr_array(link.T / self._rate),
        )
        for i in range(terms):
            self._arrivals[:, i], starts = link @ starts, before.jumps @ starts

    @abstractmethod
    def moment(self, order: int) -> Array:
        """The inflow at the next regeneration, weighted by (time left)^order."""

    @abstractmethod
    def transform(self, s: Array) -> Array:
        """The same, weighted by exp(-s * time left), with a column for each s."""


def residual(
    law: Distribution, starts: Array, before: SubordinatedChain, link: Sparse, after: SubordinatedChain
) -> ResidualLife:
    if not after.out.any() and not before.timer.chances:
        return _Quiet(law, starts, before, link, after, before.terms)
    terms = 32
    while (more := law.poisson_weights(before.rate, terms)[1])[-1] >= NEGLIGIBLE and terms < _MOST_TERMS:
        terms *= 2
    if more[-1] > 1e-13 or before.timer.chances:
        why = "its outcomes use elapsed" if before.timer.chances else "its law has too long a tail"
        raise MrpError(
            f"the clock of {before.timer.name} runs through these instants and {why}, so only the mean "
            "interval is computed. Use simulate for more."
        )
    return _Busy(law, starts, before, link, after, int(np.argmax(more <= max(more[-1], NEGLIGIBLE))) + 1)


class _Quiet(ResidualLife):
    """Nothing that matters happens in the rest of the run, so any tail will do.

    The last point stands for all later.
    """

    def moment(self, order: int) -> Array:
        weights = self._law.poisson_weights(self._rate, self._terms + order + 1)[1]
        has_ended = weights[-1] < NEGLIGIBLE and self._law.abscissa != 0
        for m in range(order + 1):
            rest = (
                0.0 if has_ended else max(self._rate * self._law.moment(m + 1) / (m + 1) - weights.sum(), 0)
            )
            if m < order:
                weights = tails(weights, rest) * (m + 1) / self._rate
        weights = np.append(weights[: self._terms - 1], weights[self._terms - 1 :].sum() + rest)
        return self._after.fires[0].T @ (self._arrivals @ weights)

    def transform(self, s: Array) -> Array:
        """With T_i for point i + 1, T_(i-1) = a_i + (1 - s / rate) T_i.

        That is run in the direction that is stable.
        """
        ratio, count = 1 - s / self._rate, self._terms
        exactly = self._law.poisson_weights(self._rate, _HEAD_START * count)[0]
        table, is_forward = np.empty((count, len(s)), dtype=complex), np.abs(ratio) > _GROWTH ** (-1 / count)
        value, step = self._law.lst(s[is_forward]), ratio[is_forward]
        for i in range(count):
            table[i, is_forward] = value = (value - exactly[i]) / step
        value, step = np.zeros((~is_forward).sum()), ratio[~is_forward]
        for i in range(len(exactly) - 1, 0, -1) if len(step) else ():
            value = exactly[i] + step * value
            if i <= count:
                table[i - 1, ~is_forward] = value
        table[-1] += self._rate * self._law.one_minus_lst(s) / s - table.sum(axis=0)
        return self._after.fires[0].T @ (self._arrivals @ table.real + 1j * (self._arrivals @ table.imag))


class _Busy(ResidualLife):
    _nodes: tuple | None = None

    def _onward(self, fire: Array, wait: Array) -> Array:
        """Weights are [k, i] or [k, i, s]."""
        total = 0
        for table, edges in ((fire, self._after.fires[0]), (wait, self._after.exits)):
            if edges.nnz:
                state = self._arrivals @ table[-1]
                for row in table[-2::-1]:
                    state = self._after.jumps @ state + self._arrivals @ row
                total = total + edges.T @ state
        return np.asarray(total)

    def moment(self, order: int) -> Array:
        k = np.arange(self._terms)
        exactly, more = self._law.poisson_weights(self._rate, 2 * self._terms + order)
        index, factor = k[:, None] + k + 1 + order, special.poch(k[:, None] + 1.0, order) / self._rate**order
        return self._onward(exactly[index] * factor, more[index] * factor / self._rate)

    def transform(self, s: Array) -> Array:
        if self._nodes is None:
            self._nodes = self._by_time_left()
        rule, densities, counts = self._nodes
        masses = rule.transform(s, sparse.eye_array(len(rule.points), format="csr"))
        fire = np.stack([(counts * mass) @ densities for mass in masses], axis=-1)
        more = self._law.poisson_weights(self._rate, self._terms)[1]
        return self._onward(fire, waiting_weights(fire, more[:, None] - fire[0], self._rate, s))

    def _by_time_left(self) -> tuple:
        """Nodes r; the density that point i + 1 falls r before the end; the chance of k points in r."""
        law, rate, grid = self._law, self._rate, poisson_edges(self._rate, self._terms)
        if (whole := law.quadrature_rule(np.zeros(0))) is None:
            raise MrpError(f"a clock with law {law} runs through these instants: only moments are computed.")
        top = min(whole.points.max(), grid[-1])
        marks: list[Any] = [
            whole.lows,
            whole.highs,
            list(law.delays),
            np.linspace(0, top, math.ceil(rate * top / 5) + 2),
        ]
        edges = np.unique(np.clip(np.concatenate(marks), 0, top))
        rule, densities = panel_rule(edges[:-1], edges[1:]), []
        for left in rule.points:
            longer = law.quadrature_rule(grid + left, low=left)
            assert longer is not None
            densities.append(
                rate * longer.masses @ poisson_matrix(rate * (longer.points - left), self._terms)
            )
        return rule, np.array(densities), poisson_matrix(rate * rule.points, self._terms).T.toarray()
