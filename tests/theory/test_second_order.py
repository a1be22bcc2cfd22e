"""Variances, quantiles and correlations, against closed forms and dense algebra on explicit phases."""

import math
from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, stats

import mrp
from chains import Han
from tests.helpers import after, birth_death, covers, gim1, mg1, model, now, rate, step

LINE = {"line": {"count": "n", "serving": "min(n, 1)"}}


def machine(life, repair="deterministic(1)"):
    return model(
        {"up": {"max": 1, "start": 1}}, after(life, "up = 0", "up"), after(repair, "up = 1", "not up")
    )


class Dense:
    """A Markov chain from (source, target, rate, event) edges, and the textbook's matrix formulas."""

    def __init__(self, edges):
        self.states, self.edges = sorted({edge[0] for edge in edges}), edges
        self.Q = self.matrix(lambda *_: 1)
        self.Q -= np.diag(self.Q.sum(axis=1))
        self.pi = linalg.null_space(self.Q.T)[:, 0]
        self.pi /= self.pi.sum()
        self.deviation = np.linalg.inv(self.pi - self.Q) - self.pi

    def matrix(self, weight):
        matrix = np.zeros((len(self.states),) * 2)
        for source, target, speed, event in self.edges:
            matrix[self.states.index(source), self.states.index(target)] += speed * weight(target, event)
        return matrix

    def centred(self, f):
        values = np.array([f(state) for state in self.states], dtype=float)
        return values - self.pi @ values

    def variance_over_time(self, f):
        return 2 * (self.pi * self.centred(f)) @ self.deviation @ self.centred(f)

    def variance_at(self, name, f):
        first, second = (self.matrix(lambda to, event, k=k: (event == name) * f(to) ** k) for k in (1, 2))
        return self.pi @ (second.sum(axis=1) + 2 * first @ self.deviation @ first.sum(axis=1))

    def autocorrelation(self, f, lag):
        values = self.centred(f)
        return (self.pi * values) @ linalg.expm(self.Q * lag) @ values / (self.pi @ values**2)

    def interval_correlation(self, name, lag):
        D1 = self.matrix(lambda _, event: event == name)
        N, palm = np.linalg.inv(D1 - self.Q), self.pi @ D1 / (self.pi @ D1).sum()
        mean, square = (palm @ N).sum(), 2 * (palm @ N @ N).sum()
        return ((palm @ N @ np.linalg.matrix_power(N @ D1, lag) @ N).sum() - mean**2) / (square - mean**2)


@cache
def shop():
    """M/E2/1/4 with disasters. An arrival is admitted, or turned away, by an immediate event."""
    declared = mrp.Model(
        variables={"n": {"max": 4}, "door": {"max": 1}},
        events={
            "knock": rate(1.2, "door = 1"),
            "admit": now("door = 0; n += 1", "door and n < 4", 3),
            "refuse": now("door = 0", "door"),
            "serve": after("erlang(2, 1)", "n -= 1", "n > 0"),
            "disaster": rate(0.2, "n = 0", "n > 1"),
        },
    )
    edges = []
    for n, phase in [(0, 0), *((n, phase) for n in range(1, 5) for phase in (0, 1))]:
        edges += [((n, phase), (n + 1, phase), 0.9, "admit")] * (n < 4)
        edges += [((n, phase), (n, phase), 0.3 if n < 4 else 1.2, "refuse")]
        edges += [((n, phase), (n - 1, 0), 2, "serve") if phase else ((n, 0), (n, 1), 2, "")] * (n > 0)
        edges += [((n, phase), (0, 0), 0.2, "disaster")] * (n > 1)
    return declared, Dense(edges)


@pytest.mark.parametrize("event", ["admit", "refuse", "serve", "disaster"])
def test_events_of_every_kind_under_a_general_clock_match_explicit_phases(event):
    declared, dense = shop()
    exact = dense.variance_at(event, lambda state: state[0] - 1.5)
    assert covers(declared.ask(f"asymptotic_variance(n - 1.5, at={event})"), exact, 1e-9)
    for lag, answer in declared.ask(f"autocorrelation(interval({event}), [1, 3])").items():
        assert answer == approx(dense.interval_correlation(event, int(lag)), abs=1e-11)


