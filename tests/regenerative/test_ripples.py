"""Values at a time after many cycles of nearly fixed length, against sums of gamma distributions."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import mrp
from tests.helpers import after, combined, covers, model, rate


def restarts(run, stop, t):
    """For each n from 1, the probability that the machine has restarted n times by t."""
    n = np.arange(1, t // run + 2)
    return stats.gamma.cdf(t - n * run, n, scale=stop)


@pytest.mark.parametrize(
    ("run", "stop", "t"),
    [
        (720, 1, 720),
        (720, 1, 720.5),
        (720, 1, 8652),
        (720, 1, 721 * 300),
        (1, 0.2, 30.3),
        (1e4, 0.01, 30_000.03),
    ],
)
def test_a_fixed_time_and_a_short_random_one(run, stop, t):
    machine = combined("machine", run=f"deterministic({run})", stop=f"exponential(mean={stop})")
    n = np.arange(2, t // run + 1)
    halts = 1 + stats.gamma.cdf(t - n * run, n - 1, scale=stop).sum()
    down = halts - restarts(run, stop, t).sum()
    assert covers(machine.ask(f"mean(not up, t={t})"), down, 1e-8)
    assert covers(machine.ask(f"total(1, at=restart, t={t})"), restarts(run, stop, t).sum(), 1e-6)
    assert machine.distribution_at(t)[0] == approx(down, abs=1e-7)


def test_the_same_cycle_as_a_renewal_process():
    laws = [[None, mrp.deterministic(720)], [mrp.exponential(mean=1), None]]
    process = mrp.MarkovRenewalProcess([[0, 1], [1, 0]], laws)
    assert process.distribution_at(8652)[1] == approx(stats.poisson.pmf(11, 12), abs=1e-7)


def test_a_fixed_run_that_a_shock_may_end():
    """A Poisson stream of shocks is counted alike, whatever the cycle does."""
    events = after("deterministic(100)", "up = 0", "up"), rate(10, "up = 1", "not up"), rate(0.002, "up = 0")
    machine = model({"up": {"max": 1, "start": 1}}, *events)
    assert covers(machine.ask("total(1, at=e2, t=500.4)"), 0.002 * 500.4, 1e-8)
    assert covers(machine.ask("total(1, at=e0, t=100)"), math.exp(-0.2), 1e-8)


def test_a_fixed_cycle_never_fades():
    machine = combined("machine", run="deterministic(8)")
    assert machine.ask("mean(not up, t=[10007.9, 10008.5])").tolist() == [0, 1]
    assert covers(machine.ask("total(not up, t=1e9 + 8.5)"), 2e8 + 0.5, 1e-3)
    discounted = sum(math.exp(-0.01 * (8 + 10 * k)) for k in range(100))
    assert covers(machine.ask("total(1, at=halt, t=1000, discount=0.01)"), discounted, 1e-9)


def test_renewals_of_a_narrow_law():
    renewals = stats.gamma.cdf(40.3, 400 * np.arange(1, 60), scale=1 / 400).sum()
    machine = combined("machine", run="erlang(400, 1)", stop="deterministic(0)")
    assert covers(machine.ask("total(1, at=halt, t=40.3)"), renewals, 1e-7)


def test_attempts_of_nearly_fixed_length():
    n = np.arange(1, 200)
    done = stats.geom.pmf(n, 0.01) @ stats.gamma.cdf(100.3, 2500 * n, scale=1 / 2500)
    assert covers(combined("attempts").ask("cdf(time_to(done), 100.3)"), done, 1e-8)


def test_a_busy_period_of_narrow_services():
    """Takacs: it ends with service n at time x with density exp(-lam x) (lam x)^(n - 1) / n! times theirs."""
    lam, shape, t, n = 0.95, 2500, 60.3, np.arange(1, 80)
    chances = stats.nbinom.pmf(n - 1, shape * n, shape / (shape + lam)) / n
    exact = chances @ stats.gamma.cdf(t, shape * n + n - 1, scale=1 / (shape + lam))
    assert mrp.busy_period(lam, mrp.gamma(shape, 1)).cdf(t) == approx(exact, abs=1e-7)


def test_an_error_is_never_negative():
    assert covers(combined("queue", service="deterministic(1)").ask("mean(n, t=120000)"), 0.75, 1e-8)
