"""MirrorDescent: its iterates, its guarantee, and the dual point that it keeps."""

import copy
import math

import pytest
import torch

import torch_vr
from tests.support import ACCELERATORS, device
from torch_vr import MirrorDescent, prox, schedules
from torch_vr.geometry import Entropy, Euclidean, Geometry, PNorm


class Burg(Geometry):
    """ψ = −Σ log x."""

    def to_dual(self, x):
        return -1 / x

    from_dual = to_dual


def push(optimizer, gradient, steps=1):
    (x,) = optimizer.param_groups[0]["params"]
    x.grad = torch.as_tensor(gradient).to(x)
    for _ in range(steps):
        optimizer.step()


def link(x, p):
    return x.sign() * x.abs() ** (p - 1) * x.norm(p) ** (2 - p)


def normalised(x, dim):
    return x / x.sum(dim, keepdim=True)


@pytest.mark.parametrize(
    ("geometry", "update"),
    [
        (None, lambda x, move: normalised(x * move.exp(), 1)),
        (Entropy(0), lambda x, move: normalised(x * move.exp(), 0)),
        (Euclidean(), lambda x, move: x + move),
        (Euclidean(prox.Box(0.2, 0.4)), lambda x, move: (x + move).clamp(0.2, 0.4)),
        (PNorm(1.5), lambda x, move: link(link(x, 1.5) + move / 2, 3)),
        (Burg(), lambda x, move: 1 / (1 / x - move)),
    ],
)
def test_iterates_match_plain_lines(geometry, update, float64):
    x, expected = torch.full((3, 3), 1 / 3), torch.full((3, 3), 1 / 3)
    optimizer = MirrorDescent([x], 0.1, geometry=geometry, weight_decay=0.5)
    for gradient in torch.randn(20, 3, 3):
        push(optimizer, gradient)
        expected = update(expected, -0.1 * (gradient + 0.5 * expected))
        torch.testing.assert_close(x, expected, atol=1e-12, rtol=0)
        assert torch.equal(x.grad, gradient)


@pytest.mark.parametrize("kind", ["entropy", "euclidean", "p-norm"])
@pytest.mark.slow
def test_guarantee(kind, float64):
    """A linear objective, least at the first vertex, seen through noise of ±1 in each entry."""
    d, steps, runs, p = 50, 2000, 10, 1.25
    geometry, start, squared_radius, dual_norm, least = {
        "entropy": (Entropy(), 1 / d, math.log(d), math.inf, -1),
        "euclidean": (Euclidean(prox.Simplex()), 1 / d, 1 / 2, 2, -1),
        "p-norm": (PNorm(p, radius=1, dim=-1), 0.0, 1 / (2 * (p - 1)), p / (p - 1), -1),
    }[kind]
    cost = -torch.eye(d)[0]
    radius, bound = math.sqrt(squared_radius), (cost.abs() + 1).norm(dual_norm).item()
    lr = schedules.mirror_step(radius=radius, gradient_bound=bound, steps=steps)
    optimizer = MirrorDescent([torch.full((runs, d), start)], lr, geometry=geometry)
    mean = torch_vr.OutputRule(optimizer)
    for noise in 2 * torch.randint(2, (steps, runs, d)) - 1:
        push(optimizer, cost + noise)
    gap = (mean.values()[0] @ cost).mean() - least
    assert 0 <= gap <= radius * bound * math.sqrt(2 / steps) < 0.2


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("between", ["nothing", "swap", "checkpoint", "copy"])
def test_a_weight_that_underflowed_comes_back(dtype, between):
    x = torch.full((2,), 0.5, dtype=dtype)
    optimizer = MirrorDescent([x], 1.0)
    mean = torch_vr.OutputRule(optimizer)
    push(optimizer, [1e4, 0], 10)
    assert x.tolist() == [0, 1]
    if between == "swap":
        with mean.applied():
            assert x[0] > 0
    elif between == "checkpoint":
        saved = optimizer.state_dict()
        with pytest.warns(UserWarning, match="exactly zero"):
            optimizer = MirrorDescent([x], 1.0)
        optimizer.load_state_dict(saved)
    elif between == "copy":
        x, optimizer = copy.deepcopy((x, optimizer))
    push(optimizer, [0, 1e4], 10)
    assert x.tolist() == [0.5, 0.5]


def test_small_steps_add_up_in_half_precision():
    x = torch.full((2,), 0.5, dtype=torch.bfloat16)
    push(MirrorDescent([x], math.log(3) / 1000), [0, 1], 1000)
    assert x.tolist() == [0.75, 0.25]


