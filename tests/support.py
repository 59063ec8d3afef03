"""Devices, data files and scripts for the tests."""

import functools
import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent
ACCELERATORS = [name for name in ("cuda", "mps") if getattr(torch, name).is_available()]


@functools.cache
def _start_lazy_backend():
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()


def device(name):
    """The device of that name, ready for use."""
    if name == "lazy":
        _start_lazy_backend()
    return torch.device(name)


def data_file(relative):
    """A public benchmark file; skips the test where it is absent."""
    path = Path(os.environ.get("TORCH_VR_DATA", ROOT.parent / "shared" / "data")) / relative
    if not path.exists():
        pytest.skip(f"{relative} is not under TORCH_VR_DATA")
    return path


def run_python(*arguments, cwd=ROOT, env=None):
    """Run Python in a new process and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | (env or {}),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    return done.stdout


def torchrun(*arguments, cwd=ROOT):
    """Run a script on two local ranks."""
    local = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *local, "--nproc-per-node=2", *arguments],
        cwd=cwd,
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )


def example(name):
    """The names that a script in examples/ defines."""
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
