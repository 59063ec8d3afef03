"""Each proximal operator against the definition: optimality, contraction, known answers."""

import copy
import dataclasses
import io
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

import torch_vr
from tests.support import ACCELERATORS, device
from torch_vr import prox

NORMAL = torch.tensor([1.0, -2.0, 0.0, 0.5, 3.0], dtype=torch.float64)
A = torch.stack([NORMAL, NORMAL.flip(0), 2 * NORMAL, 0 * NORMAL])
B = torch.tensor([1.0, -1.0, 2.0, 0.0], dtype=torch.float64)

# Each operator with its penalty, or with its constraint's violation, written out for one vector.
PENALTIES = {
    prox.L1(0.7): lambda x: 0.7 * x.abs().sum(),
    prox.SquaredL2(0.7): lambda x: 0.35 * x @ x,
    prox.ElasticNet(0.7, 2.0): lambda x: 0.7 * x.abs().sum() + x @ x,
    prox.GroupLasso(0.7): lambda x: 0.7 * x.norm(),
    prox.GroupLasso(0.7, groups=[9, 4, 9, 4, 4]): lambda x: (
        0.7 * (x[[0, 2]].norm() + x[[1, 3, 4]].norm())
    ),
}
SETS = {
    prox.Box(-0.5, 1.0): lambda x: torch.maximum(-0.5 - x, x - 1).max(),
    prox.Box(upper=NORMAL): lambda x: (x - NORMAL).max(),
    prox.NonNegative(): lambda x: -x.min(),
    prox.L2Ball(1.5, dim=-1): lambda x: x.norm() - 1.5,
    prox.L1Ball(1.5, dim=-1): lambda x: x.abs().sum() - 1.5,
    prox.Simplex(2.0): lambda x: max(-x.min(), (x.sum() - 2).abs()),
    prox.Hyperplane(NORMAL, 2.0): lambda x: (x @ NORMAL - 2).abs(),
    prox.HalfSpace(NORMAL, -2.0): lambda x: x @ NORMAL + 2,
    prox.Affine(A, B): lambda x: (A @ x - B).abs().max(),
    prox.NullSpace(A): lambda x: (A @ x).abs().max(),
}
ALL = [*PENALTIES, *SETS]


def each(operators):
    return pytest.mark.parametrize("operator", list(operators), ids=lambda o: type(o).__name__)


vectors = st.lists(st.floats(-20, 20), min_size=5, max_size=5).map(
    lambda values: torch.tensor(values, dtype=torch.float64)
)
steps = st.floats(0.01, 10)


def test_every_operator_is_in_the_tables():
    assert {type(operator).__name__ for operator in ALL} == set(prox.__all__)


@each(PENALTIES)
@given(x=vectors, other=vectors, step=steps)
def test_a_penalty_step_is_optimal(operator, x, other, step):
    penalty, image = PENALTIES[operator], operator(x, step)
    torch.testing.assert_close(operator.value(x), penalty(x))
    # (x − image)/step must be a subgradient at the image; points close by are the sharp test.
    for point in (other, image + 1e-3 * other, image - 1e-3 * other, 0 * other):
        assert penalty(point) >= penalty(image) + (x - image) @ (point - image) / step - 1e-9


@each(SETS)
@given(x=vectors, other=vectors, step=steps)
def test_a_projection_is_feasible_nearest_and_idempotent(operator, x, other, step):
    violation, image = SETS[operator], operator(x, step)
    assert violation(image) <= 1e-11
    assert operator.value(image) == 0
    if violation(x) > 1e-3:
        assert operator.value(x) == math.inf
    elif violation(x) <= 0:
        torch.testing.assert_close(image, x, atol=1e-12, rtol=0)
    for point in (other, image + 1e-2 * other, image - 1e-2 * other):
        assert (x - image) @ (operator(point) - image) <= 1e-9
    torch.testing.assert_close(operator(image, step), image, atol=1e-12, rtol=0)


@each(ALL)
@given(x=vectors, y=vectors, step=steps)
def test_firmly_non_expansive(operator, x, y, step):
    difference = operator(x, step) - operator(y, step)
    assert difference @ difference <= difference @ (x - y) + 1e-9


