"""CoordinateDescent: orders, blocks, proxes, exact solvers, and the guarantees."""

import math

import pytest
import torch
from sklearn.linear_model import Lasso

from tests.support import ACCELERATORS, device
from torch_vr import CoordinateDescent, OutputRule, prox, schedules

ORDERS = ["cyclic", "shuffled", "uniform", "importance", "greedy"]
D = 6


@pytest.fixture
def quadratic(float64):
    """Q and b of f = xᵀQx/2 − bᵀx, with coordinates of very different curvature."""
    A = torch.randn(15, D) * torch.logspace(-0.5, 0.5, D)
    return A.T @ A, torch.randn(D)


def advance(optimizer, gradient, steps=1):
    (x,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        x.grad = gradient(x)
        optimizer.step()


def visits(steps, **options):
    seen = []
    optimizer = CoordinateDescent(
        [torch.zeros(3)], partial=lambda x, i: seen.append(i) or 0, **options
    )
    for _ in range(steps):
        optimizer.step()
    return seen


@pytest.mark.parametrize("order", ["cyclic", "greedy"])
@pytest.mark.parametrize(
    ("blocks", "lists"),
    [
        (None, [[i] for i in range(D)]),
        (4, [[0, 1, 2, 3], [4, 5]]),
        ([[5, 0], range(1, 4), torch.tensor([4])], [[5, 0], [1, 2, 3], [4]]),
    ],
)
@pytest.mark.parametrize("penalty", [prox.L1(0.1), lambda x, step: prox.L1(0.1)(x, step)])
def test_iterates_match_plain_lines(quadratic, order, blocks, lists, penalty):
    Q, b = quadratic
    constants = [Q[i][:, i].trace().item() + 0.2 for i in lists]
    x = torch.ones(3, 2).T  # not contiguous
    optimizer = CoordinateDescent(
        [x], 0.9, order=order, blocks=blocks, lipschitz=constants, weight_decay=0.2, prox=penalty
    )
    expected = torch.ones(D)
    for k in range(15):
        g, moves = Q @ expected - b + 0.2 * expected, []
        for i, L in zip(lists, constants, strict=True):
            end = torch.nn.functional.softshrink(expected[i] - 0.9 / L * g[i], 0.09 / L)
            moves.append((L * (end - expected[i]).square().sum(), i, end))
        _, i, end = moves[k % len(lists)] if order == "cyclic" else max(moves)
        expected[i] = end
        advance(optimizer, lambda x: (Q @ x.flatten() - b).view(2, 3))
        torch.testing.assert_close(x.flatten(), expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize("order", ["cyclic", "greedy"])
def test_several_parameters_and_groups_are_one_vector(quadratic, order):
    Q, b = quadratic
    whole, parts = torch.zeros(D), [torch.zeros(()), torch.zeros(0), torch.zeros(2), torch.zeros(3)]
    one = CoordinateDescent([whole], order=order, lipschitz=Q.diag())
    many = CoordinateDescent(parts[:3], order=order, lipschitz=Q.diag()[:3])
    many.add_param_group({"params": parts[3], "lipschitz": Q.diag()[3:]})
    for _ in range(15):
        advance(one, lambda x: Q @ x - b)
        for part, grad in zip(parts, whole.grad.split([1, 0, 2, 3]), strict=True):
            part.grad = grad.view_as(part)
        many.step()
    torch.testing.assert_close(torch.cat([part.flatten() for part in parts]), whole)


def test_shuffled_visits_each_block_once_a_pass():
    passes = torch.tensor(visits(150, order="shuffled")).view(50, 3)
    assert (passes.sort().values == torch.arange(3)).all()
    assert len(passes.unique(dim=0)) == 6


@pytest.mark.parametrize(
    ("options", "shares"),
    [
        ({"order": "uniform"}, [1, 1, 1]),
        ({"order": "importance"}, [1, 4, 9]),
        ({"order": "importance", "gamma": 0.5}, [1, 2, 3]),
    ],
)
def test_draws_have_the_right_frequencies(options, shares):
    counts = torch.tensor(visits(2500, lipschitz=[1, 4, 9], **options)).bincount()
    assert (counts / 2500).tolist() == pytest.approx([s / sum(shares) for s in shares], abs=0.03)


def test_the_generator_decides_the_draws():
    first, same, other = (
        visits(30, order="uniform", generator=torch.Generator().manual_seed(s)) for s in (1, 1, 2)
    )
    assert first == same != other


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("theta", [0.5, 1.0, 1.9])
def test_each_step_gains_what_it_should(quadratic, order, theta):
    Q, b = quadratic
    x = torch.ones(D)
    optimizer, moves = CoordinateDescent([x], theta, order=order, lipschitz=Q.diag()), 0
    for _ in range(20):
        old = x.clone()
        advance(optimizer, lambda x: Q @ x - b)
        gain = (old @ Q @ old - x @ Q @ x) / 2 - b @ (old - x)
        promised = theta * (2 - theta) * x.grad.square() / (2 * Q.diag())
        assert (x != old).sum() <= 1
        moves += int((x != old).sum())
        assert gain >= (promised.max() if order == "greedy" else promised[x != old].sum()) - 1e-10
    assert moves >= 12  # only a coordinate that was just minimised has nowhere to go


def mean_gap(Q, steps, **options):
    gaps = []
    for _ in range(12):
        x = torch.ones(D)
        optimizer = CoordinateDescent([x], lipschitz=Q.diag(), order="importance", **options)
        advance(optimizer, lambda x: Q @ x, steps)
        gaps.append(x @ Q @ x / 2)
    return sum(gaps) / len(gaps)


@pytest.mark.parametrize("gamma", [0, 0.5, 1])
def test_rcd_guarantee(gamma, float64):
    Q, steps = torch.diag(torch.linspace(1, 4, D)) + 0.3, 150
    # The largest Σ Lᵢ^(1−γ)·xᵢ² on the level set of the start.
    scale = Q.diag() ** ((gamma - 1) / 2)
    squared_radius = Q.sum() / torch.linalg.eigvalsh(scale[:, None] * Q * scale)[0]
    bound = 2 * squared_radius * (Q.diag() ** gamma).sum() / steps
    assert mean_gap(Q, steps, gamma=gamma) <= bound < Q.sum() / 2  # so standing still would fail


def test_importance_sampling_converges_linearly(float64):
    Q = torch.diag(torch.linspace(1, 4, D)) + 0.3
    rate = 1 - torch.linalg.eigvalsh(Q)[0] / Q.trace()
    assert mean_gap(Q, 150) <= rate**150 * Q.sum() / 2


def test_uniform_non_smooth_guarantee(float64):
    """f = ‖x‖, from a start at distance 1."""
    steps, gaps = 300, []
    for _ in range(5):
        lr = schedules.coordinate_step(coordinates=D, steps=steps)
        optimizer = CoordinateDescent([torch.ones(D) / math.sqrt(D)], lr, order="uniform")
        mean = OutputRule(optimizer)
        advance(optimizer, lambda x: x / x.norm(), steps)
        gaps.append(mean.values()[0].norm())
    assert sum(gaps) / len(gaps) <= math.sqrt(D / steps)


def test_lasso_with_a_running_residual_and_a_zero_column_matches_scikit_learn(float64):
    A, y = torch.randn(30, D), torch.randn(30)
    A[:, 2] = 0
    x = torch.ones(D, requires_grad=True)
    residual = A.sum(1) - y
    optimizer = CoordinateDescent(
        [x],
        order="shuffled",
        lipschitz=A.square().sum(0),
        prox=prox.L1(3.0),
        partial=lambda x, i: A[:, i] @ residual,
        on_move=lambda x, i, change: residual.add_(A[:, i] * change),
    )
    for _ in range(50 * D):
        optimizer.step()
    expected = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(A.numpy(), y.numpy()).coef_
    assert x.grad is None and x.any()
    torch.testing.assert_close(x.detach(), torch.from_numpy(expected))


@pytest.mark.parametrize("order", ["cyclic", "greedy"])
@pytest.mark.parametrize(
    ("operator", "blocks"),
    [
        (prox.Box(torch.tensor([-0.1, 0.0, 0.05]), 0.1), 1),
        (prox.NonNegative(), 1),
        (prox.GroupLasso(1.0), 3),
        (prox.GroupLasso(1.0, dim=0), [[0, 3], [1, 4], [2, 5]]),
        (prox.GroupLasso(0.5, groups=[0, 0, 1]), [[0, 1], [2], [3, 4], [5]]),
        (prox.Simplex(), 3),
        (prox.L2Ball(0.1), "tensors"),
    ],
)
def test_reaches_the_fixed_point_of_the_whole_prox(order, operator, blocks, float64):
    Q, b, x = torch.eye(D) + 0.1, torch.randn(2, 3), torch.zeros(2, 3)

    def gradient(x):
        return (Q @ x.flatten()).view(2, 3) - b

    optimizer = CoordinateDescent([x], order=order, blocks=blocks, lipschitz=1.6, prox=operator)
    advance(optimizer, gradient, 130)
    torch.testing.assert_close(operator(x - gradient(x), 1.0), x, atol=1e-6, rtol=0)


def test_alternating_minimisation_converges_on_a_smooth_objective(quadratic):
    Q, b = quadratic
    u, v = torch.zeros(2), torch.zeros(4)
    solvers = [
        lambda: torch.linalg.solve(Q[:2, :2], b[:2] - Q[:2, 2:] @ v),
        lambda: torch.linalg.solve(Q[2:, 2:], b[2:] - Q[2:, :2] @ u),
    ]
    optimizer = CoordinateDescent([u, v], solvers=solvers)
    optimizer.step()
    assert torch.equal(u, solvers[0]()) and not v.any()
    for _ in range(200):
        optimizer.step()
    torch.testing.assert_close(torch.cat([u, v]), torch.linalg.solve(Q, b))


def test_alternating_minimisation_stalls_at_a_kink():
    """x₁²/2 + |x₁ − x₂| is least at 0, but no single coordinate improves on (1, 1)."""
    x = torch.tensor([5.0, 3.0])
    optimizer = CoordinateDescent([x], blocks=1, solvers=[lambda: x[1].clamp(-1, 1), lambda: x[0]])
    for _ in range(10):
        optimizer.step()
    assert x.tolist() == [1, 1]


def test_lr_relaxes_an_exact_step():
    x = torch.zeros(1)
    CoordinateDescent([x], 1.5, solvers=[lambda: 2.0]).step()
    assert x.item() == 3


@pytest.mark.parametrize("order", ["shuffled", "greedy"])
@pytest.mark.parametrize("blocks", [1, 3, [[0, 2], [1, 3]]])
@pytest.mark.parametrize("name", ["meta", "lazy", *ACCELERATORS])
def test_other_devices(order, blocks, name):
    there, here = torch.arange(4.0).to(device(name)), torch.arange(4.0)
    for x in (there, here):
        torch.manual_seed(0)
        box = prox.Box(torch.tensor([-1.0, 0.75, 0.0, 0.0]))
        optimizer = CoordinateDescent([x], order=order, blocks=blocks, lipschitz=2, prox=box)
        advance(optimizer, torch.clone, 4)
    assert there.device.type == name
    if name != "meta":
        torch.testing.assert_close(there.cpu(), here)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": "random"}, "order must be one of"),
        ({"order": "importance"}, "pass lipschitz"),
        ({"gamma": 0.5}, "gamma belongs"),
        ({"order": "greedy", "partial": max}, "takes no partial"),
        ({"blocks": 0}, "blocks must be at least 1"),
        ({"blocks": "rows"}, "blocks must be a size"),
        ({"blocks": [[0, 1], [1, 2]]}, "exactly once"),
        ({"blocks": [[0, 1, 2], []]}, "non-empty"),
        ({"lipschitz": [1, 2]}, "2 constants for a group of 3"),
        ({"lipschitz": [1, -2, 1]}, "must not be negative"),
        ({"lipschitz": 1, "lr": 2}, "lr must be below 2"),
        ({"prox": prox.Simplex()}, "ties together"),
        ({"prox": prox.GroupLasso(1, groups=[0, 1, 0]), "blocks": 2}, "ties together"),
        ({"prox": lambda x, step: None}, "prox must return"),
        ({"solvers": [max, min]}, "2 solvers for 1 blocks"),
        ({"solvers": max}, "list of functions"),
        ({"solvers": [max], "prox": prox.L1(1)}, "penalty inside"),
        ({"solvers": [lambda: None]}, "returned None"),
        ({"partial": lambda x, i: x}, r"partial returned shape \(3,\)"),
    ],
)
def test_bad_input_names_its_cause_and_moves_nothing(options, message):
    x = torch.ones(3)
    with pytest.raises((ValueError, TypeError), match=message):
        advance(CoordinateDescent([x], **options), torch.clone)
    assert x.tolist() == [1, 1, 1]


