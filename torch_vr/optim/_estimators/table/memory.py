"""Checking that a table fits in memory before allocating it."""

import contextlib
import os
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _host_bytes() -> int | None:
    bounds = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(IndexError, OSError, ValueError):
        kilobytes = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        bounds.append(1024 * int(kilobytes))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            bounds.append(int(Path(path).read_text()))
    return min(bounds, default=None)


def free_bytes(device: torch.device) -> int | None:
    """Return the device's free memory in bytes, or None if it is unknown."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return _host_bytes() if device.type in ("cpu", "lazy") else None


def check_room(needed: int, limit: float | None, limit_name: str) -> None:
    """Raise `MemoryError` if ``needed`` bytes are more than ``limit``."""
    if limit is not None and needed > limit:
        raise MemoryError(
            f"the gradient table needs {needed:,} bytes ({needed / 1e9:.3g} GB), but {limit_name} "
            f"is {int(limit):,}. Ways out: table_dtype=torch.bfloat16 (half the size), "
            "fixed_inputs=True (no first-layer inputs), table_params=head.parameters() (some "
            'layers only), table_rows="batch" (one row a fixed batch), table_device="cpu" (host '
            "memory), ShardSampler (split among ranks), or SVRG, which needs no table"
        )
