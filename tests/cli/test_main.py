"""Start-up, exit statuses and the shared ways of printing."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest

from mhcli.cli import main
from mhcli.cli.output import print_csv, print_json
from mhcli.draws import Draws, write_draws
from mhcli.errors import InputError, Place, RunError
from mhcli.layout import Cell, table_text
from tests.system.processes import STATUSES, start, stop

MHCLI = [sys.executable, "-m", "mhcli"]


def imported_by(arguments, **environment):
    command = [sys.executable, "-X", "importtime", *MHCLI[1:], *arguments]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=True)
    return result.stdout, {line.split("|")[-1].strip().split(".")[0] for line in result.stderr.splitlines()}


@pytest.fixture(scope="module")
def large_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("draws") / "draws.npz"
    write_draws(Draws({"x": np.random.default_rng(1).standard_normal((4, 5000))}), path)
    return str(path)


def test_help_and_completion_import_no_numpy():
    text, modules = imported_by(["--help"])
    assert all(f"\n  {name} " in text for name in main.COMMANDS) and "numpy" not in modules
    text, modules = imported_by([], _MHCLI_COMPLETE="complete_bash", COMP_WORDS="mhcli diagnose --ju", COMP_CWORD="2")
    assert text.split() == ["--junit"] and "numpy" not in modules


def test_diagnose_imports_nothing_heavy(large_file):
    text, modules = imported_by(["diagnose", large_file])
    assert "Converged" in text and not modules & {"scipy", "rich", "matplotlib", "yaml", "llvmlite"}


def test_a_closed_pipe_ends_quietly_and_keeps_the_verdict(large_file):
    for arguments, status in [(["export", "-o", "-"], 0), (["diagnose", "--min-ess", "1e6"], 1)]:
        reader, writer = os.pipe()
        os.close(reader)
        result = subprocess.run([*MHCLI, *arguments, large_file], stdout=writer, stderr=subprocess.PIPE)
        os.close(writer)
        assert (result.returncode, result.stderr) == (status, b"")


@pytest.mark.parametrize("how", ["interrupt", "terminate"])
def test_signals(large_file, how):
    with start([*MHCLI, "export", large_file, "-o", "-"]) as process:
        process.stdout.read(10)
        stop(process, how)
        assert process.communicate()[1] == b"" and process.returncode == STATUSES[how]


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("bad \x1b[2J", Place("f", 3), "Mend it."), 2, "error: f:3: bad \\x1b[2J\n  Mend it.\n"),
        (RunError("failed"), 3, "error: failed\n"),
        (MemoryError(), 3, "error: out of memory\n"),
        (OSError(28, "No space left", "f"), 3, "error: f: No space left\n"),
        (KeyError("k"), 3, "error: a fault in mhcli itself: KeyError: 'k'\n"),
    ],
)
def test_errors_become_short_messages(error, status, message, monkeypatch, capsys):
    def fail(*arguments):
        raise error

    monkeypatch.delenv("MHCLI_TRACEBACK", raising=False)
    monkeypatch.setattr("mhcli.presentation.reading.read_draws", fail)
    assert main.execute(["diagnose", "f"]) == status
    assert capsys.readouterr().err.startswith(message)


def test_a_misspelt_command_is_a_usage_error(capsys):
    assert main.execute(["diagnos"]) == 2
    assert "No such command" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["run", "check", "diagnose"])
def test_a_missing_argument_is_a_usage_error(command, capsys):
    assert main.execute([command]) == 2 and "Missing argument" in capsys.readouterr().err


def test_json_is_strict_and_csv_holds_no_formulas():
    stream = io.StringIO()
    print_json({"a": np.array([1.5, np.nan]), "b": (np.int64(2), float("inf"))}, stream)
    assert json.loads(stream.getvalue()) == {"a": [1.5, None], "b": [2, None]}
    stream = io.StringIO()
    print_csv(["=a", "b", "c"], [["@x,y", -0.1, np.nan], [" +1", True, None]], stream)
    assert stream.getvalue() == "'=a,b,c\n\"'@x,y\",-0.1,\n' +1,true,\n"


def test_tables_align_wide_letters_and_spell_out_controls():
    text = table_text(["name", "n"], [["東京", 1], ["[red]\x1b", 22.5], [Cell("c", "red"), None]])
    assert text == "name          n\n東京          1\n[red]\\x1b  22.5\nc             -\n"
    assert "\x1b[31mc\x1b[0m" in table_text(["name"], [[Cell("c", "red")]], colour=True)
