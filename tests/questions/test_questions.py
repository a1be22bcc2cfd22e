import json
import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import linalg, stats

import mrp
from chains import Han
from mrp import Outcome, Variable, plots
from mrp.cli import main
from tests.helpers import ROOT, after, birth_death, mg1, model, now, rate, step

BIT = Variable(max=1)


def machine(repair="deterministic(1)", fail=0.5, **tables):
    events = rate("fail", "up = 0", "up"), after(repair, "up = 1", "not up")
    return model({"up": Variable(max=1, start=1)}, *events, parameters={"fail": fail}, **tables)


def covers(answer, exact, tol=2e-8):
    return abs(answer - exact) <= answer.error + 1e-15 * abs(exact) and answer.error <= tol * max(
        1, abs(exact)
    )


def availability(t):
    """After k whole repairs, the machine has run for t - k and failed k times."""
    return sum(stats.poisson(0.5 * (t - k)).pmf(k) for k in range(int(t) + 1))


@pytest.mark.parametrize("t", [0, 0.5, 1, 2.5, 3, 40])
def test_availability_under_a_clock(t):
    assert covers(machine().ask(f"mean(up, t={t})"), availability(t))
    assert machine().distribution_at(t)[1] == approx(availability(t), abs=1e-8)


def test_a_list_of_times_gives_a_series_and_a_table():
    found = machine().ask("mean(up, t=[1, 2, 5])")
    assert found.to_dict() == approx({t: availability(t) for t in (1, 2, 5)}, abs=1e-8)
    assert max(found.attrs["error"].values()) < 1e-8
    assert machine().distribution_at([1, 2, 5]).loc[1].tolist() == approx(found.tolist(), abs=1e-8)
    laws = {"up": "exponential(rate=0.5)", "down": "deterministic(1)"}
    process = mrp.MarkovRenewalProcess([[0, 1], [1, 0]], laws, ["up", "down"])
    assert process.distribution_at([2, 5]).loc["up"].tolist() == approx(found.tolist()[1:], abs=1e-7)


def test_the_renewal_function():
    renewals = model({"odd": BIT}, after("life", "odd = 1 - odd"), parameters={"life": "uniform(0, 1)"})
    assert covers(renewals.ask("total(1, at=e0, t=1)"), math.e - 1)
    assert covers(
        renewals.with_parameters(life="erlang(2, 2)").ask("total(1, at=e0, t=3)"), 1.25 + math.exp(-6) / 4
    )
    ticks = renewals.with_parameters(life="deterministic(1)").ask("total(1, at=e0, t=[2.5, 3])")
    assert ticks.tolist() == approx([2, 3], abs=1e-7)  # what happens exactly at t has happened


@pytest.mark.parametrize("unit", [1, 1e-6, 1e7])
@pytest.mark.parametrize("repair", ["exponential(mean={})", "gamma(1, {})"])
def test_totals_of_two_states_in_any_unit(repair, unit):
    declared, t, r = machine(repair.format(unit), 0.5 / unit), 3 * unit, 0.1 / unit
    up = 2 / 3 * -math.expm1(-0.3) / 0.1 + 1 / 3 * -math.expm1(-4.8) / 1.6
    assert declared.ask(f"total(up, t={t}, discount={r})") == approx(up * unit, rel=1e-8)
    assert covers(declared.ask(f"total(1, before=e0, t={t}, discount={r})"), up / 2)
    assert declared.ask(f"total(up, discount={r})") == approx((20 / 3 + 1 / 4.8) * unit, rel=1e-10)
    assert declared.ask("total(up)") == math.inf and declared.ask("total(-up, until=not up)") == approx(
        -2 * unit
    )


def test_a_stiff_horizon_is_squared():
    assert covers(
        machine("exponential(rate=1e6)", 1).ask("total(1 - up, t=1e6)"), 1e6 / (1e6 + 1) - (1e6 + 1) ** -2
    )


