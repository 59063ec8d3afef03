import bz2
import gzip
import lzma

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra import numpy as arrays
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from tests.support import data_file
from torch_vr.comparison._data import limits
from torch_vr.comparison._data.libsvm import read_libsvm

TEXT = "+1 1:0.5 7:-2\n-1 3:1e-1\n2\n"


def read(folder, content):
    (folder / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_libsvm(folder / "file")


VARIANTS = {
    "plain": TEXT,
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.strip(),
    "ctrl-z": TEXT + "\x1a",
    "tabs": TEXT.replace(" ", "\t"),
    "no-break spaces": TEXT.replace(" ", "\xa0 "),
    "blank lines": "\n" + TEXT.replace("\n", " \n \n"),
    "comments": "# 3 samples\n" + TEXT.replace("\n", " # 9:9\n"),
    "latin-1 comment": ("# café\n" + TEXT).encode("latin-1"),
    "unsorted": TEXT.replace("1:0.5 7:-2", "7:-2 1:0.5"),
    "spelling": TEXT.replace("+1 1:0.5", "1.0 01:.5 2:0").replace("-2", "-2.E+0"),
    "qid": TEXT.replace("+1 ", "+1 qid:4 "),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(TEXT.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_people_save_them_give_the_same_samples(tmp_path, variant):
    samples = read(tmp_path, VARIANTS[variant])
    assert samples.labels.tolist() == [1, -1, 2]
    assert samples.features().tolist() == [1, 3, 7]
    expected = np.float32([[0.5, 0, -2], [0, 0.1, 0], [0, 0, 0]])
    assert samples.matrix(samples.features()).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,0.5,2", "CSV"),
        ("1,2 1:1", "several labels"),
        ("1 1:0,5", "decimals with a point"),
        ("1:1 2:1", "label is missing"),
        ("My data", "with #"),
        ("1 1:nan", "finite"),
        ("1 1:1e39", "too large for float32"),
        ("1e999 1:1", "too large"),
        ("1 1:1 1:2", "feature 1 is given twice"),
        ("1 0.5 2", "expected index:value, got '0.5'"),
        ("1 -1:2", "index:value"),
        ("1 1:1_0", "index:value"),
        ("1 1:", "index:value"),
        ("\0\1", "binary"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(tmp_path, line, message):
    with pytest.raises(ValueError, match=f"line 4: .*{message}"):
        read(tmp_path, TEXT + line)


@pytest.mark.parametrize(("text", "message"), [("# none\n", "no samples"), ("1\n2", "no non-zero")])
def test_a_file_with_nothing_to_learn_from_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("name", ["heart_scale", "abalone_scale.bz2"])
def test_published_files_agree_with_scikit_learn(name):
    path = data_file(f"libsvm/{name}")
    matrix, labels = load_svmlight_file(path, zero_based=True, dtype=np.float32)
    samples = read_libsvm(path)
    assert np.array_equal(samples.labels, labels)
    assert np.array_equal(samples.matrix(np.arange(matrix.shape[1])), matrix.toarray())


@given(
    arrays.arrays(np.float32, (4, 5), elements=st.just(0) | st.floats(-1e6, 1e6, width=32)),
    st.booleans(),
)
def test_what_scikit_learn_writes_is_read_back(tmp_path, matrix, zero_based):
    matrix[0, 0] = 1
    dump_svmlight_file(matrix, [3, -1, 0, 3], str(tmp_path / "file"), zero_based=zero_based)
    samples = read_libsvm(tmp_path / "file")
    assert samples.labels.tolist() == [3, -1, 0, 3]
    assert np.array_equal(samples.matrix(np.arange(5) + (not zero_based)), matrix)


@settings(max_examples=300)
@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 3),
    st.binary(max_size=8) | st.text("0123456789:+-.e, #\n\r\tnaif_٣", max_size=12).map(str.encode),
)
def test_a_damaged_file_gives_finite_samples_or_is_refused(tmp_path, at, cut, noise):
    try:
        samples = read(tmp_path, TEXT[:at].encode() + noise + TEXT[at + cut :].encode())
    except ValueError as error:
        assert str(tmp_path) in str(error)
    else:
        matrix = samples.matrix(samples.features())
        assert np.isfinite(matrix).all() and np.isfinite(samples.labels).all()
        assert len(matrix) == len(samples.labels)


def test_a_huge_index_costs_one_column(tmp_path):
    samples = read(tmp_path, "1 999999999999:2\n0 1:3\n")
    assert samples.matrix(samples.features()).tolist() == [[0, 2], [3, 0]]


def test_an_oversized_file_is_refused_unread(tmp_path, load):
    with open(tmp_path / "file", "wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="the limit of 1,073,741,824 bytes in"):
        load(tmp_path / "file")


def test_the_most_frequent_features_are_kept(tmp_path):
    assert read(tmp_path, "1 0:1 4:1 9:1\n0 9:1\n").features(2).tolist() == [0, 9]


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_LINES", "MAX_ENTRIES", "MAX_FEATURES"])
def test_limits_hold_for_what_a_file_expands_to(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 900)
    text = "".join(f"1 {i}:1\n" for i in range(1000))
    with pytest.raises(ValueError, match=r"limit of .*900"):
        read(tmp_path, lzma.compress(text.encode(), preset=1) if "BYTES" in limit else text)
