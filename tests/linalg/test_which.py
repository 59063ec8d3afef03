"""Either end of the spectrum, warm starts, and the spectral norm in half precision."""

import math

import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, strategies as st
from scipy.sparse.linalg import eigsh
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_vr
from tests.linalg.problems import F32, F64, hermitian, randn, with_spectrum
from torch_vr.linalg import hessian_eigenvalues, power_method, spectral_norm

ENDS = ["largest", "smallest"]


@pytest.mark.parametrize(
    ("which", "code"), [("magnitude", "LM"), ("largest", "LA"), ("smallest", "SA")]
)
def test_against_eigsh(which, code, either_path):
    A = hermitian(150) - 3 * torch.eye(150)
    ours = power_method(A, k=3, which=which).eigenvalues
    assert_close(ours.sort().values, torch.from_numpy(eigsh(A.numpy(), 3, which=code)[0]))


@given(st.integers(1, 30), st.integers(1, 4), st.sampled_from(ENDS), st.integers(-20, 20))
def test_any_size_and_shift(n, k, which, shift):
    torch.manual_seed(n)
    A, k = hermitian(2, n) + shift * torch.eye(n), min(k, n)
    values = torch.linalg.eigvalsh(A).sort(descending=which == "largest").values
    assert_close(power_method(A, k=k, which=which).eigenvalues, values[:, :k])


@pytest.mark.parametrize("method", ["block", "plain"])
@pytest.mark.parametrize(("which", "sign"), [("largest", 1), ("smallest", -1)])
def test_the_power_methods_reach_the_end_of_smaller_magnitude(which, sign, method):
    A = sign * with_spectrum([1, *torch.linspace(-9, -2, 30)])
    assert_close(power_method(A, which=which, method=method).eigenvalues.item(), float(sign))


def test_a_laplacians_zero_and_the_next():
    steps = sp.diags([-1.0, 1.0], [0, 1], (59, 60))
    values = power_method(steps.T @ steps, k=2, which="smallest").eigenvalues
    assert values.tolist() == pytest.approx([0, 2 - 2 * math.cos(math.pi / 60)], abs=1e-12)


@pytest.mark.parametrize(("which", "sign"), [("smallest", 1), ("largest", -1)])
def test_tiny_eigenvalues_get_advice_that_works(which, sign):
    A = sign * with_spectrum(torch.logspace(0, 9, 120))
    with pytest.warns(torch_vr.ConvergenceWarning, match="shift-invert"):
        power_method(A, which=which, max_iter=200)
    inverse = power_method(lambda v: torch.linalg.solve(A, v), size=120, dtype=F64, tol=1e-6)
    assert (1 / inverse.eigenvalues).item() == pytest.approx(sign, rel=1e-6)
    with pytest.warns(torch_vr.ConvergenceWarning, match="Raise max_iter"):
        power_method(-A, which=which, max_iter=3)


def test_gradients_at_the_small_end():
    def pairs(X):
        result = power_method(X + X.T, k=2, which="smallest")
        return result.eigenvalues, result.eigenvectors

    assert gradcheck(pairs, randn(5, 5).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("method", ["lanczos", "block"])
def test_a_warm_start_saves_products(method):
    A = with_spectrum([1.05, 1.02, *torch.linspace(0, 1, 200)])
    cold = power_method(A, k=2, method=method)
    warm = power_method(A + 1e-10 * hermitian(202), k=2, method=method, v0=cold.eigenvectors)
    assert_close(warm.eigenvalues, cold.eigenvalues)
    assert warm.iterations < 0.6 * cold.iterations


@pytest.mark.parametrize("method", ["lanczos", "plain"])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_wrong_start_does_not_mislead(dtype, method, either_path):
    A = torch.tensor([1.2, *torch.linspace(1, 0, 99)], dtype=dtype).diag()
    for guess in (torch.eye(100)[1], torch.zeros(100)):
        assert power_method(A, v0=guess, method=method).eigenvalues == pytest.approx(1.2, 1e-4)


@pytest.mark.parametrize("method", ["lanczos", "block", "plain"])
@pytest.mark.filterwarnings("ignore::torch_vr.ConvergenceWarning")
def test_a_start_at_the_wrong_end_does_not_converge_there(method):
    A = torch.cat([torch.ones(1), torch.linspace(-1.001, 0.3, 299)]).diag()
    for _ in range(4):
        result = power_method(A, v0=A[0], method=method, max_iter=300)
        assert result.eigenvalues < 0 or not result.converged


def test_a_warm_start_converges_between_paired_eigenvalues():
    A = torch.tensor([1, -1, *torch.linspace(-0.5, 0.5, 30)], dtype=F64).diag()
    result = power_method(A, v0=A[0], method="plain")
    assert result.eigenvalues.item() == pytest.approx(1) and result.iterations < 200


def test_starts_broadcast_and_may_be_fewer_than_k():
    A = hermitian(2, 9)
    for guess in (randn(9), randn(2, 9), randn(9, 2).numpy(), torch.ones(2, 9, 3)):
        assert_close(power_method(A, k=3, v0=guess).eigenvalues, power_method(A, k=3).eigenvalues)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "LA"}, "'largest'"),
        ({"v0": torch.ones(4)}, r"v0 must have shape \(3,\)"),
        ({"v0": torch.ones(3, 2)}, "at most k=1"),
        ({"v0": torch.ones(2, 3, 1)}, "v0 must have shape"),
        ({"v0": torch.full((3,), math.nan)}, "v0 must be finite"),
        ({"v0": torch.ones(3) * 1j}, "v0 must be real"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        power_method(torch.eye(3), **options)


def test_the_least_curvature_of_a_loss():
    x = torch.randn(20, 4)
    problem = torch_vr.FiniteSum(
        torch.nn.Linear(4, 1, bias=False),
        lambda model, data: model(data[0]).square().mean(),
        torch_vr.TensorLoader(x, batch_size=20),
    )
    least = hessian_eigenvalues(problem, which="smallest", v0=torch.ones(4)).eigenvalues
    assert_close(least, torch.linalg.eigvalsh(x.T @ x / 10)[:1], rtol=1e-3, atol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_spectral_norm_in_half_precision(dtype):
    A, eps = (300 * torch.randn(2, 40, 30)).to(dtype).requires_grad_(), torch.finfo(dtype).eps
    result = spectral_norm(A)
    result.value.sum().backward()
    assert result.converged.all() and result.value.dtype == result.left.dtype == dtype
    assert_close(result.value.float(), torch.linalg.matrix_norm(A.float(), 2), rtol=eps, atol=0)
    assert_close(A.grad, result.left[..., None] * result.right[:, None], rtol=0, atol=eps)
    with pytest.warns(torch_vr.ConvergenceWarning, match="rounding to torch.*pass A.float"):
        assert not spectral_norm(A, tol=1e-6).converged.any()


def test_a_norm_beyond_half_precision_is_refused():
    with pytest.raises(ValueError, match=r"overflows torch\.float16"):
        spectral_norm(torch.full((9, 9), 1e4).half())
