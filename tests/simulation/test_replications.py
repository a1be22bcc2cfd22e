"""The long run where one path cannot show it, and intervals for what was never seen."""

import math

import pytest

import mrp
from tests.helpers import after, combined, covers, model, rate, step

SURE = {"seed": 1, "confidence": 0.999}


def test_two_closed_classes_are_mixed():
    fates = combined("two_fates", high=0.75)
    assert covers(fates.ask_simulator("mean(n)", events=300_000, **SURE), 2, 0.4)
    run = fates.simulate(300_000, **SURE)
    assert run.distribution("fate").loc[1, "low"] < 0.5 < run.distribution("fate").loc[1, "high"]
    assert "300 runs" in str(run)


def test_a_model_that_ends_is_replicated():
    race = model({"x": {"max": 2}}, rate(1, "x = 1", "x == 0"), rate(3, "x = 2", "x == 0"))
    assert covers(race.ask_simulator("mean(x == 1)", **SURE), 0.25, 0.02)


def test_a_game_in_steps_is_replicated():
    ruin = model({"n": {"max": 4, "start": 1}}, step(1, "n += choice([-1, 1]) if 0 < n < 4 else 0"))
    assert covers(ruin.ask_simulator("mean(n == 4)", events=100_000, **SURE), 0.25, 0.12)


def test_classes_are_suspected_where_the_states_are_too_many_to_count():
    variables = {"n": {"max": 10**6}, "fate": {"max": 2}}
    events = rate(1, "fate = choice([1, 2])", "not fate"), rate(1, "n += 1", "n < 10**6"), rate("n", "n -= 1")
    assert covers(model(variables, *events).ask_simulator("mean(fate)", events=100_000, **SURE), 1.5, 0.15)


def test_clocks_that_lock_at_a_random_distance_are_replicated():
    """Two square waves of one period, the second of which starts after a time that is uniform over it."""
    events = after("deterministic(1)", "a = 1 - a"), after("deterministic(1)", "b = 1 - b", "on")
    waves = model(
        {name: {"max": 1} for name in ("a", "b", "on")}, *events, after("uniform(0, 2)", "on = 1", "not on")
    )
    assert covers(waves.ask_simulator("mean(a == b)", events=100_000, **SURE), 0.5, 0.1)


def test_a_run_that_has_not_reached_its_end_says_so():
    lasting = model(
        {"n": {"max": 30, "start": 30}}, rate("30 - n", "n += 1", "n > 0"), rate("0.1 * n", "n -= 1")
    )
    with pytest.warns(mrp.MrpWarning, match="transient"):
        lasting.ask_simulator("mean(n)", events=30_000, seed=1)


def test_what_was_never_seen_has_the_poisson_limit():
    never = combined("pair", failure=1e-9).ask_simulator("chance(down == 2, within=100)", seed=1)
    assert never == 0 and never.error == pytest.approx(-math.log(0.025) / 10_000)
    run = combined("queue").simulate(30_000, seed=1)
    assert run.mean("n > 40").high > 0.5**41 and run.mean("2").half_width < 1e-12


def test_an_unseen_event_counts_by_its_weight_and_by_the_stay_that_it_begins():
    events = rate(100, "x = 1 - x"), rate(1e-5, "s = 1", "s == 0"), rate(1e-4, "s = 0", "s == 1")
    slow = model({"s": {"max": 1}, "x": {"max": 1}}, *events)
    assert covers(slow.ask_simulator("mean(s)", events=10_000, seed=2), 1 / 11, math.inf)
    assert covers(slow.ask_simulator("mean(x)", events=10_000, **SURE), 0.5, 0.05)
    assert covers(slow.ask_simulator("total(1e6, at=e1, t=0.1)", replications=300, **SURE), 1, 1e5)


def test_a_measure_that_grows_exponentially_is_called_out():
    with pytest.warns(mrp.MrpWarning, match="grows exponentially"):
        model("n", rate(0.3, "n += 1"), rate(1, "n -= 1", "n > 0")).ask_simulator(
            "mean(4 ** n)", events=10_000
        )


def test_a_wait_that_was_never_seen_has_an_interval():
    """M/M/2 at a load of 0.001 for each server."""
    events = rate(0.002, "n += 1"), rate("min(n, 2)", "n -= 1")
    desk = model("n", *events, lines={"line": mrp.Line(count="n", serving="min(n, 2)")})
    assert covers(desk.ask_simulator("mean(wait(line))", events=20_000, seed=1), 1e-6 / (1 - 1e-6), 0.5)
