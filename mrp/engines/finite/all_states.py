"""Questions about a finite Markov model, answered from each of its states at once."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from mrp.answer import Answer
from mrp.arrays import Array, Sparse
from mrp.engines.finite.model_process import Finite, check_markov, check_unphased
from mrp.errors import InputError
from mrp.language.evaluation import Frame
from mrp.language.nodes import ZERO, Node
from mrp.numerics import uniformisation
from mrp.numerics.elimination import without_loops
from mrp.numerics.linear import AbsorbingChain, signed
from mrp.queries.parser import Leaf
from mrp.regenerative.equilibrium import ClosedClasses
from mrp.statespace.explore import defined
from mrp.statespace.graph import reachable

_ROUNDING = 1e-12  # relative, of a pass through time
_SAME = 1e-9  # relative: values in several states that count as one


class Statewise:
    """Each vector has a value for each tangible state. `error` is the largest relative one so far."""

    def __init__(self, whole: Finite) -> None:
        check_unphased(whole.space.program)
        check_markov(whole._process)
        self._space, self._process, self._program = whole.space, whole._process, whole.space.program
        self._known: dict[int, Array] = {}
        self.error = _ROUNDING

    @cached_property
    def _moves(self) -> Sparse:
        """Chances or rates, with those of staying put."""
        return sparse.csr_array(self._process.formed())

    def values(self, node: Node, label: str = "a condition") -> Array:
        frame = Frame(self._space.table, self._process.tangible, self._known)
        return (
            frame.numbers(node)
            if node.reads & self._known.keys()
            else defined(self._program, node, label, frame)
        )

    def find(self, leaves: Mapping[Leaf, Node]) -> None:
        """In their order, in which each comes after those that it reads."""
        for leaf, slot in leaves.items():
            if leaf.number.reads or leaf.discount is not ZERO or leaf.actions is not None:
                raise InputError(f"{self._program.source}: {leaf.text} cannot be had for each state.")
            self._known[slot.value] = self.of(leaf)

    def of(self, leaf: Leaf) -> Array:
        if leaf.scene is not None:
            return np.full(self._process.size, float(self.picked(leaf)))
        given, time = leaf.node.value if leaf.node.is_law else None, leaf.number.value
        if isinstance(given, Leaf) and given.kind == "time_to":
            goal, failed = self.values(given.node) != 0, self.values(given.stop) != 0
            if leaf.kind == "cdf":
                return self._chance(goal, failed, leaf.after.value, time)
            if leaf.kind == "moment" and time == 1:
                return self._total(np.ones(len(goal)), goal, must_end=True)
        elif given is None:
            values, stop = self.values(leaf.node, leaf.text), self.values(leaf.stop) != 0
            if leaf.kind == "mean":
                return self._long_run(values)
            if leaf.kind == "jump":
                out = self._moves.sum(axis=1)
                return np.divide(self._moves @ values, out, out=values.copy(), where=out > 0)
            if leaf.kind == "instant":
                return self._later(values, stop, time)
            if time == math.inf:
                return self._total(values, stop, leaf.must_end)
            return uniformisation.earned(self._held(stop), self._program.discrete, values * ~stop, time)
        raise InputError(f"{self._program.source}: {leaf.text} cannot be had for each state.")

    def picked(self, leaf: Leaf) -> Answer:
        """The highest, the lowest or the common value among some states."""
        assert leaf.scene is not None
        outer, self._known = self._known, {}
        self.find(dict(leaf.scene.leaves))
        values = self.values(leaf.scene.root, leaf.text)[self.values(leaf.scene.among) != 0]
        self._known = outer
        if not len(values) or np.isnan(values).any():
            raise InputError(
                f"{self._program.source}: {leaf.text} is undefined, or is among no state that is reached."
            )
        low, high = float(values.min()), float(values.max())
        if leaf.kind == "common" and not math.isclose(low, high, rel_tol=_SAME):
            raise InputError(
                f"{self._program.source}: the value ranges from {low:.10g} to {high:.10g} over "
                f"{len(values):,} states. "
                'Choose with a filter, as in filter(max, ..., "init").'
            )
        value = high if leaf.kind == "highest" else low
        error = (
            (self.error * abs(value) + (high - low) * (leaf.kind == "common"))
            if math.isfinite(value)
            else 0.0
        )
        return Answer(value, error + self.error * (leaf.scene.root.op != "var"), False)

    def at_start(self, leaf: Leaf) -> Answer:
        value = float((self._process.landing.T @ self._space.start) @ self.of(leaf))
        return Answer(value, self.error * abs(value), False)

    def _held(self, stopped: Array) -> Sparse:
        """The moves, with none out of these states."""
        moves = sparse.diags_array(1.0 * ~stopped) @ self._moves
        return sparse.csr_array(
            moves + sparse.diags_array(1.0 * stopped) if self._program.discrete else without_loops(moves)
        )

    def _later(self, values: Array, stopped: Array, time: float) -> Array:
        return uniformisation.expected(self._held(stopped), self._program.discrete, values, time)

    def _leading_to(self, ends: Array, stopped: Array) -> Array:
        moves = self._held(stopped)
        moves.eliminate_zeros()
        return reachable(moves.T, np.flatnonzero(ends))

    def _collected(self, gains: Array, live: Array) -> Array:
        found, rows = np.zeros(len(live)), self._moves[live]
        if live.any():
            stopped = AbsorbingChain(rows[:, live], rows @ (1.0 * ~live))
            found[live] = signed(stopped.solve, gains[live])
            self.error = max(self.error, stopped.error)
        return found

    def _chance(self, goal: Array, failed: Array, after: float, within: float) -> Array:
        if within < after:
            return np.zeros(len(goal))
        if within < math.inf:
            chances = self._later(1.0 * goal, goal | failed, within - after)
        else:
            hopeful = self._leading_to(goal, goal | failed)
            sure = ~self._leading_to(~hopeful, goal | failed)
            chances = sure + self._collected(self._moves @ (1.0 * sure), hopeful & ~sure)
        if not after:
            return chances
        if self._program.discrete:  # the state at that step need not be a good one itself
            chances, after = self._moves @ chances, after - 1
        return self._later(chances * ~failed, failed, after)

    def _total(self, gains: Array, stop: Array, must_end: bool) -> Array:
        gains = gains * ~stop
        ends = stop if must_end else ~self._leading_to(gains != 0, stop)
        endless = self._leading_to(~self._leading_to(ends, ends), ends)
        if not must_end and (gains[endless] < 0).any():
            raise InputError(f"{self._program.source}: this total loses for ever. Give it a time.")
        return np.where(endless, math.inf, self._collected(gains, ~(ends | endless)))

    def _long_run(self, values: Array) -> Array:
        classes, tangible = ClosedClasses(self._space.graph, self._space.starts), self._process.tangible
        numbers = classes.numbers[tangible]
        sizes = np.bincount(numbers + 1)
        means = values * (numbers >= 0)
        for number in np.flatnonzero(sizes[1:] > 1):
            equilibrium = classes.solve(int(number), share=0.0)
            means[numbers == number] = equilibrium.time[tangible] @ values
            self.error = max(self.error, equilibrium._solved.relative_error)
        return means + self._collected(self._moves @ means, numbers < 0)
