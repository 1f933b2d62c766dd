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
    page, mhcli, printed = (ROOT / "docs/tutorial.md").read_text(), Shell(capsys), {}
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

    assert "Converged" in printed["run both.yaml"] and "Converged" in printed["run school.yaml"]
    assert "Posterior predictive: kid_score" in Path("both.html").read_text()
    assert cells(printed["run both.yaml"], "b_mom_iq")[:1] == pytest.approx(quoted(r"about (\S+) points"), abs=0.01)
    low, high = (cells(printed["predict both.npz"], f"kid_score[{row}]") for row in (0, 1))
    assert [low[0], high[0], low[1]] == pytest.approx(quoted(r"about (\d+) and (\d+), .*? of (\d+):"), abs=1)
    difference = cells(printed["compare both.npz"], "school.npz")[3:5]
    assert difference == pytest.approx(quoted(r"is about (\S+), with a standard error of (\d+)"), abs=1)
    assert cells(printed["compare both.npz"].split("log_evidence")[1], "school.npz")[2] < -10
