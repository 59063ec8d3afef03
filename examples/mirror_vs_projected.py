"""Mirror descent against projected SGD on the simplex, as the dimension grows.

The task is to weigh the votes of d decision stumps on the breast cancer data, one patient a step.
A gradient's entries are ±1, so its largest entry is 1 and its length √d: the guarantee of entropic
mirror descent grows as √log(d), and that of projected SGD as √d. Both take their textbook step.
"""

import math

import torch
from sklearn.datasets import load_breast_cancer

import torch_vr
from torch_vr import schedules

MARGIN, STEPS = 0.5, 1000


def stump_votes(count):
    """Return +1 where a random stump is right about a patient, and −1 where it is wrong."""
    features, labels = map(torch.tensor, load_breast_cancer(return_X_y=True))
    columns = torch.randint(features.shape[1], (count,))
    thresholds = features[torch.randint(len(features), (count,)), columns]
    says_benign = (features[:, columns] > thresholds) ^ (torch.rand(count) < 0.5)
    return torch.where(says_benign == labels.bool()[:, None], 1.0, -1.0)


def hinge(weights, votes):
    return (MARGIN - votes @ weights).relu().mean()


def train(optimizer, weights, votes, patients):
    """Return the loss of the mean iterate."""
    mean = torch_vr.OutputRule(optimizer, "uniform")
    for patient in patients:
        optimizer.zero_grad()
        hinge(weights, votes[patient]).backward()
        optimizer.step()
    with mean.applied(), torch.no_grad():
        return float(hinge(weights, votes))


def main():
    torch.manual_seed(0)
    stumps, losses = stump_votes(4096), {}
    patients = torch.randint(len(stumps), (STEPS,))
    print(f"{'stumps':>6}{'mirror descent':>16}{'projected SGD':>15}")
    for d in (16, 256, 4096):
        x, y = (torch.full((d,), 1 / d, requires_grad=True) for _ in range(2))
        lr = schedules.mirror_step(radius=math.sqrt(math.log(d)), gradient_bound=1, steps=STEPS)
        mirror = train(torch_vr.MirrorDescent([x], lr), x, stumps[:, :d], patients)
        lr = schedules.subgradient_step(radius=1, gradient_bound=math.sqrt(d), steps=STEPS)
        sgd = torch_vr.SGD([y], lr, prox=torch_vr.prox.Simplex())
        losses[d] = mirror, train(sgd, y, stumps[:, :d], patients)
        print(f"{d:6}{losses[d][0]:16.4f}{losses[d][1]:15.4f}")
    return losses


if __name__ == "__main__":
    main()
