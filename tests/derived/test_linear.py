"""Populations whose rates are linear in the counts."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

import mrp
from tests.helpers import branching, covers, model, rate, step


def test_a_switching_gene_has_kummers_generating_function():
    # Peccoud and Ycart (1995): on at 0.5, off at 1.5, and 40 copies in a unit of time.
    messenger = branching("gene").generating_function("rna")
    assert messenger(0.9) == approx(special.hyp1f1(0.5, 2, -4), rel=1e-10)
    assert covers(messenger.moment(2), 10 + 40**2 * 0.5 * 1.5 / (2 * 3), 1e-9) and messenger.decay == 0


def test_a_protein_too_plentiful_for_a_chain_has_its_variance():
    gene = branching(
        "gene", off=0
    )  # always on, so the Fano factor is 1 + 200 / 1.1 (Thattai and van Oudenaarden)
    assert gene.ask("mean(protein**2) - mean(protein)**2") == approx(80_000 * (1 + 200 / 1.1), rel=1e-8)


def test_births_with_immigration_are_negative_binomial():
    population = model(
        {"n": {}, "m": {}}, rate("0.5 * n + 2", "n += 1"), rate("n", "n -= 1; m += 1"), rate("m", "m -= 1")
    )
    count = population.generating_function("n")
    assert count.probabilities(12) == approx(stats.nbinom(4, 0.5).pmf(range(12)), abs=1e-10)
    assert count.decay == approx(0.5, rel=1e-6)


def test_service_that_stops_with_the_environment_matches_a_chain():
    ward = model(
        {"n": {}, "up": {"max": 1}},
        rate("1 + up", "up = 1 - up"),
        rate(2, "n += 1"),
        rate("n * up", "n -= 1"),
    )
    chain = ward.solve(truncate={"n": 150}).distribution("n").to_numpy()
    assert ward.generating_function("n").probabilities(20) == approx(chain[:20], abs=1e-10)


def test_thinning_in_discrete_time_is_poisson():
    ward = model({"n": {}, "out": {}}, step(1, "out = binomial(n, 0.25); n += poisson(2) - out"))
    assert ward.generating_function(["n", "out"])(0.9, 0.5) == approx(math.exp(-0.8 - 1), rel=1e-12)


@pytest.mark.parametrize("birth", [0.5, 1, 1.5])
def test_births_and_deaths_from_one_have_kendalls_moments(birth):
    population, growth = branching("births", birth=birth), birth - 1
    mean = math.exp(growth * 30)
    variance = 60 if birth == 1 else (birth + 1) / growth * mean * (mean - 1)
    assert covers(population.ask("mean(n, t=30)"), mean, 1e-11 * mean)
    assert population.ask("mean(n**2, t=30)") == approx(variance + mean**2, rel=1e-11)
    extinct = 30 / 31 if birth == 1 else (mean - 1) / (birth * mean - 1)
    assert covers(population.ask("chance(n == 0, within=30)"), extinct, 1e-9)


@pytest.mark.parametrize("mean", [0.8, 1, 1.0001, 1.5])
def test_poisson_offspring_die_out_as_lamberts_function_says(mean):
    exact = 1 if mean <= 1 else -special.lambertw(-mean * math.exp(-mean)).real / mean
    assert branching("offspring", m=mean).ask("chance(n == 0)") == approx(exact, abs=1e-11)


def test_a_critical_type_that_feeds_a_critical_type_is_sure_to_die_out():
    events = [rate(x, f"{x} {sign}= 1") for x in "ab" for sign in "+-"]
    pair = model({"a": {"start": 3}, "b": {}}, *events, rate("a", "b += 1"))
    assert pair.ask("chance(a + b == 0)") == 1


def test_a_discounted_total_is_finite_only_if_the_discount_beats_the_growth():
    generations = branching("offspring", m=1.5)
    assert covers(generations.ask("total(n, discount=0.6)"), 16, 1e-10)
    assert generations.ask("total(n, discount=0.5)") == generations.ask("total(n)") == math.inf
    assert generations.ask("total(n, t=4)") == approx(1 + 1.5 + 1.5**2 + 1.5**3)
    assert branching("births", birth=0.75).ask("total(1, at=born)") == approx(3)


@pytest.mark.parametrize(("birth", "verdict"), [(0.99, "stable"), (1, "unstable")])
def test_the_mean_matrix_decides_stability(birth, verdict):
    ring = model(
        {"n": {"size": 6}},
        rate(1, "n[0] += 1"),
        rate(f"{birth} * n[i]", "n[i - 1] += 1", each="i in range(6)"),
        rate("n[i]", "n[i] -= 1", each="i in range(6)"),
    )
    assert ring.stability.verdict == verdict


def test_means_that_only_the_environment_makes_infinite_prove_nothing():
    """Catastrophes keep this stable, though its mean is infinite."""
    herd = model(
        {"n": {"size": 5}}, rate("1 + 2 * n[i]", "n[i] += 1", each="i in range(5)"), rate(1, "n = [0] * 5")
    )
    with pytest.raises(mrp.InputError, match="its means are not finite"):
        herd.generating_function("n[0]")


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (rate("x * y", "x -= 1"), "e3 is not linear"),
        (rate("y", "x -= 1", "x > 0"), "e3 takes from a count"),
        (rate("y", "x += 1", "x > 0"), "e3 behaves differently where a count is 0"),
    ],
)
def test_a_near_miss_is_turned_down(event, reason):
    population = model("x y", rate(1, "x += 1; y += 1"), rate("3 * x", "x -= 1"), rate("y", "y -= 1"), event)
    with pytest.raises(mrp.InputError, match=reason):
        population.generating_function("x")


def test_many_stages_with_infinite_servers_are_independent_and_poisson():
    line = model(
        {"n": {"size": 8}},
        rate(30, "n[0] += 1"),
        rate("n[i]", "n[i] -= 1; n[i + 1] += 1", each="i in range(7)"),
        rate("n[7]", "n[7] -= 1"),
    )
    expected = 30 * stats.gamma(np.array([1, 4])).cdf(2.5)
    assert line.ask("mean(n[0] * n[3], t=2.5)") == approx(expected.prod(), rel=1e-11)
