"""The power method itself, on one vector or on a block (subspace iteration)."""

import math

import torch
from torch import Tensor

from torch_vr._core.tensors import to_tensor
from torch_vr._numerics.vectors import norms
from torch_vr.linalg._eigen._operators import SymmetricOperator
from torch_vr.linalg._eigen._ritz import (
    Eigenpairs,
    Selection,
    check_symmetry,
    orthonormal,
    read_finite,
)

_PRODUCTS_PER_CHECK = 10


def _extract(
    operator: SymmetricOperator,
    selection: Selection,
    basis: Tensor,
    products: Tensor,
    k: int,
    tol: float,
) -> Eigenpairs:
    """The best k pairs in the span of an orthonormal basis (Rayleigh–Ritz)."""
    projected = read_finite(basis.conj() @ products.mT)
    if not operator.known_symmetric:
        check_symmetry(projected, tol)
    weights = to_tensor(selection.ritz_pairs(projected, tol)[1][:, :k], basis)
    vectors = weights @ basis
    lengths = norms(vectors)
    return selection.certify(vectors / lengths, weights @ products / lengths)


def subspace_iteration(
    operator: SymmetricOperator,
    selection: Selection,
    basis: Tensor,
    k: int,
    tol: float,
    max_iter: int,
    shift: Tensor | None,
) -> tuple[Eigenpairs, int]:
    """The top k eigenpairs from powers of A + shift on ``basis``, and the block products used."""
    width, used, before = basis.shape[1], 0, math.inf
    checked: list[Eigenpairs] = []
    while True:
        products = operator.times(basis)
        used += 1
        if used == max_iter or width == operator.size:
            # The last checked result may be far better than an iterate that oscillates between ±λ.
            last = _extract(operator, selection, basis, products, k, tol)
            return min([last, *checked], key=Eigenpairs.worst), used
        if tol > 0 and used % _PRODUCTS_PER_CHECK == 0:
            # With eigenvalues ±λ the iterates oscillate between two mixtures of the two
            # eigenvectors. Both eigenvectors are in the span of two successive iterates.
            both = orthonormal(torch.cat([basis, products], 1))
            pairs = _extract(operator, selection, both, operator.times(both), k, tol)
            used += 1
            worst = pairs.worst()
            stalled = before <= worst < 30 * torch.finfo(operator.dtype).eps
            if worst <= tol or used == max_iter or stalled:
                return pairs, used
            before, checked = worst, [pairs]
        basis = orthonormal(products if shift is None else products + shift * basis)
