"""The losses by name. A new one is a subclass of `Loss` and a row in one of these tables."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vr.linear._model.losses.base import Loss
from torch_vr.linear._model.losses.clipped import margin_loss, residual_loss
from torch_vr.linear._model.losses.logistic import Binary, Softmax
from torch_vr.linear._model.losses.poisson import Poisson


class LossOptions(NamedTuple):
    delta: float
    quantile: float


def _signs(labels: Tensor, classes: int, dtype: torch.dtype) -> Tensor:
    """±1 for each class against the rest. Two classes share one column."""
    positives = torch.arange(1 if classes == 2 else 0, classes, device=labels.device)
    return (labels[:, None] == positives).to(dtype).mul_(2).sub_(1)


# Built from labels numbered from 0, the number of classes, and the working dtype.
CLASSIFIERS: dict[str, Callable[[Tensor, int, torch.dtype], Loss]] = {
    "logistic": lambda y, k, dtype: (
        Softmax(y[:, None], k) if k > 2 else Binary(_signs(y, k, dtype))
    ),
    "hinge": lambda y, k, dtype: margin_loss(_signs(y, k, dtype), 1.0, smoothing=0.0),
    "squared_hinge": lambda y, k, dtype: margin_loss(_signs(y, k, dtype), math.inf, smoothing=0.5),
}
# Built from the targets (samples × outputs) and `fit`'s options.
REGRESSORS: dict[str, Callable[[Tensor, LossOptions], Loss]] = {
    "squared": lambda y, _: residual_loss(y, -math.inf, math.inf, smoothing=1.0),
    "absolute": lambda y, _: residual_loss(y, -1.0, 1.0, smoothing=0.0),
    "huber": lambda y, given: residual_loss(y, -given.delta, given.delta, smoothing=1.0),
    "quantile": lambda y, given: residual_loss(y, -given.quantile, 1 - given.quantile, 0.0),
    "poisson": lambda y, _: Poisson(y),
}
# The inverse link functions, for the losses whose prediction is not the score itself.
PREDICTIONS: dict[str, Callable[[Tensor], Tensor]] = {"poisson": torch.exp}
