import math
from fractions import Fraction

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import linalg, sparse, stats

import mrp
from mrp import ContinuousChain, MarkovChain, MarkovRenewalProcess, Variable
from tests.helpers import (
    birth_death,
    exact_generator,
    exact_stationary,
    mg1,
    model,
    rate,
    solve_exactly,
    step,
)

P = [[0.5, 0.5], [0.25, 0.75]]
EDGES = [("a", "a", 0.5), ("a", "b", 0.5), ("b", "a", 0.25), ("b", "b", 0.75)]
FORMS = {
    "list": lambda: MarkovChain(P, ["a", "b"]),
    "sparse": lambda: MarkovChain(sparse.coo_matrix(P), states=["a", "b"]),
    "frame with shuffled columns": lambda: MarkovChain(pd.DataFrame(P, ["a", "b"], ["a", "b"])[["b", "a"]]),
    "edge frame": lambda: MarkovChain(pd.DataFrame(EDGES, columns=["From", "To", "Probability"])),
    "edges": lambda: MarkovChain(EDGES),
    "dict": lambda: MarkovChain({"a": {"a": 0.5, "b": 0.5}, "b": {"a": Fraction(1, 4), "b": 0.75}}),
    "graph": lambda: MarkovChain(MarkovChain.from_edges(EDGES).to_networkx()),
    "generator": lambda: ContinuousChain([[-2, 2], [1, -1]], ["a", "b"]),
    "rates alone": lambda: ContinuousChain(np.array([[0, 2], [1, 0]]), ["a", "b"]),
    "rate graph": lambda: ContinuousChain(nx.DiGraph([("a", "b", {"rate": 2}), ("b", "a", {"rate": 1})])),
    "rule": lambda: ContinuousChain.from_rule("a", lambda s: {"b": 2} if s == "a" else [("a", 1)]),
    "renewal": lambda: MarkovRenewalProcess(
        [[0, 1], [1, 0]], ["deterministic(1)", stats.uniform(0, 4)], ["a", "b"]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_same_answer(form):
    assert FORMS[form]().stationary().to_dict() == approx({"a": 1 / 3, "b": 2 / 3})


def test_a_rule_is_truncated_by_its_predicate():
    def walk(state):
        return {("at", state[1] + 1): 0.25, ("at", max(state[1] - 1, 0)): 0.75}

    chain = MarkovChain.from_rule(("at", 0), walk, within=lambda state: state[1] <= 2)
    assert chain.stationary().tolist() == approx([9 / 13, 3 / 13, 1 / 13])
    assert chain.mean_first_passage(("at", 1)).tolist() == approx([4, 0, 4 / 3])
    with pytest.raises(mrp.StateLimitError, match="within="):
        MarkovChain.from_rule(("at", 0), walk, max_states=100)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MarkovChain(np.transpose(P)), "transposed"),
        (lambda: ContinuousChain([[-2, 1], [2, -1]]), "transposed"),
        (lambda: MarkovChain([[0.5, 0.5], [0.3, 0.6]], ["a", "b"]), "row 'b' sums to 0.9,"),
        (lambda: MarkovChain([[0.5, 0.49], [0, 1]]), "row 0 sums to 0.99,"),
        (lambda: MarkovChain([[1.5, -0.5], [0, 1]]), "from 0 to 1 is -0.5"),
        (lambda: ContinuousChain([[0, math.nan], [1, 0]]), "is nan"),
        (lambda: MarkovChain([[1, 0]]), "square"),
        (lambda: MarkovChain([[1], [0, 1]]), "equal length"),
        (lambda: MarkovChain(P, ["a", "a"]), "twice"),
        (lambda: MarkovChain(pd.DataFrame(P, ["a", "b"], ["a", "c"])), "'b' has no column"),
        (lambda: MarkovChain(P, ["rain", "sun"]).limit("rian"), "Did you mean 'rain'"),
        (lambda: MarkovChain(P).distribution_at(1.5), "whole number"),
        (lambda: MarkovRenewalProcess(P, {0: "deterministic(1)"}), "from 1 to 0: no law"),
    ],
)
def test_bad_chains_name_the_cause(make, message):
    with pytest.raises(mrp.InputError, match=message):
        make()


def test_printed_rounding_is_rescaled_with_a_notice():
    with pytest.warns(mrp.MrpWarning, match="rescaled"):
        assert MarkovChain([[0.333] * 3] * 3).P.toarray() == approx(np.full((3, 3), 1 / 3), rel=1e-15)


