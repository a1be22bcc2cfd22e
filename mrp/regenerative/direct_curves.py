"""The distribution function, tail and density of the length T of a passage, where no inversion is needed.

- The passage of a Markov chain has a phase-type distribution, which is found by uniformisation.
- Exponential stages followed by at most one general clock are uniformised at a rate q. If m_n is the
  probability that a clock with law F starts after n stages, and E_n is the Erlang(n, q) distribution,

      P(T <= t) = sum_n m_n int_0^t E_n(t - u) dF(u),

  which is found by quadrature. The tail and the density have 1 - E_n and its derivative in place of E_n.
- Under deterministic clocks alone, T is discrete, and its atoms are listed in order.

The first two never subtract, so a far tail keeps its digits.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from mrp.answer import EXACT, Computed, bound
from mrp.arrays import Array
from mrp.distributions.base import Curve, inversion_error, scales_of, tails
from mrp.distributions.integrable import Continuous, Integrable
from mrp.distributions.quadrature import poisson_matrix
from mrp.numerics import uniformisation
from mrp.numerics.elimination import with_root, without_loops
from mrp.numerics.laplace_inversion import Inversion
from mrp.numerics.lattices import SAME_TIME
from mrp.regenerative.kernels import MOST_STAGES, Stages, atoms, is_atomic
from mrp.regenerative.passage import Passage
from mrp.regenerative.powers import DEEPEST, NEGLIGIBLE

_MOST_ATOMS = 200_000  # that are followed one by one
_QUADRATURE = 1e-10  # the relative error of a tail or a density

#: A curve at a time, given a tolerance. None if this method cannot give it.
DirectCurves = Callable[[Curve, float, float], Computed[float] | None]


def direct_curves(passage: Passage, entry: Array) -> DirectCurves:
    """Choose the most exact method, short of inverting the transform, for the passage from this entry."""
    if (step := _markov_step(passage)) is not None:
        return _uniformised(passage, entry, step)
    if passage.ends_with_one_clock:
        return _Staged(passage, entry)
    return _atomic_cdf(passage, entry) if is_atomic(passage) else lambda curve, t, tol: None


def _markov_step(passage: Passage) -> float | None:
    """Return the length of a step if the passage is a Markov chain's (0 in continuous time), or else None."""
    process = passage.process
    lengths = {law.mean for clock in process.running for law in clock.laws}
    if not len(passage.live):
        return None
    if not lengths:
        return 0.0
    is_regular = len(lengths) == 1 and min(lengths) and is_atomic(passage)
    return min(lengths) if is_regular and (process.is_cheap_to_form or process.is_quick_to_form) else None


