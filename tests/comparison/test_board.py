import math

import pytest
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

from tests.comparison.problems import read_log, regression


def test_every_quantity_is_logged_against_both_costs_with_the_gap_first(compare):
    comparison = compare(regression(), ["SAGA"], passes=10, convex=True, held_out=lambda _: 0.25)
    history, log = comparison.runs["SAGA"].history, read_log(comparison.logdir / "SAGA")
    tags = sorted(log.Tags()["scalars"])
    assert len(tags) == 10 and tags[0] == "grads/1 log10 gap"
    assert max(map(len, tags)) <= 25
    fields = ["gap", "objective", "gradient_norm", "variance", "accuracy"]
    for tag, field in zip(tags, 2 * fields, strict=True):
        values = [getattr(point, field) for point in history]
        values = [math.log10(value) for value in values] if "log10" in tag else values
        steps = [
            round(p.seconds * 1000) if tag.startswith("ms/") else p.gradient_evaluations
            for p in history
        ]
        assert [event.value for event in log.Scalars(tag)] == pytest.approx(values, rel=1e-6)
        assert [event.step for event in log.Scalars(tag)] == steps


def test_hyper_parameters_are_logged_in_the_run_itself(compare):
    comparison = compare(regression(), {"heavy": "SGD:momentum=0.5"}, passes=1, weight_decay=0.25)
    contents = read_log(comparison.logdir / "heavy").PluginTagToContent("hparams")
    data = HParamsPluginData.FromString(contents["_hparams_/session_start_info"])
    logged = {
        k: v.string_value or v.number_value for k, v in data.session_start_info.hparams.items()
    }
    assert logged == {
        "optimizer": "SGD",
        "lr": comparison.runs["heavy"].lr,
        "lr_source": "search",
        "schedule": "cosine",
        "options": "momentum=0.5",
        "batch_size": 8,
        "passes": 1,
        "weight_decay": 0.25,
        "status": "finished",
    }


def test_old_logs_are_never_overwritten_and_labels_stay_inside(compare, tmp_path):
    choices = dict.fromkeys(["a/b", "a b", "../..", "table.txt", "curves.csv"], "SGD:lr=0.1")
    first = compare(regression(), choices, passes=0.1)
    files = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert len({path.parent for path in files if path.parent.parent == first.logdir}) == 5
    assert compare(regression(), choices, passes=0.1).logdir != first.logdir
    assert all(path.read_bytes() == content for path, content in files.items())


def test_folders_are_numbered_after_the_latest(compare, tmp_path):
    (tmp_path / "ridge-7").mkdir()
    assert compare(regression(), ["SGD:lr=0.1"], passes=0.1, name="ridge").logdir.name == "ridge-8"
