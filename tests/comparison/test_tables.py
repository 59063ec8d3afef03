import csv
import gzip
import io
import re
import sys
import unicodedata

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from torch_vr.comparison._data import limits

ROWS = [
    ["size", "price", "town", "sold"],
    ["3", "1234.5", "Köln", "yes"],
    ["", "-12.25", "Rome", "no"],
    ["5", "20000.75", "Köln", "nö"],
    ["4", "7.5", "", "no"],
    ["9", "NA", "Rome", "yes"],
]


def written(rows=ROWS, separator=",", **options):
    file = io.StringIO()
    csv.writer(file, delimiter=separator, lineterminator="\n", **options).writerows(rows)
    return file.getvalue()


CLEAN = written()
GERMAN = written(separator=";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN,
    **{name: written(separator=mark) for name, mark in zip("tsb", "\t;|", strict=True)},
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "one stray byte": CLEAN.encode().replace("ö".encode(), b"\xf6", 1),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "cr": CLEAN.replace("\n", "\r"),
    "quoted": written(quoting=csv.QUOTE_ALL),
    "spaced": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("20000", "20.000"),
    "thousands spaces": GERMAN.replace("20000", "20\xa0000"),
    "accounts": CLEAN.replace("1234.5", '"$1,234.50"').replace("-12.25", "(12.25)"),
    "error cell": CLEAN.replace("NA", "#DIV/0!"),
    "title": "Sold,,,\nBy: me, today\n\n" + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,,\n \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "totals": CLEAN + "21,21230.5,Total,5\nSource: me\n",
    "header twice": written([*ROWS[:3], ROWS[0], *ROWS[3:]]),
    "no target": CLEAN + "1,2.5,Oslo,\n",
    "other order and case": written(
        [[c.upper() for c in ROWS[0]][::-1], *(r[::-1] for r in ROWS[1:])]
    ),
    "row numbers": written([[i - 1 if i else "", *row] for i, row in enumerate(ROWS)]),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_table_as_people_save_it_is_encoded_as_by_scikit_learn(load, variant):
    dataset, said = load(VARIANTS[variant], CLEAN, target="sold")
    numbers = [[1234.5, 3], [-12.25, np.nan], [20000.75, 5], [7.5, 4], [np.nan, 9]]
    numbers = SimpleImputer().fit_transform(StandardScaler().fit_transform(numbers))
    towns = OneHotEncoder(categories=[["Köln", "Rome", ""]], sparse_output=False)
    towns = towns.fit_transform([[row[2]] for row in ROWS[1:]])
    for inputs, labels in (dataset.train, dataset.held_out):
        np.testing.assert_allclose(inputs, np.c_[numbers, towns - towns.mean(0)], atol=1e-6)
        assert labels.tolist() == [2, 0, 1, 0, 2]
    assert "4 missing numbers" in said and "1 empty cell" in said and "3 classes" in said


@given(
    st.lists(st.integers(-(10**7), 10**7), min_size=3, max_size=6, unique=True),
    st.sampled_from([",.", ".,", " ,", "'.", "_."]),
    st.sampled_from(",;\t"),
)
def test_numbers_are_read_in_any_convention(load, cents, marks, separator):
    style = str.maketrans({",": marks[0].strip("_"), ".": marks[1]})
    rows = [[f"{value / 100:,.2f}".translate(style)] * 2 for value in cents]
    text = written([["x", "y"], *rows], separator)
    dataset, _ = load(text, text, target="y", task="regression")
    assert dataset.target_scale == pytest.approx(np.std(cents) / 100)
    np.testing.assert_allclose(
        dataset.train[0], StandardScaler().fit_transform(np.c_[cents]), atol=1e-6
    )


def test_an_ambiguous_mark_follows_the_other_columns_or_the_option(load):
    def scale(other, **options):
        text = f"x;y\n{other};1.002\n2;2\n"
        return load(text, text, target="y", task="regression", **options)[0].target_scale

    assert scale("0,5") == scale("1", decimal=",") == 500
    assert scale("0.5") == scale("1", decimal=".") == pytest.approx(0.499)
    with pytest.raises(ValueError, match=r"line 2, column 'y': '1.002' .* --decimal"):
        scale("1")


@pytest.mark.parametrize("target", ["3", "-1"])
@pytest.mark.parametrize("header", ["", "a b c\n"])
def test_a_target_can_go_by_number_with_or_without_a_header(load, target, header):
    text = header + "1.5 0 u\n2.5 1 v\n0.5 1 u\n"
    dataset, said = load(text, text, target=target)
    assert dataset.train[1].tolist() == [0, 1, 0] and ("no header" in said) == (not header)


@pytest.mark.parametrize(("header", "target"), [(",0,1", "1"), ("id,2020,2021", "2021")])
def test_names_can_be_numbers(load, header, target):
    text = f"{header}\n0,1.5,1\n1,2.5,0\n2,0.5,1\n"
    dataset, _ = load(text, text, target=target)
    assert dataset.train[1].tolist() == [1, 0, 1] and dataset.shape == (1,)


def test_columns_that_cannot_generalise_are_left_out_unless_asked_for(load):
    rows = [
        [i, f"n{i}", f"{i + 1}/01/2024", ["1", "2", "3+"][i % 3], i % 4, i % 2] for i in range(8)
    ]
    text = written([["UserId", "name", "day", "doors", "zip", "y"], *rows])
    dataset, said = load(text, target="y")
    assert dataset.shape == (3 + 1,)
    assert all(s in said for s in ("identifiers: 'UserId'", "text: 'name'", "dates: 'day'"))
    assert load(text, target="y", categorical=["zip", "name"], ignore=["doors"])[0].shape == (
        4 + 8,
    )


def test_the_held_out_table_does_not_shape_the_encoding(load):
    dataset, said = load("x,c,y\n1,a,0\n3,b,1\n", "y,c,x,z\n1,new,5,0\n", target="y")
    assert dataset.held_out[0].tolist() == [[-0.5, -0.5, 3]] and "warning: 'c'" in said
    with pytest.raises(ValueError, match="lacks the column 'c'"):
        load("x,c,y\n1,a,0\n3,b,1\n", "x,y\n1,0\n", target="y")


@pytest.mark.parametrize(
    ("text", "target", "message"),
    [
        (CLEAN, "solt", "did you mean 'sold'.*'size', 'price'"),
        (CLEAN, "yes", "no column 'yes'"),
        (CLEAN.replace("town", "sold"), "sold", "2 columns called"),
        (CLEAN.replace("7.5", "7,5"), "sold", "line 5: 5 cells, where the table has 4"),
        (CLEAN.replace("4,7.5,", "4,"), "sold", "line 5: 3 cells"),
        (CLEAN.replace("7.5", "ca. 7"), "sold", "line 5, column 'price': 'ca. 7' is no number"),
        (CLEAN.replace("7.5", "1e39"), "sold", "line 5.*too large"),
        (CLEAN + '1,2,a,"b\n', "sold", "quotation mark"),
        ("a,b\n", "b", "no rows"),
        ("a\n1\n2\n", "a", "two columns"),
        ("a,b\n,1\n,0\n", "b", "no column to learn from"),
        ("\n", "b", "empty"),
    ],
    ids=range(12),
)
def test_a_bad_table_is_refused_with_its_cause(load, text, target, message):
    with pytest.raises(ValueError, match=message):
        load(text, target=target)


def test_without_a_target_the_columns_are_listed(load, tmp_path):
    (tmp_path / "a.CSV").write_text(GERMAN, encoding="utf-8")
    with pytest.raises(ValueError, match="--target, one of 'size', 'price', 'town', 'sold'"):
        load(tmp_path / "a.CSV")


@settings(max_examples=100)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 4),
    st.binary(max_size=4) | st.text('19,;.\t"\n\r -e#', max_size=6).map(str.encode),
)
def test_a_damaged_table_gives_finite_samples_or_is_refused(load, at, cut, noise):
    try:
        dataset, _ = load(CLEAN[:at].encode() + noise + CLEAN[at + cut :].encode(), target="sold")
    except ValueError as error:
        assert "train" in str(error) or "--data" in str(error)
    else:
        assert all(torch.isfinite(part).all() for part in dataset.train + dataset.held_out)


