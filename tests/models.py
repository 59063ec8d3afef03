"""Small problems and the plain training loop."""

import copy

import torch
import torch.nn.functional as F
from torch import nn

import torch_vr
from torch_vr._core.nests import tensors_of


def squared_error(model, data):
    return ((model(data[0]) - data[1]).square() / 2).mean()


def cross_entropy(model, data):
    return F.cross_entropy(model(data[0]), data[1])


def regression_data(samples=24, features=4, outputs=2, dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(samples, features, generator=generator, dtype=torch.float64)
    noise = torch.randn(samples, outputs, generator=generator, dtype=torch.float64)
    return x.to(dtype), (x[:, :1] + noise / 2).to(dtype)


def mlp(features=4, outputs=2, width=6, middle=()):
    layers = nn.Linear(features, width), *middle, nn.Tanh(), nn.Linear(width, outputs)
    return nn.Sequential(*layers).double()


def make_problem(model=None, samples=24, batch_size=4, loss=squared_error, data=None, **loading):
    """Regression on noisy data, so that plain SGD cannot converge at a constant step."""
    model = nn.Linear(4, 2).double() if model is None else model
    like = next(model.parameters())
    data = [t.to(like) for t in regression_data(samples)] if data is None else data
    loading.setdefault("generator", torch.Generator().manual_seed(2))
    loader = torch_vr.TensorLoader(*data, batch_size=batch_size, **loading)
    return torch_vr.FiniteSum(model, loss, loader)


def build(method, problem, lr=0.05, **options):
    return method(problem.model.parameters(), problem, lr, **options)


def take_step(optimizer, batch):
    optimizer.zero_grad()
    optimizer.loss(batch).backward()
    optimizer.step()


def train(optimizer, passes=1):
    for _ in range(passes):
        for batch in optimizer.problem.loader:
            take_step(optimizer, batch)
    return optimizer


def batch_of(problem, indices):
    indices = torch.as_tensor(indices)
    return torch_vr.IndexedBatch(indices, tuple(t[indices] for t in problem.loader.tensors))


def flat(tensors):
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


def weights(model):
    return flat(model.parameters())


def estimate(optimizer, batch):
    """The gradient that a step on this batch would use."""
    optimizer.zero_grad()
    optimizer.loss(batch).backward()
    params = [p for p in optimizer.problem.model.parameters() if p.requires_grad]
    grads = flat(torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in params)
    optimizer.zero_grad()
    return grads


def stationarity(problem, weight_decay=0.0):
    trainable = [p for p in problem.model.parameters() if p.requires_grad]
    return (flat(problem.full_gradient()) + weight_decay * flat(trainable)).norm()


def contents(optimizer):
    """A frozen copy of the parameters and of all state but the count of gradients."""
    saved = copy.deepcopy(optimizer.state_dict())
    saved["param_groups"][0]["torch_vr"]["shared"].pop("gradient_evaluations", None)
    return [[p.detach().clone() for p in g["params"]] for g in optimizer.param_groups], saved


def assert_identical(a, b):
    """Nested containers agree, with tensors equal bit for bit."""
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        a, b = list(a.values()), [b[key] for key in a]
    if isinstance(a, list | tuple):
        for x, y in zip(a, b, strict=True):
            assert_identical(x, y)
    elif isinstance(a, torch.Tensor):
        torch.testing.assert_close(a, b, rtol=0, atol=0)
    else:
        assert a == b


def state_tensors(optimizer):
    return tensors_of(optimizer.state_dict()["state"])
