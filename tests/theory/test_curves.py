"""Densities, tails, hazards, variances and sums of laws, against scipy and closed forms."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, special, stats

import mrp
from tests.helpers import after, birth_death, covers, mg1, model, rate

LINE = {"line": {"count": "n", "serving": "min(n, 1)"}}
SIGMA = math.sqrt(math.log(1.25))
FAMILIES = {
    "gamma(0.5, 2)": stats.gamma(0.5, scale=4),
    "exponential(rate=2)": stats.expon(scale=0.5),
    "uniform(1, 3)": stats.uniform(1, 2),
    "lognormal(1, 0.5)": stats.lognorm(SIGMA, scale=math.exp(-(SIGMA**2) / 2)),
    "weibull(2, 1)": stats.weibull_min(2, scale=1 / math.gamma(1.5)),
    "pareto(3, 1.5)": stats.pareto(3),
    "phase_type([1, 0], [[-2, 2], [0, -2]])": stats.gamma(2, scale=0.5),
}


@pytest.mark.parametrize("text", FAMILIES)
def test_each_family_has_scipys_curves(text):
    law, known, t = mrp.law(text), FAMILIES[text], np.array([-1, 0, 0.3, 2.5, 20])
    with np.errstate(divide="ignore"):
        assert law.pdf(t) == approx(known.pdf(t), rel=1e-11, abs=0)
    assert law.sf(t) == approx(known.sf(t), rel=1e-11, abs=0)
    assert law.hazard(2.5) == approx(known.pdf(2.5) / known.sf(2.5))
    assert (law.variance, law.cv) == approx((known.var(), known.std() / known.mean()))


def test_a_narrow_law_keeps_the_digits_of_its_spread():
    assert mrp.weibull(1e7, 1).cv == approx(math.pi / math.sqrt(6) / 1e7, rel=1e-6)
    assert mrp.gamma(1e14, 1).cv == approx(1e-7)


def test_a_hazard_outlives_the_underflow_of_its_tail():
    assert mrp.erlang(2, 2).hazard(5000) == approx(5000 / 5001, rel=1e-12)
    assert mrp.hyperexponential([0.5, 0.5], [1, 2]).hazard(5000) == approx(0.5)
    with pytest.raises(mrp.InputError, match="sure to be over"):
        mrp.uniform(0, 1).hazard(2)


def test_a_density_at_an_atom_is_an_error_that_names_it():
    with pytest.raises(mrp.InputError, match=r"t = 3, .* atom of probability 0.25"):
        mrp.empirical([1, 3], [0.75, 0.25]).pdf([2, 3])
    queue = mg1(0.5, "deterministic(1)", lines=LINE)
    for question in ("pdf(wait(line), 0)", "pdf(response(line), 1)", "pdf(interval(e1), 1)"):
        with pytest.raises(mrp.InputError, match=r"atom of probability 0.5\b"):
            queue.ask(question)
    with pytest.raises(mrp.InputError, match=r"atom of probability 0.125"):
        mrp.MarkovChain([[0.5, 0.5], [0, 1]]).first_passage(1).pdf(3)


def test_the_wait_in_md1_has_erlangs_density():
    wait = mg1(0.5, "deterministic(1)", lines=LINE).solve().wait("line")
    exact = [0.25 * math.exp(0.15), 0.25 * (math.exp(0.75) - math.exp(0.25) * 1.25)]
    assert wait.pdf([0.3, 1.5]) == approx(exact, abs=1e-7)


def test_the_tail_of_a_markovian_wait_keeps_its_digits():
    queue = birth_death(0.5, 1, lines=LINE)
    assert queue.ask("sf(wait(line), 100)") == approx(0.5 * math.exp(-50), rel=1e-7, abs=0)
    assert queue.ask("response(line)").sf(300) == approx(math.exp(-150), rel=1e-7, abs=0)
    assert queue.solve().response("line").hazard([0, 1, 80]) == approx(0.5)


def test_the_busy_period_of_mm1_has_its_bessel_density():
    exact = math.sqrt(2) * math.exp(-3 * 2) * special.iv(1, 2 * 2 * math.sqrt(2)) / 2
    assert covers(birth_death(1, 2).ask("pdf(time_to(n == 0), 2)", start={"n": 1}), exact, 1e-8)
    assert mrp.busy_period(1, mrp.exponential(rate=2)).pdf([0, 2]) == approx([2, exact], rel=1e-5)


def test_a_passage_through_stages_and_a_clock_has_a_far_tail():
    passage = model(
        {"x": {"max": 2}}, rate(2, "x = 1", "x == 0"), after("gamma(2.5, 1.25)", "x = 2", "x == 1")
    )
    law, known = passage.first_passage("x == 2"), stats.gamma(3.5, scale=0.5)
    assert law.sf([1, 40]) == approx(known.sf([1, 40]), rel=1e-9, abs=0)
    assert law.pdf([1, 40]) == approx(known.pdf([1, 40]), rel=1e-9, abs=0)
    assert covers(law.variance, known.var(), 1e-9)


def test_a_hazard_that_is_lost_in_an_inversion_is_refused():
    with pytest.raises(mrp.ConvergenceError, match="lost in the error"):
        mrp.from_transform(lambda s: 1 / (1 + s)).hazard(40)


def test_a_race_of_rounded_clocks_has_the_density_of_a_minimum():
    race = model(
        {"x": {"max": 1}},
        after("uniform(0, 2)", "x = 1", "x == 0"),
        after("uniform(0, 4)", "x = 1", "x == 0"),
    )
    assert covers(race.ask("pdf(time_to(x == 1), 0.7)", 1e-3), 0.75 - 0.7 / 4, 1e-3)


def test_sums_of_laws_are_their_convolutions():
    triangle = mrp.uniform(0, 1) + mrp.uniform(0, 1)
    assert [*triangle.pdf([0.5, 1.5]), triangle.cdf(1.5), triangle.sf(1.9), triangle.variance] == approx(
        [0.5, 0.5, 0.875, 0.005, 1 / 6]
    )
    phases = sum([mrp.exponential(rate=1), mrp.exponential(rate=2)])
    assert phases.sf(100) == approx(2 * math.exp(-100), rel=1e-10, abs=0)
    shifted = 2 + mrp.exponential(rate=1)
    assert [*shifted.pdf([1, 3]), shifted.quantile(0.5), shifted.mean] == approx(
        [0, math.exp(-1), 2 + math.log(2), 3]
    )
    assert (mrp.empirical([1, 2]) + mrp.empirical([1, 2])).cdf(3) == 0.75


def test_a_sum_of_two_densities_with_poles_keeps_its_tail():
    first, second = stats.gamma(0.5, scale=2), stats.gamma(0.5, scale=3)
    law = mrp.gamma(0.5, 1) + mrp.gamma(0.5, 1.5)
    for t in (0.1, 300):
        exact = math.exp(-t / 3) * special.i0e(t / 12) / math.sqrt(6)
        assert law.pdf(t) == approx(exact, rel=1e-9, abs=0)
    tail = first.sf(4) + integrate.quad(lambda u: first.pdf(u) * second.sf(4 - u), 0, 4)[0]
    assert (law.sf(4), law.cdf(4)) == approx((tail, 1 - tail), rel=1e-7)


def test_a_wait_plus_its_service_is_the_response():
    total = birth_death(1, 2, lines=LINE).solve().wait("line") + mrp.exponential(rate=2)
    assert (total.cdf(1), total.pdf(1)) == approx((1 - math.exp(-1), math.exp(-1)), abs=1e-7)
    assert covers(total.variance, 1, 1e-7)


def test_a_sum_serves_as_a_clock_and_is_written_in_the_language():
    service = mrp.deterministic(0.5) + mrp.uniform(0, 1)
    assert mrp.law(repr(service)).moment(2) == approx(13 / 12)
    assert mg1(0.5, "deterministic(0.5) + uniform(0, 1)").ask("mean(n)") == approx(0.5 + 0.25 * 13 / 12)
