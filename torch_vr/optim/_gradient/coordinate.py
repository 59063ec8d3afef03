"""Coordinate descent, block coordinate descent and alternating minimisation."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_vr._core.checks import check_choice, check_number
from torch_vr._core.random import draw_seed
from torch_vr.optim._base import BaseOptimizer
from torch_vr.optim._checkpoint import Checkpoint, Group
from torch_vr.optim._gradient.blocks import Index, Layout, Partition, plain_blocks, plain_constants
from torch_vr.optim._gradient.orders import RandomOrder, greedy_step

_RANDOM_ORDERS = ("shuffled", "uniform", "importance")
_ORDERS = ("cyclic", *_RANDOM_ORDERS, "greedy")


class CoordinateDescent(BaseOptimizer):
    """Coordinate descent: each step updates one entry, or one block of entries.

    The update of block i is xᵢ ← prox(xᵢ − (lr/Lᵢ)·∂ᵢf, lr/Lᵢ). Blocks are numbered consecutively
    across all parameters. By default the derivative ∂ᵢf comes from ``.grad``, which costs a whole
    backward pass per step; frozen parameters are then skipped. Pass ``partial`` to compute only the
    block's derivative, or ``solvers`` to minimise over each block exactly.

    Your functions run under ``torch.no_grad()``. Their ``index`` argument refers to the flattened
    parameter: an int for one entry, a slice for consecutive entries, and otherwise a tensor.

    Args:
        params: Parameters or parameter groups.
        lr: The step size as a multiple of 1/Lᵢ, below 2. Without ``lipschitz``, the step size
            itself. With ``solvers``, the fraction of the distance to the block's minimiser.
        order: How the next block is chosen. "cyclic" takes them in turn, and "shuffled" does so in
            a new order for each sweep. "uniform" samples uniformly, and "importance" in proportion
            to Lᵢ^gamma. "greedy" takes the largest ‖∂ᵢf‖²/Lᵢ (with a prox, the largest Lᵢ‖move‖²),
            and needs ``.grad``.
        gamma: The exponent of the "importance" order, by default 1.
        probabilities: The chance of drawing each block, in place of an ``order``. They are divided
            by their sum. A block with a chance of 0 never moves.
        blocks: The number of consecutive entries per block (by default 1); "tensors", for one block
            per parameter (the default with ``solvers``); or a list of indices for each block.
        lipschitz: Lᵢ, the smoothness along each block, weight decay included: one number, or one
            for each block of the group.
        weight_decay: Adds (weight_decay/2)‖x‖² to the objective.
        prox: A penalty or set that acts on each block independently. A function of your own is
            called on one block at a time.
        partial: ``partial(param, index)`` returns ∂f along the block.
        on_move: ``on_move(param, index, change)`` is called after a block has moved, to keep a
            residual up to date.
        solvers: One function for each block, with no arguments, that returns the block's minimiser.
        generator: Seeds the random orders.
        maximize: Ascend instead of descending. Weight decay and a prox still act as penalties.

    Examples:
        >>> Q, b = torch.tensor([[2.0, 1.0], [1.0, 3.0]]), torch.tensor([4.0, 7.0])
        >>> x = torch.zeros(2)
        >>> optimizer = torch_vr.CoordinateDescent(
        ...     [x], lipschitz=Q.diagonal(), partial=lambda x, i: Q[i] @ x - b[i]
        ... )
        >>> for _ in range(30):
        ...     optimizer.step()
        >>> x.round(decimals=4)
        tensor([1., 2.])

    Reference:
        Nesterov, "Efficiency of coordinate descent methods on huge-scale optimization problems",
        2012.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        order: Literal["cyclic", "shuffled", "uniform", "importance", "greedy"] = "cyclic",
        gamma: float | None = None,
        blocks: int | Literal["tensors"] | Sequence[Sequence[int] | Tensor] | None = None,
        lipschitz: float | Sequence[float] | Tensor | None = None,
        weight_decay: float = 0,
        prox: Callable[[Tensor, float], Tensor] | None = None,
        partial: Callable[[Tensor, Index], Tensor | float] | None = None,
        on_move: Callable[[Tensor, Index, Tensor], Any] | None = None,
        solvers: Sequence[Callable[[], Tensor | float]] | None = None,
        generator: torch.Generator | None = None,
        probabilities: Sequence[float] | Tensor | None = None,
        maximize: bool = False,
    ) -> None:
        check_choice("order", order, _ORDERS)
        if gamma is not None and order != "importance":
            raise ValueError(f"gamma belongs to order='importance', not to order={order!r}")
        if probabilities is not None and (
            order not in ("cyclic", "importance") or gamma is not None
        ):
            raise ValueError("probabilities set the order: leave out order and gamma")
        self._partial, self._on_move, self._solvers = partial, on_move, solvers
        self._check_functions(order)
        self._layout: Layout | None = None
        self._random_order: RandomOrder | None = None
        if blocks is None:
            blocks = 1 if solvers is None else "tensors"
        shared: dict[str, Any] = {
            "order": order,
            "gamma": 1.0 if gamma is None else check_number("gamma", gamma),
            "seed": draw_seed(generator) if order in _RANDOM_ORDERS else 0,
            "steps": 0,
        }
        if (chances := plain_constants("probabilities", probabilities)) is not None:
            chances = torch.as_tensor(chances, dtype=torch.float64, device="cpu").flatten()
            shared |= {"order": "given", "seed": draw_seed(generator), "probabilities": chances}
        settings = {"blocks": blocks, "lipschitz": lipschitz, "weight_decay": weight_decay}
        super().__init__(params, {"lr": lr, "prox": prox, "maximize": maximize} | settings, shared)
        self._current_layout()

    def _check_functions(self, order: str) -> None:
        for name, function in (("partial", self._partial), ("on_move", self._on_move)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}")
        solvers = self._solvers
        if solvers is not None:
            if not isinstance(solvers, Sequence) or not all(map(callable, solvers)):
                raise TypeError(f"solvers must be a list of functions, got {solvers!r}")
            if self._partial is not None:
                raise ValueError("solvers take the place of partial: pass only one of them")
        if order == "greedy" and any(
            f is not None for f in (self._partial, self._on_move, solvers)
        ):
            raise ValueError(
                "order='greedy' compares all of .grad, so it takes no partial, on_move or solvers"
            )

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        if group.get("order", self._shared["order"]) != self._shared["order"]:
            raise ValueError("order holds for all groups: pass it to the constructor")
        if "probabilities" in group:
            raise ValueError("probabilities cover all groups' blocks: pass them to the constructor")
        group["blocks"] = plain_blocks(group["blocks"], group["params"])
        group["lipschitz"] = plain_constants("lipschitz", group["lipschitz"])
        if group["lipschitz"] is not None or self._solvers is not None:
            check_number("lr", group["lr"], below=2)
        if group["lipschitz"] is None and self._shared["order"] == "importance":
            raise ValueError("order='importance' draws by the blocks' constants: pass lipschitz")
        if self._solvers is not None and (group["prox"] is not None or group["weight_decay"]):
            raise ValueError("solvers minimise the whole objective: put the penalty inside them")
        if self._solvers is not None and group.get("maximize"):
            raise ValueError("solvers set each block's new value themselves: leave out maximize")
        Layout([group])  # the constants and the prox must fit the blocks

    def _import(self, saved: Checkpoint) -> None:
        self._check_functions(saved.shared.get("order", "cyclic"))
        super()._import(saved)
        self._layout = None

    def _current_layout(self) -> Layout:
        if self._layout is None or not self._layout.describes(self.param_groups):
            for group in self.param_groups:
                self._check_group(group)
            layout = Layout(self.param_groups)
            if layout.count == 0:
                raise ValueError("the parameters are empty: there is no coordinate to move")
            if self._solvers is not None and len(self._solvers) != layout.count:
                raise ValueError(
                    f"there are {len(self._solvers)} solvers for {layout.count} blocks"
                )
            if len(chances := self._shared.get("probabilities", layout.numbers)) != layout.count:
                raise ValueError(
                    f"there are {len(chances)} probabilities for {layout.count} blocks"
                )
            self._layout = layout
        return self._layout

    def _next_block(self, layout: Layout) -> int:
        order, steps = self._shared["order"], int(self._shared["steps"])
        if order == "cyclic":
            return steps % layout.count
        if self._random_order is None or self._random_order.constants is not layout.constants:
            self._random_order = RandomOrder(layout, self._shared)
        return self._random_order(steps)

    def _step(self) -> None:
        layout = self._current_layout()
        if self._partial is None and self._solvers is None:
            layout = layout.unfrozen()
        if self._shared["order"] == "greedy":
            greedy_step(layout)
        elif layout.count:
            self._move(layout, self._next_block(layout))
        self._shared["steps"] += 1

    def _move(self, layout: Layout, number: int) -> None:
        part, index = layout.locate(number)
        old = part.param.reshape(-1)[index].clone()
        if self._solvers is not None:
            new = _as_block(f"solver {number}", self._solvers[number](), old)
            if part.group["lr"] != 1:
                new = old.lerp(new, part.group["lr"])
        elif self._partial is not None or part.param.grad is not None:
            step = part.group["lr"] / layout.constants[number].item()
            new = part.prox(old.sub(self._derivative(part, index, old), alpha=step), index, step)
        else:
            return
        part.write(index, new)
        if self._on_move is not None:
            self._on_move(part.param, index, new - old)

    def _derivative(self, part: Partition, index: Index, block: Tensor) -> Tensor:
        if self._partial is not None:
            derivative = _as_block("partial", self._partial(part.param, index), block)
        else:
            assert part.param.grad is not None
            derivative = part.param.grad.to_dense().reshape(-1)[index]
        decay = part.group["weight_decay"]
        derivative = -derivative if part.group.get("maximize") else derivative
        return derivative.add(block, alpha=decay) if decay else derivative


def _as_block(source: str, returned: Tensor | float, block: Tensor) -> Tensor:
    if returned is None:
        raise ValueError(f"{source} must return the block's values, but it returned None")
    values = torch.as_tensor(returned, dtype=block.dtype, device=block.device)
    if values.numel() != block.numel():
        raise ValueError(
            f"{source} returned shape {tuple(values.shape)} for a block of {block.numel()} entries"
        )
    return values.reshape(block.shape)
