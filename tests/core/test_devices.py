from unittest import mock

import pytest
import torch

from torch_vr._core.devices import made_current, upload


@pytest.mark.parametrize(
    ("where", "non_blocking"), [("cuda", True), ("mps", False), ("cpu", False)]
)
def test_only_safe_copies_do_not_wait(where, non_blocking):
    tensor = mock.Mock(device=torch.device("xpu"))
    upload(tensor, torch.device(where))
    tensor.to.assert_called_once_with(torch.device(where), non_blocking=non_blocking)


def test_a_gpu_is_made_current(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device", lambda device: ("current", device.index))
    assert made_current(torch.device("cuda", 3)) == ("current", 3)
