"""The truncated SVD against LAPACK's full one."""

import math

import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_vr
from tests.linalg.problems import C64, C128, F32, F64, in_layout, randn, with_spectrum
from torch_vr.linalg import power_method, svd


def with_values(values, rows, dtype=F64):
    values = torch.as_tensor(values, dtype=F64)
    left, right = (torch.linalg.qr(randn(n, len(values))).Q for n in (rows, len(values)))
    return (left * values @ right).to(dtype)


def assert_right(result, A, tol=None):
    """The values are the largest, the vectors orthonormal, and the certificate true."""
    U, S, V, k = result.U, result.S, result.Vh.mH, result.S.shape[-1]
    tol = tol or (1e-10 if S.dtype == F64 else 1e-5)
    exact = torch.linalg.svdvals(A.to(torch.promote_types(A.dtype, F64)))
    top = exact[..., :1].clamp_min(1e-300)
    assert result.converged.all() and U.dtype == V.dtype == A.dtype
    assert ((S - exact[..., :k]).abs() <= tol * top).all()
    for vectors in (U, V):
        assert (vectors.mH @ vectors - torch.eye(k)).abs().max() < tol
    A, U, V = (t.to(torch.promote_types(A.dtype, F64)) for t in (A, U, V))
    errors = [(M @ x - y * S[..., None, :]).norm(dim=-2) for M, x, y in ((A, V, U), (A.mH, U, V))]
    assert ((torch.maximum(*errors) / top - result.residual).abs() < tol / 4).all()


@given(
    st.integers(1, 40), st.integers(1, 40), st.integers(1, 40), st.integers(0, 40), st.booleans()
)
def test_any_shape_and_rank(m, n, k, rank, center):
    torch.manual_seed(m * n)
    A = randn(2, m, rank) @ randn(2, rank, n)
    assert_right(svd(A, k=min(k, m, n), center=center), A - center * A.mean(-2, keepdim=True))


@pytest.mark.parametrize("dtype", [F32, F64, C64, C128])
@pytest.mark.parametrize("shape", [(90, 60), (3, 60, 90)])
def test_dtypes(dtype, shape, tensor_path):
    assert_right(svd(A := randn(*shape, dtype=dtype), k=7), A)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 3, 30])
def test_a_large_matrix_is_searched_in_blocks(k):
    assert_right(svd(A := randn(2000, 300, dtype=F32) + 1, k=k), A)


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
@pytest.mark.parametrize("shape", [(80, 30), (30, 80)])
@pytest.mark.parametrize("center", [False, True])
def test_sparse(layout, shape, center, either_path):
    A = randn(*shape).relu()
    assert_right(svd(in_layout(A, layout), k=5, center=center), A - center * A.mean(0))


@pytest.mark.slow
def test_centring_leaves_a_sparse_matrix_sparse():
    scales = torch.ones(200_000, dtype=F64)
    scales[:2] = torch.tensor([5.0, 3.0])
    result = svd(sp.diags(scales.numpy()), k=2, center=True)
    assert_close(result.S, scales[:2], rtol=1e-5, atol=0)
    assert result.U.sum(0).abs().max() < 1e-9


def test_centring_keeps_the_digits_under_a_large_mean():
    A = randn(200, 20, dtype=F32) + 1000
    A[:, 0] = 20241225.0
    assert_right(svd(A, k=3, center=True), (A.double() - A.double().mean(0)).float())


def test_centring_does_not_overflow():
    A = 1e35 * randn(300, 8, dtype=F32) + 1e37
    assert_right(svd(A, k=2, center=True), (A.double() - A.double().mean(0)).float())


@pytest.mark.parametrize(("batch", "layout"), [((), "csr"), ((2,), "coo")])
@pytest.mark.parametrize("mean", [2000.0, 20241225.0])
def test_centring_a_sparse_matrix_with_a_large_column(mean, batch, layout, either_path):
    A = randn(*batch, 500, 40, dtype=F32) * (torch.rand(*batch, 500, 40) < 0.2)
    A[..., 0] += mean
    A[..., 1:, 1] += 1
    given_matrix = in_layout(A, layout).requires_grad_()
    result = svd(given_matrix, k=3, center=True)
    assert_right(result, (A.double() - A.double().mean(-2, keepdim=True)).float())
    (gradient,) = torch.autograd.grad(result.S.sum(), given_matrix)
    assert_close(gradient.to_dense(), result.U @ result.Vh * (A != 0))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    A, eps = (randn(2, 50, 30) + 3).to(dtype), torch.finfo(dtype).eps
    result, exact = svd(A, k=3, center=True), svd(A.double(), k=3, center=True)
    assert result.converged.all() and result.U.dtype == result.residual.dtype == dtype
    assert_close(result.S.double(), exact.S, rtol=eps, atol=0)


@pytest.mark.parametrize("solver", [svd, power_method])
def test_entries_too_small_to_multiply_are_refused(solver, either_path):
    with pytest.raises(ValueError, match=r"too small for torch\.float32.*use float64"):
        solver(torch.full((300, 300), 2e-45))


@pytest.mark.parametrize("shape", [(50, 20), (2, 20, 50)])
def test_a_pair_of_functions(shape):
    A = randn(*shape, dtype=C128)
    pair = [lambda v, M=M: (M @ v[..., None])[..., 0] for M in (A, A.mH)]
    assert_right(svd(pair, k=4, size=shape, dtype=C128), A)
    assert_right(svd(pair, size=shape, dtype=C128, center=True), A - A.mean(-2, keepdim=True))