def test_a_time_average_under_a_clock_that_can_be_cancelled_matches_explicit_phases():
    declared, dense = shop()
    assert covers(
        declared.ask("asymptotic_variance(n * n)"), dense.variance_over_time(lambda s: s[0] ** 2), 1e-8
    )
    for lag in (0.3, 5):
        assert covers(
            declared.ask(f"autocorrelation(n, {lag})"), dense.autocorrelation(lambda s: s[0], lag), 1e-8
        )


def test_outcomes_that_read_elapsed_match_a_race_with_an_exponential_time():
    """A chance of exp(-elapsed) is that of outlasting a mark, which comes at rate 1."""
    outcomes = [{"probability": "exp(-elapsed)", "then": "n -= 1"}, {"probability": "1 - exp(-elapsed)"}]
    declared = model(
        {"n": {"max": 3}}, rate(0.4, "n += 1", "n < 3"), after("erlang(2, 1)", "", "n > 0", outcomes=outcomes)
    )
    edges = [((0, 0, 0), (1, 0, 0), 0.4, "")]
    for n, phase, mark in np.ndindex(4, 2, 2):
        here = n, phase, mark
        edges += [(here, (n + 1, phase, mark), 0.4, "")] * (0 < n < 3) + [(here, (n, phase, 1), 1, "")] * (
            n > 0
        )
        edges += [(here, (n - 1 + mark, 0, 0), 2, "e1") if phase else (here, (n, 1, mark), 2, "")] * (n > 0)
    dense = Dense(edges)
    assert covers(declared.ask("asymptotic_variance(n)"), dense.variance_over_time(lambda s: s[0]), 1e-8)
    assert covers(
        declared.ask("asymptotic_variance(n, at=e1)"), dense.variance_at("e1", lambda s: s[0]), 1e-8
    )
    assert covers(declared.ask("autocorrelation(n, 1.5)"), dense.autocorrelation(lambda s: s[0], 1.5), 1e-8)
    assert covers(declared.ask("autocorrelation(interval(e1), 1)"), dense.interval_correlation("e1", 1), 1e-8)


@pytest.mark.parametrize("fast", [3, 1e5])
def test_a_long_clock_over_a_chain_that_settles_or_is_stiff_matches_explicit_phases(fast):
    declared = model(
        {"a": {"max": 1}, "b": {"max": 1}},
        rate(f"{fast} * (1 + b)", "a = 1 - a"),
        rate("0.5 + a", "b = 1 - b"),
        after("erlang(2, 40)", "b = 0"),
    )
    edges = []
    for a, b, phase in np.ndindex(2, 2, 2):
        edges += [
            ((a, b, phase), (1 - a, b, phase), fast * (1 + b), ""),
            ((a, b, phase), (a, 1 - b, phase), 0.5 + a, "e1"),
        ]
        edges += [((a, b, phase), (a, b * (1 - phase), 1 - phase), 0.05, "")]
    dense = Dense(edges)
    assert declared.ask("asymptotic_variance(b)") == approx(
        dense.variance_over_time(lambda s: s[1]), rel=1e-7
    )
    assert declared.ask("asymptotic_variance(1, at=e1)") == approx(
        dense.variance_at("e1", lambda s: 1), rel=1e-7
    )


@pytest.mark.parametrize("load", [0.2, 0.9])
def test_the_variance_of_the_average_queue_is_whitts(load):
    exact = 2 * load * (1 + load) / (1 - load) ** 4  # Whitt (1989), Planning queueing simulations
    assert covers(birth_death(load, 1).ask("asymptotic_variance(n)"), exact, 1e-9 * max(exact, 1))


def test_departures_from_a_stable_queue_vary_as_its_arrivals_do():
    assert covers(mg1(0.6, "lognormal(1, 0.5)").ask("asymptotic_variance(1, at=e1)"), 0.6, 1e-9)
    assert covers(gim1("uniform(0, 4)", 1).ask("asymptotic_variance(1, at=e1)"), (16 / 12) / 2**3, 1e-9)


def test_uptime_has_the_variance_of_an_alternating_renewal_process():
    assert machine("pareto(3, 9)").ask("asymptotic_variance(up)") == approx(27 / 1000)  # Takacs (1957)
    assert machine("pareto(1.8, 9)").ask("asymptotic_variance(up)") == math.inf
    assert covers(machine("deterministic(9)").ask("asymptotic_variance(up)"), 0, 1e-11)