@st.composite
def wild(draw):
    """Rates from 1 down to 1e-130, with a path from each state to the next."""
    size = draw(st.integers(3, 6))
    rates = np.reshape(
        draw(
            st.lists(st.sampled_from([0.0, 0.0, 1.0, 0.1, 1e-13, 1e-30]), min_size=size**2, max_size=size**2)
        ),
        (size, size),
    )
    rates += np.roll(np.eye(size), 1, axis=1) * 0.5
    rates[0] *= draw(st.sampled_from([1, 1e-130]))
    return rates * (1 - np.eye(size))


@given(wild())
def test_analyses_match_exact_fractions_in_relative_terms(rates):
    size, generator = len(rates), exact_generator(rates.tolist())
    chain = ContinuousChain(rates)
    assert chain.stationary().tolist() == approx(exact_stationary(rates.tolist()), rel=1e-11, abs=0)
    inner = [[-x for x in row[:-1]] for row in generator[:-1]]
    means = solve_exactly(inner, [1] * (size - 1))
    assert chain.mean_first_passage(size - 1).tolist() == approx([*map(float, means), 0], rel=1e-11, abs=0)
    assert chain.first_passage(size - 1, 0).moment(2) == approx(
        float(2 * solve_exactly(inner, means)[0]), rel=1e-11
    )
    rates[-2:] = 0
    ends = solve_exactly([row[:-1] for row in inner[:-1]], [row[-1] for row in generator[:-2]])
    assert ContinuousChain(rates).hitting_probabilities(size - 1).tolist() == approx(
        [*map(float, ends), 0, 1], rel=1e-11, abs=0
    )


def test_entries_of_1e_minus_130_in_a_stochastic_matrix():
    tiny = 1e-130
    chain = MarkovChain([[1, tiny, 0], [0.5, 0.5, tiny], [0, 0.5, 0.5]])
    assert chain.stationary().tolist() == approx([1, 2e-130, 4e-260], rel=1e-13, abs=0)
    assert chain.distribution_at(2).tolist() == approx([1, 1.5e-130, 1e-260], rel=1e-13, abs=0)
    assert chain.mean_first_passage(1)[0] == approx(1e130)


def test_gamblers_ruin():
    ruin = MarkovChain.from_rule(3, lambda k: {k: 1} if k in (0, 10) else {k + 1: 0.5, k - 1: 0.5})
    assert ruin.recurrent_classes == [[0], [10]] and len(ruin.transient_classes) == 1
    assert ruin.absorption_probabilities().loc[3].to_dict() == approx({0: 0.7, 10: 0.3})
    forward, backward = ruin.limit(3)[10], ruin.hitting_probabilities(lambda k: k > 9)[3]
    assert [forward, backward] == approx([0.3, 0.3], rel=0, abs=2e-16)
    assert ruin.first_passage([0, 10]).mean == approx(21)
    broke = ruin.first_passage(0, start={3: 1})
    assert [broke.mean, broke.cdf(3), broke.cdf(4.5), broke.cdf(math.inf), broke.quantile(0.8)] == approx(
        [math.inf, 1 / 8, 1 / 8, 0.7, math.inf]
    )
    with pytest.raises(mrp.NotUniqueError, match=r"\{0\}, \{10\}") as caught:
        ruin.stationary()
    assert [each.idxmax() for each in caught.value.distributions] == [0, 10]


def test_periodic_and_one_state_chains():
    ring = MarkovChain(np.roll(np.eye(3), 1, axis=1))
    assert (ring.period, ring.distribution_at(10**15 + 1).tolist()) == (3, [0, 0, 1])
    assert ring.limit().tolist() == approx([1 / 3] * 3)
    for single in (MarkovChain([[1]]), ContinuousChain([[0]])):
        assert (
            single.stationary()[0],
            single.period,
            single.distribution_at(5)[0],
            single.first_passage(0).mean,
        ) == (1, 1, 1, 0)


@pytest.mark.parametrize("t", [0, 0.3, 7, 1e4, 1e12])
def test_a_stiff_chain_at_any_time(t):
    found = ContinuousChain([[0, 1e-4, 0], [0, 0, 1e5], [0, 0, 0]]).distribution_at(t)
    assert found[:2].tolist() == approx(
        [math.exp(-1e-4 * t), (math.exp(-1e-4 * t) - math.exp(-1e5 * t)) / (1e9 - 1)], rel=1e-9, abs=0
    )


def test_a_first_passage_law_is_phase_type():
    generator = np.array([[-3.0, 2, 1], [4, -5, 1], [0, 0, 0]])
    law = ContinuousChain(generator).first_passage(2)
    assert law.cdf([0.2, 3]) == approx([linalg.expm(generator * t)[0, 2] for t in (0.2, 3)], abs=1e-13)


def test_a_large_sparse_chain_stays_sparse():
    size = 200_000
    chain = ContinuousChain(sparse.diags_array([np.ones(size - 1), np.full(size - 1, 2.0)], offsets=[1, -1]))
    assert chain.stationary()[900] == approx(0.5**901, rel=1e-10)
    assert chain.mean_first_passage(0)[10] == approx(10)


