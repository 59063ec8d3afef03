import math

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from hypothesis import given, strategies as st
from torch.testing import assert_close

from tests.linalg.problems import (
    C64,
    C128,
    F32,
    F64,
    consistent,
    error,
    in_layout,
    matrix_file,
    randn,
)
from torch_vr import ConvergenceWarning
from torch_vr.linalg import kaczmarz

SAMPLINGS = ["cyclic", "uniform", "norm", "greedy"]
RULES = [
    {},
    *({"sampling": sampling} for sampling in SAMPLINGS),
    *({"sampling": sampling, "block_size": 5} for sampling in SAMPLINGS),
    {"method": "single", "relaxation": 1.3},
    {"method": "block"},
    {"method": "accelerated", "block_size": 1},
    {"method": "accelerated", "block_size": 7, "relaxation": 0.8},
]


def name(rule):
    return "-".join(map(str, rule.values())) or "default"


def problem(kind, dtype=F64):
    rows, rank, columns = {"tall": (40, 0, 6), "wide": (6, 0, 30), "deficient": (30, 3, 12)}[kind]
    if rank:
        return randn(rows, rank, dtype=dtype) @ randn(rank, columns, dtype=dtype)
    return randn(rows, columns, dtype=dtype)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES, ids=name)
@pytest.mark.parametrize("kind", ["tall", "wide", "deficient"])
def test_every_rule_gives_the_least_squares_solution_nearest_the_start(kind, rule):
    A = problem(kind)
    b = torch.stack([A @ randn(A.shape[1]), randn(len(A))], 1)
    x0 = randn(A.shape[1], 2)
    result = kaczmarz(A, b, x0=x0, **rule)
    assert error(result.x, x0 + torch.linalg.pinv(A) @ (b - A @ x0)) < 1e-8
    assert result.inconsistent.tolist() == [False, kind != "wide"]


@pytest.mark.slow
@pytest.mark.parametrize("rule", [RULES[i] for i in (0, 3, 4, 6, 8, 12)], ids=name)
@pytest.mark.parametrize("layout", ["dense", "coo"])
def test_complex_and_sparse_batches(layout, rule, either_path):
    A = randn(2, 24, 4, dtype=C128) * (torch.rand(2, 24, 4) < 0.6)
    A = torch.cat([A, 1j * A[..., :1]], -1)
    b = torch.cat([A @ randn(2, 5, 1, dtype=C128), randn(2, 24, 1, dtype=C128)], -1)
    result = kaczmarz(in_layout(A, layout), b, tol=1e-8, **rule)
    assert error(result.x, torch.linalg.pinv(A) @ b) < 1e-6


@pytest.mark.parametrize("layout", ["dense", "csr"])
@pytest.mark.parametrize(
    ("shape", "noise"),
    [((1500, 10), 0), ((1500, 10), 1e-7), ((1500, 10), 1), ((600, 270), 1), ((270, 600), 0)],
)
def test_the_default_matches_lapack_with_a_true_certificate(noise, shape, layout, either_path):
    A = randn(*shape) * (torch.rand(shape) < 0.3)
    b = A @ randn(shape[1]) + noise * randn(shape[0])
    result = kaczmarz(in_layout(A, layout), b)
    assert error(result.x, torch.linalg.lstsq(A, b[:, None], driver="gels").solution[:, 0]) < 1e-8
    assert result.inconsistent == (noise > 0 and shape[0] > shape[1])
    weigh = A.T.mv if result.inconsistent else torch.clone
    certificate = weigh(b - A @ result.x).norm() / weigh(b).norm()
    assert_close(result.residual, certificate, rtol=0.01, atol=1e-14)
    assert result.residual <= 1e-10


@pytest.mark.parametrize("kind", ["tall", "wide", "deficient"])
@pytest.mark.parametrize("rule", [{}, {"method": "accelerated", "block_size": 4}], ids=name)
@pytest.mark.parametrize("dtype", [F32, C64])
def test_single_precision(dtype, rule, kind, tensor_path):
    A = problem(kind, dtype)
    b = randn(len(A), dtype=dtype)
    result = kaczmarz(A, b, **rule)
    assert (result.x.dtype, result.residual.dtype) == (dtype, F32)
    assert error(result.x, torch.linalg.pinv(A, rtol=1e-5) @ b) < 2e-4


def test_single_precision_kernels_keep_their_digits_down_long_columns():
    A, b = randn(50_000, 5, dtype=F32), randn(50_000, dtype=F32)
    wanted = torch.linalg.lstsq(A.double(), b.double()[:, None]).solution[:, 0]
    assert error(kaczmarz(A, b).x, wanted) < 1e-5


