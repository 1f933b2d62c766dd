import contextlib
import csv
import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mhcli.errors import InputError
from mhcli.tables import read_table
from mhcli.tables.settings import Settings

CLEAN = {"site": ["a", "b c", "a"], "mass": [1.5, -2.25, 1234.5], "alive": [1, 0, 1]}
ROWS = "a,1.5,1\nb c,-2.25,0\na,1234.5,1\n"
HEADER = "site,mass,alive\n"
FORMS = {
    "clean": HEADER + ROWS,
    "no final newline": HEADER + ROWS.rstrip(),
    "tabs": (HEADER + ROWS).replace(",", "\t"),
    "pipes": (HEADER + ROWS).replace(",", "|"),
    "semicolons": (HEADER + ROWS).replace(",", ";"),
    "decimal commas": (HEADER + ROWS).replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + (HEADER + ROWS).replace(",", ";"),
    "quoted decimal commas": HEADER + 'a,"1,5",1\nb c,"-2,25",0\na,"1.234,5",1\n',
    "thousands": HEADER + 'a,1.5,1\nb c,-2.25,0\na,"1,234.5",1\n',
    "typographic": HEADER + "a,1.5,1\nb c,−2.25,0\na,1\u202f234.5,1\n",
    "title": "Survey of 2024\n\n" + HEADER + ROWS,
    "padded title": "Survey,,\n,,\n" + HEADER + ROWS,
    "title with a comma": "Survey, 2024\n" + HEADER + ROWS,
    "comments": "# made by x, y\n" + HEADER + "# a, 1, 2\n" + ROWS + "# done\n",
    "many comments": "# remark\n" * 300 + HEADER + ROWS,
    "blank rows": "\n" + HEADER + "\n" + ROWS.replace("0\n", "0\n,,\n  \n") + "\n\n",
    "padded cells": " site , mass , alive \n" + ROWS.replace(",", " ,  "),
    "padded quotes": HEADER + ROWS.replace("b c,", ' "b c", '),
    "booleans": HEADER + "a,1.5,TRUE\nb c,-2.25,false\na,1234.5,True\n",
    "write.csv": '"","site","mass","alive"\n"1","a",1.5,1\n"2","b c",-2.25,0\n"3","a",1234.5,1\n',
    "write.table": '"site" "mass" "alive"\n"1" "a" 1.5 1\n"2" "b c" -2.25 0\n"3" "a" 1234.5 1\n',
    "trailing separators": (HEADER + ROWS).replace("\n", ",\n"),
    "trailing separators below": HEADER + ROWS.replace("\n", ",\n"),
    "repeated header": HEADER + ROWS.replace("0\n", "0\n" + HEADER),
    "footer": HEADER + ROWS + "\nSource: the survey\n",
    "totals": HEADER + ROWS + "Total,1233.75,2\n",
    "units": HEADER + ",(g),\n" + ROWS,
    "markdown fence": "```csv\n" + HEADER + ROWS + "```\n",
}


def read(text):
    return read_table(text.encode(), "f.csv")


def lists(table):
    return {name: column.tolist() for name, column in table.columns.items()}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(form):
    table = read(FORMS[form])
    assert lists(table) == CLEAN
    assert [column.dtype.kind for column in table.columns.values()] == ["U", "f", "i"]
    assert "b c" in FORMS[form].split("\n")[table.line(1) - 1]


