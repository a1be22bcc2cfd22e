import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, special, stats

import mrp

PEERS = {
    "exponential(rate=2)": stats.expon(scale=0.5),
    "erlang(k=3, mean=1.5)": stats.gamma(3, scale=0.5),
    "gamma(shape=0.4, mean=2)": stats.gamma(0.4, scale=5),
    "uniform(0.5, 1.5)": stats.uniform(0.5, 1),
    "lognormal(mean=1, cv=1)": stats.lognorm(math.sqrt(math.log(2)), scale=2**-0.5),
    "weibull(shape=0.5, mean=2)": stats.weibull_min(0.5),
    "pareto(shape=3, mean=1.5)": stats.pareto(3),
    "phase_type([1, 0], [[-2, 2], [0, -2]])": stats.gamma(2, scale=0.5),
    "hyperexponential([0.3, 0.7], [2, 2])": stats.expon(scale=2),
    "repeat(hyperexponential([0.5, 0.5], [1, 1]), 3)": stats.gamma(3),
    "repeat(uniform(0, 1), 2)": stats.triang(0.5, scale=2),
}


@pytest.mark.parametrize("text", PEERS)
def test_laws_match_scipy(text):
    law, peer, times = mrp.law(text), PEERS[text], [0.3, 0.5, 1, 1.2, 2, 5]
    assert [law.mean, law.moment(2)] == approx([peer.mean(), peer.moment(2)], rel=1e-10)
    assert law.cdf(times) == approx(peer.cdf(times), abs=1e-8)
    assert law.quantile([0.1, 0.9]) == approx(peer.ppf([0.1, 0.9]), rel=1e-7)
    assert law.lst(0.7) == approx(peer.expect(lambda t: np.exp(-0.7 * t)), rel=1e-7)
    assert stats.kstest(law.sample(4000, seed=1), peer.cdf).pvalue > 0.001


@given(st.floats(0.01, 5), st.floats(-3000, 3000))
def test_quadrature_transform_holds_at_any_frequency(real, imaginary):
    s = complex(real, imaginary)
    assert mrp.law(stats.gamma(2.5)).lst(s) == approx((1 + s) ** -2.5, abs=1e-12)


def test_empirical_and_discrete_laws_step_at_their_values():
    law = mrp.empirical([2, 1, 2, 4])
    assert law.cdf([0.9, 1, 2, 3.9, 4]).tolist() == [0, 0.25, 0.75, 0.75, 1]
    assert law.quantile([0.25, 0.26, 0.9]).tolist() == [1, 2, 4]
    assert mrp.repeat(mrp.empirical([0, 1], [0.75, 0.25]), 4).cdf(1) == approx(stats.binom.cdf(1, 4, 0.25))
    assert mrp.law(stats.poisson(2)).moment(2) == approx(6)


def test_mm1_busy_period_has_its_bessel_density():
    law = mrp.busy_period(0.5, mrp.exponential(mean=1))

    def density(t):
        return math.exp(-1.5 * t) * special.i1(2 * t * 0.5**0.5) / (t * 0.5**0.5)

    assert law.cdf(3) == approx(integrate.quad(density, 0, 3)[0], abs=1e-8)
    assert [law.mean, law.moment(2), law.moment(3)] == approx([2, 16, 288])
    assert law.sample(50_000, seed=2).mean() == approx(2, rel=0.04)


def test_md1_busy_period_is_borel_without_ringing():
    law = mrp.law("busy_period(0.5, deterministic(1))")
    borel = np.cumsum([math.exp(-0.5 * n) * (0.5 * n) ** (n - 1) / math.factorial(n) for n in (1, 2, 3)])
    assert law.cdf([0.999, 1, 1.001, 2 - 1e-9, 2, 3.5]) == approx([0, *borel[[0, 0, 0, 1, 2]]], abs=1e-8)
    assert law.quantile(0.7) == 2


