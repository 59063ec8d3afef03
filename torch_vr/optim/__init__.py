"""The optimizers. Import them from `torch_vr`."""

from torch_vr.optim._sgd import SGD

__all__ = ["SGD"]
