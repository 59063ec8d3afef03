"""Whole solves on other devices, and on meta the steps between two convergence checks."""

import dataclasses

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.linalg.problems import F32, hermitian, randn, top_eigenvalues
from tests.support import ACCELERATORS, device
from torch_vr._numerics.lsqr import LSQR, Goals
from torch_vr._numerics.stacks import stack_of
from torch_vr.linalg import kaczmarz, power_method, spectral_norm
from torch_vr.linalg._eigen._functions import Functions
from torch_vr.linalg._eigen._operators import Operator
from torch_vr.linalg._kaczmarz._steps import RowRule, Stepper
from torch_vr.linalg._kaczmarz._sweeps import Correction, block_sweep, simultaneous_sweep
from torch_vr.linalg._kaczmarz._systems import Systems

DEVICES = ["lazy", *ACCELERATORS]


def assert_all_on(result, name):
    assert {getattr(result, f.name).device.type for f in dataclasses.fields(result)} == {name}


@pytest.mark.slow
@pytest.mark.parametrize("rule", [{}, {"method": "block", "sampling": "norm"}])
@pytest.mark.parametrize("name", DEVICES)
def test_kaczmarz(name, rule):
    A, b = randn(2, 12, 3, dtype=F32).requires_grad_(), randn(12, 1, dtype=F32)
    b = b if not rule else A.detach().sum(2, keepdim=True)
    moved = A.detach().to(device(name)).requires_grad_()
    result, wanted = kaczmarz(moved, b.to(name), **rule), torch.linalg.pinv(A) @ b
    result.x.sum().backward()
    wanted.sum().backward()
    assert_all_on(result, name)
    assert_close((result.x.cpu(), moved.grad.cpu()), (wanted, A.grad), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", DEVICES)
def test_eigensolvers(name):
    A = hermitian(5, dtype=F32)
    moved = A.to(device(name)).requires_grad_()
    for method in ("lanczos", "block"):
        result = power_method(moved, k=2, method=method)
        assert_all_on(result, name)
        assert_close(result.eigenvalues.cpu(), top_eigenvalues(A, 2), rtol=1e-4, atol=0)
    norm = spectral_norm(moved[:3])
    norm.value.backward()
    assert_all_on(norm, name)
    assert_close(moved.grad[:3].cpu(), torch.outer(norm.left, norm.right).cpu())


def on_meta(*shape):
    return torch.empty(shape, device="meta")


@pytest.fixture
def systems():
    """Built on the CPU, since setting up reads norms back, and then moved."""
    systems = Systems(stack_of(on_meta(2, 9, 4)), torch.ones(2, 3, 9), on_meta(2, 3, 4), 1e-5)
    systems.b, systems.weights = on_meta(2, 3, 9), on_meta(2, 1, 9)
    systems.active = np.ones((2, 3), bool)
    return systems


@pytest.mark.parametrize("size", [1, 3, 6])
@pytest.mark.parametrize("sampling", ["uniform", "greedy"])
def test_a_row_step_reads_nothing_back(systems, sampling, size):
    stepper = Stepper(systems, RowRule(sampling, size, 1.0, torch.Generator()))
    assert stepper.step(stepper.order(size).to("meta"), on_meta(2, 3, 1)).shape == (2, 2, 3, 1)


def test_conjugate_gradient_steps_read_nothing_back(systems):
    active = systems.mask(systems.active)
    for sweep in (block_sweep(systems, 4, 1.0), simultaneous_sweep(systems)):
        correction = Correction(sweep, systems, systems.b)
        correction.advance(active)
        assert correction.x.is_meta

    for factors in ((None, on_meta(2, 4, 4)), (on_meta(2, 1, 9), None)):
        solver = LSQR(systems.matrices, systems.b, systems.x, on_meta(2, 1, 1), *factors)
        assert solver.advance(2, Goals(*on_meta(4, 2, 3, 1)), active).is_meta


def test_lanczos_steps_read_nothing_back():
    operator = Operator(Functions(on_meta(30, 30).mv, None, 30, F32, "meta"), torch.Generator())
    krylov = operator.krylov(operator.start(2), 16)
    krylov.extend(3)
    assert krylov.done == 6 and krylov.projected.is_meta


def test_the_default_device_does_not_matter():
    A, x = torch.randn(2, 9, 3), torch.randn(2, 3, 1)
    sparse, b = A.to_sparse(), A @ x
    with torch.device("meta"):
        result = kaczmarz(sparse, b)
    assert_close(result.x, x, atol=1e-3, rtol=0)
