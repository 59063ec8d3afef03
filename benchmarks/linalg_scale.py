"""Time and peak memory of the linear algebra at ten times the usual size. Linux only."""

import re
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness import median_seconds, write_table
from torch_vr.linalg import kaczmarz, power_method


def allocated_megabytes():
    """Resident memory that is not a file's: mapped pages are the kernel's to drop at any time."""
    return int(re.search(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def peak_growth(call):
    """The most that the process grows during the call, sampled every millisecond."""
    finished, samples = threading.Event(), [allocated_megabytes()]

    def watch():
        while not finished.wait(1e-3):
            samples.append(allocated_megabytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        assert call().converged.all()
    finally:
        finished.set()
        watcher.join()
    return max(samples) - samples[0]


def row(name, A, call):
    start = time.perf_counter()
    growth = peak_growth(call)
    repeats = 3 if time.perf_counter() - start < 1 else 1
    seconds = median_seconds({name: call}, repeats, warm_up=False)[name]
    return [name, f"{A.nbytes / 2**20:,.0f}", seconds, f"{growth:,.0f}"]


def fill_gaussian(A):
    for part in A.view(-1).split(2**22):
        part.copy_(torch.randn(len(part)))
    return A


def mapped_rows():
    with tempfile.TemporaryDirectory() as folder:
        path, shape = Path(folder) / "A.npy", (1_000_000, 500)
        written = np.lib.format.open_memmap(path, "w+", np.float64, shape)
        b = fill_gaussian(torch.from_numpy(written)) @ torch.randn(500, dtype=torch.float64)
        A, noisy = np.load(path, mmap_mode="r"), b + torch.randn_like(b)
        name = "`kaczmarz`, memory-mapped 1,000,000 × 500"
        yield row(name, A, lambda: kaczmarz(A, b, tol=1e-8))
        yield row("The same, with noise", A, lambda: kaczmarz(A, noisy, tol=1e-8))


def batch_row():
    A = fill_gaussian(torch.empty(10_000, 2000, 32, dtype=torch.float64))
    b = A @ torch.randn(10_000, 32, 1, dtype=torch.float64)
    return row("`kaczmarz`, 10,000 systems of 2,000 × 32", A, lambda: kaczmarz(A, b, tol=1e-8))


def eigen_row():
    factor = torch.randn(9500, 2000)
    A = (factor @ factor.T).double()
    A = A + A.T
    return row("`power_method`, Wishart 9,500²", A, lambda: power_method(A, tol=1e-6))


def scale():
    small = torch.randn(5000, 300, dtype=torch.float64)  # so that loading kernels is not counted
    kaczmarz(small, torch.randn(5000, dtype=torch.float64))
    power_method(small.T @ small)
    rows = [*mapped_rows(), batch_row(), eigen_row()]
    write_table("linalg-scale", ["Call", "Matrix, MB", "Seconds", "Peak extra memory, MB"], rows)