def test_totals_in_discrete_time():
    cohort = mrp.load(ROOT / "examples" / "cohort.toml")
    P, cost = np.array([[0.89, 0.1], [0.3, 0.5]]), np.array([100, 4000])
    visits = np.linalg.inv(np.eye(2) - P)
    found = cohort.solve().results
    assert found["cost"] == approx(
        sum(np.linalg.matrix_power(P / 1.03, k) for k in range(30))[0] @ cost, rel=1e-12
    )
    assert found[["illnesses", "never_ill"]].tolist() == approx([0.1 * visits[0, 0], 1 / 11], rel=1e-12)
    for_ever = np.linalg.solve(np.eye(2) - P / 1.03, cost)[0]
    for horizon in ("", ", t=1000000"):
        assert covers(cohort.ask(f"total(yearly_cost[health], discount=0.03{horizon})"), for_ever)
    chain = cohort.to_chain()
    assert chain.total({0: 100, 1: 4000}, t=30, discount=0.03) == approx(found["cost"], rel=1e-12)
    assert chain.total(lambda state: 1, until=2, start=1) == approx(visits[1].sum(), rel=1e-12)


def test_totals_on_a_generator():
    Q = np.array([[-1.0, 1, 0], [2, -5, 3], [0, 4, -4]])
    block = linalg.expm(np.block([[Q, np.array([[1.0], [-2], [7]])], [np.zeros((1, 4))]]) * 2)
    assert mrp.ContinuousChain(Q).total([1, -2, 7], t=[0, 2]).tolist() == approx([0, block[0, 3]], rel=1e-12)
    with pytest.raises(mrp.InputError, match="each of the 3 states"):
        mrp.ContinuousChain(Q).total([1, 2])


def test_infinite_models_are_cut_for_the_question():
    assert covers(birth_death(500, "n").ask("mean(n, t=0.7)"), 500 * -math.expm1(-0.7))
    assert covers(model("n", rate(2, "n += 1")).ask("total(n, t=30)"), 900)
    assert covers(
        model("n", rate(1, "n += 1")).ask("mean(1e60 * (n == 60), t=2)"), 1e60 * stats.poisson(2).pmf(60)
    )
    queue = mg1(0.8, "deterministic(1)")
    assert covers(queue.ask("total(n, until=n == 0)", start={"n": 1}), 15)
    assert covers(queue.ask("total(1, at=e1, until=n == 0)", start={"n": 1}), 5)
    assert covers(queue.ask("mean(n, t=0.5)", start={"n": 3}), 3.4)
    ruin = birth_death(0.5, 1).ask("chance(n == 40, unless=n == 0)", start={"n": 1})
    assert ruin.is_proved and ruin == approx(1 / (2**40 - 1), rel=1e-10)


def test_a_start_may_be_a_distribution():
    queue = birth_death(0.5, 1)
    stationary = queue.solve().distribution()
    assert queue.ask("mean(n, t=2)", start=stationary) == approx(1, abs=1e-8)
    assert queue.ask("mean(time_to(n == 0))", start=stationary) == approx(2, abs=1e-7)
    with pytest.raises(mrp.InputError, match="named after variables"):
        queue.ask("mean(n, t=2)", start=pd.Series([0.5, 0.5]))


def test_long_run_questions_share_a_solution_and_carry_bounds():
    queue = mg1(
        0.5, "erlang(2, 1)", measures={"busy": "n > 0"}, results={"delay": "mean(n) / throughput(e1)"}
    )
    found = queue.ask(["delay", "busy", "mean(n, before=e0)", "mean(n, at=e0) > 1.8", "2 * delay"])
    assert found.tolist() == approx([1.75, 0.5, 0.875, 1, 3.5], abs=1e-8) and all(
        found.attrs["is_proved"].values()
    )
    assert covers(queue.ask("delay"), 1.75, 1e-9)
    assert covers(birth_death(0.5, 1).ask("mean((n - mean(n)) ** 2)"), 2)
    assert birth_death(0.5, 1).ask("interval(e1)").cdf(2) == approx(1 - math.exp(-1), abs=1e-7)
    assert covers(machine().ask("quantile(time_to(not up), 0.5)"), 2 * math.log(2), 1e-7)


