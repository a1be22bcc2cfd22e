import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse, stats

import mrp
from mrp.solvers.factors import DenseGTH
from mrp.solvers.frontal import SparseGTH
from mrp.solvers.stationary import System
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
        System(matrix).stationary().vector,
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
    solved = System(product(line([1.0] * 69, [2.0] * 69), line([3.0] * 59, [1.0] * 59))).stationary(method)
    assert solved.method == name
    assert solved.vector == approx(np.kron(geometric(0.5, 70), geometric(3.0, 60)), abs=1e-11)


def test_gauss_seidel_is_not_fooled_by_a_periodic_sweep():
    tandem = mrp.load(MODELS / "tandem.toml")
    assert tandem.solve(method="gauss-seidel").mean("customers") == approx(31.81500388515128, rel=1e-10)


def test_a_band_crosses_a_valley_of_1e_minus_900():
    up = [0.001] * 300 + [1.0] * 300
    x = System(line(up, up[::-1])).stationary().vector
    assert [x[0], x[-1]] == approx([0.999 / 2] * 2, rel=1e-10)


def test_mass_far_from_the_first_state():
    x = System(line([5000.0] * 6000, np.arange(1.0, 6001))).stationary().vector
    assert x[4000:] == approx(stats.poisson.pmf(np.arange(4000, 6001), 5000), rel=1e-9, abs=0)


def test_a_plane_whose_first_state_is_impossibly_unlikely():
    steep = line([1e4] * 99, [1.0] * 99)
    assert System(product(steep, steep)).stationary().vector[-1] == approx(0.9999**2, rel=1e-12)


def test_a_nearly_decomposable_chain_is_never_left_to_iteration():
    side = line([1.0] * 19, [1.5] * 19)
    rates = product(line([1e-15], [3e-15]), side, side, side)
    solved = System(rates).stationary()
    assert "GTH" in solved.method
    assert solved.vector[:8000].sum() == approx(0.75, rel=1e-12)
    with pytest.raises(mrp.ConvergenceError, match="nearly decomposable"):
        System(rates).stationary("gauss-seidel")


def test_an_unknown_method_is_refused():
    with pytest.raises(mrp.InputError, match="Did you mean 'gmres'"):
        mrp.load(MODELS / "mg1.toml").solve(method="gmers")
