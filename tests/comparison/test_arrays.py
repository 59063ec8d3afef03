import io
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from sklearn.preprocessing import StandardScaler

X = np.random.default_rng(0).normal(size=(6, 2)) + 1e9  # float32 would lose the differences
Y = np.array([0, 1, 2, 2, 1, 0])


def npz(**arrays):
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)
    return file.getvalue()


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"X": X, "y": Y, "names": np.array([None])}, {}),
        ({"arr_0": X.astype(">f8"), "arr_1": Y[:, None]}, {}),
        ({"values": np.asfortranarray(X), "labels": np.eye(3)[Y]}, {}),
        ({"data": X, "target": np.array(list("abccba"), "S")}, {}),
        ({"a": X, "b": X, "kind": Y, "age": -Y}, {"target": "kind", "ignore": ["b"]}),
        ({"X": np.r_[X, X[:1]], "y": np.r_[Y, np.nan]}, {}),
    ],
)
def test_arrays_are_found_under_their_usual_names(load, arrays, options):
    inputs, labels = load(npz(**arrays), npz(**arrays), **options)[0].train
    np.testing.assert_allclose(inputs, StandardScaler().fit_transform(X - 1e9), atol=1e-5)
    assert labels.tolist() == Y.tolist()


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 2, 3, 1)])
def test_images_and_a_test_split_are_recognised(load, axes):
    images = np.random.default_rng(0).integers(256, size=(6, 3, 5, 4), dtype=np.uint8)
    saved = images.transpose(axes)
    dataset, _ = load(npz(x_train=saved, y_train=Y, x_test=saved[:2], y_test=Y[:2]))
    np.testing.assert_allclose(dataset.train[0], images / 255, atol=1e-7)
    assert dataset.held_out[1].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"X": X}, "cannot tell the labels.*--target"),
        ({"a": X, "b": X, "y": Y}, "cannot tell the inputs.*--ignore"),
        ({"X": X, "y": Y[:5]}, "same samples"),
        ({"X": X, "y": X}, "one label or target"),
        ({"X": X, "y": Y.astype(object)}, "astype"),
        ({"X": X * np.inf, "y": Y}, r"infinite .* \[0, 0\]"),
        ({"data": Y, "format": "csr", "shape": [1, 2]}, "dump_svmlight_file"),
        ({"X": X, "y": Y, "X_val": X[:, :1], "y_val": Y}, "differ in shape"),
    ],
)
def test_a_bad_archive_is_refused_with_its_cause(load, arrays, message):
    with pytest.raises(ValueError, match=message):
        load(npz(**arrays))


def test_an_oversized_array_is_refused_by_its_header(load):
    file = io.BytesIO(npz(y=Y))
    with zipfile.ZipFile(file, "a") as archive, archive.open("X.npy", "w") as member:
        header = {"descr": "<f4", "fortran_order": False, "shape": (6, 2**40)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="limit of 268,435,456"):
        load(file.getvalue())


@settings(max_examples=50)
@given(st.integers(4, 500), st.integers(0, 3), st.binary(max_size=3))
def test_a_damaged_archive_is_read_whole_or_refused(load, at, cut, noise):
    good = npz(X=X, y=Y)
    try:
        dataset, _ = load(good[:at] + noise + good[at + cut :])
    except ValueError as error:
        assert "train" in str(error)
    else:
        assert dataset.train[0].equal(load(good)[0].train[0])
