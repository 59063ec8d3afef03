"""Quick problems of many kinds, on which an optimizer with no tuning meets tuned ones."""

import functools
import inspect
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from sklearn import datasets
from torch import nn

from benchmarks.harness import fashion_mnist
from benchmarks.training import cnn, cross_entropy


@dataclass
class Problem:
    """``floor`` is subtracted from the objective, for a loss whose zero means nothing."""

    make_model: Callable[[], nn.Module]
    loss: Callable
    data: tuple[torch.Tensor, ...]
    passes: int
    weight_decay: float = 1e-4
    floor: float = 0.0


PROBLEMS = {}


def problem(name):
    def register(make):
        @functools.cache
        def seeded():
            torch.manual_seed(0)
            return make()

        PROBLEMS[name] = seeded

    return register


class Net(nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleDict(parts)

    def forward(self, x):
        return self.function(x, **self.parts)


def stack(sizes, *between, bias=True):
    layers = []
    for inputs, outputs in itertools.pairwise(sizes):
        layers += [nn.Linear(inputs, outputs, bias), *(make(outputs) for make in between)]
    return nn.Sequential(*layers[: len(layers) - len(between)])


def relu(_):
    return nn.ReLU()


def tanh(_):
    return nn.Tanh()


def squared_error(model, data):
    return F.mse_loss(model(data[0]), data[1])


def token_loss(model, data):
    return F.cross_entropy(model(data[0]).flatten(0, 1), data[1].flatten())


@functools.cache
def _fashion():
    return [tensor[:4096].clone() for tensor in fashion_mnist()]


def images(count, side=28):
    x, y = (tensor[:count] for tensor in _fashion())
    return F.adaptive_avg_pool2d(x.view(-1, 1, 28, 28), side).flatten(1), y


def table(load):
    return [torch.tensor(array) for array in load(return_X_y=True)]


def text(count, length):
    """Windows of Python's own source, as letters, and the letters that follow."""
    source = " ".join(inspect.getsource(inspect).lower().split())
    codes = torch.tensor(list(source.encode("ascii", "ignore"))).unique(return_inverse=True)[1]
    windows = codes[: count * (length + 1)].view(count, length + 1).clamp(max=63)
    return windows[:, :-1], windows[:, 1:]


@problem("MLP on images")
def _():
    return Problem(lambda: stack([196, 64, 10], relu), cross_entropy, images(4096, 14), 10)


@problem("Small CNN")
def _():
    return Problem(cnn, cross_entropy, images(2048), 10)


@problem("Softmax, 100 classes")
def _():
    y = torch.arange(3000) % 100
    x = torch.randn(100, 20)[y] + 1.5 * torch.randn(3000, 20)
    return Problem(lambda: nn.Linear(20, 100), cross_entropy, (x, y), 10)


@problem("Six ReLU layers without biases")
def _():
    x, y = table(datasets.load_digits)
    sizes = [64, *[48] * 5, 10]
    return Problem(lambda: stack(sizes, relu, bias=False), cross_entropy, (x.float() / 16, y), 15)


@problem("Ten layers with BatchNorm")
def _():
    sizes = [49, *[32] * 9, 10]
    return Problem(lambda: stack(sizes, nn.BatchNorm1d, relu), cross_entropy, images(2048, 7), 12)


@problem("Autoencoder")
def _():
    x = images(2048, 14)[0]
    return Problem(lambda: stack([196, 48, 8, 48, 196], tanh), squared_error, (x, x), 15, 0)


@problem("Huber loss on powers of a normal variable")
def _():
    t = torch.randn(2048, 1)
    data = t ** torch.arange(1, 6), (2 * t).sin() + 0.1 * torch.randn(2048, 1)
    return Problem(
        lambda: nn.Linear(5, 1), lambda m, d: F.huber_loss(m(d[0]), d[1], delta=0.1), data, 15, 0
    )


@problem("Logistic regression, unscaled features")
def _():
    x, y = table(datasets.load_breast_cancer)

    def loss(model, data):
        return F.binary_cross_entropy_with_logits(model(data[0])[:, 0], data[1])

    return Problem(lambda: nn.Linear(30, 1), loss, (x.float(), y.float()), 40)


@problem("Least squares, unscaled features and targets")
def _():
    x, y = table(functools.partial(datasets.load_diabetes, scaled=False))
    return Problem(lambda: nn.Linear(10, 1), squared_error, (x.float(), y.float()[:, None]), 40, 0)


@problem("Two-block character Transformer")
def _():
    mask = nn.Transformer.generate_square_subsequent_mask(8)

    def forward(x, words, places, blocks, head):
        return head(blocks(words(x) + places(torch.arange(8)), mask, is_causal=True))

    def make():
        block = nn.TransformerEncoderLayer(24, 2, 48, 0.0, batch_first=True)
        parts = {"words": nn.Embedding(64, 24), "places": nn.Embedding(8, 24)}
        return Net(forward, **parts, blocks=nn.TransformerEncoder(block, 2), head=nn.Linear(24, 64))

    return Problem(make, token_loss, text(2048, 8), 8)


@problem("Matrix factorisation")
def _():
    pairs = torch.randint(100, (6000, 2))
    ratings = (torch.randn(100, 4) @ torch.randn(4, 100) / 2)[pairs[:, 0], pairs[:, 1]]

    def forward(x, users, films):
        return (users(x[:, 0]) * films(x[:, 1])).sum(1)

    def make():
        return Net(forward, users=nn.Embedding(100, 6), films=nn.Embedding(100, 6))

    return Problem(make, squared_error, (pairs, ratings + 0.2 * torch.randn(6000)), 8)


@problem("Small ResNet with augmentation")
def _():
    def convolution(inputs, outputs, stride=1):
        return [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs)]

    def block(width):
        body = nn.Sequential(*convolution(width, width), nn.ReLU(), *convolution(width, width))
        return Net(lambda x, body: (x + body(x)).relu(), body=body)

    def make():
        start = nn.Unflatten(1, (1, 14, 14)), *convolution(1, 8, 2), nn.ReLU(), block(8)
        end = *convolution(8, 16, 2), nn.ReLU(), block(16), nn.AdaptiveAvgPool2d(1), nn.Flatten()
        return nn.Sequential(*start, *end, nn.Linear(16, 10))

    def loss(model, data):
        x = data[0].view(-1, 14, 14)
        x = torch.where(torch.rand(len(x), 1, 1) < 0.5, x, x.flip(2))
        x = x.roll(torch.randint(-1, 2, (2,)).tolist(), (1, 2))
        return F.cross_entropy(model(x.flatten(1)), data[1])

    return Problem(make, loss, images(2048, 14), 8)


