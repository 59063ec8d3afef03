"""Whether the training loop's batches are the ones that the library reads by itself."""

import itertools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.nests import tensors_of
from torch_vr._core.random import host_generator
from torch_vr.problem._batches import IndexedBatch, data_of, indices_of
from torch_vr.problem._evaluator import Evaluator

_REFERENCE_SAMPLES = 512  # for the range of the values, where samples cannot be compared exactly
_FEWEST_SAMPLES = 4


def _summary(evaluator: Evaluator, batch: Any) -> Tensor | None:
    """Return each sample's mean, root mean square and slope, in shape (samples, tensors, 3)."""
    count, parts = evaluator.count(batch), []
    for tensor in tensors_of(data_of(batch)):
        if tensor.shape[:1] == (count,) and tensor.numel() and tensor.layout == torch.strided:
            if tensor.is_meta:
                return None
            rows = tensor.detach().cpu().reshape(count, -1)
            rows = (rows.abs() if rows.is_complex() else rows).double().nan_to_num(0, 0, 0)
            ramp = torch.linspace(-1, 1, rows.shape[1], dtype=rows.dtype, device="cpu")
            features = rows.mean(1), rows.square().mean(1).sqrt(), (rows * ramp).mean(1)
            parts.append(torch.stack(features, 1))
    return torch.stack(parts, 1) if parts else None


def _found(rows: Tensor, among: Iterable[Tensor | None], tolerance: float) -> bool:
    """Tell whether any sample is among the others. Batches that cannot be compared give True."""
    allowed = tolerance * rows[:, None, :, 1:2]
    for others in among:
        if others is None or others.shape[1:] != rows.shape[1:]:
            return True
        if ((rows[:, None] - others).abs() <= allowed).flatten(2).all(2).any():
            return True
    return False


def loop_differs(evaluator: Evaluator, batch: Any) -> bool:
    """Tell whether the loop has certainly changed this batch after the loader made it.

    If the loader returns identical samples each time, the batch's samples must be among them. If it
    augments or pads, their values must at least be in the usual range.
    """
    source, sampling = evaluator.source, evaluator.sampling
    if (rows := _summary(evaluator, batch)) is None:
        return False
    rows, tensors = rows[:64], tensors_of(data_of(batch))
    tolerance = max(
        [1e-5, *(2 * torch.finfo(t.dtype).eps for t in tensors if t.is_floating_point())]
    )
    by_index = source.fetches and isinstance(batch, IndexedBatch)
    indices = indices_of(batch, "a batch").cpu() if by_index else None
    if indices is not None and not torch.isin(indices, sampling.owned).all():
        return False

    def summaries(batches: Iterable[Any]) -> Iterable[Tensor | None]:
        return (_summary(evaluator, one) for one in batches)

    def again() -> Iterable[Tensor | None]:
        if indices is not None:
            return summaries(source.fetch([indices]))
        everything = source.split(sampling.members, sampling.batch_size)
        return summaries(one for one, _ in source.read_all(everything))

    with evaluator.extra_passes():
        if indices is not None and _found(rows, again(), tolerance):
            return False
        count = -(-_REFERENCE_SAMPLES // sampling.batch_size)
        own = list(source.draw(min(count, sampling.batches), host_generator(0)))
        reference = list(summaries(own))
        if any(one is None or one.shape[1:] != rows.shape[1:] for one in reference):
            return False
        shapes = {tuple(t.shape[1:] for t in tensors_of(data_of(one))) for one in own}
        if _repeatable(evaluator, tolerance) and (indices is not None or len(shapes) == 1):
            return indices is not None or not _found(
                rows, itertools.chain(reference, again()), tolerance
            )
    usual = torch.cat(reference)[..., :2]  # type: ignore[arg-type]
    low, high, typical = usual.amin(0), usual.amax(0), rows[..., :2].median(0).values
    margin = (high - low) + 0.1 * usual[..., 1:].amax(0)
    enough = min(len(rows), len(usual)) >= _FEWEST_SAMPLES
    outside = ((typical < low - margin) | (typical > high + margin)).any()
    return enough and bool(outside | (typical[:, 1] < low[:, 1] / 10).any())


def _repeatable(evaluator: Evaluator, tolerance: float) -> bool:
    """Tell whether samples come out the same a second time, and in a different batch."""
    source = evaluator.source
    if source.fetches:
        chunk = source.draw_indices(1, host_generator(0))[0]
        first, second = source.fetch([chunk[: -(-len(chunk) // 2)], chunk])
        later: Iterable[Any] = [second]
    else:
        first, later = next(source.draw(1, host_generator(0))), (b for b, _ in source.read_all([]))
    rows, others = _summary(evaluator, first), [_summary(evaluator, batch) for batch in later]
    return rows is not None and all(_found(row[None], others, tolerance) for row in rows[:64])
