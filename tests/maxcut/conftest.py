import pytest

from torch_vr.maxcut import _relax, _solve
from torch_vr.maxcut._tensor_path import TensorPath


@pytest.fixture(params=["kernels", "tensors"])
def either_path(request, monkeypatch):
    """Runs a test with the kernels, and again with the path of other devices on the CPU."""
    if request.param == "tensors":
        monkeypatch.setattr(_relax, "choose_path", TensorPath)
        monkeypatch.setattr(_solve, "choose_path", TensorPath)
