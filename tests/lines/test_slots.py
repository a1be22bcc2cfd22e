"""Lines whose one event both brings and removes customers, and declarations that earn a notice."""

import pytest
from pytest import approx

import mrp
from mrp.regenerative.tagged.line_moves import LineMoves
from tests.helpers import after, combined, covers, model, rate, step

BIT = {"max": 1}


def slotted(then, serving="min(n, 1)", variables="n", count="n", **more):
    return model(variables, step(1, then, **more), lines={"line": mrp.Line(count=count, serving=serving)})


def check(declared, question, exact):
    assert covers(declared.ask(question), exact, 1e-8)
    assert covers(
        declared.ask_simulator(question, events=60_000, seed=1, confidence=0.9999), exact, exact / 8
    )


@pytest.mark.parametrize(
    ("then", "days"),
    [
        ("n = n - binomial(n, 0.5) + 3", 2),
        ("n = binomial(n, 0.5) + poisson(1)", 2),
        ("k = binomial(n, 0.5); n = k + 3; k = 0", 2),
        ("n += 3; n -= binomial(n, 0.5)", 3),  # a patient may leave on the day of admission
        ("n = binomial(n + poisson(1), 0.5)", 3),
    ],
)
def test_a_stay_in_a_ward_is_geometric(then, days):
    check(slotted(then, "n", {"n": {}, "k": {"max": 1000}}), "cdf(response(line), 2)", 1 - 0.5**days)


@pytest.mark.parametrize(
    "declared",
    [
        slotted("n = n - binomial(min(n, 1), 0.5) + binomial(1, 0.3)"),
        slotted("n = binomial(1, 0.3) + max(n - 1, 0) + binomial(min(n, 1), 0.5)"),
        slotted("n -= binomial(1, 0.5) if n > 0 else 0; n += choice([0, 1], [0.7, 0.3])"),
        slotted("n = max(n - binomial(1, 0.5), 0)", outcomes=[mrp.Outcome(0.3, "n += 1"), mrp.Outcome(0.7)]),
        slotted(
            "b -= binomial(b, 0.5); q += binomial(1, 0.3); s = min(q, 1 - b); q -= s; b += s; s = 0",
            "b",
            {"q": {}, "b": BIT, "s": BIT},
            "q + b",
        ),
    ],
)
def test_geo_geo_1_however_it_is_written(declared):
    check(declared, "mean(response(line))", (1 - 0.3) / (0.5 - 0.3))


@pytest.mark.parametrize("then", ["n = max(n + poisson(0.6) - 1, 0)", "n += poisson(0.6); n -= min(n, 1)"])
def test_a_packet_may_leave_in_its_own_slot(then):
    check(slotted(then), "mean(response(line))", 0.6 / (2 * 0.4))


def test_those_who_are_turned_away_are_not_counted():
    check(slotted("n = min(n - binomial(n, 0.25) + binomial(2, 0.6), 1)"), "mean(response(line))", 4)


def test_a_count_of_free_places():
    check(
        slotted("f += binomial(3 - f, 0.5) - binomial(f, 0.1)", "3 - f", {"f": {"max": 3}}, "3 - f"),
        "mean(response(line))",
        2,
    )


def test_littles_law_is_checked(monkeypatch):
    monkeypatch.setattr(LineMoves, "independent_service", lambda line: mrp.exponential(mean=1.1))
    with pytest.raises(mrp.MrpError, match="Little's law"):
        combined("queue").ask("cdf(response(jobs), 1)")


def test_general_patience_is_not_the_textbooks():
    with pytest.warns(mrp.MrpWarning, match=r"fifo .* \(M/M/1\+G\)"):
        combined("patience").ask("throughput(quit)", 1e-4)
    assert "M/M/1+G" in mrp.sweep(combined("patience"), {"lam": [0.2]}, tol=1e-3, workers=1)["reason"][0]


def test_two_stations_as_one_line():
    with pytest.warns(mrp.MrpWarning, match="stations in a row"):
        assert combined("series").ask("mean(response(both))") == approx(1 / 40 + 1 / 60)


def test_two_classes_as_one_line():
    events = (
        rate(0.2, "a += 1"),
        rate(0.2, "b += 1"),
        rate(1, "a -= 1", "a"),
        rate(1, "b -= 1", "b and not a"),
    )
    line = mrp.Line(count="a + b", serving="min(a + b, 1)")
    with pytest.warns(mrp.MrpWarning, match="several variables"):
        model("a b", *events, lines={"line": line}).ask("mean(wait(line))")


def test_a_retrial_orbit():
    events = (
        rate(0.5, "b = 1", "not b"),
        rate(0.5, "o += 1", "b"),
        rate("o", "o -= 1; b = 1", "not b"),
        rate(1, "b = 0", "b"),
    )
    orbit = model({"o": {}, "b": BIT}, *events, lines={"line": mrp.Line(count="o + b", serving="b")})
    for ask in (orbit.ask, lambda question: orbit.ask_simulator(question, events=30_000, seed=1)):
        with pytest.warns(mrp.MrpWarning, match="retrial orbit"):
            assert ask("mean(response(line))") == approx(3, rel=0.2)


def test_a_server_that_waits_for_several_earns_no_notice():
    events = rate(0.5, "n += 1; on = on or n >= 3"), after("erlang(2, 1)", "n -= 1; on = n > 0", "on")
    queue = model({"n": {}, "on": BIT}, *events, lines={"line": mrp.Line(count="n", serving="on")})
    assert queue.ask("mean(wait(line))") == approx(0.75 + 2)


def test_a_departure_and_an_arrival_that_cancel_are_both_counted():
    """Geo/Geo/1, with a response of (1 - p) / (s - p)."""
    events = (
        step("0.3 * (0.5 if n else 1)", "n += 1"),
        step(0.35, "n -= 1", when="n > 0"),
        step(0.15, "n = n - 1 + 1", when="n > 0"),
    )
    check(
        model("n", *events, lines={"line": mrp.Line(count="n", serving="min(n, 1)")}),
        "mean(response(line))",
        3.5,
    )


def test_feedback_is_one_customer_and_says_so():
    events = rate(0.3, "n += 1"), rate(0.6, "n -= 1", "n > 0"), rate(0.4, "n -= 1; n += 1", "n > 0")
    with pytest.warns(mrp.MrpWarning, match="spans all its passes"):
        check(
            model("n", *events, lines={"line": mrp.Line(count="n", serving="min(n, 1)")}),
            "mean(response(line))",
            1 / 0.3,
        )
