"""Coordinate descent with given probabilities."""

import pytest
import torch

from torch_vr import CoordinateDescent


def visits(params, steps, **options):
    """Each step subtracts 1 from the entry that it draws."""
    optimizer = CoordinateDescent(params, **options)
    for param in params:
        param.grad = torch.ones_like(param) if param.requires_grad else None
    for _ in range(steps):
        optimizer.step()
    return -torch.cat(params).detach(), optimizer


def test_blocks_are_drawn_as_often_as_asked_and_frozen_ones_never():
    params = [torch.zeros(size, requires_grad=size != 1) for size in (2, 1, 2)]
    counts, _ = visits(params, 2000, probabilities=[5, 0, 90, 1, 4])
    torch.testing.assert_close(
        counts / 2000, torch.tensor([0.5, 0, 0, 0.1, 0.4]), atol=0.03, rtol=0
    )
    assert counts[1] == counts[2] == 0


def test_a_checkpoint_goes_on_with_the_same_draws():
    x, y = (torch.zeros(3, requires_grad=True) for _ in "xy")
    optimizer, second = visits([x], 5, probabilities=[0.2, 0.3, 0.5])[1], visits([y], 0)[1]
    second.load_state_dict(optimizer.state_dict())
    y.data.copy_(x)
    for each in [optimizer, second] * 30:
        each.step()
    assert torch.equal(x, y)


@pytest.mark.slow
def test_the_expected_gap_meets_its_bound():
    """For a μ-strongly convex f, it shrinks by the factor 1 − μ·min(pᵢ/Lᵢ) in each step."""
    A = torch.randn(12, 5, dtype=torch.float64)
    Q, p, gaps = A.T @ A, torch.rand(5, dtype=torch.float64).add(0.2), []
    for _ in range(30):
        x = torch.ones(5, dtype=torch.float64)
        options = {"lipschitz": Q.diagonal(), "partial": lambda x, i: Q[i] @ x}
        optimizer = CoordinateDescent([x], probabilities=p / p.sum(), **options)
        for _ in range(150):
            optimizer.step()
        gaps.append(x @ Q @ x / Q.sum())
    factor = 1 - torch.linalg.eigvalsh(Q)[0] * (p / p.sum() / Q.diagonal()).min()
    assert sum(gaps) / 30 <= factor**150 < 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probabilities": [0.5, 0.5]}, "2 probabilities for 3 blocks"),
        ({"probabilities": [1, -1, 1]}, "must not be negative"),
        ({"probabilities": [0, 0, 0]}, "nor all zero"),
        ({"probabilities": [1, 1, torch.nan]}, "NaN"),
        ({"probabilities": [1, 1, 1], "order": "greedy"}, "leave out order"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        CoordinateDescent([torch.zeros(3)], **options)
