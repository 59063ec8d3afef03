"""Each script in examples/ runs, and shows what it says it shows. A new one needs a row below."""

import contextlib
import functools
import io
from pathlib import Path

import pytest
import timm
import torch
from accelerate.state import AcceleratorState
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.games.test_solve import highs_value
from tests.support import ROOT, example, torchrun

pytestmark = pytest.mark.filterwarnings("error:no gradient table", "error:training goes on")
NAMES = sorted(path.stem for path in ROOT.glob("examples/*.py"))


def run(name, *arguments):
    return example(name)["main"](*arguments)


def ends_by_printing_less_than(bound, name):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        run(name)
    assert float(printed.getvalue().split()[-1]) < bound


def trains_to(bound):
    return functools.partial(ends_by_printing_less_than, bound)


def trains_on_two_ranks(name):
    done = torchrun(ROOT / "examples" / f"{name}.py", cwd=Path.cwd())
    assert done.returncode == 0, done.stderr[-4000:]
    assert float(done.stdout.split()[-1]) < 1e-5


def fine_tunes(name):
    try:
        timm.create_model(example(name)["MODEL"], pretrained=True)
    except OSError as error:
        pytest.skip(f"the pretrained weights cannot be downloaded: {error}")
    error, choices = run(name)
    assert error < 0.15
    assert [choice.name for choice in choices if not choice.pretrained] == ["fc.weight", "fc.bias"]


def finds_the_value_of_the_game(name):
    A, equilibrium = run(name)
    assert float(equilibrium.value) == pytest.approx(highs_value(A), abs=1e-8)
    assert Path("colonel_blotto.png").stat().st_size > 10_000


def shows_saga_ahead(name):
    saga, sgd = map(run(name).runs.get, ("SAGA", "SGD with momentum"))
    assert saga.status == sgd.status == "finished"
    assert saga.history[-1].gap < 1e-9 < sgd.history[-1].gap


def keeps_up_with_the_best_member(name):
    ensemble_loss, member_losses, regret = run(name)
    # The Brier score is convex, so mixing forecasts costs no more than drawing one.
    assert ensemble_loss <= member_losses.min() + regret < 1.1 * member_losses.min()


def classifies_the_digits(name):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        accuracy, layer = run(name)
    assert accuracy > 0.93 and layer.out_features == 10
    assert "test accuracy" in printed.getvalue()


def improves_on_rounding(name):
    solution, rounding = run(name)
    assert rounding.expected_cut < rounding.cut <= solution.cut <= solution.upper_bound
    assert Path("max_cut.png").stat().st_size > 10_000


def gains_on_projected_sgd_with_the_dimension(name):
    ratios = [projected / mirror for mirror, projected in run(name).values()]
    assert ratios == sorted(ratios) and ratios[-1] > 1.5


def rises_to_the_stability_limit(name):
    run(name, "logs")
    logged = [event.value for event in EventAccumulator("logs").Reload().Scalars("sharpness")]
    limit = 2 / example(name)["LR"]
    assert logged[0] < limit / 2 and 0.85 * limit < logged[-1] < 1.15 * limit


def comes_close_to_scikit_learn(name):
    results = run(name)
    features, labels = map(torch.tensor, load_breast_cancer(return_X_y=True))
    features = (features - features.mean(0)) / features.std(0)
    peer = LogisticRegression(
        C=1 / (0.03 * len(labels)), l1_ratio=1, solver="liblinear", intercept_scaling=100, tol=1e-7
    ).fit(features.numpy(), labels.numpy())
    log_likelihoods = peer.predict_log_proba(features.numpy())[range(len(labels)), labels]
    weights, objective = results["SAGA"]
    assert objective == pytest.approx(0.03 * abs(peer.coef_).sum() - log_likelihoods.mean(), 1e-3)
    assert weights.count_nonzero() < results["SGD"][0].count_nonzero()


def recovers_the_slice_and_draws_it(name):
    early, later, noiseless = run(name, Path("slice.png")).values()
    assert noiseless < 0.03 < later < 0.2 < early
    assert Path("slice.png").read_bytes().startswith(b"\x89PNG")


def lowers_the_worst_loss(name):
    usual, robust = run(name)
    assert robust.max() < usual.max() / 3 and robust.min() > usual.min()


CHECKS = {
    "accelerate_training": trains_to(1e-4),
    "colonel_blotto": finds_the_value_of_the_game,
    "compare_own_problem": shows_saga_ahead,
    "distributed_training": trains_on_two_ranks,
    "finetune_head": trains_to(0.5),
    "finetune_pretrained": fine_tunes,
    "finite_sum": trains_to(1e-4),
    "hedge_ensemble": keeps_up_with_the_best_member,
    "huggingface_svrg": trains_to(0.3),
    "huggingface_trainer": trains_to(0.3),
    "lightning_training": trains_to(1e-4),
    "linear_probe": classifies_the_digits,
    "max_cut": improves_on_rounding,
    "mirror_vs_projected": gains_on_projected_sgd_with_the_dimension,
    "sharpness": rises_to_the_stability_limit,
    "sparse_model": comes_close_to_scikit_learn,
    "swap_in": trains_to(0.01),
    "tomography": recovers_the_slice_and_draws_it,
    "worst_group": lowers_the_worst_loss,
}


@pytest.mark.filterwarnings("ignore::FutureWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", sorted({*NAMES, *CHECKS}))
def test_an_example_shows_what_it_says(name, tmp_path, monkeypatch):
    assert name in CHECKS, f"examples/{name}.py needs a row in CHECKS"
    monkeypatch.chdir(tmp_path)
    try:
        CHECKS[name](name)
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)
