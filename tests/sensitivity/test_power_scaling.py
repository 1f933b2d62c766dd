"""Power scaling, against the paper's definition applied to posteriors that are known at every power."""

import numpy as np
import pytest
from scipy import stats

import mhcli
from mhcli.draws import Draws, list_elements
from mhcli.errors import InputError
from mhcli.running import model_of
from mhcli.sensitivity import power_scaling
from mhcli.sensitivity.distance import response
from mhcli.sensitivity.terms import log_terms
from tests.diagnostics.simulated import autoregressive

Y = np.array([2.9, 4.1, 3.3, 2.2, 3.8, 3.1])


def by_definition(posterior_at, low, high):
    """The cumulative Jensen-Shannon distances to the powers 1/1.01 and 1.01, over twice log2(1.01)."""
    x = np.linspace(low, high, 20_001)

    def distance(p, q):
        return np.sqrt((p * np.log2(2 * p / (p + q)) + q * np.log2(2 * q / (p + q))).sum() / (p + q).sum())

    base, others = posterior_at(1), [posterior_at(power) for power in (1 / 1.01, 1.01)]
    each = (max(distance(base.cdf(x), other.cdf(x)), distance(base.sf(x), other.sf(x))) for other in others)
    return sum(each) / (2 * np.log2(1.01))


def scaled(target, data, **keys):
    draws = mhcli.run({"data": data, "target": target}, seed=1, **keys)
    return draws, *power_scaling(model_of(draws, "run"), draws, "run", list_elements(draws))


@pytest.mark.parametrize(
    ("centre", "sd", "reading"),
    [(0, 100, ""), (0, 0.7, "both matter, and may conflict"), (Y.mean(), 0.05, "strong prior, or weak data")],
)
@pytest.mark.parametrize("tilt", [None, "0.2 * mu"])
def test_a_normal_mean(centre, sd, reading, tilt):
    def posterior(prior=1, likelihood=1):
        precision = prior / sd**2 + likelihood * len(Y)
        return stats.norm((prior * centre / sd**2 + likelihood * Y.sum()) / precision, precision**-0.5)

    draws, found, _ = scaled([f"mu ~ normal({centre}, {sd})", "y ~ normal(mu, 1)"], {"y": Y}, log_tilt=tilt, draws=5000)
    ends, own = (draws["mu"].min(), draws["mu"].max()), found["mu"]
    assert own.prior.value == pytest.approx(by_definition(lambda a: posterior(prior=a), *ends), rel=0.06, abs=0.002)
    assert own.likelihood.value == pytest.approx(
        by_definition(lambda a: posterior(likelihood=a), *ends), rel=0.06, abs=0.002
    )
    slope = (posterior(prior=1.001).mean() - posterior().mean()) / 0.001 / posterior().std()
    assert own.prior.shift == pytest.approx(slope, rel=0.06, abs=0.03) and own.reading == reading


def test_noise_is_not_taken_for_sensitivity():
    """The log likelihood of a large model varies by tens, whatever one parameter does."""
    ones = np.ones((4, 1000))
    values = [autoregressive(0.7, ones.shape, seed) for seed in range(200)]
    found = [response(a, 30 * b, ones) for a, b in zip(values[:100], values[100:], strict=True)]
    assert sum(each.value > 0.05 for each in found) > 20 and sum(each.exceeds(0.05) for each in found) <= 6


@pytest.mark.parametrize(
    "effects",
    [
        ["u ~ normal(0, tau, shape=8)"],
        ["z ~ normal(0, 1, shape=8)", "u = tau * z"],
        ["z ~ normal(0, 1, shape=8)", "u = cumsum(tau * z)"],
    ],
)
def test_only_the_top_of_a_hierarchy_is_scaled(effects):
    rng, g = np.random.default_rng(1), np.arange(48) % 8
    x, y = rng.normal(5, 1, 48), rng.normal(size=8)[g] + rng.normal(size=48)
    target = ["b ~ normal(0, 2)", "a ~ normal(1 - 5 * b, 3)", "tau ~ half_normal(2)", "y ~ normal(a + b * x + u[g], 1)"]
    draws = mhcli.run({"data": {"x": x, "y": y, "g": g}, "target": target + effects}, seed=1, draws=100, judge=False)
    (prior, likelihood), _ = log_terms(model_of(draws, "run"), draws, "run")
    a, b = draws["a"], draws["b"]
    right = stats.norm.logpdf(b, 0, 2) + stats.norm.logpdf(a, 1 - 5 * b, 3) + stats.halfnorm.logpdf(draws["tau"], 0, 2)
    np.testing.assert_allclose(prior, right)
    means = a[..., None] + b[..., None] * x + draws["u"][..., g]
    np.testing.assert_allclose(likelihood, stats.norm.logpdf(y, means).sum(axis=2))


def test_a_model_without_data_or_proper_priors_is_refused():
    with pytest.raises(InputError, match="no data is observed"):
        scaled(["x ~ normal(0, 1)"], None)
    with pytest.raises(InputError, match="proper prior"):
        scaled(["mu ~ flat()", "y ~ normal(mu, 1)"], {"y": Y})


def test_a_parameter_that_is_not_stored_is_named():
    target = ["_s ~ half_normal(3)", "u ~ normal(0, _s, shape=6)", "m ~ normal(0, 9)", "y ~ normal(m + u, 1)"]
    draws, found, notes = scaled(target, {"y": Y}, judge=False)
    assert isinstance(draws, Draws) and "m" in found and "did not store _s" in notes[1]
