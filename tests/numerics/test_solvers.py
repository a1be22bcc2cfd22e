import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse, special, stats

import mrp
from mrp.numerics.gth import DenseGTH
from mrp.numerics.linear import AbsorbingChain, stationary
from mrp.numerics.multifrontal import SparseGTH
from tests.helpers import MODELS, exact_stationary


def line(up, down):
    return sparse.diags_array([up, down], offsets=[1, -1])


def product(*parts):
    """Independent chains side by side."""
    total = parts[0]
    for part in parts[1:]:
        total = sparse.kronsum(part, total)
    return total


def geometric(ratio, size):
    return ratio ** np.arange(size) / (ratio ** np.arange(size)).sum()


@st.composite
def wild_rates(draw):
    size = draw(st.integers(2, 6))
    entries = st.sampled_from([0.0, 0.0, 1.0, 0.3, 1e-8, 1e-17, 1e-40])
    rates = np.array(draw(st.lists(entries, min_size=size**2, max_size=size**2))).reshape(size, size)
    rates += np.roll(np.eye(size), 1, axis=1) * draw(st.sampled_from([1, 1e-20]))
    return rates * (1 - np.eye(size))


@given(wild_rates())
def test_every_elimination_is_accurate_in_relative_terms(rates):
    expected, matrix = exact_stationary(rates.tolist()), sparse.csc_array(rates)
    for x in (
        stationary(matrix).vector,
        DenseGTH(matrix, 0).stationary(),
        SparseGTH(matrix, 0).stationary(),
    ):
        assert x / x.sum() == approx(expected, rel=1e-12, abs=0)


@given(st.integers(0, 10**6), st.integers(30, 400), st.sampled_from([0.5, 1.5, 4]))
def test_sparse_factors_solve_both_ways_on_random_graphs(seed, size, degree):
    random = np.random.default_rng(seed)
    rates = sparse.random_array((size, size), density=degree / size, rng=random).toarray()
    rates[:, 7] += 0.1  # every state reaches the root, which leaves many separate parts
    np.fill_diagonal(rates, 0)
    others, b = np.arange(size) != 7, random.random(size)
    system, factor = (
        (np.diag(rates.sum(axis=1)) - rates)[others][:, others],
        SparseGTH(sparse.csc_array(rates), 7),
    )
    assert factor.solve(b)[others] == approx(np.linalg.solve(system.T, b[others]), rel=1e-9)
    assert factor.solve(b, left=False)[others] == approx(np.linalg.solve(system, b[others]), rel=1e-9)


@pytest.mark.parametrize(
    ("method", "name"), [("gth", "sparse GTH"), ("lu", "sparse LU"), ("gauss-seidel", "Gauss-Seidel")]
)
def test_each_method_finds_a_product_form(method, name):
    solved = stationary(product(line([1.0] * 69, [2.0] * 69), line([3.0] * 59, [1.0] * 59)), method)
    assert solved.method == name
    assert solved.vector == approx(np.kron(geometric(0.5, 70), geometric(3.0, 60)), abs=1e-11)


def test_gauss_seidel_is_not_fooled_by_a_periodic_sweep():
    tandem = mrp.load(MODELS / "tandem.toml")
    assert tandem.solve(method="gauss-seidel").mean("customers") == approx(31.81500388515128, rel=1e-10)


def test_a_band_crosses_a_valley_of_1e_minus_900():
    up = [0.001] * 300 + [1.0] * 300
    x = stationary(line(up, up[::-1])).vector
    assert [x[0], x[-1]] == approx([0.999 / 2] * 2, rel=1e-10)


def test_mass_far_from_the_first_state():
    x = stationary(line([5000.0] * 6000, np.arange(1.0, 6001))).vector
    assert x[4000:] == approx(stats.poisson.pmf(np.arange(4000, 6001), 5000), rel=1e-9, abs=0)


def test_a_plane_whose_first_state_is_impossibly_unlikely():
    steep = line([1e4] * 99, [1.0] * 99)
    assert stationary(product(steep, steep)).vector[-1] == approx(0.9999**2, rel=1e-12)


