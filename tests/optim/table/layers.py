"""Models that have caught out per-sample gradient rules, and what should store their rows."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint


class Net(nn.Module):
    """Named parts and a function of them."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.function(self, x)


def floats(*shape):
    return lambda samples: torch.randn(samples, *shape, dtype=torch.float64)


def words(samples):
    return torch.randint(7, (samples, 3))


def tied():
    embedding, head = nn.Embedding(7, 16), nn.Linear(16, 7)
    head.weight = embedding.weight
    return nn.Sequential(embedding, nn.Tanh(), head)


def linear(function, size=8, **parts):
    return lambda: Net(function, a=nn.Linear(size, size), **{k: v() for k, v in parts.items()})


def zero_head():
    model = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8))
    nn.init.zeros_(model[2].weight)
    return model


def sorted_inside(net, x):
    order = x[:, 0].argsort()
    return net.a(x[order])[order.argsort()]


# Models whose parameters all have a rule.
BY_RULE = {
    "linear": (lambda: nn.Linear(8, 6), floats(8)),
    "large linear": (lambda: nn.Linear(128, 64), floats(128)),
    "no bias": (lambda: nn.Linear(8, 6, bias=False), floats(8)),
    "zero head": (zero_head, floats(8)),
    "short sequence": (lambda: nn.Linear(128, 64), floats(2, 128)),
    "long sequence": (lambda: nn.Linear(3, 2), floats(9, 3)),
    "time first": (linear(lambda n, x: n.a(x.transpose(0, 1)).transpose(0, 1)), floats(3, 8)),
    "time first, as long as a batch": (
        linear(lambda n, x: n.a(x.transpose(0, 1)).transpose(0, 1), 16),
        floats(4, 16),
    ),
    "merged axes": (linear(lambda n, x: n.a(x.flatten(0, 1)).view(x.shape)), floats(2, 8)),
    "called twice": (linear(lambda n, x: n.a(n.a(x).tanh())), floats(8)),
    "called often": (linear(lambda n, x: n.a(n.a(n.a(x).tanh()).tanh()), 3), floats(3)),
    "functional": (linear(lambda n, x: n.a(x) * F.linear(x, n.a.weight)), floats(8)),
    "in-place ReLU": (lambda: nn.Sequential(nn.Linear(8, 8), nn.ReLU(True)), floats(8)),
    "in-place ReLU, view": (lambda: nn.Sequential(nn.Linear(8, 8), nn.ReLU(True)), floats(2, 8)),
    "checkpointed": (
        linear(lambda n, x: checkpoint(n.a, x, use_reentrant=False).tanh()),
        floats(8),
    ),
    "conv1d": (lambda: nn.Conv1d(2, 4, 3, stride=2, padding=1), floats(2, 9)),
    "conv2d groups": (lambda: nn.Conv2d(4, 6, (2, 3), dilation=2, groups=2), floats(4, 7, 7)),
    "conv2d factors": (lambda: nn.Conv2d(6, 8, 3, padding="same"), floats(6, 2, 2)),
    "conv2d uneven same": (lambda: nn.Conv2d(2, 3, (2, 4), padding="same"), floats(2, 5, 5)),
    "reflect": (lambda: nn.Conv2d(2, 3, 3, padding=1, padding_mode="reflect"), floats(2, 5, 5)),
    "circular": (lambda: nn.Conv1d(2, 3, 3, padding=2, padding_mode="circular"), floats(2, 6)),
    "conv3d": (lambda: nn.Conv3d(1, 2, 2), floats(1, 3, 3, 3)),
    "embedding": (lambda: nn.Embedding(7, 5), words),
    "sparse embedding": (lambda: nn.Embedding(7, 5, sparse=True), words),
    "padding_idx": (lambda: nn.Embedding(7, 5, padding_idx=-2), words),
    "small embedding": (
        lambda: nn.Embedding(7, 1, padding_idx=1),
        lambda n: torch.randint(7, (n, 9)),
    ),
    "tied": (tied, words),
    "layer norm": (lambda: nn.LayerNorm([3, 4]), floats(2, 3, 4)),
    "rms norm": (lambda: nn.RMSNorm(4), floats(3, 4)),
    "group norm": (lambda: nn.GroupNorm(2, 4), floats(4, 3, 2)),
    "instance norm": (lambda: nn.InstanceNorm1d(3, affine=True), floats(3, 5)),
    "frozen batch norm": (lambda: nn.BatchNorm2d(3).eval(), floats(3, 2, 2)),
}

# Models that need the general fall-back for some parameter.
BY_FALLBACK = {
    "bare": (lambda: Net(lambda n, x: x @ n.w, w=nn.Parameter(torch.randn(8, 2))), floats(8)),
    "weight used outside": (linear(lambda n, x: n.a(x).tanh() @ n.a.weight), floats(8)),
    "merged time first": (
        linear(lambda n, x: n.a(x.transpose(0, 1).flatten(0, 1)).view(2, -1, 8).transpose(0, 1)),
        floats(2, 8),
    ),
    "sorted inside": (linear(sorted_inside), floats(8)),
    "positions": (
        linear(lambda n, x: n.a(x + n.p(torch.arange(3))), p=lambda: nn.Embedding(3, 8)),
        floats(3, 8),
    ),
    "weight norm": (lambda: nn.utils.parametrizations.weight_norm(nn.Linear(8, 3)), floats(8)),
    "transposed conv": (lambda: nn.ConvTranspose1d(2, 3, 2), floats(2, 4)),
    "by frequency": (lambda: nn.Embedding(7, 5, scale_grad_by_freq=False, max_norm=99), words),
    "prelu": (lambda: nn.Sequential(nn.Linear(8, 3), nn.PReLU()), floats(8)),
    "lstm": (lambda: Net(lambda n, x: n.r(x)[0], r=nn.LSTM(3, 4, batch_first=True)), floats(3, 3)),
    "transformer": (
        lambda: nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True),
        floats(3, 4),
    ),
    "reentrant checkpoint": (
        linear(lambda n, x: checkpoint(n.a, x.clone().requires_grad_(), use_reentrant=True)),
        floats(8),
    ),
}
