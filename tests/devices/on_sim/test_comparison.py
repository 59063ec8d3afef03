"""The command on the stand-in GPU gives the curves of the CPU."""

import csv

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from torch_vr.comparison._cli import main
from torch_vr.comparison._data import limits


@pytest.fixture
def curves(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_vr.comparison._compare._write_plot", lambda *_: "")
    monkeypatch.setattr("torch_vr.comparison._runner._MOST_POINTS", 1)
    monkeypatch.setattr("torch_vr.comparison._trainer._VARIANCE_BATCHES", 2)

    def run(device, labels, options):
        inputs = np.random.default_rng(0).normal(size=(20, 3))
        dump_svmlight_file(inputs, labels(inputs.sum(1)), str(tmp_path / "file"))
        places = ["--data", str(tmp_path / "file"), "--logdir", str(tmp_path / device)]
        shared = f"--device {device} --passes 2 --batch-size 8 --weight-decay 0.5"
        assert main(["compare", *places, *f"{shared} {options}".split()]) == 0
        with open(next((tmp_path / device).glob("*/curves.csv"))) as file:
            rows = list(csv.DictReader(file))
        keys = ("objective", "gap", "variance", "accuracy", "held_out_error")
        return [float(row[key]) for row in rows for key in keys if row[key]]

    return run


@pytest.mark.filterwarnings("error")
def test_a_convex_regression(curves, either_gpu):
    arguments = np.positive, "--optimizers SGD:lr=0.1 SVRG SAGA"
    assert curves("sim", *arguments) == pytest.approx(curves("cpu", *arguments), 2e-2, 1e-4)


def test_a_network_on_sparse_rows(curves, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 1)
    arguments = np.sign, "--model mlp --optimizers Muon:lr=0.01 SAGA:lr=0.1"
    assert curves("sim", *arguments) == pytest.approx(curves("cpu", *arguments), 1e-2, 1e-4)
