"""Weigh an ensemble of digit classifiers online, by Hedge.

The images arrive one at a time. Hedge is told neither how many there will be nor how large a loss
can get, and ends with nearly the loss of the best member in hindsight.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeClassifier

import torch_vr


def forecasts():
    """Return the members' names, their probabilities (image, member, digit), and the digits."""
    members = {
        "shallow tree": DecisionTreeClassifier(max_depth=3, random_state=0),
        "deep tree": DecisionTreeClassifier(random_state=0),
        "naive Bayes": GaussianNB(),
        "logistic": LogisticRegression(max_iter=500),
        "3 neighbours": KNeighborsClassifier(3),
        "25 neighbours": KNeighborsClassifier(25),
    }
    images, digits = load_digits(return_X_y=True)
    known, stream, known_digits, stream_digits = train_test_split(
        images / 16, digits, train_size=400, random_state=0
    )
    answers = [m.fit(known, known_digits).predict_proba(stream) for m in members.values()]
    return list(members), torch.stack([torch.tensor(a) for a in answers], 1), stream_digits


def main():
    names, probabilities, digits = forecasts()
    truths = torch.eye(10)[digits]
    weights = torch.full((len(names),), 1 / len(names), dtype=torch.float64)
    hedge = torch_vr.Hedge([weights])

    ensemble_loss, member_losses = 0.0, torch.zeros_like(weights)
    for members, truth in zip(probabilities, truths, strict=True):
        ensemble_loss += float((weights @ members - truth).square().sum())
        weights.grad = (members - truth).square().sum(1)  # each member's Brier score
        member_losses += weights.grad
        hedge.step()

    print(f"{'member':16}{'total loss':>11}{'weight':>8}")
    for name, loss, weight in zip(names, member_losses, weights, strict=True):
        print(f"{name:16}{loss:11.1f}{weight:8.3f}")
    print(f"{'equal weights':16}{(probabilities.mean(1) - truths).square().sum():11.1f}")
    print(f"{'Hedge':16}{ensemble_loss:11.1f}")
    print(f"Regret of following a drawn member, after {len(digits)} images: {hedge.regret():.1f}")
    return ensemble_loss, member_losses, hedge.regret()


if __name__ == "__main__":
    main()
