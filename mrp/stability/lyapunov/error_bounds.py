"""A bound on the error of a truncation, from a Lyapunov function (after Glynn and Zheng, 2025).

Let h solve Poisson's equation: it is the total of f, less its long-run mean, until the process comes home
(to a reference state). The truncated mean of f is wrong by the flow along each edge that the truncation
redirects, times what that does to h, plus the residual of the balance equations times h. So a bound U on the
total cost until home, which bounds h, bounds the error.

A function V whose drift is at most minus that cost outside a finite set K gives U = V + a constant. The
constant is the most by which V falls short in K, times how long is spent there: two solves on a small
truncation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.errors import MrpError
from mrp.language.evaluation import Frame, distinct
from mrp.language.nodes import Node, reduce, var
from mrp.language.program import Kind
from mrp.numerics.linear import AbsorbingChain
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.process import RegenerativeProcess
from mrp.stability.lyapunov import criteria
from mrp.stability.lyapunov.checker import Certificate, Checker
from mrp.stability.lyapunov.drift_terms import Mode
from mrp.stability.lyapunov.expressions import TIME_LEFT, Unprovable
from mrp.stability.lyapunov.pieces import Pieces, within
from mrp.stability.lyapunov.polynomials import constant
from mrp.stability.lyapunov.search import Template, search
from mrp.statespace.cuts import Cut
from mrp.statespace.explore import StateSpace, explore
from mrp.statespace.graph import Move
from mrp.truncation.model_structure import ModelStructure

_SOLVED = 1.001  # covers the error of the solves for the constant, and of evaluating V in floats
_WEIGHTS = 2e-15  # the relative error of a law's Poisson weights
_STATES_PER_PIECE = 100  # solving this many takes about as long as one piece does
_EPSILON = float(np.finfo(float).eps)


class TruncationBounds(NamedTuple):
    """Bounds on what a truncation gets wrong of the total cost, in each unit of time.

    `bent` has, by cut, the flow along its redirected edges times U at both their true and their redirected
    ends. `misread` has that flow times the cost at those ends. `residual` is the balance equations' residual
    times U.
    """

    bent: dict[int, float]
    misread: dict[int, float]
    residual: float


class CostBound:
    """An upper bound U on the mean total cost until `home`, which is a state or a condition.

    A unit of time costs tempo * (scale + size)^degree. If `for_jumps`, a jump costs (scale + size)^degree.
    `space` is a truncation that holds the likely states, and `limit` caps the states that this may build.
    Raises Unprovable if no suitable Lyapunov function is found.
    """

    def __init__(
        self,
        structure: ModelStructure,
        space: StateSpace,
        home: Array | Node,
        degree: int,
        scale: float,
        for_jumps: bool,
        limit: int,
    ) -> None:
        self._program, self._slots = structure.program, list(structure.levels)
        if self._program.has_draws:
            raise Unprovable("no bound is known for a model with draws")
        self._degree, self._scale = degree, math.ceil(scale)
        self._least = sum(self._program.slots[slot].low for slot in self._slots)
        top = int(space.table[self._slots].max())
        is_uniform = all(level.repeats is not None for level in structure.levels.values())
        for far in [top] if is_uniform else [top // 4 + 1, top]:
            self._pieces = Pieces(
                self._program, structure.levels, structure.sample.table, far, limit // _STATES_PER_PIECE
            )
            if proof := next(self._certificates(for_jumps), None):
                break
        else:
            raise Unprovable("no Lyapunov function was found that pays for the measures")
        self._certificate, radius, shortfall = proof
        self.tempo = float(self._pieces.tempo)
        try:
            self._constant = shortfall * self._longest_stay(radius, home, limit) if shortfall else 0.0
        except MrpError as error:
            raise Unprovable(
                f"the states in which the function does not fall were not solved: {error}"
            ) from None

    def _certificates(self, for_jumps: bool) -> Iterator[tuple[Certificate, int, float]]:
        """Yield Lyapunov functions, each with the variables' largest sum in K and its shortfall there."""
        pieces = self._pieces
        cost = (criteria.size(pieces) + constant(self._scale)) ** self._degree
        lowest = self._degree + 1
        degrees = [lowest, lowest + 1] if lowest % 2 else [lowest]
        for degree in degrees:
            inequalities = list(criteria.cost_inequalities(pieces, degree, cost, for_jumps))
            far_out = [each for each in inequalities if each.scope is criteria.Scope.FAR_OUT]
            for is_shared in [True, False][: len(pieces.by_mode)]:  # with one mode, the two are the same
                if certificate := search(pieces, inequalities, Template(degree, is_shared), self._scale):
                    exceptions = filter(None, map(Checker(certificate).exception, far_out))
                    radii, gains = zip((self._least, 0), *exceptions, strict=True)
                    yield certificate, math.floor(max(radii)), float(max(gains) / certificate.margin)

    def _states_within(self, radius: int, limit: int) -> Array:
        """Every state that the pieces allow, up to this sum of the variables."""
        slots, tables = self._program.slots, []
        phases = sorted({mode.phase for mode in self._pieces.by_mode if not mode.clocks})
        if math.comb(radius - self._least + len(self._slots), len(self._slots)) > limit:
            raise Unprovable(f"the function falls only outside a set of more than {limit:,} states")
        points = np.array([[slot.low] for slot in slots])
        for slot in self._slots:
            counts = radius - points[self._slots].sum(axis=0) + 1
            points = np.repeat(points, counts, axis=1)
            points[slot] += np.arange(points.shape[1]) - np.repeat(np.cumsum(counts) - counts, counts)
        for phase in phases:
            points[self._pieces.bounded] = np.array(phase, dtype=int)[:, None]
            tables.append(points[:, self._is_allowed(phase, points)])
            if sum(table.shape[1] for table in tables) > limit:
                raise Unprovable(f"the function falls only outside a set of more than {limit:,} states")
        return np.hstack(tables)

    def _is_allowed(self, phase: tuple[int, ...], table: Array) -> Array:
        """Mark the states (columns of `table`) that the pieces do not rule out in this phase."""
        ruled_out = [within(case, table) for case in self._pieces.ruled_out[phase]]
        return ~np.any([np.zeros(table.shape[1], dtype=bool), *ruled_out], axis=0)

    def _longest_stay(self, radius: int, home: Array | Node, limit: int) -> float:
        """The most time, and starts of clocks, in K before home.

        From K let t be that amount before a cut is crossed, and q the chance that home comes first. After a
        crossing it is at most the same again, so it is at most the largest t / q.
        """
        radius = radius if isinstance(home, Node) else max(radius, int(home[self._slots].sum()))
        cap = (
            radius + (radius - self._least) // 4 + 4 * max(each.jump for each in self._pieces.levels.values())
        )
        cuts = [Cut("", reduce("add", [var(slot) for slot in self._slots]), cap)]
        space = explore(self._program, cuts, self._states_within(radius, limit), 3 * limit, lenient=True)
        is_home = np.zeros(space.size + 1, dtype=bool)
        graph = space.graph.crossing([0])
        if isinstance(home, Node):
            is_home[:-1] = (np.abs(space.numbers(home)) > 0) & ~space.graph.vanishing
            graph = graph.within(~is_home)
        else:
            is_home[space.find(home)] = True
        in_k = np.isin(np.arange(graph.size), space.starts) & ~graph.vanishing
        process = RegenerativeProcess(graph, in_k)
        if process.entries > _STATES_PER_PIECE * limit:
            raise Unprovable("the function falls only outside a set that is too costly to solve")
        is_home, in_k = is_home[process.tangible], in_k[process.tangible]
        is_live = process.regenerates & ~is_home
        is_live[-1] = False
        rows = process.formed().tocsr()[is_live]
        stopped = AbsorbingChain(rows[:, is_live], rows @ (1.0 * ~is_live))
        steps = (np.where(process.free, self.tempo, 1.0) * in_k)[is_live]
        times, chances = (stopped.solve(b)[in_k[is_live]] for b in (steps, rows @ (1.0 * is_home)))
        if process.dropped:  # what the series misplace may be all that seems to lead home
            chances -= process.dropped * stopped.solve(1.0 * ~process.free[is_live])[in_k[is_live]]
        if not (chances > 0).all():
            raise Unprovable("some states in which the function does not fall were not shown to be left")
        return _SOLVED * float((times / chances).max(initial=0))

    def cost(self, table: Array) -> Array:
        """Return (scale + size)^degree for each state, which is a column of `table`."""
        return (self._scale - self._least + table[self._slots].sum(axis=0, dtype=float)) ** self._degree

    def share(self, envelope: Array) -> float:
        """The most that a quantity under this envelope can be, as a multiple of the cost."""
        k = self._degree
        return max(a / (math.comb(k, j) * self._scale ** (k - j)) for j, a in enumerate(envelope.tolist()))

    def _total_cost_bounds(self, table: Array, clock: int | None = None) -> Array:
        """U by powers of the time left on a clock, as [power, state]; with no clock, U at a regeneration."""
        pieces, certificate = self._pieces, self._certificate
        totals = np.zeros((self._degree + 3 if clock is not None else 1, table.shape[1]))
        firsts, group = distinct(table[pieces.bounded])
        for number, phase in enumerate(pieces.phases(table[:, firsts])):
            states = table[:, chosen := group == number].astype(float)
            if not self._is_allowed(phase, states).all():
                raise Unprovable("the truncation makes states that the model does not have")
            outcomes = range(-1, len(self._program.actions[clock or 0].branches))
            modes = [Mode(phase)] if clock is None else [Mode(phase, ((clock, k),)) for k in outcomes]
            for function in (certificate.functions[mode] for mode in modes if mode in certificate.functions):
                sums = np.zeros((len(totals), states.shape[1]))
                for monomial, a in function.items():
                    variables = [n for n in monomial if n < TIME_LEFT]
                    power = len(monomial) - len(variables)
                    sums[power] += (
                        float(a / certificate.margin) * self.tempo**power * states[variables].prod(axis=0)
                    )
                totals[:, chosen] = np.maximum(totals[:, chosen], _SOLVED * sums)
        totals[0] += self._constant
        return totals

    def leak(self, space: StateSpace, equilibrium: Equilibrium) -> TruncationBounds:
        """Bound the error that the truncation `space`, with this equilibrium, makes in the total cost.

        Raises Unprovable if the truncation leaves the states or the modes that the Lyapunov function covers.
        """
        bent, misread = dict.fromkeys(space.active_cuts, 0.0), dict.fromkeys(space.active_cuts, 0.0)
        for move in equilibrium.graph.moves:
            for cut, edges in ((cut, edges) for cut, edges in move.cut.items() if len(edges)):
                flows = equilibrium.flow(move)[edges]
                for table in self._ends(space, move, edges):
                    bent[cut] += float(flows @ self._total_cost_bounds(table)[0])
                    misread[cut] += float(flows @ self.cost(table))
                    if move.kind is Kind.CLOCK:
                        continue
                    for clock in equilibrium.process.clocks:
                        if (running := equilibrium.graph.timers[clock].enabled[move.sources[edges]]).any():
                            totals = self._total_cost_bounds(table[:, running], clock)
                            bent[cut] += _leak_while_running(equilibrium, clock, move, flows[running], totals)
        return TruncationBounds(bent, misread, self._residual(space, equilibrium))

    def _ends(self, space: StateSpace, move: Move, edges: Array) -> tuple[Array, Array]:
        """Return where these edges lead in the model, and where the cut redirects them."""
        before = space.table[:, move.sources[edges]].astype(np.int64)
        true = before.copy()
        for slot, node in self._program.actions[move.action].branches[move.branch].updates.items():
            true[slot] = Frame(before).numbers(node)
        inside = move.targets[edges] < space.size  # the others end a passage
        cut = np.where(inside, space.table[:, move.targets[edges] * inside], true)
        guards = [action.guard for action in self._program.actions if action.kind is Kind.CLOCK]
        modes = [*map(var, self._pieces.bounded), *guards]
        if any((Frame(true).numbers(node) != Frame(cut).numbers(node)).any() for node in modes):
            raise Unprovable("the truncation changes a bounded variable, or which clock runs")
        return true, cut

    def _residual(self, space: StateSpace, equilibrium: Equilibrium) -> float:
        """Bound the balance equations' residual times U, allowing for rounding and truncated series."""
        process = equilibrium.process
        x = equilibrium.x[process.tangible]
        totals, flows = np.zeros(len(x)), x * process.out
        seen = equilibrium.members[process.tangible] & process.regenerates
        totals[seen] = self._total_cost_bounds(space.table[:, process.tangible[seen]])[0]
        additions = 3 + np.diff(process.rates.indptr) / 2
        rounding, misplaced = _EPSILON * additions, 0.0
        for clock in process.running:
            if clock.noise:
                raise Unprovable(f"the law of {clock.timer.name} is known only by its transform")
            events = clock.rate * float(clock.means.max())
            rounding = rounding + _WEIGHTS + _EPSILON * (3 + events) * bool(clock.out.any())
            misplaced += 2 * clock.length.dropped * (1 + clock.terms) * x[clock.rows].sum()
        residual = np.abs(process.onward(x) - flows) + rounding * flows
        return float(residual @ totals + misplaced * totals.max())


