"""A clock's mixed Poisson weights, with their tail replaced by a few terms that match its moments.

Once the phases of the subordinated chain have mixed, any moment of the level is a polynomial in the number of
Poisson points. So weights of either sign that have the law's own first moments give it exactly, however heavy
the tail.
"""

import numpy as np
from scipy import special

from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.distributions.base import tails
from mrp.engines.derived.regime import ConditionFails
from mrp.regenerative.subordinated import Length, SubordinatedChain, Weights

_ENDED = 1e-18  # of the weights, times the fourth power of their number
_SPACING = 4  # the later terms are this fraction of the first ones' number apart


def has_ended(clock: SubordinatedChain, terms: int) -> bool:
    """Whether this many terms of a clock's uniformization series are as good as all."""
    if not clock.out.any():
        return True
    return all(
        law.poisson_weights(clock.rate, terms)[1][-1] * terms**4 < _ENDED and not law.weight_error
        for law in clock.laws
    )


def length(terms: int, order: int) -> int:
    """The number of weights that hold this many terms, and keep the moments up to `order`."""
    return terms + 1 + order * (terms // _SPACING)


def weights(clock: SubordinatedChain, terms: int, order: int) -> Weights:
    """A clock's first `terms` weights, and a few more that keep its finite moments up to `order`."""
    if not clock.out.any():
        return clock.plain
    if clock.timer.chances is not None:
        if not has_ended(clock, terms):
            raise ConditionFails(
                f"the outcomes of {clock.timer.name} read elapsed, and its law has a long tail"
            )
        clock.cut_at(Length(terms, 0.0, is_settled=False))
        return clock.weights()
    fire = np.column_stack([_matched(law, clock.rate, terms, order) for law in clock.laws])
    return Weights(fire, np.column_stack([tails(column, 0.0) for column in fire.T]) / clock.rate)


def _matched(law: Distribution, rate: float, terms: int, order: int) -> Array:
    """The probabilities of k Poisson points within a law, with a tail that matches its moments."""
    head, tail = law.poisson_weights(rate, terms)
    fire = np.zeros(length(terms, order))
    fire[:terms] = head
    finite = [j for j in range(order + 1) if j < law.tail_index]

    def falling(k: Array) -> Array:
        return np.array([special.poch(k - j + 1.0, j) * (k >= j) / terms**j for j in finite])

    later = terms + np.arange(len(finite)) * (terms // _SPACING)
    beyond = (
        np.array([law.moment(j) * (rate / terms) ** j for j in finite]) - falling(np.arange(terms)) @ head
    )
    beyond[0] = tail[-1]
    fire[later] = np.linalg.solve(falling(later), beyond)
    return fire
