"""Tests on the stand-in GPU. Run them by themselves: ``pytest tests/devices/on_sim``."""

import pytest
import torch

from tests.devices import simgpu


@pytest.fixture(autouse=True)
def _fresh_counts():
    for record in (simgpu.log, simgpu.sites, simgpu.seen):
        record.clear()


@pytest.fixture
def no_float64(monkeypatch):
    """The device lacks double precision, as MPS does."""
    monkeypatch.setitem(simgpu.options, "float64", False)


@pytest.fixture
def tf32():
    """The user has allowed TF32, and must find it allowed afterwards."""
    torch.set_float32_matmul_precision("high")
    yield
    left = torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.fp32_precision
    torch.set_float32_matmul_precision("highest")
    assert left == ("high", "tf32")


@pytest.fixture(params=["tf32", "no_float64"])
def either_gpu(request):
    """Run a test as on a CUDA device with TF32 allowed, and again as on MPS."""
    request.getfixturevalue(request.param)
