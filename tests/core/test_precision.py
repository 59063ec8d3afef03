"""Solvers switch TF32 off, and leave torch's settings exactly as they found them."""

import contextlib
import itertools

import pytest
import torch

from torch_vr._core.precision import exact_products

CPU, backends = torch.device("cpu"), torch.backends
LEVELS = backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul
CHOICES = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "everywhere": lambda: setattr(backends, "fp32_precision", "tf32"),
    "cuda": lambda: setattr(backends.cudnn, "fp32_precision", "tf32"),
    "matmul": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "cpu": lambda: setattr(backends.mkldnn.matmul, "fp32_precision", "bf16"),
}


@pytest.fixture(autouse=True)
def reset():
    def to_defaults():
        torch.set_float32_matmul_precision("highest")
        for level in LEVELS:
            level.fp32_precision = "none"

    yield to_defaults
    to_defaults()


def settings():
    found = [level.fp32_precision for level in LEVELS]
    with contextlib.suppress(RuntimeError):  # torch refuses once the two APIs disagree
        found.append(torch.get_float32_matmul_precision())
    return found


def test_every_mix_of_settings_is_suspended_and_restored(reset):
    def history(names, solve):
        reset()
        for name in names:
            CHOICES[name]()
        if solve:
            with pytest.raises(KeyError), exact_products(CPU):
                assert settings()[2:4] == ["ieee", "ieee"]
                raise KeyError
        after = settings()
        backends.fp32_precision = "ieee"  # what was inherited before must still be inherited
        return after, settings()

    for names in itertools.product(CHOICES, repeat=2):
        assert history(names, solve=True) == history(names, solve=False), names


def test_overlapping_solves_keep_it_off_until_the_last_ends():
    torch.set_float32_matmul_precision("high")
    first, second = contextlib.ExitStack(), contextlib.ExitStack()
    first.enter_context(exact_products(CPU))
    second.enter_context(exact_products(CPU))
    first.close()
    assert not backends.cuda.matmul.allow_tf32
    second.close()
    assert backends.cuda.matmul.allow_tf32