@pytest.mark.parametrize(
    ("limit", "value"),
    [
        ("MAX_FILE_BYTES", 900),
        ("MAX_LINES", 90),
        ("MAX_ENTRIES", 90),
        ("MAX_COLUMNS", 3),
        ("MAX_CELLS", 90),
    ],
)
def test_limits_hold_for_what_a_table_expands_to(load, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(ValueError, match=f"limit of {value} "):
        load(gzip.compress(written(ROWS + 30 * ROWS[1:]).encode()), target="sold")


def test_a_missing_pandas_is_named(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ModuleNotFoundError, match="pip install pandas"):
        load(CLEAN, target="sold")


def targets_of(load, cells, separator="\t", **options):
    """The targets' spread, and the warnings."""
    text = written([["x", "y"], *enumerate(cells)], separator)
    dataset, said = load(text, text, target="y", **options)
    assert dataset.regression
    return dataset.target_scale, said.partition("warning")[2]


PRICES = 500 + 450 * np.arange(300)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "write",
    [
        "${:,}".format,
        lambda price: f"£{price:,}",
        lambda price: f"{price:,}".replace(",", "."),
        lambda price: f"{price:,} €".replace(",", "."),
        "₹{:,}".format,
        "{} EUR".format,
        "R$ {}".format,
        lambda price: f"CHF {price:,}.00".replace(",", "'"),
    ],
)
def test_prices_are_read_with_any_sign_and_grouping(load, write, separator):
    assert targets_of(load, map(write, PRICES), separator) == (pytest.approx(PRICES.std()), "")