@each(o for o in ALL if hasattr(o, "dim"))
@pytest.mark.parametrize("dim", [0, 1, -1])
def test_batches_equal_a_loop_over_slices(operator, dim):
    rows = torch.randn(2, 3, 5, dtype=torch.float64)
    expected = torch.stack([operator(row, 0.5) for row in rows.flatten(0, 1)]).view_as(rows)
    batched = dataclasses.replace(operator, dim=dim)
    torch.testing.assert_close(batched(rows.movedim(-1, dim), 0.5), expected.movedim(-1, dim))
    whole = dataclasses.replace(operator, dim=None)
    torch.testing.assert_close(whole(rows[0, 0, :, None], 0.5), expected[0, 0, :, None])


def test_simplex_matches_bisection_in_high_dimension():
    x = torch.randn(10_000, dtype=torch.float64)
    low, high = x.min() - 1, x.max()
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if (x - middle).clamp(min=0).sum() > 30 else (low, middle)
    torch.testing.assert_close(prox.Simplex(30)(x), (x - low).clamp(min=0))
    torch.testing.assert_close(prox.Simplex(30)(x.float()), (x - low).clamp(min=0).float())


@pytest.mark.parametrize("shift", [0, 1])
def test_many_small_weights_beside_a_large_one_keep_their_sum(shift):
    x = torch.cat([torch.tensor([0.99]), 1e-6 * torch.rand(50_000)]) + shift
    assert prox.Simplex()(x).double().sum() == pytest.approx(1, abs=1e-6)


def test_huge_entries_do_not_overflow_or_swallow_the_total():
    x = torch.tensor([3e30, 4e30, -1.0])
    assert prox.Simplex()(x).tolist() == prox.L1Ball()(x).tolist() == [0, 1, 0]
    torch.testing.assert_close(prox.L2Ball()(x), torch.tensor([0.6, 0.8, 0]))


def test_affine_matches_the_pseudoinverse_whatever_the_rows_scale():
    matrix, x = torch.randn(3, 8, dtype=torch.float64), torch.randn(8, dtype=torch.float64)
    b, scale = torch.randn(3, dtype=torch.float64), torch.tensor([1e-20, 1.0, 1e20])
    expected = x - matrix.pinverse() @ (matrix @ x - b)
    torch.testing.assert_close(prox.Affine(scale[:, None] * matrix, scale * b)(x), expected)


def test_rows_that_depend_on_each_other_up_to_float32_rounding_count_once():
    base, x = torch.randn(2, 8), torch.randn(8)
    matrix = torch.randn(5, 2) @ base
    torch.testing.assert_close(prox.NullSpace(matrix)(x), prox.NullSpace(base)(x))


@each(ALL)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_returns_a_new_tensor_of_the_inputs_dtype(operator, dtype):
    x = torch.randn(4, 5).to(dtype)
    before = x.clone()
    with torch.autocast("cpu"):
        image = operator(x, 0.5)
    torch.testing.assert_close(image, operator(x.double(), 0.5).to(dtype))
    assert operator.value(image).isfinite() and operator.value(image).dtype == dtype
    image.zero_()
    assert torch.equal(x, before)


@each(ALL)
@pytest.mark.parametrize("name", ["meta", "lazy", *ACCELERATORS])
def test_other_devices(operator, name):
    x = torch.randn(4, 5)
    image = operator(x.to(device(name)), torch.tensor(0.5, device=device(name)))
    value = operator.value(image)
    assert image.device.type == value.device.type == name
    if name != "meta":
        torch.testing.assert_close(image.cpu(), operator(x, 0.5))
        torch.testing.assert_close(value.cpu(), operator.value(image.cpu()))
    assert pickle.loads(pickle.dumps(operator)) == copy.deepcopy(operator) == operator


