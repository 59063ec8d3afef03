"""Accuracy or error on held-out data."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from torch_vr._core.nests import map_tensors
from torch_vr.problem import data_of, isolated

HeldOut = tuple[Tensor, Tensor] | Dataset[Any] | Iterable[Any] | Callable[[Any], Any]
_BATCH_SIZE = 1024


def held_out_score(model: nn.Module, held_out: HeldOut, regression: bool) -> float:
    """The accuracy or the root-mean-square error in evaluation mode; the model is unchanged."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        with isolated(model), torch.no_grad():
            model.eval()
            if callable(held_out):
                return float(held_out(model))
            if regression:
                return math.sqrt(_mean(_squared_errors, model, held_out))
            return _mean(_hits, model, held_out)
    finally:
        for module, training in modes:
            module.training = training


def _mean(score: Callable[[Tensor, Tensor], Tensor], model: nn.Module, held_out: Any) -> float:
    device = next(model.parameters()).device
    total, count = 0.0, 0
    for batch in _batches(held_out):
        data = map_tensors(lambda tensor: tensor.to(device), data_of(batch))
        if not isinstance(data, tuple | list) or len(data) != 2:
            raise TypeError(
                "held_out must yield (inputs, labels); for other batches, pass a function from "
                "the model to its accuracy or error"
            )
        scores = score(model(data[0]), data[1])
        total, count = total + float(scores.sum()), count + scores.numel()
    if not count:
        raise ValueError("held_out has no samples")
    return total / count


def _hits(scores: Tensor, labels: Tensor) -> Tensor:
    if scores.ndim == 2 and scores.shape[1] > 1 and scores.shape == labels.shape:
        raise ValueError(
            f"held_out's labels must be class numbers, got shape {tuple(labels.shape)}; for "
            "one-hot or several labels, pass a function from the model to its accuracy, and for "
            "targets pass regression=True"
        )
    if scores.numel() == labels.numel():  # one logit per sample
        return (scores.reshape(labels.shape) > 0) == (labels > 0)
    return scores.argmax(1).reshape(labels.shape) == labels


def _squared_errors(predictions: Tensor, targets: Tensor) -> Tensor:
    if predictions.squeeze().shape != targets.squeeze().shape:
        raise ValueError(
            f"the model's output has the shape {tuple(predictions.shape)} and held_out's targets "
            f"{tuple(targets.shape)}: pass a function from the model to its error"
        )
    precision = torch.promote_types(predictions.dtype, torch.float32)
    return (predictions.to(precision).reshape(targets.shape) - targets).abs().square()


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
