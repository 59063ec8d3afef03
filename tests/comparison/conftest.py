import functools

import pytest

import torch_vr


@pytest.fixture
def compare(tmp_path):
    return functools.partial(torch_vr.compare, logdir=tmp_path, verbose=False)


@pytest.fixture
def few_measurements(monkeypatch):
    """On problems this small, measuring every pass would take longer than training."""
    monkeypatch.setattr("torch_vr.comparison._runner._MOST_POINTS", 2)
