"""From the samples of one or two files to tensors that are ready for training."""

import numpy as np
import torch
from torch import Tensor

from torch_vr.comparison._data.dataset import (
    Dataset,
    Notes,
    Samples,
    Split,
    counted,
    hold_out_a_fifth,
    listed,
)
from torch_vr.comparison._data.labels import class_numbers, is_quantity, is_text
from torch_vr.comparison._data.sparse import SparseRows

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
    splits = splits if len(splits) > 1 else hold_out_a_fifth(*splits[0])
    standardised = splits[0][0].ndim == 2 and (regression or not libsvm)
    if standardised:
        splits = _standardise_inputs(splits, notes)
    if sparse is not None and regression:
        sparse.normalise_columns(splits[0][0].numpy())
        notes.done.append("each feature divided by its largest magnitude")
    scale = 1.0
    if regression:
        mean, scale = splits[0][1].mean(), float(splits[0][1].std(correction=0)) or 1.0
        splits = [(inputs, ((targets - mean) / scale).float()) for inputs, targets in splits]
        baseline = scale * float(splits[1][1].square().mean().sqrt())
        notes.done.append(
            "target standardised for training; the held-out error is the root mean square (RMSE) "
            f"in its own units, and predicting the mean gives {baseline:.4g}"
        )
    return Dataset(
        name,
        *splits,
        target_scale=scale,
        standardised=standardised,
        sparse=sparse,
        narrowing=narrowing,
    )


def _is_regression(files: list[Samples], task: str | None, libsvm: bool, notes: Notes) -> bool:
    values = np.unique(files[0].labels)
    regression = task == "regression" if task else is_quantity(files[0].labels, any_codes=libsvm)
    if not regression:
        other = "" if task or is_text(values) or len(values) < 3 else " (or --task regression)"
        notes.done.append(f"classification: {len(values):,} classes, {listed(values)}{other}")
        return False
    for option, file in zip(("--data", "--held-out"), files, strict=False):
        if is_text(file.labels):
            raise ValueError(
                f"regression needs numbers, and the labels of {option} are text "
                f"({listed(np.unique(file.labels), 3)}): pass --task classification"
            )
    if len(values) < 2:
        raise ValueError(f"every target is {listed(values)}: check that these are the targets")
    other = "" if task else " (or --task classification)"
    notes.done.append(
        f"regression: the target has {len(values):,} values from {values[0]:g} to "
        f"{values[-1]:g}{other}"
    )
    return True


def _as_tensors(files: list[Samples]) -> tuple[SparseRows | None, list[Tensor]]:
    """Dense inputs as they are; sparse ones as row numbers in one matrix."""
    parts = [file.inputs for file in files if isinstance(file.inputs, SparseRows)]
    if not parts:
        return None, [torch.from_numpy(file.inputs) for file in files]
    rows = parts[0].followed_by(parts[1]) if len(parts) > 1 else parts[0]
    return rows, list(torch.arange(len(rows)).split([len(part) for part in parts]))


def _standardise_inputs(splits: list[Split], notes: Notes) -> list[Split]:
    """Centre and scale by the training split, in float64. Indicators are only centred."""
    outputs = [torch.empty(inputs.shape, dtype=torch.float32) for inputs, _ in splits]
    missing = 0
    for start in range(0, splits[0][0].shape[1], _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        train = splits[0][0][:, columns].double()
        mean = train.nanmean(0)
        spread = (train - mean).square().nanmean(0).sqrt()
        indicator = ((train == 0) | (train == 1) | train.isnan()).all(0)
        # Nothing can be learnt from a constant column, so it is zero in both splits.
        scale = spread.where(~indicator, 1).where(spread > 1e-14 * mean.abs(), torch.inf)
        for (inputs, _), output in zip(splits, outputs, strict=True):
            missing += int(inputs[:, columns].isnan().sum())
            output[:, columns] = ((inputs[:, columns] - mean) / scale).nan_to_num(0)
    notes.done.append("features standardised by the training samples")
    if missing:
        notes.done.append(f"{counted(missing, 'missing number')} filled with the column's mean")
    return [(output, labels) for output, (_, labels) in zip(outputs, splits, strict=True)]
