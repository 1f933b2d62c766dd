"""Every command that reads draws says if they fail the verdict, and is quiet if they pass."""

import numpy as np
import pytest

from tests.cli.shell import Shell, write_fit, write_spec

TARGET, DATA = ["m ~ normal(0, 1)", "y ~ normal(m, 1)"], {"y": [0.0]}
SOUND = np.random.default_rng(0).normal(0, 0.5**0.5, 2000)
COMMANDS = ["predict", "compare", "evidence", "plot trace -o p.svg", "export -o d.csv", "exact m.yaml --against"]


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_spec("m.yaml", TARGET, DATA)
    write_fit("sound.npz", TARGET, DATA, {"m": SOUND})
    # The right values, but each chain drifts through them.
    write_fit("slow.npz", TARGET, DATA, {"m": np.sort(SOUND.reshape(4, -1)).ravel()})
    return Shell(capsys)


@pytest.mark.parametrize("command", COMMANDS)
def test_it_warns_only_of_draws_that_fail(mhcli, command):
    mhcli(*command.split(), "sound.npz")
    assert "converged" not in mhcli.err
    mhcli(*command.split(), "slow.npz")
    assert "warning: The draws of slow.npz have not converged" in mhcli.err


@pytest.mark.parametrize("command", ["predict", "compare", "evidence", "exact m.yaml --against"])
def test_the_json_has_the_warning(mhcli, command):
    assert any("have not converged" in text for text in mhcli.json(*command.split(), "slow.npz")["warnings"])


def test_thinning_is_not_held_against_a_run(mhcli):
    assert mhcli.json("predict", "sound.npz", "--thin", 50)["warnings"] == []


def test_replicates_of_a_failed_run_fail_too(mhcli):
    mhcli("predict", "slow.npz")
    assert "unconverged_run" in [
        each["code"] for each in mhcli.json("diagnose", "predictive.npz", status=1)["problems"]
    ]
