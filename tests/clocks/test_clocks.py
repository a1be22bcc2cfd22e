"""Several general clocks: exactly by phases and races, and approximately within the stated error."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

import mrp
from mrp.sweeps.fingerprint import identity
from tests.helpers import after, model, now, rate

WAITING = {"waiting": "max(n - c, 0)"}


def queue(gap, service, c):
    events = after(gap, "n += 1"), after(service, "n -= 1", copies="min(n, c)")
    return model("n", *events, parameters={"c": c}, measures=WAITING)


def crommelin(lam, c, size=300):
    """M/D/c, seen once in each service time."""
    rows = np.array([stats.poisson.pmf(np.arange(size) - max(n - c, 0), lam) for n in range(size)])
    system = np.vstack([(rows.T - np.eye(size))[:-1], np.ones(size)])
    return np.linalg.solve(system, np.eye(size)[-1]) @ np.maximum(np.arange(size) - c, 0)


def test_erlang_arrivals_and_services_are_exact_and_their_phases_hidden():
    erlangs = queue("erlang(2, 1.25)", "erlang(3, 1)", 1)
    solution = erlangs.solve()
    assert solution.measures["waiting"] == approx(1.2335350353135959, rel=1e-8)
    assert solution.distribution().index.names == ["n"] and solution.distribution()[0] == approx(0.2)
    assert solution.throughputs.tolist() == approx([0.8, 0.8]) and solution.interval("e0").moment(
        2
    ) == approx(1.25**2 * 1.5)
    assert erlangs.compare().agree and erlangs.check().recurrent_classes[0][:3] == [0, 1, 2]
    assert erlangs.generating_function("n").probabilities(1) == approx([0.2])
    assert erlangs.distribution_at(0.5).index.names == ["n"]
    with pytest.raises(mrp.InputError, match="no Markov chain"):
        erlangs.to_chain()


def test_copies_are_counted_by_phase():
    solution = queue("exponential(rate=14)", "erlang(3, 1)", 20).solve(1e-6)
    assert solution.size < 40_000 and solution.mean("min(n, c)") == approx(14, rel=1e-6)


@pytest.mark.parametrize("service", ["erlang(2, 2)", "hyperexponential([0.5, 0.5], [1, 3])"])
def test_infinitely_many_servers_hold_a_poisson_number(service):
    found = model("n", rate(1.4, "n += 1"), after(service, "n -= 1", copies="n"))
    assert found.stability.verdict == "stable"
    assert found.solve().distribution("n")[:5].tolist() == approx(stats.poisson.pmf(range(5), 2.8), rel=1e-7)


def test_a_copy_chosen_at_random_is_cancelled():
    """Two copies run until one is taken away. The other then fires as a single clock from time 0 would."""
    events = after("erlang(3, 1)", "fired = 1", "not fired", copies="c"), rate(1e7, "c = 1", "c == 2")
    two = model({"c": {"max": 2, "start": 2}, "fired": {"max": 1}}, *events)
    assert two.ask("mean(time_to(fired))") == approx(1, rel=1e-6)
    slow = model({"c": {"max": 2, "start": 2}, "fired": {"max": 1}}, events[0], rate(2, "c = 1", "c == 2"))
    run = slow.ask_simulator("mean(time_to(fired))", seed=1)
    assert abs(run - slow.ask("mean(time_to(fired))")) < 2 * run.error < 0.04


def test_a_clock_is_cancelled_in_a_passing_state():
    events = (
        after("erlang(2, 1)", "n = 1", "not blink"),
        after("erlang(2, 9)", ""),
        rate(1, "blink = 1"),
        now("blink = 0", "blink"),
    )
    restarted = model({"n": {"max": 1}, "blink": {"max": 1}}, *events)
    assert restarted.ask("mean(time_to(n))") == approx(9 / 4 - 1)  # 1 / lst(1) - 1


@pytest.mark.parametrize("age", ["60", "60 + 0 * state"])
def test_a_life_against_a_timer_is_exact(age):
    life = stats.weibull_min(2.5, scale=100 / math.gamma(1.4))
    up, fails = integrate.quad(life.sf, 0, 60)[0], life.cdf(60)
    events = (
        after("weibull(2.5, 100)", "state = 1", "state == 0"),
        after(f"deterministic({age})", "state = 2", "state == 0"),
    )
    mending = (
        after("lognormal(10, 0.5)", "state = 0", "state == 1"),
        after("deterministic(1)", "state = 0", "state == 2"),
    )
    part = model({"state": {"max": 2}}, *events, *mending)
    cycle = up + 10 * fails + 1 - fails
    assert part.ask(["mean(state == 0)", "throughput(e0)"]).tolist() == approx(
        [up / cycle, fails / cycle], rel=1e-10
    )
    assert part.mean_first_passage("state > 0")[0] == approx(up, rel=1e-10)
    assert part.ask("cdf(time_to(state > 0), [30, 60])").tolist() == approx([life.cdf(30), 1], abs=1e-9)


def test_of_two_clocks_that_are_due_together_the_first_declared_fires():
    events = after("empirical([1, 2])", "x = 1", "not x"), after("deterministic(2)", "x = 2", "not x")
    assert model({"x": {"max": 2}}, *events).ask("chance(x == 1)") == approx(1)


@pytest.mark.parametrize(("lam", "c", "tol"), [(1.4, 2, 1e-4), (0.5, 2, 1e-5), (1.5, 3, 1e-3), (4, 5, 3e-2)])
def test_the_stated_error_covers_the_true_one_with_fixed_services(lam, c, tol):
    found = queue(f"exponential(rate={lam})", "deterministic(1)", c).ask("waiting", tol)
    assert abs(found - crommelin(lam, c)) <= found.error <= tol * max(1, found) and not found.is_proved


@pytest.mark.parametrize("service", ["lognormal(1, 1.5)", "weibull(2, 1)", "uniform(0.5, 1.5)"])
def test_the_stated_error_covers_the_true_one_beside_an_idle_clock(service):
    """The clock that does nothing stays general, so the service is approximated."""
    events = rate(0.6, "n += 1"), after(service, "n -= 1", "n > 0"), after("deterministic(3)", "")
    found = model("n", *events).ask("mean(n)", 1e-3)
    assert abs(found - 0.6 - 0.36 * mrp.law(service).moment(2) / 0.8) <= found.error <= 1e-3 * found


def test_an_approximation_is_labelled_and_says_what_is_within_reach():
    two = queue("exponential(rate=1)", "deterministic(1)", 2)
    solution = two.solve(1e-3)
    assert solution.method.startswith("approximate") and solution.distribution("n").sum() == approx(
        1, abs=1e-3
    )
    assert two.generating_function("n").mean == approx(1 + crommelin(1, 2), abs=1e-3)
    with pytest.raises(mrp.ConvergenceError, match=r"tol = \S+ is within reach") as missed:
        two.solve(max_states=5000)
    assert missed.value.best.measures["waiting"] == approx(crommelin(1, 2), abs=missed.value.error["waiting"])


def test_a_jump_is_not_mistaken_for_its_middle():
    events = (after("deterministic(1)", "n -= 1", copies="n"),)
    pair = model({"n": {"max": 2, "start": 2}}, *events)
    assert [pair.ask(f"mean(n, t={t})") for t in (0.999, 1)] == approx([2, 0], abs=1e-9)


@pytest.mark.parametrize(("lam", "verdict"), [(2.99, "stable"), (3.01, "unstable")])
def test_stability_depends_only_on_the_means(lam, verdict):
    assert queue(f"weibull(2, 1 / {lam})", "lognormal(1, 2)", 3).stability.verdict == verdict


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (now("n = 0", "n", copies=2), "only an event with"),
        (rate(1, "", copies=1.5), "whole number"),
        (rate(1, "", copies=-1), "below 0"),
    ],
)
def test_bad_copies_are_errors(event, message):
    with pytest.raises(mrp.InputError, match=message):
        model("n", event)


def test_words_that_a_model_does_not_use_are_not_in_its_fingerprint():
    assert not any(word in repr(identity(model("n", rate(1, "n += 1")))) for word in ("copies", "lines"))
