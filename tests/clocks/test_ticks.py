"""Clocks that are counted in ticks: exactly on a lattice, and otherwise within the stated error."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import mrp
from tests.helpers import after, combined, covers, model, rate

BIT = {"max": 1}


def test_fixed_clocks_stay_in_step():
    shifts = combined("shifts")
    assert covers(shifts.ask("mean(night and backup)"), 1 / 12, 1e-12)
    assert shifts.ask("mean(night and backup, t=[24021.9, 24022, 24023.9, 24024])").tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(("work", "served"), [(0.95, 1), (1, 1), (1.001, 1 / 2), (2, 1 / 2), (2**0.5, 1 / 2)])
def test_a_part_is_lost_only_if_the_station_is_busy(work, served):
    assert covers(combined("conveyor", work=work).ask("throughput(finish)"), served, 1e-12)


def test_a_tie_goes_to_the_first_declared_in_the_solver_and_the_simulator():
    arrival, finish = after("deterministic(0.1)", "n = 1"), after("deterministic(0.3)", "n = 0", "n")
    for events, name, cycle in (((finish, arrival), "e0", 0.3), ((arrival, finish), "e1", 0.4)):
        station = model({"n": BIT}, *events)
        assert station.ask(f"throughput({name})") == approx(1 / cycle, rel=1e-12)
        assert station.ask_simulator(f"throughput({name})", events=100_000, seed=1) == approx(
            1 / cycle, rel=1e-3
        )


def test_a_state_between_two_clocks_that_tie_is_reached():
    events = after("deterministic(2)", "x = 1", "not x"), after("deterministic(1)", "x = 0")
    assert model({"x": BIT}, *events).ask("mean(time_to(x))") == approx(2)


def test_appointments_have_the_wait_of_a_random_walk():
    """Each visit is one unit longer or shorter than the gap, so the wait is geometric with ratio 3 / 7."""
    room = combined("appointments")
    assert room.ask("cdf(wait(room), [0, 1.5])").tolist() == approx([4 / 7, 1 - 9 / 49], rel=1e-9)
    assert covers(room.ask("mean(wait(room))"), 0.75, 1e-9)


def test_fixed_clocks_are_stable_at_a_load_of_one():
    queue = model("n", after("deterministic(1)", "n -= 1", "n > 0"), after("deterministic(1)", "n += 1"))
    assert queue.stability.verdict == "stable" and queue.ask("mean(n)") == approx(1)


@pytest.mark.parametrize(
    "life",
    [
        stats.weibull_min(0.6, scale=7),
        stats.lognorm(0.003, scale=11.9),
        stats.uniform(3.3, 9.41),
        stats.pareto(3.5, scale=7),
    ],
)
def test_periodic_inspection_of_any_life(life):
    cycle = 6 * life.sf(6 * np.arange(100_000)).sum()
    assert covers(combined("inspection", life=life).ask("mean(up)", 1e-6), life.mean() / cycle, 1e-6)


def test_a_value_between_ticks_is_interpolated():
    survival = math.exp(-math.pi / 4 * 0.43**2)
    assert covers(combined("inspection").ask("mean(up, t=4.3)", 1e-4), survival, 1e-4)


def test_a_traffic_light():
    assert covers(combined("light").ask("throughput(cross)", 1e-7), 0.10872937232225895, 1e-7)


def test_an_insensitive_model_is_still_exact():
    loss = model(
        {"n": {"max": 3}}, rate(2, "n += 1", "n < 3"), after("deterministic(1)", "n -= 1", copies="n")
    )
    assert covers(loss.ask("mean(n == 3)"), (8 / 6) / (1 + 2 + 2 + 8 / 6), 1e-9)


def test_the_simulator_exposes_stages_that_agree_on_a_wrong_value():
    """The backup's outcome reads elapsed, so it stays general, and the shifts are cut into stages."""
    outcomes = [{"probability": "elapsed > 1", "then": "backup = 0"}, {"probability": "elapsed <= 1"}]
    events = (
        after("deterministic(12)", "night = 1 - night"),
        after("deterministic(22)", "backup = 1", "not backup"),
        after("deterministic(2)", "", "backup", outcomes=outcomes),
    )
    with pytest.raises(mrp.ConvergenceError) as missed:
        model({"night": BIT, "backup": BIT}, *events).ask("mean(night and backup)", 1e-3)
    assert covers(missed.value.best, 1 / 12, 0.1)


def test_a_chance_within_a_window_under_a_general_clock():
    """The machine is down at some time from 1 to 2.5 if it first halts by then, since a stop lasts 2."""
    machine = combined("machine")
    assert covers(machine.ask("chance(not up, after=1, within=2.5)"), -math.expm1(-0.25), 1e-9)
    first, second = math.exp(-0.1) - math.exp(-0.3), stats.gamma.cdf(0.1, 2)  # stop, under way at time 3
    assert covers(machine.ask("chance(not up, after=3, within=3)"), first + second, 1e-9)
    simulated = machine.ask_simulator("chance(not up, after=1, within=2.5)", seed=1, confidence=0.999)
    assert covers(simulated, -math.expm1(-0.25), 0.02)


def test_a_chance_within_a_window_in_an_infinite_model():
    births = model("n", rate(2, "n += 1"))
    assert covers(
        births.ask("chance(n == 3, after=1, within=2)"),
        stats.poisson.cdf(3, 2) - stats.poisson.cdf(2, 4),
        1e-9,
    )
    steps = model("n", mrp.Event(probability=0.3, then="n += 1"))
    assert covers(
        steps.ask("chance(n == 3, after=5, within=9)"),
        stats.binom.cdf(3, 5, 0.3) - stats.binom.cdf(2, 9, 0.3),
        1e-9,
    )


def test_derivatives_on_a_lattice():
    """The station is busy for `work` out of every `gap`."""
    slopes = combined("conveyor", gap=2, work=1).sensitivities("mean(n)")
    assert slopes.to_dict() == approx({"gap": -1 / 4, "work": 1 / 2}, rel=1e-6)


def test_a_bound_that_only_timing_keeps_is_no_mistake():
    def line(work):
        return model(
            {"n": {"max": 3}},
            after("deterministic(1)", "n += 1"),
            after(f"deterministic({work})", "n -= 1", when="n > 0"),
        )

    assert covers(line(0.5).ask("mean(n)"), 0.5, 1e-12)
    with pytest.raises(mrp.InputError, match="above its maximum"):
        line(1.5).ask("mean(n)")
