"""Image folders in the layout of torchvision's ``ImageFolder``: one subfolder for each class."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_vr.comparison._data import limits
from torch_vr.comparison._data.dataset import Notes, Samples, counted, listed
from torch_vr.comparison._extras import import_extra

# Images of one size up to this side are kept as they are; others are resized.
_LARGEST_KEPT, _RESIZED = 64, 32
MAX_PIXELS = 2**26
_TRAINING_NAMES, _HELD_OUT_NAMES = ("train", "training"), ("test", "testing", "val", "valid")
_SUFFIXES = (".jpg", ".jpeg", ".png", ".ppm", ".bmp", ".pgm", ".tif", ".tiff", ".webp", ".gif")
_GREY_MODES = ("1", "L", "LA", "I", "I;16", "I;16B", "I;16L")


def read_image_folders(
    paths: list[Path], side: int | None, numeric: bool, notes: Notes
) -> list[Samples]:
    """Pixels in [0, 1], labelled by their folder's name, which is a number if ``numeric``."""
    folders = _split_folders(paths, notes)
    listings = [_listing(folder, notes) for folder in folders]
    sizes, modes = set(), set()
    for file, _ in (entry for listing in listings for entry in listing):
        with _opened(file) as image:
            sizes.add(image.size)
            modes.add(image.mode)
    size, channels = next(iter(sizes)), 1 if modes <= set(_GREY_MODES) else 3
    if side is not None or len(sizes) > 1 or max(size) > _LARGEST_KEPT:
        size = (side or _RESIZED,) * 2
    resized = "" if sizes == {size} else ", after resizing (--image-size sets the side)"
    kind = "grey" if channels == 1 else "colour"
    notes.done.append(f"{kind} images of {size[0]} × {size[1]} pixels{resized}")
    files = []
    for listing in listings:
        shape = (len(listing), channels, size[1], size[0])
        advice = "pass a smaller --image-size"
        limits.check_limit(int(np.prod(shape, dtype=object)), limits.MAX_CELLS, "values", advice)
        pixels = np.empty(shape, np.float32)
        for number, (file, _) in enumerate(listing):
            pixels[number] = _pixels(file, size, channels)
        labels = np.array([label for _, label in listing])
        if numeric:
            with contextlib.suppress(ValueError):  # text is refused where the task is chosen
                labels = np.asarray_chkfinite(labels.astype(np.float64))
        files.append(Samples(pixels, labels))
    return files


def _visible(name: str) -> bool:
    return not name.startswith((".", "__"))  # such as .ipynb_checkpoints, ._a.jpg and __MACOSX


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_dir() and _visible(path.name))


def _split_folders(paths: list[Path], notes: Notes) -> list[Path]:
    """A folder with train/ inside holds splits, and not classes of those names."""
    inside = {path.name.lower(): path for path in _subfolders(paths[0])}
    train, held_out = (
        [inside[name] for name in names if name in inside and _subfolders(inside[name])][:1]
        for names in (_TRAINING_NAMES, (*_HELD_OUT_NAMES, "validation"))
    )
    if not train:
        return paths
    folders = train + (paths[1:] or held_out)
    notes.done.append("training on " + ", holding out ".join(map(str, folders)))
    return folders


def _listing(folder: Path, notes: Notes) -> list[tuple[str, str]]:
    """Each image's path and class."""
    samples, skipped = [], []
    for subfolder in _subfolders(folder):
        for parent, _, names in sorted(os.walk(subfolder, followlinks=True)):
            for file in (Path(parent, name) for name in sorted(names)):
                is_visible = all(map(_visible, file.relative_to(folder).parts))
                if is_visible and file.suffix.lower() in _SUFFIXES:
                    samples.append((str(file), subfolder.name))
                elif is_visible:
                    skipped.append(file.name)
    if skipped:
        notes.done.append(f"skipped {counted(len(skipped), 'other file')}: {listed(skipped, 3)}")
    if not samples:
        raise ValueError(
            f"{folder} has no subfolder with images: give each class one, as in cat/1.png; for a "
            "table or an .npz, name the file; MNIST's or CIFAR's own files go after --data-dir"
        )
    return samples


@contextlib.contextmanager
def _opened(file: str) -> Iterator[Any]:
    pillow = import_extra("PIL.Image", "pillow", "reading an image folder")
    try:
        # MAX_PIXELS is lower than the size at which Pillow warns.
        quiet = warnings.catch_warnings(action="ignore", category=pillow.DecompressionBombWarning)
        with quiet, pillow.open(file) as image:
            limits.check_limit(image.width * image.height, MAX_PIXELS, "pixels", "it is too large")
            yield image
    except (OSError, SyntaxError, ValueError, pillow.DecompressionBombError) as error:
        raise ValueError(f"cannot read {file} ({error}): replace or remove it") from error


def _pixels(file: str, size: tuple[int, int], channels: int) -> np.ndarray:
    from PIL import Image, ImageOps

    with _opened(file) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith("I"):  # 16 bits, which a conversion would clip
            image = Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
        if "A" in image.mode or "transparency" in image.info:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        image = image.convert("L" if channels == 1 else "RGB")
        pixels = np.asarray(image.resize(size, Image.Resampling.BILINEAR), np.float32)
    return np.atleast_3d(pixels).transpose(2, 0, 1) / 255