def test_a_fixed_cycle_has_a_triangular_autocorrelation():
    lags = [0, 0.5, 1, 2, 3.5, 4, 41]
    exact = [(max(1 - lag % 4, lag % 4 - 3, 0) / 4 - 1 / 16) / (3 / 16) for lag in lags]
    assert machine("deterministic(3)").ask(f"autocorrelation(up, {lags})").tolist() == approx(exact, abs=1e-8)


def test_steps_of_a_two_state_chain_are_correlated_geometrically():
    coin = model({"x": {"max": 1}}, step(0.9, "x = 1", "x == 0"), step(0.6, "x = 0", "x == 1"))
    assert coin.ask("autocorrelation(x, [1, 2])").tolist() == approx([-0.5, 0.25])
    assert coin.ask("asymptotic_variance(x)") == approx(0.24 * 0.5 / 1.5)
    with pytest.raises(mrp.InputError, match="whole number"):
        coin.ask("autocorrelation(x, 0.5)")


@pytest.mark.parametrize("load", [0.3, 0.8])
def test_departures_from_md1_have_daleys_correlation(load):
    exact = (math.exp(-load) + load - 1) / (1 + load)  # Daley (1968)
    assert covers(mg1(load, "deterministic(1)").ask("autocorrelation(interval(e1), 1)"), exact, 1e-8)


def test_hans_output_is_uncorrelated_only_in_burkes_case():
    burke = Han(arrival_rate=0.3, service="exponential(mean=1)", depart=1)
    assert covers(burke.ask("autocorrelation(interval(output), 1)"), 0, 1e-8)
    fixed = burke.with_parameters(service="deterministic(1)")
    assert covers(fixed.ask("autocorrelation(interval(output), 1)"), (math.exp(-0.3) - 0.7) / 1.3, 1e-8)
    assert burke.with_parameters(depart=0.6).ask("autocorrelation(interval(output), 1)") > 0.01


def test_what_is_constant_has_no_correlation():
    with pytest.raises(mrp.InputError, match="variance of the intervals is 0"):
        gim1("deterministic(2)", 1).ask("autocorrelation(interval(e0), 1)")
    with pytest.raises(mrp.InputError, match="constant"):
        birth_death(1, 2).ask("autocorrelation(n >= 0, 1)")


def test_second_order_questions_need_one_stationary_regime():
    with pytest.raises(mrp.UnstableError):
        birth_death(2, 1).ask("asymptotic_variance(n)")
    fork = model({"x": {"max": 2}}, rate(1, "x = 1", "x == 0"), rate(3, "x = 2", "x == 0"))
    with pytest.raises(mrp.NotUniqueError):
        fork.ask("asymptotic_variance(x)")
    assert fork.ask(["variance(x)", "quantile(x, 0.2)", "quantile(x, 0.3)"]).tolist() == approx(
        [3 / 16, 1, 2]
    )


def test_a_variance_keeps_its_digits_beside_a_large_mean():
    assert covers(birth_death(1, 2).ask("variance(n + 1e9)"), 2, 1e-8)
    births = model({"n": {"min": 10**7}}, rate(3, "n += 1"))
    assert covers(births.ask("variance(n, t=2)"), 6, 1e-7)


def test_counts_of_a_split_stream_covary_as_a_multinomial():
    urn = model({"a": {"max": 1}, "b": {"max": 1}}, rate(1, "a = choice([0, 1], [0.7, 0.3]); b = 1 - a"))
    assert urn.ask(["covariance(a, b)", "covariance(a, 2 * a, at=e0)"]).tolist() == approx([-0.21, 0.42])


def test_quantiles_and_tails_of_a_geometric_count():
    queue = birth_death(0.7, 1)
    levels = [0.1, 0.5, 0.99, 1 - 1e-12]
    answers = queue.ask(f"quantile(n, {levels})")
    assert answers.tolist() == [math.ceil(math.log(1 - p) / math.log(0.7)) - 1 for p in levels]
    assert not any(list(answers.attrs["error"].values())[:3])
    assert queue.ask("quantile(0.1 * n - 1, 0.99, before=e0)") == approx(0.2)
    assert queue.ask(["cdf(n, 2)", "sf(-n, -1)", "moment(n, 2)"]).tolist() == approx(
        [1 - 0.7**3, 0.3, 0.7 * 1.7 / 0.09]
    )