def _leak_while_running(equilibrium: Equilibrium, key: int, move: Move, flows: Array, totals: Array) -> float:
    """Bound the redirected flows times U, a polynomial in the residual time R of a running clock.

    Take any T. Where R <= T, put T for it. The rest happens in runs longer than T, which the law bounds.
    """
    process, bound = equilibrium.process, float(flows @ totals[0])
    clock = process.clocks[key]
    if not clock.out.any():  # then its subordinated chain has no transitions
        return 0.0
    pace = clock.rate * equilibrium.x[clock.states].sum()
    if move.kind is Kind.IMMEDIATE:  # one timed event may set off several
        rows = process.immediate[vanishing := equilibrium.graph.vanishing]
        cascade = AbsorbingChain(rows[:, vanishing], rows @ (1.0 * ~vanishing))
        pace *= cascade.solve(np.ones(rows.shape[0])).max()
    for power in (power for power in range(1, len(totals)) if totals[power].any()):
        for law in clock.laws:
            if (rule := law.quadrature_rule(np.zeros(0))) is None or power + 1 >= law.tail_index:
                raise Unprovable(f"the law of {clock.timer.name} has too few moments")
            times = np.sort(rule.points)
            parts = rule.masses[np.argsort(rule.points)] * times ** (power + 1)
            longer = np.cumsum(parts[::-1])[::-1] - parts * law.is_atomic
            longer += 0 if law.tail_index == math.inf else max(law.moment(power + 1) - parts.sum(), 0)
            bound += float((flows @ totals[power] * times**power + pace * totals[power].max() * longer).min())
    return bound
