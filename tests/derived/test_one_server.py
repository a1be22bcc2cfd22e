"""Polling systems and priority queues, derived from their declarations."""

import math

import numpy as np
import pytest
from pytest import approx

import chains
import mrp
from tests.helpers import after, branching, covers, model, now, rate

SYMMETRIC = {"N": 12, "lam": [0.07] * 12}


def symmetric_wait(size, load, is_gated):
    """With services of 1 and walks of 0.5 (Takagi, 1986)."""
    return (load + 0.5 * (size + (load if is_gated else -load))) / (2 * (1 - load))


@pytest.mark.parametrize(
    ("name", "more", "is_gated"),
    [("ring", {}, False), ("batch", {}, True), ("table", {"stops": "range(12)", "gated": [1] * 12}, True)],
)
def test_a_symmetric_ring_has_the_textbook_mean_in_every_spelling(name, more, is_gated):
    answer = branching(name, **SYMMETRIC, **more).ask("first")
    assert covers(answer, 0.07 * (symmetric_wait(12, 0.84, is_gated) + 1), 1e-10)


def test_with_no_walks_the_mean_is_that_of_m_d_1():
    assert branching("no_walks", **SYMMETRIC).ask("mean(sum(n))") == approx(0.84 + 0.84**2 / 0.32, rel=1e-12)


def test_unequal_queues_obey_the_pseudo_conservation_law():
    rates = np.array([0.05, 0.3, 0.1, 0.2, 0.15, 0.12])
    ring, load = branching("ring", N=6, lam=rates), rates.sum()
    waits = ring.solve().mean("n").to_numpy() / rates - 1
    law = (load**2 + 3 * (load**2 - rates @ rates)) / (2 * (1 - load)) + load * 3 / 2
    assert rates @ waits == approx(law, rel=1e-12)


def test_globally_gated_service_has_the_cycle_of_one_gated_queue():
    ring = model(
        {"n": {"size": 5}, "gate": {"size": 5}, "at": {"max": 5}},
        rate(0.1, "n[i] += 1", each="i in range(5)"),
        after("deterministic(1)", "gate[i] -= 1", "at == i and gate[i] > 0", each="i in range(5)"),
        now("at += 1", "at == i and gate[i] == 0", each="i in range(5)"),
        after("deterministic(2)", "at = 0; gate = n; n = [0] * 5", "at == 5"),
    )
    # The cycle has the mean 4 and the variance 4 (1/2) / (1 - 1/4) (Boxma, Levy and Yechiali, 1992).
    assert ring.ask("mean(gate[0] * gate[1], at=e3)") == approx(0.01 * (16 + 8 / 3), rel=1e-12)


def test_a_server_that_moves_within_its_assignments_is_recognised():
    pair = model(
        {"a": {}, "b": {}, "at": {"max": 1}},
        rate(0.3, "at = 0 if a + b == 0 else at; a += 1"),
        rate(0.4, "at = 1 if a + b == 0 else at; b += 1"),
        after("deterministic(1)", "a -= 1; at = 0 if a > 0 else 1", "at == 0 and a > 0"),
        after("deterministic(1)", "b -= 1; at = 1 if b > 0 else 0", "at == 1 and b > 0"),
    )
    total = pair.generating_function("a + b")
    pollaczek_khinchine = 0.3 * 0.6 / (1 - 0.4 * math.exp(0.7 * 0.6))
    assert "polling" in total.method and total(0.4) == approx(pollaczek_khinchine, rel=1e-12)


def test_a_joint_function_gives_the_chains_joint_probabilities():
    ring = branching("table", N=2, lam=[0.1, 0.2], stops=[0, 1], gated=[1, 0])
    chain = ring.solve(truncate={"sum(n)": 25}).distribution(["n[0]", "n[1]"], at="leave")
    joint = ring.generating_function("n", at="leave")
    assert joint.probabilities([3, 3]) == approx(chain.unstack(fill_value=0).to_numpy()[:3, :3], abs=1e-9)
    assert joint([1, 1]) == approx(1, abs=1e-12) and joint(0.3, 1) == approx(
        ring.generating_function("n[0]", at="leave")(0.3)
    )
    with pytest.raises(mrp.InputError, match=r"one argument for each of n\[0\], n\[1\]"):
        joint(0.5)


def test_the_decay_rate_with_no_walks_is_that_of_the_whole_queue():
    total = branching("no_walks", N=2, lam=[0.2, 0.3], service="erlang(2, 1)").generating_function("sum(n)")
    root = np.roots(
        np.polysub(np.polymul([1, 0], np.polymul([-0.25, 1.25], [-0.25, 1.25])), [1])
    )  # z B^-1 = 1
    assert total.decay == approx(1 / min(z for z in root.real if z > 1.01), rel=1e-8)


def test_one_queue_with_vacations_has_a_uniform_part_in_its_wait():
    """Another queue with next to no arrivals leaves M/M/1 with fixed vacations of 2 (Fuhrmann and Cooper)."""
    ring = branching("ring", N=2, lam=[0.5, 1e-13], service="exponential(mean=1)", walk="deterministic(1)")
    exact = 1 - math.exp(-0.5 * 5) * (math.e - 1) / 2
    assert covers(ring.ask("cdf(wait(first), 5)"), exact, 1e-8)
    assert covers(ring.ask(f"quantile(wait(first), {exact})"), 5, 1e-6)


def test_percentiles_on_a_lattice_are_those_of_m_d_1_with_vacations():
    ring = branching("ring", N=2, lam=[0.5, 1e-13])
    # Before the first service can end, Erlang's M/D/1 formula is exp(t / 2) / 2, smoothed by a vacation.
    assert covers(ring.ask("cdf(wait(first), 0.8)"), math.expm1(0.4), 1e-8)


