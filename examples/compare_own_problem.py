"""Compare optimizers on a problem of your own: Poisson regression on simulated counts.

Run it, then the ``tensorboard`` command that it prints. The logs go into ./runs.
"""

import torch
from torch.nn.functional import poisson_nll_loss

import torch_vr


def loss_fn(model, data):
    features, counts = data
    return poisson_nll_loss(model(features).squeeze(1), counts)


def main():
    torch.manual_seed(0)
    features = torch.randn(320, 10) / 10**0.5
    counts = torch.poisson((features @ torch.linspace(-1, 1, 10)).exp())
    loader = torch_vr.TensorLoader(features, counts, batch_size=32)
    problem = torch_vr.FiniteSum(torch.nn.Linear(10, 1), loss_fn, loader)
    optimizers = {
        "SGD with momentum": (torch.optim.SGD, {"momentum": 0.9}),  # its step is searched for
        "Adam at 0.03": (torch.optim.Adam, {"lr": 0.03}),
        "SVRG": torch_vr.SVRG,
        "SAGA": torch_vr.SAGA,
    }
    return torch_vr.compare(
        problem, optimizers, passes=30, weight_decay=1e-3, convex=True, name="poisson"
    )


if __name__ == "__main__":
    main()
