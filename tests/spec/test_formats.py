"""Data as other programs save it."""

import bz2
import datetime
import gzip
import json
import lzma
import struct
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from mhcli import limits
from mhcli.errors import InputError
from mhcli.spec import load_data

FRAME = pd.DataFrame({"y": [1.5, np.nan, 3.0, 4.0], "n": [4, 3, 2, 1], "city": ["Zürich", "Bern", "Bern", "Genève"]})


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(name, text=None):
    if text is not None:
        Path(name).write_text(text, encoding="utf-8")
    return load_data([name])


def assert_holds(data, frame):
    np.testing.assert_equal({name: data.values[name].tolist() for name in frame}, frame.to_dict("list"))


WRITERS = {
    "d.csv.gz": lambda path: FRAME.to_csv(path, index=False),
    "d.tsv.bz2": lambda path: FRAME.to_csv(path, index=False, sep="\t"),
    "d.csv.zip": lambda path: FRAME.to_csv(path, index=False),
    "d.json.xz": FRAME.to_json,
    "d.parquet": FRAME.set_axis([7, 3, 9, 1]).to_parquet,
    "d.feather": FRAME.to_feather,
    "d.dta": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "old.dta": lambda path: FRAME.to_stata(path, write_index=False, version=114),
    "d.sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "d.rds": lambda path: rdata.write_rds(path, FRAME.astype({"city": object, "n": "int32"})),
    "d.RData": lambda path: rdata.write_rda(path, {"d": FRAME.astype({"city": object, "n": "int32"})}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_frame(name):
    WRITERS[name](name)
    assert list(load(name).values) == list(FRAME)
    assert_holds(load(name), FRAME)
    if name != "old.dta":
        assert_holds(load(str(Path(name).rename("nameless"))), FRAME)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused(name):
    WRITERS[name](name)
    Path(name).write_bytes(Path(name).read_bytes()[:-40])
    with pytest.raises(InputError, match=f"^{name}: "):
        load(name)


def _write_sequence(length, start, step):
    """R saves `a:b` as three numbers."""
    rdata.write_rds("d.rds", {"x": pd.RangeIndex(3, 10)}, compression=None)
    before, after = Path("d.rds").read_bytes().split(struct.pack(">3d", 7, 3, 1))
    Path("d.rds").write_bytes(before + struct.pack(">3d", length, start, step) + after)
    return "d.rds"


def test_a_sequence_of_r_may_fall_and_has_a_bound():
    assert load(_write_sequence(5, 3, -1)).values["x"].tolist() == [3, 2, 1, 0, -1]
    with pytest.raises(InputError, match="more than the limit"):
        load(_write_sequence(6e7, 1, 1))


def test_a_missing_library_is_named(monkeypatch):
    FRAME.to_parquet("d.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="needs pyarrow") as caught:
        load("d.parquet")
    assert "'data' extra" in caught.value.hint


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_file_may_not_unpack_without_bound(module, monkeypatch):
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 2**20)
    Path("d.csv").write_bytes(module.compress(b"y\n" + b"1\n" * 2**21))
    with pytest.raises(InputError, match="limit"):
        load("d.csv")


def test_a_zip_archive_of_several_files_is_refused():
    with zipfile.ZipFile("d.zip", "w") as archive:
        archive.writestr("a.csv", "y\n1\n")
        archive.writestr("b.csv", "y\n2\n")
    with pytest.raises(InputError, match="zip archive"):
        load("d.zip")


@pytest.mark.parametrize("orient", ["columns", "index", "records", "split", "table"])
@pytest.mark.parametrize("rows", [[0, 1, 2, 3], [3, 0, 2]])
def test_the_json_of_pandas_with_rows_dropped_or_sorted(orient, rows):
    assert_holds(load("d.json", FRAME.iloc[rows].to_json(orient=orient)), FRAME.iloc[rows])


def test_json_whose_keys_were_sorted_as_text_keeps_its_rows_in_order():
    text = json.dumps({"y": {str(row): row for row in range(12)}}, sort_keys=True)
    assert load("d.json", text).values["y"].tolist() == list(range(12))


def test_json_columns_line_up_by_their_keys_or_not_at_all():
    assert load("d.json", '{"x": {"a": 1, "b": 2}, "y": {"b": 20, "a": 10}}').values["y"].tolist() == [10, 20]
    assert set(load("d.json", '{"x": {"0": 1, "2": 2}, "y": {"0": 10, "3": 20}}').unusable) == {"x", "y"}


def test_labels_orders_and_dates_of_binary_formats():
    rating = pd.Categorical(["poor", "good", None], ["poor", "fair", "good"], ordered=True)
    days = [datetime.date(2024, 1, 31), None, datetime.date(2023, 12, 1)]
    pd.DataFrame({"r": rating, "day": days, "id": pd.array([2**62 + 1, None, 2**62], "Int64")}).to_parquet("d.parquet")
    data = load("d.parquet")
    assert data.source("r").order == ["poor", "fair", "good"] and data.values["r"].tolist() == ["poor", "good", ""]
    assert data.values["day"].tolist() == ["2024-01-31", "", "2023-12-01"]
    assert data.codes("id").cells == [str(2**62 + 1), "", str(2**62)]

    names = {"sex": {1: "male", 2: "female", 3: "male"}}
    frame = pd.DataFrame({"sex": [2, 1, 3, 4], "pay": [10, 99, 30, 40]})
    pyreadstat.write_sav(frame, "d.sav", variable_value_labels=names, missing_ranges={"pay": [99]})
    data = load("d.sav")
    assert data.values["sex"].tolist() == [2, 1, 3, 4]
    assert data.codes("sex").cells == ["female", "male (1)", "male (3)", "4"]
    np.testing.assert_equal(data.values["pay"], [10, np.nan, 30, 40])


def test_the_dump_of_a_frame_with_classes_and_a_pointer():
    text = """d <-
structure(list(day = structure(c(19753, NA), class = "Date"), city = c("Z<U+00FC>rich", "Gen\\303\\250ve"),
r = structure(2:1, levels = c("poor", "good"), class = c("ordered", "factor")),
pay = structure(c(1, 99), labels = c(low = 1), na_values = 99, class = c("haven_labelled_spss", "haven_labelled")),
id = structure(c(4.9e-324, 9.9e-324), class = "integer64")), row.names = c(NA, -2L),
class = c("data.table", "data.frame"), .internal.selfref = <pointer: 0x5593c9fe2c60>)"""
    data = load("d.R", text)
    assert data.values["day"][0] == 19753 and data.codes("day").cells == ["2024-01-31", ""]
    assert data.values["city"].tolist() == ["Zürich", "Genève"]
    assert data.source("r").order == ["poor", "good"] and data.codes("pay").cells == ["low", ""]
    assert "integer64" in data.unusable["id"]


def test_the_dump_of_a_frame_by_an_old_r():
    data = load("d.R", 'd <- structure(list(1:2, c(5, 6)), .Names = c("x", "y"), class = "data.frame")')
    assert data.values["y"].tolist() == [5, 6]


def test_the_rectangular_form_of_bugs():
    text = "list(N = 2)\n# rats\nx[]\tY[,1] Y[, 3] A[,2,1]\n1 2 3 4\n5 NA\n7 8\nEND\n\nlung.ca[]\n1.5E2\nEND\n"
    data = load("d.txt", text)
    expected = {
        "N": 2,
        "x": [1, 5],
        "Y": [[2, np.nan, 3], [np.nan, np.nan, 7]],
        "A": [[[np.nan], [4]], [[np.nan], [8]]],
    }
    np.testing.assert_equal({name: each.tolist() for name, each in data.values.items()}, expected | {"lung.ca": [150]})
    assert data.place("x", 1).line == 5
    assert "no END" in load("d.txt", "x[] y[]\n1 2\n").notes[0]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("x[] y[]\n1 2\n3\nEND\n", 4, "do not fill"),
        ("x[] y[]\n1 two\nEND\n", 2, "expected a number"),
        ("x[] x[]\n1 2\nEND\n", 1, "twice"),
        ("x[] x[,1]\n1 2\nEND\n", 2, "differ"),
        ("x[,0]\n1\nEND\n", 2, "from 1"),
        ("x[,999999999]\n1\nEND\n", 2, "limit"),
        ("x[]\n1\nEND\n2\n", 4, "expected a header"),
    ],
)
def test_faults_of_the_rectangular_form(text, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load("d.txt", text)
    assert caught.value.place.line == line