def test_the_long_run_of_several_closed_classes_is_their_mixture():
    assert (
        model({"s": Variable(max=2)}, rate(1, "s = 1", "s == 0"), rate(3, "s = 2", "s == 0")).ask("mean(s)")
        == 1.75
    )


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ("mean(up) + mean(upp)", r"character 17: unknown name 'upp'. Did you mean 'up'\?\n.*\n {20}\^\^\^$"),
        ("up + 1", "Ask for mean"),
        ("mean(up, at=e7)", "character 13: unknown event"),
        ("mean(up, time=1)", "unknown argument of mean 'time'"),
        ("total(up, t=-1)", "at least 0"),
        ("mean(up, t=up)", "Ask for mean"),
        ("lst(up, 0.5)", "a law is needed"),
        ("mean(up", "cannot read"),
        ("__import__('os')", "syntax that the model language lacks"),
        ("mean(up) / 0", "undefined"),
        ("meen(up)", "Did you mean 'mean'"),
    ],
)
def test_a_bad_question_is_pointed_at(question, message):
    with pytest.raises(mrp.InputError, match=message):
        machine().ask(question)


def test_results_are_checked_with_the_model():
    with pytest.raises(mrp.InputError, match="circle: a -> b -> a"):
        machine(results={"a": "b", "b": "a + 1"})
    with pytest.raises(mrp.InputError, match=r"parameters\.fail: nan"):
        machine(fail=math.nan)


def test_new_words_give_way_to_the_users_own():
    names = {"total": 3, "comb": 4, "ceil": 2.5, "chance": 0.5}
    declared = model({"k": Variable(max=5)}, rate("chance", "k = (k + 1) % 6"), parameters=names)
    assert declared.ask("total + comb(comb, 2) + ceil(ceil) + factorial(total)") == 18
    assert declared.ask("mean(comb(5, k) + factorial(k))") == approx((32 + 154) / 6)
    assert declared.ask_simulator("mean(comb(5, k) + factorial(k))", events=50_000, seed=1) == approx(
        31, rel=0.05
    )


SHOP = model(
    {"n": Variable(max=5), "broken": BIT, "scrap": BIT},
    rate(0.8, "n += 1", "n < 5"),
    after(
        "uniform(0.5, 1.5)",
        "n -= 1",
        "n > 0 and not broken",
        outcomes=[Outcome("elapsed / 4", "scrap = 1"), Outcome("1 - elapsed / 4")],
    ),
    now("scrap = 0; broken = 1", "scrap"),
    after("erlang(2, 1)", "broken = 0", "broken"),
)
SLOTS = model(
    {"n": Variable(max=5), "broken": BIT},
    step(0.3, "n += 1", "n < 5"),
    step(0.3, "n -= 1; broken = 1", "n > 0"),
    now("broken = 0", "broken"),
)


@pytest.mark.parametrize("declared", [SHOP, SLOTS])
def test_the_simulator_agrees(declared):
    questions = [
        *(
            "mean(n, t=4)",
            "total(n, t=6, discount=0.2)",
            "total(n, at=e2, t=6)",
            "total(n, before=e1, discount=0.3)",
        ),
        *("total(1, at=e0, until=n == 3)", "chance(n == 3, within=7)", "mean(time_to(n == 2))"),
        *("mean(n, at=e1) / throughput(e0)", "moment(interval(e1), 2)", "chance(n == 4, unless=n == 0)"),
    ]
    exact = declared.ask(questions, 1e-6, start={"n": 1})
    simulated = declared.ask_simulator(
        questions, start={"n": 1}, replications=6000, events=100_000, seed=3, confidence=0.9999
    )
    half = pd.Series(simulated.attrs["error"])
    assert ((exact - simulated).abs() <= half).all() and (half < 0.15 * exact).all()


