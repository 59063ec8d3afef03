"""QUBO and Ising problems against brute force."""

import math

import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, strategies as st

from torch_vr.maxcut import solve_qubo


def objective(Q, linear, x):
    return ((x @ Q.double()) * x).sum(-1) + x @ linear.double()


def least(Q, linear, domain):
    bits = (torch.arange(2 ** len(Q))[:, None] >> torch.arange(len(Q)) & 1).double()
    return objective(Q, linear, bits if domain == "binary" else 2 * bits - 1).min()


@pytest.mark.slow
@given(
    st.integers(1, 11),
    st.sampled_from(["binary", "spin"]),
    st.sampled_from([torch.float32, torch.float64, torch.int64]),
    st.sampled_from([torch.clone, torch.triu, torch.zeros_like]),
    st.booleans(),
)
def test_against_brute_force(n, domain, dtype, form, sparse):
    torch.manual_seed(n)
    Q, linear = form(5 * torch.randn(n, n)).to(dtype), (5 * torch.randn(n)).to(dtype)
    result = solve_qubo(Q.to_sparse() if sparse else Q, linear, domain=domain)
    best = least(Q, linear, domain)
    assert set(result.x.tolist()) <= ({0, 1} if domain == "binary" else {-1, 1})
    assert result.value.dtype == (dtype if dtype.is_floating_point else torch.float64)
    assert objective(Q, linear, result.x.double()).item() == pytest.approx(best.item())
    assert result.value.item() == pytest.approx(best.item())
    assert best - 0.3 * (Q.abs().sum() + 1e-3) <= result.lower_bound <= best + 1e-12


@pytest.mark.parametrize("domain", ["binary", "spin"])
def test_a_batch_shares_a_linear_term(domain, either_path):
    Q, linear = torch.randn(3, 5, 5, dtype=torch.float64), torch.randn(5)
    result = solve_qubo(Q, linear, domain=domain, sweeps=50)
    torch.testing.assert_close(result.value, torch.stack([least(q, linear, domain) for q in Q]))
    assert result.x.shape == (3, 5) and (result.lower_bound <= result.value).all()


def test_the_bound_is_tight_where_the_entries_are_independent():
    result = solve_qubo(sp.diags([-2.0, 3.0, -1.0]))
    assert result.x.tolist() == [1, 0, 1] and result.lower_bound.item() == pytest.approx(-3, 1e-3)


@pytest.mark.parametrize(
    ("Q", "options", "message"),
    [
        (torch.ones(2, 3), {}, "Q must be a square"),
        (torch.full((2, 2), math.nan), {}, "Q must be finite"),
        (torch.eye(2), {"domain": "ising"}, "'spin'"),
        (torch.eye(2), {"linear": torch.ones(3)}, "one entry for each row"),
        (torch.eye(2), {"linear": torch.full((2,), math.inf)}, "linear must be finite"),
        (torch.eye(2), {"reads": 3}, "reads"),
    ],
)
def test_bad_input(Q, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve_qubo(Q, **options)
