import gzip
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra import numpy as arrays

from tests.comparison.files import idx_bytes
from torch_vr.comparison._data.idx import read_idx

GOOD = idx_bytes(np.arange(24, dtype=np.uint8).reshape(2, 3, 4))


def read(folder, content, ndim=3):
    (folder / "file").write_bytes(content)
    return read_idx(folder / "file", ndim)


@given(arrays.arrays(np.uint8, arrays.array_shapes(max_dims=3)), st.booleans())
def test_arrays_survive_a_round_trip(tmp_path, array, compressed):
    content = gzip.compress(idx_bytes(array)) if compressed else idx_bytes(array)
    assert read(tmp_path, content, array.ndim).tolist() == array.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not an IDX file"),
        (b"<html>404</html>", "not an IDX file.*<htm"),
        (GOOD[:9], "inside its header"),
        (GOOD[:-1], "23 of 24 values"),
        (GOOD + b"\0", "goes on after"),
        (gzip.compress(GOOD, mtime=0)[:-12], "damaged or cut short"),
        (gzip.compress(GOOD, mtime=0)[:-8] + bytes(8), "damaged or cut short"),
        (b"\0\0\x0d" + GOOD[3:], "type 0x0d"),
        (idx_bytes(np.zeros(3, np.uint8)), "swapped"),
        (idx_bytes(np.zeros((0, 2, 2), np.uint8)), "empty"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(("count", "message"), [(2**32 - 1, "limit"), (2**18, "cut short")])
def test_a_header_that_lies_takes_no_memory(tmp_path, count, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read(tmp_path, GOOD[:4] + struct.pack(">3I", count, 32, 32))
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@settings(max_examples=200)
@given(st.booleans(), st.integers(0, 60), st.integers(0, 4), st.binary(max_size=6))
def test_a_damaged_file_has_its_declared_shape_or_is_refused(tmp_path, zipped, at, cut, noise):
    content = gzip.compress(GOOD, mtime=0) if zipped else GOOD
    content = content[:at] + noise + content[at + cut :]
    try:
        array = read(tmp_path, content)
    except ValueError as error:
        assert str(tmp_path) in str(error)
    else:
        assert idx_bytes(array.numpy()) == (GOOD if zipped else content)
