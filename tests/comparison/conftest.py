import functools
import shlex
from pathlib import Path

import pytest

import torch_vr
from torch_vr.comparison._cli import main
from torch_vr.comparison._data import Notes, Request, load_file


@pytest.fixture
def compare(tmp_path):
    return functools.partial(torch_vr.compare, logdir=tmp_path, verbose=False)


@pytest.fixture
def few_measurements(monkeypatch):
    """On problems this small, measuring every pass would take longer than training."""
    monkeypatch.setattr("torch_vr.comparison._runner._MOST_POINTS", 2)


@pytest.fixture(autouse=True)
def _no_plot(request, monkeypatch):
    """Drawing takes longer than most comparisons here, so only the tests of it draw."""
    if request.path.name != "test_curves.py":
        monkeypatch.setattr("torch_vr.comparison._compare._write_plot", lambda *_: "")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("tiny.svm").write_text("1 1:1 2:-1\n-1 1:-1 3:2\n1 1:2\n-1 2:1\n-1\n" * 4)

    def run(line, status=0):
        assert main(["compare", *shlex.split(line)]) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def load(tmp_path):
    """Load paths, or files with these contents; give the data set and what was said."""

    def path_of(content, name):
        if content is None or isinstance(content, Path):
            return content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    def run(content, held_out=None, **options):
        notes, request = Notes(), Request(path_of(held_out, "test"), **options)
        dataset = load_file(path_of(content, "train"), request, notes)
        return dataset, "\n".join([*notes.done, *(f"warning: {d}" for d in notes.doubts)])

    return run
