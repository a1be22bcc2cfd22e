"""Schedules from Series and from files, and the command line's tables by time."""

import json

import pandas as pd
import pytest
from pytest import approx

import mrp
from mrp.cli import main

COUNTER = """
parameters.calls = 1
variables.n = {}
events.call = { rate = "calls", then = "n += 1" }
"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(COUNTER)


def ask(tmp_path, table, *flags):
    (tmp_path / "v.csv").write_text(table)
    return main(["ask", "m.toml", "mean(n, t=3)", "--set", "calls=@v.csv", *flags])


@pytest.mark.filterwarnings("always::mrp.MrpWarning")
@pytest.mark.parametrize(
    "table",
    [
        "0,2\n1.5,4\n",
        "hour;calls\n0;2\n1,5;4\n",
        "calls,time\n2,0\n4,1.5\n",
        "time,agents,calls\n0,7,2\n1.5,8,4\n",
        "start,volume\n00:00,2\n01:30,4\n",
    ],
)
def test_a_file_gives_a_schedule(table, tmp_path, capsys):
    assert ask(tmp_path, table, "--json") == 0
    assert json.loads(capsys.readouterr().out)["answers"]["mean(n, t=3)"] == approx(9)


@pytest.mark.parametrize(
    ("table", "message"),
    [("0,2\n2,4\n1,3\n", "1 follows 2"), ("0,2\n1,\n", "line 2"), ("a,b,c\n0,1,2\n", "3 columns")],
)
def test_a_faulty_file_says_where(table, message, tmp_path, capsys):
    assert ask(tmp_path, table) != 0
    assert message in capsys.readouterr().err


def test_a_model_file_reads_no_other_file(tmp_path):
    (tmp_path / "v.csv").write_text("0,2\n")
    (tmp_path / "m.toml").write_text(COUNTER.replace("= 1\n", '= "@v.csv"\n', 1))
    with pytest.raises(mrp.InputError):
        mrp.load("m.toml")


def test_a_series_is_a_schedule():
    assert mrp.load("m.toml", calls=pd.Series({0: 2, 1.5: 4})).ask("mean(n, t=3)") == approx(9)
    for index in (pd.to_timedelta([0, 90], "min"), ["0:00", "01:30"]):
        with pytest.warns(mrp.MrpWarning, match="hours"):
            counter = mrp.load("m.toml", calls=pd.Series([2, 4], index))
        assert counter.ask("mean(n, t=3)") == approx(9)


def test_answers_at_a_list_of_times_have_a_row_for_each(tmp_path):
    asked = ["ask", "m.toml", "mean(n, t=[1, 4])", "variance(2 * n, t=[4, 2])", "--set", "calls=2 * time"]
    assert main([*asked, "--output", "a.csv"]) == main([*asked, "--output", "a.svg"]) == 0
    table = pd.read_csv("a.csv", index_col="t")
    assert table.iloc[:, ::2].loc[4].tolist() == approx([16, 64])
    assert "variance(2 * n" in (tmp_path / "a.svg").read_text()
