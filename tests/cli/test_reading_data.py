"""The `read` section, and what a model settles about its data. With flat priors, each group's mode is its mean."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mhcli.draws import read_draws, write_draws
from mhcli.model.model import Model
from mhcli.spec import load_spec
from tests.cli.shell import Shell, write_spec

GROUPS = ["a[k] ~ flat() for k in levels(g)", "y ~ normal(a[g], 1)"]
POOLED = ["a[k] ~ normal(0, 100) for k in levels(g)", "y ~ normal(a[g], 0.1)"]
MEAN = ["m ~ flat()", "y ~ normal(m, 1)"]


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)


def spec(content, target=GROUPS, file="d.csv", **read):
    if content is not None:
        Path(file).write_text(content, encoding="utf-8")
    Path("m.yaml").write_text(json.dumps({"data": file, "target": target, "read": read, "seed": 1, "draws": 500}))
    return "m.yaml"


def column(labels):
    """Each row's `y` is its number, from 1."""
    return "g,y\n" + "".join(f"{label},{row}\n" for row, label in enumerate(labels, 1))


def modes(mhcli, path):
    return [(name, round(each["mode"], 3)) for name, each in mhcli.json("mode", path)["variables"].items()]


def in_order(labels):
    return [(f"a[{label}]", row) for row, label in enumerate(labels, 1)]


@pytest.mark.parametrize(
    "labels",
    [
        ["1.1", "1.10", "1.2", "10.1"],
        ["01001", "01002", "09001", "48001"],
        ["5853498713190525696", "5853498713190525697"],
        ["15853498713190525696123", "15853498713190525696124"],
        ["10E1", "1E2"],
        ["03/01/2024", "14/01/2024", "02/02/2024", "01/03/2025"],
        ["12/31/2023", "1/2/2024 9:00 AM", "1/2/2024 1:00 PM", "10/1/2024"],
        ["Dec 2023", "Jan 2024", "Apr 2024"],
    ],
)
def test_codes_keep_their_spelling_and_dates_run_in_time(mhcli, labels):
    assert modes(mhcli, spec(column(labels))) == in_order(labels)
    records = [{"g": label, "y": row} for row, label in enumerate(labels, 1)]
    assert modes(mhcli, spec(json.dumps(records), file="d.json")) == in_order(labels)


def test_codes_that_are_one_number_name_both_settings(mhcli):
    text = column(["0.5", "0.50", "2", "2.0"])
    assert modes(mhcli, spec(text)) == [("a[0.5]", 1), ("a[0.50]", 2), ("a[2]", 3.5)]
    assert "read.text" in mhcli.err and "read.levels" in mhcli.err
    assert modes(mhcli, spec(text, levels={"g": [2, 0.5]})) == [("a[2]", 3.5), ("a[0.5]", 1.5)] and not mhcli.err
    assert len(modes(mhcli, spec(text, text=["G"]))) == 4 and not mhcli.err


@pytest.mark.parametrize("use", ["z = sum(g) + a[1]", "z = 3 + a[1]", "z = sum(g == 1) + 2 + a[01.]"])
def test_codes_stay_numbers_where_the_model_takes_them_so(mhcli, use):
    assert dict(modes(mhcli, spec(column(["01", "02"]), [*GROUPS, use]))) == {"a[1]": 1, "a[2]": 2, "z": 4}


def test_codes_that_merge_as_numbers_get_a_warning(mhcli):
    modes(mhcli, spec(column(["1.1", "1.10"]), [*GROUPS, "z = sum(g)"]))
    assert "'1.1' and '1.10' are the same" in mhcli.err
    modes(mhcli, spec(column([2**62, 2**62 + 1]), ["m ~ flat()", "y ~ normal(m * (g == g[0]), 1)"]))
    assert "read.text" in mhcli.err


def test_a_second_column_indexes_the_same_codes(mhcli):
    target = ["a[k] ~ flat() for k in levels(g)", "y ~ normal(a[g] + 0 * a[h], 1)"]
    assert modes(mhcli, spec("g,h,y\n01,10,1\n10,10,2\n", target)) == in_order(["01", "10"])


def test_declared_text_keeps_na_unless_it_is_listed_as_missing(mhcli):
    assert modes(mhcli, spec(column(["DE", "NA"]), text="g")) == in_order(["DE", "NA"])
    assert "read.missing" in mhcli.err
    assert modes(mhcli, spec(None, text="g", missing="NA", drop_missing=True)) == in_order(["DE"])


