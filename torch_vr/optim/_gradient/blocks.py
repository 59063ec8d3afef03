"""How a parameter group is cut into blocks of coordinates."""

import bisect
import copy
import itertools
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.checks import check_count
from torch_vr.optim._checkpoint import Group
from torch_vr.prox import Operator, constant, on_entries, tied_entries

# Positions in the flattened parameter.
Index = int | slice | Tensor


def plain_blocks(blocks: Any, params: list[Tensor]) -> int | str | list[Tensor]:
    """Check a group's ``blocks``, and return them in a form that a checkpoint can hold."""
    if isinstance(blocks, numbers.Integral):
        return check_count("blocks", blocks)
    if isinstance(blocks, str) and blocks == "tensors":
        return blocks
    if isinstance(blocks, str) or not hasattr(blocks, "__iter__"):
        raise ValueError(f"blocks must be a size, 'tensors' or lists of indices, got {blocks!r}")
    if len(params) != 1:
        raise ValueError("blocks given as indices need a parameter group with one tensor")
    indices = [torch.as_tensor(block, device="cpu").clone() for block in blocks]
    if any(i.ndim != 1 or i.dtype not in (torch.int32, torch.int64) for i in indices):
        raise ValueError("each block must be a non-empty list of integer indices")
    every = torch.cat([torch.zeros(0, dtype=torch.int64, device="cpu"), *indices])
    if not torch.equal(every.sort().values, torch.arange(params[0].numel(), device="cpu")):
        raise ValueError(
            f"the blocks must hold each index from 0 to {params[0].numel() - 1} exactly once"
        )
    return [index.long() for index in indices]


def plain_constants(name: str, given: Any) -> float | Tensor | None:
    """Check one number, or one for each block. Returns a form that a checkpoint can hold."""
    if given is None:
        return None
    constants = constant(name, given).double()
    if (constants < 0).any() or not (constants > 0).any():
        raise ValueError(f"{name} must not be negative, nor all zero, got {given!r}")
    return constants.flatten() if constants.ndim else float(constants)


