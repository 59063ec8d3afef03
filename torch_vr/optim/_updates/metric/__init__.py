"""The per-layer preconditioner of ``precondition=True``, called the *metric* M in the code."""

from torch_vr.optim._updates.metric.metric import Metric

__all__ = ["Metric"]
