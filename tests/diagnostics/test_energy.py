"""The energy diagnostic, against ArviZ and against what a normal target must give."""

import arviz
import numpy as np
import pytest

import mhcli
from mhcli.draws import Draws
from tests.diagnostics.simulated import autoregressive

NORMAL = {"target": ["x ~ normal(0, 1, shape=50)"], "seed": 1, "chains": 4}


def codes(summary):
    return [finding.code for finding in summary.warnings]


@pytest.mark.parametrize(("correlation", "warns"), [(0.5, False), (0.95, True)])
def test_it_is_arvizs_and_warns_when_low(correlation, warns):
    energy = 100 + 7 * autoregressive(correlation, (4, 1000))
    summary = mhcli.diagnose(Draws({"x": autoregressive(0, (4, 1000))}, {"energy": energy}))
    np.testing.assert_allclose(summary.to_json()["e_bfmi"], arviz.bfmi(energy))
    assert summary.converged and ("energy" in codes(summary)) == warns


@pytest.mark.parametrize("kind", ["nuts", "hmc"])
def test_the_energy_of_a_normal_target_is_gamma_distributed(kind):
    """It is half a chi-square with twice 50 degrees of freedom, of which each iteration renews half."""
    draws = mhcli.run(NORMAL, proposal=kind)
    assert draws.stats["energy"].var() == pytest.approx(50, rel=0.15)
    assert np.mean(mhcli.diagnose(draws).to_json()["e_bfmi"]) == pytest.approx(1, abs=0.15)


def test_a_lasting_momentum_lowers_the_limit_by_as_much():
    proposal = {"kind": "hmc", "steps": 2, "step_size": 0.2, "persistence": 0.9}
    summary = mhcli.diagnose(mhcli.run(NORMAL, proposal=proposal, draws=10_000, judge=False))
    assert summary.energy.pooled == pytest.approx(1 - 0.9**2, rel=0.15) and "energy" not in codes(summary)


def test_a_centred_funnel_is_warned_of():
    target = ["v ~ normal(0, 1.5)", "x ~ normal(0, exp(v), shape=30)"]
    assert "energy" in codes(mhcli.diagnose(mhcli.run(NORMAL, target=target, proposal="nuts", judge=False)))


def test_a_block_that_sees_part_of_the_density_records_none():
    target, blocks = ["a ~ normal(0, 1)", "b ~ normal(a, 1)"], [{"update": "b", "proposal": "nuts"}, {"update": "a"}]
    assert "energy" not in mhcli.run(NORMAL, target=target, blocks=blocks, judge=False).stats


def test_stans_column_is_read_and_gaps_are_passed_over(tmp_path):
    energy = autoregressive(0.5, (1, 400))[0]
    cells = ["nan"] * 100 + list(map(repr, energy[100:].tolist()))
    (tmp_path / "s.csv").write_text("lp__,energy__,x\n" + "".join(f"0,{e},{k % 7}\n" for k, e in enumerate(cells)))
    np.testing.assert_allclose(mhcli.diagnose(tmp_path / "s.csv").to_json()["e_bfmi"], arviz.bfmi(energy[100:]))