@given(st.integers(1, 30), st.integers(1, 30), st.integers(0, 30), st.booleans())
def test_any_shape_and_rank(m, n, rank, sparse):
    torch.manual_seed(m + 31 * n)
    A, b = randn(m, rank) @ randn(rank, n), randn(m)
    result = kaczmarz(A.to_sparse() if sparse else A, b)
    assert_close(result.x, torch.linalg.pinv(A, rtol=1e-12) @ b, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("shape", [(30, 1, 2), (30, 15, 60)])
def test_faint_noise_does_not_leak_into_the_null_space(shape):
    m, rank, n = shape
    A = randn(10, m, rank) * torch.logspace(0, -2, rank) @ randn(10, rank, n)
    b = A @ randn(10, n, 20) + 1e-9 * randn(10, m, 20)
    assert error(kaczmarz(A, b).x, torch.linalg.pinv(A, rtol=1e-12) @ b) < 1e-7


@pytest.mark.parametrize("layout", ["dense", "coo"])
def test_gradients_through_the_kernels(layout):
    A, b = randn(400, 6).requires_grad_(), randn(400).requires_grad_()
    x = kaczmarz(in_layout(A, layout), b).x
    wanted = torch.linalg.pinv(A) @ b
    assert_close(*(torch.autograd.grad(each.sum(), (A, b)) for each in (x, wanted)))


class TestScaling:
    @pytest.mark.parametrize("rule", RULES[:5] + RULES[-3:], ids=name)
    def test_a_few_huge_rows_do_not_hide_the_others(self, rule):
        A, _, x = consistent(60, 10)
        A[:3] *= 1e8
        A[5::7] = 0
        assert error(kaczmarz(A, A @ x, tol=1e-6, **rule).x, x) < 1e-4

    @pytest.mark.parametrize("dtype", [F32, F64])
    def test_graded_rows_with_and_without_noise(self, dtype):
        A = randn(400, 8, dtype=dtype) * torch.logspace(-4, 4, 400, dtype=dtype)[:, None]
        b = torch.stack([A @ randn(8, dtype=dtype), 1e3 * randn(400, dtype=dtype)], 1)
        wanted = torch.linalg.lstsq(A.double(), b.double()).solution
        assert error(kaczmarz(A, b).x, wanted) < (1e-4 if dtype == F32 else 1e-9)

    def test_a_zero_row_with_a_right_side_is_inconsistent(self):
        A, b, x = consistent(20, 4)
        A[3] = 0
        result = kaczmarz(A, b)
        assert result.inconsistent and error(result.x, x) < 1e-10

    def test_graded_columns_with_noise(self):
        A = randn(500, 12) * torch.logspace(0, 8, 12)
        b = randn(500)
        assert error(A @ kaczmarz(A, b).x, A @ torch.linalg.pinv(A) @ b) < 1e-7

    @pytest.mark.parametrize("layout", ["dense", "coo"])
    @pytest.mark.parametrize("scale", [1e-200, 1e200])
    def test_extreme_magnitudes(self, scale, layout):
        A, b, x = consistent(2, 300, 4)
        A[0], b[0] = A[0] * scale, b[0] * scale
        assert error(kaczmarz(in_layout(A, layout), b).x, x) < 1e-9
        assert error(kaczmarz(in_layout(A[0], layout), b[0]).x, x[0]) < 1e-9

    @pytest.mark.parametrize("layout", ["dense", "csr"])
    def test_zeros(self, layout, either_path):
        A, x0 = randn(3, 8), randn(8)
        given_matrix, nothing = in_layout(A, layout), in_layout(0 * A, layout)
        assert not kaczmarz(given_matrix, torch.zeros(3, dtype=F64)).x.any()
        nearest = kaczmarz(given_matrix, torch.zeros(3, dtype=F64), x0=x0).x
        assert_close(nearest, x0 - torch.linalg.pinv(A) @ A @ x0)
        for rule in ({}, {"sampling": "norm"}, {"method": "block"}):
            assert_close(kaczmarz(nothing, randn(3), x0=x0, **rule).x, x0)

    def test_a_right_side_orthogonal_to_the_range(self):
        A = randn(30, 4)
        result = kaczmarz(A, torch.linalg.svd(A).U[:, -1])
        assert result.inconsistent and result.x.norm() < 1e-12


class TestBatches:
    @pytest.mark.parametrize(
        ("matrices", "sides", "solutions"),
        [
            ((), (9, 20), (4, 20)),
            ((3,), (9,), (3, 4)),
            ((3,), (3, 9), (3, 4)),
            ((3,), (9, 2), (3, 4, 2)),
            ((), (5, 9, 2), (5, 4, 2)),
            ((3, 1), (5, 9, 2), (3, 5, 4, 2)),
            ((1, 3), (5, 1, 9, 2), (5, 3, 4, 2)),
            ((0,), (9,), (0, 4)),
            ((), (9, 0), (4, 0)),
        ],
    )
    def test_shapes_broadcast(self, matrices, sides, solutions):
        A, b = randn(*matrices, 9, 4), randn(*sides)
        vector = sides[-1] == 9
        wanted = torch.linalg.pinv(A) @ (b[..., None] if vector else b)
        result = kaczmarz(A, b)
        assert_close(result.x, wanted.reshape(solutions))
        each = solutions[:-1] if vector else solutions[:-2] + solutions[-1:]
        assert result.residual.shape == result.converged.shape == result.iterations.shape == each

    def test_many_sides_of_a_tall_matrix(self):
        A, x = randn(1000, 10), randn(10, 40)
        result = kaczmarz(A.expand(2, -1, -1), A @ x)
        assert error(result.x, x.expand(2, -1, -1)) < 1e-9 and result.iterations.max() < 1000

    @pytest.mark.parametrize("rule", [{"method": "single"}, {"block_size": 3}], ids=name)
    def test_each_system_stops_by_itself(self, rule):
        A, _, x = consistent(3, 200, 6)
        A[1, :, 0] *= 0.2
        b = (A @ x[..., None])[..., 0]
        b[2] = 0

        def solve(chosen):
            generator = torch.Generator().manual_seed(0)
            return kaczmarz(A[chosen], b[chosen], generator=generator, **rule)

        together, alone = solve(slice(None)), solve(0)
        assert together.iterations[2] == 0 < 2 * together.iterations[0] < together.iterations[1]
        assert alone.iterations == together.iterations[0]
        assert_close(alone.x, together.x[0], rtol=0, atol=1e-14)

    @pytest.mark.parametrize("layout", ["dense", "coo"])
    def test_a_few_hard_systems_among_many(self, layout):
        A, b, _ = consistent(40, 300, 6)
        b[7] += randn(300)
        A[30, :, 1:] = A[30, :, :1] + 1e-3 * A[30, :, 1:]
        b[30] = A[30].sum(1)
        result = kaczmarz(in_layout(A, layout), b)
        assert error(result.x, (torch.linalg.pinv(A) @ b[..., None])[..., 0]) < 1e-7
        assert result.inconsistent.nonzero().tolist() == [[7]]

    def test_threads_share_a_large_batch(self, monkeypatch):
        monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
        A, b, x = consistent(250, 301, 64)
        assert error(kaczmarz(A, b, tol=1e-4).x, x) < 1e-3


class TestCost:
    def test_a_tall_system_is_read_once(self, monkeypatch):
        from torch_vr._numerics.compiled import CompiledDense

        passes = []
        for method in ("_along_rows", "_across_rows", "row_norms"):
            original = getattr(CompiledDense, method)
            monkeypatch.setattr(
                CompiledDense, method, lambda *args, f=original: passes.append(f) or f(*args)
            )
        A, b, x = consistent(20_000, 20)
        result = kaczmarz(A, b, tol=1e-8)
        assert len(passes) == 1 and result.iterations < 1500 and error(result.x, x) < 2e-8

    def test_a_solution_as_the_start_takes_no_step(self):
        A, b, x = consistent(300, 5)
        assert kaczmarz(A, b, x0=x).iterations == 0

    def test_a_column_that_one_row_alone_touches(self):
        A, _, x = consistent(5000, 5)
        A[1:, 0] = 0
        assert error(kaczmarz(A, A @ x).x, x) < 1e-8

    @pytest.mark.parametrize("order", ["C", "F"])
    def test_a_memory_mapped_matrix_is_not_copied(self, order, tmp_path):
        A, b, x = consistent(30_000, 40)
        np.save(tmp_path / "A.npy", np.asarray(A, order=order))
        mapped, noisy = np.load(tmp_path / "A.npy", mmap_mode="r"), b + randn(30_000)
        with torch.profiler.profile(profile_memory=True) as profile:
            result = kaczmarz(mapped, torch.stack([b, noisy], 1))
        assert max(event.self_cpu_memory_usage for event in profile.events()) < A.nbytes / 4
        assert error(result.x, torch.stack([x, torch.linalg.pinv(A) @ noisy], 1)) < 1e-9


class TestPublicMatrices:
    @pytest.mark.parametrize("layout", ["dense", "csr"])
    @pytest.mark.parametrize("file", ["ash219.mtx", "ash958.mtx", "well1033.mtx.gz"])
    def test_answers_match_lapack_and_lsqr(self, file, layout):
        A = matrix_file(file)
        noisy = matrix_file("well1033_rhs1.mtx.gz")[:, 0] if "well" in file else randn(len(A))
        b = torch.stack([A @ randn(A.shape[1]), noisy], 1)
        x = kaczmarz(in_layout(A, layout), b).x
        assert error(x, torch.linalg.lstsq(A, b, driver="gels").solution) < 1e-7
        sparse = scipy.sparse.csr_array(A.numpy())
        lsqr = scipy.sparse.linalg.lsqr(sparse, noisy.numpy(), atol=1e-13, btol=1e-13)[0]
        assert error(x[:, 1], torch.from_numpy(lsqr)) < 1e-7

    def test_a_badly_conditioned_matrix(self):
        A, b = matrix_file("illc1033.mtx.gz"), matrix_file("illc1033_rhs1.mtx.gz")
        result = kaczmarz(A.to_sparse(), b)
        assert result.converged and result.inconsistent
        assert error(result.x, torch.linalg.lstsq(A, b, driver="gels").solution) < 1e-9


class TestStoppingShort:
    @pytest.mark.parametrize("rule", RULES, ids=name)
    def test_max_iter_is_kept(self, rule):
        A, b, _ = consistent(30, 30)
        with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
            result = kaczmarz(A, b, max_iter=17, **rule)
        assert result.iterations <= 17 and not result.converged
        assert caught[0].filename == __file__

    @pytest.mark.parametrize("rule", [{}, {"method": "single"}], ids=name)
    def test_noise_without_the_extension_ends(self, rule):
        with pytest.warns(ConvergenceWarning, match="inconsistent, pass extended=True"):
            result = kaczmarz(randn(300, 5), randn(300), extended=False, **rule)
        assert result.iterations < 1000 * 300

    @pytest.mark.parametrize("noise", [0, 1])
    def test_a_tolerance_below_rounding_ends_early(self, noise):
        A = randn(300, 3, dtype=F32) @ randn(3, 8, dtype=F32)
        b = A @ randn(8, dtype=F32) + noise * randn(300, dtype=F32)
        with pytest.warns(ConvergenceWarning, match="rounding"):
            result = kaczmarz(A, b, tol=1e-12)
        assert result.iterations < 200 * 300
        assert error(result.x, torch.linalg.pinv(A, rtol=1e-5) @ b) < 1e-4


def test_randomness_follows_the_generator_and_the_inputs_are_left_alone():
    A, b, _ = consistent(400, 5)
    x0 = randn(5)
    copies, state = [t.clone() for t in (A, b, x0)], torch.get_rng_state()
    first, again, other = (
        kaczmarz(A, b, x0=x0, generator=torch.Generator().manual_seed(seed)).x for seed in (1, 1, 2)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert all(map(torch.equal, (A, b, x0), copies))


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("rule", [RULES[i] for i in (0, 3, 4, 10, 11)], ids=name)
@pytest.mark.parametrize("layout", ["dense", "coo"])
def test_a_non_finite_entry_is_found_even_in_a_row_that_no_step_meets(layout, rule, value):
    A, b, _ = consistent(5000, 3)
    A[4321, 1] = value
    for right in (b, 0 * b):
        with pytest.raises(ValueError, match="A must be finite"):
            kaczmarz(in_layout(A, layout), right, **rule)


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"b": torch.ones(4)}, ValueError, r"5 rows.*\(5, 3\).*\(4,\)"),
        ({"b": torch.ones(())}, ValueError, "5 rows"),
        ({"A": torch.ones(2, 5, 3), "b": torch.ones(3, 5, 1)}, ValueError, "broadcast"),
        ({"b": torch.full((5,), math.nan)}, ValueError, "b must be finite"),
        ({"x0": torch.full((3,), math.inf)}, ValueError, "x0 must be finite"),
        ({"x0": torch.ones(5)}, ValueError, r"x0.*\(3,\)"),
        ({"x0": torch.ones(2, 3)}, ValueError, "x0"),
        ({"b": torch.ones(5).double()}, TypeError, "dtype of A"),
        ({"b": torch.ones(5, device="meta")}, ValueError, "one device"),
        ({"A": torch.ones(5, 3).half()}, TypeError, "float32"),
        ({"A": [[1.0] * 3] * 5}, TypeError, "torch.Tensor"),
        ({"damping": -1}, ValueError, "damping"),
        ({"damping": 1, "extended": False}, ValueError, "needs extended=True"),
        ({"A": torch.ones(5)}, ValueError, "2 axes"),
        ({"A": torch.ones(5, 0)}, ValueError, "rows and columns"),
        ({"A": torch.ones(5, 3).to_sparse(1)}, ValueError, "dense axes"),
        ({"relaxation": 2}, ValueError, "relaxation"),
        ({"block_size": 0}, ValueError, "block_size"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"sampling": "random"}, ValueError, "'uniform'"),
        ({"method": "single", "block_size": 2}, ValueError, "one row"),
        ({"method": "accelerated", "sampling": "norm"}, ValueError, "fixed order"),
    ],
)
def test_bad_input(arguments, kind, message):
    with pytest.raises(kind, match=message):
        kaczmarz(**{"A": torch.ones(5, 3), "b": torch.ones(5)} | arguments)
