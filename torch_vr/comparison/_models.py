"""The command's models."""

import math

import torch
from torch import Tensor, nn

NAMES = ("softmax", "mlp", "cnn")
MAX_PARAMETERS = 2**24


def build_model(name: str, shape: tuple[int, ...], classes: int) -> nn.Module:
    """A classifier of inputs of that shape: images for "cnn", flat rows for the others."""
    features = math.prod(shape)
    if name == "cnn":
        return _small_cnn(shape, classes)
    width = classes if name == "softmax" else 100
    if features * width > MAX_PARAMETERS:
        raise ValueError(
            f"a layer of {features:,} × {width:,} weights passes the limit of {MAX_PARAMETERS:,}: "
            "keep the most frequent features with --max-features"
        )
    if name == "mlp":
        return nn.Sequential(nn.Linear(features, width), nn.ReLU(), nn.Linear(width, classes))
    model = nn.Linear(features, classes, bias=False)
    nn.init.zeros_(model.weight)
    return model


def _small_cnn(shape: tuple[int, ...], classes: int) -> nn.Module:
    if len(shape) != 3:
        raise ValueError("the cnn needs images: choose --model softmax or mlp for a LIBSVM file")
    channels, height, width = shape
    return nn.Sequential(
        nn.Conv2d(channels, 8, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * math.ceil(height / 4) * math.ceil(width / 4), classes),
    )


def prepare_inputs(name: str, inputs: Tensor) -> Tensor:
    """Shape and scale ``inputs`` for the model, in place: a copy could be a gigabyte."""
    if name == "cnn":
        return inputs
    rows = inputs.flatten(1)
    if name == "softmax":
        # Unit rows give every term the same smoothness, so one weight decay suits any data.
        for chunk in rows.split(1024):
            norms = torch.linalg.vector_norm(chunk, dim=1, keepdim=True, dtype=torch.float64)
            chunk /= norms.where(norms > 0, 1)
    return rows


def cross_entropy(model: nn.Module, data: tuple[Tensor, Tensor]) -> Tensor:
    """The mean loss of a batch."""
    inputs, labels = data
    return nn.functional.cross_entropy(model(inputs), labels)
