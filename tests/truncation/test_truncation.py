import math

import numpy as np
import pytest
from pytest import approx
from scipy import special

import mrp
from mrp import Variable
from tests.helpers import after, birth_death, gim1, mg1, model, rate, step


def pk(lam, second):
    return lam + lam**2 * second / (2 * (1 - lam))


def product_mean(up, down, top):
    """The mean of a birth-death chain, from its product form."""
    n = np.arange(top, dtype=float)
    logs = np.append(0, np.cumsum(np.log(up(n) + 0 * n) - np.log(down(n + 1) + 0 * n)))
    return float(special.softmax(logs) @ np.arange(top + 1))


def jackson(*loads):
    size = len(loads)
    moves = [
        rate(1 / load, f"n[{i}] -= 1" + f"; n[{i + 1}] += 1" * (i + 1 < size), f"n[{i}] > 0")
        for i, load in enumerate(loads)
    ]
    return model({"n": Variable(size=size)}, rate(1, "n[0] += 1"), *moves, measures={"n": "sum(n)"}), sum(
        x / (1 - x) for x in loads
    )


KNOWN = {
    "M/M/1": (birth_death(0.5, 1), 1),
    "M/M/1 at 0.999": (birth_death(0.999, 1), 999),
    "M/D/1 at 0.999": (mg1(0.999, "deterministic(1)"), pk(0.999, 1)),
    "second moment": (birth_death(0.9, 1, measures={"n": "n * n"}), 171),
    "exponential measure": (birth_death(0.5, 1, measures={"n": "1.5 ** n"}), 2),
    "a rare, costly state": (birth_death(0.5, 1, measures={"n": "2 ** 60 * (n >= 60)"}), 1),
    "M/M/infinity at 5000": (birth_death(5000, "n"), 5000),
    "lognormal service": (mg1(0.7, "lognormal(1, 1.5)"), pk(0.7, 3.25)),
    "Pareto service": (mg1(0.5, "pareto(5, 1)"), pk(0.5, 16 / 15)),
    "Weibull service": (mg1(0.8, "weibull(0.5, 1)"), pk(0.8, 6)),
    "a rare, slow service": (
        mg1(0.5, "hyperexponential([0.999999, 0.000001], [0.999, 1000.999])"),
        pk(0.5, 2 * (0.999999 * 0.999**2 + 1e-6 * 1000.999**2)),
    ),
    "a long busy period as service": (mg1(0.5, "busy_period(9, exponential(mean=0.1))"), pk(0.5, 20)),
    "E2/M/1": (gim1("erlang(2, 1)", 1.5), (2 / 3) / (1 - (11 - 57**0.5) / 6)),
    "batches": (model("n", rate(0.08, "n += 10"), rate(1, "n -= 1", "n > 0")), 0.8 * 11 / 0.4),
    "discrete time": (model("n", step(0.45, "n += 1"), step(0.5, "n -= 1", "n > 0")), 9),
    "catastrophes": (model("n", rate(1, "n += 1"), rate(0.02, "n = 0")), 50),
    "a power law": (birth_death("n + 1", "n + 7"), 1 / 5),
    "a mode beyond a valley": (
        birth_death("0.5 if n < 200 else 2 if n < 450 else 0.5", 1),
        product_mean(lambda n: np.where((n >= 200) & (n < 450), 2, 0.5), lambda n: 1, 900),
    ),
    "a mode beyond 1e-600": (
        birth_death("0.5 if n < 2000 else 2 if n < 4010 else 0.5", 1),
        product_mean(lambda n: np.where((n >= 2000) & (n < 4010), 2, 0.5), lambda n: 1, 5000),
    ),
    "Schloegl's two modes": (
        birth_death("10 + 0.04 * n * n", "4 * n + 0.00005 * n ** 3"),
        product_mean(lambda n: 10 + 0.04 * n * n, lambda n: 4 * n + 0.00005 * n**3, 3000),
    ),
    "two queues": jackson(0.9, 0.3),
    "three queues": jackson(0.2, 0.6, 0.3),
}


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("name", KNOWN)
def test_the_stated_error_covers_the_true_one(name, tol):
    declared, exact = KNOWN[name]
    solution = declared.solve(tol)
    assert (
        abs(solution.measures["n"] - exact)
        <= solution.truncation.error["n"]
        <= tol * max(1, solution.measures["n"])
    )


