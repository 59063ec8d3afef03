import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.linalg.problems import C128, F64, consistent, hermitian, in_layout, randn, with_spectrum
from torch_vr.linalg import kaczmarz, power_method, spectral_norm, svd

pytestmark = pytest.mark.usefixtures("tensor_path")


def leaves(*tensors):
    return tuple(tensor.clone().requires_grad_() for tensor in tensors)


def solve(A, b, x0=None):
    return kaczmarz(A, b, x0=x0).x


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize(("m", "n"), [(5, 2), (3, 3), (2, 4)])
def test_kaczmarz(m, n, dtype):
    inputs = leaves(randn(m, n, dtype=dtype), randn(m, dtype=dtype), randn(n, dtype=dtype))
    assert gradcheck(solve, inputs, fast_mode=dtype == C128)
    assert gradgradcheck(solve, inputs, fast_mode=True)


def test_kaczmarz_on_a_consistent_system_and_on_a_broadcast_batch():
    assert gradcheck(solve, leaves(*consistent(5, 2)[:2]))
    assert gradcheck(solve, leaves(randn(2, 1, 4, 3), randn(3, 4, 2), randn(3)), fast_mode=True)


def test_kaczmarz_where_the_rank_is_low_and_stays_so():
    inputs = leaves(randn(5, 2), randn(2, 4), randn(5))
    assert gradcheck(lambda U, V, b: solve(U @ V, b), inputs, fast_mode=True)


def assert_gradients_match(ours, reference, dense, layout):
    (A,), (whole,) = leaves(in_layout(dense, layout)), leaves(dense)
    ours(A).backward()
    reference(whole).backward()
    assert A.grad.layout == A.layout
    assert_close(A.grad.to_dense(), whole.grad * (dense != 0))


@pytest.mark.parametrize(
    ("batch", "layout"), [((), "coo"), ((), "csr"), ((2,), "coo"), ((1,), "csr")]
)
@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
def test_a_sparse_gradient_keeps_to_the_pattern(shape, batch, layout):
    dense = randn(*batch, *shape, dtype=C128) * (torch.rand(*batch, *shape) < 0.7)
    b = randn(shape[0], 1, dtype=C128)
    assert_gradients_match(
        lambda A: solve(A, b).abs().sum(),
        lambda A: (torch.linalg.pinv(A) @ b).abs().sum(),
        dense,
        layout,
    )
    assert_gradients_match(
        lambda A: spectral_norm(A).value.sum(),
        lambda A: torch.linalg.matrix_norm(A, 2).sum(),
        dense,
        layout,
    )


def test_values_and_vectors_of_a_csr_batch():
    def loss(U, S):
        return (U[..., 0, :2].square() * S[..., :2]).sum()

    assert_gradients_match(
        lambda A: loss((top := svd(A, k=2)).U, top.S),
        lambda A: loss(*torch.linalg.svd(A)[:2]),
        randn(1, 12, 5),
        "csr",
    )


def test_an_overflowed_gradient_passes_through():
    A, b = leaves(randn(5, 2), randn(5))
    (solve(A, b).sum() * math.inf).backward()
    assert not A.grad.isfinite().any() and not b.grad.isfinite().any()


def pairs(A, **options):
    result = power_method(A, **options)
    return result.eigenvalues, result.eigenvectors


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("k", [1, 2])
def test_power_method(k, dtype):
    assert gradcheck(lambda A: pairs(A, k=k), leaves(hermitian(4, dtype=dtype)))
    batch = leaves(randn(2, 6, 6, dtype=dtype))
    assert gradcheck(lambda X: pairs(X + X.mH, k=k), batch, fast_mode=True)


@pytest.mark.parametrize("layout", ["dense", "coo", "csr"])
def test_eigenvectors_match_eigh_on_a_larger_matrix(layout):
    dense, probe = with_spectrum([-9, 8, *torch.linspace(-7, 7, 60)]), randn(62)
    assert_gradients_match(
        lambda A: (probe @ pairs(A, k=2)[1]).square().sum(),
        lambda A: (probe @ torch.linalg.eigh(A).eigenvectors[:, [0, -1]]).square().sum(),
        dense,
        layout,
    )


def test_a_repeated_eigenvalue_gives_a_finite_gradient():
    (A,) = leaves(with_spectrum([3, 3, 1, 0]))
    values, vectors = pairs(A, k=2)
    (values.sum() + vectors.square().sum()).backward()
    assert_close(A.grad, (vectors @ vectors.T).detach())


def test_the_parameters_inside_a_function():
    def top(X):
        return pairs(lambda v: X.T @ (X @ v), size=3, dtype=F64)

    assert gradcheck(top, leaves(randn(4, 3)))


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("shape", [(4, 3), (2, 2, 5)])
def test_spectral_norm(shape, dtype):
    def triple(A):
        result = spectral_norm(A)
        return result.value, result.left, result.right

    assert gradcheck(triple, leaves(randn(*shape, dtype=dtype)), fast_mode=True)


def test_the_norm_of_zero_has_the_subgradient_zero():
    (A,) = leaves(torch.zeros(3, 2))
    spectral_norm(A).value.backward()
    assert not A.grad.any()


def test_a_second_derivative_of_an_eigenvalue_is_refused():
    (A,) = leaves(hermitian(4))
    (gradient,) = torch.autograd.grad(pairs(A)[0].sum(), A, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        gradient.square().sum().backward()


def test_a_matrix_changed_before_the_backward_pass_is_noticed():
    (A,) = leaves(hermitian(4))
    outputs = pairs(A)[1], solve(A, randn(4))
    A.detach().mul_(2)
    for output in outputs:
        with pytest.raises(RuntimeError, match="inplace operation"):
            output.sum().backward()
