"""Rates that vary with time, against closed forms and equations that are written out here."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, linalg, stats

import mrp
from tests.helpers import after, birth_death, covers, model, now, rate, step

BIT = {"x": {"max": 1}}
DESK = {"q": {"count": "n", "serving": "min(n, c)"}}


def infinite_servers(arrivals, **tables):
    return model("n", rate(arrivals, "n += 1"), rate("2 * n", "n -= 1"), **tables)


def desk(arrivals, servers, *events, lines=DESK, **tables):
    own = rate(arrivals, "n += 1"), rate("min(n, c)", "n -= 1")
    return model("n", *own, *events, parameters={"c": servers}, lines=lines, **tables)


def simulated(subject, question, **sizes):
    return subject.ask_simulator(question, seed=1, confidence=0.9999, **sizes)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(0.01, 2), st.floats(0, 5)), min_size=1, max_size=5), st.floats(0.1, 1.5))
def test_a_schedule_of_arrivals_leaves_a_poisson_number_with_infinite_servers(pieces, share):
    lengths, rates = zip(*pieces, strict=True)
    starts, t = np.cumsum([0, *lengths[:-1]]), share * sum(lengths)
    decay = np.exp(2 * (np.append(starts, math.inf).clip(max=t) - t))
    mean = rates @ np.diff(decay) / 2
    found = infinite_servers(f"schedule({starts.tolist()}, {list(rates)})").ask(
        [f"mean(n, t={t})", f"mean(n == 0, t={t})"]
    )
    assert found.tolist() == approx([mean, math.exp(-mean)], abs=1e-9)


def test_a_wave_of_arrivals_is_damped_and_delayed():
    wave = infinite_servers("3 + 2 * sin(time)", period="2 * pi")
    assert covers(wave.ask("mean(n, phase=1)"), 1.5 + 2 * (2 * math.sin(1) - math.cos(1)) / 5, 1e-8)
    assert wave.solve().measures["n"] == approx(1.5, abs=1e-8)
    assert covers(simulated(wave, "mean(n)", events=50_000), 1.5, 0.1)


def test_a_short_surge_is_not_stepped_over():
    surge = model(BIT, rate("1000 * exp(-((time - 61.3) / 0.0005) ** 2)", "x = 1"))
    exact = 1 - math.exp(-0.5 * math.sqrt(math.pi))
    assert covers(surge.ask("chance(x, within=100)"), exact, 1e-8)
    assert covers(simulated(surge, "chance(x, within=100)", replications=2000), exact, 0.06)


def test_a_growing_hazard_gives_a_weibull_life():
    wearing, life = model(BIT, rate("3 * time**2 / 1000", "x = 1", "not x")), stats.weibull_min(3, scale=10)
    found = wearing.ask(["mean(time_to(x))", "quantile(time_to(x), 0.9)", "pdf(time_to(x), 7)"])
    assert found.tolist() == approx([life.mean(), life.ppf(0.9), life.pdf(7)], rel=1e-8)
    assert wearing.ask("total(not x, discount=0.1)") == approx(
        integrate.quad(lambda t: life.sf(t) * math.exp(-t / 10), 0, 50)[0]
    )


def test_in_discrete_time_the_time_is_the_number_of_the_step():
    cohort = model(BIT, step("1 / (10 - time) if time < 10 else 1", "x = 1", "not x"))
    assert cohort.ask(["mean(x, t=4)", "mean(time_to(x))", "total(not x)"]).tolist() == approx(
        [0.4, 5.5, 5.5]
    )
    flips = model(BIT, step("schedule([0, 1], [1, 0.5])", "x = schedule([0, 1], [1, 0])"), period=2)
    assert flips.ask(["mean(x, phase=0)", "mean(x, phase=1)", "mean(x)"]).tolist() == approx([0.5, 1, 0.75])


def test_conditions_outcomes_and_measures_may_read_time():
    outcomes = [{"probability": "time / 4", "then": "n += 1"}, {"probability": "1 - time / 4"}]
    counter = model("n", rate(2, "", "1 <= time < 3", outcomes=outcomes))
    assert counter.ask(["mean(n * time, t=4)", "total(time, at=e0, t=4)"]).tolist() == approx([8, 8])


def test_a_customer_waits_for_the_shift_to_begin():
    opening = desk(1, "schedule([0, 2], [0, 1])")
    ahead = stats.poisson(1.5).pmf(np.arange(40))
    served = ahead[0] + ahead[1:] @ stats.gamma.cdf(1, np.arange(1, 40))
    found = opening.ask(["cdf(wait(q, t=1.5), 0.4)", "cdf(wait(q, t=1.5), 1.5)", "mean(response(q, t=1.5))"])
    assert found.tolist() == approx([0, served, 0.5 + 1.5 + 1], abs=1e-9)
    assert covers(simulated(opening, "cdf(wait(q, t=1.5), 1.5)", replications=400), served, 0.15)


def test_a_period_that_changes_nothing_leaves_erlangs_formula():
    steady = desk("schedule([0, 1], [1.5, 1.5])", 2, period=3)
    found = steady.ask(["sf(wait(q), 1)", "sf(wait(q, phase=2), 1)", "mean(wait(q))"])
    assert found.tolist() == approx(9 / 14 * np.array([math.exp(-0.5), math.exp(-0.5), 2]), abs=1e-8)


def test_long_lines_count_for_those_who_may_give_up():
    """Some sixty wait for the doors to open, which is more than the first attempt follows."""
    lines = {"q": DESK["q"] | {"abandon": ["e2"], "order": "random"}}
    quitting = rate("0.1 * max(n - c, 0)", "n -= 1")
    crowd = desk("60 * (time < 1.1)", "schedule([0, 1.1], [0, 1])", quitting, lines=lines)
    # With k others waiting when a service begins, the customer is served next, gives up, or moves on.
    others = stats.poisson(600 * (1 - math.exp(-0.11))).pmf(np.arange(200))
    is_served = [0.0]  # by the number waiting, the customer included
    for w in range(1, 200):
        is_served.append((1 / w + ((w - 1) / w + 0.1 * (w - 1)) * is_served[-1]) / (1 + 0.1 * w))
    at_once = others / np.arange(1, 201)
    exact = at_once.sum() / (at_once.sum() + (others - at_once) @ is_served)
    assert covers(crowd.ask("cdf(wait(q, t=1), 0.1 + 1e-12)"), exact, 1e-8)


@pytest.mark.parametrize(("peak", "verdict"), [(2.4, "stable"), (2.6, "unstable")])
def test_stability_depends_on_the_mean_over_a_period(peak, verdict):
    rushed = birth_death(f"schedule([0, 1], [{peak}, 0.5])", 1, period=4)
    assert rushed.stability.verdict == verdict


def test_a_phase_type_clock_is_exact():
    machine = model(
        BIT, rate("schedule([0, 1], [2, 0.5])", "x = 1", "not x"), after("erlang(2, 1)", "x = 0", "x")
    )
    early, late = (np.array([[-a, a, 0], [0, -2, 2], [2, 0, -2]]) for a in (2, 0.5))
    assert covers(machine.ask("mean(x, t=3)"), 1 - (linalg.expm(early) @ linalg.expm(2 * late))[0, 0], 1e-9)


def test_another_law_is_left_to_the_simulator():
    fixed = model("n", rate("time", "n += 1"), after("deterministic(1)", "n -= 1", copies="n"))
    with pytest.raises(mrp.MrpError, match=r"events\.e1.*simulator"):
        fixed.ask("mean(n, t=3)")
    assert covers(simulated(fixed, "mean(n, t=3)", replications=2000), 2.5, 0.2)


@pytest.mark.parametrize(
    ("arrivals", "message"),
    [
        ("schedule([0, 2, 1.5], [1, 2, 3])", "1.5"),
        ("schedule([0, 2, 3], [1, 2])", "Time 3"),
        ("schedule([0, 2.5], [1, -2])", "times 2.5 and"),
        ("3 - time", "times 3 and"),
        ("1 if time == 2 else 0", "instant, at 2"),
    ],
)
def test_a_mistake_names_its_time(arrivals, message):
    with pytest.raises(mrp.InputError, match=message):
        infinite_servers(arrivals).ask("mean(n, t=5)")


def test_there_is_no_long_run_without_a_period():
    with pytest.raises(mrp.InputError, match="period"):
        infinite_servers("1 + time").ask("mean(n)")


def test_a_model_keeps_its_own_meaning_of_the_new_words():
    own = model("time", rate("pi", "time += 1"), rate("time", "time -= 1"), parameters={"pi": 3})
    assert own.ask("mean(time)") == approx(3)


def test_sensitivities_reach_into_a_schedule():
    counter = model("n", rate("schedule([0, 2], [a, b])", "n += 1"), parameters={"a": 1.0, "b": 2.0})
    assert counter.sensitivities("mean(n, t=5)").to_dict() == approx({"a": 2, "b": 3}, rel=1e-5)


@pytest.mark.parametrize(
    ("arrivals", "t", "exact"),
    [
        ("1 / (1 + (time - 12) * (time - 12))", 24, 2 * math.atan(12)),
        ("1 / (2 * sqrt(time))", 4, 2),
        ("(2 / time) * (time / 10) ** 2", 10, 1),
        ("1 - time / 10", 10, 5),
        ("time - min(time, 2)", 4, 2),
        ("[1, 2][floor(time)]", 2, 3),
    ],
)
def test_a_rate_may_have_no_bound_by_interval_arithmetic_or_no_meaning_after_the_horizon(arrivals, t, exact):
    assert covers(model("n", rate(arrivals, "n += 1")).ask(f"mean(n, t={t})"), exact, 1e-8)


def test_a_period_that_forgets_nearly_all_has_an_accurate_regime():
    ward = model("n", rate("10 + 8 * sin(2 * pi * time / 24)", "n += 1"), rate("n / 2", "n -= 1"), period=24)
    assert covers(ward.ask("mean(n)"), 20, 1e-7)


def test_a_wait_is_over_though_the_service_is_interrupted():
    lines = {"q": DESK["q"] | {"abandon": ["e2"]}}
    paused = desk(1, "schedule([0, 1, 2], [1, 0, 1])", rate("max(n - c, 0)", "n -= 1"), lines=lines)
    assert paused.ask(["mean(wait(q, t=0))", "lst(wait(q, t=0), 1)"]).tolist() == approx([0, 1], abs=1e-12)


@pytest.mark.parametrize("period", [None, 10])
@pytest.mark.parametrize("moment", [0, 2])
def test_an_immediate_event_reads_the_time_at_which_it_is_due(moment, period):
    is_due = f"x == 0 and time >= {moment}"
    choice = model({"x": {"max": 2}}, now("x = 1", is_due, "1 + time"), now("x = 2", is_due), period=period)
    chance = (1 + moment) / (2 + moment)
    assert covers(choice.ask("mean(x == 1, t=5)"), chance, 1e-9)
    assert covers(choice.ask("total(exp(-time), at=e0, t=5)"), chance * math.exp(-moment), 1e-9)
