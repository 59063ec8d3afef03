"""Finite sums, their batches and their samplers. Import the public names from `torch_vr`."""

from torch_vr.problem._batches import Indexed, IndexedBatch
from torch_vr.problem._finite_sum import FiniteSum
from torch_vr.problem._samplers import FixedBatchSampler, ShardSampler
from torch_vr.problem._tensor_loader import TensorLoader

__all__ = [
    "FiniteSum",
    "FixedBatchSampler",
    "Indexed",
    "IndexedBatch",
    "ShardSampler",
    "TensorLoader",
]
