"""The training loop and the Fashion-MNIST problems that the optimizers' benchmarks share."""

import functools

import torch
import torch.nn.functional as F
from torch import nn

import torch_vr


def cross_entropy(model, data):
    return F.cross_entropy(model(data[0]), data[1])


def mlp():
    return nn.Sequential(nn.Linear(784, 100), nn.ReLU(), nn.Linear(100, 10))


def cnn():
    return nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)),
        nn.Conv2d(1, 8, 5, stride=2),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(400, 10),
    )


def make_problem(make_model, data, seed=0, batch_size=64):
    torch.manual_seed(seed)
    generator = torch.Generator().manual_seed(seed)
    loader = torch_vr.TensorLoader(*data, batch_size=batch_size, generator=generator)
    return torch_vr.FiniteSum(make_model(), cross_entropy, loader, full_batch_size=1024)


def endless(loader):
    while True:
        yield from loader


def stepper(optimizer, problem):
    """Return a function that runs whole iterations: fetch, forward, backward and step."""
    batches = endless(problem.loader)
    reduced, model, loss_fn = hasattr(optimizer, "loss"), problem.model, problem.loss_fn

    def take(steps, scheduler=None):
        for _ in range(steps):
            batch = next(batches)
            optimizer.zero_grad()
            loss = optimizer.loss(batch) if reduced else loss_fn(model, batch.data)
            loss.backward()
            optimizer.step()
            if scheduler is not None:
                scheduler.step()

    return take


def swapped_in(problem, **options):
    """Return the like for a loop that runs the model by itself."""
    optimizer, loader = torch_vr.swap_in(problem.model, problem.loader, **options)
    batches = endless(loader)

    def take(steps):
        for _ in range(steps):
            batch = next(batches)
            optimizer.zero_grad()
            optimizer.correct(problem.loss_fn(problem.model, batch.data)).backward()
            optimizer.step()

    return take


@torch.no_grad()
def objective(problem, weight_decay):
    squares = sum(param.square().sum() for param in problem.model.parameters())
    return float(problem.full_loss() + weight_decay / 2 * squares)


def tuned(score, lr):
    """Double or halve the step size until both neighbours score worse."""
    while (best := min((lr, lr / 2, 2 * lr), key=score)) != lr:
        lr = best
    return lr


def tuned_with_batch_size(score, starts):
    """Return the best batch size and step size. ``starts`` maps the former to a first guess."""
    found = [(size, tuned(functools.partial(score, size), lr)) for size, lr in starts.items()]
    return min(found, key=lambda setting: score(*setting))