@pytest.mark.parametrize(("dtype", "digits"), [(F32, 7), (F64, 14)])
@pytest.mark.parametrize("kind", ["graded", "one outlier"])
def test_values_too_small_to_be_squared(dtype, digits, kind, either_path):
    flat = torch.cat([torch.ones(1), 10 ** (-0.6 * digits) * torch.linspace(1, 0.1, 99)])
    values = torch.logspace(0, -3 * digits, 100) if kind == "graded" else flat
    assert_right(svd(A := with_values(values, 150, dtype), k=30), A)


@pytest.mark.parametrize("repeats", [2, 3, 9])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_value_counts_as_often_as_it_repeats(repeats, dtype, either_path):
    values = torch.cat([torch.full((repeats,), 3.0), torch.logspace(0.3, -3, 150)]).to(dtype)
    assert_right(svd(values.diag(), k=repeats + 2), values.diag())
    assert_close(power_method(-values.diag(), k=repeats + 2).eigenvalues, -values[: repeats + 2])


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_scales(scale, either_path):
    assert_right(svd(A := randn(30, 20, dtype=F32) * scale, k=3), A)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(7, 5), (2, 5, 7)])
@pytest.mark.parametrize(
    ("form", "dtype"), [("dense", F64), ("dense", C128), ("sparse", F64), ("functions", C128)]
)
def test_gradients(dtype, shape, form):
    def factors(A):
        options = {"k": 2, "center": True, "generator": torch.Generator().manual_seed(0)}
        if form == "functions":
            pair = [
                lambda v, f=f: (f(A) @ v[..., None])[..., 0] for f in (torch.clone, torch.adjoint)
            ]
            result = svd(pair, size=shape, dtype=dtype, **options)
        else:
            result = svd(A.to_sparse() if form == "sparse" else A, **options)
        return result.U, result.S, result.Vh

    assert gradcheck(factors, randn(*shape, dtype=dtype).requires_grad_(), fast_mode=True)


def test_the_gradient_of_close_small_values_is_that_of_the_full_svd():
    A = with_values([1, 0.0102, 0.01, *torch.linspace(0.005, 0, 10)], 20).requires_grad_()
    target = randn(13)
    found, exact = (
        torch.autograd.grad((Vh[1] @ target) ** 2, A)[0]
        for Vh in (svd(A, k=3, tol=1e-5).Vh, torch.linalg.svd(A, full_matrices=False).Vh)
    )
    assert (found - exact).norm() < 1e-2 * exact.norm()


def test_a_value_of_zero_has_a_finite_gradient():
    A = torch.ones(4, 3, dtype=F64, requires_grad=True)
    svd(A, k=3).S.sum().backward()
    assert_close(A.grad, A.detach() / 12**0.5)


def test_values_of_zero_add_nothing_to_the_gradient_of_the_approximation():
    A, weights = with_values([3, 2, 0, 0, 0, 0], 20).requires_grad_(), randn(20, 6)
    exact, beyond_the_rank = (
        torch.autograd.grad((top.U * top.S @ top.Vh * weights).sum(), A)
        for top in (svd(A, k=2), svd(A, k=4))
    )
    assert_close(beyond_the_rank, exact)


def test_the_approximation_has_a_gradient_where_its_values_repeat():
    def approximation(A):
        top = svd(A, k=3)
        return top.U * top.S @ top.Vh

    assert gradcheck(approximation, with_values([3, 3, 2, 1], 6).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("max_iter", [1, 2, 7])
def test_stopping_short_warns(max_iter):
    with pytest.warns(torch_vr.ConvergenceWarning, match="Raise max_iter"):
        result = svd(randn(200, 200), k=4, max_iter=max_iter)
    assert not result.converged and result.iterations <= max_iter


def test_a_tolerance_below_rounding_warns():
    with pytest.warns(torch_vr.ConvergenceWarning, match="use float64"):
        assert svd(randn(90, 90, dtype=F32), k=4, tol=1e-12).residual.max() < 1e-5


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (torch.ones(3, 2), {"k": 3}, "at most the shorter side of A, 2"),
        (torch.ones(3, 2), {"k": 0}, "k must"),
        (torch.ones(3, 2), {"size": (3, 2)}, "a matrix has its own"),
        (torch.ones(0, 2), {}, "not be empty"),
        (torch.full((3, 2), math.nan), {}, "must be finite"),
        (torch.sin, {}, "pair of functions"),
        ((torch.clone, torch.clone), {}, r"size=\(m, n\)"),
        ((torch.clone, torch.clone), {"size": (3, 2)}, r"\(2,\) into \(3,\)"),
        ((torch.clone, torch.neg), {"size": (3, 3)}, "must be the adjoint"),
    ],
)
def test_bad_input(A, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        svd(A, **options)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("beyond", "k"), [(1.001, 1), (1.0001, 1), (1.003, 3)])
def test_an_isolated_eigenvalue_does_not_hide_a_larger_one_at_the_other_end(sign, beyond, k):
    values = sign * torch.cat([torch.arange(k, 0, -1), torch.linspace(-beyond, 0.3, 299)]).double()
    for _ in range(40):
        assert power_method(values.diag(), k=k).eigenvalues[-1].item() == pytest.approx(values[k])


def test_a_narrow_search_takes_fewer_products_than_a_full_block():
    A = with_spectrum(torch.linspace(0, 1, 300))
    cold, wide = (power_method(A, k=12, v0=v0) for v0 in (None, randn(300, 12)))
    assert_close(cold.eigenvalues, wide.eigenvalues)
    assert cold.iterations < wide.iterations
