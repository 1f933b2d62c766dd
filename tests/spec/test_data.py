import contextlib
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mhcli.errors import InputError, Place
from mhcli.spec import load_data, load_spec
from mhcli.spec.rdump import read_rdump

NAN = np.nan
COLUMNS = {"y": [1.5, NAN], "g": ["a", "b"], "ok": [1, 0]}
FILES = {
    "d.csv": "y,g,ok\n1.5,a,TRUE\n,b,FALSE\n",
    "d.json": '{"y": [1.5, null], "g": ["a", "b"], "ok": [true, false]}',
    "records.json": '[{"y": 1.5, "g": "a", "ok": true}, {"g": "b", "ok": false}]',
    "d.jsonl": '{"y": 1.5, "g": "a", "ok": 1}\n{"y": "NaN", "g": "b", "ok": 0}\n',
    "pandas.json": '{"y": {"0": 1.5, "1": null}, "g": {"0": "a", "1": "b"}, "ok": {"0": 1.0, "1": 0.0}}',
    "d.yaml": "y: [1.5, NA]\ng:\n  - a\n  - b\nok: [true, false]\n",
    "d.R": '"y" <-\nc(1.5, NA)\ng = c("a", \'b\'); `ok` <- c(TRUE, F) # done\n',
    "frame.R": 'd <- structure(list(y = c(1.5, NA_real_), g = structure(2:1, levels = c("b", "a"), class = "factor"),'
    ' ok = c(1L, 0L)), class = "data.frame", row.names = c(NA, -2L))',
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write_and_load(name, text):
        Path(name).write_text(text)
        return load_data([name])

    return write_and_load


def lists(data):
    return {name: array.tolist() for name, array in data.values.items()}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_arrays_by_name_or_by_content(load, monkeypatch, name):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FILES[name].encode("utf-16"))))
    for data in (load(name, FILES[name]), load_data(["-"])):
        np.testing.assert_equal(lists(data), COLUMNS)
        assert [array.dtype.kind for array in data.values.values()] == ["f", "U", "i"]


def test_npz_is_read_without_pickle(tmp_path):
    arrays = {"y": np.float32([1.5, NAN]), "g": np.array([b"a", b"b"]), "ok": np.array([True, False])}
    np.savez_compressed(tmp_path / "d.npz", **arrays, code=np.array([print]), z=np.array([1j]))
    data = load_data([str(tmp_path / "d.npz")])
    np.testing.assert_equal(lists(data), COLUMNS)
    assert "pickled" in data.unusable["code"]
    assert "complex" in data.unusable["z"]


def test_damaged_text_in_an_npz_is_named(tmp_path):
    np.savez(tmp_path / "d.npz", g=np.array([0xFFFFFFFF], np.uint32).view("U1"))
    with pytest.raises(InputError, match="not Unicode"):
        load_data([str(tmp_path / "d.npz")])


def test_what_no_array_holds_does_not_fail_the_load(load):
    data = load("d.json", '{"n": 2.0, "ragged": [[1], [2, 3]], "meta": {"a": 1}, "mixed": [1, [2]], "none": []}')
    assert (data.values["n"].shape, data.values["n"].dtype, data.values["none"].shape) == ((), np.int64, (0,))
    assert set(data.unusable) == {"ragged", "meta", "mixed"}
    assert "1200" in load("d.csv", 'x,y\n"1,200",1\n').unusable["x"]


def test_codes_with_leading_zeros_stay_text(load):
    assert lists(load("d.json", '{"zip": ["01234", "1234"], "y": ["1.5", "-Inf"]}')) == {
        "zip": ["01234", "1234"],
        "y": [1.5, -np.inf],
    }


def test_places_and_why_a_column_is_text(load):
    data = load("d.csv", "Title\n\nx,y\n1,2\n\n3,NA\n5,n.d.\n")
    assert (data.place("x"), data.place("x", 1)) == (Place("d.csv", 3), Place("d.csv", 6))
    assert data.why_text("y") == (Place("d.csv", 7), "n.d.")
    assert data.why_text("x") is None
    assert load("d.yaml", "m:\n  - [1, 2]\n  - [3, oops]\n").why_text("m") == (Place("d.yaml", 3), "oops")


def test_arrays_from_python():
    masked = np.ma.masked_array([1, 2], [False, True])
    data = load_spec(
        {"target": "x ~ flat()", "data": {"m": masked, "rows": [np.arange(2)] * 2, "s": np.float32(2)}}
    ).data
    np.testing.assert_equal(lists(data), {"m": [1, NAN], "rows": [[0, 1], [0, 1]], "s": 2})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x <- structure(c(1, 2, 3, 4, 5, 6), .Dim = c(2L, 3L))", [[1, 3, 5], [2, 4, 6]]),
        ("x <- structure(1:6, dim = 2:3, dimnames = list(NULL, c('a', 'b', 'c')))", [[1, 3, 5], [2, 4, 6]]),
        ("x <- array(1:8, c(2, 2, 2))", [[[1, 5], [3, 7]], [[2, 6], [4, 8]]]),
        ("x <- matrix(1:4, nrow = 2, byrow = TRUE)", [[1, 2], [3, 4]]),
        ("x <- matrix(0, 1, 2)", [[0, 0]]),
        ("list(x = structure(.Data = c(1, 2, 3, 4), .Dim = c(2, 2)))", [[1, 2], [3, 4]]),
        ("x <- c(2:-1, 1e+05, -Inf, .5)", [2, 1, 0, -1, 1e5, -np.inf, 0.5]),
        ("x <- as.integer(c(a = 1, b = 2))", [1, 2]),
        ("x <- integer(0)", []),
        ("x <- c(5)", [5]),
        ("x <- -5L", -5),
        ('x <- "a\\"b"', 'a"b'),
    ],
)
def test_r_values(load, text, expected):
    assert lists(load("d.R", text)) == {"x": expected}


def test_r_code_is_not_run(load):
    data = load("d.R", "x <- rnorm(3)\ny <- list(a = 1)\nn <- 3")
    assert (lists(data), set(data.unusable)) == ({"n": 3}, {"x", "y"})


@pytest.mark.parametrize(
    ("name", "text", "line", "cause"),
    [
        ("d.R", "x <- 1\ny <- c(1,\n2", 3, "the end of the file"),
        ("d.R", "x <- 1\nx <- 2", 2, "twice"),
        ("d.R", "x <- 1 + 2", 1, "found '+'"),
        ("d.R", "\nx <- structure(1:5, .Dim = c(2, 3))", 2, "do not fill"),
        ("d.json", '{"x": 1,\n "y": [1,]}', 2, "not valid JSON"),
        ("d.json", '{"x": 1, "x": 2}', 1, "repeated"),
        ("d.json", "[1, 2]", None, "no names"),
        ("d.json", "", None, "empty"),
    ],
)
def test_errors_name_the_line_and_the_cause(load, name, text, line, cause):
    with pytest.raises(InputError) as caught:
        load(name, text)
    assert caught.value.place == Place(name, line)
    assert cause in caught.value.message


R_PIECES = [*'(),:-="', "c(", "structure(", "matrix(", "list(", "array(", ".Dim=", "levels=", "2", "0", "NA", "'a'"]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(R_PIECES), max_size=12), st.integers(0, 3))
def test_any_r_text_gives_values_or_an_input_error(pieces, closing):
    with contextlib.suppress(InputError):
        assert read_rdump("x <- " + "".join(pieces) + ")" * closing, "d.R", [])[0]
