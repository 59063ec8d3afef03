"""The command's models and losses."""

import math

import torch
from torch import Tensor, nn

from torch_vr.comparison._data import Dataset
from torch_vr.comparison._data.sparse import SparseLinear, normalise_rows

LINEAR_NAMES = ("softmax", "linear")
NAMES = (*LINEAR_NAMES, "mlp", "cnn")
MAX_PARAMETERS = 2**24
_HIDDEN_UNITS = 100


def build_model(name: str, dataset: Dataset) -> nn.Module:
    """A model with an output for each class, or one for regression."""
    outputs = 1 if dataset.regression else dataset.classes
    if name == "cnn":
        return _small_cnn(dataset.shape, outputs)
    features, width = math.prod(dataset.shape), _HIDDEN_UNITS if name == "mlp" else outputs
    if features * width > MAX_PARAMETERS:
        raise ValueError(
            f"a layer of {features:,} × {width:,} weights passes the limit of {MAX_PARAMETERS:,}: "
            f"{dataset.narrowing}"
        )
    bias = not _has_unit_rows(name, dataset)
    first = (
        nn.Linear(features, width, bias)
        if dataset.sparse is None
        else SparseLinear(dataset.sparse, width, bias)
    )
    if name == "mlp":
        return nn.Sequential(first, nn.ReLU(), nn.Linear(width, outputs))
    for param in first.parameters():
        nn.init.zeros_(param)
    return first


def _small_cnn(shape: tuple[int, ...], outputs: int) -> nn.Module:
    if len(shape) != 3:
        raise ValueError("the cnn needs images: choose --model linear or mlp for rows of features")
    channels, height, width = shape
    return nn.Sequential(
        nn.Conv2d(channels, 8, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * math.ceil(height / 4) * math.ceil(width / 4), outputs),
    )


def _has_unit_rows(name: str, dataset: Dataset) -> bool:
    """Whether to scale each sample to unit norm.

    That gives every sample's loss the same smoothness, so one weight decay suits any data. But it
    discards the sample's length, which matters for regression and for tabular data.
    """
    return name in LINEAR_NAMES and not dataset.regression and not dataset.standardised


def prepare_inputs(name: str, dataset: Dataset) -> list[Tensor]:
    """Shape and scale both splits' inputs for the model, in place: a copy could be a gigabyte."""
    splits = [dataset.train[0], dataset.held_out[0]]
    if dataset.sparse is not None and _has_unit_rows(name, dataset):
        normalise_rows(dataset.sparse)
    if name == "cnn" or dataset.sparse is not None:
        return splits
    splits = [inputs.flatten(1) for inputs in splits]
    if _has_unit_rows(name, dataset):
        for chunk in (chunk for rows in splits for chunk in rows.split(1024)):
            norms = torch.linalg.vector_norm(chunk, dim=1, keepdim=True, dtype=torch.float64)
            chunk /= norms.where(norms > 0, 1)
    return splits


def cross_entropy(model: nn.Module, data: tuple[Tensor, Tensor]) -> Tensor:
    """The mean loss of a batch of classes."""
    inputs, labels = data
    return nn.functional.cross_entropy(model(inputs), labels)


def squared_error(model: nn.Module, data: tuple[Tensor, Tensor]) -> Tensor:
    """Half the mean squared error of a batch."""
    inputs, targets = data
    return nn.functional.mse_loss(model(inputs).squeeze(1), targets) / 2
