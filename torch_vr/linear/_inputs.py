"""From the caller's tensors to a `Problem`, with an error for whatever cannot be fitted."""

import contextlib
import reprlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_number
from torch_vr._core.dispatch import has_kernels
from torch_vr._core.precision import full_precision, sum_dtype
from torch_vr._core.tensors import (
    check_dtype,
    check_finite,
    check_same_device,
    check_tensor,
    is_sparse,
    to_csr,
)
from torch_vr.linear._model.design import DenseDesign, Design, SparseDesign
from torch_vr.linear._model.losses import CLASSIFIERS, REGRESSORS
from torch_vr.linear._model.losses.base import Loss
from torch_vr.linear._model.penalty import Penalty
from torch_vr.linear._model.problem import Problem

_LARGEST_SQUARE = 1e200
_BAD_INDICES = "X is not a valid sparse matrix: its indices do not fit its shape"


@contextlib.contextmanager
def plain_modes(X: Tensor) -> Iterator[None]:
    """Suspend autocast and the default device, so that X alone decides precision and place."""
    device = check_tensor("X", X).device
    # A device context slows every operation, so it is entered only if there is one to undo.
    undo = torch.get_default_device().type != "cpu"
    with torch.device("cpu") if undo else contextlib.nullcontext(), full_precision(device):
        yield


def make_problem(
    X: Tensor,
    y: Tensor,
    sample_weight: Tensor | None,
    loss: str,
    delta: float,
    intercept: bool,
) -> tuple[Problem, Tensor | None]:
    """The problem without a penalty, and the classes if it has any."""
    check_choice("loss", loss, (*CLASSIFIERS, *REGRESSORS))
    delta = check_number("delta", delta, above=0)
    check_samples(X)
    if not X.shape[0] or not X.shape[1]:
        raise ValueError(f"X needs at least one sample and one feature, got shape {tuple(X.shape)}")
    y = _per_sample("y", y, X)
    weights = _weights(sample_weight, X)
    classes = None
    if loss in CLASSIFIERS:
        function, classes = _classification(loss, y, weights)
    elif y.ndim > 2 or not y.numel():
        raise ValueError(
            f"y must have shape (samples,) or (samples, targets), got {tuple(y.shape)}"
        )
    else:
        function = REGRESSORS[loss](y.to(weights.dtype).reshape(len(y), -1), delta)
        _check_size("y", function.targets.square().max())
    design = make_design(X.detach(), bool(intercept))
    if design.sparse:
        size = torch.linalg.vector_norm(design.values).double().square()
        size = size if size.isfinite() else design.squared_norms.sum()
    else:
        size = design.squared_norms.sum()
    if not float(size) < _LARGEST_SQUARE:
        check_finite("X", design.values)
        _check_size("X", size)
    return Problem(design, function, Penalty(), weights), classes


def _check_size(name: str, square: Tensor) -> None:
    if not float(square) < _LARGEST_SQUARE:
        raise ValueError(f"{name} has entries so large that their products overflow: rescale it")


def check_samples(X: Tensor) -> None:
    check_dtype("X", check_tensor("X", X))
    if X.ndim != 2 or (is_sparse(X) and X.dense_dim()):
        raise ValueError(f"X must be a matrix of samples × features, got shape {tuple(X.shape)}")


def _per_sample(name: str, values: Tensor, X: Tensor) -> Tensor:
    values = check_tensor(name, values).detach()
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


