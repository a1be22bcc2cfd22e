import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import mrp
from mrp import Variable
from mrp.statespace.classes import ClassStructure
from tests.helpers import after, birth_death, gim1, mg1, model, now, rate, step

BIT = Variable(max=1)


@settings(max_examples=150)
@given(
    st.integers(1, 9).flatmap(
        lambda n: st.lists(st.lists(st.integers(0, n - 1), min_size=1, max_size=2), min_size=n, max_size=n)
    )
)
def test_networkx_and_csgraph_agree_with_the_definitions(successors):
    graph = nx.DiGraph(dict(enumerate(successors)))
    closed = sorted(map(sorted, nx.attracting_components(graph)))
    period = math.lcm(*(math.gcd(*map(len, nx.simple_cycles(graph.subgraph(states)))) for states in closed))
    for small in (True, False):
        structure = ClassStructure(len(successors), [(*np.array(graph.edges).T, 1.0)], small=small)
        assert [group.tolist() for group in structure.classes(closed=True)] == closed
        assert (structure.period, structure.is_irreducible) == (period, nx.is_strongly_connected(graph))


CYCLE = {"k": Variable(max=2)}
FACTS = [  # model, event, period, lattice
    (birth_death(1, 2), None, 2, False),
    (birth_death(1, 2), "e1", 1, False),
    (mg1(0.5, "deterministic(1)"), None, 1, False),
    (gim1("deterministic(2)", 1), "e0", 1, True),
    (
        model("n", step(0.3, "n += 1", "n > 0"), step(0.7, "n -= 1", "n > 0"), step(1, "n = 1", "n == 0")),
        None,
        2,
        True,
    ),
    (model(CYCLE, step(0.9, "k = (k + 1) % 3")), None, 1, True),
    (model(CYCLE, step(0.9, "k = (k + 1) % 3")), "e0", 3, True),
    (model(CYCLE, after("uniform(0, 1)", "k = (k + 1) % 3")), "e0", 3, False),
    (model(CYCLE, after("deterministic(0.1 * (k + 1))", "k = (k + 1) % 3")), None, 3, True),
    (model(CYCLE, after("empirical([1, sqrt(2)])", "k = (k + 1) % 3")), None, 3, False),
    (
        model(
            CYCLE,
            after("deterministic(1)", "k = 1", "k != 1"),
            rate(1, "k = 2", "k == 0"),
            now("k = 1", "k == 2"),
            rate(1, "k = 0", "k == 1"),
        ),
        None,
        2,
        False,
    ),
]


@pytest.mark.parametrize(("declared", "event", "period", "lattice"), FACTS)
def test_period_in_steps_and_lattice_in_time_are_separate_facts(declared, event, period, lattice):
    report = declared.check(event)
    assert (report.irreducible, report.period, report.lattice) == (True, period, lattice)


def test_structure_ignores_how_small_a_probability_is():
    process = mg1(1e-30, "deterministic(1)").embed("e1", truncate={"n": 40})
    assert process.P[0, 38] == 0 and process.chain.is_irreducible


def test_several_closed_classes_are_never_picked_from():
    fork = model(
        {"side": Variable(max=2), "x": BIT},
        rate(1, "side = 1", "side == 0"),
        rate(3, "side = 2", "side == 0"),
        rate("side if x else 1", "x = 1 - x", "side"),
    )
    report = fork.check()
    assert (report.recurrent_classes, report.transient_classes) == (
        [[(1, 0), (1, 1)], [(2, 0), (2, 1)]],
        [[(0, 0)]],
    )
    assert not report.ok
    with pytest.raises(mrp.NotUniqueError) as caught:
        fork.solve()
    assert [each[each > 0].tolist() for each in caught.value.distributions] == [
        approx([1 / 2] * 2),
        approx([2 / 3, 1 / 3]),
    ]
    assert fork.limit().tolist() == approx([0, 1 / 8, 1 / 8, 1 / 2, 1 / 4])


def test_transient_states_get_no_mass_and_dead_events_no_view():
    solution = model(
        {"n": Variable(max=3)}, after("uniform(0, 1)", "n += 1", "n < 3"), measures={"m": "1 / n"}
    ).solve()
    assert solution.distribution().tolist() == [0, 0, 0, 1]
    assert solution.measures["m"] == approx(1 / 3)
    with pytest.raises(mrp.MrpError, match="never fires"):
        solution.mean("n", at="e0")
