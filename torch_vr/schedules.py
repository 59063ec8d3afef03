"""The step sizes (learning rates) that convergence theorems prescribe.

The classes are ``torch.optim.lr_scheduler`` schedulers, for runs of any length: call their
``step()`` after every optimizer step. The functions return a constant step size for a run of known
length.

Below, k is the current step, counted from 1, and K the total number of steps. R is the distance
from the initial point to a minimiser, and G bounds the norm of the gradients. "Within ε" means that
the expected objective is at most ε above its minimum.

Examples:
    >>> lr = torch_vr.schedules.subgradient_step(radius=2.0, gradient_bound=1.0, steps=400)
    >>> optimizer = torch_vr.SGD([torch.zeros(3, requires_grad=True)], lr)
"""

import math

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torch_vr._core.checks import check_count, check_number

__all__ = [
    "InverseSqrt",
    "InverseTime",
    "StronglyConvex",
    "coordinate_step",
    "experts_step",
    "mirror_step",
    "nonconvex_step",
    "smooth_step",
    "subgradient_step",
]


def _check_numeric_rates(optimizer: Optimizer) -> None:
    if any(isinstance(group["lr"], str) for group in getattr(optimizer, "param_groups", ())):
        raise ValueError("a schedule needs a number as the optimizer's lr, not 'auto'")


class _PowerDecay(LRScheduler):
    _power: float

    def __init__(self, optimizer: Optimizer, *, timescale: float = 1, last_epoch: int = -1) -> None:
        self.timescale = check_number("timescale", timescale, above=0)
        _check_numeric_rates(optimizer)
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        """Return each group's learning rate for the next step."""
        decay = (1 + self.last_epoch / self.timescale) ** self._power
        return [first / decay for first in self.base_lrs]


class InverseSqrt(_PowerDecay):
    """The step c/√k, where c is the optimizer's ``lr``.

    With c = R/G on a set of diameter R, the mean iterate of projected SGD is within 3RG/(2√K) of
    the optimum, at every K.

    Args:
        optimizer: The optimizer whose learning rates to set.
        timescale: Slows the decay to c/√(1 + (k − 1)/timescale).
        last_epoch: As in ``torch.optim.lr_scheduler``.

    Examples:
        >>> optimizer = torch_vr.SGD([torch.zeros(1)], lr=1.0)
        >>> schedule = torch_vr.schedules.InverseSqrt(optimizer)
        >>> for _ in range(3):
        ...     optimizer.step()
        ...     schedule.step()
        >>> schedule.get_last_lr()
        [0.5]

    Reference:
        Zinkevich, "Online convex programming and generalized infinitesimal gradient ascent", 2003.
    """

    _power = 0.5


class InverseTime(_PowerDecay):
    """The step c/k, where c is the optimizer's ``lr``.

    Args:
        optimizer: The optimizer whose learning rates to set.
        timescale: Slows the decay to c/(1 + (k − 1)/timescale).
        last_epoch: As in ``torch.optim.lr_scheduler``.

    Examples:
        >>> optimizer = torch_vr.SGD([torch.zeros(1)], lr=1.0)
        >>> schedule = torch_vr.schedules.InverseTime(optimizer)
        >>> for _ in range(3):
        ...     optimizer.step()
        ...     schedule.step()
        >>> schedule.get_last_lr()
        [0.25]

    Reference:
        Robbins and Monro, "A stochastic approximation method", 1951.
    """

    _power = 1.0


class StronglyConvex(LRScheduler):
    """The step 2/(μ(k + 1)), whatever the optimizer's ``lr``.

    The mean of the iterates weighted by k is within 2G²/(μ(K + 1)) of the optimum.

    Args:
        optimizer: The optimizer whose learning rates to set.
        mu: The objective's strong convexity μ, above 0.
        last_epoch: As in ``torch.optim.lr_scheduler``.

    Examples:
        >>> optimizer = torch_vr.SGD([torch.zeros(1)])
        >>> torch_vr.schedules.StronglyConvex(optimizer, mu=0.1).get_last_lr()
        [10.0]

    Reference:
        Lacoste-Julien, Schmidt and Bach, "A simpler approach to obtaining an O(1/t) convergence
        rate for the projected stochastic subgradient method", 2012.
    """

    def __init__(self, optimizer: Optimizer, mu: float, *, last_epoch: int = -1) -> None:
        self.mu = check_number("mu", mu, above=0)
        _check_numeric_rates(optimizer)
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        """Return each group's learning rate for the next step."""
        return [2 / (self.mu * (self.last_epoch + 2)) for _ in self.base_lrs]


