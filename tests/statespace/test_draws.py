"""Draws in assignments: in the solver, the stability check and the simulator."""

import math

import pytest
from pytest import approx
from scipy import optimize, stats

import mrp
from mrp import Outcome
from tests.helpers import after, model, rate, step


def slots(lam):
    return model("n", step(1, f"n = max(n - 1, 0) + poisson({lam})"))


def branching(mean):
    return model({"n": {"start": 1}}, step(1, f"n = poisson({mean} * n)"))


def test_a_slotted_queue_by_truncation_and_by_its_generating_function():
    found = slots(0.9).ask("mean(n)")
    assert abs(found - 4.95) <= found.error < 1e-8 and slots(0.9).generating_function("n").mean == approx(
        4.95
    )


def test_batches_under_a_clock_and_their_slopes():
    events = rate("lam", "n += geometric(size)"), after("deterministic(1)", "n -= 1", "n > 0")
    batches = model("n", *events, parameters={"lam": 0.2, "size": 3})
    # The mean is r + r (r + 2 size - 2) / (2 (1 - r)), where r = lam size.
    assert batches.ask("mean(n)") == approx(4.05, rel=1e-8)
    assert batches.sensitivities("mean(n)").tolist() == approx([3 * 16.125, 0.2 * 16.125 + 1.5], rel=1e-5)


@pytest.mark.parametrize(
    ("subject", "verdict"),
    [
        (slots(0.999), "stable"),
        (slots(1.001), "unstable"),
        (branching(0.99), "stable"),
        (branching(1.01), "unstable"),
        (model("n", rate(0.0009, "n += geometric(1000)"), rate(1, "n -= 1", "n")), "stable"),
        (model("n", rate(1.1, "n += 1"), rate(1, "n = max(n - poisson(1), 0)")), "unstable"),
        (model("a b", step(1, "b = binomial(b, 0.5) + poisson(a); a = poisson(0.4 * b + 1)")), "stable"),
        (model("n", step(1, "n = 1 + poisson(0.5) * poisson(0.5) * n")), "undecided"),
    ],
)
def test_verdicts(subject, verdict):
    assert subject.stability.verdict == verdict


def test_extinction_and_thinning():
    assert branching(1.5).ask("chance(n == 0)") == approx(
        optimize.brentq(lambda q: math.exp(1.5 * (q - 1)) - q, 0, 0.9)
    )
    thinned = model("n", step(1, "n = binomial(n, 0.9) + poisson(2)")).solve().distribution("n")
    assert thinned[[0, 20, 40]].tolist() == approx(stats.poisson.pmf([0, 20, 40], 20), rel=1e-6)


def test_wright_and_fisher():
    drift = model({"k": {"max": 500, "start": 30}}, step(1, "k = binomial(500, k / 500)"))
    assert drift.ask("chance(k == 500)") == approx(0.06, rel=1e-10)


def test_a_rare_value_keeps_its_digits():
    once = model(
        {"n": {"max": 60}, "done": {"max": 1}}, step(1, "n = min(poisson(1), 60); done = 1", "not done")
    )
    assert once.ask("chance(n == 50)") == approx(stats.poisson.pmf(50, 1), rel=1e-9)


def test_each_draw_is_its_own_but_an_assigned_value_is_shared():
    outcomes = [Outcome("a / 6", "c = 1"), Outcome("1 - a / 6")]
    dice = model(
        {name: {"max": 12} for name in "abc"},
        step(1, "a = die; b = a + die", "a == 0", outcomes=outcomes),
        parameters={"die": "choice([1, 2, 3, 4, 5, 6])"},
    )
    questions = ["mean(b == 7, t=1)", "mean(a * c, t=1)", "mean(comb(b, 2) - factorial(a), t=1)"]
    known = [1 / 6, 91 / 36, (35 / 6 + 42) / 2 - 873 / 6]
    assert dice.ask(questions).tolist() == approx(known)
    run = dice.ask_simulator(questions, seed=1, replications=3000)
    assert all(abs(run[q] - x) < 2 * run.attrs["error"][q] for q, x in zip(questions, known, strict=True))


def test_the_simulator_draws_for_itself():
    mixed = model("n", step(1, "n = binomial(n, 0.5) + poisson(1) + geometric(2)"))
    found = mixed.simulate(100_000, seed=1).mean("n")
    assert abs(found.value - 6) < 2 * found.half_width < 0.15


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (rate("poisson(1)", ""), "only in `then`"),
        (rate(1, "n = geometric(0.5)"), "at least 1"),
        (rate(1, "n = choice([1, 2], [0.5, 0.6])"), "sum to 1"),
        (rate(1, "n = binomial(2)"), r"write binomial\(count, chance\)"),
        (rate(1, "n = binomial(2, n + 0.5)"), r"in state \(n=1\).*a chance from 0 to 1"),
        (rate(1, "n = poisson(1)"), "above its maximum"),
    ],
)
def test_bad_draws_are_errors(event, message):
    with pytest.raises(mrp.InputError, match=message):
        model({"n": {"max": 2}}, event).solve()
