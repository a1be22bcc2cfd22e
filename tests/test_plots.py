import math

import pytest
from matplotlib import pyplot as plt
from pytest import approx

import mrp
from mrp import plots
from mrp.cli import main
from tests.helpers import MODELS, ROOT

QUEUE = mrp.load(MODELS / "mg1.toml", lam=0.5, service="exponential(mean=1)")


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_marginal_has_a_bar_for_each_value(ax):
    assert plots.marginal(QUEUE.solve(), "n", "departure", ax=ax) is ax
    assert [bar.get_height() for bar in ax.patches[:3]] == approx([0.5, 0.25, 0.125])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("n at departure", "probability")


def test_a_heat_map_has_x_across_and_y_up(ax):
    solution = mrp.load(MODELS / "two_stage.toml", service="exponential(mean=1)").solve()
    cells = plots.joint(solution, "q1", "q2", ax=ax).collections[0].get_array()
    assert [cells[0, 1], cells[1, 0]] == approx([0.375 * 0.5, 0.375 * 0.25])


def test_a_comparison_and_its_convergence_are_on_log_scales(ax):
    result = QUEUE.compare()
    assert legend(plots.comparison(result, ax=ax)) == [
        "generating function",
        "truncated chain",
        "absolute difference",
    ]
    falling = plots.convergence(result)
    assert (ax.get_yscale(), falling.get_yscale()) == ("log", "log")
    assert list(falling.lines[0].get_ydata()) == sorted(falling.lines[0].get_ydata(), reverse=True)


def test_an_interval_jumps_at_its_atom(ax):
    law = QUEUE.with_parameters(service="deterministic(1)").solve().interval("departure")
    for t, chance in plots.interval(law, "cost in $ and $", ax=ax).lines[0].get_xydata():
        assert chance == approx((t >= 1) * (1 - 0.5 * math.exp(-0.5 * (t - 1))), abs=1e-3)
    assert legend(ax) == [r"cost in \$ and \$"]


def test_a_sweep_shows_its_boundary(ax):
    plots.sweep(mrp.sweep(QUEUE, {"lam": [0.5, 0.75, 1.25]}), "lam", "customers", boundary=1, ax=ax)
    assert list(ax.lines[0].get_ydata()[:2]) == approx([1, 3])
    assert legend(ax) == ["unstable", "stability boundary, 1"]


def test_a_diagram_marks_each_class(ax):
    plots.diagram(mrp.MarkovChain([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]), ax=ax)
    assert legend(ax) == ["closed class 1", "closed class 2", "transient"]
    with pytest.raises(mrp.InputError, match="too many"):
        plots.diagram(QUEUE.to_chain(truncate={"n": 99}))


@pytest.mark.parametrize(
    "subject", ["han", "wu-chen", ROOT / "examples" / "age_replacement.toml", "chain.csv"]
)
def test_the_command_draws_any_model(subject, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "chain.csv").write_text("1,0\n0,1\n")
    assert main(["plot", str(subject), "--output", "picture.svg"]) == 0
    picture = (tmp_path / "picture.svg").read_text("utf-8")
    assert "probability" in picture and "Not drawn" not in picture


def test_results_are_tables_in_a_notebook_and_names_stay_text():
    model = mrp.Model(
        name="<b>",
        variables={"n": {"max": 1}},
        events={"flip": {"rate": 1, "then": "n = 1 - n"}},
        measures={"<i>": "n"},
    )
    page = model.solve()._repr_html_()
    assert "<table" in page and "&lt;i&gt;" in page and "<b>" not in page + model.check()._repr_html_()
