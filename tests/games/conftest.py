import pytest

from torch_vr.games import _mirror
from torch_vr.games._primal_dual import Run


@pytest.fixture
def use_tensor_path(monkeypatch):
    """A function after which the CPU takes the path of other devices."""

    def switch():
        monkeypatch.setattr(_mirror, "kernel_steps", _mirror.tensor_steps)
        monkeypatch.setattr(Run, "kernel_steps", Run.tensor_steps)

    return switch
