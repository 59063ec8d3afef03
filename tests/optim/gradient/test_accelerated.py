"""AcceleratedGradient: its iterates, its guarantee, restarts and backtracking."""

import copy
import math

import pytest
import torch

from tests.support import ACCELERATORS, device
from torch_vr import AcceleratedGradient, prox


def closure_for(optimizer, loss_fn):
    def closure():
        optimizer.zero_grad()
        loss = loss_fn(*optimizer.param_groups[0]["params"])
        loss.backward()
        return loss

    return closure


def minimise(loss_fn, start, steps, lr, **options):
    x = start.clone().requires_grad_()
    optimizer = AcceleratedGradient([x], lr, **options)
    for _ in range(steps):
        optimizer.step(closure_for(optimizer, loss_fn))
    optimizer.finish()
    return x.detach(), optimizer.param_groups[0]["lr"]


@pytest.mark.parametrize("restart", [False, True])
def test_iterates_match_plain_fista(restart, float64):
    A, b = torch.randn(12, 6), torch.randn(12)
    parts = [torch.zeros(n, requires_grad=True) for n in (2, 4)]
    optimizer = AcceleratedGradient(parts, 0.02, weight_decay=0.1, prox=prox.L1(1), restart=restart)
    closure = closure_for(optimizer, lambda *parts: (A @ torch.cat(parts) - b).square().sum() / 2)
    x, y, k, restarts = torch.zeros(6), torch.zeros(6), 0, 0
    for _ in range(30):
        new = torch.nn.functional.softshrink(y - 0.02 * (A.T @ (A @ y - b) + 0.1 * y), 0.02)
        if restart and (y - new) @ (new - x) > 0:
            k, restarts = 0, restarts + 1
        x, y, k = new, new + k / (k + 3) * (new - x), k + 1
        optimizer.step(closure)
        with optimizer.solution():
            torch.testing.assert_close(torch.cat(parts), x, atol=1e-12, rtol=0)
        torch.testing.assert_close(torch.cat(parts), y, atol=1e-12, rtol=0)
    assert bool(restarts) == restart


@pytest.mark.parametrize("strength", [0, 1e-4])
@pytest.mark.parametrize("backtracking", [False, True])
def test_guarantee(strength, backtracking, float64):
    """Gradient descent misses this bound fourfold."""
    curvature, steps = torch.logspace(-4, 0, 40), 300
    optimum = (1 - strength / curvature).clamp(min=0)
    penalty = prox.L1(strength)

    def smooth(x):
        return curvature @ (x - 1).square() / 2

    first = 37.0 if backtracking else 1.0
    x, lr = minimise(smooth, torch.zeros(40), steps, first, prox=penalty, backtracking=backtracking)
    gap = smooth(x) + penalty.value(x) - smooth(optimum) - penalty.value(optimum)
    assert lr > 0.5
    assert 0 <= gap <= 2 * optimum.square().sum() / (min(lr, 1) * steps**2)


def test_restarts_give_a_linear_rate(float64):
    curvature = torch.logspace(-2, 0, 10)
    plain, restarted = (
        minimise(lambda x: curvature @ x.square() / 2, torch.ones(10), 250, 1.0, restart=restart)[0]
        for restart in (False, True)
    )
    assert restarted.norm() < 1e-8 < 1e-4 < plain.norm()


@pytest.mark.parametrize("noise", [0, 1])
def test_float32_rounding_at_the_optimum_does_not_shrink_the_rate(noise):
    A = torch.randn(40, 10) * torch.logspace(-1, 0, 10)
    b = A @ torch.randn(10) + noise * torch.randn(40)
    options = {"backtracking": True, "restart": True}
    x, lr = minimise(lambda x: (A @ x - b).square().sum() / 2, torch.zeros(10), 300, 1.0, **options)
    assert lr >= 0.5 / torch.linalg.matrix_norm(A, 2) ** 2
    torch.testing.assert_close(x, A.pinverse() @ b, atol=1e-4, rtol=1e-4)


def test_backtracking_retreats_from_an_undefined_loss():
    x, _ = minimise(
        lambda x: (x - x.log()).sum(),
        torch.tensor([2.0]),
        40,
        64.0,
        backtracking=True,
        restart=True,
    )
    assert x.item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("fault", ["raises", "nan"])
def test_a_failed_search_changes_nothing(fault):
    x = torch.zeros(2, requires_grad=True)
    optimizer = AcceleratedGradient([x], 1.0, backtracking=True)

    def loss_fn(x):
        if x.any() and fault == "raises":
            raise RuntimeError("no step is welcome")
        return x.sum() + (math.nan if x.any() else 0)

    with pytest.raises(RuntimeError, match="no step"):
        optimizer.step(closure_for(optimizer, loss_fn))
    assert (x.tolist(), x.grad.tolist(), optimizer.param_groups[0]["lr"]) == ([0, 0], [1, 1], 1)


def test_the_solution_is_feasible_where_the_extrapolation_is_not():
    x = torch.ones(1, requires_grad=True)
    optimizer = AcceleratedGradient([x], 0.6, prox=prox.NonNegative())
    x.detach().fill_(0.9)
    with optimizer.solution():
        assert x.item() == pytest.approx(0.9)
    for _ in range(2):
        optimizer.step(closure_for(optimizer, torch.sum))
    with pytest.raises(RuntimeError, match="inside solution"), optimizer.solution():
        assert x.item() == 0
        optimizer.step()
    assert x.item() == pytest.approx(-0.075)


@pytest.mark.parametrize("name", ["meta", "lazy", *ACCELERATORS])
def test_restarts_run_on_other_devices(name):
    there, here = (
        minimise(lambda x: x.square().sum(), start, 5, 0.4, restart=True, prox=prox.Box(-1, 1))[0]
        for start in (torch.ones(2, device=device(name)), torch.ones(2))
    )
    assert there.device.type == name
    if name != "meta":
        torch.testing.assert_close(there.cpu(), here)


def test_backtracking_needs_a_closure_that_returns_the_loss():
    optimizer = AcceleratedGradient([torch.ones(1)], 1.0, backtracking=True)
    with pytest.raises(ValueError, match="needs a closure"):
        optimizer.step()
    with pytest.raises(ValueError, match="finite loss"):
        optimizer.step(lambda: None)


@pytest.mark.parametrize("backtracking", [False, True])
def test_a_step_hook_fires_once(backtracking):
    x, fired = torch.ones(2, requires_grad=True), []
    optimizer = AcceleratedGradient([x], 0.1, backtracking=backtracking)
    optimizer.register_step_post_hook(lambda *_: fired.append(True))
    optimizer.step(closure_for(optimizer, lambda x: x @ x))
    assert fired == [True]


def test_a_copy_made_at_the_solution_can_step():
    optimizer = AcceleratedGradient([torch.ones(1)], 0.5)
    with optimizer.solution():
        twin = copy.deepcopy(optimizer)
    (x,) = twin.param_groups[0]["params"]
    x.grad = torch.ones(1)
    twin.step()
    assert x.item() == 0.5


@pytest.mark.parametrize("name", ["restart", "backtracking"])
def test_a_setting_of_all_groups_is_not_ignored_in_one(name):
    with pytest.raises(ValueError, match=f"{name} holds for all groups"):
        AcceleratedGradient([{"params": [torch.ones(1)], name: True}], 0.1)
