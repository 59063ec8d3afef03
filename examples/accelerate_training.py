"""swap_in under Accelerate, with gradient accumulation."""

import torch
import torch.nn.functional as F
from accelerate import Accelerator
from torch.utils.data import DataLoader, TensorDataset

import torch_vr


def main():
    torch.manual_seed(0)
    accelerator = Accelerator(gradient_accumulation_steps=2)
    dataset = TensorDataset(torch.randn(512, 20), torch.randint(3, (512,)))
    loader = DataLoader(dataset, batch_size=16, shuffle=True)
    model, loader = accelerator.prepare(torch.nn.Linear(20, 3), loader)

    method, loader = torch_vr.swap_in(model, loader)
    optimizer = accelerator.prepare(method)  # the wrapper has no `correct`, so keep both

    for _ in range(40):
        for x, y in loader:
            with accelerator.accumulate(model):
                accelerator.backward(method.correct(F.cross_entropy(model(x), y)))
                optimizer.step()
                optimizer.zero_grad()

    x, y = (tensor.to(accelerator.device) for tensor in dataset.tensors)
    F.cross_entropy(model(x), y).backward()
    gradient = [param.grad for param in model.parameters()]
    accelerator.print("gradient norm", torch.nn.utils.get_total_norm(gradient).item())


if __name__ == "__main__":
    main()
