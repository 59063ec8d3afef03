"""Fixtures for the optimizers' tests."""

import pytest
import torch


@pytest.fixture
def float64():
    """Make new tensors float64 for the length of a test."""
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(previous)
