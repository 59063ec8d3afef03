"""One property suite over all geometries."""

import math

import pytest
import torch
from hypothesis import given, strategies as st

from tests.support import ACCELERATORS, device
from torch_vr import prox
from torch_vr.geometry import Entropy, Euclidean, Geometry, PNorm


def p_norm_potential(p):
    return lambda x: x.norm(p) ** 2 / (2 * (p - 1))


# The potential ψ, the norm in which it is 1-strongly convex, and membership of the set.
GEOMETRIES = {
    Entropy(): (lambda x: (x * x.log() - x).sum(), 1, lambda x: abs(x.sum() - 1) < 1e-12),
    Euclidean(): (p_norm_potential(2), 2, lambda x: True),
    Euclidean(prox.Box(-1, 1)): (p_norm_potential(2), 2, lambda x: x.abs().max() <= 1),
    PNorm(2): (p_norm_potential(2), 2, lambda x: True),
    PNorm(1.2): (p_norm_potential(1.2), 1.2, lambda x: True),
    PNorm(1.5, radius=1): (p_norm_potential(1.5), 1.5, lambda x: x.norm(1.5) <= 1 + 1e-12),
}
each = pytest.mark.parametrize("geometry", list(GEOMETRIES), ids=repr)
duals = st.lists(st.integers(-500, 500), min_size=4, max_size=4).map(
    lambda values: torch.tensor(values, dtype=torch.float64) / 100
)


def point(geometry, dual):
    return geometry.from_dual(geometry.project(dual))


@each
@given(dual=duals)
def test_the_maps_are_the_potentials_gradient_and_its_inverse(geometry, dual):
    potential, _, inside = GEOMETRIES[geometry]
    x = point(geometry, dual)
    assert inside(x)
    geometry.check(x)
    torch.testing.assert_close(geometry.to_dual(x), torch.func.grad(potential)(x))
    torch.testing.assert_close(geometry.to_dual(x), geometry.project(dual))


@each
@given(first=duals, second=duals)
def test_strongly_convex_in_its_norm(geometry, first, second):
    x, y = point(geometry, first), point(geometry, second)
    growth = (geometry.to_dual(x) - geometry.to_dual(y)) @ (x - y)
    assert growth >= (x - y).norm(GEOMETRIES[geometry][1]) ** 2 * (1 - 1e-9)


@each
@given(dual=duals, other=duals)
def test_the_projection_is_bregman_optimal(geometry, dual, other):
    x = point(geometry, dual)
    for rival in (point(geometry, other), point(geometry, dual + other / 100)):
        assert (dual - geometry.to_dual(x)) @ (rival - x) <= 1e-9


@pytest.mark.parametrize("make", [Entropy, lambda dim: PNorm(1.3, radius=0.1, dim=dim)])
def test_slices_are_independent(make):
    dual = torch.randn(3, 4)
    expected = torch.stack([point(make(0), column) for column in dual.T], dim=1)
    torch.testing.assert_close(point(make(0), dual), expected)
    whole = point(make(0), dual.flatten()).view(3, 4)
    torch.testing.assert_close(point(make(None), dual), whole)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_p_near_one_survives_float32(scale):
    geometry, x = PNorm(1.02), torch.tensor([1.0, -0.5, 0.0, 0.01])
    back = geometry.from_dual(geometry.to_dual(scale * x))
    torch.testing.assert_close(back / scale, x, atol=1e-5, rtol=1e-4)


@each
@pytest.mark.parametrize("name", ["meta", "lazy", *ACCELERATORS])
def test_other_devices(geometry, name):
    dual = torch.randn(3, 4)
    x = point(geometry, dual.to(device(name)))
    geometry.check(x)
    assert geometry.to_dual(x).device.type == name
    if name != "meta":
        torch.testing.assert_close(x.cpu(), point(geometry, dual))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Entropy().check(torch.tensor([0.5, 0.6])), "sums to 1.1"),
        (lambda: Entropy().check(torch.tensor([1.5, -0.5])), "entry -0.5"),
        (lambda: Entropy().check(torch.tensor([1.0, math.nan])), "entry nan"),
        (lambda: Entropy(0).check(torch.full((2, 4), 0.25)), "along dim=0"),
        (lambda: Entropy().check(torch.ones(2, 0)), "empty"),
        (lambda: Entropy(1).check(torch.ones(1)), "not an axis"),
        (lambda: PNorm(1), "p must be above 1"),
        (lambda: PNorm(3), "p must be at most 2"),
        (lambda: PNorm(1.5, radius=1).check(torch.ones(2)), "over radius"),
        (lambda: Euclidean(prox.L1(1)), "must be a set"),
        (lambda: Euclidean(prox.Simplex), "must be a set"),
        (lambda: Euclidean(prox.Simplex()).check(torch.ones(2)), "outside"),
        (Geometry, "abstract"),
    ],
)
def test_bad_input_names_its_cause(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()


def test_the_uniform_start_is_on_the_simplex_where_float16_rounds_coarsely():
    x = torch.full((50_000,), 1 / 50_000, dtype=torch.float16)
    Entropy().check(x)
    with pytest.raises(ValueError, match="sums to"):
        Entropy().check(1.01 * x)