def priced(**parameters):
    results = {"cost": "price * speed + mean(n)"}
    values = {"lam": 0.6, "speed": 1, "shape": 2, "price": 3} | parameters
    return mg1("lam", "gamma(shape, 1 / speed)", parameters=values, results=results)


def test_sensitivities_reach_inside_laws():
    found = priced().sensitivities("cost")
    exact = {"lam": 4.9375, "speed": 3 - 2.9625, "shape": -0.1125, "price": 1}
    assert all(abs(found[name] - exact[name]) <= found.attrs["error"][name] < 1e-4 for name in exact)
    assert priced().sensitivities("mean(n)", elasticities=True)["lam"] == approx(
        4.9375 * 0.6 / 1.275, rel=1e-6
    )
    assert Han().sensitivities("mean(q1)")["arrival_rate"] == approx(1 / 0.6 / 0.25, rel=1e-6)


def test_sensitivities_leave_out_what_is_not_smooth():
    parameters = {"rates": [1.0, 2.0], "servers": 1, "room": 900, "leak": 0}
    events = rate("rates[0]", "n += 1", "n < room"), rate("(rates[1] + leak) * min(n, servers)", "n -= 1")
    found = model({"n": Variable(max="room")}, *events, parameters=parameters).sensitivities(
        "mean(n) + mean(n, at=e1)"
    )
    assert found.drop("servers", errors="ignore").to_dict() == approx(
        {"rates[0]": 4, "rates[1]": -2, "leak": -2}, rel=1e-6
    )
    assert "servers" not in found


def test_sensitivities_of_other_questions_are_extrapolated():
    found = machine().sensitivities("mean(up, t=0.5)")
    assert abs(found["fail"] + 0.5 * math.exp(-0.25)) <= found.attrs["error"]["fail"] < 1e-5


def test_a_continuous_optimum_passes_over_unstable_points():
    queue = birth_death(1, "speed", parameters={"speed": 2})
    best = mrp.optimise(queue, minimise="4 * speed + mean(n)", over={"speed": (0.1, 5)})
    assert (best.parameters["speed"], best.value) == approx((1.5, 8), rel=1e-5) and not best.is_exhaustive
    assert "unstable" in set(best.tried["status"]) and "local" in repr(best)
    held = mrp.optimise(queue, minimise="speed", over={"speed": (0.1, 5)}, subject_to="mean(n) <= 0.5")
    assert 3 <= held.parameters["speed"] <= 3 + 1e-5


def test_whole_numbers_are_searched_exhaustively_and_mixed_with_ranges():
    queue = birth_death(3, "speed * min(n, servers)", parameters={"servers": 9, "speed": 1})
    best = mrp.optimise(
        queue, minimise="servers", over={"servers": range(1, 60)}, subject_to="mean(n >= servers) < 0.2"
    )
    assert best.parameters == {"servers": 6} and best.is_exhaustive and len(best.tried) == 6  # by Erlang's C
    over = {"servers": [1, 2], "speed": (1, 9)}
    mixed = mrp.optimise(queue, maximise="-mean(n) - 3 * servers * speed", over=over)
    assert mixed.parameters == approx({"servers": 1, "speed": 4}, rel=1e-4)
    with pytest.raises(mrp.ConvergenceError, match="no point that was tried is feasible"):
        mrp.optimise(queue, minimise="mean(n)", over={"servers": [1, 2]})


def test_a_large_grid_is_searched_locally():
    over = {"speed": range(100), "price": range(100)}
    best = mrp.optimise(
        priced(), minimise="(speed - 70) ** 2 + (price - 3) ** 2", over=over, subject_to="speed + price <= 71"
    )
    assert best.parameters == {"speed": 69, "price": 2} and not best.is_exhaustive


