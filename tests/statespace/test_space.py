import math

import numpy as np
import pytest
from pytest import approx

import mrp
from mrp import Variable
from mrp.model import compiled_of
from mrp.statespace import explore, search
from mrp.statespace.cuts import caps
from tests.helpers import MODELS, birth_death, model, now, rate


@pytest.mark.parametrize(
    ("name", "values", "states", "expected"),
    [
        ("tandem", {}, 2016, 31.81500388515128),
        ("kanban", {"cards": 1}, 160, 0.0925846346333826),
        ("polling", {}, 3072, 0.14378276964032002),
    ],
)
@pytest.mark.parametrize("cost", [0, 10**9], ids=["frontiers", "box"])
def test_both_ways_of_exploring_match_the_benchmark_set(monkeypatch, cost, name, values, states, expected):
    monkeypatch.setattr(search, "_FRONTIER_COST", cost)
    monkeypatch.setattr(search, "_HASHING_COST", 0)
    solution = mrp.load(MODELS / f"{name}.toml", **values).solve()
    assert (solution.size, solution.truncation) == (states, None)
    assert solution.measures.iloc[0] == approx(expected, rel=1e-10)


def test_a_cut_drops_the_overflow_and_keeps_the_rest():
    line = model(
        "a b",
        rate(1, "a += 3"),
        rate(2, "a -= 1; b += 1", "a > 0"),
        rate(9, "b -= 1", "b > 0"),
        stability=mrp.Stability("stable", ""),
    )
    graph = line.to_chain(truncate={"a": 4, "b": 1}).to_networkx()
    assert set(graph[3, 1]) == {(4, 1), (2, 1), (3, 0)}


def test_a_cut_on_a_sum_gives_the_product_form():
    queues = model(
        {"n": Variable(size=3)},
        rate(1, "n[i] += 1", each="i in range(3)"),
        rate("2 * n[i]", "n[i] -= 1", each="i in range(3)"),
    )
    solution = queues.solve(truncate={"sum(n)": 4})
    weights = np.array([1.5**k / math.factorial(k) for k in range(5)])
    assert solution.size == math.comb(7, 3)
    assert solution.distribution("sum(n)").to_numpy() == approx(weights / weights.sum())


def test_a_batch_fills_a_sum_to_its_cap():
    batches = model("a b", rate(1, "a += 2; b += 2"), rate(1, "a = 0; b = 0"))
    assert set(batches.solve(truncate={"a + b": 5}).distribution("a + b").index) == {0, 4, 5}


def test_states_wider_than_one_word():
    ring = model(
        {"x": Variable(size=90, max=5, start=[1] + [0] * 89)},
        rate("i + 1", "x[i] = 0; x[(i + 1) % 90] = 1", "x[i]", each="i in range(90)"),
    )
    assert ring.solve().mean("x[0]") == approx(1 / sum(1 / k for k in range(1, 91)))


def test_loops_of_immediate_events_are_resolved():
    # A fair walk from 3 ends at 10, rather than 0, with chance 3/10.
    events = [now("k += 1", "0 < k < 10"), now("k -= 1", "0 < k < 10"), rate(1, "k = 3", "k % 10 == 0")]
    solution = model({"k": Variable(max=10)}, *events).solve()
    assert solution.distribution("k").to_dict() == approx({0: 0.7, 10: 0.3})
    assert solution.throughput(["e0", "e1"]) == approx(21)


def test_long_loops_of_immediate_events_are_resolved():
    events = [now("k += 1", "0 < k < 500"), now("k -= 1", "0 < k < 500"), rate(1, "k = 100", "k % 500 == 0")]
    assert model({"k": Variable(max=500)}, *events).solve().mean("k") == approx(100, rel=1e-12)


def test_the_state_limit_stops_a_runaway_build():
    with pytest.raises(mrp.StateLimitError, match=r"1,000 states.*simulate"):
        mrp.load(MODELS / "kanban.toml", cards=9).solve(max_states=1000)


@pytest.mark.parametrize(
    ("truncate", "message"),
    [({"m": 3}, "unknown name"), ({"n": 2.5}, "whole"), ({"n": -1}, "above its cap"), (5, "must map")],
)
def test_bad_cuts_are_refused(truncate, message):
    with pytest.raises(mrp.InputError, match=message):
        birth_death(1, 2).solve(truncate=truncate)


@pytest.mark.parametrize("name", ["kanban", "polling", "two_stage", "tandem"])
def test_the_compiled_search_finds_what_the_general_one_does(name, monkeypatch):
    program = compiled_of(mrp.load(MODELS / f"{name}.toml")).program
    cuts, spaces = caps(program, dict.fromkeys(program.unbounded, 9)), []
    monkeypatch.setattr(search, "is_worth_compiling", lambda steps: True)
    for setting in ("_FRONTIER_COST", "_HASHING_COST"):
        monkeypatch.setattr(search, setting, 0)
    monkeypatch.setattr(search, "_FILLED", 0.5)
    for cost in (0, float("inf")):
        monkeypatch.setattr(search, "_TRACING_COST", cost)
        spaces.append(explore.explore(program, cuts))

    def edges(move):
        is_cut = np.isin(range(len(move.sources)), np.concatenate([[], *move.cut.values()]))
        weights = np.broadcast_to(move.weights, len(is_cut)).round(13)
        return (
            move.action,
            move.branch,
            move.kind,
            sorted(zip(move.sources, move.targets, weights, is_cut, strict=True)),
        )

    traced, general = spaces
    assert np.array_equal(traced.table, general.table) and np.array_equal(
        traced.graph.vanishing, general.graph.vanishing
    )
    assert list(map(edges, traced.graph.moves)) == list(map(edges, general.graph.moves))


def test_a_long_queue_is_refused_without_a_search(monkeypatch):
    def queue(room):
        return model({"n": Variable(max=10**9)}, rate(1, "n += 1", f"n < {room}"), rate(2, "n -= 1", "n > 0"))

    assert queue(99).solve(max_states=100).size == 100
    monkeypatch.setattr(search, "Numbering", None)
    with pytest.raises(mrp.StateLimitError, match="more than 100 states"):
        queue(100).solve(max_states=100)
