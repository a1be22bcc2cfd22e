import itertools
import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

import mrp
from chains import CooperMurray, Leibowitz

RATES, TIMES = [0.2, 0.3, 0.1], [1.0, 0.8, 1.5]
MIXED = "[exponential(mean=1), deterministic(0.8), erlang(k=3, mean=1.5)]"


def visit_lengths(queue, found, gated):
    """The atoms of a visit with constant services. A busy period's count is Borel-Tanner."""
    if gated:
        return np.array([found * TIMES[queue]]), np.ones(1)
    served = np.arange(found, 200)
    return served * TIMES[queue], found / served * stats.poisson.pmf(
        served - found, served * RATES[queue] * TIMES[queue]
    )


@pytest.mark.parametrize("discipline", ["exhaustive", "gated"])
def test_transitions_are_equations_1_and_42_entry_by_entry(discipline):
    gated = discipline == "gated"
    process = CooperMurray(RATES, [mrp.deterministic(t) for t in TIMES], discipline).embed(
        truncate={"sum(n) + batch": 11}
    )
    states = [(at, counts) for at, *counts, _, _ in process.states.itertuples(index=False)]
    near, built = [k for k, (_, counts) in enumerate(states) if sum(counts) <= 3], process.P.toarray()
    for row, column in itertools.product(near, near):
        (left, before), (i, after), expected = states[row], states[column], 0.0
        found, share = (before[i], float(i == (left + 1) % 3)) if any(before) else (1, RATES[i] / sum(RATES))
        if share:
            gains = [after[k] - before[k] * (k != i) for k in range(3)]
            times, chances = visit_lengths(i, found, gated) if found else (np.zeros(1), np.ones(1))
            expected = (
                share
                * chances
                @ np.prod(
                    [stats.poisson.pmf(gains[k], RATES[k] * times * (gated or k != i)) for k in range(3)],
                    axis=0,
                )
            )
        assert built[row, column] == approx(expected, abs=1e-12)
    assert (process.chain.is_irreducible, process.chain.period) == (True, 1)


def test_the_kernel_of_a_busy_period_visit():
    process = CooperMurray([0.2, 0.3], "[deterministic(1)] * 2").embed(truncate={"sum(n) + batch": 8})
    row = process.chain.states.get_loc((0, 0, 2, 0, 0))
    assert [process.kernel(t)[[row]].sum() for t in (1.9, 2, 3.2)] == approx(
        [0, math.exp(-0.6), math.exp(-0.6) + 0.6 * math.exp(-0.9)], abs=1e-7
    )


def test_joint_probabilities_and_means_match_the_chain():
    system = CooperMurray(RATES, MIXED)
    solution = system.solve()
    seen = solution.distribution(["n[2]", "n[0]"], at="switch[1]").unstack() * system.shares[1]
    assert system.probabilities(1, [3, 3]) == approx(seen.iloc[:3, :3].to_numpy(), abs=1e-9)
    assert system.probabilities(1, [None, 3]) == approx(seen.sum()[:3].to_numpy(), abs=1e-9)
    assert system.mean_counts().loc[1].tolist() == approx(
        solution.mean("n", at="switch[1]").tolist(), abs=1e-8
    )


@pytest.mark.parametrize("discipline", ["exhaustive", "gated"])
def test_the_stopping_rule_holds_at_load_0_99(discipline):
    system = CooperMurray([0.49, 0.5], "[exponential(mean=1)] * 2", discipline)
    # Every departure that leaves no one behind is a switch point. The paper's (5) must hold too.
    x = [0.3 + 0.4j, -0.5j][: 1 + (discipline == "gated")]
    argument = 0.5 * (1 - x[0]) + (0.49 * (1 - x[1]) if discipline == "gated" else 0)
    served = (
        mrp.exponential(mean=1) if discipline == "gated" else mrp.busy_period(0.49, mrp.exponential(mean=1))
    ).lst(argument)
    right = (
        system.generating_function(1, [served, *x[:-1]])
        + 0.49 / 0.99 * served * system.empty
        - system.generating_function(1, [0] * len(x))
    )
    assert system.generating_function(0, x) == approx(right, abs=1e-11)
    assert system.mean_waits() @ [0.49, 0.5] == approx(0.99 * 0.99 / 0.01, rel=1e-10)


def test_one_gated_queue_at_load_0_99_has_its_product_formula():
    x, total = 0.0, 0.0
    for _ in range(10_000):
        x = 1 / (1 + 0.99 * (1 - x))
        total += 1 - x
    assert CooperMurray([0.99], "[exponential(mean=1)]", "gated").empty == approx(1 / (1 + total), rel=1e-10)


def test_equation_37_is_no_transform_for_three_queues():
    assert CooperMurray(RATES, MIXED).partial_cycle_transform(1, 1e9) == approx(-0.204, abs=1e-3)


