"""Draws and masses of densities that are only formulas, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from tests.distributions.families import Mixed
from tests.distributions.test_draws import assert_follows
from tests.model.harness import both_ways, build, memory_at

CASES = [
    ("logpdf(normal(0, 1), x)", "", stats.norm()),
    ("-((x - 1e6) / 0.01)**2 / 2 - log(0.01 * sqrt(2 * pi))", "", stats.norm(1e6, 0.01)),
    ("logpdf(normal(-3e-12, 1e-12), x)", "", stats.norm(-3e-12, 1e-12)),
    ("-log(pi * (1 + (x - 50)**2))", "", stats.cauchy(50)),
    ("logpdf(cauchy(3, 1e-11), x)", "", stats.cauchy(3, 1e-11)),
    ("log(0.5) + x * -0.5", ", lower=0", stats.expon(0, 2)),
    # Nothing states the support of these two, and each is infinite at an end.
    ("-0.7 * log(x) - x - lgamma(0.3)", "", stats.gamma(0.3)),
    ("log(0.6) - 0.4 * log1p(-x) + 0 * sqrt(x)", "", stats.beta(1, 0.6)),
    (
        "logpdf(mixture([1, 2], [normal(-5, 1), normal(9, 0.3)]), x)",
        "",
        Mixed([1, 2], [stats.norm(-5), stats.norm(9, 0.3)]),
    ),
    ("x * log(300) - 300 - lgamma(x + 1)", ", discrete=True", stats.poisson(300)),
    ("-log(7)", ", lower=-3, upper=3, discrete=True", stats.randint(-3, 4)),
]


@pytest.mark.parametrize(("formula", "options", "reference"), CASES, ids=[each[0] for each in CASES])
def test_draws_follow_the_formula(formula, options, reference):
    model = build(f"f(x, v) = v * ({formula}); v ~ flat(); y ~ density(f, v{options})")
    factor = model.priors[1]
    nodes = [factor.draw(), factor.distribution.mass(factor.batch)]
    draws, masses = both_ways(model, nodes, memory_at(model, 20_000, v=1), np.random.default_rng(1))
    for each in draws:
        assert_follows(each.ravel(), reference)
    np.testing.assert_allclose(masses, 1, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "mass"), [("-x**2 / 2", np.sqrt(2 * np.pi)), ("-x", np.inf), ("log(-x * x - 1)", 0)]
)
def test_the_mass_of_what_is_no_density(formula, mass):
    model = build(f"f(x, v) = v * ({formula}); v ~ flat(); y ~ density(f, v)")
    factor = model.priors[1]
    nodes = [factor.draw(), factor.distribution.mass(factor.batch)]
    draws, masses = both_ways(model, nodes, memory_at(model, 4, v=1), np.random.default_rng(1))
    np.testing.assert_allclose(masses, mass, rtol=1e-3)
    assert np.isnan(draws).all() == (mass in (0, np.inf))
