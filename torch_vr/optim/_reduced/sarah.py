"""SARAH and PAGE."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from torch_vr.optim._estimators.recursive import Recursive
from torch_vr.optim._estimators.rounds import Coin, Period
from torch_vr.optim._reduced.base import Prox, WithSnapshot, checked_evaluator
from torch_vr.optim._updates.assembly import make_chain
from torch_vr.optim._updates.delegate import Base
from torch_vr.problem import FiniteSum

_RECURSIVE_FRACTION = 0.25  # of 1/L


class SARAH(WithSnapshot):
    """Variance reduction that updates a running estimate of the gradient at every step.

    On a batch B, the estimate is gₖ = gₖ₋₁ + ∇f_B(xₖ) − ∇f_B(xₖ₋₁). At a fixed interval it is reset
    to the gradient over all the data. It is biased, but has the best known rate for smooth
    non-convex losses: E‖∇f‖² = O(√n/K) after K steps on n samples.

    Randomness in the loss, such as dropout, accumulates in the estimate until the next reset. Under
    DDP, each step also averages g across the ranks, which doubles the communication.

    Args:
        refresh_every: Steps between resets; by default one epoch.

    The other arguments are those of `SVRG`.

    Examples:
        >>> model = torch.nn.Linear(2, 1)
        >>> loader = torch_vr.TensorLoader(torch.randn(40, 2), batch_size=4)
        >>> problem = torch_vr.FiniteSum(model, lambda m, data: m(*data).square().mean(), loader)
        >>> optimizer = torch_vr.SARAH(model.parameters(), problem)
        >>> for batch in loader:
        ...     optimizer.zero_grad()
        ...     optimizer.loss(batch).backward()
        ...     optimizer.step()
        >>> optimizer.gradient_evaluations  # one full pass, and each sample twice
        120

    Reference:
        Nguyen, Liu, Scheinberg and Takáč, "SARAH: a novel method for machine learning problems
        using stochastic recursive gradient", 2017.
    """

    def __init__(
        self,
        params: ParamsT,
        problem: FiniteSum,
        lr: float | str = "auto",
        *,
        weight_decay: float = 0,
        prox: Prox | None = None,
        refresh_every: int | None = None,
        base: Base | None = None,
        generator: torch.Generator | None = None,
        **update: Any,
    ) -> None:
        evaluator = checked_evaluator(problem)
        estimator = Recursive(evaluator, Period(evaluator, refresh_every))
        settings, chain = (lr, weight_decay, prox), make_chain(estimator, base, update)
        super().__init__(params, problem, settings, estimator, chain, _RECURSIVE_FRACTION)


class PAGE(WithSnapshot):
    """`SARAH` that resets its estimate at random steps, instead of at a fixed interval.

    Args:
        refresh_probability: The probability of a reset after each step. The default gives one reset
            per epoch, on average.
        generator: Seeds the random choice of when to reset.

    The other arguments are those of `SVRG`.

    Examples:
        >>> model = torch.nn.Linear(2, 1)
        >>> loader = torch_vr.TensorLoader(torch.randn(40, 2), batch_size=4)
        >>> problem = torch_vr.FiniteSum(model, lambda m, data: m(*data).square().mean(), loader)
        >>> optimizer = torch_vr.PAGE(model.parameters(), problem, refresh_probability=0.1)
        >>> for batch in (batch for _ in range(20) for batch in loader):
        ...     optimizer.zero_grad()
        ...     optimizer.loss(batch).backward()
        ...     optimizer.step()
        >>> bool(problem.full_loss() < 1e-6)
        True

    Reference:
        Li, Bao, Zhang and Richtárik, "PAGE: a simple and optimal probabilistic gradient estimator
        for nonconvex optimization", 2021.
    """

    def __init__(
        self,
        params: ParamsT,
        problem: FiniteSum,
        lr: float | str = "auto",
        *,
        weight_decay: float = 0,
        prox: Prox | None = None,
        refresh_probability: float | None = None,
        base: Base | None = None,
        generator: torch.Generator | None = None,
        **update: Any,
    ) -> None:
        evaluator = checked_evaluator(problem)
        estimator = Recursive(evaluator, Coin(evaluator, refresh_probability, generator))
        settings, chain = (lr, weight_decay, prox), make_chain(estimator, base, update)
        super().__init__(params, problem, settings, estimator, chain, _RECURSIVE_FRACTION)
