"""The attractors of the mean drift, read from the declaration on a geometric grid of the unbounded variables.

A solution inside a cut cannot show a second mode behind a deep valley (metastability). The drift can. For
the unbounded variables y and the bounded ones z, the phase, it is

    d(y, z) = sum over events of rate(y, z) * (change in y),

where a general clock counts as a rate of the same mean. As in a fluid limit with averaging, d is averaged
over the stationary distribution that z would have if y were frozen. Only its sign is used.

Each point of the grid is joined to the neighbours towards which its drift points. A closed class of that
graph is an attractor, and so is the far end of a region in which some variable grows and none falls. A cut
must reach every attractor before its solution is believed.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from mrp.arrays import Array, Sparse
from mrp.language.evaluation import Frame, distinct
from mrp.language.functions import mean
from mrp.language.nodes import Node, apply, walk
from mrp.language.program import Kind, Program
from mrp.numerics.linear import AbsorbingChain
from mrp.statespace.draw_expansion import rounded
from mrp.statespace.firing import STAY, Firing, Step
from mrp.statespace.graph import Edges, matrix, reachable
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
    """Return the levels from `low` up that these expressions name as constants, and their neighbours."""
    named = [int(n.value) for n in walk(roots) if n.op == "const" and low <= n.value < FARTHEST]
    return [value + side for value in named[:_MOST_THRESHOLDS] for side in (-1, 0, 1)]


def conditions(program: Program) -> list[Node]:
    """Return the expressions that say how likely each move is: chances, guards, rates or laws, and copies."""
    chances = [branch.chance for action in program.actions for branch in action.branches]
    return [
        *chances,
        *(node for action in program.actions for node in (action.guard, action.intensity, action.copies)),
    ]


def firing_rates(program: Program, table: Array) -> Iterator[tuple[Firing, Array]]:
    """Yield each firing from these states, with its rate or chance. A clock has the rate 1 / its mean."""
    for firing in Step(rounded(program), table, several_clocks=True).firings:
        speed = np.broadcast_to(firing.weight, len(firing.rows))
        if firing.action != STAY and (action := program.actions[firing.action]).kind is Kind.CLOCK:
            firing_rate = apply("div", action.copies, mean(action.intensity))
            with np.errstate(all="ignore"):
                speed = speed * Frame(table, firing.rows).numbers(firing_rate)
        yield firing, np.nan_to_num(speed, posinf=1e200)


class Attractor(NamedTuple):
    """A set of states into which the mean drift leads, and which a truncation must therefore reach.

    `corner` is a state, as a column. It has the least value in the attractor of each variable that the drift
    raises to get there.
    """

    corner: Array
    is_endless: bool  # the drift still leads outward at the end of the grid


class _DriftSigns(NamedTuple):
    """The signs of the drift, as [variable, phase, point], on the grid with these `axes`."""

    axes: list[Array]  # empty if there are too many variables or phases for a useful grid
    in_phase: Array
    averaged: Array  # over the phases that follow that one


class DriftField:
    """The mean drift of a program's unbounded variables, on a grid of their values, and its attractors."""

    def __init__(self, program: Program, levels: Mapping[int, Level]) -> None:
        self._program, self._levels, self._slots = program, levels, list(levels)
        self._bounded = [slot for slot in range(len(program.slots)) if slot not in levels]

    def _axes(self, phases: int) -> list[Array]:
        """Choose each variable's grid values, given the number of phases. Empty if they would be too few.

        They are geometrically spaced, and also include the thresholds that the model names.
        """
        count = min(int((_MOST_STATES / phases) ** (1 / len(self._slots))), _MOST_POINTS)
        if count < _LEAST_POINTS:
            return []
        farthest = FARTHEST if len(self._slots) == 1 else _FARTHEST_OF_SEVERAL
        axes = []
        for slot, level in self._levels.items():
            low = self._program.slots[slot].low
            top = low + farthest if level.repeats is None else level.repeats + 1
            dependent = [node for node in conditions(self._program) if slot in node.reads]
            named = thresholds(dependent, low + 2)[: count // 3]
            geometric = low - 1 + np.geomspace(1, top - low + 1, max(count - len(named), 2)).round()
            axes.append(np.unique([*geometric, *(value for value in named if value < top)]).astype(np.int64))
        return axes

    def _table(self, axes: list[Array], phases: Array) -> Array:
        """Return the table of states that has every point of the grid, in each phase in turn."""
        points = np.array([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])
        table = np.empty((len(self._program.slots), phases.shape[1] * points.shape[1]), dtype=np.int64)
        table[self._slots] = np.tile(points, phases.shape[1])
        table[self._bounded] = np.repeat(phases, points.shape[1], axis=1)
        return table

    def _next_phases(self, table: Array, firing: Firing) -> Array:
        """Return the values of the bounded variables after a firing, with a column for each of its rows."""
        columns = [table[slot, firing.rows] + firing.changes.get(slot, 0) for slot in self._bounded]
        return np.array(columns, dtype=np.int64).reshape(len(columns), len(firing.rows))

    def _phases(self) -> Array:
        """Search, breadth first, for the phases that can be reached at some point of a coarse grid."""
        starts = self._program.start()[self._bounded]
        phases = frontier = starts[:, distinct(starts)[0][:_MOST_PHASES]]
        axes = self._axes(_MOST_STATES // _MOST_POINTS * 10) or self._axes(1)
        while self._bounded and axes and frontier.shape[1] and phases.shape[1] < _MOST_PHASES:
            table = self._table(axes, frontier)
            successors = [
                self._next_phases(table, firing) for firing, _ in firing_rates(self._program, table)
            ]
            candidates = np.hstack([phases, *successors])
            firsts = distinct(candidates)[0]
            is_new = firsts >= phases.shape[1]
            frontier = candidates[:, firsts[is_new]][:, :_MOST_PHASES]
            phases = np.hstack([phases, frontier])
        return phases

    def _jump_chain(self, table: Array, phases: Array) -> tuple[Array, Sparse | None]:
        """Return the mean movement in one jump from each state, and the jumps of the phase at frozen levels.

        The movement is [up or down, variable, state]. The matrix is None if the phase never changes.
        """
        size, phase_count = table.shape[1], phases.shape[1]
        point_count = size // phase_count
        total_rate = np.zeros(size)
        movement = np.zeros((2, len(self._slots), size))
        phase_changes = []
        for firing, speed in firing_rates(self._program, table):
            total_rate[firing.rows] += speed
            for number, slot in enumerate(self._slots):
                change = firing.changes.get(slot, 0)
                movement[0, number, firing.rows] += speed * np.maximum(change, 0)
                movement[1, number, firing.rows] += speed * np.maximum(np.negative(change), 0)
            if not firing.changes.keys().isdisjoint(self._bounded):
                firsts, group = distinct(np.hstack([phases, self._next_phases(table, firing)]))
                next_phase = firsts[group[phase_count:]]
                is_known = next_phase < phase_count
                sources = firing.rows[is_known]
                targets = next_phase[is_known] * point_count + sources % point_count
                phase_changes.append((sources, targets, speed[is_known]))
        total_rate[total_rate == 0] = 1
        movement /= total_rate
        if not phase_changes:
            return movement, None
        edges = [(sources, targets, speed / total_rate[sources]) for sources, targets, speed in phase_changes]
        return movement, matrix(edges, (size, size))

    @cached_property
    def _signs(self) -> _DriftSigns:
        """The signs of the drift on the grid: in each phase, and averaged over the phases."""
        phases = self._phases()
        phase_count = phases.shape[1]
        axes = self._axes(phase_count)
        if not axes:
            return _DriftSigns([], np.zeros(0), np.zeros(0))
        table = self._table(axes, phases)
        movement, phase_jumps = self._jump_chain(table, phases)
        averaged = movement
        if (
            phase_jumps is not None
        ):  # the total until a very rare killing is proportional to the long-run mean
            frozen = AbsorbingChain(phase_jumps, np.full(table.shape[1], _FORGETTING))
            averaged = np.array(
                [[frozen.solve(variable) for variable in direction] for direction in movement]
            )
        shape = (len(self._slots), phase_count, -1)
        return _DriftSigns(axes, _net_sign(*movement).reshape(shape), _net_sign(*averaged).reshape(shape))

    @cached_property
    def attractors(self) -> list[Attractor]:
        """The attractors of the drift, averaged over the phases."""
        axes, _, averaged = self._signs
        if not axes:
            return []
        rises = np.asarray((averaged > 0).any(axis=1))
        falls = np.asarray((averaged < 0).any(axis=1))
        return self._attractors_of(rises, falls)

    @cached_property
    def phase_attractors(self) -> list[Attractor]:
        """The finite attractors of the drift in each single phase, which a long stay there reaches."""
        axes, in_phase, _ = self._signs
        if not axes or in_phase.shape[1] <= 1:
            return []
        return [
            attractor
            for signs in in_phase.transpose(1, 0, 2)
            for attractor in self._attractors_of(rises=signs > 0, falls=signs < 0)
            if not attractor.is_endless
        ]

    def _attractors_of(self, rises: Array, falls: Array) -> list[Attractor]:
        """Find the attractors, given masks [variable, point] of where each variable drifts up, and down."""
        axes = self._signs.axes
        shape = np.array([len(axis) for axis in axes])
        start = [
            min(int(np.searchsorted(axis, self._program.slots[slot].start)), len(axis) - 1)
            for slot, axis in zip(self._slots, axes, strict=True)
        ]

        def attractor(corner: Array, is_endless: bool) -> Attractor:
            state = np.array([[slot.low] for slot in self._program.slots])
            state[self._slots, 0] = [axis[index] for axis, index in zip(axes, corner, strict=True)]
            return Attractor(state, is_endless)

        closed = [attractor(*each) for each in _closed_classes(shape, rises, falls, start)]
        return closed + [attractor(corner, False) for corner in _ends_of_growth(shape, rises, falls)]


def _net_sign(up: Array, down: Array) -> Array:
    """Return the sign of up - down, or 0 where that difference is only rounding."""
    return np.where(np.abs(up - down) > _ROUNDING * (up + down), np.sign(up - down), 0.0)


def _closed_classes(shape: Array, rises: Array, falls: Array, start: list[int]) -> list[tuple[Array, bool]]:
    """Find the closed classes of the graph that follows the drift on a grid of this shape.

    Each is given as the grid indices of its corner, and whether it is endless. One that the drift reaches
    from `start` does not count as endless, since a solution inside any cut shows it.
    """
    variables = range(len(shape))
    indices = np.indices(shape.tolist()).reshape(len(shape), -1)
    strides = np.append(np.cumprod(shape[:0:-1])[::-1], 1)
    rising = [np.flatnonzero(rises[k] & (indices[k] < shape[k] - 1)) for k in variables]
    falling = [np.flatnonzero(falls[k] & (indices[k] > 0)) for k in variables]
    edges: list[Edges] = [(rising[k], rising[k] + strides[k], 1.0) for k in variables]
    edges += [(falling[k], falling[k] - strides[k], 1.0) for k in variables]
    graph = matrix(edges, (indices.shape[1],) * 2)

    count, class_of = csgraph.connected_components(graph, connection="strong")
    is_closed = np.ones(count, dtype=bool)
    for sources, targets, _ in edges:
        leaves = class_of[sources] != class_of[targets]
        is_closed[class_of[sources[leaves]]] = False

    # A class's corner has its lowest index in each variable that rises into it, and 0 in the others.
    corners = np.zeros((len(shape), count), dtype=int)
    for k in variables:
        lowest = np.full(count, shape[k])
        np.minimum.at(lowest, class_of, indices[k])
        entered = class_of[rising[k] + strides[k]]
        corners[k, entered] = lowest[entered]

    at_end_of_grid = corners == shape[:, None] - 1
    corners[at_end_of_grid] = 0
    is_reached = np.isin(np.arange(count), class_of[reachable(graph, np.array([strides @ start]))])
    is_endless = at_end_of_grid.any(axis=0) & ~is_reached
    columns = np.unique(np.vstack([corners, is_endless])[:, is_closed], axis=1)
    return [(column[:-1], bool(column[-1])) for column in columns.T]


def _ends_of_growth(shape: Array, rises: Array, falls: Array) -> list[Array]:
    """Find the far corner, if inside the grid, of each region where a variable rises and none falls."""
    from scipy import ndimage  # slow to import, and seldom needed

    is_growing = rises.any(axis=0) & ~falls.any(axis=0)
    regions = ndimage.label(is_growing.reshape(shape))[0]
    corners = [np.array([side.stop - 1 for side in box]) for box in ndimage.find_objects(regions)]
    return [corner for corner in corners if (corner < shape - 1).all()]
