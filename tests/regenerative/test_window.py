"""The probability of a condition within a window of time, under general clocks."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from tests.helpers import after, combined, covers, model, rate


@pytest.mark.parametrize(
    ("opening", "closing"), [(2.37, 3.1), (2, 2), (1, 2), (4, 5), (math.pi, 4.5), (9, 9.1)]
)
def test_a_fixed_run_and_an_exponential_stop(opening, closing):
    """It stays up if some restart, after k runs and k stops, is before the window and lasts beyond it."""
    k = np.arange(1, 6)
    stops = stats.gamma(k)
    stays_up = np.maximum(stops.cdf(opening - 2 * k) - stops.cdf(closing - 2 * (k + 1)), 0).sum()
    machine = combined("machine", run="deterministic(2)", stop="exponential(mean=1)")
    assert covers(machine.ask(f"chance(not up, after={opening}, within={closing})"), 1 - stays_up, 1e-9)


def test_events_beneath_the_clock_and_a_condition_that_ends_the_wait():
    """Shocks come while a part lives.

    A third must come by 2.2, and the part must not die before that or 1.3.
    """
    events = rate(2, "n += 1", "not dead"), after("weibull(1.5, 2)", "dead = 1", when="not dead")
    part = model({"n": {}, "dead": {"max": 1}}, *events)
    life, third = stats.weibull_min(1.5, scale=2 / math.gamma(1 + 1 / 1.5)), stats.gamma(3, scale=0.5)
    later = integrate.quad(lambda t: third.pdf(t) * life.sf(t), 1.3, 2.2)[0]
    chance = part.ask("chance(n >= 3, unless=dead, after=1.3, within=2.2)")
    assert covers(chance, third.cdf(1.3) * life.sf(1.3) + later, 1e-9)
