"""Adam's direction with Nesterov's momentum, for many tensors at once."""

from torch import Tensor

from torch_vr._core.torch_internals import foreach, fused_adam_


def subtract_directions(
    outputs: list[Tensor],
    grads: list[Tensor],
    means: list[Tensor],
    squares: list[Tensor],
    betas: tuple[float, float],
    eps: float,
) -> None:
    """Update the running means m and v, and subtract (β₁m + (1 − β₁)g)/(√v + eps) from ``outputs``.

    All tensors are contiguous and have one dtype. Neither mean is corrected for its start at zero.
    """
    beta1, beta2 = betas
    # Nesterov's numerator is the old mean updated with β₁², so Adam's kernel computes it in place.
    # A step away from g then leaves the mean updated with β₁.
    if grads[0].device.type in ("lazy", "xla"):  # they fuse operations by themselves
        for output, grad, mean, square in zip(outputs, grads, means, squares, strict=True):
            square.mul_(beta2).addcmul_(grad, grad, value=1 - beta2)
            output.sub_(mean.lerp_(grad, 1 - beta1**2) / (square.sqrt() + eps))
    else:
        fused_adam_(outputs, grads, means, squares, (beta1**2, beta2), eps)
    if beta1:
        foreach.lerp_(means, grads, 1 - 1 / beta1)


def bias_correction(betas: tuple[float, float], count: int) -> float:
    """Return the factor that makes up for the means' start at zero, after ``count`` updates."""
    return (1 - betas[1] ** count) ** 0.5 / (1 - betas[0] ** (count + 1))
