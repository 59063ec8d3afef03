"""The data sets that the command knows by name."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_vr.comparison._data.dataset import Dataset, Split, hold_out_a_fifth
from torch_vr.comparison._data.idx import read_idx
from torch_vr.comparison._extras import import_extra

_TORCHVISION_CLASSES = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}
IMAGE_NAMES = tuple(_TORCHVISION_CLASSES)
NAMES = ("digits", *IMAGE_NAMES)
SYSTEM_FOLDER = Path("/usr/share/datasets")


def load_digits() -> Dataset:
    """scikit-learn's 1,797 images of 8 × 8 pixels."""
    digits = import_extra("sklearn.datasets", "scikit-learn", "loading digits").load_digits()
    images = torch.from_numpy(digits.images).float().unsqueeze(1) / 16
    train, held_out = hold_out_a_fifth(images, torch.from_numpy(digits.target).long())
    return Dataset("digits", train, held_out)


def load_images(name: str, folder: Path | None, download: bool) -> Dataset:
    """MNIST, Fashion-MNIST or CIFAR-10: IDX files on disk if any, else torchvision's loader."""
    if folder is not None and not download and not folder.is_dir():
        raise ValueError(f"{folder} is not a folder: correct --data-dir, or add --download")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_vr"
    roots = [SYSTEM_FOLDER / name, cache] if folder is None else [folder]
    if name != "cifar10":
        # A download that was cut off lacks its last file, and torchvision resumes it.
        needed = ("t10k", "labels-idx1") if download else ("train", "images-idx3")
        below = (f"{_TORCHVISION_CLASSES[name]}/raw", name, "raw", "")
        for place in (root / part for root in roots for part in below):
            if _find_idx(place, *needed):
                return _load_idx(name, place)
        if not download:
            raise ValueError(_not_found(name, roots))
    return _load_torchvision(name, roots[-1], download)


def _find_idx(folder: Path, split: str, kind: str) -> Path | None:
    stems = (f"{split}-{kind}-ubyte", f"{split}-{kind.replace('-', '.')}-ubyte")
    paths = (folder / (stem + suffix) for stem in stems for suffix in ("", ".gz"))
    return next((path for path in paths if path.is_file()), None)


def _load_idx(name: str, folder: Path) -> Dataset:
    def read(split: str, kind: str, ndim: int) -> Tensor:
        if (path := _find_idx(folder, split, kind)) is None:
            raise ValueError(
                f"{folder} lacks {split}-{kind}-ubyte (plain or .gz): put it beside the others"
            )
        return read_idx(path, ndim)

    splits = []
    for split in ("train", "t10k"):
        images, labels = read(split, "images-idx3", 3), read(split, "labels-idx1", 1)
        if len(images) != len(labels):
            raise ValueError(f"{folder} has {len(images)} {split} images but {len(labels)} labels")
        splits.append(_from_bytes(images, labels))
    if len(sizes := {tuple(images.shape[2:]) for images, _ in splits}) > 1:
        raise ValueError(f"{folder}: the train and t10k images differ in size, {sorted(sizes)}")
    return Dataset(name, splits[0], splits[1])


def _load_torchvision(name: str, root: Path, download: bool) -> Dataset:
    datasets = import_extra("torchvision.datasets", "torchvision", f"loading {name}")
    loader = getattr(datasets, _TORCHVISION_CLASSES[name])
    if root.resolve().name == getattr(loader, "base_folder", None):
        root = root.resolve().parent
    try:
        splits = [loader(root, train=train, download=download) for train in (True, False)]
    except (RuntimeError, OSError) as error:
        if download:
            raise ValueError(f"torchvision could not fetch {name} into {root}: {error}") from error
        raise ValueError(_not_found(name, [root])) from error
    train, held_out = (_from_bytes(split.data, split.targets) for split in splits)
    return Dataset(name, train, held_out)


def _from_bytes(images: Any, labels: Any) -> Split:
    pixels = torch.as_tensor(images)
    pixels = pixels.unsqueeze(1) if pixels.ndim == 3 else pixels.permute(0, 3, 1, 2).contiguous()
    return pixels.float().div_(255), torch.as_tensor(labels).long()


def _not_found(name: str, roots: list[Path]) -> str:
    wanted = "intact cifar-10-batches-py" if name == "cifar10" else "train-images-idx3-ubyte[.gz]"
    return (
        f"found no {wanted} in {' or '.join(map(str, roots))}: name the folder of {name} with "
        "--data-dir, or let torchvision fetch it with --download"
    )
