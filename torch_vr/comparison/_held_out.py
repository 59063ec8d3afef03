"""The score on held-out data."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from torch_vr._core.checks import check_choice
from torch_vr._core.nests import map_tensors
from torch_vr.problem import FiniteSum, count_samples, data_of, isolated

HeldOut = tuple[Tensor, Tensor] | Dataset[Any] | Iterable[Any] | Callable[[Any], Any]
Metric = Callable[[Any, Any], Any]
_BATCH_SIZE = 1024
_IGNORED = -100  # the label that torch's losses skip


@dataclasses.dataclass(frozen=True)
class Scorer:
    """Scores a model in evaluation mode, and leaves it unchanged.

    Attributes:
        field: The attribute of a `Measurement` that the score goes in. Only for "held_out_error"
            is lower better.
        metric: The caller's score of a batch, in place of the accuracy or the error.
    """

    held_out: HeldOut
    field: str
    metric: Metric | None = None

    @property
    def sign(self) -> int:
        """The factor that makes a lower score the better one."""
        return 1 if self.field == "held_out_error" else -1

    def __call__(self, model: nn.Module) -> float:
        modes = [(module, module.training) for module in model.modules()]
        try:
            with isolated(model), torch.no_grad():
                model.eval()
                if callable(self.held_out):
                    return float(self.held_out(model))
                mean = self._mean(model)
                return math.sqrt(mean) if self.sign > 0 and self.metric is None else mean
        finally:
            for module, training in modes:
                module.training = training

    def _mean(self, model: nn.Module) -> float:
        device = next(model.parameters()).device
        total, count = 0.0, 0
        for batch in _batches(self.held_out):
            data = map_tensors(lambda tensor: tensor.to(device), data_of(batch))
            if self.metric is not None:
                found = self.metric(model, data)
                scores = torch.as_tensor(found[0] if isinstance(found, tuple) else found)
                scores = scores if scores.ndim else scores.expand(count_samples(batch) or 1)
            elif not isinstance(data, tuple | list) or len(data) != 2:
                raise TypeError(
                    'held_out must yield (inputs, labels); for other batches, pass metric="loss" '
                    "or a metric of your own"
                )
            else:
                scores = (
                    _squared_errors(model(data[0]), data[1])
                    if self.sign > 0
                    else _hits(model, *data)
                )
            total, count = total + float(scores.cpu().double().sum()), count + scores.numel()
        if not count:
            raise ValueError("held_out has no samples")
        return total / count


def make_scorer(
    problem: FiniteSum,
    held_out: HeldOut | None,
    regression: bool,
    metric: Metric | str | None,
    higher_is_better: bool | None,
) -> Scorer | None:
    """Check the arguments of `compare` that say how to score."""
    check_choice("higher_is_better", higher_is_better, (None, True, False))
    if metric is not None and (held_out is None or callable(held_out)):
        raise ValueError("metric scores the batches of held_out: pass validation data as held_out")
    if isinstance(metric, str) or not (metric is None or callable(metric)):
        check_choice("metric, if no function,", metric, ("loss",))
        metric, higher_is_better = problem.loss_fn, bool(higher_is_better)
    if metric is not None and higher_is_better is None:
        raise ValueError("say which way your metric points: pass higher_is_better=True or False")
    if held_out is None:
        return None
    if higher_is_better is None:
        return Scorer(held_out, "held_out_error" if regression else "accuracy")
    if metric is None and not callable(held_out):
        raise ValueError("higher_is_better goes with a metric, or with a function as held_out")
    return Scorer(held_out, "score" if higher_is_better else "held_out_error", metric)


def _hits(model: nn.Module, inputs: Any, labels: Tensor) -> Tensor:
    scores = model(inputs)
    if scores.ndim == 2 and scores.shape[1] > 1 and scores.shape == labels.shape:
        raise ValueError(
            f"held_out's labels must be class numbers, got shape {tuple(labels.shape)}; for "
            "one-hot or several labels, pass a function from the model to its accuracy, and for "
            "targets pass regression=True"
        )
    if scores.numel() == labels.numel():  # one output per sample
        if not ((labels == 0) | (labels.float().abs() == 1)).all():
            raise ValueError(
                "a single output is scored against labels of 0 and 1, or of ±1, but held_out has "
                "others: for targets, pass regression=True"
            )
        is_chance = scores.min() >= 0 and _ends_in_a_sigmoid(model, inputs)
        return (scores.reshape(labels.shape) > (0.5 if is_chance else 0)) == (labels > 0)
    is_last = scores.ndim > 2 and scores.shape[:-1] == labels.shape
    if is_last and scores.shape[2:] == labels.shape[1:]:
        is_last = False
        warnings.warn(
            f"of the outputs' shape {tuple(scores.shape)}, axis 1 is taken for the classes: if "
            "they are the last axis, pass a metric of your own",
            stacklevel=2,
        )
    hits = scores.argmax(-1 if is_last else 1).reshape(labels.shape) == labels
    return hits[labels != _IGNORED]


def _ends_in_a_sigmoid(model: nn.Module, inputs: Any) -> bool:
    with torch.enable_grad():
        node = model(inputs).grad_fn
    while type(node).__name__.startswith(("View", "Squeeze", "Reshape", "Select")):
        node = node.next_functions[0][0]
    return type(node).__name__.startswith("Sigmoid")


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