def test_an_order_in_one_group_is_not_ignored():
    with pytest.raises(ValueError, match="order holds for all groups"):
        CoordinateDescent([{"params": [torch.ones(1)], "order": "greedy"}])


@pytest.mark.parametrize("order", ORDERS)
def test_a_frozen_parameter_takes_no_turn_until_it_thaws(order):
    def run(params, lipschitz):
        torch.manual_seed(0)
        optimizer = CoordinateDescent(params, 0.5, order=order, lipschitz=lipschitz)
        descend(optimizer, params)
        return optimizer

    def descend(optimizer, params):
        for _ in range(30):
            optimizer.zero_grad()
            sum(param @ param / 2 for param in params).backward()
            optimizer.step()

    frozen, x, alone = torch.ones(4), *(torch.ones(2, requires_grad=True) for _ in range(2))
    run([alone], [1, 2])
    optimizer = run([frozen, x], [3, 3, 3, 3, 1, 2])
    assert torch.equal(x, alone) and frozen.tolist() == [1] * 4
    descend(optimizer, [frozen.requires_grad_(), x])
    assert (frozen < 1).all()


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("blocks", [2, [[0, 1], [2, 3]]])
def test_the_default_device_does_not_matter(order, blocks):
    there, here = torch.arange(4.0), torch.arange(4.0)
    for x, default in ((there, "meta"), (here, "cpu")):
        torch.manual_seed(0)
        with torch.device(default):
            penalty = prox.GroupLasso(0.1, groups=[0, 0, 1, 1])
            settings = {"order": order, "blocks": blocks, "lipschitz": [2, 3], "prox": penalty}
            advance(CoordinateDescent([x], **settings), torch.clone, 4)
    assert torch.equal(there, here)
