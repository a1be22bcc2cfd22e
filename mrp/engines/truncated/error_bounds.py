"""Turning the estimated error of a truncation into a bound, by growing it a little further."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrp.arrays import Array
from mrp.engines.solution import Solution, View
from mrp.errors import ConvergenceError, InputError, MrpError
from mrp.language.nodes import ONE, Node, apply, substitute
from mrp.language.program import Kind, Program
from mrp.regenerative.equilibrium import Equilibrium
from mrp.stability.lyapunov.envelopes import envelope, highest
from mrp.stability.lyapunov.error_bounds import Bound, Leak
from mrp.stability.lyapunov.expressions import Unprovable
from mrp.statespace.explore import StateSpace
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Analysis, Iterate, Quantity, Result, ToleranceNotMet

_CHEAP_STATES = 40_000  # a proof that is not insisted on may build this many ...
_CHEAP_GROWTH = 2.0  # ... or this many times as many as the estimate did
_SUMMING = 1e-14  # the relative error of a mean, given the probabilities


def check_prove(prove: Any) -> None:
    if prove not in (True, False, None):
        raise InputError(f"prove must be True, False or None; found {prove!r}.")


def proved(
    growth: AdaptiveTruncation,
    estimated: Iterate[Result],
    bounded: Callable[[int], Analysis[Result]],
    tol: float,
    prove: bool | None,
) -> Iterate[Result] | None:
    """The round whose errors are bounds. `bounded` makes its analysis, within a limit on states.

    If `prove` is None, that must be cheap. If it is True, raises ConvergenceError where there is none.
    """
    if prove is False or not estimated.active_cuts:
        return None
    cuts = growth.cuts
    limit = growth.limit if prove else max(_CHEAP_STATES, int(_CHEAP_GROWTH * estimated.space.size))

    def before_growing(now: Iterate[Result], size: float) -> None:
        if size > limit and not prove:
            raise Unprovable

    try:
        if not growth.structure.levels:
            raise Unprovable("the model is finite, so it can be solved whole")
        if growth.verdict() != "stable":
            raise Unprovable("the model is not proved to be stable")
        final = growth.until(bounded(limit), tol, limit, before_growing)
        errors = {name: final.error(name) for name in final.quantities}
        if not all(error < final.quantities[name].size for name, error in errors.items()):
            raise Unprovable("the truncation is too tight for a bound that says anything")
        return final
    except (Unprovable, ToleranceNotMet, MrpError) as reason:
        growth.cuts = cuts
        if not prove:
            return None
        advice = (
            "Pass a larger tol or max_states" if isinstance(reason, ToleranceNotMet) else "Leave out prove"
        )
        raise ConvergenceError(
            f"{growth.structure.program.source}: no bound within tol = {tol:g} was proved: "
            f"{str(reason).rstrip('.')}. {advice}, or take the estimate.",
            estimated.result,
            {name: estimated.error(name) for name in estimated.quantities if not name.startswith(" ")},
        ) from None


def typical_size(space: StateSpace, equilibrium: Equilibrium) -> float:
    slots = space.program.unbounded
    least = sum(space.program.slots[slot].low for slot in slots)
    return max(
        float(equilibrium.time[: space.size] @ space.table[slots].sum(axis=0, dtype=float)) - least, 1.0
    )


def _rewards(program: Program, view: View, node: Node) -> tuple[Array, Array]:
    """Envelopes of what the view adds up of `node`: in a unit of time, and at a jump."""
    if view.actions is None:
        return envelope(program, node), np.zeros(1)
    rates: Array = np.zeros(1)
    jumps = [np.zeros(1)]
    for action in (program.actions[number] for number in view.actions):
        seen = [node if view.before else substitute(node, branch.updates) for branch in action.branches]
        if action.kind in (Kind.RATE, Kind.STEP):
            each = [envelope(program, apply("mul", action.intensity, value)) for value in seen]
            rates = np.polynomial.polynomial.polyadd(rates, highest([np.zeros(1), *each]))
        else:
            jumps += [envelope(program, value) for value in seen]
    return rates, highest(jumps)


class BoundedMeans:
    """The analysis whose quantities are the means of some views, with bounds on their errors."""

    def __init__(
        self,
        growth: AdaptiveTruncation,
        estimate: Analysis[Solution],
        first: Iterate[Solution],
        views: Sequence[View],
        tol: float,
        limit: int,
    ) -> None:
        self._estimate, self._views, self._tol, self.estimated = estimate, views, tol, first
        space, equilibrium, program = first.space, first.result._steady, first.space.program
        self._rewards = {(v, node): _rewards(program, v, node) for v in views for node in (v.node, ONE)}
        envelopes = [each for pair in self._rewards.values() for each in pair]
        degree = max(len(each) for each in (*envelopes, *(envelope(program, v.node) for v in views))) - 1
        for_jumps = any(jumps.any() for _, jumps in self._rewards.values())
        tangible = equilibrium.process.tangible
        home = space.table[
            :, [tangible[(equilibrium.x[tangible] * equilibrium.process.out).argmax()]]
        ].astype(np.int64)
        self._bound = Bound(
            growth.structure, space, home, degree, typical_size(space, equilibrium), for_jumps, limit
        )

    def __call__(self, space: StateSpace, last: Iterate[Solution] | None) -> Iterate[Solution]:
        if space is not (before := self.estimated).space:
            self.estimated = replace(self._estimate(space, before), responses=before.responses)
        solution = self.estimated.result
        quantities = self._quantities(solution)
        is_blunt = any(q.rounding > self._tol * q.size / 2 for q in quantities.values())
        if is_blunt and not solution._steady.process.clocks:  # under a clock, that would take far longer
            solution._sharpen(0.5)
            quantities = self._quantities(solution)
        return Iterate(
            space, solution, quantities, is_bound=True, edge=self.estimated.edge, estimated=self.estimated
        )

    def _quantities(self, solution: Solution) -> Mapping[str, Quantity]:
        with solution._provisionally():
            means = {view: solution._average(view) for view in self._views}
        leak = self._bound.leak(solution._space, solution._steady)
        return {view.label: self._quantity(solution, view, leak, *means[view]) for view in self._views}

    def _quantity(self, solution: Solution, view: View, leak: Leak, mean: float, size: float) -> Quantity:
        """The mean m is a ratio of two totals. The first less m times the second has no drift."""
        bound = self._bound
        count = (
            1.0 if view.actions is None or view.is_rate else float(solution._rates[list(view.actions)].sum())
        )
        own, unit = (
            (bound.share(rates) / bound.tempo + bound.share(jumps)) / count
            for rates, jumps in (self._rewards[view, view.node], self._rewards[view, ONE])
        )
        unit = bound.share(np.ones(1)) / bound.tempo if view.is_rate else unit
        seen = 0.0 if view.actions is None else bound.share(envelope(solution._program, view.node)) / count
        room = 1 - unit * (sum(leak.bent.values()) + leak.residual)  # m itself is known only so well
        factor = own + abs(mean) * unit
        hidden = {cut: factor * leak.bent[cut] + seen * leak.misread[cut] for cut in leak.bent}
        rounding = factor * leak.residual + _SUMMING * size
        if room > 0:  # else these exceed the mean itself, and only say how far there is to go
            hidden, rounding = {cut: part / room for cut, part in hidden.items()}, rounding / room
        else:
            hidden = {cut: max(part, 1.0, abs(mean)) for cut, part in hidden.items()}
        return Quantity(mean, hidden, max(1, abs(mean)), rounding=rounding)
