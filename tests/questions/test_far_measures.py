"""Measures that grow fast or live far out, answers inside other questions, and arguments with no effect."""

import math

import pytest

import mrp
from tests.helpers import combined, covers, model, rate


def test_a_growing_measure_in_product_form():
    network = combined("rework")
    assert covers(network.ask("mean(exp(0.1 * sum(q)))"), (0.1 / (1 - 0.9 * math.exp(0.1))) ** 4, 1e-4)
    assert covers(network.ask("mean(1.11 ** q[0])"), 0.1 / (1 - 0.9 * 1.11), 1e-7)
    with pytest.raises(mrp.ConvergenceError, match="infinite"):
        network.ask("mean(1.1222 ** q[0])")


def test_measures_over_several_closed_classes():
    light = combined("two_fates", high=0.5)
    assert covers(light.ask("mean(exp(0.5 * n))"), 0.5 / (1 - 0.5 * math.exp(0.5)), 1e-8)
    with pytest.raises(mrp.ConvergenceError, match="infinite"):
        light.ask("mean(2.5 ** n)")
    assert covers(combined("two_fates").ask("mean(n > 300) * 1e14", 1e-3), 0.5e14 * 0.9**301, 1e-3)
    assert covers(combined("two_fates").ask("throughput(departure)"), 0.7, 1e-9)


@pytest.mark.parametrize("question", ["mean(n > mean(n))", "mean(n == mean(n))"])
def test_an_answer_at_a_step_is_refused(question):
    with pytest.raises(mrp.ConvergenceError, match="step") as missed:
        combined("queue").ask(question)
    assert covers(missed.value.best, 0.25, 0.26)


def test_an_answer_inside_another_carries_its_error():
    assert covers(combined("queue", lam=0.6).ask("mean(n > mean(n))"), 0.6**2, 1e-8)
    assert covers(combined("queue").ask("cdf(wait(jobs), 2 * mean(n))", 1e-4), 1 - 0.5 * math.exp(-1), 1e-3)


def test_a_bound_on_a_race_holds():
    answer = combined("replacement").ask("throughput(fail)")
    assert answer.is_proved and covers(answer, 2 / 71, 1e-13)


@pytest.mark.parametrize(
    ("question", "exact"),
    [
        ("total(n == 0)", 2),
        ("total(n == 100)", 2),
        ("total(0.5 ** n)", 4),
        ("total(n == 0, before=arrival)", 3),
    ],
)
def test_a_finite_total_in_an_unstable_model(question, exact):
    """An overloaded queue spends 1 / (1.5 - 1) at each level."""
    assert covers(combined("queue", lam=1.5).ask(question), exact, 1e-8)


def test_a_finite_total_where_the_rates_never_repeat():
    growth = model({"n": {"start": 1}}, rate("2 * n", "n += 1"), rate("n", "n -= 1"))
    assert covers(growth.ask("total(n == 1)"), 0.5, 1e-8)


def test_the_error_of_a_long_total_covers_what_is_left_beyond_the_cut():
    assert covers(combined("queue", lam=0.9).ask("total(1, until=n == 0)", start={"n": 3}), 30, 1e-7)


def test_a_start_that_cannot_matter_is_noticed():
    with pytest.warns(mrp.MrpWarning, match="start has no effect"):
        combined("queue").ask("cdf(wait(jobs), 1)", start={"n": 5})
    assert covers(combined("two_fates").ask("mean(n)", start={"fate": 1}), 1, 1e-8)


def test_a_horizon_that_cannot_matter_is_noticed():
    with pytest.warns(mrp.MrpWarning, match="horizon"):
        combined("queue").ask_simulator("mean(n)", events=30_000, seed=1, horizon=10)


def tandem(first):
    return model("x y", rate(1, "x += 1"), rate(first, "x -= 1; y += 1", "x > 0"), rate(4, "y -= 1", "y > 0"))


def test_a_far_tail_that_is_reached_through_another():
    """By Burke's theorem, y is geometric."""
    assert covers(tandem(2).ask("mean(4**80 * (y >= 80))"), 1, 1e-8)
    assert covers(tandem(2).ask("mean(3.9 ** y)"), 30, 1e-7)
    with pytest.raises(mrp.ConvergenceError, match="infinite"):
        tandem(2).ask("mean(4.1 ** y)")


@pytest.mark.parametrize(
    "question", ["mean(exp(x * x / 1000))", "mean(1.01 ** (x * y))", "mean(exp(x * x / 1e6), t=1)"]
)
def test_what_grows_faster_than_any_exponential_has_no_mean(question):
    with pytest.raises(mrp.ConvergenceError, match="infinite"):
        tandem(2).ask(question)


@pytest.mark.parametrize(("first", "ratio"), [(1.5, 1 / 6), (2, 1 / 8)])
def test_a_measure_that_grows_with_two_queues_at_once(first, ratio):
    """The smaller of two independent geometric counts is geometric."""
    exact = (1 - ratio) / (1 - 3 * ratio)
    assert covers(tandem(first).ask("mean(3 ** min(x, y))"), exact, 1e-8)
    assert tandem(first).solve().mean("3 ** min(x, y)") == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize(
    ("lam", "measure"), [(500, "2 ** n"), (4, "100 ** n"), (1, "factorial(n)"), (4, "n ** n")]
)
def test_a_sum_is_not_cut_off_where_its_measure_overflows(lam, measure):
    with pytest.raises(mrp.ConvergenceError, match="infinite"):
        model("n", rate(lam, "n += 1"), rate("n", "n -= 1")).ask(f"mean({measure})")
