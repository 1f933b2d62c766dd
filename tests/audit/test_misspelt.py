import json

import pytest

from tests.cli.shell import Shell

SPEC = """
data: {reaction: [250, 280, 310], days: [0, 1, 2]}
target: ["b ~ normal(0, 50)", "NAME ~ normal(250 + b * days, 20)"]
seed: 1
"""


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("reacton", "reaction_sim"):
        (tmp_path / f"{name}.yaml").write_text(SPEC.replace("NAME", name))
    return Shell(capsys)


def test_a_misspelt_response_fails_the_verdict_and_keeps_its_draws(mhcli):
    assert "Not converged" in mhcli("run", "reacton.yaml")
    (problem,) = json.loads(mhcli("diagnose", "draws.npz", "--format", "json", status=1))["problems"]
    assert (
        problem["code"] == "misspelt" and "reacton.yaml:3" in problem["message"] and "'reaction'" in problem["message"]
    )


def test_a_run_of_the_prior_passes(mhcli):
    assert "Converged" in mhcli("run", "reaction_sim.yaml", "--strict")


def test_check_names_a_slip_before_it_fails_to_find_a_start(mhcli, tmp_path):
    (tmp_path / "m.yaml").write_text("target: |\n  R ~ lkj(2, 1)\n  u ~ mvnormal(0, chol=R)\n")
    mhcli("check", "m.yaml", status=2)
    assert "WARNING: m.yaml:3: " in mhcli.err and "not lower triangular" in mhcli.err
