"""Timing, data and result tables shared by the benchmarks."""

import gzip
import os
import statistics
import sys
import time
from pathlib import Path

import numpy as np
import torch

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "docs" / "results"
DATA = Path(os.environ.get("TORCH_VR_DATA", ROOT.parent / "shared" / "data"))
FASHION = Path(os.environ.get("TORCH_VR_FASHION", "/usr/share/datasets/fashion-mnist"))


def median_seconds(calls, repeats=5, warm_up=True):
    """Median wall time of each named call. Rounds interleave the calls, so drift hits all alike."""
    times = {name: [] for name in calls}
    for _ in range(repeats + warm_up):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[warm_up:]) for name, values in times.items()}


def write_table(name, header, rows):
    """Print a Markdown table and save it where the manual includes it from."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[f"{c:.3g}" if isinstance(c, float) else str(c) for c in line] for line in lines]
    text = "".join(f"| {' | '.join(line)} |\n" for line in cells)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text)
    print(f"\n{name}\n{text}", flush=True)


def fashion_mnist(split="train", unit_rows=False):
    """Flat float32 images in [0, 1] and their labels; ``split`` is "train" or "t10k"."""

    def read(kind, header_bytes):
        raw = gzip.decompress((FASHION / f"{split}-{kind}-ubyte.gz").read_bytes())
        return torch.from_numpy(np.frombuffer(raw, np.uint8, offset=header_bytes).copy())

    images = read("images-idx3", 16).reshape(-1, 784) / 255
    if unit_rows:
        images /= images.norm(dim=1, keepdim=True)
    return images, read("labels-idx1", 8).long()


def run_sections(*sections):
    """Run the functions that the command line names, or else all of them, each from seed 0."""
    known = {section.__name__: section for section in sections}
    if unknown := [name for name in sys.argv[1:] if name not in known]:
        sys.exit(f"unknown sections {unknown}: choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        torch.manual_seed(0)
        known[name]()
