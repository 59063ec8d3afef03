"""The power method itself, on one vector or on a block (subspace iteration)."""

import math

import torch
from torch import Tensor

from torch_vr._core.tensors import to_tensor
from torch_vr._numerics.vectors import norms
from torch_vr.linalg._eigen._lanczos import restarted_lanczos
from torch_vr.linalg._eigen._operators import Operator
from torch_vr.linalg._eigen._ritz import (
    Eigenpairs,
    Selection,
    check_symmetry,
    orthonormal,
    read_finite,
)

_PRODUCTS_PER_CHECK = 10
_SHIFT_TOL = 1e-2  # the accuracy of the spectral radius, when it is used as a shift


def _extract(
    operator: Operator, selection: Selection, basis: Tensor, products: Tensor, tol: float
) -> Eigenpairs:
    """The best k pairs in the span of an orthonormal basis (Rayleigh–Ritz)."""
    projected = read_finite(basis.conj() @ products.mT)
    if not operator.known_symmetric:
        check_symmetry(projected, tol)
    weights = to_tensor(selection.ritz_pairs(projected, tol)[1][:, : selection.k], basis)
    vectors = weights @ basis
    lengths = norms(vectors)
    return selection.certify(vectors / lengths, weights @ products / lengths)


def subspace_iteration(
    operator: Operator, selection: Selection, tol: float, max_iter: int, start: Tensor | int
) -> tuple[Eigenpairs, int]:
    """k eigenpairs from powers of A on a block, and the block products used.

    ``start`` is a warm start, or the number of random vectors.
    """
    basis = operator.start(start) if isinstance(start, int) else start
    is_biased = isinstance(start, Tensor) and not selection.sign
    width, used, before, shift = basis.shape[1], 0, math.inf, None
    if selection.sign and max_iter > 1:  # make the wanted eigenvalues the largest in magnitude
        either = Selection("magnitude", 1)
        top, used = restarted_lanczos(operator, either, _SHIFT_TOL, max_iter // 2)
        selection.radius, shift = either.radius, selection.sign * (1 + _SHIFT_TOL) * top.radius
    checked: list[Eigenpairs] = []
    while True:
        products = operator.times(basis)
        used += 1
        if used == max_iter or width == operator.size:
            # The last checked result may be far better than an iterate that oscillates between ±λ.
            last = _extract(operator, selection, basis, products, tol)
            return min([last, *checked], key=Eigenpairs.worst), used
        if tol > 0 and used % _PRODUCTS_PER_CHECK == 0:
            # With eigenvalues ±λ the iterates oscillate between two mixtures of the two
            # eigenvectors. Both eigenvectors are in the span of two successive iterates.
            both = orthonormal(torch.cat([basis, products], 1))
            pairs = _extract(operator, selection, both, operator.times(both), tol)
            used += 1
            worst = pairs.worst()
            stalled = before <= worst < 30 * torch.finfo(operator.dtype).eps
            if is_biased and not stalled:
                # That span also cancels a warm start's noise at the spectrum's other end, where
                # a larger eigenvalue may be growing. So the iterate itself must converge.
                pairs = _extract(operator, selection, basis, products, tol)
            if pairs.worst() <= tol or used == max_iter or stalled:
                return pairs, used
            before, checked = worst, [pairs]
        basis = orthonormal(products if shift is None else products + shift * basis)
