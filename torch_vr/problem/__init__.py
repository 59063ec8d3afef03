"""Finite sums, their batches and their samplers.

Users import these from `torch_vr`. The names that it does not export are for the optimizers and the
comparison, and may change.
"""

from torch_vr.problem._batches import Indexed, IndexedBatch, data_of, indices_of
from torch_vr.problem._evaluator import Evaluator
from torch_vr.problem._finite_sum import FiniteSum, evaluator_of
from torch_vr.problem._isolation import (
    foreign_random_state,
    isolated,
    samples_independent,
    uncompiled,
    values_replaced,
)
from torch_vr.problem._ranks import Ranks, find_ddp, refuse_sharded
from torch_vr.problem._samplers import FixedBatchSampler, ShardSampler
from torch_vr.problem._tensor_loader import TensorLoader

__all__ = [
    "Evaluator",
    "FiniteSum",
    "FixedBatchSampler",
    "Indexed",
    "IndexedBatch",
    "Ranks",
    "ShardSampler",
    "TensorLoader",
    "data_of",
    "evaluator_of",
    "find_ddp",
    "foreign_random_state",
    "indices_of",
    "isolated",
    "refuse_sharded",
    "samples_independent",
    "uncompiled",
    "values_replaced",
]
