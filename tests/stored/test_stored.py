"""What was stored with each release opens, and goes on as it did."""

import copy
import functools
import io
import pickle
import re

import pytest
import torch

from tests.models import assert_identical
from tests.optim.registry import ENTRIES
from tests.optim.test_conformance import Run
from tests.stored.samples import (
    ADAPTIVE_RUNS,
    FOLDER,
    OPTION_RUNS,
    PINNED_RUNS,
    PINNED_STEPS,
    POINT,
    RUNS,
    STEPS_A_PASS,
    checkpoint,
    plain,
    vote,
)
from tests.support import run_python
from tests.test_public_api import public
from torch_vr.optim._checkpoint import FORMAT_VERSION

VERSIONS = range(1, FORMAT_VERSION + 1)


@functools.cache
def stored(kind, version):
    return torch.load(FOLDER / f"{kind}_{version}.pt", weights_only=True)


def each(kind):
    return [(version, name) for version in VERSIONS for name in stored(kind, version)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "version", "name"),
    [(kind, *row) for kind in ("layers", "options") for row in each(kind) if row[1] in RUNS],
)
def test_a_run_goes_on_as_it_did(kind, version, name):
    saved, run = stored(kind, version)[name], (RUNS if kind == "layers" else OPTION_RUNS)[name]()
    for part_name, part in run.parts().items():
        part.load_state_dict(saved[part_name])
    torch.testing.assert_close(run.go(2 * STEPS_A_PASS), saved["later"], rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), each("pinned"))
def test_a_numeric_lr_keeps_its_preconditioned_update(version, name):
    saved, run = stored("pinned", version)[name], PINNED_RUNS[name]()
    for part_name, part in run.parts().items():
        part.load_state_dict(saved[part_name])
    from_the_start = checkpoint(PINNED_RUNS[name](), PINNED_STEPS)["later"]
    for later in (run.go(PINNED_STEPS), from_the_start):
        torch.testing.assert_close(later, saved["later"], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "version", "name"), [(kind, *row) for kind in ADAPTIVE_RUNS for row in each(kind)]
)
def test_an_adaptive_run_opens_whole_and_trains_on(kind, version, name):
    saved, run = stored(kind, version)[name], ADAPTIVE_RUNS[kind][name]()
    for part_name, part in run.parts().items():
        part.load_state_dict(saved[part_name])
    found, expected = run.optimizer.state_dict(), copy.deepcopy(saved["optimizer"])
    ours, theirs = (s["param_groups"][0]["torch_vr"]["shared"] for s in (found, expected))
    if "adaptive_step" in theirs:
        # Statistics have been added since, and the flag for a second optimizer has no meaning now.
        theirs["adaptive_step"] = sorted(s for s in theirs["adaptive_step"] if s[0] != "contested")
        names = {name for name, *_ in theirs["adaptive_step"]}
        ours["adaptive_step"] = sorted(s for s in ours["adaptive_step"] if s[0] in names)
    assert_identical(found, expected)
    before = run.problem.full_loss()
    run.go(4 * STEPS_A_PASS)
    assert run.problem.full_loss() < before


def test_every_optimizer_has_a_stored_run():
    saved = [stored("layers", FORMAT_VERSION)[name] for name in RUNS]
    saved += stored("whitened", FORMAT_VERSION).values()
    methods = {run["optimizer"]["param_groups"][0]["torch_vr"]["method"] for run in saved}
    assert methods == {type(Run(entry).optimizer).__name__ for entry in ENTRIES}


@pytest.mark.parametrize("version", VERSIONS)
def test_a_vote_goes_on_as_it_did(version):
    resumed = type(vote())(3)
    resumed.load_state_dict(stored("layers", version)["WeightedMajority"])
    assert_identical(resumed.state_dict(), vote().state_dict())


@pytest.mark.parametrize(
    ("kind", "version", "name"),
    [(kind, *row) for kind in ("objects", "results") for row in each(kind)],
)
def test_a_pickle_opens_whole(kind, version, name):
    saved = stored(kind, version)[name]
    value = pickle.loads(saved["pickle"])
    assert type(value).__name__ == name
    found, fields = plain(value), saved["fields"]
    assert_identical({key: found[key] for key in fields} if type(fields) is dict else found, fields)
    assert repr(value)  # reads every field, also one that was added later
    if "image" in saved:
        torch.testing.assert_close(value(POINT, 0.5), saved["image"])


@pytest.mark.slow
def test_pickles_open_in_a_process_that_has_not_imported_the_library():
    script = (
        "import pickle, sys, torch\n"
        "for entry in torch.load(sys.argv[1]).values():\n"
        "    print(type(pickle.loads(entry['pickle'])).__name__)"
    )
    assert run_python("-c", script, FOLDER / "objects_1.pt").split() == list(stored("objects", 1))


@pytest.mark.parametrize("name", ["L1", "Box", "FitResult", "KaczmarzResult", "Rounding"])
def test_an_old_file_opens_without_unpickling_code(name, monkeypatch):
    pickled, file = stored("objects", 1)[name]["pickle"], io.BytesIO()
    value, old_path = pickle.loads(pickled), re.search(rb"torch_vr[\w.]+", pickled)[0].decode()
    with monkeypatch.context() as patch:
        patch.setattr(type(value), "__module__", old_path)
        torch.save(value, file)
    file.seek(0)
    assert_identical(plain(torch.load(file, weights_only=True)), plain(value))


def test_public_classes_pickle_under_their_public_path():
    classes = {name: value for name, value in public() if isinstance(value, type)}
    assert len(classes) > 40
    assert {f"{c.__module__}.{c.__qualname__}": c for c in classes.values()} == classes
