"""The proximal steps of the ℓ₁ norm and of a group's ℓ₂ norm."""

import torch
from torch import Tensor


def soft_threshold(x: Tensor, threshold: float | Tensor) -> Tensor:
    """Move each entry towards zero by ``threshold``, and stop there."""
    if isinstance(threshold, Tensor):
        return x - torch.maximum(torch.minimum(x, threshold), -threshold)
    return x - x.clamp(-threshold, threshold)


def group_shrinkage(norms: Tensor, threshold: float | Tensor) -> Tensor:
    """The factors max(0, 1 − threshold/norm) that shrink groups of these norms."""
    removed = norms <= threshold
    # In this form a norm that overflowed leaves its group alone, and gives no NaN.
    return (1 - threshold / norms.masked_fill(removed, 1)).masked_fill(removed, 0)
