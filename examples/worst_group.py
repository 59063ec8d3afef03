"""Train a classifier for the worst of several groups, as a saddle problem.

The loss is a mean of the groups' losses, with weights on the simplex. One `MirrorDescent` lowers it
in the model and raises it in the weights, which therefore move to the groups that do worst.
"""

import torch
import torch.nn.functional as F

import torch_vr
from torch_vr.geometry import Euclidean


def make_groups():
    """The first feature tells the class. The second agrees with it, except in the last group."""
    groups = []
    for size, agreement in ((1000, 2.0), (500, 1.0), (50, -2.0)):
        labels = torch.randint(2, (size,))
        signal = (2 * labels[:, None] - 1) * torch.tensor([1.0, agreement])
        groups.append((signal + torch.randn(size, 2), labels))
    return groups


def train(groups, for_the_worst):
    """Return each group's loss under the mean iterate."""
    model, sizes = torch.nn.Linear(2, 2), torch.tensor([len(labels) for _, labels in groups])
    weights = (sizes / sizes.sum()).requires_grad_(for_the_worst)

    def losses():
        return torch.stack([F.cross_entropy(model(x), labels) for x, labels in groups])

    optimizer = torch_vr.MirrorDescent(
        [
            {"params": model.parameters(), "geometry": Euclidean()},
            {"params": [weights], "maximize": True},  # the default geometry is the simplex
        ],
        lr=0.2,
    )
    average = torch_vr.OutputRule(optimizer, "uniform")
    for _ in range(400):
        optimizer.zero_grad()
        (weights @ losses()).backward()
        optimizer.step()
    with average.applied():
        return losses().detach()


def main():
    torch.manual_seed(0)
    groups = make_groups()
    usual, robust = train(groups, False), train(groups, True)
    print(f"Each group's loss, trained for the mean:        {usual}")
    print(f"Each group's loss, trained for the worst group: {robust}")
    return usual, robust


if __name__ == "__main__":
    main()
