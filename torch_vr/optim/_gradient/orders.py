"""Which block coordinate descent takes next."""

import torch
from torch import Tensor

from torch_vr._core.precision import state_dtype
from torch_vr._core.random import host_generator, pick
from torch_vr.optim._checkpoint import State
from torch_vr.optim._gradient.blocks import Layout, Partition
from torch_vr.optim._updates.chain import descent_gradient
from torch_vr.prox import on_entries

_DRAWS_AT_ONCE = 1024


class RandomOrder:
    """Maps a step number to a block, given a seed, so a checkpoint needs only the step count."""

    def __init__(self, layout: Layout, shared: State) -> None:
        self.constants, order = layout.constants, shared["order"]
        self._shuffled, self._seed, self._blocks = order == "shuffled", shared["seed"], layout.count
        self._period = self._blocks if self._shuffled else _DRAWS_AT_ONCE
        if order == "given":
            chances = shared["probabilities"].cpu()[layout.numbers]
            if not chances.any():
                raise ValueError("every block with a probability above 0 is frozen")
        else:
            chances = (
                (shared["gamma"] if order == "importance" else 0) * self.constants.log()
            ).softmax(0)
        self._edges = chances.cumsum(0)
        self._round, self._draws = -1, [0]

    def __call__(self, step: int) -> int:
        wanted, position = divmod(step, self._period)
        if wanted != self._round:
            self._round, self._draws = wanted, self._draw(host_generator(self._seed + wanted))
        return self._draws[position]

    def _draw(self, stream: torch.Generator) -> list[int]:
        if self._shuffled:
            return torch.randperm(self._blocks, generator=stream, device="cpu").tolist()
        uniform = torch.rand(self._period, generator=stream, dtype=torch.float64, device="cpu")
        return pick(self._edges, uniform).tolist()


def _placed_constants(part: Partition, constants: Tensor) -> Tensor:
    dtype = state_dtype(part.param).to_real()
    return part.placed(("constants", dtype), lambda: constants.to(dtype))


def _full_derivative(part: Partition) -> Tensor:
    """The flattened ``.grad``, with weight decay."""
    grad, decay = descent_gradient(part.param, part.group).to_dense(), part.group["weight_decay"]
    return (grad.add(part.param, alpha=decay) if decay else grad).reshape(-1)


def _all_block_steps(part: Partition, constants: Tensor, labels: Tensor) -> Tensor:
    """The flattened parameter, with every block where its own step would take it."""
    group, flat = part.group, part.param.reshape(-1)
    steps = group["lr"] / _placed_constants(part, constants)[labels]
    ends = flat - steps * _full_derivative(part)
    prox = group["prox"]
    if prox is None:
        return ends
    if entrywise := on_entries(prox, part.param, torch.flatten):
        return entrywise(ends, steps)
    for block, constant in enumerate(constants.tolist()):
        index = part.index(block)
        ends[index] = part.prox(ends[index].clone(), index, group["lr"] / constant)
    return ends


def greedy_step(layout: Layout) -> None:
    """Move the block with the largest Lᵢ‖move‖², found and applied on the device."""
    candidates, scores = [], []
    for part, start in zip(layout.partitions, layout.starts, strict=False):
        if part.param.grad is None or part.count == 0:
            continue
        constants = layout.constants[start : start + part.count]
        labels = part.placed("labels", part.labels)
        ends = _all_block_steps(part, constants, labels)
        squares = (ends - part.param.reshape(-1)).abs().square()
        lengths = squares.new_zeros(part.count).index_add(0, labels, squares)
        scores.append(lengths * _placed_constants(part, constants))
        candidates.append((part, labels, ends.to(part.param.dtype)))
    if not candidates:
        return
    winner = torch.cat([score.to(scores[0].device) for score in scores]).argmax()
    for part, labels, ends in candidates:
        chosen = (labels == winner.to(labels.device)).view(part.param.shape)
        part.param.copy_(torch.where(chosen, ends.view(part.param.shape), part.param))
        winner = winner - part.count
