"""The one choice between a compiled kernel and tensor operations."""

import torch

# Tests empty this set, to run on the CPU the code that other devices get.
KERNEL_DEVICES = {"cpu"}


def has_kernels(device: torch.device) -> bool:
    """Whether the numba kernels serve ``device``. If so, reading a value needs no sync either."""
    return device.type in KERNEL_DEVICES
