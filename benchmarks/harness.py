"""Timing, data and result tables shared by the benchmarks."""

import gzip
import json
import multiprocessing
import os
import re
import statistics
import sys
import time
from pathlib import Path

import numpy as np
import torch

ROOT = Path(__file__).parent.parent
PAGES, IMAGES = ROOT / "docs" / "benchmarks", ROOT / "docs" / "images"
SETTINGS = Path(__file__).with_name("tuned_settings.json")
DATA = Path(os.environ.get("TORCH_VR_DATA", ROOT.parent / "shared" / "data"))
FASHION = Path(os.environ.get("TORCH_VR_FASHION", "/usr/share/datasets/fashion-mnist"))


def on_one_thread():
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


def two_at_once(function, jobs):
    with multiprocessing.get_context("spawn").Pool(2, on_one_thread) as pool:
        return pool.map(function, jobs, chunksize=1)


def median_seconds(calls, repeats=5, warm_up=True):
    """Median wall time of each named call. Rounds interleave the calls, so drift hits all alike."""
    times = {name: [] for name in calls}
    for _ in range(repeats + warm_up):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[warm_up:]) for name, values in times.items()}


def _find_table(name):
    """Return the page that shows a table, and the match of the text between its two markers."""
    for page in PAGES.glob("*.md"):
        pattern = rf"(?<=<!-- table {name} -->\n).*?(?=<!-- end -->)"
        if match := re.search(pattern, page.read_text("utf-8"), re.DOTALL):
            return page, match
    raise LookupError(f"no page in {PAGES} has <!-- table {name} --> and <!-- end -->")


def _cell(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:.3g}"


def write_table(name, header, rows):
    """Print a Markdown table, and write it into its page of the manual."""
    lines = [header, ["---"] * len(header), *rows]
    table = "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    page, match = _find_table(name)
    text = match.string
    page.write_text(f"{text[: match.start()]}\n{table}\n{text[match.end() :]}", "utf-8")


def read_table(name):
    """Return the cells of a recorded table, without its header."""
    lines = _find_table(name)[1][0].strip().splitlines()[2:]
    return [line.strip("| ").split(" | ") for line in lines]


def read_settings(path):
    return json.loads(path.read_text()) if path.exists() else {}


def write_settings(path, entries):
    """Write pairs of a name and a value as JSON, one to a line."""
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def remembered(key, search):
    """Return a baseline's tuned settings. They are searched for only if the file lacks them."""
    if key not in read_settings(SETTINGS):
        found = search()
        write_settings(SETTINGS, sorted((read_settings(SETTINGS) | {key: found}).items()))
    return read_settings(SETTINGS)[key]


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
