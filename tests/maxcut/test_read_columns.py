"""Tables with more than an edge in a row, and vertices with names."""

import re
import warnings

import pytest
from hypothesis import given, strategies as st

pytestmark = pytest.mark.filterwarnings("error")
WEIGHTED, UNWEIGHTED = [[0, 4, 0], [4, 0, -10], [0, -10, 0]], [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
TIMED = "1 2 1289241911\n2 3 1289241941\n"


@pytest.mark.parametrize(
    "text",
    [
        ",source,target,strength\n0,1,2,4\n1,2,3,-10\n",
        "id,source,target,edge_weight\n7,1,2,4\n9,2,3,-10\n",
        "SOURCE,TARGET,RATING,TIME\n1,2,4,1289241911\n2,3,-10,1289241941\n",
        "from,to,distance,note\n1,2,4,a\n2,3,-10,b\n",
        "time;Node 1;Node 2;cost;weight\n5;1;2;7;4,0\n6;2;3;7;-10,0\n",
        "source\ttarget\tnote\tweight\n1\t2\ta b\t4\n2\t3\t\t-10\n",
        "label,source,target,weight\nfirst one,1,2,4\nsecond one,2,3,-10\n",
        '"from" "to" "weight"\n"1" 1 2 4\n"2" 2 3 -10\n',
        "# FromNodeId\tToNodeId\tTime\tSign\n1\t2\t5\t4\n2\t3\t6\t-10\n",
        "0 1 {'weight': 4, 'color': '#f00'}\n1 2 {'a': {'weight': 1}, 'weight': np.int8(-10)}\n",
        "0,1,{'color': 'a, b', 'weight': 4}\n1,2,{'color': 'c', 'weight': -10}\n",
        "a c 4\nc e -10\n",
        "u v 4,0\nv w -10,0\n",
        'My friends\nSource,Target,Type,Weight\nAnn Lee,C#,x,4\nC#,"Di, Jr",y,-10\n',
        "who\twhom\tscore\nNew York\tBoston\t4\nBoston\tSt. Paul\t-10\n",
        "(0, 0) (0, 1) {'weight': 4}\n(0, 1) (1, 1) {'weight': -10}\n",
        "# pages\nhttp://a http://b 4  # a note\nhttp://b http://c -10\n",
        "Ann,Zoë Lee,4\nZoe\u0308\u00a0Lee,Di,-10\n",
        "Müller;Möller;4\nMöller;Miller;-10\n".encode("cp1252"),
    ],
)
def test_the_weight_is_found(read, text):
    assert read(text).to_dense().tolist() == WEIGHTED


@pytest.mark.parametrize(
    "text",
    [
        "source,target\n3,2\n1,2\n",
        "id,source,target\n0,1,2\n1,2,3\n",
        "source,target,type\n1,2,friend\n2,3,foe\n",
        '"from" "to"\n"1" 1 2\n"2" 2 3\n',
        "0 1 {'color': 'red'}\n1 2 {}\n",
        "ann bo\nbo di\n",
        '"ann,bo\nbo,di\n',
        "node1 node2\nnode2 node3\n",
        "source,target\nann,bo\nbo,di\n",
    ],
)
def test_a_table_without_weights(read, text):
    assert read(text).to_dense().tolist() == UNWEIGHTED


@pytest.mark.parametrize(
    ("text", "columns", "matrix"),
    [
        (TIMED, (0, 1), UNWEIGHTED),
        ("7 2 1 4 9\n8 3 2 -10 9\n", (1, 2, 3), WEIGHTED),
        ("x,a,b,y\n4,1,2,5\n-10,2,3,6\n", ("a", "B", "x"), WEIGHTED),
        ("x,a,b,y\n4,1,2,5\n-10,2,3,6\n", (1, 2, 0), WEIGHTED),
        ("k,a,b\n4,ann,bo\n-10,bo,di\n", (1, 2, 0), WEIGHTED),
        ("4,ann,bo\n-10,bo,di\n", (1, 2, 0), WEIGHTED),
        ("e1,1,2,4\ne2,2,3,-10\n", (1, 2, 3), WEIGHTED),
        ("ann,bo,4,a note\nbo,di,-10,\n", (0, 1, 2), WEIGHTED),
        ("3 2\n1 2 4\n2 3 -10\n", (0, 1), UNWEIGHTED),
        ("3 2\n1 2 0 4\n2 3 0 -10\n", (0, 1, 3), WEIGHTED),
        ("0 1 {'weight': 1, 'flow': 4}\n1 2 {'flow': -10}\n", (0, 1, "flow"), WEIGHTED),
        ("0 1 {'weight': 4}\n1 2 {'weight': 2}\n", (0, 1), UNWEIGHTED),
    ],
)
def test_the_caller_chooses_the_columns(read, text, columns, matrix):
    assert read(text, columns=columns).to_dense().tolist() == matrix


@pytest.mark.parametrize(
    ("text", "doubt", "total"),
    [
        ("source,target,timestamp\n" + TIMED.replace(" ", ","), "'timestamp' is not taken", 4),
        ("a b time\n" + TIMED, "'time' is not taken", 4),
        ("source,target,edge_id\n1,2,17\n2,3,19\n", "'edge_id' is not taken", 4),
        ("id,source,target,lanes\n0,1,2,4\n1,2,3,2\n", "'lanes' is taken as the weight", 12),
        (TIMED, "looks like a timestamp", 2 * (1289241911 + 1289241941)),
        ("1 2 0\n1 3 1\n2 3 2\n2 4 3\n3 4 4\n", "third column .* an edge number", 20),
        ("1 5 6\n2 5 7\n3 6 7\n", "first column .* an edge number", 40),
        ("0 1 {'flow': 4}\n1 2 {'flow': 2}\n", "gets 1 instead of its 'flow'", 4),
        ("ann,data,3\n#data,bo,5\nbo,ann,1\n", "line 2 is taken as a comment.*hashtags=", 8),
        ("ann,bo,3\n%rate,bo,5\ncy,ann,1\n", "line 2 is taken as an edge.*hashtags=", 18),
        ("0,1,2\n1,2,-1\n2,3,-1\n", "line 1 is taken as an edge.*header=", 0),
        ("parent,child\nann,bo\nbo,di\n", "line 1 is taken as an edge.*header=True", 6),
    ],
)
def test_a_doubt_is_named(read, text, doubt, total):
    with pytest.warns(UserWarning, match=doubt) as caught:
        assert read(text).sum() == total
    assert caught[0].filename.endswith("conftest.py")  # the caller


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("source,target,x,y\n1,2,3,4\n", {}, "line 1: the columns 'x' and 'y' could each be"),
        ("edge,a,b\n0,1,2\n", {}, "line 1: name the columns"),
        ("time a b\n5 1 2\n", {}, "line 1: name the columns"),
        ("1 2 3 4\n", {}, "line 1: expected two vertices and perhaps a weight, got '1 2 3 4': ch"),
        ("a,b\n1,2\n", {"columns": ("a", "c")}, "line 1: no column is called 'c': they are 'a b'"),
        ("1 2 3\n", {"columns": (0, 1, 5)}, "line 1: '1 2 3' has nothing in column 5"),
        ("0 1 {'a': 1}\n", {"columns": (0, 1, "b")}, "the attributes are 'a', and not 'b'"),
        ("ann 7\nbo 8\nann 8\ndi 7\n", {}, "line 1: 'ann' is not a whole number"),
        ("ann bo 1\nbo di\ndi ed 1\n", {}, "line 2: 'bo di' has no weight"),
        ("source,target,weight\nann,bo,1\nbo,,2\n", {}, "line 3: a vertex has no name"),
        ("ann bo\nbo di\n", {"first_vertex": 0}, "first_vertex is for numbered vertices"),
        ("source,weight\n1,2\n", {}, "line 1: name the columns"),
        ("id,from,to\n0,1,2\nTotal,1,2\n", {}, "line 3: 'Total 1 2' is a row of totals"),
        ("1;2;1.250\n2;3;0,5\n", {}, "line 2: the weight '1.250' is ambiguous beside '0,5'"),
        ("1 2\n", {"columns": (0, 0)}, "columns must differ"),
        ("1 2\n", {"columns": "ab"}, "columns must be (source"),
        ("1 2\n", {"columns": (0, -1)}, "at least 0"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        read(text, **options)


@pytest.mark.parametrize("mark", ", \t")
def test_a_name_that_starts_like_a_comment(read, mark):
    text = "ann,bo,3\n#data,ann,5\n#bo,ann,7\n# a,note,1\nbo,cy,2\n".replace(",", mark)
    with pytest.warns(UserWarning, match="line 2 is taken as an edge.*hashtags="):
        W, names = read(text, names=True)
    assert names == ["ann", "bo", "#data", "cy"] and W.sum() == 20
    assert read(text, hashtags=False).sum() == 10 and read(text, hashtags=True).sum() == 34
    assert read("#a,#b,1\n#b,#c,2\n".replace(",", mark), hashtags=True).sum() == 6


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0,1,2\n1,2,4.0\n2,3,-10.0\n", {}),
        ("0\t1\t2\nann\tbo\t4\nbo\tcy\t-10\n", {}),
        (",0,1,2\n0,1,2,4\n1,2,3,-10\n", {}),
        ("0,1,2\n1,2,4\n2,3,-10\n", {"header": True}),
        ("0 1 2\n1.0 2.0 4.0\n2.0 3.0 -10.0\n", {}),
        ("0,1,2\n1,2,4\n2,3,-10\n", {"columns": ("0", "1", "2")}),
        ("0,1,2,3\nann,bo,x,4\nbo,cy,y,-10\n", {"columns": (0, 1, 3)}),
    ],
)
def test_the_column_numbers_of_pandas_are_no_edge(read, text, options):
    assert read(text, **options).to_dense().tolist() == WEIGHTED


