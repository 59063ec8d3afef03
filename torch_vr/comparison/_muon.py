"""Muon for a whole model. ``torch.optim.Muon`` alone takes nothing but matrices."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer


class MuonWithAdam(Optimizer):
    """Muon for matrices and convolution kernels (one row per output channel), Adam for the rest.

    Muon's update is scaled to the size of Adam's, so that one step size suits both.
    """

    def __init__(self, params: list[Tensor], lr: float, **options: Any) -> None:
        super().__init__(params, {"lr": lr})
        # A view where the layout allows one, and otherwise a copy.
        self._matrices = {p: p.detach().flatten(1) for p in params if p.ndim > 1}
        if not self._matrices:
            raise ValueError("Muon needs a parameter with two or more axes: use Adam")
        options = {"adjust_lr_fn": "match_rms_adamw"} | options
        muon = torch.optim.Muon(list(self._matrices.values()), lr, **options)
        self._parts: list[Optimizer] = [muon]
        if rest := [param for param in params if param.ndim < 2]:
            decay = muon.defaults["weight_decay"]
            self._parts.append(torch.optim.AdamW(rest, lr, weight_decay=decay))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step both optimizers at the group's step size."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for param, matrix in self._matrices.items():
            matrix.grad = None if param.grad is None else param.grad.to_dense().flatten(1)
        for part in self._parts:
            part.param_groups[0]["lr"] = self.param_groups[0]["lr"]
            part.step()
        for param, matrix in self._matrices.items():
            if param.ndim > 2 and not param.is_contiguous():
                param.detach().copy_(matrix.view(param.shape))
        return loss