def subgradient_step(*, radius: float, gradient_bound: float, steps: int) -> float:
    """Return R/(G√K), at which the mean iterate of the subgradient method is within RG/√K.

    Args:
        radius: R, the distance from the start to an optimum.
        gradient_bound: G, which bounds the (root mean square) norm of the gradients.
        steps: K, the number of steps.

    Examples:
        >>> torch_vr.schedules.subgradient_step(radius=2.0, gradient_bound=1.0, steps=400)
        0.1
    """
    radius = check_number("radius", radius, above=0)
    gradient_bound = check_number("gradient_bound", gradient_bound, above=0)
    return radius / (gradient_bound * math.sqrt(check_count("steps", steps)))


def smooth_step(
    *, smoothness: float, noise: float, radius: float, steps: int, batch_size: int = 1
) -> float:
    """Return 1/(L + σ√(K/b)/R), for SGD on a smooth convex objective.

    The mean of the iterates after each step is within LR²/K + 3σR/(2√(bK)) of the optimum.

    Args:
        smoothness: L, the Lipschitz constant of the gradient.
        noise: σ, where σ² bounds the variance of one sample's gradient.
        radius: R, the distance from the start to an optimum.
        steps: K, the number of steps.
        batch_size: b, the number of samples per batch.

    Examples:
        >>> torch_vr.schedules.smooth_step(smoothness=2.0, noise=1.0, radius=1.0, steps=64)
        0.1

    Reference:
        Lan, "An optimal method for stochastic composite optimization", 2012.
    """
    smoothness = check_number("smoothness", smoothness, above=0)
    noise_per_distance = check_number("noise", noise, at_least=0) / check_number(
        "radius", radius, above=0
    )
    horizon = check_count("steps", steps) / check_count("batch_size", batch_size)
    return 1 / (smoothness + noise_per_distance * math.sqrt(horizon))


def nonconvex_step(*, smoothness: float, noise: float, initial_gap: float, steps: int) -> float:
    """Return 1/(L + σ√K/D), with D² = 2(f₀ − f*)/L, for SGD on any smooth objective.

    At a uniformly drawn iterate, E‖∇f‖²/L ≤ LD²/K + 3σD/(2√K).

    Args:
        smoothness: L, the Lipschitz constant of the gradient.
        noise: σ, where σ² bounds the variance of a step's gradient.
        initial_gap: f₀ − f*; for a loss that is never negative, f₀ will do.
        steps: K, the number of steps.

    Examples:
        >>> torch_vr.schedules.nonconvex_step(smoothness=2.0, noise=1.0, initial_gap=1.0, steps=64)
        0.1

    Reference:
        Ghadimi and Lan, "Stochastic first- and zeroth-order methods for nonconvex stochastic
        programming", 2013.
    """
    gap = check_number("initial_gap", initial_gap, above=0)
    radius = math.sqrt(2 * gap / check_number("smoothness", smoothness, above=0))
    return smooth_step(smoothness=smoothness, noise=noise, radius=radius, steps=steps)


def coordinate_step(*, coordinates: int, steps: int) -> float:
    """Return √(d/K), for uniform coordinate descent on a non-smooth convex objective.

    The mean iterate is within (R² + G²)/2·√(d/K) of the optimum.

    Args:
        coordinates: d, the number of coordinates or blocks.
        steps: K, the number of steps.

    Examples:
        >>> torch_vr.schedules.coordinate_step(coordinates=4, steps=400)
        0.1
    """
    return math.sqrt(check_count("coordinates", coordinates) / check_count("steps", steps))


def mirror_step(*, radius: float, gradient_bound: float, steps: int) -> float:
    """Return (R/G)√(2/K), at which the mean iterate of mirror descent is within RG√(2/K).

    Args:
        radius: R, where R² bounds the Bregman divergence of an optimum from the start. On the
            simplex with entropy and the uniform start, R = √log(d).
        gradient_bound: G, which bounds the gradients in the geometry's dual norm.
        steps: K, the number of steps.

    Examples:
        >>> round(torch_vr.schedules.mirror_step(radius=1.0, gradient_bound=1.0, steps=200), 6)
        0.1
    """
    step = subgradient_step(radius=radius, gradient_bound=gradient_bound, steps=steps)
    return math.sqrt(2) * step


def experts_step(*, experts: int, rounds: int) -> float:
    """Return √(log(n)/T), but at most ½, for Hedge and multiplicative weights.

    With losses in [−1, 1] and T ≥ 4·log(n), the regret is at most 2√(T·log(n)).

    Args:
        experts: n, the number of experts, at least 2.
        rounds: T, the number of rounds.

    Examples:
        >>> round(torch_vr.schedules.experts_step(experts=10, rounds=1000), 3)
        0.048
    """
    log_experts = math.log(check_count("experts", experts, at_least=2))
    return min(0.5, math.sqrt(log_experts / check_count("rounds", rounds)))
