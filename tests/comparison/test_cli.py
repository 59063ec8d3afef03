import re
import shlex
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from sklearn.datasets import dump_svmlight_file, load_diabetes
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler, normalize

from tests.comparison.files import write_idx_folder
from tests.comparison.problems import read_log
from tests.support import run_python
from torch_vr.comparison._data.builtin import load_digits


@pytest.mark.slow
def test_digits_converge_linearly_to_the_optimum_of_scikit_learn(command):
    printed = command("--optimizers SAGA --passes 12 --logdir 'my logs'")
    images, labels = load_digits().train
    rows = normalize(images.flatten(1).double().numpy())
    peer = LogisticRegression(C=1e3 / len(rows), fit_intercept=False, solver="newton-cg", tol=1e-9)
    peer.fit(rows, labels)
    optimum = log_loss(labels, peer.predict_proba(rows)) + 5e-4 * np.square(peer.coef_).sum()
    assert float(re.search(r"Optimum: (\S+)", printed.out)[1]) == pytest.approx(optimum, abs=1e-7)
    assert printed.err == "SAGA: finished after 12/12 passes\n"
    *_, program, option, folder = shlex.split(printed.out.splitlines()[-1])
    assert (Path(program).stem, option) == ("tensorboard", "--logdir")
    events = read_log(Path(folder, "SAGA")).Scalars("grads/1 log10 gap")
    gaps = [event.value for event in events]
    assert gaps[-1] < -6 and np.corrcoef(range(len(gaps)), gaps)[0, 1] < -0.98
    assert Path(folder, "table.txt").read_text() in printed.out


@pytest.mark.slow
@pytest.mark.parametrize("model", ["softmax", "mlp", "cnn"])
def test_each_model_trains_on_a_folder_of_images(command, few_measurements, tmp_path, model):
    write_idx_folder(tmp_path / "images")
    out = command(f"--data fashion-mnist --data-dir images --model {model} --passes 2").out
    assert "40 samples, 10 held out" in out and ("gap" in out) == (model == "softmax")
    finished = re.findall(r"^(\w+) .*%", out, re.MULTILINE)
    convex = ["SGD", "Adam", "SVRG", "LooplessSVRG", "SAGA", "PreconditionedSAGA"]
    if model == "softmax":
        assert finished == convex
    else:  # in the order of their scores
        assert sorted(finished) == sorted([*convex, "AdamW", "Muon", "WhitenedAdam"])


@pytest.mark.slow
def test_a_libsvm_file_with_an_l1_penalty_leaves_out_adam(command):
    out = command("--data tiny.svm --held-out tiny.svm --l1 0.01 --max-features 2 --passes 2").out
    assert "20 samples, 20 held out; softmax with 4 parameters" in out
    assert "SAGA" in out and "Adam" not in out


@pytest.mark.slow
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
        ("--target y", "for a table or an .npz file, not for digits"),
        ("--task regression", "not for digits"),
        ("--data tiny.svm --image-size 8", "for an image folder"),
        ("--data tiny.svm --index-shift 1", "name one with --held-out"),
        ("--data tiny.svm --held-out .", "one format"),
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


@pytest.mark.slow
def test_the_module_runs_and_imports_nothing_heavy_until_needed():
    script = """
import runpy, sys
sys.argv = ["torch_vr", "compare", "--help"]
try:
    runpy.run_module("torch_vr", run_name="__main__")
except SystemExit:
    heavy = {"tensorboard", "sklearn", "torchvision", "numba", "pandas", "matplotlib"}
    print(sorted(heavy & sys.modules.keys()))
"""
    out = run_python("-c", script)
    assert "--optimizers" in out and out.endswith("[]\n")


def test_a_terminal_gets_progress_bars(command, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "\rSVRG " in command("--data tiny.svm --optimizers SVRG --passes 1").err


@pytest.mark.parametrize("suffix", ["csv", "npz", "svm"])
def test_diabetes_is_a_regression_with_the_optimum_and_error_of_ridge(
    command, few_measurements, suffix
):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    for name, rows in (("train", slice(350)), ("test", slice(350, None))):
        if suffix == "csv":
            table, header = np.c_[X[rows], y[rows]], ",".join("abcdefghijy")
            np.savetxt(f"{name}.csv", table, delimiter=",", header=header)
        elif suffix == "npz":
            np.savez(name, X=X[rows], y=y[rows])
        else:
            dump_svmlight_file(X[rows], y[rows], f"{name}.svm")
    files = f"--data train.{suffix} --held-out test.{suffix} {'--target y' * (suffix == 'csv')}"
    out = command(f"{files} --optimizers LBFGS --passes 25 --weight-decay 0.1").out
    inputs = StandardScaler().fit(X[:350]).transform(X)
    targets = (y - y[:350].mean()) / y[:350].std()
    peer = Ridge(0.1 * 350).fit(inputs[:350], targets[:350])
    residuals = peer.predict(inputs) - targets
    optimum = (np.square(residuals[:350]).mean() + 0.1 * np.square(peer.coef_).sum()) / 2
    assert float(re.search(r"Optimum: (\S+)", out)[1]) == pytest.approx(optimum, rel=1e-5)
    error = float(re.search(r"^LBFGS.*", out, re.MULTILINE)[0].split()[-3])
    assert error == pytest.approx(y[:350].std() * np.square(residuals[350:]).mean() ** 0.5, 1e-3)
    assert "regression" in out and "held-out error" in out and "accuracy" not in out


def test_the_advice_for_a_binary_file_fits_its_format(command):
    openpyxl.Workbook().save("book.xlsx")
    np.save("one.npy", np.ones(3))
    with zipfile.ZipFile("files.zip", "w") as archive:
        archive.write("tiny.svm")
    Path("table.txt").write_text("a,b\n1,2\n")
    advice = {
        "book.xlsx": "as CSV",
        "one.npy": "savez",
        "files.zip": "unpack",
        "table.txt": "--target",
    }
    for name, words in advice.items():
        assert words in command(f"--data {name}", status=2).err
