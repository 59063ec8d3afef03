"""SAGA on a FiniteSum, which lets the library measure the variance and the full gradient."""

import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

import torch_vr


def loss_fn(model, data):
    x, y = data
    return F.cross_entropy(model(x), y)


def main():
    torch.manual_seed(0)
    dataset = TensorDataset(torch.randn(512, 20), torch.randint(3, (512,)))
    model = torch.nn.Linear(20, 3)

    loader = DataLoader(torch_vr.Indexed(dataset), batch_size=16, shuffle=True)
    problem = torch_vr.FiniteSum(model, loss_fn, loader)
    optimizer = torch_vr.SAGA(model.parameters(), problem)  # or SVRG, or LooplessSVRG

    for epoch in range(30):
        for batch in loader:
            optimizer.zero_grad()
            optimizer.loss(batch).backward()
            optimizer.step()
        if epoch % 10 == 9:
            print(f"pass {epoch + 1}: {optimizer.variance().ratio:.0e} of SGD's variance")
    print("gradient norm", torch.nn.utils.get_total_norm(problem.full_gradient()).item())


if __name__ == "__main__":
    main()
