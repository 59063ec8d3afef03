"""A sparse logistic model of the breast cancer data, by proximal SAGA.

SAGA's gradient estimate loses its noise near the optimum, so at a constant step the L1 prox settles
on the exact zeros. The same prox under SGD keeps being knocked off them.
"""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer

import torch_vr

PENALTY = torch_vr.prox.L1(0.03)


def loss_fn(model, data):
    features, labels = data
    return F.binary_cross_entropy_with_logits(model(features).squeeze(1), labels)


def train(method, features, labels, passes=150):
    """Return the weights and their objective."""
    model = torch.nn.Linear(features.shape[1], 1)
    loader = torch_vr.TensorLoader(features, labels, batch_size=64)
    problem = torch_vr.FiniteSum(model, loss_fn, loader)
    groups = [{"params": [model.weight], "prox": PENALTY}, {"params": [model.bias]}]
    if method == "SAGA":
        optimizer = torch_vr.SAGA(groups, problem, lr=1.0)
    else:
        optimizer = torch_vr.SGD(groups, lr=1.0)
    batch_loss = optimizer.loss if method == "SAGA" else problem.loss
    for _ in range(passes):
        for batch in loader:
            optimizer.zero_grad()
            batch_loss(batch).backward()
            optimizer.step()
    weights = model.weight.detach()[0]
    return weights, float(problem.full_loss() + PENALTY.value(weights))


def main():
    torch.manual_seed(0)
    data = load_breast_cancer()
    features, labels = torch.tensor(data.data).float(), torch.tensor(data.target).float()
    features = (features - features.mean(0)) / features.std(0)
    results = {method: train(method, features, labels) for method in ("SGD", "SAGA")}
    for method, (weights, objective) in results.items():
        print(f"{method}: objective {objective:.6f}, {weights.count_nonzero()} of 30 features")
    for name, weight in zip(data.feature_names, results["SAGA"][0], strict=True):
        if weight:
            print(f"  {name:24} {weight:+.3f}")
    return results


if __name__ == "__main__":
    main()
