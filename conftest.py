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
    if hasattr(os, "SCHED_BATCH"):
        # On busy cores, gloo's threads would wake, displace the thread they wait for, and spin.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"stacks", "test_examples.py", "test_install.py"} & set(item.path.parts[-2:]):
            item.add_marker(pytest.mark.slow)
    # The longest files start first, so that no worker waits for them at the end.
    long_runs = "test_distributed.py", "test_on_sim.py", "test_examples.py"
    items.sort(key=lambda item: item.path.name not in long_runs)


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all the imported frameworks


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, torch_vr=torch_vr)