def cobham(rates, second):
    loads = np.cumsum(rates)
    return sum(rates) * second / 2 / (1 - loads) / (1 - loads + rates)


def test_priority_classes_have_cobhams_waits():
    rates = np.full(20, 0.045)
    counts = branching("classes", N=20, lam=rates).solve().mean("n").to_numpy()
    assert counts == approx(rates * (cobham(rates, 3.25) + 1), rel=1e-11)


def test_the_last_class_has_the_second_moment_of_kesten_and_runnenburg():
    # 7129.6875 is from their formula, with the lognormal's moments 3.25 and 3.25^3.
    assert covers(branching("classes").ask("moment(wait(last), 2)"), 7129.6875, 1e-6)


def test_preemption_hides_the_lower_class_from_the_higher():
    pair = model(
        "high low",
        rate(0.3, "high += 1"),
        rate(0.2, "low += 1"),
        rate(1, "high -= 1", "high > 0"),
        rate(0.5, "low -= 1", "low > 0 and high == 0"),
        lines={"low": {"count": "low", "serving": "low > 0 and high == 0"}},
    )
    assert pair.generating_function("high")(0.5) == approx(0.7 / (1 - 0.15), rel=1e-12)
    response = 2 / 0.7 + (0.3 + 0.2 * 4) / (0.7 * 0.3)
    assert covers(pair.ask("mean(response(low))"), response, 1e-10)
    assert pair.ask("lst(response(low), 1e-4)") == approx(1 - 1e-4 * response, abs=1e-6)


def test_a_moment_that_needs_more_than_the_laws_have_is_infinite():
    queue = branching("classes", service="pareto(2.5, 1)")
    assert queue.ask("mean(wait(last))") == approx(cobham(np.array([0.1, 0.2, 0.15, 0.25, 0.2]), 1.8)[-1])
    assert queue.ask("moment(wait(last), 2)") == queue.generating_function("n[0]").moment(2) == math.inf


@pytest.mark.parametrize("name", ["ring", "batch", "no_walks", "classes"])
@pytest.mark.parametrize(("load", "verdict"), [(0.999, "stable"), (1, "unstable"), (1.2, "unstable")])
def test_the_load_decides_stability_at_any_size(name, load, verdict):
    queue = branching(name, N=12, lam=[load / 12] * 12)
    assert queue.stability.verdict == verdict
    if verdict == "unstable":
        with pytest.raises(mrp.UnstableError):
            queue.ask("mean(n[0])")


def test_many_queues_can_be_checked():
    assert branching("table", N=12, lam=[0.07] * 12, stops="range(12)", gated=[1] * 12).check().ok


@pytest.mark.parametrize(
    ("near_miss", "reason"),
    [
        (lambda: branching("limited"), r"may leave customers in n\["),
        (
            lambda: branching("ring", service="deterministic(1 + 1 / (1 + n[at]))"),
            "the time that serve takes",
        ),
        (lambda: branching("ring", lam="[0.1 * (n[0] < 5), 0.1, 0.1]"), r"for arrival\[0\]"),
    ],
)
def test_a_near_miss_is_turned_down_with_the_condition_that_fails(near_miss, reason):
    with pytest.raises(mrp.InputError, match=reason):
        near_miss().generating_function("n[0]")


def test_a_derived_solution_alone_borrows_nothing_from_a_chain():
    with pytest.raises(mrp.InputError, match="cannot be derived"):
        branching("ring").solve(method="derived").interval("serve").moment(2)


@pytest.mark.parametrize(
    "subject",
    [
        chains.Leibowitz(arrival_rate=[0.1, 0.3, 0.2], discipline=["gated", "exhaustive", "gated"]),
        chains.CooperMurray(arrival_rates=[0.1, 0.3, 0.2], services=["erlang(2, 1)"] * 3),
        chains.CooperMurray(arrival_rates=[0.3, 0.4], services=["uniform(0, 2)"] * 2, discipline="gated"),
        chains.EnnsWignall(),
    ],
)
def test_the_catalogue_is_recognised_and_agrees_with_its_papers(subject):
    rows = subject.compare(max_states=10).rows.dropna(subset=["derived", "reference"])
    assert len(rows) >= 3 and rows["derived"].to_numpy() == approx(rows["reference"].to_numpy(), abs=1e-11)


def test_a_derived_column_that_differs_spoils_the_agreement():
    comparison = mrp.Comparison.of({"mean": 1.0}, {"mean": (1.0, "a formula")})
    assert comparison.with_derived({"mean": 1.0}).agree and not comparison.with_derived({"mean": 1.1}).agree


def test_a_class_that_is_chosen_by_a_minimum_is_a_priority():
    queue = model(
        {"n": {"size": 6}, "at": {"max": 6, "start": 6}},
        rate(0.1, "n[i] += 1", each="i in range(6)"),
        now("at = min(i if n[i] > 0 else 6 for i in range(6))", "at == 6 and sum(n) > 0"),
        after("deterministic(1)", "n[at] -= 1; at = 6", "at < 6"),
    )
    assert queue.ask("mean(n[5])") == approx(0.1 * (cobham(np.full(6, 0.1), 1)[-1] + 1), rel=1e-12)


def test_three_busy_gated_queues_need_no_truncation():
    solution = branching("batch", lam=[0.3] * 3).solve()
    assert "polling" in solution.method and solution.mean("first") == approx(
        0.3 * (symmetric_wait(3, 0.9, True) + 1)
    )


def test_a_gate_inside_its_queue_does_not_stall_the_truncated_chain():
    assert branching("table", lam=[0.05, 0.08, 0.04]).compare(of="n[0]", tol=1e-6).agree
