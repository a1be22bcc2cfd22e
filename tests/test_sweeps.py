import os
import pathlib
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pytest import approx
from scipy import stats

import mrp
from chains import Han
from mrp.cli import main
from mrp.sweeps import fingerprint, running
from tests.helpers import MODELS, combined

QUEUE = mrp.load(MODELS / "mg1.toml")
GRID = {"lam": [0.1, 0.5, 1.0, -1], "service": ["deterministic(1)", mrp.exponential(mean=1)]}


@dataclass(frozen=True, repr=False)
class Fatal(Han):
    """Kills its process at arrival rate 0.2: once if it can leave `marker`, and otherwise always."""

    marker: str = ""

    def declare(self):
        return Han(self.arrival_rate).declare()

    def solve(self, tol=1e-9, **options):
        if self.arrival_rate == 0.2 and not (self.marker and os.path.exists(self.marker)):
            if self.marker:
                pathlib.Path(self.marker).touch()
            os._exit(1)
        return super().solve(tol, **options)


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as local,
        Client(local) as client,
    ):
        yield client


def test_a_failing_point_is_a_row_with_its_reason():
    table = mrp.sweep(QUEUE, GRID)
    assert table["status"].tolist() == ["ok"] * 4 + ["unstable"] * 2 + ["invalid"] * 2
    assert table["customers"][2:4].tolist() == approx([0.75, 1])
    assert "drift" in table["reason"][4] and table["customers"][4:].isna().all()


class Interrupting(Executor):
    def __init__(self, after):
        self.inner, self.after, self.count = ThreadPoolExecutor(1), after, 0

    def submit(self, function, *args):
        self.count += 1
        if self.count > self.after:
            raise KeyboardInterrupt
        return self.inner.submit(function, *args)


def test_an_interrupted_sweep_resumes_without_losing_or_repeating(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "_IN_FLIGHT", 1)
    path = tmp_path / "rows.csv"
    with pytest.raises(KeyboardInterrupt):
        mrp.sweep(QUEUE, GRID, executor=Interrupting(5), output=path)
    with path.open("a") as file:
        file.write("5,1.0,expo")  # a line cut short
    table = mrp.sweep(QUEUE, GRID, executor=(second := Interrupting(99)), output=path)
    assert second.count == 3
    assert pd.read_csv(path)["point"].tolist() == list(range(8))
    pd.testing.assert_frame_equal(table, mrp.sweep(QUEUE, GRID))


def test_results_of_something_else_are_never_touched(tmp_path):
    mrp.sweep(QUEUE, {"lam": [0.1]}, output=(path := tmp_path / "rows.csv"))
    (notes := tmp_path / "notes.csv").write_text("mine")
    before = path.read_bytes()
    for subject, target in ((QUEUE.with_parameters(service="deterministic(1)"), path), (QUEUE, notes)):
        with pytest.raises(mrp.InputError, match="different model"):
            mrp.sweep(subject, {"lam": [0.1]}, output=target)
    assert (path.read_bytes(), notes.read_text()) == (before, "mine")


def test_50_points_of_han_are_the_same_serially_on_processes_and_on_dask(cluster):
    grid = {"arrival_rate": np.linspace(0.02, 0.2, 5), "depart": [0.01, *np.linspace(0.6, 1, 9)]}
    serial = mrp.sweep(Han(), grid, tol=1e-6, workers=1)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for executor in (pool, cluster.get_executor()):
            pd.testing.assert_frame_equal(
                mrp.sweep(Han(), grid, tol=1e-6, executor=executor), serial, rtol=1e-12
            )
    stable = serial[serial["status"] == "ok"]
    assert len(stable) == 45 and stable["q1"].tolist() == approx(
        stable["arrival_rate"] / (stable["depart"] - stable["arrival_rate"]), abs=1e-6
    )


def test_a_dask_worker_may_die(cluster, tmp_path):
    table = mrp.sweep(
        Fatal(marker=str(tmp_path / "died")),
        {"arrival_rate": [0.1, 0.2, 0.3]},
        executor=cluster.get_executor(),
    )
    assert (tmp_path / "died").exists() and table["q1"].tolist() == approx([0.2, 0.5, 1])


def test_the_command_reaches_a_scheduler(cluster, capsys):
    assert (
        main(["sweep", "han", "--vary", "arrival_rate=0.1,0.3", "--scheduler", cluster.scheduler.address])
        == 0
    )
    assert "0.3333333333" in capsys.readouterr().out


def test_a_point_that_kills_its_local_process_is_a_row(monkeypatch):
    monkeypatch.setattr(running, "_WORTH_PROCESSES", 0)
    table = mrp.sweep(Fatal(), {"arrival_rate": [0.05, 0.1, 0.2, 0.3]}, workers=2)
    assert table["status"].tolist() == ["ok", "ok", "failed", "ok"]


def histogram(scale):
    return stats.rv_histogram(np.histogram(np.array([1, 2, 2, 3, 7]) * scale, 4), density=False).freeze()


@pytest.mark.parametrize(
    "laws",
    [
        [histogram(1), histogram(10)],
        [mrp.from_transform(lambda s, k=k: (1 + s / k) ** -k, {1: 1}.get) for k in (1, 2)],
    ],
)
@pytest.mark.parametrize("by_name_alone", [False, True])
def test_laws_of_one_name_do_not_share_a_file(tmp_path, monkeypatch, laws, by_name_alone):
    def run(law):
        return mrp.sweep(QUEUE.with_parameters(service=law), {"lam": [0.01]}, output=tmp_path / "rows.csv")

    with monkeypatch.context() as patch:
        if by_name_alone:  # as files of the first release are marked
            patch.setattr(fingerprint, "opaque_laws", lambda thing: [])
        first = run(laws[0])
    with pytest.raises(mrp.InputError, match="different model"):
        run(laws[1])
    pd.testing.assert_frame_equal(run(laws[0]), first)


def test_a_repeated_value_is_solved_on_dask(cluster):
    table = mrp.sweep(Han(), {"arrival_rate": [0.1, 0.1, 0.1]}, executor=cluster.get_executor())
    assert table["q1"].tolist() == approx([0.2] * 3)


def test_a_dask_client_is_an_executor(cluster):
    assert mrp.sweep(combined("queue"), {"lam": [0.5]}, executor=cluster)["n"][0] == approx(1)