@pytest.mark.parametrize("form", ["title", "footer", "totals", "units", "repeated header", "decimal commas"])
def test_what_is_skipped_or_guessed_gets_a_note(form):
    assert len(read(FORMS[form]).notes) == 1
    assert read(FORMS["clean"]).notes == []


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y\n1,5\n2,25\n3\n", {"y": [1.5, 2.25, 3]}),
        ('Report\n""\ny\n1\n2\n', {"y": [1, 2]}),
        ("Body mass\n1\n2\n\n\n", {"Body mass": [1, 2]}),
        ("city\nNew York\nLos Angeles\n", {"city": ["New York", "Los Angeles"]}),
        ("a,b\nx,y\nz,w\n", {"a": ["x", "z"], "b": ["y", "w"]}),
        ("x   y\n1   2.5\n3   4\n", {"x": [1, 3], "y": [2.5, 4]}),
        ("# x y\n1 2\n3 4\n", {"x": [1, 3], "y": [2, 4]}),
        ("# x,y\n1,2\n3,4\n", {"x": [1, 3], "y": [2, 4]}),
        ("country,2019,2020\nA,1,2\nB,3,4\n", {"country": ["A", "B"], "2019": [1, 3], "2020": [2, 4]}),
        ("id,y\n1_2,1\n3_4,2\n", {"id": ["1_2", "3_4"], "y": [1, 2]}),
        ("id,y\n#1,1\n#2,2\n", {"id": ["#1", "#2"], "y": [1, 2]}),
        ("id,y\n9007199254740993,1\n", {"id": [9007199254740993], "y": [1]}),
        ("sex,ion\nF,Na\nF,NA\nF,K\n", {"sex": ["F"] * 3, "ion": ["Na", "", "K"]}),
        ("x;y\n1,250;2\n3,500;4\n", {"x": [1.25, 3.5], "y": [2, 4]}),
        ("x;y\n1.250;2\n3.500;4\n", {"x": [1.25, 3.5], "y": [2, 4]}),
        ("x,tags\n1,a;b\n2,c;d\n", {"x": [1, 2], "tags": ["a;b", "c;d"]}),
        ('x,t\n1,"a\nb"\n2,"c ""d"""\n', {"x": [1, 2], "t": ["a\nb", 'c "d"']}),
        ("g,y\na,NA\nb,NA\nc,1\n", {"g": ["a", "b", "c"], "y": [np.nan, np.nan, 1]}),
        ("x,y\n1,\n2,\n3,4\n", {"x": [1, 2, 3], "y": [np.nan, np.nan, 4]}),
        ("x,y\nNA,NA\n3,4\n", {"x": [np.nan, 3], "y": [np.nan, 4]}),
        ('y\n1\n""\nNA\nnull\nNaN\n""\n', {"y": [1, *[np.nan] * 5]}),
    ],
)
def test_tables_that_are_easily_misread(text, expected):
    np.testing.assert_equal(lists(read(text)), expected)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", None, "empty"),
        ("x,y\n", 1, "no rows"),
        ("1,2\n3,4\n", 1, "no header"),
        ("x,x\n1,2\n", 1, "two columns"),
        ("x,y\n1,2\n3\n4,5\n", 3, "1 cell,"),
        ("x,y\n1,2\n3,4,5\n", 3, "3 cells"),
        ("x,y\n1,5,2\n3,5,4\n", 2, "decimal comma"),
        ("y\n1\n\n2\n", 3, "may be a missing value"),
        ("y\n1\n  \n2\n", 3, "may be a missing value"),
        ("y\n\n1\n2\n", 2, "may be a missing value"),
        ('x,y\n1,2\n3,"a\n4,b\n', 3, "never closed"),
        ('x,y\n1,5" pipe\n3,"a\n4,b\n', 3, "never closed"),
    ],
)
def test_errors_name_the_line_and_the_cause(text, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(text)
    assert caught.value.place.line == line


@pytest.mark.parametrize("text", ['x,y\n7,1\n"1,200",2\n', "x;y\n7;1,5\n1.200;2\n"])
def test_a_number_that_reads_two_ways_is_not_guessed(text):
    table = read(text)
    assert table.columns["x"].dtype.kind == "U"
    assert table.ambiguous["x"].startswith("f.csv:3:")
    assert "1.200 or 1200" in table.ambiguous["x"]


@pytest.mark.parametrize(("late", "value"), [("NA,1", np.nan), ("\n7,1", 7), ("2.5,1", 2.5), ("−3,1", -3)])
def test_a_surprise_far_below_the_sampled_rows(late, value):
    text = "x,y\n" + "1,2\n" * 500 + late + "\n"
    table = read(text)
    np.testing.assert_equal(table.columns["x"], [1] * 500 + [value])
    assert table.line(500) == text.count("\n")


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def test_a_workbook_with_a_cover_sheet_a_title_and_a_margin():
    rows = [[None, *row] for row in (CLEAN, *zip(CLEAN["site"], CLEAN["mass"], [True, False, True], strict=True))]
    table = read_table(workbook([["Read me"]], [[None, "Survey"], [], *rows]), "f.xlsx")
    assert lists(table) == CLEAN
    assert table.line(0) == 4


def test_a_stored_number_in_a_workbook_is_never_ambiguous():
    table = read_table(workbook([["x", "y"], [1.234, "1,5"], [2.345, "2,5"]]), "f.xlsx")
    assert lists(table) == {"x": [1.234, 2.345], "y": [1.5, 2.5]}


def test_broken_workbooks():
    with pytest.raises(InputError, match=r"f.xlsx:3: a formula has no saved result"):
        read_table(workbook([["x", "y"], [1, 2], [3, "=A3+1"]]), "f.xlsx")
    with pytest.raises(InputError, match="damaged"):
        read_table(workbook([["x"], [1]])[:-50], "f.xlsx")


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.floats(), st.integers(-(2**62), 2**62)), min_size=1, max_size=6), st.sampled_from(",;\t"))
def test_numbers_read_back_exactly(rows, delimiter):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows([("x", "n"), *rows])
    table = read(buffer.getvalue())
    np.testing.assert_equal(table.columns["x"], [x for x, _ in rows])
    assert table.columns["n"].tolist() == [n for _, n in rows]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([*'\n\n\n,,;\t "#.-', "1", "250", "x", "y", "NA", "Total"]), max_size=30))
