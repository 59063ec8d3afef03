import math
import sys

import pytest
import scipy.sparse.linalg
import torch
from hypothesis import given, strategies as st
from torch.testing import assert_close

import torch_vr
from tests.linalg.problems import (
    C64,
    C128,
    F32,
    F64,
    hermitian,
    in_layout,
    matrix_file,
    randn,
    top_eigenvalues,
    with_spectrum,
)
from torch_vr import ConvergenceWarning
from torch_vr.linalg import hessian_eigenvalues, power_method, spectral_norm

METHODS = [("lanczos", 1), ("lanczos", 3), ("block", 3), ("plain", 1)]
BULK = torch.linspace(-0.5, 0.5, 40).tolist()
SPECTRA = {
    "negative": [-3, 2, -1, *BULK],
    "repeated": [2, 2, 2, 2, *BULK],
    "clustered": [1 + 2e-3, 1 + 1e-3, 1, *BULK],
    "tight cluster": [1 + 2e-12, 1 + 1e-12, 1, *BULK],
    "paired": [2, -2, 1, -1, *BULK],
    "rank one": [5, 0, 0] + [0] * 30,
    "identity": [1] * 30,
    "zero": [0] * 30,
}


def residual(A, result):
    vectors, values = result.eigenvectors, result.eigenvalues
    return (A @ vectors - vectors * values[..., None, :]).norm(dim=-2) / values[..., :1].abs()


@pytest.mark.parametrize(("method", "k"), METHODS)
@pytest.mark.parametrize("name", SPECTRA)
def test_awkward_spectra(name, method, k, either_path):
    # One vector separates eigenvalues 0.1% apart only after tens of thousands of products.
    tol = 1e-4 if (name, method) == ("clustered", "plain") else 1e-10
    A = with_spectrum(SPECTRA[name])
    result = power_method(A, k=k, method=method, tol=tol)
    wanted = torch.tensor(SPECTRA[name][:k], dtype=F64)
    assert_close(result.eigenvalues, wanted, atol=10 * tol, rtol=0)
    assert_close(result.eigenvectors.T @ result.eigenvectors, torch.eye(k, dtype=F64))
    assert (A @ result.eigenvectors - result.eigenvectors * wanted).norm() < 50 * tol


@pytest.mark.parametrize(("method", "k"), METHODS)
def test_a_reflection_has_only_paired_eigenvalues(method, k):
    result = power_method(with_spectrum([1, -1] * 15), k=k, method=method)
    assert_close(result.eigenvalues, torch.ones(k, dtype=F64))


def test_a_cluster_larger_than_the_first_basis(either_path):
    values = torch.cat([1 + 1e-8 * torch.rand(43, dtype=F64), torch.rand(87, dtype=F64)])
    result = power_method(torch.diag(values))
    assert result.eigenvalues.item() == pytest.approx(values.max().item(), abs=1e-10)


def test_a_slow_end_of_the_spectrum_overtakes_a_quick_one():
    diagonal = torch.cat([torch.ones(1), torch.linspace(-1.003, 0, 3000)]).double()
    result = power_method(lambda v: diagonal * v, size=3001, dtype=F64, tol=1e-3)
    assert result.eigenvalues.item() == pytest.approx(-1.003, abs=1e-3)