def _uniformised(passage: Passage, entry: Array, step: float) -> DirectCurves:
    """Return the phase-type distribution of a Markov chain's passage, whose steps last `step`.

    Two absorbing states are added: one for ending, and one for the states from which the passage never ends.
    """
    rows, live = passage.formed, passage.live
    is_dead = ~passage.is_live
    is_dead[passage.sinks] = False
    exits = rows[:, passage.sinks].sum(axis=1)
    with_end = with_root(rows[:, live], exits)
    chain = with_root(with_end, np.append(rows @ is_dead, 0))
    if step:  # in discrete time, an absorbing state has a self-loop
        is_absorbing = np.append(np.zeros(len(live)), [1, 1])
        chain = chain + sparse.diags_array(is_absorbing)
    else:
        chain = without_loops(chain)
    start = np.append(entry[live], [entry[passage.sinks].sum(), entry @ is_dead])
    has_ended = 1.0 * (np.arange(len(start)) == len(live))
    rewards = {"cdf": has_ended, "sf": 1 - has_ended, "pdf": np.append(exits, [0, 0])}

    @cache
    def transient(curve: Curve) -> uniformisation.Uniformisation:
        return uniformisation.Uniformisation(chain, bool(step), start, rewards[curve][:, None])

    def value_at(curve: Curve, t: float, tol: float) -> Computed[float] | None:
        means = transient(curve).try_at(t / step * (1 + SAME_TIME) // 1 if step else t)
        if means is None:
            return None
        return Computed(float(means.value[0]), means.accuracy.scaled(float(rewards[curve].max())))

    return value_at


def _atomic_cdf(passage: Passage, entry: Array) -> DirectCurves:
    """The step function of a passage under fixed times alone, whose atoms are listed as far as needed."""
    later = atoms(passage, entry)
    times, totals = [-1.0], [0.0]

    def cdf(curve: Curve, t: float, tol: float) -> Computed[float] | None:
        if curve != "cdf":
            return None
        end = t * (1 + SAME_TIME)
        while times[-1] <= end and (atom := next(later, None)):
            times.append(atom[0])
            totals.append(totals[-1] + float(atom[1].sum()))
            if len(times) > _MOST_ATOMS:
                return None
        return Computed(totals[int(np.searchsorted(times, end, side="right")) - 1], EXACT)

    return cdf


class _Staged:
    """The curves of a passage of exponential stages and then at most one clock, from one distribution."""

    def __init__(self, passage: Passage, entry: Array) -> None:
        self._passage, self._stages = passage, Stages(passage)
        self._inflows = self._stages(entry, DEEPEST)
        self._masses: list[Array] = []  # for each stage: what ends with no clock, then what starts each law
        self._unlisted = 1.0  # the probability of more stages than those
        self._laws = [law for clock in passage.process.running for law in clock.laws]

    def __call__(self, curve: Curve, t: float, tol: float) -> Computed[float] | None:
        """Return a curve at time t, or None if it takes too many stages, or a transform."""
        stages = self._stages
        count = stages.count(t)
        is_direct = all(isinstance(law, Integrable) for law in self._laws)
        if curve != "cdf" and not (is_direct and (curve == "pdf" or self._passage.is_certain)):
            return None
        if not self._extend_to(count, NEGLIGIBLE if curve == "cdf" else DEEPEST):
            return None
        without_clock, *by_law = np.array(self._masses[: count if curve == "cdf" else None]).T
        total = float(self._erlang_mixture(curve, np.array([t]), without_clock)[0])
        if curve != "cdf":
            return self._with_clocks(curve, t, total, by_law, is_outlasted=len(self._masses) >= count)
        to_invert = []  # the laws that are known only by their transforms
        for law, masses in zip(self._laws, by_law, strict=True):
            if (rule := law.quadrature_rule(stages.edges(t, len(masses)), high=t)) is None:
                to_invert.append((law, masses))
            else:
                total += float(rule.masses @ self._erlang_mixture(curve, t - rule.points, masses))
        if not to_invert:
            return Computed(total, EXACT)

        def transform(s: Array) -> Array:
            stage = stages.rate / (stages.rate + s)
            return np.sum([law.lst(s) * np.polyval(masses[::-1], stage) for law, masses in to_invert], axis=0)

        inverted = float(Inversion(transform, scales_of(self._laws))(t, tol))
        return Computed(total + inverted, inversion_error(tol))

    def _with_clocks(
        self, curve: Curve, t: float, total: float, by_law: list[Array], is_outlasted: bool
    ) -> Computed[float]:
        """Add what the clocks give to a tail or a density. If it `is_outlasted`, unlisted stages pass t."""
        doubt = 0.0 if is_outlasted else self._unlisted
        total += self._unlisted if is_outlasted and curve == "sf" else 0.0
        for law, masses in zip(self._laws, by_law, strict=True):
            assert isinstance(law, Integrable)
            rule = law.far_rule(self._stages.edges(t, len(masses)), high=t)
            total += float(rule.masses @ self._erlang_mixture(curve, t - rule.points, masses))
            if share := masses.sum() if curve == "sf" else masses[0]:
                # The clock outlasts t by itself, or it ends just then with no stage before it.
                total += share * float(law.computed_at(curve, np.array([t]), 0.0).value[0])
            doubt += law.weight_error
            if isinstance(law, Continuous) and t > law.far_panel_edges[-1]:  # where the rule ends
                doubt += float(law.survival(law.far_panel_edges[-1:])[0])
        return Computed(
            total, bound(doubt * (self._stages.rate if curve == "pdf" else 1), relative=_QUADRATURE)
        )

    def _extend_to(self, count: int, negligible: float) -> bool:
        """Compute the masses m_n of this many stages, or of all that matter. False if they are too many."""
        clocks = self._passage.process.running
        while len(self._masses) < count and self._unlisted > negligible:
            inflow = next(self._inflows)
            by_law = [np.bincount(clock.law_of, inflow[clock.rows], len(clock.laws)) for clock in clocks]
            self._masses.append(np.concatenate([[inflow[self._passage.sinks].sum()], *by_law]))
            self._unlisted = float(inflow[self._stages.waiting].sum())
            if len(self._masses) > MOST_STAGES:
                return False
        return True

    def _erlang_mixture(self, curve: Curve, times: Array, masses: Array) -> Array:
        """Return a curve of sum masses[n] E_n at each time, as a Poisson mixture over the stages."""
        rate = self._stages.rate
        by_count = {
            "cdf": np.cumsum(masses),
            "sf": tails(masses, 0.0),
            "pdf": rate * np.append(masses[1:], 0),
        }
        is_deep = len(times) == 1 or curve != "cdf"
        return poisson_matrix(rate * np.maximum(times, 0), len(masses), is_deep) @ by_count[curve]
