"""`Flow`: Kolmogorov's equations along a timeline, forward for probabilities and backward for values.

Each state belongs to one sample of the timeline, or is shared by all, as an absorbing state is. A vector at a
point has an entry for each state of one sample of its piece, and then for each shared state. Within a piece
it moves by the `rates`, and at the piece's end by the `switch`.

Some edges only feed another state, and take nothing from their own. So a total, or a moment of a duration, is
one more block of states, and needs no other method.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import groupby

import numpy as np
from scipy import sparse

from mrp.answer import EXACT, Accuracy
from mrp.arrays import Array, Sparse
from mrp.errors import MrpError
from mrp.inhomogeneous.smoothness import to_coefficients
from mrp.inhomogeneous.timeline import Point, Timeline
from mrp.numerics.time_stepping import (
    OVERHEAD,
    ConstantStepper,
    SmoothStepper,
    Stepper,
    chebyshev_at,
    check_work,
    conserving,
    power,
    squaring_cost,
)

SHARED = -1  # stands for the sample of a state that belongs to all
_UNRESOLVED, _HARMLESS = 1e-10, 1e-14  # the last coefficients of a row: beside its size, and over the piece
_KEPT = 64  # vectors of one sweep, from which it can go on later


class Unresolved(Exception):
    """The samples of a smooth piece are too few for the rates that were found at them."""


class Layout:
    """Where each state stands in the vectors of its piece, given the `sample_of` each."""

    def __init__(self, timeline: Timeline, sample_of: Array) -> None:
        self.timeline, self.sample_of = timeline, sample_of
        self._order = np.argsort(sample_of, kind="stable")
        self._starts = np.searchsorted(sample_of[self._order], np.arange(SHARED, timeline.firsts[-1] + 1))
        self.shared = self._order[: self._starts[1]]
        self._rank = np.empty(len(sample_of), int)
        self._rank[self._order] = np.arange(len(sample_of)) - self._starts[sample_of[self._order] + 1]
        sizes = np.diff(self._starts)[1:]
        self.own = sizes[timeline.firsts[:-1]]  # by piece
        if (sizes != self.own[timeline.piece_of]).any():
            when = timeline.describe(int((sizes != self.own[timeline.piece_of]).argmax()))
            raise MrpError(
                f"{when}, the weight of an immediate event is 0 at some times and not at others. "
                "Give it a `when` that says at which."
            )

    def states(self, piece: int) -> Array:
        """The states for which the entries of a vector stand."""
        first = self.timeline.firsts[piece] + 1
        return np.append(self._order[self._starts[first] : self._starts[first + 1]], self.shared)

    def places(self, states: Array, piece: int) -> Array:
        """Where these states, of any sample of a piece or shared, stand in its vectors."""
        return self._rank[states] + self.own[piece] * (self.sample_of[states] == SHARED)

    def size(self, piece: int) -> int:
        """The length of a piece's vectors."""
        return int(self.own[piece]) + len(self.shared)