def test_dates_that_read_two_ways_need_their_format(mhcli):
    labels = ["02/01/2024", "01/02/2024"]
    modes(mhcli, spec(column(labels)))
    assert "read: {dates: {g: DD/MM/YYYY}}" in mhcli.err
    assert modes(mhcli, spec(None, dates={"g": "DD/MM/YYYY"})) == in_order(labels) and not mhcli.err
    assert modes(mhcli, spec(None, dates={"g": "MM/DD/YYYY"})) == in_order(labels)[::-1]
    assert "d.csv:3: 'g' has '13/13/2024'" in mhcli.refusal(
        "mode", spec(column(["1/2/2024", "13/13/2024"]), dates={"g": "D/M/YYYY"})
    )


def test_listed_levels_order_a_predictor(mhcli):
    walk = ["s[k] ~ flat() for k in levels(g)", "_a = cumsum(s)", "y ~ normal(_a[g], 1)"]
    path = spec("g,y\nmid,3\nhigh,7\nlow,1\n", walk, levels={"g": ["low", "mid", "high"]})
    assert modes(mhcli, path) == [("s[low]", 1), ("s[mid]", 2), ("s[high]", 4)]
    assert "d.csv:3: 'g' has 'high'" in mhcli.refusal("mode", spec(None, walk, levels={"g": ["low", "mid"]}))


def test_a_files_own_order_and_labels_are_kept(mhcli):
    labels = ["poor", "fair", "good"]
    frame = pd.DataFrame({"g": pd.Categorical(labels, [*labels, "best"], ordered=True), "y": [1, 2, 3]})
    frame.to_parquet("d.parquet")
    frame.to_stata("d.dta")
    for file in ("d.parquet", "d.dta"):
        assert modes(mhcli, spec(None, file=file)) == in_order(labels)
    assert Model(load_spec({"data": frame, "target": GROUPS})).variables["a"].labels[0].tolist() == labels
    assert modes(mhcli, spec(None, ["m ~ flat()", "y[g == 'fair'] ~ normal(m, 1)"], "d.dta")) == [("m", 2)]
    assert modes(mhcli, spec(None, ["m ~ flat()", "y ~ normal(m + g, 1)"], "d.dta")) == [("m", 1)]


@pytest.mark.parametrize(
    "pair", [("north", "NORTH"), ("Boston", "Ｂｏｓｔｏｎ"), ("a b", "a\u00a0b"), ("McKay", "Mc\u200bKay")]
)
def test_labels_that_look_alike_get_a_warning(mhcli, pair):
    assert len(modes(mhcli, spec(column(pair)))) == 2
    assert "Spell them alike" in mhcli.err


def test_accents_in_two_encodings_are_one_label(mhcli):
    np.savez("d.npz", g=["Gen\u00e8ve", "Gene\u0300ve"], y=[1, 2])
    assert modes(mhcli, spec(None, file="d.npz")) == [("a[Gen\u00e8ve]", 1.5)]


def test_own_marks_and_the_rows_that_are_dropped(mhcli):
    text, target = "y,x,unused\n1,1,.\n.,2,1\n3,-999.0,1\n8,4,1\n", ["m ~ flat()", "y ~ normal(m + 0 * x, 1)"]
    assert modes(mhcli, spec(text, target, missing=[".", -999], drop_missing=True)) == [("m", 4.5)]
    assert "Dropped 2 of the 4 rows in d.csv" in mhcli.err
    assert modes(mhcli, spec(None, target, missing={"Y": [".", 8]}, drop_missing=True)) == [("m", 2)]
    assert "d.csv:4: " in mhcli.refusal("mode", spec(None, target, missing=[".", -999]))
    assert "read.missing" in mhcli.refusal("mode", spec(None, target))
    assert "leaves no rows" in mhcli.refusal("mode", spec(None, MEAN, missing=[".", 1, 3, 8], drop_missing=True))


