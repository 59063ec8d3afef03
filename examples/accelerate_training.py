"""Loopless SVRG under Accelerate, with gradient accumulation."""

import torch
import torch.nn.functional as F
from accelerate import Accelerator
from torch.utils.data import DataLoader, TensorDataset

import torch_vr


def loss_fn(model, data):
    x, y = data
    return F.cross_entropy(model(x), y)


def main():
    torch.manual_seed(0)
    accelerator = Accelerator(gradient_accumulation_steps=2)
    dataset = TensorDataset(torch.randn(512, 20), torch.randint(3, (512,)))
    loader = DataLoader(torch_vr.Indexed(dataset), batch_size=16, shuffle=True)
    model, loader = accelerator.prepare(torch.nn.Linear(20, 3), loader)

    problem = torch_vr.FiniteSum(model, loss_fn, loader)
    method = torch_vr.LooplessSVRG(model.parameters(), problem)
    optimizer = accelerator.prepare(method)  # the wrapper has no `loss`, so keep both

    for _ in range(20):
        for batch in loader:
            with accelerator.accumulate(model):
                accelerator.backward(method.loss(batch))
                optimizer.step()
                optimizer.zero_grad()
    gradient = problem.full_gradient()
    accelerator.print("gradient norm", torch.nn.utils.get_total_norm(gradient).item())


if __name__ == "__main__":
    main()
