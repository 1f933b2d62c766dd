"""What the command's process gives to pipes, takes from its shell, and sets for its libraries."""

import json
import os
import subprocess
import sys

import numpy as np

from mhcli.cli.main import execute
from mhcli.draws import Draws, write_draws
from tests.system.processes import windows_only


def output_of(*arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.endswith(("_THREADS", "IOENCODING"))}
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, env=inherited | environment)


def write_chain(path, name="x", seed=0):
    write_draws(Draws({name: np.random.default_rng(seed).standard_normal((1, 3000))}), path)
    return path


def test_pipes_get_utf_8_and_plain_line_ends(tmp_path):
    command = ["-m", "mhcli", "diagnose", write_chain(tmp_path / "draws.npz", "σ東"), "--format", "csv"]
    text = output_of(*command, LC_ALL="C").stdout
    assert "\nσ東,".encode() in text and b"\r" not in text
    assert b"\n\\u03c3\\u6771," in output_of(*command, PYTHONIOENCODING="cp1252").stdout
    errors = output_of(*command, "--var", "μ", LC_ALL="C").stderr
    assert "μ".encode() in errors and b"\r" not in errors


def test_accelerate_gets_one_thread_unless_the_user_says_otherwise():
    script = (
        "import os; from mhcli.cli import main;"
        "main.execute = lambda _: print(os.environ['VECLIB_MAXIMUM_THREADS']) or 0; main.main()"
    )
    assert output_of("-c", script).stdout == b"1\n"
    assert output_of("-c", script, VECLIB_MAXIMUM_THREADS="4").stdout == b"4\n"


@windows_only
def test_wildcards_are_expanded_in_lists_of_files_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    os.mkdir("run[1]")
    for seed, name in enumerate(["run[1]/c1.npz", "run[1]/c2.npz", "run[1]/other.npz", "x.npz"]):
        write_chain(name, seed=seed)
    assert execute(["diagnose", r"run[1]\c?.npz", "--var", "x*", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["chains"] == 2
    assert execute(["diagnose", "chain*.csv"]) == 2
    assert "chain*.csv: no file has such a name" in capsys.readouterr().err


@windows_only
def test_a_console_is_asked_for_colours():
    script = (
        "import ctypes, msvcrt, sys; from mhcli import system; sys.stdout = open('CONOUT$', 'w');"
        "kernel, mode = ctypes.windll.kernel32, ctypes.c_ulong();"
        "handle = ctypes.c_void_p(msvcrt.get_osfhandle(sys.stdout.fileno())); kernel.SetConsoleMode(handle, 3);"
        "system.adapt_process(); print('σ東▂'); kernel.GetConsoleMode(handle, ctypes.byref(mode)); sys.exit(mode.value)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, creationflags=subprocess.CREATE_NO_WINDOW
    )
    assert (done.returncode, done.stderr) == (7, b"")


@windows_only
def test_ctrl_break_waits_for_the_chunk_and_then_ends_as_sigterm_does():
    script = """
import signal
from mhcli.cli import main, schema
from mhcli.running.pacing import uninterrupted
def command():
    with uninterrupted():
        signal.raise_signal(signal.SIGBREAK)
        print("the chunk's end")
    print("the next chunk")
schema.schema = command
main.main()
"""
    done = output_of("-c", script, "schema")
    assert (done.returncode, done.stdout, done.stderr) == (143, b"the chunk's end\n", b"")
