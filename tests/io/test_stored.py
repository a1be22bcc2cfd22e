"""Files written by earlier releases must keep opening. Add a file for each new format, and change none."""

import shutil

import pytest
from pytest import approx

import mrp
from tests.helpers import MODELS

STORED = MODELS.parent / "stored"


@pytest.mark.parametrize("name", ["chain-1.mtx", "chain-1.csv"])
def test_a_saved_chain_opens(name):
    assert mrp.read_chain(STORED / name).stationary().to_dict() == approx({"up": 0.75, "=down": 0.25})


def test_saved_sweep_results_resume(tmp_path):
    path = shutil.copy(STORED / "sweep-1.csv", tmp_path / "rows.csv")
    table = mrp.sweep(mrp.load(MODELS / "mg1.toml"), {"lam": [0.5, 0.7]}, output=path)
    assert table["customers"].tolist() == approx([0.875, 1.925])
    assert path.read_bytes() == (STORED / "sweep-1.csv").read_bytes()