def test_a_spike_hidden_from_the_start_vector_is_found():
    diagonal = torch.ones(200_000)
    diagonal[7] = 2
    result = power_method(lambda v: diagonal * v, size=len(diagonal), tol=1e-2, max_iter=15)
    assert result.eigenvalues.item() == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("dtype", "layout"), [(F32, "dense"), (F64, "dense"), (C128, "dense"), (F64, "coo")]
)
def test_batches_match_lapack_and_carry_a_true_certificate(dtype, layout, either_path):
    A = hermitian(2, 3, 60, dtype=dtype)
    result = power_method(in_layout(A, layout), k=2)
    assert result.eigenvectors.shape == (2, 3, 60, 2) and result.eigenvectors.dtype == dtype
    assert result.converged.shape == result.iterations.shape == (2, 3)
    assert_close(result.eigenvalues, top_eigenvalues(A, 2), rtol=1e-5, atol=0)
    assert_close(result.residual, residual(A, result), rtol=0.01, atol=5 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("view", [lambda A: A, lambda A: A.mT, lambda A: A.mH])
def test_complex_views(view):
    A = view(hermitian(41, dtype=C128))
    assert residual(A, power_method(A)).item() < 1e-10


def test_complex64(tensor_path):
    A = hermitian(30, dtype=C64)
    assert_close(power_method(A).eigenvalues, top_eigenvalues(A, 1), rtol=1e-5, atol=0)


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
def test_compressed_layouts(layout):
    A = hermitian(30)
    assert_close(power_method(in_layout(A, layout)).eigenvalues, top_eigenvalues(A, 1))


@given(n=st.integers(1, 40), k=st.integers(1, 6), levels=st.integers(1, 8), data=st.data())
def test_any_multiplicities(n, k, levels, data):
    torch.manual_seed(n)
    values = data.draw(st.lists(st.integers(-levels, levels), min_size=n, max_size=n))
    A, k = torch.diag(torch.tensor(values, dtype=F64)), min(k, n)
    wanted = torch.tensor(sorted(map(abs, values), reverse=True)[:k], dtype=F64)
    assert_close(power_method(A, k=k).eigenvalues.abs(), wanted)
    assert_close(power_method(A.mv, k=k, size=n, dtype=F64).eigenvalues.abs(), wanted)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_magnitudes(scale):
    A = hermitian(30, dtype=F32)
    assert_close(power_method(A * scale).eigenvalues / scale, top_eigenvalues(A, 1))
    assert_close(spectral_norm(A * scale).value / scale, torch.linalg.matrix_norm(A, 2))


def test_a_large_matrix_is_shared_between_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    u = randn(1801)
    assert_close(power_method(torch.outer(u, u)).eigenvalues[0], u @ u)
    assert_close(spectral_norm(torch.outer(u, u[:900])).value, u.norm() * u[:900].norm())


@pytest.mark.parametrize("name", ["1138_bus.mtx", "bcsstk13.mtx"])
def test_public_matrices_match_scipy(name):
    A = matrix_file(name)
    wanted = scipy.sparse.linalg.eigsh(scipy.sparse.csr_array(A.numpy()), 4, tol=1e-12)[0]
    result = power_method(in_layout(A, "csr"), k=4)
    assert_close(result.eigenvalues, torch.from_numpy(wanted).flip(0), rtol=1e-10, atol=0)


@pytest.mark.filterwarnings("ignore::torch_vr.ConvergenceWarning")
class TestTheory:
    def test_plain_iterates(self):
        A, seen = hermitian(20), []

        def product(v):
            seen.append(v)
            return A @ v

        result = power_method(product, size=20, dtype=F64, method="plain", tol=0, max_iter=25)
        v = seen[0]
        for _ in range(24):
            v = A @ v / (A @ v).norm()
        assert len(seen) == result.iterations == 25
        assert_close(result.eigenvalues[0], v @ A @ v)

    def mean_error(self, values, products, method):
        A = torch.diag(values).repeat(200, 1, 1)
        result = power_method(A, method=method, tol=0, max_iter=products + 1)
        return (1 - result.eigenvalues).mean()

    @pytest.mark.parametrize("products", [5, 20])
    def test_rate_with_a_gap(self, products):
        values = torch.tensor([1.0] + [0.7] * 49, dtype=F64)
        bound = math.sqrt(49 * math.pi / 2) * 0.7**products
        assert 0 < self.mean_error(values, products, "plain") <= bound

    @pytest.mark.parametrize("products", [10, 40])
    def test_rate_with_no_gap(self, products):
        values = torch.linspace(0, 1, 50, dtype=F64)
        bound = (1 + math.log(math.sqrt(49 * math.pi / 2)) + math.log(products)) / products
        plain = self.mean_error(values, products, "plain")
        assert 0 < plain <= bound
        assert self.mean_error(values, products, "lanczos") < plain / 3


class TestFunctions:
    @pytest.mark.parametrize("max_iter", [1, 2, 7])
    def test_max_iter_bounds_the_products(self, max_iter):
        A, calls = hermitian(50, dtype=F32), []
        with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
            result = power_method(lambda v: calls.append(0) or A @ v, size=50, max_iter=max_iter)
        assert len(calls) == result.iterations == max_iter and not result.converged
        assert caught[0].filename == __file__

    def test_half_precision_is_symmetric_enough(self):
        A = with_spectrum([4, *BULK]).bfloat16()
        result = power_method(A.mv, size=41, dtype=torch.bfloat16, tol=1e-2, max_iter=15)
        assert result.eigenvalues.item() == pytest.approx(4, rel=0.02)

    def test_noise_ends_the_run_early(self):
        A = with_spectrum([4, *BULK])
        with pytest.warns(ConvergenceWarning, match="stopped falling"):
            result = power_method(lambda v: A @ v + 1e-6 * randn(41), size=41, dtype=F64)
        assert result.iterations < 200 and abs(result.eigenvalues - 4) < 1e-4

    def test_a_function_may_work_in_place_and_reuse_its_output(self):
        diagonal, buffer = torch.arange(1.0, 21), torch.empty(20)
        result = power_method(lambda v: buffer.copy_(v.mul_(diagonal)), size=20, k=2)
        assert_close(result.eigenvalues, torch.tensor([20.0, 19.0]))

    def test_a_batch(self):
        diagonals = torch.rand(3, 10)
        result = power_method(lambda v: diagonals * v, size=(3, 10))
        assert_close(result.eigenvalues[:, 0], diagonals.amax(1))

    def test_numba_is_not_needed(self, monkeypatch):
        for module in (
            "numba",
            "torch_vr._numerics.compiled",
            "torch_vr._numerics.kernels.lanczos",
        ):
            monkeypatch.setitem(sys.modules, module, None)  # so that importing it fails
        assert power_method(lambda v: 2 * v, size=1).eigenvalues == 2


def test_hessian_eigenvalues_match_the_whole_hessian():
    x, y = randn(23, 3), randn(23, 1)
    model = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    problem = torch_vr.FiniteSum(
        model.double(),
        lambda model, data: (model(data[0]) - data[1]).square().mean(),
        torch_vr.TensorLoader(x, y, batch_size=10),
    )

    def loss(flat):
        first, first_bias, second, second_bias = flat.split([12, 4, 4, 1])
        hidden = torch.tanh(x @ first.view(4, 3).T + first_bias)
        return (hidden @ second + second_bias - y[:, 0]).square().mean()

    flat = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    wanted = top_eigenvalues(torch.autograd.functional.hessian(loss, flat), 3)
    assert_close(hessian_eigenvalues(problem, k=3, tol=1e-8).eigenvalues, wanted)
    assert_close(power_method(problem).eigenvalues, wanted[:1])


@pytest.mark.parametrize("layout", ["dense", "coo"])
@pytest.mark.parametrize(("shape", "dtype"), [((2, 50, 7), F64), ((7, 50), C128), ((1, 5), F64)])
def test_spectral_norm(shape, dtype, layout, either_path):
    A = randn(*shape, dtype=dtype)
    result = spectral_norm(in_layout(A, layout))
    value, u, v = result.value[..., None, None], result.left[..., None], result.right[..., None]
    assert_close(result.value, torch.linalg.matrix_norm(A, 2))
    assert_close(A @ v, value * u)
    assert_close(A.mH @ u, value * v)


def test_spectral_norm_of_zero_and_of_a_public_matrix():
    assert spectral_norm(torch.zeros(3, 4)).value == 0
    A = matrix_file("illc1033.mtx.gz")
    assert_close(spectral_norm(A.to_sparse()).value, torch.linalg.matrix_norm(A, 2))


def test_randomness_follows_the_generator_and_leaves_no_sign():
    A, state = hermitian(30), torch.get_rng_state()
    first, again, other = (
        power_method(A, k=2, generator=torch.Generator().manual_seed(seed)).eigenvectors
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert_close(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_autocast_does_not_lower_the_precision(tensor_path):
    A = hermitian(30, dtype=F32)
    with torch.autocast("cpu"):
        result = power_method(A)
    assert_close(result.eigenvalues, top_eigenvalues(A, 1))


def test_asymmetry_from_rounding_is_accepted():
    A = with_spectrum([4, *BULK], F32).double()
    assert not torch.equal(A, A.T)
    for given_matrix in (A, A.to_sparse()):
        assert_close(power_method(given_matrix).eigenvalues, top_eigenvalues((A + A.T) / 2, 1))


def spoiled(value):
    A = torch.eye(50, dtype=F64)
    A[3, 40] = value
    return A


@pytest.mark.parametrize(
    ("A", "options", "kind", "message"),
    [
        (spoiled(0.01), {}, ValueError, "symmetric.*spectral_norm"),
        (spoiled(0.01).to_sparse(), {}, ValueError, "symmetric.*spectral_norm"),
        (torch.eye(3, dtype=C128) * 1j, {}, ValueError, "Hermitian"),
        (torch.ones(9, 9).triu().mv, {"size": 9}, ValueError, "symmetric.*spectral_norm"),
        (torch.ones(3, 4), {}, ValueError, "square.*spectral_norm"),
        (spoiled(math.nan), {}, ValueError, "finite"),
        (spoiled(math.inf).to_sparse(), {}, ValueError, "finite"),
        (lambda v: v / 0, {"size": 3}, ValueError, "finite"),
        (lambda v: v / 0, {"size": 30, "method": "plain"}, ValueError, "finite"),
        (lambda v: v[1:], {"size": 3}, ValueError, r"shape \(3,\)"),
        (lambda v: None, {"size": 3}, TypeError, "return a tensor"),
        (lambda v: v, {}, TypeError, "size="),
        ([[1.0]], {}, TypeError, "torch.Tensor"),
        (torch.ones(3), {}, ValueError, "2 axes"),
        (torch.ones(0, 0), {}, ValueError, "empty"),
        (torch.eye(3).long(), {}, TypeError, "float32"),
        (torch.eye(3), {"size": 3}, TypeError, "describe a function"),
        (torch.eye(3), {"k": 4}, ValueError, "at most"),
        (torch.eye(3), {"k": 2, "method": "plain"}, ValueError, "block"),
        (torch.eye(3), {"tol": -1}, ValueError, "tol"),
    ],
)
def test_bad_input(A, options, kind, message):
    with pytest.raises(kind, match=message):
        power_method(A, **options)


def test_bad_input_to_the_others():
    with pytest.raises(ValueError, match="finite"):
        spectral_norm(spoiled(math.nan))
    with pytest.raises(TypeError, match="FiniteSum"):
        hessian_eigenvalues(torch.eye(3))


@pytest.mark.parametrize("seed", range(6))
def test_a_function_that_is_the_identity_but_for_rounding(seed):
    torch.manual_seed(seed)
    Q = torch.linalg.qr(torch.randn(30, 30, dtype=F64)).Q
    vectors = power_method((Q @ Q.T).mv, k=5, size=30, dtype=F64).eigenvectors
    assert_close(vectors.T @ vectors, torch.eye(5, dtype=F64), atol=1e-13, rtol=0)


def test_a_plain_run_that_stops_short_does_not_return_a_swinging_iterate():
    A = torch.tensor([2, -2, 1.99, 0.5], dtype=F64).diag()
    with pytest.warns(torch_vr.ConvergenceWarning):
        result = power_method(A, method="plain", max_iter=50)
    assert result.eigenvalues.abs().item() == pytest.approx(2, abs=0.01)
