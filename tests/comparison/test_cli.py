import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import normalize

from tests.comparison.files import write_idx_folder
from tests.comparison.problems import read_log
from tests.support import run_python
from torch_vr.comparison._cli import main
from torch_vr.comparison._datasets import load_digits


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("tiny.svm").write_text("1 1:1 2:-1\n-1 1:-1 3:2\n1 1:2\n-1 2:1\n-1\n" * 4)

    def run(line, status=0):
        assert main(["compare", *shlex.split(line)]) == status
        return capsys.readouterr()

    return run


def test_digits_converge_linearly_to_the_optimum_of_scikit_learn(command):
    printed = command("--optimizers SAGA --passes 12 --logdir 'my logs'")
    images, labels = load_digits().train
    rows = normalize(images.flatten(1).double().numpy())
    peer = LogisticRegression(C=1e3 / len(rows), fit_intercept=False, solver="newton-cg", tol=1e-9)
    peer.fit(rows, labels)
    optimum = log_loss(labels, peer.predict_proba(rows)) + 5e-4 * np.square(peer.coef_).sum()
    assert float(re.search(r"Optimum: (\S+)", printed.out)[1]) == pytest.approx(optimum, abs=1e-7)
    assert "12/12 passes" in printed.err
    *_, program, option, folder = shlex.split(printed.out.splitlines()[-1])
    assert (Path(program).stem, option) == ("tensorboard", "--logdir")
    events = read_log(Path(folder, "SAGA")).Scalars(
        "by gradient evaluations/1 log10 gap to the optimum"
    )
    gaps = [event.value for event in events]
    assert gaps[-1] < -6 and np.corrcoef(range(len(gaps)), gaps)[0, 1] < -0.98
    assert Path(folder, "table.txt").read_text() in printed.out


@pytest.mark.parametrize("model", ["softmax", "mlp", "cnn"])
def test_each_model_trains_on_a_folder_of_images(command, few_measurements, tmp_path, model):
    write_idx_folder(tmp_path / "images")
    out = command(f"--data fashion-mnist --data-dir images --model {model} --passes 2").out
    assert "40 samples, 10 held out" in out and ("gap" in out) == (model == "softmax")
    finished = re.findall(r"^(\w+) .*%", out, re.MULTILINE)
    assert finished == ["SGD", "Adam", "SVRG", "LooplessSVRG", "SAGA"]


def test_a_libsvm_file_with_an_l1_penalty_leaves_out_adam(command):
    out = command("--data tiny.svm --held-out tiny.svm --l1 0.01 --max-features 2 --passes 2").out
    assert "20 samples, 20 held out; softmax with 4 parameters" in out
    assert "SAGA" in out and "Adam" not in out


def test_sag_brings_draws_with_replacement_and_a_seed_repeats(command):
    def row(seed):
        out = command(
            f"--data tiny.svm --optimizers SAG --batch-size 2 --passes 2 --seed {seed}"
        ).out
        assert "batches of 2 (uniform)" in out
        return re.search(r"^SAG .*%", out, re.MULTILINE)[0]

    assert row(1) == row(1) != row(2)


def test_a_failed_run_sets_the_status(command):
    assert "SGD:momentum=2 failed" in command("--data tiny.svm --optimizers SGD:momentum=2", 1).out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--data mnsit", "no file 'mnsit'"),
        ("--data .", "--data-dir"),
        ("--data mnist --data-dir absent", "not a folder"),
        ("--data tiny.svm --held-out absent", "absent"),
        ("--data tiny.svm --model cnn", "needs images"),
        ("--data tiny.svm --max-features 0", "at least 1"),
        ("--data tiny.svm --batch-size 0", "batch_size"),
        ("--data tiny.svm --logdir tiny.svm", "tiny.svm"),
        ("--held-out tiny.svm", "for a LIBSVM file"),
        ("--data-dir .", "are for mnist"),
        ("--optimizers sagga", "did you mean SAGA"),
        ("--l1 -1", "--l1 must be at least 0"),
        (f"--seed {2**64}", "--seed must be below"),
        ("--device abacus", "cannot use --device"),
    ],
)
def test_bad_input_gets_one_line(command, line, message):
    error = command(line, status=2).err
    assert message in error and error.count("\n") == 1


def test_the_module_runs_and_imports_nothing_heavy_until_needed():
    script = """
import runpy, sys
sys.argv = ["torch_vr", "compare", "--help"]
try:
    runpy.run_module("torch_vr", run_name="__main__")
except SystemExit:
    print(sorted({"tensorboard", "sklearn", "torchvision", "numba"} & sys.modules.keys()))
"""
    out = run_python("-c", script)
    assert "--optimizers" in out and out.endswith("[]\n")
