"""The example specs are valid, and the quick ones reach their verdict and their known answers."""

import json
import math
from pathlib import Path

import pytest

from mhcli.cli.main import execute

CONFIGS = Path(__file__).parents[2] / "configs"
SPECS = sorted(path.relative_to(CONFIGS).with_suffix("").as_posix() for path in CONFIGS.rglob("*.yaml"))
# A variable and its exact mean: from the target's definition, conjugacy, symmetry, or enumeration of all 2**20 states.
KNOWN = {
    "papers/bivariate_uniform_walk": ("x[0]", 1),
    "papers/bivariate_normal_walk": ("x[1]", 2),
    "papers/bivariate_pseudo_rejection": ("x[0]", 1),
    "papers/bivariate_reflection": ("x[1]", 2),
    "papers/bivariate_accept_reject": ("x[0]", 1),
    "papers/independence_wide": ("x", 0),
    "papers/ising_4x5": ("energy", -5.647457),
    "papers/tilted_tail": ("rare", math.erfc(4 / math.sqrt(2)) / 2),
}
CONVERGING = [*KNOWN, "challenger", "pumps", "papers/ar2", "papers/challenger_independence", "papers/probit"]
# The values from which data/simulate.py drew each example's data.
TRUTH = {
    "survival": {"shape": 1.5, "intercept": 3, "b_treated": 0.5, "b_age": -0.2},
    "ordinal": {"cutpoints[0]": -2.5, "cutpoints[1]": -1, "cutpoints[2]": 1, "b_wait": -0.08, "b_member": 0.8},
    "spatial": {"intercept": 0, "b_exposure": 0.3, "sd": 0.5, "share": 0.7},
    "predator_prey": {
        "birth": 0.55,
        "predation": 0.028,
        "death": 0.8,
        "feeding": 0.024,
        "start[0]": 30,
        "start[1]": 4,
        "noise": 0.15,
    },
}
NEW_ROWS = {
    "survival": "treated,age\n0,60\n1,60\n",
    "ordinal": "wait,member\n0,1\n30,0\n",
    "spatial": "area,expected,exposure\n3,10,0\n20,10,1\n",
    "predator_prey": "year\n21\n25\n",
}


@pytest.fixture
def mhcli(capsys):
    def mhcli(*arguments: object) -> tuple[int, str]:
        return execute([*map(str, arguments)]), capsys.readouterr().out

    return mhcli


@pytest.mark.parametrize("name", SPECS)
def test_check_accepts_it(name, mhcli):
    assert mhcli("check", CONFIGS / f"{name}.yaml", "--allow-code")[0] == 0


@pytest.mark.parametrize("name", CONVERGING + [name for name in SPECS if name.startswith("failing/")])
def test_diagnose_gives_the_stated_verdict(name, mhcli, tmp_path):
    draws = tmp_path / "draws.npz"
    assert mhcli("run", CONFIGS / f"{name}.yaml", "-o", draws, "--quiet", "--no-summary")[0] == 0
    status, output = mhcli("diagnose", draws, "--format", "json")
    assert status == (0 if name in CONVERGING else 1)
    if name in KNOWN:
        variable, mean = KNOWN[name]
        found = json.loads(output)["variables"][variable]
        assert found["mean"] == pytest.approx(mean, abs=4.5 * found["mcse_mean"])


@pytest.mark.parametrize("name", TRUTH)
def test_it_recovers_the_simulated_values_and_predicts(name, mhcli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, output = mhcli("run", CONFIGS / f"{name}.yaml", "--strict", "--format", "json")
    found = json.loads(output)
    assert status == 0 and not found["warnings"]
    for variable, value in TRUTH[name].items():
        row = found["variables"][variable]
        assert row["mean"] == pytest.approx(value, abs=3 * row["sd"]), variable
    Path("new.csv").write_text(NEW_ROWS[name])
    assert mhcli("predict", "draws.npz")[0] == mhcli("predict", "draws.npz", "--data", "new.csv")[0] == 0
