"""Waiting and response times, against closed forms, Little's law and simulated customers."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import mrp
from chains import CooperMurray
from mrp import Event, Line, plots
from tests.helpers import ROOT, after, birth_death, mg1, model, now, rate, step

ORDERS = "fifo", "lifo", "random"


def line(serving="n > 0", **more):
    return {"q": Line(count="n", serving=serving, **more)}


def centre(load, agents, patience=0.0, order="fifo"):
    events = rate(load, "n += 1"), rate(1, "n -= 1", copies=f"min(n, {agents})")
    giving_up = rate(f"{patience} * (n - {agents})", "n -= 1", f"n > {agents}")
    return model("n", *events, giving_up, lines=line(f"min(n, {agents})", order=order, abandon=["e2"]))


def erlang_c(load, agents):
    blocking = 1.0
    for k in range(1, agents + 1):
        blocking = load * blocking / (k + load * blocking)
    return blocking / (1 - load / agents * (1 - blocking))


@pytest.mark.parametrize(("load", "agents"), [(0.99, 1), (95, 100), (480, 500)])
def test_the_wait_with_many_servers_is_erlangs(load, agents):
    waits, spare = erlang_c(load, agents), agents - load
    for question, known in (
        ("cdf(wait(q), 0.1)", 1 - waits * math.exp(-0.1 * spare)),
        ("quantile(wait(q), 0.95)", math.log(waits / 0.05) / spare),
        ("mean(response(q))", 1 + waits / spare),
        ("lst(wait(q), 2)", 1 - waits + waits * spare / (spare + 2)),
    ):
        found = centre(load, agents).ask(question)
        assert abs(found - known) <= found.error + 1e-13 * known and found.error < 1e-6 * known


def test_the_wait_is_that_of_those_who_are_served():
    """With room for one to wait, and all rates 1: half arrivals find the server free, or else win
    the race.
    """
    events = rate(1, "n += 1", "n < 2"), rate(1, "n -= 1", "n > 0"), rate(1, "n -= 1", "n > 1")
    wait = model({"n": {"max": 2}}, *events, lines=line(abandon="e2")).solve().wait("q")
    assert [wait.cdf(0), wait.cdf(1), wait.mean] == approx([2 / 3, 1 - math.exp(-2) / 3, 1 / 6])


@pytest.mark.parametrize("service", ["deterministic(1)", "uniform(0, 2)", "lognormal(1, 0.5)"])
@pytest.mark.parametrize("order", ORDERS)
def test_each_order_has_its_second_moment(order, service):
    """Takacs (1963) and Fuhrmann (1991)."""
    law, load = mrp.law(service), 0.6
    mean = load * law.moment(2) / (2 * (1 - load))
    first_come = 2 * mean**2 + load * law.moment(3) / (3 * (1 - load))
    factor = {"fifo": 1, "lifo": 1 / (1 - load), "random": 2 / (2 - load)}[order]
    found = mg1(load, service, lines=line(order=order)).ask(["mean(wait(q))", "moment(wait(q), 2)"])
    assert found.tolist() == approx([mean, first_come * factor], rel=1e-8)


@pytest.mark.parametrize("t", [0, 0.5, 1, 3.5])
def test_a_fixed_service_gives_erlangs_sum(t):
    known = 0.2 * sum(
        (0.8 * (k - t)) ** k / math.factorial(k) * math.exp(0.8 * (t - k)) for k in range(int(t) + 1)
    )
    solution = mg1(0.8, "deterministic(1)", lines=line()).solve()
    assert [solution.wait("q").cdf(t), solution.response("q").cdf(t + 1)] == approx([known] * 2, abs=3e-8)


@pytest.mark.parametrize("service", ["lognormal(1, 1)", "pareto(2.5, 1)"])
def test_a_long_tail_gives_pollaczek_and_khinchines_transform(service):
    law, wait = mrp.law(service), mg1(0.7, service, lines=line()).ask("wait(q)")
    assert wait.lst(0.4) == approx(0.3 * 0.4 / (0.4 - 0.7 * (1 - law.lst(0.4))), abs=1e-8)
    assert wait.mean == approx(0.7 * law.moment(2) / 0.6, rel=1e-8)


def test_processor_sharing_and_batches():
    shared = birth_death(0.8, 1, lines=line("n"))
    assert shared.ask("moment(response(q), 2)") == approx(4 / (0.2**2 * 1.2), rel=1e-8)
    batches = model("n", rate(0.2, "n += geometric(4)"), rate(1, "n -= 1", "n > 0"), lines=line())
    assert batches.ask("cdf(response(q), 10)") == approx(1 - math.exp(-0.5), abs=1e-8)


def test_a_slot_that_serves_one_and_brings_others_counts_both():
    slots = model("n", step(1, "n = max(n - 1, 0) + poisson(0.7)"), lines=line())
    assert slots.ask("mean(response(q))") == approx((0.7 + 0.49 / 0.6) / 0.7, rel=1e-8)
    both = model("n", step(1, "n += poisson(0.2) - binomial(min(n, 1), 0.5)"), lines=line())
    assert both.ask("mean(response(q))") == approx((2 - 0.2) / (2 * (0.5 - 0.2)), rel=1e-8)


def test_priorities_with_and_without_interruption():
    """Cobham's waits, and the response under preemption."""
    arrivals = rate(0.3, "h += 1"), rate(0.2, "n += 1")
    services = rate(1, "h -= 1", "h > 0"), rate(1, "n -= 1", "n > 0 and h == 0")
    stay = model("h n", *arrivals, *services, lines=line("n > 0 and h == 0")).ask("mean(response(q))")
    assert stay == approx(1 / 0.7 + 0.5 / (0.7 * 0.5), rel=1e-8)
    begin = now("busy = 1 if h else 2", "not busy and h + n")
    ends = (
        after("deterministic(1)", "h -= 1; busy = 0", "busy == 1"),
        rate(1, "n -= 1; busy = 0", "busy == 2"),
    )
    polite = model({"h": {}, "n": {}, "busy": {"max": 2}}, *arrivals, begin, *ends, lines=line("busy == 2"))
    assert polite.ask("mean(wait(q))") == approx((0.3 + 0.4) / 2 / (0.7 * 0.5), rel=1e-8)


