"""Diagnostics and quasi-stationary laws of chains, against closed forms and exact fractions."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import linalg, optimize, sparse, stats

import mrp
from mrp import ContinuousChain, MarkovChain, MarkovRenewalProcess
from mrp.cli import main
from tests.helpers import after, birth_death, exact_stationary, mg1, model, rate, solve_exactly, step

TWO = [[0.7, 0.3], [0.1, 0.9]]
THREE = [[Fraction(x, 10) for x in row] for row in [[1, 5, 4], [4, 1, 5], [6, 2, 2]]]
RUIN = [[1, 0, 0, 0], [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 0, 1]]
ONE, FLIP = [[1]], [[0, 1], [1, 0]]


def three():
    return MarkovChain(np.array(THREE, dtype=float))


def ring(size, forward, back):
    states = np.arange(size)
    edges = np.tile(states, 2), np.append((states + 1) % size, (states - 1) % size)
    return sparse.csr_array((np.repeat([forward, back], size), edges))


def test_the_matrix_of_n_steps_is_the_exact_power():
    exact = np.linalg.matrix_power(np.array(THREE, dtype=object), 13).astype(float)
    assert three().transition_matrix(13).to_numpy() == approx(exact, rel=1e-13)
    machine = ContinuousChain({"up": {"down": 1}, "down": {"up": 9}})
    assert machine.transition_matrix(0.3).loc["up", "down"] == approx(-math.expm1(-3) / 10, rel=1e-13)
    assert machine.transition_matrix(0).to_numpy().tolist() == [[1, 0], [0, 1]]


def test_a_power_of_the_sparse_matrix_warns_that_it_is_by_entry():
    with pytest.warns(mrp.MrpWarning, match=r"transition_matrix\(6\)"):
        assert (MarkovChain(TWO).P ** 6)[0, 0] == 0.7**6
    assert ((MarkovChain(TWO).P * 2) ** 2)[0, 0] == approx(1.96)


def test_what_is_dense_says_so():
    large = ContinuousChain(ring(6000, 1.0, 1.0))
    for ask in (lambda: large.transition_matrix(1), large.mixing_time, lambda: large.kemeny_constant):
        with pytest.raises(mrp.StateLimitError, match="dense matrix"):
            ask()


def test_reversal_follows_bayes_rule():
    pi = exact_stationary(THREE)
    exact = [[pi[j] * float(THREE[j][i]) / pi[i] for j in range(3)] for i in range(3)]
    assert not three().is_reversible
    assert three().reversed().P.toarray() == approx(np.array(exact))
    assert ContinuousChain(ring(5, 2.0, 1.0)).reversed().Q[0, 1] == approx(1)


def test_a_birth_death_process_is_reversible_though_its_probabilities_underflow():
    chain = birth_death(1, 1000).to_chain(truncate={"n": 3000})
    assert chain.is_reversible
    assert chain.spectral_gap == approx(1001 - 2 * math.sqrt(1000) * math.cos(math.pi / 3001), rel=1e-12)


@pytest.mark.parametrize(("forward", "back"), [(1.0, 1.0), (0.51, 0.49)])
def test_a_long_ring_has_the_eigenvalues_of_a_circulant(forward, back):
    size = 20_000
    angles = 2 * math.pi * np.array([0, 1, -1, 2, -2]) / size
    exact = -2 * (forward + back) * np.sin(angles / 2) ** 2 + 1j * (forward - back) * np.sin(angles)
    chain = ContinuousChain(ring(size, forward, back))
    assert chain.eigenvalues(5) == approx(exact, rel=1e-8, abs=0)
    assert chain.spectral_gap == approx(-exact[1].real, rel=1e-7, abs=0)


@pytest.mark.parametrize("forward", [0.5, 0.7])
def test_the_gap_of_an_odd_ring_in_steps_lies_near_minus_one(forward):
    exact = 1 - math.sqrt(1 - 4 * forward * (1 - forward) * math.sin(math.pi / 2001) ** 2)
    assert MarkovChain(ring(2001, forward, 1 - forward)).spectral_gap == approx(exact, rel=1e-7, abs=0)


def test_repeated_eigenvalues_of_a_hypercube_are_all_found():
    cube = ContinuousChain.from_rule(0, lambda k: {k ^ (1 << bit): 1 for bit in range(10)})
    assert cube.eigenvalues(12) == approx([0, *[-2] * 10, -4])


def test_resets_only_shift_the_spectrum():
    runs = MarkovChain.from_rule(0, lambda k: [(0, 0.5), (min(k + 1, 199), 0.5)])
    assert runs.spectral_gap == 1  # after 200 steps, all rows are alike
    queue = model("n", rate(1, "n += 1"), rate(0.5, "n -= 1", "n > 0"), rate(0.01, "n = 0"))
    exact = 1.51 - math.sqrt(2) * math.cos(math.pi / 150)
    assert queue.to_chain(truncate={"n": 149}).spectral_gap == approx(exact, rel=1e-12)


def test_eigenvalues_that_rounding_moves_are_refused():
    """A shift register forgets all in eight steps, so its eigenvalues form Jordan blocks at 0."""
    register = MarkovChain.from_rule(0, lambda k: {2 * k % 256: 0.3, (2 * k + 1) % 256: 0.7})
    with pytest.raises(mrp.ConvergenceError, match="ill-conditioned"):
        register.eigenvalues(2)


def test_censoring_waits_out_any_drift():
    assert birth_death(2, 1).to_chain(truncate={"n": 3000}).censored([0, 1]).Q.toarray().tolist() == [
        [-2, 2],
        [1, -1],
    ]


def test_a_tiny_gap_keeps_its_digits():
    wells = ContinuousChain.from_edges(
        [(0, 1, 1), (1, 0, 1), (1, 2, 1e-30), (2, 1, 3e-30), (2, 3, 1), (3, 2, 1)]
    )
    assert wells.spectral_gap == approx(2e-30, rel=1e-9, abs=0)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(1, 9), min_size=4, max_size=4), min_size=4, max_size=4))
def test_kemenys_constant_and_censoring_match_exact_fractions(weights):
    P = [[Fraction(x, sum(row)) for x in row] for row in weights]
    chain, pi = MarkovChain(np.array(P, dtype=float)), exact_stationary(P)

    def passage_to(j):
        others = [i for i in range(4) if i != j]
        return solve_exactly([[(a == b) - P[a][b] for b in others] for a in others], [1] * 3)[0]

    assert chain.kemeny_constant == approx(sum(pi[j] * passage_to(j) for j in (1, 2, 3)), rel=1e-12)
    assert chain.censored([0, 1, 2]).P[0, 1] == approx(P[0][1] + P[0][3] * P[3][1] / (1 - P[3][3]), rel=1e-13)
    assert chain.eigenvalues().sum() == approx(sum(P[k][k] for k in range(4)))


def test_two_states_mix_geometrically():
    assert MarkovChain(TWO).mixing_time(1e-4) == math.ceil(math.log(1e-4 / 0.75) / math.log(0.6))
    assert ContinuousChain([[0, 3], [1, 0]]).mixing_time() == approx(math.log(3) / 4, rel=1e-10)


def test_the_entropy_rate_weighs_each_rows_entropy():
    assert MarkovChain(TWO).entropy_rate == approx(stats.entropy(TWO, axis=1) @ [0.25, 0.75])
    assert ContinuousChain([[0, 2], [2, 0]]).entropy_rate == approx(2 * (1 - math.log(2)))


def test_a_cube_lumps_to_ehrenfests_urn():
    cube = ContinuousChain.from_rule(0, lambda k: {k ^ (1 << bit): 1 for bit in range(3)})
    urn = cube.lump({count: lambda k, count=count: k.bit_count() == count for count in range(4)})
    assert urn.Q.toarray().tolist() == [[-3, 3, 0, 0], [1, -3, 2, 0], [0, 2, -3, 1], [0, 0, 3, -3]]


def test_a_partition_that_cannot_be_lumped_shows_the_rows():
    with pytest.raises(mrp.InputError, match=r"into 'y', 0 has 0.4 but 1 has 0.5"):
        three().lump({"x": [0, 1], "y": [2]})
    for blocks, words in (({"x": [0, 1]}, "have none: 2"), ({"x": [0, 1], "y": [1, 2]}, "two blocks")):
        with pytest.raises(mrp.InputError, match=words):
            three().lump(blocks)


def test_one_state_periodic_and_reducible_chains_are_answered_or_refused():
    one, flip, ruin = map(MarkovChain, (ONE, FLIP, RUIN))
    assert (one.is_reversible, one.mixing_time(), one.kemeny_constant, one.entropy_rate) == (True, 0, 0, 0)
    assert (flip.spectral_gap, flip.kemeny_constant, flip.eigenvalues().tolist()) == (0, 0.5, [1, -1])
    assert (ruin.spectral_gap, ruin.eigenvalues().tolist()) == (0, approx([1, 1, 0.5, -0.5]))
    assert ruin.censored([0, 1, 3]).P.toarray()[1].tolist() == [0.5, 0.25, 0.25]
    refused = [
        lambda: one.spectral_gap,
        one.quasi_stationary,
        flip.mixing_time,
        ruin.reversed,
        ruin.mixing_time,
    ]
    refused += [lambda: ruin.is_reversible, lambda: ruin.kemeny_constant, lambda: ruin.censored([1, 2])]
    for ask in refused:
        with pytest.raises(mrp.MrpError):
            ask()


def test_the_command_line_shows_the_cheap_diagnostics(tmp_path, capsys):
    MarkovChain(TWO).write(tmp_path / "two.csv")
    assert main(["check", str(tmp_path / "two.csv"), "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert (shown["is_reversible"], shown["spectral_gap"], shown["kemeny_constant"]) == (
        True,
        approx(0.4),
        approx(2.5),
    )


# Quasi-stationary distributions.


def test_a_walk_between_two_traps_is_a_sine():
    walk = model({"x": {"max": 50, "start": 7}}, step(0.3, "x += 1", "x < 50"), step(0.3, "x -= 1", "x > 0"))
    limit, shape = walk.quasi_stationary("x == 0 or x == 50"), np.sin(np.pi * np.arange(1, 50) / 50)
    assert limit.to_numpy() == approx(shape / shape.sum(), rel=1e-11)
    assert limit.attrs["decay_rate"] == approx(0.6 * (1 - math.cos(math.pi / 50)), rel=1e-11)


def test_an_epidemic_that_lasts_1e30_has_the_rate_of_its_mean_time():
    size = 400
    sis = model(
        {"i": {"max": size, "start": 200}},
        rate(f"2 * i * ({size} - i) / {size}", "i += 1"),
        rate("i", "i -= 1"),
    )
    weights = [Fraction(1)]  # of the chain that cannot die out; its flow into 0 is the rate, to within itself
    for i in range(1, size):
        weights.append(weights[-1] * Fraction(2 * i * (size - i), size) / (i + 1))
    tails = np.cumsum(np.array(weights[::-1], dtype=object))[::-1]
    time = sum(tails[i] / ((i + 1) * weights[i]) for i in range(150))
    assert time > 1e30
    assert sis.quasi_stationary("i == 0").attrs["decay_rate"] == approx(float(1 / time), rel=1e-10, abs=0)


def test_the_slowest_class_and_what_follows_it_survive():
    stages = ContinuousChain.from_edges([("a", "b", 5), ("b", "c", 1), ("c", "end", 3)])
    assert stages.quasi_stationary().to_dict() == approx({"a": 0, "b": 2 / 3, "c": 1 / 3})
    assert stages.quasi_stationary(start="c").attrs["decay_rate"] == 3


def test_classes_that_tie_share_the_limit_unless_one_follows_another():
    pair = ContinuousChain.from_edges(
        [("both", "a", 1), ("both", "b", 3), ("a", "none", 2), ("b", "none", 2)]
    )
    assert pair.quasi_stationary(start="both").to_dict() == approx({"both": 0, "a": 0.25, "b": 0.75})
    assert ContinuousChain.from_edges([(0, 1, 2), (1, 2, 2)]).quasi_stationary().tolist() == [0, 1]


def test_a_limit_that_does_not_exist_or_settle_is_refused():
    with pytest.raises(mrp.InputError, match="sure to be reached"):
        MarkovChain([[0, 1, 0], [0, 0, 1], [0, 0, 1]]).quasi_stationary()
    with pytest.raises(mrp.InputError, match="from the start"):
        birth_death(1, 2).quasi_stationary("n == 0")
    with pytest.raises(mrp.ConvergenceError, match="spread over all"):
        birth_death(1, 2).quasi_stationary("n == 0", {"n": 1})


def test_a_condition_beyond_the_first_cut_is_found():
    exact = -linalg.eigvalsh_tridiagonal([-1, *[-2.1] * 59], [math.sqrt(1.1)] * 59)[-1]
    assert birth_death(1, 1.1).quasi_stationary("n == 60").attrs["decay_rate"] == approx(exact, rel=1e-9)


def test_a_general_clock_has_the_limit_of_its_explicit_phases():
    edges = [
        ((0, 0), (1, 0), 0.5),
        *(((n, k), (n + 1, k) if n < 4 else "full", 0.5) for n in range(1, 5) for k in (0, 1)),
    ]
    edges += [edge for n in range(1, 5) for edge in (((n, 0), (n, 1), 2), ((n, 1), (n - 1, 0), 2))]
    phased = ContinuousChain.from_edges(edges)
    kept = [state != "full" for state in phased.states]
    values, vectors = linalg.eig(phased.Q.toarray()[kept][:, kept].T)
    exact = np.bincount([state[0] for state in phased.states[kept]], vectors[:, values.real.argmax()].real)
    limit = mg1(0.5, "erlang(2, 1)").quasi_stationary("n == 5")
    assert limit.to_numpy() == approx(exact / exact.sum(), rel=1e-9)
    assert limit.attrs["decay_rate"] == approx(-values.real.max(), rel=1e-9)


@pytest.mark.parametrize("fatal", [0.5, 1e-30])
def test_a_renewal_process_decays_at_its_malthusian_rate(fatal):
    P = [[0, 1, 0], [1 - fatal, 0, fatal], [0, 0, 1]]
    process = MarkovRenewalProcess(P, ["gamma(2, 4)", "deterministic(1)", "deterministic(1)"])
    decay = optimize.brentq(lambda a: math.log1p(-fatal) + a - 2 * math.log1p(-2 * a), 0, 0.4, xtol=1e-300)
    up, down = math.expm1(-2 * math.log1p(-2 * decay)), math.expm1(decay) / (1 - 2 * decay) ** 2
    limit = process.quasi_stationary()
    assert limit.attrs["decay_rate"] == approx(decay, rel=1e-10, abs=0)
    assert limit.tolist() == approx([up / (up + down), down / (up + down)], rel=1e-9)


def test_a_heavy_tail_has_no_exponential_decay():
    with pytest.raises(mrp.MrpError, match="exponential tail"):
        model({"x": {"max": 1}}, after("lognormal(1, 1)", "x = 1", "x == 0")).quasi_stationary("x == 1")


def test_a_logistic_population_is_cut_far_beyond_its_capacity():
    """So slow a decay has the reciprocal of the mean time to die out from near the capacity."""
    n = np.arange(1, 3000)
    weights = np.exp(np.append(0, np.cumsum(np.log(2 * n[:-1] / (n[1:] + n[1:] ** 2 / 1000)))))
    population = model({"n": {"start": 5}}, rate("2 * n", "n += 1"), rate("n + n * n / 1000", "n -= 1"))
    time = (np.cumsum(weights[::-1])[::-1] / (weights * (n + n**2 / 1000)))[:500].sum()
    assert population.quasi_stationary("n == 0").attrs["decay_rate"] == approx(1 / time, rel=1e-9, abs=0)
