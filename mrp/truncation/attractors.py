"""Where the mean drift leads, read from the declaration on a geometric grid of the unbounded variables.

A solution inside a cut cannot show a second mode behind a deep valley. The drift can: join each point of
the grid to the neighbours towards which its drift points. A set of points with no way out is a trap, and
so is the far end of a region in which every variable grows. A cut must reach every trap before its
solution is believed.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from mrp.arrays import Array
from mrp.language.evaluation import Frame, distinct
from mrp.language.functions import mean
from mrp.language.nodes import Node, apply, walk
from mrp.language.program import Kind, Program
from mrp.numerics.linear import AbsorbingChain
from mrp.statespace.draw_expansion import rounded
from mrp.statespace.firing import STAY, Firing, Step
from mrp.statespace.graph import matrix, reachable
from mrp.statespace.levels import Level

FARTHEST = 10**9  # levels: nothing beyond is looked at
_FARTHEST_OF_SEVERAL = 10**6  # the same with several variables, whose grids are coarser
_MOST_STATES, _MOST_POINTS = 60_000, 3_000  # of the grid times the phases, and for one variable
_LEAST_POINTS = 5  # for one variable: a coarser grid would say nothing
_MOST_PHASES = 300
_MOST_THRESHOLDS = 50
_FORGETTING = 1e-60  # the chance, at each jump, of ending an average over the phases: rarer than any phase
_ROUNDING = 1e-12  # a drift this small, beside the total movement, is none


def thresholds(roots: list[Node], low: float) -> list[int]:
    """The levels above `low` that these expressions name, and their neighbours."""
    named = [int(n.value) for n in walk(roots) if n.op == "const" and low <= n.value < FARTHEST]
    return [value + side for value in named[:_MOST_THRESHOLDS] for side in (-1, 0, 1)]


def conditions(program: Program) -> list[Node]:
    """The expressions that say how likely each move is."""
    chances = [branch.chance for action in program.actions for branch in action.branches]
    return [
        *chances,
        *(node for action in program.actions for node in (action.guard, action.intensity, action.copies)),
    ]


def speeds(program: Program, table: Array) -> Iterator[tuple[Firing, Array]]:
    """Each firing from these states, with its rate or chance. A clock counts as a rate of the same mean."""
    for firing in Step(rounded(program), table, several_clocks=True).firings:
        speed = np.broadcast_to(firing.weight, len(firing.rows))
        if firing.action != STAY and (action := program.actions[firing.action]).kind is Kind.CLOCK:
            with np.errstate(all="ignore"):
                speed = speed * Frame(table, firing.rows).numbers(
                    apply("div", action.copies, mean(action.intensity))
                )
        yield firing, np.nan_to_num(speed, posinf=1e200)


class Attractor(NamedTuple):
    """`corner` has the least value there of each variable that the drift raises to get there."""

    corner: Array
    is_endless: bool  # the drift still leads outward at the end of the grid


class DriftField:
    """The mean drift on a grid. `attractors` are those of its average over the phases."""

    def __init__(self, program: Program, levels: Mapping[int, Level]) -> None:
        self._program, self._levels, self._slots = program, levels, list(levels)
        self._bounded = [slot for slot in range(len(program.slots)) if slot not in levels]

    def _axes(self, phases: int) -> list[Array]:
        count = min(int((_MOST_STATES / phases) ** (1 / len(self._slots))), _MOST_POINTS)
        farthest, axes = FARTHEST if len(self._slots) == 1 else _FARTHEST_OF_SEVERAL, []
        for slot, level in self._levels.items():
            low = self._program.slots[slot].low
            top = low + farthest if level.repeats is None else level.repeats + 1
            named = thresholds([n for n in conditions(self._program) if slot in n.reads], low + 2)[
                : count // 3
            ]
            spread = low - 1 + np.geomspace(1, top - low + 1, max(count - len(named), 2)).round()
            axes.append(np.unique([*spread, *(value for value in named if value < top)]).astype(np.int64))
        return axes if count >= _LEAST_POINTS else []

    def _table(self, axes: list[Array], phases: Array) -> Array:
        """Every point of the grid in each phase in turn."""
        points = np.array([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])
        table = np.empty((len(self._program.slots), phases.shape[1] * points.shape[1]), dtype=np.int64)
        table[self._slots] = np.tile(points, phases.shape[1])
        table[self._bounded] = np.repeat(phases, points.shape[1], axis=1)
        return table

    def _next_phases(self, table: Array, firing: Firing) -> Array:
        columns = [table[slot, firing.rows] + firing.changes.get(slot, 0) for slot in self._bounded]
        return np.array(columns, dtype=np.int64).reshape(len(columns), len(firing.rows))

    def _phases(self) -> Array:
        """The values that the bounded variables can come to, at some point of a coarse grid."""
        phases = self._program.start()[self._bounded]
        phases = fresh = phases[:, distinct(phases)[0][:_MOST_PHASES]]
        axes = self._axes(_MOST_STATES // _MOST_POINTS * 10) or self._axes(1)
        while self._bounded and axes and fresh.shape[1] and phases.shape[1] < _MOST_PHASES:
            table = self._table(axes, fresh)
            found = np.hstack(
                [phases, *(self._next_phases(table, f) for f, _ in speeds(self._program, table))]
            )
            firsts = distinct(found)[0]
            fresh = found[:, firsts[firsts >= phases.shape[1]]][:, :_MOST_PHASES]
            phases = np.hstack([phases, fresh])
        return phases

    @cached_property
    def _drifts(self) -> tuple[list[Array], Array, Array]:
        """The axes, and the drifts' signs as [variable, phase, point]: in that phase, and on average."""
        phases = self._phases()
        if not (axes := self._axes(count := phases.shape[1])):
            return [], np.zeros(0), np.zeros(0)
        table = self._table(axes, phases)
        size, points = table.shape[1], table.shape[1] // count
        total, movement, edges = np.zeros(size), np.zeros((2, len(self._slots), size)), []
        for firing, speed in speeds(self._program, table):
            total[firing.rows] += speed
            for number, slot in enumerate(self._slots):
                change = firing.changes.get(slot, 0)
                movement[0, number, firing.rows] += speed * np.maximum(change, 0)
                movement[1, number, firing.rows] += speed * np.maximum(np.negative(change), 0)
            if not firing.changes.keys().isdisjoint(self._bounded):
                firsts, group = distinct(np.hstack([phases, self._next_phases(table, firing)]))
                phase = firsts[group[count:]]
                known = phase < count
                rows = firing.rows[known]
                edges.append((rows, phase[known] * points + rows % points, speed[known]))
        total[total == 0] = 1
        movement /= total
        averaged = movement
        if edges:
            chances = matrix([(a, b, speed / total[a]) for a, b, speed in edges], (size, size))
            frozen = AbsorbingChain(chances, np.full(size, _FORGETTING))
            averaged = np.array([[frozen.solve(part) for part in side] for side in movement])
        signs = [
            np.sign(up - down) * (np.abs(up - down) > _ROUNDING * (up + down))
            for up, down in (movement, averaged)
        ]
        return axes, signs[0].reshape(-1, count, points), signs[1].reshape(-1, count, points)

    @cached_property
    def attractors(self) -> list[Attractor]:
        axes, _, averaged = self._drifts
        return self._trapped((averaged > 0).any(axis=1), (averaged < 0).any(axis=1)) if axes else []

    @cached_property
    def phase_attractors(self) -> list[Attractor]:
        axes, own, _ = self._drifts
        phases = own.transpose(1, 0, 2) if axes and own.shape[1] > 1 else ()
        return [
            attractor
            for signs in phases
            for attractor in self._trapped(signs > 0, signs < 0)
            if not attractor.is_endless
        ]

    def _trapped(self, rises: Any, falls: Any) -> list[Attractor]:
        """The traps, given for each variable the points from which it goes up, and down."""
        from scipy import ndimage  # slow to import, and seldom needed

        axes = self._drifts[0]
        shape = np.array([len(axis) for axis in axes])
        places = np.indices(shape.tolist()).reshape(len(axes), -1)
        strides = np.append(np.cumprod(shape[:0:-1])[::-1], 1)
        ups = [np.flatnonzero(rises[k] & (places[k] < shape[k] - 1)) for k in range(len(axes))]
        downs = [np.flatnonzero(falls[k] & (places[k] > 0)) for k in range(len(axes))]
        edges = [
            (rows, rows + sign * strides[k], 1.0)
            for sign, side in ((1, ups), (-1, downs))
            for k, rows in enumerate(side)
        ]
        graph = matrix(edges, (places.shape[1],) * 2)
        count, labels = csgraph.connected_components(graph, connection="strong")
        is_closed, corners = np.ones(count, dtype=bool), np.zeros((len(axes), count), dtype=int)
        for sources, targets, _ in edges:
            is_closed[labels[sources[labels[sources] != labels[targets]]]] = False
        for k, rows in enumerate(ups):
            lowest = np.full(count, shape[k])
            np.minimum.at(lowest, labels, places[k])
            raised = labels[rows + strides[k]]
            corners[k, raised] = lowest[raised]
        # Where the drift itself leads from the start without end, a solution inside any cut shows it.
        start = [
            min(np.searchsorted(axis, self._program.slots[s].start), len(axis) - 1)
            for s, axis in zip(self._slots, axes, strict=True)
        ]
        is_plain = np.isin(np.arange(count), labels[reachable(graph, np.array([strides @ start]))])
        is_endless = (corners == shape[:, None] - 1).any(axis=0)
        corners[corners == shape[:, None] - 1] = 0
        found = np.unique(np.vstack([corners, is_endless & ~is_plain])[:, is_closed], axis=1)
        regions = ndimage.label((rises.any(axis=0) & ~falls.any(axis=0)).reshape(shape))[0]
        ends = np.array(
            [[part.stop - 1 for part in box] + [0] for box in ndimage.find_objects(regions)], dtype=int
        )
        if len(ends):
            found = np.hstack([found, ends[(ends[:, :-1] < shape - 1).all(axis=1)].T])
        attractors = []
        for *corner, endless in found.T:
            state = np.array([[slot.low] for slot in self._program.slots])
            state[self._slots, 0] = [axis[place] for axis, place in zip(axes, corner, strict=True)]
            attractors.append(Attractor(state, bool(endless)))
        return attractors
