"""The per-layer metric of ``precondition=True``."""

from torch_vr.optim._updates.metric.metric import Metric

__all__ = ["Metric"]
