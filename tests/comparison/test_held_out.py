"""The task that labels ask for, and held-out files with other conventions."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

from tests.support import data_file
from torch_vr.comparison._data.labels import is_quantity


def lines(first, names, count=42):
    return "".join(f"{names[i % len(names)]} {first + i % len(names)}:1\n" for i in range(count))


@pytest.mark.parametrize(
    "held_out", [lines(1, (-1, 1)), lines(0, (0, 1)), lines(1, (1, 2))], ids=range(3)
)
def test_another_index_base_or_other_labels_give_the_right_accuracy(command, held_out):
    Path("train").write_text(lines(0, (-1, 1)))
    Path("test").write_text(held_out)
    printed = command("--data train --held-out test --optimizers SGD:lr=1 --passes 1")
    assert "100.00%" in printed.out and re.search("shifted|read as -1, 1", printed.out)


@given(st.integers(0, 99), st.integers(0, 1), st.integers(0, 1), st.booleans(), st.booleans())
def test_the_index_base_is_found_even_if_no_file_uses_index_zero(load, seed, a, b, dense, unused):
    random = np.random.default_rng(seed)
    X = random.normal(size=(120, 12)) * (
        dense or random.random((120, 12)) < random.random(12) ** 0.5
    )
    X[:, 0] *= not unused

    def text(rows, base):
        entries = (" ".join(f"{j + base}:{x:.3f}" for j, x in enumerate(row) if x) for row in rows)
        return "".join(f"{i % 2} {line}\n" for i, line in enumerate(entries))

    dataset, said = load(text(X[:80], a), text(X[80:], b))
    expected = X[80:, X[:80].any(0)]
    assert ("shifted" in said) == (a != b) or "--index-shift" in said
    if "warning" not in said:
        np.testing.assert_allclose(dataset.held_out[0], expected, atol=1e-3)
    assert not (dense or a == b) or "warning" not in said


def test_the_shift_can_be_given(load):
    dataset, said = load(lines(0, (0, 1)), lines(1, (0, 1)), index_shift=0)
    assert dataset.held_out[0][:2].tolist() == [[0, 1], [0, 0]] and "shifted" not in said


def test_a_held_out_file_of_one_class_is_not_shifted(load):
    dataset, _ = load(lines(1, (0, 1)) + "0 1:1\n" * 60, "1 2:1\n" * 30)
    assert dataset.held_out[0][0].tolist() == [0, 1] and dataset.held_out[1][0] == 1


def test_a_held_out_file_shares_the_training_columns_and_classes(load):
    dataset, _ = load("5 2:1 4:2\n-1 4:3\n", "5 1:9 4:7 8:9\n")
    assert [part.tolist() for part in dataset.train] == [[[1, 2], [0, 3]], [1, 0]]
    assert [part.tolist() for part in dataset.held_out] == [[[0, 7]], [1]]


def table(names):
    return "x,y\n" + "".join(f"{i % len(names)}.5,{names[i % len(names)]}\n" for i in range(12))


@pytest.mark.parametrize("names", [("No", "Yes"), ("no.", "yes."), ("N", "Y"), (0, 1)])
def test_text_labels_are_matched_across_spellings(load, names):
    dataset, said = load(table(("no", "yes")), table(names), target="y")
    assert dataset.held_out[1].equal(dataset.train[1]) and "read as 'no', 'yes'" in said


def test_classes_counted_from_one_are_matched(load):
    dataset, _ = load(lines(1, (0, 1, 2)), lines(1, (1, 2, 3)))
    assert dataset.held_out[1].equal(dataset.train[1])


@pytest.mark.parametrize("names", [(2, 1), (0,), (7, 8, 9)])
def test_labels_that_cannot_be_matched_are_refused(load, names):
    with pytest.raises(ValueError, match="not those of the training data"):
        load(lines(1, (-1, 1)), lines(1, names))


def test_a_class_that_training_lacks_counts_as_wrong_and_is_named(load):
    dataset, said = load(lines(1, (1, 2)), lines(1, (1, 2)) + "0 1:1\n")
    assert dataset.held_out[1][-3:].tolist() == [0, 1, 2]
    assert "warning: the training data lacks the label of 1 held-out sample (0)" in said


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([0.5, 1, 1], True),
        ([100, 250, 170, 90, 300, 120], True),
        (list(range(18, 80)) * 9, True),
        (list(range(100)) * 3, False),
        ([3, 4, 5, 6, 7, 8] * 9 + [9], False),
        ([-1, 1, 2], False),
    ],
)
def test_quantities_are_told_from_classes(labels, expected):
    assert is_quantity(np.array(labels, float), any_codes=False) == expected


def test_published_files_get_their_published_task(load):
    assert load(data_file("libsvm/abalone_scale.bz2"))[0].regression
    assert load(data_file("libsvm/heart_scale"))[0].classes == 2


def test_the_task_can_be_chosen(load):
    assert load(lines(1, range(101, 131), 90))[0].classes == 30
    assert load(lines(1, (1, 2)), task="regression")[0].regression
    assert load(lines(1, (0.5, 1.5)), task="classification")[0].classes == 2
    with pytest.raises(ValueError, match="regression needs numbers"):
        load(table("ab"), target="y", task="regression")
    with pytest.raises(ValueError, match="classes, got 1"):
        load("1 1:1\n1 1:2")
