"""Variables with no floor, indices in pairs, and draws from a range that reads the state."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import mrp
from tests.helpers import after, covers, model, rate, step

FREE = {"min": -math.inf}


def walk(up, down, size=1, start=0):
    """It steps back towards 0 at rate 1, and outward at these rates."""
    return model(
        {"x": FREE | {"start": start}},
        rate(f"{up} if x >= {start} else 1", f"x += {size}"),
        rate(f"{down} if x <= {start} else 1", f"x -= {size}"),
    )


def stock(demand=0.6):
    """A base stock of 3 with backorders, refilled by one server: 3 less an M/D/1 queue."""
    events = rate(demand, "n -= 1"), after("deterministic(1)", "n += 1", "n < 3")
    return model({"n": FREE | {"max": 3}}, *events, lines={"late": {"count": "3 - n", "serving": "n < 3"}})


def test_backorders_mirror_a_queue_with_a_proved_error():
    mean = stock().ask("mean(n)", prove=True)
    assert covers(mean, 3 - 0.6 - 0.36 / 0.8, 1e-8) and mean.is_proved
    assert stock().ask("mean(wait(late))") == approx(0.75)
    assert stock(1.2).stability.verdict == "unstable"
    assert stock().compare().agree


def test_a_walk_on_all_the_integers_is_geometric_on_each_side():
    solution = walk(0.6, 0.5).solve(prove=True)
    assert covers(mrp.Answer(solution.mean("x"), solution.truncation.error["x"]), 0.5, 1e-9)
    distribution = solution.distribution()
    assert distribution.index.is_monotonic_increasing
    assert distribution[[-2, 0, 1]].tolist() == approx(np.array([0.25, 1, 0.6]) / 3.5)
    assert list(solution.truncation.bounds) == ["abs(x)"]
    assert walk(0.6, 0.5).ask(["quantile(x, 0.1)", "cdf(x, -1)"]).tolist() == approx([-2, 1 / 3.5])


@pytest.mark.parametrize(
    ("up", "down", "verdict"),
    [(0.9, 0.9, "stable"), (1.1, 0.5, "unstable"), (0.5, 1.1, "unstable"), (0.5, 1, "unstable")],
)
def test_stability_looks_in_both_directions(up, down, verdict):
    assert walk(up, down).stability.verdict == verdict


@pytest.mark.parametrize(("size", "start"), [(2, 1), (3, 1), (5, -7)])
def test_a_cut_invents_no_states_between_long_steps(size, start):
    assert walk(0.6, 0.5, size, start).ask("mean(x)") == approx(start + size * 0.5)


def test_the_difference_of_two_poisson_streams_is_skellam():
    difference = model({"x": FREE}, rate(2, "x += 1"), rate(3, "x -= 1"))
    at_a_time = difference.distribution_at(1.5, {"x": -2})
    assert at_a_time.to_numpy() == approx(stats.skellam.pmf(at_a_time.index + 2, 3, 4.5), abs=1e-12)
    assert difference.ask("chance(x == 2)") == approx(4 / 9)
    assert difference.ask("variance(x, t=2)") == approx(10)


def test_caps_on_either_side_stop_a_jump_at_that_side():
    jumps = model({"x": FREE}, rate(1, "x += 3"), rate(1, "x -= 3"))
    chain = jumps.to_chain(truncate={"x": 2, "-x": 0})
    assert chain.states.tolist() == [0, 2] and chain.Q.toarray().tolist() == [[-1, 1], [1, -1]]
    assert walk(0.6, 0.5).to_chain(truncate={"abs(x)": 2}).states.tolist() == [-2, -1, 0, 1, 2]


def test_a_vector_and_draws_may_have_no_floor():
    pair = model(
        {"x": FREE | {"size": 2}},
        *(rate(f"1 + max({s} * x[i], 0)", f"x[i] -= {s}", each="i in range(2)") for s in (1, -1)),
    )
    square = 2 * sum(k * k / math.factorial(k + 1) for k in range(30)) / (2 * math.e - 3)
    assert pair.ask("variance(x[0] - x[1])") == approx(2 * square)
    orders = model({"n": FREE | {"max": 4, "start": 4}}, step(1, "n = min(n + 1, 4) - poisson(0.5)"))
    assert orders.ask("mean(4 - n)") == approx(0.75)


def test_messages_the_simulator_and_evaluate_use_the_declared_values():
    with pytest.raises(mrp.InputError, match=r"n would become 4 in state \(n=3\), above its maximum 3"):
        model({"n": FREE | {"max": 3}}, rate(1, "n += 1"), rate(1, "n -= 1")).solve()
    with pytest.raises(mrp.InputError, match="-infinity to 3"):
        stock().ask("mean(n, t=1)", start={"n": 4})
    assert walk(0.6, 0.5).evaluate("2 * x", x=[-3, 4]).tolist() == [-6, 8]
    seen = walk(0.6, 0.5).simulate(100_000, seed=1, confidence=0.999).mean("x < 0")
    assert seen.low < 1 / 3.5 < seen.high


def test_a_pair_of_indices_reads_a_matrix_and_names_a_member():
    phases = model(
        {"k": {"max": 1}},
        rate("D[i, j]", "k = j", "k == i", each="i in range(2) for j in range(2)"),
        parameters={"D": np.array([[5, 1], [3, 0]])},
    )
    assert phases.ask(["mean(k)", "throughput(e0[0, 0])"]).tolist() == approx([0.25, 3.75])


def test_a_draw_from_a_range_is_uniform_on_the_range_of_its_state():
    ladder = model({"k": {}}, step(1, "k = choice(range(k)) if k else 6"))
    harmonic = sum(1 / k for k in range(1, 7))
    assert ladder.ask("mean(k == 0)") == approx(1 / (1 + harmonic))
    assert (
        abs(
            (seen := ladder.ask_simulator("mean(k == 0)", events=50_000, seed=1, confidence=0.999))
            - 1 / (1 + harmonic)
        )
        < seen.error
    )
    downward = model({"k": {"max": 9, "start": 9}}, step(1, "k = choice(range(k, 2, -3))"))
    assert downward.distribution_at(1).to_dict() == approx({3: 1 / 3, 6: 1 / 3, 9: 1 / 3})


def test_an_empty_range_names_the_state():
    with pytest.raises(mrp.InputError, match=r"\(k=0\).*not empty"):
        model({"k": {"max": 3, "start": 3}}, step(1, "k = choice(range(k))")).solve()


def test_a_range_that_grows_on_average_is_not_thereby_unstable():
    """Its logarithm drifts down, since 2.5 < e."""
    assert (
        model({"k": {"start": 1}}, step(1, "k = 1 + choice(range(5 * k // 2))")).stability.verdict
        != "unstable"
    )