@problem("Character LSTM")
def _():
    def make():
        parts = {"words": nn.Embedding(64, 16), "lstm": nn.LSTM(16, 32, batch_first=True)}
        return Net(
            lambda x, words, lstm, head: head(lstm(words(x))[0]), **parts, head=nn.Linear(32, 64)
        )

    return Problem(make, token_loss, text(2048, 8), 10)


@problem("Gaussian likelihood that goes negative")
def _():
    x = torch.randn(2048, 4)
    spread = 0.03 * (0.5 * x[:, 1]).exp()
    y = x[:, 0].sin() / 2 + spread * torch.randn(2048)

    def loss(model, data):
        mean, log_spread = model(data[0]).unbind(1)
        return (((data[1] - mean) * (-log_spread).exp()).square() / 2 + log_spread).mean()

    # The true model scores log(spread) + ½, and a fit can undercut that by a little.
    floor = float(spread.log().mean()) + 0.4
    return Problem(lambda: stack([4, 32, 2], tanh), loss, (x, y), 15, 0, floor)


@problem("MLP with dropout and LayerNorm")
def _():
    between = nn.LayerNorm, lambda _: nn.GELU(), lambda _: nn.Dropout(0.2)
    return Problem(lambda: stack([49, 64, 64, 10], *between), cross_entropy, images(4096, 7), 8)


@problem("Variational autoencoder, summed loss")
def _():
    def forward(x, encoder, decoder):
        mean, log_variance = encoder(x).chunk(2, 1)
        scores = decoder(mean + torch.randn_like(mean) * (log_variance / 2).exp())
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).sum() / 2
        return (F.binary_cross_entropy_with_logits(scores, x, reduction="sum") + divergence) / len(
            x
        )

    def make():
        return Net(forward, encoder=stack([196, 48, 12], relu), decoder=stack([6, 48, 196], relu))

    return Problem(make, lambda model, data: model(data[0]), images(2048, 14)[:1], 12, 0)


