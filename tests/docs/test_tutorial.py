"""The tutorial's commands work, and give the figures that it quotes."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.cli.shell import Shell

ROOT = Path(__file__).parents[2]


def cells(table, row):
    line = next(line for line in table.splitlines() if line.startswith(row))
    return [float(cell) for cell in re.findall(r" (-?[\d.]+)", line)]


def test_the_tutorial(tmp_path, monkeypatch, capsys):
    page, mhcli, printed = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8"), Shell(capsys), {}
    shutil.copytree(ROOT / "configs/data", tmp_path / "configs/data")
    monkeypatch.chdir(tmp_path)
    for name, language, block in re.findall(r"(?:`([^`\n]+)`:\n\n)?```(\w+)\n(.*?)```", page, re.DOTALL):
        if language != "console":
            Path(name).write_text(block)
        for command in re.findall(r"^\$ mhcli (.*)", block, re.MULTILINE):
            words = shlex.split(command)
            printed[" ".join(words[:2])] = mhcli(*words)

    def quoted(pattern):
        return [float(number) for number in re.search(pattern, " ".join(page.split())).groups()]

    def first(command, *rows):
        return [cells(printed[command], row)[0] for row in rows]

    assert "Converged" in printed["run slopes.yaml"] and "Converged" in printed["run level.yaml"]
    assert "Posterior predictive check" in Path("slopes.html").read_text(encoding="utf-8")
    assert first("run slopes.yaml", "b_days") == pytest.approx(quoted(r"adds about (\S+) ms"), abs=0.1)
    derived = quoted(r"costs about (\d+) ms.*? one of (0\.\d+)")
    assert first("derive slopes.npz", "week", "slows") == pytest.approx(derived, rel=0.01, abs=0.02)
    known, new = (cells(printed["predict slopes.npz"], f"reaction[{row}]")[2:4] for row in (0, 1))
    predicted = quoted(r"about (\d+) and (\d+) ms, .*? of (\d+) and (\d+):")
    assert [known[0], new[0], known[1], new[1]] == pytest.approx(predicted, abs=2)
    assert "LOO is unreliable" in " ".join(printed["compare slopes.npz"].split())
    *_, difference, error, weight = cells(printed["compare --kfold"], "level.npz")
    assert [difference, error] == pytest.approx(quoted(r"is about (\S+), with a standard error of (\d+)"), abs=1.5)
    assert weight < 0.3
