import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, special, stats

import mrp
from chains import Han
from mrp import Outcome, Variable
from tests.helpers import ROOT, after, birth_death, gim1, mg1, model, now, rate, step
from tests.lyapunov import known


def closely(value, rel=1e-9):
    return approx(value, rel=rel, abs=0)


@pytest.mark.parametrize(
    "service", ["deterministic(1)", "gamma(0.3, 1)", "lognormal(1, 3)", "pareto(3.5, 1)", "weibull(0.4, 1)"]
)
def test_mg1_follows_pollaczek_and_khinchine(service):
    law, lam, z = mrp.law(service), 0.7, np.array([0, 0.5, -0.9, 0.3 + 0.8j])
    function, kernel = mg1(lam, service).generating_function("n", at="e1"), law.lst(lam * (1 - z))
    assert function(z) == approx((1 - lam) * (1 - z) * kernel / (kernel - z), abs=1e-11)
    wait = lam * law.moment(2) / (2 * (1 - lam))
    second = 2 * wait**2 + lam * law.moment(3) / (3 * (1 - lam)) + 2 * wait + law.moment(2)  # Takacs
    assert [function.mean, function.moment(2)] == closely(
        [lam * (wait + 1), lam**2 * second + lam * (wait + 1)]
    )
    assert function(1) == approx(1, abs=1e-13)


def test_a_moment_that_the_law_lacks_is_infinite():
    function = mg1(0.5, "pareto(2.5, 1)").generating_function("n")
    assert (function.mean, function.moment(2), function.decay) == (closely(0.95), math.inf, 1)


def test_probabilities_keep_their_digits_far_into_the_tail():
    geometric = 0.7 * 0.3 ** np.arange(400)
    assert mg1(0.3, "gamma(1, 1)").generating_function("n").probabilities(400) == closely(geometric)
    assert birth_death(0.3, 1).generating_function("n").probabilities(400) == closely(geometric)
    assert birth_death(3, "n").generating_function("n").probabilities(150) == closely(
        stats.poisson(3).pmf(range(150))
    )


def test_the_decay_is_that_of_the_slowest_part():
    root = optimize.brentq(lambda z: math.exp(0.8 * (z - 1)) - z, 1.1, 5, xtol=1e-15)
    assert mg1(0.8, "deterministic(1)").generating_function("n").decay == closely(1 / root)
    resting = model(
        {"n": Variable(), "on": Variable(max=1)},
        *(
            rate(0.5, "n += 1"),
            rate(1, "n -= 1; on = n > 0", "on"),
            after("erlang(2, 40)", "on = n > 0", "not on"),
        ),
    )
    assert resting.generating_function("n").decay == closely(10 / 11)
    assert [birth_death(0.25, 1).generating_function(of).decay for of in ("2 * n", "n > 3")] == closely(
        [0.5, 0]
    )


@pytest.mark.parametrize(
    "gap", ["deterministic(1.25)", "lognormal(1.25, 2)", "pareto(1.5, 1.25)", "erlang(3, 1.001)"]
)
def test_gim1_is_geometric_at_arrivals(gap):
    law = mrp.law(gap)
    idle = optimize.brentq(lambda s: law.one_minus_lst(s) / s - 1, 1e-6, 1, xtol=1e-16)
    function = gim1(gap, 1).generating_function("n", at="e0", before=True)
    assert function.probabilities(50) == closely(idle * (1 - idle) ** np.arange(50), 1e-8)
    assert function.decay == closely(1 - idle)
    assert gim1(gap, 1).generating_function("n").mean == closely(1 / (law.mean * idle), 1e-8)


@pytest.mark.parametrize(
    ("declared", "exact"),
    [
        (mg1(0.5, "pareto(2.5, 1)"), 0.95),
        (mg1(0.7, "lognormal(1, 3)"), 0.7 + 0.49 * 10 / 0.6),
        (mg1(0.99999, "deterministic(1)"), 0.99999 + 0.99999**2 / (2 * (1 - 0.99999))),
        (mrp.load(ROOT / "tests" / "data" / "hard" / "outages.toml"), 2.000002000003),
    ],
)
def test_solve_turns_to_it_where_truncation_is_slow(declared, exact):
    solution = declared.solve()
    assert "matrix-analytic" in solution.method and "not truncated" in repr(solution)
    assert not solution.truncation.bounds and not solution.truncation.is_proved
    assert abs(solution.mean("n") - exact) <= solution.truncation.error["n"] <= 1e-9 * max(1, exact)


