"""Finite sums, their batches and their samplers.

Users import these from `torch_vr`. The names outside ``__all__`` are for the optimizers and the
comparison, and may change.
"""

from torch_vr.problem._batches import (
    Indexed,
    IndexedBatch,
    count_samples as count_samples,
    data_of as data_of,
    indices_of as indices_of,
)
from torch_vr.problem._evaluator import Evaluator as Evaluator
from torch_vr.problem._finite_sum import (
    FiniteSum,
    evaluator_of as evaluator_of,
    with_indices as with_indices,
)
from torch_vr.problem._isolation import (
    foreign_random_state as foreign_random_state,
    isolated as isolated,
    seed_global_streams as seed_global_streams,
    uncompiled as uncompiled,
    values_replaced as values_replaced,
)
from torch_vr.problem._lightning import track_lightnings_loader as track_lightnings_loader
from torch_vr.problem._loop_check import loop_differs as loop_differs
from torch_vr.problem._ranks import (
    Ranks as Ranks,
    check_model as check_model,
    find_ddp as find_ddp,
    without_ddp as without_ddp,
)
from torch_vr.problem._samplers import FixedBatchSampler, ShardSampler
from torch_vr.problem._sampling import Sampling as Sampling
from torch_vr.problem._tensor_loader import TensorLoader
from torch_vr.problem._tracking import (
    Tracker as Tracker,
    sampling_of as sampling_of,
    track_prepared_copy as track_prepared_copy,
    tracked as tracked,
    untracked as untracked,
)
from torch_vr.problem._training import Training as Training
from torch_vr.problem._trial import training_smoothness as training_smoothness

__all__ = [
    "FiniteSum",
    "FixedBatchSampler",
    "Indexed",
    "IndexedBatch",
    "ShardSampler",
    "TensorLoader",
]
