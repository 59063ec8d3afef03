import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import torch_vr
from torch_vr.comparison._data import limits
from torch_vr.comparison._data.sparse import SparseLinear

MATRIX = sparse.random(30, 40, 0.08, "csr", np.float32, random_state=0)


@given(st.lists(st.integers(0, 29), min_size=1, max_size=8))
def test_the_layer_multiplies_the_rows_that_scipy_selects(numbers):
    layer = SparseLinear(MATRIX, 3, bias=False)
    expected = MATRIX[numbers] @ layer.weight.detach().numpy().T
    np.testing.assert_allclose(layer(torch.tensor(numbers)).detach(), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", ["softmax", "mlp"])
def test_sparse_rows_give_the_curves_of_dense_ones(command, few_measurements, monkeypatch, model):
    dump_svmlight_file(MATRIX, np.arange(30) % 3, "wide")
    line = f"--data wide --held-out wide --model {model} --passes 2 --optimizers SVRG SAGA"
    tables, build = [], torch_vr.SAGA.step
    assert "sparse" not in command(f"{line} --weight-decay 0.1").out
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    monkeypatch.setattr(torch_vr.SAGA, "step", lambda self: (tables.append(self), build(self)))
    assert "kept sparse" in command(f"{line} --weight-decay 0.1").out
    dense, wide = (
        [
            float(row[key])
            for row in csv.DictReader(text.splitlines())
            for key in ("objective", "accuracy")
        ]
        for text in (path.read_text() for path in sorted(Path("runs").glob("*/curves.csv")))
    )
    assert wide == pytest.approx(dense, rel=1e-4) and len(wide) > 8
    features = len(np.unique(MATRIX.indices))
    state = tables[-1].state_dict()["state"][0].values()
    assert not [
        t
        for t in state
        if torch.is_tensor(t) and (t.shape[:1], t.shape[-1:]) == ((30,), (features,))
    ]


def test_a_file_too_wide_to_be_dense_is_loaded(load):
    text = "1 " + " ".join(f"{i}:1" for i in range(2**15)) + "\n" + "0 9:1\n" * 2**13
    dataset, _ = load(text)
    assert dataset.shape == (2**15,) and len(dataset.sparse.data) == 2**15 + 2**13


def test_sparse_regression_scales_columns_by_the_training_rows(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 1)
    dataset, _ = load("0.5 1:-4\n1 1:2 2:5\n", "2 1:8 3:1\n")
    assert dataset.sparse.data.tolist() == [-1, 0.5, 1, 2] and dataset.held_out[0].tolist() == [2]