def test_a_service_that_is_taken_back_at_once_has_not_started():
    """A holiday after each service adds to it, and half of one to the wait."""
    rest = now("done = 0; away = 1", "done or not (n or away)")
    events = (
        rate(0.3, "n += 1"),
        rate(1, "n -= 1; done = 1", "n and not away"),
        after("deterministic(1)", "away = 0", "away"),
    )
    variables = {"n": {}, "done": {"max": 1}, "away": {"max": 1}}
    wait = model(variables, *events, rest, lines=line("n > 0 and not away")).ask("mean(wait(q))")
    assert wait == approx(0.3 * 5 / (2 * 0.4) + 0.5, rel=1e-8)


def test_polling_waits_are_the_catalogues():
    ring = CooperMurray([0.2, 0.15], "[deterministic(1), exponential(mean=1.5)]")
    lines = {f"q{i}": Line(count=f"n[{i}]", serving=f"at == {i} and n[{i}] > 0") for i in range(2)}
    events = {
        "come": Event(each="i in range(2)", rate="[0.2, 0.15][i]", then="n[i] += 1"),
        "move": Event(weight=1, when="n[at] == 0 and sum(n) > 0", then="at = 1 - at"),
        "serve": Event(
            when="n[at] > 0", after="[deterministic(1), exponential(mean=1.5)][at]", then="n[at] -= 1"
        ),
    }
    declared = mrp.Model(variables={"n": {"size": 2}, "at": {"max": 1}}, events=events, lines=lines)
    assert declared.ask(["mean(wait(q0))", "mean(wait(q1))"]).tolist() == approx(
        list(ring.mean_waits()), rel=1e-8
    )
    assert declared.ask("wait(q1)", 1e-7).lst(0.5) == approx(ring.waiting_time(1).lst(0.5), abs=1e-7)


@settings(max_examples=15)
@given(st.sampled_from(ORDERS), st.integers(1, 3), st.integers(1, 3), st.floats(0.2, 3), st.floats(0, 1))
def test_littles_law_holds_in_a_finite_room_with_batches_and_breakdowns(order, servers, batch, lam, failing):
    serving = f"min(n, {servers}) * up"
    events = (
        rate(lam, f"n = min(n + choice([1, {batch}]), 6)"),
        rate(serving, "n -= 1"),
        rate(failing, "up = 0"),
    )
    repair = after("uniform(0.2, 1)", "up = 1", "not up")
    room = model({"n": {"max": 6}, "up": {"max": 1}}, *events, repair, lines=line(serving, order=order))
    assert room.ask("mean(response(q)) * throughput(e1)") == approx(room.ask("mean(n)"), rel=1e-9)


def _impatient_breakdowns(order):
    serving = "min(n, 2) * up"
    events = rate(1, "n += 1"), rate(serving, "n -= 1"), rate("0.4 + 0.6 * (not up)", "up = 1 - up")
    events += (rate(f"0.3 * (n - {serving})", "n -= 1"),)
    return model({"n": {}, "up": {"max": 1}}, *events, lines=line(serving, order=order, abandon="e3"))


def _cleared(order):
    events = (
        rate(1.5, "n += 1", "n < 7"),
        after("erlang(2, 1)", "n -= 1", "n > 0"),
        rate(0.5, "n -= 2", "n > 2"),
    )
    return model({"n": {"max": 7}}, *events, lines=line(order=order, abandon="e2"))


def _three_servers(order):
    service = after("hyperexponential([0.8, 0.2], [0.5, 3])", "n -= 1", copies="min(n, 3)")
    return model("n", rate(1.5, "n += 1"), service, lines=line("min(n, 3)", order=order))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("make", [_impatient_breakdowns, _cleared, _three_servers])
def test_simulated_customers_agree(make, order):
    questions = ["mean(wait(q))", "cdf(wait(q), 0.7)", "moment(response(q), 2)"]
    run, solved = (
        make(order).ask_simulator(questions, events=150_000, seed=3),
        make(order).ask(questions, 1e-5),
    )
    for question in questions:
        assert (
            abs(run[question] - solved[question]) < 2 * run.attrs["error"][question] < 0.25 * solved[question]
        )


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (line("1"), r"lines.q: serving is 1 in state \(n=0\), above count"),
        (line("n / 2"), r"serving is 0.5 in state \(n=1\)"),
        (line("0"), r"e1 ends more services than are under way in state \(n=1\)"),
        (line("n", abandon="e1"), "more give up than are waiting"),
        (line(order="first"), "unknown order 'first'"),
        (line(abandon="e7"), "lines.q.abandon: unknown event"),
        ({"q": {"count": "n"}}, "give count and serving"),
        ({"r": {"count": "n", "serving": "n"}}, "unknown line 'q'"),
    ],
)
def test_what_cannot_be_a_line_is_an_error(lines, message):
    with pytest.raises(mrp.InputError, match=message):
        birth_death(1, 2, lines=lines).ask("mean(wait(q))")


def test_the_overview_shows_the_tail_of_the_wait():
    figure = plots.overview(mrp.load(ROOT / "examples" / "call_centre.toml"))
    assert any(ax.get_ylabel() == "chance of longer" and ax.lines for ax in figure.axes)
