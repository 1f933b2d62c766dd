"""Laplace's approximation at the mean: its fit, its kernel, and when `auto` gives it up."""

import numpy as np
import pytest
from scipy import special

from mhcli.errors import InputError
from tests.kernels.harness import AWKWARD, assert_invariant
from tests.sampling.running import assert_moments, sample, sampler_of

PROPOSAL = {"kind": "independence", "from": "laplace_mean"}


def fitted(target, **keys):
    result = sample(target, proposal=PROPOSAL, burn_in=0, draws=4, **keys)
    adapter, shared = result.sampler.entries(result.state)[0].adapters[0], result.state.shared[0]
    mean = adapter.mean.view(shared)[0]
    chol = adapter.chol.view(shared).reshape(len(mean), -1)
    return mean, chol @ chol.T, adapter.has_failed(shared)


@pytest.mark.parametrize("chains", [1, 8, 100])
def test_a_normal_in_any_units_is_found_exactly(chains):
    scales = np.array([1e-4, 1, 1e5])
    centre, covariance = scales * [30, -2, 5], (0.9 + 0.1 * np.eye(3)) * np.outer(scales, scales)
    mean, found, has_failed = fitted("x ~ mvnormal(m, S)", data={"m": centre, "S": covariance}, chains=chains)
    np.testing.assert_allclose(mean, centre, rtol=1e-6)
    np.testing.assert_allclose(found, covariance, rtol=1e-6)
    assert not has_failed


def test_the_centre_is_the_mean_and_not_the_mode():
    """The log of a gamma variable has its mode at log(shape), 0.017 above its mean."""
    mean, _, has_failed = fitted("x ~ gamma(30, 1)")
    assert abs(mean[0] - special.digamma(30)) < 0.002 and not has_failed
    assert fitted("x ~ gamma(1, 1)")[2]


@pytest.mark.parametrize("options", ["", "antithetic: true", "antithetic: true, df: 3"])
def test_the_target_is_invariant(options):
    assert_invariant(AWKWARD, f"proposal: {{kind: independence, from: laplace_mean, {options}}}")


def test_it_needs_the_whole_target():
    with pytest.raises(InputError, match="must hold all parameters"):
        sampler_of("x ~ normal(0, 1)\ny ~ normal(x, 1)", blocks=[{"update": "x", "proposal": PROPOSAL}])


@pytest.mark.parametrize("is_separated", [False, True])
def test_auto_takes_it_for_many_rows_unless_a_coefficient_has_a_long_tail(is_separated):
    """Each group has a coefficient of its own, so each margin is an integral in one dimension."""
    generator = np.random.default_rng(0)
    group, x = np.arange(3000) % 3, generator.uniform(0.5, 1.5, 3000)
    y = (generator.logistic(size=3000) < x) & ~(is_separated & (group == 0))
    target = "b ~ normal(0, 10, shape=3)\ny ~ bernoulli_logit(b[group] * x)"
    result = sample(target, data={"group": group, "x": x, "y": y}, draws=2000)
    assert (result.kinds == ["independence"] and "laplace_mean" in result.plan) != is_separated
    grid = np.linspace(-60, 3, 6000)
    logs = special.log_expit(np.outer(grid, (x * (2 * y - 1))[group == 0])).sum(axis=1) - grid**2 / 200
    mean = grid @ (weights := special.softmax(logs))
    assert_moments(result.draws["b"][..., 0], mean, np.sqrt((grid - mean) ** 2 @ weights))
