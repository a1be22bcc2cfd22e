"""Markov renewal processes over time: given ones, and those that are embedded in a model."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, stats

import mrp
from mrp import MarkovRenewalProcess
from tests.helpers import covers, mg1, model, rate


def machine(up, down):
    return MarkovRenewalProcess([[0, 1], [1, 0]], {"up": up, "down": down}, ["up", "down"])


def test_the_renewal_function_sums_the_convolutions():
    exact = stats.gamma.cdf(7, 2.5 * np.arange(1, 60)).sum()
    assert MarkovRenewalProcess([[1]], "gamma(2.5, 2.5)").renewal_matrix(7).iloc[0, 0] == approx(
        exact, rel=1e-8
    )


def test_fixed_times_count_an_entry_at_the_end_but_not_at_time_zero():
    assert (
        machine("deterministic(2)", "deterministic(1)").renewal_matrix(3000).to_numpy().tolist()
        == [[1000] * 2] * 2
    )
    instant = machine("deterministic(2)", "deterministic(0)")
    assert instant.renewal_matrix(5).to_numpy() == approx(np.full((2, 2), 2))
    mixed = machine("exponential(mean=1)", "deterministic(1)")
    assert mixed.renewal_matrix(1.5).loc["up", "up"] == approx(-math.expm1(-0.5), abs=1e-8)
    assert mixed.transition_matrix(1.5).loc["down", "up"] == approx(math.exp(-0.5), abs=1e-8)


def test_exponential_sojourns_give_the_matrix_exponential():
    process = machine("exponential(rate=1)", "exponential(rate=3)")
    assert process.transition_matrix(0.4).to_numpy() == approx(
        linalg.expm(0.4 * np.array([[-1, 1], [3, -3]])), abs=1e-8
    )
    assert covers(process.total({"down": 1}, t=2), 0.5 + math.expm1(-8) / 16, 1e-8)


def test_totals_follow_the_laws_of_the_transitions():
    laws = {("a", "a"): "uniform(0, 2)", ("a", "b"): "deterministic(5)", ("b", "b"): "deterministic(1)"}
    process = MarkovRenewalProcess([[0.75, 0.25], [0, 1]], laws, ["a", "b"])
    assert process.total(2, until="b") == approx(2 * (3 + 5))
    assert process.total({"b": 1}) == math.inf
    back = math.exp(-0.5) / 4 / (1 - 0.75 * -math.expm1(-0.2) / 0.2)
    assert process.total({"b": 1}, discount=0.1) == approx(back / 0.1)


def test_an_embedded_process_earns_by_the_state_that_was_entered_last():
    """Arrivals come at rate 2, and each looks at a coin that flips at rate 1."""
    process = model({"x": {"max": 1}}, rate(1, "x = 1 - x"), rate(2, "")).embed("e1")
    t, fading = 1.3, math.exp(-2 * 1.3)
    agreement = fading * (1 + 2 * t)  # the mean of exp(-2 u), for the time u of the last arrival
    assert process.transition_matrix(t).loc[0, 0] == approx((1 + agreement) / 2, abs=1e-8)
    assert process.renewal_matrix(t).loc[0, 1] == approx(t - (1 - fading) / 2, abs=1e-8)
    assert covers(process.total({0: 1, 1: -1}, t=t), 1 - fading * (1 + t), 1e-8)
    assert covers(process.total({0: 1, 1: -1}, discount=1), 1 / 3 + 2 / 9, 1e-8)
    assert process.total(1, until=1) == approx(2)
    assert process.to_edges()["probability"].tolist() == approx([0.75, 0.25, 0.25, 0.75])


def test_a_path_of_departures_has_the_queues_rate_and_idleness():
    path = mg1(0.5, "deterministic(1)").embed("e1").simulate(40_000, seed=1)
    assert np.diff(path.index[:-1]).min() == approx(1)
    assert (len(path) / 40_000, (path == 0).mean()) == approx((0.5, 0.5), abs=0.02)


def test_edges_carry_their_laws_and_make_the_same_process():
    process = machine("weibull(2, 9)", "deterministic(1)")
    edges = process.to_edges()
    assert process.to_networkx().edges["down", "up"]["sojourn"].mean == 1
    again = MarkovRenewalProcess.from_edges(edges, edges.set_index(["from", "to"])["sojourn"])
    assert again.stationary().to_dict() == approx({"up": 0.9, "down": 0.1})


def test_a_bad_time_or_seed_is_refused():
    with pytest.raises(mrp.InputError, match="seed must be"):
        machine("weibull(2, 9)", "deterministic(1)").simulate(3, seed=-1)
    with pytest.raises(mrp.InputError, match="finite time"):
        machine("weibull(2, 9)", "deterministic(1)").renewal_matrix(-1)