def test_any_text_gives_even_columns_or_an_input_error(pieces):
    with contextlib.suppress(InputError):
        table = read("".join(pieces))
        assert all(len(column) == len(table.lines) for column in table.columns.values())


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("g;x\na;1.200\nb;560\nc;12.345\n", ",", [1200, 560, 12345]),
        ("g;x\na;1.200\nb;560\nc;12.345\n", ".", [1.2, 560, 12.345]),
        ('g,x\na,"1,200"\nb,7\n', ".", [1200, 7]),
        ('g,x\na,"1,200"\nb,7\n', ",", [1.2, 7]),
        ("g;x\na;1,200\nb;7\n", ".", [1200, 7]),
        ("x\n1.200\n560\n", ",", [1200, 560]),
        ("n;x\n1.234.567;1.234\n5;2.345\n", ",", [1234, 2345]),
    ],
)
def test_a_declared_decimal_mark_settles_it(text, decimal, expected):
    table = read_table(text.encode(), "f.csv", Settings(decimal=decimal))
    assert table.columns["x"].tolist() == expected
    assert not (table.notes or table.ambiguous or table.doubts)


def test_a_number_with_the_other_mark_is_named():
    table = read_table(b"g;x\na;1,5\nb;2.5\n", "f.csv", Settings(decimal=","))
    assert table.ambiguous["x"] == "f.csv:3: '2.5' is no number where read.decimal is ','"


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("g;x\na;1.200\nb;560\n", "ambiguous"),
        ("g\tx\na\t1.000\nb\t560\n", "ambiguous"),
        ("g;x\n" + "a;560\n" * 500 + "b;1.200\n", "ambiguous"),
        ("n;x\n1.234.567;1.234\n5;2.345\n", "ambiguous"),
        ("g;x\na;1.234\nb;2.345\n", "doubts"),
        ("g,x\na,1.200\nb,560\n", "doubts"),
        ("g,x\na,1.234\nb,2.345\n", None),
        ("g;x\na;1.200\nb;560\nc;0.125\n", None),
        ("w;x\n0.5;1.200\n2;560\n", None),
    ],
)
def test_points_that_may_mark_thousands(text, outcome):
    table = read(text)
    assert [name for name in ("ambiguous", "doubts") if "x" in getattr(table, name)] == [outcome] * bool(outcome)
    assert not outcome or "read.decimal" in getattr(table, outcome)["x"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("#,g,y\n1,A,2\n2,B,3\n", {"#": [1, 2], "g": ["A", "B"], "y": [2, 3]}),
        ("#\tg\n1\tA\n2\tB\n", {"#": [1, 2], "g": ["A", "B"]}),
        ("# g,y\nA,2\nB,3\n", {"g": ["A", "B"], "y": [2, 3]}),
        ("# made today\n# g y\nA 2\nB 3\n", {"g": ["A", "B"], "y": [2, 3]}),
        ("# of cases,g\n2,A\n3,B\n", {"# of cases": [2, 3], "g": ["A", "B"]}),
        ("# g,sex\nA,F\nB,F\n", {"g": ["A", "B"], "sex": ["F", "F"]}),
        ("# by Ann, in May\ng,y\nA,2\nB,3\n", {"g": ["A", "B"], "y": [2, 3]}),
        ("y,z\n<0.5,<2\n1.5,3\n2.5,4\n", {"y": ["<0.5", "1.5", "2.5"], "z": ["<2", "3", "4"]}),
        ("y,z\nND,BDL\n1.5,3\n2.5,4\n", {"y": ["ND", "1.5", "2.5"], "z": ["BDL", "3", "4"]}),
        ("y,z\n12*,n.d.\n1.5,3\n2.5,4\n", {"y": ["12*", "1.5", "2.5"], "z": ["n.d.", "3", "4"]}),
        (
            "Lead in the well water,g\n<0.5,A\n1,B\n2,C\n",
            {"Lead in the well water": ["<0.5", "1", "2"], "g": list("ABC")},
        ),
        ("x,trace\nm,s\n1,2\n3,4\n", {"x": [1, 3], "trace": [2, 4]}),
    ],
)
def test_no_row_of_data_is_taken_for_a_header_or_for_units(text, expected):
    assert lists(read(text)) == expected


