"""Whole models in which a plain formula would cancel: their densities, posteriors and draws."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from mhcli import run
from mhcli.exact import exact_answer
from tests.distributions.extremes import lbeta, log_choose
from tests.distributions.test_densities import assert_values
from tests.distributions.test_draws import assert_follows, draws_of
from tests.model.harness import Compiled, build, memory_at, numpy_density

COUNTS = [3, 9, 5, 12, 7, 2, 10, 6, 14, 4, 8, 6]
SECONDS = np.random.default_rng(1).normal(0, 20, 40).round(2)


def both_densities(model, **values):
    memory = memory_at(model, np.shape(next(iter(values.values())))[-1], **values)
    return numpy_density(model, memory), Compiled(model, memory).density


def test_a_beta_binomial_has_no_false_peak():
    target = ["p ~ beta(1, 1)", "c ~ pareto(1, 1.5)", "lc = log(c)", "k ~ beta_binomial(20, p * c, (1 - p) * c)"]
    p, lc = np.meshgrid(np.linspace(0.1, 0.8, 141), np.arange(0.01, 14, 0.02))
    likelihood = stats.betabinom(20, p * np.exp(lc), (1 - p) * np.exp(lc)).logpmf(np.reshape(COUNTS, (-1, 1, 1)))
    weights = np.exp(likelihood.sum(axis=0) - 1.5 * lc)
    exact = exact_answer(build(";".join(target), k=COUNTS)).variables
    draws = run({"data": {"k": COUNTS}, "target": target, "seed": 2}).variables
    for name, grid in (("p", p), ("lc", lc)):
        assert exact[name].mean == pytest.approx(np.average(grid, weights=weights), rel=1e-4)
        assert draws[name].mean() == pytest.approx(exact[name].mean, abs=0.15 * exact[name].sd)


def test_chains_on_either_side_of_the_switch_share_a_vector():
    model = build("c ~ flat(); k ~ beta_binomial(20, 0.25 * c, 0.75 * c)", k=COUNTS)
    sizes = [3, 1e20, 9.9e6, 1.01e7, 1e300, 1e-300, 50]
    with mp.workdps(340):
        shapes = [(mp.mpf(c) / 4, mp.mpf(c) * 3 / 4) for c in sizes]
        expected = [sum(log_choose(20, k) + lbeta(k + a, 20 - k + b) - lbeta(a, b) for k in COUNTS) for a, b in shapes]
    for actual in both_densities(model, c=sizes):
        np.testing.assert_allclose(actual, np.array(expected, float), rtol=0, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-250, 1e250])
def test_a_regression_in_extreme_units(unit):
    x, y = np.arange(40.0), 3 * np.arange(40.0) + SECONDS
    model = build("b ~ flat(shape=2); s ~ flat(); y ~ normal(b[g] * x, s)", x=x, y=y * unit, g=np.arange(40) % 2)
    expected = stats.norm(np.tile([2.9, 3.2], 20) * x, 18).logpdf(y).sum() - 40 * np.log(unit)
    for actual in both_densities(model, s=[18 * unit], b=[2.9 * unit, 3.2 * unit]):
        assert actual[0] == pytest.approx(expected, rel=1e-13)
    model = build("b ~ flat(shape=2); y ~ normal(b[g] * x, 18)", x=x * unit, y=y, g=np.arange(40) % 2)
    for actual in both_densities(model, b=[[2.9 / unit]] * 2):
        assert actual[0] == pytest.approx(stats.norm(2.9 * x, 18).logpdf(y).sum(), rel=1e-13)


def test_a_gross_misfit_does_not_swamp_the_parameters():
    y = np.arange(-20.0, 21) * 1e9
    model = build("m ~ flat(); y ~ normal(m, 1)", y=y)
    totals = Compiled(model, memory_at(model, 2, m=[0, 0.25])).total
    assert totals[1] - totals[0] == pytest.approx(-41 * 0.25**2 / 2, abs=1e-3)


def test_narrow_truncations():
    cases = {
        "normal(3, t, lower=0, upper=4), 1": -np.log(4),
        "cauchy(3, t, lower=0, upper=4), 1": -np.log(4),
        "student_t(3, t, t, lower=0, upper=4), 1": -np.log(4),
        "logistic(0, t, lower=-1, upper=4), 1": -np.log(5),
        "lognormal(0, t, lower=1, upper=100), 5": -np.log(5 * np.log(100)),
        "weibull(1 / t, 1, lower=1, upper=100), 5": -np.log(5 * np.log(100)),
        "gamma(3, 1, lower=2, upper=2 + 2**-40), 2": 40 * np.log(2),
        "geometric(1 / t, lower=10**15, upper=10**15 + 3), 10**15": -np.log(4),
        "mixture([1, 1], [normal(-20, 1), normal(20, 1)], lower=-1, upper=1), 1": np.log(
            stats.norm.pdf(19) / stats.norm.sf(19) / 2
        ),
        # At a tiny size, this is the logarithmic series.
        "neg_binomial(1 / t, 1 / t, lower=1), 3": stats.logser(0.5).logpmf(3),
    }
    assert_values([f"logpdf({text})" for text in cases], cases.values(), rtol=1e-8, t=np.array(1e20))


@pytest.mark.parametrize(
    ("call", "x", "limit"),
    [
        ("normal(-t, sqrt(t), lower=0)", 0.7, lambda t: -0.7),
        ("laplace(-t, 1.1, lower=0)", 0.7, lambda t: -0.7 / 1.1 - np.log(1.1)),
        ("poisson(t, upper=10)", 9, lambda t: np.log(10 / t)),
    ],
)
def test_rounding_raises_no_peak_far_in_a_truncated_tail(call, x, limit):
    t = np.geomspace(1e7, 1e30, 200)
    for actual in both_densities(build(f"t ~ flat(); x ~ {call}", x=x), t=t):
        assert (actual < limit(t) + 1e-5).all()
        np.testing.assert_allclose(actual[t < 1e9], limit(t[t < 1e9]), rtol=0, atol=1e-4)


def test_draws_at_extreme_arguments():
    cases = {
        "poisson(1e15 * v[0])": stats.norm(1e15, 1e15**0.5),
        "poisson(1e22 * v[0])": stats.norm(1e22, 1e11),
        "binomial(10**20, 0.7 * v[0])": stats.norm(7e19, 21e18**0.5),
        "binomial(10**20, 3e-20 * v[0])": stats.poisson(3),
        "neg_binomial(4, 1e300 * v[0])": stats.poisson(4),
        "neg_binomial(1e200, 2 * v[0])": stats.gamma(2, 0, 5e199),
        "beta_binomial(20, 1e30 * v[0], 3e30)": stats.binom(20, 0.25),
        "student_t(1e20 * v[0], 0, 1)": stats.norm(),
        "gamma(1e20 * v[0], 1e20)": stats.norm(1, 1e-10),
        "inv_gamma(1e20 * v[0], 1e20)": stats.norm(1, 1e-10),
        "beta(1e18 * v[0], 1e18)": stats.norm(0.5, 8e18**-0.5),
        "beta(3 * v[0], 1e200)": stats.gamma(3, 0, 1e-200),
        "normal(0, 1e30 * v[0], lower=1, upper=3)": stats.uniform(1, 2),
        "lognormal(0, 1e30 * v[0], lower=1, upper=1e4)": stats.loguniform(1, 1e4),
        "gamma(1e16 * v[0], 1e16, lower=1)": stats.halfnorm(1, 1e-8),
        "neg_binomial(1e-20, 1e-20 * v[0], lower=1)": stats.logser(0.5),
        "categorical_logit([1e20, 1e20 * v[0], 0])": stats.bernoulli(0.5),
    }
    for pair, (call, reference) in zip(draws_of(list(cases), count=600), cases.items(), strict=True):
        for draws in pair:
            try:
                assert_follows(draws, reference)
            except AssertionError:
                pytest.fail(f"{call} gave {draws[:5]}")


def test_a_t_variate_with_few_degrees_of_freedom_fills_its_tail():
    # P(|T| > x) is near x**-df, so a part in 10 lies beyond 1e200.
    for draws in draws_of(["student_t(0.005 * v[0], 0, 1)"])[0]:
        assert (abs(draws) > 1e200).mean() == pytest.approx(0.1, abs=0.025)
