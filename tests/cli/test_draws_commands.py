"""`diagnose`, `plot`, `report` and `export`."""

import csv
import io
import json
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

from mhcli.cli.main import execute
from mhcli.cli.plot import Kind
from mhcli.draws import Draws, read_draws, write_draws
from mhcli.layout import to_error
from mhcli.plots import KINDS
from tests.cli.shell import Shell
from tests.diagnostics.simulated import autoregressive

X = autoregressive(0.2, (4, 500, 2))
FIELDS = (
    "mean sd median lower upper hpd_lower hpd_upper mcse_mean mcse_sd mcse_batch lag1 ess_bulk ess_tail rhat "
    "scale_reduction r_squared geweke_z"
)
ODD_NAME = "=cmd|<b>&[bold]\x1b[2J\x01"


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    write_draws(Draws({"x": X}, blocks=[{"update": "x", "kind": "random_walk", "acceptance": 0.31}]), "good.npz")
    write_draws(Draws({"x": X, ODD_NAME: X[..., 0] + 9 * (np.arange(500) < 100)}), "bad.npz")

    def run(line):
        return execute(line.split()), *capsys.readouterr()

    return run


def test_exit_statuses(mhcli):
    lines = {
        "diagnose good.npz": 0,
        "diagnose bad.npz": 1,
        "diagnose bad.npz --exit-zero": 0,
        "diagnose bad.npz --var x": 0,
        "diagnose bad.npz --burn-in 100": 0,
        "diagnose bad.npz --max-rhat 2 --min-ess 1": 0,
        "diagnose good.npz --min-ess 1e4": 1,
        "diagnose missing.npz --exit-zero": 2,
        "diagnose good.npz --burn-in 500": 2,
        "diagnose good.npz --var y": 2,
        "diagnose good.npz --junit good.npz": 2,
        "export good.npz -o out.txt": 2,
        "export good.npz -o out.csv --resample": 2,
        "plot trace good.npz -o out.gif": 2,
        "plot trace good.npz --prob 0.5": 2,
        "plot pairs good.npz --var x[0]": 2,
    }
    assert {line: mhcli(line)[0] for line in lines} == lines


def test_json_and_csv_hold_every_field(mhcli):
    record = json.loads(mhcli("diagnose good.npz --format json --prob 0.5")[1])
    assert record.items() >= {"format": 1, "converged": True, "chains": 4, "draws": 500, "problems": []}.items()
    assert list(record["variables"]["x[1]"]) == FIELDS.split()
    assert record["variables"]["x[1]"]["upper"] == pytest.approx(np.quantile(X[..., 1], 0.75))
    rows = csv.DictReader(io.StringIO(mhcli("diagnose good.npz --format csv --prob 0.5")[1]))
    assert {row.pop("variable"): {k: float(v) for k, v in row.items()} for row in rows} == record["variables"]


def test_names_stay_text_everywhere(mhcli):
    _, table, _ = mhcli("diagnose bad.npz --junit out.xml")
    assert "=cmd|<b>&[bold]\\x1b[2J" in table and "\x1b" not in table
    _, cells, verdict = mhcli("diagnose bad.npz --format csv")
    assert "\n'=cmd" in cells and "Not converged" in verdict and "\x1b" not in cells + verdict
    suite = ElementTree.parse("out.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("4", "1")
    failed = [case.get("name") for case in suite if case.find("failure") is not None]
    assert failed == ["=cmd|<b>&[bold]\\x1b[2J\\x01"]


def test_a_wide_run_fits_80_columns_with_the_worst_first(mhcli):
    x = 1e9 + 1e-3 * autoregressive(0, (4, 250, 300))
    x[0, :, 123] += 0.01
    write_draws(Draws({"a_very_long_name_" * 4: x}), "wide.npz")
    lines = mhcli("diagnose wide.npz")[1].splitlines()
    assert max(map(len, lines)) <= 80 and len(lines) < 40
    assert lines[1].startswith("! a_very") and "[123]" in lines[1]
    assert lines[4].split()[1:] == ["300", "7", "1.533", "1"], "its size, worst ESS and R-hat, and how many fail"
    assert len(mhcli("diagnose wide.npz --all")[1].splitlines()) > 300


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(15.7278, 0.15, "15.7"), (-0.24316, 0.002, "-0.243"), (-0.0004, 0.02, "0.00"), (1.2345e-15, 2e-17, "1.23e-15")],
)
def test_digits_follow_the_error(value, error, text):
    assert to_error(value, error) == text


def test_draws_pass_through_a_pipe(mhcli, monkeypatch):
    piped = mhcli("export good.npz -o -")[1]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped.encode())))
    assert mhcli("diagnose - --format csv") == mhcli("diagnose good.npz --format csv")


def test_export_selects_and_thins(mhcli):
    assert mhcli("export bad.npz -o part.npz --var x[1] --burn-in 100 --thin 4")[0] == 0
    part = read_draws(["part.npz"])
    np.testing.assert_array_equal(part.variables["x"], X[:, 100::4, 1:])
    assert part.labels == {"x": [["1"]]}


def test_export_keeps_weights_or_resamples(mhcli):
    write_draws(Draws({"x": X[..., 0]}, {"log_weight": 0.5 * X[..., 0]}), "tilted.npz")
    assert "weighted by the column _log_weight" in mhcli("export tilted.npz -o kept.csv")[2]
    mhcli("export kept.csv -o even.npz --resample")
    even = read_draws(["even.npz"])
    expected = np.average(X[..., 0], weights=np.exp(0.5 * X[..., 0]))
    assert even.stats == {} and even.variables["x"].mean() == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(
    ("option", "name", "start"),
    [("", "forest.png", b"\x89PNG"), ("-o f.svg", "f.svg", b"<?xml"), ("-o f.pdf", "f.pdf", b"%PDF")],
)
def test_plot_formats(mhcli, tmp_path, option, name, start):
    assert mhcli(f"plot forest bad.npz {option}")[0] == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_every_plot_is_offered():
    assert set(Kind) == {*KINDS, "ppc", "fit"}


def test_report_is_written_whatever_the_verdict(mhcli, tmp_path):
    status, _, notes = mhcli("report bad.npz --var =*")
    assert status == 0 and "Not converged" in notes
    assert "=cmd|&lt;b&gt;&amp;[bold]" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_segments_give_one_long_run_a_scale_reduction(tmp_path, capsys):
    x = np.random.default_rng(1).normal(size=(2, 4003)) + np.linspace(0, 1, 4003)
    np.savez(path := tmp_path / "draws.npz", x=x)
    mhcli, parts = Shell(capsys), x[:, 3:].reshape(8, 1000)
    found = mhcli.json("diagnose", path, "--segments", 4, status=1)
    assert (found["chains"], found["draws"], found["segments"]) == (8, 1000, 4) and "first 3 draws" in mhcli.err
    # Sawyer (2010), equation 3.7.2.
    expected = 0.999 + stats.f_oneway(*parts).statistic / 1000
    assert found["variables"]["x"]["scale_reduction"] == pytest.approx(expected)
    assert f"{expected:.3f}" in mhcli("diagnose", path, "--segments", 4, status=1)
    assert "segments need" in mhcli.refusal("diagnose", path, "--segments", 2000)
