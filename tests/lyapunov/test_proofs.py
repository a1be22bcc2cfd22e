import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import mrp
from chains import Han
from mrp.cli import main
from mrp.model import compiled_of
from mrp.stability.lyapunov import criteria
from mrp.stability.lyapunov.checker import Certificate, Checker
from mrp.stability.lyapunov.drift_terms import Mode
from mrp.stability.lyapunov.pieces import Pieces
from mrp.stability.lyapunov.polyhedra import Polyhedron, tightened
from mrp.stability.lyapunov.polynomials import Polynomial, variable
from mrp.stability.lyapunov.search import Template, search
from tests.helpers import MODELS, after, birth_death, mg1, model, now, rate
from tests.lyapunov import known


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 9])
@pytest.mark.parametrize("family", known.FAMILIES)
def test_no_verdict_is_wrong_and_no_bound_misses(family, seed):
    assert known.outcome(family, seed) in (("right", "bounded"), ("right", None))


def tandem(lam, first=None):
    serves = after(first, "a -= 1; b += 1", "a > 0") if first else rate(1, "a -= 1; b += 1", "a > 0")
    return model("a b", rate(lam, "a += 1"), serves, rate(1, "b -= 1", "b > 0"))


def pieces_of(declared):
    structure = compiled_of(declared).structure()
    return Pieces(structure.program, structure.levels, structure.sample.table, 10**12, 1000)


def test_the_checker_accepts_a_function_worked_out_by_hand():
    """On the a axis, a^2 + (a + b)^2 + c ab drifts by (4 lam - 2 + c) a, plus a constant."""
    a, b = variable(0), variable(1)
    for lam, c, accepted in ((0.4, 0, True), (0.6, 0, False), (0.6, -1, True)):
        function = a * a + (a + b) ** 2 + a * b * c
        inequalities = criteria.recurrence_inequalities(pieces_of(tandem(lam)), 2)
        assert Checker(Certificate({Mode(()): function}, 1)).accepts(inequalities) == accepted


@pytest.mark.parametrize("first", [None, "deterministic(1)"])
def test_the_checker_rejects_a_certificate_that_was_tampered_with(first):
    pieces = pieces_of(tandem(0.99, first))
    inequalities = list(criteria.recurrence_inequalities(pieces, 2))
    found = search(pieces, inequalities, Template(2, True))
    assert Checker(found).accepts(inequalities)
    assert not Checker(replace(found, margin=0)).accepts(inequalities)
    for monomial, factor in (((0, 0), Fraction(1, 1000)), ((0, 1), -1000), ((1, 1), 0)):
        scaled = {
            mode: Polynomial((m, a * factor if m == monomial else a) for m, a in function.items())
            for mode, function in found.functions.items()
        }
        assert not Checker(replace(found, functions=scaled)).accepts(inequalities)
    assert not Checker(found).accepts(criteria.recurrence_inequalities(pieces_of(tandem(1.0, first)), 2))


def test_the_evidence_is_a_function_that_can_be_checked_by_hand():
    network = model(
        "a b c",
        *(rate(0.9, "a += 1"), rate(1, "a -= 1; b += 1", "a > 0")),
        *(rate(1, "b -= 1; c += 1", "b > 0"), rate(1, "c -= 1", "c > 0")),
    )
    assert network.stability.verdict == "stable"
    text = network.stability.function["everywhere"]
    function = eval(f"lambda a, b, c: {text}")
    assert text in network.stability.evidence
    for a, b, c in 1000 * np.indices((3, 3, 3)).reshape(3, -1).T[1:]:
        moves = [(0.9, a + 1, b, c), (a > 0, a - 1, b + 1, c), (b > 0, a, b - 1, c + 1), (c > 0, a, b, c - 1)]
        assert sum(speed * (function(*state) - function(a, b, c)) for speed, *state in moves) < 0


@pytest.mark.parametrize(
    "declared",
    [
        model("n", rate(1, "n = 2 * n + 1"), rate(1, "n = 0")),  # the mean grows, yet it always comes back
        birth_death("n * n + 1", "n * n"),  # the drift is 1 everywhere, yet the weights fall as 1 / n^2
        model("n", rate(1, "n += 1"), after("deterministic(1)", "n = 0", "n > 0")),
    ],
)
def test_a_rising_mean_alone_proves_no_instability(declared):
    assert declared.stability.verdict != "unstable"


def test_halving_and_matching_are_proved_stable():
    assert model("n", rate(5, "n += 1"), rate(0.1, "n = n // 2")).stability.verdict == "stable"
    waiting = [rate(1, "a += 1"), rate(2, "b += 1"), now("a -= 1; b -= 1", "a > 0 and b > 0")]
    assert model("a b", *waiting, rate("b", "b -= 1")).stability.verdict == "stable"


@given(st.lists(st.tuples(*[st.integers(-3, 3)] * 4), max_size=4), st.tuples(*[st.integers(-3, 3)] * 3))
def test_a_polyhedron_bounds_a_form_on_all_of_its_points(faces, slopes):
    def form(constant, *rest):
        return tightened(Polynomial([((), constant), *(((k,), a) for k, a in enumerate(rest))]))

    region, points = Polyhedron.orthant({0: 0, 1: 0, 2: 0}), np.indices((9, 9, 9)).reshape(3, -1)
    for face in faces:
        region, points = region and region.where(form(*face)), points[:, face[0] + face[1:] @ points >= 0]
    if points.size:
        low, high = region.extent(tuple(enumerate(slopes)))
        assert low <= (slopes @ points).min() and (slopes @ points).max() <= high


@pytest.mark.parametrize("cap", [15, 25, 40])
@pytest.mark.parametrize("at", [None, "e1"])
def test_a_fixed_cap_gets_a_bound_over_time_and_at_an_event(cap, at):
    solution = mg1(0.6, "uniform(0, 2)").solve(truncate={"n": cap}, at=at)
    assert solution.truncation.is_proved
    assert abs(solution.measures["n"] - 1.2) <= solution.truncation.error["n"] < 1


def test_hans_model_gets_a_bound_with_deterministic_service():
    assert Han(arrival_rate=0.4, service="deterministic(1)").solve().truncation.is_proved


def test_a_heavy_tail_with_enough_moments_gets_a_bound():
    solution = mg1(0.5, "pareto(5, 1)").solve(1e-6, prove=True)
    assert abs(solution.measures["n"] - (0.5 + 4 / 15)) <= solution.truncation.error["n"] <= 1e-6


def test_prove_insists_and_false_does_not_try():
    exponential = birth_death(0.5, 1, measures={"m": "1.5 ** n"})
    assert not exponential.solve().truncation.is_proved and "estimated error" in repr(exponential.solve())
    with pytest.raises(mrp.ConvergenceError, match="faster than a polynomial") as refusal:
        exponential.solve(prove=True)
    assert refusal.value.best.measures["m"] == approx(2)
    assert not birth_death(0.5, 1).solve(prove=False).truncation.is_proved
    assert "error bound" in repr(birth_death(0.5, 1).solve())


@pytest.mark.parametrize("service", ["exponential(mean=1)", "deterministic(1)", "lognormal(1, 0.5)"])
def test_a_mean_passage_time_gets_a_bound(service):
    mean = mg1(0.9, service).first_passage("n == 0", {"n": 3}, prove=True).mean
    assert mean.is_proved and abs(mean - 30) <= mean.error <= 3e-8


def test_the_command_line_says_what_is_proved(capsys):
    assert main(["solve", str(MODELS / "mg1.toml"), "--prove", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["truncation"]["is_proved"] is True
