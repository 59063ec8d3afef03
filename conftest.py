"""Settings shared by the tests and the docstrings' examples."""

import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

import torch_vr

# These run in a process of their own, which tests/devices/test_on_sim.py starts.
collect_ignore = ["tests/devices/on_sim", "tests/devices/simgpu.py"]

settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    # Each worker has a core to itself; the variable reaches the processes that tests start.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    """Start the files that are one long run first, so that no worker waits for them at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_distributed.py", "test_on_sim.py"))


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all the imported frameworks


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, torch_vr=torch_vr)
