import contextlib
import math
import tomllib
import warnings
from collections import Counter

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pytest import approx

import mrp
from mrp import Event, Outcome, Variable
from mrp.language.ranges import Ranges
from mrp.model import compiled_of
from tests.helpers import MODELS, after, birth_death, model, now, rate, step

PLAIN = model("a b", rate(1, "a += 1"))


def expressions(leaves=("a", "b", "0", "1", "2", "3", "0.5")):
    forms = [
        *(
            f"({{}} {op} {{}})"
            for op in ("+", "-", "*", "/", "//", "%", "<", "<=", "==", "!=", ">", ">=", "and", "or")
        ),
        *("(-{})", "(not {})", "abs({})", "floor({})", "min({}, {})", "max({}, {})", "({} if {} else {})"),
        *(
            "({} < {} <= {})",
            "[{}, {}, 2][a % 3]",
            "sum({} * i for i in range(3) if i != b)",
            "({} ** 2)",
            "any([{}, {}])",
        ),
    ]
    return st.recursive(
        st.sampled_from(leaves),
        lambda inner: st.builds(str.format, st.sampled_from(forms), inner, inner, inner),
        max_leaves=12,
    )


@settings(max_examples=300)
@given(expressions(), st.integers(0, 9), st.integers(0, 9))
def test_expressions_mean_what_they_mean_in_python(text, a, b):
    with contextlib.suppress(ZeroDivisionError):
        expected = eval(text, {"a": a, "b": b, "floor": math.floor})
        assert PLAIN.evaluate(text, a=np.array([a], dtype=np.int8), b=b)[0] == approx(float(expected))


@settings(max_examples=300)
@given(expressions(), st.integers(1, 30), st.integers(0, 10**4), st.integers(0, 3))
def test_enclosures_hold_every_value(text, floor, beyond, b):
    ranges, node = (
        Ranges({0: (floor, math.inf), 1: (0, 3)}, growing=0),
        compiled_of(PLAIN).program.expression(text),
    )
    value, (low, high, _) = PLAIN.evaluate(text, a=floor + beyond, b=b), ranges.interval(node)
    assert math.isnan(value) or low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high)


def test_parameters_stand_for_themselves():
    queue = birth_death(
        "arrive", "mu * busy", parameters={"arrive": "load * mu", "load": 1.5, "mu": 2, "busy": "min(n, 2)"}
    )
    assert queue.solve().mean("n") == approx(2 * 0.75 / (1 - 0.75**2))
    assert queue.with_parameters(load="1 / 2").solve().mean("n == 0") == approx(0.6)


def test_assignments_run_in_order_and_outcomes_see_them():
    event = rate(
        1,
        "a = 2; b = a + 1\n a -= b - 2",
        "c == 0",
        outcomes=[Outcome("b / 4", "c = 1"), {"probability": "a / 4", "then": "c = 2"}],
    )
    assert model("a b c", event).limit().loc[1, 3].to_dict() == approx({1: 0.75, 2: 0.25})


def test_nothing_is_evaluated_where_when_is_false():
    events = [
        rate("1 / n[i]", "n[i] -= 1; n[i + 1] += 1", "n[i] > 0 and i < 2", each="i in range(3)"),
        rate(1, "n = [1, 0, 0]", "n[-1] > 0"),
    ]
    solution = model({"n": Variable(size=3, start=[1, 0, 0])}, *events).solve()
    assert solution.mean("n").tolist() == approx([1 / 3] * 3)
    assert [solution.throughput("e0"), solution.throughput("e0[1]")] == approx([2 / 3, 1 / 3])


def test_law_functions_follow_the_state():
    laws = model("a", rate(1, "a += 1"), parameters={"law": "[erlang(2, a + 1), deterministic(3)][a % 2]"})
    assert laws.evaluate("moment(law, 2) + lst(law, 0) + mean(law)", a=[0, 1, 2]).tolist() == approx(
        [3.5, 13, 17.5]
    )


