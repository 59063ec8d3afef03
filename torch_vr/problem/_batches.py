"""Batches that carry their samples' indices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from torch_vr._core.nests import tensors_of


class IndexedBatch(NamedTuple):
    """A batch with the positions of its samples in the data set. The loss gets ``data`` alone.

    Examples:
        >>> batch = torch_vr.IndexedBatch(torch.tensor([4, 1]), {"x": torch.ones(2, 3)})
        >>> batch.indices
        tensor([4, 1])
    """

    indices: Any
    data: Any


class Indexed(Dataset[IndexedBatch]):
    """Wrap a map-style data set so that a ``DataLoader`` yields `IndexedBatch`.

    `SAGA` and `SAG` need each sample's index, to look up its stored gradient.

    Args:
        dataset: Anything with ``__len__`` and ``__getitem__``.

    Examples:
        >>> loader = torch.utils.data.DataLoader(torch_vr.Indexed([0.5, 1.5, 2.5]), batch_size=2)
        >>> next(iter(loader))
        IndexedBatch(indices=tensor([0, 1]), data=tensor([0.5000, 1.5000], dtype=torch.float64))
        >>> collate = torch_vr.Indexed.collate("".join)
        >>> collate([torch_vr.Indexed("abc")[i] for i in (2, 0)])
        IndexedBatch(indices=tensor([2, 0]), data='ca')
    """

    def __init__(self, dataset: Any) -> None:
        indexable = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
        if isinstance(dataset, IterableDataset) or not indexable:
            raise TypeError(
                f"Indexed needs a data set with __len__ and __getitem__, got a "
                f"{type(dataset).__name__}; SVRG and LooplessSVRG work without indices"
            )
        self.dataset = dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> IndexedBatch:
        return IndexedBatch(index, self.dataset[index])

    def __getitems__(self, indices: list[int]) -> list[IndexedBatch]:
        if not hasattr(self.dataset, "__getitems__"):
            return [self[index] for index in indices]
        return list(map(IndexedBatch, indices, self.dataset.__getitems__(indices)))

    @staticmethod
    def collate(collate_fn: Callable[[list[Any]], Any]) -> Callable[[list[Any]], IndexedBatch]:
        """Adapt a ``collate_fn`` that was written for the bare data set."""
        return functools.partial(_collate, collate_fn)


def _collate(collate_fn: Callable[[list[Any]], Any], samples: list[IndexedBatch]) -> IndexedBatch:
    indices = torch.tensor([sample.indices for sample in samples], device="cpu")
    return IndexedBatch(indices, collate_fn([sample.data for sample in samples]))


def data_of(batch: Any) -> Any:
    """Return what the loss function gets."""
    return batch.data if isinstance(batch, IndexedBatch) else batch


def indices_of(batch: Any, needed_by: str) -> Tensor:
    """Return a batch's indices as a vector of int64."""
    if not isinstance(batch, IndexedBatch):
        raise TypeError(
            f"{needed_by} needs each batch's sample indices, but got a {type(batch).__name__}: "
            "use DataLoader(torch_vr.Indexed(dataset)) or torch_vr.TensorLoader, and pass the "
            "whole batch"
        )
    indices = batch.indices
    if not isinstance(indices, Tensor):
        indices = torch.as_tensor(indices, device="cpu")
    if indices.ndim == 1 and indices.dtype == torch.int64:
        return indices
    if indices.ndim > 1 or indices.is_floating_point() or indices.dtype == torch.bool:
        raise TypeError(
            f"a batch's indices must be a vector of integers, got {indices.dtype} "
            f"of shape {tuple(indices.shape)}"
        )
    return indices.reshape(-1).long()


def count_samples(batch: Any) -> int | None:
    """Return the number of indices, or else the length of the first tensor that has one."""
    if isinstance(batch, IndexedBatch):
        return indices_of(batch, "counting").shape[0]
    return next((tensor.shape[0] for tensor in tensors_of(batch) if tensor.ndim), None)
