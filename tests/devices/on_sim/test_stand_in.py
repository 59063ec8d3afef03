"""The stand-in has the faults of a real device, or the tests on it would prove nothing."""

import pytest
import torch

from tests.devices import simgpu
from torch_vr import prox
from torch_vr._core.precision import exact_products, sum_dtype


def test_it_counts_and_refuses_mixed_devices():
    x = torch.ones(3).to("sim")
    assert float((x + x).sum()) == 6
    assert simgpu.log == {"blocking upload": 1, "launch": 2, "read": 1}
    with pytest.raises(RuntimeError, match="one device"):
        x + torch.ones(3)


def test_sums_are_as_precise_as_the_device_allows(request):
    x = torch.ones(3).to("sim")
    assert sum_dtype(x) == torch.float64
    request.getfixturevalue("no_float64")
    assert sum_dtype(x) == torch.float32


def test_tf32_rounds_products_except_in_a_solver(tf32):
    A = torch.randn(20, 20)
    moved = A.to("sim")
    assert ((moved @ moved).cpu() - A @ A).abs().max() > 1e-3
    with exact_products(simgpu.DEVICE):
        torch.testing.assert_close((moved @ moved).cpu(), A @ A)


def test_an_affine_projection_meets_its_equations(either_gpu):
    A, b = torch.randn(4, 30), torch.randn(4)
    x = prox.Affine(A, b)(torch.randn(5, 30).to("sim"))
    torch.testing.assert_close(x.cpu() @ A.T, b.expand(5, 4), atol=2e-5, rtol=0)
