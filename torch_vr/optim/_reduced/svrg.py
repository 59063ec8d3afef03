"""SVRG and its loopless form."""

from typing import Any

import torch
from torch import Tensor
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
from torch_vr.optim._updates.chain import Part, Update, follow_device
from torch_vr.optim._updates.delegate import Base
from torch_vr.problem import FiniteSum

_SNAPSHOT_FRACTION = 0.5  # of 1/L
_MEAN = "round_mean"


class _RoundMean(Part):
    """Averages a round's iterates, as the point of the next snapshot.

    With ``restart``, the parameters are also set to that average when the round ends.
    """

    def __init__(self, snapshot: Snapshot, restart: bool) -> None:
        self._snapshot, self._restart = snapshot, restart

    def init_state(self, param: Tensor, group: Group) -> State:
        return {_MEAN: zeros_for(param)} if param.requires_grad else {}

    def apply(self, update: Update) -> None:
        params, rounds = self._snapshot.params, self._snapshot.rounds
        states = follow_device(params, update.optimizer.state)
        for param, state in zip(params, states, strict=True):
            if rounds.position == 1 or _MEAN not in state:
                state[_MEAN] = zeros_for(param).copy_(param)
            # Leave NaN and infinite entries out of the mean, or they would spoil the next snapshot.
            mean = state[_MEAN].lerp(param.to(state[_MEAN]), 1 / rounds.position)
            state[_MEAN] = mean.where(mean.isfinite(), state[_MEAN])
        if rounds.ended and self._restart:
            foreach.copy_(params, [state[_MEAN] for state in states])


class SVRG(WithSnapshot):
    """Stochastic variance-reduced gradient: SGD whose noise is cancelled using a snapshot.

    Once per epoch by default, it saves a copy w of the parameters (the *snapshot*) and computes the
    gradient ∇f(w) over all the data. On a batch B, at the current parameters x, it then steps along
    g = ∇f_B(x) + α·(∇f(w) − ∇f_B(w)). This estimate is unbiased, and with α = 1 its variance
    vanishes at the optimum, so convex problems converge with a constant learning rate.

    Each batch costs two forward and backward passes, and each snapshot one pass over the data. It
    stores two extra copies of the parameters (three if ``form`` averages), and does not need the
    samples' indices.

    Args:
        params: Parameters or parameter groups.
        problem: The model, loss and loader, as a `FiniteSum`.
        lr: The learning rate. ``"auto"`` is replaced by a number, measured in a short trial run.
            With an adaptive ``base`` such as Adam, it is that optimizer's default instead. With
            ``precondition`` it is 1.0, and multiplies a step size that adapts during the run.
        weight_decay: Adds (weight_decay/2)‖x‖² to the objective, or is passed on to ``base``.
        prox: A penalty or set from `torch_vr.prox`, or any ``prox(x, step)``.
        refresh_every: Steps between snapshots; by default one epoch.
        form: Where each new snapshot is taken. ``"last"`` uses the current parameters. ``"mean"``
            uses their average since the previous snapshot, and continues from that average.
            ``"doubling"`` (SVRG++) uses the average, continues from the current parameters, and
            doubles the interval between snapshots each time.
        coefficient: α, the strength of the correction: a number, a function of the number of steps
            taken, or ``"auto"`` to fit the α that minimises the variance. With 0 the method is
            plain SGD, and costs no more.
        precondition: Rescale each layer's gradient using the covariance of its inputs and outputs,
            which compensates for badly scaled data and layers. Cannot be combined with ``prox`` or
            ``base``.
        base: An optimizer class, such as ``torch.optim.AdamW``, that takes the step in place of
            SGD, using the variance-reduced gradient.
        generator: Unused. It is accepted so that all the methods take the same arguments.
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
    """`SVRG` that refreshes its snapshot at random steps, instead of at a fixed interval.

    After each step, with probability p, the current parameters become the snapshot. The paper uses
    the parameters from before that step, which would need an extra copy. In distributed training,
    all ranks refresh at the same steps.

    Args:
        refresh_probability: p. The default gives one refresh per epoch, on average.
        generator: Seeds the random choice of when to refresh.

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
