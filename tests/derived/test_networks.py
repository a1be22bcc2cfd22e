"""Closed, mixed and multi-class networks in product form."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import mrp
from tests.helpers import after, branching, covers, model, rate


def mean_value_analysis(demands, populations):
    """The mean count of each class at each station with one server (Reiser and Lavenberg, 1980)."""
    counts = {}
    for population in itertools.product(*(range(n + 1) for n in populations)):
        counts[population] = np.zeros_like(demands)
        for c, n in enumerate(population):
            if n:
                times = demands[c] * (1 + counts[(*population[:c], n - 1, *population[c + 1 :])].sum(axis=0))
                counts[population][c] = n * times / times.sum()
    return counts[populations]


def test_two_classes_have_the_means_of_mean_value_analysis():
    demands = np.array([[0.3, 0.1, 0.2, 0.25, 0.05], [0.1, 0.4, 0.2, 0.05, 0.3]])
    solution = branching("two_kinds", A=60, B=45).solve()
    assert solution.method == "product form"
    assert solution.measures.to_numpy() == approx(mean_value_analysis(demands, (60, 45)).ravel(), rel=1e-10)


def test_several_servers_have_the_throughput_of_exact_fractions():
    users, times = 60, [Fraction(str(x)) for x in (0.3, 0.1, 0.12, 0.16, 0.05, 0.14, 0.08)]
    constants = [Fraction(20**n, math.factorial(n)) for n in range(users + 1)]
    for station, time in enumerate(times):
        factor = [time**n / (2 ** max(n - 1, 0) if station == 0 else 1) for n in range(users + 1)]
        constants = [sum(factor[k] * constants[n - k] for k in range(n + 1)) for n in range(users + 1)]
    assert covers(
        branching("closed", users=users).ask("throughput(done)"), constants[-2] / constants[-1], 1e-11
    )


def test_ten_thousand_users_saturate_the_slowest_station():
    network = branching("closed", users=10_000)
    assert network.ask("throughput(done)") == approx(1 / 0.16, rel=1e-11)
    assert network.ask("mean(n[1] > 2)") == approx((0.1 / 0.16) ** 3, rel=1e-10)  # as in an open M/M/1 queue
    assert network.generating_function(["thinking", "n[1]"])(0.99, 0) == approx(math.exp(-1.25) * 0.375)


@pytest.mark.parametrize(
    "source",
    [
        (rate("(400 - sum(n)) / 100", "n[0] += 1"), ""),
        (rate("(400 - sum(n)) / 100", "idle -= 1; n[0] += 1", "n[0] < 400"), "idle += 1"),
        (after("lognormal(100, 2)", "idle -= 1; n[0] += 1", copies="idle"), "idle += 1"),
    ],
)
def test_a_finite_source_is_one_network_however_it_is_written(source):
    arrival, back = source
    variables = {"n": {"size": 3, "max": 400}} | ({"idle": {"max": 400, "start": 400}} if back else {})
    events = (
        rate("5 * (n[i] > 0)", "n[i] -= 1; n[i + 1] += 1", each="i in range(2)"),
        rate(5, f"n[2] -= 1; {back}", "n[2]"),
    )
    inside = np.arange(401)
    weights = stats.poisson(500).pmf(400 - inside) * (inside + 1) * (inside + 2)
    assert model(variables, arrival, *events).ask("mean(sum(n))") == approx(inside @ weights / weights.sum())


def shared(load):
    """Thirty closed jobs go round three stations, the first of which is shared with an open class."""
    return model(
        {"job": {"size": 3, "max": 30, "start": 10}, "call": {}, "done": {"size": 2}},
        rate(load, "call += 1"),
        rate("call / (call + job[0])", "call -= 1; done[0] += 1", "call > 0"),
        rate("2 * job[0] / max(call + job[0], 1)", "job[0] -= 1; job[1] += 1"),
        rate(1.5, "job[i] -= 1; job[(i + 1) % 3] += 1", "job[i] > 0", each="i in [1, 2]"),
        rate(3, "done[0] -= 1; done[1] += 1", "done[0] > 0"),
        rate(3, "done[1] -= 1", "done[1] > 0"),
    )


def test_an_open_class_slows_the_closed_one_by_its_load():
    jobs = mean_value_analysis(np.array([[0.5 / 0.1, 1 / 1.5, 1 / 1.5]]), (30,))[0]
    means = shared(0.9).ask(["mean(job[0])", "mean(call)"])
    assert means.to_numpy() == approx([jobs[0], 9 * (1 + jobs[0])], rel=1e-11)
    assert shared(0.9).generating_function("call").decay == approx(0.9)


def test_an_open_class_that_overloads_a_station_is_unstable():
    with pytest.raises(mrp.UnstableError):
        shared(1).ask("mean(call)")


def test_a_wait_is_for_those_whom_the_network_without_the_customer_has_there():
    pair = model(
        {"n": {"max": 1000}, "rest": {"max": 1000, "start": 1000}},
        rate(1, "rest -= 1; n += 1", "rest > 0"),
        rate(2, "n -= 1; rest += 1", "n > 0"),
        lines={"line": {"count": "n", "serving": "min(n, 1)"}},
    )  # as good as M/M/1 at load 1/2
    assert covers(pair.ask("cdf(wait(line), 1)"), 1 - math.exp(-1) / 2, 1e-8)
    assert covers(pair.ask("moment(response(line), 2)"), 2, 1e-10)


def test_a_small_closed_network_is_compared_with_no_formula():
    comparison = branching("closed", users=4).compare()
    assert comparison.agree and "thinking" in comparison.distributions


@pytest.mark.parametrize(
    ("when", "speed", "high"),
    [("a > 0 and b < 3", "1", 5), ("a > 0", "1 / (1 + b * c)", 5), ("a > 0", "1", 3)],
    ids=["blocking", "a rate that reads other stations", "a finite buffer"],
)
def test_a_near_miss_is_turned_down(when, speed, high):
    variables = {"a": {"max": 5, "start": 5}, "b": {"max": high}, "c": {"max": 5}}
    events = (
        rate(speed, "a -= 1; b += 1", when),
        rate(2, "b -= 1; c += 1", "b > 0"),
        rate(3, "c -= 1; a += 1", "c > 0"),
    )
    with pytest.raises(mrp.InputError, match=r"closed chains, .*(finite buffer|e0)"):
        model(variables, *events).generating_function("a")


@pytest.mark.parametrize("service", ["exponential(mean=1)", "uniform(0, 2)"])
def test_a_closed_network_with_no_maximum_keeps_its_customers(service):
    variables = {"a": {"start": 20}, "b": {"start": 20}}
    pair = model(variables, after(service, "a -= 1; b += 1", "a > 0"), rate(2, "b -= 1; a += 1", "b > 0"))
    assert pair.ask("mean(a + b)") == approx(40)


def test_an_element_that_is_drawn_and_raised_is_drawn_once():
    routes = rate(2, "n[0] -= 1; n[choice([1, 2], [0.25, 0.75])] += 1", "n[0] > 0")
    network = model(
        {"n": {"size": 3, "start": [1, 0, 0]}},
        routes,
        rate("n[i]", "n[i] -= 1; n[0] += 1", each="i in [1, 2]"),
    )
    assert network.solve(method="derived").mean("n").to_numpy() == approx([1 / 3, 1 / 6, 1 / 2])