def test_sweeps_simulations_and_plots_take_results():
    table = mrp.sweep(priced(), {"lam": [0.6, 1.2]})
    assert table["cost"][0] == approx(4.275) and table["status"].tolist() == ["ok", "unstable"]
    assert plots.sweep(table, "lam", "cost").get_ylabel() == "cost"
    run = priced().simulate(200_000, seed=1, confidence=0.999).results.loc["cost"]
    assert run["low"] < 4.275 < run["high"]
    assert plots.curve(machine().ask("mean(up, t=[1, 2])")).get_ylabel() == "mean(up)"
    ranked = plots.sensitivities(priced().sensitivities("cost"))
    assert [label.get_text() for label in ranked.get_yticklabels()] == ["speed", "shape", "price", "lam"]


def printed(capsys, *words, status=0):
    assert main([*map(str, words), "--json"]) == status
    return json.loads(capsys.readouterr().out)


def test_the_examples_are_answered_from_the_command_line(capsys, tmp_path):
    raid, stock = (ROOT / "examples" / f"{name}.toml" for name in ("raid", "inventory"))
    second = -math.expm1(-7 * 24 / 5e5)
    hours = (5e5 / 8 + second * 5e5 / 7) / second
    found = printed(capsys, "ask", raid)["answers"]
    assert found["years_to_loss"] == approx(hours / 8760, rel=1e-10)
    assert found["loss_in_five_years"] == approx(43800 / hours, rel=1e-3)
    safe = printed(
        capsys,
        "optimise",
        raid,
        "--minimise",
        "spare",
        "--over",
        "spare=0..3",
        "--subject-to",
        "loss_in_five_years < 1e-5",
    )
    assert safe["parameters"] == {"spare": 2} and safe["is_exhaustive"]
    assert printed(capsys, "solve", raid)["ending"]["mean"] == approx(hours, rel=1e-10)
    assert printed(capsys, "ask", stock, "orders")["answers"]["orders"] > 0
    simulated = printed(
        capsys, "ask", raid, "--simulate", "--seed", 1, "--set", "disk_life=80", "mean(down, t=9)"
    )
    assert 0 < simulated["error"]["mean(down, t=9)"] < 0.03
    assert main(["plot", str(raid), "--output", str(tmp_path / "raid.png")]) == 0


def test_a_missed_tolerance_still_prints_the_best_answer(capsys):
    queue = ROOT / "tests" / "data" / "models" / "mg1.toml"
    assert main(["solve", str(queue), "--max-states", "40"]) == 1
    assert "estimated error" in capsys.readouterr().out


def test_a_catalogue_models_output_says_what_it_is(capsys):
    assert main(["check", "han"]) == 0 and capsys.readouterr().out.startswith("Customers pass through")


@pytest.mark.parametrize(
    "question", ["mean(n)", "throughput(done)", "mean(n, before=done)", "mean(n, at=come)"]
)
def test_slopes_beneath_a_clock_that_can_be_cancelled_match_differences_of_whole_solves(question):
    outcomes = [{"probability": "p", "then": "n -= 1"}, {"probability": "1 - p"}]
    model = mrp.Model(
        parameters={"lam": 0.9, "leave": 0.3, "p": 0.8, "length": 1.1},
        variables={"n": {"max": 6}},
        events={
            "come": {"when": "n < 6", "rate": "lam", "then": "n += 1"},
            "go": {"when": "n > 0", "rate": "leave * n", "then": "n -= 1"},
            "done": {"when": "n > 0", "after": "deterministic(length / (1 + (n > 2)))", "outcomes": outcomes},
        },
    )
    for name, slope in model.sensitivities(question).items():
        low, high = (
            model.with_parameters(**{name: model.parameters[name] + h}).ask(question) for h in (-1e-5, 1e-5)
        )
        assert slope == approx((high - low) / 2e-5, abs=1e-7)
