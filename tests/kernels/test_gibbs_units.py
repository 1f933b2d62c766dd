"""Conjugate conditionals are exact in any units, and a run finds one that is not."""

import numpy as np
import pytest
from scipy import stats

import mhcli
from mhcli.errors import InputError
from mhcli.kernels.gibbs import coefficients
from tests.sampling.running import assert_moments, sample, sampler_of

Z = np.array([1.2, -0.7, 2.1, -1.6, 0.3, 0.9, -2.4, 1.1])
UNITS = [1e-60, 1e-30, 1e19, 1e60]
GIBBS = {"proposal": "gibbs", "burn_in": 10, "draws": 500}


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(("prior", "keyword", "power"), [("inv_gamma", "var", 2), ("gamma", "precision", -2)])
def test_a_variance_or_a_precision(unit, prior, keyword, power):
    target = [f"v ~ {prior}(2, {unit**2})", f"y ~ normal(0, {keyword}=v)"]
    draws = sample(target, data={"y": (Z * unit).tolist()}, **GIBBS).draws["v"]
    assert_moments((draws / unit**power) ** (-2 / power), *np.array([6, np.sqrt(6)]) / (1 + Z @ Z / 2))


@pytest.mark.parametrize("unit", UNITS)
def test_a_mean(unit):
    target = [f"m ~ normal(0, {unit})", f"y ~ normal(m, {unit})"]
    assert_moments(sample(target, data={"y": (Z * unit).tolist()}, **GIBBS).draws["m"] / unit, Z.sum() / 9, 1 / 3)


@pytest.mark.parametrize("units", [(1e-30, 1e-30), (1e30, 1e30), (1e25, 1e-25)])
@pytest.mark.parametrize("is_inverse", [False, True])
def test_a_covariance_matrix(units, is_inverse):
    rows, squares = Z.reshape(4, 2), np.square(units)
    target = ["M ~ wishart(6, inv(D))", "y ~ mvnormal(0, precision=M)"]
    target = ["M ~ inv_wishart(6, D)", "y ~ mvnormal(0, M)"] if is_inverse else target
    draws = sample(target, data={"y": (rows * units).tolist(), "D": np.diag(squares).tolist()}, **GIBBS).draws["M"]
    draws = draws * np.outer(units, units) ** (-1.0 if is_inverse else 1.0)
    law = stats.wishart(10, np.linalg.inv(np.eye(2) + rows.T @ rows))
    assert_moments(np.linalg.inv(draws) if is_inverse else draws, law.mean(), np.sqrt(law.var()))


@pytest.mark.parametrize("start", [1e5, 1.7e9, 1.7e12])
def test_a_slope_on_timestamps(start):
    seconds = np.arange(8) * 7.0
    target = ["b ~ flat(shape=2)", "y ~ normal(b[0] + b[1] * t, 1)"]
    result = sample(target, data={"y": Z.tolist(), "t": (start + seconds).tolist()}, **GIBBS)
    centred = seconds - seconds.mean()
    assert_moments(result.draws["b"][..., 1], centred @ Z / (centred @ centred), (centred @ centred) ** -0.5)


def test_a_density_that_rises_between_its_bounds():
    law = stats.truncexpon(5)
    draws = sample(["x ~ exponential(1, upper=5)", "logp += 2 * x"], **GIBBS).draws["x"]
    assert_moments(5 - draws, law.mean(), law.std())


@pytest.mark.parametrize("mean", ["sqrt((1 - x)**2)", "((1 - x)**4)**0.25", "(x**3)**(1 / 3)", "sqrt(x**2)"])
def test_a_root_of_what_may_be_negative_is_not_conjugate(mean):
    with pytest.raises(InputError, match="not conjugate"):
        sampler_of(["x ~ normal(1.5, 1)", f"y ~ normal({mean}, 1)"], data={"y": [0.8]}, proposal="gibbs")


@pytest.fixture
def wrong_rate(monkeypatch):
    exact = coefficients.log_and_power

    def spoiled(visit, power):
        a, b = exact(visit, power)
        return a, b * 1.3

    monkeypatch.setattr(coefficients, "log_and_power", spoiled)


COUNTS = {"data": {"y": list(range(30))}, "target": ["r ~ gamma(2, 1, shape=30)", "y ~ poisson(r)"], "seed": 1}


def test_the_verdict_fails_a_conditional_that_is_not_exact(wrong_rate):
    problems = mhcli.diagnose(mhcli.run(COUNTS, proposal="gibbs")).problems
    assert [each.code for each in problems] == ["conditional"]


def test_auto_leaves_a_conditional_that_is_not_exact(wrong_rate):
    draws, shapes = mhcli.run(COUNTS), 2 + np.arange(30)
    assert "gibbs" not in draws.meta["plan"] and mhcli.diagnose(draws).converged
    assert_moments(draws.variables["r"], shapes / 2, np.sqrt(shapes) / 2)


def test_auto_keeps_one_that_is():
    assert "gibbs" in mhcli.run(COUNTS).meta["plan"]
