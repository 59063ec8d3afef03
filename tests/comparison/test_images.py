import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import datasets, transforms

from torch_vr.comparison._data import images, limits


def write_images(folder, shape=(6, 5, 3), classes=("cat", "dog")):
    random = np.random.default_rng(0)
    for name in classes:
        (folder / name).mkdir(parents=True)
        for number in range(3):
            pixels = random.integers(256, size=shape, dtype=np.uint8)
            Image.fromarray(pixels).save(folder / name / f"{number}.PNG")
    return folder


@pytest.mark.parametrize(("shape", "side"), [((6, 5, 3), None), ((6, 5), None), ((9, 7, 3), 4)])
def test_a_folder_gives_the_tensors_of_torchvision(load, tmp_path, shape, side):
    folder = write_images(tmp_path / "pets" / "train", shape)
    write_images(tmp_path / "pets" / "val", shape, classes=["dog"])
    resize = [transforms.Resize((side, side))] if side else []
    peer = datasets.ImageFolder(folder, transforms.Compose([*resize, transforms.ToTensor()]))
    expected = torch.stack([image for image, _ in peer])[:, : 3 if len(shape) == 3 else 1]
    (folder / ".ipynb_checkpoints").mkdir()
    (folder / "cat" / "._0.png").touch()
    (folder / "cat" / "notes.txt").touch()
    dataset, said = load(tmp_path / "pets", image_size=side)
    torch.testing.assert_close(dataset.train[0], expected)
    assert dataset.train[1].tolist() == peer.targets and dataset.held_out[1].tolist() == [1, 1, 1]
    assert "skipped 1 other file: 'notes.txt'" in said


def test_mixed_sizes_depths_and_transparency_are_evened_out(load, tmp_path):
    for name in "abc":
        (tmp_path / name).mkdir()
    Image.fromarray(np.full((3, 4), 51 * 257, np.uint16)).save(tmp_path / "a" / "deep.png")
    Image.new("RGBA", (70, 9)).save(tmp_path / "b" / "clear.png")
    Image.new("RGB", (2, 2), (102,) * 3).save(tmp_path / "c" / "plain.bmp")
    dataset, said = load(tmp_path, tmp_path)
    expected = torch.tensor([0.2, 1, 0.4]).view(3, 1, 1, 1).expand(3, 3, 32, 32)
    torch.testing.assert_close(dataset.train[0], expected)
    assert "--image-size" in said


def test_the_cnn_trains_on_a_folder(command, few_measurements, tmp_path):
    write_images(tmp_path / "pets")
    out = command("--data pets --model cnn --optimizers Muon:lr=0.01 --passes 2").out
    assert "5 samples, 1 held out" in out and "2 classes, 'cat', 'dog'" in out and "%" in out


def test_damaged_and_oversized_images_are_refused(load, tmp_path, monkeypatch):
    file = write_images(tmp_path) / "dog" / "1.PNG"
    file.write_bytes(file.read_bytes()[:80])
    with pytest.raises(ValueError, match=r"dog.1\.PNG.*replace or remove"):
        load(tmp_path)
    monkeypatch.setattr(limits, "MAX_CELLS", 500)
    with pytest.raises(ValueError, match=r"limit of 500 .*--image-size"):
        load(tmp_path)
    monkeypatch.setattr(images, "MAX_PIXELS", 29)
    with pytest.raises(ValueError, match="limit of 29 pixels"):
        load(tmp_path)
