"""Random draws, by NumPy and compiled, against their distributions."""

import numpy as np
import pytest
from scipy import stats

from tests.distributions.families import FAMILIES
from tests.distributions.test_densities import COV, MEAN, SHARES
from tests.model.harness import both_ways, build, memory_at

DRAWS = 3000
# Some 300 tests share this chance of a false alarm each.
LEVEL = 1e-5


def draws_of(calls, v=(1.0,), count=DRAWS, **data):
    """For each call, draws by NumPy and by compiled code, with the draws first."""
    statements = [f"v ~ flat(shape={len(v)})", *(f"x{i} ~ {call}" for i, call in enumerate(calls))]
    model = build(";".join(statements), **data)
    factors = {factor.name: factor for factor in model.priors}
    nodes = [factors[f"x{i}"].draw().reshape(model.variables[f"x{i}"].shape) for i in range(len(calls))]
    pairs = both_ways(model, nodes, memory_at(model, count, v=v), np.random.default_rng(1))
    return [[np.moveaxis(each, -1, 0) for each in pair] for pair in pairs]


def assert_follows(draws, reference, lower=-np.inf, upper=np.inf):
    """Kolmogorov's test, with each step of a discrete distribution function spread out at random."""
    assert ((draws >= lower) & (draws <= upper)).all()
    levels, first = reference.cdf(draws), reference.cdf(lower)
    if hasattr(reference, "pmf"):
        assert (reference.pmf(draws) > 0).all()
        levels = levels - reference.pmf(draws) * np.random.default_rng(2).random(len(draws))
        first = first - reference.pmf(lower) if np.isfinite(lower) else 0
    assert stats.kstest((levels - first) / (reference.cdf(upper) - first), "uniform").pvalue > LEVEL


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_univariate_draws(family):
    low, middle, high = family.reference.ppf([0.35, 0.7, 0.9]).tolist()
    cuts = {family.call: (-np.inf, np.inf)}
    if family.takes_bounds:
        cuts |= {family.cut(lower=low, upper=middle): (low, middle), family.cut(lower=high): (high, np.inf)}
    for pair, bounds in zip(draws_of(list(cuts), family.v, count=600), cuts.values(), strict=True):
        for draws in pair:
            assert_follows(draws, family.reference, *bounds)


def test_draws_far_in_a_tail():
    cases = {
        "normal(0, v[0], lower=40)": stats.truncnorm(40, np.inf),
        "normal(0, 1, lower=-31, upper=-30 * v[0])": stats.truncnorm(-31, -30),
        "exponential(v[0], lower=2000)": stats.expon(2000),
        "gamma(v[0], 1, lower=900, upper=902)": stats.truncexpon(2, 900),
        "geometric(v[0] / 2, lower=3000)": stats.geom(0.5, 2999),
        "beta(3 * v[0], 1, upper=1e-100)": stats.powerlaw(3, 0, 1e-100),
        "choice([0.5, 1.5, 2.5], lower=1.5 * v[0])": stats.rv_discrete(values=([1.5, 2.5], [0.5, 0.5])),
    }
    for pair, reference in zip(draws_of(list(cases)), cases.values(), strict=True):
        for draws in pair:
            assert_follows(draws, reference)


def test_each_element_has_its_own_draw():
    calls = ["normal(0, 1, shape=2)", "gamma(2, 1, lower=3, shape=2)", "categorical([1, 2, 3], shape=2)"]
    calls += ["mixture([1, 1], [normal(-9, 1), normal(9, 1)], shape=2)", "beta_binomial(9, 1, 1, shape=2)"]
    for pair in draws_of(calls):
        for draws in pair:
            assert stats.pearsonr(*draws.T).pvalue > LEVEL


def test_vectors_and_matrices():
    u = np.array([1.0, -2.0, 0.5])
    spread, inverse_spread = u @ COV @ u, u @ np.linalg.inv(COV) @ u
    along, quadratic = (lambda x: x @ u), (lambda x: x @ u @ u)
    cases = [
        ("mvnormal(m, v[0] * A)", along, stats.norm(MEAN @ u, spread**0.5)),
        ("mvnormal(m, precision=v[0] * A)", along, stats.norm(MEAN @ u, inverse_spread**0.5)),
        ("mvnormal(m, chol=cholesky(A), shape=(2, 3))", lambda x: x[:, 1] @ u, stats.norm(MEAN @ u, spread**0.5)),
        ("mvstudent_t(3, m, A)", along, stats.t(3, MEAN @ u, spread**0.5)),
        ("dirichlet(4 * p)", lambda x: x[:, 0] + x[:, 2], stats.beta(2, 2)),
        ("multinomial(20, 2 * p)", lambda x: x[:, 1], stats.binom(20, 0.5)),
        ("multinomial(20, v[0] * p)", lambda x: x[:, 2], stats.binom(20, 0.3)),
        ("dirichlet_multinomial(20, 4 * v[0] * p)", lambda x: x[:, 2], stats.betabinom(20, 1.2, 2.8)),
        ("von_mises(0, 0.2 * v[0])", np.ravel, stats.vonmises(0.2)),
        ("von_mises(0, 3 * v[0])", np.ravel, stats.vonmises(3)),
        ("von_mises(3, 1e6 * v[0])", np.ravel, stats.vonmises(1e6, 3)),
        ("von_mises(pi, 3)", lambda x: np.where(x > 0, x - np.pi, x + np.pi), stats.vonmises(3)),
        ("exponential(v[0], shape=5, ordered=True)", lambda x: -np.expm1(-x[:, 1]), stats.beta(2, 4)),
        ("normal([1, 2], [v[0], 2], sum_to_zero=True)", lambda x: x[:, 0], stats.norm(0.4, 0.8**0.5)),
        # Each difference along a tree is free; round a triangle, it has the resistance of 1 beside 2.
        ("icar([0, 1, 3, 4, 5], [1, 2, 4, 5, 3], 2 * v[0])", lambda x: x[:, 0] - x[:, 2], stats.norm(0, 8**0.5)),
        ("icar([0, 1, 3, 4, 5], [1, 2, 4, 5, 3], v[0])", lambda x: x[:, 4], stats.norm(0, 2**0.5 / 3)),
        ("wishart(4.5, v[0] * A)", quadratic, stats.chi2(4.5, 0, spread)),
        ("inv_wishart(4.5, v[0] * A)", quadratic, stats.invgamma(1.25, 0, spread / 2)),
        ("lkj(4, 1.5 * v[0])", lambda x: x[:, 3, 2], stats.beta(2.5, 2.5, -1, 2)),
        ("lkj(4, 1.5)", lambda x: x[:, 0, 1], stats.beta(2.5, 2.5, -1, 2)),
    ]
    pairs = draws_of([call for call, _, _ in cases], m=MEAN, A=COV, p=SHARES)
    for pair, (_, statistic, reference) in zip(pairs, cases, strict=True):
        for draws in pair:
            assert_follows(statistic(draws), reference)