def _weights(sample_weight: Tensor | None, X: Tensor) -> Tensor:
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
    distinct = np.unique(values if live.all() else values[live])
    classes = torch.from_numpy(distinct).to(y.dtype)
    if len(classes) < 2:
        raise ValueError(
            f"loss={loss!r} needs at least two classes, but every sample"
            f"{'' if live.all() else ' with a positive weight'} has the label {classes[0].item()}"
        )
    if len(classes) > max(len(y) // 2, 100) and (distinct % 1).any():
        raise ValueError(
            f"y looks continuous ({len(classes)} distinct values in {len(y)} samples), but "
            f"loss={loss!r} classifies: use 'squared', 'huber' or 'absolute' for regression"
        )
    numbers = torch.from_numpy(np.searchsorted(distinct, values).clip(max=len(classes) - 1))
    function = CLASSIFIERS[loss](numbers.to(y.device), len(classes), weights.dtype)
    return function, classes.to(y.device)


def make_design(X: Tensor, intercept: bool) -> Design:
    """Contiguous dense and canonical CSR tensors are read in place."""
    if not has_kernels(X.device):
        return tensor_design(X, intercept)
    from torch_vr.linear._kernels import products
    from torch_vr.linear._model.compiled import CompiledDenseDesign, CompiledSparseDesign

    if not is_sparse(X):
        return CompiledDenseDesign(X.resolve_neg(), intercept)
    design = CompiledSparseDesign(*_compressed(X), X.shape[1], intercept)
    state = products.inspect_indices(design.array, X.shape[1])
    if state == products.OUT_OF_RANGE:
        raise ValueError(_BAD_INDICES)
    if state == products.UNSORTED:
        entries = torch.stack([design.entry_rows, design.indices.long()])
        summed = torch.sparse_coo_tensor(entries, design.values, X.shape, check_invariants=False)
        design = CompiledSparseDesign(*_compressed(summed), X.shape[1], intercept)
    return design


def tensor_design(X: Tensor, intercept: bool) -> Design:
    """The design that needs no kernel."""
    if not is_sparse(X):
        return DenseDesign(X, intercept)
    starts, indices, values = _compressed(X.to_sparse_coo())
    return SparseDesign(starts, indices.long(), values, X.shape[1], intercept)


def _compressed(X: Tensor) -> tuple[np.ndarray, Tensor, Tensor]:
    if X.is_inference() and X.layout != torch.sparse_csr:
        X = X.clone()  # outside inference mode, torch refuses to show such a tensor's indices
    # torch's conversions trust the indices, and would write out of bounds.
    if X.layout == torch.sparse_coo:
        # The public indices() needs a coalesced tensor.
        rows, columns = X._indices()  # noqa: SLF001
        _check_range(rows, X.shape[0])
        _check_range(columns, X.shape[1])
    elif X.layout == torch.sparse_csc:
        _check_range(X.row_indices(), X.shape[0])
        _check_starts(X.ccol_indices().cpu().numpy(), X.shape[1], len(X.values()))
    csr = to_csr(X)
    starts = csr.crow_indices().cpu().long().contiguous().numpy()
    _check_starts(starts, X.shape[0], len(csr.values()))
    if len(csr.col_indices()) != len(csr.values()):
        raise ValueError(_BAD_INDICES)
    return starts, csr.col_indices().contiguous(), csr.values().contiguous()


def _check_range(indices: Tensor, size: int) -> None:
    if len(indices) and not 0 <= int(indices.min()) <= int(indices.max()) < size:
        raise ValueError(_BAD_INDICES)


def _check_starts(starts: np.ndarray, size: int, stored: int) -> None:
    if len(starts) != size + 1 or starts[0] or starts[-1] != stored or (np.diff(starts) < 0).any():
        raise ValueError(_BAD_INDICES)


def make_penalty(
    design: Design,
    l2: float,
    l1: float,
    group_lasso: float,
    groups: Tensor | Sequence[int] | None,
    nonnegative: bool,
) -> Penalty:
    l2, l1 = check_number("l2", l2, at_least=0), check_number("l1", l1, at_least=0)
    group_lasso = check_number("group_lasso", group_lasso, at_least=0)
    if groups is None:
        return Penalty(l2, l1, group_lasso, bool(nonnegative))
    wanted = f"groups must hold an integer label for each of the {design.features} features"
    try:
        labels = torch.as_tensor(groups).cpu()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{wanted}, got {reprlib.repr(groups)}") from error
    if labels.shape != (design.features,) or labels.is_floating_point() or labels.is_complex():
        raise ValueError(f"{wanted}, got {labels.dtype} of shape {tuple(labels.shape)}")
    distinct, numbers = labels.unique(return_inverse=True)
    return Penalty(l2, l1, group_lasso, bool(nonnegative), numbers.to(design.device), len(distinct))
