"""A slice of the generated ordinary models, on which all routes must agree. The benchmarks run hundreds."""

import pytest

from tests.trust import ordinary

SEEDS = {  # the first two of each family that take little time
    ordinary.station: (1, 4),
    ordinary.cycle: (2, 3),
    ordinary.slots: (5, 6),
    ordinary.network: (3, 4),
    ordinary.fates: (0, 1),
    ordinary.medley: (1, 2),
    ordinary.stock: (0, 1),
    ordinary.shifts: (11, 12, 17),
    ordinary.route: (0, 1),
}


@pytest.mark.parametrize(("family", "seed"), [(f, seed) for f, seeds in SEEDS.items() for seed in seeds])
def test_every_route_gives_the_same_answers(family, seed):
    assert [outcome for outcome in ordinary.outcomes(family, seed) if outcome.verdict != "right"] == []
