"""Input validation, and conversion of the caller's tensors to a `Problem`."""

import math
import reprlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_number
from torch_vr._core.precision import sum_dtype
from torch_vr._core.tensors import TensorLike, as_tensor, check_finite, check_same_device
from torch_vr.linear._model.design import Design
from torch_vr.linear._model.losses import CLASSIFIERS, REGRESSORS, LossOptions
from torch_vr.linear._model.losses.base import Loss
from torch_vr.linear._model.offsets import remove_offsets, target_offsets
from torch_vr.linear._model.penalty import Penalty
from torch_vr.linear._model.problem import Problem
from torch_vr.linear._samples import make_design

_LARGEST_SQUARE = 1e200
_FEW_CLASSES = 20


def make_problem(
    X: Tensor,
    y: TensorLike,
    sample_weight: TensorLike | None,
    loss: str,
    delta: float,
    intercept: bool,
    quantile: float = 0.5,
) -> tuple[Problem, Tensor | None]:
    """The problem without a penalty, and the classes if it has any."""
    check_choice("loss", loss, (*CLASSIFIERS, *REGRESSORS))
    options = LossOptions(
        check_number("delta", delta, above=0), check_number("quantile", quantile, above=0, below=1)
    )
    if options.quantile != 0.5 and loss != "quantile":
        raise ValueError(f"quantile has no effect on loss={loss!r}: use loss='quantile'")
    if not X.shape[0] or not X.shape[1]:
        raise ValueError(f"X needs at least one sample and one feature, got shape {tuple(X.shape)}")
    y = _per_sample("y", y, X)
    weights = _weights(sample_weight, X)
    classes = base = None
    if loss in CLASSIFIERS:
        function, classes = _classification(loss, y, weights)
    elif y.ndim > 2 or not y.numel():
        raise ValueError(
            f"y must have shape (samples,) or (samples, targets), got {tuple(y.shape)}"
        )
    else:
        targets = y.to(weights.dtype).reshape(len(y), -1).contiguous()
        low, high = map(float, targets.aminmax())
        _check_size("y", max(low * low, high * high))
        function = REGRESSORS[loss](targets, options)
        if intercept and function.of_residual and (base := target_offsets(targets)) is not None:
            function = REGRESSORS[loss](targets - base, options)
    design = make_design(X.detach(), bool(intercept))
    norm = float(torch.linalg.vector_norm(design.values))
    size = norm * norm if math.isfinite(norm) else float(design.squared_norms.sum())
    if not size < _LARGEST_SQUARE:
        check_finite("X", design.values)
        _check_size("X", size)
    design, offsets = remove_offsets(design)
    return Problem(design, function, Penalty(), weights, offsets, base), classes


def _check_size(name: str, square: float) -> None:
    if not square < _LARGEST_SQUARE:
        raise ValueError(f"{name} has entries so large that their products overflow: rescale it")


def _per_sample(name: str, given: TensorLike, X: Tensor) -> Tensor:
    values = as_tensor(name, given).detach()
    check_same_device(X=X, **{name: values})
    if values.is_complex():
        raise TypeError(f"{name} must be real, got {values.dtype}")
    if values.shape[:1] != X.shape[:1]:
        raise ValueError(
            f"{name} must have one row for each of X's {len(X)} samples, "
            f"got shape {tuple(values.shape)}"
        )
    values = values.to_dense().resolve_neg()
    if values.is_floating_point():
        check_finite(name, values)
    return values


def _weights(sample_weight: TensorLike | None, X: Tensor) -> Tensor:
    dtype = sum_dtype(X)
    if sample_weight is None:
        return torch.full((len(X),), 1 / len(X), dtype=dtype, device=X.device)
    weights = _per_sample("sample_weight", sample_weight, X).to(dtype)
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must be a vector, got shape {tuple(weights.shape)}")
    if weights.min() < 0:
        at = int(weights.argmin())
        raise ValueError(f"sample_weight must not be negative, got {float(weights[at])} at {at}")
    if weights.max() == 0:
        raise ValueError("sample_weight is all zero, so there is nothing to fit")
    weights = weights / weights.max()
    return weights / weights.sum()


