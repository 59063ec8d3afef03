"""A linear probe: fit a classifier on a frozen network's features, and choose l2 on held-out data.

Needs scikit-learn for its copy of the digits.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

from torch_vr import linear


def main():
    torch.manual_seed(0)
    pixels, labels = (torch.tensor(part) for part in load_digits(return_X_y=True))
    images = pixels.float().reshape(-1, 1, 8, 8) / 16
    train, validation, test = torch.randperm(len(images)).split([1100, 300, 397])

    # Any frozen network will do. This one is random, to need no download.
    backbone = nn.Sequential(nn.Conv2d(1, 12, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten())
    with torch.no_grad():
        features = backbone(images)

    results = linear.path(
        features[train], labels[train], loss="logistic", vary="l2", strengths=[1e-3, 1e-4, 1e-5]
    )
    accuracies = []
    for result in results:
        correct = result.predict(features[validation]) == labels[validation]
        accuracies.append(correct.float().mean().item())
        print(f"l2 {result.l2:.0e}: gap {result.gap:.1e}, validation accuracy {accuracies[-1]:.3f}")

    head = results[accuracies.index(max(accuracies))].to_linear()
    model = nn.Sequential(backbone, head)
    accuracy = (model(images[test]).argmax(1) == labels[test]).float().mean().item()
    print(f"test accuracy {accuracy:.3f}")
    return accuracy, head


if __name__ == "__main__":
    main()