@problem("Contrastive pairs")
def _():
    x = images(2048, 14)[0]

    def loss(model, data):
        left, right = (F.normalize(half(part)) for half, part in zip(model, data, strict=True))
        return F.cross_entropy(10 * left @ right.T, torch.arange(len(left)))

    def make():
        return nn.ModuleList(stack([98, 48, 16], relu) for _ in range(2))

    return Problem(make, loss, x.chunk(2, 1), 12)


@problem("Sine network fitting a picture")
def _():
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 28)] * 2)

    def make():
        return stack([2, 48, 48, 1], lambda _: Net(lambda x: (4 * x).sin()))

    return Problem(make, squared_error, (grid, images(1)[0].T), 40, 0)


@problem("Physics-informed network")
def _():
    def loss(model, data):
        x = data[0].clone().requires_grad_()
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
            (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        ends = model(torch.tensor([[-1.0], [1.0]]))
        return (bend + 10 * (3 * x).sin()).square().mean() + ends.square().mean()

    return Problem(lambda: stack([1, 20, 20, 1], tanh), loss, (2 * torch.rand(512, 1) - 1,), 40, 0)


@problem("Tanh network, targets near 300")
def _():
    x = torch.randn(1024, 6)
    y = 300 + 20 * (x[:, :1].sin() + x[:, 1:2] * x[:, 2:3]) + 5 * torch.randn(1024, 1)
    return Problem(lambda: stack([6, 32, 32, 1], tanh), squared_error, (x, y), 30, 0)


# The defaults were settled before any of the following was run.
SET_ASIDE = len(PROBLEMS)


@problem("One-dimensional CNN on waveforms")
def _():
    y = torch.arange(2048) % 6
    x = ((y[:, None] + 2) * torch.linspace(0, 6, 48) + 6 * torch.rand(2048, 1)).sin()

    def make():
        layers = nn.Conv1d(1, 8, 7, 2), nn.SiLU(), nn.Conv1d(8, 12, 5, 2), nn.SiLU()
        return nn.Sequential(*layers, nn.AdaptiveMaxPool1d(1), nn.Flatten(), nn.Linear(12, 6))

    return Problem(make, cross_entropy, ((x + 1.2 * torch.randn_like(x))[:, None], y), 10)


@problem("Denoiser with fresh noise")
def _():
    def loss(model, data):
        noise, level = torch.randn_like(data[0]), torch.rand(len(data[0]), 1)
        return F.mse_loss(model(torch.cat([data[0] + level * noise, level], 1)), noise)

    return Problem(
        lambda: stack([50, 96, 96, 49], lambda _: nn.SiLU()), loss, images(4096, 7), 8, 0
    )


@problem("GRU reading images by rows")
def _():
    def make():
        parts = {"gru": nn.GRU(7, 32, batch_first=True), "head": nn.Linear(32, 10)}
        return Net(lambda x, gru, head: head(gru(x.view(-1, 7, 7))[0][:, -1]), **parts)

    return Problem(make, cross_entropy, images(2048, 7), 10)


@problem("Gated network with categories, quantile loss")
def _():
    x, kinds = torch.randn(4096, 5), torch.randint(30, (4096, 1))
    y = (torch.randn(30)[kinds] * x[:, :1] + x[:, 1:2].abs()).exp().clamp(max=50)

    def forward(x, words, body):
        return body(torch.cat([x[:, 1:], words(x[:, 0].long())], 1))

    def make():
        body = nn.Sequential(nn.Linear(9, 64), nn.GLU(), nn.RMSNorm(32), stack([32, 32, 1], relu))
        return Net(forward, words=nn.Embedding(30, 4), body=body)

    def loss(model, data):
        error = data[1] - model(data[0])
        return torch.maximum(0.9 * error, -0.1 * error).mean()

    return Problem(make, loss, (torch.cat([kinds, x], 1), y * (1 + torch.rand(4096, 1))), 8)
