"""Ways of asking that share an analysis give one answer, with one error, under the same limits."""

import math
import warnings

import numpy as np
import pytest
from pytest import approx
from scipy import sparse, stats

import mrp
from mrp import Variable
from mrp.numerics import gmres, uniformisation
from tests.helpers import after, birth_death, mg1, model, rate

REPAIRS = np.geomspace(1e-2, 100, 12)  # twelve independent units, each of which fails at 0.3 of this rate


def down_at(t):
    return 0.3 / 1.3 * -np.expm1(-1.3 * REPAIRS * t)


@pytest.fixture(scope="module")
def units():
    """A stiff chain of 4,096 states, as a matrix and as a model.

    The lowest bit of a state is the first unit.
    """
    rates, events = sparse.csr_array((1, 1)), []
    for k, repair in enumerate(REPAIRS):
        rates = sparse.kronsum(rates, sparse.csr_array([[0, 0.3 * repair], [repair, 0]]))
        events.append(rate(f"{repair} * (1 if down[{k}] else 0.3)", f"down[{k}] = 1 - down[{k}]"))
    return mrp.ContinuousChain(rates), model({"down": Variable(max=1, size=12)}, *events)


@pytest.mark.parametrize(("t", "is_proved"), [(1.0, True), (300.0, False)])
def test_a_total_is_proved_only_without_chebyshev_steps(units, t, is_proved):
    chain, declared = units
    exact = (0.3 * t - down_at(t)[0] / REPAIRS[0]) / 1.3
    for total in (chain.total(lambda state: state % 2, t), declared.ask(f"total(down[0], t={t})")):
        assert abs(total - exact) <= total.error < 1e-7 and total.is_proved == is_proved


def test_a_distribution_at_a_late_time_takes_chebyshev_steps(units, monkeypatch):
    monkeypatch.setattr(uniformisation, "_mixture", None)  # the plain Poisson sum is out of order
    chain, declared = units
    for distribution in (chain.distribution_at(300), declared.distribution_at(300)):
        ends = [distribution.iloc[0], distribution.iloc[-1]]
        assert ends == approx([(1 - down_at(300)).prod(), down_at(300).prod()], rel=1e-9, abs=0)


def test_a_renewal_process_checks_the_solves_behind_its_distribution(monkeypatch):
    process = mrp.MarkovRenewalProcess([[0, 1], [1, 0]], "erlang(k=2, mean=2)")
    phases = np.arange(60)  # it is in state 0 during the first two of every four phases
    assert process.distribution_at(3)[0] == approx(
        stats.poisson(3).pmf(phases)[phases % 4 < 2].sum(), abs=1e-8
    )

    class Spoilt:
        def __init__(self, matrix):
            self.solve = np.zeros_like

    monkeypatch.setattr(gmres, "splu", Spoilt)
    with pytest.raises(mrp.ConvergenceError, match="renewal equations"):
        process.distribution_at(3)


@pytest.mark.parametrize(
    "question",
    [
        'filter(max, P=? [F<=1 n=3], "init")',
        "P=? [F<=1 P>0.5 [F<=1 n=3]]",
        "P=? [F[1,2] n=3]",
        "after_a_jump(n)",
    ],
)
@pytest.mark.parametrize("variable", [Variable(max=40), Variable()], ids=["declared", "by its events"])
def test_the_limit_on_states_holds_for_answers_from_every_state(question, variable):
    bounded = model({"n": variable}, rate(1, "n += 1", "n < 10"), rate(2, "n -= 1", "n > 0"))
    assert 0 < bounded.ask(question, max_states=11) <= 1
    with pytest.raises(mrp.StateLimitError):
        bounded.ask(question, max_states=5)


def two_servers():
    """Jobs take exactly 1, so both servers are first busy after the first gap between arrivals below 1."""
    served = after("deterministic(1)", "n -= 1", copies="min(n, 2)")
    return model({"n": Variable(max=3)}, rate(1, "n += 1", "n < 3"), served)


def test_first_passage_is_the_law_that_ask_gives_under_approximated_clocks():
    exact = 1 + 1 / (1 - math.exp(-1))
    mean = two_servers().first_passage("n == 2", tol=1e-6).mean
    asked = two_servers().ask("mean(time_to(n == 2))", 1e-6)
    assert (mean, mean.error) == (asked, asked.error) and abs(mean - exact) <= mean.error <= 1e-6 * exact


def test_with_no_tolerance_first_passage_gives_the_best_that_phases_can():
    passage = two_servers().first_passage("n == 2")
    assert abs(passage.mean - 1 - 1 / (1 - math.exp(-1))) <= passage.mean.error < 1e-6
    with pytest.warns(mrp.MrpWarning, match="estimated error.*Give tol="):
        assert passage.cdf(0.5) == approx(stats.poisson(0.5).sf(1), abs=1e-5)
    with pytest.raises(mrp.ConvergenceError, match="tol = 1e-12 was not reached"):
        two_servers().first_passage("n == 2", tol=1e-12).cdf(0.5)


