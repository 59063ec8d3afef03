"""Accuracy on held-out data."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from torch_vr._core.nests import map_tensors
from torch_vr.problem import data_of, isolated

HeldOut = tuple[Tensor, Tensor] | Dataset[Any] | Iterable[Any] | Callable[[Any], Any]
_BATCH_SIZE = 1024


def held_out_accuracy(model: nn.Module, held_out: HeldOut) -> float:
    """Score the model in evaluation mode, and leave no trace in it."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        with isolated(model), torch.no_grad():
            model.eval()
            return float(held_out(model)) if callable(held_out) else _accuracy(model, held_out)
    finally:
        for module, training in modes:
            module.training = training


def _accuracy(model: nn.Module, held_out: Any) -> float:
    device = next(model.parameters()).device
    correct = total = 0
    for batch in _batches(held_out):
        data = map_tensors(lambda tensor: tensor.to(device), data_of(batch))
        if not isinstance(data, tuple | list) or len(data) != 2:
            raise TypeError(
                "held_out must yield (inputs, labels); for other batches, pass a function from "
                "the model to its accuracy"
            )
        scores, labels = model(data[0]), data[1]
        if scores.ndim == 2 and scores.shape[1] > 1 and scores.shape == labels.shape:
            raise ValueError(
                f"held_out's labels must be class numbers, got shape {tuple(labels.shape)}; for "
                "one-hot or several labels, pass a function from the model to its accuracy"
            )
        if scores.numel() == labels.numel():  # one logit a sample
            hits = (scores.reshape(labels.shape) > 0) == (labels > 0)
        else:
            hits = scores.argmax(1).reshape(labels.shape) == labels
        correct, total = correct + int(hits.sum()), total + hits.numel()
    if not total:
        raise ValueError("held_out has no samples")
    return correct / total


def _batches(held_out: Any) -> Iterable[Any]:
    if isinstance(held_out, Iterator):
        raise TypeError("held_out is read many times, so it cannot be an iterator: pass a list")
    if isinstance(held_out, Dataset) and not isinstance(held_out, Iterable):
        return DataLoader(held_out, _BATCH_SIZE)
    if isinstance(held_out, tuple | list) and held_out and isinstance(held_out[0], Tensor):
        if len(lengths := {len(part) for part in held_out}) > 1:
            raise ValueError(f"held_out's inputs and labels differ in length: {sorted(lengths)}")
        return zip(*(part.split(_BATCH_SIZE) for part in held_out), strict=True)
    return held_out