def test_grouped_numbers_without_a_small_one(load):
    large = PRICES[2:]
    assert targets_of(load, map("${:,}".format, large)) == (pytest.approx(large.std()), "")
    scale, warning = targets_of(load, map("{:,}".format, large))
    assert scale == pytest.approx(large.std() / 1000) and "--decimal" in warning
    assert targets_of(load, map("{:,}".format, large), decimal=".") == (
        pytest.approx(large.std()),
        "",
    )
    assert targets_of(load, ["1,20,000", "20,000"], task="regression")[0] == 50_000


def test_a_decimal_mark_far_down_a_column_is_not_taken_on_trust(load):
    cells = [f"{price:,}".replace(",", ".") for price in range(700, 1400)]
    assert targets_of(load, cells)[0] == pytest.approx(np.arange(700).std())
    assert targets_of(load, cells[::-1])[0] == pytest.approx(np.arange(700).std())
    round_ones = [500] * 300 + [1000, 2000]
    cells = [f"{price:,}".replace(",", ".") for price in round_ones]
    assert targets_of(load, cells, task="regression")[0] == pytest.approx(np.std(round_ones))


def test_grouped_prices_between_spaces(load):
    prices = np.arange(30) * 111.25 + 500
    text = "w x price\n" + "".join(f"{i % 7} {i % 3} ${p:,.2f}\n" for i, p in enumerate(prices))
    dataset, _ = load(text, target="-1")
    assert dataset.shape == (2,) and dataset.target_scale == pytest.approx(prices.std(), rel=0.1)


def test_a_code_that_starts_like_a_currency_is_no_number(load):
    text = written([["gene", "y"], *([f"rs{i % 3 + 10}", i % 2] for i in range(12))])
    assert load(text, target="y")[0].shape == (3,)


def test_a_target_with_a_unit_is_not_taken_for_classes(load):
    text = written([["x", "y"], *([i % 7, f"{i} kg"] for i in range(60))])
    with pytest.raises(ValueError, match=r"line 2, column 'y': '0 kg' is no number.*--categorical"):
        load(text, target="y")
    assert load(text, target="y", categorical=["y"])[0].classes == 60


