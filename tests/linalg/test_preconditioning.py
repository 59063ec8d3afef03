"""The default method on badly conditioned, badly scaled, singular and damped systems."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, strategies as st
from scipy.sparse.linalg import lsqr
from torch.autograd import gradcheck
from torch.testing import assert_close

from tests.linalg.problems import C128, F32, F64, error, in_layout, randn, with_spectrum
from torch_vr import ConvergenceWarning
from torch_vr._numerics.sketch import Sketch
from torch_vr._numerics.stacks import stack_of
from torch_vr.linalg import kaczmarz
from torch_vr.linalg._kaczmarz import _sketched


def conditioned(m, n, digits, *, coherent=False, rank=None, dtype=F64):
    rank = rank or min(m, n)
    left = torch.eye(m, rank) + 1e-6 * randn(m, rank) if coherent else randn(m, rank, dtype=dtype)
    U, V = torch.linalg.qr(left).Q, torch.linalg.qr(randn(n, rank, dtype=dtype)).Q
    return U * torch.logspace(0, -digits, rank, dtype=F64) @ V.mH


def sparse_random(m, n):
    return randn(m, n) * (torch.rand(m, n) < 0.1)


@pytest.fixture
def too_large_to_factor(monkeypatch):
    monkeypatch.setattr(_sketched, "_MOST_ENTRIES", 0)


@pytest.fixture
def small_sketch(monkeypatch):
    """Matrices as small as the tests' would be factorised whole."""
    monkeypatch.setattr(_sketched, "_ROWS_PER_COLUMN", (8,))


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize("layout", ["dense", "csr"])
def test_a_sketch_keeps_lengths(layout, coherent, either_path):
    U, sketch = conditioned(2000, 32, 0, coherent=coherent), Sketch(2000, 512, torch.Generator())
    values = torch.linalg.svdvals(sketch.apply(stack_of(in_layout(U, layout))))
    assert (values - 1).abs().max() < 2 * (32 / 512) ** 0.5


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize("digits", [0, 3, 8])
def test_the_passes_do_not_grow_with_the_condition_number(digits, coherent, small_sketch):
    A, x = conditioned(4200, 128, digits, coherent=coherent), randn(128)
    exact, noisy = kaczmarz(A, A @ x), kaczmarz(A, b := A @ x + randn(4200))
    assert error(exact.x, x) < max(1e-9, 10.0**digits * 1e-14) and not exact.inconsistent
    wanted = torch.linalg.lstsq(A, b[:, None], driver="gels").solution[:, 0]
    assert error(noisy.x, wanted) < max(1e-8, 10.0**digits * 1e-13) and noisy.inconsistent
    assert exact.iterations < 8 * len(A) and noisy.iterations < 40 * len(A)


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("shape", [(900, 20), (20, 900)])
def test_a_singular_sketch_gives_the_solution_nearest_the_start(
    shape, dtype, small_sketch, either_path
):
    A = torch.stack([conditioned(*shape, 4, rank=rank, dtype=dtype) for rank in (20, 13)])
    b, x0 = randn(2, shape[0], 2, dtype=dtype), randn(2, shape[1], 2, dtype=dtype)
    wanted = x0 + torch.linalg.pinv(A, rtol=1e-10) @ (b - A @ x0)
    assert error(kaczmarz(A, b, x0=x0).x, wanted) < 1e-8


@pytest.mark.parametrize(("dtype", "digits", "tol"), [(C128, 5, 1e-8), (F32, 2, 1e-3)])
def test_the_gram_matrix_as_the_metric(dtype, digits, tol, small_sketch, tensor_path):
    wide = torch.promote_types(dtype, F64)
    A = torch.stack([conditioned(1200, 70, digits, dtype=wide) for _ in range(2)])
    A, b = (A * torch.logspace(0, 1, 70)).to(dtype), randn(2, 1200, 3, dtype=dtype)
    result = kaczmarz(A, b)
    assert error(result.x, torch.linalg.lstsq(A.to(wide), b.to(wide), driver="gels").solution) < tol
    assert result.iterations.max() < 10 * 1200


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 9), st.booleans())
def test_any_shape_and_condition_number(m, n, digits, sparse):
    torch.manual_seed(m + 41 * n)
    A, b = conditioned(m, n, digits), randn(m)
    result = kaczmarz(A.to_sparse() if sparse else A, b)
    assert error(result.x, torch.linalg.pinv(A) @ b) < 1e-8 + 10.0**digits * 1e-13
    assert result.inconsistent == (m > n)


@pytest.mark.filterwarnings("ignore::torch_vr.ConvergenceWarning")
@pytest.mark.parametrize("layout", ["dense", "csr"])
@pytest.mark.parametrize(("n", "least", "dtype"), [(100, 1e-11, F64), (20, 1e-5, F32)])
def test_an_invertible_system_is_never_inconsistent(n, least, dtype, layout):
    A, b = with_spectrum([least] + [1] * (n - 1)).to(dtype), randn(n, dtype=dtype)
    result = kaczmarz(in_layout(A, layout), b)
    assert not result.inconsistent
    wanted = torch.linalg.solve(A.double(), b.double())
    assert error(result.x, wanted) < 3 * torch.finfo(dtype).eps / least