class Varying:
    """A matrix that varies along a timeline. It is given on all the states of two layouts at once."""

    def __init__(self, matrix: Sparse, rows: Layout, columns: Layout) -> None:
        self._rows, self._columns, self._timeline = rows, columns, rows.timeline
        edges = sparse.coo_array(matrix)
        order = np.argsort(rows.sample_of[edges.row], kind="stable")
        self._edges = edges.row[order], edges.col[order], edges.data[order]
        samples = np.arange(SHARED, self._timeline.firsts[-1] + 1)
        self._starts = np.searchsorted(rows.sample_of[self._edges[0]], samples)
        self.coefficients = cache(self._coefficients)

    def _of_sample(self, sample: int, piece: int, to_piece: int) -> tuple[Array, Array, Array]:
        """The edges from the states of one sample, and from the shared states."""
        chosen = np.r_[: self._starts[1], self._starts[sample + 1] : self._starts[sample + 2]]
        sources, targets, weights = (each[chosen] for each in self._edges)
        return self._rows.places(sources, piece), self._columns.places(targets, to_piece), weights

    def _coefficients(self, piece: int) -> tuple[Array, Array, Array]:
        """The rows and columns of a piece's entries, and the Chebyshev coefficients of each."""
        samples, width = range(*self._timeline.firsts[piece : piece + 2]), self._columns.size(piece)
        if len(samples) == 1:
            rows, columns, weights = self._of_sample(samples[0], piece, piece)
            return rows, columns, weights[None]
        parts = [self._of_sample(sample, piece, piece) for sample in samples]
        cells = np.unique(np.concatenate([rows * width + columns for rows, columns, _ in parts]))
        values = [np.bincount(np.searchsorted(cells, r * width + c), w, len(cells)) for r, c, w in parts]
        coefficients = to_coefficients(len(samples)) @ np.array(values, float)
        tails, sizes = (
            np.bincount(cells // width, np.abs(each).max(axis=0))
            for each in (coefficients[-2:], np.array(values))
        )
        if ((tails > _UNRESOLVED * sizes) & (tails * np.diff(self._timeline.edges)[piece] > _HARMLESS)).any():
            raise Unresolved
        return cells // width, cells % width, coefficients

    def times(self, x: Array, point: Point) -> Array:
        """The product of a vector on the rows with the matrix at a point."""
        rows, columns, coefficients = self.coefficients(point.piece)
        low, high = self._timeline.edges[point.piece : point.piece + 2]
        terms = chebyshev_at(len(coefficients), (point.time - low) / (high - low))
        return np.bincount(columns, x[rows] * (terms @ coefficients), self._columns.size(point.piece)) * 1.0

    def at_the_end(self, piece: int) -> Sparse:
        """The matrix from the last sample of a piece to the states of the next piece."""
        following = self._timeline.start_of_next(Point(0, piece, 0.0)).piece
        rows, columns, weights = self._of_sample(self._timeline.firsts[piece + 1] - 1, piece, following)
        return sparse.csr_array(
            (weights, (rows, columns)), (self._rows.size(piece), self._columns.size(following))
        )


@dataclass(frozen=True, eq=False)
class Flow:
    """The `generator` within the pieces, and the `switch` between them, on all the states of a `layout`.

    Both conserve the total over the states of each of the `blocks`, and may feed other blocks.
    """

    layout: Layout
    generator: Sparse
    switch: Sparse
    blocks: Array

    @property
    def timeline(self) -> Timeline:
        """The pieces of time."""
        return self.layout.timeline

    @cached_property
    def _varying(self) -> tuple[Varying, Varying]:
        return Varying(self.generator, self.layout, self.layout), Varying(
            self.switch, self.layout, self.layout
        )

    @cached_property
    def _steppers(self) -> dict[int, Stepper]:
        return {}

    @cached_property
    def _switches(self) -> dict[int, Sparse]:
        return {}

    def _stepper(self, piece: int) -> Stepper:
        if piece not in self._steppers:
            rows, columns, coefficients = self._varying[0].coefficients(piece)
            blocks, (low, high) = (
                self.blocks[self.layout.states(piece)],
                self.timeline.edges[piece : piece + 2],
            )
            if len(coefficients) > 1:
                own = int(self.layout.own[piece])
                self._steppers[piece] = SmoothStepper(columns, rows, coefficients, (low, high), blocks, own)
            else:
                matrix = sparse.csr_array((coefficients[0], (columns, rows)), (len(blocks),) * 2)
                self._steppers[piece] = ConstantStepper(matrix, blocks)
        return self._steppers[piece]

    def _switch(self, piece: int) -> Sparse:
        if piece not in self._switches:
            self._switches[piece] = self._varying[1].at_the_end(piece)
        return self._switches[piece]

    # Whole laps.

    def _lap_ends(self, laps: int) -> tuple[Point, Point]:
        loop = self.timeline.loop or 0
        return tuple(Point(laps + k, loop, float(self.timeline.edges[loop])) for k in (0, 1))  # type: ignore[return-value]

    @cached_property
    def lap_work(self) -> float:
        """About how many entries are touched in taking one vector round one lap."""
        lengths = np.diff(self.timeline.edges)
        pieces = range(self.timeline.loop or 0, len(lengths))
        return sum(self._stepper(piece).work(lengths[piece]) + 50 * OVERHEAD for piece in pieces)

    @cached_property
    def lap_blocks(self) -> Array:
        """The block of each entry of a vector at the start of a lap."""
        return self.blocks[self.layout.states(self.timeline.loop or 0)]

    @cached_property
    def dense_lap_work(self) -> float:
        """The same for the whole matrix of a lap."""
        size = len(self.lap_blocks)
        return self.lap_work * (1 + size / 4) + squaring_cost(size, 1)

    @cached_property
    def lap_matrix(self) -> Array:
        """The dense matrix that takes a vector round one lap (the monodromy matrix)."""
        start, end = self._lap_ends(0)
        return conserving(
            self._forward(np.eye(len(self.lap_blocks)), start, end, may_skip=False), self.lap_blocks
        )

    def _skipping(self, laps: int) -> Array | None:
        """The matrix of so many laps, if that is quicker than taking them in turn."""
        if laps < 2:
            return None
        size, in_turn = len(self.lap_blocks), laps * self.lap_work
        if squaring_cost(size, laps) + self.dense_lap_work * ("lap_matrix" not in vars(self)) < in_turn:
            return power(self.lap_matrix, laps, self.lap_blocks)
        check_work(in_turn, size)
        return None

    # From point to point.

    def _forward(self, x: Array, start: Point, end: Point, may_skip: bool = True) -> Array:
        while start[:2] < end[:2]:
            is_at_a_lap = may_skip and start == self._lap_ends(start.laps)[0]
            if is_at_a_lap and (matrix := self._skipping(end.laps - start.laps)) is not None:
                x, start = matrix @ x, start._replace(laps=end.laps)
                continue
            (x,) = self._stepper(start.piece).along(x, start.time, self.timeline.edges[start.piece + 1 :][:1])
            x, start = self._switch(start.piece).T @ x, self.timeline.start_of_next(start)
        return self._stepper(end.piece).along(x, start.time, np.array([end.time]))[0]

    def _backward(self, h: Array, start: Point, end: Point) -> Array:
        while start[:2] > end[:2]:
            (h,) = self._stepper(start.piece).back(h, start.time, self.timeline.edges[start.piece :][:1])
            if (
                start.piece == self.timeline.loop
                and (matrix := self._skipping(start.laps - end.laps - 1)) is not None
            ):
                h, start = matrix.T @ h, start._replace(laps=end.laps + 1)
            start = self.timeline.end_of_previous(start)
            h = self._switch(start.piece) @ h
        return self._stepper(end.piece).back(h, start.time, np.array([end.time]))[0]

    def along(
        self, vector: Array, start: Point, points: Sequence[Point], is_backward: bool = False
    ) -> Iterator[Array]:
        """Yield a distribution at some later points or, if it `is_backward`, values at earlier ones."""
        for _, group in groupby(points, key=lambda point: point[:2]):
            within = list(group)
            times, piece = np.array([point.time for point in within]), within[0].piece
            if start[:2] != within[0][:2]:
                entry = within[0]._replace(time=float(self.timeline.edges[piece + is_backward]))
                vector, start = (
                    (self._backward if is_backward else self._forward)(vector, start, entry),
                    entry,
                )
            stepper = self._stepper(piece)
            yield from (
                vectors := (stepper.back if is_backward else stepper.along)(vector, start.time, times)
            )
            vector, start = vectors[-1], within[-1]

    def after(self, x: Array, start: Point, end: Point) -> Array:
        """A distribution at a later point."""
        return self._forward(x, start, end)

    def accuracy(self, start: Point, end: Point) -> Accuracy:
        """That of a vector which has been taken from one point to a later one, or back."""
        edges, laps = self.timeline.edges, end.laps - start.laps
        pieces = range(start.piece, end.piece + 1) if not laps else range(len(edges) - 1)
        if not laps:
            edges = edges.clip(start.time, end.time)
        parts = (self._steppers[k].accuracy(edges[k + 1] - edges[k]) for k in pieces if k in self._steppers)
        whole = sum(parts, EXACT)
        # By squaring, the relative error of each entry counts at most once for each state.
        times = (
            min(laps + 1, len(self.lap_blocks) + math.log2(laps + 1))
            if "lap_matrix" in vars(self)
            else laps + 1
        )
        return Accuracy(whole.absolute * (laps + 1), whole.relative * times, whole.is_proved)


class Sweep:
    """A solution of the forward or the backward equations from a `vector` at an `origin`, as it is needed.

    Its values at the starts of some pieces are kept, so that another point takes little more work.
    """

    def __init__(self, flow: Flow, vector: Array, origin: Point, is_backward: bool = False) -> None:
        self.flow, self.origin, self._is_backward = flow, origin, is_backward
        self._kept = {origin: vector}

    def at(self, points: Sequence[Point]) -> list[Array]:
        """The vector at each of some points."""
        known, found = sorted(self._kept), dict[Point, Array]()

        def nearest(point: Point) -> Point:
            return known[
                bisect.bisect_left(known, point) if self._is_backward else bisect.bisect(known, point) - 1
            ]

        for start, group in groupby(sorted(set(points), reverse=self._is_backward), key=nearest):
            wanted = list(group)
            kept = [*self._stops(*sorted([start, wanted[-1]])), wanted[-1]]
            route = sorted({*wanted, *kept}, reverse=self._is_backward)
            found |= zip(
                route, self.flow.along(self._kept[start], start, route, self._is_backward), strict=True
            )
            self._kept |= {point: found[point] for point in kept if len(self._kept) < 8 * _KEPT}
        return [found[point] for point in points]

    def _stops(self, early: Point, late: Point) -> list[Point]:
        """The starts of some pieces between two points, within two laps of the end that the sweep reaches."""
        timeline, stops = self.flow.timeline, list[Point]()
        laps = range(early.laps, late.laps + 1)
        for lap in laps[:2] if self._is_backward else laps[-2:]:
            pieces = range((timeline.loop or 0) * bool(lap), len(timeline.counts))
            stops += [Point(lap, k, float(timeline.edges[k])) for k in pieces[:: 1 + len(pieces) // _KEPT]]
        return [stop for stop in stops if early < stop < late]
