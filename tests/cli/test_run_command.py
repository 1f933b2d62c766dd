"""`mhcli run` as its users meet it."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

import mhcli
from mhcli.cli.main import execute
from mhcli.draws import read_draws
from tests.cli import shell as commands
from tests.running.kit import NORMAL, assert_same, write_spec


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_spec(tmp_path, NORMAL)
    return tmp_path


def test_flags_win_and_the_summary_lies_beside_the_draws(capsys):
    flags = "--set draws=9 --set proposal.scale=2 --draws 1e3 --chains 3 --thin 2 --burn-in 7 --seed 5 --format json"
    assert execute(["run", "spec.yaml", *flags.split()]) == 0
    summary, meta = json.loads(capsys.readouterr().out), read_draws(["draws.npz"]).meta
    assert (summary["chains"], summary["draws"], meta["seed"], meta["burn_in"]) == (3, 1000, 5, 7)
    assert summary["blocks"][0]["acceptance"] == pytest.approx(0.5, abs=0.03)
    assert Path("draws.summary.csv").read_text().startswith("variable,mean,sd")
    assert execute(["run", "spec.yaml", "--no-summary", "--quiet"]) == 0
    assert capsys.readouterr() == ("", "") and sorted(os.listdir()) == ["draws.npz", "spec.yaml"]


def test_draws_on_standard_output_leave_the_summary_to_standard_error(capfd):
    assert execute(["run", "spec.yaml", "-o", "-"]) == 0
    out, err = capfd.readouterr()
    assert os.listdir() == ["spec.yaml"] and "rhat" in err
    Path("piped.csv").write_text(out)
    assert_same(read_draws(["piped.csv"]), mhcli.run("spec.yaml"))


def test_strict_fails_what_has_not_converged(capsys):
    assert execute(["run", "spec.yaml", "--draws", "20"]) == 0
    assert execute(["run", "spec.yaml", "--draws", "20", "--strict", "--no-summary"]) == 1
    assert "ESS" in capsys.readouterr().err
    assert execute(["run", "spec.yaml", "--draws", "5000", "--strict"]) == 0


def test_sampling_the_prior_is_said_even_when_quiet(capsys):
    assert execute(["run", "spec.yaml", "--set", "data.y=[1, 2]", "--quiet", "--format", "json"]) == 0
    out, err = capsys.readouterr()
    assert err.startswith("WARNING") and "prior" in json.loads(out)["warnings"][0]["message"]


def test_the_plan_can_be_pasted_into_the_spec(folder, capsys):
    spec = {"target": ["a ~ normal(0, 1)", "b ~ student_t(5, a, 1)"], "seed": 1}
    assert execute(["run", write_spec(folder, spec), "--no-summary"]) == 0
    err = capsys.readouterr().err
    plan = yaml.safe_load(err[err.index("# auto") : err.index("wrote ")])
    assert plan["blocks"] and mhcli.diagnose(mhcli.run(spec | plan)).converged


def test_nan_proposals_and_swaps_are_told_without_a_summary(folder, capsys):
    spec = write_spec(folder, NORMAL, target=["x ~ normal(1, 1)", "logp += sqrt(x)"], temperatures=2)
    assert execute(["run", spec, "--no-summary"]) == 0
    err = capsys.readouterr().err
    assert "density was NaN" in err and "Swap rates" in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("-o missing/draws.npz", "folder does not exist"),
        ("-o draws.txt", ".npz, .csv"),
        ("--data y.csv -o y.csv", "would overwrite it"),
        ("--data y.summary.csv -o y.npz", "would overwrite it"),
        ("-o - --resume", "written to a file"),
        ("--chains 0", "--chains"),
        ("--set target=_meta~flat() --set keep=_meta", "cannot hold a variable"),
    ],
)
def test_bad_input_is_refused_before_sampling(arguments, cause, capsys, monkeypatch):
    monkeypatch.setattr("mhcli.sampling.sampler.Sampler.start", None)
    for name in ("y.csv", "y.summary.csv"):
        Path(name).write_text("y\n1\n2\n")
    assert execute(["run", "spec.yaml", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err and sorted(os.listdir()) == ["spec.yaml", "y.csv", "y.summary.csv"]


def test_a_short_run_imports_nothing_heavy_and_makes_no_checkpoint():
    script = (
        "import os, sys; from mhcli.cli.main import execute; from mhcli.running import checkpoints;"
        "checkpoints.INTERVAL_SECONDS = 1e3; os.makedirs = None;"
        "assert execute(['run', 'spec.yaml', '-q']) == 0; print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "llvmlite" in modules and not {"scipy", "rich", "matplotlib", "distributed"} & set(modules)


def test_a_terminal_gets_a_progress_bar():
    pty = pytest.importorskip("pty", reason="Windows has no pseudo-terminals of this kind")
    script = "from mhcli.cli import main, run_view; run_view.BAR_AFTER_SECONDS = 0; main.main()"
    reader, terminal = pty.openpty()
    command, shown = [sys.executable, "-c", script, "run", "spec.yaml", "--no-summary"], b""
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        with suppress(OSError):
            while part := os.read(reader, 4096):
                shown += part
    os.close(reader)
    assert process.returncode == 0 and b"burn-in" in shown and b"sampling" in shown


def test_var_narrows_the_table_and_not_the_verdict(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shell = commands.Shell(capsys)
    commands.write_spec("m.yaml", target=["u ~ normal(0, 1, shape=60)", "s ~ half_normal(1)"], seed=1)
    shell("run", "m.yaml", "--var", "t", status=2)
    assert "no variable matches 't'" in shell.err and not (tmp_path / "draws.npz").exists()
    shown = shell("run", "m.yaml", "--var", "u[5?]")
    assert "u[50]" in shown and "u[5] " not in shown and "\ns " not in shown and "61 variables" in shown
    assert len((tmp_path / "draws.summary.csv").read_text().splitlines()) == 62
    assert "u[59]" in shell("run", "m.yaml", "--all") and "u[59]" not in shell("run", "m.yaml")
    for flags in (["--var", "s", "--format", "json"], ["--all", "--no-summary"]):
        shell("run", "m.yaml", *flags, status=2)


@pytest.mark.parametrize("flags", [[], ["--all"]])
def test_a_failing_variable_keeps_its_row_beside_those_that_var_names(tmp_path, monkeypatch, capsys, flags):
    monkeypatch.chdir(tmp_path)
    commands.write_spec("m.yaml", target=["a ~ normal(0, 1)", "b ~ normal(0, 1)", "c ~ flat(lower=0)"], seed=1)
    shown = commands.Shell(capsys)("run", "m.yaml", "--var", "a", *flags)
    assert "\n! c  " in shown and "\n  a  " in shown and "\n  b  " not in shown