def test_the_views_work_on_a_derived_solution():
    solution, law = mg1(0.5, "pareto(2.5, 1)").solve(), mrp.pareto(2.5, 1)
    assert solution.throughputs.tolist() == closely([0.5, 0.5])
    assert solution.distribution("n > 0", at="e1").tolist() == closely([0.5, 0.5])
    assert solution.mean("max(n - 1, 0)") == closely(0.45) and solution.mean("0.5 ** n") == closely(
        0.25 * law.lst(0.25) / (law.lst(0.25) - 0.5)
    )
    with pytest.warns(mrp.MrpWarning, match="too large to list"):
        assert solution.distribution("n")[1] == closely(0.5 * (1 / law.lst(0.5) - 1))
    assert solution.interval("e1").moment(2) == closely(law.moment(2) + 0.5 * (8 + 4))


def test_a_light_variable_is_cut_and_counts_as_phases():
    solution = Han(arrival_rate=0.3, service="lognormal(1, 2)", second_rate=8).solve()
    assert "matrix-analytic" in solution.method and list(solution.truncation.bounds) == ["q2"]
    assert [solution.mean("q1 > 0"), solution.mean("q2 > 0")] == closely([0.5, 0.025], 1e-8)


@st.composite
def levels(draw):
    """A queue with phases, batches, a threshold, immediate events, and a clock on some side."""
    speeds = [draw(st.floats(0.3, 2)) for _ in range(4)]
    up, down, top = (draw(st.integers(1, 3)) for _ in range(3))
    law = draw(
        st.sampled_from(["deterministic({})", "erlang(2, {})", "uniform(0, 2 * {})", "lognormal({}, 0.5)"])
    )
    side = draw(st.sampled_from(["none", "arrival", "service", "phase", "steps"]))
    speed, kind = 0.25 * down / up, step if side == "steps" else rate
    arrive = {"then": f"n += {up}", "outcomes": [Outcome(0.3, "n += 1"), Outcome(0.7, "k = 0")]}
    serve = {"then": f"n -= min(n, {down})", "when": "n > 0"}
    turn = {"then": "k += 1", "when": f"k <= {top}"}
    events = [
        after(law.format(1 / speed), **arrive)
        if side == "arrival"
        else kind(f"{speed} * (1 + (n < 3)) / 9", **arrive),
        after(law.format(0.5), **serve)
        if side == "service"
        else kind(f"(2 + k * {speeds[0]}) / {1 if side == 'arrival' else 18}", **serve),
        after("deterministic(0.7)", **turn) if side == "phase" else kind(speeds[1] / 9, **turn),
        now(f"k = 0; n += {int(side != 'arrival')}", f"k > {top}"),  # beneath a long clock, one way only
    ]
    return model({"n": Variable(), "k": Variable(max=top + 1)}, *events)


@settings(max_examples=25)
@given(
    levels(),
    st.sampled_from([(None, False), ("e0", True), ("e1", False), ("e3", False), (["e0", "e2"], True)]),
)
def test_the_derived_and_the_truncated_answers_agree(declared, observation):
    if declared.stability.verdict == "stable":
        function, solution = (
            declared.generating_function("n + k", *observation),
            declared.solve(1e-11, max_states=10**5),
        )
        chances = solution.distribution("n + k", *observation).reindex(range(12), fill_value=0).to_numpy()
        assert function.probabilities(12) == approx(chances, abs=1e-10)
        assert function.moment(2) == closely(solution.mean("(n + k) ** 2", *observation), 1e-7)
        assert function(-0.5) == approx(solution.mean("(-0.5) ** (n + k)", *observation), abs=1e-10)


def line(*loads, serves="n[i] > 0"):
    size = len(loads)
    moves = [
        rate(
            1 / load, f"n[{i}] -= 1" + f"; n[{i + 1}] += 1" * (i + 1 < size), serves.replace("[i]", f"[{i}]")
        )
        for i, load in enumerate(loads)
    ]
    return model({"n": Variable(size=size)}, rate(1, "n[0] += 1"), *moves, measures={"m": "sum(n)"})


