"""The stand-in GPU changes its process for good, so the tests on it get one of their own."""

import pytest
from torch.utils import backend_registration

from tests.support import run_python


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this version of torch cannot define a device in Python",
)
def test_everything_on_the_stand_in_gpu():
    options = "-q", "--tb=short", "-p", "no:cacheprovider"
    assert " passed" in run_python("-m", "pytest", "tests/devices/on_sim", *options)
