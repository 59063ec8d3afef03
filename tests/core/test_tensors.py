"""The conversion of NumPy arrays and SciPy sparse matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_vr._core import tensors
from torch_vr._core.tensors import as_tensor

pytestmark = pytest.mark.filterwarnings("error")
BASE = np.arange(12.0).reshape(3, 4) % 5


def test_memory_is_shared():
    for array in (BASE, BASE.T, BASE[:, ::2], np.broadcast_to(BASE, (2, 3, 4))):
        assert as_tensor("A", array).data_ptr() == BASE.ctypes.data
    csr = sp.csr_array(BASE)
    tensor = as_tensor("A", csr)
    assert tensor.values().data_ptr() == csr.data.ctypes.data
    assert tensor.col_indices().data_ptr() == csr.indices.ctypes.data


def test_arrays_that_torch_refuses_are_copied():
    records = np.zeros(BASE.shape, [("flag", "i1"), ("value", "f8")])
    records["value"] = BASE
    reversed_rows = BASE[::-1].copy()[::-1]
    for array in (reversed_rows, BASE.astype(">f8"), records["value"], BASE.astype(np.uint32)):
        assert (as_tensor("A", array) + 0).tolist() == BASE.tolist()


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("kind", ["matrix", "array"])
def test_every_scipy_format(layout, kind):
    tensor = as_tensor("A", getattr(sp, f"{layout}_{kind}")(BASE))
    assert (tensor.layout, tensor.to_dense().tolist()) == (torch.sparse_csr, BASE.tolist())


def test_repeated_entries_are_summed_in_a_copy():
    csr = sp.csr_array(([1.0, 2.0, 4.0], [1, 0, 1], [0, 3]), (1, 2))
    assert as_tensor("A", csr).values().tolist() == [2, 5]
    assert csr.indices.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([[1.0]], "A must be a torch.Tensor, a NumPy array or a SciPy sparse matrix, got list"),
        (np.array(["a"]), "A has NumPy dtype <U1"),
        (np.array([None]), "A has NumPy dtype object"),
        (np.ma.masked_equal(BASE, 0), "A has masked entries"),
        (sp.csr_array(([1.0], [7], [0, 1]), (1, 2)), "indices do not fit"),
    ],
)
def test_refusals(value, message):
    with pytest.raises((TypeError, ValueError), match=message):
        as_tensor("A", value)


def test_sparse_input_is_refused_where_float64_is_missing(monkeypatch):
    monkeypatch.setattr(tensors, "has_float64", lambda device: False)
    assert as_tensor("A", torch.eye(2)).shape == (2, 2)
    with pytest.raises(ValueError, match=r"lacks: pass A.cpu\(\) or A.to_dense\(\)"):
        as_tensor("A", torch.eye(2).to_sparse())
