"""The means and medians that curves are made of, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from mhcli.graph.interpreter import constant_value
from mhcli.model.model import Model
from mhcli.prediction.centres import centre_of, chances_of, mean_of, median_of
from mhcli.spec import load_spec

POISSON = stats.poisson(2.5)
MEANS = {
    "weibull(1.5, rate=2)": stats.weibull_min(1.5, 0, 2 ** (-1 / 1.5)).mean(),
    "gen_gamma(2.5, 2, 0.7)": stats.gengamma(2.5, 0.7, 0, 0.5).mean(),
    "normal(1, 2)": 1,
    "student_t(3, 1.5, 2)": 1.5,
    "laplace(2, 1)": 2,
    "logistic(2, 1)": 2,
    "von_mises(0.5, 2)": 0.5,
    "uniform(0, 5)": 2.5,
    "gumbel(1, 2)": stats.gumbel_r(1, 2).mean(),
    "skew_normal(1, 2, -3)": stats.skewnorm(-3, 1, 2).mean(),
    "half_normal(2)": stats.halfnorm(0, 2).mean(),
    "exponential(4)": 0.25,
    "gamma(3, 2)": 1.5,
    "gamma(3, scale=2)": 6,
    "chi_square(3)": 3,
    "lognormal(1, 0.5)": stats.lognorm(0.5, 0, np.e).mean(),
    "lognormal(1, precision=4)": stats.lognorm(0.5, 0, np.e).mean(),
    "loguniform(0.5, 9)": stats.loguniform(0.5, 9).mean(),
    "weibull(1.5, 3)": stats.weibull_min(1.5, 0, 3).mean(),
    "beta(2, 5)": 2 / 7,
    "bernoulli(0.3)": 0.3,
    "bernoulli_logit(1)": stats.logistic.cdf(1),
    "bernoulli_probit(1)": stats.norm.cdf(1),
    "binomial(7, 0.3)": 2.1,
    "binomial_logit(7, 1)": 7 * stats.logistic.cdf(1),
    "beta_binomial(7, 2, 3)": stats.betabinom(7, 2, 3).mean(),
    "poisson(2.5)": 2.5,
    "poisson_log(1)": np.e,
    "neg_binomial(4, 2)": 4,
    "geometric(0.2)": stats.geom(0.2, -1).mean(),
    "discrete_uniform(1, 4)": 2.5,
    "categorical([1, 1, 2])": 1.25,
    "choice([1, 5], [3, 1])": 2,
    "normal(1, 2, lower=0)": stats.truncnorm(-0.5, np.inf, 1, 2).mean(),
    "normal(1, 2, lower=0, upper=1.5)": stats.truncnorm(-0.5, 0.25, 1, 2).mean(),
    "poisson(2.5, lower=1)": POISSON.expect(lb=1, conditional=True),
    "beta_binomial(7, 2, 3, upper=3)": stats.betabinom(7, 2, 3).expect(ub=3, conditional=True),
    "zero_inflated(0.2, poisson(2.5))": 2,
    "hurdle(0.2, poisson(2.5))": 0.8 * POISSON.expect(lb=1, conditional=True),
    "hurdle(0.2, gamma(3, 2))": 1.2,
    "mixture([1, 3], [normal(0, 1), gamma(4, 1)])": 3,
}
MEDIANS = {
    "cauchy(2, 1)": 2,
    "half_cauchy(3)": 3,
    "inv_gamma(0.7, 2)": stats.invgamma(0.7, 0, 2).median(),
    "pareto(0.5, 0.8)": stats.pareto(0.8, 0, 0.5).median(),
    "exponential(1, lower=0.5)": 0.5 + np.log(2),
}


def value_of(find, call):
    model = Model(
        load_spec({"target": ["a ~ normal(0, 1)", f"y ~ {call}"], "data": {"y": [0.75 if "beta(" in call else 1]}})
    )
    factor = model.factors[-1]
    node = find(factor.distribution, factor.batch)
    return None if node is None else constant_value(model.graph, node).ravel()


@pytest.mark.parametrize(("call", "mean"), MEANS.items())
def test_the_mean(call, mean):
    assert value_of(lambda family, _: mean_of(family), call) == pytest.approx(mean)


@pytest.mark.parametrize(("call", "median"), MEDIANS.items())
def test_the_median_stands_in_for_a_mean_that_may_be_infinite_or_has_no_formula(call, median):
    assert value_of(lambda family, _: mean_of(family), call) is None
    assert value_of(median_of, call) == pytest.approx(median) == value_of(centre_of, call)


def test_the_chances_of_categories():
    found = value_of(lambda family, _: chances_of(family), "ordered_probit(0.5, [-1, 1])")
    np.testing.assert_allclose(found, np.diff(stats.norm.cdf([-np.inf, -1.5, 0.5, np.inf])))
