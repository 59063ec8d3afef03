"""From the samples of one or two files to tensors that are ready for training."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_vr.comparison._data.dataset import (
    Dataset,
    Notes,
    Samples,
    counted,
    hold_out_a_fifth,
    listed,
)
from torch_vr.comparison._data.labels import class_numbers, distinct, is_quantity, is_text
from torch_vr.comparison._data.sparse import normalise_columns

_COLUMNS_AT_ONCE = 64


def assemble(
    name: str, files: list[Samples], task: str | None, notes: Notes, *, libsvm: bool, narrowing: str
) -> Dataset:
    """Choose the task, split and scale. LIBSVM classification data is not standardised."""
    if len(files[0].labels) < 2:
        raise ValueError(f"{name} has one sample: a comparison needs at least two")
    regression = _is_regression(files, task, libsvm, notes)
    labels = [file.labels for file in files] if regression else class_numbers(files, notes)
    sparse, inputs = _as_tensors(files)
    splits = list(zip(inputs, map(torch.from_numpy, labels), strict=True))
    inputs, targets = zip(*(splits if splits[1:] else hold_out_a_fifth(*splits[0])), strict=True)
    standardised, scale = inputs[0].ndim == 2 and (regression or not libsvm), 1.0
    if standardised:
        inputs = _standardised(inputs, notes)
    if sparse is not None and regression:
        normalise_columns(sparse, inputs[0].numpy())
        notes.done.append("each feature divided by its largest magnitude")
    if regression:
        mean, scale = targets[0].mean(), float(targets[0].std(correction=0)) or 1.0
        targets = tuple(((part - mean) / scale).float() for part in targets)
        baseline = scale * float(targets[1].square().mean().sqrt())
        notes.done.append(
            "target standardised for training; the held-out error is the root mean square (RMSE) "
            f"in its own units, and predicting the mean gives {baseline:.4g}"
        )
    train, held_out = zip(inputs, targets, strict=True)
    return Dataset(name, train, held_out, scale, standardised, sparse, narrowing)


def _is_regression(files: list[Samples], task: str | None, libsvm: bool, notes: Notes) -> bool:
    values = distinct(files[0].labels)
    regression = task == "regression" if task else is_quantity(files[0].labels, any_codes=libsvm)
    if not regression:
        other = "" if task or is_text(values) or len(values) < 3 else " (or --task regression)"
        notes.done.append(f"classification: {len(values):,} classes, {listed(values)}{other}")
        return False
    for option, file in zip(("--data", "--held-out"), files, strict=False):
        if is_text(file.labels):
            raise ValueError(
                f"regression needs numbers, and the labels of {option} are text "
                f"({listed(distinct(file.labels), 3)}): pass --task classification"
            )
    if len(values) < 2:
        raise ValueError(f"every target is {listed(values)}: check that these are the targets")
    other = "" if task else " (or --task classification)"
    notes.done.append(
        f"regression: the target has {len(values):,} values from {values[0]:g} to "
        f"{values[-1]:g}{other}"
    )
    return True


def _as_tensors(files: list[Samples]) -> tuple[Any, Sequence[Tensor]]:
    """Dense inputs as they are; sparse ones as row numbers in one matrix."""
    if isinstance(files[0].inputs, np.ndarray):
        return None, [torch.from_numpy(file.inputs) for file in files]
    from scipy.sparse import vstack

    matrix = vstack([file.inputs for file in files], "csr")
    return matrix, torch.arange(matrix.shape[0]).split([len(file.labels) for file in files])


def _standardised(splits: Sequence[Tensor], notes: Notes) -> list[Tensor]:
    """Centre and scale by the training split, in float64. Indicators are only centred."""
    outputs = [torch.empty(inputs.shape, dtype=torch.float32) for inputs in splits]
    missing = 0
    for start in range(0, splits[0].shape[1], _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        train = splits[0][:, columns].double()
        is_missing = train.isnan()
        counts = len(train) - is_missing.count_nonzero(0)
        mean = train.nansum(0) / counts
        spread = ((train - mean).square_().nansum(0) / counts).sqrt()
        indicator = ((train == 0) | (train == 1) | is_missing).all(0)
        # Nothing can be learnt from a constant column, so it is zero in both splits.
        scale = spread.where(~indicator, 1).where(spread > 1e-14 * mean.abs(), torch.inf)
        for inputs, output in zip(splits, outputs, strict=True):
            missing += int(inputs[:, columns].isnan().count_nonzero())
            output[:, columns] = (inputs[:, columns] - mean).div_(scale).nan_to_num_(0)
    notes.done.append("features standardised by the training samples")
    if missing:
        notes.done.append(f"{counted(missing, 'missing number')} filled with the column's mean")
    return outputs
