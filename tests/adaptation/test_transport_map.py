"""The fitted independence proposal: what it learns, and what it gains."""

import arviz
import numpy as np
import pytest
from scipy import stats

from mhcli.adaptation import transport_map
from tests.kernels.harness import LARGEST_Z, Target, assert_invariant, step_from_exact_draws
from tests.sampling.running import assert_moments, sample

# One axis is skewed, and the other's centre and spread follow it.
COUPLED = Target("s ~ gamma(2, 2); x ~ normal(0.3 * log(s)**2, s**0.6)")
ANTITHETIC = "{burn_in: 2000, proposal: {kind: independence, antithetic: true}}"


def rejections(scheme):
    return 1 - assert_invariant(COUPLED, scheme).blocks[0]["acceptance"]


def test_skew_and_funnels_are_fitted():
    assert rejections(ANTITHETIC) < rejections("proposal: {kind: independence, from: laplace}") * 0.6


def test_scores_are_found_again_after_another_block_has_moved():
    blocks = "[{update: [s, x], proposal: {kind: independence, antithetic: true}}, {update: [s, x], proposal: slice}]"
    assert rejections(f"{{burn_in: 2000, blocks: {blocks}}}") < 1.2 * rejections(ANTITHETIC)


def test_many_axes():
    result = sample("x ~ gamma(5, 1, shape=20)", proposal={"kind": "independence", "antithetic": True}, draws=4000)
    assert_moments(stats.gamma.cdf(result.draws["x"], 5), 0.5, 12**-0.5)


def test_antithetic_candidates_help_the_mean_and_cost_the_spread_nothing():
    def sizes(antithetic):
        proposal = {"kind": "independence", "antithetic": antithetic}
        x = sample("x ~ normal(0, 1, shape=2)", proposal=proposal, draws=20_000).draws["x"][..., 0]
        return np.array([arviz.ess(x, method=method) for method in ("mean", "sd", "tail")])

    mean, spread, tail = sizes(True) / sizes(False)
    assert mean > 2 and spread > 0.9 and tail > 0.9


@pytest.mark.parametrize("name", ["marginal_map", "coupling"])
def test_the_harness_fails_a_fit_that_leaves_out_a_derivative(name, monkeypatch):
    times, layer = transport_map._Determinant.times, getattr(transport_map, name)
    omitted = []

    def noted(*arguments):
        omitted.append(True)
        return layer(*arguments)

    monkeypatch.setattr(transport_map, name, noted)
    monkeypatch.setattr(
        transport_map._Determinant, "times", lambda self, factor: omitted.pop() if omitted else times(self, factor)
    )
    assert step_from_exact_draws(COUPLED, ANTITHETIC).largest_z > 1.5 * LARGEST_Z
