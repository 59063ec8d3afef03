import hashlib
import pickle
import socket
import sys
import urllib.response

import numpy as np
import pytest
import torch
from torchvision.datasets import CIFAR10, MNIST, FashionMNIST

from tests.comparison.files import idx_bytes, write_idx_folder
from torch_vr.comparison._data import builtin
from torch_vr.comparison._data.builtin import load_digits, load_images


@pytest.fixture(autouse=True)
def _no_network_and_no_installed_data(monkeypatch, tmp_path):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("used the network"))
    monkeypatch.setattr(builtin, "SYSTEM_FOLDER", tmp_path / "system")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def md5(path):
    return hashlib.md5(path.read_bytes()).hexdigest()


def assert_holds(dataset, splits):
    for (inputs, targets), (images, labels) in zip(
        (dataset.train, dataset.held_out), splits.values(), strict=True
    ):
        images = images[:, None] if images.ndim == 3 else images
        assert torch.equal(inputs, torch.from_numpy(images) / 255)
        assert targets.dtype == torch.int64 and targets.tolist() == list(labels)


def test_digits_are_split_the_same_way_whatever_the_seed():
    first = load_digits()
    torch.manual_seed(1)
    assert torch.equal(load_digits().held_out[0], first.held_out[0])
    assert (first.train[0].shape, len(first.held_out[0])) == ((1438, 1, 8, 8), 359)
    assert first.classes == 10 and first.train[0].max() == 1


@pytest.mark.parametrize(
    ("inside", "suffix", "separator"),
    [("", ".gz", "-"), ("", "", "."), ("raw", "", "-"), ("FashionMNIST/raw", ".gz", "-")],
)
def test_idx_folders_are_read_without_torchvision(tmp_path, monkeypatch, inside, suffix, separator):
    monkeypatch.setitem(sys.modules, "torchvision.datasets", None)
    splits = write_idx_folder(tmp_path / inside, suffix, separator)
    assert_holds(load_images("fashion-mnist", tmp_path, download=False), splits)


def test_a_system_package_is_found_and_not_taken_for_another_data_set(tmp_path):
    splits = write_idx_folder(tmp_path / "system" / "fashion-mnist")
    assert_holds(load_images("fashion-mnist", None, download=False), splits)
    with pytest.raises(ValueError, match=r"--data-dir.*--download"):
        load_images("mnist", None, download=False)


def test_inconsistent_idx_folders_are_refused(tmp_path):
    write_idx_folder(tmp_path, suffix="")
    (tmp_path / "t10k-images-idx3-ubyte").write_bytes(idx_bytes(np.ones((10, 2, 2), np.uint8)))
    with pytest.raises(ValueError, match="differ in size"):
        load_images("mnist", tmp_path, download=False)
    (tmp_path / "t10k-labels-idx1-ubyte").write_bytes(idx_bytes(np.ones(9, np.uint8)))
    with pytest.raises(ValueError, match="10 t10k images but 9 labels"):
        load_images("mnist", tmp_path, download=False)
    (tmp_path / "t10k-labels-idx1-ubyte").unlink()
    with pytest.raises(ValueError, match="lacks t10k-labels"):
        load_images("mnist", tmp_path, download=False)


@pytest.mark.parametrize(("name", "loader"), [("mnist", MNIST), ("fashion-mnist", FashionMNIST)])
def test_torchvision_fetches_from_a_mirror_on_disk_once(tmp_path, monkeypatch, name, loader):
    mirror = tmp_path / "mirror"
    splits = write_idx_folder(mirror)
    monkeypatch.setattr(loader, "resources", [(file.name, md5(file)) for file in mirror.iterdir()])
    monkeypatch.setattr(urllib.response.addinfourl, "length", None, raising=False)  # HTTP's alone
    monkeypatch.setattr(loader, "mirrors", [(tmp_path / "absent").as_uri() + "/"])
    with pytest.raises(ValueError, match="could not fetch"):
        load_images(name, None, download=True)
    monkeypatch.setattr(loader, "mirrors", [mirror.as_uri() + "/"])
    assert_holds(load_images(name, None, download=True), splits)
    assert_holds(load_images(name, None, download=False), splits)


def test_cifar10_is_read_by_torchvision(tmp_path, monkeypatch):
    folder = tmp_path / CIFAR10.base_folder
    folder.mkdir()
    with pytest.raises(ValueError, match="no intact cifar-10-batches-py"):
        load_images("cifar10", tmp_path, download=False)
    splits = {}
    for attribute, count in (("train_list", 6), ("test_list", 2)):
        images = np.random.default_rng(count).integers(256, size=(count, 3, 32, 32), dtype=np.uint8)
        splits[attribute] = images, list(range(count))
        batch = {"data": images.reshape(count, -1), "labels": list(range(count))}
        (folder / attribute).write_bytes(pickle.dumps(batch))
        monkeypatch.setattr(CIFAR10, attribute, [[attribute, md5(folder / attribute)]])
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": list("abcdef")}))
    monkeypatch.setitem(CIFAR10.meta, "md5", md5(folder / "batches.meta"))
    for given in (tmp_path, folder):
        assert_holds(load_images("cifar10", given, download=False), splits)


@pytest.mark.parametrize(
    ("module", "package", "load"),
    [
        ("sklearn.datasets", "scikit-learn", load_digits),
        ("torchvision.datasets", "torchvision", lambda: load_images("cifar10", None, False)),
    ],
)
def test_a_missing_extra_is_named_with_its_install_command(monkeypatch, module, package, load):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match=rf'pip install {package}.*"\.\[compare\]"'):
        load()