@pytest.mark.parametrize("geometry", [Entropy(), Euclidean(), PNorm(1.5)])
@pytest.mark.parametrize("how", ["copy_", "data"])
def test_follows_a_parameter_that_was_set_outside(geometry, how):
    x = torch.full((3,), 1 / 3)
    optimizer = MirrorDescent([x], 0.5, geometry=geometry)
    push(optimizer, [0.3, 0.0, -0.2])
    moved = x[[0, 2, 1]]
    if how == "data":
        x.data = moved.clone()
    else:
        x.copy_(moved)
    push(optimizer, [0.1, 0.2, 0.3])
    push(MirrorDescent([moved], 0.5, geometry=geometry), [0.1, 0.2, 0.3])
    torch.testing.assert_close(x, moved)


def test_a_parameter_moved_out_of_the_set_is_an_error():
    x = torch.full((2,), 0.5)
    optimizer = MirrorDescent([x], 0.5)
    x.copy_(torch.tensor([1.5, -0.5]))
    with pytest.raises(ValueError, match="outside the set"):
        push(optimizer, [1.0, 0.0])


def test_a_checkpoint_keeps_a_built_in_geometry_and_asks_for_the_users_own():
    x = torch.full((2,), 0.5)
    optimizer, geometry = MirrorDescent([x], 1.0), Euclidean(prox.Box(upper=torch.ones(2)))
    optimizer.load_state_dict(MirrorDescent([x], 1.0, geometry=geometry).state_dict())
    assert optimizer.param_groups[0]["geometry"] == geometry
    with pytest.raises(ValueError, match="your own geometry"):
        optimizer.load_state_dict(MirrorDescent([x], 1.0, geometry=Burg()).state_dict())


@pytest.mark.parametrize("geometry", [Entropy(None), Euclidean(prox.Simplex()), PNorm(1.5)])
@pytest.mark.parametrize("name", ["meta", "lazy", *ACCELERATORS])
def test_other_devices(geometry, name):
    there, here = torch.full((4,), 0.25, device=device(name)), torch.full((4,), 0.25)
    for x in (there, here):
        push(MirrorDescent([x], 0.1, geometry=geometry), [1.0, 0.0, 2.0, -1.0], 2)
    assert there.device.type == name
    if name != "meta":
        torch.testing.assert_close(there.cpu(), here)


def test_bad_starts_and_geometries():
    optimizer = MirrorDescent([torch.ones(1)], 0.1)
    with pytest.raises(ValueError, match="on the simplex"):
        optimizer.add_param_group({"params": [torch.ones(3)]})
    assert len(optimizer.param_groups) == 1
    with pytest.raises(ValueError, match="simplex is empty"):
        MirrorDescent([torch.ones(0)], 0.1)
    with pytest.raises(TypeError, match="geometry must be an instance"):
        MirrorDescent([torch.ones(1)], 0.1, geometry="entropy")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [("SVRG", {}), ("SVRG", {"form": "mean"}), ("LooplessSVRG", {}), ("SAGA", {})],
)
def test_as_a_base_it_reaches_the_optimum_on_the_simplex(method, options, float64):
    A, b = torch.randn(32, 3), torch.randn(32, 1) / 2
    b += A.mean(1, keepdim=True)
    model = torch.nn.Linear(3, 1, bias=False)
    torch.nn.init.constant_(model.weight, 1 / 3)
    loader = torch_vr.TensorLoader(A, b, batch_size=8)
    problem = torch_vr.FiniteSum(model, lambda m, d: (m(d[0]) - d[1]).square().mean(), loader)
    optimizer = getattr(torch_vr, method)(
        model.parameters(), problem, 0.5, base=MirrorDescent, geometry=Entropy(1), **options
    )
    for epoch in range(40):
        if epoch == 20:
            optimizer.load_state_dict(optimizer.state_dict())
        for batch in loader:
            optimizer.zero_grad()
            optimizer.loss(batch).backward()
            optimizer.step()
    x = model.weight.detach()
    assert x.sum().item() == pytest.approx(1, abs=1e-12)
    torch.testing.assert_close(prox.Simplex()(x - problem.full_gradient()[0]), x, atol=1e-6, rtol=0)


def test_a_prox_in_a_group_is_refused():
    with pytest.raises(ValueError, match="takes no prox"):
        MirrorDescent([{"params": [torch.full((2,), 0.5)], "prox": prox.L1(1)}], 0.1)
