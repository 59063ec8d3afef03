"""Fine-tune a network: SAGA's table for the new head, the plain gradient for the body."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import torch_vr


def loss_fn(model, data):
    x, y = data
    return F.cross_entropy(model(x), y)


def train(optimizer, loader, passes):
    for _ in range(passes):
        for batch in loader:
            optimizer.zero_grad()
            optimizer.loss(batch).backward()
            optimizer.step()


def main():
    torch.manual_seed(0)
    images, digits = map(torch.as_tensor, load_digits(return_X_y=True))
    images = images.float().view(-1, 1, 8, 8) / 16
    body = nn.Sequential(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Flatten(), nn.Linear(288, 32), nn.Tanh())

    # A stand-in for a pretrained body: learn odd against even.
    model = nn.Sequential(body, nn.Linear(32, 2))
    loader = torch_vr.TensorLoader(images, digits % 2, batch_size=32)
    train(torch_vr.SVRG(model.parameters(), torch_vr.FiniteSum(model, loss_fn, loader)), loader, 1)

    head = nn.Linear(32, 10)
    model = nn.Sequential(body, head)
    loader = torch_vr.TensorLoader(images, digits, batch_size=32)
    problem = torch_vr.FiniteSum(model, loss_fn, loader)
    groups = [{"params": body.parameters(), "lr": 0.03}, {"params": head.parameters(), "lr": 0.3}]
    optimizer = torch_vr.SAGA(groups, problem, table_params=head.parameters())

    for chosen, name in [(head, "the head"), (model, "everything")]:
        size = torch_vr.SAGA.table_bytes(chosen.parameters(), problem)
        print(f"a table for {name} takes {size / 1e6:.1f} MB")
    train(optimizer, loader, 6)
    print("training loss", problem.full_loss().item())


if __name__ == "__main__":
    main()
