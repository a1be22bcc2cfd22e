import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import mrp
from mrp import Event, Outcome, Variable
from mrp.model import compiled_of
from tests.helpers import MODELS, after, birth_death, mg1, model, now, rate

BIT = Variable(max=1)
LAWS = [
    "deterministic(0.7)",
    "erlang(2, 0.5 + a / 4)",
    "uniform(0, 1 + b)",
    "exponential(rate=1 + a)",
    "[empirical([0.2, 1]), lognormal(0.6, 0.5)][b % 2]",
    "weibull(1.5, 0.8)",
]
CHANGES = [
    "a = min(a + 1, 3)",
    "a = max(a - 1, 0)",
    "b = (b + 1) % 3",
    "b = a % 3; a = 3 - a",
    "a = b // 2",
    "flag = 1",
    "b = floor(sqrt(a))",
]
GUARDS = [True, "a > 0", "b != 1", "a + b < 4", "not flag"]


@st.composite
def small_models(draw):
    def event(timed=False, **key):
        chance = draw(st.sampled_from(["0.3", "(1 + a) / 5", *["exp(-elapsed)", "elapsed < 0.45"] * timed]))
        outcomes = [Outcome(chance, draw(st.sampled_from(CHANGES))), Outcome(f"1 - ({chance})")]
        return Event(
            **key,
            when=draw(st.sampled_from(GUARDS)),
            then=draw(st.sampled_from(CHANGES)),
            outcomes=outcomes * draw(st.booleans()),
        )

    if draw(st.integers(0, 3)) == 0:
        events = [
            Event(probability=0.2, then="a = 0; b = 0"),
            event(probability=0.3),
            event(probability="(1 + b) / 8"),
        ]
    else:
        events = [
            rate(0.4, "a = 0; b = 0"),
            event(rate=1.1),
            event(rate="0.5 + abs(a - b)"),
            event(True, after=draw(st.sampled_from(LAWS))),
        ]
    events += [now("flag = 0", "flag", 2), now(draw(st.sampled_from(CHANGES)), "flag", "1 + a")]
    return model({"a": Variable(max=3), "b": Variable(max=2), "flag": BIT}, *events)


@settings(max_examples=30)
@given(small_models())
def test_the_solver_and_the_simulator_agree_on_random_models(declared):
    solution = declared.solve()
    busy = [name for name, value in solution.throughputs.items() if value > 0.05]

    def quantities(view):
        found = {"a": view.mean("a"), "b": view.mean("b == 1")} | {
            name: view.throughput(name) for name in busy
        }
        found |= {f"before {name}": view.mean("a + 2 * b", at=name, before=True) for name in busy[-2:]}
        return found | {f"interval {name}": view.interval(name).moment(2) for name in busy[-2:] if not timed}

    timed = "elapsed" in repr(compiled_of(declared).tables)
    estimates = declared.simulate(60_000, seed=1, confidence=0.99999).estimate(quantities)
    for name, value in quantities(solution).items():
        assert abs(value - estimates["value"][name]) <= estimates["half_width"][name] + 1e-4, name


def test_intervals_cover_a_known_mean_at_their_stated_rate():
    queue = mg1(0.5, "deterministic(1)")
    with warnings.catch_warnings(action="ignore", category=mrp.MrpWarning):
        means = [queue.simulate(30_000, seed=seed, confidence=0.9).mean("n") for seed in range(200)]
    # 0.9 within three sigmas.
    assert 0.84 <= np.mean([mean.low <= 0.75 <= mean.high for mean in means]) <= 0.96


def test_every_view_comes_from_the_same_path():
    run = mrp.load(MODELS / "mg1.toml").simulate(100_000, seed=3)
    chances = run.distribution("n", at="departure")
    assert chances["value"] @ chances.index == approx(run.mean("n", at="departure").value, rel=1e-12)
    assert chances["low"][0] < 0.3 < chances["high"][0]
    assert run.interval("departure").mean == approx(1 / run.throughput("departure").value, rel=1e-3)
    assert run.measures.equals(mrp.load(MODELS / "mg1.toml").simulate(100_000, seed=3).measures)


def test_several_general_clocks_are_accepted():
    events = [
        after("uniform(0, 2) if up[i] else deterministic(0.5 + i)", "up[i] = 1 - up[i]", each="i in range(2)")
    ]
    both = (
        model({"up": Variable(size=2, max=1)}, *events)
        .simulate(200_000, seed=1, confidence=0.999)
        .mean("all(up)")
    )
    assert both.low < (1 / 1.5) * (1 / 2.5) < both.high


def test_functions_of_varying_laws_are_evaluated():
    run = birth_death("lst(erlang(2, 1 + n), 1)", "1 + log(n) * exp(0)").simulate(
        200_000, seed=1, confidence=0.999
    )
    weights = np.cumprod([1, *((1 + (1 + n) / 2) ** -2 / (1 + math.log(n + 1)) for n in range(30))])
    assert run.mean("n == 0").low < 1 / weights.sum() < run.mean("n == 0").high


def test_an_unstable_run_is_called_out():
    with pytest.warns(mrp.MrpWarning, match="unstable"):
        birth_death(2, 1).simulate(10_000, seed=1)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([rate(1, "n -= 1")], "below its minimum"),
        ([rate("1 - 2 * n", "n = 1")], "rate is -1"),
        ([now("n = 1 - n", True)], "never end"),
        ([after("deterministic(n - 1)", "")], "deterministic"),
    ],
)
def test_mistakes_are_found_on_the_way(events, message):
    with pytest.raises(mrp.MrpError, match=message):
        model({"n": BIT}, *events).simulate(1000, seed=1)
