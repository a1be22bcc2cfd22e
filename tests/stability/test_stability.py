import math

import pytest
from pytest import approx

import mrp
from mrp import Outcome, Variable
from tests.helpers import MODELS, after, birth_death, gim1, mg1, model, now, rate, step

BIT = Variable(max=1)


def breakdowns(x, service="1"):
    return model(
        {"n": Variable(), "down": BIT},
        rate(x, "n += 1"),
        rate(service, "n -= 1", "n > 0 and not down"),
        rate("3 if down else 1", "down = 1 - down"),
    )


def tandem(x, first, second):
    return model("a b", rate(x, "a += 1"), first, second)


def priorities(x, laws, routed=0.0):
    outcomes = [Outcome(routed, "n[(i + 1) % 3] += 1"), Outcome(1 - routed)]
    return model(
        {"n": Variable(size=3), "at": Variable(max=3, start=3)},
        rate(x, "n[i] += 1", each="i in range(3)"),
        now("at = 0 if n[0] else 1 if n[1] else 2", "at == 3 and sum(n) > 0"),
        after(f"{laws}[i]", "n[i] -= 1; at = 3", "at == i", each="i in range(3)", outcomes=outcomes),
    )


def two_classes(x):
    events = [
        rate(x, "a += 1"),
        rate(2 * x, "b += 1"),
        rate(2, "a -= 1", "a > 0"),
        rate(4, "b -= 1", "b > 0 and a == 0"),
    ]
    return model("a b", *events)


def polled(x):
    return model(
        {"n": Variable(size=3), "at": Variable(max=2)},
        rate(x, "n[i] += 1", each="i in range(3)"),
        after("[deterministic(1), uniform(0, 1), erlang(2, 0.5)][at]", "n[at] -= 1", "n[at] > 0"),
        now("at = (at + 1) % 3", "n[at] == 0 and sum(n) > 0"),
    )


