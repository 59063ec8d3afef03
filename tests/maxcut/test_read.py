import bz2
import gzip
import io
import re

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings, strategies as st

from tests.maxcut.graphs import small_graphs
from tests.support import data_file
from torch_vr.maxcut import read_graph

TEXT = "4 3\n1 2 1\n2 3 -2.5\n4 1 3\n"
EDGES = TEXT[4:]
MATRIX = [[0, 1, 0, 3], [1, 0, -2.5, 0], [0, -2.5, 0, 0], [3, 0, 0, 0]]


def saved(writer, value):
    stream = io.BytesIO()
    writer(stream, value)
    return stream.getvalue()


FORMS = {
    "gset": TEXT,
    "no header": EDGES,
    "no last line end": TEXT.strip(),
    "windows": ("\ufeff" + TEXT).replace("\n", "\r\n") + "\x1a",
    "old mac": TEXT.replace("\n", "\r"),
    "utf-16": TEXT.encode("utf-16"),
    "code page": ("# Erdős\n" + TEXT).encode("cp1250"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "comments": "% a\n\n// b\n" + TEXT.replace("\n", "  # c, d\n\n"),
    "blanks": TEXT.replace(" ", " \t\u00a0 "),
    "commas": TEXT.replace(" ", ", "),
    "spreadsheet": "My graph,,\n4,3,\n,,\n" + EDGES.replace(" ", ","),
    "column names": "source,target,weight\n" + EDGES.replace(" ", ","),
    "other columns": ",Weight,Type,Source,Target\n0,1,a,1,2\n1,-2.5,b,2,3\n2,3,,4,1\n",
    "quotes": re.sub(r"[-\d.]+", r'"\g<0>"', TEXT).replace(" ", ","),
    "semicolons": TEXT.replace(" ", ";").replace(".", ","),
    "decimal comma": TEXT.replace(".", ",").replace("-", "−"),
    "titles": "Graph 7 of 12\nThe nice graph\n" + EDGES,
    "mixed separators": "4 3\n1,2,1\n2;3;-2,5\n4\t1 3\n",
    "joined files": "from,to,cost\n1,2,1\n2,3,-2.5\nfrom,to,cost\n4,1,3\n",
    "from zero": "0 1 1\n1 2 -2.5\n3 0 3\n",
    "header, from zero": "4 3\n0 1 1\n1 2 -2.5\n3 0 3\n",
    "both directions": EDGES + "2 1 1\n1 4 3\n3 2 -2.5\n",
    "savetxt": saved(np.savetxt, np.loadtxt(io.StringIO(EDGES))),
    "matrix market": saved(scipy.io.mmwrite, scipy.sparse.coo_array(MATRIX)),
    "dimacs": "c a graph\np edge 4 3\ne 1 2 1\ne 2 3 -2.5\ne 4 1 3\n",
    "networkx": "0 1 {}\n1 2 {'weight': -2.5}\n3 0 {'weight': np.int64(3)}\n",
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_forms_of_one_graph(read, content):
    assert read(content).to_dense().tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "options", "size", "total"),
    [
        ("5 2\n1 2\n2 3\n", {}, 5, 4),
        ("1 2\n2 3\n3 1\n", {}, 3, 6),
        ("1 2\n", {}, 2, 2),
        ("3 0\n", {}, 3, 0),
        ("3 2\n1 2\n1 3\n", {"header": False}, 3, 6),
        ("1 2\n2 3\n", {"first_vertex": 0}, 4, 4),
        ("1 1 7\n1 2 1\n", {}, 2, 9),
        ("1 2 1\n2 1 5\n", {"repeats": "sum"}, 2, 12),
        ("1 2 1\n2 1 5\n", {"repeats": "first"}, 2, 2),
    ],
)
def test_headers_numbering_loops_and_repeats(read, text, options, size, total):
    W = read(text, **options)
    assert W.shape == (size, size)
    assert W.sum() == total


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# nothing\n", "no header and no edge"),
        (TEXT[:-6], "line 1: the header promises 3 edges, but the file has 2"),
        ("3 9\n1 2\n2 3\n", "line 1: the header promises 9"),
        (TEXT + "1 3 1\n", "line 5: the header promises 3"),
        (TEXT[:-3], "line 4: '4 1' has no weight"),
        ("1 2 5\n2 3\n", "line 2: this edge has no weight"),
        ("1 2\n2 3 5\n", "line 1: this edge has no weight"),
        ("1,2\n#N/A,3\n", "line 2: '#N/A' is not a whole number"),
        (TEXT.replace("4 1", "5 1"), "line 4: vertex 5 is outside 1 to 4"),
        (TEXT.replace("2 3", "0 3"), "line 4: vertex 4 is outside 0 to 3, where line 3"),
        (TEXT.replace("2 3", "-2 3"), "line 3: '-2' is not a whole number"),
        (TEXT.replace("2 3", "2.5 3"), "line 3: '2.5' is not a whole number"),
        ("x 2 1\n2 3 1\n", "line 1: 'x' is not a whole number"),
        (TEXT.replace("-2.5", "nan"), "line 3: the weight 'nan' is not a finite"),
        (TEXT.replace("-2.5", "50%"), "line 3: the weight '50%'"),
        (TEXT.replace("-2.5", "1,234"), "line 3: the weight '1,234' is ambiguous"),
        (TEXT.replace("-2.5", "1 1"), "line 3: expected two vertices"),
        ("1,,3\n", "line 1: '' is not a whole number"),
        (",a,b\n0,1,2\n", "line 1: name the columns"),
        ("weight,a,b\n5,1,2\n", "line 1: name the columns"),
        ("1 2\n2 3\n3 ed\n", "line 3: 'ed' is not a whole number"),
        (EDGES + "2 1 1\n", "line 4: this pair is on line 1 too"),
        ("1 2 1\n2 1 2\n", "line 2: this pair is on line 1 too"),
        ("0 1\n1 1 1\n", "line 1: a header must"),
        ("%%MatrixMarket matrix array real general\n2 2\n", "line 1: only real, symmetric"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "damaged or cut short"),
    ],
)
def test_faults_name_their_line(read, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content)


