"""A zero in the data pins a value to a singular point. The gradient is still that of the density."""

import numpy as np
import pytest

from mhcli import run
from mhcli.density.log_density import LogDensity
from mhcli.optimise.mode import find_mode
from tests.model.harness import assert_gradient, build, memory_at

DOSE = [0, 0, 1, 2, 4, 0, 8, 3, 0, 5]
CURVES = [
    "(k * x)**a + sqrt(k * x) + (x / k)**0.3 + x**a + sqrt(a * x + k * x**2) + (1 - exp(-k * x))**a",
    "exp(a * log(x)) + exp(a * log(k * x)) + expit(k + a * log(x)) + ndtr(a * (log(x) - k)) + tanh(k / x)",
    "1 / (1 + (k / x)**a) + exp(-k / x) + exp(-(log(k * x) - a)**2) + 1 / (1 + exp(-a * log(x)))",
    "sqrt(k * (x + 1) - k) + (exp(k * x / 9) - exp(k * x[0]))**a + softplus(a * log(x)) + erf(k * log(x))",
    "logaddexp(a * log(x), k) + maximum(log(k * x), a) + where(x > 0, a * log(k * x) / x, k)",
    "expit(k * _stored) + exp(logsumexp([_stored, k * log(x), a + 0 * x], axis=0)) + exp(cumsum(k * log(x[::-1])))",
    "sum(exp(-sqrt((x[:, None] - x)**2 / k**2 + (a * x[:, None] - a * x)**2)), axis=1) + std(k * x[:2])",
    "where(a < 0, logdet([[a, 1], [1, a]]) + cholesky([[a, 1], [1, a]])[1, 1] + prod(1 / (k * x)), k * a)",
    "logcdf(normal(0, 1), k / x) + logccdf(weibull(a, k), x) + logccdf(lognormal(a, k), x) + logccdf(gamma(a, k), x)",
    "logpdf(poisson(k * x), x) + logpdf(neg_binomial(k * x, a), x) + logpdf(binomial(9, a * x / 9), x)",
    "logpdf(poisson_log(a * log(x)), x) + logpdf(binomial_logit(9, k + a * log(x)), x)",
    "logpdf(bernoulli_probit(k + a * log(x)), x > 2) + logpdf(bernoulli(1 - exp(-(k * x)**a)), x > 2)",
]


@pytest.mark.parametrize("curve", CURVES)
def test_the_gradient_at_a_zero_dose(curve):
    model = build(f"a ~ flat(); k ~ flat(); _stored = [a * log(each) for each in x]; logp += sin({curve})", x=DOSE)
    assert_gradient(model, memory_at(model, a=0.6, k=1.4))


@pytest.mark.parametrize("repeats", [1, 120])
def test_a_likelihood_with_zero_doses(repeats):
    x = DOSE * repeats
    likelihoods = "y ~ student_t(4, (k * x)**a, k); z ~ bernoulli_logit(k + a * log(x)); w ~ poisson(k * sqrt(a * x))"
    y = np.random.default_rng(0).normal(size=len(x))
    model = build(f"a ~ flat(); k ~ flat(); {likelihoods}", x=x, y=y, z=(np.array(x) > 2) * 1, w=x)
    assert_gradient(model, memory_at(model, a=0.6, k=1.4))


def test_the_gradient_of_a_quotient_in_extreme_units():
    density = LogDensity(build("v ~ flat(); logp += -1e-250 / v - (v * 1e250)**1.5"))
    assert density.gradient(np.array([[1e-250]]))[0, 0] == pytest.approx(-0.5e250, rel=1e-12)


def test_the_mode_has_standard_errors():
    x, y = [0, 0, 1, 2, 4, 0, 8], [0.1, -0.1, 1.3, 2.2, 2.7, 0.9, 4.4]
    priors = "a ~ beta(2, 2); k ~ lognormal(0, 0.5)"
    found = find_mode(build(f"{priors}; y ~ normal((k * x)**a, 0.4)", x=x, y=y))
    # The rows with no dose say nothing of a or k.
    without = find_mode(build(f"{priors}; y ~ normal((k * x)**a, 0.4)", x=[1, 2, 4, 8], y=[1.3, 2.2, 2.7, 4.4]))
    assert not found.warnings
    np.testing.assert_allclose([*found.variables.values()], [*without.variables.values()], rtol=1e-5)


def test_a_hoisted_sum_keeps_its_silent_rows():
    x, y = np.array(DOSE), np.array([0, 0, 1, 3, 2, 0, 7, 2, 0, 4])
    target = ["b ~ uniform(0.1, 2)", "y ~ poisson_log(b * log(x))"]
    spec = {"data": {"x": x.tolist(), "y": y.tolist()}, "target": target, "proposal": "slice", "seed": 1}
    grid = np.linspace(0.1, 2, 2001)[:, None]
    weights = np.exp((y[x > 0] * grid * np.log(x[x > 0]) - x[x > 0] ** grid).sum(axis=1))
    draws = run(spec).variables["b"]
    assert draws.mean() == pytest.approx(grid[:, 0] @ weights / weights.sum(), abs=8 * draws.std() / draws.size**0.5)
