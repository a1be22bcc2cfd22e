"""What holds for every catalogue model."""

import pytest

import mrp
from chains import CooperMurray, EnnsWignall, Han, Leibowitz, WuChen
from mrp.model import compiled_of
from tests.helpers import cases

KINDS = {
    "han": Han,
    "cooper-murray": CooperMurray,
    "leibowitz": Leibowitz,
    "wu-chen": WuChen,
    "enns-wignall": EnnsWignall,
}


@pytest.mark.parametrize(
    ("name", "number"), [(name, number) for name in KINDS for number in range(len(cases(name)))]
)
def test_both_columns_match_the_independent_values(name, number):
    case = cases(name)[number]
    result = KINDS[name](**case["set"]).compare()
    assert result.agree
    for column, expected in (("chain", case["expect"]), ("reference", case.get("exact", case["expect"]))):
        found = result.rows[column][list(expected)]
        found = found.dropna() if name == "han" and column == "reference" else found
        assert found.to_dict() == pytest.approx({key: expected[key] for key in found.index}, abs=1e-8)
    for _, steps in result.convergence.groupby(level=0) if len(result.convergence) else ():
        assert steps["total"].iloc[0] > steps["total"].iloc[1] > steps["total"].iloc[-1] < 1e-8


SMALL = [
    Han(
        service="uniform(0.5, 1.5)",
        depart="exp(-elapsed / 2) * (1 + q2 % 2) / 2 + 0.1 * (q2 % 2 == 0)",
        arrival_rate=0.2,
    ),
    CooperMurray(),
    CooperMurray(discipline="gated"),
    Leibowitz(arrival_rate=[0.2, 0.3], service="deterministic(1)", discipline=["exhaustive", "gated"]),
    WuChen(queues=3),
    EnnsWignall([0.1, 0.2], "[erlang(2, 1), uniform(0, 1)]", [[0.1, 0.5], [0.2, 0]], [1, 0]),
]


@pytest.mark.parametrize("subject", SMALL, ids=lambda subject: type(subject).__name__)
def test_each_model_agrees_with_its_simulation(subject):
    rows = (
        subject.compare(tol=1e-6)
        .with_simulation(subject.simulate(600_000, seed=5, confidence=0.9999))
        .rows.dropna(subset="simulation")
    )
    exact = rows["reference" if isinstance(subject, WuChen) else "chain"]
    assert len(rows) >= 6 and ((exact - rows["simulation"]).abs() <= rows["half_width"]).all()


def general_verdict(subject):
    """Of the same declaration without its closed-form condition."""
    tables = {key: table for key, table in compiled_of(subject.model).tables.items() if table}
    return mrp.Model(**tables).stability.verdict


@pytest.mark.parametrize(("share", "verdict"), [(0.999, "stable"), (1.001, "unstable")])
def test_closed_form_conditions_match_the_general_check(share, verdict):
    proved = [
        Han(0.6 * share, "erlang(2, 1)"),
        Han(0.3 * share, "deterministic(1)", second_rate=0.2),
        Han(0.5 * share, "uniform(0, 2)", depart="elapsed / 2"),
        EnnsWignall([share * rate / EnnsWignall().load for rate in (0.1, 0.05, 0.08)]),
        *(CooperMurray([0.2 * share, share], discipline=word) for word in ("exhaustive", "gated")),
        *(Leibowitz(queues, share / queues) for queues in (2, 5)),
    ]
    assert [(each.stability.verdict, general_verdict(each)) for each in proved] == [(verdict, verdict)] * 8
    assert general_verdict(WuChen(3, 100 * share)) == "stable"


@pytest.mark.parametrize(
    "subject",
    [
        CooperMurray([0.4, 1]),
        CooperMurray([1.2, 0]),
        Leibowitz(4, 0.3),
        EnnsWignall([0.6], "[deterministic(1)]", [[0.5]]),
        Han(0.72),
    ],
)
def test_an_overload_is_refused_with_its_load(subject):
    assert subject.check().stability == "unstable"
    for attempt in (subject.compare, subject.solve):
        with pytest.raises(mrp.UnstableError, match=r"load (is )?1\.2"):
            attempt()


@pytest.mark.parametrize(
    ("subject", "message"),
    [
        (CooperMurray([0.1, 0.1, 0.1]), "services has length 2"),
        (CooperMurray(discipline="gatd"), "gated or exhaustive"),
        (CooperMurray([-0.1, 0.1]), "at least 0"),
        (CooperMurray([0, 0]), "positive rate"),
        (Leibowitz(3, [0.1, 0.1]), "arrival_rate has length 2"),
        (Leibowitz(walk="deterministic(0)"), "cooper-murray"),
        (Leibowitz(service=1), "must be a law"),
        (WuChen(walk_time=0), "infinitely fast"),
        (WuChen(mean_length=0.5), "at least 1"),
        (EnnsWignall(routing=[[0, 0.9, 0.2], [0, 0, 0], [0, 0, 0]]), "queue 0 sums to 1.1"),
        (EnnsWignall(routing=[[0, 0.5, 0], [0, 0, 1], [0, 1, 0]]), "never leave from queue 1, queue 2"),
        (EnnsWignall(priority=[0, 0, 1]), "once"),
        (Han(depart=1.2), "probability is -0.2"),
        (Han(depart="q3"), "unknown name 'q3'"),
    ],
)
def test_bad_parameters_name_the_cause(subject, message):
    with pytest.raises(mrp.InputError, match=message):
        subject.compare()