@pytest.mark.parametrize(
    "header", ["99999999999999 1", "5 99999999999999", "1e300 1", "9" * 99 + " 1"]
)
def test_an_absurd_header_is_refused_before_the_next_line(read, header):
    with pytest.raises(ValueError, match=r"line 1: .* over the limit of 100,000,000"):
        read(header + "\nnot an edge at all\n")


def test_size_limit_counts_edges_too(read):
    with pytest.raises(ValueError, match="line 5: 4 is over the limit of 3"):
        read("1 2\n" * 9, size_limit=3)


@given(small_graphs(), st.sampled_from([" ", "\t", ",", " ; "]), st.sampled_from(["\n", "\r\n"]))
def test_round_trip(read, W, delimiter, line_end):
    edges = [(i + 1, j + 1, float(W[i, j])) for i, j in W.triu().nonzero().tolist()]
    rows = [(len(W), len(edges)), *edges]
    text = line_end.join(delimiter.join(map(str, row)) for row in rows)
    assert torch.equal(read(text).to_dense(), W)


PIECES = [
    *'0123 \n\n,;\t-.e#%"{}pc\0²',
    "1 2\n",
    "2 2 1\n",
    "1e999",
    "9" * 12,
    "%%MatrixMarket coordinate\n",
]


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.binary(max_size=30),
    st.sampled_from([None, True, False]),
    st.sampled_from([None, 0, 1]),
)
def test_any_file_gives_a_graph_or_a_message(read, content, header, first_vertex):
    try:
        W = read(content, header=header, first_vertex=first_vertex)
    except ValueError as error:
        assert "graph.txt" in str(error)
    else:
        assert ((W.indices() >= 0) & (W.indices() < len(W))).all()
        assert W.values().isfinite().all()
        assert not (W - W.t()).coalesce().values().any()


def test_a_public_file():
    path = data_file("gset/G18.txt")
    i, j, weights = torch.from_numpy(np.loadtxt(path, skiprows=1)).T
    W = read_graph(path).to_dense()
    assert torch.equal(W[i.long() - 1, j.long() - 1], weights)
    assert W.shape == (800, 800)
    assert W.count_nonzero() == 2 * 4694


def test_a_name_with_an_underscore_is_no_number(tmp_path):
    (tmp_path / "grid.txt").write_text("1 2\n1_0 1_1\n")
    with pytest.raises(ValueError, match="line 2: '1_0' is not a whole number"):
        read_graph(tmp_path / "grid.txt")


@pytest.mark.parametrize("mark", " ,\t;")
@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("# a comment", None),
        ("", None),
        ("1.5 2 1", "'1.5' is not a whole number"),
        ("-1 2 1", "'-1' is not a whole number"),
        ("1 3", "'1 3' has no weight"),
        ("1 3 1e999", "the weight '1e999' is not a finite"),
        ("7 8 1", "this pair is on line 7 too"),
    ],
)
def test_a_line_far_down_a_long_file(read, mark, line, fault):
    lines = [f"{i} {i + 1} {i % 7}.5" for i in range(1, 9000)]
    text = "\n".join([*lines[:6000], line, *lines[6000:]]).replace(" ", mark)
    if fault:
        with pytest.raises(ValueError, match=f"line 6001: {fault}"):
            read(text)
    else:
        W = read(text)
        upper = W.values()[W.indices()[0] < W.indices()[1]]
        assert upper.tolist() == [i % 7 + 0.5 for i in range(1, 9000)]


@pytest.mark.parametrize("line", ["{0} {1} {2}", "v{0},v{1},{2}", "{0};x;{0};{1};{2}"])
def test_edges_and_line_numbers_run_on_across_blocks(read, monkeypatch, line):
    monkeypatch.setattr("torch_vr._core.text._BLOCK", 3000)
    lines = [line.format(i, i + 1, i / 2) for i in range(1, 1000)]
    columns = (2, 3, 4) if ";" in line else None
    W = read("\n".join(lines), columns=columns)
    assert W.to_dense().diagonal(1).tolist() == [i / 2 for i in range(1, 1000)]
    with pytest.raises(ValueError, match="line 1000: this pair is on line 700 too"):
        read("\n".join([*lines, lines[699]]), columns=columns)


@pytest.mark.parametrize(
    "weights", [range(700, 1400), range(1400, 700, -1), [5] * 200 + [950, 2000]]
)
def test_thousands_points_are_not_taken_for_decimals_unseen(read, weights):
    text = "".join(f"{i};{i + 1};{w:,}\n" for i, w in enumerate(weights)).replace(",", ".")
    with pytest.warns(UserWarning, match="is read as decimals.*thousands separators"):
        read(text)