@each(ALL)
def test_a_checkpoint_brings_the_operator_back(operator):
    x, file = torch.randn(5), io.BytesIO()
    torch.save(torch_vr.SGD([x], prox=operator).state_dict(), file)
    optimizer = torch_vr.SGD([x])
    optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(optimizer.param_groups[0]["prox"](x, 0.5), operator(x, 0.5))


@each(ALL)
def test_zeros_empty_batches_and_nan(operator):
    assert operator(torch.zeros(5), 0.0).isfinite().all()
    assert operator(torch.zeros(0, 5)).shape == (0, 5)
    assert operator.value(torch.zeros(0, 5)) == 0
    assert operator(torch.full((5,), math.nan)).isnan().all()


@each(PENALTIES)
def test_a_penalty_has_the_subgradient_zero_at_zero(operator):
    x = torch.zeros(5, requires_grad=True)
    operator.value(x).backward()
    assert x.grad.tolist() == [0] * 5


def test_settings_are_copied_from_arrays_and_cannot_change():
    normal = np.array([1.0, 0.0])
    plane = prox.Hyperplane(normal, np.float32(3))
    normal[:] = 0
    assert plane == prox.Hyperplane([1, 0], 3) != prox.Hyperplane([1, 1], 3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plane.offset = 1


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: prox.L1(-1), "strength must be at least 0"),
        (lambda: prox.ElasticNet(1, math.nan), "l2 must be finite"),
        (lambda: prox.L1(1)(torch.ones(2), -1.0), "step must be at least 0"),
        (lambda: prox.L1(1)(torch.ones(2, dtype=torch.int64)), "floating-point"),
        (lambda: prox.GroupLasso(1, groups=[0.5]), "integer labels"),
        (lambda: prox.GroupLasso(1, groups=[0, 1])(torch.ones(3)), "2 labels"),
        (lambda: prox.Box(1, 0), "box is empty"),
        (lambda: prox.Box(math.inf), "box is empty"),
        (lambda: prox.Box([0, 2], [1, 1]), "box is empty"),
        (lambda: prox.Box([0, 0], [1, 1, 1]), "do not match"),
        (lambda: prox.Box(torch.zeros(2, 3))(torch.ones(3)), "do not fit"),
        (lambda: prox.Box(math.nan), "NaN"),
        (lambda: prox.Box("low"), "real numbers"),
        (lambda: prox.L2Ball(-1), "ball is empty"),
        (lambda: prox.L1Ball(1, dim=0.5), "dim must be an integer"),
        (lambda: prox.Simplex(0), "total must be above 0"),
        (lambda: prox.Simplex()(torch.ones(3, 0)), "simplex is empty"),
        (lambda: prox.Simplex(dim=2)(torch.ones(3, 2)), "not an axis"),
        (lambda: prox.Hyperplane([0, 0], 1), "must not be zero"),
        (lambda: prox.HalfSpace(torch.ones(2, 2)), "must be a vector"),
        (lambda: prox.Hyperplane([1, 1])(torch.ones(2, 1)), "vectors of 2 entries"),
        (lambda: prox.Affine([[1, 1], [2, 2]], [1, 3]), "affine set is empty"),
        (lambda: prox.Affine([[0, 0]], [1]), "affine set is empty"),
        (lambda: prox.Affine([[1, 1]], [1, 3]), "one entry for each"),
        (lambda: prox.NullSpace([1, 1]), "must be a matrix"),
    ],
)
def test_bad_input_names_its_cause(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()


@each(ALL)
def test_the_default_device_does_not_matter(operator):
    x = torch.randn(4, 5)
    with torch.device("meta"):
        rebuilt = dataclasses.replace(operator)
        image = rebuilt(x, 0.5)
        value = rebuilt.value(image)
    assert torch.equal(image, operator(x, 0.5)) and value == operator.value(image)


@each(ALL)
def test_differentiable_at_zero(operator):
    x = torch.zeros(5, requires_grad=True)
    operator(x, 0.5).sum().backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("groups", [None, [0, 0]])
def test_a_group_whose_norm_overflows_is_kept(groups):
    x = torch.tensor([3e30, 4e30])
    assert torch.equal(prox.GroupLasso(1, groups=groups)(x, 1.0), x)