@pytest.mark.parametrize(
    ("classes", "options", "count", "warns"),
    [
        ("NA EU AS", {}, 3, False),
        ("Na Cl K", {}, 3, False),
        ("NA yes no", {}, 2, True),
        ("NA yes no", {"missing": [""]}, 3, False),
        ("NA EU AS", {"missing": ["NA"]}, 2, False),
    ],
)
def test_a_class_that_looks_missing(load, classes, options, count, warns):
    text = written([["x", "y"], *([i % 7, classes.split()[i % 3]] for i in range(30))])
    dataset, said = load(text, text, target="y", **options)
    assert (dataset.classes, len(dataset.train[1])) == (count, 10 * count)
    assert ("--missing" in said) == warns


@pytest.mark.parametrize(
    ("name", "numbers", "dropped"),
    [
        ("Sr. No.", range(1, 21), True),
        ("customerid", range(5020, 5000, -1), True),
        ("anything", [*range(30), *range(32, 60)], True),
        ("year", range(1950, 2010), False),
        ("paid", range(0, 600, 10), False),
    ],
)
def test_row_numbers_are_no_feature(load, name, numbers, dropped):
    text = written([[name, "age", "y"], *([n, i % 7, i % 2] for i, n in enumerate(numbers))])
    assert load(text, target="y")[0].shape == (2 - dropped,)
    assert load(text, target="y", numeric=[name])[0].shape == (2,)


@pytest.mark.parametrize("closing", ['12"', '"a, b"', "none"])
def test_a_stray_quotation_mark_swallows_no_rows(load, closing):
    sizes = ["s", '"big', "s", "l", "s", "l", closing, "l"]
    text = "size;a;y\n" + "".join(f"{size};{i % 3};{i % 2}\n" for i, size in enumerate(sizes))
    with pytest.raises(ValueError, match=r"line 3: .*--quotes text"):
        load(text, target="y")
    assert len(load(text, text, target="y", quotes="text")[0].train[1]) == 8


def test_cells_may_be_long_and_have_several_lines(load):
    notes = ["x" * 200_000, 'one\n"two", three\n\nfour', '5" disc', "y"]
    text = written([["a", "note", "y"], *([i, note, i % 2] for i, note in enumerate(notes))])
    dataset, said = load(text, text, target="y")
    assert dataset.train[1].tolist() == [0, 1, 0, 1] and "warning" not in said


@pytest.mark.parametrize("other", ["1", "0.5"])
def test_decimals_beside_a_bare_zero_stay_decimals(load, other):
    text = "x,y\n" + "".join(f"{other},{y}\n" for y in ["1.250", "2.375", "1.125", "0"] * 3)
    dataset, said = load(text, text, target="y")
    assert dataset.target_scale == pytest.approx(np.std([1.25, 2.375, 1.125, 0]))
    assert "warning" not in said


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("x,y\n" + "0.5,950\n0.7,1.051\n", "--decimal"),
        ("x;y\n" + "0,5;$12,345\n0,7;$2,500\n", "read as 12345.*--decimal"),
        ("x,y\n" + "1,none\n2,1\n3,2\n4,1\n", "'none' counts as missing.*--categorical"),
        ("x,y\n" + "".join(f"{i % 7},{i % 30}00 Ft\n" for i in range(90)), "remove the unit"),
        ("a,x,y\n" + "".join(f"{1001 + i},{i % 7},{i % 2}\n" for i in range(60)), "--ignore"),
        ("a,x,y\n" + "".join(f"{i * 7 % 30},{i % 7},{i % 2}\n" for i in range(30)), "--ignore"),
    ],
    ids=range(6),
)
def test_a_doubt_names_the_way_to_settle_it(load, text, advice):
    assert re.search(f"warning: .*{advice}", load(text, text, target="y")[1])


def test_a_stray_mark_that_the_next_rows_cell_closes(load):
    with pytest.raises(ValueError, match=r"line 3: .*--quotes text"):
        load('x,a,b,y\n1,ok,"a, b",1\n2,"big,c,0\n3,ok,"a, b",1\n4,ok,c,0\n', target="y")
