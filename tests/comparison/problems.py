"""A small ridge problem whose optimum has a closed form, and a reader of the logs."""

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_vr

SAMPLES = 48


def regression_data():
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(SAMPLES, 3, generator=generator)
    return inputs, inputs @ torch.tensor([0.7, 0.5, 0.0]) + torch.randn(
        SAMPLES, generator=generator
    )


def squared_error(model, data):
    return (model(data[0]).squeeze(1) - data[1]).square().mean() / 2


def regression(loss_fn=squared_error, loader=None, **sampling):
    model = torch.nn.Linear(3, 1, bias=False)
    torch.nn.init.constant_(model.weight, -1.0)
    loader = loader or torch_vr.TensorLoader(*regression_data(), batch_size=8, **sampling)
    return torch_vr.FiniteSum(model, loss_fn, loader, full_batch_size=SAMPLES)


def ridge_objective(weight, weight_decay):
    inputs, targets = (tensor.double() for tensor in regression_data())
    return ((inputs @ weight - targets).square().mean() + weight_decay * weight.square().sum()) / 2


def ridge_optimum(weight_decay):
    inputs, targets = (tensor.double() for tensor in regression_data())
    hessian = inputs.T @ inputs / SAMPLES + weight_decay * torch.eye(3, dtype=torch.float64)
    weight = torch.linalg.solve(hessian, inputs.T @ targets / SAMPLES)
    return ridge_objective(weight, weight_decay).item()


def read_log(folder):
    return EventAccumulator(str(folder)).Reload()
