import json
import subprocess
import sys

import pytest
from pytest import approx

from mrp.cli import main
from tests.helpers import MODELS

MG1 = str(MODELS / "mg1.toml")


@pytest.fixture
def run(capsys):
    def call(*words, status=0):
        assert main([str(word) for word in words]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in words and out else out + err

    return call


def test_solve(run):
    found = run(
        "solve", MG1, "--set", "service=deterministic(1)", "--set", "lam=1/2", "--at", "departure", "--json"
    )
    assert found["measures"] == approx({"customers": 0.75, "busy": 0.5})
    assert found["throughput"] == approx({"arrival": 0.5, "departure": 0.5})
    assert found["interval"] == approx({"mean": 2, "second_moment": 7})
    assert (
        found["states"] == found["truncation"]["bounds"]["n"] + 1
        and found["truncation"]["error"]["customers"] < 1e-9
    )
    assert run("solve", MODELS / "polling.toml", "--json")["truncation"] is None
    assert "customers" in run("solve", MG1, "--truncate", "n=20", "--of", "n")


def test_the_answer_no_has_status_1(run):
    assert run("check", MG1, "--set", "lam=1", "--json", status=1)["stability"] == "unstable"
    assert not run("compare", MG1, "--truncate", "n=5", "--json", status=1)["agree"]
    assert "no stationary distribution" in run("solve", MG1, "--set", "lam=2", status=1)
    assert "warning" in run("solve", MG1, "--set", "lam=2", "--truncate", "n=5")
    assert "--max-states" in run("solve", MODELS / "tandem.toml", "--max-states", "1e2", status=1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", "hann"], "Did you mean 'han'"),
        (["solve", "missing.toml"], "cannot read missing.toml"),
        (["solve", MG1, "--set", "lamb=1"], "Did you mean 'lam'"),
        (["solve", MG1, "--set", "lam"], "NAME=VALUE"),
        (["solve", MG1, "--set", "lam=nan"], "mg1.toml, parameters.lam"),
        (["solve", MG1, "--at", "depart"], "Did you mean 'departure'"),
        (["solve", MG1, "--tol", "0"], "tol must"),
        (["solve", MG1, "--truncate", "n=x"], "whole number"),
        (["sweep", MG1, "--vary", "lam=0:1"], "LOW:HIGH:COUNT"),
        (["export", MG1, "--output", MG1], "is the input file"),
        (["compare", MODELS / "kanban.toml"], "nothing to compare"),
    ],
)
def test_bad_input_has_status_2(run, words, message):
    assert message in run(*words, status=2)


@pytest.mark.parametrize("name", ["han", "cooper-murray", "wu-chen", "enns-wignall", "leibowitz"])
def test_every_catalogue_model_runs_with_no_arguments(run, name):
    assert name in [entry["name"] for entry in run("list", "--json")["models"]]
    assert run("check", name, "--json")["irreducible"]
    assert run("solve", name, "--tol", "1e-3", "--max-states", "1e6", "--json")["residual"] < 1e-10


def test_compare_with_a_simulation(run):
    rows = run(
        "compare",
        "cooper-murray",
        "--set",
        "discipline=gated",
        "--simulate",
        "--seed",
        "1",
        "--events",
        "1e5",
        "--json",
    )["rows"]
    assert all(row["simulation"] == approx(row["reference"], abs=3 * row["half_width"]) for row in rows)
    assert run("simulate", MG1, "--at", "departure", "--seed", "1", "--json")["interval"]["mean"] == approx(
        1 / 0.7, rel=0.01
    )


def test_matrix_files_in_and_out(run, tmp_path):
    run("export", MODELS / "kanban.toml", "--set", "cards=1", "--output", tmp_path / "k.mtx")
    assert run("solve", tmp_path / "k.mtx", "--output", tmp_path / "p.csv", "--json")["states"] == 160
    assert len((tmp_path / "p.csv").read_text().splitlines()) == 161
    run("export", MG1, "--at", "departure", "--output", tmp_path / "d.csv")
    assert run("solve", tmp_path / "d.csv", "--json")["distribution"]["0"] == approx(0.3)
    (tmp_path / "two.csv").write_text("1,0\n0,1\n")
    assert run("check", tmp_path / "two.csv", "--json", status=1)["recurrent_classes"] == [[0], [1]]
    assert len(run("solve", tmp_path / "two.csv", "--json", status=1)["classes"]) == 2


def test_sweep_and_boundary(run):
    rows = run(
        "sweep", MG1, "--vary", "lam=0.1:0.5:3", "--vary", "service=erlang(2, 1),deterministic(1)", "--json"
    )["rows"]
    assert [(row["lam"], row["busy"]) for row in rows[::2]] == [
        (0.1, approx(0.1)),
        (0.3, approx(0.3)),
        (0.5, approx(0.5)),
    ]
    assert run("check", "han", "--boundary", "arrival_rate", "--json")["boundary"] == approx(
        {"arrival_rate": 0.6}
    )


@pytest.mark.parametrize("words", [["solve", MG1], ["compare", "han"]])
def test_a_small_model_loads_nothing_heavy(words):
    script = (
        f"import sys; from mrp.cli import main; main({words}); "
        f"print({{'numba', 'scipy.stats', 'matplotlib'}} & set(sys.modules))"
    )
    assert subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.endswith("set()\n")
