"""torch_vr.linear at ten times the size, and on its first call. Each case has its own process."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness import ROOT, write_table
from torch_vr import linear

# Samples, features, entries a row (0 for dense), classes and options.
SHAPES = {
    "dense, 784 features, 10 classes": (20_000, 784, 0, 10, {"method": "sdca"}),
    "sparse, 60,000 features, 80 a row": (16_000, 60_000, 80, 2, {"method": "sdca"}),
    "sparse, 120 features, 14 a row": (32_000, 120, 14, 2, {"method": "newton"}),
}
FIRST_CALLS = {
    "dense, dual ascent": (4000, 784, 0, 10, {}),
    "dense, Newton": (4000, 20, 0, 2, {}),
}


def synthetic(samples, features, per_row, classes):
    """Rows of about unit norm, labelled by a noisy linear model."""
    torch.manual_seed(0)
    if per_row:
        stride = features // per_row
        columns = torch.randint(stride, (samples, per_row)) + stride * torch.arange(per_row)
        values = torch.randn(samples * per_row, dtype=torch.float64) / per_row**0.5
        starts = per_row * torch.arange(samples + 1)
        X = torch.sparse_csr_tensor(starts, columns.view(-1), values, (samples, features))
    else:
        block = torch.randn(min(samples, 20_000), features) / features**0.5
        X = torch.empty(samples, features)
        for piece in X.split(len(block)):  # far quicker than drawing every entry
            torch.mul(block[: len(piece)], torch.randn(features).sign(), out=piece)
    scores = X @ torch.randn(features, classes, dtype=X.dtype)
    return X, (3 * scores + torch.randn_like(scores)).argmax(1)


def _megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _seconds(X, y, options):
    """A fit's processor time and iterations."""
    start = time.process_time()
    iterations = linear.fit(X, y, **options).iterations
    return time.process_time() - start, iterations


def _measure(kind, *shape, options):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    X, y = synthetic(*shape)
    options = {"loss": "logistic", "l2": 0.6 / len(y), "fit_intercept": kind == "first"} | options
    if kind == "first":
        return {name: _seconds(X, y, options)[0] for name in ("first", "second")}
    linear.fit(*synthetic(200, *shape[1:]), **options)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, times = _megabytes("VmRSS"), []
    for _ in range(3):
        seconds, passes = _seconds(X, y, options)
        times.append(seconds / passes)
    size = X.nbytes if not shape[2] else X.values().nbytes + X.col_indices().nbytes
    return float(np.median(times)), passes, size / 2**20, _megabytes("VmHWM") - before


def _in_process(kind, case, env=None):
    command = [sys.executable, "-m", "benchmarks.linear_scale", json.dumps([kind, *case])]
    env = os.environ | (env or {})
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=env, text=True))


def scale():
    rows = []
    for name, (samples, *rest) in SHAPES.items():
        base = None
        for count in (samples, 10 * samples):
            seconds, passes, size, extra = _in_process("scale", [count, *rest])
            ratio, base = (seconds / base if base else ""), seconds
            rows.append(
                [name, f"{count:,}", passes, 1e3 * seconds, ratio, round(size), round(extra)]
            )
    header = ["Data", "Samples", "Iterations", "ms each", "Ratio", "X, MB", "Extra peak, MB"]
    write_table("linear-scale", header, rows)


def startup():
    rows = []
    for name, case in FIRST_CALLS.items():
        with tempfile.TemporaryDirectory() as cache:
            runs = [_in_process("first", case, {"NUMBA_CACHE_DIR": cache}) for _ in range(2)]
        rows.append([name, *(run["first"] - run["second"] for run in runs)])
    header = ["First call", "Extra seconds, empty cache", "Extra seconds, later process"]
    write_table("linear-startup", header, rows)


if __name__ == "__main__":
    *arguments, settings = json.loads(sys.argv[1])
    print(json.dumps(_measure(*arguments, options=settings)))
