"""The built package works away from the checkout, without its extras and without writing."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest

from tests.support import ROOT
from tests.test_docs import python_blocks

WITHOUT_EXTRAS = (
    "import sys; sys.modules.update(dict.fromkeys(['sklearn', 'torchvision', 'scipy']))\n"
)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The sdist, and the wheel that is built from it, unpacked as pip would."""
    folder = tmp_path_factory.mktemp("built")
    shutil.copytree(ROOT / "torch_vr", folder / "torch_vr", ignore=shutil.ignore_patterns("__py*"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    subprocess.run([sys.executable, "-m", "build", "--no-isolation"], cwd=folder, check=True)
    with zipfile.ZipFile(next(folder.glob("dist/*.whl"))) as wheel:
        wheel.extractall(folder / "installed")
    return folder


def run(built, script, cwd, **env):
    variables = os.environ | {"PYTHONPATH": str(built / "installed")} | env
    variables.pop("NUMBA_CACHE_DIR", None)
    where = f"import torch_vr; assert torch_vr.__file__.startswith({json.dumps(str(built))})\n"
    command = [sys.executable, "-c", WITHOUT_EXTRAS + where + script]
    return subprocess.run(command, cwd=cwd, env=variables, capture_output=True, text=True)


def test_the_archives_hold_everything(built):
    def files(folder):
        return {path.relative_to(folder) for path in (folder / "torch_vr").rglob("*.*")}

    assert files(built / "installed") == files(built)
    with tarfile.open(next(built.glob("dist/*.tar.gz"))) as sdist:
        assert {"LICENSE", "py.typed"} <= {name.rpartition("/")[2] for name in sdist.getnames()}


def test_the_readme_runs_where_nothing_can_be_written(built, tmp_path):
    # Permissions do not stop root, but a file in the place of each cache folder stops everyone.
    for package in (built / "installed").rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    script = "".join(python_blocks(ROOT / "README.md"))
    script += (
        "from torch_vr.comparison._cli import main; sys.argv[1:] = ['compare']; sys.exit(main())"
    )
    blocked = str(tmp_path / "home" / "cache")
    done = run(built, script, tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked)
    assert (done.returncode, "pip install" in done.stderr) == (2, True), done.stderr
    assert "scikit-learn" in done.stderr
    for blocker in (built / "installed").rglob("__pycache__"):
        blocker.unlink()
