import pytest

from torch_vr.linalg import _accelerated, _lanczos, _matrices, _steps, _strategy


@pytest.fixture
def tensor_path(monkeypatch):
    """Run on the CPU the code that other devices get."""
    for module in (_accelerated, _lanczos, _matrices, _steps, _strategy):
        monkeypatch.setattr(module, "has_kernels", lambda device: False)


@pytest.fixture(params=["kernels", "tensors"])
def either_path(request):
    if request.param == "tensors":
        request.getfixturevalue("tensor_path")
