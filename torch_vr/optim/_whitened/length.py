"""How long a tensor's steps are: a share of its size, which is far smaller if it is pretrained."""

import itertools
import math

import torch
from torch import Tensor

from torch_vr._core.precision import state_dtype
from torch_vr.optim._whitened.tensors import read, whole

# The peak step size over the tensor's size, for random weights and for trained ones.
FRESH, TRAINED = 0.4, 0.006
# The factor on the size of a fresh matrix that is too long to be whitened, such as a low-rank
# adapter. Its steps go into few directions, and so change its output more.
UNWHITENED = 0.5
# A fresh tensor's size counts as at most this. Gains and embeddings start near 1, but should not
# move by as much.
LARGEST = 0.1
# A smaller size counts as this over the root of the tensor's longest side, as for zeros.
SMALLEST = 0.5
# A fresh tensor that has to grow, as with unscaled targets, steps by this share of its growth.
GROWTH = 0.1

# The rows and columns that are examined, and the standard deviations that rule out chance.
_BLOCK, _SIGNIFICANT = 512, 12


def floored(size: float, param: Tensor) -> float:
    """Return the size by which a tensor's steps are measured, given its root mean square."""
    longest = max(math.prod(param.shape[:1]), math.prod(param.shape[1:]), 1)
    return max(size, SMALLEST / math.sqrt(longest) if param.ndim > 1 else LARGEST / 2)


def step_size(size: float, growth: float, pretrained: bool, is_long: bool) -> float:
    """Return the peak step size of a tensor, given its first size and its growth since."""
    if pretrained:
        return TRAINED * size
    return max(FRESH * min(size * (UNWHITENED if is_long else 1), LARGEST), GROWTH * growth)


def _structure(param: Tensor) -> Tensor:
    """Return by how many standard deviations a matrix differs from every usual initialisation.

    Those draw the entries independently, with tails no heavier than a normal distribution's.
    Training correlates the rows, which shows in the Gram matrix, or makes the tails heavier. Zeros
    are left out, such as those of a padding row. A constant tensor gives NaN.
    """
    block = whole(param.detach()).flatten(1)[:_BLOCK, :_BLOCK].to(state_dtype(param))
    used = block != 0
    count, rows, columns = used.sum(), used.any(1).sum(), used.any(0).sum()
    block = (block - block.amax()) * used  # unlike the mean, this takes a constant to exactly zero
    block = (block - block.sum() / count) * used
    block = block / (block.square().sum() / count).sqrt()
    gram = (block @ block.T).square().sum() * rows * columns / count / count
    tails = block.pow(4).sum() / count - 3
    return torch.maximum((gram - (rows + columns + 1)) / 2, tails * (count / 24).sqrt())


def look_trained(wanted: list[Tensor], everything: list[Tensor]) -> list[bool]:
    """Tell for each tensor whether it holds trained weights.

    A vector has too little structure to tell. Unless it is constant, as new gains and biases often
    are, it counts as trained if more than a third of the matrices among ``everything`` do. The
    bias that follows a fresh matrix there is fresh too.
    """
    varied = [p for p in wanted if p.ndim < 2 and p.numel() > 1 and _varies(p)]
    evidence = everything if varied else wanted
    matrices = [p for p in evidence if p.ndim > 1 and p.numel() and p.is_floating_point()]
    scores = read([_structure(p) for p in matrices])
    trained = {p for p, score in zip(matrices, scores, strict=True) if score > _SIGNIFICANT}
    if 3 * len(trained) > len(matrices):
        fresh, pairs = set(matrices) - trained, itertools.pairwise(everything)
        trained.update(set(varied) - {b for w, b in pairs if w in fresh and b.shape == w.shape[:1]})
    return [param in trained for param in wanted]


def _varies(param: Tensor) -> bool:
    values = whole(param.detach())
    return bool(read([(values != values[0]).any()])[0])
