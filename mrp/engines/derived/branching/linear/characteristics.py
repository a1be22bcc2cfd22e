"""A population's generating function, by the method of characteristics.

Going back in time from an observation, y = 1 - z follows the backward equation of one individual's
descendants, and a vector v over the modes gathers the immigrants on the way:

    dy_j/du = sum of rate (c(y) - y_j),        dv/du = Q(y) v,

where 1 - c is the generating function of some offspring, and Q(y) is the environment's generator with each
jump weighed by that of its immigrants. In discrete time these are recursions. They need individuals whose
lives do not depend on the mode. Where they do, one count alone still has an ordinary differential equation in
z.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
from scipy import sparse

from mrp.arrays import Array
from mrp.engines.derived.branching.linear.population import Population
from mrp.engines.derived.branching.offspring import Offspring
from mrp.engines.derived.regime import NotDerived
from mrp.errors import abridged
from mrp.numerics.power_series import SERIES, one_minus, times

INTEGRATED = 2e-11  # the error of a value that the integrator gives
_BLOWN_UP = 1e8  # a value of y
_MOST_STEPS, _MOST_DOUBLINGS = 200_000, 40
_MOST_WORK = 3_000_000  # numbers in the integrator's banded Jacobian
_NEAR = 1e-3  # y times the size of a count, where its series of moments starts the equation in z


class _BlowUp(Exception):
    """Stops the integrator where the generating function diverges."""


class Characteristics:
    """The equations for some types, which include all their ancestors. `tolerance` is that of each step."""

    def __init__(self, population: Population, kinds: frozenset[int], tolerance: float) -> None:
        self._population, self.kinds, self._tolerance = population, sorted(kinds), tolerance
        self.lives = population.common_lives(kinds)
        entries = defaultdict[Offspring, list[tuple[float, int, int]]](list)
        for jump in population.steps:
            entries[jump.immigrants.only(kinds)].append((jump.rate, jump.mode, jump.target))
        size = len(population.modes)
        self._jumps: dict[Offspring, Array] = {}
        for immigrants, each in entries.items():
            rates, sources, targets = zip(*each, strict=True)
            self._jumps[immigrants] = sparse.coo_array((rates, (sources, targets)), (size, size)).toarray()
        self._moves = sum(self._jumps.values(), np.zeros((size, size)))
        if not population.program.discrete:
            self._moves -= np.diag(self._moves.sum(axis=1))
        self._jumps.pop(Offspring(), None)

    def refusal(self, reason: str = "their lives depend on the environment") -> NotDerived:
        """The error for a generating function that cannot be found."""
        program = self._population.program
        names = abridged([program.slots[kind].name for kind in self.kinds])
        return NotDerived(
            f"{program.source}: this generating function of {names} cannot be derived, since {reason}."
        )

    def _change(self, state: Array) -> Array:
        """The derivative of [y, v] or, in discrete time, its next value."""
        assert self.lives is not None
        count, zero = len(self.kinds), 0 * state[0]
        y, v = dict(zip(self.kinds, state, strict=False)), state[count:]
        new = dict(y) if self._population.program.discrete else dict.fromkeys(y, zero)
        for (kind, offspring), rate in self.lives.items():
            new[kind] = new[kind] + rate * (offspring.complement(y, zero) - y[kind])
        if not np.abs(state[:count]).max(initial=0) < _BLOWN_UP or np.isnan(v).any():
            raise _BlowUp
        moved = np.tensordot(self._moves, v, 1)
        for immigrants, rates in self._jumps.items():
            lost = immigrants.complement(y, zero)[:, None]
            moved -= times(lost, np.tensordot(rates, v, 1).swapaxes(0, 1)).swapaxes(0, 1)
        return np.concatenate([np.array(list(new.values())).reshape(count, *zero.shape), moved])

    def _earlier(self, state: Array, t: float, scale: float) -> Array:
        """[y, v] a time earlier. `scale` is about the number of individuals."""
        if self.lives is None:
            raise self.refusal()
        if self._population.program.discrete and t > _MOST_STEPS:
            raise self.refusal("it takes too many steps")
        with suppress(_BlowUp), np.errstate(all="ignore"):
            if not self._population.program.discrete:
                sizes = np.where(np.arange(len(state)) < len(self.kinds), 1 / scale, 1.0)
                return self._integrated(lambda u, x: self._change(x), state, t, sizes)
            for _ in range(int(t)):
                state = self._change(state)
            return state
        return state * np.nan

    def _integrated(
        self, slope: Callable[[float, Array], Array], start: Array, t: float, sizes: Array
    ) -> Array:
        """The solution at t of an equation in [component, coefficient, point]; NaN if it blows up."""
        from scipy.integrate import ODEintWarning, odeint  # slow to import

        def flat(state: Array) -> Array:
            return np.ascontiguousarray(np.moveaxis(state, -1, 0)).view(float).ravel()

        def shaped(numbers: Array) -> Array:
            return np.moveaxis(numbers.view(start.dtype).reshape(start.shape[-1], *start.shape[:-1]), 0, -1)

        width = len(flat(start)) // start.shape[-1]  # the points are independent, so the Jacobian is banded
        if 3 * width**2 * start.shape[-1] > _MOST_WORK:
            raise self.refusal("it is asked for at too many points")
        floors = np.tile(np.repeat(sizes, width // len(sizes)), start.shape[-1]) * self._tolerance / 100
        with warnings.catch_warnings(action="ignore", category=ODEintWarning), np.errstate(all="ignore"):
            path, report = odeint(
                lambda x, u: flat(slope(u, shaped(x))),
                flat(start),
                [0, t],
                ml=width - 1,
                mu=width - 1,
                rtol=self._tolerance,
                atol=floors,
                mxstep=_MOST_STEPS // 10,
                full_output=True,
            )
        return shaped(path[-1].copy()) if report["tcur"][-1] >= t else start * np.nan

    def _state(self, modes: Array, y: Array) -> Array:
        v = np.zeros((len(self._population.modes), *y.shape[1:]), y.dtype)
        v[modes, 0, np.arange(len(modes))] = 1
        return np.concatenate([y, v])

    def at(self, t: float, modes: Array, y: Array) -> Array:
        """E[z^counts; the mode] at a time, for the mode and the y of each point."""
        origins = self._population.origins
        scale = 1.0 + max(sum(origin.counts.values()) for origin in origins)
        state, total = (
            self._earlier(self._state(modes, y), t, 1e3 * scale) if t else self._state(modes, y),
            0 * y[0],
        )
        for chance, mode, counts in origins:
            term = state[len(self.kinds) + mode]
            for kind, row in zip(self.kinds, state, strict=False):
                term = times(term, one_minus(SERIES.repeated(row, counts[kind]))) if counts[kind] else term
            total = total + chance * term
        return total

    def in_the_long_run(self, shares: Array, scale: float, modes: Array, y: Array) -> Array:
        """E[z^counts; the mode] in the long run, given the modes' `shares` and the mean total count."""
        state, count = self._state(modes, y), len(self.kinds)
        rates = (self.lives or {}).values()
        t = 8.0 if self._population.program.discrete else 8 / min(rates, default=1.0)
        for _ in range(_MOST_DOUBLINGS):
            if not np.abs(state[:count]).max(initial=0) * scale > self._tolerance / 10:
                return np.tensordot(shares, state[count:], 1)
            state, t = self._earlier(state, t, scale), 2 * t
        return y[0] * np.nan

    def of_one_count(self, moments: Mapping[int, Array], y: Array) -> Array:
        """E[z^count; each mode] in the long run, from its first binomial `moments`, as [mode, point].

        The row G of these solves G'(z) D(z) + G(z) Q(z) = 0, where D is diagonal, with each mode's sum of
        rate (offspring's function - z). That is integrated from near z = 1, on a logarithmic scale.
        """
        population, (kind,) = self._population, self.kinds
        lives = [population.lives(frozenset(self.kinds), mode) for mode in range(len(population.modes))]
        growths = [sum(rate * (f.means.get(kind, 0) - 1) for (_, f), rate in each.items()) for each in lives]
        moving = np.array([bool(each) for each in lives])
        if population.program.discrete or any(jump.each for jump in population.jumps):
            raise self.refusal()
        if any(growth >= 0 for growth, each in zip(growths, lives, strict=True) if each):
            raise self.refusal("it grows in some modes of the environment")

        def generator(y: Array) -> Array:
            lost = (
                f.complement({kind: y[None]}, 0 * y[None])[0][:, None, None] * q
                for f, q in self._jumps.items()
            )
            return self._moves - sum(lost, np.zeros((len(y), 1, 1)))

        def completed(G: Array, Q: Array) -> Array:
            """All of G, from its moving modes. In the others the equation is algebraic."""
            whole = np.zeros((len(Q), len(moving)), complex)
            whole[:, moving] = G.T
            inflow = np.einsum("pm,pmn->pn", whole, Q)[:, ~moving, None]
            whole[:, ~moving] = -np.linalg.solve(Q[:, ~moving][:, :, ~moving].swapaxes(1, 2), inflow)[..., 0]
            return whole

        size = max(1.0, *(moments[k].sum() ** (1 / k) for k in moments if k))
        span = math.log(2 * size / _NEAR)

        def slope(u: float, G: Array) -> Array:
            at = np.where(y == 0, 1e-100, y)[None] * math.exp(u - span)
            Q = generator(at[0])
            speeds = [
                sum(r * (1 - f.complement({kind: at}, 0 * at) / at) for (_, f), r in each.items())
                for each in lives
                if each
            ]
            return np.einsum("pm,pmn->np", completed(G[:, 0], Q), Q)[moving, None] / np.array(speeds)

        near = sum(np.outer(moments[k][moving], (-y * math.exp(-span)) ** k) for k in moments)
        end = self._integrated(slope, np.asarray(near)[:, None] + 0j, span, np.ones(moving.sum()))
        return completed(end[:, 0], generator(y)).T
