"""Models that are not in the catalogue, against textbook results."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

import mrp
from mrp import Outcome, Variable
from tests.helpers import MODELS, after, birth_death, gim1, mg1, model, now, rate, step

BIT = Variable(max=1)
SECOND_MOMENTS = {  # each law has mean 1
    "exponential(mean=1)": 2,
    "deterministic(1)": 1,
    "erlang(k=4, mean=1)": 1.25,
    "gamma(shape=0.5, mean=1)": 3,
    "uniform(low=0, high=2)": 4 / 3,
    "lognormal(mean=1, cv=1)": 2,
    "weibull(shape=0.5, mean=1)": 6,
    "pareto(shape=6, mean=1)": 25 / 24,
    "hyperexponential([0.2, 0.8], [3, 0.5])": 4,
    "phase_type([1, 0], [[-2, 1], [0, -1]])": 2,
    "empirical([0, 1, 2])": 5 / 3,
    "busy_period(1, exponential(mean=0.5))": 4,
    "repeat(uniform(0, 1), 2)": 7 / 6,
    stats.beta(2, 2, scale=2): 1.2,
}


@pytest.mark.parametrize("service", SECOND_MOMENTS, ids=lambda law: law if isinstance(law, str) else "scipy")
def test_mg1_obeys_pollaczek_khinchine_for_every_law(service):
    queue = mrp.load(MODELS / "mg1.toml", lam=0.6, service=service)
    result = queue.compare()
    assert result.rows.loc["customers", "chain"] == approx(
        0.6 + 0.36 * SECOND_MOMENTS[service] / 0.8, rel=1e-9
    )
    assert result.agree
    assert result.convergence["total"].iloc[-1] < min(1e-8, result.convergence["total"].iloc[0])


def test_arrivals_and_departures_see_the_time_average_in_mg1():
    solution = mrp.load(MODELS / "mg1.toml").solve()
    for seen in (
        solution.mean("n", at="departure"),
        solution.mean("n", at="arrival", before=True),
        solution.mean("n"),
    ):
        assert seen == approx(1.925, rel=1e-9)
    assert solution.mean("n", at="departure", before=True) == approx(2.925, rel=1e-9)


def test_md12_loses_what_the_textbook_says():
    queue = model(
        {"n": Variable(max=2)}, rate(1.3, "n += 1", "n < 2"), after("deterministic(1)", "n -= 1", "n > 0")
    )
    assert queue.solve().mean("n == 2") == approx(1 - 1 / (math.exp(-1.3) + 1.3), rel=1e-13)


@pytest.mark.parametrize("method", ["auto", "gmres", "lu"])
def test_gim1_arrivals_see_a_geometric_law(method):
    sigma = optimize.brentq(lambda x: math.exp(-1.25 * (1 - x)) - x, 0, 0.99, xtol=1e-15)
    solution = gim1("deterministic(1.25)", 1).solve(method=method)
    assert solution.distribution("n", at="e0", before=True)[:5].to_numpy() == approx(
        (1 - sigma) * sigma ** np.arange(5), abs=1e-9
    )
    assert solution.mean("n") == approx(0.8 / (1 - sigma), rel=1e-9)


def vacations():
    return model(
        {"n": Variable(), "away": BIT},
        rate(0.5, "n += 1"),
        after("erlang(2, 1)", "n -= 1", "n > 0 and not away"),
        now("away = 1", "n == 0 and not away"),
        after("deterministic(2)", "away = 0", "away"),
    )


def test_vacations_add_their_residual_life():
    assert vacations().solve().mean("n") == approx(0.5 + 0.25 * 1.5 + 0.5 * 1, rel=1e-9)


def restarts():
    return model(
        {"down": BIT},
        after("deterministic(2)", "", "not down"),
        rate(0.4, "down = 1", "not down"),
        rate(2, "down = 0", "down"),
    )


def test_a_job_restarted_by_failures():
    solution, mean = restarts().solve(), (1 / 0.4 + 0.5) * math.expm1(0.8)
    law, s = solution.interval("e0"), 0.3 + 0.7j
    survives = np.exp(-2 * (s + 0.4))
    assert solution.throughput("e0") == approx(1 / mean, rel=1e-12)
    assert law.lst(s) == approx(survives / (1 - 0.4 / (s + 0.4) * (1 - survives) * 2 / (2 + s)), rel=1e-12)
    assert law.cdf([1.999, 2]) == approx([0, math.exp(-0.8)], abs=1e-8)
    assert law.moment(2) == approx(mrp.from_transform(law.lst).moment(2), rel=1e-6)


def test_a_passing_state_cancels_a_clock():
    blink = model(
        {"off": BIT}, after("deterministic(2)", "", "not off"), rate(0.4, "off = 1"), now("off = 0", "off")
    )
    assert blink.solve().throughput("e0") == approx(0.4 / math.expm1(0.8), rel=1e-12)


def test_a_clock_survives_passing_states_that_keep_it():
    queue = model(
        {"n": Variable(), "door": BIT},
        rate(0.5, "door = 1"),
        now("door = 0; n += 1", "door"),
        after("deterministic(1)", "n -= 1", "n > 0"),
    )
    solution = queue.solve()
    assert solution.mean("n") == approx(0.75, rel=1e-9)
    law = solution.interval("e1")  # Poisson, though the clock runs through it
    assert [law.moment(2), law.lst(1.0), law.cdf(1.5)] == approx([8, 1 / 3, 1 - math.exp(-0.75)], rel=1e-7)


def test_a_law_is_read_where_its_clock_starts():
    # The first service of a busy period is exceptional (Welch).
    queue = model(
        {"n": Variable(), "first": Variable(max=1, start=1)},
        rate(0.5, "n += 1"),
        after("deterministic(3) if first else erlang(2, 1)", "n -= 1; first = n == 0", "n > 0"),
    )
    assert queue.solve().mean("n == 0") == approx(0.5 / (0.5 + 1.5), rel=1e-9)
    # Undefined in mid-run.
    timer = model({"x": BIT}, rate(5, "x = 1"), after("deterministic(1 / (1 - x))", "x = 0"))
    assert timer.solve().throughput("e1") == approx(1)


@pytest.mark.parametrize(
    ("law", "chance"),
    [("exponential(mean=1)", math.exp(-0.7)), ("uniform(0, 2)", 0.65), ("empirical([0.7, 1])", 0.5)],
)
def test_outcomes_may_jump_with_elapsed(law, chance):
    late = model(
        {"late": BIT},
        after(
            law, "", outcomes=[Outcome("elapsed > 0.7", "late = 1"), Outcome("elapsed <= 0.7", "late = 0")]
        ),
    )
    assert late.solve().mean("late", at="e0") == approx(chance, abs=1e-11)


def test_geo_geo_1_in_discrete_time():
    solution = model("n", step(0.2, "n += 1"), step(0.5, "n -= 1", "n > 0")).solve()
    assert solution.mean("n") == approx(0.4 / 0.6, rel=1e-9)
    law = solution.interval("e0")
    assert [law.mean, law.moment(2), law.cdf(2.5), law.quantile(0.5)] == approx([5, 45, 0.36, 4])


def test_md1_departure_intervals_have_an_atom_and_a_kink():
    law = mg1(0.6, "deterministic(1)").solve(1e-11).interval("e1")
    times = np.array([1, 1 + 1e-9, 1.001, 1.5, 4])
    assert law.cdf([0, 1 - 1e-9]).tolist() == [0, 0]
    assert law.cdf(times) == approx(1 - 0.4 * np.exp(-0.6 * (times - 1)), abs=1e-10)
    assert law.quantile([0.3, 0.8]) == approx([1, 1 + math.log(2) / 0.6])
    assert law.moment(3) == approx(1 + 0.4 * (3 / 0.6 + 6 / 0.36 + 6 / 0.216), rel=1e-9)


def test_mm1_departures_are_poisson():
    law = birth_death(0.7, 1).solve(1e-12).interval("e1")
    assert [law.moment(2), law.lst(2.0), law.cdf(1.0)] == approx(
        [2 / 0.49, 0.7 / 2.7, 1 - math.exp(-0.7)], rel=1e-9
    )


@pytest.mark.parametrize("gap", ["erlang(2, 1.25)", "uniform(0, 2.5)"])
def test_intervals_through_which_a_clock_runs(gap):
    law = gim1(gap, 1).solve(1e-11).interval("e1")
    arrival, sigma = mrp.law(gap), optimize.brentq(lambda x: mrp.law(gap).lst(1 - x) - x, 0, 0.99, xtol=1e-15)
    # Marshall's variance of the departure interval, and the transform of a service after any idle time.
    assert law.moment(2) == approx(arrival.moment(2) + 2 - 2 * 0.25 * sigma / (1 - sigma), rel=1e-8)
    idle = (arrival.lst(0.6) - sigma) / (1 - sigma - 0.6)
    assert law.lst(0.6) == approx((sigma + (1 - sigma) * idle) / 1.6, rel=1e-8)


def test_the_interval_of_a_heavy_tail_has_no_second_moment():
    law = model({"n": BIT}, after("pareto(1.5, 3)", "n = 1 - n")).solve().interval("e0")
    assert (law.mean, law.moment(2), law.cdf(4)) == (approx(3), math.inf, approx(0.875))


def test_the_kernel_of_mg1():
    process = mg1(0.7, "uniform(0.5, 1.5)").embed("e1", truncate={"n": 30})
    assert process.states["n"].tolist() == list(range(30))
    for t in (0.4, 1.0, 2.2):
        busy = integrate.quad(lambda x: stats.poisson.pmf(2, 0.7 * x), 0.5, max(0.5, min(t, 1.5)))[0]
        idle = integrate.quad(
            lambda x, t=t: stats.poisson.pmf(2, 0.7 * x) * stats.expon.cdf(0.7 * (t - x)),
            0.5,
            max(0.5, min(t, 1.5)),
        )[0]
        assert [process.kernel(t)[3, 4], process.kernel(t)[0, 2]] == approx([busy, idle], abs=1e-12)
    service = mrp.uniform(0.5, 1.5).lst(0.4 + 1j)
    assert process.transform(0.4 + 1j).sum(axis=1)[:2] == approx([service * 0.7 / (1.1 + 1j), service])
    assert process.mean_sojourns[:2].tolist() == approx([1 + 1 / 0.7, 1])
    assert process.chain.stationary()[0] == approx(0.3, abs=1e-7)


def test_a_kernel_of_several_clocks_is_inverted_without_ringing():
    process = vacations().embed("e1", truncate={"n": 12})
    empty = process.chain.states.get_loc((0, 0))
    for t in (1.9, 2, 2.01, 4, 4.5):
        expected = sum(
            (1 - math.exp(-1)) * math.exp(1 - k) * stats.gamma.cdf(t - 2 * k, 2, scale=0.5) for k in (1, 2)
        )
        assert process.kernel(t)[[empty]].sum() == approx(expected, abs=1e-7)


def test_the_kernel_of_a_discrete_chain_counts_steps():
    process = model({"n": BIT}, step(0.25, "n = 1 - n")).embed("e0")
    assert process.kernel(2).toarray() == approx(np.array([[0, 7 / 16], [7 / 16, 0]]))
    assert process.chain.period == 2 and process.is_lattice


def test_instants_inside_a_run_have_no_kernel():
    with pytest.raises(mrp.InputError, match="keeps running through arrival"):
        mrp.load(MODELS / "mg1.toml").embed("arrival")


def test_matrix_free_and_formed_solutions_agree():
    queue = mrp.load(MODELS / "two_stage.toml", service="uniform(0, 2)", depart="exp(-elapsed / 3)")
    free, formed = (queue.solve(truncate={"q1": 25, "q2": 25}, method=method) for method in ("gmres", "gth"))
    assert "twin" in free.method
    assert free.distribution().to_numpy() == approx(formed.distribution().to_numpy(), abs=1e-13)


def test_two_stage_near_saturation_matches_its_reference():
    solution = mrp.load(MODELS / "two_stage.toml", lam=0.55, mu=0.4).solve()
    assert solution.measures.tolist() == approx([6.51299886, 10.44760959], abs=1e-8)


def test_a_wrong_reference_disagrees():
    assert birth_death(1, 2).compare(lambda z: 1 / (2 - z), "n").agree
    assert not birth_death(1, 2).compare(lambda z: 1.00001 / (2.00001 - z), "n").agree
    assert not birth_death(1, 2, references={"r": {"of": "n", "mean": 1.000001}}).compare().agree