def test_busy_period_transform_holds_near_saturation():
    s = np.array([1e-7, 1e-3 + 1e-2j, 5j])
    root = (1.999 + s - np.sqrt(1.999 + s - 2 * 0.999**0.5) * np.sqrt(1.999 + s + 2 * 0.999**0.5)) / 1.998
    assert mrp.busy_period(0.999, mrp.exponential(mean=1)).lst(s) == approx(root, abs=1e-11)


def test_heavy_tails_have_infinite_moments():
    assert mrp.pareto(2, 1).moment(2) == mrp.law(stats.lomax(1.5)).moment(2) == math.inf
    assert mrp.busy_period(0.1, mrp.pareto(2.5, 1)).moment(3) == math.inf


def test_moments_are_read_from_a_bare_transform():
    law = mrp.from_transform(lambda s: (1 + 3 * s) ** -2.0)
    assert [law.mean, law.moment(2)] == approx([6, 54], rel=1e-7)
    with pytest.raises(mrp.ConvergenceError, match="infinite"):
        mrp.from_transform(mrp.pareto(1.5, 1).lst).moment(2)


def test_a_function_that_is_no_transform_is_refused():
    with pytest.raises(mrp.InputError, match="not that of a distribution"):
        mrp.from_transform(lambda s: 1.5 / (1 + s) - 0.5).cdf(0.1)


def test_expectation_finds_a_jump():
    assert mrp.exponential(mean=1).expect(lambda t: 1.0 * (t > 0.737)) == approx(math.exp(-0.737), abs=1e-12)


def test_coefficients_of_generating_functions():
    assert mrp.coefficients(lambda z: np.exp(3 * (z - 1)), 30) == approx(
        stats.poisson.pmf(range(30), 3), abs=1e-13
    )
    joint = mrp.coefficients(lambda x, y: 0.2 + 0.3 * x + 0.5 * x * y, [2, 2])
    assert joint == approx(np.array([[0.2, 0], [0.3, 0.5]]), abs=1e-11)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("exponential(2)", "mean="),
        ("exponential(mean=1, rate=1)", "exactly one"),
        ("erlang(k=1.5, mean=1)", "whole"),
        ("erlang(k=2, men=1)", "Did you mean 'mean'"),
        ("uniform(2, 1)", "at least 2"),
        ("pareto(1, 1)", "greater than 1"),
        ("hyperexponential([0.5, 0.4], [1, 2])", "sum to 1"),
        ("phase_type([1, 0], [[-1, 1], [1, -1]])", "never ends"),
        ("busy_period(2, deterministic(1))", "load is 2"),
        ("repeat(3, 2)", "must be a law"),
        (stats.norm(), "no duration"),
    ],
)
def test_bad_laws_say_what_is_wrong(text, message):
    with pytest.raises(mrp.InputError, match=message):
        mrp.law(text)


@pytest.mark.parametrize(
    ("frozen", "order", "expected"),
    [
        (stats.poisson(3, loc=0.1), 1, 3.1),
        (stats.binom(10, 0.5, 0.7), 2, 2.5 + 5.7**2),
        (stats.rv_discrete(values=([1, 3], [0.5, 0.5])).freeze(loc=0.1), 1, 2.1),
        (stats.zipf(4), 2, 15 / math.pi**2),
        (stats.truncpareto(1.5, 1e12), 2, 2999997),
        (stats.loguniform(1e-6, 1e9), 3, 1e27 / 3 / math.log(1e15)),
    ],
)
def test_scipy_laws_keep_their_moments_when_shifted_or_bounded(frozen, order, expected):
    assert mrp.law(frozen).moment(order) == approx(expected, rel=1e-9)


def test_a_discrete_law_is_judged_by_its_number_of_values():
    assert mrp.law(stats.make_distribution(stats.poisson)(mu=4)).moment(2) == approx(20, rel=1e-12)
    assert mrp.law(stats.rv_discrete(values=([37, 3_600_000], [0.5, 0.5]))).mean == 1_800_018.5
    assert mrp.law(stats.poisson(5e6)).mean == approx(5e6, rel=1e-7)
    with pytest.raises(mrp.InputError, match="million values"):
        mrp.law(stats.randint(0, 10**7))
