"""The asymptotic variance of a total reward: the limit of Var(total until T) / T.

Take the long-run rate from the reward, and let V be the relative value: all that is still to be earned, on
average. Squaring the total pairs each piece of reward with itself and with all that follows it, so

    variance = sum over edges of flow * impulse^2 + 2 * sum over pieces of (rate of the piece) * V after it.

At a regeneration point V is the solution h of Poisson's equation (Glynn and Iglehart, 1993). While a clock
runs it depends on the clock's age too. If the pieces earned in mid-run have the matrix of rates L, their part
of the sum is the derivative, in the direction L, of the value of a run by its subordinated generator Q.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from mrp.answer import EXACT, Answer, estimate
from mrp.arrays import Array, Floats, Sparse
from mrp.numerics.linear import stationary
from mrp.regenerative.equilibrium import Equilibrium
from mrp.regenerative.residual_life import mid_run_rates
from mrp.regenerative.reward_structure import RewardStructure
from mrp.regenerative.stiff import StiffSubordinatedChain
from mrp.regenerative.subordinated import SubordinatedChain
from mrp.statespace.classes import ClassStructure
from mrp.statespace.graph import Move, reachable

_ROUNDING = 1e-13  # relative, of each term
_SAME_RATE = 1e-10  # the relative difference of two rates of earning that is put down to rounding


def asymptotic_variance(equilibrium: Equilibrium, rates: Array, impulses: Callable[[Move], Floats]) -> Answer:
    """That of a reward with these `rates` in each state, and these `impulses` on the edges of each move."""
    process, graph = equilibrium.process, equilibrium.graph
    earning = [(move, sizes) for move in graph.moves if np.any(sizes := impulses(move))]
    gains = [(move, sizes, equilibrium.flow(move) * sizes) for move, sizes in earning]
    is_timed = equilibrium.members & ~graph.vanishing
    rates = (
        rates - rates[equilibrium.time.argmax()]
    ) * is_timed  # exactly, so that a rare value keeps its digits
    if not gains and not rates.any():
        return EXACT.answer(0.0)
    mean = float(equilibrium.time @ rates + sum(flows.sum() for *_, flows in gains))
    rewards = RewardStructure(graph, (rates - mean) * is_timed, impulses)
    h, h_error = equilibrium.relative_values(rewards.each(process))
    on_entry = rewards.passing + process.landing @ h

    time_gains = (equilibrium.time * rewards.time)[process.tangible]
    terms = [2 * time_gains * h * process.free]
    terms += [flows * (sizes + 2 * on_entry[move.targets]) for move, sizes, flows in gains]
    weighted = [replace(move, weights=move.weights * sizes) for move, sizes in earning]
    for key, clock in zip(process.clocks, process.running, strict=True):
        starts = equilibrium.x[clock.states]
        if _strays_for_too_long(clock, starts, rewards):
            return EXACT.answer(math.inf)
        link = sparse.diags_array(rewards.time[clock.states], format="csr")
        if (edges := mid_run_rates(process, key, weighted, clock.timer.enabled)).nnz:
            kept = (edges @ process.split_landing(key)[0])[:, clock.rows]
            # These were counted above as if they had ended at a regeneration point.
            terms.append(-2 * equilibrium.time[clock.states] * (kept @ h[clock.rows]))
            link = link + kept
        on_firing = {
            branch: fires @ h + rewards.firing[key, branch][clock.states]
            for branch, fires in clock.fires.items()
        }
        on_waiting = clock.exits @ h + rewards.rate_rewards[clock.states]
        if isinstance(clock, StiffSubordinatedChain):
            terms.append(2 * starts * clock.differentiated(link).earned(on_firing, on_waiting))
        else:
            terms.append(2 * sum(_by_series(clock, starts, link, on_firing, on_waiting)))

    every = np.concatenate([np.ravel(part) for part in terms])
    spread = float(np.abs(time_gains).sum() + sum(np.abs(flows).sum() for *_, flows in gains))
    error = (_ROUNDING + 10 * equilibrium.error()) * float(np.abs(every).sum()) + 4 * h_error * spread
    variance = float(every.sum())
    return estimate(error).answer(0.0 if -error <= variance < 0 else variance)


def _strays_for_too_long(clock: SubordinatedChain, starts: Array, rewards: RewardStructure) -> bool:
    """Whether a run with no second moment can settle where it earns at another rate than the long run's."""
    is_heavy = np.array([law.tail_index <= 2 for law in clock.laws])[clock.law_of] & (starts > 0)
    if not is_heavy.any():
        return False
    excess, sizes = rewards.rate_rewards[clock.states], np.abs(rewards.time[clock.states])
    is_met = reachable(clock.inner, np.flatnonzero(is_heavy)) & (clock.exits.sum(axis=1) == 0)
    sources, targets = clock.inner.nonzero()
    structure = ClassStructure(len(starts), [(sources, targets, 1)], small=False)
    for members in structure.classes(closed=True):
        if is_met[members].all():
            shares = stationary(clock.inner[:, members][members]).vector
            if abs(shares @ excess[members]) > _SAME_RATE * (shares @ sizes[members]):
                return True
    return False


def _by_series(
    clock: SubordinatedChain, starts: Array, link: Sparse, on_firing: dict[int, Array], on_waiting: Array
) -> Iterator[Array]:
    """Yield the terms of the derivative of the value of a run, each by state.

    The derivative d_k of x U^k follows d_(k+1) = d_k U + x U^k L / q. If U^k has converged after n terms, d_k
    is affine in k after 2n. All later terms then need only the law's first two moments.
    """
    if clock.length.is_settled and clock.out.any():
        clock = copy.copy(clock)
        clock.cut_at(clock.length._replace(terms=2 * clock.terms))
    weights, counts = clock.weights(), np.arange(clock.terms)
    step = sparse.csr_array(link.T / clock.rate)

    def value(fire: Array, timed: list[Array] | None, wait: Array) -> Array:
        """What each state is worth under each law, given one term's weights."""
        if timed is None:
            return np.outer(on_firing[0], fire) + np.outer(on_waiting, wait)
        group_of = clock.outcome_chances[0]
        by_law = [sum(table[b][group_of] * gains for b, gains in on_firing.items()) for table in timed]
        return np.transpose(by_law) + np.outer(on_waiting, wait)

    there = starts[:, None] * (clock.law_of[:, None] == np.arange(len(clock.laws)))
    derivative = last = np.zeros(there.shape)
    for k in counts:
        timed = weights.timed and [table[:, k] for table in weights.timed]
        yield (derivative * value(weights.fire[k], timed, weights.wait[k])).sum(axis=1)
        last, derivative, there = derivative, clock.jumps @ derivative + step @ there, clock.jumps @ there
    if clock.length.is_settled:  # the sums of k a_k and k b_k are q E[T] and q E[T^2] / 2
        squares = np.array([law.moment(2) for law in clock.laws])
        wait = np.where(squares < math.inf, clock.rate * squares / 2 - counts @ weights.wait, 0.0)
        timed = weights.timed and [
            clock.rate * lengths.sum(axis=1) - counts @ table
            for table, lengths in zip(weights.timed, clock.timed(lambda t: t) or [], strict=True)
        ]
        fire = clock.rate * clock.means - counts @ weights.fire
        yield ((derivative - last) * value(fire, timed, wait)).sum(axis=1)
