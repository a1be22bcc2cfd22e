import math

import numpy as np
import pytest
from pytest import approx

import mrp
from chains import EnnsWignall
from tests.helpers import cases

RATES, MEANS = np.array([0.1, 0.1, 0.05]), np.array([1, 0.8, 1.5])
LAWS = [mrp.exponential(mean=1), mrp.deterministic(0.8), mrp.erlang(3, 1.5)]


@pytest.mark.parametrize("case", cases("enns-wignall"))
def test_the_transform_matches_the_independent_values(case):
    system = EnnsWignall(**case["set"])
    assert [system.busy_period(i).lst(0.5) for i in range(3)] == approx(
        case["busy_lst_by_queue_at_0.5"], abs=1e-12
    )


def argument(system, s):
    transforms = np.array([system.busy_period(i).lst(s) for i in range(3)])
    return transforms, s + RATES @ (1 - transforms)


def test_example_a_no_routing():
    system = EnnsWignall(RATES, LAWS, np.zeros((3, 3)))
    transforms, inner = argument(system, 0.3 + 2j)
    assert system.serving.tolist() == approx(RATES * MEANS)
    assert transforms == approx([law.lst(inner) for law in LAWS])
    assert [system.busy_period(i).mean for i in range(3)] == approx(MEANS / (1 - RATES @ MEANS))


def test_example_b_deterministic_feedback():
    system = EnnsWignall(RATES, LAWS, np.eye(3, k=1))
    transforms, inner = argument(system, 0.3 + 2j)
    assert system.serving.tolist() == approx(MEANS * np.cumsum(RATES))
    assert transforms == approx(np.cumprod([law.lst(inner) for law in LAWS[::-1]])[::-1])
    assert system.busy_period().mean == approx(0.635 / (0.365 * 0.25))


def test_the_distribution_and_higher_moments_of_a_lattice_busy_period():
    # M/D/1 with service 2.
    law = EnnsWignall([0.25, 0], "[deterministic(1)] * 2", [[0, 1], [0, 0]]).busy_period(0)
    assert law.cdf([1.999, 2, 4.5]) == approx(
        [0, math.exp(-0.5), math.exp(-0.5) + 0.5 * math.exp(-1)], abs=1e-8
    )
    assert law.moment(3) == approx(8 * (1 / 0.5**4 + 1.5 / 0.5**5))


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_priority_moves_sojourns_as_cobham_says_and_nothing_else(order):
    result = EnnsWignall([0.3, 0.2], LAWS[:2], [[0, 0], [0, 0]], order).compare()
    residual, loads = (0.3 * 2 + 0.2 * 0.64) / 2, np.cumsum([0, *np.array([0.3, 0.16])[order]])
    assert result.agree
    assert [result.rows["chain"][f"mean_sojourn[{i}]"] for i in order] == approx(
        MEANS[order] + residual / (1 - loads[:-1]) / (1 - loads[1:])
    )