def test_first_passage_takes_the_arguments_that_its_error_advises():
    queue = birth_death(0.999, 1)
    with pytest.raises(mrp.ConvergenceError, match="larger tol or max_states"):
        _ = queue.first_passage("n == 0", {"n": 1}, prove=True, tol=1e-12).mean
    mean = queue.first_passage("n == 0", {"n": 1}, prove=True, tol=1e-4, max_states=10**6).mean
    assert abs(mean - 1000) <= mean.error and mean.is_proved


def test_the_error_of_a_law_does_not_depend_on_what_it_was_asked_before():
    def errors(questions):
        return mg1(0.5, "erlang(k=2, mean=1)").ask(questions, start={"n": 1}).attrs["error"]

    cdf, mean = "cdf(time_to(n == 3), 2)", "mean(time_to(n == 3))"
    assert errors([cdf, mean])[mean] == errors([mean])[mean] < 1e-10


def test_a_chain_and_its_declaration_share_each_analysis():
    """Gambler's ruin from 1 of 3, with odds 2 to 1: it is won with chance 4/7, and lasts for 5/7."""
    game = model(
        {"x": Variable(max=3, start=1)}, rate(2, "x += 1", "0 < x < 3"), rate(1, "x -= 1", "0 < x < 3")
    )
    chain = game.to_chain()
    won = [
        chain.hitting_probabilities(3)[1],
        chain.limit(1)[3],
        chain.absorption_probabilities().loc[1, 3],
        game.hitting_probabilities("x == 3")[1],
        game.limit()[3],
        *game.ask(["chance(x == 3)", "mean(x == 3)"]),
        *game.ask([f"common({each}, among=x == 1)" for each in ("chance(x == 3)", "mean(x == 3)")]),
    ]
    assert won == approx([4 / 7] * 9, rel=1e-14)
    lengths = ["mean(time_to(x % 3 == 0))", "total(0 < x < 3)", "total(1, reaching=x % 3 == 0)"]
    times = [
        chain.mean_first_passage([0, 3])[1],
        chain.total(1, until=[0, 3], start=1),
        game.mean_first_passage("x % 3 == 0")[1],
        *game.ask([*lengths, *(f"common({each}, among=x == 1)" for each in lengths)]),
    ]
    assert times == approx([5 / 7] * 9, rel=1e-14)


def test_every_solution_is_a_plain_solution():
    kinds = [birth_death(1, 2).solve(), mg1(0.99999, "deterministic(1)").solve(), two_servers().solve(1e-3)]
    assert {type(solution) for solution in kinds} == {mrp.Solution} and not mrp.Solution.__subclasses__()
    assert len({solution.method for solution in kinds}) == 3


def test_a_subclass_of_law_needs_only_its_transform_and_its_moments():
    class TwoStages(mrp.Law):
        def _lst(self, s):
            return (2 / (2 + s)) ** 2

        def _moment(self, k):
            return math.factorial(k + 1) / 2**k

    assert TwoStages().cdf(1) == approx(1 - 3 * math.exp(-2), abs=1e-8)
    assert mg1(0.5, TwoStages()).solve().mean("n") == approx(0.5 + 0.25 * 1.5, rel=1e-8)


def test_a_warning_points_at_the_line_of_the_user():
    with warnings.catch_warnings(record=True, action="always") as caught:
        birth_death(2, 1).solve(truncate={"n": 5})
    assert [warning.filename for warning in caught] == [__file__]


def test_a_quantile_is_no_surer_than_its_distribution_function():
    """The wait in M/M/1 has P(W > t) = 0.9 exp(-t / 10). A cap of 5 hides most of that."""
    events = {
        "arrival": {"rate": 0.9, "then": "n += 1"},
        "departure": {"when": "n > 0", "rate": 1, "then": "n -= 1"},
    }
    queue = mrp.Model(variables={"n": {}}, events=events, lines={"jobs": {"count": "n", "serving": "n > 0"}})
    for cap in (5, 40, 150):
        answer = queue.ask("quantile(wait(jobs), 0.95)", truncate={"n": cap})
        assert abs(answer - 10 * math.log(18)) <= answer.error
    assert answer.error < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda queue: queue.solve(watch=3), "function of a Solution"),
        (lambda queue: queue.solve(watch=lambda solution: 3), "numbers by name"),
        (lambda queue: queue.compare(pgf=3, of="n"), "function of z"),
        (lambda queue: queue.solve().mean("n", at="up", before="down"), "at='down', before=True"),
        (lambda queue: queue.first_passage("n == 2").quantile("a"), "level must be a number"),
        (lambda queue: queue.first_passage("n == 2").quantile([0.5, 95]), "not 95"),
        (lambda queue: queue.first_passage("n == 2").cdf("a"), "time must be a number"),
        (lambda queue: queue.first_passage("n == 2").cdf(1, tol=-1), "tol must be"),
        (lambda queue: queue.first_passage("n == 2").lst("a"), "must be a number"),
        (lambda queue: queue.first_passage("n == 2").sample(-1), "at least 0"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_refused_by_name(call, message):
    events = {"up": {"rate": 1, "then": "n += 1"}, "down": {"when": "n > 0", "rate": 2, "then": "n -= 1"}}
    with pytest.raises(mrp.InputError, match=message):
        call(mrp.Model(variables={"n": {}}, events=events))
