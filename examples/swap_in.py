"""A digit classifier's training loop. The two marked lines are all that differs from Adam's."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_vr


def main():
    torch.manual_seed(0)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    loader = DataLoader(TensorDataset(pixels.float(), labels), batch_size=64, shuffle=True)
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))

    optimizer, loader = torch_vr.swap_in(model, loader)  # was: torch.optim.Adam(...)

    for epoch in range(8):
        right = 0
        for x, y in loader:
            optimizer.zero_grad()
            logits = model(x)
            loss = F.cross_entropy(logits, y)
            optimizer.correct(loss).backward()  # was: loss.backward()
            optimizer.step()
            right += (logits.argmax(1) == y).sum().item()
        print(f"pass {epoch + 1}: training error {1 - right / len(loader.dataset):.4f}")


if __name__ == "__main__":
    main()