def test_the_papers_cycle_leaves_out_idle_time():
    system = CooperMurray()
    assert mrp.from_transform(lambda s: system.cycle_transform(0, s)).mean == approx(
        system.mean_cycle(0), rel=1e-7
    )
    true = system.switch_interval(0)
    # Idle periods start at rate lam (1 - rho).
    assert true.mean == approx(system.empty / (0.8 * 0.3) / system.shares[0], rel=1e-8)
    simulated = system.simulate(400_000, seed=1).interval("switch[0]")
    assert true.cdf([1, 5], tol=1e-4) == approx(simulated.cdf([1, 5]), abs=0.01)


@pytest.mark.parametrize("discipline", ["exhaustive", "gated"])
def test_one_queue_waits_as_in_md1(discipline):
    def erlang_formula(t):
        return 0.3 * sum(
            (0.7 * (k - t)) ** k / math.factorial(k) * math.exp(0.7 * (t - k)) for k in range(int(t) + 1)
        )

    wait, times = (
        CooperMurray([0.7], "[deterministic(1)]", discipline).waiting_time(0),
        [0, 0.5, 1, 2.001, 6.3],
    )
    assert wait.cdf(times) == approx([erlang_formula(t) for t in times], abs=1e-8)
    assert wait.quantile([0.2, erlang_formula(3.3)]) == approx([0, 3.3], abs=1e-6)


def test_waiting_transforms_have_the_means_of_the_moment_equations():
    for system in (
        CooperMurray(RATES, MIXED),
        Leibowitz(3, RATES, MIXED, discipline="[gated, exhaustive, gated]"),
    ):
        assert [mrp.from_transform(system.waiting_time(i).lst).mean for i in range(3)] == approx(
            system.mean_waits().tolist(), rel=1e-6
        )


@pytest.mark.parametrize(
    "system",
    [
        CooperMurray([0.3, 0, 0.2], MIXED),
        CooperMurray([0.5, 0]),
        CooperMurray([0, 0.5], discipline="gated"),
        Leibowitz(2, [0, 0.3]),
    ],
)
def test_a_queue_with_rate_zero(system):
    result = system.compare()
    assert (
        result.agree
        and result.rows["difference"].notna().sum() > 4
        and np.isfinite(system.mean_waits()).all()
    )


def test_too_many_queues_get_the_formulas_and_a_tolerance_that_fits():
    system = CooperMurray([0.12] * 5, "[exponential(mean=1)] * 5")
    result = system.compare()
    assert result.rows["chain"].isna().all() and result.rows["reference"]["mean_wait[3]"] == approx(1.5)
    assert "states" in result.notes[0] and "--tol 1e-0" in result.notes[0]


def test_mixed_polling_obeys_the_pseudo_conservation_law():
    """Boxma and Groenendijk (1987)."""
    system = Leibowitz(
        3,
        RATES,
        MIXED,
        "[uniform(0, 1), deterministic(0.2), exponential(mean=0.3)]",
        ["gated", "exhaustive", "gated"],
    )
    loads, walk, variance = np.multiply(RATES, TIMES), 1.0, 1 / 12 + 0.09
    load, work = loads.sum(), np.dot(RATES, [2, 0.64, 3])
    expected = (
        load * work / (2 * (1 - load))
        + load * (variance + walk**2) / (2 * walk)
        + walk * (load**2 - loads @ loads) / (2 * (1 - load))
    )
    assert loads @ system.mean_waits() == approx(
        expected + walk * (loads[0] ** 2 + loads[2] ** 2) / (1 - load), rel=1e-12
    )


def test_the_symmetric_wait_has_its_closed_form_and_is_not_half_a_scan():
    ring = Leibowitz(100, 0.0095, "erlang(2, 1)", "uniform(0, 0.2)")
    assert ring.mean_waits()[37] == approx(0.04 / 12 / 0.2 + (0.95 * 1.5 + 0.1 * 100.95) / 0.1, rel=1e-9)
    assert ring.wait_for_gate() * 1.0095 == approx(ring.mean_waits()[0])  # so (7) needs its factor 1/2
    assert ring.wait_for_gate() > ring.light_traffic_wait > ring.mean_scan / 2


@pytest.mark.parametrize("discipline", ["gated", "exhaustive"])
def test_the_scan_law_matches_the_chain(discipline):
    ring = Leibowitz(2, 0.2, discipline=discipline)
    scan, chain = ring.scan_time(1), ring.solve().interval("reach[1]")
    assert [scan.mean, scan.moment(2), scan.lst(0.7)] == approx(
        [chain.mean, chain.moment(2), chain.lst(0.7)], rel=1e-6
    )
    assert scan.cdf(0.499) == approx(0, abs=1e-8) and scan.cdf(0.5) > 0.6
    observed = ring.observed_scan_time(1)
    assert observed.mean == approx(chain.moment(2) / chain.mean, rel=1e-6)
    area = integrate.fixed_quad(scan.cdf, 0.5, 2, n=12)[0]
    assert observed.cdf(2) == approx((2 * scan.cdf(2) - area) / scan.mean, abs=1e-7)


def test_many_queues_can_still_be_checked():
    report = Leibowitz(12, 0.05).check()
    assert (report.stability, report.irreducible, report.period) == ("stable", True, 12)
