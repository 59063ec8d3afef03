import csv
import sys

import pytest
from PIL import Image

from tests.comparison.problems import regression
from torch_vr.comparison._curves import draw


@pytest.mark.slow
def test_the_csv_and_the_plot_hold_the_measurements(compare):
    choices = {"_a, $b^": "SAGA", "wild": "SGD:lr=3"}
    comparison = compare(regression(), choices, passes=3, convex=True, held_out=lambda _: 0.5)
    history = comparison.runs["_a, $b^"].history
    with open(comparison.logdir / "curves.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["optimizer"] == "_a, $b^"]
    assert [float(row["gap"]) for row in rows] == [point.gap for point in history]
    assert {(row["accuracy"], row["held_out_error"]) for row in rows} == {("0.5", "")}
    with Image.open(comparison.logdir / "curves.png") as image:
        assert (213, 94, 0, 255) not in (colours := [c for _, c in image.getcolors(2**16)])
        assert (230, 159, 0, 255) in colours  # the second run's, and there is no fifth
    figure = draw(comparison.runs, "title")
    assert [text.get_text() for text in figure.legends[0].texts] == ["_a, $b^", "wild (diverged)"]
    first, *_, last = figure.axes
    assert (first.get_xlabel(), first.get_ylabel()) == (
        "gradient evaluations",
        "gap to the optimum",
    )
    assert (last.get_xlabel(), last.get_ylabel()) == ("training time (s)", "held-out accuracy")
    assert first.lines[0].get_xydata().tolist() == [
        [p.gradient_evaluations, p.gap] for p in history
    ]
    assert first.get_yscale() == "log" and first.get_ylim()[1] < 10 * history[0].gap


def test_without_matplotlib_only_the_plot_is_missing(compare, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    folder = compare(regression(), ["SGD:lr=0.1"], passes=0.1, verbose=True).logdir
    assert {path.name for path in folder.iterdir()} == {"SGD_lr=0.1", "table.txt", "curves.csv"}
    assert "pip install matplotlib" in capsys.readouterr().out
