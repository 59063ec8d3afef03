"""The switch between the kernels and the tensor operations that other devices get."""

import pytest

from torch_vr._core import dispatch


@pytest.fixture
def tensor_path(monkeypatch):
    """Run on the CPU the code that other devices get."""
    monkeypatch.setattr(dispatch, "KERNEL_DEVICES", set())


@pytest.fixture(params=["kernels", "tensors"])
def either_path(request):
    """Run a test with the kernels, and again without them."""
    if request.param == "tensors":
        request.getfixturevalue("tensor_path")
