"""WhitenedAdam for one fresh tensor, in plain lines with dense matrices and no batching."""

import math

import torch

from torch_vr.optim._whitened import length, optimizer, schedule, whitening


def rms(x):
    return float(x.square().mean().sqrt())


class Side:
    def __init__(self, size):
        shape, seeded = (size, min(size, whitening.RANK)), torch.Generator().manual_seed(0)
        self.basis = torch.linalg.qr(torch.randn(shape, generator=seeded, dtype=torch.float64)).Q
        self.values, self.count = torch.zeros(shape[1], dtype=torch.float64), 0

    def learn(self, sample, root):
        (size, rank), self.count = self.basis.shape, self.count + 1
        new, identity = max(whitening.NEWEST, 1 / self.count), torch.eye(size).double()
        old = self.basis @ self.values.diag() @ self.basis.T
        covariance = new * sample @ sample.T / sample.square().sum() + (1 - new) * old
        product = (covariance + 1e-9 * identity) @ self.basis
        self.basis, self.values, _ = torch.linalg.svd(product, full_matrices=False)
        others = (1 - self.values.sum()) / (size - rank) if size > rank else 0
        level = max(others, self.values.min(), whitening.FLOOR / size)
        shrunk = (level / self.values).sqrt().clamp(max=1)
        white = identity + self.basis @ (shrunk - 1).diag() @ self.basis.T
        scales = root.mean(1).sqrt().diag()
        self.matrix = scales.inverse() @ white @ scales


def iterates(x, gradient, steps, lr=1.0, weight_decay=0.0, total_steps=None, betas=(0.9, 0.95)):
    """Yield the tensor after each step. ``gradient(x, t)`` is its gradient in step t."""
    sides = len(x), x[0].numel()
    floor = length.SMALLEST / math.sqrt(max(sides)) if x.ndim > 1 else length.LARGEST / 2
    size, growth, due = max(rms(x), floor), 0, 1
    is_whitened = x.ndim > 1 and 1 < max(sides) <= whitening.LONGEST * min(sides)
    left, right = map(Side, sides)
    (beta1, beta2), mean, square = betas, 0, 0
    for t in range(1, steps + 1):
        g = gradient(x, t)
        mean, square = beta1 * mean + (1 - beta1) * g, beta2 * square + (1 - beta2) * g * g
        root, inverse_root = square.sqrt() + 1e-8, min(1, math.sqrt(schedule.WARM_UP / t))
        u = (beta1 * mean + (1 - beta1) * g) / root
        u = u * math.sqrt(1 - beta2**t) / (1 - beta1 ** (t + 1))
        if t >= due:
            due = t + min(int(optimizer.REFRESH_SHARE * t), optimizer.REFRESH_EVERY)
            growth = max(0, rms(x) - size) * inverse_root
            if is_whitened:
                sample, roots = ((g - mean) / root).view(sides), root.view(sides)
                left.learn(sample, roots)
                right.learn(sample.T, roots.T)
        if is_whitened:
            white = left.matrix @ u.view(sides) @ right.matrix.T
            u = white.view(x.shape) * u.norm() / white.norm()
        if total_steps:
            warm_up = min(schedule.WARM_UP, total_steps / 10)
            decay = (1 - (t - 1) / total_steps) * min(1, math.sqrt(schedule.LONG_RUN / total_steps))
        else:
            warm_up, decay = schedule.WARM_UP, inverse_root
        share = 1 if is_whitened or x.ndim == 1 else length.UNWHITENED
        step = max(length.FRESH * min(share * size, length.LARGEST), length.GROWTH * growth)
        step *= lr * min(1, t / warm_up) * decay
        x = (1 - step * weight_decay) * x - step * u
        yield x
