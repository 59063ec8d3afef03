import pytest
import torch

from torch_vr._core.scaling import power_of_two


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_whole_range_is_scaled_exactly(dtype):
    info = torch.finfo(dtype)
    largest = torch.tensor([0, info.tiny, 0.3, 1, 5, info.max], dtype=dtype)
    scale = power_of_two(largest)
    assert scale[0] == 1 and torch.equal(largest / scale * scale, largest)
    assert ((largest / scale >= 1) & (largest / scale < 2))[1:].all()
