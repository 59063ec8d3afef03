"""Small graphs, and plain computations to compare with."""

import itertools

import torch
from hypothesis import strategies as st


def random_graph(size, density=0.3, signed=False, batch=(), seed=0):
    generator = torch.Generator().manual_seed(seed)
    shape = (*batch, size, size)
    draw = torch.randn if signed else torch.rand
    weights = draw(shape, dtype=torch.float64, generator=generator)
    upper = (weights * (torch.rand(shape, generator=generator) < density)).triu(1)
    return upper + upper.mT


def cycle(size):
    forward = torch.eye(size, dtype=torch.float64).roll(1, 0)
    return forward + forward.T


def plain_cut(W, x):
    return (W.to_dense().double() * (x[:, None] != x[None, :])).sum() / 2


def best_cut(W):
    sides = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=len(W))), dtype=torch.float64)
    return ((W.sum() - ((sides @ W) * sides).sum(1)) / 4).max()


def assert_certified(W, relaxation):
    """The dual point is feasible and sums to the bound, by a dense eigensolver."""
    W, dual = W.to_dense().double(), relaxation.dual.double()
    slack = dual.diag_embed() - (W.sum(-1).diag_embed() - W) / 4
    assert (torch.linalg.eigvalsh(slack)[..., 0] >= -1e-13 * W.abs().sum(-1).amax(-1)).all()
    torch.testing.assert_close(
        dual.sum(-1).to(relaxation.dual.dtype), relaxation.upper_bound, atol=1e-12, rtol=1e-6
    )


@st.composite
def small_graphs(draw):
    size = draw(st.integers(1, 9))
    weight = st.sampled_from([0.0, 0.0, 1.0, -1.0, 0.3, 7.0, 1e-6, -250.0])
    entries = draw(st.lists(weight, min_size=size * size, max_size=size * size))
    upper = torch.tensor(entries, dtype=torch.float64).reshape(size, size).triu()
    return upper + upper.T
