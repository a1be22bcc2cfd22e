"""Measures that grow fast or live far out, answers inside other questions, and arguments with no effect."""

import math

import pytest
from scipy import optimize, stats

import mrp
from tests.helpers import after, combined, covers, gim1, mg1, model, rate, step


def test_a_growing_measure_in_product_form():
    network = combined("rework")
    assert covers(network.ask("mean(exp(0.1 * sum(q)))"), (0.1 / (1 - 0.9 * math.exp(0.1))) ** 4, 1e-4)
    assert covers(network.ask("mean(1.11 ** q[0])"), 0.1 / (1 - 0.9 * 1.11), 1e-7)
    with pytest.raises(mrp.ConvergenceError, match=r": mean\(1.1222 .* infinite"):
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


def test_a_start_that_shifts_fixed_clocks_against_each_other_is_not_noticed():
    """Of 24 hours, x holds in 5-8, 13-16 and 21-24, and y in 9-12 and 21-24, or else in 0-3 and 12-15."""
    shifts = model(
        {"x": {"max": 1}, "y": {"max": 1}},
        after("deterministic(5)", "x = 1", "x == 0"),
        after("deterministic(3)", "x = 0", "x == 1"),
        after("deterministic(9)", "y = 1", "y == 0"),
        after("deterministic(3)", "y = 0", "y == 1"),
    )
    assert covers(shifts.ask("mean(x and y)"), 3 / 24, 1e-9)
    assert covers(shifts.ask("mean(x and y)", start={"y": 1}), 2 / 24, 1e-9)


def test_a_start_that_fixed_clocks_forget_is_noticed():
    queue = model("n", after("deterministic(2)", "n += 1"), after("deterministic(1)", "n -= 1", "n > 0"))
    with pytest.warns(mrp.MrpWarning, match="start has no effect"):
        assert covers(queue.ask("mean(n)", start={"n": 3}), 0.5, 1e-8)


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


@pytest.mark.parametrize("z", [3.4, 3.5])
def test_terms_that_matter_where_the_probabilities_underflow(z):
    """The Pollaczek-Khinchine transform of M/D/1, whose pole is at 3.513."""
    exact = (1 - z) / 2 / (1 - z * math.exp((1 - z) / 2))
    assert covers(mg1(0.5, "deterministic(1)").ask(f"mean({z} ** n)"), exact, 1e-8)


def test_a_geometric_law_at_arrivals_near_its_pole():
    root = optimize.brentq(lambda x: x - math.exp(-2 * (1 - x)), 0, 0.9, xtol=1e-17)
    queue = gim1("deterministic(2)", 1)
    assert covers(queue.ask("mean(4.9 ** n, before=e0)"), (1 - root) / (1 - 4.9 * root), 1e-8)
    with pytest.raises(mrp.ConvergenceError, match="infinite"):
        queue.ask("mean(5 ** n, before=e0)")


@pytest.mark.parametrize("law", ["lognormal(1, 0.3)", "weibull(0.9, 1)", stats.lognorm(0.3)])
@pytest.mark.parametrize("question", ["mean(1.1 ** n)", "total(1.1 ** n, discount=0.01)"])
def test_a_heavy_tailed_service_leaves_no_exponential_moment(law, question):
    with pytest.raises(mrp.ConvergenceError, match="infinite"):
        mg1(0.5, law).ask(question)


def test_a_heavy_tailed_clock_under_which_the_queue_falls_leaves_one():
    gap = stats.lognorm(0.3, scale=2)
    root = optimize.brentq(lambda x: x - gap.expect(lambda t: math.exp(-t * (1 - x))), 0, 0.9)
    answer = gim1(gap, 1).ask("mean(1.2 ** n, before=e0)")
    assert answer == pytest.approx((1 - root) / (1 - 1.2 * root), abs=1e-7)


@pytest.mark.parametrize(
    ("question", "exact"),
    [
        ("total(10 ** n, t=4)", 2 * math.expm1(18) / 9),
        ("mean(10 ** n, t=3.5)", math.exp(13.5)),
        ("total(10 ** n, discount=0.5)", math.expm1(17) / 8.5 / -math.expm1(-1)),
    ],
)
def test_a_steep_measure_under_a_clock(question, exact):
    """Poisson arrivals, which are cleared away every 2 units of time."""
    cleared = model("n", rate(1, "n += 1"), after("deterministic(2)", "n = 0"))
    assert covers(cleared.ask(question), exact, 1e-10 * exact)


def test_a_steep_total_by_inversion_is_covered_or_refused():
    def once(law):
        return model("n m", rate(1, "n += 1", "m == 0"), after(law, "m = 1", "m == 0"))

    exact = (math.exp(15) - math.exp(5)) / 50 - 1 / 5
    assert covers(once("uniform(1, 3)").ask("total(6 ** n * (m == 0), t=5)"), exact, 1e-7 * exact)
    with pytest.raises(mrp.ConvergenceError, match="too fast"):
        once("erlang(3, 2)").ask("total(3 ** n * (m == 0), t=2)")


def test_the_unlikely_values_of_a_draw_count_for_a_steep_measure():
    thinned = model("n", step(1, "n = binomial(n, 0.5) + poisson(1)"))
    assert covers(thinned.ask("mean(12 ** n, t=2)"), math.exp(1.5 * 11), 1e-4)
