"""Response times along routes, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import linalg, stats

import mrp
from tests.helpers import after, covers, model, now, rate

CDF = "cdf(response(way), 2)"


def routed(variables, *events, **serving):
    """Each variable in `serving` counts a line of the route, with so many servers."""
    lines = {f"at_{x}": {"count": x, "serving": f"min({x}, {servers})"} for x, servers in serving.items()}
    return model(variables, *events, lines=lines, routes={"way": {"lines": list(lines)}})


def in_a_row(lam, speeds, room=None):
    names = [f"n{k}" for k in range(len(speeds))]
    onward = [*(f"; {name} += 1" for name in names[1:]), ""]
    services = (
        rate(mu, f"{x} -= 1{on}", f"{x} > 0") for mu, x, on in zip(speeds, names, onward, strict=True)
    )
    arrival = rate(lam, "n0 += 1", f"{' + '.join(names)} < {room}" if room else True)
    return routed({name: {"max": room} for name in names}, arrival, *services, **dict.fromkeys(names, 1))


def hypoexponential_cdf(rates, t):
    return 1 - linalg.expm(t * (np.diag(rates[:-1], 1) - np.diag(rates)))[0].sum()


def simulated(subject, question):
    return subject.ask_simulator(question, seed=1, events=100_000, confidence=0.9999)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(1.2, 9), min_size=1, max_size=10))
def test_the_times_in_a_tandem_are_independent_and_exponential(speeds):
    spare = np.array(speeds) - 1
    found = in_a_row(1, speeds).ask([CDF, "mean(response(way))", "mean(wait(at_n0))"])
    exact = [hypoexponential_cdf(spare, 2), (1 / spare).sum(), 1 / spare[0] / speeds[0]]
    assert found.tolist() == approx(exact, abs=1e-9)


def test_a_tagged_customer_and_the_simulator_find_the_same_law():
    finite, exact = in_a_row(0.5, [2, 3], room=18), hypoexponential_cdf([1.5, 2.5], 2)
    assert finite.ask(CDF) == approx(exact, abs=1e-9)
    assert covers(simulated(finite, CDF), exact, 0.02)


def test_rework_at_the_end_of_the_line_has_takacs_second_moment():
    lam, mu, q = 0.3, 1.0, 0.6
    outcomes = [{"probability": 1 - q, "then": "n += 1"}, {"probability": q}]
    shop = routed("n", rate(lam, "n += 1"), rate(mu, "n -= 1", "n > 0", outcomes=outcomes), n=1)
    stretch = mu * (2 * q - q * q)
    variance = (stretch + lam * (1 - q)) / (stretch - lam * (1 - q)) / (q * mu - lam) ** 2
    assert shop.ask("variance(response(way))") == approx(variance, rel=1e-7)
    assert covers(simulated(shop, "variance(response(way))"), variance, 0.4 * variance)


def test_a_customer_who_is_alone_takes_an_erlang_time():
    variables = {"a": {"max": 1}, "b": {"max": 1}}
    events = rate(5, "a = 1", "a + b == 0"), rate("a", "a -= 1; b += 1"), rate("b", "b -= 1")
    assert routed(variables, *events, a=1, b=1).ask(CDF) == approx(stats.gamma.cdf(2, 2))


def test_a_closed_network_follows_the_arrival_theorem():
    variables = {"idle": {"start": 2}, "a": {}, "b": {}}
    moves = "idle -= 1; a += 1", "a -= 1; b += 1", "b -= 1; idle += 1"
    closed = routed(variables, *map(rate, ("idle", "min(a, 1)", "min(b, 1)"), moves), a=1, b=1)
    # The other user is at each of the three places as often. At either queue, it adds one service.
    assert closed.ask(CDF) == approx(stats.gamma.cdf(2, 2) / 3 + 2 * stats.gamma.cdf(2, 3) / 3)


def test_a_fixed_delay_shifts_the_law():
    delay = after("deterministic(0.5)", "b -= 1", copies="b")
    shipped = routed("a b", rate(1, "a += 1"), rate(2, "a -= 1; b += 1", "a > 0"), delay, a=1, b="b")
    assert shipped.ask(CDF) == approx(1 - math.exp(-1.5), abs=1e-7)


def test_blocking_after_service_holds_the_customer():
    variables = {name: {"max": 1} for name in ("a", "done", "b")}
    events = (
        rate(1, "a = 1", "not a"),
        rate(1, "done = 1", "a and not done"),
        now("a = 0; done = 0; b = 1", "done and not b"),
        rate(1, "b = 0", "b"),
    )
    # An arrival finds the second station busy with chance 1/2, and then moves on at the later of two ends.
    found = routed(variables, *events, a=1, b=1).ask(["mean(response(way))", "lst(response(way), 1)"])
    assert found.tolist() == approx([1 + (1 + 1.5) / 2, (1 / 2 + 1 / 2 * 2 / 3) / 2 / 2])


def test_a_route_follows_rates_that_vary():
    opens = rate("schedule([0, 3], [0, 1]) * b", "b -= 1")
    events = rate(1, "a = 1", "a + b == 0 and time < 0.5"), rate("a", "a = 0; b = 1"), opens
    gated = routed({"a": {"max": 1}, "b": {"max": 1}}, *events, a=1, b=1)
    assert gated.ask("mean(response(way, t=0))") == approx(3 + math.exp(-3) + 1)


@pytest.mark.parametrize(
    ("then", "message"),
    [
        ("a -= 1; b += 1; c += 1", "brings customers to at_b and at_c"),
        ("a -= 1; b += 2", "takes 1 from at_a but brings 2"),
    ],
)
def test_an_ambiguous_event_is_refused_by_name(then, message):
    events = rate(1, "a = 1", "a + b + c == 0"), rate("a", then), rate("b", "b -= 1"), rate("c", "c -= 1")
    forked = routed({name: {"max": 2} for name in "abc"}, *events, a=1, b=2, c=1)
    for ask in (forked.ask, forked.ask_simulator):
        with pytest.raises(mrp.InputError, match=f"e1 {message}"):
            ask(CDF)
