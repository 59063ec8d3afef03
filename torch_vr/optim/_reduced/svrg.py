"""SVRG and its loopless form."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torch_vr._core.checks import check_choice
from torch_vr._core.gradients import zeros_for
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._checkpoint import Group, State
from torch_vr.optim._estimators.coefficient import Setting
from torch_vr.optim._estimators.rounds import Coin, Period
from torch_vr.optim._estimators.snapshot import LIVE, Snapshot
from torch_vr.optim._reduced.base import Prox, WithSnapshot, checked_evaluator
from torch_vr.optim._updates.assembly import make_chain
from torch_vr.optim._updates.chain import Move, Part, follow_device
from torch_vr.optim._updates.delegate import Base
from torch_vr.problem import FiniteSum

_SNAPSHOT_FRACTION = 0.5  # of 1/L
_MEAN = "round_mean"


class _RoundMean(Part):
    """Averages a round's iterates, for the next snapshot. With ``restart`` it also goes there."""

    def __init__(self, snapshot: Snapshot, restart: bool) -> None:
        self._snapshot, self._restart = snapshot, restart

    def init_state(self, param: Tensor, group: Group) -> State:
        return {_MEAN: zeros_for(param)} if param.requires_grad else {}

    def apply(self, moves: list[Move], optimizer: Optimizer) -> None:
        params, rounds = self._snapshot.params, self._snapshot.rounds
        states = follow_device(params, optimizer.state)
        for param, state in zip(params, states, strict=True):
            if rounds.position == 1 or _MEAN not in state:
                state[_MEAN] = zeros_for(param).copy_(param)
            # An iterate that is not finite stays out of the mean, which the next snapshot needs.
            mean = state[_MEAN].lerp(param.to(state[_MEAN]), 1 / rounds.position)
            state[_MEAN] = mean.where(mean.isfinite(), state[_MEAN])
        if rounds.ended and self._restart:
            foreach.copy_(params, [state[_MEAN] for state in states])


class SVRG(WithSnapshot):
    """Stochastic variance-reduced gradient.

    It keeps a snapshot w and steps along g = ∇f_B(x) + α·(∇f(w) − ∇f_B(w)), which is unbiased and,
    with α = 1, has no variance at the optimum. A batch costs two gradients and a snapshot one pass.
    It needs no indices and only two more copies of the parameters.

    Args:
        params: Parameters or parameter groups.
        problem: The objective.
        lr: The step size. ``"auto"`` becomes a float, measured in a short trial run; with an
            adaptive ``base`` it is that optimizer's own default. With ``precondition`` it becomes
            1.0, a factor on a step that adapts during the run.
        weight_decay: Adds (weight_decay/2)‖x‖² to the objective, or is passed on to ``base``.
        prox: A penalty or set from `torch_vr.prox`, or any ``prox(x, step)``.
        refresh_every: Steps between snapshots; by default one pass of the loader.
        form: ``"last"`` takes each snapshot at the last iterate. ``"mean"`` takes it at the round's
            mean iterate and restarts there. ``"doubling"`` (SVRG++) takes it at the mean, goes on
            from the last iterate and doubles each round's length.
        coefficient: α, a function from the number of steps taken to α, or ``"auto"`` to fit the α
            of least variance. At 0 the method is plain SGD, at plain SGD's cost.
        precondition: Scale each layer's gradient by the covariance of its inputs and outputs, which
            undoes badly scaled data and layers. It takes no ``prox`` and no ``base``.
        base: An optimizer class that replaces the update, such as ``torch.optim.AdamW``.
        generator: Unused, as this method draws nothing; it lets the methods share their arguments.
        **update: ``momentum``, ``dampening`` and ``nesterov``, or else the arguments of ``base``.

    Examples:
        >>> x = torch.randn(64, 3)
        >>> model = torch.nn.Linear(3, 1, bias=False)
        >>> loader = torch_vr.TensorLoader(x, x @ torch.ones(3, 1), batch_size=8)
        >>> mse = lambda model, data: (model(data[0]) - data[1]).square().mean()
        >>> optimizer = torch_vr.SVRG(model.parameters(), torch_vr.FiniteSum(model, mse, loader))
        >>> for batch in (batch for _ in range(15) for batch in loader):
        ...     optimizer.zero_grad()
        ...     optimizer.loss(batch).backward()
        ...     optimizer.step()
        >>> torch.allclose(model.weight, torch.ones(1, 3))
        True

    Reference:
        Johnson and Zhang, "Accelerating stochastic gradient descent using predictive variance
        reduction", 2013. SVRG++: Allen-Zhu and Yuan, 2016. α-SVRG: Yin et al., 2023.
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
        form: str = "last",
        coefficient: Setting = 1.0,
        precondition: bool = False,
        base: Base | None = None,
        generator: torch.Generator | None = None,
        **update: Any,
    ) -> None:
        check_choice("form", form, ("last", "mean", "doubling"))
        evaluator = checked_evaluator(problem)
        rounds = Period(evaluator, refresh_every, growth=2 if form == "doubling" else 1)
        snapshot = Snapshot(evaluator, rounds, coefficient, LIVE if form == "last" else _MEAN)
        chain = make_chain(snapshot, base, update, precondition)
        if form != "last":
            chain.append(_RoundMean(snapshot, restart=form == "mean"))
        settings = lr, weight_decay, prox
        super().__init__(params, problem, settings, snapshot, chain, _SNAPSHOT_FRACTION)


class LooplessSVRG(WithSnapshot):
    """`SVRG` in which a coin, not a period, decides when the snapshot is refreshed.

    After each step, with probability p, w ← x. The paper takes the iterate from before that step;
    the newer one needs no copy. Ranks share the coin.

    Args:
        refresh_probability: p; by default one refresh a pass, on average.
        generator: Seeds the coin.

    The other arguments are those of `SVRG`.

    Examples:
        >>> model = torch.nn.Linear(2, 1)
        >>> loader = torch_vr.TensorLoader(torch.randn(40, 2), batch_size=4)
        >>> problem = torch_vr.FiniteSum(model, lambda m, data: m(*data).square().mean(), loader)
        >>> optimizer = torch_vr.LooplessSVRG(model.parameters(), problem)
        >>> optimizer.loss(next(iter(loader))).backward()  # at the snapshot, the exact gradient
        >>> torch.allclose(model.weight.grad, problem.full_gradient()[0], atol=1e-6)
        True

    Reference:
        Kovalev, Horváth and Richtárik, "Don't jump through hoops and remove those loops", 2020.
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
        coefficient: Setting = 1.0,
        precondition: bool = False,
        base: Base | None = None,
        generator: torch.Generator | None = None,
        **update: Any,
    ) -> None:
        evaluator = checked_evaluator(problem)
        snapshot = Snapshot(evaluator, Coin(evaluator, refresh_probability, generator), coefficient)
        settings, chain = (lr, weight_decay, prox), make_chain(snapshot, base, update, precondition)
        super().__init__(params, problem, settings, snapshot, chain, _SNAPSHOT_FRACTION)
