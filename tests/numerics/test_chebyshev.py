"""Long times by Chebyshev's series, against independent components whose laws are known."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from mrp.numerics.uniformisation import Uniformisation


def units(ups, downs):
    """Independent units that fail and are mended. In the last state all are down."""
    rates = sparse.csr_array((1, 1))
    for up, down in zip(ups, downs, strict=True):
        rates = sparse.kronsum(rates, sparse.csr_array([[0, up], [down, 0]]))
    return sparse.csr_array(rates)


@pytest.mark.parametrize("failing", [0.3, 1e-4])
@pytest.mark.parametrize("t", [30.0, 3000.0])
def test_a_stiff_chain_keeps_the_digits_of_a_rare_state(failing, t):
    downs = np.geomspace(1e-2, 100, 12)
    rates, start = units(failing * downs, downs), np.eye(4096)[0]
    path = Uniformisation(
        rates, False, start, np.column_stack([np.arange(4096) == 4095, np.arange(4096) % 2])
    )
    shares = failing / (1 + failing) * -np.expm1(-(1 + failing) * downs * t)
    means, accuracy = path.at(t)
    assert means == approx([shares.prod(), shares[0]], rel=1e-9, abs=0) and not accuracy.is_proved
    assert path.until(t, 0).value[1] == approx((failing * t - shares[0] / downs[0]) / (1 + failing), rel=1e-9)


def test_a_ring_whose_series_blows_up_is_still_right():
    size, t = 4000, 9000.0
    ring = sparse.csr_array((np.ones(size), (np.arange(size), (np.arange(size) + 1) % size)))
    turn = 2 * math.pi / size
    found = Uniformisation(ring, False, np.eye(size)[0], 1 + np.cos(turn * np.arange(size))[:, None]).at(t)
    assert found.value == approx(
        1 + math.exp(t * (math.cos(turn) - 1)) * math.cos(t * math.sin(turn)), rel=1e-10
    )


def test_a_leap_over_a_slow_decay():
    downs = np.linspace(1, 2, 12)
    leaking = sparse.block_array(
        [[units(downs, downs), np.full((4096, 1), 1e-6)], [None, sparse.csr_array((1, 1))]]
    )
    path = Uniformisation(sparse.csr_array(leaking), False, np.eye(4097)[0], np.eye(4097, 1, -4096))
    leaked, accuracy = path.at(1e6)
    assert leaked == approx(1 - math.exp(-1), rel=accuracy.relative) and accuracy.relative < 1e-7
    assert path.until(1e6, 0).value == approx(1e6 * math.exp(-1), rel=2 * accuracy.relative)