class Partition:
    """The blocks of one parameter."""

    def __init__(self, param: Tensor, group: Group) -> None:
        self.param, self.group = param, group
        blocks = group["blocks"]
        self._lists = blocks if isinstance(blocks, list) else []
        self._size = blocks if isinstance(blocks, int) else max(param.numel(), 1)
        self._single = blocks == 1
        self.count = len(self._lists) or -(-param.numel() // self._size)
        self._on_device: dict[Any, Tensor] = {}
        self._check_prox()

    def index(self, block: int) -> Index:
        """The block's indices: an int for one entry, a slice for consecutive ones, or a tensor."""
        if self._lists:
            return self.placed(block, lambda: self._lists[block])
        start = block * self._size
        return block if self._single else slice(start, min(start + self._size, self.param.numel()))

    def placed(self, name: Any, make: Callable[[], Tensor]) -> Tensor:
        """The result of ``make()`` on the parameter's device, cached under ``name``."""
        key = name, self.param.device
        if key not in self._on_device:
            self._on_device[key] = make().to(self.param.device)
        return self._on_device[key]

    def labels(self) -> Tensor:
        """The block of each entry of the flattened parameter, on the host."""
        labels = torch.arange(self.param.numel(), device="cpu") // self._size
        for block, index in enumerate(self._lists):
            labels[index] = block
        return labels

    def _check_prox(self) -> None:
        """Reject a prox that couples different blocks: block steps would stall at a wrong point."""
        prox = self.group["prox"]
        if not isinstance(prox, Operator) or on_entries(prox, self.param, torch.flatten):
            return
        ties = tied_entries(prox, self.param.shape).flatten()
        if torch.stack([ties, self.labels()]).unique(dim=1).shape[1] != len(ties.unique()):
            raise ValueError(
                f"{type(prox).__name__} ties together entries of different blocks: choose blocks "
                "that hold its slices whole, such as blocks='tensors'"
            )

    def prox(self, values: Tensor, index: Index, step: float) -> Tensor:
        """Apply the group's prox to new ``values`` for the block at ``index``."""
        prox, shape = self.group["prox"], values.shape
        if prox is None:
            return values
        if not isinstance(prox, Operator):
            given = values.view(self.param.shape) if self.group["blocks"] == "tensors" else values
            image = prox(given, step)
            if not isinstance(image, Tensor) or image.shape != given.shape:
                raise ValueError(f"prox must return a tensor of shape {tuple(given.shape)}")
            return image.reshape(shape)
        if on_block := on_entries(prox, self.param, lambda whole: whole.reshape(-1)[index]):
            return on_block(values, step)
        whole = self.param.detach().flatten().clone()
        whole[index] = values
        return prox(whole.view(self.param.shape), step).reshape(-1)[index]

    def write(self, index: Index, values: Tensor) -> None:
        """Set the block at ``index``."""
        flat = self.param.reshape(-1)
        flat[index] = values
        if not self.param.is_contiguous():  # then `flat` may be a copy
            self.param.copy_(flat.view(self.param.shape))


class Layout:
    """All blocks of an optimizer, numbered through its groups and their parameters."""

    def __init__(self, groups: list[Group]) -> None:
        self._settings = list(_settings(groups))
        by_group = [[Partition(param, group) for param in group["params"]] for group in groups]
        constants = [
            _constants(group["lipschitz"], sum(part.count for part in partitions))
            for group, partitions in zip(groups, by_group, strict=True)
        ]
        every = torch.cat(constants)
        self.renumber(
            list(itertools.chain(*by_group)), every, torch.arange(len(every), device="cpu")
        )

    def renumber(self, partitions: list[Partition], constants: Tensor, numbers: Tensor) -> None:
        """Keep the blocks with these ``numbers``, given the smoothness constants of all blocks."""
        self.partitions, self.constants, self.numbers = partitions, constants[numbers], numbers
        self.starts = [0, *itertools.accumulate(part.count for part in partitions)]
        self.count = self.starts[-1]
        self._unfrozen: Layout | None = None

    def unfrozen(self) -> "Layout":
        """The blocks of the parameters that have a ``.grad`` or can get one, numbered anew."""
        kept = [p for p in self.partitions if p.param.requires_grad or p.param.grad is not None]
        if kept == self.partitions:
            return self
        if self._unfrozen is None or self._unfrozen.partitions != kept:
            pieces = self.numbers.split([part.count for part in self.partitions])
            own = dict(zip(self.partitions, pieces, strict=True))
            self._unfrozen = copy.copy(self)
            self._unfrozen.renumber(
                kept, self.constants, torch.cat([pieces[0][:0], *(own[p] for p in kept)])
            )
        return self._unfrozen

    def describes(self, groups: list[Group]) -> bool:
        """Whether the groups' settings are still the ones that this was built from."""
        pairs = itertools.zip_longest(self._settings, _settings(groups), fillvalue=self)
        return all(old is new for old, new in pairs)

    def locate(self, number: int) -> tuple[Partition, Index]:
        """The partition that holds block ``number``, and the block's positions in it."""
        which = bisect.bisect_right(self.starts, number) - 1
        return self.partitions[which], self.partitions[which].index(number - self.starts[which])


def _settings(groups: list[Group]) -> Iterator[Any]:
    for group in groups:
        yield from (group, group["blocks"], group["lipschitz"], group["prox"])


def _constants(lipschitz: float | Tensor | None, count: int) -> Tensor:
    if not isinstance(lipschitz, Tensor):
        return torch.full((count,), lipschitz or 1.0, dtype=torch.float64, device="cpu")
    if len(lipschitz) != count:
        raise ValueError(f"lipschitz has {len(lipschitz)} constants for a group of {count} blocks")
    # A zero column of the data has the constant 0. Any positive number is also a valid bound, and
    # avoids dividing by zero.
    return lipschitz.clamp(min=lipschitz[lipschitz > 0].min())
