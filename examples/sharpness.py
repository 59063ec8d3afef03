"""Log a network's sharpness, the top eigenvalue of its loss's Hessian, while it trains.

Under gradient descent the sharpness rises until it reaches 2/lr, where the step is barely stable,
and then hovers there: the edge of stability.

Usage: python examples/sharpness.py [log folder], then: tensorboard --logdir runs
"""

import sys

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torch_vr
from torch_vr.linalg import hessian_eigenvalues

LR, STEPS, LOG_EVERY = 0.1, 500, 25


def loss_fn(model, data):
    x, y = data
    return F.mse_loss(model(x), y)


def main(log_dir="runs/sharpness"):
    torch.manual_seed(0)
    x = torch.linspace(-2, 2, 64)[:, None]
    loader = torch_vr.TensorLoader(x, torch.sin(2.5 * x), batch_size=len(x))
    model = nn.Sequential(
        nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    )
    problem = torch_vr.FiniteSum(model, loss_fn, loader)
    optimizer = torch.optim.SGD(model.parameters(), lr=LR)
    # With a generator of its own, measuring leaves the training's random stream as it was.
    generator = torch.Generator().manual_seed(0)

    with SummaryWriter(log_dir) as writer:
        for step in range(STEPS + 1):
            if step % LOG_EVERY == 0:
                sharpness = hessian_eigenvalues(problem, generator=generator).eigenvalues[0]
                loss = problem.full_loss()
                writer.add_scalar("sharpness", sharpness, step)
                writer.add_scalar("stability_limit", 2 / LR, step)
                writer.add_scalar("loss", loss, step)
                print(f"step {step:4}  loss {loss:.4f}  sharpness {sharpness:5.2f} of {2 / LR:g}")
            for batch in loader:
                optimizer.zero_grad()
                problem.loss(batch).backward()
                optimizer.step()


if __name__ == "__main__":
    main(*sys.argv[1:])
