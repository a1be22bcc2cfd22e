"""A slice of the generated models with a derived solution. The benchmarks run more."""

import pytest

from tests.trust import structured

SEEDS = {  # some that take little time. Network 14 has a count that the population settles, seen at an event.
    structured.polling: (1, 2),
    structured.priorities: (0, 1),
    structured.linear: (1, 2),
    structured.networks: (0, 1, 14),
}


@pytest.mark.parametrize("family", structured.FAMILIES)
def test_every_spelling_is_recognised_and_every_near_miss_is_turned_down(family):
    verdicts = (next(structured.outcomes(family, seed)) for seed in range(10))
    assert [outcome for outcome in verdicts if outcome.verdict != "right"] == []


@pytest.mark.parametrize(("family", "seed"), [(f, seed) for f, seeds in SEEDS.items() for seed in seeds])
def test_derived_answers_agree_with_a_chain_and_the_simulator(family, seed):
    assert [outcome for outcome in structured.outcomes(family, seed) if outcome.verdict == "wrong"] == []