def test_only_the_default_tol_accepts_the_rounding_of_x():
    A, b = conditioned(30, 30, 9), randn(30)
    assert 1e-10 < kaczmarz(A, b).residual < 1e-6
    with pytest.warns(ConvergenceWarning, match="rounding for this matrix: raise tol$"):
        kaczmarz(A, b, tol=1e-10)


def test_a_wide_matrix_with_one_tiny_singular_value():
    U, _, V = torch.linalg.svd(randn(10, 50), full_matrices=False)
    A, b = U * torch.tensor([1.0] * 9 + [1e-10]).double() @ V, randn(10)
    assert error(kaczmarz(A, b).x, torch.linalg.pinv(A) @ b) < 1e-4


def test_gradients_of_a_badly_conditioned_system(small_sketch):
    A, b = conditioned(400, 8, 6).requires_grad_(), randn(400).requires_grad_()
    ours = torch.autograd.grad(kaczmarz(A, b).x.sum(), (A, b))
    wanted = torch.autograd.grad((torch.linalg.pinv(A) @ b).sum(), (A, b))
    assert max(map(error, ours, wanted)) < 1e-6


@pytest.mark.usefixtures("too_large_to_factor")
class TestWithoutAFactor:
    def test_a_singular_mesh_takes_about_the_steps_of_lsqr(self):
        bands = (sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], (n, n)) for n in (16, 31))
        A, b = sp.kron(np.ones((2, 2)), sp.kron(*bands)), randn(992).numpy()
        x, _, steps, *_ = lsqr(A, b, atol=1e-13, btol=1e-13, iter_lim=10_000)
        result = kaczmarz(A, b)
        assert error(result.x, torch.from_numpy(x)) < 1e-7
        assert result.iterations < 1.2 * steps * 992

    @pytest.mark.parametrize("noise", [0, 1])
    def test_badly_scaled_columns(self, noise, either_path):
        A, scales = sparse_random(400, 80), torch.logspace(0, 9, 80, dtype=F64)
        b = A @ randn(80) + noise * randn(400)
        result = kaczmarz((A * scales).to_sparse(), b)
        assert error(result.x * scales, torch.linalg.pinv(A) @ b) < 1e-8
        assert result.iterations < 1500 * 400

    def test_scaling_columns_must_not_lose_the_least_norm(self):
        A = sparse_random(400, 80)
        A[:, -1] = A[:, 0]
        A, b = A * torch.logspace(0, 4, 80), randn(400)
        assert error(kaczmarz(A.to_sparse(), b).x, torch.linalg.pinv(A) @ b) < 1e-7

    def test_badly_scaled_rows(self, either_path):
        A, b, scales = sparse_random(80, 200), randn(80), torch.logspace(0, 12, 80, dtype=F64)
        result = kaczmarz((scales[:, None] * A).to_sparse(), scales * b)
        assert error(result.x, torch.linalg.pinv(A) @ b) < 1e-8

    def test_the_advice_to_raise_max_iter_works(self):
        A, b = conditioned(50, 50, 2).to_sparse(), randn(50)
        with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
            assert kaczmarz(A, b, max_iter=2000).iterations == 2000
        assert kaczmarz(A, b, max_iter=20_000).converged


class TestDamping:
    @pytest.mark.parametrize("method", ["auto", "block"])
    @pytest.mark.parametrize("layout", ["dense", "coo"])
    @pytest.mark.parametrize("shape", [(2, 12, 5), (2, 5, 12)])
    def test_the_normal_equations_and_their_certificate(self, shape, layout, method):
        A, b = randn(*shape, dtype=C128), randn(shape[1], 3, dtype=C128)
        x0, gram = randn(shape[2], 1, dtype=C128), A.mH @ A + 4 * torch.eye(shape[2])
        result = kaczmarz(in_layout(A, layout), b, x0=x0, damping=2, method=method)
        right = A.mH @ b + 4 * x0
        assert error(result.x, torch.linalg.solve(gram, right)) < 1e-9
        certificate = (right - gram @ result.x).norm(dim=1) / right.norm(dim=1)
        assert_close(result.residual, certificate, rtol=0.01, atol=1e-14)

    @pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
    def test_it_is_scipys_damp(self, shape):
        A, b = sp.csr_array(sparse_random(*shape).numpy()), randn(shape[0]).numpy()
        wanted = lsqr(A, b, damp=0.3, atol=1e-14, btol=1e-14, iter_lim=1000)[0]
        assert error(kaczmarz(A, b, damping=0.3).x, torch.from_numpy(wanted)) < 1e-9

    @pytest.mark.parametrize("layout", ["dense", "coo"])
    @pytest.mark.parametrize(("m", "n"), [(4, 2), (2, 4)])
    def test_gradients(self, m, n, layout):
        def solve(A, b, x0):
            return kaczmarz(in_layout(A, layout), b, x0=x0, damping=0.5).x

        inputs = [t.requires_grad_() for t in (randn(m, n), randn(m), randn(n))]
        assert gradcheck(solve, inputs, fast_mode=True)