@pytest.mark.parametrize(
    ("text", "taken", "total", "as_edge"),
    [
        ("0,1,2\n0,3,5\n2,3,1\n", "an edge", 16, 16),
        ("0,1\n1,2\n2,3\n", "an edge", 6, 6),
        ("0,1,2\n1,2,0.5\n2,0,1.5\n", "column names", 4, 8),
    ],
)
def test_a_first_line_that_may_be_an_edge_or_column_numbers(read, text, taken, total, as_edge):
    with pytest.warns(UserWarning, match=f"line 1 is taken as {taken}: pass header="):
        assert read(text).sum() == total
    assert read(text, header=False).sum() == as_edge


def test_names_come_back_in_the_order_of_the_rows(read):
    W, names = read("parent,child\nann,bo\nbo,di\n", names=True, header=True)
    assert (W.to_dense().tolist(), names) == (UNWEIGHTED, ["ann", "bo", "di"])
    W, names = read("10000000000001 7 4\n7 x -10\n", names=True)
    assert (W.to_dense().tolist(), names) == (WEIGHTED, ["10000000000001", "7", "x"])


def test_a_layout_holds_beyond_the_first_lines(read):
    rows = "".join(f"{i},c{i},c{i + 1},{i}.5\n" for i in range(300))
    W, names = read("id,from,to,score\n" + rows, names=True)
    assert (W[299, 300], names[300]) == (299.5, "c300")


NAMES = st.sampled_from(["a", "c", "e", "p", "u", "v", "bo", "n1", "C#", "é", "id", "x_1"])


@given(
    st.dictionaries(st.frozensets(NAMES, min_size=2, max_size=2), st.integers(-9, 9), min_size=1),
    st.sampled_from(["{} {} {}", "{},{},{}", "{}\t{}\t{}", "{} {} {{'k': 'x', 'weight': {}}}"]),
)
def test_named_edges_round_trip(read, edges, form):
    lines = [form.format(*sorted(ends), weight) for ends, weight in edges.items()]
    with warnings.catch_warnings(action="ignore"):
        W, names = read("\n".join(lines), names=True)
        assert read("\n".join(lines)).to_dense().equal(W.to_dense())
    assert set(names) == set().union(*edges)
    assert all(W[tuple(map(names.index, ends))] == weight for ends, weight in edges.items())