def test_a_level_that_is_reached_exactly_says_that_the_next_value_may_be_the_one():
    median = birth_death(1, 2).ask("quantile(n, 0.75)")
    assert (median, median.error) == (1, 1)


def test_a_quantile_at_a_time_is_that_of_the_poisson_law():
    servers, mean = birth_death(50, "n"), 50 * -math.expm1(-0.7)
    assert servers.ask("quantile(n, 0.95, t=0.7)") == stats.poisson.ppf(0.95, mean)
    assert servers.ask("cdf(n, 20, t=0.7)") == approx(stats.poisson.cdf(20, mean))


def test_the_variance_of_a_wait_is_asked_like_that_of_a_count():
    assert covers(birth_death(1, 2, lines=LINE).ask("sqrt(variance(wait(line)))"), math.sqrt(0.75), 1e-8)


def test_overlapping_clocks_give_the_variance_of_independent_streams():
    streams = model({"x": {"max": 1}}, after("gamma(2.5, 1)", "x = 1"), after("uniform(1, 3)", "x = 0"))
    assert covers(streams.ask("asymptotic_variance(1, at=[e0, e1])", 1e-3), 1 / 2.5 + (1 / 3) / 8, 1e-3)


def test_the_simulator_covers_each_second_order_answer():
    queue = mg1(0.5, "deterministic(1)")
    questions = [
        *("sqrt(variance(n))", "quantile(n, 0.9)", "quantile(n, 0.9, t=3) + 1", "asymptotic_variance(n)"),
        *("asymptotic_variance(1, at=e1)", "autocorrelation(n, 2)", "autocorrelation(interval(e1), 1)"),
    ]
    seen = queue.ask_simulator(questions, seed=1, events=300_000, replications=2000, confidence=0.999)
    for question, exact in queue.ask(questions).items():
        assert abs(seen[question] - exact) <= seen.attrs["error"][question] < 0.7 * exact, question


def test_sensitivities_and_optimise_take_a_variance():
    queue = birth_death("lam", 1, parameters={"lam": 0.5})
    assert queue.sensitivities("variance(n)")["lam"] == approx(1.5 / 0.5**3, rel=1e-6)
    best = mrp.optimise(
        queue, maximise="lam", subject_to="asymptotic_variance(n) <= 24.1", over={"lam": [0.4, 0.5, 0.6]}
    )
    assert best.parameters["lam"] == 0.5


def test_a_heavy_tail_makes_infinite_only_what_depends_on_it():
    toggles = model(
        {"x": {"max": 1}, "y": {"max": 1}}, rate(1, "x = 1 - x"), after("pareto(1.5, 1)", "y = 1 - y")
    )
    assert toggles.ask(["asymptotic_variance(x)", "asymptotic_variance(y)"]).tolist() == approx(
        [0.25, math.inf]
    )
    assert mg1(0.5, "pareto(2.5, 1)").ask("asymptotic_variance(2, at=e0)") == 2
    with pytest.warns(mrp.MrpWarning, match="may be infinite"):
        machine("pareto(1.9, 1)").ask_simulator("asymptotic_variance(up)", seed=1, events=20_000)


def test_the_variance_of_a_high_availability_keeps_its_digits():
    uptime = machine("exponential(rate=1e-13)", "exponential(rate=1)").ask("asymptotic_variance(1000 + up)")
    assert covers(uptime, 2e-13 / (1 + 1e-13) ** 3, 1e-24)


def test_a_variance_that_no_run_saw_is_not_certain():
    unseen = birth_death(1, 2).ask_simulator("asymptotic_variance(n > 40)", seed=1, events=20_000)
    assert unseen == 0 < unseen.error


def test_a_bound_that_is_met_but_for_rounding_is_met():
    assert birth_death(3, "n").ask("cdf(n * 0.1, 0.3)") == approx(stats.poisson.cdf(3, 3))


def test_fixed_clocks_side_by_side_have_exact_correlations():
    toggles = model(
        {"a": {"max": 1}, "b": {"max": 1}},
        after("deterministic(3)", "a = 1 - a"),
        after("empirical([1, 2])", "b = 1 - b"),
    )
    assert covers(toggles.ask("autocorrelation(a, 100.5)"), 1 - 2 * 1.5 / 3, 1e-9)
    assert covers(toggles.ask("autocorrelation(b, 0.6)"), 1 - 2 * 0.6 / 1.5, 1e-9)
