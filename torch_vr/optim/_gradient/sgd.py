"""Stochastic (sub)gradient descent."""

from collections.abc import Callable

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_vr.optim._base import BaseOptimizer
from torch_vr.optim._checkpoint import Group, State
from torch_vr.optim._updates import descent
from torch_vr.optim._updates.chain import follow_device, with_gradients


class SGD(BaseOptimizer):
    """Stochastic gradient descent with momentum, and a projection or proximal step.

    With g = ``.grad`` + weight_decay·x, a step is x ← prox(x − lr·d, lr). The direction d is g, or
    with momentum β the buffer b ← βb + (1 − dampening)·g, or with Nesterov's momentum g + βb.
    Without ``prox`` the iterates are those of ``torch.optim.SGD``. Where the loss is not
    differentiable, autograd's ``.grad`` is a subgradient, so this is the subgradient method too.

    Args:
        params: Parameters or parameter groups.
        lr: The step size.
        momentum: β, in [0, 1).
        dampening: The fraction of each new gradient that is left out of the buffer.
        weight_decay: Adds (weight_decay/2)‖x‖² to the objective.
        nesterov: Use Nesterov's momentum.
        prox: A penalty or set from `torch_vr.prox`, or any ``prox(x, step)``.
        maximize: Ascend instead of descending. Weight decay and a prox still act as penalties.

    Examples:
        >>> x = torch.tensor([3.0, 0.5], requires_grad=True)
        >>> optimizer = torch_vr.SGD([x], lr=0.5, prox=torch_vr.prox.L1(1.0))
        >>> (x.square().sum() / 2).backward()
        >>> optimizer.step()
        >>> x.tolist()
        [1.0, 0.0]

    Reference:
        Robbins and Monro, "A stochastic approximation method", 1951.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float = 0,
        nesterov: bool = False,
        *,
        prox: Callable[[Tensor, float], Tensor] | None = None,
        maximize: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
            "prox": prox,
            "maximize": maximize,
        }
        super().__init__(params, defaults)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        descent.check_momentum(group)

    def _init_state(self, param: Tensor, group: Group) -> State:
        return descent.momentum_state(param, group)

    def _step(self) -> None:
        for group in self.param_groups:
            params = with_gradients(group)
            if params:
                states = follow_device(params, self.state) if group["momentum"] else []
                descent.sgd_update(params, [p.grad for p in params], states, group)  # type: ignore[misc]
                descent.apply_prox(params, group, group["lr"])
