"""Rows and cells, against the standard library's reader."""

import csv
import io

from hypothesis import given, settings, strategies as st

from torch_vr._core.delimited import Rows


@settings(max_examples=300)
@given(st.text('a,," \n"é', max_size=24))
def test_any_text_is_cut_as_by_the_csv_module(text):
    content = (text + "\n").encode()
    rows = Rows(content, ",")
    expected = [row or [""] for row in csv.reader(io.StringIO(text + "\n"), skipinitialspace=True)]
    assert rows.widths.tolist() == [len(row) for row in expected]
    assert rows.lines[-1] == text.count("\n") + 2
    if not rows.is_open:
        assert list(rows) == [[cell.strip() for cell in row] for row in expected]
