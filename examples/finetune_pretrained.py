"""Fine-tune an ImageNet ResNet-18 on handwritten digits. One line differs from AdamW's loop."""

import timm
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset

import torch_vr

MODEL, EPOCHS = "resnet18.a1_in1k", 3


def main():
    torch.manual_seed(0)
    digits = load_digits()
    images = F.interpolate(torch.tensor(digits.images).float()[:, None] / 8 - 1, 32)
    images, labels = images.expand(-1, 3, -1, -1), torch.tensor(digits.target)
    loader = DataLoader(TensorDataset(images[:1472], labels[:1472]), batch_size=32, shuffle=True)
    model = timm.create_model(MODEL, pretrained=True, num_classes=10)

    # was: torch.optim.AdamW(model.parameters(), lr=...), with a scheduler
    optimizer = torch_vr.WhitenedAdam(model.named_parameters(), total_steps=EPOCHS * len(loader))

    for _ in range(EPOCHS):
        for x, y in loader:
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()

    with torch.no_grad():
        wrong = model.eval()(images[1472:]).argmax(1) != labels[1472:]
    choices, error = optimizer.choices(), wrong.float().mean().item()
    print("trained from scratch:", *(choice.name for choice in choices if not choice.pretrained))
    print(f"held-out error {error:.3f}")
    return error, choices


if __name__ == "__main__":
    main()
