"""Predictions beside their rows: the table, the files, and the result in Python."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from scipy import special

from mhcli.draws import read_draws
from mhcli.errors import InputError
from mhcli.prediction.job import predict
from tests.cli.shell import Shell, write_fit, write_spec

N = 4000
B = np.random.default_rng(2).normal(2, 0.1, N)
MIXED = [
    "b ~ normal(0, 9)",
    "t ~ half_normal(1)",
    "u[k] ~ normal(0, t) for k in levels(site)",
    "_m = b * dose_mg + u[site]",
    "twice = 2 * b",
    "y ~ normal(_m, 3)",
]


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = {"dose_mg": [1, 2, 3], "site": ["a", "b", "a"], "y": [1.5, 4, 7]}
    write_fit("fit.npz", MIXED, data, {"b": B, "t": B, "u": np.outer(B, [5, -5])})
    Path("new.csv").write_text("id,Dose mg,site,mean\n007,12.50,b,=1+1\n008,-1,a,\n")
    return Shell(capsys)


def records(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_the_table_has_a_row_for_each_new_row_with_its_predictors_as_written(mhcli):
    header, first, second, rest = mhcli("predict", "fit.npz", "--data", "new.csv").splitlines()
    assert header.split() == ["variable", "Dose", "mg", "site", "mean", "sd", "2.5%", "median", "97.5%"]
    drawn = np.load("predictive.npz")["y"]
    assert first.split()[:4] == ["y[0]", "12.50", "b", f"{drawn[..., 0].mean():.2f}"]
    assert second.split()[:3] == ["y[1]", "-1", "a"]
    assert rest == "The draws also hold twice; --all shows them."
    assert "twice" in mhcli("predict", "fit.npz", "--data", "new.csv", "--all").split()


def test_the_file_of_rows_keeps_the_users_columns(mhcli):
    mhcli("predict", "fit.npz", "--data", "new.csv", "--table", "rows.csv", "--prob", 0.5)
    first, second = records(Path("rows.csv").read_text())
    assert list(first.values())[:4] == ["007", "12.50", "b", "'=1+1"] and second["Dose mg"] == "-1"
    drawn = np.load("predictive.npz")["y"][..., 1]
    expected = {"mean": drawn.mean(), "sd": drawn.std(), "lower": np.quantile(drawn, 0.25)}
    assert {name: float(second[f"y_{name}"]) for name in expected} == pytest.approx(expected, abs=0.006)
    assert len(second["y_mean"]) <= 4
    assert (
        mhcli("predict", "fit.npz", "--data", "new.csv", "--table", "-", "--prob", 0.5) == Path("rows.csv").read_text()
    )


def test_what_scripts_read_keeps_its_place(mhcli):
    rows = records(mhcli("predict", "fit.npz", "--data", "new.csv", "--format", "csv"))
    assert list(rows[0]) == ["variable", "mean", "sd", "median", "lower", "upper", "row", "Dose mg", "site"]
    assert [each["variable"] for each in rows] == ["y[0]", "y[1]", "twice"]
    found = mhcli.json("predict", "fit.npz", "--data", "new.csv", "-o", "draws.csv")["variables"]
    assert found["y[0]"]["predictors"] == {"Dose mg": 12.5, "site": "b"}
    assert found["y[1]"]["mean"] == float(rows[1]["mean"])
    assert read_draws(["draws.csv"]).variables["y"].shape == (4, N // 4, 2)


def test_var_chooses_what_is_shown_and_stored(mhcli):
    found = mhcli.json("predict", "fit.npz", "--var", "_m", "--var", "y[1]")["variables"]
    assert list(found) == ["y[1]", "_m[0]", "_m[1]", "_m[2]"]
    assert found["_m[1]"]["mean"] == pytest.approx(-3 * B.mean()) and found["y[1]"]["observed"] == 4
    assert "no variable matches 'z'" in mhcli.refusal("predict", "fit.npz", "--var", "z")
    mhcli("predict", "fit.npz", "--var", "twice")
    assert list(read_draws(["predictive.npz"]).variables) == ["twice"]
    assert "no table of rows" in mhcli.refusal("predict", "fit.npz", "--var", "twice", "--table", "rows.csv")


def test_a_lacking_group_points_to_population(mhcli):
    Path("doses.csv").write_text("dose_mg\n10\n")
    assert "--population" in mhcli.refusal("predict", "fit.npz", "--data", "doses.csv")
    found = mhcli.json("predict", "fit.npz", "--data", "doses.csv", "--population", "--var", "_m")
    assert found["variables"]["_m[0]"]["mean"] == pytest.approx(10 * B.mean()) and "centre: u." in found["notes"][0]
    write_spec("m.yaml", MIXED, {"dose_mg": [1, 2], "site": ["a", "b"], "y": [0, 0]})
    mhcli("predict", "--prior", "m.yaml", "--population")
    assert not np.load("predictive.npz")["u"].any()


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ("--table new.csv", "would overwrite it"),
        ("--table rows.npz", "writes a .csv file"),
        ("--table x.csv -o ./x.csv", "the same place"),
        ("--table - -o -", "the same place"),
    ],
)
def test_a_table_overwrites_nothing(mhcli, arguments, problem):
    assert problem in mhcli.refusal("predict", "fit.npz", "--data", "new.csv", *arguments.split())
    assert Path("new.csv").read_text().startswith("id,Dose mg,site,mean\n")


def test_levels_are_named_and_have_their_probabilities(mhcli):
    target = ["b[k] ~ normal(0, 1) for k in levels(kind)", "kind ~ categorical_logit(b * x[:, None])"]
    logits, log_weight = np.outer(B, [0, 0.5, -1]), 5 * B
    model = {"x": [1, 2, 3], "kind": ["cat", "dog", "eel"]}
    write_fit("text.npz", target, model, {"b": logits}, log_weight)
    Path("x.csv").write_text("x,kind\n1,eel\n")
    header, row = (each.split() for each in mhcli("predict", "text.npz", "--data", "x.csv").splitlines())
    assert header == ["variable", "x", "likeliest", "P(cat)", "P(dog)", "P(eel)", "observed"]
    assert (row[2], row[-1]) == ("dog", "eel")
    found = mhcli.json("predict", "text.npz", "--data", "x.csv")["variables"]["kind[0]"]
    is_dog = np.load("predictive.npz")["kind"].ravel() == 1
    assert found["probabilities"]["dog"] == pytest.approx(np.average(is_dog, weights=np.exp(log_weight)))
    exact = np.average(special.softmax(logits, axis=1), axis=0, weights=np.exp(log_weight))
    np.testing.assert_allclose(list(found["probabilities"].values()), exact, atol=0.035)


def test_censored_rows_are_marked(mhcli):
    target = ["b ~ flat()", "y ~ censored(normal(b, 1), right_if=sort == 'r', left_if=sort == 'l', upto=top)"]
    write_fit("cut.npz", target, {"y": [1, 2, 3, 4], "sort": ["x", "r", "l", "x"], "top": [1, 2, 3, 6]}, {"b": B})

    def observed(*arguments):
        return [line.split(None, 6)[6] for line in mhcli("predict", "cut.npz", *arguments).splitlines()[1:]]

    assert observed() == ["1", ">2", "<3", "4 to 6"]
    Path("y.csv").write_text("y,sort,top\n7,l,7\nNA,NA,NA\n8,r,8\n")
    assert observed("--data", "y.csv") == ["<7", "-", ">8"]
    assert mhcli.json("predict", "cut.npz")["variables"]["y[1]"]["censored"] == "right"
    Path("y.csv").write_text("y\n7\n")
    assert observed("--data", "y.csv") == ["7"] and "does not say which values of 'y' are censored" in mhcli.err


def test_python_takes_a_path_a_mapping_or_a_frame(mhcli):
    columns = {"Dose mg": np.array([12.5, -1]), "site": ["b", "a"]}
    found = predict(read_draws(["fit.npz"]), data=columns, seed=3)
    assert np.array_equal(
        found.draws.variables["y"], predict("fit.npz", data=Path("new.csv"), seed=3).draws.variables["y"]
    )
    np.testing.assert_allclose(found.rows["y_mean"], found.draws.variables["y"].mean(axis=(0, 1)))
    assert (
        "12.5" in repr(found) and len(repr(predict("fit.npz", data={"dose_mg": np.arange(999)}, population=True))) < 999
    )
    assert "&lt;i&gt;" in predict("fit.npz", data={"dose_mg": [1], "site": ["<i>"]})._repr_html_()
    for options in ({"data": 3}, {"seed": -1}, {"thin": 0}, {"prior": True}):
        with pytest.raises(InputError):
            predict("fit.npz", **options)
    frame = pytest.importorskip("pandas").DataFrame(columns)
    table = predict("fit.npz", data=frame, seed=3).to_pandas()
    assert table[list(columns)].equals(frame) and np.array_equal(table["y_upper"], found.rows["y_upper"])