def test_a_network_has_a_product_form():
    solution, k = line(*[0.9] * 6).solve(), np.arange(60)
    total = stats.nbinom(6, 0.1)
    assert solution.method == "product form" and solution.measures["m"] == closely(54)
    assert solution.mean("sum(n) > 100") == closely(total.sf(100))
    assert solution.mean("max(n) < 20") == closely((1 - 0.9**20) ** 6)
    assert solution.mean("(n[0] - n[1]) ** 2 * n[2]") == closely(180 * 9)
    assert solution.mean("sum(n)", at="e3") == closely(55) and solution.throughput("e6") == closely(1)
    assert solution.distribution(["n[0]", "n[1]"])[2, 1] == closely(0.01 * 0.9**3)
    function = line(*[0.9] * 6).generating_function("sum(n)", at="e6")
    assert function.probabilities(60) == closely(total.pmf(k)) and function.moment(2) == closely(
        total.moment(2)
    )
    assert (function(0.5j), function.decay) == closely(((0.1 / (1 - 0.45j)) ** 6, 0.9))


@pytest.mark.parametrize("seed", range(4))
def test_stations_may_have_several_servers(seed):
    declared, _ = known.jackson(random := np.random.default_rng(seed), 0.7, several=True)
    station = int(random.integers(2))
    function = declared.generating_function(f"n[{station}]")
    chances = function.probabilities(9)
    offered = chances[1] / chances[0]
    servers = round(offered / function.decay)
    assert function.mean == closely(known.erlang_c_mean(offered, servers))
    assert chances[:servers] == closely(
        chances[0] * offered ** np.arange(servers) / special.factorial(range(servers))
    )


@pytest.mark.parametrize(
    ("events", "reason"),
    [
        (
            [rate(1, "a += 1"), rate(3, "a -= 1; b += 1", "a > 0 and b < 500")],
            "more than the count at its own",
        ),
        ([rate(1, "a += 2"), rate(3, "a -= 1; b += 1", "a > 0")], "exactly one customer"),
        ([rate(1, "a += 1", "a != 900"), rate(3, "a -= 1; b += 1", "a > 0")], "balance equations fail"),
        (
            [rate(1, "a += 1"), rate(3, "a -= 1; b += 1", "a > 0"), rate(1e-9, "a -= 1", "a > 70")],
            "balance equations fail",
        ),
        (
            [rate(1, "a += 1"), after("deterministic(0.3)", "a -= 1; b += 1", "a > 0")],
            "does not fire at a rate",
        ),
    ],
)
def test_a_network_that_nearly_has_a_product_form_is_turned_down(events, reason):
    with pytest.raises(mrp.InputError, match=f"no product form: .*{reason}"):
        model("a b", *events, rate(3, "b -= 1", "b > 0")).generating_function("b")


def test_what_is_no_count_or_is_unstable_is_refused():
    for of in ("n / 2", "n - 1", "n * n"):
        with pytest.raises(mrp.InputError, match="whole values"):
            birth_death(1, 2).generating_function(of)
    with pytest.raises(mrp.UnstableError):
        birth_death(2, 1).generating_function("n")


def test_compare_needs_no_formula_and_holds_one_against_both():
    queue = mg1(0.5, "erlang(2, 1)")
    result = queue.compare()
    assert (
        result.agree and result.rows.loc["n", "reference"] == closely(0.875) and len(result.convergence) > 1
    )
    wrong = queue.compare(lambda z: 1 / (2 - z), "n")
    assert not wrong.agree and wrong.rows["derived"].tolist() == approx(
        wrong.rows["chain"].tolist(), abs=1e-9
    )


def test_a_tolerance_that_cannot_fit_is_refused_early_with_one_that_can():
    blocked = line(*[0.6] * 4, serves="n[i] > 0 and n[3] != 7 or n[i] > 2")
    with pytest.raises(mrp.ConvergenceError, match=r"limit is 300,000. tol = .* should fit") as refusal:
        blocked.solve(max_states=300_000)
    assert refusal.value.best.size < 200_000


def test_states_in_which_only_higher_levels_regenerate_are_kept():
    """An arrival of 3 resets k, and one of 4 does not. So with k = 1, the least level after one is 4."""
    outcomes = [Outcome(0.3, "n += 4"), Outcome(0.7, "n += 3; k = 0")]
    variables = {"n": Variable(), "k": Variable(max=1)}
    others = rate("2 + k", "n -= 1", "n > 0"), rate(0.5, "k = 1 - k")
    general = model(variables, after("erlang(2, 3)", "", outcomes=outcomes), *others)
    in_stages = model(
        variables | {"stage": Variable(max=1)},
        rate(2 / 3, "stage = 0", "stage == 1", outcomes=outcomes),
        rate(2 / 3, "stage = 1", "stage == 0"),
        *others,
    )
    expected = in_stages.solve(truncate={"n": 150}).distribution("n").to_numpy()[:10]
    assert general.generating_function("n").probabilities(10) == approx(expected, abs=1e-11)