BIT = {"n": Variable(max=1)}
MISTAKES = {
    r"e0.rate: unknown name 'lamda'. Did you mean 'lambda_'": lambda: model(
        "n", rate("lamda", "n += 1"), parameters={"lambda_": 1}
    ),
    r"events.e0: unknown key 'wen'. Did you mean 'when'": lambda: model("n", {"rate": 1, "wen": "n > 0"}),
    r"exactly one of.*rate and after": lambda: model("n", Event(rate=1, after="deterministic(1)")),
    r"e0.rate: the rate is -1 in state \(n=3\)": lambda: model(
        {"n": Variable(max=9)}, rate("2.5 - n if n < 3 else -1", "n += 1")
    ),
    r"rate is nan in state \(n=0\)": lambda: model(BIT, rate("1 / n", "n = 1")),
    r'e0.then: n would become -1 in state \(n=0\), below its minimum 0.*when = "n > 0"': lambda: model(
        "n", rate(1, "n -= 1")
    ),
    r"n would become 2 in state \(n=1\), above its maximum 1": lambda: model(BIT, rate(1, "n += 1")),
    r"n would become 0.5 in state \(n=0\).*whole": lambda: model(BIT, rate(1, "n = n + 1 / 2")),
    r"e0.outcomes: the probabilities sum to 0.9 in state": lambda: model(
        BIT, rate(1, "", outcomes=[Outcome(0.5), Outcome(0.4)])
    ),
    r"sum to .* with elapsed": lambda: model(
        BIT, after("uniform(0, 1)", "", outcomes=[Outcome("elapsed"), Outcome(0.5)])
    ),
    r"e0: it runs beside another clock, so its outcomes cannot read elapsed": lambda: model(
        BIT, after("uniform(0, 1)", "", copies=2, outcomes=[Outcome("elapsed"), Outcome("1 - elapsed")])
    ),
    r"e0: immediate events never end from state": lambda: model(BIT, now("n = 1 - n", True)),
    r"circle: (a -> b -> a|b -> a -> b)": lambda: model(
        "n", rate("a", ""), parameters={"a": "b", "b": "a + 1"}
    ),
    r"sum to 1.2 in state \(n=0\)": lambda: model(BIT, step(0.6, "n = 1"), step(0.6, "")),
    r"time is discrete": lambda: model(BIT, step(0.6, ""), rate(1, "")),
    r"e0.after, in state \(n=0\): deterministic": lambda: model(
        BIT, after("deterministic(n - 1)", "n = 1 - n")
    ),
    r"elapsed is known only": lambda: model(BIT, rate("elapsed", "")),
    r"a law is needed": lambda: model(BIT, after(3, "")),
    r"undefined in state \(i=2": lambda: model(
        {"i": Variable(max=2), "v": Variable(size=2, max=1)}, rate(1, "v[i] = 1; i = min(i + 1, 2)")
    ),
    r"Write \*\* for a power": lambda: model(BIT, rate("n ^ 2", "")),
    r"syntax that the model language lacks": lambda: model(BIT, rate("().__class__", "")),
    r"unknown function '__import__'": lambda: model(BIT, rate("__import__(1)", "")),
    r"start is 3, outside": lambda: model({"n": Variable(max=1, start=3)}, rate(1, "")),
    r"m is nan in state \(n=0\)": lambda: (
        model(BIT, rate(1, "n = 1 - n"), measures={"m": "0 / n"}).solve().measures
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_the_place_and_the_state(message):
    with pytest.raises(mrp.InputError, match=message):
        MISTAKES[message]().solve()


def test_mistakes_in_unreachable_states_do_not_count():
    even = model({"n": Variable(max=40)}, rate("-1 if n % 2 else 1", "n = (n + 2) % 40"))
    assert even.solve().mean("n") == approx(19)


@pytest.mark.parametrize(
    "text",
    [
        "9 ** 9 ** 9",
        "sum([1] * 10 ** 12)",
        "sum(i for i in range(10 ** 12))",
        "sum(sum(sum(1 for k in range(9999)) for j in range(9999)) for i in range(9999))",
        "mean(empirical([[[1] * 9999] * 9999] * 9999))",
        "-" * 500 + "1",
        "(" * 5000 + "1" + ")" * 5000,
        "1" + " + 1" * 200_000,
        "9" * 5000,
        "moment(exponential(mean=1), 10 ** 9)",
    ],
    ids=range(10),
)
def test_absurd_expressions_are_refused(text):
    with pytest.raises(mrp.InputError):
        model("n", rate(text, "n += 1"))


def test_absurd_sizes_are_refused(tmp_path):
    with pytest.raises(mrp.InputError, match="limit"):
        model({"n": Variable(size=10**9)}, rate(1, ""))
    (tmp_path / "big.toml").write_text("#" * 3_000_000)
    with pytest.raises(mrp.InputError, match="larger than the limit"):
        mrp.load(tmp_path / "big.toml")


PIECES = [
    *"[]{}()\"'=,.;#\n-*/0",
    "1e999",
    "nan",
    "true",
    "n",
    "z",
    "elapsed",
    "[1]",
    "each",
    "max",
    "size",
    "deterministic(1)",
    "\x00",
    "é",
]


def parsed(text):
    with contextlib.suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)


def test_a_mangled_file_is_solved_or_refused_by_name(tmp_path):
    path, outcomes = tmp_path / "mangled.toml", Counter()

    @settings(max_examples=400)
    @given(
        st.sampled_from(["mg1", "two_stage", "polling", "kanban"]),
        st.lists(
            st.tuples(st.integers(0, 10**4), st.integers(0, 8), st.sampled_from(PIECES)),
            min_size=1,
            max_size=2,
        ),
    )
    @example("mg1", [(0, 0, "\n")])
    @example("kanban", [(0, 0, "#"), (1, 0, "\n")])
    def attempt(name, edits):
        text = original = (MODELS / f"{name}.toml").read_text()
        for place, length, piece in edits:
            text = text[: place % len(text)] + piece + text[place % len(text) + length :]
        path.write_text(text)
        try:
            with warnings.catch_warnings(action="ignore", category=mrp.MrpWarning):
                assert mrp.load(path).solve(1e-3, max_states=300).residual < 1e-9
            outcomes["solved"] += 1
        except mrp.InputError as error:
            assert "mangled.toml" in str(error)
            # An edit inside a comment is no reason to refuse, but TOML allows no control character there.
            assert parsed(text) != parsed(original)
            outcomes["refused"] += 1
        except mrp.MrpError:
            outcomes["too large or unstable"] += 1

    attempt()
    assert outcomes["solved"] >= 2 and outcomes["refused"] >= 100


ODD_VALUES = [
    None,
    True,
    -1,
    0.5,
    math.nan,
    math.inf,
    10**30,
    "",
    "n",
    "[1, 2]",
    [],
    [[1]],
    {},
    {"a": 1},
    [{}],
    "deterministic(n)",
    "x = 1",
    "i in n",
]


@pytest.mark.parametrize("table", ["variables", "events", "outcomes", "references"])
def test_values_of_any_type_raise_only_our_errors(table):
    kind = {"variables": Variable, "events": Event, "outcomes": Outcome, "references": mrp.Reference}[table]
    refused, accepted = 0, []
    for key, value in ((key, value) for key in kind.__dataclass_fields__ for value in ODD_VALUES):
        parts = {
            "variables": {"max": 1},
            "events": {"rate": 1, "then": "n = 1 - n"},
            "outcomes": {"probability": 1},
            "references": {"of": "n", "pgf": "z"},
        }
        parts[table][key] = value
        try:
            model(
                {"n": parts["variables"]},
                {"outcomes": [parts["outcomes"]], **parts["events"]},
                references={"r": parts["references"]},
            ).compare()
            accepted.append((key, value))
        except mrp.MrpError:
            refused += 1
    sound = {
        "variables": ("start", None),
        "events": ("rate", 0.5),
        "outcomes": ("probability", True),
        "references": ("of", "n"),
    }
    assert refused > 20 and sound[table] in accepted