def balanced(*parts):
    """The stationary vector of independent birth-death chains, from detailed balance."""
    total = np.ones(1)
    for part in parts:
        logs = np.append(0, np.cumsum(np.log(part.diagonal(1) / part.diagonal(-1))))
        total = np.kron(total, special.softmax(logs))
    return total


QUEUE = line([1.0] * 14, [1.5] * 14)
SLOW_MODES = {
    "none": [QUEUE] * 3,
    "a weak link": [line([1e-15], [3e-15]), QUEUE, QUEUE, QUEUE],
    "a rare mode": [line([1e-50], [1e-20]), QUEUE, QUEUE, QUEUE],
    "a valley": [line([0.1] * 15 + [1.0] * 15, [1.0] * 15 + [0.11] * 15), QUEUE, QUEUE],
    "a slow queue": [QUEUE * 1e-9, QUEUE, QUEUE],
    "every time scale": [line([0.3 * 10.0**-k], [10.0**-k]) for k in range(13)],
}


@pytest.mark.parametrize("componentwise", [False, True])
@pytest.mark.parametrize("name", SLOW_MODES)
def test_iteration_aggregates_slow_modes_and_its_bounds_hold(name, componentwise):
    parts = SLOW_MODES[name]
    solved, exact = stationary(product(*parts), "gauss-seidel", componentwise=componentwise), balanced(*parts)
    assert ("blocks" in solved.method) == (name != "none")
    assert np.abs(solved.vector - exact).sum() <= solved.error < 1e-8
    assert (
        np.abs(solved.vector / exact - 1).max()
        <= solved.relative_error
        <= (1e-7 if componentwise else np.inf)
    )


@pytest.mark.parametrize("left", [False, True])
def test_a_wide_stopped_chain_that_is_hardly_ever_left(left):
    """Each of 15 units fails at rate 1e-4. It is lost when 7 are down, and that lumps to 7 states."""
    down = np.array([bin(state).count("1") for state in range(2**15)])
    rates, live = product(*[line([1e-4], [1.0])] * 15).tocsr()[down < 7], down < 7
    up, falls = (15 - np.arange(7)) * 1e-4, np.arange(7.0)
    weights = np.cumprod(np.append(1, up[:-1] / falls[1:]))
    exact = (np.cumsum(weights) / (weights * up)).sum()
    chain, start = AbsorbingChain(rates[:, live], rates @ (1.0 * ~live)), 1.0 * (down[live] == 0)
    found = chain.solve(start, left=True).sum() if left else chain.solve(np.ones(live.sum()))[0]
    assert found == approx(exact, rel=1e-9)


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 200]), st.booleans())
def test_components_are_solved_in_the_order_of_their_edges(seed, block, left):
    random, size = np.random.default_rng(seed), 600
    rates = sparse.random_array((size, size), density=3 / size, rng=random).toarray()
    group = random.permutation(size) // block
    rates = rates * (group[:, None] < group) + (group[:, None] == group) * (random.random((size, size)) < 0.3)
    np.fill_diagonal(rates, 0)
    exits, b = random.random(size) + 0.01, random.random(size) * (random.random(size) < 0.1)
    system = np.diag(rates.sum(axis=1) + exits) - rates
    expected = np.linalg.solve(system.T if left else system, b)
    assert AbsorbingChain(sparse.csr_array(rates), exits).solve(b, left) == approx(
        expected, rel=1e-9, abs=1e-13
    )


def test_a_time_beyond_any_float_is_refused():
    with pytest.raises(mrp.ConvergenceError, match="float"):
        mrp.ContinuousChain(line([1e-3] * 200, [1.0] * 200)).mean_first_passage(200)


def test_an_unknown_method_is_refused():
    with pytest.raises(mrp.InputError, match="Did you mean 'gmres'"):
        mrp.load(MODELS / "mg1.toml").solve(method="gmers")
