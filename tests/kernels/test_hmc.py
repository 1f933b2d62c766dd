"""Paths that are spread over iterations or tried again, and the metrics that shorten them."""

import numpy as np
import pytest

from mhcli.diagnostics.convergence import ess_mean
from mhcli.errors import InputError
from mhcli.kernels import hmc
from mhcli.sampling.engine import LocalEngine
from tests.kernels.harness import LARGEST_Z, Target, assert_invariant, step_from_exact_draws
from tests.sampling.running import assert_moments, sample, sampler_of

FUNNEL = Target("v ~ normal(0, 1.5); x ~ normal(0, exp(v), shape=2); require x[0] < 3")
# Steps that are unstable in the lower half of the funnel.
COARSE = "proposal: {kind: hmc, step_size: 0.9, steps: 2, retries: 2}"
RIDGE = Target("x ~ mvnormal(0, [[1, 0.99], [0.99, 1]]); logp += log_ndtr(2 * x[0])")
SEGMENTS = "proposal: {kind: hmc, segment: 1, metric: diagonal, target_acceptance: 0.7}"


def test_retries_leave_the_target_invariant():
    assert_invariant(FUNNEL, COARSE)


def test_without_the_way_back_they_would_not(monkeypatch):
    monkeypatch.setattr(hmc._Path, "_has_coarser_way_back", lambda self, _: self.visit.code.value(False))
    assert step_from_exact_draws(FUNNEL, COARSE).largest_z > LARGEST_Z


def test_retries_reach_the_neck_of_a_funnel_without_divergences():
    proposal = {"kind": "hmc", "retries": 3, "segment": 2}
    result = sample("v ~ normal(0, 1)\nx ~ normal(0, exp(v), shape=3)\nlogp += 0 * v", proposal=proposal, draws=12_000)
    assert_moments(result.draws["v"], 0, 1)
    assert result.draws["v"].min() < -3.5 and result.draws["divergent"].sum() < 5


def test_a_lasting_momentum_leaves_the_target_invariant():
    assert_invariant(RIDGE, SEGMENTS, steps=12)
    result = sample(**RIDGE.spec(SEGMENTS))
    assert result.sampler.entries(result.state)[0].kernels[0].length.persistence.view(result.state.shared[0]) > 0.5


def test_shortened_segments_do_not_flatter_the_spread_of_narrow_directions():
    """The contrasts are alike, so the scatter of their means shows the true effective size."""
    proposal = {"kind": "hmc", "segment": 1, "metric": "diagonal"}
    result = sample("m ~ normal(0, 0.25)\nx ~ normal(m, 1, shape=400)", proposal=proposal, burn_in=1500, draws=1)
    sampler, state = result.sampler, result.state
    sampler.entries(state)[0].kernels[0].length.economise(state.shared[0], 4.0)
    x = sampler.sample(LocalEngine(), state, 2000)[1]
    squares = (x[..., :200] - x[..., 200:]) ** 2
    true = 16 * squares.var() / squares.reshape(16, 1000, 200).mean(axis=1).var(ddof=1)
    assert ess_mean(squares).mean() / true < 1 + 4 * np.sqrt(2 / (16 * 200))


def test_draws_with_retries_and_segments_do_not_depend_on_the_lanes():
    spec = FUNNEL.spec("{proposal: {kind: hmc, retries: 2, segment: 1, target_acceptance: 0.5}, chains: 6, draws: 300}")
    wide, narrow = (sample(engine=LocalEngine(1, lanes), **spec) for lanes in (8, 1))
    np.testing.assert_array_equal(wide.draws["x"], narrow.draws["x"])
    np.testing.assert_array_equal(wide.state.values[..., :3], narrow.state.values[..., :3])


def test_an_edge_of_the_support_is_no_divergence():
    result = sample("x ~ normal(0, 1, shape=2)\nrequire x[0] > 0", proposal="hmc", draws=4000)
    assert not result.draws["divergent"].any()
    assert_moments(result.draws["x"][..., 0], np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi))


def path_and_draws(target, metric, **data):
    result = sample(target, proposal={"kind": "hmc", "metric": metric}, burn_in=1500, draws=600, **data)
    length = result.sampler.entries(result.state)[0].kernels[0].length
    return length.steps.view(result.state.shared[0]).item(), result.draws["x"]


def test_a_low_rank_metric_finds_a_wide_and_a_narrow_direction():
    """The two halves of x differ by little, and their common level is hardly known."""
    target = "m ~ normal(0, 10)\nx ~ normal(m, 1, shape=80)\nlogp += -(sum(x[:40]) - sum(x[40:]))**2"
    (long, _), (short, x) = (path_and_draws(target, metric) for metric in ("diagonal", "low_rank"))
    assert short < long / 5
    assert_moments(x.mean(axis=-1), 0, np.sqrt(100 + 1 / 80))


def test_a_sparse_metric_whitens_a_random_walk():
    target = "x[0] ~ normal(0, 1)\nx[t] ~ normal(x[t - 1], 1) for t in range(1, 150)"
    (long, _), (short, x) = (path_and_draws(target, metric) for metric in ("diagonal", "sparse"))
    assert short < long / 10
    assert_moments(x[..., [0, 70, 149]], 0, np.sqrt([1, 71, 150]))


@pytest.mark.parametrize(
    ("proposal", "cause"),
    [
        ({"steps": 3, "segment": 2}, "segment has no effect"),
        ({"step_size": 0.1, "metric": "dense"}, "metric has no effect"),
        ({"metric": "sparse"}, "too many of the parameters share terms"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(proposal, cause):
    with pytest.raises(InputError, match=cause):
        sampler_of("x ~ normal(0, 1, shape=100)\nlogp += -sum(x)**2", proposal={"kind": "hmc"} | proposal)
