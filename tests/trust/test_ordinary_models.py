"""A slice of the generated ordinary models, on which all routes must agree. The benchmarks run thousands."""

import pytest

from tests.trust import ordinary

SEEDS = {family: range(2) for family in ordinary.FAMILIES}


@pytest.mark.parametrize(("family", "seed"), [(f, seed) for f, seeds in SEEDS.items() for seed in seeds])
def test_every_route_gives_the_same_answers(family, seed):
    assert [outcome for outcome in ordinary.outcomes(family, seed) if outcome.verdict != "right"] == []