def test_a_renewal_process_with_a_law_for_each_transition():
    laws = {
        ("up", "down"): mrp.uniform(0, 4),
        ("up", "up"): "deterministic(3)",
        ("down", "up"): "exponential(mean=1)",
    }
    process = MarkovRenewalProcess([[0.5, 0.5], [1, 0]], laws, ["up", "down"])
    assert process.mean_sojourns.tolist() == approx([2.5, 1])
    assert [process.chain.stationary()["up"], process.stationary()["up"]] == approx([2 / 3, 5 / 6])
    assert process.kernel(3).toarray() == approx(np.array([[0.5, 0.375], [1 - math.exp(-3), 0]]))
    assert process.transform(1)[0, 0] == approx(0.5 * math.exp(-3))
    failure = process.first_passage("down")
    assert [failure.mean, *failure.cdf([3, 3.5, 4])] == approx([5, 0.375, 0.4375 + 0.03125, 0.5625], abs=1e-7)
    assert not process.is_lattice and MarkovRenewalProcess(P, "deterministic(2)").is_lattice


def test_declared_models_have_the_same_analyses():
    walk = model(
        {"k": Variable(max=4, start=1)}, step(0.5, "k += 1", "0 < k < 4"), step(0.5, "k -= 1", "0 < k < 4")
    )
    assert walk.hitting_probabilities("k == 4").tolist() == approx([0, 0.25, 0.5, 0.75, 1])
    assert walk.absorption_probabilities().loc[1].tolist() == approx([0.75, 0.25])
    assert walk.mean_first_passage("k % 4 == 0")[2] == approx(4)
    assert walk.distribution_at(2, {"k": 2}).tolist() == approx([0.25, 0, 0.5, 0, 0.25])
    assert walk.limit({"k": 3})[4] == approx(0.75)


def test_analyses_of_infinite_models_settle_their_own_truncation():
    assert birth_death(30, "n").distribution_at(1.0)[:40].to_numpy() == approx(
        stats.poisson.pmf(range(40), 30 * (1 - math.exp(-1))), abs=1e-11
    )
    busy = mg1(0.5, "deterministic(1)").first_passage("n == 0", {"n": 1})
    assert [busy.mean, busy.moment(2), busy.cdf(2)] == approx(
        [2, 8, math.exp(-0.5) + 0.5 * math.exp(-1)], rel=1e-9
    )
    assert model("n", rate(2, "n += 1")).first_passage("n >= 100").moment(2) == approx(100 * 101 / 4)
    with pytest.raises(mrp.InputError, match="truncate="):
        birth_death(1, 2).hitting_probabilities("n == 3")
    assert mg1(0.5, "deterministic(1)").distribution_at(0.9)[0] == approx(math.exp(-0.45), abs=1e-8)


@pytest.mark.parametrize(
    "given",
    [
        {"a": {"b": 1}, "b": {"a": 9}},
        [("a", "b", 1), ("b", "a", 9)],
        pd.DataFrame([[0, 1], [9, 0]], ["a", "b"], ["a", "b"]),
    ],
)
def test_states_reorder_labelled_input_or_rename_it(given):
    assert list(ContinuousChain(given, ["b", "a"]).stationary().items()) == [
        ("b", approx(0.1)),
        ("a", approx(0.9)),
    ]
    assert ContinuousChain(given, ["x", "y"]).stationary()["x"] == approx(0.9)
    with pytest.warns(mrp.MrpWarning, match="renames the state 'a' to 'b'"):
        ContinuousChain(given, ["b", "c"])


def test_paths_jumps_and_visits():
    rates = mrp.ContinuousChain([[0, 1, 3], [2, 0, 0], [0, 0, 0]], list("abc"))
    assert rates.jump_chain().P.toarray().tolist() == [[0, 0.25, 0.75], [1, 0, 0], [0, 0, 1]]
    assert rates.jump_chain().expected_visits().loc["a"].to_dict() == approx({"a": 4 / 3, "b": 1 / 3})
    assert rates.expected_visits().loc["a"].to_dict() == approx({"a": 1 / 3, "b": 1 / 6})
    assert mrp.MarkovChain([[1, 1e-20], [0, 1]]).expected_visits().loc[0, 0] == approx(1e20)
    path = rates.simulate(1000, start="b", seed=1)
    assert path.iloc[[0, -2, -1]].tolist() == list("bcc") and path.index[-1] == 1000
    steps = mrp.MarkovChain([[0.9, 0.1], [0.3, 0.7]]).simulate(20_000, seed=1)
    assert len(steps) == 20_001 and steps.mean() == approx(0.25, abs=0.02)