def test_rows_are_dropped_from_their_own_table_and_keep_their_lines(mhcli):
    Path("d.csv").write_text("y,x\nNA,1\n2,2\n4,inf\n")
    keys = {"data": ["d.csv", {"w": [1, 2, 6]}], "read": {"drop_missing": True}}
    Path("m.yaml").write_text(json.dumps(keys | {"target": [*MEAN, "v ~ flat()", "w ~ normal(v, 1)"]}))
    assert modes(mhcli, "m.yaml") == [("m", 3), ("v", 3)]
    assert "'x' is infinite at d.csv:4" in mhcli.refusal(
        "mode", "m.yaml", "--set", "target=['m ~ flat()', 'y ~ normal(m * x, 1)']"
    )
    path = write_spec(
        "n.yaml",
        ["m ~ flat()", "y[i] ~ normal(m, 1) for i in range(N)"],
        {"N": 3, "y": [1, None, 2]},
        read=keys["read"],
    )
    assert modes(mhcli, path) == [("m", 1.5)] and "'N' is taken to count" in mhcli.err


@pytest.mark.parametrize(("encoding", "label"), [("cp1251", "Москва"), ("shift_jis", "東京"), ("utf-16-le", "東京")])
def test_a_declared_encoding(mhcli, encoding, label):
    Path("d.csv").write_bytes(column([label]).encode(encoding))
    assert modes(mhcli, spec(None, encoding=encoding)) == in_order([label]) and not mhcli.err


@pytest.mark.parametrize(
    ("read", "cause"),
    [
        ({"sheet": "Results"}, "read.sheet is for an .xlsx"),
        ({"text": ["h"]}, "read.text has 'h', which the data lacks"),
        ({"missing": {"h": [9]}}, "read.missing has 'h'"),
        ({"levels": {"y": [1, 2]}}, "no levels() lists"),
        ({"dates": {"g": "soon"}}, "such as DD/MM/YYYY"),
        ({"encoding": "base64"}, "name of an encoding"),
        ({"encoding": "utf-32"}, "not in utf-32"),
        ({"decimal": ";"}, "read.decimal must be"),
        ({"missing": [None]}, "with quotes around"),
        ({"drop_mising": True}, "Did you mean 'drop_missing'"),
    ],
)
def test_a_setting_is_honoured_or_refused(mhcli, read, cause):
    assert cause in mhcli.refusal("check", spec(column(["a", "b"]), **read))


@pytest.mark.parametrize(
    ("labels", "new"),
    [
        (["9.1", "9.10", "10.1"], ["10.1", "9.10", "9.05"]),
        (["14/01/2024", "02/02/2024", "01/03/2024"], ["01/03/2024", "02/02/2024", "03/02/2024"]),
    ],
)
def test_new_data_is_read_as_the_fits_was(mhcli, labels, new):
    mhcli("run", spec(column(labels).replace(",", ";"), POOLED, decimal=".", missing="?"))
    Path("new.csv").write_text("g;y\n" + "".join(f"{label};?\n" for label in new))
    rows = mhcli.json("predict", "draws.npz", "--data", "new.csv")["variables"]
    # 4,000 replicates with an sd of 0.14; the unseen label's come from the prior.
    assert [rows[f"y[{row}]"]["mean"] for row in (0, 1)] == pytest.approx([3, 2], abs=0.02)
    assert rows["y[2]"]["sd"] > 90
    mhcli("run", "m.yaml", "--resume", "--draws", 600)
    assert "Going on" in mhcli.err and "version" not in mhcli.err


@pytest.mark.parametrize(
    ("labels", "as_read"),
    [
        (["01", "02"], [1, 2]),
        (["14/01/2024", "02/02/2024"], ["14/01/2024", "02/02/2024"]),
        (["Gene\u0300ve", "Bern"], ["Gene\u0300ve", "Bern"]),
    ],
)
def test_a_run_from_before_the_read_section_resumes_as_it_was_read(mhcli, monkeypatch, labels, as_read):
    def as_it_was(read, data):
        data.values["g"], data.is_fresh, data._sources = np.array(as_read), False, data.settled()._sources

    with monkeypatch.context() as patch:
        patch.setattr("mhcli.spec.reading.apply", as_it_was)
        mhcli("run", spec(column(labels), POOLED))
    old = read_draws(["draws.npz"])
    del old.meta["spec"]["read"]
    write_draws(old, "old.npz")
    mhcli("run", "m.yaml", "--resume", "--draws", 700, "-o", "old.npz")
    resumed = read_draws(["old.npz"])
    assert "as the version that began it read them" in mhcli.err
    np.testing.assert_array_equal(resumed.variables["a"][:, :500], old.variables["a"])
    assert resumed.variables["a"][:, 500:].mean((0, 1)) == pytest.approx(old.variables["a"].mean((0, 1)), abs=0.03)
    mhcli("run", "m.yaml", "--resume", "--draws", 800, "-o", "old.npz")