def test_own_marks_of_missing_values_are_not_units():
    table = read_table(
        b"x,y\nlost,broken\n1,2\n3,4\n", "f.csv", Settings(missing=lambda _: frozenset({"lost", "broken"}))
    )
    np.testing.assert_equal(lists(table), {"x": [np.nan, 1, 3], "y": [np.nan, 2, 4]})


def edited(raw, change):
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(buffer := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name).decode()))
    return buffer.getvalue()


def test_text_cells_of_a_workbook_follow_the_decimal_mark_and_stored_numbers_do_not():
    raw = workbook([["x", "y"], [1.234, "1.200"], ["2,5", "560"], [1e-7, 0.125]])
    assert "read.decimal" in read_table(raw, "f.xlsx").ambiguous["y"]
    assert lists(read_table(raw, "f.xlsx", Settings(decimal=","))) == {"x": [1.234, 2.5, 1e-7], "y": [1200, 560, 0.125]}


@pytest.mark.parametrize(
    ("result", "flag", "outcome"),
    [(0, "fullCalcOnLoad", "ambiguous"), (0, "concurrentCalc", "doubts"), (7, "fullCalcOnLoad", None)],
)
def test_formulas_that_are_stored_as_zero(result, flag, outcome):
    def as_a_library_saves(xml):
        return re.sub("</f><v ?(/>|></v>)", f"</f><v>{result}</v>", xml).replace("fullCalcOnLoad", flag)

    table = read_table(edited(workbook([["x", "y"], [0, "=A2+1"], [0, "=A3+1"]]), as_a_library_saves), "f.xlsx")
    assert table.columns["x"].tolist() == [0, 0]
    assert [*table.ambiguous, *table.doubts] == ["y"] * bool(outcome)
    assert "formula" in getattr(table, outcome)["y"] if outcome else table.columns["y"].tolist() == [7, 7]


def test_strict_open_xml():
    def strict(xml):
        return re.sub(r"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006", r"purl.oclc.org/ooxml/\1", xml)

    assert lists(read_table(edited(workbook([["g", "y"], ["a", 1.5]]), strict), "f.xlsx")) == {"g": ["a"], "y": [1.5]}


def test_a_sheet_by_name_with_accents_composed():
    raw = workbook([["x"], [1]], [["g", "x"], ["Gene\u0300ve", 2]])
    assert lists(read_table(raw, "f.xlsx", Settings(sheet="sheet1"))) == {"g": ["Gen\u00e8ve"], "x": [2]}
    assert "read.sheet" in read_table(raw, "f.xlsx").notes[0]
    with pytest.raises(InputError, match="no such sheet"):
        read_table(raw, "f.xlsx", Settings(sheet="Results"))
