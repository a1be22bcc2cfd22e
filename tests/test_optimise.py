"""Optima that are known in closed form, on scales and ranges that mislead an optimiser."""

import pytest
from pytest import approx

import mrp
from tests.helpers import combined

UNIT = combined("unit")


def best(model=UNIT, **problem):
    return mrp.optimise(model, workers=1, **problem)


def test_a_linear_programme():
    found = best(
        minimise="use + fix",
        subject_to=["mean(down) <= 0.25", "use >= 1"],
        over={"use": (0.1, 100), "fix": (0.1, 100)},
    )
    assert found.parameters == approx({"use": 1, "fix": 3}, rel=1e-6)


def test_a_curved_constraint_on_the_parameters_alone():
    assert best(
        maximise="use + fix", subject_to="use**2 + fix**2 <= 2", over={"use": (0, 300), "fix": (0, 5)}
    ).value == approx(2)


@pytest.mark.parametrize(
    ("goal", "limits"),
    [("1e-12 * (fix + 100 * mean(down))", (0, 1e7)), ("1e8 + fix + 100 * mean(down)", (1e-3, 1e3))],
)
def test_neither_scale_nor_range_nor_a_constant_matters(goal, limits):
    assert best(minimise=goal, over={"fix": limits}).parameters["fix"] == approx(9, rel=1e-4)


def test_a_target_far_inside_a_wide_range():
    assert best(minimise="fix", subject_to="mean(down) <= 1e-4", over={"fix": (1, 1e5)}).value == approx(
        9999, rel=1e-6
    )


def test_many_whole_numbers_with_a_large_fixed_cost():
    found = best(
        minimise="1e9 + (use - 37)**2 + (fix - 61)**2", over={"use": range(1, 101), "fix": range(1, 101)}
    )
    assert found.parameters == {"use": 37, "fix": 61}


def test_a_point_that_misses_the_tolerance_is_still_judged():
    queue = combined("queue", lam=0.7, service="deterministic(1)")
    assert best(queue, minimise="servers + 2 * mean(n)", over={"servers": [1, 2]}).parameters == {
        "servers": 2
    }


def test_a_point_that_cannot_be_judged_is_named():
    with pytest.warns(mrp.MrpWarning, match="1 of the 2 points could not be judged.*'K': 50"):
        best(combined("room"), maximise="mean(n)", over={"K": [5, 50]}, max_states=20)


@pytest.mark.parametrize(("relation", "room"), [("<=", 6), ("<", 5)])
def test_a_constraint_that_is_met_exactly(relation, room):
    """At a load of 1, the mean is half the room."""
    found = best(combined("room"), maximise="K", subject_to=f"mean(n) {relation} 3", over={"K": range(1, 12)})
    assert found.parameters == {"K": room}


def test_an_equation_as_a_constraint():
    found = best(
        minimise="use**2 + 2 * fix**2", subject_to="use + fix == 3", over={"use": (0.1, 9), "fix": (0.1, 7)}
    )
    assert found.parameters == approx({"use": 2, "fix": 1}, rel=1e-4)


def test_a_start_that_cannot_matter_is_called_out():
    with pytest.warns(mrp.MrpWarning, match="start has no effect"):
        best(minimise="mean(down)", over={"fix": [1, 2]}, start={"down": 1})
