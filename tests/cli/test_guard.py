"""No command replaces a file that it reads, that its spec or run names, or that holds draws of another kind."""

from pathlib import Path

import numpy as np
import pytest

from tests.cli.shell import Shell

SPEC = "{data: d.csv, init: starts.json, seed: 1, draws: 500, target: ['m ~ normal(0, 10)', 'y ~ normal(m, 1)']}"


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    files = {"m.yaml": SPEC, "starts.json": '{"m": 1}', "CODAindex.txt": "a 1 4\n"}
    files |= dict.fromkeys(("d.csv", "new.csv"), "y\n1\n2\n3\n")
    files |= dict.fromkeys(("CODAchain1.txt", "other.txt"), "1 0.1\n2 0.5\n3 0.2\n4 0.9\n")
    for name, text in files.items():
        Path(name).write_text(text)
    Path("alias.csv").hardlink_to("d.csv")
    np.savez("chain.npz", m=np.random.default_rng(1).normal(size=(4, 500)))
    shell = Shell(capsys)
    shell("run", "m.yaml")
    return shell


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


def test_inputs_and_draws_are_spared(mhcli):
    before = contents()
    for command in (
        "run m.yaml -o d.csv",
        "run m.yaml -o alias.csv",
        "run m.yaml --data new.csv -o d.csv",
        "predict m.yaml --prior -o d.csv",
        "predict draws.npz -o d.csv",
        "predict draws.npz -o draws.npz",
        "predict draws.npz --data new.csv -o new.csv",
        "export draws.npz -o ./d.csv",
        "export chain.npz -o chain.npz",
        "report draws.npz -o starts.json",
        "report CODAindex.txt -o CODAchain1.txt",
        "report draws.npz -o other.txt",
        "diagnose --junit chain.npz draws.npz",
    ):
        assert "would overwrite it" in mhcli.refusal(*command.split()), command
        assert contents() == before, command


def test_an_earlier_output_is_replaced(mhcli):
    for command in (
        "run m.yaml -o again.csv",
        "predict draws.npz -o replicates.npz",
        "export draws.npz -o copy.csv",
        "plot trace draws.npz -o trace.svg",
        "diagnose draws.npz --junit junit.xml",
    ):
        mhcli(*command.split())
        output = Path(command.split()[-1])
        first = output.stat().st_ino, output.stat().st_mtime_ns
        mhcli(*command.split())
        assert (output.stat().st_ino, output.stat().st_mtime_ns) != first, command