def test_each_variable_grows_only_as_far_as_it_needs():
    bounds = jackson(0.95, 0.05)[0].solve().truncation.bounds
    assert bounds["n[1]"] < 25 and bounds["n[0]"] < 800
    assert birth_death(10, "min(n, 5000)").solve().truncation.bounds["n"] < 150


def test_a_mode_switch_far_out_is_found():
    events = [
        rate(0.5, "n += 1"),
        rate(1, "n -= 1", "n > 0 and not stuck"),
        rate(1, "stuck = 1", "n >= 90 and not stuck"),
        rate(1e-40, "stuck = 0", "stuck"),
    ]
    attractor = model(
        {"n": Variable(), "stuck": Variable(max=1)},
        rate(0.5, "n += 1", "not stuck"),
        *events[1:],
        measures={"stuck": "stuck"},
    )
    assert attractor.solve().measures["stuck"] == approx(1)


@pytest.mark.parametrize("service", ["pareto(1.5, 1)", "pareto(2, 1)"])
def test_an_infinite_mean_is_never_reported_as_a_number(service):
    with pytest.raises(mrp.ConvergenceError, match="infinite") as caught:
        mg1(0.01, service).solve(1e-2)
    assert caught.value.error["n"] == math.inf


def test_a_bounded_measure_survives_an_infinite_mean():
    solution = mg1(0.5, "pareto(2, 1)", measures={"busy": "n > 0"}).solve(0.05)
    assert abs(solution.measures["busy"] - 0.5) <= solution.truncation.error["busy"]
    with pytest.warns(mrp.MrpWarning, match="estimated error of inf"):
        solution.mean("n")


@pytest.mark.parametrize(
    ("declared", "limit", "exact"),
    [(birth_death(0.99, 1), 1500, 99), (mg1(0.5, "pareto(2.5, 1)"), 5000, pk(0.5, 1.8))],
)
def test_a_shortfall_carries_the_best_result(declared, limit, exact):
    with pytest.raises(mrp.ConvergenceError, match="not reached") as caught:
        declared.solve(max_states=limit)
    assert 1e-9 < abs(caught.value.best.measures["n"] - exact) <= caught.value.error["n"] < math.inf


@pytest.mark.parametrize("cap", [10, 30, 90])
def test_a_fixed_truncation_states_its_error_too(cap):
    solution = mg1(0.8, "erlang(2, 1)").solve(truncate={"n": cap})
    assert abs(solution.mean("n") - pk(0.8, 1.5)) <= solution.truncation.error["n"]


def test_other_variables_grow_beside_a_fixed_cap():
    queues = model(
        "a b",
        rate(1, "a += 1"),
        rate(2, "a -= 1", "a > 0"),
        rate(0.8, "b += 1"),
        after("deterministic(1)", "b -= 1", "b > 0"),
    )
    assert queues.solve(truncate={"a": 1}).measures.tolist() == approx([1 / 3, pk(0.8, 1)], rel=1e-9)


def test_a_long_tail_beside_a_variable_that_drains():
    events = (
        rate(0.5, "n += 1"),
        after("lognormal(1, 1)", "n -= 1; heat = 15", "n > 0"),
        rate(1, "heat -= 1", "heat > 0"),
    )
    solution = model({"n": Variable(), "heat": Variable(max=15)}, *events).solve()
    assert abs(solution.measures["n"] - pk(0.5, 2)) <= solution.truncation.error["n"] < 2e-9


def test_an_undecided_model_whose_probability_follows_the_cut_is_given_up():
    shortest = rate(3, "a += 1", "a * a <= b * b"), rate(3, "b += 1", "a * a > b * b")
    events = *shortest, rate(1, "a -= 1", "a > 0"), rate(1, "b -= 1", "b > 0")
    with pytest.raises(mrp.ConvergenceError, match=r"piles up.*undecided"):
        model("a b", *events).solve()


def test_a_hopeless_last_round_is_not_solved(monkeypatch):
    monkeypatch.setattr("mrp.truncation.adaptive.GROWN_STATES", 200_000)
    moves = [rate(1, f"n[{i}] -= 1; n[{i + 1}] += 1", f"n[{i}] > 0") for i in range(4)]
    batches = model({"n": {"size": 5}}, rate(0.35, "n[0] += 2"), *moves, rate(1, "n[4] -= 1", "n[4] > 0"))
    with pytest.raises(mrp.ConvergenceError, match="far more than 200,000 states") as caught:
        batches.solve()
    assert caught.value.best.size < 50_000
