"""Kernels under settings that are poor, or that work against each other."""

import numpy as np
import pytest

import mhcli

ANTITHETIC = {"kind": "independence", "antithetic": True}


@pytest.mark.parametrize(
    "keys",
    [
        {"thin": 2},
        {"thin": 4, "proposal": ANTITHETIC},
        {"blocks": [{"update": "x", "proposal": ANTITHETIC, "repeat": 2}]},
    ],
)
def test_an_even_count_of_antithetic_steps_stays_antithetic(keys):
    row = mhcli.diagnose(mhcli.run({"target": ["x ~ flat()", "3 ~ normal(x, 2)"], "seed": 1} | keys)).variables["x"]
    assert row["lag1"] < -0.3
    assert abs(row["mean"] - 3) < 4 * row["mcse_mean"] and abs(row["sd"] - 2) < 4 * row["mcse_sd"]


@pytest.mark.parametrize(
    "proposal",
    [
        {"kind": "random_walk", "cov": [[1, 0], [0, 1]]},
        {"kind": "random_walk", "cov": [[1e8, 0.9999], [0.9999, 1e-8]], "scale": 0.01},
        {"kind": "random_walk", "scale": [1e4, 1e-6]},
        {"kind": "mala", "cov": [[1, 0], [0, 1]]},
        {"kind": "hmc", "cov": [[100, 0], [0, 0.01]]},
        {"kind": "autoregressive", "matrix": 0.5, "cov": [[1e4, 0], [0, 1]]},
    ],
)
def test_tuning_recovers_from_a_poor_first_size(proposal):
    spec = {"target": "x ~ normal(0, [0.1, 10])", "proposal": proposal | {"adapt": True}, "seed": 1}
    summary = mhcli.diagnose(mhcli.run(spec))
    assert summary.converged
    for row, sd in zip(summary.variables.values(), (0.1, 10), strict=True):
        assert abs(row["sd"] - sd) < 4 * row["mcse_sd"]


def test_a_multiplicative_walk_recovers_from_a_tiny_scale():
    proposal = {"kind": "multiplicative", "scale": 1e-8, "adapt": True}
    summary = mhcli.diagnose(mhcli.run({"target": "x ~ gamma(3, 1)", "proposal": proposal, "seed": 1}))
    row = summary.variables["x"]
    assert summary.converged and abs(row["sd"] - np.sqrt(3)) < 4 * row["mcse_sd"]


@pytest.mark.parametrize(("source", "is_light"), [("normal(0, 0.45)", True), ("student_t(4, 0, 0.6)", False)])
def test_pseudo_rejection_needs_heavy_enough_tails(source, is_light):
    proposal = {"kind": "pseudo_rejection", "from": source, "c": 0.9}
    summary = mhcli.diagnose(
        mhcli.run({"target": "x ~ normal(0, 1)", "proposal": proposal, "draws": 10_000, "seed": 1})
    )
    assert ("pareto_k" in {finding.code for finding in summary.problems + summary.warnings}) == is_light