FIRST, SECOND = rate(2, "a -= 1; b += 1", "a > 0"), rate(1, "b -= 1", "b > 0")
# Each family is stable below its boundary and unstable above it.
# `tie` is the verdict exactly there, if it must be proved.
FAMILIES = {
    "M/M/1": (lambda x: birth_death(x, 1), 1, "unstable"),
    "M/M/5000": (lambda x: birth_death(x, "min(n, 5000)"), 5000, "unstable"),
    "slower past 5000": (lambda x: birth_death(x, "3 if n < 5000 else 1"), 1, "unstable"),
    "M/D/1": (lambda x: mg1(x, "deterministic(0.1)"), 10, "unstable"),
    "M/Pareto/1": (lambda x: mg1(x, "pareto(1.5, 2)"), 0.5, "unstable"),
    "GI/M/1": (lambda x: gim1(f"lognormal({1 / x}, 1)", 3), 3, "unstable"),
    "discrete time": (
        lambda x: model("n", step(x, "n += 2"), step(0.5, "n -= 1", "n > 0")),
        0.25,
        "unstable",
    ),
    "bulk service": (
        lambda x: model("n", rate(x, "n += 1"), after("erlang(2, 1)", "n -= min(n, 4)", "n > 0")),
        4,
        "unstable",
    ),
    "breakdowns": (breakdowns, 0.75, "unstable"),
    "parity": (lambda x: birth_death(x, "1 if n % 2 else 4"), 2, "unstable"),
    "feedback by elapsed": (
        lambda x: model(
            "n",
            rate(x, "n += 1"),
            after(
                "uniform(0, 2)",
                "",
                "n > 0",
                outcomes=[Outcome("elapsed / 2", "n -= 1"), Outcome("1 - elapsed / 2")],
            ),
        ),
        0.5,
        None,
    ),
    "restarts": (
        lambda x: model(
            {"n": Variable(), "f": BIT},
            rate(x, "n += 1"),
            after("deterministic(1)", "n -= 1", "n > 0 and not f"),
            rate(1, "f = 1"),
            now("f = 0", "f"),
        ),
        1 / (math.e - 1),
        "unstable",
    ),
    "settling rate": (lambda x: birth_death(x, "2 * n / (n + 1)"), 2, None),
    "settling law": (lambda x: mg1(x, "erlang(2, 1 + 3 * exp(-n / 50))"), 1, None),
    "settling with phases": (lambda x: breakdowns(x, "1 + 5 / sqrt(n)"), 0.75, None),
    "linear births": (lambda x: birth_death(f"1 + {x} * n", "n"), 1, None),
    "retrials": (
        lambda x: model(
            {"n": Variable(), "busy": BIT},
            rate(x, "n += busy; busy = 1"),
            rate("0.3 * n", "n -= 1; busy = 1", "not busy"),
            after("deterministic(1)", "busy = 0", "busy"),
        ),
        1,
        None,
    ),
    "tandem, second limits": (lambda x: tandem(x, FIRST, SECOND), 1, "unstable"),
    "tandem, first limits": (
        lambda x: tandem(x, after("deterministic(2)", "a -= 1; b += 1", "a > 0"), SECOND),
        0.5,
        "unstable",
    ),
    "two stages, first": (lambda x: mrp.load(MODELS / "two_stage.toml", lam=x), 0.6, None),
    "two stages, second": (lambda x: mrp.load(MODELS / "two_stage.toml", lam=x, mu=0.2), 0.3, None),
    "preemptive priority": (two_classes, 1, "unstable"),
    "coupled processors": (
        lambda x: model(
            "a b",
            rate(x, "a += 1"),
            rate(0.5, "b += 1"),
            rate("1 if b else 3", "a -= 1", "a > 0"),
            rate(1, "b -= 1", "b > 0"),
        ),
        2,
        "unstable",
    ),
    "three priorities": (
        lambda x: priorities(x, "[deterministic(1), erlang(2, 0.5), exponential(mean=0.5)]"),
        0.5,
        None,
    ),
    "routed priorities": (lambda x: priorities(x, "([uniform(0, 1)] * 3)", 0.25), 0.5, None),
    "two types that breed each other": (
        lambda x: model(
            "a b",
            rate(f"1 + {x} * b", "a += 1"),
            rate("a", "a -= 1", "a > 0"),
            rate("2 * a", "b += 1"),
            rate("0.5 * b", "b -= 1", "b > 0"),
        ),
        0.25,
        None,
    ),
    "exhaustive polling": (polled, 0.5, None),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_verdicts_within_a_thousandth_of_the_boundary(name):
    family, edge, tie = FAMILIES[name]
    verdicts = [family(edge * share).stability.verdict for share in (0.5, 0.999, 1, 1.001, 1.5)]
    assert verdicts[:2] + verdicts[3:] == ["stable", "stable", "unstable", "unstable"]
    assert verdicts[2] in ((tie,) if tie else ("unstable", "undecided"))


SINGLES = {
    "gene expression": (
        model(
            "m p",
            rate(10, "m += 1"),
            rate("m", "m -= 1", "m > 0"),
            rate("2 * m", "p += 1"),
            rate("p / 5", "p -= 1", "p > 0"),
        ),
        "stable",
    ),
    "M/M/infinity": (birth_death(5000, "n"), "stable"),
    "impatience": (birth_death(9, "min(n, 3) + 0.001 * max(n - 3, 0)"), "stable"),
    "impatience, general service": (
        model(
            "n",
            rate(9, "n += 1"),
            after("uniform(0, 2)", "n -= 1", "n > 0"),
            rate("0.1 * (n - 1)", "n -= 1", "n > 1"),
        ),
        "stable",
    ),
    "GI/M/infinity": (gim1("deterministic(0.01)", "n"), "stable"),
    "M/M/infinity with breakdowns": (breakdowns(50, "n"), "stable"),
    "discouraged arrivals": (birth_death("9 / (n + 1)", 1), "stable"),
    "discouraged, general service": (mg1("9 * exp(-n)", "deterministic(1)"), "stable"),
    "service that slows": (birth_death(1, "100 / n"), "unstable"),
    "logarithmic service": (birth_death(9, "log(n + 1)"), "stable"),
    "logistic growth": (birth_death("1 + 5 * n", "n * n"), "stable"),
    "catastrophes": (model("n", rate(9, "n += 1"), rate(0.01, "n = 0")), "stable"),
    "a barrier": (model("n", rate(9, "n += 1", "n != 700"), rate(1, "n -= 1", "n > 0")), "stable"),
    "a rate that reaches zero": (birth_death("max(0, 90 - n)", 1), "stable"),
    "a closed population": (
        model(
            {"a": Variable(start=300), "b": Variable()},
            rate("a", "a -= 1; b += 1"),
            rate(1, "a += 1; b -= 1", "b > 0"),
        ),
        "stable",
    ),
    "pure births": (model("n", rate(1, "n += 1")), "unstable"),
    "an unreachable bad phase": (
        model({"n": Variable(), "bad": BIT}, rate("1 + 9 * bad", "n += 1"), rate(2, "n -= 1", "n > 0")),
        "stable",
    ),
    "a reachable bad phase": (
        model(
            {"n": Variable(), "bad": BIT},
            rate("1 + 9 * bad", "n += 1"),
            rate(2, "n -= 1", "n > 0"),
            rate(1e-9, "bad = 1", "n == 40"),
        ),
        "unstable",
    ),
    "infinite servers in tandem": (
        tandem(50, rate("a", "a -= 1; b += 1"), rate("b / 9", "b -= 1")),
        "stable",
    ),
    "an overloaded third station": (
        model(
            "a b c",
            rate(1, "a += 1"),
            FIRST,
            rate(2, "b -= 1; c += 1", "b > 0"),
            rate(0.9, "c -= 1", "c > 0"),
        ),
        "unstable",
    ),
    "finite": (mrp.load(MODELS / "kanban.toml"), "stable"),
}


@pytest.mark.parametrize("name", SINGLES)
def test_verdicts_of_single_models(name):
    declared, verdict = SINGLES[name]
    assert declared.stability.verdict == verdict, declared.stability.evidence


def test_load_below_one_everywhere_is_not_called_stable():
    """Rybko and Stolyar's network: each station has load 0.7, yet it is unstable."""
    network = model(
        "a b c d",
        rate(1, "a += 1"),
        rate(1, "c += 1"),
        rate(10, "a -= 1; b += 1", "a > 0 and d == 0"),
        rate(1 / 0.6, "b -= 1", "b > 0"),
        rate(10, "c -= 1; d += 1", "c > 0 and b == 0"),
        rate(1 / 0.6, "d -= 1", "d > 0"),
    )
    assert network.stability.verdict == "unstable"


@pytest.mark.parametrize("down", ["1 + 2 / n", "1 + 0.5 / n"])  # the first is stable, the second is not
def test_a_tie_in_the_limit_is_undecided(down):
    assert birth_death(1, down).stability.verdict == "undecided"


def test_the_boundary_is_found():
    assert mrp.load(MODELS / "mg1.toml", service="uniform(1, 2)").stability_boundary("lam") == approx(
        2 / 3, rel=1e-9
    )
    assert mrp.load(MODELS / "two_stage.toml").stability_boundary("mu", 0.05, 0.5) == approx(0.2, rel=1e-6)
    with pytest.raises(mrp.InputError, match="one stable and one unstable"):
        mrp.load(MODELS / "mg1.toml").stability_boundary("lam", 0.1, 0.2)


def test_an_undecided_band_is_reported_as_a_bracket():
    curved = model(
        "n", rate("x", "n += 1"), rate("2 + (floor(sqrt(n)) % 2)", "n -= 1", "n > 0"), parameters={"x": 1}
    )
    with pytest.raises(mrp.ConvergenceError, match="undecided between") as band:
        curved.stability_boundary("x")
    assert band.value.best - band.value.error <= 2 < 3 <= band.value.best + band.value.error


def test_solve_refuses_an_unstable_model_unless_it_is_truncated():
    with pytest.raises(mrp.UnstableError, match=r"drift of \+1"):
        birth_death(2, 1).solve()
    with pytest.warns(mrp.MrpWarning, match="unstable"):
        solution = birth_death(2, 1).solve(truncate={"n": 2})
    assert (solution.mean("n"), solution.truncation.error["n"]) == (approx(10 / 7), math.inf)


def test_solve_goes_on_when_undecided_and_says_so():
    shortest = model(
        "a b",
        rate(1, "a += 1", "a * a <= b"),
        rate(1, "b += 1", "a * a > b"),
        rate(0.9, "a -= 1", "a > 0"),
        rate(0.9, "b -= 1", "b > 0"),
    )
    solution = shortest.solve()
    assert solution.stability == "undecided" and "suggests stability" in " ".join(repr(solution).split())
    assert solution.throughput(["e2", "e3"]) == approx(1, rel=1e-9)
