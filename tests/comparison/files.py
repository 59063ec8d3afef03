"""Small data files in the published formats."""

import gzip
import struct

import numpy as np


def idx_bytes(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


def write_idx_folder(folder, suffix=".gz", separator="-"):
    """Write a data set in MNIST's layout; return each split's images and labels."""
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    splits = {}
    for split, count in (("train", 40), ("t10k", 10)):
        images = random.integers(256, size=(count, 6, 5), dtype=np.uint8)
        labels = np.arange(count, dtype=np.uint8) % 3
        for kind, array in ((f"images{separator}idx3", images), (f"labels{separator}idx1", labels)):
            content = gzip.compress(idx_bytes(array)) if suffix else idx_bytes(array)
            (folder / f"{split}-{kind}-ubyte{suffix}").write_bytes(content)
        splits[split] = images, labels
    return splits