def _classification(loss: str, y: Tensor, weights: Tensor) -> tuple[Loss, Tensor]:
    if y.numel() != len(y):
        raise ValueError(
            f"loss={loss!r} needs one label a sample, but y has shape {tuple(y.shape)}: "
            "convert one-hot rows with y.argmax(1)"
        )
    # A class whose samples all have weight 0 is dropped.
    labels, live = y.reshape(-1).cpu(), (weights > 0).cpu().numpy()
    values = (labels.double() if labels.is_floating_point() else labels).numpy()
    distinct, counts = np.unique(values if live.all() else values[live], return_counts=True)
    classes = torch.from_numpy(distinct).to(y.dtype)
    if len(classes) < 2:
        raise ValueError(
            f"loss={loss!r} needs at least two classes, but every sample"
            f"{'' if live.all() else ' with a positive weight'} has the label {classes[0].item()}"
        )
    if y.is_floating_point() and _looks_continuous(distinct, counts):
        raise ValueError(
            f"y looks continuous ({len(classes)} distinct values in {len(y)} samples), but "
            f"loss={loss!r} classifies: use 'squared', 'huber' or 'absolute' for regression"
        )
    numbers = torch.from_numpy(np.searchsorted(distinct, values).clip(max=len(classes) - 1))
    function = CLASSIFIERS[loss](numbers.to(y.device), len(classes), weights.dtype)
    return function, classes.to(y.device)


def _looks_continuous(distinct: np.ndarray, counts: np.ndarray) -> bool:
    """Whether floating-point labels have too many distinct values to be classes."""
    lonely, many = np.count_nonzero(counts == 1), len(distinct) > _FEW_CLASSES
    if (distinct % 1).any():
        return bool(lonely >= max(3, len(distinct) / 4) or (many and (lonely or counts.mean() < 3)))
    numbered = distinct[-1] - distinct[0] < len(distinct)
    return bool(many and lonely >= len(distinct) / 4 and not numbered)


def make_penalty(
    design: Design,
    l2: float,
    l1: float,
    group_lasso: float,
    groups: TensorLike | Sequence[int] | None,
    nonnegative: bool,
    penalty_weights: TensorLike | Sequence[float] | None,
) -> Penalty:
    l2, l1 = check_number("l2", l2, at_least=0), check_number("l1", l1, at_least=0)
    group_lasso = check_number("group_lasso", group_lasso, at_least=0)
    factors = None if penalty_weights is None else _factors(penalty_weights, design.features)
    numbers, count = (None, 0) if groups is None else _group_numbers(groups, design, factors)
    if factors is not None:
        factors = None if (factors == 1).all() else factors.to(design.dtype).to(design.device)
    return Penalty(l2, l1, group_lasso, bool(nonnegative), numbers, count, factors)


def _per_feature(given: object, features: int, wanted: str) -> Tensor:
    wanted = f"{wanted} for each of the {features} features"
    try:
        values = as_tensor("it", given if isinstance(given, Tensor) else np.asarray(given))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{wanted}, got {reprlib.repr(given)}") from error
    if values.shape != (features,) or values.is_complex():
        raise ValueError(f"{wanted}, got {values.dtype} of shape {tuple(values.shape)}")
    return values.detach().cpu()


def _factors(penalty_weights: object, features: int) -> Tensor:
    factors = _per_feature(penalty_weights, features, "penalty_weights must hold a number").double()
    check_finite("penalty_weights", factors)
    if factors.min() < 0:
        at = int(factors.argmin())
        raise ValueError(f"penalty_weights must not be negative, got {float(factors[at])} at {at}")
    return factors.contiguous()


def _group_numbers(groups: object, design: Design, factors: Tensor | None) -> tuple[Tensor, int]:
    """Each feature's group, counted from 0. A feature without a penalty leaves its group."""
    wanted = "groups must hold an integer label"
    labels = _per_feature(groups, design.features, wanted)
    if labels.is_floating_point():
        raise ValueError(f"{wanted} for each of the {len(labels)} features, got {labels.dtype}")
    distinct, numbers = labels.unique(return_inverse=True)
    if factors is not None:
        apart = numbers.where(factors > 0, len(distinct) + torch.arange(len(numbers)))
        distinct, numbers = apart.unique(return_inverse=True)
        unequal = factors.new_zeros(len(distinct)).scatter_(0, numbers, factors)[numbers] != factors
        if unequal.any():
            raise ValueError(
                "penalty_weights must be equal within a group, or 0, but they differ in group "
                f"{labels[unequal][0].item()}"
            )
    return numbers.to(design.device), len(distinct)
