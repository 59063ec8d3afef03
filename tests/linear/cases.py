"""Small problems, and their objectives and dual bounds written out from the documentation."""

import functools
import math

import torch
from torch.nn import functional

from torch_vr import linear

KINDS = ["logistic", "multinomial", "squared", "targets", "huber", "squared_hinge"]
KINKED = ["hinge", "absolute"]
LOSSES = {"multinomial": "logistic", "targets": "squared"}
GROUPS = torch.tensor([5, 0, 5, 2, 0, 2, 9, 9])
PENALTIES = {
    "ridge": {"l2": 0.02},
    "lasso": {"l1": 0.03},
    "elastic": {"l1": 0.03, "l2": 0.02},
    "group": {"group_lasso": 0.06, "groups": GROUPS},
    "everything": {"group_lasso": 0.03, "groups": GROUPS, "l1": 0.01, "nonnegative": True},
}


@functools.cache
def data(kind, samples=80, features=8):
    """X with half its entries zero, y, sample weights and the loss's name."""
    generator = torch.Generator().manual_seed(1)
    draw = functools.partial(torch.randn, generator=generator, dtype=torch.float64)
    X = (draw(samples, features) + 0.3) * (draw(samples, features) > 0)
    scores = X[:, :4] @ draw(4, 3) + draw(samples, 3) + 0.3
    y = {"multinomial": scores.argmax(1), "targets": scores}.get(kind, scores[:, 0])
    if kind in ("logistic", "hinge", "squared_hinge"):
        y = (y > 0).long()
    return X, y, draw(samples).abs() + 0.1, LOSSES.get(kind, kind)


def fit_case(kind, layout=torch.Tensor.clone, **options):
    X, y, weights, loss = data(kind)
    return linear.fit(layout(X), y, loss=loss, sample_weight=weights, **options)


def _signs(y):
    return (2.0 * y - 1)[:, None]


def losses(kind, z, y):
    if kind == "multinomial":
        return functional.cross_entropy(z, y, reduction="none")
    if kind in ("logistic", "hinge", "squared_hinge"):
        margin = _signs(y) * z
        slack = (1 - margin).clamp(min=0)
        return {"logistic": (-margin).exp().log1p(), "hinge": slack}.get(kind, slack**2).sum(1)
    r = z - y.reshape(z.shape)
    huber = torch.where(r.abs() <= 1, r**2 / 2, r.abs() - 0.5)
    return {"absolute": r.abs(), "huber": huber}.get(kind, r**2 / 2).sum(1)


def _group_norms(W, groups):
    return torch.stack([W[:, groups == label].norm() for label in groups.unique()])


def objective(kind, result, l2=0, l1=0, group_lasso=0, groups=GROUPS, nonnegative=False):
    X, y, weights, _ = data(kind)
    W, b = result.weight.double(), result.bias.double()
    assert not nonnegative or (W >= 0).all()
    penalty = (
        l2 / 2 * (W**2).sum() + l1 * W.abs().sum() + group_lasso * _group_norms(W, groups).sum()
    )
    return float(weights @ losses(kind, X @ W.T + b, y) / weights.sum() + penalty)


def _conjugates(kind, u, y):
    if kind in ("logistic", "multinomial"):
        p = u + (functional.one_hot(y) if kind == "multinomial" else y[:, None])
        p = p if kind == "multinomial" else torch.cat([p, 1 - p], 1)
        assert p.min() > -1e-12 and (p.sum(1) - 1).abs().max() < 1e-12
        return torch.xlogy(p.clamp(min=0), p.clamp(min=0)).sum(1)
    if "hinge" in kind:
        a = -_signs(y) * u
        assert a.min() >= 0 and a.max() <= (1 if kind == "hinge" else math.inf)
        return (-a + a**2 / 4 * (kind != "hinge")).sum(1)
    assert kind in ("squared", "targets") or u.abs().max() <= 1
    return (u * y.reshape(u.shape) + u**2 / 2 * (kind != "absolute")).sum(1)


def dual_bound(kind, result, l2=0, l1=0, group_lasso=0, groups=GROUPS, nonnegative=False):
    """The lower bound that ``result.dual`` proves, once it is found to be feasible."""
    X, y, weights, _ = data(kind)
    weights, u = weights / weights.sum(), result.dual.reshape(len(X), -1)
    assert (weights @ u).abs().max() < 1e-12
    pull = -(weights[:, None] * u).T @ X
    pull = ((pull if nonnegative else pull.abs()) - l1).clamp(min=0)
    excess = (_group_norms(pull, groups) - group_lasso).clamp(min=0)
    assert l2 or excess.max() < 1e-12
    return float(-weights @ _conjugates(kind, u, y) - (excess @ excess / (2 * l2) if l2 else 0))


def assert_certified(kind, result, penalty, tol=1e-6):
    value, bound = objective(kind, result, **penalty), dual_bound(kind, result, **penalty)
    assert result.converged and result.criterion == "gap"
    assert abs(value - float(result.objective)) < 1e-11
    assert abs(value - bound - float(result.gap)) < 1e-11
    assert value - bound <= tol * value + 1e-11
